"""FORM: the probability beyond the tangent plane at the design point, with the checks that say when to trust it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from otuq._base.errors import InputError, concerning
from otuq._base.formatting import number
from otuq._base.validation import Array, flag, fraction, listed, one_of
from otuq.inputs.inputs import Inputs
from otuq.inputs.transforms import StandardSpace, Transform
from otuq.models.model import ModelLike
from otuq.reliability.approximation import DesignPoint, FirstOrder, Geometry, standard_space_for
from otuq.reliability.design_point import Findings, find_design_points
from otuq.reliability.events import Event
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.reliability.limit_state_plot import Scene
from otuq.reliability.line_sampling import follow_lines
from otuq.reliability.solvers import Located
from otuq.reliability.spherical import unit
from otuq.runs.outputs import OutputChoice

# An approximation is reported as off past the first factor if the check is sure of it, and past the second anyway.
_OFF, _FAR_OFF = 1.25, 1.4
_INCONCLUSIVE = 3.0
_SAMPLE = "Use importance_sampling() or failure_probability()."
_NOTABLE_SHARE = 0.05
_NOTABLE_NOISE = 1e-3


def form(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: float | None = None,
    below: float | None = None,
    start: Mapping[str, float] | ArrayLike | None = None,
    transform: Transform = "auto",
    order: Sequence[str] | None = None,
    check: bool = True,
    confidence: float = 0.95,
    output: OutputChoice = None,
    progress: bool = True,
) -> FirstOrder:
    """P ≈ E(-β), where β is the distance from the origin of standard space to the limit state (Hasofer and Lind, 1974).

    E is the normal CDF, or Student's under that copula. The search starts at the medians, or at the input values of
    `start`. `check` then tests for a minimum, looks for other design points and measures how flat the limit state
    is, and warns of what it finds. A search that does not converge raises `ConvergenceError`.

    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=7, sd=0.6), "S": uq.laws.normal(mean=4, sd=0.8)})
    >>> result = uq.form("R - S", inputs, below=0)
    >>> round(result.beta, 6), round(result.design_point["R"], 6), round(result.importance["S"], 6)
    (3.0, 5.92, 0.64)
    """
    event, check, confidence = Event.of(above, below), flag("check", check), fraction("confidence", confidence)
    space = standard_space_for(inputs, event, transform, order, None)
    first = starting_point(inputs, space, start)
    with open_limit_state(model, inputs, event, space, output=output, seed=0, progress=progress) as limit_state:
        geometry = survey_geometry(limit_state, Scene.of(model, limit_state, output), first, check, confidence)
        fields = first_order_fields(limit_state, geometry)
        notes = geometry_notes(limit_state, geometry, "FORM", fields["probability"])
    return FirstOrder(method="FORM", warnings=tuple(notes), **fields).announced()


def starting_point(inputs: Inputs, space: StandardSpace, start: Any) -> Array | None:
    """`start` in standard space. Inputs that a dict leaves out start at their medians."""
    if start is None:
        return None
    with concerning("start"):
        if isinstance(start, Mapping):
            given = {one_of("input", name, inputs.names): value for name, value in start.items()}
            start = {name: law.median() for name, law in inputs.laws.items()} | given
        point = space.to_standard(start)
        if point.ndim != 1 or not np.isfinite(point).all():
            raise InputError("it must be one point, strictly inside the range of every input.")
    return point


def survey_geometry(
    limit_state: LimitState, scene: Scene, start: Array | None, check: bool, confidence: float
) -> Geometry:
    """Find the design points and, with `check`, follow lines across the nearest."""
    findings, lines = find_design_points(limit_state, start, check), None
    if check:
        with limit_state.mirrored(findings.origin_fails):
            lines = follow_lines(limit_state, findings.points[0], findings.noise, confidence)
    scene = scene.showing(*limit_state.visited(), None if lines is None else lines.crossings)
    return Geometry(
        findings, lines, limit_state.law, limit_state.event, tuple(limit_state.space.order), limit_state.subject, scene
    )


def first_order_fields(limit_state: LimitState, geometry: Geometry, earlier_calls: int = 0) -> dict[str, Any]:
    """The fields of a `FirstOrder`, but for its method and its warnings."""
    findings = geometry.findings
    points = tuple(_described(limit_state, found, findings.origin_fails) for found in findings.points)
    return {
        **vars(points[0]),
        "interval": spanned(geometry, points[0].probability),
        "design_points": points,
        "event": limit_state.written,
        "transform": limit_state.space.kind,
        "solver": findings.points[0].solver,
        "search_calls": findings.search_calls,
        "runs": limit_state.runs(),
        "calls": earlier_calls + limit_state.calls,
        "new_calls": limit_state.runner.new_calls,
        "_geometry": geometry,
        "_units": limit_state.inputs.units,
    }


def _described(limit_state: LimitState, found: Located, origin_fails: bool) -> DesignPoint:
    beta, names = -found.distance if origin_fails else found.distance, limit_state.space.names
    return DesignPoint(
        beta,
        float(limit_state.law.tail(beta)),
        limit_state.named(found.point),
        dict(zip(names, (found.point + 0.0).tolist(), strict=True)),
        dict(zip(names, (unit(_own_scores(limit_state, found)) ** 2).tolist(), strict=True)),
    )


def _own_scores(limit_state: LimitState, found: Located) -> Array:
    """How far each input is from its own median. Unlike standard space, this favours no order of dependent inputs."""
    if not limit_state.inputs.groups:
        return found.normal
    return limit_state.space.marginal_scores(max(found.distance, 1e-3) * found.normal)


def _beyond(geometry: Geometry) -> tuple[float, float]:
    """The probability beyond the plane of the nearest design point, and beyond those of the others."""
    nearest, *others = (float(geometry.law.tail(found.distance)) for found in geometry.findings.points)
    return nearest, sum(others)


def _as_failure(geometry: Geometry, beyond: float) -> float:
    beyond = min(beyond, 1.0)
    return 1 - beyond if geometry.findings.origin_fails else beyond


def spanned(geometry: Geometry, approximation: float | None) -> tuple[float, float] | None:
    """The range that holds the approximation and what the checks suggest."""
    if geometry.lines is None:
        return None
    (nearest, others), lines = _beyond(geometry), geometry.lines
    most = nearest * lines.high + others * max(lines.high, 1) if geometry.findings.is_complete else 1.0
    ends = [_as_failure(geometry, nearest * lines.low), _as_failure(geometry, 1.0 if math.isnan(most) else most)]
    ends += [] if approximation is None else [approximation]
    return min(ends), max(ends)


def search_notes(findings: Findings) -> list[str]:
    """The warnings that hold for whatever is built on these design points."""
    if findings.is_complete:
        return []
    return [
        f"the search stopped at {len(findings.points)} design points, and there are more: the probability may be far "
        "too low. Use failure_probability()."
    ]


def reuse_notes(form: FirstOrder | None, limit_state: LimitState) -> list[str]:
    """The warning that an earlier search says less about this model than a new one would."""
    if form is None:
        return []
    if form._geometry.subject != limit_state.subject:
        cause = "on another model or output, and its checks say nothing of this one"
    elif form._geometry.lines is None:
        cause = "made with check=False"
    else:
        return []
    return [f"form= is a search {cause}: a failure region away from its design points would be missed."]


def geometry_notes(limit_state: LimitState, geometry: Geometry, method: str, approximation: float | None) -> list[str]:
    """Every reason why a plane or a paraboloid at the nearest design point may give a wrong probability."""
    findings, space, (nearest, others) = geometry.findings, limit_state.space, _beyond(geometry)
    notes = limit_state.runner.warnings + limit_state.runner.tail_warnings + search_notes(findings)
    if others > _NOTABLE_SHARE * nearest:
        distances = ", ".join(f"{found.distance:.3g}" for found in findings.points[:8])
        notes.append(
            f"there are {len(findings.points)} design points, at distances {distances}, and {method} counts the "
            f"nearest alone. Their tangent planes together give {number(_as_failure(geometry, nearest + others), 2)} "
            f"if they do not overlap. {_SAMPLE}"
        )
    if findings.points[0].is_corner:
        notes.append(
            "the design point is at a corner of the limit state, which has no tangent plane there: the probability is "
            f"probably too high. {_SAMPLE}"
        )
    if findings.is_saddle:
        notes.append("the point found is not a minimum of the distance. Try another start=, or failure_probability().")
    if findings.noise > _NOTABLE_NOISE:
        notes.append(
            f"the output is noisy or rounded, by as much as a move of {findings.noise:.2g} standard deviations: β is "
            f"no better than that, and the design point and {method}'s probability less so. Use failure_probability()."
        )
    if space.depends_on_order:
        notes.append(
            f"under this copula {method}'s answer depends on the order of Rosenblatt's transform, here "
            f"{listed(space.order)}; the true probability does not. Compare with another order=, or use "
            "importance_sampling()."
        )
    return notes + _misfit(geometry, method, approximation)


def _misfit(geometry: Geometry, method: str, approximation: float | None) -> list[str]:
    lines, nearest = geometry.lines, _beyond(geometry)[0]
    if lines is None or approximation is None:
        return []
    checked, *ends = (_as_failure(geometry, nearest * factor) for factor in (lines.factor, lines.low, lines.high))
    limit = _FAR_OFF if min(ends) <= approximation <= max(ends) else _OFF
    if math.isnan(checked) or approximation / limit <= checked <= approximation * limit:
        doubt = f"the limit state is too uneven for its check to confirm {method}, which may be far off. {_SAMPLE}"
        return [] if max(ends) < _INCONCLUSIVE * min(ends) else [doubt]
    rough = f"about {number(checked, 2)}" if checked > approximation / 20 else "far less"
    return [
        f"{method} gives {number(approximation, 2)}, but a check along a few lines gives {rough}: the limit state is "
        f"far from {'flat' if method == 'FORM' else 'a paraboloid'}, or failure stops just beyond it. {_SAMPLE}"
    ]
