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
from otuq._base.validation import Array, finite, listed, one_of, positive, shown, whole
from otuq.exact.numerics.density import SMALLEST_TAIL
from otuq.inputs.distribution import Law
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.gradients import InputDifferences, balanced_step
from otuq.models.model import ModelLike, as_model
from otuq.runs.outputs import OutputChoice
from otuq.runs.runs import Runs
from otuq.tolerancing.stack import Limits, Stack, assembled, checked_limits, in_unit
from otuq.tolerancing.table import AN_OBJECT, Sheet

# These constants are choices, not tuned.
_FEWEST_CHECKS = 4
# The least default step of the differences, in standard deviations: that for an output with no noise.
_SHORTEST_STEP = 0.01
# The normal score at which a tail is checked when no limit is given: a reject rate of about 1e-6 for both tails.
_TAIL_SCORE = 4.9
# The normal scores among which the plane's crossing of a limit is looked for.
_SCORES = np.linspace(-8.0, 8.0, 321)
# The gaps between the model and the plane past which the call warns, in standard deviations of the output. First, the
# root-mean-square gap over the laws: at five standard deviations from the mean, it changes a reject rate by a quarter.
_LARGEST_ERROR = 0.05
# In a tail of the output.
_LARGEST_TAIL_ERROR = 0.1
# In a tail of one input, with the others at their nominal values.
_LARGEST_AXIAL_ERROR = 1.0
# An input is also checked by itself if its direction cosine on the plane's line of steepest change is under this.
_WEAK_COSINE = 0.5
# A reject rate that the error could change by this factor gets a warning.
_LARGEST_FACTOR = 1.5
# A gap under this share of the terms of the plane is the rounding of floats.
_ROUNDING = 1e-15
# The levels at one sd from the mean of a normal law. Their quantiles give a spread to a law with no finite sd.
_ONE_SD_LEVELS = (0.16, 0.84)

_ERRORS = "The gap is the model minus the stack. In a tail, it is taken where the stack most likely gets there."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Linearization(Stack):
    """The stack of the model's tangent plane at the nominal point, where the model gives `nominal`.

    Attributes
    ----------
    gradient
        The derivative along each random input, in the user's units.
    error
        The root-mean-square gap between the model and the plane, at points spread over the laws, in the output's units.
    tail_errors
        The gaps, model minus plane, at a likely point of the lower tail and of the upper one.
    runs
        The runs that were made.
    """

    title = "Linearised stack"

    gradient: dict[str, float]
    error: float
    tail_errors: tuple[float, float]
    runs: Runs

    def _reject_rate_warnings(self, limits: Limits) -> list[str]:
        """Move the limits by the error of linearising: near the end of a support, a tiny gap decides the rate."""
        low, high = limits
        low_gap, high_gap = np.nan_to_num(np.fmax(self.error, np.abs(self.tail_errors)))

        def rate(tightening: int) -> float:
            moved_low = None if low is None else low + tightening * low_gap
            moved_high = None if high is None else high - tightening * high_gap
            return self._rejected((moved_low, moved_high))

        if rate(1) <= _LARGEST_FACTOR * rate(0) + SMALLEST_TAIL:
            return []
        return [
            f"within the error of linearising, the reject rate may be anywhere from {number(rate(-1), 2)} to "
            f"{number(rate(1), 2)}. Use failure_probability on the model itself."
        ]

    def answer(self) -> str:
        unit = f" {self.unit}" if self.unit else ""
        error = "is not known" if math.isnan(self.error) else f"is about {number(self.error, 2)}{unit}"
        return f"{super().answer()} The error of linearising {error}."

    def tables(self) -> list[Grid]:
        lower, upper = self.tail_errors
        gaps = {"typical size": self.error, "in the lower tail": lower, "in the upper tail": upper}
        rows = [
            [where, number(gap, 2), number(gap / self.sd if self.sd else math.nan, 2)] for where, gap in gaps.items()
        ]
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
        The number of runs, sampled from the laws, that compare the model with the plane. A few in the tails are added.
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
    limits = checked_limits(low, high)
    checks = whole("checks", checks, least=0)
    step = None if step is None else positive("step", step)
    if 0 < checks < _FEWEST_CHECKS:
        raise InputError(f"checks must be 0, or at least {_FEWEST_CHECKS}; got {checks}.")
    centre = _nominal_point(require_inputs(inputs), nominal)
    names = inputs.random_names
    laws = [inputs.laws[name] for name in names]
    spreads = np.array([_spread(law) for law in laws])
    check_size(4 * len(names) + checks + 3, len(centre))
    check_x = inputs.sample(checks, "lhs", seed=0) if checks else np.empty((0, len(centre)))

    with as_model(model).running(inputs, output=output, scalar=True, progress=progress) as runner:
        differences = InputDifferences(runner, inputs, spreads)
        columns = differences.columns
        value, slopes, check_y = _tangent_plane(differences, centre, step, check_x)
        _require_finite(value, slopes, names)
        if checks:
            offsets = [None if limit is None else limit - value for limit in limits]
            far = inputs.with_constants(_far_points(laws, centre[columns], slopes, spreads, offsets))
            check_x = np.vstack([check_x, far])
            check_y = np.vstack([check_y, *differences.run(far)])
        runs = runner.table()

    gaps = check_y[:, 0] - value - (check_x - centre)[:, columns] @ slopes
    gaps[np.abs(gaps) < _ROUNDING * (abs(value) + np.abs(slopes) @ np.abs(centre[columns]))] = 0
    typical, tails, axial = np.split(gaps, [checks, checks + 2])
    error = math.nan if np.isnan(typical).all() else math.sqrt(np.nanmean(typical**2))

    sheet = Sheet(names, [AN_OBJECT] * len(names), numbers={"nominal": centre[columns], "weight": slopes})
    sheet.objects = dict(enumerate(laws))
    parts, tree = assembled(sheet)
    notes = [parts.nominal_warning(row, f"input {shown(names[row])}") for row in parts.far_from_nominal[:1].tolist()]
    notes += _nonlinearity_warnings(error, tails, axial, float(np.linalg.norm(slopes * spreads)))
    name = runner.outputs.columns[0]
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
    known = inputs.laws
    constants = inputs.constants
    point = {
        one_of("input in nominal", name, known): finite(f"the nominal value of {shown(name)}", x)
        for name, x in nominal.items()
    }
    if missing := [name for name in inputs.random_names if name not in point]:
        raise InputError(f"nominal has no value for {listed(missing)}.")
    for name, constant in constants.items():
        if point.setdefault(name, constant) != constant:
            raise InputError(
                f"{shown(name)} is the constant {constant:.12g}, so its nominal value cannot be {point[name]:.12g}."
            )
    return np.array([point[name] for name in inputs.names])


