"""`correlations`: correlation and regression coefficients, on values and on ranks, from a table of sampled runs.

All of them follow from the correlation matrix R of the inputs and their correlations r with the output: β = R⁻¹ r,
R² = β·r, and leaving input i out costs β_i² / (R⁻¹)_ii of that R².

Native, because `ot.CorrelationAnalysis` takes one output at a time and fits a regression for each input. It gives the
same coefficients, but 300 resamples of 200 runs of 8 inputs take it 9 times as long, for each step of a series.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from otuq._base.errors import InputError
from otuq._base.formatting import percent
from otuq._base.limits import BOOTSTRAP_RESAMPLES, at_most
from otuq._base.progress import Progress, progress_bar
from otuq._base.seeds import Seed, Stream, generator, resolve_seed
from otuq._base.validation import Array, Indices, flag, fraction, listed, one_of, shown, whole
from otuq.propagation.intervals import tail_lengthening
from otuq.runs.outputs import Output, OutputChoice, column_parts, standardised
from otuq.runs.runs import Runs, require_runs
from otuq.runs.surrogate_error import ErrorBars
from otuq.sensitivity.by_input import LARGEST_NAMED, ByInput, packed, packed_intervals, share

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Unless a comment says otherwise, these constants are choices, not tuned.
_FEWEST_RUNS = 4
_FEWEST_RESAMPLES = 20
# Past this many runs, a random part of this size is resampled, and the spread is scaled down.
_RESAMPLE_ROWS = 10_000
# The bootstrap shows about half the bias of a partial coefficient, so an interval is stretched by twice its estimate.
_BIAS_FACTOR = 2
# The largest share by which long-tailed residuals lengthen a side of an interval. About the least that covers 92 % at
# 100 runs.
_LARGEST_LENGTHENING = 1.2
# The error of a surrogate is measured on so many of the runs simulated from it.
_FIT_ROWS = 2048
# The call warns under this adjusted R².
_GOOD_R2 = 0.7
# It warns from this variance inflation factor on: the usual rule of thumb.
_HIGH_INFLATION = 10
# An eigenvalue or a share of variance under this is the rounding of floats.
_ROUNDING = 1e-12
# An input with more than this squared weight in the null space of R is a combination of the others.
_NULL_WEIGHT = 1e-8

MEASURES = ("scc", "pcc", "residual_correlation", "src", "rcc", "prcc", "srrc")
# Not the residual correlation: it is 1 for a linear model, which no interval on Fisher's scale would reach.
_ON_FISHERS_SCALE = np.isin(MEASURES, ["scc", "pcc", "rcc", "prcc"])[:, None, None]
_LARGEST_SIZE = np.where(np.isin(MEASURES, ["src", "srrc"]), np.inf, 1)[:, None, None]
_TITLES = {name: name.upper() for name in MEASURES} | {"residual_correlation": "residual correlation"}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Correlations(ByInput):
    """Coefficients between each input and the output, as dicts by input. Constant inputs are left out.

    Attributes
    ----------
    scc, rcc
        Pearson's correlation, and Spearman's.
    pcc, prcc
        The same, once the other inputs are regressed out of both the input and the output.
    residual_correlation
        Pearson's, once they are regressed out of the output only.
    src, srrc
        The standardised regression coefficients, on values and on ranks.
    r2, rank_r2
        The shares of the variance that those two regressions explain.
    intervals
        By measure and then by input; empty without a bootstrap.
    confidence
        The level of the intervals.
    """

    title = "Influence of the inputs"
    measures: ClassVar[Mapping[str, str]] = {name: _TITLES[name] for name in ("rcc", "prcc", "scc", "pcc", "src")}
    glossary = (
        "SCC: Pearson's correlation. SRC: standardised regression coefficient. PCC: correlation once the other inputs "
        "are removed. RCC and PRCC: SCC and PCC on ranks. They describe the output well when R² is close to 1."
    )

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

    def _intervals(self, field: str) -> Mapping[Any, Any]:
        return self.intervals.get(field, {})

    def _answer_for(self, member: Output) -> str:
        unpack = self._studied.outputs.unpack
        peaks = {}
        for name, values in self.rcc.items():
            column = member.columns[int(np.nan_to_num(np.abs(unpack(values)[member.columns])).argmax())]
            low = high = value = unpack(values)[column]
            if self.intervals:
                low, high = unpack(self.intervals["rcc"][name])[:, column]
            if low * high > 0:  # not explained by chance
                peaks[name] = value
        if not peaks:
            return f"No input has a clear rank correlation with {member.name}."
        strongest = sorted(peaks, key=lambda name: -abs(peaks[name]))[:LARGEST_NAMED]
        figures = ", ".join(f"{name} ({peaks[name]:+.2f})" for name in strongest)
        when = "" if member.times is None else ", at their peaks over time,"
        return f"The strongest rank correlations with {member.name}{when} are: {figures}."

    def _source(self) -> str:
        return self._studied.described()

    def _caption(self, column: int) -> str:
        r2, rank_r2 = (share(self._studied.outputs.unpack(value)[column]) for value in (self.r2, self.rank_r2))
        text = f": R² = {r2}, and {rank_r2} on ranks"
        return f"{text}; ± is the longer side of the {percent(self.confidence)} interval" if self.intervals else text

    def _cell(self, value: float, ends: Array | None) -> str:
        if ends is None or math.isnan(value):
            return share(value)
        rounded_up = np.ceil(np.abs(ends - value).max() * 1000 - 1e-6) / 1000
        return f"{share(value)} ± {share(rounded_up)}"

    def _overview_columns(self) -> dict[str, Any]:
        return {"R² on ranks": self.rank_r2}

    def plot(self, ax: Axes | None = None, *, output: str | None = None, measure: str | None = None) -> Axes:
        """Draw RCC and SCC for each input, with their intervals; for a series, RCC over time.

        Parameters
        ----------
        ax, output
            The axes, by default those of a new figure; and the output to draw, by default the first.
        measure
            The name of a field, such as "prcc", to draw that instead.
        """
        fields = ["rcc", "scc"] if measure is None else [one_of("measure", measure, MEASURES)]
        return self._draw(ax, output, {field: _TITLES[field] for field in fields}, "correlation")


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

    These measures see only linear or monotone effects. A warning follows when R² says that those do not explain the
    output.

    Parameters
    ----------
    runs
        Finished runs. Only those that are a sample of the laws are used.
    bootstrap
        The number of resamples behind the intervals; 0 skips them.
    confidence
        The level of the intervals.
    output
        One output or a list of them; by default, all.
    seed
        The seed of the resamples.
    progress
        Whether a long call shows a progress bar.

    Returns
    -------
    Correlations
        Seven coefficients for each input, with their intervals, and R².

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=0.3), "S": uq.laws.normal(mean=2, sd=0.4)})
    >>> result = uq.correlations(uq.simulate("R - S", inputs, n=4096, design="sobol", seed=1), seed=1)
    >>> round(result.src["R"], 2), round(result.src["S"], 2)
    (0.6, -0.8)
    """
    resamples = at_most("bootstrap", whole("bootstrap", bootstrap, least=0), BOOTSTRAP_RESAMPLES)
    if 0 < resamples < _FEWEST_RESAMPLES:
        raise InputError(f"bootstrap must be 0, or at least {_FEWEST_RESAMPLES}; got {resamples}.")
    confidence = fraction("confidence", confidence)
    seed = resolve_seed(seed)
    progress = flag("progress", progress)
    every = require_runs(runs, output).sample("the ranking")
    runs = every.select(output)
    x, y, notes = runs.finished(_FEWEST_RUNS, "the ranking")
    is_varying = np.ptp(x, axis=0) > 0
    if not is_varying.any():
        raise InputError("no input varies in these runs, so there is nothing to rank.")
    names = [name for name, kept in zip(runs.input_names, is_varying, strict=True) if kept]
    x = x[:, is_varying]

    # The outputs are taken in parts. Each repeats the work on the inputs, so it has several columns for each input.
    cuts = column_parts(len(y), y.shape[1], least=4 * len(names))
    parts = [_coefficients(x, y[:, cut]) for cut in cuts]
    found = _Coefficients(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))
    outputs = runs.outputs
    intervals = {}
    if resamples:
        with progress_bar(resamples * len(cuts), "resample", progress) as bar:
            ends = [
                _intervals(runs.select(range(cut.start, cut.stop)), x, part, resamples, confidence, seed, bar)
                for cut, part in zip(cuts, parts, strict=True)
            ]
        for measure, low, high in zip(MEASURES, *np.concatenate(ends, axis=-1), strict=True):
            intervals[measure] = packed_intervals(names, outputs, low, high)
    by_measure: dict[str, Any] = {
        measure: packed(names, outputs, values) for measure, values in zip(MEASURES, found.values, strict=True)
    }
    result = Correlations(
        r2=outputs.pack(found.r2),
        rank_r2=outputs.pack(found.rank_r2),
        intervals=intervals,
        confidence=confidence,
        runs=runs,
        calls=runs.calls,
        warnings=(*notes, *_warnings(runs, names, y, found)),
        seed=seed if resamples else None,
        **by_measure,
    )
    return result.keeping(every).announced()


