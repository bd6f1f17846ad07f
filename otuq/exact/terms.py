"""From laws as users give them to the terms of a sum."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import openturns as ot

from otuq._base.errors import concerning
from otuq._base.limits import EXACT_TABLES
from otuq._base.openturns_bridge import OPENTURNS_ERRORS, concrete, is_distribution, quiet_log
from otuq._base.validation import Array, finite, is_number
from otuq.exact import black_box as counts
from otuq.exact.black_box import table_of_law, table_of_steps
from otuq.exact.columns import KEYWORDS, Column, columns_of, lay_out
from otuq.exact.convolution import Parts, shifted_copies, superposed
from otuq.exact.law import ExactLaw
from otuq.exact.numerics.atoms import Atoms
from otuq.exact.numerics.density import OutOfReach
from otuq.exact.placed import Placed
from otuq.exact.solver import Solution, Terms
from otuq.exact.standard_laws import Discrete, Moments, Tabulated
from otuq.inputs.conversion import as_law
from otuq.inputs.distribution import Law, OpenTurnsView
from otuq.inputs.families import CurvilinearTrapezoid
from otuq.inputs.openturns_laws import SPELLINGS, OpenTurnsLaw, combination_terms, interval_ends
from otuq.inputs.scipy_laws import FrozenSciPyLaw

# MERGED Telling the family of a law, whichever library it comes from, so that it is computed from its formulas.

Spelling = tuple[str, dict[str, float]]
_TRUNCATABLE = ("normal", "lognormal", "gumbel", "exponential", "gamma", "weibull", "student")
_FROM_OPENTURNS: dict[str, Callable[..., Spelling]] = {
    **SPELLINGS,
    "ChiSquare": lambda dof: ("gamma", {"shape": dof / 2, "scale": 2}),
    "TruncatedNormal": lambda mean, sd, low, high: ("normal", {"mean": mean, "sd": sd, "low": low, "high": high}),
    "Binomial": lambda trials, chance: ("binomial", {"trials": trials, "chance": chance}),
    "Bernoulli": lambda chance: ("binomial", {"trials": 1, "chance": chance}),
}
# From the location, the scale and the shapes.
_FROM_SCIPY: dict[str, Callable[..., Spelling]] = {
    "uniform": lambda at, by: ("uniform", {"low": at, "high": at + by}),
    "arcsine": lambda at, by: ("arcsine", {"low": at, "high": at + by}),
    "triang": lambda at, by, c: ("triangular", {"low": at, "mode": at + c * by, "high": at + by}),
    "beta": lambda at, by, a, b: ("beta", {"a": a, "b": b, "low": at, "high": at + by}),
    "norm": lambda at, by: ("normal", {"mean": at, "sd": by}),
    "truncnorm": lambda at, by, a, b: ("normal", {"mean": at, "sd": by, "low": at + a * by, "high": at + b * by}),
    "lognorm": lambda at, by, s: ("lognormal", {"mu_log": math.log(by), "sigma_log": s, "shift": at}),
    "gumbel_r": lambda at, by: ("gumbel", {"mode": at, "scale": by}),
    "expon": lambda at, by: ("gamma", {"shape": 1, "scale": by, "shift": at}),
    "gamma": lambda at, by, a: ("gamma", {"shape": a, "scale": by, "shift": at}),
    "erlang": lambda at, by, a: ("gamma", {"shape": a, "scale": by, "shift": at}),
    "chi2": lambda at, by, dof: ("gamma", {"shape": dof / 2, "scale": 2 * by, "shift": at}),
    "weibull_min": lambda at, by, c: ("weibull", {"shape": c, "scale": by, "shift": at}),
    "t": lambda at, by, dof: ("student", {"dof": dof, "mean": at, "scale": by}),
    "cauchy": lambda at, by: ("student", {"dof": 1, "mean": at, "scale": by}),
    "poisson": lambda at, by, mean: ("poisson", {"mean": mean, "shift": at}),
    "binom": lambda at, by, n, p: ("binomial", {"trials": n, "chance": p, "shift": at}),
    "bernoulli": lambda at, by, p: ("binomial", {"trials": 1, "chance": p, "shift": at}),
}


def spelling(law: Any) -> Spelling | None:
    """`law` in the words of `uq.laws`, or as a binomial law; None if they do not have it."""
    if isinstance(law, OpenTurnsView):
        law = law.law
    if isinstance(law, CurvilinearTrapezoid):
        return "curvilinear_trapezoid", {"low": law.low, "high": law.high, "slack": law.slack}
    if isinstance(law, FrozenSciPyLaw):
        name, location, scale, shapes = law.parameters
        is_plain = name in _FROM_SCIPY and not np.isinf(shapes).any()
        return _FROM_SCIPY[name](location, scale, *shapes) if is_plain else None
    if isinstance(law, Law) and not isinstance(law, ExactLaw):
        law = law.ot
    if isinstance(law, OpenTurnsView) or not is_distribution(law) or law.getDimension() != 1:
        return None
    inner = concrete(law)
    family = inner.getClassName()
    if family == "TruncatedDistribution":
        parent, (low, high) = spelling(inner.getDistribution()), interval_ends(inner.getBounds())
        if parent is None or parent[0] not in _TRUNCATABLE:
            return None
        name, keywords = parent
        return name, keywords | {
            "low": max(low, keywords.get("low", low)),
            "high": min(high, keywords.get("high", high)),
        }
    if family not in _FROM_OPENTURNS:
        return None
    point = inner.getParameter()
    values = [point[index] for index in range(point.getDimension())]
    if family == "Trapezoidal" and abs(values[1] - values[0] - values[3] + values[2]) > 4e-16 * np.abs(values).max():
        return None
    return _FROM_OPENTURNS[family](*values)


_MOST_COMPONENTS = 100
# An OpenTURNS law that has one of these is made of more than its parameters say.
_GETTERS = ("getDistribution", "getDistributionCollection", "getFunction", "getLeft", "getKernel")


class Collector:
    """Gathers weighted laws into `Terms`. A law that is given twice is read once."""

    def __init__(self) -> None:
        self._terms = Terms()
        self._named: dict[str, list[tuple[dict[str, float], float, int]]] = defaultdict(list)
        self._others: dict[Any, tuple[Law, list[tuple[float, float, int]]]] = {}
        self._discrete: list[tuple[Atoms, float, tuple[float, float], float, int, Moments | None]] = []
        self._counts: dict[tuple[float, float], float] = defaultdict(float)

    def add(self, law: Any, weight: float = 1.0, count: int = 1) -> None:
        """Add `count` independent copies of weight × law."""
        if is_number(law):
            self._terms.constants.append(finite("a constant", law) * weight * count)
            return
        found = spelling(law) if is_distribution(law) else None
        if found is None:
            law = as_law(law)
            found = spelling(law)
        if weight == 0:
            return
        if found is None:
            self._add_other(law, weight, count)
        elif found[0] in KEYWORDS:
            self._named[found[0]].append((found[1], weight, count))
        else:  # counts of one chance and weight add up to a count
            self._terms.constants.append(found[1].get("shift", 0) * weight * count)
            self._counts[found[1].get("chance", -1), weight] += count * found[1].get("mean", found[1].get("trials", 0))

    def add_column(self, column: Column) -> None:
        """Add terms that are in a column already."""
        self._terms.columns += [column] * bool(len(column))

    def _add_other(self, law: Law, weight: float, count: int) -> None:
        low, high = law.support()
        if low == high:
            self.add(low, weight, count)
        elif isinstance(law, ExactLaw) and law.terms and not law.terms.mixed:
            self._terms.constants += [constant * weight * count for constant in law.terms.constants]
            for column in law.terms.columns:
                self.add_column(column.times(np.full(len(column), weight), np.full(len(column), float(count))))
        elif isinstance(law, OpenTurnsLaw) and (inner := combination_terms(concrete(law.ot))):
            for term, factor in inner:
                self.add(term, weight * factor, count)
        elif isinstance(law, FrozenSciPyLaw) and (standard := law.standard_form()):
            name, location, scale, shapes = law.parameters
            self._others.setdefault((name, *shapes), (standard, []))[1].append(
                (location * weight, scale * weight, count)
            )
        else:
            self._others.setdefault(_identity(law), (law, []))[1].append((0.0, weight, count))

    def terms(self) -> Terms:
        """All that was added."""
        terms = self._terms
        for name, entries in self._named.items():
            keywords = {
                key: np.array([entry[0].get(key, np.nan) for entry in entries], float) for key in KEYWORDS[name]
            }
            weights, repeats = np.array([entry[1:] for entry in entries], float).T
            for column, rows in columns_of(lay_out(name, keywords, len(entries))):
                terms.columns.append(column.times(weights[rows], repeats[rows]))
        for (chance, weight), size in self._counts.items():
            if chance in (0, 1) or size == 0:
                terms.constants.append(chance * size * weight)
            else:
                atoms = counts.poisson(size) if chance < 0 else counts.binomial(size, chance)
                self._discrete.append((atoms, 0.0, (0, math.inf if chance < 0 else size), weight, 1, None))
        if sum(law.is_continuous for law, _ in self._others.values()) > EXACT_TABLES:
            raise OutOfReach(
                f"more than {EXACT_TABLES} different laws of its terms need a table each, "
                "as histograms and other libraries' families do"
            )
        for law, uses in self._others.values():
            with concerning(law.describe()):
                self._add_parts(law, *_parts(law), uses)
        if self._discrete:
            laws, shifts, supports, weights, repeats, moments = zip(*self._discrete, strict=True)
            kinds, limits = np.arange(len(laws)), np.array(supports).T
            column = Column.placed(Discrete(laws, moments), kinds, shifts, 1.0, limits[0], limits[1], limits - shifts)
            terms.columns.append(column.times(np.array(weights), np.array(repeats)))
        return terms

    def _add_parts(self, law: Law, parts: Parts, shift: float, uses: Sequence[tuple[float, float, int]]) -> None:
        terms, (locations, weights, repeats) = self._terms, np.array(uses, float).T
        terms.constants.append(math.fsum(locations * repeats))
        moments = functools.partial(_moments, law, shift)
        if parts.cumulative is None:
            assert parts.atoms is not None
            for _, weight, count in uses:
                if len(parts.atoms.values) == 1:
                    terms.constants.append((parts.atoms.values[0] + shift) * weight * count)
                else:
                    self._discrete.append((parts.atoms, shift, law.support(), weight, count, moments))
        elif parts.atoms is None:
            standard = Tabulated(parts.cumulative, moments)
            # The ends of the table, where they are those of the support, or else anything that is not nearer to 0.
            limits = np.where(standard.is_hard[:, 0], standard.ends[:, 0], np.array(law.support()) - shift)
            column = Column.placed(standard, np.zeros(len(uses), np.intp), shift, 1.0, *law.support(), limits)
            terms.columns.append(column.times(weights, repeats))
        else:
            mean, variance, skewness, excess = moments()
            cumulants = np.array([mean, variance, skewness * variance**1.5, excess * variance**2])
            assert parts.density is not None
            for _, weight, count in uses:
                terms.mixed.append((Parts(parts.atoms.scaled(weight), parts.density.scaled(weight)), count))
                terms.constants.append(shift * weight * count)
                ends = np.sort((np.array(law.support()) - shift) * weight)
                terms.mixed_figures += count * np.append(ends, cumulants * weight ** np.arange(1, 5))


def _identity(law: Law) -> Any:
    """What two equal laws have in common, as far as can be told."""
    if type(law) is not OpenTurnsLaw:
        return id(law)
    inner = concrete(law.ot)
    is_simple = not isinstance(inner, ot.Distribution) and not any(hasattr(inner, getter) for getter in _GETTERS)
    return (law.family, *inner.getParameter()) if is_simple else id(law)


def _moments(law: Law, shift: float) -> tuple[float, float, float, float]:
    skewness, kurtosis = law.skewness_and_kurtosis()
    return law.mean() - shift, law.var(), skewness, kurtosis - 3


def placed_of(law: Any) -> Placed:
    """Any law as atoms and a density."""
    if isinstance(law := as_law(law), ExactLaw):
        return law.placed.tabulated()
    collector = Collector()
    collector.add(law)
    return Solution(collector.terms()).placed().tabulated()


def _parts(law: Law) -> tuple[Parts, float]:
    """A law of no known family as atoms and a density, and the shift that puts them in place."""
    if isinstance(law, ExactLaw):
        return (placed := placed_of(law)).parts, placed.shift
    inner = concrete(law.ot) if isinstance(law, OpenTurnsLaw) else None
    family = inner and inner.getClassName()
    if inner and family == "Mixture" and len(inner.getDistributionCollection()) <= _MOST_COMPONENTS:
        return _mixed([placed_of(part) for part in inner.getDistributionCollection()], np.array(inner.getWeights()))
    if law.is_discrete:
        return Parts(counts.atoms_of(law, law.listed_atoms if isinstance(law, FrozenSciPyLaw) else None)), 0.0
    if not law.is_continuous:
        raise OutOfReach("a law with atoms and a density must be an ot.Mixture, of discrete and continuous laws")
    if inner and family == "Histogram":
        edges = np.append(0, np.cumsum(inner.getWidth()))
        return Parts(curve=table_of_steps(edges, np.array(inner.getHeight()))), float(inner.getFirst())
    with quiet_log():
        try:
            rough = list(inner.getSingularities()) if inner else []
        except OPENTURNS_ERRORS:
            rough = []
        return Parts(curve=table_of_law(law, rough)), 0.0


def _mixed(components: Sequence[Placed], weights: Array) -> tuple[Parts, float]:
    origin = min((component.shift for component in components), key=abs)
    shares, atoms = [], []
    for component, weight in zip(components, weights, strict=True):
        parts, shift = component.parts, component.shift
        if parts.density and weight:
            shares.append(shifted_copies(Atoms(np.array([shift - origin]), np.array([weight])), parts.density))
        if parts.atoms and weight:
            atoms.append((parts.atoms.values + (shift - origin), parts.atoms.masses * weight, parts.atoms.lost))
    merged = None
    if atoms:
        values, masses, lost = zip(*atoms, strict=True)
        below, above = np.max(lost, axis=0)
        merged = Atoms.merged(np.concatenate(values), np.concatenate(masses), (below, above))
    return Parts(merged, superposed(shares) if shares else None), origin
