"""`minimax_subset`: a few of many points, chosen greedily so that none of the many is far from them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from otuq._base.errors import InputError
from otuq._base.validation import Array, Indices, real_array, whole
from otuq.runs.runs import Runs
from otuq.surrogates.gaussian_process import Frame
from otuq.surrogates.kernels import squared_distances

# Each value is a choice, not tuned.
_MOST_WORK = 2e10  # differences of coordinates in one call
_TRIED = 300  # rows that are compared for each choice
_FURTHEST_ROWS = 1500  # on which they are compared: those furthest from the rows chosen before
_POWER = 8  # of their squared distances, whose sum is a smooth maximum


def minimax_subset(candidates: Any, *, n: int) -> Indices:
    """Choose `n` candidates, one by one, to shrink the largest distance from a candidate to the nearest chosen one.

    Each column counts by its range, so units do not matter. Nothing is drawn at random.

    Parameters
    ----------
    candidates
        An (N, d) array, a data frame, or `Runs`, whose failed rows are never chosen.
    n
        How many to choose.

    Returns
    -------
    ndarray
        Their row indices, in the order of the choice. The distance that they leave is within twice the least possible.

    Examples
    --------
    >>> import numpy as np, otuq as uq
    >>> uq.minimax_subset(np.linspace(0, 1, 101), n=1).tolist()
    [50]
    """
    n = whole("n", n)
    x = candidates.x if isinstance(candidates, Runs) else real_array("candidates", candidates)
    if x.ndim == 1:
        x = x[:, None]
    if x.ndim != 2 or not x.size:
        raise InputError(f"candidates must have one row for each point, got an array of shape {x.shape}.")
    if not np.isfinite(x).all():
        row, column = np.argwhere(~np.isfinite(x))[0]
        raise InputError(f"candidates must be finite, but row {row} has {x[row, column]} in column {column}.")
    rows = np.flatnonzero(~candidates.failed) if isinstance(candidates, Runs) else np.arange(len(x))
    if n > len(rows):
        raise InputError(f"n={n:,} is more than the {len(rows):,} candidates.")
    work_for_one = (len(rows) + _FURTHEST_ROWS * _TRIED / 10) * x.shape[1]
    if n * work_for_one > _MOST_WORK:
        raise InputError(f"n={n:,} is past the limit of {int(_MOST_WORK / work_for_one):,} for so many candidates.")
    z = Frame.around(x[rows]).sites(x[rows]).z
    # Taking the furthest point each time is within a factor of 2 of the optimum; looking ahead has no such guarantee.
    chosen, _ = min((greedy_minimax(z, n, looks_ahead) for looks_ahead in (True, False)), key=lambda found: found[1])
    return rows[chosen]


def greedy_minimax(z: Array, n: int, looks_ahead: bool = True, earlier: Array | None = None) -> tuple[Indices, float]:
    """`n` more rows of `z`, beside any `earlier` points, and the square of the fill distance that they leave.

    Unless it `looks_ahead`, each is the row furthest from those before.
    """
    gaps = np.full(len(z), np.inf)
    for point in () if earlier is None else earlier:
        np.minimum(gaps, squared_distances(point[None], z)[0], out=gaps)
    chosen = np.empty(n, dtype=np.intp)
    for index in range(n):
        if np.isinf(gaps[0]):
            row = _central_row(z)
        elif looks_ahead and gaps.max() > 0:
            row = _best_near_the_furthest(z, gaps)
        else:
            row = int(gaps.argmax())
        chosen[index] = row
        np.minimum(gaps, squared_distances(z[[row]], z)[0], out=gaps)
        gaps[row] = -1
    return chosen, float(gaps.max())


def _central_row(z: Array) -> int:
    """The approximate minimax centre: the row whose largest distance to any row is least."""
    squares = squared_distances((z.min(axis=0) + z.max(axis=0))[None] / 2, z)[0]
    tried = _smallest(squares, _TRIED)
    outermost = _smallest(-squares, _FURTHEST_ROWS)
    return int(tried[squared_distances(z[tried], z[outermost]).max(axis=1).argmin()])


def _best_near_the_furthest(z: Array, gaps: Array) -> int:
    """Only a row that is nearer to the furthest one than any chosen row is can shrink the fill distance."""
    furthest = gaps.argmax()
    near = np.flatnonzero(squared_distances(z[[furthest]], z)[0] < gaps[furthest] * 0.999)
    tried = near[:: math.ceil(len(near) / _TRIED)]
    far = _smallest(-gaps, _FURTHEST_ROWS)
    left = np.minimum(squared_distances(z[tried], z[far]), np.maximum(gaps[far], 0)) / gaps[furthest]
    return int(tried[(left**_POWER).sum(axis=1).argmin()])


def _smallest(values: Array, count: int) -> Indices:
    return np.sort(np.argpartition(values, min(count, len(values)) - 1)[:count])
