"""A computed law put back where it belongs on the line: its density, masses, tails and quantiles at plain numbers."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from otuq._base.validation import Array, Indices
from otuq.exact.convolution import Parts
from otuq.exact.numerics.atoms import SAME_ATOM, Atoms
from otuq.exact.numerics.density import EPS, PRECISION, nearest_knots, ranges, running_sums, sums_by

_POINTS_AT_ONCE = 65_536


def world_knots(knots: Array, shift: float, support: tuple[float, float]) -> Array:
    """knots + shift. A knot that is an end of the support but for rounding is that end exactly."""
    moved = knots + shift
    for index, end in zip((0, -1), support, strict=True):
        if abs(moved[index] - end) <= 64 * EPS * (abs(shift) + abs(knots[index])):
            moved[index] = end
    return np.clip(moved, *support)


def quantiles_by_roots(
    tails: Callable[[Array], Array], x: Array, known: Array, masses: Array, levels: Array, is_upper: bool
) -> Array:
    """The roots of a tail, each between two of the points `x`, where the tails are `known` and any atoms are."""
    from scipy.optimize import elementwise

    side, sign = int(is_upper), -1 if is_upper else 1
    rising, targets = np.maximum.accumulate(sign * known[side]), sign * levels
    right = np.clip(np.searchsorted(rising, targets - 1e-14 * levels), 0, len(x) - 1)
    found = x[right]
    if (is_between := (right > 0) & (rising[right] - masses[right] > targets)).any():
        found[is_between] = elementwise.find_root(
            lambda at, level: tails(at)[side] / level - 1,
            (x[right - 1][is_between], found[is_between]),
            args=(levels[is_between],),
            tolerances={"xatol": 1e-300, "fatol": 1e-13},
        ).x
    return np.where(np.isnan(found), x[right], found)


class Steps:
    """The staircase of some atoms. A point that differs from an atom by rounding, also that of `scale`, is the atom."""

    def __init__(self, atoms: Atoms | None, shift: float = 0.0, scale: float = 0.0) -> None:
        atoms = atoms or Atoms(np.zeros(0), np.zeros(0), error=0.0)
        self.values, self.masses, self.lost, self.error = atoms.values + shift, atoms.masses, atoms.lost, atoms.error
        gaps = np.diff(self.values, prepend=-np.inf, append=np.inf)
        slack = np.minimum(SAME_ATOM * np.maximum(np.abs(self.values), scale), np.minimum(gaps[:-1], gaps[1:]) / 4)
        slack *= (self.values % 1).any()
        # Such a value as 0.30000000000000004 or 5e-17 is a short decimal, which a function of it must be given.
        if (size := max(scale, np.abs(self.values).max(initial=0))) and slack.any():
            decimals = np.round(self.values, 11 - math.floor(math.log10(size))) + 0.0
            self.values = np.where(np.abs(decimals - self.values) <= slack, decimals, self.values)
        self._starts, self._stops = self.values - slack, self.values + slack
        self.below, self.above = running_sums(self.masses)

    def passed(self, x: Array) -> Indices:
        """How many atoms are at most `x`."""
        return np.searchsorted(self._starts, x, side="right")

    def tails(self, x: Array) -> Array:
        """Two lines: the mass of the atoms at or below each point, and above."""
        passed = self.passed(x)
        return np.array([self.below[passed], self.above[passed]])

    def mass_at(self, x: Array) -> Array:
        """P(X = x)."""
        passed = self.passed(x)
        return np.where(x <= np.append(np.inf, self._stops)[passed], np.append(0, self.masses)[passed], 0.0)


class Placed:
    """`parts` plus `shift`, on that `support`. If its atoms are sums, they have the rounding of the largest."""

    def __init__(self, parts: Parts, shift: float, support: tuple[float, float], is_sum: bool = False) -> None:
        self.parts, self.shift, self.support = parts, shift, support
        scale = abs(shift) + parts.atoms.size if is_sum and parts.atoms else 0.0
        self.steps, self.cumulative = Steps(parts.atoms, shift, scale), parts.cumulative
        self.knots = world_knots(self.cumulative.table.knots, shift, support) if self.cumulative else np.zeros(0)

    def tabulated(self) -> Placed:
        """The same law with `parts` that hold all of it."""
        return self

    def offsets(self, x: Array) -> tuple[Indices, Array]:
        """The knot next to each point, and the offset from it."""
        knot = nearest_knots(self.knots, x)
        return knot, x - self.knots[knot]

    def density(self, x: Array) -> Array:
        """The density of the continuous part."""
        if self.cumulative is None:
            return np.zeros(len(x))
        table = self.cumulative.table
        return np.exp(table.logs(*table.locate(*self.offsets(x))))

    def continuous_tails(self, x: Array) -> Array:
        """Two lines: what the density holds below each point, and above."""
        found = np.zeros((2, len(x)))
        if self.cumulative is not None:
            for start in range(0, len(x), _POINTS_AT_ONCE):
                block = slice(start, start + _POINTS_AT_ONCE)
                found[:, block] = self.cumulative.tails(*self.offsets(x[block]))
        return found

    def tails(self, x: Array) -> Array:
        """Two lines: P(X ≤ x) and P(X > x)."""
        return np.asarray(self.continuous_tails(x) + self.steps.tails(x))

    def errors(self, x: Array) -> Array:
        """The absolute errors of `tails`."""
        errors = self.steps.tails(x) * self.steps.error + np.array(self.steps.lost)[:, None]
        if self.cumulative is not None:
            errors += self.cumulative.errors(*self.offsets(x))
        return np.asarray(errors)

    @cached_property
    def trusted_tails(self) -> tuple[float, float]:
        """The probabilities down to which each tail has the promised precision."""
        of_curve = self.cumulative.trusted_tails if self.cumulative else (0.0, 0.0)
        below, above = (
            min(max(own, lost / PRECISION, float(self.steps.error > PRECISION)), 1.0)
            for own, lost in zip(of_curve, self.steps.lost, strict=True)
        )
        return below, above

    def quantiles(self, levels: Array, is_upper: bool) -> Array:
        """The leftmost points with these probabilities below them, or above."""
        steps, x, rest = self.steps, np.empty(len(levels)), levels
        is_between = np.ones(len(levels), dtype=bool)
        if len(steps.values):
            below, above = self.tails(steps.values)
            rising, targets = (-above, -levels) if is_upper else (below, levels)
            # A level that rounding has put just past an atom belongs to it.
            following = np.searchsorted(rising, targets - 64 * EPS * levels)
            atom = np.minimum(following, len(rising) - 1)
            is_between = (following > atom) | (rising[atom] - steps.masses[atom] > targets)
            x, rest = steps.values[atom], levels - (steps.above if is_upper else steps.below)[following]
        if self.cumulative is not None:
            between = np.flatnonzero(is_between)
            for start in range(0, len(between), _POINTS_AT_ONCE):
                block = between[start : start + _POINTS_AT_ONCE]
                knot, offset = self.cumulative.quantiles(rest[block], is_upper)
                x[block] = self.knots[knot] + offset
        return x


# MERGED A density repeated at each of many atoms, and summed at each point: its table would have too many kinks.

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
