"""Measured values as a likelihood sees them: exact points, and classes with their counts.

A rounded value is the class of all that rounds to it. Numerous values are gathered in classes too, so that the cost of
a fit does not grow with their number.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import openturns as ot
from scipy import special

from otuq._base.validation import Array, Indices, Mask
from otuq.inputs import families as laws
from otuq.inputs.conversion import as_law

# Classes of even width in normal scores. With this many, 100,000 normal values lose 0.2 % of their information.
_MOST_CLASSES = 64
# Values this many floats apart are a tie, as 0.1 + 0.2 and 0.3 are.
_TIED_FLOATS = 4
# A rounding finer than this share of the sd changes no estimate, and a difference of CDFs would lose digits over it.
_FINEST_ROUNDING = 1e-6
# Classes of rounding span the range in three steps at least: two that touch would fit a law of no spread at all.
_COARSEST_ROUNDING = 1 / 3
_NORMAL_QUARTILE_RANGE = 1.349


class Scale(NamedTuple):
    """A centre and a spread, from which a family counts its parameters."""

    centre: float
    spread: float


@dataclass(frozen=True, eq=False)
class Measurements:
    """`counts[i]` values lie in the class from `lower[i]` to `upper[i]`, which is a point for an exact value.

    `low` and `high` bound the quantity itself. The likelihood is that of a law truncated to [`cut`, `high`]: `cut` is
    the lower bound that the user stated. `of_logs` is None unless the quantity can be positive throughout.
    """

    lower: Array
    upper: Array
    counts: Array
    low: float
    high: float
    cut: float
    of_values: Scale
    of_quartiles: Scale
    of_logs: Scale | None

    @classmethod
    def of(cls, values: Array, cut: float, high: float, is_positive: bool) -> Measurements:
        """From sorted values within [cut, high], not all tied. A quantity that `is_positive` has its `low` at 0."""
        low = 0.0 if is_positive else cut
        starts = distinct_starts(values)
        distinct, counts = values[starts], np.diff(starts, append=len(values))
        of_values = _mean_and_sd(values)
        half_step = 0.0
        if counts.max() > 1 and (step := np.diff(distinct).min()) > _FINEST_ROUNDING * of_values.spread:
            half_step = min(step, _COARSEST_ROUNDING * np.ptp(distinct)) / 2
        lower, upper = np.maximum(distinct - half_step, low), np.minimum(distinct + half_step, high)
        # On a bound a density may be 0 or infinite, so a value there stands for those next to it.
        if upper[0] == low:
            upper[0] = (low + distinct[1]) / 2
        if lower[-1] == high:
            lower[-1] = (high + distinct[-2]) / 2
        middles = np.repeat((lower + upper) / 2, counts)
        first, median, third = np.quantile(values, [0.25, 0.5, 0.75])
        return cls(
            *_gathered(lower, upper, counts),
            low=low,
            high=high,
            cut=cut,
            of_values=of_values,
            of_quartiles=Scale(median, (third - first) / _NORMAL_QUARTILE_RANGE or of_values.spread),
            of_logs=_mean_and_sd(np.log(middles)) if middles[0] > 0 else None,
        )

    @property
    def size(self) -> int:
        """The number of values."""
        return int(self.counts.sum())

    @property
    def is_exact(self) -> Mask:
        """Which classes are points."""
        return np.asarray(self.lower == self.upper)

    @property
    def range(self) -> float:
        """From the lowest value to the highest."""
        return float(self.upper[-1] - self.lower[0])

    def empirical_cdf(self) -> tuple[Array, Array]:
        """The boundaries between the classes, and the share of the values under each."""
        return (self.upper[:-1] + self.lower[1:]) / 2, np.cumsum(self.counts[:-1]) / self.size


def distinct_starts(values: Array) -> Indices:
    """Where each distinct value starts among sorted values."""
    return np.flatnonzero(np.diff(values, prepend=-np.inf) > _TIED_FLOATS * np.spacing(np.abs(values)))


def _mean_and_sd(values: Array) -> Scale:
    width = float(np.ptp(values)) or 1.0  # so that no square overflows
    return Scale(float(values.mean()), width * float(((values - values[0]) / width).std(ddof=1)))


def _gathered(lower: Array, upper: Array, counts: Indices) -> tuple[Array, Array, Array]:
    """Fewer classes. The extremes, which say most about the tails and the ends, stay as they are."""
    if len(counts) <= _MOST_CLASSES:
        return lower, upper, counts.astype(float)
    scores = special.ndtri((np.cumsum(counts) - counts / 2) / counts.sum())
    cuts = np.searchsorted(scores, np.linspace(scores[1], scores[-1], _MOST_CLASSES - 1))
    starts = np.unique([0, *cuts])
    ends = np.append(starts[1:], len(counts)) - 1
    boundaries = np.concatenate([lower[:1], (upper[:-1] + lower[1:]) / 2, upper[-1:]])
    is_alone = starts == ends
    return (
        np.where(is_alone, lower[starts], boundaries[starts]),
        np.where(is_alone, upper[ends], boundaries[ends + 1]),
        np.add.reduceat(counts, starts).astype(float),
    )


# MERGED The families that `fit` weighs, with their priors. Each family maps a few free coordinates to its
# parameters. The coordinates have no units, are near 0 for a law like the values, and all have the same
# prior, the standard logistic law. That prior is weak beside five values, and it is proper, so that the
# families' marginal likelihoods can be compared.

# By the keywords of `uq.laws`, with one entry for each node.
Parameters: TypeAlias = dict[str, Array]

# Prior weights, beside 1 for a usual family of two parameters.
# A bounded law rules out all that lies past the values, so it needs strong evidence: 100 to 1, "decisive" for Jeffreys.
_BOUNDED = 0.01
# A special case or a close variant of another family needs "strong" evidence, or it would count that family twice.
_VARIANT = 0.1
# Medians of the priors on shapes. Half of each prior lies within a factor of 1.7.
# Johnson's SU law is a sinh of a normal variable. Centred this far from 0, it is all but an exponential.
_JOHNSON_OFFSET = 2.0
_USUAL_LOG_SPREAD = 0.3
_USUAL_DOF = 8.0
_USUAL_BETA_SHAPE = 2.0

_GUMBEL_SD = math.pi / math.sqrt(6)
_LOGISTIC_SD = math.pi / math.sqrt(3)


@dataclass(frozen=True)
class Family:
    """`parameters` takes the measurements, then one array for each of the `dimension` free coordinates.

    `arguments` turns parameters into those of the SciPy law `scipy_name`. `critical` is an Anderson-Darling statistic
    that a true member, once fitted, seldom passes (under 1 %). `is_unbiased` asks for Bessel's correction in a single
    fit.
    """

    scipy_name: str
    dimension: int
    parameters: Callable[..., Parameters]
    arguments: Callable[..., tuple[Any, ...]]
    support: Literal["real", "positive", "bounded"] = "real"
    prior: float = 1.0
    critical: float = 1.2
    is_unbiased: bool = False

    def evaluate(self, method: str, x: Array, parameters: Parameters) -> Array:
        """One of SciPy's methods, with a row for each node and a column for each point."""
        from scipy import stats

        columns = {name: values[:, None] for name, values in parameters.items()}
        return np.asarray(getattr(getattr(stats, self.scipy_name), method)(x, *self.arguments(**columns)))

    def between(self, lower: Array, upper: Array, parameters: Parameters) -> Array:
        """The probability of each interval under each node, from the tail in which it is precise."""
        edges, places = np.unique(np.concatenate([lower, upper]), return_inverse=True)
        start, end = np.split(places, 2)
        below = self.evaluate("cdf", edges, parameters)
        above = 1 - below
        is_far = (above < 1e-6).any(axis=0)
        above[:, is_far] = self.evaluate("sf", edges[is_far], parameters)
        return np.where(below[:, start] > 0.5, above[:, start] - above[:, end], below[:, end] - below[:, start])


