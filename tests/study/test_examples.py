"""`otuq example`, and the report of a script."""

import re

import pytest
from cases import ROOT, normals
from test_report import HOSTILE, Page

import otuq as uq
from otuq.cli import main
from otuq.study.examples import recipes


@pytest.mark.integration
def test_an_example_is_written_with_its_files_and_runs_there(here, capsys):
    assert main(["example", "wing_joint"]) == 0
    assert sorted(path.name for path in here.iterdir()) == ["wing_joint.csv", "wing_joint.toml"]
    assert main(capsys.readouterr().out.split("\n")[1].split()[1:]) == 0
    assert (here / "wing_joint.html").exists()


def test_a_script_is_not_taken_for_a_study(here, capsys):
    assert (main(["example", "fire"]), main(["run", "fire.py"])) == (0, 2)
    assert "Run it with: python fire.py" in capsys.readouterr().err


def test_every_file_of_the_recipes_belongs_to_one():
    shipped = [path.name for recipe in recipes().values() for path in recipe.files]
    left_by_a_run = re.compile(r"__pycache__|otuq-runs|requests\.csv|.*\.(html|db.*)")
    there = [path.name for path in (ROOT / "recipes").iterdir() if not left_by_a_run.fullmatch(path.name)]
    assert sorted(shipped) == sorted(there)


def test_the_command_and_the_manual_list_each_recipe_with_its_question(capsys):
    assert main(["example"]) == 0
    listed = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    page = (ROOT / "docs" / "recipes.md").read_text(encoding="utf-8")
    assert listed == dict(re.findall(r"^\| \[(\w+)\]\S+ \| (.+\?) \|", page, re.MULTILINE))


def test_an_example_overwrites_nothing(here, capsys):
    assert main(["example", "ringing"]) == main(["example", "ringing.toml"]) == 0
    (here / "ringing.toml").unlink()
    (here / "ringing.cir.tpl").write_text("my own circuit")
    assert main(["example", "ringing"]) == 2
    assert "'ringing.cir.tpl' is already here" in capsys.readouterr().err
    assert {path.name: path.read_text() for path in here.iterdir()} == {"ringing.cir.tpl": "my own circuit"}


@pytest.mark.parametrize(("name", "advice"), [("flod", "Did you mean 'flood'"), ("../README", "Choose from")])
def test_an_unknown_example_is_refused(name, advice, here, capsys):
    assert main(["example", name]) == 2
    assert advice in capsys.readouterr().err
    assert not list(here.iterdir())


def test_a_script_reports_its_results_with_their_warnings_and_makes_no_run(here):
    inputs, model = normals("a", "b"), uq.Model("a + b")
    with pytest.warns(uq.UQWarning):
        results = {HOSTILE: uq.propagate(model, inputs, n=50, seed=3), "Rare": uq.monte_carlo(model, inputs, above=99)}
    path = uq.report("r.html", results, title=HOSTILE, description=HOSTILE, inputs=inputs, model=model)
    page = Page(path.read_text(encoding="utf-8"))
    assert page.values("section", "id") == ["answers", "warnings", "inputs", "model", "step-1", "step-2", "record"]
    assert len(page.values("img", "src")) == 4
    assert not page.values("script", "src")
    for fact in (f"1. {HOSTILE}", "10,000", "y = a + b", results["Rare"].warnings[0]):
        assert fact in page.text
    assert "The seed is" not in page.text
    assert "model runs" not in page.text
    assert model.calls == 10_050


def test_a_lone_result_takes_its_own_title(here):
    page = Page(uq.report("r.html", uq.wilks.bound(range(100))).read_text(encoding="utf-8"))
    assert page.values("section", "id") == ["answers", "step-1", "record"]
    assert "1. Wilks bound" in page.text


@pytest.mark.parametrize(
    ("path", "results", "message"),
    [
        ("runs.csv", None, "must end with .html"),
        ("nowhere/r.html", None, "does not exist"),
        ("r.html", [], "empty"),
        ("r.html", {"size": 59}, "result 'size' is 59"),
        ("r.html", uq.linear_combination([1, uq.laws.normal(mean=0, sd=1)]), "put it among the inputs"),
        ("r.html", "bound", "result 1 is 'bound'"),
    ],
)
def test_a_bad_report_is_refused_and_writes_nothing(path, results, message, here):
    with pytest.raises(uq.InputError, match=message):
        uq.report(path, uq.wilks.bound(range(100)) if results is None else results)
    assert not list(here.iterdir())
