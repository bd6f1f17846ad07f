"""A density tabulated once, as piecewise polynomials of its logarithm; and from that, its tails and its quantiles.

So the density is never negative, and as precise in the tails as in the bulk. Each tail is a sum of positive terms from
its own side. SciPy's `NumericalInversePolynomial` tabulates a law too, but only to an absolute precision.
"""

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
    Intractable,
    LogValues,
    blocks,
    nearest_knots,
    ranges,
    running_sums,
)
from otuq.exact.numerics.quadrature import ChebyshevInterpolation, Panels, chebyshev_sum

# These constants are choices, checked only by the tests against closed forms.
# The polynomial of the logarithm on each panel, and the size of its last coefficients at which it is accepted.
_PANEL_FIT = ChebyshevInterpolation(20)
_TOLERANCE = 1e-14
_MOST_PANELS = 300_000
# The relative error that a density may have beyond the one it reports; and the one from which a panel is only noise.
USUAL_NOISE = 1e-11
_PURE_NOISE = 0.05
# The misfit is the size of a polynomial's last coefficients. A split that does not divide it by this much has stalled.
STALLED = 30
# A panel with less probability than this is left empty, unless log(density × piece length) is above `_LOG_OF_A_POLE`.
_NEGLIGIBLE = 1e4 * FLOOR
_LOG_OF_A_POLE = -30
# Just above negligible, a panel may have this misfit.
_COARSE_MISFIT = 0.01
# The coordinate that stands for the end itself, where the density has two values or none.
_AT_THE_END = 1e-20
# An end panel is a power of the distance if its exponent is constant to this, or it is under this share of its piece.
_POWER_TOLERANCE = 1e-6
_DEEPEST = 1e-170
# An exponent below this is 0.
_LEAST_EXPONENT = 1e-12
# The error is kept in this many bins along each panel: one maximum per panel would spread further at each convolution.
_BINS = 8
_POINTS_AT_ONCE = 8192

# A cell is a part of a panel over which the log density varies so little that a polynomial fits the density itself.
_CELL_FIT = ChebyshevInterpolation(16)
_WIDEST_RANGE = 2.0
_HALVINGS = 8
# Newton's method on a quantile stops at this relative step, whose square is the error; or after so many steps.
_NEWTON_TOLERANCE = 1e-8
_NEWTON_STEPS = 12
# Under this logarithmic slope, it starts as if the density were flat.
_FLAT_RATE = 1e-9
# The relative rounding of a level, which must not carry it past a gap in the support or a jump.
LEVEL_SLACK = 1e-14
# A loss that is smaller than this share of the tail around it does not affect the tails further out.
_LOCAL_LOSS = 1e-11

# A smooth knot is dropped if one polynomial follows the table across it to within this, at these points of each panel.
_PRUNING_TOLERANCE = 1e-9
_PRUNING_PROBES = np.linspace(0.05, 0.95, 7)
# Beyond this tail probability, a table is distorted by the cuts of its terms' tails, so pruning ignores it.
_CLEAN_TAIL = 1e-36

_NODES_OF_BINS = np.abs(_PANEL_FIT.nodes - (np.arange(_BINS)[:, None] + 0.5) / _BINS).argmin(axis=1)


