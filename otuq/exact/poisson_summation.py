"""The density of a sum by Poisson's summation formula (Lebrun 2020), exponentially tilted for the tails.

With φ the characteristic function and a period 2π/h that holds the whole law,

    p(x) = normal(x) + h/2π Σ (φ - φ_normal)(hl) exp(-ihlx),  over |l| ≤ L,

and L is doubled until the last half adds nothing. The error is then 1e-16 of the peak, which says nothing of a tail.
But p(x) exp(sx) is also the density of a sum of independent terms, with its peak wherever the tilt s puts it.

`_coefficients` computes φ, `_window` takes out the normal law, and `_Window` sums the series.

Small terms count only through a few sums of their cumulants, so a million of them cost no more to evaluate than one.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from otuq._base.validation import Array, Indices
from otuq.exact.columns import TERMS_AT_ONCE, TermColumn
from otuq.exact.numerics.density import EPS, FLOOR, NEAR_THE_END, Density, Intractable, LogValues, blocks, sums_by
from otuq.exact.numerics.quadrature import ChebyshevInterpolation
from otuq.exact.standard_laws import DEGREE, DEGREES, TOO_SLOW, ComplexGrid, PointSums

# Minus the logarithm of the probability that a period leaves out (1e-17), and of that where the tilts stop.
_OUTSIDE = 39.0
_DEPTH = -math.log(FLOOR)

# The other constants are choices, checked only by the tests against closed forms.
# The period over the window that it must hold.
_PERIOD_MARGIN = 1.01
# The series stops when its last half is this share of the whole. Its first block has between so many terms.
_CONVERGED = 1e-14
_FEWEST_TERMS = 32
_MOST_FIRST_TERMS = 1024
# To guess its length: the width of a normal law's window, and the frequencies that are tried, both in sds.
_NORMAL_WINDOW = 18
_TRIED_FREQUENCIES = 2 ** np.arange(2, 26, 0.5)
# The logarithm of the precision that may be given up between two tilts.
_LOSS = 6.0
# Tilts are chosen from a geometric grid, with so many to an octave.
_TILTS_IN_AN_OCTAVE = 3
_MOST_OCTAVES = 70
# That grid starts at this many over the sd, or over this share of the farthest reach of a term if that is larger: a
# tail that goes far takes over the tilted law long before the bulk has moved.
_LEAST_TILT = 0.25
_REACH_PER_SD = 40
# The window of the series without a tilt comes from Chernoff's bound at tilts of up to this many over the sd.
_BODY_TILT = 16
# With several peaks, there is a knot every so many periods of the fastest wave.
_PERIODS_BETWEEN_KNOTS = 5
_POINTS_AT_ONCE = 2048

# With z = tilt + i frequency, a term's series of cumulants converges for |z| × radius < 1. It replaces the term below
# _SMALL, where the cumulants left out are within rounding, or up to _FAIRLY_SMALL where fewer digits will do.
_SMALL = 1 / 8
_FAIRLY_SMALL = 1 / 2
# For so few terms, with so little rounding in last digits, setting the small ones apart gains nothing.
_FEW_TERMS = 128
_LITTLE_ROUNDING = 32
# From so many large terms on, equal ones are merged.
_FEW_LARGE_TERMS = 16
# From so many on, those of one kind with |z| × sd below that are interpolated in their scale, at these points.
_MANY_TERMS = 1000
_SMOOTH = 0.5
_SCALES = ChebyshevInterpolation(12)
# Values of the terms' generating functions: so many are held at once, and more than that are refused.
_VALUES_AT_ONCE = 32_768
_MOST_VALUES = 100_000_000
# On the real axis each value takes a quadrature of its own, whose cost is this power of the usual one.
_REAL_COST_POWER = 1.7


@dataclass(frozen=True)
class _Window:
    """The series for one tilt, from `start` to `stop` of the `origin`. `log_mgf` is log E exp(tilt (Y - origin)).

    `step` is h, `normal` has the mean and the sd of the normal law that was taken out, and `noise` is the error.
    """

    tilt: float
    origin: float
    start: float
    stop: float
    log_mgf: float
    step: float
    coefficients: Any
    normal: tuple[float, float] | None
    noise: float

    def log_noise(self, y: Array) -> Array:
        """The logarithm of the density's absolute error, which outside the window is all there is of it."""
        return self.log_mgf - self.tilt * y + math.log(self.noise)

    def tilted_density(self, y: Array) -> Array:
        """The density of the tilted law."""
        values = np.zeros(len(y))
        is_inside = (y >= self.start) & (y <= self.stop)
        values[is_inside] = self._sum(y[is_inside])
        return values

    def _sum(self, y: Array) -> Array:
        """The sum of the series. With l = a width + b, exp(ilθ) = exp(i a width θ) exp(ibθ): a product of matrices."""
        width = math.isqrt(len(self.coefficients)) + 1
        table = np.append(self.coefficients, np.zeros(-len(self.coefficients) % width)).reshape(-1, width)
        sums = np.empty(len(y))
        for block in blocks(len(y), _POINTS_AT_ONCE):
            angles = -self.step * y[block]
            waves = (table @ _powers(angles, width)) * _powers(angles * width, len(table))
            sums[block] = waves.real.sum(axis=0)
        sums *= self.step / math.pi
        if self.normal is not None:
            mean, sd = self.normal
            period = 2 * math.pi / self.step
            nearest = y - mean - period * np.round((y - mean) / period)
            for image in (nearest, period - np.abs(nearest)):
                sums += np.exp(-((image / sd) ** 2) / 2) / (sd * math.sqrt(2 * math.pi))
        return sums


