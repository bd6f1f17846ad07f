"""What the rows of a stack say: each one's law, and its keywords once the shorthands are spelt out."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from otuq.core.checks import Array, Indices, listed, missing_keywords, shown, suggestion
from otuq.core.distributions import families
from otuq.core.distributions.convert import as_law
from otuq.core.distributions.fitting import fit
from otuq.core.distributions.knowledge import from_knowledge
from otuq.core.errors import InputError, concerning
from otuq.core.formatting import exact
from otuq.exact.stacks.cells import AN_OBJECT, is_blank
from otuq.exact.stacks.sheet import Sheet
from otuq.exact.terms.named import KEYWORDS

# The tolerance of a law without limits, in standard deviations, as the trade has it.
SIGMAS = 3.0
MEASURED = "measured"
_BOUNDED = {"uniform", "loguniform", "arcsine", "beta", "triangular", "trapezoid", "curvilinear_trapezoid"}
_BOUNDED |= {"from_knowledge"}
_OF_THE_ROW = ("nominal", "tolerance", "weight")
_BUILD: dict[str, Callable[..., Any]] = {name: getattr(families, name) for name in (*KEYWORDS, "histogram", "poisson")}
_BUILD |= {"fit": fit, "from_knowledge": from_knowledge}
_TAKES = {name: list(inspect.signature(build).parameters) for name, build in _BUILD.items()}
_TAKES |= {"constant": ["value"], MEASURED: ["measurements"], AN_OBJECT: [], "": []}
_SYNONYMS = {"rectangular": "uniform", "gaussian": "normal", "trapezoidal": "trapezoid", "fixed": "constant"}
_MEANT = {"weights": "weight", "measurements": "values", "values": "measurements"}
_COMPARED_LEVELS = [0.001, 0.1, 0.37, 0.5, 0.8, 0.999]


def law_rows(sheet: Sheet) -> tuple[list[str], Indices]:
    """The names of the laws that the table uses, the empty one first, and the number of each row's."""
    names, codes = [""], {}
    for cell in dict.fromkeys(sheet.laws):
        name = "" if is_blank(cell) else cell.casefold().replace(" ", "_")
        if (name := _SYNONYMS.get(name, name)) not in _TAKES:
            advice = (
                "To truncate a law, give low and high." if "trunc" in name else suggestion(name, [*_BUILD, "constant"])
            )
            sheet.refuse(sheet.laws.index(cell), f"unknown law {shown(cell)}. {advice}")
        names += [name] * (name not in names)
        codes[cell] = names.index(name)
    found = np.fromiter(map(codes.__getitem__, sheet.laws), np.intp, len(sheet.laws))
    if measured := [row for row in sheet.lists.get("measurements", {}) if not found[row]]:
        names += [MEASURED] * (MEASURED not in names)
        found[measured] = names.index(MEASURED)
    return names, found


def check_repeats(sheet: Sheet, codes: Indices, first: Indices) -> None:
    """Refuse a name that comes again with another law or other values."""
    again = np.flatnonzero(first != np.arange(len(first)))

    def refuse(rows: Any, what: str, values: str = "") -> None:
        for row in list(rows)[:1]:
            sheet.refuse(
                row,
                f"its {what} is not that of {sheet.label(first[row])}{values}. One name is one variable: repeat the "
                "same law and values, or give another part another name.",
            )

    refuse(again[codes[again] != codes[first[again]]], "law")
    again = again[codes[again] > 0]
    for key, values in sheet.numbers.items():
        differs = ~np.isclose(values[again], values[first[again]], rtol=1e-14, atol=0, equal_nan=True)
        for row in again[differs & (key != "weight")][:1]:
            refuse([row], key, f": {values[row]:.15g} against {values[first[row]]:.15g}".replace("nan", "none"))
    pairs = list(zip(again.tolist(), first[again].tolist(), strict=True)) if sheet.lists or sheet.objects else []
    for key, lists in sheet.lists.items():
        refuse((row for row, other in pairs if not np.array_equal(lists.get(row, []), lists.get(other, []))), key)
    refuse((row for row, other in pairs if not _is_same(sheet, row, other)), "law")


