import math

import numpy as np
import openturns as ot
import pytest
from cases import normals, uniforms
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import otuq as uq
from otuq import laws

SHAPE = ot.CorrelationMatrix(3, [1, 0.5, -0.2, 0.5, 1, 0.3, -0.2, 0.3, 1])
MARGINALS = [ot.LogNormal(0, 0.5), ot.Gumbel(2, 1), ot.Uniform(0, 3)]
FAMILIES = [
    lambda unit: laws.normal(mean=unit, sd=unit),
    lambda unit: laws.normal(mean=unit, sd=unit, low=0),
    lambda unit: laws.lognormal(mean=3 * unit, sd=unit),
    lambda unit: laws.gumbel(mode=unit, scale=unit, low=0, high=9 * unit),
    lambda unit: laws.uniform(low=-unit, high=unit),
    lambda unit: laws.triangular(low=0, mode=unit, high=3 * unit),
    lambda unit: laws.curvilinear_trapezoid(low=0, high=unit, slack=unit / 5),
    lambda unit: laws.histogram(edges=[0, unit, 4 * unit], weights=[1, 1]),
    lambda unit: laws.gamma(shape=2, scale=unit),
    lambda unit: laws.weibull(shape=2, scale=unit),
    lambda unit: laws.student(dof=3, scale=unit),
    lambda unit: laws.beta(a=2, b=3, low=0, high=unit),
    lambda unit: stats.logistic(unit, unit),
]
DEPENDENCE = [
    {},
    {"rank_correlation": {("a", "b"): 0.6, ("b", "c"): -0.3}},
    {"correlation": {("a", "c"): 0.3}},
    {"copula": ot.NormalCopula(SHAPE)},
    {"copula": ot.StudentCopula(4, SHAPE)},
    {"copula": {("c", "a"): ot.ClaytonCopula(1.5)}},
    {"copula": {("a", "b"): ot.FrankCopula(-3)}},
    {"copula": {("b", "c"): ot.GumbelCopula(1.5)}},
]


@given(
    st.lists(st.sampled_from(FAMILIES), min_size=3, max_size=3),
    st.sampled_from([1e-9, 1, 1e9]),
    st.sampled_from(DEPENDENCE),
    st.sampled_from(["auto", "rosenblatt"]),
    st.permutations("abc"),
    st.lists(st.floats(-3.5, 3.5), min_size=3, max_size=3),
)
def test_transforms_go_there_and_back_in_any_units(families, unit, dependence, transform, order, u):
    def build(unit):
        return uq.Inputs(
            {"k": 5 * unit} | {name: family(unit) for name, family in zip("abc", families, strict=True)}, **dependence
        )

    inputs, options = build(unit), {"transform": transform, "order": list(order)}
    x = inputs.from_standard(u, **options)
    assert inputs.to_standard(x, **options) == pytest.approx(u, abs=1e-5)
    assert x / unit == pytest.approx(build(1).from_standard(u, **options), rel=1e-6, abs=1e-6)
    drawn = inputs.sample(4, seed=0)
    assert inputs.from_standard(inputs.to_standard(drawn, **options), **options) / unit == pytest.approx(
        drawn / unit, rel=1e-6, abs=1e-6
    )


@pytest.mark.parametrize(
    "copula",
    [ot.NormalCopula(SHAPE), ot.StudentCopula(4, SHAPE), ot.IndependentCopula(3)],
    ids=lambda c: c.getClassName(),
)
def test_nataf_agrees_with_openturns(copula):
    inputs = uq.Inputs(dict(zip("abc", MARGINALS, strict=True)), copula=copula)
    x = inputs.sample(20, seed=0)
    expected = np.array(ot.JointDistribution(MARGINALS, copula).getIsoProbabilisticTransformation()(x))
    assert inputs.to_standard(x, transform="nataf") == pytest.approx(expected, abs=1e-7)
    assert inputs.to_standard(x) == pytest.approx(expected, abs=1e-7)


def test_rosenblatt_follows_claytons_closed_form_in_either_order():
    inputs, (a, b) = uniforms("a", "b", copula=ot.ClaytonCopula(2)), (0.3, 0.8)

    def conditional(first, second):
        return first**-3 * (first**-2 + second**-2 - 1) ** -1.5

    assert inputs.to_standard([a, b]) == pytest.approx(stats.norm.ppf([a, conditional(a, b)]))
    assert inputs.to_standard([a, b], order=["b", "a"]) == pytest.approx(stats.norm.ppf([conditional(b, a), b]))


def test_rosenblatt_makes_student_draws_independent_and_normal():
    scores = stats.multivariate_t(shape=np.array(SHAPE), df=3).rvs(20_000, random_state=0)
    inputs = uniforms(*"abc", copula=ot.StudentCopula(3, SHAPE))
    u = inputs.to_standard(stats.t.cdf(scores, 3), transform="rosenblatt")
    assert stats.kstest((u**2).sum(axis=1), stats.chi2(3).cdf).pvalue > 1e-4
    spherical = inputs.to_standard(stats.t.cdf(scores, 3), transform="nataf")
    assert stats.kstest((spherical**2).sum(axis=1) / 3, stats.f(3, 3).cdf).pvalue > 1e-4
    assert inputs.standard_space().distribution.getClassName() == "Student"


@pytest.mark.parametrize(("copula", "u"), [(ot.GumbelCopula(6), [5, 0]), (ot.ClaytonCopula(-0.6), [-2.2, -2])])
def test_rosenblatt_holds_where_the_conditional_cdf_of_openturns_fails(copula, u):
    inputs = normals("a", "b", copula=copula)
    assert inputs.to_standard(inputs.from_standard(u)) == pytest.approx(u, abs=1e-5)


def test_both_tails_survive_far_from_the_origin():
    inputs = uq.Inputs({"a": laws.lognormal(mu_log=0, sigma_log=1)})
    assert inputs.from_standard([[-12], [12]]).ravel() == pytest.approx([math.exp(-12), math.exp(12)])
    assert inputs.to_standard([[math.exp(-12)], [math.exp(12)]]).ravel() == pytest.approx([-12, 12])


def test_a_discrete_value_comes_back():
    inputs = uq.Inputs({"k": laws.poisson(mean=3)})
    assert inputs.from_standard(inputs.to_standard(np.arange(12.0))).ravel().tolist() == list(range(12))


def test_a_point_may_be_given_by_name():
    inputs = uq.Inputs({"a": laws.normal(mean=1, sd=2), "k": 3, "b": laws.normal(mean=0, sd=1)})
    assert inputs.to_standard({"b": -1, "a": 5}) == pytest.approx([2, -1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: normals("a", "b", copula=ot.ClaytonCopula(2)).to_standard([0, 0], transform="nataf"),
            "Use transform='rosenblatt'",
        ),
        (lambda: normals("a", "b").to_standard([0, 0], transform="natav"), "Did you mean 'nataf'"),
        (lambda: normals("a", "b").to_standard([[0, 0, 0]]), "one column for each of 'a', 'b'"),
        (lambda: normals("a", "b").from_standard([0, math.nan]), "NaN for 'b'"),
        (lambda: normals("a", "b").from_standard([0, 0], order=["a"]), "'b' is missing"),
        (lambda: uniforms("a").to_standard([2]), r"'a': 2 is outside its range, \[0, 1\]"),
    ],
)
def test_a_bad_transform_is_refused(call, message):
    with pytest.raises(uq.InputError, match=message):
        call()
