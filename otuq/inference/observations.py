"""A table of experiments, matched to a model: the conditions that each sets, what it observed, and with what noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from otuq._base.errors import InputError
from otuq._base.formatting import counted, exact, series_of
from otuq._base.limits import CALIBRATED_PARAMETERS, OBSERVATIONS
from otuq._base.validation import Array, Indices, listed, name_list, nearest, one_of, positive, shown, suggestion
from otuq.inference.columns import read_columns
from otuq.inputs.inputs import Inputs, require_inputs, with_groups
from otuq.models.adapters import names_taken
from otuq.models.model import Model
from otuq.propagation.points import spanning_law
from otuq.runs.matching import other_units
from otuq.runs.outputs import Output, Outputs

Noise: TypeAlias = float | str | Mapping[str, float | str | None] | None

TIME = "time"
# An estimated noise is at least this share of the size of the observations, so that exact data have a posterior too.
_LEAST_NOISE = 1e-7


class ExperimentTable:
    """The table, before any run. `conditions` has a row for each distinct experiment, and `of_row` that of each row.

    `parameters` are the random inputs that no column sets, and `prior` is their law. `inputs` spans the runs.
    """

    def __init__(self, model: Model, inputs: Inputs, table: Any, output: Any, noise: Noise, reading: Mapping[str, Any]):
        self.stated = require_inputs(inputs)
        self.chosen = None if output is None else name_list("output", output)
        self.noise = _checked_noise(noise)
        of_noise = [each for each in self.noise.values() if isinstance(each, str)]
        found = read_columns(table, list(dict.fromkeys(of_noise)), reading)
        self.notes, self.units = found.notes, found.units
        taken = {*inputs.names, *names_taken(model.f)}
        self.condition_names = [name for name in found.values if name in taken]
        self.noise_columns = {name: found.values[name] for name in of_noise}
        self.columns = {
            name: values for name, values in found.values.items() if name not in taken and name not in of_noise
        }
        self.parameters = [name for name in inputs.random_names if name not in found.values]
        self._check_names()
        if clashes := other_units(self.units, inputs, self.condition_names):
            raise InputError(next(iter(clashes.values())).replace("the runs", "the table"))

        self.rows = max(map(len, found.values.values()))
        settings = np.empty((self.rows, len(self.condition_names)))
        for column, name in enumerate(self.condition_names):
            settings[:, column] = self.per_row(name, found.values[name])
            if np.isnan(settings[:, column]).any():
                row = int(np.isnan(settings[:, column]).argmax())
                raise InputError(f"experiment {row + 1} has no value for {shown(name)}, which the model needs.")
        self.conditions, of_row = np.unique(settings, axis=0, return_inverse=True)
        self.of_row: Indices = of_row.ravel()
        spans = {
            name: spanning_law(values) for name, values in zip(self.condition_names, self.conditions.T, strict=True)
        }
        groups = [group for group in inputs.groups if group.names[0] in self.parameters]
        self.inputs = with_groups(Inputs(inputs.laws | spans, units=inputs.units), groups)
        self.prior = with_groups(Inputs({name: inputs.laws[name] for name in self.parameters}), groups)
        self.space = self.prior.standard_space("rosenblatt")

    def _check_names(self) -> None:
        if not self.parameters:
            raise InputError("there is nothing to calibrate. Give each unknown parameter a law, which is its prior.")
        if len(self.parameters) > CALIBRATED_PARAMETERS:
            raise InputError(f"{len(self.parameters)} parameters are past the limit of {CALIBRATED_PARAMETERS}.")
        if not self.columns:
            raise InputError(f"the table has only inputs, {listed(self.condition_names)}, and no observed output.")
        for group in self.stated.groups:
            if 0 < sum(name in self.parameters for name in group.names) < len(group.names):
                raise InputError(f"{listed(group.names)} depend on each other, but the table sets only some of them.")

    def per_row(self, name: str, values: Array) -> Array:
        """A column with a value for each row. A single value serves for all."""
        if values.shape not in ((1,), (self.rows,)):
            raise InputError(
                f"column {shown(name)} has the shape {values.shape}, and the table {counted(self.rows, 'row')}."
            )
        return np.broadcast_to(values, self.rows)

    def run_rows(self, values: Array, experiments: Indices) -> Array:
        """The rows of all the inputs, from rows of the parameters and the experiment of each."""
        by_name = dict(zip(self.parameters, values.T, strict=True))
        by_name |= dict(zip(self.condition_names, self.conditions[experiments].T, strict=True))
        by_name = {name: np.full(len(values), value) for name, value in self.inputs.constants.items()} | by_name
        return np.column_stack([by_name[name] for name in self.inputs.names])

    def rows_at(self, u: Array) -> Array:
        """Those of each point of the prior's standard space under each experiment."""
        count = len(self.conditions)
        values = np.repeat(self.space.from_standard(u), count, axis=0)
        return self.run_rows(values, np.tile(np.arange(count), len(u)))


