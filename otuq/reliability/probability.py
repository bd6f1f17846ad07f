"""The result of every sampling estimate of a failure probability."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from otuq._base import plotting
from otuq._base.formatting import (
    MISSING,
    Grid,
    counted,
    estimate_figures,
    number,
    percent,
    with_unit,
)
from otuq._base.result import Result
from otuq._base.validation import Array
from otuq.inputs.data_uncertainty import data_sentence
from otuq.reliability.estimates import Convergence, Estimate, none_seen
from otuq.reliability.limit_state import LimitState
from otuq.reliability.modes import FailingDraws, FailureMode, mode_tables
from otuq.reliability.openturns_results import simulation_result
from otuq.reliability.problem import Problem, Transient
from otuq.runs.runs import Runs
from otuq.runs.surrogate_error import FitInUse

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from otuq.surrogates.kriging import Kriging

_WIDEST_VIEW = 30  # the plot of a rough estimate shows this factor on either side of it; a choice


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Probability(Result):
    """The probability of an event, with its confidence interval.

    The fields from `events` on belong to some methods alone. For the others they are None, and `to_dict` omits them.

    Attributes
    ----------
    probability
        The estimate.
    interval
        Its confidence interval. For a chaos or a kriging, it includes the fit's own error.
    data_interval
        With fitted laws, the range of the true probability that their few data leave, at the same level. `probability`
        is its average over the plausible laws. More runs narrow `interval`; only more data narrow this. Otherwise None.
    cov
        The coefficient of variation of the estimate, without the error of such a fit.
    method
        The method that gave the estimate.
    event
        The event as it is written, such as "S ≥ 0".
    confidence
        The level of the interval.
    history
        The estimate and its interval against the runs; for subset simulation, the probability of each level.
    failed_runs
        How many runs gave no output.
    runs
        The runs of this call, or None past a million values.
    events
        `monte_carlo`: how many runs showed the event.
    beta, form_probability
        The corrections of FORM: the reliability index and FORM's probability, at the nearest design point.
    design_points
        The corrections of FORM: the inputs at each design point, the nearest first.
    effective_runs
        The corrections of FORM: the effective sample size of the draws whose term is not 0.
    thresholds
        `subset_simulation`: the output's value at each level, the event's last.
    checks
        `failure_probability` and `active_kriging`: a line on each step, and on how the methods compared.
    regions
        `failure_probability` and `active_kriging`: the likeliest inputs of each failure region.
    surrogate
        A kriging method on one output: the kriging, which is accurate near the limit state above all.
    surrogate_cov, sampling_cov
        A kriging method: the parts of `cov` that come from the kriging or its check, and from sampling it.
    modes
        For a system: each `FailureMode`, by the name of its output.
    """

    title = "Probability of failure"

    probability: float
    interval: tuple[float, float]
    cov: float
    method: str
    event: str
    confidence: float
    history: Convergence
    failed_runs: int
    runs: Runs | None
    data_interval: tuple[float, float] | None = None
    events: int | None = None
    beta: float | None = None
    form_probability: float | None = None
    design_points: tuple[dict[str, float], ...] | None = None
    effective_runs: float | None = None
    thresholds: tuple[float, ...] | None = None
    checks: tuple[str, ...] | None = None
    regions: tuple[dict[str, float], ...] | None = None
    surrogate_cov: float | None = None
    sampling_cov: float | None = None
    surrogate: Kriging | None = None
    modes: dict[str, FailureMode] | None = None
    _problem: Problem
    _output_name: str
    _units: dict[str, str] = field(default_factory=dict)
    _fit: FitInUse | None = None
    _failures: FailingDraws | None = None
    _mean_failure: Array | None = None
    _openturns: Transient = field(default_factory=Transient)

    @property
    def ot(self) -> Any:
        """The `ot.ProbabilitySimulationResult` on the user's event: OpenTURNS' own, if that has made the draws."""
        return simulation_result(self, self._openturns.value)

    def to_dict(self) -> dict[str, Any]:
        of_other_methods = {name for name, value in vars(self).items() if value is None} - {"runs", "seed"}
        return {name: value for name, value in super().to_dict().items() if name not in of_other_methods}

    def answer(self) -> str:
        estimate, low, high = estimate_figures(self.probability, *self.interval)
        confidence = f"with {percent(self.confidence)} confidence"
        if self.probability == 0:
            return f"P({self.event}) is below {high} {confidence}."
        of_data = data_sentence(self.data_interval, self.confidence)
        return f"P({self.event}) = {estimate}, between {low} and {high} {confidence}.{of_data}"

    def tables(self) -> list[Grid]:
        estimate, low, high = estimate_figures(self.probability, *self.interval)
        header = ["event", "probability", f"{percent(self.confidence)} interval", "coefficient of variation"]
        cov = f"{number(100 * self.cov, 2)} %" if math.isfinite(self.cov) else MISSING
        caption = f"By {self.method}, from {counted(self.calls, 'run')}"
        if self._fit:
            caption += f"; the interval includes {self._fit.error_name}"
        grids = [Grid(header, [[self.event, estimate, f"[{low}, {high}]", cov]], caption)]
        grids += mode_tables(self.modes)
        if self.checks is not None:
            grids.append(Grid([], [[f"{step}. {line}"] for step, line in enumerate(self.checks, 1)], "Checks"))
        return grids

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the estimate and its interval against the runs, or against the thresholds of a subset simulation.

        Parameters
        ----------
        ax
            The axes to draw on; by default, those of a new figure.

        Returns
        -------
        Axes
            Those axes.
        """
        ax = plotting.axes(ax)
        estimates = np.where(self.history.probability > 0, self.history.probability, np.nan)
        if self.thresholds is None:
            self._draw_history(ax, estimates)
        else:
            self._draw_levels(ax, estimates, self.thresholds)
        plotting.legend(ax)
        return ax

    def _draw_history(self, ax: Axes, estimates: Array) -> None:
        calls = self.history.calls
        low, high = self.interval
        band = f"{percent(self.confidence)} interval"
        ax.fill_between(calls, self.history.low, self.history.high, color=plotting.BLUE, alpha=0.2, lw=0, label=band)
        ax.plot(calls, estimates, color=plotting.BLUE, label="estimate")
        ax.plot([calls[-1]] * 2, [low or high / 1000, high], color=plotting.BLUE, marker="_", clip_on=low == 0)
        ax.set(xscale="log" if calls[-1] > 100 * calls[0] else "linear", yscale="log", xlabel="runs")
        ax.set_ylabel("probability that the system fails" if self.modes else plotting.literal(f"P({self.event})"))
        # A precise estimate needs a closer look than a rough one.
        room = min(max(min(high / low, 2), 1.2) ** 8, _WIDEST_VIEW) if low else _WIDEST_VIEW
        ax.set_ylim(min(self.probability or high, high) / room, min(room * high, 1.5))
        ax.margins(x=0)

    def _draw_levels(self, ax: Axes, estimates: Array, thresholds: tuple[float, ...]) -> None:
        history = self.history
        ax.vlines(thresholds, history.low, history.high, color=plotting.BLUE, alpha=0.4, linewidth=4, label="interval")
        ax.plot(thresholds, estimates, "o-", color=plotting.BLUE, label="levels")
        ax.axvline(thresholds[-1], color=plotting.RED, linestyle="--", linewidth=1, label=plotting.literal(self.event))
        label = plotting.literal(with_unit(self._output_name, self._units))
        ax.set(yscale="log", xlabel=label, ylabel="probability of passing it")


