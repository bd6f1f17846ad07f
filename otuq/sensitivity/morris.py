"""`morris`: which of many inputs can be left out, from a few runs for each. Native: OpenTURNS has no such method.

The file has the workflow, then its trajectories, their elementary effects, and the check of the inputs that seem
negligible. A factor is an input, or a group of inputs that move as one.

The trajectories have no grid. A grid's ends would lie at infinity for an unbounded law, and its one step may be a
period of the model: half the range hides the largest effect of Ishigami's function. They are stratified. Also choosing
the best spread of 50 designs does not lower the error of μ* on Ishigami's, Sobol's or the flood's function.
"""

from __future__ import annotations

import functools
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
from otuq.sensitivity.experiments import (
    Experiment,
    changes_by_input,
    dependence_ignored,
    one_at_a_time,
    running_design,
)
from otuq.sensitivity.sobol_indices import factors_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These constants are choices, not tuned. docs/benchmarks.md has how often they put an input in the wrong class.

# The shortest and the longest step of a trajectory, in probability.
_STEP_RANGE = (0.4, 0.8)
# A draw stays this far inside its stratum, so that no level is 0 or 1.
_STRATUM_MARGIN = 0.001

# `negligible` is a share of the sum of the mean square effects, or of this many times the largest if that is less.
_MOST_DOMINANT = 10
# The call warns when the negligible inputs together hold this many times `negligible`.
_LARGEST_LEFT_OUT = 10
# The false alarm rate of the test in `_slope_trend`.
_FALSE_TREND = 1e-3
# A σ under this share of μ* is the rounding of floats.
_ROUNDING = 1e-9
# The upper end of the interval on μ* is at most this far above it, on a logarithmic scale.
_WIDEST_LOG_RATIO = 3

_FEWEST_CHECKS = 5
# The check reaches this normal score, which leaves out 0.1 % of each tail.
_CHECKED_SCORE = 3.1
# A discrete input's values are read at this many scores within that reach. Each value gets the same share of the runs.
_SCORES_OF_ATOMS = 1000
# A move of the check covers a share of the range between these, wrapping round at its end. Its length varies, so that
# no symmetry or period of the model hides it.
_MOVE_RANGE = (0.3, 0.7)
# In the check, the negligible inputs together may cause this many times `negligible` of the variance.
_ALLOWED_NEGLIGIBLES = 5
# They may add this many times their share of the squared effects, since 20 pairs give a variance only to about a third.
_ALLOWED_EXPECTED = 3
# In the bisection, factors are active if they cause this share of the worst pair's change.
_ACTIVE_SHARE = 0.2

# A plot names this many inputs at most, and the negligible ones only if all the inputs are few.
_MOST_LABELS = 20
_FEW_INPUTS = 10

