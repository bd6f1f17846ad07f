"""What a model is in memory: its code, and the values that this code reaches. `model_files.py` has what is on disk.

The walk enters the user's own functions, classes and modules. Of an installed library it takes names, and the plain
data that its objects hold. When in doubt it takes too much: a refusal can be overruled, a stale run goes unnoticed.
"""

from __future__ import annotations

import array
import builtins
import ctypes
import dataclasses
import datetime
import enum
import functools
import hashlib
import importlib.util
import inspect
import itertools
import numbers
import operator
import os
import random
import re
import sys
import types
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from otuq._base.files import file_digest
from otuq.models.adapters import Code, Surrogate
from otuq.models.file_access import is_file
from otuq.models.source_code import (
    WHOLE,
    Chains,
    Import,
    is_own_file,
    is_own_kind,
    is_own_module,
    is_written,
    source_of,
    uses,
    wrapped,
)

# MERGED Plain data as short texts that are equal when the data are. Stores keep these, so they must not change.

DIGEST_MARK = "sha256:"
SCALARS = (
    type(None),
    numbers.Number,
    str,
    bytes,
    bytearray,
    array.array,
    PurePath,
    range,
    slice,
    enum.Enum,
    np.generic,
    np.dtype,
    re.Pattern,
    datetime.date,
    datetime.timedelta,
)


def digest(content: str | bytes) -> str:
    """Enough of the SHA-256 to tell any two apart."""
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    return DIGEST_MARK + hashlib.sha256(data).hexdigest()[:32]


def plain(value: Any) -> str | None:
    """A text for data, the same in every process; None for anything else. Of a text, only its digest is kept."""
    if is_own_kind(value) or isinstance(value, defaultdict):  # these hold code as well
        return None
    return content_of(value)


def content_of(value: Any) -> str | None:
    """The same, whatever its class adds."""
    if isinstance(value, SCALARS):
        value = value.item() if isinstance(value, np.generic) else value
        is_number = value is None or (
            isinstance(value, int | float) and not isinstance(value, enum.Enum) and abs(value) < 1e300
        )
        return (
            repr(value)
            if is_number
            else digest(repr((value, getattr(value, "value", getattr(value, "pattern", None)))))
        )
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject or isinstance(value, np.ma.MaskedArray):
            return plain(value.tolist())
        if value.dtype.names:  # the gaps between fields hold anything
            return plain([(name, value[name]) for name in value.dtype.names])
        content = hashlib.sha256(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data).hexdigest()
        return digest(f"{value.dtype.descr} {value.shape} {content}")
    if type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy"):
        return plain([np.asarray(axis) for axis in (value, *getattr(value, "axes", ()))])
    if isinstance(value, dict):
        return plain(list(value.items()))
    if not isinstance(value, list | tuple | set | frozenset | deque):
        return None
    items = []
    for item in value:
        if (text := plain(item)) is None:
            return None
        items.append(text)
    return digest(",".join(sorted(items) if isinstance(value, set | frozenset) else items))


# MERGED What can be seen of an object whose class is a library's.

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
NUMPYS_GENERATOR, PYTHONS_GENERATOR = (getattr(draw, "__self__", None) for draw in (np.random.normal, random.gauss))

# Their objects are data, or functions made of data, such as an interpolator.
_DATA_PACKAGES = ("numpy", "scipy", "sklearn", "types", "argparse", "string", "otuq", "pint")
# Their objects serve a function without shaping its results: locks, logs, open files, pools, types.
_TOOL_PACKAGES = (
    *("_thread", "threading", "multiprocessing", "concurrent", "queue", "subprocess", "socket", "os", "itertools"),
    *("logging", "_io", "tempfile", "_csv", "csv", "contextlib", "typing", "weakref", "dataclasses", "__future__"),
    *("tqdm", "matplotlib", "loguru", "rich", "ipykernel"),
)
_GETTERS = (operator.itemgetter, operator.attrgetter, operator.methodcaller)
_ALL_DIGITS = 17
PICKLE_MARK = "pickle:"


def attributes_of(value: Any) -> dict[str, Any]:
    """Those in its dict and in its slots."""
    slots = _descriptors(value, types.MemberDescriptorType)
    return dict(getattr(value, "__dict__", {})) | {name: each for name, each in slots.items() if name[:2] != "__"}


