"""Finding the inputs of a study among the columns of a table of runs, and what of their laws those have missed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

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


def unseen_values(x: Array, inputs: Inputs, degrees: Sequence[int] = ()) -> list[str]:
    """The warning on inputs whose variance may lie in rare atoms that no run has met. `x` holds the random inputs.

    A fit of these `degrees` that needs every value that was met has none left to show that it extends to the others.
    """
    laws, missed = inputs.laws, []
    for name, column, degree in zip(inputs.random_names, x.T, degrees or [0] * x.shape[1], strict=True):
        if not (law := laws[name]).is_continuous:
            met = np.unique(column)
            is_spent = law.is_discrete and degree == len(met) - 1 and law.pmf(met).sum() < 1 - 1e-6
            if is_spent or column.std() < law.std() / 4 < np.inf:
                missed.append(name)
    if not missed:
        return []
    return [
        f"the runs miss the rare values of {listed(missed)}, whose effect is therefore unknown, and may be the largest "
        "of all. Take more runs, or study each of those values with inputs.fix(...)."
    ]
