"""Files that other programs write, and numbers in them that are no results."""

import itertools
import math
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from cases import seeds
from openpyxl.worksheet.formula import ArrayFormula

import otuq as uq
from otuq.cli import main

pytestmark = pytest.mark.usefixtures("here")

RUNS = [[1.5, 2.5], [2.5, 3.5], [0.5, 1.5]]


def read(content, outputs="S", **options):
    Path("runs.csv").write_text(content, encoding="utf-8")
    return uq.read_runs("runs.csv", outputs, **options)


def lines(rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def table_of(runs):
    return np.column_stack([runs.x, runs.y]).tolist()


SAME = {
    "dakota": "%eval_id Q S\n1 1.5 2.5\n3 2.5 3.5\n2 0.5 1.5\n",
    "a run number": "Run no.;Q;S\n1;1,5;2,5\n2;2,5;3,5\n4;0,5;1,5\n",
    "an index that was saved twice": ",Unnamed: 0,Q,S\n0,2,1.5,2.5\n1,0,2.5,3.5\n2,1,0.5,1.5\n",
    "r": '"Q" "S"\n"1" 1.5 2.5\n"2" 2.5 3.5\n"3" 0.5 1.5\n',
    "r, a subset with commas": '"Q","S"\n"17",1.5,2.5\n"4",2.5,3.5\n"9",0.5,1.5\n',
    "r without quotes": "Q\tS\n1\t1.5\t2.5\n2\t2.5\t3.5\n3\t0.5\t1.5\n",
    "r with named rows": "Q S\nlow 1.5 2.5\nmid 2.5 3.5\nhigh 0.5 1.5\n",
    "a sorted index": ",Q,S\n2,1.5,2.5\n0,2.5,3.5\n1,0.5,1.5\n",
    "a sampled index": ",Q,S\n907,1.5,2.5\n12,2.5,3.5\n12,0.5,1.5\n",
    "a header against %": "%Q S\n1.5 2.5\n2.5 3.5\n0.5 1.5\n",
    "the output against %": "%S,Q\n2.5,1.5\n3.5,2.5\n1.5,0.5\n",
    "a header against !": "!Q S\n1.5 2.5\n2.5 3.5\n0.5 1.5\n",
}


@pytest.mark.parametrize("form", SAME)
def test_the_tables_of_other_programs_read_like_a_clean_one(form):
    runs = read(SAME[form])
    assert (runs.input_names, table_of(runs)) == (["Q"], RUNS)


@pytest.mark.parametrize(
    "content",
    [
        "%eval_id interface Q S\n1 NO_ID 1.5 2.5\n2 NO_ID 2.5 3.5\n3 NO_ID 0.5 1.5\n",
        'Q,note,S\n1.5,ok,2.5\n2.5,"mesh\nrefined",3.5\n0.5,ok,1.5\n',
        'Q,S,note\n1.5,2.5,"one\n\n# two, ""three"", 4\n"\n2.5,3.5,5" pipe\n0.5,1.5,ok',
        "number,Q,S\n1,1.5,2.5\n8,2.5,3.5\n16,0.5,1.5\n",
        "run,Q,S\n101,1.5,2.5\n102,2.5,3.5\n103,0.5,1.5\n",
    ],
)
def test_a_column_that_is_no_input_is_left_out_with_a_warning(content):
    with pytest.warns(uq.UQWarning, match="left out of the inputs"):
        runs = read(content)
    assert (runs.input_names, table_of(runs)) == (["Q"], RUNS)


def test_an_input_that_looks_like_a_counter_or_a_comment_stays_one():
    assert read("K,case,ID,S\n1,1,0.5,5\n2,2,0.7,6\n3,1,0.9,8\n").input_names == ["K", "case", "ID"]
    assert read("run,S\n1,5\n2,6\n", inputs=["run"]).x.tolist() == [[1], [2]]
    assert read("%C,%Mn,S\n1,2,3\n").input_names == ["%C", "%Mn"]
    assert read("%C,S\n1,2\n", inputs=["%C"]).input_names == ["%C"]


@pytest.mark.parametrize("content", ["Q,S\n1,5,2\n2,5,4\n", "Q S\n10 1.5 2\n20 2.5 4\n", "Q S\nrun 1 2\nrun 2 4\n"])
def test_a_cell_too_many_is_not_taken_for_the_name_of_its_row(content):
    with pytest.raises(uq.InputError, match="row 2 has 3 cells"):
        read(content)


@pytest.mark.parametrize(
    "content",
    [
        "1.5 2.5\n2.5 3.5\n0.5 1.5\n",
        "1,5;2,5\n2,5;3,5\n0,5;1,5\n",
        "1,5 2,5\n2,5 3,5\n0,5 1,5\n",
        "# from the solver\n\n1.5,2.5,\n2.5,3.5,\n0.5,1.5,\n",
        "old,names\n1.5,2.5\n2.5,3.5\n0.5,1.5\n",
    ],
)
def test_names_stand_in_for_a_header(content):
    runs = read(content, names=["Q", "S"])
    assert (runs.input_names, table_of(runs)) == (["Q"], RUNS)


def test_names_must_fit_and_drop_no_first_run():
    assert read("1 NaN\n2 3\n", names=["Q", "S"]).failed.tolist() == [True, False]
    for content, names, message in [
        ("1 crash\n2 3\n", ["Q", "S"], "row 1, column 'S'"),
        ("1 2 3\n4 5 6\n", ["Q", "S"], "one cell for each of the names"),
        ("1 2\n4 5\n", ["Q", "K", "S"], "one cell for each of the names"),
        ("1 2\n4 5\n", ["Q", "T"], "no column 'S'"),
        ("1 2\n4 5\n", None, "names="),
    ]:
        with pytest.raises(uq.InputError, match=message):
            read(content, names=names)


RESULTS = [812.5, 790.25, 845.0, 803.5, 828.75, 799.0, 836.5, 808.5]


def with_codes(codes, results=RESULTS):
    return "Q,S\n" + lines(enumerate([results[0], *codes, *results[1:]], 10))


@pytest.mark.parametrize(
    ("codes", "results"),
    [
        ([-1] * 4, RESULTS),
        ([-1] * 2, [0.02, 35.5, 900.25]),
        ([-1] * 2, [12, 15, 40, 15]),
        ([-9999] * 2, [-3.5, 2.25, 40.0]),
        ([-9999], RESULTS),
        ([-99] * 3, [0, 1, 1, 0]),
        ([9999] * 2, RESULTS),
        ([1] * 2, RESULTS),
        ([1e30] * 2, RESULTS),
        ([1e30], RESULTS),
        ([-1] * 39, [812.5]),
    ],
)
def test_a_failure_code_is_refused_until_it_is_named(codes, results):
    content = with_codes(codes, results)
    with pytest.raises(uq.InputError, match=re.escape(f"failed_value={codes[0]};")) as caught:
        read(content)
    assert "row 3, column 'S'" in str(caught.value)
    runs = read(content, failed_value=codes[0])
    assert (runs.failed.sum(), runs.y[~runs.failed].tolist()) == (len(codes), results)
    assert read(content, failed_value=math.nan).y[1] == codes[0]


def test_a_second_code_is_not_hidden_by_the_first():
    content = with_codes([-1, -1, -9999, -9999])
    with pytest.raises(uq.InputError, match=re.escape("failed_value=[-9999.0, -1.0]")):
        read(content, failed_value=-9999)
    assert read(content, failed_value=[-9999, -1]).failed.sum() == 4
    assert read(content, failed_value=[-9999, math.nan]).failed.sum() == 2


@pytest.mark.parametrize("codes", [[-1, -1, -999], [-1, -1, -2], [-1, -2]], ids=str)
def test_a_rare_code_does_not_hide_another(codes):
    with pytest.raises(uq.InputError, match="failed_value=-1"):
        read(with_codes(codes))


def test_nines_are_data_among_even_steps_and_a_code_if_there_is_nothing_else():
    assert read(with_codes([999, 999], [994, 996, 995, 997, 998])).y.max() == 999
    with pytest.raises(uq.InputError, match="failed_value=-9999"):
        read(with_codes([-9999], [-9999]))


def test_a_code_is_found_in_a_series_but_not_in_its_initial_value_nor_in_an_input():
    rows = [[-1 if run < 3 else value, -1 if run < 3 else value, value] for run, value in enumerate(RESULTS)]
    assert not read("Q,T[0],T[1]\n" + lines(rows), "T").failed.any()
    with pytest.raises(uq.InputError, match="column 'T'.*failed_value=-1"):
        read("Q,T[0],T[1]\n" + lines([*rows, [1, -1, -1], [2, -1, -1]]), "T")


def test_the_command_takes_names_and_failure_codes(capsys):
    Path("runs.csv").write_text(with_codes([-1e30] * 2, RESULTS * 9).partition("\n")[2])
    command = ["analyse", "runs.csv", "--output", "S"]
    for addition, advice in ([], "--names."), (["--names", "Q,S"], "--failed-value=-1e+30;"):
        assert main(command + addition) == 2
        assert advice in capsys.readouterr().err
    main([*command, "--names", "Q,S", "--failed-value=-1e+30"])
    assert "2 of 74 runs failed" in capsys.readouterr().out


def sample(rows=8, columns=2):
    return pd.DataFrame(
        np.random.default_rng(0).normal(100, 10, (rows, columns)).round(3), columns=["S", "Q"][:columns]
    )


@pytest.mark.parametrize("statistics", [["mean", "std"], ["std"], ["min", "max"], ["median"], ["sum"], ["var", "mean"]])
@pytest.mark.parametrize("rows", [8, 30_000])
def test_rows_of_statistics_are_refused_whatever_their_labels(statistics, rows):
    frame = sample(rows).rename(index="c{}".format)
    summary = frame.agg(statistics).round(4).set_axis(["Wert A", "Wert B"][: len(statistics)])
    with pytest.raises(uq.InputError, match=f"row {rows + 2} holds the"):
        read(pd.concat([frame, summary]).to_csv(index_label="case"), inputs=["Q"])


@pytest.mark.parametrize(
    "content",
    [
        "case,Q,S\n"
        + lines([f"c{i}", 100 + i, 50 + i / 2] for i in range(8))
        + "Mitte,103.5,51.75\nStreuung,2.449,1.225\n",
        "Q,S\n" + lines([100 + i, 50 + i / 2] for i in range(8)) + "103.5,51.75\n2.449,1.225\n",
        pd.concat([sample(), sample().describe().iloc[:-1]]).to_csv(),
        sample().to_csv(index=False) + lines([sample().mean().round(3)]),
        sample(columns=1).to_csv(index=False) + f"\n{sample(columns=1).S.mean():.2f}\n",
    ],
    ids=["round numbers", "no labels", "described", "a mean alone", "under a blank row"],
)
def test_rows_of_statistics_are_refused_with_or_without_labels(content):
    with pytest.raises(uq.InputError, match="row 1[01] (holds the mean|is labelled 'count')"):
        read(content)


def cases(count=12):
    return [[f"r{run}", *row] for run, row in enumerate(sample(count).to_numpy().tolist())]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([*cases(), [], ["mean+3sd", 131.5, 128.25]], "row 15 holds the label"),
        ([*cases(), ["P90", *sample(12).quantile(0.9).round(3)]], "row 14 holds the quantile"),
        ([["Mean", 100.5, 99.5], *cases()], "row 2 is labelled 'Mean'"),
        ([*cases()[:6], ["Total", 600.5, 599.5], *cases()[6:]], "row 8 is labelled 'Total'"),
        ([*cases(), ["r12", -1, 170], ["Gem.", *sample(12).mean().round(3)]], "row 15 holds the mean"),
    ],
)
def test_other_rows_of_statistics(rows, message):
    with pytest.raises(uq.InputError, match=message):
        read("case,S,Q\n" + lines(rows), inputs=["Q"], failed_value=-1)


