"""One run of an external code: its folder, its decks, its process and its outputs."""

from __future__ import annotations

import json
import os
import shutil
import socket
import stat
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from otuq._base.errors import CannotRun
from otuq._base.files import stamp
from otuq._base.validation import Array, shown
from otuq.models.external.process import LOGS, DiskWatch, run_process, signal_name
from otuq.models.external.readers import FileReader, Reader, Reading, Unreadable
from otuq.models.external.templates import Template
from otuq.models.file_access import AccessWatch, record_folder, recording
from otuq.models.outcomes import REWRITTEN, UNNAMED, FailedRun, describe_exception, parts_of_run

RECORD = "otuq-run.json"
# These limits are choices, not tuned.
# The tries at making a run's folder, since another call removes the root when it finds it empty.
_FOLDER_TRIES = 10
# The lines at the end of each log that an error shows,
_LINES_SHOWN = 10
# out of so many bytes.
_TAIL_BYTES = 2000
# How much of the end of each log is searched for the message of a full disk.
_SEARCHED_BYTES = 1_000_000


class Deck(NamedTuple):
    """A template, with the encoding and the permissions of its file."""

    template: Template
    encoding: str
    mode: int


@dataclass(frozen=True)
class Launcher:
    """An external code that is ready for the inputs `names`. It pickles, and runs wherever `root` can be reached.

    `stamps` are the sizes and modification times of its programs and files when the workflow began, on `host`.
    """

    names: list[str]
    words: tuple[Template, ...]
    shell: bool
    decks: Mapping[str, Deck]
    files: Mapping[str, Path]
    readers: Mapping[str, Reader]
    environment: Mapping[str, str]
    timeout: float | None
    statuses: tuple[int, ...]
    root: Path
    keep: bool
    host: str
    stamps: Mapping[Path, tuple[int, int]]

    def __call__(self, row: Array) -> Any:
        outputs, hidden = self.run(row)
        return parts_of_run(outputs) | hidden

    def run(self, row: Array) -> Reading:
        """The outputs as the readers give them, and the run's hidden parts."""
        values = dict(zip(self.names, row.tolist(), strict=True))
        self._check_unchanged()
        words = [word.filled(values) for word in self.words]
        command = words[0] if self.shell else words
        folder = self.root / f"run-{uuid.uuid4().hex[:12]}"
        record: dict[str, Any] = {"inputs": values, "command": command}
        disk = DiskWatch(folder)
        try:
            copies = self._prepare(folder, values)
            status = self._run_program(command, folder, disk)
            record_folder(folder)
            reading = self._outputs(folder, status, copies)
        except FailedRun as failure:
            _write_record(folder, record | {"failure": failure.reason})
            _check_space(disk, folder, failure)
            raise FailedRun(failure.reason, f"Its folder is kept: {folder}{_end_of_logs(folder)}") from None
        except BaseException:
            _remove(folder)
            raise
        _check_space(disk, folder, None)
        if self.keep:
            _write_record(folder, record)
        else:
            _remove(folder)
        return reading

    def _check_unchanged(self) -> None:
        if self.host != socket.gethostname():
            return
        for path, first in self.stamps.items():
            if stamp(path) != first:
                raise CannotRun(f"{path} has changed since the workflow began, so its runs would be of two models.")

    def _prepare(self, folder: Path, values: Mapping[str, float]) -> _CopiedFiles | None:
        """Make the folder. Return its copied files, if a reader function might take one for an output."""
        try:
            for _ in range(_FOLDER_TRIES):
                with suppress(FileNotFoundError):
                    folder.mkdir(parents=True)
                    break
            _copy_files(self.files, folder)
            # A result that came along with the files must not pass for this run's.
            for reader in self.readers.values():
                if isinstance(reader, FileReader):
                    (folder / reader.file).unlink(missing_ok=True)
            for name, deck in self.decks.items():
                path = folder / name
                path.parent.mkdir(parents=True, exist_ok=True)
                path.unlink(missing_ok=True)
                path.write_bytes(deck.template.filled(values).encode(deck.encoding, "surrogateescape"))
                path.chmod(deck.mode)
        except OSError as error:
            raise CannotRun(f"the folder of a run cannot be made in {self.root}: {error.strerror or error}.") from error
        has_function = not all(isinstance(reader, FileReader) for reader in self.readers.values())
        return _CopiedFiles(folder, set(self.decks)) if self.files and has_function else None

    def _run_program(self, command: list[str] | str, folder: Path, disk: DiskWatch) -> int | None:
        try:
            return run_process(command, folder, self.environment, self.timeout, disk.check)
        except OSError as error:
            script = " If it is a script, check its first line, #!..., and that its line ends are not Windows'."
            raise CannotRun(
                f"the program {shown(command[0] if isinstance(command, list) else command)} cannot be started on "
                f"{socket.gethostname()}: {error.strerror}.{script}"
            ) from error

    def _outputs(self, folder: Path, status: int | None, copies: _CopiedFiles | None) -> Reading:
        if status is None:
            raise FailedRun(f"timed out after {self.timeout:g} s")
        if status not in self.statuses:
            signal = signal_name(status)
            raise FailedRun(f"ended with exit status {status}" + (f" ({signal})" if signal else ""))
        found: dict[str, Any] = {}
        hidden: dict[str, Any] = {}
        for output, reader in self.readers.items():
            subject = f"its output {shown(output)}" if output else "its outputs"
            try:
                reading = _read(reader, folder, copies)
            except (Exception, SystemExit) as error:
                why = str(error) if isinstance(error, Unreadable) else f"the reader {describe_exception(error)}"
                raise FailedRun(f"ended with exit status {status}, but {subject} cannot be read ({why})") from None
            found[output] = reading.value
            hidden |= reading.hidden
        outputs = found.get(UNNAMED, found)
        parts_of_run(outputs)  # a NaN is a failure too, whose folder must stay
        return Reading(outputs, hidden)


