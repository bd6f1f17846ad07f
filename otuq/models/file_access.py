"""Three ways to tell which files a run uses. Workers import this, so it stays light.

- `recording`: Python's audit events report the files that it opens and the commands that it starts.
- `AccessWatch`: the time of access of a file shows that any process has read it.
- `named_by_command`: the words of a command name files. Its text is only cut into words: no shell grammar is followed.
"""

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

# The most files of a run's folder that are recorded. A choice, not tuned.
_MOST_FOLDER_FILES = 200
# How far a time of access is set back before the last change. FAT keeps times to two seconds.
_SET_BACK_NANOSECONDS = 2_000_000_000

_PIECE = re.compile(r""""([^"]*)"|'([^']*)'|((?:\\ |[^\s;|&()<>'"`])+)""")
# A word of a command line, of pieces in quotes or bare, with the redirection of output that may stand before it.
WORD = re.compile(rf"(?P<target>>\s*)?(?P<word>(?:{_PIECE.pattern})++)")
# What precedes the path in --mesh=/data/m.msh or -f/opt/post.awk.
_OPTION = re.compile(r"^(?:[-\w]+=|-\w(?=/))")
_SCRIPT = re.compile(r"(?i).+\.(?:py|sh|bash|csh|pl|rb|r|m|jl|js|tcl|lua|awk|sed|jar|bat|cmd|ps1)")
_PYTHON = re.compile(r"(?i)(?:python|pypy)[\d.]*[tw]?(?:\.exe)?")
# The first bytes of a script, and of the executables of Linux, Windows and macOS.
_EXECUTABLE_MARKS = (b"#!", b"\x7fELF", b"MZ", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")
_SYSTEM_FOLDERS = (
    *("/bin", "/sbin", "/lib", "/lib64", "/usr/bin", "/usr/sbin", "/usr/lib", "/usr/lib64", "/usr/share", "/etc"),
    *("/System", "C:\\Windows"),
    *(str(Path(prefix, folder)) for prefix in (sys.prefix, sys.base_prefix) for folder in ("lib", "Lib", "DLLs")),
)
_KERNEL_FOLDERS = ("/proc/", "/sys/")
_INSTALLED_FOLDERS = (*(folder + os.sep for folder in _SYSTEM_FOLDERS), *_KERNEL_FOLDERS)


@dataclass
class FileAccess:
    """The absolute paths that were `read` and `written`, and the `commands` with the folder that each started in."""

    read: set[str] = field(default_factory=set)
    written: set[str] = field(default_factory=set)
    commands: set[tuple[str, tuple[str, ...]]] = field(default_factory=set)


_recordings: ContextVar[tuple[FileAccess, ...]] = ContextVar("file_access", default=())


@contextmanager
def recording() -> Iterator[FileAccess]:
    """What this thread does with files inside the block. Blocks may be nested."""
    _install_hook()
    access = FileAccess()
    token = _recordings.set((*_recordings.get(), access))
    try:
        yield access
    finally:
        _recordings.reset(token)


def record_folder(folder: Path) -> None:
    """Record as written what a program has left in the folder of its run."""
    for access in _recordings.get():
        with suppress(OSError):
            access.written.update(map(str, itertools.islice(folder.rglob("*"), _MOST_FOLDER_FILES)))


@functools.cache
def _install_hook() -> None:
    """Python cannot remove a hook, so there is one for the process, which does nothing outside `recording`."""
    sys.addaudithook(_hook)


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _EVENTS:
        return
    for access in _recordings.get():
        # An exception here would fail the run. A descriptor or None in place of a path is a TypeError.
        with suppress(TypeError, ValueError, OSError):
            _EVENTS[event](access, *arguments)


def _absolute(path: Any) -> str:
    return os.path.abspath(os.fsdecode(path))  # noqa: PTH100 - quick, and it leaves links as they are


def _opened(access: FileAccess, path: Any, mode: object = None, flags: int = 0) -> None:
    if flags & (os.O_WRONLY | os.O_RDWR):
        access.written.add(_absolute(path))
    if not flags & (os.O_WRONLY | os.O_TRUNC):  # np.memmap opens a table for both
        access.read.add(_absolute(path))


def _started(access: FileAccess, command: Any, folder: Any = None) -> None:
    words = [command] if isinstance(command, str | bytes | os.PathLike) else command
    access.commands.add((_absolute(folder or os.curdir), tuple(map(os.fsdecode, words))))


_EVENTS: dict[str, Callable[..., None]] = {
    "open": _opened,
    "ctypes.dlopen": _opened,
    "sqlite3.connect": _opened,
    "import": lambda access, module, file, *search: _opened(access, file),  # only a compiled module gives its file
    "os.system": _started,
    "subprocess.Popen": lambda access, program, words, folder, environment: _started(access, words, folder),
}


class AccessWatch:
    """Watches `files` until it is closed. The `unwatched` are on a disk that keeps no such time, or another user's.

    Linux and macOS update the time of access only if it is older than the last change, so it is set back meanwhile.
    """

    def __init__(self, files: Iterable[Path]) -> None:
        self.unwatched: list[Path] = []
        self._original_times: dict[Path, int] = {}
        # The file that each watched path stands for, and the time of access that the path was given.
        self._watched: dict[Path, tuple[Path, int]] = {}
        for file in files:
            # Python imports a compiled copy in place of a module's source.
            copies = file.parent.glob(f"__pycache__/{glob.escape(file.stem)}.*.pyc") if file.suffix == ".py" else ()
            if not all(self._watch(path, file) for path in (file, *copies)):
                self.unwatched.append(file)

    def _watch(self, path: Path, file: Path) -> bool:
        """Set back the access time of `path`, and say whether a trial read updates it."""
        try:
            status = path.stat()
            early = status.st_mtime_ns - _SET_BACK_NANOSECONDS
            _set_access_time(path, early)
            self._original_times[path] = status.st_atime_ns
            rounded = path.stat().st_atime_ns
            with path.open("rb") as stream:
                stream.read(1)
            if path.stat().st_atime_ns == rounded:
                return False
            _set_access_time(path, early)
        except OSError:
            return False
        self._watched[path] = (file, rounded)
        return True

    def read(self) -> list[Path]:
        """The files that have been read since the watch began."""
        found = []
        for path, (file, early) in self._watched.items():
            with suppress(OSError):
                if path.stat().st_atime_ns != early:
                    found.append(file)
        return list(dict.fromkeys(found))

    def close(self) -> None:
        """Restore the access times, since scratch disks purge files by them."""
        for path, accessed in self._original_times.items():
            with suppress(OSError):
                _set_access_time(path, accessed)


def _set_access_time(path: Path, nanoseconds: int) -> None:
    os.utime(path, ns=(nanoseconds, path.stat().st_mtime_ns))


def on_path(word: str, search_path: str | None) -> Path | None:
    """The executable that a bare name stands for."""
    found = shutil.which(word, path=search_path) if re.fullmatch(r"[^\W\d][\w.+-]*", word) else None
    return Path(found).absolute() if found else None


def named_by_command(
    command: Iterable[str],
    folder: Path | None,
    search_path: str | None,
    find: Callable[[str, str | None], Path | None] = on_path,
) -> Iterator[Path]:
    """The files that the words of a command name: by an absolute path, on the search path, or from its `folder`."""
    words = list(words_in(command))
    modules = [module.replace(".", "/") for option, module in itertools.pairwise(words) if option == "-m"]
    for word in dict.fromkeys([*words, *(module + end for module in modules for end in (".py", "/__main__.py"))]):
        for name in dict.fromkeys([word, _OPTION.sub("", word)]):
            path = path_from(folder or Path(), name)
            if path.is_absolute() and is_file(path):
                yield path
            elif program := find(name, search_path):
                yield program


def words_in(command: Iterable[str]) -> Iterator[str]:
    """Each word, and the words inside it, as in `sh -c TEXT`; but not the files that output is sent to."""
    for word in command:
        yield word
        inner = [unquoted(match) for match in WORD.finditer(word) if not match["target"]]
        if inner != [word]:
            yield from words_in(inner)


def unquoted(word: re.Match[str]) -> str:
    """A match of `WORD`, without its quotes."""
    return "".join(double + single + bare.replace("\\ ", " ") for double, single, bare in _PIECE.findall(word["word"]))


def path_from(folder: Path, name: str) -> Path:
    """The path that a word stands for in this `folder`."""
    return Path(os.path.normpath(folder / os.path.expanduser(name.replace("\0", ""))))  # noqa: PTH111


def is_file(path: Path) -> bool:
    """Whether it is a file on a disk. `Path.is_file` would raise on a word that is too long for a name."""
    return os.path.isfile(path) and not str(path).startswith(_KERNEL_FOLDERS)  # noqa: PTH113


def is_installed(path: Path) -> bool:
    """Whether it is part of the system, of Python or of a library: such a file is upgraded, and not edited."""
    is_library = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    is_interpreter = is_python(path) and is_file(path)
    return is_library or is_interpreter or f"{path}{os.sep}".startswith(_INSTALLED_FOLDERS)


def is_python(path: PurePath) -> bool:
    """Whether its name is that of a Python interpreter."""
    return bool(_PYTHON.fullmatch(path.name))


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
