"""What every computed law has: a table, SciPy's methods, its own error, and a warning where that is too large."""

from __future__ import annotations

import copy
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from otuq._base.errors import InputError, warn
from otuq._base.formatting import exact
from otuq._base.openturns_bridge import OPENTURNS_ERRORS, quiet_log
from otuq._base.threads import one_thread
from otuq._base.validation import Array, Indices, real_array
from otuq.exact.convolution import LawParts
from otuq.exact.numerics.atoms import SAME_ATOM, Atoms
from otuq.exact.numerics.density import (
    EPS,
    PRECISION,
    SMALLEST_TAIL,
    Intractable,
    blocks,
    limited_work,
    nearest_knots,
    ranges,
    running_sums,
    sums_by,
)
from otuq.exact.numerics.tabulation import LEVEL_SLACK
from otuq.inputs.distribution import Law, OpenTurnsView

# These constants are choices, not tuned.
_POINTS_AT_ONCE = 65_536
_PAIRS_AT_ONCE = 200_000
# The relative rounding of a long sum: of knots, against the end of a support; of masses, against a level.
_SUM_ROUNDING = 64 * EPS
# An atom that is a decimal of so many digits, but for rounding, is that decimal.
_DECIMAL_DIGITS = 12
# Where quantiles are found as roots, this many points bracket them, and the tail is matched to this relative precision.
_BRACKETS = 200
_ROOT_TOLERANCE = 1e-13
# A law that is not trusted even at this tail is imprecise as a whole. Its error is the largest at these levels.
_BULK = 0.1
_BULK_LEVELS = np.linspace(0.01, 0.99, 21)
# OpenTURNS' own law is `.ot` if its getters are right to this relative precision, at these levels and in the moments.
_OPENTURNS_TOLERANCE = 1e-4
_OPENTURNS_LEVELS = [0.01, 0.1, 0.45, 0.8, 0.99]
_LONGEST_DESCRIPTION = 200


@contextmanager
def computing(subject: str) -> Iterator[None]:
    """Silence NumPy's warnings, use one thread and limit the work. `Intractable` becomes an `InputError`."""
    try:
        with np.errstate(all="ignore"), one_thread(), limited_work():
            yield
    except Intractable as reason:
        raise InputError(
            f"the exact law of {subject} cannot be computed: {reason}. Sampling, as by propagate, still works."
        ) from None


class Staircase:
    """The CDF of some atoms. A point within rounding of an atom, at its own size or at `scale`, is that atom."""

    def __init__(self, atoms: Atoms | None, shift: float = 0.0, scale: float = 0.0) -> None:
        atoms = atoms or Atoms(np.zeros(0), np.zeros(0), error=0.0)
        self.values = atoms.values + shift
        self.masses = atoms.masses
        self.lost = atoms.lost
        self.error = atoms.error
        self.below, self.above = running_sums(self.masses)
        slack = np.zeros(len(self.values))
        if (self.values % 1).any():  # whole numbers have no rounding
            gaps = np.diff(self.values, prepend=-np.inf, append=np.inf)
            slack = np.minimum(SAME_ATOM * np.maximum(np.abs(self.values), scale), np.minimum(gaps[:-1], gaps[1:]) / 4)
            # Snap 0.30000000000000004 to 0.3 and 5e-17 to 0, so that a function of the law gets the intended value.
            size = max(scale, np.abs(self.values).max())
            decimals = np.round(self.values, _DECIMAL_DIGITS - 1 - math.floor(math.log10(size))) + 0.0
            self.values = np.where(np.abs(decimals - self.values) <= slack, decimals, self.values)
        self._starts = self.values - slack
        self._stops = self.values + slack

    def tails(self, x: Array) -> Array:
        """Two rows: the mass of the atoms at or below each point, and above."""
        passed = np.searchsorted(self._starts, x, side="right")
        return np.array([self.below[passed], self.above[passed]])

    def mass_at(self, x: Array) -> Array:
        """P(X = x)."""
        passed = np.searchsorted(self._starts, x, side="right")
        return np.where(x <= np.append(np.inf, self._stops)[passed], np.append(0, self.masses)[passed], 0.0)


