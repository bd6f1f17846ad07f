"""The check of a kriging by real runs: controlled importance sampling, with the kriging in place of FORM's plane.

    P = P(the kriging fails) + E[(1 if the model fails) - (1 if the kriging fails)]

The first term costs no run. The second is estimated from runs drawn from the kriging's failures, from as much
probability again on their safe side, and more and more thinly from all the rest. For a given number of runs it
is unbiased however wrong the kriging is, and its interval has a width even when no run disagrees.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from otuq._base.formatting import counted
from otuq._base.validation import Array, Indices, Mask
from otuq.reliability.active_learning import ActiveLearning, whole_batches
from otuq.reliability.candidate_pool import CandidatePool, PoolSampler
from otuq.reliability.estimates import Estimate, WeightedTerms, effective_size
from otuq.reliability.events import combined
from otuq.reliability.learning_result import allowing_for_skipped, unchecked_estimate
from otuq.reliability.modes import FailingDraws
from otuq.reliability.spherical import length, unit

# Each value is a choice; docs/benchmarks.md measures them together.
CHECK_RUNS = 96  # with no disagreement, they give the probability within 7 %
# The density of the check, over that of the inputs, against the probability m of all the points nearer to failure.
_CORE = 2  # it is 1 until m is so many times the probability of failure
_DECAY = 4  # then it falls as this power of m
_ROUGH_DECAY = 1.7  # or as this one, if the kriging has not converged: it is then also wrong where it is sure
_FLOOR_SHARE = 0.06  # but no faster than 1 / m, which takes this many draws for each one in the core
_ROUGH_COV = 0.06  # a kriging whose own error is above this has not converged
_LEAST_CORE = 1e-3  # of the probability beyond the plane of a traced region, if the kriging predicts less
_TOP_UP_FACTOR = 1.1  # a further batch aims this far past the runs that seem needed
# The sampling of the kriging, whose error is given as a share of `cov`.
_POOL_SHARE = 0.2  # at which its pool aims
_MOST_POOL_DRAWS = 150_000
_POOLS_SHARE = 0.5  # if one pool does not even reach this, more are drawn
_MOST_POOLS = 400
_POOLS_BY_COV = 0.02  # and at most this over cov², past which the kriging is too poor to be worth the time
_MOST_POOL_SHARE = 0.9  # the check is never sized for a larger one


@dataclass(frozen=True, eq=False)
class Check:
    """Real runs at `rows` of a `pool`, with the `weights` of their terms. `kriged` is the kriging's own probability."""

    pool: CandidatePool
    kriged: Estimate
    rows: Indices
    weights: Array
    mode_margins: Array
    typical: float
    is_rough: bool

    @property
    def terms(self) -> WeightedTerms:
        """The corrections, which are 0 where the model and the kriging agree.

        A kriging that is wrong more often than the model fails is worse than no control, and is then left out.
        """
        margins, means = (combined(each, self.pool.cut_sets) for each in (self.outcomes, self.means))
        corrections = WeightedTerms.of(margins, self.weights, means <= 0, self.kriged.probability, self.typical)
        plain = WeightedTerms.of(margins, self.weights, typical=self.typical)
        return plain if 0 < plain.values @ plain.values < corrections.values @ corrections.values else corrections

    @property
    def disagreements(self) -> int:
        """The runs whose outcome the krigings had not predicted."""
        margins, means = (combined(each, self.pool.cut_sets) for each in (self.outcomes, self.means))
        return int(np.sum((margins <= 0) != (means <= 0)))

    @property
    def outcomes(self) -> Array:
        """The margins of the runs. A skipped one counts as predicted: what it may hide is allowed for apart."""
        return np.where(np.isnan(self.mode_margins), self.means, self.mode_margins)

    @property
    def means(self) -> Array:
        """The margins that the krigings had predicted."""
        return self.pool.prediction.mean[self.rows]

    def estimate(self) -> Estimate:
        """The corrected probability. The errors of its two terms add in quadrature."""
        kriged, corrected = self.kriged, self.terms.estimate(self.pool.confidence)
        p = corrected.probability
        low = p - math.hypot(p - corrected.low, kriged.probability - kriged.low)
        high = p + math.hypot(corrected.high - p, kriged.high - kriged.probability)
        return Estimate(p, max(low, 0), min(high, 1), math.hypot(*self.covs()))

    def covs(self) -> tuple[float, float]:
        """The parts of its coefficient of variation that come from the runs, and from sampling the kriging."""
        corrected = self.terms.estimate(self.pool.confidence)
        if not corrected.probability:
            return math.inf, math.inf
        return corrected.cov, self.kriged.cov * self.kriged.probability / corrected.probability

    def failing_draws(self, physical: Callable[[Array], Array]) -> FailingDraws:
        """The kriging's failures, and the runs that correct them: plus as they came out, minus as predicted."""
        pool = self.pool
        margins = np.vstack([pool.prediction.mean, self.means, self.outcomes])
        of_runs = self.weights / len(self.rows)
        weights = np.concatenate([pool.weights / len(pool.weights), -of_runs, of_runs])
        weights *= combined(margins, pool.cut_sets) <= 0
        points = np.vstack([pool.points, pool.points[self.rows], pool.points[self.rows]])
        kept, own = weights != 0, pool.failing_weights(with_noise=False)
        size = effective_size(own) if own.any() else 0.0
        return FailingDraws(physical(points[kept]), margins[kept] <= 0, weights[kept], size)

    def final_estimate(self, learning: ActiveLearning, cov: float) -> Estimate:
        """The same, with all that is left unknown. A check that falls short of `cov` may have missed where to look."""
        estimate = self.estimate()
        if estimate.cov > cov:
            estimate = estimate.widened_to(unchecked_estimate(learning, self.pool))
        if not estimate.probability:
            # The corrections have cancelled the kriging's probability, which is then the only sign of the event's size.
            estimate = dataclasses.replace(estimate, probability=min(self.kriged.probability, self.estimate().high))
        return allowing_for_skipped(learning, estimate, self.pool)

    def runs_needed(self, cov: float) -> float:
        """The size at which the check would reach `cov`, going by these runs."""
        of_runs, of_pool = self.covs()
        needed = len(self.rows) * of_runs**2 / (cov**2 - min(of_pool, _MOST_POOL_SHARE * cov) ** 2)
        return self.terms.draws_to_trust(needed) if self.is_rough else needed

    def describe(self) -> str:
        """The outcome, as a line of `checks`."""
        return (
            f"Check, {counted(len(self.rows), 'run')} drawn in and around the kriging's failures: "
            f"{self.disagreements or 'none'} disagreed with it, which gives {self.estimate().describe()}."
        )


