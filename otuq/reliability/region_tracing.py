"""The runs of a search that the krigings do not explain, traced by real runs to the likeliest points of their regions.

The learning function would never go there: a search meets a region far out, where it has next to no probability.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from otuq._base.formatting import counted
from otuq._base.validation import Array, Indices, Mask
from otuq.reliability.candidate_pool import CandidatePool
from otuq.reliability.events import combined
from otuq.reliability.failure_regions import ROUGH_ERROR, FailureRegions, furthest_score
from otuq.reliability.kriged_limit_state import KrigedLimitState
from otuq.reliability.limit_state import LimitState
from otuq.reliability.region_search import RegionSearch
from otuq.reliability.root_finding import is_continuous_crossing
from otuq.reliability.spherical import length, unit

# Each value is a choice; docs/benchmarks.md measures them together. Distances are in standard space.
_MOST_REFITS = 4  # in which the krigings may come to explain the runs of a search
_MOST_DENSE_INPUTS = 3  # with so few, a kriging may learn an unexplained region before it is traced
_RAY_RUNS = 8
_RAY = (0.35, 1.15)  # where runs first test the way to such a region for a jump, as shares of its distance
_REGION_SLACK = 0.5  # a run belongs to a region if it is at most this far short of its tangent plane
_POOR_COV = 0.2  # a kriging with a larger error may have been spoilt by a jump
_FAR_SLACK = 1.25  # a failure is apart from it at this distance, which noise or curvature seldom explain
_NOTABLE_SHARE = 0.02  # a traced region matters if the half-space beyond it has this share of the probability


class RegionTracer:
    """The regions of each mode that real runs have traced.

    `probability` is the latest estimate, beside which a region matters or not. The runs that are `untested` wait for
    the next search, before they may train a kriging.
    """

    def __init__(
        self, limit_state: LimitState, kriged: KrigedLimitState, search: RegionSearch, source: np.random.Generator
    ) -> None:
        self._limit_state = limit_state
        self._kriged = kriged
        self._search = search
        modes = range(len(limit_state.events))
        # With one mode, the regions are those from which sampling would go on.
        self._regions = [FailureRegions(limit_state, source) for _ in modes] if len(modes) > 1 else [search.regions]
        self._traced_rows = [np.empty(0, dtype=np.intp) for _ in modes]
        self._deferred_rows = np.empty(0, dtype=np.intp)
        self.untested = np.empty((0, len(modes)), dtype=bool)
        self.probability = 0.0
        self.bars_rough_regions = True

    def examine(self, rows: Indices, spare_runs: int) -> str:
        """Test the krigings on these runs and the `untested` ones, and follow up their misses. Say what came of it."""
        rows = np.append(np.flatnonzero(self.untested.any(axis=1)), rows)
        self.untested = self.untested[:0]
        if not self._kriged.is_fitted:
            return ""
        unexplained = self._unexplained(rows)
        count = len(np.unique(np.concatenate(unexplained)))
        if not count:
            return ", and the kriging explains every run"
        is_deferred = spare_runs >= 2 * _RAY_RUNS and self._defer(unexplained)
        return f". The kriging did not explain {count:,}" + (
            ", which now train it" if is_deferred else f"; {self._trace(unexplained)}"
        )

    def _unexplained(self, rows: Indices) -> list[Indices]:
        """For each mode, those of these runs that its kriging does not explain, even after learning the rest."""
        kriged = self._kriged
        modes = range(len(kriged.krigings))
        found, ruled_out = map(list, zip(*(kriged.unexplained(mode, rows) for mode in modes), strict=True))
        for _ in range(_MOST_REFITS):
            if not (any(map(len, found)) and kriged.refit(self.barred_runs() | self._marked(found))):
                break
            # A kriging that a jump has spoilt explains anything, so it cannot clear what a better one had ruled out.
            still = [kriged.unexplained(mode, found[mode])[0] for mode in modes]
            found = [np.append(rows, np.setdiff1d(more, rows)) for rows, more in zip(still, ruled_out, strict=True)]
        return found

    def _defer(self, unexplained: list[Indices]) -> bool:
        """Let the krigings try to learn these runs, if the margin falls towards them with no jump. Say whether it does.

        Tracing takes one run after another. With few inputs, the search is dense enough to do without it at first.
        """
        kriged, limit_state = self._kriged, self._limit_state
        if limit_state.dimension > _MOST_DENSE_INPUTS:
            return False
        steps = np.linspace(*_RAY, _RAY_RUNS)
        for mode, rows in enumerate(unexplained):
            failing = kriged.u[rows[kriged.margins[rows, mode] <= 0]]
            if len(failing):
                if limit_state.remaining < _RAY_RUNS:
                    return False
                margins = limit_state.mode_margins(np.outer(steps, min(failing, key=length)))[:, mode]
                kriged.catch_up(*limit_state.visited_modes())
                if not is_continuous_crossing(dict(zip(steps.tolist(), margins.tolist(), strict=True))):
                    return False
            elif len(rows):
                return False
        kriged.is_trained |= self._marked(unexplained)
        self._deferred_rows = np.concatenate([self._deferred_rows, *unexplained])
        return True

    def _trace(self, unexplained: list[Indices]) -> str:
        """Trace the runs of each mode to their regions, and say what came of it."""
        limit_state, kriged, index = self._limit_state, self._kriged, self._search.searched_index
        start = limit_state.calls
        known = [len(regions.nearest) for regions in self._regions]
        for mode, (rows, regions) in enumerate(zip(unexplained, self._regions, strict=True)):
            margins = kriged.margins[rows, mode]
            self._traced_rows[mode] = np.append(self._traced_rows[mode], rows)
            with limit_state.focused([mode]):
                regions.locate(kriged.u[rows[margins <= 0]], margins[margins <= 0])
                # One dip, unless a known region accounts for it or the kriging is to be doubted anyway.
                dips = rows[(margins > 0) & (regions.gaps(kriged.u[rows]) > index / 2)]
                if len(dips) and not self.rough_points:
                    regions.follow_dip(kriged.u[dips[0]], kriged.margins[dips[0], mode], furthest_score(index))
        kriged.catch_up(*limit_state.visited_modes())
        new = [
            point for regions, before in zip(self._regions, known, strict=True) for point in regions.nearest[before:]
        ]
        distances = ", ".join(f"{distance:.1f}" for distance in sorted(map(length, new)))
        outcome = f"led to failure at β = {distances}" if new else "found no further region"
        return f"{counted(limit_state.calls - start, 'more run')} {outcome}"

    def trace_far_failures(self, pool: CandidatePool) -> list[str]:
        """Trace the deferred failures that lie beyond no design point of the krigings.

        A poor kriging explains anything, and calls for the same on every run. It returns the line on that, if any.
        """
        kriged = self._kriged
        is_far = combined(kriged.margins, self._limit_state.cut_sets) <= 0
        is_far &= (pool.estimate().surrogate_cov > _POOR_COV) | np.isin(np.arange(len(is_far)), self._deferred_rows)
        if not (is_far.any() and self._search.draws):
            return []
        for point in self.region_points(pool) + self.traced_points:
            is_far &= kriged.u @ point < length(point) * (length(point) - _FAR_SLACK)
        if not is_far.any():
            return []
        outcome = self._trace([np.flatnonzero(is_far & (margins <= 0)) for margins in kriged.margins.T])
        return [f"Apart from the kriging's regions, {counted(is_far.sum(), 'run')} had failed: {outcome}."]

    def _notable(self, points: list[Array]) -> list[Array]:
        return [point for point in points if probability_beyond([point]) > _NOTABLE_SHARE * self.probability]

    @property
    def traced_points(self) -> list[Array]:
        """The likeliest points of the regions that real runs have traced, and that may matter."""
        return self._notable([point for regions in self._regions for point in regions.nearest])

    @property
    def rough_points(self) -> list[Array]:
        """Those that lie at a jump or a corner. The krigings leave their regions out."""
        return self._notable([point for regions in self._regions for point in regions.rough])

    @property
    def is_cut_short(self) -> bool:
        """Whether the budget ended before an unexplained failure was traced."""
        return any(regions.is_cut_short for regions in self._regions)

    def barred_runs(self) -> Mask:
        """Those that wait for the search, and those of traced regions that are remote or rough.

        A jump would spoil a kriging everywhere. Only real runs can weigh what lies behind it.
        """
        if not self.bars_rough_regions:
            return self._marked([])
        is_barred = self._marked(self._traced_rows) & [bool(regions.rough) for regions in self._regions]
        is_barred[: len(self.untested)] |= self.untested
        for mode, regions in enumerate(self._regions):
            # A region that is remote for a system may be most of one of its modes.
            remote = [] if self._limit_state.system else [each for each in regions.nearest if not self._notable([each])]
            for point in regions.rough + remote:
                is_barred[:, mode] |= self._kriged.u @ unit(point) > length(point) - _REGION_SLACK
        return is_barred

    def _marked(self, rows_by_mode: list[Indices]) -> Mask:
        marks = np.zeros(self._kriged.margins.shape, dtype=bool)
        for mode, rows in enumerate(rows_by_mode):
            marks[rows, mode] = True
        return marks

    @property
    def left_out(self) -> list[float]:
        """For each mode, the most probability that its kriging leaves out."""
        return [probability_beyond(regions.rough) for regions in self._regions]

    def region_points(self, pool: CandidatePool) -> list[Array]:
        """The design points of the krigings and the rough points, the nearest first."""
        return sorted(self._kriged.design_points(pool) + self.rough_points, key=length)


def probability_beyond(points: list[Array]) -> float:
    """The most probability that lies beyond the tangent planes at these traced points."""
    return sum(float(special.ndtr(ROUGH_ERROR - length(point))) for point in points)
