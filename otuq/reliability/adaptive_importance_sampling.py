"""`adaptive_importance_sampling`: a sampling density that is learnt level by level, with no design point."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from otuq._base.seeds import Seed, Stream, generator
from otuq._base.validation import Array, flag, fraction, one_of
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.model import ModelLike, seed_for
from otuq.reliability.bridge import Transient
from otuq.reliability.chains import SMALLEST_PROBABILITY, next_bound
from otuq.reliability.estimates import Estimate, Tally, Terms, as_history
from otuq.reliability.events import Event
from otuq.reliability.levels import nais
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.reliability.mixture import Cloud, Mixture, fitted
from otuq.reliability.probability import Convergence
from otuq.reliability.region_search import Survey, second_opinion
from otuq.reliability.sampled import METHODS, Method, SampledProbability, checked_levels, sampled_fields
from otuq.runs.outputs import OutputChoice

_MOST_LEVELS = 20
_COMMON = 0.2
_METHOD = "adaptive importance sampling"


def adaptive_importance_sampling(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: float | None = None,
    below: float | None = None,
    n_per_level: int = 1000,
    level_probability: float = 0.2,
    check: bool = True,
    method: Method = "native",
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> SampledProbability:
    """Importance sampling from a normal mixture, which each level moves towards its most severe runs.

    This is the cross-entropy method (Rubinstein, 1997). A level takes `n_per_level` runs, and the share
    `level_probability` of them shapes the next. A last level of fresh draws gives the estimate. `check` spends a few
    hundred runs on an independent search, whose regions join the mixture. `method="openturns"` runs `ot.NAIS` instead.

    >>> import otuq as uq
    >>> inputs = uq.Inputs({name: uq.laws.uniform(low=0, high=1) for name in "abc"})
    >>> uq.adaptive_importance_sampling("a + b + c", inputs, below=0.05, seed=1).cov < 0.1
    True
    """
    event, confidence, check = Event.of(above, below), fraction("confidence", confidence), flag("check", check)
    space, seed = require_inputs(inputs).standard_space("rosenblatt"), seed_for(model, seed)
    (size, share), source = checked_levels(n_per_level, level_probability, inputs), generator(seed, Stream.DESIGN)
    is_native = one_of("method", method, METHODS) == "native"
    with open_limit_state(model, inputs, event, space, output=output, seed=seed, progress=progress) as limit_state:
        if is_native:
            ascent = _Ascent(limit_state, Survey(limit_state, seed), size, confidence)
            ascent.climb(share, source)
            (estimate, history, notes), wrapped = ascent.conclude(check), None
        else:
            (estimate, wrapped), notes = nais(limit_state, size, share, confidence, source), []
            if check:
                estimate, notes = second_opinion(limit_state, estimate, "NAIS", confidence, seed)
            history = as_history([limit_state.calls], [estimate])
        fields = sampled_fields(limit_state, estimate, history, confidence, seed, notes)
    return SampledProbability(
        method=_METHOD if is_native else "NAIS", _wrapped=Transient(wrapped), **fields
    ).announced()


@dataclass
class _Ascent:
    limit_state: LimitState
    survey: Survey
    size: int
    confidence: float

    def climb(self, share: float, source: np.random.Generator) -> None:
        """Move the density until the share `share` of its draws fail, or until it can go no further."""
        density, bound, self._plain = Mixture.standard(self.limit_state.dimension), math.inf, Tally()
        for level in range(_MOST_LEVELS):
            points = density.sample(self.size, source)
            margins, weights = self.limit_state.margins(points), density.weights(points)
            self.survey.learner.record(density, points, margins)
            self._failing: tuple[Array, Array] = points[margins <= 0], margins[margins <= 0]
            self._rough = Terms.of(margins, weights).estimate(self.confidence).probability
            if not level:
                self._plain.add(margins <= 0, np.isnan(margins))
            ranked = np.where(np.isnan(margins), np.inf, margins)
            before, bound = bound, next_bound(ranked, share)
            severe = ranked < bound
            if (
                bound >= before
                or not (ranked[severe] > 0).any()
                or weights[severe].sum() < SMALLEST_PROBABILITY * self.size
            ):
                return
            density = fitted(Cloud.of(points[severe], weights[severe]))

    def conclude(self, check: bool) -> tuple[Estimate, Convergence, list[str]]:
        """The estimate from fresh draws, its history and its warnings."""
        limit_state, survey, confidence = self.limit_state, self.survey, self.confidence
        if self._plain.events >= _COMMON * self.size:
            return self._plain.estimate(confidence), self._plain.history(confidence), []
        if check:
            survey.explore(*self._failing, self._rough)
        if not survey.has_lead:
            estimate = self._plain.estimate(confidence)
            note = limit_state.nothing_estimated(estimate.high, confidence, "It may be impossible.")
            return estimate, self._plain.history(confidence), [note]
        if survey.regions.nearest:
            # The regions that the levels did not visit need a few draws before their weight is known.
            survey.learner.draw(survey.density(self._rough), math.ceil(self.size / 4))
        start = limit_state.calls
        terms = survey.learner.draw(survey.density(self._rough), self.size)
        estimate = self._plain.allowing_for_skipped(terms.estimate(confidence), confidence)
        notes = terms.few_weights(estimate, "Raise n_per_level, or use failure_probability().")
        if not (survey.regions.is_complete or survey.regions.is_continuum) and survey.regions.nearest:
            notes.append(
                "some failure regions were not located, so the estimate may be low. Use failure_probability()."
            )
        return estimate, terms.history(confidence, start), notes
