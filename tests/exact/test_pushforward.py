import math
import pickle

import numpy as np
import openturns as ot
import pytest
from exact_cases import LEVELS, NORMAL, UNIT, Truth, assert_exact
from scipy import integrate, optimize, stats

import otuq as uq

IMAGES = {
    "square": ("x^2", NORMAL, stats.chi2(1)),
    "exponential, one number at a time": (math.exp, NORMAL, stats.lognorm(1)),
    "a pole": ("1 / t", stats.cauchy(), stats.cauchy()),
    "a double pole": ("1 / x^2", NORMAL, stats.levy()),
    "a kink": (abs, NORMAL, stats.halfnorm()),
    "falling": (ot.SymbolicFunction("x", "3 - 2 * x"), NORMAL, stats.norm(3, 2)),
    "in a model": (uq.Model(lambda x: np.sqrt(2 * x)), stats.expon(), stats.rayleigh()),
}


@pytest.mark.parametrize("name", IMAGES)
@pytest.mark.statistical
def test_an_image_matches_its_closed_form_down_to_1e_30(name):
    f, law, truth = IMAGES[name]
    image = uq.pushforward(f, law)
    assert assert_exact(image, Truth.of(truth)).cdf < 1e-12
    assert image.pdf(x := truth.ppf(LEVELS[1:8])) == pytest.approx(truth.pdf(x), rel=1e-8, abs=0)
    assert image.support() == truth.support()
    assert (image.mean(), image.std()) == pytest.approx(
        (truth.mean(), np.nan_to_num(truth.std(), nan=np.inf, posinf=np.inf)), nan_ok=True
    )


def ripple(x):
    return x * np.sin(1 / x)


@pytest.mark.parametrize("a", [0.3, 0.05, 0.01, 0.005])
@pytest.mark.statistical
def test_every_oscillation_counts(a):
    law, grid = (
        uq.pushforward("x * sin(1 / x)", uq.laws.uniform(low=a, high=a + 1)),
        1 / np.linspace(1 / a, 1 / (a + 1), 100_001),
    )
    slopes = np.sin(1 / grid) - np.cos(1 / grid) / grid
    assert len(law.turning_points) == np.count_nonzero(np.diff(np.sign(slopes)))
    for y in (-0.05, -0.004, 0.001, 0.02, 0.5):
        crossings = np.flatnonzero(np.diff(np.sign(ripple(grid) - y)))
        roots = np.array(
            [optimize.brentq(lambda x, y=y: ripple(x) - y, *grid[i : i + 2], xtol=1e-16) for i in crossings]
        )
        edges = np.array([a, *roots, a + 1])
        assert law.cdf(y) == pytest.approx(np.diff(edges) @ (ripple((edges[1:] + edges[:-1]) / 2) <= y), abs=1e-12)
        assert law.pdf(y) == pytest.approx(np.sum(1 / np.abs(np.sin(1 / roots) - np.cos(1 / roots) / roots)), rel=1e-8)
        assert law.ppf(law.cdf(y)) == pytest.approx(y, rel=1e-8)
        assert law.ot.computeCDF(y) == pytest.approx(law.cdf(y), abs=1e-7)
    assert law.ot.getClassName() == "CompositeDistribution"
    assert law.mean() == pytest.approx(integrate.quad(ripple, a, a + 1, limit=500)[0], abs=1e-9)


@pytest.mark.parametrize("sd", [0.2, 0.5, 1, 2, 5])
@pytest.mark.statistical
def test_the_arctangent_and_the_sine_of_a_normal(sd):
    normal, y = stats.norm(0, sd), np.linspace(-0.9, 0.9, 7)
    arctangent, sine = uq.pushforward(np.arctan, normal), uq.pushforward("sin(x)", normal)
    assert arctangent.pdf(y) == pytest.approx(normal.pdf(np.tan(y)) / np.cos(y) ** 2, rel=1e-9)
    assert arctangent.support() == (-math.pi / 2, math.pi / 2)
    turns = math.pi * np.arange(-40, 41)
    roots = turns + np.cos(turns) * np.arcsin(y)[:, None]
    assert sine.pdf(y) == pytest.approx(normal.pdf(roots).sum(axis=1) / np.sqrt(1 - y**2), rel=1e-9)
    assert sine.var() == pytest.approx((1 - math.exp(-2 * sd**2)) / 2)
    assert (sine.support(), sine.cdf(1), sine.pdf(1.01)) == ((-1, 1), 1, 0)
    assert sine.ppf(sine.cdf(y)) == pytest.approx(y, abs=1e-9)


