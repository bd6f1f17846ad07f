"""From a table of runs to an expansion of every output, with its cross-validation and its error beyond the runs."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from otuq._base.errors import InputError
from otuq._base.limits import CHAOS_TERMS
from otuq._base.progress import Progress
from otuq._base.validation import Array, Indices, Mask
from otuq.runs.outputs import Outputs, standardised
from otuq.surrogates.chaos_error import disagreement, is_inner, tail_errors
from otuq.surrogates.components import (
    SCREENED_RUNS,
    VISIBLE_INDEX,
    Decomposition,
    assembled,
    components,
    decomposed,
    needed_inputs,
)
from otuq.surrogates.polynomials import Basis, ChaosExpansion, Terms, hyperbolic, without_rounding
from otuq.surrogates.sparse_regression import (
    BLOCK_RUNS,
    HIGHEST_DEGREE,
    DistinctRuns,
    SelectedTerms,
    TermSearch,
    least_squares,
)

# These constants are choices, not tuned.
# Bases are compared on this many runs, and on this many components (see components.py): in all, and for one output.
_RUNS_COMPARED = 600
_COMPONENTS_COMPARED = 4
_COMPONENTS_OF_AN_OUTPUT = 2
# The most tries at mapping inputs to their probability level.
_REMAPPINGS = 4
# An input is mapped on trial if its error beyond the runs is over this share of the leave-one-out error.
_WORTH_REMAPPING = 0.3
# All the inputs are, if the relative error of the fit is over this.
_ROUGH_ERROR = 1e-3
# A step of a series is fitted without an input whose effect is under this share of the step's error: a term that was
# selected by chance has an effect that small.
_LEAST_EFFECT = 0.15
# A relative leave-one-out error under this is rounding.
_EXACT_ERROR = 1e-16


@dataclass(frozen=True, eq=False)
class ChaosFit:
    """An expansion and its truncation. `predictions` are those of the runs `held_out`, by fits that never saw them.

    `tail_errors` estimates the mean square error beyond the runs, by input and by column, over the column's variance.
    A projection has the `weights` of its nodes, which are the first runs.
    """

    expansion: ChaosExpansion
    held_out: Indices
    predictions: Array
    tail_errors: Array
    degree: int
    q_norm: float
    weights: Array | None = None

    def q2(self, y: Array) -> Array:
        """For each column of the outputs `y`, 1 less the larger of the held-out error and that beyond the runs."""
        scale = self.expansion.scale
        q2 = np.full(len(scale), np.nan)
        moves = scale > 0
        if len(self.held_out):
            errors = (((y[self.held_out] - self.predictions)[:, moves] / scale[moves]) ** 2).mean(axis=0)
            q2[moves] = 1 - np.maximum(errors, self.tail_errors.sum(axis=0)[moves])
        return q2


# A search for the terms


class _ComponentFit(NamedTuple):
    """The fit of one component on all the runs, its predictions of those held out, and its error beyond the runs."""

    selected: SelectedTerms
    predictions: Array
    tail_errors: Array


def fit_by_search(
    bases: Sequence[Basis],
    x: Array,
    y: Array,
    outputs: Outputs,
    search: TermSearch,
    source: np.random.Generator,
    bar: Progress,
) -> ChaosFit:
    """Search for the terms of each output, and search again without each fold of the runs to learn the error."""
    z, offset, scale = standardised(y)
    sample = DistinctRuns(x, z, source)
    basis = best_basis(bases, sample, outputs, search)
    folds = sample.folds()
    held_out = np.concatenate(folds)

    def fit_component(scores: Array, needed: Mask | None) -> tuple[_ComponentFit, Array]:
        fit = _cross_validated(basis, sample, scores, search, folds, needed)
        bar.update(1)
        return fit, fit.predictions - scores[held_out]

    def screen(steps: Indices, found: Decomposition[_ComponentFit]) -> Mask:
        few = sample.first(SCREENED_RUNS)
        needs = needed_inputs(few.table(basis), few.z[:, steps], _LEAST_EFFECT)
        present = [part.selected for part in found.parts]
        terms, coefficients = assembled(present, list(found.loadings[:, steps]), x.shape[1], len(steps))
        # For each step, the largest Sobol index that its present fit gives to an input that it does not need.
        spurious = ((coefficients.T**2 @ (terms > 0)) * ~needs).max(axis=1, keepdims=True)
        return np.asarray(needs | (spurious < VISIBLE_INDEX))

    fits = []
    loadings = []
    predictions = np.zeros(sample.z.shape)
    beyond = np.zeros((x.shape[1], z.shape[1]))
    for output in outputs.members.values():
        found = decomposed(sample.z, output, fit_component, screen)
        for part, weights in zip(found.parts, found.loadings, strict=True):
            fits.append(part.selected)
            loadings.append(weights)
            predictions[held_out] += np.outer(part.predictions, weights)
            beyond += np.outer(part.tail_errors, weights**2)

    terms, coefficients = without_rounding(*assembled(fits, loadings, x.shape[1], z.shape[1]))
    expansion = ChaosExpansion(basis, terms, coefficients, offset, scale)
    rows = np.flatnonzero(np.isin(sample.owners, held_out))
    degree, q_norm = max(((fit.degree, fit.q_norm) for fit in fits), default=(0, 1.0))
    return ChaosFit(expansion, rows, offset + scale * predictions[sample.owners[rows]], beyond, degree, q_norm)


def _cross_validated(
    basis: Basis,
    sample: DistinctRuns,
    scores: Array,
    search: TermSearch,
    folds: list[Indices],
    needed: Mask | None = None,
) -> _ComponentFit:
    """Search on all the runs, without the outermost ones, and without each fold that is among the runs searched."""
    searched = sample.searched
    counts = sample.counts[searched]
    weights = [counts, counts * is_inner(basis, sample.x[searched])]
    weights += [counts * ~np.isin(np.arange(len(counts)), fold) for fold in folds if fold[0] < len(counts)]
    fit, inner, *without_folds = search.run(sample.table(basis, needed), scores[searched], np.array(weights))

    predictions = np.empty(0)
    # If the folds lie outside the runs searched, the fit has not seen them and predicts them itself.
    for each, fold in zip(without_folds or [fit] * len(folds), folds, strict=True):
        expansion = ChaosExpansion(basis, each.terms, each.coefficients[:, None], np.zeros(1), np.ones(1))
        predictions = np.append(predictions, expansion(sample.x[fold]))
    gap = disagreement(fit.terms, fit.coefficients[:, None], inner.terms, inner.coefficients[:, None])
    if len(counts) < len(sample.x):
        refitted = least_squares(basis, fit.terms, sample.x, scores[:, None], sample.counts)[0]
        fit = dataclasses.replace(fit, coefficients=refitted[:, 0])
    beyond = tail_errors(basis, sample.x, fit.terms, fit.coefficients[:, None], gap)
    return _ComponentFit(fit, predictions, beyond[:, 0])


class _RatedBasis(NamedTuple):
    """`score` is the sum of the log errors. `ratios` has each input's error beyond the runs over the error within."""

    basis: Basis
    score: float
    ratios: dict[str, float]


