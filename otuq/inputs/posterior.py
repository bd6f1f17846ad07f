"""The posterior over families and their parameters, given measurements (Bayesian model averaging).

Native: OpenTURNS and SciPy give point estimates, and a Markov chain gives no marginal likelihood. Each family is
integrated by adaptive importance sampling on a fixed Sobol net, so nothing is random.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from otuq._base.validation import Array, Indices
from otuq.inputs.conversion import as_law
from otuq.inputs.families import LEAST_KEPT_PROBABILITY, Distribution, build, truncated
from otuq.inputs.family_table import FAMILIES, Keywords, Likelihood
from otuq.inputs.measurements import Measurements

# Nodes of the final rule: the tail of 1e-3 that 30 normal values predict is then within 3 % of its closed form.
_NODES = 1024
# Nodes of each step that adapts the proposal, and the least effective sample size, as a share of them.
_PILOT_NODES = 256
_LEAST_EFFECTIVE_SHARE = 0.15
# A million values need about 20 steps.
_MOST_STEPS = 40
# The powers that temper a step's weights, until the effective size is enough: choices, not tuned. If none reaches
# that share, the step settles for this share of the largest effective size.
_TEMPERATURES = 0.7 ** np.arange(70)
_SHARE_OF_THE_BEST = 0.9
# The proposal is logistic, with this scale for each sd of the posterior: 1.45 times as wide, with longer tails.
_PROPOSAL_SCALE = 0.8
# Occam's window: each family gives up this much of the whole posterior, from its least probable parameters. Without it
# the moments would be those of absurd parameters; a lognormal law of unknown spread has no mean.
_NEGLECTED = 5e-4
# A family this far behind in log evidence has no weight, whatever the error of a pilot step.
_HOPELESS_LAG = 10.0
# Below this, 1 - cdf has lost six digits, and the survival function is computed.
_FAR_TAIL = 1e-6

CANDIDATES = {name: family.likelihood for name, family in FAMILIES.items() if family.likelihood}
EXTREME_VALUE_FAMILIES = ("gev", "gpd")


@dataclass(frozen=True, eq=False)
class FamilyPosterior:
    """The posterior of one family, as weighted nodes. The most probable node is the first.

    Attributes
    ----------
    name, weight
        The family, and its posterior probability.
    parameters
        For each keyword of the family in `uq.laws`, an array with an entry for each node.
    weights
        The probabilities of the nodes within the family.
    low, high
        The limits to which every member is truncated.
    """

    name: str
    weight: float
    parameters: Keywords
    weights: Array
    low: float
    high: float

    def law(self, node: int) -> Distribution:
        """The law at one node."""
        chosen = {name: float(values[node]) for name, values in self.parameters.items()}
        return member(self.name, chosen, self.low, self.high)

    def most_probable(self) -> FamilyPosterior:
        """The same family, with its first node only."""
        return self.at_nodes(np.zeros(1, dtype=np.intp))

    def at_nodes(self, nodes: Indices) -> FamilyPosterior:
        """The same family, with these nodes only, equally weighted."""
        chosen = {name: values[nodes] for name, values in self.parameters.items()}
        return replace(self, parameters=chosen, weights=np.full(len(nodes), 1 / len(nodes)))

    def cdf(self, x: Array) -> Array:
        """P(X ≤ x), with a row for each node and a column for each point."""
        return self._between(np.full(len(x), self.low), np.clip(x, self.low, self.high))

    def sf(self, x: Array) -> Array:
        """P(X > x), in the same shape."""
        return self._between(np.clip(x, self.low, self.high), np.full(len(x), self.high))

    def has_power_tail(self) -> Any:
        """For each node, or for all, whether it is a law of extremes with a heavy tail."""
        return self.name in EXTREME_VALUE_FAMILIES and self.parameters["shape"] > 0

    def support(self) -> tuple[float, float]:
        """The lowest and the highest value that some node allows."""
        kind = CANDIDATES[self.name].support
        if kind == "bounded":
            return float(self.parameters["low"].min()), float(self.parameters["high"].max())
        if "threshold" in self.parameters:
            return max(self.low, float(self.parameters["threshold"].min())), self.high
        return max(self.low, 0.0) if kind == "positive" else self.low, self.high

    def _between(self, lower: Array, upper: Array) -> Array:
        with np.errstate(all="ignore"):
            lower, upper = np.append(lower, self.low), np.append(upper, self.high)
            shares = _probabilities(CANDIDATES[self.name], lower, upper, self.parameters)
        return np.asarray(shares[:, :-1] / shares[:, -1:])


@dataclass(frozen=True, eq=False)
class ModelAverage:
    """The posterior over all the plausible families.

    Attributes
    ----------
    families
        The posterior of each by name, the most probable first.
    measurements
        What they were weighed on.
    """

    families: dict[str, FamilyPosterior]
    measurements: Measurements

    @property
    def weights(self) -> dict[str, float]:
        """The probability of each family."""
        return {name: family.weight for name, family in self.families.items()}

    def drawn(self, count: int, power_tail_factor: float) -> list[FamilyPosterior]:
        """`count` nodes by systematic sampling, family by family. Those with a power tail weigh this factor more."""
        families = list(self.families.values())
        masses = np.concatenate(
            [each.weight * each.weights * np.where(each.has_power_tail(), power_tail_factor, 1) for each in families]
        )
        times = np.diff(np.floor(count * np.cumsum(masses) / masses.sum() + 0.5), prepend=0).astype(int)
        by_family = np.split(times, np.cumsum([len(family.weights) for family in families])[:-1])
        pairs = zip(families, by_family, strict=True)
        return [family.at_nodes(np.repeat(np.arange(len(each)), each)) for family, each in pairs if each.any()]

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
class WeightedNodes:
    """A family's posterior as nodes in its free coordinates, the most probable first.

    `log_evidence` is the logarithm of the marginal likelihood, times the family's prior weight.
    """

    name: str
    nodes: Array
    weights: Array
    log_evidence: float

    def family(self, data: Measurements, masses: Array | None = None, total: float = 1.0) -> FamilyPosterior:
        """In the family's own keywords. With `masses`, only as many nodes, which have those out of a `total`."""
        masses = self.weights if masses is None else masses
        parameters = CANDIDATES[self.name].parameters(data, *self.nodes[: len(masses)].T)
        return FamilyPosterior(
            self.name, float(masses.sum() / total), parameters, masses / masses.sum(), data.low, data.high
        )


