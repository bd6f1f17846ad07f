"""Sobol indices and Shapley effects, by sampling."""

import itertools
import math

import numpy as np
import openturns as ot
import pytest
from cases import FLOOD, assert_covers, flood_inputs, ignoring_warnings, normals, seeds, uniforms
from sensitivity_cases import (
    FLOOD_FIRST,
    FLOOD_TOTAL,
    ISHIGAMI,
    ISHIGAMI_FIRST,
    ISHIGAMI_JOINT,
    ISHIGAMI_TOTAL,
    ISHIGAMI_VARIANCE,
    centred,
    g_function,
    held,
    ishigami_inputs,
)

import otuq as uq
from otuq.sensitivity.experiments import impossible_shares, share_intervals


def test_ishigami_has_its_closed_form_indices():
    result = uq.sobol(ISHIGAMI, ishigami_inputs(), n=2**15, second_order=True, seed=0)
    assert result.calls == 2**15 * 8
    assert result.first == pytest.approx(ISHIGAMI_FIRST, abs=0.005)
    assert result.total == pytest.approx(ISHIGAMI_TOTAL, abs=0.005)
    assert result.second == pytest.approx({("x1", "x2"): 0, ("x1", "x3"): ISHIGAMI_JOINT, ("x2", "x3"): 0}, abs=0.005)
    assert (result.interaction, result.variance / ISHIGAMI_VARIANCE) == pytest.approx((ISHIGAMI_JOINT, 1), abs=0.005)
    assert "Interactions hold" in str(result)
    assert list(result.ot.getFirstOrderIndices()) == pytest.approx(list(ISHIGAMI_FIRST.values()), abs=0.01)


def test_the_flood_has_its_reference_indices():
    result = uq.sobol(FLOOD, flood_inputs(), n=2**14, seed=0)
    assert (result.calls, result.second) == (2**14 * 10, None)
    assert result.first == pytest.approx(FLOOD_FIRST, abs=0.003)
    assert result.total == pytest.approx(FLOOD_TOTAL, abs=0.003)
    assert "the effects add up" in str(result)


@pytest.mark.parametrize("n", [200, 512])
@pytest.mark.parametrize(
    "case",
    [(ISHIGAMI, ishigami_inputs(), ISHIGAMI_FIRST, ISHIGAMI_TOTAL), g_function(0, 1, 4.5, 9, 99, 99)],
    ids=["ishigami", "g"],
)
def test_the_interval_of_each_index_covers(case, n):
    model, inputs, first, total = case
    with ignoring_warnings():
        results = [uq.sobol(model, inputs, n=n, seed=seed) for seed in seeds(150)]
    hits = np.array([held(each.first_interval, first) + held(each.total_interval, total) for each in results])
    assert hits.mean() >= 0.9
    for column in hits.T:
        assert_covers(column, 0.95)


def test_the_intervals_of_interactions_cover():
    with ignoring_warnings():
        results = [uq.sobol(ISHIGAMI, ishigami_inputs(), n=256, second_order=True, seed=seed) for seed in seeds(120)]
    for ends in ([each.second_interval["x1", "x3"] for each in results], [r.interaction_interval for r in results]):
        assert_covers([low <= ISHIGAMI_JOINT <= high for low, high in ends], 0.95)
        assert np.median(np.diff(ends)) < 0.5


def test_an_input_without_effect_gets_exactly_zero_and_a_constant_nothing():
    inputs = uq.Inputs(centred("a", "b", "idle").laws | {"k": 2})
    result = uq.sobol("a + k * a * b", inputs, second_order=True, seed=0)
    assert (result.first["idle"], result.total["idle"], result.second["a", "idle"]) == (0, 0, 0)
    assert list(result.first) == ["a", "b", "idle"]


def test_a_group_counts_as_one_input():
    result = uq.sobol(ISHIGAMI, ishigami_inputs(), n=2**13, groups={"pair": ["x3", "x1"]}, seed=0)
    assert result.calls == 2**13 * 4
    expected = {"pair": ISHIGAMI_TOTAL["x1"], "x2": ISHIGAMI_FIRST["x2"]}
    assert (result.first, result.total) == (pytest.approx(expected, abs=0.01), pytest.approx(expected, abs=0.01))


def test_dependent_inputs_are_refused_unless_one_group_holds_them():
    inputs, model = normals("a", "b", "c", correlation={("a", "c"): 0.5}), uq.Model("a + b + c")
    with pytest.raises(uq.InputError, match="uq.shapley"):
        uq.sobol(model, inputs)
    assert model.calls == 0
    found = uq.sobol(model, inputs, n=2**13, groups={"tied": ["a", "c"]}, seed=0)
    assert found.first == pytest.approx({"tied": 0.75, "b": 0.25}, abs=0.01)


def test_a_series_has_indices_at_each_step_and_overall():
    model = uq.Model(lambda a, b: {"T": np.outer(a, [0, 1, 2]) + np.outer(b, [0, 1, 1]), "z": b}, vectorized=True)
    result = uq.sobol(model, normals("a", "b"), n=2**13, seed=0)
    assert result.first["a"]["T"] == pytest.approx([np.nan, 0.5, 0.8], abs=0.01, nan_ok=True)
    assert result.overall_total["a"] == pytest.approx({"T": 5 / 7, "z": 0}, abs=0.01)