def test_flat_pieces_become_atoms():
    ramp, tail = pickle.loads(pickle.dumps(uq.pushforward("min(max(2 + x, 0), 4)", NORMAL))), stats.norm.sf(2)
    assert ramp.pmf([0, 1, 4]) == pytest.approx([tail, 0, tail], rel=1e-12)
    assert (*ramp.ppf([0.01, 0.5, 0.99]), ramp.cdf(0), ramp.pdf(3)) == pytest.approx((0, 2, 4, tail, stats.norm.pdf(1)))
    assert (ramp.mean(), ramp.var()) == pytest.approx((2, 0.920537), abs=5e-7)  # from Dubreuil and Bartoli's course
    assert np.mean(uq.Inputs({"ramp": ramp}).sample(10_000, "lhs", seed=0) == 4) == pytest.approx(tail, abs=2e-4)


def test_steps_make_a_discrete_law_and_jumps_leave_gaps():
    steps, gapped = (
        uq.pushforward(math.floor, stats.expon()),
        uq.pushforward("x + floor(x)", uq.laws.uniform(low=0, high=2)),
    )
    assert steps.is_discrete
    assert steps.pmf([0, 1, 40]) == pytest.approx(np.exp([0, -1, -40]) * (1 - 1 / math.e), rel=1e-11, abs=0)
    assert gapped.is_continuous
    assert gapped.pdf([0.5, 1.5, 2.5]) == pytest.approx([0.5, 0, 0.5])
    assert (gapped.cdf(1.5), gapped.ppf(0.5)) == pytest.approx((0.5, 1))


def test_two_close_turning_points_are_both_found():
    assert uq.pushforward("x^3 - 3e-8 * x", NORMAL).turning_points == pytest.approx([-1e-4, 1e-4], rel=1e-6)


def test_atoms_with_one_image_merge():
    law = uq.pushforward("(k - 3)^2", ot.Poisson(3))
    assert law.pmf([0, 1, 2]) == pytest.approx([stats.poisson.pmf(3, 3), stats.poisson.pmf([2, 4], 3).sum(), 0])


@pytest.mark.statistical
def test_an_image_is_a_term_like_any_other():
    assert_exact(uq.linear_combination([uq.pushforward("x^2", NORMAL)] * 3), Truth.of(stats.chi2(3)))


def test_a_hole_at_one_point_does_no_harm():
    assert uq.pushforward("sin(x) / x", NORMAL).mean() == pytest.approx(math.sqrt(math.pi / 2) * math.erf(0.5**0.5))


def test_a_function_that_is_undefined_far_in_a_tail_warns():
    with pytest.warns(uq.UQWarning, match="less precise"):
        law = uq.pushforward(math.sqrt, stats.norm(9, 1))
    assert law.cdf(3) == pytest.approx(0.5)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_change_no_probability(unit):
    law = uq.pushforward(lambda x: np.sin(x / unit) / unit, uq.laws.uniform(low=0, high=10 * math.pi * unit))
    assert law.cdf(0.5 / unit) == pytest.approx(2 / 3, abs=1e-12)


@pytest.mark.parametrize(
    ("f", "law", "message"),
    [
        ("sqrt(x)", NORMAL, "undefined .* probability of 0.5"),
        (math.log, NORMAL, "undefined"),
        ("1 / k", ot.Poisson(1), "inf with a probability of 0.37"),
        ("x + y", NORMAL, "one variable"),
        (3, NORMAL, "formula or a function"),
        (ot.SymbolicFunction(["a", "b"], ["a"]), NORMAL, "one input"),
        ("x", "normal", "expected a law"),
        ("x * sin(1 / x)", UNIT, "turns"),
    ],
)
@pytest.mark.statistical
def test_what_has_no_law_is_refused(f, law, message):
    with pytest.raises(uq.InputError, match=message):
        uq.pushforward(f, law)


