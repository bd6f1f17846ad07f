"""The table of a stack as columns, whether it came from a file, a data frame or a dict."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn, SupportsInt

import numpy as np

from otuq.core.checks import Array, listed, shown
from otuq.core.errors import InputError, concerning
from otuq.core.files import as_path
from otuq.core.limits import STACK_ROWS
from otuq.core.tables.header import split_unit
from otuq.core.tables.reading import read_table
from otuq.exact.stacks import cells
from otuq.exact.stacks.headers import LISTS, NUMBERS, common_unit, recognised


@dataclass
class Sheet:
    """Texts are stripped, and empty where there are none; numbers are NaN. `lists` and `objects` are by row."""

    names: list[str]
    laws: list[str] = field(default_factory=list)
    parents: list[str] = field(default_factory=list)
    numbers: dict[str, Array] = field(default_factory=dict)
    lists: dict[str, dict[int, Array]] = field(default_factory=dict)
    objects: dict[int, Any] = field(default_factory=dict)
    lines: Sequence[int] | None = None
    unit: str = ""
    notes: list[str] = field(default_factory=list)

    def column(self, name: str) -> Array:
        """A column of numbers, all NaN if the table does not have it."""
        return self.numbers.get(name, np.broadcast_to(np.nan, len(self.names)))

    def label(self, row: int) -> str:
        """A row as a message names it: by its line in a file, else by its position from 1."""
        name = f" ({shown(self.names[row])})" if self.names[row] else ""
        return f"row {row + 1 if self.lines is None else self.lines[row]}{name}"

    def refuse(self, row: SupportsInt, complaint: str) -> NoReturn:
        """Raise the error of one row."""
        raise InputError(f"{self.label(int(row))}: {complaint}")


def is_path(table: object) -> bool:
    """Whether `table` names a file."""
    return isinstance(table, str | os.PathLike)


def read_sheet(table: Any, reading: Mapping[str, Any]) -> Sheet:
    """The columns of `table`. `reading` holds the options of `read_table`, for a file."""
    if is_path(table):
        return _from_file(as_path(table), reading)
    if isinstance(table, list | tuple) and table and all(isinstance(row, Mapping) for row in table):
        keys = dict.fromkeys(key for row in table for key in row)
        table = {key: [row.get(key) for row in table] for key in keys}
    if not isinstance(table, Mapping) and not hasattr(table, "columns"):
        raise InputError(f"the table must be a file, a data frame or a dict of columns, got {shown(table)}.")
    if getattr(getattr(table, "index", None), "name", None) == "name" and "name" not in table.columns:
        table = table.reset_index()
    headers = list(table if isinstance(table, Mapping) else table.columns)
    positions, others = recognised(list(map(str, headers)))
    columns = {key: cells.column_of(key, table[headers[position]]) for key, position in positions.items()}
    _check_size(rows := len(columns["name"]))
    for key, column in columns.items():
        if len(column) != rows:
            raise InputError(f"column {key!r} has {len(column):,} entries, and column 'name' has {rows:,}.")
    sheet = Sheet(cells.texts(columns["name"]))
    sheet.laws = cells.texts(columns["law"], sheet.objects)
    sheet.numbers = {key: cells.numbers(key, column, sheet.refuse) for key, column in columns.items() if key in NUMBERS}
    units = {key: split_unit(str(headers[position]))[1] for key, position in positions.items()}
    return _completed(sheet, columns, units, {str(headers[at]): table[headers[at]] for at in others})


def _from_file(path: Path, reading: Mapping[str, Any]) -> Sheet:
    table = read_table(path, ["name", "law"], has_labels=True, **reading)
    with concerning(path.name):
        positions, others = recognised(table.names)
        numeric = {key: position for key, position in positions.items() if key in NUMBERS}
        textual = {key: position for key, position in positions.items() if key not in NUMBERS}
        found = table.read(list(numeric.values()), numeric.values(), textual=[*textual.values(), *others])
        _check_size(len(found.lines))
        texts = found.texts.T.tolist()
        columns = dict(zip(textual, texts, strict=False))
        sheet = Sheet(columns["name"], columns["law"], lines=found.lines)
        sheet.numbers = dict(zip(numeric, np.ascontiguousarray(found.values.T), strict=True))
        width = max(positions.values()) + 1
        comments = (row for row in table.skipped() if row.is_comment)
        if skipped := [row for row in comments if len(row.cells) >= width and any(row.cells[1:])]:
            sheet.notes.append(
                f"row {skipped[0].number} starts with {shown(skipped[0].cells[0])}, so it is left out as a comment"
                f"{f', like {len(skipped) - 1:,} more' if len(skipped) > 1 else ''}. If it is a part, rename it."
            )
        units = {key: table.unit(position) for key, position in positions.items()}
        unread = {table.names[at]: column for at, column in zip(others, texts[len(textual) :], strict=True)}
        return _completed(sheet, columns, units, unread)


def _check_size(rows: int) -> None:
    if not 0 < rows <= STACK_ROWS:
        raise InputError(f"the table has {rows:,} rows; it needs one at least, and the limit is {STACK_ROWS:,}.")


def _completed(sheet: Sheet, columns: Mapping[str, Any], units: Mapping[str, str], unread: Mapping[str, Any]) -> Sheet:
    if "" in sheet.names:
        sheet.refuse(sheet.names.index(""), "it has no name.")
    sheet.parents = cells.texts(columns.get("parent", []))
    for key in (key for key in LISTS if key in columns):
        sheet.lists[key] = {}
        for row, cell in enumerate(columns[key]):
            if not cells.is_blank(cell):
                with concerning(sheet.label(row)):
                    sheet.lists[key][row] = cells.several(key, cell)
    of_rows = {unit for unit in set(cells.texts(columns.get("unit", []))) if not cells.is_blank(unit)}
    sheet.unit, notes = common_unit(units, of_rows)
    sheet.notes += notes
    if with_numbers := [header for header, column in unread.items() if cells.holds_numbers(column)]:
        sheet.notes.append(f"column {listed(with_numbers)} holds numbers, but a stack does not read it.")
    return sheet
