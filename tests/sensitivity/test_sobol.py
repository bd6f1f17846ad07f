"""Sobol indices by sampling."""

import numpy as np
import openturns as ot
import pytest
from cases import FLOOD, assert_covers, flood_inputs, ignoring_warnings, normals, on_arrays, seeds, uniforms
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


@pytest.mark.statistical
def test_ishigami_has_its_closed_form_indices():
    result = uq.sobol(ISHIGAMI, ishigami_inputs(), n=2**15, second_order=True, seed=0)
    assert result.calls == 2**15 * 8
    assert result.first == pytest.approx(ISHIGAMI_FIRST, abs=0.005)
    assert result.total == pytest.approx(ISHIGAMI_TOTAL, abs=0.005)
    assert result.second == pytest.approx({("x1", "x2"): 0, ("x1", "x3"): ISHIGAMI_JOINT, ("x2", "x3"): 0}, abs=0.005)
    assert (result.interaction, result.variance / ISHIGAMI_VARIANCE) == pytest.approx((ISHIGAMI_JOINT, 1), abs=0.005)
    assert "Interactions hold" in str(result)


def test_the_flood_has_its_reference_indices():
    result = uq.sobol(FLOOD, flood_inputs(), n=2**14, seed=0)
    assert (result.calls, result.second) == (2**14 * 10, None)
    assert result.first == pytest.approx(FLOOD_FIRST, abs=0.003)
    assert result.total == pytest.approx(FLOOD_TOTAL, abs=0.003)
    assert "the effects add up" in str(result)


@pytest.mark.statistical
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


@pytest.mark.statistical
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


@pytest.mark.parametrize("model", ["1e9 + a + 2 * b", "1e-200 * (a + 2 * b)", "1e200 * (a + 2 * b)"])
def test_a_small_or_a_huge_variation_is_real(model):
    assert uq.sobol(model, centred("a", "b"), n=4096, seed=0).first == pytest.approx({"a": 0.2, "b": 0.8}, abs=0.01)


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


@pytest.fixture(scope="module")
def two_outputs():
    """With standard normal inputs, p has the variance 4 + 1 + 1, and q has 18."""
    inputs = uq.Inputs({"k": 3} | normals("load", "gap", "span").laws)
    model = {"p": "100 + 2 * load + gap + load * span", "q": "k * (gap + span)"}
    return uq.sobol(model, inputs, n=2**13, second_order=True, seed=0)


def test_the_openturns_estimator_has_the_indices_of_each_output(two_outputs):
    estimator = two_outputs.ot
    assert list(estimator.getFirstOrderIndices()) == pytest.approx([4 / 6, 1 / 6, 0], abs=0.02)
    assert list(estimator.getTotalOrderIndices()) == pytest.approx([5 / 6, 1 / 6, 1 / 6], abs=0.02)
    assert list(estimator.getFirstOrderIndices(1)) == pytest.approx([0, 0.5, 0.5], abs=0.02)
    pairs = np.array(estimator.getSecondOrderIndices())
    assert [pairs[0, 1], pairs[0, 2], pairs[1, 2]] == pytest.approx([0, 1 / 6, 0], abs=0.02)


def test_the_openturns_estimator_weighs_the_outputs_in_their_own_units(two_outputs):
    estimator = two_outputs.ot
    estimator.setUseAsymptoticDistribution(True)
    first, total = np.array([[4, 10, 9], [5, 10, 10]]) / 24
    assert list(estimator.getAggregatedFirstOrderIndices()) == pytest.approx(first, abs=0.01)
    assert list(estimator.getAggregatedTotalOrderIndices()) == pytest.approx(total, abs=0.01)
    assert estimator.getFirstOrderIndicesInterval().contains(first)
    assert estimator.getTotalOrderIndicesInterval().contains(total)
    assert list(estimator.getFirstOrderIndicesDistribution().getMean()) == pytest.approx(first, abs=0.01)
    assert list(estimator.getTotalOrderIndicesDistribution().getMean()) == pytest.approx(total, abs=0.01)


def test_the_openturns_estimator_draws_the_users_names_and_has_the_second_order_of_two_groups():
    groups = {"pair": ["a", "c"]}
    estimator = uq.sobol("a + c + a * b", normals(*"abc"), n=2048, groups=groups, second_order=True, seed=0).ot
    assert estimator.getSecondOrderIndices()[0, 1] == pytest.approx(1 / 3, abs=0.03)
    estimator.setUseAsymptoticDistribution(True)
    texts = [each for each in estimator.draw().getDrawables() if each.getImplementation().getClassName() == "Text"]
    assert list(texts[0].getTextAnnotations()) == ["pair", "b"]


def test_the_openturns_estimator_never_shifts_the_outputs_nor_hides_the_noise():
    with pytest.raises(uq.InputError, match=r"does not vary, as 'y\[0\]'"):
        _ = uq.sobol(on_arrays(lambda x: np.outer(x.sum(axis=1), [0, 1, 2])), normals("a", "b"), seed=0).ot
    source = np.random.default_rng(0)
    noisy = uq.sobol(on_arrays(lambda x: x.sum(axis=1) + 0.3 * source.normal(size=len(x))), normals("a", "b"), seed=0)
    with pytest.warns(uq.UQWarning, match="leaves in the noise"):
        _ = noisy.ot
