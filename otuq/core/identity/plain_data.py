"""Plain data as short texts that are equal when the data are. Stores keep these, so they must not change."""

from __future__ import annotations

import array
import datetime
import enum
import hashlib
import numbers
import re
from collections import defaultdict, deque
from pathlib import PurePath
from typing import Any

import numpy as np

from otuq.core.identity.authorship import is_own_kind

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
