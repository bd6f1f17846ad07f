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

from otuq.core.checks import Array
from otuq.core.distributions.candidates import FAMILIES, Family, Parameters, member
from otuq.core.distributions.families import LEAST_KEPT_PROBABILITY, Distribution
from otuq.core.distributions.measurements import Measurements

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
