"""Choosing the terms of a chaos for one output: least angle regression, over degrees and q-norms, then refined.

The number of terms minimises the corrected leave-one-out error (Blatman and Sudret, 2011) times a penalty on the terms.
That penalty, and a bias of the path towards low degrees, are otuq's own.

A *problem* is one weighting of the runs, a row of `weights`: all the runs, a fold, or a bootstrap draw. None learns
from another, so a problem that leaves some runs out is an honest test of the whole search. Their paths advance together
on one matrix, so that a step is one matrix product for all: cross-validation and the bootstrap repeat the selection
hundreds of times.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from otuq._base.errors import InputError
from otuq._base.validation import Array, Indices, Mask
from otuq.surrogates.polynomials import Basis, PolynomialTable, Terms, hyperbolic, largest_norm, merged, neighbours

# The constants of the search were chosen with the models of benchmarks/chaos_and_indices.py in view, and noisy versions
# of them. The limits on sizes bound its time, and the thresholds on rounding are choices.
HIGHEST_DEGREE = 30
# The truncations that are tried.
Q_NORMS = (0.5, 0.75, 1.0)
DEGREES = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 25, HIGHEST_DEGREE)
# The most terms in a truncation for LARS, in one for ordinary least squares, and on a path.
MOST_CANDIDATES = 2500
MOST_FULL_TERMS = 600
_LONGEST_PATH = 400
# The degree rises until this many steps in a row bring no gain. Steps to sets of at most so many terms do not count.
DEGREE_PATIENCE = 3
SMALL_SET = 100
# A path goes on past its best fit to this multiple of its length, and so many terms more.
_PATH_OVERRUN = 1.5
_PATH_PATIENCE = 12
# Terms pay their whole penalty above this relative error, where the residual is mostly noise; never under this share.
_NOISY_ERROR = 0.1
_LEAST_PENALTY = 0.25
# The refinement: its most rounds, the factor by which each must lower the score, and its candidates for each run.
_ROUNDS = 8
_GAIN = 0.97
_NEIGHBOURS_PER_RUN = 2
# Relative mean square errors are floored at the first of these. Under the second, only rounding is left.
_LEAST_ERROR = 1e-26
_EXACT_ERROR = 100 * _LEAST_ERROR
# A term whose part outside the span of the earlier ones is under this share of its norm adds nothing.
_DEPENDENT = 1e-8
# Cross-validation leaves out tenths of the runs, until it has this many predictions.
_FOLDS = 10
_ENOUGH_HELD_OUT = 300
# Past this many runs, the terms are chosen on a random part, and tested on at most so many of the others.
_SEARCH_RUNS = 2000
_MOST_HELD_OUT = 20_000
# The runs in one block of a least squares fit.
BLOCK_RUNS = 4096


class DistinctRuns:
    """The distinct points `x` among the runs, with their `counts` and mean outputs `z`, in random order.

    `owners` gives the point of each run. A repeated run must leave a fit together with its copies, or it would be
    predicted from itself. The search for terms sees the points `searched`.
    """

    def __init__(self, x: Array, z: Array, source: np.random.Generator) -> None:
        _, first, owners = np.unique(x, axis=0, return_index=True, return_inverse=True)
        # Sorted points are shuffled, so that the order of the table's rows changes nothing.
        order = source.permutation(len(first))
        self.owners = np.argsort(order)[owners.ravel()]
        self.x = x[first][order]
        self.counts = np.bincount(self.owners).astype(float)
        self.z = np.zeros((len(first), z.shape[1]))
        np.add.at(self.z, self.owners, z / self.counts[self.owners, None])
        self.searched = slice(min(len(first), _SEARCH_RUNS))

    def first(self, count: int) -> DistinctRuns:
        """A random part of the points, for a quicker search."""
        part = copy.copy(self)
        part.x = self.x[:count]
        part.counts = self.counts[:count]
        part.z = self.z[:count]
        part.searched = slice(min(self.searched.stop, count))
        return part

    def highest_degrees(self, basis: Basis) -> Indices:
        """For each input, the highest degree that the search can determine: k values give k - 1 at most."""
        distinct = [len(np.unique(column)) for column in basis.germs(self.x[self.searched]).T]
        return np.asarray(np.minimum([family.degree for family in basis.families], np.subtract(distinct, 1)))

    def table(self, basis: Basis, needed: Mask | None = None) -> PolynomialTable:
        """The polynomials of the `needed` inputs, or of all, at the points that the search sees."""
        degrees = self.highest_degrees(basis)
        return PolynomialTable(basis, self.x[self.searched], (degrees if needed is None else degrees * needed).tolist())

    def folds(self) -> list[Indices]:
        """The points that each test leaves out: tenths, as many as give a steady figure, or those past the search."""
        count = len(self.x)
        if count >= _SEARCH_RUNS + _ENOUGH_HELD_OUT:
            return [np.arange(_SEARCH_RUNS, min(count, _SEARCH_RUNS + _MOST_HELD_OUT))]
        tenths = np.array_split(np.arange(self.searched.stop), min(count, _FOLDS))
        return tenths[: math.ceil(_ENOUGH_HELD_OUT * _FOLDS / count)]


@dataclass(frozen=True, eq=False)
class SelectedTerms:
    """The terms that a problem kept, the constant first; their error and score; the truncation they began from."""

    terms: Terms
    coefficients: Array
    error: float
    score: float
    degree: int = 0
    q_norm: float = 1.0


_Solver: TypeAlias = Callable[[PolynomialTable, Terms, Array, Array], list[SelectedTerms]]


@dataclass(frozen=True)
class TermSearch:
    """What the user allows: the highest `degree` and the `q_norm`, or None for any.

    With `may_remap`, an input may get Legendre polynomials of its CDF value in place of those of its own law.
    With `is_openturns`, OpenTURNS selects the terms of the chaos, within the same bounds.
    """

    degree: int | None
    q_norm: float | None
    is_sparse: bool
    may_remap: bool
    is_openturns: bool = False

    def run(self, table: PolynomialTable, y: Array, weights: Array) -> list[SelectedTerms]:
        """The best fit of each problem."""
        if not self.is_sparse:
            return self._best_truncations(table, y, weights, _full_fits, min(len(y), MOST_FULL_TERMS))
        fits = self._best_truncations(table, y, weights, sparse_fits, MOST_CANDIDATES)
        return refined(table, y, weights, fits, lambda fit: self.around(fit, table, len(y)), _ROUNDS)

    def q_norms(self) -> Sequence[float]:
        """The q-norms to try."""
        return [self.q_norm] if self.q_norm else Q_NORMS

    def degrees(self, default: int = HIGHEST_DEGREE) -> list[int]:
        """The degrees to try, up to the user's or else to the `default`."""
        highest = self.degree or default
        return [*(degree for degree in DEGREES if degree < highest), highest]

    def around(self, fit: SelectedTerms, table: PolynomialTable, runs: int) -> Terms:
        """The terms of a fit with their neighbours, as far as the user allows."""
        strengths = np.abs(fit.coefficients)
        strengths[0] = strengths[1:].max(initial=0)
        terms = neighbours(fit.terms, strengths, table.degrees, min(_NEIGHBOURS_PER_RUN * runs, MOST_CANDIDATES))
        q_norm = self.q_norm or 1
        norms = (terms.astype(float) ** q_norm).sum(axis=1)
        return terms.compress(norms <= largest_norm(self.degree or HIGHEST_DEGREE, q_norm), axis=0)

    def _best_truncations(
        self, table: PolynomialTable, y: Array, weights: Array, solve: _Solver, most: int
    ) -> list[SelectedTerms]:
        best = solve(table, np.zeros((1, len(table.degrees)), np.int16), y, weights)
        # At low degrees, several q-norms give the same truncation.
        solved: dict[tuple[bytes, int], SelectedTerms] = {}
        for q_norm in self.q_norms():
            least = np.full(len(weights), np.inf)
            failures = np.zeros(len(weights))
            for degree in self.degrees():
                going = [p for p, fit in enumerate(best) if failures[p] < DEGREE_PATIENCE and fit.error > _EXACT_ERROR]
                terms = hyperbolic(table.degrees, degree, q_norm, most) if going else None
                if terms is None:
                    break
                key = terms.tobytes()
                if new := [p for p in going if (key, p) not in solved]:
                    solved |= {(key, p): fit for p, fit in zip(new, solve(table, terms, y, weights[new]), strict=True)}
                for p in going:
                    fit = solved[key, p]
                    if fit.score < least[p]:
                        least[p] = fit.score
                        failures[p] = 0
                    elif len(terms) > SMALL_SET:
                        failures[p] += 1
                    if fit.score < best[p].score:
                        best[p] = dataclasses.replace(fit, degree=degree, q_norm=q_norm)
        return best


