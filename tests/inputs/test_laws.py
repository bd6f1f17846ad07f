import math
import pickle

import numpy as np
import openturns as ot
import pytest
from scipy import integrate, stats

import otuq as uq
from otuq import laws

SIGMA = math.sqrt(math.log(1.04))
TWINS = {
    "uniform": (laws.uniform(low=2, high=5), stats.uniform(2, 3)),
    "loguniform": (laws.loguniform(low=2, high=50), stats.loguniform(2, 50)),
    "arcsine": (laws.arcsine(low=1, high=3), stats.arcsine(1, 2)),
    "normal": (laws.normal(mean=3, sd=2), stats.norm(3, 2)),
    "normal above": (laws.normal(mean=30, sd=8, low=15), stats.truncnorm(-15 / 8, np.inf, 30, 8)),
    "normal below": (laws.normal(mean=0, sd=1, high=-2), stats.truncnorm(-np.inf, -2)),
    "normal far out": (laws.normal(mean=0, sd=1, low=5, high=6), stats.truncnorm(5, 6)),
    "lognormal": (laws.lognormal(mean=10, sd=2), stats.lognorm(SIGMA, scale=10 / math.sqrt(1.04))),
    "lognormal shifted": (laws.lognormal(mean=13, sd=2, shift=3), stats.lognorm(SIGMA, 3, 10 / math.sqrt(1.04))),
    "lognormal by logs": (laws.lognormal(mu_log=1, sigma_log=0.5), stats.lognorm(0.5, scale=math.e)),
    "gumbel": (laws.gumbel(mode=1013, scale=558), stats.gumbel_r(1013, 558)),
    "triangular": (laws.triangular(low=1, mode=2, high=5), stats.triang(0.25, 1, 4)),
    "trapezoid": (laws.trapezoid(low=0, high=8, beta=0.5), stats.trapezoid(0.25, 0.75, 0, 8)),
    "trapezoid as triangle": (laws.trapezoid(low=0, high=8, beta=0), stats.triang(0.5, 0, 8)),
    "trapezoid as rectangle": (laws.trapezoid(low=0, high=8, beta=1), stats.uniform(0, 8)),
    "histogram": (
        laws.histogram(edges=[0, 1, 4], weights=[3, 1]),
        stats.rv_histogram(([3, 1], [0, 1, 4]), density=False).freeze(),
    ),
    "exponential": (laws.exponential(rate=2, shift=1), stats.expon(1, 0.5)),
    "exponential below": (laws.exponential(rate=2, high=1), stats.truncexpon(2, scale=0.5)),
    "gamma": (laws.gamma(shape=3, scale=2, shift=1), stats.gamma(3, 1, 2)),
    "weibull": (laws.weibull(shape=3, scale=2, shift=1), stats.weibull_min(3, 1, 2)),
    "beta": (laws.beta(a=2, b=3, low=1, high=5), stats.beta(2, 3, 1, 4)),
    "student": (laws.student(dof=5, mean=1, scale=2), stats.t(5, 1, 2)),
}
LEVELS = np.array([1e-9, 0.01, 0.3, 0.5, 0.8, 0.999])


@pytest.mark.parametrize("name", TWINS)
def test_each_law_is_its_scipy_twin(name):
    distribution, twin = TWINS[name]
    law, inside = uq.as_law(distribution), twin.ppf(LEVELS[1:])
    assert law.ppf(LEVELS) == pytest.approx(twin.ppf(LEVELS), rel=1e-7)
    assert law.isf(LEVELS) == pytest.approx(twin.isf(LEVELS), rel=1e-7)
    assert law.cdf(inside) == pytest.approx(LEVELS[1:], rel=1e-7)
    assert law.sf(inside) == pytest.approx(1 - LEVELS[1:], rel=1e-7)
    assert law.pdf(inside) == pytest.approx(twin.pdf(inside), rel=1e-7)
    assert (law.mean(), law.std()) == pytest.approx((twin.mean(), twin.std()), rel=1e-7)
    assert law.support() == pytest.approx(twin.support())
    assert distribution.computeCDF(inside[1]) == pytest.approx(0.3, rel=1e-6)


