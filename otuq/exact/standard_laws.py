"""Laws in standard form, several kinds at once: their cumulants, generating functions and densities.

A *kind* is one law among those that an object holds, such as one shape of a gamma law. φ is the characteristic
function, and z = tilt + i frequency is the argument of the moment generating function E exp(z Z).

The uniform, triangular, normal and gamma families have formulas for these (`ClosedForm`). For all other laws they are
sums over weighted points (`PointSums`): the atoms of a discrete law, or the nodes of a quadrature.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from otuq._base.validation import Array, Indices, Mask
from otuq.exact.numerics.atoms import LATTICE_PRECISION, Atoms
from otuq.exact.numerics.density import EPS, FLOOR, Density, Intractable, LogValues, blocks, cut_of_tail, ranges
from otuq.exact.numerics.quadrature import adaptive_rules
from otuq.exact.numerics.tabulation import CdfTable
from otuq.inputs import family_table
from otuq.inputs.family_table import StandardDensity

# These constants are choices, checked only by the tests against closed forms.
# The cumulant series of a small term stops at this degree.
DEGREE = 16
DEGREES = np.arange(2, DEGREE + 1)
# `radius`, the inverse of that series' radius of convergence, is at least these shares of the sd and of the distance to
# the law's farther end: a far tail weighs on the generating function long before it shows in sixteen cumulants.
_RADIUS_PER_SD = 0.3
_RADIUS_PER_REACH = 1 / 400
# A moment is taken from the points if the cut tails could change it by less than this share.
_MOMENT_TOLERANCE = 1e-10
# Points that weigh less than this share of the heaviest are left out of a generating function.
_LEAST_WEIGHT = 1e-20
# Points times frequencies: more are refused.
_MOST_WAVES = 400_000_000
# The waves exp(i frequency x) come from a recurrence on the frequency, which is restarted after this many steps.
_EXACT_EVERY = 32
_KINDS_AT_ONCE = 1000
# The probabilities at which a heavy tail may be cut short, the smallest first.
_FLOORS = (1e-20, 1e-17, 1e-15, 1e-13, 1e-12, 1e-11, 1e-10, 1e-9)
# A density has several peaks if it dips by this much, in units of 1 / sd.
_LEAST_DIP = 0.01
# Its |φ| is then read at so many frequencies in each 1 / sd, at so many in all, and its logarithm is given this margin.
_PROBES_PER_SD = 5
_MOST_PROBES = 2048
_REBOUND_MARGIN = 0.01
# Below this frequency, the asymptotic |φ| of a U-shaped beta law does not hold.
_LEAST_ASYMPTOTIC_FREQUENCY = 5

TOO_SLOW = "its characteristic function takes too long"

# The mean, the variance, the skewness and the excess kurtosis, computed when they are needed.
Moments = Callable[[], Sequence[float]]


class ComplexGrid(NamedTuple):
    """Row r has the `size` points tilts[r] + i (firsts[r] + l steps[r]), for the law of kind `kinds[r]`."""

    kinds: Indices
    tilts: Array
    firsts: Array
    steps: Array
    size: int

    @property
    def frequencies(self) -> Array:
        """The imaginary parts, one row a law."""
        return np.asarray(self.firsts[:, None] + self.steps[:, None] * np.arange(self.size))


class LogMgf(NamedTuple):
    """The real and imaginary parts of log E exp(z (Z - edge)). Each row's edge is an origin that avoids cancelling."""

    real: Array
    imaginary: Array
    edges: Array


