"""A system whose modes agree in their directions. Its margin is then monotone, and is bounded as one output is."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from otuq._base.errors import InputError, concerning
from otuq._base.threads import one_thread
from otuq._base.validation import listed, one_of, shown
from otuq.inputs.inputs import Inputs
from otuq.monotone.assumptions import Direction, HasDirections, MonotoneOrder
from otuq.monotone.cube import CubeRuns
from otuq.reliability.estimates import Estimate
from otuq.reliability.events import Event, SystemEvent
from otuq.reliability.kriged_limit_state import KrigedLimitState
from otuq.reliability.modes import FailureMode
from otuq.reliability.problem import Problem

StatedDirections: TypeAlias = Mapping[str, Direction | Mapping[str, int] | HasDirections] | HasDirections


def oriented_event(
    event: Event | SystemEvent, inputs: Inputs, directions: object, tolerance: float
) -> tuple[MonotoneOrder, float]:
    """The order of the runs, and the threshold: the event is that the oriented output is at most that."""
    if isinstance(event, Event):
        return MonotoneOrder(inputs, directions, int(event.sign)), event.sign * event.threshold
    if tolerance:
        raise InputError("tolerance is in the unit of one output, so a system takes none.")
    return SystemOrder(inputs, directions, event), 0.0


class SystemOrder(MonotoneOrder):
    """The order that the margin of a `system` follows. `modes` has that of each mode's own output, by name."""

    def __init__(self, inputs: Inputs, directions: Any, system: SystemEvent) -> None:
        self.modes = {}
        by_output = _by_output(directions, system)
        for name, (output, event) in system.modes.items():
            with concerning(f"for {shown(output)}"):
                self.modes[name] = MonotoneOrder(inputs, by_output[output], int(event.sign))
            if self.modes[name].slopes:
                raise InputError(
                    "limits on a slope are in the unit of one output, so a system takes only +1, -1 and 0."
                )
        of_margin = {}
        for name in inputs.random_names:
            signs = {
                mode: order.signs[order.names.index(name)] for mode, order in self.modes.items() if name in order.names
            }
            if len(set(signs.values())) > 1:
                towards, away = (listed([mode for mode in signs if signs[mode] == sign]) for sign in (-1, 1))
                raise InputError(
                    f"a rise of {shown(name)} leads towards the failure of {towards} and away from that of {away}, so "
                    "the system is not monotone. Bound each mode by itself, or use failure_probability()."
                )
            of_margin[name] = next(iter(signs.values()), 0)
        super().__init__(inputs, of_margin, 1)
        self.system = system
        self._outputs = {system.modes[name][0]: order for name, order in self.modes.items()}

    def of_mode(self, name: str) -> MonotoneOrder:
        return self.modes[name]

    def posterior_probability(self, tail: float) -> float | None:
        chances = [order.posterior_probability(tail) for order in self._outputs.values() if order._estimated]
        return None if not chances or None in chances else max(1 - sum(1 - (each or 0) for each in chances), 0)

    def in_words(self, output: str, tolerance: float, tail: float) -> str:
        return " ".join(order.in_words(name, tolerance, tail) for name, order in self._outputs.items())

    def warnings(self, output: str) -> list[str]:
        return list(dict.fromkeys(note for name, order in self._outputs.items() for note in order.warnings(name)))


def _by_output(directions: Any, system: SystemEvent) -> Mapping[str, Any]:
    """The directions of each output. One set serves them all, if the thresholds are all on one side."""
    values = directions.values() if isinstance(directions, Mapping) else []
    if any(isinstance(each, Mapping | HasDirections) for each in values):
        for name in directions:
            one_of("output in directions", name, system.outputs)
        if missing := [output for output in system.outputs if output not in directions]:
            raise InputError(f"directions lacks the output {listed(missing)}.")
        return dict(directions)
    if len({event.is_above for _, event in system.modes.values()}) > 1 and len(system.outputs) > 1:
        example = ", ".join(f"{shown(output)}: {{...}}" for output in system.outputs)
        raise InputError(
            "some outputs fail above their thresholds and some below, so they cannot share their directions. Give "
            f"those of each: directions={{{example}}}."
        )
    return dict.fromkeys(system.outputs, directions)


def bounded_modes(
    checked: CubeRuns, system_high: float, bounds_of: Callable[[CubeRuns, float], tuple[float, float]]
) -> dict[str, FailureMode] | None:
    """The modes of a system, from its runs alone. `bounds_of` gives an interval from a table and its threshold.

    The runs were chosen for the system, and leave wide intervals on the modes. A kriging gives the estimates in them.
    """
    system, inputs = checked.order.system, checked.order.inputs
    if system is None or not checked.is_finished.any():
        return None
    table = checked.table()
    problem = Problem(None, inputs, system, inputs.standard_space("rosenblatt"), None)
    margins = system.mode_margins(table.select(system.outputs).y_table)
    with one_thread():
        kriged = KrigedLimitState.of_runs(problem, problem.standard(checked.x), margins, 0.95, checked.seed)
        shares = np.full(len(system.names), np.nan) if kriged is None else kriged.shares()
    modes = {}
    for mode, (name, (output, event)) in enumerate(system.modes.items()):
        threshold = event.sign * event.threshold
        options = {"runs": None, "budget": None, "batch": 1, "tolerance": 0.0, "audit": None, "progress": False}
        runs = CubeRuns(
            table, checked.order.of_mode(name), threshold=threshold, output=output, seed=checked.seed, **options
        )
        with runs.running():
            low, high = bounds_of(runs, threshold)
            own = None if kriged is None else kriged.mode_estimate(mode)
        if [mode] in system.cut_sets:
            high = min(high, system_high)
        estimate = Estimate(math.nan if own is None else min(max(own.probability, low), high), low, high, math.inf)
        modes[name] = FailureMode.of(system.describe_mode(name), estimate, float(shares[mode]))
    return modes
