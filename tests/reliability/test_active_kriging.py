import math

import numpy as np
import openturns as ot
import pytest
from cases import (
    FLOOD,
    FLOOD_OVERFLOW,
    LOCK_IN,
    LOCK_IN_INPUTS,
    LOCK_IN_P,
    MISLEADING_SLOPE_P,
    assert_covers,
    flood_inputs,
    ignoring_warnings,
    misleading_slope,
    normals,
    numbered_normals,
    on_arrays,
    seeds,
    tail,
    uniforms,
)
from scipy import stats

import otuq as uq

PLANE = numbered_normals(2)
CLAYTON = ot.ClaytonCopula(2)
LOGNORMALS = uq.Inputs(dict.fromkeys("ab", uq.laws.lognormal(mu_log=0, sigma_log=1.5)))
PROBLEMS = {
    "plane at 1e-9": ("6 - (x1 + x2 + x3) / sqrt(3)", numbered_normals(3), tail(6)),
    "ring": ("25 - x1^2 - x2^2", PLANE, math.exp(-12.5)),
    "one input, both sides": ("4 - abs(x1)", numbered_normals(1), 2 * tail(4)),
    "misleading slope": (on_arrays(misleading_slope), PLANE, MISLEADING_SLOPE_P),
    "steep second mode": ("minimum(4.5 - x1, 30 * (4 + x2))", PLANE, tail(4) + tail(4.5)),
    "heavy tails": ("exp(9) - a * b", LOGNORMALS, tail(9 / 1.5 / math.sqrt(2))),
    "bounded": ("a + b - 0.01", uniforms("a", "b"), 0.01**2 / 2),
    "copula": ("maximum(a, b) + 3", normals("a", "b", copula=CLAYTON), CLAYTON.computeCDF([tail(3)] * 2)),
    "counts": ("17 - a - b", uq.Inputs(dict.fromkeys("ab", uq.laws.poisson(mean=3))), stats.poisson.sf(16, 6)),
    "likely": ("x1 - 2", PLANE, tail(-2)),
    "flood": (f"-({FLOOD})", flood_inputs(), FLOOD_OVERFLOW),
}


@pytest.mark.statistical
@pytest.mark.parametrize("problem", PROBLEMS)
def test_the_probability_is_found_within_the_budget_and_without_a_warning(problem):
    model, inputs, truth = PROBLEMS[problem]
    found = uq.active_kriging(model, inputs, below=0, budget=300, seed=0)
    assert found.probability == pytest.approx(truth, rel=4 * found.cov)
    assert found.cov == pytest.approx(math.hypot(found.surrogate_cov, found.sampling_cov))
    assert found.cov <= 0.05
    assert found.calls == len(np.unique(found.runs.x, axis=0)) < 300


@pytest.mark.statistical
def test_the_interval_covers_when_sampling_is_the_error_and_when_the_kriging_is():
    truth = stats.ncx2.sf(20, 2, 1)
    for budget in (14, 60):
        with ignoring_warnings():
            found = [
                uq.active_kriging("(x1 + 1)^2 + x2^2", PLANE, above=20, budget=budget, seed=seed) for seed in seeds(12)
            ]
        assert_covers([each.interval[0] <= truth <= each.interval[1] for each in found], 0.95)
        assert all(each.warnings for each in found) == (budget == 14)


def test_the_regions_are_the_design_points_and_the_surrogate_predicts_the_output():
    found = uq.active_kriging("x1 * x2", PLANE, above=9, seed=0)
    assert np.array(sorted(list(region.values()) for region in found.regions)) == pytest.approx(
        np.array([[-3, -3], [3, 3]]), abs=0.3
    )
    assert found.surrogate([[3, 3], [-2, -4]]) == pytest.approx([9, 8], abs=0.05)
    steep = uq.active_kriging("exp(3 * x1) + x2", PLANE, above=3e4, seed=0).surrogate
    mean, sd = steep.predict([3.4, 0])
    assert abs(mean - math.exp(10.2)) < 4 * sd < 0.2 * mean


@pytest.mark.statistical
def test_runs_are_asked_for_in_batches():
    sizes = []
    model = on_arrays(lambda x: sizes.append(len(x)) or misleading_slope(x))
    found = uq.active_kriging(model, PLANE, below=0, batch=8, seed=0)
    assert found.probability == pytest.approx(MISLEADING_SLOPE_P, rel=4 * found.cov)
    assert (sum(sizes), np.median(sizes)) == (found.calls, 8)


@pytest.mark.parametrize("batch", [8, 32])
def test_a_batch_larger_than_there_is_to_learn_does_no_harm(batch):
    found = uq.active_kriging("x1", numbered_normals(1), above=3, batch=batch, seed=1)
    assert found.probability == pytest.approx(tail(3), rel=4 * found.cov)
    assert found.calls < 100


@pytest.mark.statistical
@pytest.mark.parametrize("digits", [1, 3])
def test_a_rounded_output_fails_from_half_a_digit_short_of_the_threshold(digits):
    for seed in range(3):
        found = uq.active_kriging(lambda x1, x2: round(x1 + x2, digits), PLANE, above=6, budget=150, seed=seed)
        assert found.probability == pytest.approx(tail((6 - 0.5 / 10**digits) / math.sqrt(2)), rel=4 * found.cov)


