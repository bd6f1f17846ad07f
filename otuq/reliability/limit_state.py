"""The model and its failure event as one function on standard space, with the count and the budget of its runs."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from otuq._base.errors import ConvergenceError, InputError, ModelError
from otuq._base.limits import RETURNED_VALUES
from otuq._base.threads import usual_threads
from otuq._base.validation import Array, Indices, Mask, shown
from otuq.inputs.data_uncertainty import fitted_laws
from otuq.inputs.inputs import Inputs
from otuq.inputs.transforms import StandardSpace
from otuq.models.model import ModelLike, as_model
from otuq.models.runner import Runner
from otuq.reliability.events import CutSets, Event, SystemEvent, combined
from otuq.reliability.problem import Problem
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs

# Each is a choice, not tuned.
_NO_BUDGET = 2**62  # more runs than any call can make
_HOPELESS_RUNS = 50  # if so many runs have all failed, the call stops
_BLOCK_VALUES = 2**20  # the most coordinates in one batch: 8 MB
_CACHE_DECIMALS = 12  # points of a search that agree to so many decimals differ by rounding alone
_REMOTE_SCORE = 4.5  # plain sampling takes an input this many standard deviations out once in 300,000 runs


class OutOfRuns(Exception):
    """A batch would pass the budget, or the allowance of a stage. None of it has been run."""


class LimitState:
    """The margin G(u) of a point of standard space, in the output's units: the event is G ≤ 0.

    A failed run has the margin -inf under on_failure="worst", and NaN under "skip". For a system, the output is the
    system's margin, and `event` is that it is at most 0. Each mode has a margin of its own too.
    """

    def __init__(self, runner: Runner, problem: Problem, budget: int | None) -> None:
        self.runner = runner
        self.problem = problem
        self.inputs = problem.inputs
        self.space = problem.space
        self.event = problem.event
        self.system = problem.system
        self.events = problem.events
        self.cut_sets = problem.cut_sets
        self.physical = problem.physical
        self.named = problem.named
        self.dimension = len(self.space.names)
        self.law = problem.law
        self.keeps_failures = self.system is not None or bool(fitted_laws(self.inputs))
        self.has_shown_event = False
        self.has_finished_run = False
        self._most_calls = _NO_BUDGET if budget is None else budget
        self._side = 1.0
        self._focus: CutSets | None = None
        self._cache: dict[bytes, Array] = {}
        self._by_inputs: dict[bytes, Array] | None = None
        self._batches: list[tuple[Array, Array]] = []
        self._failures: list[tuple[Indices, Array, Mask]] = []
        self.rows = 0

    @property
    def calls(self) -> int:
        """The runs made so far."""
        return self.runner.calls

    @property
    def remaining(self) -> int:
        """The runs that may still be made."""
        return max(self._most_calls - self.calls, 0)

    @property
    def discrete_names(self) -> list[str]:
        """The random inputs that move in steps, along which the margin has no gradient."""
        laws = self.inputs.laws
        return [name for name in self.space.names if laws[name].is_discrete]

    @property
    def has_gradient(self) -> bool:
        """Whether each run gives the exact gradient of the margin, as that of a formula does."""
        return self.runner.has_gradient and self.system is None

    @property
    def output_name(self) -> str:
        """The name of the output that the event is on."""
        return self.runner.outputs.columns[0] if self.system is None else "margin"

    @property
    def written(self) -> str:
        """The event as it is written: "S ≥ 0"."""
        return (self.system or self.event).describe(self.output_name)

    @property
    def subject(self) -> tuple[str, str]:
        """The model and the output, as far as their descriptions tell them apart."""
        return self.runner.description, self.output_name

    @contextmanager
    def allowance(self, runs: float) -> Iterator[None]:
        """Leave the block quietly at the first batch that would take it past `runs` runs, or past the budget."""
        outer = self._most_calls
        self._most_calls = min(outer, self.calls + int(runs))
        try:
            with suppress(OutOfRuns):
                yield
        finally:
            self._most_calls = outer

    @contextmanager
    def mirrored(self, is_mirrored: bool) -> Iterator[None]:
        """Within the block, swap safety and failure, so that a search can always take the origin to be safe."""
        self._side = -1.0 if is_mirrored else 1.0
        try:
            yield
        finally:
            self._side = 1.0

    @contextmanager
    def focused(self, cut: Collection[int]) -> Iterator[None]:
        """Within the block, the event is that these modes fail together, and no other mode hides their margins."""
        self._focus = [cut]
        try:
            yield
        finally:
            self._focus = None

    def recall(self, x: Array, y: Array) -> None:
        """Take these earlier runs as visited. From now on, run no row of inputs twice, until `forget`."""
        margins = self.mode_margins_of(y)
        self._by_inputs = {row.tobytes(): each for row, each in zip(x + 0.0, margins, strict=True)}
        self._batches.append((self.problem.standard(x), margins))

    def forget(self) -> None:
        """Run repeated inputs again, as an estimate must if the model may be noisy."""
        self._by_inputs = None

    def blocks(self, n: int) -> Iterator[int]:
        """`n` as the sizes of batches that fit in memory. Later ones shrink if repeated runs have used the budget."""
        rows = max(_BLOCK_VALUES // self.dimension, 1)
        yield min(rows, n)
        for start in range(rows, n, rows):
            size = min(rows, n - start, self.remaining)
            if size:
                yield size

    def margins(self, u: Array) -> Array:
        """Run the rows of `u` in one batch, and return their margins. Unlike `at`, it uses no cache."""
        return self.combined(self.mode_margins(u))

    def mode_margins(self, u: Array) -> Array:
        """The same, with a column for each mode."""
        x, known = self.physical(u), self._by_inputs
        if known is None:
            return self._run(u, x)
        keys = [row.tobytes() for row in x + 0.0]
        new = {key: row for row, key in enumerate(keys) if key not in known}
        if rows := list(new.values()):
            known.update(zip(new, self._run(u[rows], x[rows]), strict=True))
        return np.reshape([known[key] for key in keys], (len(u), len(self.events)))

    def combined(self, mode_margins: Array) -> Array:
        """The margins of runs, from those of their modes."""
        margins = mode_margins[..., 0] if self.system is None else self.system.margin(mode_margins, self._focus)
        return np.asarray(self._side * margins)

    def _run(self, u: Array, x: Array) -> Array:
        if len(u) > self.remaining:
            raise OutOfRuns
        try:
            with usual_threads():
                y = self.runner.run(x)
        except ModelError as stop:
            self._explain_remote_failure(stop, u)
            raise
        self.has_shown_event |= bool(self.event.holds(self.problem.response(y)).any())
        self.has_finished_run |= not np.isnan(y).all()
        margins = self.mode_margins_of(y)
        if self.runner.has_every_run:
            self._batches.append((u.copy(), margins.copy()))
        else:
            self._batches.clear()
        if self.keeps_failures:
            fails = combined(margins, self.cut_sets) <= 0
            self._failures.append((self.rows + np.flatnonzero(fails), x[fails], margins[fails] <= 0))
        self.rows += len(u)
        if self.calls >= _HOPELESS_RUNS:
            self._require_a_finished_run()
        return margins

    def mode_margins_of(self, y: Array) -> Array:
        """The margin of each mode, from rows of the outputs."""
        margins = self.event.margin(y) if self.system is None else self.system.mode_margins(y)
        if self.runner.on_failure == "worst":
            margins[np.isnan(margins)] = -np.inf
        return margins

    def failures(self, rows: Indices) -> tuple[Mask, Array, Mask] | None:
        """Which of these runs, numbered from 0, showed the event; and for those, their inputs and their failed modes.

        None unless it `keeps_failures`, as it does for a system or for fitted laws.
        """
        if not self._failures:
            return None
        known, x, modes = map(np.concatenate, zip(*self._failures, strict=True))
        fails = np.isin(rows, known)
        places = np.searchsorted(known, rows[fails])
        return fails, x[places], modes[places]

    def at(self, u: Array) -> Array:
        """The margins of the points of a search, which may come back to a point: none is run twice."""
        return self.combined(self.modes_at(u))

    def modes_at(self, u: Array) -> Array:
        """The same, with a column for each mode."""
        keys = [row.tobytes() for row in np.round(u, _CACHE_DECIMALS) + 0.0]
        new = {key: row for key, row in zip(keys, u, strict=True) if key not in self._cache}
        if new:
            self._cache.update(zip(new, self.mode_margins(np.array(list(new.values()))), strict=True))
        return np.reshape([self._cache[key] for key in keys], (len(u), len(self.events)))

    def margin(self, point: Array) -> float:
        """The margin of one point of a search."""
        return float(self.at(point[None])[0])

    def exact_gradient(self, point: Array) -> Array:
        """The gradient of a formula's margin, which costs the run at that point."""
        self.margin(point)
        physical_gradient = self.runner.gradient(self.physical(point))
        jacobian = self.space.jacobian(point)
        # An input that does not move may have an infinite derivative.
        with np.errstate(all="ignore"):
            gradient = np.where(jacobian != 0, jacobian * physical_gradient, 0.0).sum(axis=1)
        return np.asarray(self._side * self.event.sign * gradient)

    def visited(self) -> tuple[Array, Array]:
        """The points that have been run, and their margins; none when they are too many to be kept."""
        u, mode_margins = self.visited_modes()
        return u, self.combined(mode_margins)

    def visited_modes(self) -> tuple[Array, Array]:
        """The same, with a column of margins for each mode."""
        none = np.empty((0, self.dimension)), np.empty((0, len(self.events)))
        u, mode_margins = map(np.concatenate, zip(none, *self._batches, strict=True))
        return u, mode_margins

    def runs(self) -> Runs | None:
        """The table of the runs, or None past a million values."""
        return self.runner.table_if_any() if self.runner.has_every_run else None

    def notes(self) -> list[str]:
        """The warnings about failed runs, and what became of those runs."""
        self._require_a_finished_run()
        return self.runner.warnings + what_failed_runs_mean(self.runner.failures, self.runner.on_failure, self.written)

    def _require_a_finished_run(self) -> None:
        if self.runner.failures and not self.has_finished_run and self.runner.on_failure == "skip":
            raise ModelError(f"no run finished: {self.runner.warnings[0]}")

    def _explain_remote_failure(self, stop: ModelError, u: Array) -> None:
        """Add why the model met such inputs, if it failed where plain sampling would never have gone."""
        if self.runner.failed_row is None:
            return
        distances = np.abs(u[self.runner.failed_row])
        score = self.law.score(distances.max())
        if score >= _REMOTE_SCORE:
            sentence, newline, details = str(stop).partition("\n")
            remark = (
                f"The search for rare failures had taken {shown(self.space.names[distances.argmax()])} {score:.1f} "
                "standard deviations out: if it cannot go that far, bound its law with low= or high=."
            )
            stop.args = (f"{sentence} {remark}{newline}{details}",)


