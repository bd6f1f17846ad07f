"""Series, which are fitted by their principal components."""

import math

import numpy as np
import pytest
from cases import (
    ignoring_warnings,
    normals,
    uniforms,
)
from process_cases import latin
from sensitivity_cases import (
    fitted,
)

import otuq as uq


def test_a_long_series_and_a_number_are_fitted_together():
    times = np.linspace(0, 2, 60)
    model = uq.Model(lambda a, b: {"T": a * times + b * np.sin(3 * times), "z": a * b}, times=times)
    fit = fitted(model, normals("a", "b"), 30)
    variance = times**2 + np.sin(3 * times) ** 2
    assert (fit.variance["T"], fit.variance["z"]) == (pytest.approx(variance), pytest.approx(1))
    indices = fit.sobol(bootstrap=20, output="T", seed=0)
    assert indices.first["a"][1:] == pytest.approx(times[1:] ** 2 / variance[1:])
    assert indices.first_interval["a"][1][1:] == pytest.approx(indices.first["a"][1:])
    assert math.isnan(indices.first["a"][0])
    assert uq.simulate(fit, fit.inputs, n=5, seed=0).output_names == fit.runs.output_names


@pytest.mark.statistical
def test_several_outputs_and_a_long_series_are_predicted_with_their_uncertainty():
    times, inputs = np.linspace(0, 3, 30), uniforms("a", "b")
    model = uq.Model(lambda a, b: {"peak": a * b, "T": np.exp(-(1 + a) * times) * np.cos(b * times)})
    fit, fresh = uq.kriging(latin(model, inputs, 40)), uq.simulate(model, inputs, n=200, seed=1)
    mean, sd = fit.predict(fresh.x)
    assert np.abs(mean - fresh.y).max() < 0.01
    assert np.mean(np.abs(mean - fresh.y) <= 3 * sd + 1e-12) > 0.95
    assert (fit.q2["peak"] > 0.999, np.isnan(fit.q2["T"][0]), fit.paths(fresh.x[:3], n=2).shape) == (1, 1, (2, 3, 31))
    assert uq.propagate(fit, inputs, n=4096, design="sobol", seed=0).mean["peak"] == pytest.approx(0.25, abs=1e-3)


@pytest.mark.statistical
@pytest.mark.parametrize("kind", ["chaos", "kriging"])
def test_an_input_that_has_no_part_in_a_step_of_a_series_gets_no_index_there(kind):
    times, inputs = np.linspace(0, 1, 12), uniforms("a", "b", "c")
    model = uq.Model(lambda a, b, c: 1 + a + (times > 0.15) * c * np.cos(40 * b * times), times=times)
    with ignoring_warnings():
        fit = getattr(uq, kind)(uq.simulate(model, inputs, n=30, design="lhs", seed=0), inputs)
        totals = uq.sobol(fit, inputs, n=256, seed=0).total
    assert [*totals["b"][:2], *totals["c"][:2]] == pytest.approx([0] * 4, abs=1e-6)
    assert totals["b"][2] > 0.3
