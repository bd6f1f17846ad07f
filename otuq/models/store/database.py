"""The SQLite file of a store, and its lock file. docs/store.md fixes the format; any change takes a new version.

The journal is a rollback one, and each write waits for the disk. A write-ahead log would be quicker, but a second
machine cannot open it, and SQLite before 3.51.3 may corrupt it when several processes write.
"""

from __future__ import annotations

import errno
import functools
import hashlib
import json
import math
import os
import sqlite3
import sys
import threading
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from otuq._base.errors import StoreError
from otuq._base.files import check_writable
from otuq._base.validation import Array
from otuq.models.outcomes import Failure, Parts, without_hidden
from otuq.models.returns import Layout

if sys.platform != "win32":
    import fcntl

# How long to wait for another process's transaction. A choice, not tuned.
_WAIT_SECONDS = 120
# Under the limit of 999 parameters that SQLite had before 3.32.
_KEYS_PER_QUERY = 500
# SQLite's page cache. A choice, not tuned.
_CACHE_KILOBYTES = 65_536

FORMAT = 2
KEY_BYTES = 16
DONE = "done"
FAILED = "failed"
PENDING = "pending"

_APPLICATION = int.from_bytes(b"otuq")
_DESIGNS = (
    "CREATE TABLE designs (sample TEXT NOT NULL, start INTEGER NOT NULL, design TEXT NOT NULL, laws TEXT NOT NULL, "
    "keys BLOB NOT NULL, PRIMARY KEY (sample, start))"
)
_SCHEMA = (
    "CREATE TABLE about (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE runs (id INTEGER PRIMARY KEY, key BLOB NOT NULL UNIQUE, state TEXT NOT NULL, x BLOB NOT NULL, "
    "shapes TEXT NOT NULL, y BLOB NOT NULL, reason TEXT NOT NULL, details TEXT NOT NULL, checksum INTEGER NOT NULL, "
    "written TEXT NOT NULL DEFAULT CURRENT_TIMESTAMP)",
    _DESIGNS,
    f"PRAGMA application_id = {_APPLICATION}",
    f"PRAGMA user_version = {FORMAT}",
)
FIELDS = "key, state, x, shapes, y, reason, details"
_LOCK_ERRORS = ("SQLITE_IOERR_LOCK", "SQLITE_IOERR_RDLOCK", "SQLITE_IOERR_UNLOCK", "SQLITE_IOERR_CHECKRESERVEDLOCK")
_MOVE_IT = "Put the store on another disk, such as your home's, with store="

# The device and inode of each store that this process has open.
_open_stores: Counter[tuple[int, int]] = Counter()


class RunRecord(NamedTuple):
    """One run as it is stored."""

    key: bytes
    state: str
    x: bytes
    shapes: str = ""
    y: bytes = b""
    reason: str = ""
    details: str = ""

    def checksum(self) -> int:
        """A CRC-32 of the run. SQLite notices damage to its own structure, but not to a value."""
        return zlib.crc32(self.key + self.state.encode() + self.x + self.shapes.encode() + self.y)


class DesignRow(NamedTuple):
    """The draws of one call's `sample` from the position `start` on, by their joined `keys`."""

    sample: str
    start: int
    design: str
    laws: str
    keys: bytes


def sound_record(row: Sequence[Any]) -> RunRecord | None:
    """The record in a row of id, checksum and `FIELDS`, if it matches that checksum."""
    record = RunRecord._make(row[2:])
    try:
        return record if record.checksum() == row[1] else None
    except (TypeError, AttributeError):
        return None


def packed_rows(rows: Array) -> list[bytes]:
    """Each row as little-endian doubles."""
    content = np.ascontiguousarray(rows, dtype="<f8").tobytes()
    size = 8 * rows.shape[1]
    return [content[start : start + size] for start in range(0, len(content), size)]


def unpacked_rows(rows: Sequence[bytes]) -> Array:
    """The inverse of `packed_rows`."""
    return np.frombuffer(b"".join(rows), dtype="<f8").reshape(len(rows), -1).astype(float)