class CheckContext(NamedTuple):
    """What a check draws on, all in one standard space: how to `run` points, and the runs known to be `failing`."""

    run: Callable[[Array], Array]
    sampler: PoolSampler
    failing: Array
    traced_points: list[Array]
    source: np.random.Generator

    @classmethod
    def of(cls, learning: ActiveLearning) -> CheckContext:
        """That of the laws on which the kriging was learnt, as it stands."""
        return cls(
            learning.run, learning.sampler, learning.kriged.failing(), learning.tracer.traced_points, learning.source
        )


def pool_to_check(context: CheckContext, like: CandidatePool, cov: float) -> CandidatePool:
    """A large pool of the kriging, from which a check to this `cov` can draw."""
    return context.sampler.final_pool(context.failing, like, _POOL_SHARE * cov, _MOST_POOL_DRAWS)


def can_check(learning: ActiveLearning, pool: CandidatePool) -> bool:
    """Whether there are failures to draw around."""
    return bool(pool.failing_weights(with_noise=False).any() or learning.tracer.traced_points)


def is_rough(pool: CandidatePool) -> bool:
    """Whether the kriging has not converged, as at a jump or under noise."""
    return pool.estimate().surrogate_cov > _ROUGH_COV


def run_check(context: CheckContext, pool: CandidatePool, n: int, cov: float, earlier: Check | None = None) -> Check:
    """A check of `n` runs, after those of an `earlier` one on the same pool."""
    order, rates = _ranked_rates(pool, context.traced_points)
    chances = np.cumsum(pool.weights[order] * rates)
    # Evenly spaced along the ranking, so that each distance from failure gets its share of the runs.
    places = np.searchsorted(chances, (np.arange(n) + context.source.random()) / n * chances[-1])
    typical = float(chances[-1] / len(chances))
    rows, weights = order[places], typical / rates[places]
    margins = context.run(pool.points[rows])
    if earlier is None:
        return Check(pool, _kriged_probability(context, pool, cov), rows, weights, margins, typical, is_rough(pool))
    return dataclasses.replace(
        earlier,
        rows=np.append(earlier.rows, rows),
        weights=np.append(earlier.weights, weights),
        mode_margins=np.vstack([earlier.mode_margins, margins]),
    )


