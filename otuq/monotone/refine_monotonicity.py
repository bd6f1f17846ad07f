"""`refine_monotonicity`: further runs, by stepwise uncertainty reduction (SUR) on the indicator α.

α is the mean of 1{D(x) > 0} over the points x, where the slope D(x) is normal and h(x) standard deviations above 0.
A new run has the correlation ρ(x) with D(x). By Mehler's formula, the variance of α then falls on average by

    Σ_k (mean of φ(h) He_{k-1}(h) ρ^k)² / k!,    k = 1, 2, ...

where φ is the normal density and He the probabilists' Hermite polynomials. That takes one pass over the points for each
candidate, where the direct formula takes one over their pairs.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from otuq._base.errors import InputError, ModelError
from otuq._base.formatting import counted
from otuq._base.limits import LEARNING_RUNS
from otuq._base.seeds import Seed, Stream, generator
from otuq._base.validation import Array, name_list, one_of, whole
from otuq.inputs.inputs import Inputs
from otuq.models.given_runs import GivenRuns, runs_left, unrun_rows
from otuq.models.model import ModelLike, as_model, seed_for
from otuq.models.runner import Runner
from otuq.monotone.indicators import ROUGH_FIT, Measure, SlopeDomain
from otuq.monotone.minimax_subset import greedy_minimax
from otuq.monotone.monotonicity import (
    Hyperparameters,
    IndicatorOptions,
    Monotonicity,
    PointDesign,
    estimate_monotonicity,
)
from otuq.runs.outputs import OutputChoice, standardised, varies
from otuq.runs.runs import Runs, require_runs
from otuq.surrogates.gaussian_process import (
    FittedProcess,
    Frame,
    Observations,
    ProcessValues,
    SlopePoints,
    fit_process,
    kriging_believer,
    left_out,
    means,
)
from otuq.surrogates.kernels import KERNELS, KernelName
from otuq.surrogates.kriging import FEWEST_RUNS, frames_for, threads_for
from otuq.surrogates.kriging_fit import RUNS_PER_INPUT, ProcessForm, ProcessOptions, Warp, chosen_form

# Each value is a choice, not tuned; docs/benchmarks.md measures them together.
_DEFAULT_RUNS = 30  # beyond those given, or beyond a first design
_SEARCH_GROWTH = 1.15  # the parameters are searched afresh when the runs have grown by this factor
_POOL_SIZE = 4096  # points of the domain, at each step
_KEPT_POINTS = 400  # of those, on which the criterion of one input is summed
_TERMS = 6  # of Mehler's series
_STEEPEST_LEVEL = 0.995  # an input's effect is judged by this quantile of its slopes,
_STEEPEST_SDS = 3  # each raised by so many standard deviations
_LEAST_UNSURE = 1e-7  # an input whose slope has the rarer sign with a smaller probability needs no run
_CANDIDATES = 600  # half from the pool, and half where a sign is unsure
_PARENTS = 8  # the best candidates, which are then moved about
_CHILDREN = 30  # of each
_MOVES = (0.25, 0.08)  # the standard deviations of two rounds of moves, in probability level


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

    Parameters
    ----------
    model
        A formula, a function or a `Model`.
    inputs
        The inputs whose laws say where monotonicity matters.
    runs
        Earlier runs to go on from. With too few, or none, it first fills the space.
    budget
        The most runs in all, counting `runs`. By default, 30 beyond those or beyond a first design. Fewer are made if
        every sign is sure.
    target
        The input or inputs whose α matters. By default, all that have an effect.
    batch
        How many runs the model is given at once.
    points, draws, paths, kernel, hyperparameters, measure, design, negligible, noise, confidence
        As in `monotonicity`.
    output
        Which of several outputs.
    seed
        The seed of the call.
    progress
        Whether a long call shows a progress bar.

    Returns
    -------
    Monotonicity
        The verdicts and the indicators, from all the runs.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs(dict.fromkeys("ab", uq.laws.uniform(low=0, high=1)))
    >>> result = uq.refine_monotonicity("sin(5 * a) + a * b + b", inputs, budget=30, draws=20, seed=1)
    >>> result.verdicts
    {'a': 'not monotone', 'b': 'rising'}
    """
    options = IndicatorOptions(
        inputs,
        points=points,
        draws=draws,
        paths=paths,
        kernel=kernel,
        hyperparameters=hyperparameters,
        measure=measure,
        design=design,
        negligible=negligible,
        noise=noise,
        confidence=confidence,
        seed=seed_for(model, seed),
        progress=progress,
    )
    batch = whole("batch", batch)
    names = options.domain.names
    targets = names if target is None else [one_of("input", name, names) for name in name_list("target", target)]
    if not targets:
        raise InputError("target names no input. Leave it out to refine them all.")
    least = len(names) + FEWEST_RUNS
    if budget is not None and whole("budget", budget) < least:
        raise InputError(f"budget must be at least {least} for an affine trend, and {10 * len(names)} is a good start.")
    table = None if runs is None else require_runs(runs, output)
    given = 0 if table is None else len(table.y)
    first_design = RUNS_PER_INPUT * (len(names) + 1)
    new = runs_left(budget, given, _DEFAULT_RUNS + max(first_design - given, 0))
    if given + new > LEARNING_RUNS:
        raise InputError(f"{given + new:,} runs in all are past the limit of {LEARNING_RUNS:,} for a refinement.")

    with as_model(model).running(
        inputs, seed=options.seed, output=output, scalar=True, expected=new, progress=progress, budget=new
    ) as runner:
        earlier = GivenRuns(table, inputs, runner, output)
        with earlier.carried(options.seed):
            _SequentialDesign(options, [names.index(name) for name in targets]).run(
                runner, earlier, new, batch, first_design
            )
    every_output = earlier.with_new_runs(options.seed)
    try:
        found = estimate_monotonicity(every_output.select(earlier.output_name), options)
    except (Exception, KeyboardInterrupt) as stop:
        vars(stop)["runs"] = every_output
        raise

    early = ", and stopped there since no further run would tell more of α" if runner.calls < new else ""
    found = dataclasses.replace(
        found,
        caveats=(f"The refinement added {counted(runner.calls, 'run')} to {given:,}{early}.", *found.caveats),
        warnings=tuple(dict.fromkeys([*earlier.notes, *runner.warnings, *found.warnings])),
        new_calls=runner.new_calls,
    )
    return found.keeping(every_output).announced()


