"""The laws of the parts of a stack: what each row says once its shorthands are spelt out, in columns by family.

A measured part has the mean and the variance of its measurements. If it holds a large share of the variance of the
stack, its law is the predictive one of `laws.fit`. Otherwise it is a kernel estimate, whose tails are far too light,
but which costs next to nothing in a sum of thousands.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import openturns as ot

from otuq._base.errors import InputError, UQWarning, concerning
from otuq._base.files import as_path
from otuq._base.formatting import exact
from otuq._base.validation import Array, Indices, listed, missing_keywords, one_of, shown, suggestion
from otuq.exact.columns import SumTerms, TermColumn, columns_of
from otuq.exact.linear_combination import WeightedLaws, linear_combination
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.standard_laws import DiscreteLaws
from otuq.exact.terms import TermCollector
from otuq.inputs.conversion import as_law
from otuq.inputs.distribution import Law
from otuq.inputs.families import CONSTRUCTORS
from otuq.inputs.family_table import FAMILIES, StandardForm
from otuq.inputs.fitting import FEWEST_VALUES, fit
from otuq.inputs.imprecise import USE_A_RANGE
from otuq.inputs.knowledge import from_knowledge
from otuq.inputs.posterior import EXTREME_VALUE_FAMILIES
from otuq.runs.tables.reading import read_table
from otuq.tolerancing.table import AN_OBJECT, Sheet, is_blank, is_path, numbers_in_cell

# The tolerance of a law without limits, in standard deviations, as the trade has it.
_SIGMAS = 3.0
# Silverman's rule: the width of a kernel is 0.9 min(sd, interquartile range / 1.34) n^(-1/5).
_SILVERMAN_FACTOR = 0.9
_SILVERMAN_QUARTILES = 1.34

# The other constants are choices, not tuned.
# Tied values can have no interquartile range, so that minimum is at least this share of the sd.
_LEAST_SPREAD = 1 / 4
# From this share of the variance on, measured parts shape the tails.
LEADING_SHARE = 0.1
# Up to this many, each histogram gets a table of its own, which serves better when it dominates the sum.
_FEW_HISTOGRAMS = 20
# A nominal value is suspect if its gap to the law's mean is over _FAR_SHARE of it, and is over _FAR_SDS sds or puts it
# outside the support; or if the gap is over both _VERY_FAR_SHARE of it and _VERY_FAR_SDS sds.
_FAR_SDS = 4
_FAR_SHARE = 1 / 4
_VERY_FAR_SDS = 30
_VERY_FAR_SHARE = 1 / 50
# A limit must be nominal ± tolerance to this share of the tolerance, and a repeated number the same to this share.
_SAME_LIMIT = 1e-6
_SAME_NUMBER = 1e-14
# Two law objects under one name must have the same quantiles at these levels.
_COMPARED_LEVELS = [0.001, 0.1, 0.37, 0.5, 0.8, 0.999]

_MEASURED = "measured"
# A table has no columns for the laws of extremes, which no dimension follows.
_CONSTRUCTORS: dict[str, Callable[..., Any]] = {
    name: construct for name, construct in CONSTRUCTORS.items() if name not in EXTREME_VALUE_FAMILIES
} | {"from_knowledge": from_knowledge, "fit": fit}
# The columns that each kind of row reads, besides those of every row. A row with no law, "", is a sub-assembly.
_TAKES = {name: list(inspect.signature(construct).parameters) for name, construct in _CONSTRUCTORS.items()}
_TAKES |= {"constant": ["value"], _MEASURED: ["measurements"], AN_OBJECT: [], "": []}
_OF_EVERY_ROW = ("nominal", "tolerance", "weight")
_BOUNDED = {"from_knowledge", *(name for name, family in FAMILIES.items() if family.limits == "support")}
_SYNONYMS = {"rectangular": "uniform", "gaussian": "normal", "trapezoidal": "trapezoid", "fixed": "constant"}
_CONFUSED_COLUMNS = {"weights": "weight", "measurements": "values", "values": "measurements"}


class PartLaws:
    """Arrays are by row, and 0 on all but the `first` row of each part. `low` and `high` are its tolerance limits.

    `measured` has the number of measurements by row. Those of the `leading` rows get their predictive law.
    """

    def __init__(self, sheet: Sheet, first: Indices, leading: Sequence[int] = ()) -> None:
        self.sheet = sheet
        self._leading = leading
        self._laws, self._codes = _law_codes(sheet)
        _check_repeats(sheet, self._codes, first)
        self.is_assembly = self._codes == 0  # the code of no law
        self.is_part = ~self.is_assembly & (first == np.arange(len(first)))
        self.nominal = np.where(self.is_part, sheet.column("nominal"), 0.0)
        if not np.isfinite(self.nominal).all():
            sheet.refuse(np.isfinite(self.nominal).argmin(), "a part needs a nominal value.")
        self.mean, self.variance, self.low, self.high = np.zeros((4, len(first)))
        self._columns: list[tuple[TermColumn, Indices]] = []
        self._others: dict[int, Law] = {}
        self._constant_rows = np.zeros(0, np.intp)
        measurements = sheet.lists.get("measurements", {})
        self.measured = {row: len(values) for row, values in measurements.items() if self.is_part[row]}
        _keywords(sheet, "", np.flatnonzero(self.is_assembly))  # refuses what a sub-assembly cannot have
        for code, law in enumerate(self._laws):
            rows = np.flatnonzero(self.is_part & (self._codes == code))
            if rows.size:
                self._add(law, rows, _keywords(sheet, law, rows))
        self.far_from_nominal = self._far_from_nominal()
        sd = np.sqrt(self.variance)
        tolerance = sheet.column("tolerance")
        for limits, sign in ((self.low, -1), (self.high, 1)):
            np.copyto(limits, np.nan_to_num(self.mean) + sign * _SIGMAS * sd, where=np.isinf(limits))
            np.copyto(limits, self.nominal + sign * tolerance, where=self.is_part & ~np.isnan(tolerance))

    def terms(self, weights: Array, constant: float) -> SumTerms:
        """The terms of the sum with these weights."""
        collector = TermCollector()
        for column, rows in self._columns:
            collector.add_column(column.times(weights[rows]))
        for row, law in self._others.items():
            collector.add(law, float(weights[row]))
        terms = collector.terms()
        terms.constants += [constant, *(weights * self.mean)[self._constant_rows].tolist()]
        return terms

    def weighted_laws(self, weights: Array, constant: float) -> WeightedLaws:
        """The same sum with one law for each part."""
        laws: dict[int, Any] = {row: law for row, law in self._others.items() if weights[row]}
        for code, law in enumerate(self._laws):
            rows = np.flatnonzero(self.is_part & (self._codes == code) & (weights != 0))
            keywords = _keywords(self.sheet, law, rows)
            for position, row in enumerate(rows.tolist()):
                if law == _MEASURED and row not in laws:
                    mean, offsets, masses, width = _kernel_estimate(self.sheet.lists["measurements"][row])
                    laws[row] = ot.Mixture([ot.Normal(mean + offset, width) for offset in offsets], masses.tolist())
                elif law != "constant" and row not in laws:
                    laws[row] = _law_of_row(self.sheet, law, row, keywords, position)
        fixed = constant + float((weights * self.mean)[self._constant_rows].sum())
        return WeightedLaws(list(laws.values()), weights[list(laws)].tolist(), fixed)

    def nominal_warning(self, row: int, subject: str, others: str = "") -> str:
        """The warning on a part that is far from its nominal value."""
        return (
            f"{subject} has a nominal value of {self.nominal[row]:.12g}, far from its law's mean of "
            f"{self.mean[row]:.6g}{others}. A law describes the dimension itself, not its deviation from the nominal."
        )

    def _far_from_nominal(self) -> Indices:
        """The parts whose law looks like that of a deviation, or of another dimension.

        An ISO 286 tolerance class such as g6, which lies just beside the nominal value, is not among them.
        """
        gaps = np.abs(self.nominal - self.mean)
        sd = np.sqrt(self.variance)
        sizes = np.abs(self.nominal)
        is_outside = (self.nominal < self.low) | (self.nominal > self.high) | (gaps > _FAR_SDS * sd)
        is_far = is_outside & (gaps > _FAR_SHARE * sizes)
        is_very_far = (gaps > _VERY_FAR_SDS * sd) & (gaps > _VERY_FAR_SHARE * sizes)
        return np.flatnonzero((is_far | is_very_far) & (sizes > 0))

    def _add(self, law: str, rows: Indices, keywords: Mapping[str, Array]) -> None:
        if law in FAMILIES and FAMILIES[law].standard_form:
            # Only the constructor knows the other ways to state a law, such as a Weibull law by its moments.
            others = [values for key, values in keywords.items() if key not in FAMILIES[law].columns]
            is_other = ~np.isnan(others).all(axis=0) if others else np.zeros(len(rows), bool)
            if is_other.any():
                self._add_one_by_one(law, rows[is_other], {key: values[is_other] for key, values in keywords.items()})
                rows, keywords = rows[~is_other], {key: values[~is_other] for key, values in keywords.items()}
                if not len(rows):
                    return
            form = FAMILIES[law].in_standard_form(keywords, len(rows))
            # The constructor is called only on the rows most likely to be wrong, and says what is wrong with them.
            for position in (*np.flatnonzero(~form.is_valid)[:1], *_most_truncated(form)):
                _law_of_row(self.sheet, law, rows[position], keywords, position)
                if not form.is_valid[position]:
                    self.sheet.refuse(rows[position], f"these are not the parameters of a {law} law.")
            for column, own in columns_of(form):
                self._add_column(column, rows[own])
        elif law == _MEASURED:
            self._add_measured(rows)
        elif law == "constant":
            for row in rows[np.isinf(keywords["value"])][:1]:
                self.sheet.refuse(row, "its value is not finite.")
            self._constant_rows = rows
            self.mean[rows] = self.low[rows] = self.high[rows] = keywords["value"]
        elif law == "histogram" and len(rows) > _FEW_HISTOGRAMS:
            self._add_one_by_one(law, self._add_even_histograms(rows), {})
        else:
            self._add_one_by_one(law, rows, keywords)

    def _add_measured(self, rows: Indices) -> None:
        kernels = {}
        for row in rows.tolist():
            values = self.sheet.lists.get("measurements", {}).get(row, np.zeros(0))
            with concerning(self.sheet.label(row)):
                if row in self._leading:
                    self._others[row] = _predictive(values)
                    self.mean[row] = values.mean()
                    self.variance[row] = values.var(ddof=1)
                    self.low[row], self.high[row] = -np.inf, np.inf
                else:
                    kernels[row] = _kernel_estimate(values)
        if kernels:
            means, offsets, masses, widths = zip(*kernels.values(), strict=True)
            self._add_mixtures(list(kernels), offsets, masses, "normal", mean=np.array(means), sd=np.array(widths))

    def _add_even_histograms(self, rows: Indices) -> Indices:
        """With classes of one width, a histogram is a mixture of copies of a uniform law. Returns the other rows."""
        found = {}
        for row in rows.tolist():
            edges, weights = (self.sheet.lists.get(key, {}).get(row, np.zeros(0)) for key in ("edges", "weights"))
            if len(edges) == len(weights) + 1 > 2 and weights.min() >= 0 and np.count_nonzero(weights) > 1:
                width = (edges[-1] - edges[0]) / len(weights)
                classes = np.flatnonzero(weights)
                if width > 0 and np.abs(np.diff(edges) - width).max() <= 4 * np.spacing(np.abs(edges).max()):
                    found[row] = (classes * width, weights[classes] / weights.sum(), edges[0], edges[0] + width)
        if found:
            offsets, masses, low, high = zip(*found.values(), strict=True)
            self._add_mixtures(list(found), offsets, masses, "uniform", low=np.array(low), high=np.array(high))
        return rows[~np.isin(rows, list(found))]

    def _add_mixtures(
        self, rows: list[int], offsets: Sequence[Array], masses: Sequence[Array], law: str, **keywords: Array
    ) -> None:
        """Shifted copies of one law for each row, as two terms: the choice among its `offsets`, and that law."""
        choices = DiscreteLaws([Atoms(*atoms) for atoms in zip(offsets, masses, strict=True)])
        ((kernels, _),) = columns_of(FAMILIES[law].in_standard_form(keywords, len(rows)))
        self._add_column(
            TermColumn.of(choices, np.arange(len(rows)), scale=1.0, support=choices.ends, limits=choices.ends),
            np.array(rows),
        )
        self._add_column(kernels, np.array(rows))

    def _add_column(self, column: TermColumn, rows: Indices) -> None:
        self._columns.append((column, rows))
        mean, variance = column.standard.mean_and_variance(column.kind)
        self.mean[rows] += column.shift + column.scale * (mean - column.pivot)
        self.variance[rows] += column.scale**2 * variance
        self.low[rows] += column.low
        self.high[rows] += column.high

    def _add_one_by_one(self, law: str, rows: Indices, keywords: Mapping[str, Array]) -> None:
        """Rows that say the same share one law, which the sum then tabulates once."""
        known: dict[Any, tuple[Any, ...]] = {}
        for position, row in enumerate(rows.tolist()):
            lists = tuple(lists[row].tobytes() for lists in self.sheet.lists.values() if row in lists)
            key = (id(self.sheet.objects.get(row)), *(values[position].hex() for values in keywords.values()), lists)
            if key not in known:
                found = as_law(_law_of_row(self.sheet, law, row, keywords, position))
                known[key] = (found, found.mean(), found.var(), *found.support())
            self._others[row], self.mean[row], self.variance[row], self.low[row], self.high[row] = known[key]


def _most_truncated(form: StandardForm) -> list[int]:
    """The row whose limits are the farthest from the bulk of its law, if the density there has fallen by e or more."""
    density, origin, scale, shapes, low, high = form.terms[0]
    if density.is_bounded or not form.is_valid.all() or (np.isnan(low).all() and np.isnan(high).all()):
        return []
    zero = np.zeros(len(scale))
    centre = density.inner(*shapes)[0] + zero
    nearest = np.fmin(np.fmax(centre, (low - origin) / scale), (high - origin) / scale)
    drops = density.log_density(centre, zero, *shapes) - density.log_density(nearest, zero, *shapes)
    return [int(drops.argmax())] if drops.max() > 1 else []


def _law_codes(sheet: Sheet) -> tuple[list[str], Indices]:
    """The names of the laws that the table uses, the empty one first, and the number of each row's."""
    names = [""]

    def code_of(name: str) -> int:
        if name not in names:
            names.append(name)
        return names.index(name)

    by_cell = {}
    for cell in dict.fromkeys(sheet.laws):
        name = "" if is_blank(cell) else cell.casefold().replace(" ", "_")
        name = _SYNONYMS.get(name, name)
        if name not in _TAKES:
            advice = suggestion(name, [*_CONSTRUCTORS, "constant"])
            if name in EXTREME_VALUE_FAMILIES:
                advice = "A table has no columns for it. In Python, put the law itself in the cell."
            if name == "interval":
                advice = f"A stack needs a law for each part. {USE_A_RANGE}"
            if "trunc" in name:
                advice = "To truncate a law, give low and high."
            sheet.refuse(sheet.laws.index(cell), f"unknown law {shown(cell)}. {advice}")
        by_cell[cell] = code_of(name)
    codes = np.fromiter(map(by_cell.__getitem__, sheet.laws), np.intp, len(sheet.laws))
    measured = [row for row in sheet.lists.get("measurements", {}) if not codes[row]]
    if measured:
        codes[measured] = code_of(_MEASURED)
    return names, codes


