"""What a learning comes to: the estimate, the doubts on it, the regions of failure, and the kriging."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from otuq._base.errors import ModelError
from otuq._base.formatting import counted, number, outwards, percent
from otuq._base.validation import Array
from otuq.reliability.emulation import scouting
from otuq.reliability.emulation.learning import SEARCH_SHARE, Learning
from otuq.reliability.emulation.pool import FURTHEST, Pool
from otuq.reliability.estimates import Estimate, as_history
from otuq.reliability.fit_error import with_fit_error
from otuq.reliability.limit_state import what_failed_runs_mean
from otuq.reliability.probability import binomial_interval, none_seen
from otuq.runs.runs import Runs
from otuq.surrogates.kernels import squared_distances
from otuq.surrogates.kriging import Kriging, kriging_of

METHOD = "active kriging"
# Past this factor on the standard deviations, the model is not of the kind that a kriging describes.
_BELIED = 5.0
_MOST_REGIONS, _LEAST_REGION = 12, 0.01
_JUDGED_POINTS = 20_000


@dataclass(frozen=True, eq=False)
class Conclusion:
    """`fields` are those of a `SampledProbability`, with `checks` and `regions`."""

    fields: dict[str, Any]
    surrogate: Kriging
    surrogate_cov: float
    sampling_cov: float


def concluded(learning: Learning, pool: Pool | None) -> Conclusion:
    """The outcome of a learning whose last pool is `pool`."""
    limit_state, earlier, confidence = learning.limit_state, learning.earlier, learning.wishes.confidence
    every = earlier.with_new_runs(learning.wishes.seed)
    runs = every.select(earlier.output_name)
    if runs.failed.all():
        raise ModelError(f"no run finished: {(limit_state.runner.warnings or ['those given have all failed.'])[0]}")
    event, failures = limit_state.event.describe(runs.output_names[0]), int(runs.failed.sum())
    if pool is None:
        (estimate, notes), covs = _without_a_fit(learning, event), [math.inf, math.inf]
    else:
        estimate, *covs = pool.errors(confidence)
        notes = _doubts(learning, estimate, event)
        if not (learning.margins <= 0).any() or not estimate.probability:
            # The kriging has been tested no further out than the search.
            unseen = min(float(special.ndtr(-learning.searched - scouting.BEYOND)), _plain_limit(learning))
            estimate = dataclasses.replace(estimate, low=0.0, high=max(estimate.high, unseen))
        estimate, noise_notes = _either_reading(learning, pool, estimate)
        estimate, notes = _allowing_for_skipped(learning, pool, estimate), notes + noise_notes
        learning.checks.append(_story(learning, estimate, *covs))
    notes = what_failed_runs_mean(failures, limit_state.runner.on_failure, event) + notes
    estimate = with_fit_error(limit_state, estimate, confidence, learning.wishes.seed)
    fields = {
        "probability": estimate.probability,
        "interval": (estimate.low, estimate.high),
        "cov": estimate.cov,
        "method": METHOD,
        "event": event,
        "confidence": confidence,
        "history": as_history([*learning.calls[:-1], runs.calls], [*learning.estimates[:-1], estimate]),
        "failed_runs": failures,
        "runs": every,
        "checks": tuple(learning.checks),
        "regions": () if pool is None else _regions(learning, pool),
        "calls": runs.calls,
        "new_calls": runs.new_calls,
        "warnings": (*earlier.notes, *limit_state.runner.warnings, *notes),
        "seed": learning.wishes.seed,
        "_fit": limit_state.runner.fit,
    }
    return Conclusion(fields, _surrogate(learning, runs).keeping(every), *covs)


def _story(learning: Learning, estimate: Estimate, surrogate: float, sampling: float) -> str:
    chosen = learning.limit_state.calls - learning.search_runs - learning.first_runs
    line = f"Active kriging, {counted(chosen, 'run')} chosen near the limit state: {estimate.story()}."
    if not estimate.probability:
        return line
    own, drawn = number(100 * surrogate, 2), number(100 * sampling, 2)
    return f"{line} The kriging's error is {own} %, and that of sampling it {drawn} %."


def _plain_limit(learning: Learning) -> float:
    """The upper limit that the runs from the inputs' own laws give, when they are all on one side."""
    return float(binomial_interval(0, learning.plain_runs, learning.wishes.confidence)[1])


def _without_a_fit(learning: Learning, event: str) -> tuple[Estimate, list[str]]:
    limit, margins = _plain_limit(learning), learning.margins
    advice = "The output never varied, so a kriging has nothing to follow. Use failure_probability with a large budget."
    if not (margins <= 0).any():
        return Estimate(0.0, 0.0, limit, math.inf), [
            none_seen(len(margins), event, limit, learning.wishes.confidence, advice)
        ]
    share = float(np.mean(margins[~np.isnan(margins)] <= 0))
    low = 1 - limit if share == 1 else 0.0
    return Estimate(share, low, 1.0, math.inf), [f"the estimate is only the share of the runs with {event}. {advice}"]


