"""Finite differences, with steps that suit the rounding or the noise of a model's output.

A `DifferenceStencil` gives the points of a scheme, to be run in one batch, and the derivatives from the outputs there.
`InputDifferences` places stencils in the physical space, within the supports of the laws. `Differentiator` serves a
search in standard space. Both give the exact gradient of a formula.

The noise is the residual of a polynomial through a few runs along a short line, after Moré and Wild (2011, Estimating
computational noise). It is always expressed as a distance: the move, in spreads of the inputs, that changes the output
as much as its noise does. A spread is an input's scale, such as its sd; in standard space it is 1.

Native, because OpenTURNS' differences take an absolute step of 1e-5 whatever the input's unit, know nothing of noise,
and step outside the supports.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from otuq._base.validation import Array, Indices, Mask
from otuq.inputs.inputs import Inputs
from otuq.models.runner import Runner

# Unless a comment says otherwise, these constants are choices, not tuned. Lengths are in spreads of the inputs.

# Where the runs lie on the line that measures the noise. Uneven, so that they do not line up with a rounding grid.
_LINE_POSITIONS = np.array([0.0, 0.137, 0.353, 0.503, 0.719, 0.887, 1.0])
# The lengths of that line, tried in turn.
_LINE_LENGTHS = (0.01, 0.1, 1.0)
# A line is long enough once the residual is under this share of the change in the output.
_RESOLVED_RESIDUAL = 0.05
# A residual that one more degree of the polynomial divides by this much comes from curvature, not from noise.
_CURVATURE_RATIO = 30
# The best step is a root of the noise times this factor, for a model that curves over some 3 spreads.
_STEP_FACTOR = 3.0

# A step towards a limit of an input covers at most this share of the way, since a model may fail on the limit itself.
_SHARE_OF_ROOM = 0.9
# A one-sided scheme of second order amplifies noise 3.6 times as much as a central one. So near a limit a central step
# is shortened down to this share of its length, and past that both steps go inwards.
_LEAST_CENTRAL_SHARE = 0.25
# No step is shorter than this many units in the last place of its input.
_LEAST_ULPS = 1000

# Below this noise, a forward difference is as accurate as a search in standard space needs.
_NEGLIGIBLE_NOISE = 1e-10
# The step of that forward difference: about the square root of that noise.
_FORWARD_STEP = 1e-5
# A step too long for noise to disturb, for the rough gradient along which the noise is then measured.
_ROUGH_STEP = 0.3
# Noise that is this many times larger on one side of a point than on the other is a kink on that side.
_KINK_RATIO = 100
# A gradient is worth recomputing once its step has changed by this factor.
_STEP_CHANGE = 2
# The step between exact gradients, for second derivatives.
_GRADIENT_STEP = 2e-4
# The shortest and the longest step between values, for second derivatives.
_SECOND_STEPS = (1e-3, 1.5)
# Between those, it is the fourth root of the noise times this factor.
_SECOND_STEP_FACTOR = 2.2


@dataclass(frozen=True, eq=False)
class DifferenceStencil:
    """The points around `centre` at which differences are taken.

    `moves` has shape (sides, directions, coordinates), and `steps` their signed lengths. One side makes forward
    differences; two make central ones, or one-sided ones of second order. For mixed derivatives, the first `paired`
    directions also move two by two, on the first `paired_sides` sides.

    The methods take `changes`: the outputs at `points` less those at the centre, with one column for each output.
    """

    centre: Array
    moves: Array
    steps: Array
    paired: int = 0
    paired_sides: int = 2

    @classmethod
    def along(cls, centre: Array, directions: Array, steps: list[float], paired: int = 0, sides: int = 2) -> Self:
        """The same `steps`, one for each side, along every row of `directions`."""
        lengths = np.outer(steps, np.ones(len(directions)))
        return cls(centre, lengths[:, :, None] * directions, lengths, paired, sides)

    @property
    def points(self) -> Array:
        """The rows to run. The centre is not among them."""
        first, second = np.triu_indices(self.paired, 1)
        pairs = self.moves[: self.paired_sides, first] + self.moves[: self.paired_sides, second]
        return np.asarray(self.centre + np.vstack([*self.moves, *pairs]))

    def gradient(self, changes: Array) -> Array:
        """The first derivatives, with shape (directions, outputs): at the centre, the slope of a line or a parabola."""
        slopes = self._secant_slopes(changes)
        if len(slopes) == 1:
            return np.asarray(slopes[0])
        a, b = self.steps[:, :, None]
        return np.asarray((slopes[0] * b - slopes[1] * a) / (b - a))

    def curvatures(self, changes: Array) -> Array:
        """The second derivative along each direction, with shape (directions, outputs)."""
        slopes = self._secant_slopes(changes)
        a, b = self.steps[:, :, None]
        return np.asarray(2 * (slopes[0] - slopes[1]) / (a - b))

    def hessian(self, changes: Array) -> Array:
        """The second derivatives, with shape (directions, directions, outputs). Mixed ones that were not run are 0."""
        _, count = self.steps.shape
        outputs = changes.shape[1]
        first, second = np.triu_indices(self.paired, 1)
        single = changes[: self.steps.size].reshape(*self.steps.shape, outputs)[: self.paired_sides]
        together = changes[self.steps.size :].reshape(len(single), len(first), outputs)
        steps = self.steps[: self.paired_sides, :, None]
        # With f(centre) = 0: (f(a + b) - f(a) - f(b)) / (a b), for the steps a and b along two directions.
        mixed = (together - single[:, first] - single[:, second]) / (steps[:, first] * steps[:, second])
        hessian = np.zeros((count, count, outputs))
        hessian[first, second] = hessian[second, first] = mixed.mean(axis=0)
        hessian[np.arange(count), np.arange(count)] = self.curvatures(changes)
        return hessian

    def _secant_slopes(self, changes: Array) -> Array:
        single = changes[: self.steps.size].reshape(*self.steps.shape, changes.shape[1])
        return np.asarray(single / self.steps[:, :, None])


def balanced_step(noise: float, power: int, longest: float = 1.0) -> float:
    """The step that balances the error from the noise against the truncation error.

    `power` is 2 for a forward difference, 3 for a central one, and 4 for a second derivative.
    """
    return float(min(_STEP_FACTOR * noise ** (1 / power), longest))


def oblique(dimension: int) -> Array:
    """A fixed unit vector along which every coordinate moves, and which no symmetry of a model is likely to cancel."""
    return _direction_of(np.sin(np.arange(1.0, dimension + 1) ** 2) + 0.3)


def _direction_of(vector: Array) -> Array:
    largest = np.abs(vector).max()  # the squares themselves may overflow
    return np.asarray(vector / (largest * np.linalg.norm(vector / largest)))


def _measure_on_line(outputs_at: Callable[[Array], Array]) -> tuple[Array, Mask]:
    """The noise of each output, and whether it moved at every run. `outputs_at` takes distances along a line.

    The line is lengthened until the output moves by far more than its noise, or than its last digit. The noise is
    infinite for an output that does not move, and NaN after a failed run.
    """
    noise = np.array(math.nan)
    is_moving = is_resolved = np.array(False)
    for length in _LINE_LENGTHS:
        y = outputs_at(length * _LINE_POSITIONS)
        if not np.isfinite(y).all():
            is_resolved = np.broadcast_to(is_resolved, y.shape[1])
            return np.where(is_resolved, noise, math.nan), is_resolved
        residual = _relative_residual(y)
        noise = np.where(is_resolved, noise, length * residual)
        is_moving = is_resolved | np.diff(np.sort(y, axis=0), axis=0).all(axis=0)
        is_resolved = is_resolved | (is_moving & (residual < _RESOLVED_RESIDUAL))
        if is_resolved.all():
            break
    return noise, is_moving


def _relative_residual(y: Array) -> Array:
    """The sd of each column of `y` about a polynomial in the position on the line, over the range of that column."""
    rise = np.ptp(y, axis=0)
    scaled = (y - y[0]) / np.where(rise > 0, rise, 1)

    def residual(degree: int) -> Array:
        powers = np.vander(_LINE_POSITIONS, degree + 1)
        errors = scaled - powers @ np.linalg.lstsq(powers, scaled)[0]
        return np.asarray(np.linalg.norm(errors, axis=0) / math.sqrt(len(y) - degree - 1))

    cubic, quartic = residual(3), residual(4)
    return np.where(rise > 0, np.where(quartic < cubic / _CURVATURE_RATIO, quartic, cubic), math.inf)


class InputDifferences:
    """Differences along the random inputs, in the physical space. A point is a row of all the inputs.

    Steps and derivatives are in units of `spreads`, which has one length for each random input.
    """

    def __init__(self, runner: Runner, inputs: Inputs, spreads: Array) -> None:
        self.runner = runner
        self.spreads = spreads
        self.columns = np.flatnonzero(np.isin(inputs.names, inputs.random_names))
        every_law = list(inputs.laws.values())
        self._laws = [every_law[column] for column in self.columns]
        self._low, self._high = np.reshape([law.support() for law in self._laws], (-1, 2)).T

    def run(self, *groups: Array) -> list[Array]:
        """The outputs at each group of points, from one batch."""
        points = np.vstack(groups)
        if not len(points):
            return [self.runner.y[:0]] * len(groups)
        self.runner.expect(self.runner.calls + len(points))
        return np.split(self.runner.run(points), np.cumsum([len(group) for group in groups[:-1]]))

    def exact_gradients(self, points: Array) -> Array:
        """A formula's gradients at points that have been run, with shape (points, random inputs, outputs)."""
        return np.asarray((self.runner.gradients(points)[:, :, self.columns] * self.spreads).swapaxes(1, 2))

    def stencil(self, centre: Array, step: float, is_paired: bool = False) -> DifferenceStencil:
        """Two steps along each input, within its support. `is_paired` adds the points for mixed derivatives."""
        x = centre[self.columns]
        below, above = x - self._low, self._high - x
        wanted = step * self.spreads
        central = np.minimum(wanted, _SHARE_OF_ROOM * np.minimum(below, above))
        inward = np.where(above >= below, 1, -1) * np.minimum(wanted, _SHARE_OF_ROOM * np.maximum(below, above) / 2)
        is_central = central >= _LEAST_CENTRAL_SHARE * np.abs(inward)
        first = np.where(is_central, central, inward)
        first = np.copysign(np.maximum(np.abs(first), _LEAST_ULPS * np.spacing(np.abs(x))), first)
        lengths = np.array([first, np.where(is_central, -first, 2 * first)])
        return self._stencil(centre, np.arange(len(x)), lengths, len(x) if is_paired else 0)

    def shortened(self, stencil: DifferenceStencil, axes: Indices, factor: float) -> DifferenceStencil:
        """The steps of `stencil` along these inputs alone, divided by `factor`."""
        return self._stencil(stencil.centre, axes, (stencil.steps * self.spreads)[:, axes] / factor, 0)

    def _stencil(self, centre: Array, axes: Indices, lengths: Array, paired: int) -> DifferenceStencil:
        columns = self.columns[axes]
        size = np.abs(centre[columns])
        # Steps that floating point holds exactly, even for an input whose sd is a billionth of its mean.
        lengths = np.copysign((size + np.abs(lengths)) - size, lengths)
        moves = np.zeros((*lengths.shape, len(centre)))
        moves[:, np.arange(len(axes)), columns] = lengths
        return DifferenceStencil(centre, moves, lengths / self.spreads[axes], paired)

    def forward_moves(self, points: Array, step: float, is_long: bool) -> Array:
        """The value that each random input takes, one step from each of these points and within its support.

        Short steps go towards the median. Long ones would then bias a curved model's slopes, so their signs alternate.
        """
        x = points[:, self.columns]
        below, above = x - self._low, self._high - x
        wanted = step * self.spreads
        signs = np.where(x < [law.median() for law in self._laws], 1, -1)
        if is_long:
            # The parity of a row's binary digits, which is correlated with no axis of a Sobol design.
            alternating = np.where(np.bitwise_count(np.arange(len(x))) % 2, 1, -1)[:, None]
            signs = np.where(np.minimum(below, above) > wanted, alternating, signs)
        return np.asarray(x + signs * np.minimum(wanted, _SHARE_OF_ROOM * np.where(signs > 0, above, below)))

    def on_line(self, centre: Array, distances: Array) -> Array:
        """Points on a line from `centre`, along which every random input moves and stays within its support."""
        x = centre[self.columns]
        below, above = x - self._low, self._high - x
        reach = self.spreads * np.abs(oblique(len(x)))
        room = np.where(above >= np.minimum(reach, below), above, -below)
        line = np.zeros(len(centre))
        line[self.columns] = np.sign(room) * np.minimum(reach, _SHARE_OF_ROOM * np.abs(room))
        return np.asarray(centre + distances[:, None] * line)

    def noise_points(self, centre: Array) -> Array:
        """The runs that `noise` always needs beside the centre, so that they can join another batch."""
        return self.on_line(centre, _LINE_LENGTHS[0] * _LINE_POSITIONS[1:])

    def noise(self, centre: Array, at_centre: Array, at_noise_points: Array) -> float:
        """The largest noise among the outputs. It makes up to twelve further runs, if the first line is too short."""

        def outputs_at(distances: Array) -> Array:
            if distances[-1] == _LINE_LENGTHS[0]:
                return np.vstack([at_centre, at_noise_points])
            return np.vstack([at_centre, *self.run(self.on_line(centre, distances[1:]))])

        noise, is_moving = _measure_on_line(outputs_at)
        # Beside outputs that move, one that stays the same is flat there rather than rounded.
        return float(np.nan_to_num(noise[is_moving] if is_moving.any() else noise, nan=0, posinf=math.inf).max())


