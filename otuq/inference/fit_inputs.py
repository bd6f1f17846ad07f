"""`fit_inputs`: the laws and the dependence of a table of measurements. Each column goes through `laws.fit`."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from otuq._base import plotting
from otuq._base.errors import InputError, concerning
from otuq._base.formatting import Grid, counted, interval, near, number, percent, with_unit
from otuq._base.result import Result, json_ready
from otuq._base.validation import Array, fraction, listed, name_list, one_of, real_array, shown
from otuq.inference.columns import MeasuredColumns, read_columns
from otuq.inference.copula_choice import COPULA_FAMILIES, FittedCopula, fit_copulas
from otuq.inputs.conversion import as_law
from otuq.inputs.data_uncertainty import input_quantile_interval
from otuq.inputs.distribution import Law, both_tails, normal_score
from otuq.inputs.fitting import WeighedFamilies, best_parameters, weigh_families
from otuq.inputs.inputs import Inputs, require_inputs, with_groups
from otuq.inputs.posterior import CANDIDATES
from otuq.inputs.predictive import PredictiveLaw
from otuq.runs.tables.cells import BLANKS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# What people write in a column that marks censored values, by the side on which the true value lies.
_MARKS = {
    1: ("1", "true", "yes", "y", "x", "vrai", "oui", "wahr", "ja", "runout", "run-out", "censored", "right", ">"),
    -1: ("-1", "left", "<"),
    0: (
        "0",
        "false",
        "no",
        "n",
        "faux",
        "non",
        "falsch",
        "nein",
        "failed",
        "failure",
        "broken",
        "observed",
        "=",
        *BLANKS,
    ),
}
_SIDES = {mark.casefold(): side for side, marks in _MARKS.items() for mark in marks}
_LABEL = re.compile(
    r"(?i)(?:date|year|année|specimen|éprouvette|sample|batch|lot|heat|test|site)[ _.-]*(?:id|no|#)?\.?"
)
# Each is a choice.
_INDEX_GAPS = 1.5  # rising whole numbers that span less than this many times their count only number the rows
_LEAST_TAIL = 1e-12  # keeps the score of a value on a bound finite
_SHOWN_COLUMNS = 6  # in the answer, in tables of their own, and in a report's plots
_SHOWN_FAMILIES = 5
_LONGEST_PERIOD = 1e4  # of a plot of return levels


@dataclass(frozen=True)
class FamilyFit:
    """One family, fitted to one column.

    Attributes
    ----------
    weight
        Its posterior probability among the families that were tried.
    parameters, intervals
        By keyword, the most likely value and the credible interval. The values are rough if the weight is 0.
    anderson_darling, passes
        The statistic of the test of fit, and whether it is under the limit that 99 % of the family's samples meet.
    """

    weight: float
    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    anderson_darling: float
    passes: bool


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class InputFit(Result):
    """The inputs that a table of measurements gives.

    Attributes
    ----------
    inputs
        The predictive laws, with their dependence and any stated inputs. Answers on them have a `data_interval`.
    best
        The same with each column's best family at its best parameters. Its tails leave out what few data cannot tell.
    candidates
        For each column, each `FamilyFit` by the name of its family, the best first.
    dependence
        Each `FittedCopula`, by the names of its columns; empty if the columns are independent.
    counts, censored
        For each column, the number of values, and how many of them are censored.
    confidence
        The level of the intervals.
    """

    title = "Laws fitted to measurements"

    inputs: Inputs
    best: Inputs
    candidates: dict[str, dict[str, FamilyFit]]
    dependence: dict[tuple[str, ...], FittedCopula]
    counts: dict[str, int]
    censored: dict[str, int]
    confidence: float
    _row_numbers: tuple[str, ...]

    def return_level(self, column: str, period: ArrayLike) -> tuple[Any, Any, Any]:
        """The value that one measurement in `period` exceeds: for yearly maxima, once in so many years.

        Parameters
        ----------
        column
            The name of a column.
        period
            A number above 1, or several.

        Returns
        -------
        tuple
            The level under the predictive law, then the two ends of its credible interval.
        """
        periods = real_array("period", period)
        if not ((periods > 1) & (periods < math.inf)).all():
            raise InputError(f"period must be above 1, got {shown(period)}.")
        law = self._predictive(column)
        low, high = input_quantile_interval(law, 1 - 1 / periods.ravel(), self.confidence).reshape(2, *periods.shape)
        return law.isf(1 / periods), low, high

    def _predictive(self, column: str) -> PredictiveLaw:
        law = self.inputs.laws[one_of("column", column, self.candidates)]
        assert isinstance(law, PredictiveLaw)
        return law

    def _values_in_words(self, column: str) -> str:
        censored = f", {self.censored[column]:,} censored" if self.censored[column] else ""
        return counted(self.counts[column], "value") + censored

    def answer(self) -> str:
        parts = []
        for column, families in list(self.candidates.items())[:_SHOWN_COLUMNS]:
            family, fit = next(iter(families.items()))
            choice = (
                f"{family} fits best, with a weight of {100 * fit.weight:.0f} %" if fit.passes else "no family fits"
            )
            parts.append(f"{column} ({self._values_in_words(column)}): {choice}.")
        if len(self.candidates) > _SHOWN_COLUMNS:
            parts.append(f"The table has all {len(self.candidates)} columns.")
        parts += [f"A {fit.family} copula ties {', '.join(names)}." for names, fit in self.dependence.items()]
        if len(self.candidates) > 1 and not self.dependence:
            parts.append("The columns are taken as independent.")
        parts += [f"{name} only numbers the rows, and is left out." for name in self._row_numbers]
        return " ".join(parts)

    def tables(self) -> list[Grid]:
        is_whole = len(self.candidates) <= _SHOWN_COLUMNS
        rows, of_best = [], []
        for column, families in self.candidates.items():
            label = with_unit(column, self.inputs.units)
            shown_fits = [(name, fit) for rank, (name, fit) in enumerate(families.items()) if fit.weight or not rank]
            for rank, (family, fit) in enumerate(shown_fits[: _SHOWN_FAMILIES if is_whole else 1]):
                parameters = ", ".join(f"{key} {number(value)}" for key, value in fit.parameters.items())
                test = f"{number(fit.anderson_darling, 2)}, {'passes' if fit.passes else 'fails'}"
                rows.append(["" if rank else label, family, f"{100 * fit.weight:.1f} %", parameters, test])
            family, fit = shown_fits[0]
            for rank, (key, (low, high)) in enumerate(fit.intervals.items()):
                figures = [near(fit.parameters[key], 10 * (high - low)), interval(low, high) if low < high else "fixed"]
                of_best.append([*(["", ""] if rank else [label, family]), key, *figures])
        note = "The predictive law of a column averages its families, and their parameters, by these weights."
        grids = [Grid(["column", "family", "weight", "parameters", "Anderson-Darling"], rows, "Families", note)]
        if is_whole:
            header = ["column", "family", "parameter", "value", f"{percent(self.confidence)} interval"]
            grids.append(Grid(header, of_best, "Best fits"))
        if self.dependence:
            rows = [
                [
                    ", ".join(names),
                    ", ".join(f"{family} {100 * weight:.0f} %" for family, weight in fit.weights.items()),
                    " to ".join(dict.fromkeys(f"{end(fit.kendall_tau.values()):.2f}" for end in (min, max))),
                ]
                for names, fit in self.dependence.items()
            ]
            grids.append(Grid(["columns", "copulas, by weight", "Kendall's tau"], rows, "Dependence"))
        return grids

    def to_dict(self) -> dict[str, Any]:
        laws = {
            key: {name: law.describe() for name, law in getattr(self, key).laws.items()} for key in ("inputs", "best")
        }
        return super().to_dict() | dict(json_ready(laws))

    def views(self) -> list[dict[str, Any]]:
        columns = list(self.candidates)[:_SHOWN_COLUMNS]
        return [{"column": column, "kind": kind} for column in columns for kind in ("qq", "return_level")]

    def plot(self, ax: Axes | None = None, *, column: str | None = None, kind: str = "qq") -> Axes:
        """Draw the values of a column against its fitted laws.

        Parameters
        ----------
        ax
            The axes to draw on; by default, those of a new figure.
        column
            By default, the first.
        kind
            "qq" for the values against the quantiles of the best fit, or "return_level" for the upper tail.

        Returns
        -------
        Axes
            Those axes.
        """
        one_of("kind", kind, ("qq", "return_level"))
        column = next(iter(self.candidates)) if column is None else column
        law, best = self._predictive(column), self.best.laws[column]
        ax = plotting.axes(ax)
        (self._draw_quantiles if kind == "qq" else self._draw_return_levels)(ax, column, law, best)
        plotting.legend(ax)
        return ax

    def _draw_quantiles(self, ax: Axes, column: str, law: PredictiveLaw, best: Law) -> None:
        from scipy import stats

        values, levels = law.posterior.measurements.plotting_positions()
        expected, size = best.ppf(levels), self.counts[column]
        band = stats.beta.interval(self.confidence, levels * size + 0.5, (1 - levels) * size + 0.5)
        label = f"{percent(self.confidence)} of samples"
        ax.fill_between(expected, *map(best.ppf, band), color=plotting.GREY, alpha=0.15, linewidth=0, label=label)
        ax.plot(expected, expected, color=plotting.ORANGE, label=f"best fit: {next(iter(self.candidates[column]))}")
        ax.plot(expected, values, "o", color=plotting.BLUE, markersize=3.5, label=self._values_in_words(column))
        ax.set(xlabel="quantile of the best fit", ylabel=plotting.label(column, self.inputs.units))

    def _draw_return_levels(self, ax: Axes, column: str, law: PredictiveLaw, best: Law) -> None:
        values, levels = law.posterior.measurements.plotting_positions()
        periods = np.geomspace(1 / (1 - levels[0]), max(_LONGEST_PERIOD, 10 * self.counts[column]), 120)
        level, low, high = self.return_level(column, periods)
        label = f"{percent(self.confidence)} interval"
        ax.fill_between(periods, low, high, color=plotting.BLUE, alpha=0.15, linewidth=0, label=label)
        ax.plot(periods, level, color=plotting.BLUE, label="predictive law")
        label = f"best fit: {next(iter(self.candidates[column]))}"
        ax.plot(periods, best.isf(1 / periods), "--", color=plotting.ORANGE, label=label)
        ax.plot(1 / (1 - levels), values, "o", color="black", markersize=3, label=self._values_in_words(column))
        ax.set(xscale="log", xlabel="return period, in measurements", ylabel=plotting.label(column, self.inputs.units))


def fit_inputs(
    table: Any,
    *,
    columns: Sequence[str] | None = None,
    families: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    censored: Mapping[str, str] | None = None,
    low: float | Mapping[str, float] | None = None,
    high: float | Mapping[str, float] | None = None,
    copula: str = "auto",
    inputs: Inputs | None = None,
    confidence: float = 0.95,
    names: Sequence[str] | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> InputFit:
    """The laws and the dependence of measured quantities, with what few measurements leave unknown.

    Parameters
    ----------
    table
        A CSV, text or Excel file, a data frame, or a dict of columns, which may differ in length. Empty cells are
        skipped. Values in one row were measured together.
    columns
        Those to fit. By default, all that hold numbers, except one that only numbers the rows, such as the year.
    families
        The families to weigh, as in `laws.fit`: one list for all the columns, or a dict of lists by column.
    censored
        By column, the column that marks its censored values: 1 or yes where the true value is greater, as for a
        specimen that did not break, and -1 or < where it is less.
    low, high
        Bounds of the quantities: one for all, or a dict by column. For peaks over a threshold, `low` is that threshold.
    copula
        "auto" tests for dependence, and chooses the family. Or "independent", or one family for all the columns:
        "normal", "student", and for two columns "clayton", "gumbel" or "frank".
    inputs
        Stated inputs, which the result's `inputs` and `best` then hold too.
    confidence
        The level of the intervals.
    names, decimal, header_row, sheet, encoding
        How to read a file, as in `read_runs`.

    Returns
    -------
    InputFit
        With the `inputs` to use in other workflows, the `best` single fit, the `candidates` and the `dependence`.

    Examples
    --------
    >>> import otuq as uq
    >>> fit = uq.fit_inputs({"R": [31.2, 28.4, 35.9, 30.1, 33.0, 27.5, 29.8]}, families=["normal"])
    >>> round(fit.candidates["R"]["normal"].parameters["mean"], 2)
    30.84
    >>> (fit.inputs | {"S": 20}).names
    ['R', 'S']
    """
    confidence = fraction("confidence", confidence)
    one_of("copula", copula, ("auto", "independent", *COPULA_FAMILIES))
    stated = None if inputs is None else require_inputs(inputs, may_be_imprecise=True)
    if censored is not None and not isinstance(censored, Mapping):
        raise InputError(
            f"censored must name the column of marks of each, as in {{'life': 'runout'}}; got {shown(censored)}."
        )
    censored = censored or {}
    if unnamed := [name for name, marks in censored.items() if not isinstance(marks, str)]:
        raise InputError(f"the marks of {listed(unnamed)} must be a column of the table, and censored= gives its name.")
    options = {"families": families, "low": low, "high": high}
    named = [
        name
        for each in (censored, *options.values())
        if isinstance(each, Mapping)
        for name in name_list("columns", each)
    ]
    chosen = None if columns is None else name_list("columns", columns)
    if chosen is not None and (stray := [name for name in named if name not in chosen]):
        raise InputError(f"{listed(dict.fromkeys(stray))} has options, but is not among columns=.")
    marks = [name for mark in dict.fromkeys(censored.values()) for name in name_list("censored", mark)]
    reading = {"names": names, "decimal": decimal, "header_row": header_row, "sheet": sheet, "encoding": encoding}
    found = read_columns(table, chosen or list(dict.fromkeys(named)), reading, textual=marks, others=chosen is None)
    row_numbers = [] if chosen else [name for name in _row_numbers(found) if name not in named]
    values = {name: found.values[name] for name in chosen or found.values if name not in row_numbers}
    if flags := [name for name, column in values.items() if set(column[~np.isnan(column)]) == {0, 1}]:
        raise InputError(
            f"column {shown(flags[0])} holds only 0 and 1. If it marks censored values, say of which column, as in "
            f"censored={{'life': {shown(flags[0])}}}. If not, leave it out with columns=, and use laws.discrete."
        )
    if stated is not None and (twice := [name for name in values if name in stated.names]):
        raise InputError(f"{listed(twice)} is both stated and measured. Remove its law, or leave it out with columns=.")

    weighed, laws, scores, notes = {}, {}, {}, list(found.notes)
    for name, column in values.items():
        own = {key: each.get(name) if isinstance(each, Mapping) else each for key, each in options.items()}
        with concerning(f"column {shown(name)}"):
            sides = _sides(found.texts[censored[name]], len(column)) if name in censored else np.zeros(len(column))
            weighed[name] = _weigh_column(column, sides, **own)
        laws[name] = weighed[name].predictive()
        scores[name] = np.column_stack([normal_score(*both_tails(laws[name], column, _LEAST_TAIL)), sides])
        notes += [f"column {shown(name)}: {note}" for note in weighed[name].notes]
    groups, copulas, remarks = ([], [], []) if copula == "independent" else fit_copulas(scores, copula)
    candidates = {name: _candidates(each, confidence) for name, each in weighed.items()}

    def joined(laws: Mapping[str, Any], is_predictive: bool) -> Inputs:
        own_groups = groups if is_predictive else [dataclasses.replace(group, resampled=()) for group in groups]
        fitted = with_groups(Inputs(laws, units={name: found.units.get(name, "") for name in laws}), own_groups)
        return fitted if stated is None else stated | fitted

    best = {name: each.member(each.best, candidates[name][each.best].parameters) for name, each in weighed.items()}
    measured = {name: each.posterior.measurements for name, each in weighed.items()}
    return InputFit(
        inputs=joined(laws, is_predictive=True),
        best=joined({name: as_law(law) for name, law in best.items()}, is_predictive=False),
        candidates=candidates,
        dependence={group.names: fit for group, fit in zip(groups, copulas, strict=True)},
        counts={name: data.size for name, data in measured.items()},
        censored={name: int(data.censored.counts.sum()) for name, data in measured.items()},
        confidence=confidence,
        warnings=(*notes, *remarks),
        _row_numbers=tuple(row_numbers),
    ).announced()


def _row_numbers(found: MeasuredColumns) -> list[str]:
    """The columns that number the rows, as years and specimens do. A table's only column is never one."""

    def is_index(name: str, values: Array) -> bool:
        values = values[~np.isnan(values)]
        is_rising = len(values) > 2 and not (values % 1).any() and (np.diff(values) > 0).all()
        is_label = _LABEL.fullmatch(name) and not (values % 1).any()
        return bool(is_label or (is_rising and np.ptp(values) < _INDEX_GAPS * len(values)))

    indices = [name for name, values in found.values.items() if is_index(name, values)]
    return indices if len(indices) < len(found.values) else []


