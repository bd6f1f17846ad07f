"""Morris's method."""

import math

import numpy as np
import openturns as ot
import pytest
from cases import FLOOD, assert_covers, flood_inputs, normals, numbered_normals, uniforms
from scipy import stats
from sensitivity_cases import ISHIGAMI, centred, ishigami_inputs, morris_function

import otuq as uq


@pytest.mark.statistical
def test_morris_finds_the_three_groups_of_his_function_in_250_runs():
    inputs, expected = uniforms(*(f"x{i}" for i in range(20))), ["nonlinear"] * 7 + ["linear"] * 3 + ["negligible"] * 10
    results = [uq.morris(morris_function(seed), inputs, trajectories=10, seed=seed) for seed in range(40)]
    assert np.median([result.calls for result in results]) == 210 + 40
    assert_covers([list(result.groups.values()) == expected for result in results], 0.95)


def test_effects_are_for_the_whole_range_of_an_input():
    inputs = uq.Inputs({"x1": uq.laws.uniform(low=0, high=1), "x2": uq.laws.uniform(low=0, high=100), "k": 1})
    result = uq.morris("10 * x1 - k * x2", inputs, seed=0)
    assert (result.mu_star, result.mu) == (pytest.approx({"x1": 10, "x2": 100}), pytest.approx({"x1": 10, "x2": -100}))
    assert (result.sigma, result.calls) == ({"x1": 0, "x2": 0}, 30 + 40)


@pytest.mark.parametrize(
    ("law", "width"),
    [
        (ot.Normal(5, 2), 2 * math.sqrt(12)),
        (stats.expon(), math.sqrt(12)),
        (stats.cauchy(), 4),
        (ot.Poisson(0.25), math.sqrt(3)),
        (ot.Bernoulli(0.01), math.sqrt(12 * 0.0099)),
    ],
)
def test_a_linear_input_is_linear_under_any_law(law, width):
    result = uq.morris("3 * x", uq.Inputs({"x": law}), seed=0)
    assert (result.mu_star["x"], result.groups["x"]) == (pytest.approx(3 * width), "linear")


@pytest.mark.statistical
def test_a_period_of_the_model_hides_no_effect():
    for seed in range(10):
        assert uq.morris(ISHIGAMI, ishigami_inputs(), seed=seed).groups["x2"] == "nonlinear"


def test_each_trajectory_moves_each_input_once():
    x = uq.morris("a + b + c", uniforms("a", "b", "c"), trajectories=6, seed=0).runs.x.reshape(4, 6, 3)
    moves = np.diff(x, axis=0) != 0
    assert (moves.sum(axis=0) == 1).all()
    assert (moves.sum(axis=2) == 1).all()
    assert ((x[-1] > x[0]).sum(axis=0) == 3).all()


@pytest.mark.statistical
def test_the_intervals_of_morris_cover():
    # The effects of a are 2b. A level is uniform over a step of length s, with variance (1 - s)² / 12 + s² / 4.
    results = [uq.morris("a * (3 + b)", centred("a", "b"), seed=seed) for seed in range(150)]
    mean_square = (0.8**3 - 0.4**3) / 1.2
    sigma = 4 * math.sqrt((1 - 1.2 + mean_square) / 12 + mean_square / 4)
    for field, truth in {"mu": 6, "mu_star": 6, "sigma": sigma}.items():
        ends = [getattr(result, f"{field}_interval")["a"] for result in results]
        assert_covers([low <= truth <= high for low, high in ends], 0.95)


def test_many_equal_inputs_are_not_negligible_and_many_small_ones_are_flagged():
    inputs = numbered_normals(150)
    equal = uq.morris(lambda x: x.sum(), inputs, trajectories=2, seed=0)
    assert set(equal.groups.values()) == {"linear"}
    with pytest.warns(uq.UQWarning, match="together they hold 27 %"):
        uq.morris(lambda x: 19 * x[0] + x.sum(), inputs, trajectories=2, seed=0)


def test_morris_groups_each_output_and_warns_of_dependence():
    with pytest.warns(uq.UQWarning, match="ignores that"):
        result = uq.morris({"p": "a", "q": "b^2"}, normals("a", "b", correlation={("a", "b"): 0.5}), seed=0)
    assert result.groups == {"a": {"p": "linear", "q": "negligible"}, "b": {"p": "negligible", "q": "nonlinear"}}


