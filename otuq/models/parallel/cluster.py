"""Runs on a Dask cluster: the backend here, and a plugin on each worker. It is imported only for such a cluster."""

from __future__ import annotations

import asyncio
import multiprocessing
import os
import socket
import threading
import time
import uuid
from collections.abc import Collection
from concurrent.futures import Executor, Future, wait
from contextlib import suppress
from typing import Any

import dask.config
import distributed
import psutil

from otuq._base.errors import CannotRun
from otuq._base.progress import notice
from otuq._base.validation import Array
from otuq.models.external.process import Cancelled
from otuq.models.outcomes import Failure, TaskResult
from otuq.models.parallel.backends import ExecutorBackend, ProcessBackend, WorkerLost
from otuq.models.parallel.job import PackedJob, this_process

# A cluster is said to have no worker after this long. Dask takes 15 s to give up a lost job and ask for another.
NO_WORKER_SECONDS = 60.0
# How often the scheduler is asked for its workers in that time. A choice, not tuned.
_WORKER_CHECKS = 12
# Registering the plugin fails if a worker leaves meanwhile. A choice, not tuned.
_REGISTRATION_TRIES = 3
# The variables that a nanny, Dask's supervisor of a worker, sets by default: `pre-spawn-environ` in distributed.yaml.
_NANNY_DEFAULTS = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_TRIM_THRESHOLD_": "65536",
    "PYTHONHASHSEED": "6640",
}


class DaskBackend(ExecutorBackend):
    """A Dask client. Its futures never say that they have started, and it tries a run again when a worker dies."""

    def __init__(self, executor: Any, job: PackedJob, workers: int) -> None:
        super().__init__(executor if isinstance(executor, Executor) else executor.get_executor(), job, workers)
        self._client = getattr(executor, "_client", executor)
        self._keys: dict[Future[TaskResult], str] = {}
        self._is_registered = False
        self._last_check = self._last_worker = time.monotonic()
        self._has_warned = False

    def _send(self, x: Array, position: int) -> Future[TaskResult]:
        if not self._is_registered:
            self._register()
        key = f"otuq-{uuid.uuid4().hex}"
        options: dict[str, Any] = {"key": key, "pure": False}
        future = self._executor.submit(_run_task, self._job.token, x, position, **options)
        self._keys[future] = key
        return future

    def _register(self) -> None:
        self._is_registered = True  # the scheduler keeps the plugin even if a worker fails to take it
        for tries_left in reversed(range(_REGISTRATION_TRIES)):
            try:
                self._client.register_plugin(_ModelPlugin(self._job), name=self._job.token)
                return
            except OSError:
                if not tries_left:
                    raise
            except ImportError as error:
                raise CannotRun(f"a worker lacks a package of this process: {error}") from None

    def result(self, future: Future[TaskResult], was_alone: bool) -> TaskResult:
        del self._keys[future]
        try:
            return super().result(future, was_alone)
        except distributed.KilledWorker as error:
            if not was_alone:
                raise WorkerLost from error
            return TaskResult(Failure("killed every worker that tried it"))

    def while_waiting(self) -> None:
        """Give one notice for each long spell without workers, and keep waiting: the job queue may be long."""
        now = time.monotonic()
        if now < self._last_check + NO_WORKER_SECONDS / _WORKER_CHECKS:
            return
        self._last_check = now
        with suppress(Exception):  # a client that has lost its scheduler cancels the runs
            if self._client.nthreads():
                self._last_worker = now
                self._has_warned = False
        if now > self._last_worker + NO_WORKER_SECONDS and not self._has_warned:
            self._has_warned = True
            notice(
                f"the cluster has had no worker for {now - self._last_worker:.0f} s, and runs are waiting. If no job "
                "of it is in the queue, none will come: Dask replaces a job that has ended only after "
                "cluster.adapt(...), with processes=1, and if its worker had started, which the job's log shows."
            )

    def withdraw(self, futures: Collection[Future[TaskResult]]) -> None:
        running = set()
        with suppress(Exception):  # a cluster that does not answer is running nothing for this call
            running = {key for keys in self._client.call_stack().values() for key in keys}
        super().withdraw([future for future in futures if self._keys[future] not in running])

    def close(self, futures: Collection[Future[TaskResult]]) -> None:
        super().close(futures)
        if self._is_registered:
            with suppress(Exception):
                self._client.unregister_worker_plugin(self._job.token)


class _ModelPlugin(distributed.WorkerPlugin):
    """The scheduler sends it once to each worker, also to those that join later, and tasks only name it.

    A Python function runs in a child process for each of the worker's threads. In the worker itself, it would hold
    the GIL against the other threads and against the heartbeat, without which Dask ends a worker after `worker-ttl`.
    """

    def __init__(self, job: PackedJob) -> None:
        self._job = job

    def setup(self, worker: Any) -> None:
        self._lock = threading.Lock()
        self._is_closed = False
        self._children: dict[int, ProcessBackend] = {}
        self._nanny_variables = _nanny_variables() if worker.nanny else []
        self._removed: dict[str, str] = {}

    def run(self, x: Array, position: int) -> TaskResult:
        """Make one run, or one batch, for the calling thread."""
        is_program = self._job.seeds is None  # an external program: Python only waits for it, so a thread will do
        with self._lock:
            if self._is_closed:
                raise Cancelled
            self._removed |= {name: os.environ.pop(name) for name in self._nanny_variables if name in os.environ}
            if not is_program:
                multiprocessing.current_process().daemon = False  # a daemon, as under a nanny, may have no children
                child = self._children.setdefault(threading.get_ident(), ProcessBackend(self._job, 1))
                future = child.submit(x, position)
        if is_program:
            return self._job(x, position)
        wait([future])
        with self._lock:
            if self._is_closed:
                raise Cancelled
            return child.result(future, was_alone=True)

    async def teardown(self, worker: Any) -> None:
        await asyncio.to_thread(self._close)

    def _close(self) -> None:
        with self._lock:
            self._is_closed = True
            os.environ.update(self._removed)
        if this_process() != self._job.sender:  # there, the job is shared with the other workers
            self._job.cancel()
        for child in self._children.values():
            child.close([])


def _run_task(token: str, x: Array, position: int) -> TaskResult:
    worker = distributed.get_worker()
    plugin = worker.plugins.get(token)
    if isinstance(plugin, _ModelPlugin):
        with suppress(Cancelled):
            return plugin.run(x, position)
    if worker.status in (distributed.Status.closing, distributed.Status.closed):
        raise distributed.Reschedule
    raise CannotRun(f"a worker on {socket.gethostname()} does not have the model, or no longer.")


def _nanny_variables() -> list[str]:
    """The variables that the nanny added. It sets them in its own environment too, but psutil reads the initial one."""
    stated = set(dask.config.get("distributed.nanny.environ", {}))
    with suppress(psutil.Error):
        stated.update(psutil.Process().parent().environ())
    return [
        name for name, value in _NANNY_DEFAULTS.items() if os.environ.get(name, value) == value and name not in stated
    ]
