"""`fit`: a law from measurements. It chooses the bounds and the candidate families, and tests the result."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from otuq._base.errors import InputError, concerning, warn
from otuq._base.validation import Array, finite_vector, flag, listed, name_list, one_of
from otuq.inputs.conversion import as_law
from otuq.inputs.families import Distribution, build, optional_limits
from otuq.inputs.measurements import Measurements, distinct_starts
from otuq.inputs.posterior import (
    CANDIDATES,
    EXTREME_VALUE_FAMILIES,
    FamilyPosterior,
    ModelAverage,
    WeightedNodes,
    average,
    integrate_all,
    log_likelihood,
    log_logistic,
    member,
)
from otuq.inputs.predictive import PredictiveLaw

# These constants are choices. The benchmark `fitted_tails` measures the tails that they give.
FEWEST_VALUES = 5
_FEWEST_OBSERVED = 3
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
# The likelihood of a GEV or a GPD has no maximum for a shape under -1, and few values may lead past 1.
_WIDEST_SHAPE = 0.99
# The test of fit keeps levels this far from 0 and 1.
_LEAST_LEVEL = 1e-15
# Whole numbers from 0 or 1 are taken for counts if they have no more distinct values than this.
_FEW_COUNTS = 10

_CHECK_THE_MARKS = "Check that 1 marks a censored value, not an observed one."


def fit(
    values: ArrayLike,
    *,
    families: Sequence[str] | None = None,
    low: float | None = None,
    high: float | None = None,
    censored: ArrayLike | None = None,
    predictive: bool = True,
) -> Distribution:
    """The law of the next value, given these: an average over the plausible families and over their parameters.

    Parameters
    ----------
    values
        Five independent measurements at least. If some are tied, all are taken as rounded.
    families
        The families to weigh, among normal, lognormal, gumbel, gumbel_min, weibull, gamma, exponential, gev, gpd,
        uniform, triangular, beta, logistic, johnson_su and student. By default, all that suit the values.
    low, high
        Bounds of the quantity. Each family is truncated to them, in its likelihood too. With no `families` and no
        negative value, `low` is 0 by default, unless the values look normal, as those of a margin may.
    censored
        For each value, 1 or True if the true one is greater, as for a specimen that did not break; -1 if it is less, as
        under a limit of detection; and 0 if it was observed.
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
    with concerning("fit"):
        found = weigh_families(values, families, low, high, censored)
    notes = found.notes if predictive else found.notes + found.single_fit_notes()
    for note in notes:
        warn(note)
    return found.predictive().ot if predictive else found.single_fit(found.best)


@dataclass(frozen=True, eq=False)
class WeighedFamilies:
    """The `integrals` of the families that were tried, and their `posterior`.

    `statistics` are those of Anderson and Darling. `is_named` says whether the user chose the families.
    """

    integrals: dict[str, WeightedNodes]
    posterior: ModelAverage
    statistics: dict[str, float]
    is_named: bool
    notes: list[str]

    @property
    def passing(self) -> list[str]:
        """The plausible families that pass the test of fit, the most probable first."""
        return [name for name in self.posterior.families if self.statistics[name] <= CANDIDATES[name].critical]

    @property
    def best(self) -> str:
        """The most probable family that passes; or the most probable, if none does."""
        return next(iter(self.passing or self.posterior.families))

    def predictive(self) -> PredictiveLaw:
        """The law of the next value."""
        if self.passing or self.is_named:
            return PredictiveLaw(self.posterior)
        # The ends of a bounded family that does not fit are no evidence of bounds. A GEV or a GPD may be bounded too.
        unbounded = [
            each
            for name, each in self.integrals.items()
            if CANDIDATES[name].support != "bounded" and name not in EXTREME_VALUE_FAMILIES
        ]
        return PredictiveLaw(average(unbounded, self.posterior.measurements), follows_values=True)

    def single_fit(self, name: str) -> Distribution:
        """One family at its best parameters."""
        return self.member(name, best_parameters(self.integrals[name], self.posterior.measurements))

    def member(self, name: str, parameters: dict[str, float]) -> Distribution:
        """One law of a family, within the bounds that matter to it."""
        data = self.posterior.measurements
        is_negative = as_law(build(name, parameters)).cdf(data.low) > _NEGLIGIBLE_BELOW_ZERO
        return member(name, parameters, data.low if is_negative else data.cut, data.high)

    def single_fit_notes(self) -> list[str]:
        """The warning that the best family is mostly chance."""
        size = self.posterior.measurements.size
        if not self.passing or size >= _FEWEST_TO_CHOOSE or len(self.integrals) == 1:
            return []
        return [
            f"{size} values cannot tell the families apart: {self.best} fits, but so would laws with very different "
            "tails. Leave predictive=True, or choose the family from the physics, with families=."
        ]


