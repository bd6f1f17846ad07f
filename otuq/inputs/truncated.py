"""Continuous laws conditioned on an interval.

Computed from the parent law, since `ot.TruncatedDistribution` also cuts an open side at the parent's numerical range,
and so gives a finite variance to laws that have none.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import openturns as ot

from otuq._base.formatting import exact
from otuq._base.openturns_bridge import concrete
from otuq._base.validation import Array
from otuq.inputs.distribution import LARGEST_UNIFORM, Law, probability_between


class TruncatedLaw(Law):
    """The law of `parent`, given that it lies in [low, high]. `distribution` is the same in OpenTURNS.

    `kept` is the probability of that interval under the parent.
    """

    def __init__(self, parent: Law, low: float, high: float, distribution: Any) -> None:
        self.parent = parent
        self._distribution = ot.Distribution(concrete(distribution))
        start, end = parent.support()
        self._cuts = (low if low > start else -math.inf, high if high < end else math.inf)
        self._support = (max(low, start), min(high, end))
        self._below = float(parent.cdf(low))
        self._above = float(parent.sf(high))
        self.kept = float(probability_between(parent, low, high))

    @property
    def ot(self) -> Any:
        """A copy of the OpenTURNS distribution."""
        return ot.Distribution(self._distribution)

    def support(self) -> tuple[float, float]:
        return self._support

    def describe(self) -> str:
        return self.parent.describe() + bounds_in_words(*self._cuts)

    def _density(self, x: Array) -> Array:
        return np.where((x >= self._support[0]) & (x <= self._support[1]), self.parent.pdf(x) / self.kept, 0.0)

    def _log_likelihood(self, x: Array) -> Array:
        is_inside = (x >= self._support[0]) & (x <= self._support[1])
        return np.where(is_inside, self.parent.log_likelihood(x) - math.log(self.kept), -np.inf)

    # When the interval lies in one tail of the parent, only that tail's function (cdf or sf) keeps its digits.

    def _cdf(self, x: Array) -> Array:
        if self._below > 0.5:
            return np.asarray(1 - (self.parent.sf(x) - self._above) / self.kept)
        return np.asarray((self.parent.cdf(x) - self._below) / self.kept)

    def _sf(self, x: Array) -> Array:
        if self._above > 0.5:
            return np.asarray(1 - (self.parent.cdf(x) - self._below) / self.kept)
        return np.asarray((self.parent.sf(x) - self._above) / self.kept)

    def _ppf(self, p: Array) -> Array:
        if self._below > 0.5:
            return np.asarray(self.parent.isf(self._above + (1 - p) * self.kept))
        return np.asarray(self.parent.ppf(np.minimum(self._below + p * self.kept, LARGEST_UNIFORM)))

    def _isf(self, q: Array) -> Array:
        if self._above > 0.5:
            return np.asarray(self.parent.ppf(self._below + (1 - q) * self.kept))
        return np.asarray(self.parent.isf(np.minimum(self._above + q * self.kept, LARGEST_UNIFORM)))


def bounds_in_words(low: float, high: float) -> str:
    """What follows the description of a law to give its finite bounds."""
    if math.isfinite(low) and math.isfinite(high):
        return f" on [{exact(low)}, {exact(high)}]"
    if math.isfinite(low):
        return f" above {exact(low)}"
    return f" below {exact(high)}" if math.isfinite(high) else ""
