"""Dropping the knots that a table shows to be idle. Each convolution multiplies the knots, and its cost with them."""

from __future__ import annotations

import numpy as np

from otuq._base.validation import Array, Mask
from otuq.exact.numerics.density import SMOOTH_ORDER
from otuq.exact.numerics.panels import Interpolation, chebyshev_sum
from otuq.exact.numerics.table import Table

_FIT = Interpolation(20)
_PROBES = np.linspace(0.05, 0.95, 7)
_TOLERANCE = 1e-9


def needed_knots(table: Table, knots: Array, orders: Array, trusted: tuple[float, float]) -> Mask:
    """A smooth knot goes if one polynomial follows the table on both its sides, wherever the table is `trusted`."""
    panels = table.panels
    x = (table.knots[(panels.end + 1) // 2, None] + panels.inwards[:, None] * panels.distances(_PROBES)[0]).ravel()
    x = x[(x > trusted[0]) & (x < trusted[1])]
    logs = table.at(x, np.zeros(len(x)))[0]
    is_kept, idle_rounds, parity = np.ones(len(knots), dtype=bool), 0, 0
    while idle_rounds < 2:
        tried = np.flatnonzero(is_kept)[parity:]
        tried, bounds = tried[1:-1:2], np.clip(knots[tried[::2]], *trusted)
        starts, widths = bounds[:-1], np.diff(bounds)
        misfits = np.zeros(len(tried))
        if tried.size:
            coefficients = _FIT.coefficients(table.at(starts[:, None], widths[:, None] * _FIT.nodes)[0])
            span = np.searchsorted(bounds, x) - 1
            is_inside = (span >= 0) & (span < len(tried))
            span, at, values = span[is_inside], x[is_inside], logs[is_inside]
            fitted = chebyshev_sum(np.ascontiguousarray(coefficients.T), span, (at - starts[span]) / widths[span])
            np.maximum.at(misfits, span, np.nan_to_num(np.abs(fitted - values), nan=np.inf))
        is_idle = (misfits < _TOLERANCE) & (orders[tried] > SMOOTH_ORDER)
        is_kept[tried[is_idle]] = False
        idle_rounds, parity = 0 if is_idle.any() else idle_rounds + 1, 1 - parity
    return is_kept
