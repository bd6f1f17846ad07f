"""Tables in Excel workbooks."""

from __future__ import annotations

import bisect
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any
from xml.etree import ElementTree

from otuq.core.checks import is_number, listed, one_of
from otuq.core.errors import InputError, UQError
from otuq.core.limits import TABLE_BYTES
from otuq.core.tables.cells import Cell
from otuq.core.tables.header import Options, Row, find_header
from otuq.core.tables.table import HEAD_ROWS, Table

_NOT_COMPUTED = (
    "its formula has no saved value. Open the workbook in a spreadsheet, recalculate it (Ctrl+Shift+F9) and save it."
)


class WorkbookTable(Table):
    """The sheet that holds the wanted columns."""

    def __init__(self, content: bytes, options: Options) -> None:
        import openpyxl

        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings(action="ignore"):
                if sum(member.file_size for member in archive.infolist()) > TABLE_BYTES:
                    raise InputError(f"unpacked, the workbook is past the limit of {TABLE_BYTES:,} bytes.")
                book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
                sheet = self._read_sheet({sheet.title: sheet for sheet in book.worksheets}, options)
                # Read-only, openpyxl lists no merged cells, and takes every workbook for one to recalculate.
                source = archive.read(sheet._worksheet_path)
                settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
                self._check_formulas(source, bool(re.search(rb'fullCalcOnLoad="(?:1|true)"', settings)))
                if options.has_labels:
                    self._fill_merged(source)
        except UQError:
            raise
        except Exception as error:  # a damaged archive fails in as many ways as it has layers
            raise InputError(f"this is not a readable .xlsx workbook ({error}). Save it as .xlsx or as CSV.") from error

    def _read_sheet(self, sheets: dict[str, Any], options: Options) -> Any:
        titles = list(sheets) if options.sheet is None else [one_of("sheet", options.sheet, sheets)]
        rows = {title: _rows(sheets[title], options.has_labels) for title in titles}
        heads = {title: _padded(itertools.islice(rows[title], HEAD_ROWS + (options.header_row or 0))) for title in rows}
        header, *others = find_header(heads, options)
        if len(with_numbers := [each.way for each in (header, *others) if each.score[1]]) > 1:
            raise InputError(f"the sheets {listed(with_numbers)} all have these columns. Say which, with sheet=.")
        super().__init__(header, heads[header.way], options)
        body = [row for row in (*heads[header.way], *rows[header.way]) if row.number > self._heading[-1].number]
        self._data = _padded([header.row, *(row for row in body if not row.is_comment)])[1:]
        self._marked = [row._replace(cells=[f"# {row.cells[0]}", *row.cells[1:]]) for row in body if row.is_comment]
        return sheets[header.way]

    def _check_formulas(self, source: bytes, was_never_opened: bool) -> None:
        """Note the formulas that are no results. A program that writes one leaves no value, or 0."""
        from openpyxl.utils import range_boundaries

        for _, cell in ElementTree.iterparse(io.BytesIO(source)) if re.search(rb"[<:]f[ >]", source) else ():
            for formula in (part for part in cell if part.tag.endswith("}f")):
                extent = str(formula.get("ref") if formula.get("t") in ("array", "dataTable") else cell.get("r"))
                left, row, right, _ = range_boundaries(extent)
                value, own = cell.findtext("{*}v") or "", r"\$?" + extent.partition(":")[0].rstrip("0123456789")
                # A range such as A$2:A7 runs along with the rows.
                sums_up = re.search(rf"SUBTOTAL\(|[(,]{own}(?:\d+:{own}|\$\d+:{own}\$)\d", formula.text or "")
                for column in range(left - 1, right) if row > self._heading[-1].number else ():
                    if (not value and cell.get("t") != "str") or (was_never_opened and value in ("", "0", "0.0")):
                        self._faults.setdefault(column, (row, _NOT_COMPUTED))
                    elif sums_up and not self._options.has_labels:
                        self._faults.setdefault(column, (row, "its formula sums up other rows. Remove such rows."))
            if cell.tag.endswith("}row"):
                cell.clear()

    def _fill_merged(self, source: bytes) -> None:
        """Where an empty cell is a default, one that is merged with the cell above is not empty."""
        from openpyxl.utils import column_index_from_string

        rows: dict[int, Any] = {row.number: row.cells for row in self._data}
        numbers = list(rows)
        for letters, first, last in re.findall(rb'mergeCell ref="([A-Z]+)(\d+):\1(\d+)"', source):
            column = column_index_from_string(letters.decode()) - 1
            if int(first) in rows and column < self._width:
                for number in numbers[bisect.bisect(numbers, int(first)) : bisect.bisect(numbers, int(last))]:
                    rows[number][column] = rows[int(first)][column]

    def _body(self, first: int) -> Iterator[Row]:
        return (row for row in self._data if row.number >= first)

    def skipped(self) -> Iterator[Row]:
        return iter(self._marked)


def _rows(sheet: Any, as_shown: bool) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs declare fewer rows than they wrote
    for number, line in enumerate(sheet.iter_rows(values_only=not as_shown), 1):
        cells = [_cell(value) for value in (map(_shown, line) if as_shown else line)]
        if any(cell != "" for cell in cells):
            is_comment = isinstance(cells[0], str) and cells[0].startswith("# ")
            yield Row(number, [str(cells[0])[2:], *cells[1:]] if is_comment else cells, is_comment)


def _cell(value: Any) -> Cell:
    return float(value) if is_number(value) else "" if value is None else str(value).strip()


def _shown(cell: Any) -> Any:
    """A tolerance of 5 % is not one of 0.05. In a format, _% is a mere space, and a quoted % does not scale."""
    if not is_number(cell.value) or not re.search(r"(?<![_*])%", cell.number_format):
        return cell.value
    is_scaled = "%" in re.sub(r'"[^"]*"|[\\_*].', "", cell.number_format)
    return f"{100 * cell.value if is_scaled else cell.value:g}%"


def _padded(rows: Iterable[Row]) -> list[Row]:
    """A sheet does not store the empty cells at the end of a row."""
    rows = list(rows)
    width = max((len(row.cells) for row in rows), default=0)
    return [row._replace(cells=[*row.cells, *[""] * (width - len(row.cells))]) for row in rows]
