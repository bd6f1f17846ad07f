"""`Store`: a file of runs, as its user sees it."""

from __future__ import annotations

import itertools
import shutil
import sqlite3
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from otuq._base.errors import InputError, StoreError
from otuq._base.files import FilePath, as_path, check_targets, check_writable
from otuq._base.limits import check_size
from otuq._base.seeds import resolve_seed
from otuq._base.validation import Array, flag, shown
from otuq.models.outcomes import FailedRun
from otuq.models.returns import ReturnReader
from otuq.models.store.cache import origins
from otuq.models.store.database import (
    DONE,
    FAILED,
    FIELDS,
    PENDING,
    Database,
    DesignRow,
    RunRecord,
    parts_of,
    sound_record,
    stored_layout,
    unpacked_rows,
)
from otuq.models.store.manual import Told, tell
from otuq.runs.runs import Runs
from otuq.runs.surrogate_error import FROM_SURROGATE

# A run takes at least this room (its 16-byte key is also in an index), so a file's size bounds the ids to salvage.
_SMALLEST_RUN_BYTES = 40


def checked_version(version: object) -> str:
    """The name of a model, which may be given as a whole number."""
    if isinstance(version, bool) or not isinstance(version, str | int) or not str(version).strip():
        raise InputError(f"version must be a text, such as '2.10', got {shown(version)}.")
    return str(version)


