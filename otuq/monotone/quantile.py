"""`monotone_quantile`: sure bounds on both sides of a quantile.

The smaller tail is taken as the event, since volumes near 0 keep their precision. The quantile is at most s if the runs
at or below s settle more than that tail, and at least s if those at or above s leave less. Runs at the quantile itself
would prove neither, so each bound has its own *target*: the nearest threshold that the runs left should just prove.
The *excess* at a threshold is log(probability / tail), for a bound on its probability or an estimate of it.
"""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from otuq._base import plotting
from otuq._base.formatting import Grid, counted, digits_for, number, outwards, percent, unit_suffix, with_unit
from otuq._base.seeds import Seed, Stream, generator
from otuq._base.validation import Array, Indices, fraction
from otuq.inputs.inputs import Inputs
from otuq.models.model import ModelLike
from otuq.monotone.acquisition import Acquisition, Wanted, run_batch
from otuq.monotone.assumptions import HasDirections, MonotoneOrder
from otuq.monotone.audit import run_with_audit
from otuq.monotone.cube import CubeRuns, require_volumes
from otuq.monotone.presentation import USEFUL_RATIO, SureBounds, draw_history, shared_fields, unless_audited
from otuq.monotone.volumes import WORK, halvings, split_cube
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each value is a choice, not tuned; docs/benchmarks.md measures them together.
_FINAL_WORK = WORK / 4  # for each volume of the final bounds, and of those of a given table
_HISTORY_WORK = WORK / 100  # for the other bounds of the history
_PLANNING_WORK = WORK / 50  # for those that guide the runs
_MARGIN = 1e-7  # of the tail, by which the first two runs overshoot what they must prove
_USEFUL_TABLE = 10  # a table of more runs, if it bounds the quantile, replaces the runs on the diagonal
_RETRIES = 10  # of those first two runs, if they fail
_RETRY_STEP = 0.3  # the mean move outwards, in normal scores, of each input of a retry
_RELIED_ON = 0.6  # a plan counts on only this share of the runs left, since a missed target leaves a far worse bound
_END_SHARE = 0.3  # with less of the budget left, a target that is not proved yet moves no closer
_NEARLY_PROVED = 0.02  # a bound within this share of the gap between the targets has reached its own
_TRIALS = 4  # thresholds tried for a target; twice as many for the estimate
_TARGET_PRECISION = 0.1  # of the distance that a bound has to go, in log-probability
_ESTIMATE_PRECISION = 0.02  # in log-probability
_LINEAR_RATIO = 6  # if the bounds' probabilities are within this factor, the estimate is interpolated
_DISTINCT_SHARE = 0.7  # with fewer distinct values among the runs, the output has plateaus
_SAME_OUTPUT = 1e-12  # bounds this close, relatively, need no more runs
_CONSTANT_OUTPUT = 1e-9  # runs this close, relatively, get a warning

_SIDES: tuple[Wanted, Wanted] = ("safe", "failing")  # the runs that prove the lower bound, and the upper one


