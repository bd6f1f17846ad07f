import json
import math
import pickle
import sys

import numpy as np
import pytest
from cases import assert_covers, ignoring_warnings, normals, seeds
from openturns.usecases import chaboche_model, flood_model
from scipy import stats

import otuq as uq
from otuq import laws
from otuq.inference import posterior_sampler
from otuq.inference.calibration_checks import misfit_notes
from otuq.inference.observations import ExperimentTable, ObservedValues
from otuq.runs.outputs import Outputs

X = np.linspace(1, 5, 10)
LINE = {"x": X, "y": 1 + 2 * X + stats.norm(0, 0.3).rvs(10, random_state=0)}
PRIORS = uq.Inputs({"a": laws.normal(mean=0, sd=2), "b": laws.normal(mean=1, sd=3)})
TIMES = np.linspace(0, 4, 21)


def conjugate(design, values, noise):
    """The normal posterior of a linear model, under `PRIORS`."""
    precision = np.diag([1 / 4, 1 / 9])
    weighted = design.T / np.broadcast_to(noise, len(values)) ** 2
    covariance = np.linalg.inv(precision + weighted @ design)
    return covariance @ (precision @ [0, 1] + weighted @ values), covariance


def assert_matches(result, mean, covariance, error=0.1):
    """With 2,000 effective draws, 0.1 is over four standard errors of a mean, and six of an sd."""
    sd = np.sqrt(np.diagonal(covariance))
    assert (list(result.mean.values()) - mean) / sd == pytest.approx(0, abs=error)
    assert list(result.sd.values()) == pytest.approx(sd, rel=error)


@pytest.fixture(scope="module")
def line():
    return uq.calibrate("a + b * x", PRIORS, observed=LINE, noise=0.3, seed=0)


def test_a_line_has_its_conjugate_posterior_and_its_inputs_keep_the_dependence(line):
    mean, covariance = conjugate(np.vander(X, 2, increasing=True), LINE["y"], 0.3)
    assert_matches(line, mean, covariance)
    assert (line.fits, line.confounded, line.uninformed, line.noise) == (True, (), (), {})
    at_three = stats.norm(mean @ [1, 3], math.sqrt([1, 3] @ covariance @ [1, 3]))
    found = uq.form("a + b * x", line.inputs | {"x": 3}, above=at_three.isf(0.01))
    assert found.beta == pytest.approx(stats.norm.isf(0.01), abs=0.2)


def test_an_unknown_noise_gives_the_intervals_of_least_squares():
    vague = uq.Inputs(dict.fromkeys("ab", laws.normal(mean=0, sd=100)))
    result, fit = uq.calibrate("a + b * x", vague, observed=LINE, seed=0), stats.linregress(X, LINE["y"])
    assert result.interval["b"] == pytest.approx(stats.t.interval(0.95, 8, fit.slope, fit.stderr), abs=0.3 * fit.stderr)
    squares = np.sum((LINE["y"] - fit.intercept - fit.slope * X) ** 2)
    assert result.noise_interval["y"] == pytest.approx(np.sqrt(squares / stats.chi2.ppf([0.975, 0.025], 8)), rel=0.08)


def test_several_outputs_empty_cells_and_a_column_of_noise(tmp_path):
    rows = ["run;x [m];y;z;u", "1;1;3,1;;0,1", "2;2;;-1,2;", "3;2;5,2;-0,9;0,4", "4;3;6,8;;0,2"]
    (tmp_path / "tests.csv").write_text("\n".join(rows))
    model = uq.Model({"y": "a + b * x", "z": "a - b"})
    result = uq.calibrate(model, PRIORS, observed=tmp_path / "tests.csv", noise={"y": "u", "z": 0.5}, seed=0)
    design = np.array([[1, 1], [1, 2], [1, 3], [1, -1], [1, -1]])
    assert_matches(
        result, *conjugate(design, np.array([3.1, 5.2, 6.8, -1.2, -0.9]), np.array([0.1, 0.4, 0.2, 0.5, 0.5]))
    )
    assert result.calls == result.new_calls == model.calls


@pytest.mark.parametrize("layout", ["long", "wide", "whole"])
def test_a_series_is_read_in_each_layout(layout):
    times = {"long": np.array([0.1, 1.33, 4]), "wide": TIMES[[2, 10]], "whole": TIMES}[layout]
    values = 1 + 2 * times + 0.1 * np.cos(9 * times)
    table = {
        "long": {"time": times, "T": values},
        "wide": {f"T[{time:g}]": [value] for time, value in zip(times, values, strict=True)},
        "whole": {"T": values},
    }[layout]
    model = uq.Model(lambda a, b: {"T": a[:, None] + np.outer(b, TIMES)}, vectorized=True, times=TIMES)
    result = uq.calibrate(model, PRIORS, observed=table, noise=0.1, seed=0)
    assert_matches(result, *conjugate(np.vander(times, 2, increasing=True), values, 0.1))


