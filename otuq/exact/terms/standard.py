"""Laws in standard form, several kinds at once: what a sum needs to know of them, however it is computed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from otuq._base.validation import Array, Indices, Mask
from otuq.exact.numerics.density import Density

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
