"""Where a line crosses the limit state.

Native: SciPy's root finders rerun both ends, need finite values, and do not say whether the root is a jump.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_MOST_STEPS = 60
_MOST_STRIDES = 14
# A last bracket this much steeper than its neighbours holds a jump.
_JUMP = 4.0


@dataclass(frozen=True)
class Bracket:
    """The margin is positive at `safe`, and not at `failing`."""

    safe: float
    failing: float
    is_jump: bool


def narrowed(margin: Callable[[float], float], known: dict[float, float], tolerance: float) -> Bracket:
    """Close in on the first change of sign among the `known` margins, by position, the lowest of which is safe.

    A position without an output counts as safe, which only costs the search its way.
    """
    known, widths = dict(known), [math.inf] * 2
    for _ in range(_MOST_STEPS):
        low, high = _ends(known)
        if high - low <= tolerance:
            break
        widths.append(high - low)
        guess = _interpolated_root(known, low, high) if widths[-1] < 0.6 * widths[-3] else (low + high) / 2
        # A little past the root, towards the far end: the bracket then closes, and no sign hangs on a rounding.
        guess += math.copysign(0.4 * tolerance, (high - guess) - (guess - low) + 1e-6 * tolerance)
        guess = min(max(guess, low + 0.4 * tolerance), high - 0.4 * tolerance)
        known[guess] = margin(guess)
    low, high = _ends(known)
    return Bracket(low, high, _is_jump(known, low))


def walked_to_root(gap: Callable[[float], float], stride: float, reach: float, tolerance: float) -> float:
    """The position with the least |gap| that a walk from 0 meets. The gap falls with a slope of about 1 at first."""
    if not math.isfinite(first := gap(0.0)):
        return 0.0
    sign, known = math.copysign(1, first), {0.0: abs(first)}
    misses, last, guess = 0, 0.0, min(abs(first), stride)
    for _ in range(_MOST_STRIDES):
        if abs(guess - last) < tolerance or guess > reach or misses > 3:
            break
        last, value = guess, sign * gap(sign * guess)
        if math.isfinite(value) and (len(known) > 1 or value < known[0]):
            known[last] = value
            guess = _next_stride(known, stride, last)
        else:
            # Less far, then: the stride may have passed the root, to where the model fails or turns back.
            before = max(place for place in known if place < last)
            misses, last, guess = misses + 1, math.inf, before + (last - before) / 3
    return sign * min(known, key=lambda place: abs(known[place]))


def _next_stride(known: dict[float, float], stride: float, last: float) -> float:
    """The next position to try; `last` again if the line leads nowhere."""
    if min(known.values()) <= 0:
        return _interpolated_root(known, *_ends(known))
    before, end = sorted(known)[-2:]
    ahead = known[end] * (end - before) / (known[before] - known[end]) if known[end] < known[before] else math.inf
    return last if ahead > 30 * (end + stride) else end + min(ahead, max(stride, end / 2))


def _ends(known: dict[float, float]) -> tuple[float, float]:
    high = min(position for position, value in known.items() if value <= 0)
    return max(position for position in known if position < high), high


def _interpolated_root(known: dict[float, float], low: float, high: float) -> float:
    """The root between two known positions, on the hyperbola through them and the nearest other, or on their chord.

    A hyperbola follows an output that grows like an exponential or levels off, where a chord or a parabola crawls.
    """
    a, b = known[low], known[high]
    if not (math.isfinite(a) and math.isfinite(b)) or a == b or (b and len(set(known.values())) < min(len(known), 3)):
        return (low + high) / 2
    odds = a / -b if b else math.inf
    others = [position for position, value in known.items() if math.isfinite(value) and value not in (a, b)]
    if others:
        third = min(others, key=lambda position: max(low - position, position - high))
        bend = (third - low) / (third - high) * (known[third] - b) / (known[third] - a)
        odds *= bend if 0 < bend < math.inf else 1
    return high - (high - low) / (1 + odds)


def _is_jump(known: dict[float, float], low: float) -> bool:
    positions = sorted(known)
    with np.errstate(invalid="ignore", over="ignore"):
        slopes = np.abs(np.diff([known[position] for position in positions]) / np.diff(positions))
    last = positions.index(low)
    beside = np.nan_to_num([*slopes[max(last - 1, 0) : last], *slopes[last + 1 : last + 2]], posinf=0.0)
    return not math.isfinite(slopes[last]) or (len(beside) > 0 and bool(slopes[last] > _JUMP * beside.max()))
