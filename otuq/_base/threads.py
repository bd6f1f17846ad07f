"""Limiting BLAS to one thread. On many small matrices several threads are slower, ten times so on a busy machine."""

from __future__ import annotations

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import threadpoolctl


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it brings its own BLAS, which is found only once loaded)

    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _Limit:
    """Limits BLAS while its count of holders is positive. The setting is per process, so threads share that count."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._undo = ExitStack()

    @contextmanager
    def shifted(self, step: int) -> Iterator[None]:
        self._count(step)
        try:
            yield
        finally:
            self._count(-step)

    def _count(self, step: int) -> None:
        with self._lock:
            self._holders += step
            self._undo.close()
            if self._holders > 0:
                self._undo.enter_context(_libraries().limit(limits=1))


_LIMIT = _Limit()
one_thread = functools.partial(_LIMIT.shifted, 1)
# For the user's model, when it is called within `one_thread`.
usual_threads = functools.partial(_LIMIT.shifted, -1)
