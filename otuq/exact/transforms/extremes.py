"""What the far values of a function say of its image: its support, and which of its moments exist."""

from __future__ import annotations

import math

import numpy as np

from otuq._base.validation import Array
from otuq.exact.transforms.branches import Curve

_FAR = 10.0 ** np.concatenate([np.linspace(-2, 1, 100), 2.0 ** np.arange(1, 9)])
# The share of a moment's logarithmic range that is looked at, twice, to see whether its terms die out.
_OUTER_PART = 0.1


def beyond_the_cut(cut: float, end: float, centre: float, is_discrete: bool) -> Array:
    """Points between the cut of a tail and the end of the support, which comes last. 0 is a place of interest."""
    if math.isinf(end):
        x = cut + math.copysign(abs(cut) + abs(cut - centre), end) * _FAR
    else:
        x = np.append(np.linspace(cut, end, 100), end + (cut - end) / (1 + _FAR))
    if min(cut, end) < 0 < max(cut, end):
        x = np.append(x, [0.0] if is_discrete else [-1e-320, 0.0, 1e-320])
    return np.append(cut + np.round(x - cut) if is_discrete else x, end)


def widened(low: float, high: float, width: float, beyond: Array) -> tuple[float, float]:
    """[low, high] with the values met `beyond` a cut. If they have no limit, those that go far have no bound."""
    has_limit = not np.isnan(beyond[-1])
    beyond, slack = beyond[~np.isnan(beyond)], 0.0 if has_limit else 1e-9 * width
    if beyond.size and beyond.min() < low - slack:
        low = float(beyond.min()) if has_limit or beyond.min() > low - 10 * width else -math.inf
    if beyond.size and beyond.max() > high + slack:
        high = float(beyond.max()) if has_limit or beyond.max() < high + 10 * width else math.inf
    return low, high


def is_pole(f: Curve, x: float, sign: float, spread: float) -> bool:
    """Whether sign × f still grows on the last few thousand floats before `x`, as a cusp does not."""
    is_at_zero = abs(x) < 1e-30 * spread
    ways = spread * np.array([1e-100, 1e-150, 1e-200]) if is_at_zero else np.array([4096, 512, 64]) * np.spacing(abs(x))
    values = np.minimum(sign * f(x * (not is_at_zero) + np.outer([-1, 1], ways)), 1e300)
    outer, inner = np.diff(values).T
    return bool(((inner > 0.85 * outer) & (outer > 1e-6 * np.abs(values[:, 0]))).any() or (values == 1e300).any())


def moments(values: Array, weights: Array, is_bounded: bool) -> tuple[Array, Array]:
    """The mean and the central moments of orders 2 to 4, and the share of each that may lie beyond these values.

    That share is 1 if the terms do not die out, and then the moment does not exist.
    """
    weights = weights / weights.sum()
    centre = values[weights.argmax()]
    mean = centre + weights @ (values - centre)
    sizes, missing = np.abs(values - mean), np.zeros(4)
    typical = np.quantile(sizes, 0.9, weights=weights, method="inverted_cdf")
    if not is_bounded and sizes.max() > 1e3 * typical > 0:
        parts = np.log(sizes.max() / sizes) / np.log(sizes.max() / typical) // _OUTER_PART
        for order in range(4):
            terms = weights * (sizes / sizes.max()) ** (order + 1)
            outer, inner = (terms[parts == part].sum() / terms.sum() for part in (0, 1))
            diverges = (outer > 0.8 * inner and outer > 1e-8) or outer > 10 * inner > 0
            missing[order] = 1.0 if diverges else outer**2 / (inner - outer or 1)
    return np.array([mean, *(weights @ (values - mean) ** order for order in (2, 3, 4))]), np.abs(missing)
