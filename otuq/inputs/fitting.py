"""`fit`: a law from measurements. It chooses the bounds and the candidate families, and tests the result."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from otuq._base.errors import InputError, concerning, warn
from otuq._base.validation import Array, finite_vector, flag, listed, name_list, one_of
from otuq.inputs.families import Distribution, optional_limits
from otuq.inputs.measurements import Measurements, distinct_starts
from otuq.inputs.posterior import (
    CANDIDATES,
    FamilyPosterior,
    WeightedNodes,
    average,
    evaluate,
    integrate,
    log_likelihood,
    log_logistic,
    member,
)
from otuq.inputs.predictive import PredictiveLaw

# These constants are choices. The benchmark `fitted_tails` measures the tails that they give.
FEWEST_VALUES = 5
# Under this many values, the choice of a single family is mostly chance.
_FEWEST_TO_CHOOSE = 20
# Under this coefficient of variation a gamma law is a normal one, and SciPy loses the digits of its tails.
_NARROWEST_GAMMA = 3e-3
# The lead over the logistic law that Student's needs, and its greatest lag behind the best, in log odds: 2 to 1.
_STUDENT_LEAD = 0.7
# How far Johnson's law may be behind the best, in the same logarithms: 20 to 1.
_JOHNSON_LAG = 3.0
# Values that are never negative are bounded by 0 if their mean is under this many sds: a normal law would have 1 % of
# its mass below 0, and its values would soon show that.
_NEAREST_MARGIN = 2.3
# The log odds against the symmetric families from which positive values are taken to be bounded by 0: 20 to 1.
_NORMAL_RULED_OUT = 3.0
# A single fit (`predictive=False`) to positive values is cut at 0 if it has more than this probability below.
_NEGLIGIBLE_BELOW_ZERO = 1e-9
# The tolerance of a single fit, in its free coordinates.
_FIT_TOLERANCE = 1e-6
# The test of fit keeps levels this far from 0 and 1.
_LEAST_LEVEL = 1e-15


def fit(
    values: ArrayLike,
    *,
    families: Sequence[str] | None = None,
    low: float | None = None,
    high: float | None = None,
    predictive: bool = True,
) -> Distribution:
    """The law of the next value, given these: an average over the plausible families and over their parameters.

    Parameters
    ----------
    values
        Five independent measurements at least. If some are tied, all are taken as rounded.
    families
        The families to weigh, among normal, lognormal, gumbel, gumbel_min, weibull, gamma, exponential, uniform,
        triangular, beta, logistic, johnson_su and student. By default, all that suit the values.
    low, high
        Bounds of the quantity. Each family is truncated to them, in its likelihood too. With no `families` and no
        negative value, `low` is 0 by default, unless the values look normal, as those of a margin may.
    predictive
        False gives the most probable family at its best parameters, whose tails leave out what few values cannot tell.

    Returns
    -------
    Distribution
        An OpenTURNS distribution. `uq.as_law(law).posterior` has the families, their weights and their parameters.

    Warns
    -----
    UQWarning
        When no family passes an Anderson-Darling test. Unless `families` were named, the predictive law then follows
        the values themselves within their range.

    References
    ----------
    Hoeting, Madigan, Raftery and Volinsky (1999), Bayesian model averaging: a tutorial, Statistical Science 14.

    Examples
    --------
    >>> import otuq as uq
    >>> law = uq.laws.fit([31.2, 28.4, 35.9, 30.1, 33.0, 27.5, 29.8], families=["normal"])
    >>> print(law)
    fit to 7 values: normal 100 %
    >>> round(uq.as_law(law).median(), 1)
    30.8
    """
    predictive = flag("predictive", predictive)
    ordered = np.sort(finite_vector("values", values))
    names = (
        None if families is None else [one_of("family", name, CANDIDATES) for name in name_list("families", families)]
    )
    if names == []:
        raise InputError("fit: families is empty. Leave it out to weigh them all.")
    if ordered.size < FEWEST_VALUES:
        raise InputError(f"fit needs at least {FEWEST_VALUES} values, got {ordered.size}. Use from_knowledge instead.")
    if len(distinct_starts(ordered)) == 1:
        raise InputError(f"fit: every value is {ordered[0]:g}. Give that number as a constant input.")
    with concerning("fit"):
        start, end = _bounds(ordered, low, high)
    data = Measurements.of(ordered, start, end, is_positive=low is None and _start_at_zero(ordered, names))
    tried = _suitable_families(data) if names is None else names
    integrals = list(filter(None, (integrate(name, data) for name in tried)))
    if not integrals:
        raise InputError(f"fit: none of {listed(tried)} can describe values from {ordered[0]:g} to {ordered[-1]:g}.")
    if names is None:
        integrals = _without_needless_student(_without_needless_johnson(integrals))
    if data.low < 0 <= ordered[0] and low is None and names is None and _rule_out_normal(integrals):
        data = dataclasses.replace(data, low=0.0)
    posterior = average(integrals, data)
    if low is None and data.low == 0 < ordered[0] and next(iter(posterior.families)) == "normal":
        warn(
            "these values look normal, and come close to 0 without passing it. They are taken as those of a positive "
            "quantity: confirm that with low=0, or give low=-math.inf for a margin."
        )
    statistics = {name: _anderson_darling(family, data) for name, family in posterior.families.items()}
    passing = [name for name, statistic in statistics.items() if statistic <= CANDIDATES[name].critical]
    best = next(iter(passing or statistics))
    follows_values = predictive and names is None and not passing
    if not passing:
        outcome = (
            "The law follows the values themselves, and its tails past them are a guess. " if follows_values else ""
        )
        warn(
            f"no family fits these {data.size:,} values: the best, {best}, has an Anderson-Darling statistic of "
            f"{statistics[best]:.3g}, where {CANDIDATES[best].critical} is the limit. {outcome}Look for several "
            "populations or outliers."
        )
    if follows_values:
        # The ends of a bounded family that does not fit are no evidence of bounds.
        posterior = average([each for each in integrals if CANDIDATES[each.name].support != "bounded"], data)
    if predictive:
        return PredictiveLaw(posterior, follows_values).ot
    if passing and data.size < _FEWEST_TO_CHOOSE and len(tried) > 1:
        warn(
            f"{data.size} values cannot tell the families apart: {best} fits, but so would laws with very different "
            "tails. Leave predictive=True, or choose the family from the physics, with families=."
        )
    return _single_fit(next(each for each in integrals if each.name == best), data)


def _bounds(ordered: Array, low: float | None, high: float | None) -> tuple[float, float]:
    start, end = optional_limits(low, high)
    if ordered[0] < start:
        raise InputError(f"the value {ordered[0]:.12g} is below low={start:.12g}.")
    if ordered[-1] > end:
        raise InputError(f"the value {ordered[-1]:.12g} is above high={end:.12g}.")
    return start, end


def _start_at_zero(ordered: Array, names: list[str] | None) -> bool:
    """Whether values come so close to 0, and never pass it, that it must be their bound.

    With named families, 0 is the bound only if a value is 0 and one of them is positive.
    """
    if ordered[0] < 0:
        return False
    if names is not None:
        return bool(ordered[0] == 0) and any(CANDIDATES[name].support == "positive" for name in names)
    scaled = ordered / ordered[-1]
    return bool(ordered[0] == 0 or scaled.mean() < _NEAREST_MARGIN * scaled.std())


def _rule_out_normal(integrals: list[WeightedNodes]) -> bool:
    """Whether the symmetric families are ruled out. If not, positive values may be of a signed quantity, a margin."""
    evidence = {each.name: each.log_evidence for each in integrals}
    symmetric = max(evidence.get(name, -math.inf) for name in ("normal", "logistic", "student"))
    return symmetric < max(evidence.values()) - _NORMAL_RULED_OUT


def _suitable_families(data: Measurements) -> list[str]:
    if data.of_logs is None:
        return [name for name, family in CANDIDATES.items() if family.support != "positive"]
    # For positive values, Weibull's law replaces Gumbel's as the law of minima.
    left_out = {"gumbel_min", "gamma"} if data.of_logs.spread < _NARROWEST_GAMMA else {"gumbel_min"}
    return [name for name in CANDIDATES if name not in left_out]


def _without_needless_johnson(integrals: list[WeightedNodes]) -> list[WeightedNodes]:
    """Keep Johnson's law only if it is near the best. It is for skewed values that are shifted or mirrored."""
    best = max(each.log_evidence for each in integrals)
    return [each for each in integrals if each.name != "johnson_su" or each.log_evidence > best - _JOHNSON_LAG]


