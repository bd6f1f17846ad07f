"""The law of a weighted sum of independent variables.

Native because OpenTURNS' `LinearCombinationDistribution` (`RandomMixture` in 1.27) has only an absolute precision, and
a poor one for few terms; it also refuses most discrete sums. It is exposed as `.ot`.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import openturns as ot
from numpy.typing import ArrayLike

from otuq._base.errors import InputError, warn
from otuq._base.formatting import exact
from otuq._base.openturns_bridge import OPENTURNS_ERRORS, as_sample, is_distribution, openturns_refusal, quiet_log
from otuq._base.threads import one_thread
from otuq._base.validation import Array, finite, finite_vector, is_number, one_of, shown
from otuq.exact.columns import KEYWORDS
from otuq.exact.law import ExactLaw, computing
from otuq.exact.placed import Placed
from otuq.exact.solver import Solution, Terms
from otuq.exact.standard_laws import Closed, Discrete
from otuq.exact.terms import Collector, spelling
from otuq.inputs import families
from otuq.inputs.conversion import as_law
from otuq.inputs.distribution import Law, OpenTurnsView
from otuq.inputs.openturns_laws import safe_combination

# The series of the bulk gives a density where it has this many digits; elsewhere the table does.
_BULK_PRECISION = 1e-10
_MOST_DRAWS = 4_000_000
# How far OpenTURNS may be from the default method, relatively, without a warning.
_DISAGREEMENT = 0.01

# The laws, their weights and the constant, made only when OpenTURNS' own law is asked for.
Recipe = Callable[[], tuple[Sequence[Any], Sequence[float], float]]


class LinearCombination(ExactLaw):
    """The law of a sum. `linear_combination` and the tolerance stacks make one."""

    terms: Terms

    def __init__(self, terms: Terms, description: str, recipe: Recipe) -> None:
        self.terms = terms
        self._description, self._recipe = description, recipe
        self._support, self._shift = (terms.total("low"), terms.total("high")), terms.total("shift")
        is_discrete = [isinstance(column.standard, Discrete) for column in terms.columns if len(column)]
        self.is_continuous, self.is_discrete = not all(is_discrete), all(is_discrete) and not terms.mixed
        with computing(description):
            self._solution = Solution(terms)
            if self._solution.series is None:
                _ = self.placed  # what has to be refused is refused at once

    @functools.cached_property
    def placed(self) -> Placed:
        with computing(self._description):
            return self._solution.placed()

    def describe(self) -> str:
        return self._description

    @property
    def known_warnings(self) -> tuple[str, ...]:
        """The `warnings`, unless finding them out means computing tails that nobody has asked for."""
        return self.warnings if self._solution.series is None else ()

    @property
    def ot(self) -> Any:
        """OpenTURNS' own law of the sum, in a form that cannot crash; or this law, if OpenTURNS has none."""
        if self.is_continuous and not self.terms.mixed:
            try:
                return self._combination()
            except OPENTURNS_ERRORS:
                pass
        return OpenTurnsView(self)

    def _combination(self) -> Any:
        laws, weights, constant = self._recipe()
        with quiet_log():
            return safe_combination([_as_openturns(law) for law in laws], weights, constant)

    def _cumulants(self) -> Array:
        return self.terms.cumulants()

    def _density(self, x: Array) -> Array:
        if self._solution.series is None:
            return super()._density(x)
        with one_thread():
            values, noise = self._solution.series.read_body(x - self._shift)
        is_inside = (x >= self._support[0]) & (x <= self._support[1])
        if (is_doubtful := is_inside & (values * _BULK_PRECISION < noise)).any():
            values[is_doubtful] = super()._density(x[is_doubtful])
        return values * is_inside

    def _draw(self, shape: Sequence[int], source: np.random.Generator) -> Any:
        """Few draws of few terms cost less than the table that inverting the CDF needs."""
        columns, size = self.terms.columns, math.prod(shape)
        is_cheap = size * sum(column.count.sum() for column in columns) <= _MOST_DRAWS and not self.terms.mixed
        if not (is_cheap and all(isinstance(column.standard, Closed) for column in columns)):
            return super()._draw(shape, source)
        sums = np.zeros(size)
        for column in columns:
            assert isinstance(column.standard, Closed)
            rows = np.repeat(np.arange(len(column)), column.count.astype(np.intp))
            draws = column.standard.draw(column.kind[rows], size, source) - column.pivot[rows]
            sums += np.einsum("dt,t->d", draws, column.scale[rows])
        return np.clip(sums + self._shift, *self._support).reshape(shape)[()]


