"""The Markov chains of subset simulation, which several estimators use.

Two small subset simulations also measure the error that a chaos or a kriging adds to the estimate of any sampler:
see `with_fit_error`.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from otuq._base.seeds import Stream, generator
from otuq._base.validation import Array, Indices, Mask
from otuq.inputs.inputs import Inputs
from otuq.models.model import Model
from otuq.reliability.estimates import (
    Convergence,
    Estimate,
    as_history,
    binomial_interval,
    lognormal_estimate,
)
from otuq.reliability.events import Event
from otuq.reliability.levels import (
    SMALLEST_PROBABILITY,
    next_threshold,
)
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.reliability.mixture import WeightedSample

# Each is a choice with no published source. The benchmark `reliability` checks them together.
_FIRST_STEP = 0.6  # the standard deviation of a proposal at first
_TARGET_ACCEPTANCE = 0.38  # the step is adapted until this share of the proposals is accepted
_LEAST_STEP_FACTOR = 0.2  # one adaptation shrinks the step by no more than this
_DAMPING_CHAINS = 30  # with this many chains, the step adapts at half its full pace
_EXTRA_DOF = 4  # added to the number of independent lineages, for the degrees of freedom of a variance
_FIT_LEVEL_SIZE = 1000  # the runs of a level on a fit: an error of about 25 %, on the width of the interval only
_FIT_LEVEL_SHARE = 0.2  # the share of them that goes on
_FIT_BATCHES = 2  # the most batches that such a level draws on a plateau


@dataclass(frozen=True)
class Population:
    """Points and their margins, with the chain of each, its ancestor in the first level, and the row of its run."""

    points: Array
    margins: Array
    chains: Indices
    ancestors: Indices
    rows: Indices

    @classmethod
    def drawn(cls, limit_state: LimitState, n: int, source: np.random.Generator, first_label: int = 0) -> Population:
        """Run `n` plain draws, each its own chain and ancestor."""
        points = limit_state.law.sample(n, source)
        labels = first_label + np.arange(n)
        return cls(points, limit_state.margins(points), labels, labels, limit_state.rows + np.arange(-n, 0))

    @classmethod
    def joined(cls, parts: list[Population]) -> Population:
        """Several populations as one."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def __len__(self) -> int:
        return len(self.margins)

    def __getitem__(self, rows: Mask | Indices | slice) -> Population:
        return Population(*(column[rows] for column in vars(self).values()))

    def weighted(self) -> WeightedSample:
        """The points, to fit a density to. Their effective size lies between the numbers of chains and of ancestors."""
        size = 1 / math.sqrt(_concentration(self.chains) * _concentration(self.ancestors))
        halves = np.unique(self.ancestors, return_inverse=True)[1] % 2 == 0
        return WeightedSample(self.points, np.ones(len(self)), size, halves)


@dataclass(frozen=True)
class SubsetLevel:
    """The margin is below `threshold` with the probability of `estimate`, as known after `calls` runs."""

    threshold: float
    estimate: Estimate
    calls: int


