"""From what a model returns to rows of numbers, with the same columns for every run.

`ReturnReader` gives the model's own outputs, and `OutputsWithFormulas` adds those of its `formulas`. The formulas are
computed after the store, so editing one repeats no run.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from otuq._base.errors import InputError, ModelError, concerning
from otuq._base.formatting import series_of
from otuq._base.validation import Array, listed, name_list, one_of, shown
from otuq.models.formula import Formula
from otuq.models.outcomes import REWRITTEN, TIME_COLUMN, UNNAMED, Block, FailedRun, Failure, Parts, without_hidden
from otuq.runs.outputs import OutputChoice, Outputs, listed_choices, require_one, series_columns
from otuq.runs.runs import Runs

# A layout is faulty, even if longer, once another has this many times as many runs. A choice, not tuned.
_AGREEING_RUNS = 3
# Two time columns are the same within this share of their span. A choice, not tuned.
_TIME_TOLERANCE = 1e-9

# The name and the shape of each output of a run. All the sound (not failed) runs of a model have the same.
Layout: TypeAlias = frozenset[tuple[str, tuple[int, ...]]]


def layout_of(parts: Parts) -> Layout:
    """The layout of the runs in `parts`."""
    return frozenset((name, part.shape[1:]) for name, part in without_hidden(parts).items())


def sound_layout(counts: Counter[Layout], candidates: Iterable[Layout]) -> Layout:
    """The longest candidate that is not rare, since most faulty runs stop early. `counts` are the runs of each."""
    found = list(candidates)
    most = max(counts[layout] for layout in found)
    if most >= _AGREEING_RUNS:
        found = [layout for layout in found if counts[layout] * _AGREEING_RUNS > most]
    return max(found, key=lambda layout: (sum(math.prod(shape) for _, shape in layout), counts[layout]))


def _in_words(layout: Layout) -> str:
    """As in "3 value(s) for 'T'"."""
    return ", ".join(
        (f"{shape[0]} value(s)" if len(shape) == 1 else "a matrix") + (f" for {shown(name)}" if name else "")
        for name, shape in sorted(layout)
    )


class ReturnReader:
    """Learns the `outputs` from the first sound run, and requires the same of every later run.

    `stored` counts the runs of each layout in the model's store, which show whether a first run was cut short.
    """

    def __init__(self, input_names: list[str], output_names: Sequence[str] | None, times: Array | None) -> None:
        self.input_names = input_names
        self.output_names = output_names
        self.times = times
        self.outputs: Outputs | None = None
        self.stored: Counter[Layout] = Counter()
        self._seen: Counter[Layout] = Counter()
        self._layout: Layout = frozenset()
        self._part_names: list[str] = []
        self._hidden_parts: dict[str, Array] = {}

    @property
    def labels(self) -> dict[str, Any]:
        """What a store needs, beside the runs themselves, to name their columns."""
        times = None if self.times is None else self.times.tolist()
        return {"outputs": self.output_names and list(self.output_names), "times": times}

    @property
    def default_name(self) -> str:
        """The name of an output that nobody named: y, unless an input has taken it."""
        name = "y"
        while name in self.input_names:
            name = "output" if name == "y" else name + "_"
        return name

    @property
    def declared_names(self) -> list[str]:
        """The names of the outputs, if they are known yet."""
        return list(self.outputs.members if self.outputs else self.output_names or [])

    def learn(self, widths: dict[str, int]) -> None:
        """Set the outputs from `widths`, the number of values that a sound run returns under each name."""
        self._part_names = list(widths)
        self._layout = frozenset((name, (width,)) for name, width in widths.items())
        columns: list[str] = []
        for name, width in self._named(widths).items():
            times = range(width) if self.times is None else self.times
            columns += [name] if width == 1 else series_columns(name, times)
        self.outputs = Outputs(tuple(name_list("the outputs of the model", columns)))

    def _named(self, widths: dict[str, int]) -> dict[str, int]:
        given = self.output_names
        if UNNAMED in widths:
            width = widths[UNNAMED]
            given = given or [self.default_name]
            if len(given) not in (1, width):
                raise InputError(f"the model returns {width} values, for the {len(given)} outputs {listed(given)}.")
            widths = dict.fromkeys(given, width // len(given))
        elif given is not None and len(given) == len(widths) == 1:
            widths = dict(zip(given, widths.values(), strict=True))
        elif given is not None and set(given) != set(widths):
            raise InputError(f"the model returns {listed(widths)}, but its outputs were named {listed(given)}.")
        if self.times is not None and {width for width in widths.values() if width > 1} != {len(self.times)}:
            raise InputError(f"times has {len(self.times)} values, but the model returns {_in_words(self._layout)}.")
        refuse_shared_names(widths, self.input_names)
        return widths

    def counted(self, blocks: Iterator[Block], holds_back: bool) -> Iterator[Block]:
        """Yield the blocks, counting their layouts. `holds_back` delays the first until a few runs share a layout."""
        if holds_back and self.outputs is None:
            held = []
            try:
                for block in blocks:
                    held.append(self._count(block))
                    if max((self._seen | self.stored).values(), default=0) >= _AGREEING_RUNS:
                        break
            finally:
                yield from held  # also on Ctrl-C, so that the exception's `runs` include them
        yield from map(self._count, blocks)

    def _count(self, block: Block) -> Block:
        if isinstance(block.outcome, Failure):
            return block
        layout = layout_of(block.outcome)
        self._seen[layout] += block.size
        is_recurring = self.outputs is not None and layout != self._layout and self._seen[layout] > 1
        if is_recurring and self._sound_among_supersets(self._layout) == layout:
            raise ModelError(
                f"the first runs returned {_in_words(self._layout)}, and later ones {_in_words(layout)}. If the first "
                "were cut short, give the model its times; or, if it has a store, run it again."
            )
        return block

    def fault(self, layout: Layout) -> str | None:
        """Why a run of this layout has failed, to follow "the model ..."; None if it is sound."""
        if layout == self._layout:
            return None
        if any(len(shape) > 1 for _, shape in layout):
            return "returned a matrix"
        if self.times is not None and any(1 < shape[0] < len(self.times) for _, shape in layout):
            return f"returned {_in_words(layout)}, where times has {len(self.times)}"
        sound = self._layout or self._sound_among_supersets(layout)
        if layout == sound:
            return None
        reason = f"returned {_in_words(layout)}, where other runs returned {_in_words(sound)}"
        if self._sound_among_supersets(sound) == layout:
            reason += " and may have been cut short,"
        return reason

    def _sound_among_supersets(self, layout: Layout) -> Layout:
        """The sound layout, chosen among the known ones that have at least the outputs of `layout`."""

        def is_candidate(other: dict[str, tuple[int, ...]]) -> bool:
            usual = [(1,), (len(self.times),)] if self.times is not None else [shape[:1] for shape in other.values()]
            return dict(layout).keys() <= other.keys() and all(shape in usual for shape in other.values())

        counts = self._seen | self.stored
        return sound_layout(counts, [layout, *(other for other in counts if is_candidate(dict(other)))])

    def rows(self, parts: Parts) -> Array:
        """The outputs side by side, in the order of the columns; `FailedRun` if their layout is faulty."""
        for name, values in parts.items():
            if name.startswith(TIME_COLUMN):
                self._check_time_column(name, values)
            elif name.startswith(REWRITTEN) and (values != self._hidden_parts.setdefault(name, values[0])).any():
                raise InputError(
                    f"the program writes {name.removeprefix(REWRITTEN)} in some runs only, and in the others a reader "
                    "takes the copy that came with files. Take the old output out of files."
                )
        if self.outputs is None and any(part.ndim > 2 for part in parts.values()):
            raise ModelError("the model returned a matrix. Return a number, a vector, or a dict of those.")
        if fault := self.fault(layout_of(parts)):
            raise FailedRun(fault)
        if self.outputs is None:
            self.learn({name: part.shape[1] for name, part in without_hidden(parts).items()})
        return np.concatenate([parts[name] for name in self._part_names], axis=1)

    def _check_time_column(self, name: str, times: Array) -> None:
        earlier = self._hidden_parts.setdefault(name, times[0].copy())
        length = times.shape[1]
        # A run that stopped early, perhaps between two steps, has failed; its other steps are still the same.
        shared = length if length == len(earlier) else min(length, len(earlier)) - 1
        differs = np.abs(times[:, :shared] - earlier[:shared]) > _TIME_TOLERANCE * np.ptp(earlier)
        if differs.any():
            run, step = np.argwhere(differs)[0]
            raise InputError(
                f"the time column of {name.removeprefix(TIME_COLUMN)} varies between runs: its row {step + 1} is at "
                f"{earlier[step]:.12g} in one and at {times[run, step]:.12g} in another. Name that column in the "
                "output, as in {'column': 'T', 'time': 'time'}, and give the model the times to interpolate at. "
                "If rows are meant to be matched as they come, set 'time' to false."
            )
        if length > len(earlier):
            self._hidden_parts[name] = times[0].copy()


def refuse_shared_names(outputs: Iterable[str], inputs: Sequence[str]) -> None:
    """An output cannot have the name of an input."""
    if shared := [name for name in outputs if name in inputs]:
        raise InputError(f"{listed(shared)} names both an input and an output of the model.")


class OutputsWithFormulas:
    """The outputs that a workflow sees: those of the `reader`, then those of the `formulas`, if any."""

    def __init__(self, reader: ReturnReader, formulas: Mapping[str, Formula]) -> None:
        self._reader = reader
        self._formulas = formulas
        self._outputs: Outputs | None = None
        if reader.declared_names:
            _check_names(formulas, [*reader.input_names, *reader.declared_names])

    @property
    def outputs(self) -> Outputs | None:
        """All the columns, once they are known."""
        own = self._reader.outputs
        if own is not None and self._outputs is None:
            self._outputs = _outputs_with(self._formulas, self._reader.input_names, own) if self._formulas else own
        return self._outputs

    @property
    def declared_names(self) -> list[str]:
        """The names of the outputs, if they are known yet."""
        own = self._reader.declared_names
        return [*own, *self._formulas] if own else []

    def check_choice(self, output: OutputChoice, scalar: bool) -> None:
        """Refuse a misspelt or missing `output`, as far as the outputs are known yet."""
        known = self.outputs
        names = self.declared_names
        times = self._reader.times
        if known is None and len(names) == 1 and times is not None:
            known = Outputs(tuple(series_columns(names[0], times)))
        if known is not None:
            (known.choose_one if scalar else known.choose)(output)
            return
        choices = listed_choices(output)
        if scalar:
            require_one(choices or names or [self._reader.default_name, *self._formulas])
        for choice in choices:
            if names and isinstance(choice, str) and choice not in names:
                one_of("output", series_of(choice) or choice, names)

    def completed(self, x: Array, values: Array) -> Array:
        """The `values` that the model gave at the rows `x`, and then those of the formulas."""
        if not self._formulas:
            return values
        assert self.outputs is not None
        return _values_with(self._formulas, self._reader.input_names, x, self.outputs, values)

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
    outputs = _outputs_with(formulas, names, runs.outputs)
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


def _outputs_with(formulas: Mapping[str, Formula], input_names: Sequence[str], own: Outputs) -> Outputs:
    """The columns `own`, and then those of the formulas. A formula that reads a series is a series too."""
    _check_names(formulas, [*input_names, *own.members])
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
