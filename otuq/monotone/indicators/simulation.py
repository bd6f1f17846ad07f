"""Conditional paths of each partial derivative, reduced to the paper's three indicators."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import blas

from otuq._base.progress import Progress
from otuq._base.validation import Array
from otuq.monotone.indicators.domain import Domain
from otuq.surrogates.gaussian_process import Factored, Stencil, amplitude_ratios

_MAPPED_POINTS = 2000
# Shares of the steepest slope.
_FLAT, _SLIGHT = 0.15, 0.4
# An extreme slope lies where the model is steepest or flattest, often at an edge, and a stationary process misjudges
# its error there. On 13 models, errors this many times as large gave the 90 % intervals a median coverage of 90 %.
_EXTREME_ERRORS = 2.0
# The draws of the extremes for each set of points.
_EXTREME_PATHS = 40


@dataclass(frozen=True, eq=False)
class Simulated:
    """One row for each input and one column for each path. Slopes are for an output of variance 1.

    `effect` is the largest slope in size, times the input's range. The next two have one column for each draw:
    `reversal` is the most standard deviations by which one slope has the rarer sign, and `plateau` the share of the
    gentle slopes that are next to 0, if that sign stays slight. `chances` are those of a rise at each of `sites`.

    `extremes` holds further draws of the least and the greatest slope, for their intervals. Its axes are: how the
    errors of the slopes go together; least or greatest; the inputs; the draws.
    """

    alpha: Array
    least: Array
    most: Array
    effect: Array
    reversal: Array
    plateau: Array
    sites: Array
    chances: Array
    extremes: Array

    @classmethod
    def flat(cls, points: Array, paths: int) -> Simulated:
        """For an output that never varies."""
        draws, _, dimension = points.shape
        by_path, by_draw = np.zeros((dimension, draws * paths)), np.zeros((dimension, draws))
        chances, extremes = np.zeros(points[0].T.shape), np.zeros((2, 2, dimension, 1))
        return cls(by_path, by_path, by_path, by_path, by_draw, by_draw, points[0], chances, extremes)


def simulated(
    domain: Domain,
    fits: Iterator[Factored],
    points: Array,
    rates: Array,
    paths: int,
    is_bayes: bool,
    source: np.random.Generator,
    bar: Progress,
) -> Simulated:
    """Draw `paths` paths of each slope on each set of `points`, under one of the `fits` for each set.

    `rates` turn a slope of the process into one of the output, for each input, set and point.

    Paths come in pairs that mirror each other about the mean, and in single precision, which is 1e-7 of a slope: each
    halves the time. All the inputs use the same normal draws, in another order. Each indicator has its exact law, and
    nothing is to be read from how they pair up.
    """
    (draws, count, dimension), half = points.shape, -(-paths // 2)
    alpha, least, most, effect = np.empty((4, dimension, draws, paths))
    (reversal, plateau), chances = np.empty((2, dimension, draws)), np.empty((dimension, draws, count))
    few = min(_EXTREME_PATHS, half)
    extremes = np.empty((2, 2, dimension, draws, few))
    for draw, (x, fit) in enumerate(zip(points, fits, strict=False)):
        stencil, widths = Stencil(fit, fit.observed.frame.sites(x)), domain.widths(fit.observed.frame)
        normal = source.standard_normal((count, half), dtype=np.float32)
        if is_bayes:
            normal *= amplitude_ratios(fit, half, source)
        for axis in range(dimension):
            scaled, order = domain.slopes(stencil, x, axis), source.permutation(paths)
            rate = scaled.rate * rates[axis, draw]
            mean, root = scaled.quantity.mean * rate, scaled.quantity.root().astype(np.float32)
            root *= rate[:, None].astype(np.float32)
            moves, centre = (
                blas.strmm(1.0, root, normal.T, side=1, lower=1, trans_a=1).T,
                mean.astype(np.float32)[:, None],
            )
            slopes = np.hstack([moves, -moves[:, : paths - half]])
            slopes += centre
            is_positive, low, high = slopes > 0, slopes.min(axis=0), slopes.max(axis=0)
            alpha[axis, draw, order] = np.add.reduce(is_positive, axis=0, dtype=np.int16) / count
            effect[axis, draw, order] = np.maximum(high, -low) * widths[axis]
            if np.ptp(scaled.stretch):
                slopes = slopes * scaled.stretch[:, None]
                least[axis, draw, order], most[axis, draw, order] = slopes.min(axis=0), slopes.max(axis=0)
            else:
                least[axis, draw, order], most[axis, draw, order] = scaled.stretch[:1] * [low, high]
            sd = np.sqrt(scaled.quantity.variance()) * np.abs(rate)
            extremes[:, :, axis, draw] = _extremes(mean, moves[:, :few], sd, scaled.stretch, normal[0, :few])
            scores = mean / sd
            reversal[axis, draw], plateau[axis, draw] = min(scores.max(), -scores.min()), _plateau(mean)
            if draw * count < _MAPPED_POINTS:
                chances[axis, draw] = is_positive.mean(axis=1)
        bar.update(1)
    alpha, least, most, effect = (each.reshape(dimension, -1) for each in (alpha, least, most, effect))
    sites, chances = points.reshape(-1, dimension)[:_MAPPED_POINTS], chances.reshape(dimension, -1)[:, :_MAPPED_POINTS]
    pooled = extremes.reshape(2, 2, dimension, -1)
    return Simulated(alpha, least, most, effect, reversal, plateau, sites.copy(), chances.copy(), pooled)


def _extremes(mean: Array, moves: Array, sd: Array, stretch: Array, scores: Any) -> Array:
    """The least and greatest slopes, if their errors vary as the paths do, and if they all go the same way.

    Paths are rougher than the error on a smooth model, so their extremes overshoot. The truth lies between the two.
    """
    errors = np.array([moves, np.outer(sd, scores)])
    slopes = (mean[:, None] + _EXTREME_ERRORS * errors) * stretch[:, None]
    return np.stack([slopes.min(axis=1), slopes.max(axis=1)], axis=1)


def _plateau(slopes: Array) -> float:
    slight, steep = sorted([slopes.max(), -slopes.min()])
    flat, gentle = (int(np.sum(np.abs(slopes) <= share * steep)) for share in (_FLAT, 3 * _FLAT))
    return flat / max(gentle, 1) if slight < _SLIGHT * steep else 0.0
