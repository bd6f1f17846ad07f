"""Running a program so that neither it nor its children outlive a time-out, a Ctrl-C, or otuq itself.

Its disk is watched meanwhile. Workers import this, so it stays light.
"""

from __future__ import annotations

import ctypes
import errno
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import Context, ContextVar
from pathlib import Path
from typing import Any, BinaryIO

import psutil

# These times and sizes are choices, not tuned.
# The time that a program has to give back its licence, before it is killed.
_GRACE_SECONDS = 2
# How often it is polled meanwhile.
_GRACE_POLL_SECONDS = 0.02
# The time that a scheduler may take to signal all the processes of a job that it ends.
SHUTDOWN_SECONDS = 1.0
# A running program is polled at this share of its time so far,
_POLL_SHARE = 0.005
# but within these bounds.
_SHORTEST_POLL_SECONDS = 0.001
_LONGEST_POLL_SECONDS = 0.1
# Less than this left on a disk makes it the likely cause of a failure.
_LOW_DISK_BYTES = 1_000_000
# The size of a trial write: too large for a file system to store inline, so that it needs free blocks.
_TRIAL_BYTES = 16_384
# Asking for the free space takes this share of a run's time, since a network disk answers slowly,
_DISK_CHECK_SHARE = 0.002
# but is done at least this often.
_DISK_CHECK_SECONDS = 0.5
# The room set aside for the error log.
_LOG_RESERVE_BYTES = 8192

LOGS = {"standard output": "stdout.log", "standard error": "stderr.log"}
# A scheduler that ends a job sends these to all its processes, so otuq may be next.
SHUTDOWN_SIGNALS = ("SIGHUP", "SIGINT", "SIGKILL", "SIGTERM")
_IS_POSIX = os.name == "posix"
# A shell script that reads a process group's id, and kills that group when its own input closes. That happens only if
# otuq dies, even by SIGKILL: otherwise otuq kills the script first.
_WATCHDOG = f'read group && ! read _ && kill -TERM "-$group" && sleep {_GRACE_SECONDS} && kill -KILL "-$group"'
_FALLOC_FL_KEEP_SIZE = 1
# In the words of the C library, of a shell under `ulimit -f`, of Go and of Windows.
_DISK_FULL_MESSAGE = re.compile(
    r"(?i)no space left on device|dis[kc] quota exceeded|file size limit exceeded|not enough space on the disk"
    r"|file too large(?! +[a-z])"  # "File too large for the in-core solver" is no such message
)

# Ctrl-C reaches the main thread alone, which tells the others through this.
cancellation: ContextVar[threading.Event | None] = ContextVar("cancellation", default=None)


class Cancelled(BaseException):
    """The call that this run belongs to has stopped. Not an `Exception`, which would pass for a failed run."""


def run_process(
    command: Sequence[str] | str,
    folder: Path,
    environment: Mapping[str, str],
    timeout: float | None,
    meanwhile: Callable[[], None],
) -> int | None:
    """The exit status, or None after a time-out. A `command` that is one text goes to the shell.

    `meanwhile` is called every so often while the program runs.
    """
    output, errors = (folder / name for name in LOGS.values())
    environment = {**os.environ, "PWD": str(folder), **environment}
    if not isinstance(command, str):
        # Windows by itself would look for an .exe alone, and neither in `folder` nor on this PATH.
        found = shutil.which(command[0], path=f"{folder}{os.pathsep}{environment.get('PATH', os.defpath)}")
        command = [found or command[0], *command[1:]]
    with output.open("wb") as stdout, errors.open("wb") as stderr, watchdog() as watch_group:
        _reserve_room(stderr)
        process = subprocess.Popen(
            command,
            shell=isinstance(command, str),
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
        )
        try:
            watch_group(process.pid)
            status = _wait(process, timeout, meanwhile)
        finally:
            if process.poll() is None:
                kill_process_tree(process.pid)
                process.wait()
    if status is not None and signal_name(status) in SHUTDOWN_SIGNALS:
        pause(SHUTDOWN_SECONDS)  # so that the end of a job is not stored as a failure of the model
    return status


def signal_name(status: int) -> str | None:
    """The signal that an exit status stands for, as Python or a shell reports it."""
    with suppress(ValueError):
        return signal.Signals(-status if status < 0 else status - 128).name if _IS_POSIX else None
    return None


def _wait(process: subprocess.Popen[bytes], timeout: float | None, meanwhile: Callable[[], None]) -> int | None:
    start = time.monotonic()
    while (status := process.poll()) is None:
        elapsed = time.monotonic() - start
        if timeout is not None and elapsed > timeout:
            return None
        meanwhile()
        pause(min(_LONGEST_POLL_SECONDS, _SHORTEST_POLL_SECONDS + _POLL_SHARE * elapsed))
    return status


