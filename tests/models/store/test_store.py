import dataclasses
import functools
import json
import pickle
import shutil
import sqlite3
import subprocess
import sys
import textwrap
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import openturns as ot
import pytest
from cases import ignoring_warnings
from code_cases import INPUTS, Y, lines, posix_only, script
from scipy import interpolate

import otuq as uq
from otuq.models.store.verification import ModelVerifier

pytestmark = pytest.mark.usefixtures("here")


def stored(f, n=5, inputs=INPUTS, **options):
    return uq.simulate(uq.Model(f, store="runs.db", **options), inputs, n=n, seed=0)


@pytest.mark.parametrize("options", [{}, {"retries": 1}, {"store": "runs.db"}], ids=["direct", "retries", "store"])
@pytest.mark.parametrize("vectorized", [False, True])
def test_an_output_is_picked_among_those_that_only_the_first_run_reveals(options, vectorized):
    made, replayed = (
        uq.propagate(
            uq.Model(lambda a, b: {"sum": a + b, "product": a * b}, vectorized, **options),
            INPUTS,
            n=20,
            seed=0,
            output=output,
        ).runs
        for output in ("product", "sum")
    )
    assert np.array_equal(made["product"], made["a"] * made["b"])
    assert np.array_equal(replayed["sum"], made["a"] + made["b"])
    assert replayed.new_calls == (0 if "store" in options else 20)


@pytest.mark.parametrize("design", ["random", "sobol"])
@pytest.mark.parametrize("vectorized", [False, True])
def test_a_larger_design_only_adds_runs_even_without_a_seed(design, vectorized):
    small, large = (
        uq.simulate(uq.Model(lambda a, b: a * b, vectorized, store="runs.db"), INPUTS, n=n, design=design)
        for n in (20, 50)
    )
    assert (large.calls, large.new_calls, large.seed) == (50, 30, small.seed)
    assert np.array_equal(large.y, large["a"] * large["b"])
    assert [path.name for path in Path().iterdir()] == ["runs.db"]


def test_repeats_of_a_point_stay_distinct_runs_unless_the_model_is_deterministic():
    coins = uq.Inputs({"k": ot.Bernoulli(0.5)})
    first, again = (stored(lambda k: k + np.random.default_rng().normal(), 40, coins) for _ in range(2))
    assert (len(set(first.y)), again.new_calls) == (40, 0)
    assert np.array_equal(first.y, again.y)
    with ThreadPoolExecutor(4) as pool:
        model = uq.Model(lambda k: 3 * k, store="other.db", deterministic=True, executor=pool)
        runs = uq.simulate(model, coins, n=40, seed=0)
    assert (runs.calls, runs.new_calls) == (40, 2)
    assert np.array_equal(runs.y, 3 * runs["k"])


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("threads", [1, 3])
def test_a_deterministic_model_sees_each_point_once_even_where_it_fails(vectorized, threads):
    seen, dice = [], uq.Inputs({"k": ot.Binomial(5, 0.5)})

    def code(k):
        seen.extend(np.atleast_1d(k))
        return np.where(k == 2, np.nan, 3 * k)

    with ThreadPoolExecutor(threads) as pool, ignoring_warnings():
        options = {"vectorized": vectorized, "executor": pool, "version": "1", "on_failure": "skip"}
        runs = stored(code, 1500, dice, deterministic=True, **options)
    assert sorted(seen) == [0, 1, 2, 3, 4, 5]
    assert (runs.calls, runs.new_calls) == (1500, 6)
    assert np.array_equal(runs.y, np.where(runs["k"] == 2, np.nan, 3 * runs["k"]), equal_nan=True)


def test_failures_are_kept_with_their_reason_until_they_are_retried():
    def licensed(a):
        if a > 0.5 and not Path("licence").exists():
            raise OSError("no licence")
        return a

    with pytest.warns(uq.UQWarning):
        failed = stored(licensed, 20, on_failure="skip").failed.sum()
    Path("licence").touch()
    failures = uq.Store("runs.db").failures()
    assert len(failures) == failed > 0
    assert all("OSError: no licence" in each["reason"] and each["inputs"]["a"] > 0.5 for each in failures)
    with pytest.raises(uq.ModelError, match="no licence.*retry_failed"):
        stored(licensed, 20)
    assert (stored(licensed, 20, retry_failed=True).new_calls, stored(licensed, 20).new_calls) == (failed, 0)


