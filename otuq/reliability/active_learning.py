"""The runs that teach a kriging where the limit state is, for `active_kriging` and `failure_probability`.

1. An initial design, half of it from widened laws.
2. Stages: fit the krigings (`kriged_limit_state.py`), draw a candidate pool, and run the candidates that the learning
   function chooses (`candidate_pool.py`).
3. Once the probability is roughly known, the search of `region_search.py`. It ignores the krigings, whose variance says
   nothing of a region that no run has come near.
4. Real runs trace any failure that the krigings do not explain to its likeliest point. The learning function would not
   go there, since the search meets a region far out, where it has next to no probability.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from otuq._base.formatting import counted, number
from otuq._base.seeds import Stream, generator
from otuq._base.validation import Array, Indices, Mask
from otuq.inputs.designs import level_blocks
from otuq.models.given_runs import unrun_rows
from otuq.reliability.candidate_pool import FURTHEST, CandidatePool, LearningFunction, spread_rows
from otuq.reliability.estimates import Estimate, as_history, binomial_interval
from otuq.reliability.events import combined
from otuq.reliability.failure_regions import ROUGH_ERROR, FailureRegions, furthest_score
from otuq.reliability.kriged_limit_state import KrigedLimitState
from otuq.reliability.limit_state import LimitState
from otuq.reliability.modes import FailingDraws, sampled_modes
from otuq.reliability.region_search import RegionSearch
from otuq.reliability.root_finding import is_continuous_crossing
from otuq.reliability.search_design import is_far_out
from otuq.reliability.spherical import length, unit
from otuq.runs.runs import Runs
from otuq.surrogates.kernels import squared_distances
from otuq.surrogates.kriging import FEWEST_RUNS, Kriging, kriging_of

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
_MOST_REFITS = 4  # in which the krigings may come to explain the runs of a search
_MOST_DENSE_INPUTS = 3  # with so few, a kriging may learn an unexplained region before it is traced
_RAY = (0.35, 1.15)  # where runs first test the way to such a region for a jump, as shares of its distance
_REGION_SLACK = 0.5  # a run belongs to a region if it is at most this far short of its tangent plane
_FAR_SLACK = 1.25  # a failure is apart from it at this distance, which noise or curvature seldom explain
_NOTABLE_SHARE = 0.02  # a traced region matters if the half-space beyond it has this share of the probability

_MOST_SURROGATE_RUNS = 2000  # on which a result gives its kriging
_SKIPPED_DRAWS = 20_000  # of the pool, on which the effect of skipped runs is measured


def whole_batches(runs: float) -> int:
    """`runs`, rounded up to a multiple of `BATCH`."""
    return BATCH * math.ceil(runs / BATCH)


class UnsuitedModel(Exception):
    """Sampling the model promises more than its kriging does. The message says why."""


@dataclass(frozen=True, kw_only=True)
class LearningOptions:
    """The options of one call.

    `surrogate_cov` is the error of the krigings at which learning ends. The search makes `search_runs`, or as many as
    leave the `reserve`; with fewer than `least_search` it is too short to rely on. While
    `runs_to_give_up` remain, a region that a kriging cannot follow raises `UnsuitedModel`.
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

    `stage_calls` and `stage_estimates` are the history of the estimate.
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
        self._given = 0
        self._plain_runs = 0  # those from the inputs' own laws
        self._probability = 0.0
        self._is_untested = np.empty((0, len(limit_state.events)), dtype=bool)
        modes = range(len(limit_state.events))
        own_regions = [FailureRegions(limit_state, self.source) for _ in modes]
        self._regions = own_regions if len(modes) > 1 else [self.search.regions]
        self._deferred_rows = np.empty(0, dtype=np.intp)
        self._traced_rows = [np.empty(0, dtype=np.intp) for _ in modes]

    # The runs.

    def start(self, x: Array, y: Array) -> None:
        """Take the runs given, then run two Latin hypercubes. Each finished run given replaces one of their points."""
        limit_state, seed, dimension = self.limit_state, self.options.seed, self.limit_state.dimension
        limit_state.recall(x, y)
        self.kriged.add(*limit_state.visited_modes(), x)
        self._given = len(x)
        self.search.given = self.kriged.u
        constant, per_input = _FIRST_RUNS
        affordable = max(self.budget // 2, min(self.budget, dimension + FEWEST_RUNS))
        size = min(whole_batches(constant + per_input * max(dimension, 2)), affordable)
        size -= int(np.isfinite(self.kriged.margins).all(axis=1).sum())
        if size > 0:
            self._plain_runs = size - size // 2
            plain = _normal_hypercube(self._plain_runs, dimension, seed)
            wide = _WIDENING * _normal_hypercube(size // 2, dimension, seed + 1)
            self.run(np.vstack([plain, np.clip(wide, -_WIDEST_SCORE, _WIDEST_SCORE)]))
        # A widened run may fail in a region of its own. If it trained the kriging, that would seem to explain it.
        is_widened = np.arange(len(self.kriged.u)) >= len(x) + self._plain_runs
        is_rare = ~(self.kriged.margins[~is_widened] <= 0).any(axis=0)
        self._is_untested = is_widened[:, None] & is_rare & (self.kriged.margins <= 0)
        self._is_untested[: len(x)] = is_far_out(self.search.given)[:, None] & (self.kriged.margins[: len(x)] <= 0)
        self.kriged.is_trained[:] = ~self._is_untested
        given = f" and {len(x):,} given" if len(x) else ""
        events = len(self.kriged.failing())
        self.checks.append(f"First design, {counted(limit_state.calls, 'run')}{given}: {events:,} showed the event.")

    def run(self, u: Array) -> Array:
        """The margins of each mode at these points; NaN for those that the budget leaves out."""
        margins = np.full((len(u), len(self.limit_state.events)), np.nan)
        if count := min(len(u), self.limit_state.remaining):
            margins[:count] = self.limit_state.mode_margins(u[:count])
            self._take_new_runs()
        return margins

    def _take_new_runs(self) -> Indices:
        """Give the krigings the runs that they do not have yet, as tests. Return their rows."""
        start = len(self.kriged.u)
        u, margins = self.limit_state.visited_modes()
        if len(u) > start:
            self.kriged.add(u[start:], margins[start:])
        return np.arange(start, len(u))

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
            kriged.refit(self._barred_runs())
            if not kriged.is_fitted:
                if self._search(0.0):
                    continue
                return
            pool = self.sampler.adapted_pool(kriged.failing())
            estimate, surrogate_cov, _ = pool.estimate()
            self._probability = estimate.probability
            self.stage_calls.append(self._given + limit_state.calls)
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
            self._refine(pool, runs_left)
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
                self._refine(pool, limit_state.remaining)
                kriged.refit(self._barred_runs())
        if limit_state.calls > start:
            self.checks.append(
                f"Modes, {counted(limit_state.calls - start, 'run')} chosen for their own probabilities."
            )

    def _refine(self, pool: CandidatePool, runs_left: int) -> None:
        """One stage of runs that the learning function chooses. It ends early if little is left undecided."""
        kriged, cov = self.kriged, self.options.surrogate_cov
        rows, masses = pool.undecided_candidates(self.source)
        points, modes = pool.points[rows], pool.deciding_modes()[rows]
        x = kriged.random_inputs(points)
        # A candidate is judged by its deciding mode alone, and the krigings of two modes are independent.
        mean, covariance = np.zeros(len(x)), np.zeros((len(x), len(x)))
        for mode in np.unique(modes):
            own = modes == mode
            mean[own], covariance[np.ix_(own, own)] = kriged.krigings[mode].predict_jointly(x[own])
        criterion = LearningFunction(
            mean,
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
                    error = criterion.update_mean(row, float(kriging.in_process_units(margin)), gains)
                    kriging.record_error(error / math.sqrt(variance + negligible**2))

    # The search.

    def _search_index(self, probability: float) -> float:
        if self.rough_points:  # the probability leaves those regions out
            return self.search.searched_index
        index = min(reliability_index_of(probability), _BLIND_INDICES[-1])
        if len(self.kriged.failing()):
            return index
        # With no failing run, the probability is an extrapolation: go outwards one of `_BLIND_INDICES` at a time.
        return min([index, *(step for step in _BLIND_INDICES if step > self.search.searched_index + 1)])

    @property
    def _searched_runs(self) -> int:
        """The runs of the search that went as far out as the latest estimate calls for."""
        return self.search.made_for(self._search_index(self._probability))

    def _is_search_urgent(self, surrogate_cov: float) -> bool:
        """Whether the search should not wait for the krigings to converge."""
        missing = self.options.least_search - self._searched_runs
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
        if size <= 0:
            if not (self._is_untested.any() and limit_state.remaining > options.reserve):
                return False
            # The runs given have made the search, but its failures are yet to be explained.
            size = 1
        start = limit_state.calls
        margins = self.search.draw(index, size)[1]
        line = f"Search for β = {index:.1f}, {counted(limit_state.calls - start, 'run')}: "
        line += f"{np.sum(margins <= 0):,} showed the event"
        rows = np.append(np.flatnonzero(self._is_untested.any(axis=1)), self._take_new_runs())
        self._is_untested = self._is_untested[:0]
        if self.kriged.is_fitted:
            unexplained = self._unexplained(rows)
            if count := len(np.unique(np.concatenate(unexplained))):
                line += f". The kriging did not explain {count:,}"
                line += ", which now train it" if self._defer(unexplained) else f"; {self._trace(unexplained)}"
            else:
                line += ", and the kriging explains every run"
        self.checks.append(f"{line}.")
        self._give_up_if_rough()
        return True

    def _unexplained(self, rows: Indices) -> list[Indices]:
        """For each mode, those of these runs that its kriging does not explain, even after learning the rest."""
        kriged = self.kriged
        modes = range(len(kriged.krigings))
        found, ruled_out = map(list, zip(*(kriged.unexplained(mode, rows) for mode in modes), strict=True))
        for _ in range(_MOST_REFITS):
            if not (any(map(len, found)) and kriged.refit(self._barred_runs() | self._marked(found))):
                break
            # A kriging that a jump has spoilt explains anything, so it cannot clear what a better one had ruled out.
            still = [kriged.unexplained(mode, found[mode])[0] for mode in modes]
            found = [np.append(rows, np.setdiff1d(more, rows)) for rows, more in zip(still, ruled_out, strict=True)]
        return found

    def _defer(self, unexplained: list[Indices]) -> bool:
        """Let the krigings try to learn these runs, if the margin falls towards them with no jump. Say whether it does.

        Tracing takes one run after another. With few inputs, the search is dense enough to do without it at first.
        """
        kriged, limit_state = self.kriged, self.limit_state
        if limit_state.dimension > _MOST_DENSE_INPUTS or limit_state.remaining < self.options.reserve + 2 * BATCH:
            return False
        steps = np.linspace(*_RAY, BATCH)
        for mode, rows in enumerate(unexplained):
            failing = kriged.u[rows[kriged.margins[rows, mode] <= 0]]
            if len(failing):
                margins = self.run(np.outer(steps, min(failing, key=length)))[:, mode]
                if not is_continuous_crossing(dict(zip(steps.tolist(), margins.tolist(), strict=True))):
                    return False
            elif len(rows):
                return False
        kriged.is_trained |= self._marked(unexplained)
        self._deferred_rows = np.concatenate([self._deferred_rows, *unexplained])
        return True

    def _trace(self, unexplained: list[Indices]) -> str:
        """Trace the runs of each mode to their regions, and say what came of it."""
        limit_state, kriged, index = self.limit_state, self.kriged, self.search.searched_index
        start = limit_state.calls
        known = [len(regions.nearest) for regions in self._regions]
        for mode, (rows, regions) in enumerate(zip(unexplained, self._regions, strict=True)):
            margins = kriged.margins[rows, mode]
            self._traced_rows[mode] = np.append(self._traced_rows[mode], rows)
            with limit_state.focused([mode]):
                regions.locate(kriged.u[rows[margins <= 0]], margins[margins <= 0])
                # One dip, unless a known region accounts for it or the kriging is to be doubted anyway.
                dips = rows[(margins > 0) & (regions.gaps(kriged.u[rows]) > index / 2)]
                if len(dips) and not self.rough_points:
                    regions.follow_dip(kriged.u[dips[0]], kriged.margins[dips[0], mode], furthest_score(index))
        self._take_new_runs()
        new = [
            point for regions, before in zip(self._regions, known, strict=True) for point in regions.nearest[before:]
        ]
        distances = ", ".join(f"{distance:.1f}" for distance in sorted(map(length, new)))
        outcome = f"led to failure at β = {distances}" if new else "found no further region"
        return f"{counted(limit_state.calls - start, 'more run')} {outcome}"

    def trace_far_failures(self, pool: CandidatePool, every_run: bool) -> None:
        """Trace the deferred failures that lie beyond no design point of the krigings.

        A poor kriging explains anything, and calls for the same on `every_run`.
        """
        kriged = self.kriged
        is_far = combined(kriged.margins, self.limit_state.cut_sets) <= 0
        is_far &= every_run | np.isin(np.arange(len(is_far)), self._deferred_rows)
        if not is_far.any():
            return
        for point in self._region_points(pool) + self.traced_points:
            is_far &= kriged.u @ point < length(point) * (length(point) - _FAR_SLACK)
        if is_far.any() and self.search.draws:
            outcome = self._trace([np.flatnonzero(is_far & (margins <= 0)) for margins in kriged.margins.T])
            self.checks.append(
                f"Apart from the kriging's regions, {counted(is_far.sum(), 'run')} had failed: {outcome}."
            )
            self._give_up_if_rough()

    def _give_up_if_rough(self) -> None:
        if self.rough_points and self.limit_state.remaining >= self.options.runs_to_give_up:
            raise UnsuitedModel("a failure region has a jump or a corner")

    def _notable(self, points: list[Array]) -> list[Array]:
        return [point for point in points if _beyond([point]) > _NOTABLE_SHARE * self._probability]

    @property
    def traced_points(self) -> list[Array]:
        """The likeliest points of the regions that real runs have traced, and that may matter."""
        return self._notable([point for regions in self._regions for point in regions.nearest])

    @property
    def rough_points(self) -> list[Array]:
        """Those that lie at a jump or a corner. The krigings leave their regions out."""
        return self._notable([point for regions in self._regions for point in regions.rough])

    @property
    def has_untraced_runs(self) -> bool:
        """Whether the budget ended before an unexplained failure was traced."""
        return any(regions.is_cut_short for regions in self._regions)

    def _barred_runs(self) -> Mask:
        """Those that wait for the search, and those of traced regions that are remote or rough.

        A jump would spoil a kriging everywhere. Only real runs can weigh what lies behind it.
        """
        is_barred = self._marked(self._traced_rows) & [bool(regions.rough) for regions in self._regions]
        is_barred[: len(self._is_untested)] |= self._is_untested
        for mode, regions in enumerate(self._regions):
            # A region that is remote for a system may be most of one of its modes.
            remote = [] if self.limit_state.system else [each for each in regions.nearest if not self._notable([each])]
            for point in regions.rough + remote:
                is_barred[:, mode] |= self.kriged.u @ unit(point) > length(point) - _REGION_SLACK
        return is_barred

    def _marked(self, rows_by_mode: list[Indices]) -> Mask:
        marks = np.zeros(self.kriged.margins.shape, dtype=bool)
        for mode, rows in enumerate(rows_by_mode):
            marks[rows, mode] = True
        return marks

    # What the runs leave unknown.

    @property
    def plain_limit(self) -> float:
        """The binomial upper limit on the probability of an outcome that none of the plain runs has shown."""
        return float(binomial_interval(0, self._plain_runs, self.options.confidence)[1])

    def unchecked_estimate(self, pool: CandidatePool) -> Estimate:
        """The krigings' own, with room in its interval for the regions that they leave out, or have never seen."""
        estimate = pool.estimate().estimate
        estimate = dataclasses.replace(estimate, high=min(estimate.high + _beyond(self.rough_points), 1))
        if not len(self.kriged.failing()) or not estimate.probability:
            unseen = min(float(special.ndtr(-self.search.searched_index)), self.plain_limit)
            estimate = dataclasses.replace(estimate, low=0.0, high=max(estimate.high, unseen))
        return estimate

    def allowing_for_skipped(self, estimate: Estimate, pool: CandidatePool) -> Estimate:
        """The interval, widened by what skipped runs may hide."""
        # A draw may be safe or failing if either of its two nearest runs was skipped.
        is_skipped = np.isnan(self.kriged.margins[:, 0])
        if is_skipped.any():
            points, weights = pool.points[:_SKIPPED_DRAWS], pool.weights[:_SKIPPED_DRAWS]
            blocks = np.array_split(points, math.ceil(len(is_skipped) / 100))
            nearest_runs = np.vstack([squared_distances(each, self.kriged.u).argpartition(1)[:, :2] for each in blocks])
            unknown = weights * is_skipped[nearest_runs].any(axis=1)
            fails = pool.failing_weights()[:_SKIPPED_DRAWS] > 0
            low = max(estimate.low - float(np.mean(unknown * fails)), 0)
            high = min(estimate.high + float(np.mean(unknown * ~fails)), 1)
            estimate = dataclasses.replace(estimate, low=low, high=high)
        return estimate

    def search_notes(self, advice: str) -> list[str]:
        """The warning that the budget has left the search too short, or a region that it found ill known."""
        budget = f"the budget of {counted(self._given + self.budget, 'run')}"
        if self.rough_points:
            return [
                f"{budget} is too small for a failure region that the kriging does not follow, as behind a jump or at "
                "a corner: the estimate may be far off, and its interval too short. failure_probability samples such "
                "a region, given a few thousand runs."
            ]
        if self.has_untraced_runs or self._searched_runs < self.options.least_search:
            return [
                f"{budget} left too few to search for failure where the kriging expects none: a failure region may be "
                f"missing, and the interval too short. {advice}"
            ]
        return []

    def _region_points(self, pool: CandidatePool) -> list[Array]:
        return sorted(self.kriged.design_points(pool) + self.rough_points, key=length)

    def describe(self, pool: CandidatePool) -> str:
        """The line on the chosen runs, and on the krigings' own estimate."""
        estimate, surrogate_cov, sampling_cov = pool.estimate()
        line = f"Active kriging, {counted(self.chosen_runs, 'run')} chosen near the limit state: {estimate.describe()}."
        if estimate.probability:
            line += (
                f" The kriging's error is {number(100 * surrogate_cov, 2)} %, and that of sampling it "
                f"{number(100 * sampling_cov, 2)} %."
            )
        return line

    def fields(
        self, estimate: Estimate, pool: CandidatePool | None, draws: FailingDraws | None, runs: Runs, output_name: str
    ) -> dict[str, Any]:
        """The fields of a `Probability` that every use of the learning has. `draws` replace those of the `pool`."""
        limit_state, options, system = self.limit_state, self.options, self.limit_state.system
        calls = [*self.stage_calls, self._given + limit_state.calls]
        # The final estimate replaces that of a stage after which no run was made.
        estimates = dict(zip(calls, [*self.stage_estimates, estimate], strict=True))
        fields: dict[str, Any] = {
            "history": as_history(list(estimates), list(estimates.values())),
            "checks": tuple(self.checks),
            "regions": () if pool is None else tuple(map(limit_state.named, self._region_points(pool))),
            "confidence": options.confidence,
            "seed": options.seed,
        }
        if system is None:
            return fields | {"surrogate": self._surrogate(0, runs, output_name)}
        surrogates = [self._surrogate(mode, runs, output) for mode, (output, _) in enumerate(system.modes.values())]
        left_out = [_beyond(regions.rough) for regions in self._regions]
        draws = draws or FailingDraws.of_pool(pool, len(surrogates))
        modes = (
            sampled_modes(limit_state, estimate, draws, options.confidence, options.seed, self.kriged, left_out) or {}
        )
        pairs = zip(modes.items(), surrogates, strict=True)
        return fields | {"modes": {name: dataclasses.replace(mode, result=each) for (name, mode), each in pairs}}

    def _surrogate(self, mode: int, every_output: Runs, output: str) -> Kriging | None:
        """The kriging of one output on all the finished runs, as `kriging` would return it; None if they are many."""
        if len(every_output) > _MOST_SURROGATE_RUNS:
            return None
        runs = every_output.select(output)
        kriging, x = self.kriged.krigings[mode], self.kriged.x[~runs.failed]
        emulator = kriging.of_output(x, runs.y[~runs.failed])
        options = {"kernel": kriging.specification.kernel, "trend": "constant", "seed": self.options.seed}
        return kriging_of(emulator, runs, self.limit_state.inputs, x, [], **options).keeping(every_output)


def reliability_index_of(probability: float) -> float:
    """-Φ⁻¹(probability), but no less than `_NEAREST_SEARCH`."""
    return max(-float(special.ndtri(min(probability, 0.5))), _NEAREST_SEARCH) if probability else math.inf


def _beyond(points: list[Array]) -> float:
    """The most probability that lies beyond the tangent planes at these traced points."""
    return sum(float(special.ndtr(ROUGH_ERROR - length(point))) for point in points)


def _normal_hypercube(size: int, dimension: int, seed: int) -> Array:
    """A Latin hypercube of standard space, which may be empty."""
    levels = np.vstack([np.empty((0, dimension)), *level_blocks("lhs", size, dimension, [], seed)])
    return np.asarray(special.ndtri(levels))