class DensityTable:
    """The table of `density`. It keeps no reference to the function that it was made from.

    That function may have a relative error of `noise` beyond the one it reports. `cut` is the density's `lost`, and
    `lost` is the probability of each panel that had to be left empty. Next to a knot where the density vanishes or
    diverges, the last panel is a pure power of the distance: its entry of `powers` is then the knot's order, else NaN.
    """

    def __init__(self, density: Density, noise: float = USUAL_NOISE, most_panels: int = _MOST_PANELS) -> None:
        self.knots = density.knots
        self.orders = density.orders
        self.cut = density.lost
        self.mass = density.mass
        panels, columns = _fit_panels(density, noise, most_panels)
        order = np.lexsort((panels.near, panels.end))
        self.panels = panels.take(order)
        coefficients, self._errors, self.lost, self.powers = (column[order] for column in columns)
        self.coefficients = np.ascontiguousarray(coefficients.T)
        self.spans = self.panels.spans
        # Search keys, by end and then by distance: complex numbers sort by their real part first.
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
        for block in blocks(len(u), _POINTS_AT_ONCE):
            found[block] = chebyshev_sum(self.coefficients, panel[block], u[block])
        exponents = self.powers[panel] - 1
        is_power = np.abs(exponents) > _LEAST_EXPONENT
        if is_power.any():
            found[is_power] += exponents[is_power] * np.log(u[is_power])
        return np.where(panel < 0, -np.inf, found)

    def errors(self, panel: Indices, u: Array) -> Array:
        """The relative error of the density at the same places."""
        return self._errors.take(_BINS * panel + np.clip(u * _BINS, 0, _BINS - 1).astype(np.intp))

    def at(self, anchor: Array, offset: Array) -> LogValues:
        """The density at anchor + offset, where no digit of the offset is lost if the anchor is a knot."""
        knot = nearest_knots(self.knots, anchor + offset)
        panel, u = self.locate(knot.ravel(), ((anchor - self.knots[knot]) + offset).ravel())
        return self.logs(panel, u).reshape(knot.shape), self.errors(panel, u).reshape(knot.shape)

    @cached_property
    def node_logs(self) -> Array:
        """The logarithm of the density at the nodes of each panel, one row a panel."""
        panel = np.repeat(np.arange(len(self.lost)), _PANEL_FIT.size)
        u = np.tile(np.maximum(_PANEL_FIT.nodes, _AT_THE_END), len(self.lost))
        return self.logs(panel, u).reshape(len(self.lost), -1)


