"""Adaptive quadrature of many positive functions at once, each to a relative precision.

Native because `scipy.integrate` takes one integral at a time, or all on one mesh, and gives the integrand no distance
to the end of its interval.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from otuq._base.validation import Array, Indices, Mask
from otuq.exact.numerics.density import OutOfReach, Values
from otuq.exact.numerics.panels import Panels

_SIZE = 24
_POINTS, _WEIGHTS = legendre.leggauss(_SIZE)
_NODES = (_POINTS + 1) / 2
# From the terms of a panel's sum to its three highest Legendre coefficients.
_HIGHEST = (legendre.legvander(_POINTS, _SIZE - 1) * (2 * np.arange(_SIZE) + 1))[:, -3:]
_TOLERANCE = 3e-15
_RADIANS_IN_A_PANEL = 30
# So near an end, for its finest scale, that an integrand which looks like a power of the distance is one.
_PURE_POWER, _SMALLEST = 1e-30, 1e-270
_PROBES = [0, 4, -1]
_MOST_PANELS = 400_000


class Nodes(NamedTuple):
    """Panels that are done. For each a row: signed offsets from its end, log(weight × integrand), relative errors."""

    end: Indices
    offsets: Array
    logs: Array
    errors: Array


def refine(
    integrand: Callable[[Indices, Array], Values],
    lengths: Array,
    owners: Indices,
    *,
    finest: Array | None = None,
    frequencies: Array | None = None,
    is_strict: Mask | None = None,
) -> Iterator[Nodes]:
    """Quadrature rules for intervals of these `lengths`. Those with the same owner make one integral.

    `integrand(end, offsets)` takes ends as `Panels` numbers them. For each interval, `finest` is the smallest scale of
    the integrand at its ends; the rule also serves the integrand times a wave of up to `frequencies`; and where it
    `is_strict`, even the panels that add nothing to the integral are resolved.
    """
    panels, finished = Panels.halves(lengths), np.full(owners.max(initial=0) + 1, -np.inf)
    finest = lengths if finest is None else finest
    while len(panels.end):
        if len(panels.end) > _MOST_PANELS:
            raise OutOfReach("an integral needs too many points")
        distances, slopes = panels.distances(_NODES)
        offsets, interval = distances * panels.inwards[:, None], panels.end // 2
        values, errors = integrand(panels.end, offsets)
        errors = np.broadcast_to(errors, values.shape)
        logs = values + np.log(slopes * (_WEIGHTS / 2))
        is_power = panels.touches & (panels.far < _PURE_POWER * finest[interval])
        if is_power.any():
            inner, outer = 1 + np.diff(values[:, _PROBES]).T / np.diff(np.log(_NODES[_PROBES]))[:, None]
            is_power &= ((np.abs(inner - outer) < 1e-11) & (outer > 1e-4)) | (panels.far < _SMALLEST)
            # The first node carries the whole integral of a power.
            whole = values[:, -1] + np.log(distances[:, -1] / np.fmax(outer, 1e-4)) - outer * np.log(_NODES[-1])
            logs[is_power] = -np.inf
            logs[is_power, 0] = np.nan_to_num(whole[is_power], nan=-np.inf)
        top = np.maximum(logs.max(axis=1), -1e300)
        terms = np.exp(logs - top[:, None])
        sums = terms.sum(axis=1)
        log_sums, totals = top + np.log(sums), finished.copy()
        np.logaddexp.at(totals, owners[interval], log_sums)
        shares = np.exp(log_sums - totals[owners[interval]])
        if is_strict is not None:
            shares[is_strict[interval] & (panels.far > 1e-9 * np.minimum(finest, lengths)[interval])] = 1
        roughness = np.abs(terms @ _HIGHEST).max(axis=1) / sums
        noise = (terms * errors).sum(axis=1) / sums
        # Gauss's rule is exact to twice the degree that the coefficients show.
        is_open = (shares * np.minimum(roughness, 1) ** 1.5 > _TOLERANCE) & (roughness > 4 * noise)
        # Rising this fast towards its end, a panel may hide any amount there.
        is_open |= panels.touches & (values[:, 0] - values[:, 1] > np.log(_NODES[1] / _NODES[0]))
        if frequencies is not None:
            is_open |= (slopes[:, -1] * frequencies[interval] > _RADIANS_IN_A_PANEL) & (shares > _TOLERANCE / 100)
        is_open &= ~is_power & ~panels.is_narrowest
        np.logaddexp.at(finished, owners[interval[~is_open]], log_sums[~is_open])
        if (is_kept := ~is_open & (sums > 0)).any():
            yield Nodes(panels.end[is_kept], offsets[is_kept], logs[is_kept], errors[is_kept])
        panels = panels.take(is_open).split(lengths)
