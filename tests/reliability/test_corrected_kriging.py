"""`failure_probability` on a model whose runs cost something."""

import math

import numpy as np
import pytest
from cases import (
    FLOOD,
    FLOOD_OVERFLOW,
    MISLEADING_SLOPE_P,
    assert_covers,
    flood_inputs,
    ignoring_warnings,
    misleading_slope,
    numbered_normals,
    on_arrays,
    seeds,
    tail,
    uniforms,
)
from scipy import stats

import otuq as uq
from otuq.reliability.margin_kriging import MarginKriging

PLANE = numbered_normals(2)
LINE = numbered_normals(1)
# Failure is an output of 0 or less.
SMOOTH = {
    "two sides": (lambda x: 4 - abs(x[:, 0]), LINE, 2 * tail(4)),
    "ring": (lambda x: 25 - (x**2).sum(axis=1), PLANE, math.exp(-12.5)),
    "misleading slope": (misleading_slope, PLANE, MISLEADING_SLOPE_P),
    "pinhole": (lambda x: (x**2).sum(axis=1) - 2e-5, PLANE, stats.chi2.cdf(2e-5, 2)),
    "bounded": (lambda x: x.sum(axis=1) - 0.01, uniforms("a", "b"), 0.01**2 / 2),
    "common": (lambda x: 0.5 - x[:, 0], PLANE, tail(0.5)),
    "likely": (lambda x: x[:, 0] - 2, PLANE, tail(-2)),
    "counts": (
        lambda x: 17 - x.sum(axis=1),
        uq.Inputs(dict.fromkeys("ab", uq.laws.poisson(mean=3))),
        stats.poisson.sf(16, 6),
    ),
}
ROUGH = {
    "cliff": (lambda x: 4.3 - x[:, 0] - 20 * (x[:, 1] > 4), numbered_normals(4), tail(4.3) + tail(4)),
    "corner cliff": (
        lambda x: 3.7 - x[:, 0] - 20 * (x[:, 1:].min(axis=1) > 1.2),
        numbered_normals(5),
        tail(3.7) + tail(1.2) ** 4,
    ),
    "step": (lambda x: 3.8 - x[:, 0] - 0.5 * (x[:, 1] > 0), PLANE, (tail(3.8) + tail(3.3)) / 2),
    "noise": (lambda x: 4 - x[:, 0] + np.random.normal(0, 0.2, len(x)), PLANE, tail(4 / 1.04**0.5)),
    "life less its limit": (lambda x: np.exp(3 * x.sum(axis=1)) - math.exp(-15), PLANE, tail(5 / 2**0.5)),
    "yes/no": (lambda x: x[:, 0] < 3.5, PLANE, tail(3.5)),
}


@pytest.mark.statistical
@pytest.mark.parametrize("problem", SMOOTH)
def test_a_smooth_model_takes_a_few_hundred_runs(problem):
    function, inputs, truth = SMOOTH[problem]
    found = uq.failure_probability(on_arrays(function), inputs, below=0, cov=0.05, seed=0)
    assert (found.method, found.cov <= 0.05, found.calls < 600) == ("corrected kriging", True, True)
    assert found.probability == pytest.approx(truth, rel=4 * found.cov)
    assert found.cov == pytest.approx(math.hypot(found.surrogate_cov, found.sampling_cov))
    assert found.history.calls[-1] == len(found.runs) == found.calls


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize("problem", ROUGH)
def test_the_interval_covers_on_a_rough_model(problem):
    function, inputs, truth = ROUGH[problem]
    results = [uq.failure_probability(on_arrays(function), inputs, below=0, seed=seed) for seed in range(8)]
    assert all(each.cov <= 0.1 and 1 / 1.5 < each.probability / truth < 1.5 for each in results)
    assert_covers([each.interval[0] <= truth <= each.interval[1] for each in results], 0.95)


@pytest.mark.statistical
def test_real_runs_correct_a_kriging_that_is_wrong(monkeypatch):
    """Every prediction is made for a point 0.1 further out, which raises the kriging's probability by 40 %."""
    for name in ("predict", "predict_jointly"):
        true = getattr(MarginKriging, name)
        monkeypatch.setattr(MarginKriging, name, lambda self, x, true=true: true(self, x + 0.1))
    results = [uq.failure_probability(on_arrays(lambda x: x[:, 0]), LINE, above=3, seed=seed) for seed in seeds(24)]
    assert {each.method for each in results} == {"corrected kriging"}
    assert_covers([each.interval[0] <= tail(3) <= each.interval[1] for each in results], 0.95)
    assert np.mean([each.probability for each in results]) == pytest.approx(tail(3), rel=0.4 / len(results) ** 0.5)