class RunKeys:
    """Gives the runs of one call their keys.

    A point that the call asks for twice is two runs, as a noisy code needs, unless the model is `deterministic`.
    """

    def __init__(self, deterministic: bool) -> None:
        self._deterministic = deterministic
        self._repeats: Counter[bytes] = Counter()

    def of(self, rows: Iterable[bytes]) -> list[bytes]:
        """The keys of the call's next rows: a hash of the row, and of how often the call has asked for it before."""
        keys = []
        for row in rows:
            first = _key(row, 0)
            keys.append(_key(row, self._repeats[first]) if first in self._repeats else first)
            if not self._deterministic:
                self._repeats[first] += 1
        return keys


def _key(x: bytes, repeat: int) -> bytes:
    return hashlib.sha256(x + repeat.to_bytes(8, "little")).digest()[:KEY_BYTES]


def records_of(keys: Sequence[bytes], x: Sequence[bytes], outcome: Parts | Failure) -> list[RunRecord]:
    """The records of runs that share an outcome."""
    if isinstance(outcome, Failure):
        reason = outcome.reason.encode(errors="backslashreplace").decode()
        details = outcome.details.encode(errors="backslashreplace").decode()
        return [RunRecord(key, FAILED, row, reason=reason, details=details) for key, row in zip(keys, x, strict=True)]
    shapes = json.dumps({name: part.shape[1:] for name, part in outcome.items()}, separators=(",", ":"))
    y = packed_rows(np.hstack([part.reshape(len(keys), -1) for part in outcome.values()]))
    return [RunRecord(key, DONE, row, shapes, values) for key, row, values in zip(keys, x, y, strict=True)]


@functools.lru_cache(maxsize=64)
def stored_layout(shapes: str) -> Layout:
    """The layout of a finished run, from its `shapes`."""
    return frozenset((name, tuple(shape)) for name, shape in without_hidden(json.loads(shapes)).items())


def parts_of(records: Sequence[RunRecord]) -> Parts:
    """The outputs of finished runs that have the same shapes."""
    values = unpacked_rows([record.y for record in records])
    parts = {}
    start = 0
    for name, shape in json.loads(records[0].shapes).items():
        stop = start + math.prod(shape)
        parts[name] = values[:, start:stop].reshape(len(values), *shape)
        start = stop
    return parts


