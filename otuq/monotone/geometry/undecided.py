"""The part of the cube that no run has settled, and exactly uniform draws from it, however small it is."""

from __future__ import annotations

import numpy as np
from scipy import special

from otuq._base.validation import Array, Indices, Mask
from otuq.monotone.geometry.cube import scores
from otuq.monotone.geometry.dominance import count_below
from otuq.monotone.geometry.volumes import split_cube

_ROUND_VALUES = 2**19
_MOST_ROUNDS = 300
_MOST_BOX_VALUES = 2**21
_SPLIT_VALUES = 2**22
_GOOD_SHARE = 0.4
_ROUGH_WORK = 1_000_000
# Below this share of the lower bound, what is undecided is hardly more than the outward rounding.
_NEGLIGIBLE = 1e-10


class Undecided:
    """What lies neither below a corner of `failing` nor above one of `safe`.

    Draws come from a cover of disjoint boxes, and are rejected if settled. A box is split only when it rejects some.
    """

    def __init__(self, dimension: int, source: np.random.Generator) -> None:
        self.failing = self.safe = np.empty((0, dimension))
        self._low, self._high, self._source = np.zeros((1, dimension)), np.ones((1, dimension)), source
        self._share = 1.0
        self.volume = 1.0

    def settle(self, failing: Array, safe: Array) -> None:
        """Take in the upper corners of new failing runs and the lower corners of new safe ones."""
        self.failing, self.safe = _merged(self.failing, failing), -_merged(-self.safe, -safe)

    def is_failing(self, u: Array) -> Mask:
        """Which points are known to fail."""
        return count_below(-self.failing, -u) > 0

    def holds(self, u: Array) -> Mask:
        """Which points are undecided."""
        undecided = count_below(self.safe, u) == 0
        undecided[undecided] = ~self.is_failing(u[undecided])
        return np.asarray(undecided)

    def rough_lower_bound(self) -> float:
        """The volume known to fail, quickly and without outward rounding."""
        return split_cube(self.failing, True, _ROUGH_WORK)[0]

    def rough_upper_bound(self, sampled: float) -> float:
        """The volume not known to be safe: a `sampled` figure, corrected as far as a little exact work allows."""
        _, free, unknown = split_cube(self.safe, False, _ROUGH_WORK)
        return min(max(sampled, free), free + unknown)

    def limits(self, across: Array) -> tuple[Array, Array]:
        """The range of t in which the scores `across` + t are undecided, for each row of `across`."""
        return _reach(special.ndtri(self.failing), across), -_reach(-special.ndtri(self.safe), -across)

    def draw(self, count: int) -> Array:
        """The normal scores of `count` independent uniform points; fewer if next to nothing is left.

        `volume` is then a sampling estimate of the set's volume, good for choosing runs and for nothing else.
        """
        dimension, found = self._low.shape[1], [np.empty((0, self._low.shape[1]))]
        least = _NEGLIGIBLE * np.prod(self.failing, axis=1).max(initial=1e-290)
        missing, exposure = count, 0.0
        for _ in range(_MOST_ROUNDS):
            ends = np.cumsum(np.prod(self._high - self._low, axis=1))
            if missing <= 0 or not ends.size or ends[-1] <= least:
                break
            wanted = 1.1 * missing / self._share if self._share > 0.1 else min(missing / self._share, 4096 + missing)
            size = int(max(min(wanted, _ROUND_VALUES / dimension), 64))
            boxes = np.searchsorted(ends[:-1], ends[-1] * self._source.random(size), "right")
            low, high = self._low[boxes], self._high[boxes]
            u = low + (high - low) * self._source.random(low.shape)
            kept = self.holds(u)
            found.append(u[kept])
            missing, exposure = missing - len(found[-1]), exposure + size / ends[-1]
            self._share = (len(found[-1]) + 1) / (size + 1)
            if self._share < _GOOD_SHARE and self._low.size < _MOST_BOX_VALUES:
                self._split(boxes[~kept])
        self.volume = (count - missing) / exposure if exposure else 0.0
        return scores(np.concatenate(found)[:count])

    def _split(self, rejecting: Indices) -> None:
        """Take out of each box the orthant that covers most of it, starting with the boxes that reject most."""
        boxes, counts = np.unique(rejecting, return_counts=True)
        most = max(_SPLIT_VALUES // (self.failing.size + self.safe.size + self._low.shape[1] ** 2), 1)
        boxes = boxes[np.argsort(-counts, kind="stable")[:most]]
        low, high = self._low[boxes], self._high[boxes]
        (down, failing), (up, safe) = _largest(low, high, self.failing), _largest(-high, -low, -self.safe)
        lows, highs = [np.delete(self._low, boxes, axis=0)], [np.delete(self._high, boxes, axis=0)]
        is_down = down >= up
        first, second = _around(low[is_down], high[is_down], failing[is_down])
        third, fourth = _around(-high[~is_down], -low[~is_down], safe[~is_down])
        self._low, self._high = np.concatenate([*lows, first, -fourth]), np.concatenate([*highs, second, -third])


def _merged(corners: Array, new: Array) -> Array:
    """The corners of both that are below no other."""
    if not len(new):
        return corners
    new = np.unique(new[count_below(-corners, -new) == 0], axis=0)
    new = new[count_below(-new, -new) == 1]
    return np.concatenate([corners[count_below(-new, -corners) == 0], new])


def _reach(corners: Array, across: Array) -> Array:
    """The largest t for which `across` + t is below some corner."""
    room = np.full((len(across), len(corners)), np.inf)
    for limits, values in zip(corners.T, across.T, strict=True):
        np.minimum(room, limits - values[:, None], out=room)
    return np.asarray(room.max(axis=1, initial=-np.inf))


def _largest(low: Array, high: Array, corners: Array) -> tuple[Array, Array]:
    """For each box, the largest share of it that lies below one corner, and that corner, brought into the box."""
    if not len(corners):
        return np.zeros(len(low)), low
    shares = np.ones((len(low), len(corners)))
    for start, end, values in zip(low.T, high.T, corners.T, strict=True):
        shares *= np.clip(values - start[:, None], 0, (end - start)[:, None]) / (end - start)[:, None]
    return shares.max(axis=1), np.clip(corners[shares.argmax(axis=1)], low, high)


def _around(low: Array, high: Array, pivot: Array) -> tuple[Array, Array]:
    """What is left of each box outside the orthant below its pivot, as boxes."""
    turn = np.argsort(np.argsort((pivot - low) / (high - low), axis=1), axis=1)
    box, axis = np.nonzero(pivot < high)
    own = turn[box, axis][:, None]
    starts, ends = np.where(turn[box] == own, pivot[box], low[box]), np.where(turn[box] < own, pivot[box], high[box])
    has_volume = (ends > starts).all(axis=1)
    return starts[has_volume], ends[has_volume]
