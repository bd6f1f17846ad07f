"""The pictures of a design point: a plane section of standard space through it, and the search that found it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from otuq._base import plotting
from otuq._base.errors import InputError
from otuq._base.validation import Array, Mask, name_list, one_of
from otuq.models.model import Model, ModelLike, as_model
from otuq.reliability.bridge import Transient
from otuq.reliability.design_point import Findings
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.reliability.solvers import Located
from otuq.reliability.spherical import length, tangent_basis, unit
from otuq.runs.outputs import OutputChoice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TRACED_SIDE, _FORMULA_SIDE = 41, 161


@dataclass(frozen=True, eq=False)
class Scene:
    """What a picture can show. `tracer` holds a function that runs the model on points, until the result is pickled."""

    names: tuple[str, ...]
    is_formula: bool
    tracer: Transient
    points: Array | None = None
    fails: Mask | None = None
    crossings: Array | None = None

    @classmethod
    def of(cls, model: ModelLike, limit_state: LimitState, output: OutputChoice) -> Scene:
        """A scene without runs."""
        given, problem = as_model(model), (limit_state.inputs, limit_state.event, limit_state.space)
        is_formula = limit_state.runner.has_gradient
        # Drawing a formula is no run of the study, and a corner of the picture where it is undefined is no failure.
        traced = Model(given.f, on_failure="skip", output_names=given.output_names) if is_formula else given

        def margins(points: Array) -> Array:
            with open_limit_state(traced, *problem, output=output, seed=0, progress=True) as opened:
                return opened.margins(points)

        return cls(tuple(limit_state.space.names), is_formula, Transient(margins))

    def showing(self, points: Array, margins: Array, crossings: Array | None) -> Scene:
        """With the runs of a search. They lie in the picture's plane only when there are two inputs."""
        if len(self.names) != 2:
            return self
        return dataclasses.replace(self, points=points, fails=margins <= 0, crossings=crossings)


def draw_search(ax: Axes, findings: Findings, beta: float) -> None:
    """The distance of the tangent plane at each gradient of the search."""
    calls, distances = np.transpose(findings.path)
    ax.axhline(abs(beta), color=plotting.GREY, linestyle="--", linewidth=1, label="design point")
    ax.plot(calls, distances, "o-", color=plotting.BLUE, label="tangent plane")
    ax.set(xlabel="runs", ylabel="distance from the origin")
    ax.locator_params(axis="x", integer=True)
    plotting.legend(ax)


