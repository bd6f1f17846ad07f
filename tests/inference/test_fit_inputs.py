import json
import pickle
from pathlib import Path

import numpy as np
import openturns as ot
import pandas as pd
import pytest
from cases import assert_covers, ignoring_warnings, seeds
from openturns.usecases import coles
from scipy import stats

import otuq as uq
from otuq import laws
from otuq.cli import main

COLES = Path(coles.__file__).parent
LIVES = stats.weibull_min(2, scale=100).rvs(60, random_state=1)
NORMAL = {"families": ["normal"]}


def tied(copula, n, seed):
    ot.RandomGenerator.SetSeed(seed)
    scores = stats.norm.ppf(np.array(copula.getSample(n)))
    return dict(zip("abcd", scores.T, strict=False))


def test_port_pirie_has_the_fits_that_coles_publishes():
    # Coles (2001), An Introduction to Statistical Modeling of Extreme Values, section 3.4.1.
    fit = uq.fit_inputs(COLES / "portpirie.csv", families=["gev", "gumbel"])
    gev, gumbel = (fit.candidates["SeaLevel"][family] for family in ("gev", "gumbel"))
    assert gev.parameters == pytest.approx({"location": 3.87, "scale": 0.198, "shape": -0.050}, abs=0.005)
    assert gumbel.parameters == pytest.approx({"mode": 3.87, "scale": 0.195}, abs=0.001)
    assert gev.intervals["location"] == pytest.approx((3.82, 3.93), abs=0.01)
    assert (fit.inputs.names, gev.passes, gumbel.passes) == (["SeaLevel"], True, True)
    # His profile likelihood gives [4.21, 4.45] for the 10-year level, 4.30, and [4.50, 5.27] for the 100-year one.
    only = uq.fit_inputs(COLES / "portpirie.csv", families=["gev"])
    assert only.best.laws["SeaLevel"].isf([0.1, 0.01]) == pytest.approx([4.30, 4.69], abs=0.005)
    assert only.return_level("SeaLevel", 10)[1:] == pytest.approx((4.21, 4.45), abs=0.06)


def test_the_rainfall_has_the_peaks_that_coles_publishes_and_a_tail_heavier_than_gumbels():
    rain = np.array(coles.Coles().rain)[:, 0]
    peaks = uq.fit_inputs({"rain": rain[rain > 30]}, low=30, families=["gpd"]).candidates["rain"]["gpd"]
    # Section 4.4.1. He takes the values as exact, and the fit as rounded to 0.2 mm.
    assert peaks.parameters["shape"] == pytest.approx(0.184, abs=0.002)
    assert (peaks.parameters["threshold"], peaks.parameters["scale"]) == pytest.approx((30, 7.44), abs=0.05)
    maxima = rain[: 48 * 365].reshape(48, 365).max(axis=1)
    by_gev = stats.genextreme(*stats.genextreme.fit(maxima, -0.1, loc=40, scale=10)).isf(1e-4)
    level, low, high = uq.fit_inputs({"rain": maxima}).return_level("rain", 10_000)
    assert low < stats.gumbel_r(*stats.gumbel_r.fit(maxima)).isf(1e-4) < by_gev < level < high


@pytest.mark.parametrize(
    ("family", "law", "fixed"),
    [
        ("weibull", stats.weibull_min, {"floc": 0}),
        ("lognormal", stats.lognorm, {"floc": 0}),
        ("normal", stats.norm, {}),
    ],
)
def test_censored_values_give_scipys_fit(family, law, fixed):
    sides = (LIVES > 110) * 1 - (LIVES < 30)
    values = np.clip(LIVES, 30, 110)
    data = stats.CensoredData(values[sides == 0], left=values[sides < 0], right=values[sides > 0])
    with ignoring_warnings():
        fit = uq.fit_inputs({"life": values, "end": sides}, censored={"life": "end"}, families=[family])
    levels = [0.01, 0.5, 0.99]
    assert fit.best.laws["life"].ppf(levels) == pytest.approx(law(*law.fit(data, **fixed)).ppf(levels), rel=1e-3)
    assert (fit.inputs.names, fit.censored) == (["life"], {"life": np.count_nonzero(sides)})


