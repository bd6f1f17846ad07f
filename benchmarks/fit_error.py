"""How often the intervals of a workflow on a chaos or a kriging hold the true model's value, and how wide they are.

The studies are large, so that the fit's error is most of each interval. The first five problems are among those on
which the constants of the error model were set, and the last three are not. The baseline is the same interval on the
same values, without the fit's error.
"""

import functools
from collections.abc import Iterator

import numpy as np
import sensitivity_problems as problems
from chaos_and_indices import latin_runs, quietly
from rows import Row, timed
from scipy import stats
from sensitivity_problems import Problem

import otuq as uq

DESIGNS = range(20)
RARE = 1e-3


def lognormal(mean, cov):
    return uq.laws.lognormal(mean=mean, sd=cov * mean)


def crack_growth(x):
    a, c, s = x.T
    return 1 / (np.sqrt(a) * c * s**3)


def piston(x):
    mass, area, volume, spring, pressure, ambient, filling = x.T
    force, gas = pressure * area + 19.62 * mass - spring * volume / area, pressure * volume * ambient / filling
    swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * gas) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * gas / swept**2))


def column(x):
    moment, load, strength = x.T
    return moment / strength + (load / strength) ** 2


def preloaded_bolt(x):
    """The joint opens once the load passes the preload, and the bolt then takes all of it."""
    load, preload, share, offset = x.T
    return np.maximum(preload + share * load, load) * (1 + np.abs(offset))


def lock_in(x):
    """It triples past a threshold."""
    speed, frequency, drag = x.T
    return drag * speed**2 * (1 + 2 * (speed > 1.3 * frequency))


def resonance(x):
    ratio, damping, force = x.T
    return force / np.hypot(1 - ratio**2, 2 * damping * ratio)


def overflow(x):
    rain, area, capacity = x.T
    return np.maximum(rain * area - capacity, 0)


def inputs_of(*laws):
    return uq.Inputs({f"x{index}": law for index, law in enumerate(laws, 1)})


