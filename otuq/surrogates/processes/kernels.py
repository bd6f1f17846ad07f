"""Stationary correlations and their derivatives, as functions of the squared distance r² = ‖h / θ‖².

Native because OpenTURNS gives no second derivative of a kernel, which the covariance of two slopes needs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from otuq.core.checks import Array

KernelName: TypeAlias = Literal["matern32", "matern52", "squared_exponential"]


def squared_distances(first: Array, second: Array) -> Array:
    """From each of the first points to each of the second, without the cancellation of a matrix product."""
    if not first.shape[1]:
        return np.zeros((len(first), len(second)))
    return np.asarray(cdist(first, second, "sqeuclidean"))


@dataclass(frozen=True)
class Kernel:
    """Matérn's correlation k(r) of regularity `nu`, which is 3/2, 5/2, or infinite for the squared exponential."""

    name: str
    title: str
    nu: float

    @property
    def slope_variance(self) -> float:
        """That of the derivative along an axis, which is `pull` at 0."""
        return 1 / (1 - 1 / self.nu)

    def _decayed(self, squares: Array) -> tuple[Array, Array]:
        """Matérn's distance s = √(2ν) r, and exp(-s)."""
        s = np.sqrt(2 * self.nu * squares)
        return s, np.exp(-s)

    def value(self, squares: Array) -> Array:
        """k(r)."""
        if self.nu == math.inf:
            return np.exp(-0.5 * squares)
        s, decay = self._decayed(squares)
        s += 1
        if self.nu == 2.5:
            s += 5 / 3 * squares
        return np.multiply(s, decay, out=s)

    def drop(self, squares: Array) -> Array:
        """1 - k(r), to full precision however small it is. It takes five times as long as `value`."""
        if self.nu == math.inf:
            return -np.expm1(-0.5 * squares)
        s, decay = self._decayed(squares)
        return np.asarray(special.gammainc(2, s) if self.nu == 1.5 else special.gammainc(3, s) + s**2 * decay / 6)

    def pull(self, squares: Array) -> Array:
        """g(r) = -k'(r) / r. The derivative of k along an axis is -g times the gap on that axis."""
        if self.nu == math.inf:
            return np.exp(-0.5 * squares)
        s, decay = self._decayed(squares)
        return 3 * decay if self.nu == 1.5 else 5 / 3 * (1 + s) * decay

    def bend(self, squares: Array) -> Array:
        """-g'(r) / r. It only ever multiplies two gaps, so its pole at 0 under Matérn 3/2 counts for nothing."""
        if self.nu == math.inf:
            return np.exp(-0.5 * squares)
        s, decay = self._decayed(squares)
        return 9 * decay / np.maximum(s, 1e-150) if self.nu == 1.5 else 25 / 3 * decay


KERNELS = {
    kernel.name: kernel
    for kernel in (
        Kernel("matern32", "Matérn 3/2", 1.5),
        Kernel("matern52", "Matérn 5/2", 2.5),
        Kernel("squared_exponential", "squared exponential", math.inf),
    )
}
