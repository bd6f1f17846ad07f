"""Writing a table of numbers as CSV."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from otuq._base.errors import InputError
from otuq._base.files import FilePath, as_path, replacing

# A spreadsheet runs a cell that starts with = + - or @, and may cut a name into cells at a semicolon or a comma.
# Escaped too are the marks of comments, a number, and the apostrophe, to make the escape reversible.
_ACTIVE = r"""[\s"]*[=+\-@＝＋－＠#%!/'`]|[\d. ]+$"""
_NEEDS_ESCAPE = re.compile(rf"(^|[;,])(?={_ACTIVE})")
_ESCAPED = re.compile(rf"(^|[;,])'(?={_ACTIVE})")
_VALUES_PER_WRITE = 100_000


def escape_name(name: str) -> str:
    """`name` with an apostrophe wherever a spreadsheet could start a formula."""
    return _NEEDS_ESCAPE.sub(r"\1'", name)


def unescape_name(cell: str) -> str:
    """The inverse of `escape_name`."""
    return _ESCAPED.sub(r"\1", cell)


def check_csv_name(path: FilePath) -> None:
    """Refuse a name under which a spreadsheet would not open a CSV file."""
    if as_path(path).suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(f"{path}: runs are written as CSV; give the file a name that ends in .csv.")


def write_csv(path: FilePath, names: Sequence[str], blocks: Sequence[Any], comment: str | None = None) -> None:
    """Write `blocks` of numbers or plain words side by side. Numbers are written at full precision."""
    check_csv_name(path)
    # Excel reads accents rightly only after a byte-order mark, which other programs stumble on: add it when needed.
    encoding = "utf-8" if all(name.isascii() for name in names) else "utf-8-sig"
    rows = max(1, _VALUES_PER_WRITE // len(names))
    with replacing(path, encoding) as stream:
        if comment is not None:
            stream.write(f"# {comment}\n")
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(map(escape_name, names))
        for start in range(0, len(blocks[0]), rows):
            # As objects, so that a block of whole numbers stays one.
            part = np.hstack([block[start : start + rows].astype(object) for block in blocks])
            writer.writerows(np.where(part == part, part, "NaN").tolist())
