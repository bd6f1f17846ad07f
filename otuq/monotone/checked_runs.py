"""The runs of one call, given and new. Every bound rests on them, so each is checked against all the others.

Only the order of the runs is used here: no volume, and no independence of the inputs.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np
from scipy import special

from otuq._base.errors import InputError, NotMonotoneError
from otuq._base.formatting import counted, exact, outwards
from otuq._base.limits import MONOTONE_NEW_RUNS, MONOTONE_TABLE_RUNS
from otuq._base.result import Result
from otuq._base.seeds import Seed
from otuq._base.threads import one_thread, usual_threads
from otuq._base.validation import Array, Mask, finite, flag, listed, shown, whole
from otuq.inputs.inputs import Inputs
from otuq.models.given_runs import GivenRuns, runs_left
from otuq.models.model import ModelLike, as_model, seed_for
from otuq.models.runner import Runner
from otuq.monotone.assumptions import MonotoneOrder
from otuq.monotone.dominance import count_below, is_above_any, is_below_any
from otuq.runs.matching import other_units, unknown_columns
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs, require_runs

# The audit's default share of the new runs. The width of the bounds falls as 1 / runs with two inputs, and more slowly
# with more, so either share widens them by about a tenth (docs/benchmarks.md).
_AUDIT_SHARE_OF_TWO = 0.09
_AUDIT_SHARE = 0.12
# The others are choices, not tuned.
_FEWEST_AUDIT_RUNS = 3  # times (inputs + 1): enough to reach each tail and look between
_MOST_AUDIT_RUNS = 20  # likewise: these leave gaps of about a tenth of a standard deviation
_DEFAULT_RUNS = 200  # new runs, when no budget is given
_ROUNDING = 1e-14  # the relative size of a reversal that passes as rounding
_SPREAD_ROUNDING = 100  # an output near 0 is often a difference of terms this many times the outputs' spread
_REVERSALS_EXAMINED = 200  # to find the largest one for the message
_INPUTS_SHOWN = 12  # in that message
_REMOTE_TAIL = special.ndtr(-3)  # beyond this, the message suggests that a law reaches too far
_MANY_FAILED_RUNS = 0.25  # past this share, the advice is to mend the model
_SUSPECT_TIES = 3  # so many outputs of a table at the very threshold suggest rounding


class CheckedRuns:
    """Runs in the order in which they were made, and the budget for more. It checks the options that workflows share.

    `x` has all the inputs, `points` those that the `order` has oriented, and `outputs` the oriented output. That is
    the margin for a system, and NaN for a failed run, which no comparison selects. At the oriented `threshold`, a
    reversal of any size matters. `audit_runs` of the `budget` are set aside to test the directions, of which `audited`
    have been made. `compared` counts the pairs that the directions put in order.
    """

    def __init__(
        self,
        model: Any,
        order: MonotoneOrder,
        *,
        threshold: float | None,
        runs: Runs | None,
        budget: int | None,
        batch: int,
        tolerance: float,
        audit: int | None,
        output: OutputChoice,
        seed: Seed,
        progress: bool,
        most_given: int = MONOTONE_TABLE_RUNS,
    ) -> None:
        budget = None if budget is None else whole("budget", budget)
        audit = None if audit is None else whole("audit", audit, least=0)
        self.order = order
        self.threshold = threshold
        self.batch = whole("batch", batch)
        self.tolerance = finite("tolerance", tolerance)
        if self.tolerance < 0:
            raise InputError(f"tolerance must be 0 or more, got {self.tolerance:g}.")
        self._output = output = output if order.system is None else order.system.outputs
        self._progress = flag("progress", progress)
        self.model, table = _model_and_table(model, runs, budget, audit)
        self._table = None if table is None else require_runs(table, output)
        self.seed = seed_for(model, seed)

        self.given = 0 if self._table is None else len(self._table.y)
        if self.given > most_given:
            raise InputError(f"{self.given:,} runs are past the limit of {most_given:,} for this method.")
        new = 0 if self.model is None else _new_runs(budget, self.given, audit)
        self.budget = self.given + new
        self.audit_runs = _default_audit_runs(new, order) if audit is None else audit
        self._is_audit_short = audit is None and new > 0 and self.audit_runs < len(order.names)
        self.audited = 0
        self.compared = 0

        self.x = np.empty((0, len(order.inputs.names)))
        self.points = order.oriented(self.x)
        self.outputs = np.empty(0)
        self._runner: Runner | None = None
        self._notes: list[str] = []
        self._row_of_point: dict[bytes, int] = {}

    @contextmanager
    def running(self) -> Iterator[None]:
        """Start the model and read the table. An exception that stops the block carries all the runs."""
        with ExitStack() as stack:
            if self.model is not None:
                new = self.budget - self.given
                running = as_model(self.model).running(
                    self.order.inputs,
                    seed=self.seed,
                    output=self._output,
                    scalar=self.order.system is None,
                    expected=new,
                    budget=new,
                    in_tails=True,
                    progress=self._progress,
                )
                self._runner = stack.enter_context(running)
            stack.enter_context(one_thread())
            self._earlier = GivenRuns(
                self._table, self.order.inputs, self._runner, self._output, several=self.order.system is not None
            )
            with self._earlier.carried(self.seed):
                if self._table is not None:
                    self._read(self._table)
                yield

    def __len__(self) -> int:
        return len(self.outputs)

    @property
    def new_calls(self) -> int:
        """The runs made by this call."""
        return self._runner.new_calls if self._runner else 0

    @property
    def calls(self) -> int:
        """The runs given and those made."""
        return self.given + (self._runner.calls if self._runner else 0)

    @property
    def design_runs_left(self) -> int:
        """What the budget still allows, apart from the audit."""
        return self.budget - self.calls - (self.audit_runs - self.audited)

    @property
    def output_name(self) -> str:
        """The name of the output, as the model or else the table has it."""
        return self._earlier.output_name

    @property
    def chosen_outputs(self) -> list[str]:
        """The outputs in question, which are several for a system."""
        return [self.output_name] if self.order.system is None else self.order.system.outputs

    @property
    def is_finished(self) -> Mask:
        """The runs that gave an output."""
        return ~np.isnan(self.outputs)

    @property
    def counts_failed_runs_as_events(self) -> bool:
        """Whether the model's policy says so. It bears on estimates only: a failed run never settles anything."""
        return self._runner is not None and self._runner.on_failure == "worst"

    def failing(self, threshold: float) -> Mask:
        """The runs below which every point is sure to have an output of `threshold` or less."""
        return self.outputs + self.tolerance <= threshold

    def safe(self, threshold: float) -> Mask:
        """The runs above which every point is sure to have an output over `threshold`."""
        return self.outputs - self.tolerance > threshold

    def floors(self, row: int, points: Array, side: int) -> Array:
        """The least that `side` × the oriented output can be at `points`, by one finished run."""
        change = self.order.least_change(self.points[row], points, side, abs(self.outputs[row]))
        return np.asarray(side * self.outputs[row] - self.tolerance + change)

    def was_run(self, points: Array) -> Mask:
        """Which of these points have been run, with or without an output."""
        return np.array([point.tobytes() in self._row_of_point for point in points + 0.0], bool)

    def outputs_at(self, x: Array) -> Array:
        """The oriented outputs at the rows of `x`. No point is run twice.

        One that is settled at the `threshold` is not run either, and gets an infinite output on its side.
        """
        points = self.order.oriented(x)
        outputs = np.zeros(len(x))
        if self.threshold is not None:
            outputs[is_below_any(points, self.points[self.failing(self.threshold)])] = -np.inf
            outputs[is_above_any(points, self.points[self.safe(self.threshold)])] = np.inf
        keys = {row: points[row].tobytes() for row in np.flatnonzero(outputs == 0)}
        unrun = {key: row for row, key in keys.items() if key not in self._row_of_point}
        if unrun:
            self._run(x[list(unrun.values())])
        outputs[list(keys)] = [self.outputs[self._row_of_point[key]] for key in keys.values()]
        return outputs

    def run_audit(self, x: Array, may_fail: bool) -> None:
        """Run the model at rows that test the directions. If they `may_fail`, a failed run stops nothing."""
        assert self._runner is not None
        self.audited += len(x)
        with self._runner.past_failures() if may_fail else nullcontext():
            self._run(x)

    def table(self) -> Runs:
        """Every run so far, those of a batch that was cut short included."""
        return self._earlier.with_new_runs(self.seed)

    def warnings(self, of_draws: bool = False) -> list[str]:
        """What was amiss with the table, the directions and the runs. A result `of_draws` stands for a plain sample."""
        found = list(dict.fromkeys(self._notes + (self._runner.warnings if self._runner else [])))
        found += self.order.warnings(self.output_name)
        if self._is_audit_short:
            found.append(
                f"{counted(self.budget - self.given, 'new run')} cannot audit the directions, so nothing has tested "
                f"the tails that the bounds rely on. That takes {3 * len(self.order.names)} new runs at least."
            )
        if failures := int(np.isnan(self.outputs).sum()):
            found.append(
                f"{counted(failures, 'failed run')} settled nothing. The bounds hold for the output that the model "
                "would have given there; if a failed run itself means failure, make the model return such a value."
            )
        if of_draws and self.counts_failed_runs_as_events:
            found.append(
                "on_failure='worst' cannot count the draws at which the model would fail, since most are never run. If "
                "a failed run means failure, make the model return a value that says so."
            )
        return found

    def advice(self, on_the_budget: str = "Raise the budget.", is_short: bool = False) -> str:
        """What might narrow bounds that are too wide. With `is_short`, even an unspent budget was too small."""
        if np.isnan(self.outputs).mean() > _MANY_FAILED_RUNS:
            return "Mend the runs that fail, or make them return a finite value on their side."
        if self._runner is None:
            return "Give it a model and a budget."
        return on_the_budget if is_short or self.calls >= self.budget else "More runs would not narrow them."

    def _read(self, table: Runs) -> None:
        """Start from the runs of `table`, with warnings that say what each oddity means for sure bounds."""
        inputs, earlier = self.order.inputs, self._earlier
        self._notes = [*table.inherited_in_tails, *_column_warnings(earlier.columns, earlier.units, inputs)]
        is_continuous = all(inputs.laws[name].is_continuous for name in self.order.names)
        if self.threshold is not None and not self.tolerance and is_continuous:
            self._notes += _rounding_warnings(earlier.y, self.order.output_sign * self.threshold)
        self._add(earlier.x, earlier.y)

    def _run(self, x: Array) -> None:
        assert self._runner is not None
        with usual_threads():
            y = self._runner.run(x)
        self._earlier.confirm()
        self._add(x, y)

    def _add(self, x: Array, y: Array) -> None:
        """Keep these runs, and raise if they contradict the directions."""
        start, system = len(self), self.order.system
        y = y[:, 0] if system is None else system.margin(system.mode_margins(y))
        points = self.order.oriented(x)
        self.x = np.vstack([self.x, x])
        self.points = np.vstack([self.points, points])
        self.outputs = np.append(self.outputs, self.order.output_sign * y)
        self._row_of_point |= {point.tobytes(): row for row, point in enumerate(points, start)}
        rows = np.flatnonzero(self.is_finished)
        is_new = rows >= start
        if not is_new.any():
            return
        ceilings = _ceilings(self.outputs[rows], self.tolerance, self.threshold)
        if self.order.slopes:
            compared, reversal = _check_slopes(self.order, self.points[rows], self.outputs[rows], ceilings, is_new)
        else:
            compared = _ordered_pairs(self.points[rows], is_new)
            reversal = _worst_reversal(self.points[rows], self.outputs[rows], ceilings, is_new)
        self.compared += compared
        if reversal:
            pair = int(rows[min(reversal)]), int(rows[max(reversal)])
            runs, output, order = self.table(), self.output_name, self.order
            if system is not None:
                # The mode whose own margin is reversed the most.
                margins = system.mode_margins(runs.select(system.outputs).y_table[rows[list(reversal)]])
                name = system.names[int(((margins[0] - margins[1]) / system.scales).argmax())]
                output, order = system.modes[name][0], order.of_mode(name)
            raise NotMonotoneError(
                _contradiction(runs.select(output), pair, order, self.tolerance), runs=runs, pair=pair
            )


