"""`Runner`: makes the runs of one workflow call, counts them, and applies the failure policy.

Workflows see `run` and `table` alone. How a batch gets its values is private to `_attempts`, which yields rows as they
finish: that is the one place to change for parallel runs or for a store of earlier ones.
"""

from __future__ import annotations

import math
import traceback
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from otuq.core.checks import Array
from otuq.core.errors import ModelError
from otuq.core.formatting import counted
from otuq.core.inputs import Inputs
from otuq.core.limits import check_size
from otuq.core.models.adapters import Adapter
from otuq.core.models.returns import ReturnReader, UnreadableRun
from otuq.core.outputs import OutputChoice, Outputs
from otuq.core.progress import Progress
from otuq.core.runs import Runs

if TYPE_CHECKING:
    from otuq.core.models.model import Model

_BATCH_ROWS = 16_384
_BATCH_VALUES = 2**22
_INPUTS_IN_A_MESSAGE = 12


@dataclass(frozen=True)
class _Failure:
    """`reason` completes the sentence "the model ..."."""

    reason: str
    cause: BaseException | None = None


class _Attempt(NamedTuple):
    """Consecutive rows that have finished: their values, or the failure that left them without any."""

    rows: slice
    outcome: Array | _Failure


class Runner:
    """One workflow call's access to a model. `Model.running` makes it."""

    def __init__(
        self,
        model: Model,
        adapter: Adapter,
        reader: ReturnReader,
        inputs: Inputs,
        *,
        output: OutputChoice,
        scalar: bool,
        seed: int | None,
        progress: Progress,
        budget: int | None,
    ) -> None:
        self._model, self._adapter, self._reader, self._names = model, adapter, reader, inputs.names
        self._output, self._scalar, self._seed, self._progress = output, scalar, seed, progress
        self._budget = math.inf if budget is None else budget
        self.on_failure = model.on_failure
        self.units = {**adapter.units, **inputs.units, **model.units}
        self.calls = self.failures = 0
        self._repeated = 0
        self._first_failure = ""

    @property
    def new_calls(self) -> int:
        """The runs that were really made, as opposed to looked up."""
        return self.calls

    @property
    def outputs(self) -> Outputs:
        """The columns that `run` returns. Until a run has finished they are unknown, and there is one."""
        if self._reader.outputs is None:
            return Outputs((self._output if isinstance(self._output, str) else self._reader.default_name,))
        every = self._reader.outputs
        return Outputs(tuple(every.columns[column] for column in every.choose(self._output)))

    @property
    def output_name(self) -> str | None:
        """The name of the first of `outputs`; None if nobody has named it, or not yet."""
        name, declared = self.outputs.columns[0], self._reader.declared_names
        if self._reader.outputs is None and self._output is None and len(declared) == 1:
            name = declared[0]
        return None if name == self._reader.default_name else name

    @property
    def warnings(self) -> list[str]:
        """What went wrong so far."""
        found = []
        if self.failures:
            runs = counted(self.calls - self._repeated, "run")
            found.append(f"{self.failures:,} of {runs} failed. First, {self._first_failure}")
        if self._repeated:
            found.append(
                f"the vectorised model raised an exception, so {self._repeated:,} runs were made again one by one "
                "to find those at fault, and are counted twice. Make it return NaN for a failed run instead."
            )
        return found + list(self._adapter.warnings)

    @property
    def description(self) -> str:
        """What the model is."""
        return self._model.describe()

    @property
    def has_gradient(self) -> bool:
        """Whether the model knows its own derivatives, as a formula does."""
        return self._adapter.jacobian is not None

    def gradient(self, row: Array) -> Array:
        """The exact gradient of the chosen output at a point that has been run, of which it is a by-product."""
        assert self._adapter.jacobian is not None and self._reader.outputs is not None
        return np.asarray(self._adapter.jacobian(row)[self._reader.outputs.choose_one(self._output)])

    def expect(self, runs: int) -> None:
        """Revise the number of runs that the call plans to make."""
        self._progress.total = runs

    def run(self, x: Array, finished: Array | None = None) -> Array:
        """The outputs at the rows of `x`, one column for each of `outputs`. A failed run is a row of NaN.

        `finished` holds the outputs of the first rows, when `x` extends a design that this call has already run.
        """
        y: Array | None = None
        done = 0 if finished is None else len(finished)
        if self._reader.outputs is not None:
            y, columns = self._allocate(len(x), finished)
        try:
            for rows, outcome in self._attempts(x, done):
                if isinstance(outcome, _Failure):
                    self._record(
                        outcome, rows.stop - rows.start, x[rows.start] if rows.stop - rows.start == 1 else None
                    )
                    continue
                if y is None:
                    y, columns = self._allocate(len(x), finished)
                y[rows], done = outcome[:, columns], rows.stop
                if not np.isfinite(outcome).all():
                    bad = rows.start + np.flatnonzero(~np.isfinite(outcome).all(axis=1))
                    y[bad] = np.nan
                    self._record(_Failure(f"returned {outcome[~np.isfinite(outcome)][0]}"), bad.size, x[bad[0]])
        except (ModelError, KeyboardInterrupt) as stop:
            # Whatever stops the call, its finished runs go with it.
            vars(stop)["runs"] = self.table(x[:done], y[:done], None) if y is not None and done else None
            raise
        return np.full((len(x), 1), np.nan) if y is None else y

    def table(self, x: Array, y: Array, design: str | None) -> Runs:
        """These rows as `Runs`, with the names, the units, the counts and the warnings of this call."""
        return Runs(
            x,
            y,
            self._names,
            self.outputs.columns,
            design=design,
            units=self.units,
            seed=self._seed,
            calls=self.calls,
            new_calls=self.new_calls,
            warnings=self.warnings,
            copy=False,
            _tail_warnings=self._adapter.tail_warnings,
        )

    def _allocate(self, rows: int, finished: Array | None) -> tuple[Array, slice]:
        """The table of outputs, once they are known, and which of the model's columns go into it."""
        assert self._reader.outputs is not None
        self._reader.check_choice(self._output, self._scalar)
        columns = self._reader.outputs.choose(self._output)
        check_size(rows, len(self._names) + len(columns))
        y = np.full((rows, len(columns)), np.nan)
        if finished is not None:
            y[: len(finished)] = finished
        return y, slice(columns.start, columns.stop)

    def _record(self, failure: _Failure, runs: int, point: Array | None) -> None:
        """Count failed runs, describe the first, and stop there if that is the policy."""
        self.failures += runs
        if not self._first_failure:
            self._first_failure = f"the model {failure.reason.rstrip('.')} {self._where(runs, point)}."
        if self.on_failure == "raise":
            advice = "Mend the model, or set on_failure to 'skip' or 'worst' to go on past failed runs."
            raise ModelError(f"{self._first_failure} {advice}") from failure.cause

    def _where(self, runs: int, point: Array | None) -> str:
        if point is None:
            return f"on a batch of {runs:,} runs"
        values = [f"{name}={value:.9g}" for name, value in zip(self._names, point, strict=True)]
        return "at " + ", ".join(values[:_INPUTS_IN_A_MESSAGE]) + ", ..." * (len(values) > _INPUTS_IN_A_MESSAGE)

    def _attempts(self, x: Array, start: int) -> Iterator[_Attempt]:
        if not self._adapter.takes_batches:
            for row in range(start, len(x)):
                yield _Attempt(slice(row, row + 1), self._outcome(x[row], 1))
            return
        while start < len(x):
            width = len(self._names) + (len(self._reader.outputs.columns) if self._reader.outputs else 1)
            # A batch that raises is run again row by row, for which the budget must leave room.
            spare = math.inf if self.on_failure == "raise" else self._budget - self.calls - (len(x) - start)
            stop = min(start + int(max(1, min(_BATCH_ROWS, _BATCH_VALUES // width, spare))), len(x))
            outcome = self._outcome(x[start:stop], stop - start)
            if isinstance(outcome, _Failure) and stop - start > 1 and self.on_failure != "raise":
                self._repeated += stop - start
                yield from (
                    _Attempt(slice(row, row + 1), self._outcome(x[row : row + 1], 1)) for row in range(start, stop)
                )
            else:
                yield _Attempt(slice(start, stop), outcome)
            start = stop

    def _outcome(self, x: Array, runs: int) -> Array | _Failure:
        self.calls += runs
        self._model.calls += runs
        try:
            value = self._adapter.call(x)
        except (Exception, SystemExit) as error:  # a wrapped script may well end with sys.exit
            return _Failure(_raised(error), error)
        finally:
            self._progress.update(runs)
        try:
            return self._reader.batch(value, runs) if x.ndim == 2 else self._reader.one(value)
        except UnreadableRun as error:
            return _Failure(str(error))


def _raised(error: BaseException) -> str:
    """The exception, with the line of the model's own file at which it came."""
    text = f"raised {type(error).__name__}: {' '.join(str(error).split())[:300]}".rstrip(":. ")
    lines = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not str(frame.f_globals.get("__name__")).startswith(("otuq.", "openturns"))
    ]
    own = [line for file, line in lines if file == lines[0][0]]
    return f"{text} ({Path(lines[0][0]).name}, line {own[-1]})" if lines else text
