"""Morris's method, derivative-based measures and factorial designs."""

import functools
import itertools
import math
import operator

import numpy as np
import openturns as ot
import pytest
from cases import FLOOD, assert_covers, flood_inputs, ignoring_warnings, normals, numbered_normals, uniforms
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from sensitivity_cases import FLOOD_TOTAL, ISHIGAMI, centred, ishigami_inputs, morris_function

import otuq as uq
from otuq.sensitivity.factorial import smallest_fraction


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


def test_a_period_of_the_model_hides_no_effect():
    for seed in range(10):
        assert uq.morris(ISHIGAMI, ishigami_inputs(), seed=seed).groups["x2"] == "nonlinear"


def test_each_trajectory_moves_each_input_once():
    x = uq.morris("a + b + c", uniforms("a", "b", "c"), trajectories=6, seed=0).runs.x.reshape(4, 6, 3)
    moves = np.diff(x, axis=0) != 0
    assert (moves.sum(axis=0) == 1).all()
    assert (moves.sum(axis=2) == 1).all()
    assert ((x[-1] > x[0]).sum(axis=0) == 3).all()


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


def test_morris_seldom_dismisses_the_inputs_of_a_resonance():
    laws = {"V": uq.laws.gumbel(mean=20, sd=3), "D": uq.laws.normal(mean=1, sd=0.02)}
    inputs = uq.Inputs(laws | {"fn": uq.laws.lognormal(mean=6, sd=0.3), "S": uq.laws.lognormal(mean=50, sd=5)})
    model = "S * (V / 20)^2 * if(abs(0.2 * V / D / fn - 1) < 0.06, 4, 1)"
    total = uq.sobol(model, inputs, n=2**16, seed=0).total
    important = [name for name in total if total[name] >= 0.1]
    assert "fn" in important
    results = [uq.morris(model, inputs, seed=seed) for seed in range(30)]
    assert sum(any(result.groups[name] == "negligible" for name in important) for result in results) <= 5


@pytest.mark.parametrize("effect", ["8 * (c > 2.3)", "6 * (abs(c) > 2.4)"])
def test_the_check_finds_the_input_with_a_threshold_and_clears_the_others(effect):
    # The threshold holds a quarter of the variance.
    results = [uq.morris(f"a + b + {effect} + 0.01 * d", normals(*"abcdef"), seed=seed) for seed in range(20)]
    for result in results:
        assert result.groups["c"] != "negligible"
        assert [result.groups[name] for name in "def"] == ["negligible"] * 3
        assert result.calls == len(result.runs) == len(np.unique(result.runs.x, axis=0))
    assert any("undecided for c" in result.answer() for result in results)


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


def test_a_model_that_fails_in_the_far_tails_of_the_check_still_gets_its_verdicts():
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


def test_ishigami_has_its_closed_form_derivative_measures():
    pi, result = math.pi, uq.dgsm(ISHIGAMI, ishigami_inputs(), n=2**13, seed=0)
    nu = {"x1": (1 + pi**4 / 25 + pi**8 / 900) / 2, "x2": 24.5, "x3": 0.08 * pi**6 / 7}
    assert result.nu == pytest.approx(nu, rel=0.01)
    assert result.total_upper_bound == pytest.approx({name: 4 * nu[name] / 13.8446 for name in nu}, rel=0.02)
    assert result.calls == 2**13


def test_a_formula_and_a_function_have_the_same_measures_for_each_output():
    inputs = uq.Inputs({"a": ot.Normal(1, 2), "k": 3, "b": ot.Uniform(0, 5)})
    exact = uq.dgsm({"p": "a * b", "q": "p + k * b^2"}, inputs, output=["q", "p"], seed=0)
    differenced = uq.dgsm(lambda a, k, b: {"q": a * b + k * b**2, "p": a * b}, inputs, seed=0)
    assert (exact.calls, differenced.calls) == (128, 3 * 128 + 6)
    for name in "ab":
        assert exact.nu[name] == pytest.approx(differenced.nu[name], rel=2e-3)
        assert exact.total_upper_bound[name] == pytest.approx(differenced.total_upper_bound[name], rel=2e-3)
    assert uq.dgsm("a * b", inputs, step=0.01, seed=0).calls == 3 * 128


