"""Stores that released versions wrote. They are never written again: every later version must open them whole."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from cases import ROOT
from code_cases import posix_only

import otuq as uq
from otuq.cli import main
from otuq.models.store.database import FORMAT, Database

STORES = ROOT / "tests" / "stores"


@pytest.fixture(params=range(1, FORMAT + 1), ids="format-{}".format, autouse=True)
def kept_files(request, here):
    shutil.copytree(STORES / f"format-{request.param}", here, dirs_exist_ok=True)
    return request.param


def run(study, status=0):
    assert main(["run", f"{study}.toml", "--json", "result.json"]) == status
    return json.loads(Path("result.json").read_text())


@pytest.mark.parametrize(("name", "count"), [("formula", 12), ("function", 12), ("program", 12), ("by-hand", 8)])
def test_every_run_is_read(name, count):
    runs = uq.Store(f"{name}.db").runs()
    a, b = runs.x.T
    expected = np.where((a > 0.7) & (name == "function"), np.nan, a + 2 * b)
    assert (len(runs), runs.input_names, runs.units["a"]) == (count, ["a", "b"], "m")
    np.testing.assert_allclose(runs.y.reshape(count, -1)[:, 0], expected, rtol=1e-15)


def test_a_series_and_the_reasons_of_failures_are_read():
    store = uq.Store("function.db")
    runs, failures = store.runs(), store.failures()
    a = runs.x[:, 0]
    np.testing.assert_array_equal(runs.y[a <= 0.7, 1:], np.outer(a[a <= 0.7], [0, 1, 2]))
    assert [failure["inputs"]["a"] for failure in failures] == a[a > 0.7].tolist() != []
    assert all("ValueError: no convergence" in failure["reason"] for failure in failures)


@pytest.mark.integration
@pytest.mark.parametrize(
    "name", ["formula", "function", pytest.param("program", marks=[posix_only, pytest.mark.integration])]
)
def test_a_study_knows_its_model_and_its_seed_and_repeats_no_run(name):
    before, study = uq.Store(f"{name}.db").runs(), run(name)
    result, after = study["steps"][0], uq.Store(f"{name}.db").runs()
    assert (result["calls"], result["new_calls"], after.design) == (12, 0, "random")
    assert study["checking_runs"] <= (0 if name == "formula" else 2)
    np.testing.assert_array_equal(np.column_stack([after.x, after.y]), np.column_stack([before.x, before.y]))
    assert run(name)["checking_runs"] == 0


@pytest.mark.parametrize(
    ("name", "file", "old", "new"),
    [
        ("formula", "formula.toml", "2 * b", "3 * b"),
        ("function", "function.py", "2.0]", "3.0]"),
        pytest.param("program", "program.sh", "2 * $2", "3 * $2", marks=[posix_only, pytest.mark.integration]),
    ],
)
def test_an_edited_model_is_refused(name, file, old, new, capsys):
    Path(file).write_text(Path(file).read_text().replace(old, new))
    assert main(["run", f"{name}.toml"]) == 2
    assert "another model" in capsys.readouterr().err
    assert len(uq.Store(f"{name}.db").runs()) == 12


def test_a_study_goes_on_and_its_old_runs_join_the_sample():
    Path("formula.toml").write_text(Path("formula.toml").read_text().replace("n = 12", "n = 20"))
    assert run("formula")["steps"][0]["new_calls"] == 8
    assert len(uq.Store("formula.db").runs().sample()) == 20


def test_runs_whose_design_is_not_known_are_never_taken_for_a_sample(kept_files):
    stored = Path("formula.db").read_bytes()
    for store in (uq.Store("formula.db"), uq.Store("formula.db").salvage("saved.db")):
        assert store.runs().design == ("unrecorded" if kept_files == 1 else "random")
    assert Path("formula.db").read_bytes() == stored
    inputs = uq.Inputs({"a": uq.laws.uniform(low=0, high=1), "b": uq.laws.uniform(low=1, high=2)})
    uq.simulate(uq.Model("a + 2 * b", store="formula.db"), inputs, n=5, seed=1)
    assert len(uq.Store("formula.db").runs()) == 17
    origins = uq.Store("formula.db").runs().origins or ["random"] * 17
    assert origins.count("random") == (5 if kept_files == 1 else 17)


def test_a_store_that_cannot_be_written_is_replayed_as_it_is(monkeypatch):
    stored = Path("formula.db").read_bytes()
    monkeypatch.setattr(Database, "is_writable", False)
    assert run("formula")["steps"][0]["new_calls"] == 0
    assert Path("formula.db").read_bytes() == stored


@pytest.mark.integration
def test_runs_that_were_awaited_are_taken_by_their_ids():
    listed = Path("by-hand.csv").read_text()
    run("by-hand", status=3)
    assert Path("by-hand.csv").read_text() == listed
    rows = [f"{row['id']},{float(row['a']) + 2 * float(row['b'])}\n" for row in csv.DictReader(listed.splitlines())]
    Path("results.csv").write_text("id,y\n" + "".join(rows))
    assert main(["tell", "by-hand.toml", "results.csv"]) == 0
    assert run("by-hand")["steps"][0]["calls"] == 12
    runs = uq.Store("by-hand.db").runs()
    np.testing.assert_allclose(runs.y.ravel(), runs.x @ [1, 2], rtol=1e-15)