class StandardLaws(ABC):
    """Each array has one entry a kind of law, along its last axis.

    `ends` are the support, or the cuts of the tails; `is_true_end` says which, and `lost` is what lies beyond. `order`
    is the lowest of any knot. The cumulant series converges for |z| radius < 1, and E exp(z Z) exists below `pole`.
    Two kinds with the same entry of `keys` are the same law.
    """

    mean: Array
    sd: Array
    ends: Array
    is_true_end: Mask
    lost: Array
    order: Array
    radius: Array
    keys: Array
    pole = np.inf
    # The relative error of the generating function, and whether its logarithm keeps its digits near z = 0.
    error = 0.0
    is_precise_near_zero = False
    # Whether the laws have several peaks, and the cost of one value of the generating function, a formula's being 1.
    has_peaks = False
    cost = 1

    @abstractmethod
    def series(self, kinds: Indices) -> Array:
        """The cumulant series: for each degree k of `DEGREES`, a row of the k-th cumulants / (k! radius^k)."""

    @abstractmethod
    def log_mgf(self, grid: ComplexGrid) -> LogMgf:
        """The logarithm of the moment generating function."""

    @abstractmethod
    def density(self, kind: int) -> Density:
        """The density of one kind."""

    def cumulants(self, kinds: Indices) -> Array:
        """The first four cumulants, not finite where the law has none."""
        factors = special.factorial(DEGREES[:3, None]) * self.radius[kinds] ** DEGREES[:3, None]
        return np.vstack([self.mean[kinds], self.series(kinds)[:3] * factors])

    def rebound(self, kinds: Indices, frequencies: Array) -> Array:
        """With several peaks, the logarithm of the height to which |φ| may come back past these frequencies."""
        return np.zeros(len(kinds))

    def mean_and_variance(self, kinds: Indices) -> Array:
        """The first two rows of `cumulants`."""
        return self.cumulants(kinds)[:2]

    def cut_within(self, reaches: Array) -> StandardLaws:
        """The same laws, with each heavy tail cut no farther than `reaches` from the bulk, or else at 1e-9."""
        return self


def _logarithm_of_series(moments: Array) -> Array:
    """The coefficients of log(1 + Σ moments[j] z^j), both for the `DEGREES`."""
    weighted = np.empty(moments.shape)
    for line, degree in enumerate(DEGREES):
        weighted[line] = degree * moments[line]
        if line >= 2:
            weighted[line] -= np.einsum("kn,kn->n", weighted[: line - 1], moments[line - 2 :: -1])
    return np.asarray(weighted / DEGREES[:, None])


def _complex_log(real: Array, imaginary: Array) -> tuple[Array, Array]:
    """The parts of a complex logarithm, several times faster than `np.log` gives them, and finite at 0."""
    return np.log(np.maximum(real * real + imaginary * imaginary, 1e-300)) / 2, np.arctan2(imaginary, real)


class ClosedForm(StandardLaws):
    """A family with formulas. `shapes` has a row for each shape parameter, and a column for each kind."""

    family: ClassVar[StandardDensity]

    def __init__(self, shapes: Array) -> None:
        self.shapes = shapes
        kinds = shapes.shape[1]
        self.mean, self.sd, self.order, self.radius = (np.broadcast_to(x, kinds) for x in self._figures(*shapes))
        self.keys = shapes[0] if len(shapes) else np.zeros(kinds)
        self.ends = np.broadcast_to(np.array(self.family.support, dtype=float)[:, None], (2, kinds))
        self.is_true_end = np.isfinite(self.ends)
        self.lost = np.broadcast_to(0.0, (2, kinds))

    @abstractmethod
    def _figures(self, *shapes: Array) -> tuple[Any, Any, Any, Any]:
        """The mean, the standard deviation, the order and the radius."""

    @abstractmethod
    def draw(self, kinds: Indices, size: int, source: np.random.Generator) -> Array:
        """`size` rows of independent draws, one for each of `kinds`."""

    def mean_and_variance(self, kinds: Indices) -> Array:
        return np.array([self.mean[kinds], self.sd[kinds] ** 2])

    def density(self, kind: int) -> Density:
        return IntegratedFamily(self.family, self.shapes[:, [kind]], self.ends[:, [kind]]).density(0)


def _mean_of_exponential(z: Any) -> Any:
    """(exp(z) - 1) / z."""
    return np.where(z == 0, 1, np.expm1(z) / z)


def _from_the_end(grid: ComplexGrid) -> tuple[Any, Array]:
    """For a law on [0, 1]: z for the distance from the end that the tilt favours (-z if that is 1), and that end."""
    is_upper = grid.tilts > 0
    z = grid.tilts[:, None] + 1j * grid.frequencies
    return np.where(is_upper[:, None], -z, z), is_upper.astype(float)


