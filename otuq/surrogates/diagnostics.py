"""The warnings of a chaos or a kriging: on its runs, on the quality of its fit, and on each use of it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from otuq._base.errors import InputError
from otuq._base.formatting import counted, exact, interval, number
from otuq._base.validation import Array, Mask, listed, shown
from otuq.inputs.distribution import Law
from otuq.inputs.inputs import Inputs
from otuq.runs.matching import columns_by_input, kolmogorov_distance, other_units, unknown_columns
from otuq.runs.outputs import constant_output_warnings, standardised
from otuq.runs.runs import Runs
from otuq.surrogates.chaos_fit import ChaosFit
from otuq.surrogates.gaussian_process import Frame
from otuq.surrogates.presentation import GOOD_Q2, written_q2

# These thresholds are choices, not tuned.
# The chance of a false alarm in each test of the runs against the laws, and in that of a kriging's coverage.
_FALSE_ALARM = 1e-4
_COVERAGE_FALSE_ALARM = 1e-3
# The most runs that those tests use.
_TESTED_RUNS = 20_000
# An input with at most this many distinct values is taken to be set at fixed levels, as on a grid.
_FEW_LEVELS = 10
# The same when no law is given. It is lower, since the input may then be discrete.
_FEW_LEVELS_WITHOUT_A_LAW = 3
# A table may have rounded a value by this share of its size, or of its column's range.
_ROUNDED = 1e-5
# Runs are a full grid if they fill two thirds of the combinations of their values.
_GRID_FILLED = 2 / 3
# An input stays at its nominal value if this share of the points have it.
_NOMINAL_SHARE = 0.4
# Runs are clustered if their median distance to the nearest run, measured at `_SPACED_POINTS` of them, is under this
# share of that with shuffled columns.
_CLUSTERED = 0.1
_SPACED_POINTS = 200
# A kriging extrapolates if the runs leave out this share of a law, or give two inputs this rank correlation.
_UNCOVERED_SHARE = 0.02
_TIGHT_CORRELATION = 0.6
# A point is far outside the runs if it is past them by `_FAR_WITH_A_LAW` times their range, and its tail probability
# times the number of points is under `_IMPLAUSIBLE`: for one point, 5.2 standard deviations of a normal law.
_FAR_WITH_A_LAW = 0.1
_IMPLAUSIBLE = 1e-7
# Without a law, a whole range past them, for over `_FAR_SHARE` of the points: more than a heavy tail puts there.
_FAR_WITHOUT_A_LAW = 1.0
_FAR_SHARE = 0.05
# A relative mean square error e in a heavy tail moves the variance by up to 2 √e; this one by 10 %.
_LARGE_TAIL_ERROR = 0.0025
_HEAVY_KURTOSIS = 10
# The level of a kriging's intervals, their half-width in sds, and the coverage under which they are too narrow.
NOMINAL_COVERAGE = 0.95
NOMINAL_SDS = float(special.ndtri((1 + NOMINAL_COVERAGE) / 2))
_POOR_COVERAGE = 0.88
# An outlier is this many of the kriging's sds from its prediction, and this share of the output's sd.
_OUTLIER_SDS = 5.5
_OUTLIER_SHARE = 0.03
# Two runs conflict if they are this close, in ranges of the inputs, and differ by this many sds of the noise.
_SAME_PLACE = 1e-6
_CONFLICT_SDS = 0.3
_FINDINGS_SHOWN = 3


def _first_few(findings: Sequence[str]) -> str:
    """A few findings in one clause, and the count of the others."""
    text = "; ".join(findings[:_FINDINGS_SHOWN])
    return text if len(findings) <= _FINDINGS_SHOWN else f"{text}; and {len(findings) - _FINDINGS_SHOWN} more"


def _thinned(rows: Array, most: int) -> Array:
    return rows[:: math.ceil(len(rows) / most)]


# The runs against the inputs


def matched_columns(runs: Runs, inputs: Inputs) -> tuple[Array, list[str]]:
    """The columns of the random inputs in the finished runs, and the warnings on the other columns and on the units."""
    every, units = columns_by_input(runs, inputs)
    columns = {name: values[~runs.failed] for name, values in every.items()}
    risk = "Any effect of it is taken for noise. Give it a law, or leave it out with read_runs(inputs=...)."
    notes = unknown_columns(columns, inputs, risk)
    for name, value in inputs.constants.items():
        if name in columns and (np.abs(columns[name] - value) > _ROUNDED * abs(value)).any():
            notes.append(
                f"{shown(name)} is the constant {exact(value)} in the inputs, but not in the runs, and the fit ignores "
                "it. Fit with its law, and then use the fit with inputs.fix(...)."
            )
    notes += other_units(units, inputs, inputs.random_names).values()
    return np.column_stack([columns[name] for name in inputs.random_names]), notes


def law_warnings(x: Array, inputs: Inputs) -> list[str]:
    """The warning on runs `x` that are no sample of the laws, for a chaos, whose moments depend on those."""
    names = inputs.random_names
    findings = []
    for name, values in zip(names, x.T, strict=True):
        if how := _other_law(values, inputs.laws[name], len(names)):
            findings.append(f"{shown(name)} {how}")
    findings = findings or _other_dependence(x, names, inputs)
    if not findings:
        return []
    return [
        f"the runs do not follow the stated laws: {_first_few(findings)}. The mean, the variance and the indices are "
        "those under the stated laws, and Q² only holds near the runs. Check the laws and their units, or draw runs "
        "with uq.simulate."
    ]


def _other_law(values: Array, law: Law, tests: int) -> str:
    """How these values depart from their law, in one of so many `tests`; empty if they do not."""
    low, high = law.support()
    slack = _ROUNDED * np.ptp(values)
    if outside := int(np.sum((values < low - slack) | (values > high + slack))):
        return f"is outside [{exact(low)}, {exact(high)}] in {counted(outside, 'run')}"
    points, counts = np.unique(_thinned(values, _TESTED_RUNS), return_counts=True)
    masses = law.pmf(points)
    impossible = int(np.sum(masses == 0))
    if law.is_discrete and impossible > len(points) / 2:
        return f"takes {counted(impossible, 'value')} that its law does not have"
    # Designs that move one input at a time repeat values, which are then no independent draws.
    n = len(points) if law.is_continuous and len(points) > _FEW_LEVELS else counts.sum()
    cdf = law.cdf(points)
    before = cdf - masses
    # Kolmogorov's distance is blind to a tail that is missing or overdrawn, where a polynomial has its largest error.
    beyond_ends = before[0] + law.sf(points[-1])
    furthest_tail = min(cdf[0], law.sf(points[-1]) + cdf[-1] - before[-1])
    # Three tests: Kolmogorov's; too much probability outside the range of the values; a value too far in a tail.
    p_values = [
        2 * math.exp(-2 * n * kolmogorov_distance(counts, cdf, before) ** 2),
        special.bdtr(1, n, min(beyond_ends, 1)),
        2 * n * furthest_tail if furthest_tail else 1,
    ]
    if min(p_values) >= _FALSE_ALARM / tests / len(p_values):
        return ""
    return f"spans {interval(values.min(), values.max())} with median {np.median(values):.4g}, for {law.describe()}"


def _other_dependence(x: Array, names: Sequence[str], inputs: Inputs, least: float = 0.0) -> list[str]:
    """The pair of `names` whose rank correlation in the runs is furthest from the stated one, if it is clearly off.

    With `least`, only a pair whose correlation in the runs is stronger than both `least` and the stated one.
    """
    x = _thinned(x, _TESTED_RUNS)
    n = max(len(np.unique(column)) for column in x.T)
    if n <= _FEW_LEVELS:
        n = len(x)
    if len(names) < 2 or n < 8:  # too few for Fisher's approximation
        return []
    seen = _rank_correlations(x)
    stated = np.eye(len(names))
    variance = 1 / (n - 3)
    if inputs.groups:
        stated = _rank_correlations(inputs.sample(_TESTED_RUNS, "lhs", 0)[:, [inputs.names.index(k) for k in names]])
        variance += 1 / _TESTED_RUNS
    # Fisher's transform, kept finite at ±1.
    gaps = np.triu(np.abs(np.arctanh(0.999 * seen) - np.arctanh(0.999 * stated)), 1)
    if least:
        gaps *= (np.abs(seen) > least) & (np.abs(seen) > stated * np.sign(seen))
    # Two rare values meet by chance far more often than Fisher's law allows.
    has_atoms = [not inputs.laws[name].is_continuous for name in names]
    gaps[np.ix_(has_atoms, has_atoms)] = 0
    # The factor 1.2: a rank correlation varies a little more than Fisher's law for normal values says.
    if gaps.max() < -special.ndtri(_FALSE_ALARM / len(names) ** 2) * 1.2 * math.sqrt(variance):
        return []
    i, j = np.unravel_index(gaps.argmax(), gaps.shape)
    return [
        f"{shown(names[i])} and {shown(names[j])} have a rank correlation of {seen[i, j]:.2f}, not {stated[i, j]:z.2f}"
    ]


def _rank_correlations(x: Array) -> Array:
    ranks = []
    for column in x.T:
        ordered = np.sort(column)
        ranks.append(np.searchsorted(ordered, column, "left") + np.searchsorted(ordered, column, "right"))
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(np.nan_to_num(np.corrcoef(ranks)))


def beyond_the_runs(x: Array, names: Sequence[str], inputs: Inputs) -> list[str]:
    """The warning on laws that reach much further than the runs `x` of a kriging, which need follow no law."""
    laws = inputs.laws
    count = len(np.unique(x, axis=0))
    findings = []
    for name, column in zip(names, x.T, strict=True):
        if name not in laws:
            continue
        slack = _ROUNDED * (np.ptp(column) or abs(column[0])) + 1e-300
        outside = float(laws[name].cdf(column.min() - slack) + laws[name].sf(column.max() + slack))
        if outside > _UNCOVERED_SHARE and special.bdtr(1, count, min(outside, 1)) < _FALSE_ALARM / len(names):
            span = interval(column.min(), column.max()) if np.ptp(column) else f"only {exact(column[0])}"
            findings.append(f"{shown(name)} has {span} in the runs, which leaves out {100 * outside:.0f} % of its law")
    shared = [axis for axis, name in enumerate(names) if name in inputs.random_names]
    if len(shared) > 1:
        for pair in _other_dependence(x[:, shared], [names[axis] for axis in shared], inputs, _TIGHT_CORRELATION):
            findings.append(f"in the runs {pair}, which leaves out many of their combinations")
    if not findings:
        return []
    return [
        f"{_first_few(findings)}. There the kriging extrapolates, with an error that Q² does not measure. Check "
        "the laws and their units, or fit on runs drawn from them."
    ]


# The design


def design_warnings(
    x: Array, names: Sequence[str], inputs: Inputs | None, degrees: Sequence[int] | None = None, is_sample: bool = True
) -> list[str]:
    """The warning on a design in which each run has close neighbours, so that cross-validation overestimates Q².

    `degrees` are the highest that a chaos gives each input: they may use up the values that it takes.
    """
    points = np.unique(x, axis=0)
    counts = {name: np.unique(column, return_counts=True)[1] for name, column in zip(names, points.T, strict=True)}
    moving = [name for name in names if len(counts[name]) > 1 and (not inputs or inputs.laws[name].is_continuous)]
    few = dict.fromkeys(names, _FEW_LEVELS if inputs else _FEW_LEVELS_WITHOUT_A_LAW)
    if degrees is not None:
        few = {name: max(_FEW_LEVELS, degree + 2) for name, degree in zip(names, degrees, strict=True)}
    is_full_grid = len(moving) > 1 and math.prod(map(len, counts.values())) <= len(points) / _GRID_FILLED
    levels = {name: len(counts[name]) for name in moving if len(counts[name]) <= len(points) / 2}
    coarse = {name: count for name, count in levels.items() if is_full_grid or count <= few[name]}
    nominal = [name for name in moving if counts[name].max() > max(_NOMINAL_SHARE * len(points), 2)]

    if coarse:
        cause = f"lie on a grid, with only {min(coarse.values())} values of {listed(coarse)}"
    elif not is_sample:
        cause = "were placed by a method or by hand, often a small move from each other"
    # Without its law, a single input that is mostly at one value may have an atom there.
    elif len(nominal) > (0 if inputs else 1):
        cause = f"move few inputs at a time, with {listed(nominal)} mostly at one value"
    elif moving and len(points) > _FEW_LEVELS and _is_clustered(points, inputs):
        cause = "lie in tight clusters"
    else:
        return []
    return [
        f"the runs {cause}. Q² says nothing of the model between them, so it may be far too high, and any interval "
        "too narrow. Check the fit on a few runs from uq.simulate, or fit on a Latin hypercube."
    ]


def _is_clustered(points: Array, inputs: Inputs | None) -> bool:
    """Whether most points are much closer to another than they are once each column is shuffled."""

    def spacing(z: Array) -> float:
        return float(np.median(KDTree(z).query(_thinned(z, _SPACED_POINTS), 2)[0][:, 1]))

    frame = Frame.mapping_skewed_laws(points, inputs)
    z = frame.sites(points).z
    # On one axis a shuffle changes nothing. A hundredth of an even spacing takes its place.
    usual = spacing(np.random.default_rng(0).permuted(z, axis=0)) if len(frame.moving) > 1 else 0.01 / len(z)
    return spacing(z) < _CLUSTERED * usual


# The quality of a fit. `is_chosen` marks the output columns to warn about.


def _low_q2(kind: str, runs: Runs, q2: Array) -> str:
    """The start of the warning on a poor fit, about its worst column. The caller ends its last sentence."""
    worst = int(np.nanargmin(q2))
    others = int(np.sum(q2 < GOOD_Q2)) - 1
    text = f"the {kind} is poor: Q² is {written_q2(q2[worst])} for {shown(runs.output_names[worst])}"
    if others:
        text += f", and under {GOOD_Q2} for {counted(others, 'other column')}"
    missed = "all" if q2[worst] <= 0 else f"about {100 * (1 - q2[worst]):.0f} %"
    return f"{text}. It misses {missed} of the variance"


def chaos_warnings(fit: ChaosFit, runs: Runs, q2: Array, is_regression: bool, is_chosen: Mask) -> list[str]:
    """The warnings on the outputs of a chaos."""
    moves = fit.expansion.scale > 0
    q2 = np.where(is_chosen, q2, 1)
    notes = constant_output_warnings(runs.outputs, moves | ~is_chosen, "it has no Q² and no indices")
    if not len(fit.held_out):
        notes.append("no run has checked this chaos, so it has no Q² and may be far off. Set checks= to some runs.")
    elif np.isnan(q2[moves]).any():
        notes.append(
            "Q² is unknown: the chaos passes through some runs whatever their outputs, so it may be far off between "
            "them. Take more runs, lower the degree, or use sparse=True."
        )
    elif (q2 < GOOD_Q2).any():
        notes.append(_poor_chaos(fit, runs, q2, "Take more runs" if is_regression else "Raise the degree"))
    elif names := _with_unknown_tails(fit, is_chosen):
        notes.append(
            f"the output still grows where the runs end in the heavy tail of {listed(names)}, so its variance and the "
            "indices may be far off, whatever Q² says. Bound that law, or fit the logarithm of the output."
        )
    return notes


def _poor_chaos(fit: ChaosFit, runs: Runs, q2: Array, remedy: str) -> str:
    worst = int(np.nanargmin(q2))
    beyond = fit.tail_errors[:, worst]
    if 1 - beyond.sum() <= q2[worst]:
        name = fit.expansion.basis.names[beyond.argmax()]
        cause = (
            f"It follows the runs, but much of the variance lies beyond them along {shown(name)}, where nothing "
            f"confirms it. {remedy}, bound that law, or try another basis."
        )
    else:
        cause = f"{remedy}, or try another basis; if the model has jumps, use uq.sobol on it. Noise also lowers Q²."
    return f"{_low_q2('chaos', runs, q2)}, and its indices may be off by as much. {cause}"


def _with_unknown_tails(fit: ChaosFit, is_chosen: Mask) -> list[str]:
    """The inputs whose heavy tail may hold much of the variance."""
    basis = fit.expansion.basis
    terms = fit.expansion.terms[fit.expansion.coefficients[:, is_chosen].any(axis=1)]
    names = []
    for axis, (name, law) in enumerate(zip(basis.names, basis.laws, strict=True)):
        is_unbounded = basis.mapped.get(name) == "normal" and terms[:, axis].any()
        has_tail_error = fit.tail_errors[axis, is_chosen].max() > _LARGE_TAIL_ERROR
        if (is_unbounded and not math.isfinite(law.std())) or (
            has_tail_error and not law.skewness_and_kurtosis()[1] < _HEAVY_KURTOSIS
        ):
            names.append(name)
    return names


def kriging_warnings(
    runs: Runs, x: Array, held_out: tuple[Array, Array], q2: Array, noise: Array, is_chosen: Mask
) -> list[str]:
    """The warnings on the outputs of a kriging. `held_out` is each run's prediction from others, and its sd."""
    y = runs.y_table[~runs.failed]
    predicted, sd = held_out
    scale = standardised(y)[2]
    q2 = np.where(is_chosen, q2, 1)
    notes = constant_output_warnings(runs.outputs, (scale > 0) | ~is_chosen, "it has no Q²")
    if (q2 < GOOD_Q2).any():
        worst = int(np.nanargmin(q2))
        remedy = "Take more runs. If the model has kinks, try kernel='matern32'; if it has jumps, no kriging suits it."
        if (noise[worst] / scale[worst]) ** 2 > (1 - q2[worst]) / 2:
            remedy = "Much of that looks like noise, or like detail that is finer than the runs. More runs would tell."
        notes.append(f"{_low_q2('kriging', runs, q2)}. {remedy}")
    return notes + _poor_calibration(runs, (y - predicted) * is_chosen, sd, scale, len(np.unique(x, axis=0)))


