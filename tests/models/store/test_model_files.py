"""A store never serves its runs after an edit of a file that the model uses, and keeps them after any other."""

import functools
import json
import os
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from cases import ignoring_warnings
from code_cases import INPUTS, Y, lines, posix_only, script

import otuq as uq
from otuq.cli import main
from otuq.models import file_access
from otuq.models.file_access import AccessWatch
from otuq.models.store import model_files, nearby_files

pytestmark = [pytest.mark.integration, pytest.mark.usefixtures("study"), posix_only]

N = 12
PYTHON = f"{sys.executable} -S"
# Each is a command, or the body of a function, with its files. § stands for a number, in the file that is edited.
# DATA is a folder apart from the study's.
MAIN = "import sys, helper\nprint('y =', helper.K * float(sys.argv[1]))"
PROGRAMS = {
    "a module that the solver imports": (f"{PYTHON} solver.py {{a}}", {"solver.py": MAIN, "helper.py": "K = §"}),
    "a module in a package": (
        f"{PYTHON} code/solver.py {{a}}",
        {"code/solver.py": MAIN.replace("helper\n", "lib.deep as helper\n"), "code/lib/deep.py": "K = §"},
    ),
    "a module run by -m": (
        f"env PYTHONPATH=DATA {PYTHON} -m solver {{a}}",
        {"DATA/solver.py": "import sys\nprint('y =', § * float(sys.argv[1]))"},
    ),
    "a file named by its whole path": ("awk '{ print \"y =\", $1 * {a} }' DATA/k.txt", {"DATA/k.txt": "§"}),
    "a file joined to its option": (
        "./run.sh --table=DATA/k.txt {a}",
        {"run.sh": "echo y = $(cat ${1#*=})$2 | tr -d .", "DATA/k.txt": "§"},
    ),
    "a script that the solver starts": (
        "./run.sh {a}",
        {"run.sh": 'sh "$(dirname "$0")/inner.sh" $1', "inner.sh": "echo y = §$1"},
    ),
    "a script that the solver sources": (
        "./run.sh {a}",
        {"run.sh": ". DATA/settings\necho y = $K$1", "DATA/settings": "K=§"},
    ),
    "a table that a module names": (
        f"{PYTHON} solver.py {{a}}",
        {"solver.py": MAIN, "helper.py": "K = int(open('DATA/k.txt').read())", "DATA/k.txt": "§"},
    ),
    "a module beside the target of a link": (
        f"{PYTHON} link.py {{a}}",
        {"DATA/solver.py": MAIN, "DATA/helper.py": "K = §"},
    ),
    "a script in a folder beside its own": (
        "./run.sh {a}",
        {"run.sh": '. "$(dirname "$0")/../data/env.sh"\necho y = $K$1', "DATA/env.sh": "K=§"},
    ),
    "a module in a folder beside its own": (
        f"{PYTHON} solver.py {{a}}",
        {
            "solver.py": f"import sys, pathlib\nsys.path += [str(pathlib.Path(__file__).parents[1] / 'data')]\n{MAIN}",
            "DATA/helper.py": "K = §",
        },
    ),
    "a module in a folder called python": (
        f"{PYTHON} python/solver.py {{a}}",
        {"python/solver.py": MAIN, "python/helper.py": "K = §"},
    ),
    "a script behind a variable": ("./run.sh {a}", {"run.sh": ". $TOOLS/env.sh\necho y = $K$1", "DATA/env.sh": "K=§"}),
    "a solver on PATH": ("./run.sh {a}", {"run.sh": "inner.sh $1", "DATA/bin/inner.sh": "echo y = §$1"}),
    "a script in a hidden folder": (
        "./run.sh {a}",
        {"run.sh": '. "$(dirname "$0")/.site/env.sh"\necho y = $K$1', ".site/env.sh": "K=§"},
    ),
    "an include of an include": (
        "./run.sh {a}",
        {
            "run.sh": "echo y = $(cat $(cut -d= -f2 DATA/a.inp))$1",
            "DATA/a.inp": "*INCLUDE=DATA/b.inp",
            "DATA/b.inp": "§",
        },
    ),
    "a restart file": ("./run.sh {a}", {"run.sh": 'echo y = $(cat "$(dirname "$0")/init.rst")$1', "init.rst": "§"}),
    "a table of otuq": (
        "./run.sh {a}",
        {"run.sh": 'echo y = $(tail -1 "$(dirname "$0")/loads.csv")$1', "loads.csv": "# otuq runs: rows=1\nk\n§"},
    ),
    "a script of sed": ("sh -c 'echo y = {a} | sed -f edit'", {"edit": "s/= /= §/"}),
    "a script of sed by its whole path": ("sh -c 'echo y = {a} | sed -f DATA/edit'", {"DATA/edit": "s/= /= §/"}),
}
FUNCTIONS = {
    "a data file": ("return float(open('k.txt').read()) * a", {"k.txt": "§"}),
    "a data file far away": ("return np.loadtxt('DA' 'TA/k.txt') * a", {"DATA/k.txt": "§"}),
    "a file that compiled code reads": ("return ot.Sample.ImportFromTextFile('k.txt')[0, 0] * a", {"k.txt": "§\n"}),
    "a table that is opened for writing too": ("return float(open('k.txt', 'r+').read()) * a", {"k.txt": "§"}),
    "a module by importlib": ("return importlib.import_module('plug' + 'in').K * a", {"plugin.py": "K = §"}),
    "a script run by runpy": ("return runpy.run_path('DATA/k.py')['K'] * a", {"DATA/k.py": "K = §"}),
    "a script that it starts": (
        "return float(subprocess.check_output(['sh', 'DATA/run.sh', str(a)]))",
        {"DATA/run.sh": "echo §$1"},
    ),
    "what that script starts": (
        "return float(subprocess.check_output(f'sh DATA/run.sh {a}', shell=True))",
        {"DATA/run.sh": 'sh "$(dirname "$0")/inner.sh" $1', "DATA/inner.sh": "echo §$1"},
    ),
    "a module that it starts in another folder": (
        f"return float(subprocess.check_output(f'{PYTHON} -m solve {{a}}'.split(), cwd='DA' 'TA')[3:])",
        {"DATA/solve.py": MAIN, "DATA/helper.py": "K = §"},
    ),
    "a deck that it rewrites": (
        "k = Path('deck').read_text().split()[0]; Path('deck').write_text(f'{k} {a}'); return float(k) * a",
        {"deck": "§ 0"},
    ),
}
HEAD = "import importlib, runpy, subprocess\nfrom pathlib import Path\nimport numpy as np, openturns as ot\n"


