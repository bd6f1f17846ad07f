"""The options that `monotone_bounds` and `monotone_quantile` share."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

from otuq._base.errors import InputError
from otuq._base.formatting import counted
from otuq._base.limits import MONOTONE_NEW_RUNS
from otuq._base.result import Result
from otuq._base.validation import finite, flag, whole
from otuq.models.earlier_runs import runs_left
from otuq.models.model import ModelLike
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs, require_runs

DEFAULT_RUNS = 200
# The share of the new runs that the audit takes by default. A width falls as 1 / runs with two inputs, and more slowly
# with more, so either share widens the bounds by about a tenth.
_AUDIT_SHARE_OF_TWO = 0.09
_AUDIT_SHARE = 0.12
# The limits of the audit, as runs for each input and one more. The fewest reach each tail and look between; the most
# leave gaps of about a tenth of a standard deviation.
_FEWEST_AUDIT_RUNS = 3
_MOST_AUDIT_RUNS = 20


@dataclass(frozen=True, kw_only=True)
class Request:
    """`model` is None when only a `table` is to be read."""

    model: ModelLike | None
    table: Runs | None
    budget: int | None
    batch: int
    audit: int | None
    tolerance: float
    output: OutputChoice
    progress: bool

    @classmethod
    def of(cls, model: Any, runs: Any, budget: Any, batch: Any, audit: Any, tolerance: Any, **rest: Any) -> Request:
        """The options, checked as far as they can be without reading the table."""
        budget = None if budget is None else whole("budget", budget)
        audit = None if audit is None else whole("audit", audit, least=0)
        batch, tolerance = whole("batch", batch), finite("tolerance", tolerance)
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
        table = None if runs is None else require_runs(runs, rest["output"])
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
        if self.audit and (self.audit > new or (self.audit == new and not given)):
            raise InputError(f"audit={self.audit:,} is part of the budget, which has {counted(new, 'new run')} in all.")
        return new

    def audit_runs(self, new: int, dimension: int) -> int:
        """How many of the `new` runs test the directions of `dimension` inputs. By default, a third at most.

        The inputs of direction 0 count as one.
        """
        if self.audit is not None:
            return self.audit
        wanted = round(new * (_AUDIT_SHARE_OF_TWO if dimension <= 2 else _AUDIT_SHARE))
        wanted = min(max(wanted, _FEWEST_AUDIT_RUNS * (dimension + 1)), _MOST_AUDIT_RUNS * (dimension + 1))
        return min(wanted, new // 3)
