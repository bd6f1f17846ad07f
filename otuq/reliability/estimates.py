"""From weighted draws to an estimate and its interval.

The normal interval of OpenTURNS is too short on its upper side when a few draws carry the estimate, and has no width
when none does. Here the sum of the positive terms, and that of the negative ones, each gets the gamma interval of a
weighted count, with Jeffreys' half event added. With many terms it is the normal interval.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from otuq._base.formatting import number, outwards
from otuq._base.validation import Array, Mask
from otuq.reliability.probability import FEW_EVENTS, Convergence, binomial_interval, history_sizes

# Past this coefficient of variation, the variance is itself too ill known for an interval to be relied on.
_ROUGH = 0.2
# Fewer terms than this do not tell how large a term can be.
_TELLING = 4


@dataclass(frozen=True)
class Estimate:
    """A probability, its interval and its coefficient of variation."""

    probability: float
    low: float
    high: float
    cov: float

    @property
    def log_sd(self) -> float:
        """The standard error of the logarithm."""
        return math.sqrt(math.log1p(self.cov**2))

    def excess_over(self, other: Estimate) -> float:
        """By how many standard errors, on a log scale, this estimate passes an independent one. Neither is 0."""
        gap = math.log(self.probability / other.probability) + (self.log_sd**2 - other.log_sd**2) / 2
        return gap / max(math.hypot(self.log_sd, other.log_sd), 1e-12)

    def story(self) -> str:
        """The estimate and its interval, in a few characters."""
        low, high = outwards(self.low, 2, False), outwards(self.high, 2, True)
        return f"{number(self.probability, 2)} in [{low}, {high}]" if self.probability else f"below {high}"

    def widened_to(self, other: Estimate) -> Estimate:
        """The same estimate, with an interval that holds the other's too."""
        return dataclasses.replace(self, low=min(self.low, other.low), high=max(self.high, other.high))


def effective_size(weights: Array) -> float:
    """How many equally weighted points these are worth."""
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))


def lognormal_estimate(probability: float, log_variance: float, dof: float, confidence: float) -> Estimate:
    """The interval of an unbiased estimate whose logarithm is about normal, with a variance known to `dof` degrees."""
    reach = -special.stdtrit(dof, (1 - confidence) / 2) * math.sqrt(log_variance)
    low, high = (probability * math.exp(min(log_variance / 2 + shift, 700)) for shift in (-reach, reach))
    return Estimate(probability, min(low, probability), min(high, 1), math.sqrt(math.expm1(min(log_variance, 100))))


def pooled(estimates: Sequence[Estimate], sizes: Sequence[int], confidence: float) -> Estimate:
    """The mean of independent subset simulations, weighted by their sizes."""
    probabilities = np.array([estimate.probability for estimate in estimates])
    parts = probabilities * sizes / sum(sizes)
    cov = float(np.linalg.norm(parts / parts.sum() * [estimate.cov for estimate in estimates]))
    # Simulations that disagree have erred by more than they say.
    shares, ratios = np.divide(sizes, sum(sizes)), probabilities / parts.sum()
    cov = max(cov, math.sqrt(shares @ (ratios - 1) ** 2 / (len(sizes) - 1)))
    mean = lognormal_estimate(float(parts.sum()), math.log1p(cov**2), 4 + 1 / cov**2, confidence)
    # Only skipped runs make an upper limit that the largest simulation and the mean do not share.
    return dataclasses.replace(mean, high=max(mean.high, min(estimate.high for estimate in estimates)))


def as_history(calls: Sequence[float] | Array, estimates: Sequence[Estimate]) -> Convergence:
    """The estimates after these numbers of runs."""
    probability, low, high, _ = np.transpose([dataclasses.astuple(estimate) for estimate in estimates])
    return Convergence(np.asarray(calls, dtype=float), probability, low, high)


