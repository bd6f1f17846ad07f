"""Uniform draws from the non-dominated set, against its exact volumes."""

import numpy as np
import pytest
from monotone_cases import exact_left_by, exact_union
from scipy import special, stats

from otuq.monotone.undecided import UndecidedSet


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
