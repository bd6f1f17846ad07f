import csv
import math

import numpy as np
import openpyxl
import pytest
from cases import ROOT, ignoring_warnings, seeds
from hypothesis import given, settings
from hypothesis import strategies as st

import otuq as uq
from otuq.runs.tables import reading
from otuq.runs.tables import reading as text

CLEAN = "Q,Ks,S\n1013.5,30.25,-3.5\n2200.75,21.5,-1.25\n640.5,41,0.75\n"
TABLE = [[1013.5, 30.25, -3.5], [2200.75, 21.5, -1.25], [640.5, 41, 0.75]]
BODY = CLEAN.partition("\n")[2]
FRENCH = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, outputs=("S",), **options):
        path = tmp_path / "runs.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return uq.read_runs(path, outputs=outputs, **options)

    return read


def table_of(runs):
    return np.column_stack([runs.x, runs.y]).tolist()


SAME = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "  " + CLEAN.replace(",", "    ").replace("\n", " \n  "),
    "bars": "| Q | Ks | S |\n|---|---|---|\n" + "".join(f"| {line.replace(',', ' | ')} |\n" for line in BODY.split()),
    "decimal commas": FRENCH,
    "decimal commas and tabs": FRENCH.replace(";", "\t"),
    "decimal commas and spaces": FRENCH.replace(";", " "),
    "decimal commas in quotes": "".join('"' + line.replace(";", '","') + '"\n' for line in FRENCH.split()),
    "thousands commas": CLEAN.replace("1013.5", '"1,013.5"'),
    "thousands points": FRENCH.replace("1013", "1.013"),
    "thousands spaces": FRENCH.replace("1013", "1\u202f013").replace("2200", "2\xa0200"),
    "bom": b"\xef\xbb\xbf" + CLEAN.encode(),
    "windows-1252": ("Débit en m³/s – essai\n" + CLEAN).encode("cp1252"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "title": "Flood study, run 3\n\n" + CLEAN,
    "title that names the output": "Results for S\n" + CLEAN.replace(",", " "),
    "title that is the output": "S\n" + CLEAN,
    "padded details": "output,S,\nruns,3,\n,,\n" + CLEAN,
    "title with a lone quote": '"Pipe of 5\n' + CLEAN,
    "comments": "# made by a solver\n# output: S\n" + CLEAN.replace("2200", "# restart at 2, 3\n2200") + "# end",
    "a long log above": "# iteration\n" * 3000 + CLEAN,
    "wide padding": CLEAN.replace("Ks", " " * 200_000 + "Ks"),
    "header behind #": "# version 2\n# " + CLEAN.replace(",", " "),
    "header against #": "#" + CLEAN,
    "header and units behind #": "# Q Ks S\n# m3/s - m\n" + BODY.replace(",", " "),
    "comment below the header": "Q Ks S\n# all of S\n" + BODY.replace(",", " "),
    "units": "Q,Ks,S\nm3/s,-,m\n" + BODY,
    "units in brackets": "Q Ks S\n[m3/s] [-] [m]\n" + BODY.replace(",", " "),
    "units with a one": "Q,Ks,S\nm3/s,1,m\n" + BODY,
    "ruler": "Q Ks S\n---- --- ---\n" + BODY.replace(",", " "),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n") + ",,\n  \n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header only": "Q,Ks,S\n" + BODY.replace("\n", ",\n"),
    "spaces after separators": CLEAN.replace(",", " , "),
    "excel's separator line": "sep=;\n" + FRENCH,
    "fortran": CLEAN.replace("1013.5", "1.0135D+03").replace("0.75\n", "7.5d-1\n"),
    "fortran without its letter": CLEAN.replace("640.5", "6.405+002"),
    "typographic minus": CLEAN.replace("-", "−"),
    "a saved data frame": ",Q,Ks,S\n" + "".join(f"{i},{line}\n" for i, line in enumerate(BODY.split())),
    "two files joined": CLEAN.replace("640.5", "Q,Ks,S\n640.5"),
    "a label before the names": "# Columns: " + CLEAN.replace(",", " "),
    "commas between the names only": "# Q, Ks, S\n" + BODY.replace(",", " "),
    "descriptions and units": "Q,Ks,S\nflow,friction,overflow\nm³/s,m^(1/3)/s,meters\n" + BODY,
    "units with factors": "Q,Ks,S\n1e3 m3.s-1,#,10-3 m\n" + BODY,
    "a unit of one after the output": CLEAN.replace("S", "S [1]"),
    "a unit that spells the output": "Q,Ks,S\ns,N.m,Pa\n" + BODY,
    "a unit after the output": CLEAN.replace("S", "S [m]"),
    "a unit after the output, between spaces": CLEAN.replace("S", "S [m]").replace(",", " "),
    "a unit on a second line of its cell": CLEAN.replace("S", '"S\n(m)"'),
}


