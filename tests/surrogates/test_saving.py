"""`fit.save` and `uq.load`."""

import functools
import io
import json
import math
import pickle
import zipfile

import numpy as np
import openturns as ot
import pytest
from cases import ROOT, ignoring_warnings, normals, uniforms
from process_cases import latin
from scipy import stats

import otuq as uq

KEPT = ROOT / "tests" / "fits" / "format-1"
LAWS = {"a": uq.laws.uniform(low=1, high=2), "k": 2, "b": uq.laws.loguniform(low=1e-4, high=1)}
INPUTS = uq.Inputs(LAWS, units={"a": "m"})
TIED = uq.Inputs({"a": ot.Uniform(0, 1), "b": ot.Gamma(2, 1)}, copula=ot.FrankCopula(2))
TIMES = np.linspace(0, 1, 10)


def runs(n=20):
    return latin({"y": "exp(a) + k * log(b)", "z": "a * b", "flat": "1"}, INPUTS, n).with_units({"y": "kN"})


def irregular_runs():
    """With a failed run, a repeated one that conflicts, and several designs."""
    x = normals("a", "b").sample(20, "lhs", 0)[[*range(20), 0]]
    y = np.sin(x[:, 0]) + x[:, 1] + np.where(np.arange(21) == 3, np.nan, np.arange(21) // 20 / 10)
    return uq.Runs(x, y, ["array", "débit"], ["number"], design=["lhs"] * 20 + ["given"], source="runs.csv")


def series():
    return latin(uq.Model(lambda a, b: a + b * np.sin(TIMES), times=TIMES), uniforms("a", "b"), 20)


FITS = {
    "chaos": lambda: uq.chaos(runs(), INPUTS, degree=3),
    "chaos of one output": lambda: uq.chaos(runs(), INPUTS, degree=2, sparse=False, output="z"),
    "chaos by OpenTURNS": lambda: uq.chaos(runs(), INPUTS, degree=2, method="openturns", output="y"),
    "chaos of a series": lambda: uq.chaos(series(), uniforms("a", "b"), degree=2),
    "chaos with a copula": lambda: uq.chaos(latin("a * b", TIED, 20), TIED, degree=2),
    "Soize-Ghanem": lambda: uq.chaos(latin("a * b", TIED, 20), TIED, degree=2, basis="soize-ghanem"),
    "projection": lambda: uq.chaos_by_projection("exp(a) + b", INPUTS, degree=2, rule="smolyak"),
    "unchecked projection": lambda: uq.chaos_by_projection("a * b", INPUTS, degree=2, checks=0),
    "kriging": lambda: uq.kriging(runs(), INPUTS),
    "kriging by OpenTURNS": lambda: uq.kriging(runs(), method="openturns", noise=False, output="z"),
    "kriging of irregular runs": lambda: uq.kriging(irregular_runs(), trend="linear", kernel="matern32"),
    "kriging with a chaos trend": lambda: uq.kriging(latin("a^2 + sin(9 * b)", uniforms("a", "b"), 8), trend="chaos"),
    "kriging of a series": lambda: uq.kriging(series()),
    "kriging of a chaos": lambda: uq.kriging(latin(fitted("chaos"), INPUTS, 20), INPUTS, output="y"),
    "active kriging": lambda: uq.active_kriging("exp(3 * a)", normals("a"), above=3e3, budget=14, seed=0).surrogate,
    "regression": lambda: uq.regression(runs(), effects=["a", "a * b"], output="y", confidence=0.9),
    "regression without Q²": lambda: uq.regression(uq.Runs([0, 0, 0, 1], [1, 2, 3, 4])),
}


@functools.cache
def fitted(name):
    with ignoring_warnings():
        return FITS[name]()


def saved_and_loaded(fit, folder):
    fit.save(folder / "saved.fit")
    with ignoring_warnings():
        return uq.load(folder / "saved.fit")


def figures(fit):
    """All that a user can get from a chaos or a kriging."""
    inputs = fit.inputs or uq.Inputs({name: ot.Normal(fit.runs[name].mean(), 0.01) for name in fit.names})
    x = inputs.sample(3, seed=1)
    found = [fit(x).tolist(), uq.propagate(fit, inputs, n=200, seed=1).to_dict(), repr(fit.inputs)]
    if hasattr(fit, "predict"):
        found += [np.array(fit.predict(x)).tolist(), fit.paths(x, seed=1).tolist()]
    elif not inputs.groups:
        found.append(fit.sobol(0 if "projection" in fit.method else 20, seed=1).to_dict())
    try:
        results = fit.ot if isinstance(fit.ot, dict) else {"": fit.ot}
        found += [np.array(each.getMetaModel()(each.getInputSample())).tolist() for each in results.values()]
    except uq.InputError as refusal:
        found.append(str(refusal))
    return found


@pytest.mark.parametrize("name", FITS)
def test_a_loaded_fit_is_the_same(name, tmp_path):
    fit = fitted(name)
    again = saved_and_loaded(fit, tmp_path)
    assert (type(again), again.to_dict(), again._repr_html_()) == (type(fit), fit.to_dict(), fit._repr_html_())
    assert (again.runs.to_dict(), again.runs.inherited_in_tails) == (fit.runs.to_dict(), fit.runs.inherited_in_tails)
    assert again.views() == fit.views()
    for view in fit.views()[-1:]:
        first, second = (each.plot(**view).lines[0].get_xydata() for each in (fit, again))
        assert np.array_equal(first, second, equal_nan=True)
    if "regression" not in name:
        with ignoring_warnings():
            assert figures(again) == figures(fit)
    again.save(tmp_path / "again.fit")
    assert (tmp_path / "again.fit").read_bytes() == (tmp_path / "saved.fit").read_bytes()


def test_the_fits_above_hold_a_mapped_input_a_warp_and_a_noise():
    assert fitted("kriging").mapped == ["b"]
    assert fitted("kriging of irregular runs").noise > 0
    with pytest.raises(uq.InputError, match="transforms 'y'"):
        _ = fitted("active kriging").ot


def test_loading_repeats_the_warnings_of_the_fit(tmp_path):
    fitted("unchecked projection").save(tmp_path / "saved.fit")
    with pytest.warns(uq.UQWarning, match="no run has checked"):
        uq.load(str(tmp_path / "saved.fit"))


@pytest.mark.parametrize("name", ["chaos of one output", "kriging by OpenTURNS", "kriging of a chaos"])
def test_a_store_of_a_fit_accepts_the_loaded_one(name, tmp_path):
    with ignoring_warnings():
        first = uq.simulate(uq.Model(fitted(name), store=tmp_path / "runs.db"), INPUTS, n=30, seed=0)
        model = uq.Model(saved_and_loaded(fitted(name), tmp_path), store=tmp_path / "runs.db")
        second = uq.simulate(model, INPUTS, n=30, seed=0)
    assert (second.new_calls, second.y.tolist()) == (0, first.y.tolist())


def with_inputs(inputs):
    with ignoring_warnings():
        return uq.kriging(uq.Runs(inputs.sample(6, "lhs", 0), np.ones(6), inputs.names), inputs)


MEASURED = [31.2, 28.4, 35.9, 30.1, 33.0, 27.5, 29.8, 30.1]
SAVED_LAWS = {
    "Gumbel in other units": lambda: uq.laws.gumbel(mean=2e11, sd=1e10),
    "truncated on one side": lambda: uq.laws.normal(mean=30, sd=8, low=15),
    "truncated on the other": lambda: uq.laws.lognormal(mean=3, sd=1, high=4),
    "truncated count": lambda: ot.TruncatedDistribution(ot.Poisson(3), ot.Interval(1, 6)),
    "Student": lambda: uq.laws.student(dof=3, mean=1, scale=2),
    "binomial": lambda: ot.Binomial(12, 0.3),
    "histogram": lambda: ot.Histogram([0, 1, 3], [0.4, 0.3]),
    "listed values": lambda: ot.FiniteDiscreteDistribution([[1.5], [2], [7]], [0.2, 0.3, 0.5]),
    "mixture with an atom": lambda: ot.Mixture([ot.Dirac(0), ot.Exponential(2)], [0.3, 0.7]),
    "sum": lambda: ot.Normal() + 2 * ot.Uniform() + 1,
    "kernel density": lambda: ot.KernelSmoothing().build(np.array(MEASURED)[:, None]),
    "curvilinear trapezoid": lambda: uq.laws.curvilinear_trapezoid(low=1, high=3, slack=0.2),
    "SciPy": lambda: stats.gamma(2.5, loc=1, scale=0.25),
    "SciPy count": lambda: stats.nbinom(5, 0.4),
    "SciPy values": lambda: stats.rv_discrete(values=([1, 4, 9], [0.2, 0.3, 0.5]))(loc=1),
    "fitted": lambda: uq.laws.fit(MEASURED, families=["normal", "lognormal"]),
    "fitted within bounds": lambda: uq.laws.fit(np.subtract(MEASURED, 30), families=["normal"], low=-5, high=9),
}


@pytest.mark.parametrize("name", SAVED_LAWS)
def test_a_law_is_saved_faithfully(name, tmp_path):
    inputs = uq.Inputs({"x": SAVED_LAWS[name]()})
    law, again = inputs.laws["x"], saved_and_loaded(with_inputs(inputs), tmp_path).inputs.laws["x"]
    levels = [1e-9, 0.05, 0.5, 0.95]
    assert (type(again), again.describe(), again.support()) == (type(law), law.describe(), law.support())
    assert [*again.ppf(levels), *again.isf(levels)] == pytest.approx([*law.ppf(levels), *law.isf(levels)], rel=1e-12)


def test_a_law_in_other_parameters_is_saved_in_the_usual_ones(tmp_path):
    inputs = uq.Inputs({"x": ot.ParametrizedDistribution(ot.LogNormalMuSigma(3, 1))})
    again = saved_and_loaded(with_inputs(inputs), tmp_path).inputs.laws["x"]
    assert (again.mean(), again.std()) == pytest.approx((3, 1))


@pytest.mark.parametrize(
    "dependence",
    [
        {"rank_correlation": {("a", "c"): 0.5, ("b", "c"): -0.2}},
        {"correlation": {("a", "b"): 0.5}},
        {"copula": {("c", "a"): ot.ClaytonCopula(2)}},
        {"copula": {("b", "a"): ot.MarshallOlkinCopula(0.2, 0.6)}},
        {"copula": {("a", "b"): ot.MinCopula(2)}},
        {"copula": {("c", "b"): ot.NormalCopula(ot.CorrelationMatrix(2, [1, 0.3, 0.3, 1]))}},
        {"copula": ot.StudentCopula(4, ot.CorrelationMatrix(3, [1, 0.3, 0, 0.3, 1, 0.5, 0, 0.5, 1]))},
    ],
)
def test_a_dependence_is_saved_faithfully(dependence, tmp_path):
    inputs = uq.Inputs({"a": ot.LogNormal(0, 0.5), "k": 2, "b": ot.Uniform(0, 1), "c": ot.Normal()}, **dependence)
    again = saved_and_loaded(with_inputs(inputs), tmp_path).inputs
    assert repr(again) == repr(inputs)
    assert np.array_equal(again.sample(5, seed=0), inputs.sample(5, seed=0))


class Ramp(stats.rv_continuous):
    def _cdf(self, x):
        return x**2

    def _ppf(self, p):
        return p**0.5


@pytest.mark.parametrize(
    "inputs",
    [
        lambda: uq.Inputs({"x": uq.pushforward("x^3", ot.Uniform(1, 2))}),
        lambda: uq.Inputs({"x": ot.Normal().exp().sqrt() * ot.Uniform(1, 2)}),
        lambda: uq.Inputs({"x": ot.Mixture([ot.Normal(), uq.as_law(stats.norm()).ot])}),
        lambda: uq.Inputs({"x": Ramp(a=0, b=1, name="uniform")()}),
        lambda: uq.Inputs({"x": stats.Normal(mu=1, sigma=2)}),
        lambda: normals("x", "b", copula=ot.EmpiricalBernsteinCopula(TIED.sample(20, seed=0), 2)),
    ],
)
def test_what_is_no_plain_data_is_refused_and_the_old_file_stays(inputs, tmp_path):
    path = tmp_path / "saved.fit"
    path.write_text("old")
    with pytest.raises(uq.InputError, match="is not saved: (input 'x'|the copula).*cannot be saved as plain data"):
        with_inputs(inputs()).save(path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_a_path_that_cannot_be_used_is_refused(tmp_path):
    with pytest.raises(uq.InputError, match="does not exist"):
        fitted("regression").save(tmp_path / "absent" / "saved.fit")
    with pytest.raises(uq.InputError, match="no such file"):
        uq.load(tmp_path / "saved.fit")


def rewritten(path, change):
    """A kept file, after `change` has been given its record and its members."""
    with zipfile.ZipFile(KEPT / "chaos.fit") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    record = json.loads(members["fit.json"])
    change(record, members)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in (members | {"fit.json": json.dumps(record)}).items():
            archive.writestr(name, content)
    return path


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def with_law(**law):
    return lambda record, _: record["fit"]["inputs"]["laws"][0].update(law=law)


def with_array(key, array):
    return lambda record, members: members.update({record["fit"][key]["array"]: npy(array)})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda record, _: record.update(version=2), "format 2, from a newer otuq"),
        (lambda record, _: record.update(format="other"), "not a fit that fit.save wrote"),
        (lambda record, _: record["fit"].pop("terms"), "damaged .it lacks 'terms'"),
        (lambda record, _: record["fit"].update(kind="Model"), "damaged.*kind of fit"),
        (with_array("coefficients", np.ones((2, 2))), "damaged"),
        (with_array("offset", np.array([3.0, 0.0])), "damaged .it does not predict the values that were saved"),
        (with_array("offset", np.array([{}], dtype=object)), "damaged.*Object arrays cannot be loaded"),
        (with_law(kind="openturns", family="Study", parameters=[]), "damaged.*family of OpenTURNS"),
        (with_law(kind="scipy", family="describe", arguments=[1], keywords=[]), "damaged.*family of SciPy"),
        (with_law(kind="openturns", family="Normal", parameters=[0, -1]), "damaged"),
    ],
)
def test_a_newer_or_an_altered_file_is_refused(change, message, tmp_path):
    with pytest.raises(uq.InputError, match=message):
        uq.load(rewritten(tmp_path / "altered.fit", change))


