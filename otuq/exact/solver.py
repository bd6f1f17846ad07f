"""Choosing how a sum is computed: by the series where it is short, and by convolution for the terms that spoil it."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from otuq._base.limits import EXACT_CONVOLUTIONS
from otuq._base.validation import Array
from otuq.exact.columns import Column
from otuq.exact.convolution import Parts, overlap
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.numerics.density import OutOfReach
from otuq.exact.numerics.tabulation import Cumulative, Table
from otuq.exact.placed import Copies, Placed
from otuq.exact.poisson_summation import Series
from otuq.exact.standard_laws import Closed, Discrete, Integrated

# Up to this length a series costs less than convolutions do; tilted ones, and those of last resort, may be longer.
_SHORT, _SHORT_BY_QUADRATURE, _LONGEST = 2**13, 2**11, 2**18
# A tail that reaches this many standard deviations of the sum cannot be tilted.
_HEAVY = 300
_PROMISED_TAIL = 1e-32
# Where such a tail is cut, if there are too many to be convolved.
_LAST_RESORT_REACH = 200
# Knots times the copies that overlap at each, and those copies alone.
_MOST_COPIES, _MOST_OVERLAP = 200_000, 50_000


@dataclass
class Terms:
    """Independent terms and a constant. Those that have both atoms and a density are `mixed`, each with its count."""

    columns: list[Column] = field(default_factory=list)
    mixed: list[tuple[Parts, int]] = field(default_factory=list)
    constants: list[float] = field(default_factory=list)
    # The support and the first four cumulants of the mixed terms.
    mixed_figures: Array = field(default_factory=lambda: np.zeros(6))

    def total(self, figure: str) -> float:
        """The sum of the constants and of the terms' "shift", "low" or "high", rounded once."""
        parts = [getattr(column, figure) * column.count for column in self.columns]
        own = {"shift": 0.0, "low": self.mixed_figures[0], "high": self.mixed_figures[1]}[figure]
        return math.fsum([*self.constants, own, *(share for part in parts for share in exact_sum(part))])

    def cumulants(self) -> Array:
        """The first four cumulants of the sum."""
        return np.asarray(
            self.mixed_figures[2:] + sum(c.cumulants() for c in self.columns) + [self.total("shift"), 0, 0, 0]
        )


def exact_sum(values: Array) -> tuple[float, float]:
    """Two floats whose sum is that of `values`, far within a rounding: multiples of a coarse step add up exactly."""
    largest = float(np.abs(values).max(initial=0)) * len(values)
    if not 0 < largest < math.inf:
        return float(values.sum()), 0.0
    coarse = 2.0 ** (math.frexp(largest)[1] + 1)
    rounded = (values + coarse) - coarse
    return float(rounded.sum()), float((values - rounded).sum())


class Solution:
    """The law of a sum. If a `series` gives its bulk, the tails wait until they are asked for."""

    def __init__(self, terms: Terms) -> None:
        self._terms, self._columns = terms, [column.merged() for column in terms.columns if len(column)]
        self.series = None if terms.mixed else _short_series(self._columns)

    def placed(self) -> Placed:
        """Compute the whole law."""
        parts, copies = self._parts()
        shift, support = self._terms.total("shift"), (self._terms.total("low"), self._terms.total("high"))
        return Copies(parts, copies, shift, support) if copies else Placed(parts, shift, support, is_sum=True)

    def _parts(self) -> tuple[Parts, Atoms | None]:
        doubtful = None
        if self.series is not None:
            with suppress(OutOfReach):
                if _is_precise(doubtful := _tabulated(self.series)):
                    return doubtful, None
        try:
            return _by_convolution(self._columns, self._terms.mixed, has_failed=self.series is not None)
        except OutOfReach:
            if doubtful is not None:
                return doubtful, None
            if not (self._terms.mixed or all(isinstance(column.standard, Discrete) for column in self._columns)):
                with suppress(OutOfReach):
                    return _by_long_series(self._columns), None
            raise


def _tabulated(series: Series, is_tilted: Sequence[bool] = (True, True)) -> Parts:
    return Parts(curve=Cumulative(Table(series.density(is_tilted))))


def _is_precise(parts: Parts) -> bool:
    return parts.cumulative is not None and max(parts.cumulative.trusted_tails) < _PROMISED_TAIL


def _reaches(column: Column) -> Array:
    """How far each term can be from its mean, where that weighs on the series."""
    if isinstance(column.standard, Closed):
        return np.zeros(len(column))
    return np.asarray(np.maximum(column.ends[1] - column.mean, column.mean - column.ends[0]))


def _is_heavy(series: Series) -> bool:
    return bool(max(_reaches(column).max() for column in series.columns) > _HEAVY * series.sd)


