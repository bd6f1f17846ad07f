"""The table of a stack as columns, whether it came from a file, a data frame or a dict."""

from __future__ import annotations

import inspect
import itertools
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn, SupportsInt

import numpy as np

from otuq._base.errors import InputError, concerning
from otuq._base.files import as_path
from otuq._base.formatting import exact
from otuq._base.limits import STACK_ROWS
from otuq._base.validation import (
    Array,
    Indices,
    finite_vector,
    is_number,
    listed,
    missing_keywords,
    nearest,
    real_array,
    shown,
    suggestion,
)
from otuq.exact.columns import KEYWORDS
from otuq.inputs import families
from otuq.inputs.conversion import as_law
from otuq.inputs.families import from_knowledge
from otuq.inputs.fitting import fit
from otuq.runs.tables.cells import BLANKS, CellError, Notation, is_numeric, readings
from otuq.runs.tables.header import split_unit
from otuq.runs.tables.reading import read_table

# MERGED The cells of a stack's table as texts, numbers and lists of numbers, however Python or a spreadsheet holds
# them.

# The entry of a column of texts for a cell that holds something else, such as a law.
AN_OBJECT = "\0"


def column_of(key: str, column: Any) -> Any:
    """A list or an array with an entry for each row."""
    if hasattr(column, "to_numpy"):
        column = column.to_numpy()
    if isinstance(column, str) or not isinstance(column, Sequence | np.ndarray) or getattr(column, "ndim", 1) == 0:
        raise InputError(f"column {key!r} must be a list with an entry for each row, got {shown(column)}.")
    return column


def is_blank(cell: Any) -> bool:
    """Whether a cell is empty, in any library's way."""
    if isinstance(cell, str):
        return cell.strip() in BLANKS
    is_nan = isinstance(cell, float | np.floating) and math.isnan(cell)
    return cell is None or is_nan or type(cell).__name__ == "NAType"


def texts(cells: Any, objects: dict[int, Any] | None = None) -> list[str]:
    """A column of text. If `objects` is given, the cells that are something else are put there."""
    cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
    try:
        return list(map(str.strip, cells))
    except TypeError:
        pass

    def text(row: int, cell: Any) -> str:
        if is_blank(cell):
            return ""
        if objects is not None:
            objects[row] = cell
            return AN_OBJECT
        # A part number is a float once its column has an empty cell.
        return f"{cell:.15g}" if isinstance(cell, float | np.floating) else str(cell)

    return [cell.strip() if isinstance(cell, str) else text(row, cell) for row, cell in enumerate(cells)]


def numbers(key: str, cells: Any, refuse: Callable[[int, str], NoReturn]) -> Array:
    """A copy of a column of numbers, with NaN where it is empty."""
    try:
        if (array := np.asarray(cells)).dtype.kind in "iuf" and array.ndim == 1:
            return array.astype(float)
    except ValueError:
        pass

    def number(row: int, cell: Any) -> float:
        if is_number(cell):
            return float(cell)
        if is_blank(cell):
            return math.nan
        found = readings(cell.strip().removeprefix("±" * (key == "tolerance"))) if isinstance(cell, str) else {}
        if "." not in found or found["."][1]:
            refuse(row, f"its {key} is {shown(cell)}, which is not a number.")
        return found["."][0]

    return np.array([cell if type(cell) is float else number(row, cell) for row, cell in enumerate(cells)], dtype=float)


def holds_numbers(column: Any) -> bool:
    """Whether a column holds numbers, or signs that stand for some."""
    cells = column.to_numpy() if hasattr(column, "to_numpy") else column
    if not isinstance(cells, Sequence | np.ndarray) or getattr(cells, "ndim", 1) != 1:
        return False
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
        return not np.isnan(cells).all()
    filled = {cell for cell in cells if isinstance(cell, str) or (is_number(cell) and not is_blank(cell))}
    return "+" in filled or any(map(is_numeric, filled))


