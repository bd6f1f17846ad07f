"""Saving what can still be read of a damaged store. The damaged file is never opened by SQLite: a copy is."""

from __future__ import annotations

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from otuq.core.errors import StoreError
from otuq.core.files import check_writable
from otuq.core.store.database import FIELDS, Database, Draws, sound_record

_SMALLEST_RUN_BYTES = 40


def salvage(damaged: Path, target: Path) -> None:
    """Write a new store at `target`."""
    check_writable(target)
    if target.exists():
        raise StoreError(f"{target} exists already. Choose a new name.")
    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        try:
            copy = Path(shutil.copyfile(damaged, Path(folder) / "copy.db"))
            for journal in ("-journal", "-wal"):
                with suppress(FileNotFoundError):
                    shutil.copyfile(f"{damaged}{journal}", f"{copy}{journal}")
        except OSError as error:
            raise StoreError(f"{damaged} cannot be copied: {error.strerror}.") from error
        with closing(sqlite3.connect(copy)) as source:
            try:
                source.execute("PRAGMA writable_schema = ON")  # SQLite then reads a file that was cut short
                facts = source.execute("SELECT name, value FROM about").fetchall()
            except sqlite3.Error as error:
                raise StoreError(
                    f"{damaged} no longer says what its runs are ({error}), so none can be saved."
                ) from error
            with Database.opened(target, may_create=True) as database, database.writing():
                database.restore(facts, _sound_rows(source, copy.stat().st_size // _SMALLEST_RUN_BYTES))
                try:
                    database.put_draws(map(Draws._make, source.execute("SELECT * FROM designs").fetchall()))
                except sqlite3.Error:  # the table is damaged, or the store has format 1
                    database.mark_unrecorded()


def _sound_rows(source: sqlite3.Connection, most: int) -> Iterator[tuple[object, ...]]:
    """Asked for one by one, since a scan ends at the first page that is damaged."""
    for id_ in range(1, most + 1):
        try:
            row = source.execute(f"SELECT id, checksum, {FIELDS}, written FROM runs WHERE id = ?", (id_,)).fetchone()
        except sqlite3.Error:
            continue
        if row is not None and sound_record(row[:-1]) is not None:
            yield row
