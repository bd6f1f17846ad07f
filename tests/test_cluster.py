"""On a real Dask cluster of two workers, on the loopback address."""

import os
from pathlib import Path

import numpy as np
import pytest
from code_cases import INPUTS, eventually, lines, posix_only, shell_code

import otuq as uq
from otuq.cli import main

pytestmark = [posix_only, pytest.mark.usefixtures("here")]


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed", reason="it needs the extra cluster")
    # Even without a dashboard the scheduler serves HTTP, by default on one fixed port of every interface.
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **addresses) as cluster,
        cluster.get_client() as client,
    ):
        yield client


def test_a_study_gives_what_it_gives_on_one_machine(client, here, capsys):
    shell_code(here, f"echo $PPID >> {here}/parents; sleep 0.02; echo y = $1")
    Path("cluster.py").write_text("import distributed\nclient = distributed.default_client()")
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


def test_a_function_that_kills_its_worker_fails_alone(client):
    worst = INPUTS.sample(12, seed=0)[:, 0].max()
    model = uq.Model(
        lambda a: os._exit(1) if a == worst else a + np.random.random(), executor=client, on_failure="skip"
    )
    with pytest.warns(uq.UQWarning, match="1 of 12 runs failed.*killed every worker"):
        runs = uq.simulate(model, INPUTS, n=12, seed=0)
    expected = uq.simulate(lambda a: a + np.random.random(), INPUTS, n=12, seed=0)
    assert np.array_equal(runs.y[~runs.failed], expected.y[runs["a"] != worst])
    client.wait_for_workers(2)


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
