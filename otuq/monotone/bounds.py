"""`monotone_bounds`: sure bounds on a failure probability."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from otuq._base.errors import InputError
from otuq._base.formatting import Grid, counted, digits_for, number, outwards, percent
from otuq._base.seeds import Seed
from otuq._base.validation import Array, Indices, fraction, one_of
from otuq.inputs.inputs import Inputs
from otuq.models.model import ModelLike, seed_for
from otuq.monotone import plots
from otuq.monotone.assumption import USEFUL_RATIO, SureBounds, shared_fields
from otuq.monotone.designs.campaign import spend
from otuq.monotone.designs.diagonal import Diagonal
from otuq.monotone.designs.importance import Importance
from otuq.monotone.designs.strategy import Estimate, Strategy
from otuq.monotone.designs.tight import Tight
from otuq.monotone.designs.uniform import Uniform
from otuq.monotone.directions import HasDirections
from otuq.monotone.enclosure import Enclosure, enclose_probability, rough_tail
from otuq.monotone.evidence import Evidence, gathering
from otuq.monotone.geometry.cube import Cube
from otuq.monotone.request import Request
from otuq.reliability.events import Event
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NEXT_TO_ONE = 1 - 1e-7
_STRATEGIES: dict[str, type[Strategy]] = {"tight": Tight, "uniform": Uniform, "importance": Importance}
_ESTIMATORS = {"first": "first: unbiased, one draw a run", "second": "second: every draw, biased on few runs"}


@dataclass(frozen=True, eq=False)
class History:
    """The sure bounds after each number of runs in `calls`. `probability` is NaN where it was not worked out."""

    calls: Indices
    lower: Array
    upper: Array
    probability: Array


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ProbabilityBounds(SureBounds):
    """The probability of `event` lies between `lower` and `upper`. `probability` is an estimate, if a run finished.

    `interval` has the level `confidence`; when that is None, it is the sure bounds. `variance` is that of a random
    strategy's estimate, `fisher_information` belongs to "uniform", and `estimators` to "importance".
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
    history: History
    _square: plots.Square | None

    def _written(self, low: float, high: float) -> tuple[str, str, str]:
        digits = min(max(digits_for(high, high - low) - 1, 3), 10)
        return number(self.probability, digits), outwards(low, digits, False), outwards(high, digits, True)

    def answer(self) -> str:
        (_, lower, upper), (estimate, low, high) = self._written(self.lower, self.upper), self._written(*self.interval)
        sure = f"between {lower} and {upper}" if self.lower else f"at most {upper}"
        level = "no confidence level"
        if self.confidence is not None:
            level = f"a {percent(self.confidence)} interval of [{low}, {high}]"
        guess = f" The estimate is {estimate}, with {level}." * math.isfinite(self.probability)
        return f"P({self.event}) is {sure} {self._proviso}.{guess}"

    def tables(self) -> list[Grid]:
        (_, lower, upper), (estimate, low, high) = self._written(self.lower, self.upper), self._written(*self.interval)
        header, row = ["event", "sure lower bound", "sure upper bound"], [self.event, lower, upper, estimate]
        if self.confidence is None:
            header.append("estimate (no confidence level)")
        else:
            header, row = [*header, "estimate", f"{percent(self.confidence)} interval"], [*row, f"[{low}, {high}]"]
        chosen = f', with strategy "{self.strategy}"' if self.new_calls else ""
        tables = [Grid(header, [row], f"From {counted(self.calls, 'run')}{chosen}")]
        if self.estimators:
            rows = [
                [_ESTIMATORS[name], number(each["probability"], 3), number(math.sqrt(each["variance"]), 2)]
                for name, each in self.estimators.items()
            ]
            tables.append(Grid(["estimator", "probability", "standard error"], rows, "Importance sampling"))
        return [*tables, self.assumption_table()]

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: Literal["history", "regions"] = "history",
        after: int | None = None,
        scale: plots.Scale = "normal",
    ) -> Axes:
        """Draw the bounds against the number of runs or, for two inputs, the settled regions `after` so many runs.

        The regions are on axes of normal probability paper, or with `scale="cdf"` on axes where area is probability.
        """
        if one_of("kind", kind, ("history", "regions")) == "regions":
            return plots.regions(ax, self._two_inputs(), after, scale)
        if after is not None or scale != "normal":
            raise InputError('after= and scale= go with kind="regions".')
        history, interval = self.history, None if self.confidence is None else (self.confidence, *self.interval)
        return plots.probability_history(
            ax, history.calls, history.lower, history.upper, history.probability, self.event, interval
        )

    def plot_steps(self, after: Sequence[int] | None = None, *, scale: plots.Scale = "normal") -> Figure:
        """For two inputs, draw the settled regions after several numbers of runs, side by side."""
        return plots.steps(self._two_inputs(), after, scale)

    def views(self) -> list[dict[str, Any]]:
        return [{}] if self._square is None else [{}, {"kind": "regions"}]

    def _two_inputs(self) -> plots.Square:
        if self._square is None:
            count = sum(map(abs, self.directions.values()))
            raise InputError(f"the regions are drawn for two inputs with a direction, and this study has {count}.")
        return self._square


