import math

import numpy as np
import openturns as ot
import pytest
from cases import (
    FLOOD,
    FLOOD_MEAN,
    FLOOD_Q95,
    FLOOD_SD,
    assert_covers,
    flood_inputs,
    ignoring_warnings,
    normals,
    seeds,
    uniforms,
)
from scipy import stats

import otuq as uq


def summary_of(values, **options):
    return uq.summarize(uq.Runs(np.arange(len(values)), values, **options))


@pytest.mark.statistical
def test_the_flood_matches_its_reference_values():
    result = uq.propagate(FLOOD, flood_inputs(), n=2**19, design="sobol", seed=0)
    assert result.mean == pytest.approx(FLOOD_MEAN, abs=5e-5)
    assert result.sd == pytest.approx(FLOOD_SD, abs=1e-4)
    assert result.quantile(0.95) == pytest.approx(FLOOD_Q95, abs=3e-3)


PROBLEMS = {
    "flood": (FLOOD, flood_inputs(), FLOOD_MEAN),
    "additive": ("a + 2 * b", normals("a", "b"), 0),
    "interaction": ("a * b + a", normals("a", "b"), 0),
    "step": ("a + b + c > 1", uniforms(*"abc"), 5 / 6),
    "step next to one half": ("a < 0.503", uniforms("a", "b"), 0.503),
    "correlated": ("a * b", normals("a", "b", correlation={("a", "b"): 0.8}), 0.8),
    "clayton": ("max(a, b)", uniforms("a", "b", copula=ot.ClaytonCopula(1)), 2 - 2 * math.log(2)),
    "discrete": ("10 * k + a", uq.Inputs({"k": ot.Bernoulli(0.237), "a": stats.uniform()}), 2.87),
}
# Under Clayton(1), P(max ≤ t) = t / (2 - t), whose survival integrates to 2 - 2 log 2.


@pytest.mark.statistical
@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize(("design", "n"), [("random", 200), ("lhs", 200), ("sobol", 256), ("sobol", 300)])
def test_the_interval_on_the_mean_covers_in_every_design(problem, design, n):
    model, inputs, truth = PROBLEMS[problem]
    with ignoring_warnings():
        ends = np.array(
            [uq.propagate(model, inputs, n=n, design=design, seed=seed).mean_interval for seed in seeds(300)]
        )
    assert_covers((ends[:, 0] <= truth) & (truth <= ends[:, 1]), 0.95, exactly=design == "random")


@pytest.mark.parametrize("design", ["lhs", "sobol"])
def test_a_stratified_design_has_a_narrower_interval(design):
    low, high = uq.propagate(FLOOD, flood_inputs(), n=1024, design=design, seed=0).mean_interval
    assert (high - low) / 2 < 1.96 * FLOOD_SD / math.sqrt(1024) / 4


def test_independent_draws_get_students_interval():
    values = stats.norm.rvs(size=12, random_state=0)
    expected = stats.t.interval(0.9, 11, values.mean(), stats.sem(values))
    assert uq.summarize(uq.Runs(values, values), confidence=0.9).mean_interval == pytest.approx(expected)


@pytest.mark.statistical
@pytest.mark.parametrize(("law", "n"), [(stats.norm(), 15), (stats.uniform(), 50), (stats.expon(), 2000)])
def test_the_interval_on_the_sd_covers_also_for_a_skewed_output(law, n):
    with ignoring_warnings():
        ends = np.array([summary_of(law.rvs(n, random_state=seed)).sd_interval for seed in seeds(400)])
    assert_covers((ends[:, 0] <= law.std()) & (law.std() <= ends[:, 1]), 0.95)


@pytest.mark.statistical
@pytest.mark.parametrize(
    "law",
    [stats.lognorm(0.5), stats.lognorm(1), stats.expon(), stats.t(4), stats.pareto(4), stats.weibull_min(0.6)],
    ids=lambda law: law.dist.name,
)
def test_the_intervals_on_a_long_tailed_output_cover_when_nothing_warns(law):
    with ignoring_warnings():
        results = [summary_of(law.rvs(100, random_state=seed)) for seed in seeds(1000)]
    quiet = [result for result in results if not result.warnings]
    assert len(quiet) > 0.9 * len(results)
    for field, truth in (("mean_interval", law.mean()), ("sd_interval", law.std())):
        low, high = np.array([getattr(result, field) for result in quiet]).T
        assert_covers((low <= truth) & (truth <= high), 0.94)


@pytest.mark.statistical
def test_the_interval_on_the_sd_of_a_normal_output_is_near_the_chi_square_one():
    ends = np.array([summary_of(stats.norm.rvs(size=100, random_state=seed)).sd_interval for seed in range(100)])
    assert np.median(np.diff(ends)) < 1.2 * np.ptp(np.sqrt(99 / stats.chi2(99).ppf([0.025, 0.975])))


def test_a_quantile_is_the_order_statistic_of_the_course():
    result = summary_of(np.random.default_rng(0).permutation(100) + 1.0)
    assert result.quantile([0, 0.07, 0.9, 0.95, 0.975, 0.99, 1]).tolist() == [1, 7, 90, 95, 98, 99, 100]
    assert result.cdf([0, 7, 7.5, 100]).tolist() == [0, 0.07, 0.07, 1]
    assert summary_of(np.arange(1.0, 1001)).coverage_interval(0.95) == (25, 975)


