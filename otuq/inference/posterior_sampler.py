"""Draws from a posterior, in the standard space of its prior, by emcee's ensemble of Markov chains.

Tempering first takes a population from the prior to the posterior, so that narrow and separate modes are found. The
chains then run in ever longer segments, each proposing from a mixture fitted to the one before, until they converge.

emcee asks for the runs of all its chains at once. `ot.RandomWalkMetropolisHastings` asks for one at a time, and takes
several times as many for each independent draw (benchmark `calibration_samplers`).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import optimize, special

from otuq._base.errors import ConvergenceError
from otuq._base.validation import Array
from otuq.inputs.normal_mixture import NormalMixture
from otuq.reliability.estimates import effective_size

LogLikelihood: TypeAlias = Callable[[Array], Array]

# The limit on the split R-hat is that of Vehtari et al. (2021) in its first version. The others are choices, not tuned.
_MOST_RHAT = 1.05
_MOST_DRIFT = 0.15  # of a mean between the halves of a segment, in standard deviations
_LEAST_EFFECTIVE_DRAWS = 2000
_CHAINS = (128, 12)  # the fewest, and for each parameter. Tempering has twice as many
_KEPT_SHARE = 0.4  # of the effective population, at each step of tempering
_MOST_TEMPERATURES = 200
_SWEEPS = (4, 40)  # the fewest and the most at each temperature,
_ACCEPTED_MOVES = 2.0  # between which they end once each member has made so many moves
_STEP_SCALES = (1.0, 0.25, 0.05)  # of the differential moves: a thin curved ridge needs short ones
_SEGMENTS = 24 * 2 ** np.arange(9)
_KEPT_DRAWS = 8000
_FITTED_DRAWS = 4000
_WIDE_SHARE = 0.15  # of the proposals, from components twice as wide
_FURTHEST_SCORE = 30.0


class Chains(NamedTuple):
    """Draws `u` in a random order, which are worth `effective_size` independent ones."""

    u: Array
    effective_size: float


def _log_prior(u: Array) -> Array:
    return np.asarray(-(u**2).sum(axis=1) / 2)


def _ensemble(
    log_likelihood: LogLikelihood, power: float, u: Array, moves: list[Any], source: np.random.Generator
) -> Any:
    import emcee

    def log_posterior(points: Array) -> Array:
        logs = np.full(len(points), -np.inf)
        is_inside = (np.abs(points) < _FURTHEST_SCORE).all(axis=1)
        if is_inside.any():
            logs[is_inside] = _log_prior(points[is_inside]) + power * log_likelihood(points[is_inside])
        return logs

    sampler = emcee.EnsembleSampler(*u.shape, log_posterior, moves=moves, vectorize=True)
    sampler.random_state = np.random.RandomState(source.integers(2**32)).get_state()
    return sampler


def _differential_moves(dimension: int) -> list[tuple[Any, float]]:
    """Steps along the difference of two other chains. The whole difference leads from one mode to another."""
    from emcee.moves import DEMove

    usual = 2.38 / math.sqrt(2 * dimension)
    return [(DEMove(gamma0=1.0), 0.1), *((DEMove(sigma=0.2, gamma0=usual * scale), 0.3) for scale in _STEP_SCALES)]


def _mixture_move(mixture: NormalMixture) -> Any:
    from emcee.moves import MHMove

    weights = np.outer([1 - _WIDE_SHARE, _WIDE_SHARE], mixture.weights).ravel()
    covariances = np.vstack([1.1 * mixture.covariances, 4 * mixture.covariances])
    proposal = NormalMixture(weights, np.tile(mixture.means, (2, 1)), covariances)

    def propose(u: Array, random: np.random.RandomState) -> tuple[Array, Array]:
        new = proposal.from_draws(random.random(len(u)), random.standard_normal(u.shape))
        return new, proposal.log_density(u) - proposal.log_density(new)

    return MHMove(propose)


def _chain_count(dimension: int) -> int:
    least, each = _CHAINS
    return max(least, each * dimension)


def tempered(log_likelihood: LogLikelihood, dimension: int, source: np.random.Generator) -> tuple[Array, Array]:
    """A population that roughly follows the posterior, and its log likelihoods (sequential Monte Carlo)."""
    from emcee import State

    size = 2 * _chain_count(dimension)
    u = source.standard_normal((size, dimension))
    logs = log_likelihood(u)
    if np.isfinite(logs).sum() <= 2 * dimension + 2:
        raise ConvergenceError("the model fails on nearly all the values that the priors allow.")
    power = 0.0
    for _ in range(_MOST_TEMPERATURES):
        step = _next_step(logs, 1 - power)
        power = 1.0 if step == 1 - power else power + step
        chances = np.cumsum(special.softmax(step * logs))
        rows = source.permutation(np.searchsorted(chances, (np.arange(size) + source.random()) / size * chances[-1]))
        sampler = _ensemble(log_likelihood, power, u, _differential_moves(dimension), source)
        state = State(u[rows], _log_prior(u[rows]) + power * logs[rows])
        for state in sampler.sample(state, iterations=_SWEEPS[1], skip_initial_state_check=True):  # noqa: B007, B020
            if sampler.iteration >= _SWEEPS[0] and sampler.backend.accepted.mean() >= _ACCEPTED_MOVES:
                break
        u, logs = state.coords, (state.log_prob - _log_prior(state.coords)) / power
        if power == 1:
            return u, logs
    raise ConvergenceError("the posterior is too narrow to be reached from the priors. Check noise= and its units.")


def _next_step(logs: Array, most: float) -> float:
    """The rise of the likelihood's power that keeps enough of the population."""
    gaps = logs[np.isfinite(logs)] - logs.max()

    def excess(log_step: float) -> float:
        return effective_size(np.exp(math.exp(log_step) * gaps)) - _KEPT_SHARE * len(gaps)

    if excess(math.log(most)) >= 0:
        return most
    return math.exp(optimize.brentq(excess, math.log(1e-3 / -gaps.min()), math.log(most), xtol=1e-3))