def test_a_foreign_file_is_refused(tmp_path):
    np.savez(tmp_path / "arrays.npz", x=[1])
    (tmp_path / "runs.csv").write_text("a,y\n1,2\n")
    (tmp_path / "empty.fit").touch()
    for path in list(tmp_path.iterdir()):
        with pytest.raises(uq.InputError, match="not a fit that fit.save wrote"):
            uq.load(path)
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps(fitted("regression")))
    with pytest.raises(uq.InputError, match="looks like a pickle"):
        uq.load(tmp_path / "fit.pickle")


def test_a_file_that_is_cut_or_has_a_wrong_byte_is_refused_or_unharmed(tmp_path):
    content, path = (KEPT / "regression.fit").read_bytes(), tmp_path / "damaged.fit"
    expected, refused = uq.load(KEPT / "regression.fit").to_dict(), 0
    places = range(2, len(content), 37)
    for place in places:
        path.write_bytes(content[:place])
        with pytest.raises(uq.InputError, match="damaged"):
            uq.load(path)
        path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        try:
            assert uq.load(path).to_dict() == expected
        except uq.InputError:
            refused += 1
    assert refused > len(places) / 2


# tests/fits/format-1/write.py gives the models of these files, from which the expected values follow.


def test_a_chaos_of_format_1_predicts_as_it_did():
    fit = uq.load(KEPT / "chaos.fit")
    assert fit({"a": 1.3, "b": 5, "n": 2, "c": 0.4}) == pytest.approx([2 * 1.3 * 5 + 2, 1e-9 * 0.4**2], rel=1e-8, abs=0)
    # E[a²] = 1.04, E[b²] = 49 / 3, and n has mean and variance 3.
    variance = 4 * (1.04 * 49 / 3 - 16) + 3
    assert (fit.mean["y"], fit.variance["y"], fit.first["n"]["y"]) == pytest.approx((11, variance, 3 / variance))
    assert (fit.runs.design, fit.runs.units["y"], fit.inputs.units, fit.inputs.constants) == (
        "lhs",
        "kN",
        {"b": "m"},
        {"k": 2},
    )


