"""The global generators as a model sees them: seeded for each run, wherever and whenever that run is made."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_SEEDS = 2**32
_STRIDE = 0x9E3779B1  # odd, so that no two runs of a call share a seed


@dataclass(frozen=True)
class Noise:
    """The seeds of the first run of a call. A worker need not import OpenTURNS for a model that does not."""

    numpy: int
    openturns: int

    @classmethod
    def drawn(cls) -> Noise:
        """From the global generators, which thereby move on."""
        import openturns as ot

        return cls(int(np.random.randint(_SEEDS, dtype=np.uint32)), int(ot.RandomGenerator.Generate() * _SEEDS))

    def numpy_seed(self, position: int) -> int:
        """The seed of NumPy for the run at this `position` in its call."""
        return (self.numpy + position * _STRIDE) % _SEEDS

    def seed(self, position: int) -> None:
        """Set the generators for the run at this `position` in its call."""
        np.random.seed(self.numpy_seed(position))
        if (ot := sys.modules.get("openturns")) is not None:
            ot.RandomGenerator.SetSeed((self.openturns + position * _STRIDE) % _SEEDS)


class GeneratorState(NamedTuple):
    """Drawing moves the `places`, unless they come full circle; seeding only puts them back at the start."""

    places: tuple[int, ...]
    contents: tuple[int, ...]


def generator_state() -> GeneratorState:
    """Enough of the global generators to tell whether they have been drawn from."""
    state = np.random.get_state(legacy=False)["state"]
    places, contents = [state.get("pos", 0)], [int(state["key"][0]) if "key" in state else hash(str(state))]
    if (ot := sys.modules.get("openturns")) is not None:
        own = ot.RandomGenerator.GetState()
        places, contents = [*places, own.getIndex()], [*contents, own.getBuffer()[0]]
    return GeneratorState(tuple(places), tuple(contents))
