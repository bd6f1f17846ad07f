"""`linearize`: a stack from a kinematic model, around the nominal point (Lebrun 2020, formula 9)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from otuq.core.checks import Array, finite, listed, one_of, positive, shown, whole
from otuq.core.distributions.law import Law
from otuq.core.errors import InputError, ModelError
from otuq.core.formatting import Grid, counted, number
from otuq.core.inputs import Inputs, require_inputs
from otuq.core.limits import check_size
from otuq.core.models.model import ModelLike, as_model
from otuq.core.outputs import OutputChoice
from otuq.core.runs import Runs
from otuq.exact.stacks.result import Limits, Stack, checked_limits
from otuq.exact.stacks.sheet import AN_OBJECT, Sheet
from otuq.exact.stacks.tolerance import assembled

_FEWEST_CHECKS = 4
# Where the tails are checked if no limits say: a reject rate of about 1e-6.
_SCORE, _LARGEST_SCORE = 4.9, 8.0
# In standard deviations. At five of them from the mean, a gap of 0.05 changes a reject rate by a quarter.
_LARGEST_ERROR, _LARGEST_TAIL_ERROR = 0.05, 0.1
_ERRORS = "The gap is the model minus the stack. The last two runs push every input towards one tail of the stack."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Linearization(Stack):
    """The stack of the model's tangent plane at the nominal point, where the model gives `nominal`.

    `error` is the root-mean-square gap between the model and the plane, at points spread over the laws; `tail_errors`
    are the gaps, model minus plane, at a likely point of each tail. All are in the output's units.
    """

    title = "Linearised stack"

    gradient: dict[str, float]
    error: float
    tail_errors: tuple[float, float]
    runs: Runs

    def answer(self) -> str:
        unit = f" {self.unit}" * bool(self.unit)
        error = "is not known" if math.isnan(self.error) else f"is about {number(self.error, 2)}{unit}"
        return f"{super().answer()} The error of linearising {error}."

    def tables(self) -> list[Grid]:
        gaps = zip(
            ("typical size", "in the lower tail", "in the upper tail"), (self.error, *self.tail_errors), strict=True
        )
        rows = [[where, number(gap, 2), number(gap / self.sd if self.sd else math.nan, 2)] for where, gap in gaps]
        header = ["error of linearising", self._in_unit("gap"), "in standard deviations"]
        return [*super().tables(), Grid(header, rows, f"From {counted(self.calls, 'run')}", _ERRORS)]


def linearize(
    model: ModelLike,
    inputs: Inputs,
    *,
    nominal: Mapping[str, float],
    low: float | None = None,
    high: float | None = None,
    step: float = 0.01,
    checks: int = 20,
    output: OutputChoice = None,
    progress: bool = True,
) -> Linearization:
    """The stack of g(nominal) + Σ ∂g/∂x (X - nominal), for independent inputs, with the error of that approximation.

    The slopes of a formula are exact. Other models take 2d more runs, for differences over `step` standard deviations:
    raise it for a code that prints few digits. `checks` runs over the laws, and one in each tail, compare the model
    with the plane; a warning follows if they disagree. `low` and `high` are the limits of the specification.

    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.uniform(low=2.99, high=3.02), "b": uq.laws.uniform(low=3.99, high=4.01)})
    >>> side = uq.linearize("hypot(a, b)", inputs, nominal={"a": 3, "b": 4})
    >>> side.nominal, side.gradient
    (5.0, {'a': 0.6, 'b': 0.8})
    """
    limits, step, checks = checked_limits(low, high), positive("step", step), whole("checks", checks, least=0)
    if 0 < checks < _FEWEST_CHECKS:
        raise InputError(f"checks must be 0, or at least {_FEWEST_CHECKS}; got {checks}.")
    centre = _nominal_point(require_inputs(inputs), nominal)
    names, laws = inputs.random_names, inputs.laws
    columns, spreads = [inputs.names.index(name) for name in names], np.array([_spread(laws[name]) for name in names])
    check_size(2 * len(names) + checks + 3, len(centre))
    sheet = Sheet(names, [AN_OBJECT] * len(names), numbers={"nominal": centre[columns]})
    sheet.objects = {row: laws[name] for row, name in enumerate(names)}
    with as_model(model).running(inputs, output=output, scalar=True, progress=progress) as runner:
        moves = (
            np.zeros((0, 2))
            if runner.has_gradient
            else _moves([laws[name] for name in names], centre[columns], step * spreads)
        )
        stencil = np.tile(centre, (1 + moves.size, 1))
        stencil[1 + np.arange(moves.size), np.repeat(columns, 2)[: moves.size]] += moves.ravel()
        x = np.vstack([stencil, inputs.sample(checks, "lhs", seed=0)]) if checks else stencil
        runner.expect(len(x) + 2 * bool(checks))
        y = runner.run(x)
        value = y[0, 0]
        slopes = (
            runner.gradient(centre)[columns] if runner.has_gradient else _slopes(moves, y[1 : len(stencil), 0] - value)
        )
        if not np.isfinite([value, *slopes]).all():
            culprits = listed(name for name, slope in zip(names, slopes, strict=True) if not np.isfinite(slope))
            problem = f"has no finite slope along {culprits}" if np.isfinite(value) else "failed"
            raise ModelError(
                f"the model {problem} at the nominal point, so it cannot be linearised there.",
                runs=runner.table(x, y, None),
            )
        if checks:
            x = np.vstack([x, _tail_points(inputs, centre, columns, slopes, spreads, value, limits)])
            y = runner.run(x, y)
        runs = runner.table(x, y, None)
    gaps = (y[:, 0] - value - (x - centre)[:, columns] @ slopes)[len(stencil) :]
    typical, tails = gaps[:-2][~np.isnan(gaps[:-2])], gaps[-2:] if checks else np.full(2, np.nan)
    error, name = math.sqrt(np.mean(typical**2)) if typical.size else math.nan, runs.outputs.columns[0]
    sheet.numbers["weight"] = slopes
    parts, tree = assembled(sheet)
    notes = [note.partition(" (")[2].replace(")", "", 1) for note in parts.notes]
    rounding = 1e-13 * float(np.nanmax(np.abs(y)))
    return Linearization.of(
        parts,
        tree,
        nominal=float(value),
        name=name,
        unit=runs.units.get(name, ""),
        limits=limits,
        gradient=dict(zip(names, slopes.tolist(), strict=True)),
        error=error,
        tail_errors=(float(tails[0]), float(tails[1])),
        runs=runs,
        calls=runs.calls,
        new_calls=runs.new_calls,
        warnings=[*runs.warnings, *notes, *_doubts(error, tails, float(np.linalg.norm(slopes * spreads)), rounding)],
    ).announced()


def _nominal_point(inputs: Inputs, nominal: Any) -> Array:
    if inputs.groups:
        raise InputError(
            f"a stack adds independent terms, and {listed(inputs.groups[0].names)} depend on each other. Use taylor "
            "for the moments, or failure_probability for a reject rate."
        )
    if not inputs.random_names:
        raise InputError("every input is a constant, so there is nothing to add up.")
    if not isinstance(nominal, Mapping):
        raise InputError(
            f"nominal must be a dict from the inputs' names to their nominal values, got {shown(nominal)}."
        )
    known, constants = inputs.laws, inputs.constants
    point = {
        one_of("input in nominal", name, known): finite(f"the nominal value of {shown(name)}", x)
        for name, x in nominal.items()
    }
    if missing := [name for name in inputs.random_names if name not in point]:
        raise InputError(f"nominal has no value for {listed(missing)}.")
    for name in (name for name, constant in constants.items() if point.get(name, constant) != constant):
        raise InputError(
            f"{shown(name)} is the constant {constants[name]:.12g}, so its nominal value cannot be {point[name]:.12g}."
        )
    return np.array([(point | constants)[name] for name in inputs.names])


def _spread(law: Law) -> float:
    sd = law.std()
    return sd if math.isfinite(sd) else float(law.ppf(0.84) - law.ppf(0.16)) / 2


def _moves(laws: list[Law], centre: Array, steps: Array) -> Array:
    """Two moves for each input: one each way, or both inwards at a limit, beyond which the model may not be defined."""
    low, high = np.array([law.support() for law in laws]).T
    steps = np.maximum(steps, 1000 * np.spacing(np.abs(centre)))
    factors = np.where(
        (centre - steps < low)[:, None], [1, 2], np.where((centre + steps > high)[:, None], [-1, -2], [1, -1])
    )
    return np.asarray((centre[:, None] + factors * steps[:, None]) - centre[:, None])


def _slopes(moves: Array, changes: Array) -> Array:
    """At the centre, the slope of the parabola through it and the two moves."""
    (a, b), (change_a, change_b) = moves.T, changes.reshape(-1, 2).T
    return np.asarray((change_a / a * b - change_b / b * a) / (b - a))


def _tail_points(
    inputs: Inputs, centre: Array, columns: list[int], slopes: Array, spreads: Array, value: float, limits: Limits
) -> Array:
    """On the line of steepest change in normal scores, the points where the plane reaches each limit."""
    laws = [inputs.laws[name] for name in inputs.random_names]
    direction = slopes * spreads if slopes.any() else np.ones(len(laws))
    scores = np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, 321)
    line = np.tile(centre, (len(scores), 1))
    for law, column, share in zip(laws, columns, direction / np.linalg.norm(direction), strict=True):
        line[:, column] = law.from_normal(share * scores)
    plane = value + (line - centre)[:, columns] @ slopes
    rows = [
        np.abs(scores - sign * _SCORE).argmin() if limit is None or not slopes.any() else np.abs(plane - limit).argmin()
        for sign, limit in zip((-1, 1), limits, strict=True)
    ]
    return line[rows]


def _doubts(error: float, tails: Array, sd: float, rounding: float) -> list[str]:
    worst = float(np.abs(np.nan_to_num(tails)).max())
    if not (error > _LARGEST_ERROR * sd + rounding or worst > _LARGEST_TAIL_ERROR * sd + rounding):
        return []
    size = (
        f"{error / sd:.2g} standard deviations typically, and {worst / sd:.2g} in a tail" if sd else "all its scatter"
    )
    return [
        f"the model differs from its tangent plane by {size}, so the stack's quantiles and reject rates are in doubt. "
        "Use failure_probability on the model itself; if the model is noisy, raise step."
    ]
