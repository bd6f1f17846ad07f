"""A table of measurements as columns by name, from a file, a data frame, a dict or an `ot.Sample`."""

from __future__ import annotations

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import openturns as ot

from otuq._base.errors import InputError, concerning
from otuq._base.files import as_path
from otuq._base.validation import Array, is_number, name_list, one_of, real_array, shown
from otuq.runs.reading import default_inputs
from otuq.runs.tables.cells import BLANKS, is_numeric
from otuq.runs.tables.header import split_unit
from otuq.runs.tables.plausibility import SUMMARY_LABEL, SUMMARY_ROWS
from otuq.runs.tables.reading import read_table
from otuq.runs.tables.table import CENSORED_ADVICE
from otuq.runs.writing import Record

_NUMBER_AND_UNIT = re.compile(r"[-+]?\d+(?:[.,]\d+)?\s*[^\d\s.,:/-][^\s]{0,8}")


@dataclass
class MeasuredColumns:
    """`values` has NaN for an empty cell. `texts` are the columns asked for as text, and `notes` the warnings."""

    values: dict[str, Array] = field(default_factory=dict)
    texts: dict[str, list[str]] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def read_columns(
    table: Any, wanted: Sequence[str], reading: Mapping[str, Any], *, textual: Sequence[str] = (), others: bool = True
) -> MeasuredColumns:
    """The `wanted` columns, the `textual` ones, and with `others` every further column that holds numbers.

    `reading` has the options of `read_table`.
    """
    if isinstance(table, str | os.PathLike):
        found = _from_file(as_path(table), wanted, textual, others, reading)
    else:
        found = _from_memory(table, wanted, textual, others)
    if not found.values:
        raise InputError("the table has no column of numbers.")
    for name, values in found.values.items():
        if np.isinf(values).any():
            raise InputError(f"column {shown(name)} has an infinite value. {CENSORED_ADVICE}")
    return found


def _from_file(
    path: Path, wanted: Sequence[str], textual: Sequence[str], others: bool, reading: Mapping[str, Any]
) -> MeasuredColumns:
    table = read_table(path, list(dict.fromkeys([*wanted, *textual])), of_measurements=True, **reading)
    with concerning(path.name):
        names: dict[int, str] = {}
        for name in wanted:
            columns = table.find(name)
            names |= {column: name if len(columns) == 1 else table.names[column] for column in columns}
        of_texts = [table.find(name)[0] for name in textual]
        notes = []
        if others:
            labels = [each for each in table.columns_without_numbers(range(len(table.names))) if each not in of_texts]
            for row in itertools.islice(table.rows(), 1):
                notes = [note for each in labels for note in _with_a_unit(table.names[each], row.cells[each])]
            taken = names | dict.fromkeys([*of_texts, *labels], "")
            rest = default_inputs(table, Record(()), taken)[0]
            names = dict(sorted((names | {column: split_unit(name)[0] for column, name in rest.items()}).items()))
        name_list("the columns", list(names.values()))  # refuses a name that comes twice
        if not names:
            return MeasuredColumns()
        _, values, texts = table.read(list(names), may_be_missing=names, textual=of_texts)
        # Among measurements, a blank row is a value that was not taken.
        notes += [note for note in table.warnings() if "is blank" not in note] + table.case_mismatches(names)
    return MeasuredColumns(
        values=dict(zip(names.values(), values.T, strict=True)),
        texts=dict(zip(textual, texts.T.tolist(), strict=True)),
        units={name: table.unit(column) for column, name in names.items() if table.unit(column)},
        notes=[f"{path.name}: {note}" for note in notes],
    )


def _from_memory(table: Any, wanted: Sequence[str], textual: Sequence[str], others: bool) -> MeasuredColumns:
    if isinstance(table, ot.Sample):
        table = dict(zip(table.getDescription(), np.array(table).T, strict=True))
    if not isinstance(table, Mapping) and not hasattr(table, "columns"):
        raise InputError(f"expected a file, a data frame or a dict of columns by name, got {shown(table)}.")
    asked = [*wanted, *textual]
    headers = name_list("the columns", list(table.keys()))
    names = name_list("the columns", [header if header in asked else split_unit(header)[0] for header in headers])
    for name in asked:
        one_of("column", name, names)
    found = MeasuredColumns()
    _refuse_summary_rows(getattr(table, "index", ()))
    for name, header in zip(names, headers, strict=True):
        column = table[header]
        # Only a data frame knows its own kinds of empty cell.
        cells = column.to_numpy(object, na_value=np.nan) if hasattr(column, "to_numpy") else np.atleast_1d(column)
        if name in textual:
            found.texts[name] = [str(cell) for cell in cells]
        elif name in wanted or (others and _has_numbers(cells)):
            with concerning(f"column {shown(header)}"):
                found.values[name] = _numbers(cells)
            if name != header:
                found.units[name] = split_unit(header)[1]
        elif others:
            found.notes += _with_a_unit(header, cells.flat[0])
        if name not in found.values:
            _refuse_summary_rows(cells)
    return found


def _refuse_summary_rows(labels: Any) -> None:
    """A row of means or of totals would pass for a measurement."""
    for label in list(labels[-SUMMARY_ROWS:]):
        if isinstance(label, str) and SUMMARY_LABEL.fullmatch(label.strip()):
            raise InputError(f"the row {shown(label)} looks like a summary of those above it. Remove it, or rename it.")


def _with_a_unit(header: str, cell: object) -> list[str]:
    """The warning on a column of text whose first cell is a number and its unit."""
    if not (isinstance(cell, str) and _NUMBER_AND_UNIT.fullmatch(cell.strip())):
        return []
    return [f"column {shown(header)} is left out, since {shown(cell)} is no number. Put its unit in the header."]


def _numbers(cells: Any) -> Array:
    if cells.dtype.kind in "biuf":
        return real_array("it", cells)
    values = np.empty(cells.shape)
    for index, cell in enumerate(cells.flat):
        try:
            values.flat[index] = np.nan if cell is None or (isinstance(cell, str) and cell.strip() in BLANKS) else cell
        except (TypeError, ValueError):
            advice = (
                CENSORED_ADVICE if str(cell).lstrip()[:1] in "<>≤≥" else "Write it with a decimal point and no unit."
            )
            raise InputError(f"value {index + 1}, {shown(cell)}, is not a number. {advice}") from None
    return values


def _has_numbers(cells: Any) -> bool:
    if not cells.size or cells.dtype.kind in "iuf":
        return True
    return any(is_numeric(cell) if isinstance(cell, str) else is_number(cell) and cell == cell for cell in cells.flat)
