"""The families of `uq.laws` in standard form, on columns of shape parameters.

A density is given up to a factor, at anchor + offset. Where it has an end, that is 0, and the other one is 1.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from otuq._base.validation import Array
from otuq.exact.numerics.density import log_ratio

INF = math.inf


@dataclass(frozen=True, eq=False)
class Family:
    """Every function takes the shape parameters last.

    `inner` gives the knots inside the support, of order `inner_order`; one of them is in the bulk, whose width is about
    `spread`. `orders` are those of the two ends. `moments` (mean, variance, skewness, excess kurtosis) are for tails so
    heavy that quadrature cannot tell.
    """

    log_density: Callable[..., Any]
    support: tuple[float, float]
    orders: Callable[..., Sequence[Any]] = lambda *shapes: (INF, INF)
    inner: Callable[..., Sequence[Any]] = lambda *shapes: (0.0,)
    spread: Callable[..., Any] = lambda *shapes: 1.0
    inner_order: float = INF
    moments: Callable[..., Sequence[Any]] | None = None

    def __reduce__(self) -> str:
        return next(name for name, value in globals().items() if value is self)


def _triangular(anchor: Array, offset: Array, mode: Array) -> Array:
    return np.asarray(np.log(np.fmin((anchor + offset) / mode, ((1 - anchor) - offset) / (1 - mode))))


def _gamma(anchor: Array, offset: Array, shape: Array) -> Array:
    return np.asarray((shape - 1) * log_ratio(anchor, offset, shape) - ((anchor - shape) + offset))


def _beta(anchor: Array, offset: Array, a: Array, b: Array) -> Array:
    mean = a / (a + b)
    return np.asarray((a - 1) * log_ratio(anchor, offset, mean) + (b - 1) * log_ratio(1 - anchor, -offset, 1 - mean))


def _lognormal(anchor: Array, offset: Array, sigma: Array) -> Array:
    log = log_ratio(anchor, offset, 1.0)
    return np.asarray(-((log / sigma) ** 2) / 2 - log)


def _weibull(anchor: Array, offset: Array, shape: Array) -> Array:
    log = log_ratio(anchor, offset, 1.0)
    return np.asarray((shape - 1) * log - np.exp(shape * log))


def _curvilinear(anchor: Array, offset: Array, flank: Array) -> Array:
    depth = np.minimum(np.minimum(anchor + offset, (1 - anchor) - offset), flank)
    return np.asarray(np.log(-np.log1p(-2 * depth)))


def _lognormal_moments(sigma: Array) -> Sequence[Array]:
    w = np.exp(sigma**2)
    return np.sqrt(w), w * (w - 1), (w + 2) * np.sqrt(w - 1), w**4 + 2 * w**3 + 3 * w**2 - 6


def _student_moments(dof: Array) -> Sequence[Array]:
    mean, skewness = (np.where(dof > order, 0.0, np.nan) for order in (1, 3))
    return mean, np.where(dof > 2, dof / (dof - 2), INF), skewness, np.where(dof > 4, 6 / (dof - 4), INF)


UNIFORM = Family(lambda anchor, offset: np.zeros(offset.shape), (0, 1), lambda: (1, 1), lambda: ())
TRIANGULAR = Family(
    _triangular, (0, 1), lambda mode: (1 + (mode > 0), 1 + (mode < 1)), lambda mode: (mode,), inner_order=2
)
NORMAL = Family(lambda anchor, offset: -((anchor + offset) ** 2) / 2, (-INF, INF))
GAMMA = Family(_gamma, (0, INF), lambda shape: (shape, INF), lambda shape: (shape,), np.sqrt)
BETA = Family(
    _beta, (0, 1), lambda a, b: (a, b), lambda a, b: (a / (a + b),), lambda a, b: np.sqrt(a * b / (a + b + 1)) / (a + b)
)
# Its density vanishes at 0 faster than any power.
LOGNORMAL = Family(
    _lognormal,
    (0, INF),
    lambda sigma: (100, INF),
    lambda sigma: (1.0,),
    lambda sigma: sigma,
    moments=_lognormal_moments,
)
WEIBULL = Family(_weibull, (0, INF), lambda shape: (shape, INF), lambda shape: (1.0,), lambda shape: 1 / shape)
GUMBEL = Family(lambda anchor, offset: -(anchor + offset) - np.exp(-(anchor + offset)), (-INF, INF))
STUDENT = Family(
    lambda anchor, offset, dof: -(dof + 1) / 2 * np.log1p((anchor + offset) ** 2 / dof),
    (-INF, INF),
    moments=_student_moments,
)
# Its shape is (high - low) / low.
LOGUNIFORM = Family(
    lambda anchor, offset, growth: -np.log1p(growth * (anchor + offset)), (0, 1), lambda _: (1, 1), lambda _: ()
)
# Its shape is the width of a flank.
CURVILINEAR = Family(_curvilinear, (0, 1), lambda _: (2, 2), lambda flank: (flank, 1 - flank), inner_order=2)
