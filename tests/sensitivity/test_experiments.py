"""What the designs of sensitivity analysis share: noise, failed runs, and outputs that have no indices."""

import math

import numpy as np
import openturns as ot
import pytest
from cases import assert_covers, ignoring_warnings, normals, on_arrays, seeds, uniforms
from sensitivity_cases import centred

import otuq as uq
from otuq.sensitivity.experiments import impossible_shares, share_intervals

INPUTS = uq.Inputs(dict.fromkeys("abc", uq.laws.uniform(low=-1, high=1)))
VARIANCE = 11 / 12
FIRST, TOTAL, SHAPLEY = (dict(zip("abc", (share / 11, share / 11, 0), strict=True)) for share in (4, 7, 5.5))
# Each has a variance of 0.072.
NOISES = {
    "even": lambda x: 0.072**0.5,
    "in a corner": lambda x: 1.2 * (x[:, 0] > 0.9),
    "in rare runs": lambda x: 1.2 * (np.random.random(len(x)) < 0.05),
}
SHARE = 0.072 / (0.072 + VARIANCE)


def signal(x):
    return x[:, 0] + x[:, 1] + 1.5 * x[:, 0] * x[:, 1]


def noisy(x, kind="even"):
    return signal(x) + NOISES[kind](x) * np.random.standard_normal(len(x))


@pytest.mark.statistical
@pytest.mark.parametrize("kind", NOISES)
def test_noise_is_left_out_of_the_indices_and_their_intervals_cover(kind):
    model = on_arrays(lambda x: noisy(x, kind))
    with ignoring_warnings():
        indices = [uq.sobol(model, INPUTS, seed=seed) for seed in seeds(120)]
        effects = [uq.shapley(model, INPUTS, n=1024, seed=seed) for seed in seeds(120)]
    for results, field, truth in ((indices, "first", FIRST), (indices, "total", TOTAL), (effects, "effects", SHAPLEY)):
        for name, value in truth.items():
            ends = np.array([getattr(result, f"{field}_interval")[name] for result in results])
            assert_covers((ends[:, 0] <= value) & (value <= ends[:, 1]), 0.95)
            assert np.mean([getattr(result, field)[name] for result in results]) == pytest.approx(value, abs=0.015)
        assert np.mean([result.noise for result in results]) == pytest.approx(SHARE, rel=0.2)
        assert np.mean([result.variance for result in results]) == pytest.approx(VARIANCE, rel=0.03)
    assert "leave out the noise" in str(indices[0])


@pytest.mark.parametrize(("workflow", "blocks"), [(uq.sobol, 5), (uq.shapley, 4)])
def test_a_deterministic_model_takes_five_repeats_at_most_and_none_if_it_is_known_to_be(workflow, blocks, tmp_path):
    model = on_arrays(signal)
    result = workflow(model, INPUTS, n=1024, seed=0)
    assert 1024 * blocks < result.calls == model.calls == len(result.runs) <= 1024 * blocks + 5
    assert result.noise == 0
    assert "noise" not in str(result)
    declared = on_arrays(signal, store=tmp_path / "runs.db", deterministic=True)
    fit = uq.chaos(uq.simulate(model, INPUTS, n=30, seed=0), INPUTS)
    assert {workflow(each, INPUTS, n=1024, seed=0).calls for each in ("a * b + c", fit, declared)} == {1024 * blocks}


def test_a_store_keeps_the_repeats_of_a_noisy_model_apart(tmp_path):
    first, again = (uq.sobol(on_arrays(noisy, store=tmp_path / "runs.db"), INPUTS, n=1024, seed=0) for _ in range(2))
    assert first.noise > SHARE / 2
    assert (again.total, again.noise, again.calls, again.new_calls) == (first.total, first.noise, first.calls, 0)


def test_each_output_has_its_own_noise():
    model = on_arrays(lambda x: {"clean": 1e9 * signal(x), "noisy": 1e-9 * noisy(x)})
    result = uq.sobol(model, INPUTS, n=4096, second_order=True, seed=0)
    assert result.noise == {"clean": 0, "noisy": pytest.approx(SHARE, rel=0.15)}
    assert result.total["c"] == {"clean": 0, "noisy": pytest.approx(0, abs=0.01)}
    assert result.second["a", "b"]["noisy"] == pytest.approx(3 / 11, abs=0.04)
    assert result.interaction["noisy"] == pytest.approx(3 / 11, abs=0.04)


