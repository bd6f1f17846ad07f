"""How far the tail of a law may be from the truth. A sure bound is moved outwards by that much."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from otuq.inputs.distribution import Law
from otuq.inputs.openturns_laws import MixedLaw, TruncatedAtoms
from otuq.inputs.scipy_laws import FrozenSciPyLaw, SciPyVariable
from otuq.inputs.truncated import TruncatedLaw

# Allowed for in every CDF value. The sums of boxes add far less.
_RELATIVE = 1e-11
_LAST_DIGITS = 2.0**-49
_NUMERICAL_RANGE = 1e-13
_QUADRATURE = 1.5e-8
_PROBED_LEVELS = np.geomspace(1e-16, 1e-7, 40)
# Families whose two tails were found precise against closed forms, beta's away from its upper end.
_PRECISE = {"Normal", "LogNormal", "Gumbel", "Gamma", "ChiSquare", "Exponential", "WeibullMin", "Student", "Uniform"}
_PRECISE |= {"Triangular", "Histogram", "Beta", "Poisson", "Binomial", "Bernoulli", "Dirac"}
# Those that lose no more than the last digits of a difference from 1.
_CLOSED_FORMS = {"LogUniform", "Trapezoidal", "Arcsine", "Logistic", "Laplace", "Rayleigh", "Frechet", "Pareto"}
_CLOSED_FORMS |= {"GeneralizedExtremeValue", "GeneralizedPareto", "InverseGamma", "InverseNormal", "TruncatedNormal"}


class Error(NamedTuple):
    """A probability p is right to within `relative` × p + `absolute`."""

    relative: float
    absolute: float


def tail_error(law: Law, sign: int) -> Error:
    """The error of the CDF if `sign` is +1, and of the survival function if it is -1."""
    near, far = _rims(law)[::sign]
    return Error(_RELATIVE + 2 * far, near + _floor(law) + _measured(law, sign))


def _floor(law: Law) -> float:
    """What no probe can show: a tail that is cut off, or shifted as a whole."""
    if isinstance(law, TruncatedLaw | TruncatedAtoms):
        return 2 * _floor(law.parent) / law.kept
    if isinstance(law, MixedLaw):
        return max(map(_floor, law.parts))
    if isinstance(law, FrozenSciPyLaw | SciPyVariable):
        return _QUADRATURE if law.integrates_its_density else 0.0
    family = getattr(law, "family", None)
    if family in _PRECISE | _CLOSED_FORMS:
        return 0.0 if family in _PRECISE else _LAST_DIGITS
    return _NUMERICAL_RANGE + 10 * law.absolute_error


def _rims(law: Law) -> tuple[float, float]:
    """The probability so near each end of the support that a rescaled value cannot be told from it."""
    (low, high), family = law.support(), getattr(law, "family", None)
    if not law.is_continuous or isinstance(law, TruncatedLaw) or family in _PRECISE - {"Beta"}:
        return 0.0, 0.0
    width = high - low if np.isfinite(high - low) else 0.0
    scales = np.nan_to_num([abs(low) + width * (family == "Arcsine"), abs(high) + width], posinf=0)
    under, over = 4 * np.finfo(float).eps * scales
    return float(law.cdf(low + under)), float(law.sf(high - over))


def _measured(law: Law, sign: int) -> float:
    """The absolute error of the far tail, which has no relative precision if it is computed as a difference."""
    tail = law.cdf if sign > 0 else law.sf
    near, far = (np.nan_to_num(law.from_normal(sign * special.ndtri(_PROBED_LEVELS * step))) for step in (1.01, 1))
    if not law.is_continuous:
        tails = tail(np.concatenate([far, far - 1]))
        small = tails[(tails > 0) & (tails < 1e-4)]
        # A difference from 1 is a multiple of its last digit.
        return 0.0 if law.is_discrete and (small * 2.0**53 % 1).any() else _LAST_DIGITS
    with np.errstate(all="ignore"):
        simpson = law.pdf(near) + 4 * law.pdf((near + far) / 2) + law.pdf(far)
        errors = np.abs(tail(near) - tail(far) - simpson * np.abs(near - far) / 6)
    return 8 * float(errors[np.isfinite(errors) & (errors > 1e-7 * _PROBED_LEVELS)].max(initial=0))