def _spread(law: Law) -> float:
    sd = law.std()
    return sd if math.isfinite(sd) else float(np.ptp(law.ppf(_ONE_SD_LEVELS))) / 2


def _tangent_plane(
    differences: InputDifferences, centre: Array, step: float | None, check_x: Array
) -> tuple[float, Array, Array]:
    """The value and the slopes at `centre`, and the outputs at `check_x`, which are run in the first batch."""
    if differences.runner.has_gradient:
        at_centre, check_y = differences.run(centre[None], check_x)
        return float(at_centre[0, 0]), differences.runner.gradient(centre)[differences.columns], check_y
    if step is None:
        at_centre, check_y, on_line = differences.run(centre[None], check_x, differences.noise_points(centre))
        noise = differences.noise(centre, at_centre[0], on_line)
        stencil = differences.stencil(centre, max(balanced_step(noise, 3), _SHORTEST_STEP))
        (at_stencil,) = differences.run(stencil.points)
    else:
        stencil = differences.stencil(centre, step)
        at_centre, at_stencil, check_y = differences.run(centre[None], stencil.points, check_x)
    return float(at_centre[0, 0]), stencil.gradient(at_stencil - at_centre)[:, 0] / differences.spreads, check_y


def _require_finite(value: float, slopes: Array, names: list[str]) -> None:
    if not math.isfinite(value):
        raise ModelError("the model failed at the nominal point, so it cannot be linearised there.")
    if undefined := [name for name, slope in zip(names, slopes, strict=True) if not np.isfinite(slope)]:
        raise ModelError(
            f"the model has no finite slope along {listed(undefined)} at the nominal point, so it cannot be "
            "linearised there."
        )


def _far_points(laws: list[Law], centre: Array, slopes: Array, spreads: Array, limits: list[float | None]) -> Array:
    """Where the plane reaches each limit on its line of steepest change; then both tails of each weak input, alone.

    The limits are counted from the plane's value at the centre. The points have no columns for the constants.
    """
    direction = slopes * spreads if slopes.any() else np.ones(len(laws))
    direction = direction / np.linalg.norm(direction)
    line = np.column_stack([law.from_normal(cosine * _SCORES) for law, cosine in zip(laws, direction, strict=True)])
    points = []
    for tail_score, limit in zip((-_TAIL_SCORE, _TAIL_SCORE), limits, strict=True):
        misses = _SCORES - tail_score if limit is None or not slopes.any() else (line - centre) @ slopes - limit
        points.append(line[np.abs(misses).argmin()])
    for index in np.flatnonzero(np.abs(direction) < _WEAK_COSINE):
        axial = np.tile(centre, (2, 1))
        axial[:, index] = laws[index].from_normal(np.array([-_TAIL_SCORE, _TAIL_SCORE]))
        points.extend(axial)
    return np.array(points)


def _nonlinearity_warnings(error: float, tails: Array, axial: Array, sd: float) -> list[str]:
    tail_error, axial_error = (float(np.abs(np.nan_to_num(gaps)).max(initial=0)) for gaps in (tails, axial))
    is_off = (
        error > _LARGEST_ERROR * sd or tail_error > _LARGEST_TAIL_ERROR * sd or axial_error > _LARGEST_AXIAL_ERROR * sd
    )
    if not is_off:
        return []
    size = "all its scatter"
    if sd:
        furthest = max(tail_error, axial_error)
        size = f"{error / sd:.2g} standard deviations typically, and by up to {furthest / sd:.2g} far out"
    return [
        f"the model differs from its tangent plane by {size}, so the stack's quantiles and reject rates are in doubt. "
        "Use failure_probability on the model itself."
    ]
