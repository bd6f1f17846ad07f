import copy
import math
import pickle

import numpy as np
import openturns as ot
import pytest
from cases import assert_covers, ignoring_warnings, seeds
from scipy import integrate, optimize, stats

import otuq as uq
from otuq import laws

MAXIMA = stats.gumbel_r(100, 15).rvs(30, random_state=0)
LEVELS = np.linspace(0.001, 0.999, 200)


def fitted(values, **options):
    return uq.as_law(laws.fit(values, **options))


@pytest.fixture(scope="module")
def flow():
    return laws.fit(MAXIMA)


def distance(law, truth):
    return np.abs(law.cdf(truth.ppf(LEVELS)) - LEVELS).max()


@pytest.mark.parametrize(("family", "to_normal"), [("normal", np.asarray), ("lognormal", np.log)])
def test_one_family_predicts_by_students_law(family, to_normal):
    scores, law = to_normal(MAXIMA), fitted(MAXIMA, families=[family])
    exact = stats.t(29, scores.mean(), scores.std(ddof=1) * math.sqrt(1 + 1 / 30))
    tails = np.array([0.3, 1e-2, 1e-3])
    assert exact.sf(to_normal(law.isf(tails))) == pytest.approx(tails, rel=0.1)
    assert exact.cdf(to_normal(law.ppf(tails))) == pytest.approx(tails, rel=0.1)


def test_the_weights_are_the_marginal_likelihoods_on_a_grid():
    mean, sd = np.meshgrid(np.linspace(85, 135, 101), np.geomspace(6, 45, 101))
    scale = sd * math.sqrt(6) / math.pi
    normal = stats.norm.pdf(MAXIMA[:, None, None], mean, sd).prod(axis=0).sum()
    gumbel = stats.gumbel_r.pdf(MAXIMA[:, None, None], mean - np.euler_gamma * scale, scale).prod(axis=0).sum()
    weights = fitted(MAXIMA, families=["normal", "gumbel"]).posterior.weights
    assert weights["gumbel"] / weights["normal"] == pytest.approx(gumbel / normal, rel=0.03)


@pytest.mark.statistical
def test_a_tail_is_seldom_a_hundred_times_too_light():
    maxima, strength, tails = stats.gumbel_r(1013, 558), stats.weibull_min(8), []
    with ignoring_warnings():
        for seed in seeds(32):
            tails.append(fitted(maxima.rvs(30, random_state=seed)).sf(maxima.isf(1e-3)) / 1e-3)
            tails.append(fitted(strength.rvs(40, random_state=seed)).cdf(strength.ppf(1e-4)) / 1e-4)
    assert_covers(np.array(tails) > 0.01, 0.97)


@pytest.mark.parametrize(
    ("truth", "size"),
    [
        (stats.norm(-3, 2), 3000),
        (stats.lognorm(2.5), 3000),
        (stats.gumbel_r(1, 2), 100_000),
        (stats.gumbel_l(-5, 2), 3000),
        (stats.weibull_min(1.6), 3000),
        (stats.gamma(0.2), 3000),
        (stats.uniform(2, 3), 3000),
        (stats.cauchy(), 3000),
        (stats.triang(0.2), 3000),
    ],
    ids=lambda value: value.dist.name if hasattr(value, "dist") else None,
)
@pytest.mark.statistical
@pytest.mark.grid
def test_many_values_give_their_law_and_finite_moments(truth, size):
    with ignoring_warnings():
        law = fitted(truth.rvs(size, random_state=0))
    assert distance(law, truth) < 2.23 / math.sqrt(size)  # Kolmogorov's 1-in-10,000 distance
    assert np.isfinite([law.mean(), law.std(), *law.skewness_and_kurtosis()]).all()


def test_the_law_is_the_mixture_of_its_posterior_and_its_density_adds_up(flow):
    law = uq.Inputs({"Q": flow}).laws["Q"]
    x = law.isf(np.array([0.9, 0.5, 1e-3, 1e-6]))
    assert law.posterior.sf(x[:3]) == pytest.approx([0.9, 0.5, 1e-3], rel=0.01)
    assert law.posterior.sf(x[3:]) == pytest.approx(1e-6, rel=0.02)  # in the power tail of the GEV
    assert integrate.quad(law.pdf, x[0], x[2])[0] == pytest.approx(0.899)
    gumbel = law.posterior.families["gumbel"]
    node = stats.gumbel_r(gumbel.parameters["mode"][5], gumbel.parameters["scale"][5])
    assert gumbel.sf(x)[5] == pytest.approx(node.sf(x))
    assert uq.as_law(gumbel.law(5)).sf(x) == pytest.approx(node.sf(x))
    assert (gumbel.weights.sum(), sum(law.posterior.weights.values())) == pytest.approx((1, 1))


