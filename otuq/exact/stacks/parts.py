"""The laws of the rows of a stack, in columns by family, with the figures of each part."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import openturns as ot

from otuq.core.checks import Array, Indices, Mask, listed, missing_keywords, shown, suggestion
from otuq.core.distributions import families
from otuq.core.distributions.convert import as_law
from otuq.core.distributions.fitting import fit
from otuq.core.distributions.knowledge import from_knowledge
from otuq.core.errors import InputError, concerning
from otuq.core.formatting import exact
from otuq.exact.recognition import Collector
from otuq.exact.solver import Terms
from otuq.exact.stacks.measured import measured_columns, smoothed
from otuq.exact.stacks.sheet import AN_OBJECT, Sheet
from otuq.exact.terms.column import Column
from otuq.exact.terms.named import KEYWORDS, Layout, columns_of, lay_out

# The tolerance of a law without limits, in standard deviations, as the trade has it.
SIGMAS = 3.0
_BOUNDED = (
    "uniform",
    "loguniform",
    "arcsine",
    "beta",
    "triangular",
    "trapezoid",
    "curvilinear_trapezoid",
    "from_knowledge",
)
_OF_THE_ROW = ("nominal", "tolerance", "weight")
_MEASURED = "measured"
_BUILD: dict[str, Callable[..., Any]] = {name: getattr(families, name) for name in (*KEYWORDS, "histogram", "poisson")}
_BUILD |= {"fit": fit, "from_knowledge": from_knowledge}
_TAKES = {name: list(inspect.signature(build).parameters) for name, build in _BUILD.items()}
_TAKES |= {"constant": ["value"], _MEASURED: ["measurements"], AN_OBJECT: [], "": []}
# A nominal value this many standard deviations from the mean suggests that the law is that of the deviation.
_FAR_OFF = 10


def law_rows(sheet: Sheet) -> tuple[list[str], Indices]:
    """The names of the laws that the table uses, the empty one first, and the number of each row's."""
    names, codes = [""], {}
    for cell in dict.fromkeys(sheet.laws):
        name = cell.casefold().replace(" ", "_")
        name = "" if name in ("nan", "none", "na", "<na>") else name
        if name not in _TAKES:
            advice = suggestion(name, [*_BUILD, "constant"])
            sheet.refuse(sheet.laws.index(cell), f"unknown law {shown(cell)}. {advice}")
        names += [name] * (name not in names)
        codes[cell] = names.index(name)
    found = np.fromiter(map(codes.__getitem__, sheet.laws), np.intp, len(sheet.laws))
    if measured := [row for row in sheet.lists.get("measurements", {}) if not found[row]]:
        names += [_MEASURED] * (_MEASURED not in names)
        found[measured] = names.index(_MEASURED)
    return names, found


