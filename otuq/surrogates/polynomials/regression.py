"""From a table of runs to an expansion of every output, with an honest estimate of its error."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from otuq.core.checks import Array, Indices, Mask
from otuq.core.constancy import standardised
from otuq.core.outputs import Outputs
from otuq.core.progress import Progress
from otuq.surrogates.polynomials import tails
from otuq.surrogates.polynomials.basis import Basis
from otuq.surrogates.polynomials.components import assembled, components
from otuq.surrogates.polynomials.expansion import Expansion, Fitted, without_rounding
from otuq.surrogates.polynomials.least_squares import least_squares
from otuq.surrogates.polynomials.sample import Sample
from otuq.surrogates.polynomials.search import Fit, Search
from otuq.surrogates.polynomials.series import SCREENED_RUNS, TELLING_INDEX, Decomposition, decomposed, needed_inputs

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
