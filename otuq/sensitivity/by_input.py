"""What the results that give a measure for each input and each output share: their sentences, tables and plots."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np

from otuq._base import plotting
from otuq._base.formatting import MISSING, Grid, number, with_unit
from otuq._base.validation import Array
from otuq.runs.outputs import Output, Outputs, as_index, column_parts
from otuq.runs.runs import RunsResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Key = TypeVar("Key")

_OUTPUTS_IN_DETAIL = 3
_ROWS_SHOWN = 20
_INPUTS_ACROSS = 8
_NAMES_IN_A_SENTENCE = 8


def packed(keys: Iterable[Key], outputs: Outputs, values: Array) -> dict[Key, Any]:
    """One row of `values` for each key, shaped as users get it."""
    return dict(zip(keys, map(outputs.pack, values), strict=True))


def packed_intervals(keys: Iterable[Key], outputs: Outputs, low: Array, high: Array) -> dict[Key, Any]:
    """As `packed`, with a pair (low, high) for each output."""
    return dict(zip(keys, map(outputs.pack_interval, low, high), strict=True))


def share(value: float) -> str:
    """An index, which lies around [0, 1]."""
    return MISSING if math.isnan(value) else f"{value:z.3f}"


def noise_sentence(noise: float) -> str:
    """What an answer adds when this share of the output's variance is noise."""
    return f" These leave out the noise, which is {number(100 * noise, 2)} % of the variance of the runs." * (noise > 0)