@pytest.mark.parametrize(
    ("law", "constant"),
    [
        (ot.Uniform(1, 4), 9 / math.pi**2),
        (ot.Normal(1e6, 2), 4),
        (ot.Exponential(2), 1),
        (stats.gumbel_r(), 4),
        (ot.Gamma(3, 1), 16 / 3),
        (ot.Laplace(0, 1), 4),
        (ot.Triangular(-1e-9, 0, 1e-9), (1e-9 / special.jn_zeros(0, 1)[0]) ** 2),
        (ot.LogNormal(0, 0.5), math.inf),
    ],
)
def test_poincare_constants_are_the_known_ones(law, constant):
    assert uq.dgsm("x", uq.Inputs({"x": law}), seed=0).poincare["x"] == pytest.approx(constant, rel=1e-3, abs=0)


def test_a_lognormal_input_is_bounded_through_its_normal_score():
    result = uq.dgsm("log(a) + b", uq.Inputs({"a": ot.LogNormal(0, 0.5), "b": ot.Normal()}), n=4096, seed=0)
    assert result.total_upper_bound == pytest.approx({"a": 0.2, "b": 0.8}, rel=0.01)


@pytest.mark.slow
def test_the_bounds_hold_on_the_flood_and_their_intervals_cover():
    result = uq.dgsm(FLOOD, flood_inputs(), n=2048, seed=0)
    assert all(
        FLOOD_TOTAL[name] - 0.001 < bound < 2 * FLOOD_TOTAL[name] + 0.001
        for name, bound in result.total_upper_bound.items()
    )
    with ignoring_warnings():
        results = [uq.dgsm("a + a * b", normals("a", "b"), n=64, seed=seed) for seed in range(60)]
    assert_covers([r.nu_interval["a"][0] <= 2 <= r.nu_interval["a"][1] for r in results], 0.95)
    assert_covers([low <= 0.5 <= high for r in results for low, high in [r.total_upper_bound_interval["b"]]], 0.95)


@pytest.mark.parametrize("model", ["sign(a)", "sign(a) + sin(6 * b)", "floor(10 * (a + b))"])
def test_a_jump_that_voids_the_bounds_is_flagged(model):
    with pytest.warns(uq.UQWarning, match="bounds do not hold|carry the slopes"):
        uq.dgsm(model, centred("a", "b"), seed=0)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (normals("a", "b", correlation={("a", "b"): 0.5}), "uq.shapley"),
        (uq.Inputs({"a": ot.Poisson(3)}), "atoms or a gap"),
        (uq.Inputs({"a": uq.laws.histogram(edges=[0, 1, 2, 3], weights=[1, 0, 2])}), "atoms or a gap"),
        (uq.Inputs({"a": 1}), "every input is a constant"),
    ],
)
def test_dgsm_refuses_inputs_that_slopes_say_nothing_of(inputs, message):
    with pytest.raises(uq.InputError, match=message):
        uq.dgsm("a", inputs)


def test_the_model_of_baccou_takes_a_full_design_of_eight_runs():
    inputs = uq.Inputs({"X1": ot.Uniform(0, 4), "X2": ot.Uniform(-1, 1), "X3": ot.Uniform(-1, 1), "k": 7})
    asked = ["X1", "X2", "X3", "X1*X2", "X3 * X1"]
    result = uq.factorial("k + X1 + 3 * X2 + X1 * X2 - X1 * X3", inputs, effects=asked)
    assert result.effects == pytest.approx(dict(zip(asked, [2, 5, -2, 2, -2], strict=True)))
    assert (result.calls, result.mean, result.r2, result.generators) == (8, pytest.approx(9), pytest.approx(1), {})
    assert not any(result.aliases.values())


@pytest.mark.parametrize(
    ("count", "order", "runs"),
    [(count, 1, runs) for count, runs in {1: 2, 3: 4, 7: 8, 8: 16, 31: 32}.items()]
    + [(count, 2, runs) for count, runs in {4: 16, 5: 16, 6: 32, 7: 64, 8: 64, 11: 128}.items()],
)
def test_designs_have_the_sizes_of_the_published_tables(count, order, runs):
    inputs = numbered_normals(count)
    effects = ["*".join(names) for k in range(order) for names in itertools.combinations(inputs.names, k + 1)]
    result = uq.factorial(lambda x: x.sum(), inputs, effects=effects)
    assert (result.calls, result.is_smallest) == (runs, True)
    assert result.effects == pytest.approx({name: 0 if "*" in name else stats.norm.ppf(0.95) for name in effects})


