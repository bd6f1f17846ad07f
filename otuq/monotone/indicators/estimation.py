"""`monotonicity`: whether the output rises or falls with each input, from finished runs."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from otuq._base.errors import InputError
from otuq._base.formatting import counted, exact, number, percent
from otuq._base.limits import JOINT_POINTS
from otuq._base.progress import progress_bar
from otuq._base.seeds import Seed, Stream, generator, resolve_seed
from otuq._base.validation import Array, flag, fraction, listed, one_of, whole
from otuq.inputs.inputs import Inputs, require_random_names
from otuq.monotone.directions import FALLING, RISING, UNDECIDED
from otuq.monotone.indicators.domain import TAIL, Domain, Measure
from otuq.monotone.indicators.result import Monotonicity, checked_confidence
from otuq.monotone.indicators.simulation import Simulated, simulated
from otuq.monotone.indicators.verdicts import LEAST_Q2, ROOM_FOR_RIPPLES, Odds
from otuq.runs.outputs import OutputChoice, standardised
from otuq.runs.runs import Runs, require_runs
from otuq.surrogates.diagnostics import beyond_the_runs
from otuq.surrogates.gaussian_process import posterior_fits
from otuq.surrogates.kernels import KERNELS, KernelName
from otuq.surrogates.kriging import Kriging, check_dimension, fitted_kriging, threads_for
from otuq.surrogates.kriging_fit import RUNS_PER_INPUT

Hyperparameters: TypeAlias = Literal["ml", "bayes"]
PointDesign: TypeAlias = Literal["sobol", "random"]

_SPREAD_POINTS = 4096
_FEW_POINTS, _FEW_PATHS = 50, 200
_MOST_BAYES_RUNS = 1000
_MOST_VALUES = 50_000_000


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keywords that `monotonicity` and `refine_monotonicity` share, once checked."""

    domain: Domain
    points: int
    draws: int
    paths: int
    kernel: str | None
    hyperparameters: str
    design: PointDesign
    negligible: float
    noise: bool | None
    confidence: float
    seed: int
    progress: bool

    @classmethod
    def of(cls, inputs: Inputs, **given: Any) -> Options:
        """Check them all."""
        check_dimension(dimension := len(require_random_names(inputs)))
        points, draws, paths = (whole(name, given[name]) for name in ("points", "draws", "paths"))
        if points > JOINT_POINTS:
            raise InputError(f"points={points:,} is past the limit of {JOINT_POINTS:,}.")
        if (values := max(draws * dimension * max(paths, points), points * paths)) > _MOST_VALUES:
            raise InputError(
                f"these points, draws and paths make {values:,} values, past the limit of {_MOST_VALUES:,}. Take fewer."
            )
        design: Any = one_of("design", given["design"], get_args(PointDesign))
        return cls(
            domain=Domain(inputs, one_of("measure", given["measure"], get_args(Measure))),
            points=points,
            draws=draws,
            paths=paths,
            kernel=None if given["kernel"] is None else one_of("kernel", given["kernel"], KERNELS),
            hyperparameters=one_of("hyperparameters", given["hyperparameters"], get_args(Hyperparameters)),
            design=design,
            negligible=fraction("negligible", given["negligible"]),
            noise=None if given["noise"] is None else flag("noise", given["noise"]),
            confidence=checked_confidence(given["confidence"]),
            seed=resolve_seed(given["seed"]),
            progress=flag("progress", given["progress"]),
        )

    def check_runs(self, count: int) -> None:
        """Refuse more runs than a chain of fits can take."""
        if self.hyperparameters == "bayes" and count > _MOST_BAYES_RUNS:
            raise InputError(
                f"{count:,} runs are past the limit of {_MOST_BAYES_RUNS:,} for hyperparameters='bayes'. With so many, "
                "'ml' gives about the same."
            )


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

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs(dict.fromkeys("abcd", uq.laws.uniform(low=0, high=1)))
    >>> runs = uq.simulate("exp(a) - b * (1 + a) / 2 + sin(4 * c)", inputs, n=40, design="lhs", seed=1)
    >>> uq.monotonicity(runs, inputs, draws=20, seed=1).verdicts
    {'a': 'rising', 'b': 'falling', 'c': 'not monotone', 'd': 'without effect'}
    """
    options = Options.of(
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
    return estimated(runs.select(runs.outputs.choose_one(output)), options).keeping(runs).announced()


def estimated(runs: Runs, options: Options, notes: tuple[str, ...] = (), new_calls: int = 0) -> Monotonicity:
    """The indicators of the one output of `runs`."""
    domain, names = options.domain, options.domain.names
    options.check_runs(len(runs))
    settings: dict[str, Any] = {
        "kernel": options.kernel,
        "noise": options.noise,
        "seed": options.seed,
        "progress": options.progress,
    }
    surrogate = fitted_kriging(runs, domain.inputs, trend="linear", transform=True, output=None, **settings)
    paths, spread = _paths(surrogate, options)
    scale, missed = _output_sd(surrogate), _missed(surrogate, domain) / min(spread, 1) ** 2
    odds = Odds.of(
        paths, options.negligible * spread, missed, options.negligible, _is_crude(surrogate, options, missed)
    )
    verdicts = dict(zip(names, odds.verdicts(options.confidence), strict=True))
    samples = {"alpha": paths.alpha, "min_slope": scale * paths.least, "max_slope": scale * paths.most}
    levels = [(1 - options.confidence) / 2, (1 + options.confidence) / 2]
    ends = {field: np.quantile(values, levels, axis=1) for field, values in samples.items()}
    for side, field in enumerate(("min_slope", "max_slope")):
        every = np.vstack([ends[field], *np.quantile(scale * paths.extremes[:, side], levels, axis=-1)])
        ends[field] = np.array([every.min(axis=0), every.max(axis=0)])

    def by_name(values: Array) -> dict[str, Any]:
        return dict(zip(names, values.tolist() if values.ndim == 1 else values, strict=True))

    fields: dict[str, Any] = {field: by_name(values) for field, values in samples.items()}
    for field, values in samples.items():
        values.flags.writeable = False
        low, high = ends[field]
        fields[f"{field}_interval"] = dict(zip(names, zip(low.tolist(), high.tolist(), strict=True), strict=True))
    return Monotonicity(
        verdicts=verdicts,
        p_increasing=by_name((paths.least > 0).mean(axis=1)),
        p_decreasing=by_name((paths.most < 0).mean(axis=1)),
        p_without_effect=by_name((paths.effect <= options.negligible * spread).mean(axis=1)),
        effect=by_name(np.median(paths.effect, axis=1) / spread),
        confidence=options.confidence,
        negligible=options.negligible,
        points=options.points,
        measure=domain.measure,
        hyperparameters=options.hyperparameters,
        caveats=_caveats(options, odds, surrogate.mapped),
        surrogate=surrogate,
        runs=runs,
        calls=runs.calls,
        new_calls=new_calls,
        warnings=tuple(dict.fromkeys([*notes, *surrogate.warnings, *_doubts(surrogate, options, missed, verdicts)])),
        seed=options.seed,
        _odds=odds,
        _inputs=domain.drawn,
        _sites=paths.sites,
        _chances=paths.chances,
        **fields,
    )


def _output_sd(surrogate: Kriging) -> float:
    return float(standardised(surrogate.runs.y_table[~surrogate.runs.failed])[2][0])


def _missed(surrogate: Kriging, domain: Domain) -> float:
    """1 - Q², on the runs within the inputs' ranges: one that lies far out is hard to predict, and matters little."""
    runs, inside = surrogate.runs, domain.holds(surrogate._x)
    errors = (runs.y[~runs.failed] - surrogate._checks[0][:, 0]) / (_output_sd(surrogate) or np.inf)
    return float(np.mean(errors[inside if inside.mean() > 0.5 else slice(None)] ** 2))


