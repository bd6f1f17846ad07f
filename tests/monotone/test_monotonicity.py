import json
import pickle

import numpy as np
import pytest
from cases import assert_covers, ignoring_warnings, normals, on_arrays, seeds, uniforms
from process_cases import CUBE, QUICK, STAND_IN, latin, prior_path
from scipy import stats

import otuq as uq
from otuq.cli import main

VERDICTS = ["rising", "falling", "rising", "not monotone", "without effect", "not monotone", "falling"]
THREE = uniforms("a", "b", "c")


@pytest.fixture(scope="module")
def stand_in():
    return uq.monotonicity(latin(STAND_IN, CUBE, 70), CUBE, draws=20, seed=0)


def test_the_stand_in_gets_its_verdicts_and_its_shares_over_designs():
    found = [uq.monotonicity(latin(STAND_IN, CUBE, 70, seed), CUBE, seed=seed, **QUICK) for seed in range(8)]
    assert_covers([list(each.verdicts.values()) == VERDICTS for each in found], 0.95)
    for each in found:
        assert all(own in (true, "undecided") for own, true in zip(each.verdicts.values(), VERDICTS, strict=True))
    shares = np.median([[values.mean() for values in each.alpha.values()] for each in found], axis=0)
    assert np.delete(shares, 4) == pytest.approx([1, 0, 1, 0.5, 0.925, 0], abs=0.05)


def test_the_fields_agree_with_the_samples(stand_in):
    for name in CUBE.names:
        alpha, least, most = (getattr(stand_in, field)[name] for field in ("alpha", "min_slope", "max_slope"))
        assert alpha.shape == least.shape == most.shape == (10_000,)
        assert stand_in.p_increasing[name] == np.mean(least > 0) == np.mean(alpha == 1)
        assert stand_in.p_decreasing[name] == np.mean(most < 0) == np.mean(alpha == 0)
    assert stand_in.directions() == {"x1": 1, "x2": -1, "x3": 1, "x7": -1}
    assert "cannot rule out a small local reversal" in str(stand_in)
    assert len(stand_in.to_dict()["alpha"]["x4"]) == 1000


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


def test_the_intervals_of_the_extreme_slopes_cover_on_the_stand_in():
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


@pytest.mark.parametrize(("across", "up"), [(1, 1), (1e-9, 1e9), (1e9, 1e-9)])
def test_slopes_are_in_the_users_units_and_verdicts_have_none(across, up):
    inputs = uq.Inputs({"a": uq.laws.uniform(low=across, high=3 * across), "b": uq.laws.uniform(low=0, high=1), "k": 2})
    runs = latin(lambda a, b, k: up * ((a / across) ** 2 - k * b), inputs, 30)
    found = uq.monotonicity(runs, inputs, seed=0, **QUICK)
    assert found.verdicts == {"a": "rising", "b": "falling"}
    slopes = [np.median(each[name]) / up for name in "ab" for each in (found.min_slope, found.max_slope)]
    assert np.multiply(slopes, [across, across, 1, 1]) == pytest.approx([2, 6, -2, -2], rel=0.02)


def test_alpha_is_taken_under_the_inputs_law_or_the_uniform_one():
    inputs = uq.Inputs({"a": uq.laws.beta(a=2, b=1, low=0, high=1), "b": uq.laws.uniform(low=0, high=1)})
    runs = latin("(a - 0.5)^2 + b", uniforms("a", "b"), 30)
    shares = [
        uq.monotonicity(runs, inputs, measure=m, seed=0, **QUICK).alpha["a"].mean() for m in ("inputs", "uniform")
    ]
    assert shares == pytest.approx([0.75, 0.5], abs=0.01)
    drawn = uq.monotonicity(runs, inputs, design="random", draws=200, paths=5, seed=0).alpha["a"]
    assert drawn.var() == pytest.approx(0.75 * 0.25 / 200, rel=4 * np.sqrt(2 / 200))


