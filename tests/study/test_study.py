import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from cases import normals
from code_cases import posix_only

import otuq as uq
from otuq import cli
from otuq.cli import main
from otuq.study.steps import STEPS, Needs, workflow

HEAD = """
seed = 3

[inputs]
a = { law = "normal", mean = 0, sd = 1, unit = "m" }
b = { law = "normal", mean = 0, sd = 1 }
Ks = 2

[model]
python = "beam.py:f"
"""
CODE = """
def f(a, b):
    with open("log.txt", "a") as log:
        log.write("run\\n")
    return a - b
"""
PROPAGATE = '[[step]]\ndo = "propagate"\nn = 100\n'


@pytest.fixture
def run(tmp_path, capsys):
    """Run a study from another folder; gives the status, the steps of the JSON and standard error."""

    def run(study, code=CODE, options=("--json", "-")):
        (tmp_path / "beam.py").write_text(code, encoding="utf-8")
        (tmp_path / "study.toml").write_bytes(study if isinstance(study, bytes) else study.encode())
        status = main(["run", str(tmp_path / "study.toml"), *options])
        printed = capsys.readouterr()
        return status, json.loads(printed.out)["steps"] if printed.out.startswith("{") else printed.out, printed.err

    return run


def test_a_step_gives_what_the_python_call_gives(run, tmp_path):
    status, steps, _ = run(HEAD + PROPAGATE + '[[step]]\ndo = "wilks.bound"\n[[step]]\ndo = "wilks.size"\norder = 2')
    expected = uq.propagate("a - b", normals("a", "b"), n=100, seed=3)
    assert status == 0
    assert [step["do"] for step in steps] == ["propagate", "wilks.bound", "wilks.size"]
    assert (steps[0]["mean"], steps[0]["calls"], steps[0]["seed"]) == (expected.mean, 100, 3)
    assert (steps[1]["upper"], steps[1]["lower"], steps[1]["new_calls"]) == (sorted(expected.runs.y)[98], None, 0)
    assert steps[2]["value"] == 93
    assert (tmp_path / "log.txt").read_text().count("run") == 100
    assert (tmp_path / "study.html").exists()


def test_adding_or_moving_a_step_changes_no_other(run):
    other = '[[step]]\ndo = "monte_carlo"\nabove = 1\nn = 50\n'
    alone, after, before = (run(HEAD + steps)[1] for steps in (PROPAGATE, other + PROPAGATE, PROPAGATE + other))
    assert alone[0] == after[1] == before[0]
    assert after[0] == before[1]


def test_a_study_without_a_seed_tells_the_one_that_repeats_it(run):
    first = run(HEAD.replace("seed = 3", "") + PROPAGATE)[1]
    assert run(HEAD.replace("seed = 3", f"seed = {first[0]['seed']}") + PROPAGATE)[1] == first


def test_ctrl_c_between_two_steps_keeps_the_finished_one_and_calls_no_other_a_failure(run, monkeypatch):
    show = cli._show

    def interrupted(number, outcome):
        if number == 1:
            raise KeyboardInterrupt
        show(number, outcome)

    monkeypatch.setattr(cli, "_show", interrupted)
    status, steps, printed = run(HEAD + PROPAGATE + PROPAGATE)
    assert (status, [step.get("error") for step in steps]) == (130, [None, "not run."])
    assert "not run." in printed
    assert "failed" not in printed


def test_a_workflow_is_a_step_once_it_declares_its_needs(run, monkeypatch):
    def twice(model, inputs, *, n, seed=None):
        return uq.propagate(model, inputs, n=2 * n, seed=seed)

    monkeypatch.setattr(uq, "twice", twice, raising=False)
    monkeypatch.setitem(STEPS, "twice", Needs(model="required", inputs="required"))
    assert run(HEAD + '[[step]]\ndo = "twice"\nn = 20')[1][0]["calls"] == 40


@pytest.mark.parametrize("name", STEPS)
def test_a_step_declares_what_its_workflow_takes(name):
    parameters = inspect.signature(workflow(name)).parameters
    needs = STEPS[name]
    assert {key for key in ("model", "inputs", "runs") if getattr(needs, key)} == parameters.keys() & {
        "model",
        "inputs",
        "runs",
    }
    assert set(needs.files) <= parameters.keys()


