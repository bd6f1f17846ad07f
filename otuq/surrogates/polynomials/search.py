"""Choosing the terms for one output: over degrees and q-norms, then around the terms that were kept.

Every function solves several problems, one for each row of `weights`. None learns from another, so a problem that
leaves some runs out is an honest test of the whole search.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from otuq.core.checks import Array
from otuq.surrogates.polynomials import lars
from otuq.surrogates.polynomials.basis import Table
from otuq.surrogates.polynomials.truncations import Terms, hyperbolic, merged, neighbours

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
        return self.error <= 100 * lars.EXACT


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
    found = lars.select(table.matrix(terms), y, weights, favour, costs)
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
        error = lars.corrected_error(roots * y - q @ projections, (q**2).sum(axis=1), each, len(r), (inverse**2).sum())
        fits.append(Fit(terms, inverse @ projections, float(error), float(error)))
    return fits
