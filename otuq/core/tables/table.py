"""A table whose header is found: its names, its units, its rows and its columns of numbers."""

from __future__ import annotations

import itertools
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np

from otuq.core.checks import Array, listed, shown
from otuq.core.errors import InputError
from otuq.core.limits import TABLE_COLUMNS
from otuq.core.outputs import series_of
from otuq.core.tables.cells import (
    BLANKS,
    Cell,
    CellError,
    NotANumber,
    Notation,
    grouped_in_doubt,
    infer_notation,
    is_missing,
    is_numeric,
)
from otuq.core.tables.header import ColumnFinder, Header, Row, cell_text, is_data, split_unit, used_width
from otuq.core.tables.units import NO_UNIT, are_units

# How many rows, other than blank ones and comments, are searched for the header.
HEAD_ROWS = 1000

_SUMMARY_LABEL = re.compile(
    r"(?i)(?:grand )?(?:total|sum|mean|average|avg|median|min|max|minimum|maximum|std|sd|st\.? ?dev|standard deviation|"
    r"variance|count|somme|moyenne|médiane|[ée]cart.type|summe|mittelwert) ?[:.]?"
)


def _sparse_value(cell: Cell, notation: Notation) -> float:
    """Where an empty cell stands for a default, a spreadsheet's #N/A must not pass for one, nor an infinity."""
    if not isinstance(cell, str):
        return cell
    if cell in BLANKS:
        return math.nan
    if cell.casefold().lstrip("+-") in ("inf", "infinity"):
        return float(cell)
    if math.isnan(value := notation.read(cell.removeprefix("±").lstrip())):
        raise NotANumber("is not a number.")
    return value


