"""A store must notice each edit that changes results, and know an unchanged model in any process."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from code_cases import INPUTS, Y, posix_only, script

import otuq as uq
from otuq.models.identity import identity_of

pytestmark = pytest.mark.usefixtures("here")

HEAD = """
import abc, collections, dataclasses, enum, functools, math, operator, re, types
import numpy as np, openturns as ot
from scipy import interpolate, sparse, spatial, stats
from scipy.sparse import linalg
"""
# Each defines `f`, and § stands for 1 or 2. What follows a line of dashes is the module `helper`.
MODELS = {
    "a list that is read and appended to": "K = [§]\ndef f(a):\n K.append(0)\n return K[0] * a",
    "a count that is read": "k = §\ndef f(a):\n global k\n k += 0\n return k * a",
    "an attribute that is counted up and read": """
class M:
    def __init__(self): self.k = §
    def run(self, a):
        self.k += 0
        return self.scaled(a)
    def scaled(self, a): return self.k * a
f = M().run""",
    "a dict that is written and read": "D = {'k': §}\ndef f(a):\n D['last'] = 0\n return D['k'] * a",
    "a module imported inside": "def f(a):\n import helper\n return helper.K * a\n---\nK = §",
    "a name imported inside": "def f(a):\n from helper import g\n return g(a)\n---\ndef g(a): return § * a",
    "a module handed on": "import helper\ndef f(a): return getattr(helper, 'K') * a\n---\nK = §",
    "a module in a default": "import helper\ndef f(a, m=helper): return m.K * a\n---\nK = §",
    "a module under another name": "import helper as h\nf = lambda a: h.C.K * a\n---\nclass C: K = §",
    "a subclass of dict": "class D(dict):\n def k(self): return §\nd = D(x=0)\nf = lambda a: d.k() * a",
    "the content of a subclass": "class D(dict): pass\nd = D(k=§)\nf = lambda a: d['k'] * a",
    "a named tuple": "P = collections.namedtuple('P', 'k')\np = P(§)\nf = lambda a: p.k * a",
    "an enumeration": "class E(enum.Enum): K = §\nf = lambda a: E.K.value * a",
    "a method of a choice": "class E(enum.Enum):\n K = 0\n def k(self): return §\ne = E.K\nf = lambda a: e.k() * a",
    "a default of a dataclass": """
@dataclasses.dataclass
class P:
    k: list = dataclasses.field(default_factory=lambda: [§])
f = lambda a: P().k[0] * a""",
    "slots": "class P:\n __slots__ = ('k',)\np = P()\np.k = §\nf = lambda a: p.k * a",
    "a base's property": "class B(abc.ABC):\n k = property(lambda self: §)\nclass P(B): pass\nf = lambda a: P().k * a",
    "an attribute of the function": "def f(a): return f.k * a\nf.k = §",
    "a decorator's option": """
def times(k):
    def decorate(g):
        @functools.wraps(g)
        def wrapper(a): return k * g(a)
        return wrapper
    return decorate
@times(§)
def f(a): return a""",
    "a dispatch": "g = functools.singledispatch(lambda k: 0)\ng.register(int, lambda k: §)\nf = lambda a: g(0) * a",
    "a read-only mapping": "D = types.MappingProxyType({'k': §})\nf = lambda a: D['k'] * a",
    "a chain of mappings": "D = collections.ChainMap({'k': §})\nf = lambda a: D['k'] * a",
    "a default factory": "D = collections.defaultdict(lambda: §)\nf = lambda a: D['k'] * a",
    "a namespace": "P = types.SimpleNamespace(k=§)\nf = lambda a: P.k * a",
    "a set of texts": "S = {'x', 'y', 'z§'}\nf = lambda a: ('z1' in S) * a",
    "a bound method of a dict": "get = {'k': §}.get\nf = lambda a: get('k') * a",
    "a getter": "get = operator.itemgetter(§)\nf = lambda a: get([0, 1, 2]) * a",
    "a function of a library": "g = [None, np.sin, np.cos][§]\nf = lambda a: g(a)",
    "a pattern": "R = re.compile('x{§}')\nf = lambda a: len(R.findall('xx')) * a",
    "a frozen law": "L = stats.norm(§)\nf = lambda a: L.cdf(a)",
    "the last digits of a law": "L = ot.Normal(1 + §e-12, 1)\nf = lambda a: L.computeCDF(a)",
    "a polynomial": "P = np.polynomial.Polynomial([0, §])\nf = lambda a: P(a)",
    "a grid": "G = interpolate.RegularGridInterpolator([[0, 1]], np.array([0., §]))\nf = lambda a: G([a])[0]",
    "a triangulation": """
