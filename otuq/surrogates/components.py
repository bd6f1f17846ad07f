"""Reducing an output to the columns that are fitted: its own, or the principal components of a long series.

Each principal component mixes all the steps, so the error of its fit lands on every step, as an effect of inputs that
may have no part there. A quick sparse chaos of each step tells which inputs it needs, and steps that need the same
ones get components of their own. The chaos and the kriging share this.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from otuq._base.validation import Array, Indices, Mask
from otuq.runs.outputs import Output
from otuq.surrogates.polynomials import PolynomialTable, Terms, hyperbolic, merged
from otuq.surrogates.sparse_regression import SelectedTerms, sparse_fits

# These constants are choices, not tuned.
# A series of up to this many steps is fitted step by step.
STEPS_FITTED_APART = 8
_MOST_COMPONENTS = 40
# Components are added until the variance of the others is this many times under the error so far,
_NEGLIGIBLE_REST = 10
# or until so many in a row have had this relative error, and are thus mostly noise.
_MOST_UNPREDICTABLE = 3
_UNPREDICTABLE_ERROR = 0.9
# A spurious Sobol index under this is 0 to three decimals. A step's relative error bounds its spurious indices.
VISIBLE_INDEX = 5e-4
# The most groups of steps that are fitted again. Each may cost as much as the first fit.
_MOST_GROUPS = 6
# A step keeps its new fit unless that has this many times the held-out error, which chance alone seldom gives.
_WORSE = 1.5
# The chaos of `needed_inputs`: its runs, its candidate terms, their q-norm and degree, and the steps solved at once.
SCREENED_RUNS = 300
_SCREENED_TERMS = 600
_SCREENED_Q_NORM = 0.75
_SCREENED_DEGREE = 12
_STEPS_AT_ONCE = 32

Part = TypeVar("Part")
# From the scores of a component and the inputs that it needs, or None for all: its fit, and its held-out errors.
Fitter: TypeAlias = Callable[[Array, Mask | None], tuple[Part, Array]]
# From some steps and their present fit: for each, the inputs that it needs, or all if it has nothing to gain.
Screen: TypeAlias = Callable[[Indices, "Decomposition[Part]"], Mask]


@dataclass(frozen=True, eq=False)
class OutputComponent:
    """One thing to fit: `scores` × `loadings` is its part of the outputs.

    For a principal component, `rest` is the variance of the later ones in each column. For a plain column, it is None.
    """

    scores: Array
    loadings: Array
    rest: Array | None = None

    def is_last(self, errors: Array) -> bool:
        """Whether the components that follow are small beside each column's `errors` so far."""
        return self.rest is not None and bool((self.rest <= errors / _NEGLIGIBLE_REST + 1e-20).all())


def components(z: Array, output: Output) -> Iterator[OutputComponent]:
    """The columns of an output one by one, or the principal components of a long series, whose steps are alike."""
    columns = [column for column in output.columns if z[:, column].any()]
    if len(columns) <= STEPS_FITTED_APART:
        for column in columns:
            yield OutputComponent(z[:, column], np.eye(1, z.shape[1], column)[0])
        return
    scores, strengths, axes = np.linalg.svd(z[:, columns] / math.sqrt(len(z)), full_matrices=False)
    loadings = np.zeros((len(strengths), z.shape[1]))
    loadings[:, columns] = strengths[:, None] * axes
    for index in range(min(len(strengths), _MOST_COMPONENTS)):
        rest = (loadings[index + 1 :] ** 2).sum(axis=0)
        yield OutputComponent(scores[:, index] * math.sqrt(len(z)), loadings[index], rest)


