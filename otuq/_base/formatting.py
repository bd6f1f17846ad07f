"""Numbers and small tables as people read them, in text and in HTML."""

from __future__ import annotations

import decimal
import html
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

# A column of a series is named as T[0.5].
_SERIES_STEP = re.compile(r"(.+)\[(-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)\]")
MISSING = "n/a"


def number(value: float, digits: int = 4) -> str:
    """`value` to `digits` significant digits, in scientific notation only when it is very large or small."""
    if math.isnan(value):
        return MISSING
    if value == 0 or math.isinf(value):
        return f"{value + 0.0:g}"
    scientific = f"{value:.{digits - 1}e}"
    exponent = int(scientific.partition("e")[2])
    return f"{float(scientific):.{max(digits - 1 - exponent, 0)}f}" if -3 <= exponent < 7 else scientific


def exact(value: float) -> str:
    """A value that the user typed, as they typed it."""
    return f"{value:.12g}"


def digits_for(value: float, spread: float) -> int:
    """Enough significant digits for `value` to show a hundredth of `spread`: 100000.02 ± 0.05 is not 1.000e5."""
    if not (0 < spread < math.inf and 0 < abs(value) < math.inf):
        return 4
    return min(max(math.floor(math.log10(abs(value))) - math.floor(math.log10(spread)) + 3, 4), 15)


def near(value: float, spread: float) -> str:
    """`value`, with the digits that a difference of the order of `spread` needs."""
    return number(value, digits_for(value, spread))


def outwards(value: float, digits: int, is_upper: bool) -> str:
    """A bound to `digits` significant digits, rounded up if it `is_upper`, and otherwise down."""
    rounding = decimal.ROUND_CEILING if is_upper else decimal.ROUND_FLOOR
    return number(float(decimal.Context(digits, rounding).create_decimal(repr(float(value)))), digits)


def estimate_figures(estimate: float, low: float, high: float) -> tuple[str, str, str]:
    """An estimate and the ends of its interval, rounded outwards, with the digits that tell them apart."""
    digits = min(max(digits_for(high, high - low) - 1, 3), 10)
    return number(estimate, digits), outwards(low, digits, False), outwards(high, digits, True)


def interval(low: float, high: float) -> str:
    """An interval whose two ends can be told apart."""
    if math.isnan(low) or math.isnan(high):
        return MISSING
    return f"[{near(low, 10 * (high - low))}, {near(high, 10 * (high - low))}]"


def moments_in_words(name: str, mean: float, sd: float, unit: str) -> str:
    """The clause that gives an output's mean and standard deviation."""
    return f"{name} has a mean of {near(mean, sd)}{unit} and a standard deviation of {number(sd)}{unit}"


def percent(share: float) -> str:
    """A level that the user chose: 0.95 is "95 %"."""
    return f"{100 * share:.12g} %"


def percent_reached(share: float) -> str:
    """A computed confidence, to a tenth of a point at least, and never rounded up to 100 %."""
    if share >= 1 - 1e-9:
        return "over 99.9999999 %"
    return f"{100 * share:.{max(1, -math.floor(math.log10(1 - share)) - 1)}f} %"


def counted(count: int, noun: str, plural: str = "") -> str:
    """A count with its noun: "1 run", "2,000 runs"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def spread_out(count: int, most: int) -> list[int]:
    """At most `most` evenly spaced indices below `count`, the first and the last among them."""
    return [round(position) for position in np.linspace(0, count - 1, min(count, most))]


@dataclass(frozen=True)
class Grid:
    """A small table of ready-made texts. The first column names the rows. `note` explains it, in HTML only."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    caption: str = ""
    note: str = ""

    def text(self) -> str:
        """The table in aligned columns."""
        lines = [line for line in (self.header, *self.rows) if line]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([self.caption, *body] if self.caption else body)

    def html(self) -> str:
        """The table in HTML, with every text escaped."""

        def row(cells: Sequence[str], tag: str) -> str:
            # A single column holds sentences, which Jupyter would align like numbers.
            start = f'<{tag} style="text-align: left">' if len(cells) == 1 else f"<{tag}>"
            return "<tr>" + "".join(f"{start}{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        caption = f"<caption>{html.escape(self.caption)}</caption>" if self.caption else ""
        head = f"<thead>{row(self.header, 'th')}</thead>" if self.header else ""
        note = f'<p class="note">{html.escape(self.note)}</p>' if self.note else ""
        return f"<table>{caption}{head}<tbody>{''.join(row(cells, 'td') for cells in self.rows)}</tbody></table>{note}"


def series_of(column: str) -> str | None:
    """The series that a column name such as `T[0.5]` belongs to."""
    match = _SERIES_STEP.fullmatch(column)
    return match[1] if match else None


def unit_of(column: str, units: Mapping[str, str]) -> str:
    """The unit of a column, or of the series that it belongs to; empty when there is none."""
    return units.get(column) or units.get(series_of(column) or "", "")


def with_unit(column: str, units: Mapping[str, str]) -> str:
    """A name followed by its unit, when it has one."""
    unit = unit_of(column, units)
    return f"{column} ({unit})" if unit else column


def unit_suffix(column: str, units: Mapping[str, str]) -> str:
    """What follows a value in a sentence: a space and the unit, or nothing."""
    unit = unit_of(column, units)
    return f" {unit}" if unit else ""
