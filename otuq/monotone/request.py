"""The options that `monotone_bounds` and `monotone_quantile` share."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

from otuq.core.checks import finite, flag, whole
from otuq.core.errors import InputError
from otuq.core.formatting import counted
from otuq.core.limits import MONOTONE_NEW_RUNS
from otuq.core.models.earlier import runs_left
from otuq.core.models.model import ModelLike
from otuq.core.outputs import OutputChoice
from otuq.core.result import Result
from otuq.core.runs import Runs, require_runs

DEFAULT_RUNS = 200


@dataclass(frozen=True, kw_only=True)
class Request:
    """`model` is None when only a `table` is to be read."""

    model: ModelLike | None
    table: Runs | None
    budget: int | None
    batch: int
    audit: int
    tolerance: float
    output: OutputChoice
    progress: bool

    @classmethod
    def of(cls, model: Any, runs: Any, budget: Any, batch: Any, audit: Any, tolerance: Any, **rest: Any) -> Request:
        """The options, checked as far as they can be without reading the table."""
        budget = None if budget is None else whole("budget", budget)
        batch, audit, tolerance = whole("batch", batch), whole("audit", audit, least=0), finite("tolerance", tolerance)
        flag("progress", rest["progress"])
        if tolerance < 0:
            raise InputError(f"tolerance must be 0 or more, got {tolerance:g}.")
        if issubclass(type(model), os.PathLike) or type(model).__name__ == "DataFrame":
            raise InputError("give a model, or a table made by uq.read_runs(path, outputs) or uq.Runs(x, y).")
        # A surrogate is a result too, but one that can be run.
        if issubclass(type(model), Result) and not callable(model):
            if runs is not None or budget is not None or audit:
                key = "runs" if runs is not None else "audit" if audit else "budget"
                raise InputError(f"{key}= needs a model to run. To go on from a table, give the model, and runs=table.")
            model, runs = None, model
        table = None if runs is None else require_runs(runs)
        return cls(model=model, table=table, budget=budget, batch=batch, audit=audit, tolerance=tolerance, **rest)

    def new_runs(self, given: int) -> int:
        """How many runs may be made beyond the `given` ones."""
        if self.model is None:
            return 0
        new = runs_left(self.budget, given, DEFAULT_RUNS)
        if new > MONOTONE_NEW_RUNS:
            raise InputError(
                f"{new:,} new runs are past the limit of {MONOTONE_NEW_RUNS:,} in one call. Go on from them with "
                "runs=, or use failure_probability() on a model as cheap as that."
            )
        if self.audit > new or (self.audit == new > 0 and not given):
            raise InputError(f"audit={self.audit:,} is part of the budget, which has {counted(new, 'new run')} in all.")
        return new