class OpenTurnsCombination(LinearCombination):
    """The same law with OpenTURNS' numbers. Each is compared with the default method's, which gives its error."""

    def __init__(self, terms: Terms, description: str, recipe: Recipe) -> None:
        super().__init__(terms, description, recipe)
        with openturns_refusal("method='openturns' cannot compute this sum, which the default method can"):
            self._theirs = self._combination()
            self._theirs.computeCDF(self._theirs.getMean())

    @property
    def ot(self) -> Any:
        """A copy of the OpenTURNS distribution that computes."""
        return type(self._theirs)(self._theirs)

    def _ask(self, method: str, x: Array) -> Array:
        values, inside = np.zeros(len(x)), (x >= self._support[0]) & (x <= self._support[1])
        with openturns_refusal("OpenTURNS cannot compute this sum"):
            if inside.any():
                values[inside] = np.array(getattr(self._theirs, method)(as_sample(x[inside])))[:, 0]
        return np.maximum(values, 0)

    def _tails(self, x: Array) -> Array:
        below = np.minimum(self._ask("computeCDF", x) + (x > self._support[1]), 1)
        return np.array([below, np.minimum(self._ask("computeComplementaryCDF", x) + (x < self._support[0]), 1)])

    def _compare(self, what: str, theirs: Array, ours: Array, floor: float = 0.0) -> Array:
        gaps = np.abs(theirs - ours) / (ours + floor + 1e-300)
        if gaps.size and gaps.max() > _DISAGREEMENT and not self._is_quiet:
            warn(
                f"OpenTURNS gives a {what} of {theirs[gaps.argmax()]:.3g} where it is {ours[gaps.argmax()]:.3g}: it is "
                "not precise in the tails, nor for few terms. Leave out method='openturns'."
            )
        return theirs

    def _density(self, x: Array) -> Array:
        ours = super()._density(x)
        return self._compare("density", self._ask("computePDF", x), ours, ours.max() / 1000)

    def _tail(self, x: Array, side: int) -> Array:
        return self._compare("probability", super()._tail(x, side), self.placed.tails(x)[side])

    def _errors(self, x: Array) -> Array:
        return np.asarray(super()._errors(x) + np.abs(self._tails(x) - self.placed.tails(x)))

    def _quantiles(self, levels: Array, is_upper: bool) -> Array:
        with openturns_refusal("OpenTURNS cannot compute this sum"):
            x = np.array([self._theirs.computeQuantile(float(level), is_upper)[0] for level in levels])
        if self.is_continuous:
            self._compare("quantile with a tail", levels, self.placed.tails(x)[int(is_upper)])
        return x


def _as_openturns(law: Any) -> Any:
    """OpenTURNS needs characteristic functions, which its own families have in closed form."""
    if is_distribution(law):
        return law
    found = spelling(law := as_law(law))
    return getattr(families, found[0])(**found[1]) if found and found[0] in KEYWORDS else law.ot


def _given(*recipe: Any) -> Any:
    return recipe


def linear_combination(
    laws: Iterable[Any],
    weights: ArrayLike | None = None,
    constant: float = 0.0,
    *,
    method: Literal["auto", "openturns"] = "auto",
) -> LinearCombination:
    """The law of constant + Σ weights[k] × X[k], for independent X[k] with these `laws`: continuous, discrete or both.

    A law that is listed twice stands for two independent variables. Tails and quantiles are right to a relative 1e-8
    down to 1e-30, or come with a warning. `method="openturns"` takes OpenTURNS' numbers instead.

    >>> import otuq as uq
    >>> total = uq.linear_combination([uq.laws.uniform(low=0, high=1)] * 3)
    >>> print(f"{total.cdf(1):.12f} {total.cdf(1e-9):.9e}")
    0.166666666667 1.666666667e-28
    """
    one_of("method", method, ("auto", "openturns"))
    if isinstance(laws, str | Mapping | set | frozenset) or not isinstance(laws, Iterable) or is_distribution(laws):
        raise InputError(f"laws must be a list of laws, in the order of their weights; got {shown(laws)}.")
    given, constant = list(laws), finite("constant", constant)
    factors = [1.0] * len(given) if weights is None else finite_vector("weights", weights).tolist()
    if not given or len(factors) != len(given):
        raise InputError(
            f"there are {len(given)} laws and {len(factors)} weights: give a law at least, and a weight each."
        )
    collector, uses = Collector(), Counter(zip(map(id, given), factors, strict=True))
    positions = {id(law): position for position, law in reversed(list(enumerate(given)))}
    # Copies, since OpenTURNS' laws can be changed afterwards.
    kept: dict[int, Any] = {}
    with computing("this sum"):
        for (key, weight), count in uses.items():
            try:
                law = given[positions[key]]
                if key not in kept:
                    is_own = is_number(law) or isinstance(law, OpenTurnsView)
                    kept[key] = law if is_own else ot.Distribution(law) if is_distribution(law) else as_law(law)
                collector.add(law if is_distribution(law) else kept[key], weight, count)
            except InputError as error:
                raise InputError(f"laws[{positions[key]}]: {error}") from None
        collector.add(constant)
        terms = collector.terms()
    recipe = functools.partial(_given, [kept[id(law)] for law in given], factors, constant)
    kind = LinearCombination if method == "auto" else OpenTurnsCombination
    total = kind(terms, _described(given, factors, constant), recipe)
    for message in total.known_warnings:
        warn(message)
    return total


def _described(laws: Sequence[Any], weights: Sequence[float], constant: float) -> str:
    if len(laws) > 3:
        return f"a sum of {len(laws):,} terms"
    text = exact(constant) if constant else ""
    for law, weight in zip(laws, weights, strict=True):
        factor = "" if abs(weight) == 1 else f"{exact(abs(weight))} × "
        text += f" {'-' if weight < 0 else '+'} {factor}{in_words(as_law(law))}"
    return text.removeprefix(" + ").strip()


def in_words(law: Law) -> str:
    """A law as part of the description of another."""
    if law.support()[0] == law.support()[1]:
        return exact(law.support()[0])
    text = law.describe() if len(law.describe()) <= 200 else law.describe()[:197] + "..."
    return f"({text})" if isinstance(law, ExactLaw) else text
