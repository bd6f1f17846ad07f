"""Where parallel runs are made: by any executor, or by worker processes on this machine. Workers import this too."""

from __future__ import annotations

import os
import re
import signal
import sys
import threading
import time
from collections.abc import Collection
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import psutil

from otuq._base.errors import CannotRun, InputError, ModelError
from otuq._base.validation import Array, shown
from otuq.models.external.process import SHUTDOWN_SECONDS, SHUTDOWN_SIGNALS, Cancelled, kill_process_tree, watchdog
from otuq.models.outcomes import Failure, TaskResult
from otuq.models.parallel.job import PackedJob

# An executor does not say how many workers it has, and a cluster grows with the runs that wait. So it is given this
# many tasks at a time. A choice, not tuned.
_QUEUED_TASKS = 1000
# An executor gets a vectorised batch in at least this many tasks. A choice, not tuned.
_FEWEST_SPLITS = 8
# How often a worker looks whether its parent is alive. A choice, not tuned.
_PARENT_POLL_SECONDS = 0.2

_BROKEN_EXECUTOR = (
    "a worker of the executor has died, and the executor with it, so the run at fault is not known. With workers=N in "
    "its place, that is one failed run, and the others go on."
)


class WorkerLost(Exception):
    """A worker died while it held this run, and perhaps others. Rerunning it alone shows whether it is at fault."""


class Backend:
    """Takes up to `capacity` tasks at a time, and should get a vectorised batch in `splits` tasks."""

    capacity: int
    splits: int

    def submit(self, x: Array, position: int) -> Future[TaskResult]:
        """Start one run, or one batch. `position` is that of its first run in the call."""
        raise NotImplementedError

    def result(self, future: Future[TaskResult], was_alone: bool) -> TaskResult:
        """The result of a finished task. With `was_alone`, no other task ran at the same time."""
        raise NotImplementedError

    def while_waiting(self) -> None:
        """Called several times a second while no task ends."""

    def withdraw(self, futures: Collection[Future[TaskResult]]) -> None:
        """Cancel those of these tasks that have not started."""

    def close(self, futures: Collection[Future[TaskResult]]) -> None:
        """End these tasks, started or not, and release the workers."""


class ExecutorBackend(Backend):
    """A `concurrent.futures.Executor`, which is left open. `workers` above 1 limits the tasks that it holds."""

    def __init__(self, executor: Executor, job: PackedJob, workers: int) -> None:
        self._executor = executor
        self._job = job
        self.capacity = workers if workers > 1 else _QUEUED_TASKS
        self.splits = workers if workers > 1 else max(os.cpu_count() or 1, _FEWEST_SPLITS)

    def submit(self, x: Array, position: int) -> Future[TaskResult]:
        try:
            return self._send(x, position)
        except BrokenExecutor as error:
            raise ModelError(_BROKEN_EXECUTOR) from error
        except Exception as error:
            raise CannotRun(f"the executor takes no runs: {error}.") from error

    def _send(self, x: Array, position: int) -> Future[TaskResult]:
        return self._executor.submit(self._job, x, position)

    def result(self, future: Future[TaskResult], was_alone: bool) -> TaskResult:
        try:
            return future.result()
        except BrokenExecutor as error:
            raise ModelError(_BROKEN_EXECUTOR) from error
        except (CancelledError, Cancelled) as error:
            raise CannotRun("the executor has cancelled a run: it was shut down, or has lost its cluster.") from error

    def withdraw(self, futures: Collection[Future[TaskResult]]) -> None:
        for future in futures:
            future.cancel()

    def close(self, futures: Collection[Future[TaskResult]]) -> None:
        for future in futures:
            future.cancel()
        self._job.cancel()


def checked_executor(executor: Any) -> Any:
    """`executor`, which is None, a Dask client, or has the `submit` of `concurrent.futures`."""
    # Importing dask-jobqueue turns Ctrl-C into `sys.exit()`, which would pass for success, or for a failed run.
    is_replaced = getattr(signal.getsignal(signal.SIGINT), "__module__", "") == "dask_jobqueue.runner"
    if is_replaced and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if executor is None or (not isinstance(executor, type) and callable(getattr(executor, "submit", None))):
        return executor
    advice = " For a Dask cluster, give its get_client()." if hasattr(executor, "get_client") else ""
    raise InputError(f"executor must be a concurrent.futures.Executor or a Dask client, got {shown(executor)}.{advice}")


