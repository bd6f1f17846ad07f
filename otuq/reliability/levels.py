"""OpenTURNS' own subset simulation and NAIS, with guards. Both run in normal space, whatever the inputs."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import openturns as ot

from otuq._base.errors import ConvergenceError, InputError, ModelError
from otuq._base.formatting import counted
from otuq._base.validation import Array
from otuq.reliability.bridge import Bridge, standard_event
from otuq.reliability.chains import SMALLEST_PROBABILITY
from otuq.reliability.estimates import Estimate, lognormal_estimate
from otuq.reliability.limit_state import LimitState

_MOST_INPUTS_OF_NAIS = 10
_ADVICE = "Leave method= out."


def subset_sampling(
    limit_state: LimitState, size: int, share: float, confidence: float, source: np.random.Generator
) -> tuple[Estimate, Any]:
    """The estimate of `ot.SubsetSampling`, with the variance of its first level put back, and its result."""
    chains = size * share
    if not math.isclose(chains, round(chains)) or size % round(chains):
        raise InputError("for OpenTURNS, 1 / level_probability must be whole, and divide n_per_level.")
    bridge = _guarded(limit_state, size, share)
    algorithm = ot.SubsetSampling(standard_event(bridge.function, limit_state.law), 2.0, share)
    # Its answer depends on the block size, so that is always 1.
    result = _result(bridge, algorithm, size, 1, source)
    later_levels = result.getCoefficientOfVariation() ** 2 if algorithm.getStepsNumber() > 1 else 0.0
    first = algorithm.getProbabilityEstimatePerStep()[0]
    return _estimate(result, later_levels + (1 - first) / (first * size), confidence), result


def nais(
    limit_state: LimitState, size: int, share: float, confidence: float, source: np.random.Generator
) -> tuple[Estimate, Any]:
    """The estimate of `ot.NAIS`, and its result."""
    if limit_state.dimension > _MOST_INPUTS_OF_NAIS:
        raise InputError(
            f"OpenTURNS' NAIS is limited to {_MOST_INPUTS_OF_NAIS} random inputs: with {limit_state.dimension} its "
            f"weights collapse, and it may never end. {_ADVICE}"
        )
    bridge = _guarded(limit_state, size, share)
    result = _result(bridge, ot.NAIS(standard_event(bridge.function, limit_state.law), share), 1, size, source)
    return _estimate(result, result.getCoefficientOfVariation() ** 2, confidence), result


def _guarded(limit_state: LimitState, size: int, share: float) -> Bridge:
    """The margin in units of its first spread. It stops an algorithm that would be misled, or would never end."""
    most = size * (math.log(SMALLEST_PROBABILITY) / math.log(share) + 5)
    scale, seen = None, list[float]()

    def margins(points: Array) -> Array:
        nonlocal scale
        if limit_state.calls + len(points) > most:
            raise ConvergenceError(
                f"OpenTURNS has not reached the event in {counted(limit_state.calls, 'run')}. {_ADVICE}"
            )
        values = limit_state.margins(points)
        if not np.isfinite(values).all():
            raise ModelError(f"{limit_state.runner.warnings[0]} OpenTURNS would count that run as safe. {_ADVICE}")
        seen.extend(values[values > 0])
        if len(seen) >= size / 2:
            if np.unique(seen, return_counts=True)[1].max() > 1 + len(seen) * share / 5:
                raise ConvergenceError(f"the output has a plateau, on which OpenTURNS' levels go wrong. {_ADVICE}")
            seen.clear()
        scale = scale or float(np.abs(values).mean()) or 1.0
        return values / scale

    return Bridge(limit_state.dimension, margins)


def _result(bridge: Bridge, algorithm: Any, blocks: int, block_size: int, source: np.random.Generator) -> Any:
    algorithm.setMaximumOuterSampling(blocks)
    algorithm.setBlockSize(block_size)
    algorithm.setMaximumCoefficientOfVariation(-1.0)
    if not (bridge.run(algorithm, source) and algorithm.getResult().getProbabilityEstimate() > 0):
        raise ConvergenceError(f"OpenTURNS' {algorithm.getClassName()} ended without an estimate. {_ADVICE}")
    return algorithm.getResult()


def _estimate(result: Any, relative_variance: float, confidence: float) -> Estimate:
    return lognormal_estimate(min(result.getProbabilityEstimate(), 1), math.log1p(relative_variance), 30, confidence)
