"""The generating function of the sum of a column of terms.

The small terms count only through a few sums of their cumulants, so a million of them cost no more to evaluate than
one. What is small depends on the argument, so the sums are kept by octave of size.
"""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from otuq._base.validation import Array, Indices
from otuq.exact.numerics.density import EPS, OutOfReach, sums_by
from otuq.exact.numerics.panels import Interpolation
from otuq.exact.terms.column import TERMS_AT_ONCE, Column
from otuq.exact.terms.standard import DEGREES, Arguments

# A term is small when |z| × radius is below the first: the cumulants left out are then within rounding. Where fewer
# digits will do, the bound rises up to the second.
_SMALL, _FAIRLY_SMALL = 1 / 8, 1 / 2
# From so many large terms on, those of one kind with |z| × sd below the second are interpolated in their scale.
_MANY_TERMS, _SMOOTH, _SCALES = 1000, 0.5, Interpolation(12)
_FEW_TERMS, _LITTLE_ROUNDING = 128, 32
_VALUES_AT_ONCE = 32_768
_MOST_VALUES = 100_000_000


class _Octaves(NamedTuple):
    """`radii` are the largest radii, below 2^exponent. `series[k]` is in powers of z × 2^exponent.

    Both are for all the terms up to octave k.
    """

    exponents: Indices
    radii: Array
    series: Array


class Generating:
    """Each term's signed radius is a fraction of a power of two, whose exponent gives its octave."""

    def __init__(self, column: Column) -> None:
        self._column = column
        self._fractions, exponents = np.frexp(column.scale * column.standard.radius[column.kind])
        self._octave, self._lowest = (exponents - exponents.min()).astype(np.intp), int(exponents.min())
        self._large_by_octave: dict[int, Column] = {}
        # For a few terms, setting the small ones apart gains neither time nor digits.
        is_few = len(column) <= _FEW_TERMS and column.standard.is_precise_near_zero
        self._is_short = is_few and np.linalg.norm(_bulk(column)) <= _LITTLE_ROUNDING

    @cached_property
    def _octaves(self) -> _Octaves:
        column, fractions, octave = self._column, self._fractions, self._octave
        sums = np.zeros((len(DEGREES), octave.max() + 1))
        for start in range(0, len(column), TERMS_AT_ONCE):
            rows = slice(start, start + TERMS_AT_ONCE)
            powers = column.count[rows] * fractions[rows]
            for line, coefficients in enumerate(column.standard.series(column.kind[rows])):
                powers *= fractions[rows]
                if coefficients.any():
                    sums[line] += sums_by(octave[rows], powers * coefficients, sums.shape[1])
        for step in range(1, sums.shape[1]):
            sums[:, step] += sums[:, step - 1] * 0.5**DEGREES
        exponents, largest = self._lowest + np.arange(sums.shape[1]), np.zeros(sums.shape[1])
        np.maximum.at(largest, octave, np.abs(fractions))
        return _Octaves(exponents, np.maximum.accumulate(np.ldexp(largest, exponents)), sums.T)

    def decay(self, frequencies: Array) -> Array:
        """A guess at log |φ|: each octave of terms falls like the gamma law of its variance and its orders."""
        column, octave = self._column, self._octave
        unit = column.sd.max()
        variances = sums_by(octave, column.count * (column.sd / unit) ** 2)
        orders = sums_by(octave, column.count * np.minimum(column.standard.order, 1e9)[column.kind])
        variances, orders = variances[orders > 0], orders[orders > 0]
        return np.asarray(np.log1p(np.outer((frequencies * unit) ** 2, variances / orders)) @ (-orders / 2))

    def log_mgf(self, tilts: Array, frequencies: Array, side: int | None, weight: float = 1.0) -> tuple[Any, Array]:
        """log E exp(z (Y - origin)) at z = tilt + i frequency, and the size of what was added up to get it.

        There is one tilt and evenly spaced frequencies, or else one frequency, 0. The origin of the sum Y is its mean,
        or its end on that `side`. Values that count with a small `weight` are given to fewer digits.
        """
        column, z = self._column, tilts + 1j * frequencies
        if self._is_short:
            values, sizes = _direct(column, z, side)
            return values, sizes + np.abs(values)
        octaves = self._octaves
        bound = _SMALL / max(weight ** (1 / DEGREES[-1]), _SMALL / _FAIRLY_SMALL)
        smalls = np.searchsorted(octaves.radii, bound / np.abs(z), side="right")
        values, sizes = np.zeros(len(z), dtype=complex), np.zeros(len(z))
        for run in np.split(np.arange(len(z)), np.flatnonzero(np.diff(smalls)) + 1):
            small, at = int(smalls[run[0]]), z[run]
            if small:
                scaled = at * 2.0 ** float(octaves.exponents[small - 1])
                values[run] = np.vander(scaled, DEGREES[-1] + 1, increasing=True)[:, 2:] @ octaves.series[small - 1]
                if side is not None:
                    values[run] += at * (column.count * (column.mean - column.ends[side]))[self._octave < small].sum()
            if small < len(octaves.exponents):
                large = self._large(small)
                is_plain = side is None and (weight == 0 or not at.real.any())
                if is_plain and len(large) > _MANY_TERMS and large.standard.cost > 1:
                    large = _interpolated(large, _SMOOTH / np.abs(at).max())
                direct, sizes[run] = _direct(large, at, side)
                values[run] += direct
        return values, sizes + np.abs(values)

    def _large(self, octave: int) -> Column:
        """The terms from that octave up, those that are alike as one."""
        if octave not in self._large_by_octave:
            large = self._column.take(self._octave >= octave)
            if len(large) > 16:
                keys = large.scale + 1j * large.standard.keys[large.kind]
                _, rows, alike = np.unique(keys, return_index=True, return_inverse=True)
                large = dataclasses.replace(large.take(rows), count=sums_by(alike, large.count))
            self._large_by_octave[octave] = large
        return self._large_by_octave[octave]


