"""From draws to an estimate of a probability and its interval.

Plain draws get Clopper and Pearson's exact interval. For weighted draws, OpenTURNS' normal interval is too short on its
upper side when a few of them carry the estimate, and has no width when none does. Here the sum of the positive terms,
and that of the negative ones, each gets the gamma interval of a weighted count, with Jeffreys' half event added. With
many terms it is the normal interval.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from otuq._base.formatting import number, outwards, percent
from otuq._base.validation import Array, Mask
from otuq.runs.surrogate_error import widened_by_ratio

# Each is a choice, not tuned.
FEW_EVENTS = 10  # with fewer events, a single draw changes an estimate by over a tenth
_ROUGH_COV = 0.2  # past this, the variance is itself too ill known for an interval to be relied on
_FEW_TERMS = 4  # fewer terms than this do not tell how large a term can be
_TERMS_OF_A_VARIANCE = 12  # draws go on until the estimate of the variance has so many effective terms
_MOST_VARIANCE_FACTOR = 3  # if that takes no more than so many times the draws
_HISTORY_POINTS = 60  # the points of a history
_HISTORY_RANGE = 1000  # its last number of runs over its first
_TALLY_MARKS = np.unique(np.geomspace(1, 1e12, 241).round())  # where a tally keeps its counts: 20 to a decade of runs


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

    def describe(self) -> str:
        """The estimate and its interval, in a few characters."""
        low, high = outwards(self.low, 2, False), outwards(self.high, 2, True)
        return f"{number(self.probability, 2)} in [{low}, {high}]" if self.probability else f"below {high}"

    def widened_to(self, other: Estimate) -> Estimate:
        """The same estimate, with an interval that holds the other's too."""
        return dataclasses.replace(self, low=min(self.low, other.low), high=max(self.high, other.high))

    def widened_by(self, differences: Array, confidence: float) -> Estimate:
        """The same estimate, with an interval that allows for the `differences` that a surrogate's errors make."""
        probability, low, high = np.array([self.probability, self.low, self.high])
        if probability <= 0.5:
            low, high = widened_by_ratio(probability, low, high, differences, confidence)
        else:
            least_safe, most_safe = widened_by_ratio(1 - probability, 1 - high, 1 - low, -differences, confidence)
            low, high = 1 - most_safe, 1 - least_safe
        return dataclasses.replace(self, low=max(float(low), 0.0), high=min(float(high), 1.0))


@dataclass(frozen=True, eq=False)
class Convergence:
    """The history of an estimate.

    Attributes
    ----------
    calls
        Numbers of runs, in increasing order.
    probability, low, high
        The estimate and the ends of its interval after each.
    """

    calls: Array
    probability: Array
    low: Array
    high: Array


def as_history(calls: Sequence[float] | Array, estimates: Sequence[Estimate]) -> Convergence:
    """The estimates after these numbers of runs."""
    probability, low, high, _ = np.transpose([dataclasses.astuple(estimate) for estimate in estimates])
    return Convergence(np.asarray(calls, dtype=float), probability, low, high)


def binomial_interval(events: ArrayLike, n: ArrayLike, confidence: float) -> tuple[Array, Array]:
    """Clopper and Pearson's exact interval."""
    events = np.asarray(events)
    others = np.subtract(n, events)
    tail = (1 - confidence) / 2
    low = np.where(events > 0, special.betaincinv(np.maximum(events, 1), others + 1, tail), 0.0)
    high = np.where(others > 0, special.betainccinv(events + 1, np.maximum(others, 1), tail), 1.0)
    return low, high


def lognormal_estimate(probability: float, log_variance: float, dof: float, confidence: float) -> Estimate:
    """The interval of an unbiased estimate whose logarithm is about normal, with a variance known to `dof` degrees."""
    half_width = -special.stdtrit(dof, (1 - confidence) / 2) * math.sqrt(log_variance)
    # The caps keep the exponentials finite.
    low, high = (probability * math.exp(min(log_variance / 2 + shift, 700)) for shift in (-half_width, half_width))
    cov = math.sqrt(math.expm1(min(log_variance, 100)))
    return Estimate(probability, min(low, probability), min(high, 1), cov)


def none_seen(runs: int, event: str, limit: float | None, confidence: float, advice: str) -> str:
    """The warning that goes with an estimate of 0. The `limit` is None while a surrogate's error is yet to be added."""
    seen = f"none of the {runs:,} runs gave" if runs > 1 else "the one run did not give"
    below = "the end of its interval" if limit is None else outwards(limit, 3, True)
    return (
        f"{seen} {event}: the probability is not known to be 0, only to be below {below} with "
        f"{percent(confidence)} confidence. {advice}"
    )


