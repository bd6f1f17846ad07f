"""The search for the runs that should settle most of what is undecided at one threshold.

What a run would gain is counted on a pool of uniform draws from the undecided set. That costs the same for any number
of inputs and keeps its relative precision for any probability. It only ranks candidates: no bound is sampled.
"""

from __future__ import annotations

import copy
import heapq
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from otuq._base.validation import Array, Mask
from otuq.monotone.designs.boundary import Boundary, along_and_across
from otuq.monotone.designs.odds import Line, Odds
from otuq.monotone.designs.setbacks import Misses, chance_of_finishing
from otuq.monotone.evidence import Evidence
from otuq.monotone.geometry.cube import scores
from otuq.monotone.geometry.dominance import Bits, Ranking, packed, sizes_of
from otuq.monotone.geometry.undecided import Undecided

# The kind of run that is wanted: failing ones raise the lower bound, and safe ones bring the upper bound down.
Wanted: TypeAlias = Literal["failing", "safe", "both"]

_SMALLEST_POOL, _LARGEST_POOL = 2**11, 2**17
_POOL_VALUES = 2**20
_POINTS_A_GAIN = 300
_ROUNDS, _ROUND_SIZE, _PARENTS, _KEPT = 3, 80, 8, 24
_ESTIMATE_POINTS = 2000
_STRETCHES = (0.4, 0.7, 1, 1, 1, 1.4, 2.5)


class _Candidates(NamedTuple):
    """Points on one `side` of the boundary: -1 to fail, +1 to be safe.

    `depth` counts standard deviations from the guess or, for one that `is_bold`, decades short of the opposite limit.
    """

    across: Array
    depth: Array
    side: Array
    is_bold: Mask
    z: Array
    merit: Array
    points: Array

    def best(self, count: int) -> _Candidates:
        """The best `count` of each side, the very best first."""
        order = np.argsort(-self.merit, kind="stable")
        fails = self.side[order] < 0
        order = order[np.where(fails, fails.cumsum(), (~fails).cumsum()) <= count]
        return _Candidates._make(field[order] for field in self)


