import math

import numpy as np
import openturns as ot
import pytest
from cases import FLOOD, FLOOD_PEARSON, assert_covers, flood_inputs, ignoring_warnings, normals, seeds, uniforms
from openturns.usecases.linthurst import Linthurst
from scipy import stats

import otuq as uq


def residuals(target, regressors):
    terms = np.column_stack([np.ones(len(target)), regressors])
    return target - terms @ np.linalg.lstsq(terms, target)[0]


def by_definition(x, y, i):
    others = np.delete(x, i, axis=1)
    slope = np.linalg.lstsq(np.column_stack([np.ones(len(y)), x]), y)[0][i + 1]
    pairs = ((x[:, i], y), (residuals(x[:, i], others), residuals(y, others)), (x[:, i], residuals(y, others)))
    return [*(stats.pearsonr(*pair).statistic for pair in pairs), slope * x[:, i].std() / y.std()]


def test_each_measure_follows_its_definition_on_correlated_field_data_with_ties():
    data = np.array(Linthurst().data)
    x, y = data[:, 1:], data[:, 0]
    with ignoring_warnings():
        result = uq.correlations(uq.Runs(x, y), bootstrap=0)
    for i, name in enumerate(result.runs.input_names):
        linear = [getattr(result, measure)[name] for measure in ("scc", "pcc", "residual_correlation", "src")]
        assert linear == pytest.approx(by_definition(x, y, i))
        rcc, prcc, _, srrc = by_definition(stats.rankdata(x, axis=0), stats.rankdata(y), i)
        assert [result.rcc[name], result.prcc[name], result.srrc[name]] == pytest.approx([rcc, prcc, srrc])
    assert result.r2 == pytest.approx(1 - residuals(y, x).var() / y.var())


def test_openturns_gives_the_same_coefficients():
    runs = uq.simulate("a + b^3 / 5 + a * c / 4", normals(*"abc", correlation={("a", "b"): 0.4}), n=80, seed=0)
    ours, theirs = uq.correlations(runs, bootstrap=0), ot.CorrelationAnalysis(runs.x, runs.y_table.copy())
    methods = {"scc": "LinearCorrelation", "rcc": "SpearmanCorrelation"}
    for measure in ("scc", "rcc", "pcc", "prcc", "src", "srrc"):
        expected = getattr(theirs, "compute" + methods.get(measure, measure.upper()))()
        assert list(getattr(ours, measure).values()) == pytest.approx(list(expected))


@pytest.mark.statistical
def test_the_flood_matches_its_reference_correlations():
    runs = uq.simulate(FLOOD, flood_inputs(), n=2**16, design="sobol", seed=0)
    assert uq.correlations(runs, bootstrap=0).scc == pytest.approx(FLOOD_PEARSON, abs=1e-3)


@pytest.mark.statistical
@pytest.mark.parametrize(("n", "count", "resamples"), [(59, 300, 100), (30_000, 40, 40)])
def test_the_intervals_cover(n, count, resamples):
    # y = 2a + b + noise, all standard normal, and c has no effect.
    r = {"a": 2 / 6**0.5, "b": 1 / 6**0.5, "c": 0}
    truths = {
        "scc": r,
        "src": r,
        "pcc": {"a": 2 / 5**0.5, "b": 1 / 2**0.5, "c": 0},
        "rcc": {name: 6 / math.pi * math.asin(value / 2) for name, value in r.items()},
    }
    results = []
    for seed in seeds(count):
        draws = np.random.default_rng(seed).normal(size=(n, 4))
        with ignoring_warnings():
            runs = uq.Runs(draws[:, :3], draws @ [2, 1, 0, 1], input_names=list("abc"))
            results.append(uq.correlations(runs, bootstrap=resamples, seed=seed))
    for measure, truth in truths.items():
        for name, value in truth.items():
            ends = np.array([result.intervals[measure][name] for result in results])
            assert_covers((ends[:, 0] <= value) & (value <= ends[:, 1]), 0.95, exactly=True)


