"""The sum of two independent variables by direct convolution, for few terms, rough densities and heavy tails."""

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
    OutOfReach,
    Values,
    gap,
    nearest_knots,
    ranges,
    spend,
    sums_by,
)
from otuq.exact.numerics.quadrature import refine
from otuq.exact.numerics.tabulation import Cumulative, Table

_FEWEST_SMOOTH_KNOTS = 24
_MOST_KNOTS = 30_000
_VALUES_IN_A_PAIR = 50
_PAIRS_AT_ONCE = 20_000

# At anchor + offset, for flat arrays: a density, and its absolute error.
Reader: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Share:
    """One of the densities that add up to a law: a way to read it, and the other fields of a `Density`.

    Of its knots of high order, `features` are enough to show where its narrow details are.
    """

    read: Reader
    knots: Array
    orders: Array
    lost: tuple[float, float]
    mass: float
    features: int


@dataclass(frozen=True)
class Parts:
    """Any law: its atoms, its density, or both. The density is a function, or has been tabulated."""

    atoms: Atoms | None = None
    curve: Density | Cumulative | None = None

    @cached_property
    def density(self) -> Density | None:
        """The density as a term of a convolution."""
        return self.curve.density() if isinstance(self.curve, Cumulative) else self.curve

    @cached_property
    def cumulative(self) -> Cumulative | None:
        """The table of the density."""
        return Cumulative(Table(self.curve)) if isinstance(self.curve, Density) else self.curve

    def __reduce__(self) -> tuple[Any, ...]:
        return Parts, (self.atoms, self.cumulative)

    def __add__(self, other: Parts) -> Parts:
        """The law of the sum of two independent variables."""
        pairs = ((self.atoms, other.density), (other.atoms, self.density))
        shares = [shifted_copies(atoms, density) for atoms, density in pairs if atoms and density]
        if self.density and other.density:
            shares.append(convolved(self.density, other.density))
        return Parts(self.atoms and other.atoms and self.atoms + other.atoms, superposed(shares) if shares else None)

    def repeated(self, count: int) -> Parts:
        """The law of the sum of `count` independent copies, by doubling."""
        if count == 1:
            return self
        half = self.repeated(count // 2)
        return half + half + self if count % 2 else half + half


def superposed(shares: Sequence[Share]) -> Cumulative:
    """The table of the sum of these densities."""
    knots, orders = np.concatenate([s.knots for s in shares]), np.concatenate([s.orders for s in shares])
    knots, orders = _thinned(*_merged(knots, orders), sum(share.features for share in shares))
    if len(knots) > _MOST_KNOTS:
        raise OutOfReach(f"its density has more than {_MOST_KNOTS:,} jumps, kinks or peaks")

    def evaluate(index: Indices, offset: Array) -> Values:
        anchors = np.broadcast_to(knots[index], offset.shape).ravel()
        values, errors = np.sum([share.read(anchors, offset.ravel()) for share in shares], axis=0)
        return np.log(values).reshape(offset.shape), np.nan_to_num(errors / values).reshape(offset.shape)

    below, above = (sum(share.lost[side] for share in shares) for side in (0, 1))
    return Cumulative(Table(Density(knots, orders, evaluate, (below, above), sum(share.mass for share in shares))))


def _merged(knots: Array, orders: Array) -> tuple[Array, Array]:
    """One knot for those that coincide: the roughest."""
    ranks = np.argsort(knots)
    knots, orders = knots[ranks], orders[ranks]
    groups = np.cumsum(np.diff(knots, prepend=-np.inf) > 4 * EPS * np.abs(knots))
    ranks = np.lexsort((orders, groups))
    chosen = ranks[np.diff(groups[ranks], prepend=0) > 0]
    return knots[chosen], orders[chosen]


def _thinned(knots: Array, orders: Array, features: int) -> tuple[Array, Array]:
    """The rough knots, and of the others first the true ones, then those at the rim of a cluster."""
    gaps = np.diff(knots)
    interest = np.abs(np.diff(np.log(gaps))) + np.maximum(gaps[:-1], gaps[1:]) / gaps.max()
    interest += 5 * np.isfinite(orders[1:-1])
    smooth = np.flatnonzero(orders[1:-1] > SMOOTH_ORDER)
    dropped = smooth[np.argsort(-interest[smooth], kind="stable")[max(features, _FEWEST_SMOOTH_KNOTS) :]] + 1
    return np.delete(knots, dropped), np.delete(orders, dropped)


def _knot_sums(knots: Array, orders: Array, density: Density) -> tuple[Array, Array]:
    if len(knots) * len(density.knots) > 100 * _MOST_KNOTS:
        raise OutOfReach(f"its density has more than {_MOST_KNOTS:,} jumps, kinks or peaks")
    sums, sum_orders = np.add.outer(knots, density.knots), np.add.outer(orders, density.orders)
    # The cuts of two opposite tails add up to no place of interest.
    is_kept = np.ones(sums.shape, dtype=bool)
    for mine, theirs in ((0, -1), (-1, 0)):
        is_kept[mine, theirs] = np.isfinite(orders[mine]) or np.isfinite(density.orders[theirs])
    return sums[is_kept], sum_orders[is_kept]


def _in_blocks(read: Reader, pairs_per_point: float) -> Reader:
    """The same reader in bounded memory."""
    size = max(int(_PAIRS_AT_ONCE / pairs_per_point), 1)

    def read_blocks(anchors: Array, offsets: Array) -> tuple[Array, Array]:
        # The least that the pairs will cost, counted ahead so that a hopeless case is refused at once.
        spend(_VALUES_IN_A_PAIR * pairs_per_point * len(anchors) / 2)
        blocks = [read(anchors[at : at + size], offsets[at : at + size]) for at in range(0, len(anchors), size)]
        values, errors = np.concatenate(blocks, axis=1) if blocks else np.zeros((2, 0))
        return values, errors

    return read_blocks


def overlap(atoms: Atoms, knots: Array) -> float:
    """How many copies of a density with these knots, one at each atom, reach a typical point."""
    return float((np.searchsorted(atoms.values, atoms.values + np.ptp(knots)) - np.arange(len(atoms.values))).mean())


def shifted_copies(atoms: Atoms, density: Density, scale: float = 0.0) -> Share:
    """The density of the sum of a discrete variable and a continuous one."""
    knots = density.knots

    def read(anchors: Array, offsets: Array) -> tuple[Array, Array]:
        z = anchors + offsets
        slack = 16 * EPS * (np.abs(z) + atoms.size + scale)
        point, atom = ranges(*(np.searchsorted(atoms.values, x) for x in (z - knots[-1] - slack, z - knots[0] + slack)))
        knot = nearest_knots(knots, z[point] - atoms.values[atom])
        away = gap(anchors[point], atoms.values[atom], knots[knot], scale) + offsets[point]
        # Exactly on a knot, the side is the one from which the point was approached.
        away = np.where(away == 0, np.copysign(1e-300, -offsets[point]), away)
        is_inside = ((knot > 0) | (away > 0)) & ((knot < len(knots) - 1) | (away < 0))
        logs, errors = density.evaluate(knot[is_inside], away[is_inside])
        terms, point = np.exp(logs) * atoms.masses[atom[is_inside]], point[is_inside]
        return sums_by(point, terms, len(z)), sums_by(point, terms * (errors + atoms.error), len(z))

    sums, orders = _knot_sums(atoms.values, np.zeros(len(atoms.values)), density)
    lost = (atoms.lost[0] + density.lost[0] * atoms.mass, atoms.lost[1] + density.lost[1] * atoms.mass)
    # A pair costs one value of the density here, and a whole integral in `convolved`.
    return Share(
        _in_blocks(read, (overlap(atoms, knots) + 1) / _VALUES_IN_A_PAIR),
        sums,
        orders,
        lost,
        atoms.mass * density.mass,
        len(sums),
    )


def convolved(first: Density, second: Density, scale: float = 0.0) -> Share:
    """The density of the sum of two continuous variables: for each pair of their pieces, an integral."""
    f, g = sorted((first, second), key=lambda density: len(density.knots))
    a, b = f.knots, g.knots

    def read(anchors: Array, offsets: Array) -> tuple[Array, Array]:
        z = (anchors + offsets)[:, None]
        slack = 16 * EPS * (np.abs(z) + np.abs(a) + scale)
        starts = np.maximum(np.searchsorted(b, (z - a - slack)[:, 1:]) - 1, 0)
        stops = np.minimum(np.searchsorted(b, (z - a + slack)[:, :-1], side="right"), len(b) - 1)
        pair, j = ranges(starts.ravel(), stops.ravel())
        point, i = np.divmod(pair, len(a) - 1)
        # With t from a[i] to a[i + 1] and z - t from b[j] to b[j + 1], every length is one of these four.
        both_low, g_high, f_high, both_high = (
            gap(anchors[point], a[i + di], b[j + dj], scale) + offsets[point] for di in (0, 1) for dj in (0, 1)
        )
        lengths = np.minimum(np.minimum(a[i + 1] - a[i], b[j + 1] - b[j]), np.minimum(both_low, -both_high))
        f_knot, f_start = _anchors(i, np.maximum(g_high, 0), np.maximum(-f_high, 0), lengths, 1)
        g_knot, g_start = _anchors(j, np.maximum(f_high, 0), np.maximum(-g_high, 0), lengths, -1)

        def integrand(end: Indices, t: Array) -> Values:
            spend(t.size)
            f_logs, f_errors = f.evaluate(f_knot[end], f_start[end] + t)
            g_logs, g_errors = g.evaluate(g_knot[end], g_start[end] - t)
            return f_logs + g_logs, f_errors + g_errors

        finest = np.min([lengths, *(np.where(x == 0, np.inf, np.abs(x)) for x in (g_high, f_high))], axis=0)
        values, errors = np.zeros((2, len(anchors)))
        for nodes in refine(integrand, lengths, point, finest=finest):
            terms, owners = np.exp(nodes.logs), point[nodes.end // 2]
            values += sums_by(owners, terms.sum(axis=1), len(anchors))
            errors += sums_by(owners, (terms * nodes.errors).sum(axis=1), len(anchors))
        return values, errors + 8 * EPS * values

    pairs = len(a) + len(b) * min(np.ptp(a) / np.ptp(b), 1)
    features = 3 * max(int((density.orders <= SMOOTH_ORDER).sum()) for density in (f, g)) + len(b)
    lost = (f.lost[0] * g.mass + g.lost[0] * f.mass, f.lost[1] * g.mass + g.lost[1] * f.mass)
    return Share(_in_blocks(read, pairs), *_knot_sums(a, f.orders, g), lost, f.mass * g.mass, features)


def _anchors(piece: Indices, before: Array, after: Array, lengths: Array, way: int) -> tuple[Indices, Array]:
    """For both ends of a stretch of a piece, which leaves `before` and `after`: the nearer knot, and the offset."""
    from_left, from_right = np.column_stack([before, before + lengths]), np.column_stack([after + lengths, after])
    is_right = from_right < from_left
    knots, offsets = piece[:, None] + is_right, np.where(is_right, -from_right, from_left)
    return knots[:, ::way].reshape(-1, 1), offsets[:, ::way].reshape(-1, 1)
