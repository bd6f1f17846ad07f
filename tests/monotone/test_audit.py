"""The audit finds a broken assumption, within the budget, and refuses no monotone model."""

import functools
import math

import pytest
from cases import ignoring_warnings, normals, on_arrays, seeds, tail
from monotone_cases import assert_sure
from scipy import stats

import otuq as uq

RISING = {"a": 1, "b": 1}


WORKFLOWS = {
    "probability": functools.partial(uq.monotone_bounds, above=3),
    "quantile": functools.partial(uq.monotone_quantile, level=0.99),
}


each_workflow = pytest.mark.parametrize("workflow", WORKFLOWS.values(), ids=WORKFLOWS)


@pytest.mark.parametrize(("event", "message"), [("above", "may be impossible"), ("below", "may be certain")])
def test_a_wrong_direction_that_hides_the_boundary_is_suspected_and_an_audit_finds_it(event, message):
    options = {event: 3, "directions": {"a": 1, "b": -1}, "seed": 0}
    with pytest.warns(uq.UQWarning, match=f"{message}, or a direction wrong: no run has audited"):
        uq.monotone_bounds("a + b", normals("a", "b"), audit=0, **options)
    with pytest.raises(uq.NotMonotoneError):
        uq.monotone_bounds("a + b", normals("a", "b"), audit=2, **options)


@pytest.mark.statistical
@pytest.mark.parametrize("seed", range(5))
def test_an_audit_finds_a_wrong_direction_of_a_yes_or_no_output_early(seed):
    model, directions = on_arrays(lambda x: x.sum(axis=1) > 3), {"a": 1, "b": 1, "c": -1}
    with pytest.raises(uq.NotMonotoneError) as caught:
        uq.monotone_bounds(model, normals("a", "b", "c"), above=1, directions=directions, seed=seed)
    assert len(caught.value.runs) <= 60
    assert "noise" not in str(caught.value)


@pytest.mark.statistical
def test_an_audit_runs_in_settled_regions_and_the_result_says_what_it_assumes():
    options = {"above": 2, "directions": RISING, "budget": 50, "seed": 0}
    plain, audited = (uq.monotone_bounds("a + b", normals("a", "b"), audit=audit, **options) for audit in (0, 10))
    assert "y never falls with a rise of a, b." in str(plain)
    assert "This call made no run in a settled region" in str(plain)
    assert "10 runs tested it in the settled regions" in str(audited)
    x, fails = audited.runs.x, audited.runs.y >= 2
    is_settled = [
        ((x[i] >= x[:i]) if fails[i] else (x[i] <= x[:i])).all(axis=1)[fails[:i] == fails[i]].any() for i in range(50)
    ]
    assert (audited.calls, audited.audited, sum(is_settled)) == (50, 10, 10)


@pytest.mark.statistical
@pytest.mark.parametrize(("direction", "message"), [(-1, "Check the direction of 'G'"), (0, "give 'G' a direction")])
def test_a_false_direction_of_a_minor_input_of_a_yes_or_no_model_is_refused(direction, message):
    laws = {"R": (10, 1), "S": (5, 1), "G": (1, 0.5)}
    inputs = uq.Inputs({name: uq.laws.normal(mean=mean, sd=sd) for name, (mean, sd) in laws.items()})
    for seed in seeds(12):
        with pytest.raises(uq.NotMonotoneError, match=message):
            uq.monotone_bounds("R < S + G", inputs, above=0.5, directions={"R": -1, "S": 1, "G": direction}, seed=seed)


