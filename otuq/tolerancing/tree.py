"""Which row belongs to which sub-assembly, and each part's overall weight in the stack."""

from __future__ import annotations

import itertools

import numpy as np

from otuq._base.formatting import counted
from otuq._base.validation import Array, Indices, Mask, nearest, shown
from otuq.exact.numerics.density import ranges
from otuq.runs.tables.cells import BLANKS
from otuq.tolerancing.table import Sheet

TOP = -1
_UNKNOWN = -2
# These limits are choices, not tuned.
# A misspelt parent is compared with at most this many names.
_MOST_SUGGESTED = 2000
# Names that differ only by case or spacing are reported in tables of up to this many rows, if at least this long.
_MOST_TYPED = 10_000
_SHORTEST_WORD = 3
# A longer cycle of parents is not spelt out.
_LONGEST_CYCLE = 8


def first_rows(names: list[str]) -> Indices:
    """For each row, the first one with its name."""
    first = np.arange(len(names))
    # Sorting hashes finds the few repeats far sooner than a dict of a million names is filled.
    hashes = np.fromiter(map(hash, names), np.int64, len(names))
    ordered = np.sort(hashes)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if repeated.size:
        seen: dict[str, int] = {}
        for row in np.flatnonzero(np.isin(hashes, repeated)).tolist():
            first[row] = seen.setdefault(names[row], row)
    return first


def _near_repeats(sheet: Sheet) -> list[str]:
    """A warning on names that differ only by case or spacing: "Jig" and "jig" are likely one part, "D" and "d" not."""
    seen: dict[str, int] = {}
    for row, name in enumerate(sheet.names if len(sheet.names) <= _MOST_TYPED else ()):
        other = seen.setdefault(" ".join(name.split()).casefold(), row)
        if sheet.names[other] != name and len(name) >= _SHORTEST_WORD:
            return [
                f"{sheet.label(other)} and {sheet.label(row)} are two variables. If they are one, spell them alike."
            ]
    return []


