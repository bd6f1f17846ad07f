"""`active_kriging`: a failure probability from the fewest runs, each chosen by a kriging of those before.

The runs are those of `active_learning.py`, with a smaller search than `failure_probability`'s. The interval rests on
the kriging's own variance. Only a kriging that is known to be poor gets the check of `kriging_check.py`.
"""

from __future__ import annotations

import math

import numpy as np

from otuq._base.errors import InputError, ModelError
from otuq._base.formatting import counted, number, outwards
from otuq._base.limits import LEARNING_RUNS, SMALLEST_COV
from otuq._base.seeds import Seed
from otuq._base.threads import one_thread
from otuq._base.validation import finite, flag, fraction, whole
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.given_runs import GivenRuns, runs_left
from otuq.models.model import ModelLike, seed_for
from otuq.reliability.active_learning import (
    ActiveLearning,
    LearningOptions,
    reliability_index_of,
    whole_batches,
)
from otuq.reliability.candidate_pool import (
    FURTHEST,
    CandidatePool,
)
from otuq.reliability.estimates import Estimate, none_seen, short_of
from otuq.reliability.events import System, SystemEvent, Thresholds, stated_event
from otuq.reliability.kriging_check import CHECK_RUNS, Check, CheckContext, can_check, run_check
from otuq.reliability.learning_result import (
    allowing_for_skipped,
    describe_learning,
    learning_fields,
    plain_limit,
    search_notes,
    unchecked_estimate,
)
from otuq.reliability.limit_state import open_limit_state, what_failed_runs_mean
from otuq.reliability.probability import Probability
from otuq.reliability.search_design import full_search
from otuq.reliability.subset_sampler import with_fit_error
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs, require_runs
from otuq.surrogates.kriging import FEWEST_RUNS, check_dimension

# Each value is a choice, not tuned; docs/benchmarks.md measures them together. Distances are in standard space.
_DEFAULT_RUNS = 300  # new runs, when no budget is given
_SMALLEST_COV = 10 * SMALLEST_COV  # the least `cov` that is accepted
_SURROGATE_SHARE = 0.9  # of `cov`, left to the kriging's error, since sampling it costs no run
_SAMPLING_SHARE = 0.3  # of `cov`, at which the final pool aims
_MOST_EFFORT = 20  # the largest `search`
_INPUTS_OF_A_FULL_SEARCH = 8  # with fewer, the search is shorter in proportion: a kriging then leaves few gaps
_LEAST_SEARCH_SHARE = 1 / 3  # a budget that cuts it to less is a warning
_RESERVE_SHARE = 0.08  # of the budget, which the search leaves for the last stages
_FAR_COV = 1.0  # a kriging whose error is above this when few runs are left is checked with them
_CHECK_SHARE = 0.3  # that is, with this share of the budget at most
_LEAST_CHECK_RUNS = 24
_SUSPECT_INFLATION = 5.0  # past this factor on the standard deviations, a warning says that the model may jump


