"""The limit state as the krigings of its modes predict it, from the runs made so far.

A run trains a kriging only if it was chosen to, or once the kriging is wrong or unsure of it. The others test it. That
keeps the fits small, though a search makes hundreds of runs far from the limit state.
"""

from __future__ import annotations

import math

import numpy as np

from otuq._base.seeds import Stream, generator
from otuq._base.validation import Array, Indices, Mask
from otuq.reliability.candidate_pool import CandidatePool, PoolSampler, Prediction, spread_rows
from otuq.reliability.estimates import Estimate
from otuq.reliability.events import CutSets, combined
from otuq.reliability.margin_kriging import MarginKriging
from otuq.reliability.problem import Problem

# Each is a choice with no published source. Distances are in standard space.
MOST_KRIGED_INPUTS = 20  # unless the user asks for a kriging
# Training.
_LARGE_ERROR = 0.25  # a kriging is wrong about a run if it misses its margin by this share
_SURE_SDS = 3  # and unsure of it if the prediction is within so many standard deviations of 0
_TRAINING_GROWTH = (16, 0.5)  # one fit takes in at most so many such runs, or this share of those that it has
_MOST_TRAINING_RUNS = 320  # past these it takes in none
# On the runs of another method.
_MOST_TESTING_RUNS = 1000
_FIRST_TRAINING_RUNS = (20, 3)  # a constant, and runs for each input
_REFITS = 3
_MODE_COV = 0.02  # at which the sampling of a mode's kriging aims
_MOST_MODE_DRAWS = 60_000
# Runs that a kriging does not explain.
_NEARBY = 0.15  # a run is compared with the predictions within this share of its distance from the origin
_NEARBY_POINTS = 32
_DIP_RATIO = 0.6  # it is unexplained if its margin is under this share of them all
_NOISE_SDS = 2  # of any noise, which are added to its margin first
_DIP_SDS = 4  # and, if it is safe, so many standard deviations under its own
_BLATANT_SDS = 30  # a safe run that is so many under its own is unexplained too
_BLATANT_RATIO = 0.97  # if its margin is under this share of that
# The regions that are reported.
_MOST_REGIONS = 12
_LEAST_REGION = 0.01  # the share of the probability below which one is not
_DISTINCT_REGIONS = 1.0  # the least distance between two design points
_DESIGN_POINT_STEPS = np.geomspace(0.5, 0.02, 15)  # of the random search for a design point
_DESIGN_POINT_TRIALS = 200  # at each of its steps


