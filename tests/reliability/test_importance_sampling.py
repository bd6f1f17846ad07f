import subprocess
import sys

import numpy as np
import openturns as ot
import pytest
from cases import (
    PARABOLA_P,
    SOFT_MINIMUM,
    SOFT_MINIMUM_P,
    assert_covers,
    ignoring_warnings,
    numbered_normals,
    on_arrays,
    seeds,
    student_inputs,
    tail,
)
from scipy import integrate, stats

import otuq as uq

PLANE = numbered_normals(2)
CORRECTIONS = [uq.control_variate, uq.importance_sampling, uq.controlled_importance_sampling]
# The exact half-widths of the course's methods M2 to M5 at 10,000 draws, times 1,000.
HALF_WIDTHS = {0.1: [2.650, 1.257, 0.595, 0.413], 0.02: [2.858, 0.625, 0.658, 0.223]}


def over_seeds(workflow, model, inputs, chosen, **options):
    with ignoring_warnings():
        if workflow is not uq.monte_carlo:
            options["form"] = uq.form(
                model, inputs, **{side: options[side] for side in {"above", "below"} & {*options}}
            )
        return [workflow(model, inputs, seed=seed, **options) for seed in chosen]


def assert_right(results, truth):
    """The mean is within four of its standard errors of the truth, and the intervals cover."""
    estimates = [result.probability for result in results]
    assert np.mean(estimates) == pytest.approx(truth, abs=4 * stats.sem(estimates))
    assert_covers([low <= truth <= high for low, high in (result.interval for result in results)], 0.95)


@pytest.mark.parametrize("alpha", HALF_WIDTHS)
@pytest.mark.parametrize("method", range(4), ids=["M2", "M3", "M4", "M5"])
@pytest.mark.slow
@pytest.mark.statistical
def test_the_parabola_has_the_half_widths_of_the_course(alpha, method):
    results = over_seeds(
        [uq.monte_carlo, *CORRECTIONS][method], f"x1 - {alpha} * x2^2", PLANE, range(40), above=2, n=10_000
    )
    assert_right(results, PARABOLA_P[alpha])
    # M3 at α = 0.02 rests on ten draws, so an honest interval is a tenth wider than the normal one.
    half_width = np.mean([np.ptp(result.interval) / 2 for result in results])
    assert 1e3 * half_width == pytest.approx(
        HALF_WIDTHS[alpha][method], rel=0.12 if (alpha, method) == (0.02, 1) else 0.04
    )


PROBLEMS = {
    "soft minimum": (SOFT_MINIMUM, PLANE, {"above": 4}, SOFT_MINIMUM_P),
    "two design points": ("max(x1, x2 + 0.2)", PLANE, {"above": 2.2}, 1 - (1 - tail(2.2)) * (1 - tail(2))),
    "origin fails": ("x1 - 0.1 * x2^2", PLANE, {"below": 2}, 1 - PARABOLA_P[0.1]),
    "Student copula": (
        "x1 - 0.2 * x2^2",
        student_inputs(2),
        {"above": 2},
        integrate.quad(
            lambda t: stats.t.pdf(t, 4) * stats.t.sf((2 + 0.2 * t**2) / np.sqrt((4 + t**2) / 5), 5), -80, 80
        )[0],
    ),
}


@pytest.mark.statistical
@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("workflow", CORRECTIONS)
def test_estimates_are_unbiased_and_intervals_cover_at_few_draws(workflow, problem):
    model, inputs, event, truth = PROBLEMS[problem]
    assert_right(over_seeds(workflow, model, inputs, seeds(120), n=300, **event), truth)


@pytest.mark.parametrize("workflow", CORRECTIONS[1:])
def test_openturns_makes_all_the_draws_in_one_batch_and_agrees(workflow):
    batches = []
    model = on_arrays(lambda x: batches.append(len(x)) or x[:, 0] - 0.02 * x[:, 1] ** 2)
    first = uq.form(model, PLANE, above=2)
    batches.clear()
    found = workflow(model, PLANE, above=2, n=2000, form=first, seed=0)
    # The runner starts with a short batch, which tells it the number of outputs.
    assert (batches, found.new_calls, found.calls) == ([250, 1750], 2000, 2000 + first.calls)
    assert found.ot.getBlockSize() == 2000
    assert found.ot.getProbabilityEstimate() == pytest.approx(found.probability, rel=1e-9)


@pytest.mark.parametrize("problem", ["soft minimum", "origin fails", "Student copula"])
@pytest.mark.parametrize("method", ["openturns", "native"])
def test_either_method_alone_is_right_at_one_design_point(method, problem):
    model, inputs, event, truth = PROBLEMS[problem]
    found = uq.controlled_importance_sampling(model, inputs, n=3000, method=method, confidence=0.9999, seed=0, **event)
    assert found.interval[0] < truth < found.interval[1] < 2 * found.interval[0]
    has_own_result = method == "openturns" and problem != "origin fails"
    assert found.ot.getBlockSize() == (3000 if has_own_result else 1)
    assert found.ot.getProbabilityEstimate() == pytest.approx(found.probability)


def test_openturns_alone_warns_of_the_design_points_that_it_leaves_out():
    with pytest.warns(uq.UQWarning, match="2 design points, and OpenTURNS draws around the nearest alone"):
        found = uq.controlled_importance_sampling("abs(x1)", PLANE, above=4, n=500, method="openturns", seed=0)
    assert found.probability == pytest.approx(tail(4))