def best_basis(bases: Sequence[Basis], sample: DistinctRuns, outputs: Outputs, search: TermSearch) -> Basis:
    """The basis in which the first few outputs have the least error, within the runs and beyond them.

    Inputs along which the polynomials diverge are tried on their probability level, where nothing lies far from a run.
    """
    if len(bases) == 1 and not (search.may_remap and bases[0].remappable()):
        return bases[0]
    sample = sample.first(_RUNS_COMPARED)
    leading = (
        part
        for output in outputs.members.values()
        for part in itertools.islice(components(sample.z, output), _COMPONENTS_OF_AN_OUTPUT)
    )
    parts = list(itertools.islice(leading, _COMPONENTS_COMPARED))

    def rated(basis: Basis) -> _RatedBasis:
        score = 0.0
        ratios = np.zeros(len(basis.names))
        for part in parts:
            fit = _cross_validated(basis, sample, part.scores, search, [])
            score += math.log(fit.selected.error + fit.tail_errors.sum())
            ratios = np.maximum(ratios, fit.tail_errors / fit.selected.error)
        return _RatedBasis(basis, score, dict(zip(basis.names, ratios, strict=True)))

    best = min(map(rated, bases), key=lambda each: each.score)
    tried: list[list[str]] = []
    while search.may_remap and len(tried) < _REMAPPINGS:
        remappable = best.basis.remappable()
        diverging = [name for name in remappable if best.ratios[name] > _WORTH_REMAPPING]
        diverging.sort(key=best.ratios.__getitem__)
        choices = [diverging, diverging[-1:]]
        # A poor fit may not diverge at all, since it has kept only low degrees.
        if best.score > len(parts) * math.log(_ROUGH_ERROR):
            choices.append(remappable)
        choices = [names for names in choices if names and names not in tried]
        if not choices:
            break
        tried.append(choices[0])
        on_levels = best.basis.remapped(choices[0], "uniform", HIGHEST_DEGREE)
        best = min(best, rated(on_levels), key=lambda each: each.score)
    return best.basis


