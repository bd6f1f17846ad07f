import math

import pytest
from cases import normals

import otuq as uq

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