@dataclass(frozen=True)
class Terms:
    """The probability is `offset` plus the mean of `values`.

    Where a run was `skipped`, the value is that of a safe run, and `doubts` holds what a failing one would add.
    `unseen` is the size that a term would have, for want of enough that are not zero. `caution` multiplies the errors.
    """

    values: Array
    skipped: Mask
    doubts: Array
    offset: float = 0.0
    unseen: float = 1.0
    caution: float = 1.0

    @classmethod
    def of(cls, margins: Array, weights: Array, control: Array | float = 0.0, **others: float) -> Terms:
        """The terms (1 if the run fails, minus `control`) times the weight."""
        skipped = np.isnan(margins)
        return cls(((margins <= 0) - np.asarray(control)) * weights, skipped, np.where(skipped, weights, 0.0), **others)

    @classmethod
    def joined(cls, parts: Sequence[Terms]) -> Terms:
        """Batches of the same estimator, as one."""
        columns = zip(*((part.values, part.skipped, part.doubts) for part in parts), strict=True)
        values, skipped, doubts = map(np.concatenate, columns)
        return cls(values, skipped.astype(bool), doubts, parts[0].offset, parts[0].unseen, parts[0].caution)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def effective_runs(self) -> float:
        """How many equal terms would give the same precision as those that are not zero."""
        return effective_size(np.abs(self.values)) if self.values.any() else 0.0

    @property
    def unevenness(self) -> float:
        """One over the number of terms on which the estimate of the variance rests."""
        squares = (self.values / (np.abs(self.values).max() or 1)) ** 2
        return float(squares @ squares / squares.sum() ** 2) if squares.any() else 1.0

    def estimate(self, confidence: float, n: int | None = None) -> Estimate:
        """The estimate from the first `n` terms, or from all."""
        values, skipped, doubts = self.values[:n], self.skipped[:n], self.doubts[:n]
        mean, low, high, error = self._mean_with_interval(values, confidence)
        if skipped.any():
            high = self._mean_with_interval(values + doubts, confidence)[2]
            mean = min(max(float(values[~skipped].mean()), low), high) if not skipped.all() else mean
        probability, low, high = np.clip(self.offset + np.array([mean, low, high]), 0, 1).tolist()
        return Estimate(probability, low, high, error / probability if probability else math.inf)

    def history(self, confidence: float, earlier_calls: int = 0) -> Convergence:
        """The estimate as the terms come in."""
        sizes = history_sizes(len(self))
        return as_history(earlier_calls + sizes, [self.estimate(confidence, int(n)) for n in sizes])

    def few_weights(self, estimate: Estimate, advice: str) -> list[str]:
        """The warning that a few draws carry the estimate, if they do."""
        largest = self._largest(self.values) / len(self)
        if estimate.cov <= _ROUGH and largest * FEW_EVENTS <= estimate.probability:
            return []
        share = f"{100 * largest / estimate.probability:.0f} % of it" if largest < estimate.probability else "all of it"
        if not self.values.any():
            cause = f"none of the draws added anything to the estimate, though a single one could change {share}"
        elif self.effective_runs > 1 / _ROUGH**2:
            cause = "the estimate is the small difference of large terms"
        else:
            cause = (
                f"a few weights carry the estimate: those that count are worth {self.effective_runs:.1f} equal draws "
                f"out of {len(self):,}, and a single one can change {share}"
            )
        return [f"{cause}. It may be far off, and its interval too short. {advice}"]

    def _largest(self, values: Array) -> float:
        largest = float(np.abs(values).max())
        return largest if np.count_nonzero(values) >= _TELLING else max(largest, self.unseen)

    def _mean_with_interval(self, values: Array, confidence: float) -> tuple[float, ...]:
        """The mean, the ends of its interval, and its standard error."""
        n, scale = len(values), self._largest(values)
        terms, tail = values / scale, (1 - confidence) / 2
        weight = float(np.abs(terms**3).sum() / (terms @ terms)) if np.count_nonzero(terms) >= _TELLING else 1.0
        # The number of draws is fixed, which a weighted count does not know.
        factor = self.caution * math.sqrt(max(1 - terms.sum() ** 2 / (n * (terms @ terms + weight**2 / 2)), 0))
        (fall, rise), (negative_fall, negative_rise) = (
            _reach_of_sum(np.maximum(part, 0), weight, tail) for part in (terms, -terms)
        )
        total = float(terms.sum())
        low = total - factor * math.hypot(fall, negative_rise if self.offset > 0 else 0)
        high = total + factor * math.hypot(rise, negative_fall)
        error = factor * math.sqrt(terms @ terms + weight**2 / 2)
        return total * scale / n, low * scale / n, high * scale / n, error * scale / n


def _reach_of_sum(terms: Array, weight: float, tail: float) -> tuple[float, float]:
    """How far below and above a sum of positive terms its expectation may lie."""
    total = float(terms.sum())
    mean, variance = total + weight / 2, float(terms @ terms) + weight**2 / 2
    low, high = special.gammaincinv(mean**2 / variance, [tail, 1 - tail]) * variance / mean
    return max(total - low, 0.0), max(high - total, 0.0)


# MERGED The count of events among plain draws, with its exact interval.

# The counts are remembered at these numbers of runs, 20 to a decade, so memory does not grow with the runs.
_MARKS = np.unique(np.geomspace(1, 1e12, 241).round())


class Tally:
    """`events` of the `calls` runs showed the event, and `skipped` have no outcome."""

    def __init__(self) -> None:
        self.calls = self.events = self.skipped = 0
        self._events_at, self._skipped_at = np.zeros((2, len(_MARKS)))

    def add(self, events: Mask, skipped: Mask) -> None:
        """Count a batch."""
        self._events_at += np.searchsorted(self.calls + np.flatnonzero(events), _MARKS)
        self._skipped_at += np.searchsorted(self.calls + np.flatnonzero(skipped), _MARKS)
        self.calls += len(events)
        self.events += int(events.sum())
        self.skipped += int(skipped.sum())

    def estimate(self, confidence: float) -> Estimate:
        """Skipped runs are left out of the estimate, and the interval allows for any outcome of theirs."""
        history, finished = self.history(confidence), self.calls - self.skipped
        cov = math.sqrt(1 / self.events - 1 / finished) if self.events else math.inf
        return Estimate(self.events / max(finished, 1), float(history.low[-1]), float(history.high[-1]), cov)

    def allowing_for_skipped(self, estimate: Estimate, confidence: float) -> Estimate:
        """Another method's estimate, whose draws may never have gone where these plain ones were skipped."""
        doubt = float(binomial_interval(self.skipped, self.calls, confidence)[1]) if self.skipped else 0.0
        return dataclasses.replace(estimate, high=min(max(estimate.high, estimate.probability + doubt), 1))

    def history(self, confidence: float) -> Convergence:
        """The estimate over the last three decades of runs."""
        shown = (self.calls / 1000 <= _MARKS) & (self.calls > _MARKS)

        def until_now(at_marks: Array, now: int) -> Array:
            return np.append(at_marks[shown], now)

        n = until_now(_MARKS, self.calls)
        events, skipped = until_now(self._events_at, self.events), until_now(self._skipped_at, self.skipped)
        low, high = binomial_interval(events, n, confidence)[0], binomial_interval(events + skipped, n, confidence)[1]
        with np.errstate(invalid="ignore"):
            return Convergence(n, events / (n - skipped), low, high)
