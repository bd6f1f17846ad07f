"""The law of a weighted sum of independent variables.

The default is native, because the error of OpenTURNS' `LinearCombinationDistribution` is absolute. Configured as here,
it is 1e-14 from ten terms on, as good as the default's in the bulk; but a tail of 1e-12 then has three digits, where
the default keeps twelve down to 1e-30. It is also off by 1e-3 on three gamma laws of shape 0.2, gives NaN for four
truncated normal laws, refuses most discrete sums, and takes 70 times as long on 100,000 terms. `method="openturns"`
runs it.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import openturns as ot
from numpy.typing import ArrayLike

from otuq._base.errors import InputError, concerning, warn
from otuq._base.formatting import exact
from otuq._base.openturns_bridge import as_sample, concrete, is_distribution, openturns_refusal
from otuq._base.threads import one_thread
from otuq._base.validation import Array, finite, finite_vector, is_number, one_of, shown
from otuq.exact.columns import SumTerms
from otuq.exact.law import ExactLaw, LawTable, computing, in_words, quantiles_by_roots
from otuq.exact.numerics.density import PRECISION
from otuq.exact.solver import SumSolver
from otuq.exact.standard_laws import ClosedForm, Integrated
from otuq.exact.terms import TermCollector
from otuq.inputs.conversion import as_law, identify
from otuq.inputs.distribution import OpenTurnsView
from otuq.inputs.families import build
from otuq.inputs.openturns_laws import safe_sum

# These constants are choices, not tuned, unless a measurement is given.
# The series without a tilt gives a density where it has this relative precision; elsewhere the table does.
_BULK_PRECISION = 1e-10
# Up to this many draws in all, sampling each term costs less than the table that inverting the CDF needs.
_MOST_DRAWS = 4_000_000
_MOST_DESCRIBED_TERMS = 3

# OpenTURNS stops its series at a change of 1e-10, and often after 100 terms: for three exponential laws its CDF is then
# off by 7e-5. Going on until the characteristic function φ is below `_OPENTURNS_LAST_WAVE` brings that to 7e-13.
_OPENTURNS_PRECISION = 1e-15
_OPENTURNS_LAST_WAVE = 1e-13
# |φ| is read at these shares of the last frequency, since it may have a zero at one of them.
_WAVE_PROBES = (0.6, 0.77, 1.0)
# OpenTURNS' error is measured at these numbers of sds from the mean, and at this share of its range from the ends.
_ERROR_SCORES = np.array([-3.0, -1.0, 0.0, 1.0, 3.0])
_INSIDE_THE_RANGE = 1e-9
# The largest error need not be at one of those points, so that measure is multiplied by this, and this is added.
_ERROR_MARGIN = 10
_LEAST_OPENTURNS_ERROR = 1e-12
# A probability warns if that error is over this share of it. Past `_LARGEST_QUIET_ERROR`, making the law warns.
_LARGEST_RELATIVE_ERROR = 0.01
_LARGEST_QUIET_ERROR = 1e-6
# OpenTURNS' moments of these cancel if they are narrow and far from 0, so their parameters, all positions, are centred.
_CENTRED_CLASSES = ("Uniform", "Triangular", "Trapezoidal")


class WeightedLaws(NamedTuple):
    """constant + Σ weight × law, with one law for each term, as OpenTURNS needs it."""

    laws: Sequence[Any]
    weights: Sequence[float]
    constant: float


class LinearCombination(ExactLaw):
    """The law of a sum. `linear_combination` and the tolerance stacks make one.

    Attributes
    ----------
    terms
        The terms in columns, which a further sum takes over one by one.
    """

    def __init__(self, terms: SumTerms, description: str, weighted_laws: Callable[[], WeightedLaws]) -> None:
        self.terms = terms
        self._description = description
        self._weighted_laws = weighted_laws  # a stack makes its laws only if OpenTURNS' sum is asked for
        self._support = terms.support()
        self._shift = terms.shift()
        self.is_continuous = not all(column.is_discrete for column in terms.columns)
        self.is_discrete = not self.is_continuous and not terms.mixed
        self._start()

    def _start(self) -> None:
        """Without a series, build the table at once, so that an intractable sum is refused when it is made."""
        if self._solver.series is None:
            _ = self.table

    @functools.cached_property
    def _solver(self) -> SumSolver:
        with computing(self._description):
            return SumSolver(self.terms)

    @functools.cached_property
    def table(self) -> LawTable:
        with computing(self._description):
            return self._solver.table()

    def describe(self) -> str:
        return self._description

    @property
    def known_warnings(self) -> tuple[str, ...]:
        """The `warnings`, unless finding them out means computing tails that nobody has asked for."""
        return self.warnings if self._solver.series is None else ()

    def _openturns_law(self) -> Any:
        """None if a term's φ has no formula: OpenTURNS would need an integral for each of thousands of values."""
        has_formulas = not any(isinstance(column.standard, Integrated) for column in self.terms.columns)
        if not self.is_continuous or self.terms.mixed or not has_formulas:
            return None
        weighted = _in_openturns(self._weighted_laws())
        return None if any(isinstance(law, OpenTurnsView) for law in weighted.laws) else _openturns_sum(weighted)[0]

    def _cumulants(self) -> Array:
        return self.terms.cumulants()

    def _density(self, x: Array) -> Array:
        if self._solver.series is None:
            return super()._density(x)
        with one_thread():
            values, noise = self._solver.series.read_body(x - self._shift)
        is_inside = (x >= self._support[0]) & (x <= self._support[1])
        is_imprecise = is_inside & (values * _BULK_PRECISION < noise)
        if is_imprecise.any():
            values[is_imprecise] = super()._density(x[is_imprecise])
        return values * is_inside

    def _draw(self, shape: Sequence[int], source: np.random.Generator) -> Any:
        columns = self.terms.columns
        size = math.prod(shape)
        is_cheap = size * sum(column.count.sum() for column in columns) <= _MOST_DRAWS and not self.terms.mixed
        if not (is_cheap and all(isinstance(column.standard, ClosedForm) for column in columns)):
            return super()._draw(shape, source)
        sums = np.zeros(size)
        for column in columns:
            assert isinstance(column.standard, ClosedForm)
            rows = np.repeat(np.arange(len(column)), column.count.astype(np.intp))
            draws = column.standard.draw(column.kind[rows], size, source) - column.pivot[rows]
            sums += np.einsum("dt,t->d", draws, column.scale[rows])
        return np.clip(sums + self._shift, *self._support).reshape(shape)[()]


