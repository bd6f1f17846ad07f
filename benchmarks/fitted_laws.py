"""Fitted laws: how their tails compare with the truth over many samples, and how fast they are."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from rows import Row, timed
from scipy import stats

import otuq as uq

SAMPLES = 100


class Case(NamedTuple):
    """Samples of `size` values from `truth`, and a `tail` to predict: the upper one, or the lower if it is negative."""

    family: str
    truth: Any
    size: int
    tail: float

    def label(self, size: int) -> str:
        return f"{self.family}, {size} values, {'upper' if self.tail > 0 else 'lower'} {abs(self.tail):g}"

    def ratios(self, size: int, samples: int = SAMPLES, **options: Any) -> np.ndarray:
        """The fitted probability of the tail over the true one, for each sample."""
        with warnings.catch_warnings(action="ignore", category=uq.UQWarning):
            laws = [
                uq.as_law(uq.laws.fit(self.truth.rvs(size, random_state=seed), **options)) for seed in range(samples)
            ]
        if self.tail > 0:
            return np.array([law.sf(self.truth.isf(self.tail)) for law in laws]) / self.tail
        return np.array([law.cdf(self.truth.ppf(-self.tail)) for law in laws]) / -self.tail


CASES = (
    Case("gumbel", stats.gumbel_r(1013, 558), 30, 1e-3),
    Case("normal", stats.norm(30, 5), 30, 1e-3),
    Case("gamma", stats.gamma(4), 50, 1e-3),
    Case("weibull", stats.weibull_min(8), 40, -1e-4),
    Case("lognormal", stats.lognorm(0.2), 40, -1e-4),
)
# Truths that no default family holds, or that the priors are against.
OTHERS = (
    Case("student(5)", stats.t(5), 30, 1e-3),
    Case("GEV of shape 0.15", stats.genextreme(-0.15, 10, 2), 50, 1e-3),
    Case("log-logistic", stats.fisk(6), 50, 1e-3),
    Case("triangular", stats.triang(0.3, 1, 4), 50, 1e-3),
)


def fitted_tails() -> Iterator[Row]:
    for case, size in [(case, case.size) for case in (*CASES, *OTHERS)] + [(CASES[0], 200)]:
        ours, single = (100 * np.mean(case.ratios(size, predictive=each) < 0.01) for each in (True, False))
        most = 3 if case in CASES else None
        yield Row(f"fit, 100 times too low: {case.label(size)}", ours, "the single best fit", single, "%", most=most)


def fitted_medians() -> Iterator[Row]:
    for case in CASES:
        ours, named = (np.median(case.ratios(200, families=families)) for families in (None, [case.family]))
        # The target is for the Gumbel law. 200 values seldom tell a normal, gamma or lognormal one from a heavier law.
        most = 30 if case is CASES[0] else None
        name = f"fit, error of the median: {case.label(200)}"
        yield Row(name, 100 * abs(ours - 1), "with the true family named", 100 * abs(named - 1), "%", most=most)


def fit_speed() -> Iterator[Row]:
    values = CASES[0].truth.rvs(100_000, random_state=0)
    many, few = timed(lambda: uq.laws.fit(values), lambda: uq.laws.fit(values[:1000]))
    yield Row("fit, 100,000 values", many, "1,000 values", few, most_ratio=10)
    fitted, single = (uq.Inputs({"Q": uq.laws.fit(values[:30], predictive=each)}) for each in (True, False))
    ours, theirs = timed(lambda: fitted.sample(1_000_000, seed=0), lambda: single.sample(1_000_000, seed=0))
    yield Row("fit, 1e6 draws of the predictive law", ours, "the single best fit", theirs, most=1)


def fit_inputs_speed() -> Iterator[Row]:
    def table(rows: int) -> dict[str, np.ndarray]:
        scores = np.random.default_rng(0).multivariate_normal(np.zeros(20), (np.eye(20) + 1) / 2, rows)
        return {f"x{index}": np.exp(0.3 * z) if index % 2 else z for index, z in enumerate(scores.T)}

    with warnings.catch_warnings(action="ignore", category=uq.UQWarning):
        many, few = timed(*(lambda rows=rows: uq.fit_inputs(table(rows)) for rows in (10_000, 1000)), repeats=1)
        (one,) = timed(lambda: uq.laws.fit(table(1000)["x1"]), repeats=3)
    yield Row("fit_inputs, 20 columns of 1,000", few, "laws.fit, one column", one, most=15)
    yield Row("  of 10,000", many, "of 1,000", few, most_ratio=10)


def data_intervals() -> Iterator[Row]:
    """How often the data interval of `failure_probability` misses the true tail, against its sampling interval."""
    for case, size in itertools.product((*CASES, OTHERS[1], OTHERS[2]), (30, 200)):
        event = {"above": case.truth.isf(case.tail)} if case.tail > 0 else {"below": case.truth.ppf(-case.tail)}
        misses = []
        for seed in range(SAMPLES):
            with warnings.catch_warnings(action="ignore", category=uq.UQWarning):
                inputs = uq.Inputs({"x": uq.laws.fit(case.truth.rvs(size, random_state=seed))})
                found = uq.failure_probability("x", inputs, seed=seed, **event)
            intervals = found.data_interval or (0, 0), found.interval
            misses.append([not low <= abs(case.tail) <= high for low, high in intervals])
        ours, sampling = 100 * np.mean(misses, axis=0)
        # The log-logistic law is in no family.
        most = None if case is OTHERS[2] else 10
        yield Row(f"data_interval misses: {case.label(size)}", ours, "interval", sampling, "%", most=most)


GROUPS = (fitted_tails, fitted_medians, fit_speed, fit_inputs_speed, data_intervals)
