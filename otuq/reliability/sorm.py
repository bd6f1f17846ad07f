"""SORM: the probability beyond the paraboloid that fits the limit state at the design point.

`ot.FORM` finds the point, otuq measures the curvatures, and `ot.SORM` gives the three formulas. It gets the paraboloid
in place of the model: its own differences take an absolute step, and on a gradient that is NaN it ends the process.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import openturns as ot
from numpy.typing import ArrayLike

from otuq._base.errors import ConvergenceError, InputError
from otuq._base.formatting import MISSING, Grid, number
from otuq._base.limits import check_size
from otuq._base.openturns_bridge import OPENTURNS_ERRORS, quiet_log
from otuq._base.validation import Array, flag, fraction
from otuq.inputs.inputs import Inputs
from otuq.inputs.transforms import Transform
from otuq.models.model import ModelLike
from otuq.reliability.bridge import margin_event
from otuq.reliability.design_point import DesignPoints
from otuq.reliability.events import Event, System, Thresholds, stated_event
from otuq.reliability.form import reuse_notes, standard_space_for, starting_point
from otuq.reliability.form_result import FirstOrder, FormAnalysis
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.reliability.limit_state_plot import Paraboloid
from otuq.reliability.solvers import NOISE_FACTOR, FormMethod, differentiator_of
from otuq.reliability.spherical import SphericalLaw, tangent_basis
from otuq.reliability.system_form import analyse_system
from otuq.runs.outputs import OutputChoice

# Each is a choice, not tuned.
_LEAST_FACTOR = 0.01  # nearer to 0 than this, a factor 1 + βκ is lost in the error of the curvature
_LARGEST_GAP = 0.01  # in standard deviations, from the design point of form= to this model's limit state
_LEAST_DISTANCE = 1e-9  # β must not be 0: OpenTURNS signs the curvatures by the side on which the origin lies

_FORMULAS = ("Breitung", "Hohenbichler", "Tvedt")


def sorm(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    system: System = "series",
    form: FirstOrder | None = None,
    start: Mapping[str, float] | ArrayLike | None = None,
    transform: Transform = "auto",
    order: Sequence[str] | None = None,
    check: bool = True,
    method: FormMethod = "auto",
    confidence: float = 0.95,
    output: OutputChoice = None,
    progress: bool = True,
) -> SecondOrder:
    """The second-order reliability method: FORM's probability, corrected for the curvatures of the limit state.

    The search and its checks are those of `form`. With d random inputs, the curvatures take 2d - 1 more runs for a
    formula, and about d² / 2 otherwise.

    Parameters
    ----------
    model
        A formula, a function or a `Model`.
    inputs
        The uncertain inputs.
    above, below
        The threshold of the event, Y ≥ `above` or Y ≤ `below`. Give one of them, or for a system, dicts by output.
    system
        "series" if any mode fails it, "parallel" if it takes them all, or its cut sets, as lists of outputs.
    form
        An earlier result of `form` or `sorm`, whose search and checks are reused.
    start
        The inputs' values at which the search starts; by default, their medians.
    transform, order
        The map to standard space, as in `Inputs.to_standard`.
    check
        Test for a minimum, look for other design points and measure how flat the limit state is, with a warning on
        what is found.
    method
        "auto" runs `ot.FORM`, and otuq's solver from where that stalls. "openturns" and "native" run one alone.
    confidence
        The level at which the check along lines enters `interval`.
    output
        The output that the event is on, if the model has several.
    progress
        Show a progress bar for slow runs.

    Returns
    -------
    SecondOrder
        Breitung's probability, its two usual refinements, and the curvatures.

    Raises
    ------
    ConvergenceError
        If the search finds no design point, or the limit state has no curvature there.

    Notes
    -----
    P ≈ E(-β) ∏ (1 + β κ)^(-1/2), over the principal curvatures κ, with E as in `form`.

    References
    ----------
    Breitung (1984), Asymptotic approximations for multinormal integrals.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.normal(mean=0, sd=1), "b": uq.laws.normal(mean=0, sd=1)})
    >>> result = uq.sorm("a - 0.1 * b^2", inputs, above=2)
    >>> round(result.curvatures[0], 6), round(result.breitung, 5)
    (0.2, 0.01923)
    """
    event = stated_event(above, below, system, output)
    check = flag("check", check)
    confidence = fraction("confidence", confidence)
    space = standard_space_for(inputs, event, transform, order, method, form)
    if form is not None and start is not None:
        raise InputError("give form= or start=, not both: an earlier search has no use for a starting point.")
    first = starting_point(inputs, space, start)

    def analyse(model: ModelLike, output: OutputChoice, event: Event, form: FirstOrder | None) -> SecondOrder:
        with open_limit_state(model, inputs, event, space, output=output, seed=0, progress=progress) as limit_state:
            if not limit_state.has_gradient:
                check_size(limit_state.dimension**2, len(inputs.names))
            analysis = form._analysis if form else FormAnalysis.run(limit_state, method, first, check, confidence)
            return _second_order(limit_state, analysis, form)

    if isinstance(event, Event):
        return analyse(model, output, event, form).announced()
    modes = event.modes
    forms = {name: mode.result for name, mode in ((form and form.modes) or {}).items()}
    return analyse_system(
        model,
        inputs,
        event,
        space,
        lambda shared, name: analyse(shared, *modes[name], forms.get(name)),
        check=check,
        earlier_calls=form.calls if form else 0,
    ).announced()


def _second_order(limit_state: LimitState, analysis: FormAnalysis, form: FirstOrder | None) -> SecondOrder:
    """The result at the nearest design point of an `analysis`, which is that of `form` if there is one."""
    paraboloid = _fit_paraboloid(limit_state, analysis.search, is_reused=form is not None)
    values, reasons = _formulas(limit_state, analysis.search, paraboloid)
    fields = analysis.fields(limit_state, form.calls if form else 0)
    notes = analysis.notes(limit_state, "SORM", values["breitung"]) + reuse_notes(form, limit_state)
    if "breitung" in reasons:
        notes.append(f"Breitung's formula does not apply: {reasons['breitung']}. Use failure_probability().")
    if limit_state.space.dof is not None:
        notes.append(
            "under a Student copula the tails are heavy, and SORM's correction is not valid even as β grows: it can be "
            "several times too high with many inputs. Use importance_sampling() or failure_probability()."
        )
    fields["form_probability"] = fields["probability"]
    fields["probability"] = values["breitung"]
    fields["interval"] = analysis.interval(values["breitung"])
    return SecondOrder(
        method="SORM",
        reasons=reasons,
        curvatures=tuple(paraboloid.curvatures.tolist()),
        _directions=paraboloid.directions,
        warnings=tuple(notes),
        **values,
        **fields,
    )


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SecondOrder(FirstOrder):
    """The result of SORM, with the fields of FORM's.

    Attributes
    ----------
    probability, breitung
        Breitung's formula, or None if it does not apply.
    hohenbichler, tvedt
        Two refinements for a moderate β, or None.
    reasons
        Why a formula is None, by its name.
    form_probability
        FORM's value.
    curvatures
        The d - 1 principal curvatures, in increasing order. A positive one bends away from the origin. For a system,
        they are those of the mode with the largest share.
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

    def tables(self) -> list[Grid]:
        rows = [["FORM", number(self.form_probability), ""]]
        for name in _FORMULAS:
            value = getattr(self, name.lower())
            rows.append([name, MISSING if value is None else number(value), self.reasons.get(name.lower(), "")])
        caption = "With one input, there is no curvature"
        if self.modes:
            caption = "With the curvatures of each mode"
        elif self.curvatures:
            least, most = (f"{round(self.curvatures[end], 4) + 0.0:.4g}" for end in (0, -1))
            caption = f"With curvature {least}" if least == most else f"With curvature {least} to {most}"
        header = ["formula", "probability", "why not"] if self.reasons else ["formula", "probability"]
        return [Grid(header, [row[: len(header)] for row in rows], caption), *super().tables()]

    def _paraboloid(self) -> Paraboloid | None:
        return None if self.modes else Paraboloid(np.array(self.curvatures), self._directions)


