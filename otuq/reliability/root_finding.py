"""Where a line crosses the limit state.

Native: SciPy's root finders rerun both ends, need finite values, and do not say whether the root is a jump.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

# Each is a choice, not tuned.
_MOST_STEPS = 60  # to narrow a bracket
_LEAST_PROGRESS = 0.6  # unless two steps have shrunk the bracket to this share, the next one bisects
_NUDGE = 0.4  # a guess goes this share of the tolerance past the interpolated root
_JUMP_RATIO = 4.0  # a last bracket this much steeper than its neighbours holds a jump
_MOST_STRIDES = 14  # of a search along a line
_MOST_RETREATS = 3  # the strides that may be taken back
_RETREAT_DIVISOR = 3  # a stride that is taken back is divided by this
_HOPELESS_RATIO = 30  # the search ends if the root seems this many times further than it has come


@dataclass(frozen=True)
class RootBracket:
    """The margin is positive at `safe`, and not at `failing`."""

    safe: float
    failing: float
    is_jump: bool


def bracket_root(margin: Callable[[float], float], known: dict[float, float], tolerance: float) -> RootBracket:
    """Close in on the first change of sign among the `known` margins, by position, the lowest of which is safe.

    A position without an output counts as safe, which at worst misleads the search.
    """
    known = dict(known)
    widths = [math.inf, math.inf]
    nudge = _NUDGE * tolerance
    for _ in range(_MOST_STEPS):
        low, high = _first_change(known)
        if high - low <= tolerance:
            break
        widths.append(high - low)
        is_fast = widths[-1] < _LEAST_PROGRESS * widths[-3]
        guess = _interpolated_root(known, low, high) if is_fast else (low + high) / 2
        # A little past the root, towards the far end: the bracket then closes, and no sign depends on a rounding.
        guess += math.copysign(nudge, (high - guess) - (guess - low) + 1e-6 * tolerance)
        guess = min(max(guess, low + nudge), high - nudge)
        known[guess] = margin(guess)
    low, high = _first_change(known)
    return RootBracket(low, high, _is_jump(known, low))


def is_continuous_crossing(known: dict[float, float]) -> bool:
    """Whether these margins, by position, go from safe to failing with no jump."""
    margins = [known[position] for position in sorted(known)]
    has_crossing = bool(np.isfinite(margins).all()) and margins[0] > 0 >= min(margins)
    return has_crossing and not _is_jump(known, _first_change(known)[0])


def search_root(gap: Callable[[float], float], stride: float, reach: float, tolerance: float) -> float:
    """The position with the least |gap| that a search from 0 meets. The gap falls with a slope of about 1 at first."""
    first = gap(0.0)
    if not math.isfinite(first):
        return 0.0
    sign = math.copysign(1, first)
    known = {0.0: abs(first)}
    retreats = 0
    last = 0.0
    guess = min(abs(first), stride)
    for _ in range(_MOST_STRIDES):
        if abs(guess - last) < tolerance or guess > reach or retreats > _MOST_RETREATS:
            break
        value = sign * gap(sign * guess)
        if math.isfinite(value) and (len(known) > 1 or value < known[0]):
            known[guess] = value
            last = guess
            guess = _next_position(known, stride, last)
        else:
            # Shorten the stride: it may have passed the root, to where the model fails or turns back.
            before = max(position for position in known if position < guess)
            guess = before + (guess - before) / _RETREAT_DIVISOR
            last = math.inf
            retreats += 1
    return sign * min(known, key=lambda position: abs(known[position]))


def _next_position(known: dict[float, float], stride: float, last: float) -> float:
    """The next position to try; `last` again if the line leads nowhere."""
    if min(known.values()) <= 0:
        return _interpolated_root(known, *_first_change(known))
    before, end = sorted(known)[-2:]
    ahead = known[end] * (end - before) / (known[before] - known[end]) if known[end] < known[before] else math.inf
    return last if ahead > _HOPELESS_RATIO * (end + stride) else end + min(ahead, max(stride, end / 2))


def _first_change(known: dict[float, float]) -> tuple[float, float]:
    high = min(position for position, value in known.items() if value <= 0)
    return max(position for position in known if position < high), high


def _interpolated_root(known: dict[float, float], low: float, high: float) -> float:
    """The root between two known positions, on the hyperbola through them and the nearest other, or on their chord.

    A hyperbola follows an output that grows like an exponential or levels off, where a chord or a parabola is slow.
    """
    at_low, at_high = known[low], known[high]
    has_plateau = at_high != 0 and len(set(known.values())) < min(len(known), 3)
    if has_plateau or at_low == at_high or not (math.isfinite(at_low) and math.isfinite(at_high)):
        return (low + high) / 2
    ratio = at_low / -at_high if at_high else math.inf
    others = [position for position, value in known.items() if math.isfinite(value) and value not in (at_low, at_high)]
    if others:
        third = min(others, key=lambda position: max(low - position, position - high))
        # A hyperbola preserves cross-ratios, which gives the factor on (root - low) / (high - root).
        bend = (third - low) / (third - high) * (known[third] - at_high) / (known[third] - at_low)
        if 0 < bend < math.inf:
            ratio *= bend
    return high - (high - low) / (1 + ratio)


def _is_jump(known: dict[float, float], low: float) -> bool:
    positions = sorted(known)
    with np.errstate(invalid="ignore", over="ignore"):
        slopes = np.abs(np.diff([known[position] for position in positions]) / np.diff(positions))
    last = positions.index(low)
    beside = np.nan_to_num([*slopes[max(last - 1, 0) : last], *slopes[last + 1 : last + 2]], posinf=0.0)
    return not math.isfinite(slopes[last]) or (len(beside) > 0 and bool(slopes[last] > _JUMP_RATIO * beside.max()))
