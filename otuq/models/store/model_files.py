"""The files of a model, as a store has recorded them and as they are at present.

A file has one of three roles. One that a run was seen to read is part of the model. One that is merely near the model
(`nearby_files.py`) is a reason for checking runs when it changes. One that the runs write, such as a log, is neither.
"""

from __future__ import annotations

import functools
import os
import sys
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

from otuq._base.errors import CannotRun, InputError
from otuq._base.files import file_digest, stamp
from otuq.models.file_access import FileAccess, has_script_name, is_file, is_installed, named_by_command, on_path
from otuq.models.source_code import is_user_file
from otuq.models.store.database import is_open_store
from otuq.models.store.nearby_files import (
    RUN_FOLDER,
    FileScan,
    ModelLocation,
    has_only_grown,
    installed_packages,
    short_digest,
)

# The clock that dates files lags by up to this: two ticks of a kernel at 100 Hz.
_CLOCK_LAG_NANOSECONDS = 20_000_000
# The clock of a file server may be ahead by this. A choice, not tuned.
_CLOCK_SKEW_NANOSECONDS = 60 * 10**9

# Ends the fingerprint of an edited file that only this process has checked: it may hold the old content in memory.
_THIS_PROCESS = f"@{uuid.uuid4().hex[:8]}"
# Replaces the digest of a file that was edited during a call, so that the stored runs mix two models.
_EDITED_AMID_RUNS = "edited while runs were made"
_EMPTY_FILE = f"0:{short_digest(b'')}"
# For each function of this process, the digests of the files that only its first run has read: it keeps them loaded.
_loaded_files: dict[tuple[Path, str], dict[Path, str]] = {}


@dataclass
class Changes:
    """What differs from the model of the stored runs, in words that a message can use.

    `certain` ones make it another model. The others call for checking runs: `files` do no harm if those runs do not
    read them, `upgrades` seldom do any, and of `others` nothing is known. With `is_refitted`, another otuq has made
    objects that the model holds, such as a fit.
    """

    certain: list[str] = field(default_factory=list)
    files: dict[Path, str] = field(default_factory=dict)
    upgrades: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)
    is_refitted: bool = False

    @property
    def doubtful(self) -> list[str]:
        """All that are not certain."""
        return [*self.others, *self.files.values(), *self.upgrades]


class FileRecord:
    """The `files` entry of a store. A key is the digest of a file's name, or of a variable's after a `$`.

    Attributes
    ----------
    read
        The digest of each file that runs have read, by its name.
    near, time
        The fingerprint of each file and variable near the model, by its key; and when they were taken.
    written
        The keys of the files that runs write.
    logs
        Those of them that the first run did not read, and only added to. They may grow freely.
    created
        Those of them that were written only once, such as default settings. Later runs may read them.
    unrelated
        The keys of edited files that a program was seen not to read. Further edits need no check.
    """

    def __init__(self, stored: Mapping[str, Any], default_time: int) -> None:
        self.read: dict[str, str] = dict(stored.get("read", {}))
        self.near: dict[str, str] = dict(stored.get("near", {}))
        self.time: int = stored.get("time", default_time)
        self.written: set[str] = set(stored.get("written", ()))
        self.logs: set[str] = set(stored.get("logs", ()))
        self.created: set[str] = set(stored.get("created", ()))
        self.unrelated: set[str] = set(stored.get("unrelated", ()))