class SubsetSampler:
    """One subset simulation in normal space, from the plain draws of `first`. `outcome` says why it ended.

    On a plateau, where too few points pass the next threshold, a level draws up to `most_batches` batches.
    """

    def __init__(
        self,
        limit_state: LimitState,
        first: Population,
        source: np.random.Generator,
        confidence: float,
        share: float = 0.1,
        most_batches: int = 10,
    ) -> None:
        self._limit_state = limit_state
        self._source = source
        self._confidence = confidence
        self._share = share
        self._most_batches = most_batches
        self.size = len(first)
        self.levels: list[SubsetLevel] = []
        self.outcome: Literal["reached", "flat", "remote", "out of runs"] = "out of runs"
        self._population = first[~np.isnan(first.margins)]
        self._plain_draws = len(first)
        self._calls = limit_state.calls
        self._step = _FIRST_STEP
        # Those of the current level.
        self._threshold = math.inf
        self._probability = 1.0
        self._relative_variance = 0.0
        # The probability of the places where runs were skipped, which may all be failures.
        self._skipped_probability = float(np.isnan(first.margins).mean())

    @property
    def failing(self) -> Population:
        """The points of the last level that show the event."""
        return self._population[self._population.margins <= 0]

    def run(self) -> None:
        """Go down level by level. If the runs give out, what has been reached stays valid."""
        wanted = max(round(self._share * self.size), 1)
        batches = 1
        while len(self._population):
            self._calls = self._limit_state.calls
            margins = self._population.margins
            threshold = next_threshold(margins, self._share)
            # The last level: the threshold has reached the event, or no safe point lies below it, as on a plateau.
            is_last = threshold <= 0 or not (margins[margins < threshold] > 0).any()
            kept = margins <= 0 if is_last else margins < threshold
            if kept.sum() < wanted / 2 and batches < self._most_batches:
                batches += 1
                self._enlarge_level()
            elif is_last:
                self.outcome = "reached" if kept.any() else "flat"
                return
            elif self._probability * kept.mean() < SMALLEST_PROBABILITY:
                self.outcome = "remote"
                return
            else:
                batches = 1
                self._next_level(threshold, wanted)

    def estimate(self) -> Estimate:
        """The probability of the event; or 0 and an upper limit, if no point shows it."""
        return self._estimate(self._population.margins <= 0)

    def history(self) -> Convergence:
        """The probability of each level, then that of the event."""
        calls = [*(level.calls for level in self.levels), self._calls]
        return as_history(calls, [*(level.estimate for level in self.levels), self.estimate()])

    def describe(self) -> str:
        """The outcome, in a few words."""
        if len(self.failing):
            return self.estimate().describe()
        if self.outcome == "flat":
            return "the output is flat, and does not lead towards failure"
        if self.outcome == "remote":
            return f"it found no failure down to a probability of {SMALLEST_PROBABILITY:g}"
        return "it ran out of runs before any failure"

    def _next_level(self, threshold: float, wanted: int) -> None:
        """Start a chain from each of `wanted` points that are below the threshold."""
        kept = self._population.margins < threshold
        seeds = self._population[self._source.permutation(np.flatnonzero(kept))[:wanted]]
        seeds = dataclasses.replace(seeds, chains=np.arange(len(seeds)))
        level = SubsetLevel(threshold, self._estimate(kept), self._limit_state.calls)
        probability = self._probability * float(kept.mean())
        chain_length = max(round(self.size / len(seeds)), 2)
        states = self._advance(seeds, chain_length - 1, threshold, probability)
        # Nothing changes before this point, in case the runs give out.
        self._relative_variance += _relative_variance(kept, self._population.chains)
        self._population = Population.joined([seeds, *states])
        self._probability = probability
        self._threshold = threshold
        self.levels.append(level)

    def _enlarge_level(self) -> None:
        """Draw as many points again."""
        if self.levels:
            ends = self._population[-len(np.unique(self._population.chains)) :]
            more = self._advance(ends, max(self.size // len(ends), 1), self._threshold, self._probability)
        else:
            drawn = Population.drawn(self._limit_state, self.size, self._source, first_label=self._plain_draws)
            more = [drawn[~np.isnan(drawn.margins)]]
            self._plain_draws += self.size
        self._population = Population.joined([self._population, *more])

    def _advance(self, chains: Population, steps: int, threshold: float, probability: float) -> list[Population]:
        """The next states of each chain. A proposal preserves the normal law, so only its margin can reject it."""
        states = []
        skipped = 0.0
        for _ in range(steps):
            noise = self._source.standard_normal(chains.points.shape)
            proposals = math.sqrt(1 - self._step**2) * chains.points + self._step * noise
            margins = self._limit_state.margins(proposals)
            accepted = margins < threshold
            skipped += float(np.isnan(margins).mean())
            chains = dataclasses.replace(
                chains,
                points=np.where(accepted[:, None], proposals, chains.points),
                margins=np.where(accepted, margins, chains.margins),
                rows=np.where(accepted, self._limit_state.rows + np.arange(-len(chains), 0), chains.rows),
            )
            states.append(chains)
            acceptance = float((accepted.sum() + 0.5) / (len(accepted) + 1))
            # A few chains tell the acceptance only roughly, so they change the step less.
            pace = len(accepted) / (len(accepted) + _DAMPING_CHAINS)
            self._step = min(self._step * max(acceptance / _TARGET_ACCEPTANCE, _LEAST_STEP_FACTOR) ** pace, 1.0)
        # About _TARGET_ACCEPTANCE of the proposals fall in the level, and every skipped one might have.
        self._skipped_probability += probability * skipped / steps / _TARGET_ACCEPTANCE
        return states

    def _estimate(self, hits: Mask) -> Estimate:
        """The probability of the event that these points of the current level show."""
        count = int(hits.sum())
        population = self._population
        if not self.levels:
            low, high = binomial_interval(count, len(hits), self._confidence)
            cov = math.sqrt(1 / count - 1 / len(hits)) if count else math.inf
            estimate = Estimate(
                count / max(len(hits), 1), float(low) * (1 - self._skipped_probability), float(high), cov
            )
        elif not count:
            largest_share = float(binomial_interval(0, len(np.unique(population.chains)), self._confidence)[1])
            estimate = Estimate(0.0, 0.0, self.levels[-1].estimate.high * largest_share, math.inf)
        else:
            # The sum over the levels ignores their correlation. The ancestors show it, unless few of them are left.
            by_levels = self._relative_variance + _relative_variance(hits, population.chains)
            concentration = _concentration(population.ancestors[hits])
            # concentration - 1 / n estimates the relative variance, and -log(1 - that) the variance of the logarithm.
            # The floor caps this at max(2 by_levels, 1), since with one ancestor left it says nothing.
            diversity = max(1 - concentration + 1 / self._plain_draws, math.exp(-max(2 * by_levels, 1)))
            log_variance = max(by_levels, -math.log(diversity))
            probability = self._probability * count / len(hits)
            estimate = lognormal_estimate(probability, log_variance, 1 / concentration + _EXTRA_DOF, self._confidence)
        return dataclasses.replace(estimate, high=min(estimate.high + self._skipped_probability, 1))


def _concentration(labels: Indices) -> float:
    """The chance that two of these points have the same label."""
    return float(((np.unique(labels, return_counts=True)[1] / len(labels)) ** 2).sum())


def _relative_variance(hits: Mask, chains: Indices) -> float:
    """That of the share of hits, taking each chain as one draw."""
    return float((np.bincount(chains, hits - hits.mean()) ** 2).sum() / hits.sum() ** 2)


def pooled(samplers: Sequence[SubsetSampler], confidence: float) -> Estimate:
    """The mean of independent subset simulations, weighted by their sizes."""
    estimates = [sampler.estimate() for sampler in samplers]
    probabilities = np.array([estimate.probability for estimate in estimates])
    shares = np.array([sampler.size for sampler in samplers]) / sum(sampler.size for sampler in samplers)
    probability = float(shares @ probabilities)
    ratios = probabilities / probability
    stated_cov = float(np.linalg.norm(shares * ratios * [estimate.cov for estimate in estimates]))
    # Simulations that disagree have erred by more than they say.
    cov = max(stated_cov, math.sqrt(shares @ (ratios - 1) ** 2 / (len(samplers) - 1)))
    mean = lognormal_estimate(probability, math.log1p(cov**2), _EXTRA_DOF + 1 / cov**2, confidence)
    # Skipped runs raise the upper limit of every simulation, and averaging must not undo that.
    return dataclasses.replace(mean, high=max(mean.high, min(estimate.high for estimate in estimates)))


def with_fit_error(limit_state: LimitState, estimate: Estimate, confidence: float, seed: int) -> Estimate:
    """The estimate of any sampler, with the error of the model in its interval if that is a chaos or a kriging.

    A sampler's own points lie where the fit fails, and an alternative to the fit may fail far more often, or elsewhere.
    So one subset simulation samples the fit's failures, and another those of any alternative.
    """
    fit = limit_state.runner.fit
    if fit is None:
        return estimate
    # When failure is the rule, it is the safe points that are rare.
    side = -1.0 if estimate.probability > 0.5 else 1.0

    def margins_of(y: Array) -> Array:
        return side * limit_state.combined(limit_state.mode_margins_of(y))

    def of_fit(x: Array) -> Array:
        return margins_of(fit.values(x))

    def of_alternatives(x: Array) -> Array:
        return margins_of(np.array([*fit.alternatives(x, fit.values(x))]))

    differences = np.zeros(1)
    _, x = _sample_failures(limit_state.inputs, of_fit, generator(seed, Stream.PATHS, 0))
    if len(x):
        lost = (of_alternatives(x) > 0).mean(axis=1)
        differences = differences - min(estimate.probability, 1 - estimate.probability) * lost
    union, x = _sample_failures(
        limit_state.inputs, lambda x: of_alternatives(x).min(axis=0), generator(seed, Stream.PATHS, 1)
    )
    if len(x):
        gained = ((of_alternatives(x) <= 0) & (of_fit(x) > 0)).mean(axis=1)
        differences = differences + union * gained
    return estimate.widened_by(side * differences, confidence)


def _sample_failures(
    inputs: Inputs, margin: Callable[[Array], Array], source: np.random.Generator
) -> tuple[float, Array]:
    """The probability that a `margin` of the inputs is not positive, and rows of inputs that follow their law there."""
    # Ten standard deviations out, a polynomial may overflow.
    model = Model(lambda *columns: np.nan_to_num(margin(np.column_stack(columns))), vectorized=True)
    space = inputs.standard_space("rosenblatt")
    with open_limit_state(model, inputs, Event(0, False), space, output=None, seed=None, progress=False) as limit_state:
        first = Population.drawn(limit_state, _FIT_LEVEL_SIZE, source)
        sampler = SubsetSampler(limit_state, first, source, 0.95, _FIT_LEVEL_SHARE, _FIT_BATCHES)
        sampler.run()
    failing = sampler.failing.points
    return sampler.estimate().probability, limit_state.physical(failing) if len(failing) else failing