def _warnings(runs: Runs, names: list[str], y: Array, found: _Coefficients) -> list[str]:
    n, d = len(y), len(names)
    notes = []
    is_varying = np.ptp(y, axis=0) > 0
    if constant := [name for name, member in runs.outputs.members.items() if not is_varying[member.columns].any()]:
        notes.append(f"{listed(constant)} has the same value in every run, so its correlations are undefined.")
    if n < d + 2:
        notes.append(
            f"a regression on {d} inputs needs at least {d + 2} runs and there are {n}: only SCC and RCC are defined."
        )
        return notes
    inflation = found.inflation[:, 0]
    if collinear := [name for name, factor in zip(names, inflation, strict=True) if not factor < _HIGH_INFLATION]:
        notes.append(
            f"the other inputs all but determine {listed(collinear)} in these runs, so the regression cannot tell "
            "their effects apart: SRC and PCC are unstable or undefined. Leave one of them out, or take more runs."
        )
    # R² rises with every input, even a useless one, so it is adjusted.
    linear, monotone = (1 - (1 - r2) * (n - 1) / (n - d - 1) for r2 in (found.r2, found.rank_r2))

    def note(columns: Any, finding: str, advice: str) -> None:
        if columns.any():
            worst = int(np.where(columns, linear, np.inf).argmin())
            others = f", like {columns.sum() - 1} other columns" if columns.sum() > 1 else ""
            figures = f"adjusted R² {max(linear[worst], 0):.2f}, and {max(monotone[worst], 0):.2f} on ranks{others}"
            notes.append(f"{shown(runs.output_names[worst])} {finding} ({figures}): {advice}")

    note(
        (linear < _GOOD_R2) & (monotone >= _GOOD_R2),
        "is monotone but far from linear",
        "SCC, PCC and SRC mislead. Read RCC and PRCC.",
    )
    note(
        (linear < _GOOD_R2) & (monotone < _GOOD_R2),
        "is neither linear nor monotone in the inputs, or is noisy",
        "an input with a small coefficient may still matter. Plot the output against each input.",
    )
    return notes


