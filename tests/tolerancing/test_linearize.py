import math

import numpy as np
import pytest
from cases import normals, uniforms

import otuq as uq

SIDES = uq.Inputs({"a": uq.laws.uniform(low=2.99, high=3.03), "b": uq.laws.uniform(low=3.99, high=4.01), "k": 2})


@pytest.mark.parametrize(("model", "calls"), [("k * hypot(a, b)", 23), (lambda a, b, k: k * math.hypot(a, b), 33)])
def test_the_plane_touches_at_the_nominal_point_and_not_at_the_mean(model, calls):
    stack = uq.linearize(model, SIDES, nominal={"a": 3, "b": 4})
    assert (stack.nominal, stack.calls, len(stack.runs)) == (10, calls, calls)
    assert stack.gradient == pytest.approx({"a": 1.2, "b": 1.6}, rel=1e-9)
    assert (stack.mean, *stack.law.support()) == pytest.approx((10.012, 9.972, 10.052), rel=1e-10)
    assert stack.contributions == pytest.approx({"a": 9 / 13, "b": 4 / 13})
    assert stack.reject_rate(high=10.048) == pytest.approx(0.004**2 / (2 * 0.048 * 0.032), rel=1e-6)


def test_the_error_is_that_of_the_terms_left_out():
    stack = uq.linearize("x + 0.002 * x^2", normals("x"), nominal={"x": 0}, high=5, checks=2000)
    assert stack.error == pytest.approx(0.002 * math.sqrt(3), rel=0.05)
    assert stack.tail_errors == pytest.approx((0.002 * 4.9**2, 0.002 * 25))


@pytest.mark.parametrize("model", ["x^2", "abs(x)", "x + 0.01 * x^2", lambda x: x if x < 4 else 4])
def test_a_model_that_bends_warns_even_if_only_in_a_tail(model):
    with pytest.warns(uq.UQWarning, match="differs from its tangent plane"):
        uq.linearize(model, normals("x"), nominal={"x": 0})


def test_a_nominal_value_on_a_limit_is_not_stepped_over():
    def model(x):
        assert x >= 0
        return x + 0.01 * x**2

    assert uq.linearize(model, uniforms("x"), nominal={"x": 0}).gradient == pytest.approx({"x": 1})


@pytest.mark.parametrize("digits", [6, 7, 9])
def test_the_steps_suit_a_code_that_prints_few_digits(digits):
    stack = uq.linearize(lambda a, b, k: float(f"{k * math.hypot(a, b):.{digits}g}"), SIDES, nominal={"a": 3, "b": 4})
    assert stack.gradient == pytest.approx({"a": 1.2, "b": 1.6}, rel=0.02)


def test_without_checks_the_error_is_not_known():
    stack = uq.linearize("2 * x", uniforms("x"), nominal={"x": 0.5}, checks=0)
    assert (stack.calls, math.isnan(stack.error), "not known" in stack.answer()) == (1, True, True)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_change_no_reject_rate(unit):
    inputs = uq.Inputs({"x": uq.laws.uniform(low=0.99 * unit, high=1.01 * unit)})
    stack = uq.linearize(lambda x: np.log(x / unit) * unit, inputs, nominal={"x": unit})
    assert stack.reject_rate(high=0.005 * unit) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("inputs", "nominal", "message"),
    [
        (SIDES, {"a": 3}, "no value for 'b'"),
        (SIDES, {"a": 3, "B": 4}, "Did you mean 'b'"),
        (SIDES, {"a": 3, "b": 4, "k": 1}, "'k' is the constant 2"),
        (SIDES, [3, 4], "must be a dict"),
        (normals("a", "b", correlation={("a", "b"): 0.5}), {"a": 0, "b": 0}, "depend on each other"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(inputs, nominal, message):
    model = uq.Model("a + b")
    with pytest.raises(uq.InputError, match=message):
        uq.linearize(model, inputs, nominal=nominal)
    assert model.calls == 0


def test_an_infinite_slope_is_an_error_that_keeps_its_runs():
    with pytest.raises(uq.ModelError, match="no finite slope along 'x'") as caught:
        uq.linearize("sqrt(x)", uniforms("x"), nominal={"x": 0})
    assert len(caught.value.runs) == 21


def test_an_input_with_no_slope_is_checked_by_itself():
    inputs = uq.Inputs({"a": uq.laws.normal(mean=10, sd=0.01), "b": uq.laws.normal(mean=9.92, sd=0.03)})
    with pytest.warns(uq.UQWarning, match="far out"):
        uq.linearize("max(a, b)", inputs, nominal={"a": 10, "b": 9.92})


def test_a_small_error_warns_where_it_decides_the_reject_rate():
    inputs = uq.Inputs({"l": uq.laws.uniform(low=99.98, high=100.02), "a": uq.laws.normal(mean=0, sd=0.002)})
    stack = uq.linearize("l * cos(a)", inputs, nominal={"l": 100, "a": 0})
    assert stack.reject_rate(low=99.99) == pytest.approx(0.25)
    with pytest.warns(uq.UQWarning, match="anywhere from 0 to 0.00"):
        stack.reject_rate(low=99.98)


def test_a_nominal_value_that_is_zero_but_for_rounding_is_zero():
    nominal = {"a": 10.1, "b": 20.2, "c": 30.3}
    inputs = uq.Inputs({name: uq.laws.normal(mean=value, sd=0.01) for name, value in nominal.items()})
    with pytest.raises(uq.InputError, match="is 0"):
        uq.linearize("a + b - c", inputs, nominal=nominal).dispersion(0.01)
