"""The table of a density, or the atoms of a discrete law, that is known only through its methods."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from otuq._base.openturns_bridge import OPENTURNS_ERRORS
from otuq._base.validation import Array, Indices, Mask
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.numerics.density import EPS, FLOOR, Density, LogValues, cut_of_tail
from otuq.exact.numerics.tabulation import USUAL_NOISE, CdfTable, DensityTable
from otuq.inputs.distribution import Law
from otuq.inputs.family_table import FLAT_ORDER
from otuq.inputs.openturns_laws import OpenTurnsLaw, TruncatedAtoms
from otuq.inputs.predictive import PredictiveLaw
from otuq.inputs.scipy_laws import FrozenSciPyLaw

# These constants are choices, checked only by the tests against closed forms.
_MOST_PANELS = 30_000
# The relative noise that a library's density may have. Smaller wiggles are not followed.
_MOST_NOISE = 1e-3
# A mark is a knot at which the density is smooth. One this near to a singular knot, over the spread, is dropped.
_NEAREST_MARK = 1e-6
# A panel under this relative width is on a kink. Kinks this near, relatively, are merged. Past this many, none is used.
_KINK_WIDTH = 1e-6
_KINK_SPACING = 1e-5
_MOST_KINKS = 500

# The relative distances from a knot at which its order is measured. The first is more precise, if it finds a power law.
_PROBES = (1e-7, 1e-11)
# A probe is within 1 / this of its piece's length from the knot.
_PROBES_IN_A_PIECE = 1000
# The second difference of the logarithm under which the density is a pure power there.
_PURE_POWER = 1e-5
# The density is not integrable from an exponent of -1 down.
_LEAST_EXPONENT = -0.999

# The search for a tail's cut starts at the quantile of this tail. Its least step is this share of the range between the
# two such quantiles.
_BULK_TAIL = 1e-4
_LEAST_STEP = 1e-3
# The law's own tail is compared with the table's at these levels, to find up to so many far modes.
_CHECKED_TAILS = [1e-3, 1e-6, 1e-10, 1e-15, 1e-22, 1e-32]
_MOST_MODES = 5
# A mode is looked for at these shares of the law's own tail, and counts if the density is this many times the table's.
_MODE_SHARES = np.array([0.999, 0.9, 0.5, 0.1, 0.001])
_MODE_FACTOR = 100
# A table that misses this share of its mass is made again, with marks at these levels.
_LARGEST_DEFECT = 1e-9
_MARKED_LEVELS = np.linspace(0, 1, 201)[1:-1]

# A tail of a law on the integers is read at this many values, doubled up to `_LONGEST_TAIL`.
_FIRST_COUNTS = 64
_LONGEST_TAIL = 2**19
# Many laws compute a tail as a difference from 1, which has this noise.
_NOISE_OF_A_TAIL = 1e-13


class _PowerLaws(NamedTuple):
    """For each side of each knot: log pdf = exponent log d + slope d, at distances d below `depths`, with `errors`."""

    exponents: Array
    slopes: Array
    depths: Array
    errors: Array
    orders: Array


@dataclass(frozen=True)
class BlackBoxDensity:
    """A density that is a plain function, of about that `spread`; `lost` and `mass` are as for a `Density`.

    Its values may be off by the share `noise`.
    """

    pdf: Callable[[Array], Array]
    spread: float
    lost: tuple[float, float]
    mass: float = 1.0
    noise: float = _MOST_NOISE

    def table(self, singular: Array, marks: Array) -> CdfTable:
        """The table between the outermost of the `singular` places and of the `marks`, where the density is smooth."""
        table = DensityTable(self._density(singular, marks), self.noise, _MOST_PANELS)
        kinks = _kinks(table)
        if 0 < len(kinks) <= _MOST_KINKS:
            table = DensityTable(self._density(np.append(singular, kinks), marks), self.noise, _MOST_PANELS)
        return CdfTable(table)

    def _density(self, singular: Array, marks: Array) -> Density:
        """The `Density`. Too near a singular knot for floats to resolve, it is extrapolated by a fitted power law."""
        near = _NEAREST_MARK * self.spread
        inner = [x for x in marks if x in (marks.min(), marks.max()) or not (np.abs(singular - x) < near).any()]
        knots = np.unique([*singular, *inner])
        anchors = np.repeat(knots, 2)[1:-1]
        inwards = np.tile([1.0, -1.0], len(knots) - 1)
        powers = self._power_laws(anchors, inwards, np.isin(anchors, singular), np.repeat(np.diff(knots), 2))

        def evaluate(index: Indices, offset: Array) -> LogValues:
            end = np.clip(2 * index - (offset < 0), 0, len(anchors) - 1)
            distance = np.abs(offset)
            anchor = anchors[end]
            nearest = np.maximum(powers.depths[end], 2 * np.spacing(np.abs(anchor)))
            x = anchor + inwards[end] * np.maximum(distance, nearest)
            seen = np.abs(x - anchor)
            logs = np.log(np.maximum(np.nan_to_num(self.pdf(x.ravel()), posinf=1e300), 0)).reshape(x.shape)
            # The rounding of x changes the log density in proportion to its slope. Each row of `x` is one panel.
            slopes = np.nan_to_num(np.abs(np.gradient(logs, axis=1) / np.gradient(np.log(seen), axis=1)), posinf=0)
            typical = np.median(slopes, axis=1, keepdims=True) / np.maximum(seen, np.median(seen, 1, keepdims=True))
            steepness = np.maximum(typical, np.abs(powers.exponents[end]) / seen)
            is_modelled = distance < powers.depths[end]
            logs += powers.exponents[end] * np.log(distance / seen) + is_modelled * powers.slopes[end] * (
                distance - seen
            )
            return logs, EPS * (8 + steepness * np.abs(x)) + is_modelled * powers.errors[end]

        sides = np.concatenate([[np.inf], powers.orders, [np.inf]]).reshape(-1, 2)
        return Density(knots, sides.min(axis=1), evaluate, self.lost, self.mass)

    def _power_laws(self, anchors: Array, inwards: Array, is_singular: Mask, lengths: Array) -> _PowerLaws:
        """The power law beside each singular knot, fitted to the density at 1, 2 and 4 times a small distance."""
        found = _PowerLaws(*np.zeros((5, len(anchors))))
        is_open = is_singular.copy()
        for share in _PROBES:
            ends = np.flatnonzero(is_open)
            size = np.maximum(np.abs(anchors), np.minimum(lengths, self.spread))[ends]
            depth = np.minimum(share * size, lengths[ends] / _PROBES_IN_A_PIECE)
            depth = 2 ** np.floor(np.log2(np.maximum(depth, 4 * np.spacing(np.abs(anchors[ends])))))
            x = anchors[ends] + np.outer([1, 2, 4], depth * inwards[ends])
            first, second, third = np.log(self.pdf(x.ravel())).reshape(3, -1)
            bend = third - 2 * second + first
            is_pure = np.abs(bend) < _PURE_POWER
            exponent = np.nan_to_num((second - first - bend) / math.log(2), nan=0, posinf=0, neginf=0)
            # Most exponents are multiples of one half, and are then known exactly.
            noise = 8 * EPS * size / depth
            is_round = np.abs(exponent - np.round(2 * exponent) / 2) < 100 * (noise + share)
            exponent = np.maximum(np.where(is_round, np.round(2 * exponent) / 2, exponent), _LEAST_EXPONENT)
            # Floats resolve any distance from 0, so a knot there is extrapolated only if its exponent is round.
            is_modelled = (anchors[ends] != 0) | is_round
            found.exponents[ends] = exponent * is_modelled
            found.depths[ends] = depth * is_modelled
            found.slopes[ends] = np.where(is_pure, np.nan_to_num(second - first - exponent * math.log(2)) / depth, 0)
            found.errors[ends] = np.nan_to_num(np.where(is_pure, bend**2, np.abs(bend)) + np.where(is_round, 0, noise))
            found.orders[ends] = np.where(first > -np.inf, exponent + 1, FLAT_ORDER)
            is_open[ends] = ~is_pure
        found.orders[~is_singular] = np.inf
        return found


def _kinks(table: DensityTable) -> Array:
    """Where splitting has closed in on a jump or a kink that was not among the knots."""
    panels = table.panels
    widths = np.where(panels.touches, np.inf, table.spans)
    is_narrowest = (widths < _KINK_WIDTH) & (widths <= np.roll(widths, 1)) & (widths < np.roll(widths, -1))
    places = table.knots[panels.knot] + panels.inwards * (panels.near + panels.far) / 2
    kept: list[int] = []
    for panel in sorted(np.flatnonzero(is_narrowest)[: 10 * _MOST_KINKS], key=lambda index: widths[index]):
        if not (np.abs(places[kept] - places[panel]) < _KINK_SPACING * panels.far[panel]).any():
            kept.append(panel)
    return np.asarray(places[kept])


def table_of_law(law: Law, singular: Sequence[float] = ()) -> CdfTable:
    """The table of a continuous law, whose density may jump, bend or diverge at its ends and where it is `singular`."""
    low, quartile, median, upper_quartile, high = law.ppf([_BULK_TAIL, 0.25, 0.5, 0.75, 1 - _BULK_TAIL])
    support = np.array(law.support())
    spread = upper_quartile - quartile
    steps = np.full(2, max(spread, _LEAST_STEP * (high - low)))
    # A predictive law is a spline, whose small wiggles are part of the law. Only its rounding is noise.
    noise = USUAL_NOISE if isinstance(law, PredictiveLaw) else _MOST_NOISE

    def tabulate(marks: Array) -> CdfTable:
        starts = np.array([min(low, *marks), max(high, *marks)])
        cuts, lost = cut_of_tail(lambda way: np.log(law.pdf(starts + way)), support - starts, steps, FLOOR, np.zeros(2))
        ends = np.where(lost > 0, starts + cuts, support)
        knots = np.array([*ends[lost == 0], *(x for x in singular if ends[0] < x < ends[1])])
        density = BlackBoxDensity(law.pdf, spread, (float(lost[0]), float(lost[1])), noise=noise)
        return density.table(knots, np.array([*ends, *marks]))

    marks = np.array([median])
    table = tabulate(marks)
    for _ in range(_MOST_MODES):
        missed = _missed_modes(law, table)
        if not missed.size:
            break
        marks = np.append(marks, missed)
        table = tabulate(marks)
    if table.defect > _LARGEST_DEFECT:  # a narrow peak in the bulk may have been missed
        second = tabulate(np.append(marks, law.ppf(_MARKED_LEVELS)))
        table = second if second.defect < table.defect / 2 else table
    return table


def _missed_modes(law: Law, table: CdfTable) -> Array:
    """Points of a far mode that the table lacks: the law's own tail has more beyond a quantile than it should."""
    found = []
    for is_upper, tail, quantile in ((False, law.cdf, law.ppf), (True, law.sf, law.isf)):
        with suppress(*OPENTURNS_ERRORS, ArithmeticError), warnings.catch_warnings(action="ignore"):
            tails = tail(table.points(_CHECKED_TAILS, is_upper))
            is_more = tails > 2 * np.array(_CHECKED_TAILS)
            if is_more.any():
                x = quantile(tails[is_more][-1] * _MODE_SHARES)
                x = x[np.isfinite(x)]
                # If the excess was only rounding, the density at these points is the table's, or is negligible.
                tabulated = np.exp(table.table.at(x, np.zeros(len(x)))[0])
                found.append(x[law.pdf(x) > _MODE_FACTOR * tabulated + 1e10 * FLOOR / np.abs(x)])
    return np.concatenate([[], *found])


