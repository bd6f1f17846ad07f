"""The monotonicity indicators of Bect and others (2014), by conditional simulation, and the verdicts that follow.

Each conditional path of a partial derivative, seen at some points, gives its least slope M⁻, its greatest slope M⁺, and
the share α of the points where it is positive.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import blas

from otuq._base.progress import Progress
from otuq._base.validation import Array, Mask
from otuq.inputs.designs import Design
from otuq.inputs.distribution import Law
from otuq.inputs.families import uniform
from otuq.inputs.inputs import Inputs
from otuq.monotone.assumptions import FALLING, NOT_MONOTONE, RISING, UNDECIDED, WITHOUT_EFFECT
from otuq.surrogates.gaussian_process import (
    FittedProcess,
    Frame,
    LinearFunctional,
    ProcessDifferences,
    ProcessSlopes,
    SlopePoints,
    amplitude_ratios,
)

Measure: TypeAlias = Literal["inputs", "uniform"]

# An extreme slope lies where the model is steepest or flattest, often at an edge, and a stationary process misjudges
# its error there. On 13 models, errors this many times as large gave the 90 % intervals a median coverage of 90 %.
_EXTREME_ERRORS = 2.0
# The others are choices, not tuned; docs/benchmarks.md measures them together.
TAIL = 1e-3  # an unbounded law's range ends where it leaves this probability on that side
_EXTREME_PATHS = 40  # for the intervals of the extremes, on each set of points
_MAPPED_POINTS = 2000  # kept for the map of reversals
LEAST_Q2 = 0.8  # a poorer fit establishes nothing
ROUGH_FIT = 0.01  # a fit that misses more of the variance than this may hide reversals in it
# Where a monotone model is flat, every path crosses 0. So "not monotone" needs a point where the mean slope has the
# rarer sign by so many standard deviations:
_SURE_REVERSAL = 2.0
_SURE_ON_A_ROUGH_FIT = 3.5  # a rough fit's mean oscillates by up to about 3 sd, as beside the kink of a minimum
_SURE_ON_A_PLATEAU = 10.0  # beside a plateau the mean oscillates more
_FLAT = 0.15  # of the steepest slope: below this a slope is next to 0, and below three times this it is gentle
_SLIGHT = 0.4  # of the steepest slope: there is no plateau if the rarer sign reaches more
_PLATEAU = 0.55  # a plateau has over this share of its gentle slopes next to 0; a mere crossing, half at most


class SlopeAtPoints(NamedTuple):
    """`quantity` × `rate` is the slope along the process's coordinate; × `stretch`, that along the input itself."""

    quantity: LinearFunctional
    rate: Array
    stretch: Array


class SlopeDomain:
    """Where monotonicity is judged: the random inputs under a `measure`, whose joint law is `drawn`.

    Rows have one column for each of `names`. `ends` has the lower ends of their ranges, then the upper ones.
    """

    def __init__(self, inputs: Inputs, measure: str) -> None:
        self.inputs = inputs
        self.measure = measure
        self.names = inputs.random_names
        self.laws = [inputs.laws[name] for name in self.names]
        self.ends = np.array([_range_of(law) for law in self.laws]).T
        self.drawn = inputs
        if measure == "uniform":
            # A discrete input has no values between its own, and keeps its law.
            flat = {
                name: law if law.is_discrete else uniform(low=low, high=high)
                for name, law, low, high in zip(self.names, self.laws, *self.ends, strict=True)
            }
            self.drawn = Inputs(flat)

    @property
    def unbounded(self) -> list[str]:
        """The inputs that have an infinite end."""
        return [name for name, law in zip(self.names, self.laws, strict=True) if np.isinf(law.support()).any()]

    def sample(self, n: int, design: Design, seed: int) -> Array:
        """`n` points."""
        return self.drawn.sample(n, design, seed)[:, [self.drawn.names.index(name) for name in self.names]]

    def holds(self, x: Array) -> Mask:
        """Which rows lie within every input's range."""
        return np.asarray(((self.ends[0] <= x) & (x <= self.ends[1])).all(axis=1))

    def widths(self, frame: Frame) -> Array:
        """Each input's range, in the coordinates of a process."""
        return np.asarray(np.ptp(frame.sites(self.ends).z, axis=0))

    def next_values(self, x: Array, axis: int) -> Array:
        """The rows `x`, with one discrete input at its next value; from its last value, at the one before."""
        law = self.laws[axis]
        atoms, places = np.unique(x[:, axis], return_inverse=True)
        above = law.sf(atoms)
        is_last = (atoms >= law.support()[1]) | (above < 1e-12)
        # A level just inside the step of the CDF gives the atom of that step, whatever the rounding.
        after = law.isf(np.where(is_last, 0.5, above) * (1 - 1e-6))
        before = law.ppf(np.where(is_last, law.cdf(atoms) - law.pmf(atoms), 0.5) * (1 - 1e-9))
        moved = x.copy()
        moved[:, axis] = np.where(is_last, before, after)[places]
        return moved

    def slopes(self, stencil: SlopePoints, x: Array, axis: int) -> SlopeAtPoints:
        """The slopes along one input at the rows `x`; for a discrete one, those towards its next value."""
        frame = stencil.fit.observed.frame
        stretch = frame.stretch(x[:, axis], axis)
        if not self.laws[axis].is_discrete:
            return SlopeAtPoints(ProcessSlopes(stencil, axis), np.ones(len(x)), stretch)
        end = frame.sites(self.next_values(x, axis))
        return SlopeAtPoints(
            ProcessDifferences(stencil.fit, stencil.sites, end), 1 / (end.z - stencil.sites.z)[:, axis], stretch
        )


