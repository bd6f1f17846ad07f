"""The non-dominated set: the part of the cube that no run has settled, and exactly uniform draws from it."""

from __future__ import annotations

import numpy as np
from scipy import special

from otuq._base.validation import Array, Indices, Mask
from otuq.monotone.cube import scores
from otuq.monotone.dominance import is_above_any, is_below_any, merged_front
from otuq.monotone.volumes import split_cube

# Each value is a choice, not tuned. The draws are uniform whatever they are.
_MOST_ROUNDS = 300  # of rejection sampling, for one call
_FEWEST_TRIALS = 64  # in a round
_ROUND_VALUES = 2**19  # coordinates in a round, at most
_GOOD_ACCEPTANCE = 0.4  # below this rate, the boxes that reject are split
_POOR_ACCEPTANCE = 0.1  # below this one, a round is kept short, since splitting will soon raise the rate
_SHORT_ROUND = 4096  # trials in such a round, beyond the points that are missing
_MOST_BOX_VALUES = 2**21  # coordinates of the boxes, beyond which none is split
_SPLIT_VALUES = 2**22  # coordinates compared in one round of splits
_ROUGH_WORK = 1_000_000  # for a volume that only guides the choice of runs
_NEGLIGIBLE = 1e-10  # below this share of the lower bound, what is left is hardly more than the outward rounding


class UndecidedSet:
    """What lies neither below a corner of `failing` nor above one of `safe`, however small it is.

    Draws come from a cover of disjoint boxes, and are rejected if settled. A box is split only when it rejects some.
    After a draw, `volume` is a sampling estimate of the set's volume, on which no bound may rest.
    """

    def __init__(self, dimension: int, source: np.random.Generator) -> None:
        self.failing = self.safe = np.empty((0, dimension))
        self.volume = 1.0
        self._source = source
        self._low, self._high = np.zeros((1, dimension)), np.ones((1, dimension))
        self._acceptance = 1.0

    def settle(self, failing: Array, safe: Array) -> None:
        """Take in the upper corners of new failing runs and the lower corners of new safe ones."""
        self.failing = merged_front(self.failing, failing)
        self.safe = -merged_front(-self.safe, -safe)

    def holds(self, u: Array) -> Mask:
        """Which points are undecided."""
        undecided = ~is_above_any(u, self.safe)
        undecided[undecided] = ~is_below_any(u[undecided], self.failing)
        return undecided

    def rough_lower_bound(self) -> float:
        """The volume known to fail, quickly and without outward rounding."""
        return split_cube(self.failing, True, _ROUGH_WORK)[0]

    def rough_upper_bound(self, sampled: float) -> float:
        """The volume not known to be safe: a `sampled` figure, corrected as far as a little exact work allows."""
        _, free, unknown = split_cube(self.safe, False, _ROUGH_WORK)
        return min(max(sampled, free), free + unknown)

    def limits(self, across: Array) -> tuple[Array, Array]:
        """The range of t in which the normal scores `across` + t are undecided, for each row of `across`."""
        low = _highest_below(special.ndtri(self.failing), across)
        high = -_highest_below(-special.ndtri(self.safe), -across)
        return low, high

    def draw(self, count: int) -> Array:
        """The normal scores of `count` independent uniform points; fewer if next to nothing is left."""
        dimension = self._low.shape[1]
        least_volume = _NEGLIGIBLE * np.prod(self.failing, axis=1).max(initial=1e-290)
        found = [np.empty((0, dimension))]
        missing = count
        density = 0.0  # trials for a unit of volume, summed over the rounds; the accepted draws over this give `volume`
        for _ in range(_MOST_ROUNDS):
            ends = np.cumsum(np.prod(self._high - self._low, axis=1))
            if missing <= 0 or not ends.size or ends[-1] <= least_volume:
                break
            if self._acceptance > _POOR_ACCEPTANCE:
                wanted = 1.1 * missing / self._acceptance
            else:
                wanted = min(missing / self._acceptance, _SHORT_ROUND + missing)
            trials = int(max(min(wanted, _ROUND_VALUES / dimension), _FEWEST_TRIALS))
            boxes = np.searchsorted(ends[:-1], ends[-1] * self._source.random(trials), "right")
            low, high = self._low[boxes], self._high[boxes]
            u = low + (high - low) * self._source.random(low.shape)
            is_accepted = self.holds(u)
            found.append(u[is_accepted])
            missing -= len(found[-1])
            density += trials / ends[-1]
            self._acceptance = (len(found[-1]) + 1) / (trials + 1)
            if self._acceptance < _GOOD_ACCEPTANCE and self._low.size < _MOST_BOX_VALUES:
                self._split(boxes[~is_accepted])
        self.volume = (count - missing) / density if density else 0.0
        return scores(np.concatenate(found)[:count])

    def _split(self, rejecting: Indices) -> None:
        """Cut from each box the settled orthant that covers most of it, starting with the boxes that reject most."""
        boxes, counts = np.unique(rejecting, return_counts=True)
        most = max(_SPLIT_VALUES // (self.failing.size + self.safe.size + self._low.shape[1] ** 2), 1)
        boxes = boxes[np.argsort(-counts, kind="stable")[:most]]
        low, high = self._low[boxes], self._high[boxes]
        # An orthant above a safe run is one below it in the negated cube.
        failing_shares, failing = _largest_orthants(low, high, self.failing)
        safe_shares, negated_safe = _largest_orthants(-high, -low, -self.safe)
        by_failing = failing_shares >= safe_shares
        new_low, new_high = _outside_orthants(low[by_failing], high[by_failing], failing[by_failing])
        negated_high, negated_low = _outside_orthants(-high[~by_failing], -low[~by_failing], negated_safe[~by_failing])
        self._low = np.concatenate([np.delete(self._low, boxes, axis=0), new_low, -negated_low])
        self._high = np.concatenate([np.delete(self._high, boxes, axis=0), new_high, -negated_high])


def _highest_below(corners: Array, across: Array) -> Array:
    """The largest t for which `across` + t is below some corner."""
    room = np.full((len(across), len(corners)), np.inf)
    for limits, values in zip(corners.T, across.T, strict=True):
        np.minimum(room, limits - values[:, None], out=room)
    return np.asarray(room.max(axis=1, initial=-np.inf))


def _largest_orthants(low: Array, high: Array, corners: Array) -> tuple[Array, Array]:
    """For each box, the largest share of it that lies below one corner, and that corner, brought into the box."""
    if not len(corners):
        return np.zeros(len(low)), low
    shares = np.ones((len(low), len(corners)))
    for start, end, values in zip(low.T, high.T, corners.T, strict=True):
        shares *= np.clip(values - start[:, None], 0, (end - start)[:, None]) / (end - start)[:, None]
    return shares.max(axis=1), np.clip(corners[shares.argmax(axis=1)], low, high)


def _outside_orthants(low: Array, high: Array, pivot: Array) -> tuple[Array, Array]:
    """What is left of each box outside the orthant below its pivot, as one box for each axis, the widest cut first."""
    ranks = np.argsort(np.argsort((pivot - low) / (high - low), axis=1), axis=1)
    box, axis = np.nonzero(pivot < high)
    own = ranks[box, axis][:, None]
    starts = np.where(ranks[box] == own, pivot[box], low[box])
    ends = np.where(ranks[box] < own, pivot[box], high[box])
    has_volume = (ends > starts).all(axis=1)
    return starts[has_volume], ends[has_volume]