def refined(
    table: PolynomialTable,
    y: Array,
    weights: Array,
    fits: Sequence[SelectedTerms],
    candidates: Callable[[SelectedTerms], Terms],
    rounds: int,
) -> list[SelectedTerms]:
    """Select again among the `candidates` of each fit, for as long as its score falls.

    A term that stands clear of the noise is favoured, as in the adaptive lasso: terms that entered by chance drop out.
    """
    best = list(fits)
    going = list(range(len(fits)))
    for _ in range(rounds):
        terms, places = merged([*(best[p].terms for p in going), *(candidates(best[p]) for p in going)])
        boosts = np.zeros((len(going), len(terms)))
        for row, p in enumerate(going):
            two_standard_errors = 2 * np.sqrt(best[p].error / len(y))
            boosts[row, places[len(going) + row]] = 1
            boosts[row, places[row]] = np.sqrt(np.maximum(np.abs(best[p].coefficients) / two_standard_errors, 1))
        found = dict(zip(going, sparse_fits(table, terms, y, weights[going], boosts), strict=True))
        going = [p for p in going if found[p].score < _GAIN * best[p].score]
        for p, fit in found.items():
            if fit.score < best[p].score:
                best[p] = dataclasses.replace(fit, degree=best[p].degree, q_norm=best[p].q_norm)
        if not going:
            break
    return best


