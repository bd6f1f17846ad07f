import functools
import math
import pickle

import numpy as np
import openturns as ot
import pytest
from cases import ignoring_warnings
from exact_cases import LEVELS, NORMAL, SUMS, UNIT, Truth, assert_exact, boxes, exponentials, gamma, listing_4
from scipy import integrate, special, stats

import otuq as uq


@pytest.mark.parametrize("name", SUMS)
def test_a_sum_matches_its_closed_form_down_to_1e_30(name):
    laws, weights, truth = SUMS[name]()
    found = assert_exact(uq.linear_combination(laws, weights), truth)
    assert found.cdf < 1e-12
    assert found.density < 1e-12 or len(laws) < 10


UNKNOWN_FAMILIES = {
    "inverse Gaussian": ([stats.invgauss(0.5)] * 30, None, Truth.of(stats.invgauss(0.5 / 30, scale=900))),
    "Weibull of shape 1": ([uq.laws.weibull(shape=1, scale=1)] * 300, None, Truth.of(stats.gamma(300))),
    "beta of shapes 1": ([stats.beta(1, 1)] * 12, None, boxes([1] * 12)),
    "triangles": ([stats.triang(0.5, 0, 2)] * 20, None, boxes([1] * 40)),
    "trapezoids": ([uq.laws.trapezoid(low=0, high=3, beta=1 / 3)] * 2, None, boxes([1, 2, 1, 2])),
    "histograms": ([uq.laws.histogram(edges=[0, 0.25, 1], weights=[1, 3])] * 3, None, boxes([1] * 3)),
    "Gumbel difference": ([uq.laws.gumbel(mode=1, scale=1)] * 2, [1, -1], Truth.of(stats.logistic())),
    "Cauchy": ([stats.cauchy(), uq.laws.student(dof=1, scale=2)], None, Truth.of(stats.cauchy(0, 3))),
    "Lévy": ([stats.levy()] * 3, None, Truth.of(stats.levy(0, 9))),
    "half normals": ([uq.laws.normal(mean=0, sd=1, low=0)], [2], Truth.of(stats.halfnorm(0, 2))),
    "Rayleigh": ([ot.Rayleigh(1)], None, Truth.of(stats.rayleigh())),
    "SciPy's newer kind": ([stats.Normal(mu=1, sigma=3), stats.Normal(sigma=4)], None, Truth.of(stats.norm(1, 5))),
    "a die and two boxes": ([stats.randint(0, 4), UNIT, UNIT], None, boxes([4, 1])),
    "geometric": ([ot.Geometric(0.3)] * 4, None, Truth.of(stats.nbinom(4, 0.3, loc=4))),
    "a sum of sums": ([uq.linear_combination([UNIT] * 2), UNIT], [2, 1], boxes([2, 2, 1])),
}


@pytest.mark.parametrize("name", UNKNOWN_FAMILIES)
@pytest.mark.statistical
def test_any_law_can_be_a_term(name):
    laws, weights, truth = UNKNOWN_FAMILIES[name]
    assert assert_exact(uq.linear_combination(laws, weights), truth).cdf < 1e-12


@pytest.mark.statistical
def test_a_kink_that_scipy_does_not_list_is_found():
    x = np.array([0.0, 0.3, 5, 70])
    assert uq.linear_combination([stats.laplace(0.25), stats.laplace(-0.25)]).sf(x) == pytest.approx(
        (2 + x) * np.exp(-x) / 4, rel=1e-10, abs=0
    )


