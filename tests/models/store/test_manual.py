"""Runs made by hand: the list that asks for them, and the files that bring their results."""

import csv
import errno
import json
import os
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from cases import ignoring_warnings, without_new_calls
from code_cases import INPUTS

import otuq as uq
from otuq.cli import main

pytestmark = pytest.mark.usefixtures("here")

STUDY = """
title = "By hand"
[inputs]
a = { law = "uniform", low = 0, high = 1 }
b = { law = "uniform", low = 1, high = 2 }
[model]
manual = "pending.csv"
outputs = ["y"]
[[step]]
do = "propagate"
n = 12
[[step]]
do = "correlations"
bootstrap = 0
[[step]]
do = "taylor"
step = 0.001
"""


def pending():
    with Path("pending.csv").open(encoding="utf-8") as stream:
        return [(int(row["id"]), float(row["a"]), float(row["b"])) for row in csv.DictReader(stream)]


def answers(rows, f=lambda a, b: a + b * b):
    return "id,y\n" + "".join(f"{id_},{f(a, b)!r}\n" for id_, a, b in rows)


def by_hand(outputs=("y",), **options):
    return uq.Model(uq.Manual("pending.csv", outputs), **options)


def simulate(n=3, **options):
    return uq.simulate(by_hand(**options), INPUTS, n=n, seed=0)


def tell(content, name="results.csv", **options):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return by_hand().tell(name, **options)


@pytest.fixture
def asked():
    with pytest.raises(uq.RunsNeeded) as caught:
        simulate()
    assert (caught.value.count, caught.value.path) == (3, Path("pending.csv").absolute())
    return pending()


@pytest.mark.integration
def test_a_study_stops_for_its_runs_and_goes_on_as_they_come_in_parts(capsys):
    Path("study.toml").write_text(STUDY)
    assert main(["run", "study.toml", "--json", "waiting.json"]) == 3
    assert "otuq tell" in capsys.readouterr().err
    assert all(step["waiting"] for step in json.loads(Path("waiting.json").read_text())["steps"])
    assert "3 steps waiting" in Path("study.html").read_text()
    assert Path("pending.csv").read_text().startswith("id,a,b\n1,")
    rows = pending()
    for part, left in ((rows[:4:-1], rows[:5]), (rows[:7], None)):
        Path("results.csv").write_text(answers(part))
        assert main(["tell", "study.toml", "results.csv"]) == 0
        assert main(["run", "study.toml", "--json", "study.json"]) == (3 if left else 0)
        assert pending() == left if left else not Path("pending.csv").exists()
    printed = capsys.readouterr().out
    assert "Took 5 runs. 2 more were in already. None is awaited." in printed
    assert f"(runs kept: {len(rows)}; made just now: 0)" in printed
    found = json.loads(Path("study.json").read_text())
    Path("formula.toml").write_text(
        f"seed = {found['seed']}" + STUDY.replace('manual = "pending.csv"', 'formula = "a + b * b"')
    )
    main(["run", "formula.toml", "--json", "formula.json"])
    assert without_new_calls(found) == without_new_calls(json.loads(Path("formula.json").read_text()))
    assert main(["export", "study.toml", "all.csv"]) == 0
    assert uq.read_runs("all.csv", "y").x.tolist() == [[a, b] for _, a, b in rows]


@pytest.mark.statistical
@pytest.mark.parametrize(
    "workflow",
    [
        lambda model: uq.monotone_bounds(
            model, INPUTS, above=4, directions={"a": 1, "b": 1}, budget=12, batch=3, seed=0
        ),
        lambda model: uq.form(model, INPUTS, above=4),
        lambda model: uq.subset_simulation(model, INPUTS, above=4.5, n_per_level=100, seed=0),
        lambda model: uq.active_kriging(model, INPUTS, above=4, budget=16, batch=4, seed=0),
    ],
    ids=["bounds", "form", "subset", "kriging"],
)
def test_a_sequential_workflow_goes_on_round_after_round(workflow):
    rounds, made = 0, 0
    with ignoring_warnings():
        while True:
            try:
                result = workflow(by_hand())
                break
            except uq.RunsNeeded:
                rounds, made = rounds + 1, made + tell(answers(pending())).taken
        expected = workflow(lambda a, b: a + b * b)
    assert without_new_calls(result.to_dict()) == without_new_calls(expected.to_dict())
    assert 1 < rounds < made == expected.calls