@pytest.mark.statistical
@pytest.mark.parametrize("budget", [None, pytest.param(40, marks=pytest.mark.slow)])
def test_the_intervals_cover_over_simulated_experiments(budget):
    priors = uq.Inputs({"a": laws.lognormal(mean=2, cov=0.4), "k": laws.uniform(low=0.1, high=1)})
    held = []
    for seed in seeds(40 if budget is None else 16):
        a, k = priors.sample(1, seed=seed)[0]
        table = {"x": X, "y": a * np.exp(-k * X) + stats.norm(0, 0.03).rvs(10, random_state=seed)}
        with ignoring_warnings():
            found = uq.calibrate("a * exp(-k * x)", priors, observed=table, budget=budget, seed=seed).interval
        held += [found["a"][0] < a < found["a"][1], found["k"][0] < k < found["k"][1]]
    assert_covers(held, 0.95)


def height(Ks, Zv, Zm, Q):
    return (Q / (300 * Ks * np.sqrt((Zm - Zv) / 5000))) ** 0.6


def stress(R, C, Gamma, strain):
    return R - C * np.expm1(-Gamma * strain) / Gamma


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("model", "case", "names", "condition", "noise"),
    [
        pytest.param(height, flood_model.FloodModel(), ["Ks", "Zv", "Zm"], "Q", 0.1, marks=pytest.mark.slow),
        (stress, chaboche_model.ChabocheModel(), ["R", "C", "Gamma"], "strain", 1e7),
    ],
    ids=["flood", "Chaboche"],
)
def test_two_hundred_runs_give_the_posterior_of_openturns_cases(model, case, names, condition, noise):
    priors = uq.Inputs({name: getattr(case, name) for name in names})
    settings, values = np.array(case.data).T
    x = priors.sample(2**17, design="sobol", seed=0)
    weights = stats.norm.pdf(model(*x.T[:, :, None], settings) - values, 0, noise).prod(axis=1)
    with ignoring_warnings():
        result = uq.calibrate(
            model, priors, observed={condition: settings, "y": values}, noise=noise, budget=200, seed=0
        )
    assert_matches(result, np.average(x, axis=0, weights=weights), np.cov(x.T, aweights=weights), error=0.2)
    assert result.calls == len(result.runs) <= 200


def test_a_curved_ridge_is_told_and_kept_by_the_inputs(tmp_path):
    priors = uq.Inputs(dict.fromkeys("abc", laws.uniform(low=1, high=3)))
    with pytest.warns(uq.UQWarning, match="cannot tell 'a', 'b' apart"):
        result = uq.calibrate("a * b + 0 * c", priors, observed={"y": [4.0]}, noise=0.1, seed=0)
    assert (result.confounded, result.uninformed) == (("a", "b"), ("c",))
    for design in ("random", "sobol"):
        spread = uq.propagate("a * b", result.inputs, n=4096, design=design, seed=0)
        assert (spread.mean, spread.sd) == pytest.approx((4, 0.1), abs=0.015)
    uq.kriging(uq.simulate("a + b + c", result.inputs, n=30, seed=0), result.inputs).save(tmp_path / "fit.json")
    assert np.array_equal(uq.load(tmp_path / "fit.json").inputs.sample(5, seed=0), result.inputs.sample(5, seed=0))


def test_two_modes_get_their_weights():
    prior = stats.norm(0.5, 1.5)
    with pytest.warns(uq.UQWarning, match="separate values of 'a' fit"):
        result = uq.calibrate("a^2", uq.Inputs({"a": prior}), observed={"y": [4.0]}, noise=0.02, seed=0)
    expected = prior.pdf(2) / prior.pdf([2, -2]).sum()
    assert [np.mean(result.samples["a"] > 0), result.inputs.laws["a"].sf(0)] == pytest.approx([expected] * 2, abs=0.045)


@pytest.mark.parametrize(
    ("values", "noise", "message"),
    [
        (X**2, 0.1, "times the stated noise"),
        (X**2 + 0.1 * np.cos(9 * X), None, "follow a pattern along 'x'"),
        (20 + X, 0.1, "take 'a' [0-9.]+ standard deviations out"),
    ],
)
def test_a_model_that_cannot_fit_is_told(values, noise, message):
    with pytest.warns(uq.UQWarning, match=f"no value of the parameters fits the data.*{message}"):
        result = uq.calibrate("a + b * x", PRIORS, observed={"x": X, "y": values}, noise=noise, seed=0)
    assert not result.fits
    assert result.answer().startswith("The model does not fit")


def test_chains_that_have_not_converged_are_no_answer(monkeypatch):
    monkeypatch.setattr(posterior_sampler, "_SEGMENTS", np.array([24, 48]))
    noisy = uq.Model(lambda a, b, x: a + b * x + np.random.normal(0, 0.3, len(x)), vectorized=True)
    with pytest.raises(uq.ConvergenceError, match="R-hat"):
        uq.calibrate(noisy, PRIORS, observed=LINE, noise=0.05, seed=0)


