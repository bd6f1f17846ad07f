"""The ways to have runs made: here and now, by any executor, or by a Dask cluster."""

from __future__ import annotations

import sys
import uuid
from collections.abc import Collection
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import suppress
from typing import Any

from otuq.core.checks import Array, shown
from otuq.core.errors import CannotRun, InputError, ModelError
from otuq.core.external.process import Cancelled
from otuq.core.models.outcomes import Failure
from otuq.core.parallel.job import Job, Parcel, Report, cancel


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


class Cluster(Delegated):
    """A Dask client. Its futures never say that they have started, and it tries a run again when a worker dies."""

    def __init__(self, executor: Any, parcel: Parcel, job: Job, width: int, shares: int) -> None:
        self._client = getattr(executor, "_client", executor)
        super().__init__(
            executor if isinstance(executor, Executor) else executor.get_executor(), parcel, job, width, shares
        )
        self._keys: dict[Future[Report], str] = {}

    def _submitted(self, x: Array, position: int) -> Future[Report]:
        key, submit = f"otuq-{uuid.uuid4().hex}", self._executor.submit
        future: Future[Report] = submit(self._parcel, x, position, key=key, pure=False)  # type: ignore[call-arg]
        self._keys[future] = key
        return future

    def report(self, future: Future[Report], is_alone: bool) -> Report:
        del self._keys[future]
        try:
            return super().report(future, is_alone)
        except sys.modules["distributed"].KilledWorker as error:
            if not is_alone:
                raise Suspect from error
            return Report(Failure("killed every worker that tried it"))

    def withdraw(self, futures: Collection[Future[Report]]) -> None:
        running = set()
        with suppress(Exception):  # a cluster that no longer answers is running nothing for us
            running = {key for keys in self._client.call_stack().values() for key in keys}
        super().withdraw([future for future in futures if self._keys[future] not in running])

    def close(self, futures: Collection[Future[Report]]) -> None:
        super().close(futures)
        if futures:
            with suppress(Exception):
                self._client.run(cancel, self._parcel.token)


def is_dask(executor: object) -> bool:
    """Whether this is a Dask client, or the executor of one."""
    dask = sys.modules.get("distributed")
    return dask is not None and isinstance(getattr(executor, "_client", executor), dask.Client)


def checked_executor(executor: Any) -> Any:
    """`executor`, which is None, a Dask client, or has the `submit` of `concurrent.futures`."""
    if executor is None or (not isinstance(executor, type) and callable(getattr(executor, "submit", None))):
        return executor
    advice = " For a Dask cluster, give its get_client()." * hasattr(executor, "get_client")
    raise InputError(f"executor must be a concurrent.futures.Executor or a Dask client, got {shown(executor)}.{advice}")