def monotone_bounds(
    model: ModelLike | Runs,
    inputs: Inputs,
    *,
    above: float | None = None,
    below: float | None = None,
    directions: Mapping[str, int] | HasDirections,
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

    A run that fails settles all that is worse on every input, and a safe run all that is better. Part of the budget
    audits the directions, inside the regions so settled.

    Parameters
    ----------
    model
        The model, or a table of runs whose bounds are wanted.
    inputs
        The inputs. Those with a direction must be independent.
    above, below
        The threshold of the event. Give one of them.
    directions
        For each random input, +1 if the output rises with it, -1 if it falls, and 0 if it has no effect. Or the result
        of `monotonicity`.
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

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.uniform(low=0, high=1), "b": uq.laws.uniform(low=0, high=1)})
    >>> result = uq.monotone_bounds("a + b", inputs, below=0.1, directions={"a": 1, "b": 1}, budget=60, seed=1)
    >>> 0.004 < result.lower <= 0.1**2 / 2 <= result.upper < 0.006
    True
    """
    event, confidence = Event.of(above, below), fraction("confidence", confidence)
    kind = _STRATEGIES[one_of("strategy", strategy, _STRATEGIES)]
    cube = Cube(inputs, directions, -1 if event.is_above else 1)
    request = Request.of(model, runs, budget, batch, audit, tolerance, output=output, progress=progress)
    if request.model is None and kind is not Tight:
        raise InputError(
            f"strategy={strategy!r} draws its own runs, so it needs a model. The bounds of a table need none."
        )
    threshold = cube.turn * event.threshold
    with gathering(cube, request, seed_for(model, seed), threshold) as evidence:
        design, diagonal = kind(evidence, threshold), Diagonal(evidence, threshold)
        stages = [diagonal.advance, lambda count: not diagonal.is_one_sided and design.advance(count)]
        spend(evidence, stages, lambda: threshold, lambda: rough_tail(evidence, threshold))
        sure = enclose_probability(evidence, threshold)
        estimate = design.estimate(sure, confidence) or Tight(evidence, threshold).estimate(sure, confidence)
    written, lower, upper = event.describe(evidence.output_name), float(sure.lower[-1]), float(sure.upper[-1])
    guess = math.nan if np.isnan(evidence.level).all() else estimate.probability
    probability, low, high = np.clip([guess, *(estimate.interval or (0, 1))], lower, upper).tolist()
    too_wide = _too_wide(evidence, threshold, written, sure, has_interval=estimate.interval is not None)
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
        history=_history(evidence, sure, estimate, probability),
        _square=plots.Square.of(evidence, threshold, written) if cube.dimension == 2 else None,
        warnings=(*evidence.warnings, *too_wide, *estimate.warnings),
        **shared_fields(evidence, min(lower, 1 - upper)),
    ).announced()


def _history(evidence: Evidence, sure: Enclosure, estimate: Estimate, last: float) -> History:
    path = estimate.path | {len(evidence): last}
    estimates = np.clip([path.get(runs, math.nan) for runs in sure.runs.tolist()], sure.lower, sure.upper)
    return History(sure.runs[1:], sure.lower[1:], sure.upper[1:], estimates[1:])


def _too_wide(evidence: Evidence, threshold: float, event: str, sure: Enclosure, has_interval: bool) -> list[str]:
    lower, upper, level = float(sure.lower[-1]), float(sure.upper[-1]), evidence.level
    # A wrong direction can turn the diagonal away from the boundary, and leave nothing undecided to contradict it.
    suspicion = "." if evidence.audited else ", or a direction wrong: no run has audited them."
    if lower > _NEXT_TO_ONE and not (level > threshold).any():
        return [f"every run gave {event}. The event may be certain{suspicion}"]
    if upper <= USEFUL_RATIO * lower:
        return []
    dimension, most = evidence.cube.dimension, outwards(upper, 3, True)
    advice = evidence.advice()
    if evidence.tolerance and np.mean(np.abs(level - threshold) <= evidence.tolerance) > 0.3:
        advice = "Many runs are within the tolerance of the threshold, and settle nothing. Lower it, or move that."
    elif dimension > 4:
        advice += f" With {dimension} inputs they close slowly: fix those that matter least at a cautious value."
    if (level <= threshold).any():
        doubt = "so rely on the confidence interval" if has_interval else "which the estimate may be far from"
        return [
            f"the sure bounds, {outwards(lower, 2, False)} and {most}, are over a factor of {USEFUL_RATIO} apart: too "
            f"wide to tell the probability, {doubt}. {advice}"
        ]
    if upper < 1e-14 + 2 * evidence.cube.error.absolute:
        advice = f"The event may be impossible{suspicion}"
    return [f"no run gave {event}: the probability is at most {most}, and the estimate is a mere guess. {advice}"]
