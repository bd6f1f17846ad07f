"""Cutting many intervals at once into panels that crowd towards the ends, where densities are rough."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from otuq._base.validation import Array, Indices, Mask

_STEEPEST_CUT = 1e-30
_NARROWEST = 1e-13


class Panels(NamedTuple):
    """Each panel lies from `near` to `far` of one end of an interval; `end` is 2 × interval, + 1 for its right end.

    A panel that touches its end is linear in the distance. The others are linear in its logarithm, in which a power
    of the distance is a straight line.
    """

    end: Indices
    near: Array
    far: Array

    @classmethod
    def halves(cls, lengths: Array) -> Panels:
        """Two panels for each interval that is not empty."""
        ends = np.flatnonzero(np.repeat(lengths > 0, 2))
        return cls(ends, np.zeros(len(ends)), lengths[ends // 2] / 2)

    @classmethod
    def joined(cls, parts: list[Panels]) -> Panels:
        """All the panels of `parts`."""
        end, near, far = map(np.concatenate, zip(*parts, strict=True))
        return cls(end, near, far)

    def take(self, chosen: Mask | Indices) -> Panels:
        """Some of the panels."""
        return Panels(self.end[chosen], self.near[chosen], self.far[chosen])

    @property
    def touches(self) -> Mask:
        """Whether each panel reaches the end of its interval."""
        return np.asarray(self.near == 0)

    @property
    def inwards(self) -> Array:
        """+1 where the distance grows to the right, -1 where it grows to the left."""
        return np.where(self.end % 2, -1.0, 1.0)

    @property
    def spans(self) -> Array:
        """log(far / near); 0 for a panel that touches its end."""
        return np.asarray(np.log1p((self.far - self.near) / np.where(self.touches, np.inf, self.near)))

    @property
    def is_narrowest(self) -> Mask:
        """Whether a panel is too few floats wide to be split."""
        return self.far - self.near < _NARROWEST * self.far

    def distances(self, u: Array) -> tuple[Array, Array]:
        """For each panel a row: the distances at the coordinates `u` of [0, 1], and their derivatives."""
        touches, far, spans = self.touches[:, None], self.far[:, None], self.spans[:, None]
        distances = np.where(touches, far * u, self.near[:, None] * np.exp(spans * u))
        return distances, np.where(touches, far, distances * spans)

    def split(self, lengths: Array) -> Panels:
        """All the nearer parts, then all the farther ones. The cuts towards an end get deeper each time."""
        depth = np.clip(2 * self.far / lengths[self.end // 2], _STEEPEST_CUT, 1 / 3)
        cuts = np.where(self.touches, self.far * depth, np.sqrt(self.near) * np.sqrt(self.far))
        return Panels.joined([Panels(self.end, self.near, cuts), Panels(self.end, cuts, self.far)])


class Interpolation:
    """Polynomials on [0, 1], from their values at `size` Chebyshev points, both ends among them."""

    def __init__(self, size: int) -> None:
        points = chebyshev.chebpts2(size)
        self.nodes: Array = (points + 1) / 2
        self._transform = np.linalg.inv(chebyshev.chebvander(points, size - 1)).T

    def coefficients(self, values: Array) -> Array:
        """Chebyshev coefficients, for each row of `values`."""
        # Without their level, the values leave less rounding in the small coefficients.
        level = values[:, len(self.nodes) // 2]
        found = (values - level[:, None]) @ self._transform
        found[:, 0] += level
        return np.asarray(found)


def chebyshev_sum(coefficients: Array, rows: Indices, u: Array) -> Array:
    """At each `u` of [0, 1], the polynomial of its own row. `coefficients` holds one degree to a line."""
    twice = 4 * u - 2
    latest, earlier = coefficients[-1].take(rows), np.zeros(u.shape)
    for line in coefficients[-2:0:-1]:
        np.subtract(line.take(rows), earlier, out=earlier)
        earlier += twice * latest
        latest, earlier = earlier, latest
    return np.asarray(coefficients[0].take(rows) + twice / 2 * latest - earlier)
