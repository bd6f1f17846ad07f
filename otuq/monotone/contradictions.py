"""Pairs of runs that contradict the directions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from otuq._base.formatting import outwards
from otuq._base.validation import Array, listed
from otuq.monotone.geometry.dominance import count_below
from otuq.runs.runs import Runs

_ROUNDING = 1e-14
_RUNS_EXAMINED = 200
_INPUTS_SHOWN = 12
_REMOTE_SCORE = 3
_SAME_POINT = "The model does not repeat itself, or the inputs were rounded in the table"


def worst_reversal(
    turned: Array, level: Array, start: int, tolerance: float, threshold: float | None
) -> tuple[int, tuple[int, int] | None]:
    """Compare the runs from `start` on with every run: how many pairs are ordered, and one that is the wrong way round.

    A reversal within the rounding of the output is let pass, unless it crosses `threshold`.
    """
    rows = np.flatnonzero(~np.isnan(level))
    points, levels, new = turned[rows], level[rows], rows >= start
    if not new.any():
        return 0, None
    pairs = count_below(points, points[new]).sum() - new.sum() + count_below(-points[~new], -points[new]).sum()
    # An output near 0 is often a difference of larger terms, whose size the other runs suggest.
    slack = tolerance + _ROUNDING * (np.abs(levels) + 100 * np.median(np.abs(levels - np.median(levels))))
    ceilings = levels + slack
    if threshold is not None:
        ceilings = np.where(levels + tolerance <= threshold, np.minimum(ceilings, threshold + tolerance), ceilings)
    # With the level as one more axis, a reversal is one point below another.
    lower, upper = np.column_stack([points, -levels]), np.column_stack([points, -np.nextafter(ceilings, np.inf)])
    is_exceeded = count_below(lower[new], upper) > 0
    is_exceeded[new] |= count_below(lower[~new], upper[new]) > 0
    worst, pair = 0.0, None
    for index in np.flatnonzero(is_exceeded)[:_RUNS_EXAMINED]:
        excess = np.where((points <= points[index]).all(axis=1), levels - levels[index], 0)
        if excess.max() > worst:
            worst, pair = excess.max(), (int(rows[excess.argmax()]), int(rows[index]))
    return int(pairs), pair and (min(pair), max(pair))


def described(runs: Runs, pair: tuple[int, int], directions: Mapping[str, int], tolerance: float) -> str:
    """The message of a `NotMonotoneError`."""
    (first, second), output, names = pair, runs.output_names[0], runs.input_names
    changed = [name for name, one, other in zip(names, runs.x[first], runs.x[second], strict=True) if one != other]
    shown = sorted(directions, key=lambda name: name not in changed)[:_INPUTS_SHOWN]
    numbers = np.array([runs[name][list(pair)] for name in [*shown, output]])
    digits = next(n for n in range(7, 18) if all(a == b or f"{a:.{n}g}" != f"{b:.{n}g}" for a, b in numbers))

    def run(row: int) -> str:
        values = ", ".join(f"{name}={runs[name][row]:.{digits}g}" for name in directions if name in shown)
        more = ", ..." * (len(shown) < len(directions))
        return f"run {row + 1} ({values}{more}) gives {output} = {runs.y[row]:.{digits}g}"

    change = runs.y[second] - runs.y[first]
    suspects = f"Check the direction of {listed(changed)}" if changed else _SAME_POINT
    if changed and not any(directions.get(name) for name in changed):
        suspects = (
            f"An input of direction 0 has an effect: give {listed(changed)} a direction, or a cautious fixed value"
        )
    size = f" The reversal is {outwards(abs(change), 3, True)}"
    if tolerance:
        size += f", which is past tolerance={tolerance:g}."
    else:
        is_yes_or_no = np.isin(runs.y[~np.isnan(runs.y)], (-1, 0, 1)).all()
        size = "" if is_yes_or_no else f"{size}; if that is solver noise, allow for it with tolerance=."
    return (
        f"{run(first)}, and {run(second)}. By the directions, {output} cannot {'rise' if change > 0 else 'fall'} from "
        f"the first to the second, so no bound is sure. {suspects}.{size}"
    )


def far_out(names: Sequence[str], z: Array) -> str:
    """What the message adds if the two runs, whose scores are `z`, lie where a law may not be meant to reach."""
    if not (remote := [name for name, pair in zip(names, z.T, strict=True) if np.abs(pair).max() > _REMOTE_SCORE]):
        return ""
    return (
        f" These runs lie far in the tails of {listed(remote)}: if such values cannot occur, as with a negative "
        "strength, bound the law with low= or high=."
    )
