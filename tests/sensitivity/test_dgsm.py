"""Derivative-based measures."""

import math

import openturns as ot
import pytest
from cases import FLOOD, assert_covers, flood_inputs, ignoring_warnings, normals
from scipy import special, stats
from sensitivity_cases import FLOOD_TOTAL, ISHIGAMI, centred, ishigami_inputs

import otuq as uq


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


def test_a_step_that_is_too_long_or_lost_in_rounding_is_refused_before_any_run():
    model = uq.Model("a")
    with pytest.raises(uq.InputError, match="at most 0.1"):
        uq.dgsm(model, normals("a"), step=0.5)
    with pytest.raises(uq.InputError, match="lost in the rounding of 'a'"):
        uq.dgsm(model, uq.Inputs({"a": ot.Normal(1e9, 1)}), step=1e-12)
    assert model.calls == 0