class Seeker:
    """Follows the runs of `evidence` at one `threshold` of their level, as if the output had no noise."""

    def __init__(
        self,
        evidence: Evidence,
        threshold: float,
        wanted: Wanted,
        source: np.random.Generator,
        elder: Seeker | None = None,
    ) -> None:
        self.threshold, self._evidence, self._cube, self._source = threshold, evidence, evidence.cube, source
        self._sides = {"failing": [-1.0], "safe": [1.0], "both": [-1.0, 1.0]}[wanted]
        self.boundary: Boundary = Boundary(self._cube.dimension, threshold, elder.boundary if elder else None)
        self._odds: Odds = copy.copy(elder._odds) if elder else Odds()
        self._undecided = Undecided(self._cube.dimension, source)
        self._pool = self._levels = np.empty((0, self._cube.dimension))
        self._is_open, self._seen, self._proposed_at = np.empty(0, bool), 0, -1
        self._lower = self._point_volume = self._guess = 0.0
        self._gained_share: float = elder._gained_share if elder else 1.0
        self._kept: _Candidates | None = None
        self._misses, self._intended = Misses(), list[tuple[float, bool]]()

    @property
    def _gap(self) -> float:
        return self._point_volume * np.count_nonzero(self._is_open)

    def catch_up(self) -> bool:
        """Take in the latest runs. False if nothing is left to settle."""
        evidence, new = self._evidence, slice(self._seen, None)
        finished = ~np.isnan(evidence.level)
        if self._seen and finished[new].any():
            height, across = along_and_across(evidence.z[new][finished[new]])
            self._odds.learn(height, self._line(across), evidence.level[new][finished[new]] <= self.threshold)
        self.boundary.learn(evidence.z[finished], evidence.level[finished])
        level, self._seen = evidence.level[new], len(evidence)
        failing, safe = evidence.high[new][level <= self.threshold], evidence.low[new][level > self.threshold]
        self._undecided.settle(failing, safe)
        if self._is_open.any():
            for corner in failing:
                self._lower += self._point_volume * np.count_nonzero(gained := self._settled(corner, -1))
                self._is_open &= ~gained
            for corner in safe:
                self._is_open &= ~self._settled(corner, 1)
        points = np.count_nonzero(self._is_open)
        if points <= len(self._pool) / 2 or 4 * points < self._pool_size():
            self._refill()
        return bool(self._is_open.any())

    def _settled(self, corner: Array, side: float) -> Mask:
        """The open points of the pool in the orthant of `corner`."""
        inside = self._is_open.copy()
        for values, limit in zip(self._levels.T, corner, strict=True):
            inside &= values <= limit if side < 0 else values >= limit
        return inside

    def _pool_size(self) -> int:
        largest = min(_LARGEST_POOL, _POOL_VALUES // self._cube.dimension)
        return int(np.clip(_POINTS_A_GAIN / self._gained_share, min(_SMALLEST_POOL, largest), largest))

    def _refill(self, size: int | None = None) -> None:
        self._pool = self._undecided.draw(size or self._pool_size())
        self._levels, self._is_open = np.asfortranarray(special.ndtr(self._pool)), np.ones(len(self._pool), bool)
        self._lower = self._undecided.rough_lower_bound()
        if len(self._pool):
            self._point_volume = self._undecided.volume / len(self._pool)
            # With two inputs the runs form one staircase, whose every step needs many cuts.
            self._ranking = Ranking(self._levels, cuts=int(np.clip(2**14 / self._cube.dimension**2, 64, 4096)))
            self._box = self._pool.min(axis=0), self._pool.max(axis=0)
            self._guess = self._lower + self._gap * self.failing_share(_ESTIMATE_POINTS // 4)

    def failing_share(self, points: int = _ESTIMATE_POINTS) -> float:
        """The share of the undecided set that seems to fail, integrated along the diagonal through each point."""
        if not self._is_open.any():
            return 0.5
        height, across = along_and_across(self._pool[np.flatnonzero(self._is_open)[:points]])
        (low, high), (mean, sd) = self._undecided.limits(across), self.boundary.predict(across)
        # A guess that the runs rule out says nothing, and the middle of what they leave does better.
        is_refuted = (mean < low - 3 * sd) | (mean > high + 3 * sd)
        start, cut, end = special.ndtr(np.sqrt(self._cube.dimension) * np.array([low, np.clip(mean, low, high), high]))
        shares = np.divide(cut - start, end - start, out=(height < mean).astype(float), where=end > start)
        return float(np.where(is_refuted & np.isfinite(high - low), 0.5, shares).mean())

    def estimate(self) -> float:
        """The probability of a level at or below the threshold."""
        return self._lower + self._gap * self.failing_share()

    def propose(self, count: int) -> Array:
        """The scores of up to `count` runs. Each is chosen as if those before it had fallen as expected."""
        really_open, chosen, self._intended = self._is_open.copy(), list[Array](), []
        was_in_vain, self._proposed_at = self._proposed_at == self._seen, self._seen
        while len(chosen) < count and self._is_open.any():
            best = self._search()
            # Without a promising candidate, any undecided point will do.
            is_promising = best.merit[0] > 0 and not was_in_vain
            z = best.z[:1] if is_promising else self._pool[self._source.choice(np.flatnonzero(self._is_open), 1)]
            chosen.append(z[0])
            self._intended.append((best.side[0], best.is_bold[0]))
            share = max(best.points[0], 1) / np.count_nonzero(really_open)
            self._gained_share = self._gained_share**0.8 * share**0.2
            if len(chosen) < count:
                low, high = self._cube.snapped(z)
                self._is_open &= ~self._settled(high[0] if best.side[0] < 0 else low[0], best.side[0])
        self._is_open = really_open
        return np.reshape(chosen, (-1, self._cube.dimension))

    def hear(self, z: Array, levels: Array) -> None:
        """Take in how the runs last proposed came out."""
        sides, is_bold = np.reshape(self._intended, (-1, 2)).T
        self._misses.note(z, sides, (levels <= self.threshold) != (sides < 0), is_bold > 0)

    def _search(self) -> _Candidates:
        """Fresh candidates and the best of the last search, then a few rounds of variations on the best."""
        source, dimension, among = self._source, self._cube.dimension, packed(self._is_open)
        traits = [self._places(_ROUND_SIZE), source.uniform(0, 3, _ROUND_SIZE), np.resize(self._sides, _ROUND_SIZE)]
        traits.append(source.random(_ROUND_SIZE) < 0.3)
        if self._kept is not None:
            traits = [np.concatenate(pair) for pair in zip(traits, self._kept, strict=False)]
        found = self._judged(among, *traits)
        steps = np.geomspace(self._gained_share ** (1 / max(dimension - 1, 1)) / 4, 1.5, _ROUND_SIZE)[:, None]
        for _ in range(_ROUNDS - 1):
            parents = found.best(_PARENTS)
            picks = source.integers(len(parents.z), size=_ROUND_SIZE)
            moves = source.standard_normal((_ROUND_SIZE, dimension)) * (source.random((_ROUND_SIZE, dimension)) < 0.6)
            stretch = np.exp(0.2 * steps * source.standard_normal(steps.shape))
            across = along_and_across(parents.z[picks] + steps * moves)[1] * stretch
            depth = np.clip(parents.depth[picks] + 0.4 * source.standard_normal(_ROUND_SIZE), -0.5, 3.5)
            new = self._judged(among, across, depth, parents.side[picks], parents.is_bold[picks])
            found = _Candidates._make(map(np.concatenate, zip(found, new, strict=True)))
        self._kept = found.best(_KEPT // len(self._sides))
        return self._kept

    def _places(self, count: int) -> Array:
        """Places across the diagonal: those of undecided points, and some nearer to it or further out."""
        drawn = self._pool[self._source.choice(np.flatnonzero(self._is_open), count)]
        return np.asarray(along_and_across(drawn)[1] * self._source.choice(_STRETCHES, (count, 1)))

    def _line(self, across: Array) -> Line:
        return Line(*self.boundary.predict(across), *self._undecided.limits(across))

    def _judged(self, among: Bits, across: Array, depth: Array, side: Array, is_bold: Mask) -> _Candidates:
        """Each candidate's chance of falling on its side, times the share by which that would move the bound."""
        z, fails = self._placed(across, depth, side, is_bold)
        low, high = self._cube.snapped(z)
        if self._cube.has_atoms:
            z = scores((low + high) / 2)
            height, snapped = along_and_across(z)
            fails = self._odds.of_failing(height, self._line(snapped))
        points, down = np.zeros(len(z)), side < 0
        points[down] = sizes_of(self._ranking.below(high[down], among))
        points[~down] = sizes_of(self._ranking.above(low[~down], among))
        # Doubling a lower bound that is far below the estimate would be no real progress.
        upper = self._lower + self._gap
        bounds = np.where(down, max(self._lower, 0.3 * self._guess, 0.01 * upper), upper)
        gains = np.log1p(points * self._point_volume / bounds)
        merit = np.where(down, fails, 1 - fails) * gains * self._misses.discount(z, side)
        merit *= chance_of_finishing(z, self._evidence.z, np.isnan(self._evidence.level))
        if len(self._sides) == 1:
            # With no runs across the boundary to limit it, a bold gain is huge, and tempts at any odds.
            merit[is_bold] *= self._misses.bold_discount()
        if self._cube.has_atoms:
            # Moving a candidate onto the atoms may have taken it into a settled region.
            merit *= self._undecided.holds((low + high) / 2)
        return _Candidates(across, depth, side, is_bold, z, merit, points)

    def _placed(self, across: Array, depth: Array, side: Array, is_bold: Mask) -> tuple[Array, Array]:
        """The scores of the candidates, and their chances of failing."""
        line = self._line(across)
        (start, end), height = line.span(), line.mean + side * depth * line.sd
        # Where the guess is outside what the runs leave open, or vaguer than that, they take over.
        is_settled = (height <= line.low) | (height >= line.high)
        height = np.where(is_settled, start + (end - start) * special.ndtr(side * depth / 3), height)
        short = (end - start) * np.minimum(0.5 * 10**-depth, 0.9)
        height = np.where(is_bold, np.where(side < 0, end - short, start + short), height)
        # No input goes further out than the undecided set calls for, since a model may well fail there.
        return np.clip(across + height[:, None], *self._box), self._odds.of_failing(height, line)

    def rehearse(self, runs: int) -> tuple[float, float]:
        """The bound now, and after `runs` more runs of the wanted kind if the boundary were as guessed."""
        side, count = self._sides[0], int(np.clip(8 * runs, 200, 1500))
        if self._is_open.any():
            # On too few points a run, the best candidates would be the luckiest.
            size = max(100 * runs, _POINTS_A_GAIN / 10 / self._gained_share)
            self._refill(int(np.clip(size, 2**12, min(2**16, _POOL_VALUES // self._cube.dimension))))
        gained = 0
        if self._is_open.any():
            among, across = packed(self._is_open), self._places(count)
            # Early on, the runs to come will sharpen the guess; at the end it has to be right.
            depth = np.full(count, 1.5 * len(self._evidence) / (len(self._evidence) + 4 * runs))
            low, high = self._cube.snapped(self._placed(across, depth, np.full(count, side), np.zeros(count, bool))[0])
            sets = self._ranking.below(high, among) if side < 0 else self._ranking.above(low, among)
            gained = _greedy_cover(sets, among, runs)
        # The last runs move the upper bound by less than the sampling error of the gap.
        now = self._lower if side < 0 else self._undecided.rough_upper_bound(self._lower + self._gap)
        return now, now - side * self._point_volume * gained


def _greedy_cover(sets: Bits, among: Bits, count: int) -> int:
    """How many points `count` of the sets cover, taken greedily. A set is counted again only when it leads."""
    queue, left, covered = [(-size, index) for index, size in enumerate(sizes_of(sets).tolist())], among.copy(), 0
    heapq.heapify(queue)
    while count and queue:
        index = heapq.heappop(queue)[1]
        size = int(sizes_of(sets[index] & left))
        if not queue or size >= -0.9 * queue[0][0]:
            left &= ~sets[index]
            covered, count = covered + size, count - 1
        elif size:
            heapq.heappush(queue, (-size, index))
    return covered