@pytest.mark.parametrize("form", SAME)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, form):
    runs = read(SAME[form])
    assert (runs.input_names, runs.output_names, table_of(runs)) == (["Q", "Ks"], ["S"], TABLE)


def test_the_row_that_openturns_misreads(read):
    assert table_of(read("x;S\n1,5;2,5\n")) == [[1.5, 2.5]]
    assert read("S\n1,5\n2,5\n").y.tolist() == [1.5, 2.5]


def test_units_and_accents_are_kept(read):
    runs = read("débit;S\nm³/s;°C\n1;2\n".encode("cp1252"))
    assert runs.units == {"débit": "m³/s", "S": "°C"}


@pytest.mark.parametrize("cell", ["", "NaN", "nan", "-nan(ind)", "NA", "#N/A", "inf", "-Infinity", "1.#QNAN", '""'])
@pytest.mark.parametrize("layout", ["x,S\n1,{}\n3,4\n", "S,x\n{},1\n4,3\n"])
def test_an_empty_or_nan_output_is_a_failed_run(read, cell, layout):
    runs = read(layout.format(cell))
    assert (runs.failed.tolist(), runs.x.ravel().tolist(), runs.y[1]) == ([True, False], [1, 3], 4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("21.5", "abc"), "runs.csv: row 3, column 'Ks': 'abc' is not a number"),
        (CLEAN.replace("30.25", "abc"), "row 2, column 'Ks'"),
        ("title\n\n" + CLEAN.replace("-1.25", "crash"), "row 5, column 'S': 'crash' is not a number"),
        ("S\nfailed\n1\n", "row 2, column 'S'"),
        ("a b S\nSegmentation fault\n1 2 3\n", "row 2 has 2 cells"),
        ("job,a,S\nj1,killed,killed\nj2,1,2\n", "row 2, column 'a'"),
        ("job,a,S\nj1,NaN,NaN\nj2,1,2\n", "row 2, column 'a'"),
        ("x,S\n1,-\n2,3\n", "row 2, column 'S'.*write NaN"),
        ("x,S\nfoo,bar2x\n2,3\n", "If this row holds units"),
        ("x,S\nS,m3\n1,2\n", "rows 1 and 2 could both be the header"),
        ("# x S\n1 2\n# S x\n3 4\n", "row 3 names the columns in another order"),
        ("case,S\na,1\nb,2\nTotal,3\n\n", "row 4 is labelled 'Total'"),
        (",S\n300,1\n420,2\n350,3\n", "row 4, column 1: '350' is under no name"),
        ('x,S,note\n1,2,"\n3,4,"\n', "row 2.*quote joins it"),
        ("x,S\n1,crash\n2,3\n", "row 2, column 'S'"),
        (CLEAN.replace("21.5", ""), "row 3, column 'Ks': an empty cell"),
        (CLEAN.replace("21.5", "NaN"), "row 3, column 'Ks'.*only an output may be missing"),
        (CLEAN.replace("2200.75", "#DIV/0!"), "row 3, column 'Q'"),
        (CLEAN.replace("2200.75", "*******"), "row 3, column 'Q'"),
        (CLEAN.replace("21.5", "1" * 100_000 + "x"), "row 3, column 'Ks'"),
        (CLEAN.replace("21.5", "1" * 200_000 + "x"), "row 3 cannot be cut into cells"),
        (CLEAN.replace("21.5", "2_1"), "row 3, column 'Ks'"),
        (CLEAN.replace("21.5", "10²"), "row 3, column 'Ks'"),
        (CLEAN.replace("21.5", "21 %"), "row 3, column 'Ks'"),
        (CLEAN.replace("21.5", "21-5"), "row 3, column 'Ks'"),
        (CLEAN.replace("21.5", "21,5"), "row 3 has 4 cells.*decimal comma"),
        (CLEAN.replace(",-1.25", ""), "row 3 has 2 cells.*column 'S'"),
        (CLEAN.replace("21.5", '"21.5'), "row 3.*quote"),
        ("x,S\n1,5,2,5\n3,5,4,5\n", "row 2 has 4 cells"),
        ('x,S\n"1,234",1\n', r"row 2, column 'x': '1,234' is ambiguous: it may be 1.234 or 1234"),
        ("x\tS\n1,234\t1\n", "row 2, column 'x'.*ambiguous"),
        ("x;S\n1,5;1\n1.234;2\n", r"row 3, column 'x': '1.234' is ambiguous"),
        ("x;S\n1,5;1\n2.5;2\n", "row 3, column 'x'.*Use one mark throughout"),
        ("x,S,S\n1,2,3\n", "columns 2 and 3 both answer to 'S'"),
        ("x,x,S\n1,2,3\n", "'x' appears more than once"),
        ("x,,S\n1,2,3\n", "row 2, column 2: '2' is under no name"),
        ("# Q Ks S\n# S in metres\n1 2 3\n", "rows 1 and 2 could both be the header"),
        ("a,b\n1,2\n3,4\nx,S\n5,6\n", "row 2 looks like data"),
        ("Q,Ks,Sx\n1,2,3\n", "no column 'S'. Did you mean 'Sx'"),
        (BODY, "no row of column names"),
        ("Q,Ks,S\n", "a header and no runs"),
        ("", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(200)), "not a text file"),
        (b"\xd0\xcf\x11\xe0" + bytes(50), "old .xls workbook"),
        (b"PK\x03\x04 damaged", "not a readable .xlsx"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else None,
)
def test_what_is_ambiguous_or_no_number_is_refused_with_its_place(read, content, message):
    with pytest.raises(uq.InputError, match=message):
        read(content)