class ModelFiles:
    """Compares the files with the `stored` record, if there is one, and keeps that up to date through one call."""

    def __init__(self, location: ModelLocation, stored: Mapping[str, Any] | None) -> None:
        self._location = location
        self._stored = stored or {}
        self._start_time = time.time_ns()
        self.record = FileRecord(self._stored, self._start_time)
        self.runs = 0
        self._scan = self._new_scan()
        # What this call's scans have seen: files that have changed, and the keys of those written just once.
        self._changed_before: set[Path] = set()
        self._written_once: set[str] = set()
        self._read_by_first_run_only: set[Path] = set()
        # Caches, since each run reads the same files and starts the same programs.
        self._stamps: dict[Path, tuple[int, int]] = {}
        self._on_path = functools.cache(on_path)
        self._key = functools.cache(self._key_of)

    def to_json(self) -> dict[str, Any]:
        """What the store keeps."""
        entry = {name: sorted(value) if isinstance(value, set) else value for name, value in vars(self.record).items()}
        return entry | {"home": short_digest(str(self._location.home)), "packages": installed_packages()}

    def merge(self, stored: Mapping[str, Any]) -> None:
        """Take in what other processes on the same store have found meanwhile."""
        self.record.written.update(stored.get("written", ()))
        self.record.logs.update(stored.get("logs", ()))
        for name, digest in stored.get("read", {}).items():
            if name not in self._stored.get("read", {}) and self._key(self._path(name)) not in self.record.written:
                self.record.read.setdefault(name, digest)

    # What has changed since the record was made.

    def upgraded(self) -> list[str] | None:
        """The packages, and "Python", that have been reinstalled; None if there is no record."""
        if not self._stored:
            return None
        present = installed_packages()
        return [name for name, stored in self._stored["packages"].items() if present.get(name, stored) != stored]

    def add_changes(self, changes: Changes) -> None:
        """Add the changes in the files, the variables and the packages."""
        if not self._stored:
            changes.upgrades.insert(0, "an earlier otuq wrote the store, without the files that its runs read")
            return
        changes.upgrades[:0] = [f"{name} has been installed anew" for name in self.upgraded() or ()]
        for name, stored in self.record.read.items():
            path = self._path(name)
            present = self._digest(path)
            if stored == _EDITED_AMID_RUNS:
                changes.certain.append(f"{name} was {stored}")
            elif present is None:
                changes.others.append(f"{name} is gone")
            elif present != stored:
                (changes.upgrades if is_installed(path) else changes.certain).append(f"{name} has changed")
        reads_outside = any(Path(name).is_absolute() and not is_installed(Path(name)) for name in self.record.read)
        if reads_outside and self._stored["home"] != short_digest(str(self._location.home)):
            changes.others.append("the model is in another folder")
        for item in self._changed_nearby():
            if isinstance(item, str):
                changes.others.append(f"the variable {item} has changed")
            elif is_installed(item):
                changes.upgrades.append(f"{item} has changed")
            else:
                changes.files[item] = f"{self._name(item)} {'is new' if self.is_new(item) else 'has changed'}"
        gone = self.record.near.keys() - map(self._key, self._scan.fingerprints) - self.record.written
        if any(key.startswith("$") for key in gone):
            changes.others.append("a variable is no longer set")
        elif gone:
            changes.upgrades.append("a file near the model is gone")

    def is_source(self, path: Path) -> bool:
        """Whether it holds functions of the model, which `identity.py` compares as they are loaded."""
        return path in self._location.sources

    def is_new(self, path: Path) -> bool:
        """Whether the stored runs were made without this file."""
        return self._key(path) not in self.record.near

    def is_surely_edited(self, path: Path) -> bool:
        """Whether a run that reads this changed file reads something else than the stored runs did."""
        key = self._key(path)
        record = self.record
        if self.is_source(path) or (key in record.written and key not in record.created):
            return False
        if key in record.near:
            return True
        # A new one may have been moved, or have been out of reach.
        return self._scan.fingerprints[path] not in record.near.values() and _modified(path) > record.time

    def named(self, paths: list[Path], accesses: list[FileAccess]) -> list[Path]:
        """Those `paths` that the model names, except logs, and files whose name its runs use in another folder."""
        used = {Path(name) for access in accesses for name in access.read | access.written}
        elsewhere = {path.name for path in used - self._scan.fingerprints.keys()}
        logs = {path for path in self._changed_before if self._has_only_grown(path)}
        return [path for path in paths if path in self._scan.named and path not in logs and path.name not in elsewhere]

    def replaced(self, access: FileAccess) -> list[Path]:
        """The files that a run has read in place of recorded ones of the same name, as in a study that was copied."""
        names = {Path(name).name for name in self.record.read}
        return [
            path
            for path in self._read_by(access)
            if path.name in names and not is_installed(path) and _modified(path) < self._start_time
            if self._digest(path) not in self.record.read.values()
        ]

    # Bringing the record up to date.

    def accept(self, *, is_checked: bool, keeps_inputs: bool = True) -> None:
        """Record the present files as those of the stored runs. `is_checked`: this process made checking runs."""
        record = self.record
        for name in [name for name, digest in record.read.items() if digest == _EDITED_AMID_RUNS]:
            path = self._path(name)
            if not has_script_name(path):  # since that did no harm, the runs may have written it
                del record.read[name]
                record.written.add(self._key(path))
                record.created.add(self._key(path))
        digests = {name: self._digest(self._path(name)) for name in record.read} if keeps_inputs else {}
        record.read = {name: digest for name, digest in digests.items() if digest is not None}
        near = {self._key(item): fingerprint for item, fingerprint in self._scan.fingerprints.items()}
        if is_checked and self._location.is_function:
            for item in self._changed_nearby():
                is_edited = isinstance(item, Path) and not self.is_new(item) and _modified(item) > _process_start()
                if is_edited and self._key(item) not in record.written:
                    near[self._key(item)] += _THIS_PROCESS
        record.near = near
        record.time = self._scan.time

    def note_run(self, access: FileAccess) -> bool:
        """Record the files of a finished run. Say whether the record has changed."""
        record = self.record
        sizes = len(record.read), len(record.written)
        for path in map(Path, self._written_by(access)):
            if not _is_in_run_folder(path) and is_file(path):
                record.written.add(self._key(path))
                record.read.pop(self._name(path), None)
        read = self._read_by(access)
        self.runs += 1
        is_first = self.runs == 1
        if is_first:
            read |= self._loaded_earlier(read)
            self._read_by_first_run_only = set(read)
        else:
            self._read_by_first_run_only -= read
        new = [path for path in read if self._is_new_input(path)]
        if is_first:
            self.rescan(first_run=access)
        record.read |= {self._name(path): digest for path in new if (digest := self._digest(path))}
        if any(has_script_name(path) or os.access(path, os.X_OK) for path in new):
            self.rescan()  # the folder of a program is near the model too
        return is_first or bool(new) or sizes != (len(record.read), len(record.written))

    def rescan(self, *, first_run: FileAccess | None = None) -> list[Path]:
        """Record what the runs have created or written, and return the other files that have changed meanwhile.

        A log grows with every run, so logs are looked for after the `first_run`. Later edits are no logs.
        """
        previous = self._scan
        self._scan = self._new_scan()
        for item, fingerprint in self._scan.fingerprints.items():
            before = previous.fingerprints.get(item)
            if before == fingerprint:
                continue
            if isinstance(item, Path) and not has_script_name(item):
                self._classify_change(item, before, previous.time, first_run)
            if before is None or self._key(item) in self.record.written:
                self.record.near[self._key(item)] = fingerprint
        for item in previous.fingerprints.keys() - self._scan.fingerprints.keys():
            self.record.near.pop(self._key(item), None)
        changed = (item for item in self._changed_nearby() if isinstance(item, Path))
        return [path for path in changed if not self.is_source(path) and not is_installed(path)]

    def note_end(self) -> None:
        """At the end of the call: record what its runs wrote only once, and what the function keeps loaded."""
        self.rescan()
        self.record.created |= self._written_once
        if self._location.is_function and self.runs > 1:
            loaded = _loaded_files.setdefault((self._location.home, self._location.text), {})
            for path in self._read_by_first_run_only:
                if digest := self.record.read.get(self._name(path)):
                    loaded[path] = digest

    def note_unrelated(self, paths: Iterable[Path]) -> None:
        """Record that runs did not read these files; but not for a Python function, which may hold one in memory."""
        if not self._location.is_function:
            self.record.unrelated.update(map(self._key, paths))

    def note_written(self, paths: Iterable[Path]) -> None:
        """Record that these files change with every run."""
        keys = {self._key(path) for path in paths if not has_script_name(path)}
        self.record.written |= keys
        self.record.created -= keys

    def note_edited_amid_runs(self, paths: Iterable[Path]) -> None:
        """Record that these files were edited during a call: the runs mix two models, even if the edit is undone."""
        self.record.read |= {self._name(path): _EDITED_AMID_RUNS for path in paths}

    def _classify_change(self, path: Path, before: str | None, since: int, first_run: FileAccess | None) -> None:
        """Count a changed file as written by the runs if it is new, grew during the first run, or keeps changing."""
        key = self._key(path)
        if before is None:
            may_be_log = is_written = _modified(path) >= since - _CLOCK_LAG_NANOSECONDS
        else:
            may_be_log = first_run is not None and has_only_grown(path, before)
            is_written = may_be_log or path in self._changed_before
            self._changed_before.add(path)
            self._written_once.discard(key)
            self.record.created.discard(key)
        if is_written:
            self.record.written.add(key)
        if may_be_log:
            self._written_once.add(key)  # until it changes again: a user may have added to it meanwhile
            if first_run and str(path) not in first_run.read:
                self.record.logs.add(key)

    def _loaded_earlier(self, read: set[Path]) -> set[Path]:
        """The files that the function read in an earlier call and still holds. They must not have changed."""
        loaded = _loaded_files.get((self._location.home, self._location.text), {})
        for path in list(loaded):
            if path in read:
                del loaded[path]
            elif self._digest(path) not in (None, loaded[path]):
                raise CannotRun(
                    f"{path} has changed since the model loaded it, and it is not read again. Restart Python."
                )
        return set(loaded)

    def _is_new_input(self, path: Path) -> bool:
        """Whether a file that a run has read is to be recorded. Refuses a recorded one that has changed."""
        recorded = self.record.read.get(self._name(path))
        if recorded is None:
            # One that dates from this call was written by a program that the run started.
            is_recent = self._start_time <= _modified(path) < time.time_ns() + _CLOCK_SKEW_NANOSECONDS
            return self._key(path) not in self.record.written and not is_recent
        is_touched = self._stamps.get(path) != stamp(path)
        if is_touched and self._digest(path) not in (None, recorded) and not is_installed(path):
            raise CannotRun(f"{path} has changed since the workflow began, so its runs would be of two models.")
        return False

    def _new_scan(self) -> FileScan:
        return self._location.scan(map(self._path, self.record.read))

    def _changed_nearby(self) -> Iterator[Path | str]:
        """The files and the variables whose fingerprints are not the recorded ones."""
        record = self.record
        for item, fingerprint in self._scan.fingerprints.items():
            key = self._key(item)
            is_same = record.near.get(key) in (fingerprint, fingerprint + _THIS_PROCESS)
            if is_same or (key in record.unrelated and item not in self._scan.named):
                continue
            # A log also grows with trial runs, and a study that was killed had no time to record its size.
            is_log = key in record.logs and key not in record.created
            if not (is_log and isinstance(item, Path) and self._has_only_grown(item)):
                yield item

    def _has_only_grown(self, path: Path) -> bool:
        return has_only_grown(path, self.record.near.get(self._key(path), _EMPTY_FILE))

    def _read_by(self, access: FileAccess) -> set[Path]:
        """The files that a run has read, except libraries and the model's own source, which are compared otherwise."""
        opened = {_source_of(Path(name)) for name in access.read - self._written_by(access) if is_user_file(name)}
        read = {path for path in opened if not is_installed(path)}
        for folder, words in access.commands:
            read.update(named_by_command(words, Path(folder), self._location.variables.get("PATH"), self._on_path))
        read -= self._location.sources | self._location.skipped
        return {path for path in read if is_file(path) and not _is_in_run_folder(path)}

    def _written_by(self, access: FileAccess) -> set[str]:
        """The files that a run has written. One opened for both reading and writing counts only if it was modified."""
        return {name for name in access.written if name not in access.read or _modified(Path(name)) >= self._start_time}

    def _digest(self, path: Path) -> str | None:
        with suppress(InputError, OSError):
            if not is_open_store(path.stat()):
                self._stamps[path] = stamp(path)
                return file_digest(path).hex()[:32]
        return None

    def _name(self, path: Path) -> str:
        home = self._location.home
        return path.relative_to(home).as_posix() if path.is_relative_to(home) else str(path)

    def _path(self, name: str) -> Path:
        return self._location.home / name

    def _key_of(self, item: Path | str) -> str:
        return short_digest(self._name(item)) if isinstance(item, Path) else f"${short_digest(item)}"


@functools.cache
def _process_start() -> int:
    """In nanoseconds, as the times of files are."""
    start = psutil.Process().create_time()
    if sys.platform == "linux":  # psutil counts from the time of boot, which is rounded to the second
        start += time.time() - time.clock_gettime(time.CLOCK_BOOTTIME) - psutil.boot_time()
    return int(start * 1e9)


def _modified(path: Path) -> int:
    return stamp(path)[1]


def _is_in_run_folder(path: Path) -> bool:
    return any(map(RUN_FOLDER.fullmatch, path.parts))


def _source_of(path: Path) -> Path:
    """Python imports a module from its compiled copy, if that is up to date."""
    if path.parent.name == "__pycache__":
        return path.parent.parent / f"{path.name.partition('.')[0]}.py"
    return path
