"""Stationary correlations and their derivatives, as functions of the squared distance r² = ‖h / θ‖².

Every kernel and every distance between points in otuq comes from here. Native because OpenTURNS gives no second
derivative of a kernel, which the covariance of two slopes needs.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from otuq._base.validation import Array

KernelName: TypeAlias = Literal["matern32", "matern52", "matern72", "matern92", "squared_exponential"]


def squared_distances(first: Array, second: Array) -> Array:
    """From each of the first points to each of the second, without the cancellation of a matrix product."""
    if not first.shape[1]:
        return np.zeros((len(first), len(second)))
    return np.asarray(cdist(first, second, "sqeuclidean"))


@functools.cache
def _coefficients(degree: int) -> tuple[float, ...]:
    """The coefficients of the polynomial P for which Matérn's correlation of ν = `degree` + 1/2 is P(s) exp(-s)."""
    return tuple(2**power * math.comb(degree, power) / math.perm(2 * degree, power) for power in range(degree + 1))


def _damped(coefficients: Sequence[float], s: Array) -> Array:
    """A polynomial of s, times exp(-s). It works in place, since every fit spends most of its time here."""
    values = np.full(s.shape, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        values *= s
        values += coefficient
    values *= np.exp(-s)
    return values


@dataclass(frozen=True)
class Kernel:
    """Matérn's correlation k(r) of regularity `nu`: 3/2, 5/2 and so on, or infinite for the squared exponential."""

    name: str
    title: str
    nu: float

    @property
    def slope_variance(self) -> float:
        """The variance of the process's derivative along an axis, which is `first_derivative` at 0."""
        return 1 / (1 - 1 / self.nu)

    def _distance(self, squares: Array) -> Array:
        """Matérn's distance s = √(2ν) r."""
        return np.sqrt(2 * self.nu * squares)

    def value(self, squares: Array) -> Array:
        """k(r)."""
        if self.nu == math.inf:
            return np.exp(-0.5 * squares)
        return _damped(_coefficients(int(self.nu)), self._distance(squares))

    def complement(self, squares: Array) -> Array:
        """1 - k(r), to full precision however small it is. It takes five times as long as `value`."""
        if self.nu == math.inf:
            return -np.expm1(-0.5 * squares)
        s = self._distance(squares)
        degree = int(self.nu)
        rest = [1 / math.factorial(power) - each for power, each in enumerate(_coefficients(degree))]
        return np.asarray(special.gammainc(degree + 1, s) + _damped(rest, s))

    def first_derivative(self, squares: Array) -> Array:
        """The first radial derivative, g(r) = -k'(r) / r. Along axis i, ∂k/∂hᵢ is -g hᵢ, for hᵢ in length scales."""
        if self.nu == math.inf:
            return np.exp(-0.5 * squares)
        coefficients = [self.slope_variance * each for each in _coefficients(int(self.nu) - 1)]
        return _damped(coefficients, self._distance(squares))

    def second_derivative(self, squares: Array) -> Array:
        """The second, -g'(r) / r. It only ever multiplies hᵢ hⱼ, so its pole at 0 under Matérn 3/2 is harmless."""
        if self.nu == math.inf:
            return np.exp(-0.5 * squares)
        s = self._distance(squares)
        if self.nu == 1.5:
            return np.asarray(_damped([9.0], s) / np.maximum(s, 1e-150))
        factor = self.slope_variance / (1 - 2 / self.nu)
        return _damped([factor * each for each in _coefficients(int(self.nu) - 2)], s)


KERNELS = {
    kernel.name: kernel
    for kernel in (
        Kernel("matern32", "Matérn 3/2", 1.5),
        Kernel("matern52", "Matérn 5/2", 2.5),
        Kernel("matern72", "Matérn 7/2", 3.5),
        Kernel("matern92", "Matérn 9/2", 4.5),
        Kernel("squared_exponential", "squared exponential", math.inf),
    )
}