def pause(seconds: float) -> None:
    """Sleep, unless the call that this run belongs to stops meanwhile."""
    cancelled = cancellation.get()
    if cancelled is None:
        time.sleep(seconds)
    elif cancelled.wait(seconds):
        raise Cancelled


def kill_process_tree(leader: int) -> None:
    """Ask a process, its descendants and the rest of its session to end; then kill those that stay."""
    tree = _process_tree(leader)
    try:
        _signal(tree, psutil.Process.terminate)
        deadline = time.monotonic() + _GRACE_SECONDS
        while any(map(_is_alive, tree)) and time.monotonic() < deadline:
            time.sleep(_GRACE_POLL_SECONDS)
    finally:
        _signal(tree | _process_tree(leader), psutil.Process.kill)


def _process_tree(leader: int) -> set[psutil.Process]:
    """A member may have started a session of its own, and left orphans in it."""
    sessions: dict[int, list[int]] = {}
    if _IS_POSIX:
        for pid in psutil.pids():
            with suppress(OSError):
                sessions.setdefault(os.getsid(pid), []).append(pid)
    tree: set[psutil.Process] = set()
    waiting = [leader, *sessions.pop(leader, ())]
    while waiting:
        with suppress(psutil.Error):
            member = psutil.Process(waiting.pop())
            if member not in tree:
                found = {member, *member.children(recursive=True)}
                tree |= found
                waiting += [pid for each in found for pid in sessions.pop(each.pid, ())]
    return tree


def _signal(tree: set[psutil.Process], send: Callable[[psutil.Process], None]) -> None:
    for member in tree:
        with suppress(psutil.Error):
            send(member)


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False


@contextmanager
def watchdog() -> Iterator[Callable[[int], object]]:
    """A function to call with a process group, which is then ended if this process dies inside the block."""
    if not _IS_POSIX:
        yield lambda group: None
        return
    command = ["/bin/sh", "-c", _WATCHDOG]
    options: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "start_new_session": True}
    # In a context of its own, since a store must not take it for a program of the model.
    with Context().run(lambda: subprocess.Popen(command, bufsize=0, stdin=subprocess.PIPE, **options)) as shell:

        def watch_group(group: int) -> None:
            assert shell.stdin is not None
            with suppress(BrokenPipeError):
                shell.stdin.write(b"%d\n" % group)

        try:
            yield watch_group
        finally:
            shell.kill()


class DiskWatch:
    """Signs that the run in this `folder` was short of disk space.

    Many programs do not check their writes, wrappers lose the status, and a program that ends often frees the space.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._was_full = False
        self._next_check = 0.0

    def check(self) -> None:
        """To be called often while the program runs."""
        start = time.monotonic()
        if self._was_full or start < self._next_check:
            return
        is_low = self._is_low()
        self._next_check = start + min((time.monotonic() - start) / _DISK_CHECK_SHARE, _DISK_CHECK_SECONDS)
        self._was_full = is_low and self._refuses_data()

    def shortage(self, logs: str, has_failed: bool) -> str | None:
        """What shows that the program, which has ended and printed `logs`, could not write all that it meant to."""
        if self._refuses_data() or (has_failed and self._is_low()):
            return f"the disk of {self._folder.parent} is full or over its quota"
        if self._was_full:
            return f"the disk of {self._folder.parent} was full for a while"
        # The pattern alone is slow on a long log.
        has_keyword = any(word in logs for word in ("space", "exceeded", "too large"))
        found = _DISK_FULL_MESSAGE.search(logs) if has_keyword else None
        return f"a disk is full or over a limit: the program printed '{found[0]}'" if found else None

    def _is_low(self) -> bool:
        with suppress(OSError):
            return shutil.disk_usage(self._folder).free < _LOW_DISK_BYTES
        return False

    def _refuses_data(self) -> bool:
        """Whether a trial write fails for lack of space. Free space leaves out quotas, and some disks report none."""
        try:
            with tempfile.TemporaryFile(dir=self._folder) as trial:
                trial.write(os.urandom(_TRIAL_BYTES))  # a disk may compress zeros away
        except OSError as error:
            return error.errno in (errno.ENOSPC, errno.EDQUOT)
        return False


def _reserve_room(log: BinaryIO) -> None:
    """Where the system can, set blocks aside for an empty log, so that it can still take the message of a full disk."""
    if sys.platform == "linux":
        # os.posix_fallocate would make the file longer.
        size = ctypes.c_int64(_LOG_RESERVE_BYTES)
        ctypes.CDLL(None).fallocate(log.fileno(), _FALLOC_FL_KEEP_SIZE, ctypes.c_int64(0), size)
