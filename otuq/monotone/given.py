"""Matching a table of earlier runs to the study, and what may be amiss with it."""

from __future__ import annotations

import numpy as np

from otuq._base.errors import InputError
from otuq._base.formatting import counted, exact
from otuq._base.limits import MONOTONE_TABLE_RUNS
from otuq._base.validation import Array, shown
from otuq.inputs.inputs import Inputs
from otuq.runs.matching import other_units, rows_of_study, unknown_columns
from otuq.runs.runs import Runs


def matched_inputs(table: Runs, inputs: Inputs) -> tuple[Array, list[str]]:
    """The table's columns in the order of the inputs, and warnings."""
    if len(table) > MONOTONE_TABLE_RUNS:
        raise InputError(f"{len(table):,} runs are past the limit of {MONOTONE_TABLE_RUNS:,} for sure bounds.")
    x, columns, units = rows_of_study(table, inputs)
    return x, _doubts(columns, units, inputs)


def _doubts(columns: dict[str, Array], units: dict[str, str], inputs: Inputs) -> list[str]:
    risk = "The bounds hold only if it has no effect on the output; if it has one, give it a law and a direction."
    found, laws, names = unknown_columns(columns, inputs, risk), inputs.laws, inputs.random_names
    on_units = other_units(units, inputs, names)
    for name in names:
        (low, high), values = laws[name].support(), columns[name]
        outside = np.count_nonzero((values < low) | (values > high))
        if name in on_units:
            found.append(f"{on_units[name]} The bounds hold only if those are the same unit.")
        elif 2 * outside > len(values):
            found.append(
                f"in {outside:,} of {counted(len(values), 'run')}, {shown(name)} is outside its law's range, "
                f"[{exact(low)}, {exact(high)}]. Check its unit."
            )
    return found


def rounded_onto(y: Array, threshold: float) -> list[str]:
    """A warning if outputs seem to have been rounded onto a threshold, which is not a count or a yes or no."""
    ties = np.count_nonzero(y == threshold)
    if ties < 3 or threshold % 1 == 0:
        return []
    return [
        f"{ties:,} of the runs given have the very output {exact(threshold)}, and count as events. If the table's "
        "digits were rounded, they may not be: set tolerance= to one unit of the last digit."
    ]
