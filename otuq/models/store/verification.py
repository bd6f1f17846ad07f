"""Making sure that a store's runs are this model's, before any is served and while more are made.

A change in the model or in a file that its runs have read is refused at once. Any other change near it takes checking
runs.
"""

from __future__ import annotations

import json
import math
import pickle
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from otuq._base.errors import InputError, StoreError
from otuq._base.files import stamp
from otuq._base.validation import Array, listed, shown
from otuq.models.adapters import Code
from otuq.models.file_access import AccessWatch, FileAccess
from otuq.models.identity import DIGEST_MARK, PICKLE_MARK, Survey
from otuq.models.outcomes import Failure, Parts, layout_of, sound_layout, without_hidden
from otuq.models.parallel.job import Report
from otuq.models.store.database import (
    DONE,
    PENDING,
    Claims,
    Database,
    Record,
    open_files,
    parts_of,
    stored_layout,
    unpacked,
)
from otuq.models.store.model_files import Changes, ModelFiles
from otuq.models.store.nearby_files import Surroundings

# MERGED Which model a store belongs to, as far as that can be told without a run.

_ITEMS_SHOWN = 3
_STATES_KEPT = 1000
# A model may change its own globals, as a cache does. Each state that its runs have led to, and the one they began in.
_origins: dict[str, dict[str, str]] = {}


@dataclass(frozen=True)
class Owner:
    """A model by its `survey`, or by the `version` that its user has named, and the inputs that it takes.

    `states` are those that the model's own generators had when it was surveyed.
    """

    inputs: list[str]
    version: str | None
    survey: Survey | None
    states: bytes = field(default=b"", repr=False)

    @classmethod
    def of(cls, model: Any, inputs: list[str], version: str | None) -> Owner:
        """There is no `survey` if the model cannot be looked into, which takes a `version`."""
        try:
            survey = Survey(model)
        except InputError:
            if version is None:
                raise
            return cls(inputs, version, None)
        if survey.is_blind and version is None:
            raise InputError(
                f"the store cannot tell this model from another, since it cannot look into {survey.unseen[0]}. Name "
                "the model with version=, and change that name whenever the model changes."
            )
        return cls(inputs, version, None if survey.is_blind else survey, pickle.dumps(survey.generators))

    def doubts(self) -> list[str]:
        """The ways in which stored runs may not be what this model would give."""
        found = []
        if self.survey and self.survey.unseen and self.version is None:
            found.append(
                f"the store cannot look into {'; '.join(self.survey.unseen[:_ITEMS_SHOWN])}, and may not notice a "
                "change there. Name the model with version=, and change that name whenever the model changes."
            )
        if self.survey and pickle.dumps(self.survey.generators) != self.states:
            found.append(
                "the model draws from a generator of its own. If that is seeded, the runs of a resumed study repeat "
                "the noise of stored ones. Use np.random's functions, which are seeded for each run."
            )
        return found

    @property
    def parts(self) -> dict[str, str] | None:
        """Those of its survey, as they were before the model's own runs changed any."""
        return None if self.survey is None else _origins.get(_text(self.survey.parts), self.survey.parts)

    def entry(self, version: str | None) -> dict[str, Any]:
        """What a store keeps of it. A store that has a `version` keeps that."""
        return {"inputs": self.inputs, "version": version or self.version, "parts": self.parts}

    def is_named_in(self, stored: Mapping[str, Any]) -> bool:
        """Whether its version is the stored one, which settles the matter."""
        return self.version is not None and (stored["inputs"], stored["version"]) == (self.inputs, self.version)

    def changes(self, stored: Mapping[str, Any], upgraded: list[str] | None) -> Changes:
        """How it differs from the `stored` model.

        Some parts differ anyway once Python or a library is `upgraded`, which is None if that is not known.
        """
        if stored["inputs"] != self.inputs or (self.version and stored["version"]):
            return Changes(certain=["its name has changed"])
        if self.survey is None or stored["parts"] is None:
            return Changes(certain=["it cannot be looked into"])
        changes, old, new = Changes(), stored["parts"], self.survey.parts
        if old in (new, self.parts):
            return changes
        is_upgraded = upgraded != [] and not old.keys().isdisjoint(new)
        excused = self.survey.library_bound if is_upgraded else set()
        if upgraded is None or "Python" in upgraded:
            excused = excused | self.survey.python_bound
        for name in (name for name in new if old.get(name, new[name]) != new[name]):
            is_short = all(len(text) <= 60 and DIGEST_MARK not in text for text in (old[name], new[name]))
            text = f"{name} was {old[name]} and is now {new[name]}" if is_short else f"{name} has changed"
            if name in excused:
                changes.upgrades.append(text)
            else:
                (changes.others if new[name].startswith(PICKLE_MARK) else changes.certain).append(text)
        renamed = [
            f"{name} is {'new' if name in new else 'gone'}" for name in new | old if (name in old) != (name in new)
        ]
        if not is_upgraded:
            changes.certain += renamed
        elif upgraded is not None:  # an earlier otuq named some parts otherwise, and its stores are checked anyway
            changes.upgrades += renamed
        return changes

    def complaint(self, stored: Mapping[str, Any] | None, reason: str) -> str:
        """Why a store that holds the runs of another model is refused, and what to do."""
        if stored is None:
            return "holds runs and no longer says of which model. Choose another store."
        if stored["inputs"] != self.inputs:
            return (
                f"holds runs of the inputs {listed(stored['inputs'])}, and these are {listed(self.inputs)}. Keep their "
                "names and order, or choose another store."
            )
        if stored["version"] is not None:
            ours = "this one has no version" if self.version is None else f"this one is {shown(self.version)}"
            return f"belongs to another model, version {shown(stored['version'])}, and {ours}. Choose another store."
        keeping = f"name_model({self.version!r})" if self.version else "accept_changes(), or otuq run --accept-changes"
        return (
            f"belongs to another model: {reason}. Choose another store. If you know that the results are the same as "
            f"before, keep its runs with uq.Store(path).{keeping}."
        )


