"""From laws as users give them to the terms of a sum.

A law of a known family goes into that family's column, whichever library it comes from. Any other is tabulated.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import openturns as ot

from otuq._base.errors import concerning
from otuq._base.limits import EXACT_ATOMS, EXACT_TABLES
from otuq._base.openturns_bridge import OPENTURNS_ERRORS, concrete, is_distribution, quiet_log
from otuq._base.validation import Array, Indices, finite, is_number
from otuq.exact.black_box import atoms_of_law, table_of_law
from otuq.exact.columns import SumTerms, TermColumn, columns_of
from otuq.exact.convolution import LawParts, shifted_copies, superposed
from otuq.exact.law import ExactLaw, LawTable
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.numerics.density import EPS, FLOOR, Density, Intractable, LogValues
from otuq.exact.numerics.tabulation import CdfTable, DensityTable
from otuq.exact.solver import SumSolver
from otuq.exact.standard_laws import DiscreteLaws, IntegratedTable, Moments
from otuq.inputs.conversion import as_law, identify
from otuq.inputs.distribution import Law
from otuq.inputs.family_table import FAMILIES, Keywords
from otuq.inputs.openturns_laws import OpenTurnsLaw, combination_terms, components
from otuq.inputs.scipy_laws import FrozenSciPyLaw

# These constants are choices, checked only by the tests against closed forms.
# A mixture of up to so many laws is computed from them; a larger one from its density.
_MOST_COMPONENTS = 100
# Poisson and binomial laws are listed to this many sds from their mean, plus this margin: the rest is below `FLOOR`.
_COUNT_SDS = 16
_COUNT_MARGIN = 60


class _Use(NamedTuple):
    """Independent copies of location + weight × X."""

    location: float
    weight: float
    copies: int


class _DiscreteTerm(NamedTuple):
    atoms: Atoms
    shift: float
    support: tuple[float, float]
    weight: float
    copies: int
    moments: Moments | None


class TermCollector:
    """Gathers weighted laws into `SumTerms`. A law that is given twice is read once."""

    def __init__(self) -> None:
        self._terms = SumTerms()
        self._by_family: dict[str, list[tuple[Keywords, float, int]]] = defaultdict(list)
        # Poisson laws of one weight add their means, and binomial laws of one chance and weight add their trials.
        self._poisson_means: dict[float, float] = defaultdict(float)
        self._binomial_trials: dict[tuple[float, float], float] = defaultdict(float)
        self._others: dict[Any, tuple[Law, list[_Use]]] = {}
        self._discrete: list[_DiscreteTerm] = []

    def add(self, law: Any, weight: float = 1.0, count: int = 1) -> None:
        """Add `count` independent copies of weight × law."""
        if is_number(law):
            self._terms.constants.append(finite("a constant", law) * weight * count)
            return
        # Converting a law costs more than its term does, so one of OpenTURNS' is first tried as it is.
        found = identify(law) if is_distribution(law) else None
        if found is None:
            law = as_law(law)
            found = identify(law)
        if weight == 0:
            return
        name, keywords = found or ("", {})
        if name and FAMILIES[name].standard_form:
            self._by_family[name].append((keywords, weight, count))
        elif name == "poisson" and not FAMILIES[name].is_truncated(keywords):
            self._poisson_means[weight] += count * keywords["mean"]
        elif name == "binomial":
            self._binomial_trials[keywords["chance"], weight] += count * keywords["trials"]
        else:
            self._add_other(as_law(law), weight, count)

    def add_column(self, column: TermColumn) -> None:
        """Add terms that are in a column already."""
        if len(column):
            self._terms.columns.append(column)

    def _add_other(self, law: Law, weight: float, count: int) -> None:
        low, high = law.support()
        own_terms = getattr(law, "terms", None)
        inner_terms = combination_terms(concrete(law.ot)) if isinstance(law, OpenTurnsLaw) else []
        standard = law.standard_form() if isinstance(law, FrozenSciPyLaw) else None
        if low == high:
            self.add(low, weight, count)
        elif isinstance(own_terms, SumTerms) and not own_terms.mixed:
            self._terms.constants += [constant * weight * count for constant in own_terms.constants]
            for column in own_terms.columns:
                self.add_column(column.times(np.full(len(column), weight), np.full(len(column), float(count))))
        elif inner_terms:
            for term, factor in inner_terms:
                self.add(term, weight * factor, count)
        elif isinstance(law, FrozenSciPyLaw) and standard:
            name, location, scale, shapes = law.parameters
            if identify(standard):  # a shifted law of a known family, such as a Poisson law
                self.add(location, weight, count)
                self.add(standard, scale * weight, count)
            else:
                uses = self._others.setdefault((name, *shapes), (standard, []))[1]
                uses.append(_Use(location * weight, scale * weight, count))
        else:
            self._others.setdefault(_identity(law), (law, []))[1].append(_Use(0.0, weight, count))

    def terms(self) -> SumTerms:
        """All that was added."""
        for name, entries in self._by_family.items():
            self._add_family(name, entries)
        for weight, mean in self._poisson_means.items():
            self._discrete.append(_DiscreteTerm(_poisson(mean), 0.0, (0, math.inf), weight, 1, None))
        for (chance, weight), trials in self._binomial_trials.items():
            if chance in (0, 1) or trials == 0:
                self._terms.constants.append(chance * trials * weight)
            else:
                self._discrete.append(_DiscreteTerm(_binomial(trials, chance), 0.0, (0, trials), weight, 1, None))
        if sum(law.is_continuous for law, _ in self._others.values()) > EXACT_TABLES:
            raise Intractable(
                f"more than {EXACT_TABLES} different laws of its terms need a table each, "
                "as histograms and other libraries' families do"
            )
        for law, uses in self._others.values():
            with concerning(law.describe()):
                self._add_tabulated(law, uses)
        if self._discrete:
            laws, shifts, supports, weights, counts, moments = zip(*self._discrete, strict=True)
            ends = np.array(supports).T
            column = TermColumn.of(DiscreteLaws(laws, moments), np.arange(len(laws)), 1.0, shifts, ends, ends - shifts)
            self.add_column(column.times(np.array(weights), np.array(counts)))
        return self._terms

    def _add_family(self, name: str, entries: Sequence[tuple[Keywords, float, int]]) -> None:
        family = FAMILIES[name]
        keywords = {key: np.array([own.get(key, np.nan) for own, _, _ in entries], float) for key in family.columns}
        weights, counts = np.array([entry[1:] for entry in entries], float).T
        for column, rows in columns_of(family.in_standard_form(keywords, len(entries))):
            self.add_column(column.times(weights[rows], counts[rows]))

    def _add_tabulated(self, law: Law, uses: Sequence[_Use]) -> None:
        terms = self._terms
        parts, shift = _parts(law)
        locations, weights, counts = np.array(uses, float).T
        terms.constants.append(math.fsum(locations * counts))
        moments = functools.partial(_moments, law, shift)
        if parts.cumulative is None:
            assert parts.atoms is not None
            for _, weight, count in uses:
                if len(parts.atoms.values) == 1:
                    terms.constants.append((parts.atoms.values[0] + shift) * weight * count)
                else:
                    self._discrete.append(_DiscreteTerm(parts.atoms, shift, law.support(), weight, count, moments))
        elif parts.atoms is None:
            standard = IntegratedTable(parts.cumulative, moments)
            # The support in the table's coordinates: the table's own ends, unless those are cuts.
            limits = np.where(standard.is_true_end[:, 0], standard.ends[:, 0], np.array(law.support()) - shift)
            column = TermColumn.of(standard, np.zeros(len(uses), np.intp), 1.0, shift, law.support(), limits)
            self.add_column(column.times(weights, counts))
        else:
            mean, variance, skewness, excess = moments()
            cumulants = np.array([mean, variance, skewness * variance**1.5, excess * variance**2])
            assert parts.density is not None
            for _, weight, count in uses:
                terms.mixed.append((LawParts(parts.atoms.scaled(weight), parts.density.scaled(weight)), count))
                terms.constants.append(shift * weight * count)
                terms.mixed_support += count * np.sort((np.array(law.support()) - shift) * weight)
                terms.mixed_cumulants += count * (cumulants * weight ** np.arange(1, 5))


def table_of(law: Any) -> LawTable:
    """Any law as atoms and a density."""
    law = as_law(law)
    if isinstance(law, ExactLaw):
        return law.table.tabulated()
    collector = TermCollector()
    collector.add(law)
    return SumSolver(collector.terms()).table().tabulated()


def _identity(law: Law) -> Any:
    """A key that equal laws share. A composite law, or one in Python, has its `id`: its parameters do not define it."""
    if type(law) is not OpenTurnsLaw:
        return id(law)
    inner = concrete(law.ot)
    return id(law) if isinstance(inner, ot.Distribution) or components(inner) else (law.family, *inner.getParameter())


def _moments(law: Law, shift: float) -> tuple[float, float, float, float]:
    skewness, kurtosis = law.skewness_and_kurtosis()
    return law.mean() - shift, law.var(), skewness, kurtosis - 3


def _parts(law: Law) -> tuple[LawParts, float]:
    """The atoms and the density of a law that has no family's column, and the shift to add to them."""
    if isinstance(law, ExactLaw):
        table = table_of(law)
        return table.parts, table.shift
    inner = concrete(law.ot) if isinstance(law, OpenTurnsLaw) else None
    kind = inner and inner.getClassName()
    if inner and kind == "Mixture" and len(inner.getDistributionCollection()) <= _MOST_COMPONENTS:
        return _mixture([table_of(part) for part in inner.getDistributionCollection()], np.array(inner.getWeights()))
    if law.is_discrete:
        return LawParts(atoms_of_law(law)), 0.0
    if not law.is_continuous:
        raise Intractable("a law with atoms and a density must be an ot.Mixture, of discrete and continuous laws")
    if inner and kind == "Histogram":
        return LawParts(curve=_histogram(np.array(inner.getWidth()), np.array(inner.getHeight()))), inner.getFirst()
    with quiet_log():
        try:
            singular = list(inner.getSingularities()) if inner else []
        except OPENTURNS_ERRORS:
            singular = []
        return LawParts(curve=table_of_law(law, singular)), 0.0


