"""Measured values as a likelihood uses them: exact points, and classes with their counts.

A rounded value is the class of all that rounds to it. Numerous values are gathered in classes too, so that the cost of
a fit does not grow with their number. A censored value is a class with no end on one side.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from otuq._base.validation import Array, Indices, Mask

# Classes of even width in normal scores. With this many, 100,000 normal values lose 0.2 % of their information.
_MOST_CLASSES = 64
# Values this many floats apart are a tie, as 0.1 + 0.2 and 0.3 are.
_TIED_FLOATS = 4
# A rounding finer than this share of the sd changes no estimate, and a difference of CDFs would lose digits over it.
_FINEST_ROUNDING = 1e-6
# A class of rounding is at most this share of the range: two classes that touch would fit a law of no spread at all.
_COARSEST_ROUNDING = 1 / 3
# The interquartile range of the standard normal law.
_NORMAL_QUARTILE_RANGE = 1.349
# Turnbull's iteration gains a constant share at each step, which is about that of the values that are not censored.
_TURNBULL_STEPS = 2000


class LocationScale(NamedTuple):
    """A centre and a spread of the values, relative to which a family's free coordinates are defined."""

    centre: float
    spread: float


class CensoredValues(NamedTuple):
    """`counts[i]` values are known only to lie beyond `limits[i]`: above it if `is_above[i]`, and else below."""

    limits: Array = np.empty(0)
    is_above: Mask = np.empty(0, dtype=bool)
    counts: Array = np.empty(0)

    @classmethod
    def of(cls, values: Array, sides: Array) -> CensoredValues:
        """From sorted values and the side of each, which is 0 for one that is not censored."""
        parts = []
        for side in (-1, 1):
            limits, counts = np.unique(values[sides == side], return_counts=True)
            lower, upper, gathered = _gathered(limits, limits, counts)
            parts.append(((lower + upper) / 2, np.full(len(lower), side > 0), gathered))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Measurements:
    """`counts[i]` values lie in the class from `lower[i]` to `upper[i]`, which is a point for an exact value.

    `low` and `high` bound the quantity itself. The likelihood is that of a law truncated to [`cut`, `high`]: `cut` is
    the lower bound that the user stated. `of_logs` is None unless the quantity can be positive throughout.
    """

    lower: Array
    upper: Array
    counts: Array
    low: float
    high: float
    cut: float
    of_values: LocationScale
    of_quartiles: LocationScale
    of_logs: LocationScale | None
    censored: CensoredValues = CensoredValues()  # noqa: RUF009

    @classmethod
    def of(cls, values: Array, sides: Array, cut: float, high: float, is_positive: bool) -> Measurements:
        """From sorted values within [cut, high]. A quantity that `is_positive` has its `low` at 0.

        `sides` is 1 where the true value is greater, and -1 where it is less. The others must not all be tied.
        """
        low = 0.0 if is_positive else cut
        observed = values[sides == 0]
        starts = distinct_starts(observed)
        distinct = observed[starts]
        counts = np.diff(starts, append=len(observed))
        of_values = _mean_and_sd(values)
        step = np.diff(distinct).min()
        is_rounded = counts.max() > 1 and step > _FINEST_ROUNDING * of_values.spread
        half_step = min(step, _COARSEST_ROUNDING * np.ptp(distinct)) / 2 if is_rounded else 0.0
        lower = np.maximum(distinct - half_step, low)
        upper = np.minimum(distinct + half_step, high)
        # On a bound a density may be 0 or infinite, so a value there becomes a class, halfway to the next value.
        if upper[0] == low:
            upper[0] = (low + distinct[1]) / 2
        if lower[-1] == high:
            lower[-1] = (high + distinct[-2]) / 2
        middles = np.append(np.repeat((lower + upper) / 2, counts), values[(sides != 0) & (values > 0)])
        first, median, third = np.quantile(values, [0.25, 0.5, 0.75])
        return cls(
            *_gathered(lower, upper, counts),
            low=low,
            high=high,
            cut=cut,
            of_values=of_values,
            of_quartiles=LocationScale(median, (third - first) / _NORMAL_QUARTILE_RANGE or of_values.spread),
            of_logs=_mean_and_sd(np.log(middles)) if middles[0] > 0 else None,
            censored=CensoredValues.of(values, sides),
        )

    @property
    def size(self) -> int:
        """The number of values, with those that are censored."""
        return int(self.counts.sum() + self.censored.counts.sum())

    @property
    def is_exact(self) -> Mask:
        """Which classes are points."""
        return np.asarray(self.lower == self.upper)

    @property
    def range(self) -> float:
        """From the lowest value to the highest."""
        return float(self.upper[-1] - self.lower[0])

    def empirical_cdf(self) -> tuple[Array, Array]:
        """The boundaries between the classes, and the share of the values under each."""
        return (self.upper[:-1] + self.lower[1:]) / 2, self._levels[1:-1]

    def plotting_positions(self) -> tuple[Array, Array]:
        """The middle of each class, and the share of the values under it."""
        levels = self._levels
        return (self.lower + self.upper) / 2, (levels[:-1] + levels[1:]) / 2

    def observed_classes(self) -> tuple[Array, Array, Array]:
        """The middle of each class, its count, and its share of all the values, the censored ones included."""
        return (self.lower + self.upper) / 2, self.counts, np.diff(self._levels)

    def effective_sizes(self) -> Array:
        """How many values the `empirical_cdf` is worth at each boundary: fewer past those that are censored."""
        levels = self._levels
        inner, terms = levels[1:-1], np.diff(levels) ** 2 / self.counts
        below = levels[0] / self.size + np.cumsum(terms)[:-1]
        above = (1 - levels[-1]) / self.size + np.cumsum(terms[::-1])[::-1][1:]
        variances = below * (1 - inner) ** 2 + above * inner**2
        return np.asarray(np.minimum(inner * (1 - inner) / variances, self.counts.sum()))

    @cached_property
    def _levels(self) -> Array:
        """The share of the values under each class, and then under the end of the last.

        Censored values are shared out among the classes beyond them (Turnbull, 1976). On one side alone that is
        Kaplan and Meier's estimate; SciPy's takes no value that is censored on the left.
        """
        counts = np.concatenate([[0], self.counts, [0]])
        limits, is_above, censored = self.censored
        if len(limits):
            places = np.concatenate([[-np.inf], (self.lower + self.upper) / 2, [np.inf]])
            is_possible = np.where(is_above[:, None], places > limits[:, None], places < limits[:, None])
            observed, counts = counts, counts + 1.0
            for _ in range(_TURNBULL_STEPS):
                counts = observed + counts * (censored / (is_possible @ counts) @ is_possible)
        return np.asarray(np.cumsum(counts)[:-1] / self.size)


