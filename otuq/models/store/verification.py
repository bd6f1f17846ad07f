"""Making sure that a store's runs are this model's, before any is served and while more are made.

A change in the model's code or values, or in a file that its runs have read, is refused at once. Any other change may
be harmless: one near the model, or in how a library (otuq included) keeps its objects after an upgrade. Two stored
points are then run again: the checking runs. They must give the stored results, and the model must neither read nor
name a changed file. `nearby_files.py` says which files are near a model, and which it names.
"""

from __future__ import annotations

import json
import math
import pickle
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from otuq._base.errors import InputError, StoreError
from otuq._base.files import stamp
from otuq._base.validation import Array, listed, shown
from otuq.models.adapters import Code
from otuq.models.file_access import AccessWatch, FileAccess
from otuq.models.identity import ALIAS_MARK, DIGEST_MARK, PICKLE_MARK, ModelIdentity, identity_of, otuq_fingerprint
from otuq.models.outcomes import Failure, Parts, TaskResult, without_hidden
from otuq.models.returns import layout_of, sound_layout
from otuq.models.store.database import (
    DONE,
    PENDING,
    Database,
    RunLocks,
    RunRecord,
    parts_of,
    stored_layout,
    unpacked_rows,
)
from otuq.models.store.model_files import Changes, ModelFiles
from otuq.models.store.nearby_files import ModelLocation

# Results are the same within this share of their size, since another version of a library moves the last few digits.
# A choice, not tuned.
_TOLERANCE = 1e-10
# The same when another otuq has made the model's objects, since its solvers may stop elsewhere. A choice: the kriging
# of the same runs has moved by 4e-9 between two versions.
_REFIT_TOLERANCE = 1e-6
# A difference from a stored result counts as noise up to this many times the gap between two new runs. Normal noise
# exceeds that about once in 1,800 times.
_NOISE_FACTOR = 1000
# Between batches, scanning the files takes at most this share of the time. A choice, not tuned.
_SCANNING_SHARE = 0.02
# How often a process tries for its turn to verify. A choice, not tuned.
_TURN_POLL_SECONDS = 0.05
# The states of self-modifying models that a process remembers. A choice, not tuned.
_STATES_KEPT = 1000
# The most changes that a message lists. A choice.
_ITEMS_IN_A_MESSAGE = 3
# The longest value that it quotes. A choice.
_QUOTED_CHARACTERS = 60

# The key in `RunLocks` that a process holds while it verifies the store.
_TURN_KEY = b"\xff" * 16
# A model may change its own globals, as a cache does. This maps each state that its runs led to back to the first.
_initial_states: dict[str, dict[str, str]] = {}

CheckingRun: TypeAlias = Callable[[Array], TaskResult]


