"""Noise does not depend on the workers, and the end of a batch job is no failure of the model."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import openturns as ot
import pytest
from cases import ignoring_warnings
from code_cases import INPUTS, eventually, lines, posix_only, shell_code
from scipy import stats

import otuq as uq
from otuq.models.parallel import job

pytestmark = pytest.mark.usefixtures("here")


def processes(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


def same(first, second):
    return first.to_dict() == second.to_dict()


@pytest.mark.integration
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


@pytest.mark.integration
def test_an_exception_comes_back_from_a_worker_even_if_it_cannot_be_rebuilt():
    class Awkward(Exception):
        def __init__(self, code, mesh):
            super().__init__(f"code {code}")

    def model(a):
        raise Awkward(3, "fine")

    with pytest.raises(uq.ModelError, match=r"raised Awkward: code 3 \(test_job.py, line") as caught:
        uq.simulate(uq.Model(model, workers=2), INPUTS, n=4)
    assert 'raise Awkward(3, "fine")' in caught.value.__cause__.__notes__[0]


@pytest.mark.integration
def test_a_retry_gets_other_noise_whatever_the_workers():
    def flaky(a):
        return a if np.random.random() < 0.5 else None

    alone, shared = (uq.simulate(uq.Model(flaky, retries=30, workers=n), INPUTS, n=20, seed=0) for n in (1, 2))
    assert same(alone, shared)
    assert alone.new_calls > 20 and not alone.failed.any()


@pytest.mark.integration
def test_copies_of_a_generator_do_not_repeat_its_noise():
    source = np.random.default_rng(0)
    with pytest.warns(uq.UQWarning, match="generator of its own"):
        runs = uq.simulate(uq.Model(lambda a: source.normal(), workers=2), INPUTS, n=100, seed=0)
    assert len(set(runs.y)) == 100
    assert stats.kstest(runs.y, "norm").pvalue > 1e-3


@pytest.mark.integration
def test_noise_that_depends_on_the_workers_says_so():
    with pytest.warns(uq.UQWarning, match="for whole batches"):
        runs = uq.simulate(uq.Model(lambda a: np.random.random(len(a)), True, workers=2), INPUTS, n=624, seed=0)
    assert len(set(runs.y)) == 624
    with ThreadPoolExecutor(2) as pool, pytest.warns(uq.UQWarning, match="threads share"):
        uq.simulate(uq.Model(lambda a: time.sleep(0.01) or np.random.random(), executor=pool), INPUTS, n=20)


@pytest.mark.integration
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
