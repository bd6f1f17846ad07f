"""Whether the formats of a deck keep enough digits for the question asked."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from otuq.core.checks import Array
from otuq.core.external.templates import Placeholder
from otuq.core.inputs import Inputs

# Rounding matters from this share of an input's spread, or of the step between two runs.
_VISIBLE = 0.05
# Among sampled runs, a few neighbours are close by chance; among finite differences, most are.
_SHARE_OF_STEPS = 0.2
_FEWEST_STEPS = 2


class RoundingWatch:
    """Formats each batch before it is run, so that a field that overflows costs no run."""

    def __init__(self, placeholders: Iterable[Placeholder], inputs: Inputs) -> None:
        self._placeholders = [placeholder for placeholder in placeholders if placeholder.format]
        self._columns = [inputs.names.index(placeholder.name) for placeholder in self._placeholders]
        spreads = {name: float(np.ptp(law.ppf([0.16, 0.84]))) / 2 for name, law in inputs.laws.items()}
        self._scales = np.array(
            [spreads.get(name) or abs(inputs.constants.get(name, 0)) or np.inf for name in inputs.names]
        )
        self._last = np.empty((0, len(inputs.names)))
        self._coarse = np.zeros(len(self._columns), dtype=bool)
        self._blurred, self._steps = np.zeros(len(self._columns), dtype=int), np.zeros(len(self._columns), dtype=int)

    def see(self, x: Array) -> None:
        """Look at these rows."""
        if not self._columns or not len(x):
            return
        x, self._last = np.vstack([self._last, x]), x[-1:].copy()
        moves = np.abs(np.diff(x, axis=0))
        steps = (moves / self._scales).max(axis=1, initial=0)
        for index, (placeholder, column) in enumerate(zip(self._placeholders, self._columns, strict=True)):
            errors = (
                np.array([placeholder.seen(value) for value in x[:, column].tolist()]) - x[:, column]
            ) / self._scales[column]
            self._coarse[index] |= np.abs(errors).max() > _VISIBLE
            self._blurred[index] += np.count_nonzero(np.abs(np.diff(errors)) > _VISIBLE * steps)
            self._steps[index] += np.count_nonzero(moves[:, column])

    @property
    def warnings(self) -> list[str]:
        """The formats that change what the program is asked."""
        is_blurred = self._blurred >= np.maximum(_SHARE_OF_STEPS * self._steps, _FEWEST_STEPS)
        found = []
        for is_at_fault, effect in (
            (self._coarse, "so coarsely that the program does not get the values of the study"),
            (is_blurred & ~self._coarse, "by much of the step between neighbouring runs, so slopes are wrong"),
        ):
            if culprits := [str(each) for each, is_so in zip(self._placeholders, is_at_fault, strict=True) if is_so]:
                found.append(f"the format of {', '.join(culprits[:12])} rounds {effect}. Give it more digits.")
        return found
