"""The terms of a sum as arrays, one column for each family, so that a million terms need no Python object each."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from otuq._base.validation import Array, Indices, Mask
from otuq.exact.convolution import LawParts
from otuq.exact.numerics.density import Density, blocks, sums_by
from otuq.exact.standard_laws import (
    CLOSED_FORMS,
    DiscreteLaws,
    IntegratedFamily,
    StandardGamma,
    StandardLaws,
    StandardNormal,
)
from otuq.inputs.family_table import BETA, ScaledLaws, StandardForm

# Few enough for their sixteen cumulants to stay in the processor's cache: a choice, not tuned.
TERMS_AT_ONCE = 8192


@dataclass(frozen=True, eq=False)
class TermColumn:
    """`count` independent copies each of shift + scale × (Z - pivot), where Z has that `kind` of law in `standard`.

    Sums are computed without the shifts, which keeps rounding least. The supports `low` and `high` include them.
    """

    standard: StandardLaws
    kind: Indices
    scale: Array
    pivot: Array
    shift: Array
    low: Array
    high: Array
    count: Array

    @classmethod
    def of(
        cls,
        standard: StandardLaws,
        kind: Any,
        scale: Any,
        origin: Any = 0.0,
        support: Any = (-np.inf, np.inf),
        limits: Any = (0, 0),
    ) -> TermColumn:
        """The laws origin + scale × Z, on that `support`, whose ends are `limits` in standard form.

        A law's shift is its origin, or an end of its support if that is nearer to 0; the pivot is Z at that point.
        """
        kind = np.atleast_1d(kind)
        shift, scale, low, high = (np.broadcast_to(np.asarray(x, float), len(kind)) for x in (origin, scale, *support))
        pivot = np.zeros(len(kind))
        for end, limit in zip((low, high), limits, strict=True):
            is_nearer = np.abs(end) < np.abs(shift)
            if is_nearer.any():
                shift = np.where(is_nearer, end, shift)
                pivot = np.where(is_nearer, limit, pivot)
        return cls(standard, kind, scale, pivot, shift, low, high, np.ones(len(kind)))

    def __len__(self) -> int:
        return len(self.kind)

    @property
    def is_discrete(self) -> bool:
        """Whether the terms have atoms, rather than densities."""
        return isinstance(self.standard, DiscreteLaws)

    def take(self, rows: Mask | Indices | slice) -> TermColumn:
        """Some of the terms."""
        return TermColumn(self.standard, *(getattr(self, each.name)[rows] for each in dataclasses.fields(self)[1:]))

    def times(self, weights: Array, counts: Array | None = None) -> TermColumn:
        """The terms times their weights, without those of weight 0; and `counts` times as many of each."""
        if not weights.all():
            is_kept = weights != 0
            return self.take(is_kept).times(weights[is_kept], None if counts is None else counts[is_kept])
        one, other = self.low * weights, self.high * weights
        return dataclasses.replace(
            self,
            scale=self.scale * weights,
            shift=self.shift * weights,
            low=np.minimum(one, other),
            high=np.maximum(one, other),
            count=self.count if counts is None else self.count * counts,
        )

    def cut_within(self, reach: float) -> TermColumn:
        """The same terms, with their heavy tails cut at about that distance."""
        largest = np.zeros(len(self.standard.mean))
        np.maximum.at(largest, self.kind, np.abs(self.scale))
        return dataclasses.replace(self, standard=self.standard.cut_within(reach / largest))

    def merged(self) -> TermColumn:
        """The same sum but for the shifts, with one term for all normal laws, and one for gamma laws of a scale."""
        if isinstance(self.standard, StandardNormal):
            unit = np.abs(self.scale).max()
            return TermColumn.of(self.standard, 0, unit * math.sqrt(self.count @ (self.scale / unit) ** 2))
        if isinstance(self.standard, StandardGamma):
            scales, kind = np.unique(self.scale, return_inverse=True)
            shapes = sums_by(kind, self.count * self.standard.shapes[0, self.kind])
            return TermColumn.of(StandardGamma(shapes[None]), np.arange(len(scales)), scales)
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
        """`figures` is (2 ends, kinds). Each term's entry for its lower (0) or upper (1) side, given its sign."""
        kind = 0 if figures.shape[1] == 1 else self.kind
        return np.where(self.scale > 0, figures[side][kind], figures[1 - side][kind])

    @cached_property
    def ends(self) -> tuple[Array, Array]:
        """The ends of each term, or the cuts of its tails, without its shift."""
        low, high = (self.scale * (self.on_side(self.standard.ends, side) - self.pivot) for side in (0, 1))
        return low, high

    def cumulants(self) -> Array:
        """The first four cumulants of the sum of the terms, without the shifts."""
        total = np.zeros(4)
        for rows in blocks(len(self), TERMS_AT_ONCE):
            own = self.standard.cumulants(self.kind[rows])
            own[0] -= self.pivot[rows]
            for line in range(4):
                own[line:] *= self.scale[rows]
            total += (own * self.count[rows]).sum(axis=1)
        return total

    def pick(self, row: int) -> tuple[Density, int, TermColumn]:
        """The density of one term, the number of terms like it, and the column without them."""
        keys = self.standard.keys[self.kind]
        is_alike = (self.scale == self.scale[row]) & (keys == keys[row]) & (self.pivot == self.pivot[row])
        density = self.standard.density(int(self.kind[row])).scaled(float(self.scale[row]), float(self.pivot[row]))
        return density, int(self.count[is_alike].sum()), self.take(~is_alike)


