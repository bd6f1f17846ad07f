"""The chance that a run fails, from a smooth guess of the boundary and from the limits that the runs set on it.

A smooth guess is no use at the corners of a minimum or a maximum, where the boundary hugs one of its limits instead.
Four accounts are therefore weighed by how well each has foretold the latest runs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from otuq._base.validation import Array, Mask

_DECADES = 4
_MEMORY = 0.97
# The guess leads until it has been badly surprised.
_HEAD_START = np.array([4.0, 0, 0, 0])
_LEAST_WEIGHT = 0.01
_HEARING_EVERY = 16


class Line(NamedTuple):
    """On lines along the diagonal: the guessed height of the boundary, and the limits between which it must lie."""

    mean: Array
    sd: Array
    low: Array
    high: Array

    def span(self) -> tuple[Array, Array]:
        """The limits, with a stand-in on a side that no run limits."""
        reach = np.maximum(4 * self.sd, 0.5)
        return (
            np.where(np.isfinite(self.low), self.low, np.minimum(self.mean, self.high) - reach),
            np.where(np.isfinite(self.high), self.high, np.maximum(self.mean, self.low) + reach),
        )


class Odds:
    """The accounts are: as guessed, anywhere between the limits, next to the high limit, next to the low one."""

    def __init__(self) -> None:
        self._credit = np.zeros(4)
        self._lessons = 0

    def of_failing(self, height: Array, line: Line) -> Array:
        """P(the boundary is above `height`)."""
        # Now and then the losing accounts get a hearing, or a corner could stay unnoticed for good.
        least = 0 if self._lessons % _HEARING_EVERY else _LEAST_WEIGHT
        weights = special.softmax(self._credit + _HEAD_START) * (1 - 4 * least) + least
        return np.asarray(weights @ _accounts(height, line))

    def learn(self, height: Array, line: Line, fails: Mask) -> None:
        """Credit each account with the chance that it gave to what happened."""
        chances, self._lessons = _accounts(height, line), self._lessons + 1
        for foretold in np.where(fails, chances, 1 - chances).T:
            self._credit = _MEMORY * self._credit + np.log(foretold + 0.003)


def _accounts(height: Array, line: Line) -> Array:
    start, end = line.span()
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        share_above = np.clip((end - height) / (end - start), 0, 1)
        under, at, over = special.ndtr((np.array([line.low, height, line.high]) - line.mean) / line.sd)
        # A guess that the runs rule out gives way to the second account.
        doubt = 0.01 * np.minimum((end - start) / line.sd, 1)
        guessed = (over - np.clip(at, under, over) + doubt * share_above) / (over - under + doubt)
        chances = np.array(
            [guessed, share_above, 1 + np.log10(share_above) / _DECADES, -np.log10(1 - share_above) / _DECADES]
        )
    return np.asarray(np.where(np.isnan(chances) | (line.high <= line.low), 0.5, np.clip(chances, 0, 1)))
