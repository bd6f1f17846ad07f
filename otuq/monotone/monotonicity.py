"""`monotonicity`: whether the output rises or falls with each input, from finished runs.

This file fits the kriging, and words and draws the result. The conditional paths are in `indicators.py`.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np

from otuq._base import plotting
from otuq._base.errors import InputError
from otuq._base.formatting import Grid, counted, exact, number, percent
from otuq._base.limits import JOINT_POINTS
from otuq._base.progress import progress_bar
from otuq._base.result import Result
from otuq._base.seeds import Seed, Stream, generator, resolve_seed
from otuq._base.validation import Array, flag, fraction, listed, name_list, one_of, whole
from otuq.inputs.inputs import Inputs, require_random_names
from otuq.monotone.assumptions import (
    FALLING,
    NOT_MONOTONE,
    RISING,
    UNDECIDED,
    WITHOUT_EFFECT,
    Directions,
    DirectionStudy,
    HasDirections,
)
from otuq.monotone.indicators import (
    LEAST_Q2,
    ROUGH_FIT,
    TAIL,
    IndicatorSamples,
    Measure,
    SlopeDomain,
    VerdictProbabilities,
    simulate_indicators,
)
from otuq.runs.outputs import OutputChoice, standardised
from otuq.runs.runs import Runs, RunsResult, require_runs
from otuq.surrogates.diagnostics import beyond_the_runs
from otuq.surrogates.gaussian_process import posterior_fits
from otuq.surrogates.kernels import KERNELS, KernelName
from otuq.surrogates.kriging import Kriging, check_dimension, fitted_kriging, threads_for
from otuq.surrogates.kriging_fit import RUNS_PER_INPUT
from otuq.surrogates.presentation import written_q2

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Hyperparameters: TypeAlias = Literal["ml", "bayes"]
PointDesign: TypeAlias = Literal["sobol", "random"]
Kind: TypeAlias = Literal["alpha", "min_slope", "max_slope", "reversal"]

# Each value is a choice, not tuned.
_SD_POINTS = 4096  # on which the output's standard deviation under the measure is estimated
_FEW_POINTS = 50  # with fewer points, or fewer paths in all, there is a warning
_FEW_PATHS = 200
_EXACT_FIT = 1e-9  # a fit that misses less of the variance needs no warning about few runs
_MOST_BAYES_RUNS = 1000  # beyond which a chain of fits takes too long
_MOST_VALUES = 50_000_000  # in one array of samples

# What is shown.
_SAMPLES_IN_JSON = 1000
_NAMES_IN_A_SENTENCE = 8
_ROWS_SHOWN = 20
_MOST_BOXES = 30
_MAP_BINS = 12  # along each input, to find those that tell the sign of a slope best
_CLAUSES = {
    RISING: "rises with",
    FALLING: "falls with",
    NOT_MONOTONE: "is not monotone in",
    WITHOUT_EFFECT: "hardly depends on",
}
_STYLES = {
    RISING: (plotting.BLUE, "^"),
    FALLING: (plotting.RED, "v"),
    NOT_MONOTONE: (plotting.GREEN, "D"),
    WITHOUT_EFFECT: (plotting.GREY, "s"),
    UNDECIDED: (plotting.ORANGE, "o"),
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Monotonicity(RunsResult, HasDirections):
    """A verdict on each input, and the posterior of its indicators. The dicts are by input.

    Attributes
    ----------
    verdicts
        "rising", "falling", "not monotone", "without effect" or "undecided".
    p_increasing, p_decreasing
        The probability that the least slope is positive, and that the greatest is negative.
    p_without_effect
        The probability that the effect is under `negligible`.
    effect
        The median of the largest slope times the input's range, in standard deviations of the output.
    alpha
        A posterior sample of α, the share of the points where the output rises.
    min_slope, max_slope
        Posterior samples of the least and the greatest slope, in the output's unit for each unit of the input.
    alpha_interval, min_slope_interval, max_slope_interval
        Their intervals, at the level `confidence`.
    confidence, negligible, points, measure, hyperparameters
        The options of the call.
    caveats
        What sampling cannot tell, in sentences.
    surrogate
        The kriging whose paths were drawn.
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
    _probabilities: VerdictProbabilities
    _inputs: Inputs
    _map_points: Array
    _p_rising: Array

    def directions(self, confidence: float | None = None) -> Directions:
        """The directions that are established, as `monotone_bounds` and `monotone_quantile` take them.

        Parameters
        ----------
        confidence
            The posterior probability that each needs. By default, the result's.

        Returns
        -------
        dict
            +1 for each input that is rising, and -1 for each that is falling. Add others with `|`.
        """
        level = self.confidence if confidence is None else _checked_confidence(confidence)
        verdicts = dict(zip(self.verdicts, self._probabilities.verdicts(level), strict=True))
        signs = {RISING: 1, FALLING: -1}
        found = {name: signs[verdict] for name, verdict in verdicts.items() if verdict in signs}
        by_sign = {1: self.p_increasing, -1: self.p_decreasing}
        probabilities = {(name, sign): by_sign[sign][name] for name, sign in found.items()}
        columns = zip(verdicts, self.surrogate._x.T, strict=True)
        ranges = {name: (float(values.min()), float(values.max())) for name, values in columns}
        study = DirectionStudy(verdicts, probabilities, self._inputs, self._output, self.points, ranges, self.warnings)
        return Directions(found, study)

    def to_dict(self) -> dict[str, Any]:
        """As for any result, with 1,000 evenly spaced values of each posterior sample."""
        samples = {"alpha": self.alpha, "min_slope": self.min_slope, "max_slope": self.max_slope}
        thinned: dict[str, Any] = {
            field: {name: values[:: math.ceil(len(values) / _SAMPLES_IN_JSON)] for name, values in by_name.items()}
            for field, by_name in samples.items()
        }
        return Result.to_dict(dataclasses.replace(self, **thinned))

    def answer(self) -> str:
        groups = {verdict: [name for name, own in self.verdicts.items() if own == verdict] for verdict in _STYLES}
        clauses = [f"{words} {_joined(groups[verdict])}" for verdict, words in _CLAUSES.items() if groups[verdict]]
        sentences = []
        if clauses:
            sure = f"each with a posterior probability of {percent(self.confidence)} or more"
            sentences.append(f"{self._output} {'; it '.join(clauses)}: {sure}.")
        if groups[UNDECIDED]:
            sentences.append(f"The runs leave {_joined(groups[UNDECIDED])} undecided.")
        return " ".join(sentences)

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
        if len(rows) < len(self.verdicts):
            caption += f"; the first {len(rows)} of {len(self.verdicts)} inputs"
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
        """Draw every α as a box; or, for one input, the histogram of an extreme slope or where its sign reverses.

        Parameters
        ----------
        ax
            The axes to draw on. By default, new ones.
        kind
            "alpha", "min_slope", "max_slope" or "reversal".
        input
            The input of the last three kinds. By default, the one whose sign is least sure.
        against
            The one or two inputs over which a reversal is mapped. By default, those that tell the sign best.

        Returns
        -------
        Axes
            The axes drawn on.
        """
        if one_of("kind", kind, get_args(Kind)) == "alpha":
            if input is not None or against is not None:
                raise InputError('input= and against= go with another kind of plot, such as kind="reversal".')
            return self._plot_alpha(ax)
        name = self._least_sure() if input is None else one_of("input", input, self.verdicts)
        return self._plot_reversal(ax, name, against) if kind == "reversal" else self._plot_slope(ax, name, kind)

    def views(self) -> list[dict[str, Any]]:
        has_reversal = self.verdicts[self._least_sure()] in (UNDECIDED, NOT_MONOTONE)
        return [{}, {"kind": "reversal"}] if has_reversal else [{}]

    @property
    def _output(self) -> str:
        return self._studied.output_names[0]

    @property
    def _units(self) -> dict[str, str]:
        return self._studied.units | self.surrogate.inputs.units if self.surrogate.inputs else {}

    def _least_sure(self) -> str:
        """The input to plot: undecided ones first, then those not monotone; among equals, α furthest from 1/2."""
        ranks = {UNDECIDED: 0, NOT_MONOTONE: 1, RISING: 2, FALLING: 2, WITHOUT_EFFECT: 3}
        return min(self.verdicts, key=lambda name: (ranks[self.verdicts[name]], -abs(self.alpha[name].mean() - 0.5)))

    def _plot_alpha(self, ax: Axes | None) -> Axes:
        """The quartiles and the central 95 % of each α, with the colour and the mark of its verdict."""
        ax = plotting.axes(ax)
        kept = sorted(self.alpha, key=lambda name: self.verdicts[name] == WITHOUT_EFFECT)[:_MOST_BOXES]
        names = [name for name in self.alpha if name in kept]
        labelled = set()
        for place, name in enumerate(names):
            low, first, median, third, high = np.quantile(self.alpha[name], [0.025, 0.25, 0.5, 0.75, 0.975])
            verdict = self.verdicts[name]
            colour, marker = _STYLES[verdict]
            ax.vlines([place, place], [low, third], [first, high], color=colour, linewidth=1)
            ax.hlines([low, high], place - 0.12, place + 0.12, color=colour, linewidth=1)
            ax.bar(place, third - first, 0.6, first, color=colour, alpha=0.3, edgecolor=colour)
            ax.hlines(median, place - 0.3, place + 0.3, color=colour, linewidth=2)
            ax.plot(place, median, marker, color=colour, markersize=7, label="" if verdict in labelled else verdict)
            labelled.add(verdict)
        rotation = 90 if sum(map(len, names)) > 45 else 0
        ax.set_xticks(range(len(names)), map(plotting.literal, names), rotation=rotation)
        ax.set(ylim=(-0.04, 1.04), ylabel="α, the share where the output rises")
        ax.set_xlabel("input" if len(names) == len(self.alpha) else f"{len(names)} of {len(self.alpha)} inputs")
        plotting.legend(ax)
        return ax

    def _plot_slope(self, ax: Axes | None, name: str, kind: str) -> Axes:
        """The posterior of a least or a greatest slope, with 0 marked if it is near."""
        ax = plotting.axes(ax)
        slopes = (self.min_slope if kind == "min_slope" else self.max_slope)[name]
        plotting.histogram(ax, np.sort(slopes), "paths")
        # A 0 that lies far off would squash the bars to nothing.
        if np.abs(slopes).min() < 10 * np.ptp(slopes):
            ax.axvline(0, color=plotting.RED, linestyle="--", label="no slope")
        label = f"{'least' if kind == 'min_slope' else 'greatest'} slope of {self._output} along {name}"
        above, below = self._units.get(self._output), self._units.get(name)
        if above:
            label += f" ({above} per {below or 'unit'})"
        elif below:
            label += f" (per {below})"
        ax.set_xlabel(plotting.literal(label))
        plotting.legend(ax)
        return ax

    def _plot_reversal(self, ax: Axes | None, name: str, against: str | Sequence[str] | None) -> Axes:
        """The probability of the rarer sign at each point: along one input, or in colour over two."""
        from matplotlib.colors import LinearSegmentedColormap

        columns = dict(zip(self.verdicts, self._map_points.T, strict=True))
        p_rising = self._p_rising[list(columns).index(name)]
        is_mostly_rising = p_rising.mean() > 0.5
        p_rarer = 1 - p_rising if is_mostly_rising else p_rising
        meaning = plotting.literal(f"P({self._output} {'falls' if is_mostly_rising else 'rises'} with {name})")
        if against is None:
            shown = sorted(columns, key=lambda other: -_explained_variance(p_rarer, columns[other]))[:2]
        else:
            shown = [one_of("input", other, columns) for other in name_list("against", against)]
        if len(shown) not in (1, 2):
            raise InputError(f"against takes one input or two, got {len(shown)}.")
        ax = plotting.axes(ax)
        ax.set_xlabel(plotting.label(shown[0], self._units))
        if len(shown) == 1:
            ax.plot(columns[shown[0]], p_rarer, ".", color=plotting.BLUE, markersize=3)
            ax.set(ylabel=meaning, ylim=(-0.04, 1.04))
            return ax
        # Pale where all is as expected, so that a small reversal stands out.
        shades = LinearSegmentedColormap.from_list("reversal", ["#DDDDDD", plotting.SKY, plotting.BLUE, "black"])
        order = np.argsort(p_rarer, kind="stable")
        across, up = (columns[other][order] for other in shown)
        marks = ax.scatter(across, up, c=p_rarer[order], s=9, cmap=shades, vmin=0, vmax=1, linewidths=0)
        ax.figure.colorbar(marks, ax=ax, label=meaning)
        ax.set_ylabel(plotting.label(shown[1], self._units))
        return ax