@pytest.mark.parametrize(
    "law",
    [
        uq.laws.loguniform(low=0.01, high=100),
        uq.laws.arcsine(low=-1, high=3),
        uq.laws.lognormal(mean=10, sd=2, shift=1, high=15),
        uq.laws.gumbel(mean=3, sd=2, low=1),
        uq.laws.curvilinear_trapezoid(low=1, high=3, slack=0.5),
        uq.laws.exponential(rate=2, shift=-1, high=2),
        uq.laws.weibull(shape=0.7, scale=2, shift=1),
        uq.laws.student(dof=5, mean=1, scale=2, low=-3, high=9),
        uq.laws.triangular(low=0, mode=0, high=2),
        stats.truncnorm(-1, 2, 5, 3),
        stats.lognorm(0.4, 1, 3),
        stats.chi2(3, 1, 2),
        ot.Trapezoidal(0, 1, 1.5, 4),
    ],
    ids=lambda law: uq.as_law(law).describe(),
)
def test_one_term_is_its_own_law_weighted_and_shifted(law):
    given, found = uq.as_law(law), uq.linear_combination([law], [-2], 7)
    x = given.ppf([1e-4, 0.1, 0.5, 0.9, 1 - 1e-4])
    assert found.sf(7 - 2 * x) == pytest.approx(given.cdf(x), rel=1e-7)
    assert found.pdf(7 - 2 * x) == pytest.approx(given.pdf(x) / 2, rel=1e-7)
    assert (found.mean(), found.std()) == pytest.approx((7 - 2 * given.mean(), 2 * given.std()), rel=1e-6)
    assert found.support() == pytest.approx([7 - 2 * end for end in given.support()[::-1]])


@pytest.mark.parametrize("sd", [0.01, 0.2, 3])
def test_a_count_plus_noise_keeps_its_peaks(sd):
    law, counts = uq.linear_combination([ot.Poisson(3), uq.laws.normal(mean=0, sd=sd)]), np.arange(120)
    parts, weights = stats.norm(counts, sd), stats.poisson(3).pmf(counts)
    truth = Truth(*(lambda x, f=f: f(np.asarray(x)[..., None]) @ weights for f in (parts.cdf, parts.sf, parts.pdf)))
    assert law.is_continuous
    assert assert_exact(law, truth).cdf < 1e-12


def test_the_series_does_not_stop_in_the_trough_between_two_peaks():
    twin = ot.Mixture([ot.Normal(0, 0.02), ot.Normal(1, 0.02)])
    x, heads = np.linspace(48, 52, 41), np.arange(101)
    expected = stats.norm.pdf(x[:, None], heads, 0.2) @ stats.binom.pmf(heads, 100, 0.5)
    assert uq.linear_combination([twin] * 100).pdf(x) == pytest.approx(expected, abs=1e-12)


@pytest.mark.statistical
def test_terms_with_an_atom_and_a_density_keep_both():
    sometimes = ot.Mixture([ot.Dirac(0), ot.Exponential(1)], [0.75, 0.25])
    law, x, k = uq.linear_combination([sometimes] * 3, constant=1), np.array([0.5, 3, 60]), np.arange(1, 4)
    assert (law.is_continuous, law.is_discrete) == (False, False)
    assert (law.pmf(1), law.cdf(1), law.ppf(0.4), law.mean()) == pytest.approx((0.75**3, 0.75**3, 1, 1.75))
    assert law.sf(1 + x) == pytest.approx(stats.gamma.sf(x[:, None], k) @ stats.binom.pmf(k, 3, 0.25), rel=1e-10, abs=0)


def test_fractional_weights_find_their_lattice():
    law = uq.linear_combination([stats.binom(3, 0.5), stats.bernoulli(0.5)], [0.1, 0.25])
    assert law.pmf([0.3, 0.55, 0.31]) == pytest.approx([1 / 16, 1 / 16, 0])
    assert law.cdf([0.2999, 0.3]) == pytest.approx([8 / 16, 9 / 16])
    assert (law.pdf(0.3), law.ppf(0.5), law.isf(0.5)) == pytest.approx((0, 0.25, 0.25))


def test_weights_on_no_lattice_give_every_sum():
    law = uq.linear_combination([stats.binom(2, 0.5)] * 2, [1, math.sqrt(2)])
    assert law.pmf([1 + math.sqrt(2), 2, math.sqrt(8)]) == pytest.approx([1 / 4, 1 / 16, 1 / 16])


@pytest.mark.statistical
def test_long_lattices_keep_their_tails():
    law, truth = uq.linear_combination([stats.geom(0.001)] * 3), stats.nbinom(3, 0.001, loc=3)
    x = np.array([3, 10, 1500, 20_000, 76_000])
    assert np.minimum(law.cdf(x), law.sf(x)) == pytest.approx(np.minimum(truth.cdf(x), truth.sf(x)), rel=1e-8, abs=0)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.statistical