def test_cases_may_be_named_like_statistics():
    assert len(read("case,Q,S\nmin,1,3.25\nmax,3,9.5\nnominal,2,5.5\n", inputs=["Q"])) == 3
    assert len(read("case,Q,S\nmean,1,3.25\nmax,3,9.5\nmean,2,5.5\nmax,4,12.5\n", inputs=["Q"])) == 4


def test_the_last_run_of_a_regular_design_is_no_statistic():
    corners = list(itertools.product([0.1234, 0.5678], [1.2345, 6.7891]))
    designs = [
        [*corners, (0.3456, 4.0118)],
        [(1.2345 * step, 0.1234 * step) for step in (1, 2, 3, 4, 5, 5)],
        list(itertools.product(np.linspace(0.123, 0.987, 9).tolist(), repeat=2)),
    ]
    for points, cap in itertools.product(designs, (1.0, math.inf)):
        assert len(read("a,b,S\n" + lines([a, b, min(a + b, cap)] for a, b in points))) == len(points)


ORDINARY = [
    lambda source, n: source.normal(800, 20, n),
    lambda source, n: source.normal(0, 1, n),
    lambda source, n: source.lognormal(0, 2, n),
    lambda source, n: source.integers(0, 2, n),
    lambda source, n: source.choice([-1, 1], n),
    lambda source, n: source.integers(-1, 2, n),
    lambda source, n: source.poisson(3, n),
    lambda source, n: source.lognormal(50, 2, n),
    lambda source, n: source.choice([1, 10, 100, 1000], n),
    lambda source, n: source.normal(800, 20, n) * source.integers(0, 2, n),
    lambda source, n: np.minimum(source.normal(95, 10, n), 100),
]


