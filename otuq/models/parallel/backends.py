"""The ways to have runs made: here and now, or by any executor."""

from __future__ import annotations

import signal
import sys
import threading
from collections.abc import Collection
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any

from otuq._base.errors import CannotRun, InputError, ModelError
from otuq._base.validation import Array, shown
from otuq.models.external.process import Cancelled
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
