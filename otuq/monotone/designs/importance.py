"""Sequential importance sampling in Gaussian space (Moutoussamy and others, 2014).

A stage draws from unit normal laws centred on undecided points until a draw is itself undecided, and runs that one:
the outcome of the others is known. The talk takes one centre a stage. A mixture of several keeps the weights in bounds
when the event has several regions.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from otuq._base.formatting import counted
from otuq._base.validation import Array
from otuq.monotone.designs.strategy import Estimate, RandomStrategy, marks
from otuq.monotone.enclosure import Enclosure
from otuq.monotone.evidence import Evidence

_CENTRES = 32
_BLOCKS = (64, 256, 1024, *[4096] * 8)
_FEW_STAGES = 50
_FEW_EVENTS = 10


class Importance(RandomStrategy):
    """Each stage keeps: its runs' end, its draws, its first term, the known terms' sums, and its own run."""

    def __init__(self, evidence: Evidence, threshold: float) -> None:
        super().__init__(evidence, threshold)
        self._stages: list[tuple[float, ...]] = []

    def advance(self, count: int) -> bool:
        centres = self.draw(_CENTRES)
        if not len(centres):
            return False
        stages = [self._stage(centres) for _ in range(count)]
        hits = [z for z, _ in stages if z is not None]
        levels = iter(self.evidence.run_at(np.reshape(hits, (-1, centres.shape[1])), self.threshold))
        for z, terms in stages:
            weight, level = (0.0, math.inf) if z is None else (_weights(z[None], centres)[0], next(levels))
            draws, first = len(terms) + (z is not None), terms[0] if len(terms) else math.nan
            self._stages.append((len(self.evidence), draws, first, terms.sum(), np.sum(terms**2), weight, level))
        return bool(hits)

    def _stage(self, centres: Array) -> tuple[Array | None, Array]:
        """The first undecided draw, unless they have become too rare, and the terms of the settled draws before it."""
        terms = []
        for size in _BLOCKS:
            z = self.source.choice(centres, size) + self.source.standard_normal((size, centres.shape[1]))
            u = special.ndtr(z)
            hits = np.flatnonzero(self.undecided.holds(u))
            known = slice(hits[0] if hits.size else None)
            fails = self.undecided.is_failing(u[known])
            terms.append(np.zeros(len(fails)))
            terms[-1][fails] = _weights(z[known][fails], centres)
            if hits.size:
                return z[hits[0]], np.concatenate(terms)
        return None, np.concatenate(terms)

    def estimate(self, sure: Enclosure, confidence: float) -> Estimate | None:
        if len(self._stages) < 2:
            return None
        after, draws, first, sums, squares, weights, levels = np.transpose(self._stages)
        events, fewest, most = self.readings(levels)
        own = weights * np.nan_to_num(events)
        firsts, total = np.where(np.isnan(first), own, first), draws.sum()
        means, mean_square = (sums + own).cumsum() / draws.cumsum(), (squares + own**2).sum() / total
        variance = float(max(mean_square - means[-1] ** 2, 0) / (total - 1))
        margin = special.ndtri((1 + confidence) / 2) * math.sqrt(variance)
        low, high = ((sums + weights * each).sum() / total + way * margin for each, way in ((fewest, -1), (most, 1)))
        effective = (total * means[-1]) ** 2 / (total * mean_square) if mean_square else 0.0
        warnings = []
        if len(draws) < _FEW_STAGES:
            warnings.append(
                f"the estimate divides by a random number of draws, which biases it on as few as "
                f"{counted(len(draws), 'random run')}. Rely on the sure bounds, or use strategy='uniform'."
            )
        if effective < _FEW_EVENTS:
            warnings.append(
                f"fewer than {_FEW_EVENTS} draws carry the estimate, too few for a confidence interval, so the "
                "interval is the sure one. Raise the budget, or use strategy='tight'."
            )
        is_usable = effective >= _FEW_EVENTS and low < sure.upper[-1] and high > sure.lower[-1]
        return Estimate(
            probability=float(means[-1]),
            path={int(after[mark - 1]): float(means[mark - 1]) for mark in marks(len(after))},
            interval=(float(low), float(high)) if is_usable else None,
            variance=variance,
            estimators={
                "first": {"probability": float(firsts.mean()), "variance": float(firsts.var(ddof=1) / len(firsts))},
                "second": {"probability": float(means[-1]), "variance": variance},
            },
            warnings=tuple(warnings),
        )


def _weights(z: Array, centres: Array) -> Array:
    """The standard normal density over that of the mixture."""
    exponents = z @ centres.T - (centres**2).sum(axis=1) / 2
    return np.asarray(len(centres) * np.exp(-np.logaddexp.reduce(exponents, axis=1)))
