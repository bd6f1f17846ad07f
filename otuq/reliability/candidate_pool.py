"""The candidate pool of active kriging, and the learning function that chooses runs from it.

The pool is an importance sample of the kriging, so it costs no run. Its density is a mixture of isotropic normals that
follows the plausible failures from stage to stage. A candidate is *undecided* while 0 lies within the interval of its
margin, and the learning function is stepwise uncertainty reduction (SUR): it chooses the run that is expected to leave
the least probability undecided.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from otuq._base.validation import Array, Indices
from otuq.reliability.estimates import Estimate, WeightedTerms, effective_size
from otuq.reliability.events import CutSets, combined
from otuq.reliability.mixture import Mixture, NormalComponent
from otuq.surrogates.kernels import squared_distances

# Each value is a choice, not tuned; docs/benchmarks.md measures them together.
FURTHEST = 8.5  # in standard deviations: no probability under 1e-17 is looked for
_FURTHEST_DRAW = 4 * FURTHEST  # where the coordinates of the draws are clipped
_POOL_SIZE = 8000  # draws of the kriging at each stage
_LEAST_FINAL_POOL = 24_000
_LARGEST_POOL_VALUES = 8_000_000  # numbers held by the final pool
_WIDE_SHARE = 0.25  # of the density: three laws centred on the origin, to reach regions that a refit has revealed
_FAILED_SHARE = 0.1  # components on runs that showed the event
_ADAPTED_SHARE = 0.65  # components fitted to the previous pool
_WIDER = 4.0  # the second centred law has the variance 1 + this / √d, for d inputs; the first has 1
_WIDEST = 16.0  # the third has 1 + this / d
_FAILED_VARIANCE = 0.7  # of a component on a run that showed the event
_MOST_CLUSTERS = 24  # in the fitted density; half as many components are put on runs
_NARROW_VARIANCES = (1e-12, 0.25)  # a cluster whose variance is in this range gets a narrow component too
_MOST_ADAPTATIONS = 12  # of the density, for one pool
_ELITE_SHARE = 0.05  # of the draws, kept by a cross-entropy step while none fails
_ENOUGH_FAILURES = 60  # the effective number of failing draws at which the density is good enough
_CANDIDATES = 300  # draws from the pool that the learning function compares
_NEARLY_UNDECIDED = 1.25  # they lie within this many half-widths of an interval from 0
_LEAST_SURE_SHARE = 0.002  # or among this share of the pool that is the least sure


class Prediction(NamedTuple):
    """The posterior of the margins at some points, with a column for each mode.

    `noise_sd` has a value for each mode, and `noise_error` is its relative standard error.
    """

    mean: Array
    sd: Array
    noise_sd: Array
    noise_error: float


class PoolEstimate(NamedTuple):
    """An estimate with both of its errors, and the coefficient of variation of each."""

    estimate: Estimate
    surrogate_cov: float
    sampling_cov: float


@dataclass(frozen=True, eq=False)
class CandidatePool:
    """Points of standard space, their importance `weights`, their predicted margins, and a draw of `noise` for each.

    The event is that all the modes of one of the `cut_sets` fail.
    """

    points: Array
    weights: Array
    prediction: Prediction
    noise: Array
    cut_sets: CutSets
    confidence: float

    @property
    def half_width(self) -> float:
        """That of a margin's interval, in standard deviations."""
        return float(special.ndtri((1 + self.confidence) / 2))

    def failing_weights(self, side: int = 0, with_noise: bool = True) -> Array:
        """The weights of the points that fail with each margin at its low end (-1), its mean (0) or its high end."""
        mean, sd, _, noise_error = self.prediction
        # The sd of the noise goes to an end of its own interval too: the high end for side -1.
        noise = math.exp(-side * self.half_width * noise_error) * self.noise if with_noise else 0.0
        return np.where(combined(mean + noise + side * self.half_width * sd, self.cut_sets) <= 0, self.weights, 0.0)

    def band(self, with_noise: bool = True) -> tuple[float, float, float]:
        """The probability with every margin at the high end of its interval, at its mean, and at the low end."""
        low, middle, high = (min(float(self.failing_weights(side, with_noise).mean()), 1) for side in (1, 0, -1))
        return low, middle, high

    def estimate(self) -> PoolEstimate:
        """The probability under the kriging's mean. The `band` and the sampling error add in quadrature."""
        low, middle, high = self.band()
        sampled = self.sampled(self.failing_weights())
        p = sampled.probability
        if not p:
            return PoolEstimate(Estimate(0.0, 0.0, high, math.inf), math.inf, math.inf)
        fall, rise = abs(middle - low), abs(high - middle)
        surrogate_cov = max(fall, rise) / self.half_width / p
        low = max(p - math.hypot(fall, p - sampled.low), 0)
        high = min(p + math.hypot(rise, sampled.high - p), 1)
        return PoolEstimate(Estimate(p, low, high, math.hypot(surrogate_cov, sampled.cov)), surrogate_cov, sampled.cov)

    def sampled(self, weights: Array) -> Estimate:
        """The estimate from these failing `weights`, with the error of the draws alone. It takes the rarer outcome."""
        signs = np.where(weights > 0, -1.0, 1.0)
        if weights.mean() <= 0.5:
            return WeightedTerms.of(signs, self.weights).estimate(self.confidence)
        safe = WeightedTerms.of(-signs, self.weights).estimate(self.confidence)
        error = safe.cov * safe.probability if safe.probability else 1 / len(signs)
        return Estimate(1 - safe.probability, 1 - safe.high, 1 - safe.low, error / max(1 - safe.probability, 0.1))

    def deciding_modes(self) -> Indices:
        """For each point, the mode on whose outcome that of the system turns: the one whose score is the system's."""
        scores = (self.prediction.mean + self.noise) / self.prediction.sd
        return np.asarray((scores == combined(scores, self.cut_sets)[:, None]).argmax(axis=1))

    def undecided_candidates(self, source: np.random.Generator) -> tuple[Indices, Array]:
        """Some rows that are undecided or nearly so, and the probability that each stands for."""
        scores = np.abs(combined((self.prediction.mean + self.noise) / self.prediction.sd, self.cut_sets))
        # Where the kriging is sure of every draw, the least sure are still worth a test.
        limit = max(_NEARLY_UNDECIDED * self.half_width, float(np.quantile(scores, _LEAST_SURE_SHARE)))
        weights = np.where(scores <= limit, self.weights, 0.0)
        drawn = source.choice(len(weights), _CANDIDATES, p=weights / weights.sum())
        rows, counts = np.unique(drawn, return_counts=True)
        return rows, counts * weights.mean() / _CANDIDATES

    def negligible_error(self, share: float) -> float:
        """The error on the margins that would change the probability of failure by about this share of itself."""
        gaps = np.abs(combined(self.prediction.mean + self.noise, self.cut_sets))
        order = np.argsort(gaps)
        row = np.searchsorted(np.cumsum(self.weights[order]), 2 * share * self.failing_weights().sum())
        return float(gaps[order[min(row, len(order) - 1)]]) if row else 0.0


