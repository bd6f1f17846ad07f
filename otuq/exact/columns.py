"""The terms of one family, as arrays."""

from __future__ import annotations

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from otuq._base.validation import Array, Indices, Mask
from otuq.exact import standard_laws as families
from otuq.exact.numerics.density import Density, sums_by
from otuq.exact.standard_laws import CLOSED, Family, Gamma, Normal, Shaped, Standard

TERMS_AT_ONCE = 8192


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
        for start in range(0, len(self), TERMS_AT_ONCE):
            rows = slice(start, start + TERMS_AT_ONCE)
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


# MERGED The laws of `uq.laws` from columns of their keywords. NaN is a keyword that is not given. Each function
# returns a `Layout`: which rows are valid, and the terms whose sum is the law. It need not say why a row is
# not valid: `uq.laws` does, when it is called on that row.


class Piece(NamedTuple):
    """origin + scale × Z on [low, high], where an end that is NaN is the family's own."""

    family: families.Family
    origin: Any
    scale: Array
    shapes: tuple[Any, ...]
    low: Any
    high: Any

    def column(self) -> Column:
        """The terms, whose scales must be positive."""
        origin, scale, low, high, *shapes = np.broadcast_arrays(
            self.origin, self.scale, self.low, self.high, *self.shapes
        )
        start, end = self.family.support
        if end != 1:
            low, high = np.fmax(low, origin if start == 0 else start), np.fmin(high, end)
        return Column.of_family(self.family, origin, scale, np.array(shapes, float).reshape(-1, len(scale)), low, high)


class Layout(NamedTuple):
    """The laws of the valid rows are the sums of their `pieces`."""

    is_valid: Mask
    pieces: list[Piece]


def _bounded(family: families.Family, low: Array, high: Array, is_valid: Any = True, *shapes: Any) -> Layout:
    return Layout(
        is_valid & (low < high) & np.isfinite(high - low), [Piece(family, low, high - low, shapes, low, high)]
    )


def _open(family: families.Family, origin: Array, scale: Array, low: Array, high: Array, *shapes: Any) -> Layout:
    is_valid = np.isfinite(origin + scale + sum(shapes)) & (scale > 0) & ~(low >= high) & (low != np.inf)
    is_valid &= ~(high <= (origin if family.support[0] == 0 else -np.inf))
    for shape in shapes:
        is_valid &= shape > 0
    return Layout(is_valid, [Piece(family, origin, scale, shapes, low, high)])


def _or(values: Array, default: float) -> Array:
    return np.where(np.isnan(values), default, values)


def _one_pair(layout: Layout, first: tuple[Array, Array], second: tuple[Array, Array]) -> Layout:
    return layout._replace(is_valid=layout.is_valid & (np.isnan(first).all(axis=0) | np.isnan(second).all(axis=0)))


def uniform(low: Array, high: Array) -> Layout:
    return _bounded(families.UNIFORM, low, high)


def loguniform(low: Array, high: Array) -> Layout:
    return _bounded(families.LOGUNIFORM, low, high, low > 0, (high - low) / low)


def arcsine(low: Array, high: Array) -> Layout:
    return _bounded(families.BETA, low, high, True, 0.5, 0.5)


def beta(a: Array, b: Array, low: Array, high: Array) -> Layout:
    return _bounded(families.BETA, _or(low, 0), _or(high, 1), (a > 0) & (b > 0) & np.isfinite(a + b), a, b)


def triangular(low: Array, mode: Array, high: Array) -> Layout:
    return _bounded(families.TRIANGULAR, low, high, (low <= mode) & (mode <= high), (mode - low) / (high - low))


def trapezoid(low: Array, high: Array, beta: Array) -> Layout:
    """The sum of two uniform laws."""
    middle = high - (1 - beta) * (high - low) / 2
    whole = _bounded(families.UNIFORM, low, middle, (beta >= 0) & (beta <= 1) & (low < high))
    return Layout(whole.is_valid, [*whole.pieces, Piece(families.UNIFORM, 0.0, high - middle, (), 0.0, high - middle)])


