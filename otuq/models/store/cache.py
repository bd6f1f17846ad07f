"""The store as one workflow call uses it: a cache of runs by the rows of a batch, and a record of how they were drawn.

That record lets `origins` tell a sample of the laws from the runs that a method has chosen.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from otuq._base.errors import StoreError
from otuq._base.validation import Array
from otuq.inputs.designs import DESIGNS
from otuq.inputs.inputs import Inputs
from otuq.models.file_access import FileAccess
from otuq.models.identity import digest
from otuq.models.outcomes import Block, Failure
from otuq.models.returns import ReturnReader
from otuq.models.store.database import (
    DONE,
    FAILED,
    KEY_BYTES,
    PENDING,
    Database,
    DesignRow,
    RunKeys,
    RunLocks,
    RunRecord,
    packed_rows,
    parts_of,
    records_of,
    stored_layout,
)
from otuq.models.store.verification import CheckingRun, ModelVerifier

# The runs looked up in one transaction, during which other processes cannot write. A choice, not tuned.
_ROWS_PER_READ = 500
# The keys in one row of the table of designs. A choice, not tuned.
_KEYS_PER_ROW = 50_000
# The draws hashed to identify the laws: enough to tell two copulas apart. A choice, which stored digests depend on.
_LAW_DRAWS = 32
# The digits hashed of each draw, since the last ones depend on the libraries. Stored digests depend on this too.
_LAW_DIGITS = 10


class RunCache:
    """Looks up and stores the runs of one call. Rows are those of the batch that `open_batch` was last given.

    The `reader` tells which finished runs have failed by their layout. `labels` name the columns of an export.
    `request` is given the missing runs if they are to be made by hand, and does not return.
    """

    def __init__(
        self,
        database: Database,
        verifier: ModelVerifier,
        designs: DesignRecorder,
        reader: ReturnReader,
        *,
        labels: object,
        retry_failed: bool,
        deterministic: bool,
        request: Callable[[Database, list[RunRecord]], None] | None,
    ) -> None:
        self._database = database
        self._verifier = verifier
        self._designs = designs
        self._reader = reader
        self._labels = labels
        self._retry_failed = retry_failed
        self._request = request
        self._run_keys = RunKeys(deterministic)
        self._locks = RunLocks(database.path)
        self._has_labels = False
        # The keys of the runs that this call has made, and of the stored ones that have a faulty layout.
        self._made: set[bytes] = set()
        self._faulty: set[bytes] = set()
        self._x: list[bytes] = []
        self._keys: list[bytes] = []

    @property
    def warnings(self) -> list[str]:
        """The checking runs that were made, and what the store could not see."""
        return self._verifier.warnings

    @property
    def needs_files(self) -> bool:
        """Whether each run must record the files that it uses."""
        return self._verifier.model.version is None

    def open(self, run: CheckingRun) -> None:
        """Make sure that the store is this model's."""
        self._verifier.verify(run)
        self._designs.record_laws()
        if self._reader.outputs is None:
            with self._database.reading():
                self._reader.stored = self._database.layouts()

    def open_batch(self, x: Array) -> tuple[list[Block], list[int]]:
        """The rows of `x` that are stored, and the indices of the others."""
        self._x = packed_rows(x + 0.0)  # -0 is 0
        self._keys = self._run_keys.of(self._x)
        stored: list[Block] = []
        missing: list[int] = []
        for first in range(0, len(x), _ROWS_PER_READ):
            found, absent = self._look_up(range(first, min(first + _ROWS_PER_READ, len(x))))
            stored += found
            missing += absent
        self._designs.record(self._keys)
        return stored, missing

    def duplicates(self, missing: Sequence[int]) -> set[int]:
        """Those of these rows that are the same run as an earlier one of them, for a deterministic model."""
        firsts = {self._keys[row]: row for row in reversed(missing)}
        return set(missing).difference(firsts.values())

    def read_duplicates(self, start: int, duplicates: set[int]) -> tuple[list[Block], list[int]]:
        """As `open_batch`, for the `duplicates` that follow one another from `start`. They leave that set."""
        rows = list(itertools.takewhile(duplicates.__contains__, range(start, start + _ROWS_PER_READ)))
        duplicates.difference_update(rows)
        return self._look_up(rows)

    def before_runs(self, rows: Sequence[int]) -> None:
        """Make sure that these rows can be stored, before they are paid for."""
        if not self._has_labels:
            with self._database.writing():
                self._check_owner()
                self._database.set("labels", self._labels)
            self._has_labels = True
        if self._request is not None:
            self._request(self._database, [RunRecord(self._keys[row], PENDING, self._x[row]) for row in rows])

    def claim(self, row: int) -> bool:
        """Whether this call may make the run: false while another is making it."""
        return self._locks.take(self._keys[row])

    def look_again(self, row: int) -> list[Block]:
        """The run, if it has been stored since the batch was opened."""
        found, _ = self._look_up([row])
        if found:
            self._locks.release(self._keys[row])
        return found

    def record(self, blocks: list[Block], files: FileAccess | None) -> list[Block]:
        """Store runs that have ended. Return them as they are stored: another process may have been first."""
        # A batch that failed as a whole says nothing of any one run.
        known = [each for each in blocks if not (isinstance(each.outcome, Failure) and each.outcome.is_whole_batch)]
        records = [each for rows, outcome in known for each in records_of(self._keys[rows], self._x[rows], outcome)]
        if not records:
            return blocks
        has_new_files = self._verifier.note_run(files)
        with self._database.writing():
            self._check_owner()
            taken = self._database.put(each for each in records if each.key not in self._faulty)
            taken += self._database.put((each for each in records if each.key in self._faulty), replaces_done=True)
            self._verifier.write_with_run(has_new_files)
        for record in records:
            self._locks.release(record.key)
            if self._retry_failed:
                self._made.add(record.key)
        if taken == len(records):
            return blocks
        return self._look_up([row for block in known for row in range(block.rows.start, block.rows.stop)])[0]

    def close_batch(self, run: CheckingRun) -> None:
        """Make sure that the model is still the same."""
        self._verifier.after_batch(run)

    def close(self) -> None:
        """Release the locks."""
        self._locks.close()
        with suppress(StoreError):  # it only saves the next call a check, and must not hide an error
            self._verifier.close()

    def _check_owner(self) -> None:
        if (self._database.get("model") or {}).get("owner") != self._verifier.entry.get("owner"):
            raise StoreError(
                f"{self._database.path} has been taken by another model meanwhile. Give each its own store."
            )

    def _look_up(self, rows: Sequence[int]) -> tuple[list[Block], list[int]]:
        records = self._records([self._keys[row] for row in rows])

        def block_key(index_and_row: tuple[int, int]) -> object:
            """The same for neighbours that can go into one block."""
            index, row = index_and_row
            record = records.get(self._keys[row])
            return (row - index, record.shapes) if record is not None and record.state == DONE else row

        stored = []
        missing = []
        for _, group in itertools.groupby(enumerate(rows), block_key):
            members = [row for _, row in group]
            span = slice(members[0], members[-1] + 1)
            record = records.get(self._keys[members[0]])
            if record is not None and record.state == DONE:
                stored.append(Block(span, parts_of([records[self._keys[row]] for row in members])))
            elif record is None or record.state == PENDING or (self._retry_failed and record.key not in self._made):
                missing += members
            else:
                stored.append(Block(span, Failure(record.reason, record.details, is_stored=True)))
        return stored, missing

    def _records(self, keys: list[bytes]) -> dict[bytes, RunRecord]:
        """The records of these keys. Runs of a faulty layout read as failed, but stay stored: later runs may agree."""
        with self._database.reading():
            self._check_owner()
            records = {record.key: record for _, record in self._database.with_keys(keys)}
        for shapes in {record.shapes for record in records.values() if record.state == DONE}:
            if fault := self._reader.fault(stored_layout(shapes)):
                for key in [key for key, record in records.items() if record.shapes == shapes]:
                    records[key] = records[key]._replace(state=FAILED, reason=fault)
                    self._faulty.add(key)
        return records