def distinct_starts(values: Array) -> Indices:
    """Where each distinct value starts among sorted values."""
    return np.flatnonzero(np.diff(values, prepend=-np.inf) > _TIED_FLOATS * np.spacing(np.abs(values)))


def _mean_and_sd(values: Array) -> LocationScale:
    width = float(np.ptp(values)) or 1.0  # so that no square overflows
    return LocationScale(float(values.mean()), width * float(((values - values[0]) / width).std(ddof=1)))


def _gathered(lower: Array, upper: Array, counts: Indices) -> tuple[Array, Array, Array]:
    """Merge into `_MOST_CLASSES` classes at most. The two extremes, which say most about the tails, stay unmerged."""
    if len(counts) <= _MOST_CLASSES:
        return lower, upper, counts.astype(float)
    scores = special.ndtri((np.cumsum(counts) - counts / 2) / counts.sum())
    cuts = np.searchsorted(scores, np.linspace(scores[1], scores[-1], _MOST_CLASSES - 1))
    starts = np.unique([0, *cuts])
    ends = np.append(starts[1:], len(counts)) - 1
    boundaries = np.concatenate([lower[:1], (upper[:-1] + lower[1:]) / 2, upper[-1:]])
    is_alone = starts == ends
    return (
        np.where(is_alone, lower[starts], boundaries[starts]),
        np.where(is_alone, upper[ends], boundaries[ends + 1]),
        np.add.reduceat(counts, starts).astype(float),
    )
