"""Discrete laws and their sums. On a lattice, a sum is the product of the generating functions.

Native because OpenTURNS refuses most sums of discrete laws, such as Poisson + binomial + geometric.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from otuq._base.limits import EXACT_ATOMS
from otuq._base.validation import Array, Mask
from otuq.exact.numerics.density import EPS, FLOOR, Intractable, sums_by

# These constants are choices, checked only by the tests against closed forms.
# Values that differ by less than this share of their size are one atom.
SAME_ATOM = 8 * EPS
# A lattice's step is the smallest gap divided by whole numbers up to this. Gaps may be off it by this share of a step.
_LARGEST_DENOMINATOR = 10_000
_LARGEST_MISS = 1e-3
# Polynomials are multiplied directly up to this many products. One is sparse if under 1 / `_SPARSE` of it is nonzero.
_MOST_PRODUCTS = 5 * 10**9
_SPARSE = 10
# Longer ones take up to so many Fourier transforms for each tail, to reach this relative precision.
_MOST_TILTS = 16
LATTICE_PRECISION = 1e-11
# Each tilt cancels the slope of the log coefficients, measured over the outermost 1 / this of the precise ones.
_SLOPE_DIVISOR = 50


@dataclass(frozen=True)
class Atoms:
    """Increasing `values` and their `masses`, which may add up to less than 1 and have the relative `error`.

    `lost` is as for a `Density`. For a value that is a sum, `addends` is the sum of the magnitudes of its terms. That
    sets its rounding error, however small the value itself is.
    """

    values: Array
    masses: Array
    lost: tuple[float, float] = (0.0, 0.0)
    error: float = EPS
    addends: Array | None = None

    @classmethod
    def merged(
        cls,
        values: Array,
        masses: Array,
        lost: tuple[float, float] = (0.0, 0.0),
        error: float = EPS,
        scale: Array | float = 0,
    ) -> Atoms:
        """Atoms in any order. Values that differ by rounding, their own or that of `scale`, become one."""
        order = np.flatnonzero(masses > 0)
        order = order[np.argsort(values[order], kind="stable")]
        sizes = np.maximum(np.abs(values), scale)[order]
        values = values[order]
        masses = masses[order]
        if not order.size:
            return cls(values, masses, lost, error)
        is_new = np.diff(values, prepend=-np.inf) > SAME_ATOM * np.maximum(sizes, np.append(0, sizes[:-1]))
        starts = np.flatnonzero(is_new)
        return cls(values[starts], np.add.reduceat(masses, starts), lost, error, np.maximum.reduceat(sizes, starts))

    @cached_property
    def mass(self) -> float:
        """The probability of all the atoms."""
        return float(self.masses.sum())

    @property
    def size(self) -> float:
        """The largest magnitude that the values were computed from."""
        return float(self._sizes.max())

    @property
    def _sizes(self) -> Array:
        return np.abs(self.values) if self.addends is None else self.addends

    def _some(self, kept: slice | Mask, lost: tuple[float, float], error: float) -> Atoms:
        return Atoms(self.values[kept], self.masses[kept], lost, error, self._sizes[kept])

    def scaled(self, weight: float, shift: float = 0.0) -> Atoms:
        """The law of weight × X + shift."""
        step = 1 if weight > 0 else -1
        below, above = self.lost[::step]
        values = weight * self.values + shift
        sizes = abs(weight) * self._sizes + abs(shift)
        return Atoms(values[::step], self.masses[::step], (below, above), self.error, sizes[::step])

    def trimmed(self) -> Atoms:
        """Without the outermost atoms of each tail that together hold less than `FLOOR`."""
        first, last = (int(np.searchsorted(np.cumsum(masses), FLOOR)) for masses in (self.masses, self.masses[::-1]))
        if not (first or last) or first + last >= len(self.masses):
            return self
        lost = (self.lost[0] + FLOOR, self.lost[1] + FLOOR)
        return self._some(slice(first, len(self.masses) - last), lost, self.error)

    def __add__(self, other: Atoms) -> Atoms:
        """The law of the sum of two independent variables: on their lattice if it is shorter than all the pairs."""
        lost = (self.lost[0] + other.lost[0], self.lost[1] + other.lost[1])
        error = self.error + other.error + EPS
        pairs = len(self.values) * len(other.values)
        step = _common_step(self, other)
        length = (np.ptp(self.values) + np.ptp(other.values)) / step if step else math.inf
        if length <= min(pairs, EXACT_ATOMS):
            masses, errors = _polynomial_product(self._on_lattice(step), other._on_lattice(step))
            values = self.values[0] + other.values[0] + step * np.arange(len(masses))
            sizes = np.full(len(values), self.size + other.size)
            return Atoms(values, masses, lost, error, sizes)._above_errors(errors).trimmed()
        if pairs > EXACT_ATOMS:
            raise Intractable(
                f"it takes more than {EXACT_ATOMS:,} values. Round the weights, so that the values fall on a lattice"
            )
        values = np.add.outer(self.values, other.values).ravel()
        masses = np.outer(self.masses, other.masses).ravel()
        return Atoms.merged(values, masses, lost, error, np.add.outer(self._sizes, other._sizes).ravel()).trimmed()

    def _on_lattice(self, step: float) -> Array:
        return sums_by(np.rint((self.values - self.values[0]) / step).astype(np.intp), self.masses)

    def _above_errors(self, errors: Array) -> Atoms:
        """Drop the masses under 4 times their `errors`. An error that is significant in a tail is added to `lost`."""
        masses = np.where(self.masses > 4 * errors, self.masses, 0.0)
        if not errors.any():
            return self._some(masses > 0, self.lost, self.error)
        below = np.cumsum(masses)
        above = np.cumsum(masses[::-1])[::-1]
        allowed = 10 * LATTICE_PRECISION
        shows = (errors > allowed * masses) & (errors > LATTICE_PRECISION / len(masses) * np.minimum(below, above))
        # A dropped atom is up to 4 errors, and is itself off by one.
        lower, upper = (5 * float((errors * shows)[side].sum()) for side in (below <= above, below > above))
        return self._some(masses > 0, (self.lost[0] + lower, self.lost[1] + upper), self.error + allowed)


def _common_step(first: Atoms, second: Atoms) -> float:
    """The step of a lattice that holds both sets of values, each from its own start; 0 if there is none."""
    gaps = np.concatenate([np.diff(first.values), np.diff(second.values)])
    if not gaps.size:
        return 0.0
    offsets = np.concatenate([first.values - first.values[0], second.values - second.values[0]])
    rounding = SAME_ATOM * (first.size + second.size)
    span = offsets.max()
    step = gaps.min()
    while span / step <= 2 * EXACT_ATOMS:
        ratios = np.append(gaps, span) / step
        misses = np.abs(ratios - np.rint(ratios))
        if misses.max() <= min(rounding / step * ratios.max(), _LARGEST_MISS):
            # The step is recomputed from the whole span, whose relative rounding is far less than the smallest gap's.
            exact = float(span / np.rint(span / step))
            return exact if np.abs(offsets - exact * np.rint(offsets / exact)).max() <= rounding else 0.0
        denominator = Fraction(float(ratios[misses.argmax()])).limit_denominator(_LARGEST_DENOMINATOR).denominator
        if denominator == 1:
            break
        step /= denominator
    return 0.0


def _polynomial_product(first: Array, second: Array) -> tuple[Array, Array]:
    """The coefficients of the product of two polynomials with positive coefficients, and their errors past rounding."""
    length = len(first) + len(second) - 1
    sparse, dense = sorted((first, second), key=np.count_nonzero)
    filled = np.flatnonzero(sparse)
    if _SPARSE * len(filled) < len(sparse) and _SPARSE * len(filled) * len(dense) <= _MOST_PRODUCTS:
        masses = np.zeros(length)
        for start in filled:
            masses[start : start + len(dense)] += sparse[start] * dense
        return masses, np.zeros(length)
    if len(first) * len(second) <= _MOST_PRODUCTS:
        return np.convolve(first, second), np.zeros(length)
    return _product_by_tilted_fft(first, second)


def _product_by_tilted_fft(first: Array, second: Array) -> tuple[Array, Array]:
    """An FFT's error is absolute. So coefficient k is tilted by exp(tilt k), making each part of a tail the peak."""
    from scipy import signal

    length = len(first) + len(second) - 1
    masses = np.zeros(length)
    errors = np.full(length, np.inf)

    def improve(tilt: float) -> None:
        logs = [np.log(factor) + tilt * np.arange(len(factor)) for factor in (first, second)]
        left, right = (np.exp(part - part.max()) for part in logs)
        factors = np.exp(logs[0].max() + logs[1].max() - tilt * np.arange(length))
        own = 4 * EPS * np.linalg.norm(left) * np.linalg.norm(right) * factors
        is_better = own < errors
        masses[is_better] = (signal.fftconvolve(left, right) * factors)[is_better]
        errors[is_better] = own[is_better]

    improve(0.0)
    for side in (0, -1):
        reached = -1
        for _ in range(_MOST_TILTS):
            precise = np.flatnonzero(errors < LATTICE_PRECISION * masses)
            if precise[side] == reached or masses[precise[side]] < FLOOR / length:
                break
            reached = precise[side]
            depth = len(precise) // _SLOPE_DIVISOR
            inner = precise[depth if side == 0 else -1 - depth]
            improve(float(np.log(masses[inner] / masses[reached]) / (reached - inner)) if reached != inner else 0.0)
    return masses, errors
