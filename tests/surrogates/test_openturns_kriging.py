"""`method="openturns"` for a kriging, and every getter of a kriging's `.ot`."""

import functools

import numpy as np
import openturns as ot
import pytest
from cases import FLOOD, flood_inputs, ignoring_warnings, uniforms
from process_cases import latin, matern52
from scipy import stats

import otuq as uq

INPUTS = uq.Inputs({"E": ot.Uniform(1e11, 3e11), "k": 2, "I": ot.Uniform(1e-9, 3e-9)})
MODEL = {"sag": "1e-12 * (k + sin(E / 2e10) * cos(I / 4e-10))", "load": "1e9 * cos(E * I / 60)", "flat": "7"}
RANDOM = [0, 2]


@functools.cache
def fitted(method, trend):
    with ignoring_warnings():
        return uq.kriging(latin(MODEL, INPUTS, 24), INPUTS, method=method, trend=trend, noise=False)


def each_output(test):
    for name, values in {"method": ["native", "openturns"], "trend": ["constant", "linear"]}.items():
        test = pytest.mark.parametrize(name, values)(test)
    return pytest.mark.parametrize("output", ["sag", "load"])(test)


@each_output
def test_the_samples_and_the_parameters_are_the_users(method, trend, output):
    fit = fitted(method, trend)
    result = fit.ot[output]
    assert (list(fit.ot), fit.method) == (["sag", "load"], method)
    assert np.array_equal(result.getInputSample(), fit.runs.x[:, RANDOM])
    assert np.array_equal(np.ravel(result.getOutputSample()), fit.runs[output])
    for holder in (result.getInputSample().getDescription(), result.getMetaModel().getInputDescription()):
        assert list(holder) == ["E", "I"]
    for holder in (result.getOutputSample().getDescription(), result.getMetaModel().getOutputDescription()):
        assert list(holder) == [output]
    lengths = [fit.length_scales[name][output] for name in "EI"]
    assert np.divide(result.getCovarianceModel().getScale(), lengths) == pytest.approx(1)


@each_output
def test_the_getters_agree_with_the_equations_of_universal_kriging(method, trend, output):
    fit, rows = fitted(method, trend), INPUTS.sample(4, seed=5)
    result, unit = fit.ot[output], fit.runs[output].std()
    x, y, new = fit.runs.x[:, RANDOM], fit.runs[output] / unit, rows[:, RANDOM]
    lengths = np.array(result.getCovarianceModel().getScale())
    variance = (result.getCovarianceModel().getAmplitude()[0] / unit) ** 2

    def functions(points):
        return np.column_stack([np.ones(len(points)), points / x.mean(axis=0)])[:, : 3 if trend == "linear" else 1]

    matrix, known = variance * matern52(x, x, lengths), functions(x)
    bordered = np.block([[matrix, known], [known.T, np.zeros((known.shape[1],) * 2)]])
    cross = np.vstack([variance * matern52(x, new, lengths), functions(new).T])
    weights, coefficients = np.split(np.linalg.solve(bordered, np.pad(y, (0, known.shape[1]))), [len(y)])
    mean = np.append(weights, coefficients) @ cross
    covariance = variance * matern52(new, new, lengths) - cross.T @ np.linalg.solve(bordered, cross)

    conditional = ot.GaussianProcessConditionalCovariance(result)
    their_trend = np.hstack([result.getBasis().build(k)(new) for k in range(known.shape[1])])
    approx = functools.partial(pytest.approx, rel=1e-5, abs=1e-7)
    assert np.ravel(result.getMetaModel()(new)) / unit == approx(mean)
    assert np.ravel(conditional.getConditionalMean(new)) / unit == approx(mean)
    assert np.array(conditional.getConditionalCovariance(new)) / unit**2 == approx(covariance)
    assert np.ravel(conditional.getConditionalMarginalVariance(new)) / unit**2 == approx(covariance.diagonal())
    assert their_trend @ np.array(result.getTrendCoefficients()) / unit == approx(functions(new) @ coefficients)
    assert np.ravel(result.getCovarianceCoefficients()) * unit == approx(weights)
    ours = np.array(fit.predict(rows))[:, :, list(MODEL).index(output)] / unit
    assert ours == approx(np.array([mean, np.sqrt(covariance.diagonal())]))
    likelihood = stats.multivariate_normal.logpdf(y, known @ coefficients, matrix) - len(y) * np.log(unit)
    assert result.getOptimalLogLikelihood() == pytest.approx(likelihood, abs=1e-3)


