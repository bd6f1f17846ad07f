"""A model as it is run at a distance: in another thread, another process or on another machine."""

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
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from otuq._base.errors import CannotRun
from otuq._base.validation import Array
from otuq.models.external.process import LAST_WORDS_SECONDS, cancellation, pause
from otuq.models.file_access import Audited, FileAccess, recording
from otuq.models.outcomes import Caller, Failure, Parts

# MERGED The global generators as a model sees them: seeded for each run, wherever and whenever that run is made.

_SEEDS = 2**32
_STRIDE = 0x9E3779B1  # odd, so that no two runs of a call share a seed


@dataclass(frozen=True)
class Noise:
    """The seeds of the first run of a call. A worker need not import OpenTURNS for a model that does not."""

    numpy: int
    openturns: int

    @classmethod
    def drawn(cls) -> Noise:
        """From the global generators, which thereby move on."""
        import openturns as ot

        return cls(int(np.random.randint(_SEEDS, dtype=np.uint32)), int(ot.RandomGenerator.Generate() * _SEEDS))

    def numpy_seed(self, position: int) -> int:
        """The seed of NumPy for the run at this `position` in its call."""
        return (self.numpy + position * _STRIDE) % _SEEDS

    def seed(self, position: int) -> None:
        """Set the generators for the run at this `position` in its call."""
        np.random.seed(self.numpy_seed(position))
        if (ot := sys.modules.get("openturns")) is not None:
            ot.RandomGenerator.SetSeed((self.openturns + position * _STRIDE) % _SEEDS)


class GeneratorState(NamedTuple):
    """Drawing moves the `places`, unless they come full circle; seeding only puts them back at the start."""

    places: tuple[int, ...]
    contents: tuple[int, ...]


def generator_state() -> GeneratorState:
    """Enough of the global generators to tell whether they have been drawn from."""
    state = np.random.get_state(legacy=False)["state"]
    places, contents = [state.get("pos", 0)], [int(state["key"][0]) if "key" in state else hash(str(state))]
    if (ot := sys.modules.get("openturns")) is not None:
        own = ot.RandomGenerator.GetState()
        places, contents = [*places, own.getIndex()], [*contents, own.getBuffer()[0]]
    return GeneratorState(tuple(places), tuple(contents))


# MERGED A pause after a run's program has ended, in case the batch job that holds this process is ending too. SLURM
# and PBS send SIGTERM to each process of a job in turn. A solver may trap it and exit with any status before
# this process gets its own. Its run is then no result of the model, and is not reported if this process dies
# first.

# The pause after a failure is this share of the run's time, or of the time since the last such pause if that is more.
_FAILURE_SHARE = 0.05
# A solver that stops cleanly may also exit with 0. Every run pays for that, so the share is small.
_SUCCESS_SHARE = 0.001