def _poor_calibration(runs: Runs, errors: Array, sd: Array, scale: Array, points: int) -> list[str]:
    """The warning on standard deviations that are too small for the held-out `errors`, at so many distinct `points`."""
    is_real = (np.abs(errors) > 1e-6 * scale) & (scale > 0)
    scores = np.where(is_real, np.abs(errors) / np.maximum(sd, 1e-300), 0)
    coverage = np.mean(scores <= NOMINAL_SDS, axis=0)
    least = coverage.min()
    if least < _POOR_COVERAGE and special.bdtr(int(least * points), points, NOMINAL_COVERAGE) < _COVERAGE_FALSE_ALARM:
        return [
            f"the kriging is overconfident: its 95 % intervals hold {100 * least:.0f} % of the left-out runs of "
            f"{shown(runs.output_names[coverage.argmin()])}. Do not rely on its standard deviations or its paths. Take "
            "more runs, or try kernel='matern32'."
        ]
    scores *= np.abs(errors) > _OUTLIER_SHARE * scale
    row, column = np.unravel_index(scores.argmax(), scores.shape)
    if scores[row, column] < _OUTLIER_SDS:
        return []
    return [
        f"in run {1 + np.flatnonzero(~runs.failed)[row]:,}, {shown(runs.output_names[column])} is "
        f"{number(scores[row, column], 2)} standard deviations from what the other runs predict. The run may be wrong, "
        "or the model may jump or diverge there, and the kriging's standard deviations are then too small nearby."
    ]