def _check_repeats(sheet: Sheet, codes: Indices, first: Indices) -> None:
    """Refuse a name that comes again with another law or other values."""

    def refuse(rows: Iterable[int], what: str, values: str = "") -> None:
        for row in rows:
            sheet.refuse(
                row,
                f"its {what} is not that of {sheet.label(first[row])}{values}. One name is one variable: repeat the "
                "same law and values, or give another part another name.",
            )

    again = np.flatnonzero(first != np.arange(len(first)))
    refuse(again[codes[again] != codes[first[again]]], "law")
    again = again[codes[again] > 0]
    for key, values in sheet.numbers.items():
        differs = ~np.isclose(values[again], values[first[again]], rtol=_SAME_NUMBER, atol=0, equal_nan=True)
        for row in again[differs & (key != "weight")]:
            refuse([row], key, f": {values[row]:.15g} against {values[first[row]]:.15g}".replace("nan", "none"))
    pairs = list(zip(again.tolist(), first[again].tolist(), strict=True)) if sheet.lists or sheet.objects else []
    for key, lists in sheet.lists.items():
        refuse((row for row, other in pairs if not np.array_equal(lists.get(row, []), lists.get(other, []))), key)
    refuse((row for row, other in pairs if not _has_same_object(sheet, row, other)), "law")