def _mixture(tables: Sequence[LawTable], weights: Array) -> tuple[LawParts, float]:
    origin = min((table.shift for table in tables), key=abs)
    densities = []
    atoms = []
    for table, weight in zip(tables, weights, strict=True):
        parts = table.parts
        offset = table.shift - origin
        if parts.density and weight:
            densities.append(shifted_copies(Atoms(np.array([offset]), np.array([weight])), parts.density))
        if parts.atoms and weight:
            atoms.append((parts.atoms.values + offset, parts.atoms.masses * weight, parts.atoms.lost))
    merged = None
    if atoms:
        values, masses, lost = zip(*atoms, strict=True)
        below, above = np.max(lost, axis=0)
        merged = Atoms.merged(np.concatenate(values), np.concatenate(masses), (below, above))
    return LawParts(merged, superposed(densities)), origin


def _histogram(widths: Array, heights: Array) -> CdfTable:
    """The table of a histogram whose first bin starts at 0."""
    edges = np.append(0, np.cumsum(widths))
    logs = np.log(np.concatenate([[0], heights / (heights @ np.diff(edges)), [0]]))

    def evaluate(index: Indices, offset: Array) -> LogValues:
        return logs[index + (offset > 0)], np.zeros((1, 1))

    return CdfTable(DensityTable(Density(edges, np.ones(len(edges)), evaluate)))


