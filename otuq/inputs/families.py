"""The constructors of `uq.laws`. What the rest of otuq knows of each family is in `family_table.py`.

They take keywords only, since libraries disagree on the order: OpenTURNS' Gumbel takes its scale first.
"""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import openturns as ot
from numpy.typing import ArrayLike

from otuq._base.errors import InputError, concerning
from otuq._base.openturns_bridge import as_point, as_sample, is_distribution, openturns_refusal
from otuq._base.validation import (
    Array,
    finite,
    finite_vector,
    listed,
    missing_keywords,
    one_of,
    positive,
    shown,
)
from otuq.inputs.conversion import as_law
from otuq.inputs.curvilinear_trapezoid import CurvilinearTrapezoid
from otuq.inputs.distribution import probability_between
from otuq.inputs.family_table import FAMILIES
from otuq.inputs.imprecise import ImpreciseLaw, IntervalInput

Distribution: TypeAlias = Any

# The least probability that a truncation may keep. Below it, OpenTURNS' cut at its numerical range distorts the law.
LEAST_KEPT_PROBABILITY = 1e-9

# The most values of `integers`, since OpenTURNS lists them all.
_MOST_INTEGERS = 100_000
# The shapes that a Weibull law of given moments may have. Their coefficients of variation span 1e14 to 1e-6.
_WEIBULL_SHAPES = (0.02, 1e6)

# Every function that is a `named_law`, by its name.
CONSTRUCTORS: dict[str, Callable[..., Distribution]] = {}


class KeywordError(InputError, TypeError):
    """A law was called with the wrong keywords: bad input, and also what Python calls a `TypeError`."""


def named_law(construct: Callable[..., Distribution]) -> Callable[..., Distribution]:
    """List a law's constructor, let each of its numbers be a pair, and make its errors name the law."""
    parameters = inspect.signature(construct).parameters
    numbers = [name for name, parameter in parameters.items() if parameter.annotation.startswith("float")]

    @functools.wraps(construct)
    def checked(*arguments: Any, **keywords: Any) -> Distribution:
        try:
            for keyword in keywords:
                one_of("keyword", keyword, parameters)
            if arguments:
                raise InputError(f"give the parameters by keyword: {listed(parameters)}.")
            if missing := missing_keywords(parameters, keywords):
                raise InputError(f"{listed(missing)} is missing.")
        except InputError as error:
            raise KeywordError(f"{construct.__name__}: {error}") from None
        with concerning(construct.__name__), openturns_refusal("OpenTURNS refuses these parameters"):
            pairs = {name: _pair(name, value) for name, value in keywords.items() if name in numbers and np.ndim(value)}
            keywords |= {name: low for name, (low, _) in pairs.items()}
            ranges = {name: (low, high) for name, (low, high) in pairs.items() if low < high}
            if not ranges:
                return construct(**keywords)
        return ImpreciseLaw(checked, keywords, ranges)

    CONSTRUCTORS[construct.__name__] = checked
    return checked


def _pair(name: str, value: Any) -> tuple[float, float]:
    ends = [finite(name, end) for end in value]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise InputError(f"{name} must be a finite number, or a pair with the lower end first; got {shown(value)}.")
    return ends[0], ends[1]


def build(name: str, keywords: Mapping[str, Any]) -> Distribution:
    """The OpenTURNS law of any family of the table. This is the inverse of `identify`."""
    make = FAMILIES[one_of("family", name, FAMILIES)].make or CONSTRUCTORS[name]
    law = make(**keywords)
    return law if is_distribution(law) else as_law(law).ot


def ordered_limits(low: object, high: object) -> tuple[float, float]:
    """`low` and `high` as finite floats in the right order."""
    start, end = finite("low", low), finite("high", high)
    if start >= end:
        advice = " For a constant, give the number itself in place of a law." if start == end else ""
        raise InputError(f"low must be below high, got low={start:.12g} and high={end:.12g}.{advice}")
    return start, end