def _descriptors(value: Any, kind: type) -> dict[str, Any]:
    found = {}
    for name in (name for base in type(value).__mro__ for name, each in vars(base).items() if isinstance(each, kind)):
        with suppress(Exception):  # a slot that is empty, or a property that does not apply
            found[name] = getattr(value, name)
    return found


def is_users(value: Any) -> bool:
    """Whether a library holds this on the user's behalf, as a decorator holds a function and its options."""
    if isinstance(value, types.FunctionType):
        return is_own_file(value.__code__.co_filename)
    return isinstance(value, (*SCALARS, np.ndarray, functools.partial)) or is_own_kind(value)


def is_own_generator(value: Any) -> bool:
    """Whether it is a generator with a state, other than the one that is seeded for each run."""
    return (
        isinstance(value, GENERATORS) and not isinstance(value, random.SystemRandom) and value is not NUMPYS_GENERATOR
    )


def is_tool(value: Any) -> bool:
    """Whether it serves the function without shaping its results."""
    is_marker = type(value) is object or value is Ellipsis or inspect.isdatadescriptor(value)  # a slot, a field
    return _package(value) in _TOOL_PACKAGES or is_marker or isinstance(value, GENERATORS)


def _package(value: Any) -> str:
    kind = type(value)
    # SciPy's sparse LU names no module.
    return "scipy" if kind.__name__ == "SuperLU" else kind.__module__.partition(".")[0]


def summary_of(value: Any) -> str | None:
    """A text that says all there is to a compiled function, a compiled library or an object of OpenTURNS."""
    if isinstance(value, ctypes.CDLL) and (path := Path(value._name or "")).is_file():
        return digest(file_digest(path))
    if isinstance(value, np.ufunc | types.BuiltinFunctionType) and "(vectorized)" not in value.__name__:
        return value.__name__
    if type(value).__module__.startswith("openturns") and "Python" not in (text := _openturns_text(value)):
        return digest(text)
    return None


def _openturns_text(value: Any) -> str:
    platform = sys.modules["openturns"].PlatformInfo
    digits = platform.GetNumericalPrecision()
    platform.SetNumericalPrecision(_ALL_DIGITS)
    try:
        return repr(value)
    finally:
        platform.SetNumericalPrecision(digits)


def data_of(value: Any) -> dict[str, Any] | None:
    """The attributes that make it what it is; None if they are not known."""
    if isinstance(value, _GETTERS):
        return {"arguments": value.__reduce__()[:2]}
    if (package := _package(value)) not in _DATA_PACKAGES or isinstance(value, (*GENERATORS, np.ufunc)):
        return None
    if isinstance(value, Surrogate) and dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    # A compiled class, such as a k-d tree or a sparse LU, shows its data through properties.
    compiled = {
        name: each
        for name, each in _descriptors(value, types.GetSetDescriptorType).items()
        if name[0] != "_" and (plain(each) is not None or type(each).__module__.startswith("scipy.sparse"))
    }
    data = compiled | attributes_of(value)
    if package == "otuq":
        data.pop("calls", None)
    return data if data or any(hasattr(value, name) for name in ("__dict__", "__slots__", "__name__")) else None


def pickle_digest(value: Any) -> str | None:
    """A text that changes when the object does, and may when it does not; None if it cannot be pickled."""
    try:
        return PICKLE_MARK + digest(cloudpickle.dumps(value))
    except Exception:
        return None


def callbacks_of(value: Any) -> dict[str, Any]:
    """The user's functions that it holds."""
    return {name: each for name, each in attributes_of(value).items() if callable(each) and is_users(each)}


_BOOKKEEPING = ("_abc_impl", "_is_protocol")
_TALLIES = (numbers.Number, list, deque, dict, np.ndarray)
_INDIRECT = ("eval", "exec", "globals")
_PARTS_OF_A_CONTAINER = 100


class Place(NamedTuple):
    """An attribute of one of the user's modules, classes or functions, which is defined in `module`."""

    module: str
    holder: Any
    name: str
    value: Any


