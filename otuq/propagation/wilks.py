"""Wilks' method: how many runs a bound needs, which of them it is, and the bound from runs or from a model.

n independent runs cut the output's law into n + 1 blocks. What is left after removing any m of them holds a share that
follows Beta(n + 1 - m, m), whatever the law. A bound of order k removes k blocks for each side and each output.

That law is SciPy's. `ot.QuantileConfidence` gives the same one-sided sizes, but has no joint outputs and no two-sided
interval of given content, and asks for one more run when a confidence is reached exactly.
"""

from __future__ import annotations

import bisect
import dataclasses
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from otuq._base import plotting
from otuq._base.errors import InputError
from otuq._base.formatting import Grid, digits_for, outwards, percent, percent_reached, unit_suffix, with_unit
from otuq._base.limits import WILKS_RUNS
from otuq._base.result import Result
from otuq._base.seeds import Seed
from otuq._base.validation import Array, flag, fraction, one_of, real_array, shown, whole
from otuq.inputs.designs import DESIGN_TITLES
from otuq.inputs.inputs import Inputs
from otuq.models.model import ModelLike, as_model, seed_for
from otuq.runs.outputs import OutputChoice, column_parts
from otuq.runs.runs import FAILURE_LEFT_OUT, Runs, RunsResult, require_runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Side: TypeAlias = Literal["upper", "lower", "both"]

# The relative rounding error allowed on a risk. Two runs give 19 % on a coverage of 0.9 exactly, and must be enough.
_ROUNDING = 4e-15
# The ranks of a `bracket` are sought within this many binomial sds, plus this many ranks. Choices, more than needed.
_SEARCHED_SDS = 10
_SEARCHED_RANKS = 40
# A printed bound resolves at least this share of the range of the runs. A choice.
_PRINTED_RESOLUTION = 0.1