class Table(ABC):
    """What every kind of file has in common once its header is known. `read_table` makes one."""

    _comma_by_default = False

    def __init__(
        self, header: Header, head: Sequence[Row], header_is_given: bool, decimal: str | None, has_labels: bool
    ) -> None:
        self.names, self._decimal, self._has_labels = header.names, decimal, has_labels
        if len(self.names) > TABLE_COLUMNS:
            raise InputError(f"the table has {len(self.names):,} columns; the limit is {TABLE_COLUMNS:,}.")
        self._header, self._finder = header, ColumnFinder(self.names)
        self._width = used_width(header.row.cells)
        above = [row for row in head if row.number < header.row.number]
        self.preamble = [" ".join(cell_text(cell) for cell in row.cells if cell != "") for row in above]
        numbers_above = [row for row in above if is_data(row) and used_width(row.cells) == self._width]
        if len(numbers_above) > 1 and not header_is_given:
            raise InputError(
                f"row {numbers_above[0].number} looks like data, but stands above the header in row "
                f"{header.row.number}. Keep one table in the file, or confirm with header_row={header.row.number}."
            )
        below = [row for row in head if row.number > header.row.number and not row.is_comment]
        self._heading = [header.row, *self._unit_rows(below)]
        self._first_row = next(iter(below[len(self._heading) - 1 :]), None)

    @abstractmethod
    def _body(self) -> Iterator[Row]:
        """The rows below the header and its units, without comments and blank rows."""

    @abstractmethod
    def _telling_cells(self, columns: Sequence[int]) -> Iterator[str]:
        """The cells of these columns that bear on the decimal mark."""

    @abstractmethod
    def _last_row(self) -> Row | None:
        """The last row of the body."""

    @abstractmethod
    def _skipped(self) -> Iterator[Row]:
        """The comments below the header, with their marks; in a single column, the blank rows between runs too."""

    def doubts(self) -> list[str]:
        """Warnings on rows that may be runs, and on marks in doubt. What would be misread is an error."""
        self._refuse_summary_row()
        return self._left_out() + self._doubtful_marks()

    def _doubtful_marks(self) -> list[str]:
        if self._decimal is not None:
            return []
        rows = (row.cells for row in itertools.islice(self.rows(), HEAD_ROWS))
        if (suspect := grouped_in_doubt(rows, self._comma_by_default)) is None:
            return []
        column, cell = suspect
        return [
            f"{shown(cell)} in column {shown(self.names[column])} is read as {cell.replace(',', '.')}, but its mark "
            "may separate thousands. Say which is the decimal mark, with decimal='.' or decimal=','."
        ]

    def _left_out(self) -> list[str]:
        suspects = []
        for row in self._skipped():
            texts = [cell_text(cell) for cell in row.cells]
            bare = [name for name in (texts[0].lstrip("#%!/ "), *texts[1:]) if name]
            if sorted(bare) == sorted(named := [name for name in self.names if name]) and bare != named:
                raise InputError(f"row {row.number} names the columns in another order. Keep one table in the file.")
            is_prose = re.match(r"[#%!/]+(?:\s+[^-+.\d\s]|$)", " ".join(texts))
            holds_numbers = self._width == 1 or 2 * sum(map(is_numeric, texts[1:])) >= self._width - 1
            if not is_prose and holds_numbers and len(texts) >= self._width >= used_width(texts):
                suspects.append(row)
        if not suspects:
            return []
        others = f", and so are {len(suspects) - 1:,} more like it" if len(suspects) > 1 else ""
        start = cell_text(suspects[0].cells[0])
        return [
            f"row {suspects[0].number} {f'starts with {shown(start)}' if start else 'is blank'} and is left "
            f"out{others}. If it is a run, mend it; write NaN for one that failed."
        ]

    def _refuse_summary_row(self) -> None:
        first, last = self._first_row, self._last_row()
        for top, bottom in zip(first.cells, last.cells, strict=False) if first and last else ():
            if last and _SUMMARY_LABEL.fullmatch(str(bottom)) and not _SUMMARY_LABEL.fullmatch(str(top)):
                raise InputError(
                    f"row {last.number} is labelled {shown(bottom)}, like a summary of the rows above. "
                    "Remove such rows, or give it another label if it is a run."
                )

    def find(self, name: str) -> list[int]:
        """The column called `name`, or the columns of that series."""
        columns = self._finder(name)
        found = [self.names[column] for column in columns]
        if len(columns) > 1 and (len(set(found)) < len(found) or any(series_of(other) != name for other in found)):
            positions = " and ".join(str(column + 1) for column in columns[:2])
            raise InputError(f"columns {positions} both answer to {shown(name)} ({listed(found[:2])}). Rename one.")
        return columns

    def case_slips(self, found: Mapping[int, str]) -> list[str]:
        """On columns by the names that found them: `Stress` is surely `stress`, but t and T are often two things."""
        return [
            f"there is no column {shown(name)}, so {shown(self.names[column])} was read in its place."
            for column, name in found.items()
            if len(name) == 1 and not self.names[column].startswith(name)
        ]

    def unit(self, column: int) -> str:
        """The unit of a column, from the row of units or from brackets after its name; empty when there is none."""
        cells = self._heading[-1].cells if len(self._heading) > 1 else ()
        unit = cell_text(cells[column]) if column < len(cells) else split_unit(self.names[column])[1]
        unit = unit[1:-1].strip() if unit[:1] + unit[-1:] in ("[]", "()") else unit
        return "" if unit in NO_UNIT else unit

    def rows(self) -> Iterator[Row]:
        """The rows of data, each with one cell for each of `names`."""
        return self._checked(self._body())

    def numbers(self, columns: Sequence[int], may_be_missing: Collection[int] = ()) -> Array:
        """These columns, one row for each row of data. Only those in `may_be_missing` can hold NaN."""
        return self._parsed(self.rows(), columns, may_be_missing, self._notation(columns))

    def texts(self, columns: Sequence[int]) -> tuple[list[int], list[list[str]]]:
        """The number of each row of data, and these columns as text."""
        return self._texts_of(self.rows(), columns)

    @staticmethod
    def _texts_of(rows: Iterable[Row], columns: Sequence[int]) -> tuple[list[int], list[list[str]]]:
        numbers: list[int] = []
        found: list[list[str]] = [[] for _ in columns]
        for row in rows:
            numbers.append(row.number)
            for texts, column in zip(found, columns, strict=True):
                texts.append(cell if isinstance(cell := row.cells[column], str) else cell_text(cell))
        return numbers, found

    def skipped_rows(self) -> list[Row]:
        """The comments below the header that have as many cells as a row."""
        return [row for row in self._skipped() if len(row.cells) >= self._width > 1 and any(row.cells[1:])]

    def columns_without_numbers(self, columns: Iterable[int]) -> list[int]:
        """Those of `columns` in which no cell at all is a number."""
        remaining = list(columns)
        for row in self.rows() if remaining else ():
            remaining = [column for column in remaining if not is_numeric(row.cells[column])]
            if not remaining:
                break
        return remaining

    def _unit_rows(self, below: Sequence[Row]) -> Sequence[Row]:
        """The row of units, with the row of descriptions that may come before it; or none."""
        if self._has_labels:  # a row that is labelled A or m is not one of units
            label = self._header.columns[0][0]
            is_unlabelled = below and [*below[0].cells, *[""] * self._width][label] in ("", *NO_UNIT[:-1], "[-]")
            return below[:1] if is_unlabelled and are_units(below[0].cells) else []
        sample = [row for row in below[:20] if len(row.cells) >= self._width]
        # Text above a column of text, such as the name of the first job, says nothing.
        numeric = {column for columns in self._header.columns for column in columns}
        numeric |= {column for column in range(self._width) if any(is_numeric(row.cells[column]) for row in sample[1:])}
        for count, row in enumerate(below[:2], 1):
            cells = [row.cells[column] for column in sorted(numeric) if column < len(row.cells)]
            if are_units(cells):
                return below[:count]
            if len(cells) < max(len(numeric), 2) or any(is_numeric(cell) or is_missing(cell) for cell in cells):
                break
        return []

    def _checked(self, rows: Iterable[Row]) -> Iterator[Row]:
        header = self._header.row.cells
        repeated = [row.cells for row in self._heading]
        for row in rows:
            cells = row.cells
            if cells in repeated:  # files that were joined, each with its header
                continue
            if len(cells) == len(header):
                yield row
            elif len(cells) >= self._width and used_width(cells) <= len(header):
                yield Row(row.number, [*cells, *[""] * len(header)][: len(header)])
            else:
                raise InputError(self._ragged(row))

    def _ragged(self, row: Row) -> str:
        if len(row.cells) > self._width:
            advice = "a column has no name, perhaps one of row labels, or numbers are cut in two at a decimal comma"
        else:
            remedy = "keep the separators of empty cells" if self._has_labels else "write NaN for a failed run"
            advice = f"column {shown(self.names[len(row.cells)])}, or one before it, has no cell; {remedy}"
        return (
            f"row {row.number} has {max(used_width(row.cells), min(len(row.cells), self._width))} cells and the header "
            f"in row {self._header.row.number} has {self._width}: {advice}."
        )

    def _parsed(
        self, rows: Iterable[Row], columns: Sequence[int], may_be_missing: Collection[int], notation: Notation
    ) -> Array:
        def values() -> Iterator[float]:
            for row in rows:
                for column in columns:
                    cell = row.cells[column]
                    try:
                        value = _sparse_value(cell, notation) if self._has_labels else notation.read(cell)
                        if not math.isfinite(value) and column not in may_be_missing:
                            raise CellError("is not a finite number, and only an output may be missing.")
                    except CellError as error:
                        raise InputError(self._faulty(row, column, error, column in may_be_missing)) from None
                    yield value

        return np.fromiter(values(), dtype=float).reshape(-1, len(columns))

    def _faulty(self, row: Row, column: int, error: CellError, may_be_missing: bool) -> str:
        cell, advice = row.cells[column], ""
        if isinstance(error, NotANumber):
            advice = " For a failed run, write NaN." * (may_be_missing and not self._has_labels)
            is_first = self._first_row and row.number == self._first_row.number
            if is_first and not any(map(is_numeric, row.cells)) and not self._has_labels:
                advice += " If this row holds units, put them in brackets, or start it with #."
        subject = "an empty cell" if cell == "" else shown(cell)
        return f"row {row.number}, column {shown(self.names[column])}: {subject} {error}{advice}"

    def _notation(self, columns: Sequence[int]) -> Notation:
        """How these columns write their numbers. Where they leave a doubt, the other columns are asked."""
        if self._decimal is not None:
            return Notation(self._decimal, groups=True)
        notation = infer_notation(self._telling_cells(columns), self._comma_by_default)
        if notation.is_proven or len(columns) == self._width:
            return notation
        return infer_notation(self._telling_cells(range(self._width)), self._comma_by_default)
