"""Pictures of sure bounds: against the number of runs, and as regions in the plane of two inputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, TypeAlias, get_args

import numpy as np
from scipy import special

from otuq._base import plotting
from otuq._base.errors import InputError
from otuq._base.formatting import counted, percent
from otuq._base.validation import Array, Indices, Mask, one_of, whole
from otuq.inputs.distribution import Law, normal_score
from otuq.monotone.evidence import Evidence
from otuq.monotone.geometry.cube import scores

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Scale: TypeAlias = Literal["normal", "cdf"]

_TICK_SCORES = np.arange(-12.0, 13.0)
_TICK_LEVELS = np.array([0.02, 0.25, 0.5, 0.75, 0.98])
_PAPERS = {"normal": "on normal probability paper", "cdf": "with area as probability"}
_MOST_PANELS = 12
_PANELS_A_ROW = 4


def _band(ax: Axes, calls: Indices, lower: Array, upper: Array, bottom: float, top: float) -> None:
    """Both bounds as steps. One that is infinite leaves the band open on its side."""
    from matplotlib import ticker

    far = 100 * (top - bottom)
    floor, ceiling = np.nan_to_num([lower, upper], neginf=bottom - far, posinf=top + far)
    ax.fill_between(calls, floor, ceiling, step="post", color=plotting.BLUE, alpha=0.12, linewidth=0)
    for bound, colour, name in ((upper, plotting.BLUE, "sure upper bound"), (lower, plotting.RED, "sure lower bound")):
        shown = np.where(np.isfinite(bound), bound, np.nan)
        ax.plot(
            calls, shown, drawstyle="steps-post", color=colour, marker="o", markersize=3, markevery=[-1], label=name
        )
    ax.set(xscale="log" if calls[-1] > 30 else "linear", xlabel="runs", ylim=(bottom, top))
    if ax.get_xscale() == "log":
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if calls[-1] < 1000 * calls[0] else (1,)))
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.xaxis.set_major_formatter("{x:,.6g}")


def probability_history(
    ax: Axes | None,
    calls: Indices,
    lower: Array,
    upper: Array,
    estimates: Array,
    event: str,
    interval: tuple[float, float, float] | None,
) -> Axes:
    """The bounds and the estimate. `interval` is a confidence level, then the ends of the last estimate's interval."""
    ax, most = plotting.axes(ax), float(upper[-1])
    if (least := float(lower[-1])) > 0.1:
        room = 8 * (most - least)
        _band(ax, calls, lower, upper, max(least - room, 0), min(most + room, 1 + room / 20))
        ax.ticklabel_format(axis="y", useOffset=False)
    else:
        # Without a lower bound, the whole descent of the upper one is all that there is to see.
        room = min(max(min(most / least, 10) ** 3, 8), 30) if least else 1.3 / most
        ax.set_yscale("log")
        _band(ax, calls, lower, upper, max(least, most / 1e3, 1e-24) / min(room, 30), min(most * room, 1.3))
    known = estimates > 0
    if known.any():
        ax.plot(calls[known], estimates[known], ".--", color=plotting.GREY, markevery=[-1], label="estimate")
    if interval is not None:
        ax.plot([calls[-1]] * 2, interval[1:], color="black", marker="_", label=f"{percent(interval[0])} interval")
    ax.set_ylabel(plotting.literal(f"P({event})"))
    plotting.legend(ax)
    return ax


def quantile_history(ax: Axes | None, calls: Indices, lower: Array, upper: Array, estimate: float, label: str) -> Axes:
    """The bounds, on a scale that shows the last ones, and the final estimate."""
    ax = plotting.axes(ax)
    last = [value for value in (lower[-1], upper[-1], estimate) if math.isfinite(value)] or [0.0]
    every = [value for value in (*lower, *upper, *last) if math.isfinite(value)]
    room = 8 * (max(last) - min(last)) or max(every) - min(every) or abs(last[0]) or 1.0
    bottom, top = max(min(every), min(last) - room), min(max(every), max(last) + room)
    margin = 0.08 * (top - bottom or room)
    _band(ax, calls, lower, upper, bottom - margin, top + margin)
    if math.isfinite(estimate):
        ax.axhline(estimate, linestyle="--", color=plotting.GREY, linewidth=1, label="last estimate")
    ax.set(xscale="linear", ylabel=label)
    plotting.legend(ax)
    return ax


@dataclass(frozen=True, eq=False)
class Square:
    """The runs of a study with two inputs, in the cube. `ticks` has, for each scale and input, places and values."""

    low: Array
    high: Array
    is_failing: Mask
    is_safe: Mask
    signs: Array
    labels: list[str]
    ticks: dict[str, list[tuple[Array, Array]]]
    event: str

    @classmethod
    def of(cls, evidence: Evidence, threshold: float, event: str) -> Square:
        """What the picture needs, without the model or the laws."""
        cube, levels = evidence.cube, {"normal": _TICK_SCORES, "cdf": special.ndtri(_TICK_LEVELS)}
        return cls(
            evidence.low,
            evidence.high,
            evidence.failing(threshold),
            evidence.safe(threshold),
            np.array([axis.sign for axis in cube.axes]),
            [plotting.label(name, cube.inputs.units) for name in cube.names],
            {scale: [_ticks(axis.law, z) for axis in cube.axes] for scale, z in levels.items()},
            event,
        )

    def placed(self, u: Array, scale: Scale) -> Array:
        """Points of the cube, on axes along which the inputs rise."""
        return np.asarray(scores(u) * self.signs if scale == "normal" else 0.5 + (u - 0.5) * self.signs)