def _powers(angles: Array, count: int) -> Any:
    """exp(i k angle) for each k below `count`, by doubling."""
    powers = np.empty((count, len(angles)), dtype=complex)
    powers[0] = 1
    filled = 1
    factor = np.exp(1j * angles)
    while filled < count:
        more = min(filled, count - filled)
        np.multiply(powers[:more], factor, out=powers[filled : filled + more])
        filled += more
        factor = factor * factor
    return powers


class PoissonSeries:
    """The sum of the terms in `columns`, without their shifts. No series is given more than `most_terms`.

    A *side* is 0 for the lower tail and 1 for the upper one.
    """

    def __init__(self, columns: Sequence[TermColumn], most_terms: int) -> None:
        self.columns = columns
        self._most_terms = most_terms
        self.mean = math.fsum((column.count * column.mean).sum() for column in columns)
        unit = max(column.sd.max() for column in columns)
        self.sd = float(unit * math.sqrt(sum(column.count @ (column.sd / unit) ** 2 for column in columns)))
        self.ends = [math.fsum((column.count * column.ends[side]).sum() for column in columns) for side in (0, 1)]
        # The scale of the slowest exponential tail on each side, where the generating function has a pole.
        self._slowest = [max(max((sign * c.scale).max() / c.standard.pole for c in columns), 0.0) for sign in (-1, 1)]
        widths = [(c.ends[1] - c.ends[0]).max() for c in columns if isinstance(c.standard, PointSums)]
        self._reach = max(widths, default=0.0)
        self._least_tilt = _LEAST_TILT / max(self.sd, self._reach / _REACH_PER_SD)
        # For each side, a row of tilts s and a row of log E exp(s (Y - mean)).
        self._grids = [np.zeros((2, 1)), np.zeros((2, 1))]

    @cached_property
    def _functions(self) -> list[GeneratingFunction]:
        return [GeneratingFunction(column) for column in self.columns]

    @cached_property
    def expected_terms(self) -> float:
        """About how long the series is, from the sizes and the orders of the terms alone."""
        window = _NORMAL_WINDOW * self.sd + _OUTSIDE * sum(self._slowest) + self._reach / 3
        period = min(self.ends[1] - self.ends[0], window)
        decay = sum(function.decay(_TRIED_FREQUENCIES / self.sd) for function in self._functions)
        enough = _TRIED_FREQUENCIES[decay + np.log(_TRIED_FREQUENCIES) < math.log(_CONVERGED)]
        return float(enough[0] / self.sd * period / math.pi) if enough.size else math.inf

    @cached_property
    def body(self) -> _Window:
        """The series without a tilt."""
        for side in (0, 1):
            self._extend(side, round(math.log2(_BODY_TILT / self.sd / self._least_tilt) * _TILTS_IN_AN_OCTAVE) + 1)
        return self._window(0.0, 0.0, None)

    def read_body(self, y: Array) -> tuple[Array, float]:
        """The density from the series without a tilt, and its absolute error."""
        return self.body.tilted_density(y - self.mean), self.body.noise

    def density(self, is_tilted: Sequence[bool] = (True, True)) -> Density:
        """The density, read at each point from the tilt that has the least error there."""
        windows = [self.body]
        ends = [*self.ends]
        end_orders = [np.inf, np.inf]
        lost = [0.0, 0.0]
        for side in (0, 1):
            more, reach, beyond = self._tail(side, is_tilted[side])
            windows += more
            if self._has_true_end(side) and 1 - reach / (self.ends[side] - self.mean) < NEAR_THE_END:
                end_orders[side] = sum(float(c.count @ c.standard.order[c.kind]) for c in self.columns)
            else:
                ends[side] = self.mean + reach
            lost[side] = float(beyond + sum(c.count @ c.on_side(c.standard.lost, side) for c in self.columns))
        inner = np.array([self.mean])
        if any(column.standard.has_peaks for column in self.columns):
            # Peaks can be as narrow as the fastest wave, and coarser panels might miss them all.
            spacing = _PERIODS_BETWEEN_KNOTS * 2 * math.pi / (self.body.step * len(self.body.coefficients))
            inner = np.linspace(ends[0], ends[1], int((ends[1] - ends[0]) / spacing) + 3)[1:-1]
        knots = np.array([ends[0], *inner, ends[1]])

        def evaluate(index: Indices, offset: Array) -> LogValues:
            points = np.array([((knots[index] - window.origin) + offset).ravel() for window in windows])
            best = np.array([window.log_noise(y) for window, y in zip(windows, points, strict=True)]).argmin(axis=0)
            logs, errors = np.zeros((2, len(best)))
            for number in np.unique(best):
                window = windows[number]
                is_own = best == number
                y = points[number, is_own]
                tilted = np.maximum(window.tilted_density(y), window.noise)
                logs[is_own] = np.log(tilted) + (window.log_mgf - window.tilt * y)
                errors[is_own] = window.noise / tilted + EPS * (abs(window.log_mgf) + np.abs(window.tilt * y))
            return logs.reshape(offset.shape), errors.reshape(offset.shape)

        orders = np.array([end_orders[0], *np.full(len(inner), np.inf), end_orders[1]])
        return Density(knots, orders, evaluate, (lost[0], lost[1]))

    def _has_true_end(self, side: int) -> bool:
        return all(column.on_side(column.standard.is_true_end, side).all() for column in self.columns)

    def _extend(self, side: int, count: int) -> None:
        """Add tilts to the grid of one side. They crowd towards a pole, without reaching it."""
        first = self._grids[side].shape[1] - 1
        free = self._least_tilt * 2 ** (np.arange(first, first + count) / _TILTS_IN_AN_OCTAVE)
        tilts = (2 * side - 1) / (1 / free + self._slowest[side])
        log_mgfs = sum(function.log_mgf(tilts, np.zeros(1), None, 0.0)[0].real for function in self._functions)
        self._grids[side] = np.hstack([self._grids[side], np.array([tilts, log_mgfs])])

    def _tail(self, side: int, is_tilted: bool) -> tuple[list[_Window], float, float]:
        """The fewest tilts that cover one tail, how far from the mean they reach, and Chernoff's bound on the rest."""
        for _ in range(_MOST_OCTAVES):
            tilts, log_mgfs = self._grids[side]
            # The y - mean at which the best tilt changes to the next, and minus the log of Chernoff's bound there.
            switch_points = np.diff(log_mgfs) / np.diff(tilts)
            depths = tilts[:-1] * switch_points - log_mgfs[:-1]
            if not is_tilted or depths[-1 - _TILTS_IN_AN_OCTAVE] > _DEPTH:
                break
            self._extend(side, _TILTS_IN_AN_OCTAVE)
        last = int(np.argmax(depths > _DEPTH)) if depths.max() > _DEPTH else len(depths) - 1
        # For each tilt and each such point: whether its bound is within exp(_LOSS) of the best one.
        is_covered = log_mgfs[:, None] - np.outer(tilts, switch_points) + depths <= _LOSS
        windows = [self.body]
        current = 0
        while is_tilted and current < last and not is_covered[current, last]:
            handover = current + max(int(np.argmin(is_covered[current, current:])) - 1, 0)
            options = [tilt for tilt in range(current + 1, last + 1) if is_covered[tilt, handover]] or [current + 1]
            current = next((tilt for tilt in options if is_covered[tilt, last]), options[-1])
            is_at_end = self._has_true_end(side) and switch_points[current] / (self.ends[side] - self.mean) > 0.5
            try:
                windows.append(
                    self._window(float(tilts[current]), float(log_mgfs[current]), side if is_at_end else None)
                )
            except Intractable:
                break
        outermost = windows[-1].origin - self.mean + (windows[-1].stop if side else windows[-1].start)
        reach = min(outermost, *((log_mgfs[1:] + _DEPTH) / tilts[1:]), key=abs)
        is_whole = abs(reach) >= abs(self.ends[side] - self.mean)
        return windows[1:], float(reach), 0.0 if is_whole else math.exp((log_mgfs - tilts * reach).min())

    def _window(self, tilt: float, log_mgf: float, side: int | None) -> _Window:
        """The series for one tilt, about the mean or about the end on that `side`."""
        # Chernoff's bound at each other tilt gives a place beyond which the tilted law has nothing.
        tilts, log_mgfs = np.hstack(self._grids)
        bounds = (log_mgfs - log_mgf + _OUTSIDE) / (tilts - tilt)
        origin = self.mean if side is None else self.ends[side]
        start = max(bounds[tilts < tilt].max(initial=-np.inf) + (self.mean - origin), self.ends[0] - origin)
        stop = min(bounds[tilts > tilt].min(initial=np.inf) + (self.mean - origin), self.ends[1] - origin)
        step = 2 * math.pi / (_PERIOD_MARGIN * (stop - start))
        if not 0 < step < math.inf:
            raise Intractable("its terms are of sizes too far apart")
        logs, sizes, own_log_mgf, remainder = self._coefficients(tilt, step, side)
        waves = np.exp(logs)
        frequencies = step * np.arange(len(logs))
        # Each coefficient loses digits in its logarithm (`sizes`) and in its phase, frequency × y.
        rounding = EPS * np.abs(waves) @ (1 + (sizes + frequencies * max(-start, stop)) / 4)
        # The normal law with the same first wave; it helps only if the sum is a bell within its period.
        mean = logs[1].imag / step
        variance = -2 * logs[1].real / step**2
        normal = None
        fits_period = 0 < variance < (0.5 / step) ** 2  # its sd is under period / 4π, so two images are enough
        if fits_period and variance * frequencies[-1] ** 2 > 2 * _OUTSIDE:  # and its φ has vanished by the last wave
            waves -= np.exp(1j * mean * frequencies - variance * frequencies**2 / 2)
            normal = (mean, math.sqrt(variance))
        waves[0] /= 2
        # The last waves are dropped as long as they add up to a tenth of the rounding.
        kept = max(int((np.cumsum(np.abs(waves[::-1])) > rounding / 10).sum()), 2)
        noise = float(step / math.pi * (1.1 * rounding + remainder))
        return _Window(tilt, origin, start, stop, own_log_mgf, step, waves[:kept], normal, noise)

    def _coefficients(self, tilt: float, step: float, side: int | None) -> tuple[Any, Array, float, float]:
        """log φ of the tilted law, the sizes behind its rounding, log E exp(tilt Y), and what is left out."""
        logs = []
        sizes = []
        log_mgfs: list[float] = []
        earlier_half = np.inf
        weight = 1.0
        start = 0
        # The guess errs on the long side.
        guess = _FEWEST_TERMS if tilt else np.clip(self.expected_terms / 2, _FEWEST_TERMS, _MOST_FIRST_TERMS)
        stop = 2 ** int(np.log2(guess))
        while stop <= self._most_terms:
            frequencies = step * np.arange(start, stop, dtype=float)
            found = [function.log_mgf(np.array([tilt]), frequencies, side, weight) for function in self._functions]
            log_mgfs = log_mgfs or [values[0].real for values, _ in found]
            by_column = [values - log_mgf for (values, _), log_mgf in zip(found, log_mgfs, strict=True)]
            logs.append(np.sum(by_column, axis=0))
            sizes.append(np.sum([size for _, size in found], axis=0))
            pairs = zip(self.columns, by_column, strict=True)
            envelope = np.exp(np.sum([_envelope(column, own, frequencies) for column, own in pairs], axis=0))
            last_half = float(envelope[-stop // 2 :].sum())
            if last_half < _CONVERGED * sum(np.exp(block.real).sum() for block in logs):
                # The rest is taken to fall from one doubling to the next as these two did, within bounds.
                remainder = last_half * min(max(2 * last_half / earlier_half, 0.01), 1)
                return np.concatenate(logs), np.concatenate(sizes), math.fsum(log_mgfs), remainder
            earlier_half = last_half
            weight = min(float(envelope[-stop // 4 :].max()), 1.0)
            start, stop = stop, 2 * stop
        raise Intractable("its Fourier series converges too slowly")


def _envelope(column: TermColumn, values: Any, frequencies: Array) -> Array:
    """log |φ|, raised to where it may come back: the series must not stop in the trough between two of its peaks."""
    logs: Array = values.real
    if not column.standard.has_peaks:
        return logs
    heights = column.standard.rebound(column.kind, frequencies[-1] / 2 * np.abs(column.scale))
    # A term that is past its last rebound still has its own |φ|, which only lowers the product.
    return np.maximum(logs, column.count @ np.nan_to_num(heights, neginf=0)) if np.isfinite(heights).any() else logs


class _Octaves(NamedTuple):
    """`radii` are the largest radii, below 2^exponent. `series[k]` is in powers of z × 2^exponent.

    Both are for all the terms up to octave k.
    """

    exponents: Indices
    radii: Array
    series: Array


class GeneratingFunction:
    """That of the sum of a column of terms.

    Which terms are small depends on the argument, so their cumulants are summed by octave of size. Each term's signed
    radius is a fraction of a power of two, whose exponent gives its octave.
    """

    def __init__(self, column: TermColumn) -> None:
        self._column = column
        self._fractions, exponents = np.frexp(column.scale * column.standard.radius[column.kind])
        self._lowest = int(exponents.min())
        self._octave = (exponents - self._lowest).astype(np.intp)
        self._large_by_octave: dict[int, TermColumn] = {}
        is_few = len(column) <= _FEW_TERMS and column.standard.is_precise_near_zero
        self._is_short = is_few and _rounding(column) <= _LITTLE_ROUNDING

    @cached_property
    def _octaves(self) -> _Octaves:
        column = self._column
        count = self._octave.max() + 1
        sums = np.zeros((len(DEGREES), count))
        for rows in blocks(len(column), TERMS_AT_ONCE):
            powers = column.count[rows] * self._fractions[rows]
            for line, coefficients in enumerate(column.standard.series(column.kind[rows])):
                powers *= self._fractions[rows]
                if coefficients.any():
                    sums[line] += sums_by(self._octave[rows], powers * coefficients, count)
        for step in range(1, count):
            sums[:, step] += sums[:, step - 1] * 0.5**DEGREES
        exponents = self._lowest + np.arange(count)
        largest = np.zeros(count)
        np.maximum.at(largest, self._octave, np.abs(self._fractions))
        return _Octaves(exponents, np.maximum.accumulate(np.ldexp(largest, exponents)), sums.T)

    def decay(self, frequencies: Array) -> Array:
        """A guess at log |φ|: each octave of terms falls like the gamma law of its variance and its orders."""
        column = self._column
        unit = column.sd.max()
        variances = sums_by(self._octave, column.count * (column.sd / unit) ** 2)
        # The order of a normal law is infinite, and any large number gives its decay.
        orders = sums_by(self._octave, column.count * np.minimum(column.standard.order, 1e9)[column.kind])
        variances, orders = variances[orders > 0], orders[orders > 0]
        return np.asarray(np.log1p(np.outer((frequencies * unit) ** 2, variances / orders)) @ (-orders / 2))

    def log_mgf(self, tilts: Array, frequencies: Array, side: int | None, weight: float = 1.0) -> tuple[Any, Array]:
        """log E exp(z (Y - origin)) at z = tilt + i frequency, and the size of what was added up to get it.

        There is one tilt and evenly spaced frequencies, or else one frequency, 0. The origin of the sum Y is its mean,
        or its end on that `side`. Values that count with a small `weight` are given to fewer digits.
        """
        column = self._column
        z = tilts + 1j * frequencies
        if self._is_short:
            values, sizes = _term_by_term(column, z, side)
            return values, sizes + np.abs(values)
        octaves = self._octaves
        bound = _SMALL / max(weight ** (1 / DEGREE), _SMALL / _FAIRLY_SMALL)
        small_octaves = np.searchsorted(octaves.radii, bound / np.abs(z), side="right")
        values = np.zeros(len(z), dtype=complex)
        sizes = np.zeros(len(z))
        for run in np.split(np.arange(len(z)), np.flatnonzero(np.diff(small_octaves)) + 1):
            small = int(small_octaves[run[0]])
            at = z[run]
            if small:
                scaled = at * 2.0 ** float(octaves.exponents[small - 1])
                values[run] = np.vander(scaled, DEGREE + 1, increasing=True)[:, 2:] @ octaves.series[small - 1]
                if side is not None:
                    values[run] += at * (column.count * (column.mean - column.ends[side]))[self._octave < small].sum()
            if small < len(octaves.exponents):
                large = self._large(small)
                may_interpolate = side is None and (weight == 0 or not at.real.any())
                if may_interpolate and len(large) > _MANY_TERMS and large.standard.cost > 1:
                    large = _interpolated(large, _SMOOTH / np.abs(at).max())
                direct, sizes[run] = _term_by_term(large, at, side)
                values[run] += direct
        return values, sizes + np.abs(values)

    def _large(self, octave: int) -> TermColumn:
        """The terms from that octave up, those that are alike as one."""
        if octave not in self._large_by_octave:
            large = self._column.take(self._octave >= octave)
            if len(large) > _FEW_LARGE_TERMS:
                keys = large.scale + 1j * large.standard.keys[large.kind]
                _, rows, alike = np.unique(keys, return_index=True, return_inverse=True)
                large = dataclasses.replace(large.take(rows), count=sums_by(alike, large.count))
            self._large_by_octave[octave] = large
        return self._large_by_octave[octave]


def _rounding(column: TermColumn) -> float:
    """The rounding of the terms' own generating functions, in units of the last digit."""
    standard = column.standard
    own = 1 + (standard.sd / standard.radius)[column.kind] ** 2 + standard.error / EPS
    return float(np.linalg.norm(column.count * own))


def _interpolated(column: TermColumn, largest_sd: float) -> TermColumn:
    """Nearly the same sum, where many terms differ by their scale alone: a few stand for each octave of them.

    Their counts are sums of Lagrange's polynomials. That needs a function that is smooth in the scale, as it is for
    terms up to that standard deviation.
    """
    fractions, exponents = np.frexp(column.scale)
    keys = column.kind + 1j * np.sign(fractions) * np.ldexp(1.0, exponents)
    distinct, groups, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    group_kinds = distinct.real.astype(np.intp)
    is_dense = (sizes > 2 * _SCALES.size) & (np.abs(distinct.imag) * column.standard.sd[group_kinds] <= largest_sd)
    is_replaced = is_dense[groups]
    if not is_replaced.any():
        return column
    basis = chebyshev.chebvander(2 * np.log2(2 * np.abs(fractions[is_replaced])) - 1, _SCALES.size - 1)
    sums = [sums_by(groups[is_replaced], column.count[is_replaced] * line, len(distinct)) for line in basis.T]
    counts = np.column_stack(sums)[is_dense] @ _SCALES.coefficients(np.eye(_SCALES.size)).T
    kept = column.take(~is_replaced)
    kinds = np.append(kept.kind, np.repeat(group_kinds[is_dense], _SCALES.size))
    scales = np.append(kept.scale, np.outer(distinct.imag[is_dense], 2 ** (_SCALES.nodes - 1)))
    return dataclasses.replace(TermColumn.of(column.standard, kinds, scales), count=np.append(kept.count, counts))


def _term_by_term(column: TermColumn, z: Any, side: int | None) -> tuple[Any, Array]:
    """The logarithm of the generating function as a sum over the terms, and the size of what was added up."""
    if len(column) * len(z) * column.standard.cost ** (1 if z.imag.any() else _REAL_COST_POWER) > _MOST_VALUES:
        raise Intractable(TOO_SLOW)
    size = max(_VALUES_AT_ONCE // len(z), 1)
    if size < len(column):
        parts = [_term_by_term(column.take(rows), z, side) for rows in blocks(len(column), size)]
        return sum(values for values, _ in parts), np.linalg.norm([sizes for _, sizes in parts], axis=0)
    if z.imag.any():
        step = (z[-1].imag - z[0].imag) / max(len(z) - 1, 1)
        grid = ComplexGrid(column.kind, column.scale * z[0].real, column.scale * z[0].imag, column.scale * step, len(z))
    else:
        tilts = np.outer(column.scale, z.real).ravel()
        grid = ComplexGrid(np.repeat(column.kind, len(z)), tilts, 0 * tilts, 0 * tilts, 1)
    real, imaginary, edges = (part.reshape(len(column), -1) for part in column.standard.log_mgf(grid))
    origins = column.standard.mean[column.kind] if side is None else column.on_side(column.standard.ends, side)
    switch_points = (column.count * column.scale)[:, None] * (edges - origins[:, None])
    # Each term is brought to the origin by itself, so that what cancels is small.
    real = column.count[:, None] * real + switch_points * z.real
    imaginary = column.count[:, None] * imaginary + switch_points * z.imag
    sizes = _rounding(column) + np.abs(z) * np.linalg.norm(switch_points, axis=0)
    return real.sum(axis=0) + 1j * imaginary.sum(axis=0), sizes