@pytest.mark.parametrize(
    "content",
    [
        "y,id\n3.25,3\n1.5,1\n-2e3,2\n",
        "\ufeffid;y;note\r\n1;1,5;ok\r\n2;-2000;ok\r\n3;3,25;slow\r\n;;\r\n".encode(),
        "Results of the queue\n\nID\ty (MPa)\n1.0\t1.5\n2.0\t-2000\n3.0\t3.25\n".encode("utf-16"),
        "id,y\n1,1.5\n2,-2000\nid,y\n2,-2000\n3,3.25\n",
    ],
)
def test_results_are_read_as_a_spreadsheet_saves_them(asked, content):
    assert tell(content).taken == 3
    assert simulate().y.tolist() == [1.5, -2000, 3.25]


def test_a_column_that_differs_by_the_case_of_its_one_letter_is_read_with_a_warning(asked):
    with pytest.warns(uq.UQWarning, match="'Y' was read in its place"):
        assert tell("ID,Y\n1,2\n").taken == 1


def test_a_code_may_echo_its_inputs_in_single_precision(asked):
    assert tell("id,a,y\n" + "".join(f"{id_},{float(np.float32(a))!r},1\n" for id_, a, _ in asked)).taken == 3


def test_a_workbook_may_repeat_the_inputs_as_it_rounds_them(asked):
    book = openpyxl.Workbook()
    for row in [
        ("id", "a", "b", "y"),
        *((id_, round(a, 2), float(f"{b:.9g}"), id_ / 2 if id_ > 1 else None) for id_, a, b in asked),
    ]:
        book.active.append(row)
    book.save("results.xlsx")
    told = by_hand().tell("results.xlsx")
    assert (told.taken, told.failed, told.awaited) == (2, 0, 1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,y\n2,5\n9,1\n", "row 3: no run with the id 9"),
        ("id,y\n2,5\n1,1.54\n", "run 1 already has the result 1.5, not 1.54"),
        ("id,y\n2,5\n1,NaN\n", "run 1 already has"),
        ("id,y\n2,5\n2,6\n", "rows 2 and 3 give different results"),
        ("id,y\n2,5\n,6\n", "row 3 has a result, and '' for its id"),
        ("id,y\n2,5\n2.5,6\n", "for its id"),
        ("id,y\n2,5\n3,crashed\n", "For a failed run, write NaN"),
        ("id,y\n2,#DIV/0!\n", "write NaN. (?=Nothing)"),
        ("id,y\n2,5\nMean,5\n", "like a summary"),
        ("id,a,y\n2,0.9999,5\n", "run 2 was asked for at a = "),
        ("id,y\n2,\n3,\n", "no row has a result"),
        ("id,z\n2,5\n", "'y'"),
    ],
)
def test_a_file_with_one_fault_is_refused_whole(asked, content, message):
    tell("id,y\n1,1.5\n")
    with pytest.raises(uq.InputError, match=f"{message}.*Nothing was taken"):
        tell(content)
    assert len(uq.Store("pending.db")) == 1


def test_a_result_can_be_told_again_as_saved_again_and_corrected_on_purpose(asked):
    tell("id,y\n1,0.12345678901234568\n2,2\n3,3\n")
    assert tell("id,y\n1,0.123456789\n").known == 1
    assert tell("id,y\n2,20\n", replace=True).taken == 1
    assert simulate().y.tolist() == [0.12345678901234568, 20, 3]


def test_nan_is_a_failed_run_which_can_be_asked_for_again(asked):
    assert tell("id,y\n1,1\n2,NaN\n3,3\n").failed == 1
    with pytest.raises(uq.ModelError, match="results.csv"):
        simulate()
    with pytest.warns(uq.UQWarning, match="1 of 3 runs failed"):
        simulate(on_failure="skip")
    with pytest.raises(uq.RunsNeeded):
        simulate(retry_failed=True)
    assert pending() == asked[1:2]
    tell("id,y\n2,2\n")
    assert simulate().y.tolist() == [1, 2, 3]


def test_results_typed_into_the_list_are_never_written_over(asked):
    typed = "id,a,b,y\n" + "".join(f"{id_},{a},{b},{'7' * (id_ == 2)}\n" for id_, a, b in asked)
    Path("pending.csv").write_text(typed)
    with pytest.raises(uq.RunsNeeded, match="left as it is"):
        simulate()
    with pytest.raises(uq.RunsNeeded, match="is now in pending.1.csv"):
        simulate(4)
    assert Path("pending.1.csv").read_text() == typed
    assert tell(typed, "pending.csv").taken == 1
    with pytest.raises(uq.RunsNeeded):
        simulate(4)
    assert [row[0] for row in pending()] == [1, 3, 4]


