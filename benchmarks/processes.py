"""Kriging and active kriging, against raw OpenTURNS and scikit-learn, which comes with the extra `benchmarks`."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from statistics import median

import numpy as np
import openturns as ot
import problems as events
import sensitivity_problems as problems
import trials
from chaos_and_indices import latin_runs, quietly
from rows import Row

import otuq as uq

DESIGNS = range(5)
SEEDS = range(5)
BUDGET, MOST_INPUTS = 300, 10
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
        y, found, claimed, held = problem.function(x), [], [], []
        for seed in DESIGNS:
            runs, row = latin_runs(problem, seed, n), []
            for method in (uq.kriging, raw_kriging, scikit_kriging):
                start = time.perf_counter()
                fit = quietly(method, runs)
                row += [time.perf_counter() - start, np.mean((fit(x) - y) ** 2) / y.var()]
                if method is uq.kriging:
                    mean, sd = fit.predict(x)
                    claimed.append(1 - fit.q2)
                    held.append(100 * np.mean(np.abs(mean - y) <= 1.96 * sd))
            found.append(row)
        seconds, error, _, raw, scikit_seconds, scikit = np.median(found, axis=0)
        yield Row(f"{problem.name}, {n} runs: 1 - Q²", error, "raw OpenTURNS", raw, "", most=most)
        yield Row("  the same", error, "scikit-learn", scikit, "")
        yield Row("  as q2 claims", median(claimed), "measured", error, "")
        yield Row("  points in their 95 % interval", median(held), "nominal", 95, "%")
        yield Row("  time of the fit", seconds, "scikit-learn", scikit_seconds, most_ratio=2)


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
    yield Row(
        "  runs of the median problem", *(median(s.runs for s in ours), name, median(s.runs for s in peer)), "runs"
    )


def active_learning() -> Iterator[Row]:
    """Beside FORM, which costs about as much, and sampling. OpenTURNS' own active learning may never end on these."""
    cases = events.public()
    ours = scores_of(cases, active, SEEDS)
    yield from active_rows(ours, scores_of(cases, trials.raw_form, SEEDS[:1]), "raw FORM", True)
    yield from active_rows(ours, scores_of(cases, trials.automatic, SEEDS), "failure_probability", False)


def harder_active_learning() -> Iterator[Row]:
    cases = events.harder()
    ours, peer = scores_of(cases, active, SEEDS[:1]), scores_of(cases, trials.automatic, SEEDS[:1])
    yield from active_rows(ours, peer, "failure_probability", False)


GROUPS = (kriging_accuracy, active_learning, harder_active_learning)
