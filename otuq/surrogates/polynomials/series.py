"""Fitting an output by its components, and then apart the steps of a series in which some inputs have no part.

Each principal component mixes all the steps, so what its fit gets wrong lands on every step, as an effect of inputs
that may have nothing to do there. A quick sparse chaos of each step tells which inputs it needs, and steps that need
the same ones get components of their own. The chaos and the kriging share this.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from otuq.core.checks import Array, Indices, Mask
from otuq.core.outputs import Output
from otuq.surrogates.polynomials.basis import Table
from otuq.surrogates.polynomials.components import Stopping, components
from otuq.surrogates.polynomials.search import sparse_fits
from otuq.surrogates.polynomials.truncations import hyperbolic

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