@given(st.sets(st.frozensets(st.integers(0, 4), min_size=2, max_size=3), max_size=9))
def test_no_smaller_fraction_separates_the_effects(sets):
    interactions = sorted(tuple(sorted(each)) for each in sets)
    effects, found = [(), *((i,) for i in range(5)), *interactions], smallest_fraction(5, interactions)
    columns = np.array(
        [np.prod([np.ones(found.size), *(found.column((i,)) for i in each)], axis=0) for each in effects]
    )
    assert np.array_equal(columns @ columns.T, found.size * np.eye(len(effects)))
    # Any design of half the size can be written with the first two factors as basic columns.
    for rest in itertools.product(range(3, found.size // 2), repeat=3):
        words = (1, 2, *rest)
        assert len({functools.reduce(operator.xor, (words[i] for i in each), 0) for each in effects}) < len(effects)


def test_an_effect_holds_its_aliases():
    result = uq.factorial("A + 5 * B * C", centred(*"ABC"))
    assert (result.aliases, result.generators) == ({"A": ["B*C"], "B": ["A*C"], "C": ["A*B"]}, {"C": "A*B"})
    assert result.effects == pytest.approx({"A": 6, "B": 0, "C": 0})
    assert uq.factorial("A", centred(*"ABCD")).aliases["A"] == ["B*C*D"]


def test_an_interaction_that_was_not_asked_for_is_flagged():
    with pytest.warns(uq.UQWarning, match="explain only 20 %"):
        uq.factorial("A + 2 * A * B", centred("A", "B"))


def test_levels_can_be_given_and_other_inputs_stay_at_their_medians():
    result = uq.factorial(
        "a + b", uq.Inputs({"a": ot.Normal(), "b": ot.Exponential(1)}), effects="a", levels={"a": (2, 6)}
    )
    assert result.runs.x == pytest.approx(np.array([[2, math.log(2)], [6, math.log(2)]]))


def test_a_failed_run_is_survived_only_if_the_others_separate_the_effects():
    model = uq.Model(lambda x: math.nan if x.min() > 0 else x[0] + 2 * x[1], on_failure="skip")
    with pytest.warns(uq.UQWarning, match="1 of 8 runs failed"):
        assert uq.factorial(model, centred(*"ABCD")).effects == pytest.approx({"A": 1, "B": 2, "C": 0, "D": 0})
    with pytest.raises(uq.ModelError, match="cannot separate"):
        uq.factorial(model, centred(*"ABC"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": ["A*A"]}, "square"),
        ({"effects": ["A*B", "B*A"]}, "same as 'A\\*B'"),
        ({"effects": ["A*b"]}, "Did you mean 'B'"),
        ({"effects": ["k"]}, "constant"),
        ({"effects": []}, "empty"),
        ({"levels": {"A": (2, 1)}}, "a low value and a higher one"),
        ({"levels": {"Z": (1, 2)}}, "unknown input"),
    ],
)
def test_bad_effects_and_levels_are_refused(options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.factorial("A + B", uq.Inputs(centred("A", "B").laws | {"k": 1}), **options)


@pytest.mark.parametrize("model", ["a^2 + b", "exp(2 * a) + b"])
def test_a_steady_curve_is_not_called_linear(model):
    for seed in range(5):
        assert uq.morris(model, uniforms("a", "b"), seed=seed).groups == {"a": "nonlinear", "b": "linear"}


def test_factors_that_play_the_same_part_need_not_all_be_basic():
    effects = [*"ABCDEF", "A*B", "A*E", "C*D", "C*F", "D*F"]
    assert uq.factorial("A", uniforms(*"ABCDEF"), effects=effects).calls == 16


def test_the_answer_and_the_mean_name_their_aliases():
    result = uq.factorial("B * C + 5 * A * B * C", centred(*"ABC"))
    assert (result.mean, result.mean_aliases) == (pytest.approx(5), ["A*B*C"])
    assert "are: A or B*C (1.00)." in result.answer()