def optional_limits(low: float | None, high: float | None) -> tuple[float, float]:
    """`low` and `high` as floats in the right order, of which one that is None is infinite."""
    start = -math.inf if low is None or low == -math.inf else finite("low", low)
    end = math.inf if high is None or high == math.inf else finite("high", high)
    return ordered_limits(start, end) if math.isfinite(start) and math.isfinite(end) else (start, end)


def truncated(law: Distribution, low: float | None, high: float | None) -> Distribution:
    """`law`, given that it lies in [low, high]. None or an infinite limit leaves that side open."""
    start, end = optional_limits(low, high)
    if math.isinf(start) and math.isinf(end):
        return law
    whole_law = as_law(law)
    kept = probability_between(whole_law, start, end) + whole_law.pmf(start)
    if kept < LEAST_KEPT_PROBABILITY:
        raise InputError(
            f"[{start:g}, {end:g}] holds almost none of the law (a probability of {max(kept, 0):.2g}). "
            "Check the limits and their units."
        )
    if math.isinf(end):
        return ot.TruncatedDistribution(law, start, ot.TruncatedDistribution.LOWER)
    if math.isinf(start):
        return ot.TruncatedDistribution(law, end, ot.TruncatedDistribution.UPPER)
    # Given two numbers, OpenTURNS would read the second as a side.
    return ot.TruncatedDistribution(law, ot.Interval(start, end))


def _uses_first_pair(first: dict[str, float | None], second: dict[str, float | None]) -> bool:
    given = {name for name, value in (first | second).items() if value is not None}
    if given not in (set(first), set(second)):
        raise InputError(
            f"give either {' and '.join(first)}, or {' and '.join(second)}; got {listed(sorted(given)) or 'neither'}."
        )
    return given == set(first)


def stated_sd(mean: float | None, sd: float | None, cov: float | None) -> float | None:
    """The standard deviation, from itself or from the coefficient of variation; None if neither is given."""
    if cov is None:
        return sd
    if sd is not None:
        raise InputError("give sd or cov, not both.")
    if not mean:
        raise InputError("cov is the sd over the mean, so it needs a mean that is not 0.")
    return positive("cov", cov) * abs(finite("mean", mean))


def _excess(mean: float | None, shift: float) -> float:
    return positive("mean minus shift" if shift else "mean", finite("mean", mean) - finite("shift", shift))


@named_law
def uniform(*, low: float, high: float) -> Distribution:
    """The uniform law, JCGM 101's rectangular one: all that is known is two limits.

    Parameters
    ----------
    low, high
        The ends of the support.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    return ot.Uniform(*ordered_limits(low, high))


@named_law
def loguniform(*, low: float, high: float) -> Distribution:
    """The law whose logarithm is uniform.

    Parameters
    ----------
    low, high
        The ends of the support of the variable itself, both positive.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    start, end = ordered_limits(positive("low", low), high)
    return ot.LogUniform(math.log(start), math.log(end))


@named_law
def arcsine(*, low: float, high: float) -> Distribution:
    """The U-shaped law of a quantity that cycles sinusoidally between two limits.

    Parameters
    ----------
    low, high
        The ends of the support.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    return ot.Arcsine(*ordered_limits(low, high))


@named_law
def normal(
    *,
    mean: float,
    sd: float | None = None,
    cov: float | None = None,
    low: float | None = None,
    high: float | None = None,
) -> Distribution:
    """The normal law.

    Parameters
    ----------
    mean, sd
        The mean and the standard deviation, before truncation.
    cov
        In place of `sd`, the coefficient of variation: the sd over the mean.
    low, high
        Limits to which the law is truncated, if any.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    if sd is None and cov is None:
        raise InputError("'sd' is missing. Give it, or 'cov'.")
    return truncated(ot.Normal(finite("mean", mean), positive("sd", stated_sd(mean, sd, cov))), low, high)


