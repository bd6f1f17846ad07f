"""The polynomials, the truncations and the projections of a chaos."""

import math

import numpy as np
import openturns as ot
import pytest
from cases import ignoring_warnings, normals, numbered_normals, uniforms
from scipy import integrate, stats
from sensitivity_cases import ISHIGAMI, ISHIGAMI_TOTAL, centred, fitted, ishigami_inputs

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
def test_an_awkward_law_gets_the_basis_that_suits_the_model(law, model, mean, variance):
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


RAMP = {1: (0.954500, -0.088167, -0.019715), 2: (1.365379, -0.395137, 0.176710), 3: (1.485045, -0.521656, 0.298095)}


@pytest.mark.parametrize("sd", RAMP)
def test_the_ramp_has_the_coefficients_of_the_course(sd):
    inputs = uq.Inputs({"x": uq.laws.normal(mean=0, sd=sd)})
    with ignoring_warnings():
        fit = uq.chaos_by_projection("min(max(2 + x, 0), 4)", inputs, degree=5, nodes=100)
    # Gauss's rule converges like 1 / nodes on a kink.
    assert fit.coefficients == pytest.approx(dict(zip([(0,), (1,), (3,), (5,)], [2, *RAMP[sd]], strict=True)), abs=0.01)


@pytest.mark.parametrize("rule", ["tensor", "smolyak"])
def test_a_projection_is_exact_on_a_polynomial(rule):
    inputs = uq.Inputs({"a": ot.Normal(), "k": 2, "b": ot.Uniform(-1, 1), "c": ot.Bernoulli(0.5)})
    model = uq.Model("k + a^3 + a * b * (2 * c - 1)")
    fit = uq.chaos_by_projection(model, inputs, degree=3, rule=rule)
    expected = {(0, 0, 0): 2, (1, 0, 0): 3, (3, 0, 0): math.sqrt(6), (1, 1, 1): 1 / math.sqrt(3)}
    assert (fit.coefficients, fit.q2) == (pytest.approx(expected), pytest.approx(1))
    assert fit.calls == fit.new_calls == model.calls == len(np.unique(fit.runs.x, axis=0))
    assert {0, 1} <= set(fit.runs["c"]) <= {0, 0.5, 1}


def test_smolyak_has_the_nodes_of_openturns_and_far_fewer_than_the_tensor_rule():
    inputs = numbered_normals(6)
    with pytest.warns(uq.UQWarning, match="no run has checked"):
        sparse, full = (uq.chaos_by_projection("x1", inputs, degree=3, rule=r, checks=0) for r in ("smolyak", "tensor"))
    nodes = ot.SmolyakExperiment([ot.GaussProductExperiment(ot.Normal())] * 6, 4).generateWithWeights()[0]
    assert {tuple(row) for row in sparse.runs.x.round(9)} == {tuple(row) for row in np.array(nodes).round(9)}
    assert (sparse.calls, full.calls) == (389, 4**6)
    assert math.isnan(sparse.q2)


def test_smolyak_puts_no_coefficient_on_an_interaction_that_does_not_exist():
    fit = uq.chaos_by_projection("exp(a) + cos(2 * b)", centred("a", "b"), degree=6, rule="smolyak")
    assert all(min(term) == 0 for term in fit.coefficients)


def test_a_projection_converges_and_says_when_it_has_not():
    fit = uq.chaos_by_projection(ISHIGAMI, ishigami_inputs(), degree=14)
    assert fit.sobol().total == pytest.approx(ISHIGAMI_TOTAL, abs=1e-5)
    with pytest.raises(uq.InputError, match="cannot be resampled"):
        fit.sobol(bootstrap=100)
    with pytest.warns(uq.UQWarning, match="poor.*Raise the degree"):
        uq.chaos_by_projection(ISHIGAMI, ishigami_inputs(), degree=3)


def test_huge_outputs_at_the_outer_nodes_cost_no_precision():
    fit = uq.chaos_by_projection("exp(3 * x)", normals("x"), degree=70)
    assert (fit.mean, fit.variance) == pytest.approx((math.exp(4.5), math.exp(18) - math.exp(9)), rel=1e-9)


