"""The audit: runs in the settled regions, where no design goes, to test the directions.

An audit run lies deeper in its region than an earlier run, its base, so the directions put their outputs in order.

1. Each input goes to the far tail that the bounds rely on, which shows a wrong sign or a second failure mode.
2. A real output is followed along the diagonal of the safe region, where it must rise from each run to the next.
3. The other runs fill the widest gaps among the values tested of each input, where a resonance could hide.
4. A workflow that has a surrogate also takes short steps where that comes nearest to a contradiction: `audit_slopes`.

A side is +1 for the safe region and -1 for the failing one. A depth is a normal score times the side. The inputs of
direction 0 are called inactive. The *reach* is the depth out to which the bounds rely on the directions.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from otuq._base.seeds import Stream, generator
from otuq._base.validation import Array, Indices
from otuq.inputs.distribution import SCORES, Law, search_coordinate
from otuq.models.given_runs import unrun_rows
from otuq.monotone.cube import CubeRuns, scores

# A stage of a design makes at most so many runs, and says whether it has more to do.
Stage: TypeAlias = Callable[[int], bool]

SAFE = 1
FAILING = -1

# These three were chosen on other seeds of the models of benchmarks/broken_assumptions.py.
_DIAGONAL_SHARE = 0.5  # of the audit's runs, along the diagonal
_GAP_SPREAD = 2.0  # runs on the safe side are spread by a normal density with this standard deviation
_COMPARABLE = math.log(3)  # a run counts as a test of a value if its `_strengths` is within this of the best base's
# The others are choices, not tuned. Distances are normal scores.
_UNTESTED_SHARE = 0.02  # of the probability, left beyond a tail run: a fifth of the least second mode to be found
_FURTHEST = 8.0  # a CDF value near 1 has no more digits
_REMOTE = 2.5  # moved scores of a larger norm may crash a model, as a negative normal input does a square root
_RETREAT = 0.88  # after such a crash the scores are cut to this share, so that the tail short of them is tested
_JOINT_REACH = 0.8  # of the reach, when all inputs move together; further out, two factors may both turn negative
_RETEST = 0.25  # a tail is tested again when the bounds have come to rely on scores that much further out
_SUSPECTS = 2  # failing runs whose inactive inputs are tried on a safe run
_CANDIDATES = 96  # depths that are compared for each gap
_MOST_BASES = 2000  # runs of a large table that may serve as bases
_SLOPE_STEP = 2  # tabulated values, which are 0.1 apart
_REVERSALS = 3  # the largest that a surrogate predicts are tested
_MOST_IDLE_STEPS = 25  # a stage that makes no run in so many steps is over


def run_with_audit(
    runs: CubeRuns, stages: Sequence[Stage], threshold: Callable[[], float], tail: Callable[[], float]
) -> None:
    """Go through the `stages` of a design until the budget is spent or they are done, and audit what they settle.

    `threshold` and `tail` give the present estimates of the output that parts the two regions, and of the probability
    of the rarer one. The tails are audited after a quarter of the design, so that a wrong direction wastes no more.
    """
    audit = Audit(runs)
    waiting = list(stages)
    design_runs = runs.design_runs_left
    # By the end of each phase: the runs of the design, those of the audit, and whether it tests only the tails.
    phases = [(design_runs // 4, runs.audit_runs // 2, True), (design_runs, runs.audit_runs, False)]
    for planned, allowed, tails_only in phases:
        _run_design(runs, waiting, end=runs.given + runs.audited + planned)
        count = min(allowed - runs.audited, runs.budget - runs.calls)
        if count > 0:
            audit.run(count, threshold(), tail(), tails_only)


def _run_design(runs: CubeRuns, waiting: list[Stage], end: int) -> None:
    """Make runs until there are `end`, and finish the batch. Stages that are done leave `waiting`."""
    idle_steps = 0
    while waiting and runs.calls < end:
        before = len(runs)
        goes_on = waiting[0](min(runs.batch, runs.design_runs_left))
        idle_steps = 0 if len(runs) > before else idle_steps + 1
        if not goes_on or idle_steps > _MOST_IDLE_STEPS:
            waiting.pop(0)
            idle_steps = 0


def audit_slopes(runs: CubeRuns, predict: Callable[[Array], Array], values: Sequence[Array], count: int) -> None:
    """Make up to `count` runs, each a short step from an earlier one along one input, where `predict` sees a risk.

    A bounded slope is tested where that surrogate comes nearest to each limit, or passes it most. A direction is tested
    only where it predicts a reversal. The steps go to the tabulated `values` of each axis.
    """
    order = runs.order
    rows = np.flatnonzero(runs.is_finished)[-_MOST_BASES:]
    bases = runs.points[rows]
    at_bases = predict(bases)
    rankings: list[Array] = []
    reversals = []
    for axis, (column, sign) in enumerate(zip(order.point_columns, order.point_signs, strict=True)):
        places = np.searchsorted(values[axis], bases[:, axis])
        # Towards the median, since a model may not hold further out than it has been run.
        places += np.where(places < len(values[axis]) / 2, _SLOPE_STEP, -_SLOPE_STEP)
        moved, x = bases.copy(), runs.x[rows]
        moved[:, axis] = values[axis].take(places, mode="clip")
        x[:, column] = sign * moved[:, axis] + 0.0
        is_new = ~runs.was_run(moved)
        x, steps, changes = x[is_new], (moved - bases)[is_new, axis], (predict(moved) - at_bases)[is_new]
        if limits := order.slopes.get(order.inputs.names[column]):
            steepest = x[np.argsort(changes / steps, kind="stable")]
            rankings += itertools.compress([steepest, steepest[::-1]], np.isfinite(limits))
        else:
            reversals += [each for each in zip(changes * np.sign(steps), x, strict=True) if each[0] < -runs.tolerance]
    reversals.sort(key=lambda each: each[0])
    rankings.append(np.array([row for _, row in reversals[:_REVERSALS]]))
    in_turn = [row for rank in itertools.zip_longest(*rankings) for row in rank if row is not None]
    x = np.reshape(in_turn, (-1, runs.x.shape[1]))
    x = x[unrun_rows(x, runs.x)][:count]
    for start in range(0, len(x), runs.batch):
        runs.run_audit(x[start : start + runs.batch], may_fail=False)


class _AuditRun(NamedTuple):
    """The run `base`, with the scores that `moves` gives by name: its inputs `x`, and the scores `z` of the axes."""

    side: int
    base: int
    moves: Mapping[str, float]
    x: Array
    z: Array

    @property
    def is_remote(self) -> bool:
        """Whether it goes so far out that a model may give no output."""
        return math.hypot(*self.moves.values()) > _REMOTE


class _Gap(NamedTuple):
    """The best place to test one input on one side."""

    merit: float
    side: int
    base: int
    name: str
    depth: float


class Audit:
    """The audit of one call. The runs are proposed lazily, so that each batch knows the results of those before."""

    def __init__(self, runs: CubeRuns) -> None:
        self._runs = runs
        self._names = runs.order.names
        self._inactive = [name for name, direction in runs.order.directions.items() if not direction]
        self._source = generator(runs.seed, Stream.AUDIT)
        self._coordinates = [search_coordinate(axis.law) for axis in runs.cube.axes]
        # Those that failed, or repeated a point, are kept too, so that they are not proposed again.
        self._proposed: list[_AuditRun] = []
        self._tail_runs: list[_AuditRun] = []
        self._inactive_tested: list[Array] = []
        self._threshold = 0.0
        self._reach = 0.0  # the score out to which the bounds rely on the directions
        self._tested_reach = 0.0

    def run(self, count: int, threshold: float, tail: float, tails_only: bool) -> None:
        """Make up to `count` runs about `threshold`, whose rarer side has roughly the probability `tail`."""
        runs = self._runs
        if not runs.is_finished.any():
            return
        self._threshold = threshold
        self._reach = min(-float(special.ndtri(_UNTESTED_SHARE * tail)), _FURTHEST)
        end = runs.calls + count
        others = () if tails_only else itertools.chain(self._diagonal(count), self._gaps())
        # The supply is cut off, since discrete inputs may leave no new point to run.
        most = 3 * count + 2 * len(runs.order.directions)
        proposals = self._unrun(itertools.islice(self._with_retreats(self._tails(), others), most))
        while runs.calls < end:
            batch = list(itertools.islice(proposals, min(runs.batch, end - runs.calls)))
            if not batch:
                break
            runs.run_audit(np.array([each.x for each in batch]), may_fail=any(each.is_remote for each in batch))

    def _with_retreats(self, tails: Iterator[_AuditRun], others: Iterable[_AuditRun]) -> Iterator[_AuditRun]:
        """The `tails`, then the `others`. A run of the tails that has failed is tried again, closer in."""
        for proposal in tails:
            self._tail_runs.append(proposal)
            yield proposal
        for proposal in others:
            while (failed := self._pop_failed_tail_run()) is not None:
                moves = {name: _RETREAT * score for name, score in failed.moves.items()}
                self._tail_runs.append(self._moved(failed.side, failed.base, moves))
                yield self._tail_runs[-1]
            yield proposal

    def _pop_failed_tail_run(self) -> _AuditRun | None:
        failed = {row.tobytes() for row in self._runs.x[~self._runs.is_finished]}
        for index, proposal in enumerate(self._tail_runs):
            if proposal.is_remote and proposal.x.tobytes() in failed:
                return self._tail_runs.pop(index)
        return None

    def _unrun(self, proposals: Iterator[_AuditRun]) -> Iterator[_AuditRun]:
        made = {row.tobytes() for row in self._runs.x}
        for proposal in proposals:
            self._proposed.append(proposal)
            if proposal.x.tobytes() not in made:
                made.add(proposal.x.tobytes())
                yield proposal

    def _tails(self) -> Iterator[_AuditRun]:
        """Each input alone at the end of its tail, those with no direction at both ends, and then all together."""
        if self._reach < self._tested_reach + _RETEST:
            return
        side = SAFE if self._bases(SAFE).size else FAILING
        rows = self._bases(side)
        depths = side * self._runs.z[rows]
        strengths = _strengths(side, self._runs.z[rows])
        for axis, name in enumerate(self._names):
            # A long move shows a wrong sign best, so the base must not have started on it.
            is_shallow = depths[:, axis] <= max(depths[:, axis].min(), 0)
            base = int(np.where(is_shallow, strengths[:, axis], -np.inf).argmax())
            yield self._moved(side, rows[base], {name: side * max(self._reach, depths[base, axis] + 1)})
        for name, sign in itertools.product(self._runs.order.slopes, (1, -1)):
            yield self._moved(side, rows[0], {name: sign * self._reach})
        if self._inactive:
            signs = self._source.choice([-1, 1], len(self._inactive))
            yield self._inactive_moved(side, signs * self._reach)
            yield self._inactive_moved(side, -signs * self._reach)
        if side == SAFE:
            yield self._raised(_JOINT_REACH * self._reach)
        self._tested_reach = self._reach

    def _diagonal(self, count: int) -> Iterator[_AuditRun]:
        """Each of these runs tests a value of every input, unless the output is too coarse to show a bump."""
        rows = self._bases(SAFE)
        if len(self._names) <= 1 or len(np.unique(self._runs.outputs[rows])) <= len(rows) / 2:
            return
        heights = np.array([self._runs.z[rows[0]].mean(), _JOINT_REACH * self._reach])
        first, last = special.ndtr(heights / _GAP_SPREAD)
        steps = max(int(_DIAGONAL_SHARE * (count - len(self._names))), 0)
        for level in np.linspace(first, last, steps + 2)[1:-1]:
            yield self._raised(_GAP_SPREAD * special.ndtri(level))

    def _gaps(self) -> Iterator[_AuditRun]:
        """An endless supply. The inactive inputs move together, and get half of the runs."""
        sides = [side for side in (SAFE, FAILING) if self._bases(side).size]
        if FAILING in sides:
            # The failing run that settles most may fail only through a resonance. A run deeper in would then be safe.
            base = self._bases(FAILING)[0]
            moves = dict(zip(self._names, self._runs.z[base] - 1, strict=True))
            yield self._moved(FAILING, base, moves | {name: self._source.standard_normal() for name in self._inactive})
        if self._inactive and SAFE in sides:
            # If some of their values cause failure, the failing runs that settle most are likely to have those.
            for row in self._bases(FAILING)[:_SUSPECTS]:
                yield self._inactive_moved(SAFE, self._inactive_scores(self._runs.x[row]))
        while self._inactive or self._names:
            if self._inactive:
                yield self._inactive_moved(sides[0], self._least_tested(sides[0]))
            if self._names:
                gap = max(gap for side in sides for gap in self._widest_gaps(side))
                yield self._moved(gap.side, gap.base, {gap.name: gap.side * gap.depth})

    def _candidates(self) -> Array:
        """Evenly spaced scores within the reach, with a random offset."""
        return self._reach * (2 * (np.arange(_CANDIDATES) + self._source.random()) / _CANDIDATES - 1)

    def _least_tested(self, side: int) -> Array:
        """For each inactive input, the score furthest from those tested. The draws of the design test nothing."""
        laws = self._runs.order.inputs.laws
        candidates = self._candidates()
        tested = np.array([self._inactive_scores(self._runs.x[self._bases(side)[0]]), *self._inactive_tested])
        found = []
        for name, own in zip(self._inactive, tested.T, strict=True):
            reached = _middle_scores(laws[name], laws[name].from_normal(candidates))
            found.append(candidates[np.abs(own - reached[:, None]).min(axis=1).argmax()])
        return np.array(found)

    def _inactive_scores(self, x: Array) -> Array:
        inputs = self._runs.order.inputs
        return np.array(
            [_middle_scores(inputs.laws[name], x[[inputs.names.index(name)]])[0] for name in self._inactive]
        )

    def _widest_gaps(self, side: int) -> Iterator[_Gap]:
        """For each input, the depth that is furthest from any tested, weighted by the probability at stake there."""
        rows = self._bases(side)
        z = np.vstack([self._runs.z[rows], *(each.z for each in self._proposed if each.side == side)])
        strengths = _strengths(side, z)
        candidates = self._candidates()
        largest = special.log_ndtr(-side * z).sum(axis=1).max()
        for axis, name in enumerate(self._names):
            strength = strengths[:, axis]
            # For each candidate, the strength of each base that is shallower.
            usable = np.where(side * z[: len(rows), axis] < candidates[:, None], strength[: len(rows)], -np.inf)
            best = usable.max(axis=1)
            sign = self._runs.order.signs[axis]
            tested = np.interp(sign * z[:, axis], SCORES, self._coordinates[axis])
            places = np.interp(sign * side * candidates, SCORES, self._coordinates[axis])
            is_comparable = strength >= best[:, None] - _COMPARABLE
            gaps = np.where(is_comparable, np.abs(tested - places[:, None]), np.inf).min(axis=1)
            if side == SAFE:
                weights = np.exp(-0.5 * (candidates / _GAP_SPREAD) ** 2)
            else:
                # A hole in the failing region can cost no more than the probability that was settled there.
                weights = np.exp(np.minimum(best + special.log_ndtr(-candidates) - largest, 0) / 2)
            merits = np.where(np.isfinite(best), gaps * weights, 0)
            chosen = int(merits.argmax())
            yield _Gap(merits[chosen], side, rows[usable[chosen].argmax()], name, candidates[chosen])

    def _bases(self, side: int) -> Indices:
        """The finished runs of one side, by the volume that they settle. The first lies close to the boundary."""
        outputs = self._runs.outputs
        rows = np.flatnonzero(outputs > self._threshold if side == SAFE else outputs <= self._threshold)
        volumes = special.log_ndtr(-side * self._runs.z[rows]).sum(axis=1)
        return rows[np.argsort(-volumes, kind="stable")[:_MOST_BASES]]

    def _raised(self, height: float) -> _AuditRun:
        """The safe run that settles most, with no score under `height`."""
        base = self._bases(SAFE)[0]
        lower = itertools.compress(self._names, self._runs.z[base] < height)
        return self._moved(SAFE, base, dict.fromkeys(lower, height))

    def _inactive_moved(self, side: int, z: Array) -> _AuditRun:
        """The run that settles most, with the inactive inputs at the scores `z`."""
        proposal = self._moved(side, self._bases(side)[0], dict(zip(self._inactive, z, strict=True)))
        self._inactive_tested.append(self._inactive_scores(proposal.x))
        return proposal

    def _moved(self, side: int, base: int, moves: Mapping[str, float]) -> _AuditRun:
        z = [moves.get(name, score) for name, score in zip(self._names, self._runs.z[base], strict=True)]
        return _AuditRun(side, base, moves, self._runs.cube.moved(self._runs.x[base], moves), np.array(z))


def _strengths(side: int, z: Array) -> Array:
    """How severely each run tests each input: the nearer its other inputs are to the other side, the more.

    With P the volume that its other inputs settle, it is log P on the failing side and -log(1 - P) on the safe one.
    """
    logs = special.log_ndtr(-side * z)
    others = logs.sum(axis=1, keepdims=True) - logs
    return np.asarray(others if side == FAILING else -np.log(np.maximum(-np.expm1(others), 1e-300)))


def _middle_scores(law: Law, x: Array) -> Array:
    """The normal scores of values; for an atom, that of its middle."""
    return scores(law.cdf(x) - law.pmf(x) / 2)
