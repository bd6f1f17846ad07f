"""`monotonicity`: its fields, options, warnings and plots."""

import numpy as np
import pytest
from cases import ignoring_warnings, normals, uniforms
from process_cases import CUBE, QUICK, STAND_IN, latin
from scipy import stats

import otuq as uq

THREE = uniforms("a", "b", "c")


@pytest.fixture(scope="module")
def seven_verdicts():
    return uq.monotonicity(latin(STAND_IN, CUBE, 70), CUBE, draws=20, seed=0)


def test_the_fields_agree_with_the_samples(seven_verdicts):
    for name in CUBE.names:
        alpha, least, most = (getattr(seven_verdicts, field)[name] for field in ("alpha", "min_slope", "max_slope"))
        assert alpha.shape == least.shape == most.shape == (10_000,)
        assert seven_verdicts.p_increasing[name] == np.mean(least > 0) == np.mean(alpha == 1)
        assert seven_verdicts.p_decreasing[name] == np.mean(most < 0) == np.mean(alpha == 0)
    assert seven_verdicts.directions() == {"x1": 1, "x2": -1, "x3": 1, "x7": -1}
    assert "cannot rule out a small local reversal" in str(seven_verdicts)
    assert len(seven_verdicts.to_dict()["alpha"]["x4"]) == 1000


@pytest.mark.parametrize(("across", "up"), [(1, 1), (1e-9, 1e9), (1e9, 1e-9)])
def test_slopes_are_in_the_users_units_and_verdicts_have_none(across, up):
    inputs = uq.Inputs({"a": uq.laws.uniform(low=across, high=3 * across), "b": uq.laws.uniform(low=0, high=1), "k": 2})
    runs = latin(lambda a, b, k: up * ((a / across) ** 2 - k * b), inputs, 30)
    found = uq.monotonicity(runs, inputs, seed=0, **QUICK)
    assert found.verdicts == {"a": "rising", "b": "falling"}
    slopes = [np.median(each[name]) / up for name in "ab" for each in (found.min_slope, found.max_slope)]
    assert np.multiply(slopes, [across, across, 1, 1]) == pytest.approx([2, 6, -2, -2], rel=0.02)


@pytest.mark.statistical
def test_alpha_is_taken_under_the_inputs_law_or_the_uniform_one():
    inputs = uq.Inputs({"a": uq.laws.beta(a=2, b=1, low=0, high=1), "b": uq.laws.uniform(low=0, high=1)})
    runs = latin("(a - 0.5)^2 + b", uniforms("a", "b"), 30)
    shares = [
        uq.monotonicity(runs, inputs, measure=m, seed=0, **QUICK).alpha["a"].mean() for m in ("inputs", "uniform")
    ]
    assert shares == pytest.approx([0.75, 0.5], abs=0.01)
    drawn = uq.monotonicity(runs, inputs, design="random", draws=200, paths=5, seed=0).alpha["a"]
    assert drawn.var() == pytest.approx(0.75 * 0.25 / 200, rel=4 * np.sqrt(2 / 200))


@pytest.mark.statistical
def test_with_the_unbounded_laws_of_the_paper_the_extremes_depend_on_the_points_and_it_says_so():
    inputs = uq.Inputs(
        {
            "cladding": uq.laws.uniform(low=0.0075, high=0.009),
            "height": uq.laws.weibull(shape=1.8, scale=0.00309, shift=0.02),
            "ratio": uq.laws.lognormal(mu_log=-1.53, sigma_log=0.55, shift=0.02),
            "azimuth": uq.laws.uniform(low=0, high=360),
            "altitude": uq.laws.uniform(low=-5096, high=-1438),
            "ageing": uq.laws.normal(mean=0, sd=1),
            "strength": uq.laws.normal(mean=0, sd=1),
        }
    )
    margin = (
        "900 * cladding - 300 * height + 2 * ratio + 0.5 * cos(azimuth * pi / 180) - 0.3 * ageing + exp(strength / 3)"
    )
    runs = latin(margin, inputs, 70)
    few, many = (uq.monotonicity(runs, inputs, points=m, draws=10, paths=50, seed=0) for m in (50, 500))
    expected = ["rising", "falling", "rising", "not monotone", "without effect", "falling", "rising"]
    assert list(few.verdicts.values()) == expected
    for found in (few, many):
        furthest = stats.norm.isf(0.7 / found.points)
        assert np.median(found.max_slope["strength"]) == pytest.approx(np.exp(furthest / 3) / 3, rel=0.15)
    assert "depend on points=" in str(many)