def _moments(scale: Scale | None, shift: Array, stretch: Array) -> tuple[Array, Array]:
    assert scale is not None
    return scale.centre + scale.spread * shift, scale.spread * np.exp(stretch)


def _normal(data: Measurements, shift: Array, stretch: Array) -> Parameters:
    mean, sd = _moments(data.of_values, shift, stretch)
    return {"mean": mean, "sd": sd}


def _lognormal(data: Measurements, shift: Array, stretch: Array) -> Parameters:
    mean, sd = _moments(data.of_logs, shift, stretch)
    return {"mu_log": mean, "sigma_log": sd}


def _gumbel(data: Measurements, shift: Array, stretch: Array) -> Parameters:
    mean, sd = _moments(data.of_values, shift, stretch)
    return {"mode": mean - np.euler_gamma * sd / _GUMBEL_SD, "scale": sd / _GUMBEL_SD}


def _gumbel_min(data: Measurements, shift: Array, stretch: Array) -> Parameters:
    mean, sd = _moments(data.of_values, shift, stretch)
    return {"mode": mean + np.euler_gamma * sd / _GUMBEL_SD, "scale": sd / _GUMBEL_SD}


def _logistic(data: Measurements, shift: Array, stretch: Array) -> Parameters:
    mean, sd = _moments(data.of_values, shift, stretch)
    return {"mean": mean, "scale": sd / _LOGISTIC_SD}


def _weibull(data: Measurements, shift: Array, stretch: Array) -> Parameters:
    mean, sd = _moments(data.of_logs, shift, stretch)
    return {"shape": _GUMBEL_SD / sd, "scale": np.exp(mean + np.euler_gamma * sd / _GUMBEL_SD)}