def short_of(cov: float, target: float) -> str:
    """The words for a coefficient of variation that is above its target, with the digits that show it."""
    reached = f"{outwards(100 * cov, 2, True)} %" if cov < 1 else "over 100 %"
    return f"a coefficient of variation of {reached}, not the {percent(target)} asked for"


def effective_size(weights: Array) -> float:
    """The effective sample size, (Σw)² / Σw²."""
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))


class Tally:
    """Plain draws: `events` of the `calls` runs showed the event, and `skipped` have no outcome.

    Its memory does not grow with the runs.
    """

    def __init__(self) -> None:
        self.calls = self.events = self.skipped = 0
        self._events_at = np.zeros(len(_TALLY_MARKS))
        self._skipped_at = np.zeros(len(_TALLY_MARKS))

    def add(self, events: Mask, skipped: Mask) -> None:
        """Count a batch."""
        self._events_at += np.searchsorted(self.calls + np.flatnonzero(events), _TALLY_MARKS)
        self._skipped_at += np.searchsorted(self.calls + np.flatnonzero(skipped), _TALLY_MARKS)
        self.calls += len(events)
        self.events += int(events.sum())
        self.skipped += int(skipped.sum())

    def estimate(self, confidence: float) -> Estimate:
        """Skipped runs are left out of the estimate, and the interval allows for any outcome of theirs."""
        history = self.history(confidence)
        finished = self.calls - self.skipped
        cov = math.sqrt(1 / self.events - 1 / finished) if self.events else math.inf
        return Estimate(self.events / max(finished, 1), float(history.low[-1]), float(history.high[-1]), cov)

    def allowing_for_skipped(self, estimate: Estimate, confidence: float) -> Estimate:
        """Another method's estimate, with its upper limit raised to allow for the share of these runs skipped."""
        unknown = float(binomial_interval(self.skipped, self.calls, confidence)[1]) if self.skipped else 0.0
        return dataclasses.replace(estimate, high=min(max(estimate.high, estimate.probability + unknown), 1))

    def history(self, confidence: float) -> Convergence:
        """The estimate as the runs come in."""
        shown = (self.calls / _HISTORY_RANGE <= _TALLY_MARKS) & (self.calls > _TALLY_MARKS)
        n = np.append(_TALLY_MARKS[shown], self.calls)
        events = np.append(self._events_at[shown], self.events)
        skipped = np.append(self._skipped_at[shown], self.skipped)
        low = binomial_interval(events, n, confidence)[0]
        high = binomial_interval(events + skipped, n, confidence)[1]
        with np.errstate(invalid="ignore"):
            return Convergence(n, events / (n - skipped), low, high)


