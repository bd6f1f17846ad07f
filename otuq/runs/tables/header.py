"""Finding the header of a table among titles, comments and other lines above the data."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from otuq._base.errors import InputError
from otuq._base.formatting import series_of
from otuq._base.validation import listed, name_list, nearest, one_of, shown, whole
from otuq.runs.tables.cells import Cell, are_units, is_missing, is_numeric
from otuq.runs.tables.writing import unescape_name

_NAME_AND_UNIT = re.compile(r"(.*\S)\s*(?:\[([^][]*)\]|\(([^()]*)\))")
# How much of a table is looked at to score a header.
_ROWS_CHECKED = 20
_CELLS_CHECKED = 40


@dataclass
class TableOptions:
    """The names that the header must hold, and the keywords of `read_runs`.

    If the table `has_labels`, the first of the `wanted` columns names the rows, whose other cells may be empty.
    In one `of_measurements`, any cell may be empty, and the columns may differ in length.
    """

    wanted: Sequence[str]
    names: Sequence[str] | None = None
    decimal: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    encoding: str | None = None
    has_labels: bool = False
    of_measurements: bool = False

    def __post_init__(self) -> None:
        self.names = None if self.names is None else name_list("names", self.names)
        self.decimal = None if self.decimal is None else one_of("decimal mark", self.decimal, (".", ","))
        self.header_row = None if self.header_row is None else whole("header_row", self.header_row)


class Row(NamedTuple):
    """The cells of one row, with its number as an editor or a spreadsheet shows it."""

    number: int
    cells: Sequence[Cell]
    is_comment: bool = False


def cell_text(cell: Cell) -> str:
    """A cell as the text of a name or a unit."""
    if not isinstance(cell, str):
        return f"{cell:.15g}"
    return unescape_name(" ".join(filter(None, map(str.strip, re.split(r"[\x00-\x1f]", cell)))))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def split_unit(name: str) -> tuple[str, str]:
    """`Q [m3/s]` as its name and its unit; a name without a unit as itself and an empty text."""
    is_step = series_of(name) is not None and " [" not in name
    match = None if is_step or len(name) > 200 else _NAME_AND_UNIT.fullmatch(name)
    return (match[1], match[2] or match[3] or "") if match else (name, "")


def column_finder(names: Sequence[str]) -> Callable[[str], list[int]]:
    """Finds columns by name: exactly if it can, else as a series, without a trailing unit, or whatever the case."""
    exact, series, bare, folded, folded_bare = (defaultdict[str | None, list[int]](list) for _ in range(5))
    for column, name in enumerate(names):
        without_unit = split_unit(name)[0]
        exact[name].append(column)
        series[series_of(name)].append(column)
        bare[without_unit].append(column)
        folded[_folded(name)].append(column)
        folded_bare[_folded(without_unit)].append(column)
    return lambda name: exact[name] or series[name] or bare[name] or folded[_folded(name)] or folded_bare[_folded(name)]


def is_data(row: Row) -> bool:
    """Whether most of the filled cells of a row are numbers."""
    filled = [cell for cell in row.cells[:_CELLS_CHECKED] if not is_missing(cell)]
    return not row.is_comment and 2 * sum(map(is_numeric, filled)) > len(filled)


def used_width(cells: Sequence[Cell]) -> int:
    """The number of cells up to the last one that is filled."""
    return next((width for width in range(len(cells), 0, -1) if cells[width - 1] != ""), 0)


class Header(NamedTuple):
    """A row that may be the header, under one `split` of the file into rows: a separator, or a sheet.

    `columns` has the indices that match each wanted name. `score` is whether most rows below have its width, then the
    most numbers that one of them holds under its names.
    """

    split: str
    row: Row
    names: list[str]
    columns: list[list[int]]
    score: tuple[bool, int]


def find_header(splits: Mapping[str, Sequence[Row]], options: TableOptions) -> list[Header]:
    """The best header under each split of the first rows, best first. A header holds every wanted name."""
    find = _best_header if options.names is None else _given_header
    headers = (find(split, rows, options) for split, rows in splits.items())
    found = [header for header in headers if header is not None]
    if not found:
        raise InputError(_why_no_header(splits, options))
    return sorted(found, key=lambda header: header.score, reverse=True)


def _header(split: str, row: Row, below: Sequence[Row], wanted: Sequence[str]) -> Header | None:
    """`row` as a header, scored on the rows `below`; None if it lacks a wanted name."""
    names = [cell_text(cell) for cell in row.cells]
    # MATLAB and Dakota put % before the header. Among %C and %Mn, or when it is asked for, it is part of a name.
    if sum(str(cell).startswith(("%", "!")) for cell in row.cells) == 1 and str(row.cells[0])[:1] in "%!":
        names[0] = names[0] if split_unit(names[0])[0] in wanted else names[0].lstrip("%!") or names[0]
    columns = list(map(column_finder(names), wanted))
    if not all(columns):
        return None
    width = used_width(row.cells)
    sample = [other.cells for other in below if not other.is_comment][:_ROWS_CHECKED]
    fitting = [cells for cells in sample if used_width(cells) <= len(names) and len(cells) >= width]
    named = [column for column in range(min(width, _CELLS_CHECKED)) if names[column]]
    numbers = max((sum(is_numeric(cells[column]) for column in named) for cells in fitting), default=0)
    return Header(split, row, names, columns, (2 * len(fitting) > len(sample), numbers))


def _given_header(split: str, rows: Sequence[Row], options: TableOptions) -> Header | None:
    """The user's `names` as a header just above the first numbers. A sheet may leave its first columns empty."""
    names = list(options.names or ())
    below = [row for row in rows if row.number > (options.header_row or 0) and not row.is_comment]
    for position, row in enumerate(below):
        has_numbers = any(is_numeric(cell) or (is_missing(cell) and cell != "") for cell in row.cells)
        if is_data(row) or (has_numbers and len(row.cells) == len(names)):
            margin = [""] * (used_width(row.cells) - len(names))
            if len(row.cells) < len(names) or list(row.cells[: len(margin)]) != margin:
                return None
            return _header(split, Row(row.number - 1, margin + names), below[position:], options.wanted)
    return None