def _short_series(columns: Sequence[Column]) -> Series | None:
    """The series of these terms, with its bulk computed, if that is the way to sum them."""
    continuous = sum(column.count.sum() for column in columns if not isinstance(column.standard, Discrete))
    if not continuous or sum(column.count.sum() for column in columns) == 1:
        return None
    series = Series(columns, _LONGEST // 2)
    is_integrated = any(isinstance(column.standard, Integrated) for column in columns)
    if not _is_heavy(series) and series.expected_terms <= (_SHORT_BY_QUADRATURE if is_integrated else _SHORT):
        with suppress(OutOfReach):
            return series if series.body else None
    return None


def _by_convolution(
    columns: Sequence[Column], mixed: Sequence[tuple[Parts, int]], has_failed: bool
) -> tuple[Parts, Atoms | None]:
    """Take out the terms that spoil the series, largest first, until it serves for the rest; then put them back.

    `has_failed` says that the series of all the terms has lost its tails. Atoms that are too many to be put back are
    returned apart.
    """
    taken, rest, discrete, is_tried = list(mixed), list(columns), [], has_failed
    while rest:
        if sum(_convolutions(count) for _, count in taken) > EXACT_CONVOLUTIONS:
            raise OutOfReach(
                f"more than {EXACT_CONVOLUTIONS} of its terms have heavy tails, or atoms beside a density, or sizes "
                "too far apart. Truncate heavy tails with low= and high="
            )
        # Once a series has lost its tails, it will as long as it holds a tail that is not exponential.
        sizes = [_reaches(c) * (c.standard.lost.sum(axis=0)[c.kind] > 0) * has_failed for c in rest]
        if not any(own.any() for own in sizes):
            if not is_tried and (series := _short_series(rest)):
                with suppress(OutOfReach):
                    if _is_precise(parts := _tabulated(series)):
                        taken.append((parts, 1))
                        break
                has_failed = is_tried = True
                continue
            is_heavy = _is_heavy(Series(rest, 0))
            sizes = [_reaches(column) if is_heavy else column.sd for column in rest]
        number, is_tried = int(np.argmax([own.max() for own in sizes])), False
        if isinstance((column := rest.pop(number)).standard, Discrete):
            discrete.append(column)
        else:
            density, count, others = column.pick(int(sizes[number].argmax()))
            taken.append((Parts(curve=density), count))
            rest += [others] * bool(len(others))
    if not taken:
        return Parts(_sum_of_atoms(discrete)), None
    atoms = _sum_of_atoms(discrete) if discrete else None
    total: Parts = functools.reduce(operator.add, (parts.repeated(count) for parts, count in taken))
    if atoms is None:
        return total, None
    if total.atoms is None and total.density and _is_dear(atoms, total.density.knots):
        return Parts(curve=total.cumulative), atoms
    return total + Parts(atoms), None


def _is_dear(atoms: Atoms, knots: Array) -> bool:
    """Whether the table of so many copies of a density would take more than a few seconds."""
    count, overlaps = len(atoms.values) * len(knots), overlap(atoms, knots)
    if overlaps > _MOST_OVERLAP:
        raise OutOfReach("its discrete terms take too many values. Round their weights")
    return bool(count * (overlaps + 20) > _MOST_COPIES)


def _convolutions(count: int) -> int:
    return count.bit_length() + count.bit_count() - 1


def _sum_of_atoms(columns: Sequence[Column]) -> Atoms:
    """Laws of like spacing and width are added first, in pairs, which keeps the lattices short."""
    laws = [Atoms(np.zeros(1), np.ones(1))] * (not columns)
    for column in columns:
        assert isinstance(column.standard, Discrete)
        for kind, scale, pivot, count in zip(column.kind, column.scale, column.pivot, column.count, strict=True):
            one = column.standard.laws[kind].scaled(1.0, -pivot).scaled(scale)
            laws.append(Parts(one).repeated(int(count)).atoms or one)
    laws.sort(key=lambda law: (float(f"{np.diff(law.values).min(initial=np.inf):.9g}"), len(law.values)))
    while len(laws) > 1:
        laws = [functools.reduce(operator.add, laws[start : start + 2]) for start in range(0, len(laws), 2)]
    return laws[0]


def _by_long_series(columns: Sequence[Column]) -> Parts:
    """The last resort. Heavy tails are cut as far out as the series can afford, and the law knows what it has lost."""
    whole = Series(columns, _LONGEST)
    if not _is_heavy(whole):
        if whole.expected_terms > _LONGEST:
            raise OutOfReach("its Fourier series converges too slowly")
        return _tabulated(whole)
    # The standard deviation may owe everything to the tails that are about to be cut.
    bulk = whole.sd
    for _ in range(2):
        cut = [column.cut_within(_LAST_RESORT_REACH * bulk) for column in columns]
        if (series := Series(cut, _LONGEST)).sd > bulk / 2:
            break
        bulk = series.sd
    if series.expected_terms > 4 * _SHORT:
        raise OutOfReach("its tails are too heavy")
    is_light = [all(np.abs(c.ends[side] - c.mean).max() < 10 * series.sd for c in cut) for side in (0, 1)]
    return _tabulated(series, is_light)