def test_any_sum_is_a_law_with_the_right_moments(seed):
    source = np.random.default_rng(seed)
    choices = [UNIT, NORMAL, gamma(2), stats.triang(0.2), stats.beta(2, 3), stats.binom(4, 0.3), stats.arcsine()]
    laws = [UNIT] + [choices[index] for index in source.integers(len(choices), size=source.choice([1, 2, 12, 40]))]
    weights = source.choice([-1, 1], len(laws)) * 10 ** source.uniform(-1, 0, len(laws))
    law, terms = uq.linear_combination(laws, weights, 2), [uq.as_law(term) for term in laws]
    assert law.mean() == pytest.approx(2 + weights @ [term.mean() for term in terms])
    assert law.var() == pytest.approx(weights**2 @ [term.var() for term in terms])
    x = np.linspace(law.ppf(1e-30) - law.std(), law.isf(1e-30) + law.std(), 200_001)
    below, (low, high) = law.cdf(x), law.support()
    assert law.pdf(x).min() >= 0
    assert np.diff(below).min() >= 0 >= np.diff(law.sf(x)).max()
    assert not (below[x <= low].any() or law.sf(x[x >= high]).any() or law.pdf(x[(x < low) | (x > high)]).any())
    assert x[-1] - integrate.trapezoid(below, x) == pytest.approx(law.mean(), abs=1e-7)
    assert law.cdf(law.ppf(LEVELS[:5])) == pytest.approx(LEVELS[:5], rel=1e-9)
    assert stats.kstest(law.rvs(2000, seed=seed), law.cdf).pvalue > 1e-4


@pytest.mark.parametrize("n", [2, 12])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_change_no_probability(n, unit):
    y = np.array([0.01, 1, 40])
    law = uq.linear_combination(exponentials(n), [unit] * n)
    assert law.cdf(unit * y) == pytest.approx(listing_4(n).cdf(y), rel=1e-10, abs=0)
    assert law.sf(unit * y) == pytest.approx(listing_4(n).sf(y), rel=1e-10, abs=0)


def test_narrow_parts_far_from_zero_lose_no_digit():
    law = uq.linear_combination([uq.laws.uniform(low=2**20, high=2**20 + 2**-10)] * 12, [1, -1] * 6)
    x = np.array([0.05, 1, 5.5])
    assert law.cdf((x - 6) * 2**-10) == pytest.approx(boxes([1] * 12).cdf(x), rel=1e-10, abs=0)


@pytest.mark.parametrize("n", [3, 10, 200])
def test_a_sum_is_within_its_stated_error(n):
    law, truth = uq.linear_combination([UNIT] * n), boxes([1] * n)
    x = law.ppf(LEVELS)
    assert (np.abs(law.cdf(x) - truth.cdf(x)) <= law.error(x)).all()
    assert (law.error(x) < 1e-9 * LEVELS).all()
    assert law.error(-1) == 0
    assert max(law.trusted_tails) < 1e-30
    assert not law.warnings


def test_a_quantile_beyond_the_cut_warns():
    with pytest.warns(uq.UQWarning, match="upper tail"):
        uq.linear_combination([NORMAL] * 2).isf(1e-100)


@pytest.mark.statistical
def test_many_heavy_tails_warn_and_stay_within_their_error():
    sigmas = np.linspace(0.55, 0.6, 40)
    with pytest.warns(uq.UQWarning, match="less precise") as caught:
        law = uq.linear_combination([stats.lognorm(sigma) for sigma in sigmas])
    assert caught[0].filename == __file__
    x = np.linspace(10, 150, 20_001)
    assert integrate.simpson(x * law.pdf(x), x=x) == pytest.approx(np.exp(sigmas**2 / 2).sum(), rel=1e-8)
    assert law.sf(60) > 1e6 * law.error(60)
    with pytest.warns(uq.UQWarning, match="upper tail"):
        found = law.sf(400)
    # At least one term must be large, or all of them fairly so; one alone past 400 is enough.
    assert stats.lognorm.sf(400, sigmas).max() <= found + law.error(400)


