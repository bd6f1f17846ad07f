"""`Runner`: gives one workflow call its runs as tables, counts them, and applies the failure policy.

Workflows see `run` and `table` alone. The outcomes come from a `Source`, always in the order of the rows, so nothing
here or above depends on where and when the runs were made.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

import numpy as np

from otuq.core.checks import Array, Indices
from otuq.core.errors import UQError
from otuq.core.fit_error import FitInUse
from otuq.core.inputs import Inputs
from otuq.core.limits import check_size
from otuq.core.models.direct import Setting, Source
from otuq.core.models.failures import FailureLog
from otuq.core.models.outcomes import Attempt, FailedRun, Failure
from otuq.core.outputs import OutputChoice, Outputs
from otuq.core.runs import Runs

if TYPE_CHECKING:
    from otuq.core.models.model import Model


class Runner:
    """One workflow call's access to a model. `Model.running` makes it.

    After `run` has raised, `kept_rows` are the rows of its `x` that the error's table holds, and `failed_row` the one
    at fault, if any. `fit` holds the error of the chosen outputs, if the model is a surrogate.
    """

    def __init__(
        self,
        model: Model,
        setting: Setting,
        source: Source,
        inputs: Inputs,
        *,
        output: OutputChoice,
        scalar: bool,
        seed: int | None,
    ) -> None:
        self._model, self._adapter, self._reader, self._names = model, setting.adapter, setting.reader, inputs.names
        self._output, self._scalar, self._seed, self._progress = output, scalar, seed, setting.progress
        self._setting = setting
        self._source, self._failures = source, FailureLog(inputs)
        self._y: Array | None = None
        self._columns = slice(None)
        self.on_failure = model.on_failure
        self.units = {**self._adapter.units, **inputs.units, **model.units}
        self.kept_rows: Indices = np.arange(0)
        self.failed_row: int | None = None
        self.tail_warnings = list(self._adapter.tail_warnings)
        self.fit: FitInUse | None = None
        self._model_warnings = list(self._adapter.warnings)
        if self._adapter.fit is not None and self._reader.outputs is not None:
            chosen = self._reader.outputs.choose(output)
            self.fit, self._model_warnings = self._adapter.fit.select(chosen, self._model_warnings)

    @property
    def calls(self) -> int:
        """The runs used so far, be they made or looked up."""
        return self._source.counts.calls

    @property
    def new_calls(self) -> int:
        """The runs that were really made."""
        return self._source.counts.new_calls

    @property
    def failures(self) -> int:
        """How many of the runs have failed."""
        return self._failures.count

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
        found = self._failures.warnings(self.calls - self._source.counts.repeated) + self._source.warnings
        return found + self._model_warnings + (self._adapter.watch.warnings if self._adapter.watch else [])

    @property
    def description(self) -> str:
        """What the model is."""
        return self._model.describe()

    @property
    def may_be_noisy(self) -> bool:
        """Whether two runs at one point may differ. They cannot for a formula, a surrogate or `deterministic=True`."""
        return self._adapter.cost != "instant" and not self._model.deterministic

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

    @contextmanager
    def past_failures(self) -> Iterator[None]:
        """Meanwhile a failed run stops nothing, whatever the policy: a check goes where a model need not work."""
        stops, self._setting.stops_at_failure = self._setting.stops_at_failure, False
        try:
            yield
        finally:
            self._setting.stops_at_failure = stops

    def run(self, x: Array, finished: Array | None = None) -> Array:
        """The outputs at the rows of `x`, one column for each of `outputs`. A failed run is a row of NaN.

        `finished` holds the outputs of the first rows, when `x` extends a design that this call has already run.
        """
        done = 0 if finished is None else len(finished)
        self._y, self.failed_row = None, None
        if self._reader.outputs is not None:
            self._allocate(len(x), finished)
        try:
            try:
                if self._adapter.watch is not None:
                    self._adapter.watch.see(x[done:])
                for attempt in self._source.attempts(x, done):
                    rows, values = attempt.rows, self._place(attempt, x, finished)
                    if isinstance(values, Failure):
                        self._record(values, x, np.arange(rows.start, rows.stop))
                        continue
                    done = rows.stop
                    if not (is_finite := np.isfinite(values)).all():
                        bad = rows.start + np.flatnonzero(~is_finite.all(axis=1))
                        self._record(Failure(f"returned {values[~is_finite][0]}"), x, bad)
            except Exception:
                self._source.finish()
                raise
        except (UQError, KeyboardInterrupt) as stop:
            # Whatever stops the call, its finished runs go with it.
            vars(stop)["runs"] = self._rescued(x, done, finished)
            raise
        y, self._y = self._y, None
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
            _tail_warnings=self.tail_warnings,
            _fit=self.fit,
        )

    def _place(self, attempt: Attempt, x: Array, finished: Array | None) -> Array | Failure:
        """Put an outcome into the table, and give back all its outputs."""
        if isinstance(attempt.outcome, Failure):
            return attempt.outcome
        try:
            values = self._reader.rows(attempt.outcome)
        except FailedRun as error:
            return Failure(error.reason)
        y = self._allocate(len(x), finished) if self._y is None else self._y
        y[attempt.rows] = values[:, self._columns]
        return values

    def _allocate(self, rows: int, finished: Array | None) -> Array:
        """The table of outputs, once they are known."""
        assert self._reader.outputs is not None
        self._reader.check_choice(self._output, self._scalar)
        columns = self._reader.outputs.choose(self._output)
        check_size(rows, len(self._names) + len(columns))
        self._y, self._columns = np.full((rows, len(columns)), np.nan), slice(columns.start, columns.stop)
        if finished is not None:
            self._y[: len(finished)] = finished
        return self._y

    def _record(self, failure: Failure, x: Array, rows: Indices) -> None:
        """Count failed runs, and stop there if that is the policy."""
        if self._y is not None:
            self._y[rows] = np.nan
        self._failures.add(failure, x[rows])
        if self._setting.stops_at_failure:
            self.failed_row = int(rows[0])
            raise self._failures.error(failure) from failure.cause

    def _rescued(self, x: Array, done: int, finished: Array | None) -> Runs | None:
        """The first `done` rows, and any later ones that workers had finished."""
        kept = [np.arange(done)]
        with suppress(UQError):  # the very fault that stopped the call, such as an unknown output
            for attempt in self._source.leftovers():
                if not isinstance(self._place(attempt, x, finished), Failure):
                    kept.append(np.arange(attempt.rows.start, attempt.rows.stop))
        rows = self.kept_rows = np.concatenate(kept)
        return self.table(x[rows], self._y[rows], None) if self._y is not None and rows.size else None
