import json
import math
import pickle

import numpy as np
import openturns as ot
import pytest
from cases import ignoring_warnings
from scipy import stats

import otuq as uq

SQUARE = uq.Inputs(dict.fromkeys("AB", uq.laws.uniform(low=0, high=1)))


def noisy_plane(n=30):
    source = np.random.default_rng(0)
    x = source.normal([5, -2], [1, 3], (n, 2))
    return x, 1 + x @ [2, -3] + source.normal(0, 0.5, n)


def test_a_formal_model_is_found_exactly():
    runs = uq.simulate("4 - 2 * A + 3 * A * B + 0.5 * B^2", SQUARE, n=12, seed=1)
    result = uq.regression(runs, effects=["A", "B", "A * B", "B**2"])
    assert result.coefficients == pytest.approx({"A": -2, "B": 0, "A * B": 3, "B**2": 0.5}, abs=1e-11)
    assert (result.intercept, result.r2, result.q2) == pytest.approx((4, 1, 1))
    assert (result.calls, result.new_calls, result.warnings) == (12, 0, ())


def test_coefficients_and_r2_are_those_of_openturns():
    x, y = noisy_plane()
    theirs = ot.LinearModelAlgorithm(x, y[:, None]).getResult()
    result = uq.regression(uq.Runs(x, y))
    assert [result.intercept, *result.coefficients.values()] == pytest.approx(list(theirs.getCoefficients()))
    assert result.r2 == pytest.approx(theirs.getRSquared())


def test_q2_and_the_intervals_are_those_of_refitting_without_each_run():
    x, y = noisy_plane()
    design = np.column_stack([np.ones(len(y)), x])
    whole = np.linalg.lstsq(design, y)[0]
    without = np.array([np.linalg.lstsq(np.delete(design, i, 0), np.delete(y, i))[0] for i in range(len(y))])
    reach = stats.t.ppf(0.95, len(y) - 3) * np.linalg.norm(without - whole, axis=0)

    result = uq.regression(uq.Runs(x, y), confidence=0.9)
    assert result.q2 == pytest.approx(1 - np.mean((y - (design * without).sum(axis=1)) ** 2) / y.var())
    found = [result.intercept_interval, *result.coefficients_interval.values()]
    assert np.allclose(found, np.transpose([whole - reach, whole + reach]))


@pytest.mark.statistical
def test_intervals_cover_the_best_line_through_a_curve():
    # For A uniform on [0, 1], the slope is cov(A, A³) / var(A) = (1/5 - 1/8) × 12.
    draws = np.random.default_rng(0).random((400, 60))
    with ignoring_warnings():
        ends = np.array([uq.regression(uq.Runs(a, a**3, ["A"])).coefficients_interval["A"] for a in draws])
    assert 0.91 < np.mean((ends[:, 0] < 0.9) & (ends[:, 1] > 0.9)) < 0.985


@pytest.mark.parametrize(("unit", "scale"), [(1e-9, 1e9), (1e9, 1e-9), (1e-100, 1e200)])
def test_units_only_rescale_the_coefficients(unit, scale):
    x, y = noisy_plane()
    plain = uq.regression(uq.Runs(x, y, ["A", "B"]))
    scaled = uq.regression(uq.Runs(x * [unit, 1], y * scale, ["A", "B"]))
    assert np.multiply(scaled.coefficients_interval["A"], unit / scale) == pytest.approx(
        plain.coefficients_interval["A"]
    )
    assert scaled.q2 == pytest.approx(plain.q2)


def test_the_square_of_an_input_that_varies_little_is_found():
    length = np.linspace(4990, 5010, 15)
    result = uq.regression(uq.Runs(length, (length - 5000) ** 2, ["L"]), effects=["L", "L^2"])
    assert (result.intercept, *result.coefficients.values()) == pytest.approx((25e6, -1e4, 1), rel=1e-8)


def test_a_constant_input_is_left_out_unless_it_is_asked_for():
    runs = uq.simulate("A + B", SQUARE.fix(B=3), n=10, seed=1)
    assert uq.regression(runs).coefficients == pytest.approx({"A": 1})
    with pytest.raises(uq.InputError, match="'B'.*same value in every run"):
        uq.regression(runs, effects=["A", "B"])


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        ([], "effects is empty"),
        (["A*C"], "'A\\*C'.*'C'"),
        (["A^0.5"], "whole number"),
        (["A", "A*B", "B*A"], "cannot tell 'A\\*B', 'B\\*A' from"),
        (["A", "B", "A*B", "A^2", "B^2"], "at least 7 finished runs, and there are 6"),
    ],
)
def test_bad_effects_are_refused(effects, message):
    with pytest.raises(uq.InputError, match=message):
        uq.regression(uq.simulate("A + B", SQUARE, n=6, seed=1), effects=effects)


def test_several_outputs_need_a_choice():
    runs = uq.simulate({"sum": "A + B", "gap": "A - B"}, SQUARE, n=10, seed=1)
    assert uq.regression(runs, output="gap").coefficients == pytest.approx({"A": 1, "B": -1})
    with pytest.raises(uq.InputError, match="output="):
        uq.regression(runs)


@pytest.mark.parametrize(
    ("x", "y", "design", "message"),
    [
        ([-2, -1, 0, 1, 2], [4, 1, 0, 1, 4], None, "predict only 0 %"),
        ([1, 2, 3, 4], [0.1] * 4, None, "same value in every run"),
        ([0, 0, 0, 1], [1, 2, 3, 4], None, "one run alone"),
        ([1, 2, 3, 4, 5], [1, 2, math.nan, 4, 5], None, "1 of 5 runs failed"),
        ([1, 2, 3, 4, 5], [1, 2, 3.1, 4, 5], "adaptive", "no random sample"),
    ],
)
def test_a_poor_fit_warns_and_still_prints_plots_and_pickles(x, y, design, message):
    with pytest.warns(uq.UQWarning, match=message):
        result = uq.regression(uq.Runs(x, y, design=design))
    assert "nan" not in str(result)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False)) == pickle.loads(pickle.dumps(result)).to_dict()
    assert result.plot().get_xlabel() == "y, from the model"


def test_the_printed_equation_has_the_digits_that_its_cancelling_terms_need():
    runs = uq.simulate("0.012345 * (T - 301.3)^2", uq.Inputs({"T": uq.laws.uniform(low=290, high=310)}), n=30, seed=1)
    fit = uq.regression(runs, effects=["T", "T²"])
    _, _, constant, _, slope, _, _, bend, *_ = fit.answer().split()
    assert float(constant) - float(slope) * runs["T"] + float(bend) * runs["T"] ** 2 == pytest.approx(runs.y, abs=0.005)
    assert [row[1] for row in fit.tables()[0].rows] == [constant, f"-{slope}", bend]
