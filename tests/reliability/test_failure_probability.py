"""The sampling of `failure_probability`, and what its two methods share."""

import functools
import math
import re

import numpy as np
import pytest
from cases import (
    FLOOD,
    MISLEADING_SLOPE_P,
    assert_covers,
    flood_inputs,
    ignoring_warnings,
    misleading_slope,
    numbered_normals,
    on_arrays,
    seeds,
    student_inputs,
    tail,
    uniforms,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import otuq as uq

PLANE = numbered_normals(2)
sampled = functools.partial(uq.failure_probability, method="sampling")


def either(*probabilities):
    return 1 - np.prod(1 - np.array(probabilities))


# Failure is an output of 0 or less.
PROBLEMS = {
    "four regions": (lambda x: 4 - abs(x).max(axis=1), PLANE, either(*[2 * tail(4)] * 2)),
    "ring": (lambda x: 18 - (x**2).sum(axis=1), PLANE, math.exp(-9)),
    "misleading slope": (misleading_slope, PLANE, MISLEADING_SLOPE_P),
    "corner": (lambda x: 1.5 - x.min(axis=1), numbered_normals(4), tail(1.5) ** 4),
    "cliff": (lambda x: 4.3 - x[:, 0] - 20 * (x[:, 1] > 4), numbered_normals(6), either(tail(4.3), tail(4))),
    "corner cliff": (
        lambda x: np.where(x[:, 1:].min(axis=1) > 2.2, -1, 4.2 - x[:, 0]),
        numbered_normals(3),
        either(tail(4.2), tail(2.2) ** 2),
    ),
    "noise": (lambda x: 4 - x[:, 0] + np.random.normal(0, 0.2, len(x)), numbered_normals(5), tail(4 / 1.04**0.5)),
    "yes/no": (lambda x: abs(x.sum(axis=1)) < 12, numbered_normals(8), 2 * tail(12 / 8**0.5)),
    "clipped": (lambda x: np.clip(4 - x[:, 0], 0, 1), numbered_normals(3), tail(4)),
    "origin fails": (lambda x: (x**2).sum(axis=1) - 0.05, numbered_normals(4), stats.chi2.cdf(0.05, 4)),
    "Student copula": (lambda x: 25 - x.sum(axis=1), student_inputs(2), stats.t.sf(25 / 2**0.5, 4)),
    "discrete": (
        lambda x: 17 - x.sum(axis=1),
        uq.Inputs(dict.fromkeys("abc", uq.laws.poisson(mean=2))),
        stats.poisson.sf(16, 6),
    ),
}


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.statistical
def test_answers_are_precise_and_right_and_raise_no_alarm(problem):
    function, inputs, truth = PROBLEMS[problem]
    results = [sampled(on_arrays(function), inputs, below=0, seed=seed) for seed in seeds(20)]
    assert max(result.cov for result in results) <= 0.1
    # Four standard errors of the mean of the answers, each good to 10 %.
    assert np.mean([result.probability for result in results]) == pytest.approx(
        truth, rel=0.4 / math.sqrt(len(results))
    )
    assert_covers([result.interval[0] <= truth <= result.interval[1] for result in results], 0.95)


@pytest.mark.parametrize(
    ("function", "inputs", "truth"),
    [
        (lambda x: 38 - abs(x.sum(axis=1)), 100, 2 * tail(3.8)),
        (lambda x: (x**2).sum(axis=1) - 60, 100, stats.chi2.cdf(60, 100)),
        (lambda x: 33 - (x**2).sum(axis=1), 8, stats.chi2.sf(33, 8)),
    ],
    ids=["two sides", "core", "shell"],
)
@pytest.mark.statistical
def test_many_inputs_and_regions_that_no_list_can_hold(function, inputs, truth):
    found = sampled(on_arrays(function), numbered_normals(inputs), below=0, confidence=0.9999, seed=0)
    assert found.interval[0] < truth < found.interval[1]
    assert found.cov <= 0.1


@pytest.mark.statistical
def test_a_small_island_that_the_gradient_leads_away_from_is_mostly_found():
    """It holds three fifths of the probability. Widened draws alone meet it for about half of the seeds."""

    def margin(x):
        return np.minimum(3 * (np.linalg.norm(x - [2.8, 0, 0, 0], axis=1) - 0.6), 3.5 + x[:, 0])

    results = [sampled(on_arrays(margin), numbered_normals(4), below=0, seed=seed) for seed in range(12)]
    assert sum(any(region["x1"] > 2 for region in result.regions) for result in results) >= 10


@pytest.mark.statistical
def test_corners_show_a_redundant_group_in_other_units_on_every_seed():
    def margin(x):
        return np.minimum(stats.norm.isf(1e-4) - x[:, 0], 1000 * (stats.norm.isf(3e-4**0.25) - x[:, 1:].min(axis=1)))

    for seed in seeds(40):
        assert sampled(on_arrays(margin), numbered_normals(5), below=0, seed=seed).probability > 4e-4 / 1.5


@pytest.mark.statistical
def test_the_checks_say_that_two_estimates_agree_only_if_they_do():
    # Subset simulation follows the output to the region at 5.2, and mostly misses the one behind the cliff.
    formula, verdicts = "5.2 - x1 - 20 * (x2 > 4.2)", set()
    for seed in seeds(16):
        checks = uq.failure_probability(formula, PLANE, below=0, seed=seed).checks
        other, own = ([*map(float, re.search(r": (\S+) in \[(\S+), (\S+)\]", checks[at]).groups())] for at in (1, 3))
        verdicts.add("agrees" in checks[3])
        if "agrees" in checks[3]:
            assert max(own[1], other[1]) <= min(own[2], other[2])
            assert 1 / 3.3 < own[0] / other[0] < 3.3
    assert False in verdicts


def test_a_yes_no_failure_around_the_origin_is_found_though_nothing_can_confirm_it():
    model = on_arrays(lambda x: (x**2).sum(axis=1) > 0.01)
    with pytest.warns(uq.UQWarning, match="no second method could settle"):
        found = sampled(model, numbered_normals(4), below=0, confidence=0.9999, seed=0)
    assert found.interval[0] < stats.chi2.cdf(0.01, 4) < found.interval[1] < 3 * found.interval[0]


def test_the_checks_tell_the_story_and_the_regions_say_where():
    found = uq.failure_probability("abs(x1)", PLANE, above=4, seed=0)
    assert [line.split(",")[0].split(":")[0] for line in found.checks] == [
        "Plain sampling",
        "Subset simulation",
        "Search",
        "Importance sampling",
    ]
    assert "2 failure regions" in found.checks[2]
    assert sorted(region["x1"] for region in found.regions) == pytest.approx([-4, 4], abs=0.1)
    assert (len(found.runs), found.runs.design) == (found.calls, "adaptive")
    assert found.history.calls[-1] == found.calls


@pytest.mark.statistical
def test_a_common_event_is_taken_by_plain_sampling():
    results = [uq.failure_probability("x", uniforms("x"), below=0.2, seed=seed) for seed in seeds(300)]
    assert {result.method for result in results} == {"Monte Carlo"}
    assert np.median([result.calls for result in results]) == pytest.approx(0.8 / 0.2 / 0.1**2, rel=0.2)
    assert_covers([result.interval[0] <= 0.2 <= result.interval[1] for result in results], 0.95)


@pytest.mark.parametrize(
    ("model", "inputs"),
    [("x - 2", uniforms("x")), (FLOOD, flood_inputs(Hd=uq.laws.uniform(low=7, high=9))), ("0 * x1 - 1", PLANE)],
)
def test_it_stops_on_an_impossible_event(model, inputs):
    with pytest.warns(uq.UQWarning, match="not known to be 0.*may be impossible"):
        found = uq.failure_probability(model, inputs, above=0, seed=0)
    assert found.probability == found.interval[0] == 0 < found.interval[1] < 0.002
    assert found.calls < 10_000


@given(st.integers(1, 2500), st.sampled_from(sorted(PROBLEMS)), st.integers(0, 99))
@pytest.mark.statistical
def test_the_budget_is_never_passed_and_a_shortfall_is_a_warning(budget, problem, seed):
    function, inputs, _ = PROBLEMS[problem]
    model = on_arrays(function)
    with ignoring_warnings():
        found = sampled(model, inputs, below=0, budget=budget, seed=seed)
    assert found.calls == model.calls <= budget
    assert found.interval[0] <= found.probability <= found.interval[1]
    assert found.cov <= 0.1 or any("budget" in note for note in found.warnings)


@pytest.mark.slow
@pytest.mark.statistical
def test_repeating_a_batch_that_raised_does_not_pass_the_budget():
    def fragile(x):
        assert (x[:, 1] < 2).all()
        return x[:, 0]

    model = on_arrays(fragile, on_failure="worst")
    with ignoring_warnings():
        found = uq.failure_probability(model, PLANE, above=3, budget=400, seed=0)
    assert found.calls == model.calls <= 400
    assert found.runs.failed.tolist() == (found.runs["x2"] >= 2).tolist()


def test_an_upper_limit_says_what_it_assumes_and_a_shortfall_what_it_saw():
    with ignoring_warnings():
        impossible = uq.failure_probability("x", uniforms("x"), above=2, seed=0)
        remote = uq.failure_probability("x1", PLANE, above=9, seed=0)
        certain = uq.failure_probability("x", uniforms("x"), above=-1, budget=3, seed=0)
    assert "assumes that the output leads towards failure. With no assumption it is 0.025" in impossible.warnings[0]
    assert "below 1e-15" in remote.warnings[0]
    assert (certain.probability, "Raise the budget" in certain.warnings[0]) == (1, True)


def test_a_failed_run_far_out_says_how_the_search_got_there():
    model = uq.Model("x1 + 0 * sqrt(x2 + 5)")
    with pytest.raises(uq.ModelError, match="had taken 'x2' .* standard deviations out.*bound its law") as caught:
        uq.failure_probability(model, PLANE, above=4, seed=0)
    assert len(caught.value.runs) == model.calls


def test_skipped_runs_widen_the_interval_wherever_they_are():
    model = uq.Model("x1 + 0 * sqrt(x1 + 1.5)", on_failure="skip")
    with pytest.warns(uq.UQWarning, match="failed"):
        found = uq.failure_probability(model, PLANE, above=3, confidence=0.999, seed=0)
    assert found.interval[0] < tail(3) < tail(3) + tail(1.5) < found.interval[1]
    with pytest.raises(uq.ModelError, match="no run finished: 150 of 150"):
        uq.failure_probability(uq.Model("sqrt(-1 - x1^2)", on_failure="skip"), PLANE, above=3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov": 10}, "For 10 %, write 0.1"),
        ({"cov": 1e-6}, "past the limit"),
        ({"budget": 0}, "budget must be"),
        ({"method": "krigging"}, "kriging"),
        ({"method": "kriging", "budget": 19}, "a budget of 20 at least"),
        ({"batch": 0}, "batch must be"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.failure_probability("x1", PLANE, above=3, **options)


WORKFLOWS = {
    uq.form: {},
    uq.sorm: {},
    uq.control_variate: {"n": 2000, "seed": 0},
    uq.importance_sampling: {"n": 500, "seed": 0},
    uq.controlled_importance_sampling: {"n": 500, "seed": 0},
    uq.subset_simulation: {"n_per_level": 300, "seed": 0},
    uq.adaptive_importance_sampling: {"n_per_level": 300, "seed": 0},
    sampled: {"seed": 0},
}
UNITS = st.sampled_from([1e-9, 1e9]) | st.floats(-9, 9).map(lambda power: 10**power)


@pytest.mark.parametrize("workflow", WORKFLOWS)
@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(UNITS, UNITS, UNITS, UNITS, st.booleans())
@pytest.mark.statistical
def test_rescaling_any_input_or_the_output_changes_no_answer(workflow, r, s, t, scale, is_formula):
    def answer(r, s, t, scale):
        laws = {
            "R": uq.laws.lognormal(mean=7 * r, sd=0.7 * r),
            "S": uq.laws.gumbel(mean=3 * s, sd=0.5 * s),
            "T": uq.laws.uniform(low=0.9 * t, high=1.2 * t),
        }
        formula = f"{scale!r} * (R / {r!r} - S / {s!r} * T / {t!r})"
        model = formula if is_formula else on_arrays(lambda x: scale * (x[:, 0] / r - x[:, 1] / s * x[:, 2] / t))
        with ignoring_warnings():
            found = workflow(model, uq.Inputs(laws), below=0.5 * scale, **WORKFLOWS[workflow])
        return [found.probability, *found.interval, found.calls, len(found.warnings)]

    assert answer(r, s, t, scale) == pytest.approx(answer(1.0, 1.0, 1.0, 1.0), rel=1e-5)
