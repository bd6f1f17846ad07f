"""`method="openturns"` for a chaos, and every getter of a chaos's `.ot`."""

import functools
import math
import pickle

import numpy as np
import openturns as ot
import pytest
from cases import ignoring_warnings, normals, numbered_normals, uniforms
from scipy import stats
from sensitivity_cases import ISHIGAMI, ISHIGAMI_TOTAL, fitted, ishigami_inputs

import otuq as uq

# With u = (E - 2e11) / 1e10 and v = (I - 2e-9) / 1e-9, of variances 1 and 1/3, and a count n of mean and variance 3.
INPUTS = uq.Inputs({"E": ot.Normal(2e11, 1e10), "k": 2, "I": ot.Uniform(1e-9, 3e-9), "n": ot.Poisson(3)})
U, V = "((E - 2e11) / 1e10)", "((I - 2e-9) / 1e-9)"
MODEL = {"sag": f"1e-12 * (k + {U} + 3 * {U} * {V})", "load": f"1e9 * (n + {V})", "flat": "7"}
MEANS, VARIANCES = [2e-12, 3e9, 7], [4e-24, 1e18 * 10 / 3, 0]
NAMES, RANDOM = ["E", "I", "n"], [0, 2, 3]
KINDS = {
    "LARS": {"degree": 2},
    "least squares": {"degree": 2, "sparse": False},
    "OpenTURNS' LARS": {"degree": 2, "method": "openturns"},
    "OpenTURNS' least squares": {"degree": 2, "sparse": False, "method": "openturns"},
    "tensor projection": {"degree": 2, "rule": "tensor"},
    "Smolyak projection": {"degree": 2, "rule": "smolyak"},
}


@functools.cache
def exact_fit(kind):
    with ignoring_warnings():
        if "projection" in kind:
            return uq.chaos_by_projection(MODEL, INPUTS, **KINDS[kind])
        return fitted(MODEL, INPUTS, 40, **KINDS[kind])


def close(values, expected):
    """To a relative 1e-7 of each column's size, whatever its unit."""
    return (np.abs(np.array(values) - expected) <= 1e-7 * np.abs(expected).max(axis=0)).all()


@pytest.mark.parametrize("kind", KINDS)
def test_the_metamodel_the_samples_and_the_law_are_the_users(kind):
    fit, fresh = exact_fit(kind), uq.simulate(MODEL, INPUTS, n=5, seed=9)
    result, x = fit.ot, fresh.x[:, RANDOM]
    metamodel, count = result.getMetaModel(), result.getInputSample().getSize()
    assert (fit.method, count) == (kind, fit.calls - 20 * ("projection" in kind))
    assert close(metamodel(x), fresh.y)
    assert close(result.getComposedMetaModel()(result.getTransformation()(x)), fresh.y)
    assert close(result.getInverseTransformation()(result.getTransformation()(x)), x)
    assert np.array_equal(result.getInputSample(), fit.runs.x[:count, RANDOM])
    assert np.array_equal(result.getOutputSample(), fit.runs.y[:count])
    assert (np.abs(result.getSampleResiduals()) < 1e-7 * np.array(MEANS)).all()
    on_inputs = [result.getInputSample().getDescription(), result.getDistribution().getDescription()]
    assert [list(names) for names in (*on_inputs, metamodel.getInputDescription())] == [NAMES] * 3
    on_outputs = [result.getOutputSample().getDescription(), metamodel.getOutputDescription()]
    assert [list(names) for names in on_outputs] == [list(MODEL)] * 2
    assert close([result.getDistribution().getMean()], [[2e11, 2e-9, 3]])
    assert (result.isLeastSquares(), result.involvesModelSelection()) == ("projection" not in kind, "LARS" in kind)


