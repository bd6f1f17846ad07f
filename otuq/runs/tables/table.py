"""A table whose header is found: its names, its units, its rows and its columns of numbers."""

from __future__ import annotations

import array
import itertools
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from otuq._base.errors import InputError
from otuq._base.formatting import series_of
from otuq._base.limits import TABLE_COLUMNS
from otuq._base.validation import Array, listed, shown
from otuq.runs.tables.cells import (
    NO_UNIT,
    Cell,
    CellError,
    Notation,
    are_units,
    infer_notation,
    is_missing,
    is_numeric,
    mark_in_doubt,
)
from otuq.runs.tables.header import Header, Row, TableOptions, cell_text, column_finder, is_data, split_unit, used_width
from otuq.runs.tables.plausibility import SUMMARY_LABEL, SUMMARY_ROWS, refuse_summary

# How many rows, other than blank ones and comments, are searched for the header.
HEAD_ROWS = 1000
CENSORED_ADVICE = "For a censored value, write its limit, and mark it in another column that censored= names."


class ColumnArrays(NamedTuple):
    """Arrays with a row for each row of data: its number in the file, its numbers and its texts."""

    lines: Any
    values: Array
    texts: Any


class Table(ABC):
    """What every kind of file has in common once its header is known. `read_table` makes one."""

    _comma_by_default = False

    def __init__(self, header: Header, head: Sequence[Row], options: TableOptions) -> None:
        self.names = header.names
        if len(self.names) > TABLE_COLUMNS:
            raise InputError(f"the table has {len(self.names):,} columns; the limit is {TABLE_COLUMNS:,}.")
        self._header = header
        self._options = options
        self._finder = column_finder(self.names)
        self._width = used_width(header.row.cells)
        self._faults: dict[int, tuple[int, str]] = {}  # the row and the fault of each column that cannot be read
        self._above = [row for row in head if row.number < header.row.number]
        numbers_above = [row for row in self._above if is_data(row) and used_width(row.cells) == self._width]
        if len(numbers_above) > 1 and options.header_row is None:
            raise InputError(
                f"row {numbers_above[0].number} looks like data, but stands above the header in row "
                f"{header.row.number}. Keep one table in the file, or confirm with header_row={header.row.number}."
            )
        below = [row for row in head if row.number > header.row.number and not row.is_comment]
        self._heading = [header.row, *self._unit_rows(below)]

    @abstractmethod
    def _body(self, first: int) -> Iterator[Row]:
        """The rows below the header and its units, from this line on, without comments and blank rows."""

    @abstractmethod
    def skipped(self) -> Iterator[Row]:
        """The comments below the header, with their marks, and rulers such as `-----`."""

    def comments(self) -> list[str]:
        """The lines above the header, and those that are skipped below it."""
        return [" ".join(map(cell_text, row.cells)) for row in (*self._above, *self.skipped())]

    def rows(self, first: int = 0) -> Iterator[Row]:
        """The rows of data from this line on, each with one cell for each of `names`."""
        return self._checked(self._body(first))

    def read(
        self, columns: Sequence[int], may_be_missing: Collection[int] = (), textual: Sequence[int] = ()
    ) -> ColumnArrays:
        """These columns of numbers and of text. Only those in `may_be_missing` can hold NaN."""
        if unreadable := self._faults.keys() & {*columns, *textual}:
            column = min(unreadable)
            line, fault = self._faults[column]
            raise InputError(f"row {line}, column {shown(self.names[column])}: {fault}")
        self._notation = self._notation_of(columns)
        self._found = self._read(columns, may_be_missing, textual)
        return self._found

    def warnings(self, *, may_have_summary: bool = True) -> list[str]:
        """After `read`: warnings on skipped rows that may be runs, and on the decimal mark. A summary row raises."""
        lines, values, _ = self._found
        head = list(itertools.islice(self.rows(), HEAD_ROWS))
        if may_have_summary and len(lines):
            last_lines = lines[-SUMMARY_ROWS - 2 :]
            refuse_summary(values, head, list(self.rows(last_lines[0])))
        warnings = self._left_out()
        if not self._options.decimal:
            warnings += mark_in_doubt((row.cells for row in head), self.names, self._comma_by_default)
        return warnings

    def _left_out(self) -> list[str]:
        """The warning on blank rows and comments that may be runs."""
        suspects: dict[int, str] = {}
        if self._width == 1:  # a failed run may leave a single column blank
            lines = self._found.lines
            suspects = dict.fromkeys((lines[:-1] + 1)[np.diff(lines) > 1].tolist(), "is blank")
        named = [name for name in self.names if name]
        for row in self.skipped():
            texts = [cell_text(cell) for cell in row.cells]
            bare = [name for name in (texts[0].lstrip("#%!/ "), *texts[1:]) if name]
            if sorted(bare) == sorted(named) and bare != named:
                raise InputError(f"row {row.number} names the columns in another order. Keep one table in the file.")
            is_inside = suspects.pop(row.number, None)
            is_prose = re.match(r"[#%!/]+(?:\s+[^-+.\d\s]|$)", " ".join(texts))
            is_whole = len(texts) >= self._width >= used_width(texts) and (row.is_comment or is_inside)
            if is_whole and not is_prose and 2 * sum(map(is_numeric, texts[1:])) >= self._width - 1:
                suspects[row.number] = f"starts with {shown(texts[0])}"
        if not suspects:
            return []
        others = f", and so are {len(suspects) - 1:,} more like it" if len(suspects) > 1 else ""
        return [
            f"row {min(suspects)} {suspects[min(suspects)]} and is left out{others}. If it is a run, mend it; write "
            "NaN for one that failed."
        ]

    def find(self, name: str) -> list[int]:
        """The column called `name`, or the columns of that series."""
        columns = self._finder(name)
        found = [self.names[column] for column in columns]
        if len(columns) > 1 and (len(set(found)) < len(found) or any(series_of(other) != name for other in found)):
            positions = " and ".join(str(column + 1) for column in columns[:2])
            raise InputError(f"columns {positions} both answer to {shown(name)} ({listed(found[:2])}). Rename one.")
        return columns

    def case_mismatches(self, found: Mapping[int, str]) -> list[str]:
        """Warnings on one-letter names matched in another case: `Stress` is `stress`, but t and T often differ."""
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

    def columns_without_numbers(self, columns: Iterable[int]) -> list[int]:
        """Those of `columns` in which no cell at all is a number."""
        remaining = [column for column in columns if column not in self._faults]
        for row in self.rows() if remaining else ():
            remaining = [column for column in remaining if not is_numeric(row.cells[column])]
            if not remaining:
                break
        return remaining

    def _unit_rows(self, below: Sequence[Row]) -> Sequence[Row]:
        """The row of units, with the row of descriptions that may come before it; or none."""
        if self._options.has_labels:  # a row that is labelled A or m is not one of units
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
        size = len(self.names)
        repeated = [row.cells for row in self._heading]  # in files that were joined
        for row in (row for row in rows if row.cells not in repeated):
            if len(row.cells) == size:
                yield row
                continue
            # Where spaces separate the cells, there is no telling which one is missing.
            is_sparse = self._options.has_labels or self._options.of_measurements
            if len(row.cells) < self._width and not (self._options.of_measurements and self._header.split != " "):
                remedy = "keep the separators of empty cells" if is_sparse else "write NaN for a failed run"
                advice = f"column {shown(self.names[len(row.cells)])}, or one before it, has no cell; {remedy}"
            elif used_width(row.cells) > size:
                advice = "a column has no name, perhaps one of row labels, or numbers are cut in two at a decimal comma"
            else:
                yield Row(row.number, [*row.cells, *[""] * size][:size])
                continue
            raise InputError(f"row {row.number} has {len(row.cells)} cells, for {self._width} names: {advice}.")

    def _read(self, columns: Sequence[int], optional: Collection[int], textual: Sequence[int]) -> ColumnArrays:
        return self._parsed(self.rows(), columns, optional, textual)

    def _parsed(
        self, rows: Iterable[Row], columns: Sequence[int], optional: Collection[int], textual: Sequence[int]
    ) -> ColumnArrays:
        lines = []
        values = array.array("d")
        texts = []
        read = self._cell_reader(self._notation)
        for row in rows:
            for column in columns:
                try:
                    values.append(read(row.cells[column]))
                    if not math.isfinite(values[-1]) and column not in optional:
                        raise CellError("is not a finite number, and only an output may be missing.")
                except CellError as error:
                    raise InputError(self._cell_message(row, column, error, column in optional)) from None
            lines.append(row.number)
            for column in textual:
                cell = row.cells[column]
                texts.append(cell if isinstance(cell, str) else cell_text(cell))
        numbers = np.reshape(values, (len(lines), len(columns)))
        return ColumnArrays(np.array(lines, int), numbers, np.array(texts, object).reshape(len(lines), len(textual)))

    def _cell_reader(self, notation: Notation) -> Callable[[Cell], float]:
        if self._options.of_measurements:
            return notation.read_measured
        return notation.read_sparse if self._options.has_labels else notation.read

    def _cell_message(self, row: Row, column: int, error: CellError, may_be_missing: bool) -> str:
        cell = row.cells[column]
        advice = ""
        if SUMMARY_LABEL.fullmatch(str(cell)):
            advice = " The row looks like a summary of those above: remove it."
        elif self._options.of_measurements and str(cell)[:1] in "<>≤≥":
            advice = f" {CENSORED_ADVICE}"
        elif not (is_numeric(cell) or is_missing(cell) or self._options.has_labels):
            advice = " For a failed run, write NaN." if may_be_missing and not self._options.of_measurements else ""
            if row == next(self.rows()) and not any(map(is_numeric, row.cells)):
                advice += " If this row holds units, put them in brackets, or start it with #."
        subject = "an empty cell" if cell == "" else shown(cell)
        return f"row {row.number}, column {shown(self.names[column])}: {subject} {error}{advice}"

    def _rows_for_notation(self) -> Iterator[Row]:
        """The rows that bear on the decimal mark."""
        return self.rows()

    def _notation_of(self, columns: Sequence[int]) -> Notation:
        """How these columns write their numbers. If they are ambiguous, all the columns are used."""
        if self._options.decimal is not None:
            return Notation(self._options.decimal, groups=True)
        for asked in (columns, range(self._width)):
            cells = (row.cells[column] for row in self._rows_for_notation() for column in asked)
            notation = infer_notation((cell for cell in cells if isinstance(cell, str)), self._comma_by_default)
            if notation.is_proven:
                break
        return notation
