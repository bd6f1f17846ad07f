"""Dominance, against brute force."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from otuq.monotone.dominance import count_below, merged_front

seeds = st.integers(0, 2**32)


@given(seeds, st.integers(1, 6), st.sampled_from([0, 3, 200, 2500]), st.sampled_from([0, 1, 300]))
def test_dominance_counts_match_brute_force_with_ties(seed, dimension, count, corner_count):
    source = np.random.default_rng(seed)
    points, corners = (1.0 * source.integers(0, 5, (size, dimension)) for size in (count, corner_count))
    assert np.array_equal(count_below(points, corners), (points <= corners[:, None]).all(axis=2).sum(axis=1))


@given(seeds, st.integers(1, 4), st.integers(0, 30))
def test_a_merged_front_has_the_points_that_no_other_dominates(seed, dimension, count):
    points = 1.0 * np.random.default_rng(seed).integers(0, 5, (count, dimension))
    front = merged_front(merged_front(points[:0], points[::2]), points[1::2])
    distinct = np.unique(points, axis=0)
    assert sorted(front.tolist()) == [
        point.tolist() for point in distinct if (distinct >= point).all(axis=1).sum() == 1
    ]