class OpenTurnsCombination(LinearCombination):
    """The same law, with the densities and the probabilities of OpenTURNS' `LinearCombinationDistribution`.

    The default method runs only if the law becomes a term of another, or a factor.
    """

    def _start(self) -> None:
        refusal = "method='openturns' cannot compute this sum, which the default method can"
        if self.terms.mixed or self.is_discrete:
            raise InputError(f"{refusal}: it needs one continuous term at least, and none with atoms beside a density.")
        with openturns_refusal(refusal):
            self._theirs, truncation = _openturns_sum(_in_openturns(self._weighted_laws()))
            if not self._has_the_moments_of(self._theirs):
                raise InputError(f"{refusal}: its moments are wrong, or do not exist.")
            self._error = _LEAST_OPENTURNS_ERROR + truncation + _measured_error(self._theirs)
        if not self._error < _LARGEST_RELATIVE_ERROR:
            raise InputError(f"{refusal}: its series does not converge.")

    def _openturns_law(self) -> Any:
        return type(self._theirs)(self._theirs)

    @property
    def trusted_tails(self) -> tuple[float, float]:
        floor = min(self._error / PRECISION, 1.0)
        return floor, floor

    @property
    def absolute_error(self) -> float:
        return self._error

    @property
    def known_warnings(self) -> tuple[str, ...]:
        return self.warnings if self._error > _LARGEST_QUIET_ERROR else ()

    def _warning_level(self, side: int) -> float:
        return self._error / _LARGEST_RELATIVE_ERROR

    def _tail_warning(self, side: int) -> str:
        return (
            f"OpenTURNS' probabilities for {self.describe()} are right to about {self._error:.0e} only, so one below "
            f"{self._warning_level(side):.0e} may be off by more than 1 %. Leave out method='openturns' for the tails."
        )

    def _ask(self, method: str, x: Array) -> Array:
        """One of OpenTURNS' methods inside the support, and 0 outside."""
        values = np.zeros(len(x))
        is_inside = (x >= self._support[0]) & (x <= self._support[1])
        if is_inside.any():
            with openturns_refusal("OpenTURNS cannot compute this sum"):
                values[is_inside] = np.array(getattr(self._theirs, method)(as_sample(x[is_inside])))[:, 0]
        return np.maximum(values, 0)

    def _density(self, x: Array) -> Array:
        return self._ask("computePDF", x)

    def _tails(self, x: Array) -> Array:
        below = self._ask("computeCDF", x) + (x > self._support[1])
        above = self._ask("computeComplementaryCDF", x) + (x < self._support[0])
        return np.minimum([below, above], 1)

    def _errors(self, x: Array) -> Array:
        return np.full((2, len(x)), self._error)

    def _quantiles(self, levels: Array, is_upper: bool) -> Array:
        """Roots of OpenTURNS' tails. Its own solver has an absolute tolerance, which fails in small units."""
        ends = _numerical_range(self._theirs)
        return quantiles_by_roots(self._tails, ends, np.eye(2)[::-1], np.zeros(2), levels, is_upper)


