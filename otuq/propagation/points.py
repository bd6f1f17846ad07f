"""The user's own points, such as a regulator's matrix of cases, matched by name to the inputs of a study."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from otuq._base.errors import InputError, concerning
from otuq._base.files import as_path
from otuq._base.limits import check_size
from otuq._base.validation import Array, finite_vector, listed, name_list, nearest, shown
from otuq.inputs.families import uniform
from otuq.inputs.inputs import Inputs
from otuq.runs.matching import other_units
from otuq.runs.reading import default_inputs
from otuq.runs.runs import Runs
from otuq.runs.tables.cells import is_numeric
from otuq.runs.tables.header import split_unit
from otuq.runs.tables.reading import read_table
from otuq.runs.writing import DESIGN_COLUMN, Record


@dataclass
class _PointColumns:
    """Columns of numbers by name. `labels` are the headers of the columns of text, and `others` of those not read."""

    values: dict[str, Array] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    labels: list[str] = field(default_factory=list)
    others: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_points(points: Any, inputs: Inputs | None, reading: Mapping[str, Any]) -> tuple[Array, Inputs, list[str]]:
    """The rows to run, inputs that span their columns, and warnings.

    Unless the `inputs` have laws, every column of numbers is an input. `reading` holds the options of `read_table`.
    Below, `known` are the names of all the inputs, and `needed` those of the random ones, which must have a column.
    """
    known = [] if inputs is None else inputs.names
    needed = [] if inputs is None else inputs.random_names
    if isinstance(points, str | os.PathLike):
        found = _from_file(as_path(points), known, needed, reading)
    else:
        with concerning("points"):
            found = _from_memory(points, known, needed)
    if inputs is not None:
        found.notes += _check_match(found, inputs)
    if found.labels and not needed:
        found.notes.append(f"{listed(found.labels)} of the points holds no number, so the model does not get it.")
    rows = _row_count(found.values)
    names = list(dict.fromkeys([*known, *found.values]))
    check_size(rows, len(names) + 1)
    constants = {} if inputs is None else inputs.constants
    columns = {name: found.values[name] if name in found.values else np.full(rows, constants[name]) for name in names}
    units = found.units | (inputs.units if inputs else {})
    spans = Inputs({name: spanning_law(values) for name, values in columns.items()}, units=units)
    return np.column_stack(list(columns.values())), spans, found.notes


def _from_memory(points: Any, known: list[str], needed: list[str]) -> _PointColumns:
    found = _PointColumns()
    units: dict[str, str] = {}
    if isinstance(points, Runs):
        units = points.units
        points = dict(zip(points.input_names, points.x.T, strict=True))
    if not isinstance(points, Mapping) and not hasattr(points, "columns"):
        raise InputError(f"expected a file, a data frame, a dict of columns by name or a uq.Runs, got {shown(points)}.")
    for header in name_list("the columns", list(points.keys())):
        name, unit = (header, "") if header in known else split_unit(header)
        if name not in known and _is_text(points[header]):
            found.labels.append(header)
        elif name not in known and needed:
            found.others.append(header)
        elif name in found.values:
            raise InputError(f"two columns answer to {shown(name)}. Rename one.")
        else:
            found.values[name] = finite_vector(f"column {shown(header)}", points[header])
            found.units[name] = unit or units.get(header, "")
    return found


def _is_text(column: Any) -> bool:
    cells = list(column) if isinstance(column, Iterable) else []
    return bool(cells) and all(isinstance(cell, str) and not is_numeric(cell) for cell in cells)


def _from_file(path: Path, known: list[str], needed: list[str], reading: Mapping[str, Any]) -> _PointColumns:
    table = read_table(path, needed, **reading)
    with concerning(path.name):
        named = [column for column, name in enumerate(table.names) if name]
        labels = table.columns_without_numbers(named)
        names = _input_columns({name: table.find(name) for name in known}, table.names)
        record = Record(table.comments())
        notes: list[str] = []
        others: list[str] = []
        if needed:
            others = [table.names[column] for column in named if column not in names and column not in labels]
        else:
            rest, notes = default_inputs(table, record, names | dict.fromkeys(labels, ""))
            names |= {column: split_unit(name)[0] for column, name in rest.items()}
            name_list("the columns", list(names.values()))  # refuses a name that comes twice
        values = table.read(list(names)).values if names else np.empty((0, 0))
        text_headers = [table.names[column] for column in labels if column not in names]
        # A matrix of cases may well end with the mean or the envelope of the others.
        notes = notes + table.warnings(may_have_summary=False) + table.case_mismatches(names)
        return _PointColumns(
            values=dict(zip(names.values(), values.T, strict=True)),
            units={name: table.unit(column) or record.units.get(name, "") for column, name in names.items()},
            labels=[header for header in text_headers if header != DESIGN_COLUMN],
            others=[name for name in others if not record.has_output(name)],
            notes=[f"{path.name}: {note}" for note in notes],
        )


def _input_columns(candidates: Mapping[str, list[int]], headers: Sequence[str]) -> dict[int, str]:
    """The input of each column. A column that has the very name of one input is not another's, as t is not T."""
    names: dict[int, str] = {}
    for name, columns in candidates.items():
        if len(columns) > 1:
            raise InputError(f"the input {shown(name)} is one number, and its columns are a series.")
        for column in columns:
            own = split_unit(headers[column])[0]
            if own == name or own not in candidates:
                names[column] = name
    return names


def _row_count(columns: Mapping[str, Array]) -> int:
    if not columns:
        raise InputError("the points have no column of numbers.")
    shortest = min(columns, key=lambda name: len(columns[name]))
    longest = max(columns, key=lambda name: len(columns[name]))
    if len(columns[shortest]) != len(columns[longest]):
        raise InputError(
            f"the points have {len(columns[longest]):,} values of {shown(longest)} and {len(columns[shortest]):,} of "
            f"{shown(shortest)}. Each column needs one for each run."
        )
    if not len(columns[longest]):
        raise InputError("the points have no rows.")
    return len(columns[longest])


def spanning_law(values: Array) -> Any:
    """A law over the range of the values, for the checks of a code or a surrogate. Nothing is drawn from it."""
    low, high = float(values.min()), float(values.max())
    return low if low == high else uniform(low=low, high=high)


def _check_match(found: _PointColumns, inputs: Inputs) -> list[str]:
    """Refuse points that lack an input or misspell it, and warn of columns that the model will not get."""
    absent = [name for name in inputs.names if name not in found.values]
    for header in found.others:
        # A constant would otherwise fill in for the values that the user meant to run.
        meant = nearest(split_unit(header)[0], absent)
        if meant is not None:
            raise InputError(
                f"the points have a column {shown(header)}, which is not an input. Did you mean {shown(meant)}? "
                "If not, remove that column."
            )
    if missing := [name for name in inputs.random_names if name in absent]:
        raise InputError(
            f"the points have no column for {listed(missing)}; they have {listed([*found.values, *found.others])}. "
            "Add it, or make that input a constant."
        )
    if clashes := other_units(found.units, inputs, found.values):
        raise InputError(f"{next(iter(clashes.values()))} Convert the points, or write the unit the same way in both.")
    if found.others:
        return [f"{listed(found.others)} of the points is not an input, so the model does not get it."]
    similar = {name: nearest(name, absent) for name in found.values if name not in inputs.names}
    return [
        f"the points have a column {shown(name)} and none for {shown(meant)}, which keeps its constant value. If they "
        "are the same, give them one name."
        for name, meant in similar.items()
        if meant is not None
    ]
