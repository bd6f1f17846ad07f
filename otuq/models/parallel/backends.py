"""The ways to have runs made: here and now, or by any executor."""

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

import loky
import psutil

from otuq._base.errors import CannotRun, InputError, ModelError
from otuq._base.validation import Array, shown
from otuq.models.external.process import FROM_OUTSIDE, LAST_WORDS_SECONDS, Cancelled, end_family, warden
from otuq.models.outcomes import Failure
from otuq.models.parallel.job import Job, Parcel, Report


class Suspect(Exception):
    """Workers died while they held this run, and perhaps others. Alone, it would show whether it is at fault."""


class Backend:
    """Takes up to `width` tasks at a time, and should get a vectorised batch in `shares` of them."""

    width = shares = 1

    def submit(self, x: Array, position: int) -> Future[Report]:
        """Start one run, or one batch. `position` is that of its first run in the call."""
        raise NotImplementedError

    def report(self, future: Future[Report], is_alone: bool) -> Report:
        """The report of a task that has ended."""
        return future.result()

    def while_waiting(self) -> None:
        """Called several times a second while no task ends."""

    def withdraw(self, futures: Collection[Future[Report]]) -> None:
        """Cancel those of these tasks that have not started."""

    def close(self, futures: Collection[Future[Report]]) -> None:
        """End these tasks, started or not, and let go of the workers."""


class Inline(Backend):
    """The calling thread."""

    def __init__(self, job: Job) -> None:
        self._job = job

    def submit(self, x: Array, position: int) -> Future[Report]:
        future: Future[Report] = Future()
        future.set_result(self._job.alone(x, position))
        return future


class Delegated(Backend):
    """A `concurrent.futures.Executor`, which is left open."""

    def __init__(self, executor: Executor, parcel: Parcel, job: Job, width: int, shares: int) -> None:
        self._executor, self._parcel, self._job, self.width, self.shares = executor, parcel, job, width, shares

    def submit(self, x: Array, position: int) -> Future[Report]:
        try:
            return self._submitted(x, position)
        except BrokenExecutor as error:
            raise _broken() from error
        except Exception as error:
            raise CannotRun(f"the executor takes no runs: {error}.") from error

    def _submitted(self, x: Array, position: int) -> Future[Report]:
        return self._executor.submit(self._parcel, x, position)

    def report(self, future: Future[Report], is_alone: bool) -> Report:
        try:
            return future.result()
        except BrokenExecutor as error:
            raise _broken() from error
        except (CancelledError, Cancelled) as error:
            raise CannotRun("the executor has cancelled a run: it was shut down, or has lost its cluster.") from error

    def withdraw(self, futures: Collection[Future[Report]]) -> None:
        for future in futures:
            future.cancel()

    def close(self, futures: Collection[Future[Report]]) -> None:
        for future in futures:
            future.cancel()
        self._job.cancelled.set()


def _broken() -> ModelError:
    return ModelError(
        "a worker of the executor has died, and the executor with it, so the run at fault is not known. With "
        "workers=N in its place, that is one failed run, and the others go on."
    )


def is_dask(executor: object) -> bool:
    """Whether this is a Dask client, or the executor of one."""
    dask = sys.modules.get("distributed")
    return dask is not None and isinstance(getattr(executor, "_client", executor), dask.Client)


def _take_back_ctrl_c() -> None:
    """Importing dask-jobqueue turns Ctrl-C into `sys.exit()`, which would pass for success, or for a failed run."""
    is_taken = getattr(signal.getsignal(signal.SIGINT), "__module__", "") == "dask_jobqueue.runner"
    if is_taken and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, signal.default_int_handler)


def checked_executor(executor: Any) -> Any:
    """`executor`, which is None, a Dask client, or has the `submit` of `concurrent.futures`."""
    _take_back_ctrl_c()
    if executor is None or (not isinstance(executor, type) and callable(getattr(executor, "submit", None))):
        return executor
    advice = " For a Dask cluster, give its get_client()." * hasattr(executor, "get_client")
    raise InputError(f"executor must be a concurrent.futures.Executor or a Dask client, got {shown(executor)}.{advice}")


