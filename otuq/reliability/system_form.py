"""FORM and SORM for a system: each mode is analysed alone, on shared runs, and their tangent planes are combined.

The planes touch each mode at its own design point. Modes that must fail together may do so far from those points, so
one run at the corner of their planes checks that the limit states still pass near it.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import partial
from operator import attrgetter
from typing import Any, TypeAlias, TypeVar

import numpy as np

from otuq._base.errors import ConvergenceError
from otuq._base.formatting import number
from otuq._base.validation import Array, listed, shown
from otuq.inputs.inputs import Inputs
from otuq.inputs.transforms import StandardSpace
from otuq.models.model import Model, ModelLike, as_model
from otuq.models.shared import SharedModel, share_runs
from otuq.reliability.design_point import DesignPoints
from otuq.reliability.events import SystemEvent
from otuq.reliability.form_result import FirstOrder, FormAnalysis
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.reliability.modes import FailureMode
from otuq.reliability.solvers import NearestPoint
from otuq.reliability.spherical import length, reliability_index, unit
from otuq.reliability.tangent_planes import TangentPlanes

_Result = TypeVar("_Result", bound=FirstOrder)
# For each mode its result, or its probability if that is 0 or 1.
_Results: TypeAlias = Mapping[str, FirstOrder | float]

_OFF = 1.25  # a warning comes if the check at the corners changes the probability by this factor; a choice
# The fields of a result that are probabilities, the first two of which are the same.
_FORMULAS = ("probability", "breitung", "hohenbichler", "tvedt", "form_probability")


def analyse_system(
    model: ModelLike,
    inputs: Inputs,
    system: SystemEvent,
    space: StandardSpace,
    analyse: Callable[[Model, str], _Result],
    *,
    check: bool,
    earlier_calls: int = 0,
) -> _Result:
    """The result on a system, given a function that will `analyse` one of its modes, by name, on a model."""
    model = as_model(model)
    with share_runs(model, inputs, seed=0) as shared:
        try:
            with open_limit_state(shared, inputs, system, space, output=None, seed=0, progress=False) as limit_state:
                # Every search needs this run, and it shows a misspelt output before the others are paid for.
                limit_state.margin(np.zeros(limit_state.dimension))
                results = {name: _analysed(shared, system, name, analyse) for name in system.names}
                result = _combined(limit_state, system, results, check)
        except (Exception, KeyboardInterrupt) as stop:
            if shared.known:
                vars(stop)["runs"] = shared.runs()
            raise
        source = shared.source
        calls = earlier_calls + source.calls
        result = dataclasses.replace(result, runs=shared.runs(), calls=calls, new_calls=source.new_calls)
    # The shared model makes no run after its block, and a plot or `.ot` may ask for some.
    for each in (result, *results.values()):
        if isinstance(each, FirstOrder):
            each._problem.model = model
    return result


def _analysed(
    shared: SharedModel, system: SystemEvent, name: str, analyse: Callable[[Model, str], _Result]
) -> _Result | float:
    """The result on one mode; or its probability, 0 or 1, if no run has crossed its threshold."""
    try:
        return analyse(shared, name)
    except ConvergenceError as stop:
        output, event = system.modes[name]
        runs = shared.runs().select(output)
        outcomes = np.unique(event.holds(runs.y[~runs.failed]))
        if len(outcomes) == 1 and not runs.failed[0]:
            return float(outcomes[0])
        stop.args = (f"for the mode {shown(name)}, {stop}",)
        raise


def _combined(
    limit_state: LimitState, system: SystemEvent, results: Mapping[str, _Result | float], check: bool
) -> _Result:
    found = {name: each for name, each in results.items() if not isinstance(each, float)}
    if not found:
        raise ConvergenceError(
            f"no run has crossed a threshold of {limit_state.written}, though probes went out to 8 standard "
            "deviations. The event may be impossible, or certain. Use failure_probability()."
        )
    planes = _tangent_planes(limit_state, results)
    cut_sets = system.cut_sets

    # SORM's planes are moved to its probabilities, if it has one for every mode.
    equivalent = _moved(planes, results, attrgetter("probability")) or planes
    low, high = equivalent.bounds(cut_sets)
    p = min(max(equivalent.probability(cut_sets), low), high)
    modes = {}
    for mode, (name, each) in enumerate(results.items()):
        with_system = equivalent.probability([{*cut, mode} for cut in cut_sets])
        modes[name] = _mode(system.describe_mode(name), each, min(with_system / p, 1) if p else math.nan)
    leading = found[max(found, key=lambda name: (np.nan_to_num(modes[name].share), found[name].beta))]

    notes = _mode_notes(system, results) + _disjoint_notes(system, planes)
    at_ends = [_moved(planes, results, partial(_interval_end, end=end)) for end in (0, 1)]
    ends = [p, *(each.probability(cut_sets) for each in at_ends if each)]
    if check:
        ends.append(_checked_at_corners(limit_state, planes, results, p, notes))

    system.scales = np.nan_to_num(_slopes(results), nan=1.0)
    search = _design_points(planes, system, results) or leading._analysis.search
    positions = {name: system.names.index(name) for name in found}
    analysis = FormAnalysis.of(limit_state, search, None)
    analysis.plot.mode_planes = {name: (planes.normals[mode], planes.betas[mode]) for name, mode in positions.items()}
    fields = analysis.fields(limit_state)
    for formula in (name for name in _FORMULAS if hasattr(leading, name)):
        moved = _moved(planes, results, attrgetter(formula))
        is_main = formula in _FORMULAS[:2]
        fields[formula] = moved and (p if is_main else moved.probability(cut_sets))
    correlations = np.clip(planes.normals @ planes.normals.T, -1, 1)
    fields |= {
        "beta": limit_state.law.distance(reliability_index(p)),
        "interval": (min(ends), max(ends)) if all(at_ends) else None,
        "search_calls": sum(each.search_calls for each in found.values()),
        "modes": modes,
        "correlations": {a: {b: float(correlations[i, j]) for b, j in positions.items()} for a, i in positions.items()},
        "bounds": (low, high),
        "warnings": tuple(notes),
    }
    return dataclasses.replace(leading, **fields)


def _moved(planes: TangentPlanes, results: _Results, value_of: Callable[[Any], Any]) -> TangentPlanes | None:
    """The planes, each moved to a probability that its result gives; None if one gives none."""
    values = [each if isinstance(each, float) else value_of(each) for each in results.values()]
    return None if None in values else planes.moved_to(values)


def _interval_end(result: FirstOrder, end: int) -> float | None:
    return None if result.interval is None else result.interval[end]


def _slopes(results: _Results) -> Array:
    return np.array([math.nan if isinstance(each, float) else each._analysis.slope for each in results.values()])


def _disjoint_notes(system: SystemEvent, planes: TangentPlanes) -> list[str]:
    return [
        f"the tangent planes of {listed([system.names[mode] for mode in cut])} never fail together, though curved "
        "limit states may. Use failure_probability()."
        for cut in system.cut_sets
        if np.isfinite(planes.betas[cut]).all() and planes.design_point(cut) is None
    ]


def _tangent_planes(limit_state: LimitState, results: _Results) -> TangentPlanes:
    normals, betas = np.zeros((len(results), limit_state.dimension)), np.empty(len(results))
    for mode, each in enumerate(results.values()):
        if isinstance(each, float):
            betas[mode] = -math.inf if each else math.inf
        else:
            search = each._analysis.search
            normals[mode] = -search.nearest.normal if search.origin_fails else search.nearest.normal
            betas[mode] = search.beta
    return TangentPlanes(normals, betas, limit_state.law)


def _mode(event: str, result: FirstOrder | float, share: float) -> FailureMode:
    if isinstance(result, float):
        return FailureMode(
            event=event, probability=result, interval=None, share=share, beta=-math.inf if result else math.inf
        )
    return FailureMode(
        event=event,
        probability=math.nan if result.probability is None else result.probability,
        interval=result.interval,
        share=share,
        beta=result.beta,
        design_point=result.design_point,
        result=result,
    )


def _design_points(planes: TangentPlanes, system: SystemEvent, results: _Results) -> DesignPoints | None:
    """Those of each mode that is a cut set, and the corners of the other cut sets. None if the origin fails."""
    searches = [None if isinstance(each, float) else each._analysis.search for each in results.values()]
    points: list[NearestPoint] = []
    for cut in system.cut_sets:
        corner = planes.design_point(cut)
        if corner is None:
            continue
        if not corner.any():
            return None
        own = searches[min(cut)] if len(cut) == 1 else None
        found = own.points if own else [NearestPoint(corner, unit(corner), solver="tangent planes", is_corner=True)]
        # The system's margin is in standard deviations.
        points += [dataclasses.replace(each, slope=1.0) for each in found]
    return DesignPoints.joined([each for each in searches if each], points) if points else None


def _mode_notes(system: SystemEvent, results: _Results) -> list[str]:
    """The warnings on the modes. One that several have is given once."""
    names_by_note: dict[str, list[str]] = {}
    for name, each in results.items():
        if isinstance(each, float):
            notes: tuple[str, ...] = (
                "no run has crossed the threshold, out to 8 standard deviations, so the mode counts as "
                f"{'certain' if each else 'impossible'}.",
            )
        else:
            notes = each.warnings
        for note in notes:
            names_by_note.setdefault(note, []).append(system.describe_mode(name))
    return [f"for {', and for '.join(names)}: {note}" for note, names in names_by_note.items()]


def _checked_at_corners(
    limit_state: LimitState,
    planes: TangentPlanes,
    results: _Results,
    p: float,
    notes: list[str],
) -> float:
    """The probability with the planes of each cut set moved to where a run at its corner puts the limit states."""
    slopes = _slopes(results)
    before = after = 0.0
    for cut in limit_state.cut_sets:
        own = moved = planes.probability([cut])
        corner = planes.design_point(cut) if len(cut) > 1 else None
        if corner is not None and own and length(corner):
            with np.errstate(invalid="ignore"):
                betas = planes.normals @ corner + limit_state.modes_at(corner[None])[0] / slopes
            moved = dataclasses.replace(planes, betas=np.where(np.isfinite(betas), betas, planes.betas)).probability(
                [cut]
            )
        before += own
        after += moved
    checked = min(p * after / before, 1.0) if before else p
    if not p / _OFF <= checked <= p * _OFF:
        notes.append(
            f"the tangent planes give {number(p, 2)}, but a run where the modes fail together suggests about "
            f"{number(checked, 2)}: their limit states are far from flat. Use failure_probability()."
        )
    return checked
