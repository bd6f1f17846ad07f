"""A chaos fitted on runs."""

import itertools
import json
import math

import numpy as np
import openturns as ot
import pytest
from cases import (
    FLOOD,
    FLOOD_MEAN,
    FLOOD_SD,
    flood_inputs,
    ignoring_warnings,
    normals,
    numbered_normals,
    seeds,
    uniforms,
)
from scipy import stats
from sensitivity_cases import (
    FLOOD_FIRST,
    FLOOD_TOTAL,
    ISHIGAMI,
    ISHIGAMI_FIRST,
    ISHIGAMI_JOINT,
    ISHIGAMI_TOTAL,
    ISHIGAMI_VARIANCE,
    centred,
    fitted,
    g_function,
    held,
    ishigami_inputs,
)

import otuq as uq
from otuq.cli import main
from otuq.surrogates.sparse_regression import lars


def true_error(fit, model):
    runs = uq.simulate(model, fit.inputs, n=5000, seed=999)
    return np.mean((fit(runs.x) - runs.y) ** 2, axis=0) / runs.y.var(axis=0)


def test_100_runs_of_ishigami_give_its_moments_and_indices():
    fit = fitted(ISHIGAMI, ishigami_inputs(), 100)
    assert true_error(fit, ISHIGAMI) < 1e-6
    assert (fit.mean, fit.variance) == pytest.approx((3.5, ISHIGAMI_VARIANCE), rel=1e-4)
    indices = fit.sobol(order=3)
    assert indices.first == fit.first == pytest.approx(ISHIGAMI_FIRST, abs=1e-4)
    assert indices.total == pytest.approx(ISHIGAMI_TOTAL, abs=1e-4)
    assert (indices.second["x1", "x3"], indices.higher["x1", "x2", "x3"]) == pytest.approx(
        (ISHIGAMI_JOINT, 0), abs=1e-4
    )
    assert fit.sobol(groups={"g": ["x1", "x3"]}).first["g"] == pytest.approx(ISHIGAMI_TOTAL["x1"], abs=1e-4)
    theirs = ot.FunctionalChaosSobolIndices(fit.ot)
    assert [theirs.getSobolTotalIndex(axis) for axis in range(3)] == pytest.approx(list(indices.total.values()))


def test_100_runs_of_the_flood_give_its_reference_values():
    fit = fitted(FLOOD, flood_inputs(), 100)
    assert (fit.mean, fit.sd) == pytest.approx((FLOOD_MEAN, FLOOD_SD), abs=0.005)
    assert (fit.first, fit.total) == (pytest.approx(FLOOD_FIRST, abs=0.005), pytest.approx(FLOOD_TOTAL, abs=0.005))


def test_a_few_terms_among_forty_inputs_are_found_exactly():
    fit = fitted("x3 + x7 * x20 + x7^2 * x20 * x3", numbered_normals(40), 200)
    assert (fit.variance, len(fit.coefficients)) == (pytest.approx(5), 5)


def test_least_squares_give_the_coefficients_and_the_q2_of_openturns():
    inputs = ishigami_inputs()
    with ignoring_warnings():
        fit = fitted(ISHIGAMI, inputs, 150, degree=4, sparse=False)
    x, y = ot.Sample(np.array(fit.runs.x)), ot.Sample(np.array(fit.runs.y_table))
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * 3)
    theirs = ot.FunctionalChaosAlgorithm(
        x, y, inputs.distribution, ot.FixedStrategy(basis, 35), ot.LeastSquaresStrategy()
    )
    theirs.run()
    assert list(fit.coefficients) == [tuple(basis.getEnumerateFunction()(index)) for index in range(35)]
    assert list(fit.coefficients.values()) == pytest.approx(np.ravel(theirs.getResult().getCoefficients()))
    assert fit.q2 == pytest.approx(ot.FunctionalChaosValidation(theirs.getResult()).computeR2Score()[0])


def test_least_squares_refuse_more_terms_than_runs_and_flag_as_many():
    with pytest.raises(uq.InputError, match="56 terms, and there are 50"):
        fitted(ISHIGAMI, ishigami_inputs(), 50, degree=5, sparse=False)
    with pytest.warns(uq.UQWarning, match="Q² is unknown"):
        fitted(ISHIGAMI, ishigami_inputs(), 20, degree=3, sparse=False)