def draw_limit_state(
    ax: Axes,
    scene: Scene,
    findings: Findings,
    bends: tuple[Array, Array] | None,
    section: Sequence[str] | None,
    trace: bool | None,
) -> None:
    """The limit state, the design points, the tangent plane and the paraboloid."""
    if len(scene.names) == 1:
        raise InputError("with one random input the limit state is a point, so there is no picture of it.")
    found = findings.points[0]
    axes, labels = _section(scene, findings, bends, section)
    # The part of the design point that the section does not show.
    hidden = found.point - axes.T @ (axes @ found.point)
    shown = np.array(
        [axes @ f.point for f in findings.points if length(f.point - axes.T @ (axes @ f.point) - hidden) < 0.05]
    )
    corners = np.vstack([shown, [0, 0]])
    centre, reach = (
        (corners.min(axis=0) + corners.max(axis=0)) / 2,
        np.ptp(corners, axis=0).max() / 2 + max(2, found.distance / 2),
    )

    def on_grid(function: Callable[[Array], Array], side: int) -> tuple[Array, Array, Array]:
        across, up = np.meshgrid(*(middle + np.linspace(-reach, reach, side) for middle in centre))
        return across, up, function(hidden + np.column_stack([across.ravel(), up.ravel()]) @ axes).reshape(side, side)

    def outline(grid: tuple[Array, Array, Array], label: str, colour: str, style: str) -> None:
        if (grid[2] > 0).any() and (grid[2] <= 0).any():
            ax.contour(*grid, levels=[0], colors=colour, linestyles=style, linewidths=1.5)
            ax.plot([], [], color=colour, linestyle=style, label=label)

    if trace and scene.tracer.value is None:
        raise InputError("a result that has been pickled no longer has its model, so it cannot trace the limit state.")
    if trace or (trace is None and scene.is_formula and scene.tracer.value is not None):
        is_light = scene.is_formula and len(scene.names) <= 50
        across, up, margins = on_grid(scene.tracer.value, _FORMULA_SIDE if is_light else _TRACED_SIDE)
        margins = np.ma.masked_invalid(np.clip(margins / found.slope, -100, 100))
        ax.contourf(across, up, margins, levels=[-101, 0], colors=plotting.RED, alpha=0.12)
        outline((across, up, margins), "limit state", plotting.RED, "-")
        ax.fill([], [], color=plotting.RED, alpha=0.12, label="failure")
    elif section is None:
        _draw_runs(ax, scene)
    outline(on_grid(lambda u: _gap(u, found, None), 3), "tangent plane (FORM)", plotting.BLUE, "--")
    if bends is not None:
        outline(on_grid(lambda u: _gap(u, found, bends), 61), "paraboloid (SORM)", plotting.GREEN, "-.")
    turn = np.linspace(0, 2 * np.pi, 120)
    ax.plot(
        *length(shown[0]) * np.array([np.cos(turn), np.sin(turn)]),
        color=plotting.GREY,
        linewidth=0.6,
        label="at β from the origin",
    )
    ax.plot([0], [0], "+", color=plotting.GREY)
    ax.plot(*shown.T, "o", color="black", markersize=5, label="design point" + "s" * (len(shown) > 1))
    ax.set(xlim=centre[0] + [-reach, reach], ylim=centre[1] + [-reach, reach], xlabel=labels[0], ylabel=labels[1])
    ax.set_aspect("equal")
    plotting.legend(
        ax,
        title="section through the design point" if len(scene.names) > 2 else None,
        title_fontsize="small",
        alignment="left",
    )


def _draw_runs(ax: Axes, scene: Scene) -> None:
    if scene.points is None or scene.fails is None:
        return
    for fails, label, colour in ((False, "safe runs", plotting.SKY), (True, "failing runs", plotting.ORANGE)):
        ax.plot(*scene.points[scene.fails == fails].T, ".", color=colour, markersize=4, label=label)
    if scene.crossings is not None:
        ax.plot(*scene.crossings.T, "x", color=plotting.RED, label="limit state")


def _gap(points: Array, found: Located, bends: tuple[Array, Array] | None) -> Array:
    """How far each point is short of the tangent plane, or of the paraboloid."""
    gaps = found.distance - points @ found.normal
    return np.asarray(gaps if bends is None else gaps + (points @ bends[1].T) ** 2 @ bends[0] / 2)


def _section(
    scene: Scene, findings: Findings, bends: tuple[Array, Array] | None, section: Sequence[str] | None
) -> tuple[Array, list[str]]:
    """The two directions of the picture, as rows, and their labels."""
    names, normal = list(scene.names), findings.points[0].normal
    if section is not None or len(names) == 2:
        pair = names if section is None else [one_of("input", name, names) for name in name_list("section", section)]
        if len(pair) != 2:
            raise InputError(f"section must name two random inputs, got {len(pair)}.")
        axes = np.eye(len(names))[[names.index(name) for name in pair]]
        return axes, [plotting.literal(f"{name}, in standard space") for name in pair]
    if bends is not None:
        across, label = bends[1][np.abs(bends[0]).argmax()], "across it, where it bends most"
    else:
        name = names[np.argsort(-np.abs(normal), kind="stable")[1 if np.abs(normal).max() > 0.99 else 0]]
        across, label = np.eye(len(names))[names.index(name)], f"across it, towards {name}"
    for other in findings.points[1:2]:
        if length(tangent_basis(normal) @ other.point) > 0.1:
            across, label = other.point, "across it, towards the next"
    axes = np.array([normal, unit(across - (across @ normal) * normal)])
    return axes, ["towards the design point, in standard space", plotting.literal(label)]