# The coefficients


class _Coefficients(NamedTuple):
    """`values` has shape (measures, inputs, outputs). `inflation` is the column of variance inflation factors."""

    values: Array
    r2: Array
    rank_r2: Array
    inflation: Array


def _coefficients(x: Array, y: Array) -> _Coefficients:
    """Every measure, between each column of `x` and each column of `y`. What is undefined is NaN."""
    return _RankedRuns(x, y).coefficients(np.arange(len(y)))


class _RankedRuns:
    """Runs that are sorted once, so that the ranks of any resample come from counting. One row for each variable."""

    def __init__(self, x: Array, y: Array) -> None:
        self._values = np.vstack([x.T, y.T])
        self._dimension = x.shape[1]
        dense_ranks = np.array([np.unique(row, return_inverse=True)[1] for row in self._values])
        # Each variable has its own range of bins, so that one count serves them all.
        self._bins = dense_ranks + len(y) * np.arange(len(dense_ranks))[:, None]

    def coefficients(self, chosen: Indices) -> _Coefficients:
        bins = self._bins.take(chosen, axis=1)
        counts = np.bincount(bins.ravel(), minlength=self._bins.size)
        ranks = (counts.cumsum() - counts / 2).take(bins)  # ties share their middle rank; offsets do not matter
        linear, r2, inflation = _regress(self._values.take(chosen, axis=1), self._dimension)
        (rcc, prcc, _, srrc), rank_r2, _ = _regress(ranks, self._dimension)
        return _Coefficients(np.array([*linear, rcc, prcc, srrc]), r2, rank_r2, inflation)


