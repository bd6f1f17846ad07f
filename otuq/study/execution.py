"""Running the steps of a study. A step that fails does not stop the others."""

from __future__ import annotations

import dataclasses
import importlib
import platform
import warnings
from collections.abc import Callable
from contextlib import chdir
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import otuq
from otuq._base.errors import InputError, RunsNeeded, UQError, UQWarning
from otuq._base.result import Result, json_ready
from otuq.runs.runs import Runs
from otuq.study.steps import Step, Study


@dataclass(frozen=True)
class Outcome:
    """What one step gave: a `result`, or an `error`, or both when only saving its runs failed.

    A step that `waits` has not failed: its `error` says which runs made by hand it needs. One that
    `is_interrupted` was stopped or skipped by Ctrl-C.
    """

    step: Step
    result: Any = None
    error: str | None = None
    new_calls: int = 0
    waits: RunsNeeded | None = None
    is_interrupted: bool = False

    @property
    def title(self) -> str:
        """The step's own title, or that of its kind of result."""
        return self.step.title or (self.result.title if isinstance(self.result, Result) else self.step.do)

    @property
    def answer(self) -> str:
        """The answer in a sentence; empty when there is none."""
        if isinstance(self.result, Result):
            return self.result.answer()
        return "" if self.result is None else f"{self.step.do} gives {self.result}."

    @property
    def text(self) -> str:
        """The whole result, for a terminal."""
        return str(self.result) if isinstance(self.result, Result) else self.answer

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings of the result."""
        return self.result.warnings if isinstance(self.result, Result) else ()

    def to_dict(self) -> dict[str, Any]:
        """The step's entry in the JSON."""
        entry: dict[str, Any] = {"do": self.step.do}
        if self.result is not None:
            entry |= self.result.to_dict() if hasattr(self.result, "to_dict") else {"value": json_ready(self.result)}
        if self.waits is not None:
            entry["waiting"] = True
        return entry if self.error is None else entry | {"error": self.error}


def run_study(study: Study, on_outcome: Callable[[int, Outcome], None]) -> list[Outcome]:
    """Run each step, and pass its number and outcome to `on_outcome` as it ends. Ctrl-C skips the remaining steps."""
    outcomes: list[Outcome] = []

    def latest_runs() -> Runs:
        for number, outcome in reversed(list(enumerate(outcomes, 1))):
            if outcome.step.needs.makes_table:
                runs = _runs_of(outcome.result)
                if runs is None:
                    raise _unavailable(f"it analyses the runs of step {number}", outcome)
                return runs
        if study.runs is None:
            raise InputError("there are no runs to analyse.")
        return study.runs

    def latest_directions() -> dict[str, int]:
        # The dry run has checked that there is such a step.
        number, outcome = [each for each in enumerate(outcomes, 1) if each[1].step.needs.finds_directions][-1]
        if outcome.result is None:
            raise _unavailable(f"it takes the directions of step {number}", outcome)
        return cast(dict[str, int], outcome.result.directions())

    def with_latest_inputs() -> Study:
        for number, outcome in reversed(list(enumerate(outcomes, 1))):
            if outcome.step.needs.gives_inputs:
                if outcome.result is None:
                    raise _unavailable(f"it takes the inputs of step {number}", outcome)
                return dataclasses.replace(study, inputs=outcome.result.inputs)
        return study

    def called(step: Step) -> Any:
        return step.call(
            with_latest_inputs() if step.needs.inputs else study, study.model, latest_runs, latest_directions
        )

    with chdir(study.folder), warnings.catch_warnings():
        warnings.simplefilter("ignore", UQWarning)  # each result carries its own
        is_stopped = False
        for number, step in enumerate(study.steps, 1):
            if is_stopped:
                outcomes.append(Outcome(step, error="not run.", is_interrupted=True))
            else:
                outcomes.append(_run_step(study, step, called))
            is_stopped = outcomes[-1].is_interrupted
            try:
                on_outcome(number, outcomes[-1])
            except KeyboardInterrupt:
                is_stopped = True
    return outcomes


def _unavailable(need: str, outcome: Outcome) -> UQError:
    return RunsNeeded(f"{need}, which waits.") if outcome.waits else InputError(f"{need}, which failed.")


def _runs_of(result: Any) -> Runs | None:
    return result if isinstance(result, Runs) else getattr(result, "runs", None)


def _run_step(study: Study, step: Step, called: Callable[[Step], Any]) -> Outcome:
    calls_before = study.model.calls if study.model else 0
    result = error = None
    is_interrupted = False
    try:
        result = called(step)
        if step.save_runs is not None:
            runs = _runs_of(result)
            if runs is None:
                raise InputError("its runs are too many to be kept, so none was saved.")
            runs.to_csv(step.save_runs)
    except RunsNeeded as need:
        return Outcome(step, error="it needs runs made by hand." if need.count else str(need), waits=need)
    except (Exception, KeyboardInterrupt) as stop:
        if isinstance(stop, KeyboardInterrupt):
            error = "interrupted by the user."
            is_interrupted = True
        else:
            error = str(stop) if isinstance(stop, UQError) else f"{type(stop).__name__}: {stop}"
        error += _save_partial_runs(getattr(stop, "runs", None), step.save_runs)
    new_calls = (study.model.calls if study.model else 0) - calls_before
    return Outcome(step, result, error, new_calls, is_interrupted=is_interrupted)


def _save_partial_runs(runs: Runs | None, target: Path | None) -> str:
    """Save the runs of a step that stopped early, and say where. A whole table from an earlier study is left alone."""
    if runs is None or target is None:
        return ""
    partial = target.with_suffix(".partial" + target.suffix)
    try:
        runs.to_csv(partial)
    except InputError as error:
        return f" The runs made so far were not saved: {error}"
    return f" The runs made so far are in {partial.name}."


def versions() -> dict[str, str]:
    """The versions that the numbers depend on."""
    libraries = {name: importlib.import_module(name.lower()).__version__ for name in ("OpenTURNS", "NumPy", "SciPy")}
    return {"otuq": otuq.__version__, **libraries, "Python": platform.python_version()}


def runs_needed(outcomes: list[Outcome]) -> RunsNeeded | None:
    """The last request for runs made by hand, whose file lists those of all the steps."""
    return next((outcome.waits for outcome in reversed(outcomes) if outcome.waits and outcome.waits.count), None)


def study_dict(study: Study, outcomes: list[Outcome]) -> dict[str, Any]:
    """The JSON of a study."""
    return {
        "title": study.title,
        "seed": study.seed,
        "versions": versions(),
        "warnings": list(study.warnings),
        "checking_runs": study.checking_runs,
        "steps": [outcome.to_dict() for outcome in outcomes],
    }
