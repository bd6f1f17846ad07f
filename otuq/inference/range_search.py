"""The two extreme laws of a box, found on one kriging of the model, and the answer under each, checked by real runs.

The laws differ, but the model does not, so every run serves them all.

1. Active learning on the envelope of the laws, with its search for hidden failure (`active_learning.py`).
2. For each end, in turn: find the most extreme law that the kriging's error allows, and add runs near the limit state
   under that law, until the kriging is precise there.
3. Real runs, drawn under that law, correct the kriging's answer (`kriging_check.py`).

A law is judged by a quantile of the margin, on the same draws for every law. Unlike a probability, that is continuous
in the parameters, and is never flat at 0.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from otuq._base.errors import InputError
from otuq._base.formatting import counted
from otuq._base.validation import Array
from otuq.inference.parameter_box import ParameterBox, minimise
from otuq.reliability.active_learning import ActiveLearning, LearningOptions, whole_batches
from otuq.reliability.candidate_pool import CandidatePool, PoolSampler, Prediction, spread_rows
from otuq.reliability.corrected_kriging import surrogate_target
from otuq.reliability.estimates import Estimate
from otuq.reliability.events import Event, combined
from otuq.reliability.failure_probability import checked_precision, least_kriging_runs
from otuq.reliability.kriging_check import Check, CheckContext, pool_to_check, run_check, topped_up
from otuq.reliability.learning_result import allowing_for_skipped, unchecked_estimate
from otuq.reliability.limit_state import LimitState
from otuq.reliability.problem import Problem
from otuq.reliability.search_design import full_search
from otuq.reliability.subset_sampler import with_fit_error
from otuq.surrogates.kriging import check_dimension

# Each is a choice, not tuned; the benchmark `ranges` measures them together.
NEGLIGIBLE = 1e-12  # no run is drawn further out than this tail
_FIRST_CHOSEN_RUNS = (16, 4)  # the most on the envelope: a constant, and runs for each input
_CHOSEN_RUNS = (48, 8)  # and the most for each end
_LATER_SHARE = 0.6  # of a small budget, for the two ends
_CHECK_RUNS = 64  # at each end: with no disagreement, they give the probability within 11 %
_CHECK_SHARE = 0.2  # of a small budget, for each check
_COMPARED_DRAWS = 1500  # on which the laws are compared
_NEAR_TAILS = np.geomspace(0.7, 1.4, 7)  # the quantile is averaged over these multiples of its tail, which smooths it
_LEAST_SAFE_TAIL = 2e-3  # where failure is the rule, the pool reaches no further into the safe side
_OPTIMISM = 2.0  # in standard deviations of the kriging
_OPTIMISTIC_SHARE = 0.7  # of the chosen runs of an end, at most
_SEEDS = 16  # runs whose values of the intervals a search also tries
SETTLED_SHARE = 1e-3  # of the spread of the runs: without random inputs, the error at which a search ends
_WRONG_DIRECTION = 0.03  # in standard deviations of the margin: by how much a point must pass the end to refute one
_NOTABLE_LEAD = 0.1  # in the same unit: about a factor of 1.5 on a small probability
_TESTED_SHARES = np.linspace(0, 1, 11)  # of a range, at which its direction is tested


IN_DOUBT = (
    "the kriging that found the two extreme laws does not follow this model closely. The true extremes may lie "
    "elsewhere, and the range be too short. Give directions= for the inputs that have one, or narrow the ranges."
)


class RangeEnd(NamedTuple):
    """The answer at a `point` of the box, with its interval, and that of any fitted laws."""

    point: Array
    value: float
    interval: tuple[float, float]
    data_interval: tuple[float, float] | None = None


def checked_budget(box: ParameterBox, cov: float, budget: int | None) -> tuple[float, int]:
    """`cov`, and the budget or its default."""
    cov, budget = checked_precision(cov, budget)
    check_dimension(len(box.space.names))
    least = 2 * least_kriging_runs(len(box.space.names))
    if budget < least:
        raise InputError(f"budget must be at least {least} for these inputs, and 500 to 1,000 is usual.")
    return cov, budget


def envelope_learning(
    limit_state: LimitState, cov: float, confidence: float, seed: int, batch: int, runs_to_give_up: float
) -> ActiveLearning:
    """The learning of step 1, which has made no run yet. It leaves runs for the two ends."""
    search_runs = full_search(limit_state.dimension)
    options = LearningOptions(
        surrogate_cov=surrogate_target(cov),
        confidence=confidence,
        seed=seed,
        batch=batch,
        search_runs=whole_batches(search_runs),
        least_search=search_runs // 2,
        reserve=min(3 * _CHECK_RUNS, int(_LATER_SHARE * limit_state.remaining)),
        runs_to_give_up=runs_to_give_up,
    )
    return ActiveLearning(limit_state, options)


def learn_envelope(learning: ActiveLearning) -> None:
    """Step 1, after the first design."""
    constant, per_input = _FIRST_CHOSEN_RUNS
    pools = list(learning.stages(constant + per_input * learning.limit_state.dimension, learning.options.reserve))
    if pools:
        learning.trace_far_failures(pools[-1])
    learning.limit_state.forget()


def member_limit_state(
    limit_state: LimitState, box: ParameterBox, point: Array, event: Event | None = None
) -> LimitState:
    """The limit state of one law, on the same runner and within the same budget."""
    problem, inputs = limit_state.problem, box.member(point)
    stated = event or problem.system or problem.event
    own = Problem(problem.model, inputs, stated, inputs.standard_space("rosenblatt"), problem.output)
    return LimitState(limit_state.runner, own, limit_state.calls + limit_state.remaining)


def every_nth(pool: CandidatePool, least: int) -> slice:
    """Evenly spaced draws of a pool: `least` of them or more, if it has so many."""
    return slice(None, None, max(len(pool.points) // least, 1))


def lower_quantile(values: Array, weights: Array, tails: Array | float) -> Array:
    """From importance `weights`, whose mean is about 1."""
    order = np.argsort(values)
    return np.asarray(np.interp(tails, np.cumsum(weights[order]) / len(order), values[order]))


class EndSearch:
    """The search for one end: the law under which the event is likeliest if `side` is 1, and rarest if it is -1.

    With a `tail`, the threshold moves so that the event keeps that probability, by `shift` in the kriging's units.
    `corner` has the coordinates that the directions settle, and NaN for the others. It `is_in_doubt` if its runs ended
    while the error of the kriging still allowed a clearly more extreme law.
    """

    def __init__(
        self, learning: ActiveLearning, box: ParameterBox, side: int, corner: Array, tail: float | None = None
    ) -> None:
        self.learning = learning
        self.box = box
        self.tail = tail
        self.point: Array = np.where(np.isnan(corner), 0.5, corner)
        self.is_free = np.isnan(corner)
        self.shift = 0.0
        self.chosen_runs = 0
        self.is_in_doubt = False
        self.side = side
        self._kriged = learning.kriged
        limit_state = learning.limit_state
        self._cut_sets = limit_state.cut_sets
        self._no_runs = np.empty((0, limit_state.dimension))
        self._check_runs = min(_CHECK_RUNS, math.ceil(_CHECK_SHARE * learning.budget))
        self._sampler = PoolSampler(
            self._predict, self._cut_sets, limit_state.dimension, learning.options.confidence, learning.source
        )

    # The kriging under the law at `point`.

    def rows(self, u: Array) -> Array:
        """The inputs at points of this law's standard space."""
        return self.box.rows_of(u)(self.point)

    def _predict(self, u: Array) -> Prediction:
        prediction = self._kriged.predict_rows(self.rows(u))
        return prediction._replace(mean=prediction.mean - self.shift)

    def _to_envelope(self, u: Array) -> Array:
        return self.learning.limit_state.problem.standard(self.rows(u))

    def _margins(self, pool: CandidatePool) -> Array:
        return combined(pool.prediction.mean + pool.noise, self._cut_sets)

    def pool(self) -> CandidatePool:
        """A pool on the event under this law."""
        if self.box.is_deterministic:  # all its draws are the same
            pool = dataclasses.replace(self._sampler.pool(self._no_runs, 4), weights=np.ones(4))
            return pool if self.tail is None else self._centred(pool)
        if self.tail is None:
            return self._sampler.adapted_pool(self._no_runs)
        pool = self._centred(self._sampler.pool(self._no_runs, 4 * _COMPARED_DRAWS))
        for _ in range(2):
            pool = self._centred(self._sampler.adapted_pool(self._no_runs))
        return pool

    def _centred(self, pool: CandidatePool) -> CandidatePool:
        assert self.tail is not None
        step = float(lower_quantile(self._margins(pool), pool.weights, self.tail))
        self.shift += step
        return shifted(pool, step)

    # Step 2.

    def _objective(self, pool: CandidatePool, optimism: float) -> Callable[[Array], float]:
        """What is least at this end, as a function of the point, in about standard deviations of the margin."""
        kept = every_nth(pool, _COMPARED_DRAWS)
        rows, weights, noise = self.box.rows_of(pool.points[kept]), pool.weights[kept], pool.noise[kept]
        probability = self.tail or pool.estimate().estimate.probability
        # The quantile is taken from the nearer end, where the weights are the more precise.
        sign, least = (1, NEGLIGIBLE) if probability <= 0.5 else (-1, _LEAST_SAFE_TAIL)
        tails = max(min(probability, 1 - probability), least) * _NEAR_TAILS
        # The kriging's units are the spread of all the runs, which may be far more than that under one law.
        scale = 1.0 if self.box.is_deterministic else float(self._margins(pool).std()) or 1.0

        def objective(point: Array) -> float:
            mean, sd, _, _ = self._kriged.predict_rows(rows(point))
            margins = combined(mean + noise - self.side * optimism * sd, self._cut_sets) - self.shift
            return self.side * sign * float(lower_quantile(sign * margins, weights, tails).mean()) / scale

        return objective

    def _seeds(self) -> Array:
        """The point, with its intervals as in the most extreme runs: a narrow peak may lie between those of a net."""
        kriged = self._kriged
        margins = np.nan_to_num(self.side * combined(kriged.margins, self._cut_sets), nan=np.inf)
        is_extreme = (margins <= np.sort(margins)[:_SEEDS][-1]) | ((margins <= 0) & (self.side > 0))
        rows = spread_rows(kriged.u, is_extreme.astype(float), _SEEDS, self.learning.source)
        x = self.learning.limit_state.physical(kriged.u[rows])
        return np.array([self.box.with_intervals_of(self.point, row) for row in x])

    def _move(self, pool: CandidatePool, optimism: float, is_global: bool) -> CandidatePool:
        """Go to the most extreme law, and return a pool under it."""
        before = self.point
        seeds = self._seeds() if is_global and self.is_free.any() else None
        self.point = minimise(self._objective(pool, optimism), self.point, self.is_free, seeds)
        return pool if np.array_equal(before, self.point) else self.pool()

    def refuted_axes(self) -> list[int]:
        """The settled axes along which some other point is surely more extreme."""
        self._kriged.refit(self.learning.tracer.barred_runs())
        pool = self.pool()
        cautious, hopeful = self._objective(pool, -_OPTIMISM), self._objective(pool, _OPTIMISM)(self.point)
        refuted = []
        for axis in np.flatnonzero(~self.is_free).tolist():
            others = np.where(np.arange(len(self.point)) == axis, _TESTED_SHARES[:, None], self.point)
            if min(map(cautious, others)) < hopeful - _WRONG_DIRECTION:
                refuted.append(axis)
        return refuted

    def learn(self, kept_runs: int) -> CandidatePool:
        """Step 2. It leaves `kept_runs` of the budget, and those of its own check."""
        learning, limit_state = self.learning, self.learning.limit_state
        constant, per_input = _CHOSEN_RUNS
        start = limit_state.calls
        most = min(constant + per_input * limit_state.dimension, limit_state.remaining - kept_runs - self._check_runs)
        rival = None
        # First the law that may be the most extreme, and then, once that is well known, the one that is.
        for optimism in (_OPTIMISM, 0.0) if self.is_free.any() else (0.0,):
            is_global = True
            while True:
                self._kriged.refit(learning.tracer.barred_runs())
                pool = self._move(self.pool(), optimism, is_global)
                calls = limit_state.calls
                left = start + int(most * (_OPTIMISTIC_SHARE if optimism else 1)) - calls
                if left > 0 and not self._is_known(pool):
                    self._add_runs(pool, left)
                if limit_state.calls == calls and (is_global or not optimism):
                    break
                is_global = limit_state.calls == calls
            if optimism and not self._is_known(pool):
                rival = self.point
        self.chosen_runs += limit_state.calls - start
        if rival is not None:
            lead = self._objective(pool, 0.0)(self.point) - self._objective(pool, _OPTIMISM)(rival)
            self.is_in_doubt = lead > _NOTABLE_LEAD
        return pool

    def _is_known(self, pool: CandidatePool) -> bool:
        if self.box.is_deterministic:
            mean, sd = pool.prediction.mean[0], pool.prediction.sd[0]
            is_decided = self.tail is None and (np.abs(mean) > pool.half_width * sd).all()
            return bool(is_decided or (sd < SETTLED_SHARE).all())
        return pool.estimate().surrogate_cov <= self.learning.options.surrogate_cov or pool.band()[2] < NEGLIGIBLE

    def _add_runs(self, pool: CandidatePool, most: int) -> None:
        if self.box.is_deterministic:
            self.learning.run(self._to_envelope(pool.points[:1]))
            self._kriged.is_trained[-1] = True
        else:
            self.learning.refine(pool, most, self._to_envelope, self.shift)

    def pinched(self, axis: int) -> float:
        """The kriging's answer at this end if one range shrank to its middle; as it is, if `axis` is no range."""
        point, is_free = self.point, self.is_free
        is_pinched = np.arange(len(point)) == axis
        self.point, self.is_free = np.where(is_pinched, 0.5, point), is_free & ~is_pinched
        pool = self._move(self.pool(), 0.0, is_global=False) if is_pinched.any() else self.pool()
        self.point, self.is_free = point, is_free
        if self.tail is None:
            return float(special.ndtri(np.clip(pool.estimate().estimate.probability, NEGLIGIBLE, 1 - NEGLIGIBLE)))
        return float(self._kriged.krigings[0].as_margins(np.array(self.shift)))

    # Step 3.

    def extreme_run(self) -> tuple[Array, float]:
        """With intervals alone, each run is a point of the box. Run this one; give the most extreme, and its margin."""
        limit_state = self.learning.limit_state
        self.learning.run(self._to_envelope(np.zeros((1, limit_state.dimension))))
        margins = limit_state.combined(self._kriged.margins)
        row = int(np.nanargmin(self.side * margins))
        return self.box.with_intervals_of(self.point, limit_state.physical(self._kriged.u[row])), float(margins[row])

    def check(self, like: CandidatePool, cov: float, kept_runs: int, most_runs: float) -> Check | None:
        """Real runs under this law, until `cov` is met or seems to take over `most_runs`. None if none can serve."""
        limit_state = self.learning.limit_state
        size = min(self._check_runs, limit_state.remaining - kept_runs)
        if size <= 0 or like.band()[1] < NEGLIGIBLE:
            return None
        context = CheckContext(self._run, self._sampler, self._no_runs, [], self.learning.source)
        pool = pool_to_check(context, like, cov)
        if self.tail is not None:
            pool = self._centred(pool)
        if not pool.failing_weights(with_noise=False).any():
            return None
        check = run_check(context, pool, size, cov)
        runs_left = limit_state.remaining - kept_runs
        return topped_up(context, check, cov, most_runs, runs_left, whatever_it_takes=self.tail is not None)

    def _run(self, u: Array) -> Array:
        margins = self.learning.run(self._to_envelope(u))
        if self.tail is None:
            return margins
        return np.where(np.isneginf(margins), margins, self._kriged.krigings[0].in_process_units(margins) - self.shift)

    def final_estimate(
        self, pool: CandidatePool, check: Check | None, cov: float, event: Event | None = None
    ) -> Estimate:
        """The probability of the event, with what skipped runs and the error of a fit leave unknown."""
        learning, limit_state = self.learning, self.learning.limit_state
        pool = pool if check is None else check.pool
        if limit_state.runner.failures:
            pool = dataclasses.replace(pool, points=self._to_envelope(pool.points))
        if check is not None:
            estimate = dataclasses.replace(check, pool=pool).final_estimate(learning, cov)
        elif self.side > 0:
            estimate = allowing_for_skipped(learning, unchecked_estimate(learning, pool), pool)
        else:
            own = pool.estimate().estimate
            estimate = dataclasses.replace(own, low=0.0, high=max(own.high, NEGLIGIBLE))
            estimate = allowing_for_skipped(learning, estimate, pool)
        own_state = member_limit_state(limit_state, self.box, self.point, event)
        return with_fit_error(own_state, estimate, learning.options.confidence, learning.options.seed)

    def describe(self, check: Check | None) -> str:
        """The runs of this end, as the end of a line of `checks`."""
        line = f"{counted(self.chosen_runs, 'run')} chosen under its law"
        if check is None:
            return f"{line}, and none to check the kriging."
        disagreed = check.disagreements or "none"
        return f"{line}, and {len(check.rows):,} to check the kriging, of which {disagreed} disagreed."