def columns_of(form: StandardForm) -> list[tuple[TermColumn, Indices]]:
    """The columns of laws in a valid standard form, each with the rows that it is for."""
    found = []
    for density, origin, scale, shapes, low, high in form.terms:
        # Laws with two peaks are kept apart; and so are truncated laws, so that the others keep their closed form.
        if density is BETA:
            is_apart = (shapes[0] < 1) & (shapes[1] < 1)
        else:
            is_apart = False if density.is_bounded else np.isfinite(low) | np.isfinite(high)
        for chosen in (np.logical_not(is_apart), is_apart):
            rows = np.flatnonzero(chosen & (scale > 0))
            if rows.size:
                arrays = np.broadcast_arrays(origin, scale, low, high, *shapes)
                own = [array[rows] for array in arrays] if len(rows) < len(scale) else arrays
                found.append((_column(ScaledLaws(density, own[0], own[1], tuple(own[4:]), own[2], own[3])), rows))
    return found


def _column(laws: ScaledLaws) -> TermColumn:
    """The column of laws with positive scales, of which all or none are truncated."""
    density, origin, scale, _, low, high = laws
    shapes = np.array(laws.shapes, float).reshape(-1, len(scale))
    limits = np.array(density.support, dtype=float)[:, None]
    if not density.is_bounded:
        start, end = density.support
        low, high = np.fmax(low, origin if start == 0 else start), np.fmin(high, end)
        limits = np.clip((np.array([low, high]) - origin) / scale, *limits)
    standard: StandardLaws
    if density in CLOSED_FORMS and np.all(np.equal(limits.T, density.support)):
        kind = np.arange(len(scale)) if len(shapes) else np.zeros(len(scale), np.intp)
        standard = CLOSED_FORMS[density](shapes if len(shapes) else shapes[:, :1])
    else:
        limits = np.broadcast_to(limits, (2, len(scale)))
        distinct, kind = np.unique(np.vstack([limits, shapes]), axis=1, return_inverse=True)
        standard = IntegratedFamily(density, distinct[2:], distinct[:2])
    return TermColumn.of(standard, kind.ravel(), scale, origin, (low, high), limits)


@dataclass
class SumTerms:
    """Independent terms and constants. Those that have both atoms and a density are `mixed`, each with its count."""

    columns: list[TermColumn] = field(default_factory=list)
    mixed: list[tuple[LawParts, int]] = field(default_factory=list)
    constants: list[float] = field(default_factory=list)
    # The support and the first four cumulants of the sum of the mixed terms.
    mixed_support: Array = field(default_factory=lambda: np.zeros(2))
    mixed_cumulants: Array = field(default_factory=lambda: np.zeros(4))

    def shift(self) -> float:
        """The sum of the constants and of the terms' shifts."""
        return self._total(0.0, (column.shift * column.count for column in self.columns))

    def support(self) -> tuple[float, float]:
        """The lowest and the highest value of the sum."""
        low = self._total(self.mixed_support[0], (column.low * column.count for column in self.columns))
        high = self._total(self.mixed_support[1], (column.high * column.count for column in self.columns))
        return low, high

    def cumulants(self) -> Array:
        """The first four cumulants of the sum."""
        of_columns = sum(column.cumulants() for column in self.columns)
        return np.asarray(self.mixed_cumulants + of_columns + [self.shift(), 0, 0, 0])

    def _total(self, start: float, arrays: Iterable[Array]) -> float:
        """The sum of `start`, the arrays and the constants, rounded only once."""
        return math.fsum([*self.constants, start, *(part for values in arrays for part in exact_sum(values))])


def exact_sum(values: Array) -> tuple[float, float]:
    """Two floats whose sum is that of `values`, far within a rounding: multiples of a coarse step add up exactly.

    `math.fsum` is exact too, but doubles the time of a stack of 100,000 parts.
    """
    largest = float(np.abs(values).max(initial=0)) * len(values)
    if not 0 < largest < math.inf:
        return float(values.sum()), 0.0
    coarse = 2.0 ** (math.frexp(largest)[1] + 1)
    rounded = (values + coarse) - coarse
    return float(rounded.sum()), float((values - rounded).sum())
