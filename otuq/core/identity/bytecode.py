"""What a compiled function reads, and its instructions."""

from __future__ import annotations

import dis
import functools
import itertools
from collections.abc import Iterator, Mapping
from types import CodeType
from typing import NamedTuple, TypeAlias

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
