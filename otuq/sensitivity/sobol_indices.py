"""Sobol indices as a result, and the groups of inputs that they are given for. Sampling and chaos share both."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from otuq._base.errors import InputError, concerning
from otuq._base.formatting import Grid, percent
from otuq._base.validation import Array, listed, name_list, one_of, shown
from otuq.inputs.inputs import Inputs, require_random_names
from otuq.runs.outputs import Outputs
from otuq.sensitivity.by_input import (
    LARGEST_NAMED,
    NEGLIGIBLE_SHARE,
    ByInput,
    negligible_sentence,
    packed,
    packed_intervals,
    share,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Choices, not tuned. A model is called additive when its interactions surely hold less than this share of the variance.
_ADDITIVE = 0.05
# The table of interactions has this many rows at most, and none that would be printed as 0.000.
_SETS_SHOWN = 6
_SMALLEST_SHOWN = 0.0005


def factors_of(inputs: Inputs, groups: Mapping[str, Any] | None) -> dict[str, list[int]]:
    """The factors, which get an index: each group and each ungrouped random input, with its axes in `random_names`.

    Inputs that depend on each other have no index of their own, but a group that holds them all has one.
    """
    names = require_random_names(inputs)
    groups = {} if groups is None else groups
    if not isinstance(groups, Mapping):
        raise InputError(f"groups must map names to lists of inputs, as in {{'bed': ['A', 'B']}}; got {shown(groups)}.")
    group_of: dict[str, str] = {}
    for group in name_list("groups", groups):
        with concerning(f"group {shown(group)}"):
            members = [one_of("input", name, inputs.names) for name in name_list("its inputs", groups[group])]
            if group in inputs.names and group not in members:
                raise InputError("its name is that of another input.")
            if not set(members) & set(names):
                raise InputError("it holds no random input.")
            if twice := [name for name in members if name in group_of]:
                raise InputError(f"{listed(twice)} is already in another group.")
            group_of |= dict.fromkeys(members, group)
    for dependent in inputs.groups:
        if len({group_of.get(name, name) for name in dependent.names}) > 1:
            raise InputError(
                f"Sobol indices need independent inputs, and {listed(dependent.names)} depend on each other. Use "
                "uq.shapley, which shares the variance among dependent inputs, or put them in one of groups=."
            )
    factors: dict[str, list[int]] = {}
    for axis, name in enumerate(names):
        factors.setdefault(group_of.get(name, name), []).append(axis)
    return factors


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SobolIndices(ByInput):
    """Shares of the output's variance, as dicts by input or by group.

    What was not asked for is None, and what is undefined is NaN.

    Attributes
    ----------
    first, first_interval
        The share that an input explains alone.
    total, total_interval
        The same, with all its interactions.
    second, second_interval
        The share of each pair's own interaction, by tuple of names.
    higher, higher_interval
        The same for larger sets.
    interaction, interaction_interval
        The share of all the interactions: 1 minus the sum of `first`.
    overall_first, overall_total
        For a series, the indices of its steps weighted by their variance.
    variance
        That of the output.
    confidence
        The level of the intervals.
    method
        How the indices were estimated.
    """

    title = "Sobol indices"
    measures: ClassVar[Mapping[str, str]] = {"total": "total index", "first": "first-order index"}
    glossary = (
        "The first-order index is the share of the variance that an input explains alone. The total index adds its "
        "interactions: an input whose total index is near 0 can be fixed."
    )

    first: dict[str, Any]
    total: dict[str, Any]
    first_interval: dict[str, Any] | None = None
    total_interval: dict[str, Any] | None = None
    second: dict[tuple[str, ...], Any] | None = None
    second_interval: dict[tuple[str, ...], Any] | None = None
    higher: dict[tuple[str, ...], Any] | None = None
    higher_interval: dict[tuple[str, ...], Any] | None = None
    interaction: Any
    interaction_interval: Any = None
    overall_first: dict[str, Any]
    overall_total: dict[str, Any]
    variance: Any
    confidence: float
    method: str

    def _sentence(self, column: int, subject: str) -> str:
        total = self._ranking(column)
        largest = [f"{name} ({value:.2f})" for name, value in total.items() if value >= NEGLIGIBLE_SHARE]
        upper_ends = {name: high for name, (_, high) in self._at(self.total_interval, column).items()}
        return (
            f"The largest total indices for {subject} are: {', '.join(largest[:LARGEST_NAMED]) or 'none'}. "
            f"{self._interaction_sentence(column)}{negligible_sentence(upper_ends or total)}"
        )

    def _interaction_sentence(self, column: int) -> str:
        unpack = self._studied.outputs.unpack
        low = high = value = float(np.clip(unpack(self.interaction)[column], 0, 1))
        if self.interaction_interval is not None:
            low, high = unpack(self.interaction_interval)[:, column]
        if high < _ADDITIVE:
            return f"Interactions hold at most {np.ceil(100 * high - 1e-9):z.0f} % of the variance: the effects add up."
        if high - low < NEGLIGIBLE_SHARE:
            return f"Interactions hold {100 * value:.0f} % of the variance."
        return f"Interactions hold between {100 * low:.0f} and {100 * high:.0f} % of the variance."

    def _caption(self, column: int) -> str:
        first, total = (share(sum(self._at(field, column).values())) for field in (self.first, self.total))
        text = f" by {self.method}"
        if self.first_interval:
            text += f", with {percent(self.confidence)} intervals"
        if self.method == "sampling":
            text += self._fit_remark()
        return f"{text}; the two columns add up to {total} and {first}"

    def tables(self) -> list[Grid]:
        members = list(self._studied.outputs.members.values())
        if not self.second or len(members) > 1:
            return super().tables()
        column = self._most_spread_column(members[0])
        sizes = self._at(self.second, column) | self._at(self.higher, column)
        cells = self._cells("second", column) | self._cells("higher", column)
        largest = sorted((key for key in sizes if sizes[key] >= _SMALLEST_SHOWN), key=lambda key: -sizes[key])
        rows = [[" and ".join(key), cells[key]] for key in largest[:_SETS_SHOWN]]
        table = Grid(["inputs", "index"], rows, f"Largest interactions, {self._studied.output_names[column]}")
        return [*super().tables(), table] if rows else super().tables()

    def plot(self, ax: Axes | None = None, *, output: str | None = None, measure: str | None = None) -> Axes:
        """Draw the total and first-order indices; for a series, the total indices over time.

        Parameters
        ----------
        ax, output
            The axes, by default those of a new figure; and the output to draw, by default the first.
        measure
            "first" or "total", to draw that alone.
        """
        if measure is None:
            return self._draw(ax, output, self.measures, "share of the variance")
        return self._draw(ax, output, {measure: self.measures[one_of("measure", measure, self.measures)]})


def index_fields(
    names: list[str], sets: list[tuple[str, ...]] | None, outputs: Outputs, sd: Array, values: Array, ends: Array | None
) -> dict[str, Any]:
    """The fields of `SobolIndices`, from rows of `values`: first-order, total, the `sets` of inputs, then interaction.

    `ends` holds the same rows twice, for the two ends of the intervals.
    """
    count = len(names)
    rows_by_field: dict[str, dict[Any, int]] = {
        "first": {name: row for row, name in enumerate(names)},
        "total": {name: row for row, name in enumerate(names, count)},
    }
    if sets is not None:
        rows_by_field["second"] = {key: row for row, key in enumerate(sets, 2 * count) if len(key) == 2}
        if larger := {key: row for row, key in enumerate(sets, 2 * count) if len(key) > 2}:
            rows_by_field["higher"] = larger
    fields: dict[str, Any] = {}
    for field, rows in rows_by_field.items():
        fields[field] = packed(rows, outputs, values[list(rows.values())])
        if ends is not None:
            fields[f"{field}_interval"] = packed_intervals(rows, outputs, *ends[:, list(rows.values())])
    overall = np.nan_to_num(values[: 2 * count]) @ _variance_weights(outputs, sd)
    one_per_series = Outputs(tuple(outputs.members))
    with np.errstate(over="ignore"):
        variance = sd**2
    return fields | {
        "interaction": outputs.pack(values[-1]),
        "interaction_interval": None if ends is None else outputs.pack_interval(*ends[:, -1]),
        "overall_first": packed(names, one_per_series, overall[:count]),
        "overall_total": packed(names, one_per_series, overall[count:]),
        "variance": outputs.pack(variance),
    }


def _variance_weights(outputs: Outputs, sd: Array) -> Array:
    """Each column's share of the variance of its series, with shape (columns, outputs). NaN for a constant output."""
    weights = np.zeros((len(sd), len(outputs.members)))
    for index, member in enumerate(outputs.members.values()):
        steps = sd[member.columns]
        squares = (steps / steps.max()) ** 2 if steps.any() else steps * np.nan
        weights[member.columns, index] = squares / squares.sum()
    return weights