def _in_openturns(weighted: WeightedLaws) -> WeightedLaws:
    """The same sum in OpenTURNS' own families, which have their characteristic functions in closed form."""
    laws = []
    constants = [weighted.constant]
    for law, weight in zip(weighted.laws, weighted.weights, strict=True):
        if not is_distribution(law):
            found = identify(as_law(law))
            law = build(*found) if found else as_law(law).ot
        inner = concrete(law)
        if inner.getClassName() in _CENTRED_CLASSES:
            places = np.array(inner.getParameter())
            centre = (places[0] + places[-1]) / 2
            law = getattr(ot, inner.getClassName())(*(places - centre))
            constants.append(weight * centre)
        laws.append(law)
    return WeightedLaws(laws, weighted.weights, math.fsum(constants))


def _openturns_sum(weighted: WeightedLaws) -> tuple[Any, float]:
    """OpenTURNS' sum, with a series that is long enough, and |φ| at the last frequency of that series."""
    laws = [ot.Distribution(law) for law in weighted.laws]
    total = safe_sum(ot.LinearCombinationDistribution(laws, list(weighted.weights), weighted.constant))
    total.setPDFPrecision(_OPENTURNS_PRECISION)
    total.setCDFPrecision(_OPENTURNS_PRECISION)
    if len(total.getDistributionCollection()) == 1:  # it has merged the terms, and uses no series
        return total, 0.0
    step = total.getReferenceBandwidth()[0]
    for doublings in range(total.getBlockMin(), total.getBlockMax() + 1):
        last_wave = max(abs(total.computeCharacteristicFunction(step * 2**doublings * share)) for share in _WAVE_PROBES)
        if last_wave < _OPENTURNS_LAST_WAVE:
            break
    total.setBlockMin(doublings)
    return total, last_wave


def _measured_error(total: Any) -> float:
    """An error estimate from the CDF's change when the period doubles, CDF + survival - 1, and the mass off range."""

    def read(getter: Callable[[Any], Any], x: Array) -> Array:
        return np.array(getter(as_sample(x)))[:, 0]

    longer = ot.LinearCombinationDistribution(total)
    longer.setReferenceBandwidth(total.getReferenceBandwidth() / 2)
    longer.setBlockMax(total.getBlockMax() + 1)
    longer.setBlockMin(total.getBlockMin() + 1)
    x = total.getMean()[0] + total.getStandardDeviation()[0] * _ERROR_SCORES
    below = read(total.computeCDF, x)
    low, high = _numerical_range(total)
    ends = np.array([low, high]) + _INSIDE_THE_RANGE * (high - low) * np.array([1, -1])
    misses = [
        below - read(longer.computeCDF, x),
        below + read(total.computeComplementaryCDF, x) - 1,
        read(total.computeCDF, ends) - [0, 1],
    ]
    return _ERROR_MARGIN * float(sum(np.abs(miss).max() for miss in misses))