def _has_same_object(sheet: Sheet, row: int, other: int) -> bool:
    if sheet.objects.get(row) is sheet.objects.get(other):
        return True
    with concerning(sheet.label(row)):
        return np.array_equal(*(as_law(sheet.objects[at]).ppf(_COMPARED_LEVELS) for at in (row, other)))


def _keywords(sheet: Sheet, law: str, rows: Indices) -> dict[str, Array]:
    """The columns that this law reads, on these rows, with what `nominal` and `tolerance` stand for filled in."""
    _refuse_unused_cells(sheet, law, rows)
    found = {key: sheet.numbers[key][rows] for key in _TAKES[law] if key in sheet.numbers}
    nominal = sheet.column("nominal")[rows]
    tolerance = sheet.column("tolerance")[rows]
    absent = np.full(len(rows), np.nan)
    for row in rows[(tolerance < 0) | (tolerance == np.inf) | ((tolerance == 0) & (law not in ("constant", "")))]:
        given = sheet.numbers["tolerance"][row]
        sheet.refuse(row, f"its tolerance must be positive, got {given:g}. A fixed dimension is 'constant'.")
    implied: dict[str, Array] = {}
    if law in _BOUNDED and not np.isnan(tolerance).all():
        implied = {"low": nominal - tolerance, "high": nominal + tolerance}
    for key, values in implied.items():
        for row in rows[np.abs(found.get(key, absent) - values) > _SAME_LIMIT * tolerance]:
            given = exact(sheet.numbers[key][row])
            sheet.refuse(row, f"its {key} is {given}, which is not nominal ± tolerance. Give one or the other.")
    match law:
        case "triangular":
            implied["mode"] = nominal
        case "normal":
            implied = {"mean": nominal, "sd": np.where(np.isnan(found.get("cov", absent)), tolerance / _SIGMAS, np.nan)}
        case "student":
            implied["mean"] = nominal
        case "lognormal" | "gumbel" | "weibull" | "gamma":
            implied["mean"] = np.where(
                np.isnan(np.fmax(found.get("sd", absent), found.get("cov", absent))), np.nan, nominal
            )
        case "constant":
            implied["value"] = nominal
        case "from_knowledge":  # beside a mean, the nominal value says nothing of the law
            found["nominal"] = np.where(np.isnan(found.get("mean", absent)), nominal, np.nan)
    for key, values in implied.items():
        found[key] = np.where(np.isnan(found[key]), values, found[key]) if key in found else values
    return found


