"""The posterior over families and their parameters, given measurements (Bayesian model averaging).

Native: OpenTURNS and SciPy give point estimates, and a Markov chain gives no marginal likelihood. Each family is
integrated by adaptive importance sampling on a fixed Sobol net, so nothing is random.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from otuq._base.formatting import exact
from otuq._base.validation import Array
from otuq.inputs.distribution import Law
from otuq.inputs.families import LEAST_KEPT_PROBABILITY, Distribution
from otuq.inputs.measurements import FAMILIES, Family, Measurements, Parameters, member

# Nodes of the final rule: the tail of 1e-3 that 30 normal values predict is then within 3 % of its closed form.
_NODES = 1024
# Nodes of each step that moves the proposal, and the share of them that must count for the step to be taken.
_PILOT_NODES = 256
_LEAST_EFFECTIVE_SHARE = 0.15
# A million values need about 20 steps.
_MOST_STEPS = 40
_TEMPERATURES = 0.7 ** np.arange(70)
# The proposal is logistic, with this scale for each sd of the posterior: 1.45 times as wide, with longer tails.
_PROPOSAL_SCALE = 0.8
# Occam's window: each family gives up this much of the whole posterior, from its least probable parameters. Without it
# the moments would be those of absurd parameters; a lognormal law of unknown spread has no mean.
_NEGLECTED = 5e-4


@dataclass(frozen=True, eq=False)
class FamilyPosterior:
    """One family: its posterior `weight`, and nodes that stand for the posterior of its parameters.

    `parameters` has an array for each keyword of the family in `uq.laws`, and `weights` the nodes' probabilities
    within the family. The most probable node is the first. Every member is truncated to [`low`, `high`].
    """

    name: str
    weight: float
    parameters: Parameters
    weights: Array
    low: float
    high: float

    def law(self, node: int) -> Distribution:
        """The law at one node."""
        chosen = {name: float(values[node]) for name, values in self.parameters.items()}
        return member(self.name, chosen, self.low, self.high)

    def most_probable(self) -> FamilyPosterior:
        """The same family, with its first node only."""
        return replace(
            self, parameters={name: values[:1] for name, values in self.parameters.items()}, weights=np.ones(1)
        )

    def cdf(self, x: Array) -> Array:
        """P(X ≤ x), with a row for each node and a column for each point."""
        return self._between(np.full(len(x), self.low), np.clip(x, self.low, self.high))

    def sf(self, x: Array) -> Array:
        """P(X > x), in the same shape."""
        return self._between(np.clip(x, self.low, self.high), np.full(len(x), self.high))

    def support(self) -> tuple[float, float]:
        """The lowest and the highest value that some node allows."""
        kind = FAMILIES[self.name].support
        if kind == "bounded":
            return float(self.parameters["low"].min()), float(self.parameters["high"].max())
        return max(self.low, 0.0) if kind == "positive" else self.low, self.high

    def _between(self, lower: Array, upper: Array) -> Array:
        with np.errstate(all="ignore"):
            shares = FAMILIES[self.name].between(
                np.append(lower, self.low), np.append(upper, self.high), self.parameters
            )
        return np.asarray(shares[:, :-1] / shares[:, -1:])


@dataclass(frozen=True, eq=False)
class Posterior:
    """The plausible `families` by name, the most probable first, and the `measurements` that they were weighed on."""

    families: dict[str, FamilyPosterior]
    measurements: Measurements

    @property
    def weights(self) -> dict[str, float]:
        """The probability of each family."""
        return {name: family.weight for name, family in self.families.items()}

    def cdf(self, x: Array) -> Array:
        """P(X ≤ x), averaged over the families and their nodes."""
        return np.asarray(sum(family.weight * family.weights @ family.cdf(x) for family in self.families.values()))

    def sf(self, x: Array) -> Array:
        """P(X > x), likewise."""
        return np.asarray(sum(family.weight * family.weights @ family.sf(x) for family in self.families.values()))

    def support(self) -> tuple[float, float]:
        """The lowest and the highest value that some family allows."""
        lows, highs = zip(*(family.support() for family in self.families.values()), strict=True)
        return min(lows), max(highs)


@dataclass(frozen=True, eq=False)
class Integral:
    """A family's posterior as nodes in its free coordinates, the most probable first.

    `log_evidence` is the logarithm of the marginal likelihood, times the family's prior weight.
    """

    name: str
    nodes: Array
    weights: Array
    log_evidence: float


def integrate(name: str, data: Measurements) -> Integral | None:
    """The posterior of one family; None if no member can have given the measurements."""
    family = FAMILIES[name]
    if family.support == "positive" and not (data.of_logs and data.of_logs.spread):
        return None
    centre, root = np.zeros(family.dimension), np.eye(family.dimension)

    def weighed_nodes(count: int) -> tuple[Array, Array, Array]:
        net = _logistic_net(count, family.dimension)
        nodes = centre + net @ root.T
        logs = log_likelihood(family, data, nodes) + log_logistic(nodes)
        return nodes, logs, logs - log_logistic(net) + np.log(root.diagonal()).sum() - math.log(count)

    for _ in range(_MOST_STEPS):
        nodes, _, log_weights = weighed_nodes(_PILOT_NODES)
        if np.isfinite(log_weights).sum() <= family.dimension:
            return None
        weights, is_whole_step = _tempered(log_weights)
        centre = weights @ nodes
        covariance = (nodes - centre).T * weights @ (nodes - centre)
        try:
            root = _PROPOSAL_SCALE * np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:  # one node has all the weight at any temperature: the likelihood is absurd
            return None
        if is_whole_step:
            break
    nodes, logs, log_weights = weighed_nodes(_NODES)
    if not math.isfinite(total := float(special.logsumexp(log_weights))):
        return None
    order = np.argsort(-logs)
    return Integral(name, nodes[order], np.exp(log_weights[order] - total), total + math.log(family.prior))


def average(integrals: Sequence[Integral], data: Measurements) -> Posterior:
    """The posterior over these families, within Occam's window."""
    kept: list[tuple[Integral, Array]] = []
    for integral, share in zip(integrals, special.softmax([each.log_evidence for each in integrals]), strict=True):
        masses = share * integral.weights
        remaining = np.cumsum(masses[::-1])[::-1]
        if share > 2 * _NEGLECTED:
            kept.append((integral, masses[remaining > _NEGLECTED]))
    total, families = sum(masses.sum() for _, masses in kept), {}
    for integral, masses in sorted(kept, key=lambda pair: -pair[1].sum()):
        families[integral.name] = FamilyPosterior(
            name=integral.name,
            weight=float(masses.sum() / total),
            parameters=FAMILIES[integral.name].parameters(data, *integral.nodes[: len(masses)].T),
            weights=masses / masses.sum(),
            low=data.low,
            high=data.high,
        )
    return Posterior(families, data)


