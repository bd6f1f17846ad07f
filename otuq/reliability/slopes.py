"""The gradient of the margin in standard space: exact for a formula, or else by steps that suit the model's noise.

OpenTURNS steps every input by 1e-5 of whatever its unit is. Here steps are in standard deviations.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from otuq._base.validation import Array
from otuq.models.gradients import balanced_step, noise_along
from otuq.reliability.limit_state import LimitState
from otuq.reliability.spherical import length, oblique, unit

# Below this noise, in standard deviations, a one-sided difference is as good as the search needs.
_QUIET = 1e-10
_SHORTEST_STEP, _ROUGH_STEP = 1e-5, 0.3


def differences(limit_state: LimitState, point: Array, step: float, is_central: bool) -> Array:
    """The gradient by finite differences, from one batch of runs."""
    steps = step * np.eye(len(point))
    margins = limit_state.at(np.vstack([point + steps, point - steps if is_central else point]))
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray((margins[: len(point)] - margins[len(point) :]) / (step * (1 + is_central)))


@dataclass
class Slopes:
    """`noise` is the scatter of the output, as the distance in standard space that would change it as much."""

    limit_state: LimitState
    noise: float = 0.0

    @property
    def is_exact(self) -> bool:
        """Whether the model gives its own gradient."""
        return self.limit_state.runner.has_gradient

    @property
    def is_quiet(self) -> bool:
        """Whether one-sided differences are good enough."""
        return self.noise < _QUIET

    @property
    def step(self) -> float:
        """The step that balances the error from the noise against that from the curvature."""
        return _SHORTEST_STEP if self.is_quiet else balanced_step(self.noise, 3)

    @property
    def tilt(self) -> float:
        """The angle by which the noise may turn a gradient."""
        return self.noise / self.step * math.sqrt(self.limit_state.dimension)

    def at(self, point: Array) -> Array:
        """The gradient, which is not finite next to a failed run."""
        if self.is_exact:
            return self.limit_state.exact_gradient(point)
        return differences(self.limit_state, point, self.step, not self.is_quiet)

    def measure_noise(self, point: Array) -> bool:
        """Measure the noise next to `point`, and say whether that has changed the step."""
        if self.is_exact:
            return False
        before, line = self.step, oblique(len(point))
        noise = self._noise_along(point, line)
        if noise >= _QUIET:
            # Noise counts against the slope, so it is measured again along that. A kink passes for it on one side.
            rough = differences(self.limit_state, point, _ROUGH_STEP, is_central=True)
            line = unit(rough) if 0 < length(rough) < math.inf else line
            low, high = sorted(self._noise_along(point, side * line) for side in (1, -1))
            noise = low if high > 100 * low else math.hypot(low, high) / math.sqrt(2)
        self.noise = noise if math.isfinite(noise) else self.noise
        return not 0.5 < self.step / before < 2

    def _noise_along(self, point: Array, line: Array) -> float:
        """Infinite if the line tells nothing."""
        noise, _ = noise_along(lambda distances: self.limit_state.at(point + distances[:, None] * line)[:, None])
        return math.inf if math.isnan(noise[0]) else float(noise[0])
