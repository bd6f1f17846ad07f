"""`simulate` at the user's own points."""

import json
from concurrent.futures import ThreadPoolExecutor

import openpyxl
import pandas
import pytest

import otuq as uq
from otuq.cli import main

INPUTS = uq.Inputs(
    {"power": uq.laws.normal(mean=100, sd=2), "gap": 0.5, "flow": uq.laws.uniform(low=1, high=2)}, units={"power": "MW"}
)
FORMULA = "power / flow + gap"
# The last case lies outside the laws, as a regulator's may.
COLUMNS = {"flow": [1, 2, 2, 0.5], "power": [100, 102, 102, 120]}
EXPECTED = [100.5, 51.5, 51.5, 240.5]


def workbook(here):
    book = openpyxl.Workbook()
    for row in [list(COLUMNS), *zip(*COLUMNS.values(), strict=True)]:
        book.active.append(row)
    book.save(here / "matrix.xlsx")
    return here / "matrix.xlsx"


def text_file(here, text="Licensing matrix\nflow;power\n[kg/s];[MW]\n1;100\n2;102\n2;102\n0,5;120\n"):
    (here / "matrix.csv").write_text(text, encoding="utf-8")
    return "matrix.csv"


KINDS = {
    "dict": lambda here: COLUMNS,
    "frame": lambda here: pandas.DataFrame(COLUMNS, index=[7, 5, 3, 1]),
    "runs": lambda here: uq.Runs(pandas.DataFrame(COLUMNS), [0, float("nan"), 0, 0], design="lhs"),
    "text": text_file,
    "workbook": workbook,
}


@pytest.mark.parametrize("kind", KINDS)
def test_points_are_matched_by_name_and_constants_fill_in(kind, here):
    runs = uq.simulate(FORMULA, INPUTS, points=KINDS[kind](here))
    assert (runs.y.tolist(), runs.input_names, runs.design) == (EXPECTED, INPUTS.names, "given")
    assert runs.units["power"] == "MW"


@pytest.mark.parametrize("kind", KINDS)
def test_points_need_no_inputs(kind, here):
    runs = uq.simulate(lambda power, flow: power / flow + 0.5, points=KINDS[kind](here))
    assert (runs.y.tolist(), runs.input_names) == (EXPECTED, ["flow", "power"])


@pytest.mark.parametrize("kind", KINDS)
def test_constants_alone_complete_the_points(kind, here):
    assert uq.simulate(FORMULA, uq.Inputs({"gap": 0.5}), points=KINDS[kind](here)).y.tolist() == EXPECTED
    with pytest.warns(uq.UQWarning, match="a column 'flow' and none for 'flows'"):
        uq.simulate("power / flows", uq.Inputs({"flows": 2}), points=KINDS[kind](here))


def test_a_column_replaces_a_constant_and_a_header_may_hold_a_unit(here):
    for points in (
        {"case": ["hot"], "power [MW]": [100], "flow": [2], "gap": [3]},
        text_file(here, "case,power [MW],flow,gap\nhot,100,2,3\n"),
    ):
        assert uq.simulate(FORMULA, INPUTS, points=points).y.tolist() == [53]
        with pytest.warns(uq.UQWarning, match="'case' of the points holds no number"):
            assert uq.simulate(FORMULA, points=points).units == {"power": "MW"}


def test_a_column_that_the_model_does_not_get_is_reported():
    with pytest.warns(uq.UQWarning, match="'burnup' of the points is not an input"):
        uq.simulate(FORMULA, INPUTS, points=COLUMNS | {"burnup": range(4)})


def test_a_column_is_not_taken_for_a_constant_that_differs_by_case(here):
    inputs = uq.Inputs({"T": uq.laws.normal(mean=0, sd=1), "t": 10})
    assert uq.simulate("T + t", inputs, points=text_file(here, "T\n1\n2\n")).y.tolist() == [11, 12]


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"points": {"power": [1]}}, "no column for 'flow'"),
        ({"points": COLUMNS | {"gaps": range(4)}}, "'gaps', which is not an input. Did you mean 'gap'"),
        ({"points": {"power [kW]": [1], "flow": [1]}}, "'power' is in kW"),
        ({"points": {"power": [1, 2], "flow": [1]}}, "2 values of 'power' and 1 of 'flow'"),
        ({"points": {"power": [], "flow": []}}, "no rows"),
        ({"points": {"power": [1, float("nan")], "flow": [1, 1]}}, "'power' must be finite, but entry 2"),
        ({"points": {"power": ["high"], "flow": [1]}}, "'power' must hold real numbers"),
        ({"points": [[100, 0.5, 1]]}, "a dict of columns by name"),
        ({"points": "absent.csv"}, "absent.csv"),
        ({"points": COLUMNS, "n": 4}, "n and design do not go"),
        ({"points": COLUMNS, "sheet": "A"}, "sheet= goes with points that are in a file"),
    ],
)
def test_bad_points_are_refused_before_any_run(options, complaint):
    model = uq.Model(FORMULA)
    with pytest.raises(uq.InputError, match=complaint):
        uq.simulate(model, INPUTS, **options)
    assert model.calls == 0


