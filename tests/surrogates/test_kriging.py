"""A kriging fitted on runs."""

import itertools

import numpy as np
import openturns as ot
import pytest
from cases import FLOOD, assert_covers, flood_inputs, ignoring_warnings, normals, seeds, uniforms
from process_cases import CUBE, PLANE, WAVE, latin, matern52, prior_path

import otuq as uq
from otuq.surrogates.kernels import KERNELS


def error_of(fit, model, inputs):
    fresh = uq.simulate(model, inputs, n=3000, seed=99)
    return np.mean((fit(fresh.x) - fresh.y) ** 2) / fresh.y.var()


def raw_regression(fitter):
    fitter.run()
    regression = ot.GaussianProcessRegression(fitter.getResult())
    regression.run()
    return lambda x: np.array(regression.getResult().getMetaModel()(x))[:, 0]


def test_length_scales_go_past_the_cap_of_openturns_and_gain_much():
    inputs = flood_inputs()
    runs = latin(FLOOD, inputs, 80)
    kernel = ot.MaternModel(np.ptp(runs.x, axis=0).tolist(), 2.5)
    raw = ot.GaussianProcessFitter(np.array(runs.x), np.array(runs.y_table), kernel, ot.ConstantBasisFactory(8).build())
    fit = uq.kriging(runs)
    assert fit.length_scales["L"] > 100 * np.ptp(runs["L"])
    assert error_of(fit, FLOOD, inputs) < error_of(raw_regression(raw), FLOOD, inputs) / 10
    assert fit.noise == 0
    assert fit(runs.x) == pytest.approx(runs.y, abs=1e-3 * runs.y.std())


@pytest.mark.statistical
@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize(
    ("kernel", "trend"), [*itertools.product(KERNELS, ["constant", "linear"]), ("matern52", "chaos")]
)
def test_the_mean_and_the_variance_are_those_of_openturns(kernel, trend, noise):
    runs, x = latin(WAVE, PLANE, 30), PLANE.sample(8, seed=5)
    runs = uq.Runs(runs.x, runs.y + noise * np.random.default_rng(0).normal(size=30), ["a", "b"])
    with ignoring_warnings():
        fit = uq.kriging(runs, PLANE, kernel=kernel, trend=trend, noise=bool(noise))
    theirs, (mean, sd) = ot.GaussianProcessConditionalCovariance(fit.ot), fit.predict(x, noise=False)
    assert isinstance(fit.ot, ot.GaussianProcessRegressionResult)
    assert np.ravel(fit.ot.getMetaModel()(x)) == pytest.approx(mean, abs=1e-5)
    assert np.diag(theirs.getConditionalCovariance(x)) == pytest.approx(sd**2, rel=1e-3, abs=1e-8)
    assert fit(x) == pytest.approx(mean, abs=1e-6)