@pytest.mark.statistical
def test_ordinary_tables_raise_no_alarm():
    for seed, draw, n in itertools.product(seeds(20), ORDINARY, (3, 5, 8, 20, 100)):
        source = np.random.default_rng([seed, n])
        rows = np.column_stack([source.uniform(0, 10, n), draw(source, n)]).round(1 + seed % 4)
        assert len(read("Q,S\n" + lines(rows.tolist()))) == n


def test_a_solver_s_own_table_is_taken_as_it_is():
    series = [-1, -1, -1, *RESULTS]
    series.append(sum(series) / len(series))
    Path("given").write_text("T\n" + lines([value] for value in series))
    code = uq.ExternalCode("cp given out", files="given", outputs={"T": {"file": "out", "column": "T"}})
    assert list(code()["T"]) == series


def workbook(rows, values=(), is_from_a_spreadsheet=False):
    """A workbook whose formulas hold these `values`, in order. openpyxl itself leaves them empty."""
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save("draft.xlsx")
    with zipfile.ZipFile("draft.xlsx") as draft, zipfile.ZipFile("runs.xlsx", "w") as final:
        for name in draft.namelist():
            text = draft.read(name).decode()
            for value in values:
                kind = ' t="str"' if value == "" else ""
                text = re.sub(r'(<c r="\w+")(><f[^<]*</f>)<v ?/>', rf"\1{kind}\2<v>{value}</v>", text, count=1)
            final.writestr(name, text.replace('fullCalcOnLoad="1"', "") if is_from_a_spreadsheet else text)
    return "runs.xlsx"