def shifted(pool: CandidatePool, step: float) -> CandidatePool:
    """The same pool for a threshold that is `step` higher on the margin."""
    return dataclasses.replace(pool, prediction=pool.prediction._replace(mean=pool.prediction.mean - step))


def learn_ends(
    learning: ActiveLearning, box: ParameterBox, corner: Array, tail: float | None = None
) -> tuple[list[EndSearch], list[str]]:
    """The searches for the likeliest end and for the rarest, and the warning on directions that the runs refute."""
    ends = [EndSearch(learning, box, 1, corner, tail), EndSearch(learning, box, -1, 1 - corner, tail)]
    refuted = [] if np.isnan(corner).all() else [axis for end in ends for axis in end.refuted_axes()]
    for end in ends:
        end.is_free[refuted] = True
    return ends[: 1 + bool(box.axes)], refuted_notes(box, refuted)


def runs_kept(search: EndSearch, searches: list[EndSearch]) -> int:
    """What this search must leave, so that the second end keeps its share of a small budget."""
    learning = search.learning
    return 0 if search is searches[-1] else min(learning.options.reserve, learning.limit_state.remaining) // 2


def refuted_notes(box: ParameterBox, axes: list[int]) -> list[str]:
    """The warnings on directions that the runs refute."""
    names = dict.fromkeys(box.axes[axis][0] for axis in axes)
    return [f"the runs contradict the direction of {name!r}, so its whole range was searched." for name in names]


def importance_of(box: ParameterBox, pinched: list[Callable[[int], float]]) -> dict[str, float]:
    """The share of the width between the two ends that goes if each range shrinks to its middle."""

    def width(axis: int) -> float:
        return abs(pinched[0](axis) - pinched[-1](axis))

    if len(box.axes) < 2:
        return dict.fromkeys(box.labels, 1.0)
    whole = width(-1)
    return {label: max(1 - width(axis) / whole, 0.0) if whole else 0.0 for axis, label in enumerate(box.labels)}
