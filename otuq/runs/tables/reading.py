"""`read_table`: every table that otuq reads, from a text file or an Excel workbook.

NumPy reads each block of lines that it can. Any other is cut by the csv module and read cell by cell, which also finds
the row and the column at fault. Native, because `ot.Sample.ImportFromCSVFile` reads 1,5 as 1, and `pandas.read_csv`
reads 1,5,2,5 under two names as 2 and 5.
"""

from __future__ import annotations

import bisect
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from otuq._base.errors import InputError, UQError, concerning
from otuq._base.files import decode, read_bytes
from otuq._base.limits import KEPT_VALUES, TABLE_BYTES
from otuq._base.validation import is_number, listed, one_of
from otuq.runs.tables.cells import Cell, Notation, is_numeric
from otuq.runs.tables.header import Row, TableOptions, find_header, is_data
from otuq.runs.tables.table import HEAD_ROWS, ColumnArrays, Table

_SPACES = " "
_ONE_COLUMN = "\x1f"  # a separator that no text holds
# Among separators that fit equally well, the first wins: a comma may be a decimal mark, a space part of a name.
_SEPARATORS = ("\t", ";", "|", ",", _SPACES, _ONE_COLUMN)

# Not comments: spreadsheet errors such as #N/A, and names such as %C. A spreadsheet may put a comment in quotes.
_COMMENT = re.compile(r"\s*(?:#+(?!#|N/A|[A-Z/0]+[!?])|//|```|[%!]+(?=\s|$))")
_RULER = re.compile(r"[\s|+:]*[-=_]{3}[-=_\s|+:]*$")
_SKIPPED = re.compile(rf'(?!-?\d)(?:{_COMMENT.pattern}|\s*"# |{_RULER.pattern})')
_MARKS = "#%!/`"
_LABEL = re.compile(r"\s*(?:columns?|colonnes?|variables?|fields?)\s*[:=]", re.IGNORECASE)
# `Q [m3/s] Ks [-]` is two cells, even though spaces separate cells.
_NAME_AND_UNIT = re.compile(r"(?<!\S)([^\W\d][^\s\[\]()]*?)(?:(\s+[\[(]\S*[\])]),?|,)(?!\S)")
_QUOTED_COMMA = re.compile(r'(?:^|,) *"[^",\n]*,\d', re.MULTILINE)
_LINES_IN_A_CELL = 50
# Both match whole lines: a block has about 1 MB; the head has any leading comments, 2 MB, and a few more lines.
_BLOCK = re.compile(r"(?s:.{1,1000000}).*\n?")
_HEAD = re.compile(r"(?:[#%!].*\n)*+(?s:.{0,2000000})(?:.*\n?){8}")
_NOT_COMPUTED = (
    "its formula has no saved value. Open the workbook in a spreadsheet, recalculate it (Ctrl+Shift+F9) and save it."
)
# How files of other kinds start.
_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_GZIP = b"\x1f\x8b"


def read_table(path: Path, wanted: Sequence[str], **keywords: Any) -> Table:
    """The table of the file whose header holds the `wanted` names. The keywords are those of `TableOptions`."""
    options = TableOptions(wanted, **keywords)
    content = read_bytes(path, TABLE_BYTES)
    with concerning(path.name):
        if content.startswith(_ZIP):
            return WorkbookTable(content, options)
        if content.startswith(_OLD_EXCEL):
            raise InputError("this is an old .xls workbook, or one with a password. Save it as .xlsx or as CSV.")
        if content.startswith(_GZIP):
            raise InputError("this file is compressed. Unpack it first.")
        if options.sheet is not None:
            raise InputError("sheet= is for workbooks, and this is a text file.")
        text = decode(content, None if options.encoding is None else str(options.encoding))
        if "\0" in text:
            raise InputError("this is not a text file, or it is damaged: it holds NUL bytes.")
        return TextTable(text, options)


