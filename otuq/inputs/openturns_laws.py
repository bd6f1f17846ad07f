"""OpenTURNS laws behind the `Law` interface."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from typing import Any, TypeGuard

import numpy as np
import openturns as ot
from scipy import special

from otuq._base.errors import InputError
from otuq._base.formatting import counted, exact
from otuq._base.openturns_bridge import OPENTURNS_ERRORS, as_point, as_sample, concrete, quiet_log
from otuq._base.validation import Array
from otuq.inputs.distribution import QUANTILES, Law, invert_increasing
from otuq.inputs.truncated import kept_probability

# MERGED An OpenTURNS law written as the call to `uq.laws` that makes it.

# OpenTURNS' parameters, in its order, as `uq.laws` spells them.
SPELLINGS: dict[str, Callable[..., tuple[str, dict[str, float]]]] = {
    "Uniform": lambda low, high: ("uniform", {"low": low, "high": high}),
    "LogUniform": lambda low, high: ("loguniform", {"low": math.exp(low), "high": math.exp(high)}),
    "Arcsine": lambda low, high: ("arcsine", {"low": low, "high": high}),
    "Normal": lambda mean, sd: ("normal", {"mean": mean, "sd": sd}),
    "LogNormal": lambda mu, sigma, shift: ("lognormal", {"mu_log": mu, "sigma_log": sigma, "shift": shift}),
    "Gumbel": lambda scale, mode: ("gumbel", {"mode": mode, "scale": scale}),
    "Triangular": lambda low, mode, high: ("triangular", {"low": low, "mode": mode, "high": high}),
    "Trapezoidal": lambda a, b, c, d: ("trapezoid", {"low": a, "high": d, "beta": (c - b) / (d - a)}),
    "Exponential": lambda rate, shift: ("exponential", {"rate": rate, "shift": shift}),
    "Gamma": lambda shape, rate, shift: ("gamma", {"shape": shape, "scale": 1 / rate, "shift": shift}),
    "WeibullMin": lambda scale, shape, shift: ("weibull", {"shape": shape, "scale": scale, "shift": shift}),
    "Beta": lambda a, b, low, high: ("beta", {"a": a, "b": b, "low": low, "high": high}),
    "Student": lambda dof, mean, scale: ("student", {"dof": dof, "mean": mean, "scale": scale}),
    "Poisson": lambda mean: ("poisson", {"mean": mean}),
}


def spelt(distribution: Any, family: str, parameters: Sequence[float]) -> str:
    """The law in one line; in OpenTURNS' own words if `uq.laws` does not have it."""
    is_lopsided = family == "Trapezoidal" and not math.isclose(
        parameters[1] - parameters[0], parameters[3] - parameters[2]
    )
    if family not in SPELLINGS or is_lopsided:
        text = " ".join(str(distribution).split())
        return text if len(text) <= 160 else text[:157] + "..."
    name, keywords = SPELLINGS[family](*parameters)
    forms = [keywords]
    if family in ("LogNormal", "Gumbel"):
        moments = {"mean": distribution.getMean()[0], "sd": distribution.getStandardDeviation()[0]}
        forms.append(moments | {"shift": keywords.get("shift", 0)})
    # Of two ways to state a law, the one with round numbers is the one that the user typed.
    chosen = min(forms, key=lambda form: sum(len(exact(value)) for key, value in form.items() if key != "shift"))
    return f"{name}({', '.join(f'{key}={exact(value)}' for key, value in chosen.items() if value or key != 'shift')})"


# MERGED OpenTURNS' law of a weighted sum, in a form that cannot end the interpreter. From `SmallSize` terms on, its
# CDF calls itself without end. That setting is global, and read at each call, so raising it for a while would
# not protect a copy held by a joint law. Instead, no sum is given that many terms: they are gathered in inner
# sums, each inside a mixture of one component, which keeps OpenTURNS from flattening them again.

# Renamed in 1.28.
_NAME = "LinearCombinationDistribution" if hasattr(ot, "LinearCombinationDistribution") else "RandomMixture"


