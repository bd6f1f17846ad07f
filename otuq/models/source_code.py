"""The source code of a Python model: whose it is, which names it reads, and its text without comments or layout."""

from __future__ import annotations

import ast
import copy
import dis
import functools
import itertools
import linecache
import os
import sys
import sysconfig
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, NamedTuple, TypeAlias

OTUQ_FOLDER = Path(__file__).resolve().parents[1]
_LIBRARY_FOLDERS = tuple(
    f"{Path(path).resolve()}{os.sep}"
    for path in (sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib"), str(OTUQ_FOLDER))
)
# These instructions depend on the rest of the file or cell, and not on the function.
_IGNORED_OPCODES = ("NOP", "PUSH_NULL", "RESUME", "EXTENDED_ARG", "PRECALL", "NOT_TAKEN")
_ATTRIBUTE_OPCODES = ("LOAD_ATTR", "LOAD_METHOD")

# The attributes that follow a name at each of its uses: `a.b.c` gives ("b", "c"). An empty chain uses the whole object.
AttributeChains: TypeAlias = frozenset[tuple[str, ...]]
WHOLE_OBJECT: AttributeChains = frozenset({()})


@functools.lru_cache(maxsize=4096)
def is_user_file(file: str | None) -> bool:
    """Whether it belongs neither to Python, to otuq nor to an installed library. Typed-in code is the user's."""
    if file is None or file.startswith("<frozen"):
        return False
    if file.startswith("<"):
        return True
    path = Path(file).resolve()
    return not ({"site-packages", "dist-packages"} & set(path.parts) or str(path).startswith(_LIBRARY_FOLDERS))


def is_user_module(name: object) -> bool:
    """Whether it is a script, a study's file, or a module or a folder of modules that is not installed."""
    module = sys.modules.get(str(name))
    if name == "__main__" or module is None:
        return True
    entries = getattr(module, "__dict__", {})
    return is_user_file(entries.get("__file__") or next(iter(entries.get("__path__", ())), None))


def has_user_class(value: Any) -> bool:
    """Whether the user wrote its class."""
    module = type(value).__module__
    return module != "builtins" and is_user_module(module)


def wrapped_function(value: Any) -> FunctionType | None:
    """The function inside a decorator, np.vectorize, a cache, or a compiler such as Numba."""
    if has_user_class(value):
        return None
    inner = (getattr(value, "__dict__", {}).get(name) for name in ("__wrapped__", "pyfunc", "py_func"))
    return next((each for each in inner if isinstance(each, FunctionType)), None)


def is_user_method(member: Any) -> bool:
    """Whether the user wrote it. The methods that Python generates differ from one version to the next."""
    function = wrapped_function(member) or member
    if not isinstance(function, FunctionType):
        return False
    origins = (function.__code__.co_qualname, str(function.__globals__.get("__name__")))
    is_generated = any(name.startswith(("__create_fn__", "namedtuple_")) or "__annotate__" in name for name in origins)
    return is_user_file(function.__code__.co_filename) and not is_generated


class ImportStatement(NamedTuple):
    """An import inside a function."""

    module: str
    names: tuple[str, ...]
    level: int


class NamesUsed(NamedTuple):
    """The global and enclosing names that code reads (`outer`), the `attributes` that it reads, and its `imports`."""

    outer: Mapping[str, AttributeChains]
    attributes: frozenset[str]
    imports: tuple[ImportStatement, ...]


@functools.lru_cache(maxsize=4096)
def names_used(code: CodeType) -> NamesUsed:
    """The names used by `code`, and by the functions and classes defined inside it."""
    outer: dict[str, AttributeChains] = {}
    attributes = set()
    imports = []
    for steps in map(_instructions, _nested(code)):
        for index, step in enumerate(steps):
            name = step.argval
            is_closed_over = step.opname.endswith("DEREF") and name in code.co_freevars
            if step.opname.startswith("LOAD") and (is_closed_over or step.opname.endswith(("GLOBAL", "NAME"))):
                after = (steps[later] for later in range(index + 1, len(steps)))
                chain = itertools.takewhile(lambda each: each.opname in _ATTRIBUTE_OPCODES, after)
                outer[name] = outer.get(name, frozenset()) | {tuple(each.argval for each in chain)}
            elif step.opname in _ATTRIBUTE_OPCODES:
                attributes.add(name)
            elif step.opname == "IMPORT_NAME":
                imports.append(ImportStatement(name, steps[index - 1].argval or (), steps[index - 2].argval))
    return NamesUsed(outer, frozenset(attributes), tuple(imports))


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _instructions(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname not in _IGNORED_OPCODES]


def _bytecode_text(code: CodeType) -> str:
    """A text that is the same for the same source, with one version of Python."""
    steps = _instructions(code)
    lines = [repr(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])]
    for step in steps:
        value = step.argval
        if step.opcode in dis.hasjrel or step.opcode in dis.hasjabs:
            value = sum(other.offset < value for other in steps)
        elif step.opname == "KW_NAMES":
            value = code.co_consts[step.arg or 0]
        if isinstance(value, frozenset):
            value = sorted(map(repr, value))
        text = _bytecode_text(value) if isinstance(value, CodeType) else repr(value)
        lines.append(f"{'LOAD_ATTR' if step.opname in _ATTRIBUTE_OPCODES else step.opname} {text}")
    return "\n".join(lines)


