"""The failure regions, each located roughly by its point nearest to the origin.

From a failing point, the search slides along the limit state: it takes the normal, turns the ray from the origin
towards it, and keeps the move only if the ray meets failure sooner. It never leaves the region, so kinks and jumps do
not mislead it. Where a gradient means nothing, the normal comes from which points of a local sample fail.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
from scipy import special

from otuq._base.validation import Array, Mask
from otuq.models.gradients import difference_gradient
from otuq.reliability.limit_state import LimitState
from otuq.reliability.mixture import Mixture, NormalComponent
from otuq.reliability.root_finding import bracket_root
from otuq.reliability.spherical import length, unit

# Each is a choice with no published source. The benchmarks `reliability` and `harder_reliability` check them together.
# Lengths, in standard deviations.
BEYOND_INDEX = 2.2  # no input goes this much past the reliability index: little lies there, and a code may not run
ROUGH_ERROR = 0.1  # a nearest point may be this much further out than its design point
_TOLERANCE = 0.05  # of a crossing along its ray
_GRADIENT_STEP = 0.05  # long, so that rounding and slight noise do not upset it: a rough normal is enough
_ALIGNED = 0.35  # a crossing is a nearest point if its normal line passes this near to the origin
_SAME_POINT = 0.8  # nearest points closer than this belong to one region
_SLACK = 0.3  # a failing point at most this far short of a known tangent plane belongs to that plane's region
_LOCAL_SDS = (0.5, 0.5, 0.2)  # of a local sample, after 0, 1 and 2 samples that gave no nearer crossing
# Limits on the work.
_BASE_RUNS = 1000  # the most runs of one `locate` or `follow_gradient`: enough for dozens of regions
_RUNS_PER_INPUT = 120  # added to it
_MOST_SLIDES = 25  # by gradients, and again by local samples, for one region
_MOST_REPEATS = 4  # the search ends after so many points in a row have slid to known regions
_MOST_NEIGHBOURS = 12  # or after so many have adjoined one
_MOST_INPUTS_TO_RETRY = 15  # with more inputs, a second local sample at one place costs too much
# Steps.
_OVERSHOOT = (1.5, 0.5)  # the second try along the gradient is the first times this factor, plus this length
_STEP_SHARES = (1.0, 0.5, 0.2)  # of the way to the tangent plane's point nearest the origin, tried in turn
_LEAST_FOOT = 0.1  # that point is taken at least this share of the crossing's radius from the origin
# Following a safe point whose margin is unusually low.
_DIP_SDS = (0.6, 0.4, 0.25)  # of the successive local samples
_DIP_BASE_DRAWS = 12  # their size, with two more for each input
_DIP_MOST_INPUTS = 20  # up to so many inputs
# A ring or a shell.
_MANY_REGIONS = 12  # with so many, the points between them are tested
_CONTINUUM_SHARE = 0.6  # and form a continuum if more than this share fail
# The normal from a local sample.
_INPUTS_PER_POOLED_SAMPLE = 5  # one earlier sample is pooled for every so many inputs
_MOST_UNEXPLAINED = 0.15  # the share of the variance that a plane may leave
_RIDGE = 0.3  # the penalty of the logistic regression
_NEWTON_STEPS = 12  # its iterations


def furthest_score(index: float) -> float:
    """How far out any input goes, in a search at this reliability index."""
    return max(index, 1) + BEYOND_INDEX


@dataclass(frozen=True)
class _RayCrossing:
    """Two close points of a ray from the origin, on either side of the limit state. The margin may jump between."""

    safe: Array
    failing: Array
    is_jump: bool

    @property
    def radius(self) -> float:
        return length(self.failing)

    def is_along(self, normal: Array) -> bool:
        """Whether the ray is about along this normal, as it is at a nearest point."""
        return length(self.failing - (normal @ self.failing) * normal) <= _ALIGNED


class FailureRegions:
    """`nearest` has a point for each region found. `rough` has those at a jump or a corner, or not yet at their end.

    `is_complete` says that `locate` went on until no failing point was left, or until many in a row had led to known
    regions. `is_continuum` says that the nearest points form a ring or a shell, which no list can hold. `is_cut_short`
    says that the runs gave out. `on_local_sample` is given the density, points and margins of every local sample.
    """

    def __init__(
        self,
        limit_state: LimitState,
        source: np.random.Generator,
        on_local_sample: Callable[[Mixture, Array, Array], None] | None = None,
    ) -> None:
        self._limit_state = limit_state
        self._source = source
        self._on_local_sample = on_local_sample
        self._origin = np.zeros(limit_state.dimension)
        self._planes: list[tuple[Array, float]] = []
        self._is_aligned = False
        self.nearest: list[Array] = []
        self.rough: list[Array] = []
        self.is_complete = True
        self.is_continuum = False
        self.is_cut_short = False

    def follow_gradient(self, reach: float) -> None:
        """Locate the region that FORM would find, if there is one within `reach` down the gradient at the origin."""
        if self._limit_state.discrete_names:
            return
        with self._allowance():
            margin = self._limit_state.margin(self._origin)
            # A sharp bend spoils a one-sided difference.
            for is_central in (False, True):
                gradient = self._gradient(self._origin, is_central) if margin > 0 else None
                if gradient is None:
                    return
                guess = min(margin / length(gradient) + _TOLERANCE / 2, reach)
                factor, extra = _OVERSHOOT
                crossing = self._crossing(-unit(gradient), guess, min(factor * guess + extra, reach), reach)
                if crossing:
                    self._slide(crossing)
                    return

    def locate(self, failing: Array, margins: Array) -> None:
        """Account for these failing points: each lies beyond a known part of the limit state, or leads to a new one."""
        if not len(failing):
            return
        was_complete = self.is_complete
        self.is_complete = False
        was_cut_short, self.is_cut_short = self.is_cut_short, True
        with self._allowance():
            if self._limit_state.margin(self._origin) > 0:
                self.is_complete = self._account_for(failing, margins) and was_complete
            self.is_cut_short = was_cut_short

    def follow_dip(self, point: Array, margin: float, furthest: float) -> None:
        """Move from a safe point to the lowest of ever smaller local samples, and locate any failure that turns up."""
        size = _DIP_BASE_DRAWS + 2 * min(len(point), _DIP_MOST_INPUTS)
        for sd in _DIP_SDS:
            if size > self._limit_state.remaining:
                self.is_cut_short = True
                return
            points = np.clip(point + sd * self._source.standard_normal((size, len(point))), -furthest, furthest)
            margins = self._limit_state.at(points)
            margins[np.isnan(margins)] = np.inf
            if (margins <= 0).any():
                self.locate(points[margins <= 0], margins[margins <= 0])
                return
            if margins.min() < margin:
                point, margin = points[margins.argmin()], margins.min()

    def add(self, point: Array) -> None:
        """Record a nearest point that was found otherwise."""
        self.nearest.append(point)
        self._planes.append((unit(point), length(point)))

    def described(self) -> tuple[dict[str, float], ...]:
        """The inputs at the nearest point of each region, the nearest region first."""
        return tuple(self._limit_state.named(point) for point in sorted(self.nearest, key=length))

    def gaps(self, points: Array) -> Array:
        """How far each point is from lying beyond a known tangent plane."""
        gaps = [offset - points @ normal for normal, offset in self._planes]
        return np.min(gaps, axis=0) if gaps else np.full(len(points), np.inf)

    def _allowance(self) -> AbstractContextManager[None]:
        """The limit on the runs of one step of the search: never over half of those that remain."""
        limit_state = self._limit_state
        return limit_state.allowance(
            min(_BASE_RUNS + _RUNS_PER_INPUT * limit_state.dimension, limit_state.remaining / 2)
        )

    def _account_for(self, failing: Array, margins: Array) -> bool:
        """Trace the points to their regions. False if those form a continuum."""
        is_waiting = np.ones(len(failing), dtype=bool)
        radii = np.linalg.norm(failing, axis=1)
        repeats = neighbours = 0
        while repeats < _MOST_REPEATS and neighbours < _MOST_NEIGHBOURS:
            gaps = self.gaps(failing)
            is_waiting &= gaps > _SLACK
            if not is_waiting.any():
                break
            # By turns the likeliest point, and the one least like any that is known.
            rank = radii if (repeats + neighbours) % 2 == 0 else -gaps
            row = np.flatnonzero(is_waiting)[rank[is_waiting].argmin()]
            is_waiting[row] = False
            if self._forms_continuum():
                return False
            crossing = self._bracketed(unit(failing[row]), {float(radii[row]): float(margins[row])})
            if self._adjoins_known(crossing):
                neighbours += 1
            elif self._slide(crossing):
                repeats = neighbours = 0
            else:
                repeats += 1
        return True

    def _forms_continuum(self) -> bool:
        if len(self.nearest) >= _MANY_REGIONS and not self.is_continuum:
            pairs = zip(self.nearest[:_MANY_REGIONS:2], self.nearest[1:_MANY_REGIONS:2], strict=True)
            # Two opposite points have no direction between them.
            between = [
                (max(length(a), length(b)) + _SLACK) * unit(a + b) for a, b in pairs if length(a + b) > 2 * _TOLERANCE
            ]
            if between:
                self.is_continuum = bool((self._limit_state.at(np.array(between)) <= 0).mean() > _CONTINUUM_SHARE)
        return self.is_continuum

    def _adjoins_known(self, crossing: _RayCrossing) -> bool:
        """Whether failure goes on from this crossing to a known region, as it does within a convex one."""
        if not self.nearest:
            return False
        known = min(self.nearest, key=lambda point: length(point - crossing.failing))
        if length(known) > crossing.radius:
            return False
        if _are_same(known, crossing.failing):
            return True
        middle = (crossing.failing + known + 2 * _TOLERANCE * unit(known)) / 2
        return bool(known @ crossing.failing > 0) and self._limit_state.margin(middle) <= 0

    def _slide(self, crossing: _RayCrossing) -> bool:
        """Slide to the nearest point of this crossing's region, record it, and say whether it is a new one."""
        end = crossing.failing
        # Recorded at once, in case the runs give out on the way.
        self.nearest.append(end)
        self.rough.append(end)
        for step in self._steps(crossing):
            end = self.nearest[-1] = self.rough[-1] = step.failing
            if self._earlier_region(end) is not None:
                break
        if self._is_aligned or self._earlier_region(end) is not None:
            self.rough.pop()
        self._planes.append((unit(end), length(end)))
        earlier = self._earlier_region(end)
        if earlier is not None:
            self.nearest[earlier] = min(self.nearest[earlier], self.nearest.pop(), key=length)
        return earlier is None

    def _earlier_region(self, point: Array) -> int | None:
        return next((index for index, known in enumerate(self.nearest[:-1]) if _are_same(point, known)), None)

    def _steps(self, crossing: _RayCrossing) -> Iterator[_RayCrossing]:
        """Ever nearer crossings: by gradients for as long as they lead somewhere, then by which points fail."""
        self._is_aligned = False
        for _ in range(_MOST_SLIDES):
            gradient = None if crossing.is_jump or self._limit_state.discrete_names else self._gradient(crossing.safe)
            if gradient is None:
                break
            normal = -unit(gradient)
            self._is_aligned = crossing.is_along(normal)
            if self._is_aligned:
                return
            nearer = self._towards(crossing, normal)
            if nearer is None:
                break
            if normal @ crossing.failing > 0:
                self._planes.append((normal, float(normal @ crossing.failing)))
            crossing = nearer
            yield crossing

        nearer = self._without_idle_inputs(crossing)
        if nearer:
            crossing = nearer
            yield crossing

        # A local sample may be unlucky, or too large for its region.
        most_misses = len(_LOCAL_SDS) if self._limit_state.dimension <= _MOST_INPUTS_TO_RETRY else 1
        samples: list[tuple[Array, Array]] = []
        misses = 0
        while len(samples) < _MOST_SLIDES and misses < most_misses:
            samples.append(self._local_sample(crossing.failing, _LOCAL_SDS[misses]))
            normal = _normal_of_samples(crossing, samples, _LOCAL_SDS[misses])
            nearer = None if crossing.is_along(normal) else self._towards(crossing, normal)
            misses = max(misses - 1, 0) if nearer else misses + 1
            if nearer:
                crossing = nearer
                yield crossing

    def _towards(self, crossing: _RayCrossing, normal: Array) -> _RayCrossing | None:
        """A nearer crossing, on a ray that is turned towards the normal."""
        foot = max(float(normal @ crossing.failing), _LEAST_FOOT * crossing.radius) * normal
        limit = crossing.radius - _TOLERANCE / 2
        for share in _STEP_SHARES:
            target = crossing.failing + share * (foot - crossing.failing)
            found = self._crossing(unit(target), min(length(target) + _TOLERANCE / 4, limit), limit)
            if found:
                return found
        return None

    def _without_idle_inputs(self, crossing: _RayCrossing) -> _RayCrossing | None:
        """A nearer crossing, with the inputs that failure does not need at their medians: a jump seldom depends on all.

        On a jump in one of 25 inputs, this saves a quarter of the runs of `failure_probability`.
        """
        point = crossing.failing
        is_idle = self._limit_state.at(point * (1 - np.eye(len(point)))) <= 0
        is_furthest = np.arange(len(point)) == np.argmax(np.abs(point) * is_idle)
        for is_reset in (is_idle, is_idle & is_furthest):
            target = np.where(is_reset, 0.0, point)
            if 0 < length(target) < crossing.radius - _TOLERANCE:
                margin = self._limit_state.margin(target)
                if margin <= 0:
                    return self._bracketed(unit(target), {length(target): margin})
        return None

    def _crossing(self, direction: Array, *radii: float) -> _RayCrossing | None:
        """The crossing of a ray, if it fails at one of these increasing radii."""
        known = {}
        for radius in radii:
            if radius > 0:
                known[radius] = self._limit_state.margin(radius * direction)
                if known[radius] <= 0:
                    return self._bracketed(direction, known)
        return None

    def _bracketed(self, direction: Array, known: dict[float, float]) -> _RayCrossing:
        """The first crossing of a ray, given its margins at some radii, one of which fails."""

        def margin(radius: float) -> float:
            return self._limit_state.margin(radius * direction)

        bracket = bracket_root(margin, {0.0: margin(0.0), **known}, _TOLERANCE)
        return _RayCrossing(bracket.safe * direction, bracket.failing * direction, bracket.is_jump)

    def _gradient(self, point: Array, is_central: bool = False) -> Array | None:
        if self._limit_state.has_gradient:
            gradient = self._limit_state.exact_gradient(point)
        else:
            gradient = difference_gradient(self._limit_state.at, point, _GRADIENT_STEP, is_central)
        return gradient if 0 < length(gradient) < math.inf else None

    def _local_sample(self, centre: Array, sd: float) -> tuple[Array, Array]:
        """Run antithetic pairs around a point, twice as many as a plane has coefficients, and two more."""
        steps = sd * self._source.standard_normal((2 * len(centre) + 4, len(centre)))
        points = centre + np.vstack([steps, -steps])
        margins = self._limit_state.margins(points)
        if self._on_local_sample is not None:
            self._on_local_sample(Mixture.of([NormalComponent.isotropic(centre, sd**2)]), points, margins)
        return points, margins


