"""From a table of runs to an expansion of every output, with an honest estimate of its error."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from otuq.core.checks import Array, Indices
from otuq.core.constancy import standardised
from otuq.core.errors import InputError
from otuq.core.outputs import Output, Outputs
from otuq.core.progress import Progress
from otuq.surrogates.polynomials.basis import Basis, Table
from otuq.surrogates.polynomials.expansion import Expansion
from otuq.surrogates.polynomials.search import Fit, Search
from otuq.surrogates.polynomials.truncations import Terms, merged

FOLDS = 10
# Past this many runs, the terms are chosen on a random part, and only their coefficients come from all.
_SEARCH_RUNS = 2000
_ENOUGH_HELD_OUT = 300
_MOST_HELD_OUT = 20_000
_STEPS_FITTED_APART = 8
_MOST_COMPONENTS = 40
_NEGLIGIBLE = 1e-13


@dataclass(frozen=True, eq=False)
class Fitted:
    """An expansion and its truncation. `checked` predicts the runs `held_out`, by fits that never saw them."""

    expansion: Expansion
    held_out: Indices
    checked: Array
    degree: int
    q_norm: float


@dataclass(frozen=True, eq=False)
class Component:
    """One thing to fit: `scores` × `loadings` is its part of the outputs. `rest` is the variance of later ones."""

    scores: Array
    loadings: Array
    rest: Array | None = None


def components(z: Array, member: Output) -> Iterator[Component]:
    """The columns of an output one by one, or the principal components of a long series, whose steps are alike."""
    columns = [column for column in member.columns if z[:, column].any()]
    if len(columns) <= _STEPS_FITTED_APART:
        yield from (Component(z[:, column], 1.0 * (np.arange(z.shape[1]) == column)) for column in columns)
        return
    scores, strengths, axes = np.linalg.svd(z[:, columns] / math.sqrt(len(z)), full_matrices=False)
    loadings = np.zeros((len(strengths), z.shape[1]))
    loadings[:, columns] = strengths[:, None] * axes
    for index in range(min(len(strengths), _MOST_COMPONENTS)):
        yield Component(scores[:, index] * math.sqrt(len(z)), loadings[index], (loadings[index + 1 :] ** 2).sum(axis=0))


def is_last(component: Component, errors: Array) -> bool:
    """Whether the components that follow are small beside the `errors` that each column already has."""
    return component.rest is not None and bool((component.rest <= errors / 10 + 1e-20).all())


def assembled(fits: Sequence[Fit], loadings: Sequence[Array], dimension: int, width: int) -> tuple[Terms, Array]:
    """The terms of several components together, and their coefficients for each of the `width` columns."""
    terms, places = merged([np.zeros((1, dimension), np.int16), *(fit.terms for fit in fits)])
    coefficients = np.zeros((len(terms), width))
    for fit, loading, rows in zip(fits, loadings, places[1:], strict=True):
        coefficients[rows] += np.outer(fit.coefficients, loading)
    return terms, coefficients


def without_rounding(terms: Terms, coefficients: Array) -> tuple[Terms, Array]:
    """The expansion less the terms that only rounding has put in it."""
    coefficients = np.where(np.abs(coefficients) > _NEGLIGIBLE, coefficients, 0)
    kept = coefficients.any(axis=1) | ~terms.any(axis=1)
    return terms[kept], coefficients[kept]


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

    def table(self, basis: Basis) -> Table:
        """The polynomials at the points that the search sees. k values of an input tell k - 1 degrees at most."""
        x = self.x[self.searched]
        distinct = [len(np.unique(column)) for column in basis.germs(x).T]
        return Table(basis, x, [min(f.degree, count - 1) for f, count in zip(basis.families, distinct, strict=True)])

    def folds(self) -> list[Indices]:
        """The points that each test leaves out: tenths, as many as give a steady figure, or those past the search."""
        count = len(self.x)
        if count >= _SEARCH_RUNS + _ENOUGH_HELD_OUT:
            return [np.arange(_SEARCH_RUNS, min(count, _SEARCH_RUNS + _MOST_HELD_OUT))]
        tenths = np.array_split(np.arange(self.searched.stop), min(count, FOLDS))
        return tenths[: math.ceil(_ENOUGH_HELD_OUT * FOLDS / count)]


def fit_by_search(
    bases: Sequence[Basis],
    x: Array,
    y: Array,
    outputs: Outputs,
    search: Search,
    source: np.random.Generator,
    bar: Progress,
) -> Fitted:
    """Search for the terms of each output, and search again without each fold of the runs to learn the error."""
    z, offset, scale = standardised(y)
    sample = Sample(x, z, source)
    folds, seen = sample.folds(), sample.searched
    weights = np.tile(sample.counts[seen], (len(folds) + 1, 1))
    for row, fold in enumerate(folds, 1):
        weights[row, fold[fold < seen.stop]] = 0
    is_split = folds[0][0] >= seen.stop
    basis = _best_basis(bases, sample, outputs, search)
    table, held_out = sample.table(basis), np.concatenate(folds)

    def tested(component: Component) -> tuple[Fit, Array]:
        fits = search.run(table, component.scores[seen], weights[:1] if is_split else weights)
        bar.update(1)
        return fits[0], np.concatenate(
            [
                Expansion(basis, fit.terms, fit.coefficients[:, None], np.zeros(1), np.ones(1))(sample.x[fold])[:, 0]
                for fit, fold in zip(fits[-len(folds) :], folds, strict=True)
            ]
        )

    fits, loadings, checked = [], [], np.zeros((len(sample.x), z.shape[1]))
    for member in outputs.members.values():
        for component, fit, predicted in _worthwhile(components(sample.z, member), tested, held_out):
            fits.append(fit if seen.stop == len(sample.x) else _refitted(fit, basis, sample, component.scores))
            loadings.append(component.loadings)
            checked[held_out] += np.outer(predicted, component.loadings)
    terms, coefficients = without_rounding(*assembled(fits, loadings, len(basis.names), z.shape[1]))
    rows = np.flatnonzero(np.isin(sample.owners, held_out))
    degree, q_norm = max(((fit.degree, fit.q_norm) for fit in fits), default=(0, 1.0))
    expansion = Expansion(basis, terms, coefficients, offset, scale)
    return Fitted(expansion, rows, offset + scale * checked[sample.owners[rows]], degree, q_norm)


def _worthwhile(
    parts: Iterator[Component], tested: Callable[[Component], tuple[Fit, Array]], held_out: Indices
) -> Iterator[tuple[Component, Fit, Array]]:
    """Fit the components of an output until the rest is negligible, or is beyond prediction."""
    errors, hopeless = np.zeros(1), 0
    for component in parts:
        fit, predicted = tested(component)
        yield component, fit, predicted
        error = float(np.mean((predicted - component.scores[held_out]) ** 2))
        errors, hopeless = errors + error * component.loadings**2, hopeless + 1 if error > 0.9 else 0
        if is_last(component, errors) or (component.rest is not None and hopeless == 3):
            return


def _best_basis(bases: Sequence[Basis], sample: Sample, outputs: Outputs, search: Search) -> Basis:
    """The basis in which the first few outputs have the least corrected error."""
    if len(bases) == 1:
        return bases[0]
    seen = sample.searched
    firsts = (part for member in outputs.members.values() for part in itertools.islice(components(sample.z, member), 2))
    parts = list(itertools.islice(firsts, 4))

    def score(basis: Basis) -> float:
        table = sample.table(basis)
        return sum(math.log(search.run(table, part.scores[seen], sample.counts[None, seen])[0].error) for part in parts)

    return min(bases, key=score)


def _refitted(fit: Fit, basis: Basis, sample: Sample, scores: Array) -> Fit:
    coefficients = _least_squares(basis, fit.terms, sample, scores[:, None])[0][:, 0]
    return Fit(fit.terms, coefficients, fit.error, fit.degree, fit.q_norm)


def _least_squares(basis: Basis, terms: Terms, sample: Sample, z: Array) -> tuple[Array, Array]:
    """The coefficients and the factor R, built a block at a time so that memory does not grow with the runs."""
    from scipy.linalg import qr, solve_triangular

    count = len(terms)
    r = np.zeros((0, count + z.shape[1]))
    for rows, matrix in basis.blocks(sample.x, terms, max(4 * count, 4096)):
        block = np.hstack([matrix.T, z[rows]]) * np.sqrt(sample.counts[rows, None])
        r = qr(np.vstack([r, block]), mode="r")[0][:count]
    if not (np.abs(r.diagonal()) > 1e-12 * np.linalg.norm(r[:, :count], axis=0)).all():
        raise InputError(
            f"these runs cannot tell the {count:,} terms apart: they are too regular, or too close together, for this "
            "degree. Lower it, or let sparse=True choose the terms."
        )
    return solve_triangular(r[:, :count], r[:, count:]), r[:, :count]


def fit_on_terms(basis: Basis, terms: Terms, x: Array, y: Array, degree: int, q_norm: float) -> Fitted:
    """Ordinary least squares. Nothing is selected, so the closed form of leave-one-out is honest."""
    from scipy.linalg import solve_triangular

    z, offset, scale = standardised(y)
    sample = Sample(x, z, np.random.default_rng(0))
    coefficients, r = _least_squares(basis, terms, sample, sample.z)
    checked = np.empty(sample.z.shape)
    for rows, matrix in basis.blocks(sample.x, terms, 4096):
        slack = 1 - sample.counts[rows] * (solve_triangular(r, matrix, trans="T") ** 2).sum(axis=0)
        residuals = (sample.z[rows] - matrix.T @ coefficients) / np.where(slack > 1e-10, slack, np.nan)[:, None]
        checked[rows] = sample.z[rows] - residuals
    expansion = Expansion(basis, terms, coefficients, offset, scale)
    return Fitted(expansion, np.arange(len(x)), offset + scale * checked[sample.owners], degree, q_norm)
