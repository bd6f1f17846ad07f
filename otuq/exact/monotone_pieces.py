"""Cutting a function of one variable into pieces on which it rises, falls or is flat; and its slopes and its rounding.

`ot.CompositeDistribution` looks for turning points on a grid that is fixed beforehand, and misses finer oscillations.
Here panels are halved until a polynomial follows the function on each.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from otuq._base.limits import EXACT_MONOTONE_PIECES
from otuq._base.validation import Array, Indices, Mask
from otuq.exact.numerics.density import EPS, FLOOR, Intractable
from otuq.exact.numerics.quadrature import ChebyshevInterpolation, chebyshev_sum
from otuq.exact.numerics.tabulation import STALLED

# These constants are choices, checked only by the tests against closed forms.
# The polynomial on each panel, and the share of the function's range there by which it may miss.
_PANEL_FIT = ChebyshevInterpolation(17)
_TOLERANCE = 1e-9
# A panel of few floats may also miss by their rounding, up to this share. Under `_FEWEST_FLOATS`, it is not split.
_LARGEST_TOLERANCE = 1e-3
_FEWEST_FLOATS = 64
# Past this many panels, the function is refused if the unresolved ones have a probability over `_MOST_UNRESOLVED`.
_MOST_PANELS = 4 * EXACT_MONOTONE_PIECES
_MOST_UNRESOLVED = 1e-3
# The polynomial's slope is read at this many points. Its sign changes count if it exceeds this multiple of rounding.
_SLOPE_POINTS = 129
_CLEAR_SLOPE = 1000
# A change of direction counts if the values then move by more than this share.
_LEAST_TURN = 16 * EPS
# Beside a point where the function is undefined, it is read at this share of the way to the next node.
_BESIDE_A_HOLE = 1e-100

# The polynomial that gives a slope. Its stretch shrinks by this factor until the slope has this relative error.
_SLOPE_FIT = ChebyshevInterpolation(13)
_SHRINKING = 8
_GOOD_SLOPE = 1e-12
# It stops at so many floats, or at this width.
_LEAST_FLOATS_OF_A_SLOPE = 1e4
_LEAST_WIDTH = 1e-250
# A slope with a larger error than this is tried on one side, over these shares of the spread.
_FAIR_SLOPE = 1e-9
_ONE_SIDED_WIDTHS = np.array([1e-2, -1e-2, 1e-5, -1e-5])
# The rounding of f is measured over these shares of the spread and of |x|. `_LARGEST_BLUR` of the spread is the most
# that it is taken to move a root.
_NOISE_WIDTHS = 10.0 ** np.arange(-2, -16, -2)
_RELATIVE_NOISE_WIDTHS = (1e-3, 1e-7, 1e-14)
_LARGEST_BLUR = 1e-7

Curve = Callable[[Array], Array]

_FINE_NODES = (chebyshev.chebpts2(_SLOPE_POINTS) + 1) / 2
# From the coefficients of a panel to the slopes at those nodes.
_SLOPES = chebyshev.chebval(chebyshev.chebpts2(_SLOPE_POINTS), chebyshev.chebder(np.eye(_PANEL_FIT.size)))


@dataclass(frozen=True)
class SampledCurve:
    """`edges` bound the panels. On those that are not `is_smooth`, the function jumps, diverges or was given up.

    `x` and `y` are all the points that were evaluated, in order; `is_flat` is for the steps between them.
    """

    edges: Array
    is_smooth: Mask
    x: Array
    y: Array
    is_flat: Mask


def sample_curve(
    f: Curve, edges: Array, probability: Callable[[Array, Array], Array], noise_share: float
) -> SampledCurve:
    """Evaluate `f` between `edges`, as finely as it needs wherever `probability(starts, stops)` is not negligible.

    Rounding inside `f` may reach `noise_share` of its spread.
    """
    starts, stops = edges[:-1], edges[1:]
    earlier_misfit = np.full(len(starts), np.inf)
    done: list[tuple[Array, ...]] = []
    turns = []
    count = 0
    noise = 0.0
    while len(starts):
        widths = stops - starts
        x = starts[:, None] + widths[:, None] * _PANEL_FIT.nodes
        x[:, -1] = stops
        y = _beside_holes(f, x)
        is_finite = np.asarray(np.isfinite(y).all(axis=1))
        usable = np.where(is_finite[:, None], y, 0.0)
        if not done and is_finite.any():
            noise = noise_share * float(np.ptp(np.quantile(usable[is_finite], [0.2, 0.8])))

        coefficients = _PANEL_FIT.coefficients(usable)
        misfit = np.abs(coefficients[:, -3:]).max(axis=1)
        rounding = 8 * EPS * np.abs(usable).max(axis=1)
        floats = widths / np.spacing(np.maximum(np.abs(starts), np.abs(stops)))
        tolerance = _TOLERANCE + np.minimum(4 / floats, _LARGEST_TOLERANCE)
        fits = is_finite & (misfit <= rounding + np.ptp(usable, axis=1) * tolerance)
        # A misfit is rounding inside f if it is tiny against f's whole range, and halving leaves it in both halves.
        is_stalled = is_finite & (misfit < noise) & (misfit > earlier_misfit / STALLED)
        fits |= is_stalled & np.roll(is_stalled, len(fits) // 2)

        has_no_values = np.isnan(y).all(axis=1) | (np.isinf(y).all(axis=1) & (y[:, 0] == y[:, -1]))
        is_done = fits | (floats < _FEWEST_FLOATS) | has_no_values
        is_done[~is_done] = probability(starts[~is_done], stops[~is_done]) < FLOOR
        count += int(is_done.sum())
        if count + 2 * (~is_done).sum() > _MOST_PANELS:
            if probability(starts[~is_done], stops[~is_done]).sum() > _MOST_UNRESOLVED:
                raise Intractable("the function is noisy, or turns or jumps too many times")
            is_done[:] = True
        done.append((starts[is_done], fits[is_done], x[is_done], y[is_done]))

        # Two turning points may lie between neighbouring nodes; the polynomial shows them.
        slopes = coefficients[fits] @ _SLOPES
        panel, at = np.nonzero(slopes[:, :-1] * slopes[:, 1:] < 0)
        is_clear = np.abs(slopes[panel]).max(axis=1, initial=0) > _CLEAR_SLOPE * rounding[fits][panel]
        turns.append(
            (starts[fits][panel] + widths[fits][panel] * (_FINE_NODES[at] + _FINE_NODES[at + 1]) / 2)[is_clear]
        )

        middles = x[~is_done, _PANEL_FIT.size // 2]
        starts, stops = np.append(starts[~is_done], middles), np.append(middles, stops[~is_done])
        earlier_misfit = np.tile(misfit[~is_done], 2)

    starts, is_smooth, x, y = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(starts)
    starts = starts[order]
    is_constant = (y == y[:, :1]).all(axis=1)[order]
    more = np.concatenate(turns)
    x, first = np.unique(np.append(x, more), return_index=True)
    y = np.append(y, f(more))[first]
    # A flat piece is a run of equal values that holds a whole panel: next to an extremum, rounding makes shorter ones.
    is_level = y[1:] == y[:-1]
    runs = np.cumsum(~is_level)
    has_panel = np.bincount(runs, is_constant[np.searchsorted(starts, x[:-1], side="right") - 1] & is_level) > 0
    return SampledCurve(np.append(starts, edges[-1]), is_smooth[order].astype(bool), x, y, is_level & has_panel[runs])


def _beside_holes(f: Curve, x: Array) -> Array:
    """f on each panel. At an end where it is undefined (a hole, as in sin(x) / x at 0), its value just inside."""
    y = f(x)
    for end, inner in ((0, 1), (-1, -2)):
        is_hole = np.isnan(y[:, end]) & ~np.isnan(y[:, inner])
        if is_hole.any():
            holes = x[is_hole, end]
            way = x[is_hole, inner] - holes
            y[is_hole, end] = f(holes + np.sign(way) * np.maximum(_BESIDE_A_HOLE * np.abs(way), np.spacing(abs(holes))))
    return y


@dataclass(frozen=True)
class MonotonePieces:
    """Piece k runs over the points `first[k]` to `last[k]` of `x` and `y`, in the direction `signs[k]`; 0 is flat."""

    x: Array
    y: Array
    first: Indices
    last: Indices
    signs: Array


def monotone_pieces(f: Curve, x: Array, y: Array, is_flat: Mask) -> MonotonePieces:
    """The monotone and flat pieces through these points, with each turning point found to the last digit."""
    x, y = x.copy(), y.copy()
    cuts = np.flatnonzero(np.diff(is_flat, prepend=~is_flat[0], append=~is_flat[-1]))
    bounds = [0]
    for start, stop in itertools.pairwise(cuts.tolist()):
        if not is_flat[start]:
            bounds += [start + turn for turn in _turns(y[start : stop + 1])]
        bounds.append(stop)
    first, last = np.array(bounds[:-1]), np.array(bounds[1:])
    signs = np.where(is_flat[first], 0.0, np.where(y[last] >= y[first], 1.0, -1.0))
    if (signs != 0).sum() > EXACT_MONOTONE_PIECES:
        raise Intractable(f"the function turns more than {EXACT_MONOTONE_PIECES:,} times")
    is_turn = signs[:-1] * signs[1:] < 0
    turns = last[:-1][is_turn]
    # Next to another turn, as at a pole, the points are already as close as floats allow.
    is_alone = (np.diff(turns, prepend=-2) > 1) & (np.diff(turns, append=len(x) + 2) > 1)
    _refine_extrema(f, x, y, turns[is_alone], signs[:-1][is_turn][is_alone])
    return MonotonePieces(x, y, first, last, signs)


def _refine_extrema(f: Curve, x: Array, y: Array, turns: Indices, signs: Array) -> None:
    """Move these points to the maxima of sign × f between their neighbours."""
    from scipy.optimize import elementwise

    found = elementwise.find_minimum(
        lambda at, sign: -sign * f(at),
        (x[turns - 1], x[turns], x[turns + 1]),
        args=(signs,),
        tolerances={"xrtol": EPS, "xatol": 0, "fatol": 0, "frtol": 0},
    )
    is_better = -found.f_x > signs * y[turns]
    x[turns[is_better]] = found.x[is_better]
    y[turns[is_better]] = -(signs * found.f_x)[is_better]


def _turns(y: Array) -> list[int]:
    """Where these values turn back by more than rounding."""
    steps = np.flatnonzero(y[1:] != y[:-1])
    is_rising = y[steps + 1] > y[steps]
    candidates = [*steps[1:][is_rising[1:] != is_rising[:-1]].tolist(), len(y) - 1]
    turns = []
    extreme = 0
    direction = 0.0
    for index in candidates:
        change = y[index] - y[extreme]
        if direction * change > 0:
            extreme = index
        elif abs(change) > _LEAST_TURN * min(abs(y[index]), abs(y[extreme]), np.finfo(float).max):
            if direction:
                turns.append(extreme)
            extreme = index
            direction = float(np.sign(change))
    return turns


def slopes_of(f: Curve, x: Array, panels: tuple[Array, Array], pieces: tuple[Array, Array], spread: float) -> Array:
    """|f'| at each point, which has a smooth panel and a monotone piece, both given by their ends.

    It comes from a polynomial on a stretch of the panel, which shrinks as long as the slope's error does.
    `scipy.differentiate` leaves the density of x² off by 2e-7 where this leaves 1e-12, and finds no slope at a kink.
    """
    found = np.zeros(len(x))
    errors = np.full(len(x), np.inf)

    def improve(rows: Indices, starts: Array, stops: Array, worst: float = np.inf) -> Array:
        """Keep what these stretches give where it is better, up to that relative error; return their errors."""
        widths = stops - starts
        y = f(starts[:, None] + widths[:, None] * _SLOPE_FIT.nodes)
        coefficients = _SLOPE_FIT.coefficients(y)
        derivatives = np.asarray(chebyshev.chebder(coefficients.T), float)
        slopes = 2 * np.abs(chebyshev_sum(derivatives, np.arange(len(rows)), (x[rows] - starts) / widths)) / widths
        misfit = np.abs(coefficients[:, -2:]).max(axis=1)
        # Differentiating multiplies the error of a coefficient by about twice its degree.
        own = 20 * (misfit + EPS * (np.abs(y).max(axis=1) + slopes * np.abs(x[rows]))) / widths
        # On a stretch where the values never change, the function is below its own resolution.
        own = np.where(np.isfinite(own) & (np.ptp(y, axis=1) > 0), own, np.inf)
        is_better = (own < errors[rows]) & ~(own > worst * slopes)
        found[rows[is_better]] = slopes[is_better]
        errors[rows[is_better]] = own[is_better]
        return np.asarray(own)

    low, high = panels
    reach = (high - low) / 2
    active = np.arange(len(x))
    while active.size:
        starts, stops = np.maximum(x - reach, low)[active], np.minimum(x + reach, high)[active]
        own = improve(active, starts, stops)
        is_open = (own <= errors[active]) & ~(own < _GOOD_SLOPE * found[active])
        least_width = np.maximum(_LEAST_FLOATS_OF_A_SLOPE * np.spacing(np.abs(x[active])), _LEAST_WIDTH)
        active = active[is_open & (stops - starts > least_width)]
        reach[active] /= _SHRINKING
    # Beside a kink the panels are too narrow to show a slope, but the function is smooth on one side.
    for width in spread * _ONE_SIDED_WIDTHS:
        rows = np.flatnonzero(~(errors < _FAIR_SLOPE * found))
        other = np.clip(x[rows] + width, pieces[0][rows], pieces[1][rows])
        improve(rows, np.minimum(x[rows], other), np.maximum(x[rows], other), 100 * _FAIR_SLOPE)
    return found


def root_uncertainty(f: Curve, x: Array, slopes: Array, pieces: tuple[Array, Array], spread: float) -> Array:
    """How far the rounding of f may move a root at each point `x`.

    That rounding is estimated as the least misfit of a polynomial, over the stretches on which f changes at all.
    """
    noise = np.full(len(x), np.inf)
    stretches = []
    for width in (*(spread * _NOISE_WIDTHS), *(np.abs(x) * share for share in _RELATIVE_NOISE_WIDTHS)):
        starts, stops = np.maximum(x - width, pieces[0]), np.minimum(x + width, pieces[1])
        y = f(starts[:, None] + (stops - starts)[:, None] * _SLOPE_FIT.nodes)
        # A coefficient holds about a tenth of the noise in the values.
        misfit = 10 * np.abs(_SLOPE_FIT.coefficients(y)[:, -5:]).max(axis=1)
        change = np.ptp(y, axis=1)
        noise = np.where(change > 0, np.fmin(noise, misfit), noise)
        stretches.append((width, change))
    # At a turning point the slope is 0, so the width of a stretch on which f clearly changes is the bound.
    clear = [np.where(change > 10 * noise, width, _LARGEST_BLUR * spread) for width, change in stretches]
    return np.asarray(np.fmin(noise / slopes, np.min(clear, axis=0)))