@pytest.mark.parametrize("kind", KINDS)
def test_the_coefficients_give_the_moments_the_indices_and_the_conditional_means(kind):
    fit, fresh = exact_fit(kind), uq.simulate(MODEL, INPUTS, n=5, seed=9)
    result, x = fit.ot, fresh.x[:, RANDOM]
    vector, indices = ot.FunctionalChaosRandomVector(result), ot.FunctionalChaosSobolIndices(result)
    assert close([vector.getMean()], [MEANS])
    assert close([np.diag(vector.getCovariance())[:2]], [VARIANCES[:2]])
    assert close([list(fit.mean.values()), list(fit.sd.values())], [MEANS, np.sqrt(VARIANCES)])
    for output, (first, total) in enumerate([([0.25, 0, 0], [1, 0.75, 0]), ([0, 0.1, 0.9], [0, 0.1, 0.9])]):
        assert [indices.getSobolIndex(axis, output) for axis in range(3)] == pytest.approx(first, abs=1e-7)
        assert [indices.getSobolTotalIndex(axis, output) for axis in range(3)] == pytest.approx(total, abs=1e-7)
    assert indices.getSobolIndex([0, 1]) == pytest.approx(0.75)
    terms = np.hstack([term(result.getTransformation()(x)) for term in result.getReducedBasis()])
    assert close(terms @ np.array(result.getCoefficients()), fresh.y)
    assert close(result.getMarginal(1).getMetaModel()(x), fresh.y[:, [1]])
    assert close([result.getConditionalExpectation([0]).getMetaModel()([2.1e11])], [[3e-12, 3e9, 7]])


@pytest.mark.parametrize("kind", ["tensor projection", "Smolyak projection"])
def test_the_weights_of_a_projection_give_the_mean(kind):
    result = pickle.loads(pickle.dumps(exact_fit(kind).ot))
    assert close([np.array(result.getWeights()) @ np.array(result.getOutputSample())], [MEANS])


@pytest.mark.parametrize("method", ["native", "openturns"])
def test_mapped_and_dependent_inputs_stay_in_their_units(method):
    laws = {"E": ot.LogNormal(26, 0.1), "k": 2, "I": ot.LogNormal(-20, 0.2)}
    inputs = uq.Inputs(laws, copula=ot.NormalCopula(ot.CorrelationMatrix(2, [1, 0.5, 0.5, 1])))
    result = fitted("k * log(E * I)", inputs, 20, degree=2, method=method).ot
    vector = ot.FunctionalChaosRandomVector(result)
    assert result.getMetaModel()([2e11, 2e-9])[0] == pytest.approx(2 * math.log(400))
    assert (vector.getMean()[0], vector.getCovariance()[0, 0]) == pytest.approx((12, 4 * 0.07))
    assert result.getDistribution().getSpearmanCorrelation()[0, 1] == pytest.approx(6 / math.pi * math.asin(0.25))


@pytest.mark.parametrize("basis", ["direct", "transform"])
@pytest.mark.parametrize("method", ["native", "openturns"])
def test_the_derivatives_of_the_metamodel_ignore_units(method, basis):
    inputs = uq.Inputs({"E": uq.laws.lognormal(mean=2e11, sd=4e10), "I": uq.laws.lognormal(mean=1e-6, sd=2e-7)})
    model = "E * I" if basis == "direct" else "log(E / 1e11) * log(I / 1e-7)"
    metamodel = fitted(model, inputs, 20, degree=2, q_norm=1, basis=basis, method=method).ot.getMetaModel()
    x = np.array([2.2e11, 0.9e-6])
    slopes, cross = (x[::-1], 1) if basis == "direct" else (np.log([9, 2.2]) / x, 1 / x.prod())
    assert np.ravel(metamodel.gradient(x)) / slopes == pytest.approx(1, rel=1e-4)
    assert metamodel.hessian(x)[0, 1, 0] / cross == pytest.approx(1, rel=1e-4)


def test_an_output_whose_square_is_no_float_has_no_openturns_result():
    with pytest.raises(uq.InputError, match="units nearer to 1"):
        _ = fitted("1e-200 * a", normals("a"), 10, degree=1).ot


def test_the_validation_of_least_squares_is_the_fits_own():
    with ignoring_warnings():
        fit = fitted("1e-9 * exp(a * b)", uniforms("a", "b"), 40, degree=2, sparse=False)
    assert ot.FunctionalChaosValidation(fit.ot).computeR2Score()[0] == pytest.approx(fit.q2)
    assert np.ravel(fit.ot.getSampleResiduals()) == pytest.approx(fit.runs.y - fit(fit.runs.x), abs=1e-20)


