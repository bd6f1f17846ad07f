"""The way in for every table that otuq reads."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from otuq.core.errors import InputError, concerning
from otuq.core.files import decode, read_bytes
from otuq.core.limits import TABLE_BYTES
from otuq.core.tables.header import Options
from otuq.core.tables.table import Table
from otuq.core.tables.text import TextTable
from otuq.core.tables.workbook import WorkbookTable

_ZIP, _OLD_EXCEL, _GZIP = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"


def read_table(path: Path, wanted: Sequence[str], **keywords: Any) -> Table:
    """The table in a text file or a workbook whose header holds the `wanted` names. The keywords are of `Options`."""
    options = Options(wanted, **keywords)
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
