"""How the stored runs were drawn, so that only a sample of the laws is ever analysed as one."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from otuq.inputs.designs import DESIGNS
from otuq.inputs.inputs import Inputs
from otuq.models.identity.values import digest
from otuq.models.store.database import KEY_BYTES, Database, Draws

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
