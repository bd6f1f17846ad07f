"""Continuous laws whose generating function comes from quadrature: any family, truncated or not, and any table."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import special

from otuq._base.validation import Array, Indices
from otuq.exact.numerics.cumulative import Cumulative
from otuq.exact.numerics.density import EPS, FLOOR, Density, OutOfReach, Values
from otuq.exact.numerics.quadrature import refine
from otuq.exact.numerics.tails import cut_of_tail
from otuq.exact.terms.families import BETA, Family
from otuq.exact.terms.standard import Arguments, Standard
from otuq.exact.terms.weighted import Moments, Points, Weighted

_MOST_PROBES = 2048
_FLOORS = (1e-20, 1e-17, 1e-15, 1e-13, 1e-12, 1e-11, 1e-10, 1e-9)


class Integrated(Weighted):
    """`knots` and `orders` have a row for each kind. Neighbouring knots may coincide."""

    knots: Array
    orders: Array

    @abstractmethod
    def log_density(self, kinds: Indices, anchors: Array, offsets: Array) -> Array:
        """Up to a constant for each kind. `kinds` and `anchors` are columns."""

    def _lay_out(self, knots: Array, orders: Array, lost: Array, centres: Array) -> None:
        self.knots, self.orders, self.lost = knots, orders, lost
        self.ends, self.is_hard, self.order = knots[:, [0, -1]].T, np.isfinite(orders[:, [0, -1]].T), orders.min(axis=1)
        self._measure(centres)

    def points(self, kinds: Indices, edges: Array, tilts: Array, frequencies: Array | None) -> Points:
        knots, pieces = self.knots[kinds], self.knots.shape[1] - 1
        anchors = np.stack([knots[:, :-1], knots[:, 1:]], axis=2).reshape(-1, 1)
        row = np.repeat(np.arange(len(kinds)), 2 * pieces)[:, None]
        from_edge = anchors - edges[row]

        def integrand(end: Indices, offsets: Array) -> Values:
            tilted = tilts[row[end]] * (from_edge[end] + offsets)
            logs = self.log_density(kinds[row[end]], anchors[end], offsets)
            return logs + tilted, self.error + EPS * np.abs(tilted)

        # Moments weigh a tail that adds nothing to the probability.
        is_tail = np.zeros((len(kinds), pieces), dtype=bool)
        is_tail[:, 0] |= ~self.is_hard[0, kinds]
        is_tail[:, -1] |= ~self.is_hard[1, kinds]
        owners = row[::2, 0]
        found = list(
            refine(
                integrand,
                np.diff(knots).ravel(),
                owners,
                frequencies=None if frequencies is None else frequencies[owners],
                is_strict=is_tail.ravel() if frequencies is None else None,
            )
        )
        end, offsets, logs, _ = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(end, kind="stable")
        rows = np.repeat(row[end[order], 0], offsets.shape[1])
        return Points(rows, (from_edge[end] + offsets)[order].ravel(), logs[order].ravel())


class Shaped(Integrated):
    """A family, with a line of `shapes` for each parameter and a column for each kind, truncated to `limits`."""

    def __init__(self, family: Family, shapes: Array, limits: Array, floor: Array | float = FLOOR) -> None:
        self.family, self.shapes, self.limits = family, shapes, limits
        kinds = np.arange(shapes.shape[1])

        def lines(values: Sequence[Array | float]) -> Array:
            return np.array([np.broadcast_to(value, len(kinds)) for value in values], dtype=float).reshape(
                -1, len(kinds)
            )

        inner = np.clip(lines(family.inner(*shapes)), *limits)
        is_natural = limits == np.array(family.support)[:, None]
        ends, orders, lost = (
            limits.copy(),
            np.where(is_natural, lines(family.orders(*shapes)), 1.0),
            np.zeros(limits.shape),
        )
        centres = inner[0] if len(inner) else limits.mean(axis=0)
        self._centres, self._has_tails = centres, len(inner) and np.isinf(family.inner_order)
        if self._has_tails:
            ways, lost = self._cuts(floor)
            ends = np.where(lost > 0, centres + ways, limits)
            orders[lost > 0] = np.inf
        self.has_peaks = family is BETA and bool((shapes < 1).all())
        self._is_whole = is_natural.all(axis=0)
        all_orders = np.vstack([orders[0], np.full(inner.shape, family.inner_order), orders[1]])
        self._lay_out(np.vstack([ends[0], inner, ends[1]]).T, all_orders.T, lost, centres)

    def _cuts(self, floor: Array | float) -> tuple[Array, Array]:
        """For both tails, the offset of the cut from the centre, and what lies beyond."""
        spread = np.minimum(self.family.spread(*self.shapes), np.ptp(self.limits, axis=0))

        def log_density(offsets: Array) -> Array:
            return np.asarray(self.family.log_density(self._centres, offsets, *self.shapes))

        ways, lost = zip(
            *(cut_of_tail(log_density, way, spread, floor) for way in self.limits - self._centres), strict=True
        )
        return np.array(ways), np.array(lost)

    def log_density(self, kinds: Indices, anchors: Array, offsets: Array) -> Array:
        return np.asarray(self.family.log_density(anchors, offsets, *self.shapes[:, kinds]))

    def density(self, kind: int) -> Density:
        knots = np.unique(self.knots[kind])
        orders = np.array([self.orders[kind, self.knots[kind] == knot].min() for knot in knots])

        def evaluate(index: Indices, offset: Array) -> Values:
            logs = self.family.log_density(knots[index], offset, *self.shapes[:, kind]) - self.log_norm[kind]
            return logs, np.full((1,) * logs.ndim, 4 * EPS * (1 + np.sqrt(self.shapes[:, kind].sum().clip(0, 1e12))))

        return Density(knots, orders, evaluate, (float(self.lost[0, kind]), float(self.lost[1, kind])))

    def rebound(self, kinds: Indices, frequencies: Array) -> Array:
        """The two ends of a U-shaped beta law come into phase at each turn."""
        (a, b), logs = self.shapes[:, kinds], np.log(np.maximum(frequencies, 5))
        ends = np.logaddexp(-special.gammaln(b) - a * logs, -special.gammaln(a) - b * logs)
        return np.asarray(np.minimum(special.gammaln(a + b) + ends, 0))

    def cut_within(self, reaches: Array) -> Standard:
        floors, ways = np.full(len(reaches), FLOOR), self.ends - self._centres
        for floor in _FLOORS if self._has_tails else ():
            floors[np.abs(ways).max(axis=0) > reaches] = floor
            ways = self._cuts(floors)[0]
        return Shaped(self.family, self.shapes, self.limits, floors) if floors.max() > FLOOR else self

    def _heavy_moments(self, kinds: Indices) -> Sequence[Array | float]:
        unknown = super()._heavy_moments(kinds)
        if self.family.moments is None:
            return unknown
        known = self.family.moments(*self.shapes[:, kinds])
        return [np.where(self._is_whole[kinds], *pair) for pair in zip(known, unknown, strict=True)]


class Tabulated(Integrated):
    """One law, from its table. `moments` gives what `_heavy_moments` asks for."""

    def __init__(self, cumulative: Cumulative, moments: Moments, floor: float = FLOOR) -> None:
        self._cumulative, self._moments_of_law, self.error = cumulative, moments, cumulative.mean_error
        density = cumulative.density(floor)
        self._lay_out(
            density.knots[None], density.orders[None], np.array(density.lost)[:, None], cumulative.points([0.5])
        )
        self._comeback = self._revival()
        self.has_peaks = self._comeback is not None

    def log_density(self, kinds: Indices, anchors: Array, offsets: Array) -> Array:
        return self._cumulative.table.at(anchors, offsets)[0]

    def density(self, kind: int) -> Density:
        return self._cumulative.density()

    def cut_within(self, reaches: Array) -> Standard:
        fitting = (
            floor for floor in (FLOOR, *_FLOORS) if np.ptp(self._cumulative.density(floor).knots) <= 2 * reaches[0]
        )
        return Tabulated(self._cumulative, self._moments_of_law, next(fitting, _FLOORS[-1]))

    def _heavy_moments(self, kinds: Indices) -> Sequence[Array | float]:
        return self._moments_of_law()

    def rebound(self, kinds: Indices, frequencies: Array) -> Array:
        height, until = self._comeback or (0.0, 0.0)
        return np.where(frequencies < until, height, -np.inf)

    def _revival(self) -> tuple[float, float] | None:
        """Beyond twice the total variation of the density, |φ| stays under one half; up to there, it is looked at."""
        table = self._cumulative.table
        order = np.lexsort((table.panels.inwards * table.panels.near, table.panels.end))
        heights = np.exp(np.where(table.panels.inwards[:, None] > 0, table.node_logs, table.node_logs[:, ::-1]))
        heights = heights[order].ravel()
        lower_peak = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
        if not (lower_peak - heights > 0.01 / self.sd[0]).any():
            return None
        highest = min(2 * np.abs(np.diff(heights, prepend=0, append=0)).sum(), 0.2 * _MOST_PROBES / self.sd[0])
        size, zero = int(5 * highest * self.sd[0]) + 2, np.zeros(1)
        try:
            logs = self.transform(Arguments(np.zeros(1, np.intp), zero, zero, np.array([highest / size]), size)).real[0]
        except OutOfReach:
            return 0.0, highest
        rebounds = logs[logs > np.minimum.accumulate(logs)]
        return (min(float(rebounds.max()) + 0.01, 0.0), highest) if rebounds.size else None
