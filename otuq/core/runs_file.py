"""Reading the runs that a user already has."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from otuq.core.checks import listed, name_list, one_of, shown
from otuq.core.designs import DESIGN_TITLES
from otuq.core.errors import InputError, concerning
from otuq.core.files import FilePath, as_path
from otuq.core.runs import Runs
from otuq.core.runs_csv import FILE_MARK
from otuq.core.tables.cells import is_numeric
from otuq.core.tables.header import cell_text
from otuq.core.tables.plausibility import failed_rows
from otuq.core.tables.reading import read_table
from otuq.core.tables.table import HEAD_ROWS, Table

_LEFT_OUT = "so it is left out of the inputs. List the inputs to confirm."
# As in run, Case no., eval_id, run_number, N° and pandas' Unnamed: 0.
_COUNTER = re.compile(
    r"(?i)(?:run|case|cas|eval|evaluation|sample|trial|job|sim|simulation|essai|lauf)?[ _.-]*"
    r"(?:id|no|nr|num|number|n°|#|index|idx)?\.?|unnamed: 0"
)


def read_runs(
    path: FilePath,
    outputs: Sequence[str] | str,
    inputs: Sequence[str] | None = None,
    *,
    names: Sequence[str] | None = None,
    failed_value: float | Sequence[float] | None = None,
    design: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Runs:
    """Read a table of finished runs from CSV, TSV, text with spaces, or an .xlsx workbook.

    Parameters
    ----------
    path
        The file.
    outputs, inputs
        Names of columns. By default, every other column of numbers is an input, except a run number.
    names
        The names of all the columns, for a file that has no header.
    failed_value
        The output, or a list of them, that marks a failed run, as an empty cell and NaN do. A value that looks like
        such a code is refused until it is named here; with NaN here, every other number is a result.
    design
        How the rows were drawn.
    decimal, header_row, sheet, encoding
        Found by themselves. Where a file reads two ways, the error says which one to give.

    Returns
    -------
    Runs
    """
    file, output_names = as_path(path), name_list("outputs", outputs)
    if not output_names:
        raise InputError("outputs must name at least one column.")
    wanted = name_list("outputs and inputs", output_names + ([] if inputs is None else name_list("inputs", inputs)))
    if design is not None:
        one_of("design", design, DESIGN_TITLES)
    table = read_table(
        file, wanted, names=names, decimal=decimal, header_row=header_row, sheet=sheet, encoding=encoding
    )
    with concerning(file.name):
        y_columns = _named_columns(table, output_names, {})
        if inputs is None:
            x_columns, notes = _other_columns(table, y_columns)
        else:
            x_columns, notes = _named_columns(table, wanted[len(output_names) :], y_columns), []
        lines, values, _ = table.read([*x_columns, *y_columns], may_be_missing=y_columns)
        if not len(values):
            raise InputError("the table has a header and no runs.")
        x, y = np.split(values, [len(x_columns)], axis=1)
        if np.isnan(y).all(axis=0).any():
            empty = list(y_columns.values())[np.isnan(y).all(axis=0).argmax()]
            notes.append(f"column {shown(empty)} holds no number, so every run counts as failed.")
        notes += table.doubts() + table.case_slips(x_columns | y_columns)
        y[failed_rows(y, failed_value, list(y_columns.values()), lines)] = np.nan
        recorded = _recorded_design(table, len(values), notes)
        units = {name: table.unit(column) for column, name in (x_columns | y_columns).items()}
        runs = Runs(
            x,
            y,
            list(x_columns.values()),
            list(y_columns.values()),
            design=design or recorded.get("design"),
            seed=recorded.get("seed"),
            units={name: unit for name, unit in units.items() if not name.endswith((f"{unit}]", f"{unit})"))},
            source=file.name,
            warnings=[f"{file.name}: {note}" for note in notes],
            copy=False,
        )
    return runs.announced()


def _named_columns(table: Table, names: Sequence[str], taken: dict[int, str]) -> dict[int, str]:
    """The columns that answer to `names`. They keep the user's spelling, and the steps of a series the file's."""
    found: dict[int, str] = {}
    for name in names:
        columns = table.find(name)
        for column in columns:
            if column in found or column in taken:
                raise InputError(f"{shown(name)} and {shown((found | taken)[column])} name the same column.")
            found[column] = name if len(columns) == 1 else table.names[column]
    return found


def _other_columns(table: Table, taken: dict[int, str]) -> tuple[dict[int, str], list[str]]:
    """The columns that are inputs by default, and notes on those that are left out."""
    found = {column: name for column, name in enumerate(table.names) if name and column not in taken}
    notes = []
    if textual := [found.pop(column) for column in table.columns_without_numbers(found)]:
        notes.append(f"no cell of {listed(textual)} is a number, {_LEFT_OUT}")
    counters = [column for column, name in found.items() if _COUNTER.fullmatch(name)]
    nameless = [column for column, name in enumerate(table.names) if not name]
    head = list(itertools.islice(table.rows(), HEAD_ROWS if counters or nameless else 0))
    for column in counters:
        numbers = {float(text) for row in head if (text := cell_text(row.cells[column])).isdecimal()}
        if len(numbers) == len(head):
            name = found.pop(column)
            if min(numbers, default=0) > 1:  # ID may be an inner diameter
                notes.append(f"column {shown(name)} seems to number the runs, {_LEFT_OUT}")
    # Numbers under no name are an error, but for the index of a data frame. Alone, they could well be the input.
    previous = -1.0
    for row, column in itertools.product(head, nameless):
        if is_numeric(text := cell_text(row.cells[column])):
            if column or not text.isdecimal() or (not found and len(head) < float(text) <= previous):
                raise InputError(
                    f"row {row.number}, column {column + 1}: {shown(text)} is under no name. "
                    "Name the column, or list the inputs."
                )
            previous = float(text)
    return found, notes


def _recorded_design(table: Table, rows: int, notes: list[str]) -> dict[str, Any]:
    """The design and the seed that `Runs.to_csv` wrote above the header."""
    line = next((line for line in table.preamble if FILE_MARK in line), "")
    fields = dict(re.findall(r"(\w+)=(\w+)", line))
    if fields.get("design") not in DESIGN_TITLES:
        return {}
    if fields.get("rows") != str(rows):
        notes.append(
            f"it was written with {fields.get('rows')} runs and now has {rows}. Intervals and Wilks bounds do not "
            "hold if runs were removed for their outcome, are there twice, or are only part of a stratified design."
        )
        return {"design": fields["design"]}
    return {"design": fields["design"], "seed": int(fields["seed"]) if fields.get("seed", "").isdecimal() else None}
