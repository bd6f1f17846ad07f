"""All that a model's results depend on, as far as it can be seen: code, and the values that this code reaches.

The walk enters the user's own functions, classes and modules. Of an installed library it takes names, and the plain
data that its objects hold.
"""

from __future__ import annotations

import ctypes
import dataclasses
import functools
import importlib.util
import os
import random
import sys
import sysconfig
import types
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from otuq.core.files import file_digest
from otuq.core.models.adapters import Code, Surrogate
from otuq.core.models.bytecode import file_statement, statement, uses
from otuq.core.models.plain_data import SCALARS, digest, plain

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)

# Objects of these packages are data, or functions made of data, such as an interpolator.
_DATA_PACKAGES = ("numpy", "scipy", "sklearn", "types", "argparse", "otuq", "pint")
_INSTALLED = tuple(
    f"{Path(path).resolve()}{os.sep}"
    for path in (sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib"), str(Path(__file__).parents[2]))
)
_OWN_ENTRIES = ("__module__", "__doc__", "__dict__", "__weakref__", "__slotnames__", "__firstlineno__", "_abc_impl")


def is_own_file(file: str | None) -> bool:
    """Whether a file is the user's, as opposed to a library's. Code that was typed in has no real file."""
    if file is None or file.startswith("<frozen"):
        return False
    if file.startswith("<"):
        return True
    path = Path(file).resolve()
    return not ({"site-packages", "dist-packages"} & set(path.parts) or str(path).startswith(_INSTALLED))


def _is_own_module(name: object) -> bool:
    module = sys.modules.get(str(name))
    return name == "__main__" or module is None or is_own_file(getattr(module, "__file__", None))


class Survey:
    """`parts` describe the model, by names that a message can use. `blind` names what could not be looked into.

    `modules` are the user's modules that it draws on, and `settings` the data that it reads in them.
    """

    def __init__(self, model: Any) -> None:
        self.parts: dict[str, str] = {}
        self.blind: list[str] = []
        self.modules: set[str] = set()
        self.settings: dict[tuple[str, str], Any] = {}
        self._seen: dict[int, tuple[str, Any]] = {}
        try:
            if isinstance(model, str | Mapping):
                formulas = {"": model} if isinstance(model, str) else model
                self.parts["the formula"] = "; ".join(
                    f"{name}{'=' * bool(name)}{''.join(text.split()).replace('**', '^')}"
                    for name, text in formulas.items()
                )
            else:
                self._visit("", model, (), is_model=True)
        except RecursionError:
            self.blind.append("data that is nested too deeply")

    def _visit(self, path: str, value: Any, attributes: Collection[str], is_model: bool = False) -> None:
        label = path or "the function"
        if (text := plain(value)) is not None:
            self.parts[label] = text
            return
        if isinstance(value, types.ModuleType):
            self._module(path, value, attributes)
            return
        if id(value) in self._seen:
            self.parts[label] = f"as {self._seen[id(value)][0]}"
            return
        self._seen[id(value)] = (label, value)
        if isinstance(value, types.FunctionType):
            self._function(path, value, is_model)
        elif isinstance(value, type):
            self._class(label, value)
        elif isinstance(value, types.MethodType):
            self._visit(path, value.__func__, attributes, is_model)
            self._object(f"{path}.self".lstrip("."), value.__self__, attributes, value.__func__)
        elif isinstance(value, functools.partial):
            self._visit(path, value.func, attributes, is_model)
            self._entries(
                path,
                {f"argument {index + 1}": each for index, each in enumerate(value.args)} | value.keywords,
                attributes,
            )
        elif isinstance(value, Code):
            self._entries(path, value.identity(), attributes)
        elif isinstance(value, dict | list | tuple):
            entries = value.items() if isinstance(value, dict) else enumerate(value)
            for index, (key, item) in enumerate(entries):
                self._visit(f"{label}[{key if isinstance(key, str | int) else plain(key) or index}]", item, attributes)
        elif inner := _wrapped(value):
            self._visit(path, inner, attributes, is_model)
        elif type(value).__module__.startswith("openturns") and not _is_own_module(type(value).__module__):
            self._openturns(label, value)
        else:
            self._object(path, value, attributes, getattr(type(value), "__call__", None), is_model)  # noqa: B004

    def _entries(self, path: str, entries: Mapping[str, Any], attributes: Collection[str]) -> None:
        for name, value in entries.items():
            self._visit(f"{path}.{name}".lstrip("."), value, attributes)

    def _function(self, path: str, function: types.FunctionType, is_model: bool) -> None:
        code, module = function.__code__, str(function.__globals__.get("__name__"))
        is_own, found = is_own_file(code.co_filename) and _is_own_module(module), uses(code)
        label = path or "the function"
        entries = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # a name that is not bound yet
                entries[name] = cell.cell_contents
        if is_own or is_model:
            self.parts[label] = digest(statement(code, code.co_filename))
            outer = sorted(name for name in found.outer - set(code.co_freevars) if name in function.__globals__)
            entries |= {name: function.__globals__[name] for name in outer}
            positional = code.co_varnames[: code.co_argcount]
            entries |= dict(zip(reversed(positional), reversed(function.__defaults__ or ()), strict=False))
            entries |= function.__kwdefaults__ or {}
            entries |= {name: value for name, value in vars(function).items() if name in found.attributes}
        else:
            self.parts[label] = function.__qualname__
            entries = {name: value for name, value in entries.items() if _is_users(value)}
        if is_own:
            self.modules.add(module)
            for name in outer:
                self._note_setting(module, name, function.__globals__[name])
            for name in sorted(found.imports):
                self._imported(name)
        self._entries(
            path, {name: value for name, value in entries.items() if name not in found.tallies}, found.attributes
        )

    def _note_setting(self, module: str, name: str, value: Any) -> None:
        is_record = isinstance(value, types.SimpleNamespace) or (
            dataclasses.is_dataclass(value) and not isinstance(value, type)
        )
        if isinstance(value, GENERATORS) or plain(getattr(value, "__dict__", {}) if is_record else value) is not None:
            self.settings[module, name] = value

    def _imported(self, name: str) -> None:
        """A module that a function imports as it runs may not be loaded yet, so its file stands for it."""
        with suppress(ImportError, ValueError, OSError):
            top = importlib.util.find_spec(name.partition(".")[0])
            if top and top.has_location and is_own_file(top.origin):
                path = Path(str((importlib.util.find_spec(name) or top).origin))
                content = (
                    file_statement(importlib.util.decode_source(path.read_bytes()))
                    if path.suffix == ".py"
                    else file_digest(path)
                )
                self.parts[f"the module {name}"] = digest(content)

    def _module(self, path: str, module: types.ModuleType, attributes: Collection[str]) -> None:
        self.parts[path] = "a module" if (is_own := _is_own_module(module.__name__)) else module.__name__
        file = getattr(module, "__file__", None)
        if is_own and file and not file.endswith(".py"):
            self.parts[path] = digest(file_digest(Path(file)))
        elif is_own:
            self.modules.add(module.__name__)
            for name in sorted(set(attributes) & set(vars(module))):
                self._note_setting(module.__name__, name, value := vars(module)[name])
                # Modules may import each other.
                is_module = isinstance(value, types.ModuleType)
                self._visit(f"{path}.{name}", value, set(attributes) - {name} if is_module else attributes)

    def _class(self, label: str, kind: type) -> None:
        self.parts[label] = kind.__qualname__
        for base in (base for base in reversed(kind.__mro__) if _is_own_module(base.__module__)):
            self.modules.add(base.__module__)
            for name, member in vars(base).items():
                member = getattr(member, "fget", None) or getattr(member, "__func__", member)
                member = member.func if isinstance(member, functools.cached_property) else member
                is_written = isinstance(member, types.FunctionType) and member.__code__.co_filename != "<string>"
                if is_written or not (name.startswith("__") or name in _OWN_ENTRIES):
                    self._visit(f"{base.__qualname__}.{name}", member, ())

    def _object(self, path: str, value: Any, attributes: Collection[str], method: Any, is_model: bool = False) -> None:
        """`method` is the one that runs call, whose counters are left out."""
        kind, label = type(value), path or "the function"
        if isinstance(value, type):
            self._visit(label, value, attributes)
            return
        self._seen[id(value)] = (label, value)
        self.parts[label] = kind.__qualname__
        state = dict(getattr(value, "__dict__", {}))
        slots = (
            name
            for base in kind.__mro__
            for name, slot in vars(base).items()
            if isinstance(slot, types.MemberDescriptorType)
        )
        state |= {name: getattr(value, name) for name in slots if not name.startswith("__") and hasattr(value, name)}
        if _is_own_module(kind.__module__):
            self._visit(f"the class {kind.__qualname__}", kind, ())
        elif isinstance(value, ctypes.CDLL) and os.path.isfile(value._name or ""):  # noqa: PTH113
            self.parts[label], state = digest(file_digest(Path(value._name))), {}
        elif isinstance(value, np.ufunc | types.BuiltinFunctionType):
            self.parts[label], state = value.__name__, {}
        elif kind.__module__.partition(".")[0] not in _DATA_PACKAGES or isinstance(value, GENERATORS):
            state = {name: each for name, each in state.items() if _is_users(each) and callable(each)}
            self.blind += [f"an object of class {kind.__qualname__}"] * (is_model and not state)
        elif isinstance(value, Surrogate) and dataclasses.is_dataclass(value):
            state = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        elif is_model and not state:
            self.blind.append(f"an object of class {kind.__qualname__}")
        tallies = uses(method.__code__).tallies if isinstance(method, types.FunctionType) else frozenset()
        cached = {name for name in state if isinstance(getattr(kind, name, None), functools.cached_property)}
        ignored = tallies | cached | {"__doc__", "calls" if kind.__module__.startswith("otuq.") else ""}
        self._entries(path, {name: state[name] for name in sorted(state) if name not in ignored}, attributes)

    def _openturns(self, label: str, value: Any) -> None:
        self.parts[label] = digest(text := repr(value))
        if "Python" in text:
            self.blind.append("an OpenTURNS object that hides Python code")


def _wrapped(value: Any) -> Any:
    """The function inside np.vectorize, a cache, or a compiler such as Numba."""
    if _is_own_module(type(value).__module__):
        return None
    inner = (getattr(value, "__dict__", {}).get(name) for name in ("__wrapped__", "pyfunc", "py_func"))
    return next((each for each in inner if isinstance(each, types.FunctionType)), None)


def _is_users(value: Any) -> bool:
    """Whether a library holds this on the user's behalf, as a decorator holds a function and its options."""
    if isinstance(value, types.FunctionType):
        return is_own_file(value.__code__.co_filename)
    return isinstance(value, (*SCALARS, np.ndarray, functools.partial)) or _is_own_module(type(value).__module__)
