"""Reading the table of a stack into columns of texts, numbers and lists, from a file, a data frame or a dict."""

from __future__ import annotations

import itertools
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn, SupportsInt

import numpy as np

from otuq._base.errors import InputError, concerning
from otuq._base.files import as_path
from otuq._base.limits import STACK_ROWS
from otuq._base.validation import (
    Array,
    finite_vector,
    is_number,
    listed,
    nearest,
    real_array,
    shown,
)
from otuq.inputs.family_table import FAMILIES
from otuq.runs.tables.cells import BLANKS, CellError, Notation, is_numeric, readings
from otuq.runs.tables.header import split_unit
from otuq.runs.tables.reading import read_table

# The entry of a column of texts for a cell that holds something else, such as a law.
AN_OBJECT = "\0"

_KEYWORDS = dict.fromkeys(keyword for family in FAMILIES.values() for keyword in family.columns)
_NUMBERS = ("nominal", "tolerance", "weight", "value", "cov", *_KEYWORDS)
_LISTS = ("measurements", "values", "edges", "weights")
_KNOWN = ("name", "law", "parent", "unit", *_NUMBERS, *_LISTS)
_REQUIRED = ("name", "law", "nominal")
_LENGTHS = ("nominal", "tolerance", "value", "low", "high", "mode", "mean", "sd", "shift", "scale", "slack")
# These two columns are optional, so one under another name would be silently ignored. Such names are refused.
_OTHER_NAMES = {"weight": ("sign", "direction", "sensitivity", "coefficient"), "parent": ()}
# So are their misspellings, if the length differs by this much at most: a choice, not tuned.
_MISSPELT_LETTERS = 3


@dataclass
class Sheet:
    """A table in columns. An empty cell is "" among texts, and NaN among `numbers`.

    `lists` has the cells that hold several numbers, by column and row, and `objects` those that hold a law, by row.
    `lines` are the rows' lines in a file, and `notes` the warnings.
    """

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
    positions, others = _recognised(list(map(str, headers)))
    columns = {key: _column(key, table[headers[position]]) for key, position in positions.items()}
    rows = len(columns["name"])
    _check_size(rows)
    for key, column in columns.items():
        if len(column) != rows:
            raise InputError(f"column {key!r} has {len(column):,} entries, and column 'name' has {rows:,}.")
    sheet = Sheet(_texts(columns["name"]))
    sheet.laws = _texts(columns["law"], sheet.objects)
    sheet.numbers = {key: _numbers(key, column, sheet.refuse) for key, column in columns.items() if key in _NUMBERS}
    units = {key: split_unit(str(headers[position]))[1] for key, position in positions.items()}
    return _completed(sheet, columns, units, {str(headers[at]): table[headers[at]] for at in others})


def _from_file(path: Path, reading: Mapping[str, Any]) -> Sheet:
    table = read_table(path, ["name", "law"], has_labels=True, **reading)
    with concerning(path.name):
        positions, others = _recognised(table.names)
        numeric = {key: position for key, position in positions.items() if key in _NUMBERS}
        textual = {key: position for key, position in positions.items() if key not in _NUMBERS}
        found = table.read(list(numeric.values()), numeric.values(), textual=[*textual.values(), *others])
        _check_size(len(found.lines))
        texts = found.texts.T.tolist()
        columns = dict(zip(textual, texts, strict=False))
        sheet = Sheet(columns["name"], columns["law"], lines=found.lines)
        sheet.numbers = dict(zip(numeric, np.ascontiguousarray(found.values.T), strict=True))
        width = max(positions.values()) + 1
        comments = (row for row in table.skipped() if row.is_comment)
        skipped = [row for row in comments if len(row.cells) >= width and any(row.cells[1:])]
        if skipped:
            more = f", like {len(skipped) - 1:,} more" if len(skipped) > 1 else ""
            sheet.notes.append(
                f"row {skipped[0].number} starts with {shown(skipped[0].cells[0])}, so it is left out as a comment"
                f"{more}. If it is a part, rename it."
            )
        units = {key: table.unit(position) for key, position in positions.items()}
        unread = {table.names[at]: column for at, column in zip(others, texts[len(textual) :], strict=True)}
        return _completed(sheet, columns, units, unread)


