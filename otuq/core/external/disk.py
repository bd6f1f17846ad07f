"""Signs that a run was short of disk space. Many programs do not check their writes, and wrappers lose the status."""

from __future__ import annotations

import ctypes
import errno
import os
import re
import shutil
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

# Less than this left on a disk makes it the likely cause of a failure.
_LOW_BYTES = 1_000_000
# More than a file system keeps beside a file's name, so that it takes blocks.
_TRIAL_BYTES = 16_384
# Asking for the free space takes this share of a run's time, since a network disk answers slowly.
_LOOKING_SHARE = 0.002
_LONGEST_GAP_SECONDS = 0.5
_LOG_RESERVE_BYTES = 8192
_FALLOC_FL_KEEP_SIZE = 1
# In the words of the C library, of a shell under `ulimit -f`, of Go and of Windows.
_COMPLAINT = re.compile(
    r"(?i)no space left on device|dis[kc] quota exceeded|file size limit exceeded|not enough space on the disk"
    r"|file too large(?! +[a-z])"  # "File too large for the in-core solver" is no complaint
)


class DiskWatch:
    """Watches the disk of one run's `folder`, since a program that ends often frees the space that it lacked."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._was_full = False
        self._next_look = 0.0

    def look(self) -> None:
        """To be called often while the program runs."""
        start = time.monotonic()
        if self._was_full or start < self._next_look:
            return
        is_low = self._is_low()
        self._next_look = start + min((time.monotonic() - start) / _LOOKING_SHARE, _LONGEST_GAP_SECONDS)
        self._was_full = is_low and self._refuses_data()

    def shortage(self, logs: str, has_failed: bool) -> str | None:
        """What shows that the program, which has ended and printed `logs`, could not write all that it meant to."""
        if self._refuses_data() or (has_failed and self._is_low()):
            return f"the disk of {self._folder.parent} is full or over its quota"
        if self._was_full:
            return f"the disk of {self._folder.parent} was full for a while"
        if any(word in logs for word in ("space", "exceeded", "too large")) and (found := _COMPLAINT.search(logs)):
            return f"a disk is full or over a limit: the program printed '{found[0]}'"
        return None

    def _is_low(self) -> bool:
        with suppress(OSError):
            return shutil.disk_usage(self._folder).free < _LOW_BYTES
        return False

    def _refuses_data(self) -> bool:
        """The free space does not tell: it leaves out quotas, and some disks always report none."""
        try:
            with tempfile.TemporaryFile(dir=self._folder) as trial:
                trial.write(os.urandom(_TRIAL_BYTES))  # a disk may compress zeros away
        except OSError as error:
            return error.errno in (errno.ENOSPC, errno.EDQUOT)
        return False


def reserve_room(log: BinaryIO) -> None:
    """Where the system can, set blocks aside for an empty log, so that it can still take a complaint of a full disk."""
    if sys.platform == "linux":
        # os.posix_fallocate would make the file longer.
        size = ctypes.c_int64(_LOG_RESERVE_BYTES)
        ctypes.CDLL(None).fallocate(log.fileno(), _FALLOC_FL_KEEP_SIZE, ctypes.c_int64(0), size)
