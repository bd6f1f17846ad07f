"""Which runs are being made just now, so that processes that share a store do not make one twice.

A claim is a lock on one byte of an empty file beside the store. The system lifts it when its process dies, so none is
ever stale. Where locks do not work, a run may be made twice, and the first result is kept.
"""

from __future__ import annotations

import errno
import os
import sys
from contextlib import suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl


class Claims:
    """Every user of the file shares its byte 0, and the last to leave removes it."""

    def __init__(self, store: Path) -> None:
        self._path, self._held = store.with_name(f"{store.name}-lock"), set[bytes]()
        self._file: int | None = None
        if sys.platform != "win32":
            with suppress(OSError):
                self._file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
                self._lock(fcntl.LOCK_SH, 0)

    def take(self, key: bytes) -> bool:
        """Claim a run, unless somebody has."""
        if key in self._held or (self._file is not None and not self._lock(fcntl.LOCK_EX, _place(key))):
            return False
        self._held.add(key)
        return True

    def release(self, key: bytes) -> None:
        """Let go of a run, if it was claimed."""
        if key in self._held and self._file is not None:
            self._lock(fcntl.LOCK_UN, _place(key))
        self._held.discard(key)

    def close(self) -> None:
        """Let go of them all."""
        if self._file is not None:
            if self._lock(fcntl.LOCK_EX, 0):
                with suppress(OSError):
                    self._path.unlink()
            os.close(self._file)

    def _lock(self, kind: int, place: int) -> bool:
        assert self._file is not None
        try:
            fcntl.lockf(self._file, kind | (fcntl.LOCK_NB * (kind != fcntl.LOCK_UN)), 1, place)
        except OSError as error:
            return error.errno not in (errno.EACCES, errno.EAGAIN)
        return True


def _place(key: bytes) -> int:
    return 1 + int.from_bytes(key[:7])
