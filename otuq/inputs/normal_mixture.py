"""A mixture of multivariate normal laws, its fit to a sample, and its copula, which can follow a curved dependence.

Native: OpenTURNS fits no mixture, and its one copula of free shape, Bernstein's, takes 5 ms for a conditional quantile.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import openturns as ot
from scipy import special

from otuq._base.validation import Array, Indices
from otuq.inputs.copulas import SMALLEST_LEVEL, Copula, GaussianCopula, Levels, correlation_matrix
from otuq.inputs.distribution import normal_score
from otuq.inputs.quantile_table import TabulatedLaw

# Each is a choice, not tuned.
_DOUBLINGS = 4  # of the components, from one
_EM_STEPS = 40
_LEAST_GAIN = 2e-4  # in the mean log density, at which they end
_SHRINKAGE = 1e-7  # the share of the sample's covariance that each component has at least
_JITTER = 1e-12  # and of its variances, which keeps a matrix definite on repeated points
_TABLE_SCORES = np.linspace(-12, 12, 385)  # around each component, for the table of a marginal law
_FURTHEST_SCORE = 30.0
_BLOCK_ROWS = 8192


@dataclass(frozen=True, eq=False)
class NormalMixture:
    """The first axis of each array is that of the components."""

    weights: Array
    means: Array
    covariances: Array

    @cached_property
    def factors(self) -> Array:
        """Cholesky's factor of each covariance."""
        return np.asarray(np.linalg.cholesky(self.covariances))

    def component_logs(self, points: Array) -> Array:
        """The log of each weight times its density: a row for each component, and a column for each point."""
        whitened = (points - self.means[:, None]) @ np.linalg.inv(self.factors).transpose(0, 2, 1)
        scales = np.log(self.factors.diagonal(axis1=1, axis2=2) * math.sqrt(2 * math.pi)).sum(axis=1)
        return np.asarray((np.log(self.weights) - scales)[:, None] - (whitened**2).sum(axis=2) / 2)

    def log_density(self, points: Array) -> Array:
        """At each row."""
        return np.asarray(np.logaddexp.reduce(self.component_logs(points)))

    def from_draws(self, uniforms: Array, normals: Array) -> Array:
        """Points of the law, from a uniform value and a row of standard normal ones for each."""
        chosen = np.minimum(np.searchsorted(np.cumsum(self.weights), uniforms), len(self.weights) - 1)
        return np.asarray(self.means[chosen] + np.einsum("nij,nj->ni", self.factors[chosen], normals))

    def marginal(self, columns: Sequence[int]) -> NormalMixture:
        """The law of these columns."""
        return NormalMixture(self.weights, self.means[:, columns], self.covariances[:, columns][:, :, columns])

    def levels(self, column: int, values: Array) -> Levels:
        """The probabilities below and above these values of one column."""
        scores = (values[:, None] - self.means[:, column]) / np.sqrt(self.covariances[:, column, column])
        return special.ndtr(scores) @ self.weights, special.ndtr(-scores) @ self.weights

    def table(self, column: int) -> tuple[Array, Array]:
        """Normal scores, and the quantiles of one column at them."""
        sds = np.sqrt(self.covariances[:, column, column])
        values = np.unique(self.means[:, column] + np.outer(_TABLE_SCORES, sds))
        return normal_score(*self.levels(column, values)), values

    @classmethod
    def fitted(cls, points: Array, effective_size: float) -> NormalMixture:
        """By expectation-maximisation, with as many components as the Bayesian information criterion prefers."""
        dimension = points.shape[1]
        whole = np.cov(points, rowvar=False).reshape(dimension, dimension)
        jitter = np.diag(whole.diagonal() * _JITTER + _JITTER**2)
        whole += jitter
        penalty = (1 + dimension * (dimension + 3) / 2) * math.log(effective_size) / 2
        fits = [cls(np.ones(1), points.mean(axis=0)[None], whole[None])]
        scores = [effective_size * fits[0].log_density(points).mean() - penalty]
        # A ring gains nothing from two components, so the doubling ends only after two steps without a gain.
        while len(fits) <= _DOUBLINGS and np.argmax(scores) >= len(scores) - 2:
            fits.append(fits[-1]._split(whole)._refined(points, _SHRINKAGE * whole + jitter))
            scores.append(effective_size * fits[-1].log_density(points).mean() - len(fits[-1].weights) * penalty)
        return fits[int(np.argmax(scores))]

    def _split(self, whole: Array) -> NormalMixture:
        """Each component as two, along its longest axis in units of the sample's standard deviations."""
        sds = np.sqrt(whole.diagonal())
        values, vectors = np.linalg.eigh(self.covariances / np.outer(sds, sds))
        steps = 0.8 * np.sqrt(values[:, -1:]) * vectors[:, :, -1] * sds
        covariances = self.covariances - steps[:, :, None] * steps[:, None]
        means = np.vstack([self.means - steps, self.means + steps])
        return NormalMixture(np.tile(self.weights / 2, 2), means, np.tile(covariances, (2, 1, 1)))

    def _refined(self, points: Array, floor: Array) -> NormalMixture:
        fit, before = self, -math.inf
        for _ in range(_EM_STEPS):
            logs = fit.component_logs(points)
            totals = np.logaddexp.reduce(logs)
            if totals.mean() < before + _LEAST_GAIN:
                break
            before, shares = totals.mean(), np.exp(logs - totals)
            # A component on a few points would collapse onto them.
            shares = shares[shares.sum(axis=1) >= min(5 * (points.shape[1] + 1), shares.sum(axis=1).max())]
            masses = shares.sum(axis=1)
            means = shares @ points / masses[:, None]
            gaps = points - means[:, None]
            covariances = (gaps * shares[:, :, None]).transpose(0, 2, 1) @ gaps / masses[:, None, None]
            fit = NormalMixture(masses / masses.sum(), means, covariances + floor)
        return fit

    def copula(self) -> Copula:
        """With one component, that is a normal copula."""
        return MixtureCopula(self) if len(self.weights) > 1 else GaussianCopula(correlation_matrix(self.covariances[0]))


