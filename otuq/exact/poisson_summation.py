"""The density of a sum by Poisson's summation formula (Lebrun 2020), exponentially tilted for the tails.

With φ the characteristic function and a period 2π/h that holds the whole law,

    p(x) = normal(x) + h/2π Σ (φ - φ_normal)(hl) exp(-ihlx),  over |l| ≤ L,

and L is doubled until the last half adds nothing. The error is then 1e-16 of the peak, which says nothing of a tail.
But p(x) exp(sx) is also a sum of independent terms, with its peak wherever s puts it.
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
from otuq.exact.columns import TERMS_AT_ONCE, Column
from otuq.exact.numerics.density import EPS, FLOOR, NEAR_THE_END, Density, OutOfReach, Values, sums_by
from otuq.exact.numerics.quadrature import Interpolation
from otuq.exact.standard_laws import DEGREES, Arguments, Weighted

# MERGED The generating function of the sum of a column of terms. The small terms count only through a few sums of
# their cumulants, so a million of them cost no more to evaluate than one. What is small depends on the
# argument, so the sums are kept by octave of size.

# A term is small when |z| × radius is below the first: the cumulants left out are then within rounding. Where fewer
# digits will do, the bound rises up to the second.
_SMALL, _FAIRLY_SMALL = 1 / 8, 1 / 2
# From so many large terms on, those of one kind with |z| × sd below the second are interpolated in their scale.
_MANY_TERMS, _SMOOTH, _SCALES = 1000, 0.5, Interpolation(12)
_FEW_TERMS, _LITTLE_ROUNDING = 128, 32
_VALUES_AT_ONCE = 32_768
_MOST_VALUES = 100_000_000


class _Octaves(NamedTuple):
    """`radii` are the largest radii, below 2^exponent. `series[k]` is in powers of z × 2^exponent.

    Both are for all the terms up to octave k.
    """

    exponents: Indices
    radii: Array
    series: Array


class Generating:
    """Each term's signed radius is a fraction of a power of two, whose exponent gives its octave."""

    def __init__(self, column: Column) -> None:
        self._column = column
        self._fractions, exponents = np.frexp(column.scale * column.standard.radius[column.kind])
        self._octave, self._lowest = (exponents - exponents.min()).astype(np.intp), int(exponents.min())
        self._large_by_octave: dict[int, Column] = {}
        # For a few terms, setting the small ones apart gains neither time nor digits.
        is_few = len(column) <= _FEW_TERMS and column.standard.is_precise_near_zero
        self._is_short = is_few and np.linalg.norm(_bulk(column)) <= _LITTLE_ROUNDING

    @cached_property
    def _octaves(self) -> _Octaves:
        column, fractions, octave = self._column, self._fractions, self._octave
        sums = np.zeros((len(DEGREES), octave.max() + 1))
        for start in range(0, len(column), TERMS_AT_ONCE):
            rows = slice(start, start + TERMS_AT_ONCE)
            powers = column.count[rows] * fractions[rows]
            for line, coefficients in enumerate(column.standard.series(column.kind[rows])):
                powers *= fractions[rows]
                if coefficients.any():
                    sums[line] += sums_by(octave[rows], powers * coefficients, sums.shape[1])
        for step in range(1, sums.shape[1]):
            sums[:, step] += sums[:, step - 1] * 0.5**DEGREES
        exponents, largest = self._lowest + np.arange(sums.shape[1]), np.zeros(sums.shape[1])
        np.maximum.at(largest, octave, np.abs(fractions))
        return _Octaves(exponents, np.maximum.accumulate(np.ldexp(largest, exponents)), sums.T)

    def decay(self, frequencies: Array) -> Array:
        """A guess at log |φ|: each octave of terms falls like the gamma law of its variance and its orders."""
        column, octave = self._column, self._octave
        unit = column.sd.max()
        variances = sums_by(octave, column.count * (column.sd / unit) ** 2)
        orders = sums_by(octave, column.count * np.minimum(column.standard.order, 1e9)[column.kind])
        variances, orders = variances[orders > 0], orders[orders > 0]
        return np.asarray(np.log1p(np.outer((frequencies * unit) ** 2, variances / orders)) @ (-orders / 2))

    def log_mgf(self, tilts: Array, frequencies: Array, side: int | None, weight: float = 1.0) -> tuple[Any, Array]:
        """log E exp(z (Y - origin)) at z = tilt + i frequency, and the size of what was added up to get it.

        There is one tilt and evenly spaced frequencies, or else one frequency, 0. The origin of the sum Y is its mean,
        or its end on that `side`. Values that count with a small `weight` are given to fewer digits.
        """
        column, z = self._column, tilts + 1j * frequencies
        if self._is_short:
            values, sizes = _direct(column, z, side)
            return values, sizes + np.abs(values)
        octaves = self._octaves
        bound = _SMALL / max(weight ** (1 / DEGREES[-1]), _SMALL / _FAIRLY_SMALL)
        smalls = np.searchsorted(octaves.radii, bound / np.abs(z), side="right")
        values, sizes = np.zeros(len(z), dtype=complex), np.zeros(len(z))
        for run in np.split(np.arange(len(z)), np.flatnonzero(np.diff(smalls)) + 1):
            small, at = int(smalls[run[0]]), z[run]
            if small:
                scaled = at * 2.0 ** float(octaves.exponents[small - 1])
                values[run] = np.vander(scaled, DEGREES[-1] + 1, increasing=True)[:, 2:] @ octaves.series[small - 1]
                if side is not None:
                    values[run] += at * (column.count * (column.mean - column.ends[side]))[self._octave < small].sum()
            if small < len(octaves.exponents):
                large = self._large(small)
                is_plain = side is None and (weight == 0 or not at.real.any())
                if is_plain and len(large) > _MANY_TERMS and large.standard.cost > 1:
                    large = _interpolated(large, _SMOOTH / np.abs(at).max())
                direct, sizes[run] = _direct(large, at, side)
                values[run] += direct
        return values, sizes + np.abs(values)

    def _large(self, octave: int) -> Column:
        """The terms from that octave up, those that are alike as one."""
        if octave not in self._large_by_octave:
            large = self._column.take(self._octave >= octave)
            if len(large) > 16:
                keys = large.scale + 1j * large.standard.keys[large.kind]
                _, rows, alike = np.unique(keys, return_index=True, return_inverse=True)
                large = dataclasses.replace(large.take(rows), count=sums_by(alike, large.count))
            self._large_by_octave[octave] = large
        return self._large_by_octave[octave]


