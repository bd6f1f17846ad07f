import math

import numpy as np
import openturns as ot
import pytest
from cases import assert_covers, normals, uniforms
from scipy import stats

import otuq as uq


@pytest.mark.statistical
def test_the_index_of_a_normal_sum_has_its_closed_form():
    # For a correlation ρ between the input and the output, it is (3 / π) asin((1 + ρ²) / 2) - 1 / 2.
    result = uq.cdf_sensitivity(uq.simulate("a + 2 * b", normals("a", "b"), n=2**16, design="sobol", seed=0), seed=0)
    expected = {name: 3 / math.pi * math.asin((1 + share) / 2) - 0.5 for name, share in {"a": 0.2, "b": 0.8}.items()}
    assert result.cvm == pytest.approx(expected, abs=0.005)


def test_kolmogorov_distances_are_those_of_scipy_on_each_slice():
    runs = uq.simulate("a * b", normals("a", "b"), n=120, seed=0)
    slices = np.split(runs.y[np.argsort(runs["a"])], 4)
    expected = np.mean([stats.ks_2samp(each, runs.y, method="asymp").statistic for each in slices])
    assert uq.cdf_sensitivity(runs, slices=4).ks["a"] == pytest.approx(expected)


def test_a_discrete_input_that_settles_a_yes_or_no_output_has_the_index_1():
    runs = uq.simulate("a > 0", uq.Inputs({"a": ot.Bernoulli(0.1), "b": ot.Normal(), "k": 1}), n=500, seed=0)
    result = uq.cdf_sensitivity(runs, seed=0)
    assert (result.cvm["a"], result.slices) == (pytest.approx(1), {"a": 2, "b": 11})


@pytest.mark.statistical
@pytest.mark.parametrize("n", [60, 6000])
def test_an_input_without_effect_stays_under_the_noise_as_often_as_stated(n):
    source, names = np.random.default_rng(0), [f"x{i}" for i in range(25)]
    tables = (uq.Runs(source.random((n, 25)), source.standard_cauchy(n), names) for _ in range(16))
    results = [uq.cdf_sensitivity(runs, slices=4, seed=seed) for seed, runs in enumerate(tables)]
    assert_covers([r.cvm[name] <= r.cvm_noise[name] for r in results for name in names], 0.95, exactly=True)
    assert_covers([r.ks[name] <= r.ks_noise[name] for r in results for name in names], 0.95, exactly=True)


def test_an_effect_on_the_spread_alone_is_seen_whatever_the_scale_of_the_output():
    runs = uq.simulate({"y": "a^2 * (b - 0.5)", "z": "exp(30 * y)"}, uniforms("a", "b"), n=1000, seed=0)
    result = uq.cdf_sensitivity(runs, seed=0)
    assert result.cvm["a"]["y"] > 3 * result.cvm_noise["a"]["y"]
    assert result.ks["a"]["y"] == result.ks["a"]["z"]


def test_too_few_runs_or_too_many_slices_are_refused():
    with pytest.raises(uq.InputError, match="at least 20 finished runs"):
        uq.cdf_sensitivity(uq.Runs(range(10), range(10)))
    with pytest.raises(uq.InputError, match="at most 6 for 30 runs"):
        uq.cdf_sensitivity(uq.Runs(range(30), range(30)), slices=7)
