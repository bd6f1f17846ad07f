"""Chaos, regression, Sobol indices and screening, against OpenTURNS and SALib, which is in the extra `benchmarks`."""

import contextlib
import functools
import itertools
import math
import time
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
from otuq.surrogates.polynomials import hyperbolic

DESIGNS = range(5)
CONFIGURED = "OpenTURNS, configured"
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


def with_time(call, *arguments, **options):
    """The result of a call, and the processor time that it took."""
    start = time.process_time()
    return call(*arguments, **options), time.process_time() - start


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


def raw_chaos(runs: uq.Runs, inputs: uq.Inputs):
    """OpenTURNS with no option."""
    algorithm = ot.FunctionalChaosAlgorithm(np.array(runs.x), np.array(runs.y_table), inputs.distribution)
    algorithm.run()
    return algorithm.getResult()


def configured_chaos(runs: uq.Runs, inputs: uq.Inputs):
    """OpenTURNS well configured: LARS with the corrected leave-one-out error, on the truncation where that is least.

    It tries q-norms 0.5, 0.75 and 1, every degree to 14 within 2,500 terms, and Hermite's polynomials for a lognormal.
    """
    x, y = np.array(runs.x), np.array(runs.y_table)
    own = [law.ot for law in inputs.laws.values()]
    hermite = [ot.Normal() if law.getName() == "LogNormal" else law for law in own]
    lars = ot.LeastSquaresStrategy(ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut()))
    results = []
    for laws, q_norm in itertools.product([own] if hermite == own else [own, hermite], (0.5, 0.75, 1)):
        numbering = ot.HyperbolicAnisotropicEnumerateFunction(len(laws), q_norm)
        families = [ot.UniVariateDistributionPolynomialFactory(law) for law in laws]
        basis = ot.OrthogonalProductPolynomialFactory(families, numbering)
        for degree in range(1, 15):
            terms = hyperbolic([degree] * len(laws), degree, q_norm, 2500)
            if terms is None:
                break
            truncation = ot.FixedStrategy(basis, len(terms))
            algorithm = ot.FunctionalChaosAlgorithm(x, y, inputs.distribution, truncation, lars)
            with contextlib.suppress(TypeError, RuntimeError):  # its polynomials for a lognormal may fail
                algorithm.run()
                results.append(algorithm.getResult())
    return min(results, key=lambda result: min(result.getErrorHistory()))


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
    x = problem.inputs.sample(20_000, seed=1000)
    y = problem.function(x)
    dimension = len(problem.inputs.names)
    found = []
    for seed in DESIGNS:
        runs = latin_runs(problem, seed)
        ours, seconds = with_time(quietly, uq.chaos, runs, problem.inputs)
        configured, their_seconds = with_time(configured_chaos, runs, problem.inputs)
        raw = raw_chaos(runs, problem.inputs)
        values = [ours(x), *(np.ravel(each.getMetaModel()(x)) for each in (configured, raw))]
        indices = [indices_of(ours), *(raw_indices(each, dimension) for each in (configured, raw))]
        indices.append(salib_indices(problem, 10 * problem.runs // (dimension + 2), seed))
        errors = [np.mean((each - y) ** 2) / y.var() for each in values]
        gaps = [np.abs(each - true_indices(problem)).max() for each in indices]
        claims = [1 - ours.q2, min(configured.getErrorHistory())]
        found.append([*errors, *gaps, *claims, seconds, their_seconds])
    error, configured, raw, gap, *gaps, claimed, their_claim, seconds, their_seconds = np.median(found, axis=0)
    name = f"{problem.name}, {problem.runs}"
    yield Row(f"{name}: 1 - Q²", error, CONFIGURED, configured, "", most=most_error)
    yield Row("  the same", error, "OpenTURNS, no option", raw, "")
    yield Row("  as q2 claims", claimed, "as OpenTURNS claims", their_claim, "")
    for baseline, value in zip([CONFIGURED, "OpenTURNS, no option", "SALib, 10 x the runs"], gaps, strict=True):
        yield Row("  worst index", gap, baseline, value, "", most=most_gap)
    yield Row("  fit, with its Q²", seconds, CONFIGURED, their_seconds, most=10)


def chaos_accuracy() -> Iterator[Row]:
    ot.Log.Show(ot.Log.NONE)
    for target in TARGETS:
        yield from accuracy(*target)


def chaos_speed() -> Iterator[Row]:
    ot.Log.Show(ot.Log.NONE)
    for problem, *_ in TARGETS[:4]:
        fit = uq.chaos(latin_runs(problem, 0), problem.inputs)
        x = problem.inputs.sample(10**6, seed=1)
        theirs = functools.partial(fit.ot.getMetaModel(), ot.Sample(x))
        ours, raw = timed(functools.partial(fit, x), theirs, repeats=3)
        yield Row(f"{problem.name}: 1e6 values", ours, "OpenTURNS, same terms", raw, most_ratio=1 / 5)
    yield from many_inputs()


def many_inputs() -> Iterator[Row]:
    problem = problems.MANY
    runs = latin_runs(problem, 0)
    x = problem.inputs.sample(5000, seed=1000)
    y = problem.function(x)
    ours, seconds = with_time(uq.chaos, runs, problem.inputs)
    theirs, their_seconds = with_time(configured_chaos, runs, problem.inputs)
    errors = [np.mean((values - y) ** 2) / y.var() for values in (ours(x), np.ravel(theirs.getMetaModel()(x)))]
    yield Row("50 inputs, 500 runs: fit", seconds, CONFIGURED, their_seconds, most=60)
    yield Row("  1 - Q²", errors[0], CONFIGURED, errors[1], "")
    start = "from sensitivity_problems import MANY as p, uq\nruns = uq.simulate(p.model, p.inputs, n=500, seed=0)\n"
    memory = peak_megabytes(start + "uq.chaos(runs, p.inputs)")
    yield Row("  memory", memory, "without the fit", peak_megabytes(start), "MB", most=2000)


def projection() -> Iterator[Row]:
    """Against `ot.IntegrationStrategy` on the same nodes, and Smolyak's rule, whose negative weights that refuses."""
    for problem, degree in [(problems.ISHIGAMI, 12), (problems.UNIFORM_BOREHOLE, 3)]:
        inputs = problem.inputs
        x = inputs.sample(5000, seed=1000)
        y = problem.function(x)
        ours, seconds = with_time(uq.chaos_by_projection, problem.model, inputs, degree=degree)
        theirs, their_seconds = with_time(integrated_chaos, problem, degree)
        sparse = quietly(uq.chaos_by_projection, problem.model, inputs, degree=degree, rule="smolyak")
        values = ours(x), np.ravel(theirs.getMetaModel()(x)), sparse(x)
        error, their_error, sparse_error = (np.mean((each - y) ** 2) / y.var() for each in values)
        yield Row(f"{problem.name}, degree {degree}: 1 - Q²", error, "OpenTURNS", their_error, "")
        yield Row("  time", seconds, "OpenTURNS", their_seconds)
        yield Row("  Smolyak: 1 - Q²", sparse_error, "OpenTURNS, tensor", their_error, "")
        yield Row("  Smolyak: runs", sparse.calls, "OpenTURNS, tensor", theirs.getInputSample().getSize(), "")


def integrated_chaos(problem: Problem, degree: int):
    joint = problem.inputs.distribution
    dimension = joint.getDimension()
    x, weights = ot.GaussProductExperiment(joint, [degree + 1] * dimension).generateWithWeights()
    basis = ot.OrthogonalProductPolynomialFactory([joint.getMarginal(axis) for axis in range(dimension)])
    truncation = ot.FixedStrategy(basis, math.comb(dimension + degree, degree))
    y = problem.function(np.array(x))[:, None]
    algorithm = ot.FunctionalChaosAlgorithm(x, weights, y, joint, truncation, ot.IntegrationStrategy())
    algorithm.run()
    return algorithm.getResult()


def regression_coverage() -> Iterator[Row]:
    """How often the 95 % interval on the best slope through a curve misses, on 1,000 samples of 60 runs."""
    source = np.random.default_rng(0)
    # The slope is cov(x, y) / var(x).
    curves = {
        "x³, x uniform": (source.random, lambda x: x**3, 0.9),
        "x², x normal": (source.standard_normal, np.square, 0.0),
        "exp(x), x normal": (source.standard_normal, np.exp, math.exp(0.5)),
    }
    for name, (draw, curve, slope) in curves.items():
        ours, theirs = [], []
        for x in draw((1000, 60, 1)):
            low, high = quietly(uq.regression, uq.Runs(x, curve(x))).coefficients_interval["x1"]
            ours.append(not low <= slope <= high)
            analysis = ot.LinearModelAnalysis(ot.LinearModelAlgorithm(x, curve(x)).getResult())
            theirs.append(not analysis.getCoefficientsConfidenceInterval(0.95).getMarginal(1).contains([slope]))
        yield Row(f"regression, {name}: missed", 100 * np.mean(ours), "OpenTURNS", 100 * np.mean(theirs), "%")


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


GROUPS = [
    chaos_accuracy,
    chaos_speed,
    projection,
    regression_coverage,
    sobol_coverage,
    bootstrap_coverage,
    morris_groups,
    morris_dismissals,
]
