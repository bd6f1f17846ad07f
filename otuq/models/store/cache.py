"""The store as one workflow call uses it: by the rows of the batch at hand."""

from __future__ import annotations

import itertools
from collections import Counter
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
from otuq.models.outcomes import Attempt, Failure
from otuq.models.returns import ReturnReader
from otuq.models.store.database import (
    DONE,
    FAILED,
    KEY_BYTES,
    PENDING,
    Claims,
    Database,
    Draws,
    Record,
    key_of,
    packed,
    parts_of,
    records_of,
    stored_layout,
)
from otuq.models.store.verification import Rerun, Verifier

# MERGED How the stored runs were drawn, so that only a sample of the laws is ever analysed as one.

_KEYS_PER_ROW = 50_000
# Enough draws to tell two copulas apart. Their last digits depend on the libraries, and are left out.
_DRAWS, _DIGITS = 32, 10


def laws_digest(inputs: Inputs) -> str:
    """A text that is the same for the same laws, constants and dependence, however they were stated."""
    x = inputs.sample(_DRAWS, "random", 0)
    # The levels tell apart discrete laws that happen to give the same draws.
    levels = [inputs.laws[name].cdf(x[:, inputs.names.index(name)]) for name in inputs.random_names]
    return digest(" ".join(f"{value:.{_DIGITS}g}" for value in np.concatenate([x.ravel(), *levels])))


