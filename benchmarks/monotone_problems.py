"""Monotone codes whose probabilities and quantiles are known: the talk's, and rough ones."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

import otuq as uq


@dataclass(frozen=True)
class Problem:
    """P(code ≤ threshold) is `probability`. `code` takes one row for each run."""

    code: Callable[[np.ndarray], np.ndarray]
    inputs: uq.Inputs
    directions: dict
    threshold: float
    probability: float

    def bounds(self, budget: int, seed: int, is_yes_no: bool = False, **options):
        code = (lambda x: 1.0 * (self.code(x) > self.threshold)) if is_yes_no else self.code
        below = 0.5 if is_yes_no else self.threshold
        return self.call(uq.monotone_bounds, code, below=below, budget=budget, seed=seed, **options)

    def quantile(self, budget: int, seed: int, **options):
        return self.call(uq.monotone_quantile, level=self.probability, budget=budget, seed=seed, **options)

    def call(self, workflow, code=None, **options):
        model = uq.Model(lambda **columns: (code or self.code)(np.column_stack([*columns.values()])), vectorized=True)
        return workflow(model, self.inputs, directions=self.directions, progress=False, **options)


def talk(dimension: int, probability: float) -> Problem:
    """X₁ over the sum of all, with Xᵢ of law Gamma(i + 1), from Moutoussamy and others (2014)."""
    laws = {f"x{index}": uq.laws.gamma(shape=index + 1, scale=1) for index in range(1, dimension + 1)}
    threshold = stats.beta(2, (dimension + 1) * (dimension + 2) / 2 - 3).ppf(probability)
    directions = dict.fromkeys(laws, -1) | {"x1": 1}
    return Problem(lambda x: x[:, 0] / x.sum(axis=1), uq.Inputs(laws), directions, threshold, probability)


def _of_normals(code, cdf, dimension: int, probability: float) -> Problem:
    laws = {f"x{index}": uq.laws.normal(mean=0, sd=1) for index in range(1, dimension + 1)}
    threshold = optimize.brentq(lambda y: cdf(y) - probability, -12, 12, xtol=1e-14)
    return Problem(code, uq.Inputs(laws), dict.fromkeys(laws, 1), threshold, probability)


def _pooled(x: np.ndarray) -> np.ndarray:
    """A standard normal variable made of all the columns."""
    return x.sum(axis=1) / np.sqrt(x.shape[1])


def minimum(dimension: int, probability: float) -> Problem:
    return _of_normals(lambda x: x.min(axis=1), lambda y: 1 - special.ndtr(-y) ** dimension, dimension, probability)


def maximum(dimension: int, probability: float) -> Problem:
    return _of_normals(lambda x: x.max(axis=1), lambda y: special.ndtr(y) ** dimension, dimension, probability)


def kink(dimension: int, probability: float) -> Problem:
    """The lower of two margins, each of which has half of the inputs."""
    return _of_normals(
        lambda x: np.minimum(_pooled(x[:, ::2]), 3 * _pooled(x[:, 1::2]) + 6),
        lambda y: 1 - special.ndtr(-y) * special.ndtr((6 - y) / 3),
        dimension,
        probability,
    )


def cliff(dimension: int, probability: float) -> Problem:
    """A margin that drops by 2 when the first input is under -1.5."""
    return _of_normals(
        lambda x: _pooled(x[:, 1:]) - 2 * (x[:, 0] < -1.5),
        lambda y: special.ndtr(-1.5) * special.ndtr(y + 2) + special.ndtr(1.5) * special.ndtr(y),
        dimension,
        probability,
    )


ROUGH = (minimum, maximum, kink, cliff)