def integrate_all(names: Sequence[str], data: Measurements) -> list[WeightedNodes]:
    """The posterior of each of these families that can have given the measurements."""
    integrals: list[WeightedNodes] = []
    for name in names:
        hopeless = max((each.log_evidence for each in integrals), default=-math.inf) - _HOPELESS_LAG
        integrals += filter(None, [_integrate(name, data, hopeless)])
    return integrals


def _integrate(name: str, data: Measurements, hopeless: float) -> WeightedNodes | None:
    """A family whose log evidence is under `hopeless` keeps the nodes of its last pilot step."""
    family = CANDIDATES[name]
    if family.support == "positive" and not (data.of_logs and data.of_logs.spread):
        return None
    centre = np.zeros(family.dimension)
    root = np.eye(family.dimension)

    def weighed_nodes(count: int) -> tuple[Array, Array, Array]:
        """Nodes of the current proposal, their log posterior density up to a constant, and their log weights."""
        net = _logistic_net(count, family.dimension)
        nodes = centre + net @ root.T
        logs = log_likelihood(family, data, nodes) + log_logistic(nodes)
        return nodes, logs, logs - log_logistic(net) + np.log(root.diagonal()).sum() - math.log(count)

    for _ in range(_MOST_STEPS):
        nodes, logs, log_weights = weighed_nodes(_PILOT_NODES)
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
    if not is_whole_step or special.logsumexp(log_weights) + math.log(family.prior) > hopeless:
        nodes, logs, log_weights = weighed_nodes(_NODES)
    total = float(special.logsumexp(log_weights))
    if not math.isfinite(total):
        return None
    order = np.argsort(-logs)
    return WeightedNodes(name, nodes[order], np.exp(log_weights[order] - total), total + math.log(family.prior))