def _sides(marks: list[str], count: int) -> Array:
    if len(marks) != count:
        raise InputError(f"it has {count:,} rows, and its column of marks {len(marks):,}.")
    sides = [_SIDES.get(mark.strip().casefold().removesuffix(".0").removesuffix(",0")) for mark in marks]
    if None in sides:
        row = sides.index(None)
        raise InputError(
            f"value {row + 1} is marked {shown(marks[row])}. Write 1 where the true value is greater, -1 where it is "
            "less, and 0 or nothing where it was observed."
        )
    return np.array(sides, dtype=float)


def _weigh_column(values: Array, sides: Array, families: Any, low: Any, high: Any) -> WeighedFamilies:
    if values.ndim != 1:
        raise InputError(f"it must be a list of numbers, got an array of shape {values.shape}.")
    is_empty = np.isnan(values)
    if sides[is_empty].any():
        row = np.flatnonzero(is_empty & (sides != 0))[0]
        raise InputError(
            f"value {row + 1} is marked as censored, but is empty. Give the value at which its test ended."
        )
    return weigh_families(values[~is_empty], families, low, high, sides[~is_empty])


def _candidates(weighed: WeighedFamilies, confidence: float) -> dict[str, FamilyFit]:
    """The best family, then the others by their evidence."""
    data, weights = weighed.posterior.measurements, weighed.posterior.weights
    ranked = sorted(weighed.integrals.values(), key=lambda each: (each.name != weighed.best, -each.log_evidence))
    levels = [(1 - confidence) / 2, (1 + confidence) / 2]
    fits = {}
    for integral in ranked:
        name, family = integral.name, integral.family(data)
        # The search takes longer than all the rest, so a family of no weight keeps its most probable node.
        if name in weights or weighed.is_named:
            parameters = best_parameters(integral, data)
        else:
            parameters = {key: float(values[0]) for key, values in family.parameters.items()}
        intervals = {}
        for key, values in family.parameters.items():
            start, end = np.quantile(values, levels, weights=family.weights, method="inverted_cdf").tolist()
            intervals[key] = min(start, parameters[key]), max(end, parameters[key])
        statistic = weighed.statistics[name]
        fits[name] = FamilyFit(
            weights.get(name, 0.0), parameters, intervals, statistic, statistic <= CANDIDATES[name].critical
        )
    return fits
