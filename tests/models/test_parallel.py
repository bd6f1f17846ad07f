import ctypes
import importlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import openturns as ot
import pytest
from cases import ignoring_warnings
from code_cases import INPUTS, eventually, is_running, lines, posix_only, shell_code
from scipy import stats

import otuq as uq
from otuq.models.parallel import job

pytestmark = pytest.mark.usefixtures("here")


def processes(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def same(first, second):
    return first.to_dict() == second.to_dict()


def test_a_noisy_lambda_gives_the_same_with_any_workers():
    law, scale = stats.norm(), 3

    def model(**options):
        return uq.Model(
            lambda a, b: (
                {"y": scale * a + np.random.normal(), "z": [law.rvs(), ot.Normal().getRealization()[0]]}
                if b < 1.9
                else None
            ),
            on_failure="skip",
            **options,
        )

    with ignoring_warnings(), processes(2) as pool:
        alone, *others = (
            uq.simulate(model(**options), INPUTS, n=200, seed=4)
            for options in ({}, {"workers": 3}, {"executor": pool}, {"store": "runs.db"})
        )
    assert all(same(alone, other) for other in others)
    noise = (alone.y - np.outer(alone["a"], [3, 0, 0]))[~alone.failed]
    assert all(stats.kstest(column, "norm").pvalue > 1e-3 for column in noise.T)


def test_the_noise_of_successive_runs_is_independent():
    draws = uq.simulate(lambda a: [np.random.random(), ot.RandomGenerator.Generate()], INPUTS, n=20_000, seed=0).y
    assert all(stats.kstest(column, "uniform").pvalue > 1e-3 for column in draws.T)
    correlations = np.corrcoef(np.hstack([draws[:-2], draws[1:-1], draws[2:]]).T)
    assert np.abs(correlations - np.eye(6)).max() < 4 / np.sqrt(len(draws))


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


def test_an_exception_comes_back_from_a_worker_even_if_it_cannot_be_rebuilt():
    class Awkward(Exception):
        def __init__(self, code, mesh):
            super().__init__(f"code {code}")

    def model(a):
        raise Awkward(3, "fine")

    with pytest.raises(uq.ModelError, match=r"raised Awkward: code 3 \(test_parallel.py, line") as caught:
        uq.simulate(uq.Model(model, workers=2), INPUTS, n=4)
    assert 'raise Awkward(3, "fine")' in caught.value.__cause__.__notes__[0]


def test_workers_see_the_values_that_were_set_in_a_module_since_its_import(here, monkeypatch):
    Path("beam_module.py").write_text(
        "import threading\nLOCK = threading.Lock()\nE = 1\ndef f(a):\n  with LOCK: return E * a"
    )
    monkeypatch.syspath_prepend(here)
    module = importlib.import_module("beam_module")
    module.E = 210
    runs = uq.simulate(uq.Model(module.f, workers=2), INPUTS, n=4)
    del sys.modules["beam_module"]
    assert np.array_equal(runs.y, 210 * runs["a"])


def test_workers_run_the_code_that_was_imported_here_and_not_a_file_edited_since(here, monkeypatch):
    source = "class Steel:\n E = 2\n def times(self, a): return self.E * a\ndef f(a, k=1): return Steel().times(a) + k"
    Path("beam_module.py").write_text(source)
    monkeypatch.syspath_prepend(here)
    module = importlib.import_module("beam_module")
    module.Steel.E = 210
    Path("beam_module.py").write_text(source.replace("*", "**").replace("k=1", "k=5"))
    runs = uq.simulate(uq.Model(module.f, workers=2), INPUTS, n=4)
    del sys.modules["beam_module"]
    assert np.array_equal(runs.y, 210 * runs["a"] + 1)


BEAM = """
import functools
open("imports", "a").close()
E = 1
def plain(a): return E * a
@functools.cache
def cached(a): return E * a
class Beam:
    def times(self, a): return E * a
def closed(): return lambda a: E * a
def calling(): return lambda a: plain(a)
def calling_a_wrapper(): return lambda a: cached(a)
def holding(beam=Beam()): return lambda a: beam.times(a)
def importing():
    def model(a):
        import beam_module
        return beam_module.E * a
    return model
"""


@pytest.mark.parametrize("maker", ["closed", "calling", "calling_a_wrapper", "holding", "importing"])
def test_workers_import_the_module_of_a_lambda_only_if_it_needs_it(here, monkeypatch, maker):
    Path("beam_module.py").write_text(BEAM)
    monkeypatch.syspath_prepend(here)
    module = importlib.import_module("beam_module")
    module.E = 210
    Path("imports").unlink()
    runs = uq.simulate(uq.Model(getattr(module, maker)(), workers=2), INPUTS, n=4)
    del sys.modules["beam_module"]
    assert np.array_equal(runs.y, 210 * runs["a"])
    assert Path("imports").exists() == (maker != "closed")


def test_a_retry_gets_other_noise_whatever_the_workers():
    def flaky(a):
        return a if np.random.random() < 0.5 else None

    alone, shared = (uq.simulate(uq.Model(flaky, retries=30, workers=n), INPUTS, n=20, seed=0) for n in (1, 2))
    assert same(alone, shared)
    assert alone.new_calls > 20 and not alone.failed.any()


def test_a_model_that_cannot_be_sent_is_refused():
    lock = threading.Lock()
    with pytest.raises(uq.InputError, match="cannot be sent to other processes"):
        uq.simulate(uq.Model(lambda a: lock and a, workers=2, on_failure="skip"), INPUTS, n=4)


def test_copies_of_a_generator_do_not_repeat_its_noise():
    source = np.random.default_rng(0)
    with pytest.warns(uq.UQWarning, match="generator of its own"):
        runs = uq.simulate(uq.Model(lambda a: source.normal(), workers=2), INPUTS, n=100, seed=0)
    assert len(set(runs.y)) == 100
    assert stats.kstest(runs.y, "norm").pvalue > 1e-3


def test_noise_that_depends_on_the_workers_says_so():
    with pytest.warns(uq.UQWarning, match="for whole batches"):
        runs = uq.simulate(uq.Model(lambda a: np.random.random(len(a)), True, workers=2), INPUTS, n=624, seed=0)
    assert len(set(runs.y)) == 624
    with ThreadPoolExecutor(2) as pool, pytest.warns(uq.UQWarning, match="threads share"):
        uq.simulate(uq.Model(lambda a: time.sleep(0.01) or np.random.random(), executor=pool), INPUTS, n=20)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers must be a whole number"),
        ({"workers": 10**6}, "past the limit"),
        ({"executor": ThreadPoolExecutor}, "executor must be"),
        ({"executor": "tcp://scheduler"}, "executor must be"),
        ({"retries": -1}, "retries must be"),
        ({"store": 3}, "path of a file"),
        ({"version": 1.10}, "version must be a text"),
        ({"deterministic": True}, "goes with a store"),
    ],
)
def test_a_bad_option_is_refused(options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.Model("a", **options)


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


def test_the_warning_on_failed_runs_says_where_they_lie():
    def warning(fails):
        with ignoring_warnings():
            runs = uq.simulate(
                uq.Model(lambda a, b: None if fails(a, b) else a, on_failure="skip"), INPUTS, n=300, seed=0
            )
        return runs.warnings[0].partition("b=")[2], runs["b"][runs.failed]

    text, b = warning(lambda a, b: b > 1.9)
    low, high, share = (
        float(word.lstrip("(")) for word in text.split() if word.lstrip("(")[:1].isdigit() and word[-1] != "."
    )
    assert "They all have b from" in text
    assert " a from" not in text
    assert (low, high, share / 100) == pytest.approx((b.min(), b.max(), np.ptp(b)), abs=1e-3)
    assert "No input's range sets them apart" in warning(lambda a, b: int(a * 1e6) % 10 == 0)[0]


@posix_only
@pytest.mark.parametrize(
    "model",
    [
        "code",
        "code, workers=2",
        "lambda a: subprocess.run(['./code.sh'], check=True).returncode",
        "lambda a: subprocess.run(['./code.sh'], check=True).returncode, workers=2",
    ],
)
def test_a_solver_that_exits_with_1_at_the_end_of_its_job_has_not_failed(here, model):
    shell_code(here, f"trap 'kill $!; exit 1' TERM; sleep 600 & echo $$ >> {here}/pids; wait")
    program = f"""
import subprocess, otuq as uq
code = uq.ExternalCode("./code.sh {{a}}", outputs=dict(y="(.)"))
uq.simulate(uq.Model({model}, store="runs.db", on_failure="skip"), uq.Inputs(dict(a=uq.laws.normal(mean=0, sd=1))), n=2)
"""
    with subprocess.Popen([sys.executable, "-c", program], stderr=subprocess.DEVNULL) as process:
        eventually(lambda: len(lines(here / "pids")) == (2 if "workers" in model else 1))
        for pid in lines(here / "pids"):
            os.kill(int(pid), signal.SIGTERM)
        time.sleep(0.25)
        process.terminate()
    assert len(uq.Store("runs.db")) == 0


def test_the_pauses_after_failures_take_a_small_share_of_the_time(monkeypatch):
    clock, pauses = SimpleNamespace(now=0.0), job._ShutdownPauses()
    monkeypatch.setattr(job, "time", SimpleNamespace(monotonic=lambda: clock.now))
    for _ in range(1001):
        clock.now += 0.01
        clock.now += pauses.after(0.01, has_failed=True)
    assert clock.now == pytest.approx(10.01 + 1 + 0.05 * 10)
    assert pauses.after(3600, has_failed=True) == pytest.approx(1)
    assert pauses.after(0.01, has_failed=True) == pytest.approx(1)  # one that fails meanwhile waits as long


def test_a_function_that_starts_no_program_fails_without_a_pause(monkeypatch):
    pauses = []
    monkeypatch.setattr(job, "pause", pauses.append)
    with pytest.raises(uq.ModelError):
        uq.simulate(uq.Model(lambda a: 1 / 0, store="runs.db"), INPUTS, n=1)
    assert pauses == []
