"""The files of a model, as a store keeps them and as they are now.

A file that a run was seen to read is part of the model. A change in its `Surroundings` is a reason to check the model.
Files that the runs write themselves, such as a log, are neither.
"""

from __future__ import annotations

import functools
import os
import sys
import time
import uuid
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

from otuq._base.errors import CannotRun, InputError
from otuq._base.files import file_digest, stamp
from otuq.models.file_access import FileAccess, has_script_name, is_file, is_installed, named_by_command, on_path
from otuq.models.source_code import is_own_file
from otuq.models.store.nearby_files import (
    RUN_FOLDER,
    Scan,
    Surroundings,
    has_only_grown,
    installed_packages,
    short_digest,
)

# This process may still hold a file as it was before an edit, so what it finds of that edit holds for it alone.
_THIS_PROCESS = f"@{uuid.uuid4().hex[:8]}"
_EDITED_AMID_RUNS = "edited while runs were made"
_EMPTY = f"0:{short_digest(b'')}"
# The clock that dates files lags by up to this.
_CLOCK_TICK = 20_000_000
_CLOCK_SKEW = 60 * 10**9
# For each function of this process, the digests of the files that only its first run has read: it has kept them.
_loaded: dict[tuple[Path, str], dict[Path, str]] = {}


@dataclass
class Changes:
    """What differs from the model of the stored runs, in words that a message can use.

    `certain` ones make it another model. The others call for checking runs: `files` do no harm if those runs do not
    read them, `upgrades` seldom do any, and of `others` nothing is known.
    """

    certain: list[str] = field(default_factory=list)
    files: dict[Path, str] = field(default_factory=dict)
    upgrades: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)

    @property
    def doubtful(self) -> list[str]:
        """All that are not certain."""
        return [*self.others, *self.files.values(), *self.upgrades]


