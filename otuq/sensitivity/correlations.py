"""Ranking the inputs by their correlations with the output, from a table of sampled runs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from otuq._base import plotting
from otuq._base.errors import InputError
from otuq._base.formatting import Grid, percent
from otuq._base.limits import BOOTSTRAP_RESAMPLES, at_most
from otuq._base.progress import Progress, progress_bar
from otuq._base.seeds import Seed, Stream, generator, resolve_seed
from otuq._base.validation import Array, flag, fraction, listed, one_of, shown, whole
from otuq.propagation.intervals import tail_lengthening
from otuq.runs.outputs import Output, OutputChoice, Outputs, column_parts, standardised
from otuq.runs.runs import Runs, RunsResult, require_runs
from otuq.runs.surrogate_error import Margins
from otuq.sensitivity.by_input import packed, packed_intervals, share

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# MERGED Correlation and regression coefficients, on values and on ranks, with their bootstrap. Native:
# `ot.CorrelationAnalysis` takes one output at a time and a regression for each input, too slow to resample
# over the steps of a series. Here all the coefficients follow from one correlation matrix R of the inputs and
# the correlations r with the output: β = R⁻¹ r, R² = β·r, and leaving input i out costs β_i² / (R⁻¹)_ii of
# that R².

MEASURES = ("scc", "pcc", "residual_correlation", "src", "rcc", "prcc", "srrc")
# The residual correlation is 1 for a linear model and is estimated below it, which Fisher's scale could never cover.
_ON_FISHERS_SCALE = np.array([name in ("scc", "pcc", "rcc", "prcc") for name in MEASURES])[:, None, None]
_REACH = np.array([np.inf if name in ("src", "srrc") else 1 for name in MEASURES])[:, None, None]

# Past this many runs, a random part of this size is resampled, and the spread is scaled down.
_RESAMPLE_ROWS = 10_000
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Coefficients:
    """`values` has shape (measures, inputs, outputs). `inflation` is each input's variance inflation factor."""

    values: Array
    r2: Array
    rank_r2: Array
    inflation: Array


def coefficients(x: Array, y: Array) -> Coefficients:
    """Every measure, between each column of `x` and each column of `y`. What is undefined is NaN."""
    return _Sample(x, y).coefficients(np.arange(len(y)))


class _Sample:
    """Runs that are sorted once, so that the ranks of any resample come from counting. One row for each variable."""

    def __init__(self, x: Array, y: Array) -> None:
        self._values, self._inputs = np.vstack([x.T, y.T]), x.shape[1]
        places = np.array([np.unique(row, return_inverse=True)[1] for row in self._values])
        self._slots = places + len(y) * np.arange(len(places))[:, None]

    def coefficients(self, chosen: NDArray[np.int64]) -> Coefficients:
        slots = self._slots.take(chosen, axis=1)
        counts = np.bincount(slots.ravel(), minlength=self._slots.size)
        ranks = (counts.cumsum() - counts / 2).take(slots)  # ties share their middle rank; offsets do not matter
        linear, r2, inflation = _regress(self._values.take(chosen, axis=1), self._inputs)
        (rcc, prcc, _, srrc), rank_r2, _ = _regress(ranks, self._inputs)
        return Coefficients(np.array([*linear, rcc, prcc, srrc]), r2, rank_r2, inflation)


def bootstrap_intervals(
    x: Array,
    y: Array,
    estimate: Array,
    resamples: int,
    confidence: float,
    source: np.random.Generator,
    progress: Progress,
) -> tuple[Array, Array]:
    """Student intervals around `estimate`, with the bootstrap's standard error, stretched by its estimate of the bias.

    Correlations are taken on Fisher's scale, where they are close to normal; percentiles of the resamples cover less
    well with a few dozen runs.
    """
    n, rows = len(y), min(len(y), _RESAMPLE_ROWS)
    kept = source.choice(n, rows, replace=False) if rows < n else slice(None)
    sample, centre = _Sample(x[kept], y[kept]), _stabilised(estimate)
    count, total, squares = np.zeros((3, *estimate.shape))
    for _ in range(resamples):
        gap = _stabilised(sample.coefficients(source.integers(rows, size=rows)).values) - centre
        count, total, squares = count + np.isfinite(gap), total + np.nan_to_num(gap), squares + np.nan_to_num(gap) ** 2
        progress.update(1)
    with np.errstate(invalid="ignore", divide="ignore"):
        # Resamples show about half the bias of a partial coefficient. With very many runs there is none left.
        bias = 2 * total / count * (rows == n)
        variance = np.maximum(squares - total**2 / count, 0) / (count - 1) * rows / n
    half_width = np.where(count >= resamples / 2, np.sqrt(variance), np.nan) * special.stdtrit(
        n - 2, (1 + confidence) / 2
    )
    low, high = centre - np.maximum(bias, 0) - half_width, centre - np.minimum(bias, 0) + half_width
    low, high = (np.where(_ON_FISHERS_SCALE, np.tanh(end), np.clip(end, -_REACH, _REACH)) for end in (low, high))
    return np.minimum(low, estimate), np.maximum(high, estimate)


