import numpy as np
import pytest
from scipy import stats

from otuq.reliability.search_design import SearchDesign


def design(dimension, seed=0):
    return SearchDesign(np.empty((0, dimension)), 3.8, np.random.default_rng(seed))


@pytest.mark.parametrize("dimension", range(1, 8))
def test_three_points_for_each_corner_meet_them_all_even_in_parts(dimension):
    search = design(dimension)
    parts = [search.next(2**dimension) for _ in range(3)]
    corners = np.vstack([part.points[~part.is_drawn] for part in parts])
    assert len(np.unique(np.sign(corners), axis=0)) == len(corners) == 2**dimension


def test_the_other_points_keep_their_density_though_they_are_spread():
    estimates = []
    for seed in range(20):
        points, is_drawn, density = design(3, seed).next(150)
        estimates.append(np.mean(density.weights(points[is_drawn]) * (points[is_drawn] @ [0.6, 0.8, 0] > 2.5)))
    assert np.mean(estimates) == pytest.approx(stats.norm.sf(2.5), abs=4 * stats.sem(estimates))