class DesignRecorder:
    """Writes down the rows that one call asks for, before they are run. Runs that a method chooses need no entry."""

    def __init__(self, database: Database, design: str, seed: int | None, inputs: Inputs) -> None:
        self._database = database
        self._design = design
        self._seed = seed
        self._laws = "" if design == "given" else _laws_digest(inputs)
        self._sample = ""
        self._position = 0

    def record_laws(self) -> None:
        """Record this call's laws. Only runs drawn from the latest call's laws count as the store's sample."""
        with self._database.reading():
            is_known = self._database.get("laws") == self._laws
        if self._laws and not is_known and self._database.is_writable:
            with self._database.writing():
                self._database.set("laws", self._laws)

    def record(self, keys: Sequence[bytes]) -> None:
        """Record the next rows."""
        if self._design == "adaptive" or not self._database.is_writable:
            return
        self._sample = self._sample or digest(f"{self._design} {self._seed} {self._laws}".encode() + b"".join(keys))
        rows = []
        for start in range(0, len(keys), _KEYS_PER_ROW):
            joined = b"".join(keys[start : start + _KEYS_PER_ROW])
            rows.append(DesignRow(self._sample, self._position + start, self._design, self._laws, joined))
        self._position += len(keys)
        with self._database.reading():
            new = [row for row in rows if not self._database.has_design_row(row)]
        if new:
            with self._database.writing():
                self._database.put_design_rows(new)


