"""The atoms of discrete laws, down to the floor."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from otuq._base.limits import EXACT_ATOMS
from otuq._base.validation import Array
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.numerics.density import EPS, FLOOR, OutOfReach
from otuq.inputs.distribution import Law
from otuq.inputs.openturns_laws import OpenTurnsLaw, TruncatedAtoms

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
