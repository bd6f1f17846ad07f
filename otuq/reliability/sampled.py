"""The result of the estimators that draw their points in standard space."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias, get_args

import openturns as ot

from otuq._base.errors import InputError
from otuq._base.formatting import Grid
from otuq._base.limits import KEPT_VALUES, check_size
from otuq._base.openturns_bridge import quiet_log
from otuq._base.validation import fraction, whole
from otuq.inputs.inputs import Inputs
from otuq.reliability.bridge import Transient
from otuq.reliability.estimates import Estimate
from otuq.reliability.fit_error import with_fit_error
from otuq.reliability.limit_state import LimitState
from otuq.reliability.probability import Convergence, Probability
from otuq.runs.runs import Runs

Method: TypeAlias = Literal["native", "openturns"]
METHODS: tuple[str, ...] = get_args(Method)
_LEAST_KEPT = 2


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SampledProbability(Probability):
    """`runs` holds the runs of this call, or None past a million values. `failed_runs` of them gave no output."""

    failed_runs: int
    runs: Runs | None
    _wrapped: Transient = field(default_factory=Transient)

    @property
    def ot(self) -> Any:
        """The result of the OpenTURNS algorithm that made the draws, or else this estimate in the same class."""
        if self._wrapped.value is not None:
            return self._wrapped.value
        with quiet_log():
            result = ot.ProbabilitySimulationResult()
            result.setProbabilityEstimate(self.probability)
            result.setVarianceEstimate((self.cov * self.probability) ** 2 if self.probability else 0.0)
            result.setOuterSampling(self.calls)
            result.setBlockSize(1)
        return result


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CheckedProbability(SampledProbability):
    """`checks` tells what was tried and how it compared. `regions` has the likeliest inputs of each failure region."""

    checks: tuple[str, ...]
    regions: tuple[dict[str, float], ...]

    def tables(self) -> list[Grid]:
        story = Grid([], [[f"{step}. {line}"] for step, line in enumerate(self.checks, 1)], "Checks")
        return [*super().tables(), story]


def checked_levels(n_per_level: int, level_probability: float, inputs: Inputs) -> tuple[int, float]:
    """The size of a level, and the share of it that goes on to the next."""
    size, share = whole("n_per_level", n_per_level), fraction("level_probability", level_probability)
    if share > 0.5:
        raise InputError(f"level_probability must be at most 0.5, got {share:g}.")
    if size * share < _LEAST_KEPT:
        least = math.ceil(_LEAST_KEPT / share)
        raise InputError(f"n_per_level must be at least {least:,}, so that {_LEAST_KEPT} runs go on to the next level.")
    check_size(size, len(inputs.names), KEPT_VALUES // 20)
    return size, share


def sampled_fields(
    limit_state: LimitState, estimate: Estimate, history: Convergence, confidence: float, seed: int, notes: list[str]
) -> dict[str, Any]:
    """The fields of a `SampledProbability`, but for its method."""
    estimate = with_fit_error(limit_state, estimate, confidence, seed)
    return {
        "probability": estimate.probability,
        "interval": (estimate.low, estimate.high),
        "cov": estimate.cov,
        "event": limit_state.written,
        "confidence": confidence,
        "history": history,
        "failed_runs": limit_state.runner.failures,
        "runs": limit_state.runs(),
        "calls": limit_state.calls,
        "new_calls": limit_state.runner.new_calls,
        "warnings": (*limit_state.notes(), *notes),
        "seed": seed,
        "_fit": limit_state.runner.fit,
    }
