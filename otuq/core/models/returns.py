"""Putting what a model returns into rows of numbers, with the same columns for every run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from otuq.core.checks import Array, listed, name_list, one_of, shown
from otuq.core.errors import InputError, ModelError
from otuq.core.models.adapters import Adapter
from otuq.core.models.hidden import HiddenParts, without_hidden
from otuq.core.models.outcomes import UNNAMED, FailedRun, Parts
from otuq.core.outputs import OutputChoice, Outputs, series_columns


class ReturnReader:
    """Learns the outputs from the first finished run, and holds every later run to them."""

    def __init__(self, input_names: list[str], output_names: Sequence[str] | None, times: Array | None) -> None:
        self._input_names, self._output_names, self._times = input_names, output_names, times
        self._widths: dict[str, int] = {}
        self._hidden = HiddenParts()
        self.outputs: Outputs | None = None

    @classmethod
    def of(
        cls, adapter: Adapter, input_names: list[str], output_names: Sequence[str] | None, times: Array | None
    ) -> ReturnReader:
        """With what the model says of itself, where the user has not."""
        reader = cls(input_names, output_names or adapter.output_names, adapter.times if times is None else times)
        if adapter.gives_numbers:
            reader._learn(dict.fromkeys(adapter.output_names or [UNNAMED], 1))
        return reader

    @property
    def labels(self) -> dict[str, Any]:
        """What it takes, beside the runs themselves, to name their columns."""
        times = None if self._times is None else self._times.tolist()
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
        if known is None and len(names) == 1 and self._times is not None:
            known = Outputs(tuple(series_columns(names[0], self._times)))
        if known is not None:
            (known.choose_one if scalar else known.choose)(output)
        elif names and isinstance(output, str) and output not in names:
            one_of("output", output.partition("[")[0], names)
        elif names and scalar and output is None:
            Outputs(tuple(names)).choose_one(None)

    def rows(self, parts: Parts) -> Array:
        """The outputs side by side, in the order of the columns."""
        self._hidden.check(parts)
        parts = without_hidden(parts)
        if any(part.ndim > 2 for part in parts.values()):
            if self.outputs is not None:
                raise FailedRun("returned a matrix")
            raise ModelError("the model returned a matrix. Return a number, a vector, or a dict of those.")
        widths = {name: part.shape[1] for name, part in parts.items()}
        if self.outputs is None:
            if self._times is not None and any(1 < width < len(self._times) for width in widths.values()):
                raise FailedRun(f"returned {_layout(widths)}, where times has {len(self._times)}")
            self._learn(widths)
        if widths != self._widths:
            raise FailedRun(f"returned {_layout(widths)}, where earlier runs returned {_layout(self._widths)}")
        return np.hstack([parts[name] for name in self._widths])

    def _learn(self, widths: dict[str, int]) -> None:
        self.outputs, self._widths = Outputs(tuple(self._column_names(widths))), widths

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
        if self._times is not None and {width for width in widths.values() if width > 1} != {len(self._times)}:
            raise InputError(f"times has {len(self._times)} values, but the model returns {_layout(widths)}.")
        if shared := [name for name in widths if name in self._input_names]:
            raise InputError(f"{listed(shared)} names both an input and an output of the model.")
        columns: list[str] = []
        for name, width in widths.items():
            columns += (
                [name] if width == 1 else series_columns(name, range(width) if self._times is None else self._times)
            )
        return name_list("the outputs of the model", columns)


def _layout(widths: Mapping[str, int]) -> str:
    return ", ".join(f"{width} value(s)" + (f" for {shown(name)}" if name else "") for name, width in widths.items())
