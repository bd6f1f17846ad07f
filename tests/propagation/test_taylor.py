import math

import numpy as np
import openturns as ot
import pytest
from cases import FLOOD, FLOOD_MEAN, FLOOD_SD, flood_inputs, ignoring_warnings, normals, uniforms

import otuq as uq
from otuq import laws

MASS = "(mR + dmR) * (1 + (ra - 1.2) * (1 / rW - 1 / rR)) - 100000"
MASS_INPUTS = uq.Inputs(
    {
        "mR": laws.normal(mean=1e5, sd=0.05),
        "dmR": laws.normal(mean=1.234, sd=0.02),
        "ra": laws.uniform(low=1.1, high=1.3),
        "rW": laws.uniform(low=7000, high=9000),
        "rR": laws.uniform(low=7950, high=8050),
    }
)


@pytest.mark.statistical
def test_the_mass_calibration_of_jcgm_101_at_each_order():
    with pytest.warns(uq.UQWarning, match="too curved"):  # only its interactions are curved
        assert uq.taylor(MASS, MASS_INPUTS).sd == pytest.approx(0.0539, abs=5e-5)
    assert uq.taylor(MASS, MASS_INPUTS, order=2).sd == pytest.approx(0.0750, abs=5e-5)
    sampled = uq.propagate(MASS, MASS_INPUTS, n=2**18, design="sobol", seed=0)
    assert sampled.sd == pytest.approx(0.0755, abs=1e-4)
    assert sampled.coverage_interval(0.95, shortest=True) == pytest.approx((1.0834, 1.3825), abs=5e-3)


def test_a_linear_model_with_correlated_inputs_is_exact():
    found = {"a": laws.lognormal(mean=5, sd=2), "b": laws.uniform(low=0, high=12**0.5), "k": 3}
    result = uq.taylor("k * a - 4 * b", uq.Inputs(found, correlation={("a", "b"): 0.5}))
    variance = 36 + 16 - 2 * 0.5 * 6 * 4
    assert (result.mean, result.sd) == pytest.approx((15 - 2 * 12**0.5, math.sqrt(variance)))
    assert result.gradient == pytest.approx({"a": 3, "b": -4})
    assert result.importance == pytest.approx({"a": 24 / variance, "b": 4 / variance})


def test_a_copula_gives_its_covariance():
    # Under the Farlie-Gumbel-Morgenstern copula, uniform variables have a correlation of theta / 3.
    result = uq.taylor("a + b", uniforms("a", "b", copula=ot.FarlieGumbelMorgensternCopula(0.9)))
    assert result.sd == pytest.approx(math.sqrt(2 * 1.3 / 12), rel=1e-4)


@pytest.mark.parametrize(
    ("model", "inputs", "mean", "variance"),
    [
        ("x^2", uq.Inputs({"x": laws.exponential(rate=1)}), 2, 20),
        ("x^2", uq.Inputs({"x": laws.uniform(low=0, high=1)}), 1 / 3, 4 / 45),
        ("a * b", normals("a", "b", correlation={("a", "b"): 0.6}), 0.6, 1.36),
        # With the density 1 + θ(1 - 2a)(1 - 2b): E[ab] = 1/4 + θ/36, and E[a²b²] = 1/9 + θ/36.
        ("a * b", uniforms("a", "b", copula=ot.FarlieGumbelMorgensternCopula(0.9)), 0.275, 1 / 9 + 0.025 - 0.275**2),
    ],
)
def test_a_quadratic_model_is_exact_at_second_order(model, inputs, mean, variance):
    result = uq.taylor(model, inputs, order=2)
    assert (result.mean, result.sd**2) == pytest.approx((mean, variance), rel=2e-4)
    assert sum(result.importance.values()) == pytest.approx(1)