def test_a_first_run_that_failed_is_not_taken_for_units(read):
    for content in ("job,S\njob_1,NaN\njob_2,2\n", ",S\na,\nb,2\n", "id,state,S\n1,m,\n2,ok,2\n"):
        assert read(content, inputs=[]).failed.tolist() == [True, False]


@pytest.mark.parametrize(
    "content", ["S;x\n1;1\n#NV;2\n3;3\n", "id,S\n1,1\n#2,9\n3,3\n", "x S\n1 1\n# 2 9\n3 3\n", "S\n1\n---\n3\n"]
)
def test_a_run_that_starts_like_a_comment_gets_a_warning(read, content):
    with pytest.warns(uq.UQWarning, match="row 3 starts with"):
        assert read(content).y.tolist() == [1, 3]


def test_columns_that_are_not_read_still_tell_the_decimal_mark(read):
    with pytest.raises(uq.InputError, match="'1.234' is ambiguous"):
        read("a;b;S\n1;0,5;1.234\n", inputs=["a"])
    assert read("a;note;S\n1;0,5;1.25\n", inputs=["a"]).y[0] == 1.25


def test_a_name_matches_in_another_case_with_a_warning_for_one_letter(read):
    assert read("x,STRESS\n1,2\n", outputs=["stress"]).y[0] == 2
    with pytest.warns(uq.UQWarning, match="no column 'T', so 't' was read"):
        read("t,Temp\n1,2\n", outputs=["T"])


def test_options_settle_what_is_ambiguous(read):
    assert read("x\tS\n1,234\t1\n", decimal=",").x[0, 0] == 1.234
    assert read("x\tS\n1,234\t1\n", decimal=".").x[0, 0] == 1234
    assert read("# Q Ks S\n# S in metres\n1 2 3\n", header_row=1).y[0] == 3
    assert read("длина,S\n1,2\n".encode("cp1251"), encoding="cp1251").input_names == ["длина"]


def test_a_column_of_text_is_left_out_with_a_warning_unless_the_inputs_are_listed(read):
    content = 'id,x,S,note\nrun a,1,2,"first, and\nlong"\nrun b,3,4,ok\n'
    with pytest.warns(uq.UQWarning, match="'id', 'note'"):
        assert table_of(read(content)) == [[1, 2], [3, 4]]
    assert table_of(read(content, inputs=["x"])) == [[1, 2], [3, 4]]