def _read(reader: Reader, folder: Path, copies: _CopiedFiles | None) -> Reading:
    if isinstance(reader, FileReader):
        return reader.read(folder)
    return Reading(reader(folder), {}) if copies is None else copies.read(reader)


def _check_space(disk: DiskWatch, folder: Path, failure: FailedRun | None) -> None:
    """Raise `CannotRun` if the run was short of disk space: neither its failure nor its result can be trusted."""
    logs = "\n".join(_tail(folder / name, _SEARCHED_BYTES) for name in LOGS.values())
    if shortage := disk.shortage(logs, has_failed=failure is not None):
        effect = f"and a run {failure.reason}" if failure else "so the files of a run may be cut short"
        raise CannotRun(f"{shortage}, {effect}. Free some space, and run again. Its folder is kept: {folder}") from None


def _write_record(folder: Path, record: dict[str, Any]) -> None:
    with suppress(OSError):
        (folder / RECORD).write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")


def _tail(path: Path, size: int) -> str:
    with suppress(OSError), path.open("rb") as stream:
        stream.seek(max(stream.seek(0, os.SEEK_END) - size, 0))
        return stream.read().decode(errors="replace")
    return ""


def _end_of_logs(folder: Path) -> str:
    text = ""
    for title, name in LOGS.items():
        lines = [line for line in _tail(folder / name, _TAIL_BYTES).splitlines() if line.strip()]
        # A log's control codes must not reach the terminal.
        printable = ("".join(c if c.isprintable() else " " for c in line) for line in lines[-_LINES_SHOWN:])
        if lines:
            text += "\n    ".join([f"\nThe end of its {title}:", *printable])
    return text or "\nIt printed nothing."


def _copy_files(files: Mapping[str, Path], folder: Path) -> None:
    """Copy the files into the run's folder, writable. They keep their dates, so that any rewriting shows."""
    for name, source in files.items():
        target = folder / name
        target.parent.mkdir(parents=True, exist_ok=True)
        if source.is_dir():
            shutil.copytree(source, target, dirs_exist_ok=True)
        else:
            shutil.copy2(source, target)
        _make_writable(target)


def _remove(folder: Path) -> None:
    """Remove a run's folder, even if the program has left parts of it read-only."""
    shutil.rmtree(folder, ignore_errors=True)
    if folder.exists():
        _make_writable(folder)
        shutil.rmtree(folder, ignore_errors=True)


def _make_writable(path: Path) -> None:
    """POSIX removes nothing from a read-only folder, and Windows no read-only file. Links are left as they are."""
    with suppress(OSError):
        status = path.lstat()
        if stat.S_ISDIR(status.st_mode):
            path.chmod(status.st_mode | stat.S_IRWXU)
            for entry in path.iterdir():
                _make_writable(entry)
        # A link, hard or symbolic, may lead to one of the user's own files.
        elif stat.S_ISREG(status.st_mode) and status.st_nlink == 1 and not status.st_mode & stat.S_IWUSR:
            path.chmod(status.st_mode | stat.S_IWUSR)


class _CopiedFiles:
    """The files of a run's `folder` as they were before its program started. Among them, `decks` are no copies.

    A function may read a copy that the program left alone, such as a mesh, but only along with a file that it wrote.
    """

    def __init__(self, folder: Path, decks: set[str]) -> None:
        self._folder = folder
        self._decks = decks
        self._before = {name: stamp(folder / name) for name in self._names()}

    def read(self, reader: Callable[[Path], Any]) -> Reading:
        """Call `reader` on the folder. Refuse its value if it comes only from files that are older than the run."""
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
        """Whether the reader gives the same value with these logs empty, as when it only searches them for errors."""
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
        """The reader's value and the files that it read, from Python's audit events and, for compiled code, atimes."""
        paths = {name: (self._folder / name).resolve() for name in self._names()}
        with closing(AccessWatch(paths.values())) as watch, recording() as access:
            value = reader(self._folder)
            read = {*watch.read(), *(Path(path).resolve() for path in access.read)}
        return value, {name for name, path in paths.items() if path in read}
