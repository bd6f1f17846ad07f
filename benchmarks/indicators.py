"""Monotonicity indicators, on a stand-in for the code of Bect and others, which is not public."""

from collections.abc import Iterator

import numpy as np
from chaos_and_indices import latin_runs, quietly
from rows import Row, timed
from scipy.spatial.distance import cdist
from sensitivity_problems import Problem, uniform

import otuq as uq
from otuq.monotone.indicators.minimax import covering

DESIGNS = range(20)
VERDICTS = ["rising", "falling", "rising", "not monotone", "without effect", "not monotone", "falling"]
ALPHA = {"x1": 1, "x2": 0, "x3": 1, "x4": 0.5, "x6": 0.925, "x7": 0}
UNDECIDED = ("x4", "x6")


def stand_in(x):
    x1, x2, x3, x4, _, x6, x7 = x.T
    curved = 0.5 * np.sin(2 * np.pi * x4) + 2 * (x6 - 0.15 * x3) ** 2
    return np.exp(x1) * (1 + x3) - 2 * np.log(1 + 2 * x2) + curved - x7 / (1 + x1)


def true_slopes(x):
    """Along the six inputs that have an effect, by complex steps, which are exact."""
    return np.array([stand_in(x + 1e-30j * np.eye(7)[int(name[1]) - 1]).imag * 1e30 for name in ALPHA])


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
    ours, furthest = timed(lambda: uq.minimax_subset(candidates, n=70), lambda: covering(candidates, 70, False))
    yield Row("minimax_subset, 70 of 100,000", ours, "furthest point", furthest, most=10)
    subsets = (uq.minimax_subset(candidates, n=70), covering(candidates, 70, False)[0])
    fills = [cdist(candidates, candidates[rows]).min(axis=1).max() for rows in subsets]
    yield Row("  its fill distance", fills[0], "furthest point", fills[1], "")


def slope_coverage() -> Iterator[Row]:
    """How often the 90 % intervals of M⁻ and M⁺ hold the truth, over the six inputs that have an effect."""
    corners = np.stack(np.meshgrid(*[[0, 0.5, 1]] * 7), axis=-1).reshape(-1, 7)
    over_the_cube = np.array([true_slopes(corners).min(axis=1), true_slopes(corners).max(axis=1)])
    for kind in ("ml", "bayes"):
        held = []
        for seed in DESIGNS:
            found = studied(latin_runs(STAND_IN, seed), seed, draws=40, hyperparameters=kind, confidence=0.9)
            ends = [[each[name] for name in ALPHA] for each in (found.min_slope_interval, found.max_slope_interval)]
            low, high = np.moveaxis(ends, -1, 0)
            slopes = true_slopes(STAND_IN.inputs.sample(200 * 50, "sobol", 1000 + seed)).reshape(6, 50, 200)
            on_points = np.array([slopes.min(axis=2), slopes.max(axis=2)])
            alpha = [
                found.alpha_interval[name][0] <= ALPHA[name] <= found.alpha_interval[name][1] for name in UNDECIDED
            ]
            is_held = (low[..., None] <= on_points) & (on_points <= high[..., None])
            is_beyond = np.mean([high[0, :, None] < on_points[0], low[1, :, None] > on_points[1]])
            held.append(
                [is_beyond, is_held.mean(), np.mean((low <= over_the_cube) & (over_the_cube <= high)), np.mean(alpha)]
            )
        titles = (f"{kind}: M⁻ and M⁺ of 200 points", "  those of the whole cube", "  α of x4 and x6")
        beyond, *shares = np.mean(held, axis=0)
        for title, share in zip(titles, shares, strict=True):
            yield Row(title, 100 * share, "nominal", 90, "%")
        yield Row("  intervals wholly too extreme", 100 * beyond, "nominal", 5, "%")


def refinement() -> Iterator[Row]:
    """30 more runs. Many points keep their own sampling from hiding the posterior variance of α."""
    options, found = {"points": 2000, "draws": 2, "paths": 500}, []
    for seed in DESIGNS[:10]:
        runs, candidates = latin_runs(STAND_IN, seed), STAND_IN.inputs.sample(20_000, "sobol", 1000 + seed)
        x = np.vstack([runs.x, candidates[covering(candidates, 30, earlier=runs.x)[0]]])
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
