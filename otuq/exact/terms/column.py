"""The terms of one family, as arrays, and their share of the generating function of a sum.

The small terms count only through a few sums of their cumulants, so a million of them cost no more to evaluate than
one. What is small depends on the argument, so the sums are kept by octave of size.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from otuq.core.checks import Array, Indices, Mask
from otuq.exact.numerics.density import EPS, Density, OutOfReach, sums_by
from otuq.exact.numerics.panels import Interpolation
from otuq.exact.terms.closed import CLOSED, Gamma, Normal
from otuq.exact.terms.families import Family
from otuq.exact.terms.integrated import Shaped
from otuq.exact.terms.standard import DEGREES, Arguments, Standard

# A term is small when |z| × radius is below the first: the cumulants left out are then within rounding. Where fewer
# digits will do, the bound rises up to the second.
_SMALL, _FAIRLY_SMALL = 1 / 8, 1 / 2
# From so many large terms on, those of one kind with |z| × sd below the second are interpolated in their scale.
_MANY_TERMS, _SMOOTH, _SCALES = 1000, 0.5, Interpolation(12)
_FEW_TERMS, _LITTLE_ROUNDING = 128, 32
_TERMS_AT_ONCE = 8192
_VALUES_AT_ONCE = 32_768
_MOST_VALUES = 100_000_000


class _Octaves(NamedTuple):
    """`radii` are the largest radii, below 2^exponent. `series[k]` is in powers of z × 2^exponent.

    Both are for all the terms up to octave k.
    """

    of_terms: Indices
    exponents: Indices
    radii: Array
    series: Array


@dataclass(frozen=True, eq=False)
class Column:
    """`count` independent copies each of shift + scale × (Z - pivot), where Z has that `kind` of law in `standard`.

    A sum is computed without the shifts, where rounding is least. `low` and `high` are the supports, with them.
    """

    standard: Standard
    kind: Indices
    scale: Array
    pivot: Array
    shift: Array
    low: Array
    high: Array
    count: Array

    @classmethod
    def placed(cls, standard: Standard, kind: Any, origin: Any, scale: Any, low: Any, high: Any, limits: Any) -> Column:
        """The laws origin + scale × Z, on [low, high], whose ends are `limits` in standard form."""
        kind = np.atleast_1d(kind)
        origin, scale, low, high = (
            np.broadcast_to(np.asarray(x, float), len(kind)) for x in (origin, scale, low, high)
        )
        shift, pivot = origin, np.zeros(len(kind))
        for end, limit in zip((low, high), limits, strict=True):
            if (is_nearer := np.abs(end) < np.abs(shift)).any():
                shift, pivot = np.where(is_nearer, end, shift), np.where(is_nearer, limit, pivot)
        return cls(standard, kind, scale, pivot, shift, low, high, np.ones(len(kind)))

    @classmethod
    def of_family(cls, family: Family, origin: Array, scale: Array, shapes: Array, low: Array, high: Array) -> Column:
        """The same for a family with a line of `shapes` for each parameter. All of it is on its own support, or cut."""
        limits = np.array(family.support, dtype=float)[:, None]
        if family.support[1] != 1:
            limits = np.clip((np.array([low, high]) - origin) / scale, *limits)
        if family in CLOSED and np.all(np.equal(limits.T, family.support)):
            kind = np.arange(len(origin)) if len(shapes) else np.zeros(len(origin), np.intp)
            return cls.placed(
                CLOSED[family](shapes if len(shapes) else shapes[:, :1]), kind, origin, scale, low, high, limits
            )
        limits = np.broadcast_to(limits, (2, len(origin)))
        distinct, kind = np.unique(np.vstack([limits, shapes]), axis=1, return_inverse=True)
        return cls.placed(Shaped(family, distinct[2:], distinct[:2]), kind.ravel(), origin, scale, low, high, limits)

    def __len__(self) -> int:
        return len(self.kind)

    def take(self, rows: Mask | Indices) -> Column:
        """Some of the terms."""
        return Column(self.standard, *(getattr(self, field.name)[rows] for field in dataclasses.fields(self)[1:]))

    def times(self, weights: Array, counts: Array | None = None) -> Column:
        """The terms times their weights, without those of weight 0; and `counts` times as many of each."""
        if not weights.all():
            return self.take(weights != 0).times(
                weights[weights != 0], None if counts is None else counts[weights != 0]
            )
        one, other = self.low * weights, self.high * weights
        low, high, count = (
            np.minimum(one, other),
            np.maximum(one, other),
            self.count * (1 if counts is None else counts),
        )
        return Column(
            self.standard, self.kind, self.scale * weights, self.pivot, self.shift * weights, low, high, count
        )

    def cut_within(self, reach: float) -> Column:
        """The same terms, with their heavy tails cut at about that distance."""
        largest = np.zeros(len(self.standard.mean))
        np.maximum.at(largest, self.kind, np.abs(self.scale))
        return dataclasses.replace(self, standard=self.standard.cut_within(reach / largest))

    def merged(self) -> Column:
        """The same sum but for the shifts, with one term for all normal laws, and one for gamma laws of a scale."""
        if isinstance(self.standard, Normal):
            unit = np.abs(self.scale).max()
            sd = unit * math.sqrt(self.count @ (self.scale / unit) ** 2)
            return Column.placed(self.standard, 0, 0, sd, -np.inf, np.inf, (0, 0))
        if isinstance(self.standard, Gamma):
            scales, kind = np.unique(self.scale, return_inverse=True)
            shapes = sums_by(kind, self.count * self.standard.shapes[0, self.kind])
            return Column.placed(Gamma(shapes[None]), np.arange(len(scales)), 0, scales, -np.inf, np.inf, (0, 0))
        return self

    @cached_property
    def mean(self) -> Array:
        """The mean of each term, without its shift."""
        return np.asarray(self.scale * (self.standard.mean[self.kind] - self.pivot))

    @cached_property
    def sd(self) -> Array:
        """The standard deviation of each term, as far as its tails are kept."""
        return np.asarray(np.abs(self.scale) * self.standard.sd[self.kind])

    def on_side(self, figures: Any, side: int) -> Any:
        """Of `figures` for both ends of each kind, those that the terms turn to the lower side (0) or the upper (1)."""
        if figures.shape[1] == 1:
            return np.where(self.scale > 0, figures[side, 0], figures[1 - side, 0])
        return np.where(self.scale > 0, figures[side][self.kind], figures[1 - side][self.kind])

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        """The ends of each term, or the cuts of its tails, without its shift."""
        low, high = (self.scale * (self.on_side(self.standard.ends, side) - self.pivot) for side in (0, 1))
        return low, high

    def cumulants(self) -> Array:
        """The first four cumulants of the sum of the terms, without the shifts."""
        total = np.zeros(4)
        for start in range(0, len(self), _TERMS_AT_ONCE):
            rows = slice(start, start + _TERMS_AT_ONCE)
            own = self.standard.cumulants(self.kind[rows])
            own[0] -= self.pivot[rows]
            for line in range(4):
                own[line:] *= self.scale[rows]
            total += (own * self.count[rows]).sum(axis=1)
        return total

    def pick(self, row: int) -> tuple[Density, int, Column]:
        """The density of one term, the number of terms like it, and the column without them."""
        keys = self.standard.keys[self.kind]
        is_alike = (self.scale == self.scale[row]) & (keys == keys[row]) & (self.pivot == self.pivot[row])
        density = self.standard.density(int(self.kind[row])).scaled(float(self.scale[row]), float(self.pivot[row]))
        return density, int(self.count[is_alike].sum()), self.take(~is_alike)

    @cached_property
    def _sizes(self) -> tuple[Array, Indices, int]:
        """Each term's signed radius as a fraction of a power of two, its octave, and the exponent of octave 0."""
        fractions, exponents = np.frexp(self.scale * self.standard.radius[self.kind])
        return fractions, (exponents - exponents.min()).astype(np.intp), int(exponents.min())

    @cached_property
    def _octaves(self) -> _Octaves:
        fractions, octave, lowest = self._sizes
        sums = np.zeros((len(DEGREES), octave.max() + 1))
        for start in range(0, len(self), _TERMS_AT_ONCE):
            rows = slice(start, start + _TERMS_AT_ONCE)
            powers = self.count[rows] * fractions[rows]
            for line, coefficients in enumerate(self.standard.series(self.kind[rows])):
                powers *= fractions[rows]
                if coefficients.any():
                    sums[line] += sums_by(octave[rows], powers * coefficients, sums.shape[1])
        for step in range(1, sums.shape[1]):
            sums[:, step] += sums[:, step - 1] * 0.5**DEGREES
        exponents, largest = lowest + np.arange(sums.shape[1]), np.zeros(sums.shape[1])
        np.maximum.at(largest, octave, np.abs(fractions))
        return _Octaves(octave, exponents, np.maximum.accumulate(np.ldexp(largest, exponents)), sums.T)

    def decay(self, frequencies: Array) -> Array:
        """A guess at log |φ|: each octave of terms falls like the gamma law of its variance and its orders."""
        octave, unit = self._sizes[1], self.sd.max()
        variances = sums_by(octave, self.count * (self.sd / unit) ** 2)
        orders = sums_by(octave, self.count * np.minimum(self.standard.order, 1e9)[self.kind])
        variances, orders = variances[orders > 0], orders[orders > 0]
        return np.asarray(np.log1p(np.outer((frequencies * unit) ** 2, variances / orders)) @ (-orders / 2))

    def log_mgf(self, tilts: Array, frequencies: Array, side: int | None, weight: float = 1.0) -> tuple[Any, Array]:
        """log E exp(z (Y - origin)) at z = tilt + i frequency, and the size of what was added up to get it.

        There is one tilt and evenly spaced frequencies, or else one frequency, 0. The origin of the sum Y is its mean,
        or its end on that `side`. Values that count with a small `weight` are given to fewer digits.
        """
        z = tilts + 1j * frequencies
        if self._is_short:
            values, sizes = self._direct(z, side)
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
                    values[run] += at * (self.count * (self.mean - self.ends[side]))[octaves.of_terms < small].sum()
            if small < len(octaves.exponents):
                large = self._large(small)
                is_plain = side is None and (weight == 0 or not at.real.any())
                if is_plain and len(large) > _MANY_TERMS and large.standard.cost > 1:
                    large = large._interpolated(_SMOOTH / np.abs(at).max())
                direct, sizes[run] = large._direct(at, side)
                values[run] += direct
        return values, sizes + np.abs(values)

    @cached_property
    def _bulk(self) -> Array:
        """The rounding of each term's own generating function, in units of the last digit."""
        standard = self.standard
        return np.asarray(self.count * (1 + (standard.sd / standard.radius)[self.kind] ** 2 + standard.error / EPS))

    @cached_property
    def _is_short(self) -> bool:
        """Whether the terms are so few that setting the small ones apart gains neither time nor digits."""
        is_few = len(self) <= _FEW_TERMS and self.standard.is_precise_near_zero
        return bool(is_few and np.linalg.norm(self._bulk) <= _LITTLE_ROUNDING)

    @cached_property
    def _large_by_octave(self) -> dict[int, Column]:
        return {}

    def _large(self, octave: int) -> Column:
        """The terms from that octave up, those that are alike as one."""
        if octave not in self._large_by_octave:
            large = self.take(self._octaves.of_terms >= octave)
            if len(large) > 16:
                keys = large.scale + 1j * self.standard.keys[large.kind]
                _, rows, alike = np.unique(keys, return_index=True, return_inverse=True)
                large = dataclasses.replace(large.take(rows), count=sums_by(alike, large.count))
            self._large_by_octave[octave] = large
        return self._large_by_octave[octave]

    def _interpolated(self, largest_sd: float) -> Column:
        """Nearly the same sum, where many terms differ by their scale alone: a few stand for each octave of them.

        Their counts are sums of Lagrange's polynomials. That needs a function that is smooth in the scale, as it is for
        terms up to that standard deviation.
        """
        fractions, exponents = np.frexp(self.scale)
        keys = self.kind + 1j * np.sign(fractions) * np.ldexp(1.0, exponents)
        distinct, groups, sizes = np.unique(keys, return_inverse=True, return_counts=True)
        is_dense = (sizes > 2 * len(_SCALES.nodes)) & (
            np.abs(distinct.imag) * self.standard.sd[distinct.real.astype(np.intp)] <= largest_sd
        )
        if not (is_replaced := is_dense[groups]).any():
            return self
        basis = chebyshev.chebvander(2 * np.log2(2 * np.abs(fractions[is_replaced])) - 1, len(_SCALES.nodes) - 1)
        sums = np.column_stack(
            [sums_by(groups[is_replaced], self.count[is_replaced] * line, len(distinct)) for line in basis.T]
        )
        counts = sums[is_dense] @ _SCALES.coefficients(np.eye(len(_SCALES.nodes))).T
        kept = self.take(~is_replaced)
        kinds = np.append(kept.kind, np.repeat(distinct.real[is_dense].astype(np.intp), len(_SCALES.nodes)))
        scales = np.append(kept.scale, np.outer(distinct.imag[is_dense], 2 ** (_SCALES.nodes - 1)))
        return dataclasses.replace(
            Column.placed(self.standard, kinds, 0, scales, -np.inf, np.inf, (0, 0)), count=np.append(kept.count, counts)
        )

    def _direct(self, z: Any, side: int | None) -> tuple[Any, Array]:
        # Without a frequency, each value takes a quadrature of its own.
        if len(self) * len(z) * self.standard.cost ** (1 if z.imag.any() else 1.7) > _MOST_VALUES:
            raise OutOfReach("its characteristic function takes too long")
        if (size := max(_VALUES_AT_ONCE // len(z), 1)) < len(self):
            blocks = [
                self.take(np.arange(at, min(at + size, len(self))))._direct(z, side) for at in range(0, len(self), size)
            ]
            return sum(block[0] for block in blocks), np.linalg.norm([block[1] for block in blocks], axis=0)
        if z.imag.any():
            step = (z[-1].imag - z[0].imag) / max(len(z) - 1, 1)
            arguments = Arguments(self.kind, self.scale * z[0].real, self.scale * z[0].imag, self.scale * step, len(z))
        else:
            tilts = np.outer(self.scale, z.real).ravel()
            arguments = Arguments(np.repeat(self.kind, len(z)), tilts, 0 * tilts, 0 * tilts, 1)
        real, imaginary, edges = (part.reshape(len(self), -1) for part in self.standard.transform(arguments))
        origins = self.standard.mean[self.kind] if side is None else self.on_side(self.standard.ends, side)
        slopes = (self.count * self.scale)[:, None] * (edges - origins[:, None])
        # Each term is brought to the origin by itself, so that what cancels is small.
        real, imaginary = (
            self.count[:, None] * real + slopes * z.real,
            self.count[:, None] * imaginary + slopes * z.imag,
        )
        sizes = np.linalg.norm(self._bulk) + np.abs(z) * np.linalg.norm(slopes, axis=0)
        return real.sum(axis=0) + 1j * imaginary.sum(axis=0), sizes
