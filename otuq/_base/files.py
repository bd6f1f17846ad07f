"""Reading text as people save it, and writing files without ever leaving half of one."""

from __future__ import annotations

import functools
import hashlib
import os
import shutil
import stat
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO, TypeAlias

import chardet

from otuq._base.errors import InputError
from otuq._base.validation import nearest, shown

FilePath: TypeAlias = str | os.PathLike[str]

_REMEMBERED_BYTES = 20_000_000  # from this size on, a digest is remembered
_DETECTION_BYTES = 20_000_000  # the most that chardet reads
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


def as_path(path: object) -> Path:
    """`path` as a `Path`, with `~` expanded."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fspath(path):
        raise InputError(f"expected the path of a file, got {shown(path)}.")
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path.expanduser raises on a name such as ~$runs.xlsx


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes."""
    try:
        size = path.stat().st_size
        with path.open("rb") as stream:
            if size > limit:
                content = b""
            elif path.is_file():
                content = stream.read()
            else:  # a pipe does not tell its size beforehand
                content = stream.read(limit + 1)
    except FileNotFoundError:
        neighbours = [other.name for other in path.parent.glob("*") if other.suffix == path.suffix]
        meant = nearest(path.name, neighbours)
        advice = f" Did you mean {shown(meant)}?" if meant else ""
        raise InputError(f"{path}: no such file.{advice}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error
    if max(size, len(content)) > limit:
        raise InputError(f"{path}: the file is past the limit of {limit:,} bytes.")
    return content


def stamp(path: Path) -> tuple[int, int]:
    """The size of a file and the time of its last change; zeros if it is not there."""
    with suppress(OSError):
        status = path.stat()
        return status.st_size, status.st_mtime_ns
    return 0, 0


def file_digest(path: Path) -> bytes:
    """The SHA-256 of a file. That of a large one is remembered until its size, its times or its inode change."""
    try:
        status = path.stat()
        if status.st_size < _REMEMBERED_BYTES:
            return _digest(path)
        return _remembered_digest(path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from error


def _digest(path: Path) -> bytes:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").digest()


@functools.lru_cache(maxsize=256)
def _remembered_digest(path: Path, status: tuple[int, ...]) -> bytes:
    """`status` is only the key of the cache."""
    return _digest(path)


def encoding_of(content: bytes) -> str:
    """The encoding of a text. chardet names none for one with many control codes, such as a log in colour.

    charset-normalizer is no choice here: it takes "T = 29.0°C" in UTF-8 for Windows-1252, and "1.5" for UTF-16.
    """
    return chardet.detect(content, max_bytes=_DETECTION_BYTES, include_encodings=_ENCODINGS)["encoding"] or "utf-8"


def decode(content: bytes, encoding: str | None = None) -> str:
    """The text of a file, with every line end as a newline.

    Bytes that do not fit a guessed encoding become U+FFFD. In one that is given, they are an error.
    """
    try:
        text = content.decode(encoding or encoding_of(content), "strict" if encoding else "replace")
    except LookupError:
        raise InputError(f"unknown encoding {shown(encoding)}.") from None
    except UnicodeError as error:
        raise InputError(f"the text is damaged, or is not in {encoding}.") from error
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Joined files carry a byte-order mark each, and DOS ends its files with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a")


def check_writable(path: Path) -> None:
    """Refuse a path that cannot be written, before the work that would fill it."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; give the name of a file.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist.")
    if path.exists() and not os.access(path, os.W_OK):
        raise InputError(f"{path}: cannot be written: permission denied.")
    # A file is replaced by a draft that is made beside it. A pipe or a device is written in place.
    if (path.is_file() or not path.exists()) and not os.access(path.resolve().parent, os.W_OK):
        raise InputError(f"{path}: cannot be written: permission denied in its folder.")


def check_targets(targets: Sequence[Path], sources: Sequence[Path]) -> None:
    """Refuse files that cannot be written, or that would replace one of `sources` or each other."""
    taken = {source.resolve(): "is one of the study's own files" for source in sources}
    for target in targets:
        check_writable(target)
        if target.resolve() in taken:
            raise InputError(f"{target}: {taken[target.resolve()]}, and would be overwritten. Choose another name.")
        taken[target.resolve()] = "is named for two results"


@contextmanager
def replacing(path: FilePath, encoding: str = "utf-8") -> Iterator[TextIO]:
    """A stream whose text replaces the file at `path` once all of it is written, and not before."""
    target = as_path(path)
    check_writable(target)
    is_special = target.exists() and not stat.S_ISREG(target.stat().st_mode)  # a pipe or a device is written in place
    final = target if is_special else target.resolve()
    draft = final if is_special else final.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("w", encoding=encoding, errors="backslashreplace", newline="") as stream:
            yield stream
        if not is_special:
            if final.exists():
                shutil.copymode(final, draft)
            draft.replace(final)
    except OSError as error:
        raise InputError(f"{target}: cannot be written: {error.strerror}.") from error
    finally:
        if not is_special:
            draft.unlink(missing_ok=True)
