"""FORM: the probability beyond the tangent plane at the design point, with the checks that say when to trust it.

`ot.FORM` finds the point: see `solvers`. The checks are native: see `design_point` and `line_sampling`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from otuq._base import plotting
from otuq._base.errors import InputError, concerning
from otuq._base.formatting import Grid, counted, near, number, outwards, with_unit
from otuq._base.result import Result
from otuq._base.validation import Array, flag, fraction, listed, one_of, shown
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.inputs.transforms import StandardSpace, Transform
from otuq.models.model import ModelLike
from otuq.reliability.design_point import DesignPoints, find_design_points
from otuq.reliability.events import Event
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.reliability.limit_state_plot import LimitStatePlot, Paraboloid, draw_search
from otuq.reliability.line_sampling import LineCheck, check_along_lines
from otuq.reliability.openturns_results import analytical_result
from otuq.reliability.problem import Problem
from otuq.reliability.solvers import FormMethod, NearestPoint
from otuq.reliability.spherical import SphericalLaw, unit
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each is a choice, not tuned.
_OFF = 1.25  # a warning comes past this factor from the line check, if the approximation is outside its interval
_FAR_OFF = 1.4  # and past this factor if it is inside
_INCONCLUSIVE = 3.0  # a check whose interval spans this factor confirms nothing
_FAR_LESS = 20  # a check this many times below the approximation is too rough to quote
NOTABLE_SHARE = 0.05  # further design points are a warning once they add this share
_NOTABLE_NOISE = 1e-3  # and so is noise past this many standard deviations
_LEAST_DISTANCE = 1e-3  # the importance of dependent inputs is taken at least this far from the origin
_SHOWN_ROWS = 12  # inputs in the table of the design point
_SHOWN_POINTS = 6  # design points in their table
_SHOWN_COLUMNS = 4  # inputs in that table
_LISTED_POINTS = 8  # design points in a warning

_SAMPLE = "Use importance_sampling() or failure_probability()."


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
        The threshold of the event, Y ≥ `above` or Y ≤ `below`. Give one of them.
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
    event = Event.of(above, below)
    check = flag("check", check)
    confidence = fraction("confidence", confidence)
    one_of("method", method, get_args(FormMethod))
    space = require_inputs(inputs).standard_space(transform, order)
    first = starting_point(inputs, space, start)
    with open_limit_state(model, inputs, event, space, output=output, seed=0, progress=progress) as limit_state:
        analysis = FormAnalysis.run(limit_state, method, first, check, confidence)
        fields = analysis.fields(limit_state)
        notes = analysis.notes(limit_state, "FORM", fields["probability"])
    return FirstOrder(method="FORM", warnings=tuple(notes), **fields).announced()


@dataclass(frozen=True)
class DesignPoint:
    """A design point, which is a locally likeliest failure, and FORM's results at it.

    Attributes
    ----------
    beta, probability, design_point, standard_design_point, importance
        As in `FirstOrder`, for this point.
    """

    beta: float
    probability: float
    design_point: dict[str, float]
    standard_design_point: dict[str, float]
    importance: dict[str, float]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FirstOrder(Result):
    """The result of FORM, at the nearest design point.

    Attributes
    ----------
    probability
        Φ(-β), with Student's CDF in place of Φ under that copula.
    beta
        The reliability index, which is negative if the origin fails.
    design_point, standard_design_point
        The point by name, in the inputs' units and in standard space.
    importance
        Each random input's share of β².
    interval
        The range of the approximation and of what the checks suggest; None without them. It has no confidence level.
    design_points
        Every design point that was found, the nearest first.
    event
        The event as it is written, such as "S ≥ 0".
    method
        "FORM" or "SORM".
    transform
        The transform to standard space: "nataf", "generalised nataf" or "rosenblatt".
    solver
        What converged at the point: "Abdo-Rackwitz" for `ot.FORM`, or otuq's "trust region" or "cutting planes".
    search_calls
        The runs that found the first design point. The others went into the checks.
    runs
        The runs of this call, or None past a million values.
    """

    title = "FORM"

    probability: float
    beta: float
    design_point: dict[str, float]
    standard_design_point: dict[str, float]
    importance: dict[str, float]
    interval: tuple[float, float] | None
    design_points: tuple[DesignPoint, ...]
    event: str
    method: str
    transform: str
    solver: str
    search_calls: int
    runs: Runs | None
    _analysis: FormAnalysis
    _problem: Problem
    _output_name: str
    _units: dict[str, str]

    @property
    def ot(self) -> Any:
        """The `ot.FORMResult`, or the `ot.SORMResult`, on the user's random inputs and event. No getter makes a run."""
        search = self._analysis.search
        nearest = search.nearest
        paraboloid = self._paraboloid()
        slope = -nearest.slope if search.origin_fails else nearest.slope
        hessian = None if paraboloid is None else slope * paraboloid.hessian
        return analytical_result(self, nearest.point, -slope * nearest.normal, hessian, nearest.optimization.value)

    def answer(self) -> str:
        estimate = "no probability" if self.probability is None else f"P({self.event}) ≈ {number(self.probability, 3)}"
        text = f"{self.method} gives {estimate}, with β = {number(self.beta)}."
        if self.interval is None:
            return text
        low, high = self.interval
        return f"{text} Its checks suggest {outwards(low, 2, False)} to {outwards(high, 2, True)}."

    def tables(self) -> list[Grid]:
        names = sorted(self.importance, key=lambda name: -self.importance[name])
        rows = [
            [
                with_unit(name, self._units),
                near(self.design_point[name], abs(self.design_point[name])),
                f"{round(self.standard_design_point[name], 3) + 0.0:.3f}",
                f"{100 * self.importance[name]:.1f} %",
            ]
            for name in names[:_SHOWN_ROWS]
        ]
        caption = f"Design point, from {counted(self.calls, 'run')}"
        if len(names) > _SHOWN_ROWS:
            caption += f"; the first {_SHOWN_ROWS} of {len(names)} inputs"
        grids = [Grid(["input", "value", "in standard space", "importance"], rows, caption)]
        if len(self.design_points) > 1:
            grids.append(self._points_table(names[:_SHOWN_COLUMNS]))
        return grids

    def _points_table(self, names: list[str]) -> Grid:
        rows = [
            [str(rank), number(each.beta), number(each.probability, 3), *(number(each.design_point[n]) for n in names)]
            for rank, each in enumerate(self.design_points[:_SHOWN_POINTS], 1)
        ]
        return Grid(["point", "β", "probability", *names], rows, f"{len(self.design_points)} design points")

    def views(self) -> list[dict[str, Any]]:
        kinds = ["importance"] if len(self.importance) == 1 else ["limit_state", "importance"]
        return [{"kind": kind} for kind in kinds]

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str | None = None,
        section: Sequence[str] | None = None,
        trace: bool | None = None,
    ) -> Axes:
        """Draw the limit state in standard space, the importance factors, or the convergence of the search.

        Parameters
        ----------
        ax
            The axes to draw on; by default, those of a new figure.
        kind
            "limit_state", "importance" or "convergence".
        section
            Two inputs along which to cut the limit state through the design point. With more than two inputs, the
            default is along the normal and across it.
        trace
            Draw the limit state itself, from a grid of 1,681 runs. By default that is done for a formula only.

        Returns
        -------
        Axes
            Those axes.
        """
        kind = one_of("kind", kind or self.views()[0]["kind"], ("limit_state", "importance", "convergence"))
        ax = plotting.axes(ax)
        if kind == "importance":
            plotting.ranked_bars(ax, {"importance": self.importance}, "importance factor")
        elif kind == "convergence":
            draw_search(ax, self._analysis.search)
        else:
            self._analysis.plot.draw(ax, self._paraboloid(), section, trace)
        return ax

    def _paraboloid(self) -> Paraboloid | None:
        return None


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