def test_least_squares_choose_their_degree_and_a_given_degree_caps_lars():
    full = fitted("a^3 + a * b", normals("a", "b"), 40, sparse=False, q_norm=1)
    assert (full.degree, full.variance) == (3, pytest.approx(16))
    assert max(map(sum, fitted("exp(a + b)", centred("a", "b"), 60, degree=3).coefficients)) == 3


def test_lars_takes_terms_in_the_order_of_a_textbook_path_and_corrects_its_error():
    source = np.random.default_rng(0)
    matrix = np.vstack([np.ones(40), source.normal(size=(60, 40))])
    y = source.normal(size=6) @ matrix[:6] + 0.05 * source.normal(size=40)
    rows, _, error, _ = lars(matrix, y, np.ones((1, 40)), np.ones(61), np.zeros(61))[0]
    columns, residual = (matrix[1:] - matrix[1:].mean(axis=1, keepdims=True)).T, y - y.mean()
    active = [int(np.abs(residual @ columns).argmax())]
    while len(active) < len(rows) - 1:
        c, taken = residual @ columns, columns[:, active]
        direction = taken @ np.linalg.solve(taken.T @ taken, np.sign(c[active]))
        a, top, free = direction @ columns, np.abs(c).max(), [j for j in range(60) if j not in active]
        steps = [(s, j) for j in free for s in ((top - c[j]) / (1 - a[j]), (top + c[j]) / (1 + a[j])) if s > 0]
        residual, active = residual - min(steps)[0] * direction, [*active, min(steps)[1]]
    assert rows.tolist() == [0, *(j + 1 for j in active)]
    kept = matrix[rows].T
    misses = [y[i] - kept[i] @ np.linalg.lstsq(np.delete(kept, i, 0), np.delete(y, i))[0] for i in range(40)]
    correction = 40 / (40 - len(rows)) * (1 + np.trace(np.linalg.inv(kept.T @ kept)))
    assert error == pytest.approx(np.mean(np.square(misses)) * correction)


def test_q2_is_not_flattered_by_the_selection():
    model, inputs = g_function(0, 1, 4.5, 9)[:2]
    with ignoring_warnings():
        fits = [fitted(model, inputs, 50, seed) for seed in range(12)]
    assert 0.4 < np.mean([true_error(fit, model) for fit in fits]) / np.mean([1 - fit.q2 for fit in fits]) < 1.3


@pytest.mark.parametrize("seed", seeds(4))
def test_a_polynomial_that_soars_beyond_its_runs_is_replaced_or_flagged(seed):
    # Var erf(X) = (2 / π) asin(2 / 3), and Var sin(2X) = (1 - e⁻⁸) / 2.
    inputs, variance = normals("a", "b"), 2 / math.pi * math.asin(2 / 3) + (1 - math.exp(-8)) / 2
    assert fitted("erf(a) + sin(2 * b)", inputs, 100, seed).variance == pytest.approx(variance, rel=0.02)
    with pytest.warns(uq.UQWarning, match="chaos is poor"):
        fitted("min(max(2 + 3 * a, 0), 4)", normals("a"), 200, seed, degree=9, sparse=False)


def test_growth_that_is_real_is_believed():
    fit = fitted("a^5", normals("a"), 30)
    assert (fit.variance, fit.q2, fit.polynomials) == (pytest.approx(945), pytest.approx(1), {"a": "Hermite"})


@pytest.mark.parametrize("copies", [1, 3])
def test_noise_gets_no_q2_even_when_its_runs_are_repeated(copies):
    inputs = numbered_normals(10)
    x, y = inputs.sample(50, seed=0), np.random.default_rng(0).normal(size=50)
    with pytest.warns(uq.UQWarning, match="chaos is poor"):
        assert uq.chaos(uq.Runs(np.tile(x, (copies, 1)), np.tile(y, copies)), inputs).q2 < 0.1


def test_noise_among_many_inputs_is_mostly_left_alone():
    inputs, errors = numbered_normals(30), []
    for seed in range(3):
        x = inputs.sample(200, seed=seed)
        with ignoring_warnings():
            fit = uq.chaos(uq.Runs(x, x[:, 0] + np.random.default_rng(seed).normal(size=200)), inputs)
        errors.append(true_error(fit, "x1"))
    # Least squares on the 30 slopes alone would leave 30 / (200 - 32).
    assert np.mean(errors) < 30 / 168