def test_the_plotting_positions_are_kaplan_and_meiers():
    ends = stats.uniform(20, 200).rvs(60, random_state=2)
    values, is_censored = np.minimum(LIVES, ends), ends < LIVES
    data = uq.as_law(laws.fit(values, censored=is_censored, families=["weibull"])).posterior.measurements
    expected = stats.ecdf(stats.CensoredData.right_censored(values, is_censored)).cdf
    assert data.empirical_cdf()[1] == pytest.approx(expected.evaluate(data.upper[:-1]), abs=1e-9)


@pytest.mark.statistical
def test_parameter_intervals_cover_and_true_families_pass_under_censoring():
    held, passed = [], []
    for seed in seeds(120):
        lives = stats.weibull_min(2, scale=100).rvs(60, random_state=seed)
        with ignoring_warnings():
            table = {"life": np.minimum(lives, 110), "runout": lives > 110}
            fit = uq.fit_inputs(table, censored={"life": "runout"}, families=["weibull"]).candidates["life"]["weibull"]
        held.append(fit.intervals["shape"][0] < 2 < fit.intervals["shape"][1])
        passed.append(fit.passes)
    assert_covers(held, 0.95)
    assert_covers(passed, 0.99)


@pytest.mark.parametrize(
    ("copula", "family"),
    [
        (ot.ClaytonCopula(2), "clayton"),
        (ot.GumbelCopula(2), "gumbel"),
        (ot.FrankCopula(-6), "frank"),
        (ot.StudentCopula(3, ot.CorrelationMatrix(3, [1, 0.6, 0.3, 0.6, 1, 0.5, 0.3, 0.5, 1])), "student"),
    ],
)
def test_the_copula_of_many_rows_is_found(copula, family):
    table = tied(copula, 1500, 0)
    with ignoring_warnings():
        fit = uq.fit_inputs(table, **NORMAL)
    assert {names: each.family for names, each in fit.dependence.items()} == {tuple(table): family}
    x = fit.inputs.sample(3000, seed=0)
    assert stats.kendalltau(x[:, 0], x[:, 1]).statistic == pytest.approx(copula.getKendallTau()[0, 1], abs=0.07)


@pytest.mark.statistical
def test_independent_columns_seldom_get_a_copula():
    with ignoring_warnings():
        fits = [uq.fit_inputs(tied(ot.IndependentCopula(4), 40, seed), **NORMAL) for seed in seeds(60)]
    assert_covers([not fit.dependence for fit in fits], 0.95)


def test_empty_cells_lose_no_pair_and_sorted_columns_are_not_paired():
    table = tied(ot.NormalCopula(ot.CorrelationMatrix(3, [1, 0.7, 0.7, 0.7, 1, 0.7, 0.7, 0.7, 1])), 600, 1)
    for offset, column in enumerate(table.values()):
        column[offset::3] = np.nan
    with ignoring_warnings():
        (fit,) = uq.fit_inputs(table, **NORMAL).dependence.values()
    assert list(fit.copula.getParameter()) == pytest.approx([0.7] * 3, abs=0.15)
    with pytest.warns(uq.UQWarning, match="both sorted"):
        assert not uq.fit_inputs({"a": np.sort(LIVES), "b": np.sort(LIVES[:30] ** 2)}, families=["weibull"]).dependence


