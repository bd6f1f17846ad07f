"""`minimax_subset`: a few points that leave none of many far from them."""

from __future__ import annotations

from typing import Any

import numpy as np

from otuq._base.errors import InputError
from otuq._base.validation import Array, Indices, real_array, whole
from otuq.runs.runs import Runs
from otuq.surrogates.gaussian_process import Frame
from otuq.surrogates.kernels import squared_distances

_MOST_WORK = 2e10
# A choice is judged on the worst-served candidates, by this power of their squared distances.
_JUDGES, _TRIED, _POWER = 1500, 300, 8


def minimax_subset(candidates: Any, *, n: int) -> Indices:
    """The row indices of `n` candidates, chosen one by one to shrink the largest distance to the nearest chosen row.

    `candidates` is an (N, d) array, a data frame, or `Runs`, whose failed rows are never chosen. Each column counts
    by its range, so units do not matter. Nothing is drawn at random.

    >>> import numpy as np, otuq as uq
    >>> uq.minimax_subset(np.linspace(0, 1, 101), n=1).tolist()
    [50]
    """
    n, x = whole("n", n), candidates.x if isinstance(candidates, Runs) else real_array("candidates", candidates)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or not x.size:
        raise InputError(f"candidates must have one row for each point, got an array of shape {x.shape}.")
    if not np.isfinite(x).all():
        row, column = np.argwhere(~np.isfinite(x))[0]
        raise InputError(f"candidates must be finite, but row {row} has {x[row, column]} in column {column}.")
    rows = np.flatnonzero(~candidates.failed) if isinstance(candidates, Runs) else np.arange(len(x))
    if n > len(rows):
        raise InputError(f"n={n:,} is more than the {len(rows):,} candidates.")
    if n * (work := (len(rows) + _JUDGES * _TRIED / 10) * x.shape[1]) > _MOST_WORK:
        raise InputError(f"n={n:,} is past the limit of {int(_MOST_WORK / work):,} for so many candidates.")
    z = Frame.around(x[rows]).sites(x[rows]).z
    # The furthest point each time is within a factor of 2 of the best choice, which looking ahead does not promise.
    chosen, _ = min((covering(z, n, looks_ahead) for looks_ahead in (True, False)), key=lambda found: found[1])
    return rows[chosen]


def covering(z: Array, n: int, looks_ahead: bool = True, earlier: Array | None = None) -> tuple[Indices, float]:
    """`n` more rows of `z`, beside any `earlier` points, and the square of the fill distance that they leave."""
    gaps, chosen = np.full(len(z), np.inf), list[int]()
    for point in () if earlier is None else earlier:
        np.minimum(gaps, squared_distances(point[None], z)[0], out=gaps)
    for _ in range(n):
        if np.isinf(gaps[0]):
            row = _central(z)
        else:
            row = _best_near_the_worst(z, gaps) if looks_ahead and gaps.max() > 0 else int(gaps.argmax())
        chosen.append(row)
        np.minimum(gaps, squared_distances(z[[row]], z)[0], out=gaps)
        gaps[row] = -1
    return np.array(chosen, dtype=np.intp), float(gaps.max())


def _central(z: Array) -> int:
    """About the row whose furthest row is nearest."""
    squares = squared_distances((z.min(axis=0) + z.max(axis=0))[None] / 2, z)[0]
    tried, judges = _smallest(squares, _TRIED), _smallest(-squares, _JUDGES)
    return int(tried[squared_distances(z[tried], z[judges]).max(axis=1).argmin()])


def _best_near_the_worst(z: Array, gaps: Array) -> int:
    """Only a row that is nearer to the worst-served one than its present server can shrink the fill distance."""
    worst = gaps.argmax()
    near = np.flatnonzero(squared_distances(z[[worst]], z)[0] < gaps[worst] * 0.999)
    tried, judges = near[:: -(-len(near) // _TRIED)], _smallest(-gaps, _JUDGES)
    left = np.minimum(squared_distances(z[tried], z[judges]), np.maximum(gaps[judges], 0)) / gaps[worst]
    return int(tried[(left**_POWER).sum(axis=1).argmin()])


def _smallest(values: Array, count: int) -> Indices:
    return np.sort(np.argpartition(values, min(count, len(values)) - 1)[:count])