class FunctionSource(NamedTuple):
    """A function's `text`, without its name, comments, layout, hints or docstring; its bytecode if the source is lost.

    It `is_portable` if every version of Python writes that text alike, which they do not with an f-string.
    Write-only names and attributes are incremented or appended to, and never read, so they cannot affect a result.
    """

    text: str
    is_portable: bool = False
    write_only_names: frozenset[str] = frozenset()
    write_only_attributes: frozenset[str] = frozenset()


@functools.lru_cache(maxsize=4096)
def function_source(code: CodeType, file: str) -> FunctionSource:
    """`file` is the code's own: equal code from two files must not share an entry of the cache."""
    linecache.checkcache(file)
    tree, compiled = _parsed("".join(linecache.getlines(file)))
    bytecode = _bytecode_text(code)
    # If the file was edited after its import, its text is not the code that runs.
    if not any(other.co_firstlineno == code.co_firstlineno and _bytecode_text(other) == bytecode for other in compiled):
        return FunctionSource(bytecode)
    nodes = [node for node in ast.walk(tree) if _may_define(node, code)]
    node = nodes[0] if len(nodes) == 1 else _innermost_lambda(nodes, code)
    if node is None:
        return FunctionSource(bytecode)
    bare = copy.deepcopy(node)
    if isinstance(bare, ast.FunctionDef):
        bare.name = "f"
        bare.decorator_list = []
    return FunctionSource(
        text=ast.unparse(_HintRemover().visit(bare)),
        is_portable=not any(isinstance(each, ast.JoinedStr) for each in ast.walk(node)),
        write_only_names=_write_only(node, ast.Name),
        write_only_attributes=_write_only(node, ast.Attribute),
    )


def module_text(source: bytes) -> str:
    """A file's statements, without comments, layout, or the hints and docstrings of its functions."""
    with warnings.catch_warnings(action="ignore"):
        return ast.dump(_HintRemover().visit(ast.parse(source)))


@functools.lru_cache(maxsize=8)
def _parsed(source: str) -> tuple[ast.AST, list[CodeType]]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
            return tree, list(_nested(compile(tree, "", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)))
    except (SyntaxError, ValueError):
        return ast.parse(""), []


def _may_define(node: ast.AST, code: CodeType) -> bool:
    if isinstance(node, ast.Lambda):
        return code.co_name == "<lambda>" and node.lineno == code.co_firstlineno
    return (
        isinstance(node, ast.FunctionDef)
        and node.name == code.co_name
        and min([node.lineno, *(each.lineno for each in node.decorator_list)]) == code.co_firstlineno
    )


def _innermost_lambda(nodes: list[ast.AST], code: CodeType) -> ast.AST | None:
    """Among lambdas on one line: the innermost whose body holds all the instructions."""
    spans = [
        ((line, column), (end_line, end_column))
        for line, end_line, column, end_column in code.co_positions()
        if line and end_line and column is not None and end_column
    ]
    enclosing = [
        node
        for node in nodes
        if isinstance(node, ast.Lambda)
        and spans
        and (node.body.lineno, node.body.col_offset) <= min(start for start, _ in spans)
        and max(end for _, end in spans) <= (node.body.end_lineno or 0, node.body.end_col_offset or 0)
    ]
    return max(enclosing, key=lambda node: node.col_offset, default=None)


class _HintRemover(ast.NodeTransformer):
    """Drops docstrings and type hints, except in a class, where hints make fields."""

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        node.returns = None
        if ast.get_docstring(node) is not None:
            node.body = node.body[1:]
        return self.generic_visit(node)

    def visit_ClassDef(self, node: ast.ClassDef) -> ast.AST:
        return node

    def visit_arg(self, node: ast.arg) -> ast.AST:
        return ast.arg(node.arg)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST | None:
        return node.value and ast.copy_location(ast.Assign([node.target], node.value), node)


def _write_only(function: ast.AST, kind: type[ast.Name | ast.Attribute]) -> frozenset[str]:
    """The names, or the attributes, that a function only increments or appends to."""
    targets = set()
    for node in ast.walk(function):
        match node:
            case ast.Expr(ast.Call(ast.Attribute(target, "append" | "extend"))):
                targets.add(target)
            case ast.AugAssign(ast.Subscript(target) | target):
                targets.add(target)
    written, read = set(), set()
    for node in ast.walk(function):
        if isinstance(node, kind):
            name = node.id if isinstance(node, ast.Name) else node.attr
            if node in targets:
                written.add(name)
            elif isinstance(node.ctx, ast.Load):
                read.add(name)
    return frozenset(written - read)
