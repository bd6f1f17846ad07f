"""Which model a store belongs to."""

from __future__ import annotations

import json
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from otuq.core.checks import listed, shown
from otuq.core.errors import InputError, StoreError
from otuq.core.identity.plain_data import DIGEST_MARK
from otuq.core.identity.survey import Survey
from otuq.core.models.adapters import Code
from otuq.core.store.database import DONE, PENDING, Database

_DIFFERENCES_SHOWN = 3
_STATES_KEPT = 1000
# A model may change its own globals, as a cache does. Each state that its runs have led to, and the one they began in.
_origins: dict[str, dict[str, str]] = {}


@dataclass(frozen=True)
class Owner:
    """A model by its `parts`, or by the `version` that its user has named, and the inputs that it takes.

    `unseen` and `generators` are those of its `Survey`, and `states` those that the generators had then.
    """

    inputs: list[str]
    version: str | None
    parts: dict[str, str] | None
    unseen: list[str] = field(default_factory=list)
    generators: list[Any] = field(default_factory=list)
    states: bytes = pickle.dumps([])

    @classmethod
    def of(cls, model: Any, inputs: list[str], version: str | None) -> Owner:
        """`parts` is None if they cannot be told, which takes a `version`."""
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
        parts = None if survey.is_blind else survey.parts
        return cls(inputs, version, parts, survey.unseen, survey.generators, pickle.dumps(survey.generators))

    def doubts(self) -> list[str]:
        """The ways in which stored runs may not be what this model would give."""
        found = []
        if self.unseen and self.version is None:
            found.append(
                f"the store cannot look into {'; '.join(self.unseen[:_DIFFERENCES_SHOWN])}, and would not notice a "
                "change there. Name the model with version=, and change that name whenever the model changes."
            )
        if pickle.dumps(self.generators) != self.states:
            found.append(
                "the model draws from a generator of its own. If that is seeded, the runs of a resumed study repeat "
                "the noise of stored ones. Use np.random's functions, which are seeded for each run."
            )
        return found

    @property
    def origin(self) -> dict[str, str] | None:
        """The parts as they were before the model's own runs changed any."""
        return self.parts and _origins.get(_text(self.parts), self.parts)

    def _is(self, stored: dict[str, Any] | None) -> bool:
        if stored is None or stored["inputs"] != self.inputs:
            return False
        if self.version is not None and stored["version"] is not None:
            return bool(self.version == stored["version"])
        return self.parts is not None and stored["parts"] in (self.parts, self.origin)

    def claim(self, database: Database) -> dict[str, Any]:
        """The store's entry for this model. Another's store is refused, unless it holds nothing but failures."""
        with database.reading():
            if self._is(stored := database.get("model")) and self.version in (None, stored["version"]):
                return dict(stored)
        with database.writing():
            stored = database.get("model")
            if self._is(stored):
                entry = dict(stored, version=stored["version"] or self.version)
            elif database.count(DONE, PENDING):
                raise StoreError(f"{database.path} {self._complaint(stored)}")
            else:
                database.drop_failures()
                entry = {"inputs": self.inputs, "version": self.version, "parts": self.origin}
            database.set("model", entry)
        return entry

    def _complaint(self, stored: dict[str, Any] | None) -> str:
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
        version = self.version or "1"
        return (
            f"belongs to another model: {_differences(stored['parts'] or {}, self.parts or {})}. Choose another store. "
            f"If the results are the same as before, keep its runs with uq.Store(path).name_model({version!r}), and "
            f"give the model version={version!r}. Later changes are then no longer noticed."
        )


def _differences(old: dict[str, str], new: dict[str, str]) -> str:
    changed, others = [], []
    for name in dict.fromkeys([*new, *old]):
        if name not in old or name not in new:
            others.append(f"{name} is {'new' if name in new else 'gone'}")
        elif old[name] != new[name]:
            is_short = all(len(text) <= 60 and not text.startswith(DIGEST_MARK) for text in (old[name], new[name]))
            changed.append(f"{name} was {old[name]} and is now {new[name]}" if is_short else f"{name} has changed")
    found = changed + others
    return ", ".join(found[:_DIFFERENCES_SHOWN]) + ", ..." * (len(found) > _DIFFERENCES_SHOWN)


def _text(parts: dict[str, str]) -> str:
    return json.dumps(parts, sort_keys=True)


@contextmanager
def own_changes_allowed(model: Any, owner: Owner) -> Iterator[None]:
    """What the model's runs change in the model meanwhile does not make it another."""
    try:
        yield
    finally:
        may_change = owner.version is None and callable(model) and not isinstance(model, Code)
        if may_change and owner.parts is not None and (after := Survey(model).parts) != owner.parts:
            _origins[_text(after)] = owner.origin or {}
            if len(_origins) > _STATES_KEPT:
                del _origins[next(iter(_origins))]
