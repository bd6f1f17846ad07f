"""The two tails of a tabulated density, and their inverses. Each is a sum of positive terms from its own side."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev, legendre

from otuq._base.validation import Array, Indices
from otuq.exact.numerics.density import EPS, FLOOR, PRECISION, Density, Values, ranges, running_sums
from otuq.exact.numerics.panels import Interpolation, chebyshev_sum
from otuq.exact.numerics.pruning import needed_knots
from otuq.exact.numerics.table import Table
from otuq.exact.numerics.tails import NEAR_THE_END

_FIT = Interpolation(16)
# In a cell, the density varies by so little that a polynomial holds it to a relative precision.
_WIDEST_RANGE = 2.0
_HALVINGS = 8
_NEWTON_STEPS = 12
# A loss that is smaller than this share of the tail around it is no concern of the tails further out.
_LOCAL_LOSS = 1e-11
_CLEAN_TAIL = 1e-36


def _running_mean() -> Array:
    """From the Chebyshev coefficients of p to those of its mean over [0, v]."""
    points, weights = legendre.leggauss(len(_FIT.nodes))
    basis = chebyshev.chebvander(np.outer(_FIT.nodes, points + 1) - 1, len(_FIT.nodes) - 1)
    return _FIT.coefficients(np.einsum("vgk,g->kv", basis, weights / 2))


_RUNNING_MEAN = _running_mean()


class Cumulative:
    """The panels of `table`, cut into cells in which the density itself is a polynomial, from left to right.

    `before` and `after` are the probabilities on either side of each boundary between cells. They are scaled to the
    table's mass; `defect`, the share by which they missed it, is an independent check of the table.
    """

    def __init__(self, table: Table) -> None:
        self.table = table
        panel, start, width, shapes = _cells(table)
        # Cells are found by panel and coordinate, which runs leftwards from the right end of a piece.
        order = np.lexsort((start, panel))
        self._panel, self._start, self._width = panel[order], start[order], width[order]
        self._keys = self._panel + 1j * self._start
        self._shapes = np.ascontiguousarray(shapes[order].T)
        self._means = np.ascontiguousarray((shapes[order] @ _RUNNING_MEAN).T)
        self._powers, self._inwards = table.powers[self._panel], table.panels.inwards[self._panel]
        self._masses = np.maximum(self._means.sum(axis=0), 0)
        self._by_place = np.lexsort((self._inwards * np.arange(len(order)), table.panels.end[self._panel]))
        self._place = np.argsort(self._by_place)
        masses = self._masses[self._by_place]
        self._factor = table.mass / masses.sum()
        self.defect = abs(1 / self._factor - 1)
        self.before, self.after = running_sums(masses * self._factor)
        self._lost = (table.lost[self._panel] * self._width)[self._by_place]
        relative = table.errors(self._panel, self._start + self._width / 2)
        errors = masses * (relative[self._by_place] + self.defect + 2 * EPS) + self._lost
        self._error_before, self._error_after = running_sums(errors)

    def tails(self, knot: Indices, offset: Array) -> tuple[Array, Array]:
        """The probabilities below and above each point, given by its nearest knot."""
        place, left, right = self._position(knot, offset)
        return (
            np.where(left <= right, self.before[place] + left, self.before[place + 1] - right),
            np.where(left <= right, self.after[place] - left, self.after[place + 1] + right),
        )

    def errors(self, knot: Indices, offset: Array) -> tuple[Array, Array]:
        """The absolute errors of `tails`."""
        place, left, right = self._position(knot, offset)
        own = np.minimum(self._error_before[place + 1], self._error_after[place])
        share = np.nan_to_num(left / (left + right), nan=0.5)
        return (
            self._error_before[place] + own * share + self.table.cut[0],
            self._error_after[place + 1] + own * (1 - share) + self.table.cut[1],
        )

    def _position(self, knot: Indices, offset: Array) -> tuple[Indices, Array, Array]:
        """The place of each point's cell, and the probabilities in that cell to the left and to the right of it."""
        panel, u = self.table.locate(knot, offset)
        cell = np.maximum(np.searchsorted(self._keys, panel + 1j * u, side="right") - 1, 0)
        # Beyond the knots, the cell is the outermost one, and the point is at its rim.
        cell = np.where(panel < 0, self._by_place[np.where(knot == 0, 0, -1)], cell)
        v = np.where(panel < 0, 0.0, np.clip((u - self._start[cell]) / self._width[cell], 0, 1))
        masses, powers = self._masses[cell], self._powers[cell]
        nearer = np.where(np.isnan(powers), v * chebyshev_sum(self._means, cell, v), masses * v**powers)
        nearer = np.clip(nearer, 0, masses)
        nearer, farther, is_rightwards = (
            nearer * self._factor,
            (masses - nearer) * self._factor,
            self._inwards[cell] > 0,
        )
        return self._place[cell], np.where(is_rightwards, nearer, farther), np.where(is_rightwards, farther, nearer)

    def quantiles(self, levels: Array, is_upper: bool) -> tuple[Indices, Array]:
        """The leftmost points with these probabilities below them, or above, as knots and offsets."""
        # A level that rounding has put just past a gap in the support belongs before it.
        slack = 1e-14 * levels
        rising, targets = (-self.after, -levels) if is_upper else (self.before, levels)
        filled = np.flatnonzero(np.diff(rising) > 0)
        place = np.clip(np.searchsorted(rising, targets - slack) - 1, filled[0], filled[-1])
        cell = self._by_place[place]
        nearer = np.where(self._inwards[cell] > 0, targets - rising[place], rising[place + 1] - targets)
        v = self._coordinates(cell, np.clip(nearer / self._factor, 0, self._masses[cell]))
        panels = self.table.panels.take(self._panel[cell])
        distances = panels.distances((self._start[cell] + v * self._width[cell])[:, None])[0][:, 0]
        return (panels.end + 1) // 2, distances * panels.inwards

    def _coordinates(self, cell: Indices, nearer: Array) -> Array:
        """Where in each cell that probability is reached: Newton's method, from an exponential through its ends."""
        shares, powers = np.nan_to_num(nearer / self._masses[cell]), self._powers[cell]
        ratios = self._shapes.sum(axis=0) / ((-1.0) ** np.arange(len(self._shapes)) @ self._shapes)
        rates = np.nan_to_num(np.log(ratios), posinf=0, neginf=0)[cell]
        v = np.where(np.abs(rates) > 1e-9, np.log1p(shares * np.expm1(rates)) / rates, shares)
        v = np.clip(np.where(np.isnan(powers), v, shares ** (1 / powers)), 0, 1)
        active = np.flatnonzero(np.isnan(powers) & (nearer > 0))
        for _ in range(_NEWTON_STEPS):
            rows, at = cell[active], v[active]
            steps = (at * chebyshev_sum(self._means, rows, at) - nearer[active]) / chebyshev_sum(self._shapes, rows, at)
            v[active] = np.clip(at - np.nan_to_num(steps), 0, 1)
            if not (active := active[np.abs(v[active] - at) > 1e-8 * at]).size:
                break
        return np.asarray(v)

    def points(self, levels: list[float], is_upper: bool = False) -> Array:
        """The quantiles as plain numbers."""
        knot, offset = self.quantiles(np.array(levels), is_upper)
        return np.asarray(self.table.knots[knot] + offset)

    @property
    def mean_error(self) -> float:
        """The error of a probability near one half."""
        return float(self._error_before[-1]) + sum(self.table.cut)

    @property
    def trusted_tails(self) -> tuple[float, float]:
        """The probabilities down to which the lower and the upper tail have the promised precision."""
        below, above = (
            max(float(tails[errors + cut > PRECISION * tails].max(initial=0)), cut / PRECISION)
            for tails, errors, cut in zip(
                (self.before, self.after), (self._error_before, self._error_after), self.table.cut, strict=True
            )
        )
        return float(below), float(above)

    @property
    def lost(self) -> tuple[float, float]:
        """The probability that the lower and the upper tail lack, however far out one looks."""
        is_lower = self.before[1:] <= self.after[:-1]
        lost = self._lost * (self._lost > _LOCAL_LOSS * np.minimum(self.before[:-1], self.after[1:]))
        return self.table.cut[0] + float(lost[is_lower].sum()), self.table.cut[1] + float(lost[~is_lower].sum())

    def density(self, floor: float = FLOOR) -> Density:
        """The table as a term of a further convolution: without empty tails or idle knots, with a knot in its bulk."""
        table, knots, orders = self.table, self.table.knots, self.table.orders
        low, left, median, right = self.points([floor, *table.mass * np.array([0.2, 0.5, 0.8])])
        (high,) = self.points([floor], is_upper=True)
        # An end that the law comes near to is kept, for the sake of its offsets.
        low = knots[0] if np.isfinite(orders[0]) and low - knots[0] < NEAR_THE_END * (median - knots[0]) else low
        high = knots[-1] if np.isfinite(orders[-1]) and knots[-1] - high < NEAR_THE_END * (knots[-1] - median) else high
        kept = dict.fromkeys([low, high], np.inf)
        kept |= {knot: order for knot, order in zip(knots, orders, strict=True) if low <= knot <= high}
        places = np.array(sorted(kept))
        # Next to a cut, the table has the traces of earlier cuts.
        trusted = (self.points([_CLEAN_TAIL])[0], self.points([_CLEAN_TAIL], is_upper=True)[0])
        places, defect = places[needed_knots(table, places, np.array([kept[x] for x in places]), trusted)], self.defect
        if not (all(np.isfinite(kept[x]) for x in places) or ((places >= left) & (places <= right)).any()):
            places, kept[median] = np.sort([*places, median]), np.inf

        def evaluate(index: Indices, offset: Array) -> Values:
            logs, errors = table.at(places[index], offset)
            return logs, np.maximum(errors, defect)

        lost = (self.lost[0] + floor * (low > knots[0]), self.lost[1] + floor * (high < knots[-1]))
        return Density(places, np.array([kept[x] for x in places]), evaluate, lost, table.mass)