# Least angle regression


def sparse_fits(
    table: PolynomialTable, terms: Terms, y: Array, weights: Array, boosts: Array | float = 1.0
) -> list[SelectedTerms]:
    """LARS among `terms`. Low degrees are favoured, since the coefficients of a model fall with the degree."""
    # Π (1 + degree)^(-1/2), over the inputs of a term.
    favour = boosts * np.exp(-np.log1p(terms, dtype=float).sum(axis=1) / 2)
    # About the log of the number of candidates that are as simple as a term: among thousands, some fit any noise.
    penalties = np.log(np.maximum(terms * float(terms.shape[1]), 1)).sum(axis=1)
    found = lars(table.matrix(terms), y, weights, favour, penalties)
    return [SelectedTerms(terms[rows], coefficients, error, score) for rows, coefficients, error, score in found]


def lars(
    matrix: Array, y: Array, weights: Array, favour: Array, penalties: Array
) -> list[tuple[Indices, Array, float, float]]:
    """One sparse fit of `y`, of unit variance, for each row of `weights`; a weight of 0 leaves a run out.

    Parameters
    ----------
    matrix
        A row for each candidate term, and a column for each run. The first row is in every fit.
    y
        The same for all the problems, or a row for each.
    favour
        A factor on each term's correlation, for all the problems or for each; 0 bars the term.
    penalties
        By how much each term raises the score, which is otherwise the corrected leave-one-out error.

    Returns
    -------
    list
        For the fit of least score on each path: its rows of the matrix, their coefficients, its error and its score.
    """
    paths = _Paths(matrix, y, weights, favour)
    runs = np.count_nonzero(weights, axis=1)
    penalty = np.zeros(len(weights))
    best_scores = best_errors = paths.errors()
    best_sizes = np.ones(len(weights), dtype=np.intp)
    while paths.size < paths.most and paths.is_open.any():
        penalty += penalties[paths.advance()]
        errors = paths.errors()
        # What a rough fit leaves is mostly noise, and what a close one leaves is mostly terms still to be found.
        scores = errors * np.exp(penalty / runs * np.clip(np.sqrt(errors / _NOISY_ERROR), _LEAST_PENALTY, 1))
        is_better = paths.is_open & (scores < best_scores)
        best_scores = np.where(is_better, scores, best_scores)
        best_errors = np.where(is_better, errors, best_errors)
        best_sizes[is_better] = paths.size
        paths.is_open &= (paths.size < _PATH_OVERRUN * best_sizes + _PATH_PATIENCE) & (best_errors > _EXACT_ERROR)
    return [
        (*paths.fit(p, size), float(best_errors[p]), float(best_scores[p]))
        for p, size in enumerate(best_sizes.tolist())
    ]


