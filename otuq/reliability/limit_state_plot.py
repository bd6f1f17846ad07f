"""The pictures of a design point: a plane section of standard space through it, and the search that found it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np

from otuq._base import plotting
from otuq._base.errors import InputError
from otuq._base.validation import Array, name_list, one_of
from otuq.models.model import Model
from otuq.reliability.design_point import DesignPoints
from otuq.reliability.limit_state import LimitState
from otuq.reliability.spherical import length, tangent_basis, unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each is a choice. Lengths are in standard deviations.
_MODEL_GRID = 41  # the side of the grid of runs that traces the limit state
_FORMULA_GRID = 161  # the same for a formula
_MOST_INPUTS_OF_FINE_GRID = 50
_PARABOLOID_GRID = 61
_LEAST_BORDER = 2  # around the origin and the design points
_LARGEST_MARGIN = 100  # margins are clipped to this, for the contours
_PLANE_STYLES = [(colour, dashes) for dashes in ("--", ":") for colour in (plotting.BLUE, plotting.GREEN, "black")]
_IN_SECTION = 0.05  # a further design point this near to the section is shown in it
_OFF_AXIS = 0.1  # and one this far from the normal sets the direction across it
_DOMINANT = 0.99  # an input whose component of the normal passes this cannot be the second axis


@dataclass(frozen=True, eq=False)
class Paraboloid:
    """The principal `curvatures` at a design point, and their `directions` as rows."""

    curvatures: Array
    directions: Array

    @property
    def hessian(self) -> Array:
        """The Hessian of the signed distance to the paraboloid, in standard space."""
        return np.asarray(self.directions.T @ (self.curvatures[:, None] * self.directions))


def draw_search(ax: Axes, search: DesignPoints) -> None:
    """The distance of the tangent plane at each gradient of the search."""
    calls, distances = np.transpose(search.path)
    ax.axhline(search.nearest.distance, color=plotting.GREY, linestyle="--", linewidth=1, label="design point")
    ax.plot(calls, distances, "o-", color=plotting.BLUE, label="tangent plane")
    ax.set(xlabel="runs", ylabel="distance from the origin")
    ax.locator_params(axis="x", integer=True)
    plotting.legend(ax)


class LimitStatePlot:
    """The picture of a search for design points. Its runs lie in the picture's plane only when there are two inputs.

    For a system, `mode_planes` has the normal and the β of each mode's tangent plane, by name.
    """

    def __init__(self, limit_state: LimitState, search: DesignPoints, crossings: Array | None) -> None:
        self._problem = limit_state.problem
        self._names = limit_state.space.names
        self._is_formula = limit_state.runner.has_gradient
        self._search = search
        self._runs = limit_state.visited() if len(self._names) == 2 and limit_state.system is None else None
        self.mode_planes: dict[str, tuple[Array, float]] = {}
        self._crossings = crossings

    def draw(self, ax: Axes, paraboloid: Paraboloid | None, section: Sequence[str] | None, trace: bool | None) -> None:
        """The limit state, the design points, the tangent plane and the paraboloid."""
        if len(self._names) == 1:
            raise InputError("with one random input the limit state is a point, so there is no picture of it.")
        found = self._search.nearest
        axes, labels = self._section(paraboloid, section)
        points = np.array([each.point for each in self._search.points])
        # The part of each design point that the section does not show.
        hidden = points - points @ axes.T @ axes
        shown = points[np.linalg.norm(hidden - hidden[0], axis=1) < _IN_SECTION] @ axes.T
        corners = np.vstack([shown, [0, 0]])
        centre = (corners.min(axis=0) + corners.max(axis=0)) / 2
        half_side = np.ptp(corners, axis=0).max() / 2 + max(_LEAST_BORDER, found.distance / 2)

        def on_grid(function: Callable[[Array], Array], side: int) -> tuple[Array, Array, Array]:
            across, up = np.meshgrid(*(middle + np.linspace(-half_side, half_side, side) for middle in centre))
            values = function(hidden[0] + np.column_stack([across.ravel(), up.ravel()]) @ axes)
            return across, up, values.reshape(side, side)

        def plane(u: Array) -> Array:
            return np.asarray(found.distance - u @ found.normal)

        if trace or (trace is None and self._is_formula and self._problem.model is not None):
            is_cheap = self._is_formula and len(self._names) <= _MOST_INPUTS_OF_FINE_GRID
            grid = on_grid(self._traced_margins, _FORMULA_GRID if is_cheap else _MODEL_GRID)
            ax.contourf(*grid, levels=[-_LARGEST_MARGIN - 1, 0], colors=plotting.RED, alpha=0.12)
            _outline(ax, grid, "limit state", plotting.RED, "-")
            ax.fill([], [], color=plotting.RED, alpha=0.12, label="failure")
        elif section is None:
            self._draw_runs(ax)
        if not self.mode_planes:
            _outline(ax, on_grid(plane, 3), "tangent plane (FORM)", plotting.BLUE, "--")
        for style, (name, (normal, beta)) in zip(cycle(_PLANE_STYLES), self.mode_planes.items()):
            grid = on_grid(partial(np.dot, b=normal), 3)
            if grid[2].min() < beta < grid[2].max():
                _outline(ax, (*grid[:2], grid[2] - beta), plotting.literal(f"plane of {name}"), *style)
        if paraboloid is not None:
            directions, curvatures = paraboloid.directions, paraboloid.curvatures
            grid = on_grid(lambda u: plane(u) + (u @ directions.T) ** 2 @ curvatures / 2, _PARABOLOID_GRID)
            _outline(ax, grid, "paraboloid (SORM)", plotting.GREEN, "-.")
        angles = np.linspace(0, 2 * np.pi, 120)
        circle = length(shown[0]) * np.array([np.cos(angles), np.sin(angles)])
        ax.plot(*circle, color=plotting.GREY, linewidth=0.6, label="at β from the origin")
        ax.plot([0], [0], "+", color=plotting.GREY)
        ax.plot(*shown.T, "o", color="black", markersize=5, label="design points" if len(shown) > 1 else "design point")
        limits = centre[:, None] + [-half_side, half_side]
        ax.set(xlim=limits[0], ylim=limits[1], xlabel=labels[0], ylabel=labels[1], aspect="equal")
        title = "section through the design point" if len(self._names) > 2 else None
        plotting.legend(ax, title=title, title_fontsize="small", alignment="left")

    def _traced_margins(self, u: Array) -> Array:
        """The margins from new runs, in standard deviations."""
        problem = self._problem
        model = problem.live_model()
        if self._is_formula:
            # A separate model: these runs are not counted, and points where the formula is undefined stay blank.
            model = Model(model.f, on_failure="skip", output_names=model.output_names)
        margins = problem.event.margin(problem.evaluate(np.nan_to_num(problem.space.from_standard(u)), model))
        if model.on_failure == "worst":
            margins[np.isnan(margins)] = -np.inf
        return np.ma.masked_invalid(np.clip(margins / self._search.nearest.slope, -_LARGEST_MARGIN, _LARGEST_MARGIN))

    def _draw_runs(self, ax: Axes) -> None:
        if self._runs is None:
            return
        points, margins = self._runs
        fails = margins <= 0
        ax.plot(*points[~fails].T, ".", color=plotting.SKY, markersize=4, label="safe runs")
        ax.plot(*points[fails].T, ".", color=plotting.ORANGE, markersize=4, label="failing runs")
        if self._crossings is not None:
            ax.plot(*self._crossings.T, "x", color=plotting.RED, label="limit state")

    def _section(self, paraboloid: Paraboloid | None, section: Sequence[str] | None) -> tuple[Array, list[str]]:
        """The two directions of the picture, as rows, and their labels."""
        names = self._names
        if section is not None or len(names) == 2:
            pair = (
                names if section is None else [one_of("input", name, names) for name in name_list("section", section)]
            )
            if len(pair) != 2:
                raise InputError(f"section must name two random inputs, got {len(pair)}.")
            axes = np.eye(len(names))[[names.index(name) for name in pair]]
            return axes, [plotting.literal(f"{name}, in standard space") for name in pair]
        nearest, *others = self._search.points
        normal = nearest.normal
        if others and length(tangent_basis(normal) @ others[0].point) > _OFF_AXIS:
            across = others[0].point
            label = "across it, towards the next"
        elif paraboloid is not None:
            across = paraboloid.directions[np.abs(paraboloid.curvatures).argmax()]
            label = "across it, where it bends most"
        else:
            axis = np.argsort(-np.abs(normal), kind="stable")[1 if np.abs(normal).max() > _DOMINANT else 0]
            across = np.eye(len(names))[axis]
            label = f"across it, towards {names[axis]}"
        axes = np.array([normal, unit(across - (across @ normal) * normal)])
        return axes, ["towards the design point, in standard space", plotting.literal(label)]


def _outline(ax: Axes, grid: tuple[Array, Array, Array], label: str, colour: str, style: str) -> None:
    """The curve on which a function of the grid is 0, if it changes sign."""
    if (grid[2] > 0).any() and (grid[2] <= 0).any():
        ax.contour(*grid, levels=[0], colors=colour, linestyles=style, linewidths=1.5)
        ax.plot([], [], color=colour, linestyle=style, label=label)
