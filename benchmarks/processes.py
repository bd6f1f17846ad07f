"""Kriging and active kriging, against OpenTURNS and scikit-learn, which comes with the extra `benchmarks`."""

import dataclasses
from collections.abc import Callable, Iterator
from statistics import median

import numpy as np
import openturns as ot
import problems as events
import sensitivity_problems as problems
import trials
from chaos_and_indices import CONFIGURED, latin_runs, quietly, with_time
from rows import Row

import otuq as uq

DESIGNS = range(5)
SEEDS = range(5)
BUDGET, MOST_INPUTS = 300, 10
HIDDEN_REGIONS = ("redundant group", "corner cliff", "far corner cliff", "lock-in", "member and four bolts")
# The most that 1 - Q² may be. The last three problems have no target.
TARGETS = [
    (problems.UNIFORM_BOREHOLE, 80, 1e-4),
    (problems.FLOOD, 80, 1e-4),
    (problems.WING, 100, 2e-4),
    (dataclasses.replace(problems.BOREHOLE, name="borehole, other laws"), 80, None),
    (problems.BEAM, 60, None),
    (problems.G_FUNCTION, 300, None),
]


def raw_kriging(runs: uq.Runs) -> Callable:
    """A Matérn 5/2 kernel and a constant trend, with no other option."""
    kernel, trend = ot.MaternModel(np.ptp(runs.x, axis=0).tolist(), 2.5), ot.ConstantBasisFactory(runs.x.shape[1])
    fitter = ot.GaussianProcessFitter(np.array(runs.x), np.array(runs.y_table), kernel, trend.build())
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    return lambda x: np.array(regression.getResult().getMetaModel()(x))[:, 0]


def configured_kriging(runs: uq.Runs) -> Callable:
    """The same on the unit cube, within wide bounds, by L-BFGS from 5 starts. One that fails keeps its best point."""
    dimension = runs.x.shape[1]
    low, span = runs.x.min(axis=0), np.ptp(runs.x, axis=0)
    z, y = (runs.x - low) / span, (runs.y_table - runs.y.mean()) / runs.y.std()
    solver = ot.NLopt("LD_LBFGS")
    solver.setCheckStatus(False)
    results = []
    for start in np.exp(np.random.default_rng(0).uniform(-1, 2, (5, dimension))):
        fitter = ot.GaussianProcessFitter(z, y, ot.MaternModel(start, 2.5), ot.ConstantBasisFactory(dimension).build())
        fitter.setOptimizationAlgorithm(solver)
        fitter.setOptimizationBounds(ot.Interval([1e-2] * dimension, [1e3] * dimension))
        fitter.run()
        results.append(fitter.getResult())
    regression = ot.GaussianProcessRegression(max(results, key=lambda result: result.getOptimalLogLikelihood()))
    regression.run()
    return lambda x: runs.y.mean() + runs.y.std() * np.ravel(regression.getResult().getMetaModel()((x - low) / span))


def scikit_kriging(runs: uq.Runs) -> Callable:
    """The same kernel on the unit cube, from 5 starts."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    low, span = runs.x.min(axis=0), np.ptp(runs.x, axis=0)
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(len(span)), nu=2.5)
    fit = GaussianProcessRegressor(kernel, normalize_y=True, n_restarts_optimizer=4, random_state=0)
    fit.fit((runs.x - low) / span, runs.y)
    return lambda x: fit.predict((x - low) / span)


def kriging_accuracy() -> Iterator[Row]:
    ot.Log.Show(ot.Log.NONE)
    for problem, n, most in TARGETS:
        x = problem.inputs.sample(20_000, seed=1000)
        y = problem.function(x)
        errors, times, claimed, covered = [], [], [], []
        methods = uq.kriging, configured_kriging, raw_kriging, scikit_kriging
        for seed in DESIGNS:
            runs = latin_runs(problem, seed, n)
            fits, seconds = zip(*(with_time(quietly, method, runs) for method in methods), strict=True)
            errors.append([np.mean((fit(x) - y) ** 2) / y.var() for fit in fits])
            times.append(seconds)
            mean, sd = fits[0].predict(x)
            claimed.append(1 - fits[0].q2)
            covered.append(100 * np.mean(np.abs(mean - y) <= 1.96 * sd))
        error, configured, raw, scikit = np.median(errors, axis=0)
        seconds, configured_seconds, _, scikit_seconds = np.median(times, axis=0)
        yield Row(f"{problem.name}, {n} runs: 1 - Q²", error, CONFIGURED, configured, "", most=most)
        yield Row("  the same", error, "OpenTURNS, no option", raw, "")
        yield Row("  the same", error, "scikit-learn", scikit, "")
        yield Row("  as q2 claims", median(claimed), "measured", error, "")
        yield Row("  points in their 95 % interval", median(covered), "nominal", 95, "%")
        yield Row("  time of the fit", seconds, CONFIGURED, configured_seconds)
        yield Row("  the same", seconds, "scikit-learn", scikit_seconds, most_ratio=2)


def noisy_kriging() -> Iterator[Row]:
    """The default against `method="openturns"`, on 80 runs with a noise of 3 % of the output's sd."""
    for problem in (problems.UNIFORM_BOREHOLE, problems.FLOOD):
        x = problem.inputs.sample(20_000, seed=1000)
        y = problem.function(x)
        errors, noises = [], []
        for seed in DESIGNS:
            runs = latin_runs(problem, seed, 80)
            noisy = uq.Runs(runs.x, runs.y + 0.03 * y.std() * np.random.default_rng(seed).normal(size=80))
            fits = [quietly(uq.kriging, noisy, method=method) for method in ("native", "openturns")]
            errors.append([np.mean((fit(x) - y) ** 2) / y.var() for fit in fits])
            noises.append([fit.noise > 0 for fit in fits])
        error, theirs = np.median(errors, axis=0)
        yield Row(f"noisy {problem.name}: 1 - Q²", error, CONFIGURED, theirs, "")
        found, found_by_them = np.sum(noises, axis=0)
        yield Row(f"  noise found, of {len(DESIGNS)} designs", found, CONFIGURED, found_by_them, "")


