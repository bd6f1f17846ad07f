"""The named laws. Keywords only, since libraries disagree on the order: OpenTURNS' Gumbel takes its scale first.

`low` and `high` truncate an unbounded law. `mean` and `sd` describe it after any `shift` and before truncation.
"""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias

import numpy as np
import openturns as ot
from numpy.typing import ArrayLike
from scipy import special

from otuq._base.errors import InputError, concerning
from otuq._base.formatting import exact
from otuq._base.openturns_bridge import openturns_refusal
from otuq._base.validation import Array, finite, finite_vector, listed, missing_keywords, one_of, positive
from otuq.inputs.conversion import as_law
from otuq.inputs.distribution import Law
from otuq.inputs.truncated import kept_probability

# MERGED The curvilinear trapezoid of JCGM 101. Native: neither OpenTURNS nor SciPy has it.


class CurvilinearTrapezoid(Law):
    """A uniform law whose half-width is itself uniform, between w - slack and w + slack.

    With W = w + slack, the density at a distance t from the centre is log(W / max(t, w - slack)) / (4 slack).
    """

    def __init__(self, low: float, high: float, slack: float) -> None:
        self.low, self.high, self.slack = low, high, slack
        self._centre = (low + high) / 2
        self._inner, self._outer = (high - low) / 2 - slack, (high - low) / 2 + slack
        self._top = math.log1p(2 * slack / self._inner) / (4 * slack)

    def support(self) -> tuple[float, float]:
        return self.low - self.slack, self.high + self.slack

    def describe(self) -> str:
        return f"curvilinear_trapezoid(low={exact(self.low)}, high={exact(self.high)}, slack={exact(self.slack)})"

    def mean(self) -> float:
        return self._centre

    def std(self) -> float:
        return math.sqrt((self.high - self.low) ** 2 / 12 + self.slack**2 / 9)

    def _density(self, x: Array) -> Array:
        distance = np.clip(np.abs(x - self._centre), self._inner, self._outer)
        return np.asarray(np.log(self._outer / distance) / (4 * self.slack))

    def _beyond(self, offset: Array) -> Array:
        """P(X - centre > offset). On a flank it is the gamma(2) CDF of log(W / distance), scaled."""
        distance = np.minimum(np.abs(offset), self._outer)
        depth = np.log(self._outer / np.maximum(distance, self._inner))
        flank = self._outer / (4 * self.slack) * special.gammainc(2, depth)
        tail = np.where(distance > self._inner, flank, 0.5 - self._top * distance)
        return np.where(offset >= 0, tail, 1 - tail)

    def _offset(self, beyond: Array) -> Array:
        """The inverse of `_beyond`."""
        tail = np.minimum(beyond, 1 - beyond)
        distance = (0.5 - tail) / self._top
        flank = distance > self._inner
        distance[flank] = self._outer * np.exp(-special.gammaincinv(2, tail[flank] * 4 * self.slack / self._outer))
        return np.copysign(distance, 0.5 - beyond)

    def _cdf(self, x: Array) -> Array:
        return self._beyond(self._centre - x)

    def _sf(self, x: Array) -> Array:
        return self._beyond(x - self._centre)

    def _ppf(self, p: Array) -> Array:
        return self._centre - self._offset(p)

    def _isf(self, q: Array) -> Array:
        return self._centre + self._offset(q)


Distribution: TypeAlias = Any
Keywords = ParamSpec("Keywords")

# Past this, the numerical range at which OpenTURNS cuts every law would distort what is left.
LEAST_KEPT_PROBABILITY = 1e-9


class KeywordError(InputError, TypeError):
    """A law was called with the wrong keywords: bad input, and also what Python calls a `TypeError`."""


def named_law(build: Callable[Keywords, Distribution]) -> Callable[Keywords, Distribution]:
    """Make every error of a law's constructor an `InputError` that names the law."""
    parameters = inspect.signature(build).parameters

    @functools.wraps(build)
    def checked(*arguments: Keywords.args, **keywords: Keywords.kwargs) -> Distribution:
        try:
            for keyword in keywords:
                one_of("keyword", keyword, parameters)
            if arguments:
                raise InputError(f"give the parameters by keyword: {listed(parameters)}.")
            if missing := missing_keywords(parameters, keywords):
                raise InputError(f"{listed(missing)} is missing.")
        except InputError as error:
            raise KeywordError(f"{build.__name__}: {error}") from None
        with concerning(build.__name__), openturns_refusal("OpenTURNS refuses these parameters"):
            return build(*arguments, **keywords)

    return checked


def ordered_limits(low: object, high: object) -> tuple[float, float]:
    """`low` and `high` as finite floats in the right order."""
    start, end = finite("low", low), finite("high", high)
    if start >= end:
        advice = " For a constant, give the number itself in place of a law." if start == end else ""
        raise InputError(f"low must be below high, got low={start:.12g} and high={end:.12g}.{advice}")
    return start, end


def truncated(law: Distribution, low: float | None, high: float | None) -> Distribution:
    """`law`, given that it lies in [low, high]. None or an infinite limit leaves that side open."""
    start = -math.inf if low is None or low == -math.inf else finite("low", low)
    end = math.inf if high is None or high == math.inf else finite("high", high)
    if math.isinf(start) and math.isinf(end):
        return law
    if math.isfinite(start) and math.isfinite(end):
        ordered_limits(start, end)
    whole_law = as_law(law)
    kept = kept_probability(whole_law, start, end) + whole_law.pmf(start)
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
    """The uniform law, JCGM 101's rectangular one: all that is known is two limits."""
    return ot.Uniform(*ordered_limits(low, high))


