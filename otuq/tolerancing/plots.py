"""The pictures of a stack. Each sets the exact law beside the normal law of the same mean and variance."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from otuq._base import plotting
from otuq.inputs.distribution import Law

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_BARS = 12
_LONGEST_NAME = 30
# The tails out to which the density is drawn, and the other views.
_DENSITY_TAIL = 1e-4
_RAREST = 1e-12
# A heavy tail is drawn out to this many interquartile ranges.
_FARTHEST = 12
_NORMAL: dict[str, Any] = {"color": plotting.ORANGE, "linestyle": "--", "label": "normal law"}


class StackFigures(NamedTuple):
    """The fields of a stack that its pictures show. `law` does not warn."""

    law: Law
    name: str
    unit: str
    nominal: float
    mean: float
    sd: float
    worst_case: tuple[float, float]
    rss: tuple[float, float]
    limits: tuple[float | None, float | None]


def density(ax: Axes, stack: StackFigures) -> None:
    """The density, or the probabilities of a discrete stack."""
    law = stack.law
    if law.is_continuous:
        x = np.linspace(*_extent(stack, _DENSITY_TAIL), 601)
        values = np.nan_to_num(law.pdf(x), posinf=np.nan)
        ax.plot(x, values, color=plotting.BLUE, label="exact law")
        ax.fill_between(x, values, color=plotting.BLUE, alpha=0.15, linewidth=0)
        if math.isfinite(stack.sd):
            scores = (x - stack.mean) / stack.sd
            ax.plot(x, np.exp(-(scores**2) / 2) / (stack.sd * math.sqrt(2 * math.pi)), **_NORMAL)
        ax.set(ylabel="density", xlim=(x[0], x[-1]), ylim=(0, None))
    else:
        law.plot(ax)
    _marks(ax, stack)


def tails(ax: Axes, stack: StackFigures) -> None:
    """The share of assemblies beyond each value."""
    law = stack.law
    x = np.linspace(*_extent(stack, _RAREST), 1001)
    ax.semilogy(x, np.maximum(np.minimum(law.cdf(x), law.sf(x)), 1e-300), color=plotting.BLUE, label="exact law")
    if 0 < stack.sd < math.inf:
        ax.semilogy(x, np.maximum(special.ndtr(-np.abs(x - stack.mean) / stack.sd), 1e-300), **_NORMAL)
    ax.set(ylabel="share of assemblies beyond", ylim=(_RAREST, 1), xlim=(x[0], x[-1]) if x[0] < x[-1] else None)
    _marks(ax, stack)


def dispersion(ax: Axes, stack: StackFigures) -> None:
    """δ(q), the relative width that leaves out a share q, with the worst-case and root-sum-square widths."""
    size = abs(stack.nominal)
    q = np.geomspace(_RAREST, 1, 200)
    widths = (stack.law.isf(q / 2) - stack.law.ppf(q / 2)) / size
    ax.semilogx(q, widths, color=plotting.BLUE, label="exact law")
    if math.isfinite(stack.sd):
        ax.semilogx(q, -2 * special.ndtri(q / 2) * stack.sd / size, **_NORMAL)
    for label, (low, high), colour, dashes in _rules(stack):
        if (high - low) / size < 2 * widths[0]:
            ax.axhline((high - low) / size, color=colour, linestyle=dashes, linewidth=1.2, label=label)
    ax.set(xlabel="share q of the assemblies left out", ylabel="dispersion δ(q)", xlim=(_RAREST, 1), ylim=(0, None))
    plotting.legend(ax)


def contributions(ax: Axes, name: str, shares: dict[str, float], count: int) -> None:
    """The largest `shares` of the variance of `name`, among `count` parts."""
    plotting.ranked_bars(ax, {"": shares}, plotting.literal(f"share of the variance of {name}"))
    half = _LONGEST_NAME // 2 - 1
    labels = [part if len(part) <= _LONGEST_NAME else f"{part[:half]}…{part[-half:]}" for part in shares]
    ax.set_yticks(range(len(labels)), map(plotting.literal, labels))
    ax.set_ylabel(f"first {len(shares)} of {count:,} parts" if count > len(shares) else "")


def _rules(stack: StackFigures) -> list[tuple[str, tuple[float, float], str, str]]:
    return [
        ("root sum square", stack.rss, plotting.GREEN, ":"),
        ("worst case", stack.worst_case, plotting.PURPLE, "-."),
    ]


def _extent(stack: StackFigures, tail: float) -> tuple[float, float]:
    """The range between two quantiles, extended to the limits and the nominal value if within one width of it."""
    law = stack.law
    low, high = float(law.ppf(tail)), float(law.isf(tail))
    first, middle, third = law.ppf([0.25, 0.5, 0.75])
    if third > first:
        low, high = max(low, middle - _FARTHEST * (third - first)), min(high, middle + _FARTHEST * (third - first))
    near = [x for x in (*stack.limits, stack.nominal) if x is not None and 2 * low - high <= x <= 2 * high - low]
    low, high = min([low, *near]), max([high, *near])
    return low - 0.05 * (high - low), high + 0.05 * (high - low)


def _marks(ax: Axes, stack: StackFigures) -> None:
    start, end = ax.get_xlim()
    marks = [
        ("nominal", (stack.nominal,), plotting.GREY, "-"),
        *_rules(stack),
        ("limits", stack.limits, plotting.RED, "-"),
    ]
    for label, places, colour, dashes in marks:
        visible = [x for x in places if x is not None and start <= x <= end]
        if visible:
            style: dict[str, Any] = {
                "color": colour,
                "linestyle": dashes,
                "linewidth": 0.8 if label == "nominal" else 1.4,
            }
            ax.vlines(visible, 0, 1, transform=ax.get_xaxis_transform(), label=label, **style)
    ax.set_xlabel(plotting.label(stack.name, {stack.name: stack.unit} if stack.unit else {}))
    # With an offset, the axis would read like a deviation.
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=6)
    if ax.get_legend_handles_labels()[0]:
        plotting.legend(ax)
