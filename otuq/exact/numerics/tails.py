"""Where a tail can be cut. The search reads the density, since few libraries have quantiles of level 1e-50."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from otuq._base.validation import Array
from otuq.exact.numerics.density import FLOOR

# An end stays if the law comes this near to it, as a share of the way from its centre.
NEAR_THE_END = 0.05
_FARTHEST = 2.0**8
_HALVINGS = 12


def cut_of_tail(
    log_density: Callable[[Array], Array], ways: Array, spreads: Array, floor: Array | float, level: Array | None = None
) -> tuple[Array, Array]:
    """For several laws, the offset from the centre at which the tail falls to `floor`, and what lies beyond.

    `log_density` takes offsets from the centres, and `ways` are those of the ends. A law that reaches its end has lost
    nothing. `level` is the logarithm of the density's integral, by default that of its bulk.
    """
    signs, longest = np.where(ways < 0, -1.0, 1.0), np.log2(np.abs(ways) * (1 - NEAR_THE_END) / spreads)
    level = log_density(signs * spreads * 1e-9) + np.log(spreads) if level is None else level

    def log_mass(octaves: Array) -> Array:
        distances = spreads * 2**octaves
        return np.asarray(np.nan_to_num(log_density(signs * distances) + np.log(distances) - level, nan=-np.inf))

    inner, outer, is_open = np.full(len(ways), -6.0), np.zeros(len(ways)), longest > -6
    is_cut, octaves = np.zeros(len(ways), dtype=bool), 1.0
    while is_open.any() and octaves <= _FARTHEST:
        outer = np.where(is_open, np.minimum(octaves, longest), outer)
        is_cut |= is_open & (log_mass(outer) < np.log(floor / 20))
        inner = np.where(is_open & ~is_cut, outer, inner)
        is_open &= ~is_cut & (outer < longest)
        octaves *= 2
    for _ in range(_HALVINGS if is_cut.any() else 0):
        middle = (inner + outer) / 2
        is_beyond = log_mass(middle) < np.log(floor / 20)
        inner, outer = np.where(is_beyond, inner, middle), np.where(is_beyond, middle, outer)
    # A density that drops to 0 all at once, or never falls far enough, has lost more than the floor.
    lost = np.maximum(FLOOR, 2 * np.exp(log_mass(inner)))
    return signs * spreads * 2**inner, np.where(is_cut | (is_open & np.isinf(ways)), lost, 0.0)
