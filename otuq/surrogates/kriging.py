"""`kriging`: a Gaussian process from any table of runs."""

from __future__ import annotations

import dataclasses
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from scipy import special

from otuq.core.by_input import packed
from otuq.core.checks import Array, flag, listed, one_of
from otuq.core.constancy import standardised, varies
from otuq.core.errors import InputError
from otuq.core.inputs import Inputs, require_random_names
from otuq.core.limits import KRIGING_INPUTS, KRIGING_RUNS
from otuq.core.matching import unseen_values
from otuq.core.outputs import OutputChoice
from otuq.core.progress import progress_bar
from otuq.core.runs import Runs, require_runs
from otuq.core.seeds import Seed, Stream, generator, resolve_seed
from otuq.core.threads import one_thread
from otuq.surrogates import kriging_doubts
from otuq.surrogates.doubts import matched_columns
from otuq.surrogates.kriging_result import Kriging
from otuq.surrogates.polynomials.basis import Basis, bases_for, on_the_range
from otuq.surrogates.polynomials.search import HIGHEST_DEGREE
from otuq.surrogates.processes.emulator import Emulator
from otuq.surrogates.processes.frame import Frame
from otuq.surrogates.processes.kernels import KERNELS, KernelName
from otuq.surrogates.processes.selection import Form, chosen_form
from otuq.surrogates.processes.validation import Recipe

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
    notes = notes + kriging_doubts.output_warnings(runs, x, (predicted, sd), q2, noise, np.ones(len(q2), dtype=bool))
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