class StandardUniform(ClosedForm):
    """On [0, 1]."""

    family = family_table.UNIFORM
    is_precise_near_zero = True

    def _figures(self, *shapes: Array) -> tuple[Any, Any, Any, Any]:
        return 0.5, 12**-0.5, 1.0, 1 / (2 * math.pi)

    def series(self, kinds: Indices) -> Array:
        # SciPy's Bernoulli numbers have twelve digits; the zeta function has all.
        halves = DEGREES // 2
        series = np.where(DEGREES % 2, 0.0, -((-1.0) ** halves) * special.zeta(DEGREES) / halves)
        return np.broadcast_to(series[:, None], (len(DEGREES), len(kinds)))

    def log_mgf(self, grid: ComplexGrid) -> LogMgf:
        z, edges = _from_the_end(grid)
        values = _mean_of_exponential(z)
        return LogMgf(*_complex_log(values.real, values.imag), edges)

    def draw(self, kinds: Indices, size: int, source: np.random.Generator) -> Array:
        return source.random((size, len(kinds)))


class StandardTriangular(ClosedForm):
    """On [0, 1], with the mode as its shape."""

    family = family_table.TRIANGULAR
    # No zero of the moment generating function is nearer to 0 than 7.7.
    _RADIUS = 1 / 7

    def _figures(self, *shapes: Array) -> tuple[Any, Any, Any, Any]:
        (mode,) = shapes
        return (1 + mode) / 3, np.sqrt((1 - mode * (1 - mode)) / 18), 1.0 + ((mode > 0) & (mode < 1)), self._RADIUS

    def series(self, kinds: Indices) -> Array:
        """The central moment of order k is 2 k! h_k / (k + 2)!.

        h_k is the complete homogeneous symmetric polynomial of the triangle's three vertices, less the mean.
        """
        a, b, c = ((vertex - self.mean[kinds]) / self._RADIUS for vertex in (0, self.shapes[0, kinds], 1))
        pairs = a * b + c * (a + b)
        triple = a * b * c
        complete = np.zeros((DEGREE + 1, len(kinds)))
        complete[0] = 1
        complete[2] = -pairs
        for degree in range(3, DEGREE + 1):
            complete[degree] = triple * complete[degree - 3] - pairs * complete[degree - 2]
        return _logarithm_of_series(complete[2:] * (2 / special.factorial(DEGREES + 2))[:, None])

    def log_mgf(self, grid: ComplexGrid) -> LogMgf:
        z, edges = _from_the_end(grid)
        mode = np.abs(edges - self.shapes[0, grid.kinds])[:, None]
        values = 2 * (np.exp(z * mode) * _mean_of_exponential(z * (1 - mode)) - _mean_of_exponential(z * mode)) / z
        return LogMgf(*_complex_log(values.real, values.imag), edges)

    def draw(self, kinds: Indices, size: int, source: np.random.Generator) -> Array:
        return source.triangular(0, self.shapes[0, kinds], 1, (size, len(kinds)))


class StandardNormal(ClosedForm):
    """Of mean 0 and standard deviation 1."""

    family = family_table.NORMAL
    is_precise_near_zero = True

    def _figures(self, *shapes: Array) -> tuple[Any, Any, Any, Any]:
        return 0.0, 1.0, np.inf, 1.0

    def series(self, kinds: Indices) -> Array:
        return np.broadcast_to((DEGREES == 2)[:, None] / 2, (len(DEGREES), len(kinds)))

    def log_mgf(self, grid: ComplexGrid) -> LogMgf:
        s, t = grid.tilts[:, None], grid.frequencies
        return LogMgf((s * s - t * t) / 2, s * t, np.zeros(len(s)))

    def draw(self, kinds: Indices, size: int, source: np.random.Generator) -> Array:
        return source.standard_normal((size, len(kinds)))


class StandardGamma(ClosedForm):
    """Of scale 1."""

    family = family_table.GAMMA
    is_precise_near_zero = True
    pole = 1.0

    def _figures(self, *shapes: Array) -> tuple[Any, Any, Any, Any]:
        return shapes[0], np.sqrt(shapes[0]), shapes[0], 1.0

    def series(self, kinds: Indices) -> Array:
        return np.asarray(self.shapes[0, kinds] / DEGREES[:, None])

    def log_mgf(self, grid: ComplexGrid) -> LogMgf:
        real, imaginary = _complex_log(1 - grid.tilts[:, None], grid.frequencies)
        shapes = self.shapes[0, grid.kinds][:, None]
        return LogMgf(-shapes * real, shapes * imaginary, np.zeros(len(shapes)))

    def draw(self, kinds: Indices, size: int, source: np.random.Generator) -> Array:
        return source.standard_gamma(self.shapes[0, kinds], (size, len(kinds)))