class ModelFiles:
    """Starts from the store's `record`, if there is one, and follows the runs of one call. docs/store.md has its form.

    Files whose device and inode are in `unopened` are left alone.
    """

    def __init__(
        self, surroundings: Surroundings, record: Mapping[str, Any] | None, unopened: Container[tuple[int, int]]
    ) -> None:
        self._surroundings, self._unopened, self._began = surroundings, unopened, time.time_ns()
        self._stored = record or {}
        self._read: dict[str, str] = dict(self._stored.get("read", {}))
        self._near: dict[str, str] = dict(self._stored.get("near", {}))
        self._written: set[str] = set(self._stored.get("written", ()))
        self._logs: set[str] = set(self._stored.get("logs", ()))
        self._created: set[str] = set(self._stored.get("created", ()))
        self._unrelated: set[str] = set(self._stored.get("unrelated", ()))
        self._time: int = self._stored.get("time", self._began)
        self._on_path = functools.lru_cache(maxsize=1024)(on_path)  # each run starts the same programs
        self._key_of: dict[Path | str, str] = {}
        self._stamps: dict[Path, tuple[int, int]] = {}
        self._seen, self._named = self._scan()
        self._scanned = self._began
        self._changed_once: set[Path] = set()
        self._just_created: set[str] = set()
        self._first_reads: set[Path] = set()
        self.runs = 0
        self._is_scan_fresh = False

    def record(self) -> dict[str, Any]:
        """What the store keeps. Files that are merely near are kept as digests, names included."""
        return {
            "home": short_digest(str(self._surroundings.home)),
            "read": dict(self._read),
            "near": dict(self._near),
            "written": sorted(self._written),
            "logs": sorted(self._logs),
            "created": sorted(self._created),
            "unrelated": sorted(self._unrelated),
            "packages": installed_packages(),
            "time": self._time,
        }

    def merge(self, record: Mapping[str, Any]) -> None:
        """Take in what other processes on the same store have found meanwhile."""
        self._written.update(record.get("written", ()))
        self._logs.update(record.get("logs", ()))
        for name, digest in record.get("read", {}).items():
            if name not in self._stored.get("read", {}) and self._key(self._path(name)) not in self._written:
                self._read.setdefault(name, digest)

    def upgraded(self) -> list[str] | None:
        """Which of Python and the packages have been installed anew; None if there is no record."""
        if not self._stored:
            return None
        now = installed_packages()
        return [name for name, then in self._stored["packages"].items() if now.get(name, then) != then]

    def add_changes(self, changes: Changes) -> None:
        """Those since the record was made."""
        if not self._stored:
            changes.upgrades.insert(0, "an earlier otuq wrote the store, without the files that its runs read")
            return
        changes.upgrades[:0] = [f"{name} has been installed anew" for name in self.upgraded() or ()]
        for name, fingerprint in self._read.items():
            path = self._path(name)
            if fingerprint == _EDITED_AMID_RUNS:
                changes.certain.append(f"{name} was {fingerprint}")
            elif (now := self._digest(path)) is None:
                changes.others.append(f"{name} is gone")
            elif now != fingerprint:
                (changes.upgrades if is_installed(path) else changes.certain).append(f"{name} has changed")
        is_outside = [Path(name).is_absolute() and not is_installed(Path(name)) for name in self._read]
        if any(is_outside) and self._stored["home"] != short_digest(str(self._surroundings.home)):
            changes.others.append("the model is in another folder")
        for item in self._changed():
            if isinstance(item, str):
                changes.others.append(f"the variable {item} has changed")
            elif is_installed(item):
                changes.upgrades.append(f"{item} has changed")
            else:
                changes.files[item] = f"{self._name(item)} {'is new' if self.is_new(item) else 'has changed'}"
        gone = self._near.keys() - map(self._key, self._seen) - self._written
        if any(key.startswith("$") for key in gone):
            changes.others.append("a variable is no longer set")
        elif gone:
            changes.upgrades.append("a file near the model is gone")

    def is_source(self, path: Path) -> bool:
        """Whether it holds functions of the model, which are known from memory."""
        return path in self._surroundings.sources

    def is_surely_edited(self, path: Path) -> bool:
        """Whether a run that reads this changed file reads something else than the stored runs did."""
        key = self._key(path)
        if self.is_source(path) or (key in self._written and key not in self._created):
            return False
        # A new one may have been moved, or have been out of reach.
        return key in self._near or (self._seen[path] not in self._near.values() and _modified(path) > self._time)

    def is_new(self, path: Path) -> bool:
        """Whether the stored runs were made without this file."""
        return self._key(path) not in self._near

    def named(self, paths: list[Path], accesses: list[FileAccess]) -> list[Path]:
        """Those of these files that the model names, but for logs and for namesakes of its runs' own files."""
        used = {Path(name) for access in accesses for name in access.read | access.written}
        elsewhere = {path.name for path in used - self._seen.keys()}
        logs = {path for path in self._changed_once if has_only_grown(path, self._near.get(self._key(path), _EMPTY))}
        return [path for path in paths if path in self._named and path not in logs and path.name not in elsewhere]

    def replaced(self, access: FileAccess) -> list[Path]:
        """The files that a run has read in place of recorded ones of the same name, as in a study that was copied."""
        names = {Path(name).name for name in self._read}
        return [
            path
            for path in self._used(access)
            if path.name in names and not is_installed(path) and _modified(path) < self._began
            if self._digest(path) not in self._read.values()
        ]

    def accept(self, *, is_checked: bool, keeps_inputs: bool = True) -> None:
        """Take all as it is now for the stored runs' model. If it `is_checked`, that was by runs of this process."""
        for name in [name for name, digest in self._read.items() if digest == _EDITED_AMID_RUNS]:
            if not has_script_name(file := self._path(name)):  # since that did no harm, the runs may have written it
                del self._read[name]
                self._written.add(self._key(file))
                self._created.add(self._key(file))
        digests = {name: self._digest(self._path(name)) for name in self._read if keeps_inputs}
        self._read = {name: digest for name, digest in digests.items() if digest is not None}
        near = {self._key(item): fingerprint for item, fingerprint in self._seen.items()}
        for path in self._changed() if is_checked and self._surroundings.runs_here else ():
            is_edited = isinstance(path, Path) and self._key(path) in self._near and _modified(path) > _process_start()
            if is_edited and self._key(path) not in self._written:
                near[self._key(path)] += _THIS_PROCESS
        self._near, self._time = near, self._scanned

    def note_run(self, access: FileAccess) -> bool:
        """Take in the files of a run that has ended. Say whether the record has changed."""
        before = len(self._read), len(self._written)
        for path in map(Path, self._modified_by(access)):
            if not _is_in_run_folder(path) and is_file(path):
                self._written.add(self._key(path))
                self._read.pop(self._name(path), None)
        used = self._used(access)
        self.runs += 1
        self._is_scan_fresh = False
        if is_first := self.runs == 1:
            used |= self._loaded_earlier(used)
        self._first_reads = used if is_first else self._first_reads - used
        new = [path for path in used if self._is_new_input(path)]
        if is_first:
            self.note_new_files(first_run=access)
        if new and self._add_inputs(new):
            self.note_new_files()
        return is_first or bool(new) or before != (len(self._read), len(self._written))

    def _loaded_earlier(self, used: set[Path]) -> set[Path]:
        """The files that the function read in an earlier call and still holds. They must not have changed."""
        loaded = _loaded.get((self._surroundings.home, self._surroundings.text), {})
        for path in list(loaded):
            if path in used:
                del loaded[path]
            elif self._digest(path) not in (None, loaded[path]):
                raise CannotRun(
                    f"{path} has changed since the model loaded it, and it is not read again. Restart Python."
                )
        return set(loaded)

    def _add_inputs(self, paths: list[Path]) -> bool:
        """Say whether any is a program, whose own folder is then near the model too."""
        self._read |= {self._name(path): digest for path in paths if (digest := self._digest(path))}
        return any(has_script_name(path) or os.access(path, os.X_OK) for path in paths)

    def _is_new_input(self, path: Path) -> bool:
        """Refuses a recorded one that has changed."""
        name = self._name(path)
        if name not in self._read:
            # One that dates from this call was written by a program that the run started. Clocks differ a little.
            is_young = self._began <= _modified(path) < time.time_ns() + _CLOCK_SKEW
            return self._key(path) not in self._written and not is_young
        is_touched = self._stamps.get(path) != stamp(path)
        if is_touched and self._digest(path) not in (None, self._read[name]) and not is_installed(path):
            raise CannotRun(f"{path} has changed since the workflow began, so its runs would be of two models.")
        return False

    def note_new_files(self, *, first_run: FileAccess | None = None) -> list[Path]:
        """Take in what the runs have created or written, and give the other files that have changed meanwhile.

        A log grows with every run, so logs are looked for after the `first_run`. Later edits are no logs.
        """
        before, since = self._seen, self._scanned
        self._scanned, self._is_scan_fresh = time.time_ns(), True
        self._seen, self._named = self._scan()
        for item, fingerprint in self._seen.items():
            if before.get(item) == fingerprint:
                continue
            if isinstance(item, Path) and not has_script_name(item):
                self._note_change(item, before.get(item), since, first_run)
            if item not in before or self._key(item) in self._written:
                self._near[self._key(item)] = fingerprint
        self._near = {key: self._near[key] for key in self._near.keys() - (self._keys(before) - self._keys(self._seen))}
        changed = (item for item in self._changed() if isinstance(item, Path))
        return [path for path in changed if not self.is_source(path) and not is_installed(path)]

    def _note_change(self, path: Path, before: str | None, since: int, first_run: FileAccess | None) -> None:
        """The runs have written a file that is new, that grew with the first, or that keeps changing."""
        key = self._key(path)
        if before is None:
            is_written = _modified(path) >= since - _CLOCK_TICK
            self._just_created.update([key] * is_written)
            may_be_log = is_written
        else:
            self._just_created.discard(key)
            self._created.discard(key)
            may_be_log = first_run is not None and has_only_grown(path, before)
            is_written = may_be_log or path in self._changed_once
            self._just_created.update([key] * may_be_log)  # a user may have added to it meanwhile
            self._changed_once.add(path)
        if is_written:
            self._written.add(key)
        if may_be_log and first_run and str(path) not in first_run.read:
            self._logs.add(key)

    def note_end(self) -> None:
        """What the runs wrote only once, such as a table or default settings, is from now on theirs to read."""
        if not self._is_scan_fresh:
            self.note_new_files()
        self._created |= self._just_created
        if self._surroundings.runs_here and self.runs > 1:
            kept = {path: digest for path in self._first_reads if (digest := self._read.get(self._name(path)))}
            _loaded.setdefault((self._surroundings.home, self._surroundings.text), {}).update(kept)

    def note_unrelated(self, paths: Iterable[Path]) -> None:
        """Runs were seen not to read these, so further edits need no check. A function may hold one in memory."""
        if not self._surroundings.runs_here:
            self._unrelated.update(map(self._key, paths))

    def forget_unrelated(self) -> None:
        """After any other change, the model may read them."""
        self._unrelated.clear()

    def note_written(self, paths: Iterable[Path]) -> None:
        """These files change with every run."""
        self._is_scan_fresh = False
        keys = {self._key(path) for path in paths if not has_script_name(path)}
        self._written |= keys
        self._created -= keys

    def note_edited(self, paths: Iterable[Path]) -> None:
        """The stored runs are of two models, which undoing the edit does not mend."""
        self._read |= {self._name(path): _EDITED_AMID_RUNS for path in paths}

    def _scan(self) -> Scan:
        return self._surroundings.scan(map(self._path, self._read), self._unopened)

    def _changed(self) -> Iterator[Path | str]:
        for item, now in self._seen.items():
            stored = self._near.get(key := self._key(item))
            if stored in (now, now + _THIS_PROCESS) or (key in self._unrelated and item not in self._named):
                continue
            # A log also grows with trial runs, and a study that was killed had no time to note its size.
            is_log = key in self._logs and key not in self._created
            if not (is_log and isinstance(item, Path) and has_only_grown(item, stored or _EMPTY)):
                yield item

    def _used(self, access: FileAccess) -> set[Path]:
        """Libraries are known by their packages, and the model's own source from memory."""
        read = {_source_of(Path(name)) for name in access.read - self._modified_by(access) if is_own_file(name)}
        used = {path for path in read if not is_installed(path)}
        search_path = self._surroundings.variables.get("PATH")
        used.update(
            path
            for folder, words in access.commands
            for path in named_by_command(words, Path(folder), search_path, self._on_path)
        )
        left_out = self._surroundings.sources | self._surroundings.skipped
        return {path for path in used - left_out if is_file(path) and not _is_in_run_folder(path)}

    def _modified_by(self, access: FileAccess) -> set[str]:
        """A file that was opened for both reading and writing may have been left as it was."""
        return {name for name in access.written if name not in access.read or _modified(Path(name)) >= self._began}

    def _digest(self, path: Path) -> str | None:
        with suppress(InputError, OSError):
            status = path.stat()
            if (status.st_dev, status.st_ino) not in self._unopened:
                self._stamps[path] = stamp(path)
                return file_digest(path).hex()[:32]
        return None

    def _name(self, path: Path) -> str:
        home = self._surroundings.home
        return path.relative_to(home).as_posix() if path.is_relative_to(home) else str(path)

    def _path(self, name: str) -> Path:
        return self._surroundings.home / name

    def _key(self, item: Path | str) -> str:
        if item not in self._key_of:
            self._key_of[item] = short_digest(self._name(item)) if isinstance(item, Path) else f"${short_digest(item)}"
        return self._key_of[item]

    def _keys(self, items: Iterable[Path | str]) -> set[str]:
        return set(map(self._key, items))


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
