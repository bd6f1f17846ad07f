"""The columns that a stack reads, and their units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from otuq.core.checks import listed, nearest, shown
from otuq.core.errors import InputError
from otuq.core.tables.header import split_unit
from otuq.exact.terms.named import KEYWORDS

NUMBERS = ("nominal", "tolerance", "weight", "value", *dict.fromkeys(key for keys in KEYWORDS.values() for key in keys))
LISTS = ("measurements", "values", "edges", "weights")
_KNOWN = ("name", "law", "parent", "unit", *NUMBERS, *LISTS)
_REQUIRED = ("name", "law", "nominal")
_LENGTHS = ("nominal", "tolerance", "value", "low", "high", "mode", "mean", "sd", "shift", "scale", "slack")
# Without these two columns a stack still has an answer, so what may stand for them is not passed over.
_OTHER_NAMES = {"weight": ("sign", "direction", "sensitivity", "coefficient"), "parent": ()}


def recognised(headers: Sequence[str]) -> tuple[dict[str, int], list[int]]:
    """The position of each known column, whatever its case and its unit, and those of the other named ones."""
    positions: dict[str, int] = {}
    others = []
    for position, header in enumerate(headers):
        key = split_unit(header.strip())[0].casefold()
        if key in positions:
            raise InputError(f"columns {positions[key] + 1} and {position + 1} are both called {key!r}. Keep one.")
        if key in _KNOWN:
            positions[key] = position
        elif key and not key.startswith("unnamed: "):
            others.append(position)
    strangers = [headers[position] for position in others]
    for key in _REQUIRED:
        if key not in positions:
            advice = f" Did you mean {shown(meant)}?" if (meant := nearest(key, strangers)) else ""
            raise InputError(f"there is no column {key!r}.{advice} The columns are {listed(headers)}.")
    for key, names in _OTHER_NAMES.items():
        for header in strangers if key not in positions else ():
            is_slip = nearest(key, [header]) and abs(len(header) - len(key)) <= 3 and header[0].casefold() == key[0]
            if is_slip or header.casefold() in names:
                raise InputError(f"column {shown(header)} is not known. Did you mean {key!r}? If not, rename it.")
    return positions, others


def common_unit(of_columns: Mapping[str, str], of_rows: set[str]) -> tuple[str, list[str]]:
    """The one unit of the table, if it has one, and what is doubtful about its units."""
    units = {key: unit.replace("+/-", "").strip("± ") for key, unit in of_columns.items()}
    lengths, notes = {key: units[key] for key in _LENGTHS if units.get(key)}, []
    if len(set(lengths.values())) > 1:
        raise InputError(
            f"the columns are in different units, {listed(dict.fromkeys(lengths.values()))}, and nothing is converted."
        )
    stated = {*lengths.values(), *of_rows}
    if lengths and "nominal" not in lengths and not of_rows:
        key, unit = next(iter(lengths.items()))
        if unit == "%":
            raise InputError(f"column {key!r} is in %. Give it in the unit of the nominal values.")
        notes.append(
            f"column {key!r} is in {unit}, and so the nominal values are taken to be. Give their unit to confirm."
        )
    if len(stated) > 1:
        notes.append(f"the rows are in {listed(sorted(stated))}, and nothing is converted: the weights must do that.")
    if units.get("weight", "") not in ("", "-", "1") and "/" not in units["weight"]:
        notes.append(f"column 'weight' is in {units['weight']}, but it is the coefficient of each part in the sum.")
    return stated.pop() if len(stated) == 1 else "", notes
