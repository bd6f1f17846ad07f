"""What one call of a model comes to: named numbers, or a failure. Workers import this, so it stays light."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from otuq.core.checks import Array, real_array, shown
from otuq.core.errors import CannotRun, InputError, ModelError

UNNAMED = ""

# Each output by its name, with one row for each run.
Parts: TypeAlias = dict[str, Array]


@dataclass(frozen=True)
class Failure:
    """`reason` completes the sentence "the model ...". `details` are further lines, such as the end of a log.

    With `is_shared`, it struck a batch as a whole, and the runs at fault are not known.
    """

    reason: str
    details: str = ""
    cause: BaseException | None = None
    is_shared: bool = False
    is_stored: bool = False


class Attempt(NamedTuple):
    """Consecutive rows that have ended: their values, or the failure that left them without any."""

    rows: slice
    outcome: Parts | Failure


class FailedRun(ModelError):
    """A run gave no usable numbers. `reason` and `details` are those of its `Failure`."""

    def __init__(self, reason: str, details: str = "") -> None:
        super().__init__(reason, details)
        self.reason, self.details = reason, details

    def __str__(self) -> str:
        return f"the model {self.reason}.\n{self.details}".rstrip()


@dataclass
class Counts:
    """The runs that a call has used, the attempts that it has really made, and those of batches that raised."""

    calls: int = 0
    new_calls: int = 0
    repeated: int = 0


class Caller:
    """Calls a model on one row, or on the rows of a batch, and reads what it returns."""

    def __init__(self, call: Callable[[Array], Any]) -> None:
        self._call = call
        self._lists_are_columns: bool | None = None

    def __call__(self, x: Array) -> Parts | Failure:
        is_shared = x.ndim == 2 and len(x) > 1
        try:
            value = self._call(x)
        except CannotRun:
            raise
        except FailedRun as error:
            return Failure(error.reason, error.details, is_shared=is_shared)
        except (Exception, SystemExit) as error:  # a wrapped script may well end with sys.exit
            return Failure(raised(error), cause=error, is_shared=is_shared)
        try:
            if x.ndim == 1:
                return one_run(value)
            return {name: self._batch_part(part, len(x)) for name, part in _named_parts(value).items()}
        except FailedRun as error:
            return Failure(error.reason, is_shared=is_shared)

    def _batch_part(self, part: Any, rows: int) -> Array:
        """The rows of a batch of runs; those of failed runs are not finite."""
        values = _numbers(part)
        if values.ndim == 2 and (
            isinstance(part, tuple) or (isinstance(part, list) and self._is_columns(values, rows))
        ):
            values = values.T
        if values.ndim == 0 and rows == 1:
            values = values[None]
        if values.ndim not in (1, 2) or len(values) != rows or not values.size:
            raise ModelError(
                f"the vectorised model was given {rows:,} runs and returned shape {values.shape}. "
                f"It must return one row for each run: shape ({rows},) or ({rows}, k), or a dict of those."
            )
        return values.reshape(rows, -1)

    def _is_columns(self, values: Array, rows: int) -> bool:
        """Whether a list holds columns rather than rows. A square batch does as the earlier ones did."""
        if values.shape != (rows, rows):
            self._lists_are_columns = len(values) != rows
        elif self._lists_are_columns is None and rows > 1:
            raise ModelError(
                f"the vectorised model returned a list of {rows} lists for {rows} runs, which may be rows or columns. "
                "Return a tuple of columns, a dict, or an array with one row for each run."
            )
        return bool(self._lists_are_columns)


def one_run(value: Any) -> Parts:
    """What one run returned. A matrix keeps its shape, for the reader to refuse."""
    parts = {name: _numbers(part) for name, part in _named_parts(value).items()}
    if not all(part.size and np.isfinite(part).all() for part in parts.values()):
        raise FailedRun(f"returned {shown(value)}")
    return {name: part[None] if np.squeeze(part).ndim > 1 else part.reshape(1, -1) for name, part in parts.items()}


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


def raised(error: BaseException) -> str:
    """The exception, with the line of the model's own file at which it came."""
    text = f"raised {type(error).__name__}: {' '.join(str(error).split())[:300]}".rstrip(":. ")
    lines = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not str(frame.f_globals.get("__name__")).startswith(("otuq.", "openturns"))
    ]
    own = [line for file, line in lines if file == lines[0][0]]
    return f"{text} ({Path(lines[0][0]).name}, line {own[-1]})" if lines else text
