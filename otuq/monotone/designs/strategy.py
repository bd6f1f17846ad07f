"""What the three strategies for a probability have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from otuq._base.seeds import Stream, generator
from otuq._base.validation import Array
from otuq.monotone.enclosure import Enclosure
from otuq.monotone.evidence import Evidence
from otuq.monotone.geometry.undecided import Undecided

_MARKS = 40
_RESERVE = 512


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """`path` gives the estimate after some numbers of runs. `interval` is None when it has no confidence level."""

    probability: float
    path: dict[int, float]
    interval: tuple[float, float] | None = None
    variance: float | None = None
    fisher_information: float | None = None
    estimators: dict[str, dict[str, float]] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def marks(count: int) -> list[int]:
    """The counts, up to `count`, at which an estimate is worked out for the history."""
    return [int(mark) for mark in np.unique(np.geomspace(1, count, _MARKS).round())] if count else []


class Strategy(ABC):
    """Chooses runs at one `threshold` of the level, and estimates the probability from them."""

    def __init__(self, evidence: Evidence, threshold: float) -> None:
        self.evidence, self.threshold = evidence, threshold
        self.source = generator(evidence.seed, Stream.UNDECIDED)

    @abstractmethod
    def advance(self, count: int) -> bool:
        """Make up to `count` runs. False if no run could settle more."""

    @abstractmethod
    def estimate(self, sure: Enclosure, confidence: float) -> Estimate | None:
        """The estimate, within the `sure` bounds; None if there is nothing to base one on."""


class RandomStrategy(Strategy):
    """A strategy whose runs are random draws, which gives its estimate a confidence interval."""

    def __init__(self, evidence: Evidence, threshold: float) -> None:
        super().__init__(evidence, threshold)
        self.undecided, self._seen = Undecided(evidence.cube.dimension, self.source), 0
        self._reserve = np.empty((0, evidence.cube.dimension))
        self.sampled_volume = 1.0

    def draw(self, count: int) -> Array:
        """The scores of `count` independent uniform draws from what the runs leave undecided; none if nothing is."""
        evidence, new, self._seen = self.evidence, slice(self._seen, None), len(self.evidence)
        failing, safe = evidence.failing(self.threshold)[new], evidence.safe(self.threshold)[new]
        self.undecided.settle(evidence.high[new][failing], evidence.low[new][safe])
        # Earlier draws that nothing has looked at, and that are still undecided, are as good as new.
        is_open = self.undecided.holds(special.ndtr(self._reserve))
        self._reserve, self.sampled_volume = (
            self._reserve[is_open],
            self.sampled_volume * is_open.sum() / max(len(is_open), 1),
        )
        if len(self._reserve) < count + _RESERVE / 2:
            self._reserve = self.undecided.draw(count + _RESERVE)
            self.sampled_volume = self.undecided.volume
        drawn, self._reserve = self._reserve[:count], self._reserve[count:]
        return drawn

    def readings(self, levels: Array) -> tuple[Array, Array, Array]:
        """Whether each level is an event: as the model's policy reads a failed run, then at the least and the most."""
        is_event, has_failed = (levels <= self.threshold).astype(float), np.isnan(levels)
        is_worst = self.evidence.runner is not None and self.evidence.runner.on_failure == "worst"
        return np.where(has_failed, 1.0 if is_worst else np.nan, is_event), is_event, is_event + has_failed
