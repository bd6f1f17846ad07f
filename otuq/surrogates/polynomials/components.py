"""What is fitted for an output: its columns, or the principal components of a long series."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from otuq.core.checks import Array
from otuq.core.outputs import Output
from otuq.surrogates.polynomials.search import Fit
from otuq.surrogates.polynomials.truncations import Terms, merged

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