def _laws_digest(inputs: Inputs) -> str:
    """A text that is the same for the same laws, constants and dependence, however they were stated."""
    x = inputs.sample(_LAW_DRAWS, "random", 0)
    # The CDF values tell apart discrete laws that happen to give the same draws.
    levels = [inputs.laws[name].cdf(x[:, inputs.names.index(name)]) for name in inputs.random_names]
    return digest(" ".join(f"{value:.{_LAW_DIGITS}g}" for value in np.concatenate([x.ravel(), *levels])))


class _StoredSample(NamedTuple):
    design: str
    laws: str
    keys: list[bytes]


def origins(database: Database, ids: dict[bytes, int]) -> tuple[list[bytes], list[str]]:
    """The keys of the runs that have ended, whose `ids` are given, and the design of each.

    They are in the order of the ids, except that the rows of a sample keep the order in which they were drawn.
    """
    unrecorded = database.last_id() if database.format == 1 else database.get("unrecorded") or 0
    found = {key: "unrecorded" if id_ <= unrecorded else "adaptive" for key, id_ in ids.items()}
    samples = _stored_samples(database)
    for sample in samples:
        found |= {key: "other" if sample.design in DESIGNS else sample.design for key in sample.keys if key in ids}
    laws = database.get("laws")
    usable = [_usable_part(sample, ids) for sample in samples if sample.laws == laws and sample.design in DESIGNS]
    order = dict(ids)
    taken: set[bytes] = set()
    designs = set()
    for design, _, keys in sorted(usable, key=lambda sample: -len(sample.keys)):
        # Random samples add up to one if they share no run. Two stratified designs do not.
        if keys and taken.isdisjoint(keys) and (design == "random" or design not in designs):
            taken.update(keys)
            designs.add(design)
            found |= dict.fromkeys(keys, design)
            order |= zip(keys, sorted(ids[key] for key in keys), strict=True)
    keys = sorted(ids, key=order.__getitem__)
    return keys, [found[key] for key in keys]


def _stored_samples(database: Database) -> list[_StoredSample]:
    samples = []
    for _, group in itertools.groupby(database.design_rows(), lambda row: row.sample):
        rows = list(group)
        keys = [row.keys[at : at + KEY_BYTES] for row in rows for at in range(0, len(row.keys), KEY_BYTES)]
        samples.append(_StoredSample(rows[0].design, rows[0].laws, keys))
    return samples


def _usable_part(sample: _StoredSample, ended: dict[bytes, int]) -> _StoredSample:
    """The sample up to its first unfinished row. Later finished rows were selected by their speed, so are biased.

    None is usable of an incomplete Latin hypercube, nor if one run stands for several rows (under `deterministic`),
    since a table of the runs would lose its weight.
    """
    keys = list(itertools.takewhile(ended.__contains__, sample.keys))
    is_sample = len(set(keys)) == len(keys) and (sample.design != "lhs" or len(keys) == len(sample.keys))
    return sample._replace(keys=keys if is_sample else [])
