"""How the limit state bends at a design point. A positive curvature bends away from the origin."""

from __future__ import annotations

import math

import numpy as np

from otuq._base.validation import Array
from otuq.reliability.slopes import Slopes
from otuq.reliability.solvers import Located
from otuq.reliability.spherical import length, oblique, tangent_basis, unit

_KRYLOV_STEPS = 5


def way_down(slopes: Slopes, found: Located) -> Array | None:
    """A direction in which the limit state comes nearer to the origin, if the point is a saddle and no minimum.

    Lanczos' method finds the most negative curvature from a few gradients, however many inputs there are.
    """
    basis = tangent_basis(found.normal)
    if found.is_corner or not len(basis) or not found.distance:
        return None
    step = max(0.05 * slopes.limit_state.law.spread(found.distance), min(4 * math.sqrt(slopes.tilt), 1))
    doubt = 0.02 + 3 * found.distance * slopes.tilt / step
    directions, bends = [oblique(len(basis))], []
    while True:
        gradient = slopes.at(found.point + step * directions[-1] @ basis)
        if not 0 < length(gradient) < math.inf:
            return None
        bends.append(basis @ gradient / max(abs(float(gradient @ found.normal)), 0.1 * length(gradient)) / step)
        new = bends[-1] - np.array(directions).T @ (np.array(directions) @ bends[-1])
        is_flat = found.distance * length(new) * math.sqrt(len(basis)) < 0.05
        if is_flat or len(directions) == min(len(basis), _KRYLOV_STEPS):
            break
        directions.append(unit(new))
    projected = np.array(directions) @ np.array(bends).T
    curvatures, mixes = np.linalg.eigh((projected + projected.T) / 2)
    return np.asarray(mixes[:, 0] @ directions @ basis) if 1 + found.distance * curvatures[0] < -doubt else None


def bending(slopes: Slopes, found: Located) -> tuple[Array, Array, float]:
    """The curvatures in increasing order, their directions as rows, and how far the point is from the limit state.

    All the runs go in one batch: 2d - 1 for a formula, and about d² / 2 otherwise, or d² under noise.
    """
    limit_state, point, basis = slopes.limit_state, found.point, tangent_basis(found.normal)
    spread = limit_state.law.spread(found.distance)
    with np.errstate(all="ignore"):
        hessian, slope = (_by_gradients if slopes.is_exact else _by_values)(slopes, found, basis, spread)
        hessian, gap = (hessian + hessian.T) / (2 * slope), np.float64(limit_state.margin(point)) / slope
    if not (np.isfinite(hessian).all() and slope > 0):
        return np.full(len(basis), np.nan), basis, float(gap)
    curvatures, mixes = np.linalg.eigh(hessian)
    return curvatures, mixes.T @ basis, float(gap)


def _by_gradients(slopes: Slopes, found: Located, basis: Array, spread: float) -> tuple[Array, np.float64]:
    step = 2e-4 * spread
    points = found.point + step * np.vstack([basis, -basis, 0 * found.point])
    slopes.limit_state.at(points)
    gradients = np.array([slopes.at(point) for point in points])
    ahead, behind = np.split(gradients[:-1], 2)
    return (ahead - behind) @ basis.T / (2 * step), np.float64(-gradients[-1] @ found.normal)


def _by_values(slopes: Slopes, found: Located, basis: Array, spread: float) -> tuple[Array, np.float64]:
    step, (first, second) = min(max(1e-3 * spread, 2.2 * slopes.noise**0.25), 1.5), np.triu_indices(len(basis), 1)
    axes, pairs = np.vstack([basis, found.normal]), basis[first] + basis[second]
    moves = [0 * found.point[None], axes, -axes, pairs, *([] if slopes.is_quiet else [-pairs])]
    margins = slopes.limit_state.at(found.point + step * np.vstack(moves))
    _, ahead, behind, *across = np.split(margins - margins[0], np.cumsum([len(move) for move in moves])[:-1])
    mixed = [
        both - side[first] - side[second] for both, side in zip(across, (ahead, behind)[: len(across)], strict=True)
    ]
    hessian = np.diag((ahead + behind)[:-1])
    hessian[first, second] = hessian[second, first] = np.mean(mixed, axis=0)
    return hessian / step**2, np.float64((behind[-1] - ahead[-1]) / (2 * step))
