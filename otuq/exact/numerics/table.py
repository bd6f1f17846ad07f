"""A density tabulated once, as piecewise polynomials of its logarithm: never negative, and as precise in the tails."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from otuq._base.validation import Array, Indices
from otuq.exact.numerics.density import EPS, FLOOR, Density, OutOfReach, Values, nearest_knots
from otuq.exact.numerics.panels import Interpolation, Panels, chebyshev_sum

_FIT = Interpolation(20)
_TOLERANCE = 1e-14
# The error is kept along each panel: its largest value would spread further at each convolution.
_BINS = 8
_NODES_OF_BINS = np.abs(_FIT.nodes - (np.arange(_BINS)[:, None] + 0.5) / _BINS).argmin(axis=1)
_NEGLIGIBLE = 1e4 * FLOOR
# Stands for the end itself, where the density has two values or none.
_AT_THE_END = 1e-20
_DEEPEST = 1e-170
_PURE_NOISE = 0.05
_BLOCK = 8192


class Table:
    """The table of `density`. It keeps no reference to the function that it was made from.

    That function's values may be off by up to `noise` without saying so.

    `lost` is the probability of each panel that had to be left empty.
    Next to a knot where the density vanishes or explodes, the last panel is a pure power of the distance: its entry of
    `powers` is then the knot's order, and NaN otherwise.
    """

    def __init__(self, density: Density, noise: float = 1e-11, most_panels: int = 300_000) -> None:
        self.knots, self.orders, self.cut, self.mass = density.knots, density.orders, density.lost, density.mass
        panels, columns = _fit(density, noise, most_panels)
        order = np.lexsort((panels.near, panels.end))
        self.panels = panels.take(order)
        coefficients, self._errors, self.lost, self.powers = (column[order] for column in columns)
        self.coefficients = np.ascontiguousarray(coefficients.T)
        self.spans = self.panels.spans
        # Complex numbers sort by their real part first.
        self._keys = self.panels.end + 1j * self.panels.near

    def locate(self, knot: Indices, offset: Array) -> tuple[Indices, Array]:
        """The panel of each point, -1 outside the knots, and the point's coordinate in it. `knot` is the nearest."""
        last = len(self.knots) - 1
        end = 2 * knot - ((offset < 0) | ((offset == 0) & (knot == last)))
        distance = np.abs(offset)
        panel = np.maximum(np.searchsorted(self._keys, end + 1j * distance, side="right") - 1, 0)
        near = self.panels.near[panel]
        u = np.where(near == 0, distance / self.panels.far[panel], np.log(distance / near) / self.spans[panel])
        return np.where((end < 0) | (end >= 2 * last), -1, panel), np.minimum(u, 1.0)

    def logs(self, panel: Indices, u: Array) -> Array:
        """The logarithm of the density at these coordinates of these panels."""
        found = np.empty(len(u))
        for start in range(0, len(u), _BLOCK):
            block = slice(start, start + _BLOCK)
            found[block] = chebyshev_sum(self.coefficients, panel[block], u[block])
        exponents = self.powers[panel] - 1
        if (is_power := np.abs(exponents) > 1e-12).any():
            found[is_power] += exponents[is_power] * np.log(u[is_power])
        return np.where(panel < 0, -np.inf, found)

    def errors(self, panel: Indices, u: Array) -> Array:
        """The relative error of the density at the same places."""
        return self._errors.take(_BINS * panel + np.clip(u * _BINS, 0, _BINS - 1).astype(np.intp))

    def at(self, anchor: Array, offset: Array) -> Values:
        """The density at anchor + offset, where no digit of the offset is lost if the anchor is a knot."""
        knot = nearest_knots(self.knots, anchor + offset)
        panel, u = self.locate(knot.ravel(), ((anchor - self.knots[knot]) + offset).ravel())
        return self.logs(panel, u).reshape(knot.shape), self.errors(panel, u).reshape(knot.shape)

    @cached_property
    def node_logs(self) -> Array:
        """The logarithm of the density at the nodes of each panel, one row a panel."""
        panel = np.repeat(np.arange(len(self.lost)), len(_FIT.nodes))
        u = np.tile(np.maximum(_FIT.nodes, _AT_THE_END), len(self.lost))
        return self.logs(panel, u).reshape(len(self.lost), -1)


