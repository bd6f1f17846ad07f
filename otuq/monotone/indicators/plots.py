"""The paper's box plots and histograms, and a map of where a slope changes its sign."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from otuq._base import plotting
from otuq._base.validation import Array
from otuq.monotone.directions import FALLING, NOT_MONOTONE, RISING, UNDECIDED, WITHOUT_EFFECT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOOKS = {
    RISING: (plotting.BLUE, "^"),
    FALLING: (plotting.RED, "v"),
    NOT_MONOTONE: (plotting.GREEN, "D"),
    WITHOUT_EFFECT: (plotting.GREY, "s"),
    UNDECIDED: (plotting.ORANGE, "o"),
}
_MOST_BOXES = 30


def boxes(ax: Axes, alpha: Mapping[str, Array], verdicts: Mapping[str, str]) -> Axes:
    """The quartiles and the central 95 % of each α, with the colour and the mark of its verdict."""
    names, named = sorted(alpha, key=lambda name: verdicts[name] == WITHOUT_EFFECT)[:_MOST_BOXES], set()
    names = [name for name in alpha if name in names]
    for place, name in enumerate(names):
        low, first, median, third, high = np.quantile(alpha[name], [0.025, 0.25, 0.5, 0.75, 0.975])
        verdict, (colour, marker) = verdicts[name], _LOOKS[verdicts[name]]
        ax.vlines([place, place], [low, third], [first, high], color=colour, linewidth=1)
        ax.hlines([low, high], place - 0.12, place + 0.12, color=colour, linewidth=1)
        ax.bar(place, third - first, 0.6, first, color=colour, alpha=0.3, edgecolor=colour)
        label = "" if verdict in named else verdict
        ax.hlines(median, place - 0.3, place + 0.3, color=colour, linewidth=2)
        ax.plot(place, median, marker, color=colour, markersize=7, label=label)
        named.add(verdict)
    ax.set_xticks(range(len(names)), map(plotting.literal, names), rotation=90 * (sum(map(len, names)) > 45))
    ax.set(ylim=(-0.04, 1.04), ylabel="α, the share where the output rises")
    ax.set_xlabel("input" if len(names) == len(alpha) else f"{len(names)} of {len(alpha)} inputs")
    plotting.legend(ax)
    return ax


def histogram(ax: Axes, slopes: Array, label: str) -> Axes:
    """The posterior of a least or a greatest slope, with 0 marked if it is near."""
    plotting.histogram(ax, np.sort(slopes), "paths")
    # A 0 that lies far off would squash the bars to nothing.
    if np.abs(slopes).min() < 10 * np.ptp(slopes):
        ax.axvline(0, color=plotting.RED, linestyle="--", label="no slope")
    ax.set_xlabel(plotting.literal(label))
    plotting.legend(ax)
    return ax


def telling_axes(sites: Array, chances: Array) -> list[int]:
    """The columns of `sites`, those along which `chances` varies most coming first."""
    gains = [
        np.var([part.mean() for part in np.array_split(chances[np.argsort(column)], min(len(column), 12))])
        for column in sites.T
    ]
    return sorted(range(len(gains)), key=lambda axis: -gains[axis])


def reversal_map(ax: Axes, columns: Sequence[Array], labels: Sequence[str], chances: Array, meaning: str) -> Axes:
    """The chance of the rarer sign at each point: along one input, or in colour over two."""
    ax.set_xlabel(labels[0])
    if len(columns) == 1:
        ax.plot(columns[0], chances, ".", color=plotting.BLUE, markersize=3)
        ax.set(ylabel=plotting.literal(meaning), ylim=(-0.04, 1.04))
        return ax
    from matplotlib.colors import LinearSegmentedColormap

    # Pale where all is as expected, so that a small reversal stands out.
    shades = LinearSegmentedColormap.from_list("chance", ["#DDDDDD", plotting.SKY, plotting.BLUE, "black"])
    order = np.argsort(chances, kind="stable")
    across, up = (column[order] for column in columns)
    marks = ax.scatter(across, up, c=chances[order], s=9, cmap=shades, vmin=0, vmax=1, linewidths=0)
    ax.figure.colorbar(marks, ax=ax, label=plotting.literal(meaning))
    ax.set_ylabel(labels[1])
    return ax
