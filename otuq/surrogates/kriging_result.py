"""A fitted kriging: a result, a function with its uncertainty, and a model for the other workflows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import special

from otuq.core import plotting
from otuq.core.checks import Array, Mask, flag, listed, one_of, shown, whole
from otuq.core.errors import InputError, warn
from otuq.core.formatting import MISSING, Grid, counted, number
from otuq.core.inputs import Inputs
from otuq.core.limits import JOINT_POINTS, check_size
from otuq.core.models.adapters import Adapter, Surrogate
from otuq.core.outputs import unit_suffix, with_unit
from otuq.core.runs import RunsResult
from otuq.core.seeds import Seed, Stream, generator, resolve_seed
from otuq.core.standard_space import as_rows
from otuq.surrogates.doubts import changed_structure, far_outside
from otuq.surrogates.error_model import ErrorModel, Prediction, inherited_deviations
from otuq.surrogates.kriging_doubts import beyond_the_runs, conflicts, output_warnings, unheeded
from otuq.surrogates.presentation import INPUTS_SHOWN, narrowed, plot_validation, shaped, surrogate_adapter, written_q2
from otuq.surrogates.processes.emulator import Emulator
from otuq.surrogates.processes.frame import Frame
from otuq.surrogates.processes.kernels import KERNELS
from otuq.surrogates.processes.posterior import Slopes, Stencil
from otuq.surrogates.processes.to_openturns import regression_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Its sd takes the model as equally rough everywhere, and errors outgrow that by about this power of the distance. At 0,
# a 1e-4 quantile was covered under nine times in ten.
_ERROR_GROWTH = 0.75


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Kriging(RunsResult, Surrogate):
    """Call it on rows of inputs, or give it to any workflow as the model. Values are shaped as in a `Summary`.

    `q2` is the share of the variance that it predicts on left-out runs, and `coverage` the share of those runs within
    its 95 % intervals. `noise` is the standard deviation of a run about the process, or 0 if the runs are interpolated.
    `length_scales` are in the inputs' units, but for those that `mapped` lists.
    """

    title = "Kriging"
    # Its values are small sums of large terms.
    noise_share = 1e-8

    q2: Any
    coverage: Any
    noise: Any
    length_scales: dict[str, Any]
    mapped: list[str]
    kernel: str
    trend: str
    validation: str
    names: list[str]
    _emulator: Emulator
    _inputs: Inputs | None
    _x: Array
    _checks: tuple[Array, Array]

    @property
    def inputs(self) -> Inputs | None:
        """The inputs that it was fitted for, if it was given any."""
        return self._inputs

    @property
    def columns(self) -> list[str]:
        return self.names if self._inputs is None else self._inputs.names

    @property
    def ot(self) -> Any:
        """The `ot.GaussianProcessRegressionResult` on `names`; for several outputs, a dict of those that vary."""
        emulator, results = self._emulator, {}
        for column, name in enumerate(self._studied.output_names):
            if (fit := emulator.leader(column)) is None:
                continue
            if np.count_nonzero(emulator.loadings[:, column]) > 1 or emulator.loadings[:, column].max() != 1:
                raise InputError(
                    f"OpenTURNS has no process for a long series. Fit one step, with output={shown(name)}."
                )
            results[name] = regression_result(fit, emulator.offset[column], emulator.scale[column], self.names, name)
        if not results:
            raise InputError("OpenTURNS has no process for an output that is constant.")
        if self.mapped:
            warn(
                f"this process takes {listed(self.mapped)} as a probability level if its law is bounded, and else as a "
                "normal score. For one on the inputs themselves, use uq.kriging(..., transform=False)."
            )
        if (warp := emulator.warp) is not None:
            warn(
                f"this process gives asinh((y - {warp.centre!r}) / {warp.width!r}), and not y. For one on y itself, "
                "use uq.kriging on the same runs."
            )
        return results if len(self._studied.output_names) > 1 else results[name]

    def _rows(self, x: Any) -> tuple[Array, bool]:
        every = self.columns
        still = {name: column[0] for name, column in zip(self.names, self._x.T, strict=True) if not np.ptp(column)}
        still |= {} if self._inputs is None else self._inputs.constants
        rows, is_point = as_rows("x", x, every, still)
        if not np.isfinite(rows).all():
            raise InputError(f"x is infinite for {shown(every[np.argwhere(np.isinf(rows))[0, 1]])}.")
        check_size(len(rows), len(self._studied.output_names))
        ranges = {name: (value, value) for name, value in still.items()}
        ranges |= {name: self._inputs.laws[name].support() for name in self.mapped if self._inputs}
        own = rows[:, [every.index(name) for name in self.names]]
        for message in unheeded(rows, every, ranges) or far_outside(own, self.names, self._x, self._inputs, "kriging"):
            warn(message)
        return own, is_point

    def __call__(self, x: Any) -> Any:
        """The outputs at (n, d) rows in the order of the inputs, at one row, or at a dict by name."""
        rows, is_point = self._rows(x)
        return shaped(self._emulator(rows), is_point)

    def predict(self, x: Any, *, noise: bool = True) -> tuple[Any, Any]:
        """The mean and the standard deviation of a new run at `x`; without its `noise`, those of the process alone."""
        rows, is_point = self._rows(x)
        mean, sd = self._emulator.predict(rows, flag("noise", noise))
        return shaped(mean, is_point), shaped(sd, is_point)

    def paths(self, x: Any, n: int = 10, *, seed: Seed = None) -> Array:
        """`n` joint draws of the process at `x`, given the runs: a row for each path, and a column for each point."""
        rows, count = self._joint(self._rows(x)[0], 1), whole("n", n)
        check_size(count, len(rows) * len(self._studied.output_names))
        drawn = self._emulator.paths(rows, count, generator(resolve_seed(seed), Stream.PATHS))
        return drawn[:, :, 0] if drawn.shape[2] == 1 else drawn

    def slopes(self, x: Any) -> tuple[Array, Array]:
        """The joint posterior of the partial derivatives at m points: the mean (m, d), the covariance (m, d, m, d).

        The d inputs are `names`, and the slopes are in the user's units. If the process describes a transform of the
        output, the law is that of its linearisation about the prediction.
        """
        rows, emulator = self._joint(self._rows(x)[0], len(self.names)), self._emulator
        if len(emulator.scale) > 1 or self.trend == "chaos":
            raise InputError("slopes need a kriging of one output, with a constant or a linear trend.")
        mean, covariance = np.zeros(rows.shape), np.zeros(2 * rows.shape)
        if (fit := emulator.leader(0)) is not None:
            frame = fit.observed.frame
            stencil = Stencil(fit, frame.sites(rows))
            slopes = {axis: Slopes(stencil, axis) for axis in frame.moving}
            rates = emulator.rates(rows)[:, 0]
            units = {axis: rates * frame.stretch(rows[:, axis], axis) for axis in slopes}
            for i, first in slopes.items():
                mean[:, i] = first.mean * units[i]
                for j, second in slopes.items():
                    block = first.given_runs(first.prior_with_slopes(second), second)
                    covariance[:, i, :, j] = block * np.outer(units[i], units[j])
        return mean, covariance

    def _joint(self, rows: Array, each: int) -> Array:
        if not 0 < len(rows) * each <= JOINT_POINTS:
            raise InputError(f"a joint law takes from 1 to {JOINT_POINTS // each:,} points, got {len(rows):,}.")
        return rows

    def adapter(self, inputs: Inputs) -> Adapter:
        moving = [name for name, column in zip(self.names, self._x.T, strict=True) if np.ptp(column)]
        if missing := [name for name in moving if name not in inputs.names]:
            raise InputError(f"the kriging needs {listed(missing)}, and the inputs are {listed(inputs.names)}.")
        doubts = [] if self._inputs is None else changed_structure(self._inputs, inputs, "kriging")
        doubts += [note for note in beyond_the_runs(self._x, self.names, inputs) if note not in self.warnings]
        # An input that never moved in the runs has no coordinate, so any column will do for it.
        columns = [inputs.names.index(name) if name in moving else 0 for name in self.names]
        return surrogate_adapter("kriging", self, columns, self._studied, doubts)

    def values_at(self, x: Array) -> Array:
        """All the outputs at rows of the inputs `names`, with no check of those."""
        return self._emulator(x)

    def deviations(self, x: Array, columns: Sequence[int]) -> Array:
        """Draws of the true model less the kriging at rows of the inputs `names`: (draws, rows, columns)."""
        return self._error_model.deviations(x, columns) + inherited_deviations(self._studied, self.names, x, columns)

    def _prediction(self, x: Array) -> Prediction:
        return Prediction(*self._emulator.predict(x, noise=True))

    @cached_property
    def _error_model(self) -> ErrorModel:
        y = self._studied.y_table[~self._studied.failed]
        frame = Frame.mapping_awkward_laws(self._x, self._inputs)
        return ErrorModel(self._x, y, Prediction(*self._checks), self._prediction, frame, _ERROR_GROWTH, self.seed or 0)

    def warnings_on(self, columns: Sequence[int]) -> list[str]:
        """The warnings of the fit, less those on the other columns of the outputs."""
        q2, noise = self._studied.outputs.unpack(self.q2), self._studied.outputs.unpack(self.noise)

        def on_outputs(is_chosen: Mask) -> list[str]:
            # With noise=True, the fit has not warned of runs that conflict.
            has_warned = any(warning in self.warnings for warning in conflicts(self._studied, self._x, noise))
            found = conflicts(self._studied, self._x, noise * is_chosen) if has_warned else []
            return found + output_warnings(self._studied, self._x, self._checks, q2, noise, is_chosen)

        return narrowed(self.warnings, on_outputs, columns, len(q2))

    def answer(self) -> str:
        outputs = self._studied.outputs
        q2, coverage, noise = (outputs.unpack(value) for value in (self.q2, self.coverage, self.noise))
        text = f"A kriging on {counted(self.calls, 'run')}"
        if np.isnan(q2).all():
            return f"{text} has no Q²."
        worst = " at worst" * (len(q2) > 1)
        text += (
            f" has Q² = {written_q2(np.nanmin(q2))}{worst}, and its 95 % intervals hold "
            f"{100 * np.nanmin(coverage):.0f} % of the left-out runs{worst}."
        )
        if len(q2) > 1 or not noise[0]:
            return text
        unit = unit_suffix(outputs.columns[0], self._studied.units)
        return f"{text} It takes the runs to be noisy, with a standard deviation of {number(noise[0], 2)}{unit}."

    def tables(self) -> list[Grid]:
        outputs, units = self._studied.outputs, self._studied.units
        caption = f"{KERNELS[self.kernel].title} kernel, {self.trend} trend; Q² by {self.validation}"
        caption = caption[0].upper() + caption[1:]
        if len(outputs.columns) > 1:
            q2, coverage, noise = (outputs.unpack(value) for value in (self.q2, self.coverage, self.noise))
            held = [MISSING if math.isnan(share) else f"{100 * share:.0f} %" for share in coverage]
            rows = [
                [with_unit(outputs.columns[c], units), written_q2(q2[c]), held[c], number(noise[c], 2)]
                for c in outputs.listed_columns()
            ]
            return [Grid(["output", "Q²", "runs in their 95 % interval", "noise"], rows, caption)]
        fit = self._emulator.leader(0)
        ratios = {} if fit is None else {self.names[axis]: fit.lengths[axis] for axis in fit.observed.frame.moving}
        rows = [
            [
                f"{name}, mapped" if name in self.mapped else with_unit(name, units),
                number(self.length_scales[name], 3),
                number(ratios[name], 3),
            ]
            for name in sorted(ratios, key=ratios.__getitem__)[:INPUTS_SHOWN]
        ]
        caption += f"; the first {INPUTS_SHOWN} of {len(ratios)} inputs" * (len(ratios) > INPUTS_SHOWN)
        note = "The output bends most along the inputs with the shortest length scales, for their range."
        return [Grid(["input", "length scale", "over its range"], rows, caption, note)]

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: Literal["predictions", "calibration"] = "predictions",
        output: str | None = None,
    ) -> Axes:
        """Draw each run against its prediction from others, or the share of the runs within intervals of each level.

        For a series, the first is 1 - Q² over time.
        """
        real, (predicted, sd) = self._studied.y_table[~self._studied.failed], self._checks
        if one_of("kind", kind, ("predictions", "calibration")) == "predictions":
            return plot_validation(ax, "kriging", self._studied, output, self.q2, real, predicted, 1.96 * sd)
        ax, member = plotting.axes(ax), self._studied.outputs.shown_one(output)
        scores = np.abs(real - predicted)[:, member.columns] / np.maximum(sd[:, member.columns], 1e-300)
        levels = np.linspace(0, 1, 101)
        held = np.searchsorted(np.sort(scores.ravel()), special.ndtri((1 + levels) / 2), "right") / scores.size
        chance = 1.96 * np.sqrt(levels * (1 - levels) / len(real))
        band = np.clip([levels - chance, levels + chance], 0, 1)
        ax.fill_between(100 * levels, *100 * band, color=plotting.GREY, alpha=0.2, linewidth=0, label="calibrated")
        ax.plot(100 * levels, 100 * held, color=plotting.BLUE, label=plotting.literal(member.name))
        ax.set(xlabel="level of the interval (%)", ylabel="left-out runs within it (%)")
        plotting.legend(ax)
        return ax

    def views(self) -> list[dict[str, Any]]:
        views = self._studied.outputs.views()
        return [*views, views[0] | {"kind": "calibration"}]
