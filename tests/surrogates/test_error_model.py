"""Workflows that have a chaos or a kriging as their model: their intervals hold the true model's values."""

import functools
import math
import pickle

import numpy as np
import pytest
from cases import assert_covers, ignoring_warnings, normals, seeds, uniforms
from scipy import stats

import otuq as uq

# A product of powers of lognormal inputs is lognormal.
CRACK = "1 / (sqrt(a) * C * S^3)"
SIGMAS, POWERS = {"a": 0.4, "C": 0.4, "S": 0.2}, np.array([0.5, 1, 3])
INPUTS = uq.Inputs({name: uq.laws.lognormal(mu_log=0, sigma_log=sigma) for name, sigma in SIGMAS.items()})
LOG_VARIANCES = (POWERS * list(SIGMAS.values())) ** 2
TRUTH = stats.lognorm(math.sqrt(LOG_VARIANCES.sum()))
FIRST = np.expm1(LOG_VARIANCES) / np.expm1(LOG_VARIANCES.sum())
TOTAL = 1 - np.expm1(LOG_VARIANCES.sum() - LOG_VARIANCES) / np.expm1(LOG_VARIANCES.sum())
# With three inputs, the Shapley effect follows from the first-order and the total indices.
SHAPLEY = (FIRST + TOTAL) / 2 + (1 - ((FIRST + TOTAL) / 2).sum()) / 3
KINDS = ["chaos", "kriging", "projection"]


@functools.cache
def fitted(kind, seed=0, model=CRACK):
    with ignoring_warnings():
        if kind == "projection":
            return uq.chaos_by_projection(model, INPUTS, degree=3, seed=seed)
        return getattr(uq, kind)(uq.simulate(model, INPUTS, n=60, design="lhs", seed=seed), INPUTS)


def holds(ends, value):
    return ends[0] <= value <= ends[1]


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.parametrize("kind", KINDS)
def test_intervals_on_a_fit_hold_the_true_model_without_useless_width(kind):
    hits, widths = [], []
    for seed in seeds(20):
        fit = fitted(kind, seed)
        with ignoring_warnings():
            spread = uq.propagate(fit, INPUTS, n=2**14, design="sobol", seed=seed)
            common = uq.monte_carlo(fit, INPUTS, above=TRUTH.isf(0.05), n=50_000, seed=seed)
            rare = uq.failure_probability(fit, INPUTS, above=TRUTH.isf(0.005), seed=seed)
            bracket = uq.wilks.bracket(uq.simulate(fit, INPUTS, n=20_000, seed=seed), level=0.02)
            indices = uq.sobol(fit, INPUTS, n=2**12, seed=seed)
            effects = uq.shapley(fit, INPUTS, n=2**12, seed=seed)
        found = [
            (spread.mean_interval, TRUTH.mean()),
            (spread.sd_interval, TRUTH.std()),
            (spread.quantile_interval(0.99), TRUTH.ppf(0.99)),
            (common.interval, 0.05),
            (rare.interval, 0.005),
            (indices.total_interval["S"], TOTAL[2]),
            (effects.effects_interval["S"], SHAPLEY[2]),
        ]
        hits.append([*(holds(*each) for each in found), holds((bracket.lower, bracket.upper), TRUTH.ppf(0.02))])
        widths.append(np.ptp(spread.mean_interval) / 2 / (TRUTH.std() * math.sqrt(1 - fit.q2)))
    for some in (np.ravel(hits), *np.transpose(hits)):
        assert_covers(some, 0.9)
    # The error of a mean is at most the root mean square error. A projection knows that from 20 runs only.
    assert np.median(widths) < (3 if kind == "projection" else 1)


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("workflow", "options"),
    [
        ("failure_probability", {}),
        ("failure_probability", {"budget": 150}),
        ("subset_simulation", {}),
        ("subset_simulation", {"method": "openturns", "n_per_level": 500}),
        ("adaptive_importance_sampling", {}),
        ("importance_sampling", {}),
        ("control_variate", {}),
    ],
)
def test_every_sampler_allows_for_an_event_that_the_fit_gets_wrong(workflow, options):
    # A plane through a few runs of a parabola fails far too seldom.
    inputs = normals("a", "b")
    with ignoring_warnings():
        fit = uq.chaos(uq.simulate("a + 0.2 * a^2", inputs, n=12, design="lhs", seed=0), inputs, degree=1)
        result = getattr(uq, workflow)(fit, inputs, above=3.75, seed=0, **options)
    assert result.probability < stats.norm.sf(2.5) / 3
    assert holds(result.interval, stats.norm.sf(2.5))
    assert "includes the chaos's own error" in str(result)


def test_an_event_that_the_fit_never_shows_keeps_room_for_the_true_probability():
    inputs = uniforms("a")
    with ignoring_warnings():
        fit = uq.chaos(uq.simulate("a^3", inputs, n=20, design="lhs", seed=0), inputs, degree=1)
        results = [call(fit, inputs, above=0.95**3, seed=0) for call in (uq.monte_carlo, uq.subset_simulation)]
        results.append(uq.subset_simulation(fit, inputs, below=0.95**3, seed=0))
    assert [result.probability for result in results] == [0, 0, 1]
    assert [holds(result.interval, p) for result, p in zip(results, (0.05, 0.05, 0.95), strict=True)] == [True] * 3


@pytest.mark.statistical
def test_a_quantile_on_a_plateau_is_covered():
    inputs, hits = normals("a", "b"), []
    for seed in seeds(24):
        with ignoring_warnings():
            fit = uq.kriging(uq.simulate("max(a + b, 0.5)", inputs, n=40, design="lhs", seed=seed))
            hits.append(holds(uq.propagate(fit, inputs, n=50_000, seed=seed).quantile_interval(0.5), 0.5))
    assert_covers(hits, 0.9)


