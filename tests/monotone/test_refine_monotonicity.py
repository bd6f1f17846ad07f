"""`refine_monotonicity`: its criterion, and where the runs go."""

import numpy as np
import pytest
from cases import ignoring_warnings, on_arrays, uniforms
from process_cases import QUICK, latin
from scipy import special, stats

import otuq as uq
from otuq.monotone.indicators import SlopeDomain
from otuq.monotone.refine_monotonicity import AlphaCriterion
from otuq.surrogates.gaussian_process import (
    FittedProcess,
    Frame,
    Observations,
    ProcessSlopes,
    ProcessValues,
    SlopePoints,
)
from otuq.surrogates.kernels import KERNELS

SQUARE = uniforms("a", "b")


BUMPS = "sin(6 * a) + cos(7 * b) + a * b"


def test_the_criterion_is_the_variance_of_the_updated_mean_of_alpha():
    runs, x = latin(BUMPS, SQUARE, 12), SQUARE.sample(200, "sobol", 0)
    frame = Frame.around(runs.x, is_linear=True)
    fit = FittedProcess(Observations.of(frame, runs.x, runs.y), KERNELS["matern52"], np.array([-0.7, -0.7, -20]))
    slopes, new = (
        ProcessSlopes(SlopePoints(fit, frame.sites(x)), 0),
        ProcessValues(fit, frame.sites(SQUARE.sample(6, seed=1))),
    )
    shifts, (nodes, weights) = slopes.covariance_with(new) / np.sqrt(new.variance()), special.roots_hermitenorm(60)
    left = np.sqrt(slopes.variance()[:, None] - shifts**2)
    alpha = special.ndtr((slopes.mean[:, None] + shifts * nodes[:, None, None]) / left).mean(axis=1)
    expected = np.average((alpha - np.average(alpha, 0, weights)) ** 2, 0, weights)
    criterion = AlphaCriterion(SlopeDomain(SQUARE, "inputs"), fit, x, 0, np.ones(200), np.random.default_rng(0))
    assert criterion.reductions(new) == pytest.approx(expected, rel=0.03)


@pytest.mark.statistical
def test_runs_go_where_the_target_changes_sign_and_beat_more_of_the_same():
    ratios, options = [], {"points": 1000, "draws": 1, "paths": 500, "seed": 0}
    for seed in range(3):
        runs = latin(BUMPS, SQUARE, 24, seed)
        with ignoring_warnings():
            found = uq.refine_monotonicity(BUMPS, SQUARE, runs=runs, budget=36, target="a", **options)
            plain = uq.monotonicity(latin(BUMPS, SQUARE, 36, seed), SQUARE, **options)
        assert (found.calls, found.new_calls, found.runs.origins) == (36, 12, ["lhs"] * 24 + ["adaptive"] * 12)
        assert np.array_equal(found.runs.x[:24], runs.x)
        ratios.append(found.alpha["a"].var() / plain.alpha["a"].var())
    assert np.median(ratios) < 1


def test_it_makes_its_own_first_design_asks_in_batches_and_repeats_no_run():
    sizes = []
    model = on_arrays(lambda x: sizes.append(len(x)) or np.sin(6 * x[:, 0]) + x[:, 1])
    found = uq.refine_monotonicity(model, SQUARE, budget=29, batch=4, kernel="matern52", seed=0, **QUICK)
    assert sizes == [18, 4, 4, 3]
    assert len(np.unique(found.runs.x, axis=0)) == 29
    assert found.alpha["a"].mean() == pytest.approx(1 - np.pi / 6, abs=0.01)


def test_it_stops_when_every_sign_is_sure():
    found = uq.refine_monotonicity("exp(a) - b", SQUARE, budget=100, seed=0, **QUICK)
    assert (found.calls, found.directions()) == (18, {"a": 1, "b": -1})
    assert "stopped there" in str(found)


def test_runs_stay_within_the_range_of_an_unbounded_law_and_settle_a_count():
    inputs = uq.Inputs({"a": uq.laws.poisson(mean=3), "b": uq.laws.uniform(low=0, high=1)})
    found = uq.refine_monotonicity("(a - 3)^2 + 5 * b", inputs, seed=0, **QUICK)
    assert found.verdicts == {"a": "not monotone", "b": "rising"}
    assert found.runs["a"].max() <= stats.poisson.isf(1e-3, 3)
    assert found.alpha["a"].mean() == pytest.approx(stats.poisson.sf(2, 3), abs=0.01)


def test_it_gives_up_when_its_whole_first_design_fails():
    model = uq.Model("sqrt(-1 - a)", on_failure="skip")
    with pytest.raises(uq.ModelError, match="no run finished: 18 of 18 runs failed"):
        uq.refine_monotonicity(model, SQUARE, seed=0)


@pytest.mark.parametrize("stop", [RuntimeError, KeyboardInterrupt])
def test_whatever_stops_it_keeps_every_run(stop):
    earlier, made = latin("sin(6 * a)", SQUARE, 20), []

    def fragile(a):
        if len(made) == 3:
            raise stop
        return made.append(np.sin(6 * a)) or made[-1]

    with pytest.raises(uq.ModelError if stop is RuntimeError else stop) as caught:
        uq.refine_monotonicity(fragile, SQUARE, runs=earlier, batch=2, kernel="matern52", seed=0)
    assert caught.value.runs.y[:23].tolist() == [*earlier.y, *made]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 10, "runs": uq.Runs(np.eye(12, 2), range(12), ["a", "b"])}, "write budget=22"),
        ({"budget": 3}, "at least 6"),
        ({"budget": 2000}, "past the limit"),
        ({"target": "c"}, "unknown input 'c'"),
        ({"runs": uq.Runs(np.eye(12, 2), range(12), ["a", "b"], ["T"])}, "are of 'T', and the model gives 'S'"),
    ],
)
def test_bad_options_are_refused_before_any_run(options, message):
    model = uq.Model({"S": "a"})
    with pytest.raises(uq.InputError, match=message):
        uq.refine_monotonicity(model, SQUARE, **options)
    assert model.calls == 0