def test_a_store_exports_its_runs_with_their_names():
    def model(a, b):
        return {"peak": b, "T": [a, 2 * a]} if a < 0.8 else None

    with pytest.warns(uq.UQWarning):
        made = stored(model, 20, on_failure="skip", times=[0, 0.5], units={"T": "K"})
    kept = uq.Store("runs.db").runs()
    uq.Store("runs.db").to_csv("runs.csv")
    assert (kept.output_names, kept.design, kept.units) == (["peak", "T[0]", "T[0.5]"], "random", {"T": "K"})
    for runs in (kept, uq.read_runs("runs.csv", ["peak", "T"])):
        assert np.array_equal(runs.x, made.x)
        assert np.array_equal(runs.y, made.y, equal_nan=True)
    with pytest.raises(uq.InputError, match="overwritten"):
        uq.Store("runs.db").to_csv("runs.db")


SOURCE = '''
import dataclasses, functools, math
import numpy as np
import helper
from scipy.interpolate import CubicSpline

E, NAME, TABLE, OPTIONS, UNUSED = 210, "steel", np.array([1.0, 2.0]), {"mesh": [3, 4]}, 5
CURVE = CubicSpline([0, 1, 2], [0, 1, 7])
made, count, cache = [], 0, {}

@dataclasses.dataclass
class Section:
    width: float
    def area(self): return self.width ** 2

@functools.cache
def inner(a): return math.sin(a)

def make(scale):
    def f(a, b, margin=0.5):
        """Doc."""
        global count
        count += 1
        made.append(a)
        cache[a] = cache.get(a) or inner(a)
        return E * scale * TABLE[0] * OPTIONS["mesh"][1] * len(NAME) + margin + SECTION.area() + helper.g(b) + CURVE(a)
    return f

SECTION = Section(0.25)
model = make(8)
'''
HELPER = "K = 6\ndef g(b): return K * b\ndef other(): return 1\n"


def loaded(monkeypatch, *edit):
    for name, source in (("helper", HELPER), ("beam", SOURCE)):
        assert not edit or (HELPER + SOURCE).count(edit[0]) == 1
        (path := Path(f"{name}.py").absolute()).write_text(source.replace(*edit) if edit else source)
        module = type(sys)(name)
        module.__file__ = str(path)
        monkeypatch.setitem(sys.modules, name, module)
        exec(compile(path.read_text(), path, "exec"), vars(module))
    return module.model


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("= 210", "= 200", "E was 210 and is now 200"),
        ('"steel"', '"iron"', "NAME has changed"),
        ("[1.0, 2.0]", "[1.5, 2.0]", "TABLE has changed"),
        ("[3, 4]", "[3, 5]", "OPTIONS has changed"),
        ("make(8)", "make(9)", "scale was 8 and is now 9"),
        ("margin=0.5", "margin=0.6", "margin was 0.5 and is now 0.6"),
        ("+ margin", "- margin", "the function has changed"),
        ("math.sin", "math.cos", "inner has changed"),
        ("Section(0.25)", "Section(0.5)", "SECTION.width was 0.25"),
        ("** 2", "** 3", "Section.area has changed"),
        ("K = 6", "K = 7", "helper.g.K was 6"),
        ("K * b", "K / b", "helper.g has changed"),
        ("[0, 1, 7]", "[0, 1, 8]", "CURVE"),
    ],
)
def test_a_store_refuses_a_function_that_has_changed(monkeypatch, old, new, message):
    stored(loaded(monkeypatch))
    before = Path("runs.db").read_bytes()
    with pytest.raises(uq.StoreError, match=message):
        stored(loaded(monkeypatch, old, new))
    assert Path("runs.db").read_bytes() == before


@pytest.mark.parametrize(
    ("old", "new", "checks"),
    [
        ("Doc.", "More\n  words.", 0),
        ("+ margin", "+ (  # why\n margin\n)", 0),
        ("@dataclasses", "# A comment\n@dataclasses", 0),
        ("}, 5", "}, 6", 2),
        ("return 1", "return 2", 2),
    ],
)
def test_a_store_knows_its_function_whatever_else_changes(monkeypatch, old, new, checks):
    model = loaded(monkeypatch)
    assert [stored(model, n).new_calls for n in (5, 5, 8)] == [5, 0, 3]
    with ignoring_warnings():
        assert [stored(loaded(monkeypatch, old, new), 8).new_calls for _ in range(2)] == [checks, 0]


