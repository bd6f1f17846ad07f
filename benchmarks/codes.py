"""What workers gain, and what the store and a large model cost."""

import itertools
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from rows import Row, peak_megabytes, timed

import otuq as uq

INPUTS = uq.Inputs({name: uq.laws.uniform(low=0, high=1) for name in "abcdefgh"})


def sleepers(seconds: float, folder: str) -> dict[str, object]:
    """A program and a Python function that each take so long."""
    words = " ".join(f"{{{name}}}" for name in INPUTS.names)
    program = uq.ExternalCode(
        ["sh", "-c", f"sleep {seconds}; echo y = {words}"], outputs={"y": r"y = (\S+)"}, folder=Path(folder) / "runs"
    )
    return {"a program": program, "a function": lambda x: time.sleep(seconds) or x[0]}


def simulate(code: object, n: int, **options: object) -> uq.Runs:
    return uq.simulate(uq.Model(code, **options), INPUTS, n=n, seed=0, progress=False)


def workers() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for kind, code in sleepers(1, folder).items():
            eight, one = timed(*(lambda n=n, code=code: simulate(code, 200, workers=n) for n in (8, 1)), repeats=1)
            yield Row(f"200 runs of 1 s, 8 workers, {kind}", eight, "1 worker", one, most_ratio=1 / 7)


def store() -> Iterator[Row]:
    # Beside the project, since the temporary folder may be in memory.
    with tempfile.TemporaryDirectory(dir=Path(__file__).parent) as folder:
        names = (Path(folder) / f"{number}.db" for number in itertools.count())
        for kind, code in sleepers(0.05, folder).items():
            kept, plain = timed(lambda c=code: simulate(c, 200, store=next(names)), lambda c=code: simulate(c, 200))
            yield Row(f"200 runs of 50 ms, stored, {kind}", kept, "no store", plain, most_ratio=1.05)
        paths = {n: next(names) for n in (100_000, 10_000)}
        for n, path in paths.items():
            simulate(lambda x: x[:, 0], n, store=path, vectorized=True, version="1")

        def replay(n: int) -> None:
            assert simulate(lambda x: x[0], n, store=paths[n], version="1").new_calls == 0

        # Ten small replays last as long as the large one, and so meet as much of the machine's noise.
        many, ten = timed(lambda: replay(100_000), lambda: [replay(10_000) for _ in range(10)], repeats=15)
        yield Row("replay of 100,000 stored runs", many, "10,000", ten / 10, most_ratio=12)


_ON_A_CLUSTER = """
import distributed, numpy as np, otuq as uq
table = np.random.random({size})
inputs = uq.Inputs(dict(a=uq.laws.normal(mean=0, sd=1)))
loopback = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0", scheduler_kwargs=dict(dashboard=False))
with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster, cluster.get_client() as client:
    uq.simulate(uq.Model(lambda a: a + table[0], executor=client), inputs, n=200)
"""


def large_model() -> Iterator[Row]:
    """The process that is measured holds both the client and the scheduler."""
    large, small = (peak_megabytes(_ON_A_CLUSTER.format(size=size)) for size in (625_000, 1))
    yield Row("200 runs of a 5 MB function on Dask", large, "a small function", small, unit="MB", most_ratio=1.3)


GROUPS = (workers, store, large_model)
