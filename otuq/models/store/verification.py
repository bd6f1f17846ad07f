"""Making sure that a store's runs are this model's, before any is served and while more are made.

A change in the model or in a file that its runs have read is refused at once. Any other change near it takes checking
runs.
"""

from __future__ import annotations

import math
import time
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from otuq._base.errors import StoreError
from otuq.models.file_access import FileAccess
from otuq.models.store.checking_runs import AnotherModel, Rerun, check, extreme_runs
from otuq.models.store.claims import Claims
from otuq.models.store.database import DONE, PENDING, Database, open_files
from otuq.models.store.model_files import Changes, ModelFiles
from otuq.models.store.ownership import Owner, first_few
from otuq.models.store.surroundings import Surroundings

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
        self._next_scan = 0.0
        self._has_news = False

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
            if self._files is not None and (changes.certain or changes.others or stored.get("is_accepted")):
                self._files.forget_unrelated()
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
        changes = self._owner.changes(stored, self._files.upgraded() if self._files else None)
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
        if points := extreme_runs(self._database, last_id):
            try:
                self._reports.append(check(points, changes, self._files, rerun))
            except AnotherModel as reason:
                raise self._refusal(stored, str(reason)) from None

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
        # It takes a second run to show that a file which the first has changed is one that runs write.
        if self._files is None or self._files.runs < 2 or time.monotonic() < self._next_scan:
            return
        start = time.monotonic()
        changed = self._files.note_new_files()
        self._next_scan = start + (time.monotonic() - start) / _SCANNING_SHARE
        if not changed:
            return
        self._next_scan = math.inf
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
            self._files.note_end()
            with self._database.reading():
                is_ours = self._database.get("model") == self.entry
                self._files.merge(self._database.get("files") or {})
            if is_ours:
                self._write(self.entry)