def conflict_warnings(runs: Runs, x: Array, noise: Array) -> list[str]:
    """The warning on runs at one place whose outputs differ, for which a kriging has estimated this `noise`."""
    if not noise.any():
        return []
    y = runs.y_table[~runs.failed]
    places = np.round(Frame.around(x).sites(x).z / _SAME_PLACE)
    _, first, owners = np.unique(places, axis=0, return_index=True, return_inverse=True)
    partners = first[owners.ravel()]
    gaps = np.abs(y - y[partners]) / np.where(noise > 0, noise, np.inf)
    row, column = np.unravel_index(gaps.argmax(), gaps.shape)
    if gaps[row, column] < _CONFLICT_SDS:
        return []
    numbers = 1 + np.flatnonzero(~runs.failed)
    return [
        f"runs {numbers[partners[row]]:,} and {numbers[row]:,} have the same inputs, and "
        f"{shown(runs.output_names[column])} is {exact(y[partners[row], column])} in one and {exact(y[row, column])} "
        f"in the other. So the model is taken to be noisy, with a standard deviation of {number(noise[column], 2)}, "
        "and the fit no longer passes through the runs. If it is noisy, say so with noise=True; if not, leave the "
        "wrong run out."
    ]


# Each use of a fit


def require_names(needed: Sequence[str], used: Inputs, kind: str) -> None:
    """Refuse inputs that lack one that the fit takes."""
    if missing := [name for name in needed if name not in used.names]:
        raise InputError(f"the {kind} needs {listed(missing)}, and the inputs are {listed(used.names)}.")