def _joined(names: list[str]) -> str:
    if len(names) > _NAMES_IN_A_SENTENCE:
        return f"{', '.join(names[:_NAMES_IN_A_SENTENCE])} and {len(names) - _NAMES_IN_A_SENTENCE} more"
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def _explained_variance(values: Array, column: Array) -> float:
    """The variance of the means of `values` in bins along `column`."""
    bins = np.array_split(values[np.argsort(column)], min(len(column), _MAP_BINS))
    return float(np.var([each.mean() for each in bins]))


def monotonicity(
    runs: Runs,
    inputs: Inputs,
    *,
    points: int = 200,
    draws: int = 100,
    paths: int = 500,
    kernel: KernelName | None = None,
    hyperparameters: Hyperparameters = "ml",
    measure: Measure = "inputs",
    design: PointDesign = "sobol",
    negligible: float = 0.2,
    noise: bool | None = None,
    confidence: float = 0.95,
    output: OutputChoice = None,
    seed: Seed = None,
    progress: bool = True,
) -> Monotonicity:
    """Whether the output rises or falls with each input, from about ten runs for each (Bect and others, 2014).

    A Gaussian process with an affine trend is fitted on the runs. Then, `draws` times, `paths` conditional paths of
    each partial derivative are drawn at `points` points, which follow the inputs' laws or, with `measure="uniform"`,
    fill their ranges. Each path gives its least and greatest slope, and the share α of the points where it is positive.

    Parameters
    ----------
    runs, inputs
        The finished runs, and the inputs whose laws say where monotonicity matters.
    points, draws, paths
        The points of each draw, the number of draws, and the paths of each.
    kernel
        By default the runs choose among Matérn 5/2, 7/2 and 9/2, and whether the process describes the output or its
        logarithm. A named kernel describes the output itself.
    hyperparameters
        "ml" takes the most likely length scales, variance and nugget, and "bayes" averages over them.
    measure
        "inputs" or "uniform": how the points are spread.
    design
        "sobol" or "random": how they are drawn.
    negligible
        An input is without effect if its largest slope times its range is under so many standard deviations of the
        output.
    noise
        As in `kriging`. With noise, the verdicts are on the mean output.
    confidence
        The posterior probability that a verdict needs, and the level of the intervals.
    output
        Which of several outputs.
    seed
        The seed of the call.
    progress
        Whether a long call shows a progress bar.

    Returns
    -------
    Monotonicity
        A verdict for each input, and the posterior of its indicators.

    References
    ----------
    Bect and others (2014), Quantification et réduction de l'incertitude concernant les propriétés de monotonie d'un
    code de calcul coûteux à évaluer, 46èmes Journées de Statistique de la SFdS, hal-01057322.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs(dict.fromkeys("abcd", uq.laws.uniform(low=0, high=1)))
    >>> runs = uq.simulate("exp(a) - b * (1 + a) / 2 + sin(4 * c)", inputs, n=40, design="lhs", seed=1)
    >>> uq.monotonicity(runs, inputs, draws=20, seed=1).verdicts
    {'a': 'rising', 'b': 'falling', 'c': 'not monotone', 'd': 'without effect'}
    """
    options = IndicatorOptions(
        inputs,
        points=points,
        draws=draws,
        paths=paths,
        kernel=kernel,
        hyperparameters=hyperparameters,
        measure=measure,
        design=design,
        negligible=negligible,
        noise=noise,
        confidence=confidence,
        seed=seed,
        progress=progress,
    )
    runs = require_runs(runs, output)
    return estimate_monotonicity(runs.select(runs.outputs.choose_one(output)), options).keeping(runs).announced()


