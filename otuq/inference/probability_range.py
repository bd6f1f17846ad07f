"""`probability_range`: the least and the greatest probability of an event over imprecise inputs.

One kriging finds the two extreme laws and gives their probabilities (`range_search.py`). Where no kriging suits the
model, the envelope of the laws is sampled, its failures are reweighted to find those two, and each is then sampled.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from otuq._base.formatting import counted, spread_out
from otuq._base.limits import WORKERS, at_most
from otuq._base.seeds import Seed
from otuq._base.threads import one_thread
from otuq._base.validation import Array, Mask, fraction, whole
from otuq.inference.parameter_box import ParameterBox, minimise
from otuq.inference.range_result import ProbabilityBox, Range, probability_box, range_result
from otuq.inference.range_search import (
    IN_DOUBT,
    NEGLIGIBLE,
    EndSearch,
    RangeEnd,
    checked_budget,
    envelope_learning,
    importance_of,
    learn_ends,
    learn_envelope,
    member_limit_state,
    refuted_notes,
    runs_kept,
)
from otuq.inputs.distribution import both_tails
from otuq.inputs.inputs import Inputs
from otuq.models.model import ModelLike, seed_for
from otuq.monotone.systems import StatedDirections
from otuq.reliability.active_learning import BATCH, ActiveLearning, UnsuitedModel
from otuq.reliability.checked_sampling import by_sampling, shortfall_notes
from otuq.reliability.corrected_kriging import refuse_few_values
from otuq.reliability.estimates import Estimate
from otuq.reliability.events import System, Thresholds, stated_event
from otuq.reliability.kriged_limit_state import MOST_KRIGED_INPUTS
from otuq.reliability.learning_result import search_notes
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.reliability.probability import Probability, zero_estimate_note
from otuq.reliability.region_search import RegionSearch
from otuq.runs.outputs import OutputChoice

# Each is a choice, not tuned.
_SAMPLING_RUNS = 3000  # the kriging is given up only if so many are left
_MOST_CHECK_RUNS = 1200  # past these, sampling an end costs less than correcting the kriging
_ENVELOPE_RUNS = 700  # a first try: the failures of the envelope only have to show where the ends lie,
_ENVELOPE_COV = 0.14  # for which this is enough
_AUDITED_RUNS = 16  # that test a direction
_THE_RULE = 0.99  # past this probability, the complement is not known to within `cov`
_NEAR_AN_END = 0.2  # an extreme that is found this near the end of a range is taken to lie there
_KERNEL_CONCENTRATION = 4  # of the beta law that stands for one value of an interval. A narrower one is too noisy


@dataclass
class _Findings:
    """The `ends`, the likeliest first, and what goes with them."""

    ends: list[RangeEnd] = field(default_factory=list)
    checks: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    importance: dict[str, float] = field(default_factory=dict)
    p_box: ProbabilityBox | None = None


def probability_range(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    system: System = "series",
    directions: StatedDirections | None = None,
    cov: float = 0.1,
    budget: int | None = None,
    batch: int = BATCH,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Range:
    """The least and the greatest probability of failure over all the laws that imprecise inputs allow.

    The extremes may lie inside the ranges. All the laws share the same runs.

    Parameters
    ----------
    model
        A formula, a function or a `Model`.
    inputs
        The inputs, of which some are a `laws.interval`, or a law with a pair for a parameter.
    above, below
        The threshold of the event, Y ≥ `above` or Y ≤ `below`. Give one of them, or for a system, dicts by output.
    system
        "series" if any mode fails it, "parallel" if it takes them all, or its cut sets, as lists of outputs.
    directions
        For any inputs, +1 if the output rises with it and -1 if it falls; for a system, a dict of those by output. A
        range that moves such an input one way is not searched.
    cov
        The coefficient of variation to reach at each end.
    budget
        The most runs to make, as in `failure_probability`.
    batch
        How many runs the kriging chooses at once.
    confidence
        The level of the intervals.
    output
        The output that the event is on, if the model has several.
    seed
        Repeats the draws.
    progress
        Show a progress bar for slow runs.

    Returns
    -------
    Range
        With the `lower` and the `upper` end, where each is reached, and the `importance` of each range.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=(7, 8), sd=1), "S": uq.laws.interval(low=3, high=4)})
    >>> result = uq.probability_range("R - S", inputs, below=0, seed=1)
    >>> result.at_upper, round(result.upper, 3)
    ({'R': {'mean': 7.0}, 'S': 4.0}, 0.001)
    """
    event = stated_event(above, below, system, output)
    box = ParameterBox(inputs)
    corner = box.worst_corner(directions, event)
    cov, budget = checked_budget(box, cov, budget)
    confidence = fraction("confidence", confidence)
    batch = at_most("batch", whole("batch", batch), WORKERS)
    seed = seed_for(model, seed)
    with open_limit_state(
        model, box.envelope, event, box.space, output=output, seed=seed, progress=progress, budget=budget
    ) as limit_state:
        limit_state.keeps_failures = True
        runs_to_give_up = math.inf if box.is_deterministic else _SAMPLING_RUNS
        learning = envelope_learning(limit_state, cov, confidence, seed, batch, runs_to_give_up)
        try:
            with one_thread():
                found = _by_kriging(learning, box, corner, cov)
        except UnsuitedModel as cause:
            found = _by_reweighting(learning, box, corner, cov, f"The model is sampled, since {cause}.")
        return range_result(
            limit_state,
            box,
            found.ends,
            found.notes,
            quantity=f"P({limit_state.written})",
            importance=found.importance,
            checks=(*learning.checks, *found.checks),
            confidence=confidence,
            seed=seed,
            _box=found.p_box,
            _level=None,
        ).announced()


def _by_kriging(learning: ActiveLearning, box: ParameterBox, corner: Array, cov: float) -> _Findings:
    limit_state = learning.limit_state
    may_give_up = limit_state.remaining >= learning.options.runs_to_give_up
    if may_give_up and limit_state.dimension > MOST_KRIGED_INPUTS:
        raise UnsuitedModel(f"a kriging takes at most {MOST_KRIGED_INPUTS} inputs")
    learning.start(np.empty((0, len(box.inputs.names))), np.empty((0, 1)))
    if may_give_up:
        refuse_few_values(learning)
    learn_envelope(learning)
    searches, notes = learn_ends(learning, box, corner)
    found = _Findings(notes=notes)
    for search, name in zip(searches, ("upper", "lower"), strict=False):
        _add_end(found, search, name, cov, runs_kept(search, searches))
    if found.ends[-1].value > _THE_RULE and not box.is_deterministic:
        found.notes.append("the event is all but certain. To know how far it is from that, ask for the opposite one.")
    if not limit_state.has_shown_event:
        advice = "That limit is an extrapolation of the kriging, which no run has contradicted."
        found.notes.append(
            zero_estimate_note(limit_state, found.ends[0].interval[1], learning.options.confidence, advice)
        )
    elif not box.is_deterministic:
        found.notes += search_notes(learning, "Raise the budget.")
    if learning.kriged.is_fitted:
        found.importance = importance_of(box, [search.pinched for search in searches])
        found.p_box = probability_box(searches, min((end.value for end in found.ends if end.value), default=0.01))
    return found


def _add_end(found: _Findings, search: EndSearch, name: str, cov: float, kept_runs: int) -> None:
    learning, box = search.learning, search.box
    limit_state, options = learning.limit_state, learning.options
    pool = search.learn(kept_runs)
    found.notes += [IN_DOUBT] * search.is_in_doubt
    if box.is_deterministic:
        point, margin = search.extreme_run()
        found.ends.append(RangeEnd(point, float(margin <= 0), (float(margin <= 0),) * 2))
        found.checks.append(f"The {name} end: {counted(search.chosen_runs + 1, 'run')} chosen.")
        return
    may_sample = limit_state.remaining - kept_runs >= _SAMPLING_RUNS
    check = search.check(pool, cov, kept_runs, _MOST_CHECK_RUNS if may_sample else math.inf)
    if check is not None and check.estimate().cov > cov and may_sample:
        learning.checks += [*found.checks, f"The {name} end: {search.describe(check)}"]
        raise UnsuitedModel("too many runs disagree with the kriging")
    estimate = search.final_estimate(pool, check, cov)
    if search.side > 0 and limit_state.has_shown_event and not estimate.probability:
        if may_sample:
            raise UnsuitedModel("the kriging predicts none of the failures that the runs have shown")
        found.notes.append(zero_estimate_note(limit_state, estimate.high, options.confidence, ""))
    of_data = None
    if check is not None:
        draws = check.failing_draws(search.rows)
        of_data = draws.data_interval(box.member(search.point), estimate.probability, options.confidence)
    if estimate.probability >= NEGLIGIBLE:
        shortfall = shortfall_notes(estimate, cov, learning.budget)
        if check is None:
            shortfall = ["the budget left too few runs to check the kriging, which may be far off. Raise the budget."]
        found.notes += [f"at the {name} end, {note}" for note in shortfall]
    found.ends.append(RangeEnd(search.point, estimate.probability, (estimate.low, estimate.high), of_data))
    found.checks.append(f"The {name} end: {search.describe(check)}")


def _by_reweighting(learning: ActiveLearning, box: ParameterBox, corner: Array, cov: float, cause: str) -> _Findings:
    limit_state, options = learning.limit_state, learning.options
    limit_state.forget()
    found = _Findings(checks=[cause])
    is_free = np.isnan(corner)
    points = [np.where(is_free, 0.5, corner), np.where(is_free, 0.5, 1 - corner)][: 1 + bool(box.axes)]
    if is_free.any():
        with limit_state.allowance(_ENVELOPE_RUNS):
            envelope = _sampled(limit_state, _ENVELOPE_COV / 2, learning, learning.search, parts=1)
        if not envelope.cov <= _ENVELOPE_COV:
            envelope = _sampled(limit_state, _ENVELOPE_COV / 2, learning, learning.search, parts=3)
        found.checks.append(f"The envelope of the laws, by {envelope.method}: {_described(envelope)}.")
        if not envelope.probability:
            found.ends = [RangeEnd(point, 0.0, (0.0, envelope.interval[1])) for point in points]
            found.notes += envelope.warnings
            return found
        reweighted = _Reweighted(box, envelope)
        points = [reweighted.extreme(point, is_free, side) for point, side in zip(points, (1, -1), strict=True)]
        found.notes.append(
            "no kriging suits this model, so the two extreme laws were found by reweighting its failures. A narrow "
            "extreme inside a range may be missed, and the range too short. "
            "Give directions= for the inputs that have one."
        )
    for index, (point, name) in enumerate(zip(points, ("upper", "lower"), strict=False)):
        own = member_limit_state(limit_state, box, point)
        own.keeps_failures = True
        start = limit_state.calls
        result = _sampled(own, cov, learning, RegionSearch(own, options.seed), parts=len(points) - index)
        found.ends.append(RangeEnd(point, result.probability, result.interval, result.data_interval))
        runs = counted(limit_state.calls - start, "run")
        found.checks.append(f"The {name} end, by {result.method} in {runs}: {_described(result)}.")
        if result.probability or name == "upper":
            found.notes += [f"at the {name} end, {note}" for note in result.warnings if note not in own.notes()]
    if refuted := _refuted_axes(limit_state, box, corner, points[-1], result):
        found = _by_reweighting(
            learning, box, np.where(np.isin(range(len(corner)), refuted), np.nan, corner), cov, cause
        )
        found.notes += refuted_notes(box, refuted)
    elif is_free.any():
        found.importance = reweighted.importance(found.ends)
    return found


def _refuted_axes(
    limit_state: LimitState, box: ParameterBox, corner: Array, point: Array, rarest: Probability
) -> list[int]:
    """The settled axes along which failures of the `rarest` law, moved towards the other end, turn out safe."""
    if rarest._failures is None or not len(rarest._failures.x):
        return []
    failures = rarest._failures.x[spread_out(len(rarest._failures.x), _AUDITED_RUNS)]
    refuted = []
    for axis in np.flatnonzero(~np.isnan(corner)).tolist():
        name, x = box.axes[axis][0], failures.copy()
        here, there = (box.laws(each)[name] for each in (point, np.where(np.arange(len(point)) == axis, corner, point)))
        column = box.inputs.names.index(name)
        x[:, column] = there.from_tails(*both_tails(here, x[:, column], NEGLIGIBLE))
        # A few safe runs may be noise.
        if limit_state.remaining >= len(x) and np.mean(limit_state.margins(limit_state.problem.standard(x)) > 0) > 0.25:
            refuted.append(axis)
    return refuted


def _sampled(
    limit_state: LimitState, cov: float, learning: ActiveLearning, search: RegionSearch, parts: int
) -> Probability:
    """With one of so many equal `parts` of the runs that are left."""
    with limit_state.allowance(limit_state.remaining // parts):
        return by_sampling(limit_state, cov, learning.options.confidence, learning.options.seed, [], search)
    raise AssertionError("sampling keeps within its allowance")


def _described(result: Probability) -> str:
    return Estimate(result.probability, *result.interval, result.cov).describe()


class _Reweighted:
    """The probability under any law of the box, from the failures of the `envelope`."""

    def __init__(self, box: ParameterBox, envelope: Probability) -> None:
        assert envelope._failures is not None
        self._box = box
        self._x, weights = envelope._failures.x, envelope._failures.weights
        with np.errstate(divide="ignore"):
            self._logs = np.log(envelope.probability * weights / weights.sum()) - box.envelope.logpdf(self._x)

    def log_probability(self, point: Array) -> float:
        """No draw has the very value of an interval, so a beta law peaked there stands for it."""
        from scipy import stats

        box, laws, logs = self._box, self._box.laws(point), self._logs
        for (name, _), share in zip(box.axes, point, strict=True):
            if name in box.intervals:
                laws[name] = box.envelope.laws[name]
                levels = laws[name].cdf(self._x[:, box.inputs.names.index(name)])
                logs = logs + stats.beta.logpdf(levels, *(1 + _KERNEL_CONCENTRATION * np.array([share, 1 - share])))
        logs = logs + box.inputs.replace(**laws).logpdf(self._x)
        return float(special.logsumexp([*logs[np.isfinite(logs)], math.log(np.finfo(float).tiny)]))

    def extreme(self, start: Array, is_free: Mask, side: int) -> Array:
        """The law under which the event is likeliest if `side` is 1, and rarest if it is -1."""
        found = minimise(lambda point: -side * self.log_probability(point), start, is_free, start[None])
        # Few draws lie at the very ends, so noise alone moves an extreme a little way in.
        return np.where(np.abs(found - found.round()) < _NEAR_AN_END, found.round(), found)

    def importance(self, ends: list[RangeEnd]) -> dict[str, float]:
        """Each end is moved to the middle of one range, with the others as they are."""

        def pinched(point: Array, axis: int) -> float:
            probability = math.exp(self.log_probability(np.where(np.arange(len(point)) == axis, 0.5, point)))
            return float(special.ndtri(np.clip(probability, NEGLIGIBLE, 1 - NEGLIGIBLE)))

        return importance_of(self._box, [functools.partial(pinched, end.point) for end in ends])
