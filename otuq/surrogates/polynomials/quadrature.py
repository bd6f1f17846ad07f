"""Coefficients by projection on Gauss rules: one tensor rule, or Smolyak's combination of small ones.

Native: `ot.IntegrationStrategy` on a Smolyak rule takes every coefficient from every small rule, also from those too
coarse to tell its term from another. Here a rule gives only the terms that it resolves (Constantine, Eldred and
Phipps, 2012), on the same nodes.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np

from otuq.core.checks import Array, Indices
from otuq.core.errors import InputError
from otuq.core.limits import CHAOS_TERMS, PROJECTION_RUNS, check_size
from otuq.surrogates.polynomials.basis import Basis
from otuq.surrogates.polynomials.truncations import Terms, hyperbolic


class Rule:
    """`germs` are the distinct nodes, and `terms` all those of total degree up to `degree`."""

    def __init__(self, basis: Basis, degree: int, is_sparse: bool, nodes: int) -> None:
        self._families, self._gauss = basis.families, functools.cache(self._one_input)
        caps = [family.degree for family in basis.families]
        terms = hyperbolic(caps, degree, 1, CHAOS_TERMS)
        if terms is None:
            raise InputError(
                f"degree {degree} in {len(caps)} inputs is past the limit of {CHAOS_TERMS:,} terms. Lower it, or use "
                "uq.chaos on a Latin hypercube, which keeps only the terms that matter."
            )
        self.terms = terms
        self._grids = (
            list(_combination(terms, caps, degree)) if is_sparse else [([min(nodes, cap + 1) for cap in caps], 1)]
        )
        size = sum(math.prod(counts) for counts, _ in self._grids)
        if size > PROJECTION_RUNS:
            raise InputError(
                f"this rule has {size:,} nodes, past the limit of {PROJECTION_RUNS:,}. Lower the degree, or use "
                f"{'' if is_sparse else 'the Smolyak rule or '}uq.chaos on a Latin hypercube."
            )
        check_size(size, len(caps) + 1)
        every = np.vstack([self._nodes(counts) for counts, _ in self._grids])
        self.germs, places = np.unique(every, axis=0, return_inverse=True)
        self._places: list[Indices] = np.split(places.ravel(), np.cumsum([math.prod(c) for c, _ in self._grids])[:-1])

    def _one_input(self, axis: int, count: int) -> tuple[Array, Array]:
        """The nodes, and the matrix that takes values there to coefficients."""
        nodes, weights = self._families[axis].gauss(count)
        return nodes, self._families[axis].values(nodes, count - 1) * weights

    def _nodes(self, counts: list[int]) -> Array:
        nodes, stride = np.empty((math.prod(counts), len(counts))), math.prod(counts)
        for axis, count in enumerate(counts):
            stride //= count
            nodes[:, axis] = self._gauss(axis, count)[0][np.arange(len(nodes)) // stride % count]
        return nodes

    def project(self, y: Array) -> Array:
        """The coefficients of `terms`, from the outputs at `germs`."""
        coefficients = np.zeros((len(self.terms), y.shape[1]))
        for (counts, factor), places in zip(self._grids, self._places, strict=True):
            axes = [axis for axis, count in enumerate(counts) if count > 1]
            values = y[places].reshape(*(counts[axis] for axis in axes), -1)
            for place, axis in enumerate(axes):
                values = np.moveaxis(np.tensordot(self._gauss(axis, counts[axis])[1], values, (1, place)), 0, place)
            resolved = (self.terms < counts).all(axis=1)
            coefficients[resolved] += factor * values[tuple(self.terms[resolved][:, axes].T)]
        return coefficients


def _combination(terms: Terms, caps: list[int], degree: int) -> Iterator[tuple[list[int], int]]:
    """Smolyak's small rules, by their numbers of nodes, with their factors; an input may run out of degrees."""
    for levels in terms.tolist():
        free, spare = sum(level < cap for level, cap in zip(levels, caps, strict=True)), degree - sum(levels)
        if factor := sum((-1) ** k * math.comb(free, k) for k in range(spare + 1)):
            yield [level + 1 for level in levels], factor