class _SequentialDesign:
    """Chooses the runs of one call, for the inputs whose columns are `axes`."""

    def __init__(self, options: IndicatorOptions, axes: list[int]) -> None:
        self._options = options
        self._domain = options.domain
        self._axes = axes
        self._source = generator(options.seed, Stream.LEARNING)
        self._fit: FittedProcess | None = None
        self._warp: Warp | None = None
        self._searched_at = 0

    def run(self, runner: Runner, earlier: GivenRuns, budget: int, batch: int, first_design: int) -> None:
        """Make up to `budget` runs: space-filling until `first_design` have finished, and then by the criterion."""
        inputs = self._domain.inputs
        x = earlier.x[:, [inputs.names.index(name) for name in self._domain.names]]
        y = earlier.y[:, 0]
        while runner.calls < budget:
            left = budget - runner.calls
            pool = self._domain.sample(_POOL_SIZE, "sobol", int(self._source.integers(2**32)))
            pool = pool[self._domain.holds(pool)]
            is_finished = ~np.isnan(y)
            missing = first_design - len(np.unique(x[is_finished], axis=0))
            with threads_for(len(x)):
                fit = None if missing > 0 else self._refit(x[is_finished], y[is_finished])
                if fit is None:
                    rows = self._space_filling(x, pool, min(max(missing, batch), left))
                else:
                    rows = self._by_criterion(kriging_believer(fit, x[~is_finished]), pool, min(batch, left))
                    if not len(rows) and self._is_rough(fit, pool):
                        rows = self._space_filling(x, pool, min(batch, left))
            if not len(rows):
                return
            x = np.vstack([x, rows])
            y = np.append(y, runner.run(inputs.with_constants(rows)))
            earlier.confirm()
            new_y = y[len(earlier.y) :]
            if len(new_y) >= FEWEST_RUNS and np.isnan(new_y).all():
                raise ModelError(f"no run finished: {runner.warnings[0]}")

    def _space_filling(self, x: Array, pool: Array, count: int) -> Array:
        """New points: in the widest gaps between the runs `x`, or a Latin hypercube if there is none."""
        if len(x):
            frame = Frame.around(pool)
            rows = pool[greedy_minimax(frame.sites(pool).z, count, earlier=frame.sites(x).z)[0]]
        else:
            rows = self._domain.sample(count, "lhs", self._options.seed)
        return np.asarray(rows[unrun_rows(rows, x)])

    def _refit(self, x: Array, y: Array) -> FittedProcess | None:
        """The process on the finished runs; None if they leave the output or the trend undetermined."""
        options = self._options
        frames = frames_for(x, self._domain.inputs, is_linear=True)
        if not varies(y[:, None])[0] or np.linalg.matrix_rank(frames[0].sites(x).trend, rtol=1e-7) <= x.shape[1]:
            return None
        # The logarithmic warp must be chosen again once the outputs lie on both sides of its centre.
        is_beyond = self._warp is not None and y.min() <= self._warp.centre <= y.max()
        if self._fit is None or is_beyond or len(y) > _SEARCH_GROWTH * self._searched_at:
            if options.kernel is None:
                form = chosen_form(frames, self._domain.laws, x, y, options.noise, self._source)
            else:
                form = ProcessForm(KERNELS[options.kernel], frames)
            z = standardised(form.warped(y)[:, None])[0][:, 0]
            self._fit = ProcessOptions(form.kernel, form.frames, options.noise).checked(x, z, self._source).fit
            self._warp = form.warp
            self._searched_at = len(y)
        else:
            form = ProcessForm(self._fit.kernel, frames, self._warp)
            observed = Observations.of(self._fit.observed.frame, x, standardised(form.warped(y)[:, None])[0][:, 0])
            earlier = [self._fit.parameters]
            self._fit = fit_process(observed, form.kernel, self._source, starts=0, earlier=earlier, noise=options.noise)
        return self._fit

    def _is_rough(self, fit: FittedProcess, pool: Array) -> bool:
        """Whether the fit misses too much to be trusted when it is sure of every sign."""
        allowed = ROUGH_FIT * min(means(fit, pool).var(), 1)
        return not self._options.noise and bool(np.mean(left_out(fit)[0] ** 2) > allowed)

    def _by_criterion(self, fit: FittedProcess, pool: Array, count: int) -> Array:
        """A batch of up to `count` runs. Each is chosen as if those before it had given what is predicted."""
        least_effect = self._options.negligible * float(means(fit, pool).std())
        rows: list[Array] = []
        while len(rows) < count:
            criteria = self._criteria(fit, pool, least_effect)
            row = self._best_run(fit, criteria, pool) if criteria else None
            if row is None:
                break
            rows.append(row)
            fit = kriging_believer(fit, row[None])
        return np.reshape(rows, (len(rows), pool.shape[1]))

    def _criteria(self, fit: FittedProcess, pool: Array, least_effect: float) -> list[AlphaCriterion]:
        """One for each input whose sign is unsure somewhere, and whose effect may be over `least_effect`."""
        stencil = SlopePoints(fit, fit.observed.frame.sites(pool))
        widths = self._domain.widths(fit.observed.frame)
        found = []
        for axis in self._axes:
            quantity, rate, _ = self._domain.slopes(stencil, pool, axis)
            size = np.abs(quantity.mean * rate)
            sd = np.sqrt(quantity.variance()) * np.abs(rate)
            effect = np.quantile(size + _STEEPEST_SDS * sd, _STEEPEST_LEVEL) * widths[axis]
            if effect > least_effect and special.ndtr(-size / sd).mean() > _LEAST_UNSURE:
                densities = np.exp(-((size / sd) ** 2) / 2)
                found.append(AlphaCriterion(self._domain, fit, pool, axis, densities, self._source))
        return found

    def _best_run(self, fit: FittedProcess, criteria: list[AlphaCriterion], pool: Array) -> Array | None:
        """The best candidate after two rounds of random moves. None if no run would tell anything."""

        def gains(rows: Array) -> Array:
            runs = ProcessValues(fit, fit.observed.frame.sites(rows))
            is_new = ~(rows[:, None] == fit.observed.x).all(axis=2).any(axis=1)
            return np.asarray(sum(criterion.reductions(runs) for criterion in criteria) * is_new)

        unsure = self._source.permutation(np.vstack([criterion.x for criterion in criteria]))
        rows = np.vstack([self._source.permutation(pool)[: _CANDIDATES // 2], unsure[: _CANDIDATES // 2]])
        scores = gains(rows)
        ordered = np.sort(pool, axis=0)
        for step in _MOVES:
            parents = np.argsort(-scores)[:_PARENTS]
            children = self._moved(np.repeat(rows[parents], _CHILDREN, axis=0), ordered, step)
            rows = np.vstack([rows[parents], children])
            scores = np.append(scores[parents], gains(children))
        return rows[scores.argmax()] if scores.max() > 0 else None

    def _moved(self, rows: Array, ordered: Array, step: float) -> Array:
        """Rows moved at random among the `ordered` values of each input, so that all stay values that can occur.

        Inputs that depend on each other stay where they are, since most of their combinations may never occur.
        """
        dependent = {name for group in self._domain.drawn.groups for name in group.names}
        moved = rows.copy()
        for axis, values in enumerate(ordered.T):
            if self._domain.names[axis] not in dependent:
                shifts = len(values) * step * self._source.standard_normal(len(rows))
                ranks = np.searchsorted(values, rows[:, axis]) + shifts
                moved[:, axis] = values[np.clip(ranks, 0, len(values) - 1).astype(int)]
        return moved


class AlphaCriterion:
    """The SUR criterion of one input. `x` is a systematic sample of the `points`, by their `densities` φ(h)."""

    def __init__(
        self,
        domain: SlopeDomain,
        fit: FittedProcess,
        points: Array,
        axis: int,
        densities: Array,
        source: np.random.Generator,
    ) -> None:
        inclusion = np.minimum(densities * _KEPT_POINTS / densities.sum(), 1)
        kept = np.flatnonzero(np.diff(np.floor(np.cumsum(inclusion) + source.random()), prepend=0))
        self.x = points[kept]
        self._slopes, rate, _ = domain.slopes(SlopePoints(fit, fit.observed.frame.sites(self.x)), self.x, axis)
        self._sd = np.sqrt(self._slopes.variance()) * np.sign(rate)
        self._scores = self._slopes.mean / self._sd
        # These make a sum over the sample a mean of φ(h) over all the points.
        self._weights = 1 / inclusion[kept] / len(points) * np.exp(-(self._scores**2) / 2) / math.sqrt(2 * math.pi)

    def reductions(self, runs: ProcessValues) -> Array:
        """The expected fall in the variance of α, for a run at each of these points."""
        run_sd = np.sqrt(runs.variance() + runs.fit.variance * runs.fit.nugget)
        correlations = np.clip(self._slopes.covariance_with(runs) / np.outer(self._sd, run_sd), -1, 1)
        powers = np.ones(correlations.shape)
        total = np.zeros(len(run_sd))
        for k in range(1, _TERMS + 1):
            powers *= correlations
            total += ((self._weights * special.eval_hermitenorm(k - 1, self._scores)) @ powers) ** 2 / math.factorial(k)
        return total