def _stabilised(values: Array) -> Array:
    return np.where(_ON_FISHERS_SCALE, np.arctanh(np.clip(values, _ROUNDING - 1, 1 - _ROUNDING)), values)


def _regress(table: Array, inputs: int) -> tuple[Array, Array, Array]:
    """The simple, partial, residual and standardised coefficients; R²; the inflation factors. Overwrites `table`."""
    width = np.ptp(table, axis=1)
    table -= table.mean(axis=1, keepdims=True)
    table /= np.where(width > 0, width, np.inf)[:, None]  # so that no square overflows, and a constant is exactly 0
    lengths = np.where(width > 0, np.sqrt(np.einsum("ij,ij->i", table, table)), 1)
    among_inputs, simple = np.hsplit(table[:inputs] @ table.T / np.outer(lengths[:inputs], lengths), [inputs])
    flat_inputs, flat_outputs = np.split(width == 0, [inputs])
    strengths, axes = np.linalg.eigh(among_inputs)
    is_real = strengths > _ROUNDING * max(strengths[-1], 1)
    inverse = (axes[:, is_real] / strengths[is_real]) @ axes[:, is_real].T
    standardised = inverse @ simple
    r2 = np.clip((standardised * simple).sum(axis=0), 0, 1)
    # An input that the others determine has no effect of its own to measure.
    inflation = np.where((axes[:, ~is_real] ** 2).sum(axis=1) > 1e-8, np.nan, inverse.diagonal())
    own = standardised / np.sqrt(inflation)[:, None]
    left = own**2 + 1 - r2
    partial = np.where(left < _ROUNDING, 0.0, own / np.sqrt(np.maximum(left, _ROUNDING)))
    measures = np.array([simple, partial, partial / np.sqrt(inflation)[:, None], own * np.sqrt(inflation)[:, None]])
    measures[:3] = np.clip(measures[:3], -1, 1)
    if table.shape[1] < is_real.sum() + 2:  # the regression then passes through every run
        measures[1:], r2[:] = np.nan, np.nan
    measures[:, flat_inputs], measures[:, :, flat_outputs], r2[flat_outputs] = np.nan, np.nan, np.nan
    return measures, r2, inflation