def spread_rows(points: Array, weights: Array, count: int, source: np.random.Generator) -> Indices:
    """Up to `count` rows, each drawn by its weight times its squared distance to those before, as k-means++ does."""
    gaps = np.full(len(points), 1e6)
    rows: list[int] = []
    while len(rows) < count:
        chances = weights * gaps
        if not chances.any():
            break
        rows.append(int(source.choice(len(points), p=chances / chances.sum())))
        gaps = np.minimum(gaps, squared_distances(points[rows[-1:]], points)[0])
    return np.array(rows, dtype=np.intp)


class PoolSampler:
    """Draws candidate pools, and adapts its density to each. `failing` are always the runs that showed the event."""

    def __init__(
        self,
        predict: Callable[[Array], Prediction],
        cut_sets: CutSets,
        dimension: int,
        confidence: float,
        source: np.random.Generator,
    ) -> None:
        self._predict = predict
        self._cut_sets = cut_sets
        self._dimension = dimension
        self._confidence = confidence
        self._source = source
        self._adapted: Mixture | None = None

    def adapted_pool(self, failing: Array) -> CandidatePool:
        """A pool, redrawn until enough of them fail, or failure proves too remote."""
        negligible = special.ndtr(-FURTHEST)
        for _ in range(_MOST_ADAPTATIONS):
            pool = self.pool(failing, _POOL_SIZE)
            targets = [each / each.sum() for each in (pool.failing_weights(0), pool.failing_weights(-1)) if each.any()]
            if targets:
                self._adapted = self._fitted(pool.points, np.sum(targets, axis=0))
                if min(map(effective_size, targets)) > _ENOUGH_FAILURES or pool.band()[2] < negligible:
                    break
            else:
                # Move towards the event, as the cross-entropy method does.
                lowest = combined(pool.prediction.mean - pool.half_width * pool.prediction.sd, self._cut_sets)
                elite = np.where(lowest <= np.quantile(lowest, _ELITE_SHARE), pool.weights, 0.0)
                self._adapted = self._fitted(pool.points, elite)
                if elite.mean() < negligible:
                    break
        return pool

    def final_pool(
        self, failing: Array, like: CandidatePool, cov: float, most_draws: float = math.inf
    ) -> CandidatePool:
        """Fresh draws, enough for their coefficient of variation to be `cov`, going by the pool `like` them."""
        excess = like.estimate().sampling_cov / cov
        wanted = len(like.points) * excess**2 if math.isfinite(excess) else 0
        # For each mode, a draw holds six numbers beside its coordinates.
        most = min(_LARGEST_POOL_VALUES / (self._dimension + 6 * like.noise.shape[1]), most_draws)
        return self.pool(failing, int(min(max(wanted, _LEAST_FINAL_POOL), most)))

    def pool(self, failing: Array, size: int) -> CandidatePool:
        """A pool of `size` points from the density as it stands."""
        origin = np.zeros(self._dimension)
        variances = [1, 1 + _WIDER / math.sqrt(self._dimension), 1 + _WIDEST / self._dimension]
        parts = [(_WIDE_SHARE, Mixture.of([NormalComponent.isotropic(origin, variance) for variance in variances]))]
        if len(failing):
            nearness = np.exp(-np.linalg.norm(failing, axis=1))
            centres = failing[spread_rows(failing, nearness, _MOST_CLUSTERS // 2, self._source)]
            parts.append(
                (_FAILED_SHARE, Mixture.of([NormalComponent.isotropic(centre, _FAILED_VARIANCE) for centre in centres]))
            )
        if self._adapted is not None:
            parts.append((_ADAPTED_SHARE, self._adapted))
        density = Mixture.blend(*parts)
        points = np.clip(density.sample(size, self._source), -_FURTHEST_DRAW, _FURTHEST_DRAW)
        prediction = self._predict(points)
        weights = np.maximum(density.weights(points), 1e-300)
        noise = prediction.noise_sd * self._source.standard_normal(prediction.mean.shape)
        return CandidatePool(points, weights, prediction, noise, self._cut_sets, self._confidence)

    def _fitted(self, points: Array, weights: Array) -> Mixture:
        """Two steps of weighted k-means, then a component of variance 1 on each cluster, and a narrow one if small."""
        points = points[weights > 0]
        weights = weights[weights > 0] / weights.max()
        # A lone heavy draw should attract one cluster, not all of them.
        weights = np.minimum(weights, weights.sum() / math.sqrt(len(weights)))
        # The error of a cluster's centre grows with the dimension, so each needs about one effective point an input.
        count = int(np.clip(effective_size(weights) / self._dimension, 2, _MOST_CLUSTERS))
        centres = points[spread_rows(points, weights, count, self._source)]
        for _ in range(2):
            members = (squared_distances(centres, points).argmin(axis=0) == np.arange(len(centres))[:, None]) * weights
            members = members[members.any(axis=1)]
            masses = members.sum(axis=1)
            centres = members @ points / masses[:, None]
        spreads = (members * squared_distances(centres, points)).sum(axis=1) / masses / self._dimension
        components, shares = [], []
        for centre, spread, share in zip(centres, spreads, np.sqrt(masses), strict=True):
            variances = [1.0, 2 * spread] if _NARROW_VARIANCES[0] < spread < _NARROW_VARIANCES[1] else [1.0]
            components += [NormalComponent.isotropic(centre, variance) for variance in variances]
            shares += [share / len(variances)] * len(variances)
        return Mixture.of(components, shares)


class LearningFunction:
    """The SUR criterion on the joint posterior of some candidates, which each run updates until the next fit.

    Each candidate stands for a probability in `masses`, and has a draw of `noise`. `nugget` is the variance of a run
    about its margin, and `half_width` that of its interval, in standard deviations.
    """

    def __init__(
        self, mean: Array, covariance: Array, *, masses: Array, noise: Array, nugget: Array, half_width: Array
    ) -> None:
        self._mean = mean
        self._covariance = covariance
        self._masses = masses
        self._noise = noise
        self._nugget = nugget
        self._half_width = half_width
        # Below this, the updates leave only rounding errors.
        self._least_variances = 1e-6 * covariance.diagonal() + 1e-300
        self.is_available = np.ones(len(mean), dtype=bool)

    def _variances(self) -> Array:
        return np.maximum(self._covariance.diagonal(), self._least_variances)

    def undecided(self) -> float:
        """The probability that is undecided among the candidates."""
        is_undecided = np.abs(self._mean + self._noise) <= self._half_width * np.sqrt(self._variances())
        return float(self._masses @ is_undecided)

    def best(self) -> int:
        """The candidate whose run is expected to leave the least probability undecided."""
        sd = np.sqrt(self._variances())
        # A run at j moves the mean at i by a normal step of correlations[i, j] standard deviations.
        correlations = np.clip(np.abs(self._covariance) / np.outer(sd, np.sqrt(sd**2 + self._nugget)), 1e-6, 1)
        scores = ((self._mean + self._noise) / sd)[:, None]
        widths = self._half_width[:, None] * np.sqrt(1 - correlations**2)
        # [i, j]: the probability that candidate i is still undecided after a run at j.
        stays = special.ndtr((widths - scores) / correlations) - special.ndtr((-widths - scores) / correlations)
        expected = self._masses @ stays
        # The least sure candidate breaks a tie, as when all are decided.
        expected += 1e-9 * self._masses.sum() * np.arctan(np.abs(scores[:, 0]))
        return int(np.where(self.is_available, expected, np.inf).argmin())

    def update_covariance(self, row: int) -> tuple[Array, float]:
        """Condition on a run at `row`, before its result is known. Returns the Kalman gains and the run's variance."""
        variances = self._variances()
        variance = variances[row] + self._nugget[row]
        # Once the variances are down to rounding, a covariance can pass them, and the updates would diverge.
        bound = np.sqrt(variances * variances[row])
        gains = np.clip(self._covariance[:, row], -bound, bound) / variance
        self._covariance = self._covariance - np.outer(gains, gains * variance)
        self.is_available[row] = False
        return gains, float(variance)

    def update_mean(self, row: int, margin: float, gains: Array) -> float:
        """Take in the result of that run. Returns the error of its prediction."""
        error = margin - self._mean[row]
        self._mean = self._mean + gains * error
        return float(error)
