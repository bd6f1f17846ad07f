"""The exceptions and the warning of otuq."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class UQError(Exception):
    """The base of every error that otuq raises on purpose."""


class InputError(UQError, ValueError):
    """An argument, a law, a formula or a file cannot be used as given."""


class StoreError(InputError):
    """A store of runs is damaged, cannot be written, or belongs to another model."""


class CannotRun(InputError):
    """A run cannot be made, through no fault of the model. It is no failed run: it is neither skipped nor stored."""


class _ErrorWithRuns(UQError):
    def __init__(self, *message: object, runs: Any = None) -> None:
        super().__init__(*message)
        self.runs = runs


class ModelError(_ErrorWithRuns):
    """The model failed, or returned something that cannot be read.

    Attributes
    ----------
    runs
        The runs that the call had finished, as a `Runs`, or None.
    """


class ConvergenceError(_ErrorWithRuns):
    """A search or an iteration stopped without an answer.

    Attributes
    ----------
    runs
        Its runs, as a `Runs`, or None.
    """


class NotMonotoneError(_ErrorWithRuns):
    """Two runs contradict the directions that were stated.

    Attributes
    ----------
    runs
        All the runs of the call, as a `Runs`.
    pair
        The two rows of `runs`, counted from 0.
    """

    def __init__(self, *message: object, runs: Any = None, pair: tuple[int, int] | None = None) -> None:
        super().__init__(*message, runs=runs)
        self.pair = pair


class RunsNeeded(UQError):
    """A workflow cannot go on until runs made by hand are brought in.

    Attributes
    ----------
    path
        The file that lists the runs to make.
    count
        How many it lists.
    """

    def __init__(self, *message: object, path: Any = None, count: int = 0) -> None:
        super().__init__(*message)
        self.path = path
        self.count = count


class UQWarning(UserWarning):
    """An answer is less trustworthy than it looks. The message gives the cause and the next step."""


class Inherited(str):
    """A warning on where runs came from, such as a poor surrogate. Whatever analyses those runs repeats it."""


def warn(message: str) -> None:
    """Issue a `UQWarning` that points at the user's own line."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and str(frame.f_globals.get("__name__")).startswith("otuq."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, UQWarning, stacklevel=level)


@contextmanager
def concerning(subject: str) -> Iterator[None]:
    """Put `subject` in front of any `InputError` raised inside, so that it names the thing at fault."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from error.__cause__
