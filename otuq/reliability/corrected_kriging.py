"""A failure probability from a kriging, corrected by real runs: controlled importance sampling, with the kriging in
place of FORM's tangent plane.

    P = P(the kriging fails) + E[(1 if the model fails) - (1 if the kriging fails)]

The first term costs no run. The second is estimated from about a hundred, drawn from the kriging's failures, from as
much probability again on their safe side, and more and more thinly from all the rest. It is unbiased however wrong the
kriging is, and its interval has a width even when no run disagrees. Runs that disagree too often train the kriging, and
a fresh sample then checks it.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from otuq._base.formatting import counted
from otuq._base.validation import Array, Indices, Mask
from otuq.reliability.active_learning import ActiveLearning, LearningOptions, UnsuitedModel, full_search, whole_batches
from otuq.reliability.candidate_pool import CandidatePool
from otuq.reliability.estimates import Estimate, WeightedTerms, effective_size
from otuq.reliability.events import combined
from otuq.reliability.limit_state import LimitState
from otuq.reliability.modes import FailingDraws
from otuq.reliability.spherical import length, unit

# Each value is a choice; docs/benchmarks.md measures them together.
# Learning.
_SURROGATE_SHARE = 0.4  # of `cov`: with that error, the kriging is expected to misjudge under one run of the check
_LEAST_SURROGATE_COV = 0.005  # below it, more checks are cheaper than a better kriging
_CHOSEN_RUNS = (56, 8)  # the most in a row, before the check has its say: a constant, and runs for each input
_HOPELESS_COV = 2.0  # the kriging is given up if its error stays above this
_HOPELESS_RUNS = (32, 2)  # for so many chosen runs in a row: a constant, and runs for each input
_FEW_VALUES = 3  # an output with no more distinct values in the first design is left to sampling
_USUAL_COV = 0.05  # a smaller one enlarges the search in proportion
_MOST_EFFORT = 4  # up to so many times its usual size
# The density of the check, over that of the inputs, against the probability m of all the points nearer to failure.
_CORE = 2  # it is 1 until m is so many times the probability of failure
_DECAY = 4  # then it falls as this power of m
_ROUGH_DECAY = 1.7  # or as this one, if the kriging has not converged: it is then also wrong where it is sure
_FLOOR_SHARE = 0.06  # but no faster than 1 / m, which takes this many draws for each one in the core
# The check.
_CHECK_RUNS = 96
_CHECK_BUDGET_SHARE = 0.25  # of a small budget, at most
_MOST_CHECK_RUNS = 20_000
_MOST_CHECKS = 3
_CHEAP_TOP_UP = 2.5  # a check goes on, rather than the kriging be trained again, up to so many times its first size
_ROUGH_TOP_UP = 12  # or so many, if the kriging has not converged
_LEAST_GAIN = 0.6  # training is tried once more only if it has cut the runs needed to this share
_TOP_UP_FACTOR = 1.1  # a further batch aims this far past the runs that seem needed
_POOL_SHARE = 0.2  # of `cov`, at which the sampling of the kriging aims
_MOST_POOLS = 40  # for a cov so small that one pool does not reach it
# What sampling the model would take instead: runs for its searches, and this over cov² more.
_SAMPLING_COST = (1200, 10)


@dataclass(frozen=True, eq=False)
class Check:
    """Real runs at `rows` of a `pool`, with the `weights` of their terms. `kriged` is the kriging's own probability."""

    pool: CandidatePool
    kriged: Estimate
    rows: Indices
    weights: Array
    mode_margins: Array
    typical: float

    @property
    def terms(self) -> WeightedTerms:
        """The corrections, which are 0 where the model and the kriging agree."""
        margins, means = (combined(each, self.pool.cut_sets) for each in (self.mode_margins, self.means))
        return WeightedTerms.of(margins, self.weights, means <= 0, self.kriged.probability, self.typical)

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
        cov = math.hypot(corrected.cov, kriged.cov * kriged.probability / p) if p else math.inf
        return Estimate(p, max(low, 0), min(high, 1), cov)

    def failing_draws(self) -> FailingDraws:
        """The kriging's failures, and the runs that correct them: with a plus as they came out, and a minus as predicted."""
        pool = self.pool
        fail = (
            np.vstack(
                [pool.prediction.mean, self.means, np.where(np.isnan(self.mode_margins), self.means, self.mode_margins)]
            )
            <= 0
        )
        of_runs = self.weights / len(self.rows)
        weights = np.concatenate([pool.weights / len(pool.weights), -of_runs, of_runs]) * ~combined(
            ~fail, pool.cut_sets
        )
        return FailingDraws(fail, weights, effective_size(pool.failing_weights(with_noise=False)))

    def runs_needed(self, cov: float) -> float:
        """The size at which the check would reach `cov`, going by these runs."""
        return len(self.rows) * (self.terms.estimate(self.pool.confidence).cov / cov) ** 2 / (1 - _POOL_SHARE**2)

    def describe(self) -> str:
        """The outcome, as a line of `checks`."""
        disagreeing = np.count_nonzero(self.terms.values[~self.terms.skipped])
        return (
            f"Check, {counted(len(self.rows), 'run')} drawn in and around the kriging's failures: "
            f"{disagreeing or 'none'} disagreed with it, which gives {self.estimate().describe()}."
        )