def test_a_quantile_past_the_runs_gets_a_warning():
    with pytest.warns(uq.UQWarning, match="Take 1,000 runs"):
        assert summary_of(np.arange(100.0)).quantile(0.999) == 99


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("laws", "half_width"),
    [
        ([stats.norm()] * 4, 3.92),
        ([stats.uniform(-(3**0.5), 2 * 3**0.5)] * 4, 3.879407),
        ([stats.uniform(-(3**0.5) * sd, 2 * 3**0.5 * sd) for sd in (1, 1, 1, 10)], 17.0158),
    ],
)
def test_coverage_intervals_match_jcgm_101(laws, half_width):
    result = uq.propagate(
        "a + b + c + d", uq.Inputs(dict(zip("abcd", laws, strict=True))), n=2**18, design="sobol", seed=0
    )
    assert result.coverage_interval(0.95) == pytest.approx((-half_width, half_width), rel=3e-3)


@pytest.mark.statistical
def test_the_shortest_interval_of_an_exponential_law_starts_at_zero():
    result = uq.propagate("x", uq.Inputs({"x": stats.expon()}), n=2**16, design="sobol", seed=0)
    assert result.coverage_interval(0.95, shortest=True) == pytest.approx((0, math.log(20)), abs=1e-3)


def test_a_series_has_bands_over_time():
    times = np.array([0, 1, 2.5])
    model = uq.Model(lambda a: np.outer(a, times), vectorized=True, times=times)
    result = uq.propagate(model, uniforms("a"), n=4096, design="sobol", seed=0)
    assert result.mean == pytest.approx(times / 2, abs=1e-3)
    assert np.array(result.coverage_interval(0.9)) == pytest.approx(np.outer([0.05, 0.95], times), abs=1e-3)
    assert result.cdf(0.5) == pytest.approx([1, 0.5, 0.2], abs=1e-3)
    assert uq.summarize(result.runs, output="y[2.5]").mean == pytest.approx(1.25, abs=1e-3)


def test_several_outputs_are_known_by_name():
    result = uq.propagate({"p": "a", "q": "10 * a"}, uniforms("a"), n=4096, design="sobol", seed=0)
    assert result.mean == pytest.approx({"p": 0.5, "q": 5}, rel=1e-3)
    assert result.coverage_interval(0.5)["q"] == pytest.approx((2.5, 7.5), rel=2e-3)


def test_failed_runs_are_left_out_with_their_count():
    with pytest.warns(uq.UQWarning, match="2 of 5 runs failed and are left out"):
        assert summary_of([1, math.nan, 2, math.inf, 6]).mean == 3
    with pytest.raises(uq.ModelError, match="too few runs finished"):
        uq.propagate(uq.Model("sqrt(-1 - a)", on_failure="skip"), uniforms("a"), n=5)


def test_a_heavy_tail_or_a_constant_output_gets_a_warning():
    with pytest.warns(uq.UQWarning, match="extreme runs dominate"):
        uq.propagate("1 / a^2", uniforms("a"), n=1000, seed=0)
    with pytest.warns(uq.UQWarning, match="extreme runs dominate"):  # symmetric, so it has no skewness
        summary_of(stats.t(1.5).ppf((np.arange(1000) + 0.5) / 1000))
    with pytest.warns(uq.UQWarning, match="same value in all 30 runs"):
        result = summary_of([0.1] * 30)
    assert (result.mean, result.sd, result.mean_interval) == (0.1, 0, (0.1, 0.1))


def test_a_large_offset_keeps_its_digits_in_print():
    assert "100000.025" in str(summary_of(1e5 + np.array([0.01, 0.02, 0.03, 0.04])))


@pytest.mark.statistical
@pytest.mark.parametrize("design", ["random", "lhs", "sobol"])
def test_the_interval_on_a_quantile_covers(design):
    levels, law, hits = np.array([0.05, 0.5, 0.95]), stats.norm(scale=math.sqrt(2)), []
    for seed in seeds(400):
        low, high = uq.propagate("a + b", normals("a", "b"), n=128, design=design, seed=seed).quantile_interval(levels)
        hits.append((low <= law.ppf(levels)) & (law.ppf(levels) <= high))
    for of_one_level in np.transpose(hits):
        assert_covers(of_one_level, 0.95)


def test_the_interval_on_a_quantile_has_the_ranks_of_the_binomial_law_and_the_shape_of_the_outputs():
    ranks = np.arange(1.0, 101)
    result = uq.summarize(uq.Runs(ranks, np.column_stack([ranks, -ranks]), output_names=["up", "down"]))
    low, high = stats.binom.ppf([0.025, 0.975], 100, 0.8)
    assert result.quantile_interval(0.8) == {"up": (low, high + 1), "down": (low - 101, high - 100)}
    assert result.to_dict()["quantile_intervals"]["0.5"]["up"] == [40, 61]
    # 0.99^100 is over 2.5 %, so the largest run may well be under the 99 % quantile.
    assert np.array(result.quantile_interval([0, 0.99])["up"]).tolist() == [[-math.inf, 97], [1, math.inf]]
    with pytest.raises(uq.InputError, match="between 0 and 1"):
        result.quantile_interval(95)
