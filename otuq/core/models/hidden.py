"""Parts of a run that are no outputs. They travel and are stored with the outputs, so that runs can be compared.

Their names are kept in stores, and must not change.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from otuq.core.checks import Array
from otuq.core.errors import InputError
from otuq.core.models.outcomes import Parts

# No output's name holds a tab. Each of these is followed by the name of a file in the run's folder.
_MARK = "\t"
# The time column that stands beside a series.
TIME_COLUMN = f"{_MARK}time column of "
# 1 if the program wrote a copied file that a reader opened, or else 0.
REWRITTEN = f"{_MARK}rewritten "

# Times are the same within this share of their span.
_SAME_TIME = 1e-9

_Part = TypeVar("_Part")


def without_hidden(parts: Mapping[str, _Part]) -> dict[str, _Part]:
    """The outputs alone."""
    return {name: part for name, part in parts.items() if not name.startswith(_MARK)}


class HiddenParts:
    """Holds each hidden part to what earlier runs gave. A run that lacks one is not compared."""

    def __init__(self) -> None:
        self._earlier: dict[str, Array] = {}

    def check(self, parts: Parts) -> None:
        """Refuse runs whose outputs cannot stand in one table with the earlier ones."""
        for name, rows in parts.items():
            if name.startswith(TIME_COLUMN):
                self._check_times(name, rows)
            elif name.startswith(REWRITTEN) and (rows != self._earlier.setdefault(name, rows[0])).any():
                raise InputError(
                    f"the program writes {name.removeprefix(REWRITTEN)} in some runs only, and in the others a reader "
                    "takes the copy that came with files. Take the old output out of files."
                )

    def _check_times(self, name: str, rows: Array) -> None:
        earlier = self._earlier.setdefault(name, rows[0].copy())
        length = rows.shape[1]
        # A run that stopped early, perhaps between two steps, has failed; its steps are still the same.
        shared = length if length == len(earlier) else min(length, len(earlier)) - 1
        differs = np.abs(rows[:, :shared] - earlier[:shared]) > _SAME_TIME * np.ptp(earlier)
        if differs.any():
            run, step = np.argwhere(differs)[0]
            raise InputError(
                f"the time column of {name.removeprefix(TIME_COLUMN)} varies between runs: its row {step + 1} is at "
                f"{earlier[step]:.12g} in one and at {rows[run, step]:.12g} in another. Name that column in the "
                "output, as in {'column': 'T', 'time': 'time'}, and give the model the times to interpolate at. "
                "If rows are meant to be matched as they come, set 'time' to false."
            )
        if length > len(earlier):
            self._earlier[name] = rows[0].copy()