class LawTable:
    """The law of `parts` plus `shift`, on that `support`. It takes points as floats, not as knots and offsets.

    With `is_sum`, every atom is taken to have the rounding error of the largest.
    """

    def __init__(self, parts: LawParts, shift: float, support: tuple[float, float], is_sum: bool = False) -> None:
        self.parts = parts
        self.shift = shift
        self.support = support
        self.steps = Staircase(parts.atoms, shift, abs(shift) + parts.atoms.size if is_sum and parts.atoms else 0.0)
        self.cumulative = parts.cumulative
        self.knots = shifted_knots(self.cumulative.table.knots, shift, support) if self.cumulative else np.zeros(0)

    def tabulated(self) -> LawTable:
        """The same law with `parts` that hold all of it."""
        return self

    def _offsets(self, x: Array) -> tuple[Indices, Array]:
        """The knot nearest to each point, and the offset from it."""
        knot = nearest_knots(self.knots, x)
        return knot, x - self.knots[knot]

    def density(self, x: Array) -> Array:
        """The density of the continuous part."""
        if self.cumulative is None:
            return np.zeros(len(x))
        table = self.cumulative.table
        return np.exp(table.logs(*table.locate(*self._offsets(x))))

    def continuous_tails(self, x: Array) -> Array:
        """Two rows: the probability of the continuous part below each point, and above."""
        found = np.zeros((2, len(x)))
        if self.cumulative is not None:
            for block in blocks(len(x), _POINTS_AT_ONCE):
                found[:, block] = self.cumulative.tails(*self._offsets(x[block]))
        return found

    def tails(self, x: Array) -> Array:
        """Two rows: P(X ≤ x) and P(X > x)."""
        return np.asarray(self.continuous_tails(x) + self.steps.tails(x))

    def errors(self, x: Array) -> Array:
        """The absolute errors of `tails`."""
        errors = self.steps.tails(x) * self.steps.error + np.array(self.steps.lost)[:, None]
        if self.cumulative is not None:
            errors += self.cumulative.errors(*self._offsets(x))
        return np.asarray(errors)

    @cached_property
    def trusted_tails(self) -> tuple[float, float]:
        """The probabilities down to which each tail has the promised precision."""
        if self.steps.error > PRECISION:
            return 1.0, 1.0
        return _with_losses(self.cumulative.trusted_tails if self.cumulative else (0.0, 0.0), self.steps.lost)

    def quantiles(self, levels: Array, is_upper: bool) -> Array:
        """The leftmost points with these probabilities below them, or above."""
        steps = self.steps
        x = np.empty(len(levels))
        is_between = np.ones(len(levels), dtype=bool)
        of_density = levels
        if len(steps.values):
            below, above = self.tails(steps.values)
            rising = -above if is_upper else below
            targets = -levels if is_upper else levels
            # A level that rounding has put just past an atom belongs to it.
            following = np.searchsorted(rising, targets - _SUM_ROUNDING * levels)
            atom = np.minimum(following, len(rising) - 1)
            x = steps.values[atom]
            is_between = (following > atom) | (rising[atom] - steps.masses[atom] > targets)
            of_density = levels - (steps.above if is_upper else steps.below)[following]
        if self.cumulative is not None:
            between = np.flatnonzero(is_between)
            for block in blocks(len(between), _POINTS_AT_ONCE):
                knot, offset = self.cumulative.quantiles(of_density[between[block]], is_upper)
                x[between[block]] = self.knots[knot] + offset
        return x