@dataclass(frozen=True, eq=False)
class FormAnalysis:
    """A search for design points with its checks, and what identifies its problem. SORM and the samplers reuse it."""

    search: DesignPoints
    lines: LineCheck | None
    plot: LimitStatePlot
    law: SphericalLaw
    event: Event
    order: tuple[str, ...]
    subject: tuple[str, str]

    @classmethod
    def run(
        cls, limit_state: LimitState, method: FormMethod, start: Array | None, check: bool, confidence: float
    ) -> FormAnalysis:
        """Find the design points and, with `check`, run a small line sampling around the nearest."""
        search = find_design_points(limit_state, method, start, check)
        lines = None
        if check:
            with limit_state.mirrored(search.origin_fails):
                lines = check_along_lines(limit_state, search.nearest, search.noise, confidence)
        plot = LimitStatePlot(limit_state, search, None if lines is None else lines.crossings)
        order = tuple(limit_state.space.order)
        return cls(search, lines, plot, limit_state.law, limit_state.event, order, limit_state.subject)

    def fields(self, limit_state: LimitState, earlier_calls: int = 0) -> dict[str, Any]:
        """The fields of a `FirstOrder`, but for its method and its warnings."""
        points = tuple(self._described(limit_state, found) for found in self.search.points)
        return {
            **vars(points[0]),
            "interval": self.interval(points[0].probability),
            "design_points": points,
            "event": limit_state.written,
            "transform": limit_state.space.kind,
            "solver": self.search.nearest.solver,
            "search_calls": self.search.search_calls,
            "runs": limit_state.runs(),
            "calls": earlier_calls + limit_state.calls,
            "new_calls": limit_state.runner.new_calls,
            "_analysis": self,
            "_problem": limit_state.problem,
            "_output_name": limit_state.output_name,
            "_units": limit_state.inputs.units,
        }

    def interval(self, approximation: float | None) -> tuple[float, float] | None:
        """The range that holds the approximation and what the checks suggest."""
        if self.lines is None:
            return None
        nearest, others = self._beyond_planes()
        most = nearest * self.lines.high + others * max(self.lines.high, 1)
        if math.isnan(most) or not self.search.is_complete:
            most = 1.0
        ends = [self._as_failure(nearest * self.lines.low), self._as_failure(most)]
        if approximation is not None:
            ends.append(approximation)
        return min(ends), max(ends)

    def notes(self, limit_state: LimitState, method: str, approximation: float | None) -> list[str]:
        """Every reason why a plane or a paraboloid at the nearest design point may give a wrong probability."""
        search = self.search
        notes = limit_state.runner.warnings + limit_state.runner.tail_warnings + search.notes()
        nearest, others = self._beyond_planes()
        if others > NOTABLE_SHARE * nearest:
            distances = ", ".join(f"{found.distance:.3g}" for found in search.points[:_LISTED_POINTS])
            notes.append(
                f"there are {len(search.points)} design points, at distances {distances}, and {method} counts the "
                f"nearest alone. Their tangent planes together give {number(self._as_failure(nearest + others), 2)} "
                f"if they do not overlap. {_SAMPLE}"
            )
        if search.nearest.is_corner:
            notes.append(
                "the design point is at a corner of the limit state, which has no tangent plane there: the probability "
                f"is probably too high. {_SAMPLE}"
            )
        if search.is_saddle:
            notes.append(
                "the point found is not a minimum of the distance. Try another start=, or failure_probability()."
            )
        if search.noise > _NOTABLE_NOISE:
            notes.append(
                f"the output is noisy or rounded, by as much as a move of {search.noise:.2g} standard deviations: β is "
                f"no better than that, and the design point and {method}'s probability less so. Use "
                "failure_probability()."
            )
        if limit_state.space.depends_on_order:
            notes.append(
                f"under this copula {method}'s answer depends on the order of Rosenblatt's transform, here "
                f"{listed(self.order)}; the true probability does not. Compare with another order=, or use "
                "importance_sampling()."
            )
        return notes + self._line_notes(method, approximation)

    def _line_notes(self, method: str, approximation: float | None) -> list[str]:
        lines = self.lines
        if lines is None or approximation is None:
            return []
        nearest, _ = self._beyond_planes()
        checked = self._as_failure(nearest * lines.factor)
        low, high = sorted(self._as_failure(nearest * factor) for factor in (lines.low, lines.high))
        limit = _FAR_OFF if low <= approximation <= high else _OFF
        if math.isnan(checked) or approximation / limit <= checked <= approximation * limit:
            if high < _INCONCLUSIVE * low:
                return []
            return [f"the limit state is too uneven for its check to confirm {method}, which may be far off. {_SAMPLE}"]
        rough = f"about {number(checked, 2)}" if checked > approximation / _FAR_LESS else "far less"
        return [
            f"{method} gives {number(approximation, 2)}, but a check along a few lines gives {rough}: the limit state "
            f"is far from {'flat' if method == 'FORM' else 'a paraboloid'}, or failure stops just beyond it. {_SAMPLE}"
        ]

    def _described(self, limit_state: LimitState, found: NearestPoint) -> DesignPoint:
        beta = -found.distance if self.search.origin_fails else found.distance
        names = limit_state.space.names
        scores = found.normal
        if limit_state.inputs.groups:
            # How far each input is from its own median. Unlike standard space, this favours no order of the inputs.
            scores = limit_state.space.marginal_scores(max(found.distance, _LEAST_DISTANCE) * found.normal)
        return DesignPoint(
            beta,
            float(self.law.tail(beta)),
            limit_state.named(found.point),
            dict(zip(names, (found.point + 0.0).tolist(), strict=True)),
            dict(zip(names, (unit(scores) ** 2).tolist(), strict=True)),
        )

    def _beyond_planes(self) -> tuple[float, float]:
        """The probability beyond the plane of the nearest design point, and beyond those of the others."""
        nearest, *others = (float(self.law.tail(found.distance)) for found in self.search.points)
        return nearest, sum(others)

    def _as_failure(self, beyond: float) -> float:
        """The probability of failure, from that of the side of the limit state away from the origin."""
        beyond = min(beyond, 1.0)
        return 1 - beyond if self.search.origin_fails else beyond


def standard_space_for(
    inputs: Inputs,
    event: Event,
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
    elif form._analysis.lines is None:
        cause = "made with check=False"
    else:
        return []
    return [f"form= is a search {cause}: a failure region away from its design points would be missed."]
