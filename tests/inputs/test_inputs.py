import math
import pickle

import numpy as np
import openturns as ot
import pytest
import threadpoolctl
from cases import flood_inputs, normals, uniforms
from scipy import stats

import otuq as uq
from otuq import laws

DEPENDENCE = {
    "independent": {},
    "ranks": {"rank_correlation": {("a", "c"): 0.7}},
    "pearson": {"correlation": {("a", "b"): -0.4}},
    "clayton": {"copula": {("c", "a"): ot.ClaytonCopula(2)}},
    "student": {"copula": {("a", "b"): ot.StudentCopula(4, ot.CorrelationMatrix(2, [1, 0.5, 0.5, 1]))}},
}


def mixed(names="abkc", **dependence):
    found = [laws.lognormal(mean=2, sd=1), stats.uniform(54, 2), 300.0, ot.Triangular(49, 50, 51)]
    return uq.Inputs(dict(zip(names, found, strict=True)), **dependence)


@pytest.mark.parametrize("design", ["random", "lhs", "sobol"])
@pytest.mark.parametrize("dependence", DEPENDENCE)
def test_every_design_keeps_the_laws_and_the_constant(design, dependence):
    x = mixed(**DEPENDENCE[dependence]).sample(3000, design=design, seed=1)
    twins = [
        stats.lognorm(math.sqrt(math.log(1.25)), scale=2 / math.sqrt(1.25)),
        stats.uniform(54, 2),
        stats.triang(0.5, 49, 2),
    ]
    assert (x[:, 2] == 300).all()
    for column, twin in zip((0, 1, 3), twins, strict=True):
        assert stats.kstest(x[:, column], twin.cdf).pvalue > 1e-4


@pytest.mark.parametrize("design", ["random", "sobol"])
@pytest.mark.parametrize("dependence", DEPENDENCE)
def test_a_larger_design_begins_with_the_same_rows(design, dependence):
    inputs = mixed(**DEPENDENCE[dependence])
    large = inputs.sample(17_000, design=design, seed=0)
    for n in (1, 7, 1500, 16_500):
        assert np.array_equal(inputs.sample(n, design=design, seed=0), large[:n])


def test_draws_depend_on_the_seed_and_not_on_the_names():
    assert np.array_equal(mixed("abkc").sample(5, seed=0), mixed("zyxw").sample(5, seed=0))
    assert not np.array_equal(mixed().sample(5, seed=0), mixed().sample(5, seed=1))
    assert np.array_equal(*(mixed().sample(5, seed=np.random.default_rng(3)) for _ in range(2)))


@pytest.mark.parametrize("dependence", DEPENDENCE)
@pytest.mark.parametrize("n", [1, 2, 3, 50])
def test_a_latin_hypercube_keeps_its_strata_under_dependence(dependence, n):
    x = uniforms("a", "b", "c", **DEPENDENCE[dependence]).sample(n, design="lhs", seed=2)
    assert (np.sort(np.floor(x * n), axis=0) == np.arange(n)[:, None]).all()


def test_a_sobol_design_is_a_net():
    x = uniforms("a", "b").sample(256, design="sobol", seed=5)
    assert (np.histogram2d(*x.T, bins=16, range=[[0, 1]] * 2)[0] == 1).all()


@pytest.mark.statistical
def test_iman_conover_is_closer_than_chance_and_random_rows_are_not_reordered():
    inputs = uniforms("a", "b", rank_correlation={("a", "b"): 0.5})

    def error(design):
        found = [stats.spearmanr(inputs.sample(100, design=design, seed=seed)).statistic for seed in range(200)]
        return math.sqrt(np.mean((np.array(found) - 0.5) ** 2))

    # Spearman's rho has a standard error near (1 - rho²) sqrt(1.06 / (n - 3)) = 0.078 on independent rows.
    assert error("random") == pytest.approx(0.078, rel=0.2)
    assert error("lhs") < 0.04


