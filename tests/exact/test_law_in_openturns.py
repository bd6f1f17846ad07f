"""`method="openturns"`, and the `.ot` of every exact law."""

import math
import pickle
import subprocess
import sys

import numpy as np
import openturns as ot
import pytest
from exact_cases import NORMAL, SUMS, UNIT, exponentials, gamma, listing_4, two_gammas
from scipy import special, stats

import otuq as uq
from otuq.exact import linear_combination as module

LEVELS = np.array([0.01, 0.2, 0.5, 0.9])


@pytest.mark.parametrize(
    "name", ["Listing 4, 3", "Listing 4, 5", "Listing 4, 10", "Irwin-Hall, 2", "Irwin-Hall, 12", "long difference"]
)
@pytest.mark.statistical
def test_openturns_is_within_its_own_error_of_the_closed_form(name, monkeypatch):
    laws, weights, truth = SUMS[name]()
    monkeypatch.setattr(module, "SumSolver", None)  # the default method cannot run
    law = pickle.loads(pickle.dumps(uq.linear_combination(laws, weights, method="openturns")))
    x = law.ppf(LEVELS)
    assert truth.cdf(x) == pytest.approx(LEVELS, abs=1e-8)
    assert (np.abs(law.cdf(x) - truth.cdf(x)) <= law.error(x)).all()
    assert law.error(x).max() < 1e-7  # with no option set, OpenTURNS is off by 7e-5 on three terms
    assert law.pdf(x) == pytest.approx(truth.pdf(x), abs=1e-9)
    assert law.pdf(x[1]) == law.ot.computePDF(x[1])
    assert law.ot.getClassName() == "LinearCombinationDistribution"


@pytest.mark.parametrize(("unit", "origin"), [(1e-15, 0), (1e9, 0), (2**-5, 2**23)])
def test_the_quantiles_of_openturns_ignore_the_units(unit, origin):
    law = uq.linear_combination(exponentials(10), [unit] * 10, origin, method="openturns")
    expected = -np.log(special.betaincinv(1.5, 10, 1 - LEVELS))
    assert (law.ppf(LEVELS) - origin) / unit == pytest.approx(expected, rel=1e-6)
    assert (law.ot.computeQuantile(0.2)[0] - origin) / unit == pytest.approx(expected[1], rel=1e-4)


def test_openturns_warns_where_it_loses_a_tail():
    law = uq.linear_combination(exponentials(5), method="openturns")
    near, far = -np.log(special.betaincinv(1.5, 5, [1e-6, 1e-14]))
    assert law.sf(near) == pytest.approx(1e-6, rel=1e-6)
    with pytest.warns(uq.UQWarning, match="may be off by more than 1 %"):
        assert abs(law.sf(far) - 1e-14) <= law.error(far)
    with pytest.warns(uq.UQWarning, match="may be off by more than 1 %"):
        law.isf(1e-14)


def test_openturns_warns_at_once_where_it_misses_a_pole():
    with pytest.warns(uq.UQWarning, match="right to about"):
        law = uq.linear_combination([gamma(0.5), gamma(0.25, 2)], method="openturns")
    assert abs(law.cdf(2) - two_gammas(0.5, 0.25, 2).cdf(2)) <= law.error(2)


@pytest.mark.parametrize(
    "laws",
    [
        [ot.Poisson(3), ot.Binomial(10, 0.3), ot.Geometric(0.6)],
        [uq.laws.normal(mean=0, sd=1, low=-1, high=2)] * 4,
        [stats.cauchy(), NORMAL, UNIT],
    ],
    ids=["counts", "truncated normals", "no moments"],
)
def test_what_openturns_cannot_sum_is_refused(laws):
    with pytest.raises(uq.InputError, match="cannot compute this sum, which the default method can"):
        uq.linear_combination(laws, method="openturns")


def narrow_stack():
    table = {"name": list("abcd"), "law": ["uniform", "uniform", "trapezoid", "normal"]}
    table |= {"nominal": [1e4] * 4, "tolerance": [0.1, 0.2, 0.1, 0.03], "beta": [None, None, 0.5, None]}
    return uq.tolerance_stack(table).law


def uniform(low, high):
    return uq.laws.uniform(low=low, high=high)


SUM, PRODUCT, COMPOSITE = "LinearCombinationDistribution", "ProductDistribution", "CompositeDistribution"
# The law, and the class of its `.ot`; None where OpenTURNS' own would be wrong, or does not exist.
LAWS = {
    "three exponentials": (lambda: uq.linear_combination(exponentials(3)), SUM),
    "the same, by OpenTURNS": (lambda: uq.linear_combination(exponentials(3), method="openturns"), SUM),
    "with a count": (
        lambda: uq.linear_combination([UNIT, NORMAL, stats.triang(0.3), stats.poisson(2)], [1, -0.8, 1.3, 1], 2),
        SUM,
    ),
    "small units": (lambda: uq.linear_combination([UNIT, UNIT, UNIT, NORMAL], [1e-9] * 4), SUM),
    "narrow parts far from 0": (narrow_stack, SUM),
    "truncated terms": (lambda: uq.linear_combination([uq.laws.normal(mean=0, sd=1, low=-1, high=2)] * 12), None),
    "counts": (lambda: uq.linear_combination([ot.Poisson(3), ot.Binomial(10, 0.3)], [1, 0.5]), None),
    "a product": (lambda: uq.product(uniform(1, 2), uniform(-1, 3)), PRODUCT),
    "a product with an atom": (lambda: uq.product(stats.binom(2, 0.5), uniform(1, 3)), None),
    "a square": (lambda: uq.pushforward("x^2", NORMAL), COMPOSITE),
    "an exponential": (lambda: uq.pushforward("exp(x)", NORMAL), None),
    "a ramp": (lambda: uq.pushforward("min(max(2 + x, 0), 4)", NORMAL), None),
}
QUICK = ("narrow parts far from 0", "counts", "a product")


