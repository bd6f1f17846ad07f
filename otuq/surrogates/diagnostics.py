"""What may be amiss between a surrogate's runs, the laws that it was fitted for, and those that it is used with."""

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
from otuq.surrogates.gaussian_process import Frame
from otuq.surrogates.polynomials import Fitted
from otuq.surrogates.presentation import GOOD_Q2, low_q2

# MERGED What may be amiss with the outputs of a chaos.

# An error e in a tail that holds much of the variance moves that variance by up to 2 √e.
_TELLING_TAIL_ERROR = 0.0025
_HEAVY_KURTOSIS = 10


def output_warnings(fitted: Fitted, runs: Runs, q2: Array, is_regression: bool, is_chosen: Mask) -> list[str]:
    """The warnings on the columns that are `is_chosen`."""
    moves = fitted.expansion.scale > 0
    notes = constant_output_warnings(runs.outputs, moves | ~is_chosen, "it has no Q² and no indices")
    if not len(fitted.held_out):
        return [*notes, "no run has checked this chaos, so it has no Q² and may be far off. Set checks= to some runs."]
    remedy = "Take more runs" if is_regression else "Raise the degree"
    return notes + (_poor_fit(fitted, runs, np.where(is_chosen, q2, 1), remedy) or _unknown_tails(fitted, is_chosen))


def _poor_fit(fitted: Fitted, runs: Runs, q2: Array, remedy: str) -> list[str]:
    if np.isnan(q2[fitted.expansion.scale > 0]).any():
        return [
            "Q² is unknown: the chaos passes through some runs whatever their outputs, so it may be far off between "
            "them. Take more runs, lower the degree, or use sparse=True."
        ]
    if not (q2 < GOOD_Q2).any():
        return []
    worst = int(np.nanargmin(q2))
    beyond = fitted.tail_errors[:, worst]
    if 1 - beyond.sum() <= q2[worst]:
        name = fitted.expansion.basis.names[beyond.argmax()]
        cause = (
            f"It follows the runs, but much of the variance lies beyond them along {shown(name)}, where nothing "
            f"confirms it. {remedy}, bound that law, or try another basis."
        )
    else:
        cause = f"{remedy}, or try another basis; if the model has jumps, use uq.sobol on it. Noise also lowers Q²."
    return [f"{low_q2('chaos', runs, q2)}, and its indices may be off by as much. {cause}"]


def _unknown_tails(fitted: Fitted, is_chosen: Mask) -> list[str]:
    """The warning on a fit that is good where the runs are, while a heavy tail may hold the variance."""
    expansion, names = fitted.expansion, []
    terms = expansion.terms[expansion.coefficients[:, is_chosen].any(axis=1)]
    for axis, (name, law) in enumerate(zip(expansion.basis.names, expansion.basis.laws, strict=True)):
        is_unbounded = expansion.basis.mapped.get(name) == "normal" and terms[:, axis].any()
        is_doubtful = fitted.tail_errors[axis, is_chosen].max() > _TELLING_TAIL_ERROR
        if (is_unbounded and not math.isfinite(law.std())) or (
            is_doubtful and not law.skewness_and_kurtosis()[1] < _HEAVY_KURTOSIS
        ):
            names.append(name)
    if not names:
        return []
    return [
        f"the output still grows where the runs end in the heavy tail of {listed(names)}, so its variance and the "
        "indices may be far off, whatever Q² says. Bound that law, or fit the logarithm of the output."
    ]


# The chance that runs drawn from the stated laws are doubted, for each kind of test.
_FALSE_ALARM = 1e-4
_TESTED_RUNS = 20_000
_ROUNDED = 1e-5
_FEW_LEVELS = 10
_NEIGHBOURS, _CLUSTERED = 1000, 0.1
# A call is far outside the runs past this share of their range, if that many draws from the input's law would also get
# so far with less than this probability: for one point, 5.2 standard deviations of a normal law.
_FAR_WITH_A_LAW = 0.1
_IMPLAUSIBLE = 1e-7
# Without a law, it takes a whole range, and more of the rows than a heavy tail puts there.
_FAR_WITHOUT_A_LAW = 1.0
_STRAY_SHARE = 0.05
_CONSEQUENCE = (
    "The mean, the variance and the indices are those under the stated laws, and Q² only holds near the runs."
)


