"""What `failure_probability` does for a model whose runs cost something: a kriging that real runs correct.

The kriging learns and searches as in `active_learning.py`, and the runs of `kriging_check.py` then give the estimate.
If many of those disagree with it, there are three ways on, and the one that seems cheapest is taken: more such runs,
more training and a fresh check, or sampling.
"""

from __future__ import annotations

import math

import numpy as np

from otuq.reliability.active_learning import ActiveLearning, LearningOptions, UnsuitedModel, whole_batches
from otuq.reliability.candidate_pool import CandidatePool
from otuq.reliability.estimates import Estimate
from otuq.reliability.kriging_check import (
    CHECK_RUNS,
    Check,
    CheckContext,
    can_check,
    pool_to_check,
    run_check,
    topped_up,
)
from otuq.reliability.learning_result import (
    allowing_for_skipped,
    describe_learning,
    unchecked_estimate,
)
from otuq.reliability.limit_state import LimitState
from otuq.reliability.search_design import full_search

# Each value is a choice; docs/benchmarks.md measures them together.
# Learning.
_SURROGATE_SHARE = 0.4  # of `cov`: with that error, the kriging is expected to misjudge under one run of the check
_SURROGATE_COVS = (0.005, 0.04)  # the range of that error: below it, more checks are cheaper than a better kriging
_CHOSEN_RUNS = (56, 8)  # the most in a row, before the check has its say: a constant, and runs for each input
_HOPELESS_COV = 2.0  # the kriging is given up if its error stays above this
_HOPELESS_RUNS = (32, 2)  # for so many chosen runs in a row: a constant, and runs for each input
_FEW_VALUES = 3  # an output with no more distinct values in the first design is left to sampling
_USUAL_COV = 0.05  # a smaller one enlarges the search in proportion
_MOST_EFFORT = 4  # up to so many times its usual size
# The check.
_CHECK_BUDGET_SHARE = 0.25  # of a small budget, at most
_MOST_CHECK_RUNS = 20_000
_MOST_CHECKS = 3
_CHEAP_TOP_UP = 2.5  # a check goes on, rather than the kriging be trained again, up to so many times its first size
_ROUGH_TOP_UP = 12  # or so many, if the kriging has not converged
_PERSISTENCE = 8  # once it has gone on, it is dropped only if it would take this many times more
_LEAST_GAIN = 0.6  # training is tried once more only if it has cut the runs needed to this share
# What sampling the model would take instead: runs for its searches, and this over cov² more.
_SAMPLING_COST = (1200, 10)
_LEAST_SAMPLING_RUNS = 150  # with so many, sampling still does better than a kriging that is known to be poor


class CorrectedKriging:
    """One call. After `solve`, `pool` is the last sample of the kriging, and `check` the runs that tested it."""

    def __init__(self, limit_state: LimitState, cov: float, confidence: float, seed: int, batch: int) -> None:
        self._limit_state = limit_state
        self._cov = cov
        self._check_runs = min(CHECK_RUNS, math.ceil(_CHECK_BUDGET_SHARE * limit_state.remaining))
        search_runs = full_search(limit_state.dimension)
        options = LearningOptions(
            surrogate_cov=surrogate_target(cov),
            confidence=confidence,
            seed=seed,
            batch=batch,
            search_runs=whole_batches(search_runs * min(max(_USUAL_COV / cov, 1), _MOST_EFFORT)),
            least_search=search_runs // 2,
            reserve=self._check_runs,
            runs_to_give_up=_LEAST_SAMPLING_RUNS,
        )
        self.learning = ActiveLearning(limit_state, options)
        self.pool: CandidatePool | None = None
        self.check: Check | None = None

    def solve(self) -> Estimate:
        """Make the runs. It raises `UnsuitedModel` if sampling should go on from them."""
        limit_state, learning = self._limit_state, self.learning
        learning.start(np.empty((0, len(limit_state.inputs.names))), np.empty((0, 1)))
        refuse_few_values(learning)
        # A repeated point of a noisy model must be run again, or the check would be biased.
        limit_state.forget()
        needed_before = math.inf
        for round_number in range(1, _MOST_CHECKS + 1):
            pool = self.pool = self._learnt_pool()
            learning.checks.append(describe_learning(learning, pool))
            if not (limit_state.remaining and limit_state.has_shown_event):
                return allowing_for_skipped(learning, unchecked_estimate(learning, pool), pool)
            if not can_check(learning, pool):
                raise UnsuitedModel("it predicts none of the failures that the runs have shown")
            check = run_check(CheckContext.of(learning), pool, min(self._check_runs, limit_state.remaining), self._cov)
            # More training seldom helps a kriging on a rough model.
            most_runs = (_ROUGH_TOP_UP if check.is_rough else _CHEAP_TOP_UP) * len(check.rows)
            if check.runs_needed(self._cov) <= most_runs:
                # To drop a check at its first heavy term would keep only those that are too low.
                check = self._topped_up(check, _PERSISTENCE * most_runs)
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
        if check.estimate().cov > self._cov and limit_state.remaining >= _SAMPLING_COST[0]:
            raise UnsuitedModel("its check does not reach the precision asked for")
        return check.final_estimate(learning, self._cov)

    def _learnt_pool(self) -> CandidatePool:
        """A large pool of the kriging, once it has converged or has had its share of runs."""
        learning, limit_state = self.learning, self._limit_state
        most_chosen, patience = (
            constant + each * limit_state.dimension for constant, each in (_CHOSEN_RUNS, _HOPELESS_RUNS)
        )
        pool = None
        hopeful_at = learning.chosen_runs
        for pool in learning.stages(most_chosen, self._check_runs):
            has_had_its_chance = learning.search.draws and limit_state.has_shown_event
            if pool.estimate().surrogate_cov < _HOPELESS_COV or not has_had_its_chance:
                hopeful_at = learning.chosen_runs
            elif learning.chosen_runs - hopeful_at >= patience and limit_state.remaining >= _LEAST_SAMPLING_RUNS:
                raise UnsuitedModel("it does not converge")
        if pool is None:
            raise UnsuitedModel("the output has too few values")
        learning.trace_far_failures(pool)
        return pool_to_check(CheckContext.of(learning), pool, self._cov)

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
        context = CheckContext.of(self.learning)
        return topped_up(context, check, self._cov, most_runs, self._limit_state.remaining, whatever_it_takes)


def surrogate_target(cov: float) -> float:
    """The error of the kriging at which learning ends."""
    return float(np.clip(_SURROGATE_SHARE * cov, *_SURROGATE_COVS))


def refuse_few_values(learning: ActiveLearning) -> None:
    """Give up the kriging of an output such as a yes or a no."""
    if any(len(np.unique(margins)) <= _FEW_VALUES for margins in learning.kriged.margins.T):
        raise UnsuitedModel("the output has too few values")