# Ordinary least squares on one truncation


def fit_on_truncation(bases: Sequence[Basis], x: Array, y: Array, degree: int, q_norm: float) -> ChaosFit:
    """Least squares on all the terms of one truncation, in the basis that predicts best."""
    points = len(np.unique(x, axis=0))
    fits = []
    refusals = []
    for basis in bases:
        try:
            terms = full_truncation([family.degree for family in basis.families], degree, q_norm, points)
            fits.append(_fit_on_terms(basis, terms, x, y, degree, q_norm))
        except InputError as refusal:
            refusals.append(refusal)
    if not fits:
        raise refusals[0]
    scale = np.where(fits[0].expansion.scale > 0, fits[0].expansion.scale, np.inf)
    errors = [(((fit.predictions - y) / scale) ** 2).mean(axis=0).sum() + fit.tail_errors.sum() for fit in fits]
    return fits[int(np.nan_to_num(errors, nan=np.inf).argmin())]


def full_truncation(caps: Sequence[int], degree: int, q_norm: float, points: int) -> Terms:
    """The terms of a truncation, which runs at that many `points` must be able to determine."""
    terms = hyperbolic(caps, degree, q_norm, CHAOS_TERMS)
    if terms is None or len(terms) > points:
        count = f"over {CHAOS_TERMS:,} terms, the limit" if terms is None else f"{len(terms):,} terms"
        raise InputError(
            f"degree {degree} in {len(caps)} inputs has {count}, and there are {points:,} distinct runs. Least "
            "squares needs more runs than terms, and twice as many to be good. Lower the degree, or use sparse=True."
        )
    return terms


def _fit_on_terms(basis: Basis, terms: Terms, x: Array, y: Array, degree: int, q_norm: float) -> ChaosFit:
    """Least squares on given terms. None is selected, so closed-form leave-one-out is not optimistic."""
    from scipy.linalg import solve_triangular

    z, offset, scale = standardised(y)
    sample = DistinctRuns(x, z, np.random.default_rng(0))
    coefficients, r = least_squares(basis, terms, sample.x, sample.z, sample.counts)
    predictions = np.empty(sample.z.shape)
    for rows, matrix in basis.blocks(sample.x, terms, BLOCK_RUNS):
        # 1 - leverage. A residual over this is the leave-one-out error.
        slack = 1 - sample.counts[rows] * (solve_triangular(r, matrix, trans="T") ** 2).sum(axis=0)
        residuals = (sample.z[rows] - matrix.T @ coefficients) / np.where(slack > 1e-10, slack, np.nan)[:, None]
        predictions[rows] = sample.z[rows] - residuals
    try:
        inner = least_squares(basis, terms, sample.x, sample.z, sample.counts * is_inner(basis, sample.x))[0]
        gaps = ((coefficients - inner) ** 2).sum(axis=0)
    except InputError:
        # The inner runs are too few to confirm anything, but a fit that predicts every run exactly needs no more.
        gaps = np.where(((predictions - sample.z) ** 2).mean(axis=0) < _EXACT_ERROR, 0, np.inf)
    beyond = tail_errors(basis, sample.x, terms, coefficients, gaps)
    expansion = ChaosExpansion(basis, terms, coefficients, offset, scale)
    return ChaosFit(expansion, np.arange(len(x)), offset + scale * predictions[sample.owners], beyond, degree, q_norm)
