"""`active_kriging`: a failure probability from few runs, each chosen by a kriging of those before."""

from __future__ import annotations

from dataclasses import dataclass

from otuq._base.errors import InputError
from otuq._base.limits import LEARNING_RUNS, SMALLEST_COV
from otuq._base.seeds import Seed
from otuq._base.threads import one_thread
from otuq._base.validation import finite, flag, fraction, whole
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.earlier_runs import Earlier, runs_left
from otuq.models.model import ModelLike, seed_for
from otuq.reliability.emulation.conclusion import concluded
from otuq.reliability.emulation.learning import Learning, Wishes
from otuq.reliability.events import Event
from otuq.reliability.limit_state import open_limit_state
from otuq.reliability.sampled import CheckedProbability
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs, require_runs
from otuq.surrogates.kriging import FEWEST_RUNS, Kriging, check_dimension

_DEFAULT_RUNS = 300
_MOST_EFFORT = 20


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class LearnedProbability(CheckedProbability):
    """`cov` combines `surrogate_cov` and `sampling_cov`. `surrogate` is accurate near the limit state, above all."""

    surrogate_cov: float
    sampling_cov: float
    surrogate: Kriging


def active_kriging(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: float | None = None,
    below: float | None = None,
    budget: int | None = None,
    runs: Runs | None = None,
    batch: int = 1,
    cov: float = 0.05,
    search: float = 1.0,
    noise: bool | None = None,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> LearnedProbability:
    """P(Y ≥ `above`) or P(Y ≤ `below`) from a few dozen to a few hundred runs, for a continuous model of few inputs.

    A kriging stands in for the model, and asks for `batch` runs at a time where it is unsure of the outcome. It stops
    at a coefficient of variation `cov`, which counts its own error and that of sampling it, but never before a search
    for failure where it expects none, whose runs `search` multiplies. `budget` counts the `runs` to start from, and by
    default allows 300 new ones.

    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.normal(mean=0, sd=1), "b": uq.laws.normal(mean=0, sd=1)})
    >>> result = uq.active_kriging("a^2 + b^2", inputs, above=30, seed=1)  # the truth is exp(-15)
    >>> 2.7e-7 < result.probability < 3.4e-7, result.calls < 100
    (True, True)
    """
    event, cov, confidence = Event.of(above, below), fraction("cov", cov), fraction("confidence", confidence)
    batch, noise, seed = whole("batch", batch), None if noise is None else flag("noise", noise), seed_for(model, seed)
    wishes = Wishes(cov=cov, confidence=confidence, seed=seed, batch=batch, effort=_checked_effort(search), noise=noise)
    if cov < 10 * SMALLEST_COV:
        raise InputError(f"cov={cov:g} is past the limit of {10 * SMALLEST_COV:g} for a kriging.")
    space = require_inputs(inputs).standard_space("rosenblatt")
    check_dimension(len(space.names))
    if budget is not None and whole("budget", budget) < (least := len(space.names) + FEWEST_RUNS):
        raise InputError(f"budget must be at least {least} for a kriging of these inputs, and 100 to 300 is usual.")
    table = None if runs is None else require_runs(runs, output)
    given = 0 if table is None else len(table.y)
    if given + (new := runs_left(budget, given, _DEFAULT_RUNS)) > LEARNING_RUNS:
        raise InputError(
            f"{given + new:,} runs in all are past the limit of {LEARNING_RUNS:,} for active kriging. With so many, "
            "use failure_probability."
        )
    with open_limit_state(
        model, inputs, event, space, output=output, seed=seed, progress=progress, budget=new
    ) as limit_state:
        earlier = Earlier(table, inputs, limit_state.runner, output)
        with earlier.carried(seed), one_thread():
            learning = Learning(limit_state, earlier, wishes)
            learning.begin()
            end = concluded(learning, learning.learn())
    return LearnedProbability(
        surrogate=end.surrogate, surrogate_cov=end.surrogate_cov, sampling_cov=end.sampling_cov, **end.fields
    ).announced()


def _checked_effort(search: object) -> float:
    if not 1 <= (effort := finite("search", search)) <= _MOST_EFFORT:
        raise InputError(
            f"search multiplies the runs of the search, and must be from 1 to {_MOST_EFFORT}; got {effort:g}."
        )
    return effort
