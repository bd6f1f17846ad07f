"""A small Gaussian process that is conditioned again after every run.

Native because OpenTURNS has no classifier of this kind, and its kriging takes too long to refit at each step.
Nor does `surrogates/processes/` serve. It has one nugget for all the runs, and profiles out the trend and the variance,
which takes several runs. Expectation propagation needs a precision for each run, and a proper prior from the first.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from otuq._base.validation import Array


class Shape(NamedTuple):
    """The logarithms of the Matérn part's standard deviation and length, of the noise, and of the output's unit."""

    amplitude: float = math.log(0.3)
    length: float = math.log(3.0)
    noise: float = math.log(0.003)
    unit: float = 0.0


_LOWEST = Shape(math.log(0.01), math.log(0.3), math.log(2e-5), -np.inf)
_HIGHEST = Shape(math.log(10.0), math.log(40.0), math.log(0.5), np.inf)
_OFFSET_VARIANCE = 9.0


def squared_distances(first: Array, second: Array) -> Array:
    """From each of the first points to each of the second."""
    return np.asarray(np.maximum((first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1) - 2 * first @ second.T, 0))


def covariance(first: Array, second: Array, shape: Shape) -> Array:
    """A constant, a plane whose slopes add up to about 1, and a Matérn 5/2 term."""
    distance = np.sqrt(squared_distances(first, second) * (5 * math.exp(-2 * shape.length)))
    bends = (1 + distance * (1 + distance / 3)) * np.exp(2 * shape.amplitude - distance)
    return np.asarray(_OFFSET_VARIANCE + first @ second.T / first.shape[1] ** 2 + bends)


def noisy_covariance(points: Array, shape: Shape) -> Array:
    """The covariance of the values at `points`, with their noise."""
    return covariance(points, points, shape) + math.exp(2 * shape.noise) * np.eye(len(points))


class Posterior:
    """The process, given `values` at `points`, each with its precision, which may be next to 0."""

    def __init__(self, points: Array, prior: Array, values: Array, precisions: Array, shape: Shape) -> None:
        self._points, self._shape, self._roots = points, shape, np.sqrt(precisions)
        scaled = prior * self._roots * self._roots[:, None] + np.eye(len(points))
        self._factor = linalg.cholesky(scaled, lower=True, check_finite=False)
        self._weights = self._solved(values[:, None])[:, 0]

    def _solved(self, columns: Array) -> Array:
        scaled = self._roots[:, None] * columns
        return np.asarray(linalg.solve_triangular(self._factor, scaled, lower=True, check_finite=False))

    def misfit(self) -> float:
        """Minus the logarithm of the likelihood of the shape, up to a constant."""
        return float(self._weights @ self._weights / 2 + np.log(self._factor.diagonal() / self._roots).sum())

    def moments(self, cross: Array, variances: Array) -> tuple[Array, Array]:
        """The means and variances of values that have these prior covariances with the points, and these variances."""
        solved = self._solved(cross)
        return self._weights @ solved, np.maximum(variances - np.einsum("ij,ij->j", solved, solved), 1e-12)

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation at new points."""
        own = _OFFSET_VARIANCE + math.exp(2 * self._shape.amplitude) + math.exp(2 * self._shape.noise)
        cross = covariance(points, self._points, self._shape).T
        mean, variance = self.moments(cross, own + (points**2).sum(axis=1) / points.shape[1] ** 2)
        return mean, np.sqrt(variance)


def tuned(shape: Shape, misfit: Callable[[Shape], float], fields: int) -> Shape:
    """One sweep of coordinate search over the first `fields` of `shape`, held weakly to the default's."""

    def cost(values: Array) -> float:
        pull = np.sum(((values - Shape())[:3] / [1.5, 1.0, 3.0]) ** 2) / 2
        return misfit(Shape(*values)) + float(pull)

    best = np.array(shape)
    lowest, axes = cost(best), np.eye(len(shape))
    # The amplitude and the length trade against each other, so they also move together.
    for move in [*(0.5 * axes[:fields]), 0.6 * axes[0] + 0.3 * axes[1]]:
        for step in (move, -move):
            moves = 0
            while moves < 4 and (trial := cost(moved := np.clip(best + step, _LOWEST, _HIGHEST))) < lowest:
                best, lowest, moves = moved, trial, moves + 1
            if moves:
                break
    return Shape(*best)
