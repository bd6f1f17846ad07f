"""Volumes of orthants, against exact fractions and against moocore."""

import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from monotone_cases import exact_left_by, exact_union

from otuq.monotone.volumes import split_cube

seeds = st.integers(0, 2**32)


def on_a_sphere(count, dimension, seed):
    """Points of which none is below another, the hardest kind for a volume."""
    points = np.abs(np.random.default_rng(seed).normal(size=(count, dimension)))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


@given(seeds, st.integers(1, 10), st.integers(0, 7), st.sampled_from([1, 1e-3, 1e-13]), st.booleans())
def test_volumes_match_exact_fractions_however_small(seed, dimension, count, scale, has_ties):
    corners = np.random.default_rng(seed).random((count, dimension))
    corners = scale * (np.round(3 * corners) / 3 if has_ties else corners)
    covered, _, unknown = split_cube(corners, is_below=True)
    assert covered == pytest.approx(float(exact_union(corners)), rel=1e-12, abs=0)
    assert unknown <= 1e-13 * covered
    assert split_cube(corners, is_below=False)[1] == pytest.approx(float(exact_left_by(corners)), rel=1e-12, abs=0)


@pytest.mark.parametrize(("count", "dimension"), [(5000, 2), (2000, 3), (1000, 4), (400, 5), (150, 6), (30, 9)])
def test_volumes_of_many_points_match_moocore(count, dimension):
    corners = on_a_sphere(count, dimension, seed=0)
    below, above = moocore.hypervolume(-corners, ref=0), moocore.hypervolume(corners, ref=1)
    assert split_cube(corners, is_below=True) == pytest.approx((below, 1 - below, 0), rel=1e-10, abs=1e-13)
    assert split_cube(corners, is_below=False) == pytest.approx((above, 1 - above, 0), rel=1e-10, abs=1e-13)


@pytest.mark.parametrize("work", [1, 1e4, 1e5])
def test_a_volume_that_is_cut_off_still_encloses_the_exact_one(work):
    corners = on_a_sphere(300, 6, seed=1)
    covered, free, unknown = split_cube(corners, is_below=False, work=work)
    assert covered < moocore.hypervolume(corners, ref=1) < covered + unknown
    assert covered + free + unknown == pytest.approx(1, rel=1e-12)


def test_a_volume_that_sheds_cells_to_save_memory_still_encloses_the_exact_one(monkeypatch):
    monkeypatch.setattr("otuq.monotone.volumes._HELD_VALUES", 2000)
    corners = on_a_sphere(300, 6, seed=1)
    covered, free, unknown = split_cube(corners, is_below=False)
    assert covered < moocore.hypervolume(corners, ref=1) < covered + unknown
    assert covered + free + unknown == pytest.approx(1, rel=1e-12)