def _model_and_table(model: Any, runs: Any, budget: int | None, audit: int | None) -> tuple[ModelLike | None, Any]:
    """The first argument of a workflow is a model, or a table to be read with no new run."""
    if issubclass(type(model), os.PathLike) or type(model).__name__ == "DataFrame":
        raise InputError("give a model, or a table made by uq.read_runs(path, outputs) or uq.Runs(x, y).")
    # A surrogate is a result too, but one that can be run.
    if not issubclass(type(model), Result) or callable(model):
        return model, runs
    for key, is_given in (("runs", runs is not None), ("audit", bool(audit)), ("budget", budget is not None)):
        if is_given:
            raise InputError(f"{key}= needs a model to run. To go on from a table, give the model, and runs=table.")
    return None, model


def _new_runs(budget: int | None, given: int, audit: int | None) -> int:
    """How many runs may be made beyond the `given` ones."""
    new = runs_left(budget, given, _DEFAULT_RUNS)
    if new > MONOTONE_NEW_RUNS:
        raise InputError(
            f"{new:,} new runs are past the limit of {MONOTONE_NEW_RUNS:,} in one call. Go on from them with "
            "runs=, or use failure_probability() on a model as cheap as that."
        )
    if audit and (audit > new or (audit == new and not given)):
        raise InputError(f"audit={audit:,} is part of the budget, which has {counted(new, 'new run')} in all.")
    return new


