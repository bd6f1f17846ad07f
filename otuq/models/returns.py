"""Putting what a model returns into rows of numbers, with the same columns for every run."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from otuq._base.errors import InputError, ModelError, concerning
from otuq._base.formatting import series_of
from otuq._base.validation import Array, listed, name_list, one_of, shown
from otuq.models.adapters import Adapter
from otuq.models.formula import Formula
from otuq.models.outcomes import (
    AGREEING_RUNS,
    UNNAMED,
    Attempt,
    FailedRun,
    Failure,
    HiddenParts,
    Layout,
    Parts,
    in_words,
    layout_from,
    layout_of,
    sound_layout,
    without_hidden,
)
from otuq.runs.outputs import OutputChoice, Outputs, listed_choices, require_one, series_columns
from otuq.runs.runs import Runs


class ReturnReader:
    """Learns the outputs from the first sound run, and holds every later run to them.

    `stored` counts the runs of each layout in the model's store, which tell a first run that was cut short.
    """

    def __init__(self, input_names: list[str], output_names: Sequence[str] | None, times: Array | None) -> None:
        self._input_names, self._output_names, self.times = input_names, output_names, times
        self._names: list[str] = []
        self._layout: Layout = frozenset()
        self._seen: Counter[Layout] = Counter()
        self.stored: Counter[Layout] = Counter()
        self._hidden = HiddenParts()
        self.outputs: Outputs | None = None

    @classmethod
    def of(
        cls, adapter: Adapter, input_names: list[str], output_names: Sequence[str] | None, times: Array | None
    ) -> ReturnReader:
        """With what the model says of itself, where the user has not."""
        reader = cls(input_names, output_names or adapter.output_names, adapter.times if times is None else times)
        if adapter.gives_numbers:
            reader._learn(dict.fromkeys(adapter.output_names or [UNNAMED], (1,)))
        return reader

    @property
    def labels(self) -> dict[str, Any]:
        """What it takes, beside the runs themselves, to name their columns."""
        times = None if self.times is None else self.times.tolist()
        return {"outputs": self._output_names and list(self._output_names), "times": times}

    @property
    def default_name(self) -> str:
        """The name of an output that nobody named: y, unless an input has taken it."""
        name = "y"
        while name in self._input_names:
            name = "output" if name == "y" else name + "_"
        return name

    @property
    def declared_names(self) -> list[str]:
        """The names of the outputs, if they are known before the first run."""
        return list(self.outputs.members if self.outputs else self._output_names or [])

    def check_choice(self, output: OutputChoice, scalar: bool) -> None:
        """Refuse a misspelt or missing `output`, as far as the outputs are known yet."""
        known, names = self.outputs, self._output_names or []
        if known is None and len(names) == 1 and self.times is not None:
            known = Outputs(tuple(series_columns(names[0], self.times)))
        if known is not None:
            (known.choose_one if scalar else known.choose)(output)
        elif names and isinstance(output, str) and output not in names:
            one_of("output", output.partition("[")[0], names)
        elif names and scalar and output is None:
            Outputs(tuple(names)).choose_one(None)

    def watching(self, attempts: Iterator[Attempt], holds_back: bool) -> Iterator[Attempt]:
        """These attempts, counted by layout. With `holds_back`, the first wait until a few runs agree."""
        held: list[Attempt] = []
        try:
            for attempt in attempts if holds_back and self.outputs is None else ():
                held.append(self._counted(attempt))
                if max((self._seen | self.stored).values(), default=0) >= AGREEING_RUNS:
                    break
        finally:
            yield from held  # before a Ctrl-C too, whose error keeps them
        yield from map(self._counted, attempts)

    def _counted(self, attempt: Attempt) -> Attempt:
        if isinstance(attempt.outcome, Failure):
            return attempt
        layout = layout_of(attempt.outcome)
        self._seen[layout] += attempt.rows.stop - attempt.rows.start
        is_rival = self.outputs is not None and layout != self._layout and self._seen[layout] > 1
        if is_rival and self._sound_like(self._layout) == layout:
            raise ModelError(
                f"the first runs returned {in_words(self._layout)}, and later ones {in_words(layout)}. If the first "
                "were cut short, give the model its times; or, if it has a store, run it again."
            )
        return attempt

    def fault(self, layout: Layout) -> str | None:
        """Why a run of this layout has failed, to follow "the model ..."; None if it is sound."""
        if layout == self._layout:
            return None
        if any(len(shape) > 1 for _, shape in layout):
            return "returned a matrix"
        if self.times is not None and any(1 < shape[0] < len(self.times) for _, shape in layout):
            return f"returned {in_words(layout)}, where times has {len(self.times)}"
        sound = self._layout or self._sound_like(layout)
        if layout == sound:
            return None
        doubt = " and may have been cut short," * (self._sound_like(sound) == layout)
        return f"returned {in_words(layout)}, where other runs returned {in_words(sound)}{doubt}"

    def _sound_like(self, layout: Layout) -> Layout:
        """Among the runs that have at least the outputs of this `layout`, that of the sound ones."""

        def is_candidate(other: dict[str, tuple[int, ...]]) -> bool:
            usual = [(1,), (len(self.times),)] if self.times is not None else [shape[:1] for shape in other.values()]
            return dict(layout).keys() <= other.keys() and all(shape in usual for shape in other.values())

        counts = self._seen | self.stored
        return sound_layout(counts, [layout, *(other for other in counts if is_candidate(dict(other)))])

    def rows(self, parts: Parts) -> Array:
        """The outputs side by side, in the order of the columns."""
        self._hidden.check(parts)
        if self.outputs is None and any(part.ndim > 2 for part in parts.values()):
            raise ModelError("the model returned a matrix. Return a number, a vector, or a dict of those.")
        if fault := self.fault(layout_of(parts)):
            raise FailedRun(fault)
        if self.outputs is None:
            self._learn({name: part.shape[1:] for name, part in without_hidden(parts).items()})
        return np.hstack([parts[name] for name in self._names])

    def _learn(self, shapes: Mapping[str, Sequence[int]]) -> None:
        self._names, self._layout = list(shapes), layout_from(shapes)
        self.outputs = Outputs(tuple(self._column_names({name: shape[0] for name, shape in shapes.items()})))

    def _column_names(self, widths: dict[str, int]) -> list[str]:
        given = self._output_names
        if UNNAMED in widths:
            width = widths[UNNAMED]
            if given is not None and len(given) not in (1, width):
                raise InputError(f"the model returns {width} values, for the {len(given)} outputs {listed(given)}.")
            widths = dict.fromkeys(given, 1) if given and len(given) > 1 else {(given or [self.default_name])[0]: width}
        elif given is not None and len(given) == len(widths) == 1:
            widths = dict(zip(given, widths.values(), strict=True))
        elif given is not None and set(given) != set(widths):
            raise InputError(f"the model returns {listed(widths)}, but its outputs were named {listed(given)}.")
        if self.times is not None and {width for width in widths.values() if width > 1} != {len(self.times)}:
            raise InputError(f"times has {len(self.times)} values, but the model returns {in_words(self._layout)}.")
        if shared := [name for name in widths if name in self._input_names]:
            raise InputError(f"{listed(shared)} names both an input and an output of the model.")
        columns: list[str] = []
        for name, width in widths.items():
            columns += (
                [name] if width == 1 else series_columns(name, range(width) if self.times is None else self.times)
            )
        return name_list("the outputs of the model", columns)


# MERGED The outputs of a model, followed by those of its `formulas`. The formulas are computed on what a source of
# runs hands over, so a store never sees them, and editing one repeats no run.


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
