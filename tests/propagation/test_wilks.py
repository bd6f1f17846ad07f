import math
from fractions import Fraction

import numpy as np
import pytest
from cases import FLOOD, FLOOD_Q95, assert_covers, flood_inputs, ignoring_warnings, seeds, uniforms
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import otuq as uq
from otuq import wilks


def test_sizes_match_the_table_of_the_course():
    levels = (0.8, 0.9, 0.95, 0.99)
    table = [[wilks.size(coverage=coverage, confidence=confidence) for coverage in levels] for confidence in levels]
    assert table == [[8, 16, 32, 161], [11, 22, 45, 230], [14, 29, 59, 299], [21, 44, 90, 459]]


def test_sizes_for_higher_orders_both_sides_and_joint_outputs():
    one_side = [59, 93, 124, 153, 181, 208, 234, 260, 286, 311]
    assert [wilks.size(order=order) for order in range(1, 11)] == one_side
    assert [wilks.size(order=order, side="lower") for order in range(1, 11)] == one_side
    assert [wilks.size(order=order, side="both") for order in range(1, 6)] == [93, 153, 208, 260, 311]
    assert wilks.size(outputs=3) == 124


@pytest.mark.parametrize("coverage", [0.999999, 1 - 1e-10])
def test_an_extreme_coverage_follows_the_closed_form(coverage):
    assert wilks.size(coverage=coverage) == math.ceil(math.log(0.05) / math.log(coverage))


@given(st.integers(50, 97), st.integers(1, 99), st.integers(1, 4))
def test_a_size_is_the_least_that_exact_arithmetic_allows(coverage, confidence, order):
    def is_enough(n):
        p = Fraction(coverage, 100)
        return sum(math.comb(n, k) * (1 - p) ** k * p ** (n - k) for k in range(order)) <= Fraction(
            100 - confidence, 100
        )

    n = wilks.size(coverage / 100, confidence / 100, order)
    assert is_enough(n)
    assert not is_enough(n - 1)


@pytest.mark.parametrize(("coverage", "confidence"), [(0.9, 0.19), (0.5, 0.75), (0.1, 0.99), (0.01, 0.9999)])
def test_a_confidence_that_is_reached_exactly_needs_no_further_run(coverage, confidence):
    assert wilks.size(coverage, confidence) == 2


def test_ranks_and_confidences_of_a_hundred_runs():
    assert [wilks.confidence(100, rank) for rank in (95, 98, 99, 100)] == pytest.approx(
        [0.3840, 0.8817, 0.962919, 0.9941], abs=5e-5
    )
    assert (wilks.rank(100), wilks.rank(100, side="lower"), wilks.rank(100, side="both")) == (99, 2, (1, 100))
    assert wilks.confidence(100, 2, side="lower") == pytest.approx(0.962919, abs=5e-7)
    assert wilks.confidence(93, (1, 93), side="both") == pytest.approx(1 - 93 * 0.95**92 + 92 * 0.95**93)


@pytest.mark.parametrize("n", [59, 225, 1000, 100_000])
def test_a_rank_is_one_past_the_binomial_quantile(n):
    assert wilks.rank(n) == stats.binom.ppf(0.95, n, 0.95) + 1


@pytest.mark.statistical
@pytest.mark.parametrize(("side", "order"), [("upper", 1), ("upper", 3), ("lower", 2), ("both", 1)])
def test_the_real_coverage_is_the_stated_confidence(side, order):
    inputs = uniforms("a")
    results = [wilks.study("a", inputs, side=side, order=order, seed=seed) for seed in seeds(2000)]
    assert_covers([min(r.upper, 1) - max(r.lower, 0) >= 0.95 for r in results], results[0].confidence, exactly=True)


@pytest.mark.statistical
def test_the_bound_on_the_flood_covers_its_true_quantile():
    inputs = flood_inputs()
    assert_covers(
        [wilks.study(FLOOD, inputs, seed=seed).upper >= FLOOD_Q95 for seed in seeds(1000)], 1 - 0.95**59, exactly=True
    )


@pytest.mark.statistical
def test_three_outputs_are_covered_jointly_and_would_not_be_with_59_runs():
    inputs, model = uniforms(*"abc"), {"p": "a", "q": "b", "r": "c"}
    jointly = [wilks.study(model, inputs, seed=seed) for seed in seeds(1000)]
    apart = [wilks.study(model, inputs, joint=False, seed=seed) for seed in seeds(1000)]
    assert (jointly[0].calls, apart[0].calls) == (124, 59)
    assert_covers([math.prod(r.upper.values()) >= 0.95 for r in jointly], 0.95)
    assert_covers([min(r.upper.values()) >= 0.95 for r in apart], (1 - 0.95**59) ** 3, exactly=True)


