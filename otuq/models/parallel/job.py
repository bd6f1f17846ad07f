"""Making one run, or one batch, in whatever thread or process. Workers import this, so it stays light."""

from __future__ import annotations

import dataclasses
import importlib
import math
import os
import pickle
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from otuq._base.errors import CannotRun
from otuq._base.validation import Array
from otuq.models.external.process import SHUTDOWN_SECONDS, cancellation, pause
from otuq.models.file_access import recording
from otuq.models.outcomes import Failure, ModelCaller, TaskResult

if sys.platform != "win32":
    import resource

# The step between the seeds of successive runs: Knuth's multiplicative constant. It is odd, so no two runs share one.
_SEED_STRIDE = 0x9E3779B1
_SEEDS = 2**32
# The pause after a failed program is this share of the run's time, or of the time since the last such pause if that
# is more. A choice, not tuned.
_FAILURE_PAUSE_SHARE = 0.05
# The same after a success. Every run pays for it, so it is small. A choice, not tuned.
_SUCCESS_PAUSE_SHARE = 0.001
# The most jobs that a worker keeps loaded: an executor's workers never learn that a call ended. A choice, not tuned.
_JOBS_KEPT = 4


@dataclass(frozen=True)
class RunSeeds:
    """The seeds of the global generators for the first run of a call. Those of a later run follow from its position."""

    numpy: int
    openturns: int

    def numpy_seed(self, position: int) -> int:
        """The seed of NumPy for the run at this `position` in its call."""
        return (self.numpy + position * _SEED_STRIDE) % _SEEDS

    def apply(self, position: int) -> None:
        """Seed the generators for that run. A worker does not import OpenTURNS for a model that does not."""
        np.random.seed(self.numpy_seed(position))
        ot = sys.modules.get("openturns")
        if ot is not None:
            ot.RandomGenerator.SetSeed((self.openturns + position * _SEED_STRIDE) % _SEEDS)

    @classmethod
    def drawn(cls) -> RunSeeds:
        """Seeds drawn from the global generators."""
        import openturns as ot

        return cls(int(np.random.randint(_SEEDS, dtype=np.uint32)), int(ot.RandomGenerator.Generate() * _SEEDS))


# The runs under way in this process, and those of them that have overlapped with another.
_running: set[object] = set()
_overlapping: set[object] = set()


class Job:
    """The `call` of a model, with what goes around each run: its `seeds`, if any, and a record of its files.

    `generators` are the model's own random generators, if this process has copies of them.
    """

    def __init__(
        self, call: Callable[[Array], Any], seeds: RunSeeds | None, records_files: bool, generators: Sequence[Any] = ()
    ) -> None:
        self.call = call
        self.seeds = seeds
        self.records_files = records_files
        self.cancelled = threading.Event()
        self._caller = ModelCaller(call)
        self._generators = generators

    def run(self, x: Array, position: int) -> TaskResult:
        """Make the run, or the batch, that starts at this `position` in its call."""
        if self.seeds is not None:
            self.seeds.apply(position)
        return self._run_unseeded(x)

    def run_in_worker(self, x: Array, position: int) -> TaskResult:
        """As `run`, but it can be cancelled, and it reports whether its noise depends on the other workers."""
        token = cancellation.set(self.cancelled)
        run = object()
        _running.add(run)
        together = _running.copy()
        if len(together) > 1:
            _overlapping.update(together)
        try:
            if self.seeds is None:
                return self._run_unseeded(x)
            return self._run_watching_noise(x, position, self.seeds, run)
        finally:
            _running.discard(run)
            _overlapping.intersection_update(_running)
            cancellation.reset(token)

    def _run_unseeded(self, x: Array) -> TaskResult:
        start = time.monotonic()
        children = _children_usage()
        if self.records_files:
            with recording() as files:
                result = TaskResult(self._caller(x), files)
        else:
            result = TaskResult(self._caller(x))
        if _children_usage() != children:
            pause(_PAUSES.after(time.monotonic() - start, isinstance(result.outcome, Failure)))
        return result

    def _run_watching_noise(self, x: Array, position: int, seeds: RunSeeds, run: object) -> TaskResult:
        seeds.apply(position)
        # Without reseeding, the copies of the model's generators would give every worker the same noise.
        for index, generator in enumerate(self._generators):
            _reseed(generator, np.random.SeedSequence([seeds.numpy_seed(position), index]))
        before = _global_state()
        own_states = pickle.dumps(self._generators)
        result = self._run_unseeded(x)
        after = _global_state()
        caveat = ""
        if own_states != pickle.dumps(self._generators):
            caveat = "from a generator of its own, of which workers have copies. Use np.random's functions"
        elif run in _overlapping:
            if before.positions != after.positions:
                caveat = "from a global generator that threads share. Use processes"
        elif x.ndim == 2 and before != after:
            caveat = "for whole batches, which workers split. Use vectorized=False"
        return result._replace(noise_caveat=caveat)


