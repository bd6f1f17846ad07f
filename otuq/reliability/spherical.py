"""Standard space: its vectors, and its law, which is normal, or spherical Student after the generalised Nataf map."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import openturns as ot
from numpy.typing import ArrayLike
from scipy import special

from otuq._base.validation import Array
from otuq.inputs.distribution import normal_score, student_score

FURTHEST_SCORE = 37.0  # past this many standard deviations, a normal tail underflows
_FURTHEST_DISTANCE = 1e100  # in Student space, so that squares stay finite


def length(vector: Array) -> float:
    """The Euclidean norm, safe from the overflow and underflow of its squares."""
    largest = float(np.abs(vector).max())
    return largest * float(np.linalg.norm(vector / largest)) if 0 < largest < np.inf else largest


def unit(vector: Array) -> Array:
    """The direction of a vector that is not null."""
    return vector / length(vector)


def tangent_basis(normal: Array) -> Array:
    """Orthonormal rows that span the plane perpendicular to the unit vector `normal`."""
    return np.asarray(np.linalg.qr(normal[:, None], mode="complete")[0][:, 1:].T)


def reliability_index(probability: float) -> float:
    """-Φ⁻¹(probability): the distance of a plane that has this probability beyond it, in normal space."""
    return float(np.clip(-special.ndtri(probability), -FURTHEST_SCORE, FURTHEST_SCORE))


@dataclass(frozen=True)
class SphericalLaw:
    """The standard normal law, or with `dof` the spherical Student law. E is the CDF of any one coordinate."""

    dimension: int
    dof: float | None = None

    def tail(self, distance: ArrayLike) -> Any:
        """E(-distance): the probability beyond a plane at this signed distance from the origin."""
        if self.dof is None:
            return special.ndtr(np.negative(distance))
        return special.stdtr(self.dof, np.negative(distance))

    def marginal_density(self, distance: float) -> float:
        """The derivative of E."""
        return float(SphericalLaw(1, self.dof).to_openturns().computePDF(distance))

    def mean_beyond(self, distance: float) -> float:
        """The mean of one coordinate, given that it passes `distance`. In normal space that is φ(β) / Φ(-β)."""
        if self.dof is None:
            return math.exp(-(distance**2) / 2 - special.log_ndtr(-distance)) / math.sqrt(2 * math.pi)
        if self.dof <= 1:
            return math.inf
        return float((self.dof + distance**2) / (self.dof - 1) * self.marginal_density(distance) / self.tail(distance))

    def distance(self, score: float) -> float:
        """The distance of a plane with Φ(-score) beyond it, so that lengths chosen in normal space serve both laws."""
        score = min(score, FURTHEST_SCORE)
        if self.dof is None:
            return score
        return min(float(student_score(special.ndtr([score]), special.ndtr([-score]), self.dof)[0]), _FURTHEST_DISTANCE)

    def score(self, distance: float) -> float:
        """The inverse of `distance`."""
        return distance if self.dof is None else float(normal_score(self.tail(-distance), self.tail(distance)))

    def spread(self, distance: float) -> float:
        """The scale of the other coordinates, given that one is at `distance`."""
        return 1.0 if self.dof is None else float(np.sqrt((self.dof + distance**2) / (self.dof + 1)))

    def tail_given(self, distance: Array, others: Array) -> Array:
        """The probability that one coordinate passes `distance`, given the `others`, which are rows."""
        if self.dof is None:
            return np.asarray(special.ndtr(-distance))
        dof = self.dof + self.dimension - 1
        return np.asarray(special.stdtr(dof, -distance * np.sqrt(dof / (self.dof + (others**2).sum(axis=1)))))

    def sample(self, n: int, source: np.random.Generator) -> Array:
        """`n` independent points."""
        normal = source.standard_normal((n, self.dimension))
        return normal if self.dof is None else normal / np.sqrt(source.chisquare(self.dof, (n, 1)) / self.dof)

    def log_density(self, u: Array) -> Array:
        """The log of the density at each row, up to a constant."""
        squares = np.einsum("ij,ij->i", u, u)
        if self.dof is None:
            return np.asarray(-squares / 2)
        return np.asarray(-(self.dof + self.dimension) / 2 * np.log1p(squares / self.dof))

    def to_openturns(self) -> Any:
        """The same law in OpenTURNS."""
        return ot.Normal(self.dimension) if self.dof is None else ot.Student(self.dof, self.dimension)
