"""A bound is only as sure as the CDFs: laws whose libraries misplace an atom or lose a tail."""

import math

import numpy as np
import openturns as ot
import pytest
from cases import ignoring_warnings, tail
from monotone_cases import assert_sure
from scipy import special, stats

import otuq as uq

HALF_COIN = ot.Mixture([ot.Bernoulli(0.5), ot.Uniform(-1, 2)], [0.5, 0.5])
EXPONENTIAL_OF_NORMAL = ot.CompositeDistribution(ot.SymbolicFunction("x", "exp(x)"), ot.Normal())


def poisson_mass(mean, counts):
    return math.fsum(math.exp(count * math.log(mean) - mean - math.lgamma(count + 1)) for count in counts)


def bounds(law, **event):
    with ignoring_warnings():
        return uq.monotone_bounds("x", uq.Inputs({"x": law}), **event, directions={"x": 1}, budget=50, seed=0)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("law", "event", "truth"),
    [
        (stats.hypergeom(30, 12, 6), {"below": 1}, (math.comb(18, 6) + 12 * math.comb(18, 5)) / math.comb(30, 6)),
        (stats.logser(0.6), {"above": 3}, 1 + (0.6 + 0.6**2 / 2) / math.log(0.4)),
        (stats.yulesimon(3), {"below": 1}, 0.75),
        (stats.poisson(4, loc=0.1), {"below": 4.1}, poisson_mass(4, range(5))),
        (stats.rv_discrete(values=([1e-15, 2e-15, 5e-15], [0.5, 0.3, 0.2])), {"below": 1.5e-15}, 0.5),
        (ot.Bernoulli(0.3), {"below": 0}, 0.7),
        (HALF_COIN, {"above": 1}, 1 / 4 + 1 / 6),
        (uq.laws.poisson(mean=4, low=2), {"above": 25}, poisson_mass(4, range(25, 99)) / (1 - 5 * math.exp(-4))),
        (uq.laws.poisson(mean=40, high=12), {"below": 5}, poisson_mass(40, range(6)) / poisson_mass(40, range(13))),
    ],
)
def test_the_atoms_of_a_law_are_counted_once_and_in_full(law, event, truth):
    result = bounds(law, **event)
    assert_sure(result, truth)
    assert (result.lower, result.upper) == pytest.approx((truth, truth), rel=1e-8, abs=0)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("law", "event", "truth"),
    [
        (ot.KernelMixture(ot.Normal(), [1.0], [[0.0], [3.0]]), {"above": 10.7}, (tail(10.7) + tail(7.7)) / 2),
        (EXPONENTIAL_OF_NORMAL, {"below": math.exp(-7)}, tail(7)),
        (EXPONENTIAL_OF_NORMAL, {"above": math.exp(5)}, tail(5)),
        (ot.Pareto(1, 3, 0), {"below": 1 + 2**-27}, -math.expm1(-3 * math.log1p(2**-27))),
        (uq.laws.beta(a=2, b=0.3, low=1, high=4), {"above": 4 - 2**-51}, special.betainc(0.3, 2, 2**-51 / 3)),
        (uq.laws.arcsine(low=0, high=3), {"below": 1e-14}, 2 / math.pi * math.asin(math.sqrt(1e-14 / 3))),
        (uq.laws.normal(mean=0, sd=1, low=1), {"below": 1 + 2**-40}, 2**-40 * stats.norm.pdf(1) / tail(1)),
        (stats.fisk(3), {"above": 1e4}, 1 / (1 + 1e12)),
    ],
)
def test_an_imprecise_tail_widens_the_bounds(law, event, truth):
    assert_sure(bounds(law, **event), truth)


def test_a_quantile_on_the_atom_of_a_mixed_law_is_that_atom():
    result = uq.monotone_quantile("x", uq.Inputs({"x": HALF_COIN}), level=0.7, directions={"x": 1}, audit=1, seed=0)
    assert (result.lower, result.upper) == (1, 1)
    assert uq.as_law(HALF_COIN).ppf([0.3, 0.7]).tolist() == [0, 1]


@pytest.mark.parametrize("law", [stats.hypergeom(30, 12, 6), stats.logser(0.6), stats.yulesimon(3, 2)])
def test_the_cdf_of_a_scipy_count_is_flat_between_its_atoms(law):
    counts = np.arange(7)
    assert uq.as_law(law).cdf(counts + 0.5) == pytest.approx(law.pmf(counts).cumsum())
    assert uq.as_law(law).sf(counts + 0.5) == pytest.approx(1 - law.pmf(counts).cumsum(), abs=1e-12)


def test_atoms_that_openturns_cannot_tell_apart_are_refused():
    with pytest.raises(uq.InputError, match="'x' has values under 1e-12 apart"):
        bounds(ot.Mixture([ot.Dirac(1e-15), ot.Dirac(3e-15)]), below=2e-15)


@pytest.mark.statistical
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_fault_tree_is_settled_exactly(seed):
    inputs = uq.Inputs(dict.fromkeys("abcde", stats.bernoulli(1e-3)))
    options = {"directions": dict.fromkeys("abcde", 1), "seed": seed}
    result = uq.monotone_bounds("max(a * b, c * d * e)", inputs, above=1, **options)
    assert (result.lower, result.upper) == pytest.approx([1e-6 + 1e-9 - 1e-15] * 2, rel=1e-7, abs=0)
    count = uq.monotone_quantile("a + b + c + d + e", inputs, level=0.9999, **options)
    assert (count.lower, count.upper) == (1, 1)
    assert count.answer().startswith("The 99.99 % quantile of y is 1 for sure")
