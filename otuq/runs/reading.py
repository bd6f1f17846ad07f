"""Reading the runs that a user already has."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

import numpy as np

from otuq._base.errors import InputError, concerning, warn
from otuq._base.files import FilePath, as_path
from otuq._base.validation import listed, name_list, one_of, shown
from otuq.inputs.designs import DESIGN_TITLES
from otuq.runs.runs import FAILURE_LEFT_OUT, Runs
from otuq.runs.tables.cells import is_numeric
from otuq.runs.tables.header import Row, cell_text
from otuq.runs.tables.plausibility import failed_rows
from otuq.runs.tables.reading import read_table
from otuq.runs.tables.table import HEAD_ROWS, Table
from otuq.runs.writing import DESIGN_COLUMN, Record

_LEFT_OUT = "so it is left out of the inputs. List the inputs to confirm."
_ROWS_CHANGED = (
    "Intervals and Wilks bounds do not hold if runs were removed for their outcome, are there twice, or are only part "
    "of a stratified design."
)
# As in run, Case no., eval_id, run_number, N° and pandas' Unnamed: 0.
_COUNTER = re.compile(
    r"(?i)(?:run|case|cas|eval|evaluation|sample|trial|job|sim|simulation|essai|lauf)?[ _.-]*"
    r"(?:id|no|nr|num|number|n°|#|index|idx)?\.?|mc_id|unnamed: 0[.\d]*"
)


def read_runs(
    path: FilePath,
    outputs: Sequence[str] | str | None = None,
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
        Names of columns. By default, every other column of numbers is an input, except a run number. A file
        that otuq wrote says which are which, so `outputs` may be left out for it.
    names
        The names of all the columns, for a file that has no header.
    failed_value
        The output, or a list of them, that marks a failed run, as an empty cell and NaN do. A value that looks like
        such a code is refused until it is named here; with NaN here, every other number is a result.
    design
        How the rows were drawn, in place of what the file records.
    decimal, header_row, sheet, encoding
        Detected by default. If the file is ambiguous, the error says which of them to give.

    Returns
    -------
    Runs
    """
    file = as_path(path)
    output_names = [] if outputs is None else name_list("outputs", outputs)
    if outputs is not None and not output_names:
        raise InputError("outputs must name at least one column.")
    input_names = [] if inputs is None else name_list("inputs", inputs)
    design = None if design is None else one_of("design", design, DESIGN_TITLES)
    wanted = name_list("outputs and inputs", output_names + input_names)
    table = read_table(
        file, wanted, names=names, decimal=decimal, header_row=header_row, sheet=sheet, encoding=encoding
    )
    with concerning(file.name):
        record = Record(table.comments())
        recorded = {at: name for at, name in enumerate(table.names) if record.has_output(name) and name not in wanted}
        y_columns = _named_columns(table, output_names, {}) or recorded
        if not y_columns:
            raise InputError("the file does not say which columns are outputs. Name them with outputs=.")
        if inputs is None:
            x_columns, notes = default_inputs(table, record, y_columns)
        else:
            x_columns, notes = _named_columns(table, input_names, y_columns), []
        columns = x_columns | y_columns
        lines, values, origins = table.read(list(columns), y_columns, [] if design else table.find(DESIGN_COLUMN))
        if not len(values):
            raise InputError("the table has a header and no runs.")
        x, y = np.split(values, [len(x_columns)], axis=1)
        empty = list(itertools.compress(y_columns.values(), np.isnan(y).all(axis=0).flat))
        if empty:
            notes.append(f"column {shown(empty[0])} holds no number, so every run counts as failed.")
        # otuq itself writes no summary, and NaN for a failure.
        is_as_written = record.rows == [len(values)]
        if failed_value is not None or not is_as_written:
            y[failed_rows(y, failed_value, list(y_columns.values()), lines)] = np.nan
        notes += table.warnings(may_have_summary=not is_as_written) + table.case_mismatches(columns)
        if record.designs and not is_as_written:
            written = " and ".join(map(str, record.rows))
            notes.append(f"it was written with {written} runs and now has {len(values)}. {_ROWS_CHANGED}")
        units = dict(record.units)
        for column, name in columns.items():
            unit = table.unit(column)
            if unit and not name.endswith((f"{unit}]", f"{unit})")):
                units[name] = unit
        runs = Runs(
            x,
            y,
            list(x_columns.values()),
            list(y_columns.values()),
            design=design or record.design(origins.ravel().tolist(), len(values)),
            seed=record.seed if is_as_written else None,
            units=units,
            source=file.name,
            warnings=[*(f"{file.name}: {note}" for note in notes), *record.warnings],
            copy=False,
        )
    for warning in runs.warnings:
        if warning != FAILURE_LEFT_OUT:  # only analyses warn of failures
            warn(str(warning))
    return runs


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


def default_inputs(table: Table, record: Record, taken: dict[int, str]) -> tuple[dict[int, str], list[str]]:
    """The columns that are inputs by default, and notes on those that are left out."""
    found = {
        column: name
        for column, name in enumerate(table.names)
        if name not in ("", DESIGN_COLUMN) and column not in taken and not record.has_output(name)
    }
    if record.outputs:
        added = [name for name in found.values() if not record.has_input(name)]
        notes = [f"the file was written without the column {listed(added)}, {_LEFT_OUT}"] if added else []
        return {column: name for column, name in found.items() if name not in added}, notes

    textual = [found.pop(column) for column in table.columns_without_numbers(found)]
    notes = [f"no cell of {listed(textual)} is a number, {_LEFT_OUT}"] if textual else []
    counters = [column for column, name in found.items() if _COUNTER.fullmatch(name)]
    nameless = [column for column, name in enumerate(table.names) if not name]
    head = list(itertools.islice(table.rows(), HEAD_ROWS)) if counters or nameless else []
    for column in counters:
        texts = (cell_text(row.cells[column]).removesuffix(".0") for row in head)
        numbers = {float(text) for text in texts if text.isdecimal()}
        if len(numbers) == len(head):
            name = found.pop(column)
            if max(numbers, default=0) > 1.5 * len(head):  # ID may be an inner diameter, and NO a concentration
                notes.append(f"column {shown(name)} seems to number the runs, {_LEFT_OUT}")
    _refuse_nameless_numbers(head, nameless, has_inputs=bool(found))
    return found, notes


def _refuse_nameless_numbers(head: Sequence[Row], nameless: Sequence[int], has_inputs: bool) -> None:
    """Numbers under no name are an error, except the index of a data frame: whole numbers in the first column."""
    previous = -1.0
    for row, column in itertools.product(head, nameless):
        text = cell_text(row.cells[column])
        if not is_numeric(text):
            continue
        is_index = column == 0 and text.isdecimal()
        # In a table with no other input, large numbers out of order may be the input rather than an index.
        if not is_index or (not has_inputs and len(head) < float(text) <= previous):
            place = f"row {row.number}, column {column + 1}"
            raise InputError(f"{place}: {shown(text)} is under no name. Name the column, or list the inputs.")
        previous = float(text)