def first_few(items: list[str]) -> str:
    """The first of these, for a message."""
    return ", ".join([*items[:_ITEMS_SHOWN], "..."] if len(items) > _ITEMS_SHOWN else items)


def _text(parts: dict[str, str]) -> str:
    return json.dumps(parts, sort_keys=True)


@contextmanager
def own_changes_allowed(model: Any, owner: Owner) -> Iterator[None]:
    """What the model's runs change in the model meanwhile does not make it another."""
    try:
        yield
    finally:
        may_change = owner.version is None and callable(model) and not isinstance(model, Code)
        if may_change and owner.survey is not None and (after := Survey(model).parts) != owner.survey.parts:
            _origins[_text(after)] = owner.parts or {}
            if len(_origins) > _STATES_KEPT:
                del _origins[next(iter(_origins))]


# MERGED Running two stored points again, to see whether a change near a model has changed the model. They must give
# the stored results, and the model must neither read nor name a file that has changed. The points are those
# with the highest and the lowest output, where an edit matters most.

Rerun: TypeAlias = Callable[[Array], Report]

# Results are the same within this share of their size. Another version of a library moves the last few digits.
_SAME = 1e-10
# Two runs tell the noise roughly. A stored result of a noisy code is further off than this about once in 500 times.
_NOISE_FACTOR = 1000


class AnotherModel(Exception):
    """The checking runs have shown a change. The text says which."""


def extreme_runs(database: Database, last_id: int | None) -> list[Record]:
    """The finished runs with the highest and the lowest mean output, among those up to `last_id`."""
    with database.reading():
        layouts = database.layouts()
        sound = sound_layout(layouts, layouts) if layouts else None
        levels = {
            id_: np.frombuffer(record.y, "<f8").mean()
            for id_, record in database.every()
            if record.state == DONE and stored_layout(record.shapes) == sound and (last_id is None or id_ <= last_id)
        }
        ranked = sorted(levels, key=levels.__getitem__)
        return [record for id_ in dict.fromkeys(ranked[-1:] + ranked[:1]) for _, record in database.with_ids([id_])]


