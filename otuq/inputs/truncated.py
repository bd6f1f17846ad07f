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
from otuq.inputs.distribution import LARGEST_UNIFORM, Law


class TruncatedLaw(Law):
    """The law of `parent`, given that it lies in [low, high]. `distribution` is the same in OpenTURNS."""

    def __init__(self, parent: Law, low: float, high: float, distribution: Any) -> None:
        self.parent = parent
        self._distribution = ot.Distribution(concrete(distribution))
        start, end = parent.support()
        self._cuts = (low if low > start else -math.inf, high if high < end else math.inf)
        self._support = (max(low, start), min(high, end))
        self._below, self._above = float(parent.cdf(low)), float(parent.sf(high))
        self.kept = float(kept_probability(parent, low, high))

    @property
    def ot(self) -> Any:
        """A copy of the OpenTURNS distribution."""
        return ot.Distribution(self._distribution)

    def support(self) -> tuple[float, float]:
        return self._support

    def describe(self) -> str:
        low, high = self._cuts
        if math.isfinite(low) and math.isfinite(high):
            return f"{self.parent.describe()} on [{exact(low)}, {exact(high)}]"
        cut = f" above {exact(low)}" if math.isfinite(low) else f" below {exact(high)}" if math.isfinite(high) else ""
        return self.parent.describe() + cut

    def _density(self, x: Array) -> Array:
        return np.where((x >= self._support[0]) & (x <= self._support[1]), self.parent.pdf(x) / self.kept, 0.0)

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


def kept_probability(law: Law, low: Array | float, high: Array | float) -> Array:
    """P(low < X ≤ high), from the tail in which it is precise."""
    return np.asarray(np.where(law.cdf(low) > 0.5, law.sf(low) - law.sf(high), law.cdf(high) - law.cdf(low)))
