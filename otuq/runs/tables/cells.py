"""The number in a cell, however it is written, the decimal mark of a table, and cells that hold units."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from otuq._base.validation import shown

Cell: TypeAlias = str | float

# What libraries and people write in a cell that is meant to be empty.
BLANKS = frozenset(["", "-", "nan", "NaN", "NAN", "NA", "n/a", "N/A", "<NA>", "None"])
_TO_ASCII = str.maketrans("−–‐‑‒’", "-----'")
_PLAIN = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_OTHER_MARK = {".": ",", ",": "."}
_SAY_WHICH = "Say which is the decimal mark, with decimal='.' or decimal=','."
# Grouped by thousands, or with an exponent. Fortran writes D for E, and no letter before three digits: 1.0-100.
_NUMBER = {
    mark: re.compile(
        rf"(?a)[-+]?(?:[1-9]\d{{0,2}}([{other}' ])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?"
        rf"|(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?|\d*[{mark}]\d+[-+]\d{{3}})"
    )
    for mark, other in _OTHER_MARK.items()
}
# Nothing, or NaN or infinity as spreadsheets, pandas, C and Fortran write them.
_MISSING = re.compile(r"(?i)|#?n/?a|<na>|[-+]?(?:[qs]?nan[qs]?(?:\(\w*\))?|inf|infinity|∞|1\.#(?:qnan|snan|ind|inf)0*)")
# As spreadsheets and Fortran write them.
_YES_OR_NO = dict.fromkeys(("true", "yes", "vrai", "wahr", ".true."), 1.0)
_YES_OR_NO |= dict.fromkeys(("false", "no", "faux", "falsch", ".false."), 0.0)

# Units, to tell a row of them from a first run that failed: both are text where numbers should be.
_PREFIXED = (
    "m|g|s|A|K|mol|cd|Hz|N|Pa|J|W|C|V|F|Ω|S|Wb|T|H|lm|lx|Bq|Gy|Sv|"
    "l|L|t|eV|bar|Wh|Wd|cal|rad|sr|Nm|B|P|St|Ci|si|[oO]hms?"
)
_WORDS = (
    "min|mn|h|hrs?|d|j|a|y|yrs?|ans?|sec|deg ?[CFKR]?|rpm|atm|torr|mmHg|psi[ag]?|ft|in|inch|inches|yd|mi|lb[fms]?|"
    "kips?|oz|gal|hp|Btu|dB|ha|pp[mb]|pcm|barn|pu|eur|usd|mpa|gpa|kpa|kn|kg|"
    "adim|nd|units?|unit[ée]s?|unitless|dimensionless|ratio|fraction|percent|counts?|cycles?|celsius|"
    "(?:kilo|mega|centi|milli|micro)?(?:met(?:er|re)|mètre|gram(?:me)?|seconde?|minute|hour|heure|day|jour|year|"
    "newton|pascal|joule|watt|volt|amp(?:ere)?|kelvin|degree|degré|radian|lit(?:er|re)|ton(?:ne)?)s?"
)
_SYMBOL = rf"(?:(?:da|[TGMkhdcmµμunp])?(?:{_PREFIXED})|(?i:{_WORDS})|[°º] ?[CFKR]?|[%‰€$£℃])"
# Symbols joined by the signs of products and powers; or anything over a symbol, as in GWd/t; or anything in brackets.
_UNIT = re.compile(
    rf"[-+⁻\d ^*·./()eE]*{_SYMBOL}(?:[-+⁻\d⁰¹²³⁴ ^*·⋅./(){{}}]+{_SYMBOL})*[-+⁻\d⁰¹²³⁴ ^*./(){{}}]*"
    rf"|\w+/{_SYMBOL}\w?|[\[(].*[\])]"
)
NO_UNIT = ("-", "–", "—", "−", "--", "/", "#", "1")
_LONGEST_UNIT = 30


class CellError(Exception):
    """A cell holds no number, or an ambiguous one. The text completes a sentence that starts with the cell."""


def _normalised(cell: str) -> str:
    if cell.isascii():
        return cell.strip()
    # Wide digits and no-break spaces are folded, but not superscripts: 10² is not 102.
    folded = (c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell)
    return "".join(folded).translate(_TO_ASCII).strip()


def readings(cell: str) -> dict[str, tuple[float, bool]]:
    """For each decimal mark under which `cell` is a number: its value, and whether the other mark groups thousands."""
    text = _normalised(cell)
    found = {}
    for mark, pattern in _NUMBER.items():
        if match := pattern.fullmatch(text):
            digits = text.replace(match[1] or " ", "").replace(mark, ".")
            value = float(re.sub(r"[dD]|(?<=\d)(?=[-+])", "e", digits))  # with Fortran's exponents
            found[mark] = (value, match[1] == _OTHER_MARK[mark])
    return found


def is_numeric(cell: Cell) -> bool:
    """Whether `cell` is a number under some decimal mark."""
    return not isinstance(cell, str) or (not cell[:1].isalpha() and bool(readings(cell)))


def is_missing(cell: Cell) -> bool:
    """Whether `cell` is empty, or a way of writing NaN or infinity."""
    return isinstance(cell, str) and bool(_MISSING.fullmatch(_normalised(cell)))


@dataclass(frozen=True)
class Notation:
    """How a table writes its numbers: its decimal `mark`, which `is_proven` if some cell allows no other.

    With `groups`, the other mark is known to separate thousands.
    """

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
                other = found[_OTHER_MARK[self.mark]][0]
                raise CellError(f"is ambiguous: it may be {other:.12g} or {value:.12g}. {_SAY_WHICH}")
            return value
        if found:
            own, expected = ("comma", "points") if self.mark == "." else ("point", "commas")
            raise CellError(f"has a decimal {own}, but the table is read with {expected}. Use one mark throughout.")
        if is_missing(cell):
            return math.nan
        word = _normalised(cell).casefold()
        if word in _YES_OR_NO:
            return _YES_OR_NO[word]
        raise CellError("is not a number.")

    def read_measured(self, cell: Cell) -> float:
        """As `read`, where a dash is an empty cell. Infinity is kept: it may stand for a specimen that never broke."""
        if isinstance(cell, str) and cell.casefold().lstrip("+-") in ("inf", "infinity", "∞"):
            return math.inf
        return math.nan if cell in BLANKS else self.read(cell)

    def read_sparse(self, cell: Cell) -> float:
        """As `read`, where an empty cell stands for a default: #N/A is then an error, and infinity is kept."""
        if not isinstance(cell, str) or cell.casefold().lstrip("+-") in ("inf", "infinity"):
            return float(cell)
        if cell in BLANKS:
            return math.nan
        value = self.read(cell.removeprefix("±").lstrip())
        if math.isnan(value):
            raise CellError("is not a number.")
        return value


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