def _bulk(column: Column) -> Array:
    """The rounding of each term's own generating function, in units of the last digit."""
    standard = column.standard
    return np.asarray(column.count * (1 + (standard.sd / standard.radius)[column.kind] ** 2 + standard.error / EPS))


def _interpolated(column: Column, largest_sd: float) -> Column:
    """Nearly the same sum, where many terms differ by their scale alone: a few stand for each octave of them.

    Their counts are sums of Lagrange's polynomials. That needs a function that is smooth in the scale, as it is for
    terms up to that standard deviation.
    """
    fractions, exponents = np.frexp(column.scale)
    keys = column.kind + 1j * np.sign(fractions) * np.ldexp(1.0, exponents)
    distinct, groups, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    is_dense = (sizes > 2 * len(_SCALES.nodes)) & (
        np.abs(distinct.imag) * column.standard.sd[distinct.real.astype(np.intp)] <= largest_sd
    )
    if not (is_replaced := is_dense[groups]).any():
        return column
    basis = chebyshev.chebvander(2 * np.log2(2 * np.abs(fractions[is_replaced])) - 1, len(_SCALES.nodes) - 1)
    sums = np.column_stack(
        [sums_by(groups[is_replaced], column.count[is_replaced] * line, len(distinct)) for line in basis.T]
    )
    counts = sums[is_dense] @ _SCALES.coefficients(np.eye(len(_SCALES.nodes))).T
    kept = column.take(~is_replaced)
    kinds = np.append(kept.kind, np.repeat(distinct.real[is_dense].astype(np.intp), len(_SCALES.nodes)))
    scales = np.append(kept.scale, np.outer(distinct.imag[is_dense], 2 ** (_SCALES.nodes - 1)))
    return dataclasses.replace(
        Column.placed(column.standard, kinds, 0, scales, -np.inf, np.inf, (0, 0)), count=np.append(kept.count, counts)
    )


