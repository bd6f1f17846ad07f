"""The restricted likelihood of the length scales and the nugget, with the trend and the variance profiled out.

Parameters are one vector: the logarithm of each length scale, then that of the nugget, which is the variance of the
noise over that of the process.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from otuq.core.checks import Array, Indices
from otuq.surrogates.processes.frame import Frame, Sites
from otuq.surrogates.processes.kernels import Kernel, squared_distances

# For an output of variance 1. It keeps the logarithm finite when the trend alone is exact.
_LEAST_VARIANCE = 1e-26


@dataclass(frozen=True, eq=False)
class Observed:
    """The distinct points `x`, each with the mean `y` of its `counts` runs and their sum of squares about it."""

    frame: Frame
    x: Array
    sites: Sites
    y: Array
    counts: Array
    scatter: Array

    @classmethod
    def of(cls, frame: Frame, x: Array, y: Array) -> Observed:
        """If no two runs conflict, one that is repeated tells nothing new, and counts once."""
        rows, repeats = np.unique(np.column_stack([x, y]), axis=0, return_counts=True)
        if len(np.unique(rows[:, :-1], axis=0)) < len(rows):
            rows = np.repeat(rows, repeats, axis=0)
        points, owners = np.unique(rows[:, :-1], axis=0, return_inverse=True)
        owners, counts = owners.ravel(), np.bincount(owners.ravel()).astype(float)
        means = np.bincount(owners, rows[:, -1]) / counts
        scatter = np.bincount(owners, (rows[:, -1] - means[owners]) ** 2)
        return cls(frame, points, frame.sites(points), means, counts, scatter.astype(float))

    def part(self, rows: Indices) -> Observed:
        """Some of the points."""
        sites = Sites(self.sites.z[rows], self.sites.trend[rows])
        return Observed(self.frame, self.x[rows], sites, self.y[rows], self.counts[rows], self.scatter[rows])

    def seen_in(self, frame: Frame) -> Observed:
        """The same runs in another frame."""
        return Observed(frame, self.x, frame.sites(self.x), self.y, self.counts, self.scatter)

    @property
    def freedom(self) -> float:
        """The runs, less the functions of the trend."""
        return float(self.counts.sum() - self.sites.trend.shape[1])


def solved(lower: Array, columns: Array, transposed: bool = False) -> Array:
    """L⁻¹ or L⁻ᵀ times `columns`, by BLAS itself, which is twice as fast from the right as SciPy's solve."""
    return np.asarray(blas.dtrsm(1.0, lower, columns.T, side=1, lower=1, trans_a=int(not transposed)).T)


class Factored:
    """The runs' correlation matrix L Lᵀ at some `parameters`, and the generalised least squares of the trend.

    The whitened trend is `directions` × the lower half of `triangle`, transposed. `misfit` is minus the log-likelihood,
    up to a constant. It raises `LinAlgError` where rounding has left the matrix indefinite.
    """

    def __init__(self, observed: Observed, kernel: Kernel, parameters: Array) -> None:
        self.observed, self.kernel, self.parameters = observed, kernel, parameters
        self.lengths, self.nugget = np.exp(parameters[:-1]), math.exp(parameters[-1])
        self.scaled, count = observed.sites.z / self.lengths, len(observed.y)
        matrix = kernel.value(squared_distances(self.scaled, self.scaled))
        matrix.flat[:: count + 1] += self.nugget / observed.counts
        self.lower, failure = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
        if failure:
            raise np.linalg.LinAlgError
        white = solved(self.lower, np.column_stack([observed.sites.trend, observed.y]))
        reflections, scales = lapack.dgeqrf(white[:, :-1])[:2]
        self.directions, upper = lapack.dorgqr(reflections, scales)[0], reflections[: len(scales)]
        if not upper.diagonal().all():
            raise np.linalg.LinAlgError
        self.triangle, self.along = upper.T, self.directions.T @ white[:, -1]
        self.residuals = white[:, -1] - self.directions @ self.along
        squares = float(self.residuals @ self.residuals + observed.scatter.sum() / self.nugget)
        self.variance = max(squares / observed.freedom, _LEAST_VARIANCE)
        logs = np.log(self.lower.diagonal()).sum() + np.log(np.abs(upper.diagonal())).sum()
        repeats = observed.counts.sum() - count
        self.misfit = float(logs + (observed.freedom * math.log(self.variance) + repeats * parameters[-1]) / 2)

    @cached_property
    def weights(self) -> Array:
        """Those of the runs' correlations in the posterior mean."""
        return solved(self.lower, self.residuals[:, None], transposed=True)[:, 0]

    def precision(self) -> tuple[Array, Array]:
        """The inverse of the matrix on what the trend leaves, and its product with the outputs."""
        inverse = lapack.dpotri(self.lower, lower=1)[0]
        inverse += inverse.T
        inverse.flat[:: len(inverse) + 1] /= 2
        back = solved(self.lower, np.column_stack([self.directions, self.residuals]), transposed=True)
        inverse -= back[:, :-1] @ back[:, :-1].T
        return inverse, back[:, -1]

    def gradient(self) -> Array:
        """That of `misfit`."""
        observed, (weights, pulls) = self.observed, self.precision()
        is_exact = self.variance == _LEAST_VARIANCE
        weights -= np.outer(pulls, pulls / self.variance * (not is_exact))
        on_nugget = self.nugget * (weights.diagonal() / observed.counts).sum() + observed.counts.sum() - len(pulls)
        on_nugget -= observed.scatter.sum() / (self.nugget * self.variance)
        weights *= self.kernel.pull(squared_distances(self.scaled, self.scaled))
        np.fill_diagonal(weights, 0)
        on_lengths = weights.sum(axis=1) @ self.scaled**2 - (self.scaled * (weights @ self.scaled)).sum(axis=0)
        return np.append(on_lengths, on_nugget / 2)