def average(integrals: Sequence[WeightedNodes], data: Measurements) -> ModelAverage:
    """The posterior over these families, within Occam's window."""
    kept: list[tuple[WeightedNodes, Array]] = []
    for integral, share in zip(integrals, special.softmax([each.log_evidence for each in integrals]), strict=True):
        masses = share * integral.weights
        remaining = np.cumsum(masses[::-1])[::-1]
        if share > 2 * _NEGLECTED:
            kept.append((integral, masses[remaining > _NEGLECTED]))
    total = sum(masses.sum() for _, masses in kept)
    ranked = sorted(kept, key=lambda pair: -pair[1].sum())
    return ModelAverage({integral.name: integral.family(data, masses, total) for integral, masses in ranked}, data)


def log_likelihood(family: Likelihood, data: Measurements, nodes: Array) -> Array:
    """The log likelihood of the law truncated to [data.cut, data.high], at rows of free coordinates."""
    is_exact = data.is_exact
    limits, is_above, censored = data.censored
    counts = np.append(data.counts[~is_exact], censored)
    smallest = np.finfo(float).tiny
    with np.errstate(all="ignore"):
        parameters = family.parameters(data, *nodes.T)
        lower = np.concatenate([data.lower[~is_exact], np.where(is_above, limits, data.cut), [data.cut]])
        upper = np.concatenate([data.upper[~is_exact], np.where(is_above, data.high, limits), [data.high]])
        shares = _probabilities(family, lower, upper, parameters)
        of_classes = shares[:, :-1]
        kept = shares[:, -1]
        logs = evaluate(family, "logpdf", data.lower[is_exact], parameters) @ data.counts[is_exact]
        logs += np.log(np.maximum(of_classes, smallest)) @ counts - data.size * np.log(kept)
    return np.where(np.isfinite(logs) & (kept > LEAST_KEPT_PROBABILITY), logs, -np.inf)


def evaluate(family: Likelihood, method: str, x: Array, parameters: Keywords) -> Array:
    """One of SciPy's methods, with a row for each node and a column for each point."""
    from scipy import stats

    columns = {name: values[:, None] for name, values in parameters.items()}
    return np.asarray(getattr(getattr(stats, family.scipy_name), method)(x, *family.arguments(**columns)))


def _probabilities(family: Likelihood, lower: Array, upper: Array, parameters: Keywords) -> Array:
    """The probability of each interval under each node, from the tail in which it is precise."""
    edges, places = np.unique(np.concatenate([lower, upper]), return_inverse=True)
    start, end = np.split(places, 2)
    below = evaluate(family, "cdf", edges, parameters)
    above = 1 - below
    is_far = (above < _FAR_TAIL).any(axis=0)
    if family.scipy_name == "beta":  # SciPy's survival function is ten times slower than the mirrored CDF
        a, b, low, high = (parameters[key][:, None] for key in ("a", "b", "low", "high"))
        above[:, is_far] = special.betainc(b, a, np.clip((high - edges[is_far]) / (high - low), 0, 1))
    else:
        above[:, is_far] = evaluate(family, "sf", edges[is_far], parameters)
    return np.where(below[:, start] > 0.5, above[:, start] - above[:, end], below[:, end] - below[:, start])


def member(name: str, parameters: dict[str, float], low: float, high: float) -> Distribution:
    """One law of a family, truncated to [low, high]."""
    law = build(name, parameters)
    start, end = as_law(law).support()
    return truncated(law, low if low > start else None, high if high < end else None)


def _tempered(log_weights: Array) -> tuple[Array, bool]:
    """The weights, to the highest power that leaves enough effective nodes, and whether that power is 1."""
    weights = special.softmax(np.outer(_TEMPERATURES, log_weights), axis=1)
    effective = 1 / (weights**2).sum(axis=1)
    is_enough = effective >= min(_LEAST_EFFECTIVE_SHARE * len(log_weights), _SHARE_OF_THE_BEST * effective[-1])
    return weights[is_enough.argmax()], bool(is_enough[0])


def log_logistic(points: Array) -> Array:
    """The log density of rows of standard logistic coordinates: the prior, and the shape of the proposal."""
    return np.asarray((special.log_expit(points) + special.log_expit(-points)).sum(axis=1))


@functools.cache
def _logistic_net(count: int, dimension: int) -> Array:
    from scipy.stats import qmc

    return np.asarray(special.logit(qmc.Sobol(dimension, scramble=False).random(count) + 0.5 / count))
