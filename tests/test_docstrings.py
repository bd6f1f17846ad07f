"""Whatever the reference shows has numpydoc sections that cover each parameter and each field."""

import dataclasses
import inspect
import pkgutil
import re

import griffe
import pytest
from cases import ROOT

import otuq as uq

REFERENCE = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
# The methods that the reference leaves out, since only reports and workflows call them.
HIDDEN = re.compile("|".join(re.findall(r'- "!(.*)"', (ROOT / "mkdocs.yml").read_text(encoding="utf-8"))))


def public_objects():
    for name in re.findall(r"^::: (\S+)", REFERENCE, re.MULTILINE):
        found = pkgutil.resolve_name(name)
        yield from (getattr(found, each) for each in found.__all__) if inspect.ismodule(found) else [found]


PUBLIC = list(public_objects())
FUNCTIONS = [each for each in PUBLIC if inspect.isfunction(each)]
# With their bases, which hold the fields and methods that several share.
CLASSES = list(
    dict.fromkeys(
        base for each in PUBLIC if inspect.isclass(each) for base in each.__mro__ if base.__module__.startswith("otuq")
    )
)
DATACLASSES = [each for each in CLASSES if dataclasses.is_dataclass(each)]
BUILT_BY_USERS = [uq.Inputs, uq.Model, uq.ExternalCode, uq.Manual, uq.Store, uq.Runs]


def entries(documented, kind):
    sections = griffe.Docstring(inspect.getdoc(documented) or "").parse("numpy", warnings=False)
    found = [entry for section in sections if section.kind.value == kind for entry in section.value]
    return {name.strip(" *") for entry in found for name in entry.name.split(",")} if kind != "returns" else found


def parameters(function):
    return {name for name in inspect.signature(function).parameters if not name.startswith("_")} - {"self", "cls"}


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_a_function_documents_each_parameter_and_what_it_returns(function):
    assert entries(function, "parameters") == parameters(function)
    assert entries(function, "returns")


@pytest.mark.parametrize("kind", BUILT_BY_USERS, ids=lambda kind: kind.__name__)
def test_a_class_that_users_build_documents_each_parameter(kind):
    assert entries(kind, "parameters") == parameters(kind)


@pytest.mark.parametrize("kind", DATACLASSES, ids=lambda kind: kind.__name__)
def test_a_result_documents_each_field(kind):
    fields = {field.name for field in dataclasses.fields(kind) if not field.name.startswith("_")}
    documented = set().union(*(entries(base, "attributes") for base in kind.__mro__))
    assert fields - documented == set()


@pytest.mark.parametrize("kind", CLASSES, ids=lambda kind: kind.__name__)
def test_a_method_documents_each_parameter(kind):
    methods = {name: getattr(kind, name) for name in vars(kind) if not HIDDEN.match(name) or name == "__call__"}
    # Every `plot` takes `ax`, which `Result.plot` explains.
    missing = {
        name: parameters(method) - entries(method, "parameters") - {"ax"}
        for name, method in methods.items()
        if inspect.isfunction(method) or inspect.ismethod(method)
    }
    assert {name: names for name, names in missing.items() if names} == {}