DOUBLED = [["Q", "S"], [1, "=A2*2"], [0, "=A3*2"]]


@pytest.mark.parametrize(
    ("rows", "values"),
    [
        (DOUBLED, [0, 0]),
        (DOUBLED, [2, 0]),
        ([["Q", "S"], ["=1+1", 5], ["=1+2", 6]], [0, 0]),
        ([["Q", "S"], ["=1+1", 5], ["=1+2", 6]], []),
        ([["Q", "S"], [1, 2], ["=A2+1", "=B2+1"]], []),
        ([["Q", "S"], [1, '=IF(A2>0,A2,"")']], []),
        ([["Q", "S"], [1, ArrayFormula("B2:B3", "=A2:A3*2")], [2]], []),
        ([["Q", "note", "S"], [1, ArrayFormula("B2:C2", "=A2*{2,3}"), 0]], [0]),
    ],
)
def test_a_formula_that_was_never_computed_is_refused(rows, values):
    with pytest.raises(uq.InputError, match=r"row \d, column '[QS]'.*no saved value. Open the workbook.*save it"):
        uq.read_runs(workbook(rows, values), "S", inputs=["Q"] if "note" in rows[0] else None)


def test_a_formula_that_was_computed_is_read_even_if_it_is_zero_or_blank():
    assert uq.read_runs(workbook(DOUBLED, [0, 0], is_from_a_spreadsheet=True), "S").y.tolist() == [0, 0]
    assert uq.read_runs(workbook(DOUBLED, [2, ""], is_from_a_spreadsheet=True), "S").failed.tolist() == [False, True]
    assert uq.read_runs(workbook(DOUBLED, [2, 3]), "S").y.tolist() == [2, 3]
    running = [["Q", "S"], [1, "=SUM(A$2:A2)"], [2, "=MAX(B$2:B2)+2"]]
    assert uq.read_runs(workbook(running, [1, 3], is_from_a_spreadsheet=True), "S").y.tolist() == [1, 3]
    assert uq.read_runs(workbook([["Q", "S", "unread"], [1, 2, "=A2"]]), "S", inputs=["Q"]).y.tolist() == [2]