def test_a_file_a_frame_and_a_dict_give_the_same_fit(tmp_path):
    lives, flows = np.minimum(LIVES, 110).round(1), LIVES[::-2].round(2)
    lines = ["Essais", "année;life [h];état;flow (m³/s);site"]
    for row, life in enumerate(lives):
        cells = [1990 + row, life, "x" if life == 110 else "", flows[row] if row < 30 else "", "A"]
        lines.append(";".join(map(str, cells)).replace(".", ","))
    (tmp_path / "tests.csv").write_text("\r\n".join(lines), encoding="cp1252")
    columns = {"life [h]": lives, "état": lives == 110, "flow (m³/s)": flows}
    frame = pd.DataFrame({name: pd.Series(values) for name, values in columns.items()}).convert_dtypes()
    options = {"censored": {"life": "état"}, "families": ["weibull"], "copula": "independent"}
    first, *others = (uq.fit_inputs(table, **options) for table in (tmp_path / "tests.csv", frame, columns))
    assert (first.inputs.units, first.counts) == ({"life": "h", "flow": "m³/s"}, {"life": 60, "flow": 30})
    assert all(each.candidates == first.candidates and each.inputs.units == first.inputs.units for each in others)


def test_fitted_inputs_join_stated_ones_with_both_dependences():
    with ignoring_warnings():
        fitted = uq.fit_inputs(tied(ot.ClaytonCopula(3), 200, 0), **NORMAL).inputs
    stated = uq.Inputs(dict.fromkeys("xy", laws.uniform(low=0, high=1)), rank_correlation={("x", "y"): 0.5})
    joined = fitted | stated | {"g": 9.81}
    assert (joined.names, joined.dependence()) == ([*"abxyg"], fitted.dependence() + stated.dependence())
    assert ({"g": 9.81} | fitted).names == [*"gab"]
    assert (fitted | {"a": 1}).dependence() == []


def test_the_result_prints_plots_and_pickles(tmp_path):
    name = "_<b>$\\frac$"
    fit = uq.fit_inputs({name: LIVES, "other": LIVES + 20 * np.cos(np.arange(60)) + 30}, families=["weibull", "gev"])
    copy = pickle.loads(pickle.dumps(fit))
    assert (json.dumps(copy.to_dict(), allow_nan=False), str(copy)) == (json.dumps(fit.to_dict()), str(fit))
    page = uq.report(tmp_path / "fit.html", fit).read_text(encoding="utf-8")
    assert (page.count("<img"), "<b>" in page) == (4, False)


def test_a_fit_on_censored_inputs_is_saved_whole(tmp_path):
    inputs = uq.Inputs({"life": laws.fit(np.minimum(LIVES, 110), censored=LIVES > 110, families=["weibull"])})
    uq.chaos(uq.simulate("2 * life", inputs, n=20, seed=0), inputs, degree=1).save(tmp_path / "fit.json")
    assert str(uq.load(tmp_path / "fit.json").inputs) == str(inputs)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"a": [1, 2, np.nan, 4, 5.5]}, {}, "column 'a': a law needs at least 5 values, got 4"),
        ({"a": [3.0] * 9}, {}, "column 'a': every value is 3"),
        ({"a": LIVES, "c": [1] * 60}, {"censored": {"a": "c"}}, "all 60 values are censored"),
        ({"a": LIVES, "c": [2] * 60}, {"censored": {"a": "c"}}, "value 1 is marked '2'"),
        ({"a": [np.nan, *LIVES], "c": [1] + [0] * 60}, {"censored": {"a": "c"}}, "marked as censored, but is empty"),
        ({"life": LIVES}, {"columns": ["lfie"]}, "Did you mean 'life'"),
        ({"life": LIVES}, {"censored": {"life": "runout"}}, "unknown column 'runout'"),
        ({"life": LIVES}, {"families": {"live": ["gev"]}}, "Did you mean 'life'"),
        ({"life": LIVES}, {"inputs": uq.Inputs({"life": 1})}, "both stated and measured"),
        ({"a": LIVES, "b": 273 + LIVES}, NORMAL, "move as one"),
        ({"a": LIVES, "b": 300 - LIVES + np.arange(60) % 7}, NORMAL | {"copula": "gumbel"}, "cannot describe"),
        (pd.DataFrame({"id": [*"abcdef", "Mean"], "a": LIVES[:7]}), {}, "'Mean' looks like a summary"),
        (pd.DataFrame({"a": LIVES[:7]}, index=[*"abcdef", "std"]), {}, "'std' looks like a summary"),
        ({"a": [*LIVES, "<6"]}, {}, "value 61, '<6', is not a number. For a censored value"),
        ({"life": LIVES, "runout": (LIVES > 110) * 1}, {}, "holds only 0 and 1"),
        ({"life": LIVES}, {"censored": {"life": LIVES > 110}}, "must be a column of the table"),
        ({"a": [*LIVES, np.inf]}, {}, "infinite"),
        ({"a": ["x"] * 9}, {}, "no column of numbers"),
        (LIVES, {}, "expected a file, a data frame or a dict"),
    ],
)
def test_bad_tables_are_refused(table, options, message):
    with pytest.raises(uq.InputError, match=message):
        uq.fit_inputs(table, **options)


