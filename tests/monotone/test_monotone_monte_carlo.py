"""`monotone_monte_carlo` gives the answer of `monte_carlo` on the same draws."""

import math
import tracemalloc

import numpy as np
import pytest
from cases import FLOOD, FLOOD_OVERFLOW, assert_covers, flood_inputs, ignoring_warnings, normals, on_arrays, seeds, tail
from scipy import stats

import otuq as uq
from otuq.monotone import monte_carlo

FLOOD_DIRECTIONS = {"Q": 1, "Ks": -1, "Zv": 1, "Zm": -1, "Hd": -1, "Cb": -1, "L": 1, "B": -1}
RISING = dict.fromkeys("abc", 1)
SUM = "a + 0.5 * b + 0.2 * c"


def assert_settled(model, inputs, directions, budget, plain_model=None, batch=1, **options):
    result = uq.monotone_monte_carlo(model, inputs, directions=directions, budget=budget, batch=batch, **options)
    plain = uq.monte_carlo(plain_model or model, inputs, **options)
    assert (result.events, result.undecided) == (plain.events, 0)
    assert (result.probability, result.interval) == (plain.probability, plain.interval)
    assert result.calls <= budget
    return result


def test_correlated_draws_are_settled_with_the_interval_of_the_full_sample():
    inputs = normals(*"abc", correlation={("a", "b"): 0.6, ("b", "c"): -0.3})
    result = assert_settled(SUM, inputs, RISING, 100, above=3.5, n=5000, seed=0, confidence=0.9)
    assert f"{result.calls} runs settled all 5,000 draws." in result.answer()
    assert "if the directions are right" in result.answer()


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("model", "event"),
    [
        (f"{SUM} > 3", {"above": 0.5}),
        (f"{SUM} + 2 * (b > 1)", {"above": 4.5}),
        (f"{SUM} + 50 * ({SUM} > 3)", {"above": 20}),
        (f"exp(3 * ({SUM}))", {"below": 1e-4}),
        (SUM, {"below": 3}),
    ],
    ids=["yes or no", "cliff", "jump", "skewed", "nearly certain"],
)
def test_any_monotone_output_is_settled(model, event):
    assert_settled(model, normals(*"abc"), RISING, 150, **event, n=5000, seed=1)


def test_discrete_inputs_are_run_only_at_their_values():
    inputs = uq.Inputs({"a": uq.laws.poisson(mean=3), "b": stats.binom(6, 0.4), "k": stats.randint(0, 5)})
    directions = {"a": 1, "b": 1, "k": (-2, 2)}
    result = assert_settled("a + b + abs(2 * k - 4)", inputs, directions, 100, above=14, n=4000, seed=0)
    assert not (result.runs.x % 1).any()


def test_the_model_is_given_batches():
    sizes = []

    def code(x):
        sizes.append(len(x))
        return x @ [1, 0.5, 0.2]

    assert_settled(on_arrays(code), normals(*"abc"), RISING, 120, SUM, batch=8, above=3, n=5000, seed=0)
    assert max(sizes) == 8
    assert len(sizes) <= 12


@pytest.mark.slow
@pytest.mark.statistical
def test_the_flood_is_told_within_a_factor_of_two_by_300_runs():
    with ignoring_warnings():
        result = uq.monotone_monte_carlo(
            FLOOD, flood_inputs(), above=0, directions=FLOOD_DIRECTIONS, budget=300, seed=0
        )
    # With 20 events, the exact interval ends at 1.54 times the estimate.
    assert result.n * FLOOD_OVERFLOW > 20
    plain = uq.monte_carlo(FLOOD, flood_inputs(), above=0, n=result.n, seed=0)
    assert result.events <= plain.events <= result.events + result.undecided < 1.5 * plain.events


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize("model", [SUM, f"3 * ({SUM} > 2)"], ids=["real", "yes or no"])
def test_the_interval_covers_when_n_is_chosen(model):
    inputs = normals(*"abc", correlation={("a", "b"): 0.5})
    truth = tail(2 / math.sqrt(1.29 + 0.5))
    options = {"above": 2, "directions": RISING, "budget": 36, "confidence": 0.8}
    with ignoring_warnings():
        intervals = [uq.monotone_monte_carlo(model, inputs, **options, seed=seed).interval for seed in seeds(48)]
    assert_covers([low <= truth <= high for low, high in intervals], 0.8)
    assert np.median([high for _, high in intervals]) < 2 * truth


