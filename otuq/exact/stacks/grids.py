"""A stack in words and in tables."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from otuq.core.formatting import MISSING, Grid, counted, exact, moments_in_words, near, number
from otuq.core.outputs import with_unit
from otuq.exact.numerics.density import SMALLEST_TAIL

if TYPE_CHECKING:
    from otuq.exact.stacks.result import Limits, Stack

LEVELS = (0.0027, 1e-6, 1e-9)
_MOST_ROWS = 8
_INTERVALS = (
    "q is the share of assemblies outside the interval, half on each side, and δ its width over the nominal value. The "
    "last two rows add up the parts' tolerances, taken as ± 3 sd where a part has neither a tolerance nor limits."
)
_ASSEMBLIES = "A sub-assembly's share is its covariance with the whole, and includes those inside it."


def answer(stack: Stack) -> str:
    """The moments, the nominal value, and the reject rate if there are limits."""
    unit, (low, high) = f" {stack.unit}" * bool(stack.unit), stack.limits
    nominal = min(exact(stack.nominal), near(stack.nominal, stack.sd), key=len) if stack.sd else exact(stack.nominal)
    moments = moments_in_words(stack.name, stack.mean, stack.sd, unit)
    text = f"From {counted(len(stack._ranked), 'part')}, {moments}; its nominal value is {nominal}{unit}."
    if low is not None and high is not None:
        where = f"outside [{exact(low)}, {exact(high)}]"
    elif low is not None:
        where = f"below {exact(low)}"
    elif high is not None:
        where = f"above {exact(high)}"
    else:
        return text
    return f"{text} The reject rate, {where}{unit}, is {_rate(stack, stack.limits)}."


def tables(stack: Stack) -> list[Grid]:
    """The reject rates, the intervals, the largest parts and the largest sub-assemblies."""
    rates = [_rates(stack)] if stack.limits != (None, None) else []
    return [*rates, _intervals(stack), _parts(stack), *_assemblies(stack)]


def in_unit(header: str, stack: Stack) -> str:
    """The header of a column that is in the stack's unit."""
    return with_unit(header, {header: stack.unit} if stack.unit else {})


def _rate(stack: Stack, limits: Limits) -> str:
    (low, high), (start, end), rate = limits, stack.law.support(), stack._rejected(limits)
    is_possible = (low is not None and low > start) or (high is not None and high < end)
    floor = max([SMALLEST_TAIL, *(10 * float(stack.law.error(x)) for x in limits if x is not None and rate < 1e-6)])
    return f"below {floor:.0e}" if rate < floor and is_possible else number(rate, 3)


def _percent(share: float) -> str:
    return f"{100 * share:z.1f} %"


def _rates(stack: Stack) -> Grid:
    rows = []
    for side, limit in enumerate(stack.limits):
        if limit is not None:
            score = (limit - stack.mean) / stack.sd * (1 - 2 * side) if 0 < stack.sd < math.inf else math.nan
            own = _rate(stack, (limit, None) if side == 0 else (None, limit))
            rows.append([f"{('below', 'above')[side]} {exact(limit)}", own, number(float(special.ndtr(score)), 3)])
    return Grid([in_unit("rejected", stack), "rate", "if it were normal"], rows)


def _intervals(stack: Stack) -> Grid:
    law, rows = stack.law.quietly, []

    def add(label: str, low: float, high: float, outside: str) -> None:
        width = number((high - low) / abs(stack.nominal), 3) if stack.nominal else MISSING
        rows.append([label, f"[{near(low, stack.sd)}, {near(high, stack.sd)}]", outside, width])

    for q in LEVELS:
        is_unknown = q / 2 < 1e-6 * max(law.trusted_tails)
        kind = "beyond the measurements" if q < stack._rarest_seen else "unsure" if is_unknown else "exact"
        add(f"{kind}, q = {q:g}", float(law.ppf(q / 2)), float(law.isf(q / 2)), number(q, 2))
    for label, (low, high) in (("root sum square", stack.rss), ("worst case", stack.worst_case)):
        # The sum of the limits and the limit of the sum differ by rounding.
        slack = 1e-9 * (high - low)
        add(label, low, high, _rate(stack, (low - slack, high + slack)) if math.isfinite(slack) else MISSING)
    return Grid(["", in_unit("interval", stack), "share outside", "δ"], rows, note=_INTERVALS)


def _parts(stack: Stack) -> Grid:
    parts, rows, rest = stack._parts, [], stack._ranked[_MOST_ROWS:]
    for row in stack._ranked[:_MOST_ROWS]:
        sd = math.sqrt(parts.variance[row])
        mean = 0.0 if abs(parts.mean[row]) < 1e-12 * sd < math.inf else parts.mean[row]
        figures = [number(stack._weights[row]), exact(parts.nominal[row]), near(mean, sd), number(sd, 3)]
        rows.append([parts.sheet.names[row], *figures, _percent(stack._shares[row])])
    if rest.size:
        rows.append([counted(len(rest), "other"), "", "", "", "", _percent(stack._shares[rest].sum())])
    return Grid(["part", "weight", "nominal", "mean", "sd", "share of the variance"], rows)


def _assemblies(stack: Stack) -> list[Grid]:
    found = sorted(stack._assembly_figures().items(), key=lambda entry: -entry[1]["share"])[:_MOST_ROWS]
    rows = [[name, number(own["weight"]), exact(own["nominal"]), _percent(own["share"])] for name, own in found]
    header = ["sub-assembly", "weight", "nominal", "share of the variance"]
    return [Grid(header, rows, note=_ASSEMBLIES)] if rows and 0 < stack.sd < np.inf else []