def _check_size(rows: int) -> None:
    if not 0 < rows <= STACK_ROWS:
        raise InputError(f"the table has {rows:,} rows; it needs one at least, and the limit is {STACK_ROWS:,}.")


def _completed(sheet: Sheet, columns: Mapping[str, Any], units: Mapping[str, str], unread: Mapping[str, Any]) -> Sheet:
    """`sheet` with its parents, its lists and its unit, and a note if columns that are `unread` hold numbers."""
    if "" in sheet.names:
        sheet.refuse(sheet.names.index(""), "it has no name.")
    sheet.parents = _texts(columns.get("parent", []))
    for key in (key for key in _LISTS if key in columns):
        sheet.lists[key] = {}
        for row, cell in enumerate(columns[key]):
            if not is_blank(cell):
                with concerning(sheet.label(row)):
                    sheet.lists[key][row] = numbers_in_cell(key, cell)
    of_rows = {unit for unit in set(_texts(columns.get("unit", []))) if not is_blank(unit)}
    sheet.unit, notes = _common_unit(units, of_rows)
    sheet.notes += notes
    with_numbers = [header for header, column in unread.items() if _holds_numbers(column)]
    if with_numbers:
        sheet.notes.append(f"column {listed(with_numbers)} holds numbers, but a stack does not read it.")
    return sheet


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
    unknown = [headers[position] for position in others]
    for key in _REQUIRED:
        if key not in positions:
            meant = nearest(key, unknown)
            advice = f" Did you mean {shown(meant)}?" if meant else ""
            raise InputError(f"there is no column {key!r}.{advice} The columns are {listed(headers)}.")
    if "quantiles" in unknown:
        raise InputError(
            "a stack does not read quantiles. Put the law of from_knowledge(quantiles=) in the column 'law'."
        )
    for key, names in _OTHER_NAMES.items():
        for header in unknown if key not in positions else ():
            is_alike = abs(len(header) - len(key)) <= _MISSPELT_LETTERS and header[0].casefold() == key[0]
            if (is_alike and nearest(key, [header])) or header.casefold() in names:
                raise InputError(f"column {shown(header)} is not known. Did you mean {key!r}? If not, rename it.")
    return positions, others


def _common_unit(of_columns: Mapping[str, str], of_rows: set[str]) -> tuple[str, list[str]]:
    """The one unit of the table, if it has one, and the warnings on its units."""
    units = {key: unit.replace("+/-", "").strip("± ") for key, unit in of_columns.items()}
    lengths = {key: units[key] for key in _LENGTHS if units.get(key)}
    notes = []
    if len(set(lengths.values())) > 1:
        raise InputError(
            f"the columns are in different units, {listed(dict.fromkeys(lengths.values()))}, and nothing is converted."
        )
    stated = {*lengths.values(), *of_rows}
    if lengths and "nominal" not in lengths and not of_rows:
        key, unit = next(iter(lengths.items()))
        if unit == "%":
            raise InputError(f"column {key!r} is in %. Give it in the unit of the nominal values.")
        notes.append(
            f"column {key!r} is in {unit}, and so the nominal values are taken to be. Give their unit to confirm."
        )
    if len(stated) > 1:
        notes.append(f"the rows are in {listed(sorted(stated))}, and nothing is converted: the weights must do that.")
    if units.get("weight", "") not in ("", "-", "1") and "/" not in units["weight"]:
        notes.append(f"column 'weight' is in {units['weight']}, but it is the coefficient of each part in the sum.")
    return stated.pop() if len(stated) == 1 else "", notes