class _GlobalState(NamedTuple):
    """Each generator's index in its state buffer (`positions`), and that buffer's first word (`words`).

    A draw moves the index, unless it wraps round to the same value. Another thread's seeding changes only the word.
    """

    positions: list[int]
    words: list[int]


def _global_state() -> _GlobalState:
    """Enough of the global generators to tell whether they have been drawn from."""
    state = np.random.get_state(legacy=False)["state"]
    found = _GlobalState([state.get("pos", 0)], [int(state["key"][0]) if "key" in state else hash(str(state))])
    ot = sys.modules.get("openturns")
    if ot is not None:
        own = ot.RandomGenerator.GetState()
        found.positions.append(own.getIndex())
        found.words.append(own.getBuffer()[0])
    return found


def _reseed(generator: Any, seeds: np.random.SeedSequence) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seeds).state
    else:
        generator.seed(int(seeds.generate_state(1)[0]))


def _children_usage() -> object:
    """A value that changes whenever a child of this process has ended."""
    if sys.platform == "win32":
        return None
    return resource.getrusage(resource.RUSAGE_CHILDREN)


class _ShutdownPauses:
    """How long to wait after a program has ended, in case the batch job that holds this process is ending too.

    SLURM and PBS send SIGTERM to each process of a job in turn. A solver may trap it and exit with any status before
    this process gets its own. That run is no result of the model, and is not reported if this process dies first.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._end = -math.inf

    def after(self, run_seconds: float, has_failed: bool) -> float:
        """The seconds to wait. Threads that fail together wait together."""
        if not has_failed:
            return min(SHUTDOWN_SECONDS, _SUCCESS_PAUSE_SHARE * run_seconds)
        with self._lock:
            now = time.monotonic()
            seconds = min(SHUTDOWN_SECONDS, _FAILURE_PAUSE_SHARE * max(run_seconds, now - self._end))
            self._end = max(self._end, now + seconds)
            return self._end - now


_PAUSES = _ShutdownPauses()


def this_process() -> tuple[str, int]:
    """What tells this process from any other."""
    return socket.gethostname(), os.getpid()


# The jobs that this process has sent or loaded. A fork inherits the table, so a key holds the process and the token.
jobs: dict[tuple[tuple[str, int], str], Job] = {}
_loaded_keys: list[tuple[tuple[str, int], str]] = []
_loading = threading.Lock()


@dataclass(frozen=True)
class PackedJob:
    """A job as it is sent to an executor. Each process unpacks it once; the `sender` has the job itself."""

    token: str
    sender: tuple[str, int]
    content: bytes
    seeds: RunSeeds | None
    records_files: bool
    folder: str
    search_path: tuple[str, ...]

    def __call__(self, x: Array, position: int) -> TaskResult:
        result = self.unpacked().run_in_worker(x, position)
        if this_process() == self.sender:
            return result
        for stream in (sys.stdout, sys.stderr):
            with suppress(AttributeError, OSError, ValueError):
                stream.flush()
        return result._replace(outcome=_picklable(result.outcome)) if isinstance(result.outcome, Failure) else result

    def unpacked(self) -> Job:
        """The job, ready to run in the sender's folder and with the sender's modules."""
        key = (this_process(), self.token)
        with _loading:
            if key not in jobs:
                jobs[key] = self._load()
                _loaded_keys.append(key)
                if len(_loaded_keys) > _JOBS_KEPT:
                    del jobs[_loaded_keys.pop(0)]
            return jobs[key]

    def cancel(self) -> None:
        """End the programs that the job is running in this process."""
        job = jobs.get((this_process(), self.token))
        if job is not None:
            job.cancelled.set()

    def _load(self) -> Job:
        with suppress(OSError):
            os.chdir(self.folder)
        # Another machine may have its own Python, whose libraries must come first.
        sys.path += [entry for entry in self.search_path if entry not in sys.path and Path(entry).exists()]
        try:
            if b"openturns" in self.content:  # at once, so that the first run finds its generator seeded
                importlib.import_module("openturns")
            call, bindings, generators = pickle.loads(self.content)
            for holder, name, value in bindings:
                setattr(holder, name, value)
        except Exception as error:
            raise CannotRun(
                f"a worker on {socket.gethostname()} cannot load the model: {type(error).__name__}: {error}. It needs "
                "the same Python, packages and files as this process."
            ) from None
        return Job(call, self.seeds, self.records_files, generators)


def _picklable(failure: Failure) -> Failure:
    """An exception loses its traceback in a pickle, and many cannot be rebuilt at all."""
    if failure.cause is None:
        return failure
    trace = "".join(traceback.format_exception(failure.cause))
    try:
        cause = pickle.loads(cloudpickle.dumps(failure.cause))
        pickle.dumps(cause)
    except Exception:
        cause = RuntimeError(f"{type(failure.cause).__name__}: {failure.cause}")
    cause.add_note(f"In the worker:\n{trace}")
    return dataclasses.replace(failure, cause=cause)
