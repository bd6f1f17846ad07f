"""Adaptive importance sampling: a sampling density that is learnt level by level, with no design point.

Native by default. `ot.NAIS` puts a kernel on every point: its weights collapse with many inputs, and it never ends, or
raises, on RP54 (20 inputs) and RP63 (100) of otbenchmark.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import openturns as ot

from otuq._base.errors import InputError
from otuq._base.openturns_bridge import as_sample
from otuq._base.seeds import Seed, Stream, generator
from otuq._base.validation import Array, Method, flag, fraction
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.model import ModelLike, seed_for
from otuq.reliability.estimates import Convergence, Estimate, Tally, WeightedTerms, as_history
from otuq.reliability.events import System, Thresholds, stated_event
from otuq.reliability.levels import (
    SMALLEST_PROBABILITY,
    OpenTurnsLevels,
    checked_levels,
    next_threshold,
    openturns_estimate,
)
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.reliability.mixture import Mixture, WeightedSample, fit_mixture
from otuq.reliability.modes import FailingDraws, sampled_modes
from otuq.reliability.probability import Probability, mean_failure, probability_result, zero_estimate_note
from otuq.reliability.problem import Transient
from otuq.reliability.region_search import RegionSearch, cross_check
from otuq.reliability.subset_sampler import with_fit_error
from otuq.runs.outputs import OutputChoice

# Each is a choice, not tuned.
_MOST_LEVELS = 20  # at a share of 0.2, so many levels pass a probability of 1e-14
_COMMON_SHARE = 0.2  # if this share of the first level fails, that level is the estimate
_TRIAL_SHARE = 0.25  # the draws that estimate each located region's probability, as a share of a level
_MOST_INPUTS_OF_NAIS = 10  # half the number at which it was seen never to end


def adaptive_importance_sampling(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    system: System = "series",
    n_per_level: int = 1000,
    level_probability: float = 0.2,
    check: bool = True,
    method: Method = "native",
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Probability:
    """Importance sampling from a normal mixture, which each level moves towards its most severe runs.

    This is the cross-entropy method. A last level of fresh draws gives the estimate.

    Parameters
    ----------
    model
        A formula, a function or a `Model`.
    inputs
        The uncertain inputs.
    above, below
        The threshold of the event, Y ≥ `above` or Y ≤ `below`. Give one of them, or for a system, dicts by output.
    system
        "series" if any mode fails it, "parallel" if it takes them all, or its cut sets, as lists of outputs.
    n_per_level
        The runs of each level.
    level_probability
        The share of them that shapes the next level, at most 0.5.
    check
        Spend a few hundred runs on an independent search, whose regions join the mixture.
    method
        "native", or "openturns" for `ot.NAIS`.
    confidence
        The level of the interval.
    output
        The output that the event is on, if the model has several.
    seed
        Repeats the draws.
    progress
        Show a progress bar for slow runs.

    Returns
    -------
    Probability
        The estimate and its interval.

    References
    ----------
    Rubinstein (1997), Optimization of computer simulation models with rare events.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({name: uq.laws.uniform(low=0, high=1) for name in "abc"})
    >>> uq.adaptive_importance_sampling("a + b + c", inputs, below=0.05, seed=1).cov < 0.1
    True
    """
    event = stated_event(above, below, system, output)
    confidence = fraction("confidence", confidence)
    check = flag("check", check)
    space = require_inputs(inputs).standard_space("rosenblatt")
    size, share = checked_levels(n_per_level, level_probability, method, inputs)
    seed = seed_for(model, seed)
    source = generator(seed, Stream.DESIGN)
    with open_limit_state(model, inputs, event, space, output=output, seed=seed, progress=progress) as limit_state:
        own_result = mean = None
        if method == "native":
            sampler = _CrossEntropy(limit_state, RegionSearch(limit_state, seed), size, confidence)
            sampler.adapt(share, source)
            estimate, history, notes = sampler.estimate(check)
            mean, draws = sampler.mean_failure, sampler.draws
        else:
            own_result = _by_openturns(limit_state, size, share, source)
            estimate = openturns_estimate(own_result, confidence)
            draws = FailingDraws.of_runs(limit_state, np.array(own_result.getWeights()))
            notes = []
            if check:
                estimate, notes = cross_check(limit_state, estimate, "NAIS", confidence, seed)
            history = as_history([limit_state.calls], [estimate])
        modes = sampled_modes(limit_state, estimate, draws, confidence, seed)
        result = probability_result(
            limit_state,
            with_fit_error(limit_state, estimate, confidence, seed),
            notes,
            method="adaptive importance sampling" if method == "native" else "NAIS",
            history=history,
            confidence=confidence,
            seed=seed,
            modes=modes,
            draws=draws,
            _mean_failure=mean,
            _openturns=Transient(own_result),
        )
    return result.announced()


def _by_openturns(limit_state: LimitState, size: int, share: float, source: np.random.Generator) -> Any:
    """The result of `ot.NAIS`, with its last sample in the user's units."""
    if limit_state.dimension > _MOST_INPUTS_OF_NAIS:
        raise InputError(
            f"OpenTURNS' NAIS is limited to {_MOST_INPUTS_OF_NAIS} random inputs: with {limit_state.dimension} its "
            "weights collapse, and it may never end. Leave method= out."
        )
    levels = OpenTurnsLevels(limit_state, size, share)
    result = levels.run(lambda event: ot.NAIS(event, share), block_size=size, source=source).getResult()
    names, event = limit_state.space.names, limit_state.event
    x = limit_state.physical(np.array(result.getAuxiliaryInputSample()))
    input_sample = as_sample(x[:, [limit_state.inputs.names.index(name) for name in names]])
    input_sample.setDescription(names)
    result.setAuxiliaryInputSample(input_sample)
    margins = levels.scale * np.array(result.getAuxiliaryOutputSample())
    result.setAuxiliaryOutputSample(as_sample(event.output_at(margins)))
    return result


