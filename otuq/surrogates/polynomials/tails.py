"""The error of an expansion beyond its runs, which no cross-validation sees.

A polynomial that follows tanh(x) over 100 normal draws to 1e-3 soars past them, enough to double its variance. Such
growth may also be real, as that of x³ is. It is believed as far as a fit without the outermost runs finds it too.
"""

from __future__ import annotations

import numpy as np

from otuq.core.checks import Array, Mask
from otuq.surrogates.polynomials.basis import Basis
from otuq.surrogates.polynomials.truncations import Terms, merged

_OUTER_SHARE = 0.1
_SECANT = 0.05
_TELLING_DEGREE = 4


def is_inner(basis: Basis, x: Array) -> Mask:
    """For each run, whether it is not among the tenth at which the polynomials are largest."""
    germs = basis.germs(x)
    sizes = [
        (family.values(column, min(family.degree, _TELLING_DEGREE)) ** 2).sum(axis=0)
        for family, column, law in zip(basis.families, germs.T, basis.laws, strict=True)
        # Without the runs at a rare value, nothing could tell its effect.
        if law.is_continuous or family.degree > _TELLING_DEGREE
    ]
    ranks = np.argsort(np.argsort(np.sum([np.zeros(len(x)), *sizes], axis=0), kind="stable"))
    return np.asarray(ranks < len(x) - max(round(_OUTER_SHARE * len(x)), 1))


def growth(basis: Basis, x: Array, terms: Terms, coefficients: Array) -> Array:
    """For each input and each column, the mean square gap to an expansion that goes straight on past the runs `x`."""
    found = np.zeros((terms.shape[1], coefficients.shape[1]))
    for axis, (family, column) in enumerate(zip(basis.families, basis.germs(x).T, strict=True)):
        curved = np.flatnonzero(terms[:, axis] > 1)
        if not len(curved):
            continue
        degree, (nodes, weights) = int(terms[:, axis].max()), family.gauss(family.degree + 1)
        edges = np.clip(nodes, column.min(), column.max())
        back = np.copysign(_SECANT * np.ptp(column), edges - nodes)
        at_nodes, at_edges, behind = (family.values(points, degree) for points in (nodes, edges, edges + back))
        gaps = (at_nodes - at_edges - (behind - at_edges) * (nodes - edges) / back) * np.sqrt(weights)
        # Terms that differ in the other inputs are orthogonal, so their gaps add up as squares.
        others, (places,) = merged([terms[curved] * (np.arange(terms.shape[1]) != axis)])
        sums = np.zeros((len(others), len(nodes), coefficients.shape[1]))
        np.add.at(sums, places, gaps[terms[curved, axis], :, None] * coefficients[curved, None, :])
        found[axis] = (sums**2).sum(axis=(0, 1))
    return found


def disagreement(terms: Terms, coefficients: Array, other_terms: Terms, other_coefficients: Array) -> Array:
    """The mean square gap between two expansions, under the laws of the inputs."""
    every, (own, other) = merged([terms, other_terms])
    gaps = np.zeros((len(every), coefficients.shape[1]))
    gaps[own] = coefficients
    gaps[other] -= other_coefficients
    return np.asarray((gaps**2).sum(axis=0))


def tail_errors(growths: Array, disagreements: Array) -> Array:
    """The `growths` of each input, less what the fit on the inner runs confirms."""
    total = growths.sum(axis=0)
    return np.asarray(growths * np.minimum(disagreements, total) / np.where(total > 0, total, 1))