def active(problem: events.Problem, seed: int) -> trials.Trial:
    found = quietly(uq.active_kriging, problem.model, problem.inputs, below=problem.below, budget=BUDGET, seed=seed)
    return trials.Trial(found.calls, found.probability, *found.interval, bool(found.warnings))


def scores_of(cases: dict[str, events.Problem], method: Callable, seeds: range) -> list[trials.Score]:
    scores = []
    for name, problem in cases.items():
        if len(problem.inputs.names) <= MOST_INPUTS:
            scores.append(trials.Score([method(problem, seed) for seed in seeds], problem.p))
            cells = [f"{t.probability / problem.p:.2f}{'!' * t.has_warned} ({t.runs})" for t in scores[-1].trials]
            print(f"{method.__name__:12}{name:24}" + "".join(map("{:14}".format, cells)), flush=True)
    return scores


def active_rows(ours: list[trials.Score], peer: list[trials.Score], name: str, has_targets: bool) -> Iterator[Row]:
    """Counts are those of the worst seed."""

    def worst(scores: list[trials.Score], flags: Callable) -> int:
        return int(np.sum([flags(score) for score in scores], axis=0).max())

    def off(score: trials.Score) -> list[bool]:
        return [not abs(trial.probability / score.truth - 1) <= 0.2 for trial in score.trials]

    counts = {f"of {len(ours)}: off by over 20 %": (off, 6), "  far off in silence": (lambda score: score.silent, 0.5)}
    for title, (flags, most) in counts.items():
        yield Row(title, worst(ours, flags), name, worst(peer, flags), "", most=most if has_targets else None)
    yield Row("  intervals that miss", 100 * np.mean([score.missed for score in ours]), "nominal", 5, "%")
    runs, their_runs = (median(score.runs for score in scores) for scores in (ours, peer))
    yield Row("  runs of the median problem", runs, name, their_runs, "runs")


def active_learning() -> Iterator[Row]:
    """Beside FORM, which costs about as much, and sampling. OpenTURNS' own active learning may never end on these."""
    cases = events.public()
    ours = scores_of(cases, active, SEEDS)
    yield from active_rows(ours, scores_of(cases, trials.raw_form, SEEDS[:1]), "raw FORM", True)
    yield from active_rows(ours, scores_of(cases, trials.automatic, SEEDS), "failure_probability", False)


def harder_active_learning() -> Iterator[Row]:
    cases = events.harder()
    ours, peer = scores_of(cases, active, SEEDS[:2]), scores_of(cases, trials.automatic, SEEDS[:1])
    yield from active_rows(ours, peer, "failure_probability", False)
    cases |= events.reported()
    hidden = scores_of({name: cases[name] for name in HIDDEN_REGIONS}, active, trials.SEEDS)
    silent = np.concatenate([score.silent for score in hidden])
    yield Row("hidden regions: far off in silence", silent.sum(), "answers", len(silent), "", most=0.5)


GROUPS = (kriging_accuracy, noisy_kriging, active_learning, harder_active_learning)
