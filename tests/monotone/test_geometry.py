"""Volumes, dominance and uniform draws in the unit cube, each against an independent computation."""

import moocore
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from monotone_cases import exact_left_by, exact_union
from scipy import special, stats

from otuq.monotone.dominance import count_below
from otuq.monotone.undecided import UndecidedSet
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


@given(seeds, st.integers(1, 6), st.sampled_from([0, 3, 200, 2500]), st.sampled_from([0, 1, 300]))
def test_dominance_counts_match_brute_force_with_ties(seed, dimension, count, corner_count):
    source = np.random.default_rng(seed)
    points, corners = (1.0 * source.integers(0, 5, (size, dimension)) for size in (count, corner_count))
    assert np.array_equal(count_below(points, corners), (points <= corners[:, None]).all(axis=2).sum(axis=1))


@pytest.mark.parametrize("scale", [1, 1e-12])
@pytest.mark.parametrize("dimension", [2, 5])
def test_draws_from_the_undecided_set_are_uniform_however_small_it_is(dimension, scale):
    source = np.random.default_rng(0)
    safe = scale * source.uniform(0.05, 0.4, (4, dimension))
    failing = np.where(np.eye(dimension), safe.min() / 2, 0.9)
    undecided = UndecidedSet(dimension, source)
    undecided.settle(failing, safe)
    u = special.ndtr(undecided.draw(20_000))

    def volume_up_to(limit):
        """Of the undecided points whose first coordinate is under `limit`."""
        box = np.append(limit, np.ones(dimension - 1))
        not_safe = limit * float(exact_left_by(np.minimum(safe / box, 1)))
        return not_safe - float(exact_union(np.minimum(failing, box)))

    edges = [*np.sort(safe[:, 0]), 0.5, 1]
    shares = np.diff([0, *map(volume_up_to, edges)]) / volume_up_to(1)
    found = np.histogram(u[:, 0], [0, *edges])[0]
    assert min(stats.binomtest(count, len(u), share).pvalue for count, share in zip(found, shares, strict=True)) > 1e-5
    assert not (u[:, None] >= safe).all(axis=2).any()
    assert not (u[:, None] <= failing).all(axis=2).any()