@pytest.mark.parametrize("count", [laws.poisson(mean=0.7), stats.poisson(0.7)], ids=["OpenTURNS", "SciPy"])
def test_rank_correlations_are_spearmans_also_with_ties(count):
    found = {"a": laws.lognormal(mean=1, sd=3), "b": count, "c": laws.uniform(low=0, high=1)}
    inputs = uq.Inputs(found, rank_correlation={("a", "b"): 0.6, ("c", "a"): -0.3})
    matrix = stats.spearmanr(inputs.sample(2**15, design="sobol", seed=0)).statistic
    assert [matrix[0, 1], matrix[0, 2], matrix[1, 2]] == pytest.approx([0.6, -0.3, 0], abs=0.003)


def fictive(inputs):
    return inputs.distribution.getCopula().getShapeMatrix()[0, 1]


def test_fictive_correlations_match_their_closed_forms():
    pair = {"a": laws.lognormal(mu_log=0, sigma_log=1), "b": laws.lognormal(mu_log=3, sigma_log=0.5)}
    expected = math.log(1 + 0.6 * math.sqrt(math.expm1(1) * math.expm1(0.25))) / 0.5
    assert fictive(uq.Inputs(pair, correlation={("a", "b"): 0.6})) == pytest.approx(expected, abs=1e-9)
    assert fictive(uniforms("a", "b", correlation={("a", "b"): -0.7})) == pytest.approx(
        2 * math.sin(-0.7 * math.pi / 6)
    )
    coins = uq.Inputs({"a": ot.Bernoulli(0.5), "b": ot.Bernoulli(0.5)}, correlation={("a", "b"): 0.5})
    assert fictive(coins) == pytest.approx(math.sin(0.5 * math.pi / 2), abs=1e-3)


def test_a_correlation_that_the_laws_cannot_reach_is_refused_with_the_limit():
    pair = {name: laws.lognormal(mu_log=0, sigma_log=1) for name in "ab"}
    with pytest.raises(uq.InputError, match=r"'a' and 'b' cannot reach -0.5.*between -0.3679 and 1"):  # -1 / e
        uq.Inputs(pair, correlation={("a", "b"): -0.5})


@pytest.mark.parametrize("design", ["random", "lhs", "sobol"])
def test_a_copula_has_its_kendall_tau_in_every_design(design):
    x = normals("a", "b", copula=ot.ClaytonCopula(2)).sample(20_000, design=design, seed=0)
    assert stats.kendalltau(*x.T).statistic == pytest.approx(2 / (2 + 2), abs=0.015)


def test_a_copula_without_conditional_laws_samples_rightly_or_refuses():
    inputs = uniforms("a", "b", copula=ot.MinCopula(2))
    for design in ("random", "lhs"):
        assert np.array_equal(*inputs.sample(100, design=design, seed=0).T)
    with pytest.raises(uq.InputError, match="no Sobol design"):
        inputs.sample(100, design="sobol")
    with pytest.raises(uq.InputError, match="no standard space"):
        inputs.from_standard([0, 0])


@pytest.mark.parametrize("dependence", DEPENDENCE)
@pytest.mark.statistical
def test_the_openturns_distribution_is_the_same_law(dependence):
    inputs = mixed(**DEPENDENCE[dependence])
    theirs, ours = np.array(inputs.distribution.getSample(5000)), inputs.sample(5000, seed=0)
    assert list(inputs.distribution.getDescription()) == inputs.names
    assert (theirs[:, 2] == 300).all()
    assert stats.spearmanr(theirs[:, [0, 1, 3]]).statistic == pytest.approx(
        stats.spearmanr(ours[:, [0, 1, 3]]).statistic, abs=0.09
    )


def test_fix_makes_a_constant_and_keeps_the_other_correlations():
    inputs = normals("a", "b", "c", correlation={("a", "b"): 0.5, ("b", "c"): 0.6})
    fixed = inputs.fix(a=7)
    x = fixed.sample(2**14, design="sobol", seed=0)
    assert (fixed.names, fixed.random_names, inputs.constants) == (["a", "b", "c"], ["b", "c"], {})
    assert (x[:, 0] == 7).all()
    assert np.corrcoef(x[:, 1:].T)[0, 1] == pytest.approx(0.6, abs=0.005)
    assert fixed.to_standard(x).shape == (2**14, 2)


