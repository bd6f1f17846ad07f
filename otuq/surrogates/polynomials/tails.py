"""The error of an expansion beyond its runs, which no cross-validation sees.

A polynomial that follows tanh(x) over 100 normal draws to 1e-3 soars past them, enough to double its variance. Such
growth may also be real, as that of x³ is. It is believed as far as a fit without the outermost runs finds it too.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from otuq.core.checks import Array, Mask
from otuq.core.distributions.law import Law
from otuq.surrogates.polynomials.basis import Basis
from otuq.surrogates.polynomials.families import Family
from otuq.surrogates.polynomials.truncations import Terms, merged

_OUTER_SHARE = 0.1
_SECANT = 0.05
_TELLING_DEGREE = 4
# In normal scores: the steps on which a slope is read, and the grid on which a tail is summed.
_SCORE_STEP, _TAIL_STEP, _TAIL_POINTS, _FURTHEST_SCORE = 0.5, 0.2, 15, 5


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


def errors_beyond(basis: Basis, x: Array, terms: Terms, coefficients: Array, disagreements: Array) -> Array:
    """For each input and each column, the mean square gap to an expansion that goes straight on past the runs `x`.

    Growth counts only up to the `disagreements` with a fit on the inner runs. A polynomial of a probability level has
    the opposite fault, and levels off whatever the model does; two fits would agree on that, so it counts in full.
    """
    soaring, flattening = np.zeros((2, terms.shape[1], coefficients.shape[1]))
    for axis, (family, column) in enumerate(zip(basis.families, basis.germs(x).T, strict=True)):
        if not len(rows := np.flatnonzero(terms[:, axis])):
            continue
        # Terms that differ in the other inputs are orthogonal, so their gaps add up as squares.
        others, (places,) = merged([terms[rows] * (np.arange(terms.shape[1]) != axis)])
        by_degree = np.zeros((len(others), coefficients.shape[1], terms[:, axis].max() + 1))
        by_degree[places, :, terms[rows, axis]] = coefficients[rows]
        if basis.mapped.get(basis.names[axis]) == "uniform":
            flattening[axis] = sum(_flattening(family, basis.laws[axis], column, by_degree, sign) for sign in (-1, 1))
        else:
            soaring[axis] = _growth(family, column, by_degree)
    total = soaring.sum(axis=0)
    return np.asarray(flattening + soaring * np.minimum(disagreements, total) / np.where(total > 0, total, 1))


def _growth(family: Family, germs: Array, by_degree: Array) -> Array:
    degree, (nodes, weights) = by_degree.shape[2] - 1, family.gauss(family.degree + 1)
    edges = np.clip(nodes, germs.min(), germs.max())
    back = np.copysign(_SECANT * np.ptp(germs), edges - nodes)
    at_nodes, at_edges, behind = (family.values(points, degree) for points in (nodes, edges, edges + back))
    gaps = at_nodes - at_edges - (behind - at_edges) * (nodes - edges) / back
    return np.asarray(((by_degree @ gaps) ** 2 @ weights).sum(axis=0))


def _flattening(family: Family, law: Law, levels: Array, by_degree: Array, sign: int) -> Array:
    """The gap on one side to a straight line in the input's own value, whose slope fades as fast as it last did."""
    edge = min(float((sign * special.ndtri(levels)).max()), _FURTHEST_SCORE)
    scores = edge + np.append(-_SCORE_STEP * np.arange(2, -1, -1), _TAIL_STEP * (np.arange(_TAIL_POINTS) + 0.5))
    x = law.from_normal(sign * scores)
    if not (np.isfinite(x).all() and np.diff(x[:3]).all()):
        return np.zeros(by_degree.shape[1])
    values = by_degree @ family.values(special.ndtr(sign * scores), by_degree.shape[2] - 1)
    slopes = np.diff(values[:, :, :3]) / np.diff(x[:3])
    earlier, last = np.linalg.norm(slopes, axis=0).T
    fading = np.minimum(last / np.where(earlier > 0, earlier, np.inf), 1)
    faded = fading[:, None] ** (0.5 + (scores[3:] - edge) / _SCORE_STEP)
    gaps = values[:, :, 3:] - values[:, :, 2:3] - slopes[:, :, 1:] * np.cumsum(faded * np.diff(x[2:]), axis=1)
    return np.asarray((gaps**2).sum(axis=0) @ np.exp(-(scores[3:] ** 2) / 2) * _TAIL_STEP / math.sqrt(2 * math.pi))


def disagreement(terms: Terms, coefficients: Array, other_terms: Terms, other_coefficients: Array) -> Array:
    """The mean square gap between two expansions, under the laws of the inputs."""
    every, (own, other) = merged([terms, other_terms])
    gaps = np.zeros((len(every), coefficients.shape[1]))
    gaps[own] = coefficients
    gaps[other] -= other_coefficients
    return np.asarray((gaps**2).sum(axis=0))
