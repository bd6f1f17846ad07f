"""The one table of the families of laws: what each part of otuq knows of each family.

To add a family, write its constructor in `families.py`, and one `Family` entry here. Every field is optional: without
it, the law is handled by the general method, through its density and its quantiles.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import openturns as ot
from scipy import special

from otuq._base.validation import Array, Mask
from otuq.inputs.distribution import SMALL_TAIL, normal_score, student_score
from otuq.inputs.measurements import LocationScale, Measurements

# The priors of `fit`. A family's weight is relative to 1 for a usual family of two parameters.
# A bounded law rules out all that lies past the values, so it needs strong evidence: 100 to 1, "decisive" for Jeffreys.
_BOUNDED_PRIOR = 0.01
# A special case or a close variant of another family needs "strong" evidence, or it would count that family twice.
_VARIANT_PRIOR = 0.1
# The logistic prior on the shape of a GEV or a GPD. Its centre is that of Martins and Stedinger (2000) for floods, and
# its scale a choice: 92 % of it lies within ±0.5.
_USUAL_TAIL_SHAPE = 0.1
_TAIL_SHAPE_SCALE = 0.15
# Medians of the priors on shapes: choices, not tuned. Half of each prior lies within a factor of 1.7.
_USUAL_LOG_SPREAD = 0.3
_USUAL_DOF = 8.0
_USUAL_BETA_SHAPE = 2.0
# Johnson's SU law is the sinh of a normal variable. With that variable centred this far from 0, sinh is nearly exp / 2.
_JOHNSON_OFFSET = 2.0
# With a smaller spread than this, it is a normal law.
_LEAST_LOG_SPREAD = 1e-4

# The order of a knot at which a density vanishes faster than any power.
FLAT_ORDER = 100
_GUMBEL_SD = math.pi / math.sqrt(6)
_LOGISTIC_SD = math.pi / math.sqrt(3)
_INF = math.inf

Keywords: TypeAlias = dict[str, Any]
Converter: TypeAlias = Callable[..., Keywords | None]


@dataclass(frozen=True, eq=False)
class StandardDensity:
    """A family at origin 0 and scale 1, as exact sums use it. Every function takes columns of shapes last.

    `log_density(anchor, offset)` is given up to a constant, at anchor + offset. A finite lower end of the `support` is
    0, and a finite upper end is 1. `orders` are those of the two ends: at a knot of order a, the density is like
    distance^(a - 1). `inner` gives the knots inside the support, of order `inner_order`; one of them is in the bulk,
    whose width is about `spread`.

    `moments` (mean, variance, skewness, excess kurtosis) are for tails so heavy that quadrature cannot find them.
    """

    log_density: Callable[..., Any]
    support: tuple[float, float]
    orders: Callable[..., Sequence[Any]] = lambda *shapes: (_INF, _INF)
    inner: Callable[..., Sequence[Any]] = lambda *shapes: (0.0,)
    spread: Callable[..., Any] = lambda *shapes: 1.0
    inner_order: float = _INF
    moments: Callable[..., Sequence[Any]] | None = None

    @property
    def is_bounded(self) -> bool:
        """Whether the support has two ends."""
        return self.support[1] == 1

    def __reduce__(self) -> str:
        # Lambdas cannot be pickled, so each density is pickled by its name in this module.
        return next(name for name, value in globals().items() if value is self)


class ScaledLaws(NamedTuple):
    """For each row of a table, the law origin + scale × Z on [low, high]. An end that is NaN is the family's own."""

    density: StandardDensity
    origin: Any
    scale: Array
    shapes: tuple[Any, ...]
    low: Any
    high: Any


class StandardForm(NamedTuple):
    """The law of each valid row is the sum of its `terms`. Why a row is not valid is left to the constructor."""

    is_valid: Mask
    terms: list[ScaledLaws]


@dataclass(frozen=True)
class Likelihood:
    """How `fit` weighs a family.

    `parameters` maps the measurements, and an array for each free coordinate, to arrays of keywords. The coordinates
    are the parameters made unbounded and unitless, near 0 for a law like the values. All have the standard logistic
    prior, which five values outweigh. It is proper, so that the families' marginal likelihoods can be compared.

    `arguments` turns keywords into the arguments of the SciPy law `scipy_name`. `prior` is the family's prior weight.
    `critical` is the Anderson-Darling statistic that under 1 % of samples from the family exceed, once it is fitted.
    `is_unbiased` asks for Bessel's correction when `fit` has `predictive=False`.
    """

    parameters: Callable[..., Keywords]
    scipy_name: str
    arguments: Callable[..., tuple[Any, ...]]
    support: Literal["real", "positive", "bounded"] = "real"
    prior: float = 1.0
    critical: float = 1.2
    is_unbiased: bool = False

    @property
    def dimension(self) -> int:
        """The number of free coordinates."""
        return len(inspect.signature(self.parameters).parameters) - 1


