"""What the results on a monotone model share: their assumption, their history, and the regions of two inputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np
from scipy import special

from otuq._base import plotting
from otuq._base.errors import InputError
from otuq._base.formatting import Grid, counted, percent_reached
from otuq._base.validation import Array, Indices, Mask, one_of, whole
from otuq.inputs.distribution import Law, normal_score
from otuq.monotone.assumptions import Direction
from otuq.monotone.checked_runs import CheckedRuns
from otuq.monotone.cube import CubeRuns, scores
from otuq.runs.runs import RunsResult

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Scale: TypeAlias = Literal["normal", "cdf"]

USEFUL_RATIO = 100  # bounds whose probabilities differ by a larger factor get a warning; a choice

_TICK_SCORES = {"normal": np.arange(-12.0, 13.0), "cdf": special.ndtri([0.02, 0.25, 0.5, 0.75, 0.98])}
_SCALE_NAMES = {"normal": "on normal probability paper", "cdf": "with area as probability"}
_MOST_TICKS = 6
_MOST_PANELS = 12
_PANELS_A_ROW = 4


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MonotoneResult(RunsResult):
    """A result that assumes nothing of the model but that it is monotone as stated.

    Attributes
    ----------
    assumption
        That assumption, in words.
    directions
        The direction of each random input: +1, -1, 0, or the least and the greatest slope. For a system it is that of
        the margin: +1 if a rise leads away from failure.
    directions_probability
        The posterior probability of the directions that come from `monotonicity`, if that study reached the tails that
        the bounds rely on; else None.
    tolerance
        The noise that was allowed for.
    compared
        The number of pairs of runs that the directions put in order, all of which agreed with them.
    audited
        The number of runs that were made in settled regions, to test the directions.
    """

    assumption: str
    directions: dict[str, Direction]
    directions_probability: float | None
    tolerance: float
    compared: int
    audited: int

    @property
    def _proviso(self) -> str:
        proviso = "if the directions are right"
        if self.directions_probability is None:
            return proviso
        probability = percent_reached(self.directions_probability)
        return f"{proviso}: those estimated have a posterior probability of {probability} or more"

    def _assumption_table(self) -> Grid:
        """The assumption and its checks, in sentences."""
        pairs = "No two runs could be compared."
        if self.compared:
            pairs = f"{counted(self.compared, 'pair')} of runs could be compared, and none contradicts this."
        audit = "This call made no run in a settled region to test it."
        if self.audited:
            audit = f"{counted(self.audited, 'run')} tested it in the settled regions."
        return Grid([], [[self.assumption], [f"{pairs} {audit}"]], "What the bounds assume")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SureBounds(MonotoneResult):
    """Bounds that hold with certainty if the model is monotone as stated.

    Attributes
    ----------
    lower, upper
        The sure bounds.
    """

    lower: float
    upper: float

    @property
    def _proviso(self) -> str:
        return f"for sure, {super()._proviso}"


def shared_fields(runs: CheckedRuns, tail: float) -> dict[str, Any]:
    """The fields of a `MonotoneResult` except the warnings. `tail` is the probability of the rarer side."""
    return {
        "assumption": runs.order.in_words(runs.output_name, runs.tolerance, tail),
        "directions": dict(runs.order.directions),
        "directions_probability": runs.order.posterior_probability(tail),
        "tolerance": runs.tolerance,
        "compared": runs.compared,
        "audited": runs.audited,
        "runs": runs.table(),
        "_chosen": runs.chosen_outputs,
        "calls": runs.calls,
        "new_calls": runs.new_calls,
        "seed": runs.seed,
    }


def unless_audited(runs: CheckedRuns) -> str:
    """The end of a warning that the runs all look alike, which a wrong direction can cause without a contradiction."""
    return "." if runs.audited else ", or a direction wrong: no run has audited them."


def draw_history(
    ax: Axes,
    calls: Indices,
    lower: Array,
    upper: Array,
    bottom: float,
    top: float,
    names: Sequence[str | None] = ("sure lower bound", "sure upper bound"),
) -> None:
    """Both bounds as steps against the runs. One that is infinite leaves the band open on its side."""
    from matplotlib import ticker

    far = 100 * (top - bottom)
    floor, ceiling = np.nan_to_num([lower, upper], neginf=bottom - far, posinf=top + far)
    ax.fill_between(calls, floor, ceiling, step="post", color=plotting.BLUE, alpha=0.12, linewidth=0)
    for bound, colour, name in ((upper, plotting.BLUE, names[1]), (lower, plotting.RED, names[0])):
        shown = np.where(np.isfinite(bound), bound, np.nan)
        ax.plot(
            calls, shown, drawstyle="steps-post", color=colour, marker="o", markersize=3, markevery=[-1], label=name
        )
    ax.set(xscale="log" if calls[-1] > 30 else "linear", xlabel="runs", ylim=(bottom, top))
    if ax.get_xscale() == "log":
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if calls[-1] < 1000 * calls[0] else (1,)))
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.xaxis.set_major_formatter("{x:,.6g}")


@dataclass(frozen=True, eq=False)
class SettledRegions:
    """What the picture of two inputs needs, without their laws. `ticks` has scores and values, by scale and input."""

    low: Array
    high: Array
    is_failing: Mask
    is_safe: Mask
    signs: Array
    labels: list[str]
    ticks: dict[str, list[tuple[Array, Array]]]
    event: str

    @classmethod
    def of(cls, runs: CubeRuns, threshold: float, event: str) -> SettledRegions:
        """The regions that these runs settle at `threshold`."""
        return cls(
            runs.low,
            runs.high,
            runs.failing(threshold),
            runs.safe(threshold),
            np.array(runs.order.signs),
            [plotting.label(name, runs.order.inputs.units) for name in runs.order.names],
            {scale: [_ticks(axis.law, z) for axis in runs.cube.axes] for scale, z in _TICK_SCORES.items()},
            event,
        )

    def draw(self, ax: Axes | None, after: int | None, scale: Scale, has_legend: bool = True) -> Axes:
        """The orthants that the first `after` runs have settled, and those runs."""
        one_of("scale", scale, get_args(Scale))
        count = len(self.low) if after is None else whole("after", after)
        if count > len(self.low):
            raise InputError(f"after={count:,} is past the {counted(len(self.low), 'run')} of this study.")
        ax = plotting.axes(ax)
        points = self._placed((self.low + self.high) / 2, scale)
        start, end = np.zeros(2), np.ones(2)
        if scale == "normal":
            near = np.clip(points, -9.5, 9.5)
            start, end = np.minimum(near.min(axis=0), -2) - 0.3, np.maximum(near.max(axis=0), 2) + 0.3
        points, is_failing, is_safe = points[:count], self.is_failing[:count], self.is_safe[:count]
        size = 5 if count < 40 else 3.5 if count < 120 else 2.5
        for chosen, corners, is_below, marker, colour, name in (
            (is_failing, self.high, True, "s", plotting.RED, plotting.literal(self.event)),
            (is_safe, self.low, False, "o", plotting.BLUE, "safe"),
        ):
            if chosen.any():
                outline = np.clip(self._placed(_staircase(corners[:count][chosen], is_below), scale), start, end)
                ax.fill(*outline.T, color=colour, alpha=0.25, linewidth=0, label=f"settled: {name}")
                ax.plot(*points[chosen].T, marker, color=colour, markersize=size, label=f"run: {name}")
        ax.fill([], [], facecolor="white", edgecolor=plotting.GREY, linewidth=0.5, label="undecided")
        others = points[~(is_failing | is_safe)]
        if len(others):
            ax.plot(*others.T, "x", color=plotting.GREY, markersize=size + 1, label="run that settles nothing")
        for axis, (z, values), low, high in zip((ax.xaxis, ax.yaxis), self.ticks[scale], start, end, strict=True):
            places = z if scale == "normal" else special.ndtr(z)
            shown = np.flatnonzero((places >= low) & (places <= high))
            shown = shown[:: math.ceil(len(shown) / _MOST_TICKS) or 1]
            axis.set_ticks(places[shown], [f"{value:.10g}" for value in values[shown]])
        ax.set(xlim=(start[0], end[0]), ylim=(start[1], end[1]), xlabel=self.labels[0], ylabel=self.labels[1])
        title = f"after {counted(count, 'run')}"
        ax.set_title(f"{title}, {_SCALE_NAMES[scale]}" if has_legend else title, fontsize="medium")
        if has_legend:
            plotting.legend(ax)
        return ax

    def draw_steps(self, after: Sequence[int] | None, scale: Scale) -> Figure:
        """One panel for each number of runs."""
        from matplotlib import pyplot

        total = len(self.low)
        counts = np.unique(np.geomspace(min(2, total), total, 4).round()) if after is None else np.atleast_1d(after)
        if not 0 < len(counts) <= _MOST_PANELS:
            raise InputError(f"after must list 1 to {_MOST_PANELS} numbers of runs, got {len(counts)}.")
        rows, columns = math.ceil(len(counts) / _PANELS_A_ROW), min(len(counts), _PANELS_A_ROW)
        figure = pyplot.figure(figsize=(max(2.6 * columns, 6), 2.6 * rows + 0.8), layout="constrained")
        entries: dict[str, Artist] = {}
        for index, count in enumerate(counts.tolist()):
            ax = self.draw(figure.add_subplot(rows, columns, index + 1), count, scale, has_legend=False)
            entries |= {name: handle for handle, name in zip(*ax.get_legend_handles_labels(), strict=True)}
            if index % columns:
                ax.set(ylabel="", yticklabels=[])
        style = {"ncols": min(len(entries), max(columns + 1, 3)), "frameon": False, "fontsize": "small"}
        figure.suptitle(f"Settled regions, {_SCALE_NAMES[scale]}", fontsize="medium")
        figure.legend(entries.values(), entries, loc="outside lower center", **style)
        return figure

    def _placed(self, u: Array, scale: Scale) -> Array:
        """Points of the cube, on axes along which the inputs rise."""
        return np.asarray(scores(u) * self.signs if scale == "normal" else 0.5 + (u - 0.5) * self.signs)


def _ticks(law: Law, z: Array) -> tuple[Array, Array]:
    """Values near the scores `z`, as round as their spacing allows: the scores at which they lie, and themselves."""
    values = np.unique(law.from_normal(z))
    values = values[np.isfinite(values)]
    if law.is_continuous and len(values) > 1:
        gaps = np.diff(values)
        spacings = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
        digits = -np.floor(np.log10(spacings / 2)).astype(int)
        values = np.unique([*map(round, values.tolist(), digits.tolist())])
    half_atoms = law.pmf(values) / 2
    return normal_score(law.cdf(values) - half_atoms, law.sf(values) + half_atoms), values


def _staircase(corners: Array, is_below: bool) -> Array:
    """The outline of the orthants below the corners, or above them."""
    sign = 1 if is_below else -1
    origin = 0.0 if is_below else -1.0
    across, up = sign * corners[np.argsort(sign * corners[:, 0])].T
    up = np.maximum.accumulate(up[::-1])[::-1]
    return np.asarray(sign * np.transpose([[origin, origin, *across.repeat(2)], [origin, *up.repeat(2), origin]]))
