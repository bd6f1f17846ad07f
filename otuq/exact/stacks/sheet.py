"""The table of a stack as columns, whether it came from a file, a data frame or a dict."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn, SupportsInt

import numpy as np

from otuq.core.checks import Array, finite_vector, is_number, listed, nearest, shown
from otuq.core.errors import InputError, concerning
from otuq.core.files import as_path
from otuq.core.limits import STACK_ROWS
from otuq.core.tables.cells import CellError, Notation, is_numeric, readings
from otuq.core.tables.header import split_unit
from otuq.core.tables.reading import read_table
from otuq.exact.terms.named import KEYWORDS

TEXTS = ("name", "law", "parent", "unit")
NUMBERS = ("nominal", "tolerance", "weight", "value", *dict.fromkeys(key for keys in KEYWORDS.values() for key in keys))
LISTS = ("measurements", "values", "edges", "weights")
_KNOWN = (*TEXTS, *NUMBERS, *LISTS)
_REQUIRED = ("name", "law", "nominal")
_LENGTHS = ("nominal", "tolerance", "value", "low", "high", "mode", "mean", "sd", "shift", "scale", "slack")
# What libraries write for a cell that is empty.
_BLANKS = frozenset(["", "nan", "NaN", "NAN", "NA", "<NA>", "None"])
# The entry of `laws` for a cell that holds a law itself.
AN_OBJECT = "\0"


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
    """The columns of `table`. `reading` holds the options of `read_table`."""
    if is_path(table):
        return _from_file(as_path(table), reading)
    if stray := [key for key, value in reading.items() if value is not None]:
        raise InputError(f"{listed(stray)} is for a file, and this table is not one.")
    if not isinstance(table, Mapping) and not hasattr(table, "columns"):
        raise InputError(f"the table must be a file, a data frame or a dict of columns, got {shown(table)}.")
    if getattr(getattr(table, "index", None), "name", None) == "name" and "name" not in table.columns:
        table = table.reset_index()
    headers = list(table if isinstance(table, Mapping) else table.columns)
    positions, others = _recognised(list(map(str, headers)))
    columns = {key: _cells(key, table[headers[position]]) for key, position in positions.items()}
    _check_size(len(columns["name"]))
    for key, cells in columns.items():
        if len(cells) != len(columns["name"]):
            raise InputError(
                f"column {key!r} has {len(cells):,} entries, and column 'name' has {len(columns['name']):,}."
            )
    sheet = Sheet(_texts(columns["name"]))
    sheet.laws = _texts(columns["law"], sheet.objects)
    sheet.numbers = {key: _numbers(sheet, key, cells) for key, cells in columns.items() if key in NUMBERS}
    with_numbers = [str(headers[at]) for at in others if np.asarray(table[headers[at]][:100]).dtype.kind in "iuf"]
    units = {key: split_unit(str(headers[position]))[1] for key, position in positions.items()}
    return _completed(sheet, columns, units, with_numbers)


def _from_file(path: Path, reading: Mapping[str, Any]) -> Sheet:
    table = read_table(path, ["name", "law"], has_labels=True, **reading)
    with concerning(path.name):
        positions, others = _recognised(table.names)
        textual, numeric = (
            [key for key in positions if key not in NUMBERS or key == "weight"],
            [key for key in positions if key in NUMBERS],
        )
        lines, texts = table.texts([*(positions[key] for key in textual), *others])
        _check_size(len(lines))
        columns = dict(zip(textual, texts, strict=False))
        values = table.numbers([positions[key] for key in numeric], may_be_missing=[positions[key] for key in numeric])
        assert len(values) == len(lines)
        sheet = Sheet(columns["name"], _texts(columns["law"]), lines=lines)
        sheet.numbers = dict(zip(numeric, np.ascontiguousarray(values.T), strict=True))
        # An empty weight is 1, which a spreadsheet's #N/A must not become.
        for row in np.flatnonzero(np.isnan(sheet.numbers.get("weight", np.zeros(0)))).tolist():
            if columns["weight"][row] not in _BLANKS:
                sheet.refuse(row, f"its weight is {shown(columns['weight'][row])}, which is not a number.")
        if skipped := table.skipped_rows():
            sheet.notes.append(
                f"row {skipped[0].number} starts with {shown(skipped[0].cells[0])}, so it is left out as a comment"
                f"{f', like {len(skipped) - 1:,} more' if len(skipped) > 1 else ''}. If it is a part, rename it."
            )
        with_numbers = [
            table.names[at]
            for at, cells in zip(others, texts[len(textual) :], strict=True)
            if any(map(is_numeric, cells[:100]))
        ]
        return _completed(
            sheet, columns, {key: table.unit(position) for key, position in positions.items()}, with_numbers
        )


def _check_size(rows: int) -> None:
    if not 0 < rows <= STACK_ROWS:
        raise InputError(f"the table has {rows:,} rows; it needs one at least, and the limit is {STACK_ROWS:,}.")


def _recognised(headers: Sequence[str]) -> tuple[dict[str, int], list[int]]:
    """The position of each known column, whatever its case and its unit, and those of the other named ones."""
    positions: dict[str, int] = {}
    others = []
    for position, header in enumerate(headers):
        key = split_unit(header.strip())[0].casefold()
        if key in positions:
            raise InputError(f"columns {positions[key] + 1} and {position + 1} are both called {key!r}. Keep one.")
        if key in _KNOWN:
            positions[key] = position
        elif key and not key.startswith("unnamed: "):
            others.append(position)
    strangers = [headers[position] for position in others]
    for key in _REQUIRED:
        if key not in positions:
            advice = f" Did you mean {shown(meant)}?" if (meant := nearest(key, strangers)) else ""
            raise InputError(f"there is no column {key!r}.{advice} The columns are {listed(headers)}.")
    # Without these, the stack would still have an answer.
    for key in ("weight", "parent"):
        for header in strangers if key not in positions else ():
            if nearest(key, [header]) and abs(len(header) - len(key)) <= 3 and header[0].casefold() == key[0]:
                raise InputError(f"column {shown(header)} is not known. Did you mean {key!r}? If not, rename it.")
    return positions, others


def _completed(
    sheet: Sheet, columns: Mapping[str, Any], units: Mapping[str, str], with_numbers: Sequence[str]
) -> Sheet:
    if "" in sheet.names:
        sheet.refuse(sheet.names.index(""), "it has no name.")
    sheet.parents = _texts(columns["parent"]) if "parent" in columns else []
    sheet.lists = {key: _lists(sheet, key, columns[key]) for key in LISTS if key in columns}
    of_columns = {units[key] for key in _LENGTHS if units.get(key)}
    if len(of_columns) > 1:
        raise InputError(f"the columns are in different units, {listed(sorted(of_columns))}, and nothing is converted.")
    stated = of_columns | (set(_texts(columns.get("unit", []))) - {""})
    if len(stated) > 1:
        sheet.notes.append(
            f"the rows are in {listed(sorted(stated))}, and nothing is converted: the weights must do that."
        )
    sheet.unit = stated.pop() if len(stated) == 1 else ""
    if with_numbers:
        sheet.notes.append(
            f"column {listed(with_numbers)} holds numbers, and is not one that a stack reads: it is left out."
        )
    return sheet


def _cells(key: str, column: Any) -> Any:
    if hasattr(column, "to_numpy"):
        column = column.to_numpy()
    if isinstance(column, str) or not isinstance(column, Sequence | np.ndarray) or getattr(column, "ndim", 1) == 0:
        raise InputError(f"column {key!r} must be a list with an entry for each row, got {shown(column)}.")
    return column


def _is_blank(cell: Any) -> bool:
    return (
        cell is None or (isinstance(cell, float | np.floating) and math.isnan(cell)) or type(cell).__name__ == "NAType"
    )


def _texts(cells: Any, objects: dict[int, Any] | None = None) -> list[str]:
    """A column of text. If `objects` is given, the cells that are something else are put there."""
    cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
    try:
        return list(map(str.strip, cells))
    except TypeError:
        pass

    def text(row: int, cell: Any) -> str:
        if _is_blank(cell):
            return ""
        if objects is not None:
            objects[row] = cell
            return AN_OBJECT
        # A part number is a float once its column has an empty cell.
        return f"{cell:.15g}" if isinstance(cell, float | np.floating) else str(cell)

    return [cell.strip() if isinstance(cell, str) else text(row, cell) for row, cell in enumerate(cells)]


def _numbers(sheet: Sheet, key: str, cells: Any) -> Array:
    try:
        if (array := np.asarray(cells)).dtype.kind in "iuf" and array.ndim == 1:
            return array.astype(float, copy=False)
    except ValueError:
        pass

    def number(row: int, cell: Any) -> float:
        if is_number(cell):
            return float(cell)
        if _is_blank(cell) or (isinstance(cell, str) and cell.strip() in _BLANKS):
            return math.nan
        found = readings(cell) if isinstance(cell, str) else {}
        if "." not in found or found["."][1]:
            sheet.refuse(row, f"its {key} is {shown(cell)}, which is not a number.")
        return found["."][0]

    return np.array([cell if type(cell) is float else number(row, cell) for row, cell in enumerate(cells)], dtype=float)


def _lists(sheet: Sheet, key: str, cells: Any) -> dict[int, Array]:
    found = {}
    for row, cell in enumerate(cells):
        if not (cell.strip() in _BLANKS if isinstance(cell, str) else _is_blank(cell)):
            with concerning(sheet.label(row)):
                found[row] = finite_vector(key, _split(key, cell) if isinstance(cell, str) else np.atleast_1d(cell))
    return found


def _split(key: str, cell: str) -> list[float]:
    """Numbers in one cell. A comma is a decimal mark if it stands once in a number, and the cell has no point."""
    words = [word for word in re.split(r"[\s;|]+|,\s+", cell.strip("[]() ")) if word]
    if "." in cell or any(word.count(",") > 1 for word in words):
        words = [part for word in words for part in word.split(",") if part]
    notation = Notation("," if any("," in word for word in words) else ".")
    try:
        return [notation.read(word) for word in words]
    except CellError:
        raise InputError(f"{key} must be numbers with spaces between them, got {shown(cell)}.") from None
