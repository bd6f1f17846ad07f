"""Weighted draws that cover wherever the kriging holds failure plausible. They cost no run.

The density is a mixture of round normal laws. It follows the kriging from stage to stage, keeps a component on the
runs that failed, and has wide ones that meet what a new run has brought to light.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from otuq._base.validation import Array, Indices
from otuq.reliability.estimates import Estimate, Terms, effective_size
from otuq.reliability.mixture import Component, Mixture
from otuq.surrogates.kernels import squared_distances

# From points of standard space to the mean and the standard deviation of their margins; then the standard deviation
# of the noise, and the relative error of that.
Predictor: TypeAlias = Callable[[Array], tuple[Array, Array, tuple[float, float]]]

_MOST_CLUSTERS = 24
_LEVELS, _LEVEL_SHARE = 12, 0.05
_ENOUGH_HITS = 60
# No probability under 1e-17 is looked for.
FURTHEST = 8.5


@dataclass(frozen=True, eq=False)
class Pool:
    """Points, their importance `weights`, and the posterior of their margins. `noise` is one draw for each.

    An interval reaches `reach` standard errors each way. `noise_error` is the relative one of the noise's size.
    """

    points: Array
    weights: Array
    mean: Array
    sd: Array
    noise: Array
    noise_error: float
    reach: float

    def share(self, side: int, is_noisy: bool = True) -> Array:
        """The weights of the points that fail, were every margin at the low end (-1) or high end of its interval."""
        noise = is_noisy * math.exp(-side * self.reach * self.noise_error) * self.noise
        return np.where(self.mean + noise + side * self.reach * self.sd <= 0, self.weights, 0.0)

    def band(self, is_noisy: bool = True) -> tuple[float, float, float]:
        """The probability with every margin at the high end of its interval, at its mean, and at the low end."""
        low, middle, high = (min(float(self.share(side, is_noisy).mean()), 1) for side in (1, 0, -1))
        return low, middle, high

    def sampled(self, confidence: float) -> Estimate:
        """The probability under the mean, with the error of these draws alone. The smaller side is the better known."""
        fails = self.share(0) > 0
        if self.share(0).mean() <= 0.5:
            return Terms.of(np.where(fails, -1.0, 1.0), self.weights).estimate(confidence)
        safe = Terms.of(np.where(fails, 1.0, -1.0), self.weights).estimate(confidence)
        error = safe.cov * safe.probability if safe.probability else 1 / len(fails)
        return Estimate(1 - safe.probability, 1 - safe.high, 1 - safe.low, error / max(1 - safe.probability, 0.1))

    def errors(self, confidence: float) -> tuple[Estimate, float, float]:
        """The estimate with both of its errors, then the coefficient of variation of each: surrogate's, sampling."""
        (low, middle, high), own = self.band(), self.sampled(confidence)
        p, fall, rise = own.probability, abs(middle - low), abs(high - middle)
        if not p:
            return Estimate(0.0, 0.0, high, math.inf), math.inf, math.inf
        surrogate = max(fall, rise) / self.reach / p
        low, high = p - math.hypot(fall, p - own.low), p + math.hypot(rise, own.high - p)
        return Estimate(p, max(low, 0), min(high, 1), math.hypot(surrogate, own.cov)), surrogate, own.cov


def scattered(points: Array, weights: Array, count: int, source: np.random.Generator) -> Indices:
    """Up to `count` rows, each drawn by its weight times its squared distance to those before, as k-means++ does."""
    gaps, rows = np.full(len(points), 1e6), list[int]()
    while len(rows) < count and (odds := weights * gaps).any():
        rows.append(int(source.choice(len(points), p=odds / odds.sum())))
        gaps = np.minimum(gaps, squared_distances(points[rows[-1:]], points)[0])
    return np.array(rows, dtype=np.intp)


class Sampler:
    """Draws pools, each from what the one before has shown. `reach` is the half-width of a margin's interval, in sd."""

    def __init__(self, dimension: int, confidence: float, source: np.random.Generator) -> None:
        self._dimension, self._source = dimension, source
        self._reach = float(special.ndtri((1 + confidence) / 2))
        self._learned: Mixture | None = None

    def pool(self, predict: Predictor, failing: Array, size: int) -> Pool:
        """A pool of `size` points. `failing` are the runs that showed the event."""
        for _ in range(_LEVELS):
            pool = self.drawn(predict, failing, size)
            targets = [part / part.sum() for side in (0, -1) if (part := pool.share(side)).any()]
            if not targets:
                # Go down towards the event, as the cross-entropy method does.
                lowest = pool.mean - self._reach * pool.sd
                target = np.where(lowest <= np.quantile(lowest, _LEVEL_SHARE), pool.weights, 0.0)
                self._learned = self._fitted(pool.points, target)
                if target.mean() < special.ndtr(-FURTHEST):
                    break
                continue
            self._learned = self._fitted(pool.points, np.sum(targets, axis=0))
            if min(map(effective_size, targets)) > _ENOUGH_HITS or pool.band()[2] < special.ndtr(-FURTHEST):
                break
        return pool

    def drawn(self, predict: Predictor, failing: Array, size: int) -> Pool:
        """A pool from the density as it stands."""
        origin, variances = np.zeros(self._dimension), [1, 1 + 4 / math.sqrt(self._dimension), 1 + 16 / self._dimension]
        parts = [(0.25, Mixture.of([Component.round(origin, variance) for variance in variances]))]
        if len(failing):
            nearness = np.exp(-np.linalg.norm(failing, axis=1))
            anchors = failing[scattered(failing, nearness, _MOST_CLUSTERS // 2, self._source)]
            parts.append((0.1, Mixture.of([Component.round(point, 0.7) for point in anchors])))
        if self._learned is not None:
            parts.append((0.65, self._learned))
        density = Mixture.blend(*parts)
        points = np.clip(density.sample(size, self._source), -4 * FURTHEST, 4 * FURTHEST)
        mean, sd, (noise, error) = predict(points)
        weights = np.maximum(density.weights(points), 1e-300)
        return Pool(points, weights, mean, sd, noise * self._source.standard_normal(size), error, self._reach)

    def _fitted(self, points: Array, weights: Array) -> Mixture:
        """A component of variance 1 on each cluster, and a narrow one too where the cluster is small."""
        points, weights = points[weights > 0], weights[weights > 0] / weights.max()
        # A lone heavy draw should attract a cluster, not all of them.
        weights = np.minimum(weights, weights.sum() / math.sqrt(len(weights)))
        # The centre of few points is off along every axis, which many inputs punish.
        count = int(np.clip(effective_size(weights) / self._dimension, 2, _MOST_CLUSTERS))
        centres = points[scattered(points, weights, count, self._source)]
        for _ in range(2):
            owned = (squared_distances(centres, points).argmin(axis=0) == np.arange(len(centres))[:, None]) * weights
            owned = owned[owned.any(axis=1)]
            masses = owned.sum(axis=1)
            centres = owned @ points / masses[:, None]
        spreads = (owned * squared_distances(centres, points)).sum(axis=1) / masses / self._dimension
        components, shares = [], []
        for centre, spread, share in zip(centres, spreads, np.sqrt(masses), strict=True):
            variances = [1.0, 2 * spread] if 1e-12 < spread < 0.25 else [1.0]
            components += [Component.round(centre, variance) for variance in variances]
            shares += [share / len(variances)] * len(variances)
        return Mixture.of(components, shares)
