"""The search for failure regions, with the inputs' spread widened so that it needs no help from the output's values.

It finds what following the output cannot: a region behind a cliff or a misleading slope, or a yes/no failure.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import special

from otuq._base.formatting import counted, number
from otuq._base.seeds import Stream, generator
from otuq._base.validation import Array
from otuq.reliability.chains import Population
from otuq.reliability.estimates import Estimate, Terms
from otuq.reliability.failure_regions import BEYOND_INDEX, Regions
from otuq.reliability.limit_state import LimitState
from otuq.reliability.mixture import MOST_POINTS, Cloud, Component, Mixture, fitted
from otuq.reliability.spherical import length, reliability_index

# MERGED Importance sampling in normal space that learns its density from the failures that it has seen.


def around(centres: Sequence[Array]) -> Mixture:
    """Standard normal laws moved to `centres`. The nearer get more draws, but FORM's ranking is not relied on."""
    masses = special.softmax(special.log_ndtr([-length(centre) for centre in centres]) / 2)
    return Mixture.of([Component.round(centre) for centre in centres], masses + 0.1 / len(centres))


@dataclass
class Learner:
    """Keeps the failing points of every batch, with the density that each batch came from."""

    limit_state: LimitState
    source: np.random.Generator
    _batches: list[tuple[float, Mixture]] = field(default_factory=list)
    _failing: list[Array] = field(default_factory=list)
    _from_chains: list[Cloud] = field(default_factory=list)

    @property
    def has_failures(self) -> bool:
        """Whether there is anything to learn from."""
        return bool(self._from_chains) or any(len(points) for points in self._failing)

    @property
    def failing(self) -> Array:
        """The failing points of all the batches."""
        return np.vstack([np.empty((0, self.limit_state.dimension)), *self._failing])

    def record(self, density: Mixture, points: Array, margins: Array) -> None:
        """Learn from points that were drawn from `density`."""
        rows = len(points) if (margins <= 0).sum() <= MOST_POINTS else np.flatnonzero(margins <= 0)[MOST_POINTS]
        self._batches.append((float(rows), density))
        self._failing.append(points[:rows][margins[:rows] <= 0])

    def record_chains(self, failing: Population) -> None:
        """Learn from the failing points of a subset simulation, which follow the law of the inputs."""
        if len(failing):
            halves = np.unique(failing.ancestors, return_inverse=True)[1] % 2 == 0
            self._from_chains.append(Cloud(failing.points, np.ones(len(failing)), failing.worth, halves))

    def draw(self, density: Mixture, n: int) -> Terms:
        """Run `n` new points from `density`. Their terms are unbiased, since the density was settled before."""
        parts = []
        for size in self.limit_state.blocks(n):
            points = density.sample(size, self.source)
            margins, weights = self.limit_state.margins(points), density.weights(points)
            parts.append(Terms.of(margins, weights, unseen=float(np.median(weights)) or 1.0))
            if len(parts) == 1:
                self.record(density, points, margins)
        return Terms.joined(parts)

    def density(self, nearest: Sequence[Array], outposts: Sequence[Array]) -> Mixture:
        """The density to draw from next.

        A part of it stays on the points of the limit state that are given, so that no fit can forget a region.
        """
        clouds = [*self._weighted(), *self._from_chains]
        if not clouds:
            return around([*nearest, *outposts])
        cloud = Cloud.joined(clouds)
        fit = fitted(cloud, nearest)
        if not nearest:
            return fit
        trust = 0.82 * cloud.size / (cloud.size + 3 + self.limit_state.dimension / 4)
        return Mixture.blend((trust, fit), (1 - trust, around([*nearest, *outposts])))

    def _weighted(self) -> list[Cloud]:
        """The failing points of all the batches, weighted as one draw from the mixture of their densities."""
        points = self.failing
        if not len(points):
            return []
        logs = self.limit_state.law.log_density(points) - Mixture.blend(*self._batches).log_density(points)
        return [Cloud.of(points, np.exp(logs - logs.max()))]


_BLIND_INDICES = (3.0, 4.5, 6.0, 8.0)
_NARROWED = (0.8, 0.6, 0.3, 0.1, 0.02, 0.003)
_ENOUGH_HITS = 5
# With this many regions, some may have had no failing point to themselves.
_SEVERAL = 5
_MOST_ROUNDS = 4
_MOST_DIPS, _NEIGHBOURS, _DIP = 2, 20, 0.6


