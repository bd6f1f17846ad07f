"""The base of the results that give a measure for each input and each output: their sentences, tables and plots."""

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

# How much a printed result shows: choices, so that it fits a screen.
_OUTPUTS_IN_DETAIL = 3
_ROWS_SHOWN = 20
_INPUTS_ACROSS = 8
_NAMES_IN_A_SENTENCE = 8
LARGEST_NAMED = 3
# An answer leaves out a value under this share of the largest, and calls an index under it negligible.
NEGLIGIBLE_SHARE = 0.01


def packed(keys: Iterable[Key], outputs: Outputs, values: Array) -> dict[Key, Any]:
    """One row of `values` for each key, shaped as users get it."""
    return dict(zip(keys, map(outputs.pack, values), strict=True))


def packed_intervals(keys: Iterable[Key], outputs: Outputs, low: Array, high: Array) -> dict[Key, Any]:
    """As `packed`, with a pair (low, high) for each output."""
    return dict(zip(keys, map(outputs.pack_interval, low, high), strict=True))


def share(value: float) -> str:
    """An index, which lies around [0, 1], as text."""
    return MISSING if math.isnan(value) else f"{value:z.3f}"


def noise_sentence(noise: float) -> str:
    """What an answer adds when this share of the output's variance is noise."""
    if not noise > 0:
        return ""
    return f" These leave out the noise, which is {number(100 * noise, 2)} % of the variance of the runs."


def negligible_sentence(upper_ends: Mapping[str, float]) -> str:
    """What an answer adds on the inputs whose total index is surely negligible."""
    names = [name for name, high in upper_ends.items() if high < NEGLIGIBLE_SHARE]
    return f" Under 1 % each: {in_a_sentence(names)}." if names else ""


