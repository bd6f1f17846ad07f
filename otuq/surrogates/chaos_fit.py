"""From a table of runs to an expansion of every output, with an honest estimate of its error."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from otuq._base.progress import Progress
from otuq._base.validation import Array, Indices, Mask
from otuq.runs.outputs import Output, Outputs, standardised
from otuq.surrogates import chaos_error as tails
from otuq.surrogates.polynomials import Basis, Expansion, Fitted, Table, Terms, hyperbolic, merged, without_rounding
from otuq.surrogates.sparse_regression import Fit, Sample, Search, least_squares, sparse_fits

# MERGED What is fitted for an output: its columns, or the principal components of a long series.

_STEPS_FITTED_APART = 8
_MOST_COMPONENTS = 40
_HOPELESS_ERROR, _MOST_HOPELESS = 0.9, 3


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
    """Whether the components that follow are small beside each column's `errors` so far."""
    return component.rest is not None and bool((component.rest <= errors / 10 + 1e-20).all())


class Stopping:
    """Follows the fits of one output's components, to tell when the others are negligible or beyond prediction."""

    def __init__(self, width: int) -> None:
        self._errors, self._hopeless = np.zeros(width), 0

    def is_due(self, component: Component, errors: Array) -> bool:
        """Take in the `errors` with which the scores of this component were predicted."""
        error = float(np.mean(errors**2))
        self._errors += error * component.loadings**2
        self._hopeless = self._hopeless + 1 if error > _HOPELESS_ERROR else 0
        return is_last(component, self._errors) or (component.rest is not None and self._hopeless == _MOST_HOPELESS)


def assembled(fits: Sequence[Fit], loadings: Sequence[Array], dimension: int, width: int) -> tuple[Terms, Array]:
    """The terms of several components together, and their coefficients for each of the `width` columns."""
    terms, places = merged([np.zeros((1, dimension), np.int16), *(fit.terms for fit in fits)])
    coefficients = np.zeros((len(terms), width))
    for fit, loading, rows in zip(fits, loadings, places[1:], strict=True):
        coefficients[rows] += np.outer(fit.coefficients, loading)
    return terms, coefficients


# MERGED Fitting an output by its components, and then apart the steps of a series in which some inputs have no part.
# Each principal component mixes all the steps, so what its fit gets wrong lands on every step, as an effect
# of inputs that may have nothing to do there. A quick sparse chaos of each step tells which inputs it needs,
# and steps that need the same ones get components of their own. The chaos and the kriging share this.

Part = TypeVar("Part")
# From the scores of a component and the inputs that it needs, or None for all: its fit, and its held-out errors.
Fitter: TypeAlias = Callable[[Array, Mask | None], tuple[Part, Array]]
# From some steps and their present fit: for each, the inputs that it needs, or all if it has nothing to gain.
Screen: TypeAlias = Callable[[Indices, "Decomposition[Part]"], Mask]

# A spurious index under this is 0 to three decimals. A step's error bounds those that it has.
TELLING_INDEX = 5e-4
# Each group may cost as much as the first fit.
_MOST_GROUPS = 6
# A step keeps its new fit unless that has this many times the held-out error, which chance alone seldom gives.
_WORSE = 1.5
# The quick chaos: its runs, its candidate terms and their q-norm, and the steps that are solved at once.
SCREENED_RUNS = 300
_SCREENED_TERMS = 600
_SCREENED_Q_NORM = 0.75
_HIGHEST_SCREENED_DEGREE = 12
_STEPS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class Decomposition(Generic[Part]):
    """Columns as the sum of `parts` times their rows of `loadings`.

    `rest` is the variance of the components that are left out, and `errors` the held-out mean square error, with it.
    """

    parts: list[Part]
    loadings: Array
    rest: Array
    errors: Array

    def replaced(self, other: Decomposition[Part], is_replaced: Mask) -> Decomposition[Part]:
        """The same, with some columns taken from `other`."""
        loadings = np.vstack([self.loadings * ~is_replaced, other.loadings * is_replaced])
        is_used = np.asarray(loadings.any(axis=1))
        return Decomposition(
            [part for part, used in zip(self.parts + other.parts, is_used, strict=True) if used],
            loadings[is_used],
            np.where(is_replaced, other.rest, self.rest),
            np.where(is_replaced, other.errors, self.errors),
        )


