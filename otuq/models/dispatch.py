"""Runs that are looked up in a store, shared out among workers, or tried again.

They end in any order, and are stored as they do. They are handed on in the order of the rows.
"""

from __future__ import annotations

import itertools
import math
import queue
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from otuq._base.validation import Array
from otuq.models.direct import Setting, Source, repeated_batches
from otuq.models.outcomes import Attempt, Failure, Parts
from otuq.models.parallel.backends import Backend, Suspect
from otuq.models.parallel.job import Report

if TYPE_CHECKING:
    from otuq.models.store.cache import Ledger

_POLL_SECONDS = 0.1
# A further attempt gets other noise: that of a position which no call reaches.
_RETRY_SHIFT = 2**27 + 1


class _Task(NamedTuple):
    """Rows for one call of the model. One that `is_alone` is run while no other is."""

    start: int
    stop: int
    failures: int = 0
    is_new: bool = True
    is_alone: bool = False


class Dispatcher(Source):
    """`open_backend` is called when the first run has to be made, so a replay starts no worker."""

    def __init__(
        self, setting: Setting, open_backend: Callable[[], Backend], ledger: Ledger | None, retries: int
    ) -> None:
        super().__init__(setting)
        self._open_backend, self._ledger, self._retries = open_backend, ledger, retries
        self._backend: Backend | None = None
        self._doubt, self._searched, self._checks = "", 0, 0
        self._x, self._offset, self._end = np.empty((0, 0)), 0, 0
        self._ready: dict[int, Attempt] = {}
        self._waiting: deque[_Task] = deque()
        self._deferred: list[_Task] = []
        self._flying: dict[Future[Report], _Task] = {}
        self._landed: queue.SimpleQueue[Future[Report]] = queue.SimpleQueue()

    @property
    def warnings(self) -> list[str]:
        doubt = f"the same seed gives other noise with other workers, since the model draws {self._doubt}."
        found = repeated_batches(self._searched, "which new_calls counts") + [doubt] * bool(self._doubt)
        return found + (self._ledger.warnings if self._ledger else [])

    def attempts(self, x: Array, start: int) -> Iterator[Attempt]:
        self._x, self._offset, self._end, self._ready = x, self.counts.calls - start, len(x), {}
        missing: Sequence[int] = range(start, len(x))
        echoes: set[int] = set()
        has_short_tasks = self._setting.adapter.takes_batches and self._setting.reader.outputs is None
        if self._ledger is not None:
            stored, missing = self._ledger.open_batch(x, start)
            self._settle(stored)
            echoes = self._ledger.echoes(missing)
        if missing := [row for row in missing if row < self._end and row not in echoes]:
            if self._ledger is not None:
                self._ledger.before_runs(missing)
            self._backend = self._backend or self._open_backend()
            self._waiting = deque(self._tasks(missing, self._backend.shares))
        while start < len(x):
            if self._ledger is not None and start in echoes:  # the runs that they repeat have ended by now
                stored, missing = self._ledger.read_echoes(start, echoes)
                self._settle(stored)
                self._waiting.extend(_Task(row, row + 1) for row in missing)
            if (attempt := self._ready.pop(start, None)) is None:
                self._advance()
                continue
            self.counts.calls, start = self.counts.calls + attempt.rows.stop - start, attempt.rows.stop
            yield attempt
            if has_short_tasks and self._setting.reader.outputs is not None:
                has_short_tasks = False
                self._lengthen_tasks()
        if self._ledger is not None:
            self._ledger.close_batch(self.rerun)

    def rerun(self, row: Array) -> Report:
        """A run that checks a stored one. It counts among `new_calls` alone, and has noise of its own."""
        self._backend = self._backend or self._open_backend()
        for _ in range(self._retries + 1):
            self._count_new(1)
            self._checks += 1
            future = self._backend.submit(row[None] if self._setting.adapter.takes_batches else row, -self._checks)
            self._flying[future] = _Task(0, 1)  # so that Ctrl-C ends it
            while not wait([future], _POLL_SECONDS).done:
                self._backend.while_waiting()
            del self._flying[future]
            if not isinstance((report := self._backend.report(future, True)).outcome, Failure):
                break
        return report

    def finish(self) -> None:
        self._stop_after(-1)
        while self._flying:
            with suppress(Exception):  # the first error is the one to tell
                self._collect(_POLL_SECONDS)

    def leftovers(self) -> list[Attempt]:
        while not self._landed.empty():
            with suppress(Exception, KeyboardInterrupt):  # an executor's workers get the Ctrl-C too
                self._collect(0)
        found, self._ready = [self._ready[row] for row in sorted(self._ready)], {}
        self.counts.calls += sum(attempt.rows.stop - attempt.rows.start for attempt in found)
        return found

    def close(self) -> None:
        """End whatever is still running."""
        if self._backend is not None:
            self._backend.close(list(self._flying))

    def _tasks(self, rows: list[int], shares: int) -> Iterator[_Task]:
        size = (
            min(self._batch_rows(self._x), math.ceil(len(rows) / shares)) if self._setting.adapter.takes_batches else 1
        )
        for _, stretch in itertools.groupby(enumerate(rows), lambda pair: pair[1] - pair[0]):
            members = [row for _, row in stretch]
            first, stop = members[0], members[-1] + 1
            yield from (_Task(row, min(row + size, stop)) for row in range(first, stop, size))

    def _lengthen_tasks(self) -> None:
        """Cut the new rows that wait into tasks again, now that the number of outputs tells how many fit in one."""
        if rows := [row for task in self._waiting if task.is_new for row in range(task.start, task.stop)]:
            assert self._backend is not None
            again = [task for task in self._waiting if not task.is_new]
            self._waiting = deque([*again, *self._tasks(rows, self._backend.shares)])

    def _advance(self) -> None:
        """Take in a run that has ended, or else start one, or else wait."""
        assert self._backend is not None
        has_room = len(self._flying) < self._backend.width and not (
            self._flying and self._waiting and (self._waiting[0].is_alone or next(iter(self._flying.values())).is_alone)
        )
        if self._landed.empty() and self._waiting and has_room:
            self._start(self._waiting.popleft(), self._backend)
        elif not self._collect(_POLL_SECONDS):
            self._waiting.extendleft(reversed(self._deferred))
            self._deferred = []
            self._backend.while_waiting()

    def _start(self, task: _Task, backend: Backend) -> None:
        if task.start > self._end:
            return
        if self._ledger is not None and task.is_new and not self._setting.adapter.takes_batches:
            if not self._ledger.claim(task.start):
                self._deferred.append(task)
                return
            if stored := self._ledger.look_again(task.start):
                self._settle(stored)
                return
        self._count_new(task.stop - task.start)
        rows = slice(task.start, task.stop) if self._setting.adapter.takes_batches else task.start
        future = backend.submit(self._x[rows], self._offset + task.start + task.failures * _RETRY_SHIFT)
        self._flying[future] = task
        future.add_done_callback(self._landed.put)

    def _collect(self, patience: float) -> bool:
        """Take in one task that has ended. Say whether there was one."""
        assert self._backend is not None
        try:
            future = self._landed.get(timeout=patience)
        except queue.Empty:
            return False
        task = self._flying.pop(future)
        if future.cancelled() and task.start > self._end:
            self._count_new(task.start - task.stop)
            return True
        try:
            report = self._backend.report(future, task.is_alone)
        except Suspect:
            self._waiting.append(task._replace(is_new=False, is_alone=True))
            return True
        self._doubt = self._doubt or report.doubt
        whole = Attempt(slice(task.start, task.stop), report.outcome)
        attempts = _stretches(task, report.outcome) if self._setting.adapter.takes_batches else [whole]
        ended = [attempt for attempt in attempts if not self._is_tried_again(task, attempt)]
        try:
            if self._ledger is not None:
                ended = self._ledger.record(ended, report.files)
        finally:
            self._settle(ended)
        return True

    def _is_tried_again(self, task: _Task, attempt: Attempt) -> bool:
        if not isinstance(attempt.outcome, Failure):
            return False
        rows = range(attempt.rows.start, attempt.rows.stop)
        if task.failures < self._retries:
            again = [task._replace(start=row, stop=row + 1, failures=task.failures + 1, is_new=False) for row in rows]
        elif attempt.outcome.is_shared and not self._setting.stops_at_failure:
            again = [task._replace(start=row, stop=row + 1, is_new=False) for row in rows]
            self._searched += len(rows)
        else:
            return False
        self._waiting.extendleft(reversed(again))
        return True

    def _settle(self, attempts: list[Attempt]) -> None:
        for attempt in attempts:
            self._ready[attempt.rows.start] = attempt
            self._setting.progress.update(attempt.rows.stop - attempt.rows.start)
            if isinstance(attempt.outcome, Failure) and self._setting.stops_at_failure:
                self._stop_after(attempt.rows.start)

    def _stop_after(self, row: int) -> None:
        """The rows before a failure are still made: the error is about the first, whatever the workers."""
        if row < self._end:
            self._end = row
            if later := [future for future, task in self._flying.items() if task.start > row]:
                assert self._backend is not None
                self._backend.withdraw(later)


def _stretches(task: _Task, outcome: Parts | Failure) -> Iterator[Attempt]:
    """The outcome of a batch, with each row that is not finite as a failure of its own."""
    size = task.stop - task.start
    if isinstance(outcome, Failure):
        yield Attempt(slice(task.start, task.stop), outcome)
        return
    values = np.hstack(list(outcome.values()))
    start = 0
    for bad in [*np.flatnonzero(~np.isfinite(values).all(axis=1)).tolist(), size]:
        if start < bad:
            yield Attempt(
                slice(task.start + start, task.start + bad), {name: part[start:bad] for name, part in outcome.items()}
            )
        if bad < size:
            value = values[bad][~np.isfinite(values[bad])][0]
            yield Attempt(slice(task.start + bad, task.start + bad + 1), Failure(f"returned {value}"))
        start = bad + 1