def test_with_the_unbounded_laws_of_the_paper_the_extremes_depend_on_the_points_and_it_says_so():
    inputs = uq.Inputs(
        {
            "cladding": uq.laws.uniform(low=0.0075, high=0.009),
            "height": uq.laws.weibull(shape=1.8, scale=0.00309, shift=0.02),
            "ratio": uq.laws.lognormal(mu_log=-1.53, sigma_log=0.55, shift=0.02),
            "azimuth": uq.laws.uniform(low=0, high=360),
            "altitude": uq.laws.uniform(low=-5096, high=-1438),
            "ageing": uq.laws.normal(mean=0, sd=1),
            "strength": uq.laws.normal(mean=0, sd=1),
        }
    )
    margin = (
        "900 * cladding - 300 * height + 2 * ratio + 0.5 * cos(azimuth * pi / 180) - 0.3 * ageing + exp(strength / 3)"
    )
    runs = latin(margin, inputs, 70)
    few, many = (uq.monotonicity(runs, inputs, points=m, draws=10, paths=50, seed=0) for m in (50, 500))
    expected = ["rising", "falling", "rising", "not monotone", "without effect", "falling", "rising"]
    assert list(few.verdicts.values()) == expected
    for found in (few, many):
        furthest = stats.norm.isf(0.7 / found.points)
        assert np.median(found.max_slope["strength"]) == pytest.approx(np.exp(furthest / 3) / 3, rel=0.15)
    assert "depend on points=" in str(many)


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


def test_an_input_with_a_slight_but_sure_slope_is_without_effect_at_the_stated_share():
    runs = latin("a - b + 0.01 * c", THREE, 30)
    found = uq.monotonicity(runs, THREE, seed=0, **QUICK)
    assert (found.verdicts["c"], found.p_increasing["c"], "c" in found.directions()) == ("without effect", 1, False)
    assert found.effect["c"] == pytest.approx(0.01 * np.sqrt(6), rel=0.01)
    assert uq.monotonicity(runs, THREE, negligible=0.01, seed=0, **QUICK).verdicts["c"] == "rising"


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


def test_ripples_that_the_runs_cannot_resolve_are_a_warning():
    with pytest.warns(uq.UQWarning, match="enough to hide ripples"):
        uq.monotonicity(latin("a + 0.1 * sin(25 * a) + sin(3 * b) + c^2", THREE, 30), THREE, seed=0, **QUICK)


def test_what_was_learnt_along_a_ridge_is_not_carried_off_it_in_silence():
    tied, model = uniforms("a", "b", rank_correlation={("a", "b"): 0.95}), "a + b - 0.6 * (a - b)^2"
    runs = latin(model, tied, 30)
    for inputs, measure in ((tied, "uniform"), (uniforms("a", "b"), "inputs")):
        with pytest.warns(uq.UQWarning, match="leaves out many of their combinations"):
            uq.monotonicity(runs, inputs, measure=measure, seed=0, **QUICK)
    found = uq.monotonicity(runs, tied, seed=0, **QUICK)
    with pytest.warns(uq.UQWarning, match="only where 'a', 'b' go together"):
        uq.monotone_bounds(model, tied.fix(b=0), above=0.25, directions=found, budget=5, seed=0)


def test_a_discrete_input_is_judged_by_its_steps():
    inputs = uq.Inputs(
        {"switch": stats.bernoulli(0.4), "count": stats.binom(4, 0.5), "x": uq.laws.uniform(low=0, high=1)}
    )
    found = uq.monotonicity(latin("switch * (1 + x) - count^2 / 4 + x", inputs, 50), inputs, seed=0, **QUICK)
    assert found.verdicts == {"switch": "rising", "count": "falling", "x": "rising"}
    steps = [np.median(each[name]) for name in ("switch", "count") for each in (found.min_slope, found.max_slope)]
    assert steps == pytest.approx([1, 2, -1.75, -0.25], abs=0.03)


def test_the_step_of_a_discrete_factor_of_a_product_is_that_of_the_output_itself():
    inputs = uq.Inputs({"a": uq.laws.uniform(low=0, high=1), "z": stats.bernoulli(0.5)})
    found = uq.monotonicity(latin("exp(2 * a + 2 * z)", inputs, 30), inputs, seed=0, **QUICK)
    steps = [np.median(each["z"]) for each in (found.min_slope, found.max_slope)]
    assert steps == pytest.approx(np.expm1(2) * np.exp([0, 2]), rel=0.03)


def test_dependent_inputs_are_judged_where_they_lie():
    inputs = normals("a", "b", correlation={("a", "b"): 0.95})
    found = uq.monotonicity(latin("(a - b)^2 + 3 * a", inputs, 40), inputs, seed=0, **QUICK)
    assert found.verdicts == {"a": "rising", "b": "not monotone"}


@pytest.mark.parametrize("kind", ["min_slope", "max_slope", "reversal"])
def test_each_plot_names_its_input(stand_in, kind):
    ax = stand_in.plot(kind=kind, input="x6")
    ax.figure.canvas.draw()
    assert "x6" in ax.get_xlabel()
    if kind == "reversal":
        points, chances = ax.collections[0].get_offsets(), ax.collections[0].get_array()
        assert ax.get_ylabel() == "x3"
        assert np.mean((chances > 0.5) == (points[:, 0] < 0.15 * points[:, 1])) > 0.95


