"""The terms of one family, as arrays."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from otuq._base.validation import Array, Indices, Mask
from otuq.exact.numerics.density import Density, sums_by
from otuq.exact.terms.closed import CLOSED, Gamma, Normal
from otuq.exact.terms.families import Family
from otuq.exact.terms.integrated import Shaped
from otuq.exact.terms.standard import Standard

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
