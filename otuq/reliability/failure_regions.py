"""The failure regions, each located roughly by its point nearest to the origin.

From a failing point, the search slides along the limit state: it takes the normal, turns the ray from the origin
towards it, and keeps the move only if the ray meets failure sooner. It never leaves the region, so kinks and cliffs
do not throw it. Where slopes mean nothing, the normal comes from which of a cloud of points fail.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from otuq._base.validation import Array, Mask
from otuq.reliability.limit_state import LimitState
from otuq.reliability.root_finding import narrowed
from otuq.reliability.slopes import differences
from otuq.reliability.spherical import length, unit

# No input goes this much further than the reliability index: little lies beyond, and a code may not run there.
BEYOND_INDEX = 2.2
# Lengths, in standard deviations.
_TOLERANCE = 0.05
_STEP = 0.05
_CLOUDS = (0.5, 0.5, 0.2)
_ALIGNED = 0.35
_SAME_POINT = 0.8
_SLACK = 0.3

_MANY = 12
_MOST_SLIDES = 25
_MOST_REPEATS = 4
_MOST_NEIGHBOURS = 12


@dataclass(frozen=True)
class _Crossing:
    """The two ends of a short stretch of a ray from the origin."""

    safe: Array
    failing: Array
    is_jump: bool

    @property
    def radius(self) -> float:
        return length(self.failing)

    def faces(self, normal: Array) -> bool:
        """Whether the ray is about along this normal, as it is at a nearest point."""
        return length(self.failing - (normal @ self.failing) * normal) <= _ALIGNED


@dataclass
class Regions:
    """`nearest` has a point for each region found, and `outposts` other points of the limit state, far from those.

    `is_complete` says that `locate` went on until no failing point was left, or until many in a row had led to known
    regions. `is_continuum` says that the nearest points form a ring or a shell, which no list can hold. `on_cloud` is
    shown the centre, variance, points and margins of every cloud.
    """

    limit_state: LimitState
    source: np.random.Generator
    nearest: list[Array] = field(default_factory=list)
    outposts: list[Array] = field(default_factory=list)
    is_complete: bool = True
    is_continuum: bool = False
    on_cloud: Callable[[Array, float, Array, Array], None] | None = None
    _planes: list[tuple[Array, float]] = field(default_factory=list)

    def follow_slope(self, reach: float) -> None:
        """Locate the region that FORM would find, if there is one within `reach` down the slope at the origin."""
        with self._allowance():
            self._follow_slope(reach)

    def _follow_slope(self, reach: float) -> None:
        origin = np.zeros(self.limit_state.dimension)
        if self.limit_state.discrete_names or not (margin := self.limit_state.margin(origin)) > 0:
            return
        # A sharp bend spoils a one-sided difference.
        for is_central in (False, True):
            if (slope := self._slope(origin, is_central)) is None:
                return
            guess = min(margin / length(slope) + _TOLERANCE / 2, reach)
            if crossing := self._crossing(-unit(slope), guess, min(1.5 * guess + 0.5, reach), reach):
                self._slide(crossing)
                return

    def locate(self, failing: Array, margins: Array) -> None:
        """Account for these failing points: each lies beyond a known part of the limit state, or leads to a new one."""
        was_complete, self.is_complete = self.is_complete, not len(failing) and self.is_complete
        with self._allowance():
            if len(failing) and self.limit_state.margin(np.zeros(self.limit_state.dimension)) > 0:
                self.is_complete = self._locate(failing, margins) and was_complete

    def add(self, point: Array) -> None:
        """Record a nearest point that was found otherwise."""
        self.nearest.append(point)
        self._planes.append((unit(point), length(point)))

    def move_nearer(self, failing: Array) -> None:
        """Let any of these failing points that is clearly nearer than that of its region stand for the region."""
        radii = np.linalg.norm(failing, axis=1)
        for point in failing[np.argsort(radii)[: 10 * len(self.nearest)]]:
            own = int(np.argmax([unit(known) @ point for known in self.nearest]))
            is_own = unit(self.nearest[own]) @ point > 0.7 * length(point)
            if is_own and length(point) < length(self.nearest[own]) - 2 * _TOLERANCE:
                self.nearest[own] = point

    def _allowance(self) -> AbstractContextManager[None]:
        """Runs for dozens of regions, which is still less than doing without them, but never most of a budget."""
        return self.limit_state.allowance(min(1000 + 120 * self.limit_state.dimension, self.limit_state.remaining / 2))

    def _locate(self, failing: Array, margins: Array) -> bool:
        waiting, radii = np.ones(len(failing), dtype=bool), np.linalg.norm(failing, axis=1)
        repeats = neighbours = 0
        while repeats < _MOST_REPEATS and neighbours < _MOST_NEIGHBOURS:
            gaps = self.gaps(failing)
            waiting &= gaps > _SLACK
            if not waiting.any():
                break
            # By turns the likeliest point, and the one least like any that is known.
            rank = radii if (repeats + neighbours) % 2 == 0 else -gaps
            row = np.flatnonzero(waiting)[rank[waiting].argmin()]
            waiting[row] = False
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

    def described(self) -> tuple[dict[str, float], ...]:
        """The inputs at the nearest point of each region, the nearest region first."""
        return tuple(self.limit_state.named(point) for point in sorted(self.nearest, key=length))

    def gaps(self, points: Array) -> Array:
        """How far each point is from lying beyond a known tangent plane."""
        gaps = [offset - points @ normal for normal, offset in self._planes]
        return np.min(gaps, axis=0) if gaps else np.full(len(points), np.inf)

    def _forms_continuum(self) -> bool:
        if len(self.nearest) >= _MANY and not self.is_continuum:
            pairs = zip(self.nearest[:_MANY:2], self.nearest[1:_MANY:2], strict=True)
            between = [(max(length(a), length(b)) + _SLACK) * unit(a + b) for a, b in pairs if length(a + b) > 0.1]
            self.is_continuum = bool((self.limit_state.at(np.array(between)) <= 0).mean() > 0.6) if between else False
        return self.is_continuum

    def _adjoins_known(self, crossing: _Crossing) -> bool:
        """Whether failure goes on from this crossing to a known region, as it does within a convex one."""
        if not self.nearest or crossing.radius < min(map(length, self.nearest)):
            return False
        known = min(self.nearest, key=lambda point: length(point - crossing.failing))
        if length(known) > crossing.radius or _are_same(known, crossing.failing):
            return length(known) <= crossing.radius
        middle = (crossing.failing + known + 2 * _TOLERANCE * unit(known)) / 2
        return bool(known @ crossing.failing > 0) and self.limit_state.margin(middle) <= 0

    def _slide(self, crossing: _Crossing) -> bool:
        """Slide to the nearest point of this crossing's region, record it, and say whether it is a new one."""
        start, end = crossing.failing, crossing.failing
        # Recorded at once, in case the runs give out on the way.
        self.nearest.append(start)
        for step in self._steps(crossing):
            end = self.nearest[-1] = step.failing
            if self._known_twin(end) is not None:
                break
        self._planes.append((unit(end), length(end)))
        if length(start - end) > 2 * _SAME_POINT:
            self.outposts.append(start)
        twin = self._known_twin(end)
        if twin is not None:
            self.nearest[twin] = min(self.nearest[twin], self.nearest.pop(), key=length)
        return twin is None

    def _steps(self, crossing: _Crossing) -> Iterator[_Crossing]:
        """Ever nearer crossings: by slopes for as long as they lead somewhere, then by which points fail."""
        for _ in range(_MOST_SLIDES):
            slope = None if crossing.is_jump or self.limit_state.discrete_names else self._slope(crossing.safe)
            if slope is None:
                break
            if crossing.faces(normal := -unit(slope)):
                return
            if (nearer := self._nearer(crossing, normal)) is None:
                break
            if (offset := float(normal @ crossing.failing)) > 0:
                self._planes.append((normal, offset))
            yield (crossing := nearer)
        if nearer := self._without_idle_inputs(crossing):
            yield (crossing := nearer)
        clouds, misses = list[tuple[Array, Array]](), 0
        # A cloud may be unlucky, or too large for its region. With many inputs, another costs too much.
        while len(clouds) < _MOST_SLIDES and misses < (len(_CLOUDS) if self.limit_state.dimension <= 15 else 1):
            normal = self._normal_of_cloud(crossing, clouds, _CLOUDS[misses])
            nearer = None if crossing.faces(normal) else self._nearer(crossing, normal)
            nearer = nearer or self._nearest_of_cloud(crossing, *clouds[-1])
            misses = max(misses - 1, 0) if nearer else misses + 1
            if nearer:
                yield (crossing := nearer)

    def _without_idle_inputs(self, crossing: _Crossing) -> _Crossing | None:
        """Send back to their medians the inputs that failure does not need, as a cliff seldom depends on all."""
        point = crossing.failing
        is_idle = self.limit_state.at(point * (1 - np.eye(len(point)))) <= 0
        for idle in (is_idle, np.arange(len(point)) == np.argmax(np.abs(point) * is_idle)):
            target = np.where(idle & is_idle, 0.0, point)
            if 0 < length(target) < crossing.radius - _TOLERANCE and (margin := self.limit_state.margin(target)) <= 0:
                return self._bracketed(unit(target), {length(target): margin})
        return None

    def _known_twin(self, point: Array) -> int | None:
        return next((index for index, known in enumerate(self.nearest[:-1]) if _are_same(point, known)), None)

    def _nearer(self, crossing: _Crossing, normal: Array) -> _Crossing | None:
        foot = max(float(normal @ crossing.failing), 0.1 * crossing.radius) * normal
        limit = crossing.radius - _TOLERANCE / 2
        for share in (1.0, 0.5, 0.2):
            target = crossing.failing + share * (foot - crossing.failing)
            if found := self._crossing(unit(target), min(length(target) + _TOLERANCE / 4, limit), limit):
                return found
        return None

    def _nearest_of_cloud(self, crossing: _Crossing, cloud: Array, margins: Array) -> _Crossing | None:
        """Along the edge of a corner no normal leads nearer, but a ray amid the failing points may."""
        failing, limit = cloud[margins <= 0], crossing.radius - _TOLERANCE
        if not len(failing):
            return None
        radii = np.linalg.norm(failing, axis=1)
        middle, nearest = special.softmax(-(radii**2) / 4) @ failing, failing[radii.argmin()]
        return self._crossing(unit(middle), limit) or self._crossing(unit(nearest), min(float(radii.min()), limit))

    def _crossing(self, direction: Array, *radii: float) -> _Crossing | None:
        """The crossing of a ray, if it fails at one of these increasing radii."""
        known = {}
        for radius in (radius for radius in radii if radius > 0):
            known[radius] = self.limit_state.margin(radius * direction)
            if known[radius] <= 0:
                return self._bracketed(direction, known)
        return None

    def _bracketed(self, direction: Array, known: dict[float, float]) -> _Crossing:
        def margin(radius: float) -> float:
            return self.limit_state.margin(radius * direction)

        bracket = narrowed(margin, {0.0: margin(0.0), **known}, _TOLERANCE)
        return _Crossing(bracket.safe * direction, bracket.failing * direction, bracket.is_jump)

    def _slope(self, point: Array, is_central: bool = False) -> Array | None:
        if self.limit_state.runner.has_gradient:
            slope = self.limit_state.exact_gradient(point)
        else:
            # A long step, which rounding and slight noise do not upset: a rough normal is enough.
            slope = differences(self.limit_state, point, _STEP, is_central)
        return slope if 0 < length(slope) < math.inf else None

    def _normal_of_cloud(self, crossing: _Crossing, clouds: list[tuple[Array, Array]], size: float) -> Array:
        dimension = len(crossing.failing)
        steps = size * self.source.standard_normal((2 * dimension + 4, dimension))
        cloud = crossing.failing + np.vstack([steps, -steps])
        clouds.append((cloud, self.limit_state.margins(cloud)))
        if self.on_cloud is not None:
            self.on_cloud(crossing.failing, size**2, *clouds[-1])
        # Earlier clouds still tell the tilt of a flat limit state, which takes many runs when there are many inputs.
        points, margins = map(np.concatenate, zip(*clouds[-1 - dimension // 5 :], strict=True))
        design = np.column_stack([np.ones(len(points)), (points - crossing.failing) / size])
        normal = None if crossing.is_jump else _normal_by_regression(design, margins)
        normal = _normal_by_classes(design, margins <= 0) if normal is None else normal
        return unit(normal if length(normal) > 1e-6 else crossing.failing)


def _are_same(first: Array, second: Array) -> bool:
    return length(first - second) < min(_SAME_POINT, length(first))


def _normal_by_regression(design: Array, margins: Array) -> Array | None:
    """The direction in which a noisy margin falls, if a plane explains most of it."""
    if not np.isfinite(margins).all() or np.ptp(margins) == 0:
        return None
    scaled = (margins - margins.mean()) / np.ptp(margins)
    fit = np.linalg.lstsq(design, scaled)[0]
    return np.asarray(-fit[1:]) if np.var(scaled - design @ fit) < 0.15 * np.var(scaled) else None


def _normal_by_classes(design: Array, fails: Mask) -> Array:
    """The direction in which failure gets likelier, by logistic regression with a ridge."""
    fit, ridge = np.zeros(design.shape[1]), 0.3
    for _ in range(12):
        chance = special.expit(design @ fit)
        curvature = design.T @ (design * (chance * (1 - chance))[:, None]) + ridge * np.eye(len(fit))
        fit += np.linalg.solve(curvature, design.T @ (fails - chance) - ridge * fit)
    return fit[1:] if 0 < fails.mean() < 1 else np.zeros(len(fit) - 1)