def _has_few_runs(surrogate: Kriging) -> bool:
    return len(surrogate._x) < RUNS_PER_INPUT * (len(surrogate.names) + 1)


def _is_crude(surrogate: Kriging, options: Options, missed: float) -> bool:
    """Whether few runs leave enough unexplained to hide a reversal."""
    return _has_few_runs(surrogate) and missed > ROOM_FOR_RIPPLES and not options.noise


def _paths(surrogate: Kriging, options: Options) -> tuple[Simulated, float]:
    """The paths, and the output's standard deviation under the measure, over that in the runs."""
    domain, best, is_bayes = options.domain, surrogate._emulator.leader(0), options.hyperparameters == "bayes"
    # The runs may come from the same seed, and must not be the points.
    source, count = generator(options.seed, Stream.PATHS), options.draws * options.points
    x = domain.sample(max(count, _SPREAD_POINTS), options.design, int(source.integers(2**32)))
    points = x[:count].reshape(options.draws, options.points, -1)
    if best is None:
        return Simulated.flat(points, options.paths), 1.0
    if still := [name for axis, name in enumerate(domain.names) if axis not in best.observed.frame.moving]:
        raise InputError(
            f"{listed(still)} has one value in all the runs, which then say nothing of its slope. Make it a constant "
            "with inputs.fix(...), or take runs that move it."
        )
    fits = posterior_fits(best, options.noise is not False, source) if is_bayes else itertools.repeat(best)
    size = max(len(best.scaled), options.points)
    with threads_for(size), progress_bar(options.draws, "draw", options.progress) as bar:
        emulator, scale = surrogate._emulator, _output_sd(surrogate)
        spread = max(float((emulator(x[:_SPREAD_POINTS]) / scale).std()), 1e-12)
        rates = np.tile(emulator.rates(x[:count])[:, 0], (len(domain.laws), 1))
        for axis, law in enumerate(domain.laws):
            if law.is_discrete:
                rates[axis] = emulator.rates(x[:count], domain.next_values(x[:count], axis))[:, 0]
        rates = rates.reshape(-1, options.draws, options.points) / scale
        return simulated(domain, fits, points, rates, options.paths, is_bayes, source, bar), spread


