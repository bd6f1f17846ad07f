"""A pause after a run's program has ended, in case the batch job that holds this process is ending too.

SLURM and PBS send SIGTERM to each process of a job in turn. A solver may trap it and exit with any status before
this process gets its own. Its run is then no result of the model, and is not reported if this process dies first.
"""

from __future__ import annotations

import math
import os
import threading
import time
from collections.abc import Callable

from otuq.core.external.process import LAST_WORDS_SECONDS, pause
from otuq.core.models.outcomes import Failure, Parts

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
