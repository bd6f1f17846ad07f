"""OpenTURNS laws behind the `Law` interface, with the repairs that ordinary laws need."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np
import openturns as ot
from scipy import special

from otuq._base.errors import InputError
from otuq._base.formatting import counted, exact
from otuq._base.openturns_bridge import OPENTURNS_ERRORS, as_point, as_sample, concrete, quiet_log
from otuq._base.validation import Array
from otuq.inputs.distribution import Law, interval_ends, invert_increasing, probability_between
from otuq.inputs.family_table import FAMILIES

# OpenTURNS' CDFs jump 1e-14 before an atom.
_CLEAR_OF_AN_ATOM = 1e-13
# Bounded families whose moments OpenTURNS gets right however narrow they are.
_STABLE_MOMENTS = ("Uniform", "Beta", "Arcsine", "Triangular", "Histogram")
_STATED_BY_MOMENTS_TOO = ("lognormal", "gumbel", "weibull", "gamma")
# The other constants are choices, not tuned.
# Any other law's moments are integrated if its support is narrower than this share of its distance from 0.
_NARROW = 0.1
# A quantile is solved again if it misses the level by over `_RELATIVE_MISS` × the smaller tail + `_ABSOLUTE_MISS`.
_RELATIVE_MISS = 1e-9
_ABSOLUTE_MISS = 1e-13
_LONGEST_DESCRIPTION = 160

SUM = "LinearCombinationDistribution"
# The getters by which OpenTURNS' composite laws give the laws that they are built from.
_COMPONENT_GETTERS = ("getDistribution", "getAntecedent", "getLeft", "getRight", "getKernel")
_SAFE_WITH_ATOMS = ("Mixture", "TruncatedDistribution", "JointDistribution")
# By the class that each function of `uq.laws` returns: its name, and the formula of its quantiles if there is one.
_CONSTRUCTOR_OF_CLASS = {
    next(iter(entry.openturns)): name for name, entry in FAMILIES.items() if entry.openturns and not entry.make
}
_QUANTILES = {kind: FAMILIES[name].quantile for kind, name in _CONSTRUCTOR_OF_CLASS.items()}


class OpenTurnsLaw(Law):
    """Any one-dimensional OpenTURNS distribution. It is copied, so later changes to the original do not reach it.

    `family` is the name of its class. `parameters` are in OpenTURNS' order, and empty unless `uq.laws` returns that
    class.
    """

    def __init__(self, distribution: Any) -> None:
        inner = concrete(distribution)
        self._distribution = ot.Distribution(inner)
        self.family: str = inner.getClassName()
        self.is_continuous = bool(inner.isContinuous())
        self.is_discrete = bool(inner.isDiscrete())
        # OpenTURNS gives the Poisson law no lower end.
        self._support = (0.0, math.inf) if self.family == "Poisson" else interval_ends(inner.getRange())
        self._is_count = self.is_discrete and bool(inner.isIntegral())
        self._constructor = _CONSTRUCTOR_OF_CLASS.get(self.family)
        self.parameters: tuple[float, ...] = tuple(inner.getParameter()) if self._constructor else ()

    @property
    def ot(self) -> Any:
        """A copy of the OpenTURNS distribution."""
        return ot.Distribution(self._distribution)

    def support(self) -> tuple[float, float]:
        return self._support

    def describe(self) -> str:
        """The call to `uq.laws` that makes the law, or else OpenTURNS' own words."""
        if self.family == "Histogram":
            classes = counted(len(self.parameters) // 2, "class", "classes")
            return f"histogram of {classes} on [{exact(self._support[0])}, {exact(self._support[1])}]"
        if self.family == "FiniteDiscreteDistribution":
            values = counted(len(self.atoms), "value")
            return f"discrete law of {values} from {exact(self.atoms[0])} to {exact(self.atoms[-1])}"
        entry = FAMILIES[self._constructor] if self._constructor else None
        keywords = entry.openturns[self.family](*self.parameters) if entry else None
        if keywords is None:
            text = " ".join(str(self._distribution).split())
            return text if len(text) <= _LONGEST_DESCRIPTION else text[: _LONGEST_DESCRIPTION - 3] + "..."
        shift = keywords.pop("shift", 0)
        if self._constructor in _STATED_BY_MOMENTS_TOO:
            # Of two ways to state a law, the one with round numbers is the one that the user typed.
            moments = {"mean": self._distribution.getMean()[0], "sd": self._distribution.getStandardDeviation()[0]}
            keywords = min(keywords, moments, key=lambda form: sum(len(exact(value)) for value in form.values()))
        if shift:
            keywords["shift"] = shift
        arguments = ", ".join(f"{key}={exact(value)}" for key, value in keywords.items())
        return f"{self._constructor}({arguments})"

    def mean(self) -> float:
        return super().mean() if self._needs_integration else self._moment("getMean", math.nan)

    def std(self) -> float:
        return super().std() if self._needs_integration else self._moment("getStandardDeviation", math.inf)

    def skewness_and_kurtosis(self) -> tuple[float, float]:
        if self._needs_integration:
            return super().skewness_and_kurtosis()
        return self._moment("getSkewness", math.nan), self._moment("getKurtosis", math.inf)

    @cached_property
    def atoms(self) -> Array:
        """The values of a discrete law, as far as OpenTURNS lists them."""
        return np.sort(np.array(self._distribution.getSupport())[:, 0])

    @property
    def _needs_integration(self) -> bool:
        """Whether OpenTURNS' moments may be wrong: for a trapezoid on 10000 ± 0.1, its sd is 40 times too large."""
        low, high = self._support
        is_narrow = self.is_continuous and high - low < _NARROW * min(abs(low), abs(high))
        return self.family == "LogUniform" or (is_narrow and self.family not in _STABLE_MOMENTS)

    def _moment(self, method: str, when_undefined: float) -> float:
        try:
            with quiet_log():
                return float(getattr(self._distribution, method)()[0])
        except OPENTURNS_ERRORS:
            return when_undefined

    def _density(self, x: Array) -> Array:
        return np.array(self._distribution.computePDF(as_sample(x)))[:, 0]

    def _log_likelihood(self, x: Array) -> Array:
        logs = super()._log_likelihood(x)
        low, high = self._support
        has_underflowed = (logs < math.log(np.finfo(float).tiny)) & (x > low) & (x < high)
        if self._constructor and has_underflowed.any():
            far = np.array(self._distribution.computeLogPDF(as_sample(x[has_underflowed])))[:, 0]
            logs[has_underflowed] = np.where(far > ot.SpecFunc.LowestScalar, far, -np.inf)
        return logs

    def _cdf(self, x: Array) -> Array:
        return self._tail(x, upper=False)

    def _sf(self, x: Array) -> Array:
        return self._tail(x, upper=True)

    def _tail(self, x: Array, upper: bool) -> Array:
        if self.family == "Student":  # OpenTURNS loses its tails, down to negative probabilities
            dof, mean, scale = self.parameters
            return np.asarray(special.stdtr(dof, (mean - x if upper else x - mean) / scale))
        if self.family == "GeneralizedExtremeValue" and upper:  # OpenTURNS takes 1 - CDF
            from scipy import stats

            location, scale, shape = self.parameters
            return np.asarray(stats.genextreme.sf(x, -shape, location, scale))
        compute = self._distribution.computeComplementaryCDF if upper else self._distribution.computeCDF
        # Just below a whole number, some of OpenTURNS' laws on the integers give the CDF of that number.
        return np.array(compute(as_sample(np.floor(x) if self._is_count else x)))[:, 0]

    def _ppf(self, p: Array) -> Array:
        formula = _QUANTILES.get(self.family)
        return np.asarray(formula(p, 1 - p, *self.parameters)) if formula else self._checked_quantiles(p, upper=False)

    def _isf(self, q: Array) -> Array:
        formula = _QUANTILES.get(self.family)
        return np.asarray(formula(1 - q, q, *self.parameters)) if formula else self._checked_quantiles(q, upper=True)

    def _checked_quantiles(self, levels: Array, upper: bool) -> Array:
        """OpenTURNS' quantiles, solved again where they miss: its generic solver has an absolute tolerance."""
        if self.is_discrete:  # OpenTURNS' upper quantiles are one atom short
            below, above = self._tails_at_atoms
            found = np.searchsorted(-above, -levels) if upper else np.searchsorted(below, levels)
            return self.atoms[np.minimum(found, len(self.atoms) - 1)]

        def rising(at: Array) -> Array:
            return -self._sf(at) if upper else self._cdf(at)

        x = np.array(self._distribution.computeQuantile(as_point(levels), upper))[:, 0]
        targets = -levels if upper else levels
        missed = ~(np.abs(rising(x) - targets) <= _RELATIVE_MISS * np.minimum(levels, 1 - levels) + _ABSOLUTE_MISS)
        if missed.any():
            x[missed] = invert_increasing(rising, targets[missed], *self._numerical_range)
        return x

    @cached_property
    def _tails_at_atoms(self) -> tuple[Array, Array]:
        return np.maximum.accumulate(self._cdf(self.atoms)), np.minimum.accumulate(self._sf(self.atoms))

    @cached_property
    def _numerical_range(self) -> tuple[float, float]:
        """OpenTURNS' range, widened, since its ends come from the same imprecise quantile solver."""
        bounds = self._distribution.getRange()
        low, high = bounds.getLowerBound()[0], bounds.getUpperBound()[0]
        return max(low - (high - low), self._support[0]), min(high + (high - low), self._support[1])


class MixedLaw(OpenTurnsLaw):
    """A mixture with atoms, computed from its `parts`. OpenTURNS' CDF jumps early, so its quantiles miss the atoms."""

    def __init__(self, distribution: Any, parts: Sequence[Law]) -> None:
        super().__init__(distribution)
        self.parts = parts
        self._weights = np.array(distribution.getWeights())

    def _density(self, x: Array) -> Array:
        return np.asarray(self._weights @ [part.pdf(x) for part in self.parts])

    def _mass(self, x: Array) -> Array:
        masses = [part.pmf(x) * (np.isin(x, part.atoms) if _lists_atoms(part) else 1) for part in self.parts]
        return np.asarray(self._weights @ masses)

    def _cdf(self, x: Array) -> Array:
        return np.asarray(self._weights @ [part.cdf(_clear_of_atoms(part, x)) for part in self.parts])

    def _sf(self, x: Array) -> Array:
        return np.asarray(self._weights @ [part.sf(_clear_of_atoms(part, x)) for part in self.parts])

    def _checked_quantiles(self, levels: Array, upper: bool) -> Array:
        """Most levels fall on an atom, and need no solver."""
        atoms = np.unique(np.concatenate([[], *(part.atoms for part in self.parts if _lists_atoms(part))]))
        if self.is_discrete or not atoms.size:
            return super()._checked_quantiles(levels, upper)
        ends = -self._sf(atoms) if upper else self._cdf(atoms)
        targets = -levels if upper else levels
        following = np.minimum(np.searchsorted(ends, targets), len(atoms) - 1)
        x = atoms[following]
        gaps = ends[following] - targets
        is_between = (gaps < 0) | (gaps >= self._mass(atoms)[following])
        if is_between.any():
            x[is_between] = super()._checked_quantiles(levels[is_between], upper)
        return x


def _lists_atoms(part: Law) -> TypeGuard[OpenTurnsLaw]:
    return part.is_discrete and isinstance(part, OpenTurnsLaw)


def _clear_of_atoms(part: Law, x: Array) -> Array:
    """`x`, moved back where it is so little short of an atom that OpenTURNS would take it for the atom."""
    if not _lists_atoms(part):
        return x
    atoms = part.atoms
    following = atoms[np.minimum(np.searchsorted(atoms, x), len(atoms) - 1)]
    return np.where(following > x, np.minimum(x, following - _CLEAR_OF_AN_ATOM), x)


class TruncatedAtoms(OpenTurnsLaw):
    """A `parent` with atoms, on [low, high]. OpenTURNS also cuts an open side, at the parent's numerical range."""

    def __init__(self, distribution: Any, parent: Law, low: float, high: float) -> None:
        super().__init__(distribution)
        self.parent = parent
        self._low, self._high = low, high
        self._support = (max(self._support[0], parent.support()[0]), self._support[1])
        self.kept = float(parent.pmf(low) + probability_between(parent, low, high))

    def _cdf(self, x: Array) -> Array:
        reached = self.parent.pmf(self._low) + probability_between(self.parent, self._low, np.minimum(x, self._high))
        return np.where(x < self._low, 0.0, reached / self.kept)

    def _sf(self, x: Array) -> Array:
        remaining = probability_between(self.parent, np.minimum(x, self._high), self._high)
        return np.where(x < self._low, 1.0, remaining / self.kept)

    def _density(self, x: Array) -> Array:
        return np.where((x >= self._low) & (x <= self._high), self.parent.pdf(x) / self.kept, 0.0)

    def _mass(self, x: Array) -> Array:
        return np.where((x >= self._low) & (x <= self._high), self.parent.pmf(x) / self.kept, 0.0)


def components(distribution: Any) -> list[Any]:
    """The laws that one of OpenTURNS' composite laws is built from; nothing for a plain law."""
    if hasattr(distribution, "getDistributionCollection"):
        return [concrete(law) for law in distribution.getDistributionCollection()]
    return [concrete(getattr(distribution, getter)()) for getter in _COMPONENT_GETTERS if hasattr(distribution, getter)]


def refuse_composite_of_atoms(distribution: Any) -> None:
    """Refuse a law that OpenTURNS builds from atoms, unless it is a mixture, a truncation, or a sum with a density.

    OpenTURNS loses atoms in a function of a law, and gives a maximum wrong masses and crashes on its variance.
    """
    kind = distribution.getClassName()
    parts = components(distribution)
    is_safe = kind in _SAFE_WITH_ATOMS or (kind == SUM and distribution.isContinuous())
    if not is_safe and not all(part.isContinuous() for part in parts):
        raise InputError(
            f"OpenTURNS' {kind} is not reliable for a law with atoms. Build it with uq.pushforward, uq.product or "
            "uq.linear_combination, or make its parts inputs and combine them in the model."
        )
    for part in parts:
        refuse_composite_of_atoms(part)


def combination_terms(distribution: Any) -> list[tuple[Any, float]]:
    """The laws and the weights of one of OpenTURNS' sums, with its constant last, as a law; nothing for another law."""
    if distribution.getClassName() == "Mixture" and len(distribution.getDistributionCollection()) == 1:
        return [(distribution.getDistributionCollection()[0], 1.0)]
    if distribution.getClassName() != SUM:
        return []
    laws = distribution.getDistributionCollection()
    weights = distribution.getWeights()
    return [*((laws[k], weights[0, k]) for k in range(len(laws))), (ot.Dirac(distribution.getConstant()[0]), 1.0)]


def safe_sum(whole: Any) -> Any:
    """One of OpenTURNS' sums, in a form that cannot crash the interpreter.

    From `SmallSize` terms on, its CDF calls itself without end. That setting is global, and read at each call, so
    raising it for a while would not protect a copy held by a joint law. Instead, the terms are gathered in inner sums,
    each inside a mixture of one component, which keeps OpenTURNS from flattening them again.
    """
    most = max(ot.ResourceMap.GetAsUnsignedInteger(f"{SUM}-SmallSize") - 1, 2)
    terms = combination_terms(whole)[:-1]
    if len(terms) <= most:
        return whole
    while len(terms) > most:
        groups = [terms[start : start + most] for start in range(0, len(terms), most)]
        terms = [(ot.Mixture([_sum_of(group)]), 1.0) for group in groups]
    return _sum_of(terms, whole.getConstant()[0])


def _sum_of(terms: Sequence[tuple[Any, float]], constant: float = 0.0) -> Any:
    return ot.LinearCombinationDistribution([law for law, _ in terms], [weight for _, weight in terms], constant)
