"""The search for the design points: the first, the test that it is a minimum, and any others.

OpenTURNS' FORM gives one stationary point of the distance, and says nothing of a saddle or of a second point.
A *probe* is a run on a sphere around the origin, made to find other failure regions. A *rough* point is the nearest
point of a region as `failure_regions.py` locates it, with no solver having converged there.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from otuq._base.errors import ConvergenceError, InputError
from otuq._base.formatting import counted
from otuq._base.validation import Array, listed
from otuq.models.gradients import oblique
from otuq.reliability.failure_regions import BEYOND_INDEX, ROUGH_ERROR, FailureRegions
from otuq.reliability.limit_state import LimitState
from otuq.reliability.solvers import NOISE_FACTOR, DesignPointSolver, FormMethod, NearestPoint, differentiator_of
from otuq.reliability.spherical import length, reliability_index, tangent_basis, unit

# Each is a choice with no published source. Lengths are in standard deviations.
_MOST_POINTS = 16  # the search stops past so many design points
_SOUGHT_SHARE = 0.1  # further points are looked for down to this share of the nearest one's probability
_KEPT_SHARE = 0.001  # and kept down to this one
_BASE_RUNS = 1500  # the most runs that the search for further points may take
_RUNS_PER_INPUT = 40  # added to it
# Telling points apart.
_SAME_DISTANCE = 1e-3  # distances from the origin that differ by less are equal
_CLEARLY_NEARER = 0.02  # a point replaces a neighbour only if it is this much nearer to the origin
_SAME_POINT = 0.2  # a point that a solver found is the same as a known one within this radius
_SAME_ROUGH_POINT = 0.8  # that radius for a rough point
_ANGULAR_ERRORS = 10  # noise adds to that radius this × the point's distance × the angular error of its normal
_JUMP_STEP = 0.06  # between the three runs that tell a jump from a slope
_JUMP_RATIO = 4  # a first difference so many times the second is a jump
# Probes on a sphere.
_BLIND_SCORES = (2.0, 4.0, 6.0, 8.0)  # the radii that are tried in turn when no solver converges
_CIRCLE_PROBES = 16  # with two inputs
_PROBE_PAIRS = (8, 2, 24)  # with more: a constant, pairs for each input, and the most pairs
_HIT_SHARE = 1 / 7  # of the probes lie beyond a plane at the distance sought, whichever way it faces
_OPPOSITE_MARGIN = 0.3  # one more probe lies opposite the nearest point, this much beyond that distance
_PROBE_REACH = BEYOND_INDEX - 0.5  # no input goes more than this beyond that distance
_DIP_RATIO = 0.6  # a safe probe with less than this share of the origin's margin is a start for the solver
_DIP_APPROACH = 0.2  # unless, along a known point's normal, it lies past this share of that point's distance
# The test for a saddle.
_LANCZOS_STEPS = 5  # the most gradients that it takes
_SADDLE_STEP = 0.05  # between them
_NOISY_SADDLE_STEP = 4  # or under noise this times the root of the angular error, up to 1
_FLAT = 0.05  # the test ends when β times the curvature outside the directions tried is under this
_SADDLE_MARGIN = 0.02  # a saddle has 1 + βκ this far below 0, with κ its least principal curvature
_ESCAPE = (0.8, 0.6)  # the cosine and sine of the turn away from a saddle

_ADVICE = "Use failure_probability(), which needs no design point."


@dataclass(frozen=True, eq=False)
class DesignPoints:
    """The design points, nearest first. With `origin_fails` they are the nearest points of the safe set.

    `is_complete` is False when there are more than these. `search_calls` runs found the first one, along `path`.
    `is_saddle` says that the nearest is no minimum. `noise` is that of the output, as a distance in standard space.
    """

    points: tuple[NearestPoint, ...]
    origin_fails: bool
    is_complete: bool
    is_saddle: bool
    noise: float
    search_calls: int
    path: tuple[tuple[int, float], ...]

    @classmethod
    def joined(cls, searches: Sequence[DesignPoints], points: Sequence[NearestPoint]) -> DesignPoints:
        """The `points` of a system that is safe at the origin, which these searches on its parts have given."""
        ordered = sorted(points, key=lambda found: found.distance)
        leading = next((search for search in searches if search.nearest.point is ordered[0].point), searches[0])
        return dataclasses.replace(
            leading,
            points=tuple(ordered),
            origin_fails=False,
            is_complete=all(search.is_complete for search in searches),
        )

    @property
    def nearest(self) -> NearestPoint:
        """The one that FORM uses."""
        return self.points[0]

    @property
    def beta(self) -> float:
        """The reliability index, which is negative when the origin fails."""
        return -self.nearest.distance if self.origin_fails else self.nearest.distance

    def notes(self) -> list[str]:
        """The warnings that hold for whatever is built on these points."""
        if self.is_complete:
            return []
        return [
            f"the search stopped at {len(self.points)} design points, and there are more: the probability may be far "
            "too low. Use failure_probability()."
        ]


def find_design_points(
    limit_state: LimitState,
    method: FormMethod,
    start: Array | None = None,
    check: bool = True,
    may_be_rough: bool = False,
) -> DesignPoints:
    """Search from `start`, or from the origin. With `check`, also test for a minimum and look for other design points.

    With `may_be_rough`, a point at which no solver has converged will do: sampling around it is unbiased all the same.
    """
    if limit_state.discrete_names and not may_be_rough:
        names = listed(limit_state.discrete_names)
        raise InputError(f"the law of {names} is discrete, so the limit state has no tangent plane. {_ADVICE}")
    margin = limit_state.margin(np.zeros(limit_state.dimension))
    if not math.isfinite(margin):
        raise ConvergenceError(f"the search for a design point needs a run at the medians. {_ADVICE}")
    if len(limit_state.cut_sets) == 1 or margin <= 0:
        return _searched(limit_state, method, start, check, may_be_rough)
    # Each cut set has its own search, which the margins of the others cannot lead astray.
    searches = []
    for cut in limit_state.cut_sets:
        with limit_state.focused(cut):
            try:
                searches.append(_searched(limit_state, method, start, check, may_be_rough))
            except ConvergenceError:
                is_last_hope = not searches and cut is limit_state.cut_sets[-1]
                if is_last_hope or (limit_state.visited()[1] <= 0).any():
                    raise
    least = _KEPT_SHARE * max(limit_state.law.tail(search.nearest.distance) for search in searches)
    points = [found for search in searches for found in search.points if limit_state.law.tail(found.distance) >= least]
    return DesignPoints.joined(searches, points)


def _searched(
    limit_state: LimitState, method: FormMethod, start: Array | None, check: bool, may_be_rough: bool
) -> DesignPoints:
    origin = np.zeros(limit_state.dimension)
    margin = limit_state.margin(origin)
    with limit_state.mirrored(margin < 0):
        search = _DesignPointSearch(limit_state, method)
        search.find_first(origin if start is None else start)
        calls = limit_state.calls
        path = tuple(search.solver.path)
        # This raises before the checks are paid for, if no point will do.
        search.ranked(may_be_rough)
        if check and margin:
            search.leave_saddles()
            search.find_others()
            search.leave_saddles()
    noise = search.differentiator.noise
    return DesignPoints(
        search.ranked(may_be_rough), margin < 0, search.is_complete, search.is_saddle, noise, calls, path
    )


class _DesignPointSearch:
    def __init__(self, limit_state: LimitState, method: FormMethod) -> None:
        self._limit_state = limit_state
        self._law = limit_state.law
        self._method = method
        # FORM takes no seed: its probes are the same every time.
        self._source = np.random.default_rng(0)
        self._regions = FailureRegions(limit_state, self._source)
        self._found: list[NearestPoint] = []
        self._minima: list[NearestPoint] = []
        self.differentiator = differentiator_of(limit_state)
        self.solver = DesignPointSolver(limit_state, self.differentiator, method)
        self.is_saddle = False
        self.is_complete = True

    @property
    def _least_distance(self) -> float:
        return min((found.distance for found in self._found), default=math.inf)

    def ranked(self, may_be_rough: bool) -> tuple[NearestPoint, ...]:
        """The points that matter. Among equals, the one found first, or the one that a solver found, comes first."""
        least = self._least_distance
        nearest = [found for found in self._found if found.solver and found.distance < least + _SAME_DISTANCE]
        if may_be_rough:
            nearest += [found for found in self._found if found.distance == least]
        if not nearest and self._method == "openturns":
            raise ConvergenceError(
                f"the limit state comes as near as β = {least:.2f}, but OpenTURNS' solver does not converge there: it "
                "may have a corner or a sharp bend, or the output jumps or is noisy. Leave method= out."
            )
        if not nearest:
            raise ConvergenceError(
                f"the limit state comes as near as β = {least:.2f}, but no solver converges there: the output jumps, "
                f"is flat or is too noisy. {_ADVICE}"
            )
        least_probability = _KEPT_SHARE * self._law.tail(least)
        others = [f for f in self._found if f is not nearest[0] and self._law.tail(f.distance) >= least_probability]
        return (nearest[0], *sorted(others, key=lambda found: round(found.distance / _SAME_DISTANCE)))

    def find_first(self, start: Array) -> None:
        """By the solvers from `start`; or else from wherever probes meet the limit state."""
        found = self.solver.solve(start)
        if found:
            self._found.append(found)
            return
        if self._limit_state.margin(0 * start) == 0:
            raise ConvergenceError(f"the output is at the threshold at the medians, and has no slope there. {_ADVICE}")
        for score in _BLIND_SCORES:
            self._probe(score)
            if self._regions.nearest:
                self._solve_regions(self._regions.nearest)
                return
        raise ConvergenceError(
            f"no point of the limit state of {self._limit_state.written} was found in "
            f"{counted(self._limit_state.calls, 'run')}: no solver converged, and probes out to {_BLIND_SCORES[-1]:g} "
            f"standard deviations all fell on the same side. The event may be impossible, or certain. {_ADVICE}"
        )

    def leave_saddles(self) -> None:
        """Leave a saddle for the minimum beside it, for as long as the nearest point is one."""
        cosine, sine = _ESCAPE
        for _ in range(_MOST_POINTS):
            found = min(self._found, key=lambda each: each.distance - (_SAME_DISTANCE if each in self._minima else 0))
            if found in self._minima or not found.solver:
                return
            direction = self._descent_direction(found)
            self.is_saddle = direction is not None
            better = None
            if direction is not None:
                better = self.solver.solve(cosine * found.point + sine * found.distance * direction)
            if better is None or better.distance > found.distance - _SAME_DISTANCE / 10:
                self._minima.append(found)
                return
            self._found.remove(found)
            self._keep(better)

    def find_others(self) -> None:
        """Probe for regions that would add a tenth to the probability; again while that finds more, past two in all."""
        nearest = min(self._found, key=lambda found: found.distance)
        score = reliability_index(_SOUGHT_SHARE * self._law.tail(nearest.distance))
        regions = self._regions = FailureRegions(self._limit_state, self._source)
        for found in self._found:
            if found.distance:
                regions.add(found.point)
        self.is_complete = False
        with self._limit_state.allowance(_BASE_RUNS + _RUNS_PER_INPUT * self._limit_state.dimension):
            while True:
                known_points = len(self._found)
                known_regions = len(regions.nearest)
                self._probe(score, opposite=-nearest.normal)
                self._solve_regions(regions.nearest[known_regions:])
                if not (max(known_points, 2) < len(self._found) <= _MOST_POINTS and regions.is_complete):
                    break
            self.is_complete = regions.is_complete and len(self._found) <= _MOST_POINTS

    def _probe(self, score: float, opposite: Array | None = None) -> None:
        """Run points on a sphere, and trace those that fail, with any earlier ones, to their regions."""
        law = self._law
        probes = law.distance(score) * _unit_probes(law.dimension, self._source)
        if opposite is not None:
            probes = np.vstack([probes, law.distance(score + _OPPOSITE_MARGIN) * opposite])
        furthest = law.distance(score + _PROBE_REACH)
        probes = np.clip(probes, -furthest, furthest)
        probe_margins = self._limit_state.at(probes)
        if self._found:
            self._follow_dip(probes, probe_margins)
        points, margins = self._limit_state.visited()
        if not len(points):
            points, margins = probes, probe_margins
        self._regions.locate(points[margins <= 0], margins[margins <= 0])

    def _follow_dip(self, probes: Array, margins: Array) -> None:
        """A safe probe whose margin is low, though it leads away from every design point, may be near another."""
        approach = np.max([probes @ found.normal - _DIP_APPROACH * found.distance for found in self._found], axis=0)
        is_dip = (approach < 0) & (margins > 0) & (margins < _DIP_RATIO * self._limit_state.margin(0 * probes[0]))
        found = self.solver.solve(probes[is_dip][margins[is_dip].argmin()]) if is_dip.any() else None
        if found:
            self._keep_minimum(found)

    def _solve_regions(self, rough_points: list[Array]) -> None:
        for rough in sorted(rough_points, key=length)[:_MOST_POINTS]:
            if self._law.tail(length(rough) - ROUGH_ERROR) < _KEPT_SHARE * self._law.tail(self._least_distance):
                break
            found = self.solver.solve(rough, is_near=True)
            if found is not None:
                self._keep_minimum(found)
            if found is None or self._has_left_region(rough, found):
                self._keep(NearestPoint(rough, unit(rough)))

    def _has_left_region(self, rough: Array, found: NearestPoint) -> bool:
        """Whether the solver has crossed a jump of the output: it ends further out, or far from such a jump."""
        if found.distance > length(rough) + _CLEARLY_NEARER + NOISE_FACTOR * self.differentiator.noise:
            return True
        if length(found.point - rough) < self._law.spread(found.distance):
            return False
        at, inside, further = self._limit_state.at(rough - np.outer(_JUMP_STEP * np.arange(3), unit(rough))).tolist()
        return not abs(at - inside) < _JUMP_RATIO * abs(inside - further)

    def _keep_minimum(self, new: NearestPoint) -> None:
        """Keep a point, unless it is a saddle further out than the nearest, as lies between two design points."""
        is_further = new.distance > self._least_distance + _SAME_DISTANCE
        if self._keep(new) and is_further and self._descent_direction(new) is not None:
            self._found.remove(new)

    def _keep(self, new: NearestPoint) -> bool:
        """Add a point, in place of any that it improves on. False if it is known already."""
        radius = min(_SAME_POINT if new.solver else _SAME_ROUGH_POINT, new.distance + _CLEARLY_NEARER / 2)
        radius *= self._law.spread(new.distance)
        radius += _ANGULAR_ERRORS * self.differentiator.angular_error * new.distance
        same = [f for f in self._found if length(f.point - new.point) < radius and f.normal @ new.normal > 0]
        gain = _CLEARLY_NEARER + NOISE_FACTOR * self.differentiator.noise
        if not all(new.distance < known.distance - gain for known in same):
            return False
        self._found = [*(found for found in self._found if found not in same), new]
        return True

    def _descent_direction(self, found: NearestPoint) -> Array | None:
        """A direction in which the limit state comes nearer to the origin, if the point is a saddle and no minimum.

        Lanczos' method finds the most negative curvature from a few gradients, however many inputs there are.
        """
        basis = tangent_basis(found.normal)
        if found.is_corner or not len(basis) or not found.distance:
            return None
        angular_error = self.differentiator.angular_error
        step = max(
            _SADDLE_STEP * self._law.spread(found.distance), min(_NOISY_SADDLE_STEP * math.sqrt(angular_error), 1)
        )
        directions = oblique(len(basis))[None]
        products = []  # of the matrix of curvatures with each direction
        while True:
            gradient = self.differentiator.gradient(found.point + step * directions[-1] @ basis)
            if not 0 < length(gradient) < math.inf:
                return None
            # Past a sharp bend, the gradient may have next to no part along the normal.
            slope = max(abs(float(gradient @ found.normal)), length(gradient) / 10)
            products.append(basis @ gradient / slope / step)
            residual = products[-1] - directions.T @ (directions @ products[-1])
            is_flat = found.distance * length(residual) * math.sqrt(len(basis)) < _FLAT
            if is_flat or len(directions) == min(len(basis), _LANCZOS_STEPS):
                break
            directions = np.vstack([directions, unit(residual)])
        projected = directions @ np.array(products).T
        curvatures, axes = np.linalg.eigh((projected + projected.T) / 2)
        margin = _SADDLE_MARGIN + NOISE_FACTOR * found.distance * angular_error / step
        return np.asarray(axes[:, 0] @ directions @ basis) if 1 + found.distance * curvatures[0] < -margin else None


def _unit_probes(dimension: int, source: np.random.Generator) -> Array:
    """Points on a sphere so large that a plane at distance 1 has the share `_HIT_SHARE` of them beyond it."""
    if dimension == 1:
        return np.array([[1.0], [-1.0]])
    if dimension == 2:
        angles = 2 * math.pi * (np.arange(_CIRCLE_PROBES) + source.random()) / _CIRCLE_PROBES
        directions = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        constant, per_input, most = _PROBE_PAIRS
        half = source.standard_normal((min(constant + per_input * dimension, most), dimension))
        half /= np.linalg.norm(half, axis=1)[:, None]
        directions = np.vstack([half, -half])
    # For a uniform direction, (1 + its cosine with a fixed axis) / 2 follows Beta((d - 1) / 2, (d - 1) / 2).
    cosine = 2 * special.betaincinv((dimension - 1) / 2, (dimension - 1) / 2, 1 - _HIT_SHARE) - 1
    return np.asarray(directions / cosine)
