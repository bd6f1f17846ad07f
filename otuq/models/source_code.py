"""What the source of a function says, whatever its layout, and what it merely keeps count in."""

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
import types
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple, TypeAlias

# MERGED Which code is the user's, as opposed to a library's or Python's own.

_INSTALLED = tuple(
    f"{Path(path).resolve()}{os.sep}"
    for path in (sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib"), str(Path(__file__).parents[1]))
)


@functools.lru_cache(maxsize=4096)
def is_own_file(file: str | None) -> bool:
    """Code that was typed in has no real file, and is the user's."""
    if file is None or file.startswith("<frozen"):
        return False
    if file.startswith("<"):
        return True
    path = Path(file).resolve()
    return not ({"site-packages", "dist-packages"} & set(path.parts) or str(path).startswith(_INSTALLED))


def is_own_module(name: object) -> bool:
    """A script, a study's file, or a module or a folder of modules that is not installed."""
    if name == "__main__" or (module := sys.modules.get(str(name))) is None:
        return True
    entries = getattr(module, "__dict__", {})
    return is_own_file(entries.get("__file__") or next(iter(entries.get("__path__", ())), None))


def is_own_kind(value: Any) -> bool:
    """Whether its class is the user's."""
    return (module := type(value).__module__) != "builtins" and is_own_module(module)


def wrapped(value: Any) -> types.FunctionType | None:
    """The function inside a decorator, np.vectorize, a cache, or a compiler such as Numba."""
    if is_own_kind(value):
        return None
    inner = (getattr(value, "__dict__", {}).get(name) for name in ("__wrapped__", "pyfunc", "py_func"))
    return next((each for each in inner if isinstance(each, types.FunctionType)), None)


def is_written(member: Any) -> bool:
    """Whether the user wrote this method. What Python adds to a class differs from one version to the next."""
    if not isinstance(function := wrapped(member) or member, types.FunctionType):
        return False
    makers = (function.__code__.co_qualname, str(function.__globals__.get("__name__")))
    is_made = any(name.startswith(("__create_fn__", "namedtuple_")) or "__annotate__" in name for name in makers)
    return is_own_file(function.__code__.co_filename) and not is_made


# MERGED What a compiled function reads, and its instructions.

# How the compiler happened to lay out a call, which depends on the rest of the file or cell.
_PLUMBING = ("NOP", "PUSH_NULL", "RESUME", "EXTENDED_ARG", "PRECALL", "NOT_TAKEN")
_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")

# The attributes that follow a name, at each of its uses. An empty one hands on the thing itself.
Chains: TypeAlias = frozenset[tuple[str, ...]]
WHOLE: Chains = frozenset({()})


class Import(NamedTuple):
    """An import statement inside a function."""

    module: str
    names: tuple[str, ...]
    level: int


class Uses(NamedTuple):
    """The `outer` names that code reads, the `attributes` of anything, and its `imports`."""

    outer: Mapping[str, Chains]
    attributes: frozenset[str]
    imports: tuple[Import, ...]


def nested(code: CodeType) -> Iterator[CodeType]:
    """`code`, and that of the functions and classes defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def _steps(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname not in _PLUMBING]


@functools.lru_cache(maxsize=4096)
def uses(code: CodeType) -> Uses:
    """The names in `code` and in all that is `nested` in it."""
    outer: dict[str, set[tuple[str, ...]]] = {}
    attributes, imports = set[str](), list[Import]()
    for steps in map(_steps, nested(code)):
        for index, step in enumerate(steps):
            name = step.argval
            is_closed_over = step.opname.endswith("DEREF") and name in code.co_freevars
            if step.opname.startswith("LOAD") and (is_closed_over or step.opname.endswith(("GLOBAL", "NAME"))):
                after = (steps[later] for later in range(index + 1, len(steps)))
                chain = itertools.takewhile(lambda each: each.opname in _ATTRIBUTE, after)
                outer.setdefault(name, set()).add(tuple(each.argval for each in chain))
            elif step.opname in _ATTRIBUTE:
                attributes.add(name)
            elif step.opname == "IMPORT_NAME":
                imports.append(Import(name, steps[index - 1].argval or (), steps[index - 2].argval))
    return Uses({name: frozenset(chains) for name, chains in outer.items()}, frozenset(attributes), tuple(imports))


def instructions(code: CodeType) -> str:
    """A text that is the same for the same source, with one version of Python."""
    steps = _steps(code)
    lines = [repr(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])]
    for step in steps:
        value = step.argval
        if step.opcode in dis.hasjrel or step.opcode in dis.hasjabs:
            value = sum(other.offset < value for other in steps)
        elif step.opname == "KW_NAMES":
            value = code.co_consts[step.arg or 0]
        if isinstance(value, frozenset):
            value = sorted(map(repr, value))
        text = instructions(value) if isinstance(value, CodeType) else repr(value)
        lines.append(f"{'LOAD_ATTR' if step.opname in _ATTRIBUTE else step.opname} {text}")
    return "\n".join(lines)


_GROWING = ("append", "extend")


class Source(NamedTuple):
    """The `statement` has no name, comments, layout, hints or docstring. If the source is lost, it is the instructions.

    Tallies are counted up or appended to, and never read: they cannot reach a result. It `is_portable` if every
    version of Python writes the statement alike, which they do not with an f-string.
    """

    statement: str
    is_portable: bool = False
    tallied_names: frozenset[str] = frozenset()
    tallied_attributes: frozenset[str] = frozenset()


@functools.lru_cache(maxsize=4096)
def source_of(code: CodeType, file: str) -> Source:
    """`file` is the code's own: equal code from two files must not share an entry of the cache."""
    linecache.checkcache(file)
    tree, compiled = _parsed("".join(linecache.getlines(file)))
    own = instructions(code)
    # A file that was edited after its import no longer tells what runs.
    is_current = any(other.co_firstlineno == code.co_firstlineno and instructions(other) == own for other in compiled)
    nodes = [node for node in ast.walk(tree) if is_current and _is_source_of(node, code)]
    if (node := nodes[0] if len(nodes) == 1 else _closest(nodes, code)) is None:
        return Source(own)
    is_portable = not any(isinstance(each, ast.JoinedStr) for each in ast.walk(node))
    return Source(_bare(node), is_portable, *_tallies(node))


@functools.lru_cache(maxsize=8)
def _parsed(source: str) -> tuple[ast.AST, list[CodeType]]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
            return tree, list(nested(compile(tree, "", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)))
    except (SyntaxError, ValueError):
        return ast.parse(""), []


def _is_source_of(node: ast.AST, code: CodeType) -> bool:
    if isinstance(node, ast.Lambda):
        return code.co_name == "<lambda>" and node.lineno == code.co_firstlineno
    return (
        isinstance(node, ast.FunctionDef)
        and node.name == code.co_name
        and min([node.lineno, *(each.lineno for each in node.decorator_list)]) == code.co_firstlineno
    )


def _closest(nodes: list[ast.AST], code: CodeType) -> ast.AST | None:
    """Among lambdas on one line: the innermost whose body holds all the instructions."""
    spans = [
        ((line, column), (end_line, end_column))
        for line, end_line, column, end_column in code.co_positions()
        if line and end_line and column is not None and end_column
    ]
    holders = [
        node
        for node in nodes
        if isinstance(node, ast.Lambda)
        and spans
        and (node.body.lineno, node.body.col_offset) <= min(start for start, _ in spans)
        and max(end for _, end in spans) <= (node.body.end_lineno or 0, node.body.end_col_offset or 0)
    ]
    return max(holders, key=lambda node: node.col_offset, default=None)


def bare_module(source: bytes) -> str:
    """A file's statements, without comments, layout, or the hints and docstrings of its functions."""
    with warnings.catch_warnings(action="ignore"):
        return ast.dump(_Undescribed().visit(ast.parse(source)))


def _bare(node: ast.AST) -> str:
    node = copy.deepcopy(node)
    if isinstance(node, ast.FunctionDef):
        node.name, node.decorator_list = "f", []
    return ast.unparse(_Undescribed().visit(node))


class _Undescribed(ast.NodeTransformer):
    """Drops docstrings and type hints, but for those that make the fields of a class."""

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        node.returns, node.body = None, node.body[ast.get_docstring(node) is not None :]
        return self.generic_visit(node)

    def visit_ClassDef(self, node: ast.ClassDef) -> ast.AST:
        return node

    def visit_arg(self, node: ast.arg) -> ast.AST:
        return ast.arg(node.arg)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST | None:
        return node.value and ast.copy_location(ast.Assign([node.target], node.value), node)


def _tallies(function: ast.AST) -> tuple[frozenset[str], frozenset[str]]:
    """The names, and the attributes."""
    targets: set[ast.AST] = set()
    for node in ast.walk(function):
        match node:
            case ast.Expr(ast.Call(ast.Attribute(target, method))) if method in _GROWING:
                targets.add(target)
            case ast.AugAssign(ast.Subscript(target) | target):
                targets.add(target)
    tallied, read = set[tuple[type, str]](), set[tuple[type, str]]()
    for node in ast.walk(function):
        if isinstance(node, ast.Name | ast.Attribute) and (node in targets or isinstance(node.ctx, ast.Load)):
            (tallied if node in targets else read).add(
                (type(node), node.id if isinstance(node, ast.Name) else node.attr)
            )
    names, attributes = (
        frozenset(name for kind, name in tallied - read if kind is each) for each in (ast.Name, ast.Attribute)
    )
    return names, attributes
