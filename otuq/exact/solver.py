"""Choosing how a sum is computed: by Poisson's series where it is short, and by convolution for terms that spoil it.

If that would take too many convolutions, one long series is used, with heavy tails cut short and a warning.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence

import numpy as np

from otuq._base.limits import EXACT_CONVOLUTIONS
from otuq._base.validation import Array
from otuq.exact.columns import SumTerms, TermColumn
from otuq.exact.convolution import LawParts, overlap
from otuq.exact.law import LawTable, ShiftedCopies
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.numerics.density import SMALLEST_TAIL, Intractable
from otuq.exact.numerics.tabulation import CdfTable, DensityTable
from otuq.exact.poisson_summation import PoissonSeries
from otuq.exact.standard_laws import ClosedForm, DiscreteLaws, Integrated

# These constants are choices, checked only by the tests against closed forms and by the benchmarks of speed.
# Up to this length a series costs less than convolutions: if all its terms have formulas, and if some need quadrature.
_SHORT = 2**13
_SHORT_BY_QUADRATURE = 2**11
# Tilted series, and those of last resort, may be this long.
_LONGEST = 2**18
# A series is kept if its tails are trusted this far, which leaves a margin for later convolutions.
_TRUSTED_TAIL = SMALLEST_TAIL / 100
# A tail is heavy, and cannot be tilted, if its cut is over this many sds of the sum from the term's mean.
_HEAVY = 300
# With too many to convolve, heavy tails are cut at this many sds. A side is then tilted if it ends within `_LIGHT` sds.
_LAST_RESORT_REACH = 200
_LIGHT = 10
# Copies of a density at many atoms are tabulated if knots × (overlapping copies + a fixed cost) is below this.
_MOST_TABULATED = 200_000
_COST_OF_A_KNOT = 20
# With more overlapping copies than this, even a sum at each point is refused.
_MOST_OVERLAP = 50_000


class SumSolver:
    """The law of a sum. If a `series` gives its bulk, the tails are computed only when `table` is called."""

    def __init__(self, terms: SumTerms) -> None:
        self._terms = terms
        self._columns = [column.merged() for column in terms.columns]
        self.series = None if terms.mixed else _short_series(self._columns)

    def table(self) -> LawTable:
        """Compute the whole law."""
        parts, copies = self._parts()
        if copies:
            return ShiftedCopies(parts, copies, self._terms.shift(), self._terms.support())
        return LawTable(parts, self._terms.shift(), self._terms.support(), is_sum=True)

    def _parts(self) -> tuple[LawParts, Atoms | None]:
        by_series = _tabulated_if_tractable(self.series)
        if by_series and _is_precise(by_series):
            return by_series, None
        try:
            return _by_convolution(self._columns, self._terms.mixed, has_failed=self.series is not None)
        except Intractable:
            has_series = not (self._terms.mixed or all(column.is_discrete for column in self._columns))
            imprecise = by_series or (_by_long_series(self._columns) if has_series else None)
            if imprecise is None:
                raise
            return imprecise, None


def _tabulated_if_tractable(series: PoissonSeries | None, is_tilted: Sequence[bool] = (True, True)) -> LawParts | None:
    try:
        return LawParts(curve=CdfTable(DensityTable(series.density(is_tilted)))) if series else None
    except Intractable:
        return None


def _is_precise(parts: LawParts) -> bool:
    return parts.cumulative is not None and max(parts.cumulative.trusted_tails) < _TRUSTED_TAIL


def _reaches(column: TermColumn) -> Array:
    """The distance from each term's mean to its farther end or cut; 0 for closed forms, which need no quadrature."""
    if isinstance(column.standard, ClosedForm):
        return np.zeros(len(column))
    return np.asarray(np.maximum(column.ends[1] - column.mean, column.mean - column.ends[0]))


def _is_heavy(series: PoissonSeries) -> bool:
    return bool(max(_reaches(column).max() for column in series.columns) > _HEAVY * series.sd)