_FEWER_OUTPUTS = " Pick one output with output=, or bound each apart with joint=False."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class WilksBound(RunsResult):
    """Bounds that are runs themselves. Those of a surrogate are moved outwards by its error, to bound the true model.

    Attributes
    ----------
    lower, upper
        The bounds, shaped as the values of a `Summary`. An open side is infinite.
    ranks
        Their ranks among the sorted runs, from 1 upwards: one for each side asked for.
    confidence
        The confidence reached, which is at least the one asked for.
    coverage
        The share of the output that is bounded; for a bracket, the level of the quantile.
    side
        "upper", "lower", "both" or "bracket".
    order
        Each bound is the `order`-th most extreme run; None for a bracket, the two runs that enclose a quantile.
    joint
        Whether the bounds of several outputs hold at once.
    """

    title = "Wilks bound"

    lower: Any
    upper: Any
    ranks: tuple[int, ...]
    confidence: float
    coverage: float
    side: str
    order: int | None
    joint: bool

    def _sides(self) -> dict[str, Array]:
        both = {"lower": self._studied.outputs.unpack(self.lower), "upper": self._studied.outputs.unpack(self.upper)}
        return {self.side: both[self.side]} if self.side in both else both

    def _written(self, column: int) -> list[str]:
        """The bounds on one column, rounded outwards: a printed bound must still be one."""
        finished = self._studied.y_table[~self._studied.failed, column]
        spread = _PRINTED_RESOLUTION * float(np.ptp(finished)) if finished.size else 0.0
        return [
            outwards(values[column], digits_for(values[column], spread), side == "upper")
            for side, values in self._sides().items()
        ]

    def answer(self) -> str:
        sure = f"With {percent_reached(self.confidence)} confidence{' at least' if self.joint else ''}"
        share = percent(self.coverage)
        names = self._studied.output_names
        if not all(np.isfinite(values).all() for values in self._sides().values()):
            return f"There is no finite bound: {self._studied.failed.sum():,} of {len(self._studied):,} runs failed."
        if len(names) > 1:
            if self.side == "bracket":
                return f"{sure}, each of the {len(names)} pairs of bounds, taken apart, encloses its {share} quantile."
            if self.joint:
                return f"{sure}, all {len(names)} bounds hold at once in at least {share} of cases."
            return f"{sure}, each of the {len(names)} bounds, taken apart, holds in at least {share} of cases."
        relation = {"upper": "at most", "lower": "at least"}.get(self.side, "between")
        limits = f"{relation} {' and '.join(self._written(0))}{unit_suffix(names[0], self._studied.units)}"
        if self.side == "bracket":
            return f"{sure}, the {share} quantile of {names[0]} is {limits}."
        return f"{sure}, {names[0]} is {limits} in at least {share} of cases."

    def tables(self) -> list[Grid]:
        columns = self._studied.outputs.listed_columns()
        header = [f"{side} bound (rank {rank:,})" for side, rank in zip(self._sides(), self.ranks, strict=True)]
        rows = [[with_unit(self._studied.output_names[c], self._studied.units), *self._written(c)] for c in columns]
        assumed = ", taken as independent draws" if self._studied.design is None else ""
        remark = f"; each bound includes {self._studied.fit.error_name}" if self._studied.fit else ""
        return [Grid(["output", *header], rows, f"From {self._studied.described()}{assumed}{remark}")]

    def plot(self, ax: Axes | None = None, *, output: str | None = None) -> Axes:
        """Draw the bounds on the empirical CDF of an output; for a series, over its curves.

        Parameters
        ----------
        ax, output
            The axes, by default those of a new figure; and the output to draw, by default the first.
        """
        member = self._studied.outputs.shown_one(output)
        if member.times is not None:
            ax = self._studied.plot(ax, output=member.name)
        else:
            ax = plotting.axes(ax)
            ax.set_xlabel(plotting.label(member.name, self._studied.units))
            plotting.empirical_cdf(ax, np.sort(self._studied.y_table[~self._studied.failed, member.columns.start]))
            if self.side != "both":
                level = 1 - self.coverage if self.side == "lower" else self.coverage
                ax.axhline(level, color=plotting.GREY, linestyle=":", label=f"{percent(round(level, 15))} level")
        for (side, values), rank in zip(self._sides().items(), self.ranks, strict=True):
            style: dict[str, Any] = {"color": plotting.RED, "linestyle": "-" if side == "upper" else "--"}
            name = f"{side} bound (rank {rank:,})"
            if member.times is not None:
                ax.plot(member.times, member.take(values), label=name, **style)
            elif math.isfinite(member.take(values)):
                ax.axvline(member.take(values), label=name, **style)
            else:
                ax.plot([], [], " ", label=f"no finite {side} bound")
        plotting.legend(ax)
        return ax

    def views(self) -> list[dict[str, Any]]:
        return self._studied.outputs.views()


# Planning a study


def size(
    coverage: float = 0.95, confidence: float = 0.95, order: int = 1, side: Side = "upper", outputs: int = 1
) -> int:
    """The fewest runs that give a bound on `coverage` of the output with this `confidence`.

    Parameters
    ----------
    coverage
        The share of the output to bound. With both sides, it is the share between the two bounds.
    confidence
        The probability that the bound holds that share.
    order
        The bound is the `order`-th most extreme run.
    side
        "upper", "lower" or "both".
    outputs
        The number of outputs that must all be within their bounds at once.

    Returns
    -------
    int
        The number of runs.

    Examples
    --------
    >>> size(), size(order=2), size(side="both"), size(outputs=3)
    (59, 93, 93, 124)
    """
    return WilksCriterion.of(coverage, confidence, side, outputs).size(whole("order", order))


def rank(
    n: int, coverage: float = 0.95, confidence: float = 0.95, side: Side = "upper", outputs: int = 1
) -> int | tuple[int, ...]:
    """The rank of the tightest bound that `n` runs give.

    Parameters
    ----------
    n
        The number of runs.
    coverage
        The share of the output to bound. With both sides, it is the share between the two bounds.
    confidence
        The probability that the bound holds that share.
    side
        "upper", "lower" or "both".
    outputs
        The number of outputs that must all be within their bounds at once.

    Returns
    -------
    int or tuple
        The rank among the sorted runs, from 1 upwards; a pair for both sides.

    Examples
    --------
    >>> rank(100), rank(100, side="lower"), rank(100, side="both")
    (99, 2, (1, 100))
    """
    criterion = WilksCriterion.of(coverage, confidence, side, outputs)
    n = _run_count(n)
    ranks = criterion.ranks(n, criterion.order(n, None))
    return ranks if side == "both" else ranks[0]