@dataclass(frozen=True)
class LawFamily:
    """One family. Its keywords are those of its constructor in `uq.laws`.

    Attributes
    ----------
    limits
        What `low` and `high` mean: the law's own "support", or a "truncation". None if it does not take them.
    openturns
        By class name, the keywords from OpenTURNS' parameters; None for a member of the class that is not of this
        family. The first class is the one that the constructor returns.
    scipy
        By SciPy's name, the keywords from the location, the scale and the shapes; or None likewise.
    make
        For a family that `uq.laws` lacks, an OpenTURNS or SciPy law from the keywords.
    quantile
        From the probabilities `p` below and `q` above, of which the smaller is exact, and the parameters of the first
        class. OpenTURNS' `computeQuantile` takes over twice as long as its `getSample`, which cannot serve a Latin
        hypercube or a Sobol design, and some of its quantiles fail in the tails (Student, Weibull, beta).
    standard_form
        From a column for each keyword, with NaN where it is not given, the terms that exact sums add.
    polynomials
        From the keywords of a law that is not truncated, its classical orthogonal polynomials: their name, the
        OpenTURNS law of their variable (x - centre) / scale, the centre and the scale.
    likelihood
        Makes it a candidate of `fit`.
    """

    limits: Literal["support", "truncation"] | None = None
    openturns: Mapping[str, Converter] = field(default_factory=dict)
    scipy: Mapping[str, Converter] = field(default_factory=dict)
    make: Callable[..., Any] | None = None
    quantile: Callable[..., Any] | None = None
    standard_form: Callable[..., StandardForm] | None = None
    polynomials: Callable[..., tuple[str, Any, float, float]] | None = None
    likelihood: Likelihood | None = None

    @cached_property
    def columns(self) -> list[str]:
        """The keywords that `standard_form` takes."""
        return list(inspect.signature(self.standard_form).parameters) if self.standard_form else []

    def in_standard_form(self, keywords: Mapping[str, Array], rows: int) -> StandardForm:
        """The standard form of `rows` laws, from the columns that are given."""
        assert self.standard_form is not None
        absent = np.full(rows, np.nan)
        return self.standard_form(*(keywords.get(keyword, absent) for keyword in self.columns))

    def is_truncated(self, keywords: Keywords) -> bool:
        """Whether these keywords cut the law short."""
        return self.limits == "truncation" and ("low" in keywords or "high" in keywords)


def log_ratio(anchor: Array, offset: Array | float, reference: Array | float) -> Array:
    """log((anchor + offset) / reference), to the last digit next to the reference too."""
    excess = ((anchor - reference) + offset) / reference
    return np.where(np.abs(excess) < 0.5, np.log1p(excess), np.log((anchor + offset) / reference))


def _minus_log(p: Array, q: Array) -> Array:
    """-log(p), precise also where p = 1 - q is next to 1."""
    answer = -np.log(p)
    is_close = q < SMALL_TAIL
    answer[is_close] = -np.log1p(-q[is_close])
    return answer


def _bounded(density: StandardDensity, low: Array, high: Array, is_valid: Any = True, *shapes: Any) -> StandardForm:
    is_valid = is_valid & (low < high) & np.isfinite(high - low)
    return StandardForm(is_valid, [ScaledLaws(density, low, high - low, shapes, low, high)])


def _unbounded(
    density: StandardDensity, origin: Array, scale: Array, low: Array, high: Array, *shapes: Any
) -> StandardForm:
    is_valid = np.isfinite(origin + scale + sum(shapes)) & (scale > 0) & ~(low >= high) & (low != np.inf)
    is_valid &= ~(high <= (origin if density.support[0] == 0 else -np.inf))
    for shape in shapes:
        is_valid &= shape > 0
    return StandardForm(is_valid, [ScaledLaws(density, origin, scale, shapes, low, high)])


def _or(values: Array, default: float) -> Array:
    return np.where(np.isnan(values), default, values)