G = interpolate.LinearNDInterpolator([[-1, -1], [5, 0], [0, 5]], [0, §, 0])
f = lambda a: G(a, a)""",
    "a tree": "T = spatial.cKDTree([[0], [1 / §]])\nf = lambda a: T.query([a])[0]",
    "a sparse matrix": "M = sparse.csc_matrix([[§.]])\nf = lambda a: (M @ np.array([a]))[0]",
    "a factorisation": "M = linalg.splu(sparse.csc_matrix([[§.]]))\nf = lambda a: M.solve(np.array([a]))[0]",
    "a solver": "solve = linalg.factorized(sparse.csc_matrix([[§.]]))\nf = lambda a: solve(np.array([a]))[0]",
}


@pytest.fixture
def written(tmp_path_factory, monkeypatch):
    """Writes a model into a folder of its own, and imports it."""

    def write(source, k=1):
        write.folders.append(folder := tmp_path_factory.mktemp("copy"))
        for name, text in zip(("beam", "helper"), source.replace("§", str(k)).partition("\n---\n")[::2], strict=True):
            (folder / f"{name}.py").write_text(HEAD + text)
            sys.modules.pop(name, None)
        monkeypatch.syspath_prepend(folder)
        return __import__("beam").f

    write.folders = []
    yield write
    for name in ("beam", "helper"):
        sys.modules.pop(name, None)


def stored(f, **options):
    return uq.simulate(uq.Model(f, store="runs.db", **options), INPUTS, n=5, seed=0)


@pytest.mark.parametrize("kind", MODELS)
def test_an_edit_that_changes_results_is_refused(written, kind):
    first = stored(written(MODELS[kind]))
    assert stored(written(MODELS[kind])).new_calls == 0
    edited = written(MODELS[kind], 2)
    with pytest.raises(uq.StoreError, match="another model"):
        stored(edited)
    assert not np.array_equal(uq.simulate(edited, INPUTS, n=5, seed=0).y, first.y)


@pytest.mark.integration
def test_a_model_is_the_same_in_every_process(written):
    for source in MODELS.values():
        written(source)
    program = """
import json, sys
from otuq.models.identity import identity_of
found = []
for folder in sys.argv[1:]:
    sys.path[0] = folder
    sys.modules.pop("beam", None), sys.modules.pop("helper", None)
    found.append(identity_of(__import__("beam").f).parts)
print(json.dumps(found))"""
    command = [sys.executable, "-c", program, *written.folders]
    first, second = (
        json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed})) for seed in "12"
    )
    assert first == second
    assert len(first) == len(MODELS)


@pytest.mark.parametrize(
    ("source", "what"),
    [
        ("g = np.frompyfunc(lambda a: a, 1, 1)\nf = lambda a: g(a)", "g, of class ufunc"),
        ("S = __import__('struct').Struct('d')\nf = lambda a: S.size * a", "S, of class Struct"),
        ("K = 1\ndef f(a): return eval('K') * a", r"what f reads through eval\(\)"),
    ],
)
def test_what_cannot_be_looked_into_is_pointed_out_unless_there_is_a_version(written, source, what):
    with pytest.warns(uq.UQWarning, match=f"cannot look into {what}"):
        stored(written(source))
    assert stored(written(source), version="1").warnings == ()


def test_locks_logs_and_streams_raise_no_warning(written):
    source = """
import itertools, logging, sys, threading
LOG, LOCK, IDS, OUT, UNSET = logging.getLogger(), threading.Lock(), itertools.count(), sys.__stdout__, object()
def f(a, k=UNSET):
    with LOCK: LOG.debug(next(IDS)), OUT.flush()
    return a"""
    assert [stored(written(source)).new_calls for _ in range(2)] == [5, 0]


@pytest.mark.integration
@posix_only
@pytest.mark.parametrize(
    ("command", "edited"),
    [
        ("solver {a} {b}", "bin/solver"),
        ("nice -n 5 env X=1 solver {a} {b}", "bin/solver"),
        ("timeout 60 sh plain {a} {b}", "plain"),
        ("sh -c 'X=1 solver {a} {b}; true'", "bin/solver"),
        ("sh -c 'cd . && (sh plain {a} {b})'", "plain"),
        ("awk -fHERE/sum.awk {a} {b}", "sum.awk"),
        ("awk -f sum {a} {b}", "sum"),
    ],
)
def test_a_program_is_found_wherever_the_command_names_it(here, command, edited):
    def code():
        path = f"{here / 'bin'}{os.pathsep}{os.environ['PATH']}"
        return uq.ExternalCode(command.replace("HERE", str(here)), outputs=Y, env={"PATH": path})

    (here / "bin").mkdir()
    script(here / "bin", "echo y = $1", "solver")
    Path("plain").write_text("echo y = $1\n")
    for name in ("sum", "sum.awk"):
        Path(name).write_text('BEGIN { print "y =", ARGV[1] }\n')
    assert [stored(code()).new_calls for _ in range(2)] == [5, 0]
    Path(edited).write_text(Path(edited).read_text().replace("y =", "y = 1"))
    with pytest.raises(uq.StoreError, match=f"{Path(edited).name} has changed"):
        stored(code())


def test_a_generator_of_the_model_that_would_repeat_its_noise_is_pointed_out(written):
    with pytest.warns(uq.UQWarning, match="generator of its own"):
        stored(written("rng = np.random.default_rng(0)\nf = lambda a: a + rng.normal()"))


def test_type_hints_are_no_part_of_a_function(written):
    bare, hinted = (
        "def f(a, *, k=2):\n y = k * a\n return y",
        "def f(a: float, *, k: int = 2) -> float:\n y: float = k * a\n return y",
    )
    assert identity_of(written(bare)).parts == identity_of(written(hinted)).parts
