"""On real Dask clusters, on the loopback address."""

import ctypes
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from code_cases import INPUTS, eventually, is_running, lines, posix_only, shell_code

import otuq as uq
from otuq.cli import main

pytestmark = [pytest.mark.integration, posix_only, pytest.mark.usefixtures("here")]


distributed = pytest.importorskip("distributed", reason="it needs the extra cluster")
dask_config = pytest.importorskip("dask.config")
# Even without a dashboard the scheduler serves HTTP, by default on one fixed port of every interface.
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}


@contextmanager
def local_client(workers, threads=1, **scheduler_options):
    options = LOOPBACK | {"scheduler_kwargs": LOOPBACK["scheduler_kwargs"] | scheduler_options}
    with (
        mock.patch.dict(os.environ),  # a nanny leaves its variables in this process
        # After 15 s by default, the cluster closes a nanny whose worker is slow to restart on a busy machine.
        dask_config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        distributed.LocalCluster(n_workers=workers, threads_per_worker=threads, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


def test_a_study_gives_what_it_gives_on_one_machine(client, here, capsys, monkeypatch):
    shell_code(here, f"echo $PPID >> {here}/parents; sleep 0.02; echo y = $1")
    monkeypatch.setattr(distributed, "shared_client", client, raising=False)
    Path("cluster.py").write_text("import distributed\nclient = distributed.shared_client")
    study = """
        seed = 2
        [inputs]
        a = { law = "uniform", low = 0, high = 1 }
        [[step]]
        do = "wilks.study"
        [model]
        command = "./code.sh {a}"
        outputs = { y = 'y = (\\S+)' }
    """
    printed = []
    for name, executor in (("cluster", 'executor = "cluster.py:client"'), ("local", "")):
        Path(f"{name}.toml").write_text(f'title = "t"\n{study}{executor}')
        assert main(["run", f"{name}.toml", "--json", "-"]) == 0
        printed.append(capsys.readouterr().out)
    assert printed[0] == printed[1]
    assert set(map(int, lines(here / "parents")[:59])) == set(client.run(os.getpid).values())


@pytest.mark.parametrize(
    ("death", "message"),
    [
        (lambda: os._exit(1), "killed its worker process"),
        (lambda: os.kill(os.getppid(), signal.SIGKILL) or time.sleep(600), "killed every worker"),
    ],
    ids=["its own process", "the worker of Dask"],
)
def test_a_function_that_kills_its_worker_fails_alone(client, death, message):
    worst = INPUTS.sample(12, seed=0)[:, 0].max()
    model = uq.Model(lambda a: death() if a == worst else a + np.random.random(), executor=client, on_failure="skip")
    with pytest.warns(uq.UQWarning, match=f"1 of 12 runs failed.*{message}"):
        runs = uq.simulate(model, INPUTS, n=12, seed=0)
    expected = uq.simulate(lambda a: a + np.random.random(), INPUTS, n=12, seed=0)
    assert np.array_equal(runs.y[~runs.failed], expected.y[runs["a"] != worst])
    client.wait_for_workers(2, timeout=300)


def test_a_failure_withdraws_the_waiting_runs_and_keeps_the_one_under_way(client, here):
    body = f"""
        echo $1 >> {here}/started
        if mkdir {here}/first; then until [ $(wc -l < {here}/started) -ge 2 ]; do sleep 0.01; done; exit 1; fi
        sleep 2; echo y = $1
    """
    model = uq.Model(shell_code(here, body), executor=client.get_executor(), store="runs.db")
    with pytest.raises(uq.ModelError, match="exit status 1"):
        uq.simulate(model, INPUTS, n=200, seed=0)
    assert len(model.store.failures()) == 1
    assert 2 <= len(model.store) <= len(lines(here / "started")) < 100
    eventually(lambda: not any(client.processing().values()))


def test_a_run_that_holds_the_gil_outlasts_the_time_to_live_of_its_worker(here):
    def model(a):
        with Path("started").open("a") as stream:
            stream.write("x")
        return ctypes.PyDLL(None).sleep(8) + a  # Dask allows 5 s at least

    with local_client(1, worker_ttl=1, allowed_failures=0) as client:
        runs = uq.simulate(uq.Model(model, executor=client), INPUTS, n=1)
    assert np.array_equal(runs.y, runs["a"])
    assert Path("started").read_text() == "x"


def test_the_threads_of_one_worker_run_a_function_in_processes_that_end_with_the_call(here):
    def meeting(a):
        Path(f"came-{os.getpid()}").touch()
        while len(list(Path().glob("came-*"))) < 2:
            time.sleep(0.01)
        return {"process": os.getpid(), "noise": np.random.random()}

    with local_client(1, threads=2) as client:
        runs = uq.simulate(uq.Model(meeting, executor=client), INPUTS, n=8, seed=0)
        assert len(set(runs["process"])) == 2
        assert not any(map(is_running, runs["process"]))
        assert not any(b"otuq" in plugin for plugin in client.cluster.scheduler.worker_plugins.values())
    assert np.array_equal(runs["noise"], uq.simulate(lambda a: np.random.random(), INPUTS, n=8, seed=0).y)


def test_the_thread_limits_of_dask_reach_neither_a_solver_nor_a_function_and_the_users_do(here):
    names = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"]
    shell_code(here, "\n".join(f"echo {name} = ${{{name}:-0}}" for name in names))
    program = f"""
import os, distributed, otuq as uq
names = {names}
inputs = uq.Inputs(dict(a=uq.laws.normal(mean=0, sd=1)))
code = uq.ExternalCode("./code.sh {{a}}", outputs={{name: name + " = (.*)" for name in names}})
def limits(a=0):
    return [int(os.environ.get(name, 0)) for name in names]
with distributed.LocalCluster(n_workers=1, **{LOOPBACK}) as cluster, cluster.get_client() as client:
    for model in (code, limits):
        print(uq.simulate(uq.Model(model, executor=client), inputs, n=1).y.tolist())
    print(client.submit(limits).result())
"""
    environment = {name: value for name, value in os.environ.items() if name not in names} | {"MKL_NUM_THREADS": "1"}
    printed = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True, timeout=300)
    assert printed.splitlines() == ["[[0.0, 0.0, 1.0]]", "[[0.0, 0.0, 1.0]]", "[1, 1, 1]"]


def test_tasks_do_not_carry_the_model(client, monkeypatch):
    table, sizes, submit = np.arange(200_000.0), [], client.submit

    def measured(*arguments, **options):
        sizes.append(len(pickle.dumps(arguments)))
        return submit(*arguments, **options)

    monkeypatch.setattr(client, "submit", measured)
    runs = uq.simulate(uq.Model(lambda a: a + table[7], executor=client), INPUTS, n=20)
    assert np.array_equal(runs.y, runs["a"] + 7)
    assert len(sizes) == 20
    assert max(sizes) < 1000


def test_a_cluster_without_workers_is_pointed_out_and_a_worker_that_joins_later_gets_the_model(monkeypatch, capsys):
    monkeypatch.setattr("otuq.models.parallel.cluster.NO_WORKER_SECONDS", 0.3)
    with local_client(0) as client:
        (later := threading.Timer(3, client.cluster.scale, [1])).start()
        runs = uq.simulate(uq.Model(lambda a: 2 * a, executor=client), INPUTS, n=3)
        later.join()
    assert np.array_equal(runs.y, 2 * runs["a"])
    (line,) = (line for line in capsys.readouterr().err.splitlines() if line.startswith("otuq:"))
    assert "has had no worker" in line
    assert "processes=1" in line


@pytest.mark.parametrize("kind", ["program", "function"])
def test_a_run_is_made_again_elsewhere_when_its_worker_retires(here, kind):
    code = shell_code(here, f"if mkdir {here}/first; then echo $$ > {here}/pid; exec sleep 600; fi; echo y = $1")
    model = code if kind == "program" else lambda a, b: code(a=a, b=b)
    with local_client(2) as client:

        def retire():
            eventually(lambda: lines(here / "pid"))
            client.retire_workers([worker for worker, keys in client.processing().items() if keys])

        (retiring := threading.Thread(target=retire)).start()
        runs = uq.simulate(uq.Model(model, executor=client), INPUTS, n=1)
        retiring.join()
        eventually(lambda: not is_running(lines(here / "pid")[0]))
    assert np.array_equal(runs.y, runs["a"])


@pytest.mark.parametrize("kind", ["program", "function"])
def test_ctrl_c_ends_the_runs_on_the_workers(client, here, monkeypatch, kind):
    def interrupt(backend):
        if len(lines(here / "pids")) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr("otuq.models.parallel.cluster.DaskBackend.while_waiting", interrupt)
    code = shell_code(here, f"echo $$ >> {here}/pids; exec sleep 600")
    with pytest.raises(KeyboardInterrupt):
        uq.simulate(uq.Model(code if kind == "program" else lambda a, b: code(a=a, b=b), executor=client), INPUTS, n=9)
    eventually(lambda: not any(map(is_running, lines(here / "pids"))))


@pytest.mark.skipif(not find_spec("dask_jobqueue"), reason="it needs the extra cluster")
def test_ctrl_c_is_still_an_interruption_once_dask_jobqueue_is_imported():
    program = """
import signal, dask_jobqueue, otuq as uq
model = uq.Model(lambda a: signal.raise_signal(signal.SIGINT), store="runs.db", on_failure="skip")
uq.simulate(model, uq.Inputs(dict(a=uq.laws.normal(mean=0, sd=1))), n=2)
"""
    assert subprocess.run([sys.executable, "-c", program], stderr=subprocess.DEVNULL).returncode == -signal.SIGINT
    assert len(uq.Store("runs.db")) == 0