def _are_same(first: Array, second: Array) -> bool:
    return length(first - second) < min(_SAME_POINT, length(first))


def _normal_of_samples(crossing: _RayCrossing, samples: list[tuple[Array, Array]], sd: float) -> Array:
    # Earlier samples still tell the tilt of a flat limit state, which takes many runs when there are many inputs.
    pooled = samples[-1 - len(crossing.failing) // _INPUTS_PER_POOLED_SAMPLE :]
    points, margins = map(np.concatenate, zip(*pooled, strict=True))
    design = np.column_stack([np.ones(len(points)), (points - crossing.failing) / sd])
    normal = None if crossing.is_jump else _normal_by_regression(design, margins)
    if normal is None:
        normal = _normal_by_classification(design, margins <= 0)
    return unit(normal if length(normal) > 1e-6 else crossing.failing)


def _normal_by_regression(design: Array, margins: Array) -> Array | None:
    """The direction in which a noisy margin falls, if a plane explains most of it."""
    if not np.isfinite(margins).all() or np.ptp(margins) == 0:
        return None
    scaled = (margins - margins.mean()) / np.ptp(margins)
    fit = np.linalg.lstsq(design, scaled)[0]
    return np.asarray(-fit[1:]) if np.var(scaled - design @ fit) < _MOST_UNEXPLAINED * np.var(scaled) else None


def _normal_by_classification(design: Array, fails: Mask) -> Array:
    """The direction in which failure gets likelier, by logistic regression with a ridge."""
    fit = np.zeros(design.shape[1])
    if fails.all() or not fails.any():
        return fit[1:]
    for _ in range(_NEWTON_STEPS):
        chance = special.expit(design @ fit)
        hessian = design.T @ (design * (chance * (1 - chance))[:, None]) + _RIDGE * np.eye(len(fit))
        fit += np.linalg.solve(hessian, design.T @ (fails - chance) - _RIDGE * fit)
    return fit[1:]