def _fit(density: Density, most_noise: float, most_panels: int) -> tuple[Panels, list[Array]]:
    """Split the panels until each is a polynomial, a power, or nothing worth keeping."""
    lengths = np.diff(density.knots)
    panels = Panels.halves(lengths)
    earlier = np.full(len(panels.end), np.inf)
    done: list[Panels] = []
    columns: list[tuple[Array, ...]] = []
    while len(panels.end):
        if len(panels.end) + sum(len(part.end) for part in done) > most_panels:
            raise OutOfReach("its density has too many features to be tabulated")
        distances, slopes = panels.distances(np.maximum(_FIT.nodes, _AT_THE_END))
        logs, noise = density.evaluate((panels.end[:, None] + 1) // 2, distances * panels.inwards[:, None])
        noise = np.broadcast_to(noise, logs.shape)
        is_finite = np.asarray(np.isfinite(logs).all(axis=1))
        usable = np.where(is_finite[:, None], logs, 0.0)
        coefficients = _FIT.coefficients(usable)
        misfit = np.where(is_finite, np.abs(coefficients[:, -3:]).max(axis=1), np.inf)
        least = noise.min(axis=1)
        rounding = EPS * (np.abs(usable).max(axis=1) + 2 * np.ptp(usable, axis=1))
        fits = misfit <= _TOLERANCE + rounding + least / 4
        # Noise that nobody declared is a misfit that splitting leaves in both parts; a kink stays in one.
        is_stalled = (misfit > earlier / 30) & (misfit > np.abs(coefficients[:, 9:13]).max(axis=1) / 10)
        fits |= is_stalled & np.roll(is_stalled, len(fits) // 2) & (misfit < most_noise)
        fits &= least < _PURE_NOISE
        slopes[panels.touches, 0] = distances[panels.touches, 0]
        masses = np.exp(np.nan_to_num(logs + np.log(slopes), nan=-np.inf).max(axis=1))
        # This far out, the traces of the cuts of earlier tails are not worth following.
        fits |= (misfit < 0.01) & (misfit * masses < 100 * _NEGLIGIBLE) & (least < _PURE_NOISE) & ~panels.touches
        is_deepest = panels.touches & (panels.far < _DEEPEST * lengths[panels.end // 2])
        # However little it holds, a pole is followed, so that the density is not 0 on it.
        is_negligible = (masses < _NEGLIGIBLE) & ~(logs.max(axis=1) + np.log(lengths[panels.end // 2]) > -30)
        is_over = fits | is_negligible | (least >= _PURE_NOISE) | panels.is_narrowest | is_deepest

        own, powers = 4 * misfit, np.full(len(fits), np.nan)
        # The slopes of the logarithm on either side of the second node tell whether it is a straight line.
        inner, outer = np.diff(usable[:, [0, 1, -1]]).T / np.diff(np.log(distances[:, [0, 1, -1]])).T
        is_power = ~fits & panels.touches & is_finite & (inner > -1) & ((np.abs(inner - outer) < 1e-6) | is_deepest)
        is_empty = ~fits & ~is_power
        coefficients[~fits] = 0
        coefficients[is_power, 0], coefficients[is_empty, 0] = usable[is_power, -1], -np.inf
        powers[is_power] = 1 + inner[is_power]
        own[is_power] = np.abs(inner - outer)[is_power]
        errors = np.hypot(own[:, None], noise[:, _NODES_OF_BINS]) + rounding[:, None]
        errors[is_empty] = 0
        done.append(panels.take(is_over))
        columns.append(tuple(column[is_over] for column in (coefficients, errors, masses * is_empty, powers)))
        panels = panels.take(~is_over).split(lengths)
        earlier = np.tile(misfit[~is_over], 2)
    return Panels.joined(done), [np.concatenate(column) for column in zip(*columns, strict=True)]