def test_n_is_chosen_before_any_draw_of_the_sample_is_seen(monkeypatch):
    draw = uq.Inputs.sample_blocks

    def shifted(self, n, design, seed):
        return (block + 0.7 * (seed == 5) for block in draw(self, n, design, seed))

    def call():
        with ignoring_warnings():
            return uq.monotone_monte_carlo(SUM, normals(*"abc"), above=3, directions=RISING, budget=40, seed=5)

    usual = call()
    monkeypatch.setattr(uq.Inputs, "sample_blocks", shifted)
    other = call()
    assert other.n == usual.n
    assert other.probability > 3 * usual.probability


def test_a_budget_that_ends_early_says_how_to_go_on():
    inputs, options = normals(*"abc"), {"above": 3, "n": 8000, "seed": 2}
    with pytest.warns(uq.UQWarning, match=r"draws are open.*runs=result.runs, n=8000, seed=2"):
        first = uq.monotone_monte_carlo(SUM, inputs, directions=RISING, budget=18, **options)
    assert first.probability == (first.events + first.undecided) / 8000
    assert f"all but {first.undecided} of 8,000 draws" in first.answer()
    more = uq.monotone_monte_carlo(SUM, inputs, directions=RISING, runs=first.runs, budget=120, **options)
    assert more.interval == uq.monte_carlo(SUM, inputs, **options).interval
    assert more.new_calls == more.calls - first.calls
    assert np.array_equal(more.runs.x[: first.calls], first.runs.x)


def test_a_table_settles_what_its_runs_dominate():
    inputs = uq.Inputs(dict.fromkeys("ab", uq.laws.uniform(low=0, high=1)))
    table = uq.Runs([[0.9, 0.8], [0.95, 0.9], [1, 1]], [1.7, 1.85, np.nan], ["a", "b"])
    with ignoring_warnings():
        result = uq.monotone_monte_carlo(table, inputs, above=1.8, directions={"a": 1, "b": 1}, n=5000, seed=0)
    x = inputs.sample(5000, seed=0)
    assert result.events == (x >= [0.95, 0.9]).all(axis=1).sum()
    assert result.undecided == 5000 - result.events - (x <= [0.9, 0.8]).all(axis=1).sum()


def test_the_runs_of_one_law_serve_another():
    options = {"above": 3, "directions": RISING, "n": 5000, "audit": 0}
    first = uq.monotone_monte_carlo(SUM, normals(*"abc"), **options, seed=0)
    other = normals(*"abc", correlation={("a", "b"): 0.3})
    anew, reusing = (uq.monotone_monte_carlo(SUM, other, **options, runs=runs, seed=1) for runs in (None, first.runs))
    assert reusing.interval == anew.interval
    assert reusing.new_calls < anew.new_calls


def test_runs_that_fail_now_and_then_are_made_again_nearby():
    def code(x):
        return np.where(np.modf(1e4 * np.abs(x.sum(axis=1)))[0] < 0.15, np.nan, x @ [1, 0.5, 0.2])

    options = {"above": 3, "n": 5000, "seed": 0}
    with pytest.warns(uq.UQWarning) as caught:
        result = uq.monotone_monte_carlo(
            on_arrays(code, on_failure="skip"), normals(*"abc"), directions=RISING, **options
        )
    assert any("settled nothing" in str(each.message) for each in caught)
    events = uq.monte_carlo(SUM, normals(*"abc"), **options).events
    assert result.events <= events <= result.events + result.undecided <= events + 3


@pytest.mark.statistical
def test_a_region_of_failed_runs_costs_little_more_than_its_own_draws():
    model = on_arrays(lambda x: np.where(x[:, 2] > 2.5, np.nan, x @ [1, 0.5, 0.2]), on_failure="skip")
    with ignoring_warnings():
        result = uq.monotone_monte_carlo(model, normals(*"abc"), above=3, directions=RISING, n=5000, budget=150, seed=0)
    x = normals(*"abc").sample(5000, seed=0)
    out_of_reach = np.sum((x[:, 2] > 2.5) & (x @ [1, 0.5, 0.2] < 3))
    assert out_of_reach <= result.undecided <= 1.5 * out_of_reach


def test_a_tolerance_leaves_open_only_the_draws_within_it():
    with pytest.warns(uq.UQWarning, match="No run can settle a draw within the tolerance"):
        result = uq.monotone_monte_carlo(
            "a + b", normals(*"ab"), above=4, directions={"a": 1, "b": 1}, tolerance=0.2, n=30_000, seed=0
        )
    y = normals(*"ab").sample(30_000, seed=0).sum(axis=1)
    assert (result.events, result.undecided) == (np.sum(y >= 4.2), np.sum(np.abs(y - 4) < 0.2))


