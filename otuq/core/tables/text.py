"""Tables in text files.

NumPy's reader takes every block of lines that it can, after simple respellings; a block that it cannot take is read
cell by cell, which also finds the row and the column at fault. `ot.Sample.ImportFromCSVFile` reads 1,5 as 1.
"""

from __future__ import annotations

import itertools
import operator
import re
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

import numpy as np

from otuq.core.checks import Array
from otuq.core.errors import InputError
from otuq.core.limits import KEPT_VALUES
from otuq.core.tables.cells import MINUS_SIGNS, Notation, readings
from otuq.core.tables.header import Row, find_header
from otuq.core.tables.lines import (
    COMMENT_MARKS,
    ONE_COLUMN,
    RULER,
    SEPARATORS,
    SPACES,
    is_comment,
    line_cells,
    read_rows,
)
from otuq.core.tables.table import HEAD_ROWS, Table

_QUOTED_COMMA = re.compile(r'(?:^|,) *"[^",\n]*,\d', re.MULTILINE)
_COMMENT_LINE = re.compile(r"\n(?=[ \t]*[#%!/])")
_COMMENT_OR_GAP = re.compile(r"\n(?=[ \t]*(?:[#%!/\n]|---|\"\"))")
_MARK_BEFORE_NUMBER = re.compile(r"^([#%!/]+)\s+(?=[-+.\d])")
# A line that is a comment or a ruler, starts with an escape, or has no cell filled.
_NOT_PLAIN = re.compile(r"\n[ \t]*(?:[#%!/`'=_|+:-]|[ \t;,|]*\n)")
_TAIL_CHARACTERS = 100_000
_BLOCK_CHARACTERS = 1 << 20
_HEAD_CHARACTERS = 1 << 21


