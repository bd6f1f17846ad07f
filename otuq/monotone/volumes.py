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

# Each value is a choice, not tuned. None can make a bound false: what is not counted is reported as unknown.
WORK = 60_000_000  # coordinates read before the cells left are given up; not a time, so that answers repeat
_CHUNK_VALUES = 2**17  # numbers in a group of cells that is split at once, to stay in the processor's cache
_SMALL_JOB_VALUES = _CHUNK_VALUES / 16  # with fewer numbers waiting, a pass covers a factor of `_SIZE_STEP` squared
_HELD_VALUES = 2**22  # numbers in the waiting cells, beyond which the smallest are given up
_SIZE_STEP = 8.0  # a pass splits the cells that are within this factor of the largest
_NEGLIGIBLE = 1e-14  # the share of a volume that is not worth counting
_CANCELLATION = 1e-12  # the allowance on a difference of volumes, relative to the larger
_GAINS_AT_ONCE = 250  # runs whose added volumes are computed together
_GAIN_WORK = WORK / 2000  # for each of those, beside ten passes over the earlier runs


class BoxVolumes(NamedTuple):
    """For each box: the volume inside the union, the volume outside it, and the volume that was not looked into."""

    covered: Array
    free: Array
    unknown: Array


class _Cells(NamedTuple):
    """Boxes, one to a column of `low` and `high`, each cut from the box `root` and reached by `counts` orthants.

    `members` lists those orthants, cell after cell.
    """

    low: Array
    high: Array
    size: Array
    root: Indices
    counts: Indices
    members: Indices

    @property
    def values(self) -> int:
        """About how many numbers they hold in memory."""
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
            boxes = [field[..., start:stop] for field in self[:-1]]
            yield _Cells._make([*boxes, self.members[ends[start] : ends[stop]]])


def split_cube(corners: Array, is_below: bool, work: float = WORK) -> tuple[float, float, float]:
    """The covered, free and unknown volumes of the unit cube, for the orthants below its `corners`, or above them."""
    zeros = np.zeros((1, corners.shape[1]))
    # Negation turns an upper orthant into a lower one exactly, whereas 1 - u would round.
    low, high = (zeros, zeros + 1) if is_below else (zeros - 1, zeros)
    covered, free, unknown = split_boxes(low, high, corners if is_below else -corners, work=work)
    return float(covered[0]), float(free[0]), float(unknown[0])


def split_boxes(
    low: Array, high: Array, corners: Array, usable: Indices | None = None, work: float = WORK
) -> BoxVolumes:
    """How the orthants below `corners` split each box from `low` to `high`. All three have one row for each point.

    Box i sees only the first `usable[i]` corners. Once `work` is spent, the smallest cells are left as unknown.
    """
    totals = BoxVolumes(*np.zeros((3, len(low))))
    points = np.ascontiguousarray(corners.T)
    sizes = np.prod(high - low, axis=1)
    is_usable = np.arange(len(corners)) < (len(corners) if usable is None else usable[:, None])
    reaches = is_usable & (sizes > 0)[:, None]
    for axis, values in enumerate(points):
        reaches &= values > low[:, axis, None]
    counts = reaches.sum(axis=1)
    totals.free[counts == 0] = sizes[counts == 0]
    waiting = _Cells(low.T, high.T, sizes, np.arange(len(low)), counts, np.nonzero(reaches)[1]).only(counts > 0)
    while work > 0 and not _is_negligible(waiting, totals):
        is_small_job = len(waiting.members) * len(points) < _SMALL_JOB_VALUES
        least = waiting.size.max() / _SIZE_STEP ** (2 if is_small_job else 1)
        is_large = waiting.size >= least
        stack = list(waiting.only(is_large).chunks())
        later = [waiting.only(~is_large)]
        held = waiting.values
        while stack and work > 0:
            cells = stack.pop()
            parts = _split_around_largest(cells, points, totals)
            work -= cells.members.size * len(points) + 3 * parts.low.size
            is_large = parts.size >= least
            stack += parts.only(is_large).chunks()
            later.append(parts.only(~is_large))
            held += parts.values - cells.values
            if held > 2 * _HELD_VALUES:
                break
        waiting = _largest_that_fit(stack + later, totals)
    totals.unknown[:] += np.bincount(waiting.root, waiting.size, len(low))
    return totals


