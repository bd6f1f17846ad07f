"""`monotone_wilks`: Wilks' bound on a large plain sample, from few runs of a monotone model.

A draw's output is at most that of any run that is worse on every input. The order statistic of those ceilings is at
least that of the outputs, so it bounds the same share with at least the same confidence, whatever runs were made.

1. Pilot runs train a surrogate, and a dry run of it on another sample chooses the order.
2. The runs of `cover.py` bring every draw but the `order - 1` most extreme under a target. That is the predicted order
   statistic or, if the budget is too small for it, the nearest value that the runs left should prove.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from otuq._base import plotting
from otuq._base.errors import InputError
from otuq._base.formatting import Grid, counted, digits_for, outwards, percent, percent_reached, unit_suffix, with_unit
from otuq._base.limits import SETTLED_TABLE_RUNS, SETTLED_WILKS_VALUES
from otuq._base.seeds import Seed
from otuq._base.validation import Array, whole
from otuq.inputs.inputs import Inputs
from otuq.models.model import ModelLike
from otuq.monotone.assumptions import Direction, HasDirections, MonotoneOrder
from otuq.monotone.cover import Cover, CoverSearch, cost_of
from otuq.monotone.cube import CubeRuns
from otuq.monotone.presentation import MonotoneResult, draw_history, shared_fields
from otuq.monotone.quantile import QuantileHistory
from otuq.propagation.wilks import Side, WilksCriterion
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A dry run leaves unplanned this times the root of the runs left, for each decade of the tail: far out, the cost varies
# more between samples. Chosen on other seeds of benchmarks/settled_samples.py.
_RESERVE = 1.1
# The others are choices, not tuned.
_DRY_SAMPLES = 2  # for each size, since the cost of a small sample varies much
_PILOT_DRAWS = 2000
_TABLE_DRAWS = 20_000  # when there is no run to make
_HIGHEST_ORDER = 1000  # that is chosen: past it, the tail beyond the bound is within 5 % of that asked for
_MOST_CHOSEN_DRAWS = 300_000
# By which a target may give way, over its distance from the median.
_SLACKS = np.concatenate([np.geomspace(0.002, 4, 31), np.geomspace(6, 6000, 20)])
_DOUBT = 3.0  # a draw is run if it may lie inside the bound, within so many of the surrogate's standard deviations
_SHOWN_RUNS = 0.8  # the share of them that the plot is sure to show
_LOOSE = 0.25  # with more slack than this, the bound gets a warning


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SettledWilksBound(MonotoneResult):
    """Wilks' bounds on `n` plain draws, which the runs have bounded by monotonicity.

    Attributes
    ----------
    lower, upper
        The bounds: the order statistics of the draws, or further out. An open side is infinite.
    confidence
        The confidence reached, which is at least the one asked for.
    coverage
        The share of the output that is bounded.
    side
        "upper", "lower" or "both".
    n
        The number of draws.
    order
        Each bound stands for the `order`-th most extreme draw.
    ranks
        The ranks of those among the sorted draws, from 1 upwards: one for each side asked for.
    history
        The bounds against the number of runs.
    """

    title = "Wilks bound, settled by monotonicity"

    lower: float
    upper: float
    confidence: float
    coverage: float
    side: str
    n: int
    order: int
    ranks: tuple[int, ...]
    history: QuantileHistory

    def _sides(self) -> dict[str, float]:
        both = {"lower": self.lower, "upper": self.upper}
        return {self.side: both[self.side]} if self.side in both else both

    def _written(self) -> list[str]:
        outputs = self._studied.y[~self._studied.failed]
        spread = float(np.subtract(*np.quantile(outputs, [0.75, 0.25]))) if outputs.size else 0.0
        return [outwards(value, digits_for(value, spread), side == "upper") for side, value in self._sides().items()]

    def answer(self) -> str:
        if not all(map(math.isfinite, self._sides().values())):
            return f"There is no finite bound: {counted(self.calls, 'run')} left too many of {self.n:,} draws open."
        name = self._studied.output_names[0]
        relation = {"upper": "at most", "lower": "at least"}.get(self.side, "between")
        limits = f"{relation} {' and '.join(self._written())}{unit_suffix(name, self._studied.units)}"
        return (
            f"With {percent_reached(self.confidence)} confidence, {name} is {limits} in at least "
            f"{percent(self.coverage)} of cases, {self._proviso}. {counted(self.calls, 'run')} stand for "
            f"{counted(self.n, 'draw')}, at order {self.order}."
        )

    def tables(self) -> list[Grid]:
        header = [f"{side} bound (rank {rank:,})" for side, rank in zip(self._sides(), self.ranks, strict=True)]
        row = [with_unit(self._studied.output_names[0], self._studied.units), *self._written()]
        caption = f"From {counted(self.calls, 'run')}, for {counted(self.n, 'draw')}"
        return [Grid(["output", *header], [row], caption), self._assumption_table()]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the bounds against the number of runs, over the outputs of those runs.

        Parameters
        ----------
        ax
            The axes to draw on. By default, new ones.

        Returns
        -------
        Axes
            The axes drawn on.
        """
        ax, history, outputs = plotting.axes(ax), self.history, self._studied.y
        known = outputs[np.isfinite(outputs)]
        ends = [value for value in self._sides().values() if math.isfinite(value)] or [*known[:1], 0.0][:1]
        # A few runs of the audit may lie very far out, and would flatten the rest.
        reach = np.quantile(np.abs(known[:, None] - ends).min(axis=1), _SHOWN_RUNS) if known.size else 0.0
        room = 1.5 * reach or abs(ends[0]) or 1.0
        ax.plot(history.calls, outputs, ".", color=plotting.GREY, markersize=4, label="run")
        names = [f"{side} bound" if side in self._sides() else None for side in ("lower", "upper")]
        draw_history(ax, history.calls, history.lower, history.upper, min(ends) - room, max(ends) + room, names)
        ax.set(xscale="linear", ylabel=plotting.label(self._studied.output_names[0], self._studied.units))
        plotting.legend(ax)
        return ax


