"""The warnings of a chaos and of a kriging."""

import itertools
import math
import re

import numpy as np
import openturns as ot
import pytest
from cases import (
    ignoring_warnings,
    normals,
    seeds,
    uniforms,
)
from process_cases import PLANE, WAVE, latin
from scipy import stats
from sensitivity_cases import (
    ISHIGAMI,
    fitted,
    ishigami_inputs,
)

import otuq as uq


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


@pytest.mark.statistical
def test_runs_from_the_laws_are_not_flagged():
    laws = {"a": ot.Exponential(1), "b": ot.Poisson(2), "c": ot.Bernoulli(0.2), "d": ot.Normal()}
    inputs = uq.Inputs(laws, rank_correlation={("a", "d"): 0.5})
    for seed in range(25):
        runs = uq.simulate("d + b", inputs, n=60, seed=seed)
        assert not [
            note for note in uq.chaos(runs, inputs, degree=3, sparse=False, q_norm=0.7).warnings if "laws" in note
        ]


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


@pytest.mark.statistical
def test_a_design_that_inflates_the_q2_of_a_chaos_is_flagged():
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


@pytest.mark.statistical
@pytest.mark.parametrize("seed", seeds(4))
@pytest.mark.parametrize(
    ("law", "power", "variance"),
    [(ot.LogNormal(0, 1), 1.2, math.exp(2.88) - math.exp(1.44)), (stats.t(2), 1, math.inf)],
)
def test_the_variance_in_a_heavy_tail_is_right_or_flagged(law, power, variance, seed):
    with ignoring_warnings():
        fit = fitted(f"a^{power} + 3 * b", uq.Inputs({"a": law, "b": ot.Normal()}), 100, seed)
    assert fit.warnings or fit.variance == pytest.approx(variance + 9, rel=0.1)


def test_a_value_that_the_kriging_cannot_tell_from_another_is_a_warning():
    inputs = uq.Inputs({"b": uq.laws.loguniform(low=1e-6, high=1), "k": 2})
    fit = uq.kriging(latin("k * log(b)", inputs, 20), inputs)
    with pytest.warns(uq.UQWarning, match=r"knows 'b' only within \[1e-06, 1\]"):
        fit.predict({"b": 3})
    with pytest.warns(uq.UQWarning, match="knows 'k' only at 2"):
        fit([0.5, 5])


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
def test_a_kriging_warns_of_unsuitable_runs(runs, message):
    with ignoring_warnings():
        fit = uq.kriging(runs())
    with pytest.warns(uq.UQWarning) as caught:
        uq.simulate(fit, uq.Inputs({name: fit.runs[name].mean() for name in fit.names}), n=1)
    assert any(re.search(message, str(warning.message)) for warning in caught)


@pytest.mark.parametrize(("kind", "knows_its_laws"), [("chaos", True), ("kriging", True), ("kriging", False)])
def test_a_fit_warns_of_a_call_far_outside_its_runs_and_not_of_draws_from_its_laws(kind, knows_its_laws):
    laws = {"Q": uq.laws.gumbel(mode=1013, scale=558, low=500, high=3000), "K": uq.laws.lognormal(mean=30, sd=20)}
    inputs = uq.Inputs(laws)
    runs = uq.simulate("Q / 100 + K", inputs, n=20, design="lhs", seed=0)
    with ignoring_warnings():
        fit = getattr(uq, kind)(runs, inputs if knows_its_laws else None)
    fit(inputs.sample(100_000, seed=1))
    fit({"Q": [500, 3000], "K": 30})
    with pytest.warns(uq.UQWarning, match="far outside its runs: 'Q' is 6,?000"):
        fit({"Q": 6000, "K": 30})
    with pytest.warns(uq.UQWarning, match="far outside its runs: 'K'"):
        fit([[1000, 30], [1000, 30_000]])


def test_the_exact_law_of_a_fit_reaches_far_tails_without_that_warning():
    fit = uq.chaos(uq.simulate("2 * a", normals("a"), n=10, design="lhs", seed=0), normals("a"))
    assert uq.pushforward(fit, uq.laws.normal(mean=0, sd=1)).std() == pytest.approx(2)


def test_a_chaos_too_warns_of_runs_that_move_one_input_at_a_time():
    with pytest.warns(uq.UQWarning) as caught:
        uq.chaos(swept_runs(), uniforms("x1", "x2", "x3"), degree=1)
    assert any("move few inputs at a time" in str(warning.message) for warning in caught)


def test_draws_of_a_heavy_tail_are_not_taken_for_clusters():
    inputs = uq.Inputs({"a": uq.laws.lognormal(mu_log=0, sigma_log=4)})
    assert not uq.kriging(latin("log(a)", inputs, 40), inputs).warnings
