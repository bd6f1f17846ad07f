"""The laws of the parts of a stack, in columns by family, with the figures of each part."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import openturns as ot

from otuq._base.errors import InputError, UQWarning, concerning
from otuq._base.files import as_path
from otuq._base.validation import Array, Indices, Mask, one_of, shown
from otuq.exact.columns import KEYWORDS, Column, Layout, columns_of, lay_out
from otuq.exact.linear_combination import linear_combination
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.solver import Terms
from otuq.exact.standard_laws import Discrete
from otuq.exact.terms import Collector
from otuq.inputs.conversion import as_law
from otuq.inputs.distribution import Law
from otuq.inputs.fitting import fit
from otuq.runs.tables.reading import read_table
from otuq.tolerancing.table import MEASURED, SIGMAS, Sheet, check_repeats, is_path, keywords_of, law_of, several

# MERGED The law of a part that is known by its measurements. It has their mean and their variance. A part that
# shapes the tails of the stack has their predictive law. The others have a kernel estimate, whose tails are
# far too light, but which costs next to nothing in a sum of thousands.

FEWEST = 5
# From this share of the variance on, measured parts shape the tails.
LEADING_SHARE = 0.1


def add_measurements(sheet: Sheet, given: Any, decimal: str | None, encoding: str | None) -> None:
    """Put measurements that came by name, in a dict, a data frame or a file, in the rows of their parts."""
    if is_path(given):
        parents = set(sheet.parents)
        bare = [
            name
            for row, name in enumerate(sheet.names)
            if not sheet.laws[row] and name not in parents and row not in sheet.lists.get("measurements", {})
        ]
        if not (names := list(dict.fromkeys(bare))):
            raise InputError("measurements are given, but every part has a law. Leave that of a measured part empty.")
        table = read_table(path := as_path(given), names, decimal=decimal, encoding=encoding)
        with concerning(path.name):
            columns = [table.find(name)[0] for name in names]
            values = table.read(columns, may_be_missing=columns).values
            sheet.notes += [f"{path.name}: {note}" for note in table.doubts()]
        given = dict(zip(names, values.T, strict=True))
    if not isinstance(given, Mapping) and not hasattr(given, "columns"):
        raise InputError(f"measurements must be a file, or a dict from names of parts to values; got {shown(given)}.")
    by_name, known = {}, dict.fromkeys(sheet.names)
    for name in given:
        with concerning(f"the measurements of {shown(name)}"):
            by_name[one_of("part", str(name), known)] = several("measurements", given[name])
    own = sheet.lists.setdefault("measurements", {})
    for row, name in enumerate(sheet.names):
        if name in by_name:
            if row in own:
                sheet.refuse(row, "its measurements are given twice, in the table and beside it.")
            own[row] = by_name[name]


def smoothed(values: Array) -> tuple[float, Array, Array, float]:
    """The mean, the kernels' offsets from it with their masses, and their width, by Silverman's rule.

    The offsets are drawn in a little, so that the kernels add no variance to that of the measurements.
    """
    if len(values) < FEWEST:
        raise InputError(f"a law needs at least {FEWEST} measurements, got {len(values)}.")
    if values.min() == values.max():
        raise InputError(f"all its measurements are {values[0]:.12g}. Measure more finely, or make its law 'constant'.")
    mean, sd, (low, high) = float(values.mean()), float(values.std(ddof=1)), np.quantile(values, [0.25, 0.75])
    width = 0.9 * max(min(sd, (high - low) / 1.34), sd / 4) * len(values) ** -0.2
    distinct, counts = np.unique(values - mean, return_counts=True)
    return mean, distinct * np.sqrt(sd**2 - width**2) / values.std(), counts / len(values), float(width)


def predictive(values: Array) -> Law:
    """The law of `laws.fit`, moved and scaled to the mean and the variance of the values."""
    # Where no family fits, the law follows the values, as is wanted here.
    with warnings.catch_warnings(action="ignore", category=UQWarning):
        law = as_law(fit(values))
        scale = float(values.std(ddof=1)) / law.std()
        return linear_combination([law], [scale], constant=float(values.mean()) - scale * law.mean())


def blurred_columns(
    offsets: Sequence[Array], masses: Sequence[Array], law: str, keywords: Mapping[str, Array]
) -> list[Column]:
    """Two terms for each part: the choice among its `offsets`, and a continuous law."""
    choices = Discrete([Atoms(*law) for law in zip(offsets, masses, strict=True)])
    ((blurs, _),) = columns_of(lay_out(law, keywords, len(offsets)))
    low, high = choices.ends
    return [Column.placed(choices, np.arange(len(offsets)), 0.0, 1.0, low, high, choices.ends), blurs]


# Up to this many, each histogram gets a table of its own, which serves better when it dominates the sum.
_FEW_HISTOGRAMS = 20


class Parts:
    """Arrays are by row, and 0 on all but the first row of each part. `low` and `high` are its tolerance limits.

    The measured parts in the `leading` rows get their predictive law.
    """

    def __init__(
        self, sheet: Sheet, laws: list[str], codes: Indices, first: Indices, leading: Sequence[int] = ()
    ) -> None:
        self.sheet, self._laws, self._codes, self._leading = sheet, laws, codes, leading
        check_repeats(sheet, codes, first)
        self.is_part = (codes > 0) & (first == np.arange(len(first)))
        self.nominal = np.where(self.is_part, sheet.column("nominal"), 0.0)
        if not np.isfinite(self.nominal).all():
            sheet.refuse(np.isfinite(self.nominal).argmin(), "a part needs a nominal value.")
        self.mean, self.variance, self.low, self.high = np.zeros((4, len(first)))
        self._columns: list[tuple[Column, Indices]] = []
        self._others: dict[int, Any] = {}
        measurements = sheet.lists.get("measurements", {})
        self.measured = {row: len(values) for row, values in measurements.items() if self.is_part[row]}
        for code, law in enumerate(laws):
            rows = np.flatnonzero(self.is_part & (codes == code) if code else codes == 0)
            keywords = keywords_of(sheet, law, rows)
            if law and rows.size:
                self._add(law, rows, keywords)
        self.strays = self._strays()
        sd, tolerance = np.sqrt(self.variance), sheet.column("tolerance")
        for limits, sign in ((self.low, -1), (self.high, 1)):
            np.copyto(limits, np.nan_to_num(self.mean) + sign * SIGMAS * sd, where=np.isinf(limits))
            np.copyto(limits, self.nominal + sign * tolerance, where=self.is_part & ~np.isnan(tolerance))

    def _strays(self) -> Indices:
        """The parts whose law looks like that of a deviation, or of another dimension. A fit such as g6 does not."""
        gaps, sd, sizes = np.abs(self.nominal - self.mean), np.sqrt(self.variance), np.abs(self.nominal)
        is_outside = (self.nominal < self.low) | (self.nominal > self.high) | (gaps > 4 * sd)
        is_far = (is_outside & (gaps > sizes / 4)) | ((gaps > 30 * sd) & (gaps > sizes / 50))
        return np.flatnonzero(is_far & (sizes > 0))

    def stray_note(self, row: int, subject: str, others: str = "") -> str:
        """The warning on one of the `strays`."""
        return (
            f"{subject} has a nominal value of {self.nominal[row]:.12g}, far from its law's mean of "
            f"{self.mean[row]:.6g}{others}. A law describes the dimension itself, not its deviation from the nominal."
        )

    def _add(self, law: str, rows: Indices, keywords: Mapping[str, Array]) -> None:
        if law in KEYWORDS:
            layout = lay_out(law, keywords, len(rows))
            for position in (*np.flatnonzero(~layout.is_valid)[:1], *_emptiest(layout)):
                law_of(self.sheet, law, rows[position], keywords, position)
                if not layout.is_valid[position]:
                    self.sheet.refuse(rows[position], f"these are not the parameters of a {law} law.")
            self._add_columns([(column, rows[own]) for column, own in columns_of(layout)])
        elif law == MEASURED:
            self._add_measured(rows)
        elif law == "constant":
            for row in rows[np.isinf(keywords["value"])][:1]:
                self.sheet.refuse(row, "its value is not finite.")
            self.mean[rows] = self.low[rows] = self.high[rows] = keywords["value"]
        elif law == "histogram" and len(rows) > _FEW_HISTOGRAMS:
            self._add_one_by_one(law, self._add_even_histograms(rows), {})
        else:
            self._add_one_by_one(law, rows, keywords)

    def _add_measured(self, rows: Indices) -> None:
        measurements, kernels = self.sheet.lists.get("measurements", {}), {}
        for row in rows.tolist():
            values = measurements.get(row, np.zeros(0))
            with concerning(self.sheet.label(row)):
                if row in self._leading:
                    self._others[row] = predictive(values)
                    self.mean[row], self.variance[row] = values.mean(), values.var(ddof=1)
                    self.low[row], self.high[row] = -np.inf, np.inf
                else:
                    kernels[row] = smoothed(values)
        if kernels:
            means, offsets, masses, widths = zip(*kernels.values(), strict=True)
            columns = blurred_columns(offsets, masses, "normal", {"mean": np.array(means), "sd": np.array(widths)})
            self._add_columns([(column, np.array(list(kernels))) for column in columns])

    def _add_even_histograms(self, rows: Indices) -> Indices:
        """With classes of one width, a histogram is a choice of class plus a uniform law. Returns the other rows."""
        all_edges, all_weights = (self.sheet.lists.get(key, {}) for key in ("edges", "weights"))
        found = {}
        for row in rows.tolist():
            edges, weights = all_edges.get(row, np.zeros(0)), all_weights.get(row, np.zeros(0))
            if len(edges) == len(weights) + 1 > 2 and weights.min() >= 0 and np.count_nonzero(weights) > 1:
                width, classes = (edges[-1] - edges[0]) / len(weights), np.flatnonzero(weights)
                if width > 0 and np.abs(np.diff(edges) - width).max() <= 4 * np.spacing(np.abs(edges).max()):
                    found[row] = (classes * width, weights[classes] / weights.sum(), edges[0], edges[0] + width)
        if found:
            offsets, masses, low, high = zip(*found.values(), strict=True)
            columns = blurred_columns(offsets, masses, "uniform", {"low": np.array(low), "high": np.array(high)})
            self._add_columns([(column, np.array(list(found))) for column in columns])
        return rows[~np.isin(rows, list(found))]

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
            lists = tuple(lists[row].tobytes() for lists in self.sheet.lists.values() if row in lists)
            key = (id(self.sheet.objects.get(row)), *(values[position].hex() for values in keywords.values()), lists)
            if key not in known:
                found = as_law(law_of(self.sheet, law, row, keywords, position))
                known[key] = (found, found.mean(), found.var(), *found.support())
            self._others[row], self.mean[row], self.variance[row], self.low[row], self.high[row] = known[key]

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
            keywords = keywords_of(self.sheet, law, rows)
            for position, row in enumerate(rows.tolist()):
                if law == MEASURED and row not in laws:
                    mean, offsets, masses, width = smoothed(self.sheet.lists["measurements"][row])
                    laws[row] = ot.Mixture([ot.Normal(mean + offset, width) for offset in offsets], masses.tolist())
                elif law != "constant" and row not in laws:
                    laws[row] = law_of(self.sheet, law, row, keywords, position)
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
