"""Adaptive quadrature of many positive functions at once, each to a relative precision.

Native because `scipy.integrate` takes one integral at a time, or all on one mesh, and gives the integrand no distance
to the end of its interval.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from otuq._base.validation import Array, Indices, Mask
from otuq.exact.numerics.density import OutOfReach, Values

# MERGED Cutting many intervals at once into panels that crowd towards the ends, where densities are rough.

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


_SIZE = 24
_POINTS, _WEIGHTS = legendre.leggauss(_SIZE)
_NODES = (_POINTS + 1) / 2
# From the terms of a panel's sum to its three highest Legendre coefficients.
_HIGHEST = (legendre.legvander(_POINTS, _SIZE - 1) * (2 * np.arange(_SIZE) + 1))[:, -3:]
_TOLERANCE = 3e-15
_RADIANS_IN_A_PANEL = 30
# So near an end, for its finest scale, that an integrand which looks like a power of the distance is one.
_PURE_POWER, _SMALLEST = 1e-30, 1e-270
_PROBES = [0, 4, -1]
_MOST_PANELS = 400_000


class Nodes(NamedTuple):
    """Panels that are done. For each a row: signed offsets from its end, log(weight × integrand), relative errors."""

    end: Indices
    offsets: Array
    logs: Array
    errors: Array


def refine(
    integrand: Callable[[Indices, Array], Values],
    lengths: Array,
    owners: Indices,
    *,
    finest: Array | None = None,
    frequencies: Array | None = None,
    is_strict: Mask | None = None,
) -> Iterator[Nodes]:
    """Quadrature rules for intervals of these `lengths`. Those with the same owner make one integral.

    `integrand(end, offsets)` takes ends as `Panels` numbers them. For each interval, `finest` is the smallest scale of
    the integrand at its ends; the rule also serves the integrand times a wave of up to `frequencies`; and where it
    `is_strict`, even the panels that add nothing to the integral are resolved.
    """
    panels, finished = Panels.halves(lengths), np.full(owners.max(initial=0) + 1, -np.inf)
    finest = lengths if finest is None else finest
    while len(panels.end):
        if len(panels.end) > _MOST_PANELS:
            raise OutOfReach("an integral needs too many points")
        distances, slopes = panels.distances(_NODES)
        offsets, interval = distances * panels.inwards[:, None], panels.end // 2
        values, errors = integrand(panels.end, offsets)
        errors = np.broadcast_to(errors, values.shape)
        logs = values + np.log(slopes * (_WEIGHTS / 2))
        is_power = panels.touches & (panels.far < _PURE_POWER * finest[interval])
        if is_power.any():
            inner, outer = 1 + np.diff(values[:, _PROBES]).T / np.diff(np.log(_NODES[_PROBES]))[:, None]
            is_power &= ((np.abs(inner - outer) < 1e-11) & (outer > 1e-4)) | (panels.far < _SMALLEST)
            # The first node carries the whole integral of a power.
            whole = values[:, -1] + np.log(distances[:, -1] / np.fmax(outer, 1e-4)) - outer * np.log(_NODES[-1])
            logs[is_power] = -np.inf
            logs[is_power, 0] = np.nan_to_num(whole[is_power], nan=-np.inf)
        top = np.maximum(logs.max(axis=1), -1e300)
        terms = np.exp(logs - top[:, None])
        sums = terms.sum(axis=1)
        log_sums, totals = top + np.log(sums), finished.copy()
        np.logaddexp.at(totals, owners[interval], log_sums)
        shares = np.exp(log_sums - totals[owners[interval]])
        if is_strict is not None:
            shares[is_strict[interval] & (panels.far > 1e-9 * np.minimum(finest, lengths)[interval])] = 1
        roughness = np.abs(terms @ _HIGHEST).max(axis=1) / sums
        noise = (terms * errors).sum(axis=1) / sums
        # Gauss's rule is exact to twice the degree that the coefficients show.
        is_open = (shares * np.minimum(roughness, 1) ** 1.5 > _TOLERANCE) & (roughness > 4 * noise)
        # Rising this fast towards its end, a panel may hide any amount there.
        is_open |= panels.touches & (values[:, 0] - values[:, 1] > np.log(_NODES[1] / _NODES[0]))
        if frequencies is not None:
            is_open |= (slopes[:, -1] * frequencies[interval] > _RADIANS_IN_A_PANEL) & (shares > _TOLERANCE / 100)
        is_open &= ~is_power & ~panels.is_narrowest
        np.logaddexp.at(finished, owners[interval[~is_open]], log_sums[~is_open])
        if (is_kept := ~is_open & (sums > 0)).any():
            yield Nodes(panels.end[is_kept], offsets[is_kept], logs[is_kept], errors[is_kept])
        panels = panels.take(is_open).split(lengths)