@pytest.mark.statistical
def test_the_units_do_not_matter(flow):
    quantile = uq.as_law(flow).isf(1e-4)
    assert [fitted(MAXIMA * unit).isf(1e-4) / unit for unit in (1e-30, 1e9)] == pytest.approx([quantile] * 2, rel=1e-5)
    near, far = (fitted(MAXIMA + offset).isf(1e-4) - offset for offset in (1e7, 1e12))
    assert near == pytest.approx(far, rel=1e-3)


def test_bounds_that_are_far_away_change_nothing():
    free, bounded = (fitted(MAXIMA, families=["gumbel"], low=-far, high=far) for far in (math.inf, 1e30))
    assert bounded.isf(1e-4) == pytest.approx(free.isf(1e-4))


@pytest.mark.parametrize("predictive", [True, False])
@pytest.mark.statistical
def test_positive_values_get_no_mass_below_zero(predictive):
    # A uniform law with the usual margins would start below 0 for these.
    values = stats.uniform(0, 10).ppf((np.arange(60) + 0.2) / 60)
    assert fitted(values, predictive=predictive).support()[0] == 0
    skewed = stats.lognorm(0.4).ppf((np.arange(200) + 0.5) / 200)
    assert fitted(skewed, predictive=predictive).support()[0] == 0
    with ignoring_warnings():
        assert fitted(values, families=["normal"], predictive=predictive).cdf(0) > 0.03


@pytest.mark.statistical
def test_a_margin_whose_values_are_all_positive_keeps_its_chance_of_being_negative():
    truth = stats.norm(3.1, 1)
    found = [fitted(truth.rvs(30, random_state=seed)).cdf(0) for seed in seeds(40)]
    assert_covers([chance > truth.cdf(0) / 100 for chance in found], 0.97)


@pytest.mark.parametrize(("sign", "origin"), [(1, 100), (-1, 0)])
@pytest.mark.statistical
def test_a_skewed_tail_is_found_whatever_the_origin_and_the_sign(sign, origin):
    truth = stats.lognorm(0.6)
    law = fitted(origin + sign * truth.ppf((np.arange(200) + 0.5) / 200))
    tail, far = "sf" if sign > 0 else "cdf", np.array([origin + sign * truth.isf(1e-3)])
    johnson = law.posterior.families["johnson_su"]
    assert johnson.weights @ getattr(johnson, tail)(far) == pytest.approx(1e-3, rel=0.5)
    # A GEV fits an upper tail like this one too, and is heavier.
    assert 0.5e-3 < getattr(law, tail)(far) < (4e-3 if sign > 0 else 1.5e-3)


@pytest.mark.statistical
def test_bounds_enter_the_likelihood():
    truth = stats.truncnorm(0.5, 3, 10, 2)
    values = truth.rvs(50, random_state=0)

    def loss(point):
        mean, sd = point
        return -stats.truncnorm.logpdf(values, (11 - mean) / sd, (16 - mean) / sd, mean, sd).sum()

    best = optimize.minimize(loss, [10, 2], method="Nelder-Mead").x
    single = fitted(values, families=["normal"], low=11, high=16, predictive=False)
    expected = stats.truncnorm((11 - best[0]) / best[1], (16 - best[0]) / best[1], *best)
    assert distance(single, expected) < 0.02
    law = fitted(truth.rvs(3000, random_state=0), low=11, high=16)
    assert law.support() == (11, 16)
    assert distance(law, truth) < 2.23 / math.sqrt(3000)


@pytest.mark.statistical
def test_rounding_adds_no_spread_and_a_zero_excludes_no_family():
    law = fitted(np.round(stats.norm(10, 0.6).ppf((np.arange(2000) + 0.5) / 2000)))
    assert law.std() == pytest.approx(0.6, rel=0.02)  # that of the rounded values is 0.665
    law = fitted(np.round(stats.expon(0, 3).ppf((np.arange(500) + 0.5) / 500)))
    assert law.sf(3 * math.log(100)) == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize(
    ("family", "scipy_law"),
    [("gumbel", stats.gumbel_r), ("weibull", stats.weibull_min), ("gamma", stats.gamma), ("logistic", stats.logistic)],
)
def test_a_single_fit_is_that_of_maximum_likelihood(family, scipy_law):
    expected = scipy_law(*scipy_law.fit(MAXIMA, **({"floc": 0} if scipy_law.shapes else {})))
    assert distance(fitted(MAXIMA, families=[family], predictive=False), expected) < 1e-4