def _by_one_pair(form: StandardForm, first: tuple[Array, Array], second: tuple[Array, Array]) -> StandardForm:
    """`form`, where rows that mix two ways to state the law are not valid."""
    return form._replace(is_valid=form.is_valid & (np.isnan(first).all(axis=0) | np.isnan(second).all(axis=0)))


def _moved(scale: LocationScale | None, shift: Array, stretch: Array) -> tuple[Array, Array]:
    """The data's centre moved by `shift` spreads, and their spread times exp(`stretch`)."""
    assert scale is not None
    return scale.centre + scale.spread * shift, scale.spread * np.exp(stretch)


def _scipy(name: str, *arguments: float) -> Any:
    from scipy import stats

    return getattr(stats, name)(*arguments)


# `fit` tries the families in this order.
FAMILIES: dict[str, LawFamily] = {}


def _fit_normal(data: Measurements, shift: Array, stretch: Array) -> Keywords:
    mean, sd = _moved(data.of_values, shift, stretch)
    return {"mean": mean, "sd": sd}


NORMAL = StandardDensity(lambda anchor, offset: -((anchor + offset) ** 2) / 2, (-_INF, _INF))
FAMILIES["normal"] = LawFamily(
    limits="truncation",
    openturns={
        "Normal": lambda mean, sd: {"mean": mean, "sd": sd},
        "TruncatedNormal": lambda mean, sd, low, high: {"mean": mean, "sd": sd, "low": low, "high": high},
    },
    scipy={
        "norm": lambda at, by: {"mean": at, "sd": by},
        "truncnorm": lambda at, by, a, b: {"mean": at, "sd": by, "low": at + a * by, "high": at + b * by},
    },
    quantile=lambda p, q, mean, sd: mean + sd * normal_score(p, q),
    standard_form=lambda mean, sd, low, high: _unbounded(NORMAL, mean, sd, low, high),
    polynomials=lambda mean, sd: ("Hermite", ot.Normal(), mean, sd),
    likelihood=Likelihood(_fit_normal, "norm", lambda mean, sd: (mean, sd), is_unbiased=True),
)


def _lognormal_density(anchor: Array, offset: Array, sigma: Array) -> Array:
    log = log_ratio(anchor, offset, 1.0)
    return np.asarray(-((log / sigma) ** 2) / 2 - log)


def _lognormal_moments(sigma: Array) -> Sequence[Array]:
    w = np.exp(sigma**2)
    return np.sqrt(w), w * (w - 1), (w + 2) * np.sqrt(w - 1), w**4 + 2 * w**3 + 3 * w**2 - 6


def _lognormal_form(
    mean: Array, sd: Array, mu_log: Array, sigma_log: Array, shift: Array, low: Array, high: Array
) -> StandardForm:
    excess = mean - _or(shift, 0)
    is_by_moments = np.isnan(mu_log)
    sigma = np.where(is_by_moments, np.sign(sd) * np.sqrt(np.log1p((sd / excess) ** 2)), sigma_log)
    median = np.where(is_by_moments, excess * np.exp(-(sigma**2) / 2), np.exp(mu_log))
    return _by_one_pair(_unbounded(LOGNORMAL, _or(shift, 0), median, low, high, sigma), (mean, sd), (mu_log, sigma_log))


def _fit_lognormal(data: Measurements, shift: Array, stretch: Array) -> Keywords:
    mean, sd = _moved(data.of_logs, shift, stretch)
    return {"mu_log": mean, "sigma_log": sd}


LOGNORMAL = StandardDensity(
    _lognormal_density,
    (0, _INF),
    orders=lambda sigma: (FLAT_ORDER, _INF),
    inner=lambda sigma: (1.0,),
    spread=lambda sigma: sigma,
    moments=_lognormal_moments,
)
FAMILIES["lognormal"] = LawFamily(
    limits="truncation",
    openturns={"LogNormal": lambda mu, sigma, shift: {"mu_log": mu, "sigma_log": sigma, "shift": shift}},
    scipy={"lognorm": lambda at, by, s: {"mu_log": math.log(by), "sigma_log": s, "shift": at}},
    quantile=lambda p, q, mu, sigma, shift: shift + np.exp(mu + sigma * normal_score(p, q)),
    standard_form=_lognormal_form,
    likelihood=Likelihood(
        _fit_lognormal,
        "lognorm",
        lambda mu_log, sigma_log: (sigma_log, 0, np.exp(mu_log)),
        support="positive",
        is_unbiased=True,
    ),
)