def _bulk(column: Column) -> Array:
    """The rounding of each term's own generating function, in units of the last digit."""
    standard = column.standard
    return np.asarray(column.count * (1 + (standard.sd / standard.radius)[column.kind] ** 2 + standard.error / EPS))


def _interpolated(column: Column, largest_sd: float) -> Column:
    """Nearly the same sum, where many terms differ by their scale alone: a few stand for each octave of them.

    Their counts are sums of Lagrange's polynomials. That needs a function that is smooth in the scale, as it is for
    terms up to that standard deviation.
    """
    fractions, exponents = np.frexp(column.scale)
    keys = column.kind + 1j * np.sign(fractions) * np.ldexp(1.0, exponents)
    distinct, groups, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    is_dense = (sizes > 2 * len(_SCALES.nodes)) & (
        np.abs(distinct.imag) * column.standard.sd[distinct.real.astype(np.intp)] <= largest_sd
    )
    if not (is_replaced := is_dense[groups]).any():
        return column
    basis = chebyshev.chebvander(2 * np.log2(2 * np.abs(fractions[is_replaced])) - 1, len(_SCALES.nodes) - 1)
    sums = np.column_stack(
        [sums_by(groups[is_replaced], column.count[is_replaced] * line, len(distinct)) for line in basis.T]
    )
    counts = sums[is_dense] @ _SCALES.coefficients(np.eye(len(_SCALES.nodes))).T
    kept = column.take(~is_replaced)
    kinds = np.append(kept.kind, np.repeat(distinct.real[is_dense].astype(np.intp), len(_SCALES.nodes)))
    scales = np.append(kept.scale, np.outer(distinct.imag[is_dense], 2 ** (_SCALES.nodes - 1)))
    return dataclasses.replace(
        Column.placed(column.standard, kinds, 0, scales, -np.inf, np.inf, (0, 0)), count=np.append(kept.count, counts)
    )


def _direct(column: Column, z: Any, side: int | None) -> tuple[Any, Array]:
    """The logarithm of the generating function term by term, and the size of what was added up."""
    # Without a frequency, each value takes a quadrature of its own.
    if len(column) * len(z) * column.standard.cost ** (1 if z.imag.any() else 1.7) > _MOST_VALUES:
        raise OutOfReach("its characteristic function takes too long")
    if (size := max(_VALUES_AT_ONCE // len(z), 1)) < len(column):
        blocks = [
            _direct(column.take(np.arange(at, min(at + size, len(column)))), z, side)
            for at in range(0, len(column), size)
        ]
        return sum(block[0] for block in blocks), np.linalg.norm([block[1] for block in blocks], axis=0)
    if z.imag.any():
        step = (z[-1].imag - z[0].imag) / max(len(z) - 1, 1)
        arguments = Arguments(
            column.kind, column.scale * z[0].real, column.scale * z[0].imag, column.scale * step, len(z)
        )
    else:
        tilts = np.outer(column.scale, z.real).ravel()
        arguments = Arguments(np.repeat(column.kind, len(z)), tilts, 0 * tilts, 0 * tilts, 1)
    real, imaginary, edges = (part.reshape(len(column), -1) for part in column.standard.transform(arguments))
    origins = column.standard.mean[column.kind] if side is None else column.on_side(column.standard.ends, side)
    slopes = (column.count * column.scale)[:, None] * (edges - origins[:, None])
    # Each term is brought to the origin by itself, so that what cancels is small.
    real, imaginary = (
        column.count[:, None] * real + slopes * z.real,
        column.count[:, None] * imaginary + slopes * z.imag,
    )
    sizes = np.linalg.norm(_bulk(column)) + np.abs(z) * np.linalg.norm(slopes, axis=0)
    return real.sum(axis=0) + 1j * imaginary.sum(axis=0), sizes
