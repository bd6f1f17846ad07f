"""The copies of `files` in a run's folder: making them, telling them from the run's own files, and removing them."""

from __future__ import annotations

import os
import shutil
import stat
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from otuq.core.external.process import LOGS
from otuq.core.external.readers import Reading, Unreadable
from otuq.core.files import stamp
from otuq.core.identity.access_times import AccessWatch
from otuq.core.identity.file_access import recording
from otuq.core.models.hidden import REWRITTEN


def copy_in(files: Mapping[str, Path], folder: Path) -> None:
    """The copies are the run's own, to write in and to remove. They keep their dates, so that any rewriting shows."""
    for name, source in files.items():
        target = folder / name
        target.parent.mkdir(parents=True, exist_ok=True)
        if source.is_dir():
            shutil.copytree(source, target, dirs_exist_ok=True)
        else:
            shutil.copy2(source, target)
        _make_writable(target)


def remove(folder: Path) -> None:
    """Remove a run's folder, even if the program has left parts of it read-only."""
    shutil.rmtree(folder, ignore_errors=True)
    if folder.exists():
        _make_writable(folder)
        shutil.rmtree(folder, ignore_errors=True)


def _make_writable(path: Path) -> None:
    """POSIX removes nothing from a read-only folder, and Windows no read-only file. Links lead to the user's files."""
    with suppress(OSError):
        status = path.lstat()
        if stat.S_ISDIR(status.st_mode):
            path.chmod(status.st_mode | stat.S_IRWXU)
            for entry in path.iterdir():
                _make_writable(entry)
        elif stat.S_ISREG(status.st_mode) and status.st_nlink == 1 and not status.st_mode & stat.S_IWUSR:
            path.chmod(status.st_mode | stat.S_IWUSR)


class Copies:
    """The files of a run's `folder` as they were before its program started. Among them, `decks` are no copies.

    A function may read a copy that the program left alone, such as a mesh, but only along with a file that it wrote.
    """

    def __init__(self, folder: Path, decks: set[str]) -> None:
        self._folder, self._decks = folder, decks
        self._before = {name: stamp(folder / name) for name in self._names()}

    def read(self, reader: Callable[[Path], Any]) -> Reading:
        """What a function makes of the folder, unless all that it reads is older than the run."""
        # A wrapper may copy a folder again, dates and all.
        old = {mark for name, mark in self._before.items() if name not in self._decks and mark[0]}
        stamps = {name: stamp(self._folder / name) for name in self._names()}
        written = {name for name, mark in stamps.items() if mark not in old and mark != self._before.get(name)}
        value, opened = self._watched(reader)
        copies = sorted(name for name in opened - self._decks if name in self._before or name not in written)
        new = opened & written
        if copies and (not new or (new <= set(LOGS.values()) and self._is_same_without(new, reader, value))):
            raise Unreadable(f"the reader took {copies[0]}, which came with files and which the program did not write")
        return Reading(value, {f"{REWRITTEN}{name}": float(name in written) for name in copies})

    def _is_same_without(self, logs: set[str], reader: Callable[[Path], Any], value: Any) -> bool:
        """Whether the reader only searches the logs, as for an error."""
        paths = [self._folder / name for name in logs]
        aside = [path.rename(path.with_suffix(".whole")) for path in paths]
        try:
            for path in paths:
                path.touch()
            with suppress(Exception, SystemExit):
                return repr(reader(self._folder)) == repr(value)
            return False
        finally:
            for whole, path in zip(aside, paths, strict=True):
                whole.replace(path)

    def _names(self) -> Iterator[str]:
        for top, _, files in os.walk(self._folder):
            yield from (Path(top, file).relative_to(self._folder).as_posix() for file in files)

    def _watched(self, reader: Callable[[Path], Any]) -> tuple[Any, set[str]]:
        """Python reports the files that it opens. Those that a compiled library reads show by their time of access."""
        paths = {name: (self._folder / name).resolve() for name in self._names()}
        with closing(AccessWatch(paths.values())) as watch, recording() as access:
            value = reader(self._folder)
            read = {*watch.read(), *(Path(path).resolve() for path in access.read)}
        return value, {name for name, path in paths.items() if path in read}
