"""Plain data as short texts that are equal when the data are. Stores keep these, so they must not change."""

from __future__ import annotations

import array
import ctypes
import dataclasses
import datetime
import enum
import functools
import hashlib
import inspect
import numbers
import operator
import random
import re
import sys
import types
from collections import defaultdict, deque
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

import cloudpickle
import numpy as np

from otuq._base.files import file_digest
from otuq.models.adapters import Surrogate
from otuq.models.identity.authorship import is_own_file, is_own_kind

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
