"""Runs that end in any order are handed on in the order of the rows, after any retries."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from code_cases import INPUTS

import otuq as uq


def test_workers_limit_the_runs_that_an_executor_holds():
    active, most = set(), []

    def model(a):
        active.add(a)
        time.sleep(0.005)
        most.append(len(active))
        active.remove(a)
        return a

    with ThreadPoolExecutor(8) as pool:
        uq.simulate(uq.Model(model, workers=2, executor=pool), INPUTS, n=30)
        assert pool.submit(abs, -1).result() == 1
    assert max(most) <= 2


def test_the_error_is_about_the_first_failure_and_keeps_the_runs_under_way():
    a = INPUTS.sample(50, seed=0)[:, 0].tolist()
    has_failed = threading.Event()

    def model(x):
        row = a.index(x[0])
        if row != 2:
            has_failed.wait()
            time.sleep(0.2)
        has_failed.set()
        return 1 / 0 if row in (1, 2) else x[0]

    with ThreadPoolExecutor(4) as pool, pytest.raises(uq.ModelError, match=f"at a={a[1]:.9g}") as caught:
        uq.monte_carlo(uq.Model(model, executor=pool, workers=3), INPUTS, above=0.5, n=50, seed=0)
    assert caught.value.runs.y.tolist() == [a[0]]


def test_ctrl_c_keeps_the_runs_that_ended_out_of_order():
    made, others_ended = [], threading.Event()

    def model(a, b):
        if not made and not made.append(None):
            others_ended.wait()
            time.sleep(0.2)
            raise KeyboardInterrupt
        made.append(a - b)
        if len(made) == 100:
            others_ended.set()
        return a - b

    with ThreadPoolExecutor(2) as pool, pytest.raises(KeyboardInterrupt) as caught:
        uq.subset_simulation(uq.Model(model, executor=pool), INPUTS, above=0, n_per_level=100, seed=0)
    runs = caught.value.runs
    assert sorted(runs.y) == sorted(made[1:])
    assert np.array_equal(runs.y, runs["a"] - runs["b"])


@pytest.mark.parametrize("vectorized", [False, True])
def test_retries_mend_a_passing_fault_and_are_counted_apart(vectorized):
    seen = []

    def flaky(a):
        values = np.atleast_1d(a)
        seen.extend(values)
        return np.array([np.nan if v > 0.9 or (v > 0.5 and seen.count(v) < 3) else v for v in values])

    with pytest.warns(uq.UQWarning):
        runs = uq.simulate(uq.Model(flaky, vectorized, retries=2, on_failure="skip"), INPUTS, n=40, seed=0)
    assert np.array_equal(runs.failed, runs["a"] > 0.9)
    assert (runs.calls, runs.new_calls) == (40, 40 + 2 * np.sum(runs["a"] > 0.5))


def test_a_batch_that_raises_in_a_worker_costs_only_the_runs_at_fault():
    def model(a):
        assert (a < 0.9).all()
        return a

    with ThreadPoolExecutor(2) as pool, pytest.warns(uq.UQWarning) as caught:
        runs = uq.simulate(uq.Model(model, True, executor=pool, on_failure="skip"), INPUTS, n=40, seed=0)
    assert np.array_equal(runs.failed, runs["a"] >= 0.9)
    assert "made again one by one" in str(caught[-1].message)
