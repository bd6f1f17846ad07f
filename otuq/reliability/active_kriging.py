"""Active kriging: a failure probability from few runs, each chosen by a kriging of those before.

1. An initial design, half of it from widened laws.
2. Stages: fit the surrogate (`margin_kriging.py`), draw a candidate pool, and run the candidates that the learning
   function chooses (`candidate_pool.py`).
3. Once the probability is roughly known, a space-filling search just beyond the reliability index. It ignores the
   kriging, whose variance says nothing of a region that no run has come near.
4. Stop when the error is small enough at two stages in a row, with runs inside the predicted failure between them.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from otuq._base.errors import InputError, ModelError
from otuq._base.formatting import counted, number, outwards, percent
from otuq._base.limits import LEARNING_RUNS, SMALLEST_COV
from otuq._base.seeds import Seed, Stream, generator
from otuq._base.threads import one_thread, usual_threads
from otuq._base.validation import Array, finite, flag, fraction, whole
from otuq.inputs.designs import level_blocks
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.given_runs import GivenRuns, runs_left, unrun_rows
from otuq.models.model import ModelLike, seed_for
from otuq.reliability.candidate_pool import (
    FURTHEST,
    CandidatePool,
    LearningFunction,
    PoolSampler,
    Prediction,
    spread_rows,
)
from otuq.reliability.estimates import Estimate, as_history, binomial_interval, none_seen
from otuq.reliability.events import Event
from otuq.reliability.failure_regions import BEYOND_INDEX
from otuq.reliability.limit_state import LimitState, open_limit_state, what_failed_runs_mean
from otuq.reliability.margin_kriging import MarginKriging
from otuq.reliability.probability import Probability
from otuq.reliability.subset_simulation import with_fit_error
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs, require_runs
from otuq.surrogates.kernels import squared_distances
from otuq.surrogates.kriging import FEWEST_RUNS, Kriging, check_dimension, kriging_of

# Each value is a choice, not tuned; docs/benchmarks.md measures them together. Distances are in standard space.
_DEFAULT_RUNS = 300  # new runs, when no budget is given
_SMALLEST_COV = 10 * SMALLEST_COV  # the least `cov` that is accepted
_WIDENING = 2  # of the laws, for half of the initial design
_WIDEST_SCORE = 4  # where that half is clipped

# The stages.
_POOL_SIZE = 8000  # draws of the kriging at each stage
_LARGEST_POOL_VALUES = 8_000_000  # numbers held by the final pool
_SURROGATE_SHARE = 0.9  # of `cov`, left to the kriging's error, since sampling it costs no run
_SAMPLING_SHARE = 0.3  # of `cov`, at which the final pool aims
_STAGE_GROWTH = 1 / 8  # a stage adds at most this share of the runs before the next fit
_SHORTEST_STAGE = 3  # runs
_STAGE_REDUCTION = 0.1  # a stage also ends once the undecided probability is down to this share
_CONFIRMATION_RUNS = 4  # inside the predicted failure, before the last stage

# The search.
_MOST_EFFORT = 20  # the largest `search`
_SEARCH_SHARE = 0.45  # of the budget, at most, for one search
_LATE_SHARE = _SEARCH_SHARE + 0.15  # with less of the budget left than this, the search waits no longer
_ROUGH_COV = 0.25  # otherwise it waits until the kriging's error is below this
_BEYOND = 0.8  # the search's radius less β: for a rare event, a half-space there holds under a tenth of Φ(-β)
_NEAREST_SEARCH = 1.5  # the least distance that is searched, for a common event
_BLIND_DISTANCES = (3.0, 5.0, FURTHEST - _BEYOND - 0.5)  # searched in turn, as long as no run fails
_INNER_RADII = (0.5, 0.9)  # of the points that look for a failure region nearer than β, as shares of β
_SEARCH_DIRECTIONS = 2000  # random ones, among which the points are chosen
_SAME_POINT = 0.4  # a point of the search this near to an earlier run is left out

# When `failure_probability` gives the kriging up for sampling.
_FEW_VALUES = 3  # if the initial design has no more distinct outputs than this
_HOPELESS_COV = 1.0  # or if the kriging's error is above this and the output seems to jump, that is:
_STEEP_RUNS = 8  # at least this many runs each have a slope to some other run
_STEEP_RATIO = 10  # of over this many times the median slope between runs;
_RUNS_TO_TELL = 80  # which is tested only once this many runs have finished,
_RUNS_TO_SAMPLE = 150  # and while this many remain for sampling

# The result.
_SUSPECT_INFLATION = 5.0  # past this factor on the standard deviations, a warning says that the model may jump
_SKIPPED_DRAWS = 20_000  # of the pool, on which the effect of skipped runs is measured
_MOST_REGIONS = 12  # failure regions that are reported
_LEAST_REGION = 0.01  # the share of the probability below which one is not
_DISTINCT_REGIONS = 1.0  # the least distance between two design points
_DESIGN_POINT_STEPS = np.geomspace(0.5, 0.02, 15)  # of the random search for a design point
_DESIGN_POINT_TRIALS = 200  # at each of its steps


def active_kriging(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: float | None = None,
    below: float | None = None,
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
        The threshold of failure. Give exactly one.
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
    event = Event.of(above, below)
    options = LearningOptions(
        cov=fraction("cov", cov),
        confidence=fraction("confidence", confidence),
        batch=whole("batch", batch),
        noise=None if noise is None else flag("noise", noise),
        seed=seed_for(model, seed),
        effort=finite("search", search),
    )
    if not 1 <= options.effort <= _MOST_EFFORT:
        raise InputError(
            f"search multiplies the runs of the search, and must be from 1 to {_MOST_EFFORT}; got {options.effort:g}."
        )
    if options.cov < _SMALLEST_COV:
        raise InputError(f"cov={options.cov:g} is past the limit of {_SMALLEST_COV:g} for a kriging.")
    space = require_inputs(inputs).standard_space("rosenblatt")
    check_dimension(len(space.names))
    table = None if runs is None else require_runs(runs, output)
    new_runs = _new_runs(budget, 0 if table is None else len(table.y), len(space.names))
    with open_limit_state(
        model, inputs, event, space, output=output, seed=options.seed, progress=progress, budget=new_runs
    ) as limit_state:
        earlier = GivenRuns(table, inputs, limit_state.runner, output)
        with earlier.carried(options.seed), one_thread():
            result = ActiveLearning(limit_state, earlier, options).solve()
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


class UnsuitedModel(Exception):
    """The model is not of the kind that a kriging describes. The message says how."""


@dataclass(frozen=True, kw_only=True)
class LearningOptions:
    """The options of one call. `effort` multiplies the runs of the search. `may_give_up` allows `UnsuitedModel`."""

    cov: float
    confidence: float
    seed: int
    batch: int = 1
    effort: float = 1.0
    noise: bool | None = None
    may_give_up: bool = False


class ActiveLearning:
    """One call of active kriging. `checks` gets a line of text for each step."""

    def __init__(self, limit_state: LimitState, earlier: GivenRuns, options: LearningOptions) -> None:
        inputs = limit_state.inputs
        self.budget = limit_state.remaining
        self.checks: list[str] = []
        self._limit_state = limit_state
        self._earlier = earlier
        self._options = options
        self._source = generator(options.seed, Stream.LEARNING)
        self._columns = [inputs.names.index(name) for name in inputs.random_names]
        self._surrogate = MarginKriging(
            inputs, limit_state.event, options.noise, generator(options.seed, Stream.STARTS)
        )
        self._sampler = PoolSampler(
            self._predict, limit_state.dimension, options.confidence, generator(options.seed, Stream.IMPORTANCE)
        )
        # Every run, those given first: in standard space, as values of the random inputs, and as a margin.
        self._u = limit_state.standard(earlier.x)
        self._x = earlier.x[:, self._columns]
        self._margins = limit_state.margins_of(earlier.y)
        self._plain_runs = 0  # those from the inputs' own laws
        self._chosen_runs = 0
        self._searched_distance = 0.0
        self._is_search_short = True
        self._stage_calls: list[int] = []
        self._stage_estimates: list[Estimate] = []

    def solve(self) -> Probability:
        """Make the runs, and return the result, whose warnings are yet to be announced."""
        self._run_initial_design()
        pool = self._run_stages()
        return self._result(pool and self._final_pool(pool))

    # The runs.

    def _run_initial_design(self) -> None:
        """Two Latin hypercubes, the second from widened laws. Each finished run given replaces one of their points."""
        dimension = self._limit_state.dimension
        wanted = max(12, 2 * dimension + 6)
        affordable = max(self.budget // 2, min(self.budget, dimension + FEWEST_RUNS))
        size = min(wanted, affordable) - int(np.isfinite(self._margins).sum())
        if size > 0:
            self._plain_runs = size - size // 2
            plain = _normal_hypercube(self._plain_runs, dimension, self._options.seed)
            wide = _WIDENING * _normal_hypercube(size // 2, dimension, self._options.seed + 1)
            self._run(np.vstack([plain, np.clip(wide, -_WIDEST_SCORE, _WIDEST_SCORE)]))
        given = f" and {len(self._earlier.y):,} given" if len(self._earlier.y) else ""
        self.checks.append(f"First design, {counted(self._limit_state.calls, 'run')}{given}: {self._events_since(0)}.")
        if self._options.may_give_up and len(np.unique(self._margins)) <= _FEW_VALUES:
            raise UnsuitedModel("the output has too few values")

    def _run_stages(self) -> CandidatePool | None:
        """Fit, search and refine until the error is small enough. Returns the last pool; None if nothing varied."""
        limit_state = self._limit_state
        converged_stages = 0
        while True:
            self._surrogate.refit(self._x, self._margins)
            if not self._surrogate.is_fitted:
                if limit_state.remaining and self._search(0.0):
                    continue
                return None
            pool = self._sampler.adapted_pool(self._failing, _POOL_SIZE)
            estimate, surrogate_cov, _ = pool.estimate()
            self._stage_calls.append(len(self._earlier.y) + limit_state.calls)
            self._stage_estimates.append(estimate)
            if not limit_state.remaining:
                return pool
            if self._options.may_give_up and surrogate_cov > _HOPELESS_COV and self._seems_to_jump():
                raise UnsuitedModel(f"after {counted(limit_state.calls, 'run')}, the output seems to jump")

            is_remote = _reliability_index(estimate.high) > FURTHEST
            is_late = limit_state.remaining < _LATE_SHARE * self.budget
            is_roughly_known = surrogate_cov < _ROUGH_COV and (len(self._failing) or converged_stages)
            if (is_remote or is_late or is_roughly_known) and self._search(estimate.probability):
                converged_stages = 0
                continue
            converged_stages = converged_stages + 1 if surrogate_cov <= _SURROGATE_SHARE * self._options.cov else 0
            if is_remote or converged_stages == 2:
                return pool

            calls = limit_state.calls
            self._refine(pool, estimate.probability)
            if converged_stages:
                # The runs on the boundary do not test the inside of the predicted failure.
                rows = spread_rows(pool.points, pool.failing_weights(), _CONFIRMATION_RUNS, self._source)
                self._run(pool.points[rows])
            elif limit_state.calls == calls:
                return pool
            self._chosen_runs += limit_state.calls - calls

    def _refine(self, pool: CandidatePool, probability: float) -> None:
        """One stage of runs that the learning function chooses. It ends early if little is left undecided."""
        surrogate, cov = self._surrogate, self._options.cov
        rows, masses = pool.undecided_candidates(self._source)
        points = pool.points[rows]
        x = self._random_inputs(points)
        criterion = LearningFunction(
            *surrogate.predict_jointly(x),
            masses=masses,
            noise=pool.noise[rows],
            nugget=surrogate.nugget_variance,
            half_width=pool.half_width * surrogate.inflation,
        )
        criterion.is_available &= ~(x[:, None] == self._x).all(axis=2).any(axis=1)
        # A rounded output misses its predictions by many sd, harmlessly. This floor keeps that out of the inflation.
        negligible = pool.negligible_error(cov / 2)
        enough = max(_STAGE_REDUCTION * criterion.undecided(), cov / 2 * probability)
        start = len(self._u)
        while len(self._u) - start < max(int(_STAGE_GROWTH * start), _SHORTEST_STAGE):
            size = min(self._options.batch, self._limit_state.remaining, criterion.is_available.sum())
            if not size:
                break
            chosen, updates = [], []
            for _ in range(size):
                chosen.append(criterion.best())
                updates.append(criterion.update_covariance(chosen[-1]))
            margins = surrogate.in_process_units(self._run(points[chosen]))
            for row, (gains, variance), margin in zip(chosen, updates, margins, strict=True):
                if not np.isnan(margin):
                    error = criterion.update_mean(row, float(margin), gains)
                    surrogate.record_error(error / math.sqrt(variance + negligible**2))
            if len(self._u) - start >= _SHORTEST_STAGE and criterion.undecided() <= enough:
                break

    def _search(self, probability: float) -> bool:
        """Look for failure as far out as this probability calls for. False if that has been done."""
        if not self._is_search_due(probability):
            return False
        distance = self._search_distance(probability)
        points = _search_points(distance, self._u, self._options.effort, self._source)
        allowed = min(max(int(_SEARCH_SHARE * self.budget), 1), self._limit_state.remaining)
        self._searched_distance = distance
        self._is_search_short = len(points) > allowed
        start = len(self._u)
        self._run(points[np.sort(self._source.permutation(len(points))[:allowed])])
        self.checks.append(
            f"Search to {distance + _BEYOND:.1f} standard deviations, {counted(len(self._u) - start, 'run')}: "
            f"{self._events_since(start)}."
        )
        return True

    def _search_distance(self, probability: float) -> float:
        distance = min(_reliability_index(probability), _BLIND_DISTANCES[-1])
        if len(self._failing):
            return distance
        # With no failing run, the probability is an extrapolation: go outwards one of `_BLIND_DISTANCES` at a time.
        return min([distance, *(step for step in _BLIND_DISTANCES if step > self._searched_distance + 1)])

    def _is_search_due(self, probability: float) -> bool:
        return self._search_distance(probability) >= self._searched_distance + _BEYOND / 2

    def _seems_to_jump(self) -> bool:
        """Whether several pairs of runs are far steeper than the rest, while another method can still take over."""
        is_finished = np.isfinite(self._margins)
        u, margins = self._u[is_finished], self._margins[is_finished]
        if self._limit_state.remaining < _RUNS_TO_SAMPLE or len(u) < _RUNS_TO_TELL:
            return False
        slopes = np.abs(margins[:, None] - margins) / np.sqrt(squared_distances(u, u) + 1e-300)
        return bool(np.sort(slopes.max(axis=1))[-_STEEP_RUNS] > _STEEP_RATIO * np.median(slopes))

    def _run(self, u: Array) -> Array:
        """The margins of these points; NaN for one that has been run before, or that the budget leaves out."""
        x = self._random_inputs(u)
        margins = np.full(len(u), np.nan)
        rows = unrun_rows(x, self._x)[: self._limit_state.remaining]
        if len(rows):
            with usual_threads():
                margins[rows] = self._limit_state.margins(u[rows])
            self._earlier.confirm()
            self._u = np.vstack([self._u, u[rows]])
            self._x = np.vstack([self._x, x[rows]])
            self._margins = np.append(self._margins, margins[rows])
        return margins

    @property
    def _failing(self) -> Array:
        return np.asarray(self._u[self._margins <= 0])

    def _events_since(self, start: int) -> str:
        return f"{np.sum(self._margins[start:] <= 0):,} showed the event"

    def _random_inputs(self, u: Array) -> Array:
        return self._limit_state.physical(u)[:, self._columns]

    def _predict(self, u: Array) -> Prediction:
        mean, sd = self._surrogate.predict(self._random_inputs(u))
        return Prediction(mean, sd, self._surrogate.noise_sd, noise_error=1 / math.sqrt(2 * len(self._u)))

    # The result.

    def _final_pool(self, pool: CandidatePool) -> CandidatePool:
        """Fresh draws, enough for their error to be small beside the one asked for."""
        excess = pool.estimate().sampling_cov / (_SAMPLING_SHARE * self._options.cov)
        wanted = _POOL_SIZE * excess**2 if math.isfinite(excess) else 0
        # A draw holds six numbers beside its coordinates.
        most = _LARGEST_POOL_VALUES / (self._limit_state.dimension + 6)
        return self._sampler.pool(self._failing, int(min(max(wanted, 3 * _POOL_SIZE), most)))

    def _result(self, pool: CandidatePool | None) -> Probability:
        limit_state, options = self._limit_state, self._options
        every_output = self._earlier.with_new_runs(options.seed)
        runs = every_output.select(self._earlier.output_name)
        if runs.failed.all():
            raise ModelError(f"no run finished: {(limit_state.runner.warnings or ['those given have all failed.'])[0]}")
        event = limit_state.event.describe(runs.output_names[0])
        failed_runs = int(runs.failed.sum())
        notes = what_failed_runs_mean(failed_runs, limit_state.runner.on_failure, event)
        if pool is None:
            surrogate_cov = sampling_cov = math.inf
            estimate = self._estimate_without_a_fit(event, notes)
        else:
            estimate, surrogate_cov, sampling_cov = pool.estimate()
            notes += self._warnings(estimate, event)
            estimate = self._widened(estimate, pool, notes)
            line = (
                f"Active kriging, {counted(self._chosen_runs, 'run')} chosen near the limit state: "
                f"{estimate.describe()}."
            )
            if estimate.probability:
                line += (
                    f" The kriging's error is {number(100 * surrogate_cov, 2)} %, and that of sampling it "
                    f"{number(100 * sampling_cov, 2)} %."
                )
            self.checks.append(line)
        estimate = with_fit_error(limit_state, estimate, options.confidence, options.seed)
        return Probability(
            probability=estimate.probability,
            interval=(estimate.low, estimate.high),
            cov=estimate.cov,
            method="active kriging",
            event=event,
            confidence=options.confidence,
            history=as_history([*self._stage_calls[:-1], runs.calls], [*self._stage_estimates[:-1], estimate]),
            failed_runs=failed_runs,
            runs=every_output,
            checks=tuple(self.checks),
            regions=() if pool is None else self._regions(pool),
            surrogate=self._kriging(runs).keeping(every_output),
            surrogate_cov=surrogate_cov,
            sampling_cov=sampling_cov,
            calls=runs.calls,
            new_calls=runs.new_calls,
            warnings=(*self._earlier.notes, *limit_state.runner.warnings, *notes),
            seed=options.seed,
            _problem=limit_state.problem,
            _output_name=runs.output_names[0],
            _fit=limit_state.runner.fit,
        )

    @property
    def _plain_limit(self) -> float:
        """The binomial upper limit on the probability of an outcome that none of the plain runs has shown."""
        return float(binomial_interval(0, self._plain_runs, self._options.confidence)[1])

    def _estimate_without_a_fit(self, event: str, notes: list[str]) -> Estimate:
        """What the runs alone say, when the output never varied. It adds its warning to `notes`."""
        limit, margins = self._plain_limit, self._margins
        advice = (
            "The output never varied, so a kriging has nothing to follow. Use failure_probability with a large budget."
        )
        if not len(self._failing):
            notes.append(none_seen(len(margins), event, limit, self._options.confidence, advice))
            return Estimate(0.0, 0.0, limit, math.inf)
        notes.append(f"the estimate is only the share of the runs with {event}. {advice}")
        share = float(np.mean(margins[~np.isnan(margins)] <= 0))
        return Estimate(share, 1 - limit if share == 1 else 0.0, 1.0, math.inf)

    def _warnings(self, estimate: Estimate, event: str) -> list[str]:
        found = []
        budget = counted(len(self._earlier.y) + self.budget, "run")
        is_spent = not self._limit_state.remaining
        is_seen = len(self._failing) > 0
        if not is_seen:
            advice = "Raise the budget to look further." if is_spent else "The event may be impossible."
            found.append(
                f"none of the {len(self._u):,} runs gave {event}, so the answer is an extrapolation of the kriging. "
                "With no assumption, the probability is only known to be below "
                f"{outwards(self._plain_limit, 2, True)}. {advice}"
            )
        elif not estimate.probability:
            found.append(
                f"some runs gave {event}, so the event is possible, but the kriging finds it too rare or too narrow to "
                "estimate. Use failure_probability with a large budget."
            )
        elif estimate.cov > self._options.cov:
            cause = f"the budget of {budget}" if is_spent else "the sampling of the kriging"
            found.append(
                f"{cause} allowed a coefficient of variation of {number(100 * estimate.cov, 2)} %, not the "
                f"{percent(self._options.cov)} asked for, and the estimate may be far off. Raise the budget; if the "
                "model has jumps, use failure_probability with 1,500 runs or more."
            )
        if is_seen and estimate.probability and _reliability_index(estimate.probability) > FURTHEST - 0.5:
            found.append("the estimate is below 1e-15, further than the search goes. Read it as negligible.")
        elif is_seen and (self._is_search_short or self._is_search_due(estimate.probability)):
            needed = math.ceil(search_size(self._limit_state.dimension, self._options.effort) / _SEARCH_SHARE)
            found.append(
                f"the budget of {budget} left too few to search for failure where the kriging expects none: a failure "
                f"region may be missing, and the interval too short. Go on with runs=result.runs and "
                f"budget={len(self._u) + needed}, of which it spends only what it needs."
            )
        if self._surrogate.inflation > _SUSPECT_INFLATION:
            found.append(
                f"the last runs missed their predictions by {number(self._surrogate.inflation, 2)} times what the "
                "kriging stated. The interval is widened by as much, but the model may jump near the limit state, and "
                "it may still be too short."
            )
        return found

    def _widened(self, estimate: Estimate, pool: CandidatePool, notes: list[str]) -> Estimate:
        """The interval, allowing for what the kriging's variance leaves out. It may add a warning to `notes`."""
        if not len(self._failing) or not estimate.probability:
            # The kriging has been tested no further out than the search.
            unseen = min(float(special.ndtr(-self._searched_distance - _BEYOND)), self._plain_limit)
            estimate = dataclasses.replace(estimate, low=0.0, high=max(estimate.high, unseen))

        # A nugget may be noise, which causes failures of its own, or detail that the runs have not resolved.
        low, middle, high = pool.band(with_noise=False)
        if pool.noise.any() and not self._options.noise and not estimate.low <= middle <= estimate.high:
            estimate = estimate.widened_to(Estimate(middle, low, high, math.inf))
            notes.append(
                f"the runs look noisy, and the estimate counts the failures that noise would cause. Without those it "
                f"is {number(middle, 2)}, and the interval holds both. If the model is noisy, say so to active_kriging "
                "with noise=True."
            )

        # A draw whose nearest run was skipped may be safe or failing, and the interval allows for both.
        is_skipped = np.isnan(self._margins)
        if is_skipped.any():
            nearest_runs = squared_distances(pool.points[:_SKIPPED_DRAWS], self._u).argmin(axis=1)
            unknown = pool.weights[:_SKIPPED_DRAWS] * is_skipped[nearest_runs]
            fails = pool.failing_weights()[:_SKIPPED_DRAWS] > 0
            low = max(estimate.low - float(np.mean(unknown * fails)), 0)
            high = min(estimate.high + float(np.mean(unknown * ~fails)), 1)
            estimate = dataclasses.replace(estimate, low=low, high=high)
        return estimate

    def _regions(self, pool: CandidatePool) -> tuple[dict[str, float], ...]:
        """The design point of the likeliest failing draw; then that of the likeliest draw elsewhere, and so on."""
        fails = pool.failing_weights(with_noise=False) > 0
        points, weights = pool.points[fails], pool.weights[fails]
        least = _LEAST_REGION * weights.sum()
        found: list[Array] = []
        for _ in range(_MOST_REGIONS):
            if weights.sum() <= least:
                break
            start = points[np.einsum("ij,ij->i", points, points).argmin()]
            design_point = self._design_point(start)
            # A draw u is in the region if |u - e|² ≤ |u|² + 1/2, with e the start or the design point.
            ends = np.array([start, design_point])
            is_inside = (points @ ends.T >= 0.5 * (ends**2).sum(axis=1) - 0.25).any(axis=1)
            # A start on the rim of a known region leads back to its design point.
            is_new = all(np.linalg.norm(design_point - other) > _DISTINCT_REGIONS for other in found)
            if is_new and weights[is_inside].sum() > least:
                found.append(design_point)
            points, weights = points[~is_inside], weights[~is_inside]
        return tuple(self._limit_state.named(point) for point in sorted(found, key=np.linalg.norm))

    def _design_point(self, point: Array) -> Array:
        """The kriging's design point near a failing one, by a random search that needs no gradient."""
        source = np.random.default_rng(0)
        for step in _DESIGN_POINT_STEPS:
            trials = point + step * source.standard_normal((_DESIGN_POINT_TRIALS, len(point)))
            radii = float(np.linalg.norm(point)) * source.uniform(1 - step / 2, 1, (_DESIGN_POINT_TRIALS, 1))
            trials *= radii / np.linalg.norm(trials, axis=1, keepdims=True)
            trials = np.vstack([point, trials[self._predict(trials).mean <= 0]])
            point = trials[np.linalg.norm(trials, axis=1).argmin()]
        return point

    def _kriging(self, runs: Runs) -> Kriging:
        """The surrogate, as `kriging` would return it."""
        x = self._x[~runs.failed]
        emulator = self._surrogate.of_output(x, runs.y[~runs.failed])
        kernel = self._surrogate.specification.kernel
        return kriging_of(
            emulator, runs, self._limit_state.inputs, x, [], kernel=kernel, trend="constant", seed=self._options.seed
        )


