"""The search for the design points: the first, the check that it is a minimum, and any others."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from otuq._base.errors import ConvergenceError, InputError
from otuq._base.formatting import counted
from otuq._base.validation import Array, listed
from otuq.reliability.curvature import way_down
from otuq.reliability.failure_regions import BEYOND_INDEX, Regions
from otuq.reliability.limit_state import LimitState
from otuq.reliability.slopes import Slopes
from otuq.reliability.solvers import Located, Solver
from otuq.reliability.spherical import length, reliability_index, unit

_BLIND_SCORES = (2.0, 4.0, 6.0, 8.0)
# A further design point is looked for down to the first share of the nearest one's probability, and kept to the second.
_SOUGHT_SHARE, _KEPT_SHARE = 0.1, 0.001
_MOST_POINTS = 16
_SAME_DISTANCE = 1e-3
_ADVICE = "Use failure_probability(), which needs no design point."


@dataclass(frozen=True, eq=False)
class Findings:
    """The design points, nearest first. With `origin_fails` they are the nearest points of the safe set.

    `is_complete` is False when there are more than these. `search_calls` runs found the first one.
    """

    points: tuple[Located, ...]
    origin_fails: bool
    is_complete: bool
    is_saddle: bool
    noise: float
    search_calls: int
    path: tuple[tuple[int, float], ...]

    @property
    def beta(self) -> float:
        """The reliability index, which is negative when the origin fails."""
        return -self.points[0].distance if self.origin_fails else self.points[0].distance


def find_design_points(
    limit_state: LimitState, start: Array | None = None, check: bool = True, may_be_rough: bool = False
) -> Findings:
    """Search from `start`, or from the origin. With `check`, also test for a minimum and look for other design points.

    With `may_be_rough`, a point that no solver has settled will do: sampling around it is unbiased all the same.
    """
    if (discrete := limit_state.discrete_names) and not may_be_rough:
        raise InputError(
            f"the law of {listed(discrete)} is discrete, so the limit state has no tangent plane. {_ADVICE}"
        )
    origin = np.zeros(limit_state.dimension)
    margin = limit_state.margin(origin)
    if not math.isfinite(margin):
        raise ConvergenceError(f"the search for a design point needs a run at the medians. {_ADVICE}")
    with limit_state.mirrored(margin < 0):
        search = _Search(limit_state)
        search.find_first(origin if start is None else start)
        calls, path = limit_state.calls, tuple(search.solver.path)
        # This raises before the checks are paid for, if no point will do.
        search.ranked(may_be_rough)
        if check and margin:
            search.confirm_nearest()
            search.find_others()
    points = search.ranked(may_be_rough)
    return Findings(points, margin < 0, search.is_complete, search.is_saddle, search.slopes.noise, calls, path)


class _Search:
    def __init__(self, limit_state: LimitState) -> None:
        # FORM takes no seed: its probes are the same every time.
        self._limit_state, self._source = limit_state, np.random.default_rng(0)
        self.slopes = Slopes(limit_state)
        self.solver, self.regions = Solver(limit_state, self.slopes), Regions(limit_state, self._source)
        self.is_saddle, self.is_complete = False, True
        self._found: list[Located] = []
        self._minima: list[Located] = []
        self._settled = 0

    def ranked(self, may_be_rough: bool) -> tuple[Located, ...]:
        """The points that matter. Among equals, the one found first, or the one that a solver settled, comes first."""
        nearest = min(found.distance for found in self._found)
        settled = [found for found in self._found if found.solver and found.distance < nearest + _SAME_DISTANCE]
        settled += [found for found in self._found if may_be_rough and found.distance == nearest]
        if not settled:
            raise ConvergenceError(
                f"the limit state comes as near as β = {nearest:.2f}, but no solver can settle there: the output "
                f"jumps, is flat or is too noisy. {_ADVICE}"
            )
        tail = self._limit_state.law.tail
        others = [f for f in self._found if f is not settled[0] and tail(f.distance) >= _KEPT_SHARE * tail(nearest)]
        return (settled[0], *sorted(others, key=lambda found: round(found.distance, 3)))

    def find_first(self, start: Array) -> None:
        """By the solvers from `start`; or else from wherever probes meet the limit state."""
        if found := self.solver.settle(start):
            self._found.append(found)
            return
        if self._limit_state.margin(0 * start) == 0:
            raise ConvergenceError(f"the output is at the threshold at the medians, and has no slope there. {_ADVICE}")
        for score in _BLIND_SCORES:
            self._probe(score)
            if self.regions.nearest:
                self._settle_regions()
                return
        raise ConvergenceError(
            f"no point of the limit state of {self._limit_state.written} was found in "
            f"{counted(self._limit_state.calls, 'run')}: no solver converged, and probes out to {_BLIND_SCORES[-1]:g} "
            f"standard deviations all fell on the same side. The event may be impossible, or certain. {_ADVICE}"
        )

    def confirm_nearest(self) -> None:
        """Leave a saddle for the minimum beside it, for as long as the nearest point is one."""
        for _ in range(_MOST_POINTS):
            found = min(self._found, key=lambda each: each.distance - _SAME_DISTANCE * (each in self._minima))
            if found in self._minima or not found.solver:
                return
            way = way_down(self.slopes, found)
            better = None if way is None else self.solver.settle(0.8 * found.point + 0.6 * found.distance * way)
            self.is_saddle = way is not None
            if better is None or better.distance > found.distance - _SAME_DISTANCE / 10:
                self._minima.append(found)
                return
            self._found.remove(found)
            self._keep(better)

    def find_others(self) -> None:
        """Probe for the regions that would add a tenth to the probability or more, and again while many come up."""
        limit_state, nearest = self._limit_state, min(self._found, key=lambda found: found.distance)
        score = reliability_index(_SOUGHT_SHARE * limit_state.law.tail(nearest.distance))
        self.regions, self.is_complete = Regions(limit_state, self._source), False
        for found in self._found:
            if found.distance:
                self.regions.add(found.point)
        with limit_state.allowance(1500 + 40 * limit_state.dimension):
            known = 0
            while not known or (_MOST_POINTS >= len(self._found) > max(known, 2) and self.regions.is_complete):
                known, self._settled = len(self._found), len(self.regions.nearest)
                self._probe(score, -nearest.normal)
                self._settle_regions()
            self.is_complete = self.regions.is_complete and len(self._found) <= _MOST_POINTS
        self.confirm_nearest()

    def _probe(self, score: float, opposite: Array | None = None) -> None:
        """Run points on a sphere, and trace those that fail, with any earlier ones, to their regions."""
        law = self._limit_state.law
        probes = law.distance(score) * _probes(law.dimension, self._source)
        if opposite is not None:
            probes = np.vstack([probes, law.distance(score + 0.3) * opposite])
        furthest = law.distance(score + BEYOND_INDEX - 0.5)
        probes = np.clip(probes, -furthest, furthest)
        probed = self._limit_state.at(probes)
        if self._found:
            self._follow_dip(probes, probed)
        points, margins = self._limit_state.visited()
        points, margins = (points, margins) if len(points) else (probes, probed)
        self.regions.locate(points[margins <= 0], margins[margins <= 0])

    def _follow_dip(self, probes: Array, margins: Array) -> None:
        """A safe probe whose margin is low, though it leads away from every design point, may be near another."""
        approach = np.max([probes @ found.normal - 0.2 * found.distance for found in self._found], axis=0)
        is_dip = (approach < 0) & (margins > 0) & (margins < 0.6 * self._limit_state.margin(0 * probes[0]))
        if is_dip.any() and (found := self.solver.settle(probes[is_dip][margins[is_dip].argmin()])):
            self._keep_minimum(found)

    def _settle_regions(self) -> None:
        tail = self._limit_state.law.tail
        for rough in sorted(self.regions.nearest[self._settled :], key=length)[:_MOST_POINTS]:
            nearest = min((found.distance for found in self._found), default=math.inf)
            if tail(length(rough) - 0.1) < _KEPT_SHARE * tail(nearest):
                break
            found = self.solver.settle(rough, is_near=True)
            if found is not None:
                self._keep_minimum(found)
            if found is None or self._has_left(rough, found):
                self._keep(Located(rough, unit(rough)))

    def _has_left(self, rough: Array, found: Located) -> bool:
        """Whether the solver has slid off a cliff: it ends further out, or far from where the output jumps."""
        if found.distance > length(rough) + 0.02 + 3 * self.slopes.noise:
            return True
        if length(found.point - rough) < self._limit_state.law.spread(found.distance):
            return False
        at, inside, further = self._limit_state.at(rough - np.outer([0, 0.06, 0.12], unit(rough))).tolist()
        return not abs(at - inside) < 4 * abs(inside - further)

    def _keep_minimum(self, new: Located) -> None:
        """A saddle between two design points is none itself, unless it leads to a nearer one."""
        nearest = min((found.distance for found in self._found), default=math.inf)
        if self._keep(new) and new.distance > nearest + _SAME_DISTANCE and way_down(self.slopes, new) is not None:
            self._found.remove(new)

    def _keep(self, new: Located) -> bool:
        """Add a point unless it is known already."""
        near = (
            min(0.2 if new.solver else 0.8, new.distance + 0.01) * self._limit_state.law.spread(new.distance)
            + 10 * self.slopes.tilt * new.distance
        )
        twins = [f for f in self._found if length(f.point - new.point) < near and f.normal @ new.normal > 0]
        if is_new := all(new.distance < twin.distance - 0.02 - 3 * self.slopes.noise for twin in twins):
            self._found = [*(found for found in self._found if found not in twins), new]
        return is_new


def _probes(dimension: int, source: np.random.Generator) -> Array:
    """Points such that a plane at distance 1 has one in seven of them beyond it, whichever way it faces."""
    if dimension == 1:
        return np.array([[1.0], [-1.0]])
    if dimension == 2:
        angles = 2 * math.pi * (np.arange(16) + source.random()) / 16
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        half = source.standard_normal((min(8 + 2 * dimension, 24), dimension))
        directions = np.vstack([half, -half]) / np.tile(np.linalg.norm(half, axis=1), 2)[:, None]
    cosine = 2 * special.betaincinv((dimension - 1) / 2, (dimension - 1) / 2, 6 / 7) - 1
    return np.asarray(directions / cosine)