class IndicatorOptions:
    """The keywords that `monotonicity` and `refine_monotonicity` share, once checked."""

    def __init__(self, inputs: Inputs, **given: Any) -> None:
        dimension = len(require_random_names(inputs))
        check_dimension(dimension)
        self.points, self.draws, self.paths = (whole(name, given[name]) for name in ("points", "draws", "paths"))
        if self.points > JOINT_POINTS:
            raise InputError(f"points={self.points:,} is past the limit of {JOINT_POINTS:,}.")
        values = max(self.draws * dimension * max(self.paths, self.points), self.points * self.paths)
        if values > _MOST_VALUES:
            raise InputError(
                f"these points, draws and paths make {values:,} values, past the limit of {_MOST_VALUES:,}. Take fewer."
            )
        self.design: Any = one_of("design", given["design"], get_args(PointDesign))
        self.domain = SlopeDomain(inputs, one_of("measure", given["measure"], get_args(Measure)))
        self.kernel = None if given["kernel"] is None else one_of("kernel", given["kernel"], KERNELS)
        self.hyperparameters = one_of("hyperparameters", given["hyperparameters"], get_args(Hyperparameters))
        self.negligible = fraction("negligible", given["negligible"])
        self.noise = None if given["noise"] is None else flag("noise", given["noise"])
        self.confidence = _checked_confidence(given["confidence"])
        self.seed = resolve_seed(given["seed"])
        self.progress = flag("progress", given["progress"])