def decomposed(z: Array, member: Output, fit: Fitter[Part], screen: Screen[Part]) -> Decomposition[Part]:
    """The fits that make up one output of the standardised `z`."""
    whole = _by_components(z, member, fit, None)
    # A single output, or a short series, has been fitted column by column.
    if np.count_nonzero(whole.loadings) == len(whole.parts):
        return whole
    steps = np.flatnonzero(whole.errors > TELLING_INDEX)
    for columns, needed in _groups(steps, screen(steps, whole), whole.errors[steps]) if len(steps) else ():
        is_member = np.isin(np.arange(z.shape[1]), columns)
        apart = _by_components(z * is_member, member, fit, needed)
        whole = whole.replaced(apart, is_member & (apart.errors < _WORSE * whole.errors))
    return whole


def _by_components(z: Array, member: Output, fit: Fitter[Part], needed: Mask | None) -> Decomposition[Part]:
    width = z.shape[1]
    stopping, parts, loadings, errors, rest = Stopping(width), [], [], [], np.zeros(width)
    for component in components(z, member):
        part, missed = fit(component.scores, needed)
        parts.append(part)
        loadings.append(component.loadings)
        errors.append(missed)
        rest = rest if component.rest is None else component.rest
        if stopping.is_due(component, missed):
            break
    weights = np.reshape(loadings, (len(parts), width))
    return Decomposition(parts, weights, rest, rest + ((np.transpose(errors) @ weights) ** 2).mean(axis=0))


def _groups(steps: Indices, needs: Mask, errors: Array) -> list[tuple[Indices, Mask]]:
    """The steps that can do without some inputs, in groups that need the same ones: those of most error."""
    patterns, owners = np.unique(needs, axis=0, return_inverse=True)
    ranked = patterns[np.argsort(-np.bincount(owners.ravel(), errors), kind="stable")]
    chosen = [pattern for pattern in ranked if pattern.any() and not pattern.all()][:_MOST_GROUPS]
    # A step that needs other inputs than any group joins the smallest that has them all.
    groups, is_free = [], np.asarray(needs.any(axis=1))
    for pattern in sorted(chosen, key=np.count_nonzero):
        is_member = is_free & (needs <= pattern).all(axis=1)
        is_free &= ~is_member
        groups.append((steps[is_member], pattern))
    return groups


def needed_inputs(table: Table, z: Array, least: float) -> Mask:
    """For each column of `z`, at the runs of the `table`, the inputs that have a part in a quick sparse chaos of it.

    That part must pass `least` times the error of that chaos, since some terms fit nothing but its residual.
    """
    candidates = (
        hyperbolic(table.degrees, degree, _SCREENED_Q_NORM, _SCREENED_TERMS)
        for degree in range(_HIGHEST_SCREENED_DEGREE, 0, -1)
    )
    if (terms := next((each for each in candidates if each is not None), None)) is None:
        return np.ones((z.shape[1], len(table.degrees)), dtype=bool)
    needs = []
    for start in range(0, z.shape[1], _STEPS_AT_ONCE):
        steps = z[:, start : start + _STEPS_AT_ONCE].T
        for fit in sparse_fits(table, terms, steps, np.ones(steps.shape)):
            needs.append(fit.coefficients**2 @ (fit.terms > 0) > least * fit.error)
    return np.array(needs)


_COMPONENTS_COMPARED, _RUNS_COMPARED = 4, 600
_REMAPPINGS = 4
_ROUGH = 1e-3
_WORTH_REMAPPING = 0.3
# A step of a series is fitted without an input whose effect is under this share of its error, as one chance term's is.
_LEAST_EFFECT = 0.15


