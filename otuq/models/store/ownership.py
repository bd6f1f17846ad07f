"""Which model a store belongs to, as far as that can be told without a run."""

from __future__ import annotations

import json
import pickle
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from otuq._base.errors import InputError
from otuq._base.validation import listed, shown
from otuq.models.adapters import Code
from otuq.models.identity.survey import Survey
from otuq.models.identity.values import DIGEST_MARK, PICKLE_MARK
from otuq.models.store.model_files import Changes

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
