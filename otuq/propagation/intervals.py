"""Confidence intervals on the mean and the standard deviation, for each kind of design.

Native: OpenTURNS gives none from a single Latin hypercube or Sobol design. The formula for independent draws would
hold for those too, but would be too wide by the whole gain in precision that those designs bring.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from otuq._base.validation import Array, Mask

# Unless a comment says otherwise, these constants are choices, not tuned.

# A Sobol design is cut into at least this many blocks, and fewer than twice as many.
_SOBOL_BLOCKS = 16
# The regression on a Latin hypercube has at most these rows, terms and degree, and at least these rows for each term.
_LHS_ROWS = 20_000
_LHS_TERMS = 300
_LHS_DEGREE = 3
_ROWS_PER_TERM = 5
# Its inputs count as dependent past a rank correlation of this many standard errors, or of the next value if lower.
_CHANCE_CORRELATION = 4
_LARGEST_CORRELATION = 0.6
# Terms are redundant under this share of the largest singular value.
_SMALLEST_SINGULAR_VALUE = 1e-9
# A run with more leverage has no reliable leave-one-out residual.
_HIGHEST_LEVERAGE = 0.99

# A sample of a long-tailed output mostly lacks the rare runs that carry its moments, and its own skewness and kurtosis
# are then too low as well. So an interval is lengthened on the side of the tail, by a share that falls as 1 / √n. The
# weights were set on simulated samples of 30 to 1,000 values, from lognormal, Pareto, Student and product laws, as
# about the least that cover 92 % at n = 100. benchmarks/intervals.py measures them on other laws too.
_MEAN_SKEWNESS_WEIGHT = 3.0
_SD_KURTOSIS_WEIGHT = 45.0
_SD_SQUARED_SKEWNESS_WEIGHT = 30.0
_LARGEST_SD_LENGTHENING = 2.5
# Skewness up to this many of its standard errors, √(6 / n) for a normal output, is put down to chance.
_CHANCE_SKEWNESS = 2.0
# With n = 100 runs, no interval holds if the kurtosis is over `_HIGHEST_KURTOSIS` √n; nor if it is over √n and the sd
# is over `_WIDEST_SD` interquartile ranges. Both constants scale as n^(-1/4), since intervals are then lengthened less.
_HIGHEST_KURTOSIS = 4.5
_WIDEST_SD = 4.0
_REFERENCE_RUNS = 100


def mean_half_width(x: Array, y: Array, sd: Array, design: str | None, confidence: float) -> Array:
    """Half the width of the interval on the mean of each column of `y`. `design` is None for independent draws."""
    independent = _student(len(y) - 1, confidence) * sd / math.sqrt(len(y))
    if design == "sobol" and len(y) >= 2 * _SOBOL_BLOCKS:
        return _sobol_half_width(y - y.mean(axis=0), confidence)
    if design == "lhs":
        return np.minimum(_latin_half_width(x, y, confidence), independent)
    return independent


def mean_interval(mean: Array, half_width: Array, skewness: Array, n: int) -> tuple[Array, Array]:
    """The interval of that `half_width`, lengthened on the side of a clear skew, whose tail the runs tend to miss."""
    skewness = np.nan_to_num(skewness)
    clear = np.maximum(np.abs(skewness) - _CHANCE_SKEWNESS * math.sqrt(6 / n), 0)
    added = half_width * _MEAN_SKEWNESS_WEIGHT * clear / math.sqrt(n)
    return mean - half_width - np.where(skewness < 0, added, 0), mean + half_width + np.where(skewness > 0, added, 0)


def sd_interval(
    sd: Array, kurtosis: Array, n: int, confidence: float, skewness: Array | float = 0.0
) -> tuple[Array, Array]:
    """The chi-square interval on the sd, stretched on a logarithmic scale when the sample's kurtosis is over 3.

    The chi-square interval alone holds for a normal output only, however many runs there are. The upper end allows
    for the part of a long tail that the runs have not met.
    """
    tail = (1 - confidence) / 2
    kurtosis = np.nan_to_num(kurtosis, nan=3.0)
    low, high = (math.sqrt((n - 1) / special.chdtri(n - 1, level)) for level in (tail, 1 - tail))
    # Var(log s²) is about (kurtosis - 1) / n, so this is the sd of log s² over that for a normal output.
    excess = np.sqrt(np.maximum(kurtosis - 1, 2) / 2)
    lengthening = np.minimum(tail_lengthening(kurtosis, n, skewness), _LARGEST_SD_LENGTHENING)
    return sd * low**excess, sd * high ** (excess * (1 + lengthening))


def tail_lengthening(kurtosis: Array, n: int, skewness: Array | float = 0.0) -> Array:
    """The share by which to lengthen the side of an interval where the true variance lies if the runs missed a tail."""
    weight = _SD_KURTOSIS_WEIGHT * np.maximum(kurtosis - 3, 0) + _SD_SQUARED_SKEWNESS_WEIGHT * np.square(skewness)
    return np.asarray(np.sqrt(np.nan_to_num(weight) / n))


def is_dominated_by_extremes(y: Array, sd: Array, kurtosis: Array) -> Mask:
    """For each column, whether so few runs carry its variance that it may be infinite, and no interval holds."""
    scaled_kurtosis = np.nan_to_num(kurtosis) / math.sqrt(len(y))
    strictness = (len(y) / _REFERENCE_RUNS) ** 0.25
    is_heavy = scaled_kurtosis > 1
    is_dominated = is_heavy & (scaled_kurtosis > _HIGHEST_KURTOSIS / strictness)
    first, third = np.quantile(y[:, is_heavy], [0.25, 0.75], axis=0)
    is_dominated[is_heavy] |= sd[is_heavy] > _WIDEST_SD / strictness * (third - first)
    return np.asarray(is_dominated)


def _student(dof: int, confidence: float) -> float:
    return float(special.stdtrit(dof, (1 + confidence) / 2))


def _step_variance(y: Array) -> Array:
    """What one run adds to the variance of the sum, if its stratum lies across the largest step in the output.

    The other runs cannot show it: they may all agree on a probability of 1/2 that is really 0.503.
    """
    return np.asarray(np.diff(np.sort(y, axis=0), axis=0).max(axis=0) ** 2 / 4)


def _sobol_half_width(centred: Array, confidence: float) -> Array:
    """Each block of 2^k consecutive rows is a scrambled net of its own, so blocks serve as replicates.

    The blocks fill each other's gaps, so their spread overestimates the error. The rows past the last whole block form
    smaller nets, one for each binary digit of their number, each with the variance of the blocks of its size.
    """
    n = len(centred)
    size = 2 ** int(math.log2(n // _SOBOL_BLOCKS))

    def variance_of_sum(rows: int) -> Array:
        return np.asarray(centred[: n - n % rows].reshape(n // rows, rows, -1).sum(axis=1).var(axis=0, ddof=1))

    variance = n // size * variance_of_sum(size) + _step_variance(centred)
    for digit in range(size.bit_length() - 1):
        if n >> digit & 1:
            variance += variance_of_sum(1 << digit)
    return np.asarray(_student(n // size - 1, confidence) * np.sqrt(variance) / n)


def _latin_half_width(x: Array, y: Array, confidence: float) -> Array:
    """A function of one input's stratum has the same sum in every Latin hypercube, so only the rest of y varies.

    That rest is measured by the leave-one-out residuals of polynomials in the inputs' ranks. Under dependence the
    argument fails, and the answer is infinite: the caller then keeps the interval for independent draws.
    """
    n = len(y)
    unknown = np.full(y.shape[1], np.inf)
    stride = math.ceil(n / _LHS_ROWS)
    x, y = x[::stride], y[::stride]
    x = x[:, np.ptp(x, axis=0) > 0]
    rows, dimension = x.shape
    degree = min(_LHS_DEGREE, min(rows // _ROWS_PER_TERM, _LHS_TERMS) // max(dimension, 1))
    if not (dimension and degree):
        return unknown
    # Tied values share one rank, so that the terms stay functions of the input.
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in x.T]) * (2 / rows) - 1
    largest = min(_CHANCE_CORRELATION / math.sqrt(rows), _LARGEST_CORRELATION)
    if dimension > 1 and np.abs(np.corrcoef(ranks.T) - np.eye(dimension)).max() > largest:
        return unknown
    terms = np.hstack([np.ones((rows, 1)), *(ranks**power for power in range(1, degree + 1))])
    vectors, singular_values, _ = np.linalg.svd(terms, full_matrices=False)
    basis = vectors[:, singular_values > _SMALLEST_SINGULAR_VALUE * singular_values[0]]
    centred = y - y.mean(axis=0)
    leverage = (basis**2).sum(axis=1, keepdims=True)
    if leverage.max() > _HIGHEST_LEVERAGE:
        return unknown
    variance = (((centred - basis @ (basis.T @ centred)) / (1 - leverage)) ** 2).mean(axis=0)
    variance += _step_variance(y) / n
    return np.asarray(_student(rows - basis.shape[1], confidence) * np.sqrt(variance / n))