def test_a_single_normal_fit_has_the_mean_and_the_sd_of_the_values():
    law = laws.fit(MAXIMA + 1000, families=["normal"], predictive=False)
    assert list(law.getParameter()) == pytest.approx([MAXIMA.mean() + 1000, MAXIMA.std(ddof=1)], rel=1e-5)


@pytest.mark.parametrize("family", ["exponential", "uniform", "triangular", "beta", "student", "gumbel_min"])
@pytest.mark.statistical
def test_every_family_can_be_named(family):
    with ignoring_warnings():
        law, single = (fitted(MAXIMA, families=[family], predictive=each) for each in (True, False))
    assert law.posterior.weights == {family: 1}
    assert law.median() == pytest.approx(single.median(), rel=0.05)
    assert 0 < law.cdf(MAXIMA.min()) < law.cdf(MAXIMA.max()) < 1


def test_where_no_family_fits_the_law_follows_the_values():
    values = np.concatenate([stats.norm(centre).rvs(200, random_state=centre) for centre in (0, 8)])
    with pytest.warns(uq.UQWarning, match="no family fits"):
        law = fitted(values)
    x = np.linspace(-3, 11, 50)
    assert law.cdf(x) == pytest.approx((stats.norm.cdf(x) + stats.norm.cdf(x, 8)) / 2, abs=2.23 / math.sqrt(400))
    assert law.support() == (-math.inf, math.inf)


def test_two_populations_get_no_upper_bound_from_a_gev():
    values = np.random.default_rng(0).normal(np.repeat([9.9, 10.1], 100), 0.02)
    with pytest.warns(uq.UQWarning, match="no family fits"):
        assert fitted(values).sf(10.18) > stats.norm.sf(4) / 2


def test_few_values_warn_only_of_a_single_fit():
    values = [1.2, 2.3, 1.9, 2.8, 1.6]
    assert np.std(values, ddof=1) < fitted(values).std() < 3 * np.std(values, ddof=1)
    with pytest.warns(uq.UQWarning, match="cannot tell the families apart"):
        laws.fit(values, predictive=False)


@pytest.mark.statistical
def test_the_workflows_agree_with_an_integral_of_its_tail(flow):
    law, strength = uq.as_law(flow), stats.norm(210, 15)
    inputs = uq.Inputs({"S": flow, "R": strength})
    exact = integrate.quad(lambda r: law.sf(r) * strength.pdf(r), 100, 320)[0]
    assert uq.form("R - S", inputs, below=0).probability == pytest.approx(exact, rel=0.2)
    assert uq.sorm(lambda S, R: R - S, inputs, below=0).probability == pytest.approx(exact, rel=0.03)
    assert uq.linear_combination([strength, flow], [1, -1]).cdf(0) == pytest.approx(exact, rel=1e-6)
    table = [{"name": "R", "law": strength, "nominal": 210}, {"name": "S", "law": "fit", "values": MAXIMA}]
    table[1] |= {"nominal": 110, "weight": -1}
    assert uq.tolerance_stack(table, low=0).reject_rate() == pytest.approx(exact, rel=1e-6)
    expansion = uq.chaos(uq.simulate("R * sqrt(S)", inputs, n=40, seed=0), inputs)
    assert expansion.mean == pytest.approx(210 * integrate.quad(lambda s: s**0.5 * law.pdf(s), 0, 900)[0], rel=1e-3)


def test_it_is_an_openturns_law_that_prints_its_weights_and_can_be_copied(flow):
    weights = uq.as_law(flow).posterior.weights
    assert isinstance(flow, ot.Distribution)
    assert flow.computeCDF(flow.computeQuantile(0.9)) == pytest.approx(0.9)
    assert f"gumbel {100 * weights['gumbel']:.0f} %" in str(uq.Inputs({"Q": flow}))
    for twin in (pickle.loads(pickle.dumps(flow)), copy.deepcopy(flow), copy.copy(flow)):
        assert uq.as_law(twin).posterior.weights == weights


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"low": 100}, "is below low=100"),
        ({"high": 100}, "is above high=100"),
        ({"low": 300, "high": 0}, "low must be below high"),
        ({"families": ["gumble"]}, "Did you mean 'gumbel'"),
        ({"families": []}, "families is empty"),
        ({"predictive": "no"}, "predictive must be"),
        ({"values": -MAXIMA, "families": ["lognormal"]}, "none of 'lognormal' can describe"),
        ({"values": [1, 2, 3, 4]}, "at least 5 values"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(uq.InputError, match=message):
        laws.fit(**({"values": MAXIMA} | options))