# MERGED Worker processes on this machine. Each is a loky pool of one, so that a death costs one run, and no other.

_WATCH_SECONDS = 0.2
_LAST_STANDARD_STREAM = 2
# In a worker: its one parcel, which is sent once.
_parcels: list[Parcel] = []


def _settle_in(parcel: Parcel, parent: int) -> None:
    _parcels.append(parcel)
    if os.name == "posix":
        os.setsid()  # out of the reach of the terminal's Ctrl-C, which would pass for a crash of the model
        _keep_pipes_from_children()
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()


def _keep_pipes_from_children() -> None:
    """A program that the model starts would hold them open, and so hide this worker's death."""
    with suppress(OSError):
        for descriptor in (int(entry.name) for entry in list(Path("/dev/fd").iterdir())):
            with suppress(OSError):
                os.set_inheritable(descriptor, descriptor <= _LAST_STANDARD_STREAM)


def _follow(parent: int) -> None:
    """End with the parent, however it ends."""
    while os.getppid() == parent if os.name == "posix" else psutil.pid_exists(parent):
        time.sleep(_WATCH_SECONDS)
    if os.name == "posix":
        os.killpg(0, signal.SIGKILL)
    os._exit(1)


def _load() -> int:
    _parcels[0].opened()
    return os.getpid()


def _run(x: Array, position: int) -> Report:
    return _parcels[0](x, position)


class _Worker:
    def __init__(self, parcel: Parcel) -> None:
        self._watch = ExitStack()
        guard = self._watch.enter_context(warden())  # `_follow` cannot run while compiled code holds the interpreter
        self.pool = loky.ProcessPoolExecutor(1, initializer=_settle_in, initargs=(parcel, os.getpid()))
        self.loaded: Future[int] = self.pool.submit(_load)
        self.loaded.add_done_callback(lambda loaded: loaded.exception() or guard(loaded.result()))
        self.is_busy = False

    def close(self) -> None:
        with self._watch:
            if self.is_busy and self.loaded.done() and self.loaded.exception() is None:
                end_family(self.loaded.result())
            self.pool.shutdown(kill_workers=self.is_busy)


class Workers(Backend):
    """Up to `width` processes, each started when it is first needed."""

    def __init__(self, parcel: Parcel, width: int) -> None:
        self._parcel, self.width, self.shares = parcel, width, width
        self._idle: list[_Worker] = []
        self._busy: dict[Future[Report], _Worker] = {}

    def submit(self, x: Array, position: int) -> Future[Report]:
        while True:
            is_new = not self._idle
            try:
                worker = _Worker(self._parcel) if is_new else self._idle.pop()
                future: Future[Report] = worker.pool.submit(_run, x, position)
            except (BrokenExecutor, OSError, AssertionError) as error:
                if is_new:
                    raise CannotRun(f"a worker process cannot be started: {error}") from error
                worker.close()  # it died between two runs
            else:
                self._busy[future], worker.is_busy = worker, True
                return future

    def report(self, future: Future[Report], is_alone: bool) -> Report:
        worker = self._busy.pop(future)
        worker.is_busy = False
        if not isinstance(death := future.exception(), BrokenExecutor):
            self._idle.append(worker)
            return future.result()
        worker.close()
        cause = re.search(r"exit codes of the workers are \{(.*)\}", str(death))
        how = f" ({cause[1]})" if cause else ""
        if worker.loaded.exception() is not None:
            raise CannotRun(f"a worker process died while it loaded the model{how}.")
        with suppress(OSError, AttributeError):
            os.killpg(worker.loaded.result(), signal.SIGKILL)  # what it had started
        if any(name in how for name in FROM_OUTSIDE):
            time.sleep(LAST_WORDS_SECONDS)  # so that the end of a job is not stored as a failure of the model
        return Report(Failure(f"killed its worker process{how}"))

    def close(self, futures: Collection[Future[Report]]) -> None:
        if workers := [*self._idle, *self._busy.values()]:
            with ThreadPoolExecutor(len(workers)) as closers:
                list(closers.map(_Worker.close, workers))