class CurrentModel:
    """The model of this call, to be compared with the `model` entry of a store.

    `identity` is None if it cannot be inspected; it then needs a `version`. `location` is None if it uses no files.
    """

    def __init__(self, f: Any, inputs: list[str], version: str | None, uses_files: bool) -> None:
        self._f = f
        self.inputs = inputs
        self.version = version
        self.identity = _identity_if_visible(f, is_required=version is None)
        self.location = ModelLocation.of(f, self.identity) if self.identity and uses_files else None
        self._generator_states = pickle.dumps(self.identity.generators) if self.identity else b""

    @property
    def warnings(self) -> list[str]:
        """The ways in which stored runs may not be what this model would give."""
        found = []
        if self.identity and self.identity.uninspected and self.version is None:
            found.append(
                f"the store cannot look into {'; '.join(self.identity.uninspected[:_ITEMS_IN_A_MESSAGE])}, and may not "
                "notice a change there. Name the model with version=, and change that name whenever the model changes."
            )
        if self.identity and pickle.dumps(self.identity.generators) != self._generator_states:
            found.append(
                "the model draws from a generator of its own. If that is seeded, the runs of a resumed study repeat "
                "the noise of stored ones. Use np.random's functions, which are seeded for each run."
            )
        return found

    @property
    def parts(self) -> dict[str, str] | None:
        """The parts of its identity, as they were before the model's own runs changed any."""
        if self.identity is None:
            return None
        return _initial_states.get(_state_key(self.identity), self.identity.parts)

    def entry(self, stored_version: str | None, owner: str | None) -> dict[str, Any]:
        """What a store keeps of it. `otuq` says which source of otuq has made the objects that `parts` describe."""
        entry = {"inputs": self.inputs, "version": stored_version or self.version, "parts": self.parts, "owner": owner}
        if self.identity and self.identity.library_dependent:
            entry["otuq"] = otuq_fingerprint()
        return entry

    def is_named_in(self, stored: Mapping[str, Any]) -> bool:
        """Whether its version and inputs are the stored ones, in which case nothing else is checked."""
        return self.version is not None and (stored["inputs"], stored["version"]) == (self.inputs, self.version)

    def changes(self, stored: Mapping[str, Any], upgraded: list[str] | None) -> Changes:
        """How it differs from the `stored` model. `upgraded` lists reinstalled packages (or Python), if known."""
        if stored["inputs"] != self.inputs or (self.version and stored["version"]):
            return Changes(certain=["its name has changed"])
        if self.identity is None or stored["parts"] is None:
            return Changes(certain=["it cannot be looked into"])
        changes = Changes()
        old, new = stored["parts"], self.identity.parts
        if old in (new, self.parts):
            return changes
        is_other_otuq = bool(self.identity.library_dependent) and stored.get("otuq") != otuq_fingerprint()
        # With no part in common, it is another kind of model.
        is_upgrade = (is_other_otuq or upgraded != []) and not old.keys().isdisjoint(new)
        excused = set()
        if is_upgrade:
            excused |= self.identity.library_dependent | {name for name in old if old[name].startswith(ALIAS_MARK)}
        if upgraded is None or "Python" in upgraded:
            excused |= self.identity.python_dependent
        for name in (name for name in new if name in old and old[name] != new[name]):
            if name in excused:
                changes.upgrades.append(_difference(name, old[name], new[name]))
            elif new[name].startswith(PICKLE_MARK):
                changes.others.append(_difference(name, old[name], new[name]))
            else:
                changes.certain.append(_difference(name, old[name], new[name]))
        renamed = [f"{name} is new" for name in new if name not in old]
        renamed += [f"{name} is gone" for name in old if name not in new]
        (changes.upgrades if is_upgrade else changes.certain).extend(renamed)
        if is_other_otuq and changes.upgrades:
            changes.upgrades.insert(0, "another version of otuq wrote the store")
            changes.is_refitted = True
        return changes

    def refusal(self, stored: Mapping[str, Any] | None, reason: str) -> str:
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

    def remember_own_changes(self) -> None:
        """Record the state that this call's runs left the model in, so that a later call sees the same model."""
        if self.identity is None or self.version is not None or not callable(self._f) or isinstance(self._f, Code):
            return
        after = identity_of(self._f)
        if after.parts != self.identity.parts:
            _initial_states[_state_key(after)] = self.parts or {}
            if len(_initial_states) > _STATES_KEPT:
                del _initial_states[next(iter(_initial_states))]


def _identity_if_visible(f: Any, is_required: bool) -> ModelIdentity | None:
    try:
        identity = identity_of(f)
    except InputError:
        if is_required:
            raise
        return None
    if identity.is_opaque and is_required:
        raise InputError(
            f"the store cannot tell this model from another, since it cannot look into {identity.uninspected[0]}. Name "
            "the model with version=, and change that name whenever the model changes."
        )
    return None if identity.is_opaque else identity


def _state_key(identity: ModelIdentity) -> str:
    return json.dumps(identity.parts, sort_keys=True)


def _difference(name: str, old: str, new: str) -> str:
    is_quotable = all(len(text) <= _QUOTED_CHARACTERS and DIGEST_MARK not in text for text in (old, new))
    return f"{name} was {old} and is now {new}" if is_quotable else f"{name} has changed"


def _first_few(items: list[str]) -> str:
    return ", ".join([*items[:_ITEMS_IN_A_MESSAGE], "..."] if len(items) > _ITEMS_IN_A_MESSAGE else items)


