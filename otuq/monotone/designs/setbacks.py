"""Where runs have lately gone wrong. The search would otherwise try such places over and over."""

from __future__ import annotations

from collections import deque

import numpy as np

from otuq._base.validation import Array, Mask
from otuq.monotone.designs.process import squared_distances

_RUNS_REMEMBERED = 40
_RADIUS = 0.3
_MISSES_ALLOWED = 1
_MISSES_A_BOLD_HIT = 4


class Misses:
    """Runs that fell on the other side than was wanted. On a straight wall, a smooth guess can miss without end."""

    def __init__(self) -> None:
        self._latest: deque[tuple[Array, float, bool, bool]] = deque(maxlen=_RUNS_REMEMBERED)

    def note(self, z: Array, sides: Array, has_missed: Mask, is_bold: Mask) -> None:
        """Take in runs at the scores `z` that were meant for these sides."""
        self._latest.extend(zip(z, sides, has_missed, is_bold, strict=True))

    def discount(self, z: Array, side: Array) -> Array:
        """1 for each candidate, and less where runs meant for its side have missed more often than hit."""
        if not self._latest:
            return np.ones(len(z))
        places, sides, has_missed, _ = map(np.array, zip(*self._latest, strict=True))
        nearness = np.exp(-squared_distances(z, places) / _RADIUS**2) * (side[:, None] == sides)
        return np.asarray(1 / (1 + np.maximum(nearness @ np.where(has_missed, 1, -1) - _MISSES_ALLOWED, 0)))

    def bold_discount(self) -> float:
        """1, and less while the runs that went against the guess have nearly all missed."""
        excess = sum(1 if has_missed else -_MISSES_A_BOLD_HIT for _, _, has_missed, is_bold in self._latest if is_bold)
        return 0.3 ** max(excess, 0)


def chance_of_finishing(z: Array, known: Array, has_failed: Mask) -> Array:
    """Low beside the failed ones of the `known` runs, which settle nothing."""
    if not has_failed.any():
        return np.ones(len(z))
    weights = np.maximum(squared_distances(z, known), 1e-12) ** -2.0
    return np.asarray((1 - weights @ has_failed / weights.sum(axis=1)) ** 4)