def difference_gradient(function: Callable[[Array], Array], point: Array, step: float, is_central: bool) -> Array:
    """The gradient of a `function` from rows to values, in one batch: d + 1 rows, or 2d for central differences."""
    stencil = DifferenceStencil.along(point, np.eye(len(point)), [step, -step] if is_central else [step])
    with np.errstate(invalid="ignore", over="ignore"):
        if is_central:
            values = function(stencil.points)
            changes = values - values[0]  # any constant cancels in a central difference
        else:
            values = function(np.vstack([stencil.points, point]))
            changes = values[:-1] - values[-1]
        return stencil.gradient(changes[:, None])[:, 0]


@dataclass
class Differentiator:
    """The derivatives of a `function` of standard space, from rows to values, with steps that suit its `noise`.

    `exact_gradient` takes one point, if the function has a gradient of its own. Derivatives are not finite next to a
    value that is not. The function should remember its values, since it may be asked twice for a point.
    """

    function: Callable[[Array], Array]
    dimension: int
    exact_gradient: Callable[[Array], Array] | None = None
    noise: float = 0.0

    @property
    def is_noisy(self) -> bool:
        """Whether the noise calls for central differences."""
        return self.noise >= _NEGLIGIBLE_NOISE

    @property
    def step(self) -> float:
        """The step of `gradient`."""
        return balanced_step(self.noise, 3) if self.is_noisy else _FORWARD_STEP

    @property
    def angular_error(self) -> float:
        """The angle by which the noise may turn a gradient."""
        return self.noise / self.step * math.sqrt(self.dimension)

    def gradient(self, point: Array) -> Array:
        """The gradient at `point`: exact, or from d runs beside it, or 2d under noise."""
        if self.exact_gradient is not None:
            return self.exact_gradient(point)
        return difference_gradient(self.function, point, self.step, self.is_noisy)

    def second_derivatives(self, point: Array, tangents: Array, normal: Array, scale: float) -> tuple[Array, float]:
        """The Hessian along the rows of `tangents`, and the slope along `normal`. Steps grow with `scale`.

        All the runs go in one batch: 2d - 1 with exact gradients, and otherwise about d² / 2, or d² under noise.
        """
        with np.errstate(all="ignore"):
            if self.exact_gradient is not None:
                step = _GRADIENT_STEP * scale
                stencil = DifferenceStencil.along(point, tangents, [step, -step])
                points = np.vstack([stencil.points, point])
                self.function(points)
                gradients = np.array([self.exact_gradient(each) for each in points])
                hessian = stencil.gradient(gradients[:-1] - gradients[-1]) @ tangents.T
                return (hessian + hessian.T) / 2, float(gradients[-1] @ normal)
            shortest, longest = _SECOND_STEPS
            step = min(max(shortest * scale, _SECOND_STEP_FACTOR * self.noise**0.25), longest)
            directions = np.vstack([tangents, normal])
            stencil = DifferenceStencil.along(
                point, directions, [step, -step], len(tangents), 2 if self.is_noisy else 1
            )
            values = self.function(np.vstack([point, stencil.points]))
            changes = (values[1:] - values[0])[:, None]
            return stencil.hessian(changes)[:-1, :-1, 0], float(stencil.gradient(changes)[-1, 0])

    def measure_noise(self, point: Array) -> bool:
        """Measure the noise next to `point`, and say whether that has changed the step."""
        if self.exact_gradient is not None:
            return False
        previous_step = self.step
        line = oblique(self.dimension)
        noise = self._noise_along(point, line)
        if noise >= _NEGLIGIBLE_NOISE:
            # The noise is relative to the slope, so it is measured again along the gradient, on both sides.
            rough = difference_gradient(self.function, point, _ROUGH_STEP, is_central=True)
            if np.isfinite(rough).all() and rough.any():
                line = _direction_of(rough)
            low, high = sorted(self._noise_along(point, side * line) for side in (1, -1))
            noise = low if high > _KINK_RATIO * low else math.hypot(low, high) / math.sqrt(2)
        if math.isfinite(noise):
            self.noise = noise
        return not 1 / _STEP_CHANGE < self.step / previous_step < _STEP_CHANGE

    def _noise_along(self, point: Array, line: Array) -> float:
        """The noise along `line`; infinite if the output does not move there, or a run fails."""
        noise, _ = _measure_on_line(lambda distances: self.function(point + distances[:, None] * line)[:, None])
        return math.inf if math.isnan(noise[0]) else float(noise[0])
