"""The posterior of the indicators and the verdicts, over many designs."""

import numpy as np
import pytest
from cases import assert_covers, ignoring_warnings, on_arrays, seeds, uniforms
from process_cases import CUBE, QUICK, STAND_IN, latin, prior_path
from scipy import stats

import otuq as uq

pytestmark = pytest.mark.statistical

VERDICTS = ["rising", "falling", "rising", "not monotone", "without effect", "not monotone", "falling"]


THREE = uniforms("a", "b", "c")


def test_seven_inputs_get_their_verdicts_and_their_shares_over_designs():
    found = [uq.monotonicity(latin(STAND_IN, CUBE, 70, seed), CUBE, seed=seed, **QUICK) for seed in range(8)]
    assert_covers([list(each.verdicts.values()) == VERDICTS for each in found], 0.95)
    for each in found:
        assert all(own in (true, "undecided") for own, true in zip(each.verdicts.values(), VERDICTS, strict=True))
    shares = np.median([[values.mean() for values in each.alpha.values()] for each in found], axis=0)
    assert np.delete(shares, 4) == pytest.approx([1, 0, 1, 0.5, 0.925, 0], abs=0.05)


@pytest.mark.parametrize("hyperparameters", ["ml", "bayes"])
def test_the_intervals_of_alpha_are_calibrated_on_paths_of_the_prior(hyperparameters):
    inputs, ranks = uniforms("a", "b"), []
    fine = inputs.sample(2048, "sobol", 0)
    for seed in seeds(80 if hyperparameters == "ml" else 40):
        path, gradient = prior_path(seed, [0.4, 0.4])
        with ignoring_warnings():
            runs = latin(on_arrays(path), inputs, 25, seed)
            found = uq.monotonicity(runs, inputs, draws=6, paths=100, hyperparameters=hyperparameters, seed=seed)
        ranks.append(stats.percentileofscore(found.alpha["a"], np.mean(gradient(fine)[:, 0] > 0), "mean") / 100)
    for level in (0.5, 0.9):
        assert_covers(np.abs(np.subtract(ranks, 0.5)) <= level / 2, level, exactly=True)


def test_the_intervals_of_the_extreme_slopes_cover_on_seven_inputs():
    x1, x2, x3, x4, _, x6, x7 = CUBE.sample(200 * 20, "sobol", 1000).T
    slopes = {
        "x1": np.exp(x1) * (1 + x3) + x7 / (1 + x1) ** 2,
        "x2": -4 / (1 + 2 * x2),
        "x3": np.exp(x1) - 0.6 * (x6 - 0.15 * x3),
        "x4": np.pi * np.cos(2 * np.pi * x4),
        "x6": 4 * (x6 - 0.15 * x3),
        "x7": -1 / (1 + x1),
    }
    held = []
    for seed in seeds(16):
        found = uq.monotonicity(latin(STAND_IN, CUBE, 70, seed), CUBE, confidence=0.9, seed=seed, **QUICK)
        for name, values in slopes.items():
            for (low, high), extreme in ((found.min_slope_interval[name], min), (found.max_slope_interval[name], max)):
                held.append(low <= extreme(values.reshape(20, 200)[seed]) <= high)
    assert_covers(held, 0.9)


@pytest.mark.parametrize("model", ["F * L^3 / h^3", "40 - F * L^3 / h^3"])
@pytest.mark.parametrize(
    "law", [uq.laws.lognormal(mean=1, sd=0.2), uq.laws.uniform(low=1, high=2)], ids=["lognormal", "uniform"]
)
def test_a_product_of_powers_is_decided_from_30_runs(model, law):
    inputs, sign = uq.Inputs(dict.fromkeys("FLh", law)), -1 if "40" in model else 1
    for seed in seeds(8):
        with ignoring_warnings():
            found = uq.monotonicity(latin(model, inputs, 30, seed), inputs, seed=seed, **QUICK)
        assert found.directions() == {"F": sign, "L": sign, "h": -sign}
    point = [1.2, 1.3, 1.4]
    gradient = sign * 1.2 * (1.3 / 1.4) ** 3 * np.array([1, 3, -3]) / point
    assert found.surrogate.slopes([point])[0][0] == pytest.approx(gradient, rel=0.05)


@pytest.mark.parametrize(
    "model",
    ["2 * maximum(a - 0.5, 0) + b + c^2", "(2 * a - 1)^3 + b * c", "a^4 + exp(b * c)", "maximum(a, 0.15) + b + c"],
)
def test_a_monotone_model_with_a_flat_part_is_not_called_otherwise(model):
    for seed in range(3):
        with ignoring_warnings():
            found = uq.monotonicity(latin(model, THREE, 60, seed), THREE, seed=seed, **QUICK)
        assert found.verdicts["a"] in ("rising", "undecided")
    assert "monotone with a flat part" in str(found)


def test_noise_and_few_runs_establish_nothing_in_silence():
    for seed in range(4):
        noise = uq.Runs(CUBE.sample(30, "lhs", seed), np.random.default_rng(seed).normal(size=30))
        with ignoring_warnings():
            found = uq.monotonicity(noise, CUBE, seed=seed, **QUICK)
            few = uq.monotonicity(latin(STAND_IN, CUBE, 25, seed), CUBE, seed=seed, **QUICK)
        assert set(found.verdicts.values()) == {"undecided"}
        assert any("no verdict is given" in note for note in found.warnings)
        assert few.warnings
        assert all(own in (true, "undecided") for own, true in zip(few.verdicts.values(), VERDICTS, strict=True))
