"""One runner and one budget for several workflows that are called in turn.

A method that is built of other workflows opens `share_runs`, and gives them the model that it yields. They need no
change: each gets a `Runner` of its own, but all those take their runs from one dispatcher, through one cache.

>>> import otuq as uq
>>> inputs = uq.Inputs({"R": uq.laws.normal(mean=4, sd=1), "S": uq.laws.normal(mean=2, sd=1)})
>>> with share_runs(lambda R, S: R - S, inputs, budget=500, seed=1) as model:
...     summary = uq.propagate(model, inputs, n=100, seed=1)
...     event = uq.monte_carlo(model, inputs, below=0, n=300, seed=1)
>>> summary.new_calls, event.new_calls, model.runs_left
(100, 200, 200)
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple

import numpy as np

from otuq._base.errors import InputError, UQError
from otuq._base.formatting import counted
from otuq._base.validation import Array, listed, whole
from otuq.inputs.inputs import Inputs
from otuq.models.adapters import Adapter
from otuq.models.dispatch import RunSource, WorkflowCall
from otuq.models.model import Model, ModelLike, as_model
from otuq.models.outcomes import Block, Failure, Parts
from otuq.models.returns import ReturnReader
from otuq.models.store.database import RunKeys, packed_rows
from otuq.runs.runs import Runs


class BudgetExceeded(UQError):
    """A batch would pass the shared budget, so none of it was run. `runs` holds those of the workflow that asked."""

    runs: Runs | None = None


class _KnownRun(NamedTuple):
    """A run at `x`, which is the row `row` of an `outcome`."""

    x: Array
    outcome: Parts | Failure
    row: int


@contextmanager
def share_runs(
    model: ModelLike, inputs: Inputs, *, budget: int | None = None, seed: int | None = None
) -> Iterator[SharedModel]:
    """A model whose workflows share their runs and a budget. Its workers start once, and its store is checked once.

    Parameters
    ----------
    model
        Any model.
    inputs
        Each workflow may have other laws and constants, but has these names, in this order.
    budget
        The most runs for all the workflows together. Stored runs count, so that a resumed study takes the same path.
    seed
        Repeats the noise of a model that draws from the global generators.

    Yields
    ------
    SharedModel
    """
    model = as_model(model)
    budget = None if budget is None else whole("budget", budget, least=0)
    with model.running(inputs, seed=seed, budget=budget, progress=False) as runner:
        shared = SharedModel(model, runner.source)
        try:
            yield shared
        finally:
            shared.is_open = False


class SharedModel(Model):
    """What `share_runs` yields. A point is run once, unless one workflow asks for it several times, as with a store."""

    def __init__(self, model: Model, source: RunSource) -> None:
        super().__init__(model.f, **model.options())
        self.source = source
        self.known: dict[bytes, _KnownRun] = {}
        self.is_open = True

    @property
    def runs_left(self) -> float:
        """What the budget still allows; infinite if there is none."""
        return self.source.call.budget - self.source.calls

    def runs(self) -> Runs:
        """Every run so far, once, with the outputs and in the order in which they came."""
        inputs = self.source.call.inputs
        with self.running(inputs, progress=False) as runner, runner.past_failures():
            runner.run(np.array([run.x for run in self.known.values()]).reshape(-1, len(inputs.names)))
            return runner.table()

    def _reader(self, adapter: Adapter, input_names: list[str]) -> ReturnReader:
        reader = self.source.call.reader
        if input_names != reader.input_names:
            raise InputError(
                f"the shared runs have the inputs {listed(reader.input_names)}, not {listed(input_names)}."
            )
        return reader

    def _source(self, call: WorkflowCall) -> AbstractContextManager[RunSource]:
        return nullcontext(_SharedSource(call, self))


class _SharedSource(RunSource):
    """The runs of one workflow: those that are known already, and the others from the shared source."""

    def __init__(self, call: WorkflowCall, model: SharedModel) -> None:
        super().__init__(call)
        self._model = model
        self._keys = RunKeys(model.deterministic)
        # The keys and the points of the latest batch that was sent to the shared source.
        self._sent: list[tuple[bytes, Array]] = []

    @property
    def warnings(self) -> list[str]:
        return self._model.source.warnings

    def blocks(self, x: Array, stops_at_failure: bool) -> Iterator[Block]:
        keys = self._keys.of(packed_rows(x + 0.0))  # -0 is 0
        found = {key: self._model.known[key] for key in keys if key in self._model.known}
        self._sent = list({key: row for key, row in zip(keys, x, strict=True) if key not in found}.items())
        fresh = self._send(stops_at_failure)
        start = 0
        while start < len(x):
            while keys[start] not in found:
                with self._counting():
                    found |= self._remember(next(fresh))
            outcome = found[keys[start]].outcome
            stop = start + 1
            while stop < len(x) and keys[stop] in found and found[keys[stop]].outcome is outcome:
                stop += 1
            if not isinstance(outcome, Failure):
                rows = [found[key].row for key in keys[start:stop]]
                outcome = {name: part[rows] for name, part in outcome.items()}
            self.calls += stop - start
            self.call.progress.update(stop - start)
            yield Block(slice(start, stop), outcome)
            start = stop
        with self._counting():
            next(fresh, None)  # a store checks the model at the end of a batch

    def finish(self) -> None:
        with self._counting():
            self._model.source.finish()

    def leftovers(self) -> list[Block]:
        """Keep the runs that ended after a stop in the shared table, and return none for this workflow's."""
        with self._counting():
            for block in self._model.source.leftovers():
                self._remember(block)
        return []

    def _send(self, stops_at_failure: bool) -> Iterator[Block]:
        if not self._sent:
            return iter(())
        if not self._model.is_open:
            raise InputError("a shared model makes runs only inside its block of share_runs.")
        if len(self._sent) > self._model.runs_left:
            raise BudgetExceeded(
                f"the next step takes {counted(len(self._sent), 'new run')}, and {self._model.runs_left:,} of the "
                f"budget of {self._model.source.call.budget:,} are left. Raise budget."
            )
        return self._model.source.blocks(np.array([row for _, row in self._sent]), stops_at_failure)

    def _remember(self, block: Block) -> dict[bytes, _KnownRun]:
        runs = {key: _KnownRun(x, block.outcome, row) for row, (key, x) in enumerate(self._sent[block.rows])}
        # A batch that failed as a whole says nothing of any one run.
        if not (isinstance(block.outcome, Failure) and block.outcome.is_whole_batch):
            self._model.known |= runs
        return runs

    @contextmanager
    def _counting(self) -> Iterator[None]:
        """Add the runs that the shared source makes inside the block to this workflow's `new_calls`."""
        before = self._model.source.new_calls
        try:
            yield
        finally:
            self._count_new(self._model.source.new_calls - before)