class TextTable(Table):
    """A table with any of the usual separators."""

    def __init__(self, text: str, options: TableOptions) -> None:
        lines = next(_HEAD.finditer(text))[0].split("\n")
        filled = (count for count, line in enumerate(lines) if line and not _SKIPPED.match(line))
        lines = lines[: next(itertools.islice(filled, HEAD_ROWS + (options.header_row or 0), None), None)]
        possible = [mark for mark in _SEPARATORS if mark in f", {_ONE_COLUMN}" or any(mark in line for line in lines)]
        splits = {separator: list(_rows(lines, 1, separator, in_head=True)) for separator in possible}
        header = find_header(splits, options)[0]
        self._separator = header.split
        self._comma_by_default = header.split == ";"
        below = [row for row in splits[header.split] if row.number > header.row.number and not row.is_comment]
        if options.names is None and _have_row_names(below, len(header.names), lines, header.split):
            row = header.row._replace(cells=["", *header.row.cells])
            header = find_header({header.split: [row]}, options)[0]
        super().__init__(header, splits[header.split], options)
        heading = self._heading[-1]
        skipped = heading.number + sum(str(cell).count("\n") for cell in heading.cells)
        spans = [match.span() for match in _BLOCK.finditer(text, sum(len(line) + 1 for line in lines[:skipped]))]
        quoted = (line for a, b in spans if text.find('"', a, b) >= 0 for line in text[a:b].split("\n"))
        self._has_cells_over_lines = any(line.count('"') % 2 for line in quoted)
        self._text = text
        # A cell that runs over several lines must not be cut between two blocks.
        self._spans = [(spans[0][0], len(text))] if self._has_cells_over_lines else spans
        # The number of each block's first line, and one past the end.
        self._starts = list(itertools.accumulate((text.count("\n", a, b) for a, b in self._spans), initial=skipped + 1))

    def _blocks(self, first: int = 0) -> Iterator[tuple[int, str]]:
        """Each block of text with the number of its first line, from the block that holds line `first`."""
        lines = zip(itertools.pairwise(self._starts), self._spans, strict=True)
        return ((number, self._text[a:b]) for (number, end), (a, b) in lines if end >= first)

    def _body(self, first: int) -> Iterator[Row]:
        for number, block in self._blocks(first):
            yield from _rows(block.split("\n")[max(first - number, 0) :], max(first, number), self._separator)

    def _rows_in(self, block: str, number: int) -> Iterator[Row]:
        return self._checked(_rows(block.split("\n"), number, self._separator))

    def skipped(self) -> Iterator[Row]:
        for number, block in self._blocks():
            may_skip = any(mark in block for mark in _MARKS) or (self._width == 1 and "---" in block)
            for position, line in enumerate(block.split("\n") if may_skip else (), number):
                line = line[: csv.field_size_limit()].lstrip()
                if _SKIPPED.match(line):
                    joined = re.sub(r"^([#%!/]+)\s+(?=[-+.\d])", r"\1", line)
                    yield Row(position, _cells([joined], self._separator), not _RULER.match(line))

    def _rows_for_notation(self) -> Iterator[Row]:
        """The first block with a comma in a cell. A later cell that does not agree with it is refused."""
        for number, block in self._blocks():
            # Between commas, a cell holds a comma only inside quotes.
            has_quoted_comma = '"' in block and _QUOTED_COMMA.search(block)
            if has_quoted_comma if self._separator == "," else "," in block:
                return self._rows_in(block, number)
        return iter(())

    def _read(self, columns: Sequence[int], optional: Collection[int], textual: Sequence[int]) -> ColumnArrays:
        size = self._starts[-1] - self._starts[0]
        if size * len(columns) > KEPT_VALUES:
            raise InputError(f"{size:,} rows of {len(columns):,} columns are past the limit of {KEPT_VALUES:,} values.")
        needed = np.array([column not in optional for column in columns], bool)
        rows = size + 1  # the last line may have no end
        whole = ColumnArrays(
            np.empty(rows, int), np.empty((rows, len(columns))), np.empty((rows, len(textual)), object)
        )
        filled = 0
        for number, block in self._blocks():
            part = self._by_numpy(block, number, columns, optional, textual)
            if part is None or not (np.isfinite(part.values).all() or np.isfinite(part.values[:, needed]).all()):
                part = self._parsed(self._rows_in(block, number), columns, optional, textual)
            for target, source in zip(whole, part, strict=True):
                target[filled : filled + len(source)] = source
            filled += len(part.lines)
        return ColumnArrays(*(target[:filled] for target in whole))

    def _by_numpy(
        self, block: str, number: int, columns: Sequence[int], optional: Collection[int], textual: Sequence[int]
    ) -> ColumnArrays | None:
        """The columns of a block, or None if NumPy might not read it as the cell-by-cell reader would."""
        separator = self._separator
        has_commas = self._notation.mark == ","
        has_odd_spaces = separator == _SPACES and not block.isascii() and re.search(r"[^\S \t\n]", block)
        has_quoted_text = '"' in block and (textual or self._has_cells_over_lines)
        if has_odd_spaces or has_quoted_text or (has_commas and ("." in block or separator == "," or textual)):
            return None
        lines = (block.replace(",", ".") if has_commas else block).split("\n")
        if any(mark in block for mark in _MARKS):
            lines = ["" if _SKIPPED.match(line) else line for line in lines]
        filled = list(map(str.strip, lines, itertools.repeat(separator + ' \t"')))
        lines = list(itertools.compress(lines, filled))
        if not lines:
            return None
        places = number + np.flatnonzero(np.fromiter(filled, bool))
        dialect: Any = {"delimiter": separator.strip(" ") or None, "comments": None, "quotechar": '"', "ndmin": 2}
        # A field of 8 bytes for every column, so that NumPy checks the width of each row.
        chosen = set(columns)
        fields = [("", "f8" if column in chosen else "U2") for column in range(len(self.names))]
        with_gaps: Any = dict.fromkeys(optional, self._cell_reader(Notation()))
        for converters in (None, with_gaps):  # the second is slower, and reads failed runs
            with suppress(ValueError):
                values = np.loadtxt(lines, fields, converters=converters, **dialect).view(float)
                texts = np.loadtxt(lines, object, usecols=textual, **dialect) if textual else values[:, :0]
                if len(values) == len(lines):
                    return ColumnArrays(places, values.take(columns, axis=1), np.frompyfunc(str.strip, 1, 1)(texts))
        return None


