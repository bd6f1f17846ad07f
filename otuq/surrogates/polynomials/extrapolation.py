"""How an expansion's error varies from point to point, which its error model then scales to the held-out runs."""

from __future__ import annotations

import numpy as np
from scipy import special

from otuq.core.checks import Array, Mask
from otuq.core.outputs import Outputs
from otuq.surrogates.polynomials.expansion import Expansion

# In normal scores: the step on which a slope is read, the end of a law for all purposes, and the limit of rounding.
_SCORE_STEP = 1.0
_REMOTE_SCORE = 6.0
_FURTHEST_SCORE = 8.0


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
                scores = np.array([edge - sign * _SCORE_STEP, edge, sign * _REMOTE_SCORE])
                last_step, rest = np.abs(np.diff(basis.laws[axis].from_normal(scores)))
                # Where a law ends just past the runs, the model has no room to go on.
                if rest < last_step / 2:
                    self._ends[side, place] = sign * np.inf

    def _scores(self, germs: Array) -> Array:
        return np.asarray(np.clip(special.ndtri(germs[:, self._axes]), -_FURTHEST_SCORE, _FURTHEST_SCORE))

    def __call__(self, x: Array) -> Array:
        found = np.zeros((len(x), len(self._expansion.offset)))
        if not self._axes:
            return found
        germs = self._expansion.basis.germs(x)
        scores = self._scores(germs)
        edges = np.clip(scores, *self._ends)
        distances = np.linalg.norm(scores - edges, axis=1, keepdims=True)
        if (is_past := distances[:, 0] > 0).any():
            steps = distances[is_past] / _SCORE_STEP
            behind = edges[is_past] - (scores - edges)[is_past] / steps
            found[is_past] = steps * (self._at(germs[is_past], edges[is_past]) - self._at(germs[is_past], behind))
        return found

    def _at(self, germs: Array, scores: Array) -> Array:
        germs[:, self._axes] = special.ndtr(scores)
        return self._expansion(self._expansion.basis.physical(germs))