def _checked_confidence(confidence: object) -> float:
    level = fraction("confidence", confidence)
    if level < 0.5:
        raise InputError(f"confidence must be at least 0.5, or two verdicts could reach it; got {level:g}.")
    return level


def estimate_monotonicity(runs: Runs, options: IndicatorOptions) -> Monotonicity:
    """The indicators of the one output of `runs`. The warnings are yet to be announced."""
    domain = options.domain
    if options.hyperparameters == "bayes" and len(runs) > _MOST_BAYES_RUNS:
        raise InputError(
            f"{len(runs):,} runs are past the limit of {_MOST_BAYES_RUNS:,} for hyperparameters='bayes'. With so many, "
            "'ml' gives about the same."
        )
    surrogate = fitted_kriging(
        runs,
        domain.inputs,
        trend="linear",
        transform=True,
        output=None,
        kernel=options.kernel,
        noise=options.noise,
        seed=options.seed,
        progress=options.progress,
    )
    runs_sd = float(standardised(surrogate.runs.y_table[~surrogate.runs.failed])[2][0])
    samples, output_sd = _simulated(surrogate, runs_sd, options)
    # If the output varies less under the measure than among the runs, the same error counts for more.
    missed = _missed_variance(surrogate, runs_sd, domain) / min(output_sd, 1) ** 2
    refusal = _why_no_verdict(surrogate, options, missed)
    probabilities = VerdictProbabilities.of(
        samples, output_sd=output_sd, negligible=options.negligible, missed=missed, is_trusted=refusal is None
    )
    verdicts = dict(zip(domain.names, probabilities.verdicts(options.confidence), strict=True))

    def by_name(values: Array) -> dict[str, Any]:
        values.flags.writeable = False
        return dict(zip(domain.names, values.tolist() if values.ndim == 1 else values, strict=True))

    def intervals(*variants: Array) -> dict[str, tuple[float, float]]:
        """For each input, the smallest interval that holds the central interval of each of these samples."""
        levels = [(1 - options.confidence) / 2, (1 + options.confidence) / 2]
        ends = np.vstack([np.quantile(values, levels, axis=1) for values in variants])
        return {name: (float(own.min()), float(own.max())) for name, own in zip(domain.names, ends.T, strict=True)}

    least, most, extremes = runs_sd * samples.least, runs_sd * samples.most, runs_sd * samples.extremes
    return Monotonicity(
        verdicts=verdicts,
        p_increasing=by_name((samples.least > 0).mean(axis=1)),
        p_decreasing=by_name((samples.most < 0).mean(axis=1)),
        p_without_effect=by_name((samples.effect <= options.negligible * output_sd).mean(axis=1)),
        effect=by_name(np.median(samples.effect, axis=1) / output_sd),
        alpha=by_name(samples.alpha),
        min_slope=by_name(least),
        max_slope=by_name(most),
        alpha_interval=intervals(samples.alpha),
        min_slope_interval=intervals(least, *extremes[:, 0]),
        max_slope_interval=intervals(most, *extremes[:, 1]),
        confidence=options.confidence,
        negligible=options.negligible,
        points=options.points,
        measure=domain.measure,
        hyperparameters=options.hyperparameters,
        caveats=_caveats(options, probabilities, surrogate.mapped),
        surrogate=surrogate,
        runs=runs,
        calls=runs.calls,
        new_calls=0,
        warnings=tuple(dict.fromkeys([*surrogate.warnings, *_warnings(surrogate, options, missed, refusal, verdicts)])),
        seed=options.seed,
        _probabilities=probabilities,
        _inputs=domain.drawn,
        _map_points=samples.points,
        _p_rising=samples.p_rising,
    )


