import json
import math
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
from cases import assert_covers, ignoring_warnings, seeds
from exact_cases import boxes, dominated_table, mixed_table
from scipy import stats

import otuq as uq
from otuq.cli import main

COLUMNS = ("name", "parent", "law", "nominal", "tolerance", "weight")
# Y = housing - (2 bearing + spacer + jig / 2) + jig: boxes of widths 1, 1/2, 1/4 and 1/8.
ROWS = [
    ("bearing", "pack", "uniform", 15, 0.125, 2),
    ("housing", "", "uniform", 50, 0.5, None),
    ("pack", "", "", None, None, -1),
    ("spacer", "inner", "uniform", 9, 0.0625, 1),
    ("inner", "pack", "", None, None, 2),
    ("jig", "inner", "uniform", 4, 0.125, 0.25),
    ("jig", "", "uniform", 4, 0.125, 1),
]
NOMINAL, TRUTH, LOWEST = 4, boxes([1, 0.5, 0.25, 0.125]), 4 - 0.9375


def table(rows=ROWS, **more):
    return dict(zip(COLUMNS, map(list, zip(*rows, strict=True)), strict=True)) | more


def one_part(**cells):
    return uq.tolerance_stack({key: [value] for key, value in ({"name": "p", "nominal": 10} | cells).items()})


def test_weights_multiply_down_and_add_across():
    stack = uq.tolerance_stack(table())
    assert stack.weights == {"housing": 1, "bearing": -2, "spacer": -2, "jig": 0.5}
    assert list(stack.contributions) == ["housing", "bearing", "spacer", "jig"]
    assert list(stack.contributions.values()) == pytest.approx(np.array([64, 16, 4, 1]) / 85)
    assert (stack.nominal, stack.mean, stack.sd) == pytest.approx((NOMINAL, NOMINAL, math.sqrt(85 / 64 / 12)))
    assert stack.worst_case == stack.law.support() == (LOWEST, 2 * NOMINAL - LOWEST)
    assert stack.rss == pytest.approx(NOMINAL + np.array([-1, 1]) * math.sqrt(85) / 16)
    assert stack.law.ot.computeCDF(3.5) == pytest.approx(TRUTH.cdf(3.5 - LOWEST), abs=1e-5)


def test_reject_rates_and_dispersion_are_exact():
    stack = uq.tolerance_stack(table(), low=3.07, high=4.9)
    below, above = TRUTH.cdf(3.07 - LOWEST), TRUTH.sf(4.9 - LOWEST)
    assert (stack.reject_rate(), stack.reject_rate(low=3.07)) == pytest.approx((below + above, below), rel=1e-10, abs=0)
    assert stack.reject_rate(low=3, high=5) == 0
    # Next to the ends, the tail is d⁴ / (24 × the product of the widths).
    assert stack.dispersion([0, 2e-9, 1]) == pytest.approx(
        [1.875 / 4, (1.875 - 2 * (24e-9 / 64) ** 0.25) / 4, 0], abs=1e-12
    )


def test_a_subassembly_is_a_stack_before_its_own_weight():
    parts = uq.tolerance_stack(table()).subassemblies
    assert (list(parts), "jig" in parts) == (["pack", "inner"], False)
    assert (parts["pack"].nominal, parts["inner"].weights) == (50, {"spacer": 1, "jig": 0.25})
    assert parts["inner"].law.cdf(9.95) == pytest.approx(boxes([0.125, 0.0625]).cdf(9.95 - 10 + 0.09375))
    with pytest.raises(uq.InputError, match="Did you mean 'pack'"):
        parts["pak"]


def test_a_subassembly_under_two_parents_is_one_variable():
    rows = [
        ("a", "s", "uniform", 1, 0.5, 1),
        ("s", "", "", 1, None, 3),
        ("s", "t", "", 0, None, 1),
        ("t", "", "", 1, None, -1),
    ]
    assert uq.tolerance_stack(table(rows)).law.support() == (1, 3)


def test_a_part_that_cancels_out_leaves_a_constant():
    rows = [("a", "s", "uniform", 1, 0.5, 1), ("s", "", "", None, None, -1), ("a", "", "uniform", 1, 0.5, 1)]
    stack = uq.tolerance_stack(table(rows), high=1)
    assert (stack.sd, stack.contributions, stack.reject_rate(), stack.reject_rate(low=0)) == (0, {"a": 0}, 0, 0)


