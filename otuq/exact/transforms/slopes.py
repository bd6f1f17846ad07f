"""The slope of a function that may have kinks nearby, and the noise of its values."""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev

from otuq._base.validation import Array, Indices
from otuq.exact.numerics.density import EPS
from otuq.exact.numerics.panels import Interpolation, chebyshev_sum
from otuq.exact.transforms.branches import Curve

_FIT = Interpolation(13)
_GOOD, _FAIR = 1e-12, 1e-9


def slopes_of(f: Curve, x: Array, panels: tuple[Array, Array], pieces: tuple[Array, Array], spread: float) -> Array:
    """|f'| at each point, which has a smooth panel and a monotone piece.

    It comes from a polynomial on a stretch of the panel, which shrinks as long as the slope's error does.
    """
    (low, high), found = panels, np.zeros(len(x))
    errors, reach, active = np.full(len(x), np.inf), (high - low) / 2, np.arange(len(x))

    def improve(rows: Indices, starts: Array, stops: Array, worst: float = np.inf) -> Array:
        """Keep what these stretches give where it is better, up to that relative error; return their errors."""
        widths = stops - starts
        y = f(starts[:, None] + widths[:, None] * _FIT.nodes)
        coefficients = _FIT.coefficients(y)
        derivatives = np.asarray(chebyshev.chebder(coefficients.T), float)
        slopes = 2 * np.abs(chebyshev_sum(derivatives, np.arange(len(rows)), (x[rows] - starts) / widths)) / widths
        misfit = np.abs(coefficients[:, -2:]).max(axis=1)
        own = 20 * (misfit + EPS * (np.abs(y).max(axis=1) + slopes * np.abs(x[rows]))) / widths
        # On a stretch where the values never change, the function is below its own resolution.
        own = np.where(np.isfinite(own) & (np.ptp(y, axis=1) > 0), own, np.inf)
        is_better = (own < errors[rows]) & ~(own > worst * slopes)
        found[rows[is_better]], errors[rows[is_better]] = slopes[is_better], own[is_better]
        return np.asarray(own)

    while active.size:
        starts, stops = np.maximum(x - reach, low)[active], np.minimum(x + reach, high)[active]
        own = improve(active, starts, stops)
        is_open = (own <= errors[active]) & ~(own < _GOOD * found[active])
        active = active[is_open & (stops - starts > 1e4 * np.spacing(np.abs(x[active]))) & (stops - starts > 1e-250)]
        reach[active] /= 8
    # Beside a kink the panels are too narrow to show a slope, but the function is smooth on one side.
    for width in spread * np.array([1e-2, -1e-2, 1e-5, -1e-5]):
        rows = np.flatnonzero(~(errors < _FAIR * found))
        other = np.clip(x[rows] + width, pieces[0][rows], pieces[1][rows])
        improve(rows, np.minimum(x[rows], other), np.maximum(x[rows], other), 100 * _FAIR)
    return found


def blur_of(f: Curve, x: Array, slopes: Array, pieces: tuple[Array, Array], spread: float) -> Array:
    """How far from each point f may seem to take the same value, by its own rounding.

    That rounding is the least that a polynomial leaves, on any stretch where f changes at all.
    """
    noise, stretches = np.full(len(x), np.inf), []
    for width in (*(spread * 10.0 ** np.arange(-2, -16, -2)), *(np.abs(x) * 10.0**power for power in (-3, -7, -14))):
        starts, stops = np.maximum(x - width, pieces[0]), np.minimum(x + width, pieces[1])
        y = f(starts[:, None] + (stops - starts)[:, None] * _FIT.nodes)
        # A coefficient holds about a tenth of the noise in the values.
        misfit, change = 10 * np.abs(_FIT.coefficients(y)[:, -5:]).max(axis=1), np.ptp(y, axis=1)
        noise = np.where(change > 0, np.fmin(noise, misfit), noise)
        stretches.append((width, change))
    # At a turning point there is no slope, but a stretch on which f clearly changes is wide enough.
    clear = np.min([np.where(change > 10 * noise, width, 1e-7 * spread) for width, change in stretches], axis=0)
    return np.asarray(np.fmin(noise / slopes, clear))