def several(key: str, cell: Any) -> Array:
    """The numbers of one cell. Measurements that are missing are left out."""
    values = np.atleast_1d(real_array(key, _split(key, cell) if isinstance(cell, str) else cell))
    values = values[:, 0] if values.ndim == 2 and values.shape[1] == 1 else values
    return finite_vector(
        key, values[~np.isnan(values)] if key == "measurements" and values.ndim == 1 else values
    ).copy()


def _split(key: str, cell: str) -> list[float]:
    """Where spaces or semicolons part the numbers, a comma is within one; else commas part them."""
    words = [word for word in re.split(r"[ \t\r\n;|]+|,\s+", cell.strip("[]() ")) if word]
    words = words[0].split(",") if len(words) == 1 else words
    has_points = "." in cell
    if any(re.fullmatch(r"[-+]?\d{1,3}", a) and re.fullmatch(r"\d{3}[.,]\d+", b) for a, b in itertools.pairwise(words)):
        raise InputError(f"{key} may have spaces inside its numbers: {shown(cell)}. Write them without.")
    try:
        return [Notation("." if has_points else ",", groups=has_points).read(word) for word in words if word]
    except CellError:
        raise InputError(f"{key} must be numbers with spaces between them, got {shown(cell)}.") from None


# MERGED The columns that a stack reads, and their units.

NUMBERS = ("nominal", "tolerance", "weight", "value", *dict.fromkeys(key for keys in KEYWORDS.values() for key in keys))
LISTS = ("measurements", "values", "edges", "weights")
_KNOWN = ("name", "law", "parent", "unit", *NUMBERS, *LISTS)
_REQUIRED = ("name", "law", "nominal")
_LENGTHS = ("nominal", "tolerance", "value", "low", "high", "mode", "mean", "sd", "shift", "scale", "slack")
# Without these two columns a stack still has an answer, so what may stand for them is not passed over.
_OTHER_NAMES = {"weight": ("sign", "direction", "sensitivity", "coefficient"), "parent": ()}


def recognised(headers: Sequence[str]) -> tuple[dict[str, int], list[int]]:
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
    for key, names in _OTHER_NAMES.items():
        for header in strangers if key not in positions else ():
            is_slip = nearest(key, [header]) and abs(len(header) - len(key)) <= 3 and header[0].casefold() == key[0]
            if is_slip or header.casefold() in names:
                raise InputError(f"column {shown(header)} is not known. Did you mean {key!r}? If not, rename it.")
    return positions, others


def common_unit(of_columns: Mapping[str, str], of_rows: set[str]) -> tuple[str, list[str]]:
    """The one unit of the table, if it has one, and what is doubtful about its units."""
    units = {key: unit.replace("+/-", "").strip("± ") for key, unit in of_columns.items()}
    lengths, notes = {key: units[key] for key in _LENGTHS if units.get(key)}, []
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
    columns = {key: column_of(key, table[headers[position]]) for key, position in positions.items()}
    _check_size(rows := len(columns["name"]))
    for key, column in columns.items():
        if len(column) != rows:
            raise InputError(f"column {key!r} has {len(column):,} entries, and column 'name' has {rows:,}.")
    sheet = Sheet(texts(columns["name"]))
    sheet.laws = texts(columns["law"], sheet.objects)
    sheet.numbers = {key: numbers(key, column, sheet.refuse) for key, column in columns.items() if key in NUMBERS}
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
    sheet.parents = texts(columns.get("parent", []))
    for key in (key for key in LISTS if key in columns):
        sheet.lists[key] = {}
        for row, cell in enumerate(columns[key]):
            if not is_blank(cell):
                with concerning(sheet.label(row)):
                    sheet.lists[key][row] = several(key, cell)
    of_rows = {unit for unit in set(texts(columns.get("unit", []))) if not is_blank(unit)}
    sheet.unit, notes = common_unit(units, of_rows)
    sheet.notes += notes
    if with_numbers := [header for header, column in unread.items() if holds_numbers(column)]:
        sheet.notes.append(f"column {listed(with_numbers)} holds numbers, but a stack does not read it.")
    return sheet


