"""The identity of a model in memory: its code, and the values that this code reaches, each as a short text.

A walk follows references into the user's functions, classes and modules. Of a library it takes names, and the plain
data of its objects. In doubt it takes too much: a refused store can be overruled, but a stale run goes unnoticed.

Stores keep the names and the texts of the parts, so those of the user's code and of plain data must never change.
Those of a library's objects, otuq's own included, may change with that library: `store/verification.py` then makes
checking runs. `store/model_files.py` covers what is on disk.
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
import numbers
import operator
import os
import random
import re
import sys
import types
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import openturns as ot

from otuq._base.files import file_digest
from otuq._base.result import Result
from otuq.models.adapters import Code, Surrogate
from otuq.models.file_access import is_file
from otuq.models.source_code import (
    OTUQ_FOLDER,
    WHOLE_OBJECT,
    AttributeChains,
    ImportStatement,
    function_source,
    has_user_class,
    is_user_file,
    is_user_method,
    is_user_module,
    names_used,
    wrapped_function,
)

DIGEST_MARK = "sha256:"
PICKLE_MARK = "pickle:"
# Starts the text of an object that the walk has already met under another name.
ALIAS_MARK = "as "
# A container with more parts is kept as one digest. A choice, which stored texts depend on.
_MOST_PARTS_OF_A_CONTAINER = 100
# The significant digits that write any double exactly.
_DOUBLE_DIGITS = 17

_SCALARS = (
    *(type(None), numbers.Number, str, bytes, bytearray, array.array, PurePath, range, slice, enum.Enum),
    *(np.generic, np.dtype, re.Pattern, datetime.date, datetime.timedelta),
)
_ACCUMULATORS = (numbers.Number, list, deque, dict, np.ndarray)
# These attributes of otuq's objects depend on where their runs were made or found.
_BOOKKEEPING = ("calls", "new_calls", "warnings", "workers", "executor")
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
NUMPY_GENERATOR = getattr(np.random.normal, "__self__", None)
PYTHON_GENERATOR = getattr(random.gauss, "__self__", None)
# The objects of these packages are data, or functions made of data, such as an interpolator.
_DATA_PACKAGES = ("numpy", "scipy", "sklearn", "types", "argparse", "string", "pint")
# The objects of these do not affect a function's results: locks, logs, open files, pools, types.
_UTILITY_PACKAGES = (
    *("_thread", "threading", "multiprocessing", "concurrent", "queue", "subprocess", "socket", "os", "itertools"),
    *("logging", "_io", "tempfile", "_csv", "csv", "contextlib", "typing", "weakref", "dataclasses", "__future__"),
    *("tqdm", "matplotlib", "loguru", "rich", "ipykernel"),
)


class Binding(NamedTuple):
    """An attribute of one of the user's modules, classes or functions, which is defined in `module`."""

    module: str
    holder: Any
    name: str
    value: Any


@dataclass
class ModelIdentity:
    """What `identity_of` finds.

    Attributes
    ----------
    parts
        The text of each piece of the model, under a name that a message can use.
    python_dependent, library_dependent
        The parts that may differ for the very same model: under another Python, and after any upgrade.
    uninspected
        What the model uses that could not be looked into.
    is_opaque
        Whether the model itself could not be inspected. `uninspected[0]` then says what stood in the way.
    bindings
        The attributes that hold its code and its values, to be copied to workers.
    generators
        The random generators that it reaches, other than those that each run seeds.
    has_imports
        Whether it imports one of the user's modules while it runs.
    files, functions
        Its source files, and the texts of its functions.
    """

    parts: dict[str, str] = field(default_factory=dict)
    python_dependent: set[str] = field(default_factory=set)
    library_dependent: set[str] = field(default_factory=set)
    uninspected: list[str] = field(default_factory=list)
    is_opaque: bool = False
    bindings: list[Binding] = field(default_factory=list)
    generators: list[Any] = field(default_factory=list)
    has_imports: bool = False
    files: dict[Path, None] = field(default_factory=dict)
    functions: list[str] = field(default_factory=list)