@pytest.mark.statistical
def test_morris_seldom_calls_the_inputs_of_a_resonance_negligible():
    laws = {"V": uq.laws.gumbel(mean=20, sd=3), "D": uq.laws.normal(mean=1, sd=0.02)}
    inputs = uq.Inputs(laws | {"fn": uq.laws.lognormal(mean=6, sd=0.3), "S": uq.laws.lognormal(mean=50, sd=5)})
    model = "S * (V / 20)^2 * if(abs(0.2 * V / D / fn - 1) < 0.06, 4, 1)"
    total = uq.sobol(model, inputs, n=2**16, seed=0).total
    important = [name for name in total if total[name] >= 0.1]
    assert "fn" in important
    results = [uq.morris(model, inputs, seed=seed) for seed in range(30)]
    assert sum(any(result.groups[name] == "negligible" for name in important) for result in results) <= 5


@pytest.mark.statistical
@pytest.mark.parametrize("effect", ["8 * (c > 2.3)", "6 * (abs(c) > 2.4)"])
def test_the_check_finds_the_input_with_a_threshold_and_confirms_the_others(effect):
    # The threshold holds a quarter of the variance.
    results = [uq.morris(f"a + b + {effect} + 0.01 * d", normals(*"abcdef"), seed=seed) for seed in range(20)]
    for result in results:
        assert result.groups["c"] != "negligible"
        assert [result.groups[name] for name in "def"] == ["negligible"] * 3
        assert result.calls == len(result.runs) == len(np.unique(result.runs.x, axis=0))
    assert any("undecided for c" in result.answer() for result in results)


@pytest.mark.statistical
def test_the_flood_keeps_its_negligible_inputs_for_forty_runs():
    for seed in range(20):
        result = uq.morris(FLOOD, flood_inputs(), seed=seed)
        assert [name for name, group in result.groups.items() if group == "negligible"] == ["Zm", "L", "B"]
        assert result.calls == 90 + 40


def test_without_the_check_nothing_is_negligible_and_without_a_candidate_it_costs_nothing():
    result = uq.morris("a + 0.001 * b", normals("a", "b"), checks=0, seed=0)
    assert (result.groups, result.calls) == ({"a": "linear", "b": "undecided"}, 30)
    assert uq.morris("a + b", normals("a", "b"), seed=0).calls == 30
    with pytest.raises(uq.InputError, match="checks must be 0, or 5 at least"):
        uq.morris("a", normals("a"), checks=1)


def test_a_model_that_fails_in_the_far_tails_of_the_check_still_gets_its_classes():
    with pytest.warns(uq.UQWarning, match="runs failed"):
        result = uq.morris("a + 0.001 * b + 0 * sqrt(2.9 - abs(a))", normals("a", "b"), seed=0)
    assert result.groups == {"a": "linear", "b": "negligible"}


def test_a_group_moves_as_one_input():
    groups = {"plane": ["a", "b"], "product": ["c", "d"], "minor": ["e", "f"]}
    result = uq.morris("a - b + 3 * c * d + g + 0.01 * e", normals(*"abcdefg"), groups=groups, trajectories=400, seed=0)
    assert result.groups == {"plane": "linear", "product": "nonlinear", "minor": "negligible", "g": "linear"}
    assert result.calls == 400 * 5 + 40
    moves = np.diff(result.runs.x[:2000].reshape(5, 400, 7), axis=0) != 0
    assert (moves[..., 0] == moves[..., 1]).all()
    assert (moves.sum(axis=0) == 1).all()
    assert (result.sigma["plane"], math.isnan(result.mu["plane"])) == (0, True)
    # Steps of equal length would give an effect of 0 or 2√12, each half of the time.
    assert math.sqrt(12) < result.mu_star["plane"] < math.sqrt(24)


def test_a_group_too_large_for_the_trajectories_is_only_called_influential():
    result = uq.morris("a + b + c + d", normals(*"abcd"), groups={"all": list("abc")}, trajectories=3, seed=0)
    assert (result.groups["all"], math.isnan(result.sigma["all"])) == ("influential", True)
    assert "influential (1)" in [text.get_text() for text in result.plot().get_legend().get_texts()]


@pytest.mark.statistical
@pytest.mark.parametrize("model", ["a^2 + b", "exp(2 * a) + b"])
def test_a_steady_curve_is_not_called_linear(model):
    for seed in range(5):
        assert uq.morris(model, uniforms("a", "b"), seed=seed).groups == {"a": "nonlinear", "b": "linear"}
