"""Seeds, and saving and restoring the global generators of NumPy and OpenTURNS."""

from __future__ import annotations

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import TypeAlias

import numpy as np
import openturns as ot

from otuq._base.validation import whole

Seed: TypeAlias = int | np.random.Generator | None

_DRAWN_SEEDS = 2**32


class Stream(IntEnum):
    """Independent uses of one seed. The values are fixed: changing one changes users' results."""

    DESIGN = 0
    COPULA = 1
    MODEL = 2
    BOOTSTRAP = 3
    CHAINS = 4
    EXPLORATION = 5
    IMPORTANCE = 6
    UNDECIDED = 7
    IDLE_INPUTS = 8
    AUDIT = 9
    FOLDS = 10
    DUMMY = 11
    STARTS = 12
    PATHS = 13
    LEARNING = 14
    PILOT = 15


def resolve_seed(seed: Seed) -> int:
    """The int that reproduces a call: the one given, or one drawn from the generator or from the system."""
    if seed is None:
        return secrets.randbelow(_DRAWN_SEEDS)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(_DRAWN_SEEDS))
    return whole("seed", seed, least=0)


def generator(seed: int, stream: Stream, *substream: int) -> np.random.Generator:
    """The generator for one use of `seed`."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *substream)))


@contextmanager
def borrowed_generators(source: np.random.Generator | None = None) -> Iterator[None]:
    """Restore both global generators on leaving; meanwhile, seed them from `source` if there is one."""
    numpy_state = np.random.get_state(legacy=False)
    openturns_state = ot.RandomGenerator.GetState()
    try:
        if source is not None:
            np.random.seed(source.integers(_DRAWN_SEEDS))
            ot.RandomGenerator.SetSeed(int(source.integers(_DRAWN_SEEDS)))
        yield
    finally:
        np.random.set_state(numpy_state)
        ot.RandomGenerator.SetState(openturns_state)
