import math

import numpy as np
import pytest
from cases import assert_covers, ignoring_warnings, seeds
from scipy import optimize, stats

import otuq as uq
from otuq import laws

VALUES = stats.norm(10, 2).rvs(50, random_state=0)
MEAN, SD = VALUES.mean(), VALUES.std(ddof=1)
THRESHOLD = MEAN + 2.5 * SD


@pytest.fixture(scope="module")
def inputs():
    return uq.Inputs({"x": laws.fit(VALUES, families=["normal"]), "idle": laws.uniform(low=0, high=1)})


def exact_tail_interval():
    """For a normal sample, √n (t - mean) / sd follows a noncentral Student law, which gives both ends."""

    def end(level):
        index = optimize.brentq(lambda beta: stats.nct.cdf(2.5 * math.sqrt(50), 49, beta * math.sqrt(50)) - level, 1, 4)
        return stats.norm.sf(index)

    return end(0.025), end(0.975)


@pytest.mark.parametrize(
    ("workflow", "options"),
    [
        (uq.monte_carlo, {"n": 200_000}),
        (uq.failure_probability, {"cov": 0.03}),
        (uq.failure_probability, {"method": "kriging"}),
        (uq.active_kriging, {}),
        (uq.importance_sampling, {"n": 3000}),
        (uq.subset_simulation, {"n_per_level": 10_000}),
        (uq.adaptive_importance_sampling, {}),
        (uq.monotone_monte_carlo, {"directions": {"x": 1, "idle": 1}, "n": 200_000, "budget": 60}),
        (uq.sorm, {}),
    ],
)
def test_the_interval_of_a_normal_tail_is_that_of_the_noncentral_student_law(inputs, workflow, options):
    seed = {} if workflow is uq.sorm else {"seed": 0}
    with ignoring_warnings():
        found = workflow("x + 1e-6 * idle", inputs, above=THRESHOLD, **options, **seed)
    # Ten of the 400 laws lie beyond an end, and the interval spans a factor of 30.
    assert np.log(found.data_interval) == pytest.approx(np.log(exact_tail_interval()), abs=0.3)
    assert "few data" in found.answer()
    assert found.to_dict()["data_interval"] == list(found.data_interval)


def test_the_interval_of_a_normal_quantile_is_the_tolerance_interval(inputs):
    summary = uq.propagate("x", inputs, n=50_000, seed=0)
    factors = stats.nct.ppf([0.025, 0.975], 49, stats.norm.ppf(0.95) * math.sqrt(50)) / math.sqrt(50)
    assert summary.data_interval(0.95) == pytest.approx(MEAN + factors * SD, abs=0.06 * SD)
    assert summary.data_interval(1 - 1e-6)[1] == math.inf
    assert "few data" in summary.answer()


def test_stated_laws_have_no_data_interval():
    stated = uq.Inputs({"x": laws.fit(VALUES, families=["normal"], predictive=False)})
    results = [uq.monte_carlo("x", stated, above=12, seed=0), uq.form("x", stated, above=12)]
    assert [(each.data_interval, "data" in str(each)) for each in results] == [(None, False)] * 2
    assert uq.propagate("x", stated, seed=0).data_interval(0.5) is None


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("truth", "size"), [(stats.gumbel_r(100, 15), 30), (stats.genextreme(-0.15, 10, 2), 30), (stats.lognorm(0.3), 200)]
)
@pytest.mark.grid
def test_it_holds_the_true_tail(truth, size):
    held = []
    for seed in seeds(40):
        with ignoring_warnings():
            inputs = uq.Inputs({"x": laws.fit(truth.rvs(size, random_state=seed))})
            low, high = uq.failure_probability("x", inputs, above=truth.isf(1e-3), seed=seed).data_interval
        held.append(low < 1e-3 < high)
    assert_covers(held, 0.9)


@pytest.mark.statistical
@pytest.mark.slow
def test_it_counts_the_error_of_a_fitted_copula():
    # The sd of a - b is sqrt(2 - 2ρ), so this tail turns on the correlation more than on the margins.
    truth, held = stats.norm.sf(2.5), []
    for seed in seeds(40):
        a, b = np.random.default_rng(seed).multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]], 60).T
        with ignoring_warnings():
            inputs = uq.fit_inputs({"a": a, "b": b}, families=["normal"], copula="normal").inputs
            low, high = uq.failure_probability("a - b", inputs, above=2.5 * math.sqrt(0.2), seed=seed).data_interval
        held.append(low < truth < high)
    assert_covers(held, 0.9)


def test_a_law_that_follows_its_values_has_the_binomial_interval():
    values = np.concatenate([stats.norm(0).rvs(360, random_state=0), stats.norm(8).rvs(40, random_state=1)])
    with ignoring_warnings():
        found = uq.monte_carlo("x", uq.Inputs({"x": laws.fit(values)}), above=4, n=50_000, seed=0)
    assert found.data_interval == pytest.approx(stats.beta.interval(0.95, 40, 360), abs=0.012)


def test_inputs_that_share_one_fit_err_together(inputs):
    four = uq.Inputs(dict.fromkeys("abcd", inputs.laws["x"]))
    found = uq.propagate("a + b + c + d", four, n=20_000, seed=0).data_interval(0.5)
    assert found == pytest.approx(stats.t.interval(0.95, 49, 4 * MEAN, 4 * SD / math.sqrt(50)), abs=0.15 * SD)


@pytest.mark.parametrize("sign", [1, -1])
def test_columns_that_were_measured_together_err_together(sign):
    a, b = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 60).T
    inputs = uq.fit_inputs({"a": a, "b": b}, families=["normal"], copula="normal").inputs
    width = np.ptp(uq.propagate(f"a + {sign} * b", inputs, n=20_000, seed=0).data_interval(0.5))
    # Independent errors would give 0.75 and 2.2 times this width.
    assert width == pytest.approx(np.ptp(stats.t.interval(0.95, 59, 0, stats.sem(a + sign * b))), rel=0.2)
