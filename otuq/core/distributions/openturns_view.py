"""A law that OpenTURNS lacks, dressed as an OpenTURNS distribution.

`ot.SciPyDistribution` would do for SciPy's laws, but it draws from NumPy's global generator, takes upper quantiles
at 1 - p, and refuses SciPy's newer classes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import openturns as ot

from otuq.core.checks import Array

if TYPE_CHECKING:
    from otuq.core.distributions.law import Law

_NEGLIGIBLE_TAIL = 1e-14


class OpenTurnsView(ot.Distribution):  # type: ignore[misc]
    """An `ot.Distribution` that remembers its `law`, so that otuq keeps working on whole arrays."""

    def __init__(self, law: Law) -> None:
        super().__init__(_Callbacks(law))
        self.law = law

    def __reduce__(self) -> tuple[Any, ...]:
        return OpenTurnsView, (self.law,)

    def __deepcopy__(self, memo: dict[int, Any]) -> OpenTurnsView:
        # OpenTURNS' own would pass the view itself to the constructor.
        return OpenTurnsView(self.law)

    def __str__(self) -> str:
        return self.law.describe()

    __repr__ = __str__


class _Callbacks(ot.PythonDistribution):  # type: ignore[misc]
    def __init__(self, law: Law) -> None:
        super().__init__(1)
        self.law = law

    def getRange(self) -> Any:
        low, high = self.law.support()
        start = low if math.isfinite(low) else float(self.law.ppf(_NEGLIGIBLE_TAIL))
        end = high if math.isfinite(high) else float(self.law.isf(_NEGLIGIBLE_TAIL))
        return ot.Interval([start], [end], [math.isfinite(low)], [math.isfinite(high)])

    def getSupport(self, interval: Any) -> list[list[float]]:
        atoms = self._atoms()
        inside = (atoms >= interval.getLowerBound()[0]) & (atoms <= interval.getUpperBound()[0])
        return [[float(atom)] for atom in atoms[inside]]

    def _atoms(self) -> Array:
        """Walk up the CDF from atom to atom; they need not be integers."""
        atoms = [float(self.law.ppf(_NEGLIGIBLE_TAIL))]
        while self.law.is_discrete and (above := self.law.sf(atoms[-1])) > _NEGLIGIBLE_TAIL:
            following = float(self.law.isf(above - _NEGLIGIBLE_TAIL / 2))
            if not following > atoms[-1]:
                break
            atoms.append(following)
        return np.array(atoms)

    def getRealization(self) -> list[float]:
        return self.computeQuantile(ot.RandomGenerator.Generate())

    def getSample(self, size: int) -> Any:
        return self.law.ppf(np.asarray(ot.RandomGenerator.Generate(size)))[:, None]

    def computePDF(self, point: Sequence[float]) -> float:
        return float((self.law.pmf if self.law.is_discrete else self.law.pdf)(point[0]))

    def computeCDF(self, point: Sequence[float]) -> float:
        return float(self.law.cdf(point[0]))

    def computeComplementaryCDF(self, point: Sequence[float]) -> float:
        return float(self.law.sf(point[0]))

    def computeScalarQuantile(self, level: float, tail: bool = False) -> float:
        return float((self.law.isf if tail else self.law.ppf)(level))

    def computeQuantile(self, level: float, tail: bool = False) -> list[float]:
        return [self.computeScalarQuantile(level, tail)]

    def getMean(self) -> list[float]:
        return [self.law.mean()]

    def getStandardDeviation(self) -> list[float]:
        return [self.law.std()]

    def getSkewness(self) -> list[float]:
        return [self.law.skewness_and_kurtosis()[0]]

    def getKurtosis(self) -> list[float]:
        return [self.law.skewness_and_kurtosis()[1]]

    def isContinuous(self) -> bool:
        return self.law.is_continuous

    def isDiscrete(self) -> bool:
        return self.law.is_discrete
