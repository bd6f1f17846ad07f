"""`morris`: which of many inputs can be left out, from a few runs for each."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from otuq._base import plotting
from otuq._base.errors import InputError, ModelError
from otuq._base.formatting import number, percent, unit_of
from otuq._base.limits import check_size
from otuq._base.seeds import Seed, Stream, generator
from otuq._base.validation import Array, Indices, fraction, listed, positive, whole
from otuq.inputs.distribution import SCORES, Law, search_coordinate
from otuq.inputs.inputs import Inputs, require_random_names
from otuq.models.model import ModelLike, seed_for
from otuq.models.runner import Runner
from otuq.propagation.intervals import sd_interval
from otuq.runs.outputs import Output, OutputChoice, Outputs, standardised
from otuq.sensitivity.by_input import ByInput, in_a_sentence, packed, packed_intervals
from otuq.sensitivity.experiments import Experiment, dependence_ignored, experimenting
from otuq.sensitivity.sobol_indices import factors_of
from otuq.sensitivity.trajectories import moved_off, start_and_end_levels, walked

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# MERGED The runs that confirm Morris's verdict of "negligible". A few trajectories seldom meet a threshold or a
# resonance, which may still hold much of the variance. So the factors that seem negligible are moved together
# in pairs of runs, spread evenly out to the far tails of every input. If that changes the output, bisection
# on the worst pair finds the factors at fault, and the others are tested again without them. A factor is an
# input, or a group of inputs.

# The pairs reach this normal score, which leaves out 0.1 % of each tail.
_REACH = 3.1
# The values of a discrete input are found at so many scores within that reach, and each gets the same share of runs.
_SCORES_OF_ATOMS = 1000
# A move covers this share of the range, wrapping round at its end. Its length varies, so that no symmetry or period of
# the model hides it.
_SHORTEST_MOVE, _LONGEST_MOVE = 0.3, 0.7
# In the bisection, factors are at fault if they cause this share of the worst pair's change.
_FAULTY_SHARE = 0.2


class NegligibilityCheck:
    """Pairs of runs that follow those of the `runner`. `factors` gives the places of each among the random inputs."""

    def __init__(
        self,
        runner: Runner,
        inputs: Inputs,
        factors: Sequence[Sequence[int]],
        pairs: int,
        source: np.random.Generator,
    ) -> None:
        self._runner, self._inputs, self._factors = runner, inputs, factors
        self._rows = {row.tobytes(): index for index, row in enumerate(runner.x)}
        laws = [inputs.laws[name] for name in inputs.random_names]
        strata = source.permuted(np.tile(np.arange(pairs), (len(laws), 1)), axis=1)
        shares = (strata + source.random(strata.shape)) / max(pairs, 1)
        moved = (shares + source.uniform(_SHORTEST_MOVE, _LONGEST_MOVE, shares.shape)) % 1
        self._starts = np.column_stack([*map(_spread_values, laws, shares)])
        ends = map(_spread_values, laws, moved)
        self._ends = np.column_stack([*map(moved_off, laws, self._starts.T, ends)])
        self._extremes = np.column_stack([law.from_normal(np.array([-_REACH, _REACH])) for law in laws])
        # Members of a set go to opposite ends at random, so that their effects do not cancel every time.
        self._extremes = source.permuted(self._extremes, axis=0)

    def confirmed(self, candidates: Indices, columns: Sequence[int], allowed: Array) -> Indices:
        """Those of the `candidates` that together cause no more than the `allowed` share of each column's variance."""
        nothing = candidates[:0]
        if not (len(candidates) and len(self._starts)):
            return nothing
        ends = self._moved(self._starts, self._ends, candidates)
        before, after = np.split(self._outputs(np.vstack([self._starts, ends]))[:, columns], 2)
        is_whole = ~np.isnan(before + after).any(axis=1)
        if 2 * is_whole.sum() <= len(before):
            return nothing
        sd = standardised(np.vstack([before[is_whole], after[is_whole]]))[2]
        # Half the mean square change is Jansen's estimate of the variance that the moved factors cause.
        limit = np.where(sd > 0, sd * np.sqrt(2 * allowed), np.inf)
        changes = np.nan_to_num((after - before) / limit)
        if _is_within(changes[is_whole]):
            return candidates
        worst, column = np.unravel_index(np.abs(changes).argmax(), changes.shape)
        least = _FAULTY_SHARE * abs(after - before)[worst, column]
        faulty = self._faulty(candidates, np.array([self._starts[worst], ends[worst]]), columns[int(column)], least)
        others = np.setdiff1d(candidates, faulty)
        if not len(others):
            return nothing
        again = np.flatnonzero((np.abs(changes) > 1).any(axis=1))
        after = self._outputs(self._moved(self._starts[again], self._ends[again], others))[:, columns]
        changes[again] = (after - before[again]) / limit
        return others if _is_within(changes[is_whole]) else nothing

    def _faulty(self, candidates: Indices, pair: Array, column: int, least: float) -> list[int]:
        """The factors that, taken to either extreme, move the output of either run of a `pair` by `least` or more."""
        outputs = self._outputs(pair)[:, column]
        faulty: list[int] = []
        suspects = [candidates]
        while suspects:
            faulty += [int(each[0]) for each in suspects if len(each) == 1]
            halves = [half for each in suspects if len(each) > 1 for half in np.array_split(each, 2)]
            if not halves:
                break
            rows = [self._moved(pair, extreme, half) for half in halves for extreme in self._extremes]
            changes = self._outputs(np.vstack(rows))[:, column].reshape(len(halves), 2, 2) - outputs
            # A failed run clears nothing.
            suspects = [half for half, change in zip(halves, changes, strict=True) if not (abs(change) < least).all()]
        return faulty

    def _moved(self, rows: Array, values: Array, factors: Indices) -> Array:
        """`rows`, with the `values` of these factors."""
        members = [axis for factor in factors for axis in self._factors[factor]]
        return np.where(np.isin(np.arange(rows.shape[1]), members), values, rows)

    def _outputs(self, rows: Array) -> Array:
        """Those at rows of the random inputs. No point is run twice."""
        x = self._inputs.with_constants(rows)
        new = {key: row for row in x if (key := row.tobytes()) not in self._rows}
        if new:
            made = len(self._runner.x)
            self._rows |= {key: index for index, key in enumerate(new, made)}
            self._runner.expect(made + len(new))
            with self._runner.past_failures():
                self._runner.run(np.array(list(new.values())))
        return self._runner.y[[self._rows[row.tobytes()] for row in x]]