def _short_series(columns: Sequence[TermColumn]) -> PoissonSeries | None:
    """The series of these terms, with its bulk computed, if that is the way to sum them."""
    if all(column.is_discrete for column in columns) or sum(column.count.sum() for column in columns) == 1:
        return None
    series = PoissonSeries(columns, _LONGEST // 2)
    is_integrated = any(isinstance(column.standard, Integrated) for column in columns)
    if _is_heavy(series) or not series.expected_terms <= (_SHORT_BY_QUADRATURE if is_integrated else _SHORT):
        return None
    try:
        return series if series.body else None
    except Intractable:
        return None


def _by_convolution(
    columns: Sequence[TermColumn], mixed: Sequence[tuple[LawParts, int]], has_failed: bool
) -> tuple[LawParts, Atoms | None]:
    """Take out the terms that spoil the series, largest first, until it serves for the rest; then put them back.

    `has_failed` says that the series of all the terms was imprecise in the tails. Atoms that are too many to be put
    back are returned apart.
    """
    taken = list(mixed)
    rest = list(columns)
    discrete = []
    is_tried = has_failed
    while rest:
        # Adding `count` copies by doubling takes about one convolution per binary digit, and one more per digit 1.
        if sum(count.bit_length() + count.bit_count() - 1 for _, count in taken) > EXACT_CONVOLUTIONS:
            raise Intractable(
                f"more than {EXACT_CONVOLUTIONS} of its terms have heavy tails, or atoms beside a density, or sizes "
                "too far apart. Truncate heavy tails with low= and high="
            )
        # A series that was imprecise in the tails stays so while it holds a term with a cut tail: take those out first.
        sizes = [_reaches(column) * (column.standard.lost.sum(axis=0)[column.kind] > 0) for column in rest]
        if not (has_failed and any(own.any() for own in sizes)):
            series = None if is_tried else _short_series(rest)
            if series:
                parts = _tabulated_if_tractable(series)
                if parts and _is_precise(parts):
                    taken.append((parts, 1))
                    break
                has_failed = is_tried = True
                continue
            is_heavy = _is_heavy(PoissonSeries(rest, 0))
            sizes = [_reaches(column) if is_heavy else column.sd for column in rest]
        number = int(np.argmax([own.max() for own in sizes]))
        column = rest.pop(number)
        is_tried = False
        if column.is_discrete:
            discrete.append(column)
        else:
            density, count, others = column.pick(int(sizes[number].argmax()))
            taken.append((LawParts(curve=density), count))
            if len(others):
                rest.append(others)
    if not taken:
        return LawParts(_sum_of_atoms(discrete)), None
    atoms = _sum_of_atoms(discrete) if discrete else None
    total: LawParts = functools.reduce(operator.add, (parts.repeated(count) for parts, count in taken))
    if atoms is None:
        return total, None
    if total.atoms is None and total.density and _is_slow_to_tabulate(atoms, total.density.knots):
        return LawParts(curve=total.cumulative), atoms
    return total + LawParts(atoms), None


def _is_slow_to_tabulate(atoms: Atoms, knots: Array) -> bool:
    """Whether the table of so many copies of a density would take more than a few seconds."""
    overlaps = overlap(atoms, knots)
    if overlaps > _MOST_OVERLAP:
        raise Intractable("its discrete terms take too many values. Round their weights")
    return len(atoms.values) * len(knots) * (overlaps + _COST_OF_A_KNOT) > _MOST_TABULATED


def _sum_of_atoms(columns: Sequence[TermColumn]) -> Atoms:
    """Laws of like spacing and width are added first, in pairs, which keeps the lattices short."""
    if not columns:
        return Atoms(np.zeros(1), np.ones(1))
    laws = []
    for column in columns:
        assert isinstance(column.standard, DiscreteLaws)
        for kind, scale, pivot, count in zip(column.kind, column.scale, column.pivot, column.count, strict=True):
            one = column.standard.laws[kind].scaled(1.0, -pivot).scaled(scale)
            laws.append(LawParts(one).repeated(int(count)).atoms or one)
    laws.sort(key=lambda law: (float(f"{np.diff(law.values).min(initial=np.inf):.9g}"), len(law.values)))
    while len(laws) > 1:
        laws = [functools.reduce(operator.add, laws[start : start + 2]) for start in range(0, len(laws), 2)]
    return laws[0]


def _by_long_series(columns: Sequence[TermColumn]) -> LawParts | None:
    """The last resort. Heavy tails are cut as far out as the series can afford, and the law records what it lost."""
    whole = PoissonSeries(columns, _LONGEST)
    if not _is_heavy(whole):
        return None if whole.expected_terms > _LONGEST else _tabulated_if_tractable(whole)
    # The sd may come mostly from the tails that are cut. If the cut halves it, they are cut again with the new sd.
    bulk = whole.sd
    for _ in range(2):
        cut = [column.cut_within(_LAST_RESORT_REACH * bulk) for column in columns]
        series = PoissonSeries(cut, _LONGEST)
        if series.sd > bulk / 2:
            break
        bulk = series.sd
    if series.expected_terms > 4 * _SHORT:
        return None
    is_light = [all(np.abs(c.ends[side] - c.mean).max() < _LIGHT * series.sd for c in cut) for side in (0, 1)]
    return _tabulated_if_tractable(series, is_light)
