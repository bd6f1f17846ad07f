"""The image of a density by a function: each probability is that of some intervals of the variable itself."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np
from numpy.polynomial import legendre

from otuq._base.errors import InputError
from otuq._base.validation import Array, Indices, Mask
from otuq.exact.numerics.density import EPS, FLOOR, Values, nearest_knots, ranges, sums_by
from otuq.exact.numerics.quadrature import refine
from otuq.exact.placed import Placed
from otuq.exact.transforms.branches import Curve, branches, survey
from otuq.exact.transforms.extremes import is_pole
from otuq.exact.transforms.slopes import blur_of, slopes_of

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
