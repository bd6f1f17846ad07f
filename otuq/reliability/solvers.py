"""From a starting point to one design point: `ot.FORM`, and a native solver for where that stalls.

A line search down the gradient gives the start. `ot.FORM` then runs Abdo and Rackwitz's solver on the user's inputs,
with otuq's gradients and a margin divided by its slope, so that no tolerance depends on a unit. Convergence is tested
here, since OpenTURNS accepts any point of the limit state after a full step: the normal must also point at the origin.

That solver knows no curvature. So a trust region takes over once it slows down, and ends with cutting planes at a
corner. Alone, OpenTURNS fails on 3 of otbenchmark's 26 problems and takes 1,643 runs on the others; with those two
behind it, the figures are 1 and 1,071 (benchmark `design_points`). They are native: OpenTURNS' SQP needs the Hessian,
and SciPy's SLSQP stalls next to a saddle and jumps between failure regions.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
import openturns as ot

from otuq._base.validation import Array
from otuq.models.gradients import Differentiator, oblique
from otuq.reliability.bridge import GuardedFunction
from otuq.reliability.limit_state import LimitState
from otuq.reliability.openturns_results import InputLaw
from otuq.reliability.problem import Transient
from otuq.reliability.root_finding import search_root
from otuq.reliability.spherical import FURTHEST_SCORE, length, tangent_basis, unit

FormMethod: TypeAlias = Literal["auto", "openturns", "native"]

# Each is a choice with no published source. Lengths are in standard deviations.
_TOLERANCE = 1e-4  # of a design point, along the normal and across it
NOISE_FACTOR = 3  # times the noise of the output is added to every tolerance
_MOST_NOISE = 0.1  # with more, no solver is tried
_STRIDE = 3.0  # the longest first step of a line search
_MOST_STRIDES = 20  # its range, in strides
_FIRST_REACH = 8  # a search stays within this of its start, until it has met the limit state
_REACH_FACTOR = 1.5  # and then within so many times that distance, plus a stride
_GAP_PENALTY = 10  # the best point so far has the least distance plus this times its gap to the limit state
_INSIDE_STEP = 0.05  # of a run into a region whose far side has been found
# OpenTURNS.
_ROUND_TRIP = 1e-6  # points this close are the same, after a trip through the user's units
# By method: the solver has stalled when so many iterations have not divided the error by this factor.
_PROGRESS = {"auto": (1, 4), "openturns": (25, 2)}
_MOST_ITERATIONS = 100
# By method, the slope of the margin at the start. The solver's penalty grows by 1 an iteration, which stalls a long
# search unless the slope is small: at 1 it does not converge on RP53, and at 0.001 it does.
_START_SLOPE = {"auto": 1.0, "openturns": 1e-3}
_WALL_FACTOR = 10  # outside the reach, or at a failed run, the margin is this many times the reach
# The trust region.
_MOST_GRADIENTS = 30
_MOST_APPROACHES = 4  # the line searches that bring the start onto the limit state
_START_GAP = 0.05  # which it must be within this share of the radius
_NEAR_GAP = 0.01  # within this of the limit state, a step must bring the point nearer
_LEAST_CURVATURE = 1e-3  # of the distance, along any direction of a step
_RETURN_PRECISION = 0.003  # a step returns to the limit state to within this times its square
_RETURN_SLACK = (30, 0.3)  # and is accepted within these multiples of that precision and of the last gap
_SHRINKING = 4  # a rejected step divides the radius by this
_LEAST_RADIUS = 10  # in tolerances
_LEAST_UPDATE = 1e-3  # the cosine under which a rank-one update is skipped, as unstable
# Corners.
_BASE_CUTS = 10  # the iterations of the cutting planes, besides one for each input
_FIRST_CUT_STEPS = (0.2, 2.0)  # half of the first step, from the limit state and from the origin
_OFFSET_RANGE = (2e-3, 0.5)  # of the runs beside an edge, where differences would mix two faces
_OFFSET_STEPS = 5  # within that range, the offset is so many steps of the differences
_NEAR_OFFSETS = 10  # within so many offsets of a corner, its faces are measured again
_SAME_FACE = 0.999  # the cosine between two normals


@dataclass(frozen=True, eq=False)
class NearestPoint:
    """A point of the limit state that is locally nearest to the origin. `normal` points away from the origin's side.

    The margin falls at `slope` along the normal. `solver` found the point; without one it is only rough.
    `optimization` holds the `ot.OptimizationResult`, if OpenTURNS did.
    """

    point: Array
    normal: Array
    slope: float = math.nan
    solver: str | None = None
    is_corner: bool = False
    optimization: Transient = field(default_factory=Transient)

    @property
    def distance(self) -> float:
        """From the origin."""
        return length(self.point)


@dataclass(frozen=True, eq=False)
class _TangentPlane:
    """The margin near `point`, to first order: it falls at `slope` along `normal`, and is 0 after `gap`."""

    point: Array
    normal: Array
    slope: float
    gap: float

    @property
    def offset(self) -> float:
        """The signed distance of the plane from the origin."""
        return float(self.normal @ self.point) + self.gap


class _Stalled(Exception):
    """A solver cannot go on."""


class _Converged(Exception):
    """A solver has reached the design point of this tangent `plane`."""

    def __init__(self, plane: _TangentPlane) -> None:
        self.plane = plane


def differentiator_of(limit_state: LimitState, noise: float = 0.0) -> Differentiator:
    """The derivatives of the margin in standard space: exact for a formula, and else by differences."""
    exact = limit_state.exact_gradient if limit_state.has_gradient else None
    return Differentiator(limit_state.at, limit_state.dimension, exact, noise)


def _run_form(
    limit_state: LimitState, start: Array, margin: Callable[[Array], float], gradient: Callable[[Array], Array]
) -> Any:
    """Run `ot.FORM` on the user's inputs, given the margin and its gradient in standard space.

    Where OpenTURNS' transform is not otuq's, it gets the standard law in their place. It converges where the margin is
    exactly 0 after a full step. The result is its `ot.OptimizationResult`, or None if it has failed.
    """
    law = InputLaw(limit_state.problem)
    is_physical = law.agrees_at(start, _ROUND_TRIP / 10)

    def standard(x: Array) -> Array:
        u = law.standard(x) if is_physical else x
        # A point that has been run must not be run again for a change in its last digits.
        return next((known for known in (start, 0 * start) if length(u - known) < _ROUND_TRIP), u)

    def gradient_at(x: Array) -> Array:
        u = standard(x)
        result = law.physical_gradient(u, gradient(u)) if is_physical else gradient(u)
        if not np.isfinite(result).all():
            raise _Stalled
        return result

    function = GuardedFunction(len(start), lambda rows: np.array([margin(standard(x)) for x in rows]), gradient_at)
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(law.physical(start) if is_physical else start)
    solver.setMaximumIterationNumber(_MOST_ITERATIONS)
    solver.setMaximumAbsoluteError(_ROUND_TRIP)  # the shortest step of its line search, which never ends at 0
    solver.setMaximumRelativeError(0.0)
    solver.setMaximumResidualError(_TOLERANCE)
    solver.setMaximumConstraintError(np.finfo(float).tiny)
    solver.setStopCallback(function.should_stop)
    algorithm = ot.FORM(solver, function.event(law.distribution if is_physical else limit_state.law.to_openturns()))
    return algorithm.getResult().getOptimizationResult() if function.run(algorithm) else None


class DesignPointSolver:
    """Local searches on one limit state. `path` has the runs made and the distance of the plane at each gradient."""

    def __init__(self, limit_state: LimitState, differentiator: Differentiator, method: FormMethod) -> None:
        self.path: list[tuple[int, float]] = []
        self._limit_state = limit_state
        self._law = limit_state.law
        self._differentiator = differentiator
        self._method = method
        # Those of the current search.
        self._best = np.zeros(limit_state.dimension)
        self._best_merit = math.inf
        self._reach = math.inf

    def solve(self, start: Array, is_near: bool = False) -> NearestPoint | None:
        """The design point that a search from `start` leads to, if it converges.

        `is_near` says that the start is on the limit state, near a design point of its own, as the checks find them.
        By default those go to the trust region, which cannot leap to another region.
        """
        if self._limit_state.discrete_names:
            return None
        if not self.path or is_near:
            self._differentiator.measure_noise(start)
        self._best = start
        self._best_merit = math.inf
        self._reach = length(start) + self._law.distance(_FIRST_REACH)
        first = start if is_near else self._line_search_from(start)
        found = None
        if first is not None:
            self._best = first
            self._reach = _REACH_FACTOR * length(first) + self._law.distance(_STRIDE)
            if self._differentiator.noise > _TOLERANCE and not is_near:
                self._differentiator.measure_noise(first)
            if self._method == "openturns" or (self._method == "auto" and not is_near):
                found = self._by_openturns(first)
        if found or self._method == "openturns":
            return found
        return self._natively(is_on_limit_state=first is not None)

    # What the solvers share.

    def _tolerance(self, point: Array) -> float:
        return _TOLERANCE * self._law.spread(length(point)) + NOISE_FACTOR * self._differentiator.noise

    def _tangent_plane(self, point: Array) -> _TangentPlane:
        if self._differentiator.noise > _MOST_NOISE or not length(point) <= self._reach:
            raise _Stalled
        gradient = self._differentiator.gradient(point)
        margin = self._limit_state.margin(point)
        slope = length(gradient)
        if not (0 < slope < math.inf and math.isfinite(margin / slope)):
            raise _Stalled
        plane = _TangentPlane(point.copy(), -gradient / slope, slope, margin / slope)
        progress = (self._limit_state.calls, abs(plane.offset))
        if progress not in self.path:
            self.path.append(progress)
        return plane

    def _iterate(self, point: Array) -> tuple[_TangentPlane, float]:
        """The tangent plane, and the error as a multiple of the tolerance. At a design point it raises `_Converged`."""
        plane = self._tangent_plane(point)
        tolerance = self._tolerance(point)
        along = float(plane.normal @ point)
        across_tolerance = tolerance + NOISE_FACTOR * self._differentiator.angular_error * abs(along)
        error = max(abs(plane.gap) / tolerance, length(point - along * plane.normal) / across_tolerance)
        if error <= 1 and plane.offset > -tolerance:
            raise _Converged(plane)
        if error <= 1:
            # This is the far side of a region. A run inside it will lead the probes to its near side.
            self._limit_state.margin(point + _INSIDE_STEP * plane.normal)
            raise _Stalled
        merit = length(point) + _GAP_PENALTY * abs(plane.gap)
        if merit < self._best_merit:
            self._best = plane.point
            self._best_merit = merit
        return plane, error

    def _along_normal(self, start: Array, plane: _TangentPlane, stride: float, tolerance: float) -> tuple[Array, float]:
        """The best point on the line through `start` along the plane's normal, and its gap to the limit state."""

        def gap(distance: float) -> float:
            return self._limit_state.margin(start + distance * plane.normal) / plane.slope

        distance = search_root(gap, stride, min(self._law.distance(FURTHEST_SCORE), _MOST_STRIDES * stride), tolerance)
        return start + distance * plane.normal, gap(distance)

    def _line_search_from(self, start: Array) -> Array | None:
        """Down the gradient to the limit state, which a Newton step may overshoot by far. None if it is not met."""
        try:
            plane = self._tangent_plane(start)
        except _Stalled:
            return None
        tolerance = max(_TOLERANCE / 2, self._differentiator.noise)
        end, gap = self._along_normal(start, plane, self._law.distance(_STRIDE), tolerance)
        return end if abs(gap) < abs(plane.gap) or abs(gap) < tolerance else None

    # OpenTURNS.

    def _by_openturns(self, start: Array) -> NearestPoint | None:
        """`ot.FORM`. Once the test of convergence is met, its last step is answered from the tangent plane."""
        final: _TangentPlane | None = None
        errors: list[float] = []
        iterations, factor = _PROGRESS[self._method]

        def margin(point: Array) -> float:
            if final is not None:
                gap = final.offset - float(final.normal @ point)
                return 0.0 if abs(gap) < _ROUND_TRIP else gap * final.slope / scale
            value = self._limit_state.margin(point) / scale if length(point) <= self._reach else math.nan
            # A wall around the search, and at failed runs, turns the line search back. An exact 0 would end the solver.
            return (value or math.ulp(1.0)) if math.isfinite(value) else _WALL_FACTOR * self._reach

        def gradient(point: Array) -> Array:
            nonlocal final
            plane = final
            if plane is None:
                try:
                    plane, error = self._iterate(point)
                except _Converged as converged:
                    plane = final = converged.plane
                else:
                    # The solver knows no curvature, and is slow or oscillates where there is much of it.
                    errors.append(error)
                    if len(errors) > iterations and min(errors[-iterations:]) > min(errors[:-iterations]) / factor:
                        raise _Stalled
            return -plane.slope / scale * plane.normal

        try:
            scale = self._tangent_plane(start).slope / _START_SLOPE[self._method]
            optimization = _run_form(self._limit_state, start, margin, gradient)
        except _Stalled:
            return None
        return None if final is None else _design_point(final, "Abdo-Rackwitz", optimization)

    # The native solver.

    def _natively(self, is_on_limit_state: bool) -> NearestPoint | None:
        """The trust region; and where it stalls, as it must at a corner, cutting planes."""
        found = self._attempt(self._trust_region, "trust region") if is_on_limit_state else None
        # The output may be noisier here than where the search began.
        if is_on_limit_state and not found and self._differentiator.measure_noise(self._best):
            found = self._attempt(self._trust_region, "trust region")
        return found or self._attempt(self._cutting_planes, "cutting planes")

    def _attempt(self, solve: Callable[[Array], NearestPoint | None], name: str) -> NearestPoint | None:
        try:
            return solve(self._best)
        except _Converged as converged:
            return _design_point(converged.plane, name)
        except _Stalled:
            return None

    def _trust_region(self, start: Array) -> None:
        """Newton steps along the limit state, with a symmetric rank-one Hessian of the Lagrangian.

        It ends by raising `_Converged`; if it returns, it has failed.
        """
        plane, _ = self._iterate(start)
        radius = self._law.spread(length(start))
        for _approach in range(_MOST_APPROACHES):
            if abs(plane.gap) > _START_GAP * radius:
                point, _ = self._along_normal(plane.point, plane, self._law.distance(_STRIDE), _NEAR_GAP)
                plane, _ = self._iterate(point)
        if abs(plane.gap) > _START_GAP * radius:
            return
        hessian = np.eye(len(start))
        for _iteration in range(_MOST_GRADIENTS):
            point, radius = self._trust_region_step(plane, hessian, radius)
            before = plane
            plane, _ = self._iterate(point)
            self._best = plane.point
            move = plane.point - before.point
            # The change in the gradient of the Lagrangian |u|² / 2 + λ margin, with λ = offset / slope.
            gradient_change = move + plane.offset * (before.normal * before.slope / plane.slope - plane.normal)
            residual = gradient_change - hessian @ move
            if abs(residual @ move) > _LEAST_UPDATE * length(residual) * length(move):
                hessian += np.outer(residual, residual) / (residual @ move)
            elif not move.any():
                return

    def _trust_region_step(self, plane: _TangentPlane, hessian: Array, radius: float) -> tuple[Array, float]:
        """A nearer point of the limit state, and the next radius."""
        basis = tangent_basis(plane.normal)
        here = plane.point + plane.gap * plane.normal
        curvatures, axes = np.linalg.eigh(basis @ hessian @ basis.T)
        # Where the distance curves downwards there is no minimum to aim at, so the step goes as far as it may.
        newton_step = -(axes @ (axes.T @ basis @ here / np.maximum(curvatures, _LEAST_CURVATURE))) @ basis
        tolerance = self._tolerance(here)
        furthest = length(here) + tolerance / 10 + NOISE_FACTOR * self._differentiator.noise
        of_precision, of_gap = _RETURN_SLACK
        while True:
            step = _capped(newton_step, radius)
            precision = max(tolerance / 2, _RETURN_PRECISION * length(step) ** 2)
            point, gap = self._along_normal(here + step, plane, max(radius, abs(plane.gap)), precision)
            has_returned = abs(gap) < of_precision * precision + of_gap * abs(plane.gap)
            if has_returned and (length(point + gap * plane.normal) < furthest or abs(plane.gap) > _NEAR_GAP):
                return point, max(radius, 2 * length(step))
            radius = length(step) / _SHRINKING
            if radius < _LEAST_RADIUS * tolerance:
                raise _Stalled

    def _cutting_planes(self, start: Array) -> NearestPoint | None:
        """For a corner, where no normal points at the origin: go to the nearest point beyond all the faces met."""
        point = start
        faces = np.empty((0, len(start) + 1))  # rows of a normal and an offset
        is_at_corner = False
        stride = _FIRST_CUT_STEPS[0 if start.any() else 1]
        offset = float(np.clip(_OFFSET_STEPS * self._differentiator.step, *_OFFSET_RANGE))
        for _ in range(_BASE_CUTS + len(start)):
            if is_at_corner:
                # Each face is measured again from close by, where it alone is on the safe side.
                moves = (1 - 2 * np.eye(len(faces))) @ np.linalg.pinv(faces[:, :-1]).T
                places = point + offset * moves / max(np.abs(moves).max() / _NEAR_OFFSETS, 1)
                faces = faces[:0]
            else:
                places = (point + offset * oblique(len(point)))[None]
            for place in places:
                plane = self._iterate(place)[0]
                other_faces = faces[faces[:, :-1] @ plane.normal < _SAME_FACE]
                faces = np.vstack([other_faces, [*plane.normal, plane.offset]])
            found = nearest_beyond(faces)
            if found is None:
                return None
            target, faces = found
            has_stopped = length(target - point) < offset
            stride *= 2
            point = point + _capped(target - point, stride)
            if not length(point) <= self._reach:
                return None
            gap = abs(self._limit_state.margin(point)) / plane.slope
            if has_stopped and len(faces) == 1:
                self._best = point
                return self._attempt(self._trust_region, "trust region")
            if has_stopped and is_at_corner and gap < offset:
                # A sharp but smooth bend looks like a corner too, and only there can the trust region converge.
                self._best = places[0]
                corner = NearestPoint(point, unit(point), plane.slope, "cutting planes", is_corner=True)
                return self._attempt(self._trust_region, "trust region") or corner
            is_at_corner = len(faces) > 1 and gap < _NEAR_OFFSETS * offset
        return None


def _design_point(plane: _TangentPlane, solver: str, optimization: Any = None) -> NearestPoint:
    point = max(plane.offset, 0) * plane.normal
    return NearestPoint(point, plane.normal, plane.slope, solver, optimization=Transient(optimization))


def _capped(step: Array, longest: float) -> Array:
    return step * (longest / length(step)) if length(step) > longest else step


def nearest_beyond(faces: Array) -> tuple[Array, Array] | None:
    """The nearest point beyond planes given as rows (normal, offset), and the planes that are active there.

    This is Lawson and Hanson's least-distance programme. It gives None if that is the origin, or if there is none.
    """
    from scipy.optimize import nnls

    target = np.eye(faces.shape[1])[-1]
    multipliers = nnls(faces.T, target)[0]
    residual = faces.T @ multipliers - target
    if residual[-1] > -1e-12 or not multipliers.any():
        return None
    return -residual[:-1] / residual[-1], faces[multipliers > 0]