@pytest.mark.statistical
@pytest.mark.parametrize(("n", "level"), [(59, 0.95), (200, 0.9), (30, 0.5), (400, 0.02)])
def test_a_bracket_is_the_narrowest_that_encloses_the_quantile(n, level):
    draws = np.random.default_rng(0).random((1000, n))
    results = [wilks.bracket(values, level=level) for values in draws]
    (low, high), below = results[0].ranks, stats.binom.cdf(np.arange(n), n, level)
    assert results[0].confidence == pytest.approx(below[high - 1] - below[low - 1])
    assert (below[high - low - 1 :] - below[: n - high + low + 1]).max() < 0.95 <= results[0].confidence
    assert_covers([r.lower <= level <= r.upper for r in results], results[0].confidence, exactly=True)


def test_the_order_fixes_the_rank_and_the_other_side_is_open():
    values = np.arange(1.0, 201)
    assert (wilks.bound(values).upper, wilks.bound(values).lower) == (196, -math.inf)
    assert (wilks.bound(values, order=2).upper, wilks.bound(values, order=2).ranks) == (199, (199,))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: wilks.bound(range(50)),
            r"a 95 %/95 % upper bound needs 59 runs and there are 50, which give 92.3 % conf",
        ),
        (lambda: wilks.bound(range(100), order=3), "order 3 needs 124 runs"),
        (lambda: wilks.bound(np.ones((100, 3))), "3 outputs jointly needs 124 runs.*output="),
        (lambda: wilks.rank(60, side="both"), "needs 93 runs"),
        (lambda: wilks.bracket(range(50)), "needs 59 runs"),
        (lambda: wilks.size(coverage=95), "For 95 %, write 0.95"),
        (lambda: wilks.size(confidence=1), "strictly between 0 and 1"),
        (lambda: wilks.size(side="uper"), "Did you mean 'upper'"),
        (lambda: wilks.size(order=0), "order must be"),
        (lambda: wilks.size(order=10**16), "the limit"),
        (lambda: wilks.confidence(10, 11), "at most n"),
        (lambda: wilks.confidence(10, (9, 2), side="both"), "the lower first"),
        (lambda: wilks.bound([]), "needs runs"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(call, message):
    with pytest.raises(uq.InputError, match=message):
        call()


def test_failed_runs_count_as_the_worst_at_both_ends():
    values = np.append(np.arange(1.0, 200), np.nan)
    with pytest.warns(uq.UQWarning, match="1 of 200 runs failed. Failed runs count as the worst values"):
        upper, lower, both = (wilks.bound(values, side=side, order=2) for side in ("upper", "lower", "both"))
    assert (upper.upper, lower.lower, both.lower, both.upper) == (199, 1, 1, 199)
    with pytest.warns(uq.UQWarning, match="infinite.*order 2 or more .93 runs"):
        assert wilks.bound(values[-59:]).upper == math.inf
    with pytest.warns(uq.UQWarning, match="more runs will not help"):
        wilks.bound([*range(50), *[math.nan] * 9])


@pytest.mark.statistical
def test_the_confidence_holds_when_the_worst_runs_fail():
    model, inputs = uq.Model("a + 0 * sqrt(0.99 - a)", on_failure="skip"), uniforms("a")
    with ignoring_warnings():
        results = [wilks.study(model, inputs, order=2, seed=seed) for seed in seeds(1000)]
    assert_covers([r.upper >= 0.95 for r in results], results[0].confidence, exactly=True)


@pytest.mark.parametrize("design", ["lhs", "sobol"])
def test_runs_that_are_not_independent_get_a_warning_even_through_a_file(design, tmp_path):
    uq.Runs(range(100), range(100), design=design).to_csv(tmp_path / "runs.csv")
    for analyse in (wilks.bound, wilks.bracket):
        with pytest.warns(uq.UQWarning, match="not independent"):
            analyse(uq.read_runs(tmp_path / "runs.csv", outputs=["y"]))


def test_runs_that_a_method_placed_are_refused():
    for analyse in (wilks.bound, wilks.bracket):
        with pytest.raises(uq.InputError, match="placed by an adaptive method"):
            analyse(uq.Runs(range(100), range(100), design="adaptive"))


def test_a_study_repeats_no_run_and_keeps_to_its_budget():
    seen = []
    model = uq.Model(lambda a: seen.append(a) or {"p": a, "q": -a})
    result = wilks.study(model, uniforms("a"), seed=0)
    assert len(seen) == len(set(seen)) == result.calls == result.new_calls == 93
    assert result.upper == {"p": max(seen), "q": -min(seen)}
    with pytest.raises(uq.InputError, match="needs 93 runs and the budget is 60"):
        wilks.study(model, uniforms("a"), budget=60)
    assert model.calls == 94


def test_a_printed_bound_is_rounded_outwards():
    assert "at most 58.01 " in str(wilks.bound(np.arange(59) + 0.0001))
    assert "at least 0.9999 " in str(wilks.bound(np.arange(59) + 0.99999, side="lower"))