def combination_terms(distribution: Any) -> list[tuple[Any, float]]:
    """The laws and the weights of one of OpenTURNS' sums, with its constant as a law; nothing for any other law."""
    if distribution.getClassName() == "Mixture" and len(distribution.getDistributionCollection()) == 1:
        return [(distribution.getDistributionCollection()[0], 1.0)]
    if distribution.getClassName() not in (_NAME, "RandomMixture"):
        return []
    laws, weights = distribution.getDistributionCollection(), distribution.getWeights()
    return [*((laws[k], weights[0, k]) for k in range(len(laws))), (ot.Dirac(distribution.getConstant()[0]), 1.0)]


def safe_combination(laws: Sequence[Any], weights: Sequence[float], constant: float) -> Any:
    """The law of constant + Σ weight × law."""
    build, most = getattr(ot, _NAME), max(ot.ResourceMap.GetAsUnsignedInteger(f"{_NAME}-SmallSize") - 1, 2)
    whole = build([ot.Distribution(law) for law in laws], list(weights), constant)
    # It may have merged terms, or brought in those of an inner sum.
    terms = combination_terms(whole)[:-1]
    while len(terms) > most:
        groups = [list(zip(*terms[start : start + most], strict=True)) for start in range(0, len(terms), most)]
        terms = [(ot.Mixture([build(list(inner), list(factors))]), 1.0) for inner, factors in groups]
        if len(terms) <= most:
            return build([law for law, _ in terms], [1.0] * len(terms), whole.getConstant()[0])
    return whole


def made_safe(distribution: Any) -> Any:
    """`distribution`, or the same law in a safe form if it is one of OpenTURNS' sums."""
    if distribution.getClassName() not in (_NAME, "RandomMixture"):
        return distribution
    laws, weights = zip(*combination_terms(distribution)[:-1], strict=True)
    is_safe = len(laws) < ot.ResourceMap.GetAsUnsignedInteger(f"{_NAME}-SmallSize")
    return distribution if is_safe else safe_combination(laws, weights, distribution.getConstant()[0])


# MERGED The laws inside one that OpenTURNS has built from others, where they make it go wrong.

# Between whole numbers, OpenTURNS 1.27 gives these a wrong CDF, and so too the laws that it builds from them.
MISREAD_COUNTS = ("Hypergeometric", "ZipfMandelbrot")
# It also raises on the Poisson law just below 0.
READ_AT_WHOLE_NUMBERS = ("Poisson", *MISREAD_COUNTS)


def holds(distribution: Any, families: tuple[str, ...]) -> bool:
    """Whether a count of one of these families gives atoms to `distribution`. In a sum with a density it gives none."""
    # Continuity alone does not tell: OpenTURNS 1.27 judges that of a maximum by its first law.
    is_blurred = distribution.isContinuous() and len(combination_terms(distribution)[:-1]) > 1
    parts = [] if is_blurred else map(concrete, _parts(distribution))
    return any(part.getClassName() in families or holds(part, families) for part in parts)


def is_misread(distribution: Any) -> bool:
    """Whether this OpenTURNS gets the CDF of `distribution` wrong, for a count inside it."""
    return _misreads_counts() and holds(distribution, MISREAD_COUNTS)


def check_transforms(distribution: Any) -> None:
    """Refuse a function of a law with atoms: OpenTURNS loses those at the ends of its monotone pieces."""
    antecedents = (concrete(each.getAntecedent()) for each in _within(distribution, "CompositeDistribution"))
    if not all(map(is_continuous, antecedents)):
        raise InputError(
            "OpenTURNS gives wrong probabilities to a function of a law with atoms (a CompositeDistribution). "
            "Build it with uq.pushforward(f, law)."
        )
    if distribution.getClassName() != "MaximumDistribution" and distribution.isDiscrete() != is_discrete(distribution):
        raise InputError(
            f"OpenTURNS {ot.__version__} takes this law for discrete, and gives it a wrong density. In its maximum, "
            "put the continuous law first, or use OpenTURNS 1.28."
        )


def is_continuous(distribution: Any) -> bool:
    """Whether it has no atoms."""
    return bool(distribution.isContinuous()) and not _holds_misjudged_maximum(distribution)