@pytest.mark.parametrize(("n", "threshold"), [(1, 2), (200, 0)])
@pytest.mark.parametrize("workflow", CORRECTIONS[1:])
def test_one_draw_or_a_design_point_at_the_origin_gives_an_interval(workflow, n, threshold):
    with ignoring_warnings():
        found = workflow("x1", PLANE, above=threshold, n=n, confidence=0.9999, seed=0)
    assert found.interval[0] <= tail(threshold) <= found.interval[1]
    assert found.ot.getProbabilityEstimate() == pytest.approx(found.probability)


def test_an_exact_plane_neither_stops_early_nor_claims_no_error():
    found = uq.controlled_importance_sampling("x1", PLANE, above=3, n=500, seed=0)
    assert found.new_calls > 500
    assert found.interval[0] < found.probability == pytest.approx(tail(3))
    assert found.interval[1] > found.probability and found.cov > 0


@pytest.mark.statistical
def test_importance_sampling_goes_on_from_a_rough_point_at_a_cliff():
    results = [
        uq.importance_sampling(on_arrays(lambda x: x[:, 0] > 3), PLANE, above=1, n=1000, seed=seed)
        for seed in range(30)
    ]
    assert_right(results, tail(3))


@pytest.mark.parametrize(
    ("workflow", "options"),
    [
        (uq.monte_carlo, {"n": 3000}),
        (uq.control_variate, {"n": 1000}),
        *((each, {"n": 20}) for each in CORRECTIONS[1:]),
    ],
)
def test_a_few_weights_are_a_warning(workflow, options):
    results = over_seeds(workflow, "x1 - 0.05 * x2^2", PLANE, range(10), above=3, **options)
    assert all(result.warnings for result in results)
    assert any("carry the estimate" in result.warnings[-1] for result in results)


def test_an_estimate_far_from_forms_is_a_warning():
    inputs = uq.Inputs({f"x{index}": uq.laws.exponential(rate=1) for index in range(20)})
    with pytest.warns(uq.UQWarning, match="FORM gives 0.056 but importance sampling gives"):
        uq.importance_sampling(on_arrays(lambda x: x.sum(axis=1)), inputs, below=8.951, seed=0)


@pytest.mark.parametrize("workflow", CORRECTIONS)
def test_a_failed_run_is_never_counted_as_safe(workflow):
    def model(policy):
        return on_arrays(lambda x: np.where(x[:, 0] > 2.5, np.nan, x[:, 0]), on_failure=policy)

    options = {"above": 2, "form": uq.form("x1", PLANE, above=2), "confidence": 0.9999, "seed": 0}
    with pytest.raises(uq.ModelError, match="returned nan"):
        workflow(model("raise"), PLANE, **options)
    for policy in ("skip", "worst"):
        with ignoring_warnings():
            found = workflow(model(policy), PLANE, **options)
        assert "runs failed" in found.warnings[0]
        assert found.interval[0] < tail(2) < found.interval[1]
        assert found.failed_runs == found.runs.failed.sum() > 0


@pytest.mark.parametrize(
    ("model", "check", "cause"), [("x1", True, "another model"), ("abs(x1)", False, "check=False")]
)
def test_a_search_that_says_little_of_this_model_is_a_warning(model, check, cause):
    with pytest.warns(uq.UQWarning, match=f"form= is a search .*{cause}"):
        uq.importance_sampling("abs(x1)", PLANE, above=3, form=uq.form(model, PLANE, above=3, check=check), seed=0)


@pytest.mark.integration
@pytest.mark.skipif(sys.platform == "win32", reason="a process cannot send itself Ctrl-C there")
def test_ctrl_c_while_openturns_runs_the_model_keeps_the_runs_and_the_interpreter():
    program = """
import os, signal, time, otuq as uq
signal.signal(signal.SIGINT, signal.default_int_handler)
def slow(x):
    if model.calls == 100:
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(30)
    return x
model = uq.Model(slow)
try:
    uq.importance_sampling(model, uq.Inputs({"x": uq.laws.normal(mean=0, sd=1)}), above=3)
except KeyboardInterrupt as stop:
    print(len(stop.runs), signal.getsignal(signal.SIGINT) is signal.default_int_handler)
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "99 True\n"


@pytest.mark.parametrize("failing", [1, 150, 250, 330])
def test_a_failed_run_inside_openturns_does_not_pass_for_ctrl_c(failing):
    model = uq.Model(lambda x1, x2: x1 + x2 if model.calls != failing else None)
    with pytest.raises((uq.ModelError, KeyboardInterrupt)) as caught:
        uq.subset_simulation(model, PLANE, above=4, n_per_level=200, method="openturns", check=False, seed=0)
    assert caught.type is uq.ModelError


def test_a_model_that_resets_the_generator_of_openturns_does_not_repeat_draws():
    def meddling(x1, x2):
        ot.RandomGenerator.SetSeed(0)
        return x1 + x2

    found = uq.subset_simulation(meddling, PLANE, above=3, n_per_level=200, method="openturns", check=False, seed=0)
    assert len(np.unique(found.runs.x, axis=0)) > 0.9 * found.calls
