"""The pictures of a stack. Each sets the exact law beside the normal law of the same mean and variance."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from otuq._base import plotting

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from otuq.tolerancing.stack import Stack

_RAREST, _MOST_BARS, _LONGEST_NAME = 1e-12, 12, 30
# A heavy tail is drawn out to this many interquartile ranges.
_FARTHEST = 12
_NORMAL: dict[str, Any] = {"color": plotting.ORANGE, "linestyle": "--", "label": "normal law"}


def density(ax: Axes, stack: Stack) -> None:
    """The density, or the probabilities of a discrete stack."""
    law = stack.law.quietly
    if law.is_continuous:
        x = np.linspace(*_extent(stack, 1e-4), 601)
        values = np.nan_to_num(law.pdf(x), posinf=np.nan)
        ax.plot(x, values, color=plotting.BLUE, label="exact law")
        ax.fill_between(x, values, color=plotting.BLUE, alpha=0.15, linewidth=0)
        if math.isfinite(stack.sd):
            ax.plot(
                x, np.exp(-(((x - stack.mean) / stack.sd) ** 2) / 2) / (stack.sd * math.sqrt(2 * math.pi)), **_NORMAL
            )
        ax.set(ylabel="density", xlim=(x[0], x[-1]), ylim=(0, None))
    else:
        law.plot(ax)
    _marks(ax, stack)


def tails(ax: Axes, stack: Stack) -> None:
    """The share of assemblies beyond each value."""
    law = stack.law.quietly
    x = np.linspace(*_extent(stack, _RAREST), 1001)
    ax.semilogy(x, np.maximum(np.minimum(law.cdf(x), law.sf(x)), 1e-300), color=plotting.BLUE, label="exact law")
    if 0 < stack.sd < math.inf:
        ax.semilogy(x, np.maximum(special.ndtr(-np.abs(x - stack.mean) / stack.sd), 1e-300), **_NORMAL)
    ax.set(ylabel="share of assemblies beyond", ylim=(_RAREST, 1), xlim=(x[0], x[-1]) if x[0] < x[-1] else None)
    _marks(ax, stack)


def dispersion(ax: Axes, stack: Stack) -> None:
    """δ(q), with the widths that the two classic rules give."""
    law, size, q = stack.law.quietly, abs(stack.nominal), np.geomspace(_RAREST, 1, 200)
    widths = (law.isf(q / 2) - law.ppf(q / 2)) / size
    ax.semilogx(q, widths, color=plotting.BLUE, label="exact law")
    if math.isfinite(stack.sd):
        ax.semilogx(q, -2 * special.ndtri(q / 2) * stack.sd / size, **_NORMAL)
    for label, (low, high), colour, dashes in _rules(stack):
        if (high - low) / size < 2 * widths[0]:
            ax.axhline((high - low) / size, color=colour, linestyle=dashes, linewidth=1.2, label=label)
    ax.set(xlabel="share q of the assemblies left out", ylabel="dispersion δ(q)", xlim=(_RAREST, 1), ylim=(0, None))
    plotting.legend(ax)


def contributions(ax: Axes, stack: Stack) -> None:
    """The largest shares of the variance."""
    shares, count = stack._by_name(stack._shares, _MOST_BARS), len(stack._ranked)
    plotting.ranked_bars(ax, {"": shares}, plotting.literal(f"share of the variance of {stack.name}"))
    names = [name if len(name) <= _LONGEST_NAME else f"{name[:14]}…{name[-14:]}" for name in shares]
    ax.set_yticks(range(len(names)), map(plotting.literal, names))
    ax.set_ylabel(f"first {_MOST_BARS} of {count:,} parts" if count > _MOST_BARS else "")


def _rules(stack: Stack) -> list[tuple[str, tuple[float, float], str, str]]:
    return [
        ("root sum square", stack.rss, plotting.GREEN, ":"),
        ("worst case", stack.worst_case, plotting.PURPLE, "-."),
    ]


def _extent(stack: Stack, tail: float) -> tuple[float, float]:
    """The range between two quantiles, and out to the limits unless they would squash it."""
    law = stack.law.quietly
    low, high = float(law.ppf(tail)), float(law.isf(tail))
    first, middle, third = law.ppf([0.25, 0.5, 0.75])
    if third > first:
        low, high = max(low, middle - _FARTHEST * (third - first)), min(high, middle + _FARTHEST * (third - first))
    near = [x for x in (*stack.limits, stack.nominal) if x is not None and 2 * low - high <= x <= 2 * high - low]
    low, high = min([low, *near]), max([high, *near])
    return low - 0.05 * (high - low), high + 0.05 * (high - low)


def _marks(ax: Axes, stack: Stack) -> None:
    start, end = ax.get_xlim()
    marks = [
        ("nominal", (stack.nominal,), plotting.GREY, "-"),
        *_rules(stack),
        ("limits", stack.limits, plotting.RED, "-"),
    ]
    for label, places, colour, dashes in marks:
        if shown := [x for x in places if x is not None and start <= x <= end]:
            width = 0.8 if label == "nominal" else 1.4
            ax.vlines(
                shown,
                0,
                1,
                transform=ax.get_xaxis_transform(),
                color=colour,
                linestyle=dashes,
                linewidth=width,
                label=label,
            )
    ax.set_xlabel(plotting.label(stack.name, {stack.name: stack.unit} if stack.unit else {}))
    # With an offset, the axis would read like a deviation.
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=6)
    if ax.get_legend_handles_labels()[0]:
        plotting.legend(ax)
