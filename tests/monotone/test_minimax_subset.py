"""`minimax_subset`, against the best subset and against random ones."""

import itertools

import numpy as np
import pytest
from cases import uniforms
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import otuq as uq


@given(st.integers(0, 999), st.integers(1, 3), st.integers(1, 4))
def test_a_minimax_subset_is_within_twice_the_best_whatever_the_units(seed, dimension, n):
    x = np.random.default_rng(seed).random((11, dimension))
    distances, rows = cdist(*[x / np.ptp(x, axis=0)] * 2), uq.minimax_subset(x, n=n)
    best = min(distances[list(subset)].min(axis=0).max() for subset in itertools.combinations(range(11), n))
    assert len(set(rows)) == n
    assert distances[rows].min(axis=0).max() <= (2 if n > 1 else 1) * best + 1e-12
    assert np.array_equal(uq.minimax_subset(x * 2.0 ** (30 * np.arange(-1, dimension - 1)), n=n), rows)


def test_a_minimax_subset_fills_better_than_chance_and_leaves_out_failed_runs():
    x = uniforms("a", "b", "c").sample(5000, seed=0)
    fills = [
        cdist(x, x[rows]).min(axis=1).max() for rows in (uq.minimax_subset(x, n=30), *np.arange(600).reshape(20, 30))
    ]
    assert fills[0] < min(fills[1:])
    assert sorted(uq.minimax_subset(uq.Runs([0, 0, 0, 1], [1, np.nan, 1, 1]), n=3)) == [0, 2, 3]


@pytest.mark.parametrize(
    ("candidates", "n", "message"),
    [([1, 2], 3, "more than the 2 candidates"), ([[1, np.nan]], 1, "row 0 has nan"), ([], 1, "one row for each")],
)
def test_bad_candidates_are_refused(candidates, n, message):
    with pytest.raises(uq.InputError, match=message):
        uq.minimax_subset(candidates, n=n)
