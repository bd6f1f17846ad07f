"""Copulas, as maps between independent normal variables and the levels of dependent ones.

`Levels` holds each level twice, as the probabilities below and above, so that both tails keep their digits.
The elliptical copulas are native: OpenTURNS' conditional CDF takes 0.3 ms a point on them, and on Student's it
disagrees with its own conditional quantile by 0.01.
"""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import openturns as ot
from scipy import special

from otuq._base.errors import InputError
from otuq._base.openturns_bridge import OPENTURNS_ERRORS, as_point, as_sample, concrete, openturns_refusal, quiet_log
from otuq._base.seeds import borrowed_generators
from otuq._base.validation import Array
from otuq.inputs.distribution import LARGEST_UNIFORM, SMALLEST_UNIFORM, invert_increasing, normal_score, student_score

Levels: TypeAlias = tuple[Array, Array]

# OpenTURNS is always asked for this many rows, so that the first rows do not depend on how many are wanted.
ROWS_PER_DRAW = 1024
# The other constants are choices, not tuned.
# Levels below this are taken as this, so that their scores are finite.
SMALLEST_LEVEL = 1e-300
# A conditional CDF is solved again if its quantile misses the level by more than
# _RELATIVE_MISS × the nearer tail + _ABSOLUTE_MISS.
_RELATIVE_MISS = 1e-6
_ABSOLUTE_MISS = 1e-15
# That solution keeps this far from 0 and 1.
_SOLVER_MARGIN = 1e-16
# A copula's conditional laws are tried at so many points, this far from the edges, and must invert to within this.
_PROBES = 8
_PROBE_MARGIN = 0.02
_PROBE_TOLERANCE = 1e-4
# A description has at most so many correlations, or so many characters of OpenTURNS' own.
_MOST_CORRELATIONS = 15
_LONGEST_DESCRIPTION = 100


def normal_levels(z: Array) -> Levels:
    """The levels of standard normal values."""
    return special.ndtr(z), special.ndtr(-z)


def correlation_matrix(covariance: Array) -> Array:
    """That of a covariance matrix, exactly symmetric and with ones on its diagonal."""
    sds = np.sqrt(covariance.diagonal())
    matrix = covariance / np.outer(sds, sds)
    np.fill_diagonal(matrix, 1)
    return np.asarray((matrix + matrix.T) / 2)


class Copula(ABC):
    """The dependence within one group of inputs."""

    dimension: int
    has_density = True

    @abstractmethod
    def from_normal(self, u: Array) -> Levels:
        """The inverse of Rosenblatt's transform."""

    @abstractmethod
    def to_normal(self, below: Array, above: Array) -> Array:
        """Rosenblatt's transform: each column given those before it, as a standard normal value."""

    @abstractmethod
    def log_density(self, below: Array, above: Array) -> Array:
        """The logarithm of the copula's density, for each row."""

    @abstractmethod
    def marginal(self, columns: Sequence[int]) -> Copula:
        """The copula of these columns, in this order."""

    @abstractmethod
    def to_openturns(self) -> Any:
        """The same copula in OpenTURNS."""

    @abstractmethod
    def describe(self) -> str:
        """The family and its parameters, in one line."""

    def draw(self, uniforms: Array, source: np.random.Generator) -> Levels:
        """As many random rows as `uniforms` has, made from them or from `source`."""
        return self.from_normal(normal_score(uniforms, 1 - uniforms))


class _Elliptical(Copula):
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.dimension = len(matrix)
        self.factor: Array = np.linalg.cholesky(matrix).astype(float)

    def _correlated(self, spherical: Array) -> Array:
        # Not BLAS: its rounding depends on the number of rows, and a larger design must begin with the same rows.
        return np.asarray(np.einsum("ij,kj->ik", spherical, self.factor))

    def _decorrelated(self, scores: Array) -> Array:
        from scipy.linalg import solve_triangular

        return np.asarray(solve_triangular(self.factor, scores.T, lower=True, check_finite=False)).T

    def _shape(self) -> Any:
        return ot.CorrelationMatrix(self.dimension, self.matrix.ravel().tolist())

    def _pairs(self) -> str:
        values = self.matrix[np.triu_indices(self.dimension, 1)]
        shown = ", ".join(f"{value:.4g}" for value in values[:_MOST_CORRELATIONS])
        return f"{shown}, ..." if len(values) > _MOST_CORRELATIONS else shown


