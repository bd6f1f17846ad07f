"""The Poincaré constant of a law: the least C with Var g(X) ≤ C E[g'(X)²] for every g."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from otuq.core.checks import Array
from otuq.core.distributions.deep_quantiles import DEEPEST_SCORE, deep_quantiles
from otuq.core.distributions.law import Law

# On half the depth and half the points, a finite constant moves by less than this.
_SETTLED = 0.05
_GAP = 20


def _grid(law: Law) -> tuple[Array, Array]:
    """Normal scores and their quantiles, in units of the law's central spread."""
    z, x = deep_quantiles(law)
    return z, (x - law.median()) / np.ptp(law.ppf([0.1, 0.9]))


def has_gap(law: Law) -> bool:
    """Whether the law has no density between two parts. No slope then tells how an output differs between those."""
    z, x = _grid(law)
    steps = np.diff(x[np.abs(z) < 5])
    return bool((steps[1:-1] > _GAP * np.maximum(steps[:-2], steps[2:]) + 1e-6).any())


def poincare_root(law: Law) -> float:
    """√C, in the law's units; infinite for a tail longer than exponential.

    C is the largest eigenvalue of the covariance of 1(X ≤ s), weighted by 1 / density (Roustant, Barthe and Iooss,
    2017, solve the inverse problem by finite elements). It is (b - a)² / π² for a uniform law, and σ² for a normal one.
    """
    z, x = _grid(law)
    is_near = np.abs(z) <= DEEPEST_SCORE / 2
    fine, coarse = _largest_eigenvalue(z, x), _largest_eigenvalue(z[is_near][::2], x[is_near][::2])
    return math.sqrt(fine) * float(np.ptp(law.ppf([0.1, 0.9]))) if fine <= (1 + _SETTLED) * coarse else math.inf


def _largest_eigenvalue(z: Array, x: Array) -> float:
    from scipy.sparse.linalg import LinearOperator, eigsh

    middle = (z[1:] + z[:-1]) / 2
    below, above = special.ndtr(middle), special.ndtr(-middle)
    masses = np.where(middle < 0, np.diff(special.ndtr(z)), -np.diff(special.ndtr(-z)))
    roots = np.diff(x) / np.sqrt(masses)
    if not (roots * np.sqrt(below * above)).max() < 1e6:
        return math.nan

    def product(vector: Array) -> Array:
        weighted = roots * vector.ravel()
        later = np.append(np.cumsum((above * weighted)[:0:-1])[::-1], 0)
        return np.asarray(roots * (above * np.cumsum(below * weighted) + below * later))

    operator = LinearOperator((len(roots),) * 2, matvec=product, dtype=float)
    return float(eigsh(operator, k=1, which="LA", v0=np.sqrt(masses), tol=1e-8, return_eigenvectors=False)[0])
