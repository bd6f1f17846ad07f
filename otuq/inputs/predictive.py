"""The predictive law of a posterior, as a smooth table of its quantiles against normal scores.

An `ot.Mixture` of the thousands of nodes would solve an equation over all of them for each quantile, and every design
and every transform to standard space is made of quantiles.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from otuq._base.validation import Array
from otuq.inputs.posterior import ModelAverage
from otuq.inputs.quantile_table import Link, SplineLaw, increasing
from otuq.inputs.truncated import bounds_in_words

# These constants are choices, not tuned, unless their effect is stated.
# The table follows the posterior to this normal score (a tail of 6e-16), or to this many times the range of the values
# past them. From there its tails go on as normal ones, so that all its moments are finite.
_DEEPEST_SCORE = 8.0
_FURTHEST_RANGES = 100.0
# The posterior is evaluated at scores no further apart than this, by halving intervals at most so many times.
_WIDEST_GAP = 0.15
_MOST_HALVINGS = 40
# The spline has the quantiles as its coefficients, which keeps it increasing. With this degree and this step, it is
# smooth enough for exact sums to tabulate, and its tail probabilities are within 1 % of the posterior's, or
# 2 % far out in a power tail.
_DEGREE = 15
_SCORE_STEP = 0.04
# Past this score no tail probability is a float.
_LAST_SCORE = 40.0
# A bound this many ranges away is ignored: it is never reached, and values measured from it would lose their digits.
_FURTHEST_BOUND = 1e6
# A bound is approached to this share of its size, below which distances have too few digits.
_NEAREST_SHARE = 1e-12
# The same for a bound at 0, as a share of the spread.
_NEAREST_TO_ZERO = 1e-250
# Neither keeps the table further from a bound than this share of the range of the values.
_WIDEST_MARGIN = 1e-3


class PredictiveLaw(SplineLaw):
    """The law of one more value, averaged over the families and the parameters of its `posterior`.

    Attributes
    ----------
    posterior
        The families, their weights and their parameters.
    follows_values
        Whether no family fits. The law is then that of the values themselves within their range, and the posterior
        gives only the shape of its tails.
    """

    def __init__(self, posterior: ModelAverage, follows_values: bool = False) -> None:
        self.posterior = posterior
        self.follows_values = follows_values
        self._support = posterior.support()
        low, high = self._support
        centre, spread = posterior.measurements.of_quartiles
        reach = _FURTHEST_BOUND * posterior.measurements.range
        link = Link(low if centre - low < reach else -math.inf, high if high - centre < reach else math.inf, spread)
        with np.errstate(all="ignore"):
            z, y = _tabulate(posterior, link)
            if follows_values:
                z, y = _through_the_values(z, y, posterior, link)
        # The spline is relative to the median, so that a large offset costs no digits of the slope.
        origin = float(np.interp(0, z, y))
        super().__init__(_smoothed(z, y, origin), origin, link)

    def support(self) -> tuple[float, float]:
        return self._support

    def describe(self) -> str:
        data = self.posterior.measurements
        weights = ", ".join(
            f"{name} {100 * weight:.{0 if weight > 0.0095 else 1}f} %"
            for name, weight in self.posterior.weights.items()
        )
        bounds = bounds_in_words(data.low, data.high)
        if censored := int(data.censored.counts.sum()):
            bounds += f" ({censored:,} censored)"
        if self.follows_values:
            return f"{data.size:,} values{bounds}, smoothed, with tails from {weights}"
        return f"fit to {data.size:,} values{bounds}: {weights}"


def _smoothed(z: Array, y: Array, origin: float) -> Any:
    """An increasing spline of y - origin against z, which goes on as straight lines past the table."""
    from scipy.interpolate import BSpline, PchipInterpolator, PPoly

    scores = np.arange(-_LAST_SCORE, _LAST_SCORE + _SCORE_STEP / 2, _SCORE_STEP)
    inner = np.clip(scores, z[0], z[-1])
    slopes = np.where(scores < inner, (y[1] - y[0]) / (z[1] - z[0]), (y[-1] - y[-2]) / (z[-1] - z[-2]))
    knots = scores[0] + _SCORE_STEP * (np.arange(len(scores) + _DEGREE + 1) - (_DEGREE + 1) / 2)
    spline = BSpline(knots, PchipInterpolator(z, y - origin)(inner) + slopes * (scores - inner), _DEGREE)
    breaks = knots[_DEGREE:-_DEGREE]
    # The power basis is faster to evaluate. `PPoly.from_spline` crashes the interpreter at this degree.
    powers = [spline(breaks[:-1], order) / math.factorial(order) for order in range(_DEGREE, -1, -1)]
    return PPoly(np.array(powers), breaks)


def _tabulate(posterior: ModelAverage, link: Link) -> tuple[Array, Array]:
    """Increasing normal scores z, and the y for which `link.value(y)` is the posterior's quantile at each."""
    data = posterior.measurements

    def scores(y: Array) -> Array:
        x = link.value(y)
        is_low = x < data.of_quartiles.centre
        z = np.empty(len(y))
        z[is_low] = special.ndtri(np.clip(posterior.cdf(x[is_low]), 0, 1))
        z[~is_low] = -special.ndtri(np.clip(posterior.sf(x[~is_low]), 0, 1))
        return z

    ends = np.array([data.lower[0] - _FURTHEST_RANGES * data.range, data.upper[-1] + _FURTHEST_RANGES * data.range])
    bounds = np.array([link.low, link.high])
    margins = np.nan_to_num(np.maximum(_NEAREST_SHARE * np.abs(bounds), _NEAREST_TO_ZERO * link.scale), posinf=0)
    ends = np.clip(ends, *(bounds + np.minimum(margins, _WIDEST_MARGIN * data.range) * [1, -1]))
    y = link.inverse(np.array([ends[0], data.empirical_cdf()[0].mean(), ends[1]]))
    z = scores(y)
    for _ in range(_MOST_HALVINGS):
        is_wide = np.diff(np.clip(z, -_DEEPEST_SCORE, _DEEPEST_SCORE)) > _WIDEST_GAP
        if not is_wide.any():
            break
        places = np.flatnonzero(is_wide) + 1
        middles = (y[places - 1] + y[places]) / 2
        y = np.insert(y, places, middles)
        z = np.insert(z, places, scores(middles))
    is_inside = np.abs(z) <= _DEEPEST_SCORE
    return increasing(z[is_inside], y[is_inside])


def _through_the_values(z: Array, y: Array, posterior: ModelAverage, link: Link) -> tuple[Array, Array]:
    """The empirical quantiles, and past them the table's tails, moved so as to join them."""
    boundaries, shares = posterior.measurements.empirical_cdf()
    own_z = special.ndtri(shares)
    own_y = link.inverse(boundaries)
    # About √n / 2 values between quantiles, so that the density does not have the noise of single ones.
    levels = np.linspace(shares[0], shares[-1], round(2 * math.sqrt(posterior.measurements.size)))
    chosen = np.unique(np.abs(shares - levels[:, None]).argmin(axis=1))
    # But a long tail keeps its shape: a quantile is kept for each half unit of score.
    chosen = np.union1d(chosen, np.unique(np.floor(2 * own_z), return_index=True)[1])
    first, last = np.interp(own_y[[0, -1]], y, z)
    is_below = y < own_y[0]
    is_above = y > own_y[-1]
    return increasing(
        np.concatenate([z[is_below] + own_z[0] - first, own_z[chosen], z[is_above] + own_z[-1] - last]),
        np.concatenate([y[is_below], own_y[chosen], y[is_above]]),
    )