def test_a_nominal_value_of_zero_has_no_dispersion():
    stack = uq.tolerance_stack(
        table(
            [(name, "", "uniform", x, 0.01, w) for name, x, w in zip("abc", (0.1, 0.2, 0.3), (1, 1, -1), strict=True)]
        )
    )
    with pytest.raises(uq.InputError, match="nominal value of 'Y' is 0"):
        stack.dispersion(0.01)
    assert stack.interval(0) == pytest.approx((-0.03, 0.03))
    assert stack.to_dict()["dispersion"]["1e-06"] is None


@pytest.mark.parametrize(
    ("cells", "law"),
    [
        ({"law": "normal", "tolerance": 0.3}, stats.norm(10, 0.1)),
        ({"law": "Normal", "sd": 0.2, "mean": 10.1, "tolerance": 0.3}, stats.norm(10.1, 0.2)),
        ({"law": "normal", "sd": 0.2, "low": 9.8, "high": 10.4}, stats.truncnorm(-1, 2, 10, 0.2)),
        ({"law": "triangular", "tolerance": 1}, stats.triang(0.5, 9, 2)),
        ({"law": "triangular", "low": 9, "high": 13}, stats.triang(0.25, 9, 4)),
        ({"law": "trapezoid", "tolerance": 2, "beta": 0.5}, stats.trapezoid(0.25, 0.75, 8, 4)),
        ({"law": "beta", "tolerance": 1, "a": 2, "b": 3}, stats.beta(2, 3, 9, 2)),
        ({"law": "lognormal", "mu_log": 2.3, "sigma_log": 0.1}, stats.lognorm(0.1, 0, math.exp(2.3))),
        ({"law": "gamma", "shape": 2, "scale": 0.5, "shift": 9}, stats.gamma(2, 9, 0.5)),
        ({"law": "histogram", "edges": "9 10 11", "weights": [1, 1]}, stats.uniform(9, 2)),
        ({"law": "from_knowledge", "tolerance": 1}, stats.triang(0.5, 9, 2)),
        ({"law": "poisson", "mean": 10}, stats.poisson(10)),
        ({"law": stats.logistic(10)}, stats.logistic(10)),
    ],
)
def test_a_row_describes_the_dimension_itself(cells, law):
    stack, x = one_part(**cells), law.ppf([0.001, 0.3, 0.9])
    assert stack.law.cdf(x) == pytest.approx(law.cdf(x), rel=1e-9)
    assert (stack.mean, stack.sd, stack.nominal) == pytest.approx((law.mean(), law.std(), 10))


def test_a_reject_rate_leaves_out_an_atom_on_the_limit():
    assert one_part(law="poisson", mean=10).reject_rate(low=5, high=15) == pytest.approx(
        stats.poisson.cdf(4, 10) + stats.poisson.sf(15, 10)
    )


@pytest.mark.parametrize("small", [1e-4, 1e-7])
@pytest.mark.statistical
def test_three_large_parts_make_100_000_small_ones_far_from_normal(small):
    parts, tail = dominated_table(100_000, small)
    stack = uq.tolerance_stack(parts)
    y = stack.law.isf(levels := np.array([0.3, 1e-3, 1e-6, 1e-9, 1e-12]))
    assert tail(y) == pytest.approx(levels, rel=1e-6, abs=0)
    assert stats.norm.sf(y[3], stack.mean, stack.sd) > 1e6 * levels[3]
    assert list(stack.contributions)[:3] == ["0", "1", "2"]


