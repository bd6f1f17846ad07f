"""Monotonicity indicators, on a stand-in for the code of Bect and others, which is not public."""

from collections.abc import Iterator

import numpy as np
from chaos_and_indices import latin_runs, quietly
from rows import Row, timed
from scipy.spatial.distance import cdist
from sensitivity_problems import Problem, uniform

import otuq as uq
from otuq.monotone.minimax_subset import greedy_minimax

DESIGNS = range(20)
VERDICTS = ["rising", "falling", "rising", "not monotone", "without effect", "not monotone", "falling"]
ALPHA = {"x1": 1, "x2": 0, "x3": 1, "x4": 0.5, "x6": 0.925, "x7": 0}
UNDECIDED = ("x4", "x6")


def stand_in(x):
    x1, x2, x3, x4, _, x6, x7 = x.T
    curved = 0.5 * np.sin(2 * np.pi * x4) + 2 * (x6 - 0.15 * x3) ** 2
    return np.exp(x1) * (1 + x3) - 2 * np.log(1 + 2 * x2) + curved - x7 / (1 + x1)


STAND_IN = Problem("stand-in", stand_in, uq.Inputs(uniform(*[(0, 1)] * 7)), 70)


def studied(runs: uq.Runs, seed: int, **options):
    return quietly(uq.monotonicity, runs, STAND_IN.inputs, seed=seed, progress=False, **options)


def minimax_runs(seed: int) -> uq.Runs:
    candidates = STAND_IN.inputs.sample(100_000, seed=seed)
    x = candidates[uq.minimax_subset(candidates, n=70)]
    return uq.Runs(x, stand_in(x))


def monotonicity_verdicts() -> Iterator[Row]:
    def figures(designs: list[uq.Runs], **options) -> tuple[int, int, float]:
        """The designs with a verdict missing or false, those with one false, and the median of the worst error of α."""
        found = [studied(runs, seed, draws=20, **options) for seed, runs in enumerate(designs)]
        others = [{v for v, true in zip(r.verdicts.values(), VERDICTS, strict=True) if v != true} for r in found]
        errors = [max(abs(np.median(r.alpha[name]) - alpha) for name, alpha in ALPHA.items()) for r in found]
        return sum(map(bool, others)), sum(bool(each - {"undecided"}) for each in others), np.median(errors)

    latin = [latin_runs(STAND_IN, seed) for seed in DESIGNS]
    paper = figures(latin, kernel="matern32")
    cases = [
        ("Latin hypercubes", figures(latin), (1, 0.05)),
        ("minimax subsets", figures([minimax_runs(seed) for seed in DESIGNS]), (1, 0.05)),
        ("hypercubes, bayes", figures(latin, hyperparameters="bayes"), (None, None)),
    ]
    for name, (missed, false, error), (most_missed, most_error) in cases:
        yield Row(f"of 20 {name}: not all right", missed, "Matérn 3/2", paper[0], "", most=most_missed)
        yield Row("  with a false verdict", false, "Matérn 3/2", paper[1], "")
        yield Row("  error of the worst α", error, "Matérn 3/2", paper[2], "", most=most_error)


def monotonicity_speed() -> Iterator[Row]:
    runs, source = latin_runs(STAND_IN, 0), np.random.default_rng(0)
    points, normal = source.random((200, 7)), source.standard_normal((200, 500))
    covariance = np.exp(-cdist(points, points))

    def bare() -> None:
        for _ in range(700):
            np.linalg.cholesky(covariance) @ normal

    whole, fit, bayes, baseline = timed(
        lambda: studied(runs, 0),
        lambda: studied(runs, 0, draws=1),
        lambda: studied(runs, 0, hyperparameters="bayes"),
        bare,
    )
    yield Row("50,000 paths of 7 slopes, with the fit", whole, "700 bare products", baseline, most_ratio=3)
    yield Row("  the fit and one draw", fit, "700 bare products", baseline)
    yield Row("  with bayes", bayes, "ml", whole)
    candidates = STAND_IN.inputs.sample(100_000, seed=0)
    ours, furthest = timed(lambda: uq.minimax_subset(candidates, n=70), lambda: greedy_minimax(candidates, 70, False))
    yield Row("minimax_subset, 70 of 100,000", ours, "furthest point", furthest, most=10)
    subsets = (uq.minimax_subset(candidates, n=70), greedy_minimax(candidates, 70, False)[0])
    fills = [cdist(candidates, candidates[rows]).min(axis=1).max() for rows in subsets]
    yield Row("  its fill distance", fills[0], "furthest point", fills[1], "")


def beam(x):
    return x[:, 0] * x[:, 1] ** 3 / x[:, 2] ** 3


def lognormal(*spreads: float) -> uq.Inputs:
    return uq.Inputs({f"x{i}": uq.laws.lognormal(mean=1, sd=spread) for i, spread in enumerate(spreads, 1)})