def _is_negligible(waiting: _Cells, totals: BoxVolumes) -> bool:
    left = np.bincount(waiting.root, waiting.size, len(totals.free))
    return bool(np.all(left <= _NEGLIGIBLE * np.minimum(totals.covered, totals.free)))


def _largest_that_fit(groups: list[_Cells], totals: BoxVolumes) -> _Cells:
    """The largest cells, as many as may be held. The others become unknown."""
    cells = _Cells._make(np.concatenate(fields, axis=-1) for fields in zip(*groups, strict=True))
    if cells.values <= _HELD_VALUES:
        return cells
    order = np.argsort(-cells.size, kind="stable")
    kept = np.empty(len(cells.size), bool)
    kept[order] = (2 * len(cells.low) + cells.counts[order]).cumsum() <= _HELD_VALUES
    totals.unknown[:] += np.bincount(cells.root[~kept], cells.size[~kept], len(totals.unknown))
    return cells.only(kept)


def _split_around_largest(cells: _Cells, points: Array, totals: BoxVolumes) -> _Cells:
    """Count the largest orthant of each cell and the empty parts around it; return the parts that others reach."""
    dimension, count = cells.low.shape
    roots = len(totals.free)

    # The pivot of a cell is the corner of its largest orthant.
    owner = np.arange(count).repeat(cells.counts)
    corners = np.minimum(points.take(cells.members, axis=1), cells.high.repeat(cells.counts, axis=1))
    sizes = (corners - cells.low.repeat(cells.counts, axis=1)).prod(axis=0)
    largest = np.maximum.reduceat(sizes, cells.counts.cumsum() - cells.counts)
    ties = np.flatnonzero(sizes == largest.repeat(cells.counts))
    chosen = np.empty(count, dtype=np.intp)
    chosen[owner[ties]] = ties
    pivot = corners.take(chosen, axis=1)
    totals.covered[:] += np.bincount(cells.root, largest, roots)

    # An orthant reaches the part of an axis if it passes the pivot on that axis.
    axes, entries = np.nonzero(corners > pivot.repeat(cells.counts, axis=1))
    counts = np.bincount(axes * count + owner[entries], minlength=dimension * count).reshape(dimension, count)
    parts, ranks = _parts(cells, pivot, counts)
    totals.free[:] += np.bincount(cells.root, np.where(counts, 0, parts).sum(axis=0), roots)

    axis, parent = np.nonzero(counts)
    pivots = pivot.take(parent, axis=1)
    low = cells.low.take(parent, axis=1)
    np.copyto(low, pivots, where=np.arange(dimension)[:, None] == axis)
    high = np.where(ranks.take(parent, axis=1) < ranks[axis, parent], pivots, cells.high.take(parent, axis=1))
    return _Cells(low, high, parts[axis, parent], cells.root[parent], counts[axis, parent], cells.members[entries])


def _parts(cells: _Cells, pivot: Array, counts: Indices) -> tuple[Array, Indices]:
    """The volume of each axis's part, and its rank in the order of the cuts.

    A part lies beyond the pivot on its own axis, and short of it on those cut earlier. Wide parts that few orthants
    reach go first, which leaves the crowded ones small.
    """
    dimension, count = pivot.shape
    beyond = cells.high - pivot
    widths = cells.high - cells.low
    crowding = counts * widths / np.maximum(beyond, 1e-300)
    places = np.argsort(crowding, axis=0, kind="stable") * count + np.arange(count)
    # A part's volume: (high - pivot) on its axis × (pivot - low) on those cut earlier × the widths of the later ones.
    in_order = beyond.take(places)
    in_order[1:] *= np.cumprod((pivot - cells.low).take(places[:-1]), axis=0)
    in_order[:-1] *= np.cumprod(widths.take(places[:0:-1]), axis=0)[::-1]
    parts = np.empty(pivot.shape)
    parts.put(places, in_order)
    ranks = np.empty(pivot.shape, dtype=np.intp)
    ranks.put(places, np.arange(dimension).repeat(count))
    return parts, ranks