class GaussianCopula(_Elliptical):
    """The normal copula. Rosenblatt's transform and Nataf's are then the same."""

    def from_normal(self, u: Array) -> Levels:
        return normal_levels(self._correlated(u))

    def to_normal(self, below: Array, above: Array) -> Array:
        return self._decorrelated(normal_score(below, above))

    def log_density(self, below: Array, above: Array) -> Array:
        scores = normal_score(below, above)
        excess = (scores**2 - self._decorrelated(scores) ** 2).sum(axis=1)
        return np.asarray(excess / 2 - np.log(self.factor.diagonal()).sum())

    def marginal(self, columns: Sequence[int]) -> Copula:
        return GaussianCopula(self.matrix[np.ix_(columns, columns)])

    def to_openturns(self) -> Any:
        return ot.NormalCopula(self._shape())

    def describe(self) -> str:
        return f"normal copula with correlation {self._pairs()}"


class StudentCopula(_Elliptical):
    """Student's copula. The generalised Nataf transform leads to a spherical Student law, not a normal one."""

    def __init__(self, dof: float, matrix: Array) -> None:
        super().__init__(matrix)
        self.dof = dof

    def from_spherical(self, spherical: Array) -> Levels:
        """The inverse of the generalised Nataf transform."""
        scores = self._correlated(spherical)
        return special.stdtr(self.dof, scores), special.stdtr(self.dof, -scores)

    def to_spherical(self, below: Array, above: Array) -> Array:
        """The generalised Nataf transform."""
        return self._decorrelated(student_score(below, above, self.dof))

    def from_normal(self, u: Array) -> Levels:
        spherical = np.empty(u.shape)
        for k in range(self.dimension):
            spherical[:, k] = student_score(*normal_levels(u[:, k]), self.dof + k) * self._spread(spherical, k)
        return self.from_spherical(spherical)

    def to_normal(self, below: Array, above: Array) -> Array:
        spherical = self.to_spherical(below, above)
        scores = np.column_stack([spherical[:, k] / self._spread(spherical, k) for k in range(self.dimension)])
        dofs = self.dof + np.arange(self.dimension)
        return normal_score(special.stdtr(dofs, scores), special.stdtr(dofs, -scores))

    def log_density(self, below: Array, above: Array) -> Array:
        from scipy import stats

        scores = student_score(below, above, self.dof)
        joint = stats.multivariate_t.logpdf(scores, shape=self.matrix, df=self.dof)
        return np.asarray(joint - stats.t.logpdf(scores, self.dof).sum(axis=1))

    def _spread(self, spherical: Array, k: int) -> Array:
        """Given its first k coordinates, the next of a spherical Student vector is this times a t(dof + k)."""
        return np.asarray(np.sqrt((self.dof + (spherical[:, :k] ** 2).sum(axis=1)) / (self.dof + k)))

    def marginal(self, columns: Sequence[int]) -> Copula:
        return StudentCopula(self.dof, self.matrix[np.ix_(columns, columns)])

    def to_openturns(self) -> Any:
        with quiet_log():
            return ot.StudentCopula(self.dof, self._shape())

    def describe(self) -> str:
        return f"Student copula with {self.dof:g} degrees of freedom and correlation {self._pairs()}"