BEAMS = [
    Problem("F L³ / h³, lognormal", beam, lognormal(0.25, 0.05, 0.125), 30),
    Problem("F L³ / h³, wide lognormal", beam, lognormal(0.3, 0.2, 0.2), 30),
    Problem("F L³ / h³, uniform", beam, uq.Inputs(uniform((1, 3), (1, 2), (1, 2))), 30),
]
CUBE = uq.Inputs(uniform(*[(0, 1)] * 3))
OTHERS = [
    Problem("wave", lambda x: np.exp(x[:, 0]) / (1 + x[:, 1]) + 0.2 * np.sin(5 * x[:, 2]), CUBE, 30),
    Problem("saturating", lambda x: np.tanh(4 * x[:, 0] + 2 * x[:, 1] - 3) + 0.2 * x[:, 0] + 0.6 * x[:, 2], CUBE, 40),
    Problem("kink", lambda x: np.maximum(x @ [1, 0.3, 0], x @ [0.2, 1.5, 0] - 0.3) + x[:, 2] ** 2 + x[:, 2], CUBE, 40),
    Problem("steep edge", lambda x: np.sqrt(x[:, 0] + 0.05) * (1 + x[:, 1]) + np.log(x[:, 2] + 0.1), CUBE, 30),
]


def true_extremes(problem: Problem) -> np.ndarray:
    """M⁻ and M⁺ of each input on 50 sets of 200 points, by central differences."""
    x = problem.inputs.sample(200 * 50, "sobol", 1000)
    slopes = [(problem.function(x + h) - problem.function(x - h)) / 2e-6 for h in 1e-6 * np.eye(x.shape[1])]
    slopes = np.reshape(slopes, (-1, 50, 200))
    return np.array([slopes.min(axis=2), slopes.max(axis=2)])


def slope_coverage() -> Iterator[Row]:
    """How often the 90 % intervals of M⁻ and M⁺ hold the truth, and their half-widths beside the true errors.

    Both are over the input's steepest slope. The error is that of the posterior median, at its 90 % quantile.
    """
    cases = [(STAND_IN, "bayes"), *((problem, "ml") for problem in (STAND_IN, *BEAMS, *OTHERS))]
    for problem, kind in cases:
        truth = true_extremes(problem)
        names = [name for name, each in zip(problem.inputs.names, truth[1] - truth[0], strict=True) if each.any()]
        truth = truth[:, [problem.inputs.names.index(name) for name in names]]
        held, widths, errors, alpha, undecided = [], [], [], [], []
        for seed in DESIGNS:
            options = {
                "draws": 50,
                "paths": 100,
                "hyperparameters": kind,
                "confidence": 0.9,
                "seed": seed,
                "progress": False,
            }
            found = quietly(uq.monotonicity, latin_runs(problem, seed), problem.inputs, **options)
            ends = [[each[name] for name in names] for each in (found.min_slope_interval, found.max_slope_interval)]
            low, high = np.moveaxis(ends, -1, 0)[..., None]
            medians = np.median([[each[name] for name in names] for each in (found.min_slope, found.max_slope)], -1)
            steepest = np.abs(truth).max(axis=(0, 2))[:, None]
            held.append((low <= truth) & (truth <= high))
            widths.append((high - low) / 2 / steepest)
            errors.append(np.abs(medians[..., None] - truth) / steepest)
            undecided.append(len(found.directions(confidence=0.95)) < len(names))
            if problem is STAND_IN:
                alpha += [found.alpha_interval[n][0] <= ALPHA[n] <= found.alpha_interval[n][1] for n in UNDECIDED]
        most = None if problem in OTHERS else 20
        yield Row(f"{problem.name}, {kind}: M⁻, M⁺ missed", 100 - 100 * np.mean(held), "nominal", 10, "%", most=most)
        yield Row("  half-width", np.mean(widths), "true error", np.quantile(errors, 0.9), "")
        if alpha:
            yield Row("  α of x4 and x6 missed", 100 - 100 * np.mean(alpha), "nominal", 10, "%")
        if problem in BEAMS:
            plain = [
                quietly(
                    uq.monotonicity, latin_runs(problem, seed), problem.inputs, kernel="matern52", draws=5, seed=seed
                )
                for seed in DESIGNS
            ]
            before = sum("undecided" in each.verdicts.values() for each in plain)
            yield Row("  of 20, with an input undecided", sum(undecided), "Matérn 5/2", before, "")


def refinement() -> Iterator[Row]:
    """30 more runs. Many points keep their own sampling from hiding the posterior variance of α."""
    options, found = {"points": 2000, "draws": 2, "paths": 500}, []
    for seed in DESIGNS[:10]:
        runs, candidates = latin_runs(STAND_IN, seed), STAND_IN.inputs.sample(20_000, "sobol", 1000 + seed)
        x = np.vstack([runs.x, candidates[greedy_minimax(candidates, 30, earlier=runs.x)[0]]])
        refined = quietly(
            uq.refine_monotonicity, STAND_IN.model, STAND_IN.inputs, runs=runs, budget=100, seed=seed, **options
        )
        filled = studied(uq.Runs(x, stand_in(x)), seed, **options)
        results = (
            refined,
            filled,
            studied(runs, seed, **options),
            studied(refined.runs, seed),
            studied(filled.runs, seed),
        )
        variances = [sum(result.alpha[name].var() for name in UNDECIDED) for result in results]
        errors = [sum((r.alpha[name].mean() - ALPHA[name]) ** 2 for name in UNDECIDED) for r in (refined, filled)]
        found.append([*variances, *errors])
    ours, filled, before, coarse, coarse_filled, error, filled_error = np.mean(found, axis=0)
    yield Row("variance of α, x4 and x6: 30 refined", ours, "30 space-filling", filled, "", most_ratio=0.5)
    yield Row("  the same", ours, "the first 70 runs", before, "")
    yield Row("  on the default 200 points", coarse, "30 space-filling", coarse_filled, "")
    yield Row("  true squared error", error, "30 space-filling", filled_error, "")


GROUPS = (monotonicity_verdicts, monotonicity_speed, slope_coverage, refinement)