class _Pauses:
    """Threads that fail together wait together."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._end = -math.inf

    def after_failure(self, run_seconds: float) -> float:
        with self._lock:
            now = time.monotonic()
            seconds = min(LAST_WORDS_SECONDS, _FAILURE_SHARE * max(run_seconds, now - self._end))
            self._end = max(self._end, now + seconds)
            return self._end - now


_PAUSES = _Pauses()


def outlasted(run: Callable[[], Parts | Failure]) -> Parts | Failure:
    """The outcome of `run`, once this process has outlived by a little any program that it started."""
    start, children = time.monotonic(), _ended_children()
    outcome = run()
    if _ended_children() != children:
        seconds = time.monotonic() - start
        if isinstance(outcome, Failure):
            pause(_PAUSES.after_failure(seconds))
        else:
            pause(min(LAST_WORDS_SECONDS, _SUCCESS_SHARE * seconds))
    return outcome


def _ended_children() -> object:
    """A value that changes whenever a child of this process has ended. Windows has no such signals."""
    if os.name != "posix":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_CHILDREN)


# An executor's workers outlive a call, and are never told that it has ended.
_JOBS_KEPT = 4


class Report(NamedTuple):
    """`doubt` completes the sentence "the model draws ...", if its noise depends on how runs were shared out.

    `files` are those that the run used, if a store has asked for them.
    """

    outcome: Parts | Failure
    doubt: str = ""
    files: FileAccess | None = None


# The runs under way in this process, and those of them that have shared it with another.
_running: set[object] = set()
_crowded: set[object] = set()


class Job:
    """Makes one run, or one batch, wherever it is called. `copies` are generators that came along with the model."""

    def __init__(self, call: Any, noise: Noise | None, copies: Sequence[Any] = ()) -> None:
        self._call, self._caller, self._noise, self._copies = call, Caller(call), noise, copies
        self.cancelled = threading.Event()

    def alone(self, x: Array, position: int) -> Report:
        """In the calling thread, where there is nothing to doubt."""
        if self._noise is not None:
            self._noise.seed(position)
        return self._reported(x)

    def _reported(self, x: Array) -> Report:
        with recording() if isinstance(self._call, Audited) else nullcontext() as files:
            return Report(outlasted(lambda: self._caller(x)), files=files)

    def __call__(self, x: Array, position: int) -> Report:
        reset, run = cancellation.set(self.cancelled), object()
        _running.add(run)
        if len(others := _running.copy()) > 1:
            _crowded.update(others)
        try:
            return self.alone(x, position) if self._noise is None else self._watched(x, position, self._noise, run)
        finally:
            _running.discard(run)
            _crowded.intersection_update(_running)
            cancellation.reset(reset)

    def _watched(self, x: Array, position: int, noise: Noise, run: object) -> Report:
        noise.seed(position)
        # Left as they came, the copies would give every worker the same noise.
        for index, copy in enumerate(self._copies):
            _reseed(copy, np.random.SeedSequence([noise.numpy_seed(position), index]))
        before, own = generator_state(), pickle.dumps(self._copies)
        report = self._reported(x)
        after = generator_state()
        if own != pickle.dumps(self._copies):
            doubt = "from a generator of its own, of which workers have copies. Use np.random's functions"
        elif run in _crowded:
            doubt = "from a global generator that threads share. Use processes" * (before.places != after.places)
        else:
            doubt = "for whole batches, which workers split. Use vectorized=False" * (x.ndim == 2 and before != after)
        return report._replace(doubt=doubt)


def _reseed(generator: Any, seeds: np.random.SeedSequence) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seeds).state
    else:
        generator.seed(int(seeds.generate_state(1)[0]))


def this_process() -> tuple[str, int]:
    """What tells this process from any other."""
    return socket.gethostname(), os.getpid()


# By the process that a job was made or loaded in, since a fork inherits the table, and by its token.
jobs: dict[tuple[tuple[str, int], str], Job] = {}
_loaded: list[tuple[tuple[str, int], str]] = []
_loading = threading.Lock()


@dataclass(frozen=True)
class Parcel:
    """A job for an executor. Each process opens it once; the one that sent it has the job itself."""

    token: str
    sender: tuple[str, int]
    content: bytes
    noise: Noise | None
    folder: str
    search_path: tuple[str, ...]

    @property
    def is_program(self) -> bool:
        """Whether its runs are those of an external code, for which Python only waits. Those take no seeds."""
        return self.noise is None

    def __call__(self, x: Array, position: int) -> Report:
        report = self.opened()(x, position)
        if this_process() == self.sender:
            return report
        for stream in (sys.stdout, sys.stderr):
            with suppress(AttributeError, OSError, ValueError):
                stream.flush()
        return report._replace(outcome=_sendable(report.outcome)) if isinstance(report.outcome, Failure) else report

    def opened(self) -> Job:
        """The job, ready to run in the sender's folder and with the sender's modules."""
        key = (this_process(), self.token)
        with _loading:
            if key not in jobs:
                jobs[key] = self._load()
                _loaded.append(key)
                if len(_loaded) > _JOBS_KEPT:
                    del jobs[_loaded.pop(0)]
            return jobs[key]

    def _load(self) -> Job:
        with suppress(OSError):
            os.chdir(self.folder)
        # Another machine may have its own Python, whose libraries must come first.
        sys.path += [entry for entry in self.search_path if entry not in sys.path and Path(entry).exists()]
        try:
            if b"openturns" in self.content:  # now, so that the first run finds its generator seeded
                importlib.import_module("openturns")
            (call, settings), copies = pickle.loads(self.content)
            for holder, name, value in settings:
                setattr(holder, name, value)
        except Exception as error:
            raise CannotRun(
                f"a worker on {socket.gethostname()} cannot load the model: {type(error).__name__}: {error}. It needs "
                "the same Python, packages and files as this process."
            ) from None
        return Job(call, self.noise, copies)


def cancel(token: str) -> None:
    """End the programs that a job is running in this process."""
    if (job := jobs.get((this_process(), token))) is not None:
        job.cancelled.set()


def _sendable(failure: Failure) -> Failure:
    """An exception loses its traceback on the way, and many cannot be rebuilt at all."""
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
