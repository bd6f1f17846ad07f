"""A system whose modes are half-spaces of standard space: its probability, Ditlevsen's bounds and its design points.

`ot.SystemFORM` gives the probability of up to four modes in normal space. The rest is native. With two opposite planes,
as for a value between two thresholds, it returns the probability of one of them. It ignores the correlations of a mode
that fails at the origin. It sums over every combination of the cut sets, which takes 4 s for five modes in series and
over a minute for eight.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import openturns as ot
from scipy import special

from otuq._base.openturns_bridge import quiet_log
from otuq._base.validation import Array
from otuq.inputs.designs import level_blocks
from otuq.reliability.events import CutSets, combined, minimal
from otuq.reliability.solvers import nearest_beyond
from otuq.reliability.spherical import SphericalLaw, length

# Each is a choice, not tuned.
_MOST_MODES_OF_OPENTURNS = 4
_LEAST_OF_OPENTURNS = 1e-12  # with negative correlations, it rounds a smaller probability to 0
_DEPENDENT = 1e-4  # a unit normal this near to the span of the others depends on them
_POINTS = 2**14  # of the Sobol sequence, for each cut set; they give about three digits
_MOST_PAIRED = 30  # cut sets in the bounds; less likely ones add to the upper bound alone
_BETAS = (0.1, 30.0)  # OpenTURNS gets only planes in this range


@dataclass(frozen=True, eq=False)
class TangentPlanes:
    """Mode j fails where `normals`[j] · u ≥ `betas`[j]. A mode that never fails has an infinite β."""

    normals: Array
    betas: Array
    law: SphericalLaw

    def moved_to(self, probabilities: Sequence[float]) -> TangentPlanes:
        """The parallel planes that have these probabilities beyond them."""
        scores = -special.ndtri(probabilities)
        betas = [self.law.distance(score) if math.isfinite(score) else score for score in scores.tolist()]
        return dataclasses.replace(self, betas=np.array(betas))

    def probability(self, cut_sets: CutSets) -> float:
        """That all the modes of one of the cut sets fail."""
        cuts = minimal([[mode for mode in cut if self.betas[mode] > -math.inf] for cut in cut_sets])
        cuts = [cut for cut in cuts if math.inf not in self.betas[cut]]
        if not (cuts and all(cuts)):
            return float(bool(cuts))
        modes = sorted({mode for cut in cuts for mode in cut})
        if len(modes) == 1:
            return float(self.law.tail(self.betas[modes[0]]))
        is_regular = np.linalg.matrix_rank(self.normals[modes], _DEPENDENT) == len(modes) <= _MOST_MODES_OF_OPENTURNS
        if (
            is_regular
            and self.law.dof is None
            and _BETAS[0] < min(self.betas[modes]) <= max(self.betas[modes]) < _BETAS[1]
        ):
            probability = self._by_openturns(cuts)
            if probability > _LEAST_OF_OPENTURNS:
                return probability
        return min(sum(self._part(cut, cuts) for cut in cuts), 1.0)

    def bounds(self, cut_sets: CutSets) -> tuple[float, float]:
        """Ditlevsen's bounds, from the probabilities of the cut sets alone and in pairs, the likeliest first."""
        singles = np.array([self.probability([cut]) for cut in cut_sets])
        order = np.argsort(-singles, kind="stable")
        pairs = np.zeros((len(order), len(order)))
        paired = min(int(np.count_nonzero(singles)), _MOST_PAIRED)
        for earlier, later in itertools.combinations(range(paired), 2):
            pairs[later, earlier] = self.probability([sorted({*cut_sets[order[earlier]], *cut_sets[order[later]]})])
        low = float(np.maximum(singles[order] - pairs.sum(axis=1), 0)[:paired].sum())
        return low, float(np.clip(singles.sum() - pairs.max(axis=1).sum(), low, 1))

    def design_point(self, cut: Collection[int]) -> Array | None:
        """The point nearest to the origin at which all these modes fail; None if there is none."""
        betas = self.betas[list(cut)]
        if (betas <= 0).all():
            return np.zeros(self.normals.shape[1])
        faces = np.column_stack([self.normals[list(cut)], betas])[np.isfinite(betas)]
        found = None if math.inf in betas else nearest_beyond(faces)
        return None if found is None else found[0]

    def _by_openturns(self, cut_sets: CutSets) -> float:
        origin = np.zeros(self.normals.shape[1])
        point = ot.RandomVector(self.law.to_openturns())

        def event(mode: int) -> Any:
            margin = ot.LinearFunction(origin, self.betas[[mode]], ot.Matrix(-self.normals[[mode]]))
            return ot.ThresholdEvent(ot.CompositeRandomVector(margin, point), ot.LessOrEqual(), 0.0)

        events = {mode: event(mode) for cut in cut_sets for mode in cut}
        solver = ot.AbdoRackwitz()
        solver.setStartingPoint(origin)
        with quiet_log():
            algorithm = ot.SystemFORM(
                solver, ot.UnionEvent([ot.IntersectionEvent([events[mode] for mode in cut]) for cut in cut_sets])
            )
            algorithm.run()
        return float(np.clip(algorithm.getResult().getEventProbability(), 0, 1))

    def _part(self, cut: Collection[int], cut_sets: CutSets) -> float:
        """The probability of a cut set, in which a point that fails k of the cut sets counts 1 / k.

        This is Genz's separation of variables: each coordinate is drawn within the limits that the earlier ones leave.
        Its law is shifted as far as the planes that limit later ones pull it at the design point (Botev, 2017).
        """
        design_point = self.design_point(cut)
        if design_point is None:
            return 0.0
        cut = sorted(cut, key=lambda mode: -self.betas[mode])
        basis = _orthonormal(self.normals[[*cut, *sorted({mode for each in cut_sets for mode in each})]])
        normals = self.normals @ basis.T
        # The coordinate that each plane of the cut set limits is the last that it depends on.
        limited = {mode: np.flatnonzero(np.abs(normals[mode]) > _DEPENDENT)[-1] for mode in cut}
        levels = np.vstack([*level_blocks("sobol", _POINTS, len(basis) + 1, [], 0)])
        scales, weights = self._scales(levels[:, -1], length(design_point))
        is_active = np.abs(self.normals[cut] @ design_point - self.betas[cut]) < _DEPENDENT
        multipliers = np.linalg.lstsq(self.normals[cut].T * is_active, design_point)[0]
        z = np.zeros((_POINTS, len(basis)))
        for axis in range(len(basis)):
            low, high = np.full(_POINTS, -np.inf), np.full(_POINTS, np.inf)
            for mode in (mode for mode in cut if limited[mode] == axis):
                limit = (self.betas[mode] * scales - z @ normals[mode]) / normals[mode, axis]
                low, high = (
                    (np.maximum(low, limit), high) if normals[mode, axis] > 0 else (low, np.minimum(high, limit))
                )
            shift = scales * (multipliers * [limited[mode] > axis for mode in cut] @ normals[cut, axis])
            steps, masses = _truncated_normal(levels[:, axis], low - shift, high - shift)
            z[:, axis] = shift + np.where(masses > 0, steps, 0)
            weights = weights * masses * np.exp(shift**2 / 2 - shift * z[:, axis])
        margins = scales[:, None] * self.betas - z @ normals.T
        others = sum(combined(margins, [other]) <= 0 for other in cut_sets if set(other) != set(cut))
        return float(np.mean(weights / (1 + others)))

    def _scales(self, levels: Array, distance: float) -> tuple[Array, Array]:
        """A Student point is a normal one over a common scale. Draws of it for a failure at `distance`, weighted."""
        dof = self.law.dof
        if dof is None:
            return np.ones(len(levels)), np.ones(len(levels))
        squares = special.chdtri(dof, levels) / (dof + distance**2)
        return np.sqrt(squares), np.exp(distance**2 * squares / 2 - dof / 2 * math.log1p(distance**2 / dof))


def _orthonormal(rows: Array) -> Array:
    """Gram and Schmidt's basis, without the rows that depend on earlier ones."""
    basis = rows[:0]
    for row in rows:
        rest = row - basis.T @ (basis @ row)
        if length(rest) > _DEPENDENT:
            basis = np.vstack([basis, rest / length(rest)])
    return basis


def _truncated_normal(levels: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The quantiles of a normal law between two limits, and its probability there. The nearer tail keeps the digits."""
    signs = np.where(low > -high, -1.0, 1.0)
    start, end = special.ndtr(np.sort([signs * low, signs * high], axis=0))
    masses = np.where(low < high, end - start, 0.0)
    return signs * special.ndtri(np.clip(start + levels * masses, 1e-300, 1 - 1e-16)), masses