class _CrossEntropy:
    """The levels of the cross-entropy method, whose runs are all recorded in `search.sampler` for its final fit."""

    def __init__(self, limit_state: LimitState, search: RegionSearch, size: int, confidence: float) -> None:
        self._limit_state = limit_state
        self._search = search
        self._size = size
        self._confidence = confidence
        self._first_level = Tally()
        self.mean_failure: Array | None = None
        self.draws: FailingDraws | None = None

    def adapt(self, share: float, source: np.random.Generator) -> None:
        """Move the density until the share `share` of its draws fail, or until it can go no further."""
        density = Mixture.standard(self._limit_state.dimension)
        threshold = math.inf
        for level in range(_MOST_LEVELS):
            points = density.sample(self._size, source)
            margins = self._limit_state.margins(points)
            weights = density.weights(points)
            self._search.sampler.record(density, points, margins)
            self._last_failing = points[margins <= 0], margins[margins <= 0]
            self._rough_probability = WeightedTerms.of(margins, weights).estimate(self._confidence).probability
            if not level:
                self._first_level.add(margins <= 0, np.isnan(margins))
                self.mean_failure = mean_failure(self._limit_state, weights * (margins <= 0))
                self.draws = FailingDraws.of_runs(self._limit_state, weights)
            margins = np.where(np.isnan(margins), np.inf, margins)
            previous = threshold
            threshold = next_threshold(margins, share)
            severe = margins < threshold
            has_arrived = not (margins[severe] > 0).any()
            if has_arrived or threshold >= previous or weights[severe].sum() < SMALLEST_PROBABILITY * self._size:
                return
            density = fit_mixture(WeightedSample.of(points[severe], weights[severe]))

    def estimate(self, check: bool) -> tuple[Estimate, Convergence, list[str]]:
        """The estimate from fresh draws, its history and its warnings."""
        search, plain, confidence = self._search, self._first_level, self._confidence
        if plain.events >= _COMMON_SHARE * self._size:
            return plain.estimate(confidence), plain.history(confidence), []
        if check:
            search.explore(*self._last_failing, self._rough_probability)
        if not search.has_seen_failure:
            estimate = plain.estimate(confidence)
            note = zero_estimate_note(self._limit_state, estimate.high, confidence, "It may be impossible.")
            return estimate, plain.history(confidence), [note]
        regions = search.regions
        if regions.nearest:
            # The regions that the levels did not visit need a few draws before their weight is known.
            search.sampler.draw(search.density(self._rough_probability), math.ceil(_TRIAL_SHARE * self._size))
        start = self._limit_state.calls
        terms = search.sampler.draw(search.density(self._rough_probability), self._size)
        self.mean_failure = mean_failure(self._limit_state, terms.values)
        self.draws = FailingDraws.of_runs(self._limit_state, terms.values)
        estimate = plain.allowing_for_skipped(terms.estimate(confidence), confidence)
        notes = terms.few_weights(estimate, "Raise n_per_level, or use failure_probability().")
        if regions.nearest and not (regions.is_complete or regions.is_continuum):
            notes.append(
                "some failure regions were not located, so the estimate may be low. Use failure_probability()."
            )
        return estimate, terms.history(confidence, start), notes
