"""Uniform draws in the undecided set, and their conditional likelihood (Bousquet, 2012).

Given the bounds p⁻ and p⁺ that held when it was drawn, such a run fails with probability (p - p⁻) / (p⁺ - p⁻).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from otuq._base.validation import Array
from otuq.monotone.designs.strategy import Estimate, RandomStrategy, marks
from otuq.monotone.enclosure import Enclosure
from otuq.monotone.evidence import Evidence

_HALVINGS = 60
_TOLERATED_SLACK = 0.02
_NO_PEAK = (
    "the likelihood is largest at a sure bound, so the estimate is only that bound, and has no variance. Rely on the "
    "interval, raise the budget, or use strategy='tight'."
)


class _Likelihood:
    """Of p, between `least` and `most`, for draws with these bounds. A NaN in `events` leaves its draw out."""

    def __init__(self, lower: Array, upper: Array, events: Array, least: float, most: float) -> None:
        self._floors, self._ceilings, self._range = lower[events == 1], upper[events == 0], (least, most)
        self._lower, self._upper = lower[~np.isnan(events)], upper[~np.isnan(events)]
        self.best = _turning_point(lambda p: self._slope(p) < 0, least, most)
        self.has_peak = least < self.best < most

    def _distances(self, p: float) -> tuple[Array, Array]:
        return np.maximum(p - self._floors, 1e-300), np.maximum(self._ceilings - p, 1e-300)

    def _slope(self, p: float) -> float:
        above, below = self._distances(p)
        return float((1 / above).sum() - (1 / below).sum())

    def _logarithm(self, p: float) -> float:
        return float(np.log(np.concatenate(self._distances(p))).sum())

    def information(self) -> float:
        """Fisher's, at the estimate."""
        with np.errstate(divide="ignore", over="ignore"):
            return float(np.sum(1 / np.maximum((self.best - self._lower) * (self._upper - self.best), 0)))

    def interval(self, confidence: float) -> tuple[float, float]:
        """The values of p that a likelihood-ratio test does not reject."""
        level = self._logarithm(self.best) - special.ndtri((1 + confidence) / 2) ** 2 / 2
        return (
            _turning_point(lambda p: self._logarithm(p) >= level, self._range[0], self.best),
            _turning_point(lambda p: self._logarithm(p) < level, self.best, self._range[1]),
        )


def _turning_point(holds: Callable[[float], bool], low: float, high: float) -> float:
    """Where `holds` turns true, or the end of the range beyond which it would."""
    if holds(low) or not holds(high):
        return low if holds(low) else high
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


class Uniform(RandomStrategy):
    """The draws of one batch share the bounds that held before it."""

    def __init__(self, evidence: Evidence, threshold: float) -> None:
        super().__init__(evidence, threshold)
        self._draws: list[tuple[float, ...]] = []

    def advance(self, count: int) -> bool:
        z, before = self.draw(count), len(self.evidence)
        levels = self.evidence.run_at(z, self.threshold)
        self._draws += [(before, len(self.evidence), self.sampled_volume, level) for level in levels]
        return len(z) > 0

    def estimate(self, sure: Enclosure, confidence: float) -> Estimate | None:
        before, after, sampled, levels = np.reshape(self._draws, (-1, 4)).T
        if np.isnan(levels).all():
            return None
        lower, upper = (bound[np.searchsorted(sure.runs, before)] for bound in (sure.lower, sure.upper))
        if sure.slack > _TOLERATED_SLACK * (sure.upper[-1] - sure.lower[-1]):
            # Bounds that were cut off overstate the set that the draws came from, which would bias the estimate.
            upper = np.minimum(upper, lower + sampled)

        def likelihood(events: Array, runs: int) -> _Likelihood:
            place, made = np.searchsorted(sure.runs, runs), after <= runs
            most = min(sure.upper[place], upper[made].min())
            return _Likelihood(lower[made], upper[made], events[made], sure.lower[place], max(most, sure.lower[place]))

        events, fewest, most = self.readings(levels)
        whole, *extremes = (likelihood(each, len(self.evidence)) for each in (events, fewest, most))
        ends = [int(after[mark - 1]) for mark in marks(len(after))]
        # At an end of its range the likelihood has no peak, whose width would give a variance.
        information = whole.information() if whole.has_peak else None
        is_vague = not whole.has_peak and sure.upper[-1] > 2 * sure.lower[-1]
        return Estimate(
            probability=whole.best,
            path={runs: likelihood(events, runs).best for runs in ends},
            interval=(extremes[0].interval(confidence)[0], extremes[1].interval(confidence)[1]),
            variance=information and 1 / information,
            fisher_information=information,
            warnings=(_NO_PEAK,) * bool(is_vague),
        )
