"""The result of `probability_range` and of `quantile_range`, with the p-box of the output."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from otuq._base import plotting
from otuq._base.formatting import MISSING, Grid, counted, interval, near, number, outwards, percent, unit_suffix
from otuq._base.result import Result
from otuq._base.validation import Array, one_of
from otuq.inference.parameter_box import ParameterBox
from otuq.inference.range_search import EndSearch, RangeEnd, every_nth, lower_quantile
from otuq.inputs.inputs import Inputs
from otuq.reliability.limit_state import LimitState
from otuq.runs.runs import Runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each is a choice.
_SHOWN_RANGES = 8
_NEAR_ONE = 0.99  # a greater probability is shown with the digits of its complement
_BOX_LAWS = 16  # whose CDFs make the p-box, beside those of the two ends, and as many corners
_BOX_DRAWS = 2000  # from the pool of each end
_BULK_SCORE = 2.3  # the p-box goes this far on the side away from the event,
_BEYOND_SCORE = 0.4  # and this far past the rarer end,
_DEEPEST_SCORE = 5.5  # within this
_BOX_LEVELS = 60


class ProbabilityBox(NamedTuple):
    """At each of the `levels` of the CDF, the least and the greatest quantile of the output."""

    levels: Array
    low: Array
    high: Array


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Range(Result):
    """The least and the greatest answer over all the laws that imprecise inputs allow.

    Attributes
    ----------
    lower, upper
        The two ends.
    at_lower, at_upper
        Where each is reached: by input, the value of an interval, or a dict of the parameters of a law.
    lower_interval, upper_interval
        The confidence interval of each end, from its sampling.
    data_interval
        If some laws were fitted to measurements, the range that their few data leave, over both ends. Otherwise None.
    importance
        For each range, as "k" or "R.mean": the share of the width that would go if it shrank to its middle. For a
        probability, the width is that of the reliability index. It is empty if nothing was fitted that could tell.
    quantity
        What the range is of, such as "P(S ≥ 0)".
    confidence
        The level of the intervals.
    checks
        A line on each step.
    runs
        The runs of this call, or None past a million values.
    """

    title = "Range over imprecise inputs"

    lower: float
    upper: float
    at_lower: dict[str, Any]
    at_upper: dict[str, Any]
    lower_interval: tuple[float, float]
    upper_interval: tuple[float, float]
    data_interval: tuple[float, float] | None
    importance: dict[str, float]
    quantity: str
    confidence: float
    checks: tuple[str, ...]
    runs: Runs | None
    _inputs: tuple[Inputs, Inputs]
    _box: ProbabilityBox | None
    # The level of a quantile; or else the threshold, and whether the event lies above it.
    _level: float | None
    _event: tuple[float, bool]
    _output_name: str
    _units: dict[str, str]

    @property
    def lower_inputs(self) -> Inputs:
        """The precise inputs under which the answer is `lower`."""
        return self._inputs[0]

    @property
    def upper_inputs(self) -> Inputs:
        """Those under which it is `upper`."""
        return self._inputs[1]

    def _figure(self, value: float) -> str:
        if self._level is not None:
            return near(value, 10 * (self.upper - self.lower) or abs(value))
        return near(value, 10 * (1 - value)) if value > _NEAR_ONE else number(value, 3)

    def _span(self, low: float, high: float) -> str:
        return f"[{outwards(low, 3, False)}, {outwards(high, 3, True)}]" if self._level is None else interval(low, high)

    def answer(self) -> str:
        unit = "" if self._level is None else unit_suffix(self._output_name, self._units)
        text = f"{self.quantity[0].upper()}{self.quantity[1:]} lies between {self._figure(self.lower)} and "
        text += f"{self._figure(self.upper)}{unit}."
        if len(self.importance) > 1 and max(self.importance.values()) > 0:
            label = max(self.importance, key=self.importance.__getitem__)
            text += f" To know {label} would narrow that most, by about {100 * self.importance[label]:.0f} %."
        if self.data_interval is not None:
            text += f" The few data behind the fitted laws widen it to {self._span(*self.data_interval)}."
        return text

    def tables(self) -> list[Grid]:
        ends = [("lower", self.lower, self.lower_interval), ("upper", self.upper, self.upper_interval)]
        rows = [[name, self._figure(value), self._span(*span)] for name, value, span in ends]
        header = ["end", self.quantity, f"{percent(self.confidence)} interval"]
        grids = [Grid(header, rows, f"From {counted(self.calls, 'run')}")]
        lower, upper = _by_label(self.at_lower), _by_label(self.at_upper)
        if lower:
            rows = []
            for label in plotting.strongest(self.importance or dict.fromkeys(lower, 0), _SHOWN_RANGES):
                share = f"{100 * self.importance[label]:.0f} %" if self.importance else MISSING
                rows.append([label, f"{lower[label]:.6g}", f"{upper[label]:.6g}", share])
            caption = "Where the ends are reached"
            if len(lower) > _SHOWN_RANGES:
                caption += f"; the first {_SHOWN_RANGES} of {len(lower)} ranges"
            note = "The last column is the share of the width that would go if that range shrank to its middle."
            grids.append(Grid(["range", "at the lower end", "at the upper end", "importance"], rows, caption, note))
        return [*grids, Grid([], [[f"{step}. {line}"] for step, line in enumerate(self.checks, 1)], "Checks")]

    def views(self) -> list[dict[str, Any]]:
        return [{"kind": "p_box"}, *[{"kind": "importance"}] * (len(self.importance) > 1)]

    def plot(self, ax: Axes | None = None, *, kind: str = "p_box") -> Axes:
        """Draw the p-box of the output, which is the band that holds its CDFs, or the importance of each range.

        Parameters
        ----------
        ax
            The axes to draw on; by default, those of a new figure.
        kind
            "p_box" or "importance". The band comes from the kriging, and only its two marked ends were checked.

        Returns
        -------
        Axes
            Those axes.
        """
        one_of("kind", kind, ("p_box", "importance"))
        ax = plotting.axes(ax)
        if kind == "importance":
            plotting.ranked_bars(ax, {"importance": self.importance}, "share of the width that knowing it would remove")
            return ax
        threshold, is_above = self._event
        ends = np.array([self.lower, self.upper])
        if self._box is not None:
            levels, low, high = self._box
            shares = 1 - levels if is_above else levels
            ax.fill_betweenx(shares, low, high, facecolor=(plotting.BLUE, 0.2), ec=plotting.BLUE, label="p-box")
        if self._level is None:
            ax.axvline(threshold, color=plotting.RED, linestyle="--", linewidth=1, label="threshold")
            x, y = np.full(2, threshold), np.where(ends > 0, ends, np.nan)
        else:
            x, y = ends, np.full(2, 1 - self._level if is_above else self._level)
        ax.plot(x, y, "o-", color="black", markersize=4, linewidth=1.5, label="range")
        ax.set(
            xlabel=plotting.label(self._output_name, self._units),
            ylabel=f"probability {'above' if is_above else 'below'}",
        )
        if np.isfinite(y).any() or self._box is not None:
            ax.set_yscale("log")
        plotting.legend(ax)
        return ax


def _by_label(values: dict[str, Any]) -> dict[str, float]:
    return {
        name if key is None else f"{name}.{key}": value
        for name, own in values.items()
        for key, value in (own.items() if isinstance(own, dict) else [(None, own)])
    }


def probability_box(searches: Sequence[EndSearch], rarest: float) -> ProbabilityBox:
    """By the krigings, over the laws of the two ends and a net of others, down to the `rarest` probability."""
    from scipy.stats import qmc

    box, learning = searches[0].box, searches[0].learning
    limit_state, kriged = learning.limit_state, learning.kriged
    pools = [search.pool() for search in searches]
    kept = every_nth(pools[0], _BOX_DRAWS)
    points, weights, noise = (
        np.concatenate([getattr(pool, key)[kept] for pool in pools]) for key in ("points", "weights", "noise")
    )
    deepest = float(np.clip(_BEYOND_SCORE - special.ndtri(rarest), _BULK_SCORE, _DEEPEST_SCORE))
    tails = special.ndtr(np.linspace(-deepest, _BULK_SCORE, _BOX_LEVELS))
    net = qmc.Sobol(len(box.axes), scramble=False).random(_BOX_LAWS) if box.axes else np.empty((0, 0))
    rows, quantiles = box.rows_of(points), []
    for point in [*(search.point for search in searches), *net, *np.unique(net.round(), axis=0)]:
        predicted = kriged.predict_rows(rows(point)).mean + noise
        margins = np.column_stack(
            [each.as_margins(own) for each, own in zip(kriged.krigings, predicted.T, strict=True)]
        )
        quantiles.append(lower_quantile(limit_state.combined(margins), weights / weights.mean(), tails))
    outputs = limit_state.event.output_at(np.array(quantiles))
    return ProbabilityBox(1 - tails if limit_state.event.is_above else tails, outputs.min(axis=0), outputs.max(axis=0))


def range_result(
    limit_state: LimitState, box: ParameterBox, ends: Sequence[RangeEnd], notes: list[str], **fields: Any
) -> Range:
    """The result that has these ends, of which there is one if no input is imprecise."""
    lower, upper = sorted([ends[0], ends[-1]], key=lambda end: end.value)
    of_data = [value for end in ends for value in end.data_interval or ()]
    runner = limit_state.runner
    return Range(
        lower=lower.value,
        upper=upper.value,
        at_lower=box.named(lower.point),
        at_upper=box.named(upper.point),
        lower_interval=lower.interval,
        upper_interval=upper.interval,
        data_interval=(min(*of_data, lower.value), max(*of_data, upper.value)) if of_data else None,
        runs=limit_state.runs(),
        calls=runner.calls,
        new_calls=runner.new_calls,
        warnings=tuple(dict.fromkeys([*limit_state.notes(), *notes])),
        _inputs=(box.member(lower.point), box.member(upper.point)),
        _event=(limit_state.event.threshold, limit_state.event.is_above),
        _output_name=limit_state.output_name,
        _units=runner.units,
        **fields,
    )
