"""The laws of `uq.laws` from columns of their keywords. NaN is a keyword that is not given.

Each function returns a `Layout`: which rows are valid, and the terms whose sum is the law. It need not say why a row
is not valid: `uq.laws` does, when it is called on that row.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from otuq._base.validation import Array, Mask
from otuq.exact.terms import families
from otuq.exact.terms.column import Column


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