def test_derivatives_are_in_the_users_units():
    inputs = uq.Inputs({"E": laws.normal(mean=2e11, sd=2e9), "I": laws.normal(mean=1e-4, sd=1e-6)})
    result = uq.taylor("1 / (E * I)", inputs, order=2)
    assert result.gradient == pytest.approx({"E": -2.5e-19, "I": -5e-4}, rel=1e-7, abs=0)
    assert result.hessian["E", "I"] == pytest.approx(1 / 2e7**2, rel=1e-4, abs=0)


def test_the_flood_is_within_its_misfit_and_gets_no_warning():
    result = uq.taylor(FLOOD, flood_inputs())
    assert max(abs(result.mean - FLOOD_MEAN), abs(result.sd - FLOOD_SD)) < result.misfit < 0.25 * FLOOD_SD


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    "model", ["exp(a)", "a^3", "abs(a - 0.2)", "sin(2 * a)", "a + 0.1 * a^3", "a > 0.5", "a * b * c"]
)
def test_a_curved_model_gets_a_warning(model, order):
    with pytest.warns(uq.UQWarning, match="too curved"):
        uq.taylor(model, normals(*"abc"), order=order)


def test_a_rare_value_of_a_discrete_input_is_checked_too():
    with pytest.warns(uq.UQWarning, match="too curved"):
        uq.taylor("x + 20 * b^2", uq.Inputs({"x": ot.Normal(), "b": ot.Bernoulli(0.03)}))


def test_tails_that_the_integration_misses_get_a_warning():
    pair = {name: laws.lognormal(mu_log=0, sigma_log=2) for name in "ab"}
    with pytest.warns(uq.UQWarning, match="tails of 'a', 'b' are too heavy"):
        uq.taylor("a * b", uq.Inputs(pair, correlation={("a", "b"): 0.3}), order=2)


BEAM = uq.Inputs(
    {
        name: laws.lognormal(mean=mean, sd=cov * mean)
        for name, mean, cov in [("F", 100, 0.25), ("E", 2, 0.25), ("h", 1, 0.125)]
    }
)
# F / (E h³) is lognormal: each factor x^k has the mean m^k (1 + cov²)^(k (k - 1) / 2).
BEAM_MEAN = 50 * (1 + 0.25**2) * (1 + 0.125**2) ** 6
BEAM_SD = BEAM_MEAN * math.sqrt((1 + 0.25**2) ** 2 * (1 + 0.125**2) ** 9 - 1)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("model", ["F / (E * h^3)", "200 - F / (E * h^3)", lambda F, E, h: round(F / (E * h**3), 2)])
def test_an_sd_that_is_off_says_by_how_much(model, order):
    with pytest.warns(uq.UQWarning, match=r"about (1[789]|2[01]) % too low") as caught:
        result = uq.taylor(model, BEAM, order=order)
    assert result.sd_error == pytest.approx(result.sd / BEAM_SD - 1, abs=0.02)
    assert "too low" in result.answer()
    assert "order=2" not in str(caught[0].message)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    "blur",
    [
        lambda y: float(f"{y:.6g}"),
        lambda y: round(y, 1),
        lambda y: float(np.float32(y)),
        lambda y: float(f"{y / 6.895:.5g}") * 6.895,
        lambda y: y + 0.01 * math.sin(1e9 * y),
    ],
    ids=["six digits", "one decimal", "single precision", "rounded in other units", "solver noise"],
)
def test_the_steps_suit_an_output_that_is_rounded_or_noisy(blur, order):
    inputs = uq.Inputs({"a": laws.normal(mean=12.7, sd=1), "b": laws.normal(mean=10, sd=0.5)})
    result = uq.taylor(lambda a, b: blur(a * b), inputs, order=order)
    assert result.mean == pytest.approx(127, abs=0.3)
    assert result.sd == pytest.approx(math.sqrt(10**2 + 6.35**2 + 0.25 * (order == 2)), rel=0.01)


def test_each_step_of_a_series_gets_its_slope_though_some_are_flat():
    rounded = uq.taylor(lambda a: [0, round(100 + a, 3), round(3 * a, 3)], normals("a"))
    assert rounded.sd == pytest.approx([0, 1, 3], rel=0.005)
    with ignoring_warnings():
        exact = uq.taylor(lambda a: [max(a - 0.6, 0), math.exp(a)], normals("a"))
    assert exact.gradient["a"] == pytest.approx([0, 1], rel=1e-5)


