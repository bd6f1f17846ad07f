"""How `active_kriging` spends its runs.

1. A first design, half of it widened.
2. Stages: fit, draw a pool, and run the points that settle most of what is undecided.
3. Once the probability is roughly known, a search just beyond the failures that it implies, which ignores the kriging.
4. It stops when the error is small enough in two stages running, and runs inside the predicted failure have failed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from otuq._base.formatting import counted
from otuq._base.seeds import Stream, generator
from otuq._base.threads import usual_threads
from otuq._base.validation import Array
from otuq.models.earlier_runs import Earlier, unrun_rows
from otuq.reliability.emulation import scouting
from otuq.reliability.emulation.choice import Chooser, harmless_error, in_doubt
from otuq.reliability.emulation.pool import FURTHEST, Pool, Sampler, scattered
from otuq.reliability.emulation.stand_in import StandIn
from otuq.reliability.estimates import Estimate
from otuq.reliability.limit_state import LimitState
from otuq.surrogates.kernels import squared_distances

_POOL, _LARGEST_POOL_VALUES = 8000, 8_000_000
# The distances at which the search looks, one after the other, as long as nothing seems to fail.
_BLIND_DISTANCES = (3.0, 5.0, FURTHEST - scouting.BEYOND - 0.5)
SEARCH_SHARE = 0.45
_ROUGHLY_KNOWN = 0.25
_CONFIRMATIONS = 4
_FEW_VALUES = 3
# A kriging is given up if its error is still over the probability, and some slopes are this many times the usual one.
_LOST, _CLIFF, _STEEP_RUNS = 1.0, 10, 8
_RUNS_TO_TELL, _RUNS_TO_SAMPLE = 80, 150
# The share of the coefficient of variation that is left to the surrogate; sampling it costs no run.
_SURROGATE_SHARE = 0.9


class Unsuited(Exception):
    """The model is not of the kind that a kriging describes. The message says how."""


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """The options of one call. `effort` multiplies the runs of the search. `may_give_up` allows `Unsuited`."""

    cov: float
    confidence: float
    seed: int
    batch: int = 1
    effort: float = 1.0
    noise: bool | None = None
    may_give_up: bool = False


class Learning:
    """One call. `u`, `x` and `margins` hold every run, those given first; `x` has the random inputs only."""

    def __init__(self, limit_state: LimitState, earlier: Earlier, wishes: Wishes) -> None:
        self.limit_state, self.earlier, self.wishes, seed = limit_state, earlier, wishes, wishes.seed
        inputs, self._source = limit_state.inputs, generator(seed, Stream.LEARNING)
        self._columns = [inputs.names.index(name) for name in inputs.random_names]
        self.stand_in = StandIn(inputs, limit_state.event, wishes.noise, generator(seed, Stream.STARTS))
        self._sampler = Sampler(limit_state.dimension, wishes.confidence, generator(seed, Stream.IMPORTANCE))
        self.u, self.x = limit_state.standard(earlier.x), earlier.x[:, self._columns]
        self.margins = limit_state.margins_of(earlier.y)
        self.budget, self.first_runs = limit_state.remaining, 0
        self.plain_runs, self.searched, self.search_runs, self.is_search_short = 0, 0.0, 0, True
        self.checks: list[str] = []
        self.calls: list[int] = []
        self.estimates: list[Estimate] = []

    def begin(self) -> None:
        """Make the first design, as far as the runs given do not stand for it."""
        dimension = self.limit_state.dimension
        size = min(max(12, 2 * dimension + 6), max(self.budget // 2, min(self.budget, dimension + 4)))
        if (size := size - int(np.isfinite(self.margins).sum())) > 0:
            points, self.plain_runs = scouting.first_design(dimension, size, self.wishes.seed)
            self._run(points)
        self.first_runs = self.limit_state.calls
        given = f" and {len(self.earlier.y):,} given" if len(self.earlier.y) else ""
        self.checks.append(f"First design, {counted(self.limit_state.calls, 'run')}{given}: {self._seen(0)}.")
        if self.wishes.may_give_up and len(np.unique(self.margins)) <= _FEW_VALUES:
            raise Unsuited("the output has too few values")

    def learn(self) -> Pool | None:
        """Go through the stages. Returns a large pool under the last fit; None if the output never varied."""
        settled, pool = 0, None
        while True:
            self.stand_in.refit(self.x, self.margins)
            if self.stand_in.is_fitted:
                pool = self._sampler.pool(self._predicted, self._failing, _POOL)
                estimate, doubt, _ = pool.errors(self.wishes.confidence)
                self.calls.append(len(self.earlier.y) + self.limit_state.calls)
                self.estimates.append(estimate)
            if not self.limit_state.remaining:
                break
            if self.wishes.may_give_up and pool is not None and doubt > _LOST and self._has_met_a_cliff():
                raise Unsuited(f"after {counted(self.limit_state.calls, 'run')}, the output seems to jump")
            is_remote = pool is None or scouting.distance_of(estimate.high) > FURTHEST
            is_late = self.limit_state.remaining < (SEARCH_SHARE + 0.15) * self.budget
            if is_remote or is_late or (doubt < _ROUGHLY_KNOWN and (len(self._failing) or settled)):
                if self._search(0.0 if pool is None else estimate.probability):
                    settled = 0
                    continue
                if is_remote:
                    break
            assert pool is not None
            settled = settled + 1 if doubt <= _SURROGATE_SHARE * self.wishes.cov else 0
            if settled == 2:
                break
            made = self._refine(pool, estimate) + (self._confirm(pool) if settled else 0)
            if not made and not settled:
                break
        return pool and self._final(pool)

    @property
    def _failing(self) -> Array:
        return np.asarray(self.u[self.margins <= 0])

    def _has_met_a_cliff(self) -> bool:
        """Whether several pairs of runs are far steeper than the rest, while another method can still take over."""
        u, margins = self.u[known := np.isfinite(self.margins)], self.margins[known]
        if self.limit_state.remaining < _RUNS_TO_SAMPLE or len(u) < _RUNS_TO_TELL:
            return False
        slopes = np.abs(margins[:, None] - margins) / np.sqrt(squared_distances(u, u) + 1e-300)
        steepest = np.sort(slopes.max(axis=1))
        return bool(steepest[-_STEEP_RUNS] > _CLIFF * np.median(slopes))

    def _seen(self, start: int) -> str:
        return f"{np.sum(self.margins[start:] <= 0):,} showed the event"

    def values(self, u: Array) -> Array:
        """The random inputs at points of standard space."""
        return self.limit_state.physical(u)[:, self._columns]

    def _predicted(self, u: Array) -> tuple[Array, Array, tuple[float, float]]:
        return *self.stand_in.predict(self.values(u)), (self.stand_in.noise, 1 / math.sqrt(2 * len(self.u)))

    def _run(self, u: Array) -> Array:
        """The margins of these points; NaN for one that has been run before, or that the budget leaves out."""
        x, margins = self.values(u), np.full(len(u), np.nan)
        if len(rows := unrun_rows(x, self.x)[: self.limit_state.remaining]):
            with usual_threads():
                margins[rows] = self.limit_state.margins(u[rows])
            self.earlier.confirm()
            self.u, self.x = np.vstack([self.u, u[rows]]), np.vstack([self.x, x[rows]])
            self.margins = np.append(self.margins, margins[rows])
        return margins

    def _search_distance(self, probability: float) -> float:
        distance = min(scouting.distance_of(probability), _BLIND_DISTANCES[-1])
        if (self.margins <= 0).any():
            return distance
        # An extrapolation is no reason to take the model far out in one step.
        return min([distance, *(step for step in _BLIND_DISTANCES if step > self.searched + 1)])

    def is_search_due(self, probability: float) -> bool:
        """Whether this probability calls for a search further out than the last."""
        return self._search_distance(probability) >= self.searched + scouting.BEYOND / 2

    def _search(self, probability: float) -> bool:
        """Look for failure as far out as this probability calls for. False if that has been done."""
        if not self.is_search_due(probability):
            return False
        distance = self._search_distance(probability)
        points, start, calls = (
            scouting.search_points(distance, self.u, self.wishes.effort, self._source),
            len(self.u),
            self.limit_state.calls,
        )
        allowed = min(max(int(SEARCH_SHARE * self.budget), 1), self.limit_state.remaining)
        self.searched, self.is_search_short = distance, len(points) > allowed
        self._run(points[np.sort(self._source.permutation(len(points))[:allowed])])
        made = self.limit_state.calls - calls
        self.search_runs += made
        self.checks.append(
            f"Search to {distance + scouting.BEYOND:.1f} standard deviations, {counted(made, 'run')}: "
            f"{self._seen(start)}."
        )
        return True

    def _refine(self, pool: Pool, estimate: Estimate) -> int:
        """One stage of chosen runs. It ends early if little is left undecided."""
        points, offsets, masses = in_doubt(pool, self._source)
        x = self.values(points)
        stand_in, start = self.stand_in, len(self.u)
        # An output that is printed to a few digits belies a kriging by much, and matters little.
        reach, harmless = pool.reach * stand_in.caution, harmless_error(pool, self.wishes.cov / 2)
        chooser = Chooser(*stand_in.jointly(x), masses, offsets, stand_in.nugget, reach)
        chooser.is_open &= ~(x[:, None] == self.x).all(axis=2).any(axis=1)
        length, enough = (
            max(start // 8, 3),
            max(0.1 * chooser.undecided(), 0.5 * self.wishes.cov * estimate.probability),
        )
        while len(self.u) - start < length and (
            size := min(self.wishes.batch, self.limit_state.remaining, chooser.is_open.sum())
        ):
            steps = [(row := chooser.best(), *chooser.suppose(row)) for _ in range(size)]
            margins = self._run(points[[row for row, _, _ in steps]])
            for (row, gains, variance), margin in zip(steps, stand_in.margins(margins), strict=True):
                if not np.isnan(margin):
                    stand_in.note(chooser.learn(row, float(margin), gains) / math.sqrt(variance + harmless**2))
            if len(self.u) - start >= 3 and chooser.undecided() <= enough:
                break
        return len(self.u) - start

    def _confirm(self, pool: Pool) -> int:
        """Run a few points from all over the predicted failure, which the boundary's runs do not test."""
        start = len(self.u)
        self._run(pool.points[scattered(pool.points, pool.share(0), _CONFIRMATIONS, self._source)])
        return len(self.u) - start

    def _final(self, pool: Pool) -> Pool:
        """Fresh draws, enough for their error to be small beside the one asked for."""
        noise = pool.errors(self.wishes.confidence)[2]
        wanted = _POOL * (noise / (0.3 * self.wishes.cov)) ** 2 if math.isfinite(noise) else 0
        most = _LARGEST_POOL_VALUES / (self.limit_state.dimension + 6)
        return self._sampler.drawn(self._predicted, self._failing, int(min(max(wanted, 3 * _POOL), most)))