@pytest.mark.statistical
def test_it_goes_on_from_earlier_runs_and_repeats_none():
    model = uq.Model("x1 + x2^2 / 10")
    with pytest.warns(uq.UQWarning, match="budget"):
        first = uq.active_kriging(model, PLANE, above=4, budget=14, seed=0)
    swapped = uq.Runs(first.runs.x[:, ::-1], first.runs.y, ["x2", "x1"])
    found = uq.active_kriging(model, PLANE, above=4, budget=80, runs=swapped, seed=0)
    assert found.calls == model.calls == found.new_calls + 14 == len(np.unique(found.runs.x, axis=0))
    assert np.array_equal(found.runs.x[:14], first.runs.x)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    assert found.probability == pytest.approx(weights @ tail(4 - nodes**2 / 10) / weights.sum(), rel=4 * found.cov)


@pytest.mark.parametrize("stop", [RuntimeError, KeyboardInterrupt])
def test_whatever_stops_it_keeps_every_run(stop):
    earlier, made = uq.simulate("x1", PLANE, n=5, seed=0), []

    def fragile(x1):
        if len(made) == 12:
            raise stop
        return made.append(x1) or x1

    with pytest.raises(uq.ModelError if stop is RuntimeError else stop) as caught:
        uq.active_kriging(fragile, PLANE, above=3, runs=earlier, seed=0)
    assert caught.value.runs.y[:17].tolist() == [*earlier.y, *made]


@pytest.mark.statistical
@pytest.mark.parametrize("model", ["1 + x1^2 + x2^2", "1 + 0 * x1", "2 + sin(x1)", "2 + tanh(x1 + x2)"])
def test_it_looks_far_out_before_it_gives_up_and_never_claims_zero(model):
    with pytest.warns(uq.UQWarning, match="none of the .* runs gave"):
        found = uq.active_kriging(model, PLANE, below=0, budget=120, seed=0)
    assert found.probability == found.interval[0] == 0 < found.interval[1]
    assert np.abs(found.runs.x).max(axis=0) == pytest.approx([8, 8], abs=1.5)


def test_a_budget_that_cuts_the_search_short_is_a_warning():
    with pytest.warns(uq.UQWarning, match="a failure region may be missing"):
        uq.active_kriging("x1", numbered_normals(6), above=3, budget=50, seed=0)


@pytest.mark.statistical
def test_noise_causes_failures_of_its_own():
    model = on_arrays(lambda x: x[:, 0] + 0.5 * np.random.standard_normal(len(x)))
    with ignoring_warnings():
        stated, guessed = (
            uq.active_kriging(model, PLANE, above=3, budget=120, noise=noise, confidence=0.999, seed=0)
            for noise in (True, None)
        )
    assert tail(3) < stated.interval[0] < tail(3 / math.hypot(1, 0.5)) < stated.interval[1]
    assert guessed.interval[0] < tail(3) < tail(3 / math.hypot(1, 0.5)) < guessed.interval[1]
    assert any("noise=True" in note for note in guessed.warnings)


@pytest.mark.statistical
@pytest.mark.parametrize("policy", ["skip", "worst"])
def test_failed_runs_are_never_taken_for_safe(policy):
    model = uq.Model("x1 + 0 * sqrt(x2 + 2)", on_failure=policy)
    with ignoring_warnings():
        found = uq.active_kriging(model, PLANE, above=3, budget=80, seed=0)
    assert found.failed_runs == found.runs.failed.sum() > 0
    assert found.interval[1] > tail(3) + tail(2) / 2
    assert any("failed runs" in note for note in found.warnings)


@pytest.mark.statistical
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit):
    inputs = uq.Inputs({"a": uq.laws.normal(mean=0, sd=unit), "b": uq.laws.normal(mean=0, sd=1)})
    found = uq.active_kriging(lambda a, b: ((a / unit) ** 2 + b**2) / unit, inputs, above=20 / unit, seed=0)
    assert found.probability == pytest.approx(math.exp(-10), rel=4 * found.cov)


@pytest.mark.statistical
def test_a_lock_in_behind_a_jump_is_never_missed_in_silence():
    for seed in seeds(16):
        with ignoring_warnings():
            found = uq.active_kriging(LOCK_IN, LOCK_IN_INPUTS, below=0, seed=seed)
        assert found.probability > LOCK_IN_P / 3
        assert found.warnings or 1 / 1.5 < found.probability / LOCK_IN_P < 1.5


@pytest.mark.statistical
def test_going_on_from_a_finished_study_does_not_search_again():
    inputs = numbered_normals(4)
    first = uq.active_kriging("x1 + x2 * x3 / 10", inputs, above=3.5, seed=0)
    again = uq.active_kriging("x1 + x2 * x3 / 10", inputs, above=3.5, runs=first.runs, seed=1)
    assert again.new_calls < first.calls / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 5}, "at least 6"),
        ({"budget": 1001}, "past the limit of 1,000"),
        ({"budget": 10, "runs": uq.Runs(np.eye(12, 2), range(12))}, "write budget=22"),
        ({"batch": 0}, "batch must be"),
        ({"search": 0}, "from 1 to 20"),
        ({"cov": 0.001}, "past the limit"),
        ({"runs": uq.Runs(np.eye(3), range(3), ["a", "b", "c"])}, "no column for 'x1', 'x2'"),
    ],
)
def test_bad_options_are_refused_before_any_run(options, message):
    model = uq.Model("x1")
    with pytest.raises(uq.InputError, match=message):
        uq.active_kriging(model, PLANE, above=3, **options)
    assert model.calls == 0