def curvilinear_trapezoid(low: Array, high: Array, slack: Array) -> Layout:
    is_valid = (slack >= 0) & (slack < (high - low) / 2)
    # Without slack, flanks of no width that a float could see.
    flank = np.maximum(2 * slack / (high - low + 2 * slack), 1e-100)
    return _bounded(families.CURVILINEAR, low - slack, high + slack, is_valid, flank)


def normal(mean: Array, sd: Array, low: Array, high: Array) -> Layout:
    return _open(families.NORMAL, mean, sd, low, high)


def lognormal(mean: Array, sd: Array, mu_log: Array, sigma_log: Array, shift: Array, low: Array, high: Array) -> Layout:
    excess, by_moments = mean - _or(shift, 0), np.isnan(mu_log)
    sigma = np.where(by_moments, np.sign(sd) * np.sqrt(np.log1p((sd / excess) ** 2)), sigma_log)
    median = np.where(by_moments, excess * np.exp(-(sigma**2) / 2), np.exp(mu_log))
    return _one_pair(
        _open(families.LOGNORMAL, _or(shift, 0), median, low, high, sigma), (mean, sd), (mu_log, sigma_log)
    )


def gumbel(mean: Array, sd: Array, mode: Array, scale: Array, low: Array, high: Array) -> Layout:
    width = np.where(np.isnan(mode), sd * math.sqrt(6) / math.pi, scale)
    peak = np.where(np.isnan(mode), mean - np.euler_gamma * width, mode)
    return _one_pair(_open(families.GUMBEL, peak, width, low, high), (mean, sd), (mode, scale))


def exponential(rate: Array, shift: Array, low: Array, high: Array) -> Layout:
    return _open(families.GAMMA, _or(shift, 0), 1 / rate, low, high, 1.0)


def gamma(shape: Array, scale: Array, shift: Array, low: Array, high: Array) -> Layout:
    return _open(families.GAMMA, _or(shift, 0), scale, low, high, shape)


def weibull(shape: Array, scale: Array, shift: Array, low: Array, high: Array) -> Layout:
    return _open(families.WEIBULL, _or(shift, 0), scale, low, high, shape)


def student(dof: Array, mean: Array, scale: Array, low: Array, high: Array) -> Layout:
    return _open(families.STUDENT, _or(mean, 0), _or(scale, 1), low, high, dof)


_BUILDERS: list[Callable[..., Layout]] = [uniform, loguniform, arcsine, beta, triangular, trapezoid, normal, lognormal]
_BUILDERS += [curvilinear_trapezoid, gumbel, exponential, gamma, weibull, student]
BUILDERS = {build.__name__: build for build in _BUILDERS}
KEYWORDS = {name: list(inspect.signature(build).parameters) for name, build in BUILDERS.items()}


def lay_out(law: str, keywords: Mapping[str, Array], rows: int) -> Layout:
    """The layout of `rows` laws of that name."""
    absent = np.full(rows, np.nan)
    return BUILDERS[law](*(keywords.get(keyword, absent) for keyword in KEYWORDS[law]))


def columns_of(layout: Layout) -> list[tuple[Column, Any]]:
    """The columns of a valid layout, each with the rows that it is for."""
    found = []
    for piece in layout.pieces:
        is_cut = np.isfinite(np.fmax(piece.low, piece.high)) | np.isfinite(np.fmin(piece.low, piece.high))
        is_cut = is_cut & (piece.family.support[1] != 1)
        # Truncated laws are kept apart, so that the others keep their closed form; and so are those with two peaks.
        is_apart = (piece.shapes[0] < 1) & (piece.shapes[1] < 1) if piece.family is families.BETA else is_cut
        for chosen in (np.logical_not(is_apart), is_apart):
            if (rows := np.flatnonzero(chosen & (piece.scale > 0))).size:
                origin, scale, low, high, *shapes = (
                    x[rows] if np.ndim(x) and len(rows) < len(x) else x
                    for x in (piece.origin, piece.scale, piece.low, piece.high, *piece.shapes)
                )
                found.append((Piece(piece.family, origin, scale, tuple(shapes), low, high).column(), rows))
    return found
