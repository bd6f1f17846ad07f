"""The acquisition function: the runs that should settle most of what is undecided at one threshold.

The merit of a candidate is its probability of falling on its intended side, times the share by which that would move a
bound, times penalties near recent misses and failed runs. The gain is counted on a pool of uniform draws from the
undecided set, which costs the same for any number of inputs and keeps its relative precision for any probability. A
small evolutionary search maximises the merit. It only ranks candidates: no bound is sampled.

Parts were switched off in turn, on 120 runs and two seeds of benchmarks/monotone_problems.py. On the minimum of four
inputs, the bounds were 500 times as wide without the mixture of predictors, and 20 times without exploring candidates.
Without the penalty on misses they were 3 times as wide on a yes/no step (150 runs, seven seeds).

A side is -1 for a run that is meant to fail, which raises the lower bound, and +1 for one that is meant to be safe. A
*miss* is a run that fell on the other side. *Height* and *across* are the coordinates of `boundary.py`. On a line along
the diagonal, the *limits* are the heights between which the runs leave it undecided.
"""

from __future__ import annotations

import copy
import heapq
from collections import deque
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from otuq._base.validation import Array, Mask
from otuq.monotone.boundary import BoundaryModel, height_and_across
from otuq.monotone.cube import CubeRuns, scores
from otuq.monotone.dominance import Bits, OrthantIndex, packed, sizes_of
from otuq.monotone.undecided import UndecidedSet
from otuq.surrogates.kernels import squared_distances

Wanted: TypeAlias = Literal["failing", "safe", "both"]

# Each value is a choice, not tuned; docs/benchmarks.md measures them together. Distances are normal scores.
# The pool.
_SMALLEST_POOL = 2**11  # points
_LARGEST_POOL = 2**17
_POOL_VALUES = 2**20  # coordinates, at most
_POINTS_A_GAIN = 300  # the pool is sized for a run to settle about this many of its points
_GAIN_SMOOTHING = 0.2  # the weight of the latest run in the geometric mean of the shares that runs settle
_INDEX_CUTS = 2**14  # over dimension², the `OrthantIndex` cuts on each axis: a thin band of two inputs needs many
_CUTS_RANGE = (64, 4096)
_ESTIMATE_POINTS = 2000  # of the pool, on which the probability is estimated
_REFUTED = 3  # the runs refute a prediction that lies this many standard deviations beyond their limits

# The search. The depth of a candidate is how far it lies on its side of the predicted boundary.
_GENERATIONS = 3  # the first is drawn afresh, and each other varies the best so far
_GENERATION_SIZE = 80
_PARENTS = 8  # on each side
_CARRIED_OVER = 24  # the best candidates, which join the next search
_STRETCHES = (0.4, 0.7, 1, 1, 1, 1.4, 2.5)  # random factors on a fresh candidate's distance from the diagonal
_FRESH_DEPTHS = (0, 3)
_EXPLORING_SHARE = 0.3  # of the fresh candidates
_MUTATED_SHARE = 0.6  # of a parent's coordinates
_LONGEST_MUTATION = 1.5  # the shortest is a quarter of the side of the box that a run typically settles
_STRETCH_MUTATION = 0.2  # the sd of the log of the distance from the diagonal, for a unit of step
_DEPTH_MUTATION = 0.4
_DEPTH_RANGE = (-0.5, 3.5)
_ESTIMATE_FLOOR = 0.3  # in the merit, a gain is relative to the lower bound, floored at this share of the estimate
_UPPER_FLOOR = 0.01  # and at this share of the upper bound: doubling a negligible bound is no progress

# The probability of failure.
_OPEN_SDS = 4  # where no run limits the boundary, it is taken to lie within so many standard deviations
_LEAST_OPEN = 0.5  # or within this distance
_DECADES = 4  # of the distance to a limit, over which a boundary next to it is spread
_REFUTED_WEIGHT = 0.01  # of the uniform law within the first predictor, which takes over where the runs refute it
_PRIOR_SCORES = np.array([4.0, 0, 0, 0])  # log-weights of the four predictors: the boundary model leads at first
_MEMORY = 0.97  # the factor by which each run discounts the earlier scores
_LEAST_LIKELIHOOD = 0.003  # added to that of a run, so that one surprise does not decide
_LEAST_WEIGHT = 0.01  # of a predictor, at one update in `_FLOOR_PERIOD`
_FLOOR_PERIOD = 16

