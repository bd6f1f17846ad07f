"""The failure event of a study: a threshold on one output, or a system of thresholds on several."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

from otuq._base.errors import InputError
from otuq._base.formatting import exact
from otuq._base.limits import SYSTEM_CUT_SETS, SYSTEM_MODES
from otuq._base.validation import Array, Mask, finite, listed, name_list, one_of, shown
from otuq.runs.outputs import OutputChoice

Thresholds: TypeAlias = float | Mapping[str, float] | None
System: TypeAlias = str | Sequence[Sequence[str]]
CutSets: TypeAlias = Sequence[Collection[int]]
_Values = TypeVar("_Values", Array, Mask)


@dataclass(frozen=True)
class Event:
    """Y ≥ `threshold` if `is_above`, else Y ≤ `threshold`."""

    threshold: float
    is_above: bool

    @property
    def sign(self) -> float:
        """The derivative of the margin with respect to the output."""
        return -1.0 if self.is_above else 1.0

    def margin(self, y: Array) -> Array:
        """How far each output is from the event, which is a margin of 0 or less."""
        with np.errstate(over="ignore"):
            return np.asarray(self.sign * (y - self.threshold))

    def output_at(self, margin: Any) -> Any:
        """The inverse of `margin`."""
        return self.threshold + self.sign * margin

    def holds(self, y: Array) -> Mask:
        """Where the event happens. A failed run is False here: the caller must count those apart."""
        return y >= self.threshold if self.is_above else y <= self.threshold

    def describe(self, output: str) -> str:
        """The event as it is written: "S ≥ 0"."""
        return f"{output} {'≥' if self.is_above else '≤'} {exact(self.threshold)}"


class SystemEvent:
    """Failure modes, each an event on one output. The system fails when all the modes of some cut set do.

    `modes` has the output and the event of each, by name. `outputs` lists each output once. `cut_sets` has positions
    in `modes`. The first runs set the `scales`, so an instance serves one workflow call.
    """

    def __init__(self, modes: Mapping[str, tuple[str, Event]], system: System = "series") -> None:
        self.modes = dict(modes)
        self.names = list(modes)
        self.outputs = list(dict.fromkeys(output for output, _ in modes.values()))
        self.cut_sets = _stated_cut_sets(self.names, system)
        self.scales: Array | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SystemEvent) and (self.modes, self.cut_sets) == (other.modes, other.cut_sets)

    def mode_margins(self, y: Array) -> Array:
        """The margin of each mode, from rows whose last axis follows `outputs`."""
        if y.shape[-1] > len(self.outputs):
            raise InputError("each mode of a system needs one number, and one of these outputs is a series.")
        # Until a run has finished, there is a single column of NaN.
        y = np.broadcast_to(y, (*y.shape[:-1], len(self.outputs)))
        return np.stack([event.margin(y[..., self.outputs.index(name)]) for name, event in self.modes.values()], -1)

    def margin(self, mode_margins: Array, cut_sets: CutSets | None = None) -> Array:
        """The margin of the system, or of only these cut sets."""
        if self.scales is None:
            finished = mode_margins[np.isfinite(mode_margins).all(axis=-1)]
            if len(finished):
                # Scales change no outcome, but without them the output with the smallest unit would lead every search.
                sizes = np.abs(finished).mean(axis=0)
                self.scales = np.where(sizes > 0, sizes, 1.0)
        return combined(mode_margins / (1 if self.scales is None else self.scales), cut_sets or self.cut_sets)

    def describe_mode(self, name: str) -> str:
        """The event of one mode, as it is written."""
        output, event = self.modes[name]
        return event.describe(output)

    def describe(self, output: str = "") -> str:
        """The event as it is written: "A ≥ 1 or (B ≥ 2 and C ≤ 0)"."""
        parts = []
        for cut in self.cut_sets:
            text = " and ".join(self.describe_mode(self.names[mode]) for mode in cut)
            parts.append(f"({text})" if len(cut) > 1 and len(self.cut_sets) > 1 else text)
        return " or ".join(parts)


def combined(values: _Values, cut_sets: CutSets) -> _Values:
    """The least over the cut sets of the greatest over their modes, which are the last axis of `values`.

    It is at most 0 exactly where the system fails, whatever the positive scale of each mode.
    """
    return cast("_Values", np.min([values[..., list(cut)].max(axis=-1) for cut in cut_sets], axis=0))


def stated_event(above: Thresholds, below: Thresholds, system: System, output: OutputChoice) -> Event | SystemEvent:
    """The event that the keywords of a workflow state."""
    sides = {side: value for side, value in (("above", above), ("below", below)) if value is not None}
    if not any(isinstance(value, Mapping) for value in sides.values()):
        if not (isinstance(system, str) and system == "series"):
            raise InputError("system= needs a threshold for each output, as in above={'A': 1, 'B': 2}.")
        if len(sides) != 1:
            raise InputError(
                "give exactly one of above= (failure is Y ≥ s) and below= (failure is Y ≤ s). For several "
                "thresholds, name their outputs, as in above={'y': 2}, below={'y': 1}."
            )
        ((side, threshold),) = sides.items()
        return Event(finite(side, threshold), side == "above")

    if output is not None:
        raise InputError("the thresholds name their outputs, so leave output= out.")
    stated = []
    for side, thresholds in sides.items():
        if not isinstance(thresholds, Mapping):
            raise InputError(f"in a system every threshold names its output. Write {side}={{'name': threshold}}.")
        for name in name_list(side, list(thresholds)):
            stated.append((name, side, Event(finite(f"{side}[{shown(name)}]", thresholds[name]), side == "above")))
    if not stated:
        raise InputError("there is no threshold. Give one for each output, as in above={'A': 1, 'B': 2}.")
    if len(stated) > SYSTEM_MODES:
        raise InputError(f"{len(stated):,} thresholds are past the limit of {SYSTEM_MODES} modes in a system.")
    outputs = [name for name, _, _ in stated]
    modes = {name if outputs.count(name) == 1 else f"{name} {side}": (name, event) for name, side, event in stated}
    event = SystemEvent(modes, system)
    _refuse_swapped_limits(event)
    return event


def _refuse_swapped_limits(system: SystemEvent) -> None:
    """Refuse two thresholds of one output that leave no value between them, or none outside."""
    for output in system.outputs:
        pair = [mode for mode, (name, _) in enumerate(system.modes.values()) if name == output]
        if len(pair) == 2:
            above, below = (system.modes[system.names[mode]][1].threshold for mode in pair)
            first, second = (system.describe_mode(system.names[mode]) for mode in pair)
            if above <= below and all([mode] in system.cut_sets for mode in pair):
                raise InputError(
                    f"{first} or {second} is always true. For a value between them, set system='parallel'."
                )
            if above > below and any(set(pair) <= set(cut) for cut in system.cut_sets):
                raise InputError(f"{first} and {second} is never true. Swap them, or put them in series.")


def _stated_cut_sets(names: list[str], system: System) -> list[list[int]]:
    """The cut sets as positions in `names`, without those that hold another."""
    if isinstance(system, str):
        is_series = one_of("system", system, ("series", "parallel")) == "series"
        system = [[name] for name in names] if is_series else [names]
    is_nested = isinstance(system, list | tuple) and all(isinstance(cut, list | tuple) and cut for cut in system)
    if not (is_nested and system):
        raise InputError(
            "system must be 'series', 'parallel', or one cut set at least, each a list of the modes that must fail "
            f"together, as in [['A'], ['B', 'C']]; got {shown(system)}."
        )
    if len(system) > SYSTEM_CUT_SETS:
        raise InputError(f"{len(system):,} cut sets are past the limit of {SYSTEM_CUT_SETS}.")
    cuts = [frozenset(names.index(one_of("mode", name, names)) for name in cut) for cut in system]
    if unused := [name for mode, name in enumerate(names) if not any(mode in cut for cut in cuts)]:
        raise InputError(f"no cut set has {listed(unused)}. Put it in one, or remove its threshold.")
    return minimal(cuts)


def minimal(cut_sets: CutSets) -> list[list[int]]:
    """The same system, without the cut sets that hold another."""
    cuts = dict.fromkeys(map(frozenset, cut_sets))
    return [sorted(cut) for cut in cuts if not any(other < cut for other in cuts)]
