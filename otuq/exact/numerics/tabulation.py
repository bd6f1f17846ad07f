"""A density tabulated once, as piecewise polynomials of its logarithm: never negative, and as precise in the tails."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev, legendre

from otuq._base.validation import Array, Indices, Mask
from otuq.exact.numerics.density import (
    EPS,
    FLOOR,
    NEAR_THE_END,
    PRECISION,
    SMOOTH_ORDER,
    Density,
    OutOfReach,
    Values,
    nearest_knots,
    ranges,
    running_sums,
)
from otuq.exact.numerics.quadrature import Interpolation, Panels, chebyshev_sum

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


# MERGED Dropping the knots that a table shows to be idle. Each convolution multiplies the knots, and its cost with
# them.

_FIT_PRUNING = Interpolation(20)
_PROBES = np.linspace(0.05, 0.95, 7)
_TOLERANCE_PRUNING = 1e-9


def needed_knots(table: Table, knots: Array, orders: Array, trusted: tuple[float, float]) -> Mask:
    """A smooth knot goes if one polynomial follows the table on both its sides, wherever the table is `trusted`."""
    panels = table.panels
    x = (table.knots[(panels.end + 1) // 2, None] + panels.inwards[:, None] * panels.distances(_PROBES)[0]).ravel()
    x = x[(x > trusted[0]) & (x < trusted[1])]
    logs = table.at(x, np.zeros(len(x)))[0]
    is_kept, idle_rounds, parity = np.ones(len(knots), dtype=bool), 0, 0
    while idle_rounds < 2:
        tried = np.flatnonzero(is_kept)[parity:]
        tried, bounds = tried[1:-1:2], np.clip(knots[tried[::2]], *trusted)
        starts, widths = bounds[:-1], np.diff(bounds)
        misfits = np.zeros(len(tried))
        if tried.size:
            coefficients = _FIT_PRUNING.coefficients(table.at(starts[:, None], widths[:, None] * _FIT_PRUNING.nodes)[0])
            span = np.searchsorted(bounds, x) - 1
            is_inside = (span >= 0) & (span < len(tried))
            span, at, values = span[is_inside], x[is_inside], logs[is_inside]
            fitted = chebyshev_sum(np.ascontiguousarray(coefficients.T), span, (at - starts[span]) / widths[span])
            np.maximum.at(misfits, span, np.nan_to_num(np.abs(fitted - values), nan=np.inf))
        is_idle = (misfits < _TOLERANCE_PRUNING) & (orders[tried] > SMOOTH_ORDER)
        is_kept[tried[is_idle]] = False
        idle_rounds, parity = 0 if is_idle.any() else idle_rounds + 1, 1 - parity
    return is_kept


# MERGED The two tails of a tabulated density, and their inverses. Each is a sum of positive terms from its own side.

_FIT_CUMULATIVE = Interpolation(16)
# In a cell, the density varies by so little that a polynomial holds it to a relative precision.
_WIDEST_RANGE = 2.0
_HALVINGS = 8
_NEWTON_STEPS = 12
# A loss that is smaller than this share of the tail around it is no concern of the tails further out.
_LOCAL_LOSS = 1e-11
_CLEAN_TAIL = 1e-36


def _running_mean() -> Array:
    """From the Chebyshev coefficients of p to those of its mean over [0, v]."""
    points, weights = legendre.leggauss(len(_FIT_CUMULATIVE.nodes))
    basis = chebyshev.chebvander(np.outer(_FIT_CUMULATIVE.nodes, points + 1) - 1, len(_FIT_CUMULATIVE.nodes) - 1)
    return _FIT_CUMULATIVE.coefficients(np.einsum("vgk,g->kv", basis, weights / 2))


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
        u = start[:, None] + width[:, None] * _FIT_CUMULATIVE.nodes
        # A power gets its whole probability as a constant: the shape is applied when it is read.
        u[~is_plain[panel]] = 1
        logs = table.logs(np.repeat(panel, len(_FIT_CUMULATIVE.nodes)), u.ravel()).reshape(u.shape)
        logs += np.log(table.panels.take(panel).distances(u)[1] * width[:, None])
        values = np.exp(logs) / np.nan_to_num(table.powers[panel], nan=1)[:, None]
        shapes, top = _FIT_CUMULATIVE.coefficients(values), values.max(axis=1)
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