def _best_header(split: str, rows: Sequence[Row], options: TableOptions) -> Header | None:
    candidates: list[Header] = []
    wanted = options.wanted
    # A quick test, which spares most rows the full one.
    hint = _folded(wanted[0]).replace("'", "") if wanted and " " not in wanted[0] else ""
    for position, row in enumerate(rows):
        if options.header_row not in (None, row.number):
            continue
        if is_data(row) and (not wanted or (candidates and candidates[-1].score[0])):
            break  # the data have begun
        if hint in _folded(" ".join(map(str, row.cells))).replace("'", ""):
            header = _header(split, row, rows[position + 1 :], wanted)
            if header is not None:
                candidates.append(header)
    if not candidates:
        return None
    if not wanted:
        return max(candidates, key=_rank)
    # A title may well hold an output's name, so the header is the last row that fits.
    best = max(reversed(candidates), key=_rank)
    for earlier in reversed(candidates[: candidates.index(best)]):
        is_rival = earlier.score[0] and _rank(earlier) >= _rank(best)
        if is_rival and _is_exact(earlier, wanted) and not _is_exact(best, wanted) and are_units(best.row.cells):
            best = earlier  # the unit m below the column M
        elif is_rival and earlier.columns != best.columns:
            raise InputError(
                f"rows {earlier.row.number} and {best.row.number} could both be the header. "
                "Say which, with header_row=."
            )
    return best


def _rank(header: Header) -> tuple[bool, bool, int]:
    """How good a header is. A comment ranks lower, also once a spreadsheet has put it in quotes."""
    is_comment = header.row.is_comment or str(header.row.cells[0]).startswith("# ")
    return header.score[0], not is_comment, header.score[1]


def _is_exact(header: Header, wanted: Sequence[str]) -> bool:
    return all(header.names[columns[0]].startswith(name) for name, columns in zip(wanted, header.columns, strict=True))


def _why_no_header(splits: Mapping[str, Sequence[Row]], options: TableOptions) -> str:
    if not any(splits.values()):
        return "the file is empty."
    splits = {split: rows for split, rows in splits.items() if any(map(is_data, rows))} or splits
    guesses = [
        _best_header(split, rows, TableOptions([], header_row=options.header_row)) for split, rows in splits.items()
    ]
    guess = max(filter(None, guesses), key=lambda header: (header.score, len(header.names)), default=None)
    names = options.names or (list(filter(None, guess.names)) if guess else [])
    if not names and options.header_row is not None:
        return f"row {options.header_row} holds no column names."
    if not names:
        return "found no row of column names above the numbers. Add one, or give them with names=."
    find = column_finder(names)
    missing = [name for name in options.wanted if not find(name)]
    if missing:
        meant = nearest(missing[0], names)
        advice = f" Did you mean {shown(meant)}?" if meant else ""
        return f"there is no column {shown(missing[0])}.{advice} The columns are {listed(names)}."
    return f"the first row of numbers does not have one cell for each of the names {listed(names)}."