class ModelVerifier:
    """Verifies a store for one call.

    `entry` is what the store says of its model once `verify` has passed. Its `owner` is a token that is new whenever
    the store passes to another model.
    """

    def __init__(self, database: Database, model: CurrentModel) -> None:
        self._database = database
        self.model = model
        self.entry: dict[str, Any] = {}
        self._files: ModelFiles | None = None
        self._reports: list[str] = []
        # The last id when the first run of this call ended. Up to it, runs are the likeliest to precede an edit.
        self._last_early_id: int | None = None
        self._next_scan = 0.0

    @property
    def warnings(self) -> list[str]:
        """The checking runs that were made, and what the store cannot see."""
        return self._reports + self.model.warnings

    def verify(self, run: CheckingRun) -> None:
        """Refuse the store of another model, unless it holds nothing but failures."""
        with self._turn():
            with self._database.reading():
                stored = self._database.get("model")
                record = self._database.get("files")
                has_runs = self._database.has_any(DONE, PENDING)
            if stored is not None and self.model.is_named_in(stored):
                self._write(stored)
                return
            files = self._files = ModelFiles(self.model.location, record) if self.model.location else None
            is_accepted = bool(stored and stored.get("is_accepted"))
            changes = self._changes(stored, is_accepted)
            if files is not None and (changes.certain or changes.others or is_accepted):
                files.record.unrelated.clear()  # the changed model may read them
            if has_runs and changes.certain:
                raise self._refusal(stored, _first_few(changes.certain))
            if has_runs and changes.doubtful:
                self._check(stored, changes, run)
            is_changed = bool(changes.certain or changes.doubtful)
            if files is not None and (is_changed or is_accepted):
                files.accept(is_checked=has_runs and is_changed, keeps_inputs=has_runs)
            if changes.certain:
                entry = self.model.entry(None, owner=uuid.uuid4().hex)
            else:
                entry = self.model.entry(stored["version"], stored.get("owner"))
            self._write(entry, drops_failures=is_changed and not has_runs)
        if self.model.version is not None:  # from here on, the version alone identifies the model
            self._files = None

    def note_run(self, access: FileAccess | None) -> bool:
        """Record the files that a run has used, and refuse it if one has changed. Say whether there are new ones."""
        return self._files is not None and access is not None and self._files.note_run(access)

    def write_with_run(self, has_new_files: bool) -> None:
        """Write the record of files in a run's own transaction, so that a kill cannot separate the two."""
        if self._files is not None and has_new_files:
            self._files.merge(self._database.get("files") or {})
            self._database.set("files", self._files.to_json())
        if self._last_early_id is None:
            self._last_early_id = self._database.last_id()

    def after_batch(self, run: CheckingRun) -> None:
        """Check the model, once in a call, if a file near it was changed while its runs were made."""
        # It takes a second run to show that a file which the first has changed is one that runs write.
        if self._files is None or self._files.runs < 2 or time.monotonic() < self._next_scan:
            return
        start = time.monotonic()
        changed = self._files.rescan()
        self._next_scan = start + (time.monotonic() - start) / _SCANNING_SHARE
        if not changed:
            return
        self._next_scan = math.inf
        changes = Changes(files={path: f"{path} was changed while runs were made" for path in changed})
        with self._turn():
            try:
                self._check(self.entry, changes, run, self._last_early_id)
                self._files.accept(is_checked=True)
            except StoreError:
                self._files.note_edited_amid_runs(changed)
                raise

    def close(self) -> None:
        """Record what the runs have changed, so that the next call does not take it for an edit."""
        self.model.remember_own_changes()
        if self._files is not None and (self._last_early_id is not None or self._reports):
            self._files.note_end()
            with self._database.reading():
                is_ours = self._database.get("model") == self.entry
                self._files.merge(self._database.get("files") or {})
            if is_ours:
                self._write(self.entry)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """Let one process verify at a time. Otherwise its `AccessWatch` would count the reads of another."""
        with closing(RunLocks(self._database.path)) as locks:
            while not locks.take(_TURN_KEY):
                time.sleep(_TURN_POLL_SECONDS)
            yield

    def _changes(self, stored: dict[str, Any] | None, is_accepted: bool) -> Changes:
        if stored is None:
            return Changes(certain=["it has no model"])
        if is_accepted and stored["inputs"] == self.model.inputs:
            return Changes()
        changes = self.model.changes(stored, self._files.upgraded() if self._files else None)
        if self._files is not None:
            self._files.add_changes(changes)
        return changes

    def _write(self, entry: dict[str, Any], drops_failures: bool = False) -> None:
        """Nothing is written if nothing has changed, so that a replay leaves the file as it is."""
        database = self._database
        facts = {"model": entry} | ({"files": self._files.to_json()} if self._files else {})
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
        return StoreError(f"{self._database.path} {self.model.refusal(stored, reason)}")

    def _check(self, stored: dict[str, Any], changes: Changes, run: CheckingRun, last_id: int | None = None) -> None:
        """Make at most two checking runs; then report on them, or refuse the store."""
        points = _extreme_runs(self._database, last_id)
        if not points:
            return
        files = self._files
        is_refit_alone = changes.is_refitted and not (changes.files or changes.others)
        runs = _CheckingRuns(run, list(changes.files), _REFIT_TOLERANCE if is_refit_alone else _TOLERANCE)
        edited = [path for path in changes.files if files and files.is_surely_edited(path)]
        with closing(AccessWatch(edited)) as watch:
            runs.compare(points)
            read = watch.read()
        if files is not None:
            files.note_written(runs.rewritten)
            read += [path for access in runs.accesses for path in files.replaced(access)]
            # Other runs than these two may read a file that is named. With noise, the results say little of any file.
            suspects = [path for path in edited if path in watch.unwatched or not files.is_new(path)]
            if runs.is_noisy:
                suspects += [path for path in changes.files if path not in edited and not files.is_source(path)]
            named = files.named(suspects, runs.accesses)
            for paths, sign in ((read, "its runs read that"), (named, "the model names that")):
                used = [changes.files.get(path, f"{path} has changed") for path in paths if path not in runs.rewritten]
                if used:
                    raise self._refusal(stored, f"{_first_few(list(dict.fromkeys(used)))}, and {sign}")
        what = _first_few(changes.doubtful)
        if runs.is_noisy and changes.others:
            raise self._refusal(stored, f"{what}, and it is too noisy for a checking run to tell whether that matters")
        if runs.difference and not runs.is_noisy:
            raise self._refusal(stored, f"{what}, and {runs.difference}")
        if files is not None:
            files.note_unrelated(set(edited) - {*watch.unwatched, *runs.rewritten})
        made = "one checking run" if runs.count == 1 else "two checking runs"
        verdict = "gave the stored results"
        if runs.is_noisy:
            verdict = "agreed within the model's noise, which may hide a change"
        self._reports.append(f"{what}, so {made} of stored points {verdict}. The store is kept.")