def test_a_function_is_known_by_what_runs_and_not_by_a_file_edited_since(monkeypatch):
    model = loaded(monkeypatch, "+ margin", "* margin")
    Path(model.__code__.co_filename).write_text(SOURCE)
    stored(model)
    with pytest.raises(uq.StoreError, match="the function has changed"):
        stored(loaded(monkeypatch))


@dataclasses.dataclass
class Beam:
    length: float
    calls: int = 0

    def __call__(self, a):
        self.calls += 1
        return self.length * a


@pytest.mark.parametrize(
    "make",
    [
        lambda k: f"{k} * a",
        lambda k: {"p": "a", "q": f"{k} * p"},
        lambda k: [lambda a: a + 1, lambda a: a + 2][k - 1],
        lambda k: eval(f"lambda a: round(a, ndigits={k})"),
        lambda k: functools.partial(lambda k, a: k * a, k),
        lambda k: np.vectorize(lambda a: k * a),
        lambda k: ot.SymbolicFunction(["a"], [f"{k} * a"]),
        lambda k: Beam(k),
        lambda k: Beam(k).__call__,
        lambda k: (lambda curve: lambda a: curve(a))(interpolate.interp1d([0, 1], [0, k])),
        lambda k: uq.chaos(uq.simulate(f"{k} * a + b", INPUTS, n=20, seed=0), INPUTS, degree=1, seed=0),
        lambda k: uq.kriging(uq.simulate(f"{k} * a^2 + b", INPUTS, n=30, seed=0), INPUTS, seed=0),
    ],
)
def test_each_kind_of_model_is_told_from_its_like(make):
    with ignoring_warnings():
        model = make(1)
        assert [stored(each).new_calls for each in (model, model, make(1))] == [5, 0, 0]
        with pytest.raises(uq.StoreError, match="another model"):
            stored(make(2))


@pytest.mark.integration
@posix_only
@pytest.mark.parametrize("edited", ["code.sh", "deck.tpl", "mesh/nodes", "tool.sh"])
def test_a_store_refuses_a_code_whose_files_have_changed(here, edited):
    def code():
        return uq.ExternalCode("./code.sh tool.sh ../../log", "deck.tpl", Y, files="mesh")

    script(here, "echo run >> $2; cat deck"), script(here, "", "tool.sh"), Path("mesh").mkdir()
    Path("deck.tpl").write_text("y = {a} {b}"), Path("mesh/nodes").write_text("1 2")
    assert [stored(code()).new_calls for _ in range(2)] == [5, 0]
    Path(edited).write_text(Path(edited).read_text() + "\n")
    with pytest.raises(uq.StoreError, match=f"{edited.removesuffix('.tpl')} has changed"):
        stored(code())


def test_a_version_names_the_model_in_place_of_its_source():
    stored("a")
    with pytest.raises(uq.StoreError, match="name_model"):
        stored("a + 0", version="1")
    assert stored("a", version="1").new_calls == stored(lambda a: a, version="1").new_calls == 0
    with pytest.raises(uq.StoreError, match="version '1', and this one is '2'"):
        stored("a", version="2")
    with pytest.raises(uq.StoreError, match="has no version"):
        stored("b")
    uq.Store("runs.db").name_model("2")
    assert stored("a + 0", version="2").new_calls == 0
    with pytest.raises(uq.StoreError, match="runs of the inputs 'a', 'b'"):
        stored("a", inputs=uq.Inputs(dict(reversed(INPUTS.laws.items()))), version="2")


def test_a_model_that_cannot_be_looked_into_needs_a_version():
    function = ot.PythonFunction(2, 1, lambda x: [x[0]])
    with pytest.raises(uq.InputError, match="version="):
        stored(function)
    assert [stored(function, version="1").new_calls for _ in range(2)] == [5, 0]


def test_a_model_that_never_gave_a_result_can_be_mended():
    with pytest.raises(uq.ModelError):
        stored("sqrt(-a)")
    assert not stored("sqrt(a)").failed.any()


