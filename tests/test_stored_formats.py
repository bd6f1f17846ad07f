"""Stores that released versions wrote. They are never written again: every later version must open them whole."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from code_cases import posix_only

import otuq as uq
from otuq.cli import main
from otuq.core.store.database import FORMAT

STORES = Path(__file__).parent / "stores"


@pytest.fixture(params=range(1, FORMAT + 1), ids="format-{}".format, autouse=True)
def kept_files(request, here):
    shutil.copytree(STORES / f"format-{request.param}", here, dirs_exist_ok=True)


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


@pytest.mark.parametrize("name", ["formula", "function", pytest.param("program", marks=posix_only)])
def test_a_study_knows_its_model_and_its_seed_and_repeats_no_run(name):
    result = run(name)["steps"][0]
    assert (result["calls"], result["new_calls"], len(uq.Store(f"{name}.db"))) == (12, 0, 12)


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