def _gumbel_form(mean: Array, sd: Array, mode: Array, scale: Array, low: Array, high: Array) -> StandardForm:
    width = np.where(np.isnan(mode), sd * math.sqrt(6) / math.pi, scale)
    peak = np.where(np.isnan(mode), mean - np.euler_gamma * width, mode)
    return _by_one_pair(_unbounded(GUMBEL, peak, width, low, high), (mean, sd), (mode, scale))


def _gumbel_keywords(mean: Array, sd: Array) -> Keywords:
    return {"mode": mean - np.euler_gamma * sd / _GUMBEL_SD, "scale": sd / _GUMBEL_SD}


def _fit_gumbel(data: Measurements, shift: Array, stretch: Array) -> Keywords:
    return _gumbel_keywords(*_moved(data.of_values, shift, stretch))


GUMBEL = StandardDensity(lambda anchor, offset: -(anchor + offset) - np.exp(-(anchor + offset)), (-_INF, _INF))
FAMILIES["gumbel"] = LawFamily(
    limits="truncation",
    openturns={"Gumbel": lambda scale, mode: {"mode": mode, "scale": scale}},
    scipy={"gumbel_r": lambda at, by: {"mode": at, "scale": by}},
    quantile=lambda p, q, scale, mode: mode - scale * np.log(_minus_log(p, q)),
    standard_form=_gumbel_form,
    likelihood=Likelihood(_fit_gumbel, "gumbel_r", lambda mode, scale: (mode, scale)),
)


def _fit_gumbel_min(data: Measurements, shift: Array, stretch: Array) -> Keywords:
    mean, sd = _moved(data.of_values, shift, stretch)
    return {"mode": mean + np.euler_gamma * sd / _GUMBEL_SD, "scale": sd / _GUMBEL_SD}


FAMILIES["gumbel_min"] = LawFamily(
    make=lambda mode, scale: _scipy("gumbel_l", mode, scale),  # OpenTURNS has only the law of maxima
    likelihood=Likelihood(_fit_gumbel_min, "gumbel_l", lambda mode, scale: (mode, scale)),
)


def _weibull_density(anchor: Array, offset: Array, shape: Array) -> Array:
    log = log_ratio(anchor, offset, 1.0)
    return np.asarray((shape - 1) * log - np.exp(shape * log))


def _fit_weibull(data: Measurements, shift: Array, stretch: Array) -> Keywords:
    mean, sd = _moved(data.of_logs, shift, stretch)
    return {"shape": _GUMBEL_SD / sd, "scale": np.exp(mean + np.euler_gamma * sd / _GUMBEL_SD)}


WEIBULL = StandardDensity(
    _weibull_density, (0, _INF), orders=lambda shape: (shape, _INF), inner=lambda _: (1.0,), spread=lambda k: 1 / k
)
FAMILIES["weibull"] = LawFamily(
    limits="truncation",
    openturns={"WeibullMin": lambda scale, shape, shift: {"shape": shape, "scale": scale, "shift": shift}},
    scipy={"weibull_min": lambda at, by, c: {"shape": c, "scale": by, "shift": at}},
    quantile=lambda p, q, scale, shape, shift: shift + scale * _minus_log(q, p) ** (1 / shape),
    standard_form=lambda shape, scale, shift, low, high: _unbounded(WEIBULL, _or(shift, 0), scale, low, high, shape),
    likelihood=Likelihood(_fit_weibull, "weibull_min", lambda shape, scale: (shape, 0, scale), support="positive"),
)


def _gamma_density(anchor: Array, offset: Array, shape: Array) -> Array:
    return np.asarray((shape - 1) * log_ratio(anchor, offset, shape) - ((anchor - shape) + offset))


def _fit_gamma(data: Measurements, shift: Array, stretch: Array) -> Keywords:
    mean, sd = _moved(data.of_logs, shift, stretch)
    shape = (1 + np.sqrt(1 + 4 * sd**2)) / (2 * sd**2)  # the logarithm's variance is near 1 / shape + 1 / shape²
    return {"shape": shape, "scale": np.exp(mean - special.digamma(shape))}


