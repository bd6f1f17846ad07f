"""`from_knowledge`: the law that follows from limits, moments or quantiles, as an expert gives them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from otuq._base.errors import InputError
from otuq._base.validation import finite, fraction, listed, positive, real_array, shown
from otuq.inputs.families import (
    Distribution,
    beta,
    exponential,
    gamma,
    histogram,
    lognormal,
    named_law,
    normal,
    ordered_limits,
    stated_sd,
    triangular,
    uniform,
)


@named_law
def from_knowledge(
    *,
    low: float | None = None,
    high: float | None = None,
    nominal: float | None = None,
    mean: float | None = None,
    sd: float | None = None,
    cov: float | None = None,
    quantiles: Mapping[float, float] | Sequence[Sequence[float]] | None = None,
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
    | two quantiles         | normal                        |
    | low, two quantiles    | lognormal from low            |
    | low, high, quantiles  | histogram                     |

    The last six are outside the guide's table.

    Parameters
    ----------
    low, high
        Limits that the quantity cannot pass.
    nominal
        Its most likely value.
    mean, sd
        Its mean and its standard deviation.
    cov
        In place of `sd`, the coefficient of variation: the sd over the mean.
    quantiles
        Values by level, such as `{0.05: 12, 0.95: 30}`, or a list of such pairs.

    Returns
    -------
    Distribution
        An OpenTURNS distribution.

    Examples
    --------
    >>> from_knowledge(low=0.15, high=6.5, nominal=1).getClassName()
    'Triangular'
    """
    sd = stated_sd(nominal if mean is None else mean, sd, cov)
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
    if quantiles is not None:
        return _from_quantiles(quantiles, known)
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
        "or mean and sd (with or without low), or low and mean, or two quantiles."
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


def _from_quantiles(quantiles: object, known: dict[str, float]) -> Distribution:
    pairs = real_array(
        "quantiles", np.array([*quantiles.items()], object) if isinstance(quantiles, Mapping) else quantiles
    )
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise InputError(f"quantiles must give values by level, as in {{0.05: 12, 0.95: 30}}; got {shown(quantiles)}.")
    stated = sorted((fraction("the level of a quantile", p), finite("a quantile", x)) for p, x in pairs)
    levels, edges = np.transpose([(0, known.get("low", -math.inf)), *stated, (1, known.get("high", math.inf))])
    if not (np.diff([levels, edges]) > 0).all():
        raise InputError("the quantiles must rise with their levels, and lie strictly between low and high.")
    if tuple(known) == ("low", "high"):
        return histogram(edges=edges, weights=np.diff(levels))
    if len(stated) != 2 or tuple(known) not in ((), ("low",)):
        raise InputError("give two quantiles, with or without low; or any number of them, with low and high.")
    values = np.log(edges[1:3] - edges[0]) if known else edges[1:3]
    first, second = special.ndtri(levels[1:3])
    spread = (values[1] - values[0]) / (second - first)
    centre = values[0] - first * spread
    return lognormal(mu_log=centre, sigma_log=spread, shift=edges[0]) if known else normal(mean=centre, sd=spread)