def _fit_paraboloid(limit_state: LimitState, search: DesignPoints, is_reused: bool) -> Paraboloid:
    """The principal curvatures at the nearest design point, from one batch of runs."""
    found = search.nearest
    if found.is_corner:
        raise ConvergenceError(
            f"the design point, at β = {number(found.distance)}, is at a corner of the limit state, which has no "
            "curvature there. Use importance_sampling() or failure_probability()."
        )
    basis = tangent_basis(found.normal)
    spread = limit_state.law.spread(found.distance)
    with limit_state.mirrored(search.origin_fails):
        differentiator = differentiator_of(limit_state, search.noise)
        hessian, derivative = differentiator.second_derivatives(found.point, basis, found.normal, spread)
        margin = limit_state.margin(found.point)
    largest_gap = _LARGEST_GAP * spread + 2 * NOISE_FACTOR * search.noise
    if is_reused and not abs(margin) < largest_gap * abs(derivative):
        raise InputError("form= is a search on another model or output: its design point is not on this limit state.")
    with np.errstate(all="ignore"):
        hessian = hessian / -derivative
    if not (np.isfinite(hessian).all() and derivative < 0):
        raise ConvergenceError(
            "the curvatures cannot be computed: next to the design point the model fails, or has no slope. "
            "Use form() or failure_probability()."
        )
    curvatures, axes = np.linalg.eigh(hessian)
    return Paraboloid(curvatures, axes.T @ basis)