class Store:
    """The runs that `uq.Model(f, store=path)` has kept. `model.store` is one too.

    Parameters
    ----------
    path
        The file. It is opened only when it is used.

    Examples
    --------
    >>> import tempfile, otuq as uq
    >>> inputs = uq.Inputs({"x": uq.laws.normal(mean=0, sd=1)})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     model = uq.Model("2 * x", store=f"{folder}/runs.db")
    ...     [uq.simulate(model, inputs, n=n).new_calls for n in (10, 10, 25)], len(model.store.runs())
    ([10, 0, 15], 25)
    """

    def __init__(self, path: FilePath) -> None:
        self.path = as_path(path).absolute()
        self._is_checked = False

    @contextmanager
    def opened(self, may_create: bool = False) -> Iterator[Database]:
        """The open file, for otuq's own use. It is checked whole the first time.

        Parameters
        ----------
        may_create
            Make the file if there is none.

        Yields
        ------
        Database
        """
        with Database.opened(self.path, may_create=may_create, is_checked=self._is_checked) as database:
            self._is_checked = True
            yield database

    def __len__(self) -> int:
        """The runs that have ended, failed ones included."""
        if not self.path.exists():
            return 0
        with self.opened() as database, database.reading():
            return database.count(DONE, FAILED)

    def __bool__(self) -> bool:
        return True

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return f"Store({str(self.path)!r})"

    def seed(self) -> int:
        """The seed of every call that is given none. It is drawn the first time."""
        with self.opened(may_create=True) as database:
            with database.reading():
                seed = database.get("seed")
            if seed is None:
                with database.writing():
                    seed = resolve_seed(database.get("seed"))  # another process may have been first
                    database.set("seed", seed)
        return int(seed)

    def runs(self) -> Runs:
        """Every run that has ended, with the design that it was drawn by.

        Returns
        -------
        Runs
            In the order in which they were first written, though a sample keeps the order of its draws. Its `design`
            is "mixed" if the runs are of several, which `origins` then gives for each.
        """
        model, labels, records, designs = self._ended()
        names = labels.get("outputs")
        times = None if labels.get("times") is None else np.array(labels["times"])
        reader = ReturnReader(model["inputs"], names, times)
        reader.stored = Counter(stored_layout(record.shapes) for record in records if record.state == DONE)
        blocks: list[tuple[slice, Array]] = []
        start = 0
        for _, group in itertools.groupby(records, lambda record: record.shapes):
            members = list(group)
            if members[0].state == DONE:
                with suppress(FailedRun):  # as in a workflow, a run with other outputs than the sound ones has failed
                    blocks.append((slice(start, start + len(members)), reader.rows(parts_of(members))))
            start += len(members)
        columns = reader.outputs.columns if reader.outputs else names or [reader.default_name]
        check_size(len(records), len(model["inputs"]) + len(columns))
        y = np.full((len(records), len(columns)), np.nan)
        for rows, values in blocks:
            y[rows] = values
        x = unpacked_rows([record.x for record in records])
        return Runs(
            x,
            y,
            model["inputs"],
            columns,
            design=designs,
            units=labels.get("units"),
            source=self.path.name,
            warnings=[FROM_SURROGATE] if labels.get("surrogate") else [],
            copy=False,
        )

    def to_csv(self, path: FilePath) -> None:
        """Write `runs()` at full precision.

        Parameters
        ----------
        path
            The CSV file.
        """
        check_targets([as_path(path)], [self.path])
        self.runs().to_csv(path)

    def failures(self) -> list[dict[str, Any]]:
        """The `inputs`, the `reason` and the `details` of each failed run."""
        with self.opened() as database, database.reading():
            failed = [record for _, record in database.every() if record.state == FAILED]
            names = (database.get("model") or {}).get("inputs", [])
        return [
            {
                "inputs": dict(zip(names, unpacked_rows([record.x])[0].tolist(), strict=True)),
                "reason": f"the model {record.reason}",
                "details": record.details,
            }
            for record in failed
        ]

    def tell(
        self,
        results: FilePath,
        *,
        replace: bool = False,
        names: Sequence[str] | None = None,
        failed_value: float | Sequence[float] | None = None,
        decimal: str | None = None,
        header_row: int | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
    ) -> Told:
        """Take in the results of runs made by hand: all of a file or, after any error, none of it.

        Parameters
        ----------
        results
            A table with the `id` of each run and its outputs.
        replace
            Let a result replace a different one that was told before.
        names, failed_value, decimal, header_row, sheet, encoding
            As in `read_runs`.

        Returns
        -------
        Told
        """
        if not self.path.exists():
            raise InputError(f"{self.path} does not exist, so no run has been asked for. Run the study first.")
        reading = {"decimal": decimal, "header_row": header_row, "sheet": sheet, "encoding": encoding}
        with self.opened() as database:
            return tell(database, as_path(results), flag("replace", replace), failed_value, names=names, **reading)

    def name_model(self, version: str) -> None:
        """Declare that the stored runs are those of the model with this `version`, whatever its source.

        Parameters
        ----------
        version
            The name that the model will give as its `version`.
        """
        self._amend_model(version=checked_version(version))

    def accept_changes(self) -> None:
        """Declare that the model gives the same results as before its last changes, such as a new comment.

        The next call takes the model as it then is, with no check. Later changes are noticed as usual.
        """
        self._amend_model(is_accepted=True)

    def _amend_model(self, **facts: object) -> None:
        with self.opened() as database, database.writing():
            model = database.get("model")
            if model is None:
                raise StoreError(f"{self.path} has no model yet.")
            database.set("model", model | facts)

    def salvage(self, path: FilePath) -> Store:
        """Save every run of this damaged store that can be read and matches its checksum.

        Parameters
        ----------
        path
            The file of the new store, which must not exist.

        Returns
        -------
        Store
        """
        new = Store(path)
        _salvage(self.path, new.path)
        return new

    def _ended(self) -> tuple[dict[str, Any], dict[str, Any], list[RunRecord], list[str]]:
        with self.opened() as database, database.reading():
            ended = {record.key: (id_, record) for id_, record in database.every() if record.state != PENDING}
            if not ended:
                raise InputError(f"{self.path} holds no finished run.")
            keys, designs = origins(database, {key: id_ for key, (id_, _) in ended.items()})
            return database.get("model"), database.get("labels") or {}, [ended[key][1] for key in keys], designs


def _salvage(damaged: Path, target: Path) -> None:
    """Write a new store at `target`. SQLite opens only a copy of the damaged file, which it might change."""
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
                    database.put_design_rows(map(DesignRow._make, source.execute("SELECT * FROM designs").fetchall()))
                except sqlite3.Error:  # the table is damaged, or the store has format 1
                    database.mark_unrecorded()


def _sound_rows(source: sqlite3.Connection, most: int) -> Iterator[tuple[object, ...]]:
    """The intact rows with ids up to `most`. They are fetched one by one, since a scan stops at a damaged page."""
    for id_ in range(1, most + 1):
        try:
            row = source.execute(f"SELECT id, checksum, {FIELDS}, written FROM runs WHERE id = ?", (id_,)).fetchone()
        except sqlite3.Error:
            continue
        if row is not None and sound_record(row[:-1]) is not None:
            yield row