CLOSED_FORMS: dict[StandardDensity, type[ClosedForm]] = {
    kind.family: kind for kind in (StandardUniform, StandardTriangular, StandardNormal, StandardGamma)
}


class TiltedPoints(NamedTuple):
    """Points by increasing row: their distances from the row's edge, and the logarithms of their tilted weights."""

    rows: Indices
    x: Array
    logs: Array

    def weights(self) -> tuple[Array, Array, Indices]:
        """The weights over the largest of their row, the logarithm of that one, and where each row starts."""
        starts = np.flatnonzero(np.diff(self.rows, prepend=-1))
        tops = np.maximum.reduceat(self.logs, starts)
        return np.exp(self.logs - tops[self.rows]), tops, starts


class PointSums(StandardLaws):
    """A subclass sets `ends`, `is_true_end`, `lost` and `order`, and then calls `_measure`."""

    cost = 30

    @abstractmethod
    def points(self, kinds: Indices, edges: Array, tilts: Array, frequencies: Array | None) -> TiltedPoints:
        """Points and weights for E exp(z Z), at frequencies up to `frequencies`; or, if that is None, for moments."""

    def _measure(self, centres: Array) -> None:
        """Set each kind's mean, sd, radius, cumulant series and `log_norm`, the log of the sum of its weights."""
        self.keys = np.arange(len(centres), dtype=float)
        groups = np.array_split(np.arange(len(centres)), math.ceil(len(centres) / _KINDS_AT_ONCE))
        found = zip(*(self._moments(kinds, centres[kinds]) for kinds in groups), strict=True)
        figures, self._has_moments, self._series = (np.concatenate(parts, axis=1) for parts in found)
        self.log_norm, self.mean, self.sd, self.radius = figures

    def _moments(self, kinds: Indices, centres: Array) -> tuple[Array, Array, Array]:
        """Rows of `log_norm`, mean, sd and radius; which of the first four moments survive the cuts; the series."""
        points = self.points(kinds, centres, np.zeros(len(kinds)), None)
        weights, tops, starts = points.weights()
        totals = np.add.reduceat(weights, starts)
        weights /= totals[points.rows]
        drift = np.add.reduceat(weights * points.x, starts)
        reaches = np.abs(self.ends[:, kinds] - (centres + drift))
        reach = reaches.max(axis=0)
        x = (points.x - drift[points.rows]) / reach[points.rows]
        moments = []
        has_moments = []
        for degree in range(1, DEGREE + 1):
            weights *= x
            moments.append(np.add.reduceat(weights, starts))
            if degree <= 4:
                beyond = (self.lost[:, kinds] * (reaches / reach) ** degree).sum(axis=0)
                has_moments.append(beyond <= _MOMENT_TOLERANCE * np.add.reduceat(np.abs(weights), starts))
        series = _logarithm_of_series(np.array(moments[1:]) / special.factorial(DEGREES)[:, None])
        # The root test on the series estimates the inverse of its radius of convergence.
        growth = (np.abs(DEGREES[:, None] * series) ** (1 / DEGREES[:, None]))[1:].max(axis=0)
        sd = np.sqrt(moments[1])
        radius = np.maximum(np.maximum(growth, _RADIUS_PER_SD * sd), _RADIUS_PER_REACH)
        figures = [tops + np.log(totals), centres + drift, sd * reach, radius * reach]
        return np.array(figures), np.array(has_moments), series / radius ** DEGREES[:, None]

    def series(self, kinds: Indices) -> Array:
        return np.asarray(self._series[:, kinds])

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

    def log_mgf(self, grid: ComplexGrid) -> LogMgf:
        kinds, tilts, firsts, steps, size = grid
        side = (tilts > 0).astype(np.intp)
        edges = np.where(self.is_true_end[side, kinds] & (tilts != 0), self.ends[side, kinds], self.mean[kinds])
        highest = np.abs(firsts + (size - 1) * steps)
        # The points needed grow with the phase across the tilted law, so a hopeless case is refused before any is made.
        radians = highest * np.ptp(self.ends, axis=0)[kinds] / (1 + np.abs(tilts) * self.sd[kinds])
        if radians.sum() * size > 10 * _MOST_WAVES:
            raise Intractable(TOO_SLOW)
        real, imaginary = np.empty((2, len(kinds), size))
        for rows in blocks(len(kinds), _KINDS_AT_ONCE):
            points = self.points(kinds[rows], edges[rows], tilts[rows], highest[rows])
            is_kept = points.weights()[0] > _LEAST_WEIGHT
            points = TiltedPoints(points.rows[is_kept], points.x[is_kept], points.logs[is_kept])
            if len(points.x) * size > _MOST_WAVES:
                raise Intractable(TOO_SLOW)
            weights, tops, starts = points.weights()
            first = firsts[rows][points.rows] * points.x
            step = steps[rows][points.rows] * points.x
            turn = np.exp(1j * step) if size > 1 else 1
            sums = np.empty((size, len(starts)), dtype=complex)
            for index in range(size):
                if index % _EXACT_EVERY == 0:
                    waves = weights * np.exp(1j * (first + index * step)) if highest.any() else weights
                sums[index] = np.add.reduceat(waves, starts)
                waves *= turn
            real[rows], imaginary[rows] = _complex_log(sums.real.T, sums.imag.T)
            real[rows] += (tops - self.log_norm[kinds[rows]])[:, None]
        return LogMgf(real, imaginary, edges)