NEGLIGIBLE = "negligible"
UNDECIDED = "undecided"
LINEAR = "linear"
NONLINEAR = "nonlinear"
INFLUENTIAL = "influential"
# For each class: its words in a sentence, its colour and its marker.
_STYLES = {
    NONLINEAR: ("nonlinear or interacting", plotting.RED, "^"),
    INFLUENTIAL: ("influential", plotting.PURPLE, "D"),
    LINEAR: ("linear", plotting.BLUE, "o"),
    UNDECIDED: ("undecided", plotting.ORANGE, "X"),
    NEGLIGIBLE: ("negligible", plotting.GREY, "s"),
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Morris(ByInput):
    """Statistics of each input's elementary effects, which are in the output's units, for the input's whole range.

    Attributes
    ----------
    mu, mu_interval
        The mean of the effects. A group of inputs has none.
    mu_star, mu_star_interval
        The mean of their sizes.
    sigma, sigma_interval
        Their sd. A group with as many members as there are trajectories has none.
    groups
        The class of each input, by output if there are several: "negligible"; "undecided", if it seemed so but the
        check did not confirm it; "linear"; "nonlinear", which includes interactions; or "influential", with no `sigma`.
    ranges
        The range of each input that its effects are for.
    negligible, linear
        The thresholds of those two classes.
    confidence
        The level of the intervals.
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

    def _classes(self, column: int) -> dict[str, str]:
        """The class of each input for one column, from the largest μ* down."""
        member = next(name for name, each in self._studied.outputs.members.items() if column in each.columns)
        classes = {name: self.groups[name] for name in self._ranking(column)}
        return {name: each if isinstance(each, str) else each[member] for name, each in classes.items()}

    def _names_by_class(self, column: int) -> dict[str, list[str]]:
        classes = self._classes(column)
        present = [kind for kind in _STYLES if kind in classes.values()]
        return {kind: [name for name in classes if classes[name] == kind] for kind in present}

    def _sentence(self, column: int, subject: str) -> str:
        by_class = self._names_by_class(column)
        parts = [f"{_STYLES[kind][0]} for {in_a_sentence(names)}" for kind, names in by_class.items()]
        sentence = f"The effects on {subject} are {'; '.join(parts)}."
        if UNDECIDED in by_class:
            sentence += " Do not fix an undecided input: it may matter in a region that the trajectories missed."
        return sentence

    def _subject(self, member: Output, column: int) -> str:
        return member.name

    def _written(self, value: float) -> str:
        return number(value, 3)

    def _caption(self, column: int) -> str:
        return f", with {percent(self.confidence)} intervals"

    def _more_columns(self, column: int) -> dict[str, dict[str, str]]:
        return {"group": self._classes(column)}

    def plot(self, ax: Axes | None = None, *, output: str | None = None) -> Axes:
        """Draw σ against μ*, with the interval of μ* and the class of each input; for a series, μ* over time.

        Parameters
        ----------
        ax, output
            The axes, by default those of a new figure; and the output to draw, by default the first.
        """
        member = self._studied.outputs.shown_one(output)
        if member.times is not None:
            return super().plot(ax, output=output)
        ax = plotting.axes(ax)
        column = member.columns.start
        ends = self._at(self.mu_star_interval, column)
        sigma = self._at(self.sigma, column)
        points = {name: (float(x), float(np.nan_to_num(sigma[name]))) for name, x in self._ranking(column).items()}
        for kind, names in self._names_by_class(column).items():
            _, colour, marker = _STYLES[kind]
            x, y = np.transpose([points[name] for name in names])
            ax.hlines(y, *np.transpose([ends[name] for name in names]), color=colour, alpha=0.3, linewidth=1)
            # An undecided input lies among the negligible ones, and must not be hidden by them.
            layer = 3 if kind == UNDECIDED else 2
            label = f"{kind} ({len(names)})"
            ax.plot(x, y, marker, color=colour, markersize=5, label=label, clip_on=False, zorder=layer)
        right = max(float(high) for _, high in ends.values()) or 1.0
        top = 1.15 * max(*(y for _, y in points.values()), self.linear * right / 2)
        ax.plot([0, right], [0, self.linear * right], ":", color=plotting.GREY, label=f"σ = {self.linear:g} μ*")
        classes = self._classes(column)
        named = [name for name in classes if classes[name] != NEGLIGIBLE or len(classes) <= _FEW_INPUTS]
        plotting.name_points(ax, {name: points[name] for name in named[:_MOST_LABELS]}, (right, top))
        unit = unit_of(member.name, self._studied.units)
        suffix = f" ({unit})" if unit else ""
        ax.set(xlim=(0, 1.03 * right), ylim=(0, top), ylabel=plotting.literal(f"σ, spread of the effects{suffix}"))
        ax.set_xlabel(plotting.literal(f"μ*, mean size of the effects on {member.name}{suffix}"))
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
        An input is linear if σ, and the sd of any trend of its slope along its range, are under this share of μ*.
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
        μ, μ* and σ of each input, and its class in `groups`.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs(dict.fromkeys("abc", uq.laws.uniform(low=-1, high=1)))
    >>> result = uq.morris("3 * a + 10 * b^2 + 0.01 * c", inputs, seed=1)
    >>> result.calls, round(result.mu_star["a"], 6), result.groups
    (80, 6.0, {'a': 'linear', 'b': 'nonlinear', 'c': 'negligible'})
    """
    count = whole("trajectories", trajectories, least=2)
    negligible = fraction("negligible", negligible)
    linear = positive("linear", linear)
    checks = whole("checks", checks, least=0)
    confidence = fraction("confidence", confidence)
    seed = seed_for(model, seed)
    random_names = require_random_names(inputs)
    if 0 < checks < _FEWEST_CHECKS:
        raise InputError(f"checks must be 0, or {_FEWEST_CHECKS} at least to confirm anything; got {checks}.")
    factors = factors_of(Inputs(inputs.laws), groups)
    names = list(factors)
    members = list(factors.values())
    check_size(count * (len(names) + 1) + 2 * checks, len(inputs.names) + 1)

    laws = [inputs.laws[name] for name in random_names]
    paths = _Trajectories(laws, members, count, generator(seed, Stream.DESIGN))
    design = inputs.with_constants(paths.points)
    with running_design(model, inputs, design, output, seed, progress) as (runner, run_indices):
        experiment = Experiment.of(runner, design, run_indices)
        outputs = experiment.runs.outputs
        notes = dependence_ignored(inputs) + _require_two_effects(experiment, paths, names)
        found = experiment.by_columns(functools.partial(_estimates, paths=paths, linear=linear, confidence=confidence))
        classes = _classify(found, outputs, negligible)
        check = _NegligibilityCheck(runner, inputs, members, checks, generator(seed, Stream.AUDIT))
        notes += _confirm(classes, found.mean_squares, outputs, check, negligible)
        experiment = Experiment.of(runner, design, run_indices)  # with the runs of the check

    fields: dict[str, Any] = {}
    for field, (value, low, high) in zip(("mu", "mu_star", "sigma"), found.statistics, strict=True):
        fields[field] = packed(names, outputs, value)
        fields[f"{field}_interval"] = packed_intervals(names, outputs, low, high)
    by_output = [dict(zip(outputs.members, row, strict=True)) for row in classes.tolist()]
    return Morris(
        groups=dict(zip(names, by_output if len(outputs.members) > 1 else classes[:, 0].tolist(), strict=True)),
        ranges=dict(zip(random_names, paths.ranges.tolist(), strict=True)),
        negligible=negligible,
        linear=linear,
        confidence=confidence,
        **fields,
        **experiment.result_fields(found.sd, "no trajectory shows an effect", notes),
    ).announced()


# The trajectories


class _Trajectories:
    """`count` paths, along each of which every factor moves once. `factors` has the places of each among the `laws`."""

    def __init__(self, laws: list[Law], factors: list[list[int]], count: int, source: np.random.Generator) -> None:
        levels = _stratified_levels(count, len(laws), source)
        start, end = np.empty_like(levels)
        for axis, law in enumerate(laws):
            start[:, axis] = law.ppf(levels[0, :, axis])
            end[:, axis] = _other_value(law, start[:, axis], law.ppf(levels[1, :, axis]))
        self.move_order = source.permuted(np.tile(np.arange(len(factors)), (count, 1)), axis=1)
        factor_of = {axis: factor for factor, axes in enumerate(factors) for axis in axes}
        self.points = one_at_a_time(start, end, self.move_order[:, [factor_of[axis] for axis in range(len(laws))]])
        self.ranges = np.array([_range_of(law) for law in laws])
        self._steps = [(end - start)[:, axes] / self.ranges[axes] for axes in factors]
        self._midpoints = levels.mean(axis=0)[:, [axes[0] for axes in factors]].T

    def effects(self, z: Array, rows: Indices) -> list[_ElementaryEffects]:
        """Those of each factor, from the outputs `z` of these trajectories."""
        by_factor = zip(changes_by_input(z, self.move_order[rows]), self._steps, self._midpoints, strict=True)
        return [_ElementaryEffects.of(changes, steps[rows], midpoints[rows]) for changes, steps, midpoints in by_factor]


def _stratified_levels(count: int, dimension: int, source: np.random.Generator) -> Array:
    """The probability levels at which each trajectory starts and ends, with shape (2, count, dimension).

    For each input, the lengths of the steps, their positions and their directions each form a Latin hypercube.
    """
    strata = source.permuted(np.tile(np.arange(count), (3, dimension, 1)), axis=2)
    offsets = source.uniform(_STRATUM_MARGIN, 1 - _STRATUM_MARGIN, strata.shape)
    length, position, direction = ((strata + offsets) / count).transpose(0, 2, 1)
    shortest, longest = _STEP_RANGE
    step = shortest + (longest - shortest) * length
    low = position * (1 - step)
    return np.where(direction < 0.5, [low, low + step], [low + step, low])


def _other_value(law: Law, start: Array, end: Array) -> Array:
    """`end`, or a value next to it wherever a step has stayed on one atom of the law and would show nothing."""
    if law.is_continuous:
        return end
    above = law.sf(start)
    below = np.maximum(law.cdf(start) - law.pmf(start), 0)
    # A level just inside the next atom. If the law also has a density, that would be too close, so halve the tail.
    inward = 1 - 1e-6 if law.is_discrete else 0.5
    other = np.where(above > below, law.isf(above * inward), law.ppf(below * inward))
    return np.asarray(np.where(end == start, other, end))


def _range_of(law: Law) -> float:
    """The range of the uniform law with the same sd, so that a linear input adds μ*² / 12 to the variance."""
    sd = law.std()
    return math.sqrt(12) * sd if math.isfinite(sd) else 2 * float(np.ptp(law.ppf([0.25, 0.75])))


def _require_two_effects(experiment: Experiment, paths: _Trajectories, names: list[str]) -> list[str]:
    """The warning on the effects that failed runs spoil. It raises `ModelError` if a factor has under two left."""
    nan_if_failed = np.where(experiment.runs.failed[experiment.run_indices], np.nan, 0)[:, :, None]
    is_known = ~np.isnan(changes_by_input(nan_if_failed, paths.move_order)[:, :, 0])
    if lacking := [name for name, each in zip(names, is_known, strict=True) if each.sum() < 2]:
        raise ModelError(f"failed runs leave under two effects of {listed(lacking)}: {experiment.runs.warnings[0]}")
    if is_known.all():
        return []
    return [
        f"failed runs spoil {np.count_nonzero(~is_known):,} elementary effects, which are left out. An input that "
        "matters only where the model fails is not seen."
    ]


# The elementary effects


class _ElementaryEffects(NamedTuple):
    """The elementary effects of one factor: a row for each trajectory, and a column for each output.

    `residuals` are what a linear model leaves of them, with `dof` degrees of freedom. `trend` is the sd of any steady
    change of the slope along the input.
    """

    values: Array
    residuals: Array
    dof: int
    trend: Array
    is_signed: bool

    @classmethod
    def of(cls, changes: Array, steps: Array, midpoints: Array) -> _ElementaryEffects:
        """From the `changes` of the output, for `steps` of the members, each as a share of its range."""
        is_known = ~np.isnan(changes[:, 0])
        changes, steps = changes[is_known], steps[is_known]
        if steps.shape[1] == 1:
            values = changes / steps
            trend = _slope_trend(values, midpoints[is_known])
            return cls(values, values - values.mean(axis=0), len(values) - 1, trend, is_signed=True)
        # Members step in random directions, so the mean square effect of a linear group is the sum of its members'.
        lengths = np.sqrt(np.mean(steps**2, axis=1, keepdims=True))
        values = changes / lengths
        directions = steps / lengths
        slopes, _, rank, _ = np.linalg.lstsq(directions, values)
        residuals = values - directions @ slopes
        return cls(values, residuals, len(values) - int(rank), np.zeros(values.shape[1]), is_signed=False)

    @property
    def mu_star(self) -> Array:
        return np.asarray(np.abs(self.values).mean(axis=0))

    @property
    def sigma(self) -> Array:
        """NaN for a group with as many members as trajectories."""
        sigma = np.sqrt((self.residuals**2).sum(axis=0) / (self.dof or np.nan))
        return np.where(sigma < _ROUNDING * self.mu_star, 0, sigma)

    def is_nonlinear(self, linear: float) -> Array:
        """For each column, 1 or 0; NaN if no degree of freedom is left to tell."""
        return np.where(self.dof > 0, np.maximum(self.sigma, self.trend) > linear * self.mu_star, np.nan)

    def statistics(self, confidence: float) -> Array:
        """μ, μ* and σ in rows; the estimate and the two ends of its interval in columns; then the outputs."""
        count = len(self.values)
        mu = self.values.mean(axis=0) * (1 if self.is_signed else np.nan)
        mu_star, sigma = self.mu_star, self.sigma
        student = special.stdtrit(count - 1, (1 + confidence) / 2) / math.sqrt(count)
        with np.errstate(invalid="ignore", divide="ignore"):
            kurtosis = np.mean(self.residuals**4, axis=0) / np.mean(self.residuals**2, axis=0) ** 2
            relative = np.nan_to_num(student * np.abs(self.values).std(axis=0, ddof=1) / mu_star)
        # |Effects| are skewed, and a few draws mostly miss the large ones: the upper end is on a logarithmic scale.
        upper_ratio = np.exp(np.minimum(relative, _WIDEST_LOG_RATIO))
        return np.array(
            [
                [mu, mu - student * sigma, mu + student * sigma],
                [mu_star, mu_star * np.maximum(1 - relative, 0), mu_star * upper_ratio],
                [sigma, *sd_interval(sigma, kurtosis, max(self.dof, 1) + 1, confidence)],
            ]
        )


def _slope_trend(effects: Array, midpoints: Array) -> Array:
    """The sd of one input's slope over its whole range, if its effects clearly follow the `midpoints` of its steps.

    Long steps all have their midpoints near the median, so σ shows under half of the spread of a slope that trends.
    """
    dof = len(midpoints) - 2
    if not dof:
        return np.zeros(effects.shape[1])
    x = midpoints - midpoints.mean()
    y = effects - effects.mean(axis=0)
    trend = x @ y / (x @ x)
    error = np.sqrt(((y - np.outer(x, trend)) ** 2).sum(axis=0) / dof / (x @ x))
    is_significant = np.abs(trend) > special.stdtrit(dof, 1 - _FALSE_TREND / 2) * error
    return np.where(is_significant, np.abs(trend) / math.sqrt(12), 0)


class _EffectEstimates(NamedTuple):
    """The axes of `statistics` are: μ, μ* or σ; the estimate, its lower end or its upper one; factors; columns."""

    statistics: Array
    mean_squares: Array
    is_nonlinear: Array
    sd: Array


def _estimates(part: Experiment, paths: _Trajectories, linear: float, confidence: float) -> _EffectEstimates:
    def statistics_of(effects: list[_ElementaryEffects]) -> Array:
        return np.stack([each.statistics(confidence) for each in effects], axis=2)

    effects = paths.effects(part.z, np.arange(len(paths.move_order)))
    statistics = statistics_of(effects)
    if error_bars := part.fit_error_bars(lambda z, rows: statistics_of(paths.effects(z, rows))[:, 0], confidence):
        statistics[:, 1], statistics[:, 2] = error_bars.widen(*statistics.swapaxes(0, 1))
        statistics[1:] = np.maximum(statistics[1:], 0)
    return _EffectEstimates(
        statistics * part.sd,
        np.array([np.mean(each.values**2, axis=0) for each in effects]),
        np.array([each.is_nonlinear(linear) for each in effects]),
        part.sd,
    )


def _classify(found: _EffectEstimates, outputs: Outputs, negligible: float) -> Any:
    """The class that the trajectories suggest, by factor and output.

    A series is negligible, or linear, if it is so at every step.
    """
    squares = found.mean_squares
    # Among hundreds of equal inputs each has a small share, and none is negligible.
    matters = squares > negligible * np.minimum(squares.sum(axis=0), _MOST_DOMINANT * squares.max(axis=0))
    classes = np.full((len(squares), len(outputs.members)), NEGLIGIBLE, dtype=object)
    for factor in range(len(squares)):
        for place, member in enumerate(outputs.members.values()):
            is_nonlinear = found.is_nonlinear[factor, member.columns][matters[factor, member.columns]]
            if np.isnan(is_nonlinear).any():
                classes[factor, place] = INFLUENTIAL
            elif is_nonlinear.size:
                classes[factor, place] = NONLINEAR if is_nonlinear.any() else LINEAR
    return classes


# The check


def _confirm(
    classes: Any, squares: Array, outputs: Outputs, check: _NegligibilityCheck, negligible: float
) -> list[str]:
    """Mark as undecided what the check does not confirm. Return the warning on what the negligible inputs add up to."""
    total = squares.sum(axis=0)
    shares = squares / np.where(total > 0, total, 1)
    left_out = 0.0
    for place, member in enumerate(outputs.members.values()):
        candidates = np.flatnonzero(classes[:, place] == NEGLIGIBLE)
        expected = shares[candidates][:, member.columns].sum(axis=0)
        allowed = _ALLOWED_NEGLIGIBLES * negligible + _ALLOWED_EXPECTED * expected
        confirmed = check.confirmed(candidates, member.columns, allowed)
        classes[np.setdiff1d(candidates, confirmed), place] = UNDECIDED
        left_out = max(left_out, shares[confirmed][:, member.columns].sum(axis=0).max())
    if left_out <= _LARGEST_LEFT_OUT * negligible:
        return []
    return [
        f"the negligible inputs are so many that together they hold {100 * left_out:.0f} % of the squared effects. "
        "Before fixing them all, lower negligible."
    ]


class _NegligibilityCheck:
    """Further runs of the `runner`, which test the factors that seem negligible.

    A few trajectories seldom meet a threshold or a resonance, which may still hold much of the variance. So those
    factors are moved together in `pairs` of runs, spread evenly out to the far tails of every input. If that changes
    the output, bisection on the worst pair finds the active factors, and the others are tested again without them.
    """

    def __init__(
        self, runner: Runner, inputs: Inputs, factors: list[list[int]], pairs: int, source: np.random.Generator
    ) -> None:
        self._runner = runner
        self._inputs = inputs
        self._factors = factors
        self._run_at = {row.tobytes(): index for index, row in enumerate(runner.x)}
        laws = [inputs.laws[name] for name in inputs.random_names]
        strata = source.permuted(np.tile(np.arange(pairs), (len(laws), 1)), axis=1)
        shares = (strata + source.random(strata.shape)) / max(pairs, 1)
        moved = (shares + source.uniform(*_MOVE_RANGE, shares.shape)) % 1
        self._starts, self._ends = np.empty((2, pairs, len(laws)))
        for axis, law in enumerate(laws):
            self._starts[:, axis] = _spread_values(law, shares[axis])
            self._ends[:, axis] = _other_value(law, self._starts[:, axis], _spread_values(law, moved[axis]))
        extremes = np.column_stack([law.from_normal(np.array([-_CHECKED_SCORE, _CHECKED_SCORE])) for law in laws])
        # Members of a set go to opposite ends at random, so that their effects do not cancel every time.
        self._extremes = source.permuted(extremes, axis=0)

    def confirmed(self, candidates: Indices, columns: Sequence[int], allowed: Array) -> Indices:
        """Those of the `candidates` that together cause no more than the `allowed` share of each column's variance."""
        nothing = candidates[:0]
        if not (len(candidates) and len(self._starts)):
            return nothing
        ends = self._moved(self._starts, self._ends, candidates)
        before, after = np.split(self._outputs(np.vstack([self._starts, ends]))[:, columns], 2)
        is_complete = ~np.isnan(before + after).any(axis=1)
        if 2 * is_complete.sum() <= len(before):
            return nothing
        _, _, sd = standardised(np.vstack([before[is_complete], after[is_complete]]))
        # Half the mean square change is Jansen's estimate of the variance that the moved factors cause.
        limit = np.where(sd > 0, sd * np.sqrt(2 * allowed), np.inf)
        changes = np.nan_to_num((after - before) / limit)
        if _is_within(changes[is_complete]):
            return candidates

        worst, column = np.unravel_index(np.abs(changes).argmax(), changes.shape)
        least = _ACTIVE_SHARE * abs(after - before)[worst, column]
        active = self._active(candidates, np.array([self._starts[worst], ends[worst]]), columns[int(column)], least)
        others = np.setdiff1d(candidates, active)
        if not len(others):
            return nothing
        again = np.flatnonzero((np.abs(changes) > 1).any(axis=1))
        after = self._outputs(self._moved(self._starts[again], self._ends[again], others))[:, columns]
        changes[again] = (after - before[again]) / limit
        return others if _is_within(changes[is_complete]) else nothing

    def _active(self, candidates: Indices, pair: Array, column: int, least: float) -> list[int]:
        """The factors that, taken to either extreme, move the output of either run of a `pair` by `least` or more."""
        outputs = self._outputs(pair)[:, column]
        active: list[int] = []
        sets = [candidates]
        while True:
            active += [int(each[0]) for each in sets if len(each) == 1]
            halves = [half for each in sets if len(each) > 1 for half in np.array_split(each, 2)]
            if not halves:
                return active
            rows = [self._moved(pair, extreme, half) for half in halves for extreme in self._extremes]
            changes = self._outputs(np.vstack(rows))[:, column].reshape(len(halves), 2, 2) - outputs
            # A set with a failed run stays in.
            sets = [half for half, change in zip(halves, changes, strict=True) if not (abs(change) < least).all()]

    def _moved(self, rows: Array, values: Array, factors: Indices) -> Array:
        """`rows`, with the `values` of these factors."""
        members = [axis for factor in factors for axis in self._factors[factor]]
        return np.where(np.isin(np.arange(rows.shape[1]), members), values, rows)

    def _outputs(self, rows: Array) -> Array:
        """The outputs at rows of the random inputs. No point is run twice."""
        x = self._inputs.with_constants(rows)
        keys = [row.tobytes() for row in x]
        new = {key: row for key, row in zip(keys, x, strict=True) if key not in self._run_at}
        if new:
            made = len(self._runner.x)
            self._run_at |= {key: index for index, key in enumerate(new, made)}
            self._runner.expect(made + len(new))
            with self._runner.past_failures():
                self._runner.run(np.array(list(new.values())))
        return self._runner.y[[self._run_at[key] for key in keys]]


def _spread_values(law: Law, shares: Array) -> Array:
    """The values at these shares of the way from one far tail to the other."""
    if law.is_discrete:
        values = np.unique(law.from_normal(np.linspace(-_CHECKED_SCORE, _CHECKED_SCORE, _SCORES_OF_ATOMS)))
        return np.asarray(values[(shares * len(values)).astype(int)])
    coordinate = search_coordinate(law) if law.is_continuous else SCORES
    start, end = np.interp([-_CHECKED_SCORE, _CHECKED_SCORE], SCORES, coordinate)
    return law.from_normal(np.interp(start + shares * (end - start), coordinate, SCORES))


def _is_within(changes: Array) -> bool:
    """Whether the root mean square of each column is 1 at most. It is not if a run has failed."""
    return bool((np.mean(changes**2, axis=0) <= 1).all())