def test_a_projection_of_format_1_predicts_as_it_did():
    fit = uq.load(KEPT / "projection.fit")
    covariance = 0.5 * 2 * math.sin(math.pi * 0.5 / 6)
    assert (fit([1.0, 2.0]), fit.mean, fit.variance) == pytest.approx((1 + math.log(2), 0, 1.25 + 2 * covariance))
    assert fit.inputs.dependence() == ["a, b: rank correlation 0.5"]


@pytest.mark.parametrize("name", ["kriging", "kriging-of-a-chaos", "warped-kriging", "chaos-by-openturns"])
def test_a_fit_of_format_1_predicts_as_it_did(name):
    recorded = json.loads((KEPT / "predictions.json").read_text(encoding="utf-8"))[name]
    with ignoring_warnings():
        fit = uq.load(KEPT / f"{name}.fit")
        assert fit(recorded["x"]) == pytest.approx(recorded["mean"], rel=1e-5)
        assert fit(recorded["x"]) == pytest.approx(recorded["model"], rel=0.05)
        if "sd" in recorded:
            assert fit.predict(recorded["x"])[1] == pytest.approx(recorded["sd"], rel=1e-2)
    assert fit.q2 == pytest.approx(recorded["q2"])


def test_every_kind_of_law_of_format_1_has_its_quantiles():
    recorded = json.loads((KEPT / "predictions.json").read_text(encoding="utf-8"))["laws"]
    with ignoring_warnings():
        inputs = uq.load(KEPT / "laws.fit").inputs
    for name, law in inputs.laws.items():
        assert law.ppf([0.05, 0.55, 0.95]) == pytest.approx(recorded[name], rel=1e-6)
    assert [len(group.names) for group in inputs.groups] == [2] * 4


def test_a_regression_of_format_1_has_its_coefficients():
    fit = uq.load(KEPT / "regression.fit")
    assert (fit.intercept, fit.coefficients) == (pytest.approx(1), pytest.approx({"A": 2, "A*B": -0.5}))
