"""The polynomials, the truncations and the bases of a chaos."""

import math

import numpy as np
import openturns as ot
import pytest
from cases import normals, uniforms
from scipy import integrate, stats
from sensitivity_cases import fitted

import otuq as uq
from otuq.surrogates.polynomials import family_of, hyperbolic

LAWS = [
    (ot.Normal(3, 2), stats.norm(3, 2), "Hermite"),
    (ot.Uniform(2, 5), stats.uniform(2, 3), "Legendre"),
    (ot.Gamma(2.5, 4, 1), stats.gamma(2.5, 1, 0.25), "Laguerre"),
    (ot.Exponential(2), stats.expon(0, 0.5), "Laguerre"),
    (ot.Beta(2, 5, 1, 4), stats.beta(2, 5, 1, 3), "Jacobi"),
    (ot.Poisson(3), stats.poisson(3), "Charlier"),
    (ot.Triangular(1, 2, 5), stats.triang(0.25, 1, 4), "Stieltjes"),
    (ot.Gumbel(2, 1), stats.gumbel_r(1, 2), "Stieltjes"),
    (uq.laws.normal(mean=30, sd=8, low=15), stats.truncnorm(-15 / 8, np.inf, 30, 8), "Stieltjes"),
    (ot.Binomial(12, 0.3), stats.binom(12, 0.3), "Stieltjes"),
    (stats.geom(0.4), stats.geom(0.4), "Stieltjes"),
]


@pytest.mark.parametrize(("law", "same", "name"), LAWS, ids=lambda value: value if isinstance(value, str) else "")
def test_each_family_is_orthonormal(law, same, name):
    family = family_of(uq.as_law(law), 6)
    if hasattr(same, "pmf"):
        rows = family.values(np.arange(300.0), 6)
        gram = (rows * same.pmf(np.arange(300))) @ rows.T
    else:
        low, high = np.clip(same.support(), -40, 250)
        gram = integrate.quad_vec(
            lambda x: same.pdf(x) * (row := family.values(np.array([x]), 6)) @ row.T, low, high, epsrel=1e-9, points=[2]
        )[0]
    assert (family.name, gram) == (name, pytest.approx(np.eye(7), abs=1e-6))


@pytest.mark.parametrize(("law", "same", "name"), LAWS, ids=lambda value: value if isinstance(value, str) else "")
def test_a_square_has_its_exact_moments_and_openturns_agrees(law, same, name):
    inputs = uq.Inputs({"x": law})
    expected = pytest.approx((same.moment(2), same.moment(4) - same.moment(2) ** 2), rel=1e-6)
    for fit in (fitted("x^2", inputs, 30), uq.chaos_by_projection("x^2", inputs, degree=2)):
        assert ((fit.mean, fit.variance), fit.polynomials, fit.q2) == (expected, {"x": name}, pytest.approx(1))
    assert fit.ot.getMetaModel()([3.0])[0] == pytest.approx(9, rel=1e-4)


@pytest.mark.parametrize(
    ("law", "degree"),
    [
        (ot.Student(5), 2),
        (ot.Pareto(1, 10, 0), 4),
        (stats.invgauss(0.5), 16),
        (stats.cauchy(), 0),
        (ot.Binomial(3, 0.5), 3),
    ],
)
def test_a_family_ends_with_the_moments_or_the_values_of_its_law(law, degree):
    assert family_of(uq.as_law(law), 16).degree == degree


@pytest.mark.parametrize(
    ("law", "model", "mean", "variance"),
    [
        (ot.LogNormal(0, 1), "x", math.exp(0.5), math.e * (math.e - 1)),
        (ot.LogNormal(0, 1), "log(x)", 0, 1),
        (ot.LogUniform(-14, 0), "log(x)", -7, 14**2 / 12),
        (ot.Student(5), "x", 0, 5 / 3),
        (stats.cauchy(), "atan(x)", 0, math.pi**2 / 12),
    ],
)
def test_a_skewed_or_heavy_tailed_law_gets_the_basis_that_suits_the_model(law, model, mean, variance):
    fit = fitted(model, uq.Inputs({"x": law}), 100)
    assert (fit.mean, fit.variance) == pytest.approx((mean, variance), abs=2e-3)


@pytest.mark.parametrize(("dimension", "degree"), [(1, 7), (2, 3), (5, 4), (20, 2)])
def test_a_total_degree_has_the_binomial_number_of_terms(dimension, degree):
    assert len(hyperbolic([99] * dimension, degree, 1, 10**4)) == math.comb(dimension + degree, degree)


@pytest.mark.parametrize("q_norm", [0.5, 0.75])
def test_a_hyperbolic_truncation_is_that_of_openturns(q_norm):
    terms = hyperbolic([99] * 3, 8, q_norm, 10**4).tolist()
    theirs = ot.HyperbolicAnisotropicEnumerateFunction(3, q_norm)
    assert sorted(terms) == sorted(list(theirs(index)) for index in range(len(terms)))
    assert sum(power**q_norm for power in theirs(len(terms))) > 8**q_norm


def test_dependent_normal_inputs_give_exact_moments_and_no_sobol_indices():
    inputs = normals("a", "b", correlation={("a", "b"): 0.6})
    for fit in (fitted("a + a * b", inputs, 40), uq.chaos_by_projection("a + a * b", inputs, degree=2)):
        assert (fit.mean, fit.variance, fit.first) == (pytest.approx(0.6), pytest.approx(2.36), None)
        assert fit([[2.0, -1.0]])[0] == pytest.approx(0, abs=1e-9) == fit.ot.getMetaModel()([2.0, -1.0])[0]
        with pytest.raises(uq.InputError, match="uq.shapley"):
            fit.sobol()


@pytest.mark.statistical
@pytest.mark.parametrize("basis", ["auto", "transform", "soize-ghanem"])
def test_each_basis_for_dependent_inputs_gives_the_moments(basis):
    # Under this copula the covariance is θ / 36.
    fit = fitted("10 + a + b", uniforms("a", "b", copula=ot.FarlieGumbelMorgensternCopula(0.6)), 200, basis=basis)
    # A relative mean square error e moves the mean and the sd by √e sd at most.
    assert fit.q2 > 0.95
    assert (fit.mean, fit.sd) == pytest.approx((11, math.sqrt(0.2)), abs=math.sqrt(0.2 * (1 - fit.q2)) + 1e-6)


@pytest.mark.statistical
def test_the_spikes_of_the_soize_ghanem_basis_are_flagged():
    inputs = uq.Inputs({"a": ot.Uniform(0, 1), "b": ot.Normal(1, 0.5)}, copula=ot.ClaytonCopula(1.2))
    with pytest.warns(uq.UQWarning, match="poor"):
        fitted("a * b + b", inputs, 200, basis="soize-ghanem")
