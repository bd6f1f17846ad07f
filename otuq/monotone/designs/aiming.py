"""Runs for a quantile. Each bound has its own aim: the nearest level that the runs left should be enough to prove.

Aiming at the quantile itself proves nothing, since runs at that level never cover all of its probability.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from otuq._base.seeds import Stream, generator
from otuq.monotone.designs.diagonal import on_diagonal
from otuq.monotone.designs.seeker import Seeker, Wanted
from otuq.monotone.designs.tight import run_in_turn
from otuq.monotone.enclosure import enclose_quantile
from otuq.monotone.evidence import Evidence
from otuq.monotone.geometry.volumes import WORK

_MARGIN = 1e-7
_TRIALS = 4
_RETRIES = 10
_CLOSE_TO_AIM = 0.02
_END = 0.3
_STRAIGHT_RATIO = 6
_SIDES: tuple[Wanted, Wanted] = ("safe", "failing")
# Falling just short of an aim would leave a far worse bound than passing it, so plans count on part of the runs.
_RELIED_ON = 0.6


class Aiming:
    """The quantile has the probability `share`, at most one half, on the event's side of the level."""

    def __init__(self, evidence: Evidence, share: float) -> None:
        self._evidence, self._share, self._source = evidence, share, generator(evidence.seed, Stream.UNDECIDED)
        self._seekers: dict[Wanted, Seeker] = {}
        self._known, self._next_plan, self._slope = (-math.inf, math.inf), 0, math.nan
        dimension, margin = evidence.cube.dimension, 2 * float(evidence.cube.outwards(0, True)) + _MARGIN * share
        # The one run that proves an upper bound by itself, the one that proves a lower bound, and three between.
        top = special.ndtri((share + margin) ** (1 / dimension))
        bottom = special.ndtri(-math.expm1(math.log1p(-max(share - margin, share / 2)) / dimension))
        heights = np.linspace(bottom, top, 5)[[4, 0, 2, 3, 1][: 2 if dimension == 1 else 5]]
        self._opening = on_diagonal(heights, dimension)
        self._outwards, self._retries = np.array([1, -1, 0, 0, 0])[: len(heights)], _RETRIES

    def open(self, count: int) -> bool:
        """Make up to `count` runs on the diagonal, unless earlier runs have bounded the quantile."""
        evidence = self._evidence
        if len(evidence) == evidence.given > 10 and math.isfinite(np.ptp(self._bounds())):
            return False
        (z, later), (outwards, others) = np.split(self._opening, [count]), np.split(self._outwards, [count])
        # A point further out on every axis proves the same bound as one that failed.
        again = np.flatnonzero(np.isnan(evidence.run_at(z)) & (outwards != 0))[: self._retries]
        moved = z[again] + outwards[again, None] * self._source.exponential(0.3, z[again].shape)
        self._opening, self._outwards = np.vstack([later, moved]), np.append(others, outwards[again])
        self._retries -= len(again)
        return self._opening.size > 0

    def advance(self, count: int) -> bool:
        """Make up to `count` runs. False if the quantile is pinned down."""
        evidence = self._evidence
        if np.isnan(evidence.level).all():
            evidence.run_at(self._source.standard_normal((count, evidence.cube.dimension)))
            return True
        if len(evidence) >= self._next_plan:
            if self._is_pinned_down():
                return False
            self._plan()
        if not run_in_turn(evidence, [self._seekers[wanted] for wanted in self._unproved() or _SIDES], count):
            self._next_plan = 0
        return True

    def guess(self) -> float:
        """A level near the quantile, for free."""
        aims = [seeker.threshold for seeker in self._seekers.values()]
        return float(np.mean(aims or np.nan_to_num(self._evidence.level)))

    def estimate(self, low: float, high: float) -> tuple[float, float]:
        """The quantile between two sure levels, and the ratio of the probabilities that they seem to have."""
        if low >= high:
            return low, 1.0
        self._known, elder, trials = (low, high), self._seekers.get("failing"), []
        for level in self._range():
            elder = self._seeker(level, "both", elder)
            trials.append((level, self._excess(elder.estimate())))
        ratio = math.exp(trials[1][1] - trials[0][1])
        if 1 < ratio < _STRAIGHT_RATIO and not self._has_plateaus():
            # The runs lie at the two aims, and say little of the levels between.
            return float(np.interp(0, *np.transpose(trials)[::-1])), ratio
        assert elder is not None
        elder.boundary.trust_output()
        self._solve("both", elder, lambda seeker: (self._excess(seeker.estimate()), 0.02), trials)
        level = min(trials, key=lambda trial: abs(trial[1]))[0]
        values = np.unique(self._evidence.level[~np.isnan(self._evidence.level)])
        if self._has_plateaus():
            # The quantile of such an output is one of its values: the first that seems to reach the share.
            reached = min([tried for tried, excess in trials if excess >= 0], default=high)
            level = values[np.searchsorted(values, reached, "right") - 1]
        return float(np.clip(level, low, high)), ratio

    def _unproved(self) -> list[Wanted]:
        """The sides whose aim is still well beyond their bound. Until it is proved, their runs count for little."""
        if not self._seekers:
            return []
        aims = np.array([self._seekers[wanted].threshold for wanted in _SIDES])
        is_open = np.abs(aims - self._known) > _CLOSE_TO_AIM * np.ptp(aims)
        return list(itertools.compress(_SIDES, is_open))

    def _bounds(self) -> tuple[float, float]:
        self._known = enclose_quantile(self._evidence, self._share, len(self._evidence), WORK / 50, self._known)
        return self._known

    def _is_pinned_down(self) -> bool:
        (low, high), evidence = self._bounds(), self._evidence
        if evidence.cube.dimension == 1 and math.isfinite(high - low):
            between = (evidence.level >= low) & (evidence.level <= high)
            if np.ptp(evidence.high[between]) <= 100 * _MARGIN * self._share:
                return True
        return (
            low >= high
            or high - low <= max(evidence.tolerance / 10, 1e-12 * min(abs(low), abs(high), 1e300)) < math.inf
        )

    def _has_plateaus(self) -> bool:
        levels = self._evidence.level[~np.isnan(self._evidence.level)]
        return len(np.unique(levels)) < 0.7 * len(levels)

    def _range(self) -> tuple[float, float]:
        """The lowest and the highest level that are worth aiming at."""
        (low, high), level = self._known, self._evidence.level
        return (
            low if math.isfinite(low) else math.nextafter(np.nanmin(level), -math.inf),
            math.nextafter(high, -math.inf) if math.isfinite(high) else float(np.nanmax(level)),
        )

    def _excess(self, probability: float) -> float:
        return math.log(max(probability / self._share, 1e-9))

    def _seeker(self, level: float, wanted: Wanted, elder: Seeker | None) -> Seeker:
        seeker = Seeker(self._evidence, level, wanted, self._source, elder)
        seeker.catch_up()
        return seeker

    def _plan(self) -> None:
        """Choose both aims. Plans are frequent at first, while the model is learnt, and again towards the end."""
        evidence = self._evidence
        left = evidence.design_runs_left
        # Most runs lie just past an aim, and would be lost to a bolder one. So the end only secures what was begun.
        is_ending = left < _END * (evidence.budget - evidence.given)
        securing = self._unproved() if is_ending else []
        runs = max(round(_RELIED_ON * left / (len(securing) or 2)), 1)
        for wanted in securing or _SIDES:
            self._aim(wanted, runs, may_be_bolder=not securing)
        is_last = is_ending and not self._unproved()
        self._next_plan = len(evidence) + (left if is_last else max(min(len(evidence), left // 2), 2))

    def _aim(self, wanted: Wanted, runs: int, may_be_bolder: bool) -> None:
        """Aim at the level that `runs` runs should just prove."""
        elder, trials = self._seekers.get(wanted), list[tuple[float, float]]()

        def is_within_reach(excess: float) -> bool:
            return (excess > 0) == (wanted == "failing")

        def outlook(seeker: Seeker) -> tuple[float, float]:
            now, excess = map(self._excess, seeker.rehearse(runs))
            if not may_be_bolder:
                return excess, math.inf if is_within_reach(excess) and not trials else 0.1 * abs(excess - now)
            return excess, 0.1 * min(abs(excess - self._excess(seeker.estimate())), abs(excess - now), 1)

        level, last = self._solve(wanted, elder, outlook, trials)
        within_reach = [tried for tried, excess in trials if is_within_reach(excess)]
        if self._has_plateaus() or not may_be_bolder or len(within_reach) == len(trials):
            # The outlook moves in jumps here, or no trial has shown where it ends: only a tried level is any guide.
            level = (min if wanted == "failing" else max)(within_reach, default=level)
        self._seekers[wanted] = last if last.threshold == level else self._seeker(level, wanted, last)

    def _solve(
        self,
        wanted: Wanted,
        elder: Seeker | None,
        measure: Callable[[Seeker], tuple[float, float]],
        trials: list[tuple[float, float]],
    ) -> tuple[float, Seeker]:
        """The level at which `measure` is 0, to the precision that it gives too, and the last seeker tried."""
        low, high = self._range()
        level = self._next(trials, low, high) if trials or elder is None else min(max(elder.threshold, low), high)
        for _ in range(2 * _TRIALS if wanted == "both" else _TRIALS):
            is_same = elder is not None and elder.threshold == level and wanted != "both"
            elder = elder if elder is not None and is_same and elder.catch_up() else self._seeker(level, wanted, elder)
            excess, precision = measure(elder)
            trials.append((level, excess))
            if abs(excess) <= precision:
                break
            level = self._next(trials, low, high)
        assert elder is not None
        return level, elder

    def _next(self, trials: list[tuple[float, float]], low: float, high: float) -> float:
        """A secant step, or else the middle run of those that the trials leave between them."""
        low = max([level for level, excess in trials if excess < 0], default=low)
        high = min([level for level, excess in trials if excess >= 0], default=high)
        reach = math.inf
        if len(trials) > 1:
            (first, at_first), (second, at_second) = sorted(trials, key=lambda trial: abs(trial[1]))[:2]
            # Trials are noisy, so two that nearly agree give no slope, and a step stays near them.
            reach = 2 * np.ptp([level for level, _ in trials]) or math.inf
            if (second - first) * np.sign(at_second - at_first) > 0 and abs(at_second - at_first) > abs(at_first) / 3:
                self._slope = (second - first) / (at_second - at_first)
        level, excess = min(trials, key=lambda trial: abs(trial[1]), default=(math.nan, math.nan))
        if (
            low < (step := level - float(np.clip(excess * self._slope, -reach, reach))) < high
            and not self._has_plateaus()
        ):
            return step
        levels = self._evidence.level
        between = np.unique(levels[(levels > low) & (levels < high)])
        return float(between[len(between) // 2]) if between.size else (low + high) / 2