def _simulated(surrogate: Kriging, runs_sd: float, options: IndicatorOptions) -> tuple[IndicatorSamples, float]:
    """The samples, and the output's standard deviation under the measure. Both are in units of `runs_sd`."""
    domain, emulator = options.domain, surrogate._emulator
    count = options.draws * options.points
    source = generator(options.seed, Stream.PATHS)
    # A derived seed: the runs may have been drawn with `options.seed`, and the points must differ from them.
    x = domain.sample(max(count, _SD_POINTS), options.design, int(source.integers(2**32)))
    points = x[:count].reshape(options.draws, options.points, -1)
    best = emulator.main_process(0)
    if best is None:
        return IndicatorSamples.flat(points, options.paths), 1.0
    if constant := [name for axis, name in enumerate(domain.names) if axis not in best.observed.frame.moving]:
        raise InputError(
            f"{listed(constant)} has one value in all the runs, which then say nothing of its slope. Make it a "
            "constant with inputs.fix(...), or take runs that move it."
        )
    is_bayes = options.hyperparameters == "bayes"
    fits = posterior_fits(best, options.noise is not False, source) if is_bayes else itertools.repeat(best)
    with (
        threads_for(max(len(best.scaled), options.points)),
        progress_bar(options.draws, "draw", options.progress) as bar,
    ):
        output_sd = max(float((emulator(x[:_SD_POINTS]) / runs_sd).std()), 1e-12)
        rates = np.tile(emulator.rates(x[:count])[:, 0], (len(domain.laws), 1))
        for axis, law in enumerate(domain.laws):
            if law.is_discrete:
                rates[axis] = emulator.rates(x[:count], domain.next_values(x[:count], axis))[:, 0]
        rates = rates.reshape(-1, options.draws, options.points) / runs_sd
        return simulate_indicators(domain, fits, points, rates, options.paths, is_bayes, source, bar), output_sd


