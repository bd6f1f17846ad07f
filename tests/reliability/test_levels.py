"""Subset simulation and adaptive importance sampling."""

import math

import numpy as np
import openturns as ot
import pytest
from cases import (
    MISLEADING_SLOPE_P,
    assert_covers,
    ignoring_warnings,
    misleading_slope,
    numbered_normals,
    on_arrays,
    seeds,
    student_inputs,
    tail,
    uniforms,
)
from scipy import stats

import otuq as uq

BY_LEVELS = [uq.subset_simulation, uq.adaptive_importance_sampling]
PLANE = numbered_normals(2)
SUM = on_arrays(lambda x: x.sum(axis=1))
CLAYTON = ot.ClaytonCopula(2)
PROBLEMS = {
    "bounded": (SUM, uniforms("a", "b", "c"), {"below": 0.1}, 0.1**3 / 6),
    "Student copula": (SUM, student_inputs(3), {"above": 20}, stats.t.sf(20 / math.sqrt(3), 4)),
    "Clayton copula": (
        "max(a, b)",
        uniforms("a", "b", copula=CLAYTON),
        {"below": 0.002},
        CLAYTON.computeCDF([0.002] * 2),
    ),
    "plateaus": ("floor(x1 + x2)", PLANE, {"above": 5}, tail(5 / math.sqrt(2))),
    "20 exponentials": (
        SUM,
        uq.Inputs({f"x{index}": uq.laws.exponential(rate=1) for index in range(20)}),
        {"below": 8.951},
        stats.gamma.cdf(8.951, 20),
    ),
}


def over_seeds(workflow, model, inputs, chosen, **options):
    with ignoring_warnings():
        return [workflow(model, inputs, seed=seed, **options) for seed in chosen]


def hits(results, truth):
    return [result.interval[0] <= truth <= result.interval[1] for result in results]


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("workflow", BY_LEVELS)
@pytest.mark.statistical
def test_estimates_are_unbiased_and_intervals_cover(workflow, problem):
    model, inputs, event, truth = PROBLEMS[problem]
    results = over_seeds(workflow, model, inputs, seeds(40), n_per_level=500, check=False, **event)
    estimates = [result.probability for result in results]
    assert np.mean(estimates) == pytest.approx(truth, abs=4 * stats.sem(estimates))
    assert_covers(hits(results, truth), 0.95)


@pytest.mark.statistical
def test_the_variance_of_subset_simulation_counts_every_level():
    results = over_seeds(uq.subset_simulation, "x1", PLANE, range(400), above=1.9, n_per_level=500, check=False)
    estimates = np.array([result.probability for result in results])
    # The sd of 400 estimates is known to about 4 %; without the first level, the stated one would be a third lower.
    assert np.mean([result.cov for result in results]) == pytest.approx(estimates.std() / estimates.mean(), rel=0.15)


def test_the_levels_trace_the_tail_of_the_output():
    found = uq.subset_simulation("x1", PLANE, below=-3.5, confidence=0.9999, seed=0)
    assert found.thresholds[-1] == -3.5
    assert (found.history.low < stats.norm.cdf(found.thresholds)).all()
    assert (found.history.high > stats.norm.cdf(found.thresholds)).all()


@pytest.mark.parametrize("workflow", BY_LEVELS)
@pytest.mark.statistical
def test_a_yes_no_output_is_estimated(workflow):
    results = over_seeds(workflow, "x1 > 3", PLANE, range(30), above=1, n_per_level=1000)
    assert_covers(hits(results, tail(3)), 0.95)
    assert np.median([result.probability for result in results]) == pytest.approx(tail(3), rel=0.3)


@pytest.mark.parametrize("workflow", BY_LEVELS)
@pytest.mark.statistical
def test_a_misleading_slope_gives_the_right_answer_or_a_warning(workflow):
    results = over_seeds(workflow, on_arrays(misleading_slope), PLANE, range(20), below=0, n_per_level=1000)
    assert all(result.warnings or 0.5 < result.probability / MISLEADING_SLOPE_P < 2 for result in results)
    assert_covers(hits(results, MISLEADING_SLOPE_P), 0.95)


