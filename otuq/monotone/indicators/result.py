"""The posterior of the monotonicity indicators, and the verdicts."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np

from otuq._base import plotting
from otuq._base.errors import InputError
from otuq._base.formatting import Grid, counted, number, percent
from otuq._base.result import Result
from otuq._base.validation import Array, fraction, name_list, one_of
from otuq.inputs.inputs import Inputs
from otuq.monotone.directions import (
    FALLING,
    NOT_MONOTONE,
    RISING,
    UNDECIDED,
    VERDICTS,
    WITHOUT_EFFECT,
    Directions,
    Grounds,
    HasDirections,
)
from otuq.monotone.indicators import plots
from otuq.monotone.indicators.verdicts import Odds
from otuq.runs.runs import RunsResult
from otuq.surrogates.kriging import Kriging
from otuq.surrogates.presentation import written_q2

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Kind: TypeAlias = Literal["alpha", "min_slope", "max_slope", "reversal"]

_SAMPLES_IN_JSON = 1000
_NAMES_IN_A_SENTENCE, _ROWS_SHOWN = 8, 20
_CLAUSES = {
    RISING: "rises with",
    FALLING: "falls with",
    NOT_MONOTONE: "is not monotone in",
    WITHOUT_EFFECT: "hardly depends on",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Monotonicity(RunsResult, HasDirections):
    """`alpha`, `min_slope` and `max_slope` are posterior samples by input, each taken on `points` points.

    α is the share of the points where the output rises. Slopes are in the output's unit for each unit of the input.
    `p_increasing` is the probability that the least slope is positive, and `p_decreasing` that the greatest is
    negative. `effect` is the median of the largest slope times the input's range, in standard deviations of the output,
    and `p_without_effect` the probability that it is under `negligible`. `caveats` says what sampling cannot tell.
    """

    title = "Monotonicity"

    verdicts: dict[str, str]
    p_increasing: dict[str, float]
    p_decreasing: dict[str, float]
    p_without_effect: dict[str, float]
    effect: dict[str, float]
    alpha_interval: dict[str, tuple[float, float]]
    min_slope_interval: dict[str, tuple[float, float]]
    max_slope_interval: dict[str, tuple[float, float]]
    alpha: dict[str, Array]
    min_slope: dict[str, Array]
    max_slope: dict[str, Array]
    confidence: float
    negligible: float
    points: int
    measure: str
    hyperparameters: str
    caveats: tuple[str, ...]
    surrogate: Kriging
    _odds: Odds
    _inputs: Inputs
    _sites: Array
    _chances: Array

    def directions(self, confidence: float | None = None) -> Directions:
        """+1 or -1 for the inputs that are established as rising or falling; by default at the result's confidence."""
        level = self.confidence if confidence is None else checked_confidence(confidence)
        verdicts = dict(zip(self.verdicts, self._odds.verdicts(level), strict=True))
        signs, chances = {RISING: 1, FALLING: -1}, {1: self.p_increasing, -1: self.p_decreasing}
        found = {name: signs[verdict] for name, verdict in verdicts.items() if verdict in signs}
        held = {(name, sign): chances[sign][name] for name, sign in found.items()}
        x = self.surrogate._x
        ranges = {name: (float(values.min()), float(values.max())) for name, values in zip(verdicts, x.T, strict=True)}
        grounds = Grounds(verdicts, held, self._inputs, self._output, self.points, ranges, self.warnings)
        return Directions.of(found, grounds)

    @property
    def _output(self) -> str:
        return self._studied.output_names[0]

    def to_dict(self) -> dict[str, Any]:
        """As for any result, with 1,000 evenly spaced values of each posterior sample."""
        samples = {"alpha": self.alpha, "min_slope": self.min_slope, "max_slope": self.max_slope}
        thinned: dict[str, Any] = {
            field: {name: values[:: -(-len(values) // _SAMPLES_IN_JSON)] for name, values in by_name.items()}
            for field, by_name in samples.items()
        }
        return Result.to_dict(dataclasses.replace(self, **thinned))

    def answer(self) -> str:
        groups = {verdict: [name for name, own in self.verdicts.items() if own == verdict] for verdict in VERDICTS}
        clauses = [f"{words} {_joined(groups[verdict])}" for verdict, words in _CLAUSES.items() if groups[verdict]]
        sure = f"each with a posterior probability of {percent(self.confidence)} or more"
        sentences = [f"{self._output} {'; it '.join(clauses)}: {sure}."] * bool(clauses)
        return " ".join(
            sentences + [f"The runs leave {_joined(groups[UNDECIDED])} undecided."] * bool(groups[UNDECIDED])
        )

    def tables(self) -> list[Grid]:
        names = plotting.strongest(self.effect, _ROWS_SHOWN)
        rows = [
            [
                name,
                verdict,
                "{:.3f} [{:.3f}, {:.3f}]".format(np.median(self.alpha[name]), *self.alpha_interval[name]),
                number(float(np.median(self.min_slope[name])), 3),
                number(float(np.median(self.max_slope[name])), 3),
                f"{self.p_increasing[name]:.3f}",
                f"{self.p_decreasing[name]:.3f}",
                number(self.effect[name], 2),
            ]
            for name, verdict in self.verdicts.items()
            if name in names
        ]
        header = ["input", "verdict", "α", "least slope", "greatest slope", "P(rising)", "P(falling)", "effect (sd)"]
        caption = f"From a kriging on {counted(self.calls, 'run')}, with Q² = {written_q2(self.surrogate.q2)}"
        caption += f"; the first {len(rows)} of {len(self.verdicts)} inputs" * (len(rows) < len(self.verdicts))
        note = (
            f"α is the share of the points where the output rises, with its {percent(self.confidence)} interval. The "
            "slopes and the effect are posterior medians."
        )
        return [Grid(header, rows, caption, note), Grid([], [[line] for line in self.caveats], "How to read it")]

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: Kind = "alpha",
        input: str | None = None,
        against: str | Sequence[str] | None = None,
    ) -> Axes:
        """Draw every α as a box; or, for one `input`, the histogram of an extreme slope or where its sign reverses.

        That map is drawn `against` one input or two; by default, those that tell the sign best.
        """
        if one_of("kind", kind, get_args(Kind)) == "alpha":
            if input is not None or against is not None:
                raise InputError('input= and against= go with another kind of plot, such as kind="reversal".')
            return plots.boxes(plotting.axes(ax), self.alpha, self.verdicts)
        name = self._most_in_doubt() if input is None else one_of("input", input, self.verdicts)
        names, units = (
            list(self.verdicts),
            self._studied.units | self.surrogate.inputs.units if self.surrogate.inputs else {},
        )
        if kind != "reversal":
            extreme, slopes = ("least", self.min_slope) if kind == "min_slope" else ("greatest", self.max_slope)
            above, below = units.get(self._output), units.get(name)
            unit = f" ({f'{above} ' if above else ''}per {below or 'unit'})" * bool(above or below)
            label = f"{extreme} slope of {self._output} along {name}{unit}"
            return plots.histogram(plotting.axes(ax), slopes[name], label)
        chances = self._chances[names.index(name)]
        chances, verb = (1 - chances, "falls") if chances.mean() > 0.5 else (chances, "rises")
        shown = [names[axis] for axis in plots.telling_axes(self._sites, chances)[:2]]
        if against is not None:
            shown = [one_of("input", other, names) for other in name_list("against", against)]
        if len(shown) not in (1, 2):
            raise InputError(f"against takes one input or two, got {len(shown)}.")
        columns = [self._sites[:, names.index(other)] for other in shown]
        labels = [plotting.label(other, units) for other in shown]
        return plots.reversal_map(plotting.axes(ax), columns, labels, chances, f"P({self._output} {verb} with {name})")

    def _most_in_doubt(self) -> str:
        """The input whose rarer sign is hardest to find, among those that are neither monotone nor idle."""
        ranks = {UNDECIDED: 0, NOT_MONOTONE: 1, RISING: 2, FALLING: 2, WITHOUT_EFFECT: 3}
        return min(self.verdicts, key=lambda name: (ranks[self.verdicts[name]], -abs(self.alpha[name].mean() - 0.5)))

    def views(self) -> list[dict[str, Any]]:
        has_reversal = self.verdicts[self._most_in_doubt()] in (UNDECIDED, NOT_MONOTONE)
        return [{}, {"kind": "reversal"}] if has_reversal else [{}]


def checked_confidence(confidence: object) -> float:
    """A probability high enough for only one verdict to reach it."""
    if (level := fraction("confidence", confidence)) < 0.5:
        raise InputError(f"confidence must be at least 0.5, or two verdicts could reach it; got {level:g}.")
    return level


def _joined(names: list[str]) -> str:
    if len(names) > _NAMES_IN_A_SENTENCE:
        return f"{', '.join(names[:_NAMES_IN_A_SENTENCE])} and {len(names) - _NAMES_IN_A_SENTENCE} more"
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)