def probability_result(
    limit_state: LimitState,
    estimate: Estimate,
    notes: list[str],
    earlier_calls: int = 0,
    draws: FailingDraws | None = None,
    **fields: Any,
) -> Probability:
    """The result of an estimate on this limit state. `fields` has the method, history, confidence, seed and extras."""
    runner = limit_state.runner
    if draws is not None:
        fields["data_interval"] = draws.data_interval(limit_state.inputs, estimate.probability, fields["confidence"])
    return Probability(
        probability=estimate.probability,
        interval=(estimate.low, estimate.high),
        cov=estimate.cov,
        event=limit_state.written,
        failed_runs=runner.failures,
        runs=limit_state.runs(),
        calls=earlier_calls + runner.calls,
        new_calls=runner.new_calls,
        warnings=(*limit_state.notes(), *notes),
        _problem=limit_state.problem,
        _output_name=limit_state.output_name,
        _units=runner.units,
        _fit=runner.fit,
        _failures=draws,
        **fields,
    )


def mean_failure(limit_state: LimitState, weights: Array) -> Array | None:
    """The mean of the inputs given the event, from the weights of the latest runs, which are 0 for the safe ones."""
    if not (limit_state.runner.has_every_run and weights.any()):
        return None
    return np.asarray(np.average(limit_state.runner.x[-len(weights) :], axis=0, weights=weights))


def zero_estimate_note(limit_state: LimitState, limit: float, confidence: float, advice: str) -> str:
    """The warning that goes with an estimate of 0."""
    if limit_state.has_shown_event:
        return (
            f"some runs gave {limit_state.written}, so the event is possible, but there were too few to estimate its "
            "probability. Allow more runs: a larger budget, or n_per_level."
        )
    if limit_state.runner.failures:
        advice = "The failed runs may hide it."
    final_limit = None if limit_state.runner.fit else limit
    return none_seen(limit_state.calls, limit_state.written, final_limit, confidence, advice)
