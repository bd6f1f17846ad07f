"""What the CSV file that otuq writes remembers."""

import csv
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from cases import ROOT, ignoring_warnings

import otuq as uq
from otuq._base.errors import Inherited
from otuq.cli import main
from otuq.runs.surrogate_error import FROM_SURROGATE

pytestmark = pytest.mark.usefixtures("here")

FORMAT_2 = ROOT / "tests" / "data" / "runs_format_2.csv"
INPUTS = uq.Inputs({"a": uq.laws.uniform(low=0, high=1), "b": uq.laws.uniform(low=1, high=2)})


def written(design="random", name="runs.csv"):
    x = INPUTS.sample(60, seed=0)
    y = np.column_stack([x[:, 0] + 0.1 * x[:, 1], 2 * x[:, 0]])
    runs = uq.Runs(x, y, ["a", "b"], ["S", "T"], design=design, units={"a": "m", "S": "MPa"})
    runs.to_csv(name)
    return runs


def rows_of(path):
    return list(csv.reader(Path(path).read_text(encoding="utf-8-sig").splitlines()))


def save(rows, encoding="utf-8", **options):
    """As a spreadsheet does, with every row as wide as the widest."""
    width = max(map(len, rows))
    with Path("saved.csv").open("w", newline="", encoding=encoding) as stream:
        csv.writer(stream, **options).writerows([*row, *[""] * (width - len(row))] for row in rows)
    return "saved.csv"


def save_as_workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([float(cell) if cell[0] in "-0123456789" else cell for cell in row])
    book.save("saved.xlsx")
    return "saved.xlsx"


SAVES = {
    "untouched": lambda rows: FORMAT_2,
    "padded": save,
    "quoted": lambda rows: save(rows, quoting=csv.QUOTE_ALL),
    "french": lambda rows: save(
        [*rows[:2], *([c.replace(".", ",") for c in r] for r in rows[2:])], "cp1252", delimiter=";"
    ),
    "unicode text": lambda rows: save(rows, "utf-16", delimiter="\t"),
    "cut at spaces": lambda rows: save([rows[0][0].split(), *rows[1:]]),
    "workbook": save_as_workbook,
}


@pytest.mark.parametrize("how", SAVES)
def test_a_file_of_format_2_opens_whole_however_it_was_saved_again(how):
    with ignoring_warnings():
        runs = uq.read_runs(SAVES[how](rows_of(FORMAT_2)))
    assert (runs.input_names, runs.output_names) == (["débit", "=a"], ["T[0]", "T[0.5]", "peak, max"])
    assert (runs.design, runs.origins, runs.seed) == ("mixed", ["lhs", "adaptive", "lhs"], 7)
    assert runs.units == {"débit": "m³/s", "T": "°C", "time": "s"}
    assert runs.inherited == list(runs.warnings) == ['the fit is poor; Q² = 0.5, "so to say".', FROM_SURROGATE]
    assert runs.x.tolist() == [[0.1, -2], [0.7, 3], [0.4, 0.5]]
    assert np.array_equal(runs.y, [[1.5, 1e-300, 2.5], [np.nan] * 3, [2, 3, 4]], equal_nan=True)


@pytest.mark.parametrize("design", [None, "lhs", ["lhs", "given"] * 30])
def test_the_header_is_always_the_second_line(design):
    written(design)
    assert Path("runs.csv").read_text().startswith("# otuq runs: format=2 ")
    frame = pd.read_csv("runs.csv", skiprows=1)
    assert (len(frame), list(frame)) == (60, ["a", "b", "S", "T", *["otuq_design"] * isinstance(design, list)])


def test_no_name_unit_or_warning_can_end_the_first_line_or_start_a_formula():
    hostile = '=1,+2;"@3"\t-4 =5 & |6'
    name = hostile.replace("\t", " ")
    uq.Runs([1], [2], ["x"], [name], units={name: hostile}, warnings=[Inherited(f"{hostile}\n=7")]).to_csv("runs.csv")
    first = Path("runs.csv").read_text().splitlines()[0]
    assert not set(first) & set(',;"\t|')
    assert all(word[0].isalpha() for word in first.split()[1:])
    with pytest.warns(uq.UQWarning, match="=7"):
        assert uq.read_runs("runs.csv").units == {name: hostile}


