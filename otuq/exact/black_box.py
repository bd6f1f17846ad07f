"""The table of a continuous law that is known only by its methods."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from otuq._base.limits import EXACT_ATOMS
from otuq._base.openturns_bridge import OPENTURNS_ERRORS
from otuq._base.validation import Array, Indices, Mask
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.numerics.density import EPS, FLOOR, Density, OutOfReach, Values, cut_of_tail
from otuq.exact.numerics.tabulation import Cumulative, Table
from otuq.inputs.distribution import Law
from otuq.inputs.openturns_laws import OpenTurnsLaw, TruncatedAtoms
from otuq.inputs.posterior import PredictiveLaw

# MERGED The atoms of discrete laws, down to the floor.

# Where a heavy tail of counts is given up.
_LONGEST_TAIL = 2**19
# Many laws compute a tail as a difference from 1.
_NOISE_OF_A_TAIL = 1e-13


def _by_ratios(mean: float, sd: float, most: float, log_ratio: Callable[[Array], Array]) -> Atoms:
    """Counts from P(k) / P(k - 1). The usual formula is a difference of log-factorials, which cancel for large k."""
    start, stop = max(math.floor(mean - 16 * sd - 60), 0), min(math.ceil(mean + 16 * sd + 60), most)
    if stop - start > EXACT_ATOMS:
        raise OutOfReach(f"a discrete term takes more than {EXACT_ATOMS:,} values")
    counts, centre = np.arange(start, stop + 1, dtype=float), int(mean) - start
    steps = log_ratio(counts[1:])
    masses = np.exp(np.concatenate([-np.cumsum(steps[:centre][::-1])[::-1], [0], np.cumsum(steps[centre:])]))
    lost = (FLOOR * (start > 0), FLOOR * (stop < most))
    return Atoms(counts, masses / masses.sum(), lost, EPS * (100 + 16 * sd)).trimmed()


def poisson(mean: float) -> Atoms:
    """The Poisson law."""
    return _by_ratios(mean, math.sqrt(mean), math.inf, lambda k: np.log(mean / k))


def binomial(trials: float, chance: float) -> Atoms:
    """The binomial law, with a chance strictly between 0 and 1."""
    sd, odds = math.sqrt(trials * chance * (1 - chance)), chance / (1 - chance)
    return _by_ratios(trials * chance, sd, trials, lambda k: np.log((trials + 1 - k) / k * odds))


def atoms_of(law: Law, listed: Array | None = None) -> Atoms:
    """The atoms of any discrete law. Unless they are `listed`, or finitely many, they are a whole number apart."""
    (low, high), centre = law.support(), law.median()
    if listed is None and isinstance(law, OpenTurnsLaw):
        is_counted = (np.diff(law.atoms) == 1).all() and (isinstance(law, TruncatedAtoms) or math.isinf(high - low))
        listed = None if is_counted else law.atoms
    if listed is not None:
        values = np.unique(listed)
        masses = law.pmf(values)
        missing = max(1 - math.fsum(masses), 0) if math.isinf(high - low) else 0.0
        return Atoms(values[masses > 0], masses[masses > 0], (missing, missing))
    sides, lost = [], []
    for sign, end, tail in ((-1, low, lambda x: law.cdf(x - 1)), (1, high, law.sf)):
        count = 64
        while True:
            values = centre + sign * np.arange(min(count, round(min(abs(end - centre), count)) + 1), dtype=float)
            masses = law.pmf(values)
            # A stretch without probability may be a gap before another mode, which the law's own tail tells.
            is_over = masses[count // 2 :].sum() < FLOOR and not tail(values[-1]) > _NOISE_OF_A_TAIL
            if len(values) < count or is_over or count >= _LONGEST_TAIL:
                break
            count *= 2
        last = int(np.flatnonzero(masses)[-1])
        sides.append((values[: last + 1], masses[: last + 1]))
        is_whole = len(values) < count and last == len(values) - 1
        rest = float(tail(values[last]))
        is_seen = masses[last] > FLOOR or rest > _NOISE_OF_A_TAIL
        lost.append(0.0 if is_whole else max(float(masses[last]), rest * is_seen, FLOOR))
    values, masses = (np.concatenate([below[:0:-1], above]) for below, above in zip(*sides, strict=True))
    defect = abs(1 - math.fsum(masses))
    return Atoms(values[masses > 0], masses[masses > 0], (lost[0], lost[1]), max(defect - sum(lost), EPS)).trimmed()


_MOST_KINKS, _MOST_PANELS, _MOST_NOISE = 500, 30_000, 1e-3
# The small wiggles of a spline are part of its law. Only its rounding is noise.
_SPLINE_NOISE = 1e-11
_MOST_MODES, _CHECKED_TAILS = 5, [1e-3, 1e-6, 1e-10, 1e-15, 1e-22, 1e-32]
# Where the order of a knot is measured, as a share of its size: if the first shows a pure power, it has more digits.
_PROBES = (1e-7, 1e-11)


@dataclass(frozen=True)
class Opaque:
    """A density that is a plain function, of about that `spread`; `lost` and `mass` are as for a `Density`.

    Its values may be off by the share `noise`: smaller wiggles are not followed.
    """

    pdf: Callable[[Array], Array]
    spread: float
    lost: tuple[float, float]
    mass: float = 1.0
    noise: float = _MOST_NOISE

    def table(self, rough: Array, marks: Array) -> Cumulative:
        """The table between the outermost of the `rough` places and of the `marks`, where the density is smooth."""
        table = Table(self._density(rough, marks), self.noise, _MOST_PANELS)
        if 0 < len(kinks := _kinks(table)) <= _MOST_KINKS:
            table = Table(self._density(np.append(rough, kinks), marks), self.noise, _MOST_PANELS)
        return Cumulative(table)

    def _density(self, rough: Array, marks: Array) -> Density:
        """Nearer to a rough knot than floats can tell, the density goes on as the power that it was last seen to be."""
        near = 1e-6 * self.spread
        inner = [x for x in marks if x in (marks.min(), marks.max()) or not (np.abs(rough - x) < near).any()]
        knots = np.unique([*rough, *inner])
        anchors, inwards = np.repeat(knots, 2)[1:-1], np.tile([1.0, -1.0], len(knots) - 1)
        exponents, slopes, depths, doubts, orders = self._rims(
            anchors, inwards, np.isin(anchors, rough), np.diff(knots)
        )

        def evaluate(index: Indices, offset: Array) -> Values:
            end = np.clip(2 * index - (offset < 0), 0, len(anchors) - 1)
            distance, anchor = np.abs(offset), anchors[end]
            x = anchor + inwards[end] * np.maximum(distance, np.maximum(depths[end], 2 * np.spacing(np.abs(anchor))))
            seen, is_modelled = np.abs(x - anchor), distance < depths[end]
            logs = np.log(np.maximum(np.nan_to_num(self.pdf(x.ravel()), posinf=1e300), 0)).reshape(x.shape)
            # The rounding of x counts as much as the density is steep. A table asks for a row of points a panel.
            steepness = np.nan_to_num(np.abs(np.gradient(logs, axis=1) / np.gradient(np.log(seen), axis=1)), posinf=0)
            typical = np.median(steepness, axis=1, keepdims=True) / np.maximum(
                seen, np.median(seen, axis=1, keepdims=True)
            )
            steepness = np.maximum(typical, np.abs(exponents[end]) / seen)
            logs += exponents[end] * np.log(distance / seen) + is_modelled * slopes[end] * (distance - seen)
            return logs, EPS * (8 + steepness * np.abs(x)) + is_modelled * doubts[end]

        sides = np.concatenate([[np.inf], orders, [np.inf]]).reshape(-1, 2)
        return Density(knots, sides.min(axis=1), evaluate, self.lost, self.mass)

    def _rims(self, anchors: Array, inwards: Array, is_rough: Mask, lengths: Array) -> Array:
        """For each side of each knot, log pdf = exponent log d + slope d below some depth; its error; the order."""
        found = np.zeros((5, len(anchors)))
        exponents, slopes, depths, doubts, orders = found
        lengths, is_open = np.repeat(lengths, 2), is_rough.copy()
        for share in _PROBES:
            ends = np.flatnonzero(is_open)
            size = np.maximum(np.abs(anchors), np.minimum(lengths, self.spread))[ends]
            depth = np.maximum(np.minimum(share * size, lengths[ends] / 1000), 4 * np.spacing(np.abs(anchors[ends])))
            depth = 2 ** np.floor(np.log2(depth))
            x = anchors[ends] + np.outer([1, 2, 4], depth * inwards[ends])
            first, second, third = np.log(self.pdf(x.ravel())).reshape(3, -1)
            bend, noise = third - 2 * second + first, 8 * EPS * size / depth
            exponent = np.nan_to_num((second - first - bend) / math.log(2), nan=0, posinf=0, neginf=0)
            is_pure = np.abs(bend) < 1e-5
            is_round = np.abs(exponent - np.round(2 * exponent) / 2) < 100 * (noise + share)
            exponent = np.maximum(np.where(is_round, np.round(2 * exponent) / 2, exponent), -0.999)
            slopes[ends] = np.where(is_pure, np.nan_to_num(second - first - exponent * math.log(2)) / depth, 0)
            doubts[ends] = np.nan_to_num(np.where(is_pure, bend**2, np.abs(bend)) + np.where(is_round, 0, noise))
            # At 0 floats do not run out, so what is no plain power there needs no model.
            is_modelled = (anchors[ends] != 0) | is_round
            exponents[ends], depths[ends] = exponent * is_modelled, depth * is_modelled
            orders[ends], is_open[ends] = np.where(first > -np.inf, exponent + 1, 100), ~is_pure
        orders[~is_rough] = np.inf
        return found


def table_of_law(law: Law, rough: Sequence[float] = ()) -> Cumulative:
    """The table of `law`, whose density may jump, bend or explode at its ends and at the `rough` places."""
    low, quartile, median, upper_quartile, high = law.ppf([1e-4, 0.25, 0.5, 0.75, 1 - 1e-4])
    support, spread = np.array(law.support()), upper_quartile - quartile
    steps = np.full(2, max(spread, 1e-3 * (high - low)))
    noise = _SPLINE_NOISE if isinstance(law, PredictiveLaw) else _MOST_NOISE

    def tabulate(marks: Array) -> Cumulative:
        starts = np.array([min(low, *marks), max(high, *marks)])
        ways, lost = cut_of_tail(lambda way: np.log(law.pdf(starts + way)), support - starts, steps, FLOOR, np.zeros(2))
        ends = np.where(lost > 0, starts + ways, support)
        knots = np.array([*ends[lost == 0], *(x for x in rough if ends[0] < x < ends[1])])
        density = Opaque(law.pdf, spread, (float(lost[0]), float(lost[1])), noise=noise)
        return density.table(knots, np.array([*ends, *marks]))

    table = tabulate(marks := np.array([median]))
    for _ in range(_MOST_MODES):
        if not (unseen := _unseen(law, table)).size:
            break
        table = tabulate(marks := np.append(marks, unseen))
    if table.defect > 1e-9:  # a narrow peak in the bulk may have gone unseen
        second = tabulate(np.append(marks, law.ppf(np.linspace(0, 1, 201)[1:-1])))
        table = second if second.defect < table.defect / 2 else table
    return table


def _unseen(law: Law, table: Cumulative) -> Array:
    """Points of a far mode that the table lacks: the law's own tail has more beyond a quantile than it should."""
    found = []
    for is_upper, tail, quantile in ((False, law.cdf, law.ppf), (True, law.sf, law.isf)):
        with suppress(*OPENTURNS_ERRORS, ArithmeticError), warnings.catch_warnings(action="ignore"):
            tails = tail(table.points(_CHECKED_TAILS, is_upper))
            if (is_more := tails > 2 * np.array(_CHECKED_TAILS)).any():
                x = quantile(tails[is_more][-1] * np.array([0.999, 0.9, 0.5, 0.1, 0.001]))
                # A tail that is only rounding leads to points where the density has nothing new.
                x = x[np.isfinite(x)]
                found.append(
                    x[law.pdf(x) > 100 * np.exp(table.table.at(x, np.zeros(len(x)))[0]) + 1e10 * FLOOR / np.abs(x)]
                )
    return np.concatenate([[], *found])


def _kinks(table: Table) -> Array:
    """Where splitting has homed in on a jump or a kink that nobody announced."""
    panels = table.panels
    widths = np.where(panels.touches, np.inf, table.spans)
    is_narrowest = (widths < 1e-6) & (widths <= np.roll(widths, 1)) & (widths < np.roll(widths, -1))
    places = table.knots[(panels.end + 1) // 2] + panels.inwards * (panels.near + panels.far) / 2
    spacing = 1e-5 * panels.far
    kept: list[int] = []
    for panel in sorted(np.flatnonzero(is_narrowest)[: 10 * _MOST_KINKS], key=lambda index: widths[index]):
        if not (np.abs(places[kept] - places[panel]) < spacing[panel]).any():
            kept.append(panel)
    return np.asarray(places[kept])


def table_of_steps(edges: Array, heights: Array) -> Cumulative:
    """The table of a histogram."""
    logs = np.log(np.concatenate([[0], heights / (heights @ np.diff(edges)), [0]]))
    return Cumulative(
        Table(Density(edges, np.ones(len(edges)), lambda index, offset: (logs[index + (offset > 0)], np.zeros((1, 1)))))
    )
