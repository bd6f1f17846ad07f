"""The posterior of values, slopes and differences of a process, by the equations of universal co-kriging.

Each is linear in the process, so all that it takes is its covariance with the runs, and its effect on the trend.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from otuq.core.checks import Array
from otuq.surrogates.processes.frame import Sites
from otuq.surrogates.processes.kernels import squared_distances
from otuq.surrogates.processes.likelihood import Factored, Observed, solved
from otuq.surrogates.processes.tuning import factored

_BLOCK_VALUES = 2**15
_SMALL_BATCH = 2**20


class Quantity:
    """One linear quantity of the process at each of several points. Prior covariances are for a variance of 1."""

    def __init__(self, fit: Factored, cross: Array, trend: Array) -> None:
        self.fit, self._seen = fit, solved(fit.lower, cross.T)
        along = solved(fit.triangle, trend.T)
        self.mean: Array = fit.residuals @ self._seen + fit.along @ along
        # What the runs leave unknown of the trend.
        self._loose = along - fit.directions.T @ self._seen

    def prior(self) -> Array:
        """The prior covariance between the points."""
        raise NotImplementedError

    def prior_variance(self) -> Array | float:
        """Its diagonal."""
        raise NotImplementedError

    def prior_with(self, values: Values) -> Array:
        """The prior covariance with the values at other points."""
        raise NotImplementedError

    def given_runs(self, prior: Array, other: Quantity) -> Array:
        """The posterior covariance with `other`, in the place of the prior one."""
        variance = self.fit.variance
        ours, theirs = np.vstack([self._loose, -self._seen]), np.vstack([other._loose, other._seen])
        return np.asarray(blas.dgemm(variance, theirs.T, ours, variance, prior.T, overwrite_c=1).T)

    def covariance(self) -> Array:
        """The posterior covariance between the points."""
        return self.given_runs(self.prior(), self)

    def covariance_with(self, values: Values) -> Array:
        """The posterior covariance with the values at other points."""
        return self.given_runs(self.prior_with(values), values)

    def variance(self) -> Array:
        """The posterior variance, which is never taken below its rounding error."""
        prior, seen, loose = self.prior_variance(), self._seen, self._loose
        left = prior - np.einsum("ij,ij->j", seen, seen) + np.einsum("ij,ij->j", loose, loose)
        return np.asarray(self.fit.variance * np.maximum(left, 1e-15 * prior + 1e-300))

    def root(self) -> Array:
        """A lower triangle whose square is the covariance, but for the least addition that rounding demands."""
        addition = 1e-14 * self.fit.variance * np.max(self.prior_variance()) + 1e-300
        while True:
            # Only one triangle is worked out, in place, which is half the work of `covariance`.
            matrix, variance = self.prior().T, self.fit.variance
            matrix = blas.dsyrk(-variance, self._seen.T, variance, matrix, lower=1, overwrite_c=1)
            matrix = blas.dsyrk(variance, self._loose.T, 1.0, matrix, lower=1, overwrite_c=1)
            matrix.flat[:: len(matrix) + 1] += addition
            lower, failure = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
            if not failure or not np.isfinite(addition):
                return np.asarray(lower)
            addition *= 30


class Values(Quantity):
    """The process itself, without its noise."""

    def __init__(self, fit: Factored, sites: Sites) -> None:
        self.scaled = sites.z / fit.lengths
        super().__init__(fit, fit.kernel.value(squared_distances(self.scaled, fit.scaled)), sites.trend)

    def prior(self) -> Array:
        return self.prior_with(self)

    def prior_variance(self) -> float:
        return 1.0

    def prior_with(self, values: Values) -> Array:
        return self.fit.kernel.value(squared_distances(self.scaled, values.scaled))


@dataclass(frozen=True, eq=False)
class Stencil:
    """What the slopes along every axis share, at the same points."""

    fit: Factored
    sites: Sites

    @cached_property
    def scaled(self) -> Array:
        """The coordinates in units of the length scales."""
        return self.sites.z / self.fit.lengths

    @cached_property
    def pull_of_runs(self) -> Array:
        """The kernel's `pull` between the points and the runs."""
        return self.fit.kernel.pull(squared_distances(self.scaled, self.fit.scaled))

    @cached_property
    def pull_and_bend(self) -> tuple[Array, Array]:
        """The kernel's `pull` and `bend` among the points."""
        squares = squared_distances(self.scaled, self.scaled)
        return self.fit.kernel.pull(squares), self.fit.kernel.bend(squares)

    def gaps(self, others: Array, axis: int) -> Array:
        """From each point to each of `others`, along one axis."""
        return np.asarray(others[:, axis].copy() - self.scaled[:, axis, None])