def _column(key: str, column: Any) -> Any:
    """A list or an array with an entry for each row."""
    if hasattr(column, "to_numpy"):
        column = column.to_numpy()
    if isinstance(column, str) or not isinstance(column, Sequence | np.ndarray) or getattr(column, "ndim", 1) == 0:
        raise InputError(f"column {key!r} must be a list with an entry for each row, got {shown(column)}.")
    return column


def is_blank(cell: Any) -> bool:
    """Whether a cell is empty: a blank text, None, NaN or pandas' NA."""
    if isinstance(cell, str):
        return cell.strip() in BLANKS
    is_nan = isinstance(cell, float | np.floating) and math.isnan(cell)
    return cell is None or is_nan or type(cell).__name__ == "NAType"


def _texts(cells: Any, objects: dict[int, Any] | None = None) -> list[str]:
    """A column of text. If `objects` is given, the cells that are something else are put there."""
    cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
    with suppress(TypeError):  # all texts
        return list(map(str.strip, cells))

    def text(row: int, cell: Any) -> str:
        if is_blank(cell):
            return ""
        if objects is not None:
            objects[row] = cell
            return AN_OBJECT
        # pandas turns a column of part numbers into floats if it has an empty cell.
        return f"{cell:.15g}" if isinstance(cell, float | np.floating) else str(cell)

    return [cell.strip() if isinstance(cell, str) else text(row, cell) for row, cell in enumerate(cells)]


def _numbers(key: str, cells: Any, refuse: Callable[[int, str], NoReturn]) -> Array:
    """A copy of a column of numbers, with NaN where it is empty."""
    with suppress(ValueError):  # raised if some cells are lists
        array = np.asarray(cells)
        if array.dtype.kind in "iuf" and array.ndim == 1:
            return array.astype(float)

    def number(row: int, cell: Any) -> float:
        if is_number(cell):
            return float(cell)
        if is_blank(cell):
            return math.nan
        sign = "±" if key == "tolerance" else ""
        found = readings(cell.strip().removeprefix(sign)) if isinstance(cell, str) else {}
        if "." not in found or found["."][1]:
            refuse(row, f"its {key} is {shown(cell)}, which is not a number.")
        return found["."][0]

    return np.array([cell if type(cell) is float else number(row, cell) for row, cell in enumerate(cells)], dtype=float)


def _holds_numbers(column: Any) -> bool:
    """Whether a column holds numbers, or "+" signs, which may stand for weights."""
    cells = column.to_numpy() if hasattr(column, "to_numpy") else column
    if not isinstance(cells, Sequence | np.ndarray) or getattr(cells, "ndim", 1) != 1:
        return False
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
        return not np.isnan(cells).all()
    filled = {cell for cell in cells if isinstance(cell, str) or (is_number(cell) and not is_blank(cell))}
    return "+" in filled or any(map(is_numeric, filled))


def numbers_in_cell(key: str, cell: Any) -> Array:
    """The numbers of one cell. Measurements that are missing are left out."""
    values = np.atleast_1d(real_array(key, _split(key, cell) if isinstance(cell, str) else cell))
    values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
    if key == "measurements" and values.ndim == 1:
        values = values[~np.isnan(values)]
    return finite_vector(key, values).copy()


def _split(key: str, cell: str) -> list[float]:
    """The numbers in a text. Commas separate them if followed by a space, or if nothing else does."""
    words = [word for word in re.split(r"[ \t\r\n;|]+|,\s+", cell.strip("[]() ")) if word]
    words = words[0].split(",") if len(words) == 1 else words
    has_points = "." in cell
    if any(re.fullmatch(r"[-+]?\d{1,3}", a) and re.fullmatch(r"\d{3}[.,]\d+", b) for a, b in itertools.pairwise(words)):
        raise InputError(f"{key} may have spaces inside its numbers: {shown(cell)}. Write them without.")
    try:
        return [Notation("." if has_points else ",", groups=has_points).read(word) for word in words if word]
    except CellError:
        raise InputError(f"{key} must be numbers with spaces between them, got {shown(cell)}.") from None
