"""The result of `calibrate`, and its plots."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from otuq._base import plotting
from otuq._base.formatting import Grid, counted, interval, near, number, percent, unit_suffix, with_unit
from otuq._base.result import Result
from otuq._base.validation import Array, name_list, one_of
from otuq.inference.observations import ExperimentTable, ObservedValues
from otuq.inputs.inputs import Inputs
from otuq.runs.runs import Runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each is a choice.
_IN_THE_ANSWER = 4
_MOST_PANELS = 6
_MOST_PAIRED = 4
_PLOTTED_DRAWS = 1200
_PANEL_GAPS = (0.3, 0.55)  # across and down, as shares of a panel


class ObservedSeries(NamedTuple):
    """The `values` of one output, their `noise`, and the median and the ends of their `predicted` values.

    If a single condition or the time varies among them, `axis` is its name and `positions` are its values.
    """

    values: Array
    noise: Array
    predicted: Array
    axis: str | None
    positions: Array | None

    @classmethod
    def of(
        cls, table: ExperimentTable, observed: ObservedValues, predicted: Array, levels: list[float]
    ) -> dict[str, ObservedSeries]:
        """By output."""
        predicted = predicted[np.isfinite(predicted).all(axis=1)]
        band, noise = np.quantile(predicted, [0.5, *levels], axis=0), observed.noise_at(predicted)
        found = {}
        for index, name in enumerate(observed.names):
            own = observed.output == index
            varying = [(key, each[own]) for key, each in observed.axes(table).items() if np.ptp(each[own]) > 0]
            axis, positions = varying[0] if len(varying) == 1 else (None, None)
            found[name] = cls(observed.values[own], noise[own], band[:, own], axis, positions)
        return found


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Calibration(Result):
    """The posterior of a model's parameters.

    Attributes
    ----------
    mean, sd, interval
        By parameter: the posterior's mean, its standard deviation and its credible interval.
    samples
        By parameter, draws of the posterior. The same position in each array is one joint draw.
    inputs
        The inputs, with the joint posterior in place of the priors, for any other workflow.
    noise, noise_interval
        By output, the standard deviation of the noise and its interval, where that was estimated.
    fits
        False if a test finds that no value of the parameters fits the data.
    confounded
        The parameters that the data tell only together.
    uninformed
        Those whose posterior is their prior.
    effective_size
        How many independent draws the `samples` are worth.
    surrogate_error
        With a budget, the kriging's error in standard deviations of the posterior, which includes it. Otherwise None.
    confidence
        The level of the intervals.
    runs
        With a budget, the runs of the model. Otherwise None.
    """

    title = "Calibration"

    mean: dict[str, float]
    sd: dict[str, float]
    interval: dict[str, tuple[float, float]]
    samples: dict[str, Array]
    inputs: Inputs
    noise: dict[str, float]
    noise_interval: dict[str, tuple[float, float]]
    fits: bool
    confounded: tuple[str, ...]
    uninformed: tuple[str, ...]
    effective_size: float
    surrogate_error: float | None
    confidence: float
    runs: Runs | None
    _prior: Inputs
    _observed: dict[str, ObservedSeries]
    _units: dict[str, str]

    def correlations(self) -> dict[tuple[str, str], float]:
        """The posterior correlation of each pair of parameters."""
        varying = [name for name in self.samples if self.sd[name]]
        return {
            (first, second): float(np.corrcoef(self.samples[first], self.samples[second])[0, 1])
            for first, second in itertools.combinations(varying, 2)
        }

    def to_dict(self) -> dict[str, Any]:
        plain = {key: value for key, value in super().to_dict().items() if key not in ("samples", "inputs")}
        return plain | {"correlations": {",".join(pair): value for pair, value in self.correlations().items()}}

    def answer(self) -> str:
        values = [
            f"{name} = {near(mean, self.sd[name])} ± {number(self.sd[name], 2)}{unit_suffix(name, self._units)}"
            for name, mean in list(self.mean.items())[:_IN_THE_ANSWER]
        ]
        count = sum(len(each.values) for each in self._observed.values())
        text = f"From {counted(count, 'observed value')}: {', '.join(values)} (posterior mean ± sd)."
        if len(self.mean) > _IN_THE_ANSWER:
            text += f" The table has all {len(self.mean)} parameters."
        if self.uninformed:
            text += f" The data say little of {', '.join(self.uninformed)}."
        return text if self.fits else f"The model does not fit the data. {text}"

    def tables(self) -> list[Grid]:
        within = f"{percent(self.confidence)} interval"
        rows = []
        for name, prior in self._prior.laws.items():
            mean, sd = self.mean[name], self.sd[name]
            figures = [near(prior.mean(), prior.std()), number(prior.std(), 3), near(mean, sd), number(sd, 3)]
            rows.append([with_unit(name, self._units), *figures, interval(*self.interval[name])])
        for name, value in self.noise.items():
            label = f"noise of {with_unit(name, self._units)}"
            rows.append([label, "", "", number(value, 3), "", interval(*self.noise_interval[name])])
        caption = f"Posterior, from {counted(self.calls, 'run')}"
        if self.surrogate_error is not None:
            caption += f" and their kriging, whose error of {self.surrogate_error:.2f} sd it includes"
        note = f"The chains have converged, and are worth {self.effective_size:,.0f} independent draws."
        grids = [Grid(["parameter", "prior mean", "prior sd", "mean", "sd", within], rows, caption, note)]
        by_pair = {", ".join(pair): value for pair, value in self.correlations().items()}
        if by_pair:
            rows = [
                [pair, f"{round(by_pair[pair], 2) + 0.0:.2f}"] for pair in plotting.strongest(by_pair, _MOST_PANELS)
            ]
            grids.append(Grid(["parameters", "correlation"], rows, "Strongest correlations"))
        return grids

    def views(self) -> list[dict[str, Any]]:
        pairs = [{"kind": "pairs"}] if len(self.mean) > 1 else []
        return [{}, *pairs, *({"kind": "predictions", "output": name} for name in list(self._observed)[:_MOST_PANELS])]

    def plot(
        self, ax: Axes | None = None, *, kind: str = "posterior", parameters: Any = None, output: str | None = None
    ) -> Axes:
        """Draw the priors against the posteriors, the draws in pairs, or the predictions against the observations.

        Parameters
        ----------
        ax
            The axes to draw on, or to divide into panels; by default, those of a new figure.
        kind
            "posterior", "pairs" or "predictions".
        parameters
            Those to draw. By default the first six, or for pairs the four that depend most on each other.
        output
            The output whose predictions are drawn; by default, the first.

        Returns
        -------
        Axes
            Those axes.
        """
        one_of(
            "kind", kind, ("posterior", "pairs", "predictions") if len(self.mean) > 1 else ("posterior", "predictions")
        )
        names = [one_of("parameter", name, self.mean) for name in name_list("parameters", parameters or ())]
        name = one_of("output", next(iter(self._observed)) if output is None else output, self._observed)
        ax = plotting.axes(ax)
        if kind == "predictions":
            self._draw_predictions(ax, name)
        elif kind == "pairs":
            correlations = self.correlations()
            ranked = sorted(correlations, key=lambda pair: -abs(correlations[pair]))
            strongest = list(dict.fromkeys([*names, *itertools.chain(*ranked), *self.mean]))
            chosen = strongest[: max(len(names), 2) if names else _MOST_PAIRED]
            pairs = list(itertools.combinations([name for name in self.mean if name in chosen], 2))
            for panel, pair in zip(_panels(ax, len(pairs)), pairs, strict=True):
                self._draw_pair(panel, *pair)
        else:
            names = names or list(self.mean)[:_MOST_PANELS]
            for panel, name in zip(_panels(ax, len(names)), names, strict=True):
                self._draw_posterior(panel, name)
            ax.legend(
                *panel.get_legend_handles_labels(),
                frameon=False,
                fontsize="small",
                loc="lower center",
                bbox_to_anchor=(0.5, 1),
                ncols=2,
            )
        return ax

    def _draw_posterior(self, ax: Axes, name: str) -> None:
        prior, values = self._prior.laws[name], self.samples[name]
        if prior.is_discrete:
            atoms = np.unique(np.append(prior.ppf(np.linspace(0.001, 0.999, 500)), values))
            ax.vlines(atoms, 0, self.inputs.laws[name].pmf(atoms), color=plotting.BLUE, linewidth=4, label="posterior")
            ax.plot(atoms, prior.pmf(atoms), "o", color=plotting.ORANGE, label="prior")
        else:
            plotting.histogram(ax, np.sort(values), "posterior")
            # A posterior that is far narrower than its prior would be a mere line.
            reach = 3 * np.ptp(values)
            low, high = np.clip(prior.ppf([0.002, 0.998]), values.min() - reach, values.max() + reach)
            x = np.linspace(min(low, values.min()), max(high, values.max()), 300)
            ax.plot(x, prior.pdf(x), color=plotting.ORANGE, label="prior")
        ax.set(xlabel=plotting.label(name, self._units), ylabel="", yticks=[], ylim=(0, None))
        ax.spines["left"].set_visible(False)

    def _draw_pair(self, ax: Axes, first: str, second: str) -> None:
        x, y = (self.samples[name][:_PLOTTED_DRAWS] for name in (first, second))
        ax.plot(x, y, ".", color=plotting.BLUE, alpha=0.35, markersize=3, markeredgewidth=0, rasterized=True)
        ax.set(xlabel=plotting.label(first, self._units), ylabel=plotting.label(second, self._units))

    def _draw_predictions(self, ax: Axes, name: str) -> None:
        from scipy import special

        values, noise, (median, low, high), axis, positions = self._observed[name]
        spread, within = special.ndtri((1 + self.confidence) / 2) * noise, percent(self.confidence)
        label = plotting.label(name, self._units)
        if axis is None or positions is None:
            ax.errorbar(
                values,
                median,
                [median - low, high - median],
                spread,
                "o",
                color=plotting.BLUE,
                markersize=3.5,
                linewidth=0.7,
                label=f"with {within} of the noise\nand of the posterior",
            )
            ax.axline((values.mean(),) * 2, slope=1, color=plotting.GREY, linewidth=1, label="equality")
            ax.set(xlabel=f"observed {label}", ylabel=f"predicted {label}")
        else:
            order = np.argsort(positions)
            x, outer = (
                positions[order],
                (median - np.hypot(median - low, spread), median + np.hypot(high - median, spread)),
            )
            ax.fill_between(
                x, outer[0][order], outer[1][order], color=plotting.BLUE, alpha=0.12, lw=0, label="with the noise"
            )
            ax.fill_between(
                x, low[order], high[order], color=plotting.BLUE, alpha=0.35, lw=0, label=f"{within} of the posterior"
            )
            ax.plot(x, median[order], color=plotting.BLUE, label="prediction")
            ax.plot(positions, values, "o", color="black", markersize=3.5, label="observed")
            ax.set(xlabel=plotting.label(axis, self._units), ylabel=label)
        plotting.legend(ax)


def _panels(ax: Axes, count: int) -> list[Axes]:
    """The axes themselves, or so many smaller ones in their place, in rows of three at most."""
    if count == 1:
        return [ax]
    ax.set_axis_off()
    rows = math.ceil(count / 3)
    columns = math.ceil(count / rows)
    across, down = _PANEL_GAPS
    width, height = 1 / (columns + across * (columns - 1)), 1 / (rows + down * (rows - 1))
    panels = []
    for row, column in itertools.islice(itertools.product(range(rows), range(columns)), count):
        bounds = (column * width * (1 + across), 1 - height - row * height * (1 + down), width, height)
        panels.append(plotting.axes(ax.inset_axes(bounds)))
        panels[-1].locator_params(nbins=3)
        panels[-1].tick_params(labelsize="small")
    return panels
