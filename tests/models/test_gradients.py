import math

import numpy as np
import pytest
from cases import normals, uniforms

import otuq as uq
from otuq.models.gradients import DifferenceStencil, Differentiator

INPUTS = uq.Inputs(
    {"a": uq.laws.normal(mean=12.7, sd=1), "b": uq.laws.normal(mean=10, sd=0.5), "c": uq.laws.uniform(low=0, high=1)}
)


@pytest.mark.parametrize(
    "blur",
    [lambda y: float(f"{y:.5g}"), lambda y: round(y, 1), round, lambda y: y + 0.01 * math.sin(1e9 * y)],
    ids=["five digits", "one decimal", "whole numbers", "solver noise"],
)
def test_dgsm_suits_its_steps_to_an_output_that_is_rounded_or_noisy(blur):
    result = uq.dgsm(lambda a, b, c: blur(a * b + 1e-6 * c), INPUTS, n=256, seed=0)
    assert [result.nu["a"], result.nu["b"]] == pytest.approx([100.25, 162.29], rel=0.05)
    assert result.total_upper_bound["c"] < 0.01


def test_long_steps_do_not_flatten_a_curved_model():
    result = uq.dgsm(lambda a, b: round(a**2 + b, 2), normals("a", "b"), n=1024, seed=0)
    assert result.nu == pytest.approx({"a": 4, "b": 1}, rel=0.05)


def test_a_model_that_is_flat_in_places_keeps_its_short_steps():
    result = uq.dgsm(lambda a, b: max(a + b - 0.5, 0), normals("a", "b"), n=1024, seed=0)
    assert result.calls == 3 * 1024 + 6
    assert result.nu["a"] == pytest.approx(math.erfc(0.25) / 2, rel=0.03)


def cubic(u):
    a, b, c = u.T
    return 2 * a - b + a * b + 3 * b * c + c**2 + a**3 / 6


def cubic_gradient(point):
    a, b, c = point
    return np.array([2 + b + a**2 / 2, -1 + a + 3 * c, 3 * b + 2 * c])


POINT = np.array([1.0, -2.0, 0.5])
HESSIAN = np.array([[1, 1, 0], [1, 0, 3], [0, 3, 2]])


@pytest.mark.parametrize(("steps", "error"), [([1e-4, -1e-4], 1e-6), ([1e-4, 2e-4], 1e-3)])
def test_a_stencil_of_two_sides_gives_both_derivatives(steps, error):
    stencil = DifferenceStencil.along(POINT, np.eye(3), steps, paired=3)
    changes = (cubic(stencil.points) - cubic(POINT))[:, None]
    assert len(changes) == 12
    assert stencil.gradient(changes)[:, 0] == pytest.approx(cubic_gradient(POINT), abs=1e-7)
    assert stencil.hessian(changes)[:, :, 0] == pytest.approx(HESSIAN, abs=error)


@pytest.mark.parametrize(
    ("exact", "noise", "rows"), [(cubic_gradient, 0, [5]), (None, 0, [4, 8]), (None, 1e-9, [6, 9])]
)
def test_each_derivative_in_standard_space_takes_one_batch(exact, noise, rows):
    batches = []
    derivatives = Differentiator(lambda u: batches.append(len(u)) or cubic(u), 3, exact, noise)
    tangents, normal = np.array([[0.6, 0.8, 0], [0, 0, 1]]), np.array([0.8, -0.6, 0])
    assert derivatives.gradient(POINT) == pytest.approx(cubic_gradient(POINT), abs=1e-4)
    hessian, slope = derivatives.second_derivatives(POINT, tangents, normal, 1.0)
    assert hessian == pytest.approx(tangents @ HESSIAN @ tangents.T, abs=1e-5)
    assert slope == pytest.approx(cubic_gradient(POINT) @ normal, abs=1e-4)
    assert batches == rows


def test_the_noise_is_measured_as_a_distance_and_lengthens_the_step():
    # Rounding to 0.01 has the sd 0.01 / √12, and the slope is 50.
    derivatives = Differentiator(lambda u: np.round(u @ [30, 40], 2), 2)
    assert derivatives.measure_noise(np.array([0.3, 0.1]))
    assert 1 / 3 < derivatives.noise / (0.01 / math.sqrt(12) / 50) < 3
    assert derivatives.gradient(np.array([0.3, 0.1])) == pytest.approx([30, 40], rel=0.005)
    assert not Differentiator(cubic, 3).measure_noise(POINT)


def test_a_failed_run_beside_the_point_leaves_the_step_as_it_was():
    derivatives = Differentiator(lambda u: np.where(u.any(axis=1), np.nan, 1.0), 2)
    assert (derivatives.measure_noise(np.zeros(2)), derivatives.noise) == (False, 0)
    assert np.isnan(derivatives.gradient(np.zeros(2))).all()


@pytest.mark.parametrize("nominal", [0, 1e-4, 0.005, 0.5, 1 - 1e-4, 1])
def test_no_step_passes_a_limit_and_a_parabola_keeps_its_slope(nominal):
    def model(x):
        assert 0 <= x <= 1
        return x + 0.01 * x**2

    stack = uq.linearize(model, uniforms("x"), nominal={"x": nominal}, step=0.05, checks=0)
    assert (stack.gradient["x"], stack.calls) == (pytest.approx(1 + 0.02 * nominal, rel=1e-10), 3)
