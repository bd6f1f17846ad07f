"""What can be seen of an object whose class is a library's."""

from __future__ import annotations

import ctypes
import dataclasses
import functools
import inspect
import operator
import random
import sys
import types
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from otuq.core.files import file_digest
from otuq.core.identity.authorship import is_own_file, is_own_kind
from otuq.core.identity.plain_data import SCALARS, digest, plain
from otuq.core.models.adapters import Surrogate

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
