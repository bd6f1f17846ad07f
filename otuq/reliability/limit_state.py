"""The model and its failure event as one function on standard space, with the count and the budget of its runs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from scipy import special

from otuq._base.errors import ConvergenceError, InputError, ModelError
from otuq._base.limits import RETURNED_VALUES
from otuq._base.validation import Array, shown
from otuq.inputs.inputs import Inputs
from otuq.inputs.transforms import StandardSpace
from otuq.models.model import ModelLike, as_model
from otuq.models.runner import Runner
from otuq.reliability.events import Event, SystemEvent
from otuq.reliability.problem import Problem
from otuq.reliability.spherical import FURTHEST_SCORE, SphericalLaw
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs

# Each is a choice, not tuned.
_NO_BUDGET = 2**62  # more runs than any call can make
_HOPELESS_RUNS = 50  # if so many runs have all failed, the call stops
_BLOCK_VALUES = 2**20  # the most coordinates in one batch: 8 MB
_CACHE_DECIMALS = 12  # points of a search that agree to so many decimals differ by rounding alone
_REMOTE_SCORE = 4.5  # plain sampling takes an input this many standard deviations out once in 300,000 runs
_END_PROBABILITY = 1e-12  # a given run in a smaller tail than this is moved in to that quantile


class OutOfRuns(Exception):
    """A batch would pass the budget, or the allowance of a stage. None of it has been run."""


class LimitState:
    """The margin G(u) of a point of standard space, in the output's units: the event is G ≤ 0.

    A failed run has the margin -inf under on_failure="worst", and NaN under "skip". For a system, the output is the
    system's margin, and `event` is that it is at most 0.
    """

    def __init__(self, runner: Runner, problem: Problem, budget: int | None) -> None:
        self.runner = runner
        self.problem = problem
        self.inputs = problem.inputs
        self.space = problem.space
        self.event = problem.event
        self.dimension = len(self.space.names)
        self.law = SphericalLaw(self.dimension, self.space.dof)
        self.has_shown_event = False
        self._has_finished_run = False
        self._most_calls = _NO_BUDGET if budget is None else budget
        self._side = 1.0
        self._cache: dict[bytes, float] = {}
        self._batches: list[tuple[Array, Array]] = []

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
        return self.runner.has_gradient and self.problem.system is None

    @property
    def output_name(self) -> str:
        """The name of the output that the event is on."""
        return self.runner.outputs.columns[0] if self.problem.system is None else "margin"

    @property
    def written(self) -> str:
        """The event as it is written: "S ≥ 0"."""
        system = self.problem.system
        return self.event.describe(self.output_name) if system is None else system.describe()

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

    def blocks(self, n: int) -> Iterator[int]:
        """`n` as the sizes of batches that fit in memory. Later ones shrink if repeated runs have used the budget."""
        rows = max(_BLOCK_VALUES // self.dimension, 1)
        yield min(rows, n)
        for start in range(rows, n, rows):
            size = min(rows, n - start, self.remaining)
            if size:
                yield size

    def physical(self, u: Array) -> Array:
        """The values of the inputs at points of standard space."""
        furthest = self.law.distance(FURTHEST_SCORE)
        return np.nan_to_num(self.space.from_standard(np.clip(u, -furthest, furthest)))

    def standard(self, x: Array) -> Array:
        """The points of standard space nearest to runs, which may lie at the very ends of the laws, or outside."""
        if len(x):
            ends = [[law.ppf(_END_PROBABILITY), law.isf(_END_PROBABILITY)] for law in self.inputs.laws.values()]
            x = np.clip(x, *np.transpose(ends))
        furthest = -special.ndtri(_END_PROBABILITY)
        return np.asarray(np.clip(self.space.to_standard(x), -furthest, furthest))

    def named(self, point: Array) -> dict[str, float]:
        """The values of the inputs at one point, by name."""
        return dict(zip(self.inputs.names, self.physical(point).tolist(), strict=True))

    def margins(self, u: Array) -> Array:
        """Run the rows of `u` in one batch, and return their margins. Unlike `at`, it uses no cache."""
        if len(u) > self.remaining:
            raise OutOfRuns
        try:
            y = self.problem.response(self.runner.run(self.physical(u)))
        except ModelError as stop:
            self._explain_remote_failure(stop, u)
            raise
        self.has_shown_event |= bool(self.event.holds(y).any())
        self._has_finished_run |= not np.isnan(y).all()
        if self.runner.has_every_run:
            self._batches.append((u.copy(), y.copy()))
        else:
            self._batches.clear()
        if self.calls >= _HOPELESS_RUNS:
            self._require_a_finished_run()
        return self.margins_of(y)

    def margins_of(self, y: Array) -> Array:
        """The margins of these outputs."""
        margins = self.event.margin(y)
        if self.runner.on_failure == "worst":
            margins[np.isnan(y)] = -np.inf
        return np.asarray(self._side * margins)

    def at(self, u: Array) -> Array:
        """The margins of the points of a search, which may come back to a point: none is run twice."""
        keys = [row.tobytes() for row in np.round(u, _CACHE_DECIMALS) + 0.0]
        new = {key: row for key, row in zip(keys, u, strict=True) if key not in self._cache}
        if new:
            margins = self._side * self.margins(np.array(list(new.values())))
            self._cache.update(zip(new, margins.tolist(), strict=True))
        return np.array([self._side * self._cache[key] for key in keys])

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
        if not self._batches:
            return np.empty((0, self.dimension)), np.empty(0)
        u, y = (np.concatenate(part) for part in zip(*self._batches, strict=True))
        return u, self.margins_of(y)

    def runs(self) -> Runs | None:
        """The table of the runs, or None past a million values."""
        return self.runner.table_if_any() if self.runner.has_every_run else None

    def notes(self) -> list[str]:
        """The warnings about failed runs, and what became of those runs."""
        self._require_a_finished_run()
        return self.runner.warnings + what_failed_runs_mean(self.runner.failures, self.runner.on_failure, self.written)

    def _require_a_finished_run(self) -> None:
        if self.runner.failures and not self._has_finished_run and self.runner.on_failure == "skip":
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
