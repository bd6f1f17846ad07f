"""From the inputs to the unit cube of their CDF values, each turned so that the event lies towards 0."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import special

from otuq._base.errors import InputError
from otuq._base.validation import Array, is_number, listed, one_of, shown
from otuq.inputs.distribution import LARGEST_UNIFORM, Law
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.inputs.openturns_laws import OpenTurnsLaw
from otuq.monotone.directions import believed
from otuq.monotone.geometry.precision import Error, tail_error

_SMALLEST = 1e-300
_GAPS = (0, 1e-13, 1e-9)


def scores(u: Array) -> Array:
    """The finite normal scores of points of the cube."""
    return np.asarray(special.ndtri(np.clip(u, _SMALLEST, LARGEST_UNIFORM)))


class Axis:
    """One input. `sign` is +1 if its low values lead to the event, and -1 if its high values do."""

    def __init__(self, law: Law, sign: int) -> None:
        self.law, self.sign = law, sign

    def value(self, z: Array) -> Array:
        """The input at the normal scores `z`."""
        return np.nan_to_num(self.law.from_normal(self.sign * z))

    def cell(self, x: Array) -> tuple[Array, Array]:
        """The probability of lying on the event's side of `x`, without and with `x` itself."""
        at = self._tail(x)
        if self.law.is_continuous:
            return at, at
        # Subtracting an atom's mass loses a small tail, and leaves slivers between cells. So the tail is read short of
        # the atom, further and further since some laws jump early, until it agrees with the subtraction.
        mass = self.law.pmf(x)
        short, open_ = np.clip(at - self.sign * mass, 0, 1), np.flatnonzero(mass > 0)
        for gap in _GAPS:
            found = self._tail(np.nextafter(x[open_] - gap, -np.inf))
            allowed = np.minimum(1e-12 * np.maximum(at, short), mass / 4)[open_]
            agrees = np.abs(found - short[open_]) <= allowed
            short[open_[agrees]], open_ = found[agrees], open_[~agrees]
            if not open_.size:
                break
        # Where it never does, the cell gives up what the subtraction may be wrong by.
        short[open_] += self.sign * np.minimum(1e-12 * np.maximum(at, short), mass)[open_]
        return (short, at) if self.sign > 0 else (at, short)

    def _tail(self, x: Array) -> Array:
        return np.array(self.law.cdf(x) if self.sign > 0 else self.law.sf(x))


class Cube:
    """The inputs that have a direction, as `axes`. `turn` is +1 if the event is a low output, and -1 if a high one."""

    def __init__(self, inputs: Inputs, directions: object, turn: int) -> None:
        self.inputs, self.turn = require_inputs(inputs), turn
        stated, self.belief = believed(directions, inputs)
        self.directions = _checked_directions(inputs, stated)
        self.names = [name for name, direction in self.directions.items() if direction]
        laws = inputs.laws
        self.axes = [Axis(laws[name], turn * self.directions[name]) for name in self.names]
        self.dimension = len(self.axes)
        self.has_atoms = not all(axis.law.is_continuous for axis in self.axes)
        column_of = {name: column for column, name in enumerate(laws)}
        self._columns, self._signs = [column_of[name] for name in self.names], [axis.sign for axis in self.axes]
        for name, axis in zip(self.names, self.axes, strict=True):
            if isinstance(axis.law, OpenTurnsLaw) and axis.law.is_discrete and (np.diff(axis.law.atoms) < 1e-12).any():
                raise InputError(
                    f"{shown(name)} has values under 1e-12 apart, which OpenTURNS cannot keep apart. Give it in "
                    "another unit, or as a scipy.stats.rv_discrete."
                )
        for group in inputs.groups:
            if len(tied := [name for name in group.names if self.directions.get(name)]) > 1:
                raise InputError(
                    f"sure bounds need independent inputs, and {listed(tied)} depend on each other. Write them as "
                    "monotone functions of independent inputs, or use failure_probability()."
                )

    def rows(self, z: Array, source: np.random.Generator) -> Array:
        """All the inputs at the scores `z`. Those without effect are drawn, so that a false claim of it can show."""
        x, laws = np.empty((len(z), len(self.inputs.names))), self.inputs.laws
        for column, (name, law) in enumerate(laws.items()):
            if not self.directions.get(name):
                x[:, column] = law.from_normal(source.standard_normal(len(z)))
        for axis, column, values in zip(self.axes, self._columns, z.T, strict=True):
            x[:, column] = axis.value(values)
        return x

    def moved(self, row: Array, z: Mapping[str, float]) -> Array:
        """`row`, with some inputs taken to the scores that `z` gives by name."""
        changed, laws = row.copy(), self.inputs.laws
        for name, score in z.items():
            axis = Axis(laws[name], self.turn * self.directions[name] or 1)
            changed[self.inputs.names.index(name)] = axis.value(np.array([score]))[0]
        return changed

    def turned(self, x: Array) -> Array:
        """The values that order the runs. Unlike CDF values they never round two runs into one."""
        return np.asarray(x[:, self._columns] * self._signs + 0.0)

    def cells(self, x: Array) -> tuple[Array, Array]:
        """The lower and the upper corner of each run in the cube. They differ only at the atoms of a law."""
        cells = np.array([axis.cell(x[:, column]) for axis, column in zip(self.axes, self._columns, strict=True)])
        return cells[:, 0].T, cells[:, 1].T

    def snapped(self, z: Array) -> tuple[Array, Array]:
        """The corners of the runs that the scores `z` would give."""
        low = special.ndtr(z)
        high = low.copy()
        for index, axis in enumerate(self.axes):
            if not axis.law.is_continuous:
                values, places = np.unique(axis.value(z[:, index]), return_inverse=True)
                low[:, index], high[:, index] = (ends[places] for ends in axis.cell(values))
        return low, high

    @cached_property
    def error(self) -> Error:
        """That of the volume of a lower set, which is at most the sum of those of the axes."""
        return Error(*np.sum([tail_error(axis.law, axis.sign) for axis in self.axes], axis=0))

    def outwards(self, volume: Array | float, is_upper: bool) -> Array:
        """The volume of a lower set, moved past every error of the CDFs and of the arithmetic."""
        error = volume * self.error.relative + self.error.absolute + _SMALLEST
        return np.asarray(np.clip(volume + error if is_upper else volume - error, 0, 1))


def _checked_directions(inputs: Inputs, directions: object) -> dict[str, int]:
    meaning = "+1 if the output rises with it, -1 if it falls, 0 if it has no effect"
    if not isinstance(directions, Mapping):
        raise InputError(f"directions must map each random input to {meaning}; got {shown(directions)}.")
    known = dict.fromkeys(inputs.names)
    for name, direction in directions.items():
        one_of("input in directions", name, known)
        if not is_number(direction) or direction not in (-1, 0, 1):
            raise InputError(f"the direction of {shown(name)} must be {meaning}; got {shown(direction)}.")
    if missing := [name for name in inputs.random_names if name not in directions]:
        raise InputError(f"directions lacks {listed(missing)}. Give each random input {meaning}.")
    checked = {name: int(directions[name]) for name in inputs.random_names}
    if not any(checked.values()):
        raise InputError("no random input has a direction of +1 or -1, so the output is a constant: run it once.")
    return checked