def is_discrete(distribution: Any) -> bool:
    """Whether it has only atoms."""
    return bool(distribution.isDiscrete()) and not _holds_misjudged_maximum(distribution)


def _holds_misjudged_maximum(distribution: Any) -> bool:
    """OpenTURNS 1.27 takes a maximum for continuous, or for discrete, on the word of its first law."""
    for each in _within(distribution, "MaximumDistribution"):
        joint = each.getDistribution()
        kinds = {(law.isContinuous(), law.isDiscrete()) for law in map(joint.getMarginal, range(joint.getDimension()))}
        if len(kinds) > 1 and (each.isContinuous() or each.isDiscrete()):
            return True
    return False


def holds_maximum_with_atoms(distribution: Any) -> bool:
    """Whether it is, or is built from, a maximum that is not continuous."""
    return not all(is_continuous(each) for each in _within(distribution, "MaximumDistribution"))


@cache
def _misreads_counts() -> bool:
    count = ot.Hypergeometric(20, 7, 5)
    return bool(abs(count.computeCDF(1.5) - count.computeCDF(1.0)) > 1e-9)


def _within(distribution: Any, family: str) -> Iterator[Any]:
    """The laws of this family among `distribution` and all that it is built from."""
    if distribution.getClassName() == family:
        yield distribution
    for part in _parts(distribution):
        yield from _within(concrete(part), family)


def _parts(distribution: Any) -> list[Any]:
    family = distribution.getClassName()
    if family in ("Mixture", "JointDistribution"):
        return list(distribution.getDistributionCollection())
    if family in ("TruncatedDistribution", "MaximumDistribution"):
        return [distribution.getDistribution()]
    if family == "CompositeDistribution":
        return [distribution.getAntecedent()]
    return [law for law, _ in combination_terms(distribution)]


# Bounded families whose moments OpenTURNS gets right however narrow they are.
_STABLE_MOMENTS = ("Uniform", "Beta", "Arcsine", "Triangular", "Histogram")
# OpenTURNS' CDFs jump 1e-14 before an atom.
CLEAR_OF_AN_ATOM = 1e-13


def interval_ends(interval: Any) -> tuple[float, float]:
    """The ends of a one-dimensional `ot.Interval`, which stores a finite stand-in for an infinite end."""
    return (
        interval.getLowerBound()[0] if interval.getFiniteLowerBound()[0] else -math.inf,
        interval.getUpperBound()[0] if interval.getFiniteUpperBound()[0] else math.inf,
    )