@dataclass(frozen=True, eq=False)
class _Tested:
    """The fit of one component on all the runs, its predictions of those held out, and its error beyond the runs."""

    fit: Fit
    predicted: Array
    tail_errors: Array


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
    basis, folds = best_basis(bases, sample, outputs, search), sample.folds()
    held_out, fits, loadings = np.concatenate(folds), [], []
    checked, beyond = np.zeros(sample.z.shape), np.zeros((len(basis.names), z.shape[1]))

    def fit_component(scores: Array, needed: Mask | None) -> tuple[_Tested, Array]:
        tested = _tested(basis, sample, scores, search, folds, needed)
        bar.update(1)
        return tested, tested.predicted - scores[held_out]

    def screen(steps: Indices, found: Decomposition[_Tested]) -> Mask:
        few = sample.first(SCREENED_RUNS)
        needs = needed_inputs(few.table(basis), few.z[:, steps], _LEAST_EFFECT)
        present = [tested.fit for tested in found.parts]
        terms, coefficients = assembled(present, list(found.loadings[:, steps]), len(basis.names), len(steps))
        spurious = ((coefficients.T**2 @ (terms > 0)) * ~needs).max(axis=1, keepdims=True)
        return np.asarray(needs | (spurious < TELLING_INDEX))

    for member in outputs.members.values():
        found = decomposed(sample.z, member, fit_component, screen)
        for tested, weights in zip(found.parts, found.loadings, strict=True):
            fits.append(tested.fit)
            loadings.append(weights)
            checked[held_out] += np.outer(tested.predicted, weights)
            beyond += np.outer(tested.tail_errors, weights**2)
    terms, coefficients = without_rounding(*assembled(fits, loadings, len(basis.names), z.shape[1]))
    rows = np.flatnonzero(np.isin(sample.owners, held_out))
    degree, q_norm = max(((fit.degree, fit.q_norm) for fit in fits), default=(0, 1.0))
    expansion = Expansion(basis, terms, coefficients, offset, scale)
    return Fitted(expansion, rows, offset + scale * checked[sample.owners[rows]], beyond, degree, q_norm)


def _tested(
    basis: Basis, sample: Sample, scores: Array, search: Search, folds: list[Indices], needed: Mask | None = None
) -> _Tested:
    """Search on all the runs, on the inner ones, and without each fold that is among the runs of the search."""
    seen = sample.searched
    counts, within = sample.counts[seen], [fold for fold in folds if fold[0] < seen.stop]
    kept = [tails.is_inner(basis, sample.x[seen]), *(~np.isin(np.arange(seen.stop), fold) for fold in within)]
    fit, inner, *others = search.run(
        sample.table(basis, needed), scores[seen], np.vstack([counts, counts * np.array(kept)])
    )
    predicted = [
        Expansion(basis, each.terms, each.coefficients[:, None], np.zeros(1), np.ones(1))(sample.x[fold])[:, 0]
        for each, fold in zip(others or [fit] * len(folds), folds, strict=True)
    ]
    gap = tails.disagreement(fit.terms, fit.coefficients[:, None], inner.terms, inner.coefficients[:, None])
    if seen.stop < len(sample.x):
        refitted = least_squares(basis, fit.terms, sample.x, scores[:, None], sample.counts)[0]
        fit = dataclasses.replace(fit, coefficients=refitted[:, 0])
    beyond = tails.errors_beyond(basis, sample.x, fit.terms, fit.coefficients[:, None], gap)
    return _Tested(fit, np.concatenate([[], *predicted]), beyond[:, 0])


def best_basis(bases: Sequence[Basis], sample: Sample, outputs: Outputs, search: Search) -> Basis:
    """The basis in which the first few outputs have the least error, within the runs and beyond them.

    Inputs along which the polynomials soar are tried on their probability level, where nothing lies far beyond a run.
    """
    if len(bases) == 1 and not (search.may_remap and bases[0].remappable()):
        return bases[0]
    sample = sample.first(_RUNS_COMPARED)
    firsts = (part for member in outputs.members.values() for part in itertools.islice(components(sample.z, member), 2))
    parts = list(itertools.islice(firsts, _COMPONENTS_COMPARED))

    def judged(basis: Basis) -> tuple[float, dict[str, float], Basis]:
        """The score, and for each input the largest ratio of its error beyond the runs to the error within."""
        found = [_tested(basis, sample, part.scores, search, []) for part in parts]
        ratios = np.max([np.zeros(len(basis.names)), *(each.tail_errors / each.fit.error for each in found)], axis=0)
        score = sum(math.log(each.fit.error + each.tail_errors.sum()) for each in found)
        return score, dict(zip(basis.names, ratios, strict=True)), basis

    best = min(map(judged, bases), key=lambda found: found[0])
    tried: list[list[str]] = []
    for _ in range(_REMAPPINGS * search.may_remap):
        score, ratios, basis = best
        names = sorted((name for name in basis.remappable() if ratios[name] > _WORTH_REMAPPING), key=ratios.__getitem__)
        # A poor fit may not soar at all, having kept only low degrees for fear of it.
        every = basis.remappable() if score > len(parts) * math.log(_ROUGH) else []
        if not (choice := next((each for each in (names, names[-1:], every) if each and each not in tried), None)):
            break
        tried.append(choice)
        best = min(best, judged(basis.on_levels(choice)), key=lambda found: found[0])
    return best[2]
