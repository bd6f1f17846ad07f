"""SORM: the probability beyond the paraboloid that fits the limit state at the design point.

The formulas are those of `ot.SORMResult`, given that paraboloid in place of the model: it then meets no gradient that
is NaN, which would end the interpreter.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import openturns as ot
from numpy.typing import ArrayLike
from scipy import special

from otuq._base.errors import ConvergenceError, InputError
from otuq._base.formatting import MISSING, Grid, number
from otuq._base.limits import check_size
from otuq._base.openturns_bridge import OPENTURNS_ERRORS, openturns_refusal, quiet_log
from otuq._base.validation import Array, flag, fraction
from otuq.inputs.inputs import Inputs
from otuq.inputs.transforms import Transform
from otuq.models.model import ModelLike
from otuq.reliability.approximation import FirstOrder, Geometry, standard_space_for
from otuq.reliability.bridge import quadric_event
from otuq.reliability.curvature import bending
from otuq.reliability.events import Event
from otuq.reliability.form import (
    first_order_fields,
    geometry_notes,
    reuse_notes,
    spanned,
    starting_point,
    survey_geometry,
)
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.reliability.limit_state_plot import Scene
from otuq.reliability.slopes import Slopes
from otuq.runs.outputs import OutputChoice

FORMULAS = ("Breitung", "Hohenbichler", "Tvedt")
# Nearer to 0 than this, a factor 1 + βκ is lost in the error of the curvature.
_LEAST_FACTOR = 0.01


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SecondOrder(FirstOrder):
    """`probability` is Breitung's. A formula that does not apply is None, and `reasons` says why, by its name.

    `curvatures` are the n - 1 principal ones, in increasing order; a positive one bends away from the origin.
    """

    title = "SORM"

    probability: float | None  # type: ignore[assignment]
    breitung: float | None
    hohenbichler: float | None
    tvedt: float | None
    reasons: dict[str, str]
    form_probability: float
    curvatures: tuple[float, ...]
    _directions: Array

    @property
    def ot(self) -> Any:
        """The `ot.SORMResult` of the paraboloid in standard space. It makes no run."""
        return _openturns_result(self._geometry, *self._bends(), self._geometry.findings.origin_fails)

    def tables(self) -> list[Grid]:
        rows = [["FORM", number(self.form_probability), ""]]
        for name in FORMULAS:
            value = getattr(self, name.lower())
            rows.append([name, MISSING if value is None else number(value), self.reasons.get(name.lower(), "")])
        bends = " to ".join(
            dict.fromkeys(f"{round(self.curvatures[end], 4) + 0.0:.4g}" for end in (0, -1) if self.curvatures)
        )
        columns = 3 if self.reasons else 2
        caption = f"With curvature {bends}" if bends else "With one input, there is no curvature"
        return [
            Grid(["formula", "probability", "why not"][:columns], [row[:columns] for row in rows], caption),
            *super().tables(),
        ]

    def _bends(self) -> tuple[Array, Array]:
        return np.array(self.curvatures), self._directions


def sorm(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: float | None = None,
    below: float | None = None,
    form: FirstOrder | None = None,
    start: Mapping[str, float] | ArrayLike | None = None,
    transform: Transform = "auto",
    order: Sequence[str] | None = None,
    check: bool = True,
    confidence: float = 0.95,
    output: OutputChoice = None,
    progress: bool = True,
) -> SecondOrder:
    """P ≈ E(-β) ∏ (1 + β κ)^(-1/2), over the curvatures κ (Breitung, 1984), and its two usual refinements.

    The search and its checks are those of `form`, and `form=` takes them from an earlier result. The curvatures take
    2d - 1 more runs for a formula, and about d² / 2 otherwise.

    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.normal(mean=0, sd=1), "b": uq.laws.normal(mean=0, sd=1)})
    >>> result = uq.sorm("a - 0.1 * b^2", inputs, above=2)
    >>> round(result.curvatures[0], 6), round(result.breitung, 5)
    (0.2, 0.01923)
    """
    event, check, confidence = Event.of(above, below), flag("check", check), fraction("confidence", confidence)
    space = standard_space_for(inputs, event, transform, order, form)
    if form is not None and start is not None:
        raise InputError("give form= or start=, not both: an earlier search has no use for a starting point.")
    first = starting_point(inputs, space, start)
    with open_limit_state(model, inputs, event, space, output=output, seed=0, progress=progress) as limit_state:
        if not limit_state.runner.has_gradient:
            check_size(limit_state.dimension**2, len(inputs.names))
        scene = Scene.of(model, limit_state, output)
        geometry = survey_geometry(limit_state, scene, first, check, confidence) if form is None else form._geometry
        curvatures, directions = _curvatures(limit_state, geometry, is_reused=form is not None)
        values, reasons = _formulas(geometry, curvatures, directions)
        fields = first_order_fields(limit_state, geometry, form.calls if form else 0)
        notes = geometry_notes(limit_state, geometry, "SORM", values["breitung"]) + reuse_notes(form, limit_state)
    if "breitung" in reasons:
        notes.append(f"Breitung's formula does not apply: {reasons['breitung']}. Use failure_probability().")
    if geometry.law.dof is not None:
        notes.append(
            "under a Student copula the tails are heavy, and SORM's correction is not valid even as β grows: it can be "
            "several times too high with many inputs. Use importance_sampling() or failure_probability()."
        )
    fields |= {
        "form_probability": fields["probability"],
        "probability": values["breitung"],
        "interval": spanned(geometry, values["breitung"]),
    }
    return SecondOrder(
        method="SORM",
        reasons=reasons,
        curvatures=tuple(curvatures.tolist()),
        _directions=directions,
        warnings=tuple(notes),
        **values,
        **fields,
    ).announced()


def _curvatures(limit_state: LimitState, geometry: Geometry, is_reused: bool) -> tuple[Array, Array]:
    findings, found = geometry.findings, geometry.findings.points[0]
    if found.is_corner:
        raise ConvergenceError(
            f"the design point, at β = {number(found.distance)}, is at a corner of the limit state, which has no "
            "curvature there. Use importance_sampling() or failure_probability()."
        )
    with limit_state.mirrored(findings.origin_fails):
        curvatures, directions, gap = bending(Slopes(limit_state, findings.noise), found)
    if is_reused and not abs(gap) < 0.01 * geometry.law.spread(found.distance) + 6 * findings.noise:
        raise InputError("form= is a search on another model or output: its design point is not on this limit state.")
    if np.isnan(curvatures).any():
        raise ConvergenceError(
            "the curvatures cannot be computed: next to the design point the model fails, or has no slope. "
            "Use form() or failure_probability()."
        )
    return curvatures, directions


def _openturns_result(geometry: Geometry, curvatures: Array, directions: Array, origin_fails: bool) -> Any:
    found, side = geometry.findings.points[0], -1 if origin_fails else 1
    with openturns_refusal("this version of OpenTURNS has no such SORM result"):
        hessian = side * directions.T @ (curvatures[:, None] * directions)
        event = quadric_event(geometry.law, found.point, side * found.normal, hessian)
        return ot.SORMResult(found.point.tolist(), event, origin_fails)


def _formulas(geometry: Geometry, curvatures: Array, directions: Array) -> tuple[dict[str, Any], dict[str, str]]:
    """The three probabilities, and the reasons for those that are None."""
    beta, law = geometry.findings.points[0].distance, geometry.law
    mills = math.exp(-(beta**2) / 2 - special.log_ndtr(-beta)) / math.sqrt(2 * math.pi) if law.dof is None else beta
    factors = {"Breitung": ("β", beta), "Hohenbichler": ("φ(β) / Φ(-β)", mills), "Tvedt": ("(β + 1)", beta + 1)}
    # OpenTURNS 1.27 has no SORM in Student space, where only Breitung's formula holds.
    result = _openturns_result(geometry, curvatures, directions, False) if law.dof is None and len(curvatures) else None
    values, reasons = {}, dict[str, str]()
    for name, (written, factor) in factors.items():
        least, beyond, reason = 1 + factor * curvatures.min(initial=0), math.nan, ""
        if law.dof is not None and name != "Breitung":
            reason = "it holds in normal space only"
        elif least < _LEAST_FACTOR:
            reason = (
                f"the limit state bends too much towards the origin, with 1 + {written} κ = {round(least, 3) + 0.0:g}"
            )
        else:
            breitung = float(law.tail(beta) * np.exp(-np.log1p(beta * curvatures).sum() / 2))
            beyond = breitung if result is None else _asked(result, name)
            reason = "" if 0 <= beyond <= 1 else "at these curvatures it gives no number between 0 and 1"
        values[name.lower()] = None if reason else 1 - beyond if geometry.findings.origin_fails else beyond
        reasons |= {name.lower(): reason} if reason else {}
    return values, reasons


def _asked(result: Any, formula: str) -> float:
    try:
        with quiet_log():
            return float(getattr(result, f"getEventProbability{formula}")())
    except OPENTURNS_ERRORS:
        return math.nan