_FEWEST_RUNS = 4
# The error of a surrogate is measured on so many of the runs simulated from it.
_FIT_ROWS = 2048
_FEWEST_RESAMPLES = 20
_GOOD_R2 = 0.7
_HIGH_INFLATION = 10
# The most that long-tailed residuals add to one side of an interval. About the least that covers 92 % at 100 runs.
_LARGEST_LENGTHENING = 1.2
_LARGEST_CORRELATION = 1 - 1e-12
_GLOSSARY = (
    "SCC: Pearson's correlation. SRC: standardised regression coefficient. PCC: correlation once the other inputs "
    "are removed. RCC and PRCC: SCC and PCC on ranks. They describe the output well when R² is close to 1."
)
_TITLES = {name: name.upper() for name in MEASURES} | {"residual_correlation": "residual"}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Correlations(RunsResult):
    """Each measure is a dict by input, of values shaped as in a `Summary`; `intervals[measure]` has their intervals.

    `scc` is Pearson's correlation and `rcc` Spearman's. `pcc` and `prcc` first remove the other inputs from both the
    input and the output; `residual_correlation` removes them from the output only. `src` and `srrc` are standardised
    regression coefficients, on values and on ranks, and `r2` and `rank_r2` the shares of variance that they explain.
    Constant inputs are left out.
    """

    title = "Influence of the inputs"

    scc: dict[str, Any]
    pcc: dict[str, Any]
    residual_correlation: dict[str, Any]
    src: dict[str, Any]
    rcc: dict[str, Any]
    prcc: dict[str, Any]
    srrc: dict[str, Any]
    r2: Any
    rank_r2: Any
    intervals: dict[str, dict[str, Any]]
    confidence: float

    @property
    def _outputs(self) -> Outputs:
        return self._studied.outputs

    def _column(self, measure: str, column: int) -> dict[str, float]:
        return {name: float(self._outputs.unpack(value)[column]) for name, value in getattr(self, measure).items()}

    def _ranking(self, column: int) -> dict[str, float]:
        ranked = self._column("rcc", column)
        return dict(sorted(ranked.items(), key=lambda item: -abs(np.nan_to_num(item[1]))))

    def _strongest_step(self, member: Output) -> dict[str, int]:
        """For each input, the column at which its rank correlation with this output is the strongest."""
        sizes = {
            name: np.nan_to_num(np.abs(self._outputs.unpack(value)[member.columns])) for name, value in self.rcc.items()
        }
        return {
            name: member.columns[int(sizes[name].argmax())]
            for name in sorted(sizes, key=lambda name: -sizes[name].max())
        }

    def answer(self) -> str:
        members = list(self._outputs.members.values())
        return " ".join(
            [self._sentence(member) for member in members[:3]]
            + ["The tables have the other outputs."] * (len(members) > 3)
        )

    def _sentence(self, member: Output) -> str:
        leaders = []
        for name, column in self._strongest_step(member).items():
            value = self._outputs.unpack(self.rcc[name])[column]
            low, high = (
                self._outputs.unpack(self.intervals["rcc"][name])[:, column] if self.intervals else (value, value)
            )
            if low * high > 0:  # not explained by chance
                leaders.append(f"{name} ({value:+.2f})")
        if not leaders:
            return f"No input has a clear rank correlation with {member.name}."
        peak = ", at their peaks over time," if member.times is not None else ""
        return f"The strongest rank correlations with {member.name}{peak} are: {', '.join(leaders[:3])}."

    def tables(self) -> list[Grid]:
        members = list(self._outputs.members.values())
        if len(members) > 3:
            return [self._overview(self._outputs.listed_columns())]
        steps = self._outputs.listed_columns()
        return [
            self._detail(member.columns.start)
            if member.times is None
            else self._overview([c for c in steps if c in member.columns])
            for member in members
        ]

    def _detail(self, column: int) -> Grid:
        measures = ["scc", "src", "pcc", "rcc", "prcc"]
        rows = [[name, *(self._cell(measure, name, column) for measure in measures)] for name in self._ranking(column)]
        r2, rank_r2 = (share(self._outputs.unpack(value)[column]) for value in (self.r2, self.rank_r2))
        caption = (
            f"{self._outputs.columns[column]}, from {self._studied.described()}: R² = {r2}, and {rank_r2} on ranks"
        )
        caption += f"; ± is the longer side of the {percent(self.confidence)} interval" * bool(self.intervals)
        return Grid(["input", *(_TITLES[measure] for measure in measures)], rows, caption, _GLOSSARY)

    def _cell(self, measure: str, name: str, column: int) -> str:
        value = self._outputs.unpack(getattr(self, measure)[name])[column]
        if not self.intervals or math.isnan(value):
            return share(value)
        reach = np.abs(self._outputs.unpack(self.intervals[measure][name])[:, column] - value).max()
        return f"{share(value)} ± {share(np.ceil(reach * 1000 - 1e-6) / 1000)}"

    def _overview(self, columns: list[int]) -> Grid:
        rcc = {name: self._outputs.unpack(value) for name, value in self.rcc.items()}
        names = plotting.strongest(rcc, 8)
        rank_r2 = self._outputs.unpack(self.rank_r2)
        rows = [
            [self._outputs.columns[c], *(share(rcc[name][c]) for name in names), share(rank_r2[c])] for c in columns
        ]
        return Grid(
            ["output", *names, "R² on ranks"], rows, f"Rank correlations (RCC), from {self._studied.described()}"
        )

    def plot(self, ax: Axes | None = None, *, output: str | None = None, measure: str | None = None) -> Axes:
        """Draw a measure for each input, with its intervals: by default SCC and RCC, or RCC over time for a series."""
        member = self._outputs.shown_one(output)
        chosen = ["rcc", "scc"] if measure is None else [one_of("measure", measure, MEASURES)]
        ax, unpack = plotting.axes(ax), self._outputs.unpack
        values = {m: {name: member.take(unpack(value)) for name, value in getattr(self, m).items()} for m in chosen}
        ends = {
            m: {name: [member.take(end) for end in unpack(pair)] for name, pair in self.intervals.get(m, {}).items()}
            for m in chosen
        }
        if member.times is not None:
            quantity = plotting.literal(f"{_TITLES[chosen[0]]} with {member.name}")
            plotting.curves_by_input(
                ax, member.times, values[chosen[0]], quantity, self._studied.units, ends[chosen[0]] or None
            )
            return ax
        quantity = plotting.literal(f"{'correlation' if measure is None else _TITLES[measure]} with {member.name}")
        titled: list[Any] = [{_TITLES[m]: entry[m] for m in chosen} for entry in (values, ends)]
        plotting.ranked_bars(ax, titled[0], quantity, titled[1] if self.intervals else None)
        return ax

    def views(self) -> list[dict[str, Any]]:
        return self._outputs.views()