class DiscreteLaws(PointSums):
    """One kind for each of `laws`, none of which is a constant. `moments` give what `_heavy_moments` asks for."""

    has_peaks = True

    def __init__(self, laws: Sequence[Atoms], moments: Sequence[Moments | None] = ()) -> None:
        self.laws = laws
        self._moments_by_kind = {kind: own for kind, own in enumerate(moments) if own}
        self._values = np.concatenate([law.values for law in laws])
        self._masses = np.concatenate([law.masses for law in laws])
        sizes = np.array([len(law.values) for law in laws])
        self._stops = np.cumsum(sizes)
        self._starts = self._stops - sizes
        self.ends = self._values[np.array([self._starts, self._stops - 1])]
        self.lost = np.array([law.lost for law in laws]).T
        self.is_true_end = self.lost == 0
        self.order = np.zeros(len(sizes))
        # The rounding of the masses themselves is no noise of the series.
        self.error = max((law.error for law in laws if law.error > LATTICE_PRECISION), default=0.0)
        self._measure(np.add.reduceat(self._values * self._masses, self._starts))

    def _heavy_moments(self, kinds: Indices) -> Sequence[Array | float]:
        unknown = super()._heavy_moments(kinds)
        known = self._moments_by_kind
        return list(np.array([known[kind]() if kind in known else unknown for kind in kinds.tolist()]).T)

    def points(self, kinds: Indices, edges: Array, tilts: Array, frequencies: Array | None) -> TiltedPoints:
        rows, index = ranges(self._starts[kinds], self._stops[kinds])
        x = self._values[index] - edges[rows]
        return TiltedPoints(rows, x, np.log(self._masses[index]) + tilts[rows] * x)

    def density(self, kind: int) -> Density:
        raise TypeError("a discrete law has no density")


