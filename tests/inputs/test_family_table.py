"""Every entry of the table against the law that its constructor makes."""

import inspect
import json
import pickle

import numpy as np
import openturns as ot
import pytest
from scipy import stats

import otuq as uq
from otuq.inputs.conversion import identify
from otuq.inputs.families import CONSTRUCTORS, build
from otuq.inputs.family_table import BY_OPENTURNS_CLASS, BY_SCIPY_NAME, FAMILIES

LEVELS = np.array([1e-6, 0.1, 0.45, 0.8, 0.999])
EXAMPLES = {
    "normal": {"mean": 3, "sd": 2},
    "lognormal": {"mu_log": 1, "sigma_log": 0.3, "shift": 2},
    "gumbel": {"mode": 10, "scale": 3},
    "gumbel_min": {"mode": 10, "scale": 3},
    "weibull": {"shape": 3, "scale": 2, "shift": 1},
    "gamma": {"shape": 3, "scale": 2, "shift": 1},
    "exponential": {"rate": 4, "shift": 1},
    "gev": {"location": 10, "scale": 3, "shape": 0.2},
    "gpd": {"threshold": 10, "scale": 3, "shape": -0.2},
    "discrete": {"values": [1, 4], "weights": [1, 3]},
    "integers": {"low": 1, "high": 6},
    "uniform": {"low": 2, "high": 5},
    "triangular": {"low": 1, "mode": 2, "high": 5},
    "beta": {"a": 2, "b": 3, "low": 1, "high": 5},
    "logistic": {"mean": 1, "scale": 2},
    "johnson_su": {"a": 1, "b": 2, "location": 3, "scale": 4},
    "student": {"dof": 9, "mean": 1, "scale": 2},
    "loguniform": {"low": 2, "high": 50},
    "arcsine": {"low": 1, "high": 3},
    "trapezoid": {"low": 0, "high": 8, "beta": 0.5},
    "curvilinear_trapezoid": {"low": 1, "high": 5, "slack": 0.5},
    "histogram": {"edges": [0, 1, 4], "weights": [0.75, 0.25]},
    "poisson": {"mean": 3},
    "binomial": {"trials": 10, "chance": 0.3},
}
IDENTIFIED = [name for name, family in FAMILIES.items() if family.openturns or family.standard_form]
OF_OTHER_CLASSES = [ot.TruncatedNormal(1, 2, 0, 4), ot.ChiSquare(3), ot.Bernoulli(0.3)]


def assert_rebuilt(law):
    name, keywords = json.loads(json.dumps(identify(uq.as_law(law)), allow_nan=False))
    assert uq.as_law(build(name, keywords)).ppf(LEVELS) == pytest.approx(uq.as_law(law).ppf(LEVELS), rel=1e-8)
    return name, keywords


def test_the_table_and_the_constructors_name_the_same_families():
    assert set(EXAMPLES) == set(FAMILIES)
    assert set(uq.laws.__all__) == {*CONSTRUCTORS, "fit", "interval"}
    assert {name for name, family in FAMILIES.items() if not family.make} == set(CONSTRUCTORS) - {"from_knowledge"}
    for name in set(FAMILIES) & set(CONSTRUCTORS):
        keywords = list(inspect.signature(CONSTRUCTORS[name]).parameters)
        assert FAMILIES[name].columns == [keyword for keyword in keywords if keyword in FAMILIES[name].columns]
        assert bool(FAMILIES[name].limits) == ("low" in keywords)


@pytest.mark.parametrize("name", IDENTIFIED)
def test_a_law_gives_back_its_keywords_as_plain_data(name):
    found, keywords = assert_rebuilt(build(name, EXAMPLES[name]))
    assert (found, set(keywords)) == (name, set(EXAMPLES[name]))


@pytest.mark.parametrize("name", [name for name, family in FAMILIES.items() if family.limits == "truncation"])
@pytest.mark.parametrize("side", ["low", "high"])
def test_a_truncated_law_gives_back_its_limit(name, side):
    limit = uq.as_law(build(name, EXAMPLES[name])).median()
    _, keywords = assert_rebuilt(build(name, EXAMPLES[name] | {side: limit}))
    assert keywords[side] == limit
    assert FAMILIES[name].is_truncated(keywords)


@pytest.mark.parametrize("kind", BY_SCIPY_NAME)
def test_a_scipy_law_is_its_openturns_twin(kind):
    shapes = {"truncnorm": (-1, np.inf), "triang": (0.3,), "binom": (7, 0.3), "bernoulli": (0.3,)}
    family = getattr(stats, kind)
    place = {"loc": 2, "scale": 3} if hasattr(family, "pdf") else {}
    assert_rebuilt(family(*shapes.get(kind, (3, 2)[: family.numargs]), **place))


def test_every_other_class_of_openturns_is_rebuilt():
    first = {next(iter(family.openturns), "") for family in FAMILIES.values()}
    assert {law.getClassName() for law in OF_OTHER_CLASSES} == set(BY_OPENTURNS_CLASS) - first
    for law in OF_OTHER_CLASSES:
        assert_rebuilt(law)


@pytest.mark.parametrize(
    "law",
    [
        ot.Trapezoidal(0, 1, 1.5, 4),
        ot.TruncatedDistribution(ot.Triangular(0, 1, 2), ot.Interval(0.5, 1.2)),
        ot.Rayleigh(1),
        stats.poisson(3, loc=1),
        stats.t(np.inf),
        uq.linear_combination([ot.Normal()]),
    ],
    ids=lambda law: uq.as_law(law).describe(),
)
def test_a_law_of_no_family_is_not_taken_for_one(law):
    assert identify(uq.as_law(law)) is None


@pytest.mark.parametrize("name", [name for name, family in FAMILIES.items() if family.standard_form])
def test_the_standard_form_is_the_same_law(name):
    law = build(name, EXAMPLES[name])
    total = pickle.loads(pickle.dumps(uq.linear_combination([law])))
    assert [law.computeCDF(x) for x in total.ppf(LEVELS)] == pytest.approx(LEVELS, rel=1e-4)


@pytest.mark.parametrize("name", [name for name, family in FAMILIES.items() if family.polynomials])
def test_the_polynomials_are_those_of_the_law_in_standard_form(name):
    _, standard, centre, scale = FAMILIES[name].polynomials(**EXAMPLES[name])
    expected = uq.as_law(build(name, EXAMPLES[name])).ppf(LEVELS)
    assert centre + scale * uq.as_law(standard).ppf(LEVELS) == pytest.approx(expected)


def test_shifted_counts_of_scipy_merge_with_the_others():
    total = uq.linear_combination([stats.poisson(3, loc=2), ot.Poisson(4)], [2, 2])
    assert total.pmf(4 + 2 * np.arange(60)) == pytest.approx(stats.poisson(7).pmf(np.arange(60)), rel=1e-11, abs=0)
