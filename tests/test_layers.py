"""The layout of docs/architecture.md: imports point downwards, between the packages and inside each."""

import ast
import graphlib
import importlib
import inspect
from collections import Counter, defaultdict

import pytest
from cases import ROOT

import otuq

PACKAGE = ROOT / "otuq"
# From the bottom up. "" is the package itself, which exports every workflow.
LAYERS = [
    "_base", "inputs", "runs", "models", "exact", "propagation", "tolerancing", "sensitivity", "surrogates",
    "reliability", "monotone", "inference", "laws", "wilks", "", "study", "cli", "__main__",
]  # fmt: skip
SOURCES = {
    path.relative_to(PACKAGE).with_suffix("").parts: path.read_text(encoding="utf-8")
    for path in PACKAGE.rglob("*.py")
    if path.name != "__init__.py"
}


def imported(source, modules):
    """The modules of otuq that a source imports, as tuples: in functions and for type checking too."""
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    paths = [tuple(name.split(".")[1:]) for name in names if name.split(".")[0] == "otuq"]
    return {next((each for each in (path, path[:-1]) if each in modules), ("",)) for path in paths}


def check_no_cycle(sources):
    """Among the files and folders of each folder, so that a folder counts as one."""
    graph = defaultdict(set)
    for module, source in sources.items():
        for other in imported(source, sources) - {module}:
            depth = next(depth for depth, part in enumerate(module, 1) if other[:depth] != module[:depth])
            graph[module[:depth]].add(other[:depth])
    graphlib.TopologicalSorter(graph).prepare()


def test_imports_point_downwards():
    upwards = [
        (module, other)
        for module, source in SOURCES.items()
        for other in imported(source, SOURCES)
        if LAYERS.index(other[0]) > LAYERS.index(module[0])
    ]
    assert upwards == []


def test_no_import_cycle_hides_inside_a_package():
    check_no_cycle(SOURCES)


@pytest.mark.parametrize(
    "sources",
    [
        {("a", "x"): "from otuq.a.y import f", ("a", "y"): "def f():\n import otuq.a.x"},
        {("a", "x"): "from otuq.a import y", ("a", "y"): "if TYPE_CHECKING:\n from otuq.a.x import X"},
        {("a", "x"): "from otuq.a.b.y import f", ("a", "b", "y"): "", ("a", "b", "z"): "from otuq.a.x import g"},
    ],
    ids=["in a function", "for type checking", "through a folder"],
)
def test_every_kind_of_cycle_is_seen(sources):
    with pytest.raises(graphlib.CycleError):
        check_no_cycle(sources)


def test_every_module_has_a_layer_and_no_folder_hides_a_function():
    there = {module[0] for module in SOURCES}
    assert there == set(LAYERS) - {""}
    assert there & set(otuq.__all__) == {"laws", "wilks"}


def test_no_two_classes_have_the_same_name():
    nodes = (node for source in SOURCES.values() for node in ast.walk(ast.parse(source)))
    names = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_every_kind_of_result_is_exported():
    modules = [importlib.import_module(".".join(("otuq", *module))) for module in SOURCES if module != ("__main__",)]
    classes = {each for module in modules for _, each in inspect.getmembers(module, inspect.isclass)}
    results = {each for each in classes if issubclass(each, otuq.Result) and not each.__subclasses__()}
    assert {each.__name__ for each in results if each.__name__[0] != "_"} - set(otuq.__all__) == set()
