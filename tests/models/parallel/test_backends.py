"""Worker processes and executors give the same runs, and a death costs one of them."""

import ctypes
import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import openturns as ot
import pytest
from cases import ignoring_warnings
from code_cases import INPUTS, eventually, is_running, lines, posix_only, shell_code

import otuq as uq

pytestmark = [pytest.mark.integration, pytest.mark.usefixtures("here")]


def processes(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def same(first, second):
    return first.to_dict() == second.to_dict()


@pytest.mark.parametrize("kind", ["function", pytest.param("program", marks=posix_only)])
def test_workers_run_at_the_same_time_and_no_more_than_asked(here, kind):
    def meeting(a):
        Path(f"came-{a}").touch()
        while len(list(Path().glob("came-*"))) < 3:
            time.sleep(0.01)
        return os.getpid()

    body = f"touch {here}/came-$1; until [ $(ls {here}/came-* | wc -l) -ge 3 ]; do sleep 0.01; done; echo y = $1"
    code = meeting if kind == "function" else shell_code(here, body, timeout=120)
    runs = uq.simulate(uq.Model(code, workers=3), INPUTS, n=9, seed=0)
    assert len(set(runs.y) - {os.getpid()}) == 3 if kind == "function" else np.array_equal(runs.y, runs["a"])


@pytest.mark.parametrize(
    "model",
    [
        ot.PythonFunction(2, 1, lambda x: [x[0] * x[1]]),
        uq.Model(lambda a, b: (a * b, np.where(a < 0.2, np.nan, a)), vectorized=True),
        "a * b",
    ],
    ids=["openturns", "vectorised", "formula"],
)
def test_every_kind_of_model_takes_workers(model):
    options = {"f": model.f, "vectorized": True} if isinstance(model, uq.Model) else {"f": model}
    with ignoring_warnings():
        alone, shared = (
            uq.simulate(uq.Model(**options, workers=workers, on_failure="skip"), INPUTS, n=41, seed=0)
            for workers in (1, 2)
        )
    assert same(alone, shared)


@pytest.mark.parametrize("death", [lambda: os._exit(9), lambda: ctypes.string_at(0)], ids=["exit", "segfault"])
def test_a_worker_that_dies_is_one_failed_run(death):
    model = uq.Model(lambda a: death() if a > 0.8 else time.sleep(0.01) or a, workers=2, on_failure="skip")
    with pytest.warns(uq.UQWarning, match="killed its worker"):
        runs = uq.simulate(model, INPUTS, n=14, seed=0)
    assert np.array_equal(runs.failed, runs["a"] > 0.8)
    assert 0 < runs.failed.sum() < runs.new_calls == 14


@posix_only
def test_the_death_of_a_worker_is_seen_while_its_child_lives(here):
    def model(a):
        os.system("sleep 600 & echo $! >> pids")
        os._exit(1)

    with pytest.raises(uq.ModelError, match="killed its worker"):
        uq.simulate(uq.Model(model, workers=2), INPUTS, n=1)
    eventually(lambda: not any(map(is_running, lines(here / "pids"))))


def test_an_executor_that_dies_stops_the_call_and_blames_no_run():
    with processes(2) as pool, pytest.raises(uq.ModelError, match="workers=N"):
        model = uq.Model(lambda a: os._exit(1) if a > 0.8 else a, executor=pool, store="runs.db", on_failure="skip")
        uq.simulate(model, INPUTS, n=30, seed=0)
    assert model.store.failures() == []
    with pytest.raises(uq.UQError, match="executor"):
        uq.simulate(model, INPUTS, n=30, seed=0)


def test_a_worker_imports_no_heavy_library_that_its_function_does_not_use():
    # The whole name in the pickle would pass for a use of OpenTURNS.
    model = uq.Model(lambda a: sum(name.startswith(("opentur", "scipy")) for name in sys.modules), workers=2)
    assert uq.simulate(model, INPUTS, n=1).y.tolist() == [0]
