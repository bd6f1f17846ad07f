"""The columns of a model's output: single numbers, and series whose columns are named `T[0]`, `T[0.5]`, ..."""

from __future__ import annotations

import itertools
import math
import numbers
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias, TypeGuard

import numpy as np

from otuq._base.errors import InputError
from otuq._base.formatting import exact, series_of, spread_out
from otuq._base.validation import Array, Mask, finite_vector, listed, shown, suggestion

OutputChoice: TypeAlias = str | int | Sequence[str | int] | None

_STEPS_IN_A_TABLE = 7
# Work on a wide table takes a few columns at a time: about this many values, in at most so many parts.
_VALUES_AT_A_TIME = 2**18
_MOST_PARTS = 64
_MOST_VIEWS = 6
# An output is constant if its range is within this share of its size: the rounding of a few hundred operations.
_ROUNDING = 256 * np.finfo(float).eps
# So is the residue of a cancellation: an output below this size, with this share of its values within so many bits.
_RESIDUE_SIZE = 1e-6
_RESIDUE_BITS = 16
_RESIDUE_SHARE = 0.9


def series_columns(name: str, times: Iterable[float]) -> list[str]:
    """The column names of a series."""
    return [f"{name}[{exact(time)}]" for time in times]


def checked_times(times: object) -> Array:
    """`times` as an increasing array, whose entries stay distinct in column names."""
    values = finite_vector("times", times)
    if values.size < 2 or (np.diff(values) <= 0).any() or len(set(map(exact, values))) < values.size:
        raise InputError("times must hold at least two values, strictly increasing within 12 digits.")
    return values


def is_several(output: OutputChoice) -> TypeGuard[Sequence[str | int]]:
    """Whether `output` is a list of outputs."""
    return isinstance(output, list | tuple | range)


def listed_choices(output: OutputChoice) -> list[str | int]:
    """The names and indices that `output` holds, checked as far as they can be without knowing the outputs."""
    if output is None:
        return []
    choices: list[Any] = list(output) if is_several(output) else [output]
    if not choices:
        raise InputError("output is an empty list. Leave it out to take all the outputs.")
    for each in choices:
        if not isinstance(each, str | numbers.Integral) or isinstance(each, bool):
            raise InputError(f"output must be a name or the index of a column, or a list of those; got {shown(each)}.")
    _refuse_repeats(choices)
    return choices


def _refuse_repeats(names: Iterable[object]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"output names {listed(repeated)} more than once.")


def as_index(columns: Sequence[int]) -> slice | list[int]:
    """The index of these columns: a slice where they follow each other, so that NumPy copies nothing."""
    return slice(columns.start, columns.stop) if isinstance(columns, range) else list(columns)


def compact(columns: list[int]) -> Sequence[int]:
    """These columns, as a range if they are one."""
    stretch = range(columns[0], columns[0] + len(columns))
    return stretch if columns == list(stretch) else columns


