"""A density as the numerics see it: smooth between knots, and asked for at an offset from a knot.

A tail of 1e-30 can lie within 1e-15 of the end of a support, where a float has no digit left. The offset keeps them.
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
# The probability at which an endless tail is cut.
FLOOR = 1e-50
# A tail probability that has a larger relative error comes with a warning, unless it is below the smallest.
PRECISION, SMALLEST_TAIL = 1e-8, 1e-30
# From this order on, a table follows a density across a knot at less cost than it takes to know the knot.
SMOOTH_ORDER = 6.5

# The logarithm of some values, and their relative errors.
Values: TypeAlias = tuple[Array, Array]


class OutOfReach(Exception):
    """A method would need more time or memory than it is allowed. The text completes "it cannot be computed: ..."."""


_WORK_LEFT: ContextVar[list[float] | None] = ContextVar("work left", default=None)
# Values of a density, at some three million a second.
_MOST_WORK = 9e7


@contextmanager
def limited_work() -> Iterator[None]:
    """Within this, `spend` counts."""
    token = _WORK_LEFT.set(_WORK_LEFT.get() or [_MOST_WORK])
    try:
        yield
    finally:
        _WORK_LEFT.reset(token)


def spend(values: float) -> None:
    """Count the values that convolutions ask for, and give up past the limit."""
    if left := _WORK_LEFT.get():
        left[0] -= values
        if left[0] < 0:
            raise OutOfReach("the convolution of its terms would take too long")


@dataclass(frozen=True)
class Density:
    """`evaluate(index, offset)` gives the density at `knots[index] + offset`, for arrays that broadcast.

    At a knot of order a, the rough part of the density is like distance^(a - 1): 1 is a jump and 2 a kink. A knot of
    infinite order only marks a place of interest, or the cut of a tail. `lost` bounds the probability that is missing
    from the lower and the upper tail. `mass` is what the density should integrate to.
    """

    knots: Array
    orders: Array
    evaluate: Callable[[Indices, Array], Values]
    lost: tuple[float, float] = (0.0, 0.0)
    mass: float = 1.0

    def scaled(self, scale: float, pivot: float = 0.0) -> Density:
        """The density of scale × (X - pivot)."""
        step, last = (1 if scale > 0 else -1), len(self.knots) - 1

        def evaluate(index: Indices, offset: Array) -> Values:
            logs, errors = self.evaluate(index if scale > 0 else last - index, offset / scale)
            return logs - np.log(abs(scale)), errors

        below, above = self.lost[::step]
        return Density(((self.knots - pivot) * scale)[::step], self.orders[::step], evaluate, (below, above), self.mass)


def nearest_knots(knots: Array, x: Array) -> Indices:
    """For each point, the index of the knot next to it."""
    return np.searchsorted(knots[:-1] / 2 + knots[1:] / 2, x)


def gap(total: Array, first: Array, second: Array, scale: float = 0.0) -> Array:
    """total - first - second, or 0 if `total` is that sum but for rounding, of the terms or of numbers like `scale`."""
    difference = total - (first + second)
    return np.where(np.abs(difference) <= 4 * EPS * (np.abs(first) + np.abs(second) + scale), 0.0, difference)


def log_ratio(anchor: Array, offset: Array | float, reference: Array | float) -> Array:
    """log((anchor + offset) / reference), to the last digit next to the reference too."""
    excess = ((anchor - reference) + offset) / reference
    return np.where(np.abs(excess) < 0.5, np.log1p(excess), np.log((anchor + offset) / reference))


def running_sums(masses: Array) -> tuple[Array, Array]:
    """The sums before and after each boundary between `masses`. Multiples of 2^-40 add up with no rounding at all."""
    coarse = np.floor(masses * 2.0**40) / 2.0**40
    parts = np.array([coarse, masses - coarse])
    before, after = np.cumsum(parts, axis=1).sum(axis=0), np.cumsum(parts[:, ::-1], axis=1).sum(axis=0)
    return np.append(0.0, before), np.append(after[::-1], 0.0)


def sums_by(owners: Indices, values: Array, count: int = 0) -> Array:
    """The sum of the values of each owner, for `count` owners at least."""
    return np.asarray(np.bincount(owners, values, count), dtype=float)


def ranges(starts: Indices, stops: Indices) -> tuple[Indices, Indices]:
    """Every index of every range, with the number of the range that it belongs to."""
    counts = np.maximum(stops - starts, 0)
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts - starts)[owners]


# MERGED Where a tail can be cut. The search reads the density, since few libraries have quantiles of level 1e-50.

# An end stays if the law comes this near to it, as a share of the way from its centre.
NEAR_THE_END = 0.05
_FARTHEST = 2.0**8
_HALVINGS = 12


def cut_of_tail(
    log_density: Callable[[Array], Array], ways: Array, spreads: Array, floor: Array | float, level: Array | None = None
) -> tuple[Array, Array]:
    """For several laws, the offset from the centre at which the tail falls to `floor`, and what lies beyond.

    `log_density` takes offsets from the centres, and `ways` are those of the ends. A law that reaches its end has lost
    nothing. `level` is the logarithm of the density's integral, by default that of its bulk.
    """
    signs, longest = np.where(ways < 0, -1.0, 1.0), np.log2(np.abs(ways) * (1 - NEAR_THE_END) / spreads)
    level = log_density(signs * spreads * 1e-9) + np.log(spreads) if level is None else level

    def log_mass(octaves: Array) -> Array:
        distances = spreads * 2**octaves
        return np.asarray(np.nan_to_num(log_density(signs * distances) + np.log(distances) - level, nan=-np.inf))

    inner, outer, is_open = np.full(len(ways), -6.0), np.zeros(len(ways)), longest > -6
    is_cut, octaves = np.zeros(len(ways), dtype=bool), 1.0
    while is_open.any() and octaves <= _FARTHEST:
        outer = np.where(is_open, np.minimum(octaves, longest), outer)
        is_cut |= is_open & (log_mass(outer) < np.log(floor / 20))
        inner = np.where(is_open & ~is_cut, outer, inner)
        is_open &= ~is_cut & (outer < longest)
        octaves *= 2
    for _ in range(_HALVINGS if is_cut.any() else 0):
        middle = (inner + outer) / 2
        is_beyond = log_mass(middle) < np.log(floor / 20)
        inner, outer = np.where(is_beyond, inner, middle), np.where(is_beyond, middle, outer)
    # A density that drops to 0 all at once, or never falls far enough, has lost more than the floor.
    lost = np.maximum(FLOOR, 2 * np.exp(log_mass(inner)))
    return signs * spreads * 2**inner, np.where(is_cut | (is_open & np.isinf(ways)), lost, 0.0)