GAMMA = StandardDensity(
    _gamma_density, (0, _INF), orders=lambda shape: (shape, _INF), inner=lambda shape: (shape,), spread=np.sqrt
)
FAMILIES["gamma"] = LawFamily(
    limits="truncation",
    openturns={
        "Gamma": lambda shape, rate, shift: {"shape": shape, "scale": 1 / rate, "shift": shift},
        "ChiSquare": lambda dof: {"shape": dof / 2, "scale": 2, "shift": 0},
    },
    scipy={
        "gamma": lambda at, by, a: {"shape": a, "scale": by, "shift": at},
        "erlang": lambda at, by, a: {"shape": a, "scale": by, "shift": at},
        "expon": lambda at, by: {"shape": 1, "scale": by, "shift": at},
        "chi2": lambda at, by, dof: {"shape": dof / 2, "scale": 2 * by, "shift": at},
    },
    standard_form=lambda shape, scale, shift, low, high: _unbounded(GAMMA, _or(shift, 0), scale, low, high, shape),
    polynomials=lambda shape, scale, shift: ("Laguerre", ot.Gamma(shape, 1), shift, scale),
    likelihood=Likelihood(_fit_gamma, "gamma", lambda shape, scale: (shape, 0, scale), "positive", critical=1.25),
)


def _fit_exponential(data: Measurements, stretch: Array) -> Keywords:
    return {"rate": np.exp(-stretch) / (data.of_values.centre - max(data.low, 0))}


FAMILIES["exponential"] = LawFamily(
    limits="truncation",
    openturns={"Exponential": lambda rate, shift: {"rate": rate, "shift": shift}},
    quantile=lambda p, q, rate, shift: shift + _minus_log(q, p) / rate,
    standard_form=lambda rate, shift, low, high: _unbounded(GAMMA, _or(shift, 0), 1 / rate, low, high, 1.0),
    polynomials=lambda rate, shift: ("Laguerre", ot.Gamma(1, 1), shift, 1 / rate),
    likelihood=Likelihood(_fit_exponential, "expon", lambda rate: (0, 1 / rate), "positive", _VARIANT_PRIOR, 2.3),
)


def _extreme_value(log: Array, shape: float) -> Array:
    """(exp(shape × log) - 1) / shape, which is `log` itself at a shape of 0."""
    return np.asarray(log * special.exprel(shape * log))


def _fit_gev(data: Measurements, shift: Array, stretch: Array, tail: Array) -> Keywords:
    # The quartiles are stable even when the tail is too heavy for a mean.
    gumbel = _gumbel_keywords(*_moved(data.of_quartiles, shift, stretch))
    return {"location": gumbel["mode"], "scale": gumbel["scale"], "shape": _USUAL_TAIL_SHAPE + _TAIL_SHAPE_SCALE * tail}


FAMILIES["gev"] = LawFamily(
    limits="truncation",
    openturns={"GeneralizedExtremeValue": lambda at, by, shape: {"location": at, "scale": by, "shape": shape}},
    scipy={"genextreme": lambda at, by, c: {"location": at, "scale": by, "shape": -c}},
    quantile=lambda p, q, at, by, shape: at + by * _extreme_value(-np.log(_minus_log(p, q)), shape),
    likelihood=Likelihood(_fit_gev, "genextreme", lambda location, scale, shape: (-shape, location, scale)),
)


def _fit_gpd(data: Measurements, stretch: Array, tail: Array) -> Keywords:
    """The threshold is the quantity's lower bound, or else one mean spacing under the lowest value."""
    lowest, mean = data.lower[0], data.of_values.centre
    threshold = data.low if math.isfinite(data.low) else lowest - abs(mean - lowest) / (data.size - 1)
    scale = max(data.of_quartiles.centre - threshold, data.of_quartiles.spread) * np.exp(stretch)
    return {
        "threshold": np.full(len(tail), threshold),
        "scale": scale,
        "shape": _USUAL_TAIL_SHAPE + _TAIL_SHAPE_SCALE * tail,
    }


FAMILIES["gpd"] = LawFamily(
    limits="truncation",
    openturns={"GeneralizedPareto": lambda by, shape, at: {"threshold": at, "scale": by, "shape": shape}},
    scipy={"genpareto": lambda at, by, c: {"threshold": at, "scale": by, "shape": c}},
    quantile=lambda p, q, by, shape, at: at + by * _extreme_value(_minus_log(q, p), shape),
    likelihood=Likelihood(
        _fit_gpd,
        "genpareto",
        lambda threshold, scale, shape: (shape, threshold, scale),
        critical=2.0,
    ),
)


