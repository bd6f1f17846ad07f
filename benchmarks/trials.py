"""The estimators of otuq and of OpenTURNS on problems with known answers, over 20 seeds.

Raw OpenTURNS has no option set. `method="openturns"` is the same algorithm, well configured.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import openturns as ot
from problems import Problem, public
from rows import Row

import otuq as uq

SEEDS = range(20)
FAR_OFF = 1.5
# Raw NAIS is given up after this many runs, or seconds.
MOST_RUNS, MOST_SECONDS = 30_000, 10


class Trial(NamedTuple):
    """One answer. A method that raises or never ends has no `probability`.

    `idle` is the percentage of their time for which 8 workers would wait, if every run took as long.
    """

    runs: int
    probability: float = np.nan
    low: float = np.nan
    high: float = np.nan
    has_warned: bool = False
    seconds: float = np.nan
    idle: float = np.nan


@dataclass(frozen=True)
class Score:
    """How a method did on one problem."""

    trials: list[Trial]
    truth: float

    @property
    def ratios(self) -> np.ndarray:
        return np.array([trial.probability / self.truth for trial in self.trials if not np.isnan(trial.probability)])

    @property
    def median_factor(self) -> float:
        """By what factor the median answer is off, either way."""
        ratio = np.median(self.ratios) if len(self.ratios) else np.nan
        return max(ratio, 1 / ratio) if ratio else np.inf

    @property
    def runs(self) -> float:
        return np.median([trial.runs for trial in self.trials])

    @property
    def silent(self) -> list[bool]:
        """Which answers are far off without a warning or an error."""
        ratios = [(trial.probability / self.truth, trial.has_warned) for trial in self.trials]
        return [(ratio > FAR_OFF or ratio < 1 / FAR_OFF) and not has_warned for ratio, has_warned in ratios]

    @property
    def missed(self) -> list[bool]:
        """Which intervals do not hold the truth."""
        return [not trial.low <= self.truth <= trial.high for trial in self.trials if not np.isnan(trial.low)]

    @property
    def unsettled(self) -> list[bool]:
        """Which answers are off by over 15 %, or have a warning."""
        return [trial.has_warned or not abs(trial.probability / self.truth - 1) <= 0.15 for trial in self.trials]

    def median(self, field: str) -> float:
        return np.median([getattr(trial, field) for trial in self.trials])

    def cell(self) -> str:
        return f"{np.median(self.ratios):.3g} ({self.runs:,.0f})" if len(self.ratios) else "no answer"


def automatic(problem: Problem, seed: int, **options) -> Trial:
    return by_workflow(uq.failure_probability, **options)(problem, seed)


def by_workflow(workflow: Callable, **options) -> Callable[[Problem, int], Trial]:
    def trial(problem: Problem, seed: int) -> Trial:
        batches = []
        model = uq.Model(lambda x: batches.append(len(x)) or problem.function(x), vectorized=True)
        start = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore", category=uq.UQWarning):
                found = workflow(model, problem.inputs, below=problem.below, seed=seed, progress=False, **options)
        except uq.UQError:
            return Trial(model.calls)
        seconds, idle = time.perf_counter() - start, 100 * (1 - found.calls / np.ceil(np.divide(batches, 8)).sum() / 8)
        return Trial(found.calls, found.probability, *found.interval, bool(found.warnings), seconds, idle)

    return trial


def raw(problem: Problem, seed: int, solve: Callable, in_standard_space: bool = False) -> Trial:
    """`solve` gets the event and a count of the runs, and returns the estimate with its standard error."""
    runs, dimension = 0, len(problem.inputs.names)

    def function(points: ot.Sample) -> np.ndarray:
        nonlocal runs
        runs += len(points)
        x = problem.inputs.from_standard(np.array(points)) if in_standard_space else np.array(points)
        return np.array(problem.function(x))[:, None]

    law = ot.Normal(dimension) if in_standard_space else problem.inputs.distribution
    output = ot.CompositeRandomVector(ot.PythonFunction(dimension, 1, func_sample=function), ot.RandomVector(law))
    ot.RandomGenerator.SetSeed(seed)
    ot.Log.Show(ot.Log.NONE)
    try:
        probability, error = solve(ot.ThresholdEvent(output, ot.LessOrEqual(), problem.below), lambda: runs)
    except (RuntimeError, TypeError, ValueError):
        return Trial(runs)
    return Trial(runs, probability, probability - 1.96 * error, probability + 1.96 * error)


def raw_form(problem: Problem, seed: int) -> Trial:
    def solve(event: ot.ThresholdEvent, runs: Callable[[], int]) -> tuple[float, float]:
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint(problem.inputs.distribution.getMean())
        algorithm = ot.FORM(solver, event)
        algorithm.run()
        return algorithm.getResult().getEventProbability(), np.nan

    return raw(problem, seed, solve)


def by_levels(kind: type, blocks: int, block_size: int) -> Callable:
    def solve(event: ot.ThresholdEvent, runs: Callable[[], int]) -> tuple[float, float]:
        algorithm = kind(event)
        algorithm.setMaximumOuterSampling(blocks)
        algorithm.setBlockSize(block_size)
        algorithm.setMaximumTimeDuration(MOST_SECONDS)
        algorithm.setStopCallback(lambda: runs() >= MOST_RUNS)
        algorithm.run()
        result = algorithm.getResult()
        if runs() >= MOST_RUNS or not result.getProbabilityEstimate() > 0:
            raise RuntimeError("no answer")
        return result.getProbabilityEstimate(), result.getStandardDeviation()

    return solve


def raw_subset(problem: Problem, seed: int) -> Trial:
    return raw(problem, seed, by_levels(ot.SubsetSampling, 10, 200))


def raw_nais(problem: Problem, seed: int) -> Trial:
    # It refuses bounded laws in their own space.
    return raw(problem, seed, by_levels(ot.NAIS, 1, 1000), in_standard_space=True)


def score(method: Callable[[Problem, int], Trial], problem: Problem) -> Score:
    """FORM draws nothing, and a method that gives no answer three times running is not asked again."""
    trials = []
    for seed in SEEDS[:1] if method is raw_form else SEEDS:
        trials.append(method(problem, seed))
        if len(trials) == 3 and np.isnan([trial.probability for trial in trials]).all():
            break
    return Score(trials, problem.p)


def design_points() -> Iterator[Row]:
    """`form` against OpenTURNS alone, on the public problems as black boxes, without the checks."""

    def search(problem: Problem, method: str):
        try:
            with warnings.catch_warnings(action="ignore", category=uq.UQWarning):
                options = {"below": problem.below, "method": method, "check": False, "progress": False}
                return uq.form(problem.model, problem.inputs, **options)
        except uq.ConvergenceError:
            return None

    pairs = [(search(problem, "auto"), search(problem, "openturns")) for problem in public().values()]
    failures = [sum(found is None for found in column) for column in zip(*pairs, strict=True)]
    yield Row("form, problems with no design point", failures[0], "OpenTURNS alone", failures[1], "", most_ratio=1)
    runs = np.sum([(ours.calls, theirs.calls) for ours, theirs in pairs if ours and theirs], axis=0)
    yield Row("form, runs where both converge", runs[0], "OpenTURNS alone", runs[1], "runs", most_ratio=1)


def configured_samplers(seeds: range = SEEDS[:3]) -> Iterator[Row]:
    """Each sampler against `method="openturns"`, on the public problems. The methods by levels make no check."""
    workflows = {
        "controlled sampling": (uq.controlled_importance_sampling, {"n": 2000}),
        "subset simulation": (uq.subset_simulation, {"n_per_level": 500, "check": False}),
        "adaptive sampling": (uq.adaptive_importance_sampling, {"n_per_level": 500, "check": False}),
    }
    for name, (workflow, options) in workflows.items():
        figures = []
        for method in (by_workflow(workflow, **options), by_workflow(workflow, method="openturns", **options)):
            scores = [Score([method(each, seed) for seed in seeds], each.p) for each in public().values()]
            figures.append(
                {
                    "no answer": 100 * np.mean([1 - len(each.ratios) / len(seeds) for each in scores]),
                    "intervals that miss": 100 * np.concatenate([each.missed for each in scores]).mean(),
                }
            )
        ours, theirs = figures
        for figure in ours:
            yield Row(f"{name}: {figure}", ours[figure], "OpenTURNS, configured", theirs[figure], "%")


GROUPS = (design_points, configured_samplers)