def test_every_public_function_that_answers_a_question_is_a_step():
    functions = {name for name in uq.__all__ if inspect.isfunction(getattr(uq, name))}
    functions |= {f"wilks.{name}" for name in uq.wilks.__all__}
    laws = {"as_law", "linear_combination", "product", "pushforward"}
    assert functions - STEPS.keys() <= laws | {"read_runs", "load", "report", "minimax_subset"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed", "sead", "unknown key of the study 'sead'. Did you mean 'seed'?"),
        ("[inputs]", "[input]", "Did you mean 'inputs'?"),
        ('"normal"', '"normale"', "input 'a': unknown law 'normale'. Did you mean 'normal'?"),
        ("law =", "lwa =", "did you mean 'law'?"),
        ("sd = 1,", "std = 1,", "input 'a': unknown key of normal 'std'. Did you mean 'sd'?"),
        ("sd = 1,", "sd = -8,", "input 'a': normal: sd must be positive, got -8."),
        ("sd = 1,", 'sd = "1",', "sd must be a finite number"),
        ("sd = 1,", "", "'sd' is missing"),
        ("unit =", "units =", "Did you mean 'unit'?"),
        ("Ks = 2", "Ks = 2,5", "Decimals take a point"),
        ("Ks = 2", "débit = 2", "goes in quotes"),
        ("Ks = 2", "Ks\xa0= 2", "no-break space"),
        ("python", "pyhton", "Did you mean 'python'?"),
        ("beam.py:f", "bean.py:f", "Did you mean 'beam.py'?"),
        ("beam.py:f", "beam.py:ff", "Did you mean 'f'?"),
        ("beam.py:f", "beam.py", "file.py:function"),
        ('python = "beam.py:f"', 'formula = "a + ks"', "Did you mean 'Ks'?"),
        ('python = "beam.py:f"', "", "needs a model to run"),
        ("[model]", '[dependence]\ncorrelation = [["a", "bb", 0.5]]\n[model]', "unknown input 'bb'. Did you mean 'b'?"),
        ('"monte_carlo"', '"montecarlo"', "step 2: unknown step 'montecarlo'. Did you mean 'monte_carlo'?"),
        ('do = "monte_carlo"', 'da = "monte_carlo"', "unknown key 'da'. Choose from 'do'"),
        ("above = 1", "abov = 1", "Did you mean 'above'?"),
        ("above = 1", "", "step 2 (monte_carlo): give exactly one of above="),
        ("above = 1", "above = 1\nn = -5", "n must be a whole number"),
        ("above = 1", "above = 1\nn = 1e30", "past the limit"),
        ('"monte_carlo"\nabove = 1', '"simulate"\ndesign = "lsh"', "Did you mean 'lhs'?"),
        ('"monte_carlo"\nabove = 1', '"wilks.bound"\ncoverage = 95', "step 2 (wilks.bound): coverage must lie"),
        ('"monte_carlo"\nabove = 1', '"simulate"\nsave_runs = "nowhere/runs.csv"', "does not exist"),
        ('"monte_carlo"\nabove = 1', '"simulate"\nsave_runs = "beam.py"', "would be overwritten"),
        ('"propagate"\nn = 100', '"correlations"', "no runs to analyse"),
    ],
)
def test_a_fault_anywhere_in_the_file_is_one_line_before_any_run(run, tmp_path, old, new, message):
    study = HEAD + PROPAGATE + '[[step]]\ndo = "monte_carlo"\nabove = 1\n'
    status, printed, error = run(study.replace(old, new, 1))
    assert (status, printed, error.count("\n")) == (2, "", 1)
    assert message in error
    assert not (tmp_path / "log.txt").exists()


def test_a_misspelt_output_of_a_later_step_is_found_before_any_run(run):
    study = HEAD.replace("[model]", '[model]\noutputs = ["margin"]') + PROPAGATE
    status, _, error = run(study + '[[step]]\ndo = "summarize"\noutput = "margn"')
    assert (status, "Did you mean 'margin'?" in error) == (2, True)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_saved_on_windows_runs(run, encoding):
    assert run(('title = "Débit"\n' + HEAD + PROPAGATE).replace("\n", "\r\n").encode(encoding))[0] == 0


def test_a_failed_step_costs_neither_the_others_nor_its_finished_runs(run, tmp_path):
    code = "def f(a):\n    if a > 2.5:\n        raise RuntimeError('diverged')\n    return a\n"
    failing = '[[step]]\ndo = "simulate"\nn = 5000\nsave_runs = "runs.csv"\n[[step]]\ndo = "summarize"\n'
    status, steps, error = run(HEAD + PROPAGATE.replace("100", "2") + failing + '[[step]]\ndo = "taylor"', code)
    assert status == 1
    assert ["error" in step for step in steps] == [False, True, True, False]
    assert "diverged (beam.py, line 3)" in steps[1]["error"]
    assert "step 2, which failed" in steps[2]["error"]  # and does not fall back on the older table
    assert "step 2 (simulate) failed" in error
    assert "diverged" in (tmp_path / "study.html").read_text(encoding="utf-8")
    first_failure = int((normals("a", "b").sample(5000, seed=3)[:, 0] > 2.5).argmax())
    assert len(uq.read_runs(tmp_path / "runs.partial.csv", outputs=["y"])) == first_failure


