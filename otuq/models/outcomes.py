"""The outcome of one call of a model: named numbers, or a failure. Workers import this, so it stays light."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from otuq._base.errors import CannotRun, InputError, ModelError
from otuq._base.validation import Array, real_array, shown
from otuq.models.file_access import FileAccess

# The characters of an exception's message that a failure keeps. A choice, not tuned.
_MESSAGE_CHARACTERS = 300

# The name of an output that the model does not name.
UNNAMED = ""
# Hidden parts are extra arrays, stored with the outputs to check that runs are consistent. Their names start with a
# tab, which no output's name holds, and end with a file's name. Stores keep these names, so they must not change.
_HIDDEN = "\t"
# The time column that stands beside a series.
TIME_COLUMN = f"{_HIDDEN}time column of "
# 1 if the program wrote a copied file that a reader opened, or else 0.
REWRITTEN = f"{_HIDDEN}rewritten "

# Each output and each hidden part by its name, with one row for each run.
Parts: TypeAlias = dict[str, Array]
_Part = TypeVar("_Part")


@dataclass(frozen=True)
class Failure:
    """`reason` completes the sentence "the model ...". `details` are further lines, such as the end of a log.

    With `is_whole_batch`, a batch failed as a whole, and the runs at fault are not known.
    """

    reason: str
    details: str = ""
    cause: BaseException | None = None
    is_whole_batch: bool = False
    is_stored: bool = False


class FailedRun(ModelError):
    """A run gave no usable numbers. `reason` and `details` are those of its `Failure`."""

    def __init__(self, reason: str, details: str = "") -> None:
        super().__init__(reason, details)
        self.reason = reason
        self.details = details

    def __str__(self) -> str:
        return f"the model {self.reason}.\n{self.details}".rstrip()


class Block(NamedTuple):
    """Consecutive rows of a batch that have ended, with their values or their failure."""

    rows: slice
    outcome: Parts | Failure

    @property
    def size(self) -> int:
        """The number of its runs."""
        return int(self.rows.stop - self.rows.start)


class TaskResult(NamedTuple):
    """What comes back from one call of a model: its outcome, and the `files` that it used if a store needs them.

    `noise_caveat` completes the sentence "the model draws ...", if its noise depends on how the runs were shared out.
    """

    outcome: Parts | Failure
    files: FileAccess | None = None
    noise_caveat: str = ""


class ModelCaller:
    """Calls a model on one row, or on the rows of a batch, and turns what it returns or raises into an outcome."""

    def __init__(self, call: Callable[[Array], Any]) -> None:
        self._call = call
        self._lists_are_columns: bool | None = None

    def __call__(self, x: Array) -> Parts | Failure:
        is_batch = x.ndim == 2 and len(x) > 1
        try:
            value = self._call(x)
        except CannotRun:
            raise
        except FailedRun as error:
            return Failure(error.reason, error.details, is_whole_batch=is_batch)
        except (Exception, SystemExit) as error:  # a wrapped script may well end with sys.exit
            return Failure(describe_exception(error), cause=error, is_whole_batch=is_batch)
        try:
            if x.ndim == 1:
                return parts_of_run(value)
            return {name: self._batch_part(part, len(x)) for name, part in _named_parts(value).items()}
        except FailedRun as error:
            return Failure(error.reason, is_whole_batch=is_batch)

    def _batch_part(self, part: Any, rows: int) -> Array:
        """The rows of a batch of runs; those of failed runs are not finite."""
        values = _numbers(part)
        if values.ndim == 2 and self._holds_columns(part, values, rows):
            values = values.T
        if values.ndim == 0 and rows == 1:
            values = values[None]
        if values.ndim not in (1, 2) or len(values) != rows or not values.size:
            raise ModelError(
                f"the vectorised model was given {rows:,} runs and returned shape {values.shape}. "
                f"It must return one row for each run: shape ({rows},) or ({rows}, k), or a dict of those."
            )
        return values.reshape(rows, -1)

    def _holds_columns(self, part: Any, values: Array, rows: int) -> bool:
        """True for a tuple, false for an array. A list is judged by its shape or, if square, like earlier lists."""
        if not isinstance(part, list):
            return isinstance(part, tuple)
        if values.shape != (rows, rows):
            self._lists_are_columns = len(values) != rows
        elif self._lists_are_columns is None and rows > 1:
            raise ModelError(
                f"the vectorised model returned a list of {rows} lists for {rows} runs, which may be rows or columns. "
                "Return a tuple of columns, a dict, or an array with one row for each run."
            )
        return bool(self._lists_are_columns)


def parts_of_run(value: Any) -> Parts:
    """What one run returned; `FailedRun` if that is not finite. A matrix keeps its shape, to be refused later."""
    parts = {name: _numbers(part) for name, part in _named_parts(value).items()}
    if not all(part.size and np.isfinite(part).all() for part in parts.values()):
        raise FailedRun(f"returned {shown(value)}")
    return {name: part[None] if part.squeeze().ndim > 1 else part.reshape(1, -1) for name, part in parts.items()}


def without_hidden(parts: Mapping[str, _Part]) -> dict[str, _Part]:
    """The outputs alone."""
    return {name: part for name, part in parts.items() if not name.startswith(_HIDDEN)}


def describe_exception(error: BaseException) -> str:
    """The exception, with the line of the model's own file at which it came."""
    text = f"raised {type(error).__name__}: {' '.join(str(error).split())[:_MESSAGE_CHARACTERS]}".rstrip(":. ")
    lines = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not str(frame.f_globals.get("__name__")).startswith(("otuq.", "openturns"))
    ]
    if not lines:
        return text
    model_file = lines[0][0]
    last_line = [line for file, line in lines if file == model_file][-1]
    return f"{text} ({Path(model_file).name}, line {last_line})"


def _named_parts(value: Any) -> dict[str, Any]:
    if hasattr(value, "_asdict"):
        value = value._asdict()
    is_named_series = hasattr(value, "iloc") and all(isinstance(key, str) for key in value.keys())  # noqa: SIM118
    if not (isinstance(value, Mapping) or hasattr(value, "columns") or is_named_series):
        return {UNNAMED: value}
    parts = {str(name): part for name, part in value.items()}
    if not parts:
        raise FailedRun("returned an empty dict")
    return parts


def _numbers(part: Any) -> Array:
    try:
        # A copy, since a model may fill the same array again before this one is read.
        return real_array("an output", part).copy()
    except InputError:
        raise FailedRun(f"returned {shown(part)} where a real number was expected") from None
