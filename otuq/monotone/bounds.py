"""`monotone_bounds`: sure bounds on a failure probability (Bousquet, 2012; Moutoussamy and others, 2014).

1. A bisection along the diagonal of the cube, where one run settles most.
2. The runs of one of the strategies of `estimators.py`, with the audit of `audit.py` among them.
3. The bounds: the volume below the failing runs, and that above no safe run. They rest on the runs alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import special

from otuq._base import plotting
from otuq._base.errors import InputError, UQError
from otuq._base.formatting import Grid, counted, estimate_figures, number, outwards, percent
from otuq._base.seeds import Seed
from otuq._base.validation import Array, Indices, fraction, one_of
from otuq.inputs.inputs import Inputs
from otuq.models.model import ModelLike
from otuq.monotone.audit import run_with_audit
from otuq.monotone.cube import CubeRuns, require_volumes
from otuq.monotone.estimators import ImportanceStrategy, TightStrategy, UniformStrategy
from otuq.monotone.presentation import (
    USEFUL_RATIO,
    Scale,
    SettledRegions,
    SureBounds,
    draw_history,
    shared_fields,
    unless_audited,
)
from otuq.monotone.systems import StatedDirections, bounded_modes, oriented_event
from otuq.monotone.volumes import WORK, VolumeBounds, split_cube, volume_bounds
from otuq.reliability.events import System, Thresholds, stated_event
from otuq.reliability.modes import FailureMode, mode_tables
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Each value is a choice, not tuned. Heights on the diagonal are normal scores.
# The heights that are tried until the outcome changes. Φ(-9.3) is about 1e-20, and Φ(8.2) is 1 but for rounding.
_HEIGHTS = np.array([-9.3, -7.5, -6, -4.5, -3, -2, -1, 0, 1, 2, 3, 4.5, 6, 8.2])
_LAST_HEIGHT = 8  # a run at the last of them comes back at least this high, after rounding in the CDF
_SAME_HEIGHT = 1e-6  # the allowance for that rounding elsewhere
_FIRST_REACH = 3  # a batch goes no further out until it must, since a model may not hold there
_MOST_CUTS = 7  # of the bracket, in one batch
_BRACKET = 0.25  # the length at which the bisection stops
_ROUGH_WORK = WORK / 100  # for the bounds that tell the audit how far to go
_ROUGH_RATIO = 30  # the probability is taken to be at least the upper bound over this
_NEARLY_CERTAIN = 1 - 1e-7  # past this lower bound, a warning says that the event may be certain
_NEARLY_IMPOSSIBLE = 1e-14  # and under this upper bound, that it may be impossible
_MANY_INPUTS = 4  # with more, the advice is to fix some
_MANY_NEAR_THRESHOLD = 0.3  # with a larger share of the runs within the tolerance, the advice is to lower it

_STRATEGIES: dict[str, type[TightStrategy | UniformStrategy | ImportanceStrategy]] = {
    "tight": TightStrategy,
    "uniform": UniformStrategy,
    "importance": ImportanceStrategy,
}
_ESTIMATORS = {"first": "first: unbiased, one draw a run", "second": "second: every draw, biased on few runs"}


@dataclass(frozen=True, eq=False)
class BoundsHistory:
    """The sure bounds on a probability, as the runs came in.

    Attributes
    ----------
    calls
        The numbers of runs: each new one, and a few within a given table.
    lower, upper
        The bounds after each.
    probability
        The estimate, or NaN where it was not worked out.
    """

    calls: Indices
    lower: Array
    upper: Array
    probability: Array


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ProbabilityBounds(SureBounds):
    """The probability of `event` lies between `lower` and `upper`.

    Attributes
    ----------
    probability
        An estimate between the bounds; NaN if no run finished.
    interval
        Its confidence interval, or the sure bounds if `confidence` is None.
    confidence
        The level of `interval`, for a random strategy with enough draws.
    variance
        That of a random strategy's estimate, or None.
    fisher_information
        That of the conditional likelihood of "uniform", or None.
    estimators
        For "importance", the `probability` and the `variance` of its "first" and "second" estimators.
    strategy
        How the runs were chosen.
    event
        The event, as it is written.
    history
        The bounds and the estimate against the number of runs.
    modes
        For a system: each `FailureMode`, with its sure bounds as the interval.
    """

    title = "Sure bounds on a probability"

    probability: float
    interval: tuple[float, float]
    confidence: float | None
    variance: float | None
    fisher_information: float | None
    estimators: dict[str, dict[str, float]]
    strategy: str
    event: str
    history: BoundsHistory
    modes: dict[str, FailureMode] | None
    _regions: SettledRegions | None

    def answer(self) -> str:
        _, lower, upper = estimate_figures(self.probability, self.lower, self.upper)
        estimate, low, high = estimate_figures(self.probability, *self.interval)
        bounds = f"between {lower} and {upper}" if self.lower else f"at most {upper}"
        sure = f"P({self.event}) is {bounds} {self._proviso}."
        if math.isnan(self.probability):
            return sure
        if self.confidence is None:
            return f"{sure} The estimate is {estimate}, with no confidence level."
        return f"{sure} The estimate is {estimate}, with a {percent(self.confidence)} interval of [{low}, {high}]."

    def tables(self) -> list[Grid]:
        _, lower, upper = estimate_figures(self.probability, self.lower, self.upper)
        estimate, low, high = estimate_figures(self.probability, *self.interval)
        cells = {"event": self.event, "sure lower bound": lower, "sure upper bound": upper}
        if self.confidence is None:
            cells["estimate (no confidence level)"] = estimate
        else:
            cells |= {"estimate": estimate, f"{percent(self.confidence)} interval": f"[{low}, {high}]"}
        strategy = f', with strategy "{self.strategy}"' if self.new_calls else ""
        tables = [Grid(list(cells), [list(cells.values())], f"From {counted(self.calls, 'run')}{strategy}")]
        if self.estimators:
            rows = [
                [_ESTIMATORS[name], number(each["probability"], 3), number(math.sqrt(each["variance"]), 2)]
                for name, each in self.estimators.items()
            ]
            tables.append(Grid(["estimator", "probability", "standard error"], rows, "Importance sampling"))
        return [*tables, *mode_tables(self.modes), self._assumption_table()]

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: Literal["history", "regions"] = "history",
        after: int | None = None,
        scale: Scale = "normal",
    ) -> Axes:
        """Draw the bounds against the number of runs or, for two inputs, the settled regions.

        Parameters
        ----------
        ax
            The axes to draw on. By default, new ones.
        kind
            "history" or "regions".
        after
            For the regions, how many runs are shown. By default, all.
        scale
            For the regions, "normal" for normal probability paper, or "cdf" for axes on which area is probability.

        Returns
        -------
        Axes
            The axes drawn on.
        """
        if one_of("kind", kind, ("history", "regions")) == "regions":
            return self._two_inputs().draw(ax, after, scale)
        if after is not None or scale != "normal":
            raise InputError('after= and scale= go with kind="regions".')
        ax = plotting.axes(ax)
        history, lower, upper = self.history, self.lower, self.upper
        # The axis is linear for a large probability. Otherwise it is logarithmic, with a factor of 8 to 30 to spare.
        if lower > 0.1:
            room = 8 * (upper - lower)
            bottom, top = max(lower - room, 0), min(upper + room, 1 + room / 20)
            ax.ticklabel_format(axis="y", useOffset=False)
        else:
            # Without a lower bound, the whole descent of the upper one is all that there is to see.
            room = min(max(min(upper / lower, 10) ** 3, 8), 30) if lower else 1.3 / upper
            bottom, top = max(lower, upper / 1e3, 1e-24) / min(room, 30), min(upper * room, 1.3)
            ax.set_yscale("log")
        draw_history(ax, history.calls, history.lower, history.upper, bottom, top)
        known = history.probability > 0
        if known.any():
            estimates = history.probability[known]
            ax.plot(history.calls[known], estimates, ".--", color=plotting.GREY, markevery=[-1], label="estimate")
        if self.confidence is not None:
            label = f"{percent(self.confidence)} interval"
            ax.plot([history.calls[-1]] * 2, self.interval, color="black", marker="_", label=label)
        ax.set_ylabel(plotting.literal(f"P({self.event})"))
        plotting.legend(ax)
        return ax

    def plot_steps(self, after: Sequence[int] | None = None, *, scale: Scale = "normal") -> Figure:
        """For two inputs, draw the settled regions after several numbers of runs, side by side.

        Parameters
        ----------
        after
            Up to 12 numbers of runs. By default four, from 2 to all.
        scale
            As in `plot`.

        Returns
        -------
        Figure
            A new figure, with one panel for each number.
        """
        return self._two_inputs().draw_steps(after, scale)

    def views(self) -> list[dict[str, Any]]:
        return [{}] if self._regions is None else [{}, {"kind": "regions"}]

    def _two_inputs(self) -> SettledRegions:
        if self._regions is None:
            count = sum(map(bool, self.directions.values()))
            raise InputError(f"the regions are drawn for two inputs with a direction, and this study has {count}.")
        return self._regions


def monotone_bounds(
    model: ModelLike | Runs,
    inputs: Inputs,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    system: System = "series",
    directions: StatedDirections,
    budget: int | None = None,
    runs: Runs | None = None,
    strategy: Literal["tight", "uniform", "importance"] = "tight",
    batch: int = 1,
    tolerance: float = 0.0,
    audit: int | None = None,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> ProbabilityBounds:
    """Sure bounds on P(Y ≥ `above`) or P(Y ≤ `below`), for a model that is monotone in each independent input.

    A run in the event settles all that is worse on every input, and a safe run all that is better. Part of the budget
    audits the directions, inside the regions so settled.

    Parameters
    ----------
    model
        The model, or a table of runs whose bounds are wanted.
    inputs
        The inputs. Those with a direction must be independent.
    above, below
        The threshold of the event, Y ≥ `above` or Y ≤ `below`. Give one of them, or for a system, dicts by output.
    system
        "series" if any mode fails it, "parallel" if it takes them all, or its cut sets, as lists of outputs.
    directions
        For each random input, +1 if the output rises with it, -1 if it falls, and 0 if it has no effect. Or the result
        of `monotonicity`. For a system, a dict of those by output.
    budget
        The most runs in all, with `runs` and the audit. By default it allows 200 new ones.
    runs
        Earlier runs to go on from.
    strategy
        "tight" narrows the bounds most. "uniform" (Bousquet, 2012) and "importance" (Moutoussamy and others, 2014) also
        give a confidence interval.
    batch
        How many runs the model is given at once.
    tolerance
        The most by which noise may move the output against the directions.
    audit
        How many runs test the directions. By default, about a tenth of the new ones.
    confidence
        The level of the interval of a random strategy.
    output
        Which of several outputs.
    seed
        The seed of the call.
    progress
        Whether a long call shows a progress bar.

    Returns
    -------
    ProbabilityBounds
        `lower` and `upper`, with an estimate between them.

    Raises
    ------
    NotMonotoneError
        If two runs contradict the directions.

    Notes
    -----
    In the unit cube of the inputs' CDF values, `lower` is the volume of what is at least as bad as some failing run,
    and `upper` that of what is not at least as good as some safe run. Both are exact sums, rounded outwards.

    References
    ----------
    Moutoussamy, Bousquet, Iooss, Gamboa and Klein (2014), Estimation de probabilité d'événement rare sous contraintes
    de monotonie, Journées MAS.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.uniform(low=0, high=1), "b": uq.laws.uniform(low=0, high=1)})
    >>> result = uq.monotone_bounds("a + b", inputs, below=0.1, directions={"a": 1, "b": 1}, budget=60, seed=1)
    >>> 0.004 < result.lower <= 0.1**2 / 2 <= result.upper < 0.006
    True
    """
    event = stated_event(above, below, system, output)
    confidence = fraction("confidence", confidence)
    one_of("strategy", strategy, _STRATEGIES)
    # From here on, the event is output ≤ threshold, and the output rises along every axis of the cube.
    order, threshold = oriented_event(event, inputs, directions, tolerance)
    require_volumes(order, "monotone_monte_carlo")
    checked = CubeRuns(
        model,
        order,
        threshold=threshold,
        runs=runs,
        budget=budget,
        batch=batch,
        tolerance=tolerance,
        audit=audit,
        output=output,
        seed=seed,
        progress=progress,
    )
    if checked.model is None and strategy != "tight":
        raise InputError(
            f"strategy={strategy!r} draws its own runs, so it needs a model. The bounds of a table need none."
        )

    with checked.running():
        diagonal = _DiagonalBisection(checked, threshold)
        design = _STRATEGIES[strategy](checked, threshold)
        # Each stage makes up to `count` runs, and returns False when it is done.
        stages = [diagonal.advance, lambda count: not diagonal.is_one_sided and design.advance(count)]
        run_with_audit(checked, stages, lambda: threshold, lambda: _rough_tail(checked, threshold))
        sure = _sure_bounds(checked, threshold)
        # A random strategy may have too few draws for an estimate.
        estimate = design.estimate(sure, confidence) or TightStrategy(checked, threshold).estimate(sure, confidence)

    lower, upper = float(sure.lower[-1]), float(sure.upper[-1])
    probability = float(np.clip(estimate.probability, lower, upper)) if checked.is_finished.any() else math.nan
    low, high = np.clip(estimate.interval or (0, 1), lower, upper).tolist()
    written = event.describe(checked.output_name)
    too_wide = _width_warnings(checked, threshold, written, lower, upper, has_interval=estimate.interval is not None)
    return ProbabilityBounds(
        lower=lower,
        upper=upper,
        probability=probability,
        interval=(low, high),
        confidence=None if estimate.interval is None else confidence,
        variance=estimate.variance,
        fisher_information=estimate.fisher_information,
        estimators=estimate.estimators,
        strategy=strategy,
        event=written,
        history=_history(sure, estimate.history | {len(checked): probability}),
        _regions=SettledRegions.of(checked, threshold, written) if checked.cube.dimension == 2 else None,
        modes=bounded_modes(checked, upper, _last_bounds),
        warnings=(*checked.warnings(), *too_wide, *estimate.warnings),
        **shared_fields(checked, min(lower, 1 - upper)),
    ).announced()


def _last_bounds(runs: CubeRuns, threshold: float) -> tuple[float, float]:
    sure = _sure_bounds(runs, threshold)
    return float(sure.lower[-1]), float(sure.upper[-1])


class _DiagonalBisection:
    """Moves out from the medians along the diagonal until the outcome changes, then halves the bracket."""

    def __init__(self, runs: CubeRuns, threshold: float) -> None:
        self._runs = runs
        self._threshold = threshold
        self._tried: list[float] = []

    @property
    def is_one_sided(self) -> bool:
        """Whether the whole diagonal has one outcome, which leaves nothing worth a run."""
        low, high = self._bracket()
        return high <= _HEIGHTS[0] + _SAME_HEIGHT or low >= _LAST_HEIGHT

    def advance(self, count: int) -> bool:
        """Make up to `count` runs. False once the boundary is bracketed closely enough."""
        dimension = self._runs.cube.dimension
        low, high = self._bracket()
        if math.isfinite(high - low):
            heights = np.linspace(low, high, min(count, _MOST_CUTS) + 2)[1:-1]
            # A run with no output, or one on an atom, leaves the bracket as it was.
            if (high - low) * math.sqrt(dimension) < _BRACKET or np.isin(heights, self._tried).all():
                return False
        else:
            is_inside = (low + _SAME_HEIGHT < _HEIGHTS) & (high - _SAME_HEIGHT > _HEIGHTS)
            heights = _HEIGHTS[is_inside & ~np.isin(_HEIGHTS, self._tried)]
            if not heights.size:
                return False
            heights = heights[np.abs(heights) <= max(np.abs(heights).min(), _FIRST_REACH)]
        heights = heights[np.argsort(np.abs(heights), kind="stable")[:count]]
        self._tried += heights.tolist()
        self._runs.run_at(np.repeat(heights[:, None], dimension, axis=1))
        return True

    def _bracket(self) -> tuple[float, float]:
        """The heights between which the diagonal is undecided."""
        runs = self._runs
        # A run is a box of CDF values, from `low` to `high`. One in the event settles the diagonal up to the least
        # coordinate of its upper corner, and a safe one from the greatest coordinate of its lower corner.
        low = runs.high[runs.outputs <= self._threshold].min(axis=1).max(initial=0)
        high = runs.low[runs.outputs > self._threshold].max(axis=1).min(initial=1)
        return float(special.ndtri(low)), float(special.ndtri(high))


def _sure_bounds(runs: CubeRuns, threshold: float) -> VolumeBounds:
    """The bounds after each run, rounded outwards."""
    volumes = volume_bounds(runs.low, runs.high, runs.failing(threshold), runs.safe(threshold), runs.given)
    lower = runs.cube.outwards(volumes.lower, is_upper=False)
    upper = runs.cube.outwards(volumes.upper, is_upper=True)
    if lower[-1] > upper[-1]:
        raise UQError("the bounds cross, though the runs agree: the CDF of some input falls in places. Check the laws.")
    return volumes._replace(lower=lower, upper=upper)


def _rough_tail(runs: CubeRuns, threshold: float) -> float:
    """The order of magnitude of the probability of the rarer side of `threshold`, from quick bounds."""
    lower, _, _ = split_cube(runs.high[runs.outputs <= threshold], True, _ROUGH_WORK)
    _, free, unknown = split_cube(runs.low[runs.outputs > threshold], False, _ROUGH_WORK)
    upper = free + unknown
    least, most = (lower, upper) if lower + upper < 1 else (1 - upper, 1 - lower)
    # With many inputs the lower bound stays next to 0, and says little.
    return max(math.sqrt(max(least * most, 0)), most / _ROUGH_RATIO, 1e-300)


def _history(sure: VolumeBounds, estimates: dict[int, float]) -> BoundsHistory:
    """The bounds from the first run on, with the `estimates` that are known, by number of runs."""
    probability = np.clip([estimates.get(runs, math.nan) for runs in sure.runs.tolist()], sure.lower, sure.upper)
    return BoundsHistory(sure.runs[1:], sure.lower[1:], sure.upper[1:], probability[1:])


def _width_warnings(
    runs: CubeRuns, threshold: float, event: str, lower: float, upper: float, has_interval: bool
) -> list[str]:
    if lower > _NEARLY_CERTAIN and not (runs.outputs > threshold).any():
        return [f"every run gave {event}. The event may be certain{unless_audited(runs)}"]
    if upper <= USEFUL_RATIO * lower:
        return []
    advice = runs.advice()
    dimension = runs.cube.dimension
    if runs.tolerance and np.mean(np.abs(runs.outputs - threshold) <= runs.tolerance) > _MANY_NEAR_THRESHOLD:
        advice = (
            "Many runs are within the tolerance of the threshold, and settle nothing. Lower the tolerance, or move "
            "the threshold."
        )
    elif dimension > _MANY_INPUTS:
        advice += f" With {dimension} inputs they close slowly: fix those that matter least at a cautious value."
    advice += " monotone_monte_carlo() gives an exact confidence interval from the same assumption, often far narrower."
    most = outwards(upper, 3, True)
    if (runs.outputs <= threshold).any():
        remark = "so rely on the confidence interval" if has_interval else "which the estimate may be far from"
        return [
            f"the sure bounds, {outwards(lower, 2, False)} and {most}, are over a factor of {USEFUL_RATIO} apart: too "
            f"wide to tell the probability, {remark}. {advice}"
        ]
    if upper < _NEARLY_IMPOSSIBLE + 2 * runs.cube.resolution:
        advice = f"The event may be impossible{unless_audited(runs)}"
    return [f"no run gave {event}: the probability is at most {most}, and the estimate is a mere guess. {advice}"]