def _direct(column: Column, z: Any, side: int | None) -> tuple[Any, Array]:
    """The logarithm of the generating function term by term, and the size of what was added up."""
    # Without a frequency, each value takes a quadrature of its own.
    if len(column) * len(z) * column.standard.cost ** (1 if z.imag.any() else 1.7) > _MOST_VALUES:
        raise OutOfReach("its characteristic function takes too long")
    if (size := max(_VALUES_AT_ONCE // len(z), 1)) < len(column):
        blocks = [
            _direct(column.take(np.arange(at, min(at + size, len(column)))), z, side)
            for at in range(0, len(column), size)
        ]
        return sum(block[0] for block in blocks), np.linalg.norm([block[1] for block in blocks], axis=0)
    if z.imag.any():
        step = (z[-1].imag - z[0].imag) / max(len(z) - 1, 1)
        arguments = Arguments(
            column.kind, column.scale * z[0].real, column.scale * z[0].imag, column.scale * step, len(z)
        )
    else:
        tilts = np.outer(column.scale, z.real).ravel()
        arguments = Arguments(np.repeat(column.kind, len(z)), tilts, 0 * tilts, 0 * tilts, 1)
    real, imaginary, edges = (part.reshape(len(column), -1) for part in column.standard.transform(arguments))
    origins = column.standard.mean[column.kind] if side is None else column.on_side(column.standard.ends, side)
    slopes = (column.count * column.scale)[:, None] * (edges - origins[:, None])
    # Each term is brought to the origin by itself, so that what cancels is small.
    real, imaginary = (
        column.count[:, None] * real + slopes * z.real,
        column.count[:, None] * imaginary + slopes * z.imag,
    )
    sizes = np.linalg.norm(_bulk(column)) + np.abs(z) * np.linalg.norm(slopes, axis=0)
    return real.sum(axis=0) + 1j * imaginary.sum(axis=0), sizes


# Minus the logarithm of the probability that a period leaves out, and of that where the tilts stop.
_OUTSIDE, _DEPTH = 39.0, -math.log(FLOOR)
# The logarithm of the precision that may be given up between two tilts.
_LOSS = 6.0
_CONVERGED = 1e-14
_TILTS_IN_AN_OCTAVE = 3
_MOST_OCTAVES = 70
_POINTS_AT_ONCE = 2048


@dataclass(frozen=True)
class _Window:
    """The series for one tilt, from `start` to `stop` of the `origin`. `level` is log E exp(tilt (Y - origin))."""

    tilt: float
    origin: float
    start: float
    stop: float
    level: float
    step: float
    coefficients: Any
    normal: tuple[float, float] | None
    noise: float

    def log_noise(self, y: Array) -> Array:
        """The logarithm of the density's absolute error, which outside the window is all there is of it."""
        return self.level - self.tilt * y + math.log(self.noise)

    def tilted_density(self, y: Array) -> Array:
        """The density of the tilted law."""
        values, is_inside = np.zeros(len(y)), (y >= self.start) & (y <= self.stop)
        values[is_inside] = self._sum(y[is_inside])
        return values

    def _sum(self, y: Array) -> Array:
        """The sum of the series, as a product of matrices: wave aB + b is wave aB times wave b."""
        width = math.isqrt(len(self.coefficients)) + 1
        table = np.append(self.coefficients, np.zeros(-len(self.coefficients) % width)).reshape(-1, width)
        sums = np.empty(len(y))
        for start in range(0, len(y), _POINTS_AT_ONCE):
            angles = -self.step * y[start : start + _POINTS_AT_ONCE]
            waves = (table @ _powers(angles, width)) * _powers(angles * width, len(table))
            sums[start : start + _POINTS_AT_ONCE] = waves.real.sum(axis=0)
        sums *= self.step / math.pi
        if self.normal is not None:
            (mean, sd), period = self.normal, 2 * math.pi / self.step
            nearest = y - mean - period * np.round((y - mean) / period)
            for image in (nearest, period - np.abs(nearest)):
                sums += np.exp(-((image / sd) ** 2) / 2) / (sd * math.sqrt(2 * math.pi))
        return sums


def _powers(angles: Array, count: int) -> Any:
    """exp(i k angle) for each k below `count`, by doubling."""
    powers, filled, factor = np.empty((count, len(angles)), dtype=complex), 1, np.exp(1j * angles)
    powers[0] = 1
    while filled < count:
        more = min(filled, count - filled)
        np.multiply(powers[:more], factor, out=powers[filled : filled + more])
        filled, factor = filled + more, factor * factor
    return powers


class Series:
    """The sum of the terms in `columns`, without their shifts. No series is given more than `most_terms`."""

    def __init__(self, columns: Sequence[Column], most_terms: int) -> None:
        self.columns, self._most_terms = columns, most_terms
        self.mean = math.fsum((column.count * column.mean).sum() for column in columns)
        unit = max(column.sd.max() for column in columns)
        self.sd = float(unit * math.sqrt(sum(column.count @ (column.sd / unit) ** 2 for column in columns)))
        self.ends = [math.fsum((column.count * column.ends[side]).sum() for column in columns) for side in (0, 1)]
        # The scale of the slowest exponential tail on each side, where the generating function has a pole.
        self._slowest = [max(max((sign * c.scale).max() / c.standard.pole for c in columns), 0.0) for sign in (-1, 1)]
        self._reach = max(
            (np.subtract(*c.ends[::-1]).max() for c in columns if isinstance(c.standard, Weighted)), default=0.0
        )
        # A tail that goes far takes over the tilted law long before the bulk has moved.
        self._least_tilt = 0.25 / max(self.sd, self._reach / 40)
        self._grids = [np.zeros((2, 1)), np.zeros((2, 1))]

    @cached_property
    def _functions(self) -> list[Generating]:
        return [Generating(column) for column in self.columns]

    @cached_property
    def expected_terms(self) -> float:
        """About how long the series is, from the sizes and the orders of the terms alone."""
        period = min(self.ends[1] - self.ends[0], 18 * self.sd + _OUTSIDE * sum(self._slowest) + self._reach / 3)
        scaled = 2 ** np.arange(2, 26, 0.5)
        decay = sum(function.decay(scaled / self.sd) for function in self._functions)
        enough = scaled[decay + np.log(scaled) < math.log(_CONVERGED)]
        return float(enough[0] / self.sd * period / math.pi) if enough.size else math.inf

    @cached_property
    def body(self) -> _Window:
        """The series without a tilt."""
        for side in (0, 1):
            self._extend(side, round(math.log2(16 / self.sd / self._least_tilt) * _TILTS_IN_AN_OCTAVE) + 1)
        return self._window(0.0, 0.0, None)

    def read_body(self, y: Array) -> tuple[Array, float]:
        """The density from the series without a tilt, and its absolute error."""
        return self.body.tilted_density(y - self.mean), self.body.noise

    def density(self, is_tilted: Sequence[bool] = (True, True)) -> Density:
        """The density, read at each point from the tilt that has the least error there."""
        windows, knots, orders, lost = [self.body], [], [], []
        for side in (0, 1):
            more, reach, beyond = self._tail(side, is_tilted[side])
            is_hard = self._is_hard(side) and 1 - reach / (self.ends[side] - self.mean) < NEAR_THE_END
            windows += more
            knots.append(self.ends[side] if is_hard else self.mean + reach)
            orders.append(
                sum(column.count @ column.standard.order[column.kind] for column in self.columns) if is_hard else np.inf
            )
            lost.append(beyond + sum(c.count @ c.on_side(c.standard.lost, side) for c in self.columns))
        inner = np.array([self.mean])
        if any(column.standard.has_peaks for column in self.columns):
            # A comb can have teeth as narrow as the fastest wave, which coarser panels might all miss.
            spacing = 10 * math.pi / (self.body.step * len(self.body.coefficients))
            inner = np.linspace(knots[0], knots[1], int((knots[1] - knots[0]) / spacing) + 3)[1:-1]
        places = np.array([knots[0], *inner, knots[1]])

        def evaluate(index: Indices, offset: Array) -> Values:
            points = np.array([((places[index] - window.origin) + offset).ravel() for window in windows])
            noises = np.array([window.log_noise(y) for window, y in zip(windows, points, strict=True)])
            best = noises.argmin(axis=0)
            logs, errors = np.full(len(best), -np.inf), np.zeros(len(best))
            for number, window in enumerate(windows):
                if (own := best == number).any():
                    y = points[number, own]
                    tilted = np.maximum(window.tilted_density(y), window.noise)
                    logs[own] = np.log(tilted) + (window.level - window.tilt * y)
                    errors[own] = window.noise / tilted + EPS * (abs(window.level) + np.abs(window.tilt * y))
            return logs.reshape(offset.shape), errors.reshape(offset.shape)

        all_orders = np.array([orders[0], *np.full(len(inner), np.inf), orders[1]])
        return Density(places, all_orders, evaluate, (float(lost[0]), float(lost[1])))

    def _is_hard(self, side: int) -> bool:
        return all(column.on_side(column.standard.is_hard, side).all() for column in self.columns)

    def _extend(self, side: int, count: int) -> None:
        """Add tilts on one side, and their levels about the mean. They crowd towards a pole, without reaching it."""
        first = self._grids[side].shape[1] - 1
        free = self._least_tilt * 2 ** (np.arange(first, first + count) / _TILTS_IN_AN_OCTAVE)
        tilts = (2 * side - 1) / (1 / free + self._slowest[side])
        levels = sum(function.log_mgf(tilts, np.zeros(1), None, 0.0)[0].real for function in self._functions)
        self._grids[side] = np.hstack([self._grids[side], np.array([tilts, levels])])

    def _tail(self, side: int, is_tilted: bool) -> tuple[list[_Window], float, float]:
        """The fewest tilts that cover one tail, how far from the mean they reach, and Chernoff's bound on the rest."""
        for _ in range(_MOST_OCTAVES):
            tilts, levels = self._grids[side]
            # Between two neighbouring tilts, the best one changes at the slope of their chord.
            slopes = np.diff(levels) / np.diff(tilts)
            depths = tilts[:-1] * slopes - levels[:-1]
            if not is_tilted or depths[-1 - _TILTS_IN_AN_OCTAVE] > _DEPTH:
                break
            self._extend(side, _TILTS_IN_AN_OCTAVE)
        last = int(np.argmax(depths > _DEPTH)) if depths.max() > _DEPTH else len(depths) - 1
        is_covered = levels[:, None] - np.outer(tilts, slopes) + depths <= _LOSS
        windows, current = [self.body], 0
        while is_tilted and current < last and not is_covered[current, last]:
            handover = current + max(int(np.argmin(is_covered[current, current:])) - 1, 0)
            options = [tilt for tilt in range(current + 1, last + 1) if is_covered[tilt, handover]] or [current + 1]
            current = next((tilt for tilt in options if is_covered[tilt, last]), options[-1])
            is_at_end = self._is_hard(side) and slopes[current] / (self.ends[side] - self.mean) > 0.5
            try:
                windows.append(self._window(float(tilts[current]), float(levels[current]), side if is_at_end else None))
            except OutOfReach:
                break
        outermost = windows[-1].origin - self.mean + (windows[-1].start, windows[-1].stop)[side]
        reach = min(outermost, *((levels[1:] + _DEPTH) / tilts[1:]), key=abs)
        is_whole = abs(reach) >= abs(self.ends[side] - self.mean)
        return windows[1:], float(reach), 0.0 if is_whole else math.exp((levels - tilts * reach).min())

    def _window(self, tilt: float, level: float, side: int | None) -> _Window:
        tilts, levels = np.hstack(self._grids)
        bounds = (levels - level + _OUTSIDE) / (tilts - tilt)
        origin = self.mean if side is None else self.ends[side]
        start = max(bounds[tilts < tilt].max(initial=-np.inf) + (self.mean - origin), self.ends[0] - origin)
        stop = min(bounds[tilts > tilt].min(initial=np.inf) + (self.mean - origin), self.ends[1] - origin)
        step = 2 * math.pi / (1.01 * (stop - start))
        if not 0 < step < math.inf:
            raise OutOfReach("its terms are of sizes too far apart")
        logs, sizes, levels, remainder = self._coefficients(tilt, step, side)
        waves, frequencies, normal = np.exp(logs), step * np.arange(len(logs)), None
        rounding = EPS * np.abs(waves) @ (1 + (sizes + frequencies * max(-start, stop)) / 4)
        # The normal law with the same first wave; it helps only if the sum is a bell within its period.
        mean, variance = logs[1].imag / step, -2 * logs[1].real / step**2
        if 0 < variance < (0.5 / step) ** 2 and variance * frequencies[-1] ** 2 > 2 * _OUTSIDE:
            waves -= np.exp(1j * mean * frequencies - variance * frequencies**2 / 2)
            normal = (mean, math.sqrt(variance))
        waves[0] /= 2
        kept = max(int((np.cumsum(np.abs(waves[::-1])) > rounding / 10).sum()), 2)
        noise = float(step / math.pi * (1.1 * rounding + remainder))
        return _Window(tilt, origin, start, stop, levels, step, waves[:kept], normal, noise)

    def _coefficients(self, tilt: float, step: float, side: int | None) -> tuple[Any, Array, float, float]:
        """log φ of the tilted law, the sizes behind its rounding, the tilt's level, and what is left out."""
        blocks, sizes, sums, bases = [], [], [np.inf], list[float]()
        # The guess errs on the long side.
        start, stop, weight = 0, 32 if tilt else 2 ** int(np.log2(np.clip(self.expected_terms / 2, 32, 1024))), 1.0
        while stop <= self._most_terms:
            frequencies = step * np.arange(start, stop, dtype=float)
            found = [function.log_mgf(np.array([tilt]), frequencies, side, weight) for function in self._functions]
            bases = bases or [values[0].real for values, _ in found]
            own = [values - base for (values, _), base in zip(found, bases, strict=True)]
            blocks.append(np.sum(own, axis=0))
            sizes.append(np.sum([size for _, size in found], axis=0))
            envelope = np.sum(
                [_envelope(column, logs, frequencies) for column, logs in zip(self.columns, own, strict=True)], axis=0
            )
            sums.append(float(np.exp(envelope)[-stop // 2 :].sum()))
            if sums[-1] < _CONVERGED * sum(np.exp(block.real).sum() for block in blocks):
                remainder = sums[-1] * min(max(2 * sums[-1] / sums[-2], 0.01), 1)
                return np.concatenate(blocks), np.concatenate(sizes), math.fsum(bases), remainder
            start, stop, weight = stop, 2 * stop, min(float(np.exp(envelope[-stop // 4 :].max())), 1.0)
        raise OutOfReach("its Fourier series converges too slowly")


def _envelope(column: Column, values: Any, frequencies: Array) -> Array:
    """log |φ|, raised to where it may come back: the series must not stop in the lull between two peaks of a comb."""
    logs: Array = values.real
    if not column.standard.has_peaks:
        return logs
    heights = column.standard.rebound(column.kind, frequencies[-1] / 2 * np.abs(column.scale))
    # A term that is past its last rebound still has its own |φ|, which only lowers the product.
    return np.maximum(logs, column.count @ np.nan_to_num(heights, neginf=0)) if np.isfinite(heights).any() else logs