def test_a_store_keeps_no_text_of_the_model_in_clear():
    password = "correct-horse"
    stored(lambda a: a * len(password))
    assert b"horse" not in Path("runs.db").read_bytes()


def test_a_model_with_a_store_pickles():
    stored("a")
    assert uq.simulate(pickle.loads(pickle.dumps(uq.Model("a", store="runs.db"))), INPUTS, n=5, seed=0).new_calls == 0


def python(body):
    head = "import os, time, otuq as uq\ninputs = uq.Inputs({'a': uq.laws.uniform(low=0, high=1)})\n"
    return subprocess.Popen([sys.executable, "-c", head + textwrap.dedent(body)], stdout=subprocess.PIPE, text=True)


@pytest.mark.integration
@posix_only
def test_two_processes_share_the_work_of_one_study():
    body = """
        def f(a):
            print(a, file=open("log", "a"), flush=True)
            open(f"came-{os.getpid()}", "w")
            while sum(name.startswith("came") for name in os.listdir()) < 2:
                time.sleep(0.01)
            return a
        runs = uq.simulate(uq.Model(f, store="runs.db"), inputs, n=150)
        print([runs.new_calls, runs.y.tolist()])
    """
    (made, y), (other_made, other_y) = (json.loads(each.communicate()[0]) for each in [python(body), python(body)])
    assert y == other_y
    assert made + other_made == len(lines(Path("log"))) == len(uq.Store("runs.db")) == 150
    assert min(made, other_made) > 0


@posix_only
def test_threads_share_the_work_of_one_store_under_any_of_its_names():
    stored(lambda a: a, 1, version="1")
    Path("link.db").symlink_to("runs.db")

    def study(name):
        model = uq.Model(lambda a: time.sleep(0.005) or a, store=name, version="1")
        return uq.simulate(model, INPUTS, n=100, seed=0).new_calls

    with ThreadPoolExecutor(3) as pool:
        assert sum(pool.map(study, ["runs.db", "runs.db", "link.db"])) == 99


@pytest.mark.parametrize(
    "rows",
    [
        np.arange(1200)[::-1],
        np.arange(0, 1200, 2),
        np.random.default_rng(0).permutation(1500),
        np.r_[10, 1100, 12, 1400, 13],
        np.r_[1300, 0:700, 1301],
        np.repeat(np.arange(900, 1300), 3),
    ],
    ids=["backwards", "every other", "shuffled", "strays inside", "new ends", "repeated"],
)
def test_stored_runs_are_found_in_whatever_order_they_are_asked(rows):
    x = INPUTS.sample(1500, seed=0)
    model = uq.Model("a * b", store="runs.db", deterministic=True)
    with model.running(INPUTS) as runner:
        runner.run(x[:1200])
    with model.running(INPUTS) as runner:
        assert np.array_equal(runner.run(x[rows])[:, 0], x[rows, 0] * x[rows, 1])
    assert runner.new_calls == len(set(rows[rows >= 1200]))


def test_a_store_that_another_model_takes_at_the_last_moment_gets_no_run(monkeypatch):
    verify = ModelVerifier.verify

    def verified_then_lost(verifier, run):
        verify(verifier, run)
        monkeypatch.setattr(ModelVerifier, "verify", verify)
        stored("b")

    monkeypatch.setattr(ModelVerifier, "verify", verified_then_lost)
    with pytest.raises(uq.StoreError, match="another model"):
        stored("a")


@pytest.mark.integration
@posix_only
def test_a_full_disk_gives_a_clear_error_and_harms_nothing():
    body = """
        import resource
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))
        try:
            uq.simulate(uq.Model(lambda a: 2 * a, store="runs.db", version="1"), inputs, n=2000, seed=0)
        except uq.StoreError as error:
            print(len(error.runs), error)
    """
    count, _, message = python(body).communicate()[0].partition(" ")
    assert "the disk is full" in message
    kept = uq.Store("runs.db").runs()
    assert len(kept) == int(count) - 1 > 5
    assert np.array_equal(kept.y, 2 * kept["a"])
    assert stored("2 * a", 2000, uq.Inputs({"a": INPUTS.laws["a"]}), version="1").new_calls == 2000 - len(kept)


