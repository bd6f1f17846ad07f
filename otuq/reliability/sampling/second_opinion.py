"""The check of a method that only follows the output down, and so can pass by a whole failure region."""

from __future__ import annotations

import numpy as np

from otuq._base.formatting import number
from otuq._base.validation import Array
from otuq.reliability.estimates import Estimate
from otuq.reliability.limit_state import LimitState
from otuq.reliability.sampling.survey import Survey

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