def confidence(n: int, rank: Any, coverage: float = 0.95, side: Side = "upper", outputs: int = 1) -> float:
    """The confidence with which the run of this `rank` bounds `coverage` of the output.

    Parameters
    ----------
    n
        The number of runs.
    rank
        From 1 upwards among the sorted runs. Both sides take a pair, or one rank and its mirror image.
    coverage
        The share of the output to bound. With both sides, it is the share between the two bounds.
    side
        "upper", "lower" or "both".
    outputs
        The number of outputs that must all be within their bounds at once.

    Returns
    -------
    float
        The confidence.

    Examples
    --------
    >>> round(confidence(100, 99), 4)
    0.9629
    """
    n = _run_count(n)
    coverage = fraction("coverage", coverage)
    ranks = [whole("rank", entry) for entry in (rank if isinstance(rank, tuple | list | np.ndarray) else [rank])]
    if max(ranks, default=0) > n:
        raise InputError(f"rank must be at most n = {n}, got {max(ranks)}.")
    if one_of("side", side, get_args(Side)) == "both":
        ranks = sorted([ranks[0], n + 1 - ranks[0]]) if len(ranks) == 1 else ranks
        if len(ranks) != 2 or ranks[0] >= ranks[1]:
            raise InputError(f"both sides need two ranks, the lower first; got {shown(rank)}.")
    elif len(ranks) != 1:
        raise InputError(f"one side needs one rank, got {shown(rank)}. For a pair, set side='both'.")
    removed = (ranks[0] if side != "upper" else 0) + (n + 1 - ranks[-1] if side != "lower" else 0)
    return 1 - _risk(n, removed * whole("outputs", outputs), coverage)


# Bounds


def bound(
    runs: Runs | ArrayLike,
    *,
    coverage: float = 0.95,
    confidence: float = 0.95,
    side: Side = "upper",
    order: int | None = None,
    joint: bool = True,
    output: OutputChoice = None,
) -> WilksBound:
    """A bound on `coverage` of the output, from finished runs. Failed runs count as the worst values.

    Adding runs until a bound passes a criterion voids its confidence: fix the number of runs, or `order`, beforehand.

    Parameters
    ----------
    runs
        Independent runs, or plain values. Of a mixed table, the random rows are used if they are enough. Runs that are
        no sample of the laws are refused.
    coverage
        The share of the output to bound. With both sides, it is the share between the two bounds.
    confidence
        The probability that the bound holds that share.
    side
        "upper", "lower" or "both".
    order
        The bound is the `order`-th most extreme run; by default, the tightest that reaches the confidence.
    joint
        Bound several outputs, or the steps of a series, all at once; otherwise, each apart.
    output
        One output or a list of them; by default, all.

    Returns
    -------
    WilksBound
        The bound, its rank and the confidence reached.

    Examples
    --------
    >>> result = bound(range(1, 101))
    >>> result.upper, result.ranks, round(result.confidence, 4)
    (99.0, (99,), 0.9629)
    """
    criterion = WilksCriterion.of(coverage, confidence, side)
    joint = flag("joint", joint)
    order = None if order is None else whole("order", order)
    every = _sample_in(runs, output, criterion.size(order or 1))
    return _bound(every.select(output), criterion, order, joint).keeping(every).announced()


def bracket(
    runs: Runs | ArrayLike, *, level: float = 0.95, confidence: float = 0.95, output: OutputChoice = None
) -> WilksBound:
    """The two closest runs that enclose a quantile, for each output apart.

    Parameters
    ----------
    runs
        Independent runs, or plain values.
    level
        The level of the quantile.
    confidence
        The probability that they enclose it.
    output
        One output or a list of them; by default, all.

    Returns
    -------
    WilksBound
        The two runs, their ranks and the confidence reached.

    Examples
    --------
    >>> bracket(range(1, 101), level=0.9).ranks
    (84, 96)
    """
    level = fraction("level", level)
    confidence = fraction("confidence", confidence)
    every = _sample_in(runs, output, size(max(level, 1 - level), confidence))
    table = every.select(output)
    lower, upper, reached = _bracket_ranks(len(table), level, confidence, _subject(table))
    fields = {"coverage": level, "confidence": reached, "side": "bracket", "order": None, "joint": False}
    result = _result(table, lower, upper, confidence, fields, "Find the cause of the failures.")
    return result.keeping(every).announced()


