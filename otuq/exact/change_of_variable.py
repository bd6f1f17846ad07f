"""The image of a density by a function: each probability is that of some intervals of the variable itself.

The density of y = f(x) is the sum, over the roots x on every monotone piece, of the variable's density over |f'(x)|.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre

from otuq._base.errors import InputError
from otuq._base.validation import Array, Indices, Mask
from otuq.exact.law import LawTable
from otuq.exact.monotone_pieces import Curve, monotone_pieces, root_uncertainty, sample_curve, slopes_of
from otuq.exact.numerics.density import EPS, FLOOR, LogValues, nearest_knots, ranges, sums_by
from otuq.exact.numerics.quadrature import adaptive_rules

# These constants are choices, checked only by the tests against closed forms.
# The first panels end at the quantiles of these levels in each tail, and at this many even points across the bulk.
_TAIL_LEVELS = [1e-30, 1e-20, 1e-14, 1e-10, 1e-7, 1e-5, 1e-3]
_LEVELS = np.concatenate([_TAIL_LEVELS, np.linspace(0, 0.5, 33)[1:]])
_EVEN_EDGES = 33
# The least distance of a first edge from an end (over the spread), from 0 (over the bulk), and from another (relative).
_CLEAR_OF_AN_END = 1e-3
_CLEAR_OF_ZERO = 1e-12
_CLEAR_OF_AN_EDGE = 1e-9
# The function may be undefined on this much of a tail, which is then left out.
MOST_UNDEFINED = 1e-12
# A piece is ignored if it spans fewer floats than this, as at a jump, or holds less than this probability.
_FEWEST_FLOATS = 128
_LEAST_MASS = 1e4 * FLOOR
# A flat piece is put down to rounding if its probability is under this share of its tail, or its width of the spread.
_LEAST_FLAT_MASS = 1e-12
_LEAST_FLAT_WIDTH = 1e-13
# An interval with under this share of its tail is integrated by Gauss's rule. That replaces the difference of the tails
# if the two agree to `_AGREEMENT` of the tail.
_NARROW = 1e-3
_GAUSS_POINTS, _GAUSS_WEIGHTS = legendre.leggauss(8)
_AGREEMENT = 1e-13
# A step between two neighbouring points is a jump if it is more than this share of the value.
_LEAST_JUMP = 1000 * EPS
# A point this near to 0, as a share of the spread, is at 0.
_AT_ZERO = 1e-30
# A pole is tested at these shares of the spread from 0, or so many floats from another point.
_POLE_DISTANCES = np.array([1e-100, 1e-150, 1e-200])
_POLE_FLOATS = np.array([4096, 512, 64])
# At a pole, f's second rise between them is over this share of its first, and the first is over this share of f.
_STEADY_RISE = 0.85
_LEAST_RISE = 1e-6
# Within this many floats of a pole, the spacing of floats turns the function into a staircase.
_STEPPED_FLOATS = 1e5
_PAIRS_AT_ONCE = 50_000
_HUGE = 1e300


class DensityImage:
    """The law of f(X), for the continuous part of the law `source` of X.

    Flat pieces give atoms, `flat_masses` at `flat_values`. `mass` is the probability of the sloped pieces, and `lost`
    the probability whose image is not known.
    """

    def __init__(self, f: Curve, source: LawTable, noise_share: float) -> None:
        assert source.cumulative is not None
        self._f = f
        self._source = source
        self._cumulative = source.cumulative
        deciles = self._cumulative.points([share * self._cumulative.table.mass for share in (0.1, 0.9)])
        self._spread = float(np.ptp(deciles))
        self._samples = samples = sample_curve(f, self._first_edges(), self._between, noise_share)
        kept = self._defined(samples.x, samples.y)
        is_flat = self._true_flats(samples.x[kept], samples.is_flat[kept.start : kept.stop - 1])
        self.pieces = pieces = monotone_pieces(f, samples.x[kept], samples.y[kept], is_flat)

        starts, stops = pieces.x[pieces.first], pieces.x[pieces.last]
        masses = self._between(starts, stops)
        is_flat = pieces.signs == 0
        self.flat_values = pieces.y[pieces.first[is_flat]]
        self.flat_masses = masses[is_flat]

        # From here on, a piece is a sloped one.
        is_sloped = ~is_flat & _is_wide(starts, stops) & (masses > _LEAST_MASS)
        self._first, self._last = pieces.first[is_sloped], pieces.last[is_sloped]
        self._signs = pieces.signs[is_sloped]
        self._masses = masses[is_sloped]
        self.mass = float(self._masses.sum())
        self._lows, self._highs = np.sort([pieces.y[self._first], pieces.y[self._last]], axis=0)
        owners, self._points = ranges(self._first, self._last + 1)
        self._keys = np.maximum.accumulate(_key(owners, self._signs[owners] * pieces.y[self._points]))

        starts, stops = samples.edges[:-1][~samples.is_smooth], samples.edges[1:][~samples.is_smooth]
        is_unresolved = _is_wide(starts, stops) & (starts >= pieces.x[0]) & (stops <= pieces.x[-1])
        outside = source.continuous_tails(pieces.x[[0, -1]]).diagonal().sum()
        self.lost = float(self._between(starts[is_unresolved], stops[is_unresolved]).sum() + outside)
        self.lost += float(masses[~is_flat & (masses <= _LEAST_MASS)].sum())

    def _first_edges(self) -> Array:
        knots = self._source.knots
        low, high = knots[[0, -1]]
        found = (self._cumulative.quantiles(_LEVELS * self._cumulative.table.mass, upper) for upper in (False, True))
        lower, upper = (knots[knot] + offset for knot, offset in found)
        bulk = np.linspace(lower[len(_TAIL_LEVELS) - 1], upper[len(_TAIL_LEVELS) - 1], _EVEN_EDGES)
        edges = np.concatenate([knots, lower, upper, bulk])
        # Very near a true end, rounding would make the function look flat.
        for end, order in zip((low, high), self._cumulative.table.orders[[0, -1]], strict=True):
            edges = edges[(np.abs(edges - end) > _CLEAR_OF_AN_END * self._spread) | np.isinf(order)]
        # Functions often turn or break at 0, and an edge that is almost 0 would hide it.
        edges = edges[(np.abs(edges) > _CLEAR_OF_ZERO * (bulk[-1] - bulk[0])) | (low * high >= 0)]
        edges = np.unique(np.clip([*edges, low, 0.0, high], low, high))
        is_apart = np.minimum(np.diff(edges, prepend=-np.inf), high - edges) > _CLEAR_OF_AN_EDGE * np.abs(edges)
        return np.unique([low, *edges[is_apart], high])

    def _defined(self, x: Array, y: Array) -> slice:
        """The points inside any undefined values in the tails. Refuses a function that is undefined further in."""
        below, above = self._source.continuous_tails(x)
        is_hole = np.isnan(y)
        depths = np.minimum(below, above) * is_hole
        if depths.max() > MOST_UNDEFINED:
            share = self._between(x[:-1], x[1:])[is_hole[:-1] & is_hole[1:]].sum()
            raise InputError(
                f"f is undefined at {x[depths.argmax()]:.6g}, and on a probability of {share:.2g} in all. Truncate the "
                "law with low= or high=, or define f there."
            )
        lower = np.flatnonzero(is_hole & (below < above))
        upper = np.flatnonzero(is_hole & (below >= above))
        return slice(int(lower.max(initial=-1)) + 1, int(upper.min(initial=len(x))))

    def _true_flats(self, x: Array, is_flat: Mask) -> Mask:
        """Without the flat pieces that rounding makes beside a jump or a kink."""
        starts, stops = np.flatnonzero(np.diff(is_flat, prepend=False, append=False)).reshape(-1, 2).T
        tails = self._source.continuous_tails(x[starts]).min(axis=0)
        is_spurious = self._between(x[starts], x[stops]) < _LEAST_FLAT_MASS * tails
        is_spurious |= x[stops] - x[starts] < _LEAST_FLAT_WIDTH * self._spread
        is_flat = is_flat.copy()
        is_flat[ranges(starts[is_spurious], stops[is_spurious])[1]] = False
        return is_flat

    def _between(self, starts: Array, stops: Array) -> Array:
        """The probability of each interval. A narrow one is integrated, as the difference of its tails would cancel."""
        below_start, above_start = self._source.continuous_tails(starts)
        below_stop, above_stop = self._source.continuous_tails(stops)
        masses = np.where(below_stop <= above_start, below_stop - below_start, above_start - above_stop)
        tails = np.minimum(below_stop, above_start)
        narrow = np.flatnonzero(masses < _NARROW * tails)
        if narrow.size:
            widths = (stops - starts)[narrow]
            x = starts[narrow, None] + widths[:, None] * (_GAUSS_POINTS + 1) / 2
            integrals = self._source.density(x.ravel()).reshape(x.shape) @ _GAUSS_WEIGHTS * widths / 2
            agrees = np.abs(integrals - masses[narrow]) < _AGREEMENT * tails[narrow]
            masses[narrow[agrees]] = integrals[agrees]
        return np.asarray(np.maximum(masses, 0))

    def _ends(self, piece: Indices) -> tuple[Array, Array]:
        return self.pieces.x[self._first[piece]], self.pieces.x[self._last[piece]]

    def _crossings(self, y: Array) -> Iterator[tuple[Indices, Indices, Array, Mask]]:
        """For each value and each piece that spans it: their indices, the root, and whether f jumps there."""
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

        known = self.pieces
        signs = self._signs[piece]
        left = self._points[np.maximum(np.searchsorted(self._keys, _key(piece, signs * y), side="right") - 1, 0)]
        left = np.clip(left, self._first[piece], self._last[piece] - 1)
        # The bracket starts one float inside its ends, where f may be infinite or undefined.
        starts, stops = np.nextafter(known.x[left], np.inf), np.nextafter(known.x[left + 1], -np.inf)
        found = elementwise.find_root(
            lambda x, target: np.clip(self._f(x), -_HUGE, _HUGE) - target,
            (np.minimum(starts, stops), stops),
            args=(y,),
            tolerances={"xatol": 1 / _HUGE, "xrtol": 2 * EPS, "fatol": 0, "frtol": 0},
        )
        misses = np.abs(known.y[np.array([left, left + 1])] - y)
        is_known = misses.min(axis=0) == 0
        is_at_end = is_known | ~np.isfinite(found.x)
        is_past_the_left = np.nan_to_num(found.f_bracket[0] * signs) > 0
        end = np.where(is_known, left + misses.argmin(axis=0), np.where(is_past_the_left, left, left + 1))
        residuals = np.where(is_at_end, misses.min(axis=0), np.abs(found.f_x))
        is_smooth = self._samples.is_smooth
        panel = np.clip(np.searchsorted(self._samples.edges, (starts + stops) / 2) - 1, 0, len(is_smooth) - 1)
        rise = np.abs(known.y[left + 1] - known.y[left])
        is_jump = ~is_smooth[panel] & (residuals > 0) & (rise > _LEAST_JUMP * np.abs(y))
        return np.where(is_at_end, known.x[end], found.x), is_jump

    def tails(self, y: Array) -> Array:
        """Two rows: the probability that the sloped pieces put at or below each value, and above."""
        by_high = np.argsort(self._highs)
        by_low = np.argsort(-self._lows)
        below = np.append(0, np.cumsum(self._masses[by_high]))[np.searchsorted(self._highs[by_high], y, side="right")]
        above = np.append(0, np.cumsum(self._masses[by_low]))[np.searchsorted(-self._lows[by_low], -y)]
        for value, piece, roots, _ in self._crossings(y):
            starts, stops = self._ends(piece)
            left, right = self._between(starts, roots), self._between(roots, stops)
            below += sums_by(value, np.where(self._signs[piece] > 0, left, right), len(y))
            above += sums_by(value, np.where(self._signs[piece] > 0, right, left), len(y))
        return np.array([below, above])

    def density(self, y: Array) -> Array:
        """The density of the image."""
        values = np.zeros(len(y))
        # At the very top, the density is that just below.
        y = np.where(y == self._highs.max(initial=-np.inf), np.nextafter(y, -np.inf), y)
        for value, piece, roots, is_jump in self._crossings(y):
            slopes = self._slopes(piece[~is_jump], roots[~is_jump])
            terms = np.nan_to_num(self._source.density(roots[~is_jump]) / slopes, posinf=np.inf)
            values += sums_by(value[~is_jump], terms, len(y))
        return values

    def rounding_error(self, y: Array) -> Array:
        """The probability that may be counted on the wrong side of `y`, by the rounding of the roots and of f."""
        values = np.zeros(len(y))
        for value, piece, roots, is_jump in self._crossings(y):
            shifts = root_uncertainty(self._f, roots, self._slopes(piece, roots), self._ends(piece), self._spread)
            margin = np.spacing(np.abs(roots)) + shifts * ~is_jump
            values += sums_by(value, self._between(roots - margin, roots + margin), len(y))
        # Past the extreme value that f takes on floats, as near a pole, add the probability within one float of it.
        for index, sign in ((self.pieces.y.argmin(), -1), (self.pieces.y.argmax(), 1)):
            x = self.pieces.x[[index]]
            is_beyond = sign * y >= sign * self.pieces.y[index]
            values += is_beyond * self._between(x - np.spacing(abs(x)), x + np.spacing(abs(x)))
        return values

    def _slopes(self, piece: Indices, x: Array) -> Array:
        edges = self._samples.edges
        panel = np.clip(np.searchsorted(edges, x, side="right") - 1, 0, len(edges) - 2)
        return slopes_of(self._f, x, (edges[panel], edges[panel + 1]), self._ends(piece), self._spread)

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
        """`span`, without the values that f takes within `_STEPPED_FLOATS` floats of a pole."""
        ends = np.array(self.span)
        for side, sign in enumerate((-1, 1)):
            pole = self.pole(sign)
            if pole:  # not at 0, where floats resolve any distance
                near = self._f(pole + np.array([-1, 1]) * _STEPPED_FLOATS * np.spacing(abs(pole)))
                ends[side] = sign * min(np.nanmax(sign * near), sign * ends[side])
        return ends

    @property
    def is_regular(self) -> bool:
        """Whether the function has no jump and no pole."""
        return bool(self._samples.is_smooth.all())

    def monotone_sign(self) -> float:
        """+1 or -1 if the function only rises or only falls, else 0."""
        signs = self.pieces.signs
        return float(signs[0]) if len(signs) == 1 else 0.0

    def singular_values(self) -> Array:
        """Where the density of the image may jump or diverge."""
        orders = self._cumulative.table.orders
        x = self.pieces.x
        knots = self._source.knots[np.isfinite(orders)]
        ends = np.append(self._first, self._last)
        # The cut of a tail is no knot.
        is_cut = (np.isinf(orders[0]) & (ends == 0)) | (np.isinf(orders[-1]) & (ends == len(x) - 1))
        values = np.append(self.pieces.y[ends[~is_cut]], self._f(knots[(knots > x[0]) & (knots < x[-1])]))
        values = np.unique(np.clip(values[np.isfinite(values)], *self.span))
        return np.asarray(values[np.diff(values, prepend=-np.inf) > 8 * EPS * np.abs(values)])

    def pole(self, sign: int) -> float | None:
        """Where sign × f goes to infinity, if it does: unlike a cusp, it still grows over the last floats."""
        if self.is_regular:
            return None
        x = float(self.pieces.x[(sign * self.pieces.y).argmax()])
        if abs(x) < _AT_ZERO * self._spread:
            x = 0.0
        distances = _POLE_FLOATS * np.spacing(abs(x)) if x else _POLE_DISTANCES * self._spread
        values = np.minimum(sign * self._f(x + np.outer([-1, 1], distances)), _HUGE)
        outer, inner = np.diff(values).T
        grows = (inner > _STEADY_RISE * outer) & (outer > _LEAST_RISE * np.abs(values[:, 0]))
        return x if grows.any() or (values == _HUGE).any() else None

    @functools.cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """The values of f at quadrature nodes, and their weights, for the moments of f(X)."""
        knots = self._source.knots
        table = self._cumulative.table
        low, high = self.pieces.x[[0, -1]]
        edges = np.unique(np.clip([*self._samples.edges, *knots], low, high))
        anchors = np.repeat(edges, 2)[1:-1, None]
        knot = nearest_knots(knots, anchors)

        def integrand(end: Indices, offsets: Array) -> LogValues:
            return table.at(table.knots[knot[end]], (anchors - knots[knot])[end] + offsets)

        rules = list(adaptive_rules(integrand, np.diff(edges), np.arange(len(edges) - 1)))
        points = np.concatenate([(anchors[rule.end] + rule.offsets).ravel() for rule in rules])
        values = self._f(np.clip(points, np.nextafter(low, np.inf), np.nextafter(high, -np.inf)))
        weights = np.exp(np.concatenate([rule.logs.ravel() for rule in rules]))
        is_kept = np.isfinite(values) & (weights > 0)
        return values[is_kept], weights[is_kept]


def _is_wide(starts: Array, stops: Array) -> Mask:
    return np.asarray(stops - starts > _FEWEST_FLOATS * np.spacing(np.maximum(-starts, stops)))


def _key(pieces: Indices, y: Array) -> Array:
    """Sorts by piece and then by value, since complex numbers sort by their real part first."""
    return pieces + 1j * np.clip(y, -_HUGE, _HUGE)