def _ticks(law: Law, z: Array) -> tuple[Array, Array]:
    """Values near the scores `z`, as round as their spacing allows, and the scores at which they lie."""
    values = np.unique(law.from_normal(z))
    values = values[np.isfinite(values)]
    if law.is_continuous and len(values) > 1:
        gaps = np.diff(values)
        spacings = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
        digits = -np.floor(np.log10(spacings / 2)).astype(int)
        values = np.unique([*map(round, values.tolist(), digits.tolist())])
    below, above = law.cdf(values) - law.pmf(values) / 2, law.sf(values) + law.pmf(values) / 2
    return normal_score(below, above), values


def regions(ax: Axes | None, square: Square, after: int | None, scale: Scale, has_legend: bool = True) -> Axes:
    """The orthants that the first `after` runs have settled, and those runs."""
    one_of("scale", scale, get_args(Scale))
    count = len(square.low) if after is None else whole("after", after)
    if count > len(square.low):
        raise InputError(f"after={count:,} is past the {counted(len(square.low), 'run')} of this study.")
    ax, points = plotting.axes(ax), square.placed((square.low + square.high) / 2, scale)
    start, end = np.zeros(2), np.ones(2)
    if scale == "normal":
        near = np.clip(points, -9.5, 9.5)
        start, end = np.minimum(near.min(axis=0), -2) - 0.3, np.maximum(near.max(axis=0), 2) + 0.3
    kinds = (
        (square.is_failing, square.high, 1, plotting.RED, plotting.literal(square.event)),
        (square.is_safe, square.low, -1, plotting.BLUE, "safe"),
    )
    size = 5 if count < 40 else 3.5 if count < 120 else 2.5
    for chosen, corners, way, colour, name in kinds:
        if chosen[:count].any():
            outline = square.placed(_staircase(corners[:count][chosen[:count]], way), scale)
            ax.fill(*np.clip(outline, start, end).T, color=colour, alpha=0.25, linewidth=0, label=f"settled: {name}")
            marker = "o" if way < 0 else "s"
            ax.plot(*points[:count][chosen[:count]].T, marker, color=colour, markersize=size, label=f"run: {name}")
    ax.fill([], [], facecolor="white", edgecolor=plotting.GREY, linewidth=0.5, label="undecided")
    if (is_idle := ~(square.is_failing | square.is_safe)[:count]).any():
        ax.plot(
            *points[:count][is_idle].T, "x", color=plotting.GREY, markersize=size + 1, label="run that settles nothing"
        )
    for axis, (z, values), low, high in zip((ax.xaxis, ax.yaxis), square.ticks[scale], start, end, strict=True):
        places = z if scale == "normal" else special.ndtr(z)
        shown = np.flatnonzero((places >= low) & (places <= high))
        shown = shown[:: -(-len(shown) // 6) or 1]
        axis.set_ticks(places[shown], [f"{value:.10g}" for value in values[shown]])
    ax.set(xlim=(start[0], end[0]), ylim=(start[1], end[1]), xlabel=square.labels[0], ylabel=square.labels[1])
    ax.set_title(f"after {counted(count, 'run')}" + f", {_PAPERS[scale]}" * has_legend, fontsize="medium")
    if has_legend:
        plotting.legend(ax)
    return ax


def _staircase(corners: Array, way: int) -> Array:
    """The outline of the orthants below the corners if `way` is 1, and above them if it is -1."""
    origin, turned = (0.0 if way > 0 else -1.0), way * corners
    across, up = turned[np.argsort(turned[:, 0])].T
    up = np.maximum.accumulate(up[::-1])[::-1]
    outline = [[origin, origin, *across.repeat(2)], [origin, *up.repeat(2), origin]]
    return np.asarray(way * np.transpose(outline))


def steps(square: Square, after: Sequence[int] | None, scale: Scale) -> Figure:
    """One panel of `regions` for each number of runs."""
    from matplotlib import pyplot

    total = len(square.low)
    counts = np.unique(np.geomspace(min(2, total), total, 4).round()) if after is None else np.atleast_1d(after)
    if not 0 < len(counts) <= _MOST_PANELS:
        raise InputError(f"after must list 1 to {_MOST_PANELS} numbers of runs, got {len(counts)}.")
    rows, columns = -(-len(counts) // _PANELS_A_ROW), min(len(counts), _PANELS_A_ROW)
    figure = pyplot.figure(figsize=(max(2.6 * columns, 6), 2.6 * rows + 0.8), layout="constrained")
    entries: dict[str, Artist] = {}
    for index, count in enumerate(counts.tolist()):
        ax = regions(figure.add_subplot(rows, columns, index + 1), square, count, scale, has_legend=False)
        entries |= {name: handle for handle, name in zip(*ax.get_legend_handles_labels(), strict=True)}
        if index % columns:
            ax.set(ylabel="", yticklabels=[])
    style = {"ncols": min(len(entries), max(columns + 1, 3)), "frameon": False, "fontsize": "small"}
    figure.suptitle(f"Settled regions, {_PAPERS[scale]}", fontsize="medium")
    figure.legend(entries.values(), entries, loc="outside lower center", **style)
    return figure
