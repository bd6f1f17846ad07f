"""The result of FORM, and what SORM and the corrections take from it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import openturns as ot

from otuq._base import plotting
from otuq._base.errors import InputError
from otuq._base.formatting import Grid, counted, near, number, outwards, with_unit
from otuq._base.openturns_bridge import quiet_log
from otuq._base.result import Result
from otuq._base.validation import Array, one_of, shown
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.inputs.transforms import StandardSpace, Transform
from otuq.reliability.bridge import quadric_event
from otuq.reliability.design_point import Findings
from otuq.reliability.events import Event
from otuq.reliability.limit_state_plot import Scene, draw_limit_state, draw_search
from otuq.reliability.line_sampling import Lines
from otuq.reliability.spherical import SphericalLaw
from otuq.runs.runs import Runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROWS_SHOWN = 12


@dataclass(frozen=True)
class DesignPoint:
    """A likeliest failure: the inputs' values, the same point in standard space, and FORM's reading of it."""

    beta: float
    probability: float
    design_point: dict[str, float]
    standard_design_point: dict[str, float]
    importance: dict[str, float]


@dataclass(frozen=True, eq=False)
class Geometry:
    """All that a search has learnt, and the problem that it belongs to."""

    findings: Findings
    lines: Lines | None
    law: SphericalLaw
    event: Event
    order: tuple[str, ...]
    subject: tuple[str, str]
    scene: Scene


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FirstOrder(Result):
    """`probability` is E(-`beta`), at the nearest of the `design_points`. `beta` is negative if the origin fails.

    `interval` spans that value, the check along lines, and any other design points; it is None without the checks.
    `search_calls` of the `calls` found the first design point, and the others went into the checks.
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
    _geometry: Geometry
    _units: dict[str, str]

    @property
    def ot(self) -> Any:
        """The `ot.FORMResult` of the tangent plane in standard space. It makes no run."""
        findings = self._geometry.findings
        point, normal = findings.points[0].point, findings.points[0].normal * (-1 if findings.origin_fails else 1)
        with quiet_log():
            event = quadric_event(self._geometry.law, point, normal)
            return ot.FORMResult(point.tolist(), event, findings.origin_fails)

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
            for name in names[:_ROWS_SHOWN]
        ]
        shown_of = f"; the first {_ROWS_SHOWN} of {len(names)} inputs" * (len(names) > _ROWS_SHOWN)
        caption = f"Design point, from {counted(self.calls, 'run')}{shown_of}"
        grids = [Grid(["input", "value", "in standard space", "importance"], rows, caption)]
        if len(self.design_points) > 1:
            grids.append(self._points_table(names[:4]))
        return grids

    def _points_table(self, names: list[str]) -> Grid:
        rows = [
            [str(rank), number(each.beta), number(each.probability, 3), *(number(each.design_point[n]) for n in names)]
            for rank, each in enumerate(self.design_points[:6], 1)
        ]
        return Grid(["point", "β", "probability", *names], rows, f"{len(self.design_points)} design points")

    def views(self) -> list[dict[str, Any]]:
        return [{"kind": "limit_state"}, {"kind": "importance"}][len(self.importance) == 1 :]

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str | None = None,
        section: Sequence[str] | None = None,
        trace: bool | None = None,
    ) -> Axes:
        """Draw the "limit_state" in standard space, the "importance" factors, or the "convergence" of the search.

        With more than two inputs the limit state is cut through the design point: along the two inputs of `section`,
        or else along the normal and across it. `trace` draws the limit state itself from a grid of 1,681 runs, and is
        on by default for a formula only.
        """
        kind = one_of("kind", kind or self.views()[0]["kind"], ("limit_state", "importance", "convergence"))
        ax = plotting.axes(ax)
        if kind == "importance":
            plotting.ranked_bars(ax, {"importance": self.importance}, "importance factor")
        elif kind == "convergence":
            draw_search(ax, self._geometry.findings, self.beta)
        else:
            draw_limit_state(ax, self._geometry.scene, self._geometry.findings, self._bends(), section, trace)
        return ax

    def _bends(self) -> tuple[Array, Array] | None:
        """The curvatures and their directions, if they are known."""
        return None


def standard_space_for(
    inputs: Inputs, event: Event, transform: Transform, order: Sequence[str] | None, form: FirstOrder | None
) -> StandardSpace:
    """The space to work in. With `form` it is that of the earlier search, which must be of the same problem."""
    if form is None:
        return require_inputs(inputs).standard_space(transform, order)
    if not isinstance(form, FirstOrder):
        raise InputError(f"form must be the result of uq.form or uq.sorm, got {shown(form)}.")
    geometry = form._geometry
    if geometry.event != event:
        raise InputError(f"form= is a search for {form.event}, not for {event.describe('the output')}.")
    if require_inputs(inputs).random_names != list(form.standard_design_point):
        raise InputError("form= is a search with other inputs. Search again, or leave form= out.")
    own: Transform = "rosenblatt" if form.transform == "rosenblatt" else "auto"
    space = inputs.standard_space(own if transform == "auto" else transform, geometry.order if order is None else order)
    if (space.dof, tuple(space.order)) != (geometry.law.dof, geometry.order):
        raise InputError(
            "form= is a search under another transform, order or copula. Search again, or leave form= out."
        )
    here = dict(zip(inputs.names, space.from_standard(geometry.findings.points[0].point), strict=True))
    for name, value in here.items():
        if not math.isclose(value, form.design_point.get(name, math.nan), rel_tol=1e-9):
            raise InputError(f"form= is a search with another law for {shown(name)}. Search again, or leave form= out.")
    return space
