"""The sum of two independent variables by direct convolution, for few terms, singular densities and heavy tails."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from otuq._base.validation import Array, Indices
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.numerics.density import (
    EPS,
    SMOOTH_ORDER,
    Density,
    Intractable,
    LogValues,
    blocks,
    nearest_knots,
    ranges,
    spend,
    sums_by,
)
from otuq.exact.numerics.quadrature import adaptive_rules
from otuq.exact.numerics.tabulation import CdfTable, DensityTable

# These constants are choices, checked only by the tests against closed forms.
# A sum keeps at least this many of its smooth knots, and is refused with more than `_MOST_KNOTS` knots.
_FEWEST_SMOOTH_KNOTS = 24
_MOST_KNOTS = 30_000
# It is also refused with more sums of two knots than this, before those that coincide are merged.
_MOST_KNOT_SUMS = 100 * _MOST_KNOTS
# How much a knot of finite order is preferred to one of infinite order, when smooth knots are thinned.
_SINGULARITY_BONUS = 5
# The density evaluations in the integral over one pair of pieces, and the number of pairs held at once.
_VALUES_IN_A_PAIR = 50
_PAIRS_AT_ONCE = 20_000
# The relative rounding within which two sums of knots are equal, and the wider one within which pieces may meet.
_SAME_KNOT = 4 * EPS
_MAY_MEET = 16 * EPS
# An offset that says only on which side of a knot a point is.
_ONE_SIDE = 1e-300

_TOO_MANY_KNOTS = f"its density has more than {_MOST_KNOTS:,} jumps, kinks or peaks"

# At anchor + offset, for flat arrays: a density, and its absolute error.
Reader: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Component:
    """One of the densities that add up to a law: a way to read it, and the other fields of a `Density`.

    `features` is how many of its knots of high order are enough to locate its narrow details.
    """

    read: Reader
    knots: Array
    orders: Array
    lost: tuple[float, float]
    mass: float
    features: int


@dataclass(frozen=True)
class LawParts:
    """Any law: its atoms, its density, or both. The density is a function, or has been tabulated."""

    atoms: Atoms | None = None
    curve: Density | CdfTable | None = None

    @cached_property
    def density(self) -> Density | None:
        """The density as a term of a convolution."""
        return self.curve.density() if isinstance(self.curve, CdfTable) else self.curve

    @cached_property
    def cumulative(self) -> CdfTable | None:
        """The table of the density."""
        return CdfTable(DensityTable(self.curve)) if isinstance(self.curve, Density) else self.curve

    def __reduce__(self) -> tuple[Any, ...]:
        return LawParts, (self.atoms, self.cumulative)

    def __add__(self, other: LawParts) -> LawParts:
        """The law of the sum of two independent variables."""
        pairs = ((self.atoms, other.density), (other.atoms, self.density))
        components = [shifted_copies(atoms, density) for atoms, density in pairs if atoms and density]
        if self.density and other.density:
            components.append(convolved(self.density, other.density))
        return LawParts(self.atoms + other.atoms if self.atoms and other.atoms else None, superposed(components))

    def repeated(self, count: int) -> LawParts:
        """The law of the sum of `count` independent copies, by doubling."""
        if count == 1:
            return self
        half = self.repeated(count // 2)
        return half + half + self if count % 2 else half + half


def convolved(first: Density, second: Density, scale: float = 0.0) -> Component:
    """The density of the sum of two continuous variables: for each pair of their pieces, an integral.

    Knots are compared to within their own rounding plus that of a number of size `scale`.
    """
    f, g = sorted((first, second), key=lambda density: len(density.knots))
    a, b = f.knots, g.knots

    def read(anchors: Array, offsets: Array) -> tuple[Array, Array]:
        # For each point z, the pieces i of f and j of g that hold some t and z - t.
        z = (anchors + offsets)[:, None]
        slack = _MAY_MEET * (np.abs(z) + np.abs(a) + scale)
        starts = np.maximum(np.searchsorted(b, (z - a - slack)[:, 1:]) - 1, 0)
        stops = np.minimum(np.searchsorted(b, (z - a + slack)[:, :-1], side="right"), len(b) - 1)
        pair, j = ranges(starts.ravel(), stops.ravel())
        point, i = np.divmod(pair, len(a) - 1)
        # z - a[i or i + 1] - b[j or j + 1], named by which knots are the upper ones. These four give the range of t.
        both_low, g_high, f_high, both_high = (
            _gap(anchors[point], a[i + di], b[j + dj], scale) + offsets[point] for di in (0, 1) for dj in (0, 1)
        )
        lengths = np.minimum(np.minimum(a[i + 1] - a[i], b[j + 1] - b[j]), np.minimum(both_low, -both_high))
        f_knot, f_start = _anchors(i, np.maximum(g_high, 0), np.maximum(-f_high, 0), lengths, 1)
        g_knot, g_start = _anchors(j, np.maximum(f_high, 0), np.maximum(-g_high, 0), lengths, -1)

        def integrand(end: Indices, t: Array) -> LogValues:
            spend(t.size)
            f_logs, f_errors = f.evaluate(f_knot[end], f_start[end] + t)
            g_logs, g_errors = g.evaluate(g_knot[end], g_start[end] - t)
            return f_logs + g_logs, f_errors + g_errors

        finest = np.min([lengths, *(np.where(x == 0, np.inf, np.abs(x)) for x in (g_high, f_high))], axis=0)
        values, errors = np.zeros((2, len(anchors)))
        for rule in adaptive_rules(integrand, lengths, point, finest=finest):
            terms = np.exp(rule.logs)
            owners = point[rule.end // 2]
            values += sums_by(owners, terms.sum(axis=1), len(anchors))
            errors += sums_by(owners, (terms * rule.errors).sum(axis=1), len(anchors))
        return values, errors + 8 * EPS * values

    # About how many pairs of pieces contribute to one point.
    pairs = len(a) + len(b) * min(np.ptp(a) / np.ptp(b), 1)
    features = 3 * max(int((density.orders <= SMOOTH_ORDER).sum()) for density in (f, g)) + len(b)
    lost = (f.lost[0] * g.mass + g.lost[0] * f.mass, f.lost[1] * g.mass + g.lost[1] * f.mass)
    return Component(_in_blocks(read, pairs), *_knot_sums(a, f.orders, g), lost, f.mass * g.mass, features)


def shifted_copies(atoms: Atoms, density: Density, scale: float = 0.0) -> Component:
    """The density of the sum of a discrete variable and a continuous one. `scale` is as for `convolved`."""
    knots = density.knots

    def read(anchors: Array, offsets: Array) -> tuple[Array, Array]:
        z = anchors + offsets
        slack = _MAY_MEET * (np.abs(z) + atoms.size + scale)
        point, atom = ranges(*(np.searchsorted(atoms.values, x) for x in (z - knots[-1] - slack, z - knots[0] + slack)))
        knot = nearest_knots(knots, z[point] - atoms.values[atom])
        away = _gap(anchors[point], atoms.values[atom], knots[knot], scale) + offsets[point]
        # Exactly on a knot, the side is the one from which the point was approached.
        away = np.where(away == 0, np.copysign(_ONE_SIDE, -offsets[point]), away)
        is_inside = ((knot > 0) | (away > 0)) & ((knot < len(knots) - 1) | (away < 0))
        logs, errors = density.evaluate(knot[is_inside], away[is_inside])
        terms = np.exp(logs) * atoms.masses[atom[is_inside]]
        point = point[is_inside]
        return sums_by(point, terms, len(z)), sums_by(point, terms * (errors + atoms.error), len(z))

    sums, orders = _knot_sums(atoms.values, np.zeros(len(atoms.values)), density)
    lost = (atoms.lost[0] + density.lost[0] * atoms.mass, atoms.lost[1] + density.lost[1] * atoms.mass)
    # A pair costs one value of the density here, and a whole integral in `convolved`.
    pairs = (overlap(atoms, knots) + 1) / _VALUES_IN_A_PAIR
    return Component(_in_blocks(read, pairs), sums, orders, lost, atoms.mass * density.mass, len(sums))


def overlap(atoms: Atoms, knots: Array) -> float:
    """How many copies of a density with these knots, one at each atom, reach a typical point."""
    return float((np.searchsorted(atoms.values, atoms.values + np.ptp(knots)) - np.arange(len(atoms.values))).mean())


def superposed(components: Sequence[Component]) -> CdfTable | None:
    """The table of the sum of these densities, if there are any."""
    if not components:
        return None
    knots = np.concatenate([component.knots for component in components])
    orders = np.concatenate([component.orders for component in components])
    knots, orders = _thinned(*_merged(knots, orders), sum(component.features for component in components))
    if len(knots) > _MOST_KNOTS:
        raise Intractable(_TOO_MANY_KNOTS)

    def evaluate(index: Indices, offset: Array) -> LogValues:
        anchors = np.broadcast_to(knots[index], offset.shape).ravel()
        values, errors = np.sum([component.read(anchors, offset.ravel()) for component in components], axis=0)
        return np.log(values).reshape(offset.shape), np.nan_to_num(errors / values).reshape(offset.shape)

    below, above = (sum(component.lost[side] for component in components) for side in (0, 1))
    mass = sum(component.mass for component in components)
    return CdfTable(DensityTable(Density(knots, orders, evaluate, (below, above), mass)))


def _merged(knots: Array, orders: Array) -> tuple[Array, Array]:
    """One knot for those that coincide: the one of lowest order."""
    ranks = np.argsort(knots)
    knots, orders = knots[ranks], orders[ranks]
    groups = np.cumsum(np.diff(knots, prepend=-np.inf) > _SAME_KNOT * np.abs(knots))
    ranks = np.lexsort((orders, groups))
    chosen = ranks[np.diff(groups[ranks], prepend=0) > 0]
    return knots[chosen], orders[chosen]


def _thinned(knots: Array, orders: Array, features: int) -> tuple[Array, Array]:
    """The knots of low order, and of the others first the true singularities, then those at the edge of a cluster."""
    gaps = np.diff(knots)
    # A knot ranks high if the gaps on its two sides differ much, or if one of them is wide.
    interest = np.abs(np.diff(np.log(gaps))) + np.maximum(gaps[:-1], gaps[1:]) / gaps.max()
    interest += _SINGULARITY_BONUS * np.isfinite(orders[1:-1])
    smooth = np.flatnonzero(orders[1:-1] > SMOOTH_ORDER)
    dropped = smooth[np.argsort(-interest[smooth], kind="stable")[max(features, _FEWEST_SMOOTH_KNOTS) :]] + 1
    return np.delete(knots, dropped), np.delete(orders, dropped)


def _knot_sums(knots: Array, orders: Array, density: Density) -> tuple[Array, Array]:
    """The knots of a sum, and their orders."""
    if len(knots) * len(density.knots) > _MOST_KNOT_SUMS:
        raise Intractable(_TOO_MANY_KNOTS)
    # The sum of the cuts of two opposite tails is no singularity, and needs no knot.
    is_kept = np.ones((len(knots), len(density.knots)), dtype=bool)
    for mine, theirs in ((0, -1), (-1, 0)):
        is_kept[mine, theirs] = np.isfinite(orders[mine]) or np.isfinite(density.orders[theirs])
    return np.add.outer(knots, density.knots)[is_kept], np.add.outer(orders, density.orders)[is_kept]


def _in_blocks(read: Reader, pairs_per_point: float) -> Reader:
    """The same reader in bounded memory."""
    size = max(int(_PAIRS_AT_ONCE / pairs_per_point), 1)

    def read_blocks(anchors: Array, offsets: Array) -> tuple[Array, Array]:
        # The least that the pairs will cost, counted ahead so that a hopeless case is refused at once.
        spend(_VALUES_IN_A_PAIR * pairs_per_point * len(anchors) / 2)
        found = np.zeros((2, len(anchors)))
        for block in blocks(len(anchors), size):
            found[:, block] = read(anchors[block], offsets[block])
        return found[0], found[1]

    return read_blocks


def _gap(total: Array, first: Array, second: Array, scale: float) -> Array:
    """total - first - second, or 0 if `total` is that sum but for rounding, of the terms or of numbers like `scale`."""
    difference = total - (first + second)
    return np.where(np.abs(difference) <= _SAME_KNOT * (np.abs(first) + np.abs(second) + scale), 0.0, difference)


def _anchors(piece: Indices, before: Array, after: Array, lengths: Array, direction: int) -> tuple[Indices, Array]:
    """For a stretch `before` and `after` from its piece's knots: the knot nearer to each end, and the offset."""
    from_left = np.column_stack([before, before + lengths])
    from_right = np.column_stack([after + lengths, after])
    is_right = from_right < from_left
    knots = piece[:, None] + is_right
    offsets = np.where(is_right, -from_right, from_left)
    return knots[:, ::direction].reshape(-1, 1), offsets[:, ::direction].reshape(-1, 1)
