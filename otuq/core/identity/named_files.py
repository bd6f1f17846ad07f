"""The files that a command names. Its text is only cut into words: no shell grammar is followed."""

from __future__ import annotations

import itertools
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PurePath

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
