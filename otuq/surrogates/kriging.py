"""`kriging`: a Gaussian process from any table of runs."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np
import openturns as ot
from scipy import special

from otuq._base import plotting
from otuq._base.errors import InputError, warn
from otuq._base.formatting import MISSING, Grid, counted, number, unit_suffix, with_unit
from otuq._base.limits import JOINT_POINTS, KRIGING_INPUTS, KRIGING_RUNS, check_size
from otuq._base.openturns_bridge import as_sample, openturns_refusal
from otuq._base.progress import progress_bar
from otuq._base.seeds import Seed, Stream, generator, resolve_seed
from otuq._base.threads import one_thread
from otuq._base.validation import Array, Mask, flag, listed, one_of, shown, whole
from otuq.inputs.inputs import Inputs, require_random_names
from otuq.inputs.transforms import as_rows
from otuq.models.adapters import Adapter, Surrogate
from otuq.runs.matching import unseen_values
from otuq.runs.outputs import OutputChoice, standardised, varies
from otuq.runs.runs import Runs, RunsResult, require_runs
from otuq.sensitivity.by_input import packed
from otuq.surrogates import diagnostics as kriging_doubts
from otuq.surrogates.diagnostics import (
    beyond_the_runs,
    changed_structure,
    conflicts,
    far_outside,
    matched_columns,
    output_warnings_gp,
    unheeded,
)
from otuq.surrogates.error_model import ErrorModel, Prediction, inherited_deviations
from otuq.surrogates.gaussian_process import Factored, Frame, Slopes, Stencil, germs, is_noisy, means
from otuq.surrogates.kernels import KERNELS, KernelName
from otuq.surrogates.kriging_fit import Emulator, Form, Recipe, chosen_form
from otuq.surrogates.polynomials import Basis, bases_for, on_the_range
from otuq.surrogates.presentation import INPUTS_SHOWN, narrowed, plot_validation, shaped, surrogate_adapter, written_q2
from otuq.surrogates.sparse_regression import HIGHEST_DEGREE

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# MERGED A fitted process as OpenTURNS' own result, for its tools.

_AGREEMENT = 1e-4
_CHECKED_POINTS = 100
_SMALLEST = 1e-120


def regression_result(fit: Factored, offset: float, scale: float, names: list[str], output: str) -> Any:
    """The `ot.GaussianProcessRegressionResult` of `offset` + `scale` × the process, once its values are the same."""
    observed, frame = fit.observed, fit.observed.frame
    if frame.mapped and frame.terms is not None:
        raise InputError("OpenTURNS cannot hold a chaos trend with mapped inputs. For .ot, fit with transform=False.")
    x, y = as_sample(germs(observed.x, frame.mapped)), as_sample(offset + scale * observed.y)
    x.setDescription(names)
    y.setDescription([output])
    lengths = np.minimum(fit.lengths * frame.span, 1e100).tolist()
    amplitude = scale * math.sqrt(fit.variance)
    # Its squares would leave the floats, which ends the interpreter.
    if not _SMALLEST < min(amplitude, *lengths) <= amplitude < 1 / _SMALLEST:
        raise InputError("OpenTURNS cannot hold a process of this size. For .ot, fit in units nearer to 1.")
    with openturns_refusal("OpenTURNS cannot hold this kriging"):
        if fit.kernel.nu == math.inf:
            covariance = ot.SquaredExponential(lengths, [amplitude])
        else:
            covariance = ot.MaternModel(lengths, [amplitude], fit.kernel.nu)
        # Its nugget would make the prediction jump at each run, so real noise goes in as noise.
        covariance.setNuggetFactor(0 if is_noisy(fit) else fit.nugget)
        fitter = ot.GaussianProcessFitter(x, y, covariance, ot.Basis(_trend(frame)))
        fitter.setOptimizeParameters(False)
        if is_noisy(fit):
            fitter.setNoise((amplitude**2 * fit.nugget / observed.counts).tolist())
        fitter.run()
        regression = ot.GaussianProcessRegression(fitter.getResult())
        regression.run()
        result = regression.getResult()
        between = observed.x[:-1][:_CHECKED_POINTS] / 2 + observed.x[1:][:_CHECKED_POINTS] / 2
        theirs = np.array(result.getMetaModel()(as_sample(germs(between, frame.mapped))))[:, 0]
    gap = np.abs(theirs - offset - scale * means(fit, between))
    if not (gap <= _AGREEMENT * scale + 1e-12 * abs(offset)).all():
        raise InputError(
            "OpenTURNS' process differs from this one by more than rounding. For .ot, fit with a rougher kernel, or "
            "in units nearer to 1."
        )
    return result


def _trend(frame: Frame) -> list[Any]:
    dimension = len(frame.span)
    if frame.terms is not None:
        return [
            ot.PythonFunction(dimension, 1, func_sample=functools.partial(_term, frame, index))
            for index in range(len(frame.terms))
        ]
    slopes = [np.zeros(dimension), *(np.eye(dimension) / frame.span)[frame.moving if frame.is_linear else []]]
    return [
        ot.LinearFunction(frame.centre.tolist(), [float(index == 0)], ot.Matrix([slope.tolist()]))
        for index, slope in enumerate(slopes)
    ]


def _term(frame: Frame, index: int, rows: Any) -> Array:
    assert frame.basis is not None and frame.terms is not None
    return np.hstack([matrix for _, matrix in frame.basis.blocks(np.array(rows), frame.terms[[0, index]])])[1, :, None]


# MERGED A fitted kriging: a result, a function with its uncertainty, and a model for the other workflows.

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
            return found + output_warnings_gp(self._studied, self._x, self._checks, q2, noise, is_chosen)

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


Trend: TypeAlias = Literal["constant", "linear", "chaos"]

FEWEST_RUNS = 4
_THREADED_RUNS = 700


def kriging(
    runs: Runs,
    inputs: Inputs | None = None,
    *,
    kernel: KernelName = "matern52",
    trend: Trend = "constant",
    noise: bool | None = None,
    transform: bool = True,
    output: OutputChoice = None,
    seed: Seed = 0,
    progress: bool = True,
) -> Kriging:
    """Fit a Gaussian process on finished runs. It finds its own length scales, and a nugget if the runs are noisy.

    The parameters maximise the restricted likelihood, from up to 20 starts that `seed` draws. `noise=True` always
    estimates a nugget, and `noise=False` only if runs conflict. With `inputs`, a chaos trend uses their polynomials,
    and `transform` lets a rough fit take very lopsided ones by their probability level.

    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.uniform(low=0, high=3), "b": uq.laws.uniform(low=1, high=2)})
    >>> fit = uq.kriging(uq.simulate("b * sin(a)", inputs, n=40, design="lhs", seed=1))
    >>> mean, sd = fit.predict({"a": 1.5708, "b": 1.5})
    >>> round(float(mean), 2), bool(sd < 0.01), fit.q2 > 0.999
    (1.5, True, True)
    """
    options = {"kernel": one_of("kernel", kernel, KERNELS), "trend": trend, "noise": noise, "transform": transform}
    return fitted_kriging(runs, inputs, output=output, seed=seed, progress=progress, **options).announced()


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
) -> Kriging:
    """`kriging`, for a workflow that issues the warnings itself.

    With no `kernel`, the runs of one output choose it, and whether to take the output's logarithm.
    """
    trend = one_of("trend", trend, get_args(Trend))
    noise, transform = None if noise is None else flag("noise", noise), flag("transform", transform)
    seed, progress = resolve_seed(seed), flag("progress", progress)
    if inputs is not None:
        check_dimension(len(require_random_names(inputs)))
    every = require_runs(runs, output)
    runs = every.select(output)
    x, y, notes = runs.finished(FEWEST_RUNS, "the kriging")
    names, doubts = runs.input_names, list[str]()
    if inputs is not None:
        names, (x, doubts) = inputs.random_names, matched_columns(runs, inputs)
        doubts += kriging_doubts.beyond_the_runs(x, names, inputs) or unseen_values(x, inputs)
    check_dimension(len(names))
    # A column that only rounding moves would be stretched to the size of the others.
    x = np.where(varies(x) | (np.abs(x).max(axis=0) < 1e-6), x, x[0]) if names else x
    points = _checked_points(x, names, trend, is_needed=bool(varies(y).any()))
    frames = frames_for(x, inputs if transform else None, trend == "linear")
    laws = [inputs.laws[name] for name in names] if inputs and transform else []
    bases, source = _bases(x, names, inputs) if trend == "chaos" else (), generator(seed, Stream.STARTS)
    with threads_for(points), progress_bar(None, "fit", progress) as bar:
        form = Form(KERNELS[kernel], frames) if kernel else chosen_form(frames, laws, x, y[:, 0], noise, source)
        recipe = Recipe(form.kernel, form.frames, noise, bases)
        emulator = Emulator.of(recipe, x, form.warped(y), runs.outputs, source, bar)
    emulator = dataclasses.replace(emulator, warp=form.warp)
    if emulator.parts:
        doubts += [] if noise else kriging_doubts.conflicts(runs, x, emulator.noise())
        doubts += kriging_doubts.flattering_runs(x, names, inputs)
    fit = kriging_of(emulator, runs, inputs, x, notes + doubts, kernel=form.kernel.name, trend=trend, seed=seed)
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
    """The frame of the inputs themselves; then, if some laws are awkward, the one that maps those."""
    mapping = Frame.mapping_awkward_laws(x, inputs, is_linear)
    return [Frame.around(x, {}, is_linear), mapping] if mapping.mapped else [mapping]


def _checked_points(x: Array, names: list[str], trend: str, is_needed: bool) -> int:
    """The number of distinct points, which must determine the trend if a fit `is_needed`."""
    points = np.unique(x, axis=0) if names else x[:1]
    if len(points) > KRIGING_RUNS:
        raise InputError(
            f"runs at {len(points):,} different points are past the limit of {KRIGING_RUNS:,} for a kriging. Use "
            "uq.chaos, or keep the rows that uq.minimax_subset picks."
        )
    frame = Frame.around(points, is_linear=trend == "linear")
    functions = frame.sites(points).trend
    if is_needed and len(points) < (least := functions.shape[1] + FEWEST_RUNS - 1):
        raise InputError(
            f"a kriging with a {trend} trend needs runs at {least} different points at least, and these are at "
            f"{len(points)}. Ten for each input is a good start."
        )
    _, strengths, axes = np.linalg.svd(functions, full_matrices=False)
    if is_needed and strengths[-1] < 1e-7 * strengths[0]:
        tied = [names[axis] for axis, part in zip(frame.moving, axes[-1, 1:], strict=True) if abs(part) > 1e-3]
        raise InputError(
            f"{listed(tied)} move together in every run, so their slopes cannot be told apart. Leave one of them out."
        )
    return len(points)


def _bases(x: Array, names: list[str], inputs: Inputs | None) -> list[Basis]:
    """Those of a chaos trend. Without laws, Legendre's on the range of the runs."""
    return [on_the_range(x, names, HIGHEST_DEGREE)] if inputs is None else bases_for(inputs, "auto", HIGHEST_DEGREE)


