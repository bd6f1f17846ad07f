"""Sure bounds from runs that exist, and onwards from them."""

import json
import math
from pathlib import Path

import moocore
import numpy as np
import pytest
from cases import ignoring_warnings, normals, tail, uniforms
from monotone_cases import assert_sure, talk
from scipy import stats

import otuq as uq
from otuq.cli import main

STRATEGIES = ("tight", "uniform", "importance")
RISING = {"a": 1, "b": 1}


def test_a_table_gives_the_volumes_of_its_orthants():
    table = uq.Runs([[0.9, 0.2], [0.7, 0.5], [0.8, 0.1], [0.4, 0.3]], [0, 0, 1, 1], ["b", "a"])
    result = uq.monotone_bounds(table, uniforms("a", "b"), above=1, directions={"a": -1, "b": -1})
    assert result.lower == pytest.approx(0.1 * 0.8 + 0.2 * 0.4)
    assert result.upper == pytest.approx(1 - (0.5 * 0.3 + 0.3 * 0.1))
    assert (result.calls, result.new_calls, result.compared) == (4, 0, 2)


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
