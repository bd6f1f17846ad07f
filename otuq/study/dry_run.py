"""The dry run of a study, which checks every step without running the model.

Each workflow is called for real, and stopped when it first asks for a run or looks at a table. Workflows check their
arguments before that, so the study needs no second copy of those checks.
"""

from __future__ import annotations

import dataclasses
import functools
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, NoReturn

from otuq._base.errors import InputError, concerning
from otuq._base.formatting import series_of
from otuq._base.validation import Array, listed
from otuq.models.dispatch import RunSource, WorkflowCall
from otuq.models.model import Model
from otuq.runs.runs import Runs
from otuq.runs.tables.writing import check_csv_name
from otuq.study.steps import Step, Study


class _WorkBegins(BaseException):
    """Stops a workflow at its first run or table access. Not an `Exception`, which would pass for a failed run."""


def _stop(*_: Any) -> NoReturn:
    raise _WorkBegins


class _StoppedSource(RunSource):
    def blocks(self, x: Array, stops_at_failure: bool) -> NoReturn:
        _stop()


class _StoppedModel(Model):
    def _source(self, call: WorkflowCall) -> AbstractContextManager[RunSource]:
        return nullcontext(_StoppedSource(call))


class _StoppedRuns(Runs):
    __getattribute__ = _stop


def dry_run(study: Study) -> None:
    """Raise the `InputError` that any step would raise before its first run."""
    model = study.model and _StoppedModel(study.model.f, **study.model.options())
    if model is not None and study.model_inputs is not None:
        with concerning("[model]"), model.running(study.model_inputs):
            pass
    # A sequential step goes on from the file's runs, and must stop before it works on them.
    unread = dataclasses.replace(study, runs=study.runs and object.__new__(_StoppedRuns))
    for number, step in enumerate(study.steps, 1):
        with concerning(f"step {number} ({step.do})"):
            if step.save_runs is not None:
                check_csv_name(step.save_runs)
                if step.needs.model is None:
                    raise InputError("save_runs goes with a step that runs the model.")
            with suppress(_WorkBegins):
                runs = functools.partial(_pending_runs, study, model, step)
                result = step.call(unread, model, runs, functools.partial(_pending_directions, unread, number))
                # A calibration stops before this, and its priors then stand for its posterior.
                if step.needs.gives_inputs:
                    unread = dataclasses.replace(unread, inputs=result.inputs)


def _pending_directions(study: Study, number: int) -> dict[str, int]:
    """A placeholder for the directions that an earlier step will find."""
    if study.inputs is None or not any(step.needs.finds_directions for step in study.steps[: number - 1]):
        raise InputError("there are no directions to take. Put a monotonicity or refine_monotonicity step first.")
    # In a group of dependent inputs, all but the first get direction 0: they may turn out to have no effect.
    tied = {name for group in study.inputs.groups for name in group.names[1:]}
    return {name: int(name not in tied) for name in study.inputs.random_names}


def _pending_runs(study: Study, model: Model | None, step: Step) -> Runs:
    """A placeholder for the latest table, once the step's `output` is known to be in it."""
    output = step.options.get("output")
    maker = step.table_maker(study)
    if maker is not None and model is not None:
        if study.model_inputs is not None:
            with model.running(study.model_inputs, output=output):
                pass
        kept = maker.outputs_named if maker.needs.makes_table == "chosen outputs" else []
        kept_outputs = {series_of(name) or name for name in kept}
        lost = [name for name in step.outputs_named if (series_of(name) or name) not in kept_outputs]
        if kept and lost:
            raise InputError(f"the step before it keeps only the output {listed(kept)}, not {listed(lost)}.")
    elif study.runs is not None:
        study.runs.outputs.choose(output)
    else:
        raise InputError(
            "there are no runs to analyse. Put a simulate or propagate step first, or give runs under [model]."
        )
    return object.__new__(_StoppedRuns)