normal, gumbel = uq.laws.normal, uq.laws.gumbel
CRACK = Problem("crack growth", crack_growth, inputs_of(lognormal(1, 0.4), lognormal(1, 0.4), lognormal(1, 0.2)), 60)
PISTON_RANGES = [(30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (9e4, 1.1e5), (290, 296), (340, 360)]
PISTON = Problem("piston", piston, uq.Inputs(problems.uniform(*PISTON_RANGES)), 70)
COLUMN = Problem("column", column, inputs_of(gumbel(mean=1, sd=0.25), normal(mean=1, sd=0.2), lognormal(2, 0.15)), 30)
BOLT_LAWS = uq.laws.weibull(shape=2, scale=1), normal(mean=1, sd=0.1), lognormal(0.2, 0.2), normal(mean=0, sd=0.05)
BOLT = Problem("bolt", preloaded_bolt, inputs_of(*BOLT_LAWS), 60)
LOCK_IN = Problem("lock-in", lock_in, inputs_of(gumbel(mean=1, sd=0.2), lognormal(1, 0.05), lognormal(1, 0.1)), 100)
RESONANCE = Problem("resonance", resonance, uq.Inputs(problems.uniform((0.4, 1.3), (0.1, 0.2), (1, 2))), 80)
OVERFLOW = Problem(
    "overflow", overflow, inputs_of(gumbel(mean=1, sd=0.3), *problems.uniform((1, 2), (1, 2)).values()), 60
)
# Each problem, and the degree of its projection.
CASES = [
    (CRACK, 3),
    (problems.BOREHOLE, 2),
    (RESONANCE, 6),
    (OVERFLOW, 4),
    (LOCK_IN, 4),
    (PISTON, 3),
    (COLUMN, 3),
    (BOLT, 3),
]


@functools.cache
def truth(problem: Problem) -> dict:
    """From 2^21 points of a Sobol design, and SciPy's estimator of the indices."""
    y = problem.function(problem.inputs.sample(2**21, "sobol", 1000))
    laws = list(problem.inputs.laws.values())
    indices = stats.sobol_indices(func=lambda x: problem.function(x.T), n=2**18, dists=laws, rng=0)
    quantiles = dict(zip((0.9, 0.99, 1 - RARE), np.quantile(y, [0.9, 0.99, 1 - RARE]), strict=True))
    is_large = indices.total_order > 0.01
    return {"mean": y.mean(), "sd": y.std(), "total": indices.total_order[is_large], "is_large": is_large} | quantiles


def fitted(problem: Problem, kind: str, degree: int, seed: int):
    if kind == "projection":
        rule = "smolyak" if len(problem.inputs.names) > 4 else "tensor"
        return quietly(uq.chaos_by_projection, problem.model, problem.inputs, degree=degree, rule=rule, seed=seed)
    return quietly(getattr(uq, kind), latin_runs(problem, seed), problem.inputs, progress=False)


def intervals(model, problem: Problem, seed: int) -> dict[str, np.ndarray]:
    """For each figure, rows of the truth, the estimate and the two ends, in units that suit it."""
    true, inputs, options = truth(problem), problem.inputs, {"seed": seed, "progress": False}
    spread = quietly(uq.propagate, model, inputs, n=2**16, design="sobol", **options)
    common = quietly(uq.monte_carlo, model, inputs, above=true[0.9], n=50_000, **options)
    rare = quietly(uq.failure_probability, model, inputs, above=true[1 - RARE], cov=0.05, **options)
    indices = quietly(uq.sobol, model, inputs, n=2048, **options)
    totals = np.column_stack([list(indices.total.values()), list(indices.total_interval.values())])
    return {
        "mean": np.array([[true["mean"], spread.mean, *spread.mean_interval]]) / true["sd"],
        "sd": np.array([[true["sd"], spread.sd, *spread.sd_interval]]) / true["sd"],
        "99 % quantile": np.array([[true[0.99], spread.quantile(0.99), *spread.quantile_interval(0.99)]]) / true["sd"],
        "p = 0.1": np.array([[0.1, common.probability, *common.interval]]) / 0.1,
        f"p = {RARE:g}": np.array([[RARE, rare.probability, *rare.interval]]) / RARE,
        "total indices": np.column_stack([true["total"], totals[true["is_large"]]]),
    }


def without_its_error(fit) -> uq.Model:
    return uq.Model(lambda x: fit.values_at(x), vectorized=True)


def missed(rows: np.ndarray) -> float:
    return 100 * np.mean((rows[:, 0] < rows[:, 2]) | (rows[:, 0] > rows[:, 3]))


def coverage(kind: str) -> Iterator[Row]:
    """Widths and errors are in sds of the output, in multiples of the probability, or in shares of the variance."""
    for problem, degree in CASES:
        fits = [fitted(problem, kind, degree, seed) for seed in DESIGNS]
        ours = [intervals(fit, problem, seed) for seed, fit in enumerate(fits)]
        plain = [intervals(without_its_error(fit), problem, seed) for seed, fit in enumerate(fits)]
        for figure in ours[0]:
            rows, baseline = (np.vstack([each[figure] for each in found]) for found in (ours, plain))
            name, errors = f"{kind}, {problem.name}, {figure}", np.abs(rows[:, 1] - rows[:, 0])
            yield Row(f"{name}: missed", missed(rows), "sampling error alone", missed(baseline), "%", most=10)
            half_width = np.median(rows[:, 3] - rows[:, 2]) / 2
            yield Row(f"{name}: half-width", half_width, "95 % of errors under", np.quantile(errors, 0.95), "")


def chaos_error() -> Iterator[Row]:
    yield from coverage("chaos")


def kriging_error() -> Iterator[Row]:
    yield from coverage("kriging")


def projection_error() -> Iterator[Row]:
    yield from coverage("projection")


def fit_error_cost() -> Iterator[Row]:
    problem, threshold = problems.BOREHOLE, truth(problems.BOREHOLE)[0.99]
    calls = {
        "propagate, 1e6 points": functools.partial(uq.propagate, n=10**6),
        "monte_carlo, 1e6 points": functools.partial(uq.monte_carlo, above=threshold, n=10**6),
        "sobol, 1.3e6 points": functools.partial(uq.sobol, n=2**17),
    }
    for kind in ("chaos", "kriging"):
        fit = fitted(problem, kind, 0, 0)
        for name, call in calls.items():
            both = (
                functools.partial(quietly, call, model, problem.inputs, seed=0, progress=False)
                for model in (fit, without_its_error(fit))
            )
            ours, plain = timed(*both, repeats=3)
            yield Row(f"{kind}: {name}", ours, "without the fit's error", plain, most_ratio=3)


GROUPS = [chaos_error, kriging_error, projection_error, fit_error_cost]