class Slopes(Quantity):
    """The derivative along one coordinate."""

    def __init__(self, stencil: Stencil, axis: int) -> None:
        fit, self._stencil, self._axis = stencil.fit, stencil, axis
        self._rate = 1 / fit.lengths[axis]
        trend = fit.observed.frame.trend_slope(axis)[None].repeat(len(stencil.scaled), axis=0)
        super().__init__(fit, stencil.pull_of_runs * stencil.gaps(fit.scaled, axis) * self._rate, trend)

    def prior_with_slopes(self, other: Slopes) -> Array:
        """The prior covariance with the slopes along any axis, at the same points."""
        stencil, (pull, bend) = self._stencil, self._stencil.pull_and_bend
        found = stencil.gaps(stencil.scaled, self._axis)
        found *= found if other._axis == self._axis else stencil.gaps(stencil.scaled, other._axis)
        found *= bend
        if other._axis == self._axis:
            found -= pull
        found *= -self._rate * other._rate
        return found

    def prior(self) -> Array:
        return self.prior_with_slopes(self)

    def prior_variance(self) -> float:
        return float(self.fit.kernel.slope_variance * self._rate**2)

    def prior_with(self, values: Values) -> Array:
        pull = self.fit.kernel.pull(squared_distances(self._stencil.scaled, values.scaled))
        return np.asarray(pull * self._stencil.gaps(values.scaled, self._axis) * self._rate)


class Steps(Quantity):
    """The rise from each point of `start` to the same row of `end`."""

    def __init__(self, fit: Factored, start: Sites, end: Sites) -> None:
        self.fit, self._start, self._end = fit, start.z / fit.lengths, end.z / fit.lengths
        super().__init__(fit, self._rise(fit.scaled), end.trend - start.trend)

    def _rise(self, others: Array) -> Array:
        end, start = (self.fit.kernel.value(squared_distances(each, others)) for each in (self._end, self._start))
        return end - start

    def prior(self) -> Array:
        return self._rise(self._end) - self._rise(self._start)

    def prior_variance(self) -> Array:
        # Each of the four terms is rounded at the size of 1, however small their sum.
        return 2 - 2 * self.fit.kernel.value(((self._end - self._start) ** 2).sum(axis=1)) + 1e-15

    def prior_with(self, values: Values) -> Array:
        return self._rise(values.scaled)


def _blocks(fit: Factored, x: Array) -> Iterator[tuple[slice, Sites]]:
    """The points, few enough at a time for their correlations to stay in the processor's cache."""
    rows = max(_BLOCK_VALUES // len(fit.scaled), 256)
    for start in range(0, len(x), 64 * rows):
        z, trend = fit.observed.frame.sites(x[start : start + 64 * rows])
        for first in range(0, len(z), rows):
            block = slice(first, min(first + rows, len(z)))
            yield slice(start + block.start, start + block.stop), Sites(z[block], trend[block])


def means(fit: Factored, x: Array) -> Array:
    """The posterior mean at any number of points, with no solve for each.

    Long length scales make the weights huge and the correlations all near 1, so their sum is mostly rounding. Finite
    differences would show that, and come in small batches: those take the slower form that avoids it.
    """
    is_small, total = len(x) * len(fit.scaled) <= _SMALL_BATCH, math.fsum(fit.weights)
    coefficients, found = solved(fit.triangle, fit.along[:, None], transposed=True)[:, 0], np.empty(len(x))
    for rows, (z, trend) in _blocks(fit, x):
        squares = squared_distances(z / fit.lengths, fit.scaled)
        found[rows] = trend @ coefficients
        found[rows] += (
            total - fit.kernel.drop(squares) @ fit.weights if is_small else fit.kernel.value(squares) @ fit.weights
        )
    return found


def moments(fit: Factored, x: Array) -> tuple[Array, Array]:
    """The posterior mean and variance at any number of points."""
    mean, variance = np.empty((2, len(x)))
    for rows, sites in _blocks(fit, x):
        values = Values(fit, sites)
        mean[rows], variance[rows] = values.mean, values.variance()
    return mean, variance


def supposing(fit: Factored, x: Array) -> Factored:
    """The process, had runs at `x` given what it predicts: the same mean and parameters, and less variance there."""
    if not len(x):
        return fit
    known = fit.observed
    points, y = np.vstack([known.x, x]), np.append(known.y, means(fit, x))
    counts, scatter = np.append(known.counts, np.ones(len(x))), np.append(known.scatter, np.zeros(len(x)))
    observed = Observed(known.frame, points, known.frame.sites(points), y, counts, scatter)
    found = factored(observed, fit.kernel, fit.parameters)
    found.variance = fit.variance
    return found


def left_out(fit: Factored) -> tuple[Array, Array]:
    """At each point, the error and the variance of its prediction from all the others, noise included (Dubrule)."""
    precision, pulls = fit.precision()
    diagonal = np.maximum(precision.diagonal(), 1e-300)
    return pulls / diagonal, fit.variance / diagonal