def matched_columns(runs: Runs, inputs: Inputs) -> tuple[Array, list[str]]:
    """The columns of the random inputs in the finished runs, and the doubts on the other columns and on the units."""
    every, units = columns_by_input(runs, inputs)
    columns, names = {name: values[~runs.failed] for name, values in every.items()}, inputs.random_names
    risk = "Any effect of it is taken for noise. Give it a law, or leave it out with read_runs(inputs=...)."
    notes = unknown_columns(columns, inputs, risk)
    for name, value in inputs.constants.items():
        if name in columns and (np.abs(columns[name] - value) > _ROUNDED * abs(value)).any():
            notes.append(
                f"{shown(name)} is the constant {exact(value)} in the inputs, but not in the runs, and the fit ignores "
                "it. Fit with its law, and then use the fit with inputs.fix(...)."
            )
    notes += other_units(units, inputs, names).values()
    return np.column_stack([columns[name] for name in names]), notes


def matched_runs(runs: Runs, inputs: Inputs) -> tuple[Array, list[str]]:
    """As `matched_columns`, with the ways in which the runs do not fit the laws."""
    (x, notes), laws, names = matched_columns(runs, inputs), inputs.laws, inputs.random_names
    columns = dict(zip(names, x.T, strict=True))
    misfits = [f"{shown(name)} {how}" for name in names if (how := _misfit(columns[name], laws[name], len(names)))]
    if misfits := misfits or other_dependence(x, names, inputs):
        notes.append(
            f"the runs do not follow the stated laws: {first_few(misfits)}. {_CONSEQUENCE} Check the laws "
            "and their units, or draw runs with uq.simulate."
        )
    return x, notes


def first_few(findings: Sequence[str]) -> str:
    """Three findings in one clause, and the count of the others."""
    return "; ".join(findings[:3]) + f"; and {len(findings) - 3} more" * (len(findings) > 3)


