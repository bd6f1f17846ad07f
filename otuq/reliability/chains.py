"""Subset simulation in normal space: nested events, each sampled by Markov chains from the points of the one before.

Native: `ot.SubsetSampling` leaves the first level out of its variance, depends on its block size, fails on plateaus
and yes/no outputs, and is wrong under a Student copula. Here a level keeps the points strictly beyond its threshold,
and its probability is their real share, so ties do no harm. All the chains of a level step together, in one batch.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from otuq._base.validation import Array, Mask
from otuq.reliability.estimates import Estimate, as_history, lognormal_estimate
from otuq.reliability.limit_state import LimitState
from otuq.reliability.probability import Convergence, binomial_interval

# The descent gives up below this probability.
SMALLEST_PROBABILITY = 1e-15
_ACCEPTANCE = 0.38


@dataclass(frozen=True)
class Population:
    """Points and their margins, with the chain of each, and the point of the first level that it descends from."""

    points: Array
    margins: Array
    chains: NDArray[np.intp]
    ancestors: NDArray[np.intp]

    @classmethod
    def independent(cls, points: Array, margins: Array) -> Population:
        """Plain draws, each its own chain and ancestor."""
        return cls(points, margins, np.arange(len(points)), np.arange(len(points)))

    def __len__(self) -> int:
        return len(self.margins)

    def __getitem__(self, rows: Mask | NDArray[np.intp] | slice) -> Population:
        return Population(self.points[rows], self.margins[rows], self.chains[rows], self.ancestors[rows])

    @property
    def worth(self) -> float:
        """About how many independent points these are worth: between their chains and their ancestors in number."""
        return 1 / math.sqrt(_concentration(self.chains) * _concentration(self.ancestors))

    @classmethod
    def joined(cls, parts: list[Population]) -> Population:
        """Several populations as one."""
        return cls(*(np.concatenate(column) for column in zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass(frozen=True)
class Level:
    """The margin passes `threshold` with the probability of `estimate`, as known after `calls` runs."""

    threshold: float
    estimate: Estimate
    calls: int


@dataclass
class Descent:
    """One subset simulation. `outcome` says why it ended: "reached", "flat", "remote" or "out of runs"."""

    limit_state: LimitState
    population: Population
    source: np.random.Generator
    confidence: float
    share: float = 0.1
    patience: int = 10
    levels: list[Level] = field(default_factory=list)
    outcome: str = "out of runs"

    def __post_init__(self) -> None:
        self.size = self._founders = len(self.population)
        self._probability, self._variance, self._step, self._bound = 1.0, 0.0, 0.6, math.inf
        self._calls = self.limit_state.calls
        # The probability of the places where runs were skipped, which may all be failures.
        self._doubt = float(np.isnan(self.population.margins).mean())
        self.population = self.population[~np.isnan(self.population.margins)]

    @property
    def failing(self) -> Population:
        """The points of the last level that show the event."""
        return self.population[self.population.margins <= 0]

    def run(self) -> None:
        """Go down level by level. If the runs give out, what has been reached stays valid."""
        waited = 0
        while len(self.population):
            self._calls = self.limit_state.calls
            margins, wanted = self.population.margins, max(round(self.share * self.size), 1)
            bound = next_bound(margins, self.share)
            beyond = margins < bound
            is_last = bound <= 0 or not (margins[beyond] > 0).any()
            kept = margins <= 0 if is_last else beyond
            if kept.sum() < wanted / 2 and waited < self.patience - 1:
                waited += 1
                self._enlarge()
            elif is_last:
                self.outcome = "reached" if kept.any() else "flat"
                return
            elif self._probability * kept.mean() < SMALLEST_PROBABILITY:
                self.outcome = "remote"
                return
            else:
                waited = 0
                self._step_down(bound, wanted)

    def estimate(self) -> Estimate:
        """The probability of the event; or 0 and an upper limit, if no point shows it."""
        return self._estimate(self.population.margins <= 0)

    def history(self) -> Convergence:
        """The probability of each level, then that of the event."""
        calls = [*(level.calls for level in self.levels), self._calls]
        return as_history(calls, [*(level.estimate for level in self.levels), self.estimate()])

    def story(self) -> str:
        """The outcome, in a few words."""
        if len(self.failing):
            return self.estimate().story()
        return {
            "flat": "the output is flat, and gives it no lead",
            "remote": f"it found no failure down to a probability of {SMALLEST_PROBABILITY:g}",
        }.get(self.outcome, "it ran out of runs before any failure")

    def _step_down(self, bound: float, wanted: int) -> None:
        kept = self.population.margins < bound
        seeds = self.population[self.source.permutation(np.flatnonzero(kept))[:wanted]]
        level = Level(bound, self._estimate(kept), self.limit_state.calls)
        probability = self._probability * float(kept.mean())
        seeds = Population(seeds.points, seeds.margins, np.arange(len(seeds)), seeds.ancestors)
        grown = self._walk(seeds, max(round(self.size / len(seeds)), 2) - 1, bound, probability)
        self._variance += _relative_variance(kept, self.population.chains)
        self.population, self._probability, self._bound = Population.joined([seeds, *grown]), probability, bound
        self.levels.append(level)

    def _enlarge(self) -> None:
        """Too few points stand out from a plateau: draw as many again."""
        if not self.levels:
            points = self.limit_state.law.sample(self.size, self.source)
            margins, labels = self.limit_state.margins(points), self._founders + np.arange(self.size)
            more = [Population(points, margins, labels, labels)[~np.isnan(margins)]]
            self._founders += self.size
        else:
            ends = self.population[-len(np.unique(self.population.chains)) :]
            more = self._walk(ends, max(self.size // len(ends), 1), self._bound, self._probability)
        self.population = Population.joined([self.population, *more])

    def _walk(self, chains: Population, steps: int, bound: float, probability: float) -> list[Population]:
        """The next states of each chain. A move keeps the normal law as it is, so only its margin can refuse it."""
        states, skipped = [], 0.0
        for _ in range(steps):
            noise = self.source.standard_normal(chains.points.shape)
            points = math.sqrt(1 - self._step**2) * chains.points + self._step * noise
            margins = self.limit_state.margins(points)
            moved = margins < bound
            skipped += float(np.isnan(margins).mean())
            chains = Population(
                np.where(moved[:, None], points, chains.points),
                np.where(moved, margins, chains.margins),
                chains.chains,
                chains.ancestors,
            )
            states.append(chains)
            # A few chains tell the acceptance only roughly, so they change the step less.
            acceptance, pace = (moved.sum() + 0.5) / (len(moved) + 1), len(moved) / (len(moved) + 30)
            self._step = min(self._step * max(float(acceptance) / _ACCEPTANCE, 0.2) ** pace, 1.0)
        self._doubt += probability * skipped / steps / _ACCEPTANCE
        return states

    def _estimate(self, hits: Mask) -> Estimate:
        count = int(hits.sum())
        if not self.levels:
            low, high = binomial_interval(count, len(hits), self.confidence)
            cov = math.sqrt(1 / count - 1 / len(hits)) if count else math.inf
            share = count / max(len(hits), 1)
            return Estimate(share, float(low) * (1 - self._doubt), min(float(high) + self._doubt, 1), cov)
        if not count:
            share = float(binomial_interval(0, len(np.unique(self.population.chains)), self.confidence)[1])
            return Estimate(0.0, 0.0, min(self.levels[-1].estimate.high * share + self._doubt, 1), math.inf)
        # The sum over the levels ignores that one leans on the last; the ancestors show it, unless few are left.
        concentration = _concentration(self.population.ancestors[hits])
        by_levels = self._variance + _relative_variance(hits, self.population.chains)
        log_variance = max(
            by_levels, -math.log(max(1 - concentration + 1 / self._founders, math.exp(-max(2 * by_levels, 1))))
        )
        probability = self._probability * count / len(hits)
        estimate = lognormal_estimate(probability, log_variance, 1 / concentration + 4, self.confidence)
        return dataclasses.replace(estimate, high=min(estimate.high + self._doubt, 1))


def next_bound(margins: Array, share: float) -> float:
    """The margin below which about `share` of the points lie, or else the lowest plateau."""
    ordered = np.sort(margins)
    bound = ordered[min(max(round(share * len(margins)), 1), len(margins) - 1)]
    return float(ordered[ordered > bound][0] if ordered[0] == bound < ordered[-1] else bound)


def _concentration(labels: NDArray[np.intp]) -> float:
    """The chance that two of these points have the same label."""
    return float(((np.unique(labels, return_counts=True)[1] / len(labels)) ** 2).sum())


def _relative_variance(hits: Mask, chains: NDArray[np.intp]) -> float:
    """That of the share of hits, taking each chain as one draw."""
    return float((np.bincount(chains, hits - hits.mean()) ** 2).sum() / hits.sum() ** 2)
