"""Which of many points lie below, or above, each of many others on every axis."""

from __future__ import annotations

import itertools
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from otuq._base.validation import Array, Indices, Mask

Bits: TypeAlias = NDArray[np.uint64]

_WORD = 64
_BLOCK_POINTS = 2048
_BLOCK_WORDS = 2**17
_FEW = 16
_WIDE = 128


def packed(mask: Mask) -> Bits:
    """A mask as a set of bits."""
    return np.packbits(np.append(mask, np.zeros(-len(mask) % _WORD, bool)), bitorder="little").view("<u8")


def sizes_of(sets: Bits) -> Indices:
    """The number of points in each set."""
    return np.asarray(np.bitwise_count(sets).sum(axis=-1, dtype=np.intp))


def _accumulated(table: Bits) -> Bits:
    """Each set joined with those before it, in place."""
    if table.shape[1] < _WIDE:
        return np.asarray(np.bitwise_or.accumulate(table, out=table))
    # NumPy accumulates column by column, which on wide tables misses the cache at every step.
    for earlier, row in itertools.pairwise(table):
        row |= earlier
    return table


class Ranking:
    """For each axis, the sets of the lowest `points`, so that an orthant is an intersection of one set an axis.

    With fewer `cuts` than points, an orthant loses the points between its corner and the nearest cut.
    """

    def __init__(self, points: Array, cuts: int | None = None) -> None:
        count = len(points)
        self._step = 1 if cuts is None else -(-count // cuts)
        self.everything = packed(np.ones(count, bool))
        self._sorted, self._lowest = [], []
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


def count_below(points: Array, corners: Array) -> Indices:
    """For each corner, how many of the points are nowhere above it."""
    counts = np.zeros(len(corners), np.intp)
    if len(points) * len(corners) <= _FEW * max(len(points), len(corners), 1000):
        holds = np.ones((len(corners), len(points)), bool)
        for limits, values in zip(corners.T, points.T, strict=True):
            holds &= values <= limits[:, None]
        return np.asarray(holds.sum(axis=1))
    for start in range(0, len(points), _BLOCK_POINTS):
        ranking = Ranking(points[start : start + _BLOCK_POINTS])
        rows = _BLOCK_WORDS // len(ranking.everything)
        for first in range(0, len(corners), rows):
            counts[first : first + rows] += sizes_of(ranking.below(corners[first : first + rows], ranking.everything))
    return counts