class TextTable(Table):
    """A table with any of the usual separators."""

    def __init__(
        self, text: str, wanted: Sequence[str], decimal: str | None, header_row: int | None, has_labels: bool
    ) -> None:
        self._text = text
        lines = self._head_lines(header_row)
        possible = [
            mark for mark in SEPARATORS if mark in (",", SPACES, ONE_COLUMN) or any(mark in line for line in lines)
        ]
        ways = {separator: list(read_rows(lines, 1, separator, in_head=True)) for separator in possible}
        header = find_header(ways, wanted, header_row)[0]
        self._separator, self._comma_by_default = header.way, header.way == ";"
        super().__init__(header, ways[header.way], header_row is not None, decimal, has_labels)
        heading = self._heading[-1]
        skipped = heading.number + sum(str(cell).count("\n") for cell in heading.cells)
        self._start, self._first_line = sum(len(line) + 1 for line in lines[:skipped]), skipped + 1

    def _head_lines(self, header_row: int | None) -> list[str]:
        """The first lines: enough to hold the header and a few rows, however long the file and its lines are."""
        lines: list[str] = []
        start = filled = 0
        while start < len(self._text):
            is_enough = filled >= HEAD_ROWS or (start > _HEAD_CHARACTERS and filled >= 8)
            if is_enough and len(lines) > (header_row or 0) + 2:
                break
            end = self._line_end(start)
            lines.append(self._text[start:end])
            start, filled = end + 1, filled + (end > start and not is_comment(lines[-1]))
        return lines

    def _line_end(self, position: int) -> int:
        end = self._text.find("\n", position)
        return len(self._text) if end < 0 else end

    @cached_property
    def _has_cells_over_lines(self) -> bool:
        if self._text.find('"', self._start) < 0:
            return False
        return any(line.count('"') % 2 for _, block in self._cut() for line in block.split("\n"))

    def _cut(self) -> Iterator[tuple[int, str]]:
        start, number = self._start, self._first_line
        while start < len(self._text):
            end = self._line_end(start + _BLOCK_CHARACTERS)
            block = self._text[start:end]
            yield number, block
            start, number = end + 1, number + block.count("\n") + 1

    def _rows_in(self, block: str, number: int) -> Iterator[Row]:
        """The rows of data in a block that starts at this line."""
        return self._checked(read_rows(block.split("\n"), number, self._separator))

    def _body(self) -> Iterator[Row]:
        lines = itertools.chain.from_iterable(block.split("\n") for _, block in self._cut())
        return read_rows(lines, self._first_line, self._separator)

    def _last_row(self) -> Row | None:
        start = max(self._text.rfind("\n", 0, max(len(self._text) - _TAIL_CHARACTERS, 0)) + 1, self._start)
        lines = self._text[start:].split("\n")
        rows = (
            row
            for row in read_rows(lines[-20:], 1 - len(lines[-20:]), self._separator, in_head=True)
            if not row.is_comment
        )
        last = max(rows, default=None, key=lambda row: row.number)
        return last and Row(self._text.count("\n") + 1 + last.number, last.cells)

    def _skipped(self) -> Iterator[Row]:
        is_single = self._width == 1
        if not (is_single or any(self._text.find(mark[0], self._start) >= 0 for mark in COMMENT_MARKS)):
            return
        pattern = _COMMENT_OR_GAP if is_single else _COMMENT_LINE
        last_run = self._last_row() if is_single else None
        number, position = self._first_line - 1, self._start - 1
        for match in pattern.finditer(self._text, position):
            number, position = number + self._text.count("\n", position, match.end()), match.end()
            line = self._text[position : self._line_end(position)]
            is_inside = (
                last_run is not None
                and self._first_row is not None
                and self._first_row.number < number < last_run.number
            )
            if is_comment(line) or (is_inside and (RULER.fullmatch(line) or not line.strip(' \t"'))):
                marked = _MARK_BEFORE_NUMBER.sub(r"\1", line.strip()[:_TAIL_CHARACTERS])
                yield Row(number, line_cells(marked, self._separator) or [""])

    def _telling_cells(self, columns: Sequence[int]) -> Iterator[str]:
        """Blocks without a comma in a cell tell nothing; once a mark is proven, only the other one can."""
        clues = ".,"
        blocks = [(self._first_line, self._text[self._start :])] if self._has_cells_over_lines else self._cut()
        for number, block in blocks:
            # Between commas, a cell holds a comma only inside quotes.
            if not ('"' in block and _QUOTED_COMMA.search(block) if self._separator == "," else "," in block):
                continue
            has_points = "." in block
            for row in self._rows_in(block, number):
                if clues == "." and not has_points:
                    break
                for cell in (str(row.cells[column]) for column in columns):
                    if clues[0] in cell or clues[-1] in cell:
                        yield cell
                        if len(clues) == 2 and len(marks := readings(cell)) == 1:
                            clues = clues.replace(next(iter(marks)), "")

    def numbers(self, columns: Sequence[int], may_be_missing: Collection[int] = ()) -> Array:
        lines = self._text.count("\n", self._start)
        if lines * len(columns) > KEPT_VALUES:
            raise InputError(
                f"{lines:,} rows of {len(columns):,} columns are past the limit of {KEPT_VALUES:,} values."
            )
        if self._has_cells_over_lines:
            return super().numbers(columns, may_be_missing)
        notation = self._notation(columns)
        needed = [position for position, column in enumerate(columns) if column not in may_be_missing]
        table, filled = np.empty((lines + 1, len(columns))), 0
        for number, block in self._cut():
            values = self._by_numpy(block, columns, notation)
            if values is None or not (np.isfinite(values).all() or np.isfinite(values[:, needed]).all()):
                values = self._parsed(self._rows_in(block, number), columns, may_be_missing, notation)
            table[filled : filled + len(values)] = values
            filled += len(values)
        return table[:filled]

    def texts(self, columns: Sequence[int]) -> tuple[list[int], list[list[str]]]:
        if self._has_cells_over_lines or self._separator in (SPACES, ONE_COLUMN):
            return super().texts(columns)
        numbers: list[int] = []
        found: list[list[str]] = [[] for _ in columns]
        for number, block in self._cut():
            if (cells := self._plain_cells(block.rstrip("\n"))) is None:
                rows, own = self._texts_of(self._rows_in(block, number), columns)
            else:
                rows = list(range(number, number + len(cells) // len(self.names)))
                own = [list(map(str.strip, cells[column :: len(self.names)])) for column in columns]
            numbers += rows
            for whole, part in zip(found, own, strict=True):
                whole += part
        return numbers, found

    def _plain_cells(self, block: str) -> list[str] | None:
        """All the cells of a block, row after row, if each of its lines is a whole row of data with no quotes."""
        lines = block.split("\n")
        is_plain = not _NOT_PLAIN.search(f"\n{block}\n") and '"' not in block
        if not is_plain or set(map(operator.methodcaller("count", self._separator), lines)) != {len(self.names) - 1}:
            return None
        cells = block.replace("\n", self._separator).split(self._separator)
        firsts = set(map(str.strip, cells[:: len(self.names)]))
        return None if any(row.cells[0] in firsts for row in self._heading) else cells

    def _by_numpy(self, block: str, columns: Sequence[int], notation: Notation) -> Array | None:
        """The numbers of a block, or None if NumPy might not read it as the cell-by-cell reader would."""
        separator = self._separator
        if notation.mark == ",":
            if "." in block or separator == ",":
                return None
            block = block.replace(",", ".")
        if not block.isascii():
            block = re.sub(f"[{MINUS_SIGNS}]", "-", block)
            if separator == SPACES and re.search(r"[^\S \t\n]", block):
                return None
        if any(mark[0] in block for mark in COMMENT_MARKS):
            block = "\n".join(line for line in block.split("\n") if not is_comment(line))
        values = self._load(block, columns)
        if values is None and (respelt := _respelt(block, separator, len(self.names))) != block:
            values = self._load(respelt, columns)
        return values

    def _load(self, block: str, columns: Sequence[int]) -> Array | None:
        if not block or block.isspace():
            return None
        chosen, width = set(columns), len(self.names)
        options = {"delimiter": self._separator.strip(" ") or None, "comments": None, "quotechar": '"'}
        try:
            if len(chosen) == width:
                values = np.loadtxt(block.split("\n"), ndmin=2, **options)  # type: ignore[call-overload]
                return np.asarray(values[:, columns]) if values.shape[1] == width else None
            # A record has a field for every column, so NumPy still checks the width of each row.
            record = np.dtype([(str(column), "f8" if column in chosen else "U1") for column in range(width)])
            records = np.loadtxt(block.split("\n"), dtype=record, ndmin=1, **options)  # type: ignore[call-overload]
        except ValueError:
            return None
        return np.column_stack([records[str(column)] for column in columns])


def _respelt(block: str, separator: str, width: int) -> str:
    """A block with Fortran's exponents, empty cells and trailing separators as NumPy reads them."""
    block = block.replace("D", "E").replace("d", "e")
    if separator in (SPACES, ONE_COLUMN):
        return block
    lines = [line for line in block.split("\n") if line.strip(separator + ' "')]
    if lines and lines[0].count(separator) == width:
        lines = [line.removesuffix(separator) for line in lines]
    block = "\n" + "\n".join(lines) + "\n"
    if '"' not in block:
        for before, after in ((separator, separator), (separator, separator), ("\n", separator), (separator, "\n")):
            block = block.replace(before + after, f"{before}nan{after}")
    return block