@pytest.fixture
def study(tmp_path, monkeypatch):
    """The current folder, with another beside it for data."""
    for name in ("study", "data"):
        (tmp_path / name).mkdir()
    monkeypatch.chdir(tmp_path / "study")
    monkeypatch.syspath_prepend(tmp_path / "study")
    monkeypatch.setenv("TOOLS", str(tmp_path / "data"))
    monkeypatch.setenv("PATH", str(tmp_path / "data/bin"), prepend=os.pathsep)
    yield tmp_path / "study"
    sys.modules.pop("plugin", None)


@pytest.fixture(params=["access times", "no access times"])
def disk(request, monkeypatch):
    if request.param == "no access times":
        monkeypatch.setattr(AccessWatch, "_watch", lambda *_: False)


@pytest.fixture
def with_access_times(study):
    (probe := study.parent / "probe").write_text("x")
    if AccessWatch([probe]).unwatched:
        pytest.skip("this disk keeps no times of access")


def located(text):
    data = str(Path.cwd().parent / "data")
    return text.replace("'DA' 'TA", f"'{data[:5]}' + '{data[5:]}").replace("DATA", data)


def write(files, k, only_edited=False):
    for name, text in files.items():
        if "§" in text or not only_edited:
            (path := Path(located(name))).parent.mkdir(parents=True, exist_ok=True)
            path.write_text("#!/bin/sh\n" * name.endswith(".sh") + located(text).replace("§", str(k)) + "\n")
            path.chmod(0o755 if name.endswith(".sh") else 0o644)


def function(body):
    """As a new process would have it."""
    sys.modules.pop("plugin", None)
    if not Path("model.py").exists():
        Path("model.py").write_text(f"{HEAD}def f(a):\n    {located(body)}\n")
    scope = {"__name__": "model"}
    exec(compile(Path("model.py").read_text(), Path("model.py").absolute(), "exec"), scope)
    return scope["f"]


def model_of(kind):
    if kind in FUNCTIONS:
        return function(FUNCTIONS[kind][0])
    return uq.ExternalCode(located(PROGRAMS[kind][0]), outputs=Y)