def _default_audit_runs(new: int, order: MonotoneOrder) -> int:
    """How many of the `new` runs test the directions: a third at most. The inputs of direction 0 count as one."""
    dimension = len(order.names) + len(order.slopes) + (0 in order.directions.values())
    wanted = round(new * (_AUDIT_SHARE_OF_TWO if dimension <= 2 else _AUDIT_SHARE))
    return min(max(wanted, _FEWEST_AUDIT_RUNS * (dimension + 1)), _MOST_AUDIT_RUNS * (dimension + 1), new // 3)


def _column_warnings(columns: dict[str, Array], units: dict[str, str], inputs: Inputs) -> list[str]:
    """About the columns of a table that are not inputs, or seem to be in another unit."""
    risk = "The bounds hold only if it has no effect on the output; if it has one, give it a law and a direction."
    found = unknown_columns(columns, inputs, risk)
    on_units = other_units(units, inputs, inputs.random_names)
    for name in inputs.random_names:
        low, high = inputs.laws[name].support()
        values = columns[name]
        outside = np.count_nonzero((values < low) | (values > high))
        if name in on_units:
            found.append(f"{on_units[name]} The bounds hold only if those are the same unit.")
        elif outside > len(values) / 2:
            found.append(
                f"in {outside:,} of {counted(len(values), 'run')}, {shown(name)} is outside its law's range, "
                f"[{exact(low)}, {exact(high)}]. Check its unit."
            )
    return found


def _rounding_warnings(y: Array, threshold: float) -> list[str]:
    """About outputs that seem to have been rounded onto a threshold, unless it is a count or a yes or no."""
    ties = np.count_nonzero(y == threshold)
    if ties < _SUSPECT_TIES or threshold % 1 == 0:
        return []
    return [
        f"{ties:,} of the runs given have the very output {exact(threshold)}, and count as events. If the table's "
        "digits were rounded, they may not be: set tolerance= to one unit of the last digit."
    ]


def _ordered_pairs(points: Array, is_new: Mask) -> int:
    """How many pairs with a new point are in order."""
    new, old = points[is_new], points[~is_new]
    return int(count_below(points, new).sum() - len(new) + count_below(-old, -new).sum())


def _ceilings(outputs: Array, tolerance: float, threshold: float | None) -> Array:
    """For each run, the highest output that a run below it may have.

    A reversal within `tolerance` is allowed. So is the output's rounding beyond that, unless it crosses `threshold`.
    """
    spread = np.median(np.abs(outputs - np.median(outputs)))
    ceilings = outputs + (tolerance + _ROUNDING * (np.abs(outputs) + _SPREAD_ROUNDING * spread))
    if threshold is not None:
        ceilings = np.where(outputs + tolerance <= threshold, np.minimum(ceilings, threshold + tolerance), ceilings)
    return np.asarray(ceilings)


def _check_slopes(
    order: MonotoneOrder, points: Array, outputs: Array, ceilings: Array, is_new: Mask
) -> tuple[int, tuple[int, int] | None]:
    """How many pairs with a new run bound each other's output, and the pair that breaks its bound most, if any."""
    compared = 0
    worst = 0.0
    pair = None
    for row in np.flatnonzero(is_new).tolist():
        rise, fall = (order.least_change(points[row], points[:row], side, abs(outputs[row])) for side in (1, -1))
        compared += int(np.count_nonzero(np.maximum(rise, fall) > -np.inf))
        excess = np.maximum(outputs[row] + rise - ceilings[:row], outputs[:row] + fall - ceilings[row])
        if excess.max(initial=0) > worst:
            worst = excess.max()
            pair = int(excess.argmax()), row
    return compared, pair


def _worst_reversal(points: Array, outputs: Array, ceilings: Array, is_new: Mask) -> tuple[int, int] | None:
    """The worst reversal, if a new run is in one: a run below another on every axis, but over its ceiling."""
    # With minus the output as one more axis, a reversal is one point below another.
    lower = np.column_stack([points, -outputs])
    upper = np.column_stack([points, -np.nextafter(ceilings, np.inf)])
    is_exceeded = is_above_any(upper, lower[is_new])
    is_exceeded[is_new] |= is_above_any(upper[is_new], lower[~is_new])
    worst = 0.0
    pair = None
    for row in np.flatnonzero(is_exceeded)[:_REVERSALS_EXAMINED]:
        excess = np.where((points <= points[row]).all(axis=1), outputs - outputs[row], 0)
        if excess.max() > worst:
            worst = excess.max()
            pair = int(excess.argmax()), int(row)
    return pair


def _contradiction(runs: Runs, pair: tuple[int, int], order: MonotoneOrder, tolerance: float) -> str:
    """The message of a `NotMonotoneError`: both runs, with the digits that tell them apart, and the likely causes."""
    output, directions = runs.output_names[0], order.directions
    values = {name: runs[name][list(pair)] for name in [*runs.input_names, output]}
    changed = [name for name in runs.input_names if np.ptp(values[name])]
    first_names = sorted(directions, key=lambda name: name not in changed)[:_INPUTS_SHOWN]
    names = [name for name in directions if name in first_names]
    differing = [values[name] for name in [*names, output] if np.ptp(values[name])]
    digits = next(n for n in range(7, 18) if all(f"{a:.{n}g}" != f"{b:.{n}g}" for a, b in differing))

    def written(row: int) -> str:
        inputs = [f"{name}={runs[name][row]:.{digits}g}" for name in names]
        if len(names) < len(directions):
            inputs.append("...")
        return f"run {row + 1} ({', '.join(inputs)}) gives {output} = {runs.y[row]:.{digits}g}"

    change = values[output][1] - values[output][0]
    points = order.oriented(np.column_stack([values[name] for name in order.inputs.names]))
    # The change is either under the least that is allowed, or over the greatest.
    least, most = (sign * order.least_change(points[0], points[1:], sign * order.output_sign)[0] for sign in (1, -1))
    allowed = least if change < least else most
    claim = f"cannot {'rise' if change > 0 else 'fall'}"
    if allowed:
        claim = f"must change by at {'least' if change < least else 'most'} {allowed:+.{digits - 3}g}"
    sentences = [
        f"{written(pair[0])}, and {written(pair[1])}.",
        f"By the directions, {output} {claim} from the first to the second, so no bound is sure.",
    ]
    if not changed:
        sentences.append("The model does not repeat itself, or the inputs were rounded in the table.")
    elif sloped := [name for name in changed if name in order.slopes]:
        others = [name for name in changed if name not in sloped]
        sentences.append(
            f"Widen the slopes of {listed(sloped)}"
            + (f", or check the direction of {listed(others)}." if others else ".")
        )
    elif any(directions.get(name) for name in changed):
        sentences.append(f"Check the direction of {listed(changed)}.")
    else:
        sentences.append(
            f"An input of direction 0 has an effect: give {listed(changed)} a direction, or a cautious fixed value."
        )
    size = f"The reversal is {outwards(abs(change - allowed), 3, True)}"
    is_yes_or_no = np.isin(runs.y[~np.isnan(runs.y)], (-1, 0, 1)).all()
    if tolerance:
        sentences.append(f"{size}, which is past tolerance={tolerance:g}.")
    elif not is_yes_or_no:
        sentences.append(f"{size}; if that is solver noise, allow for it with tolerance=.")
    laws = order.inputs.laws
    middles = {name: laws[name].cdf(values[name]) - laws[name].pmf(values[name]) / 2 for name in order.names}
    if remote := [name for name, u in middles.items() if np.minimum(u, 1 - u).min() < _REMOTE_TAIL]:
        sentences.append(
            f"These runs lie far in the tails of {listed(remote)}: if such values cannot occur, as with a negative "
            "strength, bound the law with low= or high=."
        )
    return " ".join(sentences)
