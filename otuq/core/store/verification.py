"""Making sure that a store's runs are this model's, before any is served and while more are made.

A change in the model or in a file that its runs have read is refused at once. After any other change near it, two
stored points are run again: they must give the stored results, and read none of the files that have changed.
"""

from __future__ import annotations

import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from otuq.core.checks import Array
from otuq.core.errors import StoreError
from otuq.core.identity.access_times import AccessWatch
from otuq.core.identity.file_access import FileAccess
from otuq.core.identity.model_files import Changes, ModelFiles, stamp
from otuq.core.identity.surroundings import Surroundings
from otuq.core.models.outcomes import Failure, Parts
from otuq.core.parallel.job import Report
from otuq.core.store.claims import Claims
from otuq.core.store.database import DONE, PENDING, Database, Record, open_files, parts_of, unpacked
from otuq.core.store.ownership import Owner, first_few

Rerun: TypeAlias = Callable[[Array], Report]

# Results are the same within this share of their size. Another version of a library moves the last few digits.
_SAME = 1e-10
# Two runs tell the noise roughly. A stored result of a noisy code is further off than this about once in 500 times.
_NOISE_FACTOR = 1000
# Between batches, looking at the files takes at most this share of the time.
_SCANNING_SHARE = 0.02
_TURN_KEY, _TURN_SECONDS = b"\xff" * 16, 0.05