def what_failed_runs_mean(failures: int, on_failure: str, event: str) -> list[str]:
    """The warning that says how an estimate has counted its failed runs."""
    if not failures:
        return []
    if on_failure == "worst":
        return [f"the {failures:,} failed runs count as {event}, so the probability is on the safe side."]
    return [
        f"the {failures:,} failed runs are left out of the estimate, and the interval allows for any outcome of "
        "theirs. To count them as failures of the system, set on_failure='worst'."
    ]


@contextmanager
def open_limit_state(
    model: ModelLike,
    inputs: Inputs,
    event: Event | SystemEvent,
    space: StandardSpace,
    *,
    output: OutputChoice,
    seed: int | None,
    progress: bool,
    budget: int | None = None,
) -> Iterator[LimitState]:
    """The limit state of one workflow call. An exception that stops the call carries the runs made so far.

    A system names its own outputs, in place of `output`.
    """
    if not space.names:
        raise InputError("every input is a constant, so there is no probability to compute. Give one of them a law.")
    model = as_model(model)
    problem = Problem(model, inputs, event, space, output)
    with model.running(
        inputs,
        seed=seed,
        output=problem.output,
        scalar=problem.system is None,
        progress=progress,
        budget=budget,
        most_values=RETURNED_VALUES,
    ) as runner:
        try:
            yield LimitState(runner, problem, budget)
        except ConvergenceError as stop:
            if runner.failures:
                stop.args = (f"{stop} Failed runs may be the cause: {runner.warnings[0]}",)
            raise
