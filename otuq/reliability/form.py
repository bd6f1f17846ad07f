"""FORM: the probability beyond the tangent plane at the design point, with the checks that say when to trust it.

`ot.FORM` finds the point: see `solvers`. The checks are native: see `design_point` and `line_sampling`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from otuq._base.errors import InputError, concerning
from otuq._base.validation import Array, flag, fraction, one_of, shown
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.inputs.transforms import StandardSpace, Transform
from otuq.models.model import ModelLike
from otuq.reliability.events import Event, System, SystemEvent, Thresholds, stated_event
from otuq.reliability.form_result import FirstOrder, FormAnalysis
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.reliability.solvers import FormMethod
from otuq.reliability.system_form import analyse_system
from otuq.runs.outputs import OutputChoice

if TYPE_CHECKING:
    pass


def form(
    model: ModelLike,
    inputs: Inputs,
    *,
    above: Thresholds = None,
    below: Thresholds = None,
    system: System = "series",
    start: Mapping[str, float] | ArrayLike | None = None,
    transform: Transform = "auto",
    order: Sequence[str] | None = None,
    check: bool = True,
    method: FormMethod = "auto",
    confidence: float = 0.95,
    output: OutputChoice = None,
    progress: bool = True,
) -> FirstOrder:
    """The first-order reliability method: the design point, its distance β, and the probability beyond its plane.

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
    FirstOrder
        The probability, β, the design point and the importance of each input.

    Raises
    ------
    ConvergenceError
        If the search finds no design point.

    Notes
    -----
    P ≈ E(-β), where β is the distance from the origin of standard space to the limit state, and E is the normal CDF, or
    Student's under that copula.

    References
    ----------
    Hasofer and Lind (1974), Exact and invariant second-moment code format.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"R": uq.laws.normal(mean=7, sd=0.6), "S": uq.laws.normal(mean=4, sd=0.8)})
    >>> result = uq.form("R - S", inputs, below=0)
    >>> round(result.beta, 6), round(result.design_point["R"], 6), round(result.importance["S"], 6)
    (3.0, 5.92, 0.64)
    """
    event = stated_event(above, below, system, output)
    check = flag("check", check)
    confidence = fraction("confidence", confidence)
    one_of("method", method, get_args(FormMethod))
    space = require_inputs(inputs).standard_space(transform, order)
    first = starting_point(inputs, space, start)

    def analyse(model: ModelLike, output: OutputChoice, event: Event) -> FirstOrder:
        with open_limit_state(model, inputs, event, space, output=output, seed=0, progress=progress) as limit_state:
            analysis = FormAnalysis.run(limit_state, method, first, check, confidence)
            fields = analysis.fields(limit_state)
            notes = analysis.notes(limit_state, "FORM", fields["probability"])
        return FirstOrder(method="FORM", warnings=tuple(notes), **fields)

    if isinstance(event, Event):
        return analyse(model, output, event).announced()
    modes = event.modes
    return analyse_system(
        model, inputs, event, space, lambda shared, name: analyse(shared, *modes[name]), check=check
    ).announced()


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


def standard_space_for(
    inputs: Inputs,
    event: Event | SystemEvent,
    transform: Transform,
    order: Sequence[str] | None,
    method: FormMethod,
    form: FirstOrder | None,
) -> StandardSpace:
    """The space to work in. With `form` it is that of the earlier search, which must be of the same problem."""
    one_of("method", method, get_args(FormMethod))
    require_inputs(inputs)
    if form is None:
        return inputs.standard_space(transform, order)
    if not isinstance(form, FirstOrder):
        raise InputError(f"form must be the result of uq.form or uq.sorm, got {shown(form)}.")
    analysis = form._analysis
    again = "Search again, or leave form= out."
    if analysis.event != event:
        raise InputError(f"form= is a search for {form.event}, not for {event.describe('the output')}.")
    if inputs.random_names != list(form.standard_design_point):
        raise InputError(f"form= is a search with other inputs. {again}")
    if transform == "auto" and form.transform == "rosenblatt":
        transform = "rosenblatt"
    space = inputs.standard_space(transform, analysis.order if order is None else order)
    if (space.dof, tuple(space.order)) != (analysis.law.dof, analysis.order):
        raise InputError(f"form= is a search under another transform, order or copula. {again}")
    for name, value in zip(inputs.names, space.from_standard(analysis.search.nearest.point), strict=True):
        if not math.isclose(value, form.design_point.get(name, math.nan), rel_tol=1e-9):
            raise InputError(f"form= is a search with another law for {shown(name)}. {again}")
    return space


def reuse_notes(form: FirstOrder | None, limit_state: LimitState) -> list[str]:
    """The warning that an earlier search says less about this model than a new one would."""
    if form is None:
        return []
    if form._analysis.subject != limit_state.subject:
        cause = "on another model or output, and its checks say nothing of this one"
    elif form.interval is None:
        cause = "made with check=False"
    else:
        return []
    return [f"form= is a search {cause}: a failure region away from its design points would be missed."]