def _normal_hypercube(size: int, dimension: int, seed: int) -> Array:
    """A Latin hypercube of standard space, which may be empty."""
    levels = np.vstack([np.empty((0, dimension)), *level_blocks("lhs", size, dimension, [], seed)])
    return np.asarray(special.ndtri(levels))


def _reliability_index(probability: float) -> float:
    """-Φ⁻¹(probability), but no less than `_NEAREST_SEARCH`."""
    return max(-float(special.ndtri(min(probability, 0.5))), _NEAREST_SEARCH) if probability else math.inf


def search_size(dimension: int, effort: float) -> int:
    """The runs of one search, at most."""
    return 2 * dimension + sum(_search_counts(dimension, effort))


def _search_counts(dimension: int, effort: float) -> tuple[int, int, int]:
    """The numbers of corners, of other outer points, and of inner ones. They are a choice, not tuned."""
    outer = round(effort * min(6 * dimension - 4, 20 + 3 * dimension))
    corners = min(2**dimension, outer * 2 // 3)
    return corners, outer - corners, outer // 3


def _search_points(beta: float, visited: Array, effort: float, source: np.random.Generator) -> Array:
    """Points just beyond the distance `beta`, and a few within it, but none near a `visited` one.

    First each input alone, both ways; then corners, where all are far out at once; then the widest gaps that are left.
    """
    dimension = visited.shape[1]
    radius = beta + _BEYOND
    least_gap = (_SAME_POINT / max(effort, 1)) ** 2
    axes = radius * np.vstack([np.eye(dimension), -np.eye(dimension)])
    found = axes[squared_distances(axes, visited).min(axis=1) > least_gap]
    directions = source.standard_normal((_SEARCH_DIRECTIONS, dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # With many inputs, a point must be further out to pass a given plane.
    stretch = max(dimension / 2, 1) ** 0.25
    furthest = beta + BEYOND_INDEX
    corners = radius * stretch * np.sign(directions) / math.sqrt(dimension)
    outer = np.clip(radius * stretch * directions, -furthest, furthest)
    inner = np.clip(beta * stretch * source.uniform(*_INNER_RADII, (_SEARCH_DIRECTIONS, 1)) * directions, -beta, beta)
    for candidates, count in zip((corners, outer, inner), _search_counts(dimension, effort), strict=True):
        gaps = squared_distances(candidates, np.vstack([visited, found])).min(axis=1)
        for _ in range(count):
            if gaps.max() > least_gap:
                found = np.vstack([found, candidates[gaps.argmax()]])
                gaps = np.minimum(gaps, squared_distances(found[-1:], candidates)[0])
    return np.asarray(found)
