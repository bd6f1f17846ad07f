"""What all plots share. Matplotlib is imported when the first plot is drawn."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from otuq._base.formatting import near, spread_out, with_unit
from otuq._base.validation import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#555555"
COLOURS = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY)
FIGURE_SIZE = (7.0, 3.4)
_MOST_BARS = 15


def axes(ax: Axes | None) -> Axes:
    """The axes to draw on: those given, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=FIGURE_SIZE, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: str) -> str:
    """A user's text, safe from Matplotlib, which reads $...$ as mathematics and hides labels that start with _."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def label(name: str, units: Mapping[str, str]) -> str:
    """The label of an axis: a name and its unit."""
    return literal(with_unit(name, units))


def time_label(units: Mapping[str, str]) -> str:
    """The label of the axis of a series; its unit is the one given for "time"."""
    return label("time", units)


def legend(ax: Axes, **options: Any) -> None:
    """A legend to the right of the plot, where it hides no data."""
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1), **options)


def histogram(ax: Axes, values: Array, name: str = "runs") -> None:
    """The histogram of sorted `values`. Far outliers are named in the legend, since they would squash the rest."""
    # An outlier is further from the central 99.8 % of the values than their width.
    low, high = values[len(values) // 1000], values[-1 - len(values) // 1000]
    kept = values[(values >= low - (high - low)) & (values <= high + (high - low))] if high > low else values
    start, end = kept[0], kept[-1]
    if end - start <= 1e-12 * abs(end):
        start, end = start - (abs(start) or 1) / 100, end + (abs(end) or 1) / 100
    counts, edges = np.histogram(kept, bins=min(max(round(2 * len(kept) ** (1 / 3)), 5), 80), range=(start, end))
    if len(kept) < len(values):
        name += f" ({len(values) - len(kept):,} off the plot)"
    ax.stairs(counts / len(values) / np.diff(edges), edges, fill=True, color=BLUE, alpha=0.55, label=name)
    ax.set_ylabel("density")
    # Small values that lie close have long tick labels, which would overlap.
    if len(near(start, 10 * (end - start))) > 6 and ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=4)


def empirical_cdf(ax: Axes, values: Array) -> None:
    """The empirical CDF of sorted `values`."""
    if len(values):
        steps = np.array(spread_out(len(values), 1000))
        ax.step([values[0], *values[steps]], [0, *(steps + 1) / len(values)], where="post", color=BLUE, label="runs")
    ax.set(ylabel="share of the runs below", ylim=(0, 1.03))


def strongest(values: Mapping[str, Any], most: int) -> list[str]:
    """The names of the `most` values of largest size, the largest first."""
    return sorted(values, key=lambda name: -np.nan_to_num(np.abs(values[name])).max())[:most]


def ranked_bars(
    ax: Axes,
    measures: Mapping[str, Mapping[str, float]],
    quantity: str,
    intervals: Mapping[str, Mapping[str, Any]] | None = None,
) -> None:
    """For each input, a horizontal bar for each measure; the inputs that the first measure ranks highest on top."""
    first = next(iter(measures.values()))
    names = strongest(first, _MOST_BARS)
    height = 0.8 / len(measures)
    for index, (measure, values) in enumerate(measures.items()):
        positions = np.arange(len(names)) + (index + 0.5) * height - 0.4
        ax.barh(positions, [values[name] for name in names], height, color=COLOURS[index], label=measure)
        if intervals is not None and names:
            ax.hlines(
                positions, *np.transpose([intervals[measure][name] for name in names]), color="black", linewidth=1
            )
    ax.set_yticks(range(len(names)), map(literal, names))
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set(ylim=(max(len(names), 1) - 0.4, -0.6), xlabel=quantity, ylabel=_shown_of(len(names), len(first)))
    if len(measures) > 1:
        legend(ax)


def curves_by_input(
    ax: Axes,
    times: Array,
    values: Mapping[str, Array],
    quantity: str,
    units: Mapping[str, str],
    intervals: Mapping[str, Any] | None = None,
) -> None:
    """One curve over time for each of the inputs with the largest values."""
    names = strongest(values, len(COLOURS))
    for name, colour, dashes in zip(names, COLOURS, itertools.cycle(["-", "--", "-."])):
        ax.plot(times, values[name], color=colour, linestyle=dashes, label=literal(name))
        if intervals is not None:
            ax.fill_between(times, *intervals[name], color=colour, alpha=0.15, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.set(xlabel=time_label(units), ylabel=quantity)
    if names:
        legend(ax, title=_shown_of(len(names), len(values)) or None)


def name_points(ax: Axes, points: Mapping[str, tuple[float, float]], spans: tuple[float, float]) -> None:
    """Write a name beside each point. Points that lie close, for axes of these `spans`, share one text."""
    clusters: dict[tuple[float, float], list[str]] = {}
    for name, point in points.items():
        close = (other for other in clusters if (np.abs(np.subtract(other, point)) < np.multiply(spans, 0.05)).all())
        clusters.setdefault(next(close, point), []).append(name)
    for point, names in clusters.items():
        ax.annotate(literal(", ".join(names)), point, xytext=(4, 5), textcoords="offset points", fontsize="small")


def _shown_of(shown: int, total: int) -> str:
    return f"first {shown} of {total} inputs" if shown < total else ""