class VolumeBounds(NamedTuple):
    """Bounds on the volume of the event after each number of `runs`. `uncounted` is what the last ones left unknown."""

    runs: Indices
    lower: Array
    upper: Array
    uncounted: float


def halvings(count: int) -> list[int]:
    """`count`, its half, its quarter, and so on down to 0, in rising order."""
    return [count >> shift for shift in range(count.bit_length(), -1, -1)]


def volume_bounds(low: Array, high: Array, is_failing: Mask, is_safe: Mask, given: int) -> VolumeBounds:
    """The volume below the failing runs, and that above no safe run, as runs with these corners are added.

    There is an entry for each run after the `given` ones, and for a few places among those. Whole volumes are computed
    at a few counts only, and carried to the others by the volume that each run adds.
    """
    count = len(low)
    runs = np.unique([*halvings(given), *range(given, count + 1)])
    anchors = np.unique([*halvings(given), *(size for size in halvings(count) if size > given)])
    least_rise, most_rise = _gains(high, is_failing, given, origin=0.0)
    least_fall, most_fall = _gains(-low, is_safe, given, origin=-1.0)
    lower, upper = np.zeros(len(runs)), np.ones(len(runs))
    for anchor in anchors.tolist():
        work = WORK * (1 if anchor in (count, given) else anchor / count / 4)
        below, _, unknown_below = split_cube(high[:anchor][is_failing[:anchor]], True, work)
        _, free, unknown_above = split_cube(low[:anchor][is_safe[:anchor]], False, work)
        above = free + unknown_above
        place = np.searchsorted(runs, anchor)
        lower[place] = max(lower[place], below)
        upper[place] = min(upper[place], above)
        if anchor >= given:
            # From the anchor's volumes, add the least gains going forwards, and remove the greatest going backwards.
            steps = anchor - given
            later, earlier = slice(place + 1, None), slice(place - steps, place)
            lower[later] = np.maximum(lower[later], below + least_rise[steps:].cumsum())
            upper[later] = np.minimum(upper[later], above * (1 + _CANCELLATION) - least_fall[steps:].cumsum())
            lower[earlier] = np.maximum(lower[earlier], below * (1 - _CANCELLATION) - _sums_to_end(most_rise[:steps]))
            upper[earlier] = np.minimum(upper[earlier], above + _sums_to_end(most_fall[:steps]))
    uncounted = min(unknown_below, below) + unknown_above
    return VolumeBounds(runs, np.maximum.accumulate(lower), np.minimum.accumulate(upper), uncounted)


def _sums_to_end(gains: Array) -> Array:
    return np.asarray(gains[::-1].cumsum()[::-1])


def _gains(corners: Array, is_chosen: Mask, start: int, origin: float) -> tuple[Array, Array]:
    """The least and the most volume that each run from `start` on has added to the orthants of the chosen runs."""
    rows = np.flatnonzero(is_chosen)
    least, most = np.zeros((2, len(is_chosen) - start))
    for first in range(int(np.searchsorted(rows, start)), len(rows), _GAINS_AT_ONCE):
        ranks = np.arange(first, min(first + _GAINS_AT_ONCE, len(rows)))
        own, earlier = corners[rows[ranks]], corners[rows[: ranks[-1]]]
        work = len(own) * (_GAIN_WORK + 10 * earlier.size)
        volumes = split_boxes(np.full(own.shape, origin), own, earlier, ranks, work)
        least[rows[ranks] - start] = volumes.free
        most[rows[ranks] - start] = volumes.free + volumes.unknown
    return least, most
