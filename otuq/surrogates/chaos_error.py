"""The error of an expansion beyond its runs, which no cross-validation sees.

A polynomial that follows tanh(x) over 100 normal draws to 1e-3 soars past them, enough to double its variance. Such
growth may also be real, as that of x³ is. It is believed as far as a fit without the outermost runs finds it too.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from otuq._base.validation import Array, Mask
from otuq.inputs.distribution import Law
from otuq.runs.outputs import Outputs
from otuq.surrogates.polynomials import Basis, Expansion, Family, Terms, merged

# MERGED How an expansion's error varies from point to point, which its error model then scales to the held-out runs.

# In normal scores: the step on which a slope is read, the end of a law for all purposes, and the limit of rounding.
_SCORE_STEP_OUT = 1.0
_REMOTE_SCORE = 6.0
_FURTHEST_SCORE_OUT = 8.0


class Leverage:
    """The sd of a least squares prediction, in units of the residual's, for each output's own terms on the runs `x`.

    A projection has no such formula. With `x` None, the root mean square of the terms takes its place.
    """

    def __init__(self, expansion: Expansion, outputs: Outputs, x: Array | None) -> None:
        self._expansion = expansion
        self._members = [member.columns for member in outputs.members.values()]
        is_constant = np.asarray(~expansion.terms.any(axis=1))
        self._kept = [is_constant | expansion.coefficients[:, columns].any(axis=1) for columns in self._members]
        self._inverses = None if x is None else [self._inverse_root(x, kept) for kept in self._kept]

    def _inverse_root(self, x: Array, kept: Mask) -> Array:
        """That of the Gram matrix, with a ridge worth one run: the steps of a series may have more terms than runs."""
        terms = self._expansion.terms[kept]
        gram = sum(matrix @ matrix.T for _, matrix in self._expansion.basis.blocks(x, terms))
        strengths, axes = np.linalg.eigh(gram)
        return np.asarray((axes / np.sqrt(np.maximum(strengths, 0) + 1)).T)

    def _leverages(self, x: Array) -> Array:
        found = np.empty((len(x), len(self._expansion.offset)))
        for rows, matrix in self._expansion.basis.blocks(x, self._expansion.terms):
            for index, (columns, kept) in enumerate(zip(self._members, self._kept, strict=True)):
                whitened = matrix[kept] if self._inverses is None else self._inverses[index] @ matrix[kept]
                found[rows, columns.start : columns.stop] = (whitened**2).sum(axis=0)[:, None]
        return found

    def sd(self, x: Array, is_fitted: bool = False) -> Array:
        """At each row and for each column. Rows that are `is_fitted` count as left out of the fit."""
        leverages = self._leverages(x)
        if self._inverses is None:
            variances = leverages
        else:
            variances = 1 / np.maximum(1 - leverages, 1e-6) if is_fitted else 1 + leverages
        return np.asarray(self._expansion.scale * np.sqrt(variances))


class Drift:
    """How far the model goes on past the runs `x`, along inputs whose polynomials take their probability level.

    Those level off in a tail whatever the model does, and the held-out runs cannot show it. The model is taken to go
    straight on in the normal score, from the last run but one, since the last bends the polynomial to itself.
    """

    def __init__(self, expansion: Expansion, x: Array) -> None:
        basis = expansion.basis
        self._expansion = expansion
        self._axes = [axis for axis, name in enumerate(basis.names) if basis.mapped.get(name) == "uniform"]
        self._ends = np.sort(self._scores(basis.germs(x)), axis=0)[[min(1, len(x) - 1), -min(2, len(x))]]
        for place, axis in enumerate(self._axes):
            for side, sign in enumerate((-1, 1)):
                edge = self._ends[side, place]
                scores = np.array([edge - sign * _SCORE_STEP_OUT, edge, sign * _REMOTE_SCORE])
                last_step, rest = np.abs(np.diff(basis.laws[axis].from_normal(scores)))
                # Where a law ends just past the runs, the model has no room to go on.
                if rest < last_step / 2:
                    self._ends[side, place] = sign * np.inf

    def _scores(self, germs: Array) -> Array:
        return np.asarray(np.clip(special.ndtri(germs[:, self._axes]), -_FURTHEST_SCORE_OUT, _FURTHEST_SCORE_OUT))

    def __call__(self, x: Array) -> Array:
        found = np.zeros((len(x), len(self._expansion.offset)))
        if not self._axes:
            return found
        germs = self._expansion.basis.germs(x)
        scores = self._scores(germs)
        edges = np.clip(scores, *self._ends)
        distances = np.linalg.norm(scores - edges, axis=1, keepdims=True)
        if (is_past := distances[:, 0] > 0).any():
            steps = distances[is_past] / _SCORE_STEP_OUT
            behind = edges[is_past] - (scores - edges)[is_past] / steps
            found[is_past] = steps * (self._at(germs[is_past], edges[is_past]) - self._at(germs[is_past], behind))
        return found

    def _at(self, germs: Array, scores: Array) -> Array:
        germs[:, self._axes] = special.ndtr(scores)
        return self._expansion(self._expansion.basis.physical(germs))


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