def stored(f, n=N, **options):
    inputs = uq.Inputs({"a": INPUTS.laws["a"]})
    return uq.simulate(uq.Model(f, store="runs.db", **options), inputs, n=n, seed=0)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning")
@pytest.mark.parametrize("kind", [*PROGRAMS, *FUNCTIONS])
def test_an_edit_is_refused_and_nothing_else_is(kind, disk):
    files = (PROGRAMS | FUNCTIONS)[kind][1]
    write(files, 1)
    Path("link.py").symlink_to(located("DATA/solver.py"))
    first = stored(model_of(kind))
    assert [first.new_calls, stored(model_of(kind)).new_calls] == [N, 0]

    Path("notes.txt").write_text("ask about the mesh")
    with pytest.warns(uq.UQWarning, match="notes.txt is new, so two checking runs .* gave the stored results"):
        checked = stored(model_of(kind))
    assert (checked.calls, checked.new_calls, stored(model_of(kind)).new_calls) == (N, 2, 0)
    assert np.array_equal(checked.y, first.y)

    write(files, 22, only_edited=True)
    edited = Path(next(name for name, text in files.items() if "§" in text)).name
    with pytest.raises(uq.StoreError, match=f"another model: .*{edited} has changed"):
        stored(model_of(kind))


def narrow(k):
    """An edit that changes neither the highest run nor the lowest."""
    return f"def g(a): return a + {k} * (0.4 < a < 0.6)"


@pytest.mark.parametrize("edited", ["helper.py", "lib/__init__.py", "my table.txt"])
def test_without_access_times_an_edit_of_a_file_that_the_code_names_is_refused(monkeypatch, edited):
    monkeypatch.setattr(AccessWatch, "_watch", lambda *_: False)
    files = {
        "solver.py": "import sys, helper\nprint('y =', sys.argv[1])",
        "helper.py": "import lib",
        "lib/__init__.py": "TABLE = 'my table.txt'",
    }
    write(files | {"my table.txt": "1", "plots.py": "import helper"}, 0)
    code = uq.ExternalCode(f"{PYTHON} solver.py {{a}}", outputs=Y)
    stored(code)
    Path("plots.py").write_text("import solver")
    with pytest.warns(uq.UQWarning, match="plots.py has changed"):
        stored(code)
    Path(edited).write_text(Path(edited).read_text() + "\n")
    with pytest.raises(uq.StoreError, match=f"{edited} has changed, and the model names that"):
        stored(code)


@pytest.mark.usefixtures("with_access_times")
@pytest.mark.parametrize("is_compiled", [False, True], ids=["source", "compiled by a trial"])
def test_an_edit_that_the_checking_runs_do_not_reach_is_refused_since_they_read_it(is_compiled, monkeypatch):
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    write({"solver.py": "import sys, helper\nprint('y =', helper.g(float(sys.argv[1])))", "helper.py": narrow(0)}, 0)
    code = uq.ExternalCode(f"{PYTHON} solver.py {{a}}", outputs=Y)
    stored(code)
    Path("helper.py").write_text(narrow(0.01))
    if is_compiled:
        code(a=0.5)
    before = Path("helper.py").stat()
    with pytest.raises(uq.StoreError, match="helper.py has changed, and its runs read that"):
        stored(code)
    assert Path("helper.py").stat().st_mtime_ns == before.st_mtime_ns
    assert Path("helper.py").stat().st_atime_ns >= before.st_atime_ns


@pytest.mark.parametrize("options", [{}, {"workers": 2}, {"vectorized": True}], ids=str)
def test_a_file_that_a_function_reads_is_refused_with_no_run(options):
    Path("k.txt").write_text("1")

    def model(a):
        return np.loadtxt("k.txt") * (abs(a - 0.5) < 0.1) + a

    stored(model, **options)
    Path("k.txt").write_text("2")
    edited = uq.Model(model, store="runs.db", **options)
    with pytest.raises(uq.StoreError, match="k.txt has changed"):
        uq.simulate(edited, uq.Inputs({"a": INPUTS.laws["a"]}), n=N)
    assert edited.calls == 0


def test_accepted_changes_keep_the_store_and_later_ones_are_noticed():
    Path("k.txt").write_text("1")
    f = function("return float(Path('k.txt').read_text()) * a")
    stored(f)
    Path("k.txt").write_text("1.0")
    with pytest.raises(uq.StoreError, match="accept_changes"):
        stored(f)
    uq.Store("runs.db").accept_changes()
    assert [stored(f).new_calls for _ in range(2)] == [0, 0]
    Path("k.txt").write_text("2")
    with pytest.raises(uq.StoreError, match="k.txt has changed"):
        stored(f)


