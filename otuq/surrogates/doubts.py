"""What may be amiss between a surrogate's runs, the laws that it was fitted for, and those that it is used with."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from otuq.core.checks import Array, listed, shown
from otuq.core.distributions.law import Law
from otuq.core.errors import InputError
from otuq.core.formatting import counted, exact, interval, number
from otuq.core.inputs import Inputs
from otuq.core.matching import columns_by_input, kolmogorov_distance, other_units, unknown_columns
from otuq.core.runs import Runs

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