def _is_same(sheet: Sheet, row: int, other: int) -> bool:
    if sheet.objects.get(row) is sheet.objects.get(other):
        return True
    with concerning(sheet.label(row)):
        return np.array_equal(*(as_law(sheet.objects[at]).ppf(_COMPARED_LEVELS) for at in (row, other)))


def keywords_of(sheet: Sheet, law: str, rows: Indices) -> dict[str, Array]:
    """The columns that this law reads, on these rows, with what `nominal` and `tolerance` stand for filled in."""
    _refuse_strays(sheet, law, rows)
    found = {key: sheet.numbers[key][rows] for key in _TAKES[law] if key in sheet.numbers}
    nominal, tolerance, absent = (
        sheet.column("nominal")[rows],
        sheet.column("tolerance")[rows],
        np.full(len(rows), np.nan),
    )
    for row in rows[(tolerance < 0) | (tolerance == np.inf) | ((tolerance == 0) & (law not in ("constant", "")))][:1]:
        given = sheet.numbers["tolerance"][row]
        sheet.refuse(row, f"its tolerance must be positive, got {given:g}. A fixed dimension is 'constant'.")
    implied: dict[str, Array] = {}
    if law in _BOUNDED and not np.isnan(tolerance).all():
        implied = {"low": nominal - tolerance, "high": nominal + tolerance}
    for key, values in implied.items():
        for row in rows[np.abs(found.get(key, absent) - values) > 1e-6 * tolerance][:1]:
            given = exact(sheet.numbers[key][row])
            sheet.refuse(row, f"its {key} is {given}, which is not nominal ± tolerance. Give one or the other.")
    match law:
        case "triangular":
            implied["mode"] = nominal
        case "normal":
            implied = {"mean": nominal, "sd": tolerance / SIGMAS}
        case "student":
            implied["mean"] = nominal
        case "lognormal" | "gumbel":
            implied["mean"] = np.where(np.isnan(found.get("sd", absent)), np.nan, nominal)
        case "constant":
            implied["value"] = nominal
        case "from_knowledge":  # beside a mean, the nominal value says nothing of the law
            found["nominal"] = np.where(np.isnan(found.get("mean", absent)), nominal, np.nan)
    for key, values in implied.items():
        found[key] = np.where(np.isnan(found[key]), values, found[key]) if key in found else values
    return found


def _refuse_strays(sheet: Sheet, law: str, rows: Indices) -> None:
    for key in (key for key in (*sheet.numbers, *sheet.lists) if key not in (*_TAKES[law], *_OF_THE_ROW)):
        is_filled = np.isin(rows, list(sheet.lists[key])) if key in sheet.lists else ~np.isnan(sheet.numbers[key][rows])
        for row in rows[is_filled][:1]:
            is_slip = _MEANT.get(key) in (*_TAKES[law], *_OF_THE_ROW)
            advice = f"Did you mean the column {_MEANT[key]!r}?" if is_slip else "Leave one of the two empty."
            sheet.refuse(
                row, f"{key} is filled in, but " + (f"its law does not take it. {advice}" if law else "it has no law.")
            )


def law_of(sheet: Sheet, law: str, row: int, keywords: Mapping[str, Array], position: int) -> Any:
    """The law of the row at that position of `keywords`, from `uq.laws`, which also says what is wrong with it."""
    given = {key: float(values[position]) for key, values in keywords.items() if not np.isnan(values[position])}
    lists = {key: lists[row] for key, lists in sheet.lists.items() if row in lists}
    with concerning(sheet.label(row)):
        if law == AN_OBJECT:
            return as_law(sheet.objects[row])
        if missing := missing_keywords(inspect.signature(_BUILD[law]).parameters, given | lists):
            shorthand = ", or a tolerance" * bool({"low", "high", "sd"} & set(missing))
            raise InputError(f"{law} needs {listed(missing)}{shorthand}.")
        return _BUILD[law](**given, **lists)