def weigh_families(
    values: ArrayLike, families: Sequence[str] | None, low: float | None, high: float | None, censored: ArrayLike | None
) -> WeighedFamilies:
    """The work of `fit`, with the same arguments."""
    names = None
    if families is not None:
        names = [one_of("family", name, CANDIDATES) for name in name_list("families", families)]
        if not names:
            raise InputError("families is empty. Leave it out to weigh them all.")
    ordered, sides = _checked_values(values, censored)
    start, end = _bounds(ordered, low, high)
    data = Measurements.of(ordered, sides, start, end, is_positive=low is None and _start_at_zero(ordered, names))
    tried = _suitable_families(data) if names is None else names
    integrals = integrate_all(tried, data)
    if not integrals:
        raise InputError(f"none of {listed(tried)} can describe values from {ordered[0]:g} to {ordered[-1]:g}.")
    if names is None:
        integrals = _without_needless_student(_without_needless_johnson(integrals))
    if data.low < 0 <= ordered[0] and low is None and names is None and _rule_out_normal(integrals):
        data = dataclasses.replace(data, low=0.0)
    posterior = average(integrals, data)
    empirical = (*data.empirical_cdf(), data.effective_sizes())
    statistics = {each.name: _anderson_darling(each.family(data), *empirical) for each in integrals}
    found = WeighedFamilies({each.name: each for each in integrals}, posterior, statistics, names is not None, [])
    if low is None and data.low == 0 < ordered[0] and next(iter(posterior.families)) == "normal":
        found.notes.append(
            "these values look normal, and come close to 0 without passing it. They are taken as those of a positive "
            "quantity: confirm that with low=0, or give low=-math.inf for a margin."
        )
    if ordered[0] in (0, 1) and not (ordered % 1).any() and len(data.counts) <= min(_FEW_COUNTS, data.size / 2):
        found.notes.append(
            "these values look like counts, but are taken as a continuous quantity that was rounded. For a count, use "
            "laws.poisson or laws.discrete."
        )
    if not found.passing:
        outcome = "" if names else "The predictive law follows the values, and its tails past them are a guess. "
        found.notes.append(
            f"no family fits these {data.size:,} values: the best, {found.best}, has an Anderson-Darling statistic of "
            f"{statistics[found.best]:.3g}, where {CANDIDATES[found.best].critical} is the limit. {outcome}Look for "
            "several populations or outliers."
        )
    return found


