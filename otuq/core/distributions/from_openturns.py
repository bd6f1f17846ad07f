"""OpenTURNS laws behind the `Law` interface."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import openturns as ot
from scipy import special

from otuq.core.checks import Array
from otuq.core.distributions.closed_forms import QUANTILES
from otuq.core.distributions.law import Law, invert_increasing
from otuq.core.distributions.nested import READ_AT_WHOLE_NUMBERS, holds_maximum_with_atoms, is_continuous, is_discrete
from otuq.core.distributions.spelling import SPELLINGS, spelt
from otuq.core.errors import InputError
from otuq.core.formatting import counted, exact
from otuq.core.openturns_calls import OPENTURNS_ERRORS, as_point, as_sample, concrete, quiet_log

# Bounded families whose moments OpenTURNS gets right however narrow they are.
_STABLE_MOMENTS = ("Uniform", "Beta", "Arcsine", "Triangular", "Histogram")
# OpenTURNS' CDFs jump 1e-14 before an atom.
CLEAR_OF_AN_ATOM = 1e-13


def interval_ends(interval: Any) -> tuple[float, float]:
    """The ends of a one-dimensional `ot.Interval`, which stores a finite stand-in for an infinite end."""
    return (
        interval.getLowerBound()[0] if interval.getFiniteLowerBound()[0] else -math.inf,
        interval.getUpperBound()[0] if interval.getFiniteUpperBound()[0] else math.inf,
    )


class OpenTurnsLaw(Law):
    """Any one-dimensional OpenTURNS distribution. It is copied, so later changes to the original do not reach it."""

    def __init__(self, distribution: Any) -> None:
        inner = concrete(distribution)
        self._distribution = ot.Distribution(inner)
        self.family: str = inner.getClassName()
        self.is_continuous, self.is_discrete = is_continuous(inner), is_discrete(inner)
        # OpenTURNS gives the Poisson law no lower end.
        self._support = (0.0, math.inf) if self.family == "Poisson" else interval_ends(inner.getRange())
        self._parameters = tuple(inner.getParameter()) if self.family in QUANTILES | SPELLINGS else ()

    @property
    def ot(self) -> Any:
        """A copy of the OpenTURNS distribution."""
        return ot.Distribution(self._distribution)

    @property
    def parameters(self) -> tuple[float, ...]:
        """The parameters of a usual family, in OpenTURNS' order; empty for any other."""
        return self._parameters

    def support(self) -> tuple[float, float]:
        return self._support

    def describe(self) -> str:
        if self.family == "Histogram":
            classes = counted(len(self._parameters) // 2, "class", "classes")
            return f"histogram of {classes} on [{exact(self._support[0])}, {exact(self._support[1])}]"
        return spelt(self._distribution, self.family, self._parameters)

    def mean(self) -> float:
        return super().mean() if self._needs_integration else self._moment("getMean", math.nan)

    def std(self) -> float:
        return super().std() if self._needs_integration else self._moment("getStandardDeviation", math.inf)

    def skewness_and_kurtosis(self) -> tuple[float, float]:
        if self._needs_integration:
            return super().skewness_and_kurtosis()
        return self._moment("getSkewness", math.nan), self._moment("getKurtosis", math.inf)

    @property
    def _needs_integration(self) -> bool:
        """Whether OpenTURNS' moments may be wrong: for a trapezoid on 10000 ± 0.1, its sd is 40 times too large."""
        if self._has_only_its_cdf:
            return True
        low, high = self._support
        is_narrow = self.is_continuous and high - low < 0.1 * min(abs(low), abs(high))
        return self.family == "LogUniform" or (is_narrow and self.family not in _STABLE_MOMENTS)

    @cached_property
    def _has_only_its_cdf(self) -> bool:
        """For a maximum with atoms, OpenTURNS' masses are wrong, and its standard deviation ends the interpreter."""
        return not self.is_continuous and holds_maximum_with_atoms(concrete(self._distribution))

    def _moment(self, method: str, when_undefined: float) -> float:
        try:
            with quiet_log():
                return float(getattr(self._distribution, method)()[0])
        except OPENTURNS_ERRORS:
            return when_undefined

    def _density(self, x: Array) -> Array:
        return np.array(self._distribution.computePDF(as_sample(x)))[:, 0]

    def _mass(self, x: Array) -> Array:
        if not self._has_only_its_cdf:
            return super()._mass(x)
        return self._cdf(x) - self._cdf(np.nextafter(x - CLEAR_OF_AN_ATOM, -np.inf))

    def _cdf(self, x: Array) -> Array:
        return self._tail(x, upper=False)

    def _sf(self, x: Array) -> Array:
        return self._tail(x, upper=True)

    def _tail(self, x: Array, upper: bool) -> Array:
        if self.family == "Student":  # OpenTURNS loses its tails, down to negative probabilities
            dof, mean, scale = self._parameters
            return np.asarray(special.stdtr(dof, (mean - x if upper else x - mean) / scale))
        compute = self._distribution.computeComplementaryCDF if upper else self._distribution.computeCDF
        return np.array(compute(as_sample(np.floor(x) if self.family in READ_AT_WHOLE_NUMBERS else x)))[:, 0]

    def _ppf(self, p: Array) -> Array:
        if self.family in QUANTILES:
            return np.asarray(QUANTILES[self.family](p, 1 - p, *self._parameters))
        return self._checked_quantiles(p, upper=False)

    def _isf(self, q: Array) -> Array:
        if self.family in QUANTILES:
            return np.asarray(QUANTILES[self.family](1 - q, q, *self._parameters))
        return self._checked_quantiles(q, upper=True)

    def _checked_quantiles(self, levels: Array, upper: bool) -> Array:
        """OpenTURNS' quantiles, solved again where they miss: its generic solver has an absolute tolerance."""
        if self.is_discrete:
            atoms, (below, above) = self.atoms, self._tails_at_atoms
            found = np.searchsorted(-above, -levels) if upper else np.searchsorted(below, levels)
            return atoms[np.minimum(found, len(atoms) - 1)]
        x = np.array(self._distribution.computeQuantile(as_point(levels), upper))[:, 0]
        rising, targets = ((lambda at: -self._sf(at)), -levels) if upper else (self._cdf, levels)
        missed = ~(np.abs(rising(x) - targets) <= 1e-9 * np.minimum(levels, 1 - levels) + 1e-13)
        if missed.any():
            x[missed] = invert_increasing(rising, targets[missed], *self._numerical_range)
        return x

    @cached_property
    def atoms(self) -> Array:
        """The values of a discrete law, as far as OpenTURNS lists them."""
        try:
            return np.sort(np.array(self._distribution.getSupport())[:, 0])
        except OPENTURNS_ERRORS:
            raise InputError(
                f"OpenTURNS cannot list the values of this discrete law, a {self.family}. "
                "Give the laws that it is built from as inputs, and combine them in the model."
            ) from None

    @cached_property
    def _tails_at_atoms(self) -> tuple[Array, Array]:
        """The CDF and the survival there. OpenTURNS' upper quantiles are one atom short."""
        return np.maximum.accumulate(self._cdf(self.atoms)), np.minimum.accumulate(self._sf(self.atoms))

    @cached_property
    def _numerical_range(self) -> tuple[float, float]:
        """OpenTURNS' range, widened: it comes from the same solver."""
        bounds = self._distribution.getRange()
        low, high = bounds.getLowerBound()[0], bounds.getUpperBound()[0]
        return max(low - (high - low), self._support[0]), min(high + (high - low), self._support[1])