class AssemblyTree:
    """A part or sub-assembly is indexed by its `first` row. Each of its rows puts it under a parent, with a weight."""

    def __init__(self, sheet: Sheet, first: Indices, is_assembly: Mask) -> None:
        self.first = first
        self.size = len(first)
        is_first = first == np.arange(self.size)
        self.assemblies = {sheet.names[row]: row for row in np.flatnonzero(is_assembly & is_first).tolist()}
        self.weight = np.nan_to_num(sheet.column("weight"), nan=1.0, posinf=np.inf, neginf=-np.inf)
        if np.isinf(self.weight).any():
            sheet.refuse(np.isinf(self.weight).argmax(), "its weight is not finite.")
        self.parent = self._parents(sheet)
        self._of_parts = np.flatnonzero(~is_assembly)
        self._levels = self._ordered(sheet, np.flatnonzero(is_assembly))
        self.notes = self._repeats(sheet) + _near_repeats(sheet)

    def _parents(self, sheet: Sheet) -> Indices:
        if not sheet.parents:
            return np.full(self.size, TOP)
        # A data frame saves part numbers as 100.0 in a column that has empty cells.
        known = {f"{name}.0": row for name, row in self.assemblies.items() if name.isdecimal()}
        known |= dict.fromkeys(BLANKS, TOP) | self.assemblies
        parent = np.fromiter(map(known.get, sheet.parents, itertools.repeat(_UNKNOWN)), np.intp, self.size)
        if (parent == _UNKNOWN).any():
            row = int((parent == _UNKNOWN).argmax())
            name = sheet.parents[row]
            if name in sheet.names:
                sheet.refuse(row, f"its parent is {sheet.label(sheet.names.index(name))}, a part. A parent has no law.")
            meant = nearest(name, itertools.islice(self.assemblies, _MOST_SUGGESTED))
            advice = (
                f"Did you mean {shown(meant)}?" if meant else "Give it a row with no law, or leave the parent empty."
            )
            sheet.refuse(row, f"its parent {shown(name)} is not a sub-assembly of this table. {advice}")
        return parent

    def _ordered(self, sheet: Sheet, rows: Indices) -> list[Indices]:
        """The rows of sub-assemblies by level: each comes after all the rows of its parent."""
        rows = rows[np.argsort(self.parent[rows], kind="stable")]
        parents = self.parent[rows]
        waiting = np.bincount(self.first[rows], minlength=self.size)
        levels = []
        reached = np.array([TOP])
        while True:
            level = rows[ranges(np.searchsorted(parents, reached), np.searchsorted(parents, reached, "right"))[1]]
            if not level.size:
                break
            levels.append(level)
            np.subtract.at(waiting, self.first[level], 1)
            reached = np.unique(self.first[level])
            reached = reached[waiting[reached] == 0]
        if waiting.any():
            self._refuse_cycle(sheet, rows, waiting > 0)
        is_parent = np.bincount(self.parent + 1, minlength=self.size + 1)[1:] > 0
        for row in np.sort(rows[~is_parent[self.first[rows]]])[:1]:
            sheet.refuse(
                row, "it has no law, and no row has it as parent. Give its law; a fixed dimension is 'constant'."
            )
        return levels

    def _refuse_cycle(self, sheet: Sheet, rows: Indices, is_waiting: Mask) -> None:
        """Name a cycle: follow the parents of a sub-assembly that `_ordered` never reached, until one repeats."""
        rows = rows[(self.parent[rows] != TOP) & is_waiting[self.parent[rows]]]
        above = dict(zip(self.first[rows].tolist(), self.parent[rows].tolist(), strict=True))
        path = {}
        row = int(is_waiting.argmax())
        while row not in path:
            path[row] = sheet.names[row]
            row = above[row]
        cycle = [*list(path.values())[list(path).index(row) :], sheet.names[row]]
        chain = " in ".join(map(shown, cycle))
        if len(cycle) > _LONGEST_CYCLE:
            chain = counted(len(cycle) - 1, "sub-assembly", "sub-assemblies")
        sheet.refuse(row, f"it is inside itself, by a cycle of parents: {chain}.")

    def _repeats(self, sheet: Sheet) -> list[str]:
        again = np.flatnonzero(self.first != np.arange(self.size))
        rows = np.union1d(again, self.first[again])
        _, once = np.unique(self.first[rows] * (self.size + 1) + self.parent[rows] + 1, return_index=True)
        return [
            f"{sheet.label(row)} repeats a name under the same parent, so it is the same variable, counted twice. "
            "If it is another part of the same kind, give it a name of its own."
            for row in np.delete(rows, once)[:1].tolist()
        ]

    def inside(self, root: int) -> Mask:
        """By first row, whether `root` holds each part and sub-assembly, with whatever weight."""
        is_held = np.zeros(self.size + 1, dtype=bool)
        is_held[root] = True
        for rows in (*self._levels, self._of_parts):
            is_held[self.first[rows[is_held[self.parent[rows]]]]] = True
        is_held[root] = False
        return is_held[:-1]

    def weights(self, root: int = TOP) -> Array:
        """By first row, the coefficient of each part and sub-assembly in `root`, summed over all the paths to it."""
        # The last entry stands for the top.
        total = np.zeros(self.size + 1)
        total[root] = 1
        for rows in (*self._levels, self._of_parts):
            np.add.at(total, self.first[rows], self.weight[rows] * total[self.parent[rows]])
        total[root] = 0
        return total[:-1]

    def totals(self, of_parts: Array) -> Array:
        """By first row, with the top last: the weighted sum of a figure over what each sub-assembly holds."""
        total = np.append(of_parts, 0.0)
        for rows in (self._of_parts, *reversed(self._levels)):
            np.add.at(total, self.parent[rows], self.weight[rows] * total[self.first[rows]])
        return total
