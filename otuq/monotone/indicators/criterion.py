"""Stepwise uncertainty reduction: the run that is expected to take most from the posterior variance of α.

α is the mean of 1{D(x) > 0} over the points x, where the slope D(x) is normal and h(x) standard deviations above 0.
A new run has the correlation ρ(x) with D(x). By Mehler's formula, the variance of α then falls on average by

    Σ_k (mean of φ(h) He_{k-1}(h) ρ^k)² / k!,    k = 1, 2, ...

which takes one pass over the points for each candidate, where the direct formula takes one over their pairs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from otuq._base.validation import Array
from otuq.monotone.indicators.domain import Domain
from otuq.surrogates.gaussian_process import Factored, Quantity, Stencil, Values

_TERMS = 6
_KEPT_POINTS = 400
_CANDIDATES, _LEADERS, _MOVES = 600, 8, (0.25, 0.08)


@dataclass(frozen=True, eq=False)
class Doubt:
    """The slopes along one input, at points where their sign is in doubt. `weights` make a sum a mean over all."""

    slopes: Quantity
    scores: Array
    sd: Array
    weights: Array
    x: Array

    @classmethod
    def of(
        cls, domain: Domain, fit: Factored, x: Array, axis: int, densities: Array, source: np.random.Generator
    ) -> Doubt:
        """Keep some of the points `x`, each with a chance that follows its density φ(h)."""
        chances = densities * _KEPT_POINTS / densities.sum()
        marks = np.floor(np.cumsum(np.minimum(chances, 1)) + source.random())
        kept = np.flatnonzero(np.diff(marks, prepend=0))
        scaled = domain.slopes(Stencil(fit, fit.observed.frame.sites(x[kept])), x[kept], axis)
        sd = np.sqrt(scaled.quantity.variance()) * np.sign(scaled.rate)
        return cls(scaled.quantity, scaled.quantity.mean / sd, sd, 1 / np.minimum(chances[kept], 1) / len(x), x[kept])

    def reductions(self, runs: Values) -> Array:
        """The expected fall in the variance of α, for a run at each of these points."""
        fit = runs.fit
        spread = np.sqrt(runs.variance() + fit.variance * fit.nugget)
        correlations = np.clip(self.slopes.covariance_with(runs) / np.outer(self.sd, spread), -1, 1)
        weights = self.weights * np.exp(-(self.scores**2) / 2) / math.sqrt(2 * math.pi)
        powers, total = np.ones(correlations.shape), np.zeros(len(spread))
        for k in range(1, _TERMS + 1):
            powers *= correlations
            total += ((weights * special.eval_hermitenorm(k - 1, self.scores)) @ powers) ** 2 / math.factorial(k)
        return total


def doubts(
    domain: Domain, fit: Factored, x: Array, axes: list[int], idle: float, source: np.random.Generator
) -> list[Doubt]:
    """One for each of `axes` whose sign is in doubt somewhere among `x`, and whose effect may be over `idle`."""
    stencil, widths, found = Stencil(fit, fit.observed.frame.sites(x)), domain.widths(fit.observed.frame), []
    for axis in axes:
        scaled = domain.slopes(stencil, x, axis)
        mean, sd = np.abs(scaled.quantity.mean * scaled.rate), np.sqrt(scaled.quantity.variance()) * np.abs(scaled.rate)
        densities = np.exp(-((mean / sd) ** 2) / 2)
        if np.quantile(mean + 3 * sd, 0.995) * widths[axis] > idle and special.ndtr(-mean / sd).mean() > 1e-7:
            found.append(Doubt.of(domain, fit, x, axis, densities, source))
    return found


def best_run(domain: Domain, fit: Factored, found: list[Doubt], x: Array, source: np.random.Generator) -> Array | None:
    """The best of some of the points `x` and of those in doubt, moved about. None if no run would tell anything."""
    frame = fit.observed.frame

    def gains(rows: Array) -> Array:
        runs = Values(fit, frame.sites(rows))
        is_new = ~(rows[:, None] == fit.observed.x).all(axis=2).any(axis=1)
        return np.asarray(sum(doubt.reductions(runs) for doubt in found) * is_new)

    in_doubt = source.permutation(np.vstack([doubt.x for doubt in found]))
    rows = np.vstack([source.permutation(x)[: _CANDIDATES // 2], in_doubt[: _CANDIDATES // 2]])
    scores, ordered = gains(rows), np.sort(x, axis=0)
    for step in _MOVES:
        leaders = np.argsort(-scores)[:_LEADERS]
        moved = _moved(domain, np.repeat(rows[leaders], 30, axis=0), ordered, step, source)
        rows, scores = np.vstack([rows[leaders], moved]), np.append(scores[leaders], gains(moved))
    return rows[scores.argmax()] if scores.max() > 0 else None


def _moved(domain: Domain, rows: Array, ordered: Array, step: float, source: np.random.Generator) -> Array:
    """Rows moved at random among the `ordered` values of each input, so that the model meets none that it might not.

    Inputs that depend on each other stay where they are, since most of their combinations may never occur.
    """
    moved, tied = rows.copy(), {name for group in domain.inputs.groups for name in group.names}
    for axis, values in enumerate(ordered.T):
        if domain.names[axis] not in tied or domain.measure == "uniform":
            ranks = np.searchsorted(values, rows[:, axis]) + len(values) * step * source.standard_normal(len(rows))
            moved[:, axis] = values[np.clip(ranks, 0, len(values) - 1).astype(int)]
    return moved
