"""The files that a run opens and the commands that it starts, as Python's audit events report them."""

from __future__ import annotations

import functools
import itertools
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from otuq.core.checks import Array

_MOST_NOTED = 200


@dataclass
class FileAccess:
    """The whole paths that were `read` and `written`, and the `commands` with the folder that each started in."""

    read: set[str] = field(default_factory=set)
    written: set[str] = field(default_factory=set)
    commands: set[tuple[str, tuple[str, ...]]] = field(default_factory=set)


@dataclass(frozen=True)
class Audited:
    """The call of a model whose use of files is to be recorded, wherever it runs."""

    call: Callable[[Array], Any]

    def __call__(self, x: Array) -> Any:
        return self.call(x)


_current: ContextVar[tuple[FileAccess, ...]] = ContextVar("file_access", default=())


@contextmanager
def recording() -> Iterator[FileAccess]:
    """What this thread does with files inside the block. Blocks may be nested."""
    _install_hook()
    access = FileAccess()
    reset = _current.set((*_current.get(), access))
    try:
        yield access
    finally:
        _current.reset(reset)


def note_folder(folder: Path) -> None:
    """Record what a program has left in the folder of its run."""
    for access in _current.get():
        with suppress(OSError):
            access.written.update(map(str, itertools.islice(folder.rglob("*"), _MOST_NOTED)))


@functools.cache
def _install_hook() -> None:
    """Python cannot remove a hook, so there is one for the process, which does nothing outside `recording`."""
    sys.addaudithook(_hook)


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS:
        return
    for access in _current.get():
        # An exception here would fail the run. A descriptor or None in place of a path is a TypeError.
        with suppress(TypeError, ValueError, OSError):
            _EVENTS[event](access, *arguments)


def _whole(path: Any) -> str:
    return os.path.abspath(os.fsdecode(path))  # noqa: PTH100 - quick, and it leaves links as they are


def _opened(access: FileAccess, path: Any, mode: object = None, flags: int = 0) -> None:
    if flags & (os.O_WRONLY | os.O_RDWR):
        access.written.add(_whole(path))
    if not flags & (os.O_WRONLY | os.O_TRUNC):  # np.memmap opens a table for both
        access.read.add(_whole(path))


def _started(access: FileAccess, command: Any, folder: Any = None) -> None:
    words = [command] if isinstance(command, str | bytes | os.PathLike) else command
    access.commands.add((_whole(folder or os.curdir), tuple(map(os.fsdecode, words))))


_EVENTS: dict[str, Callable[..., None]] = {
    "open": _opened,
    "ctypes.dlopen": _opened,
    "sqlite3.connect": _opened,
    "import": lambda access, module, file, *search: _opened(access, file),  # only a compiled module gives its file
    "os.system": _started,
    "subprocess.Popen": lambda access, program, words, folder, environment: _started(access, words, folder),
}