class Survey:
    """The regions found so far, what they teach, and the reliability `index` out to which the space was searched.

    `effort` scales the number of widened draws, for a small budget.
    """

    def __init__(self, limit_state: LimitState, seed: int, effort: float = 1.0) -> None:
        self._limit_state, self._source = limit_state, generator(seed, Stream.EXPLORATION)
        self.regions = Regions(limit_state, self._source, on_cloud=self._learn_from_cloud)
        self.learner = Learner(limit_state, generator(seed, Stream.IMPORTANCE))
        self._safe: list[tuple[Array, Array]] = []
        self._terms: list[Terms] = []
        self.index, self.draws, self.hits = -math.inf, 0, 0
        # A flat region is met 15 times or more. One where several inputs must be extreme at once takes more draws.
        usual = 40 if limit_state.dimension == 1 else 220 + 30 * min(limit_state.dimension, 10)
        self._batch = math.ceil(effort * usual)

    @property
    def has_lead(self) -> bool:
        """Whether any failure has been seen."""
        return self.learner.has_failures or bool(self.regions.nearest)

    def explore(self, points: Array, margins: Array, probability: float) -> None:
        """Find the regions, given the failing points and the rough probability, or 0, that another method has found."""
        index = reliability_index(probability) if probability else None
        self.regions.follow_slope(_BLIND_INDICES[-1] if index is None else self._reach(index))
        if index is None and self.regions.nearest:
            index = length(self.regions.nearest[0])
        found = [(points, margins)]
        for tried in _BLIND_INDICES if index is None else [index]:
            found.append(self._widen(tried))
            if self.hits >= _ENOUGH_HITS:
                break
        self._narrow()
        self.regions.locate(*map(np.concatenate, zip(*found, strict=True)))
        if self.regions.nearest:
            self.reach(min(map(length, self.regions.nearest)))
            with self._limit_state.allowance(self._limit_state.remaining / 8):
                self._follow_dips()
        for _ in range(_MOST_ROUNDS):
            is_open = len(self.regions.nearest) >= _SEVERAL and self.regions.is_complete
            if not (is_open and self._finds_more(self.index - 0.5)):
                break

    def reach(self, index: float) -> bool:
        """Search again if the event is rarer than the search has allowed for. Say whether a region came up."""
        return index > self.index + 0.6 and self._finds_more(index)

    def density(self, probability: float = 0.0) -> Mixture:
        """The density to draw from next. Regions that cannot matter beside `probability` get no draws of their own."""
        if self.regions.is_continuum and self.learner.has_failures:
            return self.learner.density([], [])
        self.regions.move_nearer(self.learner.failing)
        tail = self._limit_state.law.tail
        nearest = max((tail(length(point)) for point in self.regions.nearest), default=0.0)
        least = 0.003 * min(probability or nearest, nearest)
        kept = (
            [point for point in points if tail(length(point)) >= least]
            for points in (self.regions.nearest, self.regions.outposts)
        )
        return self.learner.density(*kept)

    def estimate(self, confidence: float) -> Estimate | None:
        """What the widened draws say of the probability. With more than a few inputs, their weights are too uneven."""
        terms = Terms.joined(self._terms) if self._terms else None
        return terms.estimate(confidence) if terms is not None and terms.effective_runs >= 6 else None

    def story(self) -> str:
        """What the search has found, in a few words."""
        drawn = f"{self.hits:,} of {counted(self.draws, 'widened draw')} showed the event"
        distances = sorted(map(length, self.regions.nearest))
        if not distances:
            return f"{drawn}, and no region was located"
        listed = ", ".join(f"{distance:.1f}" for distance in distances[:6]) + ", ..." * (len(distances) > 6)
        more = "" if self.regions.is_complete else "at least "
        return f"{drawn}; {more}{counted(len(distances), 'failure region')}, at β = {listed}"

    def _narrow(self) -> None:
        """If the origin itself fails, a rare event is a small region around it, which narrowed draws can show."""
        origin = np.zeros(self._limit_state.dimension)
        with self._limit_state.allowance(self._limit_state.remaining / 3):
            if not self.learner.has_failures and self._limit_state.margin(origin) <= 0:
                density = Mixture.of([Component.round(origin, scale**2) for scale in _NARROWED])
                points = density.sample(self._batch, self._source)
                self.learner.record(density, points, self._limit_state.margins(points))

    def _learn_from_cloud(self, centre: Array, variance: float, points: Array, margins: Array) -> None:
        """Clouds show the inside of a corner, which few of the draws around its tip would meet."""
        self.learner.record(Mixture.of([Component.round(centre, variance)]), points, margins)

    def _follow_dips(self) -> None:
        """Look around the safe draws whose margin is far lower than their distance to the known regions explains."""
        points, margins = map(np.concatenate, zip(*self._safe, strict=True)) if self._safe else (np.empty(0),) * 2
        for _ in range(_MOST_DIPS if len(margins) > _NEIGHBOURS else 0):
            gaps = self.regions.gaps(points)
            order = np.argsort(gaps, kind="stable")
            # What draws no further from failure usually have: a margin may have any scale, and bend in any way.
            usual = np.quantile(sliding_window_view(margins[order], _NEIGHBOURS), 0.25, axis=1)
            order = order[_NEIGHBOURS - 1 :]
            ratios = np.where(gaps[order] > 1, margins[order] / usual, 1)
            if ratios.min() > _DIP:
                return
            row = order[ratios.argmin()]
            self._descend_from(points[row], margins[row])
            points, margins = np.delete(points, row, axis=0), np.delete(margins, row)

    def _descend_from(self, point: Array, margin: float) -> None:
        """Move to the lowest of a cloud, for as long as the margin falls, and locate any failure that turns up."""
        for spread in (0.6, 0.4, 0.25):
            cloud = point + spread * self._source.standard_normal((12 + 2 * min(len(point), 20), len(point)))
            cloud = np.clip(cloud, -self._reach(self.index), self._reach(self.index))
            margins = np.nan_to_num(self._limit_state.at(cloud), nan=np.inf, posinf=np.inf, neginf=-np.inf)
            if (margins <= 0).any():
                self.regions.locate(cloud[margins <= 0], margins[margins <= 0])
                return
            if margins.min() < margin:
                point, margin = cloud[margins.argmin()], margins.min()

    @staticmethod
    def _reach(index: float) -> float:
        return max(index, 1) + BEYOND_INDEX

    def _finds_more(self, index: float) -> bool:
        known = len(self.regions.nearest)
        self.regions.locate(*self._widen(index))
        return len(self.regions.nearest) > known

    def _widen(self, index: float) -> tuple[Array, Array]:
        """Run draws that reach the regions that matter at this reliability index. Return those that fail."""
        origin, n = np.zeros(self._limit_state.dimension), min(self._batch, self._limit_state.remaining // 3)
        if not n:
            return np.empty((0, len(origin))), np.empty(0)
        widest, reach = max((index + 0.5) / 1.35, 1.5), self._reach(index)
        scales = [1 + (widest - 1) * share for share in (0.4, 0.75, 1.0)]
        density = Mixture.of([Component.round(origin, scale**2) for scale in scales], [2, 3, 5])
        points = np.clip(density.sample(n, self._source), -reach, reach)
        margins = self._limit_state.at(points)
        self.learner.record(density, points, margins)
        self._terms.append(Terms.of(margins, density.weights(points)))
        self._safe.append((points[margins > 0], margins[margins > 0]))
        self.index = max(self.index, index)
        self.draws += n
        self.hits += int((margins <= 0).sum())
        return points[margins <= 0], margins[margins <= 0]


# MERGED The check of a method that only follows the output down, and so can pass by a whole failure region.

_DRAWS = (150, 350)
_FAR = 1.35


def second_opinion(
    limit_state: LimitState, estimate: Estimate, method: str, confidence: float, seed: int
) -> tuple[Estimate, list[str]]:
    """Search for the regions afresh. If the method may have missed one, sample them, and warn if that differs."""
    survey, (points, margins), other = Survey(limit_state, seed), limit_state.visited(), None
    reached: Array = points[margins <= 0]
    with limit_state.allowance(max(limit_state.calls, 2000 + 20 * limit_state.dimension)):
        survey.explore(reached[-20:], margins[margins <= 0][-20:], estimate.probability)
        if not survey.regions.nearest or _is_one_known_region(survey, reached):
            return estimate, []
        for n in _DRAWS:
            other = survey.learner.draw(survey.density(), n + 2 * limit_state.dimension).estimate(confidence)
    if other is None or not other.probability or other.low <= estimate.probability <= other.high:
        return estimate, []
    if 1 / _FAR < estimate.probability / other.probability < _FAR:
        return estimate, []
    note = (
        f"{method} gives {number(estimate.probability, 2)}, but sampling the failure regions of an independent search "
        f"gives {other.story()}: it has probably missed or misweighed a region. The interval holds both. Use "
        "failure_probability()."
    )
    return estimate.widened_to(other), [note]


def _is_one_known_region(survey: Survey, reached: Array) -> bool:
    only, *others = survey.regions.nearest
    return not others and len(reached) > 0 and bool(np.median(reached @ only) > 0.9 * only @ only)
