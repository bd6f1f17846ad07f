"""Ranking the inputs by their correlations with the output, from a table of sampled runs."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from otuq.core import plotting
from otuq.core.by_input import packed, packed_intervals, share
from otuq.core.checks import Array, flag, fraction, listed, one_of, shown, whole
from otuq.core.constancy import standardised
from otuq.core.errors import InputError
from otuq.core.fit_error import Margins
from otuq.core.formatting import Grid, percent
from otuq.core.limits import BOOTSTRAP_RESAMPLES, at_most
from otuq.core.moment_intervals import tail_lengthening
from otuq.core.outputs import Output, OutputChoice, Outputs, column_parts
from otuq.core.progress import Progress, progress_bar
from otuq.core.runs import Runs, RunsResult, require_runs
from otuq.core.seeds import Seed, Stream, generator, resolve_seed
from otuq.sensitivity.regression import MEASURES, Coefficients, bootstrap_intervals, coefficients

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
