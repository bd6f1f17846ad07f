import math

import numpy as np
import pytest
from cases import normals
from hypothesis import given, reject, settings
from hypothesis import strategies as st

import otuq as uq
from otuq.models.formula import FUNCTIONS, Formula, jacobians


def value(formula, **inputs):
    return uq.simulate(formula, uq.Inputs(inputs or {"x": 2.0}), n=1).y[0]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("1 + 2 * 3 - 4 / 8", 6.5),
        ("x^3 + x**3", 16),
        ("-x^2", -4),
        ("2^3^2", 512),
        ("x^-2 * 8", 2),
        ("2 * -x", -4),
        ("8 / x / 2 - 1 - 1", 0),
        ("1.5e2 + .5 + 1.", 151.5),
        ("cos(pi) + log(e) + log10(1000)", 3),
        ("min(x, 5, -1) + max(x, 3) + abs(-x)", 4),
        ("(x > 1) + (x <= 1) + (x == 2) + (x != 2) + (x + 1 >= 3)", 3),
        ("if(x > 1, 10, sqrt(-1)) + where(x < 1, 1, 2)", 12),
        ("atan2(1, 1) * 4", math.pi),
        ("3 × x − 1\n + 1", 6),
    ],
)
def test_formulas_follow_the_rules_of_mathematics(formula, expected):
    assert value(formula) == pytest.approx(expected)


EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "1.5", "0.25"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner).map(" ".join),
        st.builds(str.format, st.sampled_from(["({})", "-{}", "abs({})", "max({}, x)"]), inner),
    ),
    max_leaves=8,
)


@pytest.mark.statistical
@given(EXPRESSIONS)
@settings(max_examples=300)
def test_precedence_is_that_of_python(formula):
    try:
        expected = eval(formula, {"x": 2.0})
        found = value(formula)
    except (ArithmeticError, TypeError, uq.ModelError):
        reject()
    assert found == pytest.approx(expected)


def test_names_may_be_accented_or_python_keywords():
    assert value("débit * lambda + µ + e", **{"débit": 2, "lambda": 3, "µ": 4, "e": 5}) == 15


def test_a_later_formula_may_use_an_earlier_output():
    runs = uq.simulate({"area": "x^2", "volume": "area * x"}, uq.Inputs({"x": 3}), n=1)
    assert (runs["area"][0], runs["volume"][0]) == (9, 27)


@pytest.mark.parametrize(
    "formula", ["sqrt(-x)", "sqrt(-x) > 1", "max(log(-x), 0)", "if(sqrt(-x), 1, 2)", "1 / (x - 2)", "9^9^9^9"]
)
def test_an_undefined_value_is_a_failed_run_even_behind_a_comparison(formula):
    with pytest.raises(uq.ModelError, match="at x=2"):
        value(formula)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("", "empty"),
        ("x +", "ends where a value is expected"),
        ("(x + 1", "closing parenthesis is missing"),
        ("x + 1)", r"character 6.*unexpected '\)'"),
        ("2x", "operator is missing before 'x'"),
        ("1,5 * x", "decimals take a point"),
        ("y = x", "only the right-hand side"),
        ("x²", r"write powers with \^"),
        ("0 < x < 1", "cannot be chained"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("sqrt(x, 2)", "takes 1 argument"),
        ("max(x)", "takes 2 or more"),
        ("X + 1", "'X', which is not an input. Did you mean 'x'"),
        ("__import__('os')", "not a function"),
        ("x.real", "unexpected '.'"),
        ("var t := 1; t", "operator is missing"),
        ("x" + "+x" * 60_000, "the limit is 100,000"),
        ("(" * 5000 + "x" + ")" * 5000, "nested more than 200"),
        ("-" * 5000 + "x", "nested more than 200"),
        ("x" + "^x" * 5000, "nested more than 200"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_formula_is_refused_with_its_cause(formula, message):
    with pytest.raises(uq.InputError, match=message):
        value(formula)


def test_eulers_number_is_not_taken_for_an_input_called_capital_e():
    with pytest.raises(uq.InputError, match="Did you mean 'E'"):
        value("2 * e", E=2e11)


@pytest.mark.statistical
def test_formulas_work_up_to_their_limits():
    assert value("x" + "+x" * 49_999) == 100_000
    assert value("abs(" * 200 + "x" + ")" * 200) == 2
    assert value("1+1*(" * 200 + "x" + ")" * 200) == 202


ROW = np.array([0.37, 0.81])
CALLS = [
    f"{name}({', '.join(['a * b + 1' if 'acosh' in name.replace('rc', '') else 'a * b', 'b - a', 'a'][: count or 3])})"
    for name, (_, count) in FUNCTIONS.items()
]


def gradient(model, row, **options):
    with uq.Model(model).running(normals("a", "b"), **options) as runner:
        runner.run(row[None])
        return runner.gradient(row)


@pytest.mark.parametrize("formula", [*CALLS, "-a / +b - a^b + 2^a * pi", "(-a)^3 * (a < b)", "if(a > b, a, b^2)"])
def test_the_gradient_of_a_formula_matches_central_differences(formula):
    with uq.Model(formula).running(normals("a", "b")) as runner:
        ahead, behind = (runner.run(ROW + step * np.eye(2))[:, 0] for step in (1e-6, -1e-6))
    assert gradient(formula, ROW) == pytest.approx((ahead - behind) / 2e-6, rel=1e-6, abs=1e-8)


def test_a_slope_that_is_undefined_spoils_only_its_own_input():
    assert gradient("if(a > 0, 2 * a, sqrt(-a)) + 0^b", ROW).tolist() == [2, 0]
    assert gradient("sqrt(a) + 3 * b", np.array([0.0, 1.0])).tolist() == [np.inf, 3]


def test_a_later_formula_carries_the_slopes_of_an_earlier_one():
    assert gradient({"s": "a * b", "t": "s^2 + a"}, np.array([2.0, 3.0]), output="t").tolist() == [37, 24]


def test_many_rows_are_differentiated_at_once_each_on_its_own_branch():
    a, b = np.random.default_rng(0).normal(size=(2, 40_000))
    texts = {"s": "max(a, b, 0)", "t": "if(a > 0, sqrt(a), s * b)", "u": "2 * pi"}
    found = jacobians({output: Formula.parse(text) for output, text in texts.items()}, "ab", np.column_stack([a, b]))
    s = np.maximum(np.maximum(a, b), 0)
    along_a = np.where(a > 0, 0.5 / np.sqrt(np.abs(a)), 0)
    along_b = np.where(a > 0, 0, 2 * s)
    np.testing.assert_allclose(found.transpose(1, 2, 0), [[a == s, b == s], [along_a, along_b], [0 * a, 0 * a]])
