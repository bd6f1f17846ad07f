"""The backend that a model's options ask for."""

from __future__ import annotations

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

from otuq.models.adapters import Adapter
from otuq.models.parallel.backends import Backend, Delegated, Inline, is_dask
from otuq.models.parallel.cluster import Cluster
from otuq.models.parallel.job import Job, Noise
from otuq.models.parallel.packing import parcel_of

# An executor does not say how many workers it has, and a cluster grows with the runs that wait.
_QUEUED_RUNS = 1000
_FEWEST_SHARES = 8


def is_parallel(adapter: Adapter, workers: int, executor: Any) -> bool:
    """A formula or a surrogate is done sooner than it is sent."""
    return adapter.cost != "instant" and (workers > 1 or executor is not None)


@contextmanager
def backend_for(model: Any, adapter: Adapter, noise: Noise, workers: int, executor: Any) -> Iterator[Backend]:
    """With an `executor`, `workers` above 1 limits the runs that it is given at a time."""
    seeds = noise if adapter.cost == "python" else None
    if not is_parallel(adapter, workers, executor):
        yield Inline(Job(adapter.call, seeds))
        return
    with ExitStack() as stack:
        if executor is None and adapter.cost == "program":
            executor = stack.enter_context(ThreadPoolExecutor(workers, "otuq"))
        stays_here = isinstance(executor, ThreadPoolExecutor)
        parcel, job = stack.enter_context(parcel_of(model, adapter.call, seeds, stays_here))
        if executor is None:
            from otuq.models.parallel.backends import Workers

            yield Workers(parcel, workers)
        else:
            sizes = (workers, workers) if workers > 1 else (_QUEUED_RUNS, max(os.cpu_count() or 1, _FEWEST_SHARES))
            yield (Cluster if is_dask(executor) else Delegated)(executor, parcel, job, *sizes)