def log_likelihood(family: Family, data: Measurements, nodes: Array) -> Array:
    """That of the truncated law, at rows of free coordinates."""
    exact, smallest = data.is_exact, np.finfo(float).tiny
    with np.errstate(all="ignore"):
        parameters = family.parameters(data, *nodes.T)
        lower, upper = np.append(data.lower[~exact], data.cut), np.append(data.upper[~exact], data.high)
        shares = family.between(lower, upper, parameters)
        logs = family.evaluate("logpdf", data.lower[exact], parameters) @ data.counts[exact]
        logs += np.log(np.maximum(shares[:, :-1], smallest)) @ data.counts[~exact] - data.size * np.log(shares[:, -1])
    is_possible = np.isfinite(logs) & (shares[:, -1] > LEAST_KEPT_PROBABILITY)
    return np.where(is_possible, logs, -np.inf)


def _tempered(log_weights: Array) -> tuple[Array, bool]:
    """The weights, to the highest power at which enough nodes count, and whether that power is 1."""
    weights = special.softmax(np.outer(_TEMPERATURES, log_weights), axis=1)
    effective = 1 / (weights**2).sum(axis=1)
    is_enough = effective >= min(_LEAST_EFFECTIVE_SHARE * len(log_weights), 0.9 * effective[-1])
    return weights[is_enough.argmax()], bool(is_enough[0])


def log_logistic(points: Array) -> Array:
    """The log density of rows of standard logistic coordinates: the prior, and the shape of the proposal."""
    return np.asarray((special.log_expit(points) + special.log_expit(-points)).sum(axis=1))


@functools.cache
def _logistic_net(count: int, dimension: int) -> Array:
    from scipy.stats import qmc

    return np.asarray(special.logit(qmc.Sobol(dimension, scramble=False).random(count) + 0.5 / count))


# MERGED The predictive law of a posterior, as a smooth table of its quantiles against normal scores. An `ot.Mixture`
# of the thousands of nodes would solve an equation over all of them for each quantile, and every design and
# every transform to standard space is made of quantiles.

# The table follows the posterior to this normal score (a tail of 6e-16), or to this many times the range of the values
# past them. From there its tails go on as normal ones, so that all its moments are finite.
_DEEPEST_SCORE = 8.0
_FURTHEST_RANGES = 100.0
# The posterior is evaluated at scores no further apart than this, by halving intervals at most so many times.
_WIDEST_GAP = 0.15
_MOST_HALVINGS = 40
# The spline has the quantiles as its coefficients, which keeps it increasing. With this degree and this step, it is
# smooth enough for exact sums to tabulate, and its tail probabilities are within about 1 % of the posterior's.
_DEGREE = 15
_SCORE_STEP = 0.04
# Past this score no tail probability is a float.
_LAST_SCORE = 40.0
_NEWTON_STEPS = 5
# A bound this many ranges away is never reached, and values that were counted from it would lose their digits.
_FURTHEST_BOUND = 1e6
# A bound is approached to this share of its size, below which distances have too few digits.
_NEAREST_SHARE = 1e-12
_NEAREST_TO_ZERO = 1e-250


