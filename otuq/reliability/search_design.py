"""The points at which a search looks for failure with no help from the output, in normal space.

A third of them are corners, where all the inputs are far out at once: a redundant group fails only there. The others
are draws from widened laws, each turned to lie far from the points before it. Any first part is a good design too, so a
budget can cut it anywhere.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from otuq._base.validation import Array, Mask
from otuq.inputs.designs import level_blocks
from otuq.reliability.failure_regions import furthest_score
from otuq.reliability.mixture import Mixture, NormalComponent
from otuq.surrogates.kernels import squared_distances

# Each is a choice with no published source. The benchmarks of `failure_probability` check them together.
_SEARCH_RUNS = (48, 56, 448)  # a full search: a constant, runs for each input, and the most
_SEARCH_RUNS_OF_ONE_INPUT = 32
_INDEX_MARGIN = 0.5  # the widest draws aim this much beyond the reliability index
_WIDEST_SCORE = 1.35  # their standard deviation, which is also each coordinate of a corner, is that distance over this
_LEAST_WIDENING = 1.5  # their smallest standard deviation
_WIDENINGS = {0.4: 2, 0.75: 3, 1.0: 5}  # {s: weight} of components with sd 1 + s × (the widest sd - 1)
_CORNER_PERIOD = 3  # one point in so many is a corner, while there are any left
_SIGN_PATTERNS = 1024  # the points of the Sobol sequence whose signs give the corners
_RADII_PER_POINT = 8  # so many radii are drawn for each one kept, which spaces those evenly
_DIRECTIONS = 32  # random ones, of which a point takes the one furthest from the others
_REMEMBERED_POINTS = 500  # the latest, from which it keeps away
_BEYOND_PLAIN_DRAWS = 2.5  # added to the root of the dimension, which is about their distance from the origin
_LEAST_GAP = 0.8  # an earlier run counts if it is this far from the others, and beyond the index
_MOST_SPREAD_INPUTS = 12  # with more, random directions are as well spread


def full_search(dimension: int) -> int:
    """The runs of a search that meets a region where four inputs must be high at once, on all but a few seeds."""
    constant, per_input, most = _SEARCH_RUNS
    return _SEARCH_RUNS_OF_ONE_INPUT if dimension == 1 else min(constant + per_input * dimension, most)


def far_apart(u: Array, index: float) -> Array:
    """Those of some earlier runs that serve as well as points of a search: far out, and away from each other."""
    u = u[is_far_out(u) & (np.linalg.norm(u, axis=1) > index + _LEAST_GAP)]
    return np.asarray(u[~np.tril(squared_distances(u, u) < _LEAST_GAP**2, -1).any(axis=1)])


def is_far_out(u: Array) -> Mask:
    """The points that are further from the origin than plain draws go."""
    return np.asarray(np.linalg.norm(u, axis=1) > math.sqrt(u.shape[1]) + _BEYOND_PLAIN_DRAWS)


class SearchPoints(NamedTuple):
    """Some `points` of a design. Those that are `is_drawn`, unlike the corners, follow the `density`."""

    points: Array
    is_drawn: Mask
    density: Mixture


class SearchDesign:
    """An endless design, which reaches the regions that matter at the reliability `index`.

    It begins with the `earlier` points, and keeps away from them.
    """

    def __init__(self, earlier: Array, index: float, source: np.random.Generator) -> None:
        self.index = index
        dimension = earlier.shape[1]
        self._source = source
        widest = max((index + _INDEX_MARGIN) / _WIDEST_SCORE, _LEAST_WIDENING)
        origin = np.zeros(dimension)
        components = [NormalComponent.isotropic(origin, (1 + (widest - 1) * share) ** 2) for share in _WIDENINGS]
        self._density = Mixture.of(components, list(_WIDENINGS.values()))
        # The signs of a Sobol sequence meet every combination in a few inputs far sooner than random signs do.
        levels = np.vstack([*level_blocks("sobol", _SIGN_PATTERNS, dimension, [], int(source.integers(2**32)))])
        signs = np.where(levels < 0.5, -1, 1)
        self._corners = list(widest * signs[np.sort(np.unique(signs, axis=0, return_index=True)[1])])
        self._points = list(earlier)
        self._latest = np.resize(earlier, (_REMEMBERED_POINTS, dimension))

    def __len__(self) -> int:
        return len(self._points)

    def next(self, n: int) -> SearchPoints:
        """The next `n` points."""
        radii = np.sort(np.linalg.norm(self._density.sample(_RADII_PER_POINT * n, self._source), axis=1))
        radii = self._source.permutation(radii[self._source.integers(_RADII_PER_POINT) :: _RADII_PER_POINT])
        is_drawn = np.ones(n, dtype=bool)
        for row, radius in enumerate(radii):
            is_drawn[row] = len(self) % _CORNER_PERIOD or not self._corners
            point = self._in_widest_gap(radius) if is_drawn[row] else self._corners.pop(0)
            self._latest[len(self) % _REMEMBERED_POINTS] = point
            self._points.append(point)
        furthest = furthest_score(self.index)
        return SearchPoints(np.clip(self._points[-n:], -furthest, furthest), is_drawn, self._density)

    def _in_widest_gap(self, radius: float) -> Array:
        """Mitchell's best candidate. No direction is favoured on average, so the points keep their density."""
        others = self._latest[: len(self)]
        count = _DIRECTIONS if others.shape[1] <= _MOST_SPREAD_INPUTS else 1
        candidates = self._source.standard_normal((count, others.shape[1]))
        candidates *= radius / np.linalg.norm(candidates, axis=1, keepdims=True)
        # The squared distances, less the square of the radius.
        gaps = np.einsum("ij,ij->i", others, others) - 2 * candidates @ others.T
        return np.asarray(candidates[gaps.min(axis=1, initial=np.inf).argmax()])
