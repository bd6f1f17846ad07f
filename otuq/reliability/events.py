"""The failure event of a study: a threshold on one output, or a system of thresholds on several."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from otuq._base.errors import InputError
from otuq._base.formatting import exact
from otuq._base.validation import Array, Mask, finite, name_list, one_of, shown


@dataclass(frozen=True)
class Event:
    """Y ≥ `threshold` if `is_above`, else Y ≤ `threshold`."""

    threshold: float
    is_above: bool

    @classmethod
    def of(cls, above: float | None, below: float | None) -> Event:
        """The event that exactly one of `above` and `below` states."""
        if (above is None) == (below is None):
            raise InputError("give exactly one of above= (failure is Y ≥ s) and below= (failure is Y ≤ s).")
        return cls(finite("above", above), True) if below is None else cls(finite("below", below), False)

    @property
    def sign(self) -> float:
        """The derivative of the margin with respect to the output."""
        return -1.0 if self.is_above else 1.0

    def margin(self, y: Array) -> Array:
        """How far each output is from the event, which is a margin of 0 or less."""
        with np.errstate(over="ignore"):
            return np.asarray(self.sign * (y - self.threshold))

    def holds(self, y: Array) -> Mask:
        """Where the event happens. A failed run is False here: the caller must count those apart."""
        return y >= self.threshold if self.is_above else y <= self.threshold

    def describe(self, output: str) -> str:
        """The event as it is written: "S ≥ 0"."""
        return f"{output} {'≥' if self.is_above else '≤'} {exact(self.threshold)}"


class SystemEvent:
    """Failure modes, each an event on its own output. The system fails when all the modes of some cut set do.

    `system` is "series" (any mode), "parallel" (every mode), or the cut sets as lists of outputs. The first runs set
    the scale of each mode, so an instance serves one workflow call.
    """

    def __init__(self, modes: Mapping[str, Event], system: str | Sequence[Sequence[str]] = "series") -> None:
        self.modes = dict(modes)
        if not isinstance(system, str):
            self.cut_sets = [[one_of("output", name, modes) for name in name_list("a cut set", cut)] for cut in system]
        elif one_of("system", system, ("series", "parallel")) == "series":
            self.cut_sets = [[name] for name in modes]
        else:
            self.cut_sets = [list(modes)]
        if not (self.cut_sets and all(self.cut_sets)):
            raise InputError(f"a system needs one cut set at least, and an output in each; got {shown(system)}.")
        self._scales: Array | None = None

    def margin(self, y: Array) -> Array:
        """One margin for each row of outputs, whose last axis follows `modes`. It is NaN for a failed run."""
        margins = np.stack([event.margin(y[..., column]) for column, event in enumerate(self.modes.values())], axis=-1)
        finished = margins[np.isfinite(margins).all(axis=-1)]
        if self._scales is None and len(finished):
            # Scales change no outcome, but without them the output with the smallest unit would lead every search.
            sizes = np.abs(finished).mean(axis=0)
            self._scales = np.where(sizes > 0, sizes, 1.0)
        scaled = margins if self._scales is None else margins / self._scales
        columns = {name: column for column, name in enumerate(self.modes)}
        by_cut_set = [scaled[..., [columns[name] for name in cut]].max(axis=-1) for cut in self.cut_sets]
        return np.asarray(np.min(by_cut_set, axis=0))

    def describe(self) -> str:
        """The event as it is written: "A ≥ 1 or (B ≥ 2 and C ≤ 0)"."""
        parts = []
        for cut in self.cut_sets:
            text = " and ".join(self.modes[name].describe(name) for name in cut)
            parts.append(f"({text})" if len(cut) > 1 and len(self.cut_sets) > 1 else text)
        return " or ".join(parts)
