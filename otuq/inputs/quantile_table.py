"""Laws that are an increasing spline of their quantiles against normal scores, which makes every transform fast."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from otuq._base.validation import Array
from otuq.inputs.distribution import Law

# Each step doubles the digits of a start that is interpolated in the table.
_NEWTON_STEPS = 5


@dataclass(frozen=True)
class Link:
    """A smooth map from the real line onto (low, high): exponential near a bound, and linear far from any."""

    low: float
    high: float
    scale: float

    def value(self, y: Array) -> Array:
        if math.isfinite(self.low) and math.isfinite(self.high):
            distance = (self.high - self.low) * special.expit(-np.abs(y))
            return np.asarray(np.where(y < 0, self.low + distance, self.high - distance))
        if math.isfinite(self.low):
            return np.asarray(self.low + self.scale * np.logaddexp(0, y))
        if math.isfinite(self.high):
            return np.asarray(self.high - self.scale * np.logaddexp(0, -y))
        return self.scale * y

    def slope(self, y: Array) -> Array:
        scale = self.high - self.low if math.isfinite(self.high - self.low) else self.scale
        from_low = special.expit(y) if math.isfinite(self.low) else np.ones(len(y))
        return np.asarray(scale * from_low * (special.expit(-y) if math.isfinite(self.high) else 1))

    def inverse(self, x: Array) -> Array:
        above = np.maximum(x - self.low, 0) / self.scale
        below = np.maximum(self.high - x, 0) / self.scale
        if math.isfinite(self.low) and math.isfinite(self.high):
            return np.asarray(np.log(above) - np.log(below))
        if math.isfinite(self.low):
            return np.asarray(above + np.log(-np.expm1(-above)))
        if math.isfinite(self.high):
            return np.asarray(-below - np.log(-np.expm1(-below)))
        return x / self.scale


class SplineLaw(Law):
    """The quantile at the normal score z is `link.value(origin + spline(z))`."""

    def __init__(self, spline: Any, origin: float, link: Link) -> None:
        self._spline = spline
        self._origin = origin
        self._link = link
        self._scores: Array = spline.x
        self._heights = spline(self._scores)

    def from_normal(self, z: Array) -> Array:
        heights = self._spline(np.clip(z, self._scores[0], self._scores[-1]))
        return self._link.value(self._origin + heights)

    def _to_normal(self, x: Array) -> Array:
        """The inverse of `from_normal`: Newton's method, kept within one step of the table."""
        heights = np.clip(self._link.inverse(x) - self._origin, self._heights[0], self._heights[-1])
        cell = np.clip(np.searchsorted(self._heights, heights), 1, len(self._scores) - 1)
        z = np.interp(heights, self._heights, self._scores)
        for _ in range(_NEWTON_STEPS):
            step = np.nan_to_num((self._spline(z) - heights) / self._spline(z, 1))
            z = np.clip(z - step, self._scores[cell - 1], self._scores[cell])
        return np.asarray(z)

    def _density(self, x: Array) -> Array:
        z = self._to_normal(x)
        slope = self._spline(z, 1) * self._link.slope(self._origin + self._spline(z))
        return np.asarray(np.nan_to_num(np.exp(-z * z / 2) / (math.sqrt(2 * math.pi) * slope)))

    def _cdf(self, x: Array) -> Array:
        return np.asarray(special.ndtr(self._to_normal(x)))

    def _sf(self, x: Array) -> Array:
        return np.asarray(special.ndtr(-self._to_normal(x)))

    def _ppf(self, p: Array) -> Array:
        return self.from_normal(special.ndtri(p))

    def _isf(self, q: Array) -> Array:
        return self.from_normal(-special.ndtri(q))


class TabulatedLaw(SplineLaw):
    """The law that has these `quantiles` at these normal `scores`, and lies within `bounds`."""

    def __init__(self, scores: Array, quantiles: Array, bounds: tuple[float, float], description: str) -> None:
        from scipy.interpolate import PchipInterpolator

        is_finite = np.isfinite(scores + quantiles)
        self.scores, self.quantiles = increasing(scores[is_finite], quantiles[is_finite])
        self._bounds = bounds
        self._description = description
        median = float(np.interp(0, self.scores, self.quantiles))
        super().__init__(PchipInterpolator(self.scores, self.quantiles - median), median, Link(-math.inf, math.inf, 1))

    def support(self) -> tuple[float, float]:
        return self._bounds

    def describe(self) -> str:
        return self._description


def increasing(z: Array, y: Array) -> tuple[Array, Array]:
    """Without the points that rounding has put level with an earlier one, or behind it."""
    is_new = (np.diff(np.maximum.accumulate([z, y], axis=1), prepend=-np.inf) > 0).all(axis=0)
    return z[is_new], y[is_new]