def _spread_values(law: Law, shares: Array) -> Array:
    """The values at these shares of the way from one far tail to the other."""
    if law.is_discrete:
        values = np.unique(law.from_normal(np.linspace(-_REACH, _REACH, _SCORES_OF_ATOMS)))
        return np.asarray(values[(shares * len(values)).astype(int)])
    coordinate = search_coordinate(law) if law.is_continuous else SCORES
    start, end = np.interp([-_REACH, _REACH], SCORES, coordinate)
    return law.from_normal(np.interp(start + shares * (end - start), coordinate, SCORES))


def _is_within(changes: Array) -> bool:
    """Whether the root mean square of each column is 1 at most. It is not if a run has failed."""
    return bool((np.mean(changes**2, axis=0) <= 1).all())


NEGLIGIBLE, UNDECIDED, LINEAR, NONLINEAR, INFLUENTIAL = "negligible", "undecided", "linear", "nonlinear", "influential"
# For each verdict: its words in a sentence, its colour and its marker.
_LOOKS = {
    NONLINEAR: ("nonlinear or interacting", plotting.RED, "^"),
    INFLUENTIAL: ("influential", plotting.PURPLE, "D"),
    LINEAR: ("linear", plotting.BLUE, "o"),
    UNDECIDED: ("undecided", plotting.ORANGE, "X"),
    NEGLIGIBLE: ("negligible", plotting.GREY, "s"),
}
# In the check, the negligible inputs together may cause this many times `negligible` of the variance, plus this many
# times their share of the squared effects: twenty pairs measure a variance to about a third.
_SPARE_SHARES = 5
_SAMPLING_ROOM = 3
_FEWEST_CHECKS = 5
_MOST_LABELS, _FEW_INPUTS = 20, 10
_MOST_LEADERS = 10
_FALSE_TREND = 1e-3
_ROUNDING = 1e-9


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Morris(ByInput):
    """The mean `mu` of each input's elementary effects, the mean `mu_star` of their sizes, and their sd `sigma`.

    An effect is in the output's units, for the input's whole range; `ranges` has those. `groups` says of each input
    "negligible", "linear", "nonlinear" (which includes interactions) or "undecided" (it seemed negligible, but the
    check did not confirm that); with several outputs, in a dict by output. A group of inputs has no `mu`. If it has as
    many members as there are trajectories, it has no `sigma` either, and is "influential" where it is not negligible.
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
        member = next(name for name, each in self._studied.outputs.members.items() if column in each.columns)
        groups = {name: self.groups[name] for name in self._ranking(column)}
        return {name: group if isinstance(group, str) else group[member] for name, group in groups.items()}

    def _sentence(self, column: int, subject: str) -> str:
        groups = self._groups_at(column)
        parts = [
            f"{title} for {in_a_sentence(names)}"
            for group, (title, _, _) in _LOOKS.items()
            if (names := [name for name in groups if groups[name] == group])
        ]
        sentence = f"The effects on {subject} are {'; '.join(parts)}."
        if UNDECIDED in groups.values():
            sentence += " Do not fix an undecided input: it may matter in a region that the trajectories missed."
        return sentence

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
        member = self._studied.outputs.shown_one(output)
        if member.times is not None:
            return self._draw(ax, output, ["mu_star"], "")
        ax, column = plotting.axes(ax), member.columns.start
        size, spread, ends = (self._at(field, column) for field in ("mu_star", "sigma", "mu_star_interval"))
        groups = self._groups_at(column)
        spread = {name: np.nan_to_num(value) for name, value in spread.items()}
        for group, (_, colour, marker) in _LOOKS.items():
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
                    # An undecided input lies among the negligible ones, and must not be hidden by them.
                    zorder=3 if group == UNDECIDED else 2,
                )
        reach = max(float(high) for _, high in ends.values()) or 1.0
        top = 1.15 * max(*map(float, spread.values()), self.linear * reach / 2)
        ax.plot([0, reach], [0, self.linear * reach], ":", color=plotting.GREY, label=f"σ = {self.linear:g} μ*")
        named = [name for name in groups if groups[name] != NEGLIGIBLE or len(groups) <= _FEW_INPUTS][:_MOST_LABELS]
        plotting.name_points(ax, {name: (float(size[name]), float(spread[name])) for name in named}, (reach, top))
        unit = f" ({unit})" if (unit := unit_of(member.name, self._studied.units)) else ""
        ax.set(xlim=(0, 1.03 * reach), ylim=(0, top), ylabel=plotting.literal(f"σ, spread of the effects{unit}"))
        ax.set_xlabel(plotting.literal(f"μ*, mean size of the effects on {member.name}{unit}"))
        plotting.legend(ax)
        return ax


def morris(
    model: ModelLike,
    inputs: Inputs,
    *,
    trajectories: int = 10,
    groups: Mapping[str, Sequence[str]] | None = None,
    negligible: float = 0.01,
    linear: float = 0.3,
    checks: int = 20,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Morris:
    """Sort the inputs into negligible, linear, and nonlinear or interacting, by Morris's elementary effects.

    It takes `trajectories` × (d + 1) runs. If some inputs seem negligible, 2 × `checks` more runs test that out to the
    far tails, and those that fail the test are undecided.

    Parameters
    ----------
    model, inputs
        The model and its inputs. Any dependence is ignored.
    trajectories
        The number of elementary effects of each input.
    groups
        Lists of inputs by name. Each moves as one, costs the runs of one input, and takes the place of its members.
    negligible
        An input seems negligible if its mean square effect is under this share of the sum for all the inputs, which is
        roughly its share of the variance.
    linear
        An input is linear if σ, and any steady curve, are under this share of μ*.
    checks
        The pairs of runs that test the negligible inputs. With 0, they are all undecided.
    confidence
        The level of the intervals.
    output
        One output or a list of them; by default, all.
    seed
        The seed of the call.
    progress
        Whether a long call shows a progress bar.

    Returns
    -------
    Morris
        μ, μ* and σ of each input, and its verdict in `groups`.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs(dict.fromkeys("abc", uq.laws.uniform(low=-1, high=1)))
    >>> result = uq.morris("3 * a + 10 * b^2 + 0.01 * c", inputs, seed=1)
    >>> result.calls, round(result.mu_star["a"], 6), result.groups
    (80, 6.0, {'a': 'linear', 'b': 'nonlinear', 'c': 'negligible'})
    """
    count, confidence = whole("trajectories", trajectories, least=2), fraction("confidence", confidence)
    negligible, linear, seed = fraction("negligible", negligible), positive("linear", linear), seed_for(model, seed)
    checks, random_names = whole("checks", checks, least=0), require_random_names(inputs)
    if 0 < checks < _FEWEST_CHECKS:
        raise InputError(f"checks must be 0, or {_FEWEST_CHECKS} at least to confirm anything; got {checks}.")
    factors = factors_of(Inputs(inputs.laws), groups)
    names, members = list(factors), list(factors.values())
    check_size(count * (len(names) + 1) + 2 * checks, len(inputs.names) + 1)
    laws, source = [inputs.laws[name] for name in random_names], generator(seed, Stream.DESIGN)
    levels = start_and_end_levels(count, len(laws), source)
    start, end = (np.column_stack([law.ppf(each) for law, each in zip(laws, side.T, strict=True)]) for side in levels)
    end = np.column_stack([moved_off(*each) for each in zip(laws, start.T, end.T, strict=True)])
    turns = source.permuted(np.tile(np.arange(len(names)), (count, 1)), axis=1)
    owners = {axis: factor for factor, axes in enumerate(members) for axis in axes}
    design = inputs.with_constants(walked(start, end, turns[:, [owners[axis] for axis in range(len(laws))]]))
    ranges = np.array([_range_of(law) for law in laws])
    steps = [(end - start)[:, axes] / ranges[axes] for axes in members]
    places = levels.mean(axis=0)[:, [axes[0] for axes in members]].T

    def changes_in(z: Array, rows: Indices) -> Array:
        """For each factor, what its move does to the outputs `z` of these trajectories."""
        return np.take_along_axis(np.diff(z, axis=0), turns[rows].T[:, :, None], axis=0)

    def effects_in(z: Array, rows: Indices) -> list[_Effects]:
        return [*map(_Effects.of, changes_in(z, rows), [each[rows] for each in steps], places[:, rows])]

    def measure(part: Experiment) -> list[Array]:
        effects = effects_in(part.z, np.arange(count))
        found = _statistics(effects, confidence)
        if margins := part.fit_margins(lambda z, rows: _statistics(effects_in(z, rows), confidence)[:, 0], confidence):
            found[:, 1], found[:, 2] = margins.widen(*found.swapaxes(0, 1))
            found[1:] = np.maximum(found[1:], 0)
        squares = np.array([np.mean(each.values**2, axis=0) for each in effects])
        return [found * part.sd, squares, np.array([each.bends(linear) for each in effects]), part.sd]

    with experimenting(model, inputs, design, output, seed, progress) as (experiment, runner):
        holes = np.where(experiment.runs.failed[experiment.owners], np.nan, 0)[:, :, None]
        known = np.count_nonzero(~np.isnan(changes_in(holes, np.arange(count))[:, :, 0]), axis=1)
        if lacking := [name for name, each in zip(names, known, strict=True) if each < 2]:
            raise ModelError(f"failed runs leave under two effects of {listed(lacking)}: {experiment.runs.warnings[0]}")
        found, squares, bends, sd = experiment.by_columns(measure)
        verdicts, shares = _verdicts(squares, bends, experiment.runs.outputs, negligible)
        check = NegligibilityCheck(runner, inputs, members, checks, generator(seed, Stream.AUDIT))
        left_out = _confirm(verdicts, shares, experiment.runs.outputs, check, negligible)
        experiment = Experiment.of(runner, design, experiment.owners)
    notes, outputs = dependence_ignored(inputs), experiment.runs.outputs
    if (known < count).any():
        notes.append(
            f"failed runs spoil {count * len(names) - known.sum():,} elementary effects, which are left out. An input "
            "that matters only where the model fails is not seen."
        )
    if left_out > _MOST_LEADERS * negligible:
        notes.append(
            f"the negligible inputs are so many that together they hold {100 * left_out:.0f} % of the squared "
            "effects. Before fixing them all, lower negligible."
        )
    fields: dict[str, Any] = {}
    for field, (value, low, high) in zip(("mu", "mu_star", "sigma"), found, strict=True):
        fields |= {
            field: packed(names, outputs, value),
            f"{field}_interval": packed_intervals(names, outputs, low, high),
        }
    by_output = [dict(zip(outputs.members, row, strict=True)) for row in verdicts.tolist()]
    return Morris(
        groups=dict(zip(names, by_output if len(outputs.members) > 1 else verdicts[:, 0].tolist(), strict=True)),
        ranges=dict(zip(random_names, ranges.tolist(), strict=True)),
        negligible=negligible,
        linear=linear,
        confidence=confidence,
        **fields,
        **experiment.shared_fields(sd, "no trajectory shows an effect", notes),
    ).announced()


def _range_of(law: Law) -> float:
    """The range of the uniform law with the same sd, so that a linear input adds μ*² / 12 to the variance."""
    sd = law.std()
    return math.sqrt(12) * sd if math.isfinite(sd) else 2 * float(np.ptp(law.ppf([0.25, 0.75])))


class _Effects(NamedTuple):
    """The elementary effects of one input or group: a row for each trajectory, and a column for each output.

    `residuals` are what a linear model leaves of them, with `freedom` degrees of freedom. `curvature` is the sd of any
    steady trend of the slope.
    """

    values: Array
    residuals: Array
    freedom: int
    curvature: Array
    is_signed: bool

    @classmethod
    def of(cls, changes: Array, steps: Array, places: Array) -> _Effects:
        """From the `changes` of the output, for `steps` of the members, each as a share of its range."""
        is_known = ~np.isnan(changes[:, 0])
        changes, steps = changes[is_known], steps[is_known]
        if steps.shape[1] == 1:
            values = changes / steps
            return cls(
                values, values - values.mean(axis=0), len(values) - 1, _curvature(values, places[is_known]), True
            )
        # Members step in random senses, so the mean square effect of a linear group is the sum of its members'.
        lengths = np.sqrt(np.mean(steps**2, axis=1, keepdims=True))
        values, senses = changes / lengths, steps / lengths
        slopes, _, rank, _ = np.linalg.lstsq(senses, values)
        return cls(values, values - senses @ slopes, len(values) - int(rank), np.zeros(values.shape[1]), False)

    @property
    def sigma(self) -> Array:
        """NaN for a group with as many members as trajectories."""
        sigma = np.sqrt((self.residuals**2).sum(axis=0) / (self.freedom or np.nan))
        return np.where(sigma < _ROUNDING * np.abs(self.values).mean(axis=0), 0, sigma)

    def bends(self, linear: float) -> Array:
        """For each column, 1 if the effects are not linear and 0 if they are; NaN if nothing is left to tell."""
        bends = np.maximum(self.sigma, self.curvature) > linear * np.abs(self.values).mean(axis=0)
        return np.where(self.freedom > 0, bends, np.nan)

    def statistics(self, confidence: float) -> Array:
        """μ, μ* and σ, each with the ends of its interval."""
        count, sizes, sigma = len(self.values), np.abs(self.values), self.sigma
        student = special.stdtrit(count - 1, (1 + confidence) / 2) / math.sqrt(count)
        mu, mu_star = self.values.mean(axis=0) * (1 if self.is_signed else np.nan), sizes.mean(axis=0)
        with np.errstate(invalid="ignore", divide="ignore"):
            kurtosis = np.mean(self.residuals**4, axis=0) / np.mean(self.residuals**2, axis=0) ** 2
            reach = np.nan_to_num(student * sizes.std(axis=0, ddof=1) / mu_star)
        # Sizes are skewed, and a few draws mostly miss the large ones: the upper end is taken on a logarithmic scale.
        size_ends = mu_star * np.maximum(1 - reach, 0), mu_star * np.exp(np.minimum(reach, 3))
        return np.array(
            [
                [mu, mu - student * sigma, mu + student * sigma],
                [mu_star, *size_ends],
                [sigma, *sd_interval(sigma, kurtosis, max(self.freedom, 1) + 1, confidence)],
            ]
        )


def _statistics(effects: list[_Effects], confidence: float) -> Array:
    """Its axes are: μ, μ* or σ; the estimate, its lower end or its upper one; the inputs; the columns."""
    return np.array([each.statistics(confidence) for each in effects]).transpose(1, 2, 0, 3)


def _verdicts(squares: Array, bends: Array, outputs: Outputs, negligible: float) -> tuple[Any, Array]:
    """By input and output, what the trajectories suggest; and by input and column, the share of the squared effects.

    `squares` are the mean square effects. A series is negligible, or linear, if it is so at every step.
    """
    total = squares.sum(axis=0)
    # Among hundreds of equal inputs each has a small share, and none is negligible.
    matters = squares > negligible * np.minimum(total, _MOST_LEADERS * squares.max(axis=0))
    verdicts = np.full((len(squares), len(outputs.members)), NEGLIGIBLE, dtype=object)
    for row in range(len(squares)):
        for place, member in enumerate(outputs.members.values()):
            telling = bends[row, member.columns][matters[row, member.columns]]
            if np.isnan(telling).any():
                verdicts[row, place] = INFLUENTIAL
            elif telling.size:
                verdicts[row, place] = NONLINEAR if telling.any() else LINEAR
    return verdicts, squares / np.where(total > 0, total, 1)


def _confirm(verdicts: Any, shares: Array, outputs: Outputs, check: NegligibilityCheck, negligible: float) -> float:
    """Mark as undecided what the check does not confirm. Return the largest share that negligible inputs then hold."""
    left_out = 0.0
    for place, member in enumerate(outputs.members.values()):
        candidates = np.flatnonzero(verdicts[:, place] == NEGLIGIBLE)
        expected = shares[candidates][:, member.columns].sum(axis=0)
        confirmed = check.confirmed(candidates, member.columns, _SPARE_SHARES * negligible + _SAMPLING_ROOM * expected)
        verdicts[np.setdiff1d(candidates, confirmed), place] = UNDECIDED
        left_out = max(left_out, shares[confirmed][:, member.columns].sum(axis=0).max())
    return left_out


def _curvature(effects: Array, places: Array) -> Array:
    """The sd of one input's slope over its whole range, if its effects clearly follow the `places` of its own steps.

    Long steps all have their middles near the median, so σ shows less than half of a steady curve.
    """
    across, effects = places - places.mean(), effects - effects.mean(axis=0)
    trend, spare = across @ effects / (across @ across), len(across) - 2
    if not spare:
        return np.zeros(effects.shape[1])
    error = np.sqrt(((effects - np.outer(across, trend)) ** 2).sum(axis=0) / spare / (across @ across))
    return np.where(
        np.abs(trend) > special.stdtrit(spare, 1 - _FALSE_TREND / 2) * error, np.abs(trend) / math.sqrt(12), 0
    )