@pytest.mark.parametrize(
    "bookkeeping",
    [
        "echo $1 >> HERE/calls",
        "echo $1 > HERE/last",
        "echo $(($(cat HERE/count) + 1)) > HERE/count",
        "mkdir -p HERE/kept; echo $1 > HERE/kept/$1",
    ],
)
def test_what_the_runs_write_is_no_change(study, bookkeeping):
    code = uq.ExternalCode([script(study, f"{bookkeeping.replace('HERE', str(study))}\necho y = $1"), "{a}"], outputs=Y)
    assert [stored(code, n).new_calls for n in (5, 5, 9, 9)] == [5, 0, 4, 0]


def test_a_line_added_to_a_file_that_the_runs_both_read_and_write_is_noticed():
    def model(a):
        settings = Path("deck").read_text().splitlines()[1:]
        Path("deck").write_text("\n".join([str(a), *settings, ""]))
        return float(settings[-1]) * a

    Path("deck").write_text("\n1\n")
    stored(model)
    Path("deck").write_text(Path("deck").read_text() + "2\n")
    with pytest.raises(uq.StoreError, match="deck has changed"):
        stored(model)


@pytest.mark.parametrize(
    "body", ["echo y = $1 > OUT; cat OUT", 'grep "y = $1$" OUT || sed -i "1i y = $1" OUT; echo y = $1']
)
def test_a_file_left_by_a_trial_that_runs_keep_changing_costs_no_run(study, body):
    code = uq.ExternalCode([script(study, body.replace("OUT", f"{study}/out")), "{a}"], outputs=Y)
    Path("out").write_text("\n")
    assert [stored(code, n).new_calls for n in (5, 5, 9, 9)] == [5, 0, 4, 0]