def is_dask(executor: object) -> bool:
    """Whether this is a Dask client, or the executor of one."""
    dask = sys.modules.get("distributed")
    return dask is not None and isinstance(getattr(executor, "_client", executor), dask.Client)


class ProcessBackend(Backend):
    """Processes on this machine, started as needed. Each is a loky pool of one, so that a death costs one run only."""

    def __init__(self, job: PackedJob, workers: int) -> None:
        self._job = job
        self.capacity = self.splits = workers
        self._idle: list[_WorkerProcess] = []
        self._busy: dict[Future[TaskResult], _WorkerProcess] = {}

    def submit(self, x: Array, position: int) -> Future[TaskResult]:
        while True:
            is_new = not self._idle
            try:
                worker = _WorkerProcess(self._job) if is_new else self._idle.pop()
                future: Future[TaskResult] = worker.pool.submit(_run_job, x, position)
            except (BrokenExecutor, OSError, AssertionError) as error:
                if is_new:
                    raise CannotRun(f"a worker process cannot be started: {error}") from error
                worker.close(is_busy=False)  # it died between two runs
            else:
                self._busy[future] = worker
                return future

    def result(self, future: Future[TaskResult], was_alone: bool) -> TaskResult:
        worker = self._busy.pop(future)
        if not isinstance(future.exception(), BrokenExecutor):
            self._idle.append(worker)
            return future.result()
        worker.close(is_busy=False)
        cause = re.search(r"exit codes of the workers are \{(.*)\}", str(future.exception()))
        how = f" ({cause[1]})" if cause else ""
        if worker.pid.exception() is not None:
            raise CannotRun(f"a worker process died while it loaded the model{how}.")
        with suppress(OSError, AttributeError):
            os.killpg(worker.pid.result(), signal.SIGKILL)  # the programs that the worker had started
        if any(name in how for name in SHUTDOWN_SIGNALS):
            time.sleep(SHUTDOWN_SECONDS)  # so that the end of a batch job is not stored as a failure of the model
        return TaskResult(Failure(f"killed its worker process{how}"))

    def close(self, futures: Collection[Future[TaskResult]]) -> None:
        if workers := [*self._idle, *self._busy.values()]:
            with ThreadPoolExecutor(len(workers)) as closers:
                list(closers.map(lambda worker: worker.close(is_busy=worker not in self._idle), workers))


class _WorkerProcess:
    """One worker, as its parent sees it. Its `pid` is known once it has loaded the job."""

    def __init__(self, job: PackedJob) -> None:
        import loky

        self._stack = ExitStack()
        # The worker's own watch on its parent cannot run while compiled code holds the interpreter.
        watch_group = self._stack.enter_context(watchdog())
        self.pool = loky.ProcessPoolExecutor(1, initializer=_initialize_worker, initargs=(job, os.getpid()))
        self.pid: Future[int] = self.pool.submit(_load_job)
        self.pid.add_done_callback(lambda pid: pid.exception() or watch_group(pid.result()))

    def close(self, is_busy: bool) -> None:
        with self._stack:
            if is_busy and self.pid.done() and self.pid.exception() is None:
                kill_process_tree(self.pid.result())
            self.pool.shutdown(kill_workers=is_busy)


# The rest runs inside a worker, which is sent its one job once.
_worker_job: list[PackedJob] = []


def _initialize_worker(job: PackedJob, parent: int) -> None:
    _worker_job.append(job)
    if os.name == "posix":
        os.setsid()  # out of the reach of the terminal's Ctrl-C, which would pass for a crash of the model
        # A program that the model starts would hold this worker's pipes open, and so hide its death.
        with suppress(OSError):
            for entry in list(Path("/dev/fd").iterdir()):
                with suppress(OSError):
                    os.set_inheritable(int(entry.name), entry.name in ("0", "1", "2"))
    threading.Thread(target=_exit_with_parent, args=(parent,), daemon=True).start()


def _exit_with_parent(parent: int) -> None:
    while os.getppid() == parent if os.name == "posix" else psutil.pid_exists(parent):
        time.sleep(_PARENT_POLL_SECONDS)
    if os.name == "posix":
        os.killpg(0, signal.SIGKILL)
    os._exit(1)


def _load_job() -> int:
    _worker_job[0].unpacked()
    return os.getpid()


def _run_job(x: Array, position: int) -> TaskResult:
    return _worker_job[0](x, position)