class Parts:
    """Arrays are by row, and 0 on all but the first row of each part. `low` and `high` are its tolerance limits."""

    def __init__(self, sheet: Sheet, laws: list[str], codes: Indices, first: Indices) -> None:
        self.sheet, self._laws, self._codes = sheet, laws, codes
        self._check_repeats(first)
        self.is_part = (codes > 0) & (first == np.arange(len(first)))
        self.nominal = np.where(self.is_part, sheet.column("nominal"), 0.0)
        if not np.isfinite(self.nominal).all():
            sheet.refuse(np.isfinite(self.nominal).argmin(), "a part needs a nominal value.")
        self.mean, self.variance, self.low, self.high = np.zeros((4, len(first)))
        self._columns: list[tuple[Column, Indices]] = []
        self._others: dict[int, Any] = {}
        self.measured = {
            row: len(values) for row, values in sheet.lists.get("measurements", {}).items() if self.is_part[row]
        }
        for code, law in enumerate(laws):
            rows = np.flatnonzero(self.is_part & (codes == code) if code else codes == 0)
            keywords = self._keywords(law, rows)
            if law and rows.size:
                self._add(law, rows, keywords)
        self._set_limits()

    def _check_repeats(self, first: Indices) -> None:
        sheet, again = self.sheet, np.flatnonzero(first != np.arange(len(first)))
        differences = {"law": self._codes[again] != self._codes[first[again]]}
        for key, values in sheet.numbers.items():
            here, there = values[again], values[first[again]]
            differences[key] = (
                (here != there) & ~(np.isnan(here) & np.isnan(there)) & (self._codes[again] > 0) & (key != "weight")
            )
        for key, lists in sheet.lists.items():
            differences[key] = np.array(
                [not np.array_equal(lists.get(int(row), []), lists.get(int(first[row]), [])) for row in again], bool
            )
        if sheet.objects:
            described = {row: repr(sheet.objects.get(row)) for row in (*again, *first[again])}
            differences["law"] |= np.array([described[row] != described[first[row]] for row in again], bool)
        for key, differs in differences.items():
            for row in again[differs][:1]:
                sheet.refuse(
                    row,
                    f"its {key} is not that of {sheet.label(first[row])}. One name is one variable: repeat the same "
                    "law and values, or give another part another name.",
                )

    def _keywords(self, law: str, rows: Indices) -> dict[str, Array]:
        """The columns that this law reads, with what `nominal` and `tolerance` stand for filled in."""
        sheet, found = self.sheet, {}
        for key in (*sheet.numbers, *sheet.lists):
            if key in _TAKES[law] and key in sheet.numbers:
                found[key] = sheet.numbers[key][rows]
            elif key not in (*_TAKES[law], *_OF_THE_ROW):
                is_filled = (
                    np.isin(rows, list(sheet.lists[key])) if key in sheet.lists else ~np.isnan(sheet.numbers[key][rows])
                )
                for row in rows[is_filled][:1]:
                    advice = " Did you mean the column 'weight'?" if key == "weights" else " Leave that cell empty."
                    sheet.refuse(
                        row,
                        f"{key} is filled in, but "
                        + (f"its law does not take it.{advice}" if law else "it has no law."),
                    )
        nominal, tolerance = self.nominal[rows], sheet.column("tolerance")[rows]
        has_tolerance, absent = ~np.isnan(tolerance), np.full(len(rows), np.nan)
        for row in rows[has_tolerance & ~((tolerance > 0) & (tolerance < np.inf)) & (law not in ("constant", ""))][:1]:
            sheet.refuse(
                row,
                f"its tolerance must be positive, got {sheet.numbers['tolerance'][row]:g}. "
                "A fixed dimension is 'constant'.",
            )
        implied = (
            {"low": nominal - tolerance, "high": nominal + tolerance} if law in _BOUNDED and has_tolerance.any() else {}
        )
        for key, values in implied.items():
            for row in rows[np.abs(found.get(key, absent) - values) > 1e-6 * tolerance][:1]:
                sheet.refuse(
                    row,
                    f"its {key} is {exact(sheet.numbers[key][row])}, which is not nominal ± tolerance. "
                    "Give one or the other.",
                )
        implied |= {"triangular": {"mode": nominal}, "normal": {"mean": nominal, "sd": tolerance / SIGMAS}}.get(law, {})
        implied |= {"value": nominal} if law == "constant" else {}
        for key, values in implied.items():
            found[key] = np.where(np.isnan(found[key]), values, found[key]) if key in found else values
        if law == "from_knowledge":  # beside a mean, the nominal value says nothing of the law
            found["nominal"] = np.where(np.isnan(found.get("mean", absent)), nominal, np.nan)
        return found

    def _add(self, law: str, rows: Indices, keywords: Mapping[str, Array]) -> None:
        if law in KEYWORDS:
            layout = lay_out(law, keywords, len(rows))
            for position in (*np.flatnonzero(~layout.is_valid)[:1], *_emptiest(layout)):
                self._law_of(law, rows[position], {key: values[position] for key, values in keywords.items()})
                if not layout.is_valid[position]:
                    self.sheet.refuse(rows[position], f"these are not the parameters of a {law} law.")
            self._add_columns([(column, rows[own]) for column, own in columns_of(layout)])
        elif law == _MEASURED:
            kernels = []
            for row in rows.tolist():
                with concerning(self.sheet.label(row)):
                    kernels.append(smoothed(self.sheet.lists.get("measurements", {}).get(row, np.zeros(0))))
            self._add_columns([(column, rows) for column in measured_columns(kernels)])
        elif law == "constant":
            for row in rows[np.isinf(keywords["value"])][:1]:
                self.sheet.refuse(row, "its value is not finite.")
            self.mean[rows] = self.low[rows] = self.high[rows] = keywords["value"]
        else:
            self._add_one_by_one(law, rows, keywords)

    def _add_columns(self, columns: list[tuple[Column, Indices]]) -> None:
        self._columns += columns
        for column, rows in columns:
            mean, variance = column.standard.mean_and_variance(column.kind)
            self.mean[rows] += column.shift + column.scale * (mean - column.pivot)
            self.variance[rows] += column.scale**2 * variance
            self.low[rows] += column.low
            self.high[rows] += column.high

    def _add_one_by_one(self, law: str, rows: Indices, keywords: Mapping[str, Array]) -> None:
        known: dict[Any, tuple[Any, ...]] = {}
        for position, row in enumerate(rows.tolist()):
            own = {key: values[position] for key, values in keywords.items()}
            lists = tuple(lists[row].tobytes() for lists in self.sheet.lists.values() if row in lists)
            key = (id(self.sheet.objects.get(row)), repr(own), lists)
            if key not in known:
                with concerning(self.sheet.label(row)) if law == AN_OBJECT else np.errstate():
                    found = as_law(self.sheet.objects[row] if law == AN_OBJECT else self._law_of(law, row, own))
                known[key] = (found, found.mean(), found.var(), *found.support())
            self._others[row], self.mean[row], self.variance[row], self.low[row], self.high[row] = known[key]

    def _law_of(self, law: str, row: int, numbers: Mapping[str, Any]) -> Any:
        """The law of one row, from `uq.laws`, which also says what is wrong with it."""
        given = {key: float(value) for key, value in numbers.items() if not np.isnan(value)}
        lists = {key: lists[row] for key, lists in self.sheet.lists.items() if row in lists}
        with concerning(self.sheet.label(row)):
            if missing := missing_keywords(inspect.signature(_BUILD[law]).parameters, given | lists):
                shorthand = ", or a tolerance" * bool({"low", "high", "sd"} & set(missing))
                raise InputError(f"{law} needs {listed(missing)}{shorthand}.")
            return _BUILD[law](**given, **lists)

    def _set_limits(self) -> None:
        sd, tolerance = np.sqrt(self.variance), self.sheet.column("tolerance")
        is_off = (
            (self.nominal < self.low) | (self.nominal > self.high) | (np.abs(self.nominal - self.mean) > _FAR_OFF * sd)
        )
        self._far_off = np.flatnonzero(is_off & (np.abs(self.nominal - self.mean) > SIGMAS * sd))
        is_stated = self.is_part & ~np.isnan(tolerance)
        for limits, sign in ((self.low, -1), (self.high, 1)):
            np.copyto(limits, np.nan_to_num(self.mean) + sign * SIGMAS * sd, where=np.isinf(limits))
            np.copyto(limits, self.nominal + sign * tolerance, where=is_stated)

    @property
    def notes(self) -> list[str]:
        """What is suspicious in the rows."""
        others = f", and so do {len(self._far_off) - 1:,} more rows" if len(self._far_off) > 1 else ""
        return [
            f"{self.sheet.label(row)} has a nominal value of {exact(self.nominal[row])}, far from its law's mean of "
            f"{self.mean[row]:.6g}{others}. A law describes the dimension itself, not its deviation from the nominal."
            for row in self._far_off[:1].tolist()
        ]

    def _is_constant(self) -> Mask:
        return np.asarray(self.is_part & (self._codes == [*self._laws, "constant"].index("constant")))

    def terms(self, weights: Array, constant: float = 0.0) -> Terms:
        """The terms of the sum with these weights."""
        collector = Collector()
        for column, rows in self._columns:
            collector.add_column(column.times(weights[rows]))
        for row, law in self._others.items():
            collector.add(law, float(weights[row]))
        terms = collector.terms()
        terms.constants += [constant, *(weights * self.mean)[self._is_constant()].tolist()]
        return terms

    def recipe(self, weights: Array, constant: float = 0.0) -> tuple[list[Any], list[float], float]:
        """One law of OpenTURNS for each part, the weights, and the constant."""
        laws = {row: law for row, law in self._others.items() if weights[row]}
        for code, law in enumerate(self._laws):
            rows = np.flatnonzero(self.is_part & (self._codes == code) & (weights != 0))
            keywords = self._keywords(law, rows)
            for position, row in enumerate(rows.tolist()):
                if law in KEYWORDS:
                    laws[row] = self._law_of(law, row, {key: values[position] for key, values in keywords.items()})
                elif law == _MEASURED:
                    mean, offsets, masses, width = smoothed(self.sheet.lists["measurements"][row])
                    laws[row] = ot.Mixture([ot.Normal(mean + offset, width) for offset in offsets], masses.tolist())
        fixed = constant + float((weights * self.mean)[self._is_constant()].sum())
        return list(laws.values()), weights[list(laws)].tolist(), fixed


def _emptiest(layout: Layout) -> list[int]:
    """The row whose limits are the farthest from the bulk of its law, if they hold little of it."""
    family, origin, scale, shapes, low, high = layout.pieces[0]
    if family.support[1] == 1 or not layout.is_valid.all() or (np.isnan(low).all() and np.isnan(high).all()):
        return []
    centre, zero = family.inner(*shapes)[0] + np.zeros(len(scale)), np.zeros(len(scale))
    nearest = np.fmin(np.fmax(centre, (low - origin) / scale), (high - origin) / scale)
    drops = family.log_density(centre, zero, *shapes) - family.log_density(nearest, zero, *shapes)
    return [int(drops.argmax())] * bool(drops.max() > 1)