# MERGED What the rows of a stack say: each one's law, and its keywords once the shorthands are spelt out.

# The tolerance of a law without limits, in standard deviations, as the trade has it.
SIGMAS = 3.0
MEASURED = "measured"
_BOUNDED = {"uniform", "loguniform", "arcsine", "beta", "triangular", "trapezoid", "curvilinear_trapezoid"}
_BOUNDED |= {"from_knowledge"}
_OF_THE_ROW = ("nominal", "tolerance", "weight")
_BUILD: dict[str, Callable[..., Any]] = {name: getattr(families, name) for name in (*KEYWORDS, "histogram", "poisson")}
_BUILD |= {"fit": fit, "from_knowledge": from_knowledge}
_TAKES = {name: list(inspect.signature(build).parameters) for name, build in _BUILD.items()}
_TAKES |= {"constant": ["value"], MEASURED: ["measurements"], AN_OBJECT: [], "": []}
_SYNONYMS = {"rectangular": "uniform", "gaussian": "normal", "trapezoidal": "trapezoid", "fixed": "constant"}
_MEANT = {"weights": "weight", "measurements": "values", "values": "measurements"}
_COMPARED_LEVELS = [0.001, 0.1, 0.37, 0.5, 0.8, 0.999]


def law_rows(sheet: Sheet) -> tuple[list[str], Indices]:
    """The names of the laws that the table uses, the empty one first, and the number of each row's."""
    names, codes = [""], {}
    for cell in dict.fromkeys(sheet.laws):
        name = "" if is_blank(cell) else cell.casefold().replace(" ", "_")
        if (name := _SYNONYMS.get(name, name)) not in _TAKES:
            advice = (
                "To truncate a law, give low and high." if "trunc" in name else suggestion(name, [*_BUILD, "constant"])
            )
            sheet.refuse(sheet.laws.index(cell), f"unknown law {shown(cell)}. {advice}")
        names += [name] * (name not in names)
        codes[cell] = names.index(name)
    found = np.fromiter(map(codes.__getitem__, sheet.laws), np.intp, len(sheet.laws))
    if measured := [row for row in sheet.lists.get("measurements", {}) if not found[row]]:
        names += [MEASURED] * (MEASURED not in names)
        found[measured] = names.index(MEASURED)
    return names, found


def check_repeats(sheet: Sheet, codes: Indices, first: Indices) -> None:
    """Refuse a name that comes again with another law or other values."""
    again = np.flatnonzero(first != np.arange(len(first)))

    def refuse(rows: Any, what: str, values: str = "") -> None:
        for row in list(rows)[:1]:
            sheet.refuse(
                row,
                f"its {what} is not that of {sheet.label(first[row])}{values}. One name is one variable: repeat the "
                "same law and values, or give another part another name.",
            )

    refuse(again[codes[again] != codes[first[again]]], "law")
    again = again[codes[again] > 0]
    for key, values in sheet.numbers.items():
        differs = ~np.isclose(values[again], values[first[again]], rtol=1e-14, atol=0, equal_nan=True)
        for row in again[differs & (key != "weight")][:1]:
            refuse([row], key, f": {values[row]:.15g} against {values[first[row]]:.15g}".replace("nan", "none"))
    pairs = list(zip(again.tolist(), first[again].tolist(), strict=True)) if sheet.lists or sheet.objects else []
    for key, lists in sheet.lists.items():
        refuse((row for row, other in pairs if not np.array_equal(lists.get(row, []), lists.get(other, []))), key)
    refuse((row for row, other in pairs if not _is_same(sheet, row, other)), "law")