def test_many_terms_without_a_variance_are_refused():
    with pytest.raises(uq.InputError, match="heavy tails"):
        uq.linear_combination([stats.cauchy(0, 1 + i) for i in range(100)])


def test_moments_that_do_not_exist_are_not_made_up():
    assert math.isnan(uq.linear_combination([stats.cauchy()]).mean())
    assert uq.linear_combination([stats.t(2)], constant=1).std() == math.inf
    assert uq.linear_combination([stats.t(2.5)], [2]).var() == pytest.approx(20)


def test_a_sum_is_an_input_like_any_other():
    inputs = uq.Inputs({"y": pickle.loads(pickle.dumps(uq.linear_combination(exponentials(10)))), "u": UNIT})
    assert uq.form("y", inputs, above=15).probability == pytest.approx(listing_4(10).sf(15), rel=1e-4)
    assert stats.kstest(inputs.sample(2000, seed=0)[:, 0], listing_4(10).cdf).pvalue > 1e-4


def test_constants_and_zero_weights_leave_a_point():
    law = uq.linear_combination([2, UNIT, ot.Dirac(1)], [3, 0, 1], -1)
    assert (law.support(), law.pmf(6), law.std(), law.ppf(0.3), law.rvs(seed=0)) == ((6, 6), 1, 0, 6, 6)


def test_a_law_that_is_changed_afterwards_does_not_change_the_sum():
    term = ot.Normal(0, 1)
    law = uq.linear_combination([term, UNIT])
    term.setParameter([5, 1])
    assert (law.mean(), law.ot.getMean()[0]) == (0.5, 0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([],), "0 laws"),
        ((UNIT,), "list of laws"),
        (({"a": UNIT},), "list of laws"),
        (([UNIT], [1, 2]), "1 laws? and 2 weights"),
        (([UNIT], [np.nan]), "weights must be finite"),
        (([UNIT], None, np.inf), "constant must be"),
        (([UNIT, "normal"],), r"laws\[1\]: expected a law"),
        (([ot.Normal(2)],), "2 dimensions"),
        (([stats.binom(50, 0.5)] * 6, np.sqrt([2, 3, 5, 7, 11, 13])), "Round the weights"),
    ],
)
def test_bad_terms_are_refused(arguments, message):
    with ignoring_warnings(), pytest.raises(uq.InputError, match=message):
        uq.linear_combination(*arguments)


@pytest.mark.statistical
def test_a_far_mode_behind_a_gap_is_not_lost():
    counts = ot.TruncatedDistribution(ot.Mixture([ot.Poisson(1), ot.Poisson(1000)], [0.7, 0.3]), ot.Interval(0, 2000))
    assert uq.linear_combination([counts, UNIT]).sf(500) == pytest.approx(0.3)
    for rare in (
        stats.Mixture([stats.Normal(), stats.Normal(mu=100, sigma=1)], weights=[1 - 1e-9, 1e-9]),
        stats.rv_histogram(([1e9 - 1, 0, 1], [0, 1, 99, 100]), density=False),
    ):
        assert uq.linear_combination([rare, NORMAL]).sf(50) == pytest.approx(1e-9, rel=1e-6)


def test_a_long_lattice_keeps_its_ties():
    assert uq.linear_combination([stats.randint(0, 10_000)]).ppf([0.25, 0.5, 0.9]).tolist() == [2499, 4999, 8999]


def test_atoms_of_very_different_weights_stay_apart():
    law = uq.linear_combination([ot.Poisson(1), ot.Bernoulli(0.5)], [1e7, 1e-7])
    assert (law.cdf(0), law.pmf(1e-7)) == pytest.approx([0.5 / math.e] * 2)


@pytest.mark.statistical
def test_a_heavy_tail_of_counts_warns_and_keeps_its_moments():
    with pytest.warns(uq.UQWarning, match="upper tail"):
        law = uq.linear_combination([stats.zipf(4.5)])
    assert (law.mean(), law.var()) == pytest.approx(stats.zipf(4.5).stats())