def _refuse_unused_cells(sheet: Sheet, law: str, rows: Indices) -> None:
    taken = (*_TAKES[law], *_OF_EVERY_ROW)
    for key in (key for key in (*sheet.numbers, *sheet.lists) if key not in taken):
        is_filled = np.isin(rows, list(sheet.lists[key])) if key in sheet.lists else ~np.isnan(sheet.numbers[key][rows])
        if is_filled.any():
            meant = _CONFUSED_COLUMNS.get(key)
            advice = f"Did you mean the column {meant!r}?" if meant in taken else "Leave one of the two empty."
            cause = f"its law does not take it. {advice}" if law else "it has no law."
            sheet.refuse(rows[is_filled][0], f"{key} is filled in, but {cause}")


def _law_of_row(sheet: Sheet, law: str, row: int, keywords: Mapping[str, Array], position: int) -> Any:
    """The law of the row at that position of `keywords`, from `uq.laws`, which also says what is wrong with it."""
    given = {key: float(values[position]) for key, values in keywords.items() if not np.isnan(values[position])}
    lists = {key: lists[row] for key, lists in sheet.lists.items() if row in lists}
    with concerning(sheet.label(row)):
        if law == AN_OBJECT:
            return as_law(sheet.objects[row])
        missing = missing_keywords(inspect.signature(_CONSTRUCTORS[law]).parameters, given | lists)
        if missing:
            shorthand = ", or a tolerance" if {"low", "high", "sd"} & set(missing) else ""
            raise InputError(f"{law} needs {listed(missing)}{shorthand}.")
        return _CONSTRUCTORS[law](**given, **lists)


