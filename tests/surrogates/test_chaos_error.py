"""The error of a chaos beyond its runs, and the intervals on its indices."""

import math

import numpy as np
import pytest
from cases import (
    ignoring_warnings,
    normals,
    seeds,
)
from sensitivity_cases import (
    fitted,
    g_function,
    held,
)

import otuq as uq


@pytest.mark.statistical
@pytest.mark.parametrize("seed", seeds(4))
def test_a_polynomial_that_diverges_beyond_its_runs_is_replaced_or_flagged(seed):
    # Var erf(X) = (2 / π) asin(2 / 3), and Var sin(2X) = (1 - e⁻⁸) / 2.
    inputs, variance = normals("a", "b"), 2 / math.pi * math.asin(2 / 3) + (1 - math.exp(-8)) / 2
    assert fitted("erf(a) + sin(2 * b)", inputs, 100, seed).variance == pytest.approx(variance, rel=0.02)
    with pytest.warns(uq.UQWarning, match="chaos is poor"):
        fitted("min(max(2 + 3 * a, 0), 4)", normals("a"), 200, seed, degree=9, sparse=False)


def test_growth_that_is_real_counts_as_no_error():
    fit = fitted("a^5", normals("a"), 30)
    assert (fit.variance, fit.q2, fit.polynomials) == (pytest.approx(945), pytest.approx(1), {"a": "Hermite"})


@pytest.mark.statistical
@pytest.mark.parametrize(("weights", "n"), [((0, 1, 4.5, 9), 60), ((0, 0, 3), 100)])
def test_bootstrap_intervals_cover_on_a_model_that_no_polynomial_fits(weights, n):
    model, inputs, first, total = g_function(*weights)
    with ignoring_warnings():
        results = [fitted(model, inputs, n, seed).sobol(bootstrap=40, seed=seed) for seed in seeds(10)]
    assert np.mean([held(each.first_interval, first) + held(each.total_interval, total) for each in results]) >= 0.9
    assert np.median([np.diff(each.total_interval["x1"]) for each in results]) < 0.3


@pytest.mark.statistical
def test_bootstrap_intervals_cover_where_the_tails_are_a_guess():
    parts = {"a": 2 / math.pi * math.asin(2 / 3), "b": (1 - math.exp(-2)) / 2}
    truth = {name: part / sum(parts.values()) for name, part in parts.items()}
    results = [fitted("erf(a) + sin(b)", normals("a", "b"), 60, seed).sobol(bootstrap=40, seed=0) for seed in seeds(10)]
    assert np.mean([held(each.total_interval, truth) for each in results]) >= 0.9