def _fit_uniform(data: Measurements, below: Array, above: Array) -> Keywords:
    """Each end lies past the extreme value, and stops at the bound of the quantity."""
    return {
        "low": np.maximum(data.upper[0] - data.range * np.exp(below), data.low),
        "high": np.minimum(data.lower[-1] + data.range * np.exp(above), data.high),
    }


UNIFORM = StandardDensity(lambda _, offset: np.zeros(offset.shape), (0, 1), orders=lambda: (1, 1), inner=lambda: ())
FAMILIES["uniform"] = LawFamily(
    limits="support",
    openturns={"Uniform": lambda low, high: {"low": low, "high": high}},
    scipy={"uniform": lambda at, by: {"low": at, "high": at + by}},
    quantile=lambda p, q, low, high: low + p * (high - low),
    standard_form=lambda low, high: _bounded(UNIFORM, low, high),
    polynomials=lambda low, high: ("Legendre", ot.Uniform(), (low + high) / 2, (high - low) / 2),
    likelihood=Likelihood(_fit_uniform, "uniform", lambda low, high: (low, high - low), "bounded", _BOUNDED_PRIOR, 4.5),
)


def _triangular_quantile(p: Array, q: Array, low: float, mode: float, high: float) -> Array:
    width = high - low
    is_rising = p * width < mode - low
    return np.where(is_rising, low + np.sqrt(p * (width * (mode - low))), high - np.sqrt(q * (width * (high - mode))))


def _triangular_form(low: Array, mode: Array, high: Array) -> StandardForm:
    return _bounded(TRIANGULAR, low, high, (low <= mode) & (mode <= high), (mode - low) / (high - low))


def _fit_triangular(data: Measurements, below: Array, above: Array, peak: Array) -> Keywords:
    ends = _fit_uniform(data, below, above)
    return ends | {"mode": np.minimum(ends["low"] + (ends["high"] - ends["low"]) * special.expit(peak), ends["high"])}


TRIANGULAR = StandardDensity(
    lambda anchor, offset, mode: np.log(np.fmin((anchor + offset) / mode, ((1 - anchor) - offset) / (1 - mode))),
    (0, 1),
    orders=lambda mode: (1 + (mode > 0), 1 + (mode < 1)),
    inner=lambda mode: (mode,),
    inner_order=2,
)
FAMILIES["triangular"] = LawFamily(
    limits="support",
    openturns={"Triangular": lambda low, mode, high: {"low": low, "mode": mode, "high": high}},
    scipy={"triang": lambda at, by, c: {"low": at, "mode": at + c * by, "high": at + by}},
    quantile=_triangular_quantile,
    standard_form=_triangular_form,
    likelihood=Likelihood(
        _fit_triangular,
        "triang",
        lambda low, mode, high: ((mode - low) / (high - low), low, high - low),
        support="bounded",
        prior=_BOUNDED_PRIOR,
        critical=2.3,
    ),
)


def _beta_density(anchor: Array, offset: Array, a: Array, b: Array) -> Array:
    mean = a / (a + b)
    return np.asarray((a - 1) * log_ratio(anchor, offset, mean) + (b - 1) * log_ratio(1 - anchor, -offset, 1 - mean))


def _beta_quantile(p: Array, q: Array, a: float, b: float, low: float, high: float) -> Array:
    share = np.empty(p.shape)
    is_left = p <= q
    share[is_left] = special.betaincinv(a, b, p[is_left])
    share[~is_left] = special.betainccinv(a, b, q[~is_left])
    return low + (high - low) * share


def _beta_form(a: Array, b: Array, low: Array, high: Array) -> StandardForm:
    return _bounded(BETA, _or(low, 0), _or(high, 1), (a > 0) & (b > 0) & np.isfinite(a + b), a, b)


def _fit_beta(data: Measurements, below: Array, above: Array, left: Array, right: Array) -> Keywords:
    shapes = {"a": _USUAL_BETA_SHAPE * np.exp(left / 2), "b": _USUAL_BETA_SHAPE * np.exp(right / 2)}
    return shapes | _fit_uniform(data, below, above)


