"""Intervals on moments and on correlations: how often they miss, and how wide they are beside the true error."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from rows import Row
from scipy import stats

import otuq as uq

SAMPLES = 1000
CORRELATION_SAMPLES = 400
RUNS = 100
MOST_MISSES = 8
# The weights of the intervals were set on laws like the first eight, and not on the others.
OUTPUTS = {
    "normal": stats.norm(),
    "lognormal(0.5)": stats.lognorm(0.5),
    "lognormal(1)": stats.lognorm(1),
    "lognormal(1.5)": stats.lognorm(1.5),
    "lognormal(2)": stats.lognorm(2),
    "exponential": stats.expon(),
    "Student(4)": stats.t(4),
    "Pareto(4)": stats.pareto(4),
    "Weibull(0.6)": stats.weibull_min(0.6),
    "Fréchet(5)": stats.invweibull(5),
    "inverse gamma(6)": stats.invgamma(6),
    "Gumbel of minima": stats.gumbel_l(),
    "normal-inverse Gaussian": stats.norminvgauss(0.8, 0.3),
}
MODELS: dict[str, tuple[Any, Callable[..., Any]]] = {
    "linear with noise": (stats.norm(), lambda a, b, c, noise: 2 * a + b + noise),
    "exp(a / 2) + b": (stats.norm(), lambda a, b, c, noise: np.exp(a / 2) + b),
    "exp(a) + b": (stats.norm(), lambda a, b, c, noise: np.exp(a) + b),
    "a + b + a b": (stats.norm(), lambda a, b, c, noise: a + b + a * b),
    "a / (b c³)": (stats.lognorm(0.15), lambda a, b, c, noise: a / (b * c**3)),
    "a b": (stats.lognorm(0.3), lambda a, b, c, noise: a * b),
    "a + a³ / 10 + b": (stats.norm(), lambda a, b, c, noise: a + a**3 / 10 + b),
    "a + b + a² c": (stats.uniform(), lambda a, b, c, noise: a + b + a**2 * c),
}


def misses_and_width(
    name: str, estimates: Any, ends: Any, truth: Any, most: float | None = MOST_MISSES
) -> Iterator[Row]:
    """The last axis of each array is for the inputs, of which the worst is reported."""
    low, high = np.moveaxis(ends, 1, 0)
    misses = 100 * np.mean((truth < low) | (truth > high), axis=0).max()
    yield Row(f"{name}: misses", misses, "stated", 5, "%", most=most)
    widths = np.median(high - low, axis=0)
    errors = np.ptp(np.quantile(estimates, [0.025, 0.975], axis=0), axis=0)
    worst = np.argmax(widths / errors)
    yield Row(f"{name}: median width", widths.flat[worst], "range of 95 % of the estimates", errors.flat[worst], "")


def moment_intervals() -> Iterator[Row]:
    for name, law in OUTPUTS.items():
        with warnings.catch_warnings(action="ignore", category=uq.UQWarning):
            results = [
                uq.summarize(uq.Runs(np.arange(RUNS), law.rvs(RUNS, random_state=seed))) for seed in range(SAMPLES)
            ]
        quiet = [result for result in results if not result.warnings]
        for field, truth in (("mean", law.mean()), ("sd", law.std())):
            estimates = np.array([getattr(result, field) for result in results])
            ends = np.array([getattr(result, f"{field}_interval") for result in quiet])
            label = f"{field} of {name}, n = {RUNS}, {len(quiet) / SAMPLES:.0%} with no warning"
            # Under the widest lognormal law, the runs that carry half of the variance come once in 30,000.
            yield from misses_and_width(label, estimates, ends, truth, None if name == "lognormal(2)" else MOST_MISSES)


def correlated(law: Any, model: Callable[..., Any], n: int, seed: int, **options: Any) -> Any:
    x = law.rvs((n, 4), random_state=seed)
    with warnings.catch_warnings(action="ignore", category=uq.UQWarning):
        return uq.correlations(uq.Runs(x[:, :3], model(*x.T)), seed=seed, progress=False, **options)


def correlation_intervals() -> Iterator[Row]:
    for name, (law, model) in MODELS.items():
        run = functools.partial(correlated, law, model)
        truths = run(2_000_000, SAMPLES, bootstrap=0)
        results = [run(RUNS, seed, bootstrap=100) for seed in range(CORRELATION_SAMPLES)]
        for measure in ("pcc", "residual_correlation", "scc"):
            estimates = np.array([list(getattr(result, measure).values()) for result in results])
            ends = np.array([np.transpose(list(result.intervals[measure].values())) for result in results])
            truth = np.array(list(getattr(truths, measure).values()))
            yield from misses_and_width(f"{measure} of {name}, n = {RUNS}", estimates, ends, truth)


GROUPS = (moment_intervals, correlation_intervals)
