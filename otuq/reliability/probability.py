"""The result of every sampling estimate of a failure probability."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from otuq._base import plotting
from otuq._base.formatting import MISSING, Grid, counted, digits_for, number, outwards, percent
from otuq._base.result import Result
from otuq._base.validation import Array
from otuq.runs.surrogate_error import FitInUse

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With fewer events than this, a single draw changes an estimate by over a tenth.
FEW_EVENTS = 10
_HISTORY_POINTS = 60


def history_sizes(n: int) -> Array:
    """The numbers of draws, up to `n`, at which a history is recorded."""
    return np.unique(np.append(np.geomspace(max(n / 1000, 1), n, _HISTORY_POINTS)[:-1].round(), n))


def binomial_interval(events: ArrayLike, n: ArrayLike, confidence: float) -> tuple[Array, Array]:
    """Clopper and Pearson's exact interval."""
    k, others, tail = np.asarray(events), np.subtract(n, events), (1 - confidence) / 2
    low = np.where(k > 0, special.betaincinv(np.maximum(k, 1), others + 1, tail), 0.0)
    return low, np.where(others > 0, special.betainccinv(k + 1, np.maximum(others, 1), tail), 1.0)


def none_seen(runs: int, event: str, limit: float | None, confidence: float, advice: str) -> str:
    """The warning that goes with an estimate of 0. The `limit` is None while a surrogate's error is yet to be added."""
    seen = f"none of the {runs:,} runs gave" if runs > 1 else "the one run did not give"
    below = "the end of its interval" if limit is None else outwards(limit, 3, True)
    return (
        f"{seen} {event}: the probability is not known to be 0, only to be below {below} with "
        f"{percent(confidence)} confidence. {advice}"
    )


@dataclass(frozen=True, eq=False)
class Convergence:
    """The estimate and its interval after each number of runs in `calls`."""

    calls: Array
    probability: Array
    low: Array
    high: Array


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Probability(Result):
    """The probability of `event`, with its confidence `interval`. `cov` is the estimate's coefficient of variation.

    For a chaos or a kriging, `interval` includes its error; `cov` and `history` are of the sampling alone.
    """

    title = "Probability of failure"

    probability: float
    interval: tuple[float, float]
    cov: float
    method: str
    event: str
    confidence: float
    history: Convergence
    _fit: FitInUse | None = None

    def _written(self) -> tuple[str, str, str]:
        """The estimate and the ends of its interval, rounded outwards, with the digits that tell them apart."""
        low, high = self.interval
        digits = max(digits_for(high, high - low) - 1, 3)
        return number(self.probability, digits), outwards(low, digits, False), outwards(high, digits, True)

    def answer(self) -> str:
        (estimate, low, high), sure = self._written(), f"with {percent(self.confidence)} confidence"
        if self.probability == 0:
            return f"P({self.event}) is below {high} {sure}."
        return f"P({self.event}) = {estimate}, between {low} and {high} {sure}."

    def tables(self) -> list[Grid]:
        estimate, low, high = self._written()
        header = ["event", "probability", f"{percent(self.confidence)} interval", "coefficient of variation"]
        cov = f"{number(100 * self.cov, 2)} %" if math.isfinite(self.cov) else MISSING
        row = [self.event, estimate, f"[{low}, {high}]", cov]
        remark = f"; the interval includes {self._fit.error_name}" if self._fit else ""
        return [Grid(header, [row], f"By {self.method}, from {counted(self.calls, 'run')}{remark}")]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the estimate and its interval against the number of runs."""
        ax, history = plotting.axes(ax), self.history
        band = f"{percent(self.confidence)} interval"
        ax.fill_between(
            history.calls, history.low, history.high, color=plotting.BLUE, alpha=0.2, linewidth=0, label=band
        )
        ax.plot(
            history.calls,
            np.where(history.probability > 0, history.probability, np.nan),
            color=plotting.BLUE,
            label="estimate",
        )
        (low, top), last = self.interval, history.calls[-1]
        ax.plot([last, last], [low or top / 1000, top], color=plotting.BLUE, marker="_", clip_on=low == 0)
        is_long = last > 10 * history.calls[0]
        ax.set(xscale="log" if is_long else "linear", yscale="log", xlabel="runs")
        ax.set_ylabel(plotting.literal(f"P({self.event})"))
        # A precise estimate needs a closer look than a rough one.
        room = min(max(min(top / low, 2), 1.2) ** 8, 30) if low else 30
        ax.set_ylim(min(self.probability or top, top) / room, min(room * top, 1.5))
        ax.margins(x=0)
        plotting.legend(ax)
        return ax
