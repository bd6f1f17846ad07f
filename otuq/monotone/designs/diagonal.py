"""The opening of every design: runs along the diagonal of the cube, where one run settles most."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from otuq._base.validation import Array
from otuq.monotone.evidence import Evidence

# Normal scores. The ends leave 1e-20 of each input on the event's side, and all but rounding on the other.
_RUNGS = np.array([-9.3, -7.5, -6, -4.5, -3, -2, -1, 0, 1, 2, 3, 4.5, 6, 8.2])
_PRECISION = 0.25
_FIRST_REACH = 3


class Diagonal:
    """Walks away from the medians until the outcome changes, then halves the gap."""

    def __init__(self, evidence: Evidence, threshold: float) -> None:
        self._evidence, self._threshold = evidence, threshold
        self._tried: list[float] = []

    def _gap(self) -> tuple[float, float]:
        evidence = self._evidence
        failing, safe = evidence.level <= self._threshold, evidence.level > self._threshold
        return (
            float(special.ndtri(evidence.high[failing].min(axis=1).max(initial=0))),
            float(special.ndtri(evidence.low[safe].max(axis=1).min(initial=1))),
        )

    @property
    def is_one_sided(self) -> bool:
        """Whether the whole ladder gave one outcome, which leaves nothing worth a run."""
        low, high = self._gap()
        return high <= _RUNGS[0] + 1e-6 or low >= 8

    def advance(self, count: int) -> bool:
        """Make up to `count` runs. False once the boundary is bracketed closely enough."""
        (low, high), evidence = self._gap(), self._evidence
        heights = _RUNGS[(low + 1e-6 < _RUNGS) & (high - 1e-6 > _RUNGS) & ~np.isin(_RUNGS, self._tried)]
        if math.isfinite(high - low):
            is_close = (high - low) * math.sqrt(evidence.cube.dimension) < _PRECISION
            heights = np.linspace(low, high, min(count, 7) + 2)[1:-1]
            # A run that fails, or falls on an atom, leaves the gap as it was.
            if is_close or np.isin(heights, self._tried).all():
                return False
        elif not heights.size:
            return False
        else:
            # A large batch goes no further out than it must, since a model may not hold there.
            heights = heights[np.abs(heights) <= max(np.abs(heights).min(), _FIRST_REACH)]
        heights = heights[np.argsort(np.abs(heights), kind="stable")[:count]]
        self._tried += heights.tolist()
        evidence.run_at(on_diagonal(heights, evidence.cube.dimension), self._threshold)
        return True


def on_diagonal(heights: Array, dimension: int) -> Array:
    """The points whose scores all equal each height."""
    return np.repeat(heights[:, None], dimension, axis=1)
