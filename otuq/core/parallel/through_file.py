"""A large model for an executor of processes, which has no way to send something once: it goes through a file."""

from __future__ import annotations

import dataclasses
import tempfile
from collections.abc import Collection, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from otuq.core.checks import Array
from otuq.core.parallel.backends import Delegated
from otuq.core.parallel.job import Job, OutOfReach, Parcel, Report

# A smaller model costs less to send with each run than the run's own round trip does.
_LARGE_BYTES = 100_000


@contextmanager
def model_file(parcel: Parcel, executor: Executor) -> Iterator[str | None]:
    """The file of a large model, if it can be written. Other machines see the current folder, not the temporary one."""
    with ExitStack() as stack:
        file = None
        if len(parcel.content) >= _LARGE_BYTES:
            place = None if isinstance(executor, ProcessPoolExecutor) else parcel.folder
            with suppress(OSError):
                folder = tempfile.TemporaryDirectory(prefix=".otuq-", dir=place, ignore_cleanup_errors=True)
                path = Path(stack.enter_context(folder), "model.pickle")
                path.write_bytes(parcel.content)
                file = str(path)
        yield file


class ThroughFile(Delegated):
    """Tasks only name the `file`. Once a worker cannot read it, they carry the model after all."""

    def __init__(self, executor: Executor, parcel: Parcel, job: Job, width: int, shares: int, file: str) -> None:
        super().__init__(executor, parcel, job, width, shares)
        self._sent_parcel = dataclasses.replace(parcel, content=b"", file=file)
        # For each future that was handed out, the executor's latest one.
        self._sent: dict[Future[Report], Future[Report]] = {}

    def _submitted(self, x: Array, position: int) -> Future[Report]:
        future: Future[Report] = Future()
        self._send(future, x, position)
        return future

    def _send(self, future: Future[Report], x: Array, position: int) -> None:
        sent = self._sent[future] = self._executor.submit(self._sent_parcel, x, position)
        sent.add_done_callback(lambda _: self._pass_on(sent, future, x, position))

    def _pass_on(self, sent: Future[Report], future: Future[Report], x: Array, position: int) -> None:
        del self._sent[future]
        try:
            if sent.cancelled() or self._job.cancelled.is_set():
                future.cancel()
                future.set_running_or_notify_cancel()
            elif isinstance(sent.exception(), OutOfReach):
                self._sent_parcel = self._parcel
                self._send(future, x, position)
            else:
                future.set_result(sent.result())
        except BaseException as error:  # a worker's Ctrl-C too, for the calling thread to raise
            future.set_exception(error)

    def withdraw(self, futures: Collection[Future[Report]]) -> None:
        super().withdraw([sent for sent in map(self._sent.get, futures) if sent is not None])

    def close(self, futures: Collection[Future[Report]]) -> None:
        self._job.cancelled.set()
        self.withdraw(futures)