def identity_of(model: Any) -> ModelIdentity:
    """The identity of a formula, a function, a fit or an external code."""
    if isinstance(model, str):
        return ModelIdentity({"the formula": _formula_text(model)})
    if isinstance(model, Mapping):
        return ModelIdentity({"the formula": "; ".join(f"{name}={_formula_text(model[name])}" for name in model)})
    walk = _ObjectWalk(model, ignored=frozenset())
    # Counters and logs that no method reads cannot affect a result. The first walk finds them; a second skips them.
    write_only = frozenset(walk.accumulated - walk.read)
    return (_ObjectWalk(model, write_only) if write_only else walk).found


@functools.cache
def otuq_fingerprint() -> str:
    """A digest of otuq's own source. Its version number would miss an edit between two releases."""
    return digest(b"".join(file_digest(file) for file in sorted(OTUQ_FOLDER.rglob("*.py"))))


def digest(content: str | bytes) -> str:
    """The first 128 bits of the SHA-256."""
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    return DIGEST_MARK + hashlib.sha256(data).hexdigest()[:32]


def is_private_generator(value: Any) -> bool:
    """Whether it is a random generator with a state, other than the one that is seeded for each run."""
    has_state = isinstance(value, _GENERATORS) and not isinstance(value, random.SystemRandom)
    return has_state and value is not NUMPY_GENERATOR


