"""A density repeated at each of many atoms, and summed at each point: its table would have too many kinks."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from otuq._base.validation import Array
from otuq.exact.convolution import Parts
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.numerics.density import PRECISION, ranges, sums_by
from otuq.exact.placed import Placed, Steps, quantiles_by_roots

_PAIRS_AT_ONCE = 200_000
_BRACKETS = 200


class Copies(Placed):
    """The sum of `atoms` and of the continuous law `base`, plus `shift`."""

    def __init__(self, base: Parts, atoms: Atoms, shift: float, support: tuple[float, float]) -> None:
        super().__init__(Parts(), shift, support)
        self._base, self._atoms, self._places = Placed(base, 0.0, (-np.inf, np.inf)), atoms, Steps(atoms)

    def tabulated(self) -> Placed:
        return Placed(Parts(self._atoms) + self._base.parts, self.shift, self.support)

    def _summed(self, x: Array, read: Callable[[Array], Array], lines: int) -> tuple[Array, Array]:
        """What is read, summed over the copies that reach each point; and the mass of those on each side."""
        places, y = self._places, x - self.shift
        starts, stops = (np.searchsorted(places.values, y - knot) for knot in self._base.knots[[-1, 0]])
        totals, size = np.zeros((lines, len(x))), max(_PAIRS_AT_ONCE // int((stops - starts).max(initial=1) + 1), 1)
        for first in range(0, len(x), size):
            block = slice(first, first + size)
            point, atom = ranges(starts[block], stops[block])
            values = read(y[block][point] - places.values[atom]).reshape(lines, -1) * places.masses[atom]
            totals[:, block] = [sums_by(point, line, len(y[block])) for line in values]
        return totals, np.array([places.below[starts], places.above[stops]])

    def density(self, x: Array) -> Array:
        return np.asarray(self._summed(x, self._base.density, 1)[0][0])

    def tails(self, x: Array) -> Array:
        return np.asarray(np.add(*self._summed(x, self._base.tails, 2)))

    def errors(self, x: Array) -> Array:
        own = self.tails(x) * self._atoms.error + np.array(self._atoms.lost)[:, None]
        return np.asarray(self._summed(x, self._base.errors, 2)[0] + own)

    @cached_property
    def trusted_tails(self) -> tuple[float, float]:
        below, above = np.minimum(np.maximum(self._base.trusted_tails, np.array(self._atoms.lost) / PRECISION), 1)
        return float(below), float(above)

    @cached_property
    def _brackets(self) -> tuple[Array, Array]:
        low, high = self._base.knots[[0, -1]] + self._places.values[[0, -1]]
        x = self.shift + np.linspace(low, high, _BRACKETS)
        return x, self.tails(x)

    def quantiles(self, levels: Array, is_upper: bool) -> Array:
        return quantiles_by_roots(self.tails, *self._brackets, np.zeros(_BRACKETS), levels, is_upper)