class Integrated(PointSums):
    """Continuous laws, by quadrature. `knots` and `orders` have a row for each kind; neighbours may coincide."""

    def __init__(self, knots: Array, orders: Array, lost: Array, centres: Array) -> None:
        self.knots = knots
        self.orders = orders
        self.lost = lost
        self.ends = knots[:, [0, -1]].T
        self.is_true_end = np.isfinite(orders[:, [0, -1]].T)
        self.order = orders.min(axis=1)
        self._measure(centres)

    @abstractmethod
    def log_density(self, kinds: Indices, anchors: Array, offsets: Array) -> Array:
        """The log density at anchor + offset, up to a constant for each kind. `kinds` and `anchors` are columns."""

    def points(self, kinds: Indices, edges: Array, tilts: Array, frequencies: Array | None) -> TiltedPoints:
        knots = self.knots[kinds]
        pieces = knots.shape[1] - 1
        anchors = np.stack([knots[:, :-1], knots[:, 1:]], axis=2).reshape(-1, 1)
        row = np.repeat(np.arange(len(kinds)), 2 * pieces)[:, None]
        from_edge = anchors - edges[row]

        def integrand(end: Indices, offsets: Array) -> LogValues:
            tilted = tilts[row[end]] * (from_edge[end] + offsets)
            logs = self.log_density(kinds[row[end]], anchors[end], offsets)
            return logs + tilted, self.error + EPS * np.abs(tilted)

        lengths = np.diff(knots).ravel()
        owners = row[::2, 0]
        if frequencies is None:
            # A far tail can matter to the moments though it adds nothing to the probability.
            is_tail = np.zeros((len(kinds), pieces), dtype=bool)
            is_tail[:, 0] |= ~self.is_true_end[0, kinds]
            is_tail[:, -1] |= ~self.is_true_end[1, kinds]
            rules = adaptive_rules(integrand, lengths, owners, is_strict=is_tail.ravel())
        else:
            rules = adaptive_rules(integrand, lengths, owners, frequencies=frequencies[owners])
        end, offsets, logs, _ = map(np.concatenate, zip(*rules, strict=True))
        order = np.argsort(end, kind="stable")
        rows = np.repeat(row[end[order], 0], offsets.shape[1])
        return TiltedPoints(rows, (from_edge[end] + offsets)[order].ravel(), logs[order].ravel())


class IntegratedFamily(Integrated):
    """A family, with a row of `shapes` for each parameter and a column for each kind, truncated to `limits`."""

    def __init__(self, family: StandardDensity, shapes: Array, limits: Array, floor: Array | float = FLOOR) -> None:
        self.family = family
        self.shapes = shapes
        self.limits = limits
        self.has_peaks = family is family_table.BETA and bool((shapes < 1).all())
        kinds = shapes.shape[1]

        def lines(values: Sequence[Array | float]) -> Array:
            return np.array([np.broadcast_to(value, kinds) for value in values], dtype=float).reshape(-1, kinds)

        inner = np.clip(lines(family.inner(*shapes)), *limits)
        is_natural = limits == np.array(family.support)[:, None]
        self._is_whole = is_natural.all(axis=0)
        self._centres = inner[0] if len(inner) else limits.mean(axis=0)
        self._has_tails = len(inner) and np.isinf(family.inner_order)
        ends = limits
        orders = np.where(is_natural, lines(family.orders(*shapes)), 1.0)
        lost = np.zeros(limits.shape)
        if self._has_tails:
            offsets, lost = self._cuts(floor)
            ends = np.where(lost > 0, self._centres + offsets, limits)
            orders[lost > 0] = np.inf
        all_orders = np.vstack([orders[0], np.full(inner.shape, family.inner_order), orders[1]])
        super().__init__(np.vstack([ends[0], inner, ends[1]]).T, all_orders.T, lost, self._centres)

    def _cuts(self, floor: Array | float) -> tuple[Array, Array]:
        """For both tails, the offset of the cut from the centre, and what lies beyond."""
        spread = np.minimum(self.family.spread(*self.shapes), np.ptp(self.limits, axis=0))

        def log_density(offsets: Array) -> Array:
            return np.asarray(self.family.log_density(self._centres, offsets, *self.shapes))

        lower, upper = (cut_of_tail(log_density, ends, spread, floor) for ends in self.limits - self._centres)
        return np.array([lower[0], upper[0]]), np.array([lower[1], upper[1]])

    def log_density(self, kinds: Indices, anchors: Array, offsets: Array) -> Array:
        return np.asarray(self.family.log_density(anchors, offsets, *self.shapes[:, kinds]))

    def density(self, kind: int) -> Density:
        knots = np.unique(self.knots[kind])
        orders = np.array([self.orders[kind, self.knots[kind] == knot].min() for knot in knots])
        # With large shapes, the terms of the log density cancel, with an error that grows as the shapes' square root.
        error = 4 * EPS * (1 + np.sqrt(self.shapes[:, kind].sum().clip(0, 1e12)))

        def evaluate(index: Indices, offset: Array) -> LogValues:
            logs = self.family.log_density(knots[index], offset, *self.shapes[:, kind]) - self.log_norm[kind]
            return logs, np.full((1,) * logs.ndim, error)

        return Density(knots, orders, evaluate, (float(self.lost[0, kind]), float(self.lost[1, kind])))

    def rebound(self, kinds: Indices, frequencies: Array) -> Array:
        """For a U-shaped beta law, the sum of the asymptotic |φ| of its two ends, which are periodically in phase."""
        a, b = self.shapes[:, kinds]
        logs = np.log(np.maximum(frequencies, _LEAST_ASYMPTOTIC_FREQUENCY))
        ends = np.logaddexp(-special.gammaln(b) - a * logs, -special.gammaln(a) - b * logs)
        return np.asarray(np.minimum(special.gammaln(a + b) + ends, 0))

    def cut_within(self, reaches: Array) -> StandardLaws:
        floors = np.full(len(reaches), FLOOR)
        offsets = self.ends - self._centres
        for floor in _FLOORS if self._has_tails else ():
            floors[np.abs(offsets).max(axis=0) > reaches] = floor
            offsets = self._cuts(floors)[0]
        return IntegratedFamily(self.family, self.shapes, self.limits, floors) if floors.max() > FLOOR else self

    def _heavy_moments(self, kinds: Indices) -> Sequence[Array | float]:
        unknown = super()._heavy_moments(kinds)
        if self.family.moments is None:
            return unknown
        known = self.family.moments(*self.shapes[:, kinds])
        return [np.where(self._is_whole[kinds], *pair) for pair in zip(known, unknown, strict=True)]