@pytest.mark.statistical
def test_adaptive_sampling_ends_on_a_hundred_inputs():
    """RP63 of otbenchmark, where failure is a small radius rather than a direction."""
    model = on_arrays(lambda x: (x[:, 1:] ** 2).sum(axis=1) / 10 - x[:, 0])
    found = uq.adaptive_importance_sampling(model, numbered_normals(100), below=4.5, confidence=0.9999, seed=0)
    assert found.interval[0] < 3.769436e-4 < found.interval[1] < 2 * found.interval[0]


@pytest.mark.parametrize("model", ["x", "0 * x"])
@pytest.mark.parametrize("workflow", BY_LEVELS)
def test_an_impossible_event_gives_zero_with_an_upper_limit(workflow, model):
    with pytest.warns(uq.UQWarning, match="not known to be 0"):
        found = workflow(model, uniforms("x"), above=2, n_per_level=500, seed=0)
    assert (found.probability, found.interval[0], found.cov) == (0, 0, math.inf)
    assert 0 < found.interval[1] < 0.01


@pytest.mark.parametrize("workflow", BY_LEVELS)
def test_a_failed_run_is_never_counted_as_safe(workflow):
    for policy in ("skip", "worst"):
        model = on_arrays(lambda x: np.where(x[:, 1] < -2.5, np.nan, x[:, 0]), on_failure=policy)
        with pytest.warns(uq.UQWarning, match="failed"):
            found = workflow(model, PLANE, above=3, confidence=0.9999, seed=0)
        assert found.interval[0] < 1 - (1 - tail(3)) * (1 - tail(2.5)) < found.interval[1]


@pytest.mark.parametrize("problem", ["bounded", "Student copula"])
@pytest.mark.parametrize("workflow", BY_LEVELS)
@pytest.mark.statistical
def test_the_algorithms_of_openturns_are_right_in_normal_space(workflow, problem):
    model, inputs, event, truth = PROBLEMS[problem]
    options = {"n_per_level": 500, "method": "openturns", "check": False, "confidence": 0.999}
    found = workflow(model, inputs, seed=0, **options, **event)
    assert found.interval[0] < truth < found.interval[1] < 30 * found.interval[0]
    assert found.ot.getProbabilityEstimate() == found.probability
    assert found.ot.getCoefficientOfVariation() == pytest.approx(found.cov)


def test_a_chain_of_openturns_that_stays_in_place_is_no_plateau():
    options = {"n_per_level": 100, "method": "openturns", "check": False, "confidence": 0.9999, "seed": 0}
    low, high = uq.subset_simulation("x1", numbered_normals(1), above=2, **options).interval
    assert low < tail(2) < high


@pytest.mark.parametrize(
    ("model", "inputs", "error", "message"),
    [
        ("x1 > 9", PLANE, uq.ConvergenceError, "plateau"),
        ("-abs(x1)", PLANE, uq.ConvergenceError, "has not reached the event"),
        (uq.Model("sqrt(x1)", on_failure="skip"), PLANE, uq.ModelError, "would count that run as safe"),
        ("x1", numbered_normals(20), uq.InputError, "limited to 10 random inputs"),
    ],
)
def test_nais_is_stopped_where_it_would_be_wrong_or_never_end(model, inputs, error, message):
    with pytest.raises(error, match=message):
        uq.adaptive_importance_sampling(model, inputs, above=5, n_per_level=200, method="openturns", seed=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_per_level": 5}, "n_per_level must be at least"),
        ({"n_per_level": 1e9}, "past the limit"),
        ({"level_probability": 0.9}, "at most 0.5"),
        ({"method": "OpenTURNS"}, "Did you mean 'openturns'"),
    ],
)
@pytest.mark.parametrize("workflow", BY_LEVELS)
def test_bad_options_are_refused(workflow, options, message):
    with pytest.raises(uq.InputError, match=message):
        workflow("x1", PLANE, above=3, **options)