class MixtureCopula(Copula):
    """The copula of a `mixture`. Each of its columns, given those before it, is a mixture of normal laws too."""

    def __init__(self, mixture: NormalMixture) -> None:
        self.mixture = mixture
        self.dimension = mixture.means.shape[1]
        self._marginals = [TabulatedLaw(*mixture.table(k), (-math.inf, math.inf), "") for k in range(self.dimension)]

    def _levels(self, points: Array) -> Levels:
        below, above = np.stack([self.mixture.levels(k, values) for k, values in enumerate(points.T)], axis=-1)
        return np.clip(below, SMALLEST_LEVEL, 1), np.clip(above, SMALLEST_LEVEL, 1)

    def _points(self, below: Array, above: Array) -> Array:
        scores = normal_score(below, above)
        return np.column_stack([law.from_normal(own) for law, own in zip(self._marginals, scores.T, strict=True)])

    def _conditionals(self, points: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For each column, the weights, means and sds of its law given the earlier ones, which it reads as it goes."""
        mixture = self.mixture
        logs = np.tile(np.log(mixture.weights), (len(points), 1))
        whitened = np.zeros((*logs.shape, self.dimension))
        for k in range(self.dimension):
            means = mixture.means[:, k] + np.einsum("nkj,kj->nk", whitened, mixture.factors[:, k])
            sds = mixture.factors[:, k, k]
            yield special.softmax(logs, axis=1), means, sds
            whitened[:, :, k] = (points[:, [k]] - means) / sds
            logs = logs - whitened[:, :, k] ** 2 / 2 - np.log(sds)

    def from_normal(self, u: Array) -> Levels:
        u = np.clip(u, -_FURTHEST_SCORE, _FURTHEST_SCORE)
        points = np.empty(u.shape)
        for start in range(0, len(u), _BLOCK_ROWS):
            block = points[start : start + _BLOCK_ROWS]
            for k, conditional in enumerate(self._conditionals(block)):
                block[:, k] = _quantiles(*conditional, u[start : start + _BLOCK_ROWS, k])
        return self._levels(points)

    def to_normal(self, below: Array, above: Array) -> Array:
        points = self._points(below, above)
        u = np.empty(points.shape)
        for k, (weights, means, sds) in enumerate(self._conditionals(points)):
            scores = (points[:, [k]] - means) / sds
            u[:, k] = normal_score(*((weights * special.ndtr(each)).sum(axis=1) for each in (scores, -scores)))
        return np.clip(u, -_FURTHEST_SCORE, _FURTHEST_SCORE)

    def draw(self, uniforms: Array, source: np.random.Generator) -> Levels:
        return self._levels(self.mixture.from_draws(source.random(len(uniforms)), special.ndtri(uniforms)))

    def log_density(self, below: Array, above: Array) -> Array:
        points = self._points(below, above)
        own = [self.mixture.marginal([k]).log_density(points[:, [k]]) for k in range(self.dimension)]
        return np.asarray(self.mixture.log_density(points) - np.sum(own, axis=0))

    def marginal(self, columns: Sequence[int]) -> Copula:
        return self if list(columns) == list(range(self.dimension)) else MixtureCopula(self.mixture.marginal(columns))

    def to_openturns(self) -> Any:
        pairs = zip(self.mixture.means.tolist(), self.mixture.covariances, strict=True)
        parts = [ot.Normal(mean, ot.CovarianceMatrix(((matrix + matrix.T) / 2).tolist())) for mean, matrix in pairs]
        return ot.SklarCopula(ot.Mixture(parts, self.mixture.weights.tolist()))

    def describe(self) -> str:
        return f"copula of a mixture of {len(self.mixture.weights)} normal laws"


def _quantiles(weights: Array, means: Array, sds: Array, scores: Array) -> Array:
    """For each row, the quantile of its own mixture at a normal score. It lies among those of the components."""
    from scipy.optimize import elementwise

    signs = np.where(scores > 0, -1.0, 1.0)  # the smaller tail keeps its digits

    def gap(values: Array, rows: Indices) -> Array:
        rows = rows.astype(np.intp)
        tails = (weights[rows] * special.ndtr(signs[rows, None] * (values[:, None] - means[rows]) / sds)).sum(axis=1)
        return np.asarray(special.ndtri(np.clip(tails, SMALLEST_LEVEL, 1 - 1e-16)) - signs[rows] * scores[rows])

    own = means + sds * scores[:, None]
    bracket = (own - sds).min(axis=1), (own + sds).max(axis=1)
    found = elementwise.find_root(gap, bracket, args=(np.arange(len(scores)),), tolerances={"fatol": 1e-11})
    return np.asarray(found.x)