@pytest.mark.parametrize("harm", ["cut short", "a page of noise", "one bit of a result"])
def test_a_damaged_store_is_refused_untouched_and_can_be_salvaged(harm):
    y = stored("a * b", 2000).y
    content = Path("runs.db").read_bytes()
    place = content.index(y[1500].tobytes())
    page = place // 4096 * 4096
    damaged = {
        "cut short": content[:page],
        "a page of noise": content[:page] + np.random.default_rng(0).bytes(4096) + content[page + 4096 :],
        "one bit of a result": content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :],
    }[harm]
    Path("runs.db").write_bytes(damaged)
    with pytest.raises(uq.StoreError, match="runs.db is damaged"):
        stored("a * b", 2100)
    runs = uq.simulate(uq.Model("a * b", store=uq.Store("runs.db").salvage("saved.db")), INPUTS, n=2000, seed=0)
    assert Path("runs.db").read_bytes() == damaged
    assert np.array_equal(runs.y, y)
    assert 0 < runs.new_calls < 600


@pytest.mark.parametrize(
    ("statement", "message"),
    [(None, "not a store"), ("PRAGMA application_id = 0", "not a store"), ("PRAGMA user_version = 3", "has format 3")],
)
def test_another_kind_of_file_is_left_alone(statement, message):
    if statement is None:
        Path("runs.db").write_text("a,b,y\n" + "1,2,3\n" * 100)
    else:
        stored("a")
        with closing(sqlite3.connect("runs.db")) as connection:
            connection.execute(statement)
    before = Path("runs.db").read_bytes()
    with pytest.raises(uq.StoreError, match=message):
        stored("a")
    assert Path("runs.db").read_bytes() == before


def test_a_store_that_cannot_be_made_costs_no_run():
    model = uq.Model(lambda a: a, store="missing/runs.db")
    with pytest.raises(uq.InputError, match="does not exist"):
        uq.simulate(model, INPUTS, n=3, seed=0)
    assert model.calls == 0


@pytest.mark.integration
def test_a_store_in_use_is_never_in_write_ahead_mode():
    modes = set()

    def quick(a):
        program = "import sys; print(open('runs.db', 'rb').read(20)[18])"  # 2 in that mode, by SQLite's file format
        modes.update(subprocess.check_output([sys.executable, "-Sc", program]).split() if a > 0.9 else ())
        return a

    uq.simulate(uq.Model(quick, store="runs.db", version="1"), INPUTS, n=60, seed=0)
    assert modes == {b"1"}


@pytest.mark.integration
def test_a_store_that_was_killed_in_write_ahead_mode_opens_whole():
    uq.simulate(uq.Model("a", store="runs.db"), INPUTS, n=5, seed=0)
    program = (
        "import os, sqlite3; c = sqlite3.connect('runs.db', isolation_level=None); "
        "c.execute('PRAGMA journal_mode = WAL'); c.execute('DELETE FROM runs WHERE id = 5'); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
    assert Path("runs.db-wal").stat().st_size
    assert uq.simulate(uq.Model("a", store="runs.db"), INPUTS, n=5, seed=0).new_calls == 1
    assert [path.name for path in Path().iterdir()] == ["runs.db"]
    with closing(sqlite3.connect("runs.db")) as connection:
        assert connection.execute("PRAGMA journal_mode").fetchone() == ("delete",)


# Lustre without its option flock answers so to every request for a lock.
NO_LOCKS = """
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
int fcntl(int file, int command, ...) {
    va_list rest;
    va_start(rest, command);
    if (command == F_GETLK || command == F_SETLK || command == F_SETLKW) { errno = ENOSYS; return -1; }
    return ((int (*)(int, int, ...)) dlsym(RTLD_NEXT, "fcntl"))(file, command, va_arg(rest, void *));
}
int fcntl64(int file, int command, ...) __attribute__((alias("fcntl")));
"""


@pytest.mark.integration
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="it needs Linux and a C compiler")
def test_a_disk_without_locks_is_named_as_such(here, monkeypatch):
    Path("locks.c").write_text(NO_LOCKS)
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "locks.so", "locks.c", "-ldl"], check=True)
    monkeypatch.setenv("LD_PRELOAD", str(here / "locks.so"))
    body = """
        try:
            uq.simulate(uq.Model("a", store="runs.db"), inputs, n=3)
        except uq.StoreError as error:
            print(error)
    """
    assert "its disk has no file locks" in python(body).communicate()[0]