class Verifier:
    """For one call. `surroundings` is None for a model that uses no files, such as a formula.

    `entry` is what the store says of its model once `claim` has passed, with a token as its `owner` that is
    new whenever the store passes to another model.
    """

    def __init__(self, database: Database, owner: Owner, surroundings: Surroundings | None) -> None:
        self._database, self._owner, self._surroundings = database, owner, surroundings
        self._files: ModelFiles | None = None
        self.entry: dict[str, Any] = {}
        self._reports: list[str] = []
        self._last_early_run: int | None = None
        self._next_scan, self._has_news = 0.0, False

    @property
    def warnings(self) -> list[str]:
        """The checking runs that were made, and what the store cannot see."""
        return self._reports + self._owner.doubts()

    def claim(self, rerun: Rerun) -> None:
        """Refuse the store of another model, unless it holds nothing but failures."""
        with self._turn():
            with self._database.reading():
                stored, record = self._database.get("model"), self._database.get("files")
                has_runs = self._database.has_any(DONE, PENDING)
            if stored is not None and self._owner.is_named_in(stored):
                self._write(dict(stored))
                return
            if self._surroundings is not None:
                self._files = ModelFiles(self._surroundings, record, open_files)
            changes = self._changes(stored)
            if has_runs and changes.certain:
                raise self._refusal(stored, first_few(changes.certain))
            if has_runs and changes.doubtful:
                self._check(stored, changes, rerun)
            is_changed = bool(changes.certain or changes.doubtful)
            if self._files is not None and (is_changed or stored.get("is_accepted")):
                self._files.accept(is_checked=has_runs and is_changed, keeps_inputs=has_runs)
            if changes.certain:
                entry = self._owner.entry(None) | {"owner": uuid.uuid4().hex}
            else:
                entry = self._owner.entry(stored["version"]) | {"owner": stored.get("owner")}
            self._write(entry, drops_failures=is_changed and not has_runs)
        if self._owner.version is not None:  # from now on, that alone tells the model
            self._files = None

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Processes that share a store take turns, or one would see the other read the files that it watches."""
        with closing(Claims(self._database.path)) as claims:
            while not claims.take(_TURN_KEY):
                time.sleep(_TURN_SECONDS)
            yield

    def _changes(self, stored: dict[str, Any] | None) -> Changes:
        if stored is None:
            return Changes(certain=["it has no model"])
        if stored.get("is_accepted") and stored["inputs"] == self._owner.inputs:
            return Changes()
        changes = self._owner.changes(stored, self._files is None or self._files.has_other_packages())
        if self._files is not None:
            self._files.add_changes(changes)
        return changes

    def _write(self, entry: dict[str, Any], drops_failures: bool = False) -> None:
        """Nothing is written if nothing has changed, so that a replay leaves the file as it is."""
        database = self._database
        facts = {"model": entry} | ({"files": self._files.record()} if self._files else {})
        with database.reading():
            self.entry = database.get("model")
            is_current = database.is_current and all(database.get(name) == facts[name] for name in facts)
        if is_current or not (database.is_writable or self.entry is None):
            return
        with database.writing():
            database.migrate()
            if drops_failures:
                database.drop_failures()
            for name, value in facts.items():
                database.set(name, value)
        self.entry = entry

    def _refusal(self, stored: dict[str, Any] | None, reason: str) -> StoreError:
        return StoreError(f"{self._database.path} {self._owner.complaint(stored, reason)}")

    def _check(self, stored: dict[str, Any], changes: Changes, rerun: Rerun, last_id: int | None = None) -> None:
        """Run the stored points with the highest and the lowest output again, where an edit matters most."""
        if not (extremes := self._extremes(last_id)):
            return
        what, files = first_few(changes.doubtful), self._files
        edited = [path for path in changes.files if files and files.is_surely_edited(path)]
        with closing(AccessWatch(edited)) as watch:
            check = _Check(rerun, {path: stamp(path) for path in changes.files})
            is_same = check.repeats(extremes[0])
            is_noisy = not is_same and check.is_noisy(extremes[0])
            is_same = is_same and (len(extremes) == 1 or check.repeats(extremes[1]))
            read = [path for path in watch.read() if path not in check.rewritten]
        read += [path for access in check.accesses if files for path in files.replaced(access)]
        if read:
            names = first_few([changes.files.get(path, f"{path} has changed") for path in dict.fromkeys(read)])
            raise self._refusal(stored, f"{names}, and its runs read that")
        named = files.named([path for path in watch.unwatched if path not in check.rewritten]) if files else []
        if named:
            raise self._refusal(
                stored, f"{first_few([changes.files[path] for path in named])}, and the model names that"
            )
        if is_noisy and (changes.others or watch.unwatched):
            raise self._refusal(stored, f"{what}, and it is too noisy for a checking run to tell whether that matters")
        if not (is_same or is_noisy):
            raise self._refusal(stored, f"{what}, and {check.difference}")
        if files is not None:
            files.note_written(check.rewritten)
        made = "one checking run" if check.count == 1 else "two checking runs"
        verdict = "agreed within the model's noise, which may hide a change" if is_noisy else "gave the stored results"
        self._reports.append(f"{what}, so {made} of stored points {verdict}. The store is kept.")

    def _extremes(self, last_id: int | None) -> list[Record]:
        with self._database.reading():
            shapes = self._database.usual_shapes()
            levels = {
                id_: np.frombuffer(record.y, "<f8").mean()
                for id_, record in self._database.every()
                if record.state == DONE and record.shapes == shapes and id_ <= (last_id or id_)
            }
            ranked = sorted(levels, key=levels.__getitem__)
            ids = dict.fromkeys(ranked[-1:] + ranked[:1])
            return [record for id_ in ids for _, record in self._database.with_ids([id_])]

    def note_run(self, access: FileAccess | None) -> None:
        """Take in the files that a run has used. It must not be stored if one of them has changed."""
        if self._files is not None and access is not None:
            self._has_news |= self._files.note_run(access)

    def write_with_run(self) -> None:
        """Inside the transaction of a run, so that no kill leaves it without the files that it read."""
        if self._files is not None and self._has_news:
            self._files.merge(self._database.get("files") or {})
            self._database.set("files", self._files.record())
            self._has_news = False
        # Runs that were there when the first one ended are the likeliest to be older than an edit.
        if self._last_early_run is None:
            self._last_early_run = self._database.last_id()

    def after_batch(self, rerun: Rerun) -> None:
        """Check the model, once in a call, if a file near it was changed while its runs were made."""
        if self._files is None or self._last_early_run is None or self._reports or time.monotonic() < self._next_scan:
            return
        start = time.monotonic()
        changed = self._files.note_new_files()
        self._next_scan = start + (time.monotonic() - start) / _SCANNING_SHARE
        if not changed:
            return
        changes = Changes(files={path: f"{path} was changed while runs were made" for path in changed})
        with self._turn():
            try:
                self._check(self.entry, changes, rerun, self._last_early_run)
                self._files.accept(is_checked=True)
            except StoreError:
                self._files.note_edited(changed)
                raise

    def close(self) -> None:
        """Note what the runs have written, so that the next call does not take it for a change."""
        if self._files is not None and (self._last_early_run is not None or self._reports):
            self._files.note_new_files()
            with self._database.reading():
                is_ours = self._database.get("model") == self.entry
                self._files.merge(self._database.get("files") or {})
            if is_ours:
                self._write(self.entry)


@dataclass
class _Check:
    """Up to two runs. `rewritten` starts as the stamps of some files, and keeps those that change with every run."""

    rerun: Rerun
    rewritten: dict[Path, tuple[int, int]]

    def __post_init__(self) -> None:
        self.count, self.difference = 0, ""
        self.accesses: list[FileAccess] = []
        self._last: Array | None = None

    def _values(self, record: Record) -> Array | None:
        """The outputs of a new run at this point, in the stored order; None if they are not the stored ones."""
        report, stored = self.rerun(unpacked([record.x])[0]), parts_of([record])
        self.count += 1
        self.accesses += [report.files] if report.files else []
        self.rewritten = {path: stamp(path) for path, before in self.rewritten.items() if stamp(path) != before}
        if isinstance(report.outcome, Failure):
            self.difference = f"at a stored point the model now {report.outcome.reason}"
        elif _layout(report.outcome) != _layout(stored):
            self.difference = "a stored point now gives other outputs"
        else:
            return np.hstack([report.outcome[name].ravel() for name in stored])
        return None

    def repeats(self, record: Record) -> bool:
        """Whether a new run gives the stored result."""
        if (new := self._values(record)) is None:
            return False
        self._last, old = new, np.frombuffer(record.y, "<f8")
        # The scale of each output is its own: that of a series is its peak.
        sizes = np.hstack([np.full(part.size, np.abs(part).max()) for part in parts_of([record]).values()])
        if (is_same := np.abs(new - old) <= _SAME * sizes).all():
            return True
        column = int(is_same.argmin())
        self.difference = f"a stored point that gave {old[column]:.12g} now gives {new[column]:.12g}"
        return False

    def is_noisy(self, record: Record) -> bool:
        """After `repeats` has failed: whether one more run there differs too, and by enough to explain that."""
        if self._last is None or (again := self._values(record)) is None:
            return False
        old = np.frombuffer(record.y, "<f8")
        return bool(
            np.all(np.abs(again - old) <= _SAME * np.abs(old) + _NOISE_FACTOR * _noise(again, self._last, record))
        )


def _noise(first: Array, second: Array, record: Record) -> Array:
    """The largest gap between two runs, over each output's own columns."""
    sizes = [part.size for part in parts_of([record]).values()]
    gaps = np.split(np.abs(first - second), np.cumsum(sizes)[:-1])
    return np.repeat([gap.max() for gap in gaps], sizes)


def _layout(parts: Parts) -> dict[str, int]:
    return {name: part.size for name, part in parts.items()}