def test_discrete_inputs_do_not_share_the_noise_of_their_runs():
    inputs = uq.Inputs(dict.fromkeys("abc", ot.Bernoulli(0.5)))
    model = on_arrays(lambda x: x[:, 0] + 2 * x[:, 1] + 0.4 * np.random.standard_normal(len(x)))
    result = uq.sobol(model, inputs, n=4096, seed=0)
    assert result.total == pytest.approx({"a": 0.2, "b": 0.8, "c": 0}, abs=0.03)


@pytest.mark.parametrize(("workflow", "field"), [(uq.sobol, "total"), (uq.shapley, "effects")])
def test_an_output_that_is_only_noise_has_no_indices(workflow, field):
    with pytest.warns(uq.UQWarning, match="can be told from the noise"):
        result = workflow(
            on_arrays(lambda x: np.random.random(len(x))), uniforms("a", "b"), n=256, confidence=0.9999, seed=0
        )
    assert np.isnan(list(getattr(result, field).values())).all()


@pytest.mark.statistical
def test_the_noise_of_a_yes_or_no_code_is_found():
    def code(a, b, c):
        return (2 * a + b + 0.5 * np.random.standard_normal(len(a)) > 4) * 1.0

    with ignoring_warnings():
        found = [uq.sobol(uq.Model(code, vectorized=True), normals(*"abc"), n=1024, seed=seed) for seed in seeds(60)]
    assert_covers([result.noise > 0 for result in found], 0.99)
    assert_covers([result.total_interval["c"][0] <= 0 for result in found], 0.95)


@pytest.mark.parametrize("workflow", [uq.sobol, uq.shapley, uq.dgsm, uq.morris])
def test_a_nan_is_an_error_or_a_warning_with_its_count(workflow):
    def model(a, b):
        return math.nan if a > 0.9 else a + b

    with pytest.raises(uq.ModelError):
        workflow(model, uniforms("a", "b"), seed=0)
    with pytest.warns(uq.UQWarning) as caught:
        result = workflow(uq.Model(model, on_failure="skip"), uniforms("a", "b"), seed=0)
    assert f"{result.runs.failed.sum():,} of {result.calls:,} runs failed" in str(caught[0].message)
    assert "left out" in str(caught[1].message)
    assert min(getattr(result, next(iter(result.measures))).values()) > 0.3


@pytest.mark.parametrize(
    "model", ["1.5", "sin(a)^2 + cos(a)^2", "(a / 3 + b) - a / 3 - b", "1e9 * exp(log(2 + a)) / (2 + a)"]
)
def test_an_output_that_only_rounding_moves_has_no_indices(model):
    inputs = centred("a", "b")
    runs = uq.simulate(model, inputs, n=50, seed=0)
    calls = {
        "first": lambda: uq.sobol(model, inputs, n=64, seed=0),
        "effects": lambda: uq.shapley(model, inputs, n=64, seed=0),
        "total_upper_bound": lambda: uq.dgsm(model, inputs, seed=0),
        "cvm": lambda: uq.cdf_sensitivity(runs),
        "total": lambda: uq.chaos(runs, inputs).sobol(bootstrap=20),
    }
    for field, call in calls.items():
        with pytest.warns(uq.UQWarning, match="same value in every run"):
            assert np.isnan(list(getattr(call(), field).values())).all()


@pytest.mark.parametrize("workflow", [uq.sobol, uq.shapley])
def test_a_heavy_tail_is_flagged(workflow):
    with pytest.warns(uq.UQWarning, match="base points carry"):
        workflow("exp(4 * a) * b", normals("a", "b"), seed=0)


@pytest.mark.parametrize("workflow", [uq.sobol, uq.shapley])
def test_a_rare_value_that_no_run_meets_is_flagged(workflow):
    with pytest.warns(uq.UQWarning, match="miss the rare values of 'v'"):
        workflow("a + 1e5 * v", uq.Inputs({"a": ot.Uniform(0, 1), "v": ot.Bernoulli(1e-8)}), n=256, seed=0)


def test_an_impossible_estimate_is_flagged_and_keeps_a_real_interval():
    values, half_widths = np.array([-0.06, 0.5]), np.array([0.03, 0.1])
    ends, notes = share_intervals(values, half_widths, None), impossible_shares(values, half_widths)
    assert ends.T.ravel() == pytest.approx([0, 0.03, 0.4, 0.6])
    assert "-0.06" in notes[0]
