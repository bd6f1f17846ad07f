"""Stepwise uncertainty reduction: the run that is expected to leave the least probability undecided.

A point is undecided while 0 lies within the interval of its margin. The mass of those is the width of the surrogate's
interval on the probability.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from otuq._base.validation import Array
from otuq.reliability.emulation.pool import Pool

_POINTS = 300


def in_doubt(pool: Pool, source: np.random.Generator) -> tuple[Array, Array, Array]:
    """Some points that are undecided or nearly so, their noise, and the probability that each stands for."""
    scores = np.abs(pool.mean + pool.noise) / pool.sd
    # Where the kriging is sure of every draw, the least sure are still worth a test.
    limit = max(1.25 * pool.reach, float(np.quantile(scores, 0.002)))
    odds = np.where(scores <= limit, pool.weights, 0.0)
    rows, counts = np.unique(source.choice(len(odds), _POINTS, p=odds / odds.sum()), return_counts=True)
    return pool.points[rows], pool.noise[rows], counts * odds.mean() / _POINTS


def harmless_error(pool: Pool, share: float) -> float:
    """The error on the margins that would move about this share of the probability."""
    gaps = np.abs(pool.mean + pool.noise)
    order = np.argsort(gaps)
    row = np.searchsorted(np.cumsum(pool.weights[order]), 2 * share * pool.share(0).sum())
    return float(gaps[order[min(row, len(order) - 1)]]) if row else 0.0


class Chooser:
    """The joint posterior of the margins at the points in doubt, which each run updates until the next fit.

    `noise` is the variance of a run about its margin, and `reach` the half-width of an interval, in sd.
    """

    def __init__(
        self, mean: Array, covariance: Array, masses: Array, offsets: Array, noise: float, reach: float
    ) -> None:
        self._mean, self._covariance, self._masses, self._offsets = mean, covariance, masses, offsets
        self._noise, self._reach = noise, reach
        self._floor = 1e-6 * covariance.diagonal() + 1e-300
        self.is_open = np.ones(len(mean), dtype=bool)

    def _variances(self) -> Array:
        return np.maximum(self._covariance.diagonal(), self._floor)

    def undecided(self) -> float:
        """The probability that is undecided among these points."""
        return float(self._masses @ (np.abs(self._mean + self._offsets) <= self._reach * np.sqrt(self._variances())))

    def best(self) -> int:
        """The point to run next."""
        sd = np.sqrt(self._variances())
        shifts = np.clip(np.abs(self._covariance) / np.outer(sd, np.sqrt(sd**2 + self._noise)), 1e-6, 1)
        scores, left = ((self._mean + self._offsets) / sd)[:, None], self._reach * np.sqrt(1 - shifts**2)
        expected = self._masses @ (special.ndtr((left - scores) / shifts) - special.ndtr((-left - scores) / shifts))
        # The least sure point breaks a tie, as when all are decided.
        expected += 1e-9 * self._masses.sum() * np.arctan(np.abs(scores[:, 0]))
        return int(np.where(self.is_open, expected, np.inf).argmin())

    def suppose(self, row: int) -> tuple[Array, float]:
        """Take a run at `row` as made. Returns the gains that `learn` needs, and the variance of its prediction."""
        variances = self._variances()
        variance, bound = variances[row] + self._noise, np.sqrt(variances * variances[row])
        # Once the variances are down to rounding, a covariance can pass them, and the updates would diverge.
        gains = np.clip(self._covariance[:, row], -bound, bound) / variance
        self._covariance = self._covariance - np.outer(gains, gains * variance)
        self.is_open[row] = False
        return gains, float(variance)

    def learn(self, row: int, margin: float, gains: Array) -> float:
        """Take in the margin of a run that was supposed. Returns the error of its prediction."""
        error = margin - self._mean[row]
        self._mean = self._mean + gains * error
        return float(error)