@pytest.mark.statistical
def test_a_large_mixed_table_matches_edgeworths_expansion():
    parts = mixed_table(100_000, seed=0)
    stack, weights, z = uq.tolerance_stack(parts), parts["weight"], np.array([-3, -1, 0.5, 2])
    widths = parts["high"] - parts["low"]
    shapes = {"uniform": stats.uniform(parts["low"], widths), "normal": stats.norm(parts["mean"], parts["sd"])}
    shapes["triangular"] = stats.triang((parts["mode"] - parts["low"]) / widths, parts["low"], widths)
    mean, variance, skewness, excess = np.select(
        [np.array(parts["law"]) == name for name in shapes], [np.array(law.stats("mvsk")) for law in shapes.values()]
    )
    sds = weights * np.sqrt(variance)
    sd = np.linalg.norm(sds)
    third, fourth = skewness @ (sds / sd) ** 3, excess @ (sds / sd) ** 4
    expected = stats.norm.cdf(z) - stats.norm.pdf(z) * (third / 6 * (z**2 - 1) + fourth / 24 * (z**3 - 3 * z))
    # The next terms are of the order of 1e-11; those kept are of 1e-6.
    assert stack.law.cdf(weights @ mean + sd * z) == pytest.approx(expected, abs=1e-9)


@pytest.mark.statistical
def test_columns_of_a_family_without_a_formula_equal_its_parts_one_by_one():
    cuts = np.linspace(1, 3, 40)
    parts = {
        "name": list(map(str, cuts)),
        "law": ["normal"] * 40,
        "nominal": 0 * cuts,
        "sd": 0 * cuts + 1,
        "low": -cuts,
        "high": 2 * cuts,
    }
    stack, terms = uq.tolerance_stack(parts), stats.truncnorm(-cuts, 2 * cuts)
    assert (stack.mean, stack.sd**2) == pytest.approx((terms.mean().sum(), terms.var().sum()), rel=1e-12)
    assert stats.kstest(terms.rvs((20_000, 40), random_state=0).sum(axis=1), stack.law.cdf).pvalue > 1e-4


MEASURED = np.random.default_rng(0).normal(np.repeat([9.9, 10.1], 100), 0.02)


@pytest.mark.statistical
def test_a_measured_part_keeps_its_mean_its_variance_and_its_peaks(tmp_path):
    stack = one_part(law="", measurements=MEASURED)
    assert (stack.law.mean(), stack.law.std()) == pytest.approx((MEASURED.mean(), MEASURED.std(ddof=1)), rel=1e-12)
    assert stack.law.pdf(10) < stack.law.pdf([9.9, 10.1]).min() / 5
    pd.DataFrame({"other": 1, "p": MEASURED}).to_csv(tmp_path / "gauge.csv", index=False)
    bare = {"name": ["p"], "law": [None], "nominal": [10]}
    for same in (
        one_part(law="", measurements=" ".join(map(str, MEASURED)).replace(".", ",")),
        uq.tolerance_stack(bare, measurements={"p": [*MEASURED, np.nan]}),
        uq.tolerance_stack(bare, measurements=tmp_path / "gauge.csv"),
    ):
        assert same.reject_rate(high=10.1) == pytest.approx(stack.reject_rate(high=10.1))
    with pytest.warns(uq.UQWarning, match="cannot show a tail rarer than about 5e-03"):
        stack.reject_rate(high=10.3)


@pytest.mark.statistical
def test_a_leading_measured_part_does_not_make_the_reject_rate_far_too_low():
    truth, rates = stats.norm(10, 0.01), []
    for seed in seeds(16):
        with ignoring_warnings():
            stack = one_part(law="", measurements=truth.rvs(30, random_state=seed))
            rates.append(stack.reject_rate(high=truth.isf(1e-3)))
    assert_covers([rate > 1e-5 for rate in rates], 0.97)


def test_the_openturns_law_of_a_stack_has_its_constants_and_its_measured_parts():
    values = np.array([9.98, 10.0, 10.01, 10.02, 10.04])
    parts = {"name": list("abc"), "law": ["normal", "constant", ""], "nominal": [5, 2, 10], "sd": [0.2, None, None]}
    theirs = uq.tolerance_stack(parts | {"weight": [1, 3, -1]}, measurements={"c": values}).law.ot
    assert theirs.getClassName() == "LinearCombinationDistribution"
    assert theirs.getMean()[0] == pytest.approx(5 + 6 - values.mean())
    assert theirs.getCovariance()[0, 0] == pytest.approx(0.04 + values.var(ddof=1))


