"""`monotone_wilks` gives the bound of `wilks.study` on the same draws, or one further out."""

import math

import numpy as np
import pytest
from cases import FLOOD, assert_covers, flood_inputs, ignoring_warnings, normals, on_arrays, seeds
from scipy import stats

import otuq as uq

FLOOD_DIRECTIONS = {"Q": 1, "Ks": -1, "Zv": 1, "Zm": -1, "Hd": -1, "Cb": -1, "L": 1, "B": -1}
DIRECTIONS = {"a": 1, "b": -1, "c": 1}
SUM = "a - 0.5 * b + 0.2 * c"


@pytest.mark.parametrize("side", ["upper", "lower", "both"])
def test_enough_runs_give_the_very_bound_of_the_full_study(side):
    inputs = normals(*"abc", correlation={("a", "b"): -0.4})
    options = {"coverage": 0.99, "side": side, "order": 3, "seed": 0}
    result = uq.monotone_wilks(SUM, inputs, directions=DIRECTIONS, budget=80, **options)
    full = uq.wilks.study(SUM, inputs, **options)
    assert (result.lower, result.upper) == pytest.approx((full.lower, full.upper), rel=1e-12)
    assert (result.n, result.ranks, result.confidence) == (full.calls, full.ranks, full.confidence)
    assert f"{result.calls} runs stand for {full.calls:,} draws, at order 3." in result.answer()


@pytest.mark.slow
@pytest.mark.statistical
def test_a_hundred_runs_bound_the_flood_at_999_in_1000():
    gaps = []
    for seed in seeds(12):
        result = uq.monotone_wilks(
            FLOOD, flood_inputs(), directions=FLOOD_DIRECTIONS, coverage=0.999, budget=100, seed=seed
        )
        assert result.n >= 2995
        y = np.sort(uq.simulate(FLOOD, flood_inputs(), n=result.n, seed=seed).y)
        gaps.append(result.upper - y[result.ranks[0] - 1])
    assert min(gaps) > -1e-12
    assert np.median(gaps) < 0.05


@pytest.mark.statistical
def test_59_runs_cover_with_a_chosen_order_and_are_less_pessimistic_than_their_maximum():
    law = stats.norm(0, math.sqrt(1.29))
    results = [
        uq.monotone_wilks(SUM, normals(*"abc"), directions=DIRECTIONS, budget=59, seed=seed) for seed in seeds(40)
    ]
    bounds = np.array([result.upper for result in results])
    assert_covers(law.cdf(bounds) >= 0.95, 0.95)
    assert min(result.confidence for result in results) >= 0.95
    # The median of the largest of 59 runs.
    assert np.median(bounds) - law.ppf(0.95) < (law.ppf(0.5 ** (1 / 59)) - law.ppf(0.95)) / 2


@pytest.mark.statistical
@pytest.mark.parametrize("model", ["a + b + 3 * (a > 1)", "a + 100 * (a + b > 3)", "min(a, b)"])
def test_spare_runs_make_the_bound_of_a_rough_model_exact(model):
    for seed in seeds(8):
        result = uq.monotone_wilks(model, normals(*"ab"), directions={"a": 1, "b": 1}, order=2, seed=seed)
        assert result.upper == pytest.approx(uq.wilks.study(model, normals(*"ab"), order=2, seed=seed).upper)


def test_one_run_gives_the_bound_of_the_worst_corner():
    with ignoring_warnings():
        result = uq.monotone_wilks(SUM, normals(*"abc"), directions=DIRECTIONS, budget=1, seed=0)
    assert result.upper == pytest.approx((normals(*"abc").sample(59, seed=0) * [1, -0.5, 0.2]).max(axis=0).sum())


@pytest.mark.statistical
def test_a_budget_that_is_too_small_gives_a_finite_bound_and_says_that_it_is_loose():
    inputs = normals(*"abcdefghij")
    directions = dict.fromkeys(inputs.names, 1)
    with pytest.warns(uq.UQWarning, match="the bound holds, but the runs were too few"):
        result = uq.monotone_wilks(
            " + ".join(inputs.names), inputs, directions=directions, coverage=0.999, budget=40, seed=0
        )
    x = inputs.sample(result.n, seed=0)
    assert x.sum(axis=1).max() < result.upper < x.max(axis=0).sum()


@pytest.mark.statistical
def test_runs_that_fail_now_and_then_leave_the_bound_finite():
    def code(x):
        return np.where(np.modf(1e4 * np.abs(x.sum(axis=1)))[0] < 0.2, np.nan, x @ [1, -0.5, 0.2])

    for seed in seeds(12):
        options = {"coverage": 0.99, "order": 1, "seed": seed}
        with ignoring_warnings():
            result = uq.monotone_wilks(
                on_arrays(code, on_failure="skip"), normals(*"abc"), directions=DIRECTIONS, budget=60, **options
            )
        assert -1e-12 < result.upper - uq.wilks.study(SUM, normals(*"abc"), **options).upper < 0.3


@pytest.mark.statistical
def test_draws_in_a_region_of_failed_runs_count_as_the_most_extreme():
    model = on_arrays(lambda x: np.where(x[:, 0] > 2.5, np.nan, x @ [1, -1, 1]), on_failure="skip")
    for seed in seeds(4):
        with ignoring_warnings():
            result = uq.monotone_wilks(model, normals(*"abc"), directions=DIRECTIONS, order=200, seed=seed)
            full = uq.wilks.study(model, normals(*"abc"), order=200, seed=seed)
        # At this order the budget has runs to spare, so the bound is the order statistic, or a close neighbour of it.
        assert -1e-12 < result.upper - full.upper < 0.03


def test_a_loose_bound_from_a_table_is_told():
    with pytest.warns(uq.UQWarning, match=r"too few to bring it close.*wilks.bound\(\) may give a closer"):
        uq.monotone_wilks(
            uq.simulate(SUM, normals(*"abc"), n=3000, seed=5),
            normals(*"abc"),
            directions=DIRECTIONS,
            coverage=0.98,
            seed=1,
        )


def test_a_table_bounds_each_draw_by_the_lowest_run_above_it():
    table = uq.simulate("a - b", normals(*"ab"), n=300, seed=1)
    with ignoring_warnings():
        result = uq.monotone_wilks(table, normals(*"ab"), directions={"a": 1, "b": -1}, coverage=0.9, order=5, seed=2)
    x = normals(*"ab").sample(result.n, seed=2)
    is_above = (table.x * [1, -1] >= x[:, None] * [1, -1]).all(axis=2)
    assert result.upper == np.sort(np.where(is_above, table.y, np.inf).min(axis=1))[-5]


def test_a_table_that_does_not_reach_the_tail_has_no_finite_bound():
    table = uq.simulate("a - b", normals(*"ab"), n=5, seed=1)
    with pytest.warns(uq.UQWarning, match="the bound is infinite. Give it a model"):
        result = uq.monotone_wilks(table, normals(*"ab"), directions={"a": 1, "b": -1}, coverage=0.999, seed=2)
    assert result.upper == math.inf
    assert result.answer().startswith("There is no finite bound")
    assert len(result.plot().lines) == 3


def test_a_coverage_past_the_limit_is_refused_before_any_run():
    with pytest.raises(uq.InputError, match=r"needs 29,957,32\d draws, past the limit of 10,000,000"):
        uq.monotone_wilks(lambda x: 1 / 0, normals(*"abc"), directions=DIRECTIONS, coverage=1 - 1e-7)