def _checked_values(values: ArrayLike, censored: ArrayLike | None) -> tuple[Array, Array]:
    """The values in increasing order, and the side on which each is censored."""
    given = finite_vector("values", values)
    sides = np.zeros(len(given)) if censored is None else finite_vector("censored", censored)
    if len(sides) != len(given) or not np.isin(sides, (-1, 0, 1)).all():
        raise InputError(
            f"censored must have an entry for each of the {len(given):,} values: 1 if the true value is greater, -1 if "
            "it is less, and 0 if it was observed."
        )
    if given.size < FEWEST_VALUES:
        raise InputError(f"a law needs at least {FEWEST_VALUES} values, got {given.size}. Use from_knowledge instead.")
    observed = np.sort(given[sides == 0])
    if observed.size < _FEWEST_OBSERVED:
        count = f"{given.size - observed.size:,} of the" if observed.size else "all"
        raise InputError(
            f"{count} {given.size:,} values are censored, and a law needs at least {_FEWEST_OBSERVED} that were "
            f"observed. {_CHECK_THE_MARKS}"
        )
    if len(distinct_starts(observed)) == 1:
        if sides.any():
            raise InputError(f"every value that is not censored is {observed[0]:g}. {_CHECK_THE_MARKS}")
        raise InputError(f"every value is {observed[0]:g}. Give that number as a constant input.")
    order = np.argsort(given, kind="stable")
    return given[order], sides[order]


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
    # A GEV takes any skewness, none included, so it is no evidence either way.
    evidence = {each.name: each.log_evidence for each in integrals if each.name != "gev"}
    symmetric = max(evidence.get(name, -math.inf) for name in ("normal", "logistic", "student"))
    return symmetric < max(evidence.values()) - _NORMAL_RULED_OUT


def _suitable_families(data: Measurements) -> list[str]:
    # A law of peaks starts at its threshold, so that must be known.
    left_out = set() if math.isfinite(data.low) else {"gpd"}
    if data.of_logs is None:
        left_out |= {name for name, family in CANDIDATES.items() if family.support == "positive"}
    else:
        # For positive values, Weibull's law replaces Gumbel's as the law of minima.
        left_out |= {"gumbel_min", "gamma"} if data.of_logs.spread < _NARROWEST_GAMMA else {"gumbel_min"}
    return [name for name in CANDIDATES if name not in left_out]


def _without_needless_johnson(integrals: list[WeightedNodes]) -> list[WeightedNodes]:
    """Keep Johnson's law only if it is near the best. It is for skewed values that are shifted or mirrored."""
    # The GEV fits such values too, with a tail that may be far heavier, so it must not stand alone.
    best = max(each.log_evidence for each in integrals if each.name != "gev")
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


def _anderson_darling(family: FamilyPosterior, boundaries: Array, shares: Array, sizes: Array) -> float:
    """The statistic of the most probable member, in its form for classes (Choulakian, Lockhart and Stephens 1994)."""
    levels = np.clip(family.most_probable().cdf(boundaries)[0], _LEAST_LEVEL, 1 - _LEAST_LEVEL)
    masses = np.diff(levels, prepend=0, append=1)
    return float(sizes * ((shares - levels) ** 2 / (levels * (1 - levels))) @ (masses[:-1] + masses[1:]) / 2)


def best_parameters(integral: WeightedNodes, data: Measurements) -> dict[str, float]:
    """Those at the maximum of the likelihood; or at that of the posterior, where the first may lie at an edge."""
    from scipy import optimize

    family = CANDIDATES[integral.name]

    def loss(node: Array, with_prior: bool) -> float:
        logs = log_likelihood(family, data, node[None])
        if with_prior:
            logs += log_logistic(node[None])
        elif family.is_unbiased and not len(data.censored.limits):
            logs += node[-1]  # one more power of the sd turns its divisor n into n - 1
        return -float(logs[0])

    def optimum(with_prior: bool) -> dict[str, float]:
        start = integral.nodes[0]
        spreads = np.sqrt(integral.weights @ (integral.nodes - start) ** 2)
        options = {"initial_simplex": np.vstack([start, start + np.diag(spreads) / 2]), "xatol": _FIT_TOLERANCE}
        found = optimize.minimize(loss, start, (with_prior,), method="Nelder-Mead", options=options)
        return {name: float(value[0]) for name, value in family.parameters(data, *found.x[:, None]).items()}

    # The ends of a bounded law would touch the values, and a truncated law or a shape could run off to infinity.
    is_cut = math.isfinite(data.high) or data.cut > (0 if family.support == "positive" else -math.inf)
    if integral.name in EXTREME_VALUE_FAMILIES:
        found = optimum(with_prior=False)
        return found if abs(found["shape"]) < _WIDEST_SHAPE else optimum(with_prior=True)
    return optimum(with_prior=family.support == "bounded" or family.dimension > 2 or is_cut)