def test_the_result_is_that_of_the_listing_of_a_course():
    inputs = ishigami_inputs()
    with ignoring_warnings():
        fit = fitted(ISHIGAMI, inputs, 60, degree=5, q_norm=1, method="openturns")
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * 3)
    selection = ot.LeastSquaresStrategy(ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut()))
    truncation = ot.FixedStrategy(basis, math.comb(3 + fit.degree, 3))
    x, y = np.array(fit.runs.x), np.array(fit.runs.y_table)
    listing = ot.FunctionalChaosAlgorithm(x, y, inputs.distribution, truncation, selection)
    listing.run()
    theirs = listing.getResult()
    terms = [tuple(basis.getEnumerateFunction()(index)) for index in theirs.getIndices()]
    assert fit.coefficients == pytest.approx(dict(zip(terms, np.ravel(theirs.getCoefficients()), strict=True)))
    assert list(fit.ot.getErrorHistory()) == pytest.approx(list(theirs.getErrorHistory()))


@pytest.mark.statistical
@pytest.mark.slow
def test_openturns_finds_the_indices_of_ishigami():
    fit = fitted(ISHIGAMI, ishigami_inputs(), 100, q_norm=0.75, method="openturns")
    assert fit.total == pytest.approx(ISHIGAMI_TOTAL, abs=1e-3)


@pytest.mark.statistical
@pytest.mark.parametrize("copies", [1, 3])
def test_the_q2_of_openturns_gives_noise_no_credit(copies):
    inputs = numbered_normals(6)
    x, y = inputs.sample(25, seed=0), np.random.default_rng(0).normal(size=25)
    with pytest.warns(uq.UQWarning, match="chaos is poor"):
        fit = uq.chaos(uq.Runs(np.tile(x, (copies, 1)), np.tile(y, copies)), inputs, degree=3, method="openturns")
    assert fit.q2 < 0.1


@pytest.mark.parametrize(
    ("law", "same"),
    [
        (ot.LogNormal(0, 0.05), stats.lognorm(0.05)),
        (ot.Gumbel(2e9, 1e9), stats.gumbel_r(1e9, 2e9)),
        (ot.Student(9), stats.t(9)),
        (ot.Binomial(3, 0.4), stats.binom(3, 0.4)),
        pytest.param(stats.triang(0.25, 1, 4), stats.triang(0.25, 1, 4), marks=pytest.mark.slow),
    ],
)
def test_openturns_is_given_only_polynomials_that_are_orthonormal(law, same):
    with ignoring_warnings():
        fit = fitted("x^2", uq.Inputs({"x": law}), 12, method="openturns")
    assert (fit.mean, fit.variance) == pytest.approx((same.moment(2), same.moment(4) - same.moment(2) ** 2), rel=1e-3)


def test_an_output_of_mean_zero_does_not_stop_the_lars_of_openturns():
    x = np.arange(-7, 8) / 8
    fit = uq.chaos(uq.Runs(x, x**3), uq.Inputs({"x1": ot.Uniform(-1, 1)}), degree=3, method="openturns")
    assert fit.variance == pytest.approx(1 / 7)


def test_openturns_chooses_the_degree_of_least_squares():
    fit = fitted("a^3 + a * b", normals("a", "b"), 40, sparse=False, q_norm=1, method="openturns")
    assert (fit.degree, fit.variance) == (3, pytest.approx(16))
    assert fit.sobol(bootstrap=20, seed=0).total_interval["b"] == pytest.approx((1 / 16, 1 / 16))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("a + b", {"basis": "soize-ghanem"}, "deprecated its Soize-Ghanem basis"),
        ("a + b", {"degree": 6, "sparse": False}, "28 terms, and there are 20"),
        (uq.Model(lambda a, b: a * np.arange(9) + b), {}, "each step of a series apart"),
        ("1e-200 * a", {}, "units nearer to 1"),
        ("a + b", {"method": "openturn"}, "Did you mean 'openturns'"),
    ],
)
def test_what_openturns_cannot_do_is_refused(model, options, message):
    with pytest.raises(uq.InputError, match=message):
        fitted(model, normals("a", "b", correlation={("a", "b"): 0.5}), 20, **{"method": "openturns"} | options)