class OpenTurnsLaw(Law):
    """Any one-dimensional OpenTURNS distribution. It is copied, so later changes to the original do not reach it."""

    def __init__(self, distribution: Any) -> None:
        inner = concrete(distribution)
        self._distribution = ot.Distribution(inner)
        self.family: str = inner.getClassName()
        self.is_continuous, self.is_discrete = is_continuous(inner), is_discrete(inner)
        # OpenTURNS gives the Poisson law no lower end.
        self._support = (0.0, math.inf) if self.family == "Poisson" else interval_ends(inner.getRange())
        self._parameters = tuple(inner.getParameter()) if self.family in QUANTILES | SPELLINGS else ()

    @property
    def ot(self) -> Any:
        """A copy of the OpenTURNS distribution."""
        return ot.Distribution(self._distribution)

    @property
    def parameters(self) -> tuple[float, ...]:
        """The parameters of a usual family, in OpenTURNS' order; empty for any other."""
        return self._parameters

    def support(self) -> tuple[float, float]:
        return self._support

    def describe(self) -> str:
        if self.family == "Histogram":
            classes = counted(len(self._parameters) // 2, "class", "classes")
            return f"histogram of {classes} on [{exact(self._support[0])}, {exact(self._support[1])}]"
        return spelt(self._distribution, self.family, self._parameters)

    def mean(self) -> float:
        return super().mean() if self._needs_integration else self._moment("getMean", math.nan)

    def std(self) -> float:
        return super().std() if self._needs_integration else self._moment("getStandardDeviation", math.inf)

    def skewness_and_kurtosis(self) -> tuple[float, float]:
        if self._needs_integration:
            return super().skewness_and_kurtosis()
        return self._moment("getSkewness", math.nan), self._moment("getKurtosis", math.inf)

    @property
    def _needs_integration(self) -> bool:
        """Whether OpenTURNS' moments may be wrong: for a trapezoid on 10000 ± 0.1, its sd is 40 times too large."""
        if self._has_only_its_cdf:
            return True
        low, high = self._support
        is_narrow = self.is_continuous and high - low < 0.1 * min(abs(low), abs(high))
        return self.family == "LogUniform" or (is_narrow and self.family not in _STABLE_MOMENTS)

    @cached_property
    def _has_only_its_cdf(self) -> bool:
        """For a maximum with atoms, OpenTURNS' masses are wrong, and its standard deviation ends the interpreter."""
        return not self.is_continuous and holds_maximum_with_atoms(concrete(self._distribution))

    def _moment(self, method: str, when_undefined: float) -> float:
        try:
            with quiet_log():
                return float(getattr(self._distribution, method)()[0])
        except OPENTURNS_ERRORS:
            return when_undefined

    def _density(self, x: Array) -> Array:
        return np.array(self._distribution.computePDF(as_sample(x)))[:, 0]

    def _mass(self, x: Array) -> Array:
        if not self._has_only_its_cdf:
            return super()._mass(x)
        return self._cdf(x) - self._cdf(np.nextafter(x - CLEAR_OF_AN_ATOM, -np.inf))

    def _cdf(self, x: Array) -> Array:
        return self._tail(x, upper=False)

    def _sf(self, x: Array) -> Array:
        return self._tail(x, upper=True)

    def _tail(self, x: Array, upper: bool) -> Array:
        if self.family == "Student":  # OpenTURNS loses its tails, down to negative probabilities
            dof, mean, scale = self._parameters
            return np.asarray(special.stdtr(dof, (mean - x if upper else x - mean) / scale))
        compute = self._distribution.computeComplementaryCDF if upper else self._distribution.computeCDF
        return np.array(compute(as_sample(np.floor(x) if self.family in READ_AT_WHOLE_NUMBERS else x)))[:, 0]

    def _ppf(self, p: Array) -> Array:
        if self.family in QUANTILES:
            return np.asarray(QUANTILES[self.family](p, 1 - p, *self._parameters))
        return self._checked_quantiles(p, upper=False)

    def _isf(self, q: Array) -> Array:
        if self.family in QUANTILES:
            return np.asarray(QUANTILES[self.family](1 - q, q, *self._parameters))
        return self._checked_quantiles(q, upper=True)

    def _checked_quantiles(self, levels: Array, upper: bool) -> Array:
        """OpenTURNS' quantiles, solved again where they miss: its generic solver has an absolute tolerance."""
        if self.is_discrete:
            atoms, (below, above) = self.atoms, self._tails_at_atoms
            found = np.searchsorted(-above, -levels) if upper else np.searchsorted(below, levels)
            return atoms[np.minimum(found, len(atoms) - 1)]
        x = np.array(self._distribution.computeQuantile(as_point(levels), upper))[:, 0]
        rising, targets = ((lambda at: -self._sf(at)), -levels) if upper else (self._cdf, levels)
        missed = ~(np.abs(rising(x) - targets) <= 1e-9 * np.minimum(levels, 1 - levels) + 1e-13)
        if missed.any():
            x[missed] = invert_increasing(rising, targets[missed], *self._numerical_range)
        return x

    @cached_property
    def atoms(self) -> Array:
        """The values of a discrete law, as far as OpenTURNS lists them."""
        try:
            return np.sort(np.array(self._distribution.getSupport())[:, 0])
        except OPENTURNS_ERRORS:
            raise InputError(
                f"OpenTURNS cannot list the values of this discrete law, a {self.family}. "
                "Give the laws that it is built from as inputs, and combine them in the model."
            ) from None

    @cached_property
    def _tails_at_atoms(self) -> tuple[Array, Array]:
        """The CDF and the survival there. OpenTURNS' upper quantiles are one atom short."""
        return np.maximum.accumulate(self._cdf(self.atoms)), np.minimum.accumulate(self._sf(self.atoms))

    @cached_property
    def _numerical_range(self) -> tuple[float, float]:
        """OpenTURNS' range, widened: it comes from the same solver."""
        bounds = self._distribution.getRange()
        low, high = bounds.getLowerBound()[0], bounds.getUpperBound()[0]
        return max(low - (high - low), self._support[0]), min(high + (high - low), self._support[1])


# MERGED OpenTURNS laws with atoms whose CDF is computed from their parts, since OpenTURNS' own is wrong in places.


class MixedLaw(OpenTurnsLaw):
    """A mixture with atoms. In OpenTURNS its CDF jumps 1e-14 early, so that quantiles miss them."""

    def __init__(self, distribution: Any, parts: Sequence[Law]) -> None:
        super().__init__(distribution)
        self.parts, self._weights = parts, np.array(distribution.getWeights())

    def _density(self, x: Array) -> Array:
        return np.asarray(self._weights @ [part.pdf(x) for part in self.parts])

    def _cdf(self, x: Array) -> Array:
        return np.asarray(self._weights @ [part.cdf(_cleared(part, x)) for part in self.parts])

    def _sf(self, x: Array) -> Array:
        return np.asarray(self._weights @ [part.sf(_cleared(part, x)) for part in self.parts])

    def _checked_quantiles(self, levels: Array, upper: bool) -> Array:
        """Most levels fall on an atom, and need no solver."""
        atoms = np.unique(np.concatenate([[], *(part.atoms for part in self.parts if _lists_atoms(part))]))
        if not atoms.size:
            return super()._checked_quantiles(levels, upper)
        ends, targets = (-self._sf(atoms), -levels) if upper else (self._cdf(atoms), levels)
        following = np.minimum(np.searchsorted(ends, targets), len(atoms) - 1)
        x, gaps = atoms[following], ends[following] - targets
        if (is_between := (gaps < 0) | (gaps >= self._mass(atoms)[following])).any():
            x[is_between] = super()._checked_quantiles(levels[is_between], upper)
        return x

    def _mass(self, x: Array) -> Array:
        masses = [part.pmf(x) * (np.isin(x, part.atoms) if _lists_atoms(part) else 1) for part in self.parts]
        return np.asarray(self._weights @ masses)


def _lists_atoms(part: Law) -> TypeGuard[OpenTurnsLaw]:
    return part.is_discrete and isinstance(part, OpenTurnsLaw)


def _cleared(part: Law, x: Array) -> Array:
    """`x`, moved back where it is so little short of an atom that OpenTURNS would take it for the atom."""
    if not _lists_atoms(part):
        return x
    atoms = part.atoms
    following = atoms[np.minimum(np.searchsorted(atoms, x), len(atoms) - 1)]
    return np.where(following > x, np.minimum(x, following - CLEAR_OF_AN_ATOM), x)


class TruncatedAtoms(OpenTurnsLaw):
    """A `parent` with atoms, on [low, high]. OpenTURNS also cuts an open side, at the parent's numerical range."""

    def __init__(self, distribution: Any, parent: Law, low: float, high: float) -> None:
        super().__init__(distribution)
        self.parent, self._low, self._high = parent, low, high
        self._support = (max(self._support[0], parent.support()[0]), self._support[1])
        self.kept = float(parent.pmf(low) + kept_probability(parent, low, high))

    def _cdf(self, x: Array) -> Array:
        reached = self.parent.pmf(self._low) + kept_probability(self.parent, self._low, np.minimum(x, self._high))
        return np.where(x < self._low, 0.0, reached / self.kept)

    def _sf(self, x: Array) -> Array:
        return np.where(
            x < self._low, 1.0, kept_probability(self.parent, np.minimum(x, self._high), self._high) / self.kept
        )

    def _density(self, x: Array) -> Array:
        density = self.parent.pmf(x) if self.is_discrete else self.parent.pdf(x)
        return np.where((x >= self._low) & (x <= self._high), density / self.kept, 0.0)
