"""The volume of a union of orthants, and that of its complement, each as a sum of disjoint boxes.

Native because hypervolume libraries give only the union, from which a small complement cannot be recovered, and cannot
stop early on the safe side. In each cell the largest orthant is counted, and what is left around it is split into one
cell for each axis. Many cells are treated at once, the largest first.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from otuq._base.validation import Array, Indices, Mask

# Coordinates read before the cells that are left are given up. It counts work, not time, so that answers repeat.
WORK = 60_000_000
_CHUNK_VALUES = 2**17
_HELD_VALUES = 2**22
_SIZE_STEP = 8.0
_NEGLIGIBLE = 1e-14


class Split(NamedTuple):
    """For each box: the volume inside the union, the volume outside it, and the volume that was not looked into."""

    covered: Array
    free: Array
    unknown: Array


class _Cells(NamedTuple):
    """Boxes, axis by axis, each with the `counts` orthants that reach into it, which `members` lists in turn."""

    low: Array
    high: Array
    size: Array
    root: Indices
    counts: Indices
    members: Indices

    @property
    def values(self) -> int:
        """The numbers that they take in memory, nearly."""
        return 2 * self.low.size + self.members.size

    def only(self, kept: Mask) -> _Cells:
        chosen = np.flatnonzero(kept)
        boxes = [field.take(chosen, axis=-1) for field in self[:-1]]
        return _Cells._make([*boxes, self.members[kept.repeat(self.counts)]])

    def chunks(self) -> Iterator[_Cells]:
        """The same cells, in groups small enough for the processor's cache."""
        ends = np.concatenate([[0], self.counts.cumsum()])
        # Each cell may give one part for each axis, which is what takes the room when axes are many.
        costs = ends + np.arange(len(ends)) * (len(self.low) // 8)
        cuts = np.searchsorted(costs, np.arange(0, costs[-1], max(_CHUNK_VALUES // len(self.low), 1)))
        cuts = np.unique(np.append(cuts, len(self.counts)))
        for start, stop in itertools.pairwise(cuts):
            yield _Cells._make(
                [*(field[..., start:stop] for field in self[:-1]), self.members[ends[start] : ends[stop]]]
            )


def split_boxes(low: Array, high: Array, corners: Array, usable: Indices | None = None, work: float = WORK) -> Split:
    """How the orthants below `corners` split each box from `low` to `high`. All three have one row for each point.

    Box i sees only the first `usable[i]` corners. Once `work` is spent, the smallest cells are left as unknown.
    """
    totals = Split(*np.zeros((3, len(low))))
    points, sizes = np.ascontiguousarray(corners.T), np.prod(high - low, axis=1)
    reaches = np.arange(len(corners)) < (len(corners) if usable is None else usable[:, None])
    reaches = reaches & (sizes > 0)[:, None]
    for axis, values in enumerate(points):
        reaches &= values > low[:, axis, None]
    counts = reaches.sum(axis=1)
    totals.free[counts == 0] = sizes[counts == 0]
    roots = _Cells(low.T, high.T, sizes, np.arange(len(low)), counts, np.nonzero(reaches)[1])
    waiting = roots.only(counts > 0)
    while work > 0 and not _is_settled(waiting, totals):
        is_small_job = len(waiting.members) * len(points) < _CHUNK_VALUES / 16
        least = waiting.size.max() / _SIZE_STEP ** (2 if is_small_job else 1)
        large = waiting.size >= least
        stack, later, held = list(waiting.only(large).chunks()), [waiting.only(~large)], waiting.values
        while stack and work > 0:
            cells = stack.pop()
            parts = _around_largest(cells, points, totals)
            work -= cells.members.size * len(points) + 3 * parts.low.size
            large = parts.size >= least
            stack += parts.only(large).chunks()
            later.append(parts.only(~large))
            if (held := held + parts.values - cells.values) > 2 * _HELD_VALUES:
                break
        waiting = _lightened(_joined(stack + later), totals)
    totals.unknown[:] += np.bincount(waiting.root, waiting.size, len(low))
    return totals


def split_cube(corners: Array, is_below: bool, work: float = WORK) -> tuple[float, float, float]:
    """The fields of `Split`, for the unit cube and the orthants below its `corners`, or else above them."""
    ones = np.ones((1, corners.shape[1]))
    # Negation turns an orthant round without rounding, which 1 - u would not do.
    low, high, turned = (0 * ones, ones, corners) if is_below else (-ones, 0 * ones, -corners)
    covered, free, unknown = split_boxes(low, high, turned, work=work)
    return float(covered[0]), float(free[0]), float(unknown[0])


def _is_settled(waiting: _Cells, totals: Split) -> bool:
    left = np.bincount(waiting.root, waiting.size, len(totals.free))
    return bool(np.all(left <= _NEGLIGIBLE * np.minimum(totals.covered, totals.free)))


def _lightened(cells: _Cells, totals: Split) -> _Cells:
    """The largest cells, as many as may be held. The others become unknown."""
    if cells.values <= _HELD_VALUES:
        return cells
    order, kept = np.argsort(-cells.size, kind="stable"), np.empty(len(cells.size), bool)
    kept[order] = (2 * len(cells.low) + cells.counts[order]).cumsum() <= _HELD_VALUES
    totals.unknown[:] += np.bincount(cells.root[~kept], cells.size[~kept], len(totals.unknown))
    return cells.only(kept)


def _joined(groups: list[_Cells]) -> _Cells:
    return groups[0] if len(groups) == 1 else _Cells(*(np.concatenate(each, -1) for each in zip(*groups, strict=True)))


def _around_largest(cells: _Cells, points: Array, totals: Split) -> _Cells:
    """Count the largest orthant of each cell and the empty parts around it; return the parts that others reach."""
    (dimension, count), roots = cells.low.shape, len(totals.free)
    owner, starts = np.arange(count).repeat(cells.counts), cells.counts.cumsum() - cells.counts
    corners = np.minimum(points.take(cells.members, axis=1), cells.high.repeat(cells.counts, axis=1))
    sizes = (corners - cells.low.repeat(cells.counts, axis=1)).prod(axis=0)
    largest = np.maximum.reduceat(sizes, starts)
    winners = np.flatnonzero(sizes == largest.repeat(cells.counts))
    chosen = np.empty(count, dtype=np.intp)
    chosen[owner[winners]] = winners
    pivot = corners.take(chosen, axis=1)
    totals.covered[:] += np.bincount(cells.root, largest, roots)

    axes, entries = np.nonzero(corners > pivot.repeat(cells.counts, axis=1))
    counts = np.bincount(axes * count + owner[entries], minlength=dimension * count).reshape(dimension, count)
    parts, turn = _parts(cells, pivot, counts)
    totals.free[:] += np.bincount(cells.root, np.where(counts, 0, parts).sum(axis=0), roots)

    axis, parent = np.nonzero(counts)
    low, pivots = cells.low.take(parent, axis=1), pivot.take(parent, axis=1)
    high = np.where(turn.take(parent, axis=1) < turn[axis, parent], pivots, cells.high.take(parent, axis=1))
    np.copyto(low, pivots, where=np.arange(dimension)[:, None] == axis)
    return _Cells(low, high, parts[axis, parent], cells.root[parent], counts[axis, parent], cells.members[entries])


def _parts(cells: _Cells, pivot: Array, counts: Indices) -> tuple[Array, Indices]:
    """The volume of each axis's part, and the turn at which it is cut.

    A part lies beyond the pivot on its own axis, and short of it on those cut earlier. Wide parts that few orthants
    reach go first, which leaves the crowded ones small.
    """
    (dimension, count), beyond, widths = pivot.shape, cells.high - pivot, cells.high - cells.low
    crowding = counts * widths / np.maximum(beyond, 1e-300)
    places = np.argsort(crowding, axis=0, kind="stable") * count + np.arange(count)
    in_turn = beyond.take(places)
    in_turn[1:] *= np.cumprod((pivot - cells.low).take(places[:-1]), axis=0)
    in_turn[:-1] *= np.cumprod(widths.take(places[:0:-1]), axis=0)[::-1]
    parts, turn = np.empty(pivot.shape), np.empty(pivot.shape, dtype=np.intp)
    parts.put(places, in_turn)
    turn.put(places, np.arange(dimension).repeat(count))
    return parts, turn