def test_an_input_with_a_slight_but_sure_slope_is_without_effect_at_the_stated_share():
    runs = latin("a - b + 0.01 * c", THREE, 30)
    found = uq.monotonicity(runs, THREE, seed=0, **QUICK)
    assert (found.verdicts["c"], found.p_increasing["c"], "c" in found.directions()) == ("without effect", 1, False)
    assert found.effect["c"] == pytest.approx(0.01 * np.sqrt(6), rel=0.01)
    assert uq.monotonicity(runs, THREE, negligible=0.01, seed=0, **QUICK).verdicts["c"] == "rising"


def test_ripples_that_the_runs_cannot_resolve_are_a_warning():
    with pytest.warns(uq.UQWarning, match="enough to hide ripples"):
        uq.monotonicity(latin("a + 0.1 * sin(25 * a) + sin(3 * b) + c^2", THREE, 30), THREE, seed=0, **QUICK)


def test_a_discrete_input_is_judged_by_its_steps():
    inputs = uq.Inputs(
        {"switch": stats.bernoulli(0.4), "count": stats.binom(4, 0.5), "x": uq.laws.uniform(low=0, high=1)}
    )
    found = uq.monotonicity(latin("switch * (1 + x) - count^2 / 4 + x", inputs, 50), inputs, seed=0, **QUICK)
    assert found.verdicts == {"switch": "rising", "count": "falling", "x": "rising"}
    steps = [np.median(each[name]) for name in ("switch", "count") for each in (found.min_slope, found.max_slope)]
    assert steps == pytest.approx([1, 2, -1.75, -0.25], abs=0.03)


def test_the_step_of_a_discrete_factor_of_a_product_is_that_of_the_output_itself():
    inputs = uq.Inputs({"a": uq.laws.uniform(low=0, high=1), "z": stats.bernoulli(0.5)})
    found = uq.monotonicity(latin("exp(2 * a + 2 * z)", inputs, 30), inputs, seed=0, **QUICK)
    steps = [np.median(each["z"]) for each in (found.min_slope, found.max_slope)]
    assert steps == pytest.approx(np.expm1(2) * np.exp([0, 2]), rel=0.03)


def test_dependent_inputs_are_judged_where_they_lie():
    inputs = normals("a", "b", correlation={("a", "b"): 0.95})
    found = uq.monotonicity(latin("(a - b)^2 + 3 * a", inputs, 40), inputs, seed=0, **QUICK)
    assert found.verdicts == {"a": "rising", "b": "not monotone"}


@pytest.mark.parametrize("kind", ["min_slope", "max_slope", "reversal"])
def test_each_plot_names_its_input(seven_verdicts, kind):
    ax = seven_verdicts.plot(kind=kind, input="x6")
    ax.figure.canvas.draw()
    assert "x6" in ax.get_xlabel()
    if kind == "reversal":
        points, chances = ax.collections[0].get_offsets(), ax.collections[0].get_array()
        assert ax.get_ylabel() == "x3"
        assert np.mean((chances > 0.5) == (points[:, 0] < 0.15 * points[:, 1])) > 0.95


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hyperparameters": "mle"}, "Did you mean 'ml'"),
        ({"points": 6000}, "past the limit"),
        ({"draws": 10**6}, "past the limit"),
        ({"confidence": 0.3}, "at least 0.5"),
        ({"negligible": 20}, "strictly between 0 and 1"),
        ({"output": "z"}, "unknown output"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.monotonicity(latin("a", THREE, 20), THREE, **options)


def test_an_output_that_never_varies_has_no_slope_and_no_direction():
    with ignoring_warnings():
        found = uq.monotonicity(latin("1 + 0 * a", THREE, 30), THREE, seed=0, **QUICK)
    assert set(found.verdicts.values()) == {"without effect"}
    assert (found.directions(), found.min_slope_interval["a"]) == ({}, (0, 0))


def test_an_input_that_never_moved_is_refused():
    with pytest.raises(uq.InputError, match="'c' has one value in all the runs"):
        uq.monotonicity(latin("a + b", THREE.fix(c=0.5), 20), THREE)