def test_the_joint_density_of_correlated_normal_inputs_is_the_multivariate_one():
    found = {"a": laws.normal(mean=1, sd=2), "k": 3, "b": stats.norm(-1, 0.5), "c": laws.normal(mean=0, sd=1, low=0)}
    inputs = uq.Inputs(found, correlation={("b", "a"): -0.6})
    x = np.array([[0, 3, -1, 0.5], [5, 3, -2, 1], [41, 3, 9, 50]])  # the last has a density of 1e-977
    pair = stats.multivariate_normal([1, -1], [[4, -0.6], [-0.6, 0.25]])
    assert inputs.logpdf(x) == pytest.approx(pair.logpdf(x[:, [0, 2]]) + stats.halfnorm.logpdf(x[:, 3]), rel=1e-9)
    assert inputs.logpdf(x[1]) == inputs.logpdf({"c": 1, "b": -2, "a": 5}) == pytest.approx(inputs.logpdf(x)[1])


def test_the_joint_density_under_students_copula_is_the_multivariate_one():
    shape = [[1, 0.5], [0.5, 1]]
    inputs = uq.Inputs({"a": stats.t(4), "b": laws.student(dof=4)}, **DEPENDENCE["student"])
    x = np.array([[0, 0], [1, -2], [300, 1e3]])
    assert inputs.logpdf(x) == pytest.approx(stats.multivariate_t(shape=shape, df=4).logpdf(x), rel=1e-9)
    assert inputs.logpdf(x[:1]).shape == (1,)


def test_the_joint_density_under_claytons_copula_has_its_closed_form():
    found = {"a": stats.expon(), "n": laws.poisson(mean=3), "c": laws.uniform(low=0, high=2)}
    a, n, c = np.array([[0.1, 0, 1.5], [2, 4, 0.3]]).T
    u, v = stats.expon.cdf(a), c / 2
    copula = 3 * (u * v) ** -3 * (u**-2 + v**-2 - 1) ** -2.5
    expected = np.log(copula * np.exp(-a) * stats.poisson.pmf(n, 3) / 2)
    assert uq.Inputs(found, **DEPENDENCE["clayton"]).logpdf({"a": a, "n": n, "c": c}) == pytest.approx(expected)


@pytest.mark.parametrize("dependence", DEPENDENCE)
def test_impossible_points_have_no_density(dependence):
    inputs = mixed(**DEPENDENCE[dependence])
    x = [[2, 55, 300, 50], [-1, 55, 300, 50], [2, 57, 300, 50], [2, 55, 301, 50], [np.inf, 55, 300, 50]]
    assert np.isfinite(inputs.logpdf(x)).tolist() == [True, False, False, False, False]
    assert inputs.logpdf(x[1]) == inputs.logpdf(x).min() == -np.inf
    assert inputs.logpdf(np.zeros((0, 4))).shape == (0,)


def test_the_mass_stands_for_the_density_at_an_atom():
    inputs = uq.Inputs({"loss": ot.Mixture([ot.Dirac(0), ot.Exponential(1)], [0.75, 0.25]), "k": 1})
    assert inputs.logpdf({"loss": [0, 2]}) == pytest.approx([math.log(0.75), math.log(0.25) - 2])
    assert uq.Inputs({"k": 1}).logpdf([[1], [2]]).tolist() == [0, -np.inf]


@pytest.mark.parametrize("dependence", DEPENDENCE)
def test_replacing_a_law_is_stating_the_inputs_with_it(dependence):
    options = {"units": {"a": "m"}, **DEPENDENCE[dependence]}
    inputs = mixed(**options)
    before = inputs.sample(50, seed=0)
    new = {"a": laws.poisson(mean=2), "k": stats.norm()}
    replaced, stated = inputs.replace(**new), uq.Inputs(inputs.laws | new, **options)
    assert np.array_equal(replaced.sample(50, seed=0), stated.sample(50, seed=0))
    assert (repr(replaced), replaced.units) == (repr(stated), {"a": "m"})
    assert np.array_equal(inputs.sample(50, seed=0), before)