def test_an_interrupted_study_keeps_its_finished_steps(run):
    code = "left = [0] * 100\ndef f(a):\n    if not left:\n        raise KeyboardInterrupt\n    return a + left.pop()\n"
    status, steps, _ = run(HEAD + PROPAGATE * 3, code)
    assert (status, [step.get("error") for step in steps]) == (130, [None, "interrupted by the user.", "not run."])


def test_an_interrupted_step_saves_its_finished_runs(run, tmp_path):
    code = "left = [0] * 31\ndef f(a):\n    if not left:\n        raise KeyboardInterrupt\n    return left.pop()\n"
    assert run(HEAD + PROPAGATE + 'save_runs = "runs.csv"', code)[0] == 130
    assert len(uq.read_runs(tmp_path / "runs.partial.csv", outputs=["y"])) == 31


@pytest.mark.parametrize(
    ("model", "steps", "message"),
    [
        ('python = "beam.py:f"\noutputs = ["T"]\ntimes = [0, 1]', '"monte_carlo"\nabove = 1', "Pick one with output="),
        ('python = "beam.py:f"\noutputs = ["T"]\ntimes = [0, 1]', '"taylor"\noutput = "T[9]"', "unknown output"),
        ('formula = "a"\noutputs = ["S", "T"]', '"taylor"', "returns 1 values, for the 2 outputs"),
        ('formula = "a"\noutputs = ["b"]', '"taylor"', "both an input and an output"),
        ('formula = "a"\noutputs = ["S"]\nunits = { SS = "m" }', '"taylor"', "Did you mean 'S'?"),
        (
            'formula = { s = "a", d = "b" }',
            '"simulate"\noutput = "s"\n[[step]]\ndo = "summarize"\noutput = "d"',
            "keeps only",
        ),
        ('formula = "a"', '"simulate"\nsave_runs = "runs.xlsx"', "written as CSV"),
    ],
)
def test_outputs_that_are_known_beforehand_are_checked_beforehand(run, model, steps, message):
    status, _, error = run(HEAD.replace('python = "beam.py:f"', model) + f"[[step]]\ndo = {steps}")
    assert (status, message in error) == (2, True)


def test_dependence_and_several_formulas(run):
    dependence = '[dependence]\ncorrelation = [["a", "b", 0.5]]\n[model]\nformula = { s = "a + b", d = "a - b" }\n'
    steps = run(HEAD.partition("[model]")[0] + dependence + '[[step]]\ndo = "taylor"')[1]
    assert steps[0]["sd"] == pytest.approx({"s": 3**0.5, "d": 1})
    copula = 'copula = { family = "normal", inputs = ["a", "b"], rho = 0.5 }'
    steps = run(HEAD.replace("[model]", f"[dependence]\n{copula}\n[model]") + '[[step]]\ndo = "taylor"')[1]
    assert steps[0]["sd"] == pytest.approx(1)


def test_a_study_of_finished_runs_needs_no_model(run, tmp_path):
    (tmp_path / "runs.csv").write_text("x;S\n" + "".join(f"{i};{i},5\n" for i in range(100)))
    status, steps, _ = run('[model]\nruns = "runs.csv"\noutputs = ["S"]\n[[step]]\ndo = "wilks.bound"')
    assert (status, steps[0]["upper"]) == (0, 98.5)


def test_analyse_summarises_bounds_and_ranks(tmp_path, capsys):
    table, report, results = (str(tmp_path / name) for name in ("runs.csv", "out.html", "out.json"))
    Path(table).write_text("id,x,S\n" + "".join(f"{i},{-i},{2 * i}\n" for i in range(100)))
    assert main(["analyse", table, "--output", "S", "--inputs", "x", "--report", report, "--json", results]) == 0
    summary, bound, ranking, distances = json.loads(Path(results).read_text())["steps"]
    assert (summary["mean"], bound["upper"], ranking["rcc"]) == (99, 196, pytest.approx({"x": -1}))
    # An input that settles the output, in ten slices, has the index 1 - 1 / 10.
    assert (distances["do"], distances["cvm"]) == ("cdf_sensitivity", pytest.approx({"x": 0.9}, abs=0.01))
    assert "at most 196" in capsys.readouterr().out
    assert main(["analyse", table, "--output", "S", "--report", table]) == 2
    assert Path(table).read_text().startswith("id,x,S")


