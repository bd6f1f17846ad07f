"""Steps of finite differences that suit the rounding, or the noise, of a model's output.

The noise is measured as what a polynomial leaves of a few runs along a short line, after Moré and Wild (2011,
Estimating computational noise). It is given as the distance along that line that would change the output as much.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from otuq._base.validation import Array, Mask
from otuq.inputs.inputs import Inputs

if TYPE_CHECKING:
    from otuq.models.runner import Runner

# Where the runs lie on the line. Uneven, so that the rounding of an output does not fall in step with them.
_PLACES = np.array([0.0, 0.137, 0.353, 0.503, 0.719, 0.887, 1.0])
# The lengths of line that are tried, in spreads of the inputs, until the scatter is under this share of the change.
_SPANS = (0.01, 0.1, 1.0)
_CLEAR_SCATTER = 0.05
# A scatter that one more power of the polynomial divides by this much was a sharp bend, and no noise.
_BEND_RATIO = 30
# The best step is a root of the noise times a factor, which is 3 for a model that curves over some 3 spreads.
_STEP_FACTOR = 3.0
# A move towards a limit of an input covers at most this share of the way, since a model may fail on the limit itself.
SHARE_OF_ROOM = 0.9


class Batches:
    """The runs of a method that chooses each batch from the earlier ones."""

    def __init__(self, runner: Runner) -> None:
        self.runner = runner

    def run(self, points: Array) -> Array:
        """The outputs at these rows of all the inputs."""
        if not len(points):
            return self.runner.y[:0]
        self.runner.expect(self.runner.calls + len(points))
        return self.runner.run(points)

    def run_together(self, *groups: Array) -> list[Array]:
        """The outputs at each group of rows, from one batch."""
        return np.split(self.run(np.vstack(groups)), np.cumsum([len(group) for group in groups[:-1]]))


def balanced_step(noise: float, power: int, longest: float = 1.0) -> float:
    """The step that balances the error from the noise against that from the curvature.

    `power` is 2 for a one-sided difference, 3 for a central one, and 4 for a second derivative.
    """
    return float(min(_STEP_FACTOR * noise ** (1 / power), longest))


def noise_along(outputs_at: Callable[[Array], Array]) -> tuple[Array, Mask]:
    """The noise of each output, and whether it moved at every run. `outputs_at` takes distances along a line.

    The line is lengthened until the output moves by far more than its scatter, or than its last digit. The noise is
    infinite for an output that does not move, and NaN after a failed run.
    """
    noise, is_moving, is_clear = np.array(math.nan), np.array(False), np.array(False)
    for span in _SPANS:
        y = outputs_at(span * _PLACES)
        if not np.isfinite(y).all():
            return np.where(is_clear, noise, np.full(y.shape[1], math.nan)), is_clear & np.full(y.shape[1], True)
        scatter = _relative_scatter(y)
        noise = np.where(is_clear, noise, span * scatter)
        is_moving = is_clear | np.diff(np.sort(y, axis=0), axis=0).all(axis=0)
        if (is_clear := is_clear | (is_moving & (scatter < _CLEAR_SCATTER))).all():
            break
    return noise, is_moving


class NoiseProbe:
    """A line from `point`, a row of all the inputs, on which to measure noise in `spreads` of the random ones."""

    def __init__(self, inputs: Inputs, point: Array, spreads: Array) -> None:
        low, high = np.array([law.support() for law in inputs.laws.values()]).T
        reach = np.zeros(len(point))
        # Every input moves, by shares that no symmetry of a model is likely to cancel, towards the side that has room.
        shares = np.abs(np.sin(np.arange(1.0, len(spreads) + 1) ** 2) + 0.3)
        reach[low < high] = spreads * shares / np.linalg.norm(shares)
        room = np.where(high - point >= np.minimum(reach, point - low), high - point, low - point)
        self._point, self._line = point, np.sign(room) * np.minimum(reach, SHARE_OF_ROOM * np.abs(room))

    @property
    def first_points(self) -> Array:
        """The runs that are always needed beside that at the point, so that they can join another batch."""
        return self._points(_SPANS[0] * _PLACES)

    def noise(self, batches: Batches, at_point: Array, at_first_points: Array) -> float:
        """The largest noise among the outputs, from the outputs there and from any further runs that it takes."""

        def outputs_at(distances: Array) -> Array:
            is_first = distances[-1] == _SPANS[0]
            return np.vstack([at_point, at_first_points if is_first else batches.run(self._points(distances))])

        noise, is_moving = noise_along(outputs_at)
        # Beside outputs that move, one that stalls is flat there rather than rounded.
        return float(np.nan_to_num(noise[is_moving] if is_moving.any() else noise, nan=0, posinf=math.inf).max())

    def _points(self, distances: Array) -> Array:
        return np.asarray(self._point + distances[1:, None] * self._line)


def _relative_scatter(y: Array) -> Array:
    rise = np.ptp(y, axis=0)
    scaled, scatters = (y - y[0]) / np.where(rise > 0, rise, 1), []
    for powers in (np.vander(_PLACES, 4), np.vander(_PLACES, 5)):
        residuals = scaled - powers @ np.linalg.lstsq(powers, scaled)[0]
        scatters.append(np.linalg.norm(residuals, axis=0) / math.sqrt(np.subtract(*powers.shape)))
    cubic, quartic = scatters
    return np.where(rise > 0, np.where(quartic < cubic / _BEND_RATIO, quartic, cubic), math.inf)
