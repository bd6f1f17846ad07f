"""Carrying a surrogate's own error into the intervals of a workflow that has it as its model.

A surrogate offers a few dozen alternatives: functions that the true model may well be, given how the fit predicts runs
that it has not seen. A workflow computes its statistic on each, at points that it already has. How far those values
lie from the surrogate's own is the surrogate's error, which is independent of the sampling error.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from otuq._base.errors import Inherited
from otuq._base.validation import Array, Indices

FROM_SURROGATE = Inherited(
    "these runs come from a surrogate, whose own error is not kept with them, so intervals and bounds leave it out. "
    "Analyse the surrogate itself, or runs of the real model."
)

# Where no measurement is given, a constant is a choice, not tuned.
# The alternatives are evaluated on this many values and rows at most, which bounds their cost in any study.
MOST_VALUES = 2**17
MOST_ROWS = 8192
_FEWEST_ROWS = 512
# Of the rows that stand for a larger sample, this share is its most extreme ones, and half are spread evenly.
_EXTREME_SHARE = 1 / 16
# A few dozen alternatives resolve no higher confidence. Past it, the error bars grow as the quantiles of a Student law.
_RESOLVED_CONFIDENCE = 0.95
_TAIL_FREEDOM = 5
# Adding an error always spreads the output, but the true model may be less spread than the fit. So the error bar on
# each side is at least this share of that on the other. At 0, the tails of a poor chaos were covered 60 % of the time;
# at 1, the intervals were a fifth wider and covered no more.
_MIRRORED_SHARE = 0.6


class SurrogateWithError(Protocol):
    """A surrogate, as far as its error goes. `columns` are indices among its outputs."""

    def values_at(self, x: Array) -> Array:
        """All its outputs, at rows of its own inputs, with no check of those."""

    def deviations(self, x: Array, columns: Sequence[int]) -> Array:
        """Draws of the true model less the surrogate, of shape (draws, rows, columns)."""

    def warnings_on(self, columns: Sequence[int]) -> list[str]:
        """The warnings of the fit, less those on other outputs."""


class ErrorBars(NamedTuple):
    """How far `below` and `above` a surrogate's statistic the true model's may lie."""

    below: Array
    above: Array

    @classmethod
    def of(cls, differences: Array, confidence: float) -> ErrorBars:
        """From the statistic on each alternative, less that on the surrogate."""
        below, above = _reaches(differences, confidence)
        return cls(np.maximum(below, _MIRRORED_SHARE * above), np.maximum(above, _MIRRORED_SHARE * below))

    def widen(self, estimate: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The sampling interval of an `estimate`, with these error bars added in quadrature."""
        return estimate - np.hypot(estimate - low, self.below), estimate + np.hypot(high - estimate, self.above)


def _reaches(differences: Array, confidence: float) -> tuple[Array, Array]:
    """How far below 0 and above it the `differences` go, at this confidence."""
    tail = (1 - min(confidence, _RESOLVED_CONFIDENCE)) / 2
    factor = special.stdtrit(_TAIL_FREEDOM, (1 - confidence) / 2) / special.stdtrit(_TAIL_FREEDOM, tail)
    # With plotting positions k / (n + 1), a further draw falls outside these quantiles with the stated probability.
    low, high = np.quantile(np.nan_to_num(differences), [tail, 1 - tail], axis=0, method="weibull")
    return factor * np.maximum(-low, 0), factor * np.maximum(high, 0)


def widened_by_ratio(
    estimate: Array, low: Array, high: Array, differences: Array, confidence: float
) -> tuple[Array, Array]:
    """As `ErrorBars.widen` for a quantity that is never negative, whose errors are factors: an sd, or a probability."""
    below, above = _reaches(differences, confidence)
    above = np.maximum(above, _MIRRORED_SHARE * np.minimum(below, estimate))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        rise = np.log1p(above / estimate)
        fall = np.maximum(-np.log(np.maximum(1 - below / estimate, 0)), _MIRRORED_SHARE * rise)
        lowest = estimate * np.exp(-np.hypot(np.log(low / estimate), fall))
        highest = estimate * np.exp(np.hypot(np.log(high / estimate), rise))
    return np.where(estimate > 0, lowest, low), np.where(estimate > 0, highest, high + above)