def study(
    model: ModelLike,
    inputs: Inputs,
    *,
    coverage: float = 0.95,
    confidence: float = 0.95,
    side: Side = "upper",
    order: int = 1,
    joint: bool = True,
    budget: int | None = None,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> WilksBound:
    """Size a Wilks study, run it, and return the bound.

    Parameters
    ----------
    model, inputs
        The model and its inputs. The number of its outputs is learnt from the first runs.
    coverage
        The share of the output to bound. With both sides, it is the share between the two bounds.
    confidence
        The probability that the bound holds that share.
    side
        "upper", "lower" or "both".
    order
        A higher order costs more runs, and gives a tighter bound that survives `order - 1` failed runs.
    joint
        Bound several outputs, or the steps of a series, all at once; otherwise, each apart.
    budget
        A study that needs more runs is refused.
    output
        One output or a list of them; by default, all.
    seed
        The seed of the draws.
    progress
        Whether a long call shows a progress bar.

    Returns
    -------
    WilksBound
        The bound, with its runs.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=1), "S": uq.laws.normal(mean=2, sd=1)})
    >>> uq.wilks.study("S - R", inputs, order=2, seed=1).calls
    93
    """
    criterion = WilksCriterion.of(coverage, confidence, side)
    joint = flag("joint", joint)
    order = 1 if order is None else whole("order", order)
    budget = None if budget is None else whole("budget", budget)
    seed = seed_for(model, seed)

    def runs_needed(outputs: int, repeated: int = 0) -> int:
        """A study past the budget is refused. The `repeated` runs, such as retries, have used part of it."""
        sized = dataclasses.replace(criterion, outputs=outputs if joint else 1)
        if budget is not None:
            subject = "the budget leaves" if repeated else "the budget is"
            sized.order(budget - repeated, order, subject, _FEWER_OUTPUTS if sized.outputs > 1 else "")
        return sized.size(order)

    planned = runs_needed(1)
    with as_model(model).running(
        inputs, seed=seed, output=output, expected=planned, progress=progress, budget=budget, design="random"
    ) as runner:
        # Under a budget, one run tells the number of outputs before the rest is spent.
        needed = planned if budget is None else 1
        while needed > len(runner.x):
            runner.expect(max(needed, planned))
            runner.run(inputs.sample(needed, "random", seed)[len(runner.x) :])
            needed = runs_needed(len(runner.outputs.columns), runner.calls - len(runner.x))
        every = runner.table()
        runs = runner.chosen_table()
    result = _bound(runs, criterion, order, joint)
    notes = tuple(dict.fromkeys(runs.warnings + result.warnings))
    return dataclasses.replace(result, new_calls=runs.new_calls, warnings=notes).keeping(every).announced()


def _sample_in(given: Any, output: OutputChoice, needed: int) -> Runs:
    if isinstance(given, Result):
        runs = require_runs(given, output)
        if FAILURE_LEFT_OUT in runs.warnings:
            raise InputError(
                "a Wilks bound must count failed runs as the worst, and these runs lack the one that stopped them. "
                "Finish the study, with on_failure='worst' if the model cannot be mended."
            )
        return runs.sample("a Wilks bound", enough_random=needed)
    values = real_array("the values", given)
    if values.ndim == 0 or not values.size:
        raise InputError("a Wilks bound needs runs, or a list of the values of the output.")
    return Runs(np.empty((len(values), 0)), given)


def _subject(runs: Runs) -> str:
    """The words before the number of runs, in a refusal."""
    return f"{runs.source} has" if runs.source else "there are"


def _bound(runs: Runs, criterion: WilksCriterion, order: int | None, joint: bool) -> WilksBound:
    """Each output gets its own order statistic. That box contains Wald's region, whose confidence is exact."""
    criterion = dataclasses.replace(criterion, outputs=len(runs.output_names) if joint else 1)
    n = len(runs)
    failures = int(runs.failed.sum())
    order = criterion.order(n, order, _subject(runs), _FEWER_OUTPUTS if criterion.outputs > 1 else "")
    fields = {
        "coverage": criterion.coverage,
        "confidence": criterion.reached(n, order),
        "side": criterion.side,
        "order": order,
        "joint": criterion.outputs > 1,
    }
    remedy = f"Mend them, or plan a new study of order {failures + 1} or more ({criterion.size(failures + 1):,} runs)."
    if not criterion.survives(failures / n):
        remedy = "At this rate of failures more runs will not help: mend the model, or ask for less coverage."
    ranks = criterion.ranks(n, order)
    return _result(
        runs,
        None if criterion.side == "upper" else ranks[0],
        None if criterion.side == "lower" else ranks[-1],
        criterion.confidence,
        fields,
        remedy,
    )


def _result(
    runs: Runs, lower: int | None, upper: int | None, confidence: float, fields: dict[str, Any], remedy: str
) -> WilksBound:
    """The runs of these ranks. Those of a surrogate move outwards by its error, at the `confidence` asked for."""
    low = _order_statistic(runs, lower, -np.inf)
    high = _order_statistic(runs, upper, np.inf)
    if runs.fit is not None and not runs.failed.all():
        levels = (np.array([lower or 1, upper or 1]) - 0.5) / len(runs)
        # Bounds that hold at once share the risk, as Bonferroni's do.
        risk = (1 - confidence) / (len(runs.output_names) if fields["joint"] else 1)
        error_bars = runs.fit.quantile_error_bars(runs.x[~runs.failed], runs.y_table[~runs.failed], levels, 1 - risk)
        low, high = low - error_bars.below[0], high + error_bars.above[1]
    notes = runs.inherited
    failures = int(runs.failed.sum())
    if failures:
        where = "at both ends" if lower and upper else "above all others" if upper else "below all others"
        notes.append(f"{failures:,} of {len(runs):,} runs failed. Failed runs count as the worst values, {where}.")
        if (lower and np.isinf(low).any()) or (upper and np.isinf(high).any()):
            notes[-1] += f" The bound falls on a failed run, so it is infinite. {remedy}"
    if runs.design not in (None, "random"):
        notes.append(
            f"these runs are not independent draws ({DESIGN_TITLES[runs.design]} design, {runs.design!r}), so the "
            "confidence of Wilks' formula does not hold. Use design='random', or wilks.study."
        )
    return WilksBound(
        lower=runs.outputs.pack(low),
        upper=runs.outputs.pack(high),
        ranks=tuple(rank for rank in (lower, upper) if rank),
        runs=runs,
        calls=runs.calls,
        warnings=tuple(notes),
        seed=runs.seed,
        **fields,
    )


def _order_statistic(runs: Runs, rank: int | None, worst: float) -> Array:
    """The value of this rank in each column, with failed runs at `worst`; without a rank, that side is open."""
    if rank is None:
        return np.full(len(runs.output_names), worst)
    parts = (np.where(runs.failed[:, None], worst, runs.y_table[:, cut]) for cut in column_parts(*runs.y_table.shape))
    return np.concatenate([np.partition(part, rank - 1, axis=0)[rank - 1].copy() for part in parts])


# The probabilities


def _risk(n: int, removed: int, coverage: float) -> float:
    """The probability that less than `coverage` is left without `removed` blocks: 1 - confidence, precise near 0."""
    return float(special.betainc(n + 1 - removed, removed, coverage)) if removed <= n else 1.0


def _allowed_risk(confidence: float) -> float:
    return (1 - confidence) * (1 + _ROUNDING) + math.ulp(confidence)


@dataclass(frozen=True)
class WilksCriterion:
    """What a bound must achieve: hold `coverage` of the outputs, on this side, with this `confidence`."""

    coverage: float
    confidence: float
    side: str
    outputs: int = 1

    @classmethod
    def of(cls, coverage: object, confidence: object, side: object, outputs: object = 1) -> WilksCriterion:
        """The criterion, with its arguments checked."""
        return cls(
            fraction("coverage", coverage),
            fraction("confidence", confidence),
            one_of("side", side, get_args(Side)),
            whole("outputs", outputs),
        )

    @property
    def _blocks(self) -> int:
        return self.outputs * (2 if self.side == "both" else 1)

    def reached(self, n: int, order: int) -> float:
        """The confidence of the bound of this order from `n` runs."""
        return 1 - _risk(n, order * self._blocks, self.coverage)

    def is_met(self, n: int, order: int) -> bool:
        """Whether that confidence is enough."""
        return _risk(n, order * self._blocks, self.coverage) <= _allowed_risk(self.confidence)

    def survives(self, failure_rate: float) -> bool:
        """Whether a large enough study has a finite bound when this share of its runs fail."""
        return failure_rate * self._blocks < 1 - self.coverage

    def size(self, order: int) -> int:
        """The fewest runs for a bound of this order."""
        if order > WILKS_RUNS or self.outputs > WILKS_RUNS or not self.is_met(WILKS_RUNS, order):
            raise InputError(f"{self.describe(order)} needs more than {WILKS_RUNS:.0e} runs, which is the limit.")
        return bisect.bisect_left(range(WILKS_RUNS + 1), True, key=lambda n: self.is_met(n, order))

    def order(self, n: int, wanted: int | None, subject: str = "there are", advice: str = "") -> int:
        """The order `wanted`, or else the highest that `n` runs allow, which gives the tightest bound.

        Too few runs are refused. In that message, `subject` comes before `n`, and `advice` at the end.
        """
        lowest = wanted or 1
        needed = self.size(lowest)
        if n < needed:
            raise InputError(
                f"{self.describe(lowest)} needs {needed} runs and {subject} {n}, which give "
                f"{percent_reached(self.reached(n, lowest))} confidence.{advice}"
            )
        return wanted or bisect.bisect_left(range(1, n + 1), True, key=lambda order: not self.is_met(n, order))

    def ranks(self, n: int, order: int) -> tuple[int, ...]:
        """The ranks of the bounds among the sorted runs, from 1 upwards."""
        return {"upper": (n + 1 - order,), "lower": (order,), "both": (order, n + 1 - order)}[self.side]

    def describe(self, order: int) -> str:
        """The bound in words: "a 95 %/95 % upper bound"."""
        kind = "two-sided" if self.side == "both" else self.side
        text = f"a {percent(self.coverage)}/{percent(self.confidence)} {kind} bound"
        if order > 1:
            text += f" of order {order}"
        if self.outputs > 1:
            text += f" on {self.outputs} outputs jointly"
        return text


def _bracket_ranks(n: int, level: float, confidence: float, subject: str) -> tuple[int, int, float]:
    """The two closest ranks that enclose the quantile of this `level`, and their confidence.

    Ranks l and u enclose it when the number of runs below it, a binomial variable, is at least l and below u.
    """

    def outermost_risk(runs: int) -> float:
        return level**runs + (1 - level) ** runs

    allowed = _allowed_risk(confidence)
    if outermost_risk(n) > allowed:
        needed = bisect.bisect_left(range(WILKS_RUNS), True, key=lambda runs: outermost_risk(runs) <= allowed)
        raise InputError(
            f"enclosing the {percent(level)} quantile with {percent(confidence)} confidence needs {needed} runs and "
            f"{subject} {n}, which give {percent_reached(max(1 - outermost_risk(n), 0))} confidence."
        )
    reach = _SEARCHED_SDS * math.sqrt(n * level * (1 - level)) + _SEARCHED_RANKS
    ranks = np.arange(max(1, int(n * level - reach)), min(n, int(n * level + reach)) + 1)
    # For each rank, the probabilities that its run is above the quantile, and below it.
    too_high = special.betaincc(ranks, n + 1 - ranks, level)
    too_low = special.betainc(ranks, n + 1 - ranks, level)
    upper = np.searchsorted(-too_low, too_high - allowed)  # for each lower rank, the first upper one that is enough
    lower = np.flatnonzero(upper < len(ranks))
    risks = too_high[lower] + too_low[upper[lower]]
    best = np.lexsort((risks, upper[lower] - lower))[0]
    return int(ranks[lower[best]]), int(ranks[upper[lower[best]]]), float(1 - risks[best])


def _run_count(n: object) -> int:
    count = whole("n", n)
    if count > WILKS_RUNS:
        raise InputError(f"n is past the limit of {WILKS_RUNS:.0e} runs.")
    return count
