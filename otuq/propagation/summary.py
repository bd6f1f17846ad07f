"""`summarize`: the moments and the quantiles of the outputs, from a table of runs.

The statistics are NumPy's, for all the columns at once. `ot.Sample` has them too, but would copy the runs.
"""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from otuq._base import plotting
from otuq._base.errors import InputError, warn
from otuq._base.formatting import (
    MISSING,
    Grid,
    interval,
    moments_in_words,
    near,
    number,
    percent,
    unit_suffix,
    with_unit,
)
from otuq._base.result import json_ready
from otuq._base.validation import Array, Mask, flag, fraction, listed, one_of, real_array, shown
from otuq.inputs.data_uncertainty import fitted_laws, quantile_intervals
from otuq.inputs.inputs import Inputs
from otuq.propagation.intervals import is_dominated_by_extremes, mean_half_width, mean_interval, sd_interval
from otuq.runs.outputs import Output, OutputChoice, column_parts
from otuq.runs.runs import Runs, RunsResult, require_runs
from otuq.runs.surrogate_error import ErrorBars, FitInUse, depths, representative_rows, widened_by_ratio

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PlotKind: TypeAlias = Literal["histogram", "cdf"]

FEWEST_RUNS = 2
# What a printed summary shows, as far as its runs reach: choices.
_USUAL_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_USUAL_COVERAGE = 0.95
_OUTPUTS_IN_THE_ANSWER = 3
# The runs that stand for a larger sample in `data_interval`.
_REWEIGHTED_RUNS = 4000
# The coverage and the opacity of each band of a series.
_BANDS = ((_USUAL_COVERAGE, 0.2), (0.5, 0.4))
_INTERVALS = "The intervals give the error of the mean and of the sd, not the range of the output."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Summary(RunsResult):
    """Moments and quantiles of the output.

    Each value is a float for one output, an array over `times` for a series, and a dict of those by name for several
    outputs. When the model is a chaos or a kriging, the confidence intervals include its error.

    Attributes
    ----------
    mean, sd, minimum, maximum
        Those of the finished runs.
    mean_interval, sd_interval
        Confidence intervals on the two estimates. For the range of the output itself, see `coverage_interval`.
    confidence
        The level of the confidence intervals.
    """

    title = "Spread of the output"

    mean: Any
    sd: Any
    mean_interval: Any
    sd_interval: Any
    minimum: Any
    maximum: Any
    confidence: float
    # Only if some of their laws were fitted.
    _inputs: Inputs | None = None

    @property
    def times(self) -> Array | None:
        """The times of the first series among the outputs."""
        members = self._studied.outputs.members.values()
        return next((member.times for member in members if member.times is not None), None)

    @cached_property
    def _sorted(self) -> Array:
        values = self._studied.y_table[~self._studied.failed]
        values.sort(axis=0)
        return values

    def quantile(self, p: ArrayLike) -> Any:
        """The order statistic of rank ⌈pn⌉. It warns when the runs do not reach that tail.

        Parameters
        ----------
        p
            A level between 0 and 1, or several.

        Returns
        -------
        float, array or dict
            The quantile of each output, with one entry for each level if they are several.
        """
        levels = _checked_levels(p)
        self._warn_past_the_runs(np.minimum(levels, 1 - levels))
        found = [self._studied.outputs.pack(self._quantile(level)) for level in levels.ravel()]
        return found[0] if levels.ndim == 0 else _stacked(found)

    def quantile_interval(self, p: ArrayLike) -> Any:
        """A confidence interval on the quantile of level `p`, which assumes nothing of the output's law.

        Its ends are two order statistics, each wrong with at most half of 1 - `confidence`. That is exact for
        independent draws, and errs on the wide side for a Latin hypercube or a Sobol design. When the model is a chaos
        or a kriging, the interval includes its error.

        Parameters
        ----------
        p
            A level between 0 and 1, or several.

        Returns
        -------
        tuple
            `(low, high)`, each shaped as `quantile(p)` is for one output; for several outputs, a dict of such pairs.
            An end is infinite when the runs are too few to bound that side.

        Examples
        --------
        >>> import otuq as uq
        >>> uq.summarize(uq.Runs(range(100), range(1, 101))).quantile_interval(0.5)
        (40.0, 61.0)
        """
        levels = _checked_levels(p)
        return self._packed_ends(levels, *self._quantile_ends(levels.ravel()))

    def data_interval(self, p: ArrayLike) -> Any:
        """With fitted laws, the range of the true quantile of level `p` that their few data leave.

        More runs narrow `quantile_interval`; only more data narrow this.

        Parameters
        ----------
        p
            A level between 0 and 1, or several.

        Returns
        -------
        tuple
            As `quantile_interval` does; or None, unless `propagate` was given a fitted law.
        """
        levels = _checked_levels(p)
        return None if self._inputs is None else self._packed_ends(levels, *self._data_ends(levels.ravel()))

    def _packed_ends(self, levels: Array, low: Array, high: Array) -> Any:
        outputs = self._studied.outputs
        if levels.ndim == 0:
            return outputs.pack_interval(low[0], high[0])
        lows, highs = (_stacked([outputs.pack(row) for row in end]) for end in (low, high))
        return {name: (lows[name], highs[name]) for name in lows} if isinstance(lows, dict) else (lows, highs)

    def _data_ends(self, levels: Array, columns: slice = slice(None)) -> Array:
        assert self._inputs is not None
        runs = self._studied
        x, y = runs.x[~runs.failed], runs.y_table[~runs.failed, columns]
        rows, weights = representative_rows(depths(y), y[:, 0], _REWEIGHTED_RUNS)
        return quantile_intervals(self._inputs, x[rows], weights, y[rows], levels, self.confidence)

    def cdf(self, y: ArrayLike) -> Any:
        """The share of the finished runs whose output is at most `y`.

        Parameters
        ----------
        y
            A value of the output, or several.

        Returns
        -------
        float, array or dict
            The share for each output, with one entry for each value if they are several.
        """
        points = real_array("y", y)
        shares = np.array([np.searchsorted(column, points.ravel(), side="right") for column in self._sorted.T])
        shares = np.where(np.isnan(points.ravel()), np.nan, shares / len(self._sorted))
        if len(shares) == 1:
            return shares.reshape(points.shape)[()]
        found = [self._studied.outputs.pack(share) for share in shares.T]
        return found[0] if points.ndim == 0 else _stacked(found)

    def coverage_interval(self, coverage: float = 0.95, shortest: bool = False) -> Any:
        """The range that holds a share of the output (JCGM 101).

        Parameters
        ----------
        coverage
            That share. For a series it holds at each time, not for whole curves.
        shortest
            Give the shortest such range, rather than the one with equal tails.

        Returns
        -------
        tuple
            `(low, high)`; for several outputs, a dict of such pairs.
        """
        coverage = fraction("coverage", coverage)
        self._warn_past_the_runs(np.array((1 - coverage) / 2))
        return self._studied.outputs.pack_interval(*self._coverage(coverage, flag("shortest", shortest)))

    def _quantile(self, level: float) -> Array:
        return np.asarray(self._sorted[_quantile_rank(level, len(self._sorted)) - 1])

    def _quantile_ends(self, levels: Array) -> tuple[Array, Array]:
        """The two ends of the intervals, with a row for each level."""
        runs = self._studied
        values = self._sorted
        low, high = np.full((2, len(levels), values.shape[1]), np.nan)
        if not len(levels):
            return low, high
        for row, level in enumerate(levels):
            below = _outer_rank(level, len(values), self.confidence)
            above = _outer_rank(1 - level, len(values), self.confidence)
            low[row] = values[below - 1] if below else -np.inf
            high[row] = values[-above] if above else np.inf
        if runs.fit is None:
            return low, high
        error_bars = runs.fit.quantile_error_bars(
            runs.x[~runs.failed], runs.y_table[~runs.failed], levels, self.confidence
        )
        return error_bars.widen(np.array([self._quantile(level) for level in levels]), low, high)

    def _coverage(self, coverage: float, shortest: bool = False) -> tuple[Array, Array]:
        if not shortest:
            # The subtraction's rounding could raise the rank by one.
            return self._quantile(round((1 - coverage) / 2, 15)), self._quantile((1 + coverage) / 2)
        values = self._sorted
        columns = np.arange(values.shape[1])
        span = min(_quantile_rank(coverage, len(values)), len(values) - 1)
        start = (values[span:] - values[:-span]).argmin(axis=0)
        return values[start, columns], values[start + span, columns]

    def _resolves(self, tail: float) -> bool:
        """Whether at least one run is expected in a tail of this probability, allowing for rounding."""
        return tail * len(self._sorted) >= 1 - 1e-9

    def _warn_past_the_runs(self, tails: Array) -> None:
        tail = float(tails[tails > 0].min(initial=1))
        if not self._resolves(tail):
            warn(
                f"{len(self._sorted):,} runs do not reach a tail of {tail:.3g}: the most extreme run is given instead, "
                f"and the true quantile is probably further out. Take {math.ceil(round(1 / tail, 6)):,} runs at least."
            )

    def _usual_levels(self) -> list[float]:
        return [level for level in _USUAL_LEVELS if self._resolves(min(level, 1 - level))]

    def _usual_coverage(self) -> tuple[Array, Array] | None:
        return self._coverage(_USUAL_COVERAGE) if self._resolves((1 - _USUAL_COVERAGE) / 2) else None

    def to_dict(self) -> dict[str, Any]:
        outputs = self._studied.outputs
        band = self._usual_coverage()
        levels = self._usual_levels()
        ends = zip(levels, *self._quantile_ends(np.array(levels)), strict=True)
        extra = {
            "quantiles": {str(level): outputs.pack(self._quantile(level)) for level in levels},
            "quantile_intervals": {str(level): outputs.pack_interval(low, high) for level, low, high in ends},
            "coverage_interval": None if band is None else outputs.pack_interval(*band),
            "times": self.times,
        }
        if self._inputs is not None:
            ends = zip(levels, *self._data_ends(np.array(levels)), strict=True)
            extra["data_intervals"] = {str(level): outputs.pack_interval(low, high) for level, low, high in ends}
        return super().to_dict() | dict(json_ready(extra))

    def answer(self) -> str:
        members = list(self._studied.outputs.members.values())
        sentences = [self._sentence(member) for member in members[:_OUTPUTS_IN_THE_ANSWER]]
        if len(members) > _OUTPUTS_IN_THE_ANSWER:
            sentences.append(f"The table has all {len(members)} outputs.")
        return " ".join(sentences)

    def _sentence(self, member: Output) -> str:
        outputs = self._studied.outputs
        means, sds = outputs.unpack(self.mean), outputs.unpack(self.sd)
        column = member.columns[int(means[member.columns].argmax())]
        mean, sd = means[column], sds[column]
        unit = unit_suffix(member.name, self._studied.units)
        text = moments_in_words(member.name, mean, sd, unit)
        if member.times is not None:
            time = f"{member.times[column - member.columns.start]:.6g}{unit_suffix('time', self._studied.units)}"
            text = f"At time {time}, where its mean is highest, {text}"
        band = self._usual_coverage()
        if band is not None:
            low, high = (near(end[column], sd) for end in band)
            text += f"; {percent(_USUAL_COVERAGE)} of its values lie between {low} and {high}{unit}"
            if self._inputs is not None:
                levels = np.array([1 - _USUAL_COVERAGE, 1 + _USUAL_COVERAGE]) / 2
                first, second = (
                    interval(*ends) for ends in self._data_ends(levels, slice(column, column + 1))[..., 0].T
                )
                text += f". The few data behind the fitted laws leave those two ends within {first} and {second}"
        return text + "."

    def tables(self) -> list[Grid]:
        return [self._moment_table(), self._quantile_table()]

    def _moment_table(self) -> Grid:
        runs = self._studied
        mean, sd, mean_ends, sd_ends = map(
            runs.outputs.unpack, (self.mean, self.sd, self.mean_interval, self.sd_interval)
        )
        rows = [
            [
                with_unit(runs.output_names[column], runs.units),
                near(mean[column], sd[column]),
                interval(*mean_ends[:, column]),
                number(sd[column]),
                interval(*sd_ends[:, column]),
            ]
            for column in runs.outputs.listed_columns()
        ]
        caption = f"Moments from {runs.described()}"
        if runs.design is None:
            caption += ", taken as independent draws"
        if runs.fit:
            caption += f"; the intervals include {runs.fit.error_name}"
        within = f"{percent(self.confidence)} interval"
        return Grid(["output", "mean", within, "sd", within], rows, caption, _INTERVALS)

    def _quantile_table(self) -> Grid:
        runs = self._studied
        levels = self._usual_levels()
        sd = runs.outputs.unpack(self.sd)
        quantiles = np.array([self._quantile(level) for level in (0, *levels, 1)])
        rows = [
            [
                with_unit(runs.output_names[column], runs.units),
                *(near(value, sd[column]) for value in quantiles[:, column]),
            ]
            for column in runs.outputs.listed_columns()
        ]
        if len(sd) == 1:
            intervals: dict[str, Any] = {"interval": self._quantile_ends(np.array(levels))}
            if self._inputs is not None:
                intervals["data interval"] = self._data_ends(np.array(levels))
            for kind, ends in intervals.items():
                for side, end in zip(("from", "to"), ends, strict=True):
                    cells = [near(value, sd[0]) if math.isfinite(value) else MISSING for value in end[:, 0]]
                    rows.append([f"{percent(self.confidence)} {kind}, {side}", "", *cells, ""])
        return Grid(["output", "min", *map(percent, levels), "max"], rows, "Quantiles")

    def plot(self, ax: Axes | None = None, *, output: str | None = None, kind: PlotKind = "histogram") -> Axes:
        """Draw the histogram or the empirical CDF of an output; for a series, its bands over time.

        Parameters
        ----------
        ax, output
            The axes, by default those of a new figure; and the output to draw, by default the first.
        kind
            "histogram" or "cdf".
        """
        one_of("kind", kind, get_args(PlotKind))
        member = self._studied.outputs.shown_one(output)
        ax = plotting.axes(ax)
        if member.times is not None:
            self._draw_bands(ax, member)
        else:
            self._draw_law(ax, member, kind)
        plotting.legend(ax)
        return ax

    def _draw_law(self, ax: Axes, member: Output, kind: PlotKind) -> None:
        column = member.columns.start
        values = self._sorted[:, column]
        if kind == "cdf":
            plotting.empirical_cdf(ax, values)
        else:
            plotting.histogram(ax, values)
        ax.axvline(values.mean(), color=plotting.RED, label="mean")
        band = self._usual_coverage()
        if band is not None:
            for end, label in zip(band, (f"{percent(_USUAL_COVERAGE)} of the values", None), strict=True):
                ax.axvline(end[column], color=plotting.GREY, linestyle="--", label=label)
        ax.set_xlabel(plotting.label(member.name, self._studied.units))

    def _draw_bands(self, ax: Axes, member: Output) -> None:
        times: Any = member.times
        for coverage, opacity in _BANDS:
            if self._resolves((1 - coverage) / 2):
                low, high = map(member.take, self._coverage(coverage))
                label = f"{percent(coverage)} at each time"
                ax.fill_between(times, low, high, color=plotting.BLUE, alpha=opacity, linewidth=0, label=label)
        ax.plot(times, member.take(self._studied.outputs.unpack(self.mean)), color=plotting.RED, label="mean")
        for values, name in ((self._sorted[0], "min and max"), (self._sorted[-1], None)):
            ax.plot(times, member.take(values), color=plotting.GREY, linestyle=":", linewidth=1, label=name)
        ax.set(xlabel=plotting.time_label(self._studied.units), ylabel=plotting.label(member.name, self._studied.units))

    def views(self) -> list[dict[str, Any]]:
        return self._studied.outputs.views()