def test_a_blank_row_in_a_single_column_may_be_a_failed_run(read):
    with pytest.warns(uq.UQWarning, match="row 3 is blank"):
        assert read("S\n1\n\n2\n").y.tolist() == [1, 2]


def test_a_fault_deep_in_a_long_file_is_found_by_its_row(read):
    rows = ["1234.5678;0.25"] * 200_000
    rows[150_000] = "1234.5678;oops"
    with pytest.raises(uq.InputError, match="row 150002, column 'S'"):
        read("x;S\n" + "\n".join(rows))


def test_a_late_decimal_comma_casts_doubt_on_earlier_points(read):
    with pytest.raises(uq.InputError, match="row 2, column 'x': '1.234' is ambiguous"):
        read("x;S\n" + "1.234;1000000\n" * 100_000 + "1,5;1\n")


def test_a_table_past_the_limits_is_refused(read, monkeypatch):
    monkeypatch.setattr(text, "KEPT_VALUES", 8)
    with pytest.raises(uq.InputError, match="past the limit of 8 values"):
        read(CLEAN)
    monkeypatch.setattr(reading, "TABLE_BYTES", 20)
    with pytest.raises(uq.InputError, match="past the limit of 20 bytes"):
        read(CLEAN)


def test_a_missing_file_is_named_with_its_nearest_neighbour(read, tmp_path):
    read(CLEAN)
    with pytest.raises(uq.InputError, match="no such file. Did you mean 'runs.csv'"):
        uq.read_runs(tmp_path / "run.csv", outputs=["S"])


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path / "runs.xlsx")
    return path / "runs.xlsx"


def test_a_workbook_reads_like_a_clean_file(tmp_path):
    rows = [["Flood"], [], [None, "Q", "Ks", "S"], [None, "m3/s", None, "m"], [None, "1013,5", 30.25, "−3,5"], []]
    rows += [[None, *row] for row in TABLE[1:]] + [[None, 1, 2]]
    runs = uq.read_runs(workbook(tmp_path, notes=[["S"], ["is the overflow"]], data=rows), outputs=["S"])
    assert (runs.input_names, table_of(runs)[:3], runs.failed.tolist()) == (["Q", "Ks"], TABLE, [False] * 3 + [True])


def test_a_workbook_that_reads_two_ways_or_holds_no_value_is_refused(tmp_path):
    path = workbook(tmp_path, first=[["x", "S"], [1, 2]], second=[["x", "S"], [3, 4]])
    with pytest.raises(uq.InputError, match="sheet="):
        uq.read_runs(path, outputs=["S"])
    assert uq.read_runs(path, outputs=["S"], sheet="second").y.tolist() == [4]
    with pytest.raises(uq.InputError, match="row 3, column 'S'.*no saved value"):
        uq.read_runs(workbook(tmp_path, data=[["x", "S"], [1, 2], [3, "=A3*2"]]), outputs=["S"])


NUMBERS = st.floats(allow_nan=False, allow_infinity=False)
ROWS = st.lists(st.tuples(NUMBERS, NUMBERS, NUMBERS | st.just(math.nan)), min_size=1, max_size=6)


@given(
    ROWS,
    st.sampled_from([",", ";", "\t", " ", "   ", " ; "]),
    st.sampled_from(".,"),
    st.sampled_from("eEdD"),
    st.sampled_from("-−"),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"]),
    st.sampled_from(["", "A title\n", "# a comment, with 3 parts; or so\n", "# "]),
    st.booleans(),
)
def test_any_mixture_of_habits_gives_the_same_table(
    tmp_path, rows, separator, mark, exponent, minus, end, encoding, above, has_units
):
    def written(value):
        cell = (
            "NaN"
            if math.isnan(value)
            else f"{value:.17e}".replace(".", mark).replace("e", exponent).replace("-", minus)
        )
        return f'"{cell}"' if mark == separator else cell

    lines = [["a", "débit", "S"], *[["m", "kg/s", "K"]] * has_units, *(map(written, row) for row in rows)]
    content = above + "\n".join(separator.join(line) for line in lines)
    (tmp_path / "runs.txt").write_bytes(content.replace("\n", end).encode(encoding))
    with ignoring_warnings():
        runs = uq.read_runs(tmp_path / "runs.txt", outputs=["S"], failed_value=math.nan)
    assert runs.input_names == ["a", "débit"]
    assert np.array_equal(table_of(runs), rows, equal_nan=True)