def active_kriging(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    system: System = "series",
    budget: int | None = None,
    runs: Runs | None = None,
    batch: int = 1,
    cov: float = 0.05,
    search: float = 1.0,
    noise: bool | None = None,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Probability:
    """P(Y ≥ `above`) or P(Y ≤ `below`) from a few dozen to a few hundred runs, for a continuous model of few inputs.

    A kriging is the surrogate of the model, and runs are added where it is unsure of the outcome. It never stops before
    a search for failure where the kriging predicts none.

    Parameters
    ----------
    model
        A formula, a function or a `Model`.
    inputs
        The uncertain inputs.
    above, below
        The threshold of the event, Y ≥ `above` or Y ≤ `below`. Give one of them, or for a system, dicts by output.
    system
        "series" if any mode fails it, "parallel" if it takes them all, or its cut sets, as lists of outputs.
    budget
        The most runs in all, counting `runs`. By default, 300 new ones.
    runs
        Earlier runs to go on from, of any design.
    batch
        How many chosen runs the model is given at once.
    cov
        The coefficient of variation to reach, for the kriging's error and that of sampling it together.
    search
        A factor from 1 to 20 on the number of runs of the search.
    noise
        Whether the output is noisy. By default the likelihood decides.
    confidence
        The level of the interval.
    output
        The output in question, if the model has several.
    seed
        Makes the result repeatable.
    progress
        Whether to show the progress of slow runs.

    Returns
    -------
    Probability
        With `surrogate`, `surrogate_cov` and `sampling_cov`, beside `checks` and `regions`.

    Notes
    -----
    The kriging's error is the change in the probability with every margin at the low end of its interval, and then at
    the high end. The learning function chooses the run that is expected to narrow that range the most.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.normal(mean=0, sd=1), "b": uq.laws.normal(mean=0, sd=1)})
    >>> result = uq.active_kriging("a^2 + b^2", inputs, above=30, seed=1)  # the truth is exp(-15)
    >>> 2.7e-7 < result.probability < 3.4e-7, result.calls < 100
    (True, True)
    """
    event = stated_event(above, below, system, output)
    cov = fraction("cov", cov)
    confidence = fraction("confidence", confidence)
    batch = whole("batch", batch)
    noise = None if noise is None else flag("noise", noise)
    effort = finite("search", search)
    if not 1 <= effort <= _MOST_EFFORT:
        raise InputError(
            f"search multiplies the runs of the search, and must be from 1 to {_MOST_EFFORT}; got {effort:g}."
        )
    if cov < _SMALLEST_COV:
        raise InputError(f"cov={cov:g} is past the limit of {_SMALLEST_COV:g} for a kriging.")
    space = require_inputs(inputs).standard_space("rosenblatt")
    dimension = len(space.names)
    check_dimension(dimension)
    is_system = isinstance(event, SystemEvent)
    table = None if runs is None else require_runs(runs, event.outputs if isinstance(event, SystemEvent) else output)
    new_runs = _new_runs(budget, 0 if table is None else len(table), dimension)
    seed = seed_for(model, seed)
    search_runs = whole_batches(effort * full_search(dimension) * min(dimension / _INPUTS_OF_A_FULL_SEARCH, 1))
    options = LearningOptions(
        surrogate_cov=_SURROGATE_SHARE * cov,
        confidence=confidence,
        seed=seed,
        batch=batch,
        search_runs=search_runs,
        least_search=math.ceil(_LEAST_SEARCH_SHARE * search_runs),
        reserve=int(_RESERVE_SHARE * new_runs),
        noise=noise,
    )
    with open_limit_state(
        model, inputs, event, space, output=output, seed=seed, progress=progress, budget=new_runs
    ) as limit_state:
        earlier = GivenRuns(table, inputs, limit_state.runner, limit_state.problem.output, several=is_system)
        with earlier.carried(seed), one_thread():
            learning = ActiveLearning(limit_state, options)
            learning.start(earlier.x, earlier.y)
            earlier.confirm()
            result = _result(learning, earlier, *_learnt(learning, earlier, cov), cov)
    return result.announced()


def _new_runs(budget: int | None, given: int, dimension: int) -> int:
    """The runs that the budget allows beyond those given, if a kriging can work with that many."""
    least = dimension + FEWEST_RUNS
    if budget is not None and whole("budget", budget) < least:
        raise InputError(f"budget must be at least {least} for a kriging of these inputs, and 100 to 300 is usual.")
    new = runs_left(budget, given, _DEFAULT_RUNS)
    if given + new > LEARNING_RUNS:
        raise InputError(
            f"{given + new:,} runs in all are past the limit of {LEARNING_RUNS:,} for active kriging. With so many, "
            "use failure_probability."
        )
    return new


def _learnt(learning: ActiveLearning, earlier: GivenRuns, cov: float) -> tuple[CandidatePool | None, Check | None]:
    """Make the runs. A kriging that is far from its target, or that leaves out a region, gets the last as a check."""
    limit_state = learning.limit_state
    last_runs = min(CHECK_RUNS, _CHECK_SHARE * learning.budget)
    pool = None
    is_far = False
    for pool in learning.stages(confirms=True):
        earlier.confirm()
        is_far = pool.estimate().surrogate_cov > _FAR_COV and limit_state.has_shown_event and not learning.options.noise
        if is_far and _LEAST_CHECK_RUNS <= limit_state.remaining <= last_runs and learning.search.draws:
            break
    if pool is None:
        return None, None
    learning.trace_far_failures(pool)
    pool = learning.sampler.final_pool(learning.kriged.failing(), pool, _SAMPLING_SHARE * cov)
    learning.checks.append(describe_learning(learning, pool))
    needs_check = is_far or learning.tracer.rough_points
    if not (needs_check and limit_state.remaining >= _LEAST_CHECK_RUNS and can_check(learning, pool)):
        return pool, None
    limit_state.forget()
    check = run_check(CheckContext.of(learning), pool, limit_state.remaining, cov)
    learning.checks.append(check.describe())
    return pool, check


def _result(
    learning: ActiveLearning, earlier: GivenRuns, pool: CandidatePool | None, check: Check | None, cov: float
) -> Probability:
    limit_state, options = learning.limit_state, learning.options
    system, runner = limit_state.system, limit_state.runner
    output_name = earlier.output_name if system is None else limit_state.output_name
    event = (system or limit_state.event).describe(output_name)
    if earlier.with_new_runs(options.seed).failed.all():
        raise ModelError(f"no run finished: {(runner.warnings or ['those given have all failed.'])[0]}")
    if pool is None:
        surrogate_cov = sampling_cov = math.inf
        estimate, notes = _estimate_without_a_fit(learning, event)
    elif check is None:
        estimate, surrogate_cov, sampling_cov = pool.estimate()
        notes = _warnings(learning, estimate, event, cov)
        estimate = _allowing_for_noise(unchecked_estimate(learning, pool), pool, options.noise, notes)
        estimate = allowing_for_skipped(learning, estimate, pool)
    else:
        estimate = check.final_estimate(learning, cov)
        surrogate_cov, sampling_cov = check.covs()
        notes = _warnings(learning, estimate, event, cov)
    learning.learn_modes()
    runs = earlier.with_new_runs(options.seed)
    fields = learning_fields(
        learning, estimate, pool, check.failing_draws(limit_state.physical) if check else None, runs, output_name
    )
    estimate = with_fit_error(limit_state, estimate, options.confidence, options.seed)
    failed_runs = int(runs.failed.sum())
    return Probability(
        probability=estimate.probability,
        interval=(estimate.low, estimate.high),
        cov=estimate.cov,
        method="active kriging",
        event=event,
        failed_runs=failed_runs,
        runs=runs,
        surrogate_cov=surrogate_cov,
        sampling_cov=sampling_cov,
        calls=runs.calls,
        new_calls=runs.new_calls,
        warnings=(
            *earlier.notes,
            *runner.warnings,
            *what_failed_runs_mean(failed_runs, runner.on_failure, event),
            *notes,
        ),
        _problem=limit_state.problem,
        _output_name=output_name,
        _fit=runner.fit,
        **fields,
    )


def _estimate_without_a_fit(learning: ActiveLearning, event: str) -> tuple[Estimate, list[str]]:
    """What the runs alone say, when the output never varied, and the warning."""
    limit, margins = plain_limit(learning), learning.limit_state.visited()[1]
    advice = "The output never varied, so a kriging has nothing to follow. Use failure_probability with a large budget."
    if not (margins <= 0).any():
        note = none_seen(len(margins), event, limit, learning.options.confidence, advice)
        return Estimate(0.0, 0.0, limit, math.inf), [note]
    share = float(np.mean(margins[~np.isnan(margins)] <= 0))
    note = f"the estimate is only the share of the runs with {event}. {advice}"
    return Estimate(share, 1 - limit if share == 1 else 0.0, 1.0, math.inf), [note]


def _warnings(learning: ActiveLearning, estimate: Estimate, event: str, cov: float) -> list[str]:
    found = []
    runs, options = len(learning.kriged.u), learning.options
    is_spent = not learning.limit_state.remaining
    is_seen = len(learning.kriged.failing()) > 0
    if not is_seen:
        advice = "The event may be impossible."
        if learning.limit_state.remaining <= options.reserve:
            advice = "Raise the budget to look further."
        found.append(
            f"none of the {runs:,} runs gave {event}, so the answer is an extrapolation of the kriging. With no "
            "assumption, the probability is only known to be below "
            f"{outwards(plain_limit(learning), 2, True)}. {advice}"
        )
    elif not estimate.probability:
        found.append(
            f"some runs gave {event}, so the event is possible, but the kriging finds it too rare or too narrow to "
            "estimate. Use failure_probability with a large budget."
        )
    elif estimate.cov > cov:
        cause = f"the budget of {counted(runs, 'run')}" if is_spent else "the sampling of the kriging"
        found.append(
            f"{cause} allowed {short_of(estimate.cov, cov)}, and the estimate may be far off. Raise the budget; if the "
            "model has jumps, use failure_probability with a few thousand runs."
        )
    if is_seen and estimate.probability and reliability_index_of(estimate.probability) > FURTHEST - 0.5:
        found.append("the estimate is below 1e-15, further than the search goes. Read it as negligible.")
    elif is_seen:
        found += search_notes(
            learning,
            f"Go on with runs=result.runs and budget={min(runs + 2 * options.search_runs, LEARNING_RUNS)}, of which it "
            "spends only what it needs.",
        )
    inflation = max(kriging.inflation for kriging in learning.kriged.krigings)
    if inflation > _SUSPECT_INFLATION:
        found.append(
            f"the last runs missed their predictions by {number(inflation, 2)} times what the kriging stated. The "
            "interval is widened by as much, but the model may jump near the limit state, and it may still be "
            "too short."
        )
    return found


def _allowing_for_noise(estimate: Estimate, pool: CandidatePool, noise: bool | None, notes: list[str]) -> Estimate:
    """A nugget may be noise, which causes failures of its own, or unresolved detail. It may add to `notes`."""
    low, middle, high = pool.band(with_noise=False)
    if noise or not pool.noise.any() or estimate.low <= middle <= estimate.high:
        return estimate
    notes.append(
        f"the runs look noisy, and the estimate counts the failures that noise would cause. Without those it is "
        f"{number(middle, 2)}, and the interval holds both. If the model is noisy, say so with noise=True."
    )
    return estimate.widened_to(Estimate(middle, low, high, math.inf))
