"""Sure bounds on a quantile."""

import math

import numpy as np
import pytest
from cases import ignoring_warnings, normals, on_arrays, uniforms
from monotone_cases import assert_sure, case, linear, talk, talk_law, uniform_laws
from scipy import stats

import otuq as uq

RISING = {"a": 1, "b": 1}


def quantile(problem, level, **options):
    with ignoring_warnings():
        model = on_arrays(problem.code)
        return uq.monotone_quantile(model, problem.inputs, level=level, directions=problem.directions, **options)


def of_a_plane(source, dimension, level):
    problem = linear(source, dimension, level)
    return problem, problem.threshold


def of_a_minimum(source, dimension, level):
    return case(lambda x: x.min(axis=1), uniform_laws(dimension), 1, 0, 0), -math.expm1(math.log1p(-level) / dimension)


def of_counts(source, dimension, level):
    means = source.uniform(0.5, 20, dimension)
    problem = case(lambda x: x.sum(axis=1), [uq.laws.poisson(mean=mean) for mean in means], 1, 0, 0)
    return problem, stats.poisson(means.sum()).ppf(level)


def of_steps(source, dimension, level):
    laws, spread = [uq.laws.normal(mean=0, sd=1)] * dimension, math.sqrt(dimension)
    return case(lambda x: np.ceil(x.sum(axis=1)), laws, 1, 0, 0), math.ceil(spread * stats.norm.ppf(level))


FAMILIES = (of_a_plane, of_a_minimum, of_counts, of_steps)


@pytest.mark.statistical
@pytest.mark.grid
@pytest.mark.parametrize("level", [1e-12, 1e-3, 0.4, 0.999])
@pytest.mark.parametrize("dimension", [1, 2, 4, 10])
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_no_bound_is_ever_false(family, dimension, level):
    source = np.random.default_rng([FAMILIES.index(family), dimension, int(1 / level)])
    problem, truth = family(source, dimension, level)
    result = quantile(problem, level, budget=20, batch=source.choice([1, 5]), audit=source.choice([0, 2]), seed=source)
    assert_sure(result, truth)
    assert result.lower <= result.estimate <= result.upper
    assert result.calls <= 20


@pytest.mark.statistical
@pytest.mark.parametrize("level", [1e-3, 1 - 1e-9])
@pytest.mark.slow
def test_both_bounds_close_in_at_low_and_high_levels(level):
    result = uq.monotone_quantile("a + b", normals("a", "b"), level=level, directions=RISING, budget=110, seed=0)
    truth = math.sqrt(2) * stats.norm.ppf(level)
    assert_sure(result, truth)
    assert result.calls - result.audited == 100
    assert (result.lower, result.upper) == pytest.approx((truth, truth), rel=0.02)


@pytest.mark.statistical
def test_a_tenth_of_the_talks_runs_beats_its_bound():
    result = quantile(talk(3, 1e-3), 1e-3, budget=100, seed=0)
    assert talk_law(3).ppf(1e-3) == pytest.approx(0.006048936)
    assert 0.003 < result.lower < 0.006048936 < result.upper < 0.192127468 / 10
    assert result.estimate == pytest.approx(0.006048936, rel=0.1)


def test_one_input_takes_few_runs():
    result = uq.monotone_quantile("exp(-a)", normals("a"), level=0.95, directions={"a": -1})
    assert (result.lower, result.upper) == pytest.approx([math.exp(stats.norm.ppf(0.95))] * 2, rel=1e-6)
    assert result.calls - result.audited == 2


@pytest.mark.statistical
@pytest.mark.parametrize(("level", "truth"), [(0.05, 3), (0.95, 11)])
def test_the_quantile_of_two_dice_is_found_exactly(level, truth):
    dice = uq.Inputs({"a": stats.randint(1, 7), "b": stats.randint(1, 7)})
    result = uq.monotone_quantile("a + b", dice, level=level, directions=RISING, seed=0)
    assert (result.lower, result.estimate, result.upper) == (truth,) * 3
    assert result.calls < 30


