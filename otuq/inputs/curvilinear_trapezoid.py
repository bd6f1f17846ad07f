"""The curvilinear trapezoid of JCGM 101. Native: neither OpenTURNS nor SciPy has it."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from otuq._base.formatting import exact
from otuq._base.validation import Array
from otuq.inputs.distribution import Law


class CurvilinearTrapezoid(Law):
    """A uniform law whose half-width is itself uniform on w ± slack, with w = (high - low) / 2.

    With W = w + slack, the density at a distance t from the centre is log(W / max(t, w - slack)) / (4 slack).
    """

    def __init__(self, low: float, high: float, slack: float) -> None:
        self.low, self.high = low, high
        self.slack = slack
        self._centre = (low + high) / 2
        self._inner = (high - low) / 2 - slack
        self._outer = (high - low) / 2 + slack
        self._top = math.log1p(2 * slack / self._inner) / (4 * slack)

    def support(self) -> tuple[float, float]:
        return self.low - self.slack, self.high + self.slack

    def describe(self) -> str:
        return f"curvilinear_trapezoid(low={exact(self.low)}, high={exact(self.high)}, slack={exact(self.slack)})"

    def mean(self) -> float:
        return self._centre

    def std(self) -> float:
        return math.sqrt((self.high - self.low) ** 2 / 12 + self.slack**2 / 9)

    def _density(self, x: Array) -> Array:
        distance = np.clip(np.abs(x - self._centre), self._inner, self._outer)
        return np.asarray(np.log(self._outer / distance) / (4 * self.slack))

    def _beyond(self, offset: Array) -> Array:
        """P(X - centre > offset). On a flank it is the gamma(2) CDF of log(W / distance), scaled."""
        distance = np.minimum(np.abs(offset), self._outer)
        depth = np.log(self._outer / np.maximum(distance, self._inner))
        flank = self._outer / (4 * self.slack) * special.gammainc(2, depth)
        tail = np.where(distance > self._inner, flank, 0.5 - self._top * distance)
        return np.where(offset >= 0, tail, 1 - tail)

    def _offset(self, beyond: Array) -> Array:
        """The inverse of `_beyond`."""
        tail = np.minimum(beyond, 1 - beyond)
        distance = (0.5 - tail) / self._top
        flank = distance > self._inner
        distance[flank] = self._outer * np.exp(-special.gammaincinv(2, tail[flank] * 4 * self.slack / self._outer))
        return np.copysign(distance, 0.5 - beyond)

    def _cdf(self, x: Array) -> Array:
        return self._beyond(self._centre - x)

    def _sf(self, x: Array) -> Array:
        return self._beyond(x - self._centre)

    def _ppf(self, p: Array) -> Array:
        return self._centre - self._offset(p)

    def _isf(self, q: Array) -> Array:
        return self._centre + self._offset(q)
