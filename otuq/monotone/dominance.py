"""Dominance: which of many points lie below, or above, each of many others on every axis.

Sets of points are held as bits, so that an orthant is an intersection of one set for each axis, 64 points at a time.
"""

from __future__ import annotations

import itertools
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from otuq._base.validation import Array, Indices, Mask

Bits: TypeAlias = NDArray[np.uint64]

_WORD = 64  # bits
# These sizes change the time and the memory, never a result. They are choices, not tuned.
_BLOCK_POINTS = 2048  # indexed at once
_BLOCK_WORDS = 2**17  # of sets, held at once
_FEW_POINTS = 16  # against so few, a direct comparison is faster than an index
_FEW_PAIRS = 16_000  # and so it is for this many pairs in all
_WIDE_WORDS = 128  # from this width on, a table is accumulated row by row


def packed(mask: Mask) -> Bits:
    """A mask as a set of bits."""
    return np.packbits(np.append(mask, np.zeros(-len(mask) % _WORD, bool)), bitorder="little").view("<u8")


def sizes_of(sets: Bits) -> Indices:
    """The number of points in each set."""
    return np.asarray(np.bitwise_count(sets).sum(axis=-1, dtype=np.intp))


class OrthantIndex:
    """For each axis, the sets of the lowest `points` up to each of several cuts.

    With fewer `cuts` than points, an orthant loses the points between its corner and the nearest cut.
    """

    def __init__(self, points: Array, cuts: int | None = None) -> None:
        count = len(points)
        self.everything = packed(np.ones(count, bool))
        self._step = 1 if cuts is None else -(-count // cuts)
        self._sorted: list[Array] = []
        self._lowest: list[Bits] = []
        for values in points.T:
            order = np.argsort(values)
            table = np.zeros((-(-count // self._step) + 1, len(self.everything)), np.uint64)
            bits = np.uint64(1) << (order % _WORD).astype(np.uint64)
            np.bitwise_or.at(table, (np.arange(count) // self._step + 1, order // _WORD), bits)
            self._sorted.append(values[order])
            self._lowest.append(_accumulated(table))

    def below(self, corners: Array, among: Bits) -> Bits:
        """For each corner, the points of `among` that are nowhere above it."""
        sets = np.tile(among, (len(corners), 1))
        for limits, values, lowest in zip(corners.T, self._sorted, self._lowest, strict=True):
            sets &= lowest[np.searchsorted(values, limits, "right") // self._step]
        return sets

    def above(self, corners: Array, among: Bits) -> Bits:
        """For each corner, the points of `among` that are nowhere below it."""
        sets = np.tile(~among, (len(corners), 1))
        for limits, values, lowest in zip(corners.T, self._sorted, self._lowest, strict=True):
            sets |= lowest[-(-np.searchsorted(values, limits, "left") // self._step)]
        return np.invert(sets, out=sets)


def _accumulated(table: Bits) -> Bits:
    """Each set joined with those before it, in place."""
    if table.shape[1] < _WIDE_WORDS:
        return np.asarray(np.bitwise_or.accumulate(table, out=table))
    # NumPy accumulates column by column, which on wide tables misses the cache at every step.
    for earlier, row in itertools.pairwise(table):
        row |= earlier
    return table


def count_below(points: Array, corners: Array) -> Indices:
    """For each corner, how many of the points are nowhere above it."""
    if min(len(points), len(corners)) <= _FEW_POINTS or len(points) * len(corners) <= _FEW_PAIRS:
        holds = np.ones((len(corners), len(points)), bool)
        for limits, values in zip(corners.T, points.T, strict=True):
            holds &= values <= limits[:, None]
        return np.asarray(holds.sum(axis=1))
    counts = np.zeros(len(corners), np.intp)
    for start in range(0, len(points), _BLOCK_POINTS):
        index = OrthantIndex(points[start : start + _BLOCK_POINTS])
        rows = _BLOCK_WORDS // len(index.everything)
        for first in range(0, len(corners), rows):
            counts[first : first + rows] += sizes_of(index.below(corners[first : first + rows], index.everything))
    return counts


def is_above_any(points: Array, corners: Array) -> Mask:
    """Which points lie in the orthant above some corner, its faces included."""
    return count_below(corners, points) > 0


def is_below_any(points: Array, corners: Array) -> Mask:
    """Which points lie in the orthant below some corner, its faces included."""
    return is_above_any(-points, -corners)


def merged_front(front: Array, new: Array) -> Array:
    """The Pareto front of both: the points that are below no other. None of `front` is below another of it."""
    if not len(new):
        return front
    new = np.unique(new[~is_below_any(new, front)], axis=0)
    new = new[count_below(-new, -new) == 1]
    return np.concatenate([front[~is_below_any(front, new)], new])
