"""The runs of one call, old and new. Every bound rests on them, and each is checked against all the others."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np

from otuq._base.errors import InputError, ModelError, NotMonotoneError
from otuq._base.formatting import counted
from otuq._base.seeds import Stream, generator
from otuq._base.threads import one_thread, usual_threads
from otuq._base.validation import Array, Mask
from otuq.models.earlier_runs import joined, other_output, output_column
from otuq.models.model import as_model
from otuq.models.runner import Runner
from otuq.monotone.contradictions import described, far_out, worst_reversal
from otuq.monotone.geometry.cube import Cube, scores
from otuq.monotone.geometry.dominance import count_below
from otuq.monotone.given import matched_inputs, rounded_onto
from otuq.monotone.request import Request
from otuq.runs.runs import Runs


class Evidence:
    """Runs in the order in which they were made. `level` is the output, turned so that it rises along every axis.

    `low` and `high` are the corners of each run in the cube. A failed run has a NaN level, which no comparison selects.
    `threshold` is the level at which a reversal of any size matters. `audit` runs of the `budget` are set aside to test
    the directions, of which `audited` have been made.
    """

    def __init__(self, cube: Cube, request: Request, seed: int, threshold: float | None) -> None:
        self.cube, self.request, self.seed, self.threshold = cube, request, seed, threshold
        self.tolerance = request.tolerance
        self.runner: Runner | None = None
        self.x, self.level = np.empty((0, len(cube.inputs.names))), np.empty(0)
        self.turned = self.low = self.high = self.z = np.empty((0, cube.dimension))
        self.given = self.budget = self.audit = self.audited = self.compared = 0
        self.notes: list[str] = []
        self._given_name = ""
        self._given_x = self.x
        self._source = generator(seed, Stream.IDLE_INPUTS)
        self._rows: dict[bytes, int] = {}

    def __len__(self) -> int:
        return len(self.level)

    @property
    def new_calls(self) -> int:
        """The runs made by this call."""
        return self.runner.new_calls if self.runner else 0

    @property
    def calls(self) -> int:
        """The runs given and those made."""
        return self.given + (self.runner.calls if self.runner else 0)

    @property
    def design_runs_left(self) -> int:
        """What the budget still allows, apart from the audit."""
        return self.budget - self.calls - (self.audit - self.audited)

    @property
    def output_name(self) -> str:
        """The name of the output, as the model or else the table has it."""
        if self.runner is None:
            return self._given_name
        return self.runner.output_name or self._given_name or self.runner.outputs.columns[0]

    def advice(self) -> str:
        """What might narrow bounds that are too wide."""
        if np.isnan(self.level).mean() > 0.25:
            return "Mend the runs that fail, or make them return a finite value on their side."
        if self.runner is None:
            return "Give it a model and a budget."
        return "Raise the budget." if self.calls >= self.budget else "More runs would not narrow them."

    @property
    def warnings(self) -> list[str]:
        """What was amiss with the table and with the runs."""
        found = list(dict.fromkeys(self.notes + (self.runner.warnings if self.runner else [])))
        if self.cube.belief is not None:
            found += self.cube.belief.warnings(self.output_name)
        if self.request.audit is None and self.audit < self.cube.dimension and self.budget > self.given:
            found.append(
                f"{counted(self.budget - self.given, 'new run')} cannot audit the directions, so nothing has tested "
                f"the tails that the bounds rely on. That takes {3 * self.cube.dimension} new runs at least."
            )
        if failures := int(np.isnan(self.level).sum()):
            found.append(
                f"{counted(failures, 'failed run')} settled nothing. The bounds hold for the output that the model "
                "would have given there; if a failed run itself means failure, make the model return such a value."
            )
        return found

    def failing(self, threshold: float) -> Mask:
        """The runs below which every point is sure to have a level of `threshold` or less."""
        return self.level + self.tolerance <= threshold

    def safe(self, threshold: float) -> Mask:
        """The runs above which every point is sure to have a level over `threshold`."""
        return self.level - self.tolerance > threshold

    def run_at(self, z: Array, threshold: float | None = None) -> Array:
        """The levels at the scores `z`. No point is run twice.

        One that the runs have settled at `threshold` is not run either, and gets an infinite level on its side.
        """
        x = self.cube.rows(z, self._source)
        turned, levels = self.cube.turned(x), np.zeros(len(z))
        if threshold is not None:
            levels[count_below(-self.turned[self.failing(threshold)], -turned) > 0] = -np.inf
            levels[count_below(self.turned[self.safe(threshold)], turned) > 0] = np.inf
        keys = {row: turned[row].tobytes() for row in np.flatnonzero(levels == 0)}
        self.run(x[list({key: row for row, key in keys.items() if key not in self._rows}.values())])
        levels[list(keys)] = [self.level[self._rows[key]] for key in keys.values()]
        return levels

    def run(self, x: Array) -> None:
        """Run the model at the rows of `x`."""
        if len(x):
            assert self.runner is not None
            with usual_threads():
                y = self.runner.run(x)[:, 0]
            if problem := self.other_output():
                raise ModelError(problem)
            self._add(x, y)

    def run_audit(self, x: Array, may_fail: bool) -> None:
        """Run the model at rows that test the directions. If they `may_fail`, a failed run stops nothing."""
        assert self.runner is not None
        self.audited += len(x)
        with self.runner.past_failures() if may_fail else nullcontext():
            self.run(x)

    def table(self) -> Runs:
        """Every run so far, those of a batch that was cut short included."""
        given = self.request.table
        return joined(given, self._given_x, self._given_name, self.cube.inputs, self.runner, self.seed)

    def read(self, table: Runs) -> None:
        """Start from the runs of `table`, whose columns are matched to the inputs and the output by name."""
        x, notes = matched_inputs(table, self.cube.inputs)
        self._given_x = x
        self.notes = [*table.inherited_in_tails, *notes]
        column = output_column(table, self.runner, self.request.output)
        self.given, self._given_name, y = len(table), table.output_names[column], table.y_table[:, column]
        if problem := self.other_output():
            raise InputError(problem)
        if self.threshold is not None and not self.tolerance and not self.cube.has_atoms:
            self.notes += rounded_onto(y, self.cube.turn * self.threshold)
        self._add(x, y)

    def other_output(self) -> str | None:
        """The complaint, if the table is of another output."""
        return other_output(self.runner, self._given_name)

    def _add(self, x: Array, y: Array) -> None:
        start, (low, high), turned = len(self), self.cube.cells(x), self.cube.turned(x)
        self.x, self.level = np.vstack([self.x, x]), np.append(self.level, self.cube.turn * y)
        self.low, self.high = np.vstack([self.low, low]), np.vstack([self.high, high])
        self.turned, self.z = np.vstack([self.turned, turned]), np.vstack([self.z, scores((low + high) / 2)])
        self._rows |= {row.tobytes(): index for index, row in enumerate(turned, start)}
        pairs, pair = worst_reversal(self.turned, self.level, start, self.tolerance, self.threshold)
        self.compared += pairs
        if pair is not None:
            runs = self.table()
            message = described(runs.select(self.output_name), pair, self.cube.directions, self.tolerance)
            raise NotMonotoneError(message + far_out(self.cube.names, self.z[list(pair)]), runs=runs, pair=pair)


@contextmanager
def gathering(cube: Cube, request: Request, seed: int, threshold: float | None = None) -> Iterator[Evidence]:
    """The evidence of one call. Whatever stops the call, all its runs go with it."""
    evidence = Evidence(cube, request, seed, threshold)
    given = 0 if request.table is None else len(request.table.y)
    new = request.new_runs(given)
    evidence.budget = given + new
    evidence.audit = request.audit_runs(new, cube.dimension + (0 in cube.directions.values()))
    with ExitStack() as stack:
        if request.model is not None:
            options: dict[str, Any] = {"output": request.output, "progress": request.progress, "scalar": True}
            running = as_model(request.model).running(
                cube.inputs, seed=seed, expected=new, budget=new, in_tails=True, **options
            )
            evidence.runner = stack.enter_context(running)
        stack.enter_context(one_thread())
        if request.table is not None:
            evidence.read(request.table)
        try:
            yield evidence
        except NotMonotoneError:
            raise
        except (Exception, KeyboardInterrupt) as stop:
            # Runs of two outputs do not go into one table.
            if len(evidence) and not evidence.other_output():
                vars(stop)["runs"] = evidence.table()
            raise