def corrected_error(residuals: Array, leverages: Array, weights: Array, terms: int, trace: Array) -> Array:
    """The mean square of the leave-one-out residuals, times Chapelle's correction for few runs.

    `residuals` include the root of the weights. `trace` is that of the inverse of the Gram matrix.
    """
    runs = np.count_nonzero(weights, axis=-1)
    with np.errstate(all="ignore"):
        error = ((residuals / (1 - leverages)) ** 2).sum(axis=-1) / weights.sum(axis=-1)
        error = np.maximum(error, _LEAST_ERROR) * runs / (runs - terms) * (1 + trace)
    return np.where((terms < runs) & (leverages.max(axis=-1) < 1 - 1e-9), error, np.inf)


class _Paths:
    """The paths of all the problems after `size` terms, each with the QR factors of its least squares fit."""

    def __init__(self, matrix: Array, y: Array, weights: Array, favour: Array) -> None:
        problems, runs = weights.shape
        self.size = 0
        self.most = min(len(matrix), runs, _LONGEST_PATH)
        self.is_open = np.ones(problems, dtype=bool)
        self._matrix = matrix
        self._weights = weights
        self._roots = np.sqrt(weights)
        self._each = np.arange(problems)
        self._favour = np.broadcast_to(favour, (problems, len(matrix)))
        self._is_barred = self._favour == 0

        # The least squares fit on the terms taken so far.
        self._rows = np.zeros((problems, self.most), dtype=np.intp)
        self._q = np.empty((problems, self.most, runs))
        self._r_inverse = np.zeros((problems, self.most, self.most))
        self._projections = np.zeros((problems, self.most))
        self._residuals = self._roots * y
        self._leverages = np.zeros((problems, runs))
        self._trace = np.zeros(problems)
        self._add(np.zeros(problems, dtype=np.intp))

        # The equiangular direction, in the columns of Q and at the runs; the correlation that the active terms share.
        self._direction_in_q = np.zeros((problems, self.most))
        self._direction = np.zeros((problems, runs))
        self._correlations = (self._roots * self._residuals) @ matrix.T * self._favour
        sizes = np.where(self._is_barred, 0, np.abs(self._correlations))
        self._next = sizes.argmax(axis=1)
        self._active_correlation = sizes.max(axis=1)

    def errors(self) -> Array:
        return corrected_error(self._residuals, self._leverages, self._weights, self.size, self._trace)

    def fit(self, problem: int, size: int) -> tuple[Indices, Array]:
        """The rows and the coefficients of one problem after `size` terms."""
        coefficients = self._r_inverse[problem, :size, :size] @ self._projections[problem, :size]
        is_independent = self._r_inverse[problem].diagonal()[:size] != 0
        return self._rows[problem, :size][is_independent], coefficients[is_independent]

    def advance(self) -> Indices:
        """Take in the next term and return it. Go in the equiangular direction until another is as correlated."""
        k = self.size
        rows = self._next
        self.is_open &= ~self._is_barred[self._each, rows]
        overlaps, inverse_length = self._add(rows)
        sign = np.sign(self._correlations[self._each, rows]) / np.where(self.is_open, self._favour[self._each, rows], 1)
        along_earlier = np.einsum("bk,bk->b", overlaps, self._direction_in_q[:, :k])
        self._direction_in_q[:, k] = (sign - along_earlier) * inverse_length
        self._direction += self._direction_in_q[:, k, None] * self._q[:, k]
        slopes = (self._roots * self._direction) @ self._matrix.T * self._favour
        level = self._active_correlation[:, None]
        with np.errstate(all="ignore"):
            # For each term, the inverse of the step after which it ties with the active ones.
            speeds = np.fmax(
                (1 - slopes) / np.abs(level - self._correlations), (1 + slopes) / np.abs(level + self._correlations)
            )
            np.copyto(speeds, -1, where=self._is_barred | np.isnan(speeds))
            self._next = speeds.argmax(axis=1)
            step = np.clip(1 / speeds[self._each, self._next], 0, self._active_correlation)
        self._correlations -= step[:, None] * slopes
        self._active_correlation = self._active_correlation - step
        return np.asarray(rows)

    def _add(self, rows: Indices) -> tuple[Array, Array]:
        """Extend the factors by Gram-Schmidt. A term that the earlier ones already span changes nothing."""
        k = self.size
        q = self._q[:, :k]
        column = self._roots * self._matrix[rows]
        full_length = np.linalg.norm(column, axis=1)
        overlaps = np.zeros((len(rows), k))
        for _ in range(2):  # once leaves the rounding of a large cancellation
            part = (q @ column[:, :, None])[:, :, 0]
            column -= (part[:, None, :] @ q)[:, 0]
            overlaps += part
        length = np.linalg.norm(column, axis=1)
        inverse_length = 1 / np.where(length > _DEPENDENT * full_length, length, np.inf)
        column = column * inverse_length[:, None]
        self._q[:, k] = column
        inverse = self._r_inverse
        inverse[:, :k, k] = (inverse[:, :k, :k] @ overlaps[:, :, None])[:, :, 0] * -inverse_length[:, None]
        inverse[:, k, k] = inverse_length
        self._trace += (inverse[:, : k + 1, k] ** 2).sum(axis=1)
        self._projections[:, k] = np.einsum("bn,bn->b", column, self._residuals)
        self._residuals -= self._projections[:, k, None] * column
        self._leverages += column**2
        self._rows[:, k] = rows
        self._is_barred[self._each, rows] = True
        self.size = k + 1
        return overlaps, inverse_length


