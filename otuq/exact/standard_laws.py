"""Laws in standard form, several kinds at once: what a sum needs to know of them, however it is computed."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from otuq._base.validation import Array, Indices, Mask
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.numerics.density import EPS, FLOOR, Density, OutOfReach, Values, cut_of_tail, log_ratio, ranges
from otuq.exact.numerics.quadrature import refine
from otuq.exact.numerics.tabulation import Cumulative

# The cumulant series of a small term stops at this degree.
DEGREE = 16
DEGREES = np.arange(2, DEGREE + 1)


class Arguments(NamedTuple):
    """Row r is wanted at the `size` points tilts[r] + i (firsts[r] + l steps[r]), for the law of kind `kinds[r]`."""

    kinds: Indices
    tilts: Array
    firsts: Array
    steps: Array
    size: int

    @property
    def frequencies(self) -> Array:
        """The imaginary parts, one row a law."""
        return np.asarray(self.firsts[:, None] + self.steps[:, None] * np.arange(self.size))


class Transform(NamedTuple):
    """The real and imaginary parts of log E exp(z (Z - edge)). The edge is chosen so that nothing cancels."""

    real: Array
    imaginary: Array
    edges: Array


class Standard(ABC):
    """Each array has one entry a kind, along its last axis.

    `ends` are the support, or the cuts of the tails; `is_hard` says which, and `lost` is what lies beyond. `order` is
    that of the roughest knot. The cumulant series converges for |z| radius < 1, and E exp(z Z) exists below `pole`.
    Two kinds with the same entry of `keys` are the same law.
    """

    mean: Array
    sd: Array
    ends: Array
    is_hard: Mask
    lost: Array
    order: Array
    radius: Array
    keys: Array
    pole = np.inf
    error = 0.0
    is_precise_near_zero = False
    # Whether the laws have several peaks, and the cost of one value of the generating function, in those of a formula.
    has_peaks = False
    cost = 1

    @abstractmethod
    def series(self, kinds: Indices) -> Array:
        """For each of `DEGREES` a line: the cumulant, over the degree's factorial and that power of the radius."""

    @abstractmethod
    def transform(self, arguments: Arguments) -> Transform:
        """The logarithm of the moment generating function."""

    @abstractmethod
    def density(self, kind: int) -> Density:
        """The density of one kind."""

    def cumulants(self, kinds: Indices) -> Array:
        """The first four cumulants, not finite where the law has none."""
        factors = np.array([[2], [6], [24]]) * self.radius[kinds] ** DEGREES[:3, None]
        return np.vstack([self.mean[kinds], self.series(kinds)[:3] * factors])

    def rebound(self, kinds: Indices, frequencies: Array) -> Array:
        """With several peaks, the logarithm of the height to which |φ| may come back past these frequencies."""
        return np.zeros(len(kinds))

    def mean_and_variance(self, kinds: Indices) -> Array:
        """The first two lines of `cumulants`."""
        return self.cumulants(kinds)[:2]

    def cut_within(self, reaches: Array) -> Standard:
        """The same laws, with each heavy tail cut no farther than `reaches` from the bulk, or else at 1e-9."""
        return self


def logarithm_of_series(moments: Array) -> Array:
    """The coefficients of log(1 + Σ moments[j] z^j), both for the `DEGREES`."""
    weighted = np.empty(moments.shape)
    for line, degree in enumerate(DEGREES):
        weighted[line] = degree * moments[line]
        if line >= 2:
            weighted[line] -= np.einsum("kn,kn->n", weighted[: line - 1], moments[line - 2 :: -1])
    return np.asarray(weighted / DEGREES[:, None])


def polar(real: Array, imaginary: Array) -> tuple[Array, Array]:
    """The parts of a complex logarithm, several times faster than `np.log` gives them."""
    return np.log(np.maximum(real * real + imaginary * imaginary, 1e-300)) / 2, np.arctan2(imaginary, real)


# MERGED Laws whose moments and generating function are sums over weighted points: atoms, or the nodes of a
# quadrature.