def test_many_noisy_runs_all_count():
    inputs = centred("a", "b")
    x = inputs.sample(40_000, seed=0)
    y = x[:, 0] + x[:, 0] * x[:, 1] + np.random.default_rng(0).normal(0, 0.1, len(x))
    fit = uq.chaos(uq.Runs(x, y, ["a", "b"]), inputs)
    # Four standard errors of 40,000 runs are under one of the 2,000 that choose the terms.
    assert (fit.coefficients[1, 0], fit.coefficients[1, 1]) == pytest.approx((3**-0.5, 1 / 3), abs=0.002)
    assert 1 - fit.q2 == pytest.approx(0.01 / (4 / 9 + 0.01), rel=0.1)


@pytest.mark.parametrize(("weights", "n"), [((0, 1, 4.5, 9), 60), ((0, 0, 3), 100)])
def test_bootstrap_intervals_cover_on_a_model_that_no_polynomial_fits(weights, n):
    model, inputs, first, total = g_function(*weights)
    with ignoring_warnings():
        results = [fitted(model, inputs, n, seed).sobol(bootstrap=40, seed=seed) for seed in seeds(10)]
    assert np.mean([held(each.first_interval, first) + held(each.total_interval, total) for each in results]) >= 0.9
    assert np.median([np.diff(each.total_interval["x1"]) for each in results]) < 0.3


def test_bootstrap_intervals_cover_where_the_tails_are_a_guess():
    parts = {"a": 2 / math.pi * math.asin(2 / 3), "b": (1 - math.exp(-2)) / 2}
    truth = {name: part / sum(parts.values()) for name, part in parts.items()}
    results = [fitted("erf(a) + sin(b)", normals("a", "b"), 60, seed).sobol(bootstrap=40, seed=0) for seed in seeds(10)]
    assert np.mean([held(each.total_interval, truth) for each in results]) >= 0.9


def test_a_long_series_and_a_number_are_fitted_together():
    times = np.linspace(0, 2, 60)
    model = uq.Model(lambda a, b: {"T": a * times + b * np.sin(3 * times), "z": a * b}, times=times)
    fit = fitted(model, normals("a", "b"), 30)
    variance = times**2 + np.sin(3 * times) ** 2
    assert (fit.variance["T"], fit.variance["z"]) == (pytest.approx(variance), pytest.approx(1))
    indices = fit.sobol(bootstrap=20, output="T", seed=0)
    assert indices.first["a"][1:] == pytest.approx(times[1:] ** 2 / variance[1:])
    assert indices.first_interval["a"][1][1:] == pytest.approx(indices.first["a"][1:])
    assert math.isnan(indices.first["a"][0])
    assert uq.simulate(fit, fit.inputs, n=5, seed=0).output_names == fit.runs.output_names


def test_the_order_of_rows_and_columns_and_the_units_change_nothing():
    inputs = uq.Inputs({"a": ot.Triangular(1, 2, 4), "b": ot.Gumbel(1, 0), "k": 2})
    scaled = uq.Inputs({"a": ot.Triangular(1e-9, 2e-9, 4e-9), "b": ot.Gumbel(1e9, 0)})
    runs = uq.simulate("sqrt(a) * b + k", inputs, n=40, seed=0)
    other = uq.Runs(runs.x[::-1, [1, 0]] * [1e9, 1e-9], runs.y[::-1] * 1e-9, ["b [m]", "a"])
    one, two = uq.chaos(runs, inputs), uq.chaos(other, scaled)
    assert (two.total, two.q2) == (pytest.approx(one.total, rel=1e-6), pytest.approx(one.q2, rel=1e-6))
    assert one({"a": 2, "b": 1}) == one([2, 1, 2]) == pytest.approx(2 + math.sqrt(2), rel=0.01)