@pytest.mark.parametrize("checks", [0, 10])
@pytest.mark.parametrize(
    "model",
    [
        "min(a, b)",
        "a + 0.2 * abs(b - 100)",
        lambda a, b: float(f"{min(a, b):.6g}"),
        lambda a, b: max(a, b),
    ],
)
def test_second_order_is_refused_at_a_kink(model, checks):
    inputs = uq.Inputs(dict.fromkeys("ab", laws.normal(mean=100, sd=10)))
    with pytest.raises(uq.ModelError, match=r"kink or a jump at the means, along .*'b'") as caught:
        uq.taylor(model, inputs, order=2, checks=checks)
    assert len(caught.value.runs) >= 7


def test_no_run_leaves_the_support():
    def model(x):
        assert x > 0
        return round(x, 1)

    with ignoring_warnings():
        assert uq.taylor(model, uq.Inputs({"x": laws.lognormal(mean=1, sd=3)}), order=2).mean == pytest.approx(
            1, abs=0.6
        )


@pytest.mark.parametrize(("order", "differences", "exact"), [(1, 9, 3), (2, 21, 9)])
def test_the_cost_is_as_stated(order, differences, exact):
    inputs = normals(*"abcd")
    assert uq.taylor("a + b + c + d", inputs, order=order, checks=0).calls == exact
    assert uq.taylor("a + b + c + d", inputs, order=order, checks=0, step=0.01).calls == differences
    assert uq.taylor(lambda x: x.sum(), inputs, order=order, checks=0).calls == differences + 6


@pytest.mark.parametrize(("model", "slope"), [("min(a, b)", 0.5), ("if(a > b, a, b)", 0.5), ("hypot(a, b)", 0)])
def test_first_order_treats_both_sides_of_a_formulas_kink_alike(model, slope):
    with pytest.warns(uq.UQWarning, match="too curved"):
        assert uq.taylor(model, normals("a", "b")).gradient == pytest.approx({"a": slope, "b": slope})


def test_each_output_of_a_formula_has_its_own_second_derivatives():
    inputs = uq.Inputs({"a": laws.normal(mean=2, sd=0.1), "k": 5, "b": laws.normal(mean=3, sd=0.2)})
    result = uq.taylor({"p": "a * b^2", "q": "k * a^2 - p"}, inputs, order=2, output=["q", "p"])
    assert result.gradient == {"a": pytest.approx({"q": 11, "p": 9}), "b": pytest.approx({"q": -12, "p": 12})}
    assert result.hessian["a", "b"] == result.hessian["b", "a"] == pytest.approx({"q": -6, "p": 6})
    assert result.hessian["a", "a"] == pytest.approx({"q": 10, "p": 0}, abs=1e-6)


def test_a_series_has_a_gradient_over_time():
    result = uq.taylor(lambda a, b: [1, a, 3 * a + 4 * b], normals("a", "b"))
    assert result.sd == pytest.approx([0, 1, 5])
    assert result.importance["b"] == pytest.approx([np.nan, 0, 0.64], nan_ok=True)


def test_a_missing_moment_or_run_is_refused():
    with pytest.raises(uq.InputError, match="'x' has no finite variance"):
        uq.taylor("x", uq.Inputs({"x": laws.student(dof=2)}))
    with pytest.raises(uq.InputError, match="no finite fourth moment"):
        uq.taylor("x", uq.Inputs({"x": laws.student(dof=3)}), order=2)
    with pytest.raises(uq.ModelError, match="cannot skip"), ignoring_warnings():
        uq.taylor(uq.Model("sqrt(a)", on_failure="skip"), normals("a"))
    with pytest.raises(uq.ModelError, match="no finite derivative"):
        uq.taylor("cbrt(a)", normals("a"), order=2)