class _ObjectWalk:
    """One walk from a model through all that it reaches. Accumulators among the `ignored` attributes are left out."""

    def __init__(self, model: Any, ignored: frozenset[str]) -> None:
        self.found = ModelIdentity()
        self.read: set[str] = set()
        self.accumulated: set[str] = set()
        self._ignored = ignored
        self._is_in_library = False
        # The objects are held, so that no id is used twice.
        self._seen: dict[int, tuple[str, Any]] = {}
        self._seen_members: set[tuple[int, str, AttributeChains]] = set()
        try:
            self._visit("", model, is_model=True)
        except RecursionError:
            self._cannot_inspect("data that is nested too deeply", is_model=True)

    def _add(self, path: str, text: str, *, from_library: bool = False) -> str:
        label = path or "the function"
        if label in self.found.parts:
            label = f"{label} ({len(self.found.parts)})"
            from_library = True  # that number depends on the parts of libraries before it
        self.found.parts[label] = text
        if from_library or self._is_in_library:
            self.found.library_dependent.add(label)
        return label

    def _cannot_inspect(self, what: str, *, is_model: bool = False) -> None:
        if is_model:
            self.found.is_opaque = True
            self.found.uninspected.insert(0, what)
        else:
            self.found.uninspected.append(what)

    @contextmanager
    def _inside(self, *, library: bool) -> Iterator[None]:
        """Count the parts added inside the block as a library's, or as the user's, whatever object holds them."""
        outer = self._is_in_library
        self._is_in_library = library
        yield
        self._is_in_library = outer

    def _visit(self, path: str, value: Any, chains: AttributeChains = WHOLE_OBJECT, is_model: bool = False) -> None:
        text = _data_text(value)
        if text is not None:
            self._add(path, text)
        elif isinstance(value, types.ModuleType):
            self._module(path, value, chains)
        elif id(value) in self._seen:
            self._add(path, ALIAS_MARK + self._seen[id(value)][0], from_library=True)
        else:
            self._seen[id(value)] = (path or "the function", value)
            self._object(path, value, is_model)

    def _object(self, path: str, value: Any, is_model: bool) -> None:
        if isinstance(value, types.FunctionType):
            self._function(path, value, is_model)
        elif isinstance(value, type):
            self._class(path, value)
        elif isinstance(value, types.MethodType):
            is_users = has_user_class(value.__self__)
            self._visit(path, value.__func__, is_model=is_model and is_users)
            self._visit(_below(path, "self"), value.__self__, is_model=is_model and not is_users)
        elif isinstance(value, types.BuiltinMethodType) and not isinstance(value.__self__, types.ModuleType | None):
            self._add(path, value.__name__)
            self._visit(_below(path, "self"), value.__self__)
        elif isinstance(value, functools.partial | functools.partialmethod):
            self._visit(path, value.func, is_model=is_model)
            self._entries(path, {f"argument {n}": each for n, each in enumerate(value.args, 1)} | value.keywords)
        elif isinstance(value, Code):
            with self._inside(library=False):
                self._entries(path, value.identity())
        elif has_user_class(value):
            with self._inside(library=any(map(_is_from_otuq, type(value).__mro__))):
                self._visit(f"the class {type(value).__qualname__}", type(value))
                self._contents(path, value)
                self._attributes(path, value, {} if isinstance(value, enum.Enum) else _attributes_of(value))
        elif _is_from_otuq(type(value)):
            self._otuq_object(path, value)
        elif _is_container(value):
            self._contents(path, value)
        elif inner := wrapped_function(value):
            self._visit(path, inner, is_model=is_model)
        else:
            with self._inside(library=True):
                self._library_object(path, value, is_model)

    def _entries(self, path: str, entries: Mapping[str, Any]) -> None:
        for name, value in entries.items():
            self._visit(_below(path, name), value)

    def _attributes(self, path: str, holder: Any, attributes: Mapping[str, Any]) -> None:
        for name in sorted(attributes):
            is_cache = isinstance(getattr(type(holder), name, None), functools.cached_property)
            if not (name == "__doc__" or is_cache or self._is_ignored(name, attributes[name])):
                self._visit(_below(path, name), attributes[name])

    def _is_ignored(self, attribute: str, value: Any) -> bool:
        return attribute in self._ignored and isinstance(value, _ACCUMULATORS)

    def _contents(self, path: str, value: Any) -> None:
        """Add the contents of `value`, if it is a container, an enum member or plain data."""
        if isinstance(value, defaultdict):
            self._visit(_below(path, "default_factory"), value.default_factory)
        if isinstance(value, enum.Enum):
            self._entries(path, {"name": value.name, "value": value.value})
        elif (text := _content_text(value)) is not None:
            self._add(path, text)
        elif _is_container(value):
            found = self.found
            start = len(found.parts)
            for index, (key, item) in enumerate(_items(value)):
                if not isinstance(key, str | int):
                    self._visit(f"{path}[key {index}]", key)
                self._visit(f"{path}[{key if isinstance(key, str | int) else index}]", item)
            count = len(found.parts) - start
            if count > _MOST_PARTS_OF_A_CONTAINER:
                items = [found.parts.popitem() for _ in range(count)]
                is_portable = (found.library_dependent | found.python_dependent).isdisjoint(dict(items))
                self._add(path, digest(repr(items)), from_library=not is_portable)

    def _function(self, path: str, function: types.FunctionType, is_model: bool) -> None:
        code = function.__code__
        is_users = is_user_file(code.co_filename) and is_user_module(function.__globals__.get("__name__"))
        closure = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # a name that is not bound yet
                closure[name] = cell.cell_contents
        if is_users or is_model:
            with self._inside(library=False):
                self._function_body(path, function, closure, is_users)
            return
        self._add(path, function.__qualname__, from_library=True)
        held = {name: value for name, value in closure.items() if _is_user_value(value)}
        if "registry" in vars(function):  # of functools.singledispatch
            held["registry"] = vars(function)["registry"]
        self._entries(path, held)

    def _function_body(self, path: str, function: types.FunctionType, closure: dict[str, Any], is_users: bool) -> None:
        code = function.__code__
        scope = function.__globals__
        found = self.found
        used = names_used(code)
        source = function_source(code, code.co_filename)
        self.read |= used.attributes - source.write_only_attributes
        self.accumulated |= source.write_only_attributes
        label = self._add(path, digest(source.text), from_library=not is_users)
        if not source.is_portable:
            found.python_dependent.add(label)
        global_values = {name: scope[name] for name in sorted(used.outer) if name in scope and name not in closure}
        for name, value in (closure | global_values).items():
            if not (name in source.write_only_names and isinstance(value, _ACCUMULATORS)):
                self._visit(_below(path, name), value, used.outer.get(name, WHOLE_OBJECT))
        positional = reversed(code.co_varnames[: code.co_argcount])
        defaults = dict(zip(positional, reversed(function.__defaults__ or ()), strict=False))
        self._entries(path, defaults | (function.__kwdefaults__ or {}))
        attributes = {name: value for name, value in vars(function).items() if not name.startswith("__")}
        self._attributes(path, function, attributes)
        if not is_users:
            return
        found.functions.append(source.text)
        file = Path(code.co_filename).absolute()
        if is_file(file):
            found.files[file] = None
        module = str(scope.get("__name__"))
        for name, value in global_values.items():
            found.bindings.append(Binding(module, sys.modules.get(module), name, value))
        for name in ("__code__", "__defaults__", "__kwdefaults__", *attributes):
            found.bindings.append(Binding(module, function, name, getattr(function, name)))
        for name in ("eval", "exec", "globals"):
            if name in used.outer and name not in closure | global_values:
                self._cannot_inspect(f"what {function.__name__} reads through {name}()")
        for statement in used.imports:
            self._import(statement, scope)

    def _import(self, statement: ImportStatement, scope: dict[str, Any]) -> None:
        """The user's own modules are imported at once, as the first run would."""
        name, names, level = statement
        try:
            if not level and not _is_user_package(name.partition(".")[0]):
                return
            self.found.has_imports = True
            module = builtins.__import__(name, scope, None, names, level)
        except (Exception, SystemExit):
            self._cannot_inspect(f"the module {name}, which cannot be imported here")
        else:
            self._visit(f"the module {name}", module, frozenset((each,) for each in names) or WHOLE_OBJECT)

    def _module(self, path: str, module: types.ModuleType, chains: AttributeChains) -> None:
        if not is_user_module(module.__name__):
            self._add(path, module.__name__, from_library=True)
            if module is random:
                self.found.generators.append(PYTHON_GENERATOR)
            return
        file = getattr(module, "__file__", None)
        if file and not file.endswith(".py"):
            self._add(path, digest(file_digest(Path(file))))
            return
        self._add(path, "a module")
        if file:
            self.found.files[Path(file).absolute()] = None
        is_whole = () in chains or any(chain[0] == "__dict__" for chain in chains)
        for name, value in sorted(vars(module).items()):
            further = frozenset(chain[1:] for chain in chains if chain[:1] == (name,))
            if is_whole and not name.startswith("__"):
                further = WHOLE_OBJECT
            member = (id(module), name, further)
            if further and member not in self._seen_members and not self._is_ignored(name, value):
                self._seen_members.add(member)  # modules may import each other
                self.found.bindings.append(Binding(module.__name__, module, name, value))
                self._visit(_below(path, name), value, further)

    def _class(self, path: str, kind: type) -> None:
        self._add(path, kind.__qualname__, from_library=not is_user_module(kind.__module__))
        choices = kind.__members__ if issubclass(kind, enum.Enum) else {}
        self._entries(kind.__qualname__, choices)
        for base in (base for base in reversed(kind.__mro__) if is_user_module(base.__module__)):
            for name, member in list(vars(base).items()):
                is_internal = name.startswith("__") or name in ("_abc_impl", "_is_protocol")
                is_internal |= bool(choices) and name[0] == name[-1] == "_"
                for each in _functions_in(member):
                    if is_user_method(each) or not (is_internal or name in choices or self._is_ignored(name, each)):
                        self._visit(f"{base.__qualname__}.{name}", each)
                if is_user_method(member) or not (is_internal or choices or hasattr(member, "__get__")):
                    self.found.bindings.append(Binding(base.__module__, base, name, member))
            # Some defaults of a dataclass are no attributes of the class.
            for name, spec in vars(base).get("__dataclass_fields__", {}).items():
                for default in (spec.default, spec.default_factory):
                    if default is not dataclasses.MISSING and default is not vars(base).get(name, dataclasses.MISSING):
                        self._visit(f"{base.__qualname__}.{name}'s default", default)

    def _otuq_object(self, path: str, value: Any) -> None:
        uninspected = list(self.found.uninspected)
        is_opaque = self.found.is_opaque
        with self._inside(library=True):
            self._add(path, type(value).__qualname__)
            self._contents(_below(path, "contents"), value)
            self._attributes(path, value, _otuq_attributes(value))
        # A result may keep the code that it came from. Only a fit or a law can run that code again.
        if isinstance(value, Result) and not (callable(value) or hasattr(type(value), "cdf")):
            self.found.uninspected = uninspected
            self.found.is_opaque = is_opaque

    def _library_object(self, path: str, value: Any, is_model: bool) -> None:
        summary = _compiled_text(value)
        if summary is not None:
            self._add(path, summary)
            return
        kind = type(value).__qualname__
        self._add(path, kind)
        if is_private_generator(value):
            self.found.generators.append(value)
        data = _library_attributes(value)
        attributes = _user_callbacks(value) if data is None else data
        self._attributes(path, value, attributes)
        if _package(value) == "openturns":
            self._cannot_inspect("an OpenTURNS object that hides Python code", is_model=True)
        elif is_model and not attributes:
            self._cannot_inspect(f"an object of class {kind}", is_model=True)
        elif data is None and not _is_utility(value):
            # A pickle changes when the object does, and may when it does not.
            try:
                self._add(f"the state of {path or 'the model'}", PICKLE_MARK + digest(cloudpickle.dumps(value)))
            except Exception:
                self._cannot_inspect(f"{path or 'the model'}, of class {kind}")