@pytest.mark.statistical
@pytest.mark.parametrize(
    "workflow",
    [functools.partial(uq.monotone_bounds, below=0), functools.partial(uq.monotone_quantile, level=2.1e-3)],
    ids=WORKFLOWS,
)
@pytest.mark.parametrize("steepness", [3, 10])
def test_a_second_failure_mode_in_the_tail_that_is_called_safe_is_refused(workflow, steepness):
    model = f"min(4.5 + t - S, {steepness} * (3 - t))"
    for seed in seeds(4):
        with pytest.raises(uq.NotMonotoneError, match="Check the direction of 't'"):
            workflow(model, normals("t", "S"), directions={"t": 1, "S": -1}, seed=seed)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("model", "directions"),
    [
        ("a + b + c > 5", {"a": 1, "b": 1, "c": 0}),
        ("max(a + b + c > 5, (a < -2) * (b < -2))", {"a": 1, "b": 1, "c": 1}),
        ("a + 0.2 * b + 2 * (abs(b + 1.5) < 0.3) > 3.2", RISING),
        ("a + 0.2 * b + 0.3 * c + 2 * exp(-((b + 1) / 0.3)^2) - 2.7", {"a": 1, "b": 1, "c": 1}),
        ("a + b + 3 * (abs(c - 3.2) < 0.5) > 4.5", {"a": 1, "b": 1, "c": 0}),
        ("(a + b > 4) * (a < 2.6)", RISING),
    ],
    ids=["false 0", "two inputs low", "window", "peak", "window of direction 0", "failure that ends"],
)
def test_other_ways_to_break_the_assumption_are_refused(model, directions):
    for seed in seeds(4):
        with pytest.raises(uq.NotMonotoneError):
            uq.monotone_bounds(model, normals(*directions), above=0.5, directions=directions, seed=seed)


@pytest.mark.statistical
@each_workflow
@pytest.mark.parametrize(("budget", "audited"), [(2, 0), (15, 5), (60, 9)])
def test_the_audit_is_inside_the_budget_and_takes_a_third_at_most(workflow, budget, audited):
    with ignoring_warnings():
        result = workflow("a + b", normals("a", "b"), directions=RISING, budget=budget, batch=4, seed=0)
    assert (result.calls, result.audited) == (budget, audited)


def test_a_model_that_fails_only_where_the_audit_goes_still_gets_its_bounds():
    with pytest.warns(uq.UQWarning, match="failed run|runs failed"):
        result = uq.monotone_bounds(
            "a + b + 0 * sqrt(a + 3)", normals("a", "b"), above=3, directions=RISING, budget=60, seed=0
        )
    assert_sure(result, tail(3 / math.sqrt(2)))
    assert result.calls == 60


@pytest.mark.statistical
def test_a_model_that_fails_in_the_bulk_of_the_safe_region_follows_its_policy():
    with pytest.raises(uq.ModelError, match="returned nan"):
        uq.monotone_bounds(
            "a + b + 0 * sqrt(max(a, b) + 0.2)", normals("a", "b"), above=3, directions=RISING, budget=150, seed=0
        )


def test_the_tail_short_of_where_a_model_fails_is_still_audited():
    with pytest.raises(uq.NotMonotoneError, match="Check the direction of 't'"):
        model = "min(4.5 + t - S, 10 * (3 - t)) + 0 * sqrt(3.7 - t)"
        uq.monotone_bounds(model, normals("t", "S"), below=0, directions={"t": 1, "S": -1}, seed=0)


@pytest.mark.statistical
@pytest.mark.parametrize(("levels", "direction"), [(4, 0), (8, 0), (10, 1)])
def test_an_inner_value_of_a_discrete_input_that_causes_failure_is_found(levels, direction):
    inputs = uq.Inputs({"R": stats.norm(), "S": stats.norm(), "k": stats.randint(0, levels)})
    for seed in seeds(4):
        with pytest.raises(uq.NotMonotoneError):
            directions = {"R": -1, "S": 1, "k": direction}
            uq.monotone_bounds("S - R + 1.5 * (k == 2) > 4.5", inputs, above=0.5, directions=directions, seed=seed)


@pytest.mark.statistical
@pytest.mark.parametrize("batch", [1, 20])
def test_a_product_of_normal_factors_is_not_refused_for_where_both_are_negative(batch):
    inputs = uq.Inputs({"S": stats.norm(100, 25), "A": stats.norm(1, 0.25)})
    truth = stats.norm(1, 0.25).expect(lambda a: stats.norm.sf(250 / a, 100, 25), lb=0.01)
    for seed in seeds(4):
        options = {"directions": {"S": 1, "A": 1}, "budget": 80, "batch": batch, "seed": seed}
        assert_sure(uq.monotone_bounds("S * A", inputs, above=250, **options), truth)


@pytest.mark.statistical
def test_a_budget_too_small_for_an_audit_is_a_warning():
    earlier = uq.monotone_bounds(
        "a + b", normals("a", "b"), above=3, directions=RISING, budget=40, audit=0, seed=0
    ).runs
    with pytest.warns(uq.UQWarning, match="2 new runs cannot audit"):
        uq.monotone_bounds("a + b", normals("a", "b"), above=3, directions=RISING, runs=earlier, budget=42, seed=0)