def _regress(table: Array, d: int) -> tuple[Array, Array, Array]:
    """The simple, partial, residual and standardised coefficients; R²; the inflation factors.

    `table` has a row for each of the `d` inputs and then for each output, and is overwritten.
    """
    width = np.ptp(table, axis=1)
    table -= table.mean(axis=1, keepdims=True)
    table /= np.where(width > 0, width, np.inf)[:, None]  # so that no square overflows, and a constant is exactly 0
    lengths = np.where(width > 0, np.sqrt(np.einsum("ij,ij->i", table, table)), 1)
    among_inputs, simple = np.hsplit(table[:d] @ table.T / np.outer(lengths[:d], lengths), [d])

    eigenvalues, eigenvectors = np.linalg.eigh(among_inputs)
    is_kept = eigenvalues > _ROUNDING * max(eigenvalues[-1], 1)
    inverse = (eigenvectors[:, is_kept] / eigenvalues[is_kept]) @ eigenvectors[:, is_kept].T
    beta = inverse @ simple
    r2 = np.clip((beta * simple).sum(axis=0), 0, 1)
    # An input that the others determine has no effect of its own to measure.
    is_determined = (eigenvectors[:, ~is_kept] ** 2).sum(axis=1) > _NULL_WEIGHT
    inflation = np.where(is_determined, np.nan, inverse.diagonal())[:, None]
    semipartial = beta / np.sqrt(inflation)
    unexplained = semipartial**2 + 1 - r2  # by the other inputs
    partial = np.where(unexplained < _ROUNDING, 0.0, semipartial / np.sqrt(np.maximum(unexplained, _ROUNDING)))

    measures = np.array([simple, partial, partial / np.sqrt(inflation), semipartial * np.sqrt(inflation)])
    measures[:3] = np.clip(measures[:3], -1, 1)
    if table.shape[1] < is_kept.sum() + 2:  # the regression then passes through every run
        measures[1:] = r2[:] = np.nan
    measures[:, width[:d] == 0] = np.nan
    measures[:, :, width[d:] == 0] = r2[width[d:] == 0] = np.nan
    return measures, r2, inflation


# The intervals


def _intervals(
    runs: Runs, x: Array, found: _Coefficients, resamples: int, confidence: float, seed: int, bar: Progress
) -> Array:
    """The two ends of the intervals. `x` holds the inputs that vary, in the finished runs."""
    y = runs.y_table[~runs.failed]
    low, high = _bootstrap(x, y, found.values, resamples, confidence, generator(seed, Stream.BOOTSTRAP), bar)
    _allow_for_long_tails(x, y, found, low, high)
    if runs.fit is not None:
        rows = slice(_FIT_ROWS)
        differences = runs.fit.differences(
            lambda values: _coefficients(x[rows], values).values, runs.x[~runs.failed][rows], y[rows]
        )
        low, high = ErrorBars.of(differences, confidence).widen(found.values, low, high)
    return np.asarray(np.clip([low, high], -_LARGEST_SIZE, _LARGEST_SIZE))