def test_sure_bounds_state_the_probability_of_the_directions_only_for_events_that_their_study_reached():
    inputs = uniforms("a", "b")
    found = uq.monotonicity(latin("a - b", inputs, 100), inputs, seed=0, **QUICK)
    options = {"budget": 40, "seed": 0}
    for threshold, tail, expected in ((0, 0.5, 0.999), (0.8, 0.02, None)):
        bounds = uq.monotone_bounds("a - b", inputs, above=threshold, directions=found, **options)
        level = uq.monotone_quantile("a - b", inputs, level=1 - tail, directions=found.directions(), **options)
        assert bounds.lower <= tail <= bounds.upper
        assert level.lower <= threshold <= level.upper
        for each in (bounds, level):
            assert (each.directions, each.directions_probability) == ({"a": 1, "b": -1}, expected)
            assert ("posterior probability" in str(each)) == (expected is not None)
    wider = uq.Inputs({"a": uq.laws.uniform(low=0, high=2), "b": 0.5})
    with pytest.warns(uq.UQWarning, match="'a' reaches beyond where monotonicity was studied"):
        uq.monotone_bounds("a - b", wider, above=0.8, directions=found, budget=20, seed=0)


def test_sure_bounds_refuse_what_is_not_established_and_the_advice_works(stand_in):
    model = uq.Model(STAND_IN)
    with pytest.raises(uq.InputError, match="no direction is established for 'x4', 'x5', 'x6'") as caught:
        uq.monotone_quantile(model, CUBE, level=0.9, directions=stand_in)
    assert "inputs.fix(x5=0.5)" in str(caught.value)
    assert "directions=result.directions() | {'x5': 0}" in str(caught.value)
    assert model.calls == 0
    stated = pickle.loads(pickle.dumps(stand_in.directions() | {"x5": 0}))
    with ignoring_warnings():
        found = uq.monotone_bounds(model, CUBE.fix(x4=0.25, x6=1), above=6, directions=stated, budget=20, seed=0)
    assert found.directions == {"x1": 1, "x2": -1, "x3": 1, "x5": 0, "x7": -1}
    assert "x1, x2, x3, x7 were estimated from runs" in found.assumption


STUDY = """
seed = 1
[inputs]
a = { law = "uniform", low = 0, high = 1 }
b = { law = "uniform", low = 0, high = 1 }
c = { law = "uniform", low = 0, high = 1 }
[model]
formula = "a - b"
[[step]]
do = "simulate"
n = 30
design = "lhs"
[[step]]
do = "FINDER"
draws = 5
[[step]]
do = "monotone_bounds"
above = 0.8
budget = 40
directions = { from = "monotonicity", c = 0 }
"""


@pytest.mark.parametrize("finder", ["monotonicity", "refine_monotonicity"])
def test_a_study_hands_the_directions_to_a_later_step(finder, tmp_path, capsys):
    (tmp_path / "s.toml").write_text(STUDY.replace("FINDER", finder))
    assert main(["run", str(tmp_path / "s.toml"), "--json", "-"]) == 0
    _, found, bounds = json.loads(capsys.readouterr().out)["steps"]
    assert (found["calls"], found["new_calls"], bounds["directions"]) == (30, 0, {"a": 1, "b": -1, "c": 0})
    assert bounds["lower"] <= 0.02 <= bounds["upper"]


def test_a_study_with_no_directions_to_take_is_refused_before_any_run(tmp_path, capsys):
    (tmp_path / "s.toml").write_text(STUDY.replace('"FINDER"\ndraws = 5', '"kriging"'))
    assert main(["run", str(tmp_path / "s.toml")]) == 2
    assert "Put a monotonicity" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hyperparameters": "mle"}, "Did you mean 'ml'"),
        ({"points": 6000}, "past the limit"),
        ({"draws": 10**6}, "past the limit"),
        ({"confidence": 0.3}, "at least 0.5"),
        ({"negligible": 20}, "strictly between 0 and 1"),
        ({"output": "z"}, "unknown output"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.monotonicity(latin("a", THREE, 20), THREE, **options)


def test_an_input_that_never_moved_is_refused():
    with pytest.raises(uq.InputError, match="'c' has one value in all the runs"):
        uq.monotonicity(latin("a + b", THREE.fix(c=0.5), 20), THREE)
