"""Orthonormal polynomials of one input.

The five classical families are OpenTURNS'. Stieltjes' procedure for the other laws is native: OpenTURNS cuts a heavy
tail at a numerical range, and then returns polynomials of degree 16 for a Student law that has four moments.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import openturns as ot

from otuq.core.checks import Array
from otuq.core.distributions.deep_quantiles import deep_quantiles
from otuq.core.distributions.from_openturns import OpenTurnsLaw
from otuq.core.distributions.law import Law
from otuq.core.openturns_calls import quiet_log

_SPENT = 1e-10
_FURTHER = 8


@dataclass(frozen=True, eq=False)
class Family:
    """p₀ = 1, p₁, ..., with positive leading coefficients, by their recurrence in t = (x - centre) / scale:

    t pₖ = off[k] pₖ₊₁ + diagonal[k] pₖ + off[k - 1] pₖ₋₁. `diagonal` has one entry more than `off`.
    """

    name: str
    centre: float
    scale: float
    diagonal: Array
    off: Array

    @property
    def degree(self) -> int:
        """The highest degree."""
        return len(self.off)

    def values(self, x: Array, degree: int) -> Array:
        """One row for each degree from 0 to `degree`."""
        rows = np.ones((degree + 1, len(x)))
        t = (x - self.centre) / self.scale
        for k in range(degree):
            row = np.subtract(t, self.diagonal[k], out=rows[k + 1])
            if k:
                row *= rows[k]
                row -= self.off[k - 1] * rows[k - 1]
            row /= self.off[k]
        return rows

    def gauss(self, count: int) -> tuple[Array, Array]:
        """The nodes and the weights of Gauss's rule, which is exact up to degree 2 `count` - 1."""
        from scipy.linalg import eigvalsh_tridiagonal

        roots = eigvalsh_tridiagonal(self.diagonal[:count], self.off[: count - 1])
        # The middle node of a symmetric law is the same point in every odd rule, and must be run only once.
        roots[np.abs(roots - self.diagonal[0]) < 1e-11] = self.diagonal[0]
        nodes = self.centre + self.scale * roots
        # Christoffel's formula keeps the digits of the tiny weights in a tail; eigenvectors do not.
        return nodes, 1 / (self.values(nodes, count - 1) ** 2).sum(axis=0)


def openturns_family(distribution: Any) -> Any:
    """OpenTURNS' own polynomials for one of its laws."""
    factory = getattr(ot, "UniVariateDistributionPolynomialFactory", None) or ot.StandardDistributionPolynomialFactory
    with quiet_log():
        return factory(distribution)


def hermite(degree: int) -> Family:
    """The polynomials of a standard normal value."""
    return _classical("Hermite", ot.Normal(), 0, 1, degree)


def legendre(degree: int) -> Family:
    """The polynomials of a probability level."""
    return _classical("Legendre", ot.Uniform(), 0.5, 0.5, degree)


def family_of(law: Law, degree: int) -> Family:
    """The polynomials of `law`, up to `degree` or as far as its moments, or its number of values, allow."""
    spelling: list[Any] = [law.family, *law.parameters] if isinstance(law, OpenTurnsLaw) else []
    match spelling:
        case ("Normal", mean, sd):
            return _classical("Hermite", ot.Normal(), mean, sd, degree)
        case ("Uniform", low, high):
            return _classical("Legendre", ot.Uniform(), (low + high) / 2, (high - low) / 2, degree)
        case ("Exponential", rate, shift):
            return _classical("Laguerre", ot.Gamma(1, 1), shift, 1 / rate, degree)
        case ("Gamma", shape, rate, shift):
            return _classical("Laguerre", ot.Gamma(shape, 1), shift, 1 / rate, degree)
        case ("Beta", a, b, low, high):
            return _classical("Jacobi", ot.Beta(a, b, -1, 1), (low + high) / 2, (high - low) / 2, degree)
        case ("Poisson", mean):
            return _classical("Charlier", ot.Poisson(mean), 0, 1, degree)
    return _stieltjes(law, degree)


def has_heavy_tail(law: Law) -> bool:
    """Whether a tail is longer than any exponential one. The law's polynomials may then not converge to a model."""
    with np.errstate(all="ignore"):
        levels = 10.0 ** -np.array([4, 8, 12])
        steps = np.abs(np.diff([law.ppf(levels), law.isf(levels)]))
        return law.is_continuous and not (steps[:, 1] <= 1.05 * steps[:, 0]).all() and math.inf in np.abs(law.support())


def _classical(name: str, standard: Any, centre: float, scale: float, degree: int) -> Family:
    source = openturns_family(standard)
    lead, shift, _ = np.array([source.getRecurrenceCoefficients(k) for k in range(degree + 1)]).T
    return Family(name, centre, scale, -shift / lead, 1 / np.abs(lead[:-1]))


def _discretised(law: Law) -> tuple[Array, Array]:
    """Points and weights that stand for the law, far into its tails. The first and the last point are the furthest."""
    z, x = deep_quantiles(law)
    weights = np.exp(-z * z / 2)
    if law.is_discrete:
        atoms = np.unique(x)
        if (atoms % 1 == 0).all() and atoms[-1] - atoms[0] < 1e6:
            # Quantiles of counts often stop at 1e-16, where a high degree still has weight.
            atoms = np.arange(atoms[0], min(atoms[-1] + _FURTHER * np.ptp(atoms), law.support()[1]) + 1)
        masses = law.pmf(atoms)
        if masses.sum() > 1 - 1e-9:
            return atoms[masses > 0], masses[masses > 0] / masses.sum()
    return x, weights / weights.sum()


def _stieltjes(law: Law, degree: int) -> Family:
    x, weights = _discretised(law)
    centre = law.median()
    scale = float(np.ptp(law.ppf([0.1, 0.9]))) or float(np.ptp(x))
    t, open_ends = (x - centre) / scale, [end for end in (0, -1) if math.isinf(law.support()[end])]
    rows = [np.sqrt(weights)]
    diagonal, off = [float(weights @ t)], []
    with np.errstate(all="ignore"):
        for _ in range(min(degree, len(np.unique(x)) - 1)):
            row, earlier = t * rows[-1], np.array(rows)
            for _ in range(2):  # once leaves the rounding of a large cancellation
                row -= (earlier @ row) @ earlier
            length = float(np.linalg.norm(row))
            # A square that has not died out where the grid ends has no integral.
            if not 0 < length < math.inf or (row[open_ends] ** 2 > _SPENT * length**2).any():
                break
            rows.append(row / length)
            off.append(length)
            diagonal.append(float(rows[-1] ** 2 @ t))
    return Family("Stieltjes", centre, scale, np.array(diagonal), np.array(off))