@given(
    st.lists(
        st.sampled_from([*"0123456789", *'.,;-+eEdD "#\t\n\n', "nan", "inf", "−", "\xa0", "x", "1.5", "2,5"]),
        max_size=14,
    ),
    st.sampled_from(",;\t "),
)
@settings(max_examples=len(seeds(1500)))
def test_the_fast_and_the_careful_reader_agree_on_any_text(tmp_path, monkeypatch, pieces, separator):
    def outcome():
        try:
            with ignoring_warnings():
                return str(table_of(uq.read_runs(tmp_path / "runs.txt", outputs=["S"])))
        except uq.InputError as error:
            return str(error)

    (tmp_path / "runs.txt").write_text(
        f"x{separator}S\n1{separator}2\n3{separator}" + "".join(pieces), encoding="utf-8"
    )
    fast = outcome()
    with monkeypatch.context() as patch:
        patch.setattr(text.TextTable, "_by_numpy", lambda *_: None)
        assert outcome() == fast


NAMES = st.text(st.sampled_from([*"ab=+-@#%!/'\";,| ()[]1.é`"]), min_size=1, max_size=6).filter(
    lambda name: name == name.strip()
)


@given(ROWS, st.lists(NAMES, min_size=3, max_size=3, unique=True), st.sampled_from([None, "random", "lhs", "sobol"]))
@settings(max_examples=400)
@pytest.mark.statistical
def test_a_written_table_comes_back_whole_and_holds_no_formula(tmp_path, rows, names, design):
    table, path = np.array(rows), tmp_path / "runs.csv"
    uq.Runs(table[:, :2], table[:, 2], input_names=names[:2], output_names=names[2:], design=design).to_csv(path)
    with ignoring_warnings():
        runs = uq.read_runs(path, outputs=names[2:])
        assert uq.read_runs(path).to_dict() == runs.to_dict()
    assert (runs.input_names + runs.output_names, runs.design) == (names, design)
    assert np.array_equal(table_of(runs), table, equal_nan=True)
    header = path.read_text(encoding="utf-8-sig").splitlines()[1]
    for separator in ",;":
        assert not any(
            cell.strip().startswith(tuple("=+-@")) for cell in next(csv.reader([header], delimiter=separator))
        )


def test_a_series_comes_back_by_its_name(tmp_path):
    runs = uq.Runs([1, 2], [[3, 4], [5, 6]], output_names=["T0", "T1"]).as_series([0, 0.5], name="T")
    runs.to_csv(tmp_path / "runs.csv")
    assert uq.summarize(uq.read_runs(tmp_path / "runs.csv", outputs=["T"])).times.tolist() == [0, 0.5]


def test_a_file_written_by_the_first_release_opens():
    runs = uq.read_runs(ROOT / "tests" / "data" / "runs_format_1.csv", outputs=["T", "peak"])
    assert (runs.design, runs.seed, runs.input_names) == ("lhs", 7, ["débit", "=a"])
    assert (runs["T"][0].tolist(), runs.failed.tolist()) == ([1.5, 1e-300], [False, True])


def test_rows_removed_from_a_written_table_get_a_warning(read):
    with pytest.warns(uq.UQWarning, match="written with 5 runs and now has 3"):
        read("# otuq runs: design=random rows=5,,\n" + CLEAN)


@pytest.mark.parametrize("content", ["x;y\n1;1.234\n2;2.500\n", "x;y\n1;1,234\n2;987\n", "x\ty\n1\t1.234\n2\t987\n"])
def test_a_mark_that_may_separate_thousands_is_pointed_out(tmp_path, content):
    (path := tmp_path / "runs.csv").write_text(content)
    with pytest.warns(uq.UQWarning, match="in column 'y' is read as 1.234, but its mark may separate thousands"):
        assert uq.read_runs(path, ["y"]).y[0] == 1.234
    assert uq.read_runs(path, ["y"], decimal="." if "," in content else ",").y[0] == 1234


@pytest.mark.parametrize("content", ["x,y\n1,1.234\n200,2.500\n", "x;y\n1;1,234\n2;3\n", "x;y\n1;1.234\n0.5;987\n"])
def test_three_decimals_alone_raise_no_doubt(tmp_path, content):
    (path := tmp_path / "runs.csv").write_text(content)
    assert uq.read_runs(path, ["y"]).y[0] == 1.234