def check(points: list[Record], changes: Changes, files: ModelFiles | None, rerun: Rerun) -> str:
    """Make at most two runs, and give the report on them. Raises `AnotherModel`."""
    runs = _Runs(rerun, list(changes.files))
    edited = [path for path in changes.files if files and files.is_surely_edited(path)]
    with closing(AccessWatch(edited)) as watch:
        is_same = runs.repeats(points[0])
        is_noisy = not is_same and runs.is_noise(points[0])
        if is_same and len(points) > 1:
            is_same = runs.repeats(points[1])
        read, unwatched = watch.read(), watch.unwatched
    if files is not None:
        files.note_written(runs.rewritten)
        read += [path for access in runs.accesses for path in files.replaced(access)]
        # Other runs than these two may read a file that is named. With noise, the results say little of any file.
        suspects = [path for path in edited if path in unwatched or not files.is_new(path)]
        suspects += [path for path in changes.files if is_noisy and path not in edited and not files.is_source(path)]
        named = files.named(suspects, runs.accesses)
        for paths, sign in ((read, "its runs read that"), (named, "the model names that")):
            culprits = [changes.files.get(path, f"{path} has changed") for path in paths if path not in runs.rewritten]
            if culprits:
                raise AnotherModel(f"{first_few(list(dict.fromkeys(culprits)))}, and {sign}")
    what = first_few(changes.doubtful)
    if is_noisy and changes.others:
        raise AnotherModel(f"{what}, and it is too noisy for a checking run to tell whether that matters")
    if not (is_same or is_noisy):
        raise AnotherModel(f"{what}, and {runs.difference}")
    if files is not None:
        files.note_unrelated(set(edited) - {*unwatched, *runs.rewritten})
    made = "one checking run" if runs.count == 1 else "two checking runs"
    verdict = "agreed within the model's noise, which may hide a change" if is_noisy else "gave the stored results"
    return f"{what}, so {made} of stored points {verdict}. The store is kept."


class _Runs:
    """`rewritten` are those of the changed `files` that have changed again with every run, and so are its outputs."""

    def __init__(self, rerun: Rerun, files: list[Path]) -> None:
        self._rerun = rerun
        self._last: Parts | None = None
        self.rewritten = {path: stamp(path) for path in files}
        self.accesses: list[FileAccess] = []
        self.count = 0
        self.difference = ""

    def repeats(self, record: Record) -> bool:
        """Whether a new run gives the stored result."""
        self._last = self._outputs(record)
        if self._last is None:
            return False
        for name, old in _results(record).items():
            gaps = np.abs(self._last[name] - old).ravel()
            if gaps.max() > _SAME * np.abs(old).max():
                then, now = old.flat[gaps.argmax()], self._last[name].flat[gaps.argmax()]
                self.difference = f"a stored point that gave {then:.12g} now gives {now:.12g}"
                return False
        return True

    def is_noise(self, record: Record) -> bool:
        """After `repeats` has failed: whether one more run there differs too, and by enough to explain that."""
        first = self._last
        second = None if first is None else self._outputs(record)
        if first is None or second is None:
            return False
        return all(
            np.abs(second[name] - old).max()
            <= _SAME * np.abs(old).max() + _NOISE_FACTOR * np.abs(second[name] - first[name]).max()
            for name, old in _results(record).items()
        )

    def _outputs(self, record: Record) -> Parts | None:
        """Those of a new run at this point; None if it fails, or if they are not the stored ones."""
        report = self._rerun(unpacked([record.x])[0])
        self.count += 1
        if report.files is not None:
            self.accesses.append(report.files)
        self.rewritten = {path: stamp(path) for path, before in self.rewritten.items() if stamp(path) != before}
        if isinstance(report.outcome, Failure):
            self.difference = f"at a stored point the model now {report.outcome.reason}"
            return None
        if layout_of(report.outcome) != stored_layout(record.shapes):
            self.difference = "a stored point now gives other outputs"
            return None
        return report.outcome


def _results(record: Record) -> Parts:
    return without_hidden(parts_of([record]))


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
