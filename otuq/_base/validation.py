"""Checks of arguments, with messages in the caller's words."""

from __future__ import annotations

import difflib
import inspect
import math
import numbers
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from otuq._base.errors import InputError

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
# The keyword `method` of the workflows that are native by default.
Method: TypeAlias = Literal["native", "openturns"]
METHODS: tuple[str, ...] = get_args(Method)


def shown(value: object) -> str:
    """A value as it appears in a message: on one line, and short."""
    text = " ".join(repr(value.item() if isinstance(value, np.generic) else value)[:1000].split())
    return text if len(text) <= 60 else text[:57] + "..."


def listed(names: Iterable[object], most: int = 12) -> str:
    """Names as they appear in a message."""
    quoted = [shown(name) for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")


def nearest(name: object, valid: Iterable[str]) -> str | None:
    """The valid name that `name` is most likely a misspelling of, if any is close."""
    by_folded = {candidate[:100].casefold(): candidate for candidate in valid}
    close = difflib.get_close_matches(str(name).casefold()[:100], by_folded, n=1, cutoff=0.6)
    return by_folded[close[0]] if close else None


def suggestion(name: object, valid: Iterable[str]) -> str:
    """The sentence that follows "unknown name": the nearest valid name, or else all of them."""
    names = list(dict.fromkeys(valid))
    if meant := nearest(name, names):
        return f"Did you mean {shown(meant)}?"
    return f"Choose from {listed(names, most=20)}." if names else "None is available."


def missing_keywords(parameters: Mapping[str, inspect.Parameter], given: Collection[str]) -> list[str]:
    """The parameters without a default that are not among `given`."""
    return [
        name for name, parameter in parameters.items() if parameter.default is parameter.empty and name not in given
    ]


def one_of(what: str, value: object, valid: Collection[str]) -> str:
    """`value`, which must be one of the `valid` names."""
    if not isinstance(value, str) or value not in valid:
        raise InputError(f"unknown {what} {shown(value)}. {suggestion(value, valid)}")
    return value


def is_number(value: object) -> bool:
    """Whether `value` is a real number. True and False are not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def finite(name: str, value: Any) -> float:
    """`value` as a finite float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not is_number(value) or not abs(value) <= np.finfo(float).max.item():
        raise InputError(f"{name} must be a finite number, got {shown(value)}.")
    return float(value)


def positive(name: str, value: object) -> float:
    """`value` as a float above 0."""
    number = finite(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, got {number:g}.")
    return number


def fraction(name: str, value: object) -> float:
    """`value` as a float strictly between 0 and 1."""
    number = finite(name, value)
    if not 0 < number < 1:
        advice = f" For {number:g} %, write {number / 100:.12g}." if 1 < number < 100 else ""
        raise InputError(f"{name} must lie strictly between 0 and 1, got {number:g}.{advice}")
    return number


def whole(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int of at least `least`. A float such as 1e6 is accepted when it is whole."""
    is_whole = is_number(value) and (isinstance(value, numbers.Integral) or (math.isfinite(value) and value % 1 == 0))
    if not is_whole or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}, got {shown(value)}.")
    return int(value)


def flag(name: str, value: object) -> bool:
    """`value` as a bool; the text "false" would otherwise be true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, got {shown(value)}.")
    return bool(value)


def real_array(name: str, values: Any) -> Array:
    """`values` as an array of floats, without a copy when they already are one. Masked entries become NaN."""
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if values is not None and array.dtype.kind in "biufO":
            return array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must hold real numbers in rows of equal length, got {shown(values)}.")


def finite_vector(name: str, values: object) -> Array:
    """`values` as a one-dimensional array of finite floats."""
    array = real_array(name, values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(f"{name} must be a list of numbers, got an array of shape {array.shape}.")
    bad = np.flatnonzero(~np.isfinite(array))
    if bad.size:
        raise InputError(f"{name} must be finite, but entry {bad[0] + 1} is {array[bad[0]]}.")
    return array


def name_list(what: str, names: Any) -> list[str]:
    """One name or several, as a list of distinct one-line names."""
    if isinstance(names, str):
        names = [names]
    if not isinstance(names, Iterable) or isinstance(names, set | frozenset):
        raise InputError(f"{what} must be a list of names, got {shown(names)}.")
    names = list(names)
    for name in names:
        if not isinstance(name, str) or not name or name != name.strip() or any(mark < " " for mark in name):
            raise InputError(f"{what}: a name must be one line of text with no space around it, got {shown(name)}.")
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"{what}: {listed(repeated)} appears more than once.")
    return [str(name) for name in names]


def unit_table(units: object, names: Sequence[str] | None = None) -> dict[str, str]:
    """A dict from names to units; when `names` is given, the keys must be among them."""
    if units is None:
        return {}
    if not isinstance(units, Mapping) or not all(isinstance(unit, str) for unit in units.values()):
        raise InputError(f"units must map each name to a text, got {shown(units)}.")
    known = dict.fromkeys(units if names is None else names)
    return {one_of("name in units", name, known): unit for name, unit in units.items() if unit}
