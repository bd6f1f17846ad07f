"""The benchmarks of `monotone_bounds` and `monotone_quantile`."""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor

import moocore
import numpy as np
from broken_assumptions import KINDS, broken
from monotone_problems import ROUGH, talk
from rows import Row, timed
from scipy import special

import otuq as uq
from otuq.monotone.volumes import split_cube

# (upper - lower) / p by the number of inputs, after 200 and 1,000 runs.
MOST_WIDTHS = {2: (0.11, 0.022), 3: (0.75, 0.32), 4: (1.6, 0.72), 5: (2.4, 1.15), 6: (3.3, 1.5)}
MOST_WIDENING = 1.15
MOST_QUANTILE_ERRORS = {2: 1, 3: 9, 4: 25}
MOST_RMS_ERRORS = {2: 0.025, 3: 0.14, 4: 0.30}


def over_seeds(count: int, trial: Callable, *arguments, **options) -> np.ndarray:
    """One row for each seed from 0."""
    with ProcessPoolExecutor(initializer=warnings.simplefilter, initargs=("ignore", uq.UQWarning)) as pool:
        return np.array(list(pool.map(functools.partial(trial, *arguments, **options), range(count))))


def width(make: Callable, dimension: int, p: float, budget: int, seed: int, **options) -> float:
    result = make(dimension, p).bounds(budget, seed, **options)
    assert result.lower <= p <= result.upper, "a false bound"
    return (result.upper - result.lower) / p


def median_width(seeds: int, *arguments, **options) -> float:
    return np.median(over_seeds(seeds, width, *arguments, **options))


def monotone_widths() -> Iterator[Row]:
    for runs, dimension, p in itertools.product((200, 1000), MOST_WIDTHS, (1e-2, 1e-3, 1e-4)):
        median = functools.partial(median_width, 4, talk, dimension, p, runs)
        name = f"width, d={dimension}, p={p:g}, {runs} runs"
        most = MOST_WIDTHS[dimension][runs == 1000]
        ours = median()
        yield Row(name, ours, "no audit", median(audit=0), "p", most_ratio=MOST_WIDENING, most=most)
        if p == 1e-3:
            yield Row("  the same", ours, '"uniform"', median(strategy="uniform"), "p")
            ours, unaudited = median(is_yes_no=True), median(is_yes_no=True, audit=0)
            yield Row("  yes/no", ours, "no audit", unaudited, "p", most_ratio=MOST_WIDENING, most=most)


def monotone_rough() -> Iterator[Row]:
    for make, dimension in itertools.product(ROUGH, (2, 4, 6)):
        median = functools.partial(median_width, 6, make, dimension, 1e-3, 200)
        uniform = median(strategy="uniform")
        for is_yes_no in (False, True):
            name = f"width, {make.__name__}, d={dimension}{', y/n' if is_yes_no else ''}"
            ours = median(is_yes_no=is_yes_no)
            yield Row(name, ours, '"uniform"', uniform, "p", most_ratio=1)
            yield Row(
                "  the same", ours, "no audit", median(is_yes_no=is_yes_no, audit=0), "p", most_ratio=MOST_WIDENING
            )


def is_false(kind: str, workflow: str, seed: int, **options) -> tuple[bool, bool]:
    """Whether the call ends with bounds that exclude the truth, and whether it refuses."""
    problem = broken(kind, seed)
    try:
        if workflow == "quantile":
            result, truth = problem.quantile(200, seed, **options), problem.threshold
        else:
            result, truth = problem.bounds(200, seed, is_yes_no=seed % 2 == 1, **options), problem.probability
    except uq.NotMonotoneError:
        return False, True
    return not result.lower <= truth <= result.upper, False


def monotone_audit() -> Iterator[Row]:
    """Models that break the assumption. Every other one says only yes or no, except for the quantile."""
    for workflow, count in (("probability", 60), ("quantile", 50)):
        totals = []
        for kind in KINDS:
            false, refused = 100 * over_seeds(count, is_false, kind, workflow).mean(axis=0)
            unaudited = 100 * over_seeds(count, is_false, kind, workflow, audit=0).mean(axis=0)
            totals.append((false, unaudited[0]))
            yield Row(f"{workflow}, {kind}: false", false, "no audit", unaudited[0], "%")
            yield Row("  refused", refused, "no audit", unaudited[1], "%")
        false, unaudited = np.mean(totals, axis=0)
        yield Row(f"{workflow}, {count * len(KINDS)} models: false", false, "no audit", unaudited, "%", most=2)


