"""Turn an answer, in whatever sensible form it comes, into numbers or words."""

import copy
import re
from collections.abc import Callable, Iterable, Iterator, Sequence, Set, ValuesView
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Unanswered(Exception):
    """The placeholder is still there."""


class Unreadable(Exception):
    """The answer is not the kind of thing that was asked for. The message is the hint."""


def is_blank(value: object) -> bool:
    return value is None or value is ...


def numbers(value: Any) -> Array:
    """A flat array, which is complex only if the imaginary parts are more than rounding."""
    if isinstance(value, Set | ValuesView | Iterator):
        value = list(value)
    if isinstance(value, list | tuple):
        return np.concatenate([np.empty(0), *map(numbers, value)])
    if is_blank(value):
        raise Unanswered
    try:
        array = np.asarray(value).astype(complex).ravel()
    except (TypeError, ValueError, OverflowError):
        field = " It is a whole result: pick one of its fields." if hasattr(value, "to_dict") else ""
        raise Unreadable(f"Numbers are expected, and this is of type {type(value).__name__}.{field}") from None
    return array if np.any(np.abs(array.imag) > 1e-9 * np.maximum(1, np.abs(array.real))) else array.real


def by_name(value: Any, names: Sequence[str]) -> list[Any]:
    """The entries of a dict or a pandas Series in the order of `names`, or those of a sequence as they come."""
    if hasattr(value, "items"):
        entries = {word(key): entry for key, entry in value.items()}
        if all(word(name) in entries for name in names):
            return [entries[word(name)] for name in names]
        # Keys that are positions, as in a Series without labels, make a plain sequence.
        value = list(entries.values()) if list(entries) == [str(i) for i in range(len(names))] else None
    if isinstance(value, Iterable) and not isinstance(value, str | Set):
        found = list(np.ravel(value) if isinstance(value, np.ndarray) else value)
        if len(found) == len(names):
            return found
    raise Unreadable(f"Give a dict with the keys {', '.join(names)}, or a list in that order.")


def word(value: Any) -> str:
    """One word or phrase, without its case and punctuation. True and False are yes and no."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple | Set) and len(value) == 1:
        (value,) = value
    if is_blank(value):
        raise Unanswered
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return re.sub(r"[\s_-]+", " ", str(value)).strip(" .!").casefold()


def words(value: Any) -> set[str]:
    """The names in a collection or in one text, or the keys that a dict marks as true."""
    if isinstance(value, str):
        value = re.findall(r"\w+", value.replace(" and ", " "))
    elif hasattr(value, "items"):
        value = [key for key, entry in value.items() if entry]
    if not isinstance(value, Iterable):
        raise Unreadable("Give a list or a set of names.")
    return {word(entry) for entry in value}


def call(function: Callable[..., Any], first: Any, *others: Any) -> Array:
    """What a student's function returns, whether it was written for one number or for an array of them."""
    try:
        # Copies, since a function that sorts in place would change the later checks.
        result = function(*copy.deepcopy((first, *others)))
    except (TypeError, IndexError, AttributeError, ValueError, ZeroDivisionError):
        if not np.isscalar(first):
            raise
        result = function(np.array([first]), *copy.deepcopy(others))
    return numbers(result)


def tabulate(function: Callable[..., Any], grid: Iterable[float], *others: Any) -> Array:
    """`function(x, *others)` at each x of the grid, for a plot."""
    with np.errstate(all="ignore"):
        return np.array([call(function, x, *others) for x in grid]).squeeze()