def _gamma(data: Measurements, shift: Array, stretch: Array) -> Parameters:
    mean, sd = _moments(data.of_logs, shift, stretch)
    shape = (1 + np.sqrt(1 + 4 * sd**2)) / (2 * sd**2)  # the logarithm's variance is near 1 / shape + 1 / shape²
    return {"shape": shape, "scale": np.exp(mean - special.digamma(shape))}


def _exponential(data: Measurements, stretch: Array) -> Parameters:
    return {"rate": np.exp(-stretch) / (data.of_values.centre - max(data.low, 0))}


def _student(data: Measurements, shift: Array, stretch: Array, tail: Array) -> Parameters:
    # The quartiles stay put when the tails are too heavy for a mean.
    mean, scale = _moments(data.of_quartiles, shift, stretch)
    return {"dof": _USUAL_DOF * np.exp(tail / 2), "mean": mean, "scale": scale}


def _johnson(data: Measurements, shift: Array, stretch: Array, skew: Array) -> Parameters:
    """Nearly a lognormal law with a free origin, or its mirror image; a normal law where `skew` is 0."""
    median, scale = _moments(data.of_quartiles, shift, stretch)
    spread = np.maximum(_USUAL_LOG_SPREAD * np.abs(skew), 1e-4)
    offset = np.where(skew < 0, -_JOHNSON_OFFSET, _JOHNSON_OFFSET)
    width = scale / (spread * np.cosh(offset))
    return {"a": -offset / spread, "b": 1 / spread, "location": median - width * np.sinh(offset), "scale": width}


def _uniform(data: Measurements, below: Array, above: Array) -> Parameters:
    """Each end lies past the extreme value, and stops at the bound of the quantity."""
    return {
        "low": np.maximum(data.upper[0] - data.range * np.exp(below), data.low),
        "high": np.minimum(data.lower[-1] + data.range * np.exp(above), data.high),
    }


def _triangular(data: Measurements, below: Array, above: Array, peak: Array) -> Parameters:
    ends = _uniform(data, below, above)
    return ends | {"mode": np.minimum(ends["low"] + (ends["high"] - ends["low"]) * special.expit(peak), ends["high"])}


def _beta(data: Measurements, below: Array, above: Array, left: Array, right: Array) -> Parameters:
    shapes = {"a": _USUAL_BETA_SHAPE * np.exp(left / 2), "b": _USUAL_BETA_SHAPE * np.exp(right / 2)}
    return shapes | _uniform(data, below, above)


FAMILIES = {
    "normal": Family("norm", 2, _normal, lambda mean, sd: (mean, sd), is_unbiased=True),
    "lognormal": Family(
        "lognorm", 2, _lognormal, lambda mu_log, sigma_log: (sigma_log, 0, np.exp(mu_log)), "positive", is_unbiased=True
    ),
    "gumbel": Family("gumbel_r", 2, _gumbel, lambda mode, scale: (mode, scale)),
    "gumbel_min": Family("gumbel_l", 2, _gumbel_min, lambda mode, scale: (mode, scale)),
    "weibull": Family("weibull_min", 2, _weibull, lambda shape, scale: (shape, 0, scale), "positive"),
    "gamma": Family("gamma", 2, _gamma, lambda shape, scale: (shape, 0, scale), "positive", critical=1.25),
    "exponential": Family("expon", 1, _exponential, lambda rate: (0, 1 / rate), "positive", _VARIANT, critical=2.3),
    "uniform": Family("uniform", 2, _uniform, lambda low, high: (low, high - low), "bounded", _BOUNDED, critical=4.5),
    "triangular": Family(
        "triang",
        3,
        _triangular,
        lambda low, mode, high: ((mode - low) / (high - low), low, high - low),
        "bounded",
        _BOUNDED,
        critical=2.3,
    ),
    "beta": Family(
        "beta", 4, _beta, lambda a, b, low, high: (a, b, low, high - low), "bounded", _BOUNDED, critical=1.5
    ),
    "logistic": Family("logistic", 2, _logistic, lambda mean, scale: (mean, scale), prior=_VARIANT),
    "johnson_su": Family(
        "johnsonsu", 3, _johnson, lambda a, b, location, scale: (a, b, location, scale), prior=_VARIANT
    ),
    "student": Family("t", 3, _student, lambda dof, mean, scale: (dof, mean, scale), prior=_VARIANT),
}


def member(name: str, parameters: dict[str, float], low: float, high: float) -> laws.Distribution:
    """One law of a family, truncated to [low, high]."""
    if name == "gumbel_min":  # OpenTURNS has only the law of maxima
        from scipy import stats

        law = as_law(stats.gumbel_l(parameters["mode"], parameters["scale"])).ot
    elif name == "johnson_su":
        from scipy import stats

        law = as_law(stats.johnsonsu(*parameters.values())).ot
    elif name == "logistic":
        law = ot.Logistic(parameters["mean"], parameters["scale"])
    else:
        law = getattr(laws, name)(**parameters)
    start, end = as_law(law).support()
    return laws.truncated(law, low if low > start else None, high if high < end else None)