def _numerical_range(total: Any) -> Array:
    return np.array([total.getRange().getLowerBound()[0], total.getRange().getUpperBound()[0]])


def linear_combination(
    laws: Iterable[Any],
    weights: ArrayLike | None = None,
    constant: float = 0.0,
    *,
    method: Literal["auto", "openturns"] = "auto",
) -> LinearCombination:
    """The law of constant + Σ weights[k] × X[k], for independent X[k]: continuous, discrete or both.

    Parameters
    ----------
    laws
        The law of each X[k], or a constant. A law that is listed twice stands for two independent variables.
    weights
        One for each law; 1 by default.
    constant
        Added to the sum.
    method
        "auto" has tails and quantiles that are right to a relative 1e-8 down to 1e-30, or come with a warning.
        "openturns" runs OpenTURNS' `LinearCombinationDistribution` instead, whose error is absolute.

    Returns
    -------
    LinearCombination
        A law with SciPy's methods, its `error`, and `ot`.

    Notes
    -----
    Many terms of like size are summed by Poisson's summation formula, with exponential tilts for the tails. Few terms,
    heavy tails and terms of very different sizes are convolved directly.

    Examples
    --------
    >>> import otuq as uq
    >>> total = uq.linear_combination([uq.laws.uniform(low=0, high=1)] * 3)
    >>> print(f"{total.cdf(1):.12f} {total.cdf(1e-9):.9e}")
    0.166666666667 1.666666667e-28
    """
    one_of("method", method, ("auto", "openturns"))
    if isinstance(laws, str | Mapping | set | frozenset) or not isinstance(laws, Iterable) or is_distribution(laws):
        raise InputError(f"laws must be a list of laws, in the order of their weights; got {shown(laws)}.")
    given = list(laws)
    constant = finite("constant", constant)
    factors = [1.0] * len(given) if weights is None else finite_vector("weights", weights).tolist()
    if not given or len(factors) != len(given):
        raise InputError(
            f"there are {len(given)} laws and {len(factors)} weights: give a law at least, and a weight each."
        )
    first_position = {id(law): position for position, law in reversed(list(enumerate(given)))}
    copies: dict[int, Any] = {}
    collector = TermCollector()
    with computing("this sum"):
        for (key, weight), count in Counter(zip(map(id, given), factors, strict=True)).items():
            law = given[first_position[key]]
            with concerning(f"laws[{first_position[key]}]"):
                if key not in copies:
                    copies[key] = _private_copy(law)
                collector.add(law if is_distribution(law) else copies[key], weight, count)
        collector.add(constant)
        terms = collector.terms()
    weighted_laws = functools.partial(WeightedLaws, [copies[id(law)] for law in given], factors, constant)
    kind = LinearCombination if method == "auto" else OpenTurnsCombination
    total = kind(terms, _described(given, factors, constant), weighted_laws)
    for message in total.known_warnings:
        warn(message)
    return total


def _private_copy(law: Any) -> Any:
    """The law, copied if it is one of OpenTURNS', which the user can change afterwards."""
    if is_number(law) or isinstance(law, OpenTurnsView):
        return law
    return ot.Distribution(law) if is_distribution(law) else as_law(law)


def _described(laws: Sequence[Any], weights: Sequence[float], constant: float) -> str:
    if len(laws) > _MOST_DESCRIBED_TERMS:
        return f"a sum of {len(laws):,} terms"
    text = exact(constant) if constant else ""
    for law, weight in zip(laws, weights, strict=True):
        factor = "" if abs(weight) == 1 else f"{exact(abs(weight))} × "
        text += f" {'-' if weight < 0 else '+'} {factor}{in_words(as_law(law))}"
    return text.removeprefix(" + ").strip()