@pytest.mark.parametrize("name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.statistical) for n in LAWS])
def test_every_getter_of_the_openturns_law_is_right(name):
    """The laws themselves are checked against closed forms elsewhere."""
    build, kind = LAWS[name]
    law = build().quietly
    theirs = law.ot
    assert theirs.getClassName() == (kind or "Distribution")
    assert (theirs.isContinuous(), theirs.isDiscrete()) == (law.is_continuous, law.is_discrete)

    x = law.ppf(LEVELS)
    mean, sd = law.mean(), law.std()
    density = (law.pmf if law.is_discrete else law.pdf)(x)
    assert [theirs.computeCDF(at) for at in x] == pytest.approx(law.cdf(x), abs=1e-6)
    assert [theirs.computeComplementaryCDF(at) for at in x] == pytest.approx(law.sf(x), abs=1e-6)
    assert [theirs.computePDF(at) for at in x] == pytest.approx(density, rel=1e-5)
    assert theirs.computeSurvivalFunction(x[3]) == pytest.approx(law.sf(x[3]), abs=1e-6)
    assert theirs.computeLogPDF(x[3]) == pytest.approx(math.log(density[3]), abs=1e-5)
    closed = law.cdf(x[3]) - law.cdf(x[0]) + law.pmf(x[0])
    assert theirs.computeProbability(ot.Interval(x[0], x[3])) == pytest.approx(closed, abs=1e-6)

    assert [theirs.computeQuantile(p)[0] for p in LEVELS] == pytest.approx(x, rel=0, abs=1e-4 * sd)
    assert [theirs.computeQuantile(p, True)[0] for p in LEVELS] == pytest.approx(law.isf(LEVELS), rel=0, abs=1e-4 * sd)
    upper = theirs.computeBilateralConfidenceInterval(0.9).getUpperBound()[0]
    assert upper == pytest.approx(law.isf(0.05), rel=0, abs=1e-4 * sd)
    low, high = theirs.getRange().getLowerBound()[0], theirs.getRange().getUpperBound()[0]
    assert law.cdf(low) - law.pmf(low) + law.sf(high) < 1e-6

    assert theirs.getMean()[0] == pytest.approx(mean, rel=0, abs=1e-5 * sd)
    variances = [theirs.getStandardDeviation()[0] ** 2, theirs.getCovariance()[0, 0], theirs.getCentralMoment(2)[0]]
    assert variances == pytest.approx([sd**2] * 3, rel=1e-5, abs=0)
    assert theirs.getMoment(2)[0] == pytest.approx(mean**2 + sd**2, rel=1e-5, abs=0)
    assert (theirs.getSkewness()[0], theirs.getKurtosis()[0]) == pytest.approx(law.skewness_and_kurtosis(), abs=1e-4)
    assert abs(np.mean(theirs.getSample(1000)) - mean) < 5 * sd / math.sqrt(1000)


def test_a_discrete_sum_lists_all_its_atoms_in_openturns():
    theirs = uq.linear_combination([ot.Poisson(3), ot.Binomial(10, 0.3)], [1, 0.5]).ot
    assert np.ravel(theirs.getSupport())[:40].tolist() == (np.arange(40) / 2).tolist()
    assert sum(theirs.getProbabilities()) == pytest.approx(1, abs=1e-12)
    # Each cumulant of the Poisson law is 3, and the fifth of the binomial one is n p q (1 - 2p) (1 - 12 p q).
    second, third, fifth = 3 + 2.1 / 4, 3 + 2.1 * 0.4 / 8, 3 + 2.1 * 0.4 * (1 - 12 * 0.21) / 32
    assert theirs.getCentralMoment(5)[0] == pytest.approx(fifth + 10 * second * third)


def test_moments_that_do_not_exist_are_not_made_up_in_openturns():
    theirs = uq.linear_combination([stats.t(2), NORMAL]).ot
    assert theirs.getStandardDeviation()[0] == math.inf


@pytest.mark.integration
def test_no_form_of_openturns_sum_ends_the_interpreter():
    program = """
import openturns as ot, otuq as uq
ot.Log.Show(ot.Log.NONE)
terms = [ot.Exponential(i + 1.5) for i in range(150)]
ours = uq.linear_combination(terms)
raw = ot.LinearCombinationDistribution(terms)
joint = uq.Inputs({"y": ours}).distribution
theirs = uq.linear_combination(terms, method="openturns")
assert ours.ot.getClassName() == raw.getClassName()
print(ours.ot.computeCDF(5), joint.computeCDF([5]), theirs.cdf(5))
print(uq.as_law(raw).cdf(5), uq.linear_combination([raw]).cdf(5), ot.ResourceMap.Get(raw.getClassName() + "-SmallSize"))
"""
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    *values, setting = output.split()
    # OpenTURNS' own period aims at 1e-6.
    assert list(map(float, values)) == pytest.approx([listing_4(150).cdf(5)] * 5, abs=1e-6)
    assert setting == "100"