def changed_structure(fitted: Inputs, used: Inputs, kind: str) -> list[str]:
    """The warnings on a fit that is `used` with other constants, or another dependence, than it was `fitted` for."""
    laws = used.laws
    notes = []
    moved = [
        name for name, value in fitted.constants.items() if name in laws and laws[name].support() != (value, value)
    ]
    if moved:
        notes.append(f"the {kind} was fitted with {listed(moved)} constant, and ignores any other value. Fit it again.")
    stated = [group.describe() for group in used.groups]
    changed = [group.names for group in fitted.groups if group.describe() not in stated]
    if changed:
        notes.append(
            f"the {kind} was fitted with {listed(changed[0])} tied in another way, so it meets combinations that "
            "its runs did not cover, with an error that Q² does not measure."
        )
    return notes


def wider_laws(fitted: Inputs, used: Inputs) -> list[str]:
    """The warning on a chaos that is `used` with laws that reach beyond those that it was `fitted` for."""
    new, old = used.laws, fitted.laws
    wider = [
        name for name in fitted.random_names if new[name] is not old[name] and reaches_beyond(new[name], old[name])
    ]
    if not wider:
        return []
    return [
        f"the law of {listed(wider)} reaches beyond the one that the chaos was fitted for, so the chaos "
        "extrapolates, with an error that Q² does not measure. Fit it on runs drawn from these laws."
    ]


