"""A Gaussian process for rough monotone outputs, and the expectation propagation by which it learns from sides alone.

It is a rising plane, plus a rough curve along each input, plus a smooth rest. Each curve has its own amplitude, so that
a cliff along one input does not blur the others. On such cliffs a cover takes 15 to 35 % fewer runs than with the
isotropic classifier of `boundary.py`. Native because OpenTURNS has no classifier of this kind.

The *site* of a run is a normal factor that stands for what it showed. It has a precision, and a shift, which is its
mean times that precision.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import linalg, optimize, special

from otuq._base.validation import Array
from otuq.surrogates.kernels import KERNELS, squared_distances

LEAST_PRECISION = 1e-8  # of a site
MOST_PRECISION = 1e10

# These are choices. Halving or doubling a length or an amplitude changed the runs of a cover by under 2 %, over six
# boundaries in 8 inputs. Lengths and amplitudes are in normal scores.
_OFFSET = 3.0  # the prior margin at the medians, and its standard deviation
_SLOPE_VARIANCE = 0.7  # of each slope, over the square of its prior mean
_AXIS_LENGTH = 2.0  # of the exponential kernel along each input
_JOINT_LENGTH = 1.2  # of the Matérn kernel over all of them, for each input
_AXIS_AMPLITUDE = 0.1  # the prior medians of their amplitudes
_JOINT_AMPLITUDE = 0.2
_AMPLITUDE_SD = 1.5  # of the logarithms
_NUGGET = 1e-4
_VALUE_PRECISION = 1e6  # of a real output, beyond that nugget
_DAMPING = 0.6
_SWEEPS = 2  # of the updates, after one new run
_BATCH_SWEEPS = 8  # after several, or a change of the amplitudes
_SEARCH_EVALUATIONS = 10
_BLOCK_ROWS = 256  # of a prediction, to stay in the processor's cache


class SitePosterior:
    """A centred process with the covariance `prior`, given `values` with `precisions` that may be next to 0."""

    def __init__(self, prior: Array, values: Array, precisions: Array) -> None:
        self._roots = np.sqrt(precisions)
        scaled = prior * self._roots * self._roots[:, None] + np.eye(len(values))
        self._factor = linalg.cholesky(scaled, lower=True, check_finite=False)
        self._weights = self._whitened(values[:, None])[:, 0]

    def _whitened(self, columns: Array) -> Array:
        scaled = self._roots[:, None] * columns
        return np.asarray(linalg.solve_triangular(self._factor, scaled, lower=True, check_finite=False))

    def misfit(self) -> float:
        """Minus the log-likelihood of the prior, up to a constant."""
        return float(self._weights @ self._weights / 2 + np.log(self._factor.diagonal() / self._roots).sum())

    def precision(self) -> tuple[Array, Array]:
        """The inverse of the covariance of the values, and that times the values."""
        root = self._whitened(np.eye(len(self._roots)))
        return root.T @ root, self._weights @ root

    def moments(self, cross: Array, variances: Array) -> tuple[Array, Array]:
        """The means and variances of values that have these prior covariances with the points, and these variances."""
        whitened = self._whitened(cross)
        return self._weights @ whitened, np.maximum(variances - np.einsum("ij,ij->j", whitened, whitened), 1e-12)


def updated_sites(
    prior: Array, precisions: Array, shifts: Array, signs: Array, limits: Array, damping: Array | float
) -> tuple[Array, Array]:
    """One parallel update, for values on the side `signs` of their `limits`: the new precisions and shifts."""
    mean, variance = SitePosterior(prior, shifts / precisions, precisions).moments(prior, prior.diagonal())
    # The cavity is the posterior without a run's own site. Truncated at its limit, it gives the new site.
    cavity_variance = 1 / np.maximum(1 / variance - precisions, 1 / prior.diagonal())
    cavity_mean = (mean / variance - shifts) * cavity_variance
    cavity_sd = np.sqrt(cavity_variance)
    score = np.clip(signs * (cavity_mean - limits) / cavity_sd, -30, 30)
    hazard = math.sqrt(2 / math.pi) / special.erfcx(-np.minimum(score, 20) / math.sqrt(2))
    shrinkage = np.clip(hazard * (hazard + score), 0, 0.999)
    wanted = np.clip(shrinkage / (1 - shrinkage) / cavity_variance, LEAST_PRECISION, MOST_PRECISION)
    means = cavity_mean + signs * cavity_sd / (hazard + score)
    return precisions + damping * (wanted - precisions), shifts + damping * (wanted * means - shifts)


class AdditiveProcess:
    """A margin over normal scores, in units of its gradient. It is expected to rise along the first `rising` axes.

    `z`, `precisions` and `shifts` are the sites, which a caller may set before `condition` or `propagate`.
    """

    def __init__(self, dimension: int, rising: int) -> None:
        self._slopes = (np.arange(dimension) < rising) / math.sqrt(max(rising, 1))
        self._prior_logs = self._logs = np.log([*[_AXIS_AMPLITUDE] * dimension, _JOINT_AMPLITUDE])
        self.z = np.empty((0, dimension))
        self.precisions = self.shifts = np.empty(0)

    def prior_mean(self, z: Array) -> Array:
        """The margin that is expected before any run."""
        return np.asarray(_OFFSET + z @ self._slopes)

    def condition(self, z: Array, margins: Array, is_search: bool) -> None:
        """Fit to real margins. With `is_search`, the amplitudes are estimated again."""
        self.z, self.precisions = z, np.full(len(z), _VALUE_PRECISION)
        self.shifts = self.precisions * (margins - self.prior_mean(z))
        if is_search:
            self._search()
        self._posterior = self._given(self._prior())

    def propagate(self, signs: Array, is_search: bool) -> None:
        """Fit the sites to the signs of their margins, from where they stand."""
        is_one_new = np.count_nonzero(self.precisions[-2:] == LEAST_PRECISION) < 2
        self._sweep(signs, _SWEEPS if is_one_new else _BATCH_SWEEPS)
        if is_search:
            self._search()
            self._sweep(signs, _BATCH_SWEEPS)

    def held_out(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of the margin at each site, given the other sites."""
        inverse, weights = self._posterior.precision()
        variances = 1 / inverse.diagonal()
        means = self.prior_mean(self.z) + self.shifts / self.precisions - weights * variances
        return means, np.sqrt(np.maximum(variances - 1 / self.precisions, _NUGGET))

    def predict(self, z: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of the margin."""
        mean = self.prior_mean(z)
        variance = _OFFSET**2 + _SLOPE_VARIANCE * (z**2).mean(axis=1) + np.exp(2 * self._logs).sum() + _NUGGET
        for start in range(0, len(z) if len(self.z) else 0, _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            change, variance[rows] = self._posterior.moments(self._covariance(z[rows]).T, variance[rows])
            mean[rows] += change
        return mean, np.sqrt(variance)

    def _plane(self, z: Array) -> Array:
        return np.asarray(_OFFSET**2 + _SLOPE_VARIANCE / z.shape[1] * z @ self.z.T)

    def _correlations(self, z: Array) -> Iterator[Array]:
        """With the sites, one for each amplitude."""
        # exp(-|a - b|) is the lesser of two ratios, which spares an exponential for each pair.
        for first, second in zip(np.exp(z.T / _AXIS_LENGTH), np.exp(self.z.T / _AXIS_LENGTH), strict=True):
            yield np.minimum(np.outer(first, 1 / second), np.outer(1 / first, second))
        yield KERNELS["matern52"].value(squared_distances(z, self.z) / (_JOINT_LENGTH**2 * z.shape[1]))

    def _covariance(self, z: Array) -> Array:
        total = self._plane(z)
        for variance, correlation in zip(np.exp(2 * self._logs), self._correlations(z), strict=True):
            total += variance * correlation
        return total

    def _prior(self) -> Array:
        return self._covariance(self.z) + _NUGGET * np.eye(len(self.z))

    def _given(self, prior: Array) -> SitePosterior:
        return SitePosterior(prior, self.shifts / self.precisions, self.precisions)

    def _sweep(self, signs: Array, count: int) -> None:
        prior, limits = self._prior(), -self.prior_mean(self.z)
        for _ in range(count):
            self.precisions, self.shifts = updated_sites(prior, self.precisions, self.shifts, signs, limits, _DAMPING)
        self._posterior = self._given(prior)

    def _search(self) -> None:
        """Move the amplitudes towards their posterior mode, with the sites held."""
        correlations = np.array(list(self._correlations(self.z)))
        plane = self._plane(self.z) + _NUGGET * np.eye(len(self.z))

        def misfit(logs: Array) -> tuple[float, Array]:
            variances = np.exp(2 * logs)
            posterior = self._given(plane + np.tensordot(variances, correlations, 1))
            inverse, weights = posterior.precision()
            gradient = variances * np.tensordot(correlations, inverse - np.outer(weights, weights), 2)
            distances = (logs - self._prior_logs) / _AMPLITUDE_SD
            return posterior.misfit() + float(distances @ distances) / 2, gradient + distances / _AMPLITUDE_SD

        bounds = optimize.Bounds(self._prior_logs - 3 * _AMPLITUDE_SD, self._prior_logs + 3 * _AMPLITUDE_SD)
        options = {"maxfun": _SEARCH_EVALUATIONS}
        self._logs = optimize.minimize(misfit, self._logs, jac=True, bounds=bounds, options=options).x