def changed(row, **cells):
    columns = table()
    for key, value in cells.items():
        columns.setdefault(key, [None] * len(ROWS))[row] = value
    return columns


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (changed(2, parent="inner"), r"row 3 \('pack'\).* cycle.*'pack' in 'inner' in 'pack'"),
        (changed(4, parent="inner"), r"row 5 \('inner'\).* cycle"),
        (changed(0, parent="pak"), r"row 1 \('bearing'\).*Did you mean 'pack'"),
        (changed(0, parent="housing"), r"row 1 .*row 2 \('housing'\), a part"),
        (changed(6, tolerance=0.2), r"row 7 \('jig'\): its tolerance is not that of row 6"),
        (changed(6, law="normal"), r"row 7 \('jig'\): its law"),
        (changed(1, law=""), r"row 2 \('housing'\): it has no law"),
        (changed(1, law="unifrom"), "row 2 .*Did you mean 'uniform'"),
        (changed(1, nominal=None), "row 2 .*needs a nominal"),
        (changed(1, tolerance=None), "row 2 .*needs 'low', 'high', or a tolerance"),
        (changed(1, tolerance=-0.5), "row 2 .*must be positive"),
        (changed(1, tolerance="5 %"), "row 2 .*not a number"),
        (changed(1, low=49), "row 2 .*not nominal ± tolerance"),
        (changed(1, sd=1), "row 2 .*sd is filled in"),
        (changed(2, sd=1), "row 3 .*has no law"),
        (changed(1, weight=np.inf), "row 2 .*not finite"),
        (changed(1, weights=2), "row 2 .*Did you mean the column 'weight'"),
        (changed(1, name=" "), "row 2: it has no name"),
        (changed(1, law="normal", sd=-1), "row 2 .*sd must be positive"),
        (changed(1, law="normal", low=-0.5, high=0.5), "row 2 .*almost none of the law"),
        (changed(1, law="", measurements=[50, 50.1]), "row 2 .*at least 5"),
        ({key.replace("weight", "weigth"): cells for key, cells in table().items()}, "Did you mean 'weight'"),
        ({key: cells for key, cells in table().items() if key != "nominal"}, "no column 'nominal'"),
        (table(weight=[1]), "'weight' has 1 entries"),
        ({"name": [], "law": [], "nominal": []}, "0 rows"),
        (3, "a file, a data frame or a dict"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_table_is_refused_by_its_row(columns, message):
    with pytest.raises(uq.InputError, match=message):
        uq.tolerance_stack(columns)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (changed(1, tolerance=None, low=-0.5, high=0.5), "row 2 .*not its deviation"),
        (changed(2, nominal=51), "row 3 .*add up to 50"),
        (changed(2, tolerance=0.1), "row 3 .*tolerance is not used"),
        (changed(6, parent="inner"), "row 7 .*counted twice"),
        (table(quantity=[2] * 7), "'quantity' holds numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_likely_mistake_warns(columns, message):
    with pytest.warns(uq.UQWarning, match=message):
        assert len(uq.tolerance_stack(columns).warnings) == 1


SAVES = {
    "plain.csv": lambda frame, path: frame.to_csv(path, index=False),
    "indexed.csv": lambda frame, path: frame.to_csv(path, na_rep="NaN"),
    "french.csv": lambda frame, path: frame.to_csv(
        path, index=False, sep=";", decimal=",", encoding="cp1252", lineterminator="\r\n"
    ),
    "quoted.csv": lambda frame, path: frame.to_csv(path, index=False, quoting=1, encoding="utf-8-sig"),
    "titled.tsv": lambda frame, path: path.write_text(
        "Gap study\n\n" + frame.rename(columns=str.title).to_csv(sep="\t", index=False), "utf-16"
    ),
    "book.xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


@pytest.mark.parametrize("file", SAVES)
def test_a_saved_table_reads_like_a_clean_one(file, tmp_path):
    # The first row could pass for units, the last for a total, and a name for a number.
    frame = pd.DataFrame(table([ROWS[2], *ROWS[:2], *ROWS[3:]], remark=["usiné, côté A"] * 7))
    frame = frame.replace({"pack": "m", "jig": "total", "inner": "1001"})
    SAVES[file](frame, tmp_path / file)
    for source in (frame, frame.set_index("name"), tmp_path / file):
        stack = uq.tolerance_stack(source)
        assert (stack.nominal, stack.weights) == (NOMINAL, {"housing": 1, "bearing": -2, "spacer": -2, "total": 0.5})


def test_a_file_names_its_own_lines_and_units(tmp_path):
    path, header = tmp_path / "parts.csv", "name,law,nominal,tolerance,weight\n"
    path.write_text(f"{header},,mm,mm,\na,uniform,1,0.1,\n\n#2 shim,uniform,1,0.1,\n")
    with pytest.warns(uq.UQWarning, match="parts.csv: row 5 .*left out as a comment"):
        assert uq.tolerance_stack(path).unit == "mm"
    path.write_text(f"{header}\na,uniform,1,0.1,#N/A\n")
    with pytest.raises(uq.InputError, match="parts.csv: row 3, column 'weight': '#N/A' is not a number"):
        uq.tolerance_stack(path)
    path.write_text("name,law,nominal [mm],tolerance [µm]\na,uniform,1,10\n", encoding="utf-8")
    with pytest.raises(uq.InputError, match="different units"):
        uq.tolerance_stack(path)


def test_a_stack_prints_plots_and_pickles_whatever_its_names():
    hostile = "_<b>$\\frac$"
    stack = uq.tolerance_stack(changed(1, name=hostile), low=3.2, name=hostile, unit="<i>$")
    assert "<b>" not in stack._repr_html_()
    assert "<i>" not in stack._repr_html_()
    assert pickle.loads(pickle.dumps(stack)).to_dict() == json.loads(json.dumps(stack.to_dict(), allow_nan=False))
    assert len(stack.views()) == 4
    for view in stack.views():
        ax = stack.plot(**view)
        ax.figure.canvas.draw()
        assert ax.get_xlabel()


@pytest.mark.integration
def test_both_are_study_steps_and_the_table_is_not_overwritten(tmp_path, capsys):
    pd.DataFrame(table()).to_csv(tmp_path / "parts.csv", index=False)
    study = tmp_path / "study.toml"
    study.write_text(
        '[inputs]\nx = { law = "uniform", low = 9.99, high = 10.03 }\n[model]\nformula = "x^2"\n'
        '[[step]]\ndo = "tolerance_stack"\ntable = "parts.csv"\nlow = 3.2\n'
        '[[step]]\ndo = "linearize"\nnominal = { x = 10 }\nhigh = 100.4\n'
    )
    assert main(["run", str(study), "--json", "-"]) == 0
    stack, linear = json.loads(capsys.readouterr().out)["steps"]
    assert (stack["reject_rate"], linear["reject_rate"]) == pytest.approx((TRUTH.cdf(3.2 - LOWEST), 0.25))
    assert main(["run", str(study), "--report", str(tmp_path / "parts.csv")]) == 2


def test_a_law_object_must_be_repeated_as_it_is():
    def twice(*laws):
        return uq.tolerance_stack(
            {
                "name": ["a", "s", "a"],
                "parent": ["", "", "s"],
                "law": [laws[0], None, laws[1]],
                "nominal": [1250, None, 1250],
            }
        )

    assert twice(stats.norm(1250, 1), stats.norm(1250, 1)).sd == 2
    with pytest.raises(uq.InputError, match="row 3 .*its law"):
        twice(*(uq.laws.uniform(low=1250.001, high=high) for high in (1250.003, 1250.004)))


def test_measured_parts_count_together_and_for_every_far_tail():
    source, names = np.random.default_rng(0), [f"m{index}" for index in range(25)]
    bare = {"name": names, "law": [""] * 25, "nominal": [10] * 25}
    stack = uq.tolerance_stack(bare, measurements={name: source.normal(10, 0.01, 8) for name in names})
    assert "beyond the measurements, q = 1e-09" in str(stack)
    assert stack.reject_rate(high=stack.mean) == pytest.approx(0.5, abs=0.02)
    for question in (lambda: stack.dispersion(1e-9), lambda: stack.reject_rate(high=stack.mean + 5 * stack.sd)):
        with pytest.warns(uq.UQWarning, match="100 % of the variance is that of measured parts"):
            question()


@pytest.mark.parametrize(
    "cell", ["1,250.01 1,250.02 1,250.04 1,250.05 1,250.03", "1250.01,1250.02,1250.04,1250.05,1250.03"]
)
def test_a_cell_of_measurements_is_cut_between_its_numbers(cell):
    assert one_part(nominal=1250, law="", measurements=cell).mean == pytest.approx(1250.03)


@pytest.mark.parametrize(
    "cell", ["1 250,01 1 250,02 1 250,04 1 250,05 1 250,03", np.ones((6, 2)), [[1], [1, 2]]], ids=range(3)
)
def test_measurements_that_read_two_ways_are_refused(cell):
    with pytest.raises(uq.InputError, match="row 1 .*measurements"):
        one_part(law="", measurements=cell)


def test_a_workbook_is_read_as_it_is_shown(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        COLUMNS,
        ("a", "s", "uniform", 10, 1, -1),
        ("b", None, "uniform", 10, 1),
        ("s", None, None, None, None, 2),
    ]:
        book.active.append(row)
    book.active.merge_cells("B2:B3")
    book.active.merge_cells("F2:F3")
    book.save(tmp_path / "merged.xlsx")
    assert uq.tolerance_stack(tmp_path / "merged.xlsx").weights == {"a": -2, "b": -2}
    book.active["E2"].number_format = "0%"
    book.save(tmp_path / "percent.xlsx")
    with pytest.raises(uq.InputError, match="row 2, column 'tolerance': '100%'"):
        uq.tolerance_stack(tmp_path / "percent.xlsx")


def renamed(**headers):
    return {headers.get(key, key): cells for key, cells in table().items()}


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (renamed(tolerance="tolerance (µm)"), "nominal values are taken to be"),
        (renamed(weight="Weight (kg)"), "it is the coefficient"),
        (table(sigma=[None] * 6 + [0.05]), "'sigma' holds numbers"),
        (table(side=list("+-+++++")), "'side' holds numbers"),
        (changed(6, name="Jig"), "row 6 .* and row 7 .* are two variables"),
        (changed(1, nominal=0.3, tolerance=None, law="normal", mean=0, sd=0.05), "not its deviation"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_would_change_the_answer_warns(columns, message):
    with pytest.warns(uq.UQWarning, match=message):
        uq.tolerance_stack(columns)


@pytest.mark.parametrize(
    ("columns", "message"), [(renamed(tolerance="tolerance [%]"), "is in %"), (renamed(weight="sign"), "'weight'")]
)
def test_a_column_that_means_something_else_is_refused(columns, message):
    with pytest.raises(uq.InputError, match=message):
        uq.tolerance_stack(columns)


def test_the_habits_of_a_drawing_office_are_understood(tmp_path):
    (tmp_path / "fit.csv").write_text(
        "name,parent,law,nominal (mm),tolerance (± mm),low,high,weight\n100,,,,,,,\n"
        "101,100.0,Rectangular,20,-,19.980,19.993,-1\n102,100.0,gaussian,20,±0.03,-,inf,\n",
        encoding="utf-8",
    )
    stack = uq.tolerance_stack(tmp_path / "fit.csv")
    assert (stack.name, stack.unit, stack.nominal) == ("100", "mm", 0)
    assert (stack.mean, stack.sd) == pytest.approx((0.0135, math.hypot(0.01, 0.013 / math.sqrt(12))))


def test_rows_may_be_dicts_and_later_changes_do_not_reach_the_stack():
    assert uq.tolerance_stack([dict(zip(COLUMNS, row, strict=True)) for row in ROWS]).nominal == NOMINAL
    columns = {"name": ["a"], "law": ["uniform"], "nominal": np.ones(1), "tolerance": np.ones(1), "revision": 3}
    stack = uq.tolerance_stack(columns)
    columns["tolerance"] *= 5
    assert stack.law.ot.getRange().getUpperBound()[0] == pytest.approx(2)


def test_a_subassembly_lists_only_its_own():
    inner = uq.tolerance_stack(table()).subassemblies["pack"].subassemblies
    assert (list(inner), inner.get("pack")) == (["inner"], None)


@pytest.mark.statistical
def test_many_histograms_are_summed_in_columns():
    rows = [
        {"name": str(i), "law": "histogram", "nominal": 2, "edges": [0, 1, 2, 3, 4], "weights": [i + 1] * 4}
        for i in range(600)
    ]
    x = np.array([1000, 1150, 1200])
    assert uq.tolerance_stack(rows).law.cdf(x) == pytest.approx(boxes([4] * 600).cdf(x), rel=1e-9, abs=0)
