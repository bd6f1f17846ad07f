"""Choosing the terms for one output: over degrees and q-norms, then around the terms that were kept.

Every function solves several problems, one for each row of `weights`. None learns from another, so a problem that
leaves some runs out is an honest test of the whole search.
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
from otuq.runs.outputs import standardised
from otuq.surrogates import chaos_error as tails
from otuq.surrogates.polynomials import Basis, Expansion, Fitted, Table, Terms, hyperbolic, merged, neighbours

# MERGED Least angle regression, with the number of terms chosen by corrected leave-one-out (Blatman and Sudret,
# 2011). Native: an honest Q² and a bootstrap repeat the selection hundreds of times, which takes minutes with
# OpenTURNS' LARS. Here several problems walk their paths side by side on one matrix, so that a step is one
# matrix product for all.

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


# MERGED The runs as a fit sees them: distinct, shuffled, and dealt into folds.

_FOLDS = 10
# Past this many runs, the terms are chosen on a random part, and only their coefficients come from all.
_SEARCH_RUNS = 2000
_ENOUGH_HELD_OUT = 300
_MOST_HELD_OUT = 20_000


class Sample:
    """The distinct points among the runs, with their counts and mean outputs `z`, in random order.

    A run that is repeated must leave a fit together with its copies, or it would vouch for itself.
    """

    def __init__(self, x: Array, z: Array, source: np.random.Generator) -> None:
        _, first, owners = np.unique(x, axis=0, return_index=True, return_inverse=True)
        # Sorted points are shuffled, so that the order of the table's rows changes nothing.
        order = source.permutation(len(first))
        self.owners = np.argsort(order)[owners.ravel()]
        self.x, self.counts = x[first][order], np.bincount(self.owners).astype(float)
        self.z = np.zeros((len(first), z.shape[1]))
        np.add.at(self.z, self.owners, z / self.counts[self.owners, None])
        self.searched = slice(min(len(first), _SEARCH_RUNS))

    def first(self, count: int) -> Sample:
        """A random part of the points, for a quicker search."""
        part = copy.copy(self)
        part.x, part.counts, part.z = self.x[:count], self.counts[:count], self.z[:count]
        part.searched = slice(min(self.searched.stop, count))
        return part

    def table(self, basis: Basis, needed: Mask | None = None) -> Table:
        """The polynomials of the `needed` inputs, or of all, at the points that the search sees."""
        x = self.x[self.searched]
        distinct = [len(np.unique(column)) for column in basis.germs(x).T]
        # k values of an input tell k - 1 degrees at most.
        degrees = np.minimum([family.degree for family in basis.families], np.subtract(distinct, 1))
        return Table(basis, x, (degrees if needed is None else degrees * needed).tolist())

    def folds(self) -> list[Indices]:
        """The points that each test leaves out: tenths, as many as give a steady figure, or those past the search."""
        count = len(self.x)
        if count >= _SEARCH_RUNS + _ENOUGH_HELD_OUT:
            return [np.arange(_SEARCH_RUNS, min(count, _SEARCH_RUNS + _MOST_HELD_OUT))]
        tenths = np.array_split(np.arange(self.searched.stop), min(count, _FOLDS))
        return tenths[: math.ceil(_ENOUGH_HELD_OUT * _FOLDS / count)]


# MERGED Ordinary least squares on given terms. Native: OpenTURNS holds the whole matrix, and does not know that
# repeated runs must be left out together.

_EXACT = 1e-16


def least_squares(basis: Basis, terms: Terms, x: Array, z: Array, weights: Array) -> tuple[Array, Array]:
    """The coefficients and the factor R, built a block at a time so that memory does not grow with the runs."""
    from scipy.linalg import qr, solve_triangular

    count = len(terms)
    r = np.zeros((0, count + z.shape[1]))
    for rows, matrix in basis.blocks(x, terms, max(4 * count, 4096)):
        block = np.hstack([matrix.T, z[rows]]) * np.sqrt(weights[rows, None])
        r = qr(np.vstack([r, block]), mode="r")[0][:count]
    if not (np.abs(r.diagonal()) > 1e-12 * np.linalg.norm(r[:, :count], axis=0)).all():
        raise InputError(
            f"these runs cannot tell the {count:,} terms apart: they are too regular, or too close together, for this "
            "degree. Lower it, or let sparse=True choose the terms."
        )
    return solve_triangular(r[:, :count], r[:, count:]), r[:, :count]


def fit_on_terms(basis: Basis, terms: Terms, x: Array, y: Array, degree: int, q_norm: float) -> Fitted:
    """Nothing is selected, so the closed form of leave-one-out is honest."""
    from scipy.linalg import solve_triangular

    z, offset, scale = standardised(y)
    sample = Sample(x, z, np.random.default_rng(0))
    coefficients, r = least_squares(basis, terms, sample.x, sample.z, sample.counts)
    checked = np.empty(sample.z.shape)
    for rows, matrix in basis.blocks(sample.x, terms, 4096):
        slack = 1 - sample.counts[rows] * (solve_triangular(r, matrix, trans="T") ** 2).sum(axis=0)
        residuals = (sample.z[rows] - matrix.T @ coefficients) / np.where(slack > 1e-10, slack, np.nan)[:, None]
        checked[rows] = sample.z[rows] - residuals
    try:
        inner = least_squares(basis, terms, sample.x, sample.z, sample.counts * tails.is_inner(basis, sample.x))[0]
        gaps = ((coefficients - inner) ** 2).sum(axis=0)
    except InputError:
        # The inner runs are too few to confirm anything, but a fit that predicts every run exactly needs no more.
        gaps = np.where(((checked - sample.z) ** 2).mean(axis=0) < _EXACT, 0, np.inf)
    beyond = tails.errors_beyond(basis, sample.x, terms, coefficients, gaps)
    expansion = Expansion(basis, terms, coefficients, offset, scale)
    return Fitted(expansion, np.arange(len(x)), offset + scale * checked[sample.owners], beyond, degree, q_norm)


HIGHEST_DEGREE = 30
Q_NORMS = (0.5, 0.75, 1.0)
_DEGREES = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 25, HIGHEST_DEGREE)
_MOST_CANDIDATES = 2500
_MOST_FULL_TERMS = 600
# A rise in degree may gain nothing and the next a lot. Small sets are cheap, and are all tried.
_SETBACKS, _SMALL_SET = 3, 100
_ROUNDS, _GAIN, _NEIGHBOURS_PER_RUN = 8, 0.97, 2


@dataclass(frozen=True, eq=False)
class Fit:
    """The terms that a problem kept, the constant first; their error and score; the truncation they began from."""

    terms: Terms
    coefficients: Array
    error: float
    score: float
    degree: int = 0
    q_norm: float = 1.0

    @property
    def is_exact(self) -> bool:
        """Whether only rounding is left."""
        return self.error <= 100 * EXACT


Solver: TypeAlias = Callable[[Table, Terms, Array, Array], list[Fit]]


@dataclass(frozen=True)
class Search:
    """What the user allows: the highest `degree` and the `q_norm`, or None for any; other bases than the first ones."""

    degree: int | None
    q_norm: float | None
    is_sparse: bool
    may_remap: bool

    def run(self, table: Table, y: Array, weights: Array) -> list[Fit]:
        """The best fit of each problem."""
        if not self.is_sparse:
            return self._best_truncations(table, y, weights, _full_fits, min(len(y), _MOST_FULL_TERMS))
        fits = self._best_truncations(table, y, weights, sparse_fits, _MOST_CANDIDATES)
        return refined(table, y, weights, fits, lambda fit: self.around(fit, table, len(y)), _ROUNDS)

    def around(self, fit: Fit, table: Table, runs: int) -> Terms:
        """The terms of a fit with their neighbours, as far as the user allows."""
        strengths = np.abs(fit.coefficients)
        strengths[0] = strengths[1:].max(initial=0)
        terms = neighbours(fit.terms, strengths, table.degrees, min(_NEIGHBOURS_PER_RUN * runs, _MOST_CANDIDATES))
        q_norm = self.q_norm or 1
        allowed = (self.degree or HIGHEST_DEGREE) ** q_norm * (1 + 1e-12)
        return terms.compress((terms.astype(float) ** q_norm).sum(axis=1) <= allowed, axis=0)

    def _best_truncations(self, table: Table, y: Array, weights: Array, solve: Solver, most: int) -> list[Fit]:
        highest = self.degree or HIGHEST_DEGREE
        best = solve(table, np.zeros((1, len(table.degrees)), np.int16), y, weights)
        solved: dict[tuple[bytes, int], Fit] = {}
        for q_norm in [self.q_norm] if self.q_norm else Q_NORMS:
            least, setbacks = np.full(len(weights), np.inf), np.zeros(len(weights))
            for degree in [*(degree for degree in _DEGREES if degree < highest), highest]:
                going = [p for p, fit in enumerate(best) if setbacks[p] < _SETBACKS and not fit.is_exact]
                terms = hyperbolic(table.degrees, degree, q_norm, most) if going else None
                if terms is None:
                    break
                key = terms.tobytes()
                if new := [p for p in going if (key, p) not in solved]:
                    solved |= {(key, p): fit for p, fit in zip(new, solve(table, terms, y, weights[new]), strict=True)}
                for p in going:
                    fit = solved[key, p]
                    setbacks[p] = 0 if fit.score < least[p] else setbacks[p] + (len(terms) > _SMALL_SET)
                    least[p] = min(least[p], fit.score)
                    if fit.score < best[p].score:
                        best[p] = dataclasses.replace(fit, degree=degree, q_norm=q_norm)
        return best


def sparse_fits(table: Table, terms: Terms, y: Array, weights: Array, boosts: Array | float = 1.0) -> list[Fit]:
    """LARS among `terms`. Low degrees are favoured, since the coefficients of a model fall with the degree."""
    favour = boosts * np.exp(-np.log1p(terms, dtype=float).sum(axis=1) / 2)
    # The log of the number of candidates like a term: among thousands, some fit any noise.
    costs = np.log(np.maximum(terms * float(terms.shape[1]), 1)).sum(axis=1)
    found = select(table.matrix(terms), y, weights, favour, costs)
    return [Fit(terms[each.rows], each.coefficients, each.error, each.score) for each in found]


def refined(
    table: Table, y: Array, weights: Array, fits: Sequence[Fit], candidates: Callable[[Fit], Terms], rounds: int
) -> list[Fit]:
    """Select again among the `candidates` of each fit, for as long as its score falls.

    A term that stands clear of the noise is favoured, as in the adaptive lasso: terms that entered by chance drop out.
    """
    best, going = list(fits), list(range(len(fits)))
    for _ in range(rounds):
        terms, places = merged([*(best[p].terms for p in going), *(candidates(best[p]) for p in going)])
        boosts = np.zeros((len(going), len(terms)))
        for row, p in enumerate(going):
            noise = 2 * np.sqrt(best[p].error / len(y))
            boosts[row, places[len(going) + row]] = 1
            boosts[row, places[row]] = np.sqrt(np.maximum(np.abs(best[p].coefficients) / noise, 1))
        found = dict(zip(going, sparse_fits(table, terms, y, weights[going], boosts), strict=True))
        going = [p for p in going if found[p].score < _GAIN * best[p].score]
        for p, fit in found.items():
            if fit.score < best[p].score:
                best[p] = dataclasses.replace(fit, degree=best[p].degree, q_norm=best[p].q_norm)
        if not going:
            break
    return best


def _full_fits(table: Table, terms: Terms, y: Array, weights: Array) -> list[Fit]:
    from scipy.linalg import solve_triangular

    matrix, fits = table.matrix(terms), []
    for each in weights:
        roots = np.sqrt(each)
        q, r = np.linalg.qr((matrix * roots).T)
        if not np.abs(r.diagonal()).min() > 1e-10 * np.abs(r.diagonal()).max():
            fits.append(Fit(terms, np.zeros(len(terms)), np.inf, np.inf))
            continue
        inverse, projections = solve_triangular(r, np.eye(len(r))), (roots * y) @ q
        error = corrected_error(roots * y - q @ projections, (q**2).sum(axis=1), each, len(r), (inverse**2).sum())
        fits.append(Fit(terms, inverse @ projections, float(error), float(error)))
    return fits
