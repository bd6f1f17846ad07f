"""Shapley effects."""

import itertools

import numpy as np
import openturns as ot
import pytest
from cases import assert_covers, ignoring_warnings, normals, seeds, uniforms
from sensitivity_cases import (
    ISHIGAMI,
    ISHIGAMI_FIRST,
    ISHIGAMI_TOTAL,
    held,
    ishigami_inputs,
)

import otuq as uq


def gaussian_shapley(weights, covariance):
    """The definition, over all orders, with the variance that a linear model keeps given some normal inputs."""

    def explained(known):
        shared = covariance[known] @ weights
        return shared @ np.linalg.solve(covariance[np.ix_(known, known)], shared) if known else 0

    orders, effects = list(itertools.permutations(range(len(weights)))), np.zeros(len(weights))
    for order in orders:
        for place, axis in enumerate(order):
            effects[axis] += explained(list(order[: place + 1])) - explained(list(order[:place]))
    return effects / effects.sum()


DEPENDENT = normals("a", "b", "c", "d", correlation={("a", "b"): 0.7, ("b", "d"): -0.4})
DEPENDENT_EFFECTS = gaussian_shapley(
    np.array([1, 0, 1, 2]), np.array([[1, 0.7, 0, 0], [0.7, 1, 0, -0.4], [0, 0, 1, 0], [0, -0.4, 0, 1]])
)


@pytest.mark.statistical
def test_shapley_effects_of_a_linear_model_follow_their_definition():
    result = uq.shapley("a + c + 2 * d", DEPENDENT, n=2**15, seed=0)
    assert list(result.effects.values()) == pytest.approx(DEPENDENT_EFFECTS, abs=0.015)
    assert (sum(result.effects.values()), result.calls) == (pytest.approx(1), 2**15 * 5)


@pytest.mark.statistical
def test_the_intervals_of_shapley_effects_cover():
    with ignoring_warnings():
        results = [uq.shapley("a + c + 2 * d", DEPENDENT, n=512, seed=seed) for seed in seeds(100)]
    for column in np.transpose(
        [held(r.effects_interval, dict(zip("abcd", DEPENDENT_EFFECTS, strict=True))) for r in results]
    ):
        assert_covers(column, 0.95)


@pytest.mark.statistical
def test_independent_inputs_split_their_interaction_evenly():
    expected = {name: (ISHIGAMI_FIRST[name] + total) / 2 for name, total in ISHIGAMI_TOTAL.items()}
    assert uq.shapley(ISHIGAMI, ishigami_inputs(), n=2**15, seed=0).effects == pytest.approx(expected, abs=0.015)


def test_shapley_effects_follow_a_copula_that_is_not_normal():
    # Under this copula E[a | b] = 1/2 + θ (2b - 1) / 6, which explains θ² / 9 of the variance of a.
    inputs = uniforms("a", "b", copula=ot.FarlieGumbelMorgensternCopula(1.0))
    assert uq.shapley("a", inputs, n=2**13, seed=0).effects["b"] == pytest.approx(1 / 18, abs=0.01)


def test_a_dependent_input_with_atoms_gets_a_warning():
    inputs = uq.Inputs({"a": ot.Normal(), "k": ot.Poisson(2)}, correlation={("a", "k"): 0.5})
    with pytest.warns(uq.UQWarning, match="'k' has atoms and depends"):
        uq.shapley("a + k", inputs, n=512, seed=0)