def test_the_interval_has_a_width_when_no_run_disagrees_and_batches_suit_eight_workers():
    sizes = []
    model = on_arrays(lambda x: sizes.append(len(x)) or x.sum(axis=1))
    found = uq.failure_probability(model, PLANE, above=5, seed=0)
    assert "96 runs" in found.checks[-1]
    assert "none disagreed" in found.checks[-1]
    # With no event in n runs, Jeffreys' upper limit is 2.5 / n, of the 2.7 p from which they were drawn.
    assert found.interval[1] / found.probability - 1 == pytest.approx(2.5 / 96 * 2.7, rel=0.2)
    assert {size % 8 for size in sizes} == {0}
    assert found.surrogate([1, 2]) == pytest.approx(3, abs=1e-3)
    assert list(found.regions[0].values()) == pytest.approx([2.5, 2.5], abs=0.2)


@pytest.mark.statistical
def test_a_power_law_is_learnt_through_its_logarithm():
    inputs = uq.Inputs(dict.fromkeys("abcdef", uq.laws.lognormal(mu_log=0, sigma_log=0.3)))
    threshold = math.exp(-3.5 * 0.9 * 6**0.5)
    found = uq.failure_probability(
        on_arrays(lambda x: x.prod(axis=1) ** 3), inputs, below=threshold, budget=400, seed=0
    )
    assert found.probability == pytest.approx(tail(3.5), rel=4 * found.cov)
    assert found.surrogate([0.7] * 6) == pytest.approx(0.7**18, rel=0.01)


def test_the_kind_of_model_chooses_the_method_unless_the_user_does():
    def method(model, inputs=LINE, **options):
        return uq.failure_probability(model, inputs, above=3, seed=0, **options).method

    assert method("x1") == method(lambda x1: x1, method="sampling") == "adaptive importance sampling"
    assert method(lambda x1: x1) == method("x1", method="kriging") == "corrected kriging"
    assert method(lambda x1: x1, numbered_normals(21)) == "adaptive importance sampling"
    with pytest.raises(uq.InputError, match="at most 20 random inputs"):
        method("x1", numbered_normals(21), method="kriging")
    with ignoring_warnings():
        assert "method='kriging'" in uq.failure_probability("x1", LINE, above=3, budget=200, seed=0).warnings[-1]


@pytest.mark.statistical
def test_sampling_goes_on_from_the_search_when_a_hidden_region_has_a_jump():
    function, inputs, truth = ROUGH["cliff"]
    found = uq.failure_probability(on_arrays(function), inputs, below=0, seed=0)
    assert any("given up, since a failure region has a jump" in line for line in found.checks)
    assert found.probability == pytest.approx(truth, rel=4 * found.cov)
    assert (len(found.regions), len(found.runs)) == (2, found.calls)


@pytest.mark.statistical
def test_on_the_flood_more_budget_gives_no_wider_interval_and_the_warning_goes_away():
    options = {"above": 0, "cov": 0.05, "method": "kriging", "seed": 0}
    with ignoring_warnings():
        results = [
            uq.failure_probability(FLOOD, flood_inputs(), budget=budget, **options) for budget in (150, 450, 700)
        ]
    assert [bool(each.warnings) for each in results] == [True, False, False]
    assert results[0].cov > 0.05 >= max(results[1].cov, results[2].cov)
    for each in results:
        assert each.probability == pytest.approx(FLOOD_OVERFLOW, rel=4 * each.cov)


@pytest.mark.grid
@pytest.mark.statistical
@pytest.mark.parametrize("problem", ["ring", "cliff", "noise"])
@pytest.mark.parametrize("budget", [28, 45, 90, 170, 330])
def test_the_budget_is_never_passed_and_a_shortfall_is_a_warning(budget, problem):
    function, inputs, _ = (SMOOTH | ROUGH)[problem]
    model = on_arrays(function)
    with ignoring_warnings():
        found = uq.failure_probability(model, inputs, below=0, budget=budget, seed=budget)
    assert found.calls == model.calls <= budget
    assert found.interval[0] <= found.probability <= found.interval[1]
    assert found.cov <= 0.1 or any("budget" in note for note in found.warnings)


@pytest.mark.statistical
def test_an_impossible_event_ends_in_a_limit_and_a_warning_after_few_runs():
    with pytest.warns(uq.UQWarning, match="not known to be 0.*may be impossible.*extrapolation"):
        found = uq.failure_probability(lambda a, b: a + b, uniforms("a", "b"), above=3, seed=0)
    assert found.probability == found.interval[0] == 0 < found.interval[1] < 1e-9
    assert found.calls < 400


@pytest.mark.statistical
@pytest.mark.parametrize("policy", ["skip", "worst"])
def test_failed_runs_are_never_taken_for_safe(policy):
    model = on_arrays(lambda x: np.where(x[:, 1] < -2, np.nan, x[:, 0]), on_failure=policy)
    with pytest.warns(uq.UQWarning, match="failed"):
        found = uq.failure_probability(model, PLANE, above=3, confidence=0.999, seed=0)
    assert found.interval[1] > tail(3) + tail(2) - tail(3) * tail(2)


@pytest.mark.statistical
def test_a_small_cov_is_reached_by_a_larger_check():
    found = uq.failure_probability(lambda x1: x1, LINE, above=3, cov=0.005, seed=0)
    assert (found.method, found.cov <= 0.005, found.calls < 1000) == ("corrected kriging", True, True)
    assert found.probability == pytest.approx(tail(3), rel=4 * found.cov)
