"""The cells of a stack's table as texts, numbers and lists of numbers, however Python or a spreadsheet holds them."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from otuq.core.checks import Array, finite_vector, is_number, real_array, shown
from otuq.core.errors import InputError
from otuq.core.tables.cells import BLANKS, CellError, Notation, is_numeric, readings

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