def test_statistics_under_the_runs_of_a_workbook_are_refused():
    rows = [["S"], *([value] for value in RESULTS), []]
    with pytest.raises(uq.InputError, match="row 11 holds the mean"):
        uq.read_runs(workbook([*rows, [815.5]]), "S")
    with pytest.raises(uq.InputError, match="row 11, column 'S': its formula sums up other rows"):
        uq.read_runs(workbook([*rows, ["=PERCENTILE(A2:A9,0.9)"]], [839.05], True), "S")


def test_names_stand_in_for_the_header_of_a_sheet():
    assert table_of(uq.read_runs(workbook([["Title"], *([None, *row] for row in RUNS)]), "S", names=["Q", "S"])) == RUNS


@pytest.mark.parametrize("shown", ["0%", "0.0%_)", "0.00%;[Red]-0.00%;-", "0 % ", '0"%"', r"0\%", '"±"0.0%;@'])
def test_a_tolerance_that_is_shown_in_percent_is_refused(shown):
    book = openpyxl.load_workbook(workbook([["name", "law", "nominal", "tolerance"], ["R1", "uniform", 100, 0.05]]))
    book.active["D2"].number_format = shown
    book.save("parts.xlsx")
    with pytest.raises(uq.InputError, match="row 2, column 'tolerance': '(5|0.05)%'"):
        uq.tolerance_stack("parts.xlsx")
    book.active["D2"].number_format = "0.00_%"
    book.save("parts.xlsx")
    assert uq.tolerance_stack("parts.xlsx").worst_case == pytest.approx((99.95, 100.05))


def test_a_stack_refuses_placeholders_and_statistics_among_its_measurements():
    parts = [["name", "law", "nominal", "weight"], ["a", "constant", "=1+1", 1]]
    with pytest.raises(uq.InputError, match="column 'nominal'.*no saved value"):
        uq.tolerance_stack(workbook(parts, [0]))
    Path("gauge.csv").write_text("p\n" + lines([value] for value in RESULTS) + "\n815.5\n")
    with pytest.raises(uq.InputError, match="gauge.csv: row 11 holds the mean"):
        uq.tolerance_stack({"name": ["p"], "law": [""], "nominal": [815]}, measurements="gauge.csv")


def test_neither_placeholders_nor_failure_codes_are_told_as_results():
    model, inputs = uq.Model(uq.Manual("pending.csv", ["S"])), uq.Inputs({"Q": uq.laws.uniform(low=0, high=1)})
    with pytest.raises(uq.RunsNeeded):
        uq.simulate(model, inputs, n=10, seed=0)
    with pytest.raises(uq.InputError, match="no saved value.*Nothing was taken"):
        model.tell(workbook([["id", "S"], [1, "=A2*2"], [2, "=A3*2"]], [0, 0]))
    Path("told.csv").write_text("id,S\n" + lines(enumerate([*RESULTS, -1, -1], 1)))
    with pytest.raises(uq.InputError, match="failed_value=-1.*Nothing was taken"):
        model.tell("told.csv")
    assert len(model.store) == 0


@pytest.mark.parametrize("parts", [[[5.1, -1, 4.4], [-1, 6.2]], [[5.1, 4.4], [-9999]]], ids=str)
def test_a_failure_code_is_seen_when_results_come_in_parts(parts):
    model, inputs = uq.Model(uq.Manual("pending.csv", ["S"])), uq.Inputs({"Q": uq.laws.uniform(low=0, high=1)})
    with pytest.raises(uq.RunsNeeded):
        uq.simulate(model, inputs, n=10, seed=0)
    Path("first.csv").write_text("id,S\n" + lines(enumerate(parts[0], 1)))
    Path("second.csv").write_text("id,S\n" + lines(enumerate(parts[1], 6)))
    model.tell("first.csv")
    with pytest.raises(uq.InputError, match=f"row 2, column 'S'.*failed_value={parts[1][0]}"):
        model.tell("second.csv")
    if parts[1][0] in parts[0]:
        with pytest.raises(uq.InputError, match="run 2 was told earlier"):
            model.tell("second.csv", failed_value=parts[1][0])
    model.tell("second.csv", failed_value=parts[1][0], replace=True)
    assert model.store.runs().failed.tolist() == [value == parts[1][0] for part in parts for value in part]
