"""The sure bounds that the runs give: on a probability, after each run, and on a quantile."""

from __future__ import annotations

import bisect
import math
from typing import NamedTuple

import numpy as np

from otuq._base.errors import UQError
from otuq._base.validation import Array, Indices, Mask
from otuq.monotone.evidence import Evidence
from otuq.monotone.geometry.volumes import WORK, split_boxes, split_cube

_GAINS_AT_ONCE = 250
# A difference of volumes is only as precise as the larger of them.
_CANCELLATION = 1e-12


class Enclosure(NamedTuple):
    """The bounds after each number of `runs`. `slack` is the volume that the last ones left uncounted, to save time."""

    runs: Indices
    lower: Array
    upper: Array
    slack: float


def halvings(count: int) -> list[int]:
    """`count`, its half, its quarter, and so on down to 0, in rising order."""
    return [count >> shift for shift in range(count.bit_length(), -1, -1)]


def enclose_probability(evidence: Evidence, threshold: float) -> Enclosure:
    """The bounds after each new run, and at a few places within a table that was given."""
    count, given = len(evidence), evidence.given
    runs = np.unique([*halvings(given), *range(given, count + 1)])
    anchors = np.unique([*halvings(given), *(size for size in halvings(count) if size > given)])
    failing, safe = evidence.failing(threshold), evidence.safe(threshold)
    least_lower, most_lower = _gains(evidence.high, failing, given, 0.0)
    least_upper, most_upper = _gains(-evidence.low, safe, given, -1.0)
    lower, upper, slack = np.zeros(len(runs)), np.ones(len(runs)), 0.0
    for anchor in anchors.tolist():
        work, place = WORK * (1 if anchor in (count, given) else anchor / count / 4), np.searchsorted(runs, anchor)
        below, _, uncounted = split_cube(evidence.high[:anchor][failing[:anchor]], True, work)
        _, free, unknown = split_cube(evidence.low[:anchor][safe[:anchor]], False, work)
        above, slack = free + unknown, min(uncounted, below) + unknown
        lower[place], upper[place] = max(lower[place], below), min(upper[place], above)
        if anchor >= given:
            # Each run's gain carries the bounds from the anchor to the runs before it and after it.
            steps, later, earlier = anchor - given, slice(place + 1, None), slice(place - (anchor - given), place)
            lower[later] = np.maximum(lower[later], below + least_lower[steps:].cumsum())
            upper[later] = np.minimum(upper[later], above * (1 + _CANCELLATION) - least_upper[steps:].cumsum())
            lower[earlier] = np.maximum(lower[earlier], below * (1 - _CANCELLATION) - _from_end(most_lower[:steps]))
            upper[earlier] = np.minimum(upper[earlier], above + _from_end(most_upper[:steps]))
    lower, upper = np.maximum.accumulate(lower), np.minimum.accumulate(upper)
    lower, upper = evidence.cube.outwards(lower, is_upper=False), evidence.cube.outwards(upper, is_upper=True)
    if lower[-1] > upper[-1]:
        raise UQError("the bounds cross, though the runs agree: the CDF of some input falls in places. Check the laws.")
    return Enclosure(runs, lower, upper, slack)


def rough_tail(evidence: Evidence, threshold: float) -> float:
    """The order of magnitude of the probability of the rarer side of `threshold`, from quick bounds."""
    lower = split_cube(evidence.high[evidence.level <= threshold], True, WORK / 100)[0]
    upper = sum(split_cube(evidence.low[evidence.level > threshold], False, WORK / 100)[1:])
    least, most = (lower, upper) if lower + upper < 1 else (1 - upper, 1 - lower)
    # With many inputs the lower bound stays next to 0, and says little.
    return max(math.sqrt(max(least * most, 0)), most / 30, 1e-300)


def _from_end(gains: Array) -> Array:
    return np.asarray(gains[::-1].cumsum()[::-1])


def _gains(corners: Array, chosen: Mask, start: int, origin: float) -> tuple[Array, Array]:
    """The least and the most volume that each run from `start` on has added to the orthants of the chosen runs."""
    rows, (least, most) = np.flatnonzero(chosen), np.zeros((2, len(chosen) - start))
    for first in range(int(np.searchsorted(rows, start)), len(rows), _GAINS_AT_ONCE):
        earlier = np.arange(first, min(first + _GAINS_AT_ONCE, len(rows)))
        own, others = corners[rows[earlier]], corners[rows[: earlier[-1]]]
        work = len(own) * (WORK / 2000 + 10 * others.size)
        split = split_boxes(np.full(own.shape, origin), own, others, earlier, work)
        least[rows[earlier] - start], most[rows[earlier] - start] = split.free, split.free + split.unknown
    return least, most


def enclose_quantile(
    evidence: Evidence,
    share: float,
    count: int,
    work: float = WORK / 4,
    known: tuple[float, float] = (-math.inf, math.inf),
) -> tuple[float, float]:
    """Two levels of the first `count` runs between which the quantile of order `share` lies, noise aside.

    It is at most s if the runs at or below s cover more than `share`, and at least s if those at or above s leave less.
    `known` are bounds from fewer runs.
    """
    cube, level = evidence.cube, evidence.level[:count]
    values = np.unique(level[(level >= known[0]) & (level <= known[1])])

    def is_proved(value: float, is_upper: bool) -> bool:
        corners = evidence.high[:count][level <= value] if is_upper else evidence.low[:count][level >= value]
        # Most levels are far from the bound, and are told apart with little work.
        for effort in (work / 64, work / 8, work):
            covered, free, unknown = split_cube(corners, is_upper, effort)
            least, most = (covered, covered + unknown) if is_upper else (free, free + unknown)
            if cube.outwards(least, is_upper=False) > share or cube.outwards(most, is_upper=True) < share:
                return (least > share) == is_upper
            if not unknown:
                break
        return False

    def first_proved(candidates: Array, is_upper: bool, default: float) -> float:
        index = bisect.bisect_left(candidates.tolist(), True, key=lambda value: is_proved(value, is_upper))
        return float(candidates[index]) if index < len(candidates) else default

    return first_proved(values[::-1], False, known[0]), first_proved(values, True, known[1])