def in_a_sentence(names: Sequence[str]) -> str:
    """Names with commas between them, cut short when they are many."""
    rest = len(names) - _NAMES_IN_A_SENTENCE
    return ", ".join(names) if rest < 3 else f"{', '.join(names[:_NAMES_IN_A_SENTENCE])} and {rest} more"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ByInput(RunsResult):
    """A subclass names its `measures`, fields that are dicts by input, with their titles. The first one ranks.

    A field `NAME_interval` holds the intervals of the measure `NAME`. With `has_unit`, they are in the output's unit.
    """

    measures: ClassVar[Mapping[str, str]] = {}
    glossary: ClassVar[str] = ""
    row_title: ClassVar[str] = "input"
    has_unit: ClassVar[bool] = False

    def _sentence(self, column: int, subject: str) -> str:
        """The answer for one column of the outputs."""
        raise NotImplementedError

    def _written(self, value: float) -> str:
        return share(value)

    def _caption(self, column: int) -> str:
        """What the table of one column adds to its caption."""
        return ""

    def _fit_remark(self) -> str:
        """What a caption adds to intervals that include the error of a surrogate."""
        return f" that include {self._studied.fit.error_name}" if self._studied.fit else ""

    def _more_columns(self, column: int) -> dict[str, dict[str, str]]:
        """Further columns of that table, by title, as texts by input."""
        return {}

    def _at(self, field: str, column: int) -> dict[Any, Any]:
        """One column's values of a field: floats, or pairs for intervals. Empty when the field is."""
        values = getattr(self, field, None) or {}
        return {key: self._studied.outputs.unpack(value)[..., column] for key, value in values.items()}

    def _ranking(self, column: int, field: str | None = None) -> dict[Any, float]:
        values = self._at(field or next(iter(self.measures)), column)
        return dict(sorted(values.items(), key=lambda item: -abs(np.nan_to_num(item[1]))))

    def _leaders(self, column: int) -> dict[Any, float]:
        """The three largest values, without any that is under a hundredth of the first."""
        ranked = list(self._ranking(column).items())[:3]
        return {name: value for name, value in ranked if abs(value) >= abs(ranked[0][1]) / 100}

    def _telling_column(self, member: Output) -> int:
        """The step at which a series is most spread."""
        y, is_finished = self._studied.y_table[:, as_index(member.columns)], ~self._studied.failed
        size = max(np.nanmax(y), -np.nanmin(y)) or 1
        spreads = [(y[is_finished, part] / size).std(axis=0) for part in column_parts(*y.shape)]
        return member.columns[int(np.concatenate(spreads).argmax())]

    def _subject(self, member: Output) -> str:
        if member.times is None:
            return member.name
        return f"{self._studied.output_names[self._telling_column(member)]} (the most spread step)"

    def answer(self) -> str:
        members, sentences = list(self._studied.outputs.members.values()), []
        for member in members[:_OUTPUTS_IN_DETAIL]:
            column = self._telling_column(member)
            is_flat = np.isnan(list(self._ranking(column).values())).all()
            sentences.append(
                f"There is no figure for {member.name}." if is_flat else self._sentence(column, self._subject(member))
            )
        return " ".join(sentences + ["The tables have the other outputs."] * (len(members) > _OUTPUTS_IN_DETAIL))

    def tables(self) -> list[Grid]:
        members, steps = self._studied.outputs.members.values(), self._studied.outputs.listed_columns()
        if len(members) > _OUTPUTS_IN_DETAIL:
            return [self._overview(steps)]
        return [
            self._detail(member.columns.start)
            if member.times is None
            else self._overview([column for column in steps if column in member.columns])
            for member in members
        ]

    def _cells(self, field: str, column: int) -> dict[Any, str]:
        cells, intervals = {}, self._at(f"{field}_interval", column)
        for key, value in self._at(field, column).items():
            cells[key] = self._written(value)
            if intervals and not np.isnan(intervals[key]).any():
                cells[key] += f" [{', '.join(map(self._written, intervals[key]))}]"
        return cells

    def _detail(self, column: int) -> Grid:
        cells = {title: self._cells(field, column) for field, title in self.measures.items()}
        cells |= self._more_columns(column)
        names = list(self._ranking(column))
        rows = [[name, *(texts[name] for texts in cells.values())] for name in names[:_ROWS_SHOWN]]
        caption = f"{self._studied.output_names[column]}, from {self.calls:,} runs{self._caption(column)}"
        caption += f"; the first {len(rows)} of {len(names)}" * (len(rows) < len(names))
        return Grid([self.row_title, *cells], rows, caption, self.glossary)

    def _overview(self, columns: list[int]) -> Grid:
        field, title = next(iter(self.measures.items()))
        values = {name: self._studied.outputs.unpack(value)[columns] for name, value in getattr(self, field).items()}
        names = plotting.strongest(values, _INPUTS_ACROSS)
        rows = [
            [self._studied.output_names[column], *(self._written(values[name][row]) for name in names)]
            for row, column in enumerate(columns)
        ]
        return Grid(["output", *names], rows, f"For each output: {title}, from {self.calls:,} runs", self.glossary)

    def _draw(self, ax: Axes | None, output: str | None, fields: Sequence[str], quantity: str) -> Axes:
        """Bars of these measures for each input, or the first of them over time for a series."""
        ax, member, unpack = plotting.axes(ax), self._studied.outputs.shown_one(output), self._studied.outputs.unpack
        values, ends = {}, {}
        for field in fields:
            title, intervals = self.measures[field], getattr(self, f"{field}_interval", None) or {}
            values[title] = {name: member.take(unpack(value)) for name, value in getattr(self, field).items()}
            ends[title] = {name: [member.take(end) for end in unpack(pair)] for name, pair in intervals.items()}
        first, subject = self.measures[fields[0]], with_unit(member.name, self._studied.units if self.has_unit else {})
        if member.times is None:
            label = plotting.literal(f"{quantity if len(fields) > 1 else first}, for {subject}")
            plotting.ranked_bars(ax, values, label, ends if all(ends.values()) else None)
        else:
            label = plotting.literal(f"{first}, for {subject}")
            plotting.curves_by_input(ax, member.times, values[first], label, self._studied.units, ends[first] or None)
        return ax

    def views(self) -> list[dict[str, Any]]:
        return self._studied.outputs.views()
