"""The way in for every table that otuq reads."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from otuq.core.checks import one_of, whole
from otuq.core.errors import InputError, concerning
from otuq.core.files import decode, read_bytes
from otuq.core.limits import TABLE_BYTES
from otuq.core.tables.table import Table
from otuq.core.tables.text import TextTable
from otuq.core.tables.workbook import WorkbookTable

_ZIP, _OLD_EXCEL, _GZIP = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"


def read_table(
    path: Path,
    wanted: Sequence[str],
    *,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    has_labels: bool = False,
) -> Table:
    """The table in a text file or a workbook whose header holds the `wanted` names. The content decides the kind.

    If it `has_labels`, the first of those columns names the rows, which may hold little else.
    """
    if decimal is not None:
        one_of("decimal mark", decimal, (".", ","))
    header_row = None if header_row is None else whole("header_row", header_row)
    content = read_bytes(path, TABLE_BYTES)
    with concerning(path.name):
        if content.startswith(_ZIP):
            return WorkbookTable(content, wanted, decimal, header_row, sheet, has_labels)
        if content.startswith(_OLD_EXCEL):
            raise InputError("this is an old .xls workbook, or one with a password. Save it as .xlsx or as CSV.")
        if content.startswith(_GZIP):
            raise InputError("this file is compressed. Unpack it first.")
        if sheet is not None:
            raise InputError("sheet= is for workbooks, and this is a text file.")
        text = decode(content, None if encoding is None else str(encoding), nul="\0")
        if "\0" in text:
            raise InputError("this is not a text file, or it is damaged: it holds NUL bytes.")
        return TextTable(text, wanted, decimal, header_row, has_labels)