def quantile_errors(dimension: int, level: float, seed: int) -> tuple[float, float]:
    """In per cent: that of the further bound, then that of the upper bound from as many random runs."""
    problem = talk(dimension, level)
    result, truth = problem.quantile(1000, seed), problem.threshold
    assert result.lower <= truth <= result.upper, "a false bound"
    x = problem.inputs.sample(1000, seed=seed)
    table = uq.Runs(x, problem.code(x), problem.inputs.names)
    plain = uq.monotone_quantile(table, problem.inputs, level=level, directions=problem.directions, seed=seed)
    return 100 * max(result.upper / truth - 1, 1 - result.lower / truth), 100 * (plain.upper / truth - 1)


def monotone_quantiles() -> Iterator[Row]:
    for (dimension, most), level in itertools.product(MOST_QUANTILE_ERRORS.items(), (1e-2, 1e-3)):
        ours, plain = over_seeds(4, quantile_errors, dimension, level).T
        name = f"quantile {level:g}, d={dimension}, worst bound"
        yield Row(name, ours.max(), "1,000 random runs", np.median(plain), "%", most=most)


def estimate(dimension: int, strategy: str, seed: int) -> tuple[float, bool]:
    """The relative error, and whether the interval missed. As in the talk, all 200 runs go to the estimator."""
    result = talk(dimension, 1e-3).bounds(200, seed, strategy=strategy, audit=0)
    return result.probability / 1e-3 - 1, not result.interval[0] <= 1e-3 <= result.interval[1]


def monotone_estimates() -> Iterator[Row]:
    plain = np.random.default_rng(0).binomial(200, 1e-3, 100_000) / 200 / 1e-3 - 1
    for strategy, (dimension, most) in itertools.product(("uniform", "importance"), MOST_RMS_ERRORS.items()):
        errors, misses = over_seeds(400, estimate, dimension, strategy).T
        name = f'"{strategy}", d={dimension}'
        has_target = strategy == "uniform"
        ours, theirs = (np.sqrt(np.mean(each**2)) for each in (errors, plain))
        yield Row(f"{name}: RMS error", ours, "plain sampling", theirs, "p", most=most if has_target else None)
        yield Row(f"{name}: misses", 100 * misses.mean(), "stated", 5, "%", most=8 if has_target else None)


def on_a_boundary(dimension: int) -> np.ndarray:
    """1,000 points of the cube on a plane of Gaussian space, beyond which the probability is 1e-3."""
    z = np.random.default_rng(0).normal(size=(1000, dimension))
    return special.ndtr(z - z.mean(axis=1, keepdims=True) + special.ndtri(1e-3) / np.sqrt(dimension))


def monotone_speed() -> Iterator[Row]:
    for dimension in (2, 4, 6):
        problem = talk(dimension, 1e-3)
        long, short = timed(*(functools.partial(problem.bounds, runs, 0) for runs in (1000, 200)), repeats=1)
        yield Row(f"1,000 runs, d={dimension}", long, "200 runs", short, most_ratio=15)
    six, fifteen = on_a_boundary(6), on_a_boundary(15)
    for is_below, name, sign, origin in ((True, "lower", -1, 0), (False, "upper", 1, 1)):
        *ours, baseline = timed(
            *(functools.partial(split_cube, points, is_below) for points in (six, fifteen)),
            functools.partial(moocore.hypervolume, sign * six, ref=origin),
        )
        yield Row(f"{name} volume, 1,000 points, d=6", ours[0], "moocore, d=6", baseline, most_ratio=1)
        yield Row("  d=15", ours[1], "moocore, d=6", baseline, most_ratio=10)


GROUPS = (monotone_speed, monotone_widths, monotone_rough, monotone_audit, monotone_quantiles, monotone_estimates)
