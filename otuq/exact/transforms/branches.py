"""Cutting a function into pieces on which it rises, falls or is flat.

Native because `ot.CompositeDistribution` looks for turning points on a fixed grid, and so misses oscillations. Here
panels are halved until a polynomial follows the function on each, which no oscillation survives.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from otuq._base.limits import EXACT_MONOTONE_PIECES
from otuq._base.validation import Array, Indices, Mask
from otuq.exact.numerics.density import EPS, FLOOR, OutOfReach
from otuq.exact.numerics.panels import Interpolation

_FIT = Interpolation(17)
_SLOPES = chebyshev.chebval(chebyshev.chebpts2(129), chebyshev.chebder(np.eye(17)))
_FINE = (chebyshev.chebpts2(129) + 1) / 2
_TOLERANCE = 1e-9
_MOST_PANELS = 4 * EXACT_MONOTONE_PIECES
_ZOOMS = 30

Curve = Callable[[Array], Array]


@dataclass(frozen=True)
class Survey:
    """`edges` bound the panels. On those that are not `is_smooth`, the function jumps, explodes or was given up.

    `x` and `y` are all the points that were looked at, in order; `is_flat` is for the steps between them.
    """

    edges: Array
    is_smooth: Mask
    x: Array
    y: Array
    is_flat: Mask


def survey(f: Curve, edges: Array, probability: Callable[[Array, Array], Array], noise_share: float) -> Survey:
    """Look at `f` between `edges`, as finely as it needs wherever `probability(starts, stops)` is not negligible.

    Rounding inside `f` may reach `noise_share` of its spread.
    """
    starts, stops, earlier = edges[:-1], edges[1:], np.full(len(edges) - 1, np.inf)
    done: list[tuple[Array, ...]] = []
    extra, count, noise = [], 0, 0.0
    while len(starts):
        x = starts[:, None] + (stops - starts)[:, None] * _FIT.nodes
        x[:, -1] = stops
        y = _beside_holes(f, x)
        is_finite = np.asarray(np.isfinite(y).all(axis=1))
        usable = np.where(is_finite[:, None], y, 0.0)
        coefficients, ranges = _FIT.coefficients(usable), np.ptp(usable, axis=1)
        misfit, rounding = np.abs(coefficients[:, -3:]).max(axis=1), 8 * EPS * np.abs(usable).max(axis=1)
        floats = (stops - starts) / np.spacing(np.maximum(np.abs(starts), np.abs(stops)))
        fits = is_finite & (misfit <= rounding + ranges * (_TOLERANCE + np.minimum(4 / floats, 1e-3)))
        # Rounding inside the function is a misfit that is tiny for the function as a whole, and stays in both halves.
        if not done and is_finite.any():
            noise = noise_share * float(np.ptp(np.quantile(usable[is_finite], [0.2, 0.8])))
        is_stalled = is_finite & (misfit < noise) & (misfit > earlier / 30)
        fits |= is_stalled & np.roll(is_stalled, len(fits) // 2)
        is_over = fits | (floats < 64) | np.isnan(y).all(axis=1) | (np.isinf(y).all(axis=1) & (y[:, 0] == y[:, -1]))
        is_over[~is_over] = probability(starts[~is_over], stops[~is_over]) < FLOOR
        count += int(is_over.sum())
        if count + 2 * (~is_over).sum() > _MOST_PANELS:
            if probability(starts[~is_over], stops[~is_over]).sum() > 1e-3:
                raise OutOfReach("the function is noisy, or turns or jumps too many times")
            is_over[:] = True
        done.append((starts[is_over], fits[is_over], x[is_over], y[is_over]))
        # Two turning points may lie between neighbouring nodes; the polynomial shows them.
        slopes = coefficients[fits] @ _SLOPES
        panel, at = np.nonzero(slopes[:, :-1] * slopes[:, 1:] < 0)
        is_clear = np.abs(slopes[panel]).max(axis=1, initial=0) > 1000 * rounding[fits][panel]
        extra.append((starts[fits][panel] + (stops - starts)[fits][panel] * (_FINE[at] + _FINE[at + 1]) / 2)[is_clear])
        starts, stops, middles = starts[~is_over], stops[~is_over], x[~is_over, len(_FIT.nodes) // 2]
        starts, stops, earlier = np.append(starts, middles), np.append(middles, stops), np.tile(misfit[~is_over], 2)
    starts, is_smooth, x, y = map(np.concatenate, zip(*done, strict=True))
    order, more = np.argsort(starts), np.concatenate(extra)
    starts, is_constant = starts[order], (y == y[:, :1]).all(axis=1)[order]
    x, first = np.unique(np.append(x, more), return_index=True)
    y = np.append(y, f(more))[first]
    # A flat piece is a run of equal values that holds a whole panel: next to a summit, rounding makes shorter ones.
    runs = np.cumsum(y[1:] != y[:-1])
    is_level = y[1:] == y[:-1]
    has_panel = np.bincount(runs, is_constant[np.searchsorted(starts, x[:-1], side="right") - 1] & is_level) > 0
    return Survey(np.append(starts, edges[-1]), is_smooth[order].astype(bool), x, y, is_level & has_panel[runs])


def _beside_holes(f: Curve, x: Array) -> Array:
    """The values on each panel. At an end where the function is undefined, as sin(x) / x at 0, that just inside."""
    y = f(x)
    for end, inner in ((0, 1), (-1, -2)):
        if (holes := np.isnan(y[:, end]) & ~np.isnan(y[:, inner])).any():
            way = x[holes, inner] - x[holes, end]
            beside = x[holes, end] + np.sign(way) * np.maximum(1e-100 * np.abs(way), np.spacing(np.abs(x[holes, end])))
            y[holes, end] = f(beside)
    return y


@dataclass(frozen=True)
class Branches:
    """Piece k runs over the points `first[k]` to `last[k]` of `x` and `y`, in the direction `signs[k]`; 0 is flat."""

    x: Array
    y: Array
    first: Indices
    last: Indices
    signs: Array


def branches(f: Curve, x: Array, y: Array, is_flat: Mask) -> Branches:
    """The monotone and flat pieces through these points, with each turning point found to the last digit."""
    x, y = x.copy(), y.copy()
    cuts = np.flatnonzero(np.diff(is_flat, prepend=~is_flat[0], append=~is_flat[-1]))
    bounds = [0]
    for start, stop in zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True):
        bounds += [] if is_flat[start] else [start + turn for turn in _turns(y[start : stop + 1])]
        bounds.append(stop)
    first, last = np.array(bounds[:-1]), np.array(bounds[1:])
    signs = np.where(is_flat[first], 0.0, np.where(y[last] >= y[first], 1.0, -1.0))
    if (signs != 0).sum() > EXACT_MONOTONE_PIECES:
        raise OutOfReach(f"the function turns more than {EXACT_MONOTONE_PIECES:,} times")
    is_turn = signs[:-1] * signs[1:] < 0
    turns, heights = last[:-1][is_turn], signs[:-1][is_turn]
    # Next to another turn, as at a pole, the points are already as close as floats allow.
    is_alone = (np.diff(turns, prepend=-2) > 1) & (np.diff(turns, append=len(x) + 2) > 1)
    turns, heights = turns[is_alone], heights[is_alone]
    left, right, rows = x[turns - 1], x[turns + 1], np.arange(len(turns))
    for _ in range(_ZOOMS):
        grid = np.linspace(left, right, 9, axis=1)
        values = f(grid)
        best = np.nan_to_num(values * heights[:, None], nan=-np.inf).argmax(axis=1)
        is_better = values[rows, best] * heights > y[turns] * heights
        x[turns[is_better]], y[turns[is_better]] = grid[rows, best][is_better], values[rows, best][is_better]
        left, right = grid[rows, np.maximum(best - 1, 0)], grid[rows, np.minimum(best + 1, 8)]
    return Branches(x, y, first, last, signs)


def _turns(y: Array) -> list[int]:
    """Where these values turn back by more than rounding."""
    steps = np.flatnonzero(y[1:] != y[:-1])
    is_rising = y[steps + 1] > y[steps]
    candidates = [*steps[1:][is_rising[1:] != is_rising[:-1]].tolist(), len(y) - 1]
    turns, extreme, direction = [], 0, 0.0
    for index in candidates:
        change = y[index] - y[extreme]
        if direction * change > 0:
            extreme = index
        elif abs(change) > 16 * EPS * min(abs(y[index]), abs(y[extreme]), 1e300):
            turns += [extreme] * bool(direction)
            extreme, direction = index, float(np.sign(change))
    return turns