def summarize(runs: Runs, *, confidence: float = 0.95, output: OutputChoice = None) -> Summary:
    """The moments, with intervals that suit the design of the runs, and the quantiles of each output.

    Parameters
    ----------
    runs
        Finished runs. Only those that are a sample of the laws are used, and a table that has none is refused.
    confidence
        The level of the intervals.
    output
        One output or a list of them; by default, all.

    Returns
    -------
    Summary
        The moments, with methods for quantiles, the CDF and coverage intervals.

    Examples
    --------
    >>> import otuq as uq
    >>> result = uq.summarize(uq.Runs(range(10), [3, 1, 4, 1, 5, 9, 2, 6, 5, 3]))
    >>> result.mean, result.quantile(0.5)
    (3.9, 3.0)
    """
    confidence = fraction("confidence", confidence)
    every = require_runs(runs, output).sample("the summary")
    return summary_of(every.select(output), confidence, just_made=False).keeping(every).announced()


def summary_of(runs: Runs, confidence: float, just_made: bool, inputs: Inputs | None = None) -> Summary:
    """The summary, with its warnings not yet issued. If the runs were `just_made`, it has their cost and warnings."""
    notes = runs.require_finished(FEWEST_RUNS, "the summary")
    parts = [runs.select(range(part.start, part.stop)) for part in column_parts(*runs.y_table.shape)]
    by_part = [_moments(part, confidence) for part in parts]
    found = _ColumnStatistics(*(np.concatenate(arrays, axis=-1) for arrays in zip(*by_part, strict=True)))
    notes += _warnings(runs, found)
    outputs = runs.outputs
    return Summary(
        mean=outputs.pack(found.mean),
        sd=outputs.pack(found.sd),
        mean_interval=outputs.pack_interval(*found.mean_ends),
        sd_interval=outputs.pack_interval(*found.sd_ends),
        minimum=outputs.pack(found.minimum),
        maximum=outputs.pack(found.maximum),
        confidence=confidence,
        runs=runs,
        calls=runs.calls,
        new_calls=runs.new_calls if just_made else 0,
        warnings=tuple(dict.fromkeys([*(runs.warnings if just_made else ()), *notes])),
        seed=runs.seed,
        _inputs=inputs if inputs is not None and fitted_laws(inputs) else None,
    )