@dataclass(frozen=True, eq=False)
class Decomposition(Generic[Part]):
    """Columns as the sum of the fits `parts` times their rows of `loadings`.

    `rest` is the variance of the components left out. `errors` is the held-out mean square error, `rest` included.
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


def decomposed(z: Array, output: Output, fit: Fitter[Part], screen: Screen[Part]) -> Decomposition[Part]:
    """The fits that make up one output of the standardised `z`."""
    whole = _by_components(z, output, fit, None)
    is_by_columns = np.count_nonzero(whole.loadings) == len(whole.parts)
    steps = np.flatnonzero(whole.errors > VISIBLE_INDEX)
    if is_by_columns or not len(steps):
        return whole
    for columns, needed in _groups(steps, screen(steps, whole), whole.errors[steps]):
        is_member = np.isin(np.arange(z.shape[1]), columns)
        apart = _by_components(z * is_member, output, fit, needed)
        whole = whole.replaced(apart, is_member & (apart.errors < _WORSE * whole.errors))
    return whole


def _by_components(z: Array, output: Output, fit: Fitter[Part], needed: Mask | None) -> Decomposition[Part]:
    """Fit one component after another, until the others are negligible or cannot be predicted."""
    parts = []
    loadings = []
    residuals = []
    rest = np.zeros(z.shape[1])
    errors = np.zeros(z.shape[1])
    unpredictable = 0
    for component in components(z, output):
        part, missed = fit(component.scores, needed)
        parts.append(part)
        loadings.append(component.loadings)
        residuals.append(missed)
        if component.rest is not None:
            rest = component.rest
            error = float(np.mean(missed**2))
            errors += error * component.loadings**2
            unpredictable = unpredictable + 1 if error > _UNPREDICTABLE_ERROR else 0
            if component.is_last(errors) or unpredictable == _MOST_UNPREDICTABLE:
                break
    weights = np.reshape(loadings, (len(parts), z.shape[1]))
    return Decomposition(parts, weights, rest, rest + ((np.transpose(residuals) @ weights) ** 2).mean(axis=0))


def _groups(steps: Indices, needs: Mask, errors: Array) -> list[tuple[Indices, Mask]]:
    """Group the steps that can do without some inputs by the inputs that they need. Keep the groups of most error."""
    patterns, owners = np.unique(needs, axis=0, return_inverse=True)
    ranked = patterns[np.argsort(-np.bincount(owners.ravel(), errors), kind="stable")]
    chosen = [pattern for pattern in ranked if pattern.any() and not pattern.all()][:_MOST_GROUPS]
    groups = []
    is_free = np.asarray(needs.any(axis=1))
    # Each step joins the smallest group that has all the inputs that it needs.
    for pattern in sorted(chosen, key=np.count_nonzero):
        is_member = is_free & (needs <= pattern).all(axis=1)
        is_free &= ~is_member
        groups.append((steps[is_member], pattern))
    return groups


def needed_inputs(table: PolynomialTable, z: Array, least: float) -> Mask:
    """For each column of `z`, at the runs of the `table`, the inputs that have a part in a quick sparse chaos of it.

    An input's part of the variance must pass `least` times that chaos's error, since some terms fit only the residual.
    """
    for degree in range(_SCREENED_DEGREE, 0, -1):
        terms = hyperbolic(table.degrees, degree, _SCREENED_Q_NORM, _SCREENED_TERMS)
        if terms is not None:
            break
    else:
        return np.ones((z.shape[1], len(table.degrees)), dtype=bool)
    needs = []
    for start in range(0, z.shape[1], _STEPS_AT_ONCE):
        steps = z[:, start : start + _STEPS_AT_ONCE].T
        for fit in sparse_fits(table, terms, steps, np.ones(steps.shape)):
            needs.append(fit.coefficients**2 @ (fit.terms > 0) > least * fit.error)
    return np.array(needs)


def assembled(
    fits: Sequence[SelectedTerms], loadings: Sequence[Array], dimension: int, width: int
) -> tuple[Terms, Array]:
    """The terms of several components together, and their coefficients for each of the `width` columns."""
    terms, places = merged([np.zeros((1, dimension), np.int16), *(fit.terms for fit in fits)])
    coefficients = np.zeros((len(terms), width))
    for fit, loading, rows in zip(fits, loadings, places[1:], strict=True):
        coefficients[rows] += np.outer(fit.coefficients, loading)
    return terms, coefficients
