"""Sobol indices and Shapley effects of a model whose runs are noisy."""

import numpy as np
import openturns as ot
import pytest
from cases import assert_covers, ignoring_warnings, normals, on_arrays, seeds, uniforms

import otuq as uq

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
def test_a_deterministic_model_pays_five_runs_at_most_and_none_if_it_is_known_to_be(workflow, blocks, tmp_path):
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


def test_the_noise_of_a_yes_or_no_code_is_found():
    def code(a, b, c):
        return (2 * a + b + 0.5 * np.random.standard_normal(len(a)) > 4) * 1.0

    with ignoring_warnings():
        found = [uq.sobol(uq.Model(code, vectorized=True), normals(*"abc"), n=1024, seed=seed) for seed in seeds(60)]
    assert_covers([result.noise > 0 for result in found], 0.99)
    assert_covers([result.total_interval["c"][0] <= 0 for result in found], 0.95)