class OpenTurnsCopula(Copula):
    """Any other copula, through OpenTURNS' own sampler and conditional laws."""

    def __init__(self, copula: Any) -> None:
        self._copula = ot.Distribution(concrete(copula))
        self.dimension = copula.getDimension()
        self.has_density = bool(copula.isContinuous())

    def draw(self, uniforms: Array, source: np.random.Generator) -> Levels:
        with borrowed_generators(source), openturns_refusal(f"OpenTURNS cannot sample {self.describe()}"):
            parts = [np.array(self._copula.getSample(ROWS_PER_DRAW)) for _ in range(0, len(uniforms), ROWS_PER_DRAW)]
        return _open_levels(np.concatenate(parts)[: len(uniforms)])

    def from_normal(self, u: Array) -> Levels:
        self._require_conditionals()
        uniform, _ = _open_levels(special.ndtr(u))
        below, above = _open_levels(self._from_uniform(uniform))
        # The first column is not conditioned, and keeps both its tails.
        below[:, 0], above[:, 0] = normal_levels(u[:, 0])
        return below, above

    def to_normal(self, below: Array, above: Array) -> Array:
        self._require_conditionals()
        uniform = self._checked_uniform(_open_levels(below)[0])
        u = normal_score(uniform, 1 - uniform)
        u[:, 0] = normal_score(below[:, 0], above[:, 0])
        return u

    def log_density(self, below: Array, above: Array) -> Array:
        if not self.has_density:
            raise InputError(f"{self.describe()} has no density.")
        with openturns_refusal(f"OpenTURNS has no density for {self.describe()}"):
            densities: Array = np.array(self._copula.computePDF(as_sample(_open_levels(below)[0])))[:, 0]
        return np.log(densities)

    def _from_uniform(self, uniform: Array) -> Array:
        levels = uniform.copy()
        with openturns_refusal(f"OpenTURNS cannot condition {self.describe()}"):
            for k in range(1, self.dimension):
                levels[:, k] = self._conditional_quantiles(uniform[:, k], levels[:, :k])
        return levels

    def _to_uniform(self, levels: Array) -> Array:
        uniform = levels.copy()
        with openturns_refusal(f"OpenTURNS cannot condition {self.describe()}"):
            for k in range(1, self.dimension):
                uniform[:, k] = self._copula.computeConditionalCDF(as_point(levels[:, k]), as_sample(levels[:, :k]))
        return uniform

    def _checked_uniform(self, levels: Array) -> Array:
        """The conditional CDFs, found by inverting the conditional quantiles wherever the two disagree.

        For many copulas OpenTURNS differentiates numerically, which fails in a tail and at the edge of the support.
        """
        uniform = np.clip(np.nan_to_num(self._to_uniform(levels)), 0, 1)
        with openturns_refusal(f"OpenTURNS cannot condition {self.describe()}"):
            for k in range(1, self.dimension):
                wanted = levels[:, k]
                gap = np.abs(self._conditional_quantiles(uniform[:, k], levels[:, :k]) - wanted)
                missed = ~(gap <= _RELATIVE_MISS * np.minimum(wanted, 1 - wanted) + _ABSOLUTE_MISS)
                if missed.any():
                    quantiles = functools.partial(self._conditional_quantiles, given=levels[missed, :k])
                    uniform[missed, k] = invert_increasing(
                        quantiles, wanted[missed], _SOLVER_MARGIN, 1 - _SOLVER_MARGIN
                    )
        return uniform

    def _conditional_quantiles(self, uniform: Array, given: Array) -> Array:
        return np.array(self._copula.computeConditionalQuantile(as_point(uniform), as_sample(given)))

    @functools.cached_property
    def has_conditionals(self) -> bool:
        """Whether OpenTURNS' conditional laws can be trusted: on MinCopula they give independent values, silently."""
        if not self.has_density:
            return False
        probes = np.random.default_rng(0).uniform(_PROBE_MARGIN, 1 - _PROBE_MARGIN, (_PROBES, self.dimension))
        try:
            return bool(np.abs(self._to_uniform(self._from_uniform(probes)) - probes).max() < _PROBE_TOLERANCE)
        except OPENTURNS_ERRORS:
            return False

    def _require_conditionals(self) -> None:
        if not self.has_conditionals:
            raise InputError(
                f"{self.describe()} has no conditional laws that can be inverted, so it has no standard space and no "
                "Sobol design. Random and Latin hypercube designs work with it."
            )

    def marginal(self, columns: Sequence[int]) -> Copula:
        if list(columns) == list(range(self.dimension)):
            return self
        with openturns_refusal(f"OpenTURNS cannot take a marginal of {self.describe()}"):
            return OpenTurnsCopula(self._copula.getMarginal(list(columns)))

    def to_openturns(self) -> Any:
        return ot.Distribution(self._copula)

    def describe(self) -> str:
        text = " ".join(str(self._copula).split())
        plain = len(text) <= _LONGEST_DESCRIPTION and not text.startswith("class=")
        return text if plain else str(concrete(self._copula).getClassName())


def _open_levels(below: Array) -> Levels:
    """Levels kept off 0 and 1, where an unbounded law has no finite quantile."""
    return np.clip(below, SMALLEST_LEVEL, LARGEST_UNIFORM), np.clip(1 - below, SMALLEST_UNIFORM, 1)


def split_copula(copula: Any) -> list[tuple[list[int], Copula]]:
    """An OpenTURNS copula as its groups of dependent columns; independent columns are in none."""
    inner = concrete(copula)
    family = inner.getClassName()
    columns = list(range(inner.getDimension()))
    if family == "BlockIndependentCopula":
        groups = []
        start = 0
        for part in inner.getCopulaCollection():
            groups += [([start + column for column in within], found) for within, found in split_copula(part)]
            start += part.getDimension()
        return groups
    if len(columns) == 1 or inner.hasIndependentCopula():
        return []
    if family == "SklarCopula":
        parent = concrete(inner.getDistribution())
        if parent.getClassName() == "Student":
            return [(columns, StudentCopula(parent.getNu(), np.array(parent.getR())))]
        if parent.getClassName() == "Normal":
            return [(columns, GaussianCopula(np.array(parent.getR())))]
    if family == "StudentCopula":
        return [(columns, StudentCopula(inner.getNu(), np.array(inner.getR())))]
    if family == "NormalCopula":
        return [(columns, GaussianCopula(np.array(inner.getShapeMatrix())))]
    return [(columns, OpenTurnsCopula(inner))]