def mark_in_doubt(rows: Iterable[Sequence[Cell]], names: Sequence[str], comma_by_default: bool) -> list[str]:
    """The warning on a cell such as 1.234 in a column with a number such as 987, or where commas are expected."""
    doubtful: dict[int, str] = {}
    hundreds = set()
    for column, cell in (entry for row in rows for entry in enumerate(row)):
        values = [abs(value) for value, _ in readings(cell).values()] if isinstance(cell, str) else []
        if len(values) == 1:
            return []
        if len(set(values)) == 2:
            doubtful.setdefault(column, str(cell))
        elif max(values, default=0) >= 100:
            hundreds.add(column)
    return [
        f"{shown(cell)} in column {shown(names[column])} is read as {cell.replace(',', '.')}, but its mark may "
        f"separate thousands. {_SAY_WHICH}"
        for column, cell in doubtful.items()
        if column in hundreds or (comma_by_default and "." in cell)
    ][:1]


def _is_unit(cell: str) -> bool:
    return len(cell) <= _LONGEST_UNIT and not is_numeric(cell) and bool(_UNIT.fullmatch(cell))


def are_units(cells: Sequence[Cell]) -> bool:
    """Whether these cells above columns of numbers are units: none is a value, and at least half look like units."""
    filled = ["1" if cell == 1 else str(cell) for cell in cells if cell != ""]
    named = [cell for cell in filled if cell not in NO_UNIT and cell.casefold() != "n/a"]
    if any(is_numeric(cell) or is_missing(cell) for cell in named):
        return False
    if not named:  # a dash under an output, beside a 1, could be a failed run
        return bool(filled) and all(cell in NO_UNIT and cell != "1" for cell in filled)
    return 2 * sum(map(_is_unit, named)) >= len(named)