@pytest.mark.statistical
def test_the_intervals_cover_where_the_estimates_are_biased():
    def ranked(n, seed, **options):
        x = np.random.default_rng(seed).random((n, 6))
        return uq.correlations(uq.Runs(x, x @ [4, 3, 2, 1, 1, 0]), seed=seed, **options)

    large = np.random.default_rng(1000).random((400_000, 6))
    truth = by_definition(large, stats.rankdata(large @ [4, 3, 2, 1, 1, 0]), 0)[1]
    results = [ranked(59, seed, bootstrap=50) for seed in seeds(150)]
    for measure, value in (("prcc", truth), ("residual_correlation", 1)):
        ends = np.array([result.intervals[measure]["x1"] for result in results])
        assert_covers((ends[:, 0] <= value) & (value <= ends[:, 1]), 0.95)


@pytest.mark.statistical
def test_the_intervals_cover_when_the_residuals_have_a_long_tail():
    # For y = exp(a) + b: Cov(a, y) = √e, and the residual has the variance e (e - 1) - e.
    left = math.e * (math.e - 2)
    truths = {"a": math.sqrt(math.e / (math.e + left)), "b": math.sqrt(1 / (1 + left))}
    with ignoring_warnings():
        tables = [uq.simulate("exp(a) + b", normals(*"abc"), n=100, seed=seed) for seed in seeds(400)]
        results = [uq.correlations(runs, bootstrap=40, seed=runs.seed) for runs in tables]
    for measure in ("pcc", "residual_correlation"):
        for name, truth in truths.items():
            low, high = np.array([result.intervals[measure][name] for result in results]).T
            assert_covers((low <= truth) & (truth <= high), 0.92)
            assert np.median(high - low) < 2 * np.ptp(
                np.quantile([getattr(r, measure)[name] for r in results], [0.025, 0.975])
            )


def test_a_series_has_coefficients_over_time():
    angles = np.linspace(0, np.pi / 2, 5)
    model = uq.Model(lambda a, b: np.outer(a, np.cos(angles)) - np.outer(b, np.sin(angles)), vectorized=True)
    result = uq.correlations(uq.simulate(model, normals("a", "b"), n=4096, design="sobol", seed=0), bootstrap=20)
    assert result.scc["a"] == pytest.approx(np.cos(angles), abs=0.005)
    assert result.src["b"] == pytest.approx(-np.sin(angles), abs=0.005)
    assert np.shape(result.intervals["rcc"]["a"]) == (2, 5)


@pytest.mark.parametrize(
    ("model", "message"), [("a^2", "neither linear nor monotone"), ("exp(3 * a)", "Read RCC and PRCC")]
)
def test_a_misleading_reading_gets_a_warning(model, message):
    with pytest.warns(uq.UQWarning, match=message):
        uq.correlations(uq.simulate(model, normals("a", "b"), n=500, seed=0), bootstrap=0)


def test_a_constant_input_is_left_out_and_an_unused_one_has_no_partial_correlation():
    result = uq.correlations(uq.simulate("k - a", uniforms("a", "b", "k").fix(k=0.1), n=30, seed=0))
    assert result.pcc == pytest.approx({"a": -1, "b": 0}, abs=1e-6)


def test_what_cannot_be_computed_is_nan_with_a_warning_and_never_zero():
    x = np.random.default_rng(0).random((30, 2))
    with pytest.warns(uq.UQWarning, match="same value in every run"):
        assert math.isnan(uq.correlations(uq.Runs(x, [0.1] * 30)).scc["x1"])
    with pytest.warns(uq.UQWarning, match="all but determine 'x1', 'x3'"):
        twins = uq.correlations(uq.Runs(np.column_stack([x, 2 * x[:, 0]]), x.sum(axis=1)))
    assert math.isnan(twins.src["x1"])
    assert twins.pcc["x2"] == pytest.approx(1)
    with pytest.warns(uq.UQWarning, match="needs at least 14 runs"):
        few = uq.correlations(uq.Runs(x.reshape(5, 12), np.arange(5)))
    assert math.isnan(few.pcc["x1"])
    assert few.scc["x1"] == pytest.approx(stats.pearsonr(x.reshape(5, 12)[:, 0], np.arange(5)).statistic)


def test_a_failed_run_is_left_out_with_a_warning():
    with pytest.warns(uq.UQWarning, match="1 of 10 runs failed"):
        assert uq.correlations(uq.Runs(range(10), [*range(9), math.nan])).scc["x1"] == pytest.approx(1)
