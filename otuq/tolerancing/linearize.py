"""`linearize`: a stack from a kinematic model, around the nominal point (Lebrun 2020, formula 9)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from otuq._base.errors import InputError, ModelError
from otuq._base.formatting import Grid, counted, number
from otuq._base.limits import check_size
from otuq._base.validation import Array, Indices, finite, listed, one_of, positive, shown, whole
from otuq.exact.numerics.density import SMALLEST_TAIL
from otuq.inputs.distribution import Law
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.gradients import Batches, NoiseProbe, balanced_step
from otuq.models.model import ModelLike, as_model
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs
from otuq.tolerancing.stack import Limits, Stack, assembled, checked_limits, in_unit
from otuq.tolerancing.table import AN_OBJECT, Sheet

_FEWEST_CHECKS = 4
# In standard deviations: the step for an output that has all its digits.
_SHORTEST_STEP = 0.01
# Where the tails are checked if no limits say: a reject rate of about 1e-6.
_SCORE, _LARGEST_SCORE = 4.9, 8.0
# In standard deviations. At five of them from the mean, a gap of 0.05 changes a reject rate by a quarter.
_LARGEST_ERROR, _LARGEST_TAIL_ERROR, _LARGEST_LONE_ERROR = 0.05, 0.1, 1.0
# An input that the line to a tail moves by less than this share is also pushed by itself.
_WEAK = 0.5
# A reject rate that the error could change by this factor gets a warning.
_LARGEST_FACTOR = 1.5
_ROUNDING = 1e-15
_ERRORS = "The gap is the model minus the stack. In a tail, it is taken where the stack most likely gets there."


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

    def _doubts(self, limits: Limits) -> list[str]:
        """Next to the end of a support, a gap that is tiny for the bulk decides the reject rate."""
        gaps = np.nan_to_num(np.fmax(self.error, np.abs(self.tail_errors)))
        rates = []
        for way in (-1, 0, 1):
            low, high = (None if x is None else x + way * gap for x, gap in zip(limits, gaps * [1, -1], strict=True))
            rates.append(self._rejected((low, high)))
        if rates[2] <= _LARGEST_FACTOR * rates[1] + SMALLEST_TAIL:
            return []
        return [
            f"within the error of linearising, the reject rate may be anywhere from {number(rates[0], 2)} to "
            f"{number(rates[2], 2)}. Use failure_probability on the model itself."
        ]

    def answer(self) -> str:
        unit = f" {self.unit}" * bool(self.unit)
        error = "is not known" if math.isnan(self.error) else f"is about {number(self.error, 2)}{unit}"
        return f"{super().answer()} The error of linearising {error}."

    def tables(self) -> list[Grid]:
        gaps = zip(
            ("typical size", "in the lower tail", "in the upper tail"), (self.error, *self.tail_errors), strict=True
        )
        rows = [[where, number(gap, 2), number(gap / self.sd if self.sd else math.nan, 2)] for where, gap in gaps]
        header = ["error of linearising", in_unit("gap", self), "in standard deviations"]
        return [*super().tables(), Grid(header, rows, f"From {counted(self.calls, 'run')}", _ERRORS)]


def linearize(
    model: ModelLike,
    inputs: Inputs,
    *,
    nominal: Mapping[str, float],
    low: float | None = None,
    high: float | None = None,
    step: float | None = None,
    checks: int = 20,
    output: OutputChoice = None,
    progress: bool = True,
) -> Linearization:
    """The stack of g(nominal) + Σ ∂g/∂x (X - nominal), for independent inputs, with the error of that approximation.

    The slopes of a formula are exact. Other models take 2d more runs, for differences.

    Parameters
    ----------
    model, inputs
        The model, and the laws of its parts.
    nominal
        The value of each random input at which the plane touches the model.
    low, high
        The limits of the specification.
    step
        The step of the differences, in standard deviations. By default it suits the rounding or the noise of the
        output, which 6 to 18 runs measure.
    checks
        Runs over the laws that, with a few far out, compare the model with the plane.
    output
        The output to use, if the model has several.
    progress
        Whether long work shows a progress bar.

    Returns
    -------
    Linearization
        The stack, with its `gradient` and its errors. It warns if the model and the plane disagree.

    Examples
    --------
    >>> import otuq as uq
    >>> inputs = uq.Inputs({"a": uq.laws.uniform(low=2.99, high=3.02), "b": uq.laws.uniform(low=3.99, high=4.01)})
    >>> side = uq.linearize("hypot(a, b)", inputs, nominal={"a": 3, "b": 4})
    >>> side.nominal, side.gradient
    (5.0, {'a': 0.6, 'b': 0.8})
    """
    limits, checks = checked_limits(low, high), whole("checks", checks, least=0)
    step = None if step is None else positive("step", step)
    if 0 < checks < _FEWEST_CHECKS:
        raise InputError(f"checks must be 0, or at least {_FEWEST_CHECKS}; got {checks}.")
    centre = _nominal_point(require_inputs(inputs), nominal)
    names, laws = inputs.random_names, [inputs.laws[name] for name in inputs.random_names]
    columns, spreads = np.flatnonzero(np.isin(inputs.names, names)), np.array([_spread(law) for law in laws])
    check_size(4 * len(names) + checks + 3, len(centre))

    def placed(values: Array) -> Array:
        """Rows of all the inputs, from those of the random ones."""
        rows = np.tile(centre, (len(values), 1))
        rows[:, columns] = values
        return rows

    with as_model(model).running(inputs, output=output, scalar=True, progress=progress) as runner:
        batches = Batches(runner)
        at_checks = inputs.sample(checks, "lhs", seed=0) if checks else np.empty((0, len(centre)))
        probe = NoiseProbe(inputs, centre, spreads) if step is None and not runner.has_gradient else None
        if probe is not None:
            at_centre, checked, on_line = batches.run_together(centre[None], at_checks, probe.first_points)
            step = max(balanced_step(probe.noise(batches, at_centre[0], on_line), 3), _SHORTEST_STEP)
        moves = (
            np.zeros((0, 2)) if step is None or runner.has_gradient else _moves(laws, centre[columns], step * spreads)
        )
        stencil = placed(_one_at_a_time(centre[columns], moves + centre[columns][: len(moves), None]))
        if probe is None:
            at_centre, moved, checked = batches.run_together(centre[None], stencil, at_checks)
        else:
            moved = batches.run(stencil)
        value, changes = float(at_centre[0, 0]), moved[:, 0] - at_centre[0, 0]
        slopes = runner.gradient(centre)[columns] if runner.has_gradient else _slopes(moves, changes)
        if not np.isfinite([value, *slopes]).all():
            culprits = listed(name for name, slope in zip(names, slopes, strict=True) if not np.isfinite(slope))
            problem = f"has no finite slope along {culprits}" if np.isfinite(value) else "failed"
            message = f"the model {problem} at the nominal point, so it cannot be linearised there."
            raise ModelError(message)
        if checks:
            far = _far_points(
                laws, centre[columns], slopes, spreads, [None if at is None else at - value for at in limits]
            )
            at_checks, checked = np.vstack([at_checks, placed(far)]), np.vstack([checked, batches.run(placed(far))])
        runs = runner.table()
    gaps = checked[:, 0] - value - (at_checks - centre)[:, columns] @ slopes
    gaps[np.abs(gaps) < _ROUNDING * (abs(value) + np.abs(slopes) @ np.abs(centre[columns]))] = 0
    typical, tails, aside = np.split(gaps, [checks, checks + 2])
    error = math.sqrt(np.nanmean(typical**2)) if not np.isnan(typical).all() else math.nan
    sheet = Sheet(names, [AN_OBJECT] * len(names), numbers={"nominal": centre[columns], "weight": slopes})
    sheet.objects, name = dict(enumerate(laws)), runner.outputs.columns[0]
    parts, tree = assembled(sheet)
    notes = [parts.stray_note(row, f"input {shown(names[row])}") for row in parts.strays[:1].tolist()]
    notes += _misfits(error, tails, aside, float(np.linalg.norm(slopes * spreads)))
    return Linearization.of(
        parts,
        tree,
        nominal=value,
        name=name,
        unit=runs.units.get(name, ""),
        limits=limits,
        gradient=dict(zip(names, slopes.tolist(), strict=True)),
        error=error,
        tail_errors=(float(tails[0]), float(tails[1])) if checks else (math.nan, math.nan),
        runs=runs,
        calls=runs.calls,
        new_calls=runs.new_calls,
        warnings=[*runner.warnings, *notes],
    ).announced()


def _nominal_point(inputs: Inputs, nominal: Any) -> Array:
    if inputs.groups:
        raise InputError(
            f"a stack adds independent terms, and {listed(inputs.groups[0].names)} depend on each other. Use taylor "
            "for the moments, or failure_probability for a reject rate."
        )
    if not inputs.random_names:
        raise InputError("every input is a constant, so there is nothing to add up.")
    nominal = nominal.to_dict() if hasattr(nominal, "to_dict") else nominal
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


def _one_at_a_time(centre: Array, values: Array, inputs: Indices | None = None) -> Array:
    """For each of the first inputs, or of these, two points that move it alone to its two `values`."""
    points, moved = np.tile(centre, (values.size, 1)), np.arange(len(values)) if inputs is None else inputs
    points[np.arange(values.size), np.repeat(moved, 2)] = values.ravel()
    return points


def _far_points(laws: list[Law], centre: Array, slopes: Array, spreads: Array, limits: list[float | None]) -> Array:
    """Where the plane reaches each limit, on its line of steepest change; then each input that this line hardly moves.

    The limits are counted from the plane's value at the centre.
    """
    direction = slopes * spreads if slopes.any() else np.ones(len(laws))
    direction, scores = direction / np.linalg.norm(direction), np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, 321)
    line = np.column_stack([law.from_normal(share * scores) for law, share in zip(laws, direction, strict=True)])
    plane = (line - centre) @ slopes
    rows = [
        np.abs(scores - sign * _SCORE if limit is None or not slopes.any() else plane - limit).argmin()
        for sign, limit in zip((-1, 1), limits, strict=True)
    ]
    weak = np.flatnonzero(np.abs(direction) < _WEAK)
    extremes = np.array([laws[index].from_normal(np.array([-_SCORE, _SCORE])) for index in weak]).reshape(-1, 2)
    return np.vstack([line[rows], _one_at_a_time(centre, extremes, weak)])


def _misfits(error: float, tails: Array, aside: Array, sd: float) -> list[str]:
    in_tail, alone = (float(np.abs(np.nan_to_num(gaps)).max(initial=0)) for gaps in (tails, aside))
    if not (error > _LARGEST_ERROR * sd or in_tail > _LARGEST_TAIL_ERROR * sd or alone > _LARGEST_LONE_ERROR * sd):
        return []
    size = "all its scatter"
    if sd:
        size = f"{error / sd:.2g} standard deviations typically, and by up to {max(in_tail, alone) / sd:.2g} far out"
    return [
        f"the model differs from its tangent plane by {size}, so the stack's quantiles and reject rates are in doubt. "
        "Use failure_probability on the model itself."
    ]
