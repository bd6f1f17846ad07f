"""The runs that teach a kriging where the limit state is, for `active_kriging` and `failure_probability`.

1. An initial design, half of it from widened laws.
2. Stages: fit the krigings (`kriged_limit_state.py`), draw a candidate pool, and run the candidates that the learning
   function chooses (`candidate_pool.py`).
3. Once the probability is roughly known, the search of `region_search.py`. It ignores the krigings, whose variance says
   nothing of a region that no run has come near.
4. Real runs trace any failure that the krigings do not explain (`region_tracing.py`).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from otuq._base.formatting import counted
from otuq._base.seeds import Stream, generator
from otuq._base.validation import Array
from otuq.inputs.designs import level_blocks
from otuq.models.given_runs import unrun_rows
from otuq.reliability.candidate_pool import FURTHEST, CandidatePool, LearningFunction, spread_rows
from otuq.reliability.estimates import Estimate
from otuq.reliability.failure_regions import furthest_score
from otuq.reliability.kriged_limit_state import KrigedLimitState
from otuq.reliability.limit_state import LimitState
from otuq.reliability.region_search import RegionSearch
from otuq.reliability.region_tracing import RegionTracer
from otuq.reliability.search_design import is_far_out
from otuq.surrogates.kriging import FEWEST_RUNS

# Each value is a choice; docs/benchmarks.md measures them together. Distances are in standard space.
BATCH = 8  # the first design and the search come in multiples of so many runs, which is a usual number of workers
_FIRST_RUNS = (6, 2)  # the first design: a constant, and runs for each input
_WIDENING = 2  # of the laws, for half of it
_WIDEST_SCORE = 4  # where that half is clipped

# The stages.
_STAGE_GROWTH = 1 / 5  # a stage adds at most this share of the training runs before the next fit
_SHORTEST_STAGE = 3  # runs
_STAGE_REDUCTION = 0.1  # a stage also ends once the undecided probability is down to this share
_CONFIRMATION_RUNS = 4  # inside the predicted failure, before the last stage
_MODE_STAGES = 3  # the most for the probability of one mode of a system
_MODE_COV = 0.1  # at which they end

# The search.
_ROUGH_COV = 0.25  # it waits until the krigings' error is below this
_LATE_SHARE = 0.25  # or until this share of the budget has gone on chosen runs
_NEAREST_SEARCH = 1.5  # the least reliability index that is searched for, when the event is common
_BLIND_INDICES = (3.0, 5.0, 7.2)  # searched for in turn, as long as no run fails


def whole_batches(runs: float) -> int:
    """`runs`, rounded up to a multiple of `BATCH`."""
    return BATCH * math.ceil(runs / BATCH)


def first_design_size(dimension: int) -> int:
    """The runs of the first design, if the budget allows."""
    constant, per_input = _FIRST_RUNS
    return whole_batches(constant + per_input * max(dimension, 2))


class UnsuitedModel(Exception):
    """Sampling the model promises more than its kriging does. The message says why."""


@dataclass(frozen=True, kw_only=True)
class LearningOptions:
    """The options of one call.

    `surrogate_cov` is the error of the krigings at which learning ends. The search makes `search_runs`, or as many as
    leave the `reserve`; with fewer than `least_search` it is too short to rely on. While `runs_to_give_up` remain, a
    region that a kriging cannot follow raises `UnsuitedModel`.
    """

    surrogate_cov: float
    confidence: float
    seed: int
    batch: int
    search_runs: int
    least_search: int
    reserve: int
    noise: bool | None = None
    runs_to_give_up: float = math.inf


class ActiveLearning:
    """The runs of one call, and the `kriged` limit state that they give. `checks` gets a line of text for each step.

    `stage_calls` and `stage_estimates` are the history of the estimate. Of the first design, `given` runs were given,
    and `plain_runs` follow the inputs' own laws.
    """

    def __init__(self, limit_state: LimitState, options: LearningOptions) -> None:
        self.limit_state = limit_state
        self.options = options
        self.budget = limit_state.remaining
        self.checks: list[str] = []
        self.kriged = KrigedLimitState(limit_state.problem, options.noise, options.confidence, options.seed)
        self.sampler = self.kriged.sampler()
        self.search = RegionSearch(limit_state, options.seed)
        self.source = generator(options.seed, Stream.LEARNING)
        self.chosen_runs = 0
        self.stage_calls: list[int] = []
        self.stage_estimates: list[Estimate] = []
        self.tracer = RegionTracer(limit_state, self.kriged, self.search, self.source)
        self.given = 0
        self.plain_runs = 0

    # The runs.

    def start(self, x: Array, y: Array) -> None:
        """Take the runs given, then run two Latin hypercubes. Each finished run given replaces one of their points."""
        limit_state, seed, dimension = self.limit_state, self.options.seed, self.limit_state.dimension
        limit_state.recall(x, y)
        self.kriged.add(*limit_state.visited_modes(), x)
        self.given = len(x)
        self.search.given = self.kriged.u
        affordable = max(self.budget // 2, min(self.budget, dimension + FEWEST_RUNS))
        size = min(first_design_size(dimension), affordable)
        size -= int(np.isfinite(self.kriged.margins).all(axis=1).sum())
        if size > 0:
            self.plain_runs = size - size // 2
            plain = normal_hypercube(self.plain_runs, dimension, seed)
            wide = _WIDENING * normal_hypercube(size // 2, dimension, seed + 1)
            self.run(np.vstack([plain, np.clip(wide, -_WIDEST_SCORE, _WIDEST_SCORE)]))
        # A widened run may fail in a region of its own. If it trained the kriging, that would seem to explain it.
        is_widened = np.arange(len(self.kriged.u)) >= len(x) + self.plain_runs
        is_rare = ~(self.kriged.margins[~is_widened] <= 0).any(axis=0)
        self.tracer.untested = is_widened[:, None] & is_rare & (self.kriged.margins <= 0)
        self.tracer.untested[: len(x)] = is_far_out(self.search.given)[:, None] & (self.kriged.margins[: len(x)] <= 0)
        self.kriged.is_trained[:] = ~self.tracer.untested
        given = f" and {len(x):,} given" if len(x) else ""
        events = len(self.kriged.failing())
        self.checks.append(f"First design, {counted(limit_state.calls, 'run')}{given}: {events:,} showed the event.")

    def run(self, u: Array) -> Array:
        """The margins of each mode at these points; NaN for those that the budget leaves out."""
        margins = np.full((len(u), len(self.limit_state.events)), np.nan)
        if count := min(len(u), self.limit_state.remaining):
            margins[:count] = self.limit_state.mode_margins(u[:count])
            self.kriged.catch_up(*self.limit_state.visited_modes())
        return margins

    # The stages.

    def stages(
        self, most_chosen: float = math.inf, kept_runs: int = 0, confirms: bool = False
    ) -> Iterator[CandidatePool]:
        """Fit, search and choose runs until the error is small enough. Yield the pool of each fit.

        It chooses about `most_chosen` runs at most, and leaves `kept_runs` of the budget. If it `confirms`, the error
        must be small at two stages, with runs inside the predicted failure between them.
        """
        limit_state, kriged = self.limit_state, self.kriged
        converged_stages = 0
        last_chosen = self.chosen_runs + most_chosen
        while True:
            kriged.refit(self.tracer.barred_runs())
            if not kriged.is_fitted:
                if self._search(0.0):
                    continue
                return
            pool = self.sampler.adapted_pool(kriged.failing())
            estimate, surrogate_cov, _ = pool.estimate()
            self.tracer.probability = estimate.probability
            self.stage_calls.append(self.given + limit_state.calls)
            self.stage_estimates.append(estimate)
            yield pool

            is_remote = reliability_index_of(estimate.high) > FURTHEST
            # A failure that no run has shown is only an extrapolation, which the first chosen runs test.
            is_seen = len(kriged.failing()) > 0
            is_small = surrogate_cov <= self.options.surrogate_cov and (is_seen or self.chosen_runs > 2 * BATCH)
            is_done = is_remote or is_small or self.chosen_runs >= last_chosen
            if (is_done or self._is_search_urgent(surrogate_cov)) and self._search(estimate.probability):
                converged_stages = 0
                continue
            converged_stages = converged_stages + 1 if is_small else 0
            runs_left = limit_state.remaining - kept_runs
            if runs_left <= 0 or (is_done and not (confirms and converged_stages == 1 and not is_remote)):
                return

            calls = limit_state.calls
            self.refine(pool, runs_left)
            if converged_stages or (surrogate_cov < _ROUGH_COV and not self.limit_state.has_shown_event):
                # The runs on the boundary do not test the inside of the predicted failure.
                count = max(_CONFIRMATION_RUNS, min(self.options.batch, BATCH))
                self.run(pool.points[spread_rows(pool.points, pool.failing_weights(), count, self.source)])
            self.chosen_runs += limit_state.calls - calls
            if limit_state.calls == calls and not (converged_stages or self._search(estimate.probability)):
                return

    def learn_modes(self) -> None:
        """Choose a few runs for each mode of a system whose own probability is ill known, as a minor one's may be."""
        kriged, limit_state = self.kriged, self.limit_state
        start = limit_state.calls
        for mode, kriging in enumerate(kriged.krigings):
            sampler = kriged.sampler(mode)
            for _ in range(_MODE_STAGES if kriging.is_fitted and limit_state.system else 0):
                pool = sampler.adapted_pool(kriged.failing([[mode]]))
                estimate, surrogate_cov, _ = pool.estimate()
                # A model need not run where nothing has led the search.
                is_remote = reliability_index_of(estimate.probability) > furthest_score(self.search.searched_index)
                if surrogate_cov < _MODE_COV or is_remote or not limit_state.remaining:
                    break
                self.refine(pool, limit_state.remaining)
                kriged.refit(self.tracer.barred_runs())
        if limit_state.calls > start:
            self.checks.append(
                f"Modes, {counted(limit_state.calls - start, 'run')} chosen for their own probabilities."
            )

    def refine(
        self,
        pool: CandidatePool,
        runs_left: int,
        to_own_space: Callable[[Array], Array] = np.asarray,
        shift: float = 0.0,
    ) -> None:
        """One stage of runs that the learning function chooses. It ends early if little is left undecided.

        The pool may be of other laws, whose points go `to_own_space`, and of margins less a `shift`.
        """
        kriged, cov = self.kriged, self.options.surrogate_cov
        rows, masses = pool.undecided_candidates(self.source)
        points, modes = to_own_space(pool.points[rows]), pool.deciding_modes()[rows]
        x = kriged.random_inputs(points)
        # A candidate is judged by its deciding mode alone, and the krigings of two modes are independent.
        mean, covariance = np.zeros(len(x)), np.zeros((len(x), len(x)))
        for mode in np.unique(modes):
            own = modes == mode
            mean[own], covariance[np.ix_(own, own)] = kriged.krigings[mode].predict_jointly(x[own])
        criterion = LearningFunction(
            mean - shift,
            covariance,
            masses=masses,
            noise=pool.noise[rows, modes],
            nugget=np.array([kriging.nugget_variance for kriging in kriged.krigings])[modes],
            half_width=pool.half_width * np.array([kriging.inflation for kriging in kriged.krigings])[modes],
        )
        criterion.is_available &= np.isin(np.arange(len(x)), unrun_rows(x, kriged.x))
        # A rounded output misses its predictions by many sd, harmlessly. This floor keeps that out of the inflation.
        negligible = pool.negligible_error(cov / 2)
        enough = max(_STAGE_REDUCTION * criterion.undecided(), cov / 2 * pool.band()[1])
        longest = max(int(_STAGE_GROWTH * kriged.is_trained.any(axis=1).sum()), _SHORTEST_STAGE)
        made = 0
        while made < longest and (made < _SHORTEST_STAGE or criterion.undecided() > enough):
            size = min(self.options.batch, runs_left - made, self.limit_state.remaining, criterion.is_available.sum())
            if size <= 0:
                break
            chosen, updates = [], []
            for _ in range(size):
                chosen.append(criterion.best())
                updates.append(criterion.update_covariance(chosen[-1]))
            margins = self.run(points[chosen])[np.arange(size), modes[chosen]]
            kriged.is_trained[np.arange(-size, 0), modes[chosen]] = True
            made += size
            for row, (gains, variance), margin in zip(chosen, updates, margins, strict=True):
                if not np.isnan(margin):
                    kriging = kriged.krigings[modes[row]]
                    error = criterion.update_mean(row, float(kriging.in_process_units(margin)) - shift, gains)
                    kriging.record_error(error / math.sqrt(variance + negligible**2))

    # The search.

    def _search_index(self, probability: float) -> float:
        if self.tracer.rough_points:  # the probability leaves those regions out
            return self.search.searched_index
        index = min(reliability_index_of(probability), _BLIND_INDICES[-1])
        if len(self.kriged.failing()):
            return index
        # With no failing run, the probability is an extrapolation: go outwards one of `_BLIND_INDICES` at a time.
        return min([index, *(step for step in _BLIND_INDICES if step > self.search.searched_index + 1)])

    @property
    def searched_runs(self) -> int:
        """The runs of the search that went as far out as the latest estimate calls for."""
        return self.search.made_for(self._search_index(self.tracer.probability))

    def _is_search_urgent(self, surrogate_cov: float) -> bool:
        """Whether the search should not wait for the krigings to converge."""
        missing = self.options.least_search - self.searched_runs
        is_roughly_known = surrogate_cov < _ROUGH_COV and len(self.kriged.failing()) > 0
        is_late = not self.search.draws and self.chosen_runs > _LATE_SHARE * self.budget
        is_last_chance = self.limit_state.remaining - self.options.reserve < missing + self.options.batch
        return missing > 0 and (is_roughly_known or is_late or (is_last_chance and self.chosen_runs > 0))

    def _search(self, probability: float) -> bool:
        """Make half of the search that this probability calls for, and trace what it finds. False if none is left."""
        limit_state, options = self.limit_state, self.options
        index = self._search_index(probability)
        wanted = options.search_runs if len(self.kriged.failing()) else options.search_runs // 2
        size = min(whole_batches(options.search_runs / 2), wanted - self.search.made_for(index))
        size = min(size, limit_state.remaining - options.reserve)
        # Runs that were given may have made the search, and their failures are then yet to be explained.
        if size <= 0 and not self.tracer.untested.any():
            return False
        line = "The runs so far stand for the search"
        if size > 0:
            start = limit_state.calls
            margins = self.search.draw(index, size)[1]
            line = f"Search for β = {index:.1f}, {counted(limit_state.calls - start, 'run')}: "
            line += f"{np.sum(margins <= 0):,} showed the event"
        self.search.searched_index = max(self.search.searched_index, index)
        rows = self.kriged.catch_up(*limit_state.visited_modes())
        self.checks.append(f"{line}{self.tracer.examine(rows, limit_state.remaining - options.reserve)}.")
        self._give_up_if_rough()
        return True

    def trace_far_failures(self, pool: CandidatePool) -> None:
        """After the last stage, trace the failures that the krigings have not led to."""
        self.checks += self.tracer.trace_far_failures(pool)
        self._give_up_if_rough()

    def _give_up_if_rough(self) -> None:
        if self.limit_state.remaining >= self.options.runs_to_give_up:
            if self.tracer.rough_points:
                raise UnsuitedModel("a failure region has a jump or a corner")
            if self.tracer.is_cut_short:
                raise UnsuitedModel("the failure regions are too many to trace")


def reliability_index_of(probability: float) -> float:
    """-Φ⁻¹(probability), but no less than `_NEAREST_SEARCH`."""
    return max(-float(special.ndtri(min(probability, 0.5))), _NEAREST_SEARCH) if probability else math.inf


def normal_hypercube(size: int, dimension: int, seed: int) -> Array:
    """A Latin hypercube of standard space, which may be empty."""
    levels = np.vstack([np.empty((0, dimension)), *level_blocks("lhs", size, dimension, [], seed)])
    return np.asarray(special.ndtri(levels))
