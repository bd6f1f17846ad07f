"""Sets of terms. A term is a row of degrees, one for each random input."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from otuq.core.checks import Indices

Terms: TypeAlias = NDArray[np.int16]


def hyperbolic(caps: Sequence[int], degree: int, q_norm: float, most: int) -> Terms | None:
    """The terms whose q-norm is at most `degree`, by rising total degree; None if they are more than `most`.

    The first is the constant. No input passes its entry of `caps`.
    """
    terms, spent = np.zeros((1, len(caps)), np.int16), np.zeros(1)
    allowed = degree**q_norm * (1 + 1e-12)
    for axis, cap in enumerate(caps):
        costs = np.arange(1, min(cap, degree) + 1) ** q_norm
        parents, powers = np.nonzero(spent[:, None] + costs <= allowed)
        if len(terms) + len(parents) > most:
            return None
        added = terms[parents]
        added[:, axis] = powers + 1
        terms, spent = np.vstack([terms, added]), np.concatenate([spent, spent[parents] + costs[powers]])
    return terms[in_order(terms)]


def in_order(terms: Terms) -> Indices:
    """The order of the course: by total degree, and within it the first inputs first."""
    return np.lexsort([*-terms.T[::-1], terms.sum(axis=1)])


def merged(sets: Sequence[Terms]) -> tuple[Terms, list[Indices]]:
    """The distinct terms of several sets, in order, and where those of each set are among them."""
    every = np.vstack(sets)
    # Sorting one number a term is many times faster than sorting rows.
    _, first, places = np.unique(every @ _fingerprint(every.shape[1]), return_index=True, return_inverse=True)
    order = in_order(every[first])
    return every[first][order], np.split(np.argsort(order)[places], np.cumsum([len(terms) for terms in sets])[:-1])


@functools.cache
def _fingerprint(dimension: int) -> NDArray[np.int64]:
    return np.random.default_rng(0).integers(2**62, size=dimension)


def neighbours(terms: Terms, strengths: NDArray[np.float64], caps: Sequence[int], most: int) -> Terms:
    """These terms, and at most `most` that differ from one of them along one input; those of strong terms first.

    A step of two degrees is taken too, since a model that is even or odd in an input has every other degree only.
    """
    dimension = len(caps)
    by_input = np.sqrt(strengths**2 @ (terms > 0))
    promise = np.outer(strengths, by_input).ravel()
    best = np.argsort(-promise, kind="stable")[: min(most // 3, np.count_nonzero(promise))]
    parents, axes = np.divmod(best, dimension)
    found = [terms]
    for step in (1, 2, -1):
        moved = terms[parents]
        moved[np.arange(len(moved)), axes] += step
        found.append(moved[((moved >= 0) & (moved <= caps)).all(axis=1)])
    return np.vstack(found)