BETA = StandardDensity(
    _beta_density,
    (0, 1),
    orders=lambda a, b: (a, b),
    inner=lambda a, b: (a / (a + b),),
    spread=lambda a, b: np.sqrt(a * b / (a + b + 1)) / (a + b),
)
FAMILIES["beta"] = LawFamily(
    limits="support",
    openturns={"Beta": lambda a, b, low, high: {"a": a, "b": b, "low": low, "high": high}},
    scipy={"beta": lambda at, by, a, b: {"a": a, "b": b, "low": at, "high": at + by}},
    quantile=_beta_quantile,
    standard_form=_beta_form,
    polynomials=lambda a, b, low, high: ("Jacobi", ot.Beta(a, b, -1, 1), (low + high) / 2, (high - low) / 2),
    likelihood=Likelihood(
        _fit_beta, "beta", lambda a, b, low, high: (a, b, low, high - low), "bounded", _BOUNDED_PRIOR, critical=1.5
    ),
)


def _fit_logistic(data: Measurements, shift: Array, stretch: Array) -> Keywords:
    mean, sd = _moved(data.of_values, shift, stretch)
    return {"mean": mean, "scale": sd / _LOGISTIC_SD}


FAMILIES["logistic"] = LawFamily(
    make=lambda mean, scale: ot.Logistic(mean, scale),
    likelihood=Likelihood(_fit_logistic, "logistic", lambda mean, scale: (mean, scale), prior=_VARIANT_PRIOR),
)


def _fit_johnson(data: Measurements, shift: Array, stretch: Array, skew: Array) -> Keywords:
    """Nearly a lognormal law with a free origin, or its mirror image; a normal law where `skew` is 0."""
    median, scale = _moved(data.of_quartiles, shift, stretch)
    spread = np.maximum(_USUAL_LOG_SPREAD * np.abs(skew), _LEAST_LOG_SPREAD)
    offset = np.where(skew < 0, -_JOHNSON_OFFSET, _JOHNSON_OFFSET)
    width = scale / (spread * np.cosh(offset))
    return {"a": -offset / spread, "b": 1 / spread, "location": median - width * np.sinh(offset), "scale": width}


FAMILIES["johnson_su"] = LawFamily(
    make=lambda a, b, location, scale: _scipy("johnsonsu", a, b, location, scale),
    likelihood=Likelihood(
        _fit_johnson, "johnsonsu", lambda a, b, location, scale: (a, b, location, scale), prior=_VARIANT_PRIOR
    ),
)


def _student_moments(dof: Array) -> Sequence[Array]:
    return (
        np.where(dof > 1, 0.0, np.nan),
        np.where(dof > 2, dof / (dof - 2), _INF),
        np.where(dof > 3, 0.0, np.nan),
        np.where(dof > 4, 6 / (dof - 4), _INF),
    )


def _fit_student(data: Measurements, shift: Array, stretch: Array, tail: Array) -> Keywords:
    # The quartiles are stable even when the tails are too heavy for a mean.
    mean, scale = _moved(data.of_quartiles, shift, stretch)
    return {"dof": _USUAL_DOF * np.exp(tail / 2), "mean": mean, "scale": scale}


STUDENT = StandardDensity(
    lambda anchor, offset, dof: -(dof + 1) / 2 * np.log1p((anchor + offset) ** 2 / dof),
    (-_INF, _INF),
    moments=_student_moments,
)
FAMILIES["student"] = LawFamily(
    limits="truncation",
    openturns={"Student": lambda dof, mean, scale: {"dof": dof, "mean": mean, "scale": scale}},
    scipy={
        "t": lambda at, by, dof: {"dof": dof, "mean": at, "scale": by},
        "cauchy": lambda at, by: {"dof": 1, "mean": at, "scale": by},
    },
    quantile=lambda p, q, dof, mean, scale: mean + scale * student_score(p, q, dof),
    standard_form=lambda dof, mean, scale, low, high: _unbounded(STUDENT, _or(mean, 0), _or(scale, 1), low, high, dof),
    likelihood=Likelihood(_fit_student, "t", lambda dof, mean, scale: (dof, mean, scale), prior=_VARIANT_PRIOR),
)


# Its shape is (high - low) / low.
LOGUNIFORM = StandardDensity(
    lambda anchor, offset, growth: -np.log1p(growth * (anchor + offset)),
    (0, 1),
    orders=lambda _: (1, 1),
    inner=lambda _: (),
)
FAMILIES["loguniform"] = LawFamily(
    limits="support",
    openturns={"LogUniform": lambda low, high: {"low": math.exp(low), "high": math.exp(high)}},
    standard_form=lambda low, high: _bounded(LOGUNIFORM, low, high, low > 0, (high - low) / low),
)


