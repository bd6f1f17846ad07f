"""`Dispatcher`: gets the outcome of each run from the store, or has it made here or by workers, and retries failures.

Runs end in any order, and are stored as they do. They are handed on in the order of the rows, so nothing above this
module depends on where and when they were made.
"""

from __future__ import annotations

import itertools
import math
import queue
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from otuq._base.progress import Progress
from otuq._base.validation import Array
from otuq.inputs.inputs import Inputs
from otuq.models.adapters import Adapter
from otuq.models.outcomes import Block, Failure, TaskResult
from otuq.models.parallel.backends import Backend, ExecutorBackend, ProcessBackend, WorkerLost, is_dask
from otuq.models.parallel.job import Job, RunSeeds
from otuq.models.parallel.packing import packed_job
from otuq.models.returns import ReturnReader
from otuq.models.store.cache import RunCache

# The most rows that a vectorised model gets at a time. A choice, not tuned.
_BATCH_ROWS = 16_384
# The same until a run has shown how many outputs there are: they may be a long series. A choice, not tuned.
_FIRST_BATCH_ROWS = 250
# The most inputs and outputs in such a batch, which take 16 MB. A choice, not tuned.
_BATCH_VALUES = 2**21
# How long to wait for a task before rechecking the backend and other processes' locks. A choice, not tuned.
_POLL_SECONDS = 0.1
# A run's seed follows from its position. To get new noise, each retry adds this, which is past the end of any call.
_RETRY_SHIFT = 2**27 + 1


@dataclass(frozen=True)
class WorkflowCall:
    """What one call of a workflow has settled before its first run.

    `design` says how its rows are drawn from its `seed`. `count_runs` is told of each run that is really made.
    """

    inputs: Inputs
    adapter: Adapter
    reader: ReturnReader
    units: dict[str, str]
    seed: int | None
    run_seeds: RunSeeds
    design: str
    budget: float
    progress: Progress
    count_runs: Callable[[int], None]


class RunSource:
    """Where the outcomes of a call's runs come from.

    `calls` are the runs that it has handed on, and `new_calls` those that it has really made. `counted_twice` are
    those of `calls` that belong to a batch which raised, and was run again.
    """

    def __init__(self, call: WorkflowCall) -> None:
        self.call = call
        self.calls = 0
        self.new_calls = 0
        self.counted_twice = 0

    @property
    def warnings(self) -> list[str]:
        """The warnings about how the runs were made."""
        return []

    def blocks(self, x: Array, stops_at_failure: bool) -> Iterator[Block]:
        """The outcomes of the rows of `x`, in their order."""
        raise NotImplementedError

    def finish(self) -> None:
        """After an error: start no more runs, and wait for those that are under way."""

    def leftovers(self) -> list[Block]:
        """After a stop: the rows that have ended, and that `blocks` had not reached."""
        return []

    def _count_new(self, runs: int) -> None:
        self.new_calls += runs
        self.call.count_runs(runs)


class _Task(NamedTuple):
    """Consecutive rows to run, after `failures` failed attempts.

    A task that `is_new` has yet to be cut to size and claimed. One that `is_alone` is run while no other is.
    """

    start: int
    stop: int
    failures: int = 0
    is_new: bool = True
    is_alone: bool = False


