"""Whether any process reads a file, as its time of access shows. It is the one sign that a program leaves.

Linux and macOS update that time when it is older than the file's last change, so it is set back meanwhile.
"""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_SET_BACK_NANOSECONDS = 2_000_000_000  # some disks keep times to two seconds


class AccessWatch:
    """Watches `files` until it is closed. The `unwatched` are on a disk that keeps no such time, or another user's."""

    def __init__(self, files: Iterable[Path]) -> None:
        self.unwatched: list[Path] = []
        # Each path that stands for a file, with that file and the path's former time of access.
        self._watched: dict[Path, tuple[Path, int]] = {}
        self._set_back: dict[Path, int] = {}
        for file in files:
            if not all(self._watch(path, file) for path in (file, *_compiled_copies(file))):
                self.unwatched.append(file)

    def _watch(self, path: Path, file: Path) -> bool:
        try:
            status = path.stat()
            early = status.st_mtime_ns - _SET_BACK_NANOSECONDS
            _set_access_time(path, early)
            self._watched[path] = (file, status.st_atime_ns)
            before = path.stat().st_atime_ns
            with path.open("rb") as stream:
                stream.read(1)
            if path.stat().st_atime_ns == before:
                return False
            _set_access_time(path, early)
        except OSError:
            return False
        self._set_back[path] = before
        return True

    def read(self) -> list[Path]:
        """The files that have been read since the watch began."""
        found = []
        for path, early in self._set_back.items():
            with suppress(OSError):
                if path.stat().st_atime_ns != early:
                    found.append(self._watched[path][0])
        return list(dict.fromkeys(found))

    def close(self) -> None:
        """Put the times back, since scratch disks are purged by them."""
        for path, (_, accessed) in self._watched.items():
            with suppress(OSError):
                _set_access_time(path, accessed)


def _set_access_time(path: Path, nanoseconds: int) -> None:
    os.utime(path, ns=(nanoseconds, path.stat().st_mtime_ns))


def _compiled_copies(file: Path) -> list[Path]:
    """Python imports these in place of a module's source."""
    return list(file.parent.glob(f"__pycache__/{glob.escape(file.stem)}.*.pyc")) if file.suffix == ".py" else []
