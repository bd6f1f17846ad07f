"""Chaos, Sobol indices and screening, against OpenTURNS and SALib. SALib comes with the extra `benchmarks`."""

import functools
import warnings
from collections.abc import Iterator
from statistics import median

import numpy as np
import openturns as ot
import sensitivity_problems as problems
from flood import FLOOD, FLOOD_LAWS
from rows import Row, peak_megabytes, timed
from sensitivity_problems import Problem

import otuq as uq

DESIGNS = range(5)
# The most that 1 - Q² and the worst Sobol index may be off. The last three problems have no target.
TARGETS = [
    (problems.ISHIGAMI, 1e-6, 0.001),
    (problems.BOREHOLE, 6e-4, 0.005),
    (problems.FLOOD, 6e-4, 0.005),
    (problems.G_FUNCTION, 0.01, 0.02),
    (problems.WING, None, None),
    (problems.BEAM, None, None),
    (problems.SATURATING, None, None),
]


def quietly(call, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return call(*arguments, **options)


def latin_runs(problem: Problem, seed: int, n: int | None = None) -> uq.Runs:
    return uq.simulate(problem.model, problem.inputs, n=n or problem.runs, design="lhs", seed=seed)


@functools.cache
def true_indices(problem: Problem) -> np.ndarray:
    """First-order and total indices: a closed form, or else SciPy's estimator on 2^20 base points."""
    if problem.indices is not None:
        return np.array(problem.indices)
    from scipy import stats

    laws = list(problem.inputs.laws.values())
    found = stats.sobol_indices(func=lambda x: problem.function(x.T), n=2**20, dists=laws, rng=0)
    return np.array([found.first_order, found.total_order])


def indices_of(result) -> np.ndarray:
    return np.array([list(result.first.values()), list(result.total.values())])


def raw_chaos(runs: uq.Runs, inputs: uq.Inputs, is_sparse: bool):
    """OpenTURNS with no option, or with only its switch for a sparse expansion."""
    key, before = "FunctionalChaosAlgorithm-Sparse", ot.ResourceMap.GetAsBool("FunctionalChaosAlgorithm-Sparse")
    ot.ResourceMap.SetAsBool(key, is_sparse)
    try:
        algorithm = ot.FunctionalChaosAlgorithm(np.array(runs.x), np.array(runs.y_table), inputs.distribution)
        algorithm.run()
    finally:
        ot.ResourceMap.SetAsBool(key, before)
    return algorithm.getResult()


def raw_indices(result, dimension: int) -> np.ndarray:
    found = ot.FunctionalChaosSobolIndices(result)
    return np.array(
        [[index(axis) for axis in range(dimension)] for index in (found.getSobolIndex, found.getSobolTotalIndex)]
    )


def salib_indices(problem: Problem, n: int, seed: int) -> np.ndarray:
    from SALib.analyze import sobol as analysis
    from SALib.sample import sobol as design

    names = problem.inputs.names
    cube = {"num_vars": len(names), "names": names, "bounds": [[0, 1]] * len(names)}
    x = problem.inputs.at_levels(quietly(design.sample, cube, n, calc_second_order=False, seed=seed))
    found = analysis.analyze(cube, problem.function(x), calc_second_order=False, num_resamples=2, seed=seed + 1)
    return np.array([found["S1"], found["ST"]])


def accuracy(problem: Problem, most_error: float | None, most_gap: float | None) -> Iterator[Row]:
    x, truth, dimension = problem.inputs.sample(20_000, seed=1000), true_indices(problem), len(problem.inputs.names)
    y, found = problem.function(x), []
    for seed in DESIGNS:
        runs, fits = latin_runs(problem, seed), []
        calls = [functools.partial(quietly, uq.chaos, runs, problem.inputs)]
        calls += [functools.partial(raw_chaos, runs, problem.inputs, is_sparse) for is_sparse in (False, True)]
        seconds = timed(*(lambda call=call, fits=fits: fits.append(call()) for call in calls), repeats=1)
        ours, *raw = fits
        values = [ours(x), *(np.ravel(each.getMetaModel()(x)) for each in raw)]
        indices = [indices_of(ours), *(raw_indices(each, dimension) for each in raw)]
        indices.append(salib_indices(problem, 10 * problem.runs // (dimension + 2), seed))
        errors = [np.mean((each - y) ** 2) / y.var() for each in values]
        found.append([*errors, *(np.abs(each - truth).max() for each in indices), 1 - ours.q2, *seconds[::2]])
    error, default, sparse, gap, *gaps, claimed, time, raw_time = np.median(found, axis=0)
    name = f"{problem.name}, {problem.runs}"
    yield Row(f"{name}: 1 - Q²", error, "OpenTURNS, default", default, "", most=most_error)
    yield Row(f"{name}: 1 - Q²", error, "OpenTURNS, sparse", sparse, "")
    yield Row(f"{name}: 1 - Q²", error, "as it claims", claimed, "")
    for baseline, value in zip(["OpenTURNS, default", "OpenTURNS, sparse", "SALib, 10 x the runs"], gaps, strict=True):
        yield Row(f"{name}: worst index", gap, baseline, value, "", most=most_gap)
    yield Row(f"{name}: fit", time, "OpenTURNS, sparse", raw_time, most=10)


def chaos_accuracy() -> Iterator[Row]:
    ot.Log.Show(ot.Log.NONE)
    for target in TARGETS:
        yield from accuracy(*target)


def chaos_speed() -> Iterator[Row]:
    ot.Log.Show(ot.Log.NONE)
    for problem, *_ in TARGETS[:4]:
        fit, x = uq.chaos(latin_runs(problem, 0), problem.inputs), problem.inputs.sample(10**6, seed=1)
        metamodel, sample = fit.ot.getMetaModel(), ot.Sample(x)
        ours, raw = timed(functools.partial(fit, x), functools.partial(metamodel, sample), repeats=3)
        yield Row(f"{problem.name}: 1e6 values", ours, "OpenTURNS, same terms", raw, most_ratio=1 / 5)
    many = problems.MANY
    runs = latin_runs(many, 0)
    ours, raw = timed(lambda: uq.chaos(runs, many.inputs), lambda: raw_chaos(runs, many.inputs, True), repeats=3)
    yield Row("50 inputs, 500 runs: fit", ours, "OpenTURNS, sparse", raw, most=60)
    start = "from sensitivity_problems import MANY as p, uq\nruns = uq.simulate(p.model, p.inputs, n=500, seed=0)\n"
    memory = peak_megabytes(start + "uq.chaos(runs, p.inputs)")
    yield Row("50 inputs, 500 runs: memory", memory, "without the fit", peak_megabytes(start), "MB", most=2000)


def missed(results: list, problem: Problem, name: str) -> Iterator[Row]:
    """How often the 95 % intervals of indices above 0.01 miss, and their half-width beside the real error."""
    truth = true_indices(problem)
    ends = np.array([[list(each.first_interval.values()), list(each.total_interval.values())] for each in results])
    is_large, errors = truth > 0.01, np.abs([indices_of(each) - truth for each in results])
    misses = 100 * ((truth < ends[..., 0]) | (truth > ends[..., 1]))[:, is_large]
    yield Row(f"{name}: missed", misses.mean(), "by the worst index", misses.mean(axis=0).max(), "%", most=10)
    yield Row(
        f"{name}: half-width",
        np.diff(ends)[:, is_large].mean() / 2,
        "95 % of errors under",
        np.quantile(errors[:, is_large], 0.95),
        "",
    )


def sobol_coverage() -> Iterator[Row]:
    for problem, *_ in TARGETS:
        results = [quietly(uq.sobol, problem.model, problem.inputs, seed=seed) for seed in range(200)]
        yield from missed(results, problem, f"sobol, {problem.name}")
        both = ([indices_of(each) for each in results[:50]], [salib_indices(problem, 1024, seed) for seed in range(50)])
        ours, theirs = (median(np.abs(each - true_indices(problem)).max() for each in found) for found in both)
        yield Row(f"sobol, {problem.name}: worst index", ours, "SALib, same runs", theirs, "")


def bootstrap_coverage() -> Iterator[Row]:
    for problem, *_ in TARGETS:
        fits = [quietly(uq.chaos, latin_runs(problem, seed), problem.inputs) for seed in range(20)]
        yield from missed([quietly(fit.sobol, 200, seed=0) for fit in fits], problem, f"bootstrap, {problem.name}")


def morris_groups() -> Iterator[Row]:
    from SALib.analyze import morris as analysis
    from SALib.sample import morris as design

    problem, expected = problems.MORRIS, ["nonlinear"] * 7 + ["linear"] * 3 + ["negligible"] * 10
    results = [uq.morris(problem.model, problem.inputs, seed=seed) for seed in range(200)]
    cube, mixed = {"num_vars": 20, "names": problem.inputs.names, "bounds": [[0, 1]] * 20}, []
    for seed in range(200):
        x = design.sample(cube, 10, seed=seed)
        sizes = analysis.analyze(cube, x, problem.function(x), num_resamples=2, seed=1)["mu_star"]
        mixed.append(sizes[:10].min() < sizes[10:].max())
    wrong = 100 * np.mean([list(result.groups.values()) != expected for result in results])
    yield Row("Morris: designs with a wrong group", wrong, "SALib, a wrong order", 100 * np.mean(mixed), "%", most=5)
    yield Row(
        "Morris: median runs", np.median([result.calls for result in results]), "SALib", len(x), "", most=210 + 40
    )


def morris_dismissals() -> Iterator[Row]:
    """The share of 200 designs that call negligible an input whose total index is 0.1 or more."""
    for name, (model, inputs) in problems.HIDDEN_EFFECTS.items():
        total = quietly(uq.sobol, model, inputs, n=2**18, seed=0).total
        important = [each for each, index in total.items() if index >= 0.1]
        found = [quietly(uq.morris, model, inputs, seed=seed) for seed in range(200)]
        unchecked = [quietly(uq.morris, model, inputs, checks=0, seed=seed) for seed in range(200)]
        wrong = np.mean([any(result.groups[each] == "negligible" for each in important) for result in found])
        missed = np.mean([any(result.groups[each] == "undecided" for each in important) for result in unchecked])
        yield Row(f"Morris, {name}: dismissed", 100 * wrong, "trajectories alone", 100 * missed, "%", most=100 * 5 / 30)
        runs = [np.mean([result.calls for result in results]) for results in (found, unchecked)]
        yield Row("  mean runs", runs[0], "trajectories alone", runs[1], "")
    found = [uq.morris(FLOOD, uq.Inputs(FLOOD_LAWS), seed=seed) for seed in range(200)]
    undecided = 100 * np.mean(["undecided" in result.groups.values() for result in found])
    yield Row("Morris, flood: a verdict withdrawn", undecided, "allowed", 5, "%", most=5)


GROUPS = [chaos_accuracy, chaos_speed, sobol_coverage, bootstrap_coverage, morris_groups, morris_dismissals]