# The penalties.
_RUNS_REMEMBERED = 40
_MISS_RADIUS = 0.3
_FREE_MISSES = 1  # the merit falls once the misses nearby outnumber the hits by more than this
_MISSES_PER_HIT = 4  # exploring runs may miss so many times for each hit, with no penalty
_EXPLORING_PENALTY = 0.3  # the factor on their merit for each further miss
_FAILED_RUN_POWER = 4  # on the interpolated probability that a run finishes

# The forecast of a bound, for a quantile.
_FORECAST_CANDIDATES = 8  # for each run to come
_FORECAST_CANDIDATES_RANGE = (200, 1500)
_FORECAST_POINTS = 100  # of the pool, for each run to come: on fewer, sampling noise would inflate the best gains
_FORECAST_POOL_RANGE = (2**12, 2**16)
_FORECAST_DEPTH = 1.5  # of the candidates, when no run is left to sharpen the prediction
_NEARLY_BEST = 0.9  # of the best gain, which is enough for the greedy cover


def run_batch(runs: CubeRuns, acquisitions: Sequence[Acquisition], count: int) -> bool:
    """Share one batch of `count` runs between the acquisitions. False if none has anything left to settle."""
    first = len(runs) % len(acquisitions)
    active = [each for each in (*acquisitions[first:], *acquisitions[:first]) if each.update()]
    if not active:
        return False
    proposed = [each.propose(len(range(turn, count, len(active)))) for turn, each in enumerate(active)]
    outputs = np.split(runs.run_at(np.vstack(proposed)), np.cumsum([len(z) for z in proposed])[:-1])
    for acquisition, z, own_outputs in zip(active, proposed, outputs, strict=True):
        acquisition.record(z, own_outputs)
    return True


class _Candidates(NamedTuple):
    """Points to run, as the search varies them (the first four fields) and as they are evaluated.

    `depth` counts standard deviations from the predicted boundary. A candidate that `explores` ignores that prediction:
    it stops short of the other side's limit by 10^-depth / 2 of the range between the limits. `gain` counts the points
    of the pool that it would settle, and `z` has its normal scores.
    """

    across: Array
    depth: Array
    side: Array
    explores: Mask
    z: Array
    merit: Array
    gain: Array

    def best(self, count: int) -> _Candidates:
        """The best `count` of each side, the very best first."""
        order = np.argsort(-self.merit, kind="stable")
        fails = self.side[order] < 0
        order = order[np.where(fails, fails.cumsum(), (~fails).cumsum()) <= count]
        return _Candidates._make(field[order] for field in self)