def test_analyse_says_how_many_runs_a_short_table_lacks_and_gives_the_rest(tmp_path, capsys):
    (tmp_path / "runs.csv").write_text("x,S\n" + "".join(f"{i},{i}\n" for i in range(50)))
    assert main(["analyse", str(tmp_path / "runs.csv"), "--output", "S", "--json", "-"]) == 1
    summary, bound, ranking, _ = json.loads(capsys.readouterr().out)["steps"]
    assert "needs 59 runs and runs.csv has 50, which give 92.3 % confidence" in bound["error"]
    assert (summary["mean"], ranking["r2"]) == pytest.approx((24.5, 1))


@pytest.mark.parametrize(
    ("arguments", "printed"),
    [
        ([], "59\n"),
        (["--order", "2", "--side", "both"], "153\n"),
        (["--coverage", "0.99", "--confidence", "0.99"], "459\n"),
    ],
)
def test_the_wilks_command_prints_the_number_alone(capsys, arguments, printed):
    assert (main(["wilks", *arguments]), capsys.readouterr().out) == (0, printed)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required"),
        (["analyze"], "Did you mean 'analyse'?"),
        (["wilks", "--coverage", "95"], "write 0.95"),
        (["wilks", "--order", "x"], "invalid int"),
        (["run", "absent.toml"], "no such file"),
        (["analyse", ".", "--output", "y"], "cannot be read"),
    ],
)
def test_a_bad_command_is_one_line_and_status_2(capsys, arguments, message):
    assert main(arguments) == 2
    error = capsys.readouterr().err
    assert (message in error, error.count("\n")) == (True, 1)


def command(*arguments, **environment):
    program = [sys.executable, "-m", "otuq", *map(str, arguments)]
    return subprocess.run(program, capture_output=True, text=True, check=True, env=os.environ | environment).stdout


def test_help_and_version():
    assert command("--version") == f"otuq {uq.__version__}\n"
    assert all(name in command("--help") for name in ("run", "analyse", "wilks"))


@pytest.mark.integration
def test_standard_output_holds_the_json_alone_whatever_the_model_prints(tmp_path):
    noisy = "import os\nprint('loading')\ndef f(a):\n    print('step')\n    os.write(1, b'solver')\n    return a\n"
    (tmp_path / "beam.py").write_text(noisy)
    (tmp_path / "study.toml").write_text(HEAD + '[[step]]\ndo = "monte_carlo"\nabove = 0\nn = 20')
    printed = command("run", tmp_path / "study.toml", "--json", "-", PYTHONIOENCODING="ascii")
    assert json.loads(printed)["steps"][0]["event"] == "y ≥ 0"


CODE_HEAD = HEAD.replace(
    'python = "beam.py:f"',
    """command = "sh solver.sh deck.txt"
templates = { "deck.txt" = "deck.in" }
[model.outputs]
y = 'y = (\\S+)'
size = { python = "beam.py:size" }
""",
)
READER = "def size(folder):\n    return len((folder / 'deck.txt').read_text().split())"


@posix_only
@pytest.mark.integration
def test_a_study_of_a_code_keeps_its_runs_and_its_seed(run, tmp_path):
    (tmp_path / "deck.in").write_text("y = {a} {b}")
    (tmp_path / "solver.sh").write_text("[ -e ../../licence ] || { echo 'no <licence>' >&2; exit 4; }; cat $1")
    study = CODE_HEAD.replace("seed = 3", "") + PROPAGATE
    status, _, printed = run(study, READER)
    assert status == 1
    assert "exit status 4" in printed
    assert "no &lt;licence&gt;" in (tmp_path / "study.html").read_text(encoding="utf-8")
    assert "stored earlier" in run(study, READER)[2]
    (tmp_path / "licence").touch()
    first, again = (run(study, READER, ("--json", "-", "--retry-failed", "--workers", "2"))[1][0] for _ in range(2))
    assert (first["new_calls"], again["new_calls"], again["mean"]) == (100, 0, first["mean"])
    assert first["mean"]["size"] == 4
    for target in ("study.db", "deck.in", "solver.sh"):
        assert "would be overwritten" in run(study, READER, ("--report", str(tmp_path / target)))[2]
    (tmp_path / "deck.in").write_text("y = {b} {a}")
    status, _, printed = run(study, READER)
    assert (status, "the template deck.txt has changed" in printed) == (2, True)
    assert run(study.replace("[model.outputs]", "store = false\n[model.outputs]"), READER)[0] == 0


@pytest.mark.integration
def test_the_function_of_a_study_runs_in_workers_and_in_its_folder(run, tmp_path):
    (tmp_path / "neighbour.py").write_text("SCALE = 1")
    code = "import neighbour" + CODE.replace("a - b", "neighbour.SCALE * a - b")
    assert run(HEAD + "workers = 2\n" + PROPAGATE, code)[1] == run(HEAD + PROPAGATE, code)[1]
    assert (tmp_path / "log.txt").read_text().count("run") == 200
