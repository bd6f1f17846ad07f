"""Morris's trajectories, in the space of probability levels. Native: OpenTURNS has none.

There is no grid. Its ends would lie at infinity for an unbounded law, and its one step may be a period of the model:
half the range hides the largest effect of Ishigami's function.
"""

from __future__ import annotations

import numpy as np

from otuq._base.validation import Array, Indices
from otuq.inputs.distribution import Law

_SHORTEST_STEP, _LONGEST_STEP = 0.4, 0.8
_MOST_TRIALS, _TRIAL_VALUES = 50, 10**8


def start_and_end_levels(count: int, dimension: int, source: np.random.Generator) -> Array:
    """Where each trajectory starts and ends, as two arrays (count, dimension): the best spread of several designs."""
    trials = min(max(_TRIAL_VALUES // (count**2 * dimension), 1), _MOST_TRIALS)
    designs = [_stratified(count, dimension, source) for _ in range(trials)]
    return designs[0] if trials == 1 else min(designs, key=_crowding)


def _stratified(count: int, dimension: int, source: np.random.Generator) -> Array:
    """For each input, the lengths of the steps, their places and their senses each form a Latin hypercube."""
    strata = source.permuted(np.tile(np.arange(count), (3, dimension, 1)), axis=2)
    length, place, sense = ((strata + source.uniform(0.001, 0.999, strata.shape)) / count).transpose(0, 2, 1)
    step = _SHORTEST_STEP + (_LONGEST_STEP - _SHORTEST_STEP) * length
    low = place * (1 - step)
    return np.where(sense < 0.5, [low, low + step], [low + step, low])


def _crowding(levels: Array) -> float:
    """Large when two trajectories start and end near each other, or go the same way in opposite senses."""
    from scipy.spatial.distance import cdist

    forth, back = np.hstack([*levels]), np.hstack([*levels[::-1]])
    squares = np.minimum(cdist(forth, forth, "sqeuclidean"), cdist(forth, back, "sqeuclidean"))
    return float((1 / squares[np.triu_indices(len(forth), 1)] ** 4).sum())


def moved_off(law: Law, start: Array, end: Array) -> Array:
    """`end`, or a value next to it wherever a step has stayed on one atom of the law and would show nothing."""
    if law.is_continuous:
        return end
    over, under = law.sf(start), law.cdf(start) - law.pmf(start)
    # In a law with a density too, the very next value would be too close.
    inward = 1 - 1e-6 if law.is_discrete else 0.5
    other = np.where(over > under, law.isf(over * inward), law.ppf(np.maximum(under, 0) * inward))
    return np.asarray(np.where(end == start, other, end))


def walked(start: Array, end: Array, turns: Indices) -> Array:
    """Block k has the inputs of each trajectory's first k steps moved. `turns` gives the step, from 0, of each."""
    return np.where(turns < np.arange(turns.max() + 2)[:, None, None], end, start)