@dataclass(frozen=True)
class _Link:
    """A smooth map from the real line onto (low, high): exponential near a bound, and linear far from any."""

    low: float
    high: float
    scale: float

    def value(self, y: Array) -> Array:
        if math.isfinite(self.low) and math.isfinite(self.high):
            distance = (self.high - self.low) * special.expit(-np.abs(y))
            return np.asarray(np.where(y < 0, self.low + distance, self.high - distance))
        if math.isfinite(self.low):
            return np.asarray(self.low + self.scale * np.logaddexp(0, y))
        return np.asarray(self.high - self.scale * np.logaddexp(0, -y) if math.isfinite(self.high) else self.scale * y)

    def slope(self, y: Array) -> Array:
        scale = self.high - self.low if math.isfinite(self.high - self.low) else self.scale
        from_low = special.expit(y) if math.isfinite(self.low) else np.ones(len(y))
        return np.asarray(scale * from_low * (special.expit(-y) if math.isfinite(self.high) else 1))

    def inverse(self, x: Array) -> Array:
        above, below = np.maximum(x - self.low, 0) / self.scale, np.maximum(self.high - x, 0) / self.scale
        if math.isfinite(self.low) and math.isfinite(self.high):
            return np.asarray(np.log(above) - np.log(below))
        if math.isfinite(self.low):
            return np.asarray(above + np.log(-np.expm1(-above)))
        return np.asarray(-below - np.log(-np.expm1(-below)) if math.isfinite(self.high) else x / self.scale)


class PredictiveLaw(Law):
    """The law of one more value, averaged over the families and the parameters of its `posterior`.

    With `follows_values`, no family fits: the law is then that of the values themselves within their range, and the
    posterior gives only the shape of its tails.
    """

    def __init__(self, posterior: Posterior, follows_values: bool = False) -> None:
        from scipy.interpolate import BSpline, PchipInterpolator, PPoly

        self.posterior, self.follows_values = posterior, follows_values
        self._support = low, high = posterior.support()
        centre, spread = posterior.measurements.of_quartiles
        reach = _FURTHEST_BOUND * posterior.measurements.range
        self._link = _Link(
            low if centre - low < reach else -math.inf, high if high - centre < reach else math.inf, spread
        )
        with np.errstate(all="ignore"):
            z, y = _tabulate(posterior, self._link)
            if follows_values:
                z, y = _through_the_values(z, y, posterior, self._link)
        # Counted from the median, so that a large offset costs no digits of the slope.
        self._origin = float(np.interp(0, z, y))
        quantiles = PchipInterpolator(z, y - self._origin)
        self._scores = np.arange(-_LAST_SCORE, _LAST_SCORE + _SCORE_STEP / 2, _SCORE_STEP)
        inner = np.clip(self._scores, z[0], z[-1])
        slopes = np.where(self._scores < inner, (y[1] - y[0]) / (z[1] - z[0]), (y[-1] - y[-2]) / (z[-1] - z[-2]))
        knots = self._scores[0] + _SCORE_STEP * (np.arange(len(self._scores) + _DEGREE + 1) - (_DEGREE + 1) / 2)
        spline = BSpline(knots, quantiles(inner) + slopes * (self._scores - inner), _DEGREE)
        self._scores = knots[_DEGREE:-_DEGREE]
        # Powers are faster to evaluate. `PPoly.from_spline` ends the interpreter at this degree.
        powers = [spline(self._scores[:-1], order) / math.factorial(order) for order in range(_DEGREE, -1, -1)]
        self._spline = PPoly(np.array(powers), self._scores)
        self._heights = self._spline(self._scores)

    def support(self) -> tuple[float, float]:
        return self._support

    def describe(self) -> str:
        data = self.posterior.measurements
        weights = ", ".join(
            f"{name} {100 * weight:.{0 if weight > 0.0095 else 1}f} %"
            for name, weight in self.posterior.weights.items()
        )
        bounds = f" above {exact(data.low)}" if math.isfinite(data.low) else ""
        if math.isfinite(data.high):
            bounds = f" on [{exact(data.low)}, {exact(data.high)}]" if bounds else f" below {exact(data.high)}"
        if self.follows_values:
            return f"{data.size:,} values{bounds}, smoothed, with tails from {weights}"
        return f"fit to {data.size:,} values{bounds}: {weights}"

    def from_normal(self, z: Array) -> Array:
        heights = self._spline(np.clip(z, self._scores[0], self._scores[-1]))
        return self._link.value(self._origin + heights)

    def _to_normal(self, x: Array) -> Array:
        """The inverse of `from_normal`: Newton's method, kept within one step of the table."""
        heights = np.clip(self._link.inverse(x) - self._origin, self._heights[0], self._heights[-1])
        cell = np.clip(np.searchsorted(self._heights, heights), 1, len(self._scores) - 1)
        z = np.interp(heights, self._heights, self._scores)
        for _ in range(_NEWTON_STEPS):
            step = np.nan_to_num((self._spline(z) - heights) / self._spline(z, 1))
            z = np.clip(z - step, self._scores[cell - 1], self._scores[cell])
        return np.asarray(z)

    def _density(self, x: Array) -> Array:
        z = self._to_normal(x)
        slope = self._spline(z, 1) * self._link.slope(self._origin + self._spline(z))
        return np.asarray(np.nan_to_num(np.exp(-z * z / 2) / (math.sqrt(2 * math.pi) * slope)))

    def _cdf(self, x: Array) -> Array:
        return np.asarray(special.ndtr(self._to_normal(x)))

    def _sf(self, x: Array) -> Array:
        return np.asarray(special.ndtr(-self._to_normal(x)))

    def _ppf(self, p: Array) -> Array:
        return self.from_normal(special.ndtri(p))

    def _isf(self, q: Array) -> Array:
        return self.from_normal(-special.ndtri(q))