_KINDS_AT_ONCE = 1000
_MOST_WAVES = 400_000_000
_EXACT_EVERY = 32
# A far tail weighs on the generating function long before it shows in sixteen cumulants.
_REACH_PER_RADIUS = 400

# The mean, the variance, the skewness and the excess kurtosis.
Moments = Callable[[], Sequence[float]]


class Points(NamedTuple):
    """Points by increasing row: their distances from the row's edge, and the logarithms of their tilted weights."""

    rows: Indices
    x: Array
    logs: Array

    def weights(self) -> tuple[Array, Array, Indices]:
        """The weights over the largest of their row, the logarithm of that one, and where each row starts."""
        starts = np.flatnonzero(np.diff(self.rows, prepend=-1))
        tops = np.maximum.reduceat(self.logs, starts)
        return np.exp(self.logs - tops[self.rows]), tops, starts


class Weighted(Standard):
    """A subclass sets `ends`, `is_hard`, `lost` and `order`, and then calls `_measure`."""

    cost = 30

    @abstractmethod
    def points(self, kinds: Indices, edges: Array, tilts: Array, frequencies: Array | None) -> Points:
        """Points that sum waves of up to `frequencies`; if those are None, powers of the distance."""

    def _measure(self, centres: Array) -> None:
        self.keys = np.arange(len(centres), dtype=float)
        blocks = np.array_split(np.arange(len(centres)), -(-len(centres) // _KINDS_AT_ONCE))
        found = np.concatenate([self._moments(kinds, centres[kinds]) for kinds in blocks], axis=1)
        (self.log_norm, self.mean, self.sd, self.radius), self._series = found[:4], found[8:]
        self._has_moments = found[4:8] > 0

    def _moments(self, kinds: Indices, centres: Array) -> Array:
        points = self.points(kinds, centres, np.zeros(len(kinds)), None)
        weights, tops, starts = points.weights()
        totals = np.add.reduceat(weights, starts)
        weights /= totals[points.rows]
        drift = np.add.reduceat(weights * points.x, starts)
        reaches = np.abs(self.ends[:, kinds] - (centres + drift))
        reach = reaches.max(axis=0)
        x = (points.x - drift[points.rows]) / reach[points.rows]
        moments, has_moments = [], []
        for degree in range(1, DEGREE + 1):
            weights *= x
            moments.append(np.add.reduceat(weights, starts))
            if degree <= 4:
                beyond = (self.lost[:, kinds] * (reaches / reach) ** degree).sum(axis=0)
                has_moments.append(beyond <= 1e-10 * np.add.reduceat(np.abs(weights), starts))
        series = logarithm_of_series(np.array(moments[1:]) / special.factorial(DEGREES)[:, None])
        growth = (np.abs(DEGREES[:, None] * series) ** (1 / DEGREES[:, None]))[1:].max(axis=0)
        sd = np.sqrt(moments[1])
        radius = np.maximum(np.maximum(growth, 0.3 * sd), 1 / _REACH_PER_RADIUS)
        figures = [tops + np.log(totals), centres + drift, sd * reach, radius * reach]
        return np.vstack([figures, has_moments, series / radius ** DEGREES[:, None]])

    def series(self, kinds: Indices) -> Array:
        return self._series[:, kinds]

    def cumulants(self, kinds: Indices) -> Array:
        has_moments = self._has_moments[:, kinds]
        if has_moments.all():
            return super().cumulants(kinds)
        mean, variance, skewness, excess = self._heavy_moments(kinds)
        known = np.broadcast_arrays(mean, variance, skewness * variance**1.5, excess * variance**2, kinds)[:4]
        return np.where(has_moments, super().cumulants(kinds), known)

    def _heavy_moments(self, kinds: Indices) -> Sequence[Array | float]:
        """The mean, variance, skewness and excess kurtosis, for where the cut of a tail would change them."""
        return np.nan, np.inf, np.nan, np.inf

    def transform(self, arguments: Arguments) -> Transform:
        kinds, tilts, firsts, steps, size = arguments
        side = (tilts > 0).astype(np.intp)
        edges = np.where(self.is_hard[side, kinds] & (tilts != 0), self.ends[side, kinds], self.mean[kinds])
        highest = np.abs(firsts + (size - 1) * steps)
        if (
            highest * np.ptp(self.ends, axis=0)[kinds] / (1 + np.abs(tilts) * self.sd[kinds])
        ).sum() * size > 10 * _MOST_WAVES:
            raise OutOfReach("its characteristic function takes too long")
        real, imaginary = np.empty((2, len(kinds), size))
        for start in range(0, len(kinds), _KINDS_AT_ONCE):
            rows = slice(start, start + _KINDS_AT_ONCE)
            points = self.points(kinds[rows], edges[rows], tilts[rows], highest[rows])
            counts = points.weights()[0] > 1e-20
            points = Points(points.rows[counts], points.x[counts], points.logs[counts])
            if len(points.x) * size > _MOST_WAVES:
                raise OutOfReach("its characteristic function takes too long")
            weights, tops, starts = points.weights()
            first, step = firsts[rows][points.rows] * points.x, steps[rows][points.rows] * points.x
            sums, turn = np.empty((size, len(starts)), dtype=complex), np.exp(1j * step) if size > 1 else 1
            for index in range(size):
                if index % _EXACT_EVERY == 0:
                    waves = weights * np.exp(1j * (first + index * step)) if highest.any() else weights
                sums[index] = np.add.reduceat(waves, starts)
                waves *= turn
            real[rows], imaginary[rows] = polar(sums.real.T, sums.imag.T)
            real[rows] += (tops - self.log_norm[kinds[rows]])[:, None]
        return Transform(real, imaginary, edges)


class Discrete(Weighted):
    """One kind for each of `laws`, none of which is a constant. `moments` give what `_heavy_moments` asks for."""

    has_peaks = True

    def __init__(self, laws: Sequence[Atoms], moments: Sequence[Moments | None] = ()) -> None:
        self.laws, self._moments_of_laws = laws, moments
        self._values, self._masses = (
            np.concatenate([law.values for law in laws]),
            np.concatenate([law.masses for law in laws]),
        )
        sizes = np.array([len(law.values) for law in laws])
        self._stops = np.cumsum(sizes)
        self._starts = self._stops - sizes
        self.ends, self.lost = self._values[[self._starts, self._stops - 1],], np.array([law.lost for law in laws]).T
        self.is_hard, self.order = self.lost == 0, np.zeros(len(sizes))
        # The rounding of the masses themselves is no noise of the series.
        self.error = max((law.error for law in laws if law.error > 1e-11), default=0.0)
        self._measure(np.add.reduceat(self._values * self._masses, self._starts))

    def _heavy_moments(self, kinds: Indices) -> Sequence[Array | float]:
        unknown, known = super()._heavy_moments(kinds), dict(enumerate(self._moments_of_laws))
        return list(np.array([own() if (own := known.get(int(kind))) else unknown for kind in kinds]).T)

    def points(self, kinds: Indices, edges: Array, tilts: Array, frequencies: Array | None) -> Points:
        rows, index = ranges(self._starts[kinds], self._stops[kinds])
        x = self._values[index] - edges[rows]
        return Points(rows, x, np.log(self._masses[index]) + tilts[rows] * x)

    def density(self, kind: int) -> Density:
        raise TypeError("a discrete law has no density")


# MERGED The families of `uq.laws` in standard form, on columns of shape parameters. A density is given up to a
# factor, at anchor + offset. Where it has an end, that is 0, and the other one is 1.

INF = math.inf


@dataclass(frozen=True, eq=False)
class Family:
    """Every function takes the shape parameters last.

    `inner` gives the knots inside the support, of order `inner_order`; one of them is in the bulk, whose width is about
    `spread`. `orders` are those of the two ends. `moments` (mean, variance, skewness, excess kurtosis) are for tails so
    heavy that quadrature cannot tell.
    """

    log_density: Callable[..., Any]
    support: tuple[float, float]
    orders: Callable[..., Sequence[Any]] = lambda *shapes: (INF, INF)
    inner: Callable[..., Sequence[Any]] = lambda *shapes: (0.0,)
    spread: Callable[..., Any] = lambda *shapes: 1.0
    inner_order: float = INF
    moments: Callable[..., Sequence[Any]] | None = None

    def __reduce__(self) -> str:
        return next(name for name, value in globals().items() if value is self)


def _triangular(anchor: Array, offset: Array, mode: Array) -> Array:
    return np.asarray(np.log(np.fmin((anchor + offset) / mode, ((1 - anchor) - offset) / (1 - mode))))


def _gamma(anchor: Array, offset: Array, shape: Array) -> Array:
    return np.asarray((shape - 1) * log_ratio(anchor, offset, shape) - ((anchor - shape) + offset))


def _beta(anchor: Array, offset: Array, a: Array, b: Array) -> Array:
    mean = a / (a + b)
    return np.asarray((a - 1) * log_ratio(anchor, offset, mean) + (b - 1) * log_ratio(1 - anchor, -offset, 1 - mean))


def _lognormal(anchor: Array, offset: Array, sigma: Array) -> Array:
    log = log_ratio(anchor, offset, 1.0)
    return np.asarray(-((log / sigma) ** 2) / 2 - log)


def _weibull(anchor: Array, offset: Array, shape: Array) -> Array:
    log = log_ratio(anchor, offset, 1.0)
    return np.asarray((shape - 1) * log - np.exp(shape * log))


def _curvilinear(anchor: Array, offset: Array, flank: Array) -> Array:
    depth = np.minimum(np.minimum(anchor + offset, (1 - anchor) - offset), flank)
    return np.asarray(np.log(-np.log1p(-2 * depth)))


def _lognormal_moments(sigma: Array) -> Sequence[Array]:
    w = np.exp(sigma**2)
    return np.sqrt(w), w * (w - 1), (w + 2) * np.sqrt(w - 1), w**4 + 2 * w**3 + 3 * w**2 - 6


def _student_moments(dof: Array) -> Sequence[Array]:
    mean, skewness = (np.where(dof > order, 0.0, np.nan) for order in (1, 3))
    return mean, np.where(dof > 2, dof / (dof - 2), INF), skewness, np.where(dof > 4, 6 / (dof - 4), INF)


UNIFORM = Family(lambda anchor, offset: np.zeros(offset.shape), (0, 1), lambda: (1, 1), lambda: ())
TRIANGULAR = Family(
    _triangular, (0, 1), lambda mode: (1 + (mode > 0), 1 + (mode < 1)), lambda mode: (mode,), inner_order=2
)
NORMAL = Family(lambda anchor, offset: -((anchor + offset) ** 2) / 2, (-INF, INF))
GAMMA = Family(_gamma, (0, INF), lambda shape: (shape, INF), lambda shape: (shape,), np.sqrt)
BETA = Family(
    _beta, (0, 1), lambda a, b: (a, b), lambda a, b: (a / (a + b),), lambda a, b: np.sqrt(a * b / (a + b + 1)) / (a + b)
)
# Its density vanishes at 0 faster than any power.
LOGNORMAL = Family(
    _lognormal,
    (0, INF),
    lambda sigma: (100, INF),
    lambda sigma: (1.0,),
    lambda sigma: sigma,
    moments=_lognormal_moments,
)
WEIBULL = Family(_weibull, (0, INF), lambda shape: (shape, INF), lambda shape: (1.0,), lambda shape: 1 / shape)
GUMBEL = Family(lambda anchor, offset: -(anchor + offset) - np.exp(-(anchor + offset)), (-INF, INF))
STUDENT = Family(
    lambda anchor, offset, dof: -(dof + 1) / 2 * np.log1p((anchor + offset) ** 2 / dof),
    (-INF, INF),
    moments=_student_moments,
)
# Its shape is (high - low) / low.
LOGUNIFORM = Family(
    lambda anchor, offset, growth: -np.log1p(growth * (anchor + offset)), (0, 1), lambda _: (1, 1), lambda _: ()
)
# Its shape is the width of a flank.
CURVILINEAR = Family(_curvilinear, (0, 1), lambda _: (2, 2), lambda flank: (flank, 1 - flank), inner_order=2)


# MERGED Continuous laws whose generating function comes from quadrature: any family, truncated or not, and any
# table.

_MOST_PROBES = 2048
_FLOORS = (1e-20, 1e-17, 1e-15, 1e-13, 1e-12, 1e-11, 1e-10, 1e-9)


class Integrated(Weighted):
    """`knots` and `orders` have a row for each kind. Neighbouring knots may coincide."""

    knots: Array
    orders: Array

    @abstractmethod
    def log_density(self, kinds: Indices, anchors: Array, offsets: Array) -> Array:
        """Up to a constant for each kind. `kinds` and `anchors` are columns."""

    def _lay_out(self, knots: Array, orders: Array, lost: Array, centres: Array) -> None:
        self.knots, self.orders, self.lost = knots, orders, lost
        self.ends, self.is_hard, self.order = knots[:, [0, -1]].T, np.isfinite(orders[:, [0, -1]].T), orders.min(axis=1)
        self._measure(centres)

    def points(self, kinds: Indices, edges: Array, tilts: Array, frequencies: Array | None) -> Points:
        knots, pieces = self.knots[kinds], self.knots.shape[1] - 1
        anchors = np.stack([knots[:, :-1], knots[:, 1:]], axis=2).reshape(-1, 1)
        row = np.repeat(np.arange(len(kinds)), 2 * pieces)[:, None]
        from_edge = anchors - edges[row]

        def integrand(end: Indices, offsets: Array) -> Values:
            tilted = tilts[row[end]] * (from_edge[end] + offsets)
            logs = self.log_density(kinds[row[end]], anchors[end], offsets)
            return logs + tilted, self.error + EPS * np.abs(tilted)

        # Moments weigh a tail that adds nothing to the probability.
        is_tail = np.zeros((len(kinds), pieces), dtype=bool)
        is_tail[:, 0] |= ~self.is_hard[0, kinds]
        is_tail[:, -1] |= ~self.is_hard[1, kinds]
        owners = row[::2, 0]
        found = list(
            refine(
                integrand,
                np.diff(knots).ravel(),
                owners,
                frequencies=None if frequencies is None else frequencies[owners],
                is_strict=is_tail.ravel() if frequencies is None else None,
            )
        )
        end, offsets, logs, _ = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(end, kind="stable")
        rows = np.repeat(row[end[order], 0], offsets.shape[1])
        return Points(rows, (from_edge[end] + offsets)[order].ravel(), logs[order].ravel())


class Shaped(Integrated):
    """A family, with a line of `shapes` for each parameter and a column for each kind, truncated to `limits`."""

    def __init__(self, family: Family, shapes: Array, limits: Array, floor: Array | float = FLOOR) -> None:
        self.family, self.shapes, self.limits = family, shapes, limits
        kinds = np.arange(shapes.shape[1])

        def lines(values: Sequence[Array | float]) -> Array:
            return np.array([np.broadcast_to(value, len(kinds)) for value in values], dtype=float).reshape(
                -1, len(kinds)
            )

        inner = np.clip(lines(family.inner(*shapes)), *limits)
        is_natural = limits == np.array(family.support)[:, None]
        ends, orders, lost = (
            limits.copy(),
            np.where(is_natural, lines(family.orders(*shapes)), 1.0),
            np.zeros(limits.shape),
        )
        centres = inner[0] if len(inner) else limits.mean(axis=0)
        self._centres, self._has_tails = centres, len(inner) and np.isinf(family.inner_order)
        if self._has_tails:
            ways, lost = self._cuts(floor)
            ends = np.where(lost > 0, centres + ways, limits)
            orders[lost > 0] = np.inf
        self.has_peaks = family is BETA and bool((shapes < 1).all())
        self._is_whole = is_natural.all(axis=0)
        all_orders = np.vstack([orders[0], np.full(inner.shape, family.inner_order), orders[1]])
        self._lay_out(np.vstack([ends[0], inner, ends[1]]).T, all_orders.T, lost, centres)

    def _cuts(self, floor: Array | float) -> tuple[Array, Array]:
        """For both tails, the offset of the cut from the centre, and what lies beyond."""
        spread = np.minimum(self.family.spread(*self.shapes), np.ptp(self.limits, axis=0))

        def log_density(offsets: Array) -> Array:
            return np.asarray(self.family.log_density(self._centres, offsets, *self.shapes))

        ways, lost = zip(
            *(cut_of_tail(log_density, way, spread, floor) for way in self.limits - self._centres), strict=True
        )
        return np.array(ways), np.array(lost)

    def log_density(self, kinds: Indices, anchors: Array, offsets: Array) -> Array:
        return np.asarray(self.family.log_density(anchors, offsets, *self.shapes[:, kinds]))

    def density(self, kind: int) -> Density:
        knots = np.unique(self.knots[kind])
        orders = np.array([self.orders[kind, self.knots[kind] == knot].min() for knot in knots])

        def evaluate(index: Indices, offset: Array) -> Values:
            logs = self.family.log_density(knots[index], offset, *self.shapes[:, kind]) - self.log_norm[kind]
            return logs, np.full((1,) * logs.ndim, 4 * EPS * (1 + np.sqrt(self.shapes[:, kind].sum().clip(0, 1e12))))

        return Density(knots, orders, evaluate, (float(self.lost[0, kind]), float(self.lost[1, kind])))

    def rebound(self, kinds: Indices, frequencies: Array) -> Array:
        """The two ends of a U-shaped beta law come into phase at each turn."""
        (a, b), logs = self.shapes[:, kinds], np.log(np.maximum(frequencies, 5))
        ends = np.logaddexp(-special.gammaln(b) - a * logs, -special.gammaln(a) - b * logs)
        return np.asarray(np.minimum(special.gammaln(a + b) + ends, 0))

    def cut_within(self, reaches: Array) -> Standard:
        floors, ways = np.full(len(reaches), FLOOR), self.ends - self._centres
        for floor in _FLOORS if self._has_tails else ():
            floors[np.abs(ways).max(axis=0) > reaches] = floor
            ways = self._cuts(floors)[0]
        return Shaped(self.family, self.shapes, self.limits, floors) if floors.max() > FLOOR else self

    def _heavy_moments(self, kinds: Indices) -> Sequence[Array | float]:
        unknown = super()._heavy_moments(kinds)
        if self.family.moments is None:
            return unknown
        known = self.family.moments(*self.shapes[:, kinds])
        return [np.where(self._is_whole[kinds], *pair) for pair in zip(known, unknown, strict=True)]


class Tabulated(Integrated):
    """One law, from its table. `moments` gives what `_heavy_moments` asks for."""

    def __init__(self, cumulative: Cumulative, moments: Moments, floor: float = FLOOR) -> None:
        self._cumulative, self._moments_of_law, self.error = cumulative, moments, cumulative.mean_error
        density = cumulative.density(floor)
        self._lay_out(
            density.knots[None], density.orders[None], np.array(density.lost)[:, None], cumulative.points([0.5])
        )
        self._comeback = self._revival()
        self.has_peaks = self._comeback is not None

    def log_density(self, kinds: Indices, anchors: Array, offsets: Array) -> Array:
        return self._cumulative.table.at(anchors, offsets)[0]

    def density(self, kind: int) -> Density:
        return self._cumulative.density()

    def cut_within(self, reaches: Array) -> Standard:
        fitting = (
            floor for floor in (FLOOR, *_FLOORS) if np.ptp(self._cumulative.density(floor).knots) <= 2 * reaches[0]
        )
        return Tabulated(self._cumulative, self._moments_of_law, next(fitting, _FLOORS[-1]))

    def _heavy_moments(self, kinds: Indices) -> Sequence[Array | float]:
        return self._moments_of_law()

    def rebound(self, kinds: Indices, frequencies: Array) -> Array:
        height, until = self._comeback or (0.0, 0.0)
        return np.where(frequencies < until, height, -np.inf)

    def _revival(self) -> tuple[float, float] | None:
        """Beyond twice the total variation of the density, |φ| stays under one half; up to there, it is looked at."""
        table = self._cumulative.table
        order = np.lexsort((table.panels.inwards * table.panels.near, table.panels.end))
        heights = np.exp(np.where(table.panels.inwards[:, None] > 0, table.node_logs, table.node_logs[:, ::-1]))
        heights = heights[order].ravel()
        lower_peak = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
        if not (lower_peak - heights > 0.01 / self.sd[0]).any():
            return None
        highest = min(2 * np.abs(np.diff(heights, prepend=0, append=0)).sum(), 0.2 * _MOST_PROBES / self.sd[0])
        size, zero = int(5 * highest * self.sd[0]) + 2, np.zeros(1)
        try:
            logs = self.transform(Arguments(np.zeros(1, np.intp), zero, zero, np.array([highest / size]), size)).real[0]
        except OutOfReach:
            return 0.0, highest
        rebounds = logs[logs > np.minimum.accumulate(logs)]
        return (min(float(rebounds.max()) + 0.01, 0.0), highest) if rebounds.size else None


# MERGED The families whose moment generating function is a formula: uniform, triangular, normal and gamma.


class Closed(Standard):
    """`shapes` has a line for each shape parameter, and a column for each kind."""

    family: ClassVar[Family]

    def __init__(self, shapes: Array) -> None:
        self.shapes, kinds = shapes, shapes.shape[1]
        self.mean, self.sd, self.order, self.radius = (np.broadcast_to(x, kinds) for x in self._figures(*shapes))
        self.keys = shapes[0] if len(shapes) else np.zeros(kinds)
        self.ends = np.broadcast_to(np.array(self.family.support, dtype=float)[:, None], (2, kinds))
        self.is_hard, self.lost = np.isfinite(self.ends), np.broadcast_to(0.0, (2, kinds))

    @abstractmethod
    def _figures(self, *shapes: Array) -> tuple[Any, Any, Any, Any]:
        """The mean, the standard deviation, the order and the radius."""

    @abstractmethod
    def draw(self, kinds: Indices, size: int, source: np.random.Generator) -> Array:
        """`size` rows of independent draws, one for each of `kinds`."""

    def mean_and_variance(self, kinds: Indices) -> Array:
        return np.array([self.mean[kinds], self.sd[kinds] ** 2])

    def density(self, kind: int) -> Density:
        return Shaped(self.family, self.shapes[:, [kind]], self.ends[:, [kind]]).density(0)


def _mean_of_exponential(z: Any) -> Any:
    """(exp(z) - 1) / z."""
    return np.where(z == 0, 1, np.expm1(z) / z)


def _from_the_end(arguments: Arguments) -> tuple[Any, Array]:
    """For a law on [0, 1], the arguments as seen from the end that the tilt favours, and that end."""
    is_upper = arguments.tilts > 0
    z = arguments.tilts[:, None] + 1j * arguments.frequencies
    return np.where(is_upper[:, None], -z, z), is_upper.astype(float)


class Uniform(Closed):
    """On [0, 1]."""

    family = UNIFORM
    is_precise_near_zero = True

    def _figures(self, *shapes: Array) -> tuple[Any, Any, Any, Any]:
        return 0.5, 12**-0.5, 1.0, 1 / (2 * math.pi)

    def series(self, kinds: Indices) -> Array:
        # SciPy's Bernoulli numbers have twelve digits; the zeta function has all.
        halves = DEGREES // 2
        series = np.where(DEGREES % 2, 0.0, -((-1.0) ** halves) * special.zeta(DEGREES) / halves)
        return np.broadcast_to(series[:, None], (len(DEGREES), len(kinds)))

    def transform(self, arguments: Arguments) -> Transform:
        z, edges = _from_the_end(arguments)
        values = _mean_of_exponential(z)
        return Transform(*polar(values.real, values.imag), edges)

    def draw(self, kinds: Indices, size: int, source: np.random.Generator) -> Array:
        return source.random((size, len(kinds)))


class Triangular(Closed):
    """On [0, 1], with the mode as its shape."""

    family = TRIANGULAR
    # No zero of the moment generating function is nearer to 0 than 7.7.
    _RADIUS = 1 / 7

    def _figures(self, *shapes: Array) -> tuple[Any, Any, Any, Any]:
        (mode,) = shapes
        return (1 + mode) / 3, np.sqrt((1 - mode * (1 - mode)) / 18), 1.0 + ((mode > 0) & (mode < 1)), self._RADIUS

    def series(self, kinds: Indices) -> Array:
        """The central moment of order k is 2 k! h_k / (k + 2)!, with h_k the complete polynomial of the vertices."""
        mean = self.mean[kinds]
        a, b, c = -mean / self._RADIUS, (self.shapes[0, kinds] - mean) / self._RADIUS, (1 - mean) / self._RADIUS
        pairs, triple, complete = a * b + c * (a + b), a * b * c, np.zeros((DEGREE + 1, len(kinds)))
        complete[0], complete[2] = 1, -pairs
        for degree in range(3, DEGREE + 1):
            complete[degree] = triple * complete[degree - 3] - pairs * complete[degree - 2]
        return logarithm_of_series(complete[2:] * (2 / special.factorial(DEGREES + 2))[:, None])

    def transform(self, arguments: Arguments) -> Transform:
        z, edges = _from_the_end(arguments)
        mode = np.abs(edges - self.shapes[0, arguments.kinds])[:, None]
        values = 2 * (np.exp(z * mode) * _mean_of_exponential(z * (1 - mode)) - _mean_of_exponential(z * mode)) / z
        return Transform(*polar(values.real, values.imag), edges)

    def draw(self, kinds: Indices, size: int, source: np.random.Generator) -> Array:
        return source.triangular(0, self.shapes[0, kinds], 1, (size, len(kinds)))


class Normal(Closed):
    """Of mean 0 and standard deviation 1."""

    family = NORMAL
    is_precise_near_zero = True

    def _figures(self, *shapes: Array) -> tuple[Any, Any, Any, Any]:
        return 0.0, 1.0, np.inf, 1.0

    def series(self, kinds: Indices) -> Array:
        return np.broadcast_to((DEGREES == 2)[:, None] / 2, (len(DEGREES), len(kinds)))

    def transform(self, arguments: Arguments) -> Transform:
        s, t = arguments.tilts[:, None], arguments.frequencies
        return Transform((s * s - t * t) / 2, s * t, np.zeros(len(s)))

    def draw(self, kinds: Indices, size: int, source: np.random.Generator) -> Array:
        return source.standard_normal((size, len(kinds)))


class Gamma(Closed):
    """Of scale 1."""

    family = GAMMA
    is_precise_near_zero = True
    pole = 1.0

    def _figures(self, *shapes: Array) -> tuple[Any, Any, Any, Any]:
        return shapes[0], np.sqrt(shapes[0]), shapes[0], 1.0

    def series(self, kinds: Indices) -> Array:
        return np.asarray(self.shapes[0, kinds] / DEGREES[:, None])

    def transform(self, arguments: Arguments) -> Transform:
        real, imaginary = polar(1 - arguments.tilts[:, None], arguments.frequencies)
        shapes = self.shapes[0, arguments.kinds][:, None]
        return Transform(-shapes * real, shapes * imaginary, np.zeros(len(shapes)))

    def draw(self, kinds: Indices, size: int, source: np.random.Generator) -> Array:
        return source.standard_gamma(self.shapes[0, kinds], (size, len(kinds)))


CLOSED: dict[Family, type[Closed]] = {kind.family: kind for kind in (Uniform, Triangular, Normal, Gamma)}