def test_another_output_is_never_taken_for_an_input():
    written()
    runs = uq.read_runs("runs.csv", "S")
    assert (runs.input_names, runs.output_names, runs.units) == (["a", "b"], ["S"], {"a": "m", "S": "MPa"})
    assert uq.read_runs("runs.csv", "S", inputs=["T"]).input_names == ["T"]
    assert uq.read_runs("runs.csv", inputs=["b"]).output_names == ["S", "T"]
    rows = rows_of("runs.csv")
    rows[1][3] = "renamed"
    with pytest.warns(uq.UQWarning, match="written without the column 'renamed'"):
        assert uq.read_runs(save([rows[0], *(row[::-1] for row in rows[1:])])).input_names == ["b", "a"]


def test_runs_of_a_surrogate_stay_so_through_any_number_of_files():
    uq.simulate(uq.chaos(written().select("S"), INPUTS), INPUTS, n=100, seed=1).to_csv("runs.csv")
    for _ in range(2):
        with pytest.warns(uq.UQWarning, match="come from a surrogate"):
            runs = uq.read_runs("runs.csv")
        assert (runs.from_surrogate, runs.warnings) == (True, (FROM_SURROGATE,))
        runs.to_csv("runs.csv")
    with pytest.warns(uq.UQWarning, match="come from a surrogate"):
        uq.summarize(runs)


def test_each_row_keeps_its_design_when_rows_are_sorted_deleted_or_added():
    first = written(["random"] * 40 + ["adaptive"] * 20)
    comment, header, *rows = rows_of("runs.csv")
    with pytest.warns(uq.UQWarning, match="written with 60 runs and now has 51"):
        runs = uq.read_runs(save([comment, header, *sorted(rows)[:50], ["0.5", "1.5", "0.65", "1"]]))
    expected = dict(zip(first["a"], first.origins, strict=True)) | {0.5: "given"}
    assert runs.origins == [expected[a] for a in runs["a"]]
    assert uq.read_runs(save([header, *rows[:40]]), ["S", "T"]).design == "random"


def test_the_user_s_design_overrides_the_file_s():
    written(["random"] * 40 + ["adaptive"] * 20)
    runs = uq.read_runs("runs.csv", design="lhs")
    assert (runs.design, runs.origins, runs.input_names) == ("lhs", None, ["a", "b"])


def test_joined_files_are_not_taken_for_the_design_of_the_first():
    written("random", "first.csv")
    written("adaptive", "second.csv")
    Path("runs.csv").write_text(Path("first.csv").read_text() + Path("second.csv").read_text())
    with pytest.warns(uq.UQWarning, match="60 and 60 runs and now has 120"):
        assert uq.read_runs("runs.csv").design == "mixed"


def test_what_otuq_wrote_is_not_searched_for_codes_or_statistics():
    y = np.array([-1, -1, 812.513, 790.257, 845.031, 803.579])
    uq.Runs(np.append(y, y.sum()) / 7, np.append(y, y.sum())).to_csv("runs.csv")
    assert not uq.read_runs("runs.csv").failed.any()
    assert uq.read_runs("runs.csv", failed_value=-1).failed.sum() == 2


def test_a_later_format_and_a_file_that_names_no_output_are_refused(capsys):
    Path("runs.csv").write_text("# otuq runs: format=3\na,S\n1,2\n")
    with pytest.raises(uq.InputError, match="later version"):
        uq.read_runs("runs.csv", "S")
    Path("runs.csv").write_text("# otuq runs: design=lhs rows=1\na,S\n1,2\n")
    assert main(["analyse", "runs.csv"]) == 2
    assert "does not say which columns are outputs. Name them with --output." in capsys.readouterr().err


def test_the_command_analyses_every_output_that_the_file_names():
    runs = written()
    assert main(["analyse", "runs.csv", "--json", "found.json"]) == 0
    steps = json.loads(Path("found.json").read_text())["steps"]
    assert [steps[0]["mean"], steps[3]["mean"]] == pytest.approx(runs.y.mean(axis=0))


def test_units_may_be_typed_into_the_header(tmp_path):
    uq.Runs([[1, 2]], [3], ["R", "S"]).to_csv(path := tmp_path / "runs.csv")
    path.write_text(path.read_text().replace("R,S,y", "R [kN],S [kN],y [m]"))
    runs = uq.read_runs(path)
    assert (runs.x.tolist(), runs.y.tolist()) == ([[1, 2]], [3])
