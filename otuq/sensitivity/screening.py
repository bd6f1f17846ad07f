"""`morris`: which of many inputs can be left out, from a few runs for each."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from scipy import special

from otuq.core import plotting
from otuq.core.by_input import ByInput, in_a_sentence, packed, packed_intervals
from otuq.core.checks import Array, Indices, fraction, listed, positive, whole
from otuq.core.distributions.law import Law
from otuq.core.errors import ModelError
from otuq.core.formatting import number, percent
from otuq.core.inputs import Inputs, require_random_names
from otuq.core.limits import check_size
from otuq.core.models.model import ModelLike, seed_for
from otuq.core.moment_intervals import sd_interval
from otuq.core.outputs import Output, OutputChoice, Outputs, unit_of
from otuq.core.seeds import Seed, Stream, generator
from otuq.sensitivity.experiments import dependence_ignored, run_experiment
from otuq.sensitivity.trajectories import moved_off, start_and_end_levels, walked

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GROUPS = ("negligible", "linear", "nonlinear")
_LOOKS = {"nonlinear": (plotting.RED, "^"), "linear": (plotting.BLUE, "o"), "negligible": (plotting.GREY, "s")}
_MOST_LABELS, _FEW_INPUTS = 20, 10
_MOST_LEADERS = 10
_FALSE_TREND = 1e-3
_ROUNDING = 1e-9


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Morris(ByInput):
    """The mean `mu` of each input's elementary effects, the mean `mu_star` of their sizes, and their sd `sigma`.

    An effect is in the output's units, for the input's whole range; `ranges` has those. `groups` says of each input
    "negligible", "linear" or "nonlinear", which includes interactions; with several outputs, in a dict by output.
    """

    title = "Screening by Morris's method"
    measures: ClassVar[Mapping[str, str]] = {"mu_star": "μ*", "mu": "μ", "sigma": "σ"}
    has_unit = True
    glossary = (
        "An effect is the change of the output over an input's range, at one place. μ* is the mean size of the "
        "effects, μ their mean, and σ their spread, which comes from curvature or from interactions."
    )

    mu: dict[str, Any]
    mu_star: dict[str, Any]
    sigma: dict[str, Any]
    groups: dict[str, Any]
    mu_interval: dict[str, Any]
    mu_star_interval: dict[str, Any]
    sigma_interval: dict[str, Any]
    ranges: dict[str, float]
    negligible: float
    linear: float
    confidence: float

    def _groups_at(self, column: int) -> dict[str, str]:
        member = next(name for name, each in self.runs.outputs.members.items() if column in each.columns)
        groups = {name: self.groups[name] for name in self._ranking(column)}
        return {name: group if isinstance(group, str) else group[member] for name, group in groups.items()}

    def _sentence(self, column: int, subject: str) -> str:
        groups = self._groups_at(column)
        titles = {"nonlinear": "nonlinear or interacting", "linear": "linear", "negligible": "negligible"}
        parts = [
            f"{title} for {in_a_sentence(names)}"
            for group, title in titles.items()
            if (names := [name for name in groups if groups[name] == group])
        ]
        return f"The effects on {subject} are {'; '.join(parts)}."

    def _subject(self, member: Output) -> str:
        return member.name

    def _written(self, value: float) -> str:
        return number(value, 3)

    def _caption(self, column: int) -> str:
        return f", with {percent(self.confidence)} intervals"

    def _more_columns(self, column: int) -> dict[str, dict[str, str]]:
        return {"group": self._groups_at(column)}

    def plot(self, ax: Axes | None = None, *, output: str | None = None) -> Axes:
        """Draw σ against μ*, with the interval of μ* and the group of each input; for a series, μ* over time."""
        member = self.runs.outputs.shown_one(output)
        if member.times is not None:
            return self._draw(ax, output, ["mu_star"], "")
        ax, column = plotting.axes(ax), member.columns.start
        size, spread, ends = (self._at(field, column) for field in ("mu_star", "sigma", "mu_star_interval"))
        groups = self._groups_at(column)
        for group, (colour, marker) in _LOOKS.items():
            if names := [name for name in groups if groups[name] == group]:
                heights = [spread[name] for name in names]
                ax.hlines(heights, *np.transpose([ends[name] for name in names]), color=colour, alpha=0.3, linewidth=1)
                title = f"{group} ({len(names)})"
                ax.plot(
                    [size[name] for name in names],
                    heights,
                    marker,
                    color=colour,
                    markersize=5,
                    label=title,
                    clip_on=False,
                )
        reach = max(float(high) for _, high in ends.values()) or 1.0
        top = 1.15 * max(*map(float, spread.values()), self.linear * reach / 2)
        ax.plot([0, reach], [0, self.linear * reach], ":", color=plotting.GREY, label=f"σ = {self.linear:g} μ*")
        named = [name for name in groups if groups[name] != "negligible" or len(groups) <= _FEW_INPUTS][:_MOST_LABELS]
        plotting.name_points(ax, {name: (float(size[name]), float(spread[name])) for name in named}, (reach, top))
        unit = f" ({unit})" if (unit := unit_of(member.name, self.runs.units)) else ""
        ax.set(xlim=(0, 1.03 * reach), ylim=(0, top), ylabel=plotting.literal(f"σ, spread of the effects{unit}"))
        ax.set_xlabel(plotting.literal(f"μ*, mean size of the effects on {member.name}{unit}"))
        plotting.legend(ax)
        return ax


def morris(
    model: ModelLike,
    inputs: Inputs,
    *,
    trajectories: int = 10,
    negligible: float = 0.01,
    linear: float = 0.3,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Morris:
    """Sort the inputs into negligible, linear, and nonlinear or interacting, in `trajectories` × (d + 1) runs.

    An input is negligible if its mean square effect is under `negligible` times the sum for all the inputs, which is
    roughly its share of the variance. It is linear if σ, and any steady curve, are under `linear` times μ*.

    >>> import otuq as uq
    >>> inputs = uq.Inputs(dict.fromkeys("abc", uq.laws.uniform(low=-1, high=1)))
    >>> result = uq.morris("3 * a + 10 * b^2 + 0.01 * c", inputs, seed=1)
    >>> result.calls, round(result.mu_star["a"], 6), result.groups
    (40, 6.0, {'a': 'linear', 'b': 'nonlinear', 'c': 'negligible'})
    """
    count, confidence = whole("trajectories", trajectories, least=2), fraction("confidence", confidence)
    negligible, linear, seed = fraction("negligible", negligible), positive("linear", linear), seed_for(model, seed)
    names = require_random_names(inputs)
    check_size(count * (len(names) + 1), len(inputs.names) + 1)
    laws, source = [inputs.laws[name] for name in names], generator(seed, Stream.DESIGN)
    levels = start_and_end_levels(count, len(names), source)
    start, end = (np.column_stack([law.ppf(each) for law, each in zip(laws, side.T, strict=True)]) for side in levels)
    end = np.column_stack([moved_off(*each) for each in zip(laws, start.T, end.T, strict=True)])
    turns = source.permuted(np.tile(np.arange(len(names)), (count, 1)), axis=1)
    design = inputs.with_constants(walked(start, end, turns))
    experiment = run_experiment(model, inputs, design, output, seed, progress)
    ranges, outputs, sd = np.array([_range_of(law) for law in laws]), experiment.runs.outputs, experiment.sd
    changes = np.take_along_axis(np.diff(experiment.z, axis=0), turns.T[:, :, None], axis=0)
    effects = changes * (ranges / (end - start)).T[:, :, None]
    known = np.count_nonzero(~np.isnan(effects[:, :, 0]), axis=1)
    if lacking := [name for name, each in zip(names, known, strict=True) if each < 2]:
        cause = experiment.runs.warnings[0]
        raise ModelError(f"failed runs leave under two effects of {listed(lacking)}: {cause}", runs=experiment.runs)
    notes = dependence_ignored(inputs)
    if (known < count).any():
        notes.append(
            f"failed runs spoil {count * len(names) - known.sum():,} elementary effects, which are left out. An input "
            "that matters only where the model fails is not seen."
        )
    ranks, left_out = _ranks(effects, levels.mean(axis=0).T, negligible, linear)
    if left_out.max() > _MOST_LEADERS * negligible:
        notes.append(
            f"the negligible inputs are so many that together they hold {100 * left_out.max():.0f} % of the squared "
            "effects. Before fixing them all, lower negligible."
        )
    found = np.array([_statistics(each[~np.isnan(each[:, 0])], confidence) for each in effects])
    fields: dict[str, Any] = {}
    for field, (value, low, high) in zip(("mu", "mu_star", "sigma"), found.transpose(1, 2, 0, 3) * sd, strict=True):
        fields |= {
            field: packed(names, outputs, value),
            f"{field}_interval": packed_intervals(names, outputs, low, high),
        }
    return Morris(
        groups={name: _groups(row, outputs) for name, row in zip(names, ranks, strict=True)},
        ranges=dict(zip(names, ranges.tolist(), strict=True)),
        negligible=negligible,
        linear=linear,
        confidence=confidence,
        **fields,
        **experiment.shared_fields("no input shows an effect", notes),
    ).announced()


def _range_of(law: Law) -> float:
    """The range of the uniform law with the same sd, so that a linear input adds μ*² / 12 to the variance."""
    sd = law.std()
    return math.sqrt(12) * sd if math.isfinite(sd) else 2 * float(np.ptp(law.ppf([0.25, 0.75])))


def _statistics(effects: Array, confidence: float) -> Array:
    """μ, μ* and σ of one input, each with the ends of its interval."""
    count, sizes = len(effects), np.abs(effects)
    student = special.stdtrit(count - 1, (1 + confidence) / 2) / math.sqrt(count)
    mu, mu_star, sigma = effects.mean(axis=0), sizes.mean(axis=0), effects.std(axis=0, ddof=1)
    sigma[sigma < _ROUNDING * mu_star] = 0
    with np.errstate(invalid="ignore", divide="ignore"):
        kurtosis = (((effects - mu) / np.where(sigma > 0, sigma, np.nan)) ** 4).mean(axis=0) * (
            count / (count - 1)
        ) ** 2
        reach = np.nan_to_num(student * sizes.std(axis=0, ddof=1) / mu_star)
    # Sizes are skewed, and a few draws mostly miss the large ones: the upper end is taken on a logarithmic scale.
    size_ends = mu_star * np.maximum(1 - reach, 0), mu_star * np.exp(np.minimum(reach, 3))
    return np.array(
        [
            [mu, mu - student * sigma, mu + student * sigma],
            [mu_star, *size_ends],
            [sigma, *sd_interval(sigma, kurtosis, count, confidence)],
        ]
    )


def _ranks(effects: Array, places: Array, negligible: float, linear: float) -> tuple[Indices, Array]:
    """The place in `GROUPS` of each input for each column, and the share that the negligible ones have together."""
    squares = np.nanmean(effects**2, axis=1)
    total = squares.sum(axis=0)
    # Among hundreds of equal inputs each has a small share, and none is negligible.
    matters = squares > negligible * np.minimum(total, _MOST_LEADERS * squares.max(axis=0))
    spreads = np.maximum(np.nanstd(effects, axis=1, ddof=1), [*map(_curvature, effects, places)])
    bends = spreads > linear * np.nanmean(np.abs(effects), axis=1)
    return matters * (1 + bends), (squares * ~matters).sum(axis=0) / np.where(total > 0, total, 1)


def _curvature(effects: Array, places: Array) -> Array:
    """The sd of one input's slope over its whole range, if its effects clearly follow the `places` of its own steps.

    Long steps all have their middles near the median, so σ shows less than half of a steady curve.
    """
    is_known = ~np.isnan(effects[:, 0])
    across, effects = places[is_known] - places[is_known].mean(), effects[is_known] - effects[is_known].mean(axis=0)
    trend, spare = across @ effects / (across @ across), len(across) - 2
    if not spare:
        return np.zeros(effects.shape[1])
    error = np.sqrt(((effects - np.outer(across, trend)) ** 2).sum(axis=0) / spare / (across @ across))
    return np.where(
        np.abs(trend) > special.stdtrit(spare, 1 - _FALSE_TREND / 2) * error, np.abs(trend) / math.sqrt(12), 0
    )


def _groups(ranks: Indices, outputs: Outputs) -> Any:
    """One input's group. For a series it is the last of `GROUPS` that the input reaches at any step."""
    found = {name: GROUPS[ranks[member.columns].max()] for name, member in outputs.members.items()}
    return found if len(found) > 1 else next(iter(found.values()))