class ShiftedCopies(LawTable):
    """The sum of `atoms`, the continuous law `base` and `shift`, where one table would have too many kinks.

    The table of `base` is repeated at each atom, and the copies are summed at each point.
    """

    def __init__(self, base: LawParts, atoms: Atoms, shift: float, support: tuple[float, float]) -> None:
        super().__init__(LawParts(), shift, support)
        self._base = LawTable(base, 0.0, (-np.inf, np.inf))
        self._atoms = atoms
        self._places = Staircase(atoms)

    def tabulated(self) -> LawTable:
        return LawTable(LawParts(self._atoms) + self._base.parts, self.shift, self.support)

    def _summed(self, x: Array, read: Callable[[Array], Array], lines: int) -> tuple[Array, Array]:
        """The weighted sum of `read` over the copies that cover each point; and the mass of those below and above."""
        places = self._places
        y = x - self.shift
        starts, stops = (np.searchsorted(places.values, y - knot) for knot in self._base.knots[[-1, 0]])
        totals = np.zeros((lines, len(x)))
        for block in blocks(len(x), max(_PAIRS_AT_ONCE // int((stops - starts).max(initial=1) + 1), 1)):
            point, atom = ranges(starts[block], stops[block])
            values = read(y[block][point] - places.values[atom]).reshape(lines, -1) * places.masses[atom]
            totals[:, block] = [sums_by(point, line, len(y[block])) for line in values]
        return totals, np.array([places.below[starts], places.above[stops]])

    def density(self, x: Array) -> Array:
        return np.asarray(self._summed(x, self._base.density, 1)[0][0])

    def tails(self, x: Array) -> Array:
        return np.asarray(np.add(*self._summed(x, self._base.tails, 2)))

    def errors(self, x: Array) -> Array:
        own = self.tails(x) * self._atoms.error + np.array(self._atoms.lost)[:, None]
        return np.asarray(self._summed(x, self._base.errors, 2)[0] + own)

    @cached_property
    def trusted_tails(self) -> tuple[float, float]:
        return _with_losses(self._base.trusted_tails, self._atoms.lost)

    @cached_property
    def _brackets(self) -> tuple[Array, Array]:
        low, high = self._base.knots[[0, -1]] + self._places.values[[0, -1]]
        x = self.shift + np.linspace(low, high, _BRACKETS)
        return x, self.tails(x)

    def quantiles(self, levels: Array, is_upper: bool) -> Array:
        return quantiles_by_roots(self.tails, *self._brackets, np.zeros(_BRACKETS), levels, is_upper)


def _with_losses(trusted: tuple[float, float], lost: tuple[float, float]) -> tuple[float, float]:
    """The trusted tails, given that the probabilities `lost` are also missing from them."""
    below, above = np.minimum(np.maximum(trusted, np.array(lost) / PRECISION), 1)
    return float(below), float(above)


def shifted_knots(knots: Array, shift: float, support: tuple[float, float]) -> Array:
    """knots + shift. A knot that is an end of the support but for rounding is that end exactly."""
    moved = knots + shift
    for index, end in zip((0, -1), support, strict=True):
        if abs(moved[index] - end) <= _SUM_ROUNDING * (abs(shift) + abs(knots[index])):
            moved[index] = end
    return np.clip(moved, *support)


def quantiles_by_roots(
    tails: Callable[[Array], Array], x: Array, known: Array, masses: Array, levels: Array, is_upper: bool
) -> Array:
    """Quantiles as roots of `tails`, bracketed by the points `x`, which have the tails `known` and atoms `masses`."""
    from scipy.optimize import elementwise

    side = int(is_upper)
    sign = -1 if is_upper else 1
    rising = np.maximum.accumulate(sign * known[side])
    right = np.clip(np.searchsorted(rising, sign * levels - LEVEL_SLACK * levels), 0, len(x) - 1)
    found = x[right]
    is_between = (right > 0) & (rising[right] - masses[right] > sign * levels)
    if is_between.any():
        found[is_between] = elementwise.find_root(
            lambda at, level: tails(at)[side] / level - 1,
            (x[right - 1][is_between], found[is_between]),
            args=(levels[is_between],),
            tolerances={"fatol": _ROOT_TOLERANCE},
        ).x
    return np.where(np.isnan(found), x[right], found)


class ExactLaw(Law):
    """A law that was computed, not sampled. It has SciPy's methods, and can be an input or a term of another law.

    Either tail is right to a relative 1e-8 down to 1e-30 at least, or else what rests on it comes with a warning.
    """

    _support: tuple[float, float]
    _is_quiet = False

    @property
    @abstractmethod
    def table(self) -> LawTable:
        """The table of the law."""

    @abstractmethod
    def _cumulants(self) -> Array:
        """The first four cumulants, not finite where the law has none."""

    def _openturns_law(self) -> Any:
        """OpenTURNS' own class for this law, or None."""

    def support(self) -> tuple[float, float]:
        return self._support

    @cached_property
    def cumulants(self) -> Array:
        """The mean, the variance, and the next two cumulants."""
        low, high = self._support
        with np.errstate(all="ignore"):
            return np.array([low, 0, 0, 0]) if low == high else self._cumulants()

    def mean(self) -> float:
        return float(self.cumulants[0])

    def std(self) -> float:
        return math.sqrt(self.cumulants[1]) if self.cumulants[1] >= 0 else math.inf

    def skewness_and_kurtosis(self) -> tuple[float, float]:
        _, variance, third, fourth = self.cumulants
        sd = self.std()
        if not 0 < sd < math.inf:
            return math.nan, math.inf if sd else math.nan
        return float(third / variance / sd), float(3 + fourth / variance / variance)

    @property
    def trusted_tails(self) -> tuple[float, float]:
        """The probabilities down to which `cdf` and `sf` are right to a relative 1e-8."""
        return self.table.trusted_tails

    @property
    def absolute_error(self) -> float:
        with np.errstate(all="ignore"):
            return float(self._errors(self._from_smaller_tail(_BULK_LEVELS, False)).max())

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is less precise than promised."""
        sides = [side for side in (0, 1) if self.trusted_tails[side] > SMALLEST_TAIL]
        return tuple(dict.fromkeys(map(self._tail_warning, sides)))

    @property
    def quietly(self) -> Self:
        """The same law, which does not warn at each use: for a result that has given its `warnings` once."""
        _ = self.trusted_tails  # computed first, so that the two share their table
        twin = copy.copy(self)
        twin._is_quiet = True
        return twin

    @property
    def ot(self) -> Any:
        """OpenTURNS' own class for this law, if it has one and its getters are right; else this law, in OpenTURNS."""
        with quiet_log():
            return self._openturns_law() if self._is_right_in_openturns else OpenTurnsView(self)

    @cached_property
    def _is_right_in_openturns(self) -> bool:
        try:
            with quiet_log(), np.errstate(all="ignore"):
                theirs = self._openturns_law()
                return theirs is not None and self._has_the_moments_of(theirs) and self._has_the_values_of(theirs)
        except OPENTURNS_ERRORS:
            return False

    def error(self, x: ArrayLike) -> Any:
        """Estimate the absolute error of `cdf(x)` or `sf(x)`, whichever is the smaller.

        Parameters
        ----------
        x
            A point, or an array of points.

        Returns
        -------
        float or array
            The error. It includes what one rounding of `x` would change, which is all of it next to an end.
        """
        points = real_array("x", x)
        flat = points.ravel()
        low, high = self._support
        inside = ((flat > low) if self.is_continuous else (flat >= low)) & (flat < high)
        at = flat[inside]
        errors = np.where(np.isnan(flat), np.nan, 0.0)
        with np.errstate(all="ignore"):
            tails = self._tails(at)
            errors[inside] = np.where(tails[0] <= tails[1], *self._errors(at)) + 4 * EPS * tails.min(axis=0)
            errors[inside] += np.nan_to_num(self.quietly.pdf(at) * np.spacing(np.abs(at)), posinf=0)
        return errors.reshape(points.shape)[()]

    def from_tails(self, below: Array, above: Array) -> Array:
        # Clip extreme tails, so that a search in standard space that strays far out causes no warning.
        lowest, highest = np.minimum(self.trusted_tails, SMALLEST_TAIL)
        below = np.where(below > 0, np.maximum(below, lowest), below)
        above = np.where(above > 0, np.maximum(above, highest), above)
        return super().from_tails(below, above)

    def _has_the_moments_of(self, theirs: Any) -> bool:
        """OpenTURNS loses moments in a heavy tail, and in a narrow law far from 0."""
        mean, variance, third, fourth = self.cumulants
        if not np.isfinite(self.cumulants).all():
            return False
        sd = math.sqrt(variance)
        found = [(theirs.getMean()[0] - mean) / sd, theirs.getStandardDeviation()[0] / sd]
        found += [theirs.getSkewness()[0], theirs.getKurtosis()[0]]
        expected = [0, 1, third / variance / sd, 3 + fourth / variance / variance]
        return bool(np.allclose(found, expected, rtol=_OPENTURNS_TOLERANCE, atol=_OPENTURNS_TOLERANCE))

    def _has_the_values_of(self, theirs: Any) -> bool:
        law = self.quietly
        x = law.ppf(_OPENTURNS_LEVELS)
        getters = (theirs.computeCDF, theirs.computeComplementaryCDF, theirs.computePDF)
        found = [[getter(value) for value in x] for getter in getters]
        found.append(law.cdf([theirs.computeQuantile(level)[0] for level in _OPENTURNS_LEVELS]))
        expected = [law.cdf(x), law.sf(x), law.pdf(x), _OPENTURNS_LEVELS]
        return bool(np.allclose(found, expected, rtol=_OPENTURNS_TOLERANCE, atol=0))

    def _warning_level(self, side: int) -> float:
        """The tail below which a probability or a quantile warns."""
        return self.trusted_tails[side]

    def _tail_warning(self, side: int) -> str:
        if min(self.trusted_tails) > _BULK:
            error = self.absolute_error
            return f"the probabilities of {self.describe()} are right to about {error:.0e} only. Its error(x) has more."
        floor = self.trusted_tails[side]
        cause = " Heavy tails are the usual cause." if floor > SMALLEST_TAIL else ""
        return (
            f"below a probability of {floor:.0e}, the {('lower', 'upper')[side]} tail of {self.describe()} is less "
            f"precise than a relative {PRECISION:.0e}, and below {floor * PRECISION:.0e} it is unknown. Its error(x) "
            f"has the error at each point.{cause}"
        )

    def _tails(self, x: Array) -> Array:
        return self.table.tails(x)

    def _errors(self, x: Array) -> Array:
        return self.table.errors(x)

    def _quantiles(self, levels: Array, is_upper: bool) -> Array:
        return self.table.quantiles(levels, is_upper)

    def _density(self, x: Array) -> Array:
        return self.table.density(x)

    def _mass(self, x: Array) -> Array:
        return np.zeros(len(x)) if self.is_continuous else self.table.steps.mass_at(x)

    def _cdf(self, x: Array) -> Array:
        return self._tail(x, 0)

    def _sf(self, x: Array) -> Array:
        return self._tail(x, 1)

    def _tail(self, x: Array, side: int) -> Array:
        """The CDF (side 0) or the survival function (1), from each point's smaller tail, and forced to be monotone."""
        order = np.argsort(x, kind="stable")[:: -1 if side else 1]
        tails = self._tails(x[order])
        own, other = tails[side], tails[1 - side]
        values = np.empty(len(x))
        values[order] = np.maximum.accumulate(np.where(own <= other, own, 1 - other))
        if self._warning_level(side) > SMALLEST_TAIL and not self._is_quiet:
            is_inside = (x > self._support[0]) & (x < self._support[1])
            if (is_inside & (values < self._warning_level(side))).any():
                warn(self._tail_warning(side))
        return values

    def _ppf(self, p: Array) -> Array:
        return self._checked_quantiles(p, False)

    def _isf(self, q: Array) -> Array:
        return self._checked_quantiles(q, True)

    def _checked_quantiles(self, levels: Array, is_upper: bool) -> Array:
        for side, tails in enumerate((1 - levels, levels) if is_upper else (levels, 1 - levels)):
            if tails.min() < self._warning_level(side) and not self._is_quiet:
                warn(self._tail_warning(side))
        return self._from_smaller_tail(levels, is_upper)

    def _from_smaller_tail(self, levels: Array, is_upper: bool) -> Array:
        x = np.empty(len(levels))
        is_small = levels <= 0.5
        x[is_small] = self._quantiles(levels[is_small], is_upper)
        # 1 - level has the rounding of a number near 1, which must not carry it past an atom.
        slack = 0.0 if self.is_continuous else EPS / 4 * (-1 if is_upper else 1)
        x[~is_small] = self._quantiles(1 - levels[~is_small] + slack, not is_upper)
        return x


def in_words(law: Law) -> str:
    """A law as part of the description of another."""
    low, high = law.support()
    if low == high:
        return exact(low)
    text = law.describe()
    if len(text) > _LONGEST_DESCRIPTION:
        text = text[: _LONGEST_DESCRIPTION - 3] + "..."
    return f"({text})" if isinstance(law, ExactLaw) else text