@pytest.mark.parametrize("name", ["normal", "normal above", "lognormal", "gumbel", "exponential", "weibull", "student"])
def test_upper_tails_keep_their_digits(name):
    law = uq.as_law(TWINS[name][0])
    assert law.sf(law.isf(1e-40)) == pytest.approx(1e-40, rel=1e-9, abs=0)


def test_mean_and_sd_are_those_of_the_variable_itself():
    for law in (laws.lognormal(mean=10, sd=2), laws.gumbel(mean=10, sd=2), laws.lognormal(mean=10, sd=2, shift=4)):
        assert (law.getMean()[0], law.getStandardDeviation()[0]) == pytest.approx((10, 2))


def test_a_law_is_described_as_it_was_typed():
    for text in (
        "lognormal(mean=900, sd=40)",
        "lognormal(mu_log=1, sigma_log=0.5)",
        "gumbel(mode=1013, scale=558)",
        "trapezoid(low=10, high=80, beta=0.4)",
    ):
        assert repr(uq.as_law(eval(text, vars(laws).copy()))) == text


def test_both_limits_truncate_where_openturns_would_read_a_side():
    law = laws.gumbel(mode=1013, scale=558, low=500, high=3000)
    assert (law.getRange().getLowerBound()[0], law.getRange().getUpperBound()[0]) == (500, 3000)


def test_a_truncated_law_without_variance_does_not_get_one():
    assert uq.as_law(laws.student(dof=1.5, low=0)).std() == math.inf


def test_a_beta_quantile_on_which_openturns_raises():
    # Near 0, the CDF of beta(1/2, 3) is 15 sqrt(x) / 8.
    assert uq.as_law(laws.beta(a=0.5, b=3)).ppf(1e-9) == pytest.approx((8e-9 / 15) ** 2, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("distribution", "twin"),
    [
        (ot.Poisson(3), stats.poisson(3)),
        (ot.Binomial(10, 0.3), stats.binom(10, 0.3)),
        (ot.Bernoulli(0.35), stats.bernoulli(0.35)),
        (ot.Mixture([ot.Bernoulli(0.15), ot.Bernoulli(0.55)]), stats.bernoulli(0.35)),
        (stats.Binomial(n=10, p=0.3) if hasattr(stats, "Binomial") else stats.binom(10, 0.3), stats.binom(10, 0.3)),
    ],
)
def test_discrete_quantiles_are_the_right_atoms_from_either_end(distribution, twin):
    law = uq.as_law(distribution)
    assert np.array_equal(law.ppf(LEVELS), twin.ppf(LEVELS))
    assert np.array_equal(law.isf(LEVELS), twin.isf(LEVELS))
    assert law.cdf(0.5) == pytest.approx(twin.pmf(0))


@pytest.mark.parametrize(
    ("distribution", "twins"),
    [
        (ot.Poisson(3), {stats.poisson(3): 1}),
        (ot.Hypergeometric(20, 7, 5), {stats.hypergeom(20, 7, 5): 1}),
        (ot.ZipfMandelbrot(8, 0, 1.5), {stats.zipfian(1.5, 8): 1}),
        (
            ot.Mixture([ot.Poisson(3), ot.Hypergeometric(20, 7, 5)], [1, 3]),
            {stats.poisson(3): 0.25, stats.hypergeom(20, 7, 5): 0.75},
        ),
        (
            ot.Mixture([ot.Mixture([ot.Poisson(3), ot.Poisson(1)]), ot.Normal()]),
            {stats.poisson(3): 0.25, stats.poisson(1): 0.25, stats.norm(): 0.5},
        ),
    ],
)
def test_the_tails_of_a_count_are_flat_up_to_its_next_value(distribution, twins):
    law, values = uq.as_law(distribution), np.arange(-1.0, 10)
    x = np.concatenate([values, values + 0.5, values - 1e-9, np.nextafter(values, -np.inf)])
    below = sum(weight * twin.cdf(np.floor(x) if hasattr(twin, "pmf") else x) for twin, weight in twins.items())
    assert law.cdf(x) == pytest.approx(below, abs=1e-12)
    assert law.sf(x) == pytest.approx(1 - below, abs=1e-12)


