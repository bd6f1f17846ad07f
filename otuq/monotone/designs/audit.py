"""Runs in the settled regions, where no design goes, to test the directions.

An audit run lies deeper in its region than an earlier run, its base, so the directions put their outputs in order.

1. Each input goes to the far tail that the bounds rely on, which shows a wrong sign or a second failure mode.
2. A real output is followed along the diagonal of the safe region, where it must rise from each run to the next.
3. The other runs fill the widest gaps among the values tested of each input, where a resonance could hide.

A side is +1 for the safe region and -1 for the failing one. A depth is a normal score times the side.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from otuq._base.seeds import Stream, generator
from otuq._base.validation import Array, Indices
from otuq.inputs.distribution import SCORES, Law, search_coordinate
from otuq.monotone.evidence import Evidence
from otuq.monotone.geometry.cube import scores

SAFE, FAILING = 1, -1

# The tail of an input that is left untested holds this share of the probability: a fifth of the least second mode that
# the audit is meant to find.
_UNTESTED_SHARE = 0.02
# No score goes further, since a CDF value near 1 has no more digits.
_FURTHEST = 8.0
# A model that fails this many standard deviations out, as a root does where a normal law turns negative, is no fault.
_REMOTE = 2.5
# When a run fails that far out, its moves are cut to this share, so that the tail short of it is still tested.
_RETREAT = 0.88
# All the inputs together go this share of the reach. Further out, two factors of a product may both turn negative.
_JOINT_REACH = 0.8
# A tail is tested again when the bounds have come to rely on scores that much further out.
_RETEST = 0.25
# The next three were chosen on other seeds of the models of benchmarks/broken_assumptions.py.
# The share of the runs that follows the diagonal:
_DIAGONAL_SHARE = 0.5
# Runs on the safe side are spread by a normal density with this standard deviation:
_GAP_SPREAD = 2.0
# A run tests a value about as well as the best base does if its strength is within this of the base's:
_COMPARABLE = math.log(3)
# The failing runs whose inputs of direction 0 are tried on a safe run.
_SUSPECTS = 2
# The candidate depths for each gap, and the runs of a large table that may serve as bases.
_CANDIDATES = 96
_MOST_BASES = 2000


class _Probe(NamedTuple):
    """An audit run: all its inputs `x`, and the scores `z` of those that have a direction.

    It is the run `base`, with the scores that `moves` gives. It `is_remote` if that goes where a model may fail.
    """

    side: int
    x: Array
    z: Array
    is_remote: bool
    base: int
    moves: Mapping[str, float]


class _Gap(NamedTuple):
    """The best place to test one input on one side."""

    merit: float
    side: int
    base: int
    name: str
    depth: float


class Audit:
    """The audit of one call."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence, self._cube = evidence, evidence.cube
        self._source = generator(evidence.seed, Stream.AUDIT)
        self._unread = [name for name, direction in self._cube.directions.items() if not direction]
        self._coordinates = [search_coordinate(axis.law) for axis in self._cube.axes]
        # Those that failed, or repeated a point, are kept too, so that they are not proposed again.
        self._proposed: list[_Probe] = []
        self._tail_probes: list[_Probe] = []
        self._unread_tested: list[Array] = []
        self._threshold = self._reach = self._tested_reach = 0.0

    def run(self, count: int, threshold: float, probability: float, tails_only: bool = False) -> None:
        """Make up to `count` runs about `threshold`, whose rarer side has roughly this `probability`."""
        evidence = self._evidence
        if np.isnan(evidence.level).all():
            return
        self._threshold = threshold
        self._reach = min(-float(special.ndtri(_UNTESTED_SHARE * probability)), _FURTHEST)
        end = evidence.calls + count
        others = () if tails_only else itertools.chain(self._diagonal(count), self._gaps())
        probes = self._with_retreats(self._tails(), others)
        # Discrete inputs may leave no new point to run.
        probes = self._unrun(itertools.islice(probes, 3 * count + 2 * len(self._cube.directions)))
        while batch := list(itertools.islice(probes, max(min(evidence.request.batch, end - evidence.calls), 0))):
            evidence.run_audit(np.array([probe.x for probe in batch]), any(probe.is_remote for probe in batch))

    def _with_retreats(self, tails: Iterator[_Probe], others: Iterable[_Probe]) -> Iterator[_Probe]:
        """The `tails`, then the `others`. A run of the tails that has failed is tried again, closer in."""
        for probe in tails:
            self._tail_probes.append(probe)
            yield probe
        for probe in others:
            while (failed := self._failed_tail_probe()) is not None:
                moves = {name: _RETREAT * score for name, score in failed.moves.items()}
                self._tail_probes.append(self._moved(failed.side, failed.base, moves))
                yield self._tail_probes[-1]
            yield probe

    def _failed_tail_probe(self) -> _Probe | None:
        """One that is still remote, which leaves the list."""
        failed = {row.tobytes() for row in self._evidence.x[np.isnan(self._evidence.level)]}
        for index, probe in enumerate(self._tail_probes):
            if probe.is_remote and probe.x.tobytes() in failed:
                return self._tail_probes.pop(index)
        return None

    def _unrun(self, probes: Iterator[_Probe]) -> Iterator[_Probe]:
        made = {row.tobytes() for row in self._evidence.x}
        for probe in probes:
            self._proposed.append(probe)
            if probe.x.tobytes() not in made:
                made.add(probe.x.tobytes())
                yield probe

    def _tails(self) -> Iterator[_Probe]:
        """Each input alone at the end of its tail, those of direction 0 at both ends, and then all together."""
        if self._reach < self._tested_reach + _RETEST:
            return
        side = SAFE if self._bases(SAFE).size else FAILING
        rows = self._bases(side)
        depths, strengths = side * self._evidence.z[rows], _strengths(side, self._evidence.z[rows])
        for axis, name in enumerate(self._cube.names):
            # A long move shows a wrong sign best, so the base has not started on it.
            is_short = depths[:, axis] <= max(depths[:, axis].min(), 0)
            base = int(np.where(is_short, strengths[:, axis], -np.inf).argmax())
            yield self._moved(side, rows[base], {name: side * max(self._reach, depths[base, axis] + 1)})
        if self._unread:
            signs = self._source.choice([-1, 1], len(self._unread))
            yield self._unread_moved(side, signs * self._reach)
            yield self._unread_moved(side, -signs * self._reach)
        if side == SAFE:
            yield self._raised(_JOINT_REACH * self._reach)
        self._tested_reach = self._reach

    def _diagonal(self, count: int) -> Iterator[_Probe]:
        """Each of these runs tests a value of every input, unless the output is too coarse to show a bump."""
        rows = self._bases(SAFE)
        if self._cube.dimension == 1 or len(np.unique(self._evidence.level[rows])) <= len(rows) / 2:
            return
        ends = special.ndtr(
            np.array([self._evidence.z[self._largest(SAFE)].mean(), _JOINT_REACH * self._reach]) / _GAP_SPREAD
        )
        steps = int(_DIAGONAL_SHARE * (count - self._cube.dimension))
        for level in np.linspace(ends[0], ends[1], max(steps, 0) + 2)[1:-1]:
            yield self._raised(_GAP_SPREAD * special.ndtri(level))

    def _gaps(self) -> Iterator[_Probe]:
        """An endless supply. The inputs of direction 0 move together, and get half of the runs."""
        sides = [side for side in (SAFE, FAILING) if self._bases(side).size]
        if FAILING in sides:
            # The failing run that settles most may owe that to a resonance, which this move would leave.
            base = self._largest(FAILING)
            moves = dict(zip(self._cube.names, self._evidence.z[base] - 1, strict=True))
            yield self._moved(FAILING, base, moves | {name: self._source.standard_normal() for name in self._unread})
        if self._unread and SAFE in sides:
            # If some of their values cause failure, the failing runs that settle most are likely to have those.
            for row in self._bases(FAILING)[:_SUSPECTS]:
                yield self._unread_moved(SAFE, self._unread_scores(self._evidence.x[row]))
        while True:
            if self._unread:
                yield self._unread_moved(sides[0], self._least_tested(sides[0]))
            gap = max(itertools.chain.from_iterable(map(self._widest_gaps, sides)))
            yield self._moved(gap.side, gap.base, {gap.name: gap.side * gap.depth})

    def _candidates(self) -> Array:
        """Evenly spaced scores within the reach, with a random offset."""
        return self._reach * (2 * (np.arange(_CANDIDATES) + self._source.random()) / _CANDIDATES - 1)

    def _least_tested(self, side: int) -> Array:
        """For each input of direction 0, the score furthest from those tested. The draws of the design test nothing."""
        laws, candidates = self._cube.inputs.laws, self._candidates()
        found = []
        tested = np.array([self._unread_scores(self._evidence.x[self._largest(side)]), *self._unread_tested])
        for name, own in zip(self._unread, tested.T, strict=True):
            reached = _middle_scores(laws[name], laws[name].from_normal(candidates))
            found.append(candidates[np.abs(own - reached[:, None]).min(axis=1).argmax()])
        return np.array(found)

    def _unread_scores(self, x: Array) -> Array:
        """Those of the inputs of direction 0 in one run."""
        names, laws = self._cube.inputs.names, self._cube.inputs.laws
        return np.array([_middle_scores(laws[name], x[[names.index(name)]])[0] for name in self._unread])

    def _widest_gaps(self, side: int) -> Iterator[_Gap]:
        """For each input, the depth that is furthest from any tested, weighted by what is at stake there."""
        rows = self._bases(side)
        z = np.vstack([self._evidence.z[rows], *(probe.z for probe in self._proposed if probe.side == side)])
        strengths = _strengths(side, z)
        candidates = self._candidates()
        largest = special.log_ndtr(-side * z).sum(axis=1).max()
        for axis, name in enumerate(self._cube.names):
            depths, strength = side * z[: len(rows), axis], strengths[:, axis]
            usable = np.where(depths < candidates[:, None], strength[: len(rows)], -np.inf)
            best = usable.max(axis=1)
            sign = self._cube.axes[axis].sign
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
        """The finished runs of one side; in a large table, those that settle most."""
        level = self._evidence.level
        rows = np.flatnonzero(level > self._threshold if side == SAFE else level <= self._threshold)
        volumes = special.log_ndtr(-side * self._evidence.z[rows]).sum(axis=1)
        return rows[np.argsort(-volumes, kind="stable")[:_MOST_BASES]]

    def _largest(self, side: int) -> int:
        """The run that settles most on one side. It lies close to the boundary."""
        return int(self._bases(side)[0])

    def _raised(self, height: float) -> _Probe:
        """The safe run that settles most, with no score under `height`."""
        base = self._largest(SAFE)
        is_lower = self._evidence.z[base] < height
        return self._moved(SAFE, base, dict.fromkeys(itertools.compress(self._cube.names, is_lower), height))

    def _unread_moved(self, side: int, z: Array) -> _Probe:
        """The run that settles most, with the inputs of direction 0 at the scores `z`."""
        probe = self._moved(side, self._largest(side), dict(zip(self._unread, z, strict=True)))
        self._unread_tested.append(self._unread_scores(probe.x))
        return probe

    def _moved(self, side: int, base: int, moves: Mapping[str, float]) -> _Probe:
        z = [moves.get(name, score) for name, score in zip(self._cube.names, self._evidence.z[base], strict=True)]
        is_remote = math.hypot(*moves.values()) > _REMOTE
        return _Probe(side, self._cube.moved(self._evidence.x[base], moves), np.array(z), is_remote, base, moves)


def _strengths(side: int, z: Array) -> Array:
    """How severely each run tests each input: the nearer its other inputs are to the other side, the more.

    It is the log of the probability that those settle as failing, or minus that of what they do not settle as safe.
    """
    logs = special.log_ndtr(-side * z)
    others = logs.sum(axis=1, keepdims=True) - logs
    return np.asarray(others if side == FAILING else -np.log(np.maximum(-np.expm1(others), 1e-300)))


def _middle_scores(law: Law, x: Array) -> Array:
    """The normal scores of values; for an atom, that of its middle."""
    return scores(law.cdf(x) - law.pmf(x) / 2)