def _checked_noise(noise: Noise) -> dict[str | None, float | str | None]:
    """By output, or under None for all."""
    stated: dict[str | None, Any] = dict(noise.items()) if isinstance(noise, Mapping) else {None: noise}
    return {
        name: each
        if each is None or isinstance(each, str)
        else positive("noise" if name is None else f"noise[{shown(name)}]", each)
        for name, each in stated.items()
    }


@dataclass(frozen=True, eq=False)
class ObservedValues:
    """Every array has an entry for each observed value. `output` is its place in `names`.

    The model gives it in the run of its `experiment`, at `share` of the way from its `column` to the next.
    `sd` is NaN where the noise is to be estimated, and `time` where the output is no series.
    """

    names: list[str]
    values: Array
    output: Indices
    experiment: Indices
    column: Indices
    share: Array
    time: Array
    sd: Array

    @classmethod
    def of(cls, table: ExperimentTable, outputs: Outputs) -> ObservedValues:
        """Match the columns of the table to the model's `outputs`."""
        members = {column: member for member in outputs.members.values() for column in member.columns}
        parts, names = [], []
        for name, source in _observed_columns(table, outputs).items():
            member = outputs.members.get(source) or members[outputs.choose(source)[0]]
            names += [member.name] * (member.name not in names)
            rows, positions, values = _positions(table, name, source, member, outputs)
            sd = table.noise.get(member.name, table.noise.get(series_of(name) or name, table.noise.get(None)))
            sds = (
                table.per_row(sd, table.noise_columns[sd])[rows]
                if isinstance(sd, str)
                else np.full(len(rows), sd or np.nan)
            )
            if isinstance(sd, str) and not (sds[~np.isnan(values)] > 0).all():
                raise InputError(f"column {shown(sd)} must give a positive noise for each observed value.")
            steps = positions - member.columns.start
            times = (
                np.full(len(rows), np.nan)
                if member.times is None
                else np.interp(steps, range(len(member.times)), member.times)
            )
            part = [values, np.full(len(rows), names.index(member.name)), table.of_row[rows], positions, times, sds]
            parts.append(np.array(part)[:, ~np.isnan(values)])
        for key in table.noise.keys() - {None}:
            one_of("output in noise", key, [*names, *(name for name in table.columns if not series_of(name))])
        values, output, experiment, positions, times, sds = np.hstack(parts)
        found = cls(
            names,
            values,
            output.astype(np.intp),
            experiment.astype(np.intp),
            positions.astype(np.intp),
            positions % 1,
            times,
            sds,
        )
        found._check_counts(len(table.parameters))
        return found

    def _check_counts(self, parameters: int) -> None:
        if len(self.values) > OBSERVATIONS:
            raise InputError(f"{len(self.values):,} observed values are past the limit of {OBSERVATIONS:,}.")
        for name, count, is_estimated in zip(self.names, self.counts, self.is_estimated, strict=True):
            if not count:
                raise InputError(f"the column of {shown(name)} holds no value.")
            if is_estimated and count < parameters + 2:
                raise InputError(
                    f"{counted(count, 'value')} of {shown(name)} cannot tell its noise as well as "
                    f"{counted(parameters, 'parameter')}: that takes {parameters + 2}. Give its sd as noise=."
                )

    @cached_property
    def counts(self) -> Indices:
        """The number of values of each output."""
        return np.bincount(self.output, minlength=len(self.names))

    @cached_property
    def is_estimated(self) -> Any:
        """For each output, whether its noise is to be estimated."""
        return np.bincount(self.output, np.isnan(self.sd), len(self.names)) > 0

    @property
    def next_column(self) -> Indices:
        """The other column of the interpolation."""
        return self.column + (self.share > 0)

    def axes(self, table: ExperimentTable) -> dict[str, Array]:
        """Each condition, and the time, at each value."""
        return dict(zip(table.condition_names, table.conditions[self.experiment].T, strict=True)) | {TIME: self.time}

    def predicted(self, y: Array) -> Array:
        """The observed values as the model gives them, from outputs whose last axes are experiments and columns."""
        first, second = (y[..., self.experiment, column] for column in (self.column, self.next_column))
        return np.asarray(first + self.share * (second - first))

    def squares(self, predicted: Array) -> Array:
        """For each row and each output, the sum of the squared residuals, in units of their noise if that is given."""
        with np.errstate(over="ignore"):
            terms = ((predicted - self.values) / np.nan_to_num(self.sd, nan=1.0)) ** 2 + self._noise_floor**2
            return np.column_stack([terms[:, self.output == each].sum(axis=1) for each in range(len(self.names))])

    @cached_property
    def _noise_floor(self) -> Array:
        sizes = np.bincount(self.output, np.abs(self.values)) / self.counts
        return np.where(np.isnan(self.sd), _LEAST_NOISE * np.where(sizes > 0, sizes, 1.0)[self.output], 0)

    def log_likelihood(self, predicted: Array) -> Array:
        """Under independent normal errors. An unknown noise is integrated out, under Jeffreys' prior."""
        squares = self.squares(predicted)
        with np.errstate(divide="ignore"):
            logs = -np.where(self.is_estimated, self.counts * np.log(squares), squares).sum(axis=1) / 2
        return np.where(np.isfinite(logs), logs, -np.inf)

    def noise_at(self, predicted: Array) -> Array:
        """The standard deviation of each value: as given, or as these predictions estimate it."""
        estimates = np.sqrt(np.median(self.squares(predicted), axis=0) / self.counts)
        return np.where(np.isnan(self.sd), estimates[self.output], self.sd)