@dataclass(frozen=True, eq=False)
class FitInUse:
    """A chaos or a kriging as the model of one study. `Runner.fit` and `Runs.fit` hold it.

    `places` are those of the surrogate's inputs among the study's, and `columns` those of the chosen outputs.
    """

    kind: str
    surrogate: SurrogateWithError
    places: Sequence[int]
    columns: Sequence[int]

    @property
    def warnings(self) -> list[str]:
        """Those of the fit that concern these outputs."""
        found = self.surrogate.warnings_on(self.columns)
        return [Inherited(f"the model is a {self.kind}, whose fit warned: {warning}") for warning in found]

    @property
    def error_name(self) -> str:
        """How a table names what its intervals include."""
        return f"the {self.kind}'s own error"

    def select(self, columns: Sequence[int], warnings: Sequence[str]) -> tuple[FitInUse, list[str]]:
        """The same fit for some of its columns, and these `warnings` less what they say of the others."""
        if list(columns) == list(range(len(self.columns))):
            return self, list(warnings)
        chosen = dataclasses.replace(self, columns=[self.columns[column] for column in columns])
        before = self.warnings
        return chosen, [*(warning for warning in warnings if warning not in before), *chosen.warnings]

    def values(self, x: Array) -> Array:
        """The outputs of the surrogate at rows of the study's inputs."""
        return self.surrogate.values_at(x[:, self.places])[:, self.columns]

    def deviations(self, x: Array) -> Array:
        """Draws of the true model less the surrogate at rows of the study's inputs: (draws, rows, columns)."""
        return self.surrogate.deviations(x[:, self.places], self.columns)

    def alternatives(self, x: Array, y: Array) -> Iterator[Array]:
        """The outputs of each alternative at the rows `x`, where the surrogate gives `y`."""
        for deviation in self.deviations(x):
            yield y + deviation
            yield y - deviation

    def differences(self, statistic: Callable[[Array], Array], x: Array, y: Array) -> Array:
        """A `statistic` of the outputs on each alternative, less its value on the surrogate's outputs `y`."""
        return np.asarray([statistic(values) for values in self.alternatives(x, y)] - statistic(y))

    def sample_differences(self, statistic: Callable[[Array, Array], Array], x: Array, y: Array) -> Array:
        """The same for a sample of any size. `statistic` takes some of its rows, and weights that add up to 1."""
        rows, weights = representative_rows(depths(y), y[:, 0], min(MOST_VALUES / y.shape[1], MOST_ROWS))
        return self.differences(lambda values: statistic(values, weights / len(y)), x[rows], y[rows])

    def quantile_error_bars(self, x: Array, y: Array, levels: Array, confidence: float) -> ErrorBars:
        """The error bars on the quantiles of a sample: a row for each level, and a column for each output."""

        def quantiles(values: Array, weights: Array) -> Array:
            order = values.argsort(axis=0)
            ranks = np.transpose([np.searchsorted(each, levels) for each in weights[order].cumsum(axis=0).T])
            rows = np.take_along_axis(order, np.minimum(ranks, len(order) - 1), 0)
            return np.take_along_axis(values, rows, 0)

        return ErrorBars.of(self.sample_differences(quantiles, x, y), confidence)


def depths(y: Array) -> Array:
    """For each row, how many lie beyond it in the column where it is most extreme."""
    found = np.full(len(y), np.inf)
    from_an_end = np.minimum(np.arange(len(y)), np.arange(len(y))[::-1])
    for column in y.T:
        order = column.argsort()
        found[order] = np.minimum(found[order], from_an_end)
    return found


def representative_rows(depth: Array, strata: Array, wanted: float) -> tuple[Indices, Array]:
    """About `wanted` rows that stand for a large sample, and how many each stands for.

    Those of least `depth` are all kept, and the others ever more sparsely, at even steps in the order of `strata`.
    """
    count = len(depth)
    most = max(wanted, _FEWEST_ROWS)
    if count <= most:
        return np.arange(count), np.ones(count)
    chances = np.empty(count)
    # The k-th most extreme row is kept with a chance proportional to 1 / k: at most 1, at least half the even rate.
    chances[depth.argsort()] = np.clip(_EXTREME_SHARE * most / np.arange(1, count + 1), most / 2 / count, 1)
    # Systematic sampling: a row is taken each time that the sum of the chances passes a half-integer.
    order = strata.argsort()
    rows = order[np.diff(np.floor(chances[order].cumsum() + 0.5), prepend=0) > 0]
    return rows, 1 / chances[rows] * (count / math.fsum(1 / chances[rows]))
