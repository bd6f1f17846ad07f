"""The table of a continuous law that is known only by its methods."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from otuq.core.checks import Array, Indices
from otuq.core.distributions.law import Law
from otuq.exact.numerics.cumulative import Cumulative
from otuq.exact.numerics.density import EPS, FLOOR, Density, Values
from otuq.exact.numerics.table import Table
from otuq.exact.numerics.tails import cut_of_tail

_MOST_KINKS = 500
# Where the order of a knot is measured, as a share of its size: if the first shows a pure power, it has more digits.
_PROBES = (1e-7, 1e-11)


def table_of_law(law: Law, rough: Sequence[float] = ()) -> Cumulative:
    """The table of `law`, whose density may jump, bend or explode at its ends and at the `rough` places."""
    low, quartile, median, upper_quartile, high = law.ppf([1e-4, 0.25, 0.5, 0.75, 1 - 1e-4])
    starts, support = np.array([low, high]), np.array(law.support())
    ways, lost = cut_of_tail(
        lambda offsets: np.log(law.pdf(starts + offsets)),
        support - starts,
        np.full(2, max(upper_quartile - quartile, 1e-3 * (high - low))),
        FLOOR,
        np.zeros(2),
    )
    ends = np.where(lost > 0, starts + ways, support)
    knots = np.array([*ends[lost == 0], *(x for x in rough if ends[0] < x < ends[1])])
    table = table_of_density(law.pdf, knots, np.array([*ends, median]), (float(lost[0]), float(lost[1])))
    if table.defect > 1e-9:  # a narrow peak may have gone unseen
        marks = np.array([*ends, *law.ppf(np.linspace(0, 1, 201)[1:-1]), low, high])
        second = table_of_density(law.pdf, knots, marks, (float(lost[0]), float(lost[1])))
        table = second if second.defect < table.defect / 2 else table
    return table


def table_of_density(
    pdf: Callable[[Array], Array], rough: Array, marks: Array, lost: tuple[float, float], mass: float = 1.0
) -> Cumulative:
    """The table of `pdf` between the outermost of its `rough` places and of the `marks`, where it is smooth."""
    table = Table(_density(pdf, rough, marks, lost, mass))
    if 0 < len(kinks := _kinks(table)) <= _MOST_KINKS:
        table = Table(_density(pdf, np.append(rough, kinks), marks, lost, mass))
    return Cumulative(table)


def _kinks(table: Table) -> Array:
    """Where splitting has homed in on a jump or a kink that nobody announced."""
    panels = table.panels
    widths = np.where(panels.touches, np.inf, table.spans)
    is_narrowest = (widths < 1e-6) & (widths <= np.roll(widths, 1)) & (widths < np.roll(widths, -1))
    places = table.knots[(panels.end + 1) // 2] + panels.inwards * (panels.near + panels.far) / 2
    spacing = 1e-5 * panels.far
    kept: list[int] = []
    for panel in sorted(np.flatnonzero(is_narrowest)[: 10 * _MOST_KINKS], key=lambda index: widths[index]):
        if not (np.abs(places[kept] - places[panel]) < spacing[panel]).any():
            kept.append(panel)
    return np.asarray(places[kept])


def _density(pdf: Callable[[Array], Array], rough: Array, marks: Array, lost: tuple[float, float], mass: float) -> Density:
    """Nearer to a rough knot than floats can tell, the density goes on as the power that it was last seen to be."""
    inner = [x for x in marks if not (np.abs(rough - x) <= 1e-6 * abs(x) * (marks.min() < x < marks.max())).any()]
    knots = np.unique([*rough, *inner])
    lengths = np.repeat(np.diff(knots), 2)
    anchors, inwards = np.repeat(knots, 2)[1:-1], np.tile([1.0, -1.0], len(knots) - 1)
    exponents, slopes, levels, depths, doubts = np.zeros((5, len(anchors)))
    is_open = np.isin(anchors, rough)
    for share in _PROBES:
        ends = np.flatnonzero(is_open)
        depth = np.minimum(share * np.maximum(np.abs(anchors), lengths * (anchors == 0)), lengths / 1000)[ends]
        depth = 2 ** np.floor(np.log2(np.maximum(depth, 4 * np.spacing(np.abs(anchors[ends])))))
        first, second, third = np.log(pdf((anchors[ends] + np.outer([1, 2, 4], depth * inwards[ends])).ravel())).reshape(3, -1)
        bend, noise = third - 2 * second + first, 8 * EPS * np.abs(anchors[ends]) / depth
        found = np.nan_to_num((second - first - bend) / math.log(2), nan=0, posinf=0, neginf=0)
        is_round = np.abs(found - np.round(2 * found) / 2) < 10 * (noise + share)
        exponents[ends] = np.maximum(np.where(is_round, np.round(2 * found) / 2, found), -0.999)
        is_pure = np.abs(bend) < 1e-5
        slopes[ends] = np.where(is_pure, np.nan_to_num(second - first - exponents[ends] * math.log(2)) / depth, 0)
        levels[ends], depths[ends] = first, depth
        doubts[ends] = np.nan_to_num(np.where(is_pure, 0, np.abs(bend)) + np.where(is_round, 0, 10 * noise))
        is_open[ends] = ~is_pure
    # At 0 floats do not run out, and a density that is merely cut off needs no model.
    depths[(anchors == 0) | (exponents == 0)] = 0

    def evaluate(index: Indices, offset: Array) -> Values:
        end = np.clip(2 * index - (offset < 0), 0, len(anchors) - 1)
        distance, anchor = np.abs(offset), anchors[end]
        x = anchor + inwards[end] * np.maximum(distance, np.maximum(depths[end], 2 * np.spacing(np.abs(anchor))))
        seen, is_modelled = np.abs(x - anchor), distance < depths[end]
        logs = np.log(np.maximum(np.nan_to_num(pdf(x.ravel()), posinf=1e300), 0)).reshape(x.shape)
        logs += exponents[end] * np.log(distance / seen) + is_modelled * slopes[end] * (distance - seen)
        errors = 8 * EPS + np.abs(exponents[end]) * EPS * np.abs(anchor) / seen + is_modelled * doubts[end]
        return logs, errors

    # A side with no density says nothing of the order.
    sides = np.concatenate([[np.inf], np.where(levels > -np.inf, exponents + 1, 100), [np.inf]]).reshape(-1, 2)
    return Density(knots, np.where(np.isin(knots, rough), sides.min(axis=1), np.inf), evaluate, lost, mass)


def table_of_steps(edges: Array, heights: Array) -> Cumulative:
    """The table of a histogram."""
    logs = np.log(np.concatenate([[0], heights / (heights @ np.diff(edges)), [0]]))
    return Cumulative(
        Table(Density(edges, np.ones(len(edges)), lambda index, offset: (logs[index + (offset > 0)], np.zeros((1, 1)))))
    )