class Survey:
    """`parts` describe the model, by names that a message can use.

    `unseen` names what it uses that could not be looked into. If it `is_blind`, that is the model itself. `places`
    are where its code and its values lie, and `generators` are those that no call seeds. If it `imports`, it loads
    one of the user's modules while it runs. `files` hold its source, and `statements` are its functions.

    For the very same model, parts that are `python_bound` may read otherwise under another Python, and those that are
    `library_bound` after any upgrade.
    """

    def __init__(self, model: Any) -> None:
        self._read: set[str] = set()
        self._tallied: set[str] = set()
        self._walk(model, frozenset())
        # Only now is it known that no method reads them.
        if tallies := frozenset(self._tallied - self._read):
            self._walk(model, tallies)

    def _walk(self, model: Any, tallies: frozenset[str]) -> None:
        self.parts: dict[str, str] = {}
        self.unseen: list[str] = []
        self.places: list[Place] = []
        self.generators: list[Any] = []
        self.files: dict[Path, None] = {}
        self.statements: list[str] = []
        self.python_bound: set[str] = set()
        self.library_bound: set[str] = set()
        self.is_blind, self.imports, self._tallies = False, False, tallies
        self._seen: dict[int, tuple[str, Any]] = {}
        self._entered: set[tuple[int, str, Chains]] = set()
        if isinstance(model, str | Mapping):
            formulas = {"": model} if isinstance(model, str) else model
            self.parts["the formula"] = "; ".join(
                f"{name}{'=' * bool(name)}{''.join(text.split()).replace('**', '^')}" for name, text in formulas.items()
            )
            return
        try:
            self._visit("", model, is_model=True)
        except RecursionError:
            self._miss("data that is nested too deeply", True)

    def _note(self, path: str, text: str, bound: set[str] | None = None) -> None:
        label = path or "the function"
        if label in self.parts:
            label = f"{label} ({len(self.parts)})"
            bound = self.library_bound
        self.parts[label] = text
        if bound is not None:
            bound.add(label)

    def _miss(self, what: str, is_model: bool = False) -> None:
        self.unseen.insert(0 if is_model else len(self.unseen), what)
        self.is_blind |= is_model

    def _visit(self, path: str, value: Any, chains: Chains = WHOLE, is_model: bool = False) -> None:
        if (text := plain(value)) is not None:
            self._note(path, text)
        elif isinstance(value, types.ModuleType):
            self._module(path, value, chains)
        elif id(value) in self._seen:
            self._note(path, f"as {self._seen[id(value)][0]}", self.library_bound)
        else:
            self._seen[id(value)] = (path or "the function", value)
            self._enter(path, value, is_model)

    def _enter(self, path: str, value: Any, is_model: bool) -> None:
        owner = getattr(value, "__self__", None) if isinstance(value, types.BuiltinMethodType) else None
        if isinstance(value, types.FunctionType):
            self._function(path, value, is_model)
        elif isinstance(value, type):
            self._class(path, value)
        elif isinstance(value, types.MethodType):
            self._visit(path, value.__func__, is_model=is_model and is_own_kind(value.__self__))
            self._visit(_below(path, "self"), value.__self__, is_model=is_model and not is_own_kind(value.__self__))
        elif not isinstance(owner, types.ModuleType | None):
            self._note(path, value.__name__)
            self._visit(_below(path, "self"), owner)
        elif isinstance(value, functools.partial | functools.partialmethod):
            self._visit(path, value.func, is_model=is_model)
            self._entries(path, {f"argument {n}": each for n, each in enumerate(value.args, 1)} | value.keywords)
        elif isinstance(value, Code):
            self._entries(path, value.identity())
        elif is_own_kind(value):
            self._visit(f"the class {type(value).__qualname__}", type(value))
            self._contents(path, value)
            self._attributes(path, value, {} if isinstance(value, enum.Enum) else attributes_of(value))
        elif _is_container(value):
            self._contents(path, value)
        elif inner := wrapped(value):
            self._visit(path, inner, is_model=is_model)
        else:
            start = len(self.parts)
            self._foreign(path, value, is_model)
            self.library_bound.update(itertools.islice(self.parts, start, None))

    def _entries(self, path: str, entries: Mapping[str, Any]) -> None:
        for name, value in entries.items():
            self._visit(_below(path, name), value)

    def _attributes(self, path: str, holder: Any, attributes: Mapping[str, Any]) -> None:
        kept = (
            name
            for name in sorted(attributes)
            if name != "__doc__"
            and not self._is_tally(name, attributes[name])
            and not isinstance(getattr(type(holder), name, None), functools.cached_property)
        )
        self._entries(path, {name: attributes[name] for name in kept})

    def _is_tally(self, attribute: str, value: Any) -> bool:
        return attribute in self._tallies and isinstance(value, _TALLIES)

    def _contents(self, path: str, value: Any) -> None:
        """What it holds as a container or a number, if it is one."""
        if isinstance(value, defaultdict):
            self._visit(_below(path, "default_factory"), value.default_factory)
        if isinstance(value, enum.Enum):
            self._entries(path, {"name": value.name, "value": value.value})
        elif (text := content_of(value)) is not None:
            self._note(path, text)
        elif _is_container(value):
            start = len(self.parts)
            for index, (key, item) in enumerate(_items(value)):
                if not isinstance(key, str | int):
                    self._visit(f"{path}[key {index}]", key)
                self._visit(f"{path}[{key if isinstance(key, str | int) else index}]", item)
            if (count := len(self.parts) - start) > _PARTS_OF_A_CONTAINER:
                items = [self.parts.popitem() for _ in range(count)]
                is_portable = (self.library_bound | self.python_bound).isdisjoint(dict(items))
                self._note(path, digest(repr(items)), None if is_portable else self.library_bound)

    def _function(self, path: str, function: types.FunctionType, is_model: bool) -> None:
        code, module = function.__code__, str(function.__globals__.get("__name__"))
        is_own = is_own_file(code.co_filename) and is_own_module(module)
        closed = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # a name that is not bound yet
                closed[name] = cell.cell_contents
        if not (is_own or is_model):
            self._note(path, function.__qualname__, self.library_bound)
            held = {name: value for name, value in closed.items() if is_users(value)}
            self._entries(path, held | {name: each for name, each in vars(function).items() if name == "registry"})
            return
        found, source = uses(code), source_of(code, code.co_filename)
        self._read |= found.attributes - source.tallied_attributes
        self._tallied |= source.tallied_attributes
        bound = None if source.is_portable else self.python_bound
        self._note(path, digest(source.statement), bound if is_own else self.library_bound)
        outer = {name: function.__globals__[name] for name in sorted(found.outer) if name in function.__globals__}
        outer = {name: value for name, value in outer.items() if name not in closed}
        for name, value in (closed | outer).items():
            if not (name in source.tallied_names and isinstance(value, _TALLIES)):
                self._visit(_below(path, name), value, found.outer.get(name, WHOLE))
        positional = reversed(code.co_varnames[: code.co_argcount])
        defaults = dict(zip(positional, reversed(function.__defaults__ or ()), strict=False))
        self._entries(path, defaults | (function.__kwdefaults__ or {}))
        attributes = {name: value for name, value in vars(function).items() if not name.startswith("__")}
        self._attributes(path, function, attributes)
        if not is_own:
            return
        self.statements.append(source.statement)
        if is_file(file := Path(code.co_filename).absolute()):
            self.files[file] = None
        self.places += [Place(module, sys.modules.get(module), name, value) for name, value in outer.items()]
        names = ("__code__", "__defaults__", "__kwdefaults__", *attributes)
        self.places += [Place(module, function, name, getattr(function, name)) for name in names]
        for name in _INDIRECT:
            if name in found.outer and name not in closed | outer:
                self._miss(f"what {function.__name__} reads through {name}()")
        for statement in found.imports:
            self._import(statement, function.__globals__)

    def _import(self, statement: Import, scope: dict[str, Any]) -> None:
        """The user's own modules are imported now, as the first run would."""
        name, names, level = statement
        try:
            top = name.partition(".")[0]
            if not level and not (is_own_module(top) if top in sys.modules else _is_own_name(top)):
                return
            self.imports = True
            module = builtins.__import__(name, scope, None, names, level)
        except (Exception, SystemExit):
            self._miss(f"the module {name}, which cannot be imported here")
        else:
            self._visit(f"the module {name}", module, frozenset((each,) for each in names) or WHOLE)

    def _module(self, path: str, module: types.ModuleType, chains: Chains) -> None:
        if not is_own_module(module.__name__):
            self._note(path, module.__name__, self.library_bound)
            self.generators += [PYTHONS_GENERATOR] * (module.__name__ == "random")
            return
        if (file := getattr(module, "__file__", None)) and not file.endswith(".py"):
            self._note(path, digest(file_digest(Path(file))))
            return
        self._note(path, "a module")
        if file:
            self.files[Path(file).absolute()] = None
        is_whole = () in chains or any(chain[0] == "__dict__" for chain in chains)
        for name, value in sorted(vars(module).items(), key=lambda entry: entry[0]):
            further = WHOLE if is_whole and name[:2] != "__" else frozenset(c[1:] for c in chains if c[:1] == (name,))
            # Modules may import each other.
            if further and (id(module), name, further) not in self._entered and not self._is_tally(name, value):
                self._entered.add((id(module), name, further))
                self.places.append(Place(module.__name__, module, name, value))
                self._visit(_below(path, name), value, further)

    def _class(self, path: str, kind: type) -> None:
        self._note(path, kind.__qualname__, None if is_own_module(kind.__module__) else self.library_bound)
        choices = kind.__members__ if issubclass(kind, enum.Enum) else {}
        self._entries(kind.__qualname__, choices)
        for base in (base for base in reversed(kind.__mro__) if is_own_module(base.__module__)):
            for name, member in list(vars(base).items()):
                is_pythons = name[:2] == "__" or name in _BOOKKEEPING or (choices and name[0] == name[-1] == "_")
                for each in _functions_in(member):
                    if is_written(each) or not (is_pythons or name in choices or self._is_tally(name, each)):
                        self._visit(f"{base.__qualname__}.{name}", each)
                if is_written(member) or not (is_pythons or choices or hasattr(member, "__get__")):
                    self.places.append(Place(base.__module__, base, name, member))
            for name, default in _hidden_defaults(base):
                self._visit(f"{base.__qualname__}.{name}'s default", default)

    def _foreign(self, path: str, value: Any, is_model: bool) -> None:
        if (summary := summary_of(value)) is not None:
            self._note(path, summary)
            return
        kind, data = type(value).__qualname__, data_of(value)
        self._note(path, kind)
        self.generators += [value] * is_own_generator(value)
        self._attributes(path, value, attributes := callbacks_of(value) if data is None else data)
        if type(value).__module__.startswith("openturns"):
            self._miss("an OpenTURNS object that hides Python code", True)
        elif is_model and not attributes:
            self._miss(f"an object of class {kind}", True)
        elif data is None and not is_tool(value):
            if (pickled := pickle_digest(value)) is None:
                self._miss(f"{path or 'the model'}, of class {kind}")
            else:
                self._note(f"the state of {path or 'the model'}", pickled)


