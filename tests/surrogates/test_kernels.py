"""The kernels and their derivatives."""

import math

import numpy as np
import pytest
from scipy import special

from otuq.surrogates.kernels import KERNELS, squared_distances

R = np.array([0.05, 0.4, 1.3, 3.0])
each_kernel = pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)


@each_kernel
def test_a_kernel_is_materns_by_its_bessel_function(kernel):
    expected = np.exp(-(R**2) / 2)
    if kernel.nu < math.inf:
        s = math.sqrt(2 * kernel.nu) * R
        expected = 2 ** (1 - kernel.nu) / math.gamma(kernel.nu) * s**kernel.nu * special.kv(kernel.nu, s)
    assert kernel.value(R**2) == pytest.approx(expected)
    assert kernel.complement(R**2) == pytest.approx(1 - expected)


@each_kernel
def test_the_complement_keeps_its_digits_at_a_tiny_distance(kernel):
    assert 1e20 * kernel.complement(np.array([1e-20])) == pytest.approx(kernel.slope_variance / 2)


@each_kernel
def test_the_radial_derivatives_agree_with_finite_differences(kernel):
    for function, derivative in [
        (kernel.value, kernel.first_derivative),
        (kernel.first_derivative, kernel.second_derivative),
    ]:
        slope = (function((R + 1e-6) ** 2) - function((R - 1e-6) ** 2)) / 2e-6
        assert derivative(R**2) == pytest.approx(-slope / R, rel=1e-5)


def test_a_small_distance_far_from_the_origin_does_not_cancel():
    assert squared_distances(np.array([[1e9, 0]]), np.array([[1e9 + 3, 4]])).tolist() == [[25]]
