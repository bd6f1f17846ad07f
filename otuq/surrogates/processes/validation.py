"""Fitting one column of outputs, and predicting each run without it.

Leave-one-out in closed form keeps the length scales and the terms that all the runs chose. With few runs for each
length scale that flatters: 20 runs of pure noise in 7 inputs get a Q² of 0.4. So the choice is then made again without
each fold.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from otuq.core.checks import Array, Indices
from otuq.core.outputs import Outputs
from otuq.surrogates.polynomials.basis import Basis
from otuq.surrogates.polynomials.regression import best_basis
from otuq.surrogates.polynomials.sample import Sample
from otuq.surrogates.polynomials.search import Search
from otuq.surrogates.processes.frame import Frame
from otuq.surrogates.processes.kernels import Kernel
from otuq.surrogates.processes.likelihood import Factored, Observed
from otuq.surrogates.processes.posterior import left_out, moments
from otuq.surrogates.processes.tuning import tuned

RUNS_PER_INPUT = 6
_FOLDS, _MOST_HELD_OUT = 10, 200
_MOST_TERMS_PER_RUN = 0.75
# Other coordinates are tried on a fit that misses this share of the variance, and must gain this in log-likelihood.
_ROUGH, _MAPPING_EVIDENCE = 1e-3, 5.0


@dataclass(frozen=True, eq=False)
class Checked:
    """A fit, with the error and the variance of each point's prediction from others."""

    fit: Factored
    errors: Array
    variances: Array
    is_refitted: bool = False


@dataclass(frozen=True, eq=False)
class Recipe:
    """What the user asks of a process. With `bases`, the trend is a sparse chaos in the best of them."""

    kernel: Kernel
    frames: Sequence[Frame]
    noise: bool | None = None
    bases: Sequence[Basis] = ()

    def checked(self, x: Array, y: Array, source: np.random.Generator) -> Checked:
        """The process that suits the outputs `y`, which have a variance of 1."""
        observed = Observed.of(self.frames[0], x, y)
        count, folds = len(observed.y), []
        if self.bases or count < RUNS_PER_INPUT * (len(observed.frame.moving) + 1):
            folds = np.array_split(source.permutation(count), min(count, _FOLDS))
            folds = folds[: -(-_MOST_HELD_OUT * _FOLDS // count)]
        trends = self._trends(observed, folds, source)
        fit = self._tuned(observed.seen_in(dataclasses.replace(self.frames[0], **trends[0])), source)
        for frame in self.frames[1:] if np.mean(left_out(fit)[0] ** 2) > _ROUGH else ():
            other = self._tuned(observed.seen_in(dataclasses.replace(frame, **trends[0])), source)
            fit = other if unit_free_misfit(other) < unit_free_misfit(fit) - _MAPPING_EVIDENCE else fit
        errors, variances = left_out(fit)
        for fold, trend in zip(folds, trends[1:], strict=True):
            errors[fold], variances[fold] = self._without(fit, fold, trend, source)
        if folds and len(held_out := np.concatenate(folds)) < count:
            # The other runs were predicted in closed form, and are taken to be flattered as much as these were.
            others, closed = np.setdiff1d(np.arange(count), held_out), left_out(fit)[0][held_out]
            errors[others] *= max(math.hypot(*errors[held_out]) / (math.hypot(*closed) + 1e-300), 1)
        return Checked(fit, errors, variances, bool(folds))

    def _tuned(self, observed: Observed, source: np.random.Generator) -> Factored:
        return tuned(observed, self.kernel, source, noise=self.noise)

    def _trends(self, observed: Observed, folds: list[Indices], source: np.random.Generator) -> list[dict[str, Any]]:
        """What makes the trend of a frame: for all the runs, then without each fold."""
        if not self.bases:
            return [{}] * (len(folds) + 1)
        sample, search = Sample(observed.x, observed.y[:, None], source), Search(None, None, True, may_remap=True)
        basis = best_basis(self.bases, sample, Outputs(("y",)), search)
        weights = np.ones((len(folds) + 1, len(sample.x)))
        for row, fold in enumerate(folds, 1):
            weights[row, sample.owners[fold]] = 0
        fits = search.run(sample.table(basis), sample.z[sample.searched, 0], weights[:, sample.searched])
        trends = []
        for fit, runs in zip(fits, weights.sum(axis=1), strict=True):
            strongest = 1 + np.argsort(-np.abs(fit.coefficients[1:]))[: int(_MOST_TERMS_PER_RUN * runs) - 1]
            trends.append({"basis": basis, "terms": fit.terms[[0, *np.sort(strongest)]]})
        return trends

    def _without(
        self, fit: Factored, fold: Indices, trend: dict[str, Any], source: np.random.Generator
    ) -> tuple[Array, Array]:
        whole = fit.observed.seen_in(dataclasses.replace(fit.observed.frame, **trend))
        rest = whole.part(np.setdiff1d(np.arange(len(whole.y)), fold))
        if np.linalg.matrix_rank(rest.sites.trend) < rest.sites.trend.shape[1] or rest.freedom < 1:
            return whole.y[fold], np.ones(len(fold))
        starts = 3 if len(rest.y) < 100 else 0
        other = tuned(rest, self.kernel, source, starts=starts, earlier=[fit.parameters], noise=self.noise)
        mean, variance = moments(other, whole.x[fold])
        return whole.y[fold] - mean, variance + other.variance * other.nugget / whole.counts[fold]


def unit_free_misfit(fit: Factored) -> float:
    """The misfit, less the part that depends on how the trend's functions are scaled."""
    trend = fit.observed.sites.trend
    return fit.misfit - float(np.linalg.slogdet(trend.T @ trend)[1]) / 2