def _fit_panels(density: Density, most_noise: float, most_panels: int) -> tuple[Panels, list[Array]]:
    """Split the panels until each is a polynomial, a power, or negligible.

    The arrays have a row for each panel: its coefficients, its errors, the probability that it lost, and its power.
    """
    lengths = np.diff(density.knots)
    panels = Panels.halves(lengths)
    earlier_misfit = np.full(len(panels.end), np.inf)
    done: list[Panels] = []
    columns: list[tuple[Array, ...]] = []
    while len(panels.end):
        if len(panels.end) + sum(len(part.end) for part in done) > most_panels:
            raise Intractable("its density has too many features to be tabulated")
        distances, slopes = panels.distances(np.maximum(_PANEL_FIT.nodes, _AT_THE_END))
        logs, noise = density.evaluate(panels.knot[:, None], distances * panels.inwards[:, None])
        noise = np.broadcast_to(noise, logs.shape)
        least_noise = noise.min(axis=1)
        is_finite = np.asarray(np.isfinite(logs).all(axis=1))
        usable = np.where(is_finite[:, None], logs, 0.0)
        slopes[panels.touches, 0] = distances[panels.touches, 0]
        masses = np.exp(np.nan_to_num(logs + np.log(slopes), nan=-np.inf).max(axis=1))

        coefficients = _PANEL_FIT.coefficients(usable)
        misfit = np.where(is_finite, np.abs(coefficients[:, -3:]).max(axis=1), np.inf)
        rounding = EPS * (np.abs(usable).max(axis=1) + 2 * np.ptp(usable, axis=1))
        fits = misfit <= _TOLERANCE + rounding + least_noise / 4
        # Undeclared noise has flat coefficients, and splitting leaves it in both parts; a kink stays in one.
        is_stalled = (misfit > earlier_misfit / STALLED) & (misfit > np.abs(coefficients[:, 9:13]).max(axis=1) / 10)
        fits |= is_stalled & np.roll(is_stalled, len(fits) // 2) & (misfit < most_noise)
        # A coarse fit will do this far out in a tail, where the cuts of the terms' tails distort the density.
        fits |= (misfit < _COARSE_MISFIT) & (misfit * masses < _NEGLIGIBLE / _COARSE_MISFIT) & ~panels.touches
        fits &= least_noise < _PURE_NOISE

        is_deepest = panels.touches & (panels.far < _DEEPEST * lengths[panels.end // 2])
        # A pole is resolved however little probability it holds, so that the table is not 0 there.
        is_pole = logs.max(axis=1) + np.log(lengths[panels.end // 2]) > _LOG_OF_A_POLE
        is_negligible = (masses < _NEGLIGIBLE) & ~is_pole
        is_done = fits | is_negligible | (least_noise >= _PURE_NOISE) | panels.is_narrowest | is_deepest

        # The density is a power of the distance if its log-log slopes on both sides of the second node agree.
        inner, outer = np.diff(usable[:, [0, 1, -1]]).T / np.diff(np.log(distances[:, [0, 1, -1]])).T
        bend = np.abs(inner - outer)
        is_power = ~fits & panels.touches & is_finite & (inner > -1) & ((bend < _POWER_TOLERANCE) | is_deepest)
        is_empty = ~fits & ~is_power
        coefficients[~fits] = 0
        coefficients[is_power, 0] = usable[is_power, -1]
        coefficients[is_empty, 0] = -np.inf
        powers = np.where(is_power, 1 + inner, np.nan)
        errors = np.hypot(np.where(is_power, bend, 4 * misfit)[:, None], noise[:, _NODES_OF_BINS]) + rounding[:, None]
        errors[is_empty] = 0

        done.append(panels.take(is_done))
        columns.append(tuple(column[is_done] for column in (coefficients, errors, masses * is_empty, powers)))
        panels = panels.take(~is_done).split(lengths)
        earlier_misfit = np.tile(misfit[~is_done], 2)
    return Panels.joined(done), [np.concatenate(column) for column in zip(*columns, strict=True)]


def _running_mean() -> Array:
    """From the Chebyshev coefficients of p to those of its mean over [0, v]."""
    points, weights = legendre.leggauss(_CELL_FIT.size)
    basis = chebyshev.chebvander(np.outer(_CELL_FIT.nodes, points + 1) - 1, _CELL_FIT.size - 1)
    return _CELL_FIT.coefficients(np.einsum("vgk,g->kv", basis, weights / 2))


_RUNNING_MEAN = _running_mean()


class CdfTable:
    """The panels of `table`, cut into cells in which the density itself is a polynomial.

    A cell's *place* is its rank from left to right. `before` and `after` are the probabilities on either side of each
    boundary between places. They are scaled to the table's mass; `defect`, the share by which they missed it, is an
    independent check of the table.
    """

    def __init__(self, table: DensityTable) -> None:
        self.table = table
        panel, start, width, shapes = _cells(table)
        # Cells are found by panel and coordinate, which runs leftwards from the right end of a piece.
        order = np.lexsort((start, panel))
        self._panel = panel[order]
        self._start = start[order]
        self._width = width[order]
        self._keys = self._panel + 1j * self._start
        self._shapes = np.ascontiguousarray(shapes[order].T)
        self._means = np.ascontiguousarray((shapes[order] @ _RUNNING_MEAN).T)
        self._powers = table.powers[self._panel]
        self._inwards = table.panels.inwards[self._panel]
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
        # Beyond the knots, the cell is the outermost one, and the point is at its outer edge.
        cell = np.where(panel < 0, self._by_place[np.where(knot == 0, 0, -1)], cell)
        v = np.where(panel < 0, 0.0, np.clip((u - self._start[cell]) / self._width[cell], 0, 1))
        masses = self._masses[cell]
        powers = self._powers[cell]
        reached = np.where(np.isnan(powers), v * chebyshev_sum(self._means, cell, v), masses * v**powers)
        reached = np.clip(reached, 0, masses)
        nearer = reached * self._factor
        farther = (masses - reached) * self._factor
        is_rightwards = self._inwards[cell] > 0
        return self._place[cell], np.where(is_rightwards, nearer, farther), np.where(is_rightwards, farther, nearer)

    def quantiles(self, levels: Array, is_upper: bool) -> tuple[Indices, Array]:
        """The leftmost points with these probabilities below them, or above, as knots and offsets."""
        rising = -self.after if is_upper else self.before
        targets = -levels if is_upper else levels
        filled = np.flatnonzero(np.diff(rising) > 0)
        place = np.clip(np.searchsorted(rising, targets - LEVEL_SLACK * levels) - 1, filled[0], filled[-1])
        cell = self._by_place[place]
        nearer = np.where(self._inwards[cell] > 0, targets - rising[place], rising[place + 1] - targets)
        v = self._coordinates(cell, np.clip(nearer / self._factor, 0, self._masses[cell]))
        panels = self.table.panels.take(self._panel[cell])
        distances = panels.distances((self._start[cell] + v * self._width[cell])[:, None])[0][:, 0]
        return panels.knot, distances * panels.inwards

    def _coordinates(self, cell: Indices, nearer: Array) -> Array:
        """Where each cell has accumulated `nearer`: Newton's method, started from an exponential fit to its ends.

        With SciPy's `find_root`, quantiles take three times as long.
        """
        shares = np.nan_to_num(nearer / self._masses[cell])
        powers = self._powers[cell]
        ratios = self._shapes.sum(axis=0) / ((-1.0) ** np.arange(len(self._shapes)) @ self._shapes)
        rates = np.nan_to_num(np.log(ratios), posinf=0, neginf=0)[cell]
        v = np.where(np.abs(rates) > _FLAT_RATE, np.log1p(shares * np.expm1(rates)) / rates, shares)
        v = np.clip(np.where(np.isnan(powers), v, shares ** (1 / powers)), 0, 1)
        active = np.flatnonzero(np.isnan(powers) & (nearer > 0))
        for _ in range(_NEWTON_STEPS):
            rows = cell[active]
            at = v[active]
            steps = (at * chebyshev_sum(self._means, rows, at) - nearer[active]) / chebyshev_sum(self._shapes, rows, at)
            v[active] = np.clip(at - np.nan_to_num(steps), 0, 1)
            active = active[np.abs(v[active] - at) > _NEWTON_TOLERANCE * at]
            if not active.size:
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

        def limit(tails: Array, errors: Array, cut: float) -> float:
            return float(max(tails[errors + cut > PRECISION * tails].max(initial=0), cut / PRECISION))

        below, above = self.table.cut
        return limit(self.before, self._error_before, below), limit(self.after, self._error_after, above)

    @property
    def lost(self) -> tuple[float, float]:
        """The probability missing from each tail: its cut, and the empty panels that are not negligible in it."""
        is_lower = self.before[1:] <= self.after[:-1]
        lost = self._lost * (self._lost > _LOCAL_LOSS * np.minimum(self.before[:-1], self.after[1:]))
        return self.table.cut[0] + float(lost[is_lower].sum()), self.table.cut[1] + float(lost[~is_lower].sum())

    def density(self, floor: float = FLOOR) -> Density:
        """The table as a term of a further convolution: no empty tails, no needless knots, and a knot in its bulk."""
        table = self.table
        first, last = table.knots[[0, -1]]
        low, left, median, right = self.points([floor, *table.mass * np.array([0.2, 0.5, 0.8])])
        (high,) = self.points([floor], is_upper=True)
        # A cut near a true end moves to that end, where offsets from the knot keep their digits.
        if np.isfinite(table.orders[0]) and low - first < NEAR_THE_END * (median - first):
            low = first
        if np.isfinite(table.orders[-1]) and last - high < NEAR_THE_END * (last - median):
            high = last
        order_at = dict.fromkeys([low, high], np.inf)
        order_at |= {knot: order for knot, order in zip(table.knots, table.orders, strict=True) if low <= knot <= high}
        knots = np.array(sorted(order_at))
        knots = knots[self._needed_knots(knots, np.array([order_at[x] for x in knots]))]
        if not (all(np.isfinite(order_at[x]) for x in knots) or ((knots >= left) & (knots <= right)).any()):
            knots = np.sort([*knots, median])
            order_at[median] = np.inf

        def evaluate(index: Indices, offset: Array) -> LogValues:
            logs, errors = table.at(knots[index], offset)
            return logs, np.maximum(errors, self.defect)

        lost = (self.lost[0] + floor * (low > first), self.lost[1] + floor * (high < last))
        return Density(knots, np.array([order_at[x] for x in knots]), evaluate, lost, table.mass)

    def _needed_knots(self, knots: Array, orders: Array) -> Mask:
        """Which knots to keep. Each convolution multiplies the knots: without this, a chain of ten is out of reach.

        Every second knot is tried, the odd and the even ones in turn, until neither set has one that can be dropped.
        """
        table = self.table
        panels = table.panels
        low, high = self.points([_CLEAN_TAIL])[0], self.points([_CLEAN_TAIL], is_upper=True)[0]
        x = (table.knots[panels.knot, None] + panels.inwards[:, None] * panels.distances(_PRUNING_PROBES)[0]).ravel()
        x = x[(x > low) & (x < high)]
        logs = table.at(x, np.zeros(len(x)))[0]
        is_kept = np.ones(len(knots), dtype=bool)
        rounds_unchanged = 0
        parity = 0
        while rounds_unchanged < 2:
            remaining = np.flatnonzero(is_kept)[parity:]
            tried = remaining[1:-1:2]
            misfits = np.zeros(len(tried))
            if tried.size:
                bounds = np.clip(knots[remaining[::2]], low, high)
                widths = np.diff(bounds)
                values = table.at(bounds[:-1, None], widths[:, None] * _PANEL_FIT.nodes)[0]
                coefficients = np.ascontiguousarray(_PANEL_FIT.coefficients(values).T)
                span = np.searchsorted(bounds, x) - 1
                is_inside = (span >= 0) & (span < len(tried))
                span = span[is_inside]
                fitted = chebyshev_sum(coefficients, span, (x[is_inside] - bounds[span]) / widths[span])
                np.maximum.at(misfits, span, np.nan_to_num(np.abs(fitted - logs[is_inside]), nan=np.inf))
            is_needless = (misfits < _PRUNING_TOLERANCE) & (orders[tried] > SMOOTH_ORDER)
            is_kept[tried[is_needless]] = False
            rounds_unchanged = 0 if is_needless.any() else rounds_unchanged + 1
            parity = 1 - parity
        return is_kept


def _cells(table: DensityTable) -> tuple[Indices, Array, Array, Array]:
    """Each cell's panel, its start and width there, and the coefficients of its probability per unit of coordinate."""
    is_plain = np.isnan(table.powers) & np.isfinite(table.coefficients[0])
    variations = np.abs(np.diff(table.node_logs)).sum(axis=1) + table.spans
    counts = np.where(is_plain, np.ceil(variations / _WIDEST_RANGE) + 1, 1).astype(np.intp)
    panel, index = ranges(np.zeros_like(counts), counts)
    start = index / counts[panel]
    width = 1 / counts[panel]
    done = []
    for halving in range(_HALVINGS + 1):
        u = start[:, None] + width[:, None] * _CELL_FIT.nodes
        # A power-law cell stores its whole probability as a constant; `CdfTable` applies the power when it reads it.
        u[~is_plain[panel]] = 1
        logs = table.logs(np.repeat(panel, _CELL_FIT.size), u.ravel()).reshape(u.shape)
        logs += np.log(table.panels.take(panel).distances(u)[1] * width[:, None])
        values = np.exp(logs) / np.nan_to_num(table.powers[panel], nan=1)[:, None]
        shapes = _CELL_FIT.coefficients(values)
        top = values.max(axis=1)
        is_rough = np.abs(shapes[:, -2:]).max(axis=1) > EPS * top * (20 + np.abs(logs).max(axis=1))
        is_rough |= np.ptp(logs, axis=1) > 1.5 * _WIDEST_RANGE
        is_rough &= (top > 1e-10 * FLOOR) & (halving < _HALVINGS)
        done.append((panel[~is_rough], start[~is_rough], width[~is_rough], shapes[~is_rough]))
        if not is_rough.any():
            break
        half = width[is_rough] / 2
        panel = np.tile(panel[is_rough], 2)
        start = np.append(start[is_rough], start[is_rough] + half)
        width = np.tile(half, 2)
    panel, start, width, shapes = map(np.concatenate, zip(*done, strict=True))
    return panel, start, width, shapes
