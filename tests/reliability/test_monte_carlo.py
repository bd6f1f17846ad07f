import numpy as np
import pytest
from cases import FLOOD, FLOOD_OVERFLOW, assert_covers, flood_inputs, ignoring_warnings, seeds, uniforms
from scipy import stats

import otuq as uq


@pytest.mark.statistical
def test_the_flood_overflows_as_often_as_its_reference_says():
    low, high = uq.monte_carlo(FLOOD, flood_inputs(), above=0, n=4_000_000, confidence=0.9999, seed=0).interval
    assert low < FLOOD_OVERFLOW < high < 1.2 * low


def test_the_count_is_that_of_the_design_and_the_interval_is_clopper_pearsons():
    n = 40_000
    events = int((uniforms("a").sample(n, seed=3) <= 0.01).sum())
    result = uq.monte_carlo("a", uniforms("a"), below=0.01, n=n, seed=3)
    assert result.probability == events / n
    assert result.interval == pytest.approx(tuple(stats.binomtest(events, n).proportion_ci(method="exact")))
    assert result.cov == pytest.approx(np.sqrt((n - events) / (n * events)))
    shares = np.cumsum(result.runs.y <= 0.01) / np.arange(1, n + 1)
    assert result.history.probability == pytest.approx(shares[result.history.calls.astype(int) - 1])


@pytest.mark.parametrize("p", [0.002, 0.03, 0.5])
@pytest.mark.statistical
def test_the_interval_covers_also_when_events_are_few(p):
    with ignoring_warnings():
        ends = np.array([uq.monte_carlo("a", uniforms("a"), below=p, n=200, seed=seed).interval for seed in seeds(500)])
    assert_covers((ends[:, 0] <= p) & (p <= ends[:, 1]), 0.95)


def test_an_impossible_event_gives_zero_with_an_upper_limit_and_a_warning():
    with pytest.warns(uq.UQWarning, match="not known to be 0"):
        result = uq.monte_carlo(FLOOD, flood_inputs(Hd=uq.laws.uniform(low=7, high=9)), above=0, n=1000)
    assert result.probability == 0
    assert result.interval == pytest.approx((0, 1 - 0.025 ** (1 / 1000)))
    assert result.to_dict()["cov"] is None


@pytest.mark.parametrize("side", ["above", "below"])
def test_the_threshold_itself_is_a_failure(side):
    result = uq.monte_carlo("k", uq.Inputs({"k": 2}), n=10, **{side: 2})
    assert (result.probability, *result.interval) == pytest.approx((1, 0.025**0.1, 1))


def test_a_failed_run_is_never_counted_as_safe():
    def estimate(policy):
        return uq.monte_carlo(
            uq.Model("a + 0 * sqrt(0.9 - a)", on_failure=policy), uniforms("a"), above=0.8, n=5000, seed=0
        )

    a = uniforms("a").sample(5000, seed=0)
    with pytest.raises(uq.ModelError):
        estimate("raise")
    with pytest.warns(uq.UQWarning, match=f"{(a > 0.9).sum()} "):
        skipped, worst = estimate("skip"), estimate("worst")
    assert worst.probability == (a >= 0.8).mean()
    assert skipped.probability == (a[a <= 0.9] >= 0.8).mean()
    assert skipped.interval[1] == worst.interval[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of"),
        ({"above": 1, "below": 0}, "exactly one of"),
        ({"above": np.nan}, "finite"),
        ({"above": 1, "n": 10**15}, "past the limit"),
    ],
)
def test_a_bad_request_is_refused_before_any_run(options, message):
    model = uq.Model("a")
    with pytest.raises(uq.InputError, match=message):
        uq.monte_carlo(model, uniforms("a"), **options)
    assert model.calls == 0