@named_law
def loguniform(*, low: float, high: float) -> Distribution:
    """The law whose logarithm is uniform. `low` and `high` are limits of the variable itself."""
    start, end = ordered_limits(positive("low", low), high)
    return ot.LogUniform(math.log(start), math.log(end))


@named_law
def arcsine(*, low: float, high: float) -> Distribution:
    """The U-shaped law of a quantity that cycles sinusoidally between two limits."""
    return ot.Arcsine(*ordered_limits(low, high))


@named_law
def normal(*, mean: float, sd: float, low: float | None = None, high: float | None = None) -> Distribution:
    """The normal law."""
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
    """The lognormal law, by the `mean` and `sd` of the variable itself, or by those of log(X - shift).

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
    """The Gumbel law of maxima, with CDF exp(-exp(-(x - mode) / scale))."""
    if _uses_first_pair({"mean": mean, "sd": sd}, {"mode": mode, "scale": scale}):
        scale = positive("sd", sd) * math.sqrt(6) / math.pi
        mode = finite("mean", mean) - np.euler_gamma * scale
    return truncated(ot.Gumbel(positive("scale", scale), finite("mode", mode)), low, high)


@named_law
def triangular(*, low: float, mode: float, high: float) -> Distribution:
    """The triangular law."""
    low, high = ordered_limits(low, high)
    if not low <= finite("mode", mode) <= high:
        raise InputError(f"mode must lie between low={low:g} and high={high:g}, got {mode:g}.")
    return ot.Triangular(low, float(mode), high)


@named_law
def trapezoid(*, low: float, high: float, beta: float) -> Distribution:
    """The symmetric trapezoid whose top is `beta` times its base: the sum of two uniform laws."""
    low, high = ordered_limits(low, high)
    if not 0 <= finite("beta", beta) <= 1:
        raise InputError(f"beta must lie between 0 (a triangle) and 1 (a rectangle), got {beta:g}.")
    if beta == 0:
        return ot.Triangular(low, (low + high) / 2, high)
    flank = (1 - beta) * (high - low) / 2
    return ot.Trapezoidal(low, low + flank, high - flank, high)


@named_law
def curvilinear_trapezoid(*, low: float, high: float, slack: float) -> Distribution:
    """A uniform law with inexact limits, low ± slack and high ± slack, around a known centre."""
    low, high = ordered_limits(low, high)
    if not 0 <= finite("slack", slack) < (high - low) / 2:
        raise InputError(f"slack must be at least 0 and below half the width, {(high - low) / 2:g}; got {slack:g}.")
    return CurvilinearTrapezoid(low, high, float(slack)).ot if slack else ot.Uniform(low, high)


@named_law
def histogram(*, edges: ArrayLike, weights: ArrayLike) -> Distribution:
    """A law that is uniform in each class. `weights` are the classes' probabilities or counts, not heights."""
    limits, shares = finite_vector("edges", edges), finite_vector("weights", weights)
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
    """The exponential law, of mean shift + 1 / rate."""
    return truncated(ot.Exponential(positive("rate", rate), finite("shift", shift)), low, high)


@named_law
def gamma(
    *, shape: float, scale: float, shift: float = 0.0, low: float | None = None, high: float | None = None
) -> Distribution:
    """The gamma law, of mean shift + shape * scale."""
    return truncated(
        ot.Gamma(positive("shape", shape), 1 / positive("scale", scale), finite("shift", shift)), low, high
    )


@named_law
def weibull(
    *, shape: float, scale: float, shift: float = 0.0, low: float | None = None, high: float | None = None
) -> Distribution:
    """The Weibull law of minima, with survival exp(-((x - shift) / scale) ** shape)."""
    law = ot.WeibullMin(positive("scale", scale), positive("shape", shape), finite("shift", shift))
    return truncated(law, low, high)


@named_law
def beta(*, a: float, b: float, low: float = 0.0, high: float = 1.0) -> Distribution:
    """The beta law of shapes `a` and `b`, stretched over [low, high]."""
    return ot.Beta(positive("a", a), positive("b", b), *ordered_limits(low, high))


@named_law
def student(
    *, dof: float, mean: float = 0.0, scale: float = 1.0, low: float | None = None, high: float | None = None
) -> Distribution:
    """Student's law. Its standard deviation is scale * sqrt(dof / (dof - 2)), not `scale`."""
    return truncated(ot.Student(positive("dof", dof), finite("mean", mean), positive("scale", scale)), low, high)


@named_law
def poisson(*, mean: float, low: float | None = None, high: float | None = None) -> Distribution:
    """The Poisson law. `low` and `high` are themselves possible values."""
    return truncated(ot.Poisson(positive("mean", mean)), low, high)


# MERGED Choosing a law from the little that is known.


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
            return _beta(start, end, known["mean"], known.get("sd"))
    raise InputError(
        f"no law follows from {listed(known) or 'nothing'}. Give low and high (with nominal, or mean, or mean and sd), "
        "or mean and sd (with or without low), or low and mean."
    )


def _beta(low: float, high: float, mean: float, sd: float | None) -> Distribution:
    position = (mean - low) / (high - low)
    if sd is None:
        total = 1 / min(position, 1 - position)
    else:
        widest = math.sqrt((mean - low) * (high - mean))
        if sd >= widest:
            raise InputError(f"on [{low:g}, {high:g}] with mean {mean:g}, sd must be below {widest:g}; got {sd:g}.")
        total = (widest / sd) ** 2 - 1
    return beta(a=position * total, b=(1 - position) * total, low=low, high=high)