@pytest.mark.statistical
@pytest.mark.parametrize(("level", "truth"), [(0.25, 0), (0.75, 1)])
def test_a_level_that_falls_on_a_step_of_the_cdf_keeps_its_quantile(level, truth):
    coins = uq.Inputs({"a": stats.bernoulli(0.5), "b": stats.bernoulli(0.5)})
    with ignoring_warnings():
        assert_sure(uq.monotone_quantile("a + b", coins, level=level, directions=RISING, seed=0), truth)


def test_a_table_bounds_a_quantile_as_far_as_it_can():
    table = uq.Runs([[0.01, 0.01], [0.2, 0.2], [0.4, 0.4], [0.9, 0.9]], [1, 2, 3, 4], ["a", "b"])
    # The runs leave 0.0199 under the first, and cover 0.04, 0.16 and 0.81 under the others.
    result = uq.monotone_quantile(table, uniforms("a", "b"), level=0.1, directions=RISING)
    assert (result.lower, result.upper, result.new_calls) == (1, 3, 0)
    with pytest.warns(uq.UQWarning, match="do not bound the quantile from above"):
        result = uq.monotone_quantile(table, uniforms("a", "b"), level=0.9, directions=RISING)
    assert (result.lower, result.upper) == (3, math.inf)
    assert result.answer().startswith("The 90 % quantile of y is at least 3.000 for sure")


@pytest.mark.statistical
@pytest.mark.slow
def test_more_runs_narrow_the_bounds_of_a_table():
    problem = talk(2, 0.01)
    table = uq.simulate(on_arrays(problem.code), problem.inputs, n=500, seed=0)
    with ignoring_warnings():
        alone = uq.monotone_quantile(table, problem.inputs, level=0.01, directions=problem.directions)
    more = quantile(problem, 0.01, runs=table, budget=560, seed=0)
    assert_sure(more, problem.threshold)
    assert (more.calls, more.new_calls) == (560, 60)
    assert more.upper - more.lower < min(alone.upper - alone.lower, 0.3 * problem.threshold)


@pytest.mark.statistical
def test_failed_runs_bound_nothing():
    options = {"level": 0.99, "directions": RISING, "budget": 60, "seed": 0}
    model = on_arrays(lambda x: np.where(abs(x[:, 0] - 1.6) < 0.3, np.nan, x.sum(axis=1)), on_failure="skip")
    with ignoring_warnings():
        result = uq.monotone_quantile(model, normals("a", "b"), **options)
    assert_sure(result, math.sqrt(2) * stats.norm.ppf(0.99))
    assert any("settled nothing" in warning for warning in result.warnings)


@pytest.mark.statistical
def test_a_model_that_fails_on_the_whole_diagonal_is_still_bounded():
    model = uq.Model("a + b + 0 / (a - b)", on_failure="skip")
    with ignoring_warnings():
        result = uq.monotone_quantile(model, normals("a", "b"), level=0.99, directions=RISING, budget=60, seed=0)
    assert 2.8 < result.lower < math.sqrt(2) * stats.norm.ppf(0.99) < result.upper < 3.8


def test_a_wrong_sign_that_makes_the_diagonal_flat_is_suspected_and_an_audit_finds_it():
    options = {"level": 0.01, "directions": RISING, "seed": 0}
    with pytest.warns(uq.UQWarning, match="every run gave the same output.*a direction wrong"):
        uq.monotone_quantile("5 + a - b", normals("a", "b"), audit=0, **options)
    with pytest.raises(uq.NotMonotoneError, match="Check the direction of 'b'"):
        uq.monotone_quantile("5 + a - b", normals("a", "b"), **options)


@pytest.mark.parametrize("level", [0, 1, 95, "0.9"])
def test_a_bad_level_is_refused(level):
    with pytest.raises(uq.InputError, match="level"):
        uq.monotone_quantile("a + b", normals("a", "b"), level=level, directions=RISING)
