"""The constructors of `uq.laws`. What the rest of otuq knows of each family is in `family_table.py`.

They take keywords only, since libraries disagree on the order: OpenTURNS' Gumbel takes its scale first.
"""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeAlias

import numpy as np
import openturns as ot
from numpy.typing import ArrayLike

from otuq._base.errors import InputError, concerning
from otuq._base.openturns_bridge import is_distribution, openturns_refusal
from otuq._base.validation import finite, finite_vector, listed, missing_keywords, one_of, positive
from otuq.inputs.conversion import as_law
from otuq.inputs.curvilinear_trapezoid import CurvilinearTrapezoid
from otuq.inputs.distribution import probability_between
from otuq.inputs.family_table import FAMILIES

Distribution: TypeAlias = Any
P = ParamSpec("P")

# The least probability that a truncation may keep. Below it, OpenTURNS' cut at its numerical range distorts the law.
LEAST_KEPT_PROBABILITY = 1e-9

# Every function below that is a `named_law`, by its name.
CONSTRUCTORS: dict[str, Callable[..., Distribution]] = {}


class KeywordError(InputError, TypeError):
    """A law was called with the wrong keywords: bad input, and also what Python calls a `TypeError`."""


def named_law(construct: Callable[P, Distribution]) -> Callable[P, Distribution]:
    """List a law's constructor, and make each of its errors an `InputError` that names the law."""
    parameters = inspect.signature(construct).parameters

    @functools.wraps(construct)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> Distribution:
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
            return construct(*arguments, **keywords)

    CONSTRUCTORS[construct.__name__] = checked
    return checked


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
def normal(*, mean: float, sd: float, low: float | None = None, high: float | None = None) -> Distribution:
    """The normal law.

    Parameters
    ----------
    mean, sd
        The mean and the standard deviation, before truncation.
    low, high
        Limits to which the law is truncated, if any.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    return truncated(ot.Normal(finite("mean", mean), positive("sd", sd)), low, high)


@named_law
def lognormal(
    *,
    mean: float | None = None,
    sd: float | None = None,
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
    if _uses_first_pair({"mean": mean, "sd": sd}, {"mu_log": mu_log, "sigma_log": sigma_log}):
        excess = positive("mean minus shift" if shift else "mean", finite("mean", mean) - shift)
        sigma_log = math.sqrt(math.log1p((positive("sd", sd) / excess) ** 2))
        mu_log = math.log(excess) - sigma_log**2 / 2
    return truncated(ot.LogNormal(finite("mu_log", mu_log), positive("sigma_log", sigma_log), shift), low, high)


@named_law
def gumbel(
    *,
    mean: float | None = None,
    sd: float | None = None,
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
    mode, scale
        In their place, the parameters of the CDF.
    low, high
        Limits to which the law is truncated, if any.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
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
    if (shares < 0).any() or shares.sum() == 0:
        raise InputError("weights must be at least 0, and not all 0.")
    return ot.Histogram(limits.tolist(), (shares / shares.sum()).tolist())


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
    *, shape: float, scale: float, shift: float = 0.0, low: float | None = None, high: float | None = None
) -> Distribution:
    """The gamma law, of mean shift + shape * scale.

    Parameters
    ----------
    shape, scale
        Both positive.
    shift
        The lower end of the law before truncation.
    low, high
        Limits to which the law is truncated, if any.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    law = ot.Gamma(positive("shape", shape), 1 / positive("scale", scale), finite("shift", shift))
    return truncated(law, low, high)


@named_law
def weibull(
    *, shape: float, scale: float, shift: float = 0.0, low: float | None = None, high: float | None = None
) -> Distribution:
    """The Weibull law of minima, with survival exp(-((x - shift) / scale) ** shape).

    Parameters
    ----------
    shape, scale
        Both positive.
    shift
        The lower end of the law before truncation.
    low, high
        Limits to which the law is truncated, if any.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.
    """
    law = ot.WeibullMin(positive("scale", scale), positive("shape", shape), finite("shift", shift))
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
def from_knowledge(
    *,
    low: float | None = None,
    high: float | None = None,
    nominal: float | None = None,
    mean: float | None = None,
    sd: float | None = None,
) -> Distribution:
    """The law that JCGM 101 assigns to what is known. The law honours every value given.

    | known                 | law                           |
    |-----------------------|-------------------------------|
    | low, high             | uniform                       |
    | low, high, nominal    | triangular, peaked at nominal |
    | mean (or nominal), sd | normal                        |
    | low, mean             | exponential from low          |
    | low, mean, sd         | gamma from low                |
    | low, high, mean, sd   | beta                          |
    | low, high, mean       | the flattest beta             |

    The last three are outside the guide's table.

    Parameters
    ----------
    low, high
        Limits that the quantity cannot pass.
    nominal
        Its most likely value.
    mean, sd
        Its mean and its standard deviation.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.

    Examples
    --------
    >>> from_knowledge(low=0.15, high=6.5, nominal=1).getClassName()
    'Triangular'
    """
    given = {"low": low, "high": high, "nominal": nominal, "mean": mean, "sd": sd}
    known = {name: finite(name, value) for name, value in given.items() if value is not None}
    if "sd" in known:
        positive("sd", sd)
    if "low" in known and "high" in known:
        ordered_limits(low, high)
    start, end = known.get("low", -math.inf), known.get("high", math.inf)
    if not start <= known.get("nominal", start) <= end:
        raise InputError(f"nominal must lie between low and high, got {nominal:g} outside [{start:g}, {end:g}].")
    if "mean" in known and not start < known["mean"] < end:
        raise InputError(f"mean must lie strictly between low and high, got {mean:g} for [{start:g}, {end:g}].")
    match tuple(known):
        case ("low", "high"):
            return uniform(low=start, high=end)
        case ("low", "high", "nominal"):
            return triangular(low=start, mode=known["nominal"], high=end)
        case ("mean" | "nominal" as centre, "sd"):
            return normal(mean=known[centre], sd=known["sd"])
        case ("low", "mean"):
            return exponential(rate=1 / (known["mean"] - start), shift=start)
        case ("low", "mean", "sd"):
            excess = known["mean"] - start
            return gamma(shape=(excess / known["sd"]) ** 2, scale=known["sd"] ** 2 / excess, shift=start)
        case ("low", "high", "mean") | ("low", "high", "mean", "sd"):
            return _beta_from_moments(start, end, known["mean"], known.get("sd"))
    raise InputError(
        f"no law follows from {listed(known) or 'nothing'}. Give low and high (with nominal, or mean, or mean and sd), "
        "or mean and sd (with or without low), or low and mean."
    )


def _beta_from_moments(low: float, high: float, mean: float, sd: float | None) -> Distribution:
    """Without `sd`, the flattest beta law of that mean with a bounded density: its smaller shape is 1."""
    position = (mean - low) / (high - low)
    if sd is None:
        total = 1 / min(position, 1 - position)
    else:
        widest = math.sqrt((mean - low) * (high - mean))
        if sd >= widest:
            raise InputError(f"on [{low:g}, {high:g}] with mean {mean:g}, sd must be below {widest:g}; got {sd:g}.")
        total = (widest / sd) ** 2 - 1
    return beta(a=position * total, b=(1 - position) * total, low=low, high=high)