def add_measurements(sheet: Sheet, given: Any, decimal: str | None, encoding: str | None) -> None:
    """Put measurements that came by name, in a dict, a data frame or a file, in the rows of their parts."""
    if is_path(given):
        given = _read_measurements(sheet, given, decimal, encoding)
    if not isinstance(given, Mapping) and not hasattr(given, "columns"):
        raise InputError(f"measurements must be a file, or a dict from names of parts to values; got {shown(given)}.")
    by_name = {}
    known = dict.fromkeys(sheet.names)
    for name in given:
        with concerning(f"the measurements of {shown(name)}"):
            by_name[one_of("part", str(name), known)] = numbers_in_cell("measurements", given[name])
    by_row = sheet.lists.setdefault("measurements", {})
    for row, name in enumerate(sheet.names):
        if name in by_name:
            if row in by_row:
                sheet.refuse(row, "its measurements are given twice, in the table and beside it.")
            by_row[row] = by_name[name]


def _read_measurements(sheet: Sheet, file: Any, decimal: str | None, encoding: str | None) -> dict[str, Array]:
    """A column for each part that has neither a law nor measurements."""
    parents = set(sheet.parents)
    measured = sheet.lists.get("measurements", {})
    bare = (name for row, name in enumerate(sheet.names) if not (sheet.laws[row] or name in parents or row in measured))
    names = list(dict.fromkeys(bare))
    if not names:
        raise InputError("measurements are given, but every part has a law. Leave that of a measured part empty.")
    path = as_path(file)
    table = read_table(path, names, decimal=decimal, encoding=encoding)
    with concerning(path.name):
        columns = [table.find(name)[0] for name in names]
        values = table.read(columns, may_be_missing=columns).values
        sheet.notes += [f"{path.name}: {note}" for note in table.warnings()]
    return dict(zip(names, values.T, strict=True))