def _caveats(options: Options, odds: Odds, mapped: list[str]) -> tuple[str, ...]:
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
    if wavering := [name for name, chance in zip(domain.names, odds.wavering, strict=True) if chance > 0.5]:
        found.append(
            f"Most paths of {listed(wavering)} cross 0, but at no point that is sure: the output may reverse a little, "
            "or be monotone with a flat part. More runs can show a reversal, but never that a slope is exactly 0."
        )
    if domain.unbounded:
        growth = "depend on points=, since more points go further out" if domain.measure == "inputs" else "stop there"
        found.append(
            f"The law of {listed(domain.unbounded)} is unbounded: "
            f"its range leaves out {percent(TAIL)} at an open end, and the least and greatest slopes {growth}."
        )
    return tuple(found)


def _doubts(surrogate: Kriging, options: Options, missed: float, verdicts: dict[str, str]) -> list[str]:
    found, finished, dimension = list[str](), int((~surrogate.runs.failed).sum()), len(verdicts)
    if (domain := options.domain).measure == "uniform":
        found += beyond_the_runs(surrogate._x, domain.names, domain.drawn)
    if missed > 1 - LEAST_Q2:
        found.append(
            f"the kriging misses over {percent(round(1 - LEAST_Q2, 6))} of the variance, so no verdict is given, "
            "whatever the probabilities say. Take more runs, from the inputs' laws."
        )
    elif _is_crude(surrogate, options, missed):
        found.append(
            f"{counted(finished, 'run')} are few for {counted(dimension, 'input')}, and the kriging misses "
            f"{number(100 * missed, 2)} % of the variance, so no verdict is given. Take more runs."
        )
    elif _has_few_runs(surrogate) and missed > 1e-9 and set(verdicts.values()) != {UNDECIDED}:
        remedy = "Take more runs" + ", or use hyperparameters='bayes'" * (options.hyperparameters == "ml")
        found.append(
            f"{counted(finished, 'run')} are few for {counted(dimension, 'input')}: the process may take a curve for a "
            f"line, and a verdict may be wrong however sure it looks. {remedy}."
        )
    monotone = [name for name, verdict in verdicts.items() if verdict in (RISING, FALLING)]
    if monotone and missed > ROOM_FOR_RIPPLES and not options.noise:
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
