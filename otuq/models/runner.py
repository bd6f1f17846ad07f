"""`Runner`: gives one workflow call its runs as tables, counts them, and applies the failure policy.

A simple workflow needs only `run` and `table`. The outcomes come from a `RunSource`, always in the order of the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from otuq._base.errors import ModelError, UQError
from otuq._base.formatting import counted, near
from otuq._base.limits import KEPT_VALUES, OTHER_OUTPUT_VALUES, check_size
from otuq._base.validation import Array, Indices
from otuq.inputs.designs import DESIGNS
from otuq.inputs.inputs import Inputs
from otuq.models.dispatch import RunSource
from otuq.models.outcomes import Block, FailedRun, Failure
from otuq.models.returns import OutputsWithFormulas
from otuq.runs.outputs import OutputChoice, Outputs, as_index, compact, is_several
from otuq.runs.runs import FAILURE_LEFT_OUT, Runs
from otuq.runs.surrogate_error import FitInUse

# The table has room for this share more rows, so that a few further runs do not copy it. A choice, not tuned.
_SPARE_ROWS = 0.25
# The most inputs that a message gives for a failed run. A choice.
_INPUTS_IN_A_MESSAGE = 12
# The most ranges that it gives for all the failed runs. A choice.
_RANGES_IN_A_MESSAGE = 3
# The level of the test that a range is too narrow for chance, over all the inputs. The customary 5 %.
_SIGNIFICANCE = 0.05


class Runner:
    """One workflow call's access to a model. `Model.running` makes it. It keeps its runs, with every output.

    Attributes
    ----------
    source
        Where the outcomes come from.
    on_failure, units
        The model's policy, and the units by name.
    may_be_noisy
        Whether two runs at one point may differ. They cannot for a formula, a surrogate or `deterministic=True`.
    is_instant
        Whether runs cost next to nothing, as those of a formula or a surrogate do.
    has_gradient
        Whether the model knows its own derivatives, as a formula does.
    fit
        The surrogate and its error, for the chosen outputs; None for any other model.
    tail_warnings
        The warnings to add to a tail probability or a quantile whose interval leaves out the surrogate's error.
    notes
        The workflow's own warnings, which go with the runs.
    failed_row
        After `run` has raised: the row of its `x` that is at fault, if any.
    """

    def __init__(
        self,
        source: RunSource,
        outputs: OutputsWithFormulas,
        log: RunLog,
        *,
        output: OutputChoice,
        scalar: bool,
        on_failure: str,
        describe: Callable[[], str],
        may_be_noisy: bool,
        has_gradient: bool,
    ) -> None:
        self._call = source.call
        self._adapter = source.call.adapter
        self._reader = source.call.reader
        self._model_outputs = outputs
        self._log = log
        self._failures = FailureLog(source.call.inputs)
        self._output = output[0] if is_several(output) and len(output) == 1 else output
        self._scalar = scalar
        self._describe = describe
        self._chosen: Sequence[int] = ()
        self._design: str | list[str] = source.call.design
        self._stops_at_failure = on_failure == "raise"
        self.source = source
        self.on_failure = on_failure
        self.units = source.call.units
        self.may_be_noisy = may_be_noisy
        self.is_instant = self._adapter.cost == "instant"
        self.has_gradient = has_gradient
        self.fit, self._model_warnings = self._fit_for(outputs.outputs.choose(output) if outputs.outputs else ())
        self.tail_warnings = list(self._adapter.tail_warnings)
        self.notes: list[str] = []
        self.failed_row: int | None = None

    @property
    def calls(self) -> int:
        """The runs used so far, be they made or looked up."""
        return self.source.calls

    @property
    def new_calls(self) -> int:
        """The runs that were really made."""
        return self.source.new_calls

    @property
    def failures(self) -> int:
        """How many of the runs have failed."""
        return self._failures.count

    @property
    def outputs(self) -> Outputs:
        """The columns that `run` returns. Until a run has finished they are unknown, and there is one."""
        every = self._model_outputs.outputs
        if every is None:
            return Outputs((self._output if isinstance(self._output, str) else self._reader.default_name,))
        return Outputs(tuple(every.columns[column] for column in every.choose(self._output)))

    @property
    def output_name(self) -> str | None:
        """The name of the first of `outputs`; None if nobody has named it, or not yet."""
        name = self.outputs.columns[0]
        if (
            self._model_outputs.outputs is None
            and self._output is None
            and len(self._model_outputs.declared_names) == 1
        ):
            name = self._model_outputs.declared_names[0]
        return None if name == self._reader.default_name else name

    @property
    def warnings(self) -> list[str]:
        """What went wrong so far."""
        return self._warnings_with(self._model_warnings)

    @property
    def x(self) -> Array:
        """The inputs of the runs so far."""
        return self._log.x

    @property
    def y(self) -> Array:
        """The chosen outputs of the runs so far, read-only. A failed run is a row of NaN."""
        return self._y_from(0)

    @property
    def has_every_run(self) -> bool:
        """Whether it still holds all the runs. Past the `most_values` of its call, it holds the last batch alone."""
        return self._log.is_whole

    @property
    def description(self) -> str:
        """What the model is."""
        return self._describe()

    def gradients(self, x: Array) -> Array:
        """The exact derivatives of the chosen outputs at rows that were run, with shape (rows, outputs, inputs)."""
        assert self._adapter.jacobians is not None and self._reader.outputs is not None
        return self._adapter.jacobians(x)[:, as_index(self._reader.outputs.choose(self._output))]

    def gradient(self, row: Array) -> Array:
        """The same for one row and one output."""
        return np.asarray(self.gradients(row[None])[0, 0])

    def expect(self, runs: int) -> None:
        """Revise the number of runs that the call plans to make."""
        self._call.progress.total = runs

    @contextmanager
    def past_failures(self) -> Iterator[None]:
        """Meanwhile a failed run stops nothing, whatever the policy: a check goes where a model need not work."""
        stops = self._stops_at_failure
        self._stops_at_failure = False
        try:
            yield
        finally:
            self._stops_at_failure = stops

    def run(self, x: Array) -> Array:
        """The outputs at the rows of `x`, read-only, one column for each of `outputs`. A failed run is a row of NaN."""
        self.failed_row = None
        start = self._log.add(x)
        done = 0
        try:
            try:
                if self._model_outputs.outputs is not None:
                    self._make_room()
                if self._adapter.watch is not None:
                    self._adapter.watch.see(x)
                # The names and shapes of the outputs are settled once a few runs agree. If a failure stops the call,
                # the first run settles them, so that no run is spent on that.
                blocks = self.source.blocks(x, self._stops_at_failure)
                for block in self._reader.counted(blocks, holds_back=not self._stops_at_failure):
                    rows = block.rows
                    values = self._log_block(block, x, start)
                    if isinstance(values, Failure):
                        self._fail(values, x, np.arange(rows.start, rows.stop), start)
                    done = rows.stop
                    if not isinstance(values, Failure) and not np.isfinite(values).all():
                        bad = rows.start + np.flatnonzero(~np.isfinite(values).all(axis=1))
                        self._fail(Failure(self._model_outputs.failure_reason(values)), x, bad, start)
            except Exception:
                self.source.finish()
                raise
        except (Exception, KeyboardInterrupt) as stop:
            # An exception from a workflow inside the model carries that workflow's runs, which are not this call's.
            vars(stop).pop("runs", None)
            self._keep_ended(x, start, done)
            raise
        return self._y_from(start)

    def table(self) -> Runs:
        """The runs so far with every output that is kept, and the units, the counts and the warnings of this call."""
        return self._table_of(self._log.columns)

    def chosen_table(self) -> Runs:
        """The same with the chosen outputs alone."""
        return self._table_of(self._chosen)

    def table_if_any(self) -> Runs | None:
        """`table`, or None before the first run, or when the chosen output has turned out not to exist."""
        with suppress(UQError):
            return self.table() if self._log.rows else None
        return None

    def _table_of(self, columns: Sequence[int]) -> Runs:
        every = self._model_outputs.outputs
        if every is None or not columns:
            names = list(self.outputs.columns)
            y = self.y
        else:
            names = [every.columns[column] for column in columns]
            y = self._log.y(columns)
        fit, model_warnings = self._fit_for(columns)
        return Runs(
            self.x,
            y,
            self._reader.input_names,
            names,
            design=self._design,
            units=self.units,
            seed=self._call.seed,
            calls=self.calls,
            new_calls=self.new_calls,
            warnings=self._warnings_with(model_warnings),
            copy=False,
            _tail_warnings=self.tail_warnings,
            _fit=fit,
        )

    def _y_from(self, start: int) -> Array:
        if not self._chosen:
            return np.full((self._log.rows - start, 1), np.nan)
        return self._log.y(self._chosen, start)

    def _fit_for(self, columns: Sequence[int]) -> tuple[FitInUse | None, list[str]]:
        """The error of a surrogate in these columns, and the warnings of the model less those on other columns."""
        if self._adapter.fit is None or not columns:
            return None, list(self._adapter.warnings)
        return self._adapter.fit.select(columns, self._adapter.warnings)

    def _warnings_with(self, model_warnings: list[str]) -> list[str]:
        found = self._failures.warnings(self.calls - self.source.counted_twice) + self.source.warnings
        return found + self.notes + model_warnings + (self._adapter.watch.warnings if self._adapter.watch else [])

    def _log_block(self, block: Block, x: Array, start: int) -> Array | Failure:
        """Put an outcome into the log, and return all its outputs. Its batch began at the row `start` of the log."""
        if isinstance(block.outcome, Failure):
            return block.outcome
        try:
            values = self._reader.rows(block.outcome)
        except FailedRun as error:
            return Failure(error.reason)
        if not self._chosen:
            self._make_room()
        values = self._model_outputs.completed(x[block.rows], values)
        self._log.put(start + block.rows.start, values)
        return values

    def _make_room(self) -> None:
        every = self._model_outputs.outputs
        assert every is not None
        if not self._chosen:
            self._model_outputs.check_choice(self._output, self._scalar)
        chosen = self._chosen or every.choose(self._output)
        self._log.make_room(every, chosen)
        self._chosen = chosen

    def _fail(self, failure: Failure, x: Array, rows: Indices, start: int) -> None:
        """Count failed runs, and stop there if that is the policy."""
        self._log.mark_failed(start + rows)
        self._failures.add(failure, x[rows])
        if self._stops_at_failure:
            self.failed_row = int(rows[0])
            raise self._failures.error(failure) from failure.cause

    def _keep_ended(self, x: Array, start: int, done: int) -> None:
        """After a stop, keep of this batch the first `done` rows, and any later ones that workers had finished."""
        later: list[int] = []
        with suppress(UQError):  # the very fault that stopped the call, such as an unknown output
            for block in self.source.leftovers():
                if not isinstance(self._log_block(block, x, start), Failure):
                    later += range(block.rows.start, block.rows.stop)
        self._log.cut(start, np.array([*range(done), *later], dtype=int))
        design = self._call.design
        if design in DESIGNS and self.failed_row is not None and self.failed_row >= done:
            self.notes.append(FAILURE_LEFT_OUT)
        # The first rows of a random or a Sobol design are still such a design; those of a Latin hypercube are not.
        # Later rows that workers had finished were selected by their speed, so they are no sample.
        if design == "lhs" and done < len(x):
            self._design = "other"
        elif design in DESIGNS and later:
            self._design = [design] * (start + done) + ["other"] * len(later)


class RunLog:
    """The runs of one call, in their order, with every output that there is room for.

    `columns` are those of the model's outputs that it keeps: none until `make_room` has been called.
    A call that has `planned` its runs is refused for their size as soon as its outputs are known.
    Past `most_values` of the inputs and one output, it holds the latest batch alone, and `is_whole` is False.
    """

    def __init__(self, dimension: int, planned: int, most_values: float) -> None:
        self._dimension = dimension
        self._planned = planned if planned * (dimension + 1) <= most_values else 0
        self._most_values = most_values
        self._batches: list[Array] = []
        self._y: Array = np.empty((0, 0))
        self._filled = 0
        self.rows = 0
        self.columns: Sequence[int] = ()
        self.is_whole = True

    @property
    def x(self) -> Array:
        """The inputs of the runs."""
        if len(self._batches) != 1:
            self._batches = [np.vstack([np.empty((0, self._dimension)), *self._batches])]
        return self._batches[0]

    def y(self, columns: Sequence[int], start: int = 0) -> Array:
        """These outputs from the row `start` on, read-only. A run that failed or has not ended is NaN."""
        values = self._y[start : self.rows, self._places(columns)]
        values.flags.writeable = False
        return values

    def add(self, x: Array) -> int:
        """Add a batch of runs that are about to be made, and give the row of the first."""
        if not self.is_whole or (self.rows + len(x)) * (self._dimension + 1) > self._most_values:
            self._batches = []
            self._y = self._y[:0]
            self.rows = self._filled = 0
            self.is_whole = False
        self._batches.append(x)
        self.rows += len(x)
        return self.rows - len(x)

    def make_room(self, outputs: Outputs, chosen: Sequence[int]) -> None:
        """Give every row its place, once the `outputs` are known. Refuse if the `chosen` ones are past the limit."""
        rows = max(self.rows, self._planned)
        check_size(rows, self._dimension + len(chosen))
        columns = self._columns_to_keep(outputs, chosen, rows)
        if self.rows > len(self._y) or columns != self.columns:
            larger = np.empty((rows + int(_SPARE_ROWS * rows), len(columns)))
            if self._filled:
                larger[: self._filled] = self._y[: self._filled, self._places(columns)]
            self._y = larger
            self.columns = columns
        self._y[self._filled : self.rows] = np.nan
        self._filled = self.rows

    def put(self, row: int, values: Array) -> None:
        """Take all the outputs of the runs from this `row` on."""
        self._y[row : row + len(values)] = values[:, as_index(self.columns)]

    def mark_failed(self, rows: Indices) -> None:
        """Leave these runs without any output."""
        if self.columns:
            self._y[rows] = np.nan

    def cut(self, start: int, kept: Indices) -> None:
        """Of the last batch, which began at the row `start`, leave only the rows `kept`."""
        self._batches[-1] = self._batches[-1][kept]
        self.rows = start + len(kept)
        self._filled = min(self._filled, self.rows)
        if self._filled > start:
            moved = np.flatnonzero(kept != np.arange(len(kept)))
            self._y[start + moved] = self._y[start + kept[moved]]

    def _places(self, columns: Sequence[int]) -> slice | list[int]:
        if columns == self.columns:
            return slice(None)
        return as_index(compact(np.searchsorted(self.columns, columns).tolist()))

    def _columns_to_keep(self, outputs: Outputs, chosen: Sequence[int], rows: int) -> Sequence[int]:
        """All those kept so far; if they are too many, the series that were not chosen go first."""

        def fits(columns: Sequence[int]) -> bool:
            others = rows * (len(columns) - len(chosen))
            return others <= OTHER_OUTPUT_VALUES and rows * (self._dimension + len(columns)) <= KEPT_VALUES

        kept = self.columns or range(len(outputs.columns))
        if fits(kept):
            return kept
        singles = {member.columns.start for member in outputs.members.values() if member.times is None}
        fewer = sorted(singles.intersection(kept).union(chosen))
        return compact(fewer if fits(fewer) else sorted(chosen))


class FailureLog:
    """The failed runs of one call: how many, the first, and the range of each input over them."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self.count = 0
        self._first = ""
        self._low = np.full(len(inputs.names), np.inf)
        self._high = np.full(len(inputs.names), -np.inf)

    def add(self, failure: Failure, x: Array) -> None:
        """Count the rows of `x` as failed."""
        self.count += len(x)
        self._low = np.minimum(self._low, x.min(axis=0))
        self._high = np.maximum(self._high, x.max(axis=0))
        if not self._first:
            where = f"on a batch of {len(x):,} runs" if failure.is_whole_batch else f"at {self._point(x[0])}"
            self._first = f"the model {failure.reason.rstrip('.')} {where}."

    def error(self, failure: Failure) -> ModelError:
        """The error that stops a call at its first `failure`."""
        remedy = "Mend the model"
        if failure.is_stored:
            remedy = "That failure was stored earlier: set retry_failed to run it again"
        advice = f"{remedy}, or set on_failure to 'skip' or 'worst' to go on past failed runs."
        return ModelError(f"{self._first} {advice}\n{failure.details}".rstrip())

    def warnings(self, runs: int) -> list[str]:
        """The warning on the failures among these `runs`."""
        if not self.count:
            return []
        return [f"{self.count:,} of {counted(runs, 'run')} failed. First, {self._first}{self._region()}"]

    def _point(self, row: Array) -> str:
        values = [f"{name}={value:.9g}" for name, value in zip(self._inputs.names, row, strict=True)]
        if len(values) > _INPUTS_IN_A_MESSAGE:
            values[_INPUTS_IN_A_MESSAGE:] = ["..."]
        return ", ".join(values)

    def _region(self) -> str:
        """The ranges that are too narrow for chance, or else the narrowest."""
        count = self.count
        laws = {name: self._inputs.laws[name] for name in self._inputs.random_names}
        if count < 2 or not laws:
            return ""
        ranges = []
        for name, low, high in zip(self._inputs.names, self._low, self._high, strict=True):
            if name in laws:
                share = float(np.clip(laws[name].cdf(high) - laws[name].cdf(low) + laws[name].pmf(low), 0, 1))
                ends = f"from {near(low, high - low)} to {near(high, high - low)}" if low < high else f"at {low:.9g}"
                ranges.append((share, f"{name} {ends} ({100 * share:.3g} % of its law)"))
        ranges.sort(key=lambda entry: entry[0])
        # The p-value is the CDF of the range of `count` independent uniform draws.
        level = _SIGNIFICANCE / len(laws)
        narrow = [text for share, text in ranges if share ** (count - 1) * (count - (count - 1) * share) < level]
        if narrow:
            return f" They all have {' and '.join(narrow[:_RANGES_IN_A_MESSAGE])}."
        return f" No input's range sets them apart; the narrowest is {ranges[0][1]}."
