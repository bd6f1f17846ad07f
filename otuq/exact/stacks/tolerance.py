"""`tolerance_stack`: from a table of parts and sub-assemblies to the law of a characteristic."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import numpy as np

from otuq.core.checks import listed, name_list, shown
from otuq.core.errors import InputError, concerning
from otuq.core.files import as_path
from otuq.core.formatting import exact
from otuq.exact.law import computing
from otuq.exact.stacks.measured import LEADING_SHARE, add_measurements
from otuq.exact.stacks.parts import Parts
from otuq.exact.stacks.result import Stack, checked_limits
from otuq.exact.stacks.rows import law_rows
from otuq.exact.stacks.sheet import Sheet, is_path, read_sheet
from otuq.exact.stacks.tree import TOP, Tree, first_rows


def tolerance_stack(
    table: Any,
    *,
    low: float | None = None,
    high: float | None = None,
    measurements: Any = None,
    name: str | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Stack:
    """The exact law of a weighted sum of independent dimensions, from a file, a data frame or a dict of columns.

    A row has a `name`, a `law` with its keywords, and a `nominal` value; `tolerance` stands for nominal ± t. `weight`
    is 1 by default, and `parent` names the sub-assembly, a row without a law, that the row belongs to. The law is that
    of the dimension itself. A name that comes twice is one variable. A part may have `measurements` instead of a law,
    in a column of that name, or here as a dict or a file by name. `low` and `high` are the limits of the specification.
    The last four options are those of `read_runs`.

    >>> import otuq as uq
    >>> gap = uq.tolerance_stack({
    ...     "name": ["bore", "shaft"], "law": ["uniform", "uniform"],
    ...     "nominal": [20.1, 20.0], "tolerance": [0.05, 0.05], "weight": [1, -1],
    ... })
    >>> print(f"{gap.nominal:.3f} {gap.reject_rate(low=0.01):.6f}")
    0.100 0.005000
    """
    limits = checked_limits(low, high)
    if unit is not None and not isinstance(unit, str):
        raise InputError(f"unit must be a text, got {shown(unit)}.")
    given_name = None if name is None else name_list("name", [name])[0]
    reading = {"decimal": decimal, "header_row": header_row, "sheet": sheet, "encoding": encoding}
    if not (is_path(table) or is_path(measurements)) and (stray := [key for key in reading if reading[key]]):
        raise InputError(f"{listed(stray)} is for a file, and this table is not one.")
    rows = read_sheet(table, reading)
    if measurements is not None:
        add_measurements(rows, measurements, decimal, encoding)
    if unit and rows.unit not in ("", unit):
        rows.notes.append(f"the table is in {rows.unit}, and nothing is converted: unit={shown(unit)} is a label.")
    source = as_path(table).name if is_path(table) else ""
    with concerning(source) if source else nullcontext():
        parts, tree = assembled(rows)
    notes = [
        f"{source}: {note}" if source else note
        for note in (*rows.notes, *tree.notes, *_strays(parts), *_unused(rows, parts, tree))
    ]
    at_top = np.flatnonzero(tree.parent == TOP)
    is_named = len(at_top) == 1 and not parts.is_part[at_top[0]] and tree.weight[at_top[0]] == 1
    own_name = rows.names[at_top[0]] if is_named else "Y"
    return Stack.of(
        parts, tree, name=given_name or own_name, unit=unit or rows.unit, limits=limits, warnings=notes
    ).announced()


def assembled(sheet: Sheet) -> tuple[Parts, Tree]:
    """The parts of a table, and how they are put together."""
    first, (laws, codes) = first_rows(sheet.names), law_rows(sheet)
    with computing("the stack"):
        parts = Parts(sheet, laws, codes, first)
    tree = Tree(sheet, first, codes == 0)
    if parts.measured:
        variances = tree.weights() ** 2 * parts.variance
        if leading := [row for row in parts.measured if variances[row] >= LEADING_SHARE * variances.sum() > 0]:
            with computing("the stack"):
                parts = Parts(sheet, laws, codes, first, leading)
    return parts, tree


def _strays(parts: Parts) -> list[str]:
    others = f", and so do {len(parts.strays) - 1:,} more rows" if len(parts.strays) > 1 else ""
    return [parts.stray_note(row, parts.sheet.label(row), others) for row in parts.strays[:1].tolist()]


def _unused(sheet: Sheet, parts: Parts, tree: Tree) -> list[str]:
    """A sub-assembly is no more than its parts. A nominal value on its row is a check; 0 is taken for a blank."""
    if not tree.assemblies:
        return []
    rows, notes = np.array(list(tree.assemblies.values())), []
    stated = np.nan_to_num(sheet.column("nominal")[rows])
    if stated.any():
        found, sizes = tree.totals(parts.nominal)[rows], np.abs(parts.nominal).max()
        for at in np.flatnonzero((stated != 0) & (np.abs(stated - found) > 1e-9 * (sizes + np.abs(found))))[:1]:
            notes.append(
                f"{sheet.label(rows[at])} has a nominal value of {exact(stated[at])}, but its parts add up to "
                f"{exact(found[at])}, which is what counts. Check their weights, or add the offset as a 'constant'."
            )
    for row in rows[np.nan_to_num(sheet.column("tolerance")[rows]) != 0][:1]:
        notes.append(
            f"{sheet.label(row)} is a sub-assembly, so its tolerance is not used. Its own scatter needs a row below it."
        )
    return notes
