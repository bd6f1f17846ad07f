"""Runs that look for failure where the kriging does not expect any, since it cannot doubt what no run has hinted at."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from otuq._base.validation import Array
from otuq.inputs.designs import level_blocks
from otuq.reliability.failure_regions import BEYOND_INDEX
from otuq.surrogates.kernels import squared_distances

# A half-space this much further than the known failures holds under a tenth of their probability, once that is rare.
BEYOND = 0.8
_CANDIDATES = 2000
_SAME_POINT = 0.4


def first_design(dimension: int, count: int, seed: int) -> tuple[Array, int]:
    """Two Latin hypercubes, the second twice as wide as the inputs' laws; and the size of the first."""
    sizes = [count - count // 2, count // 2]
    plain, wide = (
        special.ndtri(np.vstack([np.empty((0, dimension)), *level_blocks("lhs", size, dimension, [], seed + index)]))
        for index, size in enumerate(sizes)
    )
    return np.vstack([plain, np.clip(2 * wide, -4, 4)]), sizes[0]


def search_size(dimension: int, effort: float) -> int:
    """The runs of one search, at most."""
    return 2 * dimension + sum(_counts(dimension, effort))


def _counts(dimension: int, effort: float) -> tuple[int, int, int]:
    """The corners, the other outer points, and the inner ones."""
    outer = round(effort * min(6 * dimension - 4, 20 + 3 * dimension))
    corners = min(2**dimension, outer * 2 // 3)
    return corners, outer - corners, outer // 3


def search_points(beta: float, visited: Array, effort: float, source: np.random.Generator) -> Array:
    """Points just beyond the distance `beta`, and a few within it for a pocket. A run nearby stands for a point.

    First each input alone, both ways; then corners, where all are far out at once; then the gaps that are left.
    """
    dimension, radius, room = visited.shape[1], beta + BEYOND, (_SAME_POINT / max(effort, 1)) ** 2
    axes = radius * np.vstack([np.eye(dimension), -np.eye(dimension)])
    found = axes[squared_distances(axes, visited).min(axis=1) > room]
    directions = source.standard_normal((_CANDIDATES, dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # With many inputs, a point must be further out to pass a given plane.
    stretch, furthest = max(dimension / 2, 1) ** 0.25, beta + BEYOND_INDEX
    corners = radius * stretch * np.sign(directions) / math.sqrt(dimension)
    outer = np.clip(radius * stretch * directions, -furthest, furthest)
    inner = np.clip(beta * stretch * source.uniform(0.5, 0.9, (_CANDIDATES, 1)) * directions, -beta, beta)
    for candidates, count in zip((corners, outer, inner), _counts(dimension, effort), strict=True):
        gaps = squared_distances(candidates, np.vstack([visited, found])).min(axis=1)
        for _ in range(count):
            if gaps.max() > room:
                found = np.vstack([found, candidates[gaps.argmax()]])
                gaps = np.minimum(gaps, squared_distances(found[-1:], candidates)[0])
    return np.asarray(found)


def distance_of(probability: float) -> float:
    """How far out the search must go: the distance of a plane that leaves this probability, and 1.5 at least."""
    return max(-float(special.ndtri(min(probability, 0.5))), 1.5) if probability else math.inf