class _KernelEstimate(NamedTuple):
    """Normal kernels of that `width`, at `offsets` from the `mean`."""

    mean: float
    offsets: Array
    masses: Array
    width: float


def _kernel_estimate(values: Array) -> _KernelEstimate:
    """The offsets are drawn in a little, so that the kernels add no variance to that of the measurements."""
    if len(values) < FEWEST_VALUES:
        raise InputError(f"a law needs at least {FEWEST_VALUES} measurements, got {len(values)}.")
    if values.min() == values.max():
        raise InputError(f"all its measurements are {values[0]:.12g}. Measure more finely, or make its law 'constant'.")
    mean = float(values.mean())
    sd = float(values.std(ddof=1))
    low, high = np.quantile(values, [0.25, 0.75])
    spread = max(min(sd, (high - low) / _SILVERMAN_QUARTILES), _LEAST_SPREAD * sd)
    width = float(_SILVERMAN_FACTOR * spread * len(values) ** -0.2)
    distinct, counts = np.unique(values - mean, return_counts=True)
    return _KernelEstimate(mean, distinct * np.sqrt(sd**2 - width**2) / values.std(), counts / len(values), width)


def _predictive(values: Array) -> Law:
    """The law of `laws.fit`, moved and scaled to the mean and the variance of the values."""
    # Where no family fits, the law follows the values, as is wanted here.
    with warnings.catch_warnings(action="ignore", category=UQWarning):
        law = as_law(fit(values))
        scale = float(values.std(ddof=1)) / law.std()
        return linear_combination([law], [scale], constant=float(values.mean()) - scale * law.mean())
