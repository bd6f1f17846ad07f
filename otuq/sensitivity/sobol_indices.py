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
from otuq.sensitivity.by_input import ByInput, in_a_sentence, packed, packed_intervals, share

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SLIGHT = 0.01
_ADDITIVE = 0.05
_SETS_SHOWN = 6


def factors_of(inputs: Inputs, groups: Mapping[str, Any] | None) -> dict[str, list[int]]:
    """What gets an index: each group, and each random input that is in none, with its places among the random inputs.

    Inputs that depend on each other have no index of their own, but a group that holds them all has one.
    """
    names, owners = require_random_names(inputs), dict[str, str]()
    if groups is not None and not isinstance(groups, Mapping):
        raise InputError(f"groups must map names to lists of inputs, as in {{'bed': ['A', 'B']}}; got {shown(groups)}.")
    for group in name_list("groups", groups or {}):
        with concerning(f"group {shown(group)}"):
            members = [one_of("input", name, inputs.names) for name in name_list("its inputs", (groups or {})[group])]
            if group in inputs.names and group not in members:
                raise InputError("its name is that of another input.")
            if not set(members) & set(names):
                raise InputError("it holds no random input.")
            if twice := [name for name in members if owners.setdefault(name, group) != group]:
                raise InputError(f"{listed(twice)} is already in another group.")
    for tied in inputs.groups:
        if len({owners.get(name, name) for name in tied.names}) > 1:
            raise InputError(
                f"Sobol indices need independent inputs, and {listed(tied.names)} depend on each other. Use "
                "uq.shapley, which shares the variance among dependent inputs, or put them in one of groups=."
            )
    factors: dict[str, list[int]] = {}
    for axis, name in enumerate(names):
        factors.setdefault(owners.get(name, name), []).append(axis)
    return factors


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SobolIndices(ByInput):
    """Shares of the output's `variance`, as dicts by input or by group. Values are shaped as in a `Summary`.

    `first` is the share that an input explains alone, and `total` adds all its interactions. `second` has the share of
    each pair's own interaction, by tuple of names, and `higher` those of larger sets. `interaction` is 1 minus the sum
    of `first`. `overall_first` and `overall_total` weigh the steps of a series by their variance. What was not asked
    for is None, and what is undefined is NaN.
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
        total, unpack = self._ranking(column), self._studied.outputs.unpack
        leaders = [f"{name} ({value:.2f})" for name, value in total.items() if value >= _SLIGHT][:3]
        text = f"The largest total indices for {subject} are: {', '.join(leaders) or 'none'}."
        value = float(np.clip(unpack(self.interaction)[column], 0, 1))
        low, high = (
            (value, value) if self.interaction_interval is None else unpack(self.interaction_interval)[:, column]
        )
        if high < _ADDITIVE:
            text += (
                f" Interactions hold at most {np.ceil(100 * high - 1e-9):z.0f} % of the variance: the effects add up."
            )
        elif high - low < 0.01:
            text += f" Interactions hold {100 * value:.0f} % of the variance."
        else:
            text += f" Interactions hold between {100 * low:.0f} and {100 * high:.0f} % of the variance."
        tops = {name: ends[1] for name, ends in self._at("total_interval", column).items()} or total
        if idle := [name for name, top in tops.items() if top < _SLIGHT]:
            text += f" Under 1 % each: {in_a_sentence(idle)}."
        return text

    def _caption(self, column: int) -> str:
        first, total = (share(sum(self._at(field, column).values())) for field in ("first", "total"))
        intervals = f", with {percent(self.confidence)} intervals" * bool(self.first_interval)
        intervals += self._fit_remark() * (self.method == "sampling")
        return f" by {self.method}{intervals}; the two columns add up to {total} and {first}"

    def tables(self) -> list[Grid]:
        tables, members = super().tables(), list(self._studied.outputs.members.values())
        if self.second and len(members) == 1:
            column = self._telling_column(members[0])
            sizes = self._at("second", column) | self._at("higher", column)
            cells = self._cells("second", column) | self._cells("higher", column)
            largest = sorted((key for key in sizes if sizes[key] >= 0.0005), key=lambda key: -sizes[key])
            if rows := [[" and ".join(key), cells[key]] for key in largest[:_SETS_SHOWN]]:
                tables.append(
                    Grid(["inputs", "index"], rows, f"Largest interactions, {self._studied.output_names[column]}")
                )
        return tables

    def plot(self, ax: Axes | None = None, *, output: str | None = None, measure: str | None = None) -> Axes:
        """Draw the total and first-order indices, or one `measure`; for a series, the total indices over time."""
        fields = list(self.measures) if measure is None else [one_of("measure", measure, self.measures)]
        return self._draw(ax, output, fields, "share of the variance")


def index_fields(
    names: list[str], sets: list[tuple[str, ...]] | None, outputs: Outputs, sd: Array, values: Array, ends: Array | None
) -> dict[str, Any]:
    """The fields of `SobolIndices`, from rows of `values`: first-order, total, the `sets` of inputs, then interaction.

    `ends` holds the same rows twice, for the two ends of the intervals.
    """
    count, fields = len(names), dict[str, Any]()
    places: dict[str, dict[Any, int]] = {
        "first": {name: row for row, name in enumerate(names)},
        "total": {name: row for row, name in enumerate(names, count)},
    }
    if sets is not None:
        places["second"] = {key: row for row, key in enumerate(sets, 2 * count) if len(key) == 2}
        if larger := {key: row for row, key in enumerate(sets, 2 * count) if len(key) > 2}:
            places["higher"] = larger
    for field, rows in places.items():
        fields[field] = packed(rows, outputs, values[list(rows.values())])
        if ends is not None:
            fields[f"{field}_interval"] = packed_intervals(rows, outputs, *ends[:, list(rows.values())])
    weights = np.zeros((len(sd), len(outputs.members)))
    for index, member in enumerate(outputs.members.values()):
        steps = sd[member.columns]
        squares = (steps / steps.max()) ** 2 if steps.any() else steps * np.nan
        weights[member.columns, index] = squares / squares.sum()
    overall, whole = np.nan_to_num(values[: 2 * count]) @ weights, Outputs(tuple(outputs.members))
    with np.errstate(over="ignore"):
        variance = sd**2
    return fields | {
        "interaction": outputs.pack(values[-1]),
        "interaction_interval": None if ends is None else outputs.pack_interval(*ends[:, -1]),
        "overall_first": packed(names, whole, overall[:count]),
        "overall_total": packed(names, whole, overall[count:]),
        "variance": outputs.pack(variance),
    }