def converged_chains(log_likelihood: LogLikelihood, dimension: int, source: np.random.Generator) -> Chains:
    """Draws from the posterior. It raises `ConvergenceError` rather than return chains that disagree."""
    from emcee import State

    draws, logs = tempered(log_likelihood, dimension, source)
    count, size = _chain_count(dimension), len(draws) / 2
    state = State(draws[:count], _log_prior(draws[:count]) + logs[:count])
    for length in _SEGMENTS:
        mixture = NormalMixture.fitted(draws[:_FITTED_DRAWS], min(size, _FITTED_DRAWS))
        moves = [*_differential_moves(dimension), (_mixture_move(mixture), 3.0)]
        sampler = _ensemble(log_likelihood, 1.0, state.coords, moves, source)
        state = sampler.run_mcmc(State(state.coords, state.log_prob), int(length), skip_initial_state_check=True)
        chains = sampler.get_chain()
        rhat, drift, size = _diagnostics(np.dstack([chains, sampler.get_log_prob()]))
        draws = source.permutation(chains.reshape(-1, dimension))[:_KEPT_DRAWS]
        if rhat <= _MOST_RHAT and drift <= _MOST_DRIFT and size >= _LEAST_EFFECTIVE_DRAWS:
            return Chains(draws, 1 / (1 / size + 1 / len(draws) - 1 / (length * count)))
    raise ConvergenceError(
        f"the chains have not converged after {_SEGMENTS.sum():,} steps each: their R-hat is {rhat:.2f}, where "
        f"{_MOST_RHAT} is the limit. The model may be noisy, which budget= smooths; or the posterior may be too thin "
        "or have too many modes. Fix a parameter that the data cannot tell from another, or check noise=."
    )


def _diagnostics(chains: Array) -> tuple[float, float, float]:
    """The worst split R-hat and drift over the last axis, and the least effective size, all on ranks.

    That size comes from the spread of the means of the half chains, so a chain that is stuck lowers it.
    """
    from scipy import stats

    length, count, width = chains.shape
    scores = special.ndtri((stats.rankdata(chains.reshape(-1, width), axis=0) - 0.5) / (length * count))
    halves = scores.reshape(2, length // 2, count, width)
    means = halves.mean(axis=1)
    between, within = means.var(axis=(0, 1)), halves.var(axis=1, ddof=1).mean(axis=(0, 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat = np.sqrt(1 - 2 / length + between / within)
        size = min(float(np.nanmin(2 * count * scores.var(axis=0) / between)), length * count)
    return float(np.nanmax(rhat)), float(np.abs(np.diff(means.mean(axis=1), axis=0)).max()), size
