"""The failure probability by plain Monte Carlo.

Native: `ot.ProbabilitySimulationAlgorithm` counts a NaN as safe, gives a normal interval where an exact one exists,
and reports a standard deviation of -1 when nothing fails.
"""

from __future__ import annotations

import math

import numpy as np

from otuq._base.errors import ModelError
from otuq._base.limits import RETURNED_VALUES, STREAMED_VALUES, check_size
from otuq._base.seeds import Seed
from otuq._base.validation import Array, fraction, whole
from otuq.inputs.data_uncertainty import MOST_FAILURES, probability_interval
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.model import ModelLike, as_model, seed_for
from otuq.reliability.estimates import FEW_EVENTS, Estimate, Tally, none_seen
from otuq.reliability.events import System, Thresholds, stated_event
from otuq.reliability.limit_state import what_failed_runs_mean
from otuq.reliability.modes import FailureMode
from otuq.reliability.probability import Probability
from otuq.reliability.problem import Problem
from otuq.runs.outputs import OutputChoice
from otuq.runs.surrogate_error import MOST_ROWS, FitInUse, representative_rows


def monte_carlo(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    system: System = "series",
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
        The threshold of the event, Y ≥ `above` or Y ≤ `below`. Give one of them, or for a system, dicts by output.
    system
        "series" if any mode fails it, "parallel" if it takes them all, or its cut sets, as lists of outputs.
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
    event = stated_event(above, below, system, output)
    n = whole("n", n)
    confidence = fraction("confidence", confidence)
    columns = len(require_inputs(inputs).names)
    check_size(n, columns, STREAMED_VALUES)
    seed = seed_for(model, seed)
    model = as_model(model)
    is_kept = n * (columns + 1) <= RETURNED_VALUES
    problem = Problem(model, inputs, event, inputs.standard_space(), output)
    counts = _Counts(problem, n, is_worst=model.on_failure == "worst")
    with model.running(
        inputs,
        seed=seed,
        output=problem.output,
        scalar=problem.system is None,
        expected=n,
        progress=progress,
        design="random",
        most_values=RETURNED_VALUES,
    ) as runner:
        for x in [inputs.sample(n, "random", seed)] if is_kept else inputs.sample_blocks(n, "random", seed):
            counts.add(x, runner.run(x), runner.fit)
        runs = runner.table() if is_kept else None
    tally = counts.tallies[0]
    if tally.skipped == n:
        raise ModelError(f"no run finished: {runner.warnings[0]}", runs=runs)

    estimate = counts.estimate(0, confidence)
    output_name = runner.outputs.columns[0] if problem.system is None else "margin"
    written = event.describe(output_name)
    notes = runner.warnings + what_failed_runs_mean(runner.failures, runner.on_failure, written)
    if not tally.events:
        notes.append(none_seen(n - tally.skipped, written, estimate.high, confidence, "Take more runs to estimate it."))
    elif tally.events < FEW_EVENTS and tally.events < n / 2:
        notes.append(
            f"a few runs carry the estimate: only {tally.events} of {n:,} gave {written}. The interval is exact, but "
            "the estimate may be far off. Raise n, or use failure_probability()."
        )
    failures = counts.first_failures
    return Probability(
        probability=estimate.probability,
        interval=(estimate.low, estimate.high),
        data_interval=probability_interval(inputs, failures, np.ones(len(failures)), estimate.probability, confidence),
        cov=estimate.cov,
        method="Monte Carlo",
        event=written,
        confidence=confidence,
        history=tally.history(confidence),
        events=tally.events - runner.failures if counts.is_worst else tally.events,
        failed_runs=runner.failures,
        runs=runs,
        calls=runner.calls,
        new_calls=runner.new_calls,
        warnings=tuple(notes),
        seed=seed,
        modes=counts.modes(confidence),
        _problem=problem,
        _output_name=output_name,
        _fit=runner.fit,
        _mean_failure=counts.failing_sum / tally.events if tally.events else None,
    ).announced()


class _Counts:
    """The `tallies` of the event, then for a system those of its modes. `failing_sum` adds up the failing inputs."""

    def __init__(self, problem: Problem, n: int, is_worst: bool) -> None:
        self._problem = problem
        self._n = n
        self.is_worst = is_worst
        self.tallies = [Tally() for _ in range(1 if problem.system is None else 1 + len(problem.events))]
        self.failing_sum = np.zeros(len(problem.inputs.names))
        self.first_failures = np.empty((0, len(problem.inputs.names)))
        self._with_system = np.zeros(len(self.tallies))
        # For each tally and each draw of a surrogate's error, how many events that adds.
        self._differences: list[list[Array]] = [[] for _ in self.tallies]

    def _margins(self, y: Array) -> Array:
        system = self._problem.system
        if system is None:
            return self._problem.event.margin(y)
        margins = system.mode_margins(y)
        return np.column_stack([system.margin(margins), margins])

    def add(self, x: Array, y: Array, fit: FitInUse | None) -> None:
        """Count a block of runs."""
        margins = self._margins(y)
        failed = np.isnan(y[:, 0])
        events = (margins <= 0) | (failed & self.is_worst)[:, None]
        failures = x[events[:, 0]]
        self.failing_sum += failures.sum(axis=0)
        self.first_failures = np.vstack([self.first_failures, failures[: MOST_FAILURES - len(self.first_failures)]])
        self._with_system += events[events[:, 0]].sum(axis=0)
        for column, tally in enumerate(self.tallies):
            tally.add(events[:, column], skipped=failed & (not self.is_worst))
            if fit is not None:
                self._differences[column].append(self._count_differences(fit, column, x[~failed], y[~failed]))

    def _count_differences(self, fit: FitInUse, column: int, x: Array, y: Array) -> Array:
        margins = self._margins(y)[:, column]
        rows, weights = representative_rows(np.abs(margins), margins, MOST_ROWS * len(x) / self._n)
        return fit.differences(lambda values: weights @ (self._margins(values)[:, column] <= 0), x[rows], y[rows])

    def estimate(self, column: int, confidence: float) -> Estimate:
        """That of one tally, with a surrogate's error in its interval."""
        estimate, differences = self.tallies[column].estimate(confidence), self._differences[column]
        return estimate.widened_by(np.sum(differences, axis=0) / self._n, confidence) if differences else estimate

    def modes(self, confidence: float) -> dict[str, FailureMode] | None:
        """Those of a system."""
        system = self._problem.system
        if system is None:
            return None
        shares = (self._with_system / (self._with_system[0] or math.nan)).tolist()
        return {
            name: FailureMode.of(system.describe_mode(name), self.estimate(column, confidence), shares[column])
            for column, name in enumerate(system.names, 1)
        }
