"""Adaptive Gauss-Legendre quadrature of many positive functions at once, each to a relative precision.

Each interval is split into panels, which crowd towards its ends, where densities are singular. Native because the
callers reuse the nodes and weights, for moments and for waves exp(iωx) of many frequencies ω, and `scipy.integrate`
returns only the integral.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from otuq._base.validation import Array, Indices, Mask
from otuq.exact.numerics.density import Intractable, LogValues

# These constants are choices, checked only by the tests against closed forms.
# The points of Gauss's rule on each panel, and the relative error that a panel may add to its integral.
_SIZE = 24
_TOLERANCE = 3e-15
# The phase by which a wave may turn within one panel.
_RADIANS_IN_A_PANEL = 30
_MOST_PANELS = 400_000
# A panel at an end is cut no nearer to it than this share of its width.
_STEEPEST_CUT = 1e-30
# A panel is not split once its width is this share of its distance from the end.
_NARROWEST = 1e-13
# Within this share of its finest scale from an end, an integrand is a power of the distance if two estimates of the
# exponent agree to this tolerance.
_POWER_DISTANCE = 1e-30
_POWER_TOLERANCE = 1e-11
# At this distance floats run out, and it is taken for a power in any case.
_SMALLEST_DISTANCE = 1e-270
# The least order (exponent + 1) of such a power: its integral diverges as the order goes to 0.
_LEAST_ORDER = 1e-4
# Even a strict interval is not resolved nearer to its ends than this share of its finest scale.
_STRICT_DISTANCE = 1e-9

_POINTS, _WEIGHTS = legendre.leggauss(_SIZE)
_NODES = (_POINTS + 1) / 2
# From the terms of a panel's sum to its three highest Legendre coefficients.
_HIGHEST = (legendre.legvander(_POINTS, _SIZE - 1) * (2 * np.arange(_SIZE) + 1))[:, -3:]
# The nodes between which the exponent of a power is measured.
_PROBES = [0, 4, -1]


class Panels(NamedTuple):
    """Each panel lies from `near` to `far` of one end of an interval; `end` is 2 × interval, + 1 for its right end.

    A panel has a coordinate u in [0, 1]. If the panel touches its end, u is linear in the distance. Otherwise it is
    linear in the log of the distance, so that the log of a power of the distance is a straight line.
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
    def knot(self) -> Indices:
        """For consecutive intervals, the number of the knot from which each panel's distances are counted."""
        return (self.end + 1) // 2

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
        touches = self.touches[:, None]
        far = self.far[:, None]
        spans = self.spans[:, None]
        distances = np.where(touches, far * u, self.near[:, None] * np.exp(spans * u))
        return distances, np.where(touches, far, distances * spans)

    def split(self, lengths: Array) -> Panels:
        """All the nearer parts, then all the farther ones. The cuts towards an end get deeper each time."""
        depth = np.clip(2 * self.far / lengths[self.end // 2], _STEEPEST_CUT, 1 / 3)
        cuts = np.where(self.touches, self.far * depth, np.sqrt(self.near) * np.sqrt(self.far))
        return Panels.joined([Panels(self.end, self.near, cuts), Panels(self.end, cuts, self.far)])


class QuadratureRule(NamedTuple):
    """Accepted panels, one row each: signed offsets from its end, log(weight × integrand), relative errors."""

    end: Indices
    offsets: Array
    logs: Array
    errors: Array


def adaptive_rules(
    integrand: Callable[[Indices, Array], LogValues],
    lengths: Array,
    owners: Indices,
    *,
    finest: Array | None = None,
    frequencies: Array | None = None,
    is_strict: Mask | None = None,
) -> Iterator[QuadratureRule]:
    """Quadrature rules for intervals of these `lengths`. Those with the same owner make one integral.

    `integrand(end, offsets)` takes ends as `Panels` numbers them. The options have an entry for each interval: `finest`
    is the smallest scale of the integrand at its ends; the rule must also integrate it times exp(iωx), for ω up to
    `frequencies`; and where `is_strict`, even the panels that add nothing to the integral are resolved.
    """
    panels = Panels.halves(lengths)
    log_finished = np.full(owners.max(initial=0) + 1, -np.inf)
    finest = lengths if finest is None else finest
    while len(panels.end):
        if len(panels.end) > _MOST_PANELS:
            raise Intractable("an integral needs too many points")
        interval = panels.end // 2
        distances, slopes = panels.distances(_NODES)
        offsets = distances * panels.inwards[:, None]
        values, errors = integrand(panels.end, offsets)
        errors = np.broadcast_to(errors, values.shape)
        logs = values + np.log(slopes * (_WEIGHTS / 2))

        is_power = panels.touches & (panels.far < _POWER_DISTANCE * finest[interval])
        if is_power.any():
            # Two estimates of the order: 1 + the log-log slope, between the probes nearer to the end and farther.
            inner, outer = 1 + np.diff(values[:, _PROBES]).T / np.diff(np.log(_NODES[_PROBES]))[:, None]
            has_one_order = (np.abs(inner - outer) < _POWER_TOLERANCE) & (outer > _LEAST_ORDER)
            is_power &= has_one_order | (panels.far < _SMALLEST_DISTANCE)
            # The first node carries the whole integral of a power.
            whole = values[:, -1] + np.log(distances[:, -1] / np.fmax(outer, _LEAST_ORDER)) - outer * np.log(_NODES[-1])
            logs[is_power] = -np.inf
            logs[is_power, 0] = np.nan_to_num(whole[is_power], nan=-np.inf)

        # Each panel's share of its integral.
        top = np.maximum(logs.max(axis=1), np.finfo(float).min)
        terms = np.exp(logs - top[:, None])
        sums = terms.sum(axis=1)
        log_sums = top + np.log(sums)
        log_totals = log_finished.copy()
        np.logaddexp.at(log_totals, owners[interval], log_sums)
        shares = np.exp(log_sums - log_totals[owners[interval]])
        if is_strict is not None:
            shares[is_strict[interval] & (panels.far > _STRICT_DISTANCE * np.minimum(finest, lengths)[interval])] = 1

        roughness = np.abs(terms @ _HIGHEST).max(axis=1) / sums
        noise = (terms * errors).sum(axis=1) / sums
        # Split where the error is too large. Gauss's rule is exact to twice the degree that the coefficients show, so
        # its error is taken as roughness^1.5.
        is_open = (shares * np.minimum(roughness, 1) ** 1.5 > _TOLERANCE) & (roughness > 4 * noise)
        # An integrand that rises faster than 1 / distance towards the end may hide any mass there.
        is_open |= panels.touches & (values[:, 0] - values[:, 1] > np.log(_NODES[1] / _NODES[0]))
        if frequencies is not None:
            is_open |= (slopes[:, -1] * frequencies[interval] > _RADIANS_IN_A_PANEL) & (shares > _TOLERANCE / 100)
        is_open &= ~is_power & ~panels.is_narrowest

        np.logaddexp.at(log_finished, owners[interval[~is_open]], log_sums[~is_open])
        is_kept = ~is_open & (sums > 0)
        if is_kept.any():
            yield QuadratureRule(panels.end[is_kept], offsets[is_kept], logs[is_kept], errors[is_kept])
        panels = panels.take(is_open).split(lengths)


class ChebyshevInterpolation:
    """Polynomials on [0, 1], from their values at `size` Chebyshev points, both ends among them."""

    def __init__(self, size: int) -> None:
        points = chebyshev.chebpts2(size)
        self.size = size
        self.nodes: Array = (points + 1) / 2
        self._transform = np.linalg.inv(chebyshev.chebvander(points, size - 1)).T

    def coefficients(self, values: Array) -> Array:
        """Chebyshev coefficients, for each row of `values`."""
        # Subtracting the middle value leaves less rounding in the small coefficients.
        level = values[:, self.size // 2]
        found = (values - level[:, None]) @ self._transform
        found[:, 0] += level
        return np.asarray(found)


def chebyshev_sum(coefficients: Array, rows: Indices, u: Array) -> Array:
    """At each `u` of [0, 1], the polynomial whose number is in `rows`. `coefficients` is (degrees, polynomials).

    This is Clenshaw's recurrence. NumPy's `chebval` would need a copy of all the coefficients for every point.
    """
    twice = 4 * u - 2
    latest = coefficients[-1].take(rows)
    earlier = np.zeros(u.shape)
    for line in coefficients[-2:0:-1]:
        np.subtract(line.take(rows), earlier, out=earlier)
        earlier += twice * latest
        latest, earlier = earlier, latest
    return np.asarray(coefficients[0].take(rows) + twice / 2 * latest - earlier)