COUNTS = [
    (ot.Hypergeometric(20, 7, 12), stats.hypergeom(20, 7, 12)),
    (ot.ZipfMandelbrot(8, 0, 1.5), stats.zipfian(1.5, 8)),
]
OFF_THE_ATOMS = np.arange(-9, 17, 0.37) + 0.0113


@pytest.mark.parametrize(("count", "twin"), COUNTS)
@pytest.mark.parametrize(("weight", "shift"), [(2.0, 0.0), (1.0, 0.3), (-1.0, 0.5)])
def test_a_scaled_count_keeps_its_probabilities(count, twin, weight, shift):
    values = np.arange(13)
    below = (weight * values + shift <= OFF_THE_ATOMS[:, None]) @ twin.pmf(values)
    for law in (
        uq.linear_combination([count], [weight], shift),
        uq.pushforward(f"{weight} * x + {shift}", count),
    ):
        assert law.cdf(OFF_THE_ATOMS) == pytest.approx(below, abs=1e-12)
        assert law.sf(OFF_THE_ATOMS) == pytest.approx(1 - below, abs=1e-12)


@pytest.mark.parametrize(("count", "twin"), COUNTS)
def test_a_truncated_count_keeps_its_probabilities_in_a_mixture(count, twin):
    mixture = ot.Mixture([ot.TruncatedDistribution(count, ot.Interval(2.0, 5.0)), ot.Dirac(0)])
    kept = twin.cdf(np.clip(np.floor(OFF_THE_ATOMS), 1, 5)) - twin.cdf(1)
    below = (kept / kept.max() + (OFF_THE_ATOMS >= 0)) / 2
    assert uq.as_law(mixture).cdf(OFF_THE_ATOMS) == pytest.approx(below, abs=1e-12)
    assert uq.as_law(mixture).ppf([0.3, 0.51, 0.999]).tolist() == [0, 2, 5]


@pytest.mark.parametrize(("count", "twin"), COUNTS)
def test_a_count_in_a_sum_with_a_density_is_never_refused(count, twin):
    blurred = ot.LinearCombinationDistribution([ot.Mixture([count, ot.Normal()]), ot.Normal()])
    x, values, normal = OFF_THE_ATOMS, np.arange(13), stats.norm.cdf
    below = (normal(x[:, None] - values) @ twin.pmf(values) + normal(x / math.sqrt(2))) / 2
    assert uq.as_law(blurred).cdf(x) == pytest.approx(below, abs=1e-8)
    assert uq.as_law(ot.MaximumDistribution([blurred, ot.Normal()])).cdf(x) == pytest.approx(
        below * normal(x), abs=1e-8
    )


def test_a_mixture_with_atoms_has_the_density_of_its_continuous_part():
    law = uq.as_law(ot.Mixture([ot.Uniform(0, 8), ot.Binomial(4, 0.4)], [1, 3]))
    assert law.pdf([-1, 2, 2.5, 9]) == pytest.approx([0, 1 / 32, 1 / 32, 0])


def test_a_scipy_law_of_either_kind_without_a_mean_has_an_infinite_sd():
    assert uq.as_law(stats.t(1)).std() == uq.as_law(stats.make_distribution(stats.t)(df=1)).std() == math.inf