# Ordinary least squares


def _full_fits(table: PolynomialTable, terms: Terms, y: Array, weights: Array) -> list[SelectedTerms]:
    """The fit of each problem on all the `terms`."""
    from scipy.linalg import solve_triangular

    matrix = table.matrix(terms)
    fits = []
    for each in weights:
        roots = np.sqrt(each)
        q, r = np.linalg.qr((matrix * roots).T)
        if not np.abs(r.diagonal()).min() > 1e-10 * np.abs(r.diagonal()).max():
            fits.append(SelectedTerms(terms, np.zeros(len(terms)), np.inf, np.inf))
            continue
        inverse = solve_triangular(r, np.eye(len(r)))
        projections = (roots * y) @ q
        error = corrected_error(roots * y - q @ projections, (q**2).sum(axis=1), each, len(r), (inverse**2).sum())
        fits.append(SelectedTerms(terms, inverse @ projections, float(error), float(error)))
    return fits


def least_squares(basis: Basis, terms: Terms, x: Array, z: Array, weights: Array) -> tuple[Array, Array]:
    """The coefficients and the factor R, built a block at a time so that memory does not grow with the runs."""
    from scipy.linalg import qr, solve_triangular

    count = len(terms)
    r = np.zeros((0, count + z.shape[1]))
    for rows, matrix in basis.blocks(x, terms, max(4 * count, BLOCK_RUNS)):
        block = np.hstack([matrix.T, z[rows]]) * np.sqrt(weights[rows, None])
        r = qr(np.vstack([r, block]), mode="r")[0][:count]
    if not (np.abs(r.diagonal()) > 1e-12 * np.linalg.norm(r[:, :count], axis=0)).all():
        raise InputError(
            f"these runs cannot tell the {count:,} terms apart: they are too regular, or too close together, for this "
            "degree. Lower it, or let sparse=True choose the terms."
        )
    return solve_triangular(r[:, :count], r[:, count:]), r[:, :count]
