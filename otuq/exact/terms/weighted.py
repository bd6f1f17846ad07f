"""Laws whose moments and generating function are sums over weighted points: atoms, or the nodes of a quadrature."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from otuq._base.validation import Array, Indices
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.numerics.density import Density, OutOfReach, ranges
from otuq.exact.terms.standard import DEGREE, DEGREES, Arguments, Standard, Transform, logarithm_of_series, polar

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