BINOMIAL = ot.Binomial(4, 0.4)
DOUBLE = ot.SymbolicFunction("x", "2 * x")
BUILT_FROM_ATOMS = {
    "a function of a count": lambda: ot.CompositeDistribution(DOUBLE, ot.Poisson(3)),
    "a function of a mixture": lambda: ot.CompositeDistribution(DOUBLE, ot.Mixture([ot.Dirac(0), ot.Uniform(0, 1)])),
    "a scaled count": lambda: BINOMIAL * 2.0 + 0.3,
    "a maximum of counts": lambda: ot.MaximumDistribution(BINOMIAL, 2),
    "a maximum with a density": lambda: ot.MaximumDistribution([ot.Uniform(0, 8), BINOMIAL]),
    "discrete kernels": lambda: ot.KernelMixture(BINOMIAL, [1.0], [[0.0], [0.5]]),
    "one in a mixture": lambda: ot.Mixture([ot.CompositeDistribution(DOUBLE, BINOMIAL), ot.Normal()]),
    "one that is truncated": lambda: ot.TruncatedDistribution(
        ot.MaximumDistribution([ot.Uniform(0, 8), BINOMIAL]), ot.Interval(0, 6)
    ),
}


@pytest.mark.parametrize("name", BUILT_FROM_ATOMS)
@pytest.mark.parametrize("use", [uq.as_law, lambda law: uq.linear_combination([law]), lambda law: uq.product(law, 2)])
def test_a_law_that_openturns_builds_from_atoms_is_refused(name, use):
    with pytest.raises(uq.InputError, match=r"not reliable for a law with atoms. Build it with uq\.pushforward"):
        use(BUILT_FROM_ATOMS[name]())


def test_a_law_that_openturns_builds_from_densities_is_kept():
    assert uq.as_law(ot.MaximumDistribution(ot.Uniform(0, 1), 3)).cdf(0.5) == pytest.approx(1 / 8)
    assert uq.as_law(ot.CompositeDistribution(DOUBLE, ot.Normal())).cdf(2) == pytest.approx(stats.norm.cdf(1))


def test_poisson_limits_are_possible_values():
    law = uq.as_law(laws.poisson(mean=3, low=1, high=4))
    weights = stats.poisson(3).pmf([1, 2, 3, 4])
    assert law.pmf([0, 1, 2, 3, 4, 5]) == pytest.approx([0, *weights / weights.sum(), 0])


def test_curvilinear_trapezoid_is_a_uniform_law_of_uncertain_width():
    distribution = laws.curvilinear_trapezoid(low=1, high=5, slack=0.5)
    law, points = uq.as_law(distribution), [0.6, 1.2, 2.5, 4.9, 5.4]
    mixed = [
        integrate.quad(lambda w, x=x: np.clip((x - 3 + w) / (2 * w), 0, 1), 1.5, 2.5, points=[abs(x - 3)])[0]
        for x in points
    ]
    assert law.cdf(points) == pytest.approx(mixed)
    assert law.ppf(mixed) == pytest.approx(points)
    variance = integrate.quad(lambda x: (x - 3) ** 2 * law.pdf(x), 0.5, 5.5, points=[1.5, 4.5])[0]
    assert variance == pytest.approx(4**2 / 12 + 0.5**2 / 9)
    assert distribution.getStandardDeviation()[0] ** 2 == pytest.approx(variance)
    assert isinstance(distribution, ot.Distribution)
    assert pickle.loads(pickle.dumps(distribution)).computeQuantile(mixed[1])[0] == pytest.approx(1.2)


def test_the_histogram_puts_half_below_the_nominal_value_and_the_uniform_law_does_not():
    assert laws.histogram(edges=[0.15, 1, 6.5], weights=[0.5, 0.5]).computeCDF(1.0) == pytest.approx(0.5)
    assert laws.uniform(low=0.15, high=6.5).computeCDF(1.0) == pytest.approx(0.133858, abs=1e-6)


