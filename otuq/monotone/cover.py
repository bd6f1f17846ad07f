"""A cover: few runs that settle many draws. `monotone_monte_carlo` and `monotone_wilks` choose their runs by it.

A group of draws has a *corner*, which takes the worst value of each input among them. If the corner is safe, so is the
whole group. On the other side of the threshold, all is mirrored. A surrogate says which corners should succeed.

1. A few runs near the boundary train the surrogate: see `CoverSearch.begin`.
2. The open draw nearest to the threshold starts a group. Others join it, the cheapest first, for as long as that raises
   the expected number settled. This repeats until every draw is in a group: see `Cover`.
3. The largest groups are run first, so that a budget that ends early leaves the fewest draws open. After a share of
   them, the rest are planned again.

On linear models, ten passes of local search over such a plan saved under 5 % of its runs, so there is none.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from otuq._base.errors import InputError
from otuq._base.limits import SETTLED_INPUTS
from otuq._base.seeds import Stream, generator
from otuq._base.validation import Array, Indices, Mask
from otuq.monotone.audit import Audit, audit_slopes
from otuq.monotone.cover_surrogate import CoverSurrogate
from otuq.monotone.cube import CubeRuns
from otuq.monotone.dominance import count_below

# These were chosen on other seeds of the models of benchmarks/settled_samples.py.
COST_EXPONENT = 0.7  # the runs of a cover grow about as this power of the draws
# A draw weighs 1 / (offset + its rank by margin), since those near the threshold are the hardest to settle. The offset
# is this share of the runs left, within the two limits.
_RANK_OFFSET = 0.25
_OFFSET_LIMITS = (10, 100)
_PILOT_SHARE = 0.25  # of the design's runs, at most, before the size of the sample is chosen
_CAUTION_RATE = 0.4  # a corner that misses raises the log of the factor on the surrogate's sd by about this
# The others are choices, not tuned. Heights are normal scores.
_MOST_CAUTION = 5.0
_SUREST = 0.999  # no corner of a group is given a higher chance
_FIRST_RUNS = 4  # plus one for each input, are scattered around the diagonal
_FIRST_SHARES = (0.1, 0.25)  # of the design's runs at most: with an audit to make up the rest, and without
_SCATTER = 0.7  # their standard deviation
_LEAST_STEP = 0.15  # of their height, which follows the boundary
_FURTHEST = 3.0  # for those runs, since a model may not hold further out
_CANDIDATES = 1500  # the draws nearest to the threshold, which may join a group
_KNOTS = np.linspace(0, 1, 6) ** 2  # the surrogate is read at these shares of the longest move along each input
_HIGHEST_FAILURE_RATE = 0.25  # more failed runs than this suggest a region, which later runs avoid
_DETOURS = 4  # tabulated values tried along each input, around a run that failed
_STAGE_SHARE = 0.3  # of a plan, is run before the next
_RECHECKED = 24  # of its largest groups, are checked by the latest surrogate before each run
_LEAST_CHANCE = 0.4  # a corner that has become less likely to succeed waits for the next plan
_REVERSAL_SHARE = 0.15  # of the audit, at most, goes to reversals that the surrogate predicts
_GROWTH_LIMITS = (1 / 3, 8.0)  # of the sample, from one dry run to the next
_CLOSE_GROWTH = 1.3  # within this factor, the size is extrapolated
_MOST_DRY_RUNS = 15


class _DrawGroup(NamedTuple):
    """`size` draws, which one run should settle at an expected `cost`. It `is_alone` if that run is a draw itself."""

    box: Array
    size: int
    cost: float
    is_alone: bool


class Cover:
    """A plan of runs to bound the output by `threshold`, from below (`side` +1) or above, at all but `spare` points.

    An infinite `threshold` asks for any finite bound. A group is held as a *box*: the least over its draws of each
    monotone input times `side`, of each input with a bounded slope, and of minus that input.

    Attributes
    ----------
    cost
        The expected number of runs. If it would pass `most_runs`, the plan stops short and this is infinite.
    is_hopeless
        Whether over `spare` draws were left out, since no run that would settle them is worth making.
    """

    def __init__(
        self, search: CoverSearch, side: int, threshold: float, points: Array, most_runs: float, spare: int = 0
    ) -> None:
        self._runs = search.runs
        self._surrogate = search.surrogate
        self._caution = search.caution
        self.side = side
        self.threshold = threshold
        # Where runs fail, one draw would spoil its group, so those wait until nothing else is left.
        may_finish = self._surrogate.may_finish(points)
        points = points[may_finish] if may_finish.any() and math.isfinite(threshold) else points
        monotone, sloped = np.split(points, [len(self._runs.order.names)], axis=1)
        self.draws = np.hstack([side * monotone, sloped, -sloped])
        # One row for each coordinate, which is the faster layout.
        waiting = self.draws[np.argsort(side * self._surrogate.outputs(points), kind="stable")].T.copy()
        groups: list[_DrawGroup] = []
        total = 0.0
        while waiting.size and total <= most_runs + 2 * max(spare, 0):
            box, chance = self._group(waiting)
            is_left = (waiting < box[:, None] if chance else waiting != waiting[:, :1]).any(axis=0)
            size = int(np.count_nonzero(~is_left))
            if chance:
                # One run, and another if it misses.
                groups.append(_DrawGroup(box, size, 1 + (1 - chance), (box == waiting[:, 0]).all()))
                total += groups[-1].cost
            else:
                spare -= size
            waiting = waiting.compress(is_left, axis=1)
        self.is_hopeless = spare < 0
        if spare > 0 and not waiting.size:
            # The groups that cost most for each draw are spared.
            groups.sort(key=lambda group: group.size / group.cost)
            del groups[: np.searchsorted(np.cumsum([group.size for group in groups]), spare, "right")]
        self.cost = math.inf if waiting.size else sum(group.cost for group in groups)
        self.boxes = np.reshape([group.box for group in groups], (len(groups), len(waiting)))
        self._is_alone = np.array([group.is_alone for group in groups], bool)

    def corners(self, boxes: Array) -> tuple[Array, Array]:
        """The point to run for each box, and the output that it must pass."""
        order = self._runs.order
        count = len(order.names)
        lows, highs = np.split(boxes[:, count:], 2, axis=1)
        points = np.hstack([self.side * boxes[:, :count], lows])
        needed = np.full(len(boxes), self._runs.tolerance)
        for index, (name, (least, greatest)) in enumerate(order.slopes.items()):
            # The most that is lost for each unit, on the way down to `low` and on the way up to `high`.
            rising, falling = max(greatest, 0), max(-least, 0)
            down, up = (rising, falling) if self.side > 0 else (falling, rising)
            low, high = lows[:, index], -highs[:, index]
            # The run goes where both ends lose the same.
            if math.isinf(down + up):
                place = low if math.isinf(down) else high
            else:
                place = low + (high - low) * up / (down + up)
                if not order.inputs.laws[name].is_continuous:
                    values = self._surrogate.values[count + index]
                    place = values[np.searchsorted(values, place, "right") - 1]
            place = points[:, count + index] = np.clip(place, low, high)
            losses = (place - low) * np.where(place > low, down, 0), (high - place) * np.where(place < high, up, 0)
            needed += np.maximum(*losses)
        return points, self.threshold + self.side * needed

    def chances(self, rows: Indices) -> Array:
        """For these boxes of the plan, the chance that the run settles the group; 0 if that is too unlikely."""
        return self._chances(self.boxes[rows], self._is_alone[rows], _LEAST_CHANCE)

    def _chances(self, boxes: Array, is_alone: Mask | bool, least: float) -> Array:
        points, limits = self.corners(boxes)
        chances = np.ones(len(boxes))
        if math.isfinite(self.threshold):
            mean, sd = self._surrogate.margins(points, limits)
            with np.errstate(over="ignore"):
                chances = np.minimum(special.ndtr(self.side * mean / (self._caution * sd)), _SUREST)
        # A run of the draw itself tells all that can be known of it, on whichever side it falls.
        chances = np.where(is_alone, 1, chances)
        return np.asarray(
            chances * (chances >= least) * self._surrogate.finishing(points) * ~self._runs.was_run(points)
        )

    def _group(self, draws: Array) -> tuple[Array, float]:
        """The box around the first of the `draws` that should settle the greatest weight of them, and its chance."""
        if math.isinf(self.threshold):
            order = self._runs.order
            # Where the slope is unlimited both ways, a run bounds only the draws of its own value.
            unlimited = len(order.names) + np.flatnonzero([np.isinf(pair).all() for pair in order.slopes.values()])
            return self._runnable(draws[:, (draws[unlimited] == draws[unlimited, :1]).all(axis=0)].min(axis=1))
        draws = draws[:, :_CANDIDATES]
        first, chance = self._runnable(draws[:, 0])
        depths = np.maximum(first[:, None] - draws, 0)
        costs = self._costs(first, depths)
        weights = 1 / (np.clip(_RANK_OFFSET * self._runs.design_runs_left, *_OFFSET_LIMITS) + np.arange(draws.shape[1]))
        joined, gains = ([], np.empty(0)) if costs is None else _cheapest_joins(costs, weights)
        if not joined:
            return first, chance
        # The costs took the inputs one at a time, so each box on the way is now judged as a whole.
        chain = np.minimum(np.minimum.accumulate(draws[:, joined], axis=1).T, first)
        chances = self._chances(chain, False, 0.5)
        inside = weights @ ~depths.any(axis=0)
        merits = chances * (inside + gains)
        best = merits.argmax()
        return (chain[best], chances[best]) if merits[best] > chance * inside else (first, chance)

    def _runnable(self, box: Array) -> tuple[Array, float]:
        """`box` or, if its corner has been run in vain, the best one just around it; and the chance of that."""
        point = self.corners(box[None])[0]
        if not self._runs.was_run(point)[0]:
            return box, float(self._surrogate.finishing(point)[0])
        detours = []
        for axis, values in enumerate(self._surrogate.values):
            values = values if axis >= len(self._runs.order.names) else np.sort(self.side * values)
            for value in values[values < box[axis]][-_DETOURS:]:
                detours.append(np.where(np.arange(len(box)) == axis, value, box))
        chances = self._chances(np.array([box, *detours]), False, _LEAST_CHANCE)
        return [box, *detours][chances.argmax()], chances.max()

    def _costs(self, box: Array, depths: Array) -> Array | None:
        """The share of the margin of `box` that each move along one coordinate takes; None if it has no margin."""
        axes = np.arange(len(box))
        knots = depths.max(axis=1)[:, None] * _KNOTS
        probes = np.tile(box, (len(box), len(_KNOTS), 1))
        probes[axes, :, axes] -= knots
        points, limits = self.corners(probes.reshape(-1, len(box)))
        margins = self.side * self._surrogate.margins(points, limits)[0].reshape(knots.shape)
        if not 0 < margins[0, 0] < math.inf:
            return None
        # Every move costs something, so that a draw costs nothing only once it is in the box.
        shares = np.maximum.accumulate(np.clip(1 - margins / margins[0, 0], 0, 1e9), axis=1) + 1e-6 * _KNOTS
        return np.array([*map(np.interp, depths, knots, shares)])


def _cheapest_joins(costs: Array, weights: Array) -> tuple[list[int], Array]:
    """The draws that join a group in turn until a cost of 1 is spent, and the weight gained after each.

    `costs` has a row for each coordinate. A move that one draw has paid for is free to the others.
    """
    rows = np.arange(len(weights))
    totals = costs.sum(axis=0)
    left = 1.0
    joined, gains = [], []
    while (kept := np.flatnonzero((totals > 0) & (totals < left))).size:
        rows, costs, weights, totals = rows[kept], costs[:, kept], weights[kept], totals[kept]
        best = (totals / weights).argmin()
        left -= totals[best]
        costs = np.maximum(costs - costs[:, best, None], 0)
        totals = costs.sum(axis=0)
        joined.append(int(rows[best]))
        gains.append(weights @ (totals == 0))
    return joined, np.cumsum(gains)


def cost_of(covers: Sequence[Cover]) -> float:
    """The runs that they should take in all."""
    return sum(cover.cost for cover in covers)


class _Corner(NamedTuple):
    """A run at `point`, whose output has this `chance` to pass `limit` on its `side`."""

    point: Array
    limit: float
    side: int
    chance: float


class _Queue:
    """The corners of a plan that are yet to be run, each with the number of draws that it would be first to settle."""

    def __init__(self, cover: Cover, weight: float) -> None:
        self._cover = cover
        self._weight = weight
        self._draws = cover.draws
        self._counts = count_below(-self._draws, -cover.boxes)
        self._best = 0
        self._chance = 0.0

    def merit(self) -> float:
        """The greatest number that one run is expected to settle, times the weight of this plan."""
        while (rows := np.flatnonzero(self._counts > 0)).size:
            rows = rows[np.argsort(-self._counts[rows], kind="stable")[:_RECHECKED]]
            chances = self._cover.chances(rows)
            self._counts[rows[chances == 0]] = 0
            if chances.any():
                best = (self._counts[rows] * chances).argmax()
                self._best, self._chance = rows[best], chances[best]
                return float(self._weight * self._counts[self._best] * self._chance)
        return 0.0

    def take(self) -> _Corner:
        """The corner of the latest `merit`. Its draws count as settled until the next plan."""
        cover = self._cover
        is_inside = (self._draws >= cover.boxes[self._best]).all(axis=1)
        self._counts -= count_below(-self._draws[is_inside], -cover.boxes)
        self._draws = self._draws[~is_inside]
        points, limits = cover.corners(cover.boxes[[self._best]])
        return _Corner(points[0], limits[0], cover.side, self._chance)


class CoverSearch:
    """Makes the runs of one call. Samples drawn with `pilot_seed` are independent of that of the call.

    `caution` multiplies the surrogate's standard deviation. It rises when corners miss more often than predicted. In
    the order of the runs, a draw on the side -1 counts for `mirrored_weight` of one on the side +1.
    """

    def __init__(self, runs: CubeRuns, mirrored_weight: float = 1.0) -> None:
        if (count := runs.points.shape[1]) > SETTLED_INPUTS:
            raise InputError(
                f"{count:,} inputs with a direction are past the limit of {SETTLED_INPUTS}. Fix those that matter "
                "least at a cautious value."
            )
        self.runs = runs
        self.surrogate = CoverSurrogate(runs)
        self.caution = 1.0
        self._weights = {1: 1.0, -1: mirrored_weight}
        self._source = generator(runs.seed, Stream.PILOT)
        self.pilot_seed = int(self._source.integers(2**62))
        self._audits: dict[int, Audit] = {}
        self._thresholds = [] if runs.threshold is None else [runs.threshold]

    @property
    def useful_runs(self) -> int:
        """The runs left for the design, less a cautious count of those that will fail."""
        left = self.runs.design_runs_left
        rate = min(1 - self.runs.is_finished.mean(), _HIGHEST_FAILURE_RATE) if len(self.runs) else 0.0
        return max(left - math.ceil(rate * left + 2 * math.sqrt(rate * left)), 0)

    def begin(
        self, tail: float, sides: Sequence[int], plan: Callable[[float], list[Cover]], audit_tails: Callable[[], None]
    ) -> None:
        """Train the surrogate near boundaries that cut off about `tail`, on the low side (+1) or the high one (-1).

        After some scattered runs, the first corners of `plan(most_runs)` are run until the surrogate is precise.
        `audit_tails` is called as soon as its runs are of use.
        """
        runs = self.runs
        design, dimension = runs.design_runs_left, runs.points.shape[1]
        lacking = dimension + _FIRST_RUNS - int(runs.is_finished.sum())
        # On a small budget, the audit of the tails makes up the runs that a kriging needs.
        count = int(np.clip(lacking - runs.audit_runs // 2, *np.multiply(_FIRST_SHARES, design)))
        self._scatter(min(count, lacking), special.ndtri(tail) / math.sqrt(dimension), sides)
        self.surrogate.learn(self._thresholds, compare=True)
        if count < lacking:
            audit_tails()
        end = runs.design_runs_left - int(_PILOT_SHARE * design)
        while runs.design_runs_left > end and not self.surrogate.is_precise:
            count = min(runs.batch, runs.design_runs_left - end)
            # A plan stops with the group that takes it past its limit.
            if not self._run([cover for cover in plan(count - 1) if cover.side in sides], count, count):
                break
        audit_tails()

    def largest_size(self, cost: Callable[[int], float], first: int, least: int, most: int, share: float = 1.0) -> int:
        """The size of sample that a `share` of the runs left should settle, by the `cost` of a few dry runs."""
        size = min(max(first, least), most)
        for _ in range(_MOST_DRY_RUNS):
            ratio = share * self.useful_runs / max(cost(size), 1)
            growth = float(np.clip(ratio ** (1 / COST_EXPONENT), *_GROWTH_LIMITS))
            size = min(max(int(size * growth), least), most)
            if size in (least, most) or 1 / _CLOSE_GROWTH < growth < _CLOSE_GROWTH:
                break
        return size

    def advance(self, covers: Sequence[Cover]) -> bool:
        """Run a share of the plan. False if it has nothing worth a run."""
        return self._run(covers, _STAGE_SHARE * min(cost_of(covers), self.runs.design_runs_left), self.runs.batch)

    def audit(self, thresholds: dict[int, float], tail: float, is_last: bool) -> None:
        """Test the directions about the threshold of each side: only in the tails, unless it `is_last`."""
        runs, order = self.runs, self.runs.order
        start = runs.calls
        end = min(start + (runs.audit_runs if is_last else runs.audit_runs // 2) - runs.audited, runs.budget)
        if is_last and not self.surrogate.classifies:
            # A slope has two limits to test, and a direction one.
            share = max(2 * len(order.slopes) / (2 * len(order.slopes) + len(order.names)), _REVERSAL_SHARE)
            count = min(math.ceil(share * runs.audit_runs), end - start)
            audit_slopes(runs, self.surrogate.outputs, self.surrogate.values, count)
        for done, (side, threshold) in enumerate(thresholds.items()):
            audit = self._audits.setdefault(side, Audit(runs))
            # An audit goes deeper into the safe region, or into the failing one if every run lies there.
            count = (end - runs.calls) // (len(thresholds) - done)
            audit.run(count, threshold if side > 0 else math.inf, tail, tails_only=not is_last)
        if runs.calls > start and not is_last:
            self.surrogate.learn(self._thresholds, compare=True)

    def _scatter(self, count: int, height: float, sides: Sequence[int]) -> None:
        """Runs around the diagonal. If the threshold is known, their height follows the boundary."""
        runs = self.runs
        laws = [runs.order.inputs.laws[name] for name in runs.order.slopes]
        step, last_move = 1.0, 0.0
        for start in range(0, count, runs.batch):
            turns = np.arange(start, min(start + runs.batch, count))
            z = self._source.standard_normal((runs.points.shape[1], len(turns)))
            monotone = np.clip(height * np.take(sides, turns, mode="wrap") + _SCATTER * z, -_FURTHEST, _FURTHEST)
            columns = [axis.sign * axis.value(each) for axis, each in zip(runs.cube.axes, monotone, strict=False)]
            columns += [law.from_normal(each) for law, each in zip(laws, z[len(columns) :], strict=True)]
            outputs = runs.outputs_of(np.column_stack(columns))
            # A run that failed has probably gone too far out.
            move = -math.copysign(np.isnan(outputs).mean(), height)
            if runs.threshold is not None:
                move += float(np.mean(outputs <= runs.threshold) - np.mean(outputs > runs.threshold))
            step = step if move * last_move > 0 else max(step / 2, _LEAST_STEP)
            height, last_move = float(np.clip(height + step * move, -_FURTHEST, _FURTHEST)), move

    def _run(self, covers: Sequence[Cover], count: float, batch: int) -> bool:
        """Run about `count` corners, the largest groups first. False if none was worth a run."""
        runs = self.runs
        self._thresholds = [cover.threshold for cover in covers]
        queues = [_Queue(cover, self._weights[cover.side]) for cover in covers]
        start = len(runs)
        while len(runs) < start + count:
            corners: list[_Corner] = []
            while len(corners) < min(batch, runs.design_runs_left) and any(merits := [each.merit() for each in queues]):
                corners.append(queues[int(np.argmax(merits))].take())
            if not corners:
                break
            outputs = runs.outputs_of(np.array([corner.point for corner in corners]))
            for corner, output in zip(corners, outputs, strict=True):
                # A draw that is run itself has a chance of 1, and cannot miss.
                if corner.chance < 1 and not math.isnan(output):
                    surprise = corner.chance - (corner.side * output > corner.side * corner.limit)
                    self.caution = min(max(self.caution * math.exp(_CAUTION_RATE * surprise), 1), _MOST_CAUTION)
            self.surrogate.learn(self._thresholds, compare=len(runs) >= start + count)
        return len(runs) > start