def reaches_beyond(law: Law, fitted: Law) -> bool:
    """Whether a law's 1e-3 quantiles lie outside the support of the `fitted` one, or past its 1e-4 quantiles."""
    low, high = law.ppf([0.001, 0.999])
    start, end = fitted.support()
    if math.isinf(start):
        start = fitted.ppf(1e-4)
    if math.isinf(end):
        end = fitted.isf(1e-4)
    slack = _ROUNDED * (high - low)
    return bool(low < start - slack or high > end + slack)


def far_outside(x: Array, names: Sequence[str], fitted: Array, inputs: Inputs | None, kind: str) -> list[str]:
    """The warning on a call at rows `x`, far from the runs `fitted` and from any draw of the fit's own `inputs`."""
    findings = []
    for name, values, seen in zip(names, x.T, fitted.T, strict=True):
        low, high = seen.min(), seen.max()
        if not len(values) or low == high:
            continue
        excess = np.maximum(low - values, values - high) / (high - low)
        is_far = excess > (_FAR_WITHOUT_A_LAW if inputs is None else _FAR_WITH_A_LAW)
        if inputs is None:
            is_far &= is_far.mean() > _FAR_SHARE
        elif is_far.any():
            law = inputs.laws[name]
            slack = _ROUNDED * (high - low)
            tails = np.minimum(law.cdf(values[is_far] + slack), law.sf(values[is_far] - slack))
            is_far[is_far] = tails < _IMPLAUSIBLE / len(values)
        if is_far.any():
            furthest = values[is_far][excess[is_far].argmax()]
            findings.append(f"{shown(name)} is {number(furthest)}, and its runs span {interval(low, high)}")
    if not findings:
        return []
    return [
        f"the {kind} is called far outside its runs: {_first_few(findings)}. It extrapolates there, with an error that "
        "Q² does not measure. Check the values and their units, or fit on runs that cover them."
    ]


def outside_ranges(x: Array, names: Sequence[str], ranges: Mapping[str, tuple[float, float]]) -> list[str]:
    """The warnings on rows outside `ranges`, beyond which a kriging's prediction does not change with that input."""
    notes = []
    for name, (low, high) in ranges.items():
        column = x[:, names.index(name)]
        if ((column < low - 1e-9 * abs(low)) | (column > high + 1e-9 * abs(high))).any():
            where = f"at {exact(low)}" if low == high else f"within [{exact(low)}, {exact(high)}]"
            notes.append(
                f"the kriging knows {shown(name)} only {where}, and takes any other value for that. Fit it on runs "
                "that cover these values."
            )
    return notes
