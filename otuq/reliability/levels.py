"""What subset simulation and adaptive importance sampling share: options, thresholds, and guards on OpenTURNS."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from otuq._base.errors import ConvergenceError, InputError, ModelError
from otuq._base.formatting import counted
from otuq._base.limits import KEPT_VALUES, check_size
from otuq._base.validation import METHODS, Array, Method, fraction, one_of, whole
from otuq.inputs.inputs import Inputs
from otuq.reliability.bridge import GuardedFunction, run_simulation
from otuq.reliability.estimates import Estimate, lognormal_estimate
from otuq.reliability.limit_state import LimitState

# Each is a choice, not tuned.
SMALLEST_PROBABILITY = 1e-15  # the levels stop here
_LEAST_KEPT = 2  # the fewest runs that may go on to the next level
_LEVELS_IN_MEMORY = 20  # so many levels must fit in the limit on kept values
_SPARE_LEVELS = 5  # OpenTURNS is stopped this many levels past the smallest probability
_PLATEAU_SHARE = 0.2  # a value that repeats in this share of the runs to be kept is a plateau
_OPENTURNS_DOF = 30  # the degrees of freedom granted to OpenTURNS' estimate of its variance

_ADVICE = "Leave method= out."


def checked_levels(n_per_level: int, level_probability: float, method: Method, inputs: Inputs) -> tuple[int, float]:
    """The size of a level, and the share of it that goes on to the next."""
    one_of("method", method, METHODS)
    size = whole("n_per_level", n_per_level)
    share = fraction("level_probability", level_probability)
    if share > 0.5:
        raise InputError(f"level_probability must be at most 0.5, got {share:g}.")
    if size * share < _LEAST_KEPT:
        least = math.ceil(_LEAST_KEPT / share)
        raise InputError(f"n_per_level must be at least {least:,}, so that {_LEAST_KEPT} runs go on to the next level.")
    check_size(size, len(inputs.names), KEPT_VALUES // _LEVELS_IN_MEMORY)
    return size, share


def next_threshold(margins: Array, share: float) -> float:
    """The margin below which about `share` of the points lie, or else the one just above the lowest plateau."""
    ordered = np.sort(margins)
    rank = min(max(round(share * len(margins)), 1), len(margins) - 1)
    threshold = ordered[rank]
    if ordered[0] == threshold < ordered[-1]:
        threshold = ordered[ordered > threshold][0]
    return float(threshold)


class OpenTurnsLevels:
    """Runs a multilevel algorithm of OpenTURNS in normal space, on the margin over `scale`, its mean size at first.

    It stops an algorithm that would be misled, or would never end.
    """

    def __init__(self, limit_state: LimitState, size: int, share: float) -> None:
        self._limit_state = limit_state
        self._size = size
        self._share = share
        self._most_calls = size * (math.log(SMALLEST_PROBABILITY) / math.log(share) + _SPARE_LEVELS)
        self._safe_margins: dict[bytes, float] = {}
        self.scale = 0.0

    def run(self, build: Callable[[Any], Any], block_size: int, source: np.random.Generator) -> Any:
        """The algorithm that `build` makes from the event, after its run."""
        function = GuardedFunction(self._limit_state.dimension, self._margins)
        algorithm = build(function.event(self._limit_state.law.to_openturns()))
        result = run_simulation(function, algorithm, self._size // block_size, block_size, source)
        if result is None or not result.getProbabilityEstimate() > 0:
            raise ConvergenceError(f"OpenTURNS' {algorithm.getClassName()} ended without an estimate. {_ADVICE}")
        return algorithm

    def _margins(self, points: Array) -> Array:
        limit_state = self._limit_state
        if limit_state.calls + len(points) > self._most_calls:
            runs = counted(limit_state.calls, "run")
            raise ConvergenceError(f"OpenTURNS has not reached the event in {runs}. {_ADVICE}")
        margins = limit_state.margins(points)
        if not np.isfinite(margins).all():
            raise ModelError(f"{limit_state.runner.warnings[0]} OpenTURNS would count that run as safe. {_ADVICE}")
        seen = self._safe_margins
        # Keyed by point, so that a chain that stays where it is does not count as a plateau.
        seen.update((point.tobytes(), margin) for point, margin in zip(points, margins, strict=True) if margin > 0)
        if len(seen) >= self._size / 2:
            if max(Counter(seen.values()).values()) > 1 + _PLATEAU_SHARE * self._share * len(seen):
                raise ConvergenceError(f"the output has a plateau, on which OpenTURNS' levels go wrong. {_ADVICE}")
            seen.clear()
        self.scale = self.scale or float(np.abs(margins).mean()) or 1.0
        return margins / self.scale


def openturns_estimate(result: Any, confidence: float) -> Estimate:
    """The estimate of such an algorithm, with a lognormal interval."""
    log_variance = math.log1p(result.getCoefficientOfVariation() ** 2)
    return lognormal_estimate(min(result.getProbabilityEstimate(), 1), log_variance, _OPENTURNS_DOF, confidence)
