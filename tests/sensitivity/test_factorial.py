"""Factorial designs."""

import functools
import itertools
import math
import operator

import numpy as np
import openturns as ot
import pytest
from cases import numbered_normals, uniforms
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sensitivity_cases import centred

import otuq as uq
from otuq.sensitivity.factorial import smallest_fraction


def test_the_model_of_baccou_takes_a_full_design_of_eight_runs():
    inputs = uq.Inputs({"X1": ot.Uniform(0, 4), "X2": ot.Uniform(-1, 1), "X3": ot.Uniform(-1, 1), "k": 7})
    asked = ["X1", "X2", "X3", "X1*X2", "X3 * X1"]
    result = uq.factorial("k + X1 + 3 * X2 + X1 * X2 - X1 * X3", inputs, effects=asked)
    assert result.effects == pytest.approx(dict(zip(asked, [2, 5, -2, 2, -2], strict=True)))
    assert (result.calls, result.mean, result.r2, result.generators) == (8, pytest.approx(9), pytest.approx(1), {})
    assert not any(result.aliases.values())


@pytest.mark.parametrize(
    ("count", "order", "runs"),
    [(count, 1, runs) for count, runs in {1: 2, 3: 4, 7: 8, 8: 16, 31: 32}.items()]
    + [(count, 2, runs) for count, runs in {4: 16, 5: 16, 6: 32, 7: 64, 8: 64, 11: 128}.items()],
)
def test_designs_have_the_sizes_of_the_published_tables(count, order, runs):
    inputs = numbered_normals(count)
    effects = ["*".join(names) for k in range(order) for names in itertools.combinations(inputs.names, k + 1)]
    result = uq.factorial(lambda x: x.sum(), inputs, effects=effects)
    assert (result.calls, result.is_smallest) == (runs, True)
    assert result.effects == pytest.approx({name: 0 if "*" in name else stats.norm.ppf(0.95) for name in effects})


@given(st.sets(st.frozensets(st.integers(0, 4), min_size=2, max_size=3), max_size=9))
def test_no_smaller_fraction_separates_the_effects(sets):
    interactions = sorted(tuple(sorted(each)) for each in sets)
    effects, found = [(), *((i,) for i in range(5)), *interactions], smallest_fraction(5, interactions)
    columns = np.array(
        [np.prod([np.ones(found.size), *(found.column((i,)) for i in each)], axis=0) for each in effects]
    )
    assert np.array_equal(columns @ columns.T, found.size * np.eye(len(effects)))
    # Any design of half the size can be written with the first two factors as basic columns.
    for rest in itertools.product(range(3, found.size // 2), repeat=3):
        words = (1, 2, *rest)
        assert len({functools.reduce(operator.xor, (words[i] for i in each), 0) for each in effects}) < len(effects)


def test_an_effect_holds_its_aliases():
    result = uq.factorial("A + 5 * B * C", centred(*"ABC"))
    assert (result.aliases, result.generators) == ({"A": ["B*C"], "B": ["A*C"], "C": ["A*B"]}, {"C": "A*B"})
    assert result.effects == pytest.approx({"A": 6, "B": 0, "C": 0})
    assert uq.factorial("A", centred(*"ABCD")).aliases["A"] == ["B*C*D"]


def test_an_interaction_that_was_not_asked_for_is_flagged():
    with pytest.warns(uq.UQWarning, match="explain only 20 %"):
        uq.factorial("A + 2 * A * B", centred("A", "B"))


def test_levels_can_be_given_and_other_inputs_stay_at_their_medians():
    result = uq.factorial(
        "a + b", uq.Inputs({"a": ot.Normal(), "b": ot.Exponential(1)}), effects="a", levels={"a": (2, 6)}
    )
    assert result.runs.x == pytest.approx(np.array([[2, math.log(2)], [6, math.log(2)]]))


def test_a_failed_run_is_tolerated_only_if_the_others_separate_the_effects():
    model = uq.Model(lambda x: math.nan if x.min() > 0 else x[0] + 2 * x[1], on_failure="skip")
    with pytest.warns(uq.UQWarning, match="1 of 8 runs failed"):
        assert uq.factorial(model, centred(*"ABCD")).effects == pytest.approx({"A": 1, "B": 2, "C": 0, "D": 0})
    with pytest.raises(uq.ModelError, match="cannot separate"):
        uq.factorial(model, centred(*"ABC"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effects": ["A*A"]}, "square"),
        ({"effects": ["A*B", "B*A"]}, "same as 'A\\*B'"),
        ({"effects": ["A*b"]}, "Did you mean 'B'"),
        ({"effects": ["k"]}, "constant"),
        ({"effects": []}, "empty"),
        ({"levels": {"A": (2, 1)}}, "a low value and a higher one"),
        ({"levels": {"Z": (1, 2)}}, "unknown input"),
    ],
)
def test_bad_effects_and_levels_are_refused(options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.factorial("A + B", uq.Inputs(centred("A", "B").laws | {"k": 1}), **options)


def test_interchangeable_factors_need_not_all_be_basic():
    effects = [*"ABCDEF", "A*B", "A*E", "C*D", "C*F", "D*F"]
    assert uq.factorial("A", uniforms(*"ABCDEF"), effects=effects).calls == 16


def test_the_answer_and_the_mean_name_their_aliases():
    result = uq.factorial("B * C + 5 * A * B * C", centred(*"ABC"))
    assert (result.mean, result.mean_aliases) == (pytest.approx(5), ["A*B*C"])
    assert "are: A or B*C (1.00)." in result.answer()
