"""What active learning has found, as the parts of a result: its interval, its warnings, its krigings and its modes."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
from scipy import special

from otuq._base.formatting import counted, number
from otuq.reliability.active_learning import ActiveLearning
from otuq.reliability.candidate_pool import CandidatePool
from otuq.reliability.estimates import Estimate, as_history, binomial_interval
from otuq.reliability.modes import FailingDraws, sampled_modes
from otuq.reliability.region_tracing import probability_beyond
from otuq.runs.runs import Runs
from otuq.surrogates.kernels import squared_distances
from otuq.surrogates.kriging import Kriging, kriging_of

# Each is a choice, not tuned.
_MOST_SURROGATE_RUNS = 2000  # on which a result gives its kriging
_SKIPPED_DRAWS = 20_000  # of the pool, on which the effect of skipped runs is measured


def plain_limit(learning: ActiveLearning) -> float:
    """The binomial upper limit on the probability of an outcome that none of the plain runs has shown."""
    return float(binomial_interval(0, learning.plain_runs, learning.options.confidence)[1])


def unchecked_estimate(learning: ActiveLearning, pool: CandidatePool) -> Estimate:
    """The krigings' own, with room in its interval for the regions that they leave out, or have never seen."""
    estimate = pool.estimate().estimate
    estimate = dataclasses.replace(
        estimate, high=min(estimate.high + probability_beyond(learning.tracer.rough_points), 1)
    )
    if not len(learning.kriged.failing()) or not estimate.probability:
        unseen = min(float(special.ndtr(-learning.search.searched_index)), plain_limit(learning))
        estimate = dataclasses.replace(estimate, low=0.0, high=max(estimate.high, unseen))
    return estimate


def allowing_for_skipped(learning: ActiveLearning, estimate: Estimate, pool: CandidatePool) -> Estimate:
    """The interval, widened by what skipped runs may hide."""
    # A draw may be safe or failing if either of its two nearest runs was skipped.
    is_skipped = np.isnan(learning.kriged.margins[:, 0])
    if is_skipped.any():
        points, weights = pool.points[:_SKIPPED_DRAWS], pool.weights[:_SKIPPED_DRAWS]
        blocks = np.array_split(points, math.ceil(len(is_skipped) / 100))
        nearest_runs = np.vstack([squared_distances(each, learning.kriged.u).argpartition(1)[:, :2] for each in blocks])
        unknown = weights * is_skipped[nearest_runs].any(axis=1)
        fails = pool.failing_weights()[:_SKIPPED_DRAWS] > 0
        low = max(estimate.low - float(np.mean(unknown * fails)), 0)
        high = min(estimate.high + float(np.mean(unknown * ~fails)), 1)
        estimate = dataclasses.replace(estimate, low=low, high=high)
    return estimate


def search_notes(learning: ActiveLearning, advice: str) -> list[str]:
    """The warning that the budget has left the search too short, or a region that it found ill known."""
    budget = f"the budget of {counted(learning.given + learning.budget, 'run')}"
    if learning.tracer.rough_points:
        return [
            f"{budget} is too small for a failure region that the kriging does not follow, as behind a jump or at "
            "a corner: the estimate may be far off, and its interval too short. failure_probability samples such "
            "a region, given a few thousand runs."
        ]
    if learning.tracer.is_cut_short or learning.searched_runs < learning.options.least_search:
        return [
            f"{budget} left too few to search for failure where the kriging expects none: a failure region may be "
            f"missing, and the interval too short. {advice}"
        ]
    return []


def describe_learning(learning: ActiveLearning, pool: CandidatePool) -> str:
    """The line on the chosen runs, and on the krigings' own estimate."""
    estimate, surrogate_cov, sampling_cov = pool.estimate()
    line = f"Active kriging, {counted(learning.chosen_runs, 'run')} chosen near the limit state: {estimate.describe()}."
    if estimate.probability:
        line += (
            f" The kriging's error is {number(100 * surrogate_cov, 2)} %, and that of sampling it "
            f"{number(100 * sampling_cov, 2)} %."
        )
    return line


def learning_fields(
    learning: ActiveLearning,
    estimate: Estimate,
    pool: CandidatePool | None,
    draws: FailingDraws | None,
    runs: Runs,
    output_name: str,
) -> dict[str, Any]:
    """The fields of a `Probability` that every use of the learning has. `draws` replace those of the `pool`."""
    limit_state, options, system = learning.limit_state, learning.options, learning.limit_state.system
    calls = [*learning.stage_calls, learning.given + limit_state.calls]
    # The final estimate replaces that of a stage after which no run was made.
    estimates = dict(zip(calls, [*learning.stage_estimates, estimate], strict=True))
    draws = draws or FailingDraws.of_pool(limit_state.problem, pool)
    fields: dict[str, Any] = {
        "data_interval": draws.data_interval(limit_state.inputs, estimate.probability, options.confidence),
        "history": as_history(list(estimates), list(estimates.values())),
        "checks": tuple(learning.checks),
        "regions": () if pool is None else tuple(map(limit_state.named, learning.tracer.region_points(pool))),
        "confidence": options.confidence,
        "seed": options.seed,
    }
    if system is None:
        return fields | {"surrogate": _surrogate(learning, 0, runs, output_name)}
    surrogates = [_surrogate(learning, mode, runs, output) for mode, (output, _) in enumerate(system.modes.values())]
    left_out = learning.tracer.left_out
    modes = (
        sampled_modes(limit_state, estimate, draws, options.confidence, options.seed, learning.kriged, left_out) or {}
    )
    pairs = zip(modes.items(), surrogates, strict=True)
    return fields | {"modes": {name: dataclasses.replace(mode, result=each) for (name, mode), each in pairs}}


def _surrogate(learning: ActiveLearning, mode: int, every_output: Runs, output: str) -> Kriging | None:
    """The kriging of one output on all the finished runs, as `kriging` would return it; None if they are many."""
    if len(every_output) > _MOST_SURROGATE_RUNS:
        return None
    runs = every_output.select(output)
    kriging, x = learning.kriged.krigings[mode], learning.kriged.x[~runs.failed]
    emulator = kriging.of_output(x, runs.y[~runs.failed])
    options = {"kernel": kriging.specification.kernel, "trend": "constant", "seed": learning.options.seed}
    return kriging_of(emulator, runs, learning.limit_state.inputs, x, [], **options).keeping(every_output)