def column_parts(rows: int, columns: int, least: int = 1) -> list[slice]:
    """Slices of a table's columns, at least `least` wide, so that work on one needs only small temporary arrays."""
    width = max(_VALUES_AT_A_TIME // rows, math.ceil(columns / _MOST_PARTS), least)
    return [slice(start, min(start + width, columns)) for start in range(0, columns, width)]


@dataclass(frozen=True, eq=False)
class Output:
    """One output: a single column, or a series with its `times`."""

    name: str
    columns: range
    times: Array | None = None

    def take(self, values: Array) -> Any:
        """This output's entries of `values`, which has one for each column: a float, or an array for a series."""
        return float(values[self.columns.start]) if self.times is None else np.array(values[self.columns])


@dataclass(frozen=True)
class Outputs:
    """The columns of `y`, grouped into outputs."""

    columns: tuple[str, ...]

    @cached_property
    def members(self) -> dict[str, Output]:
        """The outputs, by name."""
        found: dict[str, Output] = {}
        taken = set(self.columns)
        start = 0
        for series, group in itertools.groupby(self.columns, series_of):
            names = list(group)
            if series is not None and len(names) > 1 and series not in taken:
                times = np.array([float(name[len(series) + 1 : -1]) for name in names])
                found[series] = Output(series, range(start, start + len(names)), times)
                taken.add(series)
            else:
                found |= {name: Output(name, range(index, index + 1)) for index, name in enumerate(names, start)}
            start += len(names)
        return found

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.columns)}

    def choose(self, output: OutputChoice) -> Sequence[int]:
        """The columns that `output` stands for: all, an output, a column by its name or index, or a list of those."""
        if output is None:
            return range(len(self.columns))
        stretches = [self._columns_of(each) for each in listed_choices(output)]
        if len(stretches) == 1:
            return stretches[0]
        columns = [column for stretch in stretches for column in stretch]
        _refuse_repeats(self.columns[column] for column in columns)
        return compact(columns)

    def _columns_of(self, output: str | int) -> range:
        if isinstance(output, str):
            if output in self.members:
                return self.members[output].columns
            if output not in self._places:
                raise InputError(
                    f"unknown output {shown(output)}. {suggestion(output, [*self.members, *self.columns])}"
                )
            output = self._places[output]
        if not -len(self.columns) <= output < len(self.columns):
            raise InputError(f"output={output} is past the last column, {len(self.columns) - 1}.")
        index = output % len(self.columns)
        return range(index, index + 1)

    def choose_one(self, output: OutputChoice) -> int:
        """The one column that `output` stands for, where a single number is needed."""
        columns = self.choose(output)
        require_one([self.columns[column] for column in columns])
        return columns[0]

    def shown_one(self, output: str | None) -> Output:
        """The output that a plot shows: the one named, or else the first."""
        choices = listed_choices(output) or [next(iter(self.members))]
        if len(choices) > 1:
            raise InputError(f"a plot shows one output, got {shown(output)}. Draw each on its own axes.")
        columns = self._columns_of(choices[0])
        whole = next(member for member in self.members.values() if columns.start in member.columns)
        return whole if whole.columns == columns else Output(self.columns[columns.start], columns)

    def pack(self, values: Array) -> Any:
        """One value for each column, as users get it: a float, an array for a series, or a dict of those by name."""
        return self._by_name([member.take(values) for member in self.members.values()])

    def pack_interval(self, low: Array, high: Array) -> Any:
        """As `pack`, with a pair (low, high) for each output."""
        return self._by_name([(member.take(low), member.take(high)) for member in self.members.values()])

    def unpack(self, packed: Any) -> Array:
        """The inverse of `pack` and of `pack_interval`, which gives two rows."""
        parts = packed.values() if isinstance(packed, Mapping) else [packed]
        arrays = (np.asarray(part, dtype=float) for part in parts)
        return np.concatenate(
            [
                array[..., None] if member.times is None else array
                for member, array in zip(self.members.values(), arrays, strict=True)
            ],
            axis=-1,
        )

    def _by_name(self, parts: Sequence[Any]) -> Any:
        return parts[0] if len(parts) == 1 else dict(zip(self.members, parts, strict=True))

    def listed_columns(self) -> list[int]:
        """The columns that a table lists: every single output, and a few steps of each series."""
        return [
            member.columns[step]
            for member in self.members.values()
            for step in spread_out(len(member.columns), _STEPS_IN_A_TABLE)
        ]

    def views(self) -> list[dict[str, Any]]:
        """The keywords of `plot` for one picture of each of the first outputs."""
        return [{"output": name} for name in list(self.members)[:_MOST_VIEWS]]


def require_one(names: Sequence[object]) -> None:
    """Refuse several outputs where a single number is needed."""
    if len(names) > 1:
        raise InputError(f"one number is needed, and there are {len(names)}. Pick one with output=: {listed(names)}.")


def varies(y: Array) -> Mask:
    """For each column, whether it varies by more than rounding.

    The residue of a cancellation such as (a + b) - a - b varies as much as its own size. It is recognised by its few
    significant bits: a quantity that is really small uses the whole mantissa.
    """
    size = np.abs(y).max(axis=0)
    found = np.asarray(y.max(axis=0) / 2 - y.min(axis=0) / 2 > _ROUNDING / 2 * size)
    for column in np.flatnonzero(found & (size < _RESIDUE_SIZE)):
        digits = np.frexp(y[y[:, column] != 0, column])[0] * 2**_RESIDUE_BITS
        found[column] = np.mean(digits % 1 == 0) < _RESIDUE_SHARE
    return found


def standardised(y: Array) -> tuple[Array, Array, Array]:
    """The columns with mean 0 and variance 1, then their means and their sds. One that does not vary has 0 for sd."""
    middle = np.median(y, axis=0)
    is_varying = varies(y)
    # Divided by its range first, so that no square overflows or underflows, whatever the units.
    width = np.where(is_varying, np.ptp(y, axis=0), 0)
    scaled = (y - middle) / np.where(is_varying, width, np.inf)
    mean, sd = scaled.mean(axis=0), scaled.std(axis=0)
    return (scaled - mean) / np.where(is_varying, sd, 1), middle + mean * width, sd * width


def constant_output_warnings(outputs: Outputs, is_varying: Mask, consequence: str) -> list[str]:
    """The warning on outputs that never vary. A series may be constant at some of its steps."""
    flat = [name for name, member in outputs.members.items() if not is_varying[member.columns].any()]
    if not flat:
        return []
    return [
        f"{listed(flat)} has the same value in every run, up to rounding, so {consequence}. If it should vary, check "
        "that the model reads its inputs, or take more runs to meet a rare change."
    ]
