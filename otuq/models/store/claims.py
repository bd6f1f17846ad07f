"""Which runs are being made just now, so that processes that share a store do not make one twice.

A claim is a lock on one byte of an empty file beside the store. The system lifts it when its process dies, so none is
ever stale. Where locks do not work, a run may be made twice, and the first result is kept.
"""

from __future__ import annotations

import errno
import os
import sys
import threading
from contextlib import suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl


class _LockFile:
    """Locks belong to a process, so its threads share this. Every process shares byte 0, and the last removes it."""

    def __init__(self, path: Path) -> None:
        self.users, self.held, self._path = 0, set[bytes](), path
        self._file: int | None = None
        if sys.platform != "win32":
            with suppress(OSError):
                self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
                self._lock(fcntl.LOCK_SH, 0)

    def take(self, key: bytes) -> bool:
        if key in self.held or (self._file is not None and not self._lock(fcntl.LOCK_EX, _place(key))):
            return False
        self.held.add(key)
        return True

    def release(self, key: bytes) -> None:
        self.held.remove(key)
        if self._file is not None:
            self._lock(fcntl.LOCK_UN, _place(key))

    def close(self) -> None:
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


# By process too, since a fork inherits the table and none of the locks.
_files: dict[tuple[int, Path], _LockFile] = {}
_turn = threading.Lock()


class Claims:
    """Those of one workflow call."""

    def __init__(self, store: Path) -> None:
        path = Path(f"{store.resolve()}-lock")
        self._entry, self._held = (os.getpid(), path), set[bytes]()
        with _turn:
            self._file = _files[self._entry] = _files.get(self._entry) or _LockFile(path)
            self._file.users += 1

    def take(self, key: bytes) -> bool:
        """Claim a run, unless somebody has."""
        with _turn:
            if is_taken := self._file.take(key):
                self._held.add(key)
        return is_taken

    def release(self, key: bytes) -> None:
        """Let go of a run, if it was claimed."""
        if key in self._held:
            with _turn:
                self._held.remove(key)
                self._file.release(key)

    def close(self) -> None:
        """Let go of them all."""
        for key in list(self._held):
            self.release(key)
        with _turn:
            self._file.users -= 1
            if not self._file.users:
                _files.pop(self._entry).close()