def test_an_exact_fit_has_the_intervals_of_its_model_and_no_warning():
    inputs, model = normals("a", "b"), "a + a * b"
    fit = uq.chaos(uq.simulate(model, inputs, n=30, design="lhs", seed=0), inputs)

    def figures(each):
        spread = uq.propagate(each, inputs, n=5000, seed=1)
        return [
            *spread.sd_interval,
            *spread.quantile_interval(0.9),
            *uq.monte_carlo(each, inputs, above=2, seed=1).interval,
            *uq.subset_simulation(each, inputs, above=6, n_per_level=500, check=False, seed=1).interval,
            *uq.sobol(each, inputs, seed=1).total_interval["b"],
            uq.wilks.study(each, inputs, seed=1).upper,
        ]

    assert figures(fit) == pytest.approx(figures(model), rel=1e-8)


@pytest.mark.statistical
@pytest.mark.parametrize("kind", ["kriging", "projection"])
def test_the_error_of_a_fit_follows_its_runs_and_ignores_units(kind):
    with ignoring_warnings():
        expected = uq.propagate(fitted(kind), INPUTS, n=20_000, seed=1)
        runs = pickle.loads(pickle.dumps(uq.simulate(fitted(kind), INPUTS, n=20_000, seed=1)))
        again = uq.summarize(runs.with_units({"y": "cycles"}))
        bare = uq.summarize(uq.Runs(runs.x, runs.y, design="random"))
        scaled = uq.propagate(fitted(kind, model=f"1e-200 * {CRACK}"), INPUTS, n=20_000, seed=1)
    assert again.mean_interval == expected.mean_interval
    assert np.ptp(bare.mean_interval) < np.ptp(expected.mean_interval)
    assert 1e200 * np.array(scaled.sd_interval) == pytest.approx(expected.sd_interval, rel=1e-3)


def test_a_fit_of_a_fit_keeps_the_error_of_the_first():
    inputs = normals("a")
    with ignoring_warnings():
        line = uq.chaos(uq.simulate("abs(a) + a", inputs, n=20, design="lhs", seed=0), inputs, degree=1)
        copy = uq.chaos(uq.simulate(line, inputs, n=20, seed=0), inputs)
        first, second = (uq.propagate(fit, inputs, n=10_000, seed=1).sd_interval for fit in (line, copy))
    assert second == pytest.approx(first)


def test_a_chaos_that_no_run_has_tested_says_that_its_error_is_left_out():
    fit = uq.chaos_by_projection("a^2", normals("a"), degree=2, checks=1)
    with pytest.warns(uq.UQWarning, match="no interval includes it"):
        uq.propagate(fit, normals("a"), seed=0)


@pytest.mark.statistical
@pytest.mark.parametrize("kind", ["chaos", "kriging"])
def test_a_question_on_one_output_gets_only_the_warnings_on_that_output(kind):
    inputs = uniforms("a", "b")
    model = {"rough": "sin(60 * a * b)", "good": "a + b", "poor": "a > b", "flat": "1"}
    with ignoring_warnings():
        fit = getattr(uq, kind)(uq.simulate(model, inputs, n=25, design="lhs", seed=0), inputs)
        runs = uq.simulate(fit, inputs, n=100, seed=0)
        poor = [uq.monte_carlo(fit, inputs, above=0.5, output="poor", seed=0), uq.summarize(runs, output="poor")]
    assert any("'rough'" in note for note in runs.warnings)
    for result in poor:
        assert any("is poor" in note and "'poor'" in note for note in result.warnings)
        assert not any("'rough'" in note or "'flat'" in note for note in result.warnings)
    uq.failure_probability(fit, inputs, above=1.9, output="good", seed=0)
    uq.sobol(fit, inputs, output=1, seed=0)
    uq.taylor(fit, inputs, output="good")
    uq.wilks.bound(runs, output="good")
    if kind == "chaos":
        fit.sobol(output="good")


@pytest.mark.statistical
@pytest.mark.parametrize("kind", ["chaos", "kriging"])
def test_screening_and_correlations_on_a_fit_hold_the_values_of_the_true_model(kind):
    # The slope along an input is -power × y / x, whose square is lognormal too.
    nu = 9 * math.exp(2 * (LOG_VARIANCES[:2].sum() + (4 * SIGMAS["S"]) ** 2))
    pearson = math.expm1(-3 * SIGMAS["S"] ** 2) / math.sqrt(np.expm1([SIGMAS["S"] ** 2, LOG_VARIANCES.sum()]).prod())
    hits = []
    for seed in seeds(12):
        fit = fitted(kind, seed)
        with ignoring_warnings():
            slopes = uq.dgsm(fit, INPUTS, n=2**12, seed=seed)
            ranking = uq.correlations(uq.simulate(fit, INPUTS, n=20_000, seed=seed), bootstrap=50, seed=seed)
            effects, true = (uq.morris(model, INPUTS, trajectories=128, seed=seed) for model in (fit, CRACK))
            plain = uq.morris(uq.Model(lambda x, fit=fit: fit(x), vectorized=True), INPUTS, trajectories=128, seed=seed)
        assert np.ptp(effects.mu_star_interval["S"]) > np.ptp(plain.mu_star_interval["S"])
        hits += [holds(slopes.nu_interval["S"], nu), holds(ranking.intervals["scc"]["S"], pearson)]
        hits.append(holds(effects.mu_star_interval["S"], true.mu_star["S"]))
    assert_covers(hits, 0.9)