def test_quantiles_are_the_generalised_inverse():
    assert uq.as_law(ot.Mixture([ot.Uniform(0, 1), ot.Uniform(2, 3)])).ppf(0.5) == pytest.approx(1)
    assert uq.as_law(laws.histogram(edges=[0, 1, 2, 3], weights=[1, 0, 1])).ppf(0.5) == pytest.approx(1)


@pytest.mark.parametrize("unit", [1e-15, 1e-9, 1e9])
def test_quantiles_and_moments_ignore_the_units(unit):
    mixture = uq.as_law(ot.Mixture([ot.Normal(0, unit), ot.Normal(5 * unit, unit)]))
    x = mixture.ppf(0.3) / unit
    assert (stats.norm.cdf(x) + stats.norm.cdf(x - 5)) / 2 == pytest.approx(0.3, rel=1e-8)
    kurtosis = uq.as_law(laws.loguniform(low=unit, high=3 * unit)).skewness_and_kurtosis()[1]
    assert kurtosis == pytest.approx(stats.loguniform(1, 3).stats("k") + 3)


def test_an_atom_at_zero_is_drawn_as_zero():
    law = uq.as_law(ot.Mixture([ot.Dirac(0), ot.Normal(1, 1)], [0.3, 0.7]))
    assert law.ppf([0.15, 0.4]).tolist() == [0, 0]
    assert law.pmf(0) == pytest.approx(0.3)


@pytest.mark.parametrize("centre", [100, 10_000, -1e7])
def test_moments_survive_a_tight_tolerance(centre):
    limits = {"low": centre - 0.1, "high": centre + 0.1}
    variances = [
        (laws.uniform(**limits), 1 / 12),
        (laws.arcsine(**limits), 1 / 8),
        (laws.beta(a=2, b=2, **limits), 1 / 20),
        (laws.triangular(mode=centre, **limits), 1 / 24),
        (laws.trapezoid(beta=0.5, **limits), 1.25 / 24),
        (laws.loguniform(low=abs(centre) - 0.1, high=abs(centre) + 0.1), 1 / 12),
        (laws.histogram(edges=[centre - 0.1, centre, centre + 0.1], weights=[1, 1]), 1 / 12),
    ]
    with_a_gap = laws.histogram(edges=centre + np.array([-0.1, -0.05, 0.05, 0.1]), weights=[1, 0, 2])
    variances.append((with_a_gap, (0.05**2 / 12 + 0.15**2 * 2 / 9) / 0.2**2))
    for law, variance in variances:
        assert uq.as_law(law).std() == pytest.approx(0.2 * math.sqrt(variance), rel=1e-6)


def test_methods_keep_the_shape_and_handle_the_ends():
    law = uq.as_law(laws.exponential(rate=1))
    assert law.cdf(np.ones((2, 3))).shape == (2, 3)
    assert np.array_equal(law.ppf([0, 1, 2, np.nan]), [0, np.inf, np.nan, np.nan], equal_nan=True)
    assert law.cdf([-np.inf, -1, np.inf]).tolist() == [0, 0, 1]
    assert stats.kstest(law.rvs(5000, random_state=0), "expon").pvalue > 1e-4


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(1, 2),
        stats.Normal(mu=1, sigma=2),
        ot.Distribution(ot.Normal(1, 2)),
        ot.SciPyDistribution(stats.norm(1, 2)),
        ot.Distribution(ot.SciPyDistribution(stats.norm(1, 2))),
    ],
)
def test_laws_of_any_origin_convert_both_ways(law):
    converted = uq.as_law(law)
    assert (converted.ppf(0.975), converted.std()) == pytest.approx((1 + 2 * 1.959963984540054, 2))
    assert converted.ot.computeCDF(3.0) == pytest.approx(0.8413447460685429)


def test_a_law_that_openturns_lacks_can_be_truncated_by_it():
    half = ot.TruncatedDistribution(laws.curvilinear_trapezoid(low=0, high=2, slack=0.1), ot.Interval(0.5, 1))
    assert uq.as_law(half).ppf(0.2) == pytest.approx(0.6)  # the top of the trapezoid is flat