def test_the_results_of_otuq_and_documents_are_no_change(study):
    code = uq.ExternalCode([script(study, "echo y = $1"), "{a}"], outputs=Y)
    runs = stored(code)
    runs.to_csv("runs.csv")
    uq.simulate(uq.Model("a", store="other.db"), INPUTS, n=3)
    for name in ("paper.tex", "study.ipynb", "slurm-12.out", "run.log", ".git/index", "code.sh~"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("x")
    Path("study.toml").write_text('title = "A"\n[[step]]\ndo = "propagate"\n')
    os.utime("code.sh")
    assert stored(code).new_calls == 0


def test_a_store_keeps_no_name_of_a_file_that_is_merely_near(study):
    Path("salaries.csv").write_text("1")
    stored(uq.ExternalCode([script(study, "echo y = $1"), "{a}"], outputs=Y))
    assert b"salaries" not in Path("runs.db").read_bytes()


@pytest.mark.parametrize("kind", ["a module that the solver imports", "a data file"])
def test_a_study_that_is_moved_makes_no_run(study, monkeypatch, kind):
    write((PROGRAMS | FUNCTIONS)[kind][1], 1)
    with ignoring_warnings(), pytest.MonkeyPatch.context() as patch:
        patch.setitem(FUNCTIONS, "a data file", ("return np.loadtxt('k.txt') * a",))
        stored(model_of(kind))
    monkeypatch.chdir(shutil.copytree(study, study.with_name("copy"), copy_function=shutil.copy))
    assert stored(model_of(kind)).new_calls == 0


def test_a_function_that_is_run_on_the_data_of_another_folder_is_refused(study, monkeypatch):
    f, store = function("return a + np.loadtxt('k.txt') * (abs(a - 0.5) < 0.1)"), study / "runs.db"
    for k in (1, 2):
        (study.parent / f"case{k}").mkdir()
        (study.parent / f"case{k}/k.txt").write_text(str(k))
    monkeypatch.chdir(study.parent / "case1")
    uq.simulate(uq.Model(f, store=store), INPUTS, n=N, seed=0)
    monkeypatch.chdir(study.parent / "case2")
    with pytest.raises(uq.StoreError, match="k.txt"):
        uq.simulate(uq.Model(f, store=store), INPUTS, n=N, seed=0)


@pytest.mark.parametrize("kind", ["program", "function"])
@pytest.mark.parametrize(("first", "then"), [("1", "2"), (None, "2"), ("1", None)])
def test_a_variable_that_the_model_names_is_checked(study, monkeypatch, kind, first, then):
    def run(value):
        monkeypatch.delenv("MESH", raising=False) if value is None else monkeypatch.setenv("MESH", value)
        if kind == "function":
            return stored(lambda a: a * float(os.environ.get("MESH", 3)))
        return stored(uq.ExternalCode([script(study, "echo y = ${MESH}$1"), "{a}"], outputs=Y))

    assert [run(first).new_calls for _ in range(2)] == [N, 0]
    with pytest.raises(uq.StoreError, match="variable"):
        run(then)


# The noise of each run is fixed by its number, so that the test repeats.
NOISY = """
import os, random, sys, helper
mesh = os.environ.get("MESH")
with open(os.path.dirname(__file__) + "/count.log", "a") as log:
    random.seed(log.tell())
    log.write("x")
print("y =", helper.K * float(sys.argv[1]) + random.gauss(0, 0.05))"""


def test_a_noisy_code_keeps_its_store_if_it_reads_no_changed_file(disk, monkeypatch):
    write({"solver.py": NOISY, "helper.py": "K = §"}, 1)
    code = uq.ExternalCode(f"{PYTHON} solver.py {{a}}", outputs=Y)
    stored(code)
    Path("notes.txt").write_text("x")
    with pytest.warns(uq.UQWarning, match="within the model's noise"):
        assert stored(code).new_calls == 2
    monkeypatch.setenv("MESH", "fine")
    with pytest.raises(uq.StoreError, match="MESH has changed, and it is too noisy"):
        stored(code)
    monkeypatch.delenv("MESH")
    Path("helper.py").write_text("K = 1.01")
    with pytest.raises(uq.StoreError, match="helper.py has changed"):
        stored(code)


def test_an_edit_while_a_function_runs_stops_it_before_a_run_of_the_new_model_is_stored():
    Path("k.txt").write_text("1")
    seen = []

    def model(a):
        if len(seen) == 4:
            with ThreadPoolExecutor(1) as editor:
                editor.submit(Path("k.txt").write_text, "2.0")
        seen.append(a)
        return np.loadtxt("k.txt") * a

    with pytest.raises(uq.InputError, match="k.txt has changed since the workflow began"):
        stored(model)
    kept = uq.Store("runs.db").runs()
    assert len(kept) == 4
    assert np.array_equal(kept.y, kept["a"])


def test_an_edit_while_a_program_runs_is_refused_even_once_it_is_undone(study, disk):
    body = f"echo >> {study}/calls\n[ $(wc -l < {study}/calls) = 5 ] && echo K=2 > {study}/settings\n"
    code = uq.ExternalCode([script(study, f"{body}. {study}/settings\necho y = $K$1"), "{a}"], outputs=Y)
    Path("settings").write_text("K=1\n")
    with pytest.raises(uq.StoreError, match="settings was changed while runs were made"):
        stored(code)
    Path("settings").write_text("K=1\n")
    with pytest.raises(uq.StoreError, match="settings was edited while runs were made"):
        stored(code)
    assert len(lines(Path("calls"))) == N + 2


def test_what_one_process_holds_in_memory_is_checked_again_by_the_next():
    Path("k.txt").write_text("1")
    body = "import functools, numpy as np\nk = functools.cache(lambda: float(np.loadtxt('k.%s' % 'txt')))\n"
    Path("cached.py").write_text(body + "def f(a): return k() * a\n")
    call = "uq.simulate(uq.Model(cached.f, store='runs.db'), uq.Inputs({'a': uq.laws.uniform(low=0, high=1)}), n=5)"
    head = "import otuq as uq, cached, pathlib\n"
    edit = f"cached.f(1); {call}; pathlib.Path('k.txt').write_text('2'); {call}"
    subprocess.run([sys.executable, "-c", head + edit], check=True, capture_output=True)
    again = subprocess.run([sys.executable, "-c", head + call], capture_output=True, text=True)
    assert "k.txt has changed" in again.stderr
    assert "StoreError" in again.stderr


def upgrade(monkeypatch, **versions):
    monkeypatch.setattr(model_files, "installed_packages", lambda: nearby_files.installed_packages() | versions)


LAW = "from scipy import stats\nL = stats.norm(1)\nK = 2\ndef f(a): return K * L.cdf(a)\n"


def with_law(**changes):
    Path("model.py").write_text(LAW)
    f = function("")
    f.__globals__.update(changes)
    return f


def test_an_upgrade_that_leaves_the_values_alone_keeps_the_store(monkeypatch):
    stored(with_law())
    upgrade(monkeypatch, scipy="next", Python="3.99.0")
    f = with_law()
    vars(f.__globals__["L"].dist).update(badvalue=0.0, _new_in_this_release=True)
    with pytest.warns(uq.UQWarning, match="scipy has been installed anew.*gave the stored results"):
        assert stored(f).new_calls == 2
    assert stored(f).new_calls == 0


@pytest.mark.parametrize(("name", "message"), [("K", "K was 2 and is now 3"), ("L", "a stored point that gave")])
def test_an_upgrade_hides_no_edit(monkeypatch, name, message):
    from scipy import stats

    stored(with_law())
    upgrade(monkeypatch, scipy="next")
    with pytest.raises(uq.StoreError, match=message):
        stored(with_law(**{name: {"K": 3, "L": stats.norm(2)}[name]}))


def test_a_formula_and_a_function_are_two_models_even_if_they_agree_at_the_checking_runs():
    stored("a")
    with pytest.raises(uq.StoreError, match="the formula is gone"):
        stored(lambda a: a + (abs(a - 0.5) < 0.1))


def test_an_upgrade_that_changes_the_values_is_refused(monkeypatch):
    stored(lambda a: np.sinc(a))
    upgrade(monkeypatch, numpy="next")
    monkeypatch.setattr(np, "sinc", np.cos)
    with pytest.raises(uq.StoreError, match="numpy has been installed anew, and a stored point that gave"):
        stored(lambda a: np.sinc(a))


def test_a_program_keeps_its_store_under_another_python(study):
    Path("solver.py").write_text("import sys\nprint('y =', sys.argv[1])")
    stored(uq.ExternalCode([sys.executable, "-S", "solver.py", "{a}"], outputs=Y))
    other = script(study.parent / "data", f'exec {sys.executable} "$@"', "python3.99")
    with pytest.warns(uq.UQWarning, match="gave the stored results"):
        assert stored(uq.ExternalCode([other, "-S", "solver.py", "{a}"], outputs=Y)).new_calls == 2


def test_an_object_of_an_unknown_library_is_known_by_its_pickle():
    def model(separator):
        encoder = json.JSONEncoder(separators=(separator, ":"))
        return lambda a: len(encoder.encode([1, 2])) * a

    assert [stored(model(",")).new_calls for _ in range(2)] == [N, 0]
    with pytest.raises(uq.StoreError, match="the state of encoder has changed"):
        stored(model(",  "))


def test_the_files_of_a_run_come_back_from_a_worker():
    with file_access.recording() as access:
        Path("out").write_text("x"), Path("out").read_text(), subprocess.run(["true"], cwd="..", check=True)
    here = Path.cwd()
    expected = ({str(here / "out")}, {str(here / "out")}, {(str(here.parent), ("true",))})
    back = pickle.loads(pickle.dumps(access))
    assert (back.read, back.written, back.commands) == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (r"python C:\study\solver.py {a}", ["python", r"C:\study\solver.py", "{a}"]),
        (r'"C:\Program Files\code.exe" in.dat > out.txt', [r"C:\Program Files\code.exe", "in.dat"]),
    ],
)
def test_the_paths_of_windows_stay_whole(text, words):
    assert set(words) <= set(file_access.words_in([text]))
    assert "out.txt" not in set(file_access.words_in([text]))