def _is_same(sheet: Sheet, row: int, other: int) -> bool:
    if sheet.objects.get(row) is sheet.objects.get(other):
        return True
    with concerning(sheet.label(row)):
        return np.array_equal(*(as_law(sheet.objects[at]).ppf(_COMPARED_LEVELS) for at in (row, other)))


def keywords_of(sheet: Sheet, law: str, rows: Indices) -> dict[str, Array]:
    """The columns that this law reads, on these rows, with what `nominal` and `tolerance` stand for filled in."""
    _refuse_strays(sheet, law, rows)
    found = {key: sheet.numbers[key][rows] for key in _TAKES[law] if key in sheet.numbers}
    nominal, tolerance, absent = (
        sheet.column("nominal")[rows],
        sheet.column("tolerance")[rows],
        np.full(len(rows), np.nan),
    )
    for row in rows[(tolerance < 0) | (tolerance == np.inf) | ((tolerance == 0) & (law not in ("constant", "")))][:1]:
        given = sheet.numbers["tolerance"][row]
        sheet.refuse(row, f"its tolerance must be positive, got {given:g}. A fixed dimension is 'constant'.")
    implied: dict[str, Array] = {}
    if law in _BOUNDED and not np.isnan(tolerance).all():
        implied = {"low": nominal - tolerance, "high": nominal + tolerance}
    for key, values in implied.items():
        for row in rows[np.abs(found.get(key, absent) - values) > 1e-6 * tolerance][:1]:
            given = exact(sheet.numbers[key][row])
            sheet.refuse(row, f"its {key} is {given}, which is not nominal ± tolerance. Give one or the other.")
    match law:
        case "triangular":
            implied["mode"] = nominal
        case "normal":
            implied = {"mean": nominal, "sd": tolerance / SIGMAS}
        case "student":
            implied["mean"] = nominal
        case "lognormal" | "gumbel":
            implied["mean"] = np.where(np.isnan(found.get("sd", absent)), np.nan, nominal)
        case "constant":
            implied["value"] = nominal
        case "from_knowledge":  # beside a mean, the nominal value says nothing of the law
            found["nominal"] = np.where(np.isnan(found.get("mean", absent)), nominal, np.nan)
    for key, values in implied.items():
        found[key] = np.where(np.isnan(found[key]), values, found[key]) if key in found else values
    return found


def _refuse_strays(sheet: Sheet, law: str, rows: Indices) -> None:
    for key in (key for key in (*sheet.numbers, *sheet.lists) if key not in (*_TAKES[law], *_OF_THE_ROW)):
        is_filled = np.isin(rows, list(sheet.lists[key])) if key in sheet.lists else ~np.isnan(sheet.numbers[key][rows])
        for row in rows[is_filled][:1]:
            is_slip = _MEANT.get(key) in (*_TAKES[law], *_OF_THE_ROW)
            advice = f"Did you mean the column {_MEANT[key]!r}?" if is_slip else "Leave one of the two empty."
            sheet.refuse(
                row, f"{key} is filled in, but " + (f"its law does not take it. {advice}" if law else "it has no law.")
            )


def law_of(sheet: Sheet, law: str, row: int, keywords: Mapping[str, Array], position: int) -> Any:
    """The law of the row at that position of `keywords`, from `uq.laws`, which also says what is wrong with it."""
    given = {key: float(values[position]) for key, values in keywords.items() if not np.isnan(values[position])}
    lists = {key: lists[row] for key, lists in sheet.lists.items() if row in lists}
    with concerning(sheet.label(row)):
        if law == AN_OBJECT:
            return as_law(sheet.objects[row])
        if missing := missing_keywords(inspect.signature(_BUILD[law]).parameters, given | lists):
            shorthand = ", or a tolerance" * bool({"low", "high", "sd"} & set(missing))
            raise InputError(f"{law} needs {listed(missing)}{shorthand}.")
        return _BUILD[law](**given, **lists)