def test_a_tolerance_that_no_run_comes_near_changes_nothing():
    options = {"above": 0.5, "directions": RISING, "n": 2000, "budget": 90, "seed": 0}
    plain, tolerant = (
        uq.monotone_monte_carlo(f"{SUM} > 2.5", normals(*"abc"), tolerance=each, **options) for each in (0, 1e-6)
    )
    assert np.array_equal(plain.runs.x, tolerant.runs.x)


def test_one_more_run_does_not_shrink_the_sample_that_a_table_settles():
    options = {"above": 2.5, "directions": RISING}
    table = uq.monotone_monte_carlo(SUM, normals(*"abc"), n=5000, **options, seed=0).runs
    with ignoring_warnings():
        alone = uq.monotone_monte_carlo(table, normals(*"abc"), **options, seed=1)
        more = uq.monotone_monte_carlo(SUM, normals(*"abc"), runs=table, budget=len(table) + 1, **options, seed=1)
    assert alone.interval[0] <= more.interval[0] < more.interval[1] <= alone.interval[1]


def test_failed_runs_that_should_count_as_events_are_told_even_if_none_was_met():
    with pytest.warns(uq.UQWarning, match="on_failure='worst' cannot count the draws"):
        uq.monotone_monte_carlo(
            uq.Model("a", on_failure="worst"), normals("a"), above=1, directions={"a": 1}, n=500, seed=0
        )


def test_draws_that_wait_in_the_stream_are_settled_too(monkeypatch):
    monkeypatch.setattr(monte_carlo, "_KEPT_DRAWS", 20)
    monkeypatch.setattr(monte_carlo, "_BLOCK_VALUES", 1)
    assert_settled("a + b", normals(*"ab"), {"a": 1, "b": 1}, 200, above=4.5, n=60_000, seed=0)


@pytest.mark.statistical
def test_memory_does_not_grow_with_n():
    tracemalloc.start()
    result = uq.monotone_monte_carlo("a", normals("a"), above=4.5, directions={"a": 1}, n=20_000_000, budget=40, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not result.undecided
    assert peak < 8 * result.n / 2


@pytest.mark.statistical
def test_a_small_gain_is_told():
    inputs = normals(*"abcdefghijkl")
    with pytest.warns(uq.UQWarning, match="gain on plain Monte Carlo is small.*many inputs matter equally"):
        uq.monotone_monte_carlo(
            " + ".join(inputs.names), inputs, above=11, directions=dict.fromkeys(inputs.names, 1), budget=120, seed=0
        )


@pytest.mark.parametrize(
    ("event", "message"), [("above", "only bounded from above. Raise n"), ("below", "may be certain")]
)
def test_a_sample_with_one_outcome_is_told(event, message):
    with pytest.warns(uq.UQWarning, match=message):
        uq.monotone_monte_carlo(SUM, normals(*"abc"), **{event: 30}, directions=RISING, n=1000, budget=40, seed=0)


def test_sizes_past_the_limits_are_refused_before_any_run():
    options = {"above": 3, "directions": RISING}
    with pytest.raises(uq.InputError, match="n=1,000,000,000 is past the limit of 333,333,333"):
        uq.monotone_monte_carlo(lambda x: 1 / 0, normals(*"abc"), n=10**9, **options)
    many = normals(*(f"x{index}" for index in range(101)))
    with pytest.raises(uq.InputError, match="101 inputs with a direction are past the limit of 100"):
        uq.monotone_monte_carlo(lambda x: 1 / 0, many, above=3, directions=dict.fromkeys(many.names, 1))
    with pytest.raises(uq.InputError, match="20,001 runs are past the limit of 20,000"):
        uq.monotone_monte_carlo(uq.simulate(SUM, normals(*"abc"), n=20_001), normals(*"abc"), **options)


def test_the_plot_follows_both_ends_of_the_interval():
    result = uq.monotone_monte_carlo(SUM, normals(*"abc"), above=2.5, directions=RISING, n=2000, budget=80, seed=0)
    upper, lower, plain = result.plot().lines
    assert (lower.get_ydata()[-1], upper.get_ydata()[-1]) == result.interval
    assert plain.get_ydata()[-1] == pytest.approx(1 - 0.025 ** (1 / result.calls))
