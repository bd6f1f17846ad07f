"""What fits share: the shape of their values, how Q² is shown, and how a chaos or a kriging serves as a model."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import openturns as ot

from otuq._base import plotting
from otuq._base.errors import Inherited
from otuq._base.formatting import MISSING, outwards, spread_out
from otuq._base.openturns_bridge import as_sample
from otuq._base.validation import Array, Indices, Mask
from otuq.models.adapters import Adapter
from otuq.runs.runs import Runs
from otuq.runs.surrogate_error import FitInUse, SurrogateWithError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# A fit with a lower Q² warns. These constants are choices, not tuned.
GOOD_Q2 = 0.95
INPUTS_SHOWN = 12
_POINTS_DRAWN = 1000
# The relative steps of a first and of a second central difference.
_DERIVATIVE_STEPS = (1e-5, 1e-3)


def shaped(values: Array, is_point: bool) -> Any:
    """Outputs as the user gets them: with no axis for a single output, nor for a single point."""
    values = values[:, 0] if values.shape[1] == 1 else values
    return values[0] if is_point else values


def distinct_runs(x: Array, y: Array) -> tuple[Array, Array, Indices]:
    """Each point once, in the order of the runs; its mean outputs; and its place among the sorted points."""
    _, first, owners, counts = np.unique(x, axis=0, return_index=True, return_inverse=True, return_counts=True)
    sums = np.zeros((len(first), y.shape[1]))
    np.add.at(sums, owners.ravel(), y)
    order = np.argsort(first)
    return x[first[order]], (sums / counts[:, None])[order], order


def described_sample(values: Array, names: Sequence[str]) -> Any:
    """An `ot.Sample` whose columns have these names."""
    sample = as_sample(values)
    sample.setDescription(list(names))
    return sample


def with_scaled_steps(function: Any, x: Array, keeps_gradient: bool = False) -> Any:
    """An OpenTURNS function with finite differences that suit the rows `x`. Its own step is 1e-5 in any unit."""
    spreads = np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), 1)
    # A step is a share of |x| + floor. It follows a positive input down to its least value, and is a share of the
    # spread for one that is far from 0.
    floors = np.where(x.min(axis=0) > 0, np.minimum(x.min(axis=0), spreads), spreads)
    shares = spreads / np.maximum(np.abs(x).max(axis=0), spreads)
    first, second = (ot.BlendedStep((step * shares).tolist(), floors.tolist()) for step in _DERIVATIVE_STEPS)
    evaluation = function.getEvaluation()
    scaled = ot.Function(function)
    if not keeps_gradient:
        scaled.setGradient(ot.CenteredFiniteDifferenceGradient(first, evaluation))
    scaled.setHessian(ot.CenteredFiniteDifferenceHessian(second, evaluation))
    return scaled


def written_q2(q2: float) -> str:
    """Q², rounded down, with the digits that show how far it is from 1."""
    if math.isnan(q2):
        return MISSING
    if q2 > 1 - 1e-6:
        return f"1 - {outwards(max(1 - q2, 1e-16), 1, True)}"
    return outwards(q2, max(2, 1 - math.floor(math.log10(1 - q2))), False)


def inputs_caption(caption: str, count: int) -> str:
    """The caption of a table that has a row for each of the first of `count` inputs."""
    return caption if count <= INPUTS_SHOWN else f"{caption}; the first {INPUTS_SHOWN} of {count} inputs"


def surrogate_adapter(
    kind: str, surrogate: SurrogateWithError, places: Sequence[int], runs: Runs, notes: Sequence[str]
) -> Adapter:
    """The adapter of a fit on `runs`, whose inputs have these `places` in the study. `notes` warn of this use of it."""
    fit = FitInUse(kind, surrogate, places, range(len(runs.output_names)))
    tails = (
        f"the model is a {kind}, and this answer leaves out the {kind}'s own error. A fit is least accurate in the "
        "tails, where failures lie, however good its Q². uq.failure_probability on it gives an interval that includes "
        "that error; confirm with runs of the model itself."
    )
    return Adapter(
        lambda x: dict(zip(runs.output_names, fit.values(x).T, strict=True)),
        takes_batches=True,
        output_names=runs.output_names,
        gives_numbers=True,
        warnings=[*fit.warnings, *map(Inherited, notes)],
        tail_warnings=[tails],
        units=runs.units,
        fit=fit,
    )


def warnings_on_columns(
    warnings: Sequence[str], on_outputs: Callable[[Mask], list[str]], columns: Sequence[int], width: int
) -> list[str]:
    """The `warnings` of a fit of `width` columns, with those from `on_outputs` recomputed for `columns` alone."""
    if len(columns) == width:
        return list(warnings)
    on_all = on_outputs(np.ones(width, dtype=bool))
    return [warning for warning in warnings if warning not in on_all] + on_outputs(np.isin(np.arange(width), columns))


def plot_validation(
    ax: Axes | None,
    kind: str,
    runs: Runs,
    output: str | None,
    q2: Any,
    real: Array,
    predicted: Array,
    margins: Array | None = None,
) -> Axes:
    """Draw `real` outputs against their prediction, within 95 % `margins` if any; for a series, 1 - Q² over time."""
    ax = plotting.axes(ax)
    member = runs.outputs.shown_one(output)
    units = runs.units
    q2 = member.take(runs.outputs.unpack(q2))
    if member.times is not None:
        ax.plot(member.times, np.maximum(1 - q2, 1e-16), color=plotting.BLUE, marker=".", label=kind)
        ax.axhline(1 - GOOD_Q2, color=plotting.RED, linestyle="--", label="poor above")
        ax.set(yscale="log", xlabel=plotting.time_label(units), ylabel=plotting.literal(f"1 - Q² of {member.name}"))
    else:
        drawn = spread_out(len(real), _POINTS_DRAWN), member.columns.start
        real, predicted = real[drawn], predicted[drawn]
        ax.plot(real, predicted, ".", color=plotting.BLUE, label=f"Q² = {written_q2(q2)}")
        if margins is not None:
            low, high = predicted - margins[drawn], predicted + margins[drawn]
            ax.vlines(real, low, high, color=plotting.SKY, linewidth=0.8, zorder=1, label="95 % interval")
        ends = [real.min(), real.max()] if len(real) else []
        ax.plot(ends, ends, color=plotting.GREY, linewidth=0.8, label="exact")
        name = plotting.label(member.name, units)
        ax.set(xlabel=f"{name}, from the model", ylabel=f"{name}, predicted without that run")
    plotting.legend(ax)
    return ax