def _missed_variance(surrogate: Kriging, runs_sd: float, domain: SlopeDomain) -> float:
    """1 - Q², on the runs within the inputs' ranges: one that lies far out is hard to predict, and matters little."""
    runs = surrogate.runs
    errors = (runs.y[~runs.failed] - surrogate._held_out[0][:, 0]) / (runs_sd or np.inf)
    is_inside = domain.holds(surrogate._x)
    if is_inside.mean() > 0.5:
        errors = errors[is_inside]
    return float(np.mean(errors**2))


def _too_few_runs(surrogate: Kriging) -> str | None:
    """The words that say so, if the runs are few for the inputs."""
    runs, dimension = surrogate._x.shape
    if runs >= RUNS_PER_INPUT * (dimension + 1):
        return None
    return f"{counted(runs, 'run')} are few for {counted(dimension, 'input')}"


def _why_no_verdict(surrogate: Kriging, options: IndicatorOptions, missed: float) -> str | None:
    """The warning, if the fit is too poor to establish anything."""
    if missed > 1 - LEAST_Q2:
        return (
            f"the kriging misses over {percent(round(1 - LEAST_Q2, 6))} of the variance, so no verdict is given, "
            "whatever the probabilities say. Take more runs, from the inputs' laws."
        )
    few = _too_few_runs(surrogate)
    # Few runs can leave enough unexplained to take a curve for a line.
    if few and missed > ROUGH_FIT and not options.noise:
        return (
            f"{few}, and the kriging misses {number(100 * missed, 2)} % of the variance, so no verdict is given. Take "
            "more runs."
        )
    return None