def _bootstrap(
    x: Array, y: Array, estimate: Array, resamples: int, confidence: float, source: np.random.Generator, bar: Progress
) -> tuple[Array, Array]:
    """Student intervals around `estimate`, with the bootstrap's standard error, stretched by its estimate of the bias.

    Correlations are taken on Fisher's scale, where they are close to normal; percentiles of the resamples cover less
    well with a few dozen runs.
    """

    def transformed(values: Array) -> Array:
        return np.where(_ON_FISHERS_SCALE, _fisher(values), values)

    n = len(y)
    rows = min(n, _RESAMPLE_ROWS)
    kept = source.choice(n, rows, replace=False) if rows < n else slice(None)
    sample = _RankedRuns(x[kept], y[kept])
    centre = transformed(estimate)
    count, total, squares = np.zeros((3, *estimate.shape))
    for _ in range(resamples):
        gap = transformed(sample.coefficients(source.integers(rows, size=rows)).values) - centre
        count += np.isfinite(gap)
        gap = np.nan_to_num(gap)
        total += gap
        squares += gap**2
        bar.update(1)
    with np.errstate(invalid="ignore", divide="ignore"):
        bias = _BIAS_FACTOR * total / count if rows == n else 0.0  # with very many runs the bias is negligible
        variance = np.maximum(squares - total**2 / count, 0) / (count - 1) * rows / n
    error = np.where(count >= resamples / 2, np.sqrt(variance), np.nan)
    half_width = error * special.stdtrit(n - 2, (1 + confidence) / 2)
    ends = np.array([centre - np.maximum(bias, 0) - half_width, centre - np.minimum(bias, 0) + half_width])
    low, high = np.where(_ON_FISHERS_SCALE, np.tanh(ends), ends)
    return np.minimum(low, estimate), np.maximum(high, estimate)


def _allow_for_long_tails(x: Array, y: Array, found: _Coefficients, low: Array, high: Array) -> None:
    """Lengthen the intervals of SCC, PCC and the residual correlation towards 0, in place, for long-tailed residuals.

    The runs then mostly lack the largest residuals, so the model looks more linear than it is; no resample has them.
    """
    x, y = standardised(x)[0], standardised(y)[0]
    squares = (y - x @ np.linalg.lstsq(x, y)[0]) ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        kurtosis = (squares**2).mean(axis=0) / squares.mean(axis=0) ** 2
    lengthening = np.minimum(tail_lengthening(kurtosis, len(y)), _LARGEST_LENGTHENING)
    scc, pcc, residual = map(MEASURES.index, ("scc", "pcc", "residual_correlation"))
    # A simple correlation depends on the residuals only through the share of the variance that they hold.
    for row, added in ((pcc, lengthening), (scc, lengthening * np.sqrt(np.nan_to_num(1 - found.r2)))):
        centre, start, end = _fisher(np.array([found.values[row], low[row], high[row]]))
        low[row] = np.minimum(low[row], np.tanh(start - np.where(centre > 0, added * (centre - start), 0)))
        high[row] = np.maximum(high[row], np.tanh(end + np.where(centre < 0, added * (end - centre), 0)))
    # The residual correlation is the partial one, over the root of the input's inflation factor.
    low[residual] = np.minimum(low[residual], low[pcc] / np.sqrt(found.inflation))
    high[residual] = np.maximum(high[residual], high[pcc] / np.sqrt(found.inflation))


def _fisher(correlations: Array) -> Array:
    return np.asarray(np.arctanh(np.clip(correlations, _ROUNDING - 1, 1 - _ROUNDING)))