class _ColumnStatistics(NamedTuple):
    """The last axis of each array is that of the columns."""

    minimum: Array
    maximum: Array
    mean: Array
    sd: Array
    skewness: Array
    kurtosis: Array
    is_dominated: Mask
    mean_ends: Array
    sd_ends: Array


def _moments(runs: Runs, confidence: float) -> _ColumnStatistics:
    x, y, _ = runs.finished(FEWEST_RUNS, "the summary")
    n = len(y)
    lowest, highest = y.min(axis=0), y.max(axis=0)
    mean = np.clip(y.mean(axis=0), lowest, highest)
    with np.errstate(invalid="ignore"):
        scaled = (y - mean) / (highest - lowest)  # so that no power overflows
        squares = scaled * scaled
        variance = squares.mean(axis=0)
        skewness = (squares * scaled).mean(axis=0) / variance**1.5
        kurtosis = (squares * squares).mean(axis=0) / variance**2
    sd = np.nan_to_num(np.sqrt(variance * n / (n - 1)) * (highest - lowest))
    # Failed runs leave holes in a stratified design, and only the formula for independent draws remains.
    half_width = mean_half_width(x, y, sd, None if runs.failed.any() else runs.design, confidence)
    mean_ends = mean_interval(mean, half_width, skewness, n)
    sd_ends = sd_interval(sd, kurtosis, n, confidence, skewness)
    if runs.fit is not None:
        differences = _fit_differences(runs.fit, x, y, mean, sd)
        mean_ends = ErrorBars.of(differences[:, 0], confidence).widen(mean, *mean_ends)
        sd_ends = widened_by_ratio(sd, *sd_ends, differences[:, 1], confidence)
    is_dominated = is_dominated_by_extremes(y, sd, kurtosis)
    return _ColumnStatistics(
        lowest, highest, mean, sd, skewness, kurtosis, is_dominated, np.array(mean_ends), np.array(sd_ends)
    )


