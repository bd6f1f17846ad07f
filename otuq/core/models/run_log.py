"""The runs that one workflow call has made, in their order, with every output that there is room for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from otuq.core.checks import Array, Indices
from otuq.core.limits import KEPT_VALUES, OTHER_OUTPUT_VALUES, check_size
from otuq.core.outputs import Outputs, as_index, compact

# Room for this share more rows, so that a few further runs do not copy the table. Untouched, it takes no memory.
_SPARE_ROWS = 0.25


class RunLog:
    """`columns` are those of the model's outputs that it keeps: none until `make_room` has been called.

    A call that has `planned` its runs is refused for their size as soon as its outputs are known.
    Past `most_values` of the inputs and one output, it holds the latest batch alone, and `is_whole` is False.
    """

    def __init__(self, dimension: int, planned: int, most_values: float) -> None:
        self._dimension = dimension
        self._planned = planned if planned * (dimension + 1) <= most_values else 0
        self._most_values = most_values
        self._batches: list[Array] = []
        self._y: Array = np.empty((0, 0))
        self._filled = 0
        self.rows = 0
        self.columns: Sequence[int] = ()
        self.is_whole = True

    @property
    def x(self) -> Array:
        """The inputs of the runs."""
        if len(self._batches) != 1:
            self._batches = [np.vstack([np.empty((0, self._dimension)), *self._batches])]
        return self._batches[0]

    def y(self, columns: Sequence[int], start: int = 0) -> Array:
        """These outputs from the row `start` on, read-only. A run that failed or has not ended is NaN."""
        values = self._y[start : self.rows, self._places(columns)]
        values.flags.writeable = False
        return values

    def add(self, x: Array) -> int:
        """Add a batch of runs that are about to be made, and give the row of the first."""
        if not self.is_whole or (self.rows + len(x)) * (self._dimension + 1) > self._most_values:
            self._batches = []
            self._y = self._y[:0]
            self.rows = self._filled = 0
            self.is_whole = False
        self._batches.append(x)
        self.rows += len(x)
        return self.rows - len(x)

    def make_room(self, outputs: Outputs, chosen: Sequence[int]) -> None:
        """Give every row its place, once the `outputs` are known. Refuse if the `chosen` ones are past the limit."""
        rows = max(self.rows, self._planned)
        check_size(rows, self._dimension + len(chosen))
        columns = self._columns_to_keep(outputs, chosen, rows)
        if self.rows > len(self._y) or columns != self.columns:
            larger = np.empty((rows + int(_SPARE_ROWS * rows), len(columns)))
            if self._filled:
                larger[: self._filled] = self._y[: self._filled, self._places(columns)]
            self._y = larger
            self.columns = columns
        self._y[self._filled : self.rows] = np.nan
        self._filled = self.rows

    def put(self, row: int, values: Array) -> None:
        """Take all the outputs of the runs from this `row` on."""
        self._y[row : row + len(values)] = values[:, as_index(self.columns)]

    def mark_failed(self, rows: Indices) -> None:
        """Leave these runs without any output."""
        if self.columns:
            self._y[rows] = np.nan

    def cut(self, start: int, kept: Indices) -> None:
        """Of the last batch, which began at the row `start`, leave only the rows `kept`."""
        self._batches[-1] = self._batches[-1][kept]
        self.rows = start + len(kept)
        self._filled = min(self._filled, self.rows)
        if self._filled > start:
            moved = np.flatnonzero(kept != np.arange(len(kept)))
            self._y[start + moved] = self._y[start + kept[moved]]

    def _places(self, columns: Sequence[int]) -> slice | list[int]:
        if columns == self.columns:
            return slice(None)
        return as_index(compact(np.searchsorted(self.columns, columns).tolist()))

    def _columns_to_keep(self, outputs: Outputs, chosen: Sequence[int], rows: int) -> Sequence[int]:
        """All those kept so far; if they are too many, the series that were not chosen go first."""

        def fits(columns: Sequence[int]) -> bool:
            others = rows * (len(columns) - len(chosen))
            return others <= OTHER_OUTPUT_VALUES and rows * (self._dimension + len(columns)) <= KEPT_VALUES

        kept = self.columns or range(len(outputs.columns))
        if fits(kept):
            return kept
        singles = {member.columns.start for member in outputs.members.values() if member.times is None}
        fewer = sorted(singles.intersection(kept).union(chosen))
        return compact(fewer if fits(fewer) else sorted(chosen))
