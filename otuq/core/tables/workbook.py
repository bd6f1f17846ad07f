"""Tables in Excel workbooks."""

from __future__ import annotations

import bisect
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from otuq.core.checks import is_number, listed, one_of
from otuq.core.errors import InputError, UQError
from otuq.core.limits import TABLE_BYTES
from otuq.core.tables.cells import Cell
from otuq.core.tables.header import Row, find_header
from otuq.core.tables.table import HEAD_ROWS, Table


@contextmanager
def _sheets(content: bytes, with_formulas: bool = False) -> Iterator[dict[str, Any]]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings(action="ignore"):
            if sum(member.file_size for member in archive.infolist()) > TABLE_BYTES:
                raise InputError(f"unpacked, the workbook is past the limit of {TABLE_BYTES:,} bytes.")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=not with_formulas)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs declare fewer rows than they wrote
            yield {sheet.title: sheet for sheet in book.worksheets}
    except UQError:
        raise
    except Exception as error:  # a damaged archive fails in as many ways as it has layers
        raise InputError(f"this is not a readable .xlsx workbook ({error}). Save it as .xlsx or as CSV.") from error


def _cell(value: Any) -> Cell:
    return float(value) if is_number(value) else "" if value is None else str(value).strip()


def _rows(sheet: Any) -> Iterator[Row]:
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_cell(value) for value in values]
        if any(cell != "" for cell in cells):
            is_comment = isinstance(cells[0], str) and cells[0].startswith("# ")
            yield Row(number, [str(cells[0])[2:], *cells[1:]] if is_comment else cells, is_comment)


def _padded(rows: list[Row]) -> list[Row]:
    """A sheet does not store the empty cells at the end of a row."""
    width = max((len(row.cells) for row in rows), default=0)
    return [row._replace(cells=[*row.cells, *[""] * (width - len(row.cells))]) for row in rows]


class WorkbookTable(Table):
    """The sheet that holds the wanted columns."""

    def __init__(
        self,
        content: bytes,
        wanted: Sequence[str],
        decimal: str | None,
        header_row: int | None,
        sheet: str | None,
        has_labels: bool,
    ) -> None:
        with _sheets(content) as sheets:
            titles = list(sheets) if sheet is None else [one_of("sheet", sheet, sheets)]
            depth = HEAD_ROWS + (header_row or 0)
            heads = {title: _padded(list(itertools.islice(_rows(sheets[title]), depth))) for title in titles}
            headers = find_header(heads, wanted, header_row)
            if len(with_numbers := [header.way for header in headers if header.score[1]]) > 1:
                raise InputError(f"the sheets {listed(with_numbers)} all have these columns. Say which, with sheet=.")
            super().__init__(headers[0], heads[headers[0].way], header_row is not None, decimal, has_labels)
            body = [row for row in _rows(sheets[headers[0].way]) if row.number > self._heading[-1].number]
        self._data = _padded([headers[0].row, *(row for row in body if not row.is_comment)])[1:]
        self._comments = [row for row in body if row.is_comment]
        self._mark_unevaluated(content, headers[0].way)
        if has_labels:
            self._read_as_shown(content, headers[0].way)

    def _read_as_shown(self, content: bytes, title: str) -> None:
        """Where an empty cell is a default, one merged with the cell above is not empty; and 5 % is not 0.05."""
        from openpyxl.utils import column_index_from_string

        rows: dict[int, Any] = {row.number: row.cells for row in self._data}
        with _sheets(content) as sheets:
            for line in sheets[title].iter_rows():
                for column, cell in enumerate(line):
                    if is_number(cell.value) and cell.number_format.endswith("%") and cell.row in rows:
                        rows[cell.row][column] = f"{100 * cell.value:g}%"
            with sheets[title]._get_source() as source:  # a sheet that is only read does not list its merged cells
                merged = re.findall(rb'mergeCell ref="([A-Z]+)(\d+):\1(\d+)"', source.read())
        numbers = list(rows)
        for letters, first, last in merged:
            column = column_index_from_string(letters.decode()) - 1
            if int(first) in rows and column < self._width:
                for number in numbers[bisect.bisect(numbers, int(first)) : bisect.bisect(numbers, int(last))]:
                    rows[number][column] = rows[int(first)][column]

    def _mark_unevaluated(self, content: bytes, title: str) -> None:
        """A formula that no spreadsheet has computed yet has no value, and would pass for a failed run."""
        gaps = {row.number: row for row in self._data if "" in row.cells[: self._width]}
        if not gaps:
            return
        with _sheets(content, with_formulas=True) as sheets:
            for number, values in enumerate(sheets[title].iter_rows(values_only=True), 1):
                if number in gaps:
                    cells: Any = gaps[number].cells
                    for column, value in enumerate(values[: len(cells)]):
                        # A formula that gives an empty text is a way to leave a cell blank.
                        if cells[column] == "" and str(value).startswith("=") and '""' not in str(value):
                            cells[column] = f"{value} (a formula with no saved value)"

    def _body(self) -> Iterator[Row]:
        return iter(self._data)

    def _telling_cells(self, columns: Sequence[int]) -> Iterator[str]:
        return (cell for row in self.rows() for column in columns if isinstance(cell := row.cells[column], str))

    def _last_row(self) -> Row | None:
        return self._data[-1] if self._data else None

    def _skipped(self) -> Iterator[Row]:
        yield from (Row(row.number, [f"# {row.cells[0]}", *row.cells[1:]]) for row in self._comments)
        if self._width == 1:
            filled = sorted(row.number for row in (*self._data, *self._comments))
            yield from (Row(above + 1, [""]) for above, below in itertools.pairwise(filled) if below > above + 1)