def _without_needless_student(integrals: list[WeightedNodes]) -> list[WeightedNodes]:
    """Student's law counts only if it is clearly ahead of the logistic law, and not clearly behind another.

    Few values never rule out a power tail, and any weight on one would dominate the moments and the far quantiles.
    """
    evidence = {each.name: each.log_evidence for each in integrals}
    student = evidence.pop("student", -math.inf)
    logistic = evidence.get("logistic", -math.inf)
    best = max(evidence.values(), default=-math.inf)
    is_needed = student > max(logistic + _STUDENT_LEAD, best - _STUDENT_LEAD)
    return [each for each in integrals if is_needed or each.name != "student"]


def _anderson_darling(family: FamilyPosterior, data: Measurements) -> float:
    """The statistic of the most probable member, in its form for classes (Choulakian, Lockhart and Stephens 1994)."""
    boundaries, shares = data.empirical_cdf()
    levels = np.clip(family.most_probable().cdf(boundaries)[0], _LEAST_LEVEL, 1 - _LEAST_LEVEL)
    masses = np.diff(levels, prepend=0, append=1)
    return float(data.size * ((shares - levels) ** 2 / (levels * (1 - levels))) @ (masses[:-1] + masses[1:]) / 2)


def _single_fit(integral: WeightedNodes, data: Measurements) -> Distribution:
    """The maximum of the likelihood; or that of the posterior, where the likelihood may peak only at an edge."""
    from scipy import optimize

    family = CANDIDATES[integral.name]
    # The ends of a bounded law would touch the values, and a truncated law or a shape could run off to infinity.
    needs_prior = family.support == "bounded" or family.dimension > 2 or np.isfinite([data.cut, data.high]).any()

    def loss(node: Array) -> float:
        logs = log_likelihood(family, data, node[None])
        if needs_prior:
            logs += log_logistic(node[None])
        elif family.is_unbiased:
            logs += node[-1]  # one more power of the sd turns its divisor n into n - 1
        return -float(logs[0])

    start = integral.nodes[0]
    spreads = np.sqrt(integral.weights @ (integral.nodes - start) ** 2)
    simplex = np.vstack([start, start + np.diag(spreads) / 2])
    options = {"initial_simplex": simplex, "xatol": _FIT_TOLERANCE}
    found = optimize.minimize(loss, start, method="Nelder-Mead", options=options)
    parameters = family.parameters(data, *found.x[:, None])
    with np.errstate(all="ignore"):
        is_negative = evaluate(family, "cdf", np.array([data.low]), parameters)[0, 0] > _NEGLIGIBLE_BELOW_ZERO
    chosen = {name: float(value[0]) for name, value in parameters.items()}
    return member(integral.name, chosen, data.low if is_negative else data.cut, data.high)
