"""What a Python function says and reads: its source without the layout, and the outer names that it depends on."""

from __future__ import annotations

import ast
import copy
import dis
import functools
import linecache
import warnings
from collections.abc import Iterator
from types import CodeType
from typing import NamedTuple

# How the compiler happened to lay out a call, which depends on the rest of the file or cell.
_PLUMBING = ("NOP", "PUSH_NULL", "RESUME", "EXTENDED_ARG", "PRECALL", "NOT_TAKEN")
_GROWING = ("append", "extend")
_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD")


class Uses(NamedTuple):
    """The `outer` names that code reads, the `attributes` of anything, and the modules that it imports.

    `tallies` are the names and the attributes that it assigns, counts up or appends to: its own state, no parameters.
    """

    outer: frozenset[str]
    attributes: frozenset[str]
    imports: frozenset[str]
    tallies: frozenset[str]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _steps(code: CodeType) -> list[dis.Instruction]:
    return [step for step in dis.get_instructions(code) if step.opname not in _PLUMBING]


@functools.lru_cache(maxsize=4096)
def uses(code: CodeType) -> Uses:
    """The names in `code` and in the functions defined inside it."""
    outer, attributes, imports, tallies = set(code.co_freevars), set[str](), set[str](), set[str]()
    for part in _nested(code):
        steps = _steps(part)
        for index, step in enumerate(steps):
            name, after = step.argval, steps[index + 1 : index + 3]
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                outer.add(name)
            elif step.opname in (*_ATTRIBUTE, "IMPORT_FROM"):
                attributes.add(name)
            elif step.opname == "IMPORT_NAME":
                imports.add(name)
            elif step.opname == "STORE_GLOBAL" or (step.opname == "STORE_DEREF" and name in code.co_freevars):
                tallies.add(name)
            if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR") and len(after) == 2:
                grows = after[0].opname in _ATTRIBUTE and after[0].argval in _GROWING
                counts_item = (after[1].opname, after[1].arg) == ("COPY", 2)
                counts_itself = step.opname == "LOAD_ATTR" and (steps[index - 1].opname, steps[index - 1].arg) == (
                    "COPY",
                    1,
                )
                if grows or counts_item or counts_itself:
                    tallies.add(name)
    return Uses(*map(frozenset, (outer, attributes, imports, tallies)))


@functools.lru_cache(maxsize=4096)
def statement(code: CodeType, file: str) -> str:
    """The function's source, without its name, comments, layout and docstring; its instructions if that is lost.

    `file` is the code's own: equal code from two files must not share an entry of the cache.
    """
    linecache.checkcache(file)
    tree, compiled = _parsed("".join(linecache.getlines(file)))
    own = _instructions(code)
    # A file that was edited after its import no longer tells what runs.
    is_current = any(other.co_firstlineno == code.co_firstlineno and _instructions(other) == own for other in compiled)
    if not (nodes := [node for node in ast.walk(tree) if is_current and _is_source_of(node, code)]):
        return own
    return _bare(nodes[0] if len(nodes) == 1 else _closest(nodes, code))


@functools.lru_cache(maxsize=8)
def _parsed(source: str) -> tuple[ast.AST, list[CodeType]]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
            return tree, list(_nested(compile(tree, "", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, dont_inherit=True)))
    except (SyntaxError, ValueError):
        return ast.parse(""), []


def file_statement(source: str) -> str:
    """A whole file, without its comments and layout."""
    return ast.unparse(_parsed(source)[0])


def _is_source_of(node: ast.AST, code: CodeType) -> bool:
    if isinstance(node, ast.Lambda):
        return code.co_name == "<lambda>" and node.lineno == code.co_firstlineno
    return (
        isinstance(node, ast.FunctionDef)
        and node.name == code.co_name
        and min([node.lineno, *(each.lineno for each in node.decorator_list)]) == code.co_firstlineno
    )


def _closest(nodes: list[ast.AST], code: CodeType) -> ast.AST:
    """Among lambdas on one line: the innermost whose body holds all the instructions, or else a node of them all."""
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
    return max(holders, key=lambda node: node.col_offset) if holders else ast.Constant(_instructions(code))


def _bare(node: ast.AST) -> str:
    if isinstance(node, ast.FunctionDef):
        body = node.body[1:] if ast.get_docstring(node) is not None else node.body
        node = copy.copy(node)
        node.name, node.decorator_list, node.returns, node.body = "f", [], None, body
    return ast.unparse(node)


def _instructions(code: CodeType) -> str:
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
        text = _instructions(value) if isinstance(value, CodeType) else repr(value)
        lines.append(f"{'LOAD_ATTR' if step.opname in _ATTRIBUTE else step.opname} {text}")
    return "\n".join(lines)