def _rows(lines: Sequence[str], first: int, separator: str, in_head: bool = False) -> Iterator[Row]:
    """The rows of `lines`, which start at line number `first`. Comments are rows only in the head of the file."""
    end = 0
    for start, line in enumerate(lines):
        if start < end or not line.strip() or (_RULER if in_head else _SKIPPED).match(line):
            continue
        mark = _COMMENT.match(line) if in_head else None
        try:
            if mark or '"' not in line or separator == _SPACES:
                text = _LABEL.sub("", line[mark.end() :], count=1) if mark else line
                may_be_header = in_head and separator == _SPACES and '"' not in text
                cells = _cells([_NAME_AND_UNIT.sub(r'"\1\2"', text) if may_be_header else text], separator)
            else:
                cells = _cells(lines[start : start + _LINES_IN_A_CELL], separator)
                end = start + 1 + sum(cell.count("\n") for cell in cells)
                # Two lone quotes, such as ditto marks, pair up and would join two runs into one row.
                for inner in (Row(0, other.replace('"', "").split(separator)) for other in lines[start + 1 : end]):
                    if is_data(inner) and len(inner.cells) == line.count(separator) + 1 >= len(cells) > 1:
                        raise csv.Error("a quote joins it to the next row, which is whole")
                if end > min(start + _LINES_IN_A_CELL, len(lines)):
                    raise csv.Error("a quote is not closed")
        except csv.Error as error:
            if not in_head:
                raise InputError(f"row {first + start} cannot be cut into cells: {error}.") from None
            end = start  # a title may hold a lone quote
            continue
        cells = [cell.strip() for cell in cells]
        if any(cells):
            yield Row(first + start, cells, bool(mark))


def _cells(lines: Sequence[str], separator: str) -> list[str]:
    """The cells of the row that starts in the first of `lines`, without their quotes."""
    if separator == _SPACES:
        lines = [lines[0].partition(" # ")[0].replace("\t", " ").strip(" ")]
    return next(csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True))


def _have_row_names(rows: Sequence[Row], width: int, lines: Sequence[str], separator: str) -> bool:
    """Whether each row starts with a name that the header has no cell for, as R writes them."""
    firsts = {str(row.cells[0]) for row in rows if len(row.cells) == width + 1}
    if len(firsts) < len(rows) or not any(row.cells[-1] for row in rows):
        return False
    line = lines[rows[0].number - 1]
    are_quoted = line.startswith('"') and line.count('"') <= 2 * width
    # Between commas, a cell too many is more often a decimal comma.
    count_rows = separator != "," and firsts == {str(number + 1) for number in range(len(rows))}
    return are_quoted or count_rows or not any(map(is_numeric, firsts))


