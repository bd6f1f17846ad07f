"""Calling OpenTURNS: arrays in and out, its log, and its exceptions."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import openturns as ot

from otuq._base.errors import InputError, UQError
from otuq._base.validation import Array

# The bindings turn the C++ exceptions into these.
OPENTURNS_ERRORS = (TypeError, ValueError, RuntimeError, IndexError)


def as_sample(values: Array) -> Any:
    """An `ot.Sample` with the rows of `values`; a flat array becomes one column."""
    return ot.Sample(np.ascontiguousarray(values[:, None] if values.ndim == 1 else values, dtype=float))


def as_point(values: Array) -> Any:
    """An `ot.Point`. Going through a sample is three times faster than `ot.Point(values)`."""
    return as_sample(values).asPoint()


def concrete(interface: Any) -> Any:
    """The implementation behind an `ot.Distribution` handle. A law written in Python keeps its handle."""
    is_handle = isinstance(interface, ot.Distribution)
    if not is_handle or ot.Distribution.__repr__(interface).startswith("class=PythonDistribution"):
        return interface
    return interface.getImplementation()


def is_distribution(value: object) -> bool:
    """Whether `value` is an OpenTURNS law or copula."""
    return isinstance(value, ot.Distribution | ot.DistributionImplementation)


@contextmanager
def quiet_log() -> Iterator[None]:
    """Keep OpenTURNS from writing on the terminal, and restore its log level afterwards."""
    level = ot.Log.Flags()
    ot.Log.Show(ot.Log.NONE)
    try:
        yield
    finally:
        ot.Log.Show(level)


@contextmanager
def openturns_refusal(subject: str) -> Iterator[None]:
    """Turn an exception of OpenTURNS into an `InputError` that starts with `subject`."""
    try:
        with quiet_log():
            yield
    except UQError:
        raise
    except OPENTURNS_ERRORS as error:
        raise InputError(f"{subject}: {' '.join(str(error).split(' : ', 1)[-1].split())}") from error