@named_law
def lognormal(
    *,
    mean: float | None = None,
    sd: float | None = None,
    cov: float | None = None,
    mu_log: float | None = None,
    sigma_log: float | None = None,
    shift: float = 0.0,
    low: float | None = None,
    high: float | None = None,
) -> Distribution:
    """The lognormal law.

    Parameters
    ----------
    mean, sd
        Those of the variable itself, with its shift and before truncation.
    cov
        In place of `sd`, the coefficient of variation: the sd over the mean.
    mu_log, sigma_log
        In their place, the mean and the standard deviation of log(X - shift).
    shift
        The lower end of the law before truncation.
    low, high
        Limits to which the law is truncated, if any.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.

    Examples
    --------
    >>> round(lognormal(mean=10, sd=2).getMean()[0], 9)
    10.0
    """
    shift = finite("shift", shift)
    sd = stated_sd(mean, sd, cov)
    if _uses_first_pair({"mean": mean, "sd": sd}, {"mu_log": mu_log, "sigma_log": sigma_log}):
        excess = _excess(mean, shift)
        sigma_log = math.sqrt(math.log1p((positive("sd", sd) / excess) ** 2))
        mu_log = math.log(excess) - sigma_log**2 / 2
    return truncated(ot.LogNormal(finite("mu_log", mu_log), positive("sigma_log", sigma_log), shift), low, high)


@named_law
def gumbel(
    *,
    mean: float | None = None,
    sd: float | None = None,
    cov: float | None = None,
    mode: float | None = None,
    scale: float | None = None,
    low: float | None = None,
    high: float | None = None,
) -> Distribution:
    """The Gumbel law of maxima, with CDF exp(-exp(-(x - mode) / scale)).

    Parameters
    ----------
    mean, sd
        The mean and the standard deviation, before truncation.
    cov
        In place of `sd`, the coefficient of variation: the sd over the mean.
    mode, scale
        In their place, the parameters of the CDF.
    low, high
        Limits to which the law is truncated, if any.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    sd = stated_sd(mean, sd, cov)
    if _uses_first_pair({"mean": mean, "sd": sd}, {"mode": mode, "scale": scale}):
        scale = positive("sd", sd) * math.sqrt(6) / math.pi
        mode = finite("mean", mean) - np.euler_gamma * scale
    return truncated(ot.Gumbel(positive("scale", scale), finite("mode", mode)), low, high)


@named_law
def triangular(*, low: float, mode: float, high: float) -> Distribution:
    """The triangular law.

    Parameters
    ----------
    low, high
        The ends of the support.
    mode
        The peak.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    low, high = ordered_limits(low, high)
    if not low <= finite("mode", mode) <= high:
        raise InputError(f"mode must lie between low={low:g} and high={high:g}, got {mode:g}.")
    return ot.Triangular(low, float(mode), high)


@named_law
def trapezoid(*, low: float, high: float, beta: float) -> Distribution:
    """The symmetric trapezoid: the sum of two uniform laws.

    Parameters
    ----------
    low, high
        The ends of the support.
    beta
        The width of the top over that of the base, from 0 to 1.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    low, high = ordered_limits(low, high)
    if not 0 <= finite("beta", beta) <= 1:
        raise InputError(f"beta must lie between 0 (a triangle) and 1 (a rectangle), got {beta:g}.")
    if beta == 0:
        return ot.Triangular(low, (low + high) / 2, high)
    flank = (1 - beta) * (high - low) / 2
    return ot.Trapezoidal(low, low + flank, high - flank, high)


@named_law
def curvilinear_trapezoid(*, low: float, high: float, slack: float) -> Distribution:
    """A uniform law with inexact limits, low ± slack and high ± slack, around a known centre.

    Parameters
    ----------
    low, high
        The stated limits.
    slack
        How far each limit may be off, either way.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    low, high = ordered_limits(low, high)
    if not 0 <= finite("slack", slack) < (high - low) / 2:
        raise InputError(f"slack must be at least 0 and below half the width, {(high - low) / 2:g}; got {slack:g}.")
    return CurvilinearTrapezoid(low, high, float(slack)).ot if slack else ot.Uniform(low, high)