def test_no_point_is_run_twice():
    assert uq.sobol("x", uniforms("x"), n=512, seed=0).calls == 2 * 512
    coins = uq.Inputs(dict.fromkeys("ab", ot.Bernoulli(0.5)))
    result = uq.sobol("a + 2 * b", coins, seed=0)
    assert (result.calls, result.total) == (4, pytest.approx({"a": 0.2, "b": 0.8}, abs=0.01))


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


@pytest.mark.parametrize("model", ["1e9 + a + 2 * b", "1e-200 * (a + 2 * b)", "1e200 * (a + 2 * b)"])
def test_a_small_or_a_huge_variation_is_real(model):
    assert uq.sobol(model, centred("a", "b"), n=4096, seed=0).first == pytest.approx({"a": 0.2, "b": 0.8}, abs=0.01)


@pytest.mark.parametrize("workflow", [uq.sobol, uq.shapley])
def test_a_heavy_tail_is_flagged(workflow):
    with pytest.warns(uq.UQWarning, match="base points carry"):
        workflow("exp(4 * a) * b", normals("a", "b"), seed=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 3}, "at least 8"),
        ({"n": 10**9}, "past the limit"),
        ({"groups": [["a", "b"]]}, "must map names"),
        ({"groups": {"g": ["a", "bb"]}}, "group 'g'.*Did you mean 'b'"),
        ({"groups": {"g": ["a"], "h": ["a", "b"]}}, "already in another group"),
        ({"groups": {"a": ["b"]}}, "another input"),
        ({"second_order": "yes"}, "true or false"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.sobol("a + b", uniforms("a", "b"), **options)


def gaussian_shapley(weights, covariance):
    """The definition, over all orders, with the variance that a linear model keeps given some normal inputs."""

    def explained(known):
        shared = covariance[known] @ weights
        return shared @ np.linalg.solve(covariance[np.ix_(known, known)], shared) if known else 0

    orders, effects = list(itertools.permutations(range(len(weights)))), np.zeros(len(weights))
    for order in orders:
        for place, axis in enumerate(order):
            effects[axis] += explained(list(order[: place + 1])) - explained(list(order[:place]))
    return effects / effects.sum()


TIED = normals("a", "b", "c", "d", correlation={("a", "b"): 0.7, ("b", "d"): -0.4})
TIED_EFFECTS = gaussian_shapley(
    np.array([1, 0, 1, 2]), np.array([[1, 0.7, 0, 0], [0.7, 1, 0, -0.4], [0, 0, 1, 0], [0, -0.4, 0, 1]])
)


def test_shapley_effects_of_a_linear_model_follow_their_definition():
    result = uq.shapley("a + c + 2 * d", TIED, n=2**15, seed=0)
    assert list(result.effects.values()) == pytest.approx(TIED_EFFECTS, abs=0.015)
    assert (sum(result.effects.values()), result.calls) == (pytest.approx(1), 2**15 * 5)


def test_the_intervals_of_shapley_effects_cover():
    with ignoring_warnings():
        results = [uq.shapley("a + c + 2 * d", TIED, n=512, seed=seed) for seed in seeds(100)]
    for column in np.transpose(
        [held(r.effects_interval, dict(zip("abcd", TIED_EFFECTS, strict=True))) for r in results]
    ):
        assert_covers(column, 0.95)


def test_independent_inputs_split_their_interaction_evenly():
    expected = {name: (ISHIGAMI_FIRST[name] + total) / 2 for name, total in ISHIGAMI_TOTAL.items()}
    assert uq.shapley(ISHIGAMI, ishigami_inputs(), n=2**15, seed=0).effects == pytest.approx(expected, abs=0.015)


def test_shapley_effects_follow_a_copula_that_is_not_normal():
    # Under this copula E[a | b] = 1/2 + θ (2b - 1) / 6, which explains θ² / 9 of the variance of a.
    inputs = uniforms("a", "b", copula=ot.FarlieGumbelMorgensternCopula(1.0))
    assert uq.shapley("a", inputs, n=2**13, seed=0).effects["b"] == pytest.approx(1 / 18, abs=0.01)


@pytest.mark.parametrize("workflow", [uq.sobol, uq.shapley])
def test_a_rare_value_that_no_run_meets_is_flagged(workflow):
    with pytest.warns(uq.UQWarning, match="miss the rare values of 'v'"):
        workflow("a + 1e5 * v", uq.Inputs({"a": ot.Uniform(0, 1), "v": ot.Bernoulli(1e-8)}), n=256, seed=0)


def test_an_impossible_estimate_is_flagged_and_keeps_a_real_interval():
    values, half_widths = np.array([-0.06, 0.5]), np.array([0.03, 0.1])
    ends, notes = share_intervals(values, half_widths, None), impossible_shares(values, half_widths)
    assert ends.T.ravel() == pytest.approx([0, 0.03, 0.4, 0.6])
    assert "-0.06" in notes[0]