def _misfit(values: Array, law: Law, tests: int) -> str:
    low, high = law.support()
    slack = _ROUNDED * np.ptp(values)
    if outside := int(np.sum((values < low - slack) | (values > high + slack))):
        return f"is outside [{exact(low)}, {exact(high)}] in {counted(outside, 'run')}"
    points, counts = np.unique(values[:: -(-len(values) // _TESTED_RUNS)], return_counts=True)
    if law.is_discrete and (strays := int(np.sum(law.pmf(points) == 0))) > len(points) / 2:
        return f"takes {counted(strays, 'value')} that its law does not have"
    # Designs that move one input at a time repeat values, which are then no independent draws.
    n = len(points) if law.is_continuous and len(points) > 10 else counts.sum()
    cdf = law.cdf(points)
    before = cdf - law.pmf(points)
    gap = kolmogorov_distance(counts, cdf, before)
    # Kolmogorov's distance is blind to a tail that is missing or overdrawn, where a polynomial goes furthest astray.
    beyond, within = before[0] + law.sf(points[-1]), min(cdf[0], law.sf(points[-1]) + cdf[-1] - before[-1])
    chances = [2 * math.exp(-2 * n * gap**2), special.bdtr(1, n, min(beyond, 1)), 2 * n * within if within else 1]
    if min(chances) >= _FALSE_ALARM / tests / len(chances):
        return ""
    return f"spans {interval(values.min(), values.max())} with median {np.median(values):.4g}, for {law.describe()}"


def other_dependence(x: Array, names: Sequence[str], inputs: Inputs, least: float = 0.0) -> list[str]:
    """The pair of `names` whose rank correlation in the runs is furthest from the stated one, if it is clearly off.

    With `least`, only a pair that the runs tie that tightly, and more than the inputs do.
    """
    x = x[:: -(-len(x) // _TESTED_RUNS)]
    n, dimension = max(len(np.unique(column)) for column in x.T), x.shape[1]
    n = n if n > 10 else len(x)
    if dimension < 2 or n < 8:
        return []
    seen, stated = _rank_correlations(x), np.eye(dimension)
    if inputs.groups:
        stated = _rank_correlations(inputs.sample(_TESTED_RUNS, "lhs", 0)[:, [inputs.names.index(k) for k in names]])
    gaps = np.triu(np.abs(np.arctanh(0.999 * seen) - np.arctanh(0.999 * stated)), 1)
    if least:
        gaps *= (np.abs(seen) > least) & (np.abs(seen) > stated * np.sign(seen))
    # Two rare values meet by chance far more often than Fisher's law allows.
    is_stepped = [not inputs.laws[name].is_continuous for name in names]
    gaps[np.ix_(is_stepped, is_stepped)] = 0
    noise = 1.2 * math.sqrt(1 / (n - 3) + bool(inputs.groups) / _TESTED_RUNS)
    if gaps.max() < -special.ndtri(_FALSE_ALARM / dimension**2) * noise:
        return []
    i, j = np.unravel_index(gaps.argmax(), gaps.shape)
    return [
        f"{shown(names[i])} and {shown(names[j])} have a rank correlation of {seen[i, j]:.2f}, not {stated[i, j]:z.2f}"
    ]


def _rank_correlations(x: Array) -> Array:
    ordered = np.sort(x, axis=0)
    ranks = [
        sum(np.searchsorted(o, c, side) for side in ("left", "right")) for o, c in zip(ordered.T, x.T, strict=True)
    ]
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(np.nan_to_num(np.corrcoef(ranks)))


def flattering_design(runs: Runs, x: Array, inputs: Inputs, degrees: Sequence[int]) -> list[str]:
    """The warning on runs that vouch for each other, so that leaving some out tests nothing.

    `degrees` are the highest that the fit gives each input: they may use up the values that it takes.
    """
    points, laws, names = np.unique(x, axis=0), inputs.laws, inputs.random_names
    counts = {name: len(np.unique(column)) for name, column in zip(names, x.T, strict=True) if laws[name].is_continuous}
    coarse = [
        name
        for name, degree in zip(names, degrees, strict=True)
        if 1 < counts.get(name, 0) <= min(len(points) / 2, max(_FEW_LEVELS, degree + 2))
    ]
    if coarse:
        cause = on_a_grid(counts, coarse)
    elif not runs.is_sample:
        cause = "were placed by a method or by hand, often a small move from each other"
    elif counts and len(points) > 10 and _is_clustered(points, inputs):
        cause = "lie in tight clusters"
    else:
        return []
    return [flattery(cause)]


def on_a_grid(counts: Mapping[str, int], coarse: Sequence[str]) -> str:
    """The cause of `flattery` when the `coarse` inputs take few values, which `counts` gives."""
    return f"lie on a grid, with only {min(counts[name] for name in coarse)} values of {listed(coarse)}"


def flattery(cause: str) -> str:
    """The warning on a design that flatters Q². `cause` completes "the runs ..."."""
    return (
        f"the runs {cause}. Q² says nothing of the model between them, so it may be far too high, and any interval "
        "too narrow. Check the fit on a few runs from uq.simulate, or fit on a Latin hypercube."
    )


def _is_clustered(points: Array, inputs: Inputs) -> bool:
    """Whether most runs are much closer to another than draws from the laws would be."""
    from scipy.spatial.distance import cdist

    # The points are sorted, so the middle ones keep their neighbours.
    start, count = max(len(points) - _NEIGHBOURS, 0) // 2, min(len(points), _NEIGHBOURS)
    drawn = inputs.sample(len(points), "lhs", 0)[:, [inputs.names.index(name) for name in inputs.random_names]]
    spreads, gaps = np.ptp(np.quantile(drawn, [0.05, 0.95], axis=0), axis=0), []
    for rows in (points, drawn[np.lexsort(drawn.T[::-1])]):
        scaled = rows[start : start + count] / np.where(spreads > 0, spreads, 1)
        gaps.append(np.median(np.partition(cdist(scaled, scaled), 1, axis=1)[:, 1]))
    return bool(gaps[0] < _CLUSTERED * gaps[1])


def use_warnings(fitted: Inputs, used: Inputs, kind: str) -> list[str]:
    """The warnings of a surrogate that was `fitted` for some inputs and is `used` with others."""
    laws, own = used.laws, fitted.laws
    if missing := [name for name in fitted.random_names if name not in laws]:
        raise InputError(f"the {kind} needs {listed(missing)}, and the inputs are {listed(used.names)}.")
    notes = changed_structure(fitted, used, kind)
    if wider := [name for name in fitted.random_names if laws[name] is not own[name] and strays(laws[name], own[name])]:
        notes.append(
            f"the law of {listed(wider)} reaches beyond the one that the {kind} was fitted for, so the {kind} "
            "extrapolates, with an error that Q² does not measure. Fit it on runs drawn from these laws."
        )
    return notes


def far_outside(x: Array, names: Sequence[str], fitted: Array, inputs: Inputs | None, kind: str) -> list[str]:
    """The warning on a call at rows `x`, far from the runs `fitted` and from any draw of the fit's own `inputs`."""
    found = []
    for name, values, seen in zip(names, x.T, fitted.T, strict=True):
        low, high = seen.min(), seen.max()
        if not len(values) or low == high:
            continue
        excess = np.maximum(low - values, values - high) / (high - low)
        if inputs is None:
            is_far = excess > _FAR_WITHOUT_A_LAW
            is_far &= is_far.mean() > _STRAY_SHARE
        elif (is_far := excess > _FAR_WITH_A_LAW).any():
            law, chance = inputs.laws[name], _IMPLAUSIBLE / len(values)
            slack = _ROUNDED * (high - low)
            is_far[is_far] = np.minimum(law.cdf(values[is_far] + slack), law.sf(values[is_far] - slack)) < chance
        if is_far.any():
            furthest = values[is_far][excess[is_far].argmax()]
            found.append(f"{shown(name)} is {number(furthest)}, and its runs span {interval(low, high)}")
    if not found:
        return []
    return [
        f"the {kind} is called far outside its runs: {first_few(found)}. It extrapolates there, with an error that Q² "
        "does not measure. Check the values and their units, or fit on runs that cover them."
    ]


def changed_structure(fitted: Inputs, used: Inputs, kind: str) -> list[str]:
    """Those of them that concern constants and dependence."""
    laws, constants, notes = used.laws, fitted.constants, []
    if moved := [name for name, value in constants.items() if name in laws and laws[name].support() != (value, value)]:
        notes.append(f"the {kind} was fitted with {listed(moved)} constant, and ignores any other value. Fit it again.")
    if loosened := [
        group.names for group in fitted.groups if group.describe() not in [g.describe() for g in used.groups]
    ]:
        notes.append(
            f"the {kind} was fitted with {listed(loosened[0])} tied in another way, so it meets combinations that "
            "its runs did not cover, with an error that Q² does not measure."
        )
    return notes


def strays(law: Law, fitted: Law) -> bool:
    """Whether a law reaches beyond the one that was `fitted` for."""
    (low, high), (start, end) = law.ppf([0.001, 0.999]), fitted.support()
    slack = _ROUNDED * (high - low)
    start, end = (start if start > -math.inf else fitted.ppf(1e-4)), (end if end < math.inf else fitted.isf(1e-4))
    return bool(low < start - slack or high > end + slack)


# MERGED What may be amiss with a kriging: its runs, its predictions of them, and the laws that it is used with.

NOMINAL_COVERAGE = 0.95
_FALSE_ALARM_GP = 1e-3
_POOR_COVERAGE = 0.88
# A run this many standard deviations from its prediction, and this share of the output's, is no rounding error.
_OUTLYING, _TELLING = 5.5, 0.03
_SAME_PLACE = 1e-6
_FEW_LEVELS_GP, _FEWER_LEVELS = 10, 3
_CLUSTERED_GP = 0.1
_TIED = 0.6
_RESTING = 0.4


def conflicts(runs: Runs, x: Array, noise: Array) -> list[str]:
    """The warning on runs at one place whose outputs differ."""
    y, numbers = runs.y_table[~runs.failed], 1 + np.flatnonzero(~runs.failed)
    if not noise.any():
        return []
    places = np.round(Frame.around(x).sites(x).z / _SAME_PLACE)
    _, first, owners = np.unique(places, axis=0, return_index=True, return_inverse=True)
    partners = first[owners.ravel()]
    gaps = np.abs(y - y[partners]) / np.where(noise > 0, noise, np.inf)
    row, column = np.unravel_index(gaps.argmax(), gaps.shape)
    if gaps[row, column] < 0.3:
        return []
    return [
        f"runs {numbers[partners[row]]:,} and {numbers[row]:,} have the same inputs, and "
        f"{shown(runs.output_names[column])} is {exact(y[partners[row], column])} in one and {exact(y[row, column])} "
        f"in the other. So the model is taken to be noisy, with a standard deviation of {number(noise[column], 2)}, "
        "and the fit no longer passes through the runs. If it is noisy, say so with noise=True; if not, leave the "
        "wrong run out."
    ]


def output_warnings_gp(
    runs: Runs, x: Array, checks: tuple[Array, Array], q2: Array, noise: Array, is_chosen: Mask
) -> list[str]:
    """The warnings on the columns that are `is_chosen`. `checks` are each run's prediction from others, and its sd."""
    y, (predicted, sd) = runs.y_table[~runs.failed], checks
    scale = standardised(y)[2]
    return [
        *constant_output_warnings(runs.outputs, (scale > 0) | ~is_chosen, "it has no Q²"),
        *_poor_fit_gp(runs, np.where(is_chosen, q2, 1), (noise / np.where(scale > 0, scale, np.nan)) ** 2),
        *_poor_calibration(runs, (y - predicted) * is_chosen, sd, scale, len(np.unique(x, axis=0))),
    ]


def _poor_fit_gp(runs: Runs, q2: Array, noise_shares: Array) -> list[str]:
    """The warning on a low Q². `noise_shares` are the parts of the variance that the fit takes for noise."""
    if not (q2 < GOOD_Q2).any():
        return []
    worst = int(np.nanargmin(q2))
    remedy = "Take more runs. If the model has kinks, try kernel='matern32'; if it has jumps, no kriging suits it."
    if noise_shares[worst] > (1 - q2[worst]) / 2:
        remedy = "Much of that looks like noise, or like detail that is finer than the runs. More runs would tell."
    return [f"{low_q2('kriging', runs, q2)}. {remedy}"]


def _poor_calibration(runs: Runs, errors: Array, sd: Array, scale: Array, points: int) -> list[str]:
    """The warning on standard deviations that the `errors` on left-out runs belie. There are `points` distinct ones."""
    scores = np.where(np.abs(errors) > 1e-6 * scale, np.abs(errors) / np.maximum(sd, 1e-300), 0) * (scale > 0)
    coverage = np.mean(scores <= special.ndtri((1 + NOMINAL_COVERAGE) / 2), axis=0)
    column, least = int(coverage.argmin()), coverage.min()
    if least < _POOR_COVERAGE and special.bdtr(int(least * points), points, NOMINAL_COVERAGE) < _FALSE_ALARM_GP:
        return [
            f"the kriging is too sure of itself: its 95 % intervals hold {100 * least:.0f} % of the left-out runs of "
            f"{shown(runs.output_names[column])}. Do not rely on its standard deviations or its paths. Take more runs, "
            "or try kernel='matern32'."
        ]
    scores *= np.abs(errors) > _TELLING * scale
    row, worst = np.unravel_index(scores.argmax(), scores.shape)
    if scores[row, worst] < _OUTLYING:
        return []
    return [
        f"in run {1 + np.flatnonzero(~runs.failed)[row]:,}, {shown(runs.output_names[worst])} is "
        f"{number(scores[row, worst], 2)} standard deviations from what the other runs predict. The run may be wrong, "
        "or the model may jump or soar there, and the kriging's standard deviations are then too small nearby."
    ]


def flattering_runs(x: Array, names: Sequence[str], inputs: Inputs | None) -> list[str]:
    """The warning on runs that vouch for each other, so that leaving one out tests nothing.

    Unlike a chaos, a kriging may have no laws to draw from, so the runs are compared with a shuffle of themselves.
    """
    points = np.unique(x, axis=0)
    counts = {name: len(np.unique(column)) for name, column in zip(names, points.T, strict=True)}
    moving = [name for name in names if counts[name] > 1 and (not inputs or inputs.laws[name].is_continuous)]
    # Without laws, an input of several values may have no others, unless they all make a full grid.
    is_full = len(moving) > 1 and math.prod(counts.values()) <= 1.5 * len(points)
    most = min(len(points) / 2, math.inf if is_full else _FEW_LEVELS_GP if inputs else _FEWER_LEVELS)
    if coarse := [name for name in moving if counts[name] <= most]:
        return [flattery(on_a_grid(counts, coarse))]
    commonest = {name: np.unique(points[:, names.index(name)], return_counts=True)[1].max() for name in moving}
    if len(resting := [name for name in moving if commonest[name] > max(_RESTING * len(points), 2)]) > (not inputs):
        return [flattery(f"move few inputs at a time, with {listed(resting)} mostly at one value")]
    if len(points) <= _FEW_LEVELS_GP:
        return []
    z = Frame.around(points).sites(points).z
    shuffled = np.random.default_rng(0).permuted(z, axis=0)
    gaps = [np.median(KDTree(each).query(each[:: -(-len(z) // 200)], 2)[0][:, 1]) for each in (z, shuffled)]
    # On one axis a shuffle changes nothing, and even spacing stands in for it.
    usual = gaps[1] if sum(count > 1 for count in counts.values()) > 1 else 0.01 / len(z)
    return [flattery("lie in tight clusters")] * bool(gaps[0] < _CLUSTERED_GP * usual)


def unheeded(x: Array, names: Sequence[str], ranges: Mapping[str, tuple[float, float]]) -> list[str]:
    """The warning on rows that leave the `ranges` beyond which a kriging sees no change."""
    return [
        f"the kriging knows {shown(name)} only "
        + (f"at {exact(low)}" if low == high else f"within [{exact(low)}, {exact(high)}]")
        + ", and takes any other value for that. Fit it on runs that cover these values."
        for name, (low, high) in ranges.items()
        if ((column := x[:, names.index(name)]) < low - 1e-9 * abs(low)).any()
        or (column > high + 1e-9 * abs(high)).any()
    ]


def beyond_the_runs(x: Array, names: Sequence[str], inputs: Inputs) -> list[str]:
    """The warning on laws that reach much further than runs drawn from them would."""
    laws, found, count = inputs.laws, [], len(np.unique(x, axis=0))
    for name, column in zip(names, x.T, strict=True):
        if (law := laws.get(name)) is not None:
            slack = 1e-5 * (np.ptp(column) or abs(column[0])) + 1e-300
            outside = float(law.cdf(column.min() - slack) + law.sf(column.max() + slack))
            if outside > 0.02 and special.bdtr(1, count, min(outside, 1)) < _FALSE_ALARM_GP / 10 / len(names):
                span = interval(column.min(), column.max()) if np.ptp(column) else f"only {exact(column[0])}"
                found.append(f"{shown(name)} has {span} in the runs, which leaves out {100 * outside:.0f} % of its law")
    shared = [axis for axis, name in enumerate(names) if name in inputs.random_names]
    if len(shared) > 1 and (tied := other_dependence(x[:, shared], [names[axis] for axis in shared], inputs, _TIED)):
        found.append(f"in the runs {tied[0]}, which leaves out many of their combinations")
    if not found:
        return []
    return [
        f"{first_few(found)}. There the kriging extrapolates, with an error that Q² does not measure. Check "
        "the laws and their units, or fit on runs drawn from them."
    ]
