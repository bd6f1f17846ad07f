"""The runs as a fit sees them: distinct, shuffled, and dealt into folds."""

from __future__ import annotations

import copy
import math

import numpy as np

from otuq.core.checks import Array, Indices, Mask
from otuq.surrogates.polynomials.basis import Basis, Table

_FOLDS = 10
# Past this many runs, the terms are chosen on a random part, and only their coefficients come from all.
_SEARCH_RUNS = 2000
_ENOUGH_HELD_OUT = 300
_MOST_HELD_OUT = 20_000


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

    def first(self, count: int) -> Sample:
        """A random part of the points, for a quicker search."""
        part = copy.copy(self)
        part.x, part.counts, part.z = self.x[:count], self.counts[:count], self.z[:count]
        part.searched = slice(min(self.searched.stop, count))
        return part

    def table(self, basis: Basis, needed: Mask | None = None) -> Table:
        """The polynomials of the `needed` inputs, or of all, at the points that the search sees."""
        x = self.x[self.searched]
        distinct = [len(np.unique(column)) for column in basis.germs(x).T]
        # k values of an input tell k - 1 degrees at most.
        degrees = np.minimum([family.degree for family in basis.families], np.subtract(distinct, 1))
        return Table(basis, x, (degrees if needed is None else degrees * needed).tolist())

    def folds(self) -> list[Indices]:
        """The points that each test leaves out: tenths, as many as give a steady figure, or those past the search."""
        count = len(self.x)
        if count >= _SEARCH_RUNS + _ENOUGH_HELD_OUT:
            return [np.arange(_SEARCH_RUNS, min(count, _SEARCH_RUNS + _MOST_HELD_OUT))]
        tenths = np.array_split(np.arange(self.searched.stop), min(count, _FOLDS))
        return tenths[: math.ceil(_ENOUGH_HELD_OUT * _FOLDS / count)]
