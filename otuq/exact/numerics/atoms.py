"""Discrete laws and their sums. On a lattice, a sum is the product of the generating functions.

Native because OpenTURNS refuses most sums of discrete laws.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from otuq._base.limits import EXACT_ATOMS
from otuq._base.validation import Array, Mask
from otuq.exact.numerics.density import EPS, FLOOR, OutOfReach, sums_by

# Values that differ by less than this share of their size are one atom.
SAME_ATOM = 8 * EPS
_LARGEST_DENOMINATOR = 10_000
_MOST_PRODUCTS = 5 * 10**9
_MOST_TILTS = 16
_WANTED = 1e-11


@dataclass(frozen=True)
class Atoms:
    """Increasing `values` and their `masses`, which may add up to less than 1. `lost` is as for a `Density`.

    A value that is a sum has the rounding of its `addends`, the sum of their magnitudes, however small it is itself.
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
        order = np.argsort(values[masses > 0], kind="stable")
        sizes = np.maximum(np.abs(values), scale)[masses > 0][order]
        values, masses = values[masses > 0][order], masses[masses > 0][order]
        is_new = np.diff(values, prepend=-np.inf) > SAME_ATOM * np.maximum(sizes, np.append(0, sizes[:-1]))
        starts = np.flatnonzero(is_new)
        if not starts.size:
            return cls(values, masses, lost, error)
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
        values, sizes = weight * self.values + shift, abs(weight) * self._sizes + abs(shift)
        return Atoms(values[::step], self.masses[::step], (below, above), self.error, sizes[::step])

    def trimmed(self) -> Atoms:
        """Without the tails beyond the floor."""
        first, last = (int(np.searchsorted(np.cumsum(masses), FLOOR)) for masses in (self.masses, self.masses[::-1]))
        if not (first or last) or first + last >= len(self.masses):
            return self
        kept, lost = slice(first, len(self.masses) - last), (self.lost[0] + FLOOR, self.lost[1] + FLOOR)
        return self._some(kept, lost, self.error)

    def __add__(self, other: Atoms) -> Atoms:
        """The law of the sum of two independent variables."""
        lost, error = (self.lost[0] + other.lost[0], self.lost[1] + other.lost[1]), self.error + other.error + EPS
        pairs, step = len(self.values) * len(other.values), _common_step(self, other)
        length = (np.ptp(self.values) + np.ptp(other.values)) / step if step else math.inf
        if length <= min(pairs, EXACT_ATOMS):
            masses, errors = _product(self._on_lattice(step), other._on_lattice(step))
            values = self.values[0] + other.values[0] + step * np.arange(len(masses))
            sizes = np.full(len(values), self.size + other.size)
            return _with_errors(Atoms(values, masses, lost, error, sizes), errors).trimmed()
        if pairs > EXACT_ATOMS:
            raise OutOfReach(
                f"it takes more than {EXACT_ATOMS:,} values. Round the weights, so that the values fall on a lattice"
            )
        values, masses = np.add.outer(self.values, other.values), np.outer(self.masses, other.masses)
        sizes = np.add.outer(self._sizes, other._sizes).ravel()
        return Atoms.merged(values.ravel(), masses.ravel(), lost, error, sizes).trimmed()

    def _on_lattice(self, step: float) -> Array:
        return sums_by(np.rint((self.values - self.values[0]) / step).astype(np.intp), self.masses)


def _common_step(first: Atoms, second: Atoms) -> float:
    """The step of a lattice that holds both sets of values, each from its own start; 0 if there is none."""
    gaps = np.concatenate([np.diff(first.values), np.diff(second.values)])
    if not gaps.size:
        return 0.0
    offsets = np.concatenate([first.values - first.values[0], second.values - second.values[0]])
    rounding, span, step = SAME_ATOM * (first.size + second.size), offsets.max(), gaps.min()
    while span / step <= 2 * EXACT_ATOMS:
        # The smallest gap has few digits, and the whole span has them all.
        ratios = np.append(gaps, span) / step
        misses = np.abs(ratios - np.rint(ratios))
        if misses.max() <= min(rounding / step * ratios.max(), 1e-3):
            exact = float(span / np.rint(span / step))
            return exact if np.abs(offsets - exact * np.rint(offsets / exact)).max() <= rounding else 0.0
        denominator = Fraction(float(ratios[misses.argmax()])).limit_denominator(_LARGEST_DENOMINATOR).denominator
        if denominator == 1:
            break
        step /= denominator
    return 0.0


def _product(first: Array, second: Array) -> tuple[Array, Array]:
    """The product of two polynomials with positive coefficients, and the errors of its own.

    Long ones are multiplied on circles by Fourier's transform, whose error is absolute; so each stretch of a tail gets
    the radius that makes it the bulk.
    """
    sparse, dense = sorted((first, second), key=np.count_nonzero)
    filled = np.flatnonzero(sparse)
    if 10 * len(filled) < len(sparse) and 10 * len(filled) * len(dense) <= _MOST_PRODUCTS:
        masses = np.zeros(len(first) + len(second) - 1)
        for start in filled:
            masses[start : start + len(dense)] += sparse[start] * dense
        return masses, np.zeros(len(masses))
    if len(first) * len(second) <= _MOST_PRODUCTS:
        masses = np.convolve(first, second)
        return masses, np.zeros(len(masses))
    from scipy import fft

    length = len(first) + len(second) - 1
    size, masses, errors = fft.next_fast_len(length, real=True), np.zeros(length), np.full(length, np.inf)

    def improve(tilt: float) -> None:
        logs = [np.log(factor) + tilt * np.arange(len(factor)) for factor in (first, second)]
        left, right = (np.exp(part - part.max()) for part in logs)
        product = fft.irfft(fft.rfft(left, size) * fft.rfft(right, size), size)[:length]
        factors = np.exp(logs[0].max() + logs[1].max() - tilt * np.arange(length))
        own = 4 * EPS * np.linalg.norm(left) * np.linalg.norm(right) * factors
        is_better = own < errors
        masses[is_better], errors[is_better] = (product * factors)[is_better], own[is_better]

    improve(0.0)
    for side in (0, -1):
        reached = -1
        for _ in range(_MOST_TILTS):
            good = np.flatnonzero(errors < _WANTED * masses)
            if good[side] == reached or masses[good[side]] < FLOOR / length:
                break
            reached, inner = good[side], good[len(good) // 50 if side == 0 else -1 - len(good) // 50]
            improve(float(np.log(masses[inner] / masses[reached]) / (reached - inner)) if reached != inner else 0.0)
    return masses, errors


def _with_errors(atoms: Atoms, errors: Array) -> Atoms:
    """Without the atoms that are no more than their `errors`. What is not a small share of a tail counts as lost."""
    masses = np.where(atoms.masses > 4 * errors, atoms.masses, 0.0)
    lost, error = atoms.lost, atoms.error
    if errors.any():
        below, above = np.cumsum(masses), np.cumsum(masses[::-1])[::-1]
        excess = errors * (errors > 10 * _WANTED * masses) * (errors > _WANTED / len(masses) * np.minimum(below, above))
        lost = (lost[0] + 5 * float(excess[below <= above].sum()), lost[1] + 5 * float(excess[below > above].sum()))
        error += 10 * _WANTED
    return atoms._some(masses > 0, lost, error)
