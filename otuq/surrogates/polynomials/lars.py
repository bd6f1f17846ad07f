"""Least angle regression, with the number of terms chosen by corrected leave-one-out (Blatman and Sudret, 2011).

Native: an honest Q² and a bootstrap repeat the selection hundreds of times, which takes minutes with OpenTURNS' LARS.
Here several problems walk their paths side by side on one matrix, so that a step is one matrix product for all.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from otuq.core.checks import Array, Indices

# Relative errors below this are rounding, and no reason to prefer one fit to another.
EXACT = 1e-26
MOST_TERMS = 400
_DEPENDENT = 1e-8
_ROUGH, _LEAST_COST = 0.1, 0.25
# A path goes on past its best fit by half as many terms again, and this many more.
_PATIENCE = 12


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows of the matrix that were kept, the first among them; their coefficients, corrected error and score."""

    rows: Indices
    coefficients: Array
    error: float
    score: float


def corrected_error(residuals: Array, leverages: Array, weights: Array, terms: int, trace: Array) -> Array:
    """The mean square of the leave-one-out residuals, times Chapelle's correction for few runs.

    `residuals` include the root of the weights. `trace` is that of the inverse of the Gram matrix.
    """
    runs = np.count_nonzero(weights, axis=-1)
    with np.errstate(all="ignore"):
        error = ((residuals / (1 - leverages)) ** 2).sum(axis=-1) / weights.sum(axis=-1)
        error = np.maximum(error, EXACT) * runs / (runs - terms) * (1 + trace)
    return np.where((terms < runs) & (leverages.max(axis=-1) < 1 - 1e-9), error, np.inf)


def select(matrix: Array, y: Array, weights: Array, favour: Array, costs: Array) -> list[Selection]:
    """One sparse fit of `y`, of unit variance, for each row of `weights`; a weight of 0 leaves a run out.

    `y` is the same for all the problems, or has a row for each.
    `matrix` has a row for each candidate term and a column for each run. Its first row is in every fit.
    `favour` scales each term's correlation, for all the problems or for each; 0 bars the term.
    The fit of least score is kept: the corrected error, raised by the `costs` of its terms.
    """
    paths = _Paths(matrix, y, weights, favour)
    runs, spent = np.count_nonzero(weights, axis=1), np.zeros(len(weights))
    least = errors = paths.errors()
    best = np.ones(len(weights), dtype=np.intp)
    while paths.size < paths.most and paths.is_open.any():
        spent += costs[paths.advance()]
        latest = paths.errors()
        # What a rough fit leaves is mostly noise, and what a close one leaves is mostly terms still to be found.
        scores = latest * np.exp(spent / runs * np.clip(np.sqrt(latest / _ROUGH), _LEAST_COST, 1))
        is_better = paths.is_open & (scores < least)
        least, errors = np.where(is_better, [scores, latest], [least, errors])
        best[is_better] = paths.size
        paths.is_open &= (paths.size < 1.5 * best + _PATIENCE) & (errors > 100 * EXACT)
    return [Selection(*paths.fit(p, size), float(errors[p]), float(least[p])) for p, size in enumerate(best.tolist())]


class _Paths:
    """The paths of all the problems after `size` terms, each with the QR factors of its least squares fit."""

    def __init__(self, matrix: Array, y: Array, weights: Array, favour: Array) -> None:
        problems, runs = weights.shape
        self._matrix, self._weights, self._roots, self._each = matrix, weights, np.sqrt(weights), np.arange(problems)
        self.size, self.most = 0, min(len(matrix), runs, MOST_TERMS)
        self.is_open = np.ones(problems, dtype=bool)
        self._favour = np.broadcast_to(favour, (problems, len(matrix)))
        self._is_spent = self._favour == 0
        self._q, self._r_inverse = np.empty((problems, self.most, runs)), np.zeros((problems, self.most, self.most))
        self._rows = np.zeros((problems, self.most), dtype=np.intp)
        self._projections, self._steering = np.zeros((2, problems, self.most))
        self._residuals, self._trace = self._roots * y, np.zeros(problems)
        self._leverages, self._direction = np.zeros((2, problems, runs))
        self._add(np.zeros(problems, dtype=np.intp))
        self._correlations = (self._roots * self._residuals) @ matrix.T * self._favour
        sizes = np.where(self._is_spent, 0, np.abs(self._correlations))
        self._next, self._level = sizes.argmax(axis=1), sizes.max(axis=1)

    def errors(self) -> Array:
        return corrected_error(self._residuals, self._leverages, self._weights, self.size, self._trace)

    def fit(self, problem: int, size: int) -> tuple[Indices, Array]:
        coefficients = self._r_inverse[problem, :size, :size] @ self._projections[problem, :size]
        rows = self._rows[problem, :size]
        is_real = self._r_inverse[problem].diagonal()[:size] != 0
        return rows[is_real], coefficients[is_real]

    def advance(self) -> Indices:
        """Take in the next term and return it. Go in the equiangular direction until another is as correlated."""
        k, rows = self.size, self._next
        self.is_open &= ~self._is_spent[self._each, rows]
        overlaps, inverse_length = self._add(rows)
        sign = np.sign(self._correlations[self._each, rows]) / np.where(self.is_open, self._favour[self._each, rows], 1)
        self._steering[:, k] = (sign - np.einsum("bk,bk->b", overlaps, self._steering[:, :k])) * inverse_length
        self._direction += self._steering[:, k, None] * self._q[:, k]
        slopes, level = (self._roots * self._direction) @ self._matrix.T * self._favour, self._level[:, None]
        with np.errstate(all="ignore"):
            speeds = np.fmax(
                (1 - slopes) / np.abs(level - self._correlations), (1 + slopes) / np.abs(level + self._correlations)
            )
            np.copyto(speeds, -1, where=self._is_spent | np.isnan(speeds))
            self._next = speeds.argmax(axis=1)
            step = np.clip(1 / speeds[self._each, self._next], 0, self._level)
        self._correlations -= step[:, None] * slopes
        self._level = self._level - step
        return np.asarray(rows)

    def _add(self, rows: Indices) -> tuple[Array, Array]:
        """Extend the factors by Gram-Schmidt. A term that the earlier ones already span changes nothing."""
        k, q = self.size, self._q[:, : self.size]
        column = self._roots * self._matrix[rows]
        before, overlaps = np.linalg.norm(column, axis=1), np.zeros((len(rows), k))
        for _ in range(2):
            part = (q @ column[:, :, None])[:, :, 0]
            column -= (part[:, None, :] @ q)[:, 0]
            overlaps += part
        length = np.linalg.norm(column, axis=1)
        inverse_length = 1 / np.where(length > _DEPENDENT * before, length, np.inf)
        self._q[:, k] = column = column * inverse_length[:, None]
        inverse = self._r_inverse
        inverse[:, :k, k] = (inverse[:, :k, :k] @ overlaps[:, :, None])[:, :, 0] * -inverse_length[:, None]
        inverse[:, k, k] = inverse_length
        self._trace += (inverse[:, : k + 1, k] ** 2).sum(axis=1)
        self._projections[:, k] = np.einsum("bn,bn->b", column, self._residuals)
        self._residuals -= self._projections[:, k, None] * column
        self._leverages += column**2
        self._rows[:, k], self._is_spent[self._each, rows], self.size = rows, True, k + 1
        return overlaps, inverse_length
