"""A chaos fitted on runs."""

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
    uniforms,
)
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
    ishigami_inputs,
)

import otuq as uq
from otuq.cli import main


def true_error(fit, model):
    runs = uq.simulate(model, fit.inputs, n=5000, seed=999)
    return np.mean((fit(runs.x) - runs.y) ** 2, axis=0) / runs.y.var(axis=0)


@pytest.mark.statistical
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


@pytest.mark.statistical
def test_100_runs_of_the_flood_give_its_reference_values():
    fit = fitted(FLOOD, flood_inputs(), 100)
    assert (fit.mean, fit.sd) == pytest.approx((FLOOD_MEAN, FLOOD_SD), abs=0.005)
    assert (fit.first, fit.total) == (pytest.approx(FLOOD_FIRST, abs=0.005), pytest.approx(FLOOD_TOTAL, abs=0.005))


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


@pytest.mark.statistical
def test_the_selection_does_not_inflate_q2():
    model, inputs = g_function(0, 1, 4.5, 9)[:2]
    with ignoring_warnings():
        fits = [fitted(model, inputs, 50, seed) for seed in range(12)]
    assert 0.4 < np.mean([true_error(fit, model) for fit in fits]) / np.mean([1 - fit.q2 for fit in fits]) < 1.3


@pytest.mark.parametrize("copies", [1, 3])
def test_noise_gets_no_q2_even_when_its_runs_are_repeated(copies):
    inputs = numbered_normals(10)
    x, y = inputs.sample(50, seed=0), np.random.default_rng(0).normal(size=50)
    with pytest.warns(uq.UQWarning, match="chaos is poor"):
        assert uq.chaos(uq.Runs(np.tile(x, (copies, 1)), np.tile(y, copies)), inputs).q2 < 0.1


@pytest.mark.statistical
def test_noise_among_many_inputs_is_mostly_left_alone():
    inputs, errors = numbered_normals(30), []
    for seed in range(3):
        x = inputs.sample(200, seed=seed)
        with ignoring_warnings():
            fit = uq.chaos(uq.Runs(x, x[:, 0] + np.random.default_rng(seed).normal(size=200)), inputs)
        errors.append(true_error(fit, "x1"))
    # Least squares on the 30 slopes alone would leave 30 / (200 - 32).
    assert np.mean(errors) < 30 / 168


@pytest.mark.statistical
def test_many_noisy_runs_all_count():
    inputs = centred("a", "b")
    x = inputs.sample(40_000, seed=0)
    y = x[:, 0] + x[:, 0] * x[:, 1] + np.random.default_rng(0).normal(0, 0.1, len(x))
    fit = uq.chaos(uq.Runs(x, y, ["a", "b"]), inputs)
    # Four standard errors of 40,000 runs are under one of the 2,000 that choose the terms.
    assert (fit.coefficients[1, 0], fit.coefficients[1, 1]) == pytest.approx((3**-0.5, 1 / 3), abs=0.002)
    assert 1 - fit.q2 == pytest.approx(0.01 / (4 / 9 + 0.01), rel=0.1)


@pytest.mark.statistical
def test_the_order_of_rows_and_columns_and_the_units_change_nothing():
    inputs = uq.Inputs({"a": ot.Triangular(1, 2, 4), "b": ot.Gumbel(1, 0), "k": 2})
    scaled = uq.Inputs({"a": ot.Triangular(1e-9, 2e-9, 4e-9), "b": ot.Gumbel(1e9, 0)})
    runs = uq.simulate("sqrt(a) * b + k", inputs, n=40, seed=0)
    other = uq.Runs(runs.x[::-1, [1, 0]] * [1e9, 1e-9], runs.y[::-1] * 1e-9, ["b [m]", "a"])
    one, two = uq.chaos(runs, inputs), uq.chaos(other, scaled)
    assert (two.total, two.q2) == (pytest.approx(one.total, rel=1e-6), pytest.approx(one.q2, rel=1e-6))
    assert one({"a": 2, "b": 1}) == one([2, 1, 2]) == pytest.approx(2 + math.sqrt(2), rel=0.01)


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


@pytest.mark.statistical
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


def test_the_caveats_of_a_chaos_follow_its_runs_and_its_exact_law():
    inputs = uniforms("a")
    fit = fitted("a^2", inputs, 20)
    runs = uq.simulate(fit, inputs, n=100, seed=0)
    with pytest.warns(uq.UQWarning, match="least accurate in the tails"):
        uq.monotone_bounds(runs.select("y"), inputs, above=0.5, directions={"a": 1})
    with pytest.warns(uq.UQWarning, match="extrapolates"):
        assert uq.pushforward(fit, ot.Uniform(0, 2)).median() == pytest.approx(1)


@pytest.mark.statistical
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
