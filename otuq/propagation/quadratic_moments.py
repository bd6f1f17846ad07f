"""The moments of a linear or quadratic function of the inputs.

Native: `ot.TaylorExpansionMoments` has no second-order variance, and its differences take an absolute step.
Everything here is in reduced units: each random input less its mean, over its standard deviation.
"""

from __future__ import annotations

import functools
import itertools
import math
from functools import cached_property

import numpy as np

from otuq.core.checks import Array, listed, shown
from otuq.core.dependence.copulas import GaussianCopula, OpenTurnsCopula
from otuq.core.dependence.fictive import Profile, actual_correlation
from otuq.core.designs import Design
from otuq.core.errors import InputError
from otuq.core.inputs import Inputs

_INTEGRATION_POINTS = 2**16
_MOMENT_TOLERANCE = 0.05


class ReducedInputs:
    """The moments of the random inputs that an expansion of this `order` needs. No model run is involved."""

    def __init__(self, inputs: Inputs, order: int) -> None:
        self._inputs, self.names, every_law = inputs, inputs.random_names, inputs.laws
        self._order = order
        self.warnings: list[str] = []
        self.laws = [every_law[name] for name in self.names]
        self.columns = [inputs.names.index(name) for name in self.names]
        self.centre = np.array([law.mean() for law in every_law.values()])
        self.sd = np.array([law.std() for law in self.laws])
        shapes = [law.skewness_and_kurtosis() if order == 2 else (0.0, 3.0) for law in self.laws]
        self._skewness, self._kurtosis = np.reshape(shapes, (-1, 2)).T
        for name, sd, kurtosis in zip(self.names, self.sd, self._kurtosis, strict=True):
            if not (math.isfinite(sd) and math.isfinite(kurtosis)):
                moment = "fourth moment" if math.isfinite(sd) else "variance"
                raise InputError(
                    f"input {shown(name)} has no finite {moment}, which an expansion of order {order} needs. "
                    "Truncate its law, or use propagate."
                )

    def reduced(self, x: Array) -> Array:
        """Rows of input values in reduced units."""
        return np.asarray((x - self.centre)[:, self.columns] / self.sd)

    def design(self, size: int) -> Array:
        """Rows of input values, always the same, that integrate what has no closed form."""
        copulas = [group.copula for group in self._inputs.groups]
        is_smooth = all(copula.has_conditionals for copula in copulas if isinstance(copula, OpenTurnsCopula))
        design: Design = "sobol" if is_smooth else "lhs"
        return self._inputs.sample(size, design, seed=0)

    @cached_property
    def _points(self) -> Array:
        points = self.reduced(self.design(_INTEGRATION_POINTS))
        found = (points ** (2 * self._order)).mean(axis=0) / (self._kurtosis if self._order == 2 else 1)
        if missed := [
            name for name, ratio in zip(self.names, found, strict=True) if abs(ratio - 1) > _MOMENT_TOLERANCE
        ]:
            self.warnings.append(
                f"the tails of {listed(missed)} are too heavy for the numerical integration that this dependence "
                "needs, so the sd is unreliable. Truncate the law, or use propagate."
            )
        return points

    @cached_property
    def correlation(self) -> Array:
        """Pearson's correlations of the inputs."""
        matrix, profile = np.eye(len(self.names)), functools.cache(lambda axis: Profile(self.laws[axis]))
        for group in self._inputs.groups:
            axes = [self.names.index(name) for name in group.names]
            if not isinstance(group.copula, GaussianCopula):
                matrix[np.ix_(axes, axes)] = np.corrcoef(self._points[:, axes].T)
                continue
            for (i, first), (j, second) in itertools.combinations(enumerate(axes), 2):
                if fictive := group.copula.matrix[i, j]:
                    matrix[first, second] = matrix[second, first] = actual_correlation(
                        profile(first), profile(second), fictive
                    )
        return matrix

    def mean_shift(self, hessian: Array) -> Array:
        """The mean of ½ z' H z, for each output."""
        return np.asarray(np.einsum("ijk,ij->k", hessian, self.correlation) / 2)

    def variance_shares(self, gradient: Array, hessian: Array | None) -> Array:
        """The covariance of each input's terms with the whole polynomial, shape (inputs, outputs).

        They add up to its variance. An input's terms are z_i g_i + ½ z_i (H z)_i: it has half of each interaction.
        """
        shares = gradient * (self.correlation @ gradient)
        if hessian is None:
            return np.asarray(shares)
        if not self._has_closed_form():
            return np.asarray(
                shares + np.column_stack([self._integrated(g, h) for g, h in zip(gradient.T, hessian.T, strict=True)])
            )
        mixed, own = np.einsum("ijk,jl->ilk", hessian, self.correlation), np.einsum("iik->ik", hessian)
        shares += np.einsum("ijk,jik->ik", mixed, mixed) / 2
        return np.asarray(
            shares + gradient * own * self._skewness[:, None] + own**2 * (self._kurtosis[:, None] - 3) / 4
        )

    def _has_closed_form(self) -> bool:
        """Whether all the inputs that depend on others are jointly normal."""
        axes = [self.names.index(name) for group in self._inputs.groups for name in group.names]
        are_normal = all(abs(Profile(self.laws[axis]).coefficients[0]) > 1 - 1e-12 for axis in axes)
        return are_normal and all(isinstance(group.copula, GaussianCopula) for group in self._inputs.groups)

    def _integrated(self, gradient: Array, hessian: Array) -> Array:
        """What the quadratic terms add to the shares of one output."""
        linear, quadratic = self._points * gradient, self._points * (self._points @ hessian) / 2
        linear, quadratic = linear - linear.mean(axis=0), quadratic - quadratic.mean(axis=0)
        added = (linear + quadratic).T @ quadratic.sum(axis=1) + quadratic.T @ linear.sum(axis=1)
        return np.asarray(added / len(self._points))
