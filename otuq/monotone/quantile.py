"""`monotone_quantile`: sure bounds on both sides of a quantile."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from otuq._base import plotting
from otuq._base.formatting import Grid, counted, digits_for, number, outwards, percent, unit_suffix, with_unit
from otuq._base.seeds import Seed
from otuq._base.validation import Array, Indices, fraction
from otuq.inputs.inputs import Inputs
from otuq.models.model import ModelLike, seed_for
from otuq.monotone import plots
from otuq.monotone.assumption import USEFUL_RATIO, SureBounds, shared_fields
from otuq.monotone.designs.aiming import Aiming
from otuq.monotone.designs.campaign import spend
from otuq.monotone.directions import HasDirections
from otuq.monotone.enclosure import enclose_quantile, halvings
from otuq.monotone.evidence import Evidence, gathering
from otuq.monotone.geometry.cube import Cube
from otuq.monotone.geometry.volumes import WORK
from otuq.monotone.request import Request
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class QuantileHistory:
    """The sure bounds after some numbers of runs, which `calls` lists."""

    calls: Indices
    lower: Array
    upper: Array


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class QuantileBounds(SureBounds):
    """The quantile of order `level` lies between `lower` and `upper`, either of which may be infinite.

    `estimate` has no confidence level, and is NaN if no run has finished.
    """

    title = "Sure bounds on a quantile"

    estimate: float
    level: float
    history: QuantileHistory

    def _written(self) -> tuple[str, str, str]:
        digits = digits_for(max(abs(self.lower), abs(self.upper)), self.upper - self.lower)
        return outwards(self.lower, digits, False), outwards(self.upper, digits, True), number(self.estimate, digits)

    def answer(self) -> str:
        (lower, upper, estimate), name = self._written(), self._studied.output_names[0]
        unit = unit_suffix(name, self._studied.units)
        ends = [f"at least {lower}{unit}"] * math.isfinite(self.lower)
        ends += [f"at most {upper}{unit}"] * math.isfinite(self.upper)
        subject = f"The {percent(self.level)} quantile of {name}"
        if not ends:
            return f"{subject} is not bounded by these runs."
        sure = repr(self.lower).removesuffix(".0") + unit if self.lower == self.upper else " and ".join(ends)
        guess = f" The estimate is {estimate}{unit}, with no confidence level." * (self.lower < self.upper)
        return f"{subject} is {sure} {self._proviso}.{guess}"

    def tables(self) -> list[Grid]:
        header = ["output", "level", "sure lower bound", "sure upper bound", "estimate (no confidence level)"]
        row = [with_unit(self._studied.output_names[0], self._studied.units), percent(self.level), *self._written()]
        return [Grid(header, [row], f"From {counted(self.calls, 'run')}"), self.assumption_table()]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the bounds against the number of runs, and the estimate."""
        label = (
            f"{percent(self.level)} quantile of {plotting.label(self._studied.output_names[0], self._studied.units)}"
        )
        return plots.quantile_history(
            ax, self.history.calls, self.history.lower, self.history.upper, self.estimate, label
        )


def monotone_quantile(
    model: ModelLike | Runs,
    inputs: Inputs,
    *,
    level: float,
    directions: Mapping[str, int] | HasDirections,
    budget: int | None = None,
    runs: Runs | None = None,
    batch: int = 1,
    tolerance: float = 0.0,
    audit: int | None = None,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> QuantileBounds:
    """Sure bounds on the smallest y with P(Y ≤ y) ≥ `level`, for a model that is monotone in each independent input.

    The runs are planned for the whole budget, so the bounds close mostly towards its end.

    Parameters
    ----------
    level
        The level of the quantile, between 0 and 1.
    model, inputs, directions, budget, runs, batch, tolerance, audit, output, seed, progress
        As in `monotone_bounds`.

    Returns
    -------
    QuantileBounds
        `lower` and `upper`, with an estimate between them.

    Raises
    ------
    NotMonotoneError
        If two runs contradict the directions.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.uniform(low=0, high=1), "b": uq.laws.uniform(low=0, high=1)})
    >>> result = uq.monotone_quantile("a + b", inputs, level=0.995, directions={"a": 1, "b": 1}, budget=60, seed=1)
    >>> 1.88 < result.lower <= 1.9 <= result.upper < 1.92
    True
    """
    level = fraction("level", level)
    # The smaller tail is taken as the event, since volumes near 0 keep their precision.
    share, cube = min(level, 1 - level), Cube(inputs, directions, 1 if level <= 0.5 else -1)
    request = Request.of(model, runs, budget, batch, audit, tolerance, output=output, progress=progress)
    with gathering(cube, request, seed_for(model, seed)) as evidence:
        aiming = Aiming(evidence, share)
        spend(evidence, [aiming.open, aiming.advance], aiming.guess, lambda: share)
        counts, levels = _levels_so_far(evidence, share)
        estimate, ratio = (math.nan, math.inf) if np.isnan(evidence.level).all() else aiming.estimate(*levels[-1])
    if evidence.tolerance:
        levels = np.nextafter(levels + np.array([-1, 1]) * evidence.tolerance, [-np.inf, np.inf])
    lower, upper = np.sort(cube.turn * levels + 0.0, axis=1).T
    return QuantileBounds(
        lower=float(lower[-1]),
        upper=float(upper[-1]),
        estimate=cube.turn * estimate + 0.0,
        level=level,
        history=QuantileHistory(counts, lower, upper),
        warnings=(*evidence.warnings, *_too_wide(evidence, lower[-1], upper[-1], ratio)),
        **shared_fields(evidence, share),
    ).announced()


def _levels_so_far(evidence: Evidence, share: float) -> tuple[Indices, Array]:
    """Some numbers of runs, closer together towards both ends, and the two sure levels after each."""
    total, new = len(evidence), len(evidence) - evidence.given
    counts = np.unique([*halvings(total), evidence.given, *(total - size for size in halvings(new)[-5:]), total])
    levels = [(-math.inf, math.inf)]
    for count in counts[1:].tolist():
        work = WORK / (4 if count in (total, evidence.given) else 100)
        levels.append(enclose_quantile(evidence, share, count, work, levels[-1]))
    return counts[1:], np.array(levels[1:])


def _too_wide(evidence: Evidence, lower: float, upper: float, ratio: float) -> list[str]:
    advice, level = evidence.advice(), evidence.level[~np.isnan(evidence.level)]
    # R - S is constant along the diagonal if the sign of S is wrong, and then nothing is left to contradict it.
    if math.isfinite(upper - lower) and np.ptp(level) <= 1e-9 * np.abs(level).max():
        suspicion = "." if evidence.audited else ", or a direction wrong: no run has audited them."
        return [f"every run gave the same output. It may be constant{suspicion}"]
    if open_sides := [side for side, bound in (("below", lower), ("above", upper)) if math.isinf(bound)]:
        sides = " or ".join(open_sides)
        return [f"the runs do not bound the quantile from {sides}, so the estimate is a mere guess. {advice}"]
    if ratio <= USEFUL_RATIO:
        return []
    return [
        f"the sure bounds are too wide to tell the quantile: their tail probabilities seem over a factor of "
        f"{USEFUL_RATIO} apart. {advice}"
    ]
