"""Contradictions among the runs, noise, and tables of earlier runs."""

import functools
import itertools
import json
import math
import pickle
from pathlib import Path

import moocore
import numpy as np
import pytest
from cases import ignoring_warnings, normals, on_arrays, tail, uniforms
from hypothesis import given
from hypothesis import strategies as st
from monotone_cases import assert_sure, talk
from scipy import stats

import otuq as uq
from otuq.cli import main
from otuq.monotone.assumptions import MonotoneOrder
from otuq.monotone.checked_runs import CheckedRuns

RISING = {"a": 1, "b": 1}


WORKFLOWS = {
    "probability": functools.partial(uq.monotone_bounds, above=3),
    "quantile": functools.partial(uq.monotone_quantile, level=0.99),
}


each_workflow = pytest.mark.parametrize("workflow", WORKFLOWS.values(), ids=WORKFLOWS)


@each_workflow
def test_a_contradiction_shows_both_runs_even_on_one_side_of_the_threshold(workflow):
    table = uq.Runs([[0, 0], [-1, 2], [0.5, 0]], [1.25, 0, 1], ["a", "b"], ["S"])
    with pytest.raises(uq.NotMonotoneError) as caught:
        workflow(table, normals("a", "b"), directions=RISING)
    error = pickle.loads(pickle.dumps(caught.value))
    assert str(error).startswith("run 1 (a=0, b=0) gives S = 1.25, and run 3 (a=0.5, b=0) gives S = 1. ")
    assert "Check the direction of 'a'. The reversal is 0.25" in str(error)
    assert (error.pair, error.runs.x.tolist()) == ((0, 2), table.x.tolist())


@given(st.integers(0, 2**32), st.integers(2, 12), st.sampled_from([0, 1]))
def test_a_table_is_refused_exactly_when_some_pair_is_reversed(seed, count, tolerance):
    source = np.random.default_rng(seed)
    x = source.integers(0, 4, (count, 2))
    y = x[:, 0] - x[:, 1] + source.integers(0, 3, count)
    reversed_pairs = {
        tuple(sorted((i, j)))
        for i, j in itertools.permutations(range(count), 2)
        if x[i, 0] <= x[j, 0] and x[i, 1] >= x[j, 1] and y[i] > y[j] + tolerance
    }
    options = {"above": 1, "directions": {"a": 1, "b": -1}, "tolerance": tolerance}
    try:
        with ignoring_warnings():
            uq.monotone_bounds(uq.Runs(x, y, ["a", "b"]), normals("a", "b"), **options)
    except uq.NotMonotoneError as error:
        assert error.pair in reversed_pairs
    else:
        assert not reversed_pairs


def test_checked_runs_take_dependent_inputs_and_run_no_point_that_is_known():
    model = uq.Model("a - b")
    order = MonotoneOrder(normals("a", "b", correlation={("a", "b"): 0.9}), {"a": 1, "b": -1}, output_sign=1)
    options = {"runs": None, "budget": 9, "batch": 1, "tolerance": 0, "audit": 0, "output": None, "progress": False}
    runs = CheckedRuns(model, order, threshold=0, seed=0, **options)
    with runs.running():
        assert runs.outputs_at(np.array([[0.0, 1], [2, 0], [2, 0]])).tolist() == [-1, 2, 2]
        assert runs.outputs_at(np.array([[-1.0, 1], [3, 0], [1, 0.5]])).tolist() == [-math.inf, math.inf, 0.5]
    assert (model.calls, runs.compared) == (3, 3)


def test_rounding_is_let_pass_unless_it_crosses_the_threshold():
    table = uq.Runs([[0, 0], [1, 1]], [math.nextafter(1, 2), 1], ["a", "b"])
    with ignoring_warnings():
        assert uq.monotone_bounds(table, normals("a", "b"), below=2, directions=RISING).compared == 1
    with pytest.raises(uq.NotMonotoneError, match="y = 1.0000000000000002"):
        uq.monotone_bounds(table, normals("a", "b"), below=1, directions=RISING)


@pytest.mark.statistical
@each_workflow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("directions", [{"a": 1, "b": -1, "c": 1}, {"a": 1, "b": 1, "c": 0}])
def test_a_wrong_direction_of_a_real_output_is_found_without_an_audit(workflow, directions, seed):
    with pytest.raises(uq.NotMonotoneError):
        workflow("a + 0.5 * b + c", normals("a", "b", "c"), directions=directions, audit=0, seed=seed)


def noisy_sum(x):
    return x.sum(axis=1) + 0.025 * np.sin(1e4 * x[:, 0] * x[:, 1])


