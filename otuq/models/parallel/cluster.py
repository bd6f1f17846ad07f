"""A Dask cluster, as the calling process sees it."""

from __future__ import annotations

import sys
import time
import uuid
from collections.abc import Collection
from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import Any

from otuq._base.errors import CannotRun
from otuq._base.progress import notice
from otuq._base.validation import Array
from otuq.models.outcomes import Failure
from otuq.models.parallel.backends import Delegated, Suspect
from otuq.models.parallel.job import Job, Parcel, Report

# A cluster is said to have no worker after this long. Dask takes 15 s to give up a lost job and ask for another.
PATIENCE_SECONDS = 60.0
_LOOKS = 12
_REGISTRATION_TRIES = 3


class Cluster(Delegated):
    """A Dask client. Its futures never say that they have started, and it tries a run again when a worker dies."""

    def __init__(self, executor: Any, parcel: Parcel, job: Job, width: int, shares: int) -> None:
        self._client = getattr(executor, "_client", executor)
        super().__init__(
            executor if isinstance(executor, Executor) else executor.get_executor(), parcel, job, width, shares
        )
        self._keys: dict[Future[Report], str] = {}
        self._is_registered = False
        self._last_look = self._last_worker = time.monotonic()
        self._is_told = False

    def _submitted(self, x: Array, position: int) -> Future[Report]:
        from otuq.models.parallel.dask_plugin import run_task

        if not self._is_registered:
            self._register()
        key, submit = f"otuq-{uuid.uuid4().hex}", self._executor.submit
        future: Future[Report] = submit(run_task, self._parcel.token, x, position, key=key, pure=False)  # type: ignore[call-arg]
        self._keys[future] = key
        return future

    def _register(self) -> None:
        from otuq.models.parallel.dask_plugin import ModelPlugin

        self._is_registered = True  # the scheduler keeps the plugin even if a worker fails to take it
        for tries_left in reversed(range(_REGISTRATION_TRIES)):
            try:
                self._client.register_plugin(ModelPlugin(self._parcel), name=self._parcel.token)
                return
            except OSError:  # a worker has just gone
                if not tries_left:
                    raise
            except ImportError as error:
                raise CannotRun(f"a worker lacks a package of this process: {error}") from None

    def report(self, future: Future[Report], is_alone: bool) -> Report:
        del self._keys[future]
        try:
            return super().report(future, is_alone)
        except sys.modules["distributed"].KilledWorker as error:
            if not is_alone:
                raise Suspect from error
            return Report(Failure("killed every worker that tried it"))

    def while_waiting(self) -> None:
        """Say so, once for each such time, when the cluster stays without workers. A queue may be long, so it waits."""
        now = time.monotonic()
        if now < self._last_look + PATIENCE_SECONDS / _LOOKS:
            return
        self._last_look = now
        if self._has_workers():
            self._last_worker = now
            self._is_told = False
        elif now > self._last_worker + PATIENCE_SECONDS and not self._is_told:
            self._is_told = True
            notice(
                f"the cluster has had no worker for {now - self._last_worker:.0f} s, and runs are waiting. If no job "
                "of it is in the queue, none will come: Dask replaces a job that has ended only after "
                "cluster.adapt(...), with processes=1, and if its worker had started, which the job's log shows."
            )

    def _has_workers(self) -> bool:
        with suppress(Exception):  # a client that has lost its scheduler cancels the runs
            return bool(self._client.nthreads())
        return False

    def withdraw(self, futures: Collection[Future[Report]]) -> None:
        running = set()
        with suppress(Exception):  # a cluster that no longer answers is running nothing for us
            running = {key for keys in self._client.call_stack().values() for key in keys}
        super().withdraw([future for future in futures if self._keys[future] not in running])

    def close(self, futures: Collection[Future[Report]]) -> None:
        super().close(futures)
        if self._is_registered:
            with suppress(Exception):
                self._client.unregister_worker_plugin(self._parcel.token)
