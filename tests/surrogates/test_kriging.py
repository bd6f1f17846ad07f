import re

import numpy as np
import openturns as ot
import pytest
from cases import FLOOD, assert_covers, flood_inputs, ignoring_warnings, normals, seeds, uniforms
from process_cases import CUBE, latin, matern52, prior_path
from scipy import optimize, stats

import otuq as uq
from otuq.surrogates.gaussian_process import Factored, Frame, Observed, Steps, Values, limits, posterior_fits
from otuq.surrogates.kernels import KERNELS

PLANE = uq.Inputs({"a": uq.laws.uniform(low=0, high=3), "b": uq.laws.uniform(low=10, high=30)})
WAVE = "sin(2 * a) + cos(b / 4) + a * b / 30"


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


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.parametrize("trend", ["constant", "linear", "chaos"])
@pytest.mark.parametrize("kernel", KERNELS)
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


def repeated_runs():
    source = np.random.default_rng(0)
    x = source.random((14, 2))[[*range(14), 0, 0, 3]]
    y = np.sin(4 * x[:, 0]) + x[:, 1] + 0.1 * source.normal(size=17)
    return x, y, Observed.of(Frame(np.zeros(2), np.ones(2), is_linear=True), x, y)


def test_the_likelihood_is_that_of_the_contrasts_of_all_the_runs():
    x, y, observed = repeated_runs()
    contrasts = np.linalg.svd(np.column_stack([np.ones(17), x]))[0][:, 3:]

    def misfit(parameters):
        matrix = matern52(x, x, np.exp(parameters[:2])) + np.exp(parameters[2]) * np.eye(17)
        matrix, seen = contrasts.T @ matrix @ contrasts, contrasts.T @ y
        return -stats.multivariate_normal.logpdf(seen, cov=matrix * (seen @ np.linalg.solve(matrix, seen)) / 14)

    first, second = np.array([-1, 0.5, -4]), np.array([0.3, -0.2, -2])
    ours = [Factored(observed, KERNELS["matern52"], parameters) for parameters in (first, second)]
    assert ours[0].misfit - ours[1].misfit == pytest.approx(misfit(first) - misfit(second), abs=1e-9)
    assert ours[0].gradient() == pytest.approx(optimize.approx_fprime(first, misfit, 1e-6), abs=1e-4)


@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_the_gradient_of_the_likelihood_holds_for_every_kernel(kernel):
    observed, parameters = repeated_runs()[2], np.array([-1, 0.5, -4])
    expected = optimize.approx_fprime(parameters, lambda moved: Factored(observed, kernel, moved).misfit, 1e-6)
    assert Factored(observed, kernel, parameters).gradient() == pytest.approx(expected, abs=1e-4)


def test_a_step_is_the_difference_of_two_values():
    observed = repeated_runs()[2]
    fit, x = Factored(observed, KERNELS["matern52"], np.array([-1, 0.5, -4])), uniforms("a", "b").sample(6, seed=0)
    values, steps = Values(fit, observed.frame.sites(x)), Steps(fit, *map(observed.frame.sites, (x[:3], x[3:])))
    weights = np.hstack([-np.eye(3), np.eye(3)])
    assert steps.mean == pytest.approx(weights @ values.mean)
    assert steps.covariance() == pytest.approx(weights @ values.covariance() @ weights.T)
    assert steps.covariance_with(values) == pytest.approx(weights @ values.covariance())
    assert steps.variance() == pytest.approx(steps.covariance().diagonal())


def test_the_chain_of_parameters_follows_their_posterior_on_a_grid():
    x = np.linspace(0, 1, 12)[:, None]
    y = np.sin(5 * x[:, 0]) + 0.1 * np.random.default_rng(0).normal(size=12)
    observed, kernel = Observed.of(Frame.around(x), x, y), KERNELS["matern52"]
    grid = np.stack(np.meshgrid(*np.linspace(*limits(observed), 90).T), axis=-1).reshape(-1, 2)
    weights = np.exp([-Factored(observed, kernel, parameters).misfit for parameters in grid])
    mean = np.average(grid, axis=0, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))
    chain = posterior_fits(Factored(observed, kernel, np.array([-1.0, -4])), True, np.random.default_rng(0))
    drawn = np.array([next(chain).parameters for _ in range(1500)])
    # Four standard errors, if one draw in ten is independent.
    assert (np.abs(drawn.mean(axis=0) - mean) < 4 * sd / np.sqrt(150)).all()


def test_q2_is_that_of_leaving_each_run_out():
    runs = latin(WAVE, PLANE, 30)
    fit = uq.kriging(runs)
    matrix, errors = matern52(runs.x, runs.x, list(fit.length_scales.values())), []
    for row in range(30):
        rest = np.arange(30) != row
        bordered = np.block([[matrix[rest][:, rest], np.ones((29, 1))], [np.ones(29), 0]])
        errors.append(runs.y[row] - np.linalg.solve(bordered, [*matrix[rest, row], 1])[:-1] @ runs.y[rest])
    assert 1 - fit.q2 == pytest.approx(np.mean(np.square(errors)) / runs.y.var(), rel=1e-3)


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


