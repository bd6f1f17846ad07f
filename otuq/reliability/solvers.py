"""From a starting point to a design point: a walk down the slope, then up to three solvers.

1. OpenTURNS' Abdo-Rackwitz, which is the cheapest on a nearly flat limit state.
2. A trust region that learns the curvature. Native: OpenTURNS' SQP needs the Hessian, and SciPy's SLSQP stalls next to
   a saddle and jumps between failure regions.
3. Cutting planes, for a corner.

They see standard space and a margin divided by its slope, so no tolerance depends on a unit. Convergence is judged
here and not by them: the point must lie on the limit state, with the normal pointing at the origin.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import openturns as ot

from otuq._base.validation import Array
from otuq.reliability.bridge import Bridge
from otuq.reliability.limit_state import LimitState
from otuq.reliability.root_finding import walked_to_root
from otuq.reliability.slopes import Slopes
from otuq.reliability.spherical import FURTHEST_SCORE, length, oblique, tangent_basis, unit

# In standard deviations.
_TOLERANCE = 1e-4
_STRIDE = 3.0
_MOST_NOISE = 0.1

_MOST_APPROACHES, _MOST_GRADIENTS = 4, 30
# The cosine between two normals.
_SAME_FACE = 0.999


@dataclass(frozen=True, eq=False)
class Located:
    """A point of the limit state that is locally nearest to the origin. `normal` points away from the origin's side.

    `slope` is that of the margin along the normal. `solver` found it; without one the point is only rough.
    """

    point: Array
    normal: Array
    slope: float = math.nan
    solver: str | None = None
    is_corner: bool = False

    @property
    def distance(self) -> float:
        """From the origin."""
        return length(self.point)


@dataclass(frozen=True, eq=False)
class _Plane:
    """The margin near `point`, to first order: it falls at `slope` along `normal`, and is 0 after `gap`."""

    point: Array
    normal: Array
    slope: float
    gap: float

    @property
    def offset(self) -> float:
        return float(self.normal @ self.point) + self.gap


class _Stop(Exception):
    """Ends a solver, with the design point if it has reached one."""

    def __init__(self, found: Located | None = None) -> None:
        self.found = found


class Solver:
    """`path` has the runs made and the distance of the tangent plane at each gradient."""

    def __init__(self, limit_state: LimitState, slopes: Slopes) -> None:
        self.path: list[tuple[int, float]] = []
        self._limit_state, self._law, self._slopes, self._name = limit_state, limit_state.law, slopes, ""
        self._best, self._best_merit, self._reach = np.zeros(limit_state.dimension), math.inf, math.inf

    def settle(self, start: Array, is_near: bool = False) -> Located | None:
        """The design point that a search from `start` leads to, if it converges. `is_near` keeps it in that region."""
        if self._limit_state.discrete_names:
            return None
        if not self.path or is_near:
            self._slopes.measure_noise(start)
        self._best, self._best_merit, self._reach = start, math.inf, length(start) + self._law.distance(8)
        walked = start if is_near else self._walk(start)
        if walked is not None:
            self._best, self._reach = walked, 1.5 * length(walked) + self._law.distance(_STRIDE)
            if self._slopes.noise > _TOLERANCE and not is_near:
                self._slopes.measure_noise(walked)
            found = None if is_near else self._attempt("Abdo-Rackwitz", self._abdo_rackwitz)
            found = found or self._attempt("trust region", self._trust_region)
            # The output may be noisier here than where the search began.
            if not found and self._slopes.measure_noise(self._best):
                found = self._attempt("trust region", self._trust_region)
            if found:
                return found
        return self._attempt("cutting planes", self._cutting_planes)

    def _attempt(self, name: str, solve: Callable[[Array], None]) -> Located | None:
        self._name = name
        try:
            solve(self._best)
        except _Stop as stop:
            return stop.found
        return None

    def _tolerance(self, point: Array) -> float:
        return _TOLERANCE * self._law.spread(length(point)) + 3 * self._slopes.noise

    def _plane(self, point: Array) -> _Plane:
        if self._slopes.noise > _MOST_NOISE or not length(point) <= self._reach:
            raise _Stop
        gradient, margin = self._slopes.at(point), self._limit_state.margin(point)
        if not (0 < (slope := length(gradient)) < math.inf and math.isfinite(margin / slope)):
            raise _Stop
        plane = _Plane(point.copy(), -gradient / slope, slope, margin / slope)
        progress = (self._limit_state.calls, abs(plane.offset))
        self.path += [progress] * (progress not in self.path)
        return plane

    def _judged(self, point: Array) -> tuple[_Plane, float]:
        """The tangent plane, and the error as a multiple of the tolerance. It stops the solver at a design point."""
        plane, tolerance = self._plane(point), self._tolerance(point)
        along = float(plane.normal @ point)
        off_normal = length(point - along * plane.normal) / (tolerance + 3 * self._slopes.tilt * abs(along))
        if (error := max(abs(plane.gap) / tolerance, off_normal)) <= 1:
            if plane.offset > -tolerance:
                raise _Stop(Located(max(plane.offset, 0) * plane.normal, plane.normal, plane.slope, self._name))
            # This is the far side of a region. A run inside it will lead the probes to its near side.
            self._limit_state.margin(point + 0.05 * plane.normal)
            raise _Stop
        if (merit := length(point) + 10 * abs(plane.gap)) < self._best_merit:
            self._best, self._best_merit = plane.point, merit
        return plane, error

    def _along(self, start: Array, plane: _Plane, stride: float, tolerance: float) -> tuple[Array, float]:
        """The best point on the line through `start` along the plane's normal, and its gap to the limit state."""

        def gap(distance: float) -> float:
            return self._limit_state.margin(start + distance * plane.normal) / plane.slope

        distance = walked_to_root(gap, stride, min(self._law.distance(FURTHEST_SCORE), 20 * stride), tolerance)
        return start + distance * plane.normal, gap(distance)

    def _walk(self, start: Array) -> Array | None:
        """Down the slope to the limit state, which a Newton step may overshoot by far. None if that leads nowhere."""
        try:
            plane = self._plane(start)
        except _Stop:
            return None
        tolerance = max(_TOLERANCE / 2, self._slopes.noise)
        end, gap = self._along(start, plane, self._law.distance(_STRIDE), tolerance)
        return end if abs(gap) < abs(plane.gap) or abs(gap) < tolerance else None

    def _abdo_rackwitz(self, start: Array) -> None:
        scale, errors = self._judged(start)[0].slope, list[float]()

        def values(points: Array) -> Array:
            # A wall around the search, and at failed runs, turns the line search back.
            is_within = np.linalg.norm(points, axis=1).max() <= self._reach
            margins = self._limit_state.at(points) / scale if is_within else np.full(len(points), np.nan)
            return np.where(np.isfinite(margins), margins, 10 * self._reach)

        def gradient(point: Array) -> Array:
            plane, error = self._judged(point)
            # It knows no curvature, and crawls or swings where there is much of it.
            if errors and error > errors[-1] / 4:
                raise _Stop
            errors.append(error)
            return -plane.slope / scale * plane.normal

        bridge = Bridge(len(start), values, gradient)
        solver = ot.AbdoRackwitz(ot.NearestPointProblem(bridge.function, 0.0))
        solver.setStartingPoint(start.tolist())
        for error in ("Absolute", "Relative", "Residual", "Constraint"):
            getattr(solver, f"setMaximum{error}Error")(1e-14)
        bridge.run(solver)

    def _trust_region(self, start: Array) -> None:
        """Newton steps along the limit state, with a symmetric rank-one Hessian. Only a nearer point is accepted."""
        plane, hessian, radius = self._judged(start)[0], np.eye(len(start)), self._law.spread(length(start))
        for _ in range(_MOST_APPROACHES):
            if abs(plane.gap) > 0.05 * radius:
                plane = self._judged(self._along(plane.point, plane, self._law.distance(_STRIDE), 0.01)[0])[0]
        if abs(plane.gap) > 0.05 * radius:
            return
        for _ in range(_MOST_GRADIENTS):
            basis, here = tangent_basis(plane.normal), plane.point + plane.gap * plane.normal
            bends, mixes = np.linalg.eigh(basis @ hessian @ basis.T)
            # Where the distance bends downwards there is no minimum to aim at, so the step goes as far as it may.
            step = -(mixes @ (mixes.T @ basis @ here / np.maximum(bends, 1e-3))) @ basis
            tolerance, is_off = self._tolerance(here), abs(plane.gap) > 0.01
            while True:
                trial = step * min(radius / max(length(step), 1e-300), 1)
                precision = max(tolerance / 2, 0.003 * length(trial) ** 2)
                point, gap = self._along(here + trial, plane, max(radius, abs(plane.gap)), precision)
                is_nearer = length(point + gap * plane.normal) < length(here) + tolerance / 10 + self._slopes.noise * 3
                if abs(gap) < 30 * precision + 0.3 * abs(plane.gap) and (is_nearer or is_off):
                    break
                if (radius := length(trial) / 4) < 10 * tolerance:
                    return
            before, plane = plane, self._judged(point)[0]
            self._best, radius, move = plane.point, max(radius, 2 * length(trial)), plane.point - before.point
            surprise = (
                move + plane.offset * (before.normal * before.slope / plane.slope - plane.normal) - hessian @ move
            )
            if abs(surprise @ move) > 1e-3 * length(surprise) * length(move):
                hessian += np.outer(surprise, surprise) / (surprise @ move)
            elif not move.any():
                return

    def _cutting_planes(self, start: Array) -> None:
        """For a corner, where no normal points at the origin: go to the nearest point beyond all the faces met."""
        point, faces, is_corner, stride = start, np.empty((0, len(start) + 1)), False, 0.2 if start.any() else 2.0
        # Right on an edge, differences would mix the slopes of two faces.
        aside = min(max(2e-3, 5 * self._slopes.step), 0.5)
        for _ in range(_MOST_GRADIENTS // 3 + len(start)):
            if is_corner:
                # Each face is measured again from close by, where it alone is on the safe side.
                moves = (1 - 2 * np.eye(len(faces))) @ np.linalg.pinv(faces[:, :-1]).T
                places, faces = point + aside * moves / max(np.abs(moves).max() / 10, 1), faces[:0]
            else:
                places = (point + aside * oblique(len(point)))[None]
            for place in places:
                plane = self._judged(place)[0]
                faces = np.vstack([faces[faces[:, :-1] @ plane.normal < _SAME_FACE], [*plane.normal, plane.offset]])
            target, faces = _nearest_beyond(faces)
            move, stride = length(target - point), 2 * stride
            point = point + (target - point) * min(stride / max(move, 1e-300), 1)
            if not length(point) <= self._reach:
                return
            gap = abs(self._limit_state.margin(point)) / plane.slope
            if move < aside and is_corner and len(faces) > 1 and gap < aside:
                # A sharp but smooth bend looks like a corner too, and only there can the trust region converge.
                corner, self._best = Located(point, unit(point), plane.slope, self._name, True), places[0]
                raise _Stop(self._attempt("trust region", self._trust_region) or corner)
            if move < aside and len(faces) == 1:
                self._trust_region(point)
                return
            is_corner = len(faces) > 1 and gap < 10 * aside


def _nearest_beyond(faces: Array) -> tuple[Array, Array]:
    """The nearest point beyond planes given as rows (normal, offset), and the planes that hold it back.

    This is Lawson and Hanson's least-distance programme.
    """
    from scipy.optimize import nnls

    target = np.eye(faces.shape[1])[-1]
    forces = nnls(faces.T, target)[0]
    residual = faces.T @ forces - target
    if residual[-1] > -1e-12 or not forces.any():
        raise _Stop
    return -residual[:-1] / residual[-1], faces[forces > 0]