def test_a_rule_that_misses_all_of_the_variance_says_so():
    with pytest.warns(uq.UQWarning, match="misses all"):
        assert math.isnan(uq.chaos_by_projection("x^2", centred("x"), degree=1).total["x"])


def test_a_projection_cannot_skip_a_node_and_keeps_its_runs():
    with pytest.raises(uq.ModelError, match="cannot skip a node") as caught:
        uq.chaos_by_projection(uq.Model("log(x)", on_failure="skip"), normals("x"), degree=3)
    assert len(caught.value.runs) == 24


@pytest.mark.parametrize(
    ("count", "options", "message"),
    [
        (20, {"degree": 2}, "nodes, past the limit"),
        (20, {"degree": 6, "rule": "smolyak"}, "limit of 5,000 terms"),
        (1, {"degree": 101}, "at most 100"),
        (1, {"degree": 3, "nodes": 3}, "at least 4"),
        (1, {"degree": 3, "rule": "smolyack"}, "Did you mean 'smolyak'"),
    ],
)
def test_a_bad_projection_is_refused(count, options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.chaos_by_projection("x1", numbered_normals(count), **options)


def test_dependent_normal_inputs_give_exact_moments_and_no_sobol_indices():
    inputs = normals("a", "b", correlation={("a", "b"): 0.6})
    for fit in (fitted("a + a * b", inputs, 40), uq.chaos_by_projection("a + a * b", inputs, degree=2)):
        assert (fit.mean, fit.variance, fit.first) == (pytest.approx(0.6), pytest.approx(2.36), None)
        assert fit([[2.0, -1.0]])[0] == pytest.approx(0, abs=1e-9) == fit.ot.getMetaModel()([2.0, -1.0])[0]
        with pytest.raises(uq.InputError, match="uq.shapley"):
            fit.sobol()


@pytest.mark.parametrize("basis", ["auto", "transform", "soize-ghanem"])
def test_each_basis_for_dependent_inputs_gives_the_moments(basis):
    # Under this copula the covariance is θ / 36.
    fit = fitted("10 + a + b", uniforms("a", "b", copula=ot.FarlieGumbelMorgensternCopula(0.6)), 200, basis=basis)
    # A relative mean square error e moves the mean and the sd by √e sd at most.
    assert fit.q2 > 0.95
    assert (fit.mean, fit.sd) == pytest.approx((11, math.sqrt(0.2)), abs=math.sqrt(0.2 * (1 - fit.q2)) + 1e-6)


def test_a_projection_on_a_lognormal_input_is_exact_or_flagged():
    inputs = uq.Inputs({"a": ot.LogNormal(0, 1)})
    assert uq.chaos_by_projection("a^2", inputs, degree=5).variance == pytest.approx(math.exp(8) - math.exp(4))
    assert uq.chaos_by_projection("log(a)", inputs, degree=3, basis="transform").variance == pytest.approx(1)
    for model, basis in [("a^2", "transform"), ("log(a)", "auto")]:
        with pytest.warns(uq.UQWarning, match="poor"):
            uq.chaos_by_projection(model, inputs, degree=5, basis=basis)


def test_nodes_between_the_values_of_a_count_are_pointed_out_where_they_matter():
    inputs = uq.Inputs({"k": ot.Binomial(4, 0.5)})
    with ignoring_warnings():
        assert "nodes of 'k' lie between" in uq.chaos_by_projection(lambda k: round(k), inputs, degree=2).warnings[0]
    with pytest.raises(uq.ModelError, match="KeyError.*nodes of 'k' lie between"):
        uq.chaos_by_projection(lambda k: dict.fromkeys(range(5), 1)[k], inputs, degree=2)


def test_the_spikes_of_the_soize_ghanem_basis_are_flagged():
    inputs = uq.Inputs({"a": ot.Uniform(0, 1), "b": ot.Normal(1, 0.5)}, copula=ot.ClaytonCopula(1.2))
    with pytest.warns(uq.UQWarning, match="poor"):
        fitted("a * b + b", inputs, 200, basis="soize-ghanem")