@pytest.mark.statistical
@pytest.mark.parametrize("trend", ["constant", "linear"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_law_of_the_slopes_agrees_with_finite_differences_of_openturns(kernel, trend):
    with ignoring_warnings():
        fit = uq.kriging(latin("sin(3 * a) * cos(b / 3)", PLANE, 14), kernel=kernel, trend=trend, noise=False)
    x, steps = np.array([[1.0, 15], [1.2, 16], [2.5, 29], [3.3, 31]]), np.diag([3e-4, 2e-3])
    stencil = np.array([[[row + step, row - step] for step in steps] for row in x]).reshape(-1, 2)
    weights = np.kron(np.eye(4), np.kron(np.linalg.inv(2 * steps), [1, -1]))
    theirs = ot.GaussianProcessConditionalCovariance(fit.ot)
    expected = weights @ np.array(theirs.getConditionalCovariance(stencil)) @ weights.T
    mean, covariance = fit.slopes(x)
    scale = np.sqrt(np.outer(*[expected.diagonal()] * 2))
    assert mean.ravel() == pytest.approx(weights @ np.ravel(fit.ot.getMetaModel()(stencil)), abs=1e-4)
    # Under Matérn 3/2 the differences converge only as the step does.
    assert covariance.reshape(8, 8) / scale == pytest.approx(
        expected / scale, abs=0.02 if kernel == "matern32" else 1e-3
    )


def test_q2_is_that_of_leaving_each_run_out():
    runs = latin(WAVE, PLANE, 30)
    fit = uq.kriging(runs)
    matrix, errors = matern52(runs.x, runs.x, list(fit.length_scales.values())), []
    for row in range(30):
        rest = np.arange(30) != row
        bordered = np.block([[matrix[rest][:, rest], np.ones((29, 1))], [np.ones(29), 0]])
        errors.append(runs.y[row] - np.linalg.solve(bordered, [*matrix[rest, row], 1])[:-1] @ runs.y[rest])
    assert 1 - fit.q2 == pytest.approx(np.mean(np.square(errors)) / runs.y.var(), rel=1e-3)


@pytest.mark.statistical
@pytest.mark.parametrize(("n", "trend"), [(20, "constant"), (60, "chaos")])
@pytest.mark.slow
def test_pure_noise_gets_no_credit_from_the_parameters_or_terms_that_it_chose(n, trend):
    found = []
    for seed in range(5):
        runs = uq.Runs(CUBE.sample(n, "lhs", seed), np.random.default_rng(seed).normal(size=n))
        with pytest.warns(uq.UQWarning) as caught:
            found.append(uq.kriging(runs, CUBE, trend=trend).q2)
        assert any("the kriging is poor" in str(warning.message) for warning in caught)
    assert np.median(found) < 0.1


@pytest.mark.statistical
def test_intervals_cover_paths_of_the_prior():
    inputs, hits = uniforms("a", "b"), []
    for seed in seeds(60):
        path, x = prior_path(seed, [0.5, 1])[0], inputs.sample(41, seed=seed)
        with ignoring_warnings():
            mean, sd = uq.kriging(uq.Runs(x[1:], path(x[1:]))).predict(x[0])
        hits.append(abs(mean - path(x[:1])[0]) <= 1.645 * sd)
    assert_covers(hits, 0.9)


def test_paths_have_the_conditional_law_and_pass_through_the_runs():
    runs = latin(WAVE, PLANE, 25)
    fit, x = uq.kriging(runs), np.array([[1, 11], [1.1, 11.5], [2.9, 29]])
    paths = fit.paths(np.vstack([x, runs.x[:2], x[:1]]), n=20_000, seed=0)
    expected = np.array(ot.GaussianProcessConditionalCovariance(fit.ot).getConditionalCovariance(x))
    scale = np.sqrt(np.outer(*[expected.diagonal()] * 2))
    assert np.cov(paths[:, :3].T) / scale == pytest.approx(expected / scale, abs=4 * np.sqrt(2 / 20_000))
    assert np.abs(paths[:, 3:5] - runs.y[:2]).max() < 1e-4
    assert np.abs(paths[:, 0] - paths[:, 5]).max() < 1e-4
    assert np.array_equal(fit.paths(x, seed=1), fit.paths(x, seed=1))


def test_noise_is_found_and_smoothed():
    runs = latin(WAVE, PLANE, 150)
    fit = uq.kriging(uq.Runs(runs.x, runs.y + 0.1 * np.random.default_rng(0).normal(size=150), ["a", "b"]))
    assert fit.noise == pytest.approx(0.1, rel=4 / np.sqrt(2 * 120))
    assert np.std(fit(runs.x) - runs.y) < 0.07
    assert "noisy" in str(fit)
    with_noise, without = (fit.predict([1, 20], noise=noise)[1] for noise in (True, False))
    assert with_noise**2 - without**2 == pytest.approx(fit.noise**2)


@pytest.mark.statistical
@pytest.mark.parametrize("noise", [None, True])
def test_noise_on_a_plane_is_not_hidden_in_the_least_nugget(noise):
    for seed in range(3):
        x = normals("a", "b").sample(100, "lhs", seed)
        fit = uq.kriging(uq.Runs(x, x.sum(axis=1) + 0.1 * np.random.default_rng(seed).normal(size=100)), noise=noise)
        assert fit.noise == pytest.approx(0.1, rel=4 / np.sqrt(2 * 97))
        assert fit.predict([0, 0])[1] > fit.noise


def test_equal_outcomes_of_a_noisy_model_all_count():
    x = np.repeat(np.linspace(0.05, 0.95, 15), 40)
    with ignoring_warnings():
        fit = uq.kriging(uq.Runs(x, np.random.default_rng(0).random(600) < x), noise=True)
    mean, sd = fit.predict([0.1, 0.9], noise=False)
    assert (np.abs(mean - [0.1, 0.9]) < np.minimum(4 * sd, 0.2)).all()


def test_ot_leaves_out_a_constant_and_refuses_a_size_that_would_crash_it():
    runs = latin({"y": WAVE, "c": "1"}, PLANE, 30)
    with ignoring_warnings():
        assert list(uq.kriging(runs).ot) == ["y"]
    with pytest.raises(uq.InputError, match="units nearer to 1"):
        _ = uq.kriging(uq.Runs(runs.x, 1e-200 * runs["y"])).ot


@pytest.mark.parametrize("shift", [0, 1e-10])
def test_two_runs_that_conflict_are_named_and_do_not_blow_up_the_variance(shift):
    runs, x = latin(WAVE, PLANE, 40), PLANE.sample(200, seed=1)
    both = uq.Runs([*runs.x, runs.x[6] + shift], [*runs.y, runs.y[6] + 0.01 * runs.y.std()])
    with pytest.warns(uq.UQWarning, match="runs 7 and 41 have the same inputs"):
        fit = uq.kriging(both)
    assert np.median(fit.predict(x)[1]) < 3 * np.median(uq.kriging(runs).predict(x)[1])
    assert not uq.kriging(both, noise=True).warnings


def test_repeated_rows_their_order_and_a_constant_column_change_nothing():
    runs, x = latin(WAVE, PLANE, 30), PLANE.sample(5, seed=1)
    rows, expected = [*range(29, -1, -1), 3, 3, 8], uq.kriging(runs).predict(x)
    assert np.array(uq.kriging(uq.Runs(runs.x[rows], runs.y[rows])).predict(x)) == pytest.approx(
        np.array(expected), abs=1e-3
    )
    wider = uq.kriging(uq.Runs(np.column_stack([runs.x, np.full(30, 7)]), runs.y, ["a", "b", "k"]))
    assert wider({"a": x[:, 0], "b": x[:, 1]}) == pytest.approx(expected[0], abs=1e-3)
    assert np.ravel(wider.ot.getMetaModel()([[*x[0], 7]])) == pytest.approx(expected[0][0], abs=1e-3)
    with pytest.warns(uq.UQWarning, match="'k' has only 7 in the runs"):
        uq.simulate(wider, uq.Inputs(PLANE.laws | {"k": 8}), n=5)


@pytest.mark.parametrize(("across", "up"), [(1e-9, 1e9), (1e9, 1e-9)])
def test_units_do_not_matter(across, up):
    runs, x = latin(WAVE, PLANE, 30), PLANE.sample(5, seed=1)
    plain, scaled = uq.kriging(runs), uq.kriging(uq.Runs(runs.x * [across, 1], runs.y * up))
    assert np.divide(scaled.predict(x * [across, 1]), up) == pytest.approx(np.array(plain.predict(x)), abs=1e-4)
    assert scaled.length_scales["x1"] / across == pytest.approx(plain.length_scales["a"], rel=0.01)


@pytest.mark.parametrize("value", [0, 1.5])
def test_a_constant_output_is_predicted_and_has_no_q2(value):
    with pytest.warns(uq.UQWarning, match="same value in every run"):
        fit = uq.kriging(uq.Runs(PLANE.sample(10, seed=0), np.full(10, value)))
    assert (fit.predict([1, 20]), np.isnan(fit.q2)) == ((value, 0), True)


@pytest.mark.parametrize("trend", ["linear", "chaos"])
def test_a_trend_that_is_exact_extrapolates_exactly(trend):
    fit = uq.kriging(latin("2 * a - b + 1", PLANE, 20), PLANE, trend=trend)
    assert fit.noise == 0
    with pytest.warns(uq.UQWarning, match="far outside its runs"):
        assert fit.predict([10, 100]) == pytest.approx((-79, 0), abs=1e-6)


@pytest.mark.statistical
def test_a_chaos_trend_gains_on_a_model_that_is_nearly_a_polynomial():
    inputs, model = normals("a", "b", "c"), "a^3 * b + c^4 + 0.3 * sin(2 * a)"
    runs = latin(model, inputs, 60)
    with ignoring_warnings():
        errors = [error_of(uq.kriging(runs, inputs, trend=trend), model, inputs) for trend in ("chaos", "constant")]
    assert errors[0] < errors[1] / 10


def test_a_skewed_input_is_mapped_and_its_slope_keeps_the_users_units():
    inputs = uq.Inputs({"k": uq.laws.loguniform(low=1e-6, high=1), "m": uq.laws.lognormal(mu_log=0, sigma_log=2)})
    model = "log(k) + 2 * log(m)"
    fit = uq.kriging(latin(model, inputs, 30), inputs)
    assert fit.mapped == ["k", "m"]
    assert error_of(fit, model, inputs) < 1e-6
    assert fit.slopes([1e-4, 5])[0][0] == pytest.approx([1e4, 0.4], rel=1e-3)
    with pytest.raises(uq.InputError, match="transforms 'k', 'm'.*transform=False"):
        _ = fit.ot


@pytest.mark.statistical
def test_many_runs_are_searched_in_stages_and_predicted_in_blocks():
    fit, x = uq.kriging(latin("sin(9 * a) * cos(b / 2)", PLANE, 400)), PLANE.sample(40_000, seed=1)

    def misfit(lengths):
        matrix, ones = matern52(fit.runs.x, fit.runs.x, lengths) + 1e-12 * np.eye(400), np.ones(400)
        weights = np.linalg.solve(matrix, ones)
        centred = fit.runs.y - weights @ fit.runs.y / weights.sum()
        return (
            np.linalg.slogdet(matrix)[1]
            + np.log(weights.sum())
            + 399 * np.log(centred @ np.linalg.solve(matrix, centred))
        )

    best = np.array(list(fit.length_scales.values()))
    assert all(misfit(best) < misfit(best * move) for move in ([1.2, 1], [0.8, 1], [1, 1.2], [1, 0.8]))
    assert np.array(fit.predict(x))[:, [0, 20_000, -1]] == pytest.approx(
        np.array(fit.predict(x[[0, 20_000, -1]])), abs=1e-6
    )


def test_it_is_a_model_that_finds_its_inputs_by_name_and_tells_its_limits():
    fit = uq.kriging(latin("a + b / 10", PLANE, 20))
    turned = uq.Inputs({"b": PLANE.laws["b"], "other": 1, "a": PLANE.laws["a"]})
    assert uq.sobol(fit, turned, n=1024, seed=0).total == pytest.approx({"a": 9 / 13, "b": 4 / 13}, abs=0.01)
    with pytest.warns(uq.UQWarning, match="leaves out the kriging's own error"):
        uq.form(fit, PLANE, above=4)
    with pytest.warns(uq.UQWarning, match="the kriging extrapolates"):
        uq.propagate(fit, uq.Inputs({"a": uq.laws.uniform(low=0, high=9), "b": 20}), n=100, seed=0)
    with pytest.raises(uq.InputError, match="the kriging needs 'b'"):
        uq.propagate(fit, uniforms("a"))


def test_its_rounding_misleads_neither_finite_differences_nor_a_pushforward():
    inputs = normals("a", "b")
    expansion = uq.taylor(uq.kriging(latin("a + b + 0.1 * b^2", inputs, 40)), inputs, order=2)
    assert expansion.mean == pytest.approx(0.1, abs=1e-3)
    wave = uq.pushforward(uq.kriging(latin("sin(5 * a)", uniforms("a"), 20)), uq.laws.uniform(low=0.2, high=0.8))
    assert wave.mean() == pytest.approx((np.cos(1) - np.cos(4)) / 3, abs=1e-3)


@pytest.mark.parametrize(
    ("runs", "options", "message"),
    [
        (lambda: latin(WAVE, PLANE, 3), {}, "at least 4 finished runs"),
        (lambda: latin(WAVE, PLANE, 5), {"trend": "linear"}, "6 different points"),
        (lambda: uq.Runs(np.outer(range(9), [1, 2]), range(9)), {"trend": "linear"}, "'x1', 'x2' move together"),
        (lambda: latin(WAVE, PLANE, 9), {"kernel": "matern"}, "Did you mean"),
        (lambda: latin(WAVE, PLANE, 9), {"noise": 0.1}, "noise must be true or false"),
        (lambda: latin(WAVE, PLANE, 5001), {}, "past the limit of 5,000"),
        (lambda: uq.Runs(np.eye(201), range(201)), {}, "past the limit of 200"),
    ],
)
def test_bad_input_is_refused(runs, options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.kriging(runs(), **options)
