"""`subset_simulation`: a small probability as a product of larger conditional ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from otuq._base import plotting
from otuq._base.formatting import counted, with_unit
from otuq._base.seeds import Seed, Stream, generator
from otuq._base.validation import flag, fraction, one_of
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.model import ModelLike, seed_for
from otuq.reliability.bridge import Transient
from otuq.reliability.chains import Descent, Population
from otuq.reliability.estimates import as_history
from otuq.reliability.events import Event
from otuq.reliability.levels import subset_sampling
from otuq.reliability.limit_state import open_limit_state
from otuq.reliability.probability import FEW_EVENTS
from otuq.reliability.region_search import second_opinion
from otuq.reliability.sampled import METHODS, Method, SampledProbability, checked_levels, sampled_fields
from otuq.runs.outputs import OutputChoice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROUGH = 0.5


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SubsetProbability(SampledProbability):
    """`thresholds` has the output's value at each level, the event's last, and `history` the probability of each."""

    thresholds: tuple[float, ...]
    _output: str

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the probability of passing each level's threshold, with its interval."""
        ax, history = plotting.axes(ax), self.history
        ax.vlines(
            self.thresholds, history.low, history.high, color=plotting.BLUE, alpha=0.4, linewidth=4, label="interval"
        )
        shown = np.where(history.probability > 0, history.probability, np.nan)
        ax.plot(self.thresholds, shown, "o-", color=plotting.BLUE, label="levels")
        ax.axvline(
            self.thresholds[-1], color=plotting.RED, linestyle="--", linewidth=1, label=plotting.literal(self.event)
        )
        ax.set(yscale="log", xlabel=plotting.literal(self._output), ylabel="probability of passing it")
        plotting.legend(ax)
        return ax


def subset_simulation(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: float | None = None,
    below: float | None = None,
    n_per_level: int = 2000,
    level_probability: float = 0.1,
    check: bool = True,
    method: Method = "native",
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> SubsetProbability:
    """P as the product of the shares of nested events, each sampled by Markov chains (Au and Beck, 2001).

    Each level takes about `n_per_level` runs and keeps a share `level_probability` of them. The number of inputs
    does not matter. The output must lead towards failure: `check` spends a few hundred runs on an independent search
    for a region to which it does not. `method="openturns"` runs `ot.SubsetSampling` instead.

    >>> import otuq as uq
    >>> inputs = uq.Inputs({name: uq.laws.uniform(low=0, high=1) for name in "abc"})
    >>> result = uq.subset_simulation("a + b + c", inputs, below=0.05, seed=1)
    >>> len(result.thresholds)
    5
    """
    event, confidence, check = Event.of(above, below), fraction("confidence", confidence), flag("check", check)
    space, seed = require_inputs(inputs).standard_space("rosenblatt"), seed_for(model, seed)
    (size, share), source = checked_levels(n_per_level, level_probability, inputs), generator(seed, Stream.CHAINS)
    is_native = one_of("method", method, METHODS) == "native"
    with open_limit_state(model, inputs, event, space, output=output, seed=seed, progress=progress) as limit_state:
        if is_native:
            points = limit_state.law.sample(size, source)
            descent = Descent(
                limit_state, Population.independent(points, limit_state.margins(points)), source, confidence, share
            )
            descent.run()
            estimate, history, wrapped = descent.estimate(), descent.history(), None
            margins = [level.threshold for level in descent.levels]
        else:
            (estimate, wrapped), margins = subset_sampling(limit_state, size, share, confidence, source), []
            history = as_history([limit_state.calls], [estimate])
        notes: list[str] = []
        if check and estimate.probability < share:
            estimate, notes = second_opinion(limit_state, estimate, "subset simulation", confidence, seed)
        notes += _notes(descent, confidence) if is_native else []
        fields = sampled_fields(limit_state, estimate, history, confidence, seed, notes)
    return SubsetProbability(
        method="subset simulation",
        thresholds=tuple(float(limit_state.output(margin)) for margin in [*margins, 0.0]),
        _output=with_unit(limit_state.runner.outputs.columns[0], limit_state.runner.units),
        _wrapped=Transient(wrapped),
        **fields,
    ).announced()


def _notes(descent: Descent, confidence: float) -> list[str]:
    limit_state, estimate = descent.limit_state, descent.estimate()
    if not estimate.probability:
        advice = (
            f"That assumes an output that leads towards failure; here {descent.story()}. Try failure_probability()."
        )
        return [limit_state.nothing_estimated(estimate.high, confidence, advice)]
    if len(descent.failing) < FEW_EVENTS:
        return [
            f"the output has a plateau, and only {counted(len(descent.failing), 'run')} got past it to the event: "
            "a few weights carry the estimate. Use failure_probability()."
        ]
    if estimate.cov > _ROUGH:
        return [
            f"a few chains carry the estimate, whose coefficient of variation is {100 * estimate.cov:.0f} %: it may be "
            "far off. Raise n_per_level, or use failure_probability()."
        ]
    return []
