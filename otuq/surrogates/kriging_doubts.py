"""What may be amiss with a kriging: its runs, its predictions of them, and the laws that it is used with."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from otuq.core.checks import Array, Mask, listed, shown
from otuq.core.constancy import constant_output_warnings, standardised
from otuq.core.formatting import exact, interval, number
from otuq.core.inputs import Inputs
from otuq.core.runs import Runs
from otuq.surrogates.doubts import first_few, flattery, on_a_grid, other_dependence
from otuq.surrogates.presentation import GOOD_Q2, low_q2
from otuq.surrogates.processes.frame import Frame

NOMINAL_COVERAGE = 0.95
_FALSE_ALARM = 1e-3
_POOR_COVERAGE = 0.88
# A run this many standard deviations from its prediction, and this share of the output's, is no rounding error.
_OUTLYING, _TELLING = 5.5, 0.03
_SAME_PLACE = 1e-6
_FEW_LEVELS, _FEWER_LEVELS = 10, 3
_CLUSTERED = 0.1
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


def output_warnings(
    runs: Runs, x: Array, checks: tuple[Array, Array], q2: Array, noise: Array, is_chosen: Mask
) -> list[str]:
    """The warnings on the columns that are `is_chosen`. `checks` are each run's prediction from others, and its sd."""
    y, (predicted, sd) = runs.y_table[~runs.failed], checks
    scale = standardised(y)[2]
    return [
        *constant_output_warnings(runs.outputs, (scale > 0) | ~is_chosen, "it has no Q²"),
        *_poor_fit(runs, np.where(is_chosen, q2, 1), (noise / np.where(scale > 0, scale, np.nan)) ** 2),
        *_poor_calibration(runs, (y - predicted) * is_chosen, sd, scale, len(np.unique(x, axis=0))),
    ]


def _poor_fit(runs: Runs, q2: Array, noise_shares: Array) -> list[str]:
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
    if least < _POOR_COVERAGE and special.bdtr(int(least * points), points, NOMINAL_COVERAGE) < _FALSE_ALARM:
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
    most = min(len(points) / 2, math.inf if is_full else _FEW_LEVELS if inputs else _FEWER_LEVELS)
    if coarse := [name for name in moving if counts[name] <= most]:
        return [flattery(on_a_grid(counts, coarse))]
    commonest = {name: np.unique(points[:, names.index(name)], return_counts=True)[1].max() for name in moving}
    if len(resting := [name for name in moving if commonest[name] > max(_RESTING * len(points), 2)]) > (not inputs):
        return [flattery(f"move few inputs at a time, with {listed(resting)} mostly at one value")]
    if len(points) <= _FEW_LEVELS:
        return []
    z = Frame.around(points).sites(points).z
    shuffled = np.random.default_rng(0).permuted(z, axis=0)
    gaps = [np.median(KDTree(each).query(each[:: -(-len(z) // 200)], 2)[0][:, 1]) for each in (z, shuffled)]
    # On one axis a shuffle changes nothing, and even spacing stands in for it.
    usual = gaps[1] if sum(count > 1 for count in counts.values()) > 1 else 0.01 / len(z)
    return [flattery("lie in tight clusters")] * bool(gaps[0] < _CLUSTERED * usual)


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
            if outside > 0.02 and special.bdtr(1, count, min(outside, 1)) < _FALSE_ALARM / 10 / len(names):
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
