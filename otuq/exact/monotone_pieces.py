"""Cutting a function into pieces on which it rises, falls or is flat.

Native because `ot.CompositeDistribution` looks for turning points on a fixed grid, and so misses oscillations. Here
panels are halved until a polynomial follows the function on each, which no oscillation survives.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev, legendre

from otuq._base.errors import InputError
from otuq._base.limits import EXACT_MONOTONE_PIECES
from otuq._base.validation import Array, Indices, Mask
from otuq.exact.numerics.density import EPS, FLOOR, OutOfReach, Values, nearest_knots, ranges, sums_by
from otuq.exact.numerics.quadrature import Interpolation, chebyshev_sum, refine
from otuq.exact.placed import Placed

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


# MERGED The slope of a function that may have kinks nearby, and the noise of its values.

_FIT_SLOPES = Interpolation(13)
_GOOD, _FAIR = 1e-12, 1e-9


def slopes_of(f: Curve, x: Array, panels: tuple[Array, Array], pieces: tuple[Array, Array], spread: float) -> Array:
    """|f'| at each point, which has a smooth panel and a monotone piece.

    It comes from a polynomial on a stretch of the panel, which shrinks as long as the slope's error does.
    """
    (low, high), found = panels, np.zeros(len(x))
    errors, reach, active = np.full(len(x), np.inf), (high - low) / 2, np.arange(len(x))

    def improve(rows: Indices, starts: Array, stops: Array, worst: float = np.inf) -> Array:
        """Keep what these stretches give where it is better, up to that relative error; return their errors."""
        widths = stops - starts
        y = f(starts[:, None] + widths[:, None] * _FIT_SLOPES.nodes)
        coefficients = _FIT_SLOPES.coefficients(y)
        derivatives = np.asarray(chebyshev.chebder(coefficients.T), float)
        slopes = 2 * np.abs(chebyshev_sum(derivatives, np.arange(len(rows)), (x[rows] - starts) / widths)) / widths
        misfit = np.abs(coefficients[:, -2:]).max(axis=1)
        own = 20 * (misfit + EPS * (np.abs(y).max(axis=1) + slopes * np.abs(x[rows]))) / widths
        # On a stretch where the values never change, the function is below its own resolution.
        own = np.where(np.isfinite(own) & (np.ptp(y, axis=1) > 0), own, np.inf)
        is_better = (own < errors[rows]) & ~(own > worst * slopes)
        found[rows[is_better]], errors[rows[is_better]] = slopes[is_better], own[is_better]
        return np.asarray(own)

    while active.size:
        starts, stops = np.maximum(x - reach, low)[active], np.minimum(x + reach, high)[active]
        own = improve(active, starts, stops)
        is_open = (own <= errors[active]) & ~(own < _GOOD * found[active])
        active = active[is_open & (stops - starts > 1e4 * np.spacing(np.abs(x[active]))) & (stops - starts > 1e-250)]
        reach[active] /= 8
    # Beside a kink the panels are too narrow to show a slope, but the function is smooth on one side.
    for width in spread * np.array([1e-2, -1e-2, 1e-5, -1e-5]):
        rows = np.flatnonzero(~(errors < _FAIR * found))
        other = np.clip(x[rows] + width, pieces[0][rows], pieces[1][rows])
        improve(rows, np.minimum(x[rows], other), np.maximum(x[rows], other), 100 * _FAIR)
    return found


def blur_of(f: Curve, x: Array, slopes: Array, pieces: tuple[Array, Array], spread: float) -> Array:
    """How far from each point f may seem to take the same value, by its own rounding.

    That rounding is the least that a polynomial leaves, on any stretch where f changes at all.
    """
    noise, stretches = np.full(len(x), np.inf), []
    for width in (*(spread * 10.0 ** np.arange(-2, -16, -2)), *(np.abs(x) * 10.0**power for power in (-3, -7, -14))):
        starts, stops = np.maximum(x - width, pieces[0]), np.minimum(x + width, pieces[1])
        y = f(starts[:, None] + (stops - starts)[:, None] * _FIT_SLOPES.nodes)
        # A coefficient holds about a tenth of the noise in the values.
        misfit, change = 10 * np.abs(_FIT_SLOPES.coefficients(y)[:, -5:]).max(axis=1), np.ptp(y, axis=1)
        noise = np.where(change > 0, np.fmin(noise, misfit), noise)
        stretches.append((width, change))
    # At a turning point there is no slope, but a stretch on which f clearly changes is wide enough.
    clear = np.min([np.where(change > 10 * noise, width, 1e-7 * spread) for width, change in stretches], axis=0)
    return np.asarray(np.fmin(noise / slopes, clear))


# MERGED What the far values of a function say of its image: its support, and which of its moments exist.

_FAR = 10.0 ** np.concatenate([np.linspace(-2, 1, 100), 2.0 ** np.arange(1, 9)])
# The share of a moment's logarithmic range that is looked at, twice, to see whether its terms die out.
_OUTER_PART = 0.1


def beyond_the_cut(cut: float, end: float, centre: float, is_discrete: bool) -> Array:
    """Points between the cut of a tail and the end of the support, which comes last. 0 is a place of interest."""
    if math.isinf(end):
        x = cut + math.copysign(abs(cut) + abs(cut - centre), end) * _FAR
    else:
        x = np.append(np.linspace(cut, end, 100), end + (cut - end) / (1 + _FAR))
    if min(cut, end) < 0 < max(cut, end):
        x = np.append(x, [0.0] if is_discrete else [-1e-320, 0.0, 1e-320])
    return np.append(cut + np.round(x - cut) if is_discrete else x, end)


def widened(low: float, high: float, width: float, beyond: Array) -> tuple[float, float]:
    """[low, high] with the values met `beyond` a cut. If they have no limit, those that go far have no bound."""
    has_limit = not np.isnan(beyond[-1])
    beyond, slack = beyond[~np.isnan(beyond)], 0.0 if has_limit else 1e-9 * width
    if beyond.size and beyond.min() < low - slack:
        low = float(beyond.min()) if has_limit or beyond.min() > low - 10 * width else -math.inf
    if beyond.size and beyond.max() > high + slack:
        high = float(beyond.max()) if has_limit or beyond.max() < high + 10 * width else math.inf
    return low, high


def is_pole(f: Curve, x: float, sign: float, spread: float) -> bool:
    """Whether sign × f still grows on the last few thousand floats before `x`, as a cusp does not."""
    is_at_zero = abs(x) < 1e-30 * spread
    ways = spread * np.array([1e-100, 1e-150, 1e-200]) if is_at_zero else np.array([4096, 512, 64]) * np.spacing(abs(x))
    values = np.minimum(sign * f(x * (not is_at_zero) + np.outer([-1, 1], ways)), 1e300)
    outer, inner = np.diff(values).T
    return bool(((inner > 0.85 * outer) & (outer > 1e-6 * np.abs(values[:, 0]))).any() or (values == 1e300).any())


def moments(values: Array, weights: Array, is_bounded: bool) -> tuple[Array, Array]:
    """The mean and the central moments of orders 2 to 4, and the share of each that may lie beyond these values.

    That share is 1 if the terms do not die out, and then the moment does not exist.
    """
    weights = weights / weights.sum()
    centre = values[weights.argmax()]
    mean = centre + weights @ (values - centre)
    sizes, missing = np.abs(values - mean), np.zeros(4)
    typical = np.quantile(sizes, 0.9, weights=weights, method="inverted_cdf")
    if not is_bounded and sizes.max() > 1e3 * typical > 0:
        parts = np.log(sizes.max() / sizes) / np.log(sizes.max() / typical) // _OUTER_PART
        for order in range(4):
            terms = weights * (sizes / sizes.max()) ** (order + 1)
            outer, inner = (terms[parts == part].sum() / terms.sum() for part in (0, 1))
            diverges = (outer > 0.8 * inner and outer > 1e-8) or outer > 10 * inner > 0
            missing[order] = 1.0 if diverges else outer**2 / (inner - outer or 1)
    return np.array([mean, *(weights @ (values - mean) ** order for order in (2, 3, 4))]), np.abs(missing)


# MERGED The image of a density by a function: each probability is that of some intervals of the variable itself.

_GAUSS_POINTS, _GAUSS_WEIGHTS = legendre.leggauss(8)
_LEVELS = np.concatenate([[1e-30, 1e-20, 1e-14, 1e-10, 1e-7, 1e-5, 1e-3], np.linspace(0, 0.5, 33)[1:]])
# The function may be undefined on this much of a tail, which is then left out.
_MOST_UNDEFINED = 1e-12
_PAIRS_AT_ONCE = 50_000
_HUGE = 1e300


class Image:
    """The continuous part of `source`, through `f`. `lost` is the probability whose image is not known."""

    def __init__(self, f: Curve, source: Placed, noise_share: float) -> None:
        assert source.cumulative is not None
        self._f, self._source, self._cumulative = f, source, source.cumulative
        self._spread = float(
            np.ptp(self._cumulative.points([share * self._cumulative.table.mass for share in (0.1, 0.9)]))
        )
        self._survey = found = survey(f, self._first_edges(), self._between, noise_share)
        kept = self._defined(found.x, found.y)
        is_flat = self._true_flats(found.x[kept], found.is_flat[kept.start : kept.stop - 1])
        self.pieces = pieces = branches(f, found.x[kept], found.y[kept], is_flat)
        starts, stops = pieces.x[pieces.first], pieces.x[pieces.last]
        masses, is_flat = self._between(starts, stops), pieces.signs == 0
        # What lies between two floats, as the riser of a step does, is no piece.
        is_sloped = ~is_flat & (stops - starts > 128 * np.spacing(np.maximum(-starts, stops))) & (masses > 1e4 * FLOOR)
        self.flat_values, self.flat_masses = pieces.y[pieces.first[is_flat]], masses[is_flat]
        self._first, self._last, self._signs = pieces.first[is_sloped], pieces.last[is_sloped], pieces.signs[is_sloped]
        self._masses, self.mass = masses[is_sloped], float(masses[is_sloped].sum())
        self._lows, self._highs = np.sort([pieces.y[self._first], pieces.y[self._last]], axis=0)
        self._owners, self._points = ranges(self._first, self._last + 1)
        self._keys = self._key(self._owners, self._signs[self._owners] * pieces.y[self._points])
        self._keys = np.maximum.accumulate(self._keys) if len(self._keys) else self._keys
        rough_starts, rough_stops = found.edges[:-1][~found.is_smooth], found.edges[1:][~found.is_smooth]
        is_wide = rough_stops - rough_starts > 128 * np.spacing(np.maximum(-rough_starts, rough_stops))
        is_wide &= (rough_starts >= pieces.x[0]) & (rough_stops <= pieces.x[-1])
        outside = source.continuous_tails(pieces.x[[0, -1]]).diagonal().sum()
        self.lost = float(self._between(rough_starts[is_wide], rough_stops[is_wide]).sum() + outside)
        self.lost += float(masses[~is_flat & (masses <= 1e4 * FLOOR)].sum())

    def _first_edges(self) -> Array:
        source, mass = self._source, self._cumulative.table.mass
        low, high = source.knots[[0, -1]]
        tails = [
            source.knots[knot] + offset
            for upper in (False, True)
            for knot, offset in [self._cumulative.quantiles(_LEVELS * mass, upper)]
        ]
        edges = np.concatenate([source.knots, *tails, np.linspace(tails[0][6], tails[1][6], 33)])
        # Right next to an end, a function would seem flat for want of digits.
        for end, order in zip((low, high), self._cumulative.table.orders[[0, -1]], strict=True):
            edges = edges[(np.abs(edges - end) > 1e-3 * self._spread) | np.isinf(order)]
        # Functions often turn or break at 0, and an edge that is almost 0 would hide it.
        edges = edges[(np.abs(edges) > 1e-12 * (tails[1][6] - tails[0][6])) | (low * high >= 0)]
        edges = np.unique(np.clip([*edges, low, 0.0, high], low, high))
        is_apart = np.diff(edges, prepend=-np.inf) > 1e-9 * np.abs(edges)
        return np.unique([low, *edges[is_apart & (high - edges > 1e-9 * np.abs(edges))], high])

    def _defined(self, x: Array, y: Array) -> slice:
        """The points between the outermost ones where the function is undefined."""
        below, above = self._source.continuous_tails(x)
        holes = np.isnan(y)
        if (inner := np.flatnonzero(holes & (np.minimum(below, above) > _MOST_UNDEFINED))).size:
            share = self._between(x[:-1], x[1:])[holes[:-1] & holes[1:]].sum()
            typical = x[inner[np.minimum(below, above)[inner].argmax()]]
            raise InputError(
                f"f is undefined at {typical:.6g}, and on a probability of {share:.2g} in all. Truncate the law with "
                "low= or high=, or define f there."
            )
        lower, upper = np.flatnonzero(holes & (below < above)), np.flatnonzero(holes & (below >= above))
        return slice(int(lower.max(initial=-1)) + 1, int(upper.min(initial=len(x))))

    def _true_flats(self, x: Array, is_flat: Mask) -> Mask:
        """Without the flat pieces that rounding makes, beside a jump or a kink: they are a mere speck of their tail."""
        starts, stops = np.flatnonzero(np.diff(is_flat, prepend=False, append=False)).reshape(-1, 2).T
        is_speck = self._between(x[starts], x[stops]) < 1e-12 * self._source.continuous_tails(x[starts]).min(axis=0)
        is_speck |= x[stops] - x[starts] < 1e-13 * self._spread
        is_flat = is_flat.copy()
        is_flat[ranges(starts[is_speck], stops[is_speck])[1]] = False
        return is_flat

    def _between(self, starts: Array, stops: Array) -> Array:
        """The probability of each interval. That of a narrow one would cancel out, and is integrated instead."""
        (below, above), (further, rest) = map(self._source.continuous_tails, (starts, stops))
        masses, sizes = np.where(further <= above, further - below, above - rest), np.minimum(further, above)
        if (narrow := np.flatnonzero(masses < 1e-3 * sizes)).size:
            widths = (stops - starts)[narrow]
            x = starts[narrow, None] + widths[:, None] * (_GAUSS_POINTS + 1) / 2
            integrals = self._source.density(x.ravel()).reshape(x.shape) @ _GAUSS_WEIGHTS * widths / 2
            masses[narrow] = np.where(
                np.abs(integrals - masses[narrow]) < 1e-13 * sizes[narrow], integrals, masses[narrow]
            )
        return np.asarray(np.maximum(masses, 0))

    @staticmethod
    def _key(pieces: Indices, y: Array) -> Array:
        """Complex numbers sort by their real part first."""
        return pieces + 1j * np.clip(y, -_HUGE, _HUGE)

    def _crossings(self, y: Array) -> Iterator[tuple[Indices, Indices, Array, Mask]]:
        """For each value and each piece that spans it: their numbers, the root, and whether it is at a jump."""
        order = np.argsort(y)
        starts, stops = np.searchsorted(y[order], [self._lows, self._highs])
        totals = np.asarray(np.cumsum(stops - starts))
        for start in range(0, int(totals.max(initial=0)), _PAIRS_AT_ONCE):
            pair = np.arange(start, min(start + _PAIRS_AT_ONCE, totals[-1]))
            piece = np.searchsorted(totals, pair, side="right")
            value = order[stops[piece] - (totals[piece] - pair)]
            yield (value, piece, *self._roots(piece, y[value]))

    def _roots(self, piece: Indices, y: Array) -> tuple[Array, Mask]:
        from scipy.optimize import elementwise

        signs, known = self._signs[piece], self.pieces
        left = self._points[np.maximum(np.searchsorted(self._keys, self._key(piece, signs * y), side="right") - 1, 0)]
        left = np.clip(left, self._first[piece], self._last[piece] - 1)
        # An end that is a pole, or a hole, has another value just inside.
        starts, stops = np.nextafter(known.x[left], np.inf), np.nextafter(known.x[left + 1], -np.inf)
        found = elementwise.find_root(
            lambda x, target: np.clip(self._f(x), -_HUGE, _HUGE) - target,
            (np.minimum(starts, stops), stops),
            args=(y,),
            tolerances={"xatol": 1e-300, "xrtol": 2 * EPS, "fatol": 0, "frtol": 0},
        )
        misses = np.abs(known.y[[left, left + 1],] - y)
        is_at_end = ~np.isfinite(found.x) | (misses.min(axis=0) == 0)
        at_end = np.where(np.nan_to_num(found.f_bracket[0] * signs) > 0, known.x[left], known.x[left + 1])
        at_end = np.where(misses.min(axis=0) == 0, known.x[left + misses.argmin(axis=0)], at_end)
        roots = np.where(is_at_end, at_end, found.x)
        panel = np.clip(
            np.searchsorted(self._survey.edges, (starts + stops) / 2) - 1, 0, len(self._survey.is_smooth) - 1
        )
        residuals = np.where(is_at_end, misses.min(axis=0), np.abs(found.f_x))
        rise = np.abs(known.y[left + 1] - known.y[left])
        return roots, ~self._survey.is_smooth[panel] & (residuals > 0) & (rise > 1000 * EPS * np.abs(y))

    def tails(self, y: Array) -> Array:
        """Two lines: what the sloped pieces put at or below each value, and above."""
        by_high, by_low = np.argsort(self._highs), np.argsort(-self._lows)
        below = np.append(0, np.cumsum(self._masses[by_high]))[np.searchsorted(self._highs[by_high], y, side="right")]
        above = np.append(0, np.cumsum(self._masses[by_low]))[np.searchsorted(-self._lows[by_low], -y)]
        for value, piece, roots, _ in self._crossings(y):
            left = self._between(self.pieces.x[self._first[piece]], roots)
            right = self._between(roots, self.pieces.x[self._last[piece]])
            below += sums_by(value, np.where(self._signs[piece] > 0, left, right), len(y))
            above += sums_by(value, np.where(self._signs[piece] > 0, right, left), len(y))
        return np.array([below, above])

    def density(self, y: Array) -> Array:
        """The sum, over the roots, of the variable's density over the slope."""
        values = np.zeros(len(y))
        # At the very top, the density is that just below.
        y = np.where(y == self._highs.max(initial=-np.inf), np.nextafter(y, -np.inf), y)
        for value, piece, roots, is_jump in self._crossings(y):
            slopes = self._slopes(piece[~is_jump], roots[~is_jump])
            terms = np.nan_to_num(self._source.density(roots[~is_jump]) / slopes, posinf=np.inf)
            values += sums_by(value[~is_jump], terms, len(y))
        return values

    def blur(self, y: Array) -> Array:
        """The probability that the rounding of the roots, and of the function, leaves on no sure side of `y`."""
        values = np.zeros(len(y))
        for value, piece, roots, is_jump in self._crossings(y):
            ends = (self.pieces.x[self._first[piece]], self.pieces.x[self._last[piece]])
            shifts = blur_of(self._f, roots, self._slopes(piece, roots), ends, self._spread)
            doubt = np.spacing(np.abs(roots)) + shifts * ~is_jump
            values += sums_by(value, self._between(roots - doubt, roots + doubt), len(y))
        # Beyond the last value that floats reach, as before a pole, lies what is between two of them.
        for index, sign in ((self.pieces.y.argmin(), -1), (self.pieces.y.argmax(), 1)):
            x = self.pieces.x[[index]]
            values += (sign * y >= sign * self.pieces.y[index]) * self._between(
                x - np.spacing(abs(x)), x + np.spacing(abs(x))
            )
        return values

    def _slopes(self, piece: Indices, x: Array) -> Array:
        edges, known = self._survey.edges, self.pieces.x
        panel = np.clip(np.searchsorted(edges, x, side="right") - 1, 0, len(edges) - 2)
        ends = (known[self._first[piece]], known[self._last[piece]])
        return slopes_of(self._f, x, (edges[panel], edges[panel + 1]), ends, self._spread)

    def slope(self, x: float) -> float:
        """f' at one point."""
        piece = np.maximum(np.searchsorted(self.pieces.x[self._first], [x], side="right") - 1, 0)
        with np.errstate(all="ignore"):
            return float((self._signs[piece] * self._slopes(piece, np.array([x])))[0])

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest value of the sloped pieces."""
        values = self.pieces.y[self._points]
        return float(values[np.isfinite(values)].min()), float(values[np.isfinite(values)].max())

    @functools.cached_property
    def clear_span(self) -> Array:
        """`span`, short of the values so near a pole that the floats before it show as steps."""
        x, y, ends = self.pieces.x, self.pieces.y, np.array(self.span)
        for side, is_endless in enumerate(self.poles()):
            sign = 2 * side - 1
            if is_endless and abs(pole := x[(sign * y).argmax()]) > 1e-30 * self._spread:
                near = self._f(pole + np.array([-1e5, 1e5]) * np.spacing(abs(pole)))
                ends[side] = sign * min(np.nanmax(sign * near), sign * ends[side])
        return ends

    @property
    def is_regular(self) -> bool:
        """Whether the function has no jump and no pole."""
        return bool(self._survey.is_smooth.all())

    def monotone_sign(self) -> float:
        """+1 or -1 if the function only rises or only falls, else 0."""
        signs = self.pieces.signs
        return float(signs[0]) if len(signs) == 1 else 0.0

    def rough_values(self) -> Array:
        """Where the density of the image may jump or explode."""
        table, x = self._cumulative.table, self.pieces.x
        knots = self._source.knots[np.isfinite(table.orders)]
        ends = np.append(self._first, self._last)
        # The cut of a tail is no knot.
        is_cut = (np.isinf(table.orders[0]) & (ends == 0)) | (np.isinf(table.orders[-1]) & (ends == len(x) - 1))
        values = np.append(self.pieces.y[ends[~is_cut]], self._f(knots[(knots > x[0]) & (knots < x[-1])]))
        values = np.unique(np.clip(values[np.isfinite(values)], *self.span))
        return np.asarray(values[np.diff(values, prepend=-np.inf) > 8 * EPS * np.abs(values)])

    def poles(self) -> tuple[bool, bool]:
        """Whether the function goes to -∞, and to +∞, at a point that floats cannot reach."""
        x, y = self.pieces.x, self.pieces.y
        falls, rises = (
            not self.is_regular and is_pole(self._f, x[(sign * y).argmax()], sign, self._spread) for sign in (-1, 1)
        )
        return falls, rises

    @functools.cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """Values of the function and weights, which integrate its powers."""
        source, x = self._source, self.pieces.x
        edges = np.unique(np.clip([*self._survey.edges, *source.knots], x[0], x[-1]))
        anchors = np.repeat(edges, 2)[1:-1, None]
        knot, table = nearest_knots(source.knots, anchors), self._cumulative.table

        def integrand(end: Indices, offsets: Array) -> Values:
            return table.at(table.knots[knot[end]], (anchors - source.knots[knot])[end] + offsets)

        found = list(refine(integrand, np.diff(edges), np.arange(len(edges) - 1)))
        points = np.concatenate([(anchors[nodes.end] + nodes.offsets).ravel() for nodes in found])
        points = np.clip(points, np.nextafter(x[0], np.inf), np.nextafter(x[-1], -np.inf))
        values, weights = self._f(points), np.exp(np.concatenate([nodes.logs.ravel() for nodes in found]))
        is_kept = np.isfinite(values) & (weights > 0)
        return values[is_kept], weights[is_kept]
