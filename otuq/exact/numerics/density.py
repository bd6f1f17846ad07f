"""A density as the numerics use it: smooth between knots, and evaluated at an offset from a knot.

A knot is a point where the density may be singular, and a piece is the interval between two knots. A tail of 1e-30 can
lie within 1e-15 of the end of a support, where a float has no digit left. The offset keeps those digits.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from otuq._base.validation import Array, Indices

EPS = float(np.finfo(float).eps)
# The manual's promise: a tail probability has this relative precision down to that size, or comes with a warning.
PRECISION = 1e-8
SMALLEST_TAIL = 1e-30

# The other constants are choices, checked only by the tests against closed forms.
# The floor: the probability at which an unbounded tail is cut. The cut then stands for the end of the support.
FLOOR = 1e-50
# From this order on, tabulating a density across a knot costs less than keeping the knot.
SMOOTH_ORDER = 6.5
# A tail is not cut if the cut would be this near to the end of the support, as a share of the way from the centre.
NEAR_THE_END = 0.05
# The most density evaluations that the convolutions of one law may use, at some three million a second.
_MOST_WORK = 9e7
# The cut of a tail is looked for between these powers of 2 times the spread, then bisected so many times.
_NEAREST_OCTAVE = -6.0
_FARTHEST_OCTAVE = 2.0**8
_HALVINGS = 12
# Density × distance only estimates a tail's probability, so at the cut it must be this many times below the floor.
_CUT_MARGIN = 20
# The density of the bulk is read at this share of the spread from the centre, which may be a pole.
_BESIDE_THE_CENTRE = 1e-9

# The logarithms of some values, and the relative errors of those values.
LogValues: TypeAlias = tuple[Array, Array]


class Intractable(Exception):
    """A method would need more time or memory than it is allowed. The text completes "it cannot be computed: ..."."""


_WORK_LEFT: ContextVar[list[float] | None] = ContextVar("work left", default=None)


@contextmanager
def limited_work() -> Iterator[None]:
    """Give `spend` a budget of `_MOST_WORK` density evaluations. Nested uses share one budget."""
    token = _WORK_LEFT.set(_WORK_LEFT.get() or [_MOST_WORK])
    try:
        yield
    finally:
        _WORK_LEFT.reset(token)


def spend(values: float) -> None:
    """Charge this many density evaluations to the budget, and raise `Intractable` once it is used up."""
    left = _WORK_LEFT.get()
    if left:
        left[0] -= values
        if left[0] < 0:
            raise Intractable("the convolution of its terms would take too long")


@dataclass(frozen=True)
class Density:
    """`evaluate(index, offset)` gives `LogValues` of the density at `knots[index] + offset`, for broadcast arrays.

    At a knot of order a, the singular part of the density is like distance^(a - 1): 1 is a jump and 2 a kink. A knot of
    infinite order only marks a place of interest, or the cut of a tail. `lost` bounds the probability that is missing
    from the lower and the upper tail. `mass` is what the density should integrate to.
    """

    knots: Array
    orders: Array
    evaluate: Callable[[Indices, Array], LogValues]
    lost: tuple[float, float] = (0.0, 0.0)
    mass: float = 1.0

    def scaled(self, scale: float, pivot: float = 0.0) -> Density:
        """The density of scale × (X - pivot)."""
        step = 1 if scale > 0 else -1
        last = len(self.knots) - 1

        def evaluate(index: Indices, offset: Array) -> LogValues:
            logs, errors = self.evaluate(index if scale > 0 else last - index, offset / scale)
            return logs - np.log(abs(scale)), errors

        below, above = self.lost[::step]
        return Density(((self.knots - pivot) * scale)[::step], self.orders[::step], evaluate, (below, above), self.mass)


def cut_of_tail(
    log_density: Callable[[Array], Array], ends: Array, spreads: Array, floor: Array | float, level: Array | None = None
) -> tuple[Array, Array]:
    """For several laws, the offset from the centre at which the tail falls to `floor`, and the probability beyond.

    The search reads the density, since few libraries have quantiles of level 1e-50. `log_density` takes offsets from
    the centres, and `ends` are the offsets of the supports' ends. A tail that needs no cut loses no probability.
    `level` is the logarithm of the density's integral, by default estimated as its central value × the spread.
    """
    signs = np.where(ends < 0, -1.0, 1.0)
    longest = np.log2(np.abs(ends) * (1 - NEAR_THE_END) / spreads)
    if level is None:
        level = log_density(signs * spreads * _BESIDE_THE_CENTRE) + np.log(spreads)
    threshold = np.log(floor / _CUT_MARGIN)

    def log_mass(octaves: Array) -> Array:
        distances = spreads * 2**octaves
        return np.asarray(np.nan_to_num(log_density(signs * distances) + np.log(distances) - level, nan=-np.inf))

    inner = np.full(len(ends), _NEAREST_OCTAVE)
    outer = np.zeros(len(ends))
    is_open = longest > _NEAREST_OCTAVE
    is_cut = np.zeros(len(ends), dtype=bool)
    octaves = 1.0
    while is_open.any() and octaves <= _FARTHEST_OCTAVE:
        outer = np.where(is_open, np.minimum(octaves, longest), outer)
        is_cut |= is_open & (log_mass(outer) < threshold)
        inner = np.where(is_open & ~is_cut, outer, inner)
        is_open &= ~is_cut & (outer < longest)
        octaves *= 2
    for _ in range(_HALVINGS if is_cut.any() else 0):
        middle = (inner + outer) / 2
        is_beyond = log_mass(middle) < threshold
        inner = np.where(is_beyond, inner, middle)
        outer = np.where(is_beyond, middle, outer)
    # A density that drops to 0 all at once, or never falls far enough, has lost more than the floor.
    lost = np.maximum(FLOOR, 2 * np.exp(log_mass(inner)))
    return signs * spreads * 2**inner, np.where(is_cut | (is_open & np.isinf(ends)), lost, 0.0)


def nearest_knots(knots: Array, x: Array) -> Indices:
    """For each point, the index of the nearest knot."""
    return np.searchsorted(knots[:-1] / 2 + knots[1:] / 2, x)


def running_sums(masses: Array) -> tuple[Array, Array]:
    """The sums before and after each boundary between `masses`. Multiples of 2^-40 add up with no rounding at all."""
    coarse = np.floor(masses * 2.0**40) / 2.0**40
    parts = np.array([coarse, masses - coarse])
    before = np.cumsum(parts, axis=1).sum(axis=0)
    after = np.cumsum(parts[:, ::-1], axis=1).sum(axis=0)
    return np.append(0.0, before), np.append(after[::-1], 0.0)


def sums_by(owners: Indices, values: Array, count: int = 0) -> Array:
    """For each k, the sum of the `values` whose entry of `owners` is k. There are at least `count` sums."""
    return np.asarray(np.bincount(owners, values, count), dtype=float)


def ranges(starts: Indices, stops: Indices) -> tuple[Indices, Indices]:
    """All the ranges(start, stop), concatenated: for each element, the number of its range, and the element."""
    counts = np.maximum(stops - starts, 0)
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts - starts)[owners]


def blocks(length: int, size: int) -> Iterator[slice]:
    """Consecutive slices of `size` entries, which bound the memory of a computation."""
    return (slice(start, start + size) for start in range(0, length, size))
