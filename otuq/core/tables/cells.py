"""The number in a cell, however it is written, and the decimal mark of a table."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

Cell: TypeAlias = str | float

MINUS_SIGNS = "−–‐‑‒"
# What libraries and people write in a cell that is meant to be empty.
BLANKS = frozenset(["", "-", "nan", "NaN", "NAN", "NA", "n/a", "N/A", "<NA>", "None"])
_TO_ASCII = str.maketrans(MINUS_SIGNS + "’", "-" * len(MINUS_SIGNS) + "'")
_PLAIN = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# Fortran writes D for E, and drops the letter when the exponent has three digits: 1.0-100.
_GENERAL = re.compile(r"([-+]?)([0-9.,][0-9.,' ]*?)(?:[eEdD]([-+]?[0-9]+)|(?<=[0-9])([-+][0-9]{3}))?")
_NO_VALUE = re.compile(r"(?i)|#?n/?a|<na>|[-+]?(?:[qs]?nan[qs]?(?:\(\w*\))?|1\.#(?:qnan|snan|ind)0*)")
_INFINITE = re.compile(r"(?i)[-+]?(?:inf|infinity|∞|1\.#inf0*)")
# As spreadsheets and Fortran write them.
_YES_OR_NO = dict.fromkeys(("true", "yes", "vrai", "wahr", ".true."), 1.0)
_YES_OR_NO |= dict.fromkeys(("false", "no", "faux", "falsch", ".false."), 0.0)
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_LONGEST_NUMBER = 400


class CellError(Exception):
    """A cell holds no number, or one that reads two ways. Its text follows the cell's own in the message."""


class NotANumber(CellError):
    """A cell holds text."""


def _normalised(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    # Wide digits and no-break spaces are folded, but not superscripts: 10² is not 102.
    folded = (c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell)
    return "".join(folded).translate(_TO_ASCII).strip()


def _digits(body: str, mark: str) -> tuple[str, str] | None:
    """`body` as Python reads it if `mark` is the decimal mark, and the separator of thousands that this takes."""
    whole, _, decimals = body.partition(mark)
    if not (decimals.isdigit() or (whole and not decimals)):
        return None
    if not whole or whole.isdigit():
        return f"{whole}.{decimals}", ""
    grouped = re.fullmatch(rf"[1-9][0-9]{{0,2}}([{_OTHER_MARK[mark]}' ])[0-9]{{3}}(?:\1[0-9]{{3}})*", whole)
    return grouped and (f"{whole.replace(grouped[1], '')}.{decimals}", grouped[1])


def readings(cell: str) -> dict[str, tuple[float, bool]]:
    """For each decimal mark under which `cell` is a number: its value, and whether the other mark groups thousands."""
    text = _normalised(cell)
    match = _GENERAL.fullmatch(text) if len(text) <= _LONGEST_NUMBER else None
    if match is None:
        return {}
    sign, body, exponent, bare_exponent = match.groups()
    found = {}
    for mark, other in _OTHER_MARK.items():
        digits = _digits(body, mark)
        if digits is None or (bare_exponent and mark not in body) or (digits[1] and (exponent or bare_exponent)):
            continue
        found[mark] = (float(f"{sign}{digits[0]}e{exponent or bare_exponent or 0}"), digits[1] == other)
    return found


def is_numeric(cell: Cell) -> bool:
    """Whether `cell` is a number under some decimal mark."""
    return not isinstance(cell, str) or (not cell[:1].isalpha() and bool(readings(cell)))


def is_missing(cell: Cell) -> bool:
    """Whether `cell` is empty, or a way of writing NaN or infinity."""
    return isinstance(cell, str) and bool(_NO_VALUE.fullmatch(text := _normalised(cell)) or _INFINITE.fullmatch(text))


@dataclass(frozen=True)
class Notation:
    """How a table writes its numbers. With `groups`, the other mark is known to separate thousands."""

    mark: str = "."
    groups: bool = False
    is_proven: bool = True

    def read(self, cell: Cell) -> float:
        """The value of `cell`; NaN when it has none."""
        if not isinstance(cell, str):
            return cell
        if (self.mark == "." or "." not in cell) and _PLAIN.fullmatch(cell):
            return float(cell)
        found = readings(cell)
        if self.mark in found:
            value, needs_groups = found[self.mark]
            if needs_groups and not self.groups:
                raise CellError(
                    f"is ambiguous: it may be {found[_OTHER_MARK[self.mark]][0]:.12g} or {value:.12g}. "
                    "Say which is the decimal mark, with decimal='.' or decimal=','."
                )
            return value
        if found:
            raise CellError(
                f"has a decimal {_MARK_NAMES[_OTHER_MARK[self.mark]]}, but the table is read with decimal "
                f"{_MARK_NAMES[self.mark]}s. Use one mark throughout."
            )
        if is_missing(cell):
            return math.nan
        if (word := _normalised(cell).casefold()) in _YES_OR_NO:
            return _YES_OR_NO[word]
        raise NotANumber("is not a number.")


def infer_notation(cells: Iterable[str], comma_by_default: bool) -> Notation:
    """The notation that `cells` prove. 1,234 proves nothing by itself, unlike 1,5 or 1,234.5.

    `cells` must include every cell with a comma. `comma_by_default` decides when all of those read both ways.
    """
    proven: str | None = None
    doubtful = set()
    for cell in cells:
        found = readings(cell)
        if len(found) == 2:
            doubtful |= {mark for mark in _OTHER_MARK if mark in cell}
        elif found:
            ((mark, (_, groups)),) = found.items()
            proven = proven or mark
            if groups and mark == proven:
                return Notation(mark, True)
    return Notation(proven or ("," if comma_by_default and "," in doubtful else "."), is_proven=proven is not None)


def grouped_in_doubt(rows: Iterable[Sequence[Cell]], comma_by_default: bool) -> tuple[int, str] | None:
    """A column and its cell, such as 1.234, that is likely to be grouped by thousands though no cell proves it.

    It stands in a column with a number such as 987, or has a point where commas are expected.
    """
    doubtful: dict[int, str] = {}
    hundreds = set()
    for row in rows:
        for column, cell in enumerate(row):
            if not isinstance(cell, str) or not (found := readings(cell)):
                continue
            if len(found) == 1:
                return None
            if len(values := {abs(value) for value, _ in found.values()}) == 2:
                doubtful.setdefault(column, cell)
            elif max(values) >= 100:
                hundreds.add(column)
    for column, cell in doubtful.items():
        if column in hundreds or (comma_by_default and "." in cell):
            return column, cell
    return None