def test_a_discrete_scipy_law_keeps_its_atoms_in_openturns():
    converted = uq.as_law(stats.binom(3, 0.5)).ot
    assert np.ravel(converted.getSupport()).tolist() == [0, 1, 2, 3]
    assert converted.computePDF(1.0) == pytest.approx(3 / 8)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: laws.uniform(low=5, high=1), "uniform: low must be below high"),
        (lambda: laws.normal(mean=0, sd=-8), "normal: sd must be positive, got -8"),
        (lambda: laws.normal(mean=0, sd=math.nan), "sd must be a finite number"),
        (lambda: laws.normal(mean="3", sd=1), "mean must be a finite number"),
        (lambda: laws.normal(0, 1), "by keyword"),
        (lambda: laws.normal(mean=0, std=1), "Did you mean 'sd'"),
        (lambda: laws.normal(mean=0), "'sd' is missing"),
        (lambda: laws.normal(mean=0, sd=1, low=9), "almost none of the law"),
        (lambda: laws.lognormal(mean=1, sigma_log=1), "either mean and sd, or mu_log and sigma_log"),
        (lambda: laws.lognormal(mean=1, sd=1, shift=2), "mean minus shift must be positive"),
        (lambda: laws.triangular(low=0, mode=2, high=1), "mode must lie between"),
        (lambda: laws.trapezoid(low=0, high=1, beta=2), "beta must lie between"),
        (lambda: laws.curvilinear_trapezoid(low=0, high=1, slack=0.5), "below half the width"),
        (lambda: laws.histogram(edges=[0, 1], weights=[1, 1]), "2 weights need 3 edges"),
        (lambda: laws.histogram(edges=[0, 2, 1], weights=[1, 1]), "strictly increasing"),
        (lambda: laws.loguniform(low=0, high=1), "low must be positive"),
        (lambda: laws.from_knowledge(low=0), "no law follows from 'low'"),
        (lambda: laws.from_knowledge(low=0, high=1, nominal=2), "nominal must lie between"),
        (lambda: laws.from_knowledge(low=0, high=1, mean=0.5, sd=0.6), "sd must be below 0.5"),
        (lambda: laws.fit([1, 2, math.nan, 4, 5]), "entry 3 is nan"),
        (lambda: laws.fit([2] * 10), "every value is 2"),
        (lambda: uq.as_law(stats.norm(0, -1)), "outside their range"),
        (lambda: uq.as_law(stats.gamma), "needs its parameters"),
        (lambda: uq.as_law(ot.Normal(2)), "2 dimensions"),
    ],
)
def test_a_bad_law_is_refused_with_its_cause(build, message):
    with pytest.raises(uq.InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("known", "family"),
    [
        ({"low": 1, "high": 3}, "Uniform"),
        ({"low": 1, "high": 3, "nominal": 1.5}, "Triangular"),
        ({"mean": 2, "sd": 0.3}, "Normal"),
        ({"low": 0, "mean": 2}, "Exponential"),
        ({"low": 1, "mean": 2, "sd": 0.3}, "Gamma"),
        ({"low": 1, "high": 5, "mean": 2, "sd": 0.3}, "Beta"),
        ({"low": 1, "high": 5, "mean": 2}, "Beta"),
    ],
)
def test_from_knowledge_honours_all_that_is_known(known, family):
    distribution = laws.from_knowledge(**known)
    law = uq.as_law(distribution)
    found = dict(zip(("low", "high", "mean", "sd"), (*law.support(), law.mean(), law.std()), strict=True))
    found["nominal"] = distribution.getParameter()[1]
    assert distribution.getClassName() == family
    assert {key: found[key] for key in known} == pytest.approx(known)