class DesignRecorder:
    """Writes down the rows that one call asks for, before they are run. Runs that a method chooses need no entry."""

    def __init__(self, database: Database, design: str, seed: int | None, inputs: Inputs) -> None:
        self._database, self._design, self._seed = database, design, seed
        self._laws = "" if design == "given" else laws_digest(inputs)
        self._sample, self._position = "", 0

    def note_laws(self) -> None:
        """The laws of the latest call are those that the store's sample must follow."""
        with self._database.reading():
            is_known = self._database.get("laws") == self._laws
        if self._laws and not is_known and self._database.is_writable:
            with self._database.writing():
                self._database.set("laws", self._laws)

    def note(self, keys: Sequence[bytes]) -> None:
        """The next rows."""
        if self._design == "adaptive" or not self._database.is_writable:
            return
        joined, size = b"".join(keys), _KEYS_PER_ROW * KEY_BYTES
        self._sample = self._sample or digest(f"{self._design} {self._seed} {self._laws}".encode() + joined)
        rows = [
            Draws(self._sample, self._position + at // KEY_BYTES, self._design, self._laws, joined[at : at + size])
            for at in range(0, len(joined), size)
        ]
        self._position += len(keys)
        with self._database.reading():
            new = [row for row in rows if not self._database.has_draws(row)]
        if new:
            with self._database.writing():
                self._database.put_draws(new)


class _Sample(NamedTuple):
    design: str
    laws: str
    keys: list[bytes]


def origins(database: Database, ids: dict[bytes, int]) -> tuple[list[bytes], list[str]]:
    """The keys of the runs that have ended, whose `ids` are given, and the design of each.

    They are in the order of the ids, but that the rows of a sample keep the order in which they were drawn.
    """
    unrecorded = database.last_id() if database.format == 1 else database.get("unrecorded") or 0
    found = {key: "unrecorded" if id_ <= unrecorded else "adaptive" for key, id_ in ids.items()}
    samples, laws = _samples(database), database.get("laws")
    for sample in samples:
        found |= {key: "other" if sample.design in DESIGNS else sample.design for key in sample.keys if key in ids}
    places, taken, designs = dict(ids), set[bytes](), set[str]()
    usable = [_usable(sample, ids) for sample in samples if sample.laws == laws and sample.design in DESIGNS]
    for design, _, keys in sorted(usable, key=lambda sample: -len(sample.keys)):
        # Random samples add up to one if they share no run. Two stratified designs do not.
        if keys and taken.isdisjoint(keys) and (design == "random" or design not in designs):
            taken.update(keys)
            designs.add(design)
            found |= dict.fromkeys(keys, design)
            places |= zip(keys, sorted(ids[key] for key in keys), strict=True)
    keys = sorted(ids, key=places.__getitem__)
    return keys, [found[key] for key in keys]


def _samples(database: Database) -> list[_Sample]:
    samples = []
    for _, group in itertools.groupby(database.draws(), lambda draws: draws.sample):
        rows = list(group)
        keys = [row.keys[at : at + KEY_BYTES] for row in rows for at in range(0, len(row.keys), KEY_BYTES)]
        samples.append(_Sample(rows[0].design, rows[0].laws, keys))
    return samples


def _usable(sample: _Sample, ended: dict[bytes, int]) -> _Sample:
    """Its rows up to the first that has not ended: the later ones that have are the quick ones, and no sample.

    A Latin hypercube holds only whole. Under `deterministic`, one run may stand for several rows, whose weight a table
    of the runs would lose.
    """
    keys = list(itertools.takewhile(ended.__contains__, sample.keys))
    is_sample = len(set(keys)) == len(keys) and (sample.design != "lhs" or len(keys) == len(sample.keys))
    return sample._replace(keys=keys if is_sample else [])


# Other processes cannot write while a block is read. Larger ones also set off Python's garbage collector.
_ROWS_PER_READ = 500


class Ledger:
    """A point that a call asks for twice is two runs, as a noisy code needs, unless the model is `deterministic`.

    The `reader` tells which finished runs have failed by their layout. `labels` name the columns of an export.
    `request` is given the runs that are missing if they are to be made by
    hand, and does not return.
    """

    def __init__(
        self,
        database: Database,
        verifier: Verifier,
        designs: DesignRecorder,
        reader: ReturnReader,
        labels: object,
        *,
        retry_failed: bool,
        deterministic: bool,
        request: Callable[[Database, list[Record]], None] | None,
    ) -> None:
        self._database, self._retry_failed, self._deterministic = database, retry_failed, deterministic
        self._reader, self._labels, self._request = reader, labels, request
        self._repeats: Counter[bytes] = Counter()
        self._retried: set[bytes] = set()
        self._faulty: set[bytes] = set()
        self._claims: Claims | None = None
        self._x: list[bytes] = []
        self._keys: list[bytes] = []
        self._verifier, self._designs = verifier, designs

    @property
    def warnings(self) -> list[str]:
        """The checking runs that were made, and what the store could not see."""
        return self._verifier.warnings

    def open(self, rerun: Rerun) -> None:
        """Make sure that the store is this model's."""
        self._verifier.claim(rerun)
        self._designs.note_laws()
        if self._reader.outputs is None:
            with self._database.reading():
                self._reader.stored = self._database.layouts()

    def close_batch(self, rerun: Rerun) -> None:
        """Make sure that the model is still the same."""
        self._verifier.after_batch(rerun)

    def open_batch(self, x: Array, start: int) -> tuple[list[Attempt], list[int]]:
        """Among the rows from `start` on: those that are stored, and the indices of the others."""
        self._x, self._keys = packed(x + 0.0), [b""] * start  # -0 is 0
        for row in self._x[start:]:
            key = key_of(row, 0)
            self._keys.append(key_of(row, self._repeats[key]) if key in self._repeats else key)
            if not self._deterministic:
                self._repeats[key] += 1
        stored, missing = list[Attempt](), list[int]()
        for first in range(start, len(x), _ROWS_PER_READ):
            found, absent = self._looked_up(range(first, min(first + _ROWS_PER_READ, len(x))))
            stored += found
            missing += absent
        self._designs.note(self._keys[start:])
        return stored, missing

    def echoes(self, missing: Sequence[int]) -> set[int]:
        """Those of these rows that are the same run as an earlier one of them."""
        if not self._deterministic:
            return set()
        firsts = {self._keys[row]: row for row in reversed(missing)}
        return set(missing).difference(firsts.values())

    def before_runs(self, rows: Sequence[int]) -> None:
        """Make sure that these rows can be stored, before they are paid for."""
        if self._claims is None:
            with self._database.writing():
                self._check_model()
                self._database.set("labels", self._labels)
            self._claims = Claims(self._database.path)
        if self._request is not None:
            self._request(self._database, [Record(self._keys[row], PENDING, self._x[row]) for row in rows])

    def claim(self, row: int) -> bool:
        """Whether this call may make the run: false while another is making it."""
        assert self._claims is not None
        return self._claims.take(self._keys[row])

    def look_again(self, row: int) -> list[Attempt]:
        """The run, if it has been stored since the batch was opened."""
        if found := self._looked_up([row])[0]:
            self._release([row])
        return found

    def read_echoes(self, start: int, echoes: set[int]) -> tuple[list[Attempt], list[int]]:
        """As `open_batch`, for the echoes that follow one another from `start`. They are taken out of the set."""
        rows = list(itertools.takewhile(echoes.__contains__, range(start, start + _ROWS_PER_READ)))
        echoes.difference_update(rows)
        return self._looked_up(rows)

    def record(self, attempts: list[Attempt], files: FileAccess | None) -> list[Attempt]:
        """Store runs that have ended. Gives them back as they are stored: another process may have been first."""
        # A batch that failed as a whole says nothing of any one run.
        known = [each for each in attempts if not (isinstance(each.outcome, Failure) and each.outcome.is_shared)]
        records = [r for rows, outcome in known for r in records_of(self._keys[rows], self._x[rows], outcome)]
        if not records:
            return attempts
        self._verifier.note_run(files)
        with self._database.writing():
            self._check_model()
            taken = self._database.put(record for record in records if record.key not in self._faulty)
            taken += self._database.put((each for each in records if each.key in self._faulty), replaces_done=True)
            self._verifier.write_with_run()
        self._retried.update(record.key for record in records if self._retry_failed)
        rows = [row for attempt in known for row in range(attempt.rows.start, attempt.rows.stop)]
        self._release(rows)
        return attempts if taken == len(records) else self._looked_up(rows)[0]

    def close(self) -> None:
        """Let go of the claims."""
        if self._claims is not None:
            self._claims.close()
        with suppress(StoreError):  # it only saves the next call a check, and must not hide an error
            self._verifier.close()

    def _release(self, rows: Sequence[int]) -> None:
        assert self._claims is not None
        for row in rows:
            self._claims.release(self._keys[row])

    def _check_model(self) -> None:
        stored, ours = self._database.get("model") or {}, self._verifier.entry
        if stored.get("owner") != ours.get("owner"):
            raise StoreError(
                f"{self._database.path} has been taken by another model meanwhile. Give each its own store."
            )

    def _judged(self, records: list[Record]) -> list[Record]:
        """With those of a faulty layout as failures. They stay whole in the store, since later runs may agree."""
        layouts = {record.shapes for record in records if record.state == DONE}
        faults = {shapes: fault for shapes in layouts if (fault := self._reader.fault(stored_layout(shapes)))}
        self._faulty.update(record.key for record in records if record.shapes in faults)
        return [
            record._replace(state=FAILED, reason=faults[record.shapes]) if record.shapes in faults else record
            for record in records
        ]

    def _looked_up(self, rows: Sequence[int]) -> tuple[list[Attempt], list[int]]:
        with self._database.reading():
            self._check_model()
            found = [record for _, record in self._database.with_keys([self._keys[row] for row in rows])]
        records = {record.key: record for record in self._judged(found)}
        stored, missing = [], []

        def stretch(place: tuple[int, int]) -> object:
            """The same for neighbours that can go into one block."""
            index, row = place
            record = records.get(self._keys[row])
            return (row - index, record.shapes) if record is not None and record.state == DONE else row

        for _, group in itertools.groupby(enumerate(rows), stretch):
            members = [row for _, row in group]
            span, record = slice(members[0], members[-1] + 1), records.get(self._keys[members[0]])
            if record is not None and record.state == DONE:
                stored.append(Attempt(span, parts_of([records[self._keys[row]] for row in members])))
            elif record is None or record.state == PENDING or (self._retry_failed and record.key not in self._retried):
                missing += members
            else:
                stored.append(Attempt(span, Failure(record.reason, record.details, is_stored=True)))
        return stored, missing
