"""The outputs of a model, followed by those of its `formulas`.

The formulas are computed on what a source of runs hands over, so a store never sees them, and editing one repeats no
run.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from otuq.core.checks import Array, one_of, shown
from otuq.core.errors import InputError, concerning
from otuq.core.models.formula import Formula
from otuq.core.models.returns import ReturnReader
from otuq.core.outputs import OutputChoice, Outputs, listed_choices, require_one, series_columns, series_of
from otuq.core.runs import Runs


class DerivedOutputs:
    """What a workflow sees of the outputs. Without `formulas`, they are those of the `reader`."""

    def __init__(self, reader: ReturnReader, formulas: Mapping[str, Formula], input_names: list[str]) -> None:
        self._reader = reader
        self._formulas = formulas
        self._input_names = input_names
        self._outputs: Outputs | None = None
        if reader.declared_names:
            _check_names(formulas, [*input_names, *reader.declared_names])

    @property
    def outputs(self) -> Outputs | None:
        """All the columns, once they are known."""
        own = self._reader.outputs
        if own is None or not self._formulas:
            return own
        if self._outputs is None:
            _check_names(self._formulas, [*self._input_names, *own.members])
            self._outputs = _outputs_with(self._formulas, own)
        return self._outputs

    @property
    def declared_names(self) -> list[str]:
        """The names of the outputs, if they are known before the first run."""
        own = self._reader.declared_names
        return [*own, *self._formulas] if own else []

    def check_choice(self, output: OutputChoice, scalar: bool) -> None:
        """Refuse a misspelt or missing `output`, as far as the outputs are known yet."""
        if self.outputs is not None:
            (self.outputs.choose_one if scalar else self.outputs.choose)(output)
            return
        choices, names = listed_choices(output), self.declared_names
        if scalar:
            require_one(choices)
        if not self._formulas and not choices:
            self._reader.check_choice(None, scalar)
        elif not self._formulas:
            for each in choices:
                self._reader.check_choice(each, scalar)
        elif scalar and not choices:
            require_one(names or [self._reader.default_name, *self._formulas])
        elif names:
            for each in choices:
                if isinstance(each, str) and each not in names:
                    one_of("output", series_of(each) or each, names)

    def completed(self, x: Array, values: Array) -> Array:
        """The `values` that the model gave at the rows `x`, and then those of the formulas."""
        if not self._formulas:
            return values
        assert self.outputs is not None
        return _values_with(self._formulas, self._input_names, x, self.outputs, values)

    def failure_reason(self, values: Array) -> str:
        """What is wrong with the first run among `values` that is not finite, to follow "the model ..."."""
        assert self.outputs is not None and self._reader.outputs is not None
        row, column = np.argwhere(~np.isfinite(values))[0]
        if column < len(self._reader.outputs.columns):
            return f"returned {values[row, column]}"
        return f"gave {values[row, column]} in its formula for {shown(self.outputs.columns[column])}"


def runs_with_formulas(runs: Runs, formulas: Mapping[str, Formula], constants: Mapping[str, float]) -> Runs:
    """Finished runs, with the outputs of these formulas too. The `constants` fill in for inputs that they lack."""
    absent = {name: value for name, value in constants.items() if name not in runs.input_names}
    names = [*runs.input_names, *absent]
    _check_names(formulas, [*names, *runs.outputs.members])
    outputs = _outputs_with(formulas, runs.outputs)
    x = np.hstack([runs.x, np.tile(list(absent.values()), (len(runs), 1))])
    return runs.with_outputs(_values_with(formulas, names, x, outputs, runs.y_table), list(outputs.columns))


def _check_names(formulas: Mapping[str, Formula], names: Sequence[str]) -> None:
    """Each formula has a new name, and reads only these `names` of inputs and outputs, or the formulas before it."""
    known = dict.fromkeys(names)
    for name, formula in formulas.items():
        with concerning(f"output {shown(name)}"):
            if name in known:
                raise InputError("an input or an output of the model has that name. Give the formula another.")
            formula.check_names(known, "neither an input nor an output")
        known[name] = None


def _outputs_with(formulas: Mapping[str, Formula], own: Outputs) -> Outputs:
    """The columns `own`, and then those of the formulas. A formula that reads a series is a series too."""
    columns = list(own.columns)
    times = {name: member.times for name, member in own.members.items() if member.times is not None}
    for name, formula in formulas.items():
        series = [each for each in formula.names if each in times]
        if not series:
            columns.append(name)
            continue
        times[name] = times[series[0]]
        if others := [each for each in series if not np.array_equal(times[each], times[name])]:
            raise InputError(f"output {shown(name)}: {shown(series[0])} and {shown(others[0])} have other times.")
        columns += series_columns(name, times[name])
    return Outputs(tuple(columns))


def _values_with(
    formulas: Mapping[str, Formula], input_names: Sequence[str], x: Array, outputs: Outputs, values: Array
) -> Array:
    """All the `outputs` at the rows `x`, from the `values` of those that come before the formulas."""
    table = np.empty((len(x), len(outputs.columns)))
    table[:, : values.shape[1]] = values
    known = {name: x[:, place : place + 1] for place, name in enumerate(input_names)}
    known |= {name: table[:, each.columns.start : each.columns.stop] for name, each in outputs.members.items()}
    for name, formula in formulas.items():
        known[name][:] = formula(known, known[name].shape)
    return table
