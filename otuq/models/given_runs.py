"""The runs that a sequential workflow is given to start from."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from otuq._base.errors import InputError, ModelError
from otuq._base.formatting import counted
from otuq._base.validation import Array, Indices, shown, whole
from otuq.inputs.inputs import Inputs
from otuq.models.runner import Runner
from otuq.runs.matching import other_units, rows_of_study, under_laws, unknown_columns
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import FAILURE_LEFT_OUT, Runs
from otuq.runs.surrogate_error import FROM_SURROGATE

_DEFAULT_NAMES = ("y", "output")


def runs_left(budget: int | None, given: int, default: int) -> int:
    """How many runs a `budget` allows beyond the `given` ones, which it counts too."""
    new = default if budget is None else whole("budget", budget) - given
    if new < 0:
        raise InputError(
            f"budget counts the {counted(given, 'run')} given too. For {budget:,} more, write budget={2 * given + new}."
        )
    return new


def unrun_rows(x: Array, done: Array) -> Indices:
    """The indices of the rows of `x` that repeat neither one of `done` nor an earlier one."""
    firsts = np.unique(np.vstack([done, x]), axis=0, return_index=True)[1] - len(done)
    return np.sort(firsts[firsts >= 0])


def _output_column(table: Runs, runner: Runner | None, choice: OutputChoice) -> int:
    """The column of the table that holds the output in question."""
    if runner and runner.output_name in table.output_names:
        choice = runner.output_name
    elif runner and len(table.output_names) == 1:
        # `output` chooses among the model's outputs, of which the table may have kept just that one.
        choice = None
    return table.outputs.choose_one(choice)


def is_other_output(name: str | None, other: str | None) -> bool:
    """Whether two outputs have different names, neither of which is empty or a default."""
    return bool(name and other and name != other and name not in _DEFAULT_NAMES and other not in _DEFAULT_NAMES)


def _other_output(runner: Runner | None, given: str) -> str | None:
    """The error message, if a table is of another output. A Python function names its own only with its first run."""
    name = runner.output_name if runner else None
    if not name or given in (name, "", *_DEFAULT_NAMES):
        return None
    return (
        f"the runs given are of {shown(given)}, and the model gives {shown(name)}. Choose the same output in "
        "both; if they are the same, give them one name."
    )


def _joined(given: Runs | None, x: Array, name: str, inputs: Inputs, runner: Runner | None, seed: int) -> Runs:
    """The runs `given`, whose inputs are `x` and whose output in question is `name`, and then those of the `runner`.

    A run without a value would count as failed, so they keep the outputs that both have.
    """
    given = None if given is None else under_laws(given, inputs)
    new = runner.table_if_any() if runner else None
    new_name = runner.outputs.columns[0] if runner else ""
    title = (runner and runner.output_name) or name or new_name
    tables = []
    # The index of each output in each table. Either may have left the output in question unnamed.
    indices = []
    for table, own_name in ((given, name), (new, new_name)):
        if table is not None:
            tables.append(table)
            indices.append({title if each == own_name else each: at for at, each in enumerate(table.output_names)})
    shared = [each for each in indices[-1] if each in indices[0] and each not in inputs.names]
    y = [table.y_table[:, [index[each] for each in shared]] for table, index in zip(tables, indices, strict=True)]
    warnings = []
    if any(table.from_surrogate for table in tables):
        warnings.append(FROM_SURROGATE)
    if any(FAILURE_LEFT_OUT in table.warnings for table in tables):
        warnings.append(FAILURE_LEFT_OUT)
    is_unchanged = given is not None and new is None
    if is_unchanged:
        design: str | list[str] | None = tables[0].origins or tables[0].design
    else:
        design = [origin for table in tables for origin in table.origins or [table.design or "given"] * len(table)]
    return Runs(
        x if new is None else np.vstack([x, new.x]),
        np.vstack(y),
        inputs.names,
        shared,
        design=design,
        source=tables[0].source if is_unchanged else None,
        seed=tables[0].seed if is_unchanged else seed,
        units=(given.units if given else {}) | (runner.units if runner else inputs.units),
        calls=len(x) + (runner.calls if runner else 0),
        new_calls=runner.new_calls if runner else 0,
        warnings=warnings,
        copy=False,
    )


class GivenRuns:
    """The rows `x` of a `table`, if there is one, and its outputs `y`, matched by name to the study.

    `y` has a column for each of the outputs in question, which are several only for a system. `columns` and `units` are
    those of the table, by name.
    """

    def __init__(
        self, table: Runs | None, inputs: Inputs, runner: Runner | None, output: OutputChoice, several: bool = False
    ) -> None:
        self._table = table
        self._inputs = inputs
        self._runner = runner
        self._name = ""
        self.x = np.empty((0, len(inputs.names)))
        self.y: Array = np.empty((0, 1))
        self.columns: dict[str, Array] = {}
        self.units: dict[str, str] = {}
        self.notes: list[str] = []
        if table is None:
            return
        self.x, self.columns, self.units = rows_of_study(table, inputs)
        columns = list(table.outputs.choose(output)) if several else [_output_column(table, runner, output)]
        self.y = table.y_table[:, columns]
        self._name = table.output_names[columns[0]]
        self.notes += table.inherited_in_tails
        if problem := _other_output(runner, self._name):
            raise InputError(problem)
        self.notes += unknown_columns(self.columns, inputs, "Any effect of it is taken for noise. Give it a law.")
        self.notes += other_units(self.units, inputs, inputs.names).values()

    def confirm(self) -> None:
        """Stop if the model's first runs have shown it to give another output."""
        if problem := _other_output(self._runner, self._name):
            raise ModelError(problem)

    @property
    def output_name(self) -> str:
        """The name of the output in question, as the model or else the table has it."""
        if self._runner is None:
            return self._name
        return self._runner.output_name or self._name or self._runner.outputs.columns[0]

    def with_new_runs(self, seed: int) -> Runs:
        """These runs, then those that the runner has made."""
        return _joined(self._table, self.x, self._name, self._inputs, self._runner, seed)

    @contextmanager
    def carried(self, seed: int) -> Iterator[None]:
        """If an exception stops the call, set its `runs` to these runs followed by the new ones."""
        try:
            yield
        except (Exception, KeyboardInterrupt) as stop:
            # Runs of two outputs do not go into one table.
            if len(self.y) and not _other_output(self._runner, self._name):
                vars(stop)["runs"] = self.with_new_runs(seed)
            raise