def _extreme_runs(database: Database, last_id: int | None) -> list[RunRecord]:
    """The finished runs with the highest and the lowest mean output, where an edit matters most, up to `last_id`."""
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


class _CheckingRuns:
    """New runs of stored points. `difference` says how one differed, and `is_noisy` that noise explains that.

    `rewritten` are those of the changed `files` that have changed again with every run, and so are its outputs.
    """

    def __init__(self, run: CheckingRun, files: list[Path], tolerance: float) -> None:
        self._run = run
        self._tolerance = tolerance
        self.rewritten = {path: stamp(path) for path in files}
        self.accesses: list[FileAccess] = []
        self.count = 0
        self.difference = ""
        self.is_noisy = False

    def compare(self, points: list[RunRecord]) -> None:
        """Run each point again. If the first differs, the second run repeats it, to tell noise from a change."""
        first = self._compare_one(points[0])
        if not self.difference and len(points) > 1:
            self._compare_one(points[1])
        elif self.difference and first is not None:
            second = self._outputs(points[0])
            self.is_noisy = second is not None and all(
                np.abs(second[name] - old).max()
                <= self._tolerance * np.abs(old).max() + _NOISE_FACTOR * np.abs(second[name] - first[name]).max()
                for name, old in without_hidden(parts_of(points[:1])).items()
            )

    def _compare_one(self, record: RunRecord) -> Parts | None:
        new = self._outputs(record)
        if new is None:
            return None
        for name, old in without_hidden(parts_of([record])).items():
            gaps = np.abs(new[name] - old).ravel()
            if gaps.max() > self._tolerance * np.abs(old).max():
                worst = gaps.argmax()
                self.difference = (
                    f"a stored point that gave {old.flat[worst]:.12g} now gives {new[name].flat[worst]:.12g}"
                )
                break
        return new

    def _outputs(self, record: RunRecord) -> Parts | None:
        """The outputs of a new run at this point; None if it fails, or if its layout is not the stored one."""
        result = self._run(unpacked_rows([record.x])[0])
        self.count += 1
        if result.files is not None:
            self.accesses.append(result.files)
        self.rewritten = {path: stamp(path) for path, before in self.rewritten.items() if stamp(path) != before}
        if isinstance(result.outcome, Failure):
            self.difference = f"at a stored point the model now {result.outcome.reason}"
            return None
        if layout_of(result.outcome) != stored_layout(record.shapes):
            self.difference = "a stored point now gives other outputs"
            return None
        return result.outcome