def _warnings(
    surrogate: Kriging, options: IndicatorOptions, missed: float, refusal: str | None, verdicts: dict[str, str]
) -> list[str]:
    domain = options.domain
    found = beyond_the_runs(surrogate._x, domain.names, domain.drawn) if domain.measure == "uniform" else []
    few = _too_few_runs(surrogate)
    if refusal:
        found.append(refusal)
    elif few and missed > _EXACT_FIT and set(verdicts.values()) != {UNDECIDED}:
        alternative = ", or use hyperparameters='bayes'" if options.hyperparameters == "ml" else ""
        found.append(
            f"{few}: the process may take a curve for a line, and a verdict may be wrong however sure it looks. Take "
            f"more runs{alternative}."
        )
    monotone = [name for name, verdict in verdicts.items() if verdict in (RISING, FALLING)]
    if monotone and missed > ROUGH_FIT and not options.noise:
        found.append(
            f"the kriging misses {number(100 * missed, 2)} % of the variance, which is enough to hide ripples: only "
            f"the overall trend along {listed(monotone)} is known to be monotone. Take more runs; if the model is "
            "noisy, say so with noise=True."
        )
    if options.points < _FEW_POINTS or options.draws * options.paths < _FEW_PATHS:
        found.append(
            f"with under {_FEW_POINTS} points or {_FEW_PATHS} paths in all, a large reversal can go unseen. Raise "
            "points=, draws= or paths=."
        )
    return found


def _caveats(options: IndicatorOptions, probabilities: VerdictProbabilities, mapped: list[str]) -> tuple[str, ...]:
    domain = options.domain
    where = "drawn from the inputs' laws" if domain.measure == "inputs" else "spread evenly over the inputs' ranges"
    found = [
        f"Each path is seen at {counted(options.points, 'point')} {where}, so sampling cannot rule out a small local "
        "reversal.",
        f"Without effect means that the largest slope times the range is under {exact(options.negligible)} standard "
        "deviations of the output.",
    ]
    if mapped:
        found[-1] += f" For {listed(mapped)}, both are taken along the probability level or the normal score."
    if unsure := list(itertools.compress(domain.names, probabilities.unsure_crossing > 0.5)):
        found.append(
            f"Most paths of {listed(unsure)} cross 0, but at no point that is sure: the output may reverse a little, "
            "or be monotone with a flat part. More runs can show a reversal, but never that a slope is exactly 0."
        )
    if domain.unbounded:
        growth = "depend on points=, since more points go further out" if domain.measure == "inputs" else "stop there"
        found.append(
            f"The law of {listed(domain.unbounded)} is unbounded: "
            f"its range leaves out {percent(TAIL)} at an open end, and the least and greatest slopes {growth}."
        )
    return tuple(found)