def _cells(table: Table) -> tuple[Indices, Array, Array, Array]:
    """Each cell's panel, its start and width there, and the coefficients of its probability per unit of coordinate."""
    is_plain = np.isnan(table.powers) & np.isfinite(table.coefficients[0])
    variations = np.abs(np.diff(table.node_logs)).sum(axis=1) + table.spans
    counts = np.where(is_plain, np.ceil(variations / _WIDEST_RANGE) + 1, 1).astype(np.intp)
    panel, index = ranges(np.zeros_like(counts), counts)
    start, width = index / counts[panel], 1 / counts[panel]
    done = []
    for halving in range(_HALVINGS + 1):
        u = start[:, None] + width[:, None] * _FIT.nodes
        # A power gets its whole probability as a constant: the shape is applied when it is read.
        u[~is_plain[panel]] = 1
        logs = table.logs(np.repeat(panel, len(_FIT.nodes)), u.ravel()).reshape(u.shape)
        logs += np.log(table.panels.take(panel).distances(u)[1] * width[:, None])
        values = np.exp(logs) / np.nan_to_num(table.powers[panel], nan=1)[:, None]
        shapes, top = _FIT.coefficients(values), values.max(axis=1)
        is_rough = np.abs(shapes[:, -2:]).max(axis=1) > EPS * top * (20 + np.abs(logs).max(axis=1))
        is_rough |= np.ptp(logs, axis=1) > 1.5 * _WIDEST_RANGE
        is_rough &= (top > 1e-10 * FLOOR) & (halving < _HALVINGS)
        done.append((panel[~is_rough], start[~is_rough], width[~is_rough], shapes[~is_rough]))
        if not is_rough.any():
            break
        panel, start, width = panel[is_rough], start[is_rough], width[is_rough] / 2
        panel, start, width = np.tile(panel, 2), np.append(start, start + width), np.tile(width, 2)
    panel, start, width, shapes = map(np.concatenate, zip(*done, strict=True))
    return panel, start, width, shapes
