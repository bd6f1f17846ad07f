import math

import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st

import otuq as uq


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


def test_eulers_number_does_not_stand_in_for_an_input_called_capital_e():
    with pytest.raises(uq.InputError, match="Did you mean 'E'"):
        value("2 * e", E=2e11)


def test_formulas_work_up_to_their_limits():
    assert value("x" + "+x" * 49_999) == 100_000
    assert value("abs(" * 200 + "x" + ")" * 200) == 2
    assert value("1+1*(" * 200 + "x" + ")" * 200) == 202
