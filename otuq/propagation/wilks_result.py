"""The result of a Wilks bound or bracket."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from otuq.core import plotting
from otuq.core.checks import Array
from otuq.core.formatting import Grid, digits_for, outwards, percent, percent_reached
from otuq.core.outputs import unit_suffix, with_unit
from otuq.core.runs import RunsResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class WilksBound(RunsResult):
    """Bounds that are runs themselves: those of `ranks`, from 1 upwards, with one rank for each side asked for.

    An open side is infinite. `confidence` is the one reached, which is at least the one asked for. For a bracket,
    `side` is "bracket" and `coverage` is the level of the quantile. Values are shaped as in a `Summary`.
    The runs of a chaos or a kriging are moved outwards by its error, so that they bound the true model.
    """

    title = "Wilks bound"

    lower: Any
    upper: Any
    ranks: tuple[int, ...]
    confidence: float
    coverage: float
    side: str
    order: int | None
    joint: bool

    def _sides(self) -> dict[str, Array]:
        both = {"lower": self._studied.outputs.unpack(self.lower), "upper": self._studied.outputs.unpack(self.upper)}
        return {self.side: both[self.side]} if self.side in both else both

    def _written(self, column: int) -> list[str]:
        """The bounds on one column, rounded outwards: a printed bound must still be one."""
        finished = self._studied.y_table[~self._studied.failed, column]
        spread = float(np.ptp(finished)) / 10 if finished.size else 0.0
        return [
            outwards(values[column], digits_for(values[column], spread), side == "upper")
            for side, values in self._sides().items()
        ]

    def answer(self) -> str:
        sure = f"With {percent_reached(self.confidence)} confidence" + " at least" * self.joint
        share, names = percent(self.coverage), self._studied.output_names
        if not all(np.isfinite(values).all() for values in self._sides().values()):
            return f"There is no finite bound: {self._studied.failed.sum():,} of {len(self._studied):,} runs failed."
        if len(names) > 1:
            if self.side == "bracket":
                return f"{sure}, each of the {len(names)} pairs of bounds, taken apart, encloses its {share} quantile."
            scope = (
                f"all {len(names)} bounds hold at once"
                if self.joint
                else f"each of the {len(names)} bounds, taken apart, holds"
            )
            return f"{sure}, {scope} in at least {share} of cases."
        relation = {"upper": "at most", "lower": "at least"}.get(self.side, "between")
        limits = f"{relation} {' and '.join(self._written(0))}{unit_suffix(names[0], self._studied.units)}"
        if self.side == "bracket":
            return f"{sure}, the {share} quantile of {names[0]} is {limits}."
        return f"{sure}, {names[0]} is {limits} in at least {share} of cases."

    def tables(self) -> list[Grid]:
        columns = self._studied.outputs.listed_columns()
        header = [f"{side} bound (rank {rank:,})" for side, rank in zip(self._sides(), self.ranks, strict=True)]
        rows = [[with_unit(self._studied.output_names[c], self._studied.units), *self._written(c)] for c in columns]
        assumed = ", taken as independent draws" if self._studied.design is None else ""
        remark = f"; each bound includes {self._studied.fit.error_name}" if self._studied.fit else ""
        return [Grid(["output", *header], rows, f"From {self._studied.described()}{assumed}{remark}")]

    def plot(self, ax: Axes | None = None, *, output: str | None = None) -> Axes:
        """Draw the bounds on the empirical CDF of an output; for a series, over its curves."""
        member = self._studied.outputs.shown_one(output)
        if member.times is not None:
            ax = self._studied.plot(ax, output=member.name)
        else:
            ax = plotting.axes(ax)
            ax.set_xlabel(plotting.label(member.name, self._studied.units))
            plotting.empirical_cdf(ax, np.sort(self._studied.y_table[~self._studied.failed, member.columns.start]))
            if self.side != "both":
                level = 1 - self.coverage if self.side == "lower" else self.coverage
                ax.axhline(level, color=plotting.GREY, linestyle=":", label=f"{percent(round(level, 15))} level")
        for (side, values), rank in zip(self._sides().items(), self.ranks, strict=True):
            style: dict[str, Any] = {"color": plotting.RED, "linestyle": "-" if side == "upper" else "--"}
            name = f"{side} bound (rank {rank:,})"
            if member.times is not None:
                ax.plot(member.times, member.take(values), label=name, **style)
            elif math.isfinite(member.take(values)):
                ax.axvline(member.take(values), label=name, **style)
            else:
                ax.plot([], [], " ", label=f"no finite {side} bound")
        plotting.legend(ax)
        return ax

    def views(self) -> list[dict[str, Any]]:
        return self._studied.outputs.views()
