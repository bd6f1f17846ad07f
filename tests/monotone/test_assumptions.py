"""The directions, above all those that come from `monotonicity`."""

import json
import math
import pickle

import pytest
from cases import ignoring_warnings, normals, tail, uniforms
from monotone_cases import assert_sure
from process_cases import CUBE, QUICK, STAND_IN, latin

import otuq as uq
from otuq.cli import main

RISING = {"a": 1, "b": 1}


@pytest.mark.statistical
def test_directions_from_a_study_that_missed_the_second_mode_are_refused_or_get_no_probability():
    model, inputs = "min(4.5 + t - S, 10 * (3 - t))", normals("t", "S")
    found = uq.monotonicity(uq.simulate(model, inputs, n=30, design="lhs", seed=0), inputs, draws=5, seed=0)
    assert found.directions() == {"t": 1, "S": -1}
    with pytest.raises(uq.NotMonotoneError):
        uq.monotone_bounds(model, inputs, below=0, directions=found, seed=0)
    unaudited = uq.monotone_bounds(model, inputs, below=0, directions=found, budget=40, audit=0, seed=0)
    assert unaudited.directions_probability is None
    assert "posterior probability" not in str(unaudited)
    assert "do not reach the tails" in unaudited.assumption


def test_an_input_without_effect_may_depend_on_one_with_a_direction():
    inputs = normals("a", "b", "c", correlation={("a", "c"): 0.9})
    result = uq.monotone_bounds("a + b", inputs, above=2, directions=RISING | {"c": 0}, budget=30, seed=0)
    assert_sure(result, tail(math.sqrt(2)))


@pytest.fixture(scope="module")
def seven_verdicts():
    return uq.monotonicity(latin(STAND_IN, CUBE, 70), CUBE, draws=20, seed=0)


@pytest.mark.statistical
def test_directions_found_under_dependence_warn_on_other_combinations():
    tied, model = uniforms("a", "b", rank_correlation={("a", "b"): 0.95}), "a + b - 0.6 * (a - b)^2"
    runs = latin(model, tied, 30)
    for inputs, measure in ((tied, "uniform"), (uniforms("a", "b"), "inputs")):
        with pytest.warns(uq.UQWarning, match="leaves out many of their combinations"):
            uq.monotonicity(runs, inputs, measure=measure, seed=0, **QUICK)
    found = uq.monotonicity(runs, tied, seed=0, **QUICK)
    with pytest.warns(uq.UQWarning, match="only where 'a', 'b' go together"):
        uq.monotone_bounds(model, tied.fix(b=0), above=0.25, directions=found, budget=5, seed=0)


@pytest.mark.statistical
def test_sure_bounds_state_the_probability_of_the_directions_only_for_events_that_their_study_reached():
    inputs = uniforms("a", "b")
    found = uq.monotonicity(latin("a - b", inputs, 100), inputs, seed=0, **QUICK)
    options = {"budget": 40, "seed": 0}
    for threshold, probability, expected in ((0, 0.5, 0.999), (0.8, 0.02, None)):
        bounds = uq.monotone_bounds("a - b", inputs, above=threshold, directions=found, **options)
        level = uq.monotone_quantile("a - b", inputs, level=1 - probability, directions=found.directions(), **options)
        assert bounds.lower <= probability <= bounds.upper
        assert level.lower <= threshold <= level.upper
        for each in (bounds, level):
            assert (each.directions, each.directions_probability) == ({"a": 1, "b": -1}, expected)
            assert ("posterior probability" in str(each)) == (expected is not None)
    wider = uq.Inputs({"a": uq.laws.uniform(low=0, high=2), "b": 0.5})
    with pytest.warns(uq.UQWarning, match="'a' reaches beyond where monotonicity was studied"):
        uq.monotone_bounds("a - b", wider, above=0.8, directions=found, budget=20, seed=0)


def test_sure_bounds_refuse_what_is_not_established_and_the_advice_works(seven_verdicts):
    model = uq.Model(STAND_IN)
    with pytest.raises(uq.InputError, match="no direction is established for 'x4', 'x5', 'x6'") as caught:
        uq.monotone_quantile(model, CUBE, level=0.9, directions=seven_verdicts)
    assert "inputs.fix(x5=0.5)" in str(caught.value)
    assert "directions=result.directions() | {'x5': 0}" in str(caught.value)
    assert model.calls == 0
    stated = pickle.loads(pickle.dumps(seven_verdicts.directions() | {"x5": 0}))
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


@pytest.mark.integration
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
