"""Subset simulation: a small probability as the product of the shares of nested events, each sampled by Markov chains.

Native by default. Well configured, `ot.SubsetSampling` is as accurate where it answers (benchmark
`configured_samplers`). But it must ask for one run at a time, since its answer depends on its block size, and it fails
on plateaus, yes/no outputs and failed runs. Here a level keeps the points strictly beyond its threshold, and its
probability is their real share, so ties do no harm; and all its chains step together, in one batch.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import openturns as ot

from otuq._base.errors import InputError
from otuq._base.formatting import counted
from otuq._base.seeds import Seed, Stream, generator
from otuq._base.validation import Method, flag, fraction
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.model import ModelLike, seed_for
from otuq.reliability.estimates import (
    FEW_EVENTS,
    as_history,
)
from otuq.reliability.events import System, Thresholds, stated_event
from otuq.reliability.levels import (
    OpenTurnsLevels,
    checked_levels,
    openturns_estimate,
)
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.reliability.modes import FailingDraws, sampled_modes
from otuq.reliability.probability import Probability, probability_result, zero_estimate_note
from otuq.reliability.problem import Transient
from otuq.reliability.region_search import cross_check
from otuq.reliability.subset_sampler import Population, SubsetSampler, with_fit_error
from otuq.runs.outputs import OutputChoice

# Each is a choice with no published source, unless one is named. The benchmark `reliability` checks them together.
_ROUGH_COV = 0.5  # past this coefficient of variation, a warning says that a few chains carry the estimate
_OPENTURNS_PROPOSAL_RANGE = 2.0  # the default of ot.SubsetSampling


def subset_simulation(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    system: System = "series",
    n_per_level: int = 2000,
    level_probability: float = 0.1,
    check: bool = True,
    method: Method = "native",
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Probability:
    """A probability as the product of the shares of nested events, each sampled by Markov chains.

    The number of inputs does not matter, but the output must lead towards failure.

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
        About how many runs each level takes.
    level_probability
        The share of them that goes on to the next level, at most 0.5.
    check
        Spend a few hundred runs on an independent search for a region to which the output does not lead.
    method
        "native", or "openturns" for `ot.SubsetSampling`.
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
        With the `thresholds` of the levels, whose probabilities are in `history`. With `method="openturns"`, only those
        of the event.

    References
    ----------
    Au and Beck (2001), Estimation of small failure probabilities in high dimensions by subset simulation.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({name: uq.laws.uniform(low=0, high=1) for name in "abc"})
    >>> result = uq.subset_simulation("a + b + c", inputs, below=0.05, seed=1)
    >>> len(result.thresholds)
    5
    """
    event = stated_event(above, below, system, output)
    confidence = fraction("confidence", confidence)
    check = flag("check", check)
    space = require_inputs(inputs).standard_space("rosenblatt")
    size, share = checked_levels(n_per_level, level_probability, method, inputs)
    seed = seed_for(model, seed)
    source = generator(seed, Stream.CHAINS)
    with open_limit_state(model, inputs, event, space, output=output, seed=seed, progress=progress) as limit_state:
        sampler = own_result = mean_failure = None
        if method == "native":
            sampler = SubsetSampler(limit_state, Population.drawn(limit_state, size, source), source, confidence, share)
            sampler.run()
            estimate = sampler.estimate()
            history = sampler.history()
            margins = [level.threshold for level in sampler.levels]
            draws = FailingDraws.of_chains(limit_state, sampler.failing)
            if len(sampler.failing):
                mean_failure = limit_state.physical(sampler.failing.points).mean(axis=0)
        else:
            own_result = _by_openturns(limit_state, size, share, source)
            estimate = openturns_estimate(own_result, confidence)
            history = as_history([limit_state.calls], [estimate])
            margins = []
            # OpenTURNS does not say which proposals its chains took, so all those of its last level count.
            # They are worth about one draw a chain.
            draws = FailingDraws.of_runs(limit_state, np.ones(min(size, limit_state.rows)))
            draws = draws and dataclasses.replace(draws, size=share * draws.size)
        notes: list[str] = []
        if check and estimate.probability < share:
            estimate, notes = cross_check(limit_state, estimate, "subset simulation", confidence, seed)
        if sampler is not None:
            notes += _notes(limit_state, sampler, confidence)
        modes = sampled_modes(limit_state, estimate, draws, confidence, seed)
        result = probability_result(
            limit_state,
            with_fit_error(limit_state, estimate, confidence, seed),
            notes,
            method="subset simulation",
            history=history,
            confidence=confidence,
            seed=seed,
            thresholds=tuple(limit_state.event.output_at(margin) for margin in [*margins, 0.0]),
            modes=modes,
            draws=draws,
            _mean_failure=mean_failure,
            _openturns=Transient(own_result),
        )
    return result.announced()


def _by_openturns(limit_state: LimitState, size: int, share: float, source: np.random.Generator) -> Any:
    """The result of `ot.SubsetSampling`, with the variance of its first level put back."""
    chains = size * share
    if not math.isclose(chains, round(chains)) or size % round(chains):
        raise InputError("for OpenTURNS, 1 / level_probability must be whole, and divide n_per_level.")
    # Its answer depends on the block size, so that is always 1.
    algorithm = OpenTurnsLevels(limit_state, size, share).run(
        lambda event: ot.SubsetSampling(event, _OPENTURNS_PROPOSAL_RANGE, share), block_size=1, source=source
    )
    result = algorithm.getResult().getImplementation()
    first_share = algorithm.getProbabilityEstimatePerStep()[0]
    first_level = (1 - first_share) / (first_share * size)
    later_levels = result.getCoefficientOfVariation() ** 2 if algorithm.getStepsNumber() > 1 else 0.0
    result.setVarianceEstimate((first_level + later_levels) * result.getProbabilityEstimate() ** 2)
    return ot.ProbabilitySimulationResult(result)


def _notes(limit_state: LimitState, sampler: SubsetSampler, confidence: float) -> list[str]:
    estimate = sampler.estimate()
    if not estimate.probability:
        advice = (
            f"That assumes an output that leads towards failure; here {sampler.describe()}. Try failure_probability()."
        )
        return [zero_estimate_note(limit_state, estimate.high, confidence, advice)]
    if len(sampler.failing) < FEW_EVENTS:
        return [
            f"the output has a plateau, and only {counted(len(sampler.failing), 'run')} got past it to the event: "
            "a few weights carry the estimate. Use failure_probability()."
        ]
    if estimate.cov > _ROUGH_COV:
        return [
            f"a few chains carry the estimate, whose coefficient of variation is {100 * estimate.cov:.0f} %: it may be "
            "far off. Raise n_per_level, or use failure_probability()."
        ]
    return []