def test_several_outputs_and_a_series_come_together():
    options = {"outputs": ["peak", "T"], "times": [0, 5]}
    with pytest.raises(uq.RunsNeeded):
        simulate(2, **options)
    with pytest.raises(uq.InputError, match="row 2 has no value for 'peak'"):
        tell("id,T[0],T[5],peak\n1,1,2,\n")
    tell("id,T[0],T[5],peak\n1,1,2,3\n2,4,5,6\n")
    runs = simulate(2, **options)
    assert (runs.output_names, runs.y.tolist()) == (["peak", "T[0]", "T[5]"], [[3, 1, 2], [6, 4, 5]])


def test_a_name_in_the_list_stays_text():
    with pytest.raises(uq.RunsNeeded):
        uq.simulate(uq.Manual("pending.csv", "y"), uq.Inputs({"=1+1": uq.laws.normal(mean=0, sd=1)}), n=1)
    assert Path("pending.csv").read_text().startswith("id,'=1+1\n")


@pytest.mark.parametrize(
    ("old", "new", "command", "message"),
    [
        ('outputs = ["y"]', "", "run", "needs the names of the results"),
        ('outputs = ["y"]', 'outputs = ["id"]', "run", "numbers the runs"),
        ('outputs = ["y"]', 'outputs = ["y"]\nstore = false', "run", "cannot be false"),
        ('outputs = ["y"]', 'outputs = ["y"]\ntimeout = 3', "run", "goes with command"),
        ('"pending.csv"', '"study.toml"', "run", "would be overwritten"),
        ("n = 12", "n = -1", "run", "n must be"),
        ("n = 12", "n = 12", "tell", "Run the study first"),
        ('manual = "pending.csv"', 'formula = "a"', "tell", "made by hand"),
        ('manual = "pending.csv"', 'command = "echo {a} {b}"', "run", "how to read each output"),
        ('manual = "pending.csv"\noutputs = ["y"]', "command = 'echo {c}'\noutputs = { y = '(.)' }", "run", "no input"),
    ],
)
def test_a_faulty_study_gets_one_line_and_leaves_no_file(capsys, old, new, command, message):
    Path("study.toml").write_text(STUDY.replace(old, new))
    assert main([command, "study.toml", *["results.csv"] * (command == "tell")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in Path().iterdir()] == ["study.toml"]


def test_the_ids_of_one_study_do_not_move_when_it_asks_for_more(asked):
    with pytest.raises(uq.RunsNeeded):
        simulate(5)
    assert pending()[:3] == asked
    assert np.array_equal(np.array(pending())[:, 1:], INPUTS.sample(5, seed=0))


@pytest.fixture
def excel(here, monkeypatch):
    """Two runs are listed. As if Excel held it open, the list cannot be replaced, moved or removed until `undo`."""

    def guarded(change):
        def changed(*paths, **options):
            if any(Path(path).name == "pending.csv" for path in paths):
                raise PermissionError(errno.EACCES, "The file is being used by another process")
            return change(*paths, **options)

        return changed

    with pytest.raises(uq.RunsNeeded):
        simulate(2)
    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "unlink"):
            patch.setattr(os, name, guarded(getattr(os, name)))
        yield patch


def test_an_open_list_that_is_up_to_date_is_no_obstacle(excel):
    with pytest.raises(uq.RunsNeeded, match="2 runs"):
        simulate(2)


def test_the_answer_comes_although_the_list_is_open(excel):
    Path("results.csv").write_text("id,y\n1,5\n2,6\n")
    uq.Store("pending.db").tell("results.csv")
    assert simulate(2).y.tolist() == [5, 6]
    excel.undo()
    simulate(2)
    assert not Path("pending.csv").exists()


def test_an_open_list_that_must_change_is_to_be_closed(excel):
    before = Path("pending.csv").read_text()
    with pytest.raises(uq.InputError, match="pending.csv.*open in Excel.*close it"):
        simulate(3)
    assert not list(Path().glob(".*"))
    excel.undo()
    with pytest.raises(uq.RunsNeeded, match=r"3 runs must be made by hand, as listed in \S+ Hand in"):
        simulate(3)
    assert Path("pending.csv").read_text().startswith(before)