def _below(path: str, name: str) -> str:
    return f"{path}.{name}".lstrip(".")


def _is_container(value: Any) -> bool:
    # The environment differs from one job to the next.
    is_mapping = isinstance(value, Mapping) and value is not os.environ
    return is_mapping or isinstance(value, list | tuple | deque | set | frozenset) or _holds_objects(value)


def _holds_objects(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.hasobject


def _items(container: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(container, Mapping):
        return iter(list(container.items()))
    if isinstance(container, set | frozenset):
        return enumerate(sorted(container, key=lambda item: plain(item) or repr(item)))
    return enumerate(container.flat if _holds_objects(container) else container)


def _is_own_name(name: str) -> bool:
    found = importlib.util.find_spec(name)
    places = [] if found is None else [found.origin] if found.has_location else found.submodule_search_locations or []
    return any(map(is_own_file, places))


def _functions_in(member: Any) -> list[Any]:
    """What a property or a static method stands for; any other member of a class stands for itself."""
    if isinstance(member, property):
        return [each for each in (member.fget, member.fset) if each is not None]
    if isinstance(member, functools.cached_property):
        return [member.func]
    return [member.__func__ if isinstance(member, staticmethod | classmethod) else member]


def _hidden_defaults(kind: type) -> Iterator[tuple[str, Any]]:
    """Those defaults of a dataclass that are not attributes of the class."""
    for name, field in vars(kind).get("__dataclass_fields__", {}).items():
        for default in (field.default, field.default_factory):
            if default is not dataclasses.MISSING and default is not vars(kind).get(name, dataclasses.MISSING):
                yield name, default