FAMILIES["arcsine"] = LawFamily(
    limits="support",
    openturns={"Arcsine": lambda low, high: {"low": low, "high": high}},
    scipy={"arcsine": lambda at, by: {"low": at, "high": at + by}},
    standard_form=lambda low, high: _bounded(BETA, low, high, True, 0.5, 0.5),
)


def _trapezoid_keywords(a: float, b: float, c: float, d: float) -> Keywords | None:
    is_symmetric = abs(b - a - d + c) <= 2 * np.finfo(float).eps * max(abs(a), abs(d))
    return {"low": a, "high": d, "beta": (c - b) / (d - a)} if is_symmetric else None


def _trapezoid_form(low: Array, high: Array, beta: Array) -> StandardForm:
    """The sum of two uniform laws."""
    middle = high - (1 - beta) * (high - low) / 2
    wide = _bounded(UNIFORM, low, middle, (beta >= 0) & (beta <= 1) & (low < high))
    return StandardForm(wide.is_valid, [*wide.terms, ScaledLaws(UNIFORM, 0.0, high - middle, (), 0.0, high - middle)])


FAMILIES["trapezoid"] = LawFamily(
    limits="support", openturns={"Trapezoidal": _trapezoid_keywords}, standard_form=_trapezoid_form
)


def _curvilinear_density(anchor: Array, offset: Array, flank: Array) -> Array:
    depth = np.minimum(np.minimum(anchor + offset, (1 - anchor) - offset), flank)
    return np.asarray(np.log(-np.log1p(-2 * depth)))


def _curvilinear_form(low: Array, high: Array, slack: Array) -> StandardForm:
    is_valid = (slack >= 0) & (slack < (high - low) / 2)
    flank = np.maximum(2 * slack / (high - low + 2 * slack), 1e-100)  # without slack, narrower than any float can show
    return _bounded(CURVILINEAR, low - slack, high + slack, is_valid, flank)


# Its shape is the width of a flank.
CURVILINEAR = StandardDensity(
    _curvilinear_density, (0, 1), orders=lambda _: (2, 2), inner=lambda flank: (flank, 1 - flank), inner_order=2
)
FAMILIES["curvilinear_trapezoid"] = LawFamily(limits="support", standard_form=_curvilinear_form)


def _histogram_keywords(first: float, *widths_and_heights: float) -> Keywords:
    widths, heights = np.reshape(widths_and_heights, (-1, 2)).T
    return {"edges": (first + np.append(0, np.cumsum(widths))).tolist(), "weights": (widths * heights).tolist()}


def _histogram_quantile(p: Array, q: Array, first: float, *widths_and_heights: float) -> Array:
    widths, heights = np.reshape(widths_and_heights, (-1, 2)).T
    edges = first + np.append(0, np.cumsum(widths))
    levels = np.append(0, np.cumsum(widths * heights))
    share = p * levels[-1]
    # side="left" gives the smallest x that reaches the level, where OpenTURNS jumps over an empty class.
    index = np.searchsorted(levels, share, side="left") - 1
    return np.asarray(edges[index] + (share - levels[index]) / heights[index])


FAMILIES["histogram"] = LawFamily(openturns={"Histogram": _histogram_keywords}, quantile=_histogram_quantile)


FAMILIES["poisson"] = LawFamily(
    limits="truncation",
    openturns={"Poisson": lambda mean: {"mean": mean}},
    scipy={"poisson": lambda at, by, mean: None if at else {"mean": mean}},
    polynomials=lambda mean: ("Charlier", ot.Poisson(mean), 0, 1),
)


# OpenTURNS' class lists its values, so the general methods serve.
FAMILIES["discrete"] = LawFamily()
FAMILIES["integers"] = LawFamily(limits="support")


FAMILIES["binomial"] = LawFamily(
    openturns={
        "Binomial": lambda trials, chance: {"trials": trials, "chance": chance},
        "Bernoulli": lambda chance: {"trials": 1, "chance": chance},
    },
    scipy={
        "binom": lambda at, by, n, p: None if at else {"trials": n, "chance": p},
        "bernoulli": lambda at, by, p: None if at else {"trials": 1, "chance": p},
    },
    make=lambda trials, chance: ot.Binomial(int(trials), chance),
)


# The name of the family, by OpenTURNS' class and by SciPy's name.
BY_OPENTURNS_CLASS = {kind: name for name, family in FAMILIES.items() for kind in family.openturns}
BY_SCIPY_NAME = {kind: name for name, family in FAMILIES.items() for kind in family.scipy}