def correlations(
    runs: Runs,
    *,
    bootstrap: int = 300,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Correlations:
    """Rank the inputs by correlation and regression, on values and on ranks, with no further run.

    The intervals come from `bootstrap` resamples; 0 skips them. These measures see only linear or monotone effects,
    and a warning follows when R² says that those do not explain the output. Only runs that are a sample of the laws
    are used.

    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=0.3), "S": uq.laws.normal(mean=2, sd=0.4)})
    >>> result = uq.correlations(uq.simulate("R - S", inputs, n=4096, design="sobol", seed=1), seed=1)
    >>> round(result.src["R"], 2), round(result.src["S"], 2)
    (0.6, -0.8)
    """
    resamples, confidence = whole("bootstrap", bootstrap, least=0), fraction("confidence", confidence)
    at_most("bootstrap", resamples, BOOTSTRAP_RESAMPLES)
    if 0 < resamples < _FEWEST_RESAMPLES:
        raise InputError(f"bootstrap must be 0, or at least {_FEWEST_RESAMPLES}; got {resamples}.")
    seed, progress = resolve_seed(seed), flag("progress", progress)
    every = require_runs(runs, output).sample("the ranking")
    runs = every.select(output)
    x, y, notes = runs.finished(_FEWEST_RUNS, "the ranking")
    varies = np.ptp(x, axis=0) > 0
    if not varies.any():
        raise InputError("no input varies in these runs, so there is nothing to rank.")
    names, x = [name for name, kept in zip(runs.input_names, varies, strict=True) if kept], x[:, varies]
    # The work on the inputs is repeated for each part, so a part is several times as wide as they are.
    cuts, outputs = column_parts(len(y), y.shape[1], least=4 * len(names)), runs.outputs
    parts = [coefficients(x, y[:, cut]) for cut in cuts]
    found = Coefficients(
        np.concatenate([part.values for part in parts], axis=-1),
        np.concatenate([part.r2 for part in parts]),
        np.concatenate([part.rank_r2 for part in parts]),
        parts[0].inflation,
    )
    intervals = {}
    if resamples:
        with progress_bar(resamples * len(cuts), "resample", progress) as bar:
            ends = [
                _intervals(runs.select(range(cut.start, cut.stop)), x, part, resamples, confidence, seed, bar)
                for cut, part in zip(cuts, parts, strict=True)
            ]
        low, high = np.concatenate(ends, axis=-1)
        for m, measure in enumerate(MEASURES):
            intervals[measure] = packed_intervals(names, outputs, low[m], high[m])
    by_measure: dict[str, Any] = {
        measure: packed(names, outputs, values) for measure, values in zip(MEASURES, found.values, strict=True)
    }
    return (
        Correlations(
            r2=outputs.pack(found.r2),
            rank_r2=outputs.pack(found.rank_r2),
            intervals=intervals,
            confidence=confidence,
            runs=runs,
            calls=runs.calls,
            warnings=(*notes, *_doubts(runs, names, y, found)),
            seed=seed if resamples else None,
            **by_measure,
        )
        .keeping(every)
        .announced()
    )


def _intervals(
    runs: Runs, x: Array, found: Coefficients, resamples: int, confidence: float, seed: int, bar: Progress
) -> Array:
    """The two ends of the intervals. `x` holds the inputs that vary, in the finished runs."""
    y = runs.y_table[~runs.failed]
    low, high = bootstrap_intervals(x, y, found.values, resamples, confidence, generator(seed, Stream.BOOTSTRAP), bar)
    _allow_for_long_tails(x, y, found, low, high)
    if runs.fit is not None:
        rows = slice(_FIT_ROWS)
        differences = runs.fit.differences(
            lambda values: coefficients(x[rows], values).values, runs.x[~runs.failed][rows], y[rows]
        )
        low, high = Margins.of(differences, confidence).widen(found.values, low, high)
        is_bounded = np.array([measure not in ("src", "srrc") for measure in MEASURES])
        low[is_bounded], high[is_bounded] = np.clip([low[is_bounded], high[is_bounded]], -1, 1)
    return np.array([low, high])


def _allow_for_long_tails(x: Array, y: Array, found: Coefficients, low: Array, high: Array) -> None:
    """Lengthen the intervals on values towards 0, in place, as far as the residuals of the regression have long tails.

    The runs then mostly lack the largest residuals, so the model looks more linear than it is; no resample has them.
    """
    terms, outputs = standardised(x)[0], standardised(y)[0]
    squares = (outputs - terms @ np.linalg.lstsq(terms, outputs)[0]) ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        kurtosis = (squares**2).mean(axis=0) / squares.mean(axis=0) ** 2
    lengthening = np.minimum(tail_lengthening(kurtosis, len(y)), _LARGEST_LENGTHENING)
    scc, pcc, residual = (MEASURES.index(name) for name in ("scc", "pcc", "residual_correlation"))
    # A simple correlation owes to the residuals only what the regression leaves.
    for m, added in ((pcc, lengthening), (scc, lengthening * np.sqrt(np.nan_to_num(1 - found.r2)))):
        centre, start, end = np.arctanh(
            np.clip([found.values[m], low[m], high[m]], -_LARGEST_CORRELATION, _LARGEST_CORRELATION)
        )
        low[m] = np.minimum(low[m], np.tanh(start - added * (centre - start) * (centre > 0)))
        high[m] = np.maximum(high[m], np.tanh(end + added * (end - centre) * (centre < 0)))
    # The residual correlation is the partial one, over the root of the input's inflation factor.
    factor = np.sqrt(found.inflation)[:, None]
    low[residual], high[residual] = (
        np.minimum(low[residual], low[pcc] / factor),
        np.maximum(high[residual], high[pcc] / factor),
    )


def _doubts(runs: Runs, names: list[str], y: Array, found: Coefficients) -> list[str]:
    n, d, notes = len(y), len(names), []
    varies = np.ptp(y, axis=0) > 0
    if flat := [name for name, member in runs.outputs.members.items() if not varies[member.columns].any()]:
        notes.append(f"{listed(flat)} has the same value in every run, so its correlations are undefined.")
    if n < d + 2:
        return [
            *notes,
            f"a regression on {d} inputs needs at least {d + 2} runs and there are {n}: only SCC and RCC are defined.",
        ]
    if tied := [name for name, factor in zip(names, found.inflation, strict=True) if not factor < _HIGH_INFLATION]:
        notes.append(
            f"the other inputs all but determine {listed(tied)} in these runs, so the regression cannot tell their "
            "effects apart: SRC and PCC are unstable or undefined. Leave one of them out, or take more runs."
        )
    # R² rises with every input, even a useless one: judge it adjusted.
    linear, monotone = (1 - (1 - r2) * (n - 1) / (n - d - 1) for r2 in (found.r2, found.rank_r2))
    is_poor = linear < _GOOD_R2
    for columns, reading in (
        (
            is_poor & (monotone >= _GOOD_R2),
            "is monotone but far from linear{}: SCC, PCC and SRC mislead. Read RCC and PRCC.",
        ),
        (
            is_poor & (monotone < _GOOD_R2),
            "is neither linear nor monotone in the inputs, or is noisy{}: an input with a small coefficient may "
            "still matter. Plot the output against each input.",
        ),
    ):
        if columns.any():
            worst = int(np.where(columns, linear, np.inf).argmin())
            others = f", like {columns.sum() - 1} other columns" if columns.sum() > 1 else ""
            figures = f" (adjusted R² {max(linear[worst], 0):.2f}, and {max(monotone[worst], 0):.2f} on ranks{others})"
            notes.append(f"{shown(runs.output_names[worst])} {reading.format(figures)}")
    return notes
