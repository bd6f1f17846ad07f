"""A basis with its terms and coefficients: its values, its moments, and the shares of its variance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from otuq.core.checks import Array, Indices
from otuq.core.inputs import Inputs
from otuq.surrogates.polynomials.basis import Basis
from otuq.surrogates.polynomials.truncations import Terms

_MEAN_POINTS = 2**16
_NEGLIGIBLE = 1e-13


@dataclass(frozen=True, eq=False)
class Expansion:
    """The output is `offset` + `scale` × Σ coefficient × term. The first term has degree 0.

    `coefficients` has one column for each column of the outputs, and is of the order of 1 whatever their units.
    """

    basis: Basis
    terms: Terms
    coefficients: Array
    offset: Array
    scale: Array

    def __call__(self, x: Array) -> Array:
        return self.offset + self.scale * self.standardised(x)

    def standardised(self, x: Array) -> Array:
        """The sum alone."""
        y = np.empty((len(x), len(self.offset)))
        for rows, matrix in self.basis.blocks(x, self.terms):
            y[rows] = matrix.T @ self.coefficients
        return y

    def _everywhere(self) -> tuple[Array, Array]:
        """The sum and the copula's density at independent draws, under which a weighted basis has tame integrands."""
        x = Inputs(dict(zip(self.basis.names, self.basis.laws, strict=True))).sample(_MEAN_POINTS, "sobol", 0)
        return self.standardised(x), self.basis.copula_root(x)[:, None] ** 2

    def spikes(self, y: Array) -> Array:
        """The mean square by which a weighted basis leaves the range of the outputs `y`, where the density is low."""
        (values, density), z = self._everywhere(), (y - self.offset) / np.where(self.scale > 0, self.scale, np.inf)
        return np.asarray(((values - np.clip(values, z.min(axis=0), z.max(axis=0))) ** 2 * density).mean(axis=0))

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation of each column."""
        if not self.basis.is_weighted:
            mean, variance = self.coefficients[0], (self.coefficients[1:] ** 2).sum(axis=0)
        else:
            # No term is constant, so the mean takes an integral.
            values, density = self._everywhere()
            mean = (values * density).mean(axis=0)
            variance = np.maximum((self.coefficients**2).sum(axis=0) - mean**2, 0)
        return self.offset + self.scale * mean, self.scale * np.sqrt(variance)


@dataclass(frozen=True, eq=False)
class Fitted:
    """An expansion and its truncation. `checked` predicts the runs `held_out`, by fits that never saw them.

    `tail_errors` estimates the mean square error beyond the runs, by input and by column, for the variance 1.
    """

    expansion: Expansion
    held_out: Indices
    checked: Array
    tail_errors: Array
    degree: int
    q_norm: float


def without_rounding(terms: Terms, coefficients: Array) -> tuple[Terms, Array]:
    """The expansion less the terms that only rounding has put in it."""
    coefficients = np.where(np.abs(coefficients) > _NEGLIGIBLE, coefficients, 0)
    kept = coefficients.any(axis=1) | ~terms.any(axis=1)
    return terms[kept], coefficients[kept]


def variance_shares(
    terms: Terms, coefficients: Array, factors: Sequence[Sequence[int]], sets: Sequence[Sequence[int]]
) -> Array:
    """Rows of indices: first-order and total for each factor, one for each set of factors, then all the interactions.

    A factor is a list of columns of `terms`. A column of the outputs that has no variance gets NaN.
    """
    involves = np.array([terms[:, axes].any(axis=1) for axes in factors])
    order = involves.sum(axis=0)
    squares = np.where(order[:, None] > 0, coefficients, 0) ** 2
    place = {tuple(members): row for row, members in enumerate(sets)}
    by_set = np.zeros((len(sets), squares.shape[1]))
    for term in np.flatnonzero(order > 1) if sets else ():
        if (row := place.get(tuple(np.flatnonzero(involves[:, term])))) is not None:
            by_set[row] += squares[term]
    parts = np.vstack([(involves & (order == 1)) @ squares, involves @ squares, by_set, (order > 1) @ squares])
    with np.errstate(invalid="ignore"):
        return np.asarray(parts / squares.sum(axis=0))
