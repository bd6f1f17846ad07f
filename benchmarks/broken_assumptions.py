"""Seeded random models that are not monotone as stated, with their exact probabilities.

The inputs are standard normal. A margin is linear in them, less a term in one combination t of them, so that the
probability of failure is an integral over t.
"""

from collections.abc import Callable

import numpy as np
from monotone_problems import Problem
from scipy import optimize, special

import otuq as uq

KINDS = ("wrong sign", "false 0", "second mode", "resonance")
# The least share of the failure probability that the broken assumption accounts for.
LEAST_SHARE = 0.1
_T, _STEP = np.linspace(-9, 9, 36_001, retstep=True)
_MASSES = np.exp(-(_T**2) / 2) / np.sqrt(2 * np.pi) * _STEP


def broken(kind: str, seed: int) -> Problem:
    """A model of 2 to 6 inputs. Without its fault, it would fail with a probability between 1e-4 and 1e-2."""
    source = np.random.default_rng([KINDS.index(kind), seed])
    dimension = 2 + seed % 5
    while (problem := _attempt(kind, dimension, source)) is None:
        pass
    return problem


def _attempt(kind: str, dimension: int, source: np.random.Generator) -> Problem | None:
    slopes = _unit(source.choice([-1, 1], dimension) * np.exp(source.uniform(-2, 0, dimension)))
    beta = -special.ndtri(10 ** source.uniform(-4, -2))
    directions = np.sign(slopes).astype(int)
    faulty, partner = source.choice(dimension, 2, replace=False)
    # t rises towards the side that the directions call safe. One time in three, it involves a second input.
    axis = np.zeros(dimension)
    axis[faulty] = directions[faulty]
    if dimension > 2 and source.random() < 1 / 3:
        axis[partner] = source.uniform(-1, 1)
    axis = _unit(axis)
    along = slopes @ axis
    across = np.sqrt(1 - along**2)

    def probability(loss: Callable, limit: float = np.inf) -> float:
        return _MASSES @ np.where(limit <= _T, 1, special.ndtr((loss(_T) - beta - along * _T) / across))

    plain = special.ndtr(-beta)
    wanted = plain / (1 - source.uniform(LEAST_SHARE, 0.9))
    loss = np.zeros_like
    limit = np.inf
    steepness = 10 ** source.uniform(0, 1)
    if kind in ("wrong sign", "false 0"):
        if special.ndtr(-beta / np.sqrt(1 - slopes[faulty] ** 2)) > (1 - LEAST_SHARE) * plain:
            return None
        directions[faulty] *= -1 if kind == "wrong sign" else 0
    elif kind == "second mode":
        limit = optimize.brentq(lambda limit: probability(loss, limit) - wanted, 0, 8)
    else:
        shape = _resonance(source)
        if probability(lambda t: 8 * shape(t)) < wanted:
            return None
        height = optimize.brentq(lambda height: probability(lambda t: height * shape(t)) - wanted, 0, 8)

        def loss(t):
            return height * shape(t)

    curvature = source.uniform(-0.3, 0.3)

    def code(x):
        t = x @ axis
        margin = np.expm1(curvature * (beta + x @ slopes - loss(t))) / curvature
        return np.minimum(margin, steepness * (limit - t))

    laws = {f"x{index}": uq.laws.normal(mean=0, sd=1) for index in range(1, dimension + 1)}
    stated = dict(zip(laws, directions.tolist(), strict=True))
    return Problem(code, uq.Inputs(laws), stated, 0.0, probability(loss, limit))


def _resonance(source: np.random.Generator) -> Callable:
    """A peak or a window, 0.3 to 1.2 standard deviations wide at half height, within three of the mean."""
    centre, half_width = source.uniform(-3, 3), 0.15 * 4 ** source.random()
    if source.random() < 0.5:
        return lambda t: 0.5 ** (((t - centre) / half_width) ** 2)
    return lambda t: 1.0 * (np.abs(t - centre) < half_width)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)