def monotone_wilks(
    model: ModelLike | Runs,
    inputs: Inputs,
    *,
    directions: Mapping[str, Direction] | HasDirections,
    coverage: float = 0.95,
    confidence: float = 0.95,
    side: Side = "upper",
    budget: int | None = None,
    order: int | None = None,
    runs: Runs | None = None,
    batch: int = 1,
    tolerance: float = 0.0,
    audit: int | None = None,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> SettledWilksBound:
    """Wilks' bound on `coverage` of the output, from far fewer runs of a monotone model than it has draws.

    The draws are those of `wilks.study` with the same order and seed, and the bound is never inside their order
    statistic. It assumes nothing but `directions`, and holds for any dependence and whenever the budget ends.

    Parameters
    ----------
    coverage
        The share of the output to bound. With both sides, it is the share between the two bounds.
    confidence
        The probability that the bound holds that share.
    side
        "upper", "lower" or "both".
    order
        The bound stands for the `order`-th most extreme draw. A higher order takes more draws, and is less pessimistic.
        By default, the highest that the budget should settle, judged on another sample.
    model, inputs, directions, budget, runs, batch, tolerance, audit, output, seed, progress
        As in `monotone_monte_carlo`.

    Returns
    -------
    SettledWilksBound
        `lower` and `upper`, with the `confidence` reached, the number `n` of draws and the `ranks` among them.

    Raises
    ------
    NotMonotoneError
        If two runs contradict the directions.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=1), "S": uq.laws.normal(mean=2, sd=1)})
    >>> options = {"coverage": 0.999, "order": 1, "seed": 1}
    >>> result = uq.monotone_wilks("S - R", inputs, directions={"R": -1, "S": 1}, budget=40, **options)
    >>> result.n, result.upper == uq.wilks.study("S - R", inputs, **options).upper
    (2995, True)
    """
    criterion = WilksCriterion.of(coverage, confidence, side)
    order = None if order is None else whole("order", order)
    # From here on, the output is oriented so that the side +1 is a lower bound. Only both sides need the side -1.
    assumed = MonotoneOrder(inputs, directions, output_sign=1 if side == "lower" else -1)
    sides = [1, -1] if side == "both" else [1]
    most_draws = SETTLED_WILKS_VALUES // len(inputs.names)
    if (needed := criterion.size(order or 1)) > most_draws:
        raise InputError(
            f"{criterion.describe(order or 1)} needs {needed:,} draws, past the limit of {most_draws:,} for these "
            "inputs. For so rare an event, use monotone_monte_carlo()."
        )
    checked = CubeRuns(
        model,
        assumed,
        threshold=None,
        runs=runs,
        budget=budget,
        batch=batch,
        tolerance=tolerance,
        audit=audit,
        output=output,
        seed=seed,
        progress=progress,
        most_given=SETTLED_TABLE_RUNS,
    )

    with checked.running():
        search = CoverSearch(checked)
        if checked.calls < checked.budget:
            draws = _bounded_sample(search, criterion, sides, order, most_draws)
        else:
            order = order or criterion.order(max(min(_TABLE_DRAWS, most_draws), needed), None)
            draws = _BoundedDraws(checked, criterion.size(order), order, sides, checked.seed)
            search.surrogate.learn([], compare=True)
        bounds = draws.bounds()
        slack = draws.slack(search)

    # Adding 0 turns -0 into 0.
    lower, upper = (bounds if assumed.output_sign > 0 else -bounds[::-1]) + 0.0
    n = len(draws.points)
    return SettledWilksBound(
        lower=float(lower[-1]),
        upper=float(upper[-1]),
        confidence=criterion.reached(n, draws.order),
        coverage=criterion.coverage,
        side=side,
        n=n,
        order=draws.order,
        ranks=criterion.ranks(n, draws.order),
        history=QuantileHistory(np.arange(1, len(checked) + 1), lower, upper),
        warnings=(*checked.warnings(of_draws=True), *_width_warnings(checked, bounds[: len(sides), -1], slack)),
        **shared_fields(checked, (1 - criterion.coverage) / len(sides)),
    ).announced()


class _BoundedDraws:
    """The `n` draws of a seed. For each of the `sides`, it has the least that side × the output can be at each."""

    def __init__(self, runs: CubeRuns, n: int, order: int, sides: Sequence[int], seed: int) -> None:
        self._runs = runs
        self.order = order
        self.points = np.asfortranarray(runs.order.oriented(runs.order.inputs.sample(n, "random", seed)))
        self._floors = {side: np.full(n, -np.inf) for side in sides}
        self._is_run = np.zeros(n, bool)
        self._history: list[list[float]] = []

    def bounds(self) -> Array:
        """The lower and the upper bound on the oriented output after each run, as two rows."""
        runs = self._runs
        for row in range(len(self._history), len(runs)):
            if not np.isnan(runs.outputs[row]):
                self._is_run |= (self.points == runs.points[row]).all(axis=1)
                for side, floors in self._floors.items():
                    np.maximum(floors, runs.floors(row, self.points, side), out=floors)
            least = {side: self._order_statistic(floors) for side, floors in self._floors.items()}
            self._history.append([least[1], -least.get(-1, -np.inf)])
        return np.reshape(self._history, (-1, 2)).T

    def targets(self, search: CoverSearch) -> list[_Target]:
        """For each side, what the runs should come to prove."""
        self.bounds()
        predicted = search.surrogate.outputs(self.points)
        # Draws where runs fail count among the most extreme, as in Wilks' own method, if there is room for them.
        is_failing = ~search.surrogate.may_finish(self.points)
        found = []
        for side, floors in self._floors.items():
            is_final = self._is_run | (is_failing & (np.count_nonzero(is_failing & np.isinf(floors)) < self.order))
            provable = np.where(is_final, floors, np.maximum(side * predicted - self._runs.tolerance, floors))
            value = self._order_statistic(provable)
            scale = float(np.median(provable) - value or np.ptp(predicted))
            rows = np.flatnonzero(floors < value)
            found.append(_Target(side, self.order, value, scale, self.points[rows], floors[rows], provable[rows]))
        return found

    def slack(self, search: CoverSearch) -> float:
        """How far the looser bound seems to be from its target, over the distance from there to the median."""
        targets = [each for each in self.targets(search) if each.scale > 0]
        gaps = [(each.value - self._order_statistic(self._floors[each.side])) / each.scale for each in targets]
        return max(gaps, default=0.0)

    def _order_statistic(self, values: Array) -> float:
        return float(np.partition(values, self.order - 1)[self.order - 1])


@dataclass(frozen=True, eq=False)
class _Target:
    """`side` × the output is to be shown at least `value`, at all the draws but `order` - 1.

    `points` are the draws for which that is not known. They have their `floors`, and should come to have `provable`
    ones. `scale` is the distance from `value` to the median.
    """

    side: int
    order: int
    value: float
    scale: float
    points: Array
    floors: Array
    provable: Array

    def cover(self, search: CoverSearch, most_runs: float, slack: float = 0.0) -> Cover:
        """The plan for a value that gives way by `slack` times the scale; if that is infinite, for any finite bound."""
        if math.isinf(slack):
            unbounded = np.flatnonzero(np.isinf(self.floors))
            rows = unbounded[np.argsort(self.provable[unbounded], kind="stable")[self.order - 1 :]]
            return Cover(search, self.side, -self.side * math.inf, self.points[rows], most_runs)
        value = self.value - slack * self.scale
        beyond = int(np.count_nonzero(self.provable < value))
        is_wanted = (self.floors < value) & (self.provable >= value)
        # The lower the value, the fewer draws lie beyond it, and the more of the others may be left open.
        return Cover(search, self.side, self.side * value, self.points[is_wanted], most_runs, self.order - 1 - beyond)

    def doubts(self, search: CoverSearch) -> Cover:
        """Once the value is proved, the plan for the draws that may not lie beyond it, and would then tighten it."""
        points = self.points if len(self.points) < self.order else self.points[:0]
        mean, sd = search.surrogate.margins(points, np.full(len(points), self.side * self.value))
        is_doubtful = self.side * mean > -_DOUBT * sd - search.surrogate.largest_error
        is_doubtful &= search.surrogate.may_finish(points) & ~search.runs.was_run(points)
        return Cover(search, self.side, self.side * self.value, points[is_doubtful], search.runs.batch)


def _bounded_sample(
    search: CoverSearch, criterion: WilksCriterion, sides: Sequence[int], order: int | None, most_draws: int
) -> _BoundedDraws:
    """Spend the budget on the sample of this order, or of the highest that it should settle."""
    runs = search.runs
    tail = (1 - criterion.coverage) / len(sides)
    least = criterion.size(1)

    def sample(size: int, seed: int) -> _BoundedDraws:
        highest = criterion.order(size, None)
        return _BoundedDraws(runs, criterion.size(highest), highest, sides, seed)

    def plan(draws: _BoundedDraws, most_runs: float) -> list[Cover]:
        return [target.cover(search, most_runs) for target in draws.targets(search)]

    def audit(draws: _BoundedDraws, is_last: bool) -> None:
        search.audit({each.side: each.side * each.value for each in draws.targets(search)}, tail, is_last)

    # An order that is given leaves nothing to hide, so the pilot runs bound the sample itself.
    draws = sample(criterion.size(order), runs.seed) if order else sample(max(_PILOT_DRAWS, least), search.pilot_seed)
    search.begin(tail, sides, lambda most_runs: plan(draws, most_runs), lambda: audit(draws, is_last=False))
    if order is None:
        most_draws = max(min(most_draws, _MOST_CHOSEN_DRAWS, int(_HIGHEST_ORDER / tail)), least)

        def cost(size: int) -> float:
            samples = [sample(size, search.pilot_seed + size + each) for each in range(_DRY_SAMPLES)]
            return sum(cost_of(plan(each, 2 * runs.design_runs_left)) for each in samples) / _DRY_SAMPLES

        reserve = _RESERVE * math.log10(max(0.5 / tail, 1))
        share = 1 - reserve / math.sqrt(runs.design_runs_left + reserve**2 + 1)
        draws = sample(search.largest_size(cost, 3 * least, least, most_draws, share), runs.seed)

    while runs.design_runs_left > 0:
        targets = draws.targets(search)
        has_run = search.advance(_affordable(search, targets))
        if not has_run and not search.advance([each.doubts(search) for each in targets]):
            break
    audit(draws, is_last=True)
    return draws


def _affordable(search: CoverSearch, targets: list[_Target]) -> list[Cover]:
    """The plan with the least slack that the runs left can carry out."""
    left = search.useful_runs

    def plan(slack: float) -> list[Cover]:
        return [target.cover(search, left, slack=slack) for target in targets]

    def fits(covers: list[Cover]) -> bool:
        return cost_of(covers) <= left + 0.5 and not any(cover.is_hopeless for cover in covers)

    if fits(best := plan(0.0)):
        return best
    if math.isinf(cost_of(best := plan(math.inf))) and left > len(targets):
        return []
    low, high = 0, len(_SLACKS)
    while low < high:
        middle = (low + high) // 2
        if fits(covers := plan(_SLACKS[middle])):
            best, high = covers, middle
        else:
            low = middle + 1
    return best


def _width_warnings(runs: CubeRuns, bounds: Array, slack: float) -> list[str]:
    # A budget that is too small for a closer bound may be left partly unspent.
    advice = runs.advice(is_short=True)
    if runs.model is None:
        advice += " If the runs are a random sample, wilks.bound() may give a closer bound."
    if not np.isfinite(bounds).all():
        return [f"too many draws are bounded by no run, so the bound is infinite. {advice}"]
    if slack > _LOOSE:
        return [
            "the bound holds, but the runs were too few to bring it close to the order statistic of the draws. The "
            f"gain is small when many inputs matter equally, or slopes are loosely bounded. {advice}"
        ]
    return []