def atoms_of_law(law: Law) -> Atoms:
    """The atoms of any discrete law. Unless its library lists them all, they are a whole number apart."""
    low, high = law.support()
    listed = law.listed_atoms if isinstance(law, FrozenSciPyLaw) else None
    if isinstance(law, OpenTurnsLaw):
        is_cut_short = isinstance(law, TruncatedAtoms) or math.isinf(high - low)
        listed = None if is_cut_short and (np.diff(law.atoms) == 1).all() else law.atoms
    if listed is not None:
        values = np.unique(listed)
        masses = law.pmf(values)
        missing = max(1 - math.fsum(masses), 0) if math.isinf(high - low) else 0.0
        return Atoms(values[masses > 0], masses[masses > 0], (missing, missing))
    lower_values, lower_masses, below = _counts_from_the_median(law, -1, low, lambda x: law.cdf(x - 1))
    upper_values, upper_masses, above = _counts_from_the_median(law, 1, high, law.sf)
    values = np.concatenate([lower_values[:0:-1], upper_values])
    masses = np.concatenate([lower_masses[:0:-1], upper_masses])
    error = max(abs(1 - math.fsum(masses)) - (below + above), EPS)
    return Atoms(values[masses > 0], masses[masses > 0], (below, above), error).trimmed()


def _counts_from_the_median(
    law: Law, sign: int, end: float, tail: Callable[[float], float]
) -> tuple[Array, Array, float]:
    """The values and the masses towards one end, and a bound on the probability beyond the last."""
    median = law.median()
    count = _FIRST_COUNTS
    while True:
        values = median + sign * np.arange(min(count, round(min(abs(end - median), count)) + 1), dtype=float)
        masses = law.pmf(values)
        # A stretch without probability may be a gap before another mode, so the law's own tail must be small too.
        is_over = masses[count // 2 :].sum() < FLOOR and not tail(values[-1]) > _NOISE_OF_A_TAIL
        if len(values) < count or is_over or count >= _LONGEST_TAIL:
            break
        count *= 2
    last = int(np.flatnonzero(masses)[-1])
    if len(values) < count and last == len(values) - 1:
        return values, masses, 0.0
    rest = float(tail(values[last]))
    is_real = masses[last] > FLOOR or rest > _NOISE_OF_A_TAIL
    return values[: last + 1], masses[: last + 1], max(float(masses[last]), rest if is_real else 0.0, FLOOR)
