import math
import pickle

import numpy as np
import openturns as ot
import pytest
from exact_cases import NORMAL, UNIT, Truth, assert_exact, gamma
from scipy import integrate, special, stats

import otuq as uq


def uniform(low, high):
    return uq.laws.uniform(low=low, high=high)


def log_truth(of_logarithm):
    """The law of exp(-T), for T > 0."""
    return Truth(
        lambda x: of_logarithm.sf(-np.log(np.maximum(x, 1e-300))),
        lambda x: of_logarithm.cdf(-np.log(x)),
        lambda x: of_logarithm.pdf(-np.log(x)) / x,
    )


PRODUCTS = {
    "two uniforms": (UNIT, UNIT, log_truth(stats.gamma(2))),
    "two negative uniforms": (uniform(-1, 0), uniform(-1, 0), log_truth(stats.gamma(2))),
    "lognormals": (stats.lognorm(0.3), stats.lognorm(0.4), Truth.of(stats.lognorm(0.5))),
    "beta and gamma": (stats.beta(0.5, 2), gamma(2.5), Truth.of(stats.gamma(0.5))),
    "Box and Muller": (ot.Rayleigh(1), uq.laws.arcsine(low=-1, high=1), Truth.of(stats.norm())),
    "a random sign": (stats.rv_discrete(values=([-1, 1], [0.5, 0.5])), gamma(1), Truth.of(stats.laplace())),
    "a constant": (-2, NORMAL, Truth.of(stats.norm(0, 2))),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_product_matches_its_closed_form_down_to_1e_30(name):
    a, b, truth = PRODUCTS[name]
    assert assert_exact(uq.product(a, b), truth).cdf < 1e-12


def test_two_normals_give_bessels_function():
    law, x = uq.product(NORMAL, NORMAL), np.array([-60, -1, 1e-20, 0.3, 5])
    assert law.pdf(x) == pytest.approx(special.k0(np.abs(x)) / math.pi, rel=1e-10, abs=0)
    assert (law.cdf(0), law.mean(), law.std(), *law.skewness_and_kurtosis()) == pytest.approx((0.5, 0, 1, 0, 9))


@pytest.mark.parametrize("first", [(1, 2), (-3, -1), (-1, 2), (0, 2)])
@pytest.mark.parametrize("second", [(2, 5), (-2, -0.5), (-3, 1)])
def test_supports_on_either_side_of_zero(first, second):
    law, other = uq.product(uniform(*first), uniform(*second)), stats.uniform(second[0], second[1] - second[0])
    corners = np.outer(first, second)
    assert law.support() == (corners.min(), corners.max())
    for z in np.linspace(corners.min(), corners.max(), 8)[1:-1]:
        kinks = [t for t in (0, z / second[0], z / second[1]) if first[0] < t < first[1]]
        total = integrate.quad(lambda t, z=z: (other.cdf if t > 0 else other.sf)(z / t), *first, points=kinks or None)
        assert law.cdf(z) == pytest.approx(total[0] / (first[1] - first[0]), abs=1e-9)
    assert law.ot.computeCDF(z) == pytest.approx(law.cdf(z), abs=1e-6)


def test_the_density_at_zero_is_its_limit():
    assert uq.product(uniform(1, 2), uniform(-1, 1)).pdf(0) == pytest.approx(math.log(2) / 2)


def test_a_count_that_can_be_zero_gives_an_atom():
    law = pickle.loads(pickle.dumps(uq.product(stats.binom(2, 0.5), uniform(-1, 3))))
    assert (law.pmf(0), law.cdf(0), law.ppf(0.3), law.pdf(1)) == pytest.approx((0.25, 0.4375, 0, 0.5 / 4 + 0.25 / 8))
    assert uq.product(stats.randint(1, 7), stats.randint(1, 7)).pmf([12, 7, 36]) == pytest.approx([4 / 36, 0, 1 / 36])


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_change_no_probability(unit):
    law = uq.product(uniform(0, unit), uniform(0, unit))
    assert law.cdf(1e-6 * unit**2) == pytest.approx(1e-6 * (1 - math.log(1e-6)), rel=1e-11)


def test_a_bad_factor_is_named():
    with pytest.raises(uq.InputError, match="second factor"):
        uq.product(UNIT, "x")


def test_the_density_is_followed_up_to_its_pole():
    assert uq.product(NORMAL, NORMAL).pdf([0, 1e-100]) == pytest.approx([math.inf, special.k0(1e-100) / math.pi])


def test_an_atom_that_is_zero_but_for_rounding_is_zero():
    tenths = uq.linear_combination([stats.binom(10, 0.5)], [0.1], -0.3)
    assert (uq.product(tenths, NORMAL).pmf(0), uq.pushforward("x", tenths).pmf(0)) == pytest.approx([120 / 1024] * 2)


def test_openturns_own_product_is_not_given_where_it_is_wrong():
    assert uq.product(stats.cauchy(), UNIT).ot.computePDF(0.5) == pytest.approx(math.log(5) / (2 * math.pi))