@pytest.mark.integration
def test_a_study_checks_its_later_steps_on_the_fitted_inputs_before_any_run(tmp_path, capsys):
    np.savetxt(tmp_path / "data.csv", LIVES, header="life", comments="")
    steps = '[[step]]\ndo = "fit_inputs"\ntable = "data.csv"\n[[step]]\ndo = "monte_carlo"\nbelow = 20\n'
    (tmp_path / "study.toml").write_text(f'model.formula = "lifee"\n{steps}')
    assert main(["run", str(tmp_path / "study.toml")]) == 2
    assert "Did you mean 'life'" in capsys.readouterr().err


def test_censoring_neither_makes_a_dependence_nor_hides_one():
    source = np.random.default_rng(0)
    limits, marks = source.uniform(-1.5, 1, 300), {"a": "A", "b": "B"}
    for rho in (0, 0.7):
        a, b = source.multivariate_normal([0, 0], [[1, rho], [rho, 1]], 300).T
        table = {"a": np.minimum(a, limits), "b": np.minimum(b, limits), "A": a > limits, "B": b > limits}
        (fit,) = uq.fit_inputs(table, censored=marks, copula="normal", **NORMAL).dependence.values()
        assert fit.copula.getParameter()[0] == pytest.approx(rho, abs=0.3 * (1 - rho**2))


@pytest.mark.statistical
def test_a_true_family_passes_when_most_tests_were_stopped_early():
    passed = []
    for seed in seeds(60):
        lives, ends = stats.weibull_min(2).rvs(200, random_state=seed), np.where(np.arange(200) < 180, 0.6, np.inf)
        with ignoring_warnings():
            table = {"life": np.minimum(lives, ends), "stopped": lives > ends}
            fit = uq.fit_inputs(table, censored={"life": "stopped"}, families=["weibull"])
        passed.append(fit.candidates["life"]["weibull"].passes)
    assert_covers(passed, 0.99)


def test_short_rows_and_dashes_are_empty_cells_and_columns_that_are_left_out_are_told(tmp_path):
    rows = [
        f"{7 * row % 13},{row}.5 MPa,{life:.1f}" + (f",{life % 7:.2f}" if row < 12 else "")
        for row, life in enumerate(LIVES[:20])
    ]
    (tmp_path / "tests.csv").write_text("\n".join(["Specimen,Re,life,flow", *rows, "3,1 MPa,-"]))
    with pytest.warns(uq.UQWarning, match="'Re' is left out"):
        fit = uq.fit_inputs(tmp_path / "tests.csv", families=["weibull"])
    assert (fit.counts, "Specimen only numbers" in fit.answer()) == ({"life": 20, "flow": 12}, True)
    for cell in (">1e7", "inf"):
        (tmp_path / "tests.csv").write_text(f"life,flow\n1.5,\n{cell},2\n")
        with pytest.raises(uq.InputError, match="'life'.*For a censored value"):
            uq.fit_inputs(tmp_path / "tests.csv")


def test_counts_are_told_from_measurements():
    with pytest.warns(uq.UQWarning, match="look like counts"):
        uq.fit_inputs({"cracks": stats.poisson(2).rvs(60, random_state=0)}, families=["gamma"])