def _range_of(law: Law) -> tuple[float, float]:
    """The support, with a far quantile for each infinite end."""
    low, high = law.support()
    return low if low > -math.inf else float(law.ppf(TAIL)), high if high < math.inf else float(law.isf(TAIL))


@dataclass(frozen=True, eq=False)
class IndicatorSamples:
    """Posterior samples, with one row for each input. Slopes are for an output of variance 1."""

    # One column for each path:
    alpha: Array
    least: Array
    most: Array
    effect: Array  # the largest slope in size, times the input's range
    # One column for each set of points:
    reversal: Array  # the most standard deviations by which one slope has the rarer sign
    plateau: Array  # the share of the gentle slopes that are next to 0, if that sign stays slight
    # One column for each of the rows of `points`:
    points: Array
    p_rising: Array
    # For the intervals. Axes: errors as in the paths or fully correlated; least or greatest; input; sample.
    extremes: Array

    @classmethod
    def flat(cls, points: Array, paths: int) -> IndicatorSamples:
        """Those of an output that never varies."""
        draws, _, dimension = points.shape
        by_path = np.zeros((dimension, draws * paths))
        by_draw = np.zeros((dimension, draws))
        by_point = np.zeros(points[0].T.shape)
        extremes = np.zeros((2, 2, dimension, 1))
        return cls(by_path, by_path, by_path, by_path, by_draw, by_draw, points[0], by_point, extremes)


def simulate_indicators(
    domain: SlopeDomain,
    fits: Iterator[FittedProcess],
    points: Array,
    rates: Array,
    paths: int,
    is_bayes: bool,
    source: np.random.Generator,
    bar: Progress,
) -> IndicatorSamples:
    """Draw `paths` paths of each slope on each set of `points`, under one of the `fits` for each set.

    `rates` turn a slope of the process into one of the output, for each input, set and point.

    Paths come in antithetic pairs, and in single precision, which is 1e-7 of a slope: each halves the time. All the
    inputs use the same normal draws, in another order. Each indicator has its exact law, but not their joint one.
    """
    draws, count, dimension = points.shape
    half = math.ceil(paths / 2)
    few = min(_EXTREME_PATHS, half)
    alpha, least, most, effect = np.empty((4, dimension, draws, paths))
    reversal, plateau = np.empty((2, dimension, draws))
    p_rising = np.empty((dimension, draws, count))
    extremes = np.empty((2, 2, dimension, draws, few))
    for draw, (x, fit) in enumerate(zip(points, fits, strict=False)):
        stencil = SlopePoints(fit, fit.observed.frame.sites(x))
        widths = domain.widths(fit.observed.frame)
        normal = source.standard_normal((count, half), dtype=np.float32)
        if is_bayes:
            normal *= amplitude_ratios(fit, half, source)
        for axis in range(dimension):
            quantity, rate, stretch = domain.slopes(stencil, x, axis)
            rate = rate * rates[axis, draw]
            mean = quantity.mean * rate
            sd = np.sqrt(quantity.variance()) * np.abs(rate)
            root = quantity.root().astype(np.float32)
            root *= rate[:, None].astype(np.float32)
            # root @ normal, by a triangular product: the paths less their mean, one to a column.
            errors = blas.strmm(1.0, root, normal.T, side=1, lower=1, trans_a=1).T
            slopes = np.hstack([errors, -errors[:, : paths - half]])
            slopes += mean.astype(np.float32)[:, None]

            columns = axis, draw, source.permutation(paths)
            is_positive = slopes > 0
            low, high = slopes.min(axis=0), slopes.max(axis=0)
            alpha[columns] = np.add.reduce(is_positive, axis=0, dtype=np.int16) / count
            effect[columns] = np.maximum(high, -low) * widths[axis]
            if np.ptp(stretch):
                slopes = slopes * stretch[:, None]
                least[columns], most[columns] = slopes.min(axis=0), slopes.max(axis=0)
            else:
                least[columns], most[columns] = stretch[:1] * [low, high]
            extremes[:, :, axis, draw] = _extremes(mean, errors[:, :few], np.outer(sd, normal[0, :few]), stretch)
            reversal[axis, draw] = min((mean / sd).max(), -(mean / sd).min())
            plateau[axis, draw] = _plateau(mean)
            if draw * count < _MAPPED_POINTS:
                p_rising[axis, draw] = is_positive.mean(axis=1)
        bar.update(1)
    return IndicatorSamples(
        alpha=alpha.reshape(dimension, -1),
        least=least.reshape(dimension, -1),
        most=most.reshape(dimension, -1),
        effect=effect.reshape(dimension, -1),
        reversal=reversal,
        plateau=plateau,
        points=points.reshape(-1, dimension)[:_MAPPED_POINTS].copy(),
        p_rising=p_rising.reshape(dimension, -1)[:, :_MAPPED_POINTS].copy(),
        extremes=extremes.reshape(2, 2, dimension, -1),
    )