def topped_up(
    context: CheckContext, check: Check, cov: float, most_runs: float, runs_left: int, whatever_it_takes: bool = False
) -> Check:
    """The check, with more runs until it meets `cov`, as long as that seems to take `most_runs` at most."""
    last = len(check.rows) + runs_left
    while True:
        done, needed = len(check.rows), check.runs_needed(cov)
        size = min(whole_batches(min(_TOP_UP_FACTOR * needed - done, done)), last - done)
        if needed <= done or size <= 0 or done >= most_runs or (needed > most_runs and not whatever_it_takes):
            return check
        check = run_check(context, check.pool, size, cov, check)


def _kriged_probability(context: CheckContext, pool: CandidatePool, cov: float) -> Estimate:
    """The probability that the kriging's mean fails, from this pool and as many more as the target takes."""

    def sampled(each: CandidatePool) -> Estimate:
        return each.sampled(each.failing_weights(with_noise=False))

    first = sampled(pool)
    if not first.probability:
        return Estimate(0.0, 0.0, 0.0, 0.0)
    count = min(math.ceil((first.cov / (_POOLS_SHARE * cov)) ** 2), _MOST_POOLS, math.ceil(_POOLS_BY_COV / cov**2))
    others = [sampled(context.sampler.pool(context.failing, len(pool.points))).probability for _ in range(count - 1)]
    p, root = float(np.mean([first.probability, *others])), math.sqrt(1 + len(others))
    fall, rise = first.probability - first.low, first.high - first.probability
    return Estimate(p, p - fall / root, p + rise / root, first.cov * first.probability / p / root)


def _ranked_rates(pool: CandidatePool, traced_points: list[Array]) -> tuple[Indices, Array]:
    """The rows of the pool from the surest failure on, and the density of the check at each over that of the inputs."""
    mean, sd, noise_sd, _ = pool.prediction
    scores = combined(mean / np.hypot(sd, noise_sd), pool.cut_sets)
    order = np.argsort(scores, kind="stable")
    masses = np.cumsum(pool.weights[order]) / len(order)
    beyond = [float(special.ndtr(-length(point))) for point in traced_points]
    core = max(_CORE * float(pool.failing_weights(with_noise=False).mean()), _LEAST_CORE * max(beyond, default=0))
    ratios = np.minimum(core / masses, 1)
    floor = _FLOOR_SHARE / max(math.log(masses[-1] / core), 1) * ratios
    # The density of least variance is the root of the chance that the kriging is wrong.
    by_doubt = np.sqrt(2 * special.ndtr(-np.abs(scores[order])))
    rates = np.max([ratios ** (_ROUGH_DECAY if is_rough(pool) else _DECAY), floor, by_doubt], axis=0)
    # The kriging may have learnt only a part of a region that it had not foreseen.
    for point, probability in zip(traced_points, beyond, strict=True):
        is_beyond: Mask = pool.points[order] @ unit(point) > length(point)
        rates[is_beyond] = np.maximum(rates[is_beyond], min(core / probability, 1))
    return order, rates