class IntegratedTable(Integrated):
    """One law, from its table. `moments` gives what `_heavy_moments` asks for."""

    def __init__(self, cumulative: CdfTable, moments: Moments, floor: float = FLOOR) -> None:
        self._cumulative = cumulative
        self._moments_of_law = moments
        self.error = cumulative.mean_error
        density = cumulative.density(floor)
        lost = np.array(density.lost)[:, None]
        super().__init__(density.knots[None], density.orders[None], lost, cumulative.points([0.5]))
        self._rebound = self._measure_rebound()
        self.has_peaks = self._rebound is not None

    def log_density(self, kinds: Indices, anchors: Array, offsets: Array) -> Array:
        return self._cumulative.table.at(anchors, offsets)[0]

    def density(self, kind: int) -> Density:
        return self._cumulative.density()

    def cut_within(self, reaches: Array) -> StandardLaws:
        for floor in (FLOOR, *_FLOORS):
            if np.ptp(self._cumulative.density(floor).knots) <= 2 * reaches[0]:
                break
        return IntegratedTable(self._cumulative, self._moments_of_law, floor)

    def _heavy_moments(self, kinds: Indices) -> Sequence[Array | float]:
        return self._moments_of_law()

    def rebound(self, kinds: Indices, frequencies: Array) -> Array:
        height, until = self._rebound or (0.0, 0.0)
        return np.where(frequencies < until, height, -np.inf)

    def _measure_rebound(self) -> tuple[float, float] | None:
        """The highest log |φ| that follows a lower one, and the frequency up to which it may; None for one peak.

        At frequencies over twice the density's total variation, |φ| is under one half; up to there, it is computed.
        """
        table = self._cumulative.table
        sd = self.sd[0]
        order = np.lexsort((table.panels.inwards * table.panels.near, table.panels.end))
        heights = np.exp(np.where(table.panels.inwards[:, None] > 0, table.node_logs, table.node_logs[:, ::-1]))
        heights = heights[order].ravel()
        lower_peak = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
        if not (lower_peak - heights > _LEAST_DIP / sd).any():
            return None
        highest = min(2 * np.abs(np.diff(heights, prepend=0, append=0)).sum(), _MOST_PROBES / _PROBES_PER_SD / sd)
        size = int(_PROBES_PER_SD * highest * sd) + 2
        grid = ComplexGrid(np.zeros(1, np.intp), np.zeros(1), np.zeros(1), np.array([highest / size]), size)
        try:
            logs = self.log_mgf(grid).real[0]
        except Intractable:
            return 0.0, highest
        rebounds = logs[logs > np.minimum.accumulate(logs)]
        return (min(float(rebounds.max()) + _REBOUND_MARGIN, 0.0), highest) if rebounds.size else None
