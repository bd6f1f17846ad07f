"""`refine_monotonicity`: the further runs that best settle where the output rises."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from otuq._base.errors import InputError, ModelError
from otuq._base.formatting import counted
from otuq._base.limits import LEARNING_RUNS
from otuq._base.seeds import Seed, Stream, generator
from otuq._base.validation import Array, name_list, one_of, whole
from otuq.inputs.inputs import Inputs
from otuq.models.earlier_runs import Earlier, runs_left, unrun_rows
from otuq.models.model import ModelLike, as_model, seed_for
from otuq.models.runner import Runner
from otuq.monotone.indicators.criterion import best_run, doubts
from otuq.monotone.indicators.domain import Measure
from otuq.monotone.indicators.estimation import Hyperparameters, Options, PointDesign, estimated
from otuq.monotone.indicators.minimax import covering
from otuq.monotone.indicators.result import Monotonicity
from otuq.monotone.indicators.verdicts import ROOM_FOR_RIPPLES
from otuq.runs.outputs import OutputChoice, standardised, varies
from otuq.runs.runs import Runs, require_runs
from otuq.surrogates.gaussian_process import Factored, Frame, Observed, left_out, means, supposing, tuned
from otuq.surrogates.kernels import KERNELS, KernelName
from otuq.surrogates.kriging import FEWEST_RUNS, frames_for, threads_for
from otuq.surrogates.kriging_fit import RUNS_PER_INPUT, Form, Recipe, Warp, chosen_form

_DEFAULT_RUNS = 30
_POINTS = 4096
# The parameters are searched afresh when the runs have grown by this factor, and otherwise followed.
_FRESH_SEARCH = 1.15


def refine_monotonicity(
    model: ModelLike,
    inputs: Inputs,
    *,
    runs: Runs | None = None,
    budget: int | None = None,
    target: str | Sequence[str] | None = None,
    batch: int = 1,
    points: int = 200,
    draws: int = 100,
    paths: int = 500,
    kernel: KernelName | None = None,
    hyperparameters: Hyperparameters = "ml",
    measure: Measure = "inputs",
    design: PointDesign = "sobol",
    negligible: float = 0.2,
    noise: bool | None = None,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Monotonicity:
    """Add the runs that most reduce the posterior variance of α, then give what `monotonicity` gives on them all.

    `target` names the inputs whose α matters; by default, all that have an effect. `budget` counts the `runs` given
    too, and by default allows 30 beyond those or beyond a first design. Fewer are made if no sign is left in doubt.
    The other options are those of `monotonicity`.

    >>> import otuq as uq
    >>> inputs = uq.Inputs(dict.fromkeys("ab", uq.laws.uniform(low=0, high=1)))
    >>> result = uq.refine_monotonicity("sin(5 * a) + a * b + b", inputs, budget=30, draws=20, seed=1)
    >>> result.verdicts
    {'a': 'not monotone', 'b': 'rising'}
    """
    shared: dict[str, Any] = {
        "points": points,
        "draws": draws,
        "paths": paths,
        "kernel": kernel,
        "measure": measure,
        "design": design,
    }
    shared |= {"hyperparameters": hyperparameters, "negligible": negligible, "noise": noise, "confidence": confidence}
    options = Options.of(inputs, seed=seed_for(model, seed), progress=progress, **shared)
    names, batch = options.domain.names, whole("batch", batch)
    targets = names if target is None else [one_of("input", name, names) for name in name_list("target", target)]
    budget, least = None if budget is None else whole("budget", budget), len(names) + FEWEST_RUNS
    if not targets:
        raise InputError("target names no input. Leave it out to refine them all.")
    if budget is not None and budget < least:
        raise InputError(f"budget must be at least {least} for an affine trend, and {10 * len(names)} is a good start.")
    table = None if runs is None else require_runs(runs, output)
    given, first = 0 if table is None else len(table.y), RUNS_PER_INPUT * (len(names) + 1)
    new = runs_left(budget, given, _DEFAULT_RUNS + max(first - given, 0))
    if given + new > LEARNING_RUNS:
        raise InputError(f"{given + new:,} runs in all are past the limit of {LEARNING_RUNS:,} for a refinement.")
    running = as_model(model).running(
        inputs, seed=options.seed, output=output, scalar=True, expected=new, progress=progress, budget=new
    )
    with running as runner:
        earlier = Earlier(table, inputs, runner, output)
        refiner = _Refiner(options, runner, earlier, [names.index(name) for name in targets])
        with earlier.carried(options.seed):
            refiner.spend(new, batch, first)
    every = earlier.with_new_runs(options.seed)
    try:
        found = estimated(
            every.select(earlier.output_name), options, (*earlier.notes, *runner.warnings), runner.new_calls
        )
    except (Exception, KeyboardInterrupt) as stop:
        vars(stop)["runs"] = every
        raise
    early = ", and stopped there since no further run would tell more of α" * (runner.calls < new)
    story = f"The refinement added {counted(runner.calls, 'run')} to {given:,}{early}."
    return dataclasses.replace(found, caveats=(story, *found.caveats)).keeping(every).announced()


class _Refiner:
    """The new runs `x` and `y` of one call."""

    def __init__(self, options: Options, runner: Runner, earlier: Earlier, axes: list[int]) -> None:
        self._options, self._domain, self._runner, self._earlier = options, options.domain, runner, earlier
        self._axes, self._source = axes, generator(options.seed, Stream.LEARNING)
        self._columns = [self._domain.inputs.names.index(name) for name in self._domain.names]
        self.x, self.y = earlier.x[:0], earlier.y[:0]
        self._fit: Factored | None = None
        self._warp: Warp | None = None
        self._searched = 0

    def spend(self, budget: int, batch: int, first: int) -> None:
        """Make up to `budget` runs: evenly spread until `first` have finished, and then chosen."""
        while (left := budget - self._runner.calls) > 0:
            x = np.vstack([self._earlier.x, self.x])[:, self._columns]
            y = np.append(self._earlier.y, self.y)
            pool = self._domain.sample(_POINTS, "sobol", int(self._source.integers(2**32)))
            pool = pool[self._domain.holds(pool)]
            lack = first - len(np.unique(x[~np.isnan(y)], axis=0))
            with threads_for(len(x)):
                if lack > 0 or not self._fitted(x[~np.isnan(y)], y[~np.isnan(y)]):
                    rows = self._spread(x, pool, min(max(lack, batch), left))
                else:
                    rows = self._chosen(x[np.isnan(y)], pool, min(batch, left))
                    if not len(rows) and self._is_rough(pool):
                        rows = self._spread(x, pool, min(batch, left))
            if not len(rows):
                return
            rows = self._domain.inputs.with_constants(rows)
            self.y, self.x = np.append(self.y, self._runner.run(rows)), np.vstack([self.x, rows])
            self._earlier.confirm()
            if np.isnan(self.y).all() and len(self.y) >= FEWEST_RUNS:
                raise ModelError(f"no run finished: {self._runner.warnings[0]}")

    def _spread(self, x: Array, pool: Array, count: int) -> Array:
        """New points that fill the space: a Latin hypercube, or else the gaps between the runs."""
        if len(x):
            frame = Frame.around(pool)
            rows = pool[covering(frame.sites(pool).z, count, earlier=frame.sites(x).z)[0]]
        else:
            rows = self._domain.sample(count, "lhs", self._options.seed)
        return np.asarray(rows[unrun_rows(rows, x)])

    def _fitted(self, x: Array, y: Array) -> bool:
        """Fit the finished runs, unless they leave the output or the trend undetermined."""
        options, frames = self._options, frames_for(x, self._domain.inputs, is_linear=True)
        if not varies(y[:, None])[0] or np.linalg.matrix_rank(frames[0].sites(x).trend, rtol=1e-7) <= x.shape[1]:
            return False
        # A run beyond the origin of a logarithm calls for a new one.
        is_beyond = self._warp is not None and y.min() <= self._warp.centre <= y.max()
        if self._fit is None or is_beyond or len(y) > _FRESH_SEARCH * self._searched:
            if options.kernel is None:
                form = chosen_form(frames, self._domain.laws, x, y, options.noise, self._source)
            else:
                form = Form(KERNELS[options.kernel], frames)
            z = standardised(form.warped(y)[:, None])[0][:, 0]
            self._fit = Recipe(form.kernel, form.frames, options.noise).checked(x, z, self._source).fit
            self._warp, self._searched = form.warp, len(y)
        else:
            form = Form(self._fit.kernel, frames, self._warp)
            observed = Observed.of(self._fit.observed.frame, x, standardised(form.warped(y)[:, None])[0][:, 0])
            earlier = [self._fit.parameters]
            self._fit = tuned(observed, form.kernel, self._source, starts=0, earlier=earlier, noise=options.noise)
        return True

    def _is_rough(self, pool: Array) -> bool:
        """Whether the fit misses too much to be believed when it has no doubt."""
        assert self._fit is not None
        room = ROOM_FOR_RIPPLES * min(means(self._fit, pool).var(), 1)
        return not self._options.noise and bool(np.mean(left_out(self._fit)[0] ** 2) > room)

    def _chosen(self, failed: Array, pool: Array, count: int) -> Array:
        """A batch. Each run is chosen as if those before it, and the failed ones, had given what is predicted."""
        assert self._fit is not None
        fit, rows = supposing(self._fit, failed), list[Array]()
        idle = self._options.negligible * float(means(fit, pool).std())
        while len(rows) < count:
            found = doubts(self._domain, fit, pool, self._axes, idle, self._source)
            if not found or (row := best_run(self._domain, fit, found, pool, self._source)) is None:
                break
            rows.append(row)
            fit = supposing(fit, row[None])
        return np.reshape(rows, (len(rows), pool.shape[1]))
