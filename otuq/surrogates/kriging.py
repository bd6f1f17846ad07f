"""`kriging`: a Gaussian process from any table of runs.

The search for the parameters is native by default. A well-configured OpenTURNS is almost as accurate: 0.9 to 1.9 times
the error on eight models. But it takes 2 to 6 times as long before any search for a noise (docs/benchmarks.md), cannot
use runs that conflict, and lacks the restricted likelihood that `monotonicity` samples. `method="openturns"` runs it.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np
from scipy import special

from otuq._base import plotting
from otuq._base.errors import InputError, warn
from otuq._base.formatting import MISSING, Grid, counted, number, unit_suffix, with_unit
from otuq._base.limits import JOINT_POINTS, KRIGING_INPUTS, KRIGING_RUNS, check_size
from otuq._base.progress import progress_bar
from otuq._base.seeds import Seed, Stream, generator, resolve_seed
from otuq._base.threads import one_thread
from otuq._base.validation import METHODS, Array, Mask, Method, flag, listed, one_of, shown, whole
from otuq.inputs.inputs import Inputs, require_random_names
from otuq.inputs.transforms import as_rows
from otuq.models.adapters import Adapter, Surrogate
from otuq.runs.matching import unseen_values
from otuq.runs.outputs import OutputChoice, standardised, varies
from otuq.runs.runs import Runs, RunsResult, require_runs
from otuq.sensitivity.by_input import packed
from otuq.surrogates import diagnostics
from otuq.surrogates.diagnostics import NOMINAL_SDS
from otuq.surrogates.error_model import ErrorModel, Predicted, inherited_deviations
from otuq.surrogates.fit_file import Saveable, kriging_record
from otuq.surrogates.gaussian_process import Frame, ProcessSlopes, SlopePoints, fit_process
from otuq.surrogates.kernels import KERNELS, KernelName
from otuq.surrogates.kriging_fit import Emulator, ProcessForm, ProcessOptions, chosen_form
from otuq.surrogates.openturns_kriging import as_openturns, fit_process_by_openturns
from otuq.surrogates.polynomials import Basis, bases_for, on_the_range
from otuq.surrogates.presentation import (
    INPUTS_SHOWN,
    inputs_caption,
    plot_validation,
    shaped,
    surrogate_adapter,
    warnings_on_columns,
    written_q2,
)
from otuq.surrogates.sparse_regression import HIGHEST_DEGREE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Trend: TypeAlias = Literal["constant", "linear", "chaos"]

# A kriging's sd takes the model as equally rough everywhere, and errors grow faster by about this power of the distance
# from the middle of the runs. At 0, a 1e-4 quantile was covered under nine times in ten.
_ERROR_GROWTH = 0.75
# The other constants are choices, not tuned.
FEWEST_RUNS = 4
# From this many points on, the matrices are large enough to gain from several threads.
_THREADED_RUNS = 700
# An input under this size is never taken as constant up to rounding: it may just be small in its unit.
_SMALL_INPUT = 1e-6
# The functions of a trend are collinear if their least singular value is under this share of the largest.
_COLLINEAR = 1e-7


def kriging(
    runs: Runs,
    inputs: Inputs | None = None,
    *,
    kernel: KernelName = "matern52",
    trend: Trend = "constant",
    noise: bool | None = None,
    transform: bool = True,
    method: Method = "native",
    output: OutputChoice = None,
    seed: Seed = 0,
    progress: bool = True,
) -> Kriging:
    """Fit a Gaussian process on finished runs. It finds its own length scales, and a nugget if the runs are noisy.

    Parameters
    ----------
    runs
        Four at least, of any design; ten for each input are a good start.
    inputs
        Their laws, if known. The columns are then matched by name, and a chaos trend uses their polynomials.
    kernel
        "matern32", "matern52", "matern72", "matern92" or "squared_exponential", from the roughest.
    trend
        "constant", "linear", or "chaos" for the terms of a sparse chaos.
    noise
        True always estimates a nugget, and False only if runs conflict (same inputs, other outputs). By default, one is
        estimated if it clearly fits better.
    transform
        Whether to map strongly skewed `inputs` through their CDF when that improves the fit.
    method
        "openturns" leaves the search to `ot.GaussianProcessFitter`. It maps no input, and refuses a chaos trend and
        runs that conflict.
    output
        The output to fit, or a list of them; by default all.
    seed
        The seed of the random starts of the search.
    progress
        Whether to show a progress bar.

    Returns
    -------
    Kriging
        A function of the inputs, with its standard deviation and its Q².

    Notes
    -----
    The parameters maximise the restricted likelihood, from up to 20 starts. Q² is leave-one-out; with few runs, the
    parameters are estimated again without each tenth of them.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.uniform(low=0, high=3), "b": uq.laws.uniform(low=1, high=2)})
    >>> fit = uq.kriging(uq.simulate("b * sin(a)", inputs, n=40, design="lhs", seed=1))
    >>> mean, sd = fit.predict({"a": 1.5708, "b": 1.5})
    >>> round(float(mean), 2), bool(sd < 0.01), fit.q2 > 0.999
    (1.5, True, True)
    """
    options = {"kernel": one_of("kernel", kernel, KERNELS), "trend": trend, "noise": noise, "transform": transform}
    return fitted_kriging(
        runs, inputs, output=output, seed=seed, progress=progress, method=method, **options
    ).announced()


def fitted_kriging(
    runs: Runs,
    inputs: Inputs | None,
    *,
    kernel: Any,
    trend: Any,
    noise: Any,
    transform: Any,
    output: OutputChoice,
    seed: Seed,
    progress: bool,
    method: Method = "native",
) -> Kriging:
    """`kriging`, for a workflow that issues the warnings itself.

    With `kernel=None`, for one output, the likelihood chooses the kernel and whether to fit the output's logarithm.
    """
    trend = one_of("trend", trend, get_args(Trend))
    noise = None if noise is None else flag("noise", noise)
    is_native = one_of("method", method, METHODS) == "native"
    if trend == "chaos" and not is_native:
        raise InputError("OpenTURNS has no kriging with a chaos trend. Use another trend, or method='native'.")
    mappable = inputs if flag("transform", transform) and is_native else None
    seed = resolve_seed(seed)
    progress = flag("progress", progress)
    if inputs is not None:
        check_dimension(len(require_random_names(inputs)))

    every = require_runs(runs, output)
    runs = every.select(output)
    x, y, notes = runs.finished(FEWEST_RUNS, "the kriging")
    names = runs.input_names if inputs is None else inputs.random_names
    check_dimension(len(names))
    if inputs is not None:
        x, on_columns = diagnostics.matched_columns(runs, inputs)
        notes += on_columns + (diagnostics.beyond_the_runs(x, names, inputs) or unseen_values(x, inputs))
    if names:
        # A column that only rounding moves would be stretched to the size of the others.
        x = np.where(varies(x) | (np.abs(x).max(axis=0) < _SMALL_INPUT), x, x[0])
    points = _checked_points(x, names, trend, is_needed=bool(varies(y).any()))

    frames = frames_for(x, mappable, trend == "linear")
    bases = _trend_bases(x, names, inputs) if trend == "chaos" else ()
    source = generator(seed, Stream.STARTS)
    with threads_for(points), progress_bar(None, "fit", progress) as bar:
        if kernel:
            form = ProcessForm(KERNELS[kernel], frames)
        else:
            laws = [mappable.laws[name] for name in names] if mappable else []
            form = chosen_form(frames, laws, x, y[:, 0], noise, source)
        recipe = ProcessOptions(
            form.kernel, form.frames, noise, bases, fit_process if is_native else fit_process_by_openturns
        )
        emulator = Emulator.of(recipe, x, form.warped(y), runs.outputs, source, bar)
    emulator = dataclasses.replace(emulator, warp=form.warp)

    if emulator.parts:
        if not noise:
            notes += diagnostics.conflict_warnings(runs, x, emulator.noise())
        notes += diagnostics.design_warnings(x, names, inputs)
    fit = kriging_of(emulator, runs, inputs, x, notes, kernel=form.kernel.name, trend=trend, method=method, seed=seed)
    return fit.keeping(every)


def check_dimension(count: int) -> None:
    """Refuse more inputs than a kriging can tell apart."""
    if count > KRIGING_INPUTS:
        raise InputError(
            f"{count:,} inputs are past the limit of {KRIGING_INPUTS} for a kriging. Screen with uq.morris."
        )


def threads_for(points: int) -> AbstractContextManager[None]:
    """One thread, unless the matrices are large enough to gain from more."""
    return one_thread() if points < _THREADED_RUNS else nullcontext()


def frames_for(x: Array, inputs: Inputs | None, is_linear: bool) -> list[Frame]:
    """The frame of the inputs themselves; then, if some laws are skewed or heavy-tailed, the one that maps those."""
    mapping = Frame.mapping_skewed_laws(x, inputs, is_linear)
    return [Frame.around(x, {}, is_linear), mapping] if mapping.mapped else [mapping]


def _checked_points(x: Array, names: list[str], trend: str, is_needed: bool) -> int:
    """The number of distinct points, which must determine the trend if a fit `is_needed`."""
    points = np.unique(x, axis=0) if names else x[:1]
    if len(points) > KRIGING_RUNS:
        raise InputError(
            f"runs at {len(points):,} different points are past the limit of {KRIGING_RUNS:,} for a kriging. Use "
            "uq.chaos, or keep the rows that uq.minimax_subset picks."
        )
    if not is_needed:
        return len(points)
    frame = Frame.around(points, is_linear=trend == "linear")
    functions = frame.sites(points).trend
    least = functions.shape[1] + FEWEST_RUNS - 1
    if len(points) < least:
        raise InputError(
            f"a kriging with a {trend} trend needs runs at {least} different points at least, and these are at "
            f"{len(points)}. Ten for each input is a good start."
        )
    _, strengths, axes = np.linalg.svd(functions, full_matrices=False)
    if strengths[-1] < _COLLINEAR * strengths[0]:
        tied = [names[axis] for axis, part in zip(frame.moving, axes[-1, 1:], strict=True) if abs(part) > 1e-3]
        raise InputError(
            f"{listed(tied)} move together in every run, so their slopes cannot be told apart. Leave one of them out."
        )
    return len(points)


def _trend_bases(x: Array, names: list[str], inputs: Inputs | None) -> list[Basis]:
    """The candidate bases of a chaos trend. Without laws, Legendre's on the range of the runs."""
    return [on_the_range(x, names, HIGHEST_DEGREE)] if inputs is None else bases_for(inputs, "auto", HIGHEST_DEGREE)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Kriging(RunsResult, Saveable, Surrogate):
    """A fitted Gaussian process. Call it on rows of inputs, or give it to any workflow as the model.

    Values are shaped as in a `Summary`: a number, an array for a series, or a dict of those by output.

    Attributes
    ----------
    q2
        The share of the variance that it predicts on left-out runs.
    coverage
        The share of those runs within its 95 % intervals.
    noise
        The standard deviation of a run about the process, or 0 if the runs are interpolated.
    length_scales
        By input, in its own unit unless it is `mapped`.
    mapped
        The inputs that it takes by their probability level, or by their normal score if they are unbounded.
    kernel, trend, method
        Their names, as in `kriging`.
    validation
        How the runs were left out.
    names
        The inputs that it takes: the random ones, or the columns of the runs if it was given no laws.
    """

    title = "Kriging"
    # Its values are small sums of large terms, so their rounding error is far above the machine's precision.
    noise_share = 1e-8

    q2: Any
    coverage: Any
    noise: Any
    length_scales: dict[str, Any]
    mapped: list[str]
    kernel: str
    trend: str
    method: str = "native"
    validation: str
    names: list[str]
    _emulator: Emulator
    _inputs: Inputs | None
    # The inputs `names` of the finished runs; the prediction of each from the others, and its sd.
    _x: Array
    _held_out: tuple[Array, Array]

    @property
    def _y(self) -> Array:
        return self._studied.y_table[~self._studied.failed]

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
        outputs = self._studied.output_names
        results = {
            output: as_openturns(self._emulator, column, self._x, self._y[:, column], self.names, output)
            for column, output in enumerate(outputs)
            if self._emulator.main_process(column) is not None
        }
        if not results:
            raise InputError("OpenTURNS has no process for an output that is constant.")
        return results if len(outputs) > 1 else results[outputs[0]]

    def __call__(self, x: Any) -> Any:
        """The mean of the process.

        Parameters
        ----------
        x
            (n, d) rows in the order of the inputs, or else of the runs; one row; or a dict by name.

        Returns
        -------
        numpy.ndarray
            A row for each point and a column for each output, with no axis for a single one.
        """
        rows, is_point = self._rows(x)
        return shaped(self._emulator(rows), is_point)

    def predict(self, x: Any, *, noise: bool = True) -> tuple[Any, Any]:
        """The prediction of a new run.

        Parameters
        ----------
        x
            Points, as for a call.
        noise
            False leaves the noise out of the standard deviation.

        Returns
        -------
        mean, sd
            Each is shaped as the result of a call.
        """
        rows, is_point = self._rows(x)
        mean, sd = self._emulator.predict(rows, flag("noise", noise))
        return shaped(mean, is_point), shaped(sd, is_point)

    def paths(self, x: Any, n: int = 10, *, seed: Seed = None) -> Array:
        """Joint draws of the process, given the runs and without their noise.

        Parameters
        ----------
        x
            Points, as for a call.
        n
            The number of paths.
        seed
            The seed of the draws.

        Returns
        -------
        numpy.ndarray
            A row for each path and a column for each point, with a last axis if there are several outputs.
        """
        rows = self._joint_rows(x, 1)
        count = whole("n", n)
        check_size(count, len(rows) * len(self._studied.output_names))
        drawn = self._emulator.paths(rows, count, generator(resolve_seed(seed), Stream.PATHS))
        return drawn[:, :, 0] if drawn.shape[2] == 1 else drawn

    def slopes(self, x: Any) -> tuple[Array, Array]:
        """The joint posterior of the partial derivatives along the d inputs `names`, in the user's units.

        If the process describes a transform of the output, the law is that of its linearisation about the prediction.

        Parameters
        ----------
        x
            m points, as for a call.

        Returns
        -------
        mean, covariance
            Of shapes (m, d) and (m, d, m, d).
        """
        rows = self._joint_rows(x, len(self.names))
        if len(self._emulator.scale) > 1 or self.trend == "chaos":
            raise InputError("slopes need a kriging of one output, with a constant or a linear trend.")
        mean = np.zeros(rows.shape)
        covariance = np.zeros((*rows.shape, *rows.shape))
        fit = self._emulator.main_process(0)
        if fit is None:
            return mean, covariance
        frame = fit.observed.frame
        stencil = SlopePoints(fit, frame.sites(rows))
        slopes = {axis: ProcessSlopes(stencil, axis) for axis in frame.moving}
        rates = self._emulator.rates(rows)[:, 0]
        units = {axis: rates * frame.stretch(rows[:, axis], axis) for axis in slopes}
        for i, first in slopes.items():
            mean[:, i] = first.mean * units[i]
            for j, second in slopes.items():
                block = first.given_runs(first.prior_with_slopes(second), second)
                covariance[:, i, :, j] = block * np.outer(units[i], units[j])
        return mean, covariance

    def _rows(self, x: Any) -> tuple[Array, bool]:
        """The inputs `names` at the user's points, and whether it is a single point. It warns of extrapolation."""
        every = self.columns
        fixed = {name: column[0] for name, column in zip(self.names, self._x.T, strict=True) if not np.ptp(column)}
        ranges = {}
        if self._inputs is not None:
            fixed |= self._inputs.constants
            ranges = {name: self._inputs.laws[name].support() for name in self.mapped}
        rows, is_point = as_rows("x", x, every, fixed)
        if not np.isfinite(rows).all():
            raise InputError(f"x is infinite for {shown(every[np.argwhere(np.isinf(rows))[0, 1]])}.")
        check_size(len(rows), len(self._studied.output_names))
        own = rows[:, [every.index(name) for name in self.names]]
        notes = diagnostics.outside_ranges(rows, every, {name: (at, at) for name, at in fixed.items()} | ranges)
        for message in notes or diagnostics.far_outside(own, self.names, self._x, self._inputs, "kriging"):
            warn(message)
        return own, is_point

    def _joint_rows(self, x: Any, values_each: int) -> Array:
        rows = self._rows(x)[0]
        if not 0 < len(rows) * values_each <= JOINT_POINTS:
            raise InputError(f"a joint law takes from 1 to {JOINT_POINTS // values_each:,} points, got {len(rows):,}.")
        return rows

    # As the model of another workflow

    def adapter(self, inputs: Inputs) -> Adapter:
        moving = [name for name, column in zip(self.names, self._x.T, strict=True) if np.ptp(column)]
        diagnostics.require_names(moving, inputs, "kriging")
        notes = [] if self._inputs is None else diagnostics.changed_structure(self._inputs, inputs, "kriging")
        notes += [
            note for note in diagnostics.beyond_the_runs(self._x, self.names, inputs) if note not in self.warnings
        ]
        # An input that never moved in the runs has no coordinate, so any column will do for it.
        places = [inputs.names.index(name) if name in moving else 0 for name in self.names]
        return surrogate_adapter("kriging", self, places, self._studied, notes)

    def values_at(self, x: Array) -> Array:
        return self._emulator(x)

    def deviations(self, x: Array, columns: Sequence[int]) -> Array:
        return self._error_model.deviations(x, columns) + inherited_deviations(self._studied, self.names, x, columns)

    def warnings_on(self, columns: Sequence[int]) -> list[str]:
        runs = self._studied
        q2 = runs.outputs.unpack(self.q2)
        noise = runs.outputs.unpack(self.noise)

        def on_outputs(is_chosen: Mask) -> list[str]:
            # With noise=True, the fit has not warned of runs that conflict.
            has_warned = any(note in self.warnings for note in diagnostics.conflict_warnings(runs, self._x, noise))
            notes = diagnostics.conflict_warnings(runs, self._x, noise * is_chosen) if has_warned else []
            return notes + diagnostics.kriging_warnings(runs, self._x, self._held_out, q2, noise, is_chosen)

        return warnings_on_columns(self.warnings, on_outputs, columns, len(q2))

    def _prediction(self, x: Array) -> Predicted:
        return Predicted(*self._emulator.predict(x, noise=True))

    @cached_property
    def _error_model(self) -> ErrorModel:
        held_out = Predicted(*self._held_out)
        frame = Frame.mapping_skewed_laws(self._x, self._inputs)
        return ErrorModel(self._x, self._y, held_out, self._prediction, frame, _ERROR_GROWTH, self.seed or 0)

    # As a result

    def _record(self) -> dict[str, Any]:
        names = {"kind": "kriging", "kernel": self.kernel, "trend": self.trend, "method": self.method}
        return {**names, "x": self._x, **kriging_record(self._emulator, self._inputs)}

    def answer(self) -> str:
        outputs = self._studied.outputs
        q2 = outputs.unpack(self.q2)
        text = f"A kriging on {counted(self.calls, 'run')}"
        if np.isnan(q2).all():
            return f"{text} has no Q²."
        worst = " at worst" if len(q2) > 1 else ""
        text += (
            f" has Q² = {written_q2(np.nanmin(q2))}{worst}, and its 95 % intervals hold "
            f"{100 * np.nanmin(outputs.unpack(self.coverage)):.0f} % of the left-out runs{worst}."
        )
        if len(q2) > 1 or not self.noise:
            return text
        unit = unit_suffix(outputs.columns[0], self._studied.units)
        return f"{text} It takes the runs to be noisy, with a standard deviation of {number(self.noise, 2)}{unit}."

    def tables(self) -> list[Grid]:
        by = ", fitted by OpenTURNS" if self.method == "openturns" else ""
        caption = f"{KERNELS[self.kernel].title} kernel, {self.trend} trend{by}; Q² by {self.validation}"
        caption = caption[0].upper() + caption[1:]
        return [
            self._table_by_output(caption) if len(self._studied.output_names) > 1 else self._table_by_input(caption)
        ]

    def _table_by_output(self, caption: str) -> Grid:
        outputs = self._studied.outputs
        q2, coverage, noise = (outputs.unpack(value) for value in (self.q2, self.coverage, self.noise))
        rows = []
        for c in outputs.listed_columns():
            covered = MISSING if math.isnan(coverage[c]) else f"{100 * coverage[c]:.0f} %"
            label = with_unit(outputs.columns[c], self._studied.units)
            rows.append([label, written_q2(q2[c]), covered, number(noise[c], 2)])
        return Grid(["output", "Q²", "runs in their 95 % interval", "noise"], rows, caption)

    def _table_by_input(self, caption: str) -> Grid:
        fit = self._emulator.main_process(0)
        ratios = {} if fit is None else {self.names[axis]: fit.lengths[axis] for axis in fit.observed.frame.moving}
        rows = []
        for name in sorted(ratios, key=ratios.__getitem__)[:INPUTS_SHOWN]:
            label = f"{name}, mapped" if name in self.mapped else with_unit(name, self._studied.units)
            rows.append([label, number(self.length_scales[name], 3), number(ratios[name], 3)])
        note = "The output bends most along the inputs with the shortest length scales, for their range."
        return Grid(["input", "length scale", "over its range"], rows, inputs_caption(caption, len(ratios)), note)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: Literal["predictions", "calibration"] = "predictions",
        output: str | None = None,
    ) -> Axes:
        """Draw how well the left-out runs are predicted.

        Parameters
        ----------
        ax
            The axes to draw on; by default those of a new figure.
        kind
            "predictions": each run against its prediction from others, or for a series 1 - Q² over time.
            "calibration": the share of the runs within intervals of each level.
        output
            The output to draw; by default the first.

        Returns
        -------
        matplotlib.axes.Axes
        """
        predicted, sd = self._held_out
        if one_of("kind", kind, ("predictions", "calibration")) == "predictions":
            return plot_validation(ax, "kriging", self._studied, output, self.q2, self._y, predicted, NOMINAL_SDS * sd)
        ax = plotting.axes(ax)
        member = self._studied.outputs.shown_one(output)
        scores = np.abs(self._y - predicted)[:, member.columns] / np.maximum(sd[:, member.columns], 1e-300)
        levels = np.linspace(0, 1, 101)
        covered = np.searchsorted(np.sort(scores.ravel()), special.ndtri((1 + levels) / 2), "right") / scores.size
        chance = NOMINAL_SDS * np.sqrt(levels * (1 - levels) / len(scores))
        band = np.clip([levels - chance, levels + chance], 0, 1)
        ax.fill_between(100 * levels, *100 * band, color=plotting.GREY, alpha=0.2, linewidth=0, label="calibrated")
        ax.plot(100 * levels, 100 * covered, color=plotting.BLUE, label=plotting.literal(member.name))
        ax.set(xlabel="level of the interval (%)", ylabel="left-out runs within it (%)")
        plotting.legend(ax)
        return ax

    def views(self) -> list[dict[str, Any]]:
        views = self._studied.outputs.views()
        return [*views, views[0] | {"kind": "calibration"}]


