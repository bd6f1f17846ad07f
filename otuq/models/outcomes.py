"""What one call of a model comes to: named numbers, or a failure. Workers import this, so it stays light."""

from __future__ import annotations

import math
import traceback
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from otuq._base.errors import CannotRun, InputError, ModelError
from otuq._base.validation import Array, real_array, shown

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


# MERGED Parts of a run that are no outputs. They travel and are stored with the outputs, so that runs can be
# compared. Their names are kept in stores, and must not change.

# No output's name holds a tab. Each of these is followed by the name of a file in the run's folder.
_MARK = "\t"
# The time column that stands beside a series.
TIME_COLUMN = f"{_MARK}time column of "
# 1 if the program wrote a copied file that a reader opened, or else 0.
REWRITTEN = f"{_MARK}rewritten "

# Times are the same within this share of their span.
_SAME_TIME = 1e-9

_Part = TypeVar("_Part")


def without_hidden(parts: Mapping[str, _Part]) -> dict[str, _Part]:
    """The outputs alone."""
    return {name: part for name, part in parts.items() if not name.startswith(_MARK)}


class HiddenParts:
    """Holds each hidden part to what earlier runs gave. A run that lacks one is not compared."""

    def __init__(self) -> None:
        self._earlier: dict[str, Array] = {}

    def check(self, parts: Parts) -> None:
        """Refuse runs whose outputs cannot stand in one table with the earlier ones."""
        for name, rows in parts.items():
            if name.startswith(TIME_COLUMN):
                self._check_times(name, rows)
            elif name.startswith(REWRITTEN) and (rows != self._earlier.setdefault(name, rows[0])).any():
                raise InputError(
                    f"the program writes {name.removeprefix(REWRITTEN)} in some runs only, and in the others a reader "
                    "takes the copy that came with files. Take the old output out of files."
                )

    def _check_times(self, name: str, rows: Array) -> None:
        earlier = self._earlier.setdefault(name, rows[0].copy())
        length = rows.shape[1]
        # A run that stopped early, perhaps between two steps, has failed; its steps are still the same.
        shared = length if length == len(earlier) else min(length, len(earlier)) - 1
        differs = np.abs(rows[:, :shared] - earlier[:shared]) > _SAME_TIME * np.ptp(earlier)
        if differs.any():
            run, step = np.argwhere(differs)[0]
            raise InputError(
                f"the time column of {name.removeprefix(TIME_COLUMN)} varies between runs: its row {step + 1} is at "
                f"{earlier[step]:.12g} in one and at {rows[run, step]:.12g} in another. Name that column in the "
                "output, as in {'column': 'T', 'time': 'time'}, and give the model the times to interpolate at. "
                "If rows are meant to be matched as they come, set 'time' to false."
            )
        if length > len(earlier):
            self._earlier[name] = rows[0].copy()


# MERGED The layout of a run: the name and the shape of each output. All the sound runs of a model have the same.

Layout: TypeAlias = frozenset[tuple[str, tuple[int, ...]]]

# Longer runs are the odd ones if there are this many that agree for each of them.
AGREEING_RUNS = 3


def layout_of(parts: Parts) -> Layout:
    """That of runs which have ended."""
    return layout_from({name: part.shape[1:] for name, part in parts.items()})


def layout_from(shapes: Mapping[str, Sequence[int]]) -> Layout:
    """The same from the shapes that a store keeps."""
    return frozenset((name, tuple(shape)) for name, shape in without_hidden(shapes).items())


def sound_layout(counts: Counter[Layout], candidates: Iterable[Layout]) -> Layout:
    """The longest, since a faulty run is mostly one that stopped early. `counts` are the runs that have each."""
    found = list(candidates)
    if (most := max(counts[layout] for layout in found)) >= AGREEING_RUNS:
        found = [layout for layout in found if counts[layout] * AGREEING_RUNS > most]
    return max(found, key=lambda layout: (sum(math.prod(shape) for _, shape in layout), counts[layout]))


def in_words(layout: Layout) -> str:
    """As in "3 value(s) for 'T'"."""
    return ", ".join(
        (f"{shape[0]} value(s)" if len(shape) == 1 else "a matrix") + (f" for {shown(name)}" if name else "")
        for name, shape in sorted(layout)
    )