def kriging_of(
    emulator: Emulator, runs: Runs, inputs: Inputs | None, x: Array, notes: list[str], **fields: Any
) -> Kriging:
    """The result of a fit on the finished `runs`, whose inputs are `x`, with the doubts that it calls for."""
    outputs, y = runs.outputs, runs.y_table[~runs.failed]
    names = runs.input_names if inputs is None else inputs.random_names
    owners = np.unique(x, axis=0, return_inverse=True)[1].ravel()
    predicted, sd = emulator.checks(owners)
    scale, noise = standardised(y)[2], emulator.noise()
    unit = np.where(scale > 0, scale, np.nan)
    q2 = 1 - (((y - predicted) / unit) ** 2).mean(axis=0)
    reach = special.ndtri((1 + kriging_doubts.NOMINAL_COVERAGE) / 2) * sd + 1e-9 * scale
    notes = notes + kriging_doubts.output_warnings_gp(runs, x, (predicted, sd), q2, noise, np.ones(len(q2), dtype=bool))
    lengths = np.full((len(names), y.shape[1]), np.nan)
    for column in range(y.shape[1]):
        if (fit := emulator.leader(column)) is not None:
            lengths[:, column] = fit.lengths * fit.observed.frame.span
    is_refitted = any(part.is_refitted for part in emulator.parts)
    return Kriging(
        q2=outputs.pack(q2),
        coverage=outputs.pack(np.where(scale > 0, (np.abs(y - predicted) <= reach).mean(axis=0), np.nan)),
        noise=outputs.pack(noise),
        length_scales=packed(names, outputs, lengths),
        mapped=[names[axis] for axis in sorted({a for part in emulator.parts for a in part.fit.observed.frame.mapped})],
        validation="fitting again without each tenth of the runs" if is_refitted else "leave-one-out",
        names=list(names),
        runs=runs,
        calls=runs.calls,
        warnings=tuple(dict.fromkeys(notes)),
        _emulator=emulator,
        _inputs=inputs,
        _x=x,
        _checks=(predicted, sd),
        **fields,
    )