@pytest.mark.statistical
@each_workflow
def test_noise_is_an_error_that_suggests_a_tolerance(workflow):
    with pytest.raises(uq.NotMonotoneError, match="allow for it with tolerance="):
        workflow(on_arrays(noisy_sum), normals("a", "b"), directions=RISING, seed=0)


@pytest.mark.statistical
@pytest.mark.parametrize("strategy", ["tight", "uniform", "importance"])
def test_a_tolerance_keeps_a_probability_sure_for_any_noise_within_it(strategy):
    options = {"directions": RISING, "tolerance": 0.05, "budget": 134, "strategy": strategy, "seed": 0}
    result = uq.monotone_bounds(on_arrays(noisy_sum), normals("a", "b"), above=3, **options)
    # The noise could be at either of its extremes wherever no run was made.
    for shift in (-0.025, 0.025):
        assert_sure(result, tail((3 + shift) / math.sqrt(2)))
    assert result.upper < 2.5 * result.lower
    assert result.assumption.endswith("give or take 0.05.")


@pytest.mark.statistical
def test_a_tolerance_keeps_a_quantile_sure():
    options = {"directions": RISING, "tolerance": 0.05, "budget": 80, "seed": 0}
    result = uq.monotone_quantile(on_arrays(noisy_sum), uniforms("a", "b"), level=0.02, **options)
    assert 0.1 < result.lower < 0.2 - 0.025 < 0.2 + 0.025 < result.upper < 0.3


STRATEGIES = ("tight", "uniform", "importance")


def test_a_table_gives_the_volumes_of_its_orthants():
    table = uq.Runs([[0.9, 0.2], [0.7, 0.5], [0.8, 0.1], [0.4, 0.3]], [0, 0, 1, 1], ["b", "a"])
    result = uq.monotone_bounds(table, uniforms("a", "b"), above=1, directions={"a": -1, "b": -1})
    assert result.lower == pytest.approx(0.1 * 0.8 + 0.2 * 0.4)
    assert result.upper == pytest.approx(1 - (0.5 * 0.3 + 0.3 * 0.1))
    assert (result.calls, result.new_calls, result.compared) == (4, 0, 2)


@pytest.mark.statistical
def test_a_study_goes_on_from_its_saved_runs(tmp_path):
    problem = talk(3, 1e-2)
    first = problem.bounds(budget=40, seed=0)
    first.runs.to_csv(tmp_path / "runs.csv")
    table = uq.read_runs(tmp_path / "runs.csv", outputs=["y"])
    read = uq.monotone_bounds(table, problem.inputs, below=problem.threshold, directions=problem.directions)
    assert (read.lower, read.upper) == pytest.approx((first.lower, first.upper), rel=1e-9)
    for strategy in STRATEGIES:
        more = problem.bounds(runs=table, budget=100, strategy=strategy, seed=0)
        assert (more.calls, more.new_calls) == (100, 60)
        assert np.array_equal(more.runs.x[:40], first.runs.x)
        assert first.lower < more.lower <= 1e-2 <= more.upper < first.upper
        assert_sure(more, 1e-2)


@pytest.mark.statistical
def test_a_large_random_table_is_enclosed():
    table = uq.simulate("a + b + c", normals("a", "b", "c"), n=20_000, seed=0)
    result = uq.monotone_bounds(table, normals("a", "b", "c"), above=3, directions=dict.fromkeys("abc", 1))
    assert_sure(result, tail(math.sqrt(3)))
    u, fails = stats.norm.sf(table.x), table.y >= 3
    exact = moocore.hypervolume(-u[fails], ref=0), 1 - moocore.hypervolume(u[~fails], ref=1)
    assert (result.lower, result.upper) == pytest.approx(exact, rel=1e-9)


def test_a_column_that_the_inputs_lack_is_reported():
    table = uq.simulate("a + b", normals("a", "b", "hidden"), n=300, seed=0)
    with pytest.warns(uq.UQWarning, match="'hidden' varies among the runs"):
        uq.monotone_bounds(table, normals("a", "b"), above=1, directions=RISING)


BOTH = uq.Runs([[0.09, 0.09]], [[0.09, 0.18]], ["a", "b"], ["most", "sum"])


@pytest.mark.parametrize(("model", "output"), [({"sum": "a + b", "most": "max(a, b)"}, 0), ({"sum": "a + b"}, None)])
def test_the_output_of_a_table_is_matched_by_name(model, output):
    options = {"directions": RISING, "runs": BOTH, "budget": 20, "seed": 0}
    result = uq.monotone_bounds(model, uniforms("a", "b"), below=0.1, output=output, **options)
    assert result.runs["sum"][0] == 0.18
    assert_sure(result, 0.005)