class Acquisition:
    """Chooses runs of the `wanted` kind at one `threshold`, as if the output had no noise.

    It starts from what the `previous` one has learnt at a nearby threshold.
    """

    def __init__(
        self,
        runs: CubeRuns,
        threshold: float,
        wanted: Wanted,
        source: np.random.Generator,
        previous: Acquisition | None = None,
    ) -> None:
        dimension = runs.cube.dimension
        self.threshold = threshold
        self.boundary: BoundaryModel = BoundaryModel(dimension, threshold, previous.boundary if previous else None)
        self._runs = runs
        self._cube = runs.cube
        self._source = source
        self._sides = {"failing": [-1.0], "safe": [1.0], "both": [-1.0, 1.0]}[wanted]
        self._predictor: _FailurePredictor = copy.copy(previous._predictor) if previous else _FailurePredictor()
        self._penalty = _MissPenalty()
        self._undecided = UndecidedSet(dimension, source)
        self._seen = 0
        # The pool, as normal scores and in the cube, and those of its points that are still undecided.
        self._pool = self._pool_in_cube = np.empty((0, dimension))
        self._is_open = np.empty(0, bool)
        self._point_volume = 0.0
        self._typical_gain: float = previous._typical_gain if previous else 1.0  # as a share of the pool
        self._lower = 0.0
        self._rough_estimate = 0.0
        self._carried_over: _Candidates | None = None
        self._proposed_at = -1
        self._intentions: list[tuple[float, bool]] = []

    def update(self) -> bool:
        """Take in the latest runs. False if nothing is left to settle."""
        runs, new = self._runs, slice(self._seen, None)
        is_finished = runs.is_finished
        fails, is_safe = runs.outputs[new] <= self.threshold, runs.outputs[new] > self.threshold
        if self._seen and is_finished[new].any():
            height, across = height_and_across(runs.z[new][is_finished[new]])
            self._predictor.learn(height, self._crossings(across), fails[is_finished[new]])
        self.boundary.learn(runs.z[is_finished], runs.outputs[is_finished])
        self._seen = len(runs)
        failing, safe = runs.high[new][fails], runs.low[new][is_safe]
        self._undecided.settle(failing, safe)
        if self._is_open.any():
            for corner in failing:
                gained = self._in_orthant(corner, -1)
                self._lower += self._point_volume * np.count_nonzero(gained)
                self._is_open &= ~gained
            for corner in safe:
                self._is_open &= ~self._in_orthant(corner, 1)
        largest = min(_LARGEST_POOL, _POOL_VALUES // self._cube.dimension)
        size = int(np.clip(_POINTS_A_GAIN / self._typical_gain, min(_SMALLEST_POOL, largest), largest))
        left = np.count_nonzero(self._is_open)
        if left <= len(self._pool) / 2 or left < size / 4:
            self._redraw_pool(size)
        return bool(self._is_open.any())

    def estimate(self, points: int = _ESTIMATE_POINTS) -> float:
        """The probability of an output at or below the threshold, by the boundary model."""
        if not self._is_open.any():
            return self._lower
        # The share that fails is integrated along the diagonal through each point of the pool.
        height, across = height_and_across(self._pool[np.flatnonzero(self._is_open)[:points]])
        mean, sd, low, high = self._crossings(across)
        # The height is a mean of standard normal scores, so its standard deviation is 1 / √dimension.
        start, cut, end = special.ndtr(np.sqrt(self._cube.dimension) * np.array([low, np.clip(mean, low, high), high]))
        shares = np.divide(cut - start, end - start, out=(height < mean).astype(float), where=end > start)
        # Where the prediction lies far outside the limits, a share of one half is more accurate.
        is_refuted = (mean < low - _REFUTED * sd) | (mean > high + _REFUTED * sd)
        shares[is_refuted & np.isfinite(high - low)] = 0.5
        return self._lower + self._open_volume * float(shares.mean())

    def propose(self, count: int) -> Array:
        """The scores of up to `count` runs. Each is chosen as if those before it had fallen as intended."""
        really_open = self._is_open.copy()
        is_stalled = self._proposed_at == self._seen
        self._proposed_at = self._seen
        self._intentions = []
        chosen: list[Array] = []
        while len(chosen) < count and self._is_open.any():
            best = self._search()
            side = best.side[0]
            # Without a promising candidate, or if the last ones gave no new run, any undecided point will do.
            z = best.z[:1] if best.merit[0] > 0 and not is_stalled else self._open_points(1)
            chosen.append(z[0])
            self._intentions.append((side, best.explores[0]))
            share = max(best.gain[0], 1) / np.count_nonzero(really_open)
            self._typical_gain = self._typical_gain ** (1 - _GAIN_SMOOTHING) * share**_GAIN_SMOOTHING
            if len(chosen) < count:
                low, high = self._cube.corners_at(z)
                self._is_open &= ~self._in_orthant(high[0] if side < 0 else low[0], side)
        self._is_open = really_open
        return np.reshape(chosen, (-1, self._cube.dimension))

    def record(self, z: Array, outputs: Array) -> None:
        """Take in whether the runs last proposed fell as intended."""
        sides, explores = np.reshape(self._intentions, (-1, 2)).T
        self._penalty.record(z, sides, (outputs <= self.threshold) != (sides < 0), explores > 0)

    def forecast(self, runs: int) -> tuple[float, float]:
        """The bound at present, and after `runs` more runs of the wanted kind if the boundary were as predicted."""
        side = self._sides[0]
        if self._is_open.any():
            size = max(_FORECAST_POINTS * runs, _POINTS_A_GAIN / 10 / self._typical_gain)
            smallest, largest = _FORECAST_POOL_RANGE
            self._redraw_pool(int(np.clip(size, smallest, min(largest, _POOL_VALUES // self._cube.dimension))))
        gain = 0
        if self._is_open.any():
            count = int(np.clip(_FORECAST_CANDIDATES * runs, *_FORECAST_CANDIDATES_RANGE))
            among = packed(self._is_open)
            # The candidates lie deeper on their side as fewer runs remain to sharpen the prediction.
            depth = np.full(count, _FORECAST_DEPTH * len(self._runs) / (len(self._runs) + 4 * runs))
            z, _ = self._placed(self._fresh_places(count), depth, np.full(count, side), np.zeros(count, bool))
            low, high = self._cube.corners_at(z)
            sets = self._index.below(high, among) if side < 0 else self._index.above(low, among)
            gain = _greedy_cover(sets, among, runs)
        # The last runs move the upper bound by less than the sampling error of the undecided volume.
        bound = self._lower if side < 0 else self._undecided.rough_upper_bound(self._lower + self._open_volume)
        return bound, bound - side * self._point_volume * gain

    @property
    def _open_volume(self) -> float:
        return self._point_volume * np.count_nonzero(self._is_open)

    def _open_points(self, count: int) -> Array:
        return np.asarray(self._pool[self._source.choice(np.flatnonzero(self._is_open), count)])

    def _in_orthant(self, corner: Array, side: float) -> Mask:
        """The open points of the pool that a run at `corner` settles."""
        inside = self._is_open.copy()
        for values, limit in zip(self._pool_in_cube.T, corner, strict=True):
            inside &= values <= limit if side < 0 else values >= limit
        return inside

    def _redraw_pool(self, size: int) -> None:
        self._pool = self._undecided.draw(size)
        self._pool_in_cube = np.asfortranarray(special.ndtr(self._pool))
        self._is_open = np.ones(len(self._pool), bool)
        self._lower = self._undecided.rough_lower_bound()
        if len(self._pool):
            self._point_volume = self._undecided.volume / len(self._pool)
            cuts = int(np.clip(_INDEX_CUTS / self._cube.dimension**2, *_CUTS_RANGE))
            self._index = OrthantIndex(self._pool_in_cube, cuts)
            self._pool_box = self._pool.min(axis=0), self._pool.max(axis=0)
            self._rough_estimate = self.estimate(_ESTIMATE_POINTS // 4)

    def _search(self) -> _Candidates:
        """The best candidates after a few generations, from fresh ones and the best of the last search."""
        source, dimension, size = self._source, self._cube.dimension, _GENERATION_SIZE
        among = packed(self._is_open)
        traits = [
            self._fresh_places(size),
            source.uniform(*_FRESH_DEPTHS, size),
            np.resize(self._sides, size),
            source.random(size) < _EXPLORING_SHARE,
        ]
        if self._carried_over is not None:
            traits = [np.concatenate(pair) for pair in zip(traits, self._carried_over, strict=False)]
        found = self._evaluated(among, *traits)
        shortest = self._typical_gain ** (1 / max(dimension - 1, 1)) / 4
        steps = np.geomspace(shortest, _LONGEST_MUTATION, size)[:, None]
        for _ in range(_GENERATIONS - 1):
            parents = found.best(_PARENTS)
            picks = source.integers(len(parents.z), size=size)
            moves = source.standard_normal((size, dimension)) * (source.random((size, dimension)) < _MUTATED_SHARE)
            stretch = np.exp(_STRETCH_MUTATION * steps * source.standard_normal(steps.shape))
            across = height_and_across(parents.z[picks] + steps * moves)[1] * stretch
            depth = np.clip(parents.depth[picks] + _DEPTH_MUTATION * source.standard_normal(size), *_DEPTH_RANGE)
            children = self._evaluated(among, across, depth, parents.side[picks], parents.explores[picks])
            found = _Candidates._make(map(np.concatenate, zip(found, children, strict=True)))
        self._carried_over = found.best(_CARRIED_OVER // len(self._sides))
        return self._carried_over

    def _fresh_places(self, count: int) -> Array:
        """Places across the diagonal: those of undecided points, and some nearer to it or further out."""
        across = height_and_across(self._open_points(count))[1]
        return np.asarray(across * self._source.choice(_STRETCHES, (count, 1)))

    def _crossings(self, across: Array) -> _Crossings:
        return _Crossings(*self.boundary.predict(across), *self._undecided.limits(across))

    def _placed(self, across: Array, depth: Array, side: Array, explores: Mask) -> tuple[Array, Array]:
        """The scores of the candidates, and their probabilities of failure."""
        crossings = self._crossings(across)
        start, end = crossings.finite_limits()
        height = crossings.mean + side * depth * crossings.sd
        # Where that is settled already, the depth counts from the middle of the limits.
        is_settled = (height <= crossings.low) | (height >= crossings.high)
        height = np.where(is_settled, start + (end - start) * special.ndtr(side * depth / 3), height)
        short = (end - start) * np.minimum(0.5 * 10**-depth, 0.9)
        height = np.where(explores, np.where(side < 0, end - short, start + short), height)
        # No input goes further out than the undecided set calls for, since a model may well fail there.
        z = np.clip(across + height[:, None], *self._pool_box)
        return z, self._predictor.probability(height, crossings)

    def _evaluated(self, among: Bits, across: Array, depth: Array, side: Array, explores: Mask) -> _Candidates:
        """The candidates, with their merits."""
        z, p_failure = self._placed(across, depth, side, explores)
        low, high = self._cube.corners_at(z)
        if self._cube.has_atoms:
            z = scores((low + high) / 2)
            height, moved_across = height_and_across(z)
            p_failure = self._predictor.probability(height, self._crossings(moved_across))
        is_down = side < 0
        gain = np.zeros(len(z))
        gain[is_down] = sizes_of(self._index.below(high[is_down], among))
        gain[~is_down] = sizes_of(self._index.above(low[~is_down], among))
        upper = self._lower + self._open_volume
        lower = max(self._lower, _ESTIMATE_FLOOR * self._rough_estimate, _UPPER_FLOOR * upper)
        relative_gain = np.log1p(gain * self._point_volume / np.where(is_down, lower, upper))
        merit = np.where(is_down, p_failure, 1 - p_failure) * relative_gain * self._penalty.near(z, side)
        merit *= _failed_run_penalty(z, self._runs.z, ~self._runs.is_finished)
        if len(self._sides) == 1:
            # With no runs on the other side, an exploring candidate has so large a gain that it wins however unlikely.
            merit[explores] *= self._penalty.on_exploring()
        if self._cube.has_atoms:
            # Moving a candidate onto the atoms may have taken it into a settled region.
            merit *= self._undecided.holds((low + high) / 2)
        return _Candidates(across, depth, side, explores, z, merit, gain)


class _Crossings(NamedTuple):
    """On lines along the diagonal: the predicted height of the boundary, and the limits that the runs set on it."""

    mean: Array
    sd: Array
    low: Array
    high: Array

    def finite_limits(self) -> tuple[Array, Array]:
        """The limits, with one from the prediction on a side that no run limits."""
        reach = np.maximum(_OPEN_SDS * self.sd, _LEAST_OPEN)
        return (
            np.where(np.isfinite(self.low), self.low, np.minimum(self.mean, self.high) - reach),
            np.where(np.isfinite(self.high), self.high, np.maximum(self.mean, self.low) + reach),
        )


class _FailurePredictor:
    """The probability that a run fails: a mixture of four predictors, weighted by their likelihood on the latest runs.

    The boundary is as the model predicts, uniform between its limits, next to the high limit, or next to the low one.
    The last two serve at the corners of a minimum or a maximum, which a smooth model cannot follow.
    """

    def __init__(self) -> None:
        self._scores = np.zeros(len(_PRIOR_SCORES))
        self._updates = 0

    def probability(self, height: Array, crossings: _Crossings) -> Array:
        """P(the boundary is above `height`)."""
        # Floor the weights at times, so that a predictor can recover.
        floor = 0 if self._updates % _FLOOR_PERIOD else _LEAST_WEIGHT
        weights = special.softmax(self._scores + _PRIOR_SCORES) * (1 - len(self._scores) * floor) + floor
        return np.asarray(weights @ self._by_predictor(height, crossings))

    def learn(self, height: Array, crossings: _Crossings, fails: Mask) -> None:
        """Score each predictor by the probability that it gave to what happened."""
        self._updates += 1
        probabilities = self._by_predictor(height, crossings)
        for likelihoods in np.where(fails, probabilities, 1 - probabilities).T:
            self._scores = _MEMORY * self._scores + np.log(likelihoods + _LEAST_LIKELIHOOD)

    @staticmethod
    def _by_predictor(height: Array, crossings: _Crossings) -> Array:
        mean, sd, low, high = crossings
        start, end = crossings.finite_limits()
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            uniform = np.clip((end - height) / (end - start), 0, 1)
            under, at, over = special.ndtr((np.array([low, height, high]) - mean) / sd)
            weight = _REFUTED_WEIGHT * np.minimum((end - start) / sd, 1)
            # The model's normal law, truncated to the limits and mixed with a little of the uniform one.
            by_model = (over - np.clip(at, under, over) + weight * uniform) / (over - under + weight)
            found = np.array([by_model, uniform, 1 + np.log10(uniform) / _DECADES, -np.log10(1 - uniform) / _DECADES])
        return np.asarray(np.where(np.isnan(found) | (high <= low), 0.5, np.clip(found, 0, 1)))


class _MissPenalty:
    """Factors on the merit, from runs that fell on the wrong side. On a flat face, a smooth model can miss forever."""

    def __init__(self) -> None:
        self._latest: deque[tuple[Array, float, bool, bool]] = deque(maxlen=_RUNS_REMEMBERED)

    def record(self, z: Array, sides: Array, has_missed: Mask, explores: Mask) -> None:
        """Take in runs at the scores `z` that were meant for these sides."""
        self._latest.extend(zip(z, sides, has_missed, explores, strict=True))

    def near(self, z: Array, side: Array) -> Array:
        """1 for each candidate, and less where runs meant for its side have missed more often than hit."""
        if not self._latest:
            return np.ones(len(z))
        places, sides, has_missed, _ = map(np.array, zip(*self._latest, strict=True))
        nearness = np.exp(-squared_distances(z, places) / _MISS_RADIUS**2) * (side[:, None] == sides)
        return np.asarray(1 / (1 + np.maximum(nearness @ np.where(has_missed, 1, -1) - _FREE_MISSES, 0)))

    def on_exploring(self) -> float:
        """1, and less while the exploring runs have nearly all missed."""
        excess = sum(1 if has_missed else -_MISSES_PER_HIT for _, _, has_missed, explores in self._latest if explores)
        return _EXPLORING_PENALTY ** max(excess, 0)


def _failed_run_penalty(z: Array, known: Array, has_failed: Mask) -> Array:
    """A factor that is low beside the failed ones of the `known` runs, by inverse-distance weighting."""
    if not has_failed.any():
        return np.ones(len(z))
    weights = np.maximum(squared_distances(z, known), 1e-12) ** -2.0
    return np.asarray((1 - weights @ has_failed / weights.sum(axis=1)) ** _FAILED_RUN_POWER)


def _greedy_cover(sets: Bits, among: Bits, count: int) -> int:
    """How many points `count` of the sets cover, by the lazy greedy method: a set is recounted only when it leads."""
    queue = [(-size, index) for index, size in enumerate(sizes_of(sets).tolist())]
    heapq.heapify(queue)
    left = among.copy()
    covered = 0
    while count and queue:
        index = heapq.heappop(queue)[1]
        size = int(sizes_of(sets[index] & left))
        if not queue or size >= -_NEARLY_BEST * queue[0][0]:
            left &= ~sets[index]
            covered += size
            count -= 1
        elif size:
            heapq.heappush(queue, (-size, index))
    return covered