@pytest.mark.parametrize("shape", [-0.3, 0, 1e-9, 0.2, 1.2])
def test_the_laws_of_extremes_are_scipys_far_into_the_tail(shape):
    tails = np.array([0.9, 0.3, 1e-4, 1e-13 if shape < 0 else 1e-18])
    gev, gpd = laws.gev(location=10, scale=2, shape=shape), laws.gpd(threshold=10, scale=2, shape=shape)
    for law, expected in ((gev, stats.genextreme(-shape, 10, 2)), (gpd, stats.genpareto(shape, 10, 2))):
        assert uq.as_law(law).isf(tails) == pytest.approx(expected.isf(tails), rel=1e-9)
        assert uq.as_law(law).sf(expected.isf(tails)) == pytest.approx(tails, rel=1e-5, abs=0)


@pytest.mark.parametrize("family", ["normal", "lognormal", "gumbel", "gamma", "weibull", "from_knowledge"])
def test_a_mean_with_an_sd_or_a_cov_gives_those_moments(family):
    shift = {"shift": 10} if family in ("lognormal", "gamma", "weibull") else {}
    for spread in ({"sd": 6}, {"cov": 0.15}):
        law = uq.as_law(getattr(laws, family)(mean=40, **spread, **shift))
        assert (law.mean(), law.std()) == pytest.approx((40, 6), rel=1e-9)
    with pytest.raises(uq.InputError, match="sd or cov, not both"):
        getattr(laws, family)(mean=40, sd=6, cov=0.15)


@pytest.mark.parametrize("bounds", [{}, {"low": 5}, {"low": 5, "high": 40}])
@pytest.mark.parametrize("quantiles", [{0.05: 12, 0.9: 30}, [[0.9, 30], [0.05, 12]], {"0.05": 12, "0.9": 30}])
def test_a_law_from_quantiles_honours_them_and_its_bounds(bounds, quantiles):
    law = uq.as_law(laws.from_knowledge(quantiles=quantiles, **bounds))
    assert law.ppf([0.05, 0.9]) == pytest.approx([12, 30])
    assert law.support() == (bounds.get("low", -np.inf), bounds.get("high", np.inf))


def test_discrete_and_integer_laws_have_their_masses():
    law = uq.as_law(laws.discrete(values=[2.5, 1, 2.5, 7], weights=[1, 2, 1, 0]))
    assert (law.pmf([1, 2.5, 7]).tolist(), law.support()) == ([0.5, 0.5, 0], (1, 2.5))
    assert uq.as_law(laws.integers(low=-1, high=2)).pmf([-2, -1, 0.5, 2]).tolist() == [0, 0.25, 0, 0.25]


@pytest.mark.parametrize(
    ("family", "keywords", "message"),
    [
        ("from_knowledge", {"quantiles": {0.05: 30, 0.95: 12}}, "must rise"),
        ("from_knowledge", {"quantiles": {5: 12, 95: 30}}, "write 0.05"),
        ("from_knowledge", {"quantiles": {0.5: 12}}, "give two quantiles"),
        ("normal", {"mean": 0, "cov": 0.1}, "mean that is not 0"),
        ("weibull", {"shape": 2, "sd": 1}, "give either"),
        ("discrete", {"values": [1, 2], "weights": [1]}, "as many weights"),
        ("integers", {"low": 0.5, "high": 3}, "whole numbers"),
        ("integers", {"low": 0, "high": 1e9}, "past the limit"),
    ],
)
def test_bad_keywords_of_these_laws_are_refused(family, keywords, message):
    with pytest.raises(uq.InputError, match=message):
        getattr(laws, family)(**keywords)


def test_a_stack_takes_a_cov_and_a_weibull_law_by_its_moments():
    rows = [{"name": "a", "law": "normal", "cov": 0.03}, {"name": "b", "law": "weibull", "sd": 0.4}]
    rows += [{"name": "c", "law": "normal", "tolerance": 3.6}]
    stack = uq.tolerance_stack([row | {"nominal": 10} for row in rows])
    assert (stack.mean, stack.sd) == pytest.approx((30, 1.3))
