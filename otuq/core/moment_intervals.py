"""Confidence intervals on the mean and the standard deviation, for each kind of design.

Native: OpenTURNS gives none from a single Latin hypercube or Sobol design. The formula for independent draws would
hold for those too, but would be too wide by the very factor for which they were chosen.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from otuq.core.checks import Array

_SOBOL_BLOCKS = 16
_LHS_ROWS = 20_000
_LHS_TERMS = 300
_LHS_DEGREE = 3
_ROWS_PER_TERM = 5


def mean_half_width(x: Array, y: Array, sd: Array, design: str | None, confidence: float) -> Array:
    """Half the width of the interval on the mean of each column of `y`. `design` is None for independent draws."""
    independent = _student(len(y) - 1, confidence) * sd / math.sqrt(len(y))
    if design == "sobol" and len(y) >= 2 * _SOBOL_BLOCKS:
        return _sobol_half_width(y - y.mean(axis=0), confidence)
    if design == "lhs":
        return np.minimum(_latin_half_width(x, y, confidence), independent)
    return independent


def sd_interval(sd: Array, kurtosis: Array, n: int, confidence: float) -> tuple[Array, Array]:
    """An interval on the logarithm of the variance, from the sample's kurtosis; never narrower than its normal form.

    The chi-square interval alone holds for a normal output only, however many runs there are.
    """
    tail = (1 - confidence) / 2
    low, high = (math.sqrt((n - 1) / special.chdtri(n - 1, level)) for level in (tail, 1 - tail))
    excess = np.sqrt(np.maximum(np.nan_to_num(kurtosis, nan=3.0) - 1, 2) / 2)
    return sd * low**excess, sd * high**excess


def _student(dof: int, confidence: float) -> float:
    return float(special.stdtrit(dof, (1 + confidence) / 2))


def _step_variance(y: Array) -> Array:
    """What one run adds to the variance of the sum, if its stratum lies across the largest step in the output.

    The other runs cannot show it: they may all agree on a probability of 1/2 that is really 0.503.
    """
    return np.asarray(np.diff(np.sort(y, axis=0), axis=0).max(axis=0) ** 2 / 4)


def _sobol_half_width(centred: Array, confidence: float) -> Array:
    """Each block of 2^k consecutive rows is a scrambled net of its own, so blocks serve as replicates.

    They fill each other's gaps, which makes their spread an overestimate. The rows past the last whole block form
    smaller nets, one for each binary digit of their number, each with the variance of the blocks of its size.
    """
    n = len(centred)
    size = 1 << int(math.log2(n // _SOBOL_BLOCKS))

    def variance_of_sum(rows: int) -> Array:
        return np.asarray(centred[: n - n % rows].reshape(n // rows, rows, -1).sum(axis=1).var(axis=0, ddof=1))

    variance = n // size * variance_of_sum(size) + _step_variance(centred)
    for digit in range(size.bit_length() - 1):
        if n >> digit & 1:
            variance += variance_of_sum(1 << digit)
    return _student(n // size - 1, confidence) * np.sqrt(variance) / n


def _latin_half_width(x: Array, y: Array, confidence: float) -> Array:
    """A function of one input's stratum has the same sum in every Latin hypercube, so only the rest of y varies.

    That rest is measured by the leave-one-out residuals of polynomials in the inputs' ranks. Under dependence the
    argument fails, and the answer is infinite: the caller then keeps the interval for independent draws.
    """
    n, unknown = len(y), np.full(y.shape[1], np.inf)
    every = -(-n // _LHS_ROWS)
    x, y = x[::every], y[::every]
    x = x[:, np.ptp(x, axis=0) > 0]
    rows, dimension = x.shape
    degree = min(_LHS_DEGREE, min(rows // _ROWS_PER_TERM, _LHS_TERMS) // max(dimension, 1))
    if not (dimension and degree):
        return unknown
    # Tied values share one rank, so that the terms stay functions of the input.
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in x.T]) * (2 / rows) - 1
    if dimension > 1 and np.abs(np.corrcoef(ranks.T) - np.eye(dimension)).max() > min(4 / math.sqrt(rows), 0.6):
        return unknown
    terms = np.hstack([np.ones((rows, 1)), *(ranks**power for power in range(1, degree + 1))])
    vectors, strengths, _ = np.linalg.svd(terms, full_matrices=False)
    basis, centred = vectors[:, strengths > 1e-9 * strengths[0]], y - y.mean(axis=0)
    leverage = (basis**2).sum(axis=1, keepdims=True)
    if leverage.max() > 0.99:
        return unknown
    variance = (((centred - basis @ (basis.T @ centred)) / (1 - leverage)) ** 2).mean(axis=0)
    variance += _step_variance(y) / n
    return np.asarray(_student(rows - basis.shape[1], confidence) * np.sqrt(variance / n))