def _extremes(mean: Array, path_errors: Array, common_errors: Array, stretch: Array) -> Array:
    """The least and greatest slopes, if their errors vary as the paths do, and if they all go the same way.

    Paths are rougher than the error on a smooth model, so their extremes overshoot. The truth lies between the two.
    """
    slopes = (mean[:, None] + _EXTREME_ERRORS * np.array([path_errors, common_errors])) * stretch[:, None]
    return np.stack([slopes.min(axis=1), slopes.max(axis=1)], axis=1)


def _plateau(slopes: Array) -> float:
    """The share of the gentle slopes that are next to 0; or 0 if the rarer sign is more than slight."""
    slight, steep = sorted([slopes.max(), -slopes.min()])
    flat, gentle = (int(np.sum(np.abs(slopes) <= share * steep)) for share in (_FLAT, 3 * _FLAT))
    return flat / max(gentle, 1) if slight < _SLIGHT * steep else 0.0


@dataclass(frozen=True, eq=False)
class VerdictProbabilities:
    """For each input, the posterior probability of each verdict. They exclude each other.

    `unsure_crossing` is the probability of paths that cross 0 where the model may only be flat.
    """

    by_verdict: dict[str, Array]
    unsure_crossing: Array

    @classmethod
    def of(
        cls, samples: IndicatorSamples, *, output_sd: float, negligible: float, missed: float, is_trusted: bool
    ) -> VerdictProbabilities:
        """An effect under `negligible` × `output_sd` is none. `missed` is 1 - Q². An untrusted fit gives no verdict."""
        is_inactive = samples.effect <= negligible * output_sd
        is_rising, is_falling = samples.least > 0, samples.most < 0
        crosses = ~(is_rising | is_falling | is_inactive)
        needed = np.where(np.median(samples.plateau, axis=1) > _PLATEAU, _SURE_ON_A_PLATEAU, _SURE_REVERSAL)
        if missed > ROUGH_FIT:
            needed = np.maximum(needed, _SURE_ON_A_ROUGH_FIT)
        is_sure = np.median(samples.reversal, axis=1) > needed
        classes = {
            RISING: is_rising & ~is_inactive,
            FALLING: is_falling & ~is_inactive,
            NOT_MONOTONE: crosses & is_sure[:, None],
            # An effect can hide in what the fit leaves unexplained.
            WITHOUT_EFFECT: is_inactive & (missed <= negligible**2),
        }
        by_verdict = {verdict: (held & is_trusted).mean(axis=1) for verdict, held in classes.items()}
        return cls(by_verdict, (crosses & ~is_sure[:, None] & is_trusted).mean(axis=1))

    def verdicts(self, confidence: float) -> list[str]:
        """For each input, the verdict that reaches this probability, if one does."""
        names = list(self.by_verdict)
        table = np.array(list(self.by_verdict.values()))
        return [names[column.argmax()] if column.max() >= confidence else UNDECIDED for column in table.T]