@pytest.mark.parametrize(
    ("drawn", "message"),
    [
        (uq.Inputs({"a": ot.Uniform(0, 2), "b": ot.Normal()}), "'a' is outside"),
        (uq.Inputs({"a": ot.Uniform(0, 0.5), "b": ot.Normal()}), "'a' spans"),
        (uq.Inputs({"a": ot.Uniform(0, 1), "b": ot.Normal(0, 3)}), "'b' spans"),
        (uq.Inputs({"a": ot.Uniform(0, 1), "b": ot.Uniform(-1, 1)}), "'b' spans"),
        (uq.Inputs({"a": ot.Uniform(0, 1), "b": ot.Normal()}, rank_correlation={("a", "b"): 0.7}), "rank correlation"),
        (uq.Inputs({"a": ot.Uniform(0, 1), "b": ot.Normal(), "c": ot.Normal()}), "'c' varies"),
        (uq.Inputs({"a": ot.Uniform(0, 1), "b": ot.Normal(), "k": 3}), "'k' is the constant 2"),
    ],
)
def test_runs_that_do_not_fit_the_laws_are_flagged(drawn, message):
    with pytest.warns(uq.UQWarning, match=message):
        uq.chaos(
            uq.simulate("a + b", drawn, n=100, seed=0), uq.Inputs({"a": ot.Uniform(0, 1), "b": ot.Normal(), "k": 2})
        )


def test_runs_from_the_laws_are_not_flagged():
    laws = {"a": ot.Exponential(1), "b": ot.Poisson(2), "c": ot.Bernoulli(0.2), "d": ot.Normal()}
    inputs = uq.Inputs(laws, rank_correlation={("a", "d"): 0.5})
    for seed in range(25):
        runs = uq.simulate("d + b", inputs, n=60, seed=seed)
        assert not [
            note for note in uq.chaos(runs, inputs, degree=3, sparse=False, q_norm=0.7).warnings if "laws" in note
        ]


def test_a_missing_column_and_too_few_runs_are_refused():
    with pytest.raises(uq.InputError, match="no column for 'b'"):
        uq.chaos(uq.simulate("a", uniforms("a"), n=20), uniforms("a", "b"))
    with pytest.raises(uq.InputError, match="at least 5 finished runs"):
        fitted("a", uniforms("a"), 4)


def test_a_poor_fit_warns_in_all_that_comes_of_it():
    inputs = ishigami_inputs()
    with pytest.warns(uq.UQWarning, match="chaos is poor"):
        fit = fitted(ISHIGAMI, inputs, 200, degree=3)
    with ignoring_warnings():
        runs = uq.simulate(fit, inputs, n=100, seed=0)
        derived = [
            fit.sobol(),
            runs,
            uq.summarize(runs),
            uq.correlations(runs),
            uq.wilks.bound(runs),
            uq.chaos(runs, inputs),
        ]
        derived += [call(fit, inputs) for call in (uq.propagate, uq.taylor, uq.morris, uq.sobol, uq.wilks.study)]
    assert [sum("chaos is poor" in note for note in result.warnings) for result in derived] == [1] * 11


@pytest.mark.parametrize(
    ("workflow", "options"),
    [
        *((name, {}) for name in ("monte_carlo", "form", "sorm", "importance_sampling", "subset_simulation")),
        *((name, {}) for name in ("failure_probability", "control_variate", "adaptive_importance_sampling")),
        ("monotone_bounds", {"directions": {"R": 1, "S": -1}, "budget": 100}),
    ],
)
def test_a_probability_on_a_chaos_is_right_and_warns_if_it_leaves_out_the_error_of_the_fit(workflow, options):
    inputs = uq.Inputs({"S": ot.Normal(2, 1), "R": ot.Normal(4, 1)})
    fit = fitted("R - S", uq.Inputs({"R": ot.Normal(4, 1), "S": ot.Normal(2, 1)}), 20)
    seed = {} if workflow in ("form", "sorm") else {"seed": 0}
    with ignoring_warnings():
        result = getattr(uq, workflow)(fit, inputs, below=0, **options, **seed)
    assert result.probability == pytest.approx(math.erfc(1) / 2, rel=0.3)
    has_warned = any("leaves out the chaos's own error" in note for note in result.warnings)
    assert has_warned == (workflow in ("form", "sorm", "monotone_bounds"))