def test_a_scipy_law_with_a_list_of_parameters_is_a_term():
    assert uq.linear_combination([stats.poisson_binom([0.1, 0.6, 0.7])]).pmf(3) == pytest.approx(0.042)


def test_u_shaped_terms_keep_their_ripple():
    t = np.linspace(0, 60, 60_001)
    phi = special.hyp0f1(0.6, -(t**2) / 16) ** 100
    law = uq.linear_combination([uq.laws.beta(a=0.1, b=0.1)] * 100)
    assert law.pdf(50) == pytest.approx(integrate.trapezoid(phi, t) / math.pi, abs=1e-12)


def test_many_atoms_under_a_density_with_kinks_are_summed_at_each_point():
    widths, counts = [10, 12, 14], np.arange(60)
    law = uq.linear_combination([*[UNIT] * 3, ot.Poisson(5), ot.Poisson(5)], [*widths, 0.011, 0.0321])
    shifts = np.add.outer(0.011 * counts, 0.0321 * counts).ravel()
    masses = np.outer(*[stats.poisson.pmf(counts, 5)] * 2).ravel()
    for level in (1e-3, 1e-12):
        assert masses @ np.maximum(law.ppf(level) - shifts, 0) ** 3 / 6 / 1680 == pytest.approx(level, rel=1e-9)
    assert (law.pdf(3), law.mean()) == pytest.approx((masses @ np.maximum(3 - shifts, 0) ** 2 / 2 / 1680, 18.2155))
    assert law.error(3) < 1e-14


@pytest.mark.parametrize(
    ("dofs", "scales"), [(np.linspace(4, 29, 40), np.ones(40)), (np.full(2000, 5), np.linspace(1, 3, 2000) / 14)]
)
@pytest.mark.slow
@pytest.mark.statistical
def test_many_students_warn_and_keep_their_bulk(dofs, scales):
    with pytest.warns(uq.UQWarning, match="less precise"):
        law = uq.linear_combination([ot.Student(float(dof)) for dof in dofs], scales)
    t = np.linspace(1e-9, 2, 801)
    halves, scaled = dofs[:, None] / 2, (scales * np.sqrt(dofs))[:, None] * t
    phi = np.prod(2 * special.kv(halves, scaled) * (scaled / 2) ** halves / special.gamma(halves), axis=0)
    assert law.sf(15) == pytest.approx(0.5 - integrate.trapezoid(phi * np.sin(15 * t) / t, t) / math.pi, abs=1e-8)


def test_a_pole_of_the_density_is_not_a_zero():
    assert uq.linear_combination([gamma(0.5), gamma(0.5, 2)], [1, -1]).pdf(0) == math.inf


@pytest.mark.parametrize("n", [4, 6, 8, 20, 80])
@pytest.mark.statistical
def test_decimal_weights_of_both_signs_keep_their_lattice(n):
    source = np.random.default_rng(n)
    for _ in range(600 // n):
        cents = source.integers(1, 30 if n < 20 else 300, n) * source.choice([-1, 1], n)
        masses = functools.reduce(np.convolve, (np.bincount([0, abs(step)]) / 2 for step in cents))
        values = (cents[cents < 0].sum() + np.arange(len(masses))) / 100
        law = uq.linear_combination([ot.Bernoulli(0.5)] * n, cents / 100)
        assert np.allclose(law.pmf(values), masses, rtol=1e-10, atol=0)


@pytest.mark.statistical
def test_a_long_chain_of_convolutions_keeps_its_precision():
    losses = [uq.product(stats.bernoulli(0.1), gamma(1, 1 + index / 10)) for index in range(10)]
    law, scales = uq.linear_combination(losses), 1 + np.arange(10) / 10
    # The survival is a sum of exponentials, whose factors are the residues of the generating function.
    residues = [0.1 * np.prod(0.9 + 0.1 / (1 - np.delete(scales, k) / scales[k])) for k in range(10)]
    assert law.sf([20, 100]) == pytest.approx(np.exp(-np.outer([20, 100], 1 / scales)) @ residues, rel=1e-9, abs=0)
    assert not law.warnings