class Database:
    """An open store. Every access is inside `reading` or `writing`, which turn SQLite's errors into a `StoreError`."""

    def __init__(self, path: Path, connection: sqlite3.Connection) -> None:
        self.path = path
        self._connection = connection

    @classmethod
    @contextmanager
    def opened(cls, path: Path, *, may_create: bool = False, is_checked: bool = False) -> Iterator[Database]:
        """The store at `path`. Unless it `is_checked` already, all its pages are read first."""
        if not path.is_file():
            if not may_create:
                raise StoreError(f"{path}: there is no store of that name.")
            check_writable(path)
        with _translating_errors(path):
            connection = sqlite3.connect(path, timeout=_WAIT_SECONDS, isolation_level=None, check_same_thread=False)
        with closing(connection), _listed_as_open(path):
            database = cls(path, connection)
            database._prepare(may_create, is_checked)
            try:
                yield database
            finally:
                database._try_journal("DELETE")  # leaves one file, unless another process is using it

    def _prepare(self, may_create: bool, is_checked: bool) -> None:
        with _translating_errors(self.path):
            self._connection.execute("PRAGMA synchronous = FULL")
            self._connection.execute("PRAGMA fullfsync = ON")  # on macOS, fsync does not reach the disk
        with self.reading():
            is_blank = not self._value("PRAGMA page_count")
        if is_blank and may_create:
            with self.writing():
                if not self._value("SELECT count(*) FROM sqlite_master"):  # another process may have been first
                    for statement in _SCHEMA:
                        self._connection.execute(statement)
        with self.reading():
            if self._value("PRAGMA application_id") != _APPLICATION:
                raise StoreError(f"{self.path} is not a store of otuq, and is left as it is. Choose another name.")
            if not 1 <= self.format <= FORMAT:
                raise StoreError(
                    f"{self.path} has format {self.format}, and this otuq reads up to format {FORMAT}. Upgrade otuq."
                )
            self._connection.execute(f"PRAGMA cache_size = -{_CACHE_KILOBYTES}")
            verdict = "ok" if is_checked else self._value("PRAGMA integrity_check(1)")
            if verdict != "ok":
                raise _damage(self.path, " ".join(str(verdict).split()))
        # Reusing the journal file costs half as much as making one for each run.
        # It also ends the write-ahead log of a format 1 store.
        self._try_journal("PERSIST")

    def _try_journal(self, mode: str) -> None:
        self._connection.execute("PRAGMA busy_timeout = 0")
        with suppress(sqlite3.Error):
            self._connection.execute(f"PRAGMA journal_mode = {mode}")
        self._connection.execute(f"PRAGMA busy_timeout = {1000 * _WAIT_SECONDS}")

    @property
    def format(self) -> int:
        """The version of the file's format."""
        return int(self._value("PRAGMA user_version"))

    @property
    def is_current(self) -> bool:
        """Whether it needs no migration."""
        return self.format == FORMAT

    @property
    def is_writable(self) -> bool:
        """Whether the file and its folder, which holds the journal, are writable. If not, it can still be replayed."""
        return os.access(self.path, os.W_OK) and os.access(self.path.resolve().parent, os.W_OK)

    def migrate(self) -> None:
        """Bring a format 1 store to this format. Its runs stay as they are."""
        if self.format == 1:
            self._connection.execute(_DESIGNS)
            self.mark_unrecorded()
            self._connection.execute(f"PRAGMA user_version = {FORMAT}")

    def mark_unrecorded(self) -> None:
        """Note that nothing says how the runs stored so far were drawn."""
        self.set("unrecorded", self.last_id())

    def last_id(self) -> int:
        """The highest id of a run; 0 if there is none."""
        return int(self._value("SELECT max(id) FROM runs") or 0)

    @contextmanager
    def _transaction(self, kind: str) -> Iterator[None]:
        with _translating_errors(self.path):
            try:
                self._connection.execute(f"BEGIN {kind}")
                yield
                self._connection.execute("COMMIT")
            finally:
                if self._connection.in_transaction:
                    self._connection.execute("ROLLBACK")

    def reading(self) -> AbstractContextManager[None]:
        """A block that sees one state of the file."""
        return self._transaction("DEFERRED")

    def writing(self) -> AbstractContextManager[None]:
        """A block whose changes are on the disk when it ends: all of them, or none."""
        return self._transaction("IMMEDIATE")

    def _value(self, query: str, *parameters: object) -> Any:
        row = self._connection.execute(query, parameters).fetchone()
        return None if row is None else row[0]

    def get(self, name: str) -> Any:
        """An entry of the table `about`, or None."""
        try:
            return json.loads(self._value("SELECT value FROM about WHERE name = ?", name) or "null")
        except (ValueError, TypeError):
            raise _damage(self.path, f"its entry {name!r} cannot be read") from None

    def set(self, name: str, value: object) -> None:
        """Write an entry of the table `about`."""
        self._connection.execute("REPLACE INTO about VALUES (?, ?)", (name, json.dumps(value)))

    def count(self, *states: str) -> int:
        """How many runs are in one of these states."""
        return int(self._value(f"SELECT count(*) FROM runs WHERE state IN ({','.join('?' * len(states))})", *states))

    def has_any(self, *states: str) -> bool:
        """Whether a run is in one of these states."""
        return bool(self._value(f"SELECT 1 FROM runs WHERE state IN ({','.join('?' * len(states))}) LIMIT 1", *states))

    def layouts(self) -> Counter[Layout]:
        """How many finished runs have each layout."""
        counts: Counter[Layout] = Counter()
        query = "SELECT shapes, count(*) FROM runs WHERE state = ? GROUP BY shapes"
        for shapes, count in self._connection.execute(query, (DONE,)):
            with suppress(ValueError, TypeError, AttributeError):  # damage is reported when that run is read
                counts[stored_layout(shapes)] += count
        return counts

    def every(self) -> Iterator[tuple[int, RunRecord]]:
        """All the runs with their ids, in the order in which they were first written."""
        return self._selected("ORDER BY id", ())

    def with_keys(self, keys: Sequence[bytes]) -> Iterator[tuple[int, RunRecord]]:
        """Those of these runs that are there, with their ids, in any order."""
        wanted = set(keys)
        if len(keys) > 2:
            for id_, record in self._between(keys[0], keys[-1], most=2 * len(keys)):
                if record.key in wanted:
                    wanted.remove(record.key)
                    yield id_, record
        yield from self._among("key", sorted(wanted))

    def _between(self, first: bytes, last: bytes, most: int) -> Iterator[tuple[int, RunRecord]]:
        """The runs written from one key to the other, unless they are more than `most`.

        A replay asks for runs in about that order, and reading on is quicker than a search for each in a large index.
        """
        query = "SELECT min(id), max(id) FROM runs WHERE key IN (?, ?)"
        low, high = self._connection.execute(query, (first, last)).fetchone()
        if low is not None and high - low < most:
            yield from self._selected("WHERE id BETWEEN ? AND ?", (low, high))

    def with_ids(self, ids: Sequence[int]) -> Iterator[tuple[int, RunRecord]]:
        """Those of the runs with these ids that are there."""
        return self._among("id", ids)

    def _among(self, column: str, values: Sequence[object]) -> Iterator[tuple[int, RunRecord]]:
        for start in range(0, len(values), _KEYS_PER_QUERY):
            part = values[start : start + _KEYS_PER_QUERY]
            yield from self._selected(f"WHERE {column} IN ({','.join('?' * len(part))})", part)

    def _selected(self, clause: str, parameters: Sequence[object]) -> Iterator[tuple[int, RunRecord]]:
        for row in self._connection.execute(f"SELECT id, checksum, {FIELDS} FROM runs {clause}", parameters):
            record = sound_record(row)
            if record is None:
                raise _damage(self.path, f"run {row[0]} does not match its checksum")
            yield row[0], record

    def put(self, records: Iterable[RunRecord], *, replaces_done: bool = False) -> int:
        """Write these runs, and say how many were taken. One that is there keeps its id."""
        before = self._connection.total_changes
        condition = "" if replaces_done else f" WHERE state != '{DONE}'"
        self._connection.executemany(
            f"INSERT INTO runs ({FIELDS}, checksum) VALUES (?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (key) DO UPDATE SET "
            "(state, shapes, y, reason, details, checksum, written) = (excluded.state, excluded.shapes, excluded.y, "
            f"excluded.reason, excluded.details, excluded.checksum, CURRENT_TIMESTAMP){condition}",
            ((*record, record.checksum()) for record in records),
        )
        return self._connection.total_changes - before

    def has_design_row(self, draws: DesignRow) -> bool:
        """Whether these draws are recorded."""
        query = "SELECT 1 FROM designs WHERE sample = ? AND start = ? AND length(keys) >= ?"
        return bool(self._value(query, draws.sample, draws.start, len(draws.keys)))

    def put_design_rows(self, draws: Iterable[DesignRow]) -> None:
        """Write which runs a design has asked for."""
        self._connection.executemany("REPLACE INTO designs VALUES (?, ?, ?, ?, ?)", draws)

    def design_rows(self) -> list[DesignRow]:
        """All the rows of the table `designs`, by sample and then by position."""
        query = "SELECT * FROM designs ORDER BY sample, start"
        return [] if self.format == 1 else list(map(DesignRow._make, self._connection.execute(query)))

    def restore(self, facts: Iterable[tuple[str, str]], rows: Iterable[Sequence[object]]) -> None:
        """Fill a new store with the raw rows of another: id, checksum, `FIELDS` and the time of writing."""
        self._connection.executemany("REPLACE INTO about VALUES (?, ?)", facts)
        self._connection.executemany(
            f"INSERT OR IGNORE INTO runs (id, checksum, {FIELDS}, written) VALUES ({','.join('?' * 10)})", rows
        )

    def drop_failures(self) -> None:
        """Forget the failed runs."""
        self._connection.execute("DELETE FROM runs WHERE state = ?", (FAILED,))
        self.set("unrecorded", min(self.get("unrecorded") or 0, self.last_id()))  # their ids will be used again