def test_a_function_of_two_variables_is_refused():
    with pytest.raises(uq.ModelError, match="must take one number"):
        uq.pushforward(lambda x, y: x + y, NORMAL)


@pytest.mark.parametrize(
    ("f", "law", "support"),
    [
        ("log(x)", stats.expon(), (-math.inf, math.inf)),
        ("x^2", stats.norm(20, 1), (0, math.inf)),
        ("1 / x", stats.norm(20, 1), (-math.inf, math.inf)),
        ("sqrt(k)", ot.Poisson(1000), (0, math.inf)),
        ("1 / (x - 0.3)", UNIT, (-math.inf, math.inf)),
        ("1 / (abs(x - 0.3) + 1e-9)", UNIT, (1 / 0.7, 1e9)),
        ("exp(-x^2)", NORMAL, (0, 1)),
    ],
)
def test_the_support_goes_beyond_the_cuts_and_tells_a_pole_from_a_cusp(f, law, support):
    assert uq.pushforward(f, law).support() == pytest.approx(support, rel=1e-6)


def test_a_moment_that_converges_slowly_warns_and_is_not_called_infinite():
    with pytest.warns(uq.UQWarning, match="may be off by"):
        assert uq.pushforward("x", stats.t(2.2)).var() == pytest.approx(11, rel=1e-3)
    assert uq.pushforward("x", stats.t(2)).var() == math.inf


@pytest.mark.parametrize(
    ("f", "law", "y", "truth"), [("1 - x", UNIT, 1e-20, 1e-20), ("x^2 - 2 * x + 1", NORMAL, 4.27e-24, 1e-12)]
)
def test_a_tail_that_the_function_has_no_digits_for_warns(f, law, y, truth):
    image = uq.pushforward(f, law)
    with pytest.warns(uq.UQWarning, match="no more digits"):
        assert abs(image.cdf(y) - truth) <= image.error(y)


def test_the_ends_of_a_piece_have_its_density_and_no_atom():
    assert uq.pushforward("x + 1", UNIT).pdf([1, 1 + 1e-12, 2]) == pytest.approx([1, 1, 1])
    assert uq.pushforward(lambda x: np.clip(x, -1, 1), NORMAL).pdf([-1, 1]) == pytest.approx([stats.norm.pdf(1)] * 2)
    assert uq.pushforward("cos(x)", uq.laws.uniform(low=0, high=math.pi)).is_continuous
    assert uq.pushforward("log(1 + x)", stats.expon()).sf(2) == pytest.approx(math.exp(1 - math.e**2))


def test_openturns_own_image_is_not_given_where_it_is_wrong():
    assert uq.pushforward("x^2", stats.norm(0, 1e-9)).ot.computeCDF(1e-18) == pytest.approx(math.erf(0.5**0.5))


def test_a_value_that_is_taken_at_one_point_alone_counts_for_nothing():
    law = uq.pushforward("floor(x)", UNIT)
    assert (law.support(), law.mean(), law.std()) == ((0, 0), 0, 0)


def test_a_mean_whose_terms_grow_far_out_is_infinite():
    assert uq.pushforward("exp(x)", stats.lognorm(0.3)).mean() == math.inf


def test_an_image_with_a_pole_is_a_term_within_its_stated_error():
    cauchy = uq.pushforward("tan(x)", uq.laws.uniform(low=0, high=math.pi))
    with pytest.warns(uq.UQWarning):
        law = uq.linear_combination([cauchy], [2])
    assert abs(law.quietly.sf(100) - stats.cauchy.sf(50)) <= law.error(100) < 1e-9


def test_the_density_stays_right_on_the_way_to_a_pole():
    y = np.geomspace(1e3, 1e10, 200)
    assert uq.pushforward("1 / (x - 1)", NORMAL).pdf(y) == pytest.approx(
        stats.norm.pdf(1 + 1 / y) / y**2, rel=1e-3, abs=0
    )


def test_a_turning_point_away_from_zero_keeps_the_digits_that_it_has():
    law = uq.pushforward("(x - 10)^2", stats.norm(10, 0.1))
    assert abs(law.cdf(1e-12) - stats.chi2.cdf(1e-10, 1)) <= law.error(1e-12) < 1e-13