def _observed_columns(table: ExperimentTable, outputs: Outputs) -> dict[str, str]:
    """The name that each observed column has in the model: that of an output, or of a step of a series."""
    known = [*outputs.members, *outputs.columns]
    has_series = any(member.times is not None for member in outputs.members.values())
    names = [name for name in table.columns if name in known or not (name == TIME and has_series)]
    if table.chosen is not None:
        for name in table.chosen:
            one_of("observed column", name, [*names, *filter(None, map(series_of, names))])
        ignored = [name for name in names if name not in table.chosen and series_of(name) not in table.chosen]
        unset = [name for name in table.stated.names if name not in table.condition_names]
        for name in (name for name in ignored if name not in known):
            # A constant would otherwise stand in for the conditions of every experiment.
            if meant := nearest(name, unset):
                raise InputError(
                    f"the table has a column {shown(name)}. Did you mean {shown(meant)}? If not, rename it."
                )
        names = [name for name in names if name not in ignored]
    # A model that does not name its one output takes the name of the column.
    if list(outputs.members) == ["y"] and len(names) == 1 and not series_of(names[0]):
        return {names[0]: "y"}
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"the table has a column {shown(unknown[0])}, which is neither an input nor an output of the model. "
            f"{suggestion(unknown[0], [*outputs.members, *table.stated.names])} To ignore it, list the observed "
            "outputs with output=."
        )
    if not names:
        raise InputError(f"the table has no column for {listed(outputs.members)}.")
    return {name: name for name in names}


def _positions(
    table: ExperimentTable, name: str, source: str, member: Output, outputs: Outputs
) -> tuple[Indices, Array, Array]:
    """For each cell of a column: its row, its place among the model's columns, and its value."""
    values, rows = table.columns[name], np.arange(table.rows)
    if member.times is None or source != member.name:
        if len(values) != table.rows and not table.condition_names and values.ndim == 1:
            # With no conditions, the outputs may have been measured a different number of times.
            rows = np.arange(len(values))
        elif values.shape != (table.rows,):
            raise InputError(
                f"column {shown(name)} has the shape {values.shape}, and the table {counted(table.rows, 'row')}."
            )
        return rows, np.full(len(rows), float(outputs.choose(source)[0])), values
    columns = np.array(member.columns, dtype=float)
    if values.ndim == 1 and TIME in table.columns:
        times = table.per_row(TIME, table.columns[TIME])
        values = table.per_row(name, values)
        is_outside = ~((times >= member.times[0]) & (times <= member.times[-1])) & ~np.isnan(values)
        if is_outside.any():
            raise InputError(
                f"{shown(name)} is observed at the time {times[is_outside][0]:g}, and the model gives it from "
                f"{exact(member.times[0])} to {exact(member.times[-1])}. Check the model's times=."
            )
        return rows, np.interp(np.nan_to_num(times), member.times, columns), values
    if values.shape == (table.rows, len(columns)):
        return np.repeat(rows, len(columns)), np.tile(columns, table.rows), values.ravel()
    if values.shape == columns.shape and len(table.conditions) == 1:
        return np.arange(len(columns)), columns, values
    raise InputError(
        f"{shown(name)} is a series of {len(columns):,} steps, and its column has the shape {values.shape}. Add a "
        f"column {TIME!r}, or give each step a column such as {shown(outputs.columns[member.columns.start])}."
    )
