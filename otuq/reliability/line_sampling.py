"""FORM's check of how far the limit state is from its tangent plane, where that matters: a small line sampling.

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
from otuq.reliability.solvers import NOISE_FACTOR, NearestPoint
from otuq.reliability.spherical import SphericalLaw, reliability_index, tangent_basis

# Each is a choice, not tuned. Lengths are in standard deviations.
_LINES_IN_A_PLANE = 8  # with two inputs in normal space, where evenly spaced lines are a quadrature
_LINES = 24  # otherwise
_RUNS_PER_LINE = 4
_TOLERANCE = 0.04  # of a crossing
_LONGEST_STEP_IN = 2.5  # of the secant method, towards the origin
_LONGEST_STEP_OUT = 1.5  # and away from it
_FURTHEST = 2.5  # a line that is still safe this far beyond the plane adds next to nothing
# Runs along the normal check that failure goes on past the design point. Each has this share of FORM's value beyond it.
_DEPTHS = (7 / 8, 5 / 8, 3 / 8, 1 / 8)


@dataclass(frozen=True, eq=False)
class LineCheck:
    """The `factor` on FORM's probability, with the ends of its interval, and the `crossings` that were found."""

    factor: float
    low: float
    high: float
    crossings: Array


def check_along_lines(limit_state: LimitState, found: NearestPoint, noise: float, confidence: float) -> LineCheck:
    """Find where the lines cross the limit state, and how deep failure goes along the normal."""
    law = limit_state.law
    depths = [law.distance(reliability_index(share * law.tail(found.distance))) for share in _DEPTHS]
    is_safe = limit_state.at(np.outer(depths, found.normal)) > NOISE_FACTOR * noise * found.slope
    failing_share = float(np.mean(~is_safe))
    least_failing_share = max(failing_share - 0.5 / len(_DEPTHS), 0) if is_safe.any() else 1.0
    if law.dimension == 1:
        return LineCheck(failing_share, least_failing_share, 1.0, found.point[None])

    is_quadrature = law.dimension == 2 and law.dof is None
    across = _coordinates_across(law, found.distance, _LINES_IN_A_PLANE if is_quadrature else _LINES)
    feet = across @ tangent_basis(found.normal)
    distances, is_found = _crossings(limit_state, found, feet, noise)
    crossings = (feet + distances[:, None] * found.normal)[is_found]
    with np.errstate(invalid="ignore", divide="ignore"):
        factors = law.tail_given(distances, across) / law.tail_given(np.full(len(feet), found.distance), across)
    factors = factors[np.isfinite(factors)]
    n = len(factors)
    if n < len(feet) / 2:
        return LineCheck(math.nan, 0.0, math.inf, crossings)

    mean = float(factors.mean())
    # Evenly spaced lines are no random sample: their error is estimated from the differences between neighbours.
    scatter = np.sqrt((np.diff(factors) ** 2).mean() / 6) if is_quadrature else factors.std(ddof=1)
    error = -special.stdtrit(n - 1, (1 - confidence) / 2) * scatter / math.sqrt(n)
    # No line lies far from the normal, where a limit state that bends inwards has much of its probability.
    far_sides = max(factors.max() - 1, 0) / n
    low = float(mean**2 / (mean + error)) if mean else 0.0
    return LineCheck(failing_share * mean, least_failing_share * low, float(mean + error + far_sides), crossings)


def _coordinates_across(law: SphericalLaw, distance: float, n: int) -> Array:
    """A fixed Latin hypercube of the coordinates across the normal, given that the point lies beyond the plane."""
    source = np.random.default_rng(0)
    middles = (np.arange(n) + 0.5) / n
    levels = np.column_stack([middles, *(source.permutation(middles) for _ in range(law.dimension))])
    scores = special.ndtri(levels[:, :-2]) / special.ndtri(middles).std()
    if law.dof is None:
        return np.asarray(scores)
    # In Student space, the last two columns draw the coordinate along the normal, and the common scale given that.
    beyond = law.tail(distance) * levels[:, -2]
    along = student_score(1 - beyond, beyond, law.dof)
    return np.asarray(scores * np.sqrt((law.dof + along**2) / special.chdtri(law.dof + 1, levels[:, -1]))[:, None])


def _crossings(limit_state: LimitState, found: NearestPoint, feet: Array, noise: float) -> tuple[Array, Mask]:
    """Where each line crosses, by secants from the plane, and whether that was found rather than given up."""
    spread = limit_state.law.spread(found.distance)
    n = len(feet)
    distances = np.full(n, found.distance)
    slopes = np.full(n, found.slope)
    safe, failing = np.full(n, -np.inf), np.full(n, np.inf)
    last_distances, last_margins = np.full((2, n), np.nan)
    is_open = np.ones(n, dtype=bool)
    is_found = np.zeros(n, dtype=bool)
    for _ in range(_RUNS_PER_LINE):
        rows = np.flatnonzero(is_open)
        if not len(rows):
            break
        here = distances[rows]
        margins = limit_state.at(feet[rows] + here[:, None] * found.normal)
        safe[rows] = np.where(margins > 0, here, safe[rows])
        failing[rows] = np.where(margins <= 0, here, failing[rows])
        with np.errstate(all="ignore"):
            secants = (last_margins[rows] - margins) / (here - last_distances[rows])
            slopes[rows] = np.where((secants > 0) & (secants < np.inf), secants, slopes[rows])
            ahead = here + np.clip(margins / slopes[rows], -_LONGEST_STEP_IN * spread, _LONGEST_STEP_OUT * spread)
            is_outside = (ahead < safe[rows]) | (ahead > failing[rows])
            distances[rows] = np.where(is_outside, (safe[rows] + failing[rows]) / 2, ahead)
        last_distances[rows] = here
        last_margins[rows] = margins
        is_found[rows] = np.abs(distances[rows] - here) < _TOLERANCE * spread + 2 * noise
        is_open[rows] = ~is_found[rows] & ~np.isnan(margins) & (safe[rows] < found.distance + _FURTHEST * spread)
    return distances, is_found