def test_a_file_needs_a_header_and_every_cell(here):
    for text, complaint in {"1,2\n3,4\n": "no row of column names", "flow,power\n1,\n2,3\n": "row 2"}.items():
        with pytest.raises(uq.InputError, match=complaint):
            uq.simulate("power / flow", points=text_file(here, text))
    with pytest.raises(uq.InputError, match="inputs to draw from, or points"):
        uq.simulate(FORMULA)


@pytest.mark.integration
def test_points_go_through_workers_and_the_store(tmp_path):
    def result(points):
        with ThreadPoolExecutor(2) as pool:
            model = uq.Model(lambda power, flow, gap: power / flow + gap, executor=pool, store=tmp_path / "runs.db")
            return uq.simulate(model, INPUTS, points=points)

    first, every = result({name: values[:2] for name, values in COLUMNS.items()}), result(COLUMNS)
    assert (first.new_calls, every.new_calls, every.y.tolist()) == (2, 2, EXPECTED)


def test_points_can_be_run_by_hand(here):
    model = uq.Model(uq.Manual("pending.csv", ["T"]), formulas={"margin": "300 - T"})
    with pytest.raises(uq.RunsNeeded):
        uq.simulate(model, points=COLUMNS)
    table = pandas.read_csv("pending.csv")
    table.assign(T=table.power / table.flow).to_csv("results.csv", index=False)
    model.tell("results.csv")
    assert uq.simulate(model, points=COLUMNS)["margin"].tolist() == [200, 249, 249, 60]


def test_a_surrogate_says_when_points_lie_beyond_its_runs():
    fit = uq.chaos(uq.simulate("power * flow", INPUTS, n=30, design="lhs", seed=1), INPUTS, seed=1)
    with pytest.warns(uq.UQWarning, match="extrapolates"):
        uq.simulate(fit, INPUTS, points=COLUMNS)


STEP = '[[step]]\ndo = "simulate"\npoints = "matrix.csv"\nsave_runs = "{}"\n'
LAWS = """[inputs]
power = { law = "normal", mean = 100, sd = 2 }
flow = { law = "uniform", low = 1, high = 2 }
"""


@pytest.mark.integration
@pytest.mark.parametrize("inputs", ["", "[inputs]\ngap = 0.5\n", LAWS])
def test_a_study_step_runs_its_points_once_and_never_overwrites_them(inputs, here, capsys):
    matrix = (here / text_file(here)).read_bytes()
    (here / "core.py").write_text("def f(power, flow):\n    return power / flow + 0.5\n")
    head = f'model = {{ python = "core.py:f", store = true }}\n{inputs}'
    (here / "study.toml").write_text(head + STEP.format("runs.csv"))
    for made in (4, 0):
        assert main(["run", "study.toml", "--json", "study.json"]) == 0
        assert json.loads((here / "study.json").read_text())["steps"][0]["new_calls"] == made
    assert uq.read_runs("runs.csv", "y").y.tolist() == EXPECTED
    assert main(["run", "study.toml", "--json", "matrix.csv"]) == 2
    (here / "study.toml").write_text(head + STEP.format("matrix.csv"))
    assert main(["run", "study.toml"]) == 2
    assert (here / "matrix.csv").read_bytes() == matrix


@pytest.mark.integration
def test_a_study_checks_its_points_before_any_run(here, capsys):
    text_file(here, "power\n100\n")
    (here / "study.toml").write_text(f'model.formula = "power / flow"\n{LAWS}' + STEP.format("runs.csv"))
    assert main(["run", "study.toml"]) == 2
    assert "step 1 (simulate): matrix.csv: there is no column 'flow'" in capsys.readouterr().err


def test_the_points_of_a_written_table_are_its_inputs_with_their_units(here):
    uq.Runs([[4, 1], [5, 3]], [3, 2], ["R", "S"], units={"R": "kN"}, design=["random", "given"]).to_csv("runs.csv")
    again = uq.simulate(lambda x: x.sum(), points="runs.csv")
    assert (again.y.tolist(), again.units["R"]) == ([5, 8], "kN")
    inputs = uq.Inputs({name: uq.laws.normal(mean=0, sd=1) for name in "RS"}, units={"R": "N"})
    with pytest.raises(uq.InputError, match="kN"):
        uq.simulate("R - S", inputs, points="runs.csv")


def test_a_matrix_may_number_its_cases_and_end_with_their_envelope(here):
    (here / "cases.csv").write_text("case,R,S\n1,4.125,1.25\n2,5.5,3.75\n3,7.25,1.5\n4,6.75,4.125\n5,7.25,4.125\n")
    assert uq.simulate(lambda x: x[0] - x[1], points="cases.csv").y.tolist() == [2.875, 1.75, 5.75, 2.625, 3.125]
