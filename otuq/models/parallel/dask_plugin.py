"""One call's model on the workers of a Dask cluster. It is imported only once there is such a cluster."""

from __future__ import annotations

import asyncio
import multiprocessing
import os
import socket
import threading
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any

import dask.config
import distributed
import psutil

from otuq._base.errors import CannotRun
from otuq._base.validation import Array
from otuq.models.external.process import Cancelled
from otuq.models.parallel.backends import Workers
from otuq.models.parallel.job import Parcel, Report, cancel, this_process

# What a nanny gives its worker where the user has set nothing: see `pre-spawn-environ` in distributed.yaml.
_NANNY_DEFAULTS = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_TRIM_THRESHOLD_": "65536",
    "PYTHONHASHSEED": "6640",
}


class ModelPlugin(distributed.WorkerPlugin):
    """The scheduler sends it once to each worker, also to those that join later, and tasks only name it.

    A Python function runs in a child process for each of the worker's threads. In the worker itself, it would hold
    the GIL against the other threads and against the heartbeat, without which Dask ends a worker after `worker-ttl`.
    """

    def __init__(self, parcel: Parcel) -> None:
        self.parcel = parcel

    def setup(self, worker: Any) -> None:
        self._lock = threading.Lock()
        self._is_closed = False
        self._children: dict[int, Workers] = {}
        self._nanny_variables = _nanny_variables() if worker.nanny else []
        self._removed: dict[str, str] = {}

    def run(self, x: Array, position: int) -> Report:
        """Make one run, or one batch, for the calling thread."""
        with self._lock:
            if self._is_closed:
                raise Cancelled
            self._removed |= {name: os.environ.pop(name) for name in self._nanny_variables if name in os.environ}
            started = None if self.parcel.is_program else self._start(x, position)
        if started is None:
            return self.parcel(x, position)
        children, future = started
        wait([future])
        with self._lock:
            if self._is_closed:
                raise Cancelled
            return children.report(future, is_alone=True)

    def _start(self, x: Array, position: int) -> tuple[Workers, Future[Report]]:
        multiprocessing.current_process().daemon = False  # a nanny's worker is one, and a daemon may have no children
        children = self._children.setdefault(threading.get_ident(), Workers(self.parcel, 1))
        return children, children.submit(x, position)

    async def teardown(self, worker: Any) -> None:
        await asyncio.to_thread(self._close)

    def _close(self) -> None:
        with self._lock:
            self._is_closed = True
            os.environ.update(self._removed)
        if this_process() != self.parcel.sender:  # there, the job is shared with the other workers
            cancel(self.parcel.token)
        for children in self._children.values():
            children.close([])


def run_task(token: str, x: Array, position: int) -> Report:
    """The task that Dask is given for each run."""
    worker = distributed.get_worker()
    plugin = worker.plugins.get(token)
    if isinstance(plugin, ModelPlugin):
        with suppress(Cancelled):
            return plugin.run(x, position)
    if worker.status in (distributed.Status.closing, distributed.Status.closed):
        raise distributed.Reschedule
    raise CannotRun(f"a worker on {socket.gethostname()} does not have the model, or no longer.")


def _nanny_variables() -> list[str]:
    """Those that the nanny added. It adds them to its own environment too, but the system recalls how that began."""
    stated = set(dask.config.get("distributed.nanny.environ", {}))
    with suppress(psutil.Error):
        stated.update(psutil.Process().parent().environ())
    return [
        name for name, value in _NANNY_DEFAULTS.items() if os.environ.get(name, value) == value and name not in stated
    ]
