"""The estimators of the talk, and their intervals."""

import numpy as np
import pytest
from cases import assert_covers, seeds
from monotone_cases import linear, orthants, talk
from scipy import optimize, stats


def test_the_uniform_estimate_maximises_the_likelihood_of_the_talk():
    problem = orthants(np.random.default_rng(0), 3, 0.01)
    result = problem.bounds(budget=100, strategy="uniform", audit=0, seed=0)
    x, history = result.runs.x, result.history
    drawn = np.flatnonzero(np.ptp(x, axis=1) > 0)  # the first runs are on the diagonal
    lower, upper, fails = history.lower[drawn - 1], history.upper[drawn - 1], result.runs.y[drawn] == 0

    def misfit(p):
        return -stats.bernoulli.logpmf(fails, (p - lower) / (upper - lower)).sum()

    best = optimize.minimize_scalar(misfit, bounds=(result.lower, result.upper), options={"xatol": 1e-12}).x
    assert result.probability == pytest.approx(best, rel=1e-6)
    assert result.fisher_information == pytest.approx(np.sum(1 / ((best - lower) * (upper - best))), rel=1e-5)
    assert [2 * (misfit(end) - misfit(best)) for end in result.interval] == pytest.approx([stats.chi2(1).ppf(0.95)] * 2)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("strategy", "batch", "confidence"), [("uniform", 3, 0.95), ("uniform", 20, 0.8), ("importance", 10, 0.8)]
)
def test_a_confidence_interval_covers_at_its_level(strategy, batch, confidence):
    options = {"budget": 116, "strategy": strategy, "batch": batch, "confidence": confidence}
    results = [talk(3, 1e-3).bounds(seed=seed, **options) for seed in seeds(80)]
    results = [result for result in results if result.confidence == confidence]
    assert len(results) > 7 / 8 * len(seeds(80))
    assert_covers([result.interval[0] <= 1e-3 <= result.interval[1] for result in results], confidence, exactly=True)


@pytest.mark.statistical
@pytest.mark.slow
def test_the_first_importance_estimator_is_unbiased_and_its_variance_is_right():
    problem = talk(2, 1e-2)
    results = [problem.bounds(budget=70, batch=8, strategy="importance", seed=seed) for seed in range(100)]
    estimates, variances = np.transpose([list(result.estimators["first"].values()) for result in results])
    assert stats.ttest_1samp(estimates, 1e-2).pvalue > 1e-4
    assert 0.5 < variances.mean() / estimates.var() < 2


def test_the_second_importance_estimator_says_that_few_runs_bias_it():
    result = talk(2, 1e-2).bounds(strategy="importance", budget=30, seed=0)
    assert "random number of draws, which biases it" in result.warnings[0]


def test_a_likelihood_without_a_peak_gives_no_variance():
    problem = linear(np.random.default_rng(0), 8, 1e-9)
    result = problem.bounds(strategy="uniform", budget=40, seed=0)
    assert (result.probability, result.variance, result.fisher_information) == (result.lower, None, None)
    assert "the estimate is only that bound" in result.warnings[-1]
