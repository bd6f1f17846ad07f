"""The search for failure regions by draws with a widened spread, and importance sampling on what it finds.

Widened draws need no help from the output's values, so they find what following the output cannot: a region behind a
jump or a misleading gradient, or a yes/no failure. Everything here is in normal space, and an *index* is a reliability
index. OpenTURNS has no such search.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from otuq._base.formatting import counted, number
from otuq._base.seeds import Stream, generator
from otuq._base.validation import Array
from otuq.reliability.estimates import Estimate, WeightedTerms
from otuq.reliability.failure_regions import FailureRegions, furthest_score
from otuq.reliability.limit_state import LimitState
from otuq.reliability.mixture import MOST_POINTS, Mixture, NormalComponent, WeightedSample, fit_mixture
from otuq.reliability.search_design import SearchDesign, far_apart
from otuq.reliability.spherical import length, reliability_index, unit

# Each is a choice with no published source. The benchmarks `reliability` and `harder_reliability` check them together.
# The widened draws. With these numbers, some 15 fall in any half-space that holds a tenth of the probability.
_DRAWS_FOR_ONE_INPUT = 40
_BASE_DRAWS = 220
_DRAWS_PER_INPUT = 30  # a region where several inputs must be extreme at once takes more
_MOST_COUNTED_INPUTS = 10
_BLIND_INDICES = (3.0, 4.5, 6.0, 8.0)  # the reliability indices that are tried in turn when nothing is known
_ENOUGH_HITS = 5  # the failing draws after which no further index is tried
_NARROWED_SDS = (0.8, 0.6, 0.3, 0.1, 0.02, 0.003)  # of the draws for a small region around an origin that fails
_DRAWS_BUDGET_SHARE = 3  # one batch takes at most one run in so many of those that remain
# Searching again.
_SEVERAL_REGIONS = 5  # with this many, others may have been missed, their failing points all being in known ones
_MOST_ROUNDS = 4  # of further draws, in that case
_FURTHER_INDEX = 1.2  # a design also serves an event whose index is less than its own by up to this
_INDEX_SLACK = 0.6  # an event whose index passes that of the search by this much calls for another
# Safe draws with a low margin, which may lie near a region.
_MOST_DIPS = 2  # how many are followed
_DIP_NEIGHBOURS = 20  # the draws that tell the usual margin at a distance from the known regions
_DIP_QUANTILE = 0.25  # the quantile of theirs that counts as usual
_DIP_RATIO = 0.6  # a margin under this share of the usual one is a dip
_DIPS_BUDGET_SHARE = 8  # they take at most one run in so many of those that remain
# Sampling.
_SHOWING_FAILURES = 6  # the failing draws in a region from which a fit can start
_SHOWING_BATCH = 96  # draws are made around a region that has fewer, so many at a time
_MOST_SHOWING_DRAWS = 800
_LEAST_REGION_SHARE = 0.003  # a region with less of the probability gets no draws of its own
_MOST_TRUST = 0.82  # the largest share of the draws that the fitted mixture gets
_TRUST_POINTS = 3  # it gets half of that share when the effective sample size is this + dimension / 4
_LEAST_EFFECTIVE_DRAWS = 6  # for the widened draws to give an estimate
_LISTED_REGIONS = 6  # in a message
# The cross-check of another method.
_CHECK_POINTS = 20  # the failing points of that method from which the search starts
_CHECK_BASE_RUNS = 2000  # it may take so many runs, or as many as the method did
_CHECK_RUNS_PER_INPUT = 20  # and these
_CHECK_DRAWS = (150, 350)  # a batch to learn from, then one for the estimate; each has two more for each input
_CHECK_FACTOR = 1.35  # estimates within this factor agree
_CHECK_DEPTH = 0.9  # the method has found a region if most of its failures lie past this share of its distance


class AdaptiveSampler:
    """Importance sampling that learns its density from the failing points of every batch so far."""

    def __init__(self, limit_state: LimitState, source: np.random.Generator) -> None:
        self._limit_state = limit_state
        self._source = source
        self._densities: list[tuple[float, Mixture]] = []
        self._failing: list[Array] = []
        self._conditional_samples: list[WeightedSample] = []

    @property
    def has_failures(self) -> bool:
        """Whether there is anything to learn from."""
        return bool(self._conditional_samples) or any(len(points) for points in self._failing)

    def failures_beyond(self, point: Array) -> int:
        """How many of the failing draws lie about as far out as `point`, in its direction."""
        return sum(int(np.sum(points @ unit(point) > _CHECK_DEPTH * length(point))) for points in self._failing)

    def record(self, density: Mixture, points: Array, margins: Array) -> None:
        """Learn from points that were drawn from `density`."""
        failing_rows = np.flatnonzero(margins <= 0)
        # Past `MOST_POINTS` failures the batch is cut short, and counts as the draws made up to there.
        rows = len(points) if len(failing_rows) <= MOST_POINTS else failing_rows[MOST_POINTS]
        self._densities.append((float(rows), density))
        self._failing.append(points[failing_rows[:MOST_POINTS]])

    def record_conditional(self, failing: WeightedSample) -> None:
        """Learn from points that follow the law of the inputs given the event, as those of subset simulation do."""
        self._conditional_samples.append(failing)

    def draw(self, density: Mixture, n: int) -> WeightedTerms:
        """Run `n` new points from `density`. Their terms are unbiased, since the density was fixed before."""
        parts = []
        for size in self._limit_state.blocks(n):
            points = density.sample(size, self._source)
            margins = self._limit_state.margins(points)
            weights = density.weights(points)
            parts.append(WeightedTerms.of(margins, weights, typical=float(np.median(weights)) or 1.0))
            if len(parts) == 1:
                self.record(density, points, margins)
        return WeightedTerms.joined(parts)

    def density(self, nearest: Sequence[Array]) -> Mixture:
        """The density to draw from next. A part of it stays on the given points, so that no fit can drop a region."""
        samples = list(self._conditional_samples)
        points = np.vstack([np.empty((0, self._limit_state.dimension)), *self._failing])
        if len(points):
            # All the batches count as one draw from the mixture of their densities.
            logs = self._limit_state.law.log_density(points) - Mixture.blend(*self._densities).log_density(points)
            samples.insert(0, WeightedSample.of(points, np.exp(logs - logs.max())))
        if not samples:
            return Mixture.around(nearest)
        sample = WeightedSample.joined(samples)
        fit = fit_mixture(sample, nearest)
        if not nearest:
            return fit
        trust = _MOST_TRUST * sample.size / (sample.size + _TRUST_POINTS + self._limit_state.dimension / 4)
        return Mixture.blend((trust, fit), (1 - trust, Mixture.around(nearest)))


class RegionSearch:
    """The `regions` found so far, and the `sampler` that learns from the runs of the search.

    Its `draws` are the points of a `SearchDesign`, of which `hits` showed the event. `effort` scales their number.
    Runs that were `given` count as draws if they lie far out.
    """

    def __init__(self, limit_state: LimitState, seed: int, effort: float = 1.0) -> None:
        self._limit_state = limit_state
        self._source = generator(seed, Stream.EXPLORATION)
        self.sampler = AdaptiveSampler(limit_state, generator(seed, Stream.IMPORTANCE))
        # Local samples show the inside of a corner, which few of the draws around its tip would meet.
        self.regions = FailureRegions(limit_state, self._source, on_local_sample=self.sampler.record)
        self._safe: list[tuple[Array, Array]] = []
        self._terms: list[WeightedTerms] = []
        self._design: SearchDesign | None = None
        self.given = np.empty((0, limit_state.dimension))
        self.searched_index = -math.inf
        self.draws = self.hits = 0
        self.effort = effort

    @property
    def _batch(self) -> int:
        dimension = self._limit_state.dimension
        usual = _BASE_DRAWS + _DRAWS_PER_INPUT * min(dimension, _MOST_COUNTED_INPUTS)
        return math.ceil(self.effort * (_DRAWS_FOR_ONE_INPUT if dimension == 1 else usual))

    @property
    def has_seen_failure(self) -> bool:
        """Whether any failing point is known."""
        return self.sampler.has_failures or bool(self.regions.nearest)

    def explore(self, points: Array, margins: Array, probability: float) -> None:
        """Find the regions, given the failing points and the rough probability, or 0, that another method has found."""
        regions = self.regions
        reach = furthest_score(reliability_index(probability)) if probability else _BLIND_INDICES[-1]
        for cut in self._limit_state.cut_sets:
            with self._limit_state.focused(cut):
                regions.follow_gradient(reach)
        indices: Sequence[float] = _BLIND_INDICES
        if probability:
            indices = [reliability_index(probability)]
        elif regions.nearest:
            indices = [length(regions.nearest[0])]
        failing = [(points, margins)]
        for index in indices:
            failing.append(self._draw_widened(index, self._batch - self.made_for(index)))
            if self.hits >= _ENOUGH_HITS:
                break
        self._draw_narrowed()
        regions.locate(*map(np.concatenate, zip(*failing, strict=True)))
        if regions.nearest:
            self.extend_to(min(map(length, regions.nearest)))
            with self._limit_state.allowance(self._limit_state.remaining / _DIPS_BUDGET_SHARE):
                self._follow_dips()
        for _ in range(_MOST_ROUNDS):
            may_have_more = len(regions.nearest) >= _SEVERAL_REGIONS and regions.is_complete
            if not (may_have_more and self._finds_more(self.searched_index)):
                break

    def extend_to(self, index: float) -> bool:
        """Search again if the event is rarer than the search has allowed for. Say whether a region came up."""
        return index > self.searched_index + _INDEX_SLACK and self._finds_more(index)

    def thin_regions(self, probability: float) -> list[Array]:
        """The nearest points of corners, spikes and islands: far more than the whole `probability` lies beyond them."""
        return [point for point in self.regions.rough if self._limit_state.law.tail(length(point)) > 2 * probability]

    def show_thin_regions(self, probability: float) -> None:
        """Draw around each until the sampler has seen some of it fail, or the fit would leave it out."""
        limit_state = self._limit_state
        for point in self.thin_regions(probability):
            with limit_state.allowance(min(_MOST_SHOWING_DRAWS, limit_state.remaining / _DIPS_BUDGET_SHARE)):
                while self.sampler.failures_beyond(point) < _SHOWING_FAILURES:
                    self.sampler.draw(Mixture.around([point]), _SHOWING_BATCH)

    def density(self, probability: float = 0.0) -> Mixture:
        """The density to draw from next. Regions that cannot matter beside `probability` get no draws of their own."""
        regions, tail = self.regions, self._limit_state.law.tail
        if regions.is_continuum and self.sampler.has_failures:
            return self.sampler.density([])
        likeliest = max((tail(length(point)) for point in regions.nearest), default=0.0)
        least = _LEAST_REGION_SHARE * min(probability or likeliest, likeliest)
        return self.sampler.density([point for point in regions.nearest if tail(length(point)) >= least])

    def estimate(self, confidence: float) -> Estimate | None:
        """What the widened draws say of the probability. With more than a few inputs, their weights are too uneven."""
        if not self._terms:
            return None
        terms = WeightedTerms.joined(self._terms)
        return terms.estimate(confidence) if terms.effective_runs >= _LEAST_EFFECTIVE_DRAWS else None

    def describe(self) -> str:
        """What the search has found, in a few words."""
        drawn = f"{self.hits:,} of {counted(self.draws, 'widened draw')} showed the event"
        distances = sorted(map(length, self.regions.nearest))
        if not distances:
            return f"{drawn}, and no region was located"
        listed = ", ".join(f"{distance:.1f}" for distance in distances[:_LISTED_REGIONS])
        if len(distances) > _LISTED_REGIONS:
            listed += ", ..."
        more = "" if self.regions.is_complete else "at least "
        return f"{drawn}; {more}{counted(len(distances), 'failure region')}, at β = {listed}"

    def _finds_more(self, index: float) -> bool:
        known = len(self.regions.nearest)
        self.regions.locate(*self._draw_widened(index, self._batch))
        return len(self.regions.nearest) > known

    def made_for(self, index: float) -> int:
        """How many of the draws so far serve an event of this reliability index."""
        return len(self._design if self._design is not None and self._serves(index) else far_apart(self.given, index))

    def _serves(self, index: float) -> bool:
        return self._design is not None and -_FURTHER_INDEX < index - self._design.index <= _INDEX_SLACK

    def draw(self, index: float, n: int) -> tuple[Array, Array]:
        """Run `n` more points that reach the regions that matter at this index. Return them with their margins."""
        if self._design is None or not self._serves(index):
            self._design = SearchDesign(far_apart(self.given, index), index, self._source)
        points, is_drawn, density = self._design.next(n)
        margins = self._limit_state.at(points)
        if is_drawn.any():
            self.sampler.record(density, points[is_drawn], margins[is_drawn])
            self._terms.append(WeightedTerms.of(margins[is_drawn], density.weights(points[is_drawn])))
        self._safe.append((points[margins > 0], margins[margins > 0]))
        self.searched_index = max(self.searched_index, index)
        self.draws += n
        self.hits += int((margins <= 0).sum())
        return points, margins

    def _draw_widened(self, index: float, n: int) -> tuple[Array, Array]:
        """The failing ones of `n` more draws, or of as many as the budget allows."""
        n = min(n, self._limit_state.remaining // _DRAWS_BUDGET_SHARE)
        if n <= 0:
            return np.empty((0, self._limit_state.dimension)), np.empty(0)
        points, margins = self.draw(index, n)
        return points[margins <= 0], margins[margins <= 0]

    def _draw_narrowed(self) -> None:
        """If the origin itself fails, a rare event is a small region around it, which narrowed draws can show."""
        origin = np.zeros(self._limit_state.dimension)
        with self._limit_state.allowance(self._limit_state.remaining / _DRAWS_BUDGET_SHARE):
            if not self.sampler.has_failures and self._limit_state.margin(origin) <= 0:
                density = Mixture.of([NormalComponent.isotropic(origin, sd**2) for sd in _NARROWED_SDS])
                points = density.sample(self._batch, self._source)
                self.sampler.record(density, points, self._limit_state.margins(points))

    def _follow_dips(self) -> None:
        """Look around the safe draws whose margin is far lower than their distance to the known regions explains."""
        if sum(len(margins) for _, margins in self._safe) <= _DIP_NEIGHBOURS:
            return
        points, margins = map(np.concatenate, zip(*self._safe, strict=True))
        for _ in range(_MOST_DIPS):
            gaps = self.regions.gaps(points)
            order = np.argsort(gaps, kind="stable")
            # Each margin is compared with those of the draws just nearer to failure, which assumes no scale or shape.
            usual = np.quantile(sliding_window_view(margins[order], _DIP_NEIGHBOURS), _DIP_QUANTILE, axis=1)
            order = order[_DIP_NEIGHBOURS - 1 :]
            ratios = np.where(gaps[order] > 1, margins[order] / usual, 1)
            if ratios.min() > _DIP_RATIO:
                return
            row = order[ratios.argmin()]
            self.regions.follow_dip(points[row], margins[row], furthest_score(self.searched_index))
            points, margins = np.delete(points, row, axis=0), np.delete(margins, row)


def cross_check(
    limit_state: LimitState, estimate: Estimate, method: str, confidence: float, seed: int
) -> tuple[Estimate, list[str]]:
    """Check a method that only follows the margin down, and so can miss a whole failure region.

    The regions are searched for afresh. If the method may have missed one they are sampled, and if that gives another
    answer, the interval is widened to hold both, with a warning.
    """
    search = RegionSearch(limit_state, seed)
    points, margins = limit_state.visited()
    points, margins = points[margins <= 0], margins[margins <= 0]
    other = None
    runs = max(limit_state.calls, _CHECK_BASE_RUNS + _CHECK_RUNS_PER_INPUT * limit_state.dimension)
    with limit_state.allowance(runs):
        search.explore(points[-_CHECK_POINTS:], margins[-_CHECK_POINTS:], estimate.probability)
        nearest = search.regions.nearest
        if not nearest:
            return estimate, []
        if (
            len(nearest) == 1
            and len(points)
            and np.median(points @ nearest[0]) > _CHECK_DEPTH * nearest[0] @ nearest[0]
        ):
            return estimate, []
        for n in _CHECK_DRAWS:
            other = search.sampler.draw(search.density(), n + 2 * limit_state.dimension).estimate(confidence)
    if other is None or not other.probability or other.low <= estimate.probability <= other.high:
        return estimate, []
    if 1 / _CHECK_FACTOR < estimate.probability / other.probability < _CHECK_FACTOR:
        return estimate, []
    note = (
        f"{method} gives {number(estimate.probability, 2)}, but sampling the failure regions of an independent search "
        f"gives {other.describe()}: it has probably missed or misweighed a region. The interval holds both. Use "
        "failure_probability()."
    )
    return estimate.widened_to(other), [note]