def _tabulate(posterior: Posterior, link: _Link) -> tuple[Array, Array]:
    """Increasing normal scores, and the posterior's quantiles there, before the link."""
    data = posterior.measurements

    def scores(y: Array) -> Array:
        x = link.value(y)
        is_low, z = x < data.of_quartiles.centre, np.empty(len(y))
        z[is_low] = special.ndtri(np.clip(posterior.cdf(x[is_low]), 0, 1))
        z[~is_low] = -special.ndtri(np.clip(posterior.sf(x[~is_low]), 0, 1))
        return z

    ends = np.array([data.lower[0] - _FURTHEST_RANGES * data.range, data.upper[-1] + _FURTHEST_RANGES * data.range])
    bounds = np.array([link.low, link.high])
    margins = np.nan_to_num(np.maximum(_NEAREST_SHARE * np.abs(bounds), _NEAREST_TO_ZERO * link.scale), posinf=0)
    ends = np.clip(ends, *(bounds + np.minimum(margins, 1e-3 * data.range) * [1, -1]))
    y = link.inverse(np.array([ends[0], data.empirical_cdf()[0].mean(), ends[1]]))
    z = scores(y)
    for _ in range(_MOST_HALVINGS):
        is_wide = np.diff(np.clip(z, -_DEEPEST_SCORE, _DEEPEST_SCORE)) > _WIDEST_GAP
        if not is_wide.any():
            break
        places = np.flatnonzero(is_wide) + 1
        middles = (y[places - 1] + y[places]) / 2
        y, z = np.insert(y, places, middles), np.insert(z, places, scores(middles))
    is_inside = np.abs(z) <= _DEEPEST_SCORE
    return _increasing(z[is_inside], y[is_inside])


def _through_the_values(z: Array, y: Array, posterior: Posterior, link: _Link) -> tuple[Array, Array]:
    """The empirical quantiles, and past them the table's tails, moved so as to join them."""
    boundaries, shares = posterior.measurements.empirical_cdf()
    own_z, own_y = special.ndtri(shares), link.inverse(boundaries)
    # About √n / 2 values between quantiles, so that the density does not have the noise of single ones.
    levels = np.linspace(shares[0], shares[-1], round(2 * math.sqrt(posterior.measurements.size)))
    chosen = np.unique(np.abs(shares - levels[:, None]).argmin(axis=1))
    # But a long tail keeps its shape: a quantile is kept for each half unit of score.
    chosen = np.union1d(chosen, np.unique(np.floor(2 * own_z), return_index=True)[1])
    first, last = np.interp(own_y[[0, -1]], y, z)
    is_below, is_above = y < own_y[0], y > own_y[-1]
    return _increasing(
        np.concatenate([z[is_below] + own_z[0] - first, own_z[chosen], z[is_above] + own_z[-1] - last]),
        np.concatenate([y[is_below], own_y[chosen], y[is_above]]),
    )


def _increasing(z: Array, y: Array) -> tuple[Array, Array]:
    """Without the points that rounding has put level with an earlier one, or behind it."""
    is_new = (np.diff(np.maximum.accumulate(z), prepend=-np.inf) > 0) & (np.diff(y, prepend=-np.inf) > 0)
    return z[is_new], y[is_new]
