"""Wilks bounds and brackets: from finished runs, or from a model in one call."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from otuq.core.checks import Array, flag, fraction, real_array, whole
from otuq.core.designs import DESIGN_TITLES
from otuq.core.errors import InputError
from otuq.core.inputs import Inputs
from otuq.core.models.model import ModelLike, as_model, seed_for
from otuq.core.outputs import OutputChoice, column_parts
from otuq.core.result import Result
from otuq.core.runs import FAILURE_LEFT_OUT, Runs, require_runs
from otuq.core.seeds import Seed
from otuq.propagation.wilks_result import WilksBound
from otuq.propagation.wilks_sizing import Criterion, Side, bracket_ranks, size

_FEWER_OUTPUTS = " Pick one output with output=, or bound each apart with joint=False."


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
    """A bound on `coverage` of the output, with this `confidence`, from independent runs or plain values.

    The bound is the `order`-th most extreme run; by default, the tightest that reaches the confidence. Adding runs
    until a bound passes a criterion voids that confidence: fix the number of runs, or `order`, beforehand.
    Several outputs are bounded all at once unless `joint` is False. Failed runs count as the worst values.
    Of a mixed table, the random rows are used if they are enough. Runs that are no sample of the laws are refused.

    >>> result = bound(range(1, 101))
    >>> result.upper, result.ranks, round(result.confidence, 4)
    (99.0, (99,), 0.9629)
    """
    criterion, joint = Criterion.of(coverage, confidence, side), flag("joint", joint)
    order = None if order is None else whole("order", order)
    every = _sample_in(runs, output, criterion.size(order or 1))
    return _bound(every.select(output), criterion, order, joint).keeping(every).announced()


def bracket(
    runs: Runs | ArrayLike, *, level: float = 0.95, confidence: float = 0.95, output: OutputChoice = None
) -> WilksBound:
    """Two runs that enclose the quantile of this `level` with this `confidence`; for each output apart.

    >>> bracket(range(1, 101), level=0.9).ranks
    (84, 96)
    """
    level, confidence = fraction("level", level), fraction("confidence", confidence)
    every = _sample_in(runs, output, size(max(level, 1 - level), confidence))
    table = every.select(output)
    lower, upper, reached = bracket_ranks(len(table), level, confidence, _holder(table))
    fields = {"coverage": level, "confidence": reached, "side": "bracket", "order": None, "joint": False}
    return (
        _result(table, lower, upper, confidence, fields, "Find the cause of the failures.").keeping(every).announced()
    )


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

    A higher `order` costs more runs, and gives a bound that is tighter and survives `order - 1` failed runs.
    Several outputs, or the steps of a series, are bounded jointly unless `joint` is False; their number is learnt
    from the first runs. A study that would pass `budget` is refused.

    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=1), "S": uq.laws.normal(mean=2, sd=1)})
    >>> uq.wilks.study("S - R", inputs, order=2, seed=1).calls
    93
    """
    criterion, joint = Criterion.of(coverage, confidence, side), flag("joint", joint)
    order = 1 if order is None else whole("order", order)
    budget, seed = None if budget is None else whole("budget", budget), seed_for(model, seed)

    def size(outputs: int, repeated: int = 0) -> int:
        sized = dataclasses.replace(criterion, outputs=outputs if joint else 1)
        if budget is not None:
            holder = "the budget leaves" if repeated else "the budget is"
            sized.order(budget - repeated, order, holder, _FEWER_OUTPUTS * (sized.outputs > 1))
        return sized.size(order)

    with as_model(model).running(
        inputs, seed=seed, output=output, expected=size(1), progress=progress, budget=budget, design="random"
    ) as runner:
        # With a budget at stake, one run tells the number of outputs before the rest is spent.
        runner.run(inputs.sample(size(1) if budget is None else 1, "random", seed))
        while (needed := size(len(runner.outputs.columns), runner.calls - len(runner.x))) > len(runner.x):
            runner.expect(needed)
            runner.run(inputs.sample(needed, "random", seed)[len(runner.x) :])
        every, runs = runner.table(), runner.chosen_table()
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


def _holder(runs: Runs) -> str:
    return f"{runs.source} has" if runs.source else "there are"


def _bound(runs: Runs, criterion: Criterion, order: int | None, joint: bool) -> WilksBound:
    """Each output keeps its own order statistic. That box holds Wald's, for which the confidence is exact."""
    criterion = dataclasses.replace(criterion, outputs=len(runs.output_names) if joint else 1)
    n, failures = len(runs), int(runs.failed.sum())
    order = criterion.order(n, order, _holder(runs), _FEWER_OUTPUTS * (criterion.outputs > 1))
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
    low, high = _order_statistic(runs, lower, -np.inf), _order_statistic(runs, upper, np.inf)
    if runs.fit is not None and not runs.failed.all():
        levels = (np.array([lower or 1, upper or 1]) - 0.5) / len(runs)
        # Bounds that hold at once share the risk, as Bonferroni's do.
        risk = (1 - confidence) / (len(runs.output_names) if fields["joint"] else 1)
        margins = runs.fit.quantile_margins(runs.x[~runs.failed], runs.y_table[~runs.failed], levels, 1 - risk)
        low, high = low - margins.below[0], high + margins.above[1]
    notes = runs.inherited
    if failures := int(runs.failed.sum()):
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
