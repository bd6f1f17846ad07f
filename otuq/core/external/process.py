"""Running a program so that neither it nor its children outlive a time-out, a Ctrl-C, or otuq itself."""

from __future__ import annotations

import os
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import Context, ContextVar
from pathlib import Path
from typing import Any

import psutil

from otuq.core.external.disk import reserve_room

LOGS = {"standard output": "stdout.log", "standard error": "stderr.log"}
# The time that a program has to give back its licence, before it is killed.
GRACE_SECONDS = 2
_LONGEST_PAUSE = 0.1
_IS_POSIX = os.name == "posix"
# Its input ends only if otuq has died, even by SIGKILL: otherwise it is killed first.
_WARDEN = f'read group && ! read _ && kill -TERM "-$group" && sleep {GRACE_SECONDS} && kill -KILL "-$group"'
# A scheduler that ends a job sends these to all its processes, so otuq may be next.
FROM_OUTSIDE = ("SIGHUP", "SIGINT", "SIGKILL", "SIGTERM")
LAST_WORDS_SECONDS = 1.0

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
    with output.open("wb") as stdout, errors.open("wb") as stderr, warden() as guard:
        reserve_room(stderr)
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
            guard(process.pid)
            status = _wait(process, timeout, meanwhile)
        finally:
            if process.poll() is None:
                end_family(process.pid)
                process.wait()
    if status is not None and signal_name(status) in FROM_OUTSIDE:
        pause(LAST_WORDS_SECONDS)  # so that the end of a job is not stored as a failure of the model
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
        pause(min(_LONGEST_PAUSE, 0.001 + elapsed / 200))
    return status


def pause(seconds: float) -> None:
    """Sleep, unless the call that this run belongs to stops meanwhile."""
    if (cancelled := cancellation.get()) is None:
        time.sleep(seconds)
    elif cancelled.wait(seconds):
        raise Cancelled


def end_family(leader: int) -> None:
    """Ask a process, its descendants and the rest of its session to end; then kill those that stay."""
    family = _family(leader)
    try:
        _signal(family, psutil.Process.terminate)
        deadline = time.monotonic() + GRACE_SECONDS
        while any(map(_is_alive, family)) and time.monotonic() < deadline:
            time.sleep(0.02)
    finally:
        _signal(family | _family(leader), psutil.Process.kill)


def _family(leader: int) -> set[psutil.Process]:
    """A member may have started a session of its own, and left orphans in it."""
    sessions: dict[int, list[int]] = {}
    for pid in psutil.pids() if _IS_POSIX else ():
        with suppress(OSError):
            sessions.setdefault(os.getsid(pid), []).append(pid)
    family, waiting = set[psutil.Process](), [leader, *sessions.pop(leader, ())]
    while waiting:
        with suppress(psutil.Error):
            if (member := psutil.Process(waiting.pop())) not in family:
                family |= (found := {member, *member.children(recursive=True)})
                waiting += [pid for each in found for pid in sessions.pop(each.pid, ())]
    return family


def _signal(family: set[psutil.Process], send: Callable[[psutil.Process], None]) -> None:
    for member in family:
        with suppress(psutil.Error):
            send(member)


def _is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.Error):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False


@contextmanager
def warden() -> Iterator[Callable[[int], object]]:
    """A function to call with a process group, which is then ended if this process dies inside the block."""
    if not _IS_POSIX:
        yield lambda group: None
        return
    quiet = subprocess.DEVNULL
    command, options = ["/bin/sh", "-c", _WARDEN], dict[str, Any](stdout=quiet, stderr=quiet, start_new_session=True)
    # In a context of its own, since a store must not take it for a program of the model.
    with Context().run(lambda: subprocess.Popen(command, bufsize=0, stdin=subprocess.PIPE, **options)) as shell:

        def guard(group: int) -> None:
            assert shell.stdin is not None
            with suppress(BrokenPipeError):
                shell.stdin.write(b"%d\n" % group)

        try:
            yield guard
        finally:
            shell.kill()