def _doubts(learning: Learning, estimate: Estimate, event: str) -> list[str]:
    found, margins, budget = [], learning.margins, counted(len(learning.earlier.y) + learning.budget, "run")
    is_spent, is_seen = not learning.limit_state.remaining, bool((margins <= 0).any())
    if not is_seen:
        advice = "Raise the budget to look further." if is_spent else "The event may be impossible."
        found.append(
            f"none of the {len(margins):,} runs gave {event}, so the answer is an extrapolation of the kriging. With "
            f"no assumption, the probability is only known to be below {outwards(_plain_limit(learning), 2, True)}. "
            f"{advice}"
        )
    elif not estimate.probability:
        found.append(
            f"some runs gave {event}, so the event is possible, but the kriging finds it too rare or too narrow to "
            "estimate. Use failure_probability with a large budget."
        )
    elif estimate.cov > learning.wishes.cov:
        cause = f"the budget of {budget}" if is_spent else "the sampling of the kriging"
        found.append(
            f"{cause} allowed a coefficient of variation of {number(100 * estimate.cov, 2)} %, not the "
            f"{percent(learning.wishes.cov)} asked for, and the estimate may be far off. Raise the budget; if the "
            "model has jumps, use failure_probability with 1,500 runs or more."
        )
    if scouting.distance_of(estimate.probability) > FURTHEST - 0.5 and is_seen and estimate.probability:
        found.append("the estimate is below 1e-15, further than the search goes. Read it as negligible.")
    elif is_seen and (learning.is_search_short or learning.is_search_due(estimate.probability)):
        needed = math.ceil(scouting.search_size(learning.limit_state.dimension, learning.wishes.effort) / SEARCH_SHARE)
        found.append(
            f"the budget of {budget} left too few to search for failure where the kriging expects none: a failure "
            f"region may be missing, and the interval too short. Go on with runs=result.runs and "
            f"budget={len(margins) + needed}, of which it spends only what it needs."
        )
    if (caution := learning.stand_in.caution) > _BELIED:
        found.append(
            f"the last runs missed their predictions by {number(caution, 2)} times what the kriging stated. The "
            "interval is widened by as much, but the model may jump near the limit state, and it may still be too "
            "short."
        )
    return found


def _either_reading(learning: Learning, pool: Pool, estimate: Estimate) -> tuple[Estimate, list[str]]:
    """A nugget may be noise, which causes failures of its own, or detail that the runs have not resolved."""
    low, middle, high = pool.band(is_noisy=False)
    if not pool.noise.any() or learning.wishes.noise or estimate.low <= middle <= estimate.high:
        return estimate, []
    note = (
        f"the runs look noisy, and the estimate counts the failures that noise would cause. Without those it is "
        f"{number(middle, 2)}, and the interval holds both. If the model is noisy, say so to active_kriging with "
        "noise=True."
    )
    return estimate.widened_to(Estimate(middle, low, high, math.inf)), [note]


def _allowing_for_skipped(learning: Learning, pool: Pool, estimate: Estimate) -> Estimate:
    """Whatever is nearer to a skipped run than to a finished one may go either way."""
    if not (skipped := np.isnan(learning.margins)).any():
        return estimate
    points, weights = pool.points[:_JUDGED_POINTS], pool.weights[:_JUDGED_POINTS]
    is_unknown, fails = skipped[squared_distances(points, learning.u).argmin(axis=1)], pool.share(0)[: len(points)] > 0
    fall, rise = (float(np.mean(weights * (is_unknown & side))) for side in (fails, ~fails))
    return dataclasses.replace(estimate, low=max(estimate.low - fall, 0), high=min(estimate.high + rise, 1))


def _regions(learning: Learning, pool: Pool) -> tuple[dict[str, float], ...]:
    """The likeliest failing draw; then the likeliest of those that are not beyond its tangent plane, and so on."""
    fails = pool.share(0, is_noisy=False) > 0
    points, weights, found = pool.points[fails], pool.weights[fails], list[Array]()
    least = _LEAST_REGION * weights.sum()
    for _ in range(_MOST_REGIONS):
        if weights.sum() <= least:
            break
        start = points[np.einsum("ij,ij->i", points, points).argmin()]
        ends = np.array([start, nearest := _nearest(learning, start)])
        is_beyond = (points @ ends.T >= 0.5 * (ends**2).sum(axis=1) - 0.25).any(axis=1)
        # The rim of a region that is known slides back to it.
        is_new = all(np.linalg.norm(nearest - other) > 1 for other in found)
        if is_new and weights[is_beyond].sum() > least:
            found.append(nearest)
        points, weights = points[~is_beyond], weights[~is_beyond]
    return tuple(learning.limit_state.named(point) for point in sorted(found, key=np.linalg.norm))


def _nearest(learning: Learning, point: Array) -> Array:
    """The kriging's design point near a failing one, by a random search that needs no slope."""
    source = np.random.default_rng(0)
    for step in np.geomspace(0.5, 0.02, 15):
        radius = float(np.linalg.norm(point))
        trials = point + step * source.standard_normal((200, len(point)))
        trials *= radius * source.uniform(1 - step / 2, 1, (200, 1)) / np.linalg.norm(trials, axis=1, keepdims=True)
        trials = np.vstack([point, trials[learning.stand_in.predict(learning.values(trials))[0] <= 0]])
        point = trials[np.linalg.norm(trials, axis=1).argmin()]
    return point


def _surrogate(learning: Learning, runs: Runs) -> Kriging:
    x, y = learning.x[~runs.failed], runs.y[~runs.failed]
    emulator, kernel = learning.stand_in.emulator(x, y), learning.stand_in.form.kernel
    return kriging_of(
        emulator, runs, learning.limit_state.inputs, x, [], kernel=kernel, trend="constant", seed=learning.wishes.seed
    )