def _poisson(mean: float) -> Atoms:
    return _counts(mean, math.sqrt(mean), math.inf, lambda k: np.log(mean / k))


def _binomial(trials: float, chance: float) -> Atoms:
    sd = math.sqrt(trials * chance * (1 - chance))
    odds = chance / (1 - chance)
    return _counts(trials * chance, sd, trials, lambda k: np.log((trials + 1 - k) / k * odds))


def _counts(mean: float, sd: float, most: float, log_ratio: Callable[[Array], Array]) -> Atoms:
    """A law on 0 to `most`, from log(P(k) / P(k - 1)). The usual formula's log-factorials cancel for large k."""
    start = max(math.floor(mean - _COUNT_SDS * sd - _COUNT_MARGIN), 0)
    stop = min(math.ceil(mean + _COUNT_SDS * sd + _COUNT_MARGIN), most)
    if stop - start > EXACT_ATOMS:
        raise Intractable(f"a discrete term takes more than {EXACT_ATOMS:,} values")
    counts = np.arange(start, stop + 1, dtype=float)
    centre = int(mean) - start
    steps = log_ratio(counts[1:])
    masses = np.exp(np.concatenate([-np.cumsum(steps[:centre][::-1])[::-1], [0], np.cumsum(steps[centre:])]))
    lost = (FLOOR * (start > 0), FLOOR * (stop < most))
    # Each step from the centre adds a rounding.
    return Atoms(counts, masses / masses.sum(), lost, EPS * (100 + _COUNT_SDS * sd)).trimmed()