class CorrectedKriging:
    """One call. After `solve`, `pool` is the last sample of the kriging, and `check` the runs that tested it."""

    def __init__(self, limit_state: LimitState, cov: float, confidence: float, seed: int, batch: int) -> None:
        self._limit_state = limit_state
        self._cov = cov
        self._check_runs = min(_CHECK_RUNS, math.ceil(_CHECK_BUDGET_SHARE * limit_state.remaining))
        search_runs = full_search(limit_state.dimension)
        options = LearningOptions(
            surrogate_cov=max(_SURROGATE_SHARE * cov, _LEAST_SURROGATE_COV),
            confidence=confidence,
            seed=seed,
            batch=batch,
            search_runs=whole_batches(search_runs * min(max(_USUAL_COV / cov, 1), _MOST_EFFORT)),
            least_search=search_runs // 2,
            reserve=self._check_runs,
            runs_to_give_up=_SAMPLING_COST[0],
        )
        self.learning = ActiveLearning(limit_state, options)
        self.pool: CandidatePool | None = None
        self.check: Check | None = None

    def solve(self) -> Estimate:
        """Make the runs. It raises `UnsuitedModel` if sampling should go on from them."""
        limit_state, learning = self._limit_state, self.learning
        learning.start(np.empty((0, len(limit_state.inputs.names))), np.empty((0, 1)))
        if any(len(np.unique(margins)) <= _FEW_VALUES for margins in learning.kriged.margins.T):
            raise UnsuitedModel("the output has too few values")
        # A repeated point of a noisy model must be run again, or the check would be biased.
        limit_state.forget()
        needed_before = math.inf
        for round_number in range(1, _MOST_CHECKS + 1):
            pool = self.pool = self._learnt_pool()
            learning.checks.append(learning.describe(pool))
            if not (limit_state.remaining and limit_state.has_shown_event):
                return learning.allowing_for_unknowns(pool.estimate().estimate, pool)
            if not pool.failing_weights(with_noise=False).any():
                raise UnsuitedModel("it predicts none of the failures that the runs have shown")
            check = self._checked(pool, None, min(self._check_runs, limit_state.remaining))
            # More training seldom helps a kriging on a rough model.
            check = self._topped_up(check, (_ROUGH_TOP_UP if self._is_rough(pool) else _CHEAP_TOP_UP) * len(check.rows))
            needed = check.runs_needed(self._cov)
            may_retrain = round_number < _MOST_CHECKS and limit_state.remaining >= _CHEAP_TOP_UP * self._check_runs
            if needed <= len(check.rows) or not (may_retrain and needed < _LEAST_GAIN * needed_before):
                break
            learning.checks.append(f"{check.describe()} They train it again.")
            needed_before = needed
        if self._is_sampling_better(check):
            learning.checks.append(check.describe())
            raise UnsuitedModel("too many runs disagree with it")
        self.check = check = self._topped_up(check, _MOST_CHECK_RUNS, whatever_it_takes=True)
        learning.checks.append(check.describe())
        estimate = check.estimate()
        if estimate.cov > self._cov:
            # A few runs of a poor kriging may all have missed where it is wrong.
            estimate = estimate.widened_to(pool.estimate().estimate)
        return learning.allowing_for_unknowns(estimate, pool)

    def _learnt_pool(self) -> CandidatePool:
        """A large pool of the kriging, once it has converged or has had its share of runs."""
        learning, limit_state = self.learning, self._limit_state
        most_chosen, patience = (
            constant + each * limit_state.dimension for constant, each in (_CHOSEN_RUNS, _HOPELESS_RUNS)
        )
        pool = None
        hopeful_at = learning.chosen_runs
        for pool in learning.stages(most_chosen, self._check_runs):
            if pool.estimate().surrogate_cov < _HOPELESS_COV or not (
                learning.search.draws and limit_state.has_shown_event
            ):
                hopeful_at = learning.chosen_runs
            elif learning.chosen_runs - hopeful_at >= patience and limit_state.remaining >= _SAMPLING_COST[0]:
                raise UnsuitedModel("it does not converge")
        if pool is None:
            raise UnsuitedModel("the output has too few values")
        return learning.sampler.final_pool(learning.kriged.failing(), pool, _POOL_SHARE * self._cov)

    def _is_rough(self, pool: CandidatePool) -> bool:
        """Whether the kriging has not converged, as at a jump or under noise."""
        return pool.estimate().surrogate_cov > 2 * self.learning.options.surrogate_cov

    def _is_sampling_better(self, check: Check) -> bool:
        """Whether sampling would reach the target sooner, or come nearer to it within the budget."""
        searches, per_variance = _SAMPLING_COST
        done, needed = len(check.rows), check.runs_needed(self._cov)
        runs = min(needed - done, self._limit_state.remaining)
        if runs <= searches:
            return False
        # The squares of the two coefficients of variation after so many more runs.
        return per_variance / (runs - searches) < self._cov**2 * needed / min(done + runs, _MOST_CHECK_RUNS)

    def _topped_up(self, check: Check, most_runs: float, whatever_it_takes: bool = False) -> Check:
        """The check, with more runs until it meets the target, as long as that seems to take `most_runs` at most."""
        while True:
            done, needed = len(check.rows), check.runs_needed(self._cov)
            size = min(whole_batches(min(_TOP_UP_FACTOR * needed - done, done)), self._limit_state.remaining)
            if needed <= done or not size or done >= most_runs or (needed > most_runs and not whatever_it_takes):
                return check
            check = self._checked(check.pool, check, size)

    def _checked(self, pool: CandidatePool, earlier: Check | None, n: int) -> Check:
        """A check of `n` runs, after those of an `earlier` one on the same pool."""
        order, rates = _ranked_rates(
            pool, self.learning.traced_points, _ROUGH_DECAY if self._is_rough(pool) else _DECAY
        )
        chances = np.cumsum(pool.weights[order] * rates)
        # Evenly spaced along the ranking, so that each distance from failure gets its share of the runs.
        places = np.searchsorted(chances, (np.arange(n) + self.learning.source.random()) / n * chances[-1])
        typical = float(chances[-1] / len(chances))
        rows, weights = order[places], typical / rates[places]
        margins = self.learning.run(pool.points[rows])
        if earlier is None:
            return Check(pool, self._kriged_probability(pool), rows, weights, margins, typical)
        return dataclasses.replace(
            earlier,
            rows=np.append(earlier.rows, rows),
            weights=np.append(earlier.weights, weights),
            mode_margins=np.vstack([earlier.mode_margins, margins]),
        )

    def _kriged_probability(self, pool: CandidatePool) -> Estimate:
        """The probability that the kriging's mean fails, from this pool and as many more as the target takes."""
        first = pool.sampled(pool.failing_weights(with_noise=False))
        count = min(max(round((first.cov / (_POOL_SHARE * self._cov)) ** 2 / 2), 1), _MOST_POOLS)
        sampler, failing = self.learning.sampler, self.learning.kriged.failing()
        others = (sampler.pool(failing, len(pool.points)) for _ in range(count - 1))
        p = float(
            np.mean(
                [
                    first.probability,
                    *(each.sampled(each.failing_weights(with_noise=False)).probability for each in others),
                ]
            )
        )
        fall, rise = (gap / math.sqrt(count) for gap in (first.probability - first.low, first.high - first.probability))
        return Estimate(p, p - fall, p + rise, first.cov / math.sqrt(count))


def _ranked_rates(pool: CandidatePool, traced_points: list[Array], decay: float) -> tuple[Indices, Array]:
    """The rows of the pool from the surest failure on, and the density of the check at each over that of the inputs."""
    mean, sd, noise_sd, _ = pool.prediction
    scores = combined(mean / np.hypot(sd, noise_sd), pool.cut_sets)
    order = np.argsort(scores, kind="stable")
    masses = np.cumsum(pool.weights[order]) / len(order)
    core = _CORE * float(pool.failing_weights(with_noise=False).mean())
    ratios = np.minimum(core / masses, 1)
    floor = _FLOOR_SHARE / max(math.log(masses[-1] / core), 1) * ratios
    # The density of least variance is the root of the chance that the kriging is wrong.
    by_doubt = np.sqrt(2 * special.ndtr(-np.abs(scores[order])))
    rates = np.max([ratios**decay, floor, by_doubt], axis=0)
    # The kriging may have learnt only a part of a region that it had not foreseen.
    for point in traced_points:
        is_beyond: Mask = pool.points[order] @ unit(point) > length(point)
        rates[is_beyond] = np.maximum(rates[is_beyond], min(core / 2 / special.ndtr(-length(point)), 1))
    return order, rates