def _formulas(
    limit_state: LimitState, search: DesignPoints, paraboloid: Paraboloid
) -> tuple[dict[str, Any], dict[str, str]]:
    """The three probabilities, and the reasons for those that are None."""
    found, law = search.nearest, limit_state.law
    result = _run_sorm(law, search, paraboloid.curvatures)
    # Each formula has factors 1 + cκ, which must be positive.
    coefficients = {"Breitung": ("β", found.distance)}
    if law.dof is None:
        coefficients["Hohenbichler"] = ("φ(β) / Φ(-β)", law.mean_beyond(found.distance))
        coefficients["Tvedt"] = ("(β + 1)", found.distance + 1)
    values: dict[str, Any] = dict.fromkeys(map(str.lower, _FORMULAS))
    reasons = {name.lower(): "it holds in normal space only" for name in _FORMULAS if name not in coefficients}
    for name, (written, coefficient) in coefficients.items():
        least = 1 + coefficient * paraboloid.curvatures.min(initial=0)
        value = _probability_by(result, name)
        if least < _LEAST_FACTOR:
            factor = f"1 + {written} κ = {round(least, 3) + 0.0:g}"
            reasons[name.lower()] = f"the limit state bends too much towards the origin, with {factor}"
        elif not 0 <= value <= 1:
            reasons[name.lower()] = "at these curvatures it gives no number between 0 and 1"
        else:
            values[name.lower()] = value
    return values, reasons


def _run_sorm(law: SphericalLaw, search: DesignPoints, curvatures: Array) -> Any:
    """The result of `ot.SORM` on the paraboloid, in the frame of its normal and its principal directions."""
    axis = np.eye(law.dimension)[0]
    point = max(search.nearest.distance, _LEAST_DISTANCE) * axis
    hessian = ot.SymmetricTensor(law.dimension, 1, np.diag([0, *curvatures]).ravel())
    margin = ot.QuadraticFunction(point, [0.0], ot.Matrix(-axis[None]), hessian)
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(point)
    algorithm = ot.SORM(solver, margin_event(margin, law.to_openturns()))
    with quiet_log():
        algorithm.run()
    result = algorithm.getResult()
    result.setIsStandardPointOriginInFailureSpace(search.origin_fails)
    return result


def _probability_by(result: Any, formula: str) -> float:
    try:
        with quiet_log():
            return float(getattr(result, f"getEventProbability{formula}")())
    except OPENTURNS_ERRORS:
        return math.nan