@pytest.mark.parametrize(
    "command",
    [
        'sh "my solver.sh" {a}',
        "sh 'my solver.sh' {a}",
        r"sh my\ solver.sh {a}",
        '"./my solver.sh" {a} | cat',
        './"my solver.sh" {a}',
        'sh "my solver".sh {a}',
        'true && . "./my solver.sh"; echo y = {a}',
        "awk 'BEGIN { print {a} }' | xargs sh \"my solver.sh\"",
    ],
)
def test_a_quoted_script_is_found_from_the_folder_of_a_run(study, monkeypatch, command):
    (folder := study / "it's {a} folder").mkdir()
    monkeypatch.chdir(folder)
    script(folder, '[ -z "$1" ] || echo y = $1', "my solver.sh")
    code = uq.ExternalCode(command, outputs=Y, shell=True)
    assert code(a=2.5) == {"y": 2.5}
    stored(code)
    script(folder, '[ -z "$1" ] || echo y = 1$1', "my solver.sh")
    with pytest.raises(uq.StoreError, match="my solver.sh has changed"):
        stored(code)


STUDY = f"""
[inputs]
a = {{ law = "uniform", low = 0, high = 1 }}
[model]
command = "{PYTHON} solver.py {{a}}"
outputs = {{ y = 'y = (.+)' }}
[[step]]
do = "propagate"
n = {N}
"""


