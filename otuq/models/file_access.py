"""The files that a run opens and the commands that it starts, as Python's audit events report them."""

from __future__ import annotations

import functools
import glob
import itertools
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any

from otuq._base.validation import Array

# MERGED Whether any process reads a file, as its time of access shows. It is the one sign that a program leaves.
# Linux and macOS update that time when it is older than the file's last change, so it is set back meanwhile.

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


# MERGED The files that a command names. Its text is only cut into words: no shell grammar is followed.

_PIECE = re.compile(r""""([^"]*)"|'([^']*)'|((?:\\ |[^\s;|&()<>'"`])+)""")
# A word of a command line, of pieces in quotes or bare, with the redirection of output that may stand before it.
WORD = re.compile(rf"(?P<target>>\s*)?(?P<word>(?:{_PIECE.pattern})++)")

_SCRIPT = re.compile(r"(?i).+\.(?:py|sh|bash|csh|pl|rb|r|m|jl|js|tcl|lua|awk|sed|jar|bat|cmd|ps1)")
_EXECUTABLE_MARKS = (b"#!", b"\x7fELF", b"MZ", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")
_PYTHON = re.compile(r"(?i)(?:python|pypy)[\d.]*[tw]?(?:\.exe)?")
# The path in --mesh=/data/m.msh or -f/opt/post.awk.
_AFTER_OPTION = re.compile(r"^(?:[-\w]+=|-\w(?=/))")
_SYSTEM_FOLDERS = (
    *("/bin", "/sbin", "/lib", "/lib64", "/usr/bin", "/usr/sbin", "/usr/lib", "/usr/lib64", "/usr/share", "/etc"),
    *("/System", "C:\\Windows"),
    *(str(Path(prefix, folder)) for prefix in (sys.prefix, sys.base_prefix) for folder in ("lib", "Lib", "DLLs")),
)
_KERNEL_FOLDERS = ("/proc/", "/sys/")
_INSTALLED_FOLDERS = (*(folder + os.sep for folder in _SYSTEM_FOLDERS), *_KERNEL_FOLDERS)


def text_of(word: re.Match[str]) -> str:
    """A match of `WORD`, without its quotes."""
    pieces = _PIECE.findall(word["word"])
    return "".join(double + single + bare.replace("\\ ", " ") for double, single, bare in pieces)


def is_file(path: Path) -> bool:
    """Whether it is a file on a disk. `Path.is_file` would raise on a word that is too long for a name."""
    return os.path.isfile(path) and not _is_under(path, _KERNEL_FOLDERS)  # noqa: PTH113


def is_installed(path: Path) -> bool:
    """Whether it is part of the system, of Python or of a library: such a file is upgraded, and not edited."""
    is_library = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    is_interpreter = is_python(path) and is_file(path)
    return is_library or is_interpreter or _is_under(path, _INSTALLED_FOLDERS)


def is_python(path: PurePath) -> bool:
    """Whether its name is that of a Python interpreter."""
    return bool(_PYTHON.fullmatch(path.name))


def _is_under(path: Path, folders: tuple[str, ...]) -> bool:
    return f"{path}{os.sep}".startswith(folders)


def has_script_name(path: PurePath) -> bool:
    """Whether its suffix is that of a scripting language."""
    return bool(_SCRIPT.fullmatch(path.name))


def is_program(path: Path) -> bool:
    """Whether this file is a script or an executable. Some disks mark every file as executable."""
    if has_script_name(path):
        return True
    if not os.access(path, os.X_OK | os.R_OK):
        return False
    with path.open("rb") as stream:
        return stream.read(4).startswith(_EXECUTABLE_MARKS)


def on_path(word: str, search_path: str | None) -> Path | None:
    """The executable that a bare name stands for."""
    found = shutil.which(word, path=search_path) if re.fullmatch(r"[^\W\d][\w.+-]*", word) else None
    return Path(found).absolute() if found else None


def words_in(command: Iterable[str]) -> Iterator[str]:
    """Each word, and the words inside it, as in `sh -c TEXT`; but not the files that output is sent to."""
    for word in command:
        yield word
        inner = [text_of(match) for match in WORD.finditer(word) if not match["target"]]
        if inner != [word]:
            yield from words_in(inner)


def named_by_command(
    command: Iterable[str],
    folder: Path | None,
    search_path: str | None,
    find: Callable[[str, str | None], Path | None] = on_path,
) -> Iterator[Path]:
    """The files that the words of a command name, by a whole path, on the search path, or from its `folder`."""
    words = list(words_in(command))
    modules = [module.replace(".", "/") for option, module in itertools.pairwise(words) if option == "-m"]
    for word in dict.fromkeys([*words, *(module + end for module in modules for end in (".py", "/__main__.py"))]):
        for name in dict.fromkeys([word, _AFTER_OPTION.sub("", word)]):
            path = located(name, folder or Path())
            if path.is_absolute() and is_file(path):
                yield path
            elif program := find(name, search_path):
                yield program


def located(name: str, folder: Path) -> Path:
    """The path that a word stands for in this `folder`."""
    return Path(os.path.normpath(folder / os.path.expanduser(name.replace("\0", ""))))  # noqa: PTH111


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
