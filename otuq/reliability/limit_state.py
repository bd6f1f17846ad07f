"""The model and its failure event, seen from standard space."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from scipy import special

from otuq._base.errors import ConvergenceError, InputError, ModelError
from otuq._base.limits import RETURNED_VALUES
from otuq._base.validation import Array, shown
from otuq.inputs.inputs import Inputs
from otuq.inputs.transforms import StandardSpace
from otuq.models.model import ModelLike, as_model
from otuq.models.runner import Runner
from otuq.reliability.events import Event
from otuq.reliability.probability import none_seen
from otuq.reliability.spherical import FURTHEST_SCORE, SphericalLaw
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs

_UNLIMITED = 2**62
_HOPELESS_RUNS = 50
_BLOCK_VALUES = 2**20
# Plain sampling meets a value this many standard deviations out once in 300,000 runs.
_REMOTE_SCORE = 4.5
_END = 1e-12


class OutOfRuns(Exception):
    """A batch would pass the budget, or the allowance of a stage. None of it has been run."""


class LimitState:
    """The margin G(u) of a point of standard space, in the output's units: the event is G ≤ 0.

    A failed run has the margin -inf under on_failure="worst", and NaN under "skip".
    """

    def __init__(self, runner: Runner, inputs: Inputs, space: StandardSpace, event: Event, budget: int | None) -> None:
        self.runner, self.inputs, self.space, self.event = runner, inputs, space, event
        self.dimension = len(space.names)
        self.law = SphericalLaw(self.dimension, space.dof)
        self._most_calls = _UNLIMITED if budget is None else budget
        self._sign = -1.0 if event.is_above else 1.0
        self.has_shown_event = False
        self._side, self._has_finished = 1.0, False
        self._known: dict[bytes, float] = {}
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
        """The random inputs that move in steps, along which the margin has no slope."""
        laws = self.inputs.laws
        return [name for name in self.space.names if laws[name].is_discrete]

    @property
    def written(self) -> str:
        """The event as it is written: "S ≥ 0"."""
        return self.event.describe(self.runner.outputs.columns[0])

    @property
    def subject(self) -> tuple[str, str]:
        """The model and the output, as far as their descriptions tell them apart."""
        return self.runner.description, self.runner.outputs.columns[0]

    @contextmanager
    def allowance(self, runs: float) -> Iterator[None]:
        """Leave the block quietly at the first batch that would take it past `runs` runs, or past the budget."""
        outer, self._most_calls = self._most_calls, min(self._most_calls, self.calls + int(runs))
        try:
            with suppress(OutOfRuns):
                yield
        finally:
            self._most_calls = outer

    @contextmanager
    def mirrored(self, is_mirrored: bool) -> Iterator[None]:
        """Meanwhile swap safety and failure, so that a search can always take the origin to be safe."""
        self._side = -1.0 if is_mirrored else 1.0
        try:
            yield
        finally:
            self._side = 1.0

    def blocks(self, n: int) -> Iterator[int]:
        """`n` as the sizes of batches that fit in memory. Later ones give way if repeated runs have used the budget."""
        rows = max(_BLOCK_VALUES // self.dimension, 1)
        yield min(rows, n)
        for start in range(rows, n, rows):
            if size := min(rows, n - start, self.remaining):
                yield size

    def physical(self, u: Array) -> Array:
        """The values of the inputs at points of standard space."""
        furthest = self.law.distance(FURTHEST_SCORE)
        return np.nan_to_num(self.space.from_standard(np.clip(u, -furthest, furthest)))

    def standard(self, x: Array) -> Array:
        """The points of standard space nearest to runs, which may lie at the very ends of the laws, or outside."""
        ends = np.transpose([[law.ppf(_END), law.isf(_END)] for law in self.inputs.laws.values()]) if len(x) else (0, 0)
        return np.clip(self.space.to_standard(np.clip(x, *ends)), special.ndtri(_END), -special.ndtri(_END))

    def named(self, point: Array) -> dict[str, float]:
        """The values of the inputs at one point, by name."""
        return dict(zip(self.inputs.names, self.physical(point).tolist(), strict=True))

    def output(self, margin: Any) -> Any:
        """The value of the output that has this margin."""
        return self.event.threshold + self._sign * margin

    def margins(self, u: Array) -> Array:
        """Run the rows of `u`, in one batch."""
        if len(u) > self.remaining:
            raise OutOfRuns
        try:
            y = self.runner.run(self.physical(u))[:, 0]
        except ModelError as stop:
            if remark := self._remoteness(u, self.runner.failed_row):
                sentence, newline, details = str(stop).partition("\n")
                stop.args = (f"{sentence} {remark}{newline}{details}",)
            raise
        self._keep(u, y)
        if self.calls >= _HOPELESS_RUNS:
            self._require_a_finished_run()
        return self.margins_of(y)

    def at(self, u: Array) -> Array:
        """The margins of the points of a search, which may come back to a point: none is run twice."""
        keys = [(row + 0.0).tobytes() for row in u]
        new = {key: row for key, row in zip(keys, u, strict=True) if key not in self._known}
        if new:
            margins = self._side * self.margins(np.array(list(new.values())))
            self._known.update(zip(new, margins.tolist(), strict=True))
        return np.array([self._side * self._known[key] for key in keys])

    def margin(self, point: Array) -> float:
        """The margin of one point of a search."""
        return float(self.at(point[None])[0])

    def exact_gradient(self, point: Array) -> Array:
        """The gradient of a formula's margin."""
        self.margin(point)
        slopes, jacobian = self.runner.gradient(self.physical(point)), self.space.jacobian(point)
        with np.errstate(all="ignore"):
            return np.asarray(self._side * self._sign * np.where(jacobian != 0, jacobian * slopes, 0.0).sum(axis=1))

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

    def nothing_estimated(self, limit: float, confidence: float, advice: str) -> str:
        """The warning that goes with an estimate of 0."""
        if self.has_shown_event:
            return (
                f"some runs gave {self.written}, so the event is possible, but there were too few to estimate its "
                "probability. Allow more runs: a larger budget, or n_per_level."
            )
        advice = "The failed runs may hide it." if self.runner.failures else advice
        return none_seen(self.calls, self.written, None if self.runner.fit else limit, confidence, advice)

    def _require_a_finished_run(self) -> None:
        if self.runner.failures and not self._has_finished and self.runner.on_failure == "skip":
            raise ModelError(f"no run finished: {self.runner.warnings[0]}")

    def margins_of(self, y: Array) -> Array:
        """The margins of these outputs."""
        with np.errstate(over="ignore"):
            margins = self._sign * (y - self.event.threshold)
        if self.runner.on_failure == "worst":
            margins[np.isnan(y)] = -np.inf
        return np.asarray(self._side * margins)

    def _keep(self, u: Array, y: Array) -> None:
        self.has_shown_event |= bool(self.event.holds(y).any())
        self._has_finished |= not np.isnan(y).all()
        if self.runner.has_every_run:
            self._batches.append((u.copy(), y.copy()))
        else:
            self._batches.clear()

    def _remoteness(self, u: Array, row: int | None) -> str:
        """Why the model met such inputs, if it failed where plain sampling would never have gone."""
        if row is None or (score := self.law.score(np.abs(u[row]).max())) < _REMOTE_SCORE:
            return ""
        return (
            f"The search for rare failures had taken {shown(self.space.names[np.abs(u[row]).argmax()])} {score:.1f} "
            "standard deviations out: if it cannot go that far, bound its law with low= or high=."
        )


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
    event: Event,
    space: StandardSpace,
    *,
    output: OutputChoice,
    seed: int | None,
    progress: bool,
    budget: int | None = None,
) -> Iterator[LimitState]:
    """The limit state of one workflow call. Whatever stops the call takes the runs made so far with it."""
    if not space.names:
        raise InputError("every input is a constant, so there is no probability to compute. Give one of them a law.")
    with as_model(model).running(
        inputs, seed=seed, output=output, scalar=True, progress=progress, budget=budget, most_values=RETURNED_VALUES
    ) as runner:
        try:
            yield LimitState(runner, inputs, space, event, budget)
        except ConvergenceError as stop:
            if runner.failures:
                stop.args = (f"{stop} Failed runs may be the cause: {runner.warnings[0]}",)
            raise