@named_law
def histogram(*, edges: ArrayLike, weights: ArrayLike) -> Distribution:
    """A law that is uniform in each class.

    Parameters
    ----------
    edges
        The increasing limits of the classes.
    weights
        The probability or the count of each class, not its height.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    limits = finite_vector("edges", edges)
    shares = finite_vector("weights", weights)
    if limits.size != shares.size + 1:
        raise InputError(f"{shares.size} weights need {shares.size + 1} edges, got {limits.size}.")
    if (np.diff(limits) <= 0).any():
        raise InputError("edges must be strictly increasing.")
    return ot.Histogram(limits.tolist(), _probabilities(shares).tolist())


def _probabilities(weights: Array) -> Array:
    if (weights < 0).any() or weights.sum() == 0:
        raise InputError("weights must be at least 0, and not all 0.")
    return np.asarray(weights / weights.sum())


@named_law
def exponential(
    *, rate: float, shift: float = 0.0, low: float | None = None, high: float | None = None
) -> Distribution:
    """The exponential law, of mean shift + 1 / rate.

    Parameters
    ----------
    rate
        One over the mean of X - shift.
    shift
        The lower end of the law before truncation.
    low, high
        Limits to which the law is truncated, if any.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    return truncated(ot.Exponential(positive("rate", rate), finite("shift", shift)), low, high)


@named_law
def gamma(
    *,
    shape: float | None = None,
    scale: float | None = None,
    mean: float | None = None,
    sd: float | None = None,
    cov: float | None = None,
    shift: float = 0.0,
    low: float | None = None,
    high: float | None = None,
) -> Distribution:
    """The gamma law, of mean shift + shape * scale.

    Parameters
    ----------
    shape, scale
        Both positive.
    mean, sd
        In their place, those of the variable itself, with its shift and before truncation.
    cov
        In place of `sd`, the coefficient of variation: the sd over the mean.
    shift
        The lower end of the law before truncation.
    low, high
        Limits to which the law is truncated, if any.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    sd = stated_sd(mean, sd, cov)
    if not _uses_first_pair({"shape": shape, "scale": scale}, {"mean": mean, "sd": sd}):
        shape = (_excess(mean, shift) / positive("sd", sd)) ** 2
        scale = _excess(mean, shift) / shape
    law = ot.Gamma(positive("shape", shape), 1 / positive("scale", scale), finite("shift", shift))
    return truncated(law, low, high)


@named_law
def weibull(
    *,
    shape: float | None = None,
    scale: float | None = None,
    mean: float | None = None,
    sd: float | None = None,
    cov: float | None = None,
    shift: float = 0.0,
    low: float | None = None,
    high: float | None = None,
) -> Distribution:
    """The Weibull law of minima, with survival exp(-((x - shift) / scale) ** shape).

    Parameters
    ----------
    shape, scale
        Both positive.
    mean, sd
        In their place, those of the variable itself, with its shift and before truncation.
    cov
        In place of `sd`, the coefficient of variation: the sd over the mean.
    shift
        The lower end of the law before truncation.
    low, high
        Limits to which the law is truncated, if any.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    sd = stated_sd(mean, sd, cov)
    if not _uses_first_pair({"shape": shape, "scale": scale}, {"mean": mean, "sd": sd}):
        spread = positive("sd", sd) / _excess(mean, shift)
        unit_scale, shape, _ = ot.WeibullMinMuSigma(1, spread, 0).evaluate()
        if not _WEIBULL_SHAPES[0] < shape < _WEIBULL_SHAPES[1]:
            raise InputError(f"a coefficient of variation of {spread:g} is out of this family's reach.")
        scale = unit_scale * _excess(mean, shift)
    law = ot.WeibullMin(positive("scale", scale), positive("shape", shape), finite("shift", shift))
    return truncated(law, low, high)