def _fit_differences(fit: FitInUse, x: Array, y: Array, mean: Array, sd: Array) -> Array:
    """How the `mean` and the `sd` change under each alternative to the surrogate."""
    unit = np.where(sd > 0, sd, np.where(mean != 0, np.abs(mean), 1))  # so that no square overflows

    def moments(values: Array, weights: Array) -> Array:
        scaled = (values - mean) / unit
        shift = weights @ scaled
        return np.asarray(unit * [shift, np.sqrt(weights @ (scaled - shift) ** 2)])

    return fit.sample_differences(moments, x, y)


def _warnings(runs: Runs, found: _ColumnStatistics) -> list[str]:
    """Those on outputs whose intervals are too narrow to believe."""
    n = int(np.count_nonzero(~runs.failed))
    notes = []
    if constant := [name for name, member in runs.outputs.members.items() if not found.sd[member.columns].any()]:
        # The rule of three: 3 / n is the 95 % upper limit on a probability that n runs have not met.
        notes.append(
            f"{listed(constant)} has the same value in all {n:,} runs. Anything rarer than about {min(3 / n, 1):.1g} "
            "may have been missed; if it should vary, check that the model reads its inputs."
        )
    if found.is_dominated.any():
        worst = int(np.where(found.is_dominated, found.kurtosis, 0).argmax())
        notes.append(
            f"a few extreme runs dominate {shown(runs.output_names[worst])} (skewness {found.skewness[worst]:.3g} and "
            f"kurtosis {found.kurtosis[worst]:.3g} in {n:,} runs), so the intervals on its mean and sd are probably "
            "too narrow. Take more runs, or rely on quantiles."
        )
    return notes


def _quantile_rank(level: float, n: int) -> int:
    """⌈level × n⌉, at least 1. In floating point 0.07 × 100 is above 7, hence the margin."""
    return max(math.ceil(level * n * (1 - 1e-14)), 1)


def _checked_levels(p: ArrayLike) -> Array:
    levels = real_array("p", p)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise InputError(f"p must lie between 0 and 1, got {shown(p)}.")
    return levels


def _outer_rank(level: float, n: int, confidence: float) -> int:
    """The largest r with P(the r-th smallest of `n` draws > this quantile) ≤ (1 - confidence) / 2; 0 if none."""
    return bisect.bisect_right(range(n), (1 - confidence) / 2, key=lambda count: special.bdtr(count, n, level))


def _stacked(found: list[Any]) -> Any:
    if found and isinstance(found[0], dict):
        return {name: np.array([entry[name] for entry in found]) for name in found[0]}
    return np.array(found)