class Dispatcher(RunSource):
    """Makes the runs of the model `f` that its `cache`, if any, lacks. Workers start with the first such run."""

    def __init__(
        self, call: WorkflowCall, f: Any, cache: RunCache | None, *, workers: int, executor: Any, retries: int
    ) -> None:
        super().__init__(call)
        self._f = f
        self._cache = cache
        self._workers = workers
        self._executor = executor
        self._retries = retries
        self._is_vectorized = call.adapter.takes_batches
        # A formula or a surrogate takes less time to evaluate than to send to a worker.
        self._is_parallel = call.adapter.cost != "instant" and (workers > 1 or executor is not None)
        # With a store, retries or workers, the split of a vectorised batch varies, so it must not affect `calls`.
        self._has_fixed_batches = not (cache or retries or self._is_parallel)
        # Fixed batches are not reseeded one by one: they draw on from the generators that the call has seeded.
        is_seeded = call.adapter.cost == "python" and not (self._is_vectorized and self._has_fixed_batches)
        seeds = call.run_seeds if is_seeded else None
        self._job = Job(call.adapter.call, seeds, records_files=bool(cache and cache.needs_files))
        self._backend: Backend | None = None
        self._resources = ExitStack()
        self._noise_caveat = ""
        self._repeated_runs = 0
        self._checking_runs = 0
        self._running: dict[Future[TaskResult], _Task] = {}
        self._completed: queue.SimpleQueue[Future[TaskResult]] = queue.SimpleQueue()
        self._begin_batch(np.empty((0, 0)), stops_at_failure=True)

    def _begin_batch(self, x: Array, stops_at_failure: bool) -> None:
        self._x = x
        self._stops_at_failure = stops_at_failure
        self._first_position = self.calls
        self._missing_rows = len(x)
        # No run starts beyond this row.
        self._last_row = len(x)
        self._waiting: deque[_Task] = deque()
        self._claimed_elsewhere: list[_Task] = []
        self._ended: dict[int, Block] = {}

    @property
    def warnings(self) -> list[str]:
        found = []
        if self._repeated_runs:
            counted = "and are counted twice" if self._has_fixed_batches else "which new_calls counts"
            found.append(
                f"the vectorised model raised an exception, so {self._repeated_runs:,} runs were made again one by one "
                f"to find those at fault, {counted}. Make it return NaN for a failed run instead."
            )
        if self._noise_caveat:
            found.append(
                f"the same seed gives other noise with other workers, since the model draws {self._noise_caveat}."
            )
        return found + (self._cache.warnings if self._cache else [])

    def blocks(self, x: Array, stops_at_failure: bool) -> Iterator[Block]:
        self.finish()  # tasks of an interrupted batch still refer to its rows
        self._begin_batch(x, stops_at_failure)
        duplicates: set[int] = set()
        if self._cache is None:
            self._waiting.append(_Task(0, len(x)))
        else:
            duplicates = self._queue_missing(self._cache)
        row = 0
        while row < len(x):
            if row in duplicates and self._cache is not None:  # the runs that they repeat have ended by now
                stored, missing = self._cache.read_duplicates(row, duplicates)
                self._mark_ended(stored)
                self._waiting.extend(_tasks_for(missing))
            while row not in self._ended:
                self._advance()
            block = self._ended.pop(row)
            self.calls += block.rows.stop - row
            row = block.rows.stop
            yield block
        if self._cache is not None:
            self._cache.close_batch(self.checking_run)

    def checking_run(self, row: Array) -> TaskResult:
        """Run a stored point again, to verify the store. It counts in `new_calls` only, and has its own seed."""
        x = row[None] if self._is_vectorized else row
        for _ in range(self._retries + 1):
            self._count_new(1)
            self._checking_runs += 1
            result = self._run_alone(x, position=-self._checking_runs)
            if not isinstance(result.outcome, Failure):
                break
        return result

    def finish(self) -> None:
        self._stop_after(-1)
        while self._running:
            with suppress(Exception):  # the first error is the one to report
                self._collect(_POLL_SECONDS)

    def leftovers(self) -> list[Block]:
        while not self._completed.empty():
            with suppress(Exception, KeyboardInterrupt):  # an executor's workers get the Ctrl-C too
                self._collect(0)
        found = [self._ended.pop(row) for row in sorted(self._ended)]
        self.calls += sum(block.size for block in found)
        return found

    def close(self) -> None:
        """End whatever is still running, and release the workers."""
        with self._resources:
            if self._backend is not None:
                self._backend.close(list(self._running))

    def _queue_missing(self, cache: RunCache) -> set[int]:
        """Take the stored rows, queue the others, and return those that repeat an earlier one of them."""
        stored, missing = cache.open_batch(self._x)
        self._mark_ended(stored)
        duplicates = cache.duplicates(missing)
        needed = [row for row in missing if row < self._last_row and row not in duplicates]
        if needed:
            cache.before_runs(needed)
            self._missing_rows = len(needed)
            self._waiting.extend(_tasks_for(needed))
        return duplicates

    def _opened_backend(self) -> Backend:
        if self._backend is not None:
            return self._backend
        executor = self._executor
        if executor is None and self.call.adapter.cost == "program":
            executor = self._resources.enter_context(ThreadPoolExecutor(self._workers, "otuq"))
        job = self._resources.enter_context(packed_job(self._f, self._job, isinstance(executor, ThreadPoolExecutor)))
        if executor is None:
            self._backend = ProcessBackend(job, self._workers)
        elif is_dask(executor):
            from otuq.models.parallel.cluster import DaskBackend

            self._backend = DaskBackend(executor, job, self._workers)
        else:
            self._backend = ExecutorBackend(executor, job, self._workers)
        return self._backend

    def _run_alone(self, x: Array, position: int) -> TaskResult:
        if not self._is_parallel:
            return self._job.run(x, position)
        backend = self._opened_backend()
        future = backend.submit(x, position)
        try:
            while not wait([future], _POLL_SECONDS).done:
                backend.while_waiting()
        finally:
            future.cancel()
        return backend.result(future, was_alone=True)

    def _advance(self) -> None:
        """Collect a finished task, or else start one, or else wait."""
        if self._waiting and self._completed.empty() and self._has_room():
            self._start_next()
        elif not self._collect(_POLL_SECONDS):
            self._waiting.extendleft(reversed(self._claimed_elsewhere))
            self._claimed_elsewhere = []
            if self._backend is not None:
                self._backend.while_waiting()

    def _has_room(self) -> bool:
        if not self._running:
            return True
        is_exclusive = self._waiting[0].is_alone or next(iter(self._running.values())).is_alone
        return len(self._running) < self._opened_backend().capacity and not is_exclusive

    def _start_next(self) -> None:
        task = self._waiting.popleft()
        if task.start > self._last_row:
            return
        if task.is_new:
            stop = task.start + self._task_rows(task.start)
            if stop < task.stop:
                self._waiting.appendleft(_Task(stop, task.stop))
                task = _Task(task.start, stop)
            if self._cache is not None and not self._is_vectorized and not self._claim(task, self._cache):
                return
        x = self._x[task.start : task.stop] if self._is_vectorized else self._x[task.start]
        position = self._first_position + task.start + task.failures * _RETRY_SHIFT
        backend = self._opened_backend() if self._is_parallel else None
        self._count_new(task.stop - task.start)
        if backend is None:
            self._take_result(task, self._job.run(x, position))
        else:
            future = backend.submit(x, position)
            self._running[future] = task
            future.add_done_callback(self._completed.put)

    def _task_rows(self, start: int) -> int:
        """The most rows for the task that begins at `start`."""
        if not self._is_vectorized:
            return 1
        reader = self.call.reader
        inputs = self._x.shape[1]
        if reader.outputs is None:
            rows = min(
                _FIRST_BATCH_ROWS, _BATCH_VALUES // (inputs + (0 if reader.times is None else len(reader.times)))
            )
        else:
            rows = min(_BATCH_ROWS, _BATCH_VALUES // (inputs + len(reader.outputs.columns)))
        if self._is_parallel:
            rows = min(rows, math.ceil(self._missing_rows / self._opened_backend().splits))
        elif self._has_fixed_batches and not self._stops_at_failure:
            # A batch that raises is run again row by row, for which the budget must leave room.
            rows = int(min(rows, self.call.budget - self.calls - (len(self._x) - start)))
        return max(rows, 1)

    def _claim(self, task: _Task, cache: RunCache) -> bool:
        """Whether to make this run: not if another process is making it, or has stored it meanwhile."""
        if not cache.claim(task.start):
            self._claimed_elsewhere.append(task)
            return False
        stored = cache.look_again(task.start)
        self._mark_ended(stored)
        return not stored

    def _collect(self, timeout: float) -> bool:
        """Collect one task that a worker has finished. Say whether there was one."""
        try:
            future = self._completed.get(timeout=timeout)
        except queue.Empty:
            return False
        task = self._running.pop(future)
        if future.cancelled() and task.start > self._last_row:
            self._count_new(task.start - task.stop)  # negative: these runs were counted, but never made
            return True
        try:
            result = self._opened_backend().result(future, task.is_alone)
        except WorkerLost:
            self._waiting.append(task._replace(is_new=False, is_alone=True))
        else:
            self._take_result(task, result)
        return True

    def _take_result(self, task: _Task, result: TaskResult) -> None:
        self._noise_caveat = self._noise_caveat or result.noise_caveat
        blocks = [Block(slice(task.start, task.stop), result.outcome)]
        if self._is_vectorized and not self._has_fixed_batches:
            blocks = list(_split_at_failures(blocks[0]))
        ended = [block for block in blocks if not self._queue_again(task, block)]
        try:
            if self._cache is not None:
                ended = self._cache.record(ended, result.files)
        finally:
            self._mark_ended(ended)

    def _queue_again(self, task: _Task, block: Block) -> bool:
        """Queue a failed block row by row, to retry it or to find the runs at fault. Say whether it was."""
        if not isinstance(block.outcome, Failure):
            return False
        if task.failures < self._retries:
            task = task._replace(failures=task.failures + 1)
        elif block.outcome.is_whole_batch and not self._stops_at_failure:
            self._repeated_runs += block.size
            if self._has_fixed_batches:
                self.calls += block.size
                self.counted_twice += block.size
        else:
            return False
        rows = reversed(range(block.rows.start, block.rows.stop))
        self._waiting.extendleft(task._replace(start=row, stop=row + 1, is_new=False) for row in rows)
        return True

    def _mark_ended(self, blocks: list[Block]) -> None:
        for block in blocks:
            self._ended[block.rows.start] = block
            self.call.progress.update(block.size)
            if self._stops_at_failure and isinstance(block.outcome, Failure):
                self._stop_after(block.rows.start)

    def _stop_after(self, row: int) -> None:
        """Start no run after `row`. Earlier ones go on, so the first failure is reported whatever the workers."""
        if row < self._last_row:
            self._last_row = row
            if later := [future for future, task in self._running.items() if task.start > row]:
                self._opened_backend().withdraw(later)


def _tasks_for(rows: Sequence[int]) -> Iterator[_Task]:
    """One task for each stretch of consecutive rows. It is cut to size when it starts."""
    for _, stretch in itertools.groupby(enumerate(rows), lambda pair: pair[1] - pair[0]):
        members = [row for _, row in stretch]
        yield _Task(members[0], members[-1] + 1)


def _split_at_failures(batch: Block) -> Iterator[Block]:
    """The block of a vectorised batch, with each row that is not finite as a failure of its own."""
    if isinstance(batch.outcome, Failure):
        yield batch
        return
    values = np.hstack(list(batch.outcome.values()))
    is_finite = np.isfinite(values)
    offset = batch.rows.start
    start = 0
    for bad in [*np.flatnonzero(~is_finite.all(axis=1)).tolist(), batch.size]:
        if start < bad:
            parts = {name: part[start:bad] for name, part in batch.outcome.items()}
            yield Block(slice(offset + start, offset + bad), parts)
        if bad < batch.size:
            yield Block(slice(offset + bad, offset + bad + 1), Failure(f"returned {values[bad][~is_finite[bad]][0]}"))
        start = bad + 1