@dataclass(frozen=True, eq=False)
class QuantileHistory:
    """The sure bounds on a quantile, as the runs came in.

    Attributes
    ----------
    calls
        Some numbers of runs, closer together towards both ends.
    lower, upper
        The bounds after each.
    """

    calls: Indices
    lower: Array
    upper: Array


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class QuantileBounds(SureBounds):
    """The quantile of order `level` lies between `lower` and `upper`, either of which may be infinite.

    Attributes
    ----------
    estimate
        A value between the bounds, with no confidence level; NaN if no run finished.
    level
        The order of the quantile.
    history
        The bounds against the number of runs.
    """

    title = "Sure bounds on a quantile"

    estimate: float
    level: float
    history: QuantileHistory

    def _written(self) -> tuple[str, str, str]:
        digits = digits_for(max(abs(self.lower), abs(self.upper)), self.upper - self.lower)
        return outwards(self.lower, digits, False), outwards(self.upper, digits, True), number(self.estimate, digits)

    def answer(self) -> str:
        name = self._studied.output_names[0]
        unit = unit_suffix(name, self._studied.units)
        subject = f"The {percent(self.level)} quantile of {name}"
        if self.lower == self.upper:
            return f"{subject} is {repr(self.lower).removesuffix('.0')}{unit} {self._proviso}."
        lower, upper, estimate = self._written()
        ends = []
        if math.isfinite(self.lower):
            ends.append(f"at least {lower}{unit}")
        if math.isfinite(self.upper):
            ends.append(f"at most {upper}{unit}")
        if not ends:
            return f"{subject} is not bounded by these runs."
        return (
            f"{subject} is {' and '.join(ends)} {self._proviso}. The estimate is {estimate}{unit}, with no confidence "
            "level."
        )

    def tables(self) -> list[Grid]:
        header = ["output", "level", "sure lower bound", "sure upper bound", "estimate (no confidence level)"]
        row = [with_unit(self._studied.output_names[0], self._studied.units), percent(self.level), *self._written()]
        return [Grid(header, [row], f"From {counted(self.calls, 'run')}"), self._assumption_table()]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the bounds against the number of runs, on a scale that shows the last ones, and the estimate.

        Parameters
        ----------
        ax
            The axes to draw on. By default, new ones.

        Returns
        -------
        Axes
            The axes drawn on.
        """
        ax, history = plotting.axes(ax), self.history
        last = [value for value in (self.lower, self.upper, self.estimate) if math.isfinite(value)] or [0.0]
        every = [value for value in (*history.lower, *history.upper, *last) if math.isfinite(value)]
        room = 8 * (max(last) - min(last)) or max(every) - min(every) or abs(last[0]) or 1.0
        bottom, top = max(min(every), min(last) - room), min(max(every), max(last) + room)
        margin = 0.08 * (top - bottom or room)
        draw_history(ax, history.calls, history.lower, history.upper, bottom - margin, top + margin)
        if math.isfinite(self.estimate):
            ax.axhline(self.estimate, linestyle="--", color=plotting.GREY, linewidth=1, label="last estimate")
        output = plotting.label(self._studied.output_names[0], self._studied.units)
        ax.set(xscale="linear", ylabel=f"{percent(self.level)} quantile of {output}")
        plotting.legend(ax)
        return ax


def monotone_quantile(
    model: ModelLike | Runs,
    inputs: Inputs,
    *,
    level: float,
    directions: Mapping[str, int] | HasDirections,
    budget: int | None = None,
    runs: Runs | None = None,
    batch: int = 1,
    tolerance: float = 0.0,
    audit: int | None = None,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> QuantileBounds:
    """Sure bounds on the smallest y with P(Y ≤ y) ≥ `level`, for a model that is monotone in each independent input.

    The runs are planned for the whole budget, so the bounds close mostly towards its end.

    Parameters
    ----------
    level
        The level of the quantile, between 0 and 1.
    model, inputs, directions, budget, runs, batch, tolerance, audit, output, seed, progress
        As in `monotone_bounds`.

    Returns
    -------
    QuantileBounds
        `lower` and `upper`, with an estimate between them.

    Raises
    ------
    NotMonotoneError
        If two runs contradict the directions.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.uniform(low=0, high=1), "b": uq.laws.uniform(low=0, high=1)})
    >>> result = uq.monotone_quantile("a + b", inputs, level=0.995, directions={"a": 1, "b": 1}, budget=60, seed=1)
    >>> 1.88 < result.lower <= 1.9 <= result.upper < 1.92
    True
    """
    level = fraction("level", level)
    tail = min(level, 1 - level)
    order = MonotoneOrder(inputs, directions, output_sign=1 if level <= 0.5 else -1)
    require_volumes(order, "monotone_wilks")
    checked = CubeRuns(
        model,
        order,
        threshold=None,
        runs=runs,
        budget=budget,
        batch=batch,
        tolerance=tolerance,
        audit=audit,
        output=output,
        seed=seed,
        progress=progress,
    )

    with checked.running():
        search = _QuantileSearch(checked, tail)
        run_with_audit(checked, [search.start, search.advance], search.rough_quantile, lambda: tail)
        counts, bounds = _bounds_by_runs(checked, tail)
        estimate, ratio = search.estimate(*bounds[-1])

    if checked.tolerance:
        bounds = np.nextafter(bounds + np.array([-1, 1]) * checked.tolerance, [-np.inf, np.inf])
    # Adding 0 turns -0 into 0.
    lower, upper = np.sort(order.output_sign * bounds + 0.0, axis=1).T
    return QuantileBounds(
        lower=float(lower[-1]),
        upper=float(upper[-1]),
        estimate=order.output_sign * estimate + 0.0,
        level=level,
        history=QuantileHistory(counts, lower, upper),
        warnings=(*checked.warnings(), *_width_warnings(checked, lower[-1], upper[-1], ratio)),
        **shared_fields(checked, tail),
    ).announced()


def _sure_bounds(
    runs: CubeRuns, tail: float, count: int, work: float, known: tuple[float, float]
) -> tuple[float, float]:
    """Two outputs of the first `count` runs that enclose the quantile, noise aside. `known` has the earlier bounds."""
    cube, outputs = runs.cube, runs.outputs[:count]
    values = np.unique(outputs[(outputs >= known[0]) & (outputs <= known[1])])

    def is_proved(value: float, is_upper: bool) -> bool:
        corners = runs.high[:count][outputs <= value] if is_upper else runs.low[:count][outputs >= value]
        # Most values are far from the bound, and are told apart with little work.
        for effort in (work / 64, work / 8, work):
            covered, free, unknown = split_cube(corners, is_upper, effort)
            least = covered if is_upper else free
            if cube.outwards(least, is_upper=False) > tail:
                return is_upper
            if cube.outwards(least + unknown, is_upper=True) < tail:
                return not is_upper
            if not unknown:
                break
        return False

    def first_proved(candidates: Array, is_upper: bool, default: float) -> float:
        index = bisect.bisect_left(candidates.tolist(), True, key=lambda value: is_proved(value, is_upper))
        return float(candidates[index]) if index < len(candidates) else default

    return first_proved(values[::-1], False, known[0]), first_proved(values, True, known[1])


def _bounds_by_runs(runs: CubeRuns, tail: float) -> tuple[Indices, Array]:
    """Some numbers of runs, closer together towards both ends, and the sure bounds after each."""
    total = len(runs)
    near_the_end = [total - size for size in halvings(total - runs.given)[-5:]]
    counts = np.unique([*halvings(total), runs.given, *near_the_end])[1:]
    bounds = [(-math.inf, math.inf)]
    for count in counts.tolist():
        work = _FINAL_WORK if count in (total, runs.given) else _HISTORY_WORK
        bounds.append(_sure_bounds(runs, tail, count, work, known=bounds[-1]))
    return counts, np.array(bounds[1:])


def _width_warnings(runs: CubeRuns, lower: float, upper: float, ratio: float) -> list[str]:
    outputs = runs.outputs[runs.is_finished]
    # R - S is constant along the diagonal if the sign of S is wrong, and then nothing is left to contradict it.
    if math.isfinite(upper - lower) and np.ptp(outputs) <= _CONSTANT_OUTPUT * np.abs(outputs).max():
        return [f"every run gave the same output. It may be constant{unless_audited(runs)}"]
    if open_sides := [side for side, bound in (("below", lower), ("above", upper)) if math.isinf(bound)]:
        sides = " or ".join(open_sides)
        return [f"the runs do not bound the quantile from {sides}, so the estimate is a mere guess. {runs.advice()}"]
    if ratio <= USEFUL_RATIO:
        return []
    return [
        f"the sure bounds are too wide to tell the quantile: their tail probabilities seem over a factor of "
        f"{USEFUL_RATIO} apart. {runs.advice()}"
    ]


class _ThresholdTrial(NamedTuple):
    """A threshold, and the logarithm of the ratio of a probability there to the tail."""

    threshold: float
    excess: float


class _QuantileSearch:
    """Chooses the runs for the quantile of order `tail` of the oriented output, and estimates it."""

    def __init__(self, runs: CubeRuns, tail: float) -> None:
        self._runs = runs
        self._tail = tail
        self._source = generator(runs.seed, Stream.UNDECIDED)
        self._targets: dict[Wanted, Acquisition] = {}
        self._bounds = (-math.inf, math.inf)
        self._next_plan = 0  # the number of runs at which the targets are chosen again
        self._slope = math.nan  # of the threshold against the excess, as the last trials had it

        # On the diagonal: the one run that proves an upper bound by itself, the one that proves a lower bound, and
        # three between them.
        dimension = runs.cube.dimension
        margin = 2 * runs.cube.resolution + _MARGIN * tail
        # A run at CDF value u on every axis has the volume u^dimension below it, and (1 - u)^dimension above it.
        top = special.ndtri((tail + margin) ** (1 / dimension))
        bottom = special.ndtri(-math.expm1(math.log1p(-max(tail - margin, tail / 2)) / dimension))
        count = 2 if dimension == 1 else 5
        heights = np.linspace(bottom, top, 5)[[4, 0, 2, 3, 1]]
        self._first_points = np.repeat(heights[:count, None], dimension, axis=1)
        self._retry_signs = np.array([1, -1, 0, 0, 0])[:count]
        self._retries_left = _RETRIES

    def start(self, count: int) -> bool:
        """Make up to `count` of the runs on the diagonal, unless earlier runs have bounded the quantile."""
        runs = self._runs
        if len(runs) == runs.given > _USEFUL_TABLE and math.isfinite(np.ptp(self._updated_bounds())):
            return False
        z, later_points = np.split(self._first_points, [count])
        signs, later_signs = np.split(self._retry_signs, [count])
        # A run that gave no output is retried further out on every axis, where it still proves a bound on its side.
        again = np.flatnonzero(np.isnan(runs.run_at(z)) & (signs != 0))[: self._retries_left]
        moved = z[again] + signs[again, None] * self._source.exponential(_RETRY_STEP, z[again].shape)
        self._first_points = np.vstack([later_points, moved])
        self._retry_signs = np.append(later_signs, signs[again])
        self._retries_left -= len(again)
        return self._first_points.size > 0

    def advance(self, count: int) -> bool:
        """Make up to `count` runs. False if the bounds have met."""
        runs = self._runs
        if not runs.is_finished.any():
            runs.run_at(self._source.standard_normal((count, runs.cube.dimension)))
            return True
        if len(runs) >= self._next_plan:
            if self._have_bounds_met():
                return False
            self._plan()
        if not run_batch(runs, [self._targets[wanted] for wanted in self._unproved() or _SIDES], count):
            self._next_plan = 0
        return True

    def rough_quantile(self) -> float:
        """An output near the quantile, with no computation."""
        targets = [acquisition.threshold for acquisition in self._targets.values()]
        return float(np.mean(targets or np.nan_to_num(self._runs.outputs)))

    def estimate(self, low: float, high: float) -> tuple[float, float]:
        """The quantile between two sure bounds, and the ratio of the probabilities that they seem to have."""
        if not self._runs.is_finished.any():
            return math.nan, math.inf
        if low >= high:
            return low, 1.0
        self._bounds = (low, high)
        bottom, top = self._threshold_range()
        at_bottom = self._acquisition(bottom, "both", self._targets.get("failing"))
        at_top = self._acquisition(top, "both", at_bottom)
        trials = [_ThresholdTrial(each.threshold, self._excess(each.estimate())) for each in (at_bottom, at_top)]
        ratio = math.exp(trials[1].excess - trials[0].excess)
        if 1 < ratio < _LINEAR_RATIO and not self._has_plateaus():
            # The runs lie at the two targets, and say little of the thresholds between.
            return float(np.interp(0, [trial.excess for trial in trials], [bottom, top])), ratio
        at_top.boundary.prefer_regression()
        self._solve("both", at_top, lambda each: (self._excess(each.estimate()), _ESTIMATE_PRECISION), trials)
        quantile = min(trials, key=lambda trial: abs(trial.excess)).threshold
        if self._has_plateaus():
            # The quantile of such an output is one of its values: the first that seems to reach the tail.
            values = np.unique(self._runs.outputs[self._runs.is_finished])
            reached = min([trial.threshold for trial in trials if trial.excess >= 0], default=high)
            quantile = values[np.searchsorted(values, reached, "right") - 1]
        return float(np.clip(quantile, low, high)), ratio

    def _plan(self) -> None:
        """Choose both targets. Plans are frequent at first, while the model is learnt, and again towards the end."""
        runs = self._runs
        left = runs.design_runs_left
        # Most runs lie just past a target, and are useless for a closer one. So late plans keep to the unproved ones.
        is_ending = left < _END_SHARE * (runs.budget - runs.given)
        unfinished = self._unproved() if is_ending else []
        allowance = max(round(_RELIED_ON * left / (len(unfinished) or 2)), 1)
        for wanted in unfinished or _SIDES:
            self._choose_target(wanted, allowance, may_move_closer=not unfinished)
        is_last = is_ending and not self._unproved()
        self._next_plan = len(runs) + (left if is_last else max(min(len(runs), left // 2), 2))

    def _choose_target(self, wanted: Wanted, allowance: int, may_move_closer: bool) -> None:
        """Take the threshold that `allowance` runs should just prove."""
        trials: list[_ThresholdTrial] = []

        def is_provable(excess: float) -> bool:
            return (excess > 0) == (wanted == "failing")

        def forecast(acquisition: Acquisition) -> tuple[float, float]:
            present, excess = map(self._excess, acquisition.forecast(allowance))
            progress = abs(excess - present)
            if may_move_closer:
                to_estimate = abs(excess - self._excess(acquisition.estimate()))
                return excess, _TARGET_PRECISION * min(to_estimate, progress, 1)
            # The first trial is the present target, which stays if it can be proved.
            return excess, math.inf if is_provable(excess) and not trials else _TARGET_PRECISION * progress

        threshold, last = self._solve(wanted, self._targets.get(wanted), forecast, trials)
        provable = [trial.threshold for trial in trials if is_provable(trial.excess)]
        if self._has_plateaus() or not may_move_closer or len(provable) == len(trials):
            # The forecast moves in jumps here, or no trial has bracketed the root: only a tried threshold is safe.
            threshold = (min if wanted == "failing" else max)(provable, default=threshold)
        self._targets[wanted] = last if last.threshold == threshold else self._acquisition(threshold, wanted, last)

    def _solve(
        self,
        wanted: Wanted,
        previous: Acquisition | None,
        measure: Callable[[Acquisition], tuple[float, float]],
        trials: list[_ThresholdTrial],
    ) -> tuple[float, Acquisition]:
        """The threshold where the excess is 0, and the last acquisition. `measure` gives an excess and its tolerance.

        It adds to `trials`. Each is noisy and costs a fit, so only a few are made.
        """
        low, high = self._threshold_range()
        if trials or previous is None:
            threshold = self._next_threshold(trials, low, high)
        else:
            threshold = min(max(previous.threshold, low), high)
        for _ in range(2 * _TRIALS if wanted == "both" else _TRIALS):
            if previous is None or wanted == "both" or previous.threshold != threshold or not previous.update():
                previous = self._acquisition(threshold, wanted, previous)
            excess, precision = measure(previous)
            trials.append(_ThresholdTrial(threshold, excess))
            if abs(excess) <= precision:
                break
            threshold = self._next_threshold(trials, low, high)
        assert previous is not None
        return threshold, previous

    def _next_threshold(self, trials: list[_ThresholdTrial], low: float, high: float) -> float:
        """A secant step, or else the median output of the runs that the trials bracket."""
        low = max([trial.threshold for trial in trials if trial.excess < 0], default=low)
        high = min([trial.threshold for trial in trials if trial.excess >= 0], default=high)
        nearest = sorted(trials, key=lambda trial: abs(trial.excess))
        longest = math.inf
        if len(trials) > 1:
            # Trials are noisy, so two that nearly agree give no slope, and a step stays near them.
            longest = 2 * np.ptp([trial.threshold for trial in trials]) or math.inf
            run, rise = np.subtract(nearest[1], nearest[0]).tolist()
            if run * np.sign(rise) > 0 and abs(rise) > abs(nearest[0].excess) / 3:
                self._slope = run / rise
        if trials and not self._has_plateaus():
            secant = nearest[0].threshold - float(np.clip(nearest[0].excess * self._slope, -longest, longest))
            if low < secant < high:
                return secant
        outputs = self._runs.outputs
        between = np.unique(outputs[(outputs > low) & (outputs < high)])
        return float(between[len(between) // 2]) if between.size else (low + high) / 2

    def _unproved(self) -> list[Wanted]:
        """The sides whose target is still well beyond their bound. Until it is proved, their runs count for little."""
        if not self._targets:
            return []
        targets = np.array([self._targets[wanted].threshold for wanted in _SIDES])
        return list(itertools.compress(_SIDES, np.abs(targets - self._bounds) > _NEARLY_PROVED * np.ptp(targets)))

    def _updated_bounds(self) -> tuple[float, float]:
        self._bounds = _sure_bounds(self._runs, self._tail, len(self._runs), _PLANNING_WORK, known=self._bounds)
        return self._bounds

    def _have_bounds_met(self) -> bool:
        runs = self._runs
        low, high = self._updated_bounds()
        if not math.isfinite(high - low):
            return False
        if runs.cube.dimension == 1:
            # The first two runs are as close as the margin allows.
            between = (runs.outputs >= low) & (runs.outputs <= high)
            if np.ptp(runs.high[between]) <= 100 * _MARGIN * self._tail:
                return True
        return high - low <= max(runs.tolerance / 10, _SAME_OUTPUT * min(abs(low), abs(high)))

    def _has_plateaus(self) -> bool:
        outputs = self._runs.outputs[self._runs.is_finished]
        return len(np.unique(outputs)) < _DISTINCT_SHARE * len(outputs)

    def _threshold_range(self) -> tuple[float, float]:
        """The lowest and the highest threshold that are worth a trial."""
        low, high = self._bounds
        return (
            low if math.isfinite(low) else math.nextafter(np.nanmin(self._runs.outputs), -math.inf),
            math.nextafter(high, -math.inf) if math.isfinite(high) else float(np.nanmax(self._runs.outputs)),
        )

    def _excess(self, probability: float) -> float:
        return math.log(max(probability / self._tail, 1e-9))

    def _acquisition(self, threshold: float, wanted: Wanted, previous: Acquisition | None) -> Acquisition:
        acquisition = Acquisition(self._runs, threshold, wanted, self._source, previous)
        acquisition.update()
        return acquisition