class WorkbookTable(Table):
    """The sheet that holds the wanted columns."""

    def __init__(self, content: bytes, options: TableOptions) -> None:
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
        except Exception as error:  # zipfile, the XML parser and openpyxl each raise their own errors
            raise InputError(f"this is not a readable .xlsx workbook ({error}). Save it as .xlsx or as CSV.") from error

    def _read_sheet(self, sheets: dict[str, Any], options: TableOptions) -> Any:
        titles = list(sheets) if options.sheet is None else [one_of("sheet", options.sheet, sheets)]
        rows = {title: _sheet_rows(sheets[title], options.has_labels) for title in titles}
        heads = {title: _padded(itertools.islice(rows[title], HEAD_ROWS + (options.header_row or 0))) for title in rows}
        header, *others = find_header(heads, options)
        with_numbers = [each.split for each in (header, *others) if each.score[1]]
        if len(with_numbers) > 1:
            raise InputError(f"the sheets {listed(with_numbers)} all have these columns. Say which, with sheet=.")
        super().__init__(header, heads[header.split], options)
        body = [row for row in (*heads[header.split], *rows[header.split]) if row.number > self._heading[-1].number]
        self._data = _padded([header.row, *(row for row in body if not row.is_comment)])[1:]
        self._marked = [row._replace(cells=[f"# {row.cells[0]}", *row.cells[1:]]) for row in body if row.is_comment]
        return sheets[header.split]

    def _check_formulas(self, source: bytes, was_never_opened: bool) -> None:
        """Record the columns with a formula that sums up rows, or was never computed and so has no value, or 0."""
        from openpyxl.utils import range_boundaries

        if not re.search(rb"[<:]f[ >]", source):  # no formula at all
            return
        for _, cell in ElementTree.iterparse(io.BytesIO(source)):
            for formula in (part for part in cell if part.tag.endswith("}f")):
                extent = str(formula.get("ref") if formula.get("t") in ("array", "dataTable") else cell.get("r"))
                left, row, right, _ = range_boundaries(extent)
                if row <= self._heading[-1].number:
                    continue
                value = cell.findtext("{*}v") or ""
                own = r"\$?" + extent.partition(":")[0].rstrip("0123456789")  # the letters of its column
                # A range such as A$2:A7 runs along with the rows.
                sums_up = re.search(rf"SUBTOTAL\(|[(,]{own}(?:\d+:{own}|\$\d+:{own}\$)\d", formula.text or "")
                for column in range(left - 1, right):
                    if (not value and cell.get("t") != "str") or (was_never_opened and value in ("", "0", "0.0")):
                        self._faults.setdefault(column, (row, _NOT_COMPUTED))
                    elif sums_up and not self._options.has_labels:
                        self._faults.setdefault(column, (row, "its formula sums up other rows. Remove such rows."))
            if cell.tag.endswith("}row"):
                cell.clear()

    def _fill_merged(self, source: bytes) -> None:
        """Copy the value of vertically merged cells down, or the lower ones would read as empty, hence as defaults."""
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


def _sheet_rows(sheet: Any, as_shown: bool) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs declare fewer rows than they wrote
    for number, line in enumerate(sheet.iter_rows(values_only=not as_shown), 1):
        cells = [_cell(value) for value in (map(_shown, line) if as_shown else line)]
        if any(cell != "" for cell in cells):
            is_comment = isinstance(cells[0], str) and cells[0].startswith("# ")
            yield Row(number, [str(cells[0])[2:], *cells[1:]] if is_comment else cells, is_comment)


def _cell(value: Any) -> Cell:
    if is_number(value):
        return float(value)
    return "" if value is None else str(value).strip()


def _shown(cell: Any) -> Any:
    """The value as displayed: a tolerance of 5 % is not 0.05. In a format, _% is a space, and "%" does not scale."""
    if not is_number(cell.value) or not re.search(r"(?<![_*])%", cell.number_format):
        return cell.value
    is_scaled = "%" in re.sub(r'"[^"]*"|[\\_*].', "", cell.number_format)
    return f"{100 * cell.value if is_scaled else cell.value:g}%"


def _padded(rows: Iterable[Row]) -> list[Row]:
    """A sheet does not store the empty cells at the end of a row."""
    rows = list(rows)
    width = max((len(row.cells) for row in rows), default=0)
    return [row._replace(cells=[*row.cells, *[""] * (width - len(row.cells))]) for row in rows]