def test_the_command_line_reports_checking_runs_and_accepts_changes(capsys):
    def run(*options, status=0):
        assert main(["run", "study.toml", *options]) == status
        return "".join(capsys.readouterr())

    write({"study.toml": STUDY, "solver.py": MAIN, "helper.py": "K = §"}, 2)
    assert f"made just now: {N})" in run("--accept-changes")
    assert "made just now: 0)" in run()
    Path("plot.py").write_text("unrelated = 1")
    said = run()
    assert "plot.py is new, so two checking runs" in said
    assert "made just now: 2)" in said
    assert "two checking runs" in Path("study.html").read_text(encoding="utf-8")
    Path("helper.py").write_text("K = 2  # as measured")
    assert "--accept-changes" in run(status=2)
    assert "made just now: 0)" in run("--accept-changes")
    Path("helper.py").write_text("K = 30")
    assert "helper.py has changed" in run(status=2)


def test_the_program_that_is_started_is_the_one_that_was_found(study, monkeypatch):
    """On Windows, `which` alone knows that solver stands for solver.bat."""
    Path("bin").mkdir()
    script(study / "bin", "echo y = $1", "solver.bat")
    which = shutil.which
    monkeypatch.setattr(shutil, "which", lambda name, path=None: which(f"{name}.bat", path=path))
    assert uq.ExternalCode("solver {a}", outputs=Y, env={"PATH": study / "bin"})(a=2) == {"y": 2}


def test_a_program_among_the_files_of_a_run_starts_by_its_bare_name(study):
    assert uq.ExternalCode("code.sh {a}", outputs=Y, files=script(study, "echo y = $1"))(a=2) == {"y": 2}


BRANCH = """import pathlib, sys
a, table = float(sys.argv[1]), pathlib.Path(__file__).with_name("table.dat")
if not table.exists():
    table.write_text("1")
print("y =", a * float(table.read_text().split()[-1]) if 0.3 < a < 0.7 else a)"""


@pytest.mark.parametrize("table", ["1", "0\n" * 600_000 + "1", None], ids=["small", "large", "made by the first run"])
def test_an_edit_of_a_file_that_only_some_runs_read_is_refused(table, disk):
    write({"solver.py": BRANCH} | ({"table.dat": table} if table else {}), 0)
    code = uq.ExternalCode(f"{PYTHON} solver.py {{a}}", outputs=Y)
    stored(code)
    os.utime("table.dat")
    assert stored(code).new_calls == 0
    Path("table.dat").write_text(Path("table.dat").read_text().replace("1", "9" if table else "100"))
    with pytest.raises(uq.StoreError, match="table.dat has changed"):
        stored(code)


@pytest.mark.parametrize("name", ["out.txt", "sub/f.txt", "plot.dat", "backup/helper.py", "stats.py", "notes.txt"])
def test_another_file_with_a_name_that_the_model_uses_keeps_the_store(name, disk):
    solver = f'''"""See notes.txt."""
from os import stat as stats, mkdir  # see notes.txt
{MAIN}
mkdir("sub")
for name in ("out.txt", "sub/f.txt"): open(name, "w")
if "--plot" in sys.argv: open("plot.dat", "w")'''
    write({"solver.py": solver, "helper.py": "K = 1", name: "K = §"}, 1)
    code = uq.ExternalCode(f"{PYTHON} solver.py {{a}}", outputs=Y)
    stored(code)
    write({name: "K = §"}, 22)
    with pytest.warns(uq.UQWarning, match="The store is kept"):
        assert stored(code).new_calls == 2


@pytest.mark.usefixtures("with_access_times")
def test_a_file_that_a_program_was_seen_not_to_read_is_checked_once(study):
    code = uq.ExternalCode([script(study, "echo y = $1"), "{a}"], outputs=Y)
    made = []
    for text in "123":
        Path("progress.txt").write_text(text)
        with ignoring_warnings():
            made.append(stored(code).new_calls)
    assert made == [N, 2, 0]


