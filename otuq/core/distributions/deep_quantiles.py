"""Quantiles on an even grid of normal scores, far into the tails, for integrals that high powers weigh.

Past 1e-16 the quantiles of many laws are infinite or wild, while their densities stay right.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from otuq.core.checks import Array
from otuq.core.distributions.law import Law

DEEPEST_SCORE = 24
_POINTS = 9601
_TRUSTED_SCORE = 6
_TAIL_POINTS = 40_000


def deep_quantiles(law: Law) -> tuple[Array, Array]:
    """Normal scores and their quantiles, as far as those can be found."""
    z = np.linspace(-DEEPEST_SCORE, DEEPEST_SCORE, _POINTS)
    x, is_central = np.full(len(z), np.nan), np.abs(z) <= _TRUSTED_SCORE
    x[is_central] = law.from_normal(z[is_central])
    for sign, end in zip((-1, 1), law.support(), strict=True):
        is_far = sign * z > _TRUSTED_SCORE
        if law.is_continuous and math.isinf(end):
            x[is_far] = _from_the_density(law, sign, sign * z[is_far])
        else:
            x[is_far] = law.from_normal(z[is_far])
    return z[np.isfinite(x)], x[np.isfinite(x)]


def _from_the_density(law: Law, sign: int, depths: Array) -> Array:
    """The quantiles at these scores in one tail, whose probability is summed from the outside in."""
    inner, edge = law.from_normal(sign * np.array([_TRUSTED_SCORE - 1.0, _TRUSTED_SCORE]))
    distances = (abs(edge - inner) or abs(edge)) * np.append(0, np.geomspace(1e-3, 1e80, _TAIL_POINTS))
    with np.errstate(all="ignore"):
        density = law.pdf(edge + sign * distances)
        count = int(np.argmin(np.append((density > 0) & np.isfinite(density), False)))
        # Exact where the density falls exponentially within a cell.
        masses = np.diff(distances[:count]) * density[:count][:-1] * special.exprel(np.diff(np.log(density[:count])))
        scores = -special.ndtri(np.cumsum(masses[::-1])[::-1])
    if count < 3 or not abs(scores[0] - _TRUSTED_SCORE) < 0.01:
        return law.from_normal(sign * depths)
    is_known = np.isfinite(scores)
    scores = scores[is_known] + (_TRUSTED_SCORE - scores[0])
    return np.asarray(edge + sign * np.interp(depths, scores, distances[: count - 1][is_known], right=np.nan))
