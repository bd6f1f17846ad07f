"""The failure probability by plain Monte Carlo.

Native: `ot.ProbabilitySimulationAlgorithm` counts a NaN as safe, gives a normal interval where an exact one exists,
and reports a standard deviation of -1 when nothing fails.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from otuq._base.errors import ModelError
from otuq._base.limits import RETURNED_VALUES, STREAMED_VALUES, check_size
from otuq._base.seeds import Seed
from otuq._base.validation import fraction, whole
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.model import ModelLike, as_model, seed_for
from otuq.reliability.estimates import Tally
from otuq.reliability.events import Event
from otuq.reliability.fit_error import count_differences, widened
from otuq.reliability.limit_state import what_failed_runs_mean
from otuq.reliability.probability import FEW_EVENTS, Probability, none_seen
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CountedProbability(Probability):
    """`events` of the runs showed the event, and `failed_runs` gave no output. `runs` is None past a million values."""

    events: int
    failed_runs: int
    runs: Runs | None


def monte_carlo(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: float | None = None,
    below: float | None = None,
    n: int = 10_000,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> CountedProbability:
    """The share of `n` independent runs with Y ≥ `above` or Y ≤ `below`, and its exact Clopper-Pearson interval.

    It assumes nothing of the model, and needs about 100 / p runs for a coefficient of variation of 10 %.
    Memory does not grow with `n`. A skipped run is left out of the estimate, and the interval allows for it being
    either safe or not.

    >>> import otuq as uq
    >>> result = uq.monte_carlo("x", uq.Inputs({"x": uq.laws.uniform(low=0, high=1)}), above=0.9, n=100_000, seed=1)
    >>> round(result.probability, 2)
    0.1
    """
    event, n, confidence = Event.of(above, below), whole("n", n), fraction("confidence", confidence)
    columns, seed = len(require_inputs(inputs).names), seed_for(model, seed)
    check_size(n, columns, STREAMED_VALUES)
    tally, is_kept = Tally(), n * (columns + 1) <= RETURNED_VALUES
    differences = []
    with as_model(model).running(
        inputs,
        seed=seed,
        output=output,
        scalar=True,
        expected=n,
        progress=progress,
        design="random",
        most_values=RETURNED_VALUES,
    ) as runner:
        is_worst = runner.on_failure == "worst"
        for x in [inputs.sample(n, "random", seed)] if is_kept else inputs.sample_blocks(n, "random", seed):
            y = runner.run(x)
            holds, failed = event.holds(y[:, 0]), np.isnan(y[:, 0])
            tally.add(holds | (failed & is_worst), failed & (not is_worst))
            if runner.fit is not None:
                differences.append(count_differences(runner.fit, event, x[~failed], y[~failed], n))
        runs = runner.table() if is_kept else None
    if tally.skipped == n:
        raise ModelError(f"no run finished: {runner.warnings[0]}", runs=runs)
    estimate, written = tally.estimate(confidence), event.describe(runner.outputs.columns[0])
    if differences:
        estimate = widened(estimate, np.sum(differences, axis=0) / n, confidence)
    notes = runner.warnings + what_failed_runs_mean(runner.failures, runner.on_failure, written)
    if not tally.events:
        notes.append(none_seen(n - tally.skipped, written, estimate.high, confidence, "Take more runs to estimate it."))
    elif tally.events < FEW_EVENTS and tally.events < n / 2:
        notes.append(
            f"a few runs carry the estimate: only {tally.events} of {n:,} gave {written}. The interval is exact, but "
            "the estimate may be far off. Raise n, or use failure_probability()."
        )
    return CountedProbability(
        probability=estimate.probability,
        interval=(estimate.low, estimate.high),
        cov=estimate.cov,
        method="Monte Carlo",
        event=written,
        confidence=confidence,
        history=tally.history(confidence),
        events=tally.events - runner.failures * is_worst,
        failed_runs=runner.failures,
        runs=runs,
        calls=runner.calls,
        new_calls=runner.new_calls,
        warnings=tuple(notes),
        seed=seed,
        _fit=runner.fit,
    ).announced()