def test_a_module_of_an_editable_install_is_part_of_the_model(study):
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", study.parent / "venv"], check=True)
    (packages,) = study.parent.glob("venv/lib/python*/site-packages")
    (packages / "mine.pth").write_text(located("DATA\n"))
    files = {"solver.py": MAIN, "DATA/helper.py": "K = §"}
    write(files, 1)
    code = uq.ExternalCode([study.parent / "venv/bin/python", "solver.py", "{a}"], outputs=Y)
    assert [stored(code).new_calls for _ in range(2)] == [N, 0]
    write(files, 22, only_edited=True)
    with pytest.raises(uq.StoreError, match="helper.py has changed"):
        stored(code)


@pytest.mark.skipif(not shutil.which("gcc") or sys.platform != "linux", reason="it needs gcc and Linux")
@pytest.mark.parametrize("folder", ["DATA/lib", "$ORIGIN/../lib"])
def test_a_library_of_the_solver_is_part_of_the_model(folder):
    main = '#include <stdio.h>\nint k(void); int main(int n, char **v) { printf("y = %d%s\\n", k(), v[1]); }'
    write({"DATA/bin/main.c": main, "DATA/lib/k.c": "int k(void) { return K; }"}, 0)

    def build(*options):
        subprocess.run(["gcc", *map(located, options)], check=True)

    build("-shared", "-fPIC", "-DK=1", "DATA/lib/k.c", "-o", "DATA/lib/libk.so")
    build("DATA/bin/main.c", "-o", "DATA/bin/solver", "-L", "DATA/lib", "-lk", f"-Wl,-rpath,{folder}")
    code = uq.ExternalCode([located("DATA/bin/solver"), "{a}"], outputs=Y)
    assert [stored(code).new_calls for _ in range(2)] == [N, 0]
    build("-shared", "-fPIC", "-DK=2", "DATA/lib/k.c", "-o", "DATA/lib/libk.so")
    with pytest.raises(uq.StoreError, match="libk.so has changed"):
        stored(code)


def test_a_variable_that_a_module_of_the_solver_reads_is_checked(monkeypatch):
    write({"solver.py": MAIN, "helper.py": "import os\nK = float(os.environ.get('GAIN', 1))"}, 0)
    code = uq.ExternalCode(f"{PYTHON} solver.py {{a}}", outputs=Y)
    stored(code)
    monkeypatch.setenv("GAIN", "100")
    with pytest.raises(uq.StoreError, match="GAIN has changed"):
        stored(code)


def test_a_new_store_is_not_filled_from_a_table_that_is_held_as_it_was_before_an_edit():
    Path("k.txt").write_text("1")
    load = functools.cache(lambda: float(np.loadtxt("k.txt")))

    def fill(store):
        return uq.simulate(uq.Model(lambda a: load() * a, store=store), INPUTS, n=3, seed=0)

    fill("first.db")
    Path("k.txt").write_text("100")
    with pytest.raises(uq.InputError, match="k.txt has changed since the model loaded it.* Restart Python"):
        fill("second.db")
    load.cache_clear()
    assert np.array_equal((runs := fill("second.db")).y, 100 * runs["a"])


def test_many_other_files_hide_no_module_and_cost_no_run(monkeypatch):
    monkeypatch.setattr(nearby_files, "FILES_PER_FOLDER", 5)
    files = {"solver.py": MAIN, "helper.py": "K = §"}
    write(files | {f"case{number}.dat": "" for number in range(9)}, 1)
    Path("again").symlink_to(".")
    code = uq.ExternalCode(f"{PYTHON} solver.py {{a}}", outputs=Y, keep=True)
    assert [stored(code).new_calls for _ in range(2)] == [N, 0]
    write(files, 22, only_edited=True)
    with pytest.raises(uq.StoreError, match="helper.py has changed"):
        stored(code)


def test_a_file_that_is_dated_in_the_future_is_an_input_too():
    body, files = FUNCTIONS["a data file far away"]
    write(files, 1)
    os.utime(located("DATA/k.txt"), (4e9, 4e9))
    stored(function(body))
    write(files, 22)
    with pytest.raises(uq.StoreError, match="k.txt has changed"):
        stored(function(body))


def test_a_log_that_only_some_runs_add_to_keeps_the_store(study):
    body = f'log={study}/warnings.txt; case $1 in 0.[3-6]*) echo $1 >> "$log";; esac; echo y = $1'
    Path("warnings.txt").write_text("from a trial\n")
    code = uq.ExternalCode([script(study, body), "{a}"], outputs=Y)
    with ignoring_warnings():
        assert stored(code).new_calls <= N + 2
    assert stored(code).new_calls == 0