@dataclass(frozen=True)
class WeightedTerms:
    """Weighted draws: the probability is `offset` plus the mean of `values`.

    Where a run was `skipped`, the value is that of a safe run, and `if_failing` holds what a failing one would add.
    `typical` is the size that a term would have, for when too few are not zero. `inflation` multiplies the errors.
    """

    values: Array
    skipped: Mask
    if_failing: Array
    offset: float = 0.0
    typical: float = 1.0
    inflation: float = 1.0

    @classmethod
    def of(
        cls, margins: Array, weights: Array, control: ArrayLike = 0.0, offset: float = 0.0, typical: float = 1.0
    ) -> WeightedTerms:
        """The terms (1 if the run fails, minus `control`) times the weight."""
        skipped = np.isnan(margins)
        values = ((margins <= 0) - np.asarray(control, dtype=float)) * weights
        return cls(values, skipped, np.where(skipped, weights, 0.0), offset, typical)

    @classmethod
    def joined(cls, parts: Sequence[WeightedTerms]) -> WeightedTerms:
        """Batches of the same estimator, as one."""
        return dataclasses.replace(
            parts[0],
            values=np.concatenate([part.values for part in parts]),
            skipped=np.concatenate([part.skipped for part in parts]),
            if_failing=np.concatenate([part.if_failing for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.values)

    @property
    def effective_runs(self) -> float:
        """How many equal terms would give the same precision as those that are not zero."""
        return effective_size(np.abs(self.values)) if self.values.any() else 0.0

    @property
    def unevenness(self) -> float:
        """Σv⁴ / (Σv²)² over the `values` v: one over the effective number of terms in the estimate of the variance."""
        squares = (self.values / (np.abs(self.values).max() or 1)) ** 2
        return float(squares @ squares / squares.sum() ** 2) if squares.any() else 1.0

    def draws_to_trust(self, needed: float) -> float:
        """The draws that seem `needed`, or more if a few terms carry the variance, which then tends to look small."""
        for_the_variance = _TERMS_OF_A_VARIANCE * self.unevenness * len(self)
        return max(needed, min(for_the_variance, _MOST_VARIANCE_FACTOR * needed / self.inflation**2))

    def estimate(self, confidence: float, n: int | None = None) -> Estimate:
        """The estimate from the first `n` terms, or from all."""
        values, skipped = self.values[:n], self.skipped[:n]
        mean, low, high, error = self._mean_with_interval(values, confidence)
        if skipped.any():
            high = self._mean_with_interval(values + self.if_failing[:n], confidence)[2]
            if not skipped.all():
                mean = min(max(float(values[~skipped].mean()), low), high)
        probability, low, high = np.clip(self.offset + np.array([mean, low, high]), 0, 1).tolist()
        return Estimate(probability, low, high, error / probability if probability else math.inf)

    def history(self, confidence: float, earlier_calls: int = 0) -> Convergence:
        """The estimate as the terms come in."""
        n = len(self)
        sizes = np.unique(np.append(np.geomspace(max(n / _HISTORY_RANGE, 1), n, _HISTORY_POINTS)[:-1].round(), n))
        return as_history(earlier_calls + sizes, [self.estimate(confidence, int(size)) for size in sizes])

    def few_weights(self, estimate: Estimate, advice: str) -> list[str]:
        """The warning that a few draws carry the estimate, if they do."""
        largest = self._largest(self.values) / len(self)
        if estimate.cov <= _ROUGH_COV and largest * FEW_EVENTS <= estimate.probability:
            return []
        share = f"{100 * largest / estimate.probability:.0f} % of it" if largest < estimate.probability else "all of it"
        if not self.values.any():
            cause = f"none of the draws added anything to the estimate, though a single one could change {share}"
        elif self.effective_runs > 1 / _ROUGH_COV**2:
            cause = "the estimate is the small difference of large terms"
        else:
            cause = (
                f"a few weights carry the estimate: those that count are worth {self.effective_runs:.1f} equal draws "
                f"out of {len(self):,}, and a single one can change {share}"
            )
        return [f"{cause}. It may be far off, and its interval too short. {advice}"]

    def _largest(self, values: Array) -> float:
        largest = float(np.abs(values).max())
        return largest if np.count_nonzero(values) >= _FEW_TERMS else max(largest, self.typical)

    def _mean_with_interval(self, values: Array, confidence: float) -> tuple[float, ...]:
        """The mean, the ends of its interval, and its standard error."""
        n = len(values)
        scale = self._largest(values)
        terms = values / scale
        total = float(terms.sum())
        # Jeffreys' half event has this weight: the mean size of the terms, weighted by their squares.
        weight = float(np.abs(terms**3).sum() / (terms @ terms)) if np.count_nonzero(terms) >= _FEW_TERMS else 1.0
        variance = float(terms @ terms) + weight**2 / 2
        # The gamma interval assumes a Poisson number of draws. With n fixed, the variance is lower by total² / n.
        factor = self.inflation * math.sqrt(max(1 - total**2 / (n * variance), 0))
        fall, rise = _gamma_margins(np.maximum(terms, 0), weight, confidence)
        negative_fall, negative_rise = _gamma_margins(np.maximum(-terms, 0), weight, confidence)
        low = total - factor * math.hypot(fall, negative_rise if self.offset > 0 else 0)
        high = total + factor * math.hypot(rise, negative_fall)
        return tuple(figure * scale / n for figure in (total, low, high, factor * math.sqrt(variance)))


def _gamma_margins(terms: Array, weight: float, confidence: float) -> tuple[float, float]:
    """How far below and above a sum of positive terms its expectation may lie, by a gamma law of its moments."""
    total = float(terms.sum())
    mean = total + weight / 2
    variance = float(terms @ terms) + weight**2 / 2
    tail = (1 - confidence) / 2
    low, high = special.gammaincinv(mean**2 / variance, [tail, 1 - tail]) * variance / mean
    return max(total - low, 0.0), max(high - total, 0.0)