def _below(path: str, name: str) -> str:
    return f"{path}.{name}".lstrip(".")


def _formula_text(formula: str) -> str:
    return "".join(formula.split()).replace("**", "^")


def _data_text(value: Any) -> str | None:
    """A text for plain data, the same in every process; None for anything else. Of a text, only its digest is kept."""
    if has_user_class(value) or _is_from_otuq(type(value)) or isinstance(value, defaultdict):
        return None
    return _content_text(value)


def _content_text(value: Any) -> str | None:
    """As `_data_text`, but also for subclasses, whose own attributes are ignored."""
    if isinstance(value, _SCALARS):
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or (
            isinstance(value, int | float) and not isinstance(value, enum.Enum) and abs(value) < 1e300
        ):
            return repr(value)
        return digest(repr((value, getattr(value, "value", getattr(value, "pattern", None)))))
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject or isinstance(value, np.ma.MaskedArray):
            return _data_text(value.tolist())
        if value.dtype.names:  # the padding between fields holds anything
            return _data_text([(name, value[name]) for name in value.dtype.names])
        content = hashlib.sha256(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data).hexdigest()
        return digest(f"{value.dtype.descr} {value.shape} {content}")
    if _package(value) == "pandas" and hasattr(value, "to_numpy"):
        return _data_text([np.asarray(axis) for axis in (value, *getattr(value, "axes", ()))])
    if isinstance(value, dict):
        return _data_text(list(value.items()))
    if not isinstance(value, list | tuple | set | frozenset | deque):
        return None
    items = []
    for item in value:
        text = _data_text(item)
        if text is None:
            return None
        items.append(text)
    return digest(",".join(sorted(items) if isinstance(value, set | frozenset) else items))