def is_open_store(status: os.stat_result) -> bool:
    """Whether this process has that file open as a store. To open and close it otherwise would lift SQLite's locks."""
    return (status.st_dev, status.st_ino) in _open_stores


@contextmanager
def _listed_as_open(path: Path) -> Iterator[None]:
    status = path.stat()
    file = (status.st_dev, status.st_ino)
    _open_stores[file] += 1
    try:
        yield
    finally:
        _open_stores[file] -= 1
        if not _open_stores[file]:
            del _open_stores[file]


def _damage(path: Path, sign: str) -> StoreError:
    return StoreError(
        f"{path} is damaged ({sign}), and is left as it is. Put back a copy, or save what can be read with "
        "Store.salvage."
    )


@contextmanager
def _translating_errors(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        name = getattr(error, "sqlite_errorname", "")
        if name == "SQLITE_NOTADB":
            raise StoreError(f"{path} is not a store of otuq, or its start is damaged. It is left as it is.") from error
        if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
            # SQLite takes the ENOLCK of a network disk without locks for a lock that is held.
            problem = (
                f"it has been locked for {_WAIT_SECONDS} s. Close the program that holds it. If none does, its disk "
                f"has no locks. {_MOVE_IT}"
            )
        elif name in _LOCK_ERRORS:
            problem = f"its disk has no file locks, as Lustre without the option flock. {_MOVE_IT}"
        elif name.startswith(("SQLITE_IOERR_SHM", "SQLITE_PROTOCOL")):
            problem = "an earlier otuq has left it in write-ahead mode. Open it once on the machine that wrote it"
        elif name.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
            problem = f"the disk is full, over its quota or failing ({error}). Free some space"
        elif name.startswith(("SQLITE_READONLY", "SQLITE_CANTOPEN", "SQLITE_PERM")):
            problem = f"it or its folder is read-only, or has been moved ({error}). Mend that"
        else:
            raise _damage(path, str(error)) from error
        raise StoreError(
            f"{path} cannot be used: {problem}, and run again. The runs stored so far are safe."
        ) from error


class RunLocks:
    """The runs that one call is making, so that processes and threads that share a store do not make one twice.

    Each is a lock on one byte of an empty file beside the store. The system lifts it when its process dies, so none is
    ever stale. Where locks do not work, a run may be made twice, and the first result is kept.
    """

    def __init__(self, store: Path) -> None:
        path = Path(f"{store.resolve()}-lock")
        self._entry = (os.getpid(), path)
        self._held: set[bytes] = set()
        with _lock_files_guard:
            if self._entry not in _lock_files:
                _lock_files[self._entry] = _LockFile(path)
            self._file = _lock_files[self._entry]
            self._file.users += 1

    def take(self, key: bytes) -> bool:
        """Lock a run, unless somebody has."""
        with _lock_files_guard:
            if key in self._file.held or not self._file.lock(_byte_of(key), "LOCK_EX"):
                return False
            self._file.held.add(key)
            self._held.add(key)
        return True

    def release(self, key: bytes) -> None:
        """Unlock a run, if this call has locked it."""
        if key in self._held:
            with _lock_files_guard:
                self._held.remove(key)
                self._file.held.remove(key)
                self._file.lock(_byte_of(key), "LOCK_UN")

    def close(self) -> None:
        """Unlock them all."""
        for key in list(self._held):
            self.release(key)
        with _lock_files_guard:
            self._file.users -= 1
            if not self._file.users:
                _lock_files.pop(self._entry).close()


class _LockFile:
    """A process's lock file, shared by its threads. Each process read-locks byte 0; the last out deletes the file."""

    def __init__(self, path: Path) -> None:
        self.users = 0
        self.held: set[bytes] = set()
        self._path = path
        self._descriptor: int | None = None
        if sys.platform != "win32":
            with suppress(OSError):
                self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        self.lock(0, "LOCK_SH")

    def lock(self, byte: int, operation: str) -> bool:
        """Apply the `operation` that fcntl has under this name. False only if another process holds that byte."""
        if self._descriptor is not None:
            flags = getattr(fcntl, operation) | (0 if operation == "LOCK_UN" else fcntl.LOCK_NB)
            try:
                fcntl.lockf(self._descriptor, flags, 1, byte)
            except OSError as error:
                return error.errno not in (errno.EACCES, errno.EAGAIN)
        return True

    def close(self) -> None:
        if self._descriptor is not None:
            if self.lock(0, "LOCK_EX"):
                with suppress(OSError):
                    self._path.unlink()
            os.close(self._descriptor)


def _byte_of(key: bytes) -> int:
    return 1 + int.from_bytes(key[:7])


# Keyed by process id too, since a fork inherits this dict but none of the locks.
_lock_files: dict[tuple[int, Path], _LockFile] = {}
_lock_files_guard = threading.Lock()
