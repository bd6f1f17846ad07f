"""Matching the columns of a table of runs to the inputs of a study, and checking the runs against their laws."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from otuq._base.errors import InputError
from otuq._base.formatting import exact
from otuq._base.validation import Array, Indices, listed, shown
from otuq.inputs.designs import DESIGNS
from otuq.inputs.distribution import Law
from otuq.inputs.inputs import Inputs
from otuq.runs.runs import Runs
from otuq.runs.tables.header import split_unit

# A sample is of another law if its Kolmogorov distance is over `_LEAST_DISTANCE`, which allows for rounded values, and
# is significant at the level `_FALSE_ALARM`. Both are choices, not tuned.
_LEAST_DISTANCE = 0.1
_FALSE_ALARM = 1e-5


def _named_columns(table: Runs, inputs: Inputs) -> tuple[dict[str, Array], dict[str, str]]:
    columns = dict(zip(table.input_names, table.x.T, strict=True))
    units = dict(table.units)
    for header in table.input_names:
        name, unit = split_unit(header)
        if header not in inputs.names and name in inputs.names and name not in columns:
            columns[name] = columns.pop(header)
            units[name] = unit
    return columns, units


def columns_by_input(table: Runs, inputs: Inputs) -> tuple[dict[str, Array], dict[str, str]]:
    """The table's input columns and their units, by name. `Q [m3/s]` stands for `Q`. No random input may be missing."""
    columns, units = _named_columns(table, inputs)
    if missing := [name for name in inputs.random_names if name not in columns]:
        raise InputError(
            f"the runs have no column for {listed(missing)}; they have {listed(table.input_names)}. Given the "
            "names as inputs=, read_runs also finds columns in another case."
        )
    return columns, units


def rows_of_study(table: Runs, inputs: Inputs) -> tuple[Array, dict[str, Array], dict[str, str]]:
    """The table's rows in the order of the inputs, whose constants they must have; its columns and units by name."""
    columns, units = columns_by_input(table, inputs)
    for name, value in inputs.constants.items():
        values = columns.setdefault(name, np.full(len(table), value))
        other = np.flatnonzero(np.abs(values - value) > 1e-12 * abs(value))
        if other.size:
            raise InputError(
                f"{shown(name)} is the constant {exact(value)}, but run {other[0] + 1} has {exact(values[other[0]])}: "
                "that run says nothing sure of this study. Leave it out, or the column if it is merely rounded."
            )
    return np.column_stack([columns[name] for name in inputs.names]), columns, units


def under_laws(table: Runs, inputs: Inputs) -> Runs:
    """The table, in which the rows of a sample that is plainly of other laws than these are marked as such."""
    origins = np.array(table.origins or [table.design or "random"] * len(table), dtype=object)
    columns, _ = _named_columns(table, inputs)
    for design in set(origins) & set(DESIGNS):
        rows = origins == design
        if any(_is_far(columns[name][rows], inputs.laws[name]) for name in inputs.random_names if name in columns):
            origins[rows] = "other"
            table = table.with_design(origins.tolist())
    return table


def kolmogorov_distance(counts: Indices, cdf: Array, before: Array) -> float:
    """sup |F_n - F|, from the `counts` of the sorted distinct values, and the law's CDF at and just `before` each."""
    reached = np.cumsum(counts) / counts.sum()
    return float(max(np.abs(reached - cdf).max(), np.abs(reached - counts / counts.sum() - before).max()))


def _is_far(values: Array, law: Law) -> bool:
    """Whether `values` fail Kolmogorov's test, by the Dvoretzky-Kiefer-Wolfowitz bound, which holds for any law."""
    points, counts = np.unique(values, return_counts=True)
    cdf = law.cdf(points)
    distance = kolmogorov_distance(counts, cdf, cdf - law.pmf(points))
    return bool(distance > _LEAST_DISTANCE and 2 * np.exp(-2 * len(values) * distance**2) < _FALSE_ALARM)


def unknown_columns(columns: Mapping[str, Array], inputs: Inputs, consequence: str) -> list[str]:
    """The warning on columns that vary and are no input."""
    known = inputs.laws
    unknown = [name for name, values in columns.items() if name not in known and np.ptp(values)]
    return [f"{listed(unknown)} varies among the runs and is not in the inputs. {consequence}"] if unknown else []


def other_units(units: Mapping[str, str], inputs: Inputs, names: Iterable[str]) -> dict[str, str]:
    """The warning on each of these inputs that has another unit in the runs, by name."""
    stated = inputs.units
    return {
        name: f"{shown(name)} is in {units[name]} in the runs and in {stated[name]} in the inputs. "
        "Nothing is converted."
        for name in names
        if units.get(name) and stated.get(name) and units[name] != stated[name]
    }


def unseen_values(x: Array, inputs: Inputs, degrees: Sequence[int] = ()) -> list[str]:
    """The warning on inputs whose variance may lie in rare atoms that no run has met. `x` holds the random inputs.

    A discrete input is also flagged if its degree in the fit, from `degrees`, is one less than the number of values
    met: the fit then interpolates them, and nothing checks it on the others.
    """
    laws = inputs.laws
    missed = []
    for name, column, degree in zip(inputs.random_names, x.T, degrees or [0] * x.shape[1], strict=True):
        law = laws[name]
        if not law.is_continuous:
            met = np.unique(column)
            interpolates = law.is_discrete and degree == len(met) - 1 and law.pmf(met).sum() < 1 - 1e-6
            if interpolates or column.std() < law.std() / 4 < np.inf:
                missed.append(name)
    if not missed:
        return []
    return [
        f"the runs miss the rare values of {listed(missed)}, whose effect is therefore unknown, and may be the largest "
        "of all. Take more runs, or study each of those values with inputs.fix(...)."
    ]