def test_a_value_that_the_kriging_cannot_heed_is_a_warning():
    inputs = uq.Inputs({"b": uq.laws.loguniform(low=1e-6, high=1), "k": 2})
    fit = uq.kriging(latin("k * log(b)", inputs, 20), inputs)
    with pytest.warns(uq.UQWarning, match=r"knows 'b' only within \[1e-06, 1\]"):
        fit.predict({"b": 3})
    with pytest.warns(uq.UQWarning, match="knows 'k' only at 2"):
        fit([0.5, 5])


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


def test_repeated_rows_their_order_and_a_still_column_change_nothing():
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


def test_a_chaos_trend_gains_on_a_model_that_is_nearly_a_polynomial():
    inputs, model = normals("a", "b", "c"), "a^3 * b + c^4 + 0.3 * sin(2 * a)"
    runs = latin(model, inputs, 60)
    with ignoring_warnings():
        errors = [error_of(uq.kriging(runs, inputs, trend=trend), model, inputs) for trend in ("chaos", "constant")]
    assert errors[0] < errors[1] / 10


def test_a_lopsided_input_is_mapped_and_its_slope_keeps_the_users_units():
    inputs = uq.Inputs({"k": uq.laws.loguniform(low=1e-6, high=1), "m": uq.laws.lognormal(mu_log=0, sigma_log=2)})
    model = "log(k) + 2 * log(m)"
    fit = uq.kriging(latin(model, inputs, 30), inputs)
    assert fit.mapped == ["k", "m"]
    assert error_of(fit, model, inputs) < 1e-6
    assert fit.slopes([1e-4, 5])[0][0] == pytest.approx([1e4, 0.4], rel=1e-3)
    with pytest.raises(uq.InputError, match="transforms 'k', 'm'.*transform=False"):
        _ = fit.ot


def test_several_outputs_and_a_long_series_are_predicted_with_their_uncertainty():
    times, inputs = np.linspace(0, 3, 30), uniforms("a", "b")
    model = uq.Model(lambda a, b: {"peak": a * b, "T": np.exp(-(1 + a) * times) * np.cos(b * times)})
    fit, fresh = uq.kriging(latin(model, inputs, 40)), uq.simulate(model, inputs, n=200, seed=1)
    mean, sd = fit.predict(fresh.x)
    assert np.abs(mean - fresh.y).max() < 0.01
    assert np.mean(np.abs(mean - fresh.y) <= 3 * sd + 1e-12) > 0.95
    assert (fit.q2["peak"] > 0.999, np.isnan(fit.q2["T"][0]), fit.paths(fresh.x[:3], n=2).shape) == (1, 1, (2, 3, 31))
    assert uq.propagate(fit, inputs, n=4096, design="sobol", seed=0).mean["peak"] == pytest.approx(0.25, abs=1e-3)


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


def grid_runs():
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, 5)] * 2), axis=-1).reshape(-1, 2)
    return uq.Runs(x, x.sum(axis=1) + np.sin(4 * np.pi * x[:, 0]))


def clustered_runs():
    x = np.repeat(PLANE.sample(8, seed=0), 4, axis=0) + 1e-3 * np.random.default_rng(0).random((32, 2))
    return uq.Runs(x, np.sin(5 * x.sum(axis=1)))


def swept_runs():
    x = np.vstack([np.where(np.arange(3) == axis, np.linspace(0, 1, 12)[:, None], 0.5) for axis in range(3)])
    return uq.Runs(x, x.sum(axis=1) + 8 * (x[:, 0] - 0.5) * (x[:, 1] - 0.5))


def mistyped_run():
    runs = latin(WAVE, PLANE, 100)
    return uq.Runs(runs.x, runs.y + (np.arange(100) == 11))


@pytest.mark.parametrize(
    ("runs", "message"),
    [
        (grid_runs, "lie on a grid, with only 5 values"),
        (swept_runs, "move few inputs at a time"),
        (clustered_runs, "tight clusters"),
        (mistyped_run, "in run 12, 'y' is .* standard deviations"),
        (lambda: latin("sin(30 * a) * cos(b)", PLANE, 30), "the kriging is poor"),
        (lambda: uq.Runs(PLANE.sample(20, seed=0), [np.nan, *PLANE.sample(20, seed=0)[1:, 0]]), "1 of 20 runs failed"),
    ],
)
def test_doubtful_runs_are_a_warning(runs, message):
    with ignoring_warnings():
        fit = uq.kriging(runs())
    with pytest.warns(uq.UQWarning) as caught:
        uq.simulate(fit, uq.Inputs({name: fit.runs[name].mean() for name in fit.names}), n=1)
    assert any(re.search(message, str(warning.message)) for warning in caught)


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
