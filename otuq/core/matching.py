"""Finding the inputs of a study among the columns of a table of runs."""

from __future__ import annotations

from otuq.core.checks import Array, listed
from otuq.core.errors import InputError
from otuq.core.inputs import Inputs
from otuq.core.runs import Runs
from otuq.core.tables.header import split_unit


def columns_by_input(table: Runs, inputs: Inputs) -> tuple[dict[str, Array], dict[str, str]]:
    """The table's input columns and their units, by name. `Q [m3/s]` stands for `Q`. No random input may be missing."""
    columns, units = dict(zip(table.input_names, table.x.T, strict=True)), dict(table.units)
    for header in table.input_names:
        name, unit = split_unit(header)
        if header not in inputs.names and name in inputs.names and name not in columns:
            columns[name], units[name] = columns.pop(header), unit
    if missing := [name for name in inputs.random_names if name not in columns]:
        raise InputError(
            f"the runs have no column for {listed(missing)}; they have {listed(table.input_names)}. Given the "
            "names as inputs=, read_runs also finds columns in another case."
        )
    return columns, units
