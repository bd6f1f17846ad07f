"""Runs made one after another in the calling process, with nothing stored: the way with the least overhead."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from otuq._base.progress import Progress
from otuq._base.validation import Array
from otuq.models.adapters import Adapter
from otuq.models.outcomes import Attempt, Caller, Counts, Failure, Parts
from otuq.models.parallel.job import Noise
from otuq.models.returns import ReturnReader

_BATCH_ROWS = 16_384
_BATCH_VALUES = 2**21
# Until a run has shown how many outputs there are, a batch must fit in memory even if they are a long series.
_FIRST_BATCH_ROWS = 250


@dataclass
class Setting:
    """What one workflow call gives to the source of its runs. `tell_model` is told of each attempt that is made.

    `design` says how the rows that the call asks for are drawn from its `seed`, for a store to keep.
    """

    adapter: Adapter
    reader: ReturnReader
    noise: Noise
    progress: Progress
    stops_at_failure: bool
    budget: float
    tell_model: Callable[[int], None]
    design: str
    seed: int | None


class Source:
    """Where the outcomes of a call's runs come from."""

    def __init__(self, setting: Setting) -> None:
        self._setting, self.counts = setting, Counts()

    @property
    def warnings(self) -> list[str]:
        """What the way of making runs has to tell."""
        return []

    def attempts(self, x: Array, start: int) -> Iterator[Attempt]:
        """The outcomes of the rows of `x` from `start` on, in their order."""
        raise NotImplementedError

    def finish(self) -> None:
        """After an error: start no more runs, and wait for those that are under way."""

    def leftovers(self) -> list[Attempt]:
        """After a stop: the rows that have ended, and that `attempts` had not reached."""
        return []

    def _count_new(self, runs: int) -> None:
        self.counts.new_calls += runs
        self._setting.tell_model(runs)

    def _batch_rows(self, x: Array) -> int:
        outputs, times = self._setting.reader.outputs, self._setting.reader.times
        if outputs is None:
            return max(1, min(_FIRST_BATCH_ROWS, _BATCH_VALUES // (x.shape[1] + (0 if times is None else len(times)))))
        return max(1, min(_BATCH_ROWS, _BATCH_VALUES // (x.shape[1] + len(outputs.columns))))


class Direct(Source):
    """Calls the model as its outcomes are asked for."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._caller = Caller(setting.adapter.call)

    def attempts(self, x: Array, start: int) -> Iterator[Attempt]:
        setting, counts = self._setting, self.counts
        if not setting.adapter.takes_batches:
            for row in range(start, len(x)):
                setting.noise.seed(counts.calls)
                yield Attempt(slice(row, row + 1), self._outcome(x[row], 1))
            return
        while start < len(x):
            # A batch that raises is run again row by row, for which the budget must leave room.
            spare = math.inf if setting.stops_at_failure else setting.budget - counts.calls - (len(x) - start)
            stop = min(start + int(max(1, min(self._batch_rows(x), spare))), len(x))
            outcome = self._outcome(x[start:stop], stop - start)
            if isinstance(outcome, Failure) and outcome.is_shared and not setting.stops_at_failure:
                counts.repeated += stop - start
                yield from (
                    Attempt(slice(row, row + 1), self._outcome(x[row : row + 1], 1)) for row in range(start, stop)
                )
            else:
                yield Attempt(slice(start, stop), outcome)
            start = stop

    @property
    def warnings(self) -> list[str]:
        return repeated_batches(self.counts.repeated, "and are counted twice")

    def _outcome(self, x: Array, runs: int) -> Parts | Failure:
        self.counts.calls += runs
        self._count_new(runs)
        try:
            return self._caller(x)
        finally:
            self._setting.progress.update(runs)


def repeated_batches(runs: int, counted: str) -> list[str]:
    """The warning on batches that had to be run again, which says how those runs are `counted`."""
    return [
        f"the vectorised model raised an exception, so {runs:,} runs were made again one by one to find those at "
        f"fault, {counted}. Make it return NaN for a failed run instead."
    ] * bool(runs)
