"""`quantile_range`: the least and the greatest quantile of an output over imprecise inputs.

It is the search of `range_search.py`, with a threshold that moves so that the event keeps its probability. The runs of
each check correct the kriging's CDF near that threshold, and the corrected CDF is then inverted.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy import special

from otuq._base.errors import InputError, ModelError
from otuq._base.formatting import counted, percent
from otuq._base.limits import WORKERS, at_most
from otuq._base.seeds import Seed
from otuq._base.threads import one_thread
from otuq._base.validation import Array, fraction, whole
from otuq.inference.parameter_box import ParameterBox
from otuq.inference.range_result import Range, probability_box, range_result
from otuq.inference.range_search import (
    IN_DOUBT,
    NEGLIGIBLE,
    SETTLED_SHARE,
    EndSearch,
    RangeEnd,
    checked_budget,
    envelope_learning,
    every_nth,
    importance_of,
    learn_ends,
    learn_envelope,
    runs_kept,
    shifted,
)
from otuq.inputs.data_uncertainty import fitted_laws, quantile_intervals
from otuq.inputs.inputs import Inputs
from otuq.models.model import ModelLike, seed_for
from otuq.monotone.systems import StatedDirections
from otuq.reliability.active_learning import BATCH, first_design_size, normal_hypercube
from otuq.reliability.candidate_pool import CandidatePool
from otuq.reliability.estimates import short_of
from otuq.reliability.events import Event
from otuq.reliability.kriging_check import Check, is_rough
from otuq.reliability.learning_result import search_notes
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.reliability.problem import Problem
from otuq.runs.outputs import OutputChoice

# Each is a choice, not tuned.
_PILOT_SCORE = 2.0  # the first design is widened until the quantile lies within so many of its standard deviations
_CHECK_COST = 40  # a check takes at most this over cov² runs
_REWEIGHTED_DRAWS = 4000


def quantile_range(
    model: ModelLike,
    inputs: Inputs,
    *,
    level: float,
    directions: StatedDirections | None = None,
    cov: float = 0.1,
    budget: int | None = None,
    batch: int = BATCH,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Range:
    """The least and the greatest quantile of the output over all the laws that imprecise inputs allow.

    If every input is an interval or a constant, that is the range of the output itself, whatever the level.

    Parameters
    ----------
    model
        A formula, a function or a `Model`.
    inputs
        The inputs, of which some are a `laws.interval`, or a law with a pair for a parameter.
    level
        The probability below the quantile.
    directions
        For any inputs, +1 if the output rises with it and -1 if it falls. A range that moves such an input one way is
        not searched.
    cov
        The coefficient of variation to reach on the probability of the tail, at each end.
    budget, batch, confidence, output, seed, progress
        As in `probability_range`.

    Returns
    -------
    Range
        With the `lower` and the `upper` end, where each is reached, and the `importance` of each range.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"x": uq.laws.normal(mean=10, sd=(1, 2)), "k": uq.laws.interval(low=0, high=3)})
    >>> result = uq.quantile_range("x + k", inputs, level=0.95, seed=1)
    >>> round(result.lower, 1), round(result.upper, 1)
    (11.6, 16.3)
    """
    level = fraction("level", level)
    tail = min(level, 1 - level)
    if tail < 10 * NEGLIGIBLE:
        raise InputError(f"level={level:.15g} is past the limit: its tail must be {10 * NEGLIGIBLE:g} at least.")
    box = ParameterBox(inputs)
    side = Event(0.0, is_above=level > 0.5)
    corner = box.worst_corner(directions, side)
    cov, budget = checked_budget(box, cov, budget)
    confidence = fraction("confidence", confidence)
    batch = at_most("batch", whole("batch", batch), WORKERS)
    seed = seed_for(model, seed)
    with (
        open_limit_state(
            model, box.envelope, side, box.space, output=output, seed=seed, progress=progress, budget=budget
        ) as pilot,
        one_thread(),
    ):
        limit_state = _at_a_first_threshold(pilot, tail, seed)
        runner = limit_state.runner
        learning = envelope_learning(limit_state, cov, confidence, seed, batch, runs_to_give_up=math.inf)
        learning.start(runner.x, runner.y)
        learning.checks[:] = [f"First design, {counted(limit_state.calls, 'run')}."]
        learn_envelope(learning)
        # Only the kriging can place the threshold, so it must learn the regions behind a jump too.
        learning.tracer.bars_rough_regions = False
        searches, notes = learn_ends(learning, box, corner, tail)
        ends = []
        names = ("upper", "lower") if side.is_above else ("lower", "upper")
        for search, name in zip(searches, names, strict=False):
            ends.append(_end(search, name, cov, runs_kept(search, searches), notes))
        is_fitted = learning.kriged.is_fitted
        if not is_fitted:
            notes.append(
                f"the output has the same value in all {limit_state.calls:,} runs. Check that the model reads "
                "its inputs."
            )
        elif not box.is_deterministic and not learning.tracer.rough_points:
            notes += search_notes(learning, "Raise the budget.")
        return range_result(
            limit_state,
            box,
            ends,
            notes,
            quantity=f"the {percent(level)} quantile of {limit_state.output_name}",
            importance=importance_of(box, [search.pinched for search in searches]) if is_fitted else {},
            checks=tuple(learning.checks),
            confidence=confidence,
            seed=seed,
            _box=probability_box(searches, tail) if is_fitted else None,
            _level=level,
        ).announced()


def _at_a_first_threshold(pilot: LimitState, tail: float, seed: int) -> LimitState:
    """The limit state whose threshold a widened first design gives. For a linear model, that is about the quantile."""
    index = -float(special.ndtri(tail))
    widening = max(index / _PILOT_SCORE, 1)
    size = min(first_design_size(pilot.dimension), pilot.remaining // 2)
    margins = pilot.margins(widening * normal_hypercube(size, pilot.dimension, seed))
    if not np.isfinite(margins).any():
        raise ModelError(f"no run finished: {pilot.runner.warnings[0]}")
    margin = np.quantile(margins[np.isfinite(margins)], special.ndtr(-index / widening))
    event, problem = Event(float(pilot.event.output_at(margin)), pilot.event.is_above), pilot.problem
    own = Problem(problem.model, problem.inputs, event, problem.space, problem.output)
    limit_state = LimitState(pilot.runner, own, pilot.calls + pilot.remaining)
    limit_state.has_shown_event = limit_state.has_finished_run = True
    return limit_state


def _end(search: EndSearch, name: str, cov: float, kept_runs: int, notes: list[str]) -> RangeEnd:
    """The quantile at one end. It adds to the `notes`, and to the checks of the learning."""
    learning, box, tail = search.learning, search.box, search.tail
    assert tail is not None
    event, kriging = learning.limit_state.event, learning.kriged.krigings[0]
    if not kriging.is_fitted:
        return RangeEnd(search.point, event.threshold, (event.threshold,) * 2)
    pool = search.learn(kept_runs)
    notes += [IN_DOUBT] * search.is_in_doubt
    if box.is_deterministic:
        point, margin = search.extreme_run()
        learning.checks.append(f"The {name} end: {counted(search.chosen_runs + 1, 'run')} chosen.")
        # The true extreme lies beyond the most extreme run, by about the error at which the search ends.
        slack = pool.half_width * max(float(pool.prediction.sd.max()), SETTLED_SHARE)
        beyond = kriging.as_margins(kriging.in_process_units(np.array(margin)) - search.side * slack)
        low, high = sorted(event.output_at(np.array([margin, beyond])).tolist())
        return RangeEnd(point, event.output_at(margin), (low, high))
    check = search.check(pool, cov, kept_runs, _CHECK_COST / cov**2)
    learning.checks.append(f"The {name} end: {search.describe(check)}")

    def outputs(margins: Array | float) -> Array:
        return np.asarray(event.output_at(kriging.as_margins(np.add(margins, search.shift))))

    step = _corrected_quantile(pool, check, tail)
    value = float(outputs(step))
    estimate = search.final_estimate(pool, _at_threshold(check, step), cov, Event(value, event.is_above))
    # If the true probability is higher than this one by some factor, the quantile is at a tail that much smaller.
    with np.errstate(divide="ignore", invalid="ignore"):
        tails = np.nan_to_num(tail * estimate.probability / np.array([estimate.high, estimate.low]), nan=np.inf)
    low, high = sorted(outputs(np.array([_corrected_quantile(pool, check, each) for each in tails])).tolist())

    if check is None:
        notes.append(f"at the {name} end, the budget left too few runs to check the kriging, which may be far off.")
    elif estimate.cov > cov:
        notes.append(f"at the {name} end, the runs gave the probability of the tail {short_of(estimate.cov, cov)}.")
    if (is_rough(pool) or learning.tracer.rough_points) and search.is_free.any():
        notes.append(IN_DOUBT)
    of_data = None
    if fitted_laws(box.inputs):
        kept = every_nth(pool, _REWEIGHTED_DRAWS)
        margins = (pool.prediction.mean + pool.noise)[kept] + step
        rows, confidence = search.rows(pool.points[kept]), learning.options.confidence
        ends = quantile_intervals(
            box.member(search.point), rows, pool.weights[kept], margins, np.array([tail]), confidence
        )
        first, second = sorted(outputs(ends.ravel()).tolist())
        of_data = first, second
    return RangeEnd(search.point, value, (min(low, value), max(high, value)), of_data)


def _corrected_quantile(pool: CandidatePool, check: Check | None, tail: float) -> float:
    """The margin at which the CDF of the kriging, plus the corrections of the `check`, reaches this `tail`."""
    pool = pool if check is None else check.pool
    margins, weights = [pool.prediction.mean], [pool.weights / len(pool.weights)]
    if check is not None:
        margins += [check.means, check.outcomes]
        weights += [-check.weights / len(check.rows), check.weights / len(check.rows)]
    values = np.concatenate(margins)[:, 0]
    order = np.argsort(values, kind="stable")
    values, reached = values[order], np.cumsum(np.concatenate(weights)[order])
    if check is not None and 2 * len(atoms := np.unique(check.outcomes)) < len(check.rows):
        # The output moves in steps, as a count does, so the quantile is one of its values.
        values, reached = atoms, reached[np.searchsorted(values, atoms, side="right") - 1]
    if not tail or not (reached >= tail).any():
        return math.inf if tail else -math.inf
    # The corrections make it cross the level several times. Past the first, only the stretches under the level count.
    first = int(np.argmax(reached >= tail))
    if math.isinf(values[first]):
        return -math.inf
    return float(values[first] + np.diff(values[first:]) @ (reached[first:-1] < tail))


def _at_threshold(check: Check | None, step: float) -> Check | None:
    """The same runs, as a check of the event whose threshold is `step` higher on the margin."""
    if check is None or not math.isfinite(step):
        return check
    pool = shifted(check.pool, step)
    kriged = pool.sampled(pool.failing_weights(with_noise=False))
    return dataclasses.replace(check, pool=pool, kriged=kriged, mode_margins=check.mode_margins - step)
