"""How far the limit state strays from the tangent plane, where that matters: a small line sampling.

Curvatures describe one point. These lines, parallel to the normal, cross the limit state wherever the failures that
FORM counts would lie. The probability beyond the crossings, over that beyond the plane, is the factor on FORM.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from otuq._base.validation import Array, Mask
from otuq.inputs.distribution import student_score
from otuq.reliability.limit_state import LimitState
from otuq.reliability.solvers import Located
from otuq.reliability.spherical import SphericalLaw, reliability_index, tangent_basis

_RUNS_A_LINE = 4
# The shares of FORM's probability that lie beyond the runs which check that failure goes on past the design point.
_DEPTHS = (7 / 8, 5 / 8, 3 / 8, 1 / 8)


@dataclass(frozen=True, eq=False)
class Lines:
    """The `factor` on FORM's probability, with the ends of its interval, and the `crossings` that were found."""

    factor: float
    low: float
    high: float
    crossings: Array


def follow_lines(limit_state: LimitState, found: Located, noise: float, confidence: float) -> Lines:
    """Follow 8 lines for two inputs and 24 for more, and see how deep failure goes along the normal."""
    law = limit_state.law
    depths = [law.distance(reliability_index(share * law.tail(found.distance))) for share in _DEPTHS]
    filled = float(np.mean(~(limit_state.at(np.outer(depths, found.normal)) > 3 * noise * found.slope)))
    least_filled = max(filled - 0.5 / len(_DEPTHS), 0) if filled < 1 else 1.0
    if law.dimension == 1:
        return Lines(filled, least_filled, 1.0, found.point[None])
    sideways = _sideways(law, found.distance, 8 if law.dimension == 2 and law.dof is None else 24)
    feet = sideways @ tangent_basis(found.normal)
    places, is_found = _crossings(limit_state, found, feet, noise)
    on_plane = law.tail_given(np.full(len(feet), found.distance), sideways)
    with np.errstate(invalid="ignore", divide="ignore"):
        factors = law.tail_given(places, sideways) / on_plane
    factors, crossings = factors[np.isfinite(factors)], (feet + places[:, None] * found.normal)[is_found]
    if len(factors) < len(feet) / 2:
        return Lines(math.nan, 0.0, math.inf, crossings)
    mean, n = float(factors.mean()), len(factors)
    # Evenly spaced lines in a plane are a quadrature, whose error shows in the steps from one to the next.
    is_quadrature = law.dimension == 2 and law.dof is None
    scatter = np.sqrt((np.diff(factors) ** 2).mean() / 6) if is_quadrature else factors.std(ddof=1)
    error = -special.stdtrit(n - 1, (1 - confidence) / 2) * scatter / math.sqrt(n)
    # The lines leave out the far sides, where a limit state that bends inwards has much of its probability.
    beyond = max(factors.max() - 1, 0) / n
    low = float(mean**2 / (mean + error)) if mean else 0.0
    return Lines(filled * mean, least_filled * low, float(mean + error + beyond), crossings)


def _sideways(law: SphericalLaw, distance: float, n: int) -> Array:
    """A fixed Latin hypercube of the coordinates across the normal, given that the point lies beyond the plane."""
    source, middles = np.random.default_rng(0), (np.arange(n) + 0.5) / n
    levels = np.column_stack([middles, *(source.permutation(middles) for _ in range(law.dimension))])
    scores = special.ndtri(levels[:, :-2]) / special.ndtri(middles).std()
    if law.dof is None:
        return np.asarray(scores)
    beyond = law.tail(distance) * levels[:, -2]
    along = student_score(1 - beyond, beyond, law.dof)
    return np.asarray(scores * np.sqrt((law.dof + along**2) / special.chdtri(law.dof + 1, levels[:, -1]))[:, None])


def _crossings(limit_state: LimitState, found: Located, feet: Array, noise: float) -> tuple[Array, Mask]:
    """Where each line crosses, by secants from the plane, and whether it was found rather than given up."""
    spread = limit_state.law.spread(found.distance)
    places, slopes = np.full(len(feet), found.distance), np.full(len(feet), found.slope)
    safe, failing = np.full(len(feet), -np.inf), np.full(len(feet), np.inf)
    before, margins_before = np.full((2, len(feet)), np.nan)
    is_open, is_found = np.ones(len(feet), dtype=bool), np.zeros(len(feet), dtype=bool)
    for _ in range(_RUNS_A_LINE):
        rows = np.flatnonzero(is_open)
        if not len(rows):
            break
        here = places[rows]
        margins = limit_state.at(feet[rows] + here[:, None] * found.normal)
        safe[rows], failing[rows] = np.where(margins > 0, here, safe[rows]), np.where(margins <= 0, here, failing[rows])
        with np.errstate(all="ignore"):
            secants = (margins_before[rows] - margins) / (here - before[rows])
            slopes[rows] = np.where((secants > 0) & (secants < np.inf), secants, slopes[rows])
            moves = np.clip(margins / slopes[rows], -2.5 * spread, 1.5 * spread)
            ahead = here + moves
            is_outside = (ahead < safe[rows]) | (ahead > failing[rows])
            places[rows] = np.where(is_outside, (safe[rows] + failing[rows]) / 2, ahead)
        before[rows], margins_before[rows] = here, margins
        is_found[rows] = np.abs(places[rows] - here) < 0.04 * spread + 2 * noise
        # A line that is still safe this far out adds next to nothing.
        is_open[rows] = ~is_found[rows] & ~np.isnan(margins) & (safe[rows] < found.distance + 2.5 * spread)
    return places, is_found