@named_law
def gev(
    *, location: float, scale: float, shape: float, low: float | None = None, high: float | None = None
) -> Distribution:
    """The generalised extreme value law of maxima, with CDF exp(-(1 + shape (x - location) / scale) ** (-1 / shape)).

    Parameters
    ----------
    location, scale
        Those of the CDF.
    shape
        Positive for a heavy upper tail, 0 for Gumbel's law, and negative for an upper bound. SciPy's `c` is -shape.
    low, high
        Limits to which the law is truncated, if any.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    law = ot.GeneralizedExtremeValue(finite("location", location), positive("scale", scale), finite("shape", shape))
    return truncated(law, low, high)


@named_law
def gpd(
    *, threshold: float, scale: float, shape: float, low: float | None = None, high: float | None = None
) -> Distribution:
    """The generalised Pareto law of peaks, with survival (1 + shape (x - threshold) / scale) ** (-1 / shape).

    Parameters
    ----------
    threshold, scale
        The lower end of the law, and its scale.
    shape
        Positive for a heavy upper tail, 0 for the exponential law, and negative for an upper bound.
    low, high
        Limits to which the law is truncated, if any.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    law = ot.GeneralizedPareto(positive("scale", scale), finite("shape", shape), finite("threshold", threshold))
    return truncated(law, low, high)


@named_law
def beta(*, a: float, b: float, low: float = 0.0, high: float = 1.0) -> Distribution:
    """The beta law.

    Parameters
    ----------
    a, b
        The shapes: the density is like (x - low)^(a - 1) (high - x)^(b - 1).
    low, high
        The ends of the support.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    return ot.Beta(positive("a", a), positive("b", b), *ordered_limits(low, high))


@named_law
def student(
    *, dof: float, mean: float = 0.0, scale: float = 1.0, low: float | None = None, high: float | None = None
) -> Distribution:
    """Student's law. Its standard deviation is scale * sqrt(dof / (dof - 2)), not `scale`.

    Parameters
    ----------
    dof
        The degrees of freedom.
    mean, scale
        The centre and the scale, before truncation.
    low, high
        Limits to which the law is truncated, if any.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    return truncated(ot.Student(positive("dof", dof), finite("mean", mean), positive("scale", scale)), low, high)


@named_law
def poisson(*, mean: float, low: float | None = None, high: float | None = None) -> Distribution:
    """The Poisson law.

    Parameters
    ----------
    mean
        The mean, before truncation.
    low, high
        Limits to which the law is truncated, if any. They are themselves possible values.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    return truncated(ot.Poisson(positive("mean", mean)), low, high)


@named_law
def discrete(*, values: ArrayLike, weights: ArrayLike | None = None) -> Distribution:
    """A law on a finite list of values, such as the gauges in stock or the numbers of some scenarios.

    Parameters
    ----------
    values
        The possible values. One that is repeated counts each time.
    weights
        The probability or the count of each. By default they are equally likely.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    atoms = finite_vector("values", values)
    if not atoms.size:
        raise InputError("values is empty.")
    shares = np.ones(atoms.size) if weights is None else finite_vector("weights", weights)
    if shares.size != atoms.size:
        raise InputError(f"{atoms.size} values need as many weights, got {shares.size}.")
    shares = _probabilities(shares)
    return ot.FiniteDiscreteDistribution(as_sample(atoms[shares > 0]), as_point(shares[shares > 0]))


@named_law
def integers(*, low: int, high: int) -> Distribution:
    """Equally likely whole numbers.

    Parameters
    ----------
    low, high
        The least and the greatest, which are both possible.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    start, end = ordered_limits(low, high)
    if start % 1 or end % 1:
        raise InputError(f"low and high must be whole numbers, got {start:g} and {end:g}.")
    if end - start >= _MOST_INTEGERS:
        raise InputError(f"that is past the limit of {_MOST_INTEGERS:,} values. Round a uniform law in the model.")
    return discrete(values=np.arange(start, end + 1))


def interval(*, low: float, high: float) -> IntervalInput:
    """An input with no law: only its range is known. It is for `probability_range` and `quantile_range`.

    Parameters
    ----------
    low, high
        The ends of the range.

    Returns
    -------
    Law
        An imprecise law.
    """
    with concerning("interval"):
        return IntervalInput(*ordered_limits(low, high))
