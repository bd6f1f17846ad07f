"""The failure probability by plain Monte Carlo.

Native: `ot.ProbabilitySimulationAlgorithm` counts a NaN as safe, gives a normal interval where an exact one exists,
and reports a standard deviation of -1 when nothing fails.
"""

from __future__ import annotations

import numpy as np

from otuq._base.errors import ModelError
from otuq._base.limits import RETURNED_VALUES, STREAMED_VALUES, check_size
from otuq._base.seeds import Seed
from otuq._base.validation import Array, fraction, whole
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.model import ModelLike, as_model, seed_for
from otuq.reliability.estimates import FEW_EVENTS, Tally, none_seen
from otuq.reliability.events import Event
from otuq.reliability.limit_state import what_failed_runs_mean
from otuq.reliability.probability import Probability
from otuq.reliability.problem import Problem
from otuq.runs.outputs import OutputChoice
from otuq.runs.surrogate_error import MOST_ROWS, FitInUse, representative_rows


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
) -> Probability:
    """The share of independent runs that show the event, and its exact Clopper-Pearson interval.

    It assumes nothing of the model, and needs about 100 / p runs for a coefficient of variation of 10 %. A skipped run
    is left out of the estimate, and the interval allows for it being either safe or not.

    Parameters
    ----------
    model
        A formula, a function or a `Model`.
    inputs
        The uncertain inputs.
    above, below
        The threshold of the event, Y ≥ `above` or Y ≤ `below`. Give one of them.
    n
        The number of runs. Memory does not grow with it.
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
        With the number of `events`.

    Examples
    --------
    >>> import otuq as uq
    >>> result = uq.monte_carlo("x", uq.Inputs({"x": uq.laws.uniform(low=0, high=1)}), above=0.9, n=100_000, seed=1)
    >>> round(result.probability, 2)
    0.1
    """
    event = Event.of(above, below)
    n = whole("n", n)
    confidence = fraction("confidence", confidence)
    columns = len(require_inputs(inputs).names)
    check_size(n, columns, STREAMED_VALUES)
    seed = seed_for(model, seed)
    model = as_model(model)
    is_kept = n * (columns + 1) <= RETURNED_VALUES
    tally = Tally()
    failing_sum = np.zeros(columns)
    differences = []
    with model.running(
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
            failed = np.isnan(y[:, 0])
            events = event.holds(y[:, 0]) | (failed & is_worst)
            tally.add(events, skipped=failed & (not is_worst))
            failing_sum += x[events].sum(axis=0)
            if runner.fit is not None:
                differences.append(_count_differences(runner.fit, event, x[~failed], y[~failed], n))
        runs = runner.table() if is_kept else None
    if tally.skipped == n:
        raise ModelError(f"no run finished: {runner.warnings[0]}", runs=runs)

    estimate = tally.estimate(confidence)
    if differences:
        estimate = estimate.widened_by(np.sum(differences, axis=0) / n, confidence)
    output_name = runner.outputs.columns[0]
    written = event.describe(output_name)
    notes = runner.warnings + what_failed_runs_mean(runner.failures, runner.on_failure, written)
    if not tally.events:
        notes.append(none_seen(n - tally.skipped, written, estimate.high, confidence, "Take more runs to estimate it."))
    elif tally.events < FEW_EVENTS and tally.events < n / 2:
        notes.append(
            f"a few runs carry the estimate: only {tally.events} of {n:,} gave {written}. The interval is exact, but "
            "the estimate may be far off. Raise n, or use failure_probability()."
        )
    return Probability(
        probability=estimate.probability,
        interval=(estimate.low, estimate.high),
        cov=estimate.cov,
        method="Monte Carlo",
        event=written,
        confidence=confidence,
        history=tally.history(confidence),
        events=tally.events - runner.failures if is_worst else tally.events,
        failed_runs=runner.failures,
        runs=runs,
        calls=runner.calls,
        new_calls=runner.new_calls,
        warnings=tuple(notes),
        seed=seed,
        _problem=Problem(model, inputs, event, inputs.standard_space(), output),
        _output_name=output_name,
        _fit=runner.fit,
        _mean_failure=failing_sum / tally.events if tally.events else None,
    ).announced()


def _count_differences(fit: FitInUse, event: Event, x: Array, y: Array, n: int) -> Array:
    """For each draw of the surrogate's error, how many events it adds to the rows `x`, one block of the `n` runs."""
    rows, weights = representative_rows(np.abs(y[:, 0] - event.threshold), y[:, 0], MOST_ROWS * len(x) / n)
    return fit.differences(lambda values: weights @ event.holds(values[:, 0]), x[rows], y[rows])
