"""The result of FORM, and the warnings that say when a tangent plane misleads. SORM and the samplers build on it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from otuq._base import plotting
from otuq._base.formatting import Grid, counted, near, number, outwards, with_unit
from otuq._base.result import Result
from otuq._base.validation import Array, listed, one_of
from otuq.inputs.data_uncertainty import data_sentence, fitted_laws, probability_interval
from otuq.reliability.design_point import DesignPoints, find_design_points
from otuq.reliability.events import Event, SystemEvent
from otuq.reliability.limit_state import LimitState
from otuq.reliability.limit_state_plot import LimitStatePlot, Paraboloid, draw_search
from otuq.reliability.line_sampling import LineCheck, check_along_lines
from otuq.reliability.modes import FailureMode, mode_tables
from otuq.reliability.openturns_results import analytical_result, system_result
from otuq.reliability.problem import Problem
from otuq.reliability.solvers import FormMethod, NearestPoint
from otuq.reliability.spherical import SphericalLaw, length, unit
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
_PLANE_DRAWS = 2000  # around a design point, for `data_interval`
_DATA_CONFIDENCE = 0.95
_SHOWN_ROWS = 12  # inputs in the table of the design point
_SHOWN_POINTS = 6  # design points in their table, and modes in that of their correlations
_SHOWN_COLUMNS = 4  # inputs in that table
_LISTED_POINTS = 8  # design points in a warning

_SAMPLE = "Use importance_sampling() or failure_probability()."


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
    modes
        For a system: each `FailureMode`, by the name of its output. `probability` is then that of their tangent planes
        together, `beta` its reliability index, and the design points are those of the cut sets.
    correlations
        For a system: those of the tangent planes, as `correlations[a][b]`.
    bounds
        For a system: Ditlevsen's bounds on `probability`, from the cut sets alone and in pairs.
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
    modes: dict[str, FailureMode] | None = None
    correlations: dict[str, dict[str, float]] | None = None
    bounds: tuple[float, float] | None = None
    _analysis: FormAnalysis
    _problem: Problem
    _output_name: str
    _units: dict[str, str]

    @property
    def ot(self) -> Any:
        """The `ot.FORMResult`, or the `ot.SORMResult`, on the user's random inputs and event. No getter makes a run.

        For a system it is the `ot.MultiFORMResult`, with the modes in their order.
        """
        if self.modes is not None:
            return system_result(self)
        search = self._analysis.search
        nearest = search.nearest
        paraboloid = self._paraboloid()
        slope = -nearest.slope if search.origin_fails else nearest.slope
        hessian = None if paraboloid is None else slope * paraboloid.hessian
        return analytical_result(self, nearest.point, -slope * nearest.normal, hessian, nearest.optimization.value)

    @cached_property
    def data_interval(self) -> tuple[float, float] | None:
        """With fitted laws, the 95 % range of the probability that their few data leave, by the tangent planes."""
        problem = self._problem
        if not (self.probability and hasattr(problem, "inputs") and fitted_laws(problem.inputs)):
            return None
        points = self.design_points if self.modes else self.design_points[:1]
        parts = [_beyond_plane(problem.law, each) for each in points if each.beta]
        if not parts:
            return None
        u, weights = map(np.concatenate, zip(*parts, strict=True))
        return probability_interval(problem.inputs, problem.physical(u), weights, self.probability, _DATA_CONFIDENCE)

    def answer(self) -> str:
        estimate = "no probability" if self.probability is None else f"P({self.event}) ≈ {number(self.probability, 3)}"
        text = f"{self.method} gives {estimate}, with β = {number(self.beta)}."
        if self.bounds is not None and self.probability:
            least, most = outwards(self.bounds[0], 3, False), outwards(self.bounds[1], 3, True)
            text += f" Ditlevsen's bounds on that are {least} and {most}."
        if self.interval is not None:
            low, high = self.interval
            text += f" Its checks suggest {outwards(low, 2, False)} to {outwards(high, 2, True)}."
        return text + data_sentence(self.data_interval, _DATA_CONFIDENCE)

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
        if self.modes is not None:
            return [*mode_tables(self.modes), *self._correlation_tables(), *grids]
        if len(self.design_points) > 1:
            grids.append(self._points_table(names[:_SHOWN_COLUMNS]))
        return grids

    def to_dict(self) -> dict[str, Any]:
        of_systems = () if self.modes else ("modes", "correlations", "bounds")
        of_data = {"data_interval": list(self.data_interval)} if self.data_interval else {}
        return {name: value for name, value in super().to_dict().items() if name not in of_systems} | of_data

    def _correlation_tables(self) -> list[Grid]:
        correlations = self.correlations or {}
        if not 1 < len(correlations) <= _SHOWN_POINTS:
            return []
        rows = [[name, *(f"{round(each, 3) + 0.0:.3f}" for each in row.values())] for name, row in correlations.items()]
        return [Grid(["mode", *correlations], rows, "Correlations of the tangent planes")]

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


def _beyond_plane(law: SphericalLaw, found: DesignPoint) -> tuple[Array, Array]:
    """Points on the failing side of a tangent plane, and their importance weights. None is run."""
    point = np.array(list(found.standard_design_point.values()))
    steps = law.sample(_PLANE_DRAWS, np.random.default_rng(0))
    u = steps + point * (found.beta > 0)
    fails = u @ unit(point) * math.copysign(1, found.beta) >= math.copysign(length(point), found.beta)
    return u[fails], np.exp(law.log_density(u[fails]) - law.log_density(steps[fails]))


@dataclass(frozen=True, eq=False)
class FormAnalysis:
    """A search for design points with its checks, and what identifies its problem. SORM and the samplers reuse it."""

    search: DesignPoints
    lines: LineCheck | None
    plot: LimitStatePlot
    law: SphericalLaw
    event: Event | SystemEvent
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
        return cls.of(limit_state, search, lines)

    @classmethod
    def of(cls, limit_state: LimitState, search: DesignPoints, lines: LineCheck | None) -> FormAnalysis:
        """The analysis that has found these design points."""
        plot = LimitStatePlot(limit_state, search, None if lines is None else lines.crossings)
        event, order = limit_state.system or limit_state.event, tuple(limit_state.space.order)
        return cls(search, lines, plot, limit_state.law, event, order, limit_state.subject)

    @property
    def slope(self) -> float:
        """That of the margin along the normal, at the nearest design point."""
        return self.search.nearest.slope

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