@pytest.mark.statistical
def test_a_poor_kriging_widens_the_posterior_or_gives_no_answer():
    priors, model = uq.Inputs({"a": laws.normal(mean=2, sd=0.5)}), "a * x + 0.3 * sin(40 * x)"
    x = np.linspace(1, 5, 60)
    table = {"x": x, "y": 2 * x + 0.3 * np.sin(40 * x)}
    with pytest.warns(uq.UQWarning, match="kriging's error"):
        found = uq.calibrate(model, priors, observed=table, noise=0.3, budget=16, seed=0)
    assert found.sd["a"] > 1.1 * 0.3 / math.sqrt(x @ x)
    with pytest.raises(uq.ConvergenceError, match="Raise the budget") as stop:
        uq.calibrate(model, priors, observed=table, noise=1e-3, budget=16, seed=0)
    assert len(stop.value.runs) == 16


@pytest.mark.statistical
def test_a_store_resumes_a_calibration_with_no_new_run(tmp_path):
    def result():
        model = uq.Model(lambda a, b, x: a + b * x, store=tmp_path / "runs.db")
        return uq.calibrate(model, PRIORS, observed=LINE, noise=0.3, budget=40)

    first, again = result(), result()
    assert (first.new_calls, again.new_calls, again.mean) == (first.calls, 0, first.mean)


def test_units_and_global_generators_do_not_matter(line):
    state = np.random.get_state()[1].copy()
    scaled = uq.Inputs({"a": laws.normal(mean=0, sd=2e-9), "b": laws.normal(mean=1e-9, sd=3e-9)})
    result = uq.calibrate("a + b * x", scaled, observed={"x": X, "y": 1e-9 * LINE["y"]}, noise=0.3e-9, seed=0)
    assert result.mean["b"] * 1e9 == pytest.approx(line.mean["b"], abs=0.1 * line.sd["b"])
    assert np.array_equal(np.random.get_state()[1], state)


def test_the_result_prints_plots_and_pickles(line, tmp_path):
    copy = pickle.loads(pickle.dumps(line))
    assert (json.dumps(copy.to_dict(), allow_nan=False), str(copy)) == (json.dumps(line.to_dict()), str(line))
    assert uq.report(tmp_path / "line.html", copy).read_text(encoding="utf-8").count("<img") == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observed": LINE | {"zz": X}}, "neither an input nor an output"),
        ({"observed": {"X": X, "y": X}, "inputs": PRIORS | {"x": 1}, "output": "y"}, "Did you mean 'x'"),
        ({"observed": {"x": X}}, "no observed output"),
        ({"observed": {"x": [1, np.nan, 3], "y": [1, 2, 3]}}, "experiment 2 has no value for 'x'"),
        ({"observed": {"x": X, "y": X[:4]}}, "the table 10 rows"),
        ({"observed": {"x": X[:3], "y": X[:3]}, "noise": None}, "cannot tell its noise"),
        ({"observed": LINE | {"a": X, "b": X}}, "nothing to calibrate"),
        ({"noise": 0}, "noise must be positive"),
        ({"noise": {"yy": 1}}, "Did you mean 'y'"),
        ({"noise": "sd"}, "unknown column 'sd'"),
        ({"budget": 5}, "budget must be at least"),
        ({"model": uq.ExternalCode([sys.executable, "-c", "print({a}, {b})"], outputs={"y": "(.+) "})}, "Give budget="),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.calibrate(**{"model": "a + b * x", "inputs": PRIORS, "observed": LINE, "noise": 0.3} | options)


@pytest.mark.statistical
def test_the_krigings_error_does_not_smear_one_mode_towards_another():
    x, prior = np.array([1.0, 2, 3]), uq.Inputs({"k": laws.normal(mean=0, sd=1)})
    table = {"x": x, "y": np.cos(x / 2) + x}
    with ignoring_warnings():
        found = uq.calibrate("cos(k * x / 2) + k * k * x", prior, observed=table, noise=1e-3, budget=100, seed=0)
    slopes = 2 * x - x / 2 * np.sin(x / 2)
    assert np.abs(found.samples["k"]).std() == pytest.approx(1e-3 / math.sqrt(slopes @ slopes), rel=0.2)


def test_many_parameters_raise_no_false_alarm_on_the_fit():
    names = [f"a{index}" for index in range(40)]
    table = ExperimentTable(uq.Model("a0"), normals(*names), {"y": [0.0]}, None, 1.0, {})
    observed = ObservedValues.of(table, Outputs(("y",)))
    u = np.random.default_rng(0).standard_normal((256, 40)) * [math.sqrt(0.5), *[1] * 39]
    assert misfit_notes(table, observed, u, u[:, :1]) == []