def test_a_table_of_another_output_is_refused():
    options = {"below": 0.1, "directions": RISING, "runs": BOTH.select("most")}
    with pytest.raises(uq.InputError, match="runs given are of 'most', and the model gives 'sum'"):
        uq.monotone_bounds({"sum": "a + b"}, uniforms("a", "b"), **options)
    with pytest.raises(uq.ModelError, match="runs given are of 'most', and the model gives 'sum'") as caught:
        uq.monotone_bounds(lambda a, b: {"sum": a + b}, uniforms("a", "b"), **options)
    assert (len(caught.value.runs), caught.value.runs.output_names) == (1, ["sum"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,y\n[mm],[m],[m]\n0.02,0.02,0.04\n0.1,0.1,0.2", "'a' is in mm in the runs and in m in the inputs"),
        ("a [mm],b [m],y\n0.02,0.02,0.04\n0.1,0.1,0.2", "'a' is in mm in the runs and in m in the inputs"),
        ("a,b,y\n20,0.02,0.04\n100,0.1,0.2", "in 2 of 2 runs, 'a' is outside its law's range"),
        ("a,b,y\n0.07,0.07,0.1\n0.06,0.08,0.1\n0.08,0.06,0.1", "3 of the runs given have the very output 0.1"),
    ],
)
def test_a_table_in_other_units_or_rounded_is_suspected(content, message, tmp_path):
    (tmp_path / "runs.csv").write_text(content)
    table, inputs = uq.read_runs(tmp_path / "runs.csv", ["y"]), uniforms("a", "b", units={"a": "m", "b": "m"})
    with ignoring_warnings():
        assert message in uq.monotone_bounds(table, inputs, below=0.1, directions=RISING).warnings[0]


@pytest.mark.parametrize("words", [("TRUE", "FALSE"), ("True", "False"), ("yes", "no"), ("VRAI", "FAUX")])
def test_a_yes_or_no_column_of_a_file_is_read(words, tmp_path):
    (tmp_path / "runs.csv").write_text("a [m];b [m];broken\n0,8;0,5;{}\n0,7;0,4;{}".format(*words))
    table = uq.read_runs(tmp_path / "runs.csv", ["broken"])
    result = uq.monotone_bounds(table, uniforms("a", "b"), above=0.5, directions=RISING)
    assert (result.lower, result.upper) == pytest.approx((0.2 * 0.5, 1 - 0.7 * 0.4))


def test_a_file_or_a_data_frame_in_place_of_runs_is_pointed_to_read_runs():
    for table in (Path("runs.csv"), BOTH.to_frame()):
        with pytest.raises(uq.InputError, match="read_runs"):
            uq.monotone_bounds(table, uniforms("a", "b"), below=0.1, directions=RISING)


STUDY = """
seed = 1
[inputs]
a = {{ law = "uniform", low = 0, high = 1 }}
b = {{ law = "uniform", low = 0, high = 1 }}
[model]
outputs = ["y"]
{model}
[[step]]
do = "monotone_bounds"
below = 0.5
directions = {{ a = 1, b = 1 }}
{budget}
[[step]]
do = "monotone_quantile"
level = 0.125
directions = {{ a = 1, b = 1 }}
{budget}
"""


@pytest.mark.integration
@pytest.mark.parametrize(
    ("model", "budget", "counts"),
    [
        ('formula = "a + b"', "budget = 30", (30, 30)),
        ('runs = "runs.csv"', "", (100, 0)),
        ('formula = "a + b"\nruns = "runs.csv"', "budget = 120", (120, 20)),
    ],
)
def test_a_study_file_runs_the_model_or_reads_the_table_or_goes_on_from_it(model, budget, counts, tmp_path, capsys):
    uq.simulate("a + b", uniforms("a", "b"), n=100, seed=0).to_csv(tmp_path / "runs.csv")
    (tmp_path / "study.toml").write_text(STUDY.format(model=model, budget=budget))
    assert main(["run", str(tmp_path / "study.toml"), "--json", "-"]) == 0
    for step, truth in zip(json.loads(capsys.readouterr().out)["steps"], (0.125, 0.5), strict=True):
        assert (step["calls"], step["new_calls"]) == counts
        assert step["lower"] < truth < step["upper"]
    assert "What the bounds assume" in (tmp_path / "study.html").read_text()
