"""The layout of a run: the name and the shape of each output. All the sound runs of a model have the same."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

from otuq.core.checks import shown
from otuq.core.models.hidden import without_hidden
from otuq.core.models.outcomes import Parts

Layout: TypeAlias = frozenset[tuple[str, tuple[int, ...]]]

# Longer runs are the odd ones if there are this many that agree for each of them.
AGREEING_RUNS = 3


def layout_of(parts: Parts) -> Layout:
    """That of runs which have ended."""
    return layout_from({name: part.shape[1:] for name, part in parts.items()})


def layout_from(shapes: Mapping[str, Sequence[int]]) -> Layout:
    """The same from the shapes that a store keeps."""
    return frozenset((name, tuple(shape)) for name, shape in without_hidden(shapes).items())


def sound_layout(counts: Counter[Layout], candidates: Iterable[Layout]) -> Layout:
    """The longest, since a faulty run is mostly one that stopped early. `counts` are the runs that have each."""
    found = list(candidates)
    if (most := max(counts[layout] for layout in found)) >= AGREEING_RUNS:
        found = [layout for layout in found if counts[layout] * AGREEING_RUNS > most]
    return max(found, key=lambda layout: (sum(math.prod(shape) for _, shape in layout), counts[layout]))


def in_words(layout: Layout) -> str:
    """As in "3 value(s) for 'T'"."""
    return ", ".join(
        (f"{shape[0]} value(s)" if len(shape) == 1 else "a matrix") + (f" for {shown(name)}" if name else "")
        for name, shape in sorted(layout)
    )