class KrigedLimitState:
    """The `krigings`, one for each mode, and the runs: `u` in standard space, `x` as random inputs, and `margins`.

    `margins` and `is_trained` have a column for each mode.
    """

    def __init__(self, problem: Problem, noise: bool | None, confidence: float, seed: int) -> None:
        inputs = problem.inputs
        self._problem = problem
        self._columns = [inputs.names.index(name) for name in inputs.random_names]
        self._confidence = confidence
        self._source = generator(seed, Stream.IMPORTANCE, 1)
        starts = generator(seed, Stream.STARTS)
        self.krigings = [MarginKriging(inputs, event, noise, starts) for event in problem.events]
        self.u = self.x = np.empty((0, problem.law.dimension))
        self.margins = np.empty((0, len(self.krigings)))
        self.is_trained = np.empty(self.margins.shape, dtype=bool)
        self._fitted_counts = np.zeros(len(self.krigings), dtype=int)

    @classmethod
    def of_runs(
        cls, problem: Problem, u: Array, margins: Array, confidence: float, seed: int, searched: int = 0
    ) -> KrigedLimitState | None:
        """The krigings of runs that another method has made; None if there are none, or too many inputs.

        Of many runs it takes a part, and always the last `searched`.
        """
        if not len(u) or u.shape[1] > MOST_KRIGED_INPUTS:
            return None
        kriged = cls(problem, None, confidence, seed)
        rows = np.union1d(
            np.linspace(0, len(u) - 1, _MOST_TESTING_RUNS).astype(int), np.arange(len(u) - searched, len(u))
        )
        kriged.add(u[rows], margins[rows])
        constant, per_input = _FIRST_TRAINING_RUNS
        kriged.is_trained[
            spread_rows(kriged.u, np.ones(len(rows)), constant + per_input * u.shape[1], kriged._source)
        ] = True
        for _ in range(_REFITS):
            kriged.refit()
        return kriged

    @property
    def is_fitted(self) -> bool:
        """Whether any output has varied enough for a fit."""
        return any(kriging.is_fitted for kriging in self.krigings)

    def failing(self, cut_sets: CutSets | None = None) -> Array:
        """The runs that showed the event, or that of these cut sets."""
        return np.asarray(self.u[combined(self.margins, cut_sets or self._problem.cut_sets) <= 0])

    def random_inputs(self, u: Array) -> Array:
        """The values of the random inputs at points of standard space."""
        return self._problem.physical(u)[:, self._columns]

    def add(self, u: Array, margins: Array, x: Array | None = None) -> None:
        """Take in runs, as tests for now. Given ones have their own rows `x` of all the inputs."""
        self.u = np.vstack([self.u, u])
        self.x = np.vstack([self.x, self.random_inputs(u) if x is None else x[:, self._columns]])
        self.margins = np.vstack([self.margins, margins])
        self.is_trained = np.vstack([self.is_trained, np.zeros(margins.shape, dtype=bool)])

    def catch_up(self, u: Array, margins: Array) -> Indices:
        """Take in those of all the runs so far that are new. Return their rows."""
        start = len(self.u)
        if len(u) > start:
            self.add(u[start:], margins[start:])
        return np.arange(start, len(u))

    def refit(self, is_barred: Mask | bool = False) -> bool:
        """Train each kriging on the runs that it most needs, unless they are barred. Say whether any has changed."""
        is_free = ~(self.is_trained | is_barred)
        before = self._fitted_counts
        for mode, kriging in enumerate(self.krigings):
            self.is_trained[self._needed_runs(mode, np.flatnonzero(is_free[:, mode])), mode] = True
            rows = self.is_trained[:, mode]
            if rows.sum() > before[mode]:
                kriging.refit(self.x[rows], self.margins[rows, mode])
        self._fitted_counts = self.is_trained.sum(axis=0)
        return bool((self._fitted_counts > before).any())

    def _needed_runs(self, mode: int, rows: Indices) -> Indices:
        kriging, margins = self.krigings[mode], self.margins[rows, mode]
        count = int(self.is_trained[:, mode].sum())
        least, share = _TRAINING_GROWTH
        most = min(max(least, int(share * count)), max(_MOST_TRAINING_RUNS - count, 0))
        if not kriging.is_fitted:
            # The outputs least like the others, since a fit needs some variation.
            _, owners, counts = np.unique(margins, return_inverse=True, return_counts=True)
            return rows[np.argsort(counts[owners], kind="stable")[:most]]
        mean, sd = kriging.predict(self.x[rows])
        margins = kriging.in_process_units(margins)
        # How deep a foreseen failure is tells little, and it may lie behind a jump.
        errors = np.where((margins < mean) & (mean < 0), 0, np.abs(margins - mean)) - _SURE_SDS * kriging.noise_sd
        needs = np.fmax(errors / _LARGE_ERROR, _SURE_SDS * sd) / np.maximum(np.abs(mean), 1e-300)
        worst = np.argsort(-needs, kind="stable")[:most]
        return rows[worst[needs[worst] > 1]]

    def unexplained(self, mode: int, rows: Indices) -> tuple[Indices, Indices]:
        """Those of these runs whose margin is far lower than the kriging predicts anywhere near them, the worst first.

        A limit state that is only misplaced a little explains a failure beside it. It also returns the failures among
        them that the kriging had all but ruled out.
        """
        kriging, u = self.krigings[mode], self.u[rows]
        margins = kriging.in_process_units(self.margins[rows, mode]) + _NOISE_SDS * kriging.noise_sd
        mean, sd = kriging.predict(self.x[rows])
        is_safe = margins > 0
        is_blatant = margins < np.minimum(mean - _BLATANT_SDS * sd, _BLATANT_RATIO * mean)
        is_low = (mean > 0) & (margins < _DIP_RATIO * mean) & (~is_safe | (margins < mean - _DIP_SDS * sd))
        if is_low.any():
            is_low[is_low] = margins[is_low] < _DIP_RATIO * self._lowest_nearby(mode, u[is_low])
        # Any miss by a kriging that is all but exact shows another mode, however slight the dip.
        found = np.flatnonzero(is_low | (is_blatant & is_safe))
        return rows[found[np.argsort(margins[found] / mean[found])]], rows[is_low & is_blatant & ~is_safe]

    def _lowest_nearby(self, mode: int, u: Array) -> Array:
        """The least margin that is predicted around each point, or -inf if that is a failure."""
        steps = self._source.standard_normal((len(u), _NEARBY_POINTS, u.shape[1]))
        steps[:, 0] = u
        steps *= _NEARBY * (np.linalg.norm(u, axis=1)[:, None] / np.linalg.norm(steps, axis=2))[..., None]
        nearby = self.random_inputs((u[:, None] + steps).reshape(-1, u.shape[1]))
        lowest = self.krigings[mode].predict(nearby)[0].reshape(len(u), -1).min(axis=1)
        return np.where(lowest > 0, lowest, -np.inf)

    def predict(self, u: Array, only: int | None = None) -> Prediction:
        """The margins of the modes, each in the units of its kriging. If `only` one is wanted, the others are 1."""
        return self.predict_rows(self._problem.physical(u), only)

    def predict_rows(self, rows: Array, only: int | None = None) -> Prediction:
        """The same at rows of all the inputs."""
        x = rows[:, self._columns]
        mean, sd = np.ones((2, len(x), len(self.krigings)))
        for mode, kriging in enumerate(self.krigings):
            if only in (None, mode):
                mean[:, mode], sd[:, mode] = kriging.predict(x)
        noise_sd = np.array([kriging.noise_sd for kriging in self.krigings])
        return Prediction(mean, sd, noise_sd, noise_error=1 / math.sqrt(2 * max(self._fitted_counts.max(), 1)))

    def sampler(self, mode: int | None = None) -> PoolSampler:
        """A sampler of the system's failure, or of that of one mode."""
        cut_sets = self._problem.cut_sets if mode is None else [[mode]]
        return PoolSampler(lambda u: self.predict(u, mode), cut_sets, self.u.shape[1], self._confidence, self._source)

    def mode_estimate(self, mode: int) -> Estimate | None:
        """The probability of one mode by its kriging; None if its output has not varied."""
        if not self.krigings[mode].is_fitted:
            return None
        sampler, failing = self.sampler(mode), self.failing([[mode]])
        return (
            sampler.final_pool(failing, sampler.adapted_pool(failing), _MODE_COV, _MOST_MODE_DRAWS).estimate().estimate
        )

    def shares(self) -> Array:
        """The share of the system's failures in which each mode fails, by the krigings; NaN if they predict none."""
        pool = self.sampler().adapted_pool(self.failing())
        weights = pool.failing_weights()
        return np.asarray(weights @ (pool.prediction.mean + pool.noise <= 0) / (weights.sum() or np.nan))

    def design_points(self, pool: CandidatePool) -> list[Array]:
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
        return sorted(found, key=np.linalg.norm)

    def _design_point(self, point: Array) -> Array:
        """The krigings' design point near a failing one, by a random search that needs no gradient."""
        source = np.random.default_rng(0)
        for step in _DESIGN_POINT_STEPS:
            trials = point + step * source.standard_normal((_DESIGN_POINT_TRIALS, len(point)))
            radii = float(np.linalg.norm(point)) * source.uniform(1 - step / 2, 1, (_DESIGN_POINT_TRIALS, 1))
            trials *= radii / np.linalg.norm(trials, axis=1, keepdims=True)
            trials = np.vstack([point, trials[combined(self.predict(trials).mean, self._problem.cut_sets) <= 0]])
            point = trials[np.linalg.norm(trials, axis=1).argmin()]
        return point