def test_a_chaos_used_beyond_its_laws_says_so():
    inputs = uq.Inputs({"a": ot.Uniform(0, 1), "b": ot.Normal(), "k": 2})
    fit = fitted("a + k * b", inputs, 20)
    assert uq.taylor(fit, inputs.fix(a=1)).mean == pytest.approx(1)
    with pytest.warns(uq.UQWarning, match="'b' reaches beyond"):
        uq.propagate(fit, uq.Inputs(inputs.laws | {"b": ot.Normal(3, 1)}), seed=0)
    with pytest.warns(uq.UQWarning, match="with 'k' constant"):
        uq.propagate(fit, inputs.fix(k=3), seed=0)
    with pytest.raises(uq.InputError, match="the chaos needs 'b'"):
        uq.propagate(fit, uniforms("a"))


def test_runs_that_vouch_for_each_other_are_flagged():
    inputs = ishigami_inputs()
    grid = np.array(list(itertools.product(np.linspace(-math.pi, math.pi, 5), repeat=3)))
    slopes = uq.dgsm(ISHIGAMI, inputs, n=32, step=1e-3, seed=0).runs
    tables = {
        "on a grid": uq.Runs(grid, np.sin(grid[:, 0]) + np.sin(grid[:, 1]) ** 2),
        "placed by a method": slopes,
        "tight clusters": uq.Runs(slopes.x, slopes.y),
    }
    for message, runs in tables.items():
        with ignoring_warnings():
            assert any(message in note for note in uq.chaos(runs, inputs).warnings)


@pytest.mark.parametrize(("met", "chances"), [([0], [0.99, 0.01]), ([0, 1], [0.5, 0.48, 0.02])])
def test_a_value_that_no_run_has_is_flagged(met, chances):
    inputs = uq.Inputs({"a": ot.Normal(), "b": stats.rv_discrete(values=(range(len(chances)), chances))})
    a, b = normals("a").sample(40, "lhs", seed=0)[:, 0], np.resize(met, 40)
    with pytest.warns(uq.UQWarning, match="miss the rare values of 'b'"):
        uq.chaos(uq.Runs(np.column_stack([a, b]), a + b**4, ["a", "b"]), inputs)


@pytest.mark.parametrize("seed", seeds(4))
@pytest.mark.parametrize(
    ("law", "power", "variance"),
    [(ot.LogNormal(0, 1), 1.2, math.exp(2.88) - math.exp(1.44)), (stats.t(2), 1, math.inf)],
)
def test_the_variance_in_a_heavy_tail_is_right_or_flagged(law, power, variance, seed):
    with ignoring_warnings():
        fit = fitted(f"a^{power} + 3 * b", uq.Inputs({"a": law, "b": ot.Normal()}), 100, seed)
    assert fit.warnings or fit.variance == pytest.approx(variance + 9, rel=0.1)


def test_the_caveats_of_a_chaos_follow_its_runs_and_its_exact_law():
    inputs = uniforms("a")
    fit = fitted("a^2", inputs, 20)
    runs = uq.simulate(fit, inputs, n=100, seed=0)
    with pytest.warns(uq.UQWarning, match="least accurate in the tails"):
        uq.monotone_bounds(runs.select("y"), inputs, above=0.5, directions={"a": 1})
    with pytest.warns(uq.UQWarning, match="extrapolates"):
        assert uq.pushforward(fit, ot.Uniform(0, 2)).median() == pytest.approx(1)


def test_a_study_fits_a_chaos_and_gives_its_indices(tmp_path, capsys):
    laws = "".join(f'{name} = {{ law = "normal", mean = 0, sd = 1 }}\n' for name in "abc")
    steps = ['"simulate"\nn = 30', '"chaos"', '"chaos.sobol"\nbootstrap = 20\ngroups = { pair = ["b", "c"] }']
    text = f'seed = 1\n[inputs]\n{laws}[model]\nformula = "a + 2 * b * c"\n' + "".join(
        f"[[step]]\ndo = {s}\n" for s in steps
    )
    (tmp_path / "study.toml").write_text(text)
    assert main(["run", str(tmp_path / "study.toml"), "--json", "-"]) == 0
    _, fit, indices = json.loads(capsys.readouterr().out)["steps"]
    assert (fit["coefficients"]["0,1,1"], indices["first"]) == (
        pytest.approx(2),
        pytest.approx({"a": 0.2, "pair": 0.8}),
    )
    (tmp_path / "study.toml").write_text(text.replace('"c"]', '"z"]'))
    assert main(["run", str(tmp_path / "study.toml")]) == 2
