"""A coordinate along an input in which to spread points that look for a narrow feature, such as a resonance."""

from __future__ import annotations

import numpy as np

from otuq.core.checks import Array
from otuq.core.distributions.law import Law

SCORES = np.linspace(-10, 10, 201)
# The coordinate runs at most this many times as fast as the input does, in standard deviations.
_FASTEST = 2
# A jump from one value of a discrete input to the next counts for this much at most.
_LONGEST_JUMP = 1.0


def search_coordinate(law: Law) -> Array:
    """Its values at the normal `SCORES`. It follows the score, but slows where the input hardly moves."""
    spread = np.ptp(law.from_normal(np.array([-1.0, 1.0]))) / 2
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        steps = np.nan_to_num(_FASTEST * np.diff(np.nan_to_num(law.from_normal(SCORES))) / spread)
    return np.append(0, np.cumsum(np.clip(steps, 0, np.diff(SCORES) if law.is_continuous else _LONGEST_JUMP)))