@pytest.mark.parametrize("trend", ["constant", "linear", "chaos"])
def test_the_derivatives_of_the_metamodel_ignore_units(trend):
    with ignoring_warnings():
        fit = uq.kriging(latin(MODEL["load"], INPUTS, 10), INPUTS, trend=trend, noise=False)
    metamodel, x, steps = fit.ot.getMetaModel(), np.array([2.2e11, 1.7e-9]), np.diag([1e7, 1e-13])

    def slopes(point):
        ahead, behind = (fit({"E": rows[:, 0], "I": rows[:, 1]}) for rows in (point + steps, point - steps))
        return (ahead - behind) / (2 * steps.diagonal())

    assert np.ravel(metamodel.gradient(x)) / slopes(x) == pytest.approx(1, rel=1e-3)
    cross = (slopes(x + 10 * steps[0]) - slopes(x - 10 * steps[0]))[1] / (20 * steps[0, 0])
    assert metamodel.hessian(x)[0, 1, 0] / cross == pytest.approx(1, rel=0.01)


def test_repeated_noisy_runs_are_averaged_in_their_order():
    x = np.array([0.9, 0.1, 0.5, 0.1, 0.3, 0.7, 0.9, 0.9, 0.2, 0.6])
    y = np.sin(3 * x) + 0.05 * np.random.default_rng(0).normal(size=10)
    with ignoring_warnings():
        fit = uq.kriging(uq.Runs(x, y), noise=True)
    assert np.ravel(fit.ot.getInputSample()).tolist() == [0.9, 0.1, 0.5, 0.3, 0.7, 0.2, 0.6]
    assert fit.ot.getOutputSample()[0, 0] == pytest.approx(y[x == 0.9].mean())
    variance = ot.GaussianProcessConditionalCovariance(fit.ot).getConditionalMarginalVariance([0.85])
    assert variance == pytest.approx(fit.predict(0.85, noise=False)[1] ** 2)


def test_the_parameters_of_openturns_are_an_optimum_of_its_likelihood():
    fit = fitted("openturns", "constant")
    x, y = fit.runs.x[:, RANDOM], fit.runs["sag"] * 1e12

    def deviance(lengths):
        matrix = matern52(x, x, lengths)
        weights = np.linalg.solve(matrix, np.ones(len(y)))
        centred = y - weights @ y / weights.sum()
        return np.linalg.slogdet(matrix)[1] + len(y) * np.log(centred @ np.linalg.solve(matrix, centred))

    best = np.array([fit.length_scales[name]["sag"] for name in "EI"])
    assert all(deviance(best) < deviance(best * move) for move in ([1.02, 1], [0.98, 1], [1, 1.02], [1, 0.98]))


@pytest.mark.statistical
@pytest.mark.slow
def test_openturns_is_let_past_its_cap_on_the_length_scales():
    runs, fresh = latin(FLOOD, flood_inputs(), 60), uq.simulate(FLOOD, flood_inputs(), n=1000, seed=9)
    with ignoring_warnings():
        fit = uq.kriging(runs, method="openturns", noise=False)
    assert fit.length_scales["L"] > 10 * np.ptp(runs["L"])
    # With no option, it is 5e-3 on 80 runs.
    assert np.mean((fit(fresh.x) - fresh.y) ** 2) / fresh.y.var() < 1e-3


def test_a_search_of_openturns_that_ends_in_rounding_keeps_its_best_point():
    fit = uq.kriging(latin("a * b", uniforms("a", "b"), 20), method="openturns", noise=False)
    assert fit([0.3, 0.6]) == pytest.approx(0.18, abs=1e-3)


def test_openturns_finds_a_noise_and_the_table_names_it():
    runs = latin("sin(5 * a)", uniforms("a"), 80)
    fit = uq.kriging(uq.Runs(runs.x, runs.y + 0.1 * np.random.default_rng(0).normal(size=80)), method="openturns")
    assert fit.noise == pytest.approx(0.1, rel=4 / np.sqrt(2 * 75))
    assert "fitted by OpenTURNS" in str(fit)


def test_openturns_is_validated_by_fitting_again_on_few_runs_and_maps_no_input():
    inputs = uq.Inputs({"a": uq.laws.loguniform(low=1e-4, high=1), "k": 2})
    with ignoring_warnings():
        fit = uq.kriging(latin("k * log(a)", inputs, 9), inputs, method="openturns", noise=False)
    assert (fit.mapped, fit.validation[:13]) == ([], "fitting again")
    assert np.ravel(fit.ot.getMetaModel()(fit.runs.x[:, :1])) == pytest.approx(fit.runs.y, abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"trend": "chaos"}, "no kriging with a chaos trend"), ({}, "same inputs and other outputs")],
)
def test_what_openturns_cannot_do_is_refused(options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.kriging(uq.Runs([0, 1, 2, 3, 4, 4], [0, 1, 4, 9, 16, 17]), method="openturns", **options)