def _compiled_text(value: Any) -> str | None:
    """The text of a compiled function, a compiled library, or an object of OpenTURNS that holds no Python code."""
    if isinstance(value, ctypes.CDLL) and Path(value._name or "").is_file():
        return digest(file_digest(Path(value._name)))
    if isinstance(value, np.ufunc | types.BuiltinFunctionType) and "(vectorized)" not in value.__name__:
        return value.__name__
    if _package(value) != "openturns":
        return None
    digits = ot.PlatformInfo.GetNumericalPrecision()
    ot.PlatformInfo.SetNumericalPrecision(_DOUBLE_DIGITS)
    try:
        text = repr(value)
    finally:
        ot.PlatformInfo.SetNumericalPrecision(digits)
    return None if "Python" in text else digest(text)


def _is_container(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return bool(value.dtype.hasobject)
    # The environment differs from one job to the next.
    return isinstance(value, Mapping | list | tuple | deque | set | frozenset) and value is not os.environ


def _items(container: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(container, Mapping):
        return iter(list(container.items()))
    if isinstance(container, set | frozenset):
        return enumerate(sorted(container, key=lambda item: _data_text(item) or repr(item)))
    return enumerate(container.flat if isinstance(container, np.ndarray) else container)


def _functions_in(member: Any) -> list[Any]:
    """What a property or a static method stands for; any other member of a class stands for itself."""
    if isinstance(member, property):
        return [each for each in (member.fget, member.fset) if each is not None]
    if isinstance(member, functools.cached_property):
        return [member.func]
    return [member.__func__ if isinstance(member, staticmethod | classmethod) else member]


def _attributes_of(value: Any) -> dict[str, Any]:
    """The attributes in its `__dict__` and in its slots."""
    slots = _descriptors(value, types.MemberDescriptorType)
    return dict(getattr(value, "__dict__", {})) | {name: each for name, each in slots.items() if name[:2] != "__"}


def _descriptors(value: Any, kind: type) -> dict[str, Any]:
    found = {}
    for name in (name for base in type(value).__mro__ for name, each in vars(base).items() if isinstance(each, kind)):
        with suppress(Exception):  # a slot that is empty, or a property that does not apply
            found[name] = getattr(value, name)
    return found


def _otuq_attributes(value: Any) -> dict[str, Any]:
    """The attributes that define one of otuq's own objects."""
    if isinstance(value, enum.Enum):
        return {}
    attributes = _attributes_of(value)
    if isinstance(value, Surrogate) and dataclasses.is_dataclass(value):
        # Prefer its digest: a walk also records which fields share an object, and saving a fit loses that.
        content = value._digest()
        if content is not None:
            return {"fit": content}
        attributes = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
    return {name: each for name, each in attributes.items() if name.lstrip("_") not in _BOOKKEEPING}


def _library_attributes(value: Any) -> dict[str, Any] | None:
    """The attributes that define an object of a library; None if they are not known."""
    if isinstance(value, operator.itemgetter | operator.attrgetter | operator.methodcaller):
        return {"arguments": value.__reduce__()[:2]}
    if _package(value) not in _DATA_PACKAGES or isinstance(value, (*_GENERATORS, np.ufunc)):
        return None
    # A compiled class, such as a k-d tree or a sparse LU, shows its data through properties.
    compiled = {
        name: each
        for name, each in _descriptors(value, types.GetSetDescriptorType).items()
        if name[0] != "_" and (_data_text(each) is not None or type(each).__module__.startswith("scipy.sparse"))
    }
    data = compiled | _attributes_of(value)
    return data if data or any(hasattr(value, name) for name in ("__dict__", "__slots__", "__name__")) else None


def _user_callbacks(value: Any) -> dict[str, Any]:
    return {name: each for name, each in _attributes_of(value).items() if callable(each) and _is_user_value(each)}


def _package(value: Any) -> str:
    kind = type(value)
    # SciPy's sparse LU names no module.
    return "scipy" if kind.__name__ == "SuperLU" else kind.__module__.partition(".")[0]


def _is_from_otuq(kind: type) -> bool:
    return kind.__module__.startswith("otuq.")


def _is_utility(value: Any) -> bool:
    is_marker = type(value) is object or value is Ellipsis or inspect.isdatadescriptor(value)  # a slot, a field
    return _package(value) in _UTILITY_PACKAGES or is_marker or isinstance(value, _GENERATORS)


def _is_user_value(value: Any) -> bool:
    """Whether a library holds this on the user's behalf, as a decorator holds a function and its options."""
    if isinstance(value, types.FunctionType):
        return is_user_file(value.__code__.co_filename)
    return isinstance(value, (*_SCALARS, np.ndarray, functools.partial)) or has_user_class(value)


def _is_user_package(name: str) -> bool:
    if name in sys.modules:
        return is_user_module(name)
    spec = importlib.util.find_spec(name)
    if spec is None:
        return False
    return any(map(is_user_file, [spec.origin] if spec.has_location else spec.submodule_search_locations or []))