def kriging_of(
    emulator: Emulator, runs: Runs, inputs: Inputs | None, x: Array, notes: list[str], **fields: Any
) -> Kriging:
    """The result of a fit on the finished `runs`, whose inputs are `x`, with the warnings on its outputs."""
    outputs = runs.outputs
    names = runs.input_names if inputs is None else inputs.random_names
    y = runs.y_table[~runs.failed]
    predicted, sd = emulator.held_out(x)
    scale = standardised(y)[2]
    q2 = 1 - (((y - predicted) / np.where(scale > 0, scale, np.nan)) ** 2).mean(axis=0)
    # An exact fit has an sd of 0, and rounding must not count against it.
    is_covered = np.abs(y - predicted) <= NOMINAL_SDS * sd + 1e-9 * scale
    noise = emulator.noise()
    notes = notes + diagnostics.kriging_warnings(runs, x, (predicted, sd), q2, noise, np.ones(len(q2), dtype=bool))

    lengths = np.full((len(names), y.shape[1]), np.nan)
    for column in range(y.shape[1]):
        fit = emulator.main_process(column)
        if fit is not None:
            lengths[:, column] = fit.lengths * fit.observed.frame.span
    mapped = {axis for part in emulator.parts for axis in part.fit.observed.frame.mapped}
    is_refitted = any(part.is_refitted for part in emulator.parts)
    return Kriging(
        q2=outputs.pack(q2),
        coverage=outputs.pack(np.where(scale > 0, is_covered.mean(axis=0), np.nan)),
        noise=outputs.pack(noise),
        length_scales=packed(names, outputs, lengths),
        mapped=[names[axis] for axis in sorted(mapped)],
        validation="fitting again without each tenth of the runs" if is_refitted else "leave-one-out",
        names=list(names),
        runs=runs,
        calls=runs.calls,
        warnings=tuple(dict.fromkeys(notes)),
        _emulator=emulator,
        _inputs=inputs,
        _x=x,
        _held_out=(predicted, sd),
        **fields,
    )
