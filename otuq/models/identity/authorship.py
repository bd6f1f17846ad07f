"""Which code is the user's, as opposed to a library's or Python's own."""

from __future__ import annotations

import functools
import os
import sys
import sysconfig
import types
from pathlib import Path
from typing import Any

_INSTALLED = tuple(
    f"{Path(path).resolve()}{os.sep}"
    for path in (sysconfig.get_path("stdlib"), sysconfig.get_path("platstdlib"), str(Path(__file__).parents[2]))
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