def in_a_sentence(names: Sequence[str]) -> str:
    """Names with commas between them, cut short when that saves three or more."""
    rest = len(names) - _NAMES_IN_A_SENTENCE
    return ", ".join(names) if rest < 3 else f"{', '.join(names[:_NAMES_IN_A_SENTENCE])} and {rest} more"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ByInput(RunsResult):
    """A subclass lists in `measures` its fields that are dicts by input, with their titles. The first ranks the inputs.

    A field `NAME_interval` holds the intervals of the measure `NAME`. With `has_unit`, measures have the output's unit.
    Each value is a float for one output, an array over time for a series, and a dict of those for several outputs.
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

    def _cell(self, value: float, ends: Array | None) -> str:
        if ends is None or np.isnan(ends).any():
            return self._written(value)
        return f"{self._written(value)} [{', '.join(map(self._written, ends))}]"

    def _source(self) -> str:
        return f"{self.calls:,} runs"

    def _caption(self, column: int) -> str:
        """What the table of one column adds to its caption."""
        return ""

    def _fit_remark(self) -> str:
        """What a caption adds to intervals that include the error of a surrogate."""
        return f" that include {self._studied.fit.error_name}" if self._studied.fit else ""

    def _more_columns(self, column: int) -> dict[str, dict[str, str]]:
        """Further columns of that table, by title, as texts by input."""
        return {}

    def _overview_columns(self) -> dict[str, Any]:
        """Further columns of the table of several outputs, by title."""
        return {}

    def _intervals(self, field: str) -> Mapping[Any, Any]:
        """The intervals of a measure; empty if it has none."""
        return getattr(self, f"{field}_interval", None) or {}

    def _at(self, values: Mapping[Key, Any] | None, column: int) -> dict[Key, Any]:
        """One column of the `values` of a field: floats, or pairs for intervals."""
        return {key: self._studied.outputs.unpack(value)[..., column] for key, value in (values or {}).items()}

    def _ranking(self, column: int) -> dict[Any, float]:
        values = self._at(getattr(self, next(iter(self.measures))), column)
        return dict(sorted(values.items(), key=lambda item: -abs(np.nan_to_num(item[1]))))

    def _largest(self, column: int) -> dict[Any, float]:
        """The few largest values, without any that is negligible beside the first."""
        ranked = list(self._ranking(column).items())[:LARGEST_NAMED]
        return {name: value for name, value in ranked if abs(value) >= NEGLIGIBLE_SHARE * abs(ranked[0][1])}

    def _most_spread_column(self, member: Output) -> int:
        y = self._studied.y_table[:, as_index(member.columns)]
        size = max(np.nanmax(y), -np.nanmin(y)) or 1
        spreads = [(y[~self._studied.failed, part] / size).std(axis=0) for part in column_parts(*y.shape)]
        return member.columns[int(np.concatenate(spreads).argmax())]

    def _subject(self, member: Output, column: int) -> str:
        if member.times is None:
            return member.name
        return f"{self._studied.output_names[column]} (the most spread step)"

    def _answer_for(self, member: Output) -> str:
        column = self._most_spread_column(member)
        if np.isnan(list(self._ranking(column).values())).all():
            return f"There is no figure for {member.name}."
        return self._sentence(column, self._subject(member, column))

    def answer(self) -> str:
        members = list(self._studied.outputs.members.values())
        sentences = [self._answer_for(member) for member in members[:_OUTPUTS_IN_DETAIL]]
        if len(members) > _OUTPUTS_IN_DETAIL:
            sentences.append("The tables have the other outputs.")
        return " ".join(sentences)

    def tables(self) -> list[Grid]:
        members = self._studied.outputs.members.values()
        listed = self._studied.outputs.listed_columns()
        if len(members) > _OUTPUTS_IN_DETAIL:
            return [self._overview(listed)]
        return [
            self._detail(member.columns.start)
            if member.times is None
            else self._overview([column for column in listed if column in member.columns])
            for member in members
        ]

    def _cells(self, field: str, column: int) -> dict[Any, str]:
        intervals = self._at(self._intervals(field), column)
        values = self._at(getattr(self, field), column)
        return {key: self._cell(value, intervals.get(key)) for key, value in values.items()}

    def _detail(self, column: int) -> Grid:
        """The table of one column: every measure of each input."""
        cells = {title: self._cells(field, column) for field, title in self.measures.items()}
        cells |= self._more_columns(column)
        names = list(self._ranking(column))
        rows = [[name, *(texts[name] for texts in cells.values())] for name in names[:_ROWS_SHOWN]]
        caption = f"{self._studied.output_names[column]}, from {self._source()}{self._caption(column)}"
        if len(rows) < len(names):
            caption += f"; the first {len(rows)} of {len(names)}"
        return Grid([self.row_title, *cells], rows, caption, self.glossary)

    def _overview(self, columns: list[int]) -> Grid:
        """The table of several columns: the first measure of the strongest inputs."""
        field, title = next(iter(self.measures.items()))
        unpack = self._studied.outputs.unpack
        values = {name: unpack(value)[columns] for name, value in getattr(self, field).items()}
        names = plotting.strongest(values, _INPUTS_ACROSS)
        more = self._overview_columns()
        table = [values[name] for name in names] + [unpack(value)[columns] for value in more.values()]
        rows = [
            [self._studied.output_names[column], *(self._written(entries[row]) for entries in table)]
            for row, column in enumerate(columns)
        ]
        return Grid(["output", *names, *more], rows, f"For each output: {title}, from {self._source()}", self.glossary)

    def plot(self, ax: Axes | None = None, *, output: str | None = None) -> Axes:
        """Draw the first measure of each input, with any intervals; for a series, over time.

        Parameters
        ----------
        ax, output
            The axes, by default those of a new figure; and the output to draw, by default the first.
        """
        return self._draw(ax, output, dict([next(iter(self.measures.items()))]))

    def _draw(self, ax: Axes | None, output: str | None, titles: Mapping[str, str], quantity: str = "") -> Axes:
        """Bars of the fields that have these `titles`, or the first over time. `quantity` names several together."""
        outputs = self._studied.outputs
        member = outputs.shown_one(output)
        ax = plotting.axes(ax)
        values, ends = {}, {}
        for field, title in titles.items():
            values[title] = {name: member.take(outputs.unpack(value)) for name, value in getattr(self, field).items()}
            ends[title] = {
                name: [member.take(end) for end in outputs.unpack(pair)]
                for name, pair in self._intervals(field).items()
            }
        first = next(iter(titles.values()))
        subject = with_unit(member.name, self._studied.units if self.has_unit else {})
        if member.times is None:
            label = plotting.literal(f"{quantity if len(titles) > 1 else first}, for {subject}")
            plotting.ranked_bars(ax, values, label, ends if all(ends.values()) else None)
        else:
            label = plotting.literal(f"{first}, for {subject}")
            plotting.curves_by_input(ax, member.times, values[first], label, self._studied.units, ends[first] or None)
        return ax

    def views(self) -> list[dict[str, Any]]:
        return self._studied.outputs.views()
