"""Importance sampling in normal space that learns its density from the failures that it has seen."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from otuq._base.validation import Array
from otuq.reliability.estimates import Terms
from otuq.reliability.limit_state import LimitState
from otuq.reliability.mixture import MOST_POINTS, Cloud, Component, Mixture, fitted
from otuq.reliability.sampling.chains import Population
from otuq.reliability.spherical import length


def around(centres: Sequence[Array]) -> Mixture:
    """Standard normal laws moved to `centres`. The nearer get more draws, but FORM's ranking is not relied on."""
    masses = special.softmax(special.log_ndtr([-length(centre) for centre in centres]) / 2)
    return Mixture.of([Component.round(centre) for centre in centres], masses + 0.1 / len(centres))


@dataclass
class Learner:
    """Keeps the failing points of every batch, with the density that each batch came from."""

    limit_state: LimitState
    source: np.random.Generator
    _batches: list[tuple[float, Mixture]] = field(default_factory=list)
    _failing: list[Array] = field(default_factory=list)
    _from_chains: list[Cloud] = field(default_factory=list)

    @property
    def has_failures(self) -> bool:
        """Whether there is anything to learn from."""
        return bool(self._from_chains) or any(len(points) for points in self._failing)

    @property
    def failing(self) -> Array:
        """The failing points of all the batches."""
        return np.vstack([np.empty((0, self.limit_state.dimension)), *self._failing])

    def record(self, density: Mixture, points: Array, margins: Array) -> None:
        """Learn from points that were drawn from `density`."""
        rows = len(points) if (margins <= 0).sum() <= MOST_POINTS else np.flatnonzero(margins <= 0)[MOST_POINTS]
        self._batches.append((float(rows), density))
        self._failing.append(points[:rows][margins[:rows] <= 0])

    def record_chains(self, failing: Population) -> None:
        """Learn from the failing points of a subset simulation, which follow the law of the inputs."""
        if len(failing):
            halves = np.unique(failing.ancestors, return_inverse=True)[1] % 2 == 0
            self._from_chains.append(Cloud(failing.points, np.ones(len(failing)), failing.worth, halves))

    def draw(self, density: Mixture, n: int) -> Terms:
        """Run `n` new points from `density`. Their terms are unbiased, since the density was settled before."""
        parts = []
        for size in self.limit_state.blocks(n):
            points = density.sample(size, self.source)
            margins, weights = self.limit_state.margins(points), density.weights(points)
            parts.append(Terms.of(margins, weights, unseen=float(np.median(weights)) or 1.0))
            if len(parts) == 1:
                self.record(density, points, margins)
        return Terms.joined(parts)

    def density(self, nearest: Sequence[Array], outposts: Sequence[Array]) -> Mixture:
        """The density to draw from next.

        A part of it stays on the points of the limit state that are given, so that no fit can forget a region.
        """
        clouds = [*self._weighted(), *self._from_chains]
        if not clouds:
            return around([*nearest, *outposts])
        cloud = Cloud.joined(clouds)
        fit = fitted(cloud, nearest)
        if not nearest:
            return fit
        trust = 0.82 * cloud.size / (cloud.size + 3 + self.limit_state.dimension / 4)
        return Mixture.blend((trust, fit), (1 - trust, around([*nearest, *outposts])))

    def _weighted(self) -> list[Cloud]:
        """The failing points of all the batches, weighted as one draw from the mixture of their densities."""
        points = self.failing
        if not len(points):
            return []
        logs = self.limit_state.law.log_density(points) - Mixture.blend(*self._batches).log_density(points)
        return [Cloud.of(points, np.exp(logs - logs.max()))]
