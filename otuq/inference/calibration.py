"""`calibrate`: the posterior of a model's parameters, given experiments."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np

from otuq._base.errors import ConvergenceError, InputError, ModelError
from otuq._base.formatting import counted, number
from otuq._base.limits import KRIGED_EXPERIMENTS, LEARNING_RUNS
from otuq._base.seeds import Seed, Stream, generator
from otuq._base.threads import one_thread, usual_threads
from otuq._base.validation import Array, fraction, listed, whole
from otuq.inference.calibration_checks import kriging_notes, misfit_notes, unresolved, with_several_modes
from otuq.inference.calibration_kriging import CodeKriging, least_budget
from otuq.inference.calibration_result import Calibration, ObservedSeries
from otuq.inference.observations import ExperimentTable, Noise, ObservedValues
from otuq.inference.posterior_sampler import converged_chains
from otuq.inputs.dependence import Group
from otuq.inputs.distribution import Law, normal_score
from otuq.inputs.families import discrete
from otuq.inputs.inputs import Inputs, with_groups
from otuq.inputs.normal_mixture import NormalMixture
from otuq.inputs.quantile_table import TabulatedLaw
from otuq.models.adapters import Code
from otuq.models.model import ModelLike, as_model, seed_for
from otuq.models.runner import Runner

# Each is a choice, not tuned.
_PREDICTED_DRAWS = 256  # of the posterior, at which the fit is judged and the noise estimated
_NOISE_DRAWS = 16  # for each of those
_BATCH_RUNS = 2**16
_REMOTE_SCORE = 4.0  # a run that fails this far out in a prior only rejects its proposal
_HOPELESS_ERROR = 3.0  # of the kriging, in posterior standard deviations
_LOOSE_FIT = 2.0  # by this many times the posterior's own spread of log likelihoods, `inputs` may fit worse


def calibrate(
    model: ModelLike,
    inputs: Inputs,
    *,
    observed: Any,
    noise: Noise = None,
    budget: int | None = None,
    output: str | Sequence[str] | None = None,
    confidence: float = 0.95,
    names: Sequence[str] | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    seed: Seed = None,
    progress: bool = True,
) -> Calibration:
    """The posterior of a model's parameters, given experiments whose errors are normal and independent.

    Parameters
    ----------
    model
        A formula, a function or a `Model`.
    inputs
        The random inputs that the table does not set are the parameters, and their laws are the priors.
    observed
        A file, a data frame or a dict of columns, with a row for each experiment. Its columns are the inputs that each
        sets, and the outputs that it measured; an empty cell is skipped. A series has a column `time` beside it, or a
        column for each step, such as `T[0.5]`.
    noise
        The standard deviation of the measurements: a number, the name of a column that holds it, or a dict of those by
        output. Where it is not given, it is estimated.
    budget
        The most runs, each of one experiment. A kriging then stands for the model, and its error is counted. Without
        it, the chains run the model itself, some 20,000 times for each experiment.
    output
        The observed outputs to use. By default every column must be an input or an output.
    confidence
        The level of the intervals.
    names, decimal, header_row, sheet, encoding
        How to read a file, as in `read_runs`.
    seed
        Repeats the draws.
    progress
        Show a progress bar for slow runs.

    Returns
    -------
    Calibration
        With the `mean`, `sd`, `interval` and `samples` of each parameter, and the posterior as `inputs`.

    Raises
    ------
    ConvergenceError
        If the chains do not converge, or the budget is too small for the kriging to follow the model.

    Examples
    --------
    >>> import otuq as uq
    >>> prior = uq.Inputs({"k": uq.laws.normal(mean=2, sd=1)})
    >>> tests = {"x": [1, 2, 3], "force": [2.6, 4.9, 7.6]}
    >>> result = uq.calibrate("k * x", prior, observed=tests, noise=0.2, seed=1)
    >>> round(result.mean["k"], 1), round(result.sd["k"], 2)
    (2.5, 0.05)
    """
    confidence = fraction("confidence", confidence)
    wrapped = as_model(model)
    reading = {"names": names, "decimal": decimal, "header_row": header_row, "sheet": sheet, "encoding": encoding}
    table = ExperimentTable(wrapped, inputs, observed, output, noise, reading)
    budget = _checked_budget(budget, table, is_program=isinstance(wrapped.f, Code))
    seed = seed_for(wrapped, seed)
    source = generator(seed, Stream.CHAINS)
    most_values = math.inf if budget else 0
    with (
        wrapped.running(table.inputs, seed=seed, progress=progress, budget=budget, most_values=most_values) as runner,
        one_thread(),
    ):
        code = CodeKriging(table, runner, budget, seed, source) if budget else _DirectCode(table, runner, source)
        if isinstance(code, CodeKriging):
            code.refine()
        u, effective_size = converged_chains(code.log_likelihood, len(table.parameters), source)
        predicted = code.predicted(u[:_PREDICTED_DRAWS])
        misfits = misfit_notes(table, code.observed, u[:_PREDICTED_DRAWS], predicted)
        tied, unchanged = unresolved(table.parameters, u, code.log_likelihood)
        split = with_several_modes(table.parameters, u)
        tied = [] if set(tied) <= set(split) else tied
        notes = [*table.notes, *misfits, *_identifiability_notes(tied, split)]
        surrogate_error = None
        if isinstance(code, CodeKriging):
            surrogate_error = code.error(u)
            _require_a_usable_kriging(surrogate_error, runner.calls)
            notes += kriging_notes(surrogate_error, runner.calls)
            u = code.widened(u, effective_size)
        posterior = _posterior_inputs(table, u, effective_size)
        notes += _smoothing_notes(table, posterior, u, code.log_likelihood, seed)

    samples = dict(zip(table.parameters, table.space.from_standard(u).T, strict=True))
    levels = [(1 - confidence) / 2, (1 + confidence) / 2]
    noises = _noise_draws(code.observed, predicted, source)
    return Calibration(
        mean={name: float(values.mean()) for name, values in samples.items()},
        sd={name: float(values.std(ddof=1)) for name, values in samples.items()},
        interval={name: _ends(values, levels) for name, values in samples.items()},
        samples=samples,
        inputs=posterior,
        noise={name: float(np.median(values)) for name, values in noises.items()},
        noise_interval={name: _ends(values, levels) for name, values in noises.items()},
        fits=not misfits,
        confounded=tuple(tied),
        uninformed=tuple(unchanged),
        effective_size=effective_size,
        surrogate_error=surrogate_error,
        confidence=confidence,
        runs=runner.table() if budget else None,
        calls=runner.calls,
        new_calls=runner.new_calls,
        warnings=(*notes, *runner.warnings, *_failure_notes(runner), *_fit_notes(runner)),
        seed=seed,
        _prior=table.prior,
        _observed=ObservedSeries.of(table, code.observed, predicted, levels),
        _units=table.units | runner.units,
    ).announced()


def _checked_budget(budget: int | None, table: ExperimentTable, is_program: bool) -> int | None:
    if budget is None:
        if is_program:
            raise InputError(
                "the chains would run this program tens of thousands of times. Give budget=, such as 200, so that a "
                "kriging stands for it."
            )
        return None
    if whole("budget", budget) < least_budget(table):
        raise InputError(f"budget must be at least {least_budget(table)} for these inputs, and 100 to 300 is usual.")
    if len(table.conditions) > KRIGED_EXPERIMENTS:
        raise InputError(
            f"{len(table.conditions):,} different experiments are past the limit of {KRIGED_EXPERIMENTS} for a "
            "kriging. Have the model return a series, or leave budget= out."
        )
    return min(int(budget), LEARNING_RUNS)


class _DirectCode:
    """The model itself, run under every experiment at each point. Creating it makes runs until one finishes."""

    def __init__(self, table: ExperimentTable, runner: Runner, source: np.random.Generator) -> None:
        self._table, self._runner = table, runner
        dimension = len(table.parameters)
        for u in (np.zeros((1, dimension)), source.standard_normal((_PREDICTED_DRAWS, dimension))):
            if np.isfinite(self._outputs(u)).any():
                self.observed = ObservedValues.of(table, runner.outputs)
                return
        raise ModelError(f"no run finished: {runner.warnings[0]}")

    def _outputs(self, u: Array) -> Array:
        with usual_threads():
            y = self._runner.run(self._table.rows_at(u))
        return y.reshape(len(u), len(self._table.conditions), -1)

    def predicted(self, u: Array) -> Array:
        """The observed values as the model gives them, at points of the prior's standard space."""
        found = np.empty((len(u), len(self.observed.values)))
        is_remote = (np.abs(u) > _REMOTE_SCORE).any(axis=1)
        step = max(_BATCH_RUNS // len(self._table.conditions), 1)
        for is_wanted, tolerance in ((~is_remote, nullcontext), (is_remote, self._runner.past_failures)):
            rows = np.flatnonzero(is_wanted)
            for start in range(0, len(rows), step):
                with tolerance():
                    found[rows[start : start + step]] = self.observed.predicted(
                        self._outputs(u[rows[start : start + step]])
                    )
        return found

    def log_likelihood(self, u: Array) -> Array:
        """Minus infinity where a run fails."""
        return self.observed.log_likelihood(self.predicted(u))


def _ends(values: Array, levels: list[float]) -> tuple[float, float]:
    low, high = np.quantile(values, levels, method="inverted_cdf").tolist()
    return low, high


def _noise_draws(observed: ObservedValues, predicted: Array, source: np.random.Generator) -> dict[str, Array]:
    """For each output whose noise is estimated. Given the parameters, its variance is inverse chi-square."""
    squares = observed.squares(predicted[np.isfinite(predicted).all(axis=1)])
    draws = np.sqrt(squares / source.chisquare(observed.counts, (_NOISE_DRAWS, *squares.shape)))
    return {observed.names[index]: draws[..., index].ravel() for index in np.flatnonzero(observed.is_estimated)}


def _posterior_inputs(table: ExperimentTable, u: Array, effective_size: float) -> Inputs:
    """The stated inputs, with a smooth law for the draws: a normal mixture on the normal scores of the priors."""
    mixture = NormalMixture.fitted(normal_score(*table.space.levels(u)), effective_size)
    values = table.space.from_standard(u)
    laws: dict[str, Law] = {}
    for column, (name, prior) in enumerate(table.prior.laws.items()):
        if prior.is_discrete:
            atoms, counts = np.unique(values[:, column], return_counts=True)
            laws[name] = discrete(values=atoms, weights=counts)
        else:
            scores, prior_scores = mixture.table(column)
            laws[name] = TabulatedLaw(
                scores, prior.from_normal(prior_scores), prior.support(), f"posterior of {prior.describe()}"
            )
    groups = [group for group in table.stated.groups if group.names[0] not in laws]
    posterior = Inputs(table.stated.laws | laws, units=table.stated.units)
    joint = Group(tuple(laws), mixture.copula()).restricted(posterior.random_names)
    return with_groups(posterior, [*groups, *filter(None, [joint])])


def _smoothing_notes(
    table: ExperimentTable, posterior: Inputs, u: Array, log_likelihood: Callable[[Array], Array], seed: int
) -> list[str]:
    """The warning that draws of the smooth law fit the data far worse than those of the chains do."""
    if not all(law.is_continuous for law in table.prior.laws.values()):
        return []
    x = posterior.sample(_PREDICTED_DRAWS // 2, seed=seed)[
        :, [posterior.names.index(name) for name in table.parameters]
    ]
    # A bound itself has no image in standard space.
    ends = np.transpose(
        [
            np.where(np.isfinite(law.support()), law.ppf([1e-15, 1 - 1e-15]), law.support())
            for law in table.prior.laws.values()
        ]
    )
    smooth, own = (log_likelihood(each) for each in (table.space.to_standard(np.clip(x, *ends)), u[: len(x)]))
    low, middle = np.quantile(own, [0.1, 0.5], method="lower")
    if np.quantile(smooth, 0.1, method="lower") >= low - _LOOSE_FIT * max(middle - low, 1):
        return []
    return [
        "the posterior is too thin and curved for the smooth law of result.inputs, whose predictions are too spread. "
        "Run result.samples with simulate(points=), or fix a parameter that the data cannot tell from another."
    ]


def _require_a_usable_kriging(error: float, runs: int) -> None:
    if not error < _HOPELESS_ERROR:
        raise ConvergenceError(
            f"after {counted(runs, 'run')}, the kriging's error is still {number(error, 2)} times the spread of the "
            "posterior. Raise the budget, narrow the priors, give noise= if the data are exact, or for a cheap model "
            "leave budget= out."
        )


def _identifiability_notes(tied: list[str], split: list[str]) -> list[str]:
    notes = []
    if tied:
        notes.append(
            f"the data cannot tell {listed(tied)} apart: a change of one is made up by the others, and each owes much "
            "to its prior. Use them only together, as result.inputs does."
        )
    if split:
        notes.append(
            f"separate values of {listed(split)} fit the data, so a mean and an interval say little. See plot(); "
            "result.inputs keeps all the modes."
        )
    return notes


def _failure_notes(runner: Runner) -> list[str]:
    return ["the posterior leaves out the parameters at which a run fails."] if runner.failures else []


def _fit_notes(runner: Runner) -> list[str]:
    if runner.fit is None:
        return []
    return [f"the posterior leaves out {runner.fit.error_name}. To count it, calibrate the code itself, with budget=."]