def test_a_replaced_law_keeps_its_pearson_correlation():
    replaced = normals("a", "b", correlation={("a", "b"): 0.6}).replace(b=laws.lognormal(mu_log=0, sigma_log=1))
    assert fictive(replaced) == pytest.approx(0.6 * math.sqrt(math.e - 1), abs=1e-9)
    assert replaced.replace(a=2).dependence() == []


@pytest.mark.parametrize("dependence", DEPENDENCE)
def test_inputs_pickle(dependence):
    inputs = mixed(**DEPENDENCE[dependence])
    assert np.array_equal(pickle.loads(pickle.dumps(inputs)).sample(9, seed=0), inputs.sample(9, seed=0))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: uq.Inputs({}), "one input at least"),
        (lambda: uq.Inputs({"Ks": "normal"}), "input 'Ks': expected a law"),
        (lambda: uq.Inputs({"Ks": math.nan}), "input 'Ks'.*finite"),
        (lambda: uq.Inputs({3: 1.0}), "a name must be"),
        (lambda: flood_inputs().fix(KS=3), "Did you mean 'Ks'"),
        (lambda: flood_inputs().replace(KS=stats.norm()), "Did you mean 'Ks'"),
        (lambda: flood_inputs().replace(Ks="normal"), "input 'Ks': expected a law"),
        (lambda: normals("a", "b", correlation={("a", "b"): 0.9}).replace(b=stats.lognorm(1)), "cannot reach 0.9"),
        (lambda: uniforms("a", "b", copula=ot.MinCopula(2)).logpdf([0.5, 0.5]), "has no density"),
        (lambda: mixed(**DEPENDENCE["ranks"]).replace(a=stats.poisson(2)).logpdf([1, 55, 300, 50]), "'a' has atoms"),
        (lambda: flood_inputs().sample(10, design="LHS"), "Did you mean 'lhs'"),
        (lambda: flood_inputs().sample(0), "n must be a whole number"),
        (lambda: flood_inputs().sample(10, seed=-1), "seed must be"),
        (lambda: flood_inputs().sample(10**12), "past the limit"),
        (lambda: normals("a", "b", correlation={("a", "z"): 0.5}), "unknown input 'z'"),
        (lambda: normals("a", "b", correlation={("a", "b"): 1.5}), "strictly between -1 and 1"),
        (lambda: normals("a", "b", correlation={("a", "b"): 0.5, ("b", "a"): 0.4}), "given twice"),
        (lambda: normals("a", "b", correlation=[[1, 0.5], [0.4, 1]]), "symmetric"),
        (lambda: normals("a", "b", correlation={}, copula=ot.ClaytonCopula(2)), "only one of"),
        (lambda: normals(*"abc", rank_correlation={("a", "b"): 0.9, ("a", "c"): 0.9}), "'a', 'b', 'c' contradict"),
        (lambda: normals(*"abc", copula=ot.ClaytonCopula(2)), "2 dimensions, for the 3 inputs"),
        (lambda: normals("a", "b", copula=ot.Normal(2)), "expected an OpenTURNS copula"),
        (lambda: mixed(correlation={("a", "k"): 0.5}), "'k' is a constant"),
        (
            lambda: uq.Inputs({"a": laws.student(dof=2), "b": stats.norm()}, correlation={("a", "b"): 0.1}),
            "no finite variance",
        ),
    ],
)
def test_bad_inputs_are_refused_with_their_cause(build, message):
    with pytest.raises(uq.InputError, match=message):
        build()


@pytest.mark.parametrize("kind", ["correlation", "rank_correlation"])
def test_correlated_draws_do_not_depend_on_the_number_of_threads(kind):
    laws = {"a": ot.LogNormal(0, 0.5), "b": ot.Uniform(0, 1), "c": ot.Poisson(3)}
    samples = []
    for threads in (1, 2):
        with threadpoolctl.threadpool_limits(threads):
            samples.append(uq.Inputs(laws, **{kind: {("a", "b"): 0.5, ("a", "c"): 0.3}}).sample(5, seed=0))
    assert np.array_equal(*samples)
