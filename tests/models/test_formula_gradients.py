import numpy as np
import pytest
from cases import normals

import otuq as uq
from otuq.models.formula import FUNCTIONS, Formula, jacobians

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
