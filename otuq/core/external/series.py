"""The time column of a series: finding it, and interpolating from it onto the model's times."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from otuq.core.checks import Array
from otuq.core.errors import InputError

# The likeliest first. The time that a solver itself has taken is none of the model's, nor is the length of a step.
_TIME_NAMES = (
    re.compile(r"(?:t|(?i:time|temps|zeit|tiempo|tempo))(?:[ /(\[].*)?"),
    re.compile(
        r"(?i)(?!.*(?:cpu|wall|clock|elapsed|delta|time.?(?:step|inc))).*(?:time|temps|zeit|tiempo|tempo(?!r)).*"
    ),
    re.compile(r"t_.*|(?i:(?:second|sec|minute|hour|day|week|month|year|date|age)s?(?:[ _/(\[].*)?)"),
)
# A series may end this share of the span too early, since programs add up their steps and print six digits.
_ROUNDING = 1e-5


def time_index(names: Sequence[str]) -> int | None:
    """Which of these names is most like one of time, with or without a unit."""
    return next((at for pattern in _TIME_NAMES for at, name in enumerate(names) if pattern.fullmatch(name)), None)


def may_be_time(column: Array) -> bool:
    """Whether a column rises and never falls."""
    return bool(np.isfinite(column).all() and column[-1] > column[0] and (np.diff(column) >= 0).all())


def interpolated(values: Array, own_times: Array, times: Sequence[float] | None) -> Array:
    """A series at `times`, linearly between its rows. Without `times` it is only checked."""
    if len(own_times) != len(values):
        raise InputError(f"it has {len(values):,} values for {len(own_times):,} times.")
    if not (np.isfinite(values).all() and np.isfinite(own_times).all()):
        raise InputError("a value or a time is missing, or is not finite.")
    falls = np.flatnonzero(np.diff(own_times) < 0)
    if falls.size:
        raise InputError(f"its time goes back, from {own_times[falls[0]]:.12g} to {own_times[falls[0] + 1]:.12g}.")
    if times is None:
        return values
    slack = _ROUNDING * (times[-1] - times[0])
    if own_times[0] > times[0] + slack or own_times[-1] < times[-1] - slack:
        raise InputError(
            f"its time runs from {own_times[0]:.12g} to {own_times[-1]:.12g}, which does not cover the model's times, "
            f"{times[0]:.12g} to {times[-1]:.12g}."
        )
    return np.asarray(np.interp(times, own_times, values))
