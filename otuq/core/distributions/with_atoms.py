"""OpenTURNS laws with atoms whose CDF is computed from their parts, since OpenTURNS' own is wrong in places."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeGuard

import numpy as np

from otuq.core.checks import Array
from otuq.core.distributions.from_openturns import CLEAR_OF_AN_ATOM, OpenTurnsLaw
from otuq.core.distributions.law import Law
from otuq.core.distributions.truncated import kept_probability


class MixedLaw(OpenTurnsLaw):
    """A mixture with atoms. In OpenTURNS its CDF jumps 1e-14 early, so that quantiles miss them."""

    def __init__(self, distribution: Any, parts: Sequence[Law]) -> None:
        super().__init__(distribution)
        self.parts, self._weights = parts, np.array(distribution.getWeights())

    def _density(self, x: Array) -> Array:
        return np.asarray(self._weights @ [part.pdf(x) for part in self.parts])

    def _cdf(self, x: Array) -> Array:
        return np.asarray(self._weights @ [part.cdf(_cleared(part, x)) for part in self.parts])

    def _sf(self, x: Array) -> Array:
        return np.asarray(self._weights @ [part.sf(_cleared(part, x)) for part in self.parts])

    def _checked_quantiles(self, levels: Array, upper: bool) -> Array:
        """Most levels fall on an atom, and need no solver."""
        atoms = np.unique(np.concatenate([[], *(part.atoms for part in self.parts if _lists_atoms(part))]))
        if not atoms.size:
            return super()._checked_quantiles(levels, upper)
        ends, targets = (-self._sf(atoms), -levels) if upper else (self._cdf(atoms), levels)
        following = np.minimum(np.searchsorted(ends, targets), len(atoms) - 1)
        x, gaps = atoms[following], ends[following] - targets
        if (is_between := (gaps < 0) | (gaps >= self._mass(atoms)[following])).any():
            x[is_between] = super()._checked_quantiles(levels[is_between], upper)
        return x

    def _mass(self, x: Array) -> Array:
        masses = [part.pmf(x) * (np.isin(x, part.atoms) if _lists_atoms(part) else 1) for part in self.parts]
        return np.asarray(self._weights @ masses)


def _lists_atoms(part: Law) -> TypeGuard[OpenTurnsLaw]:
    return part.is_discrete and isinstance(part, OpenTurnsLaw)


def _cleared(part: Law, x: Array) -> Array:
    """`x`, moved back where it is so little short of an atom that OpenTURNS would take it for the atom."""
    if not _lists_atoms(part):
        return x
    atoms = part.atoms
    following = atoms[np.minimum(np.searchsorted(atoms, x), len(atoms) - 1)]
    return np.where(following > x, np.minimum(x, following - CLEAR_OF_AN_ATOM), x)


class TruncatedAtoms(OpenTurnsLaw):
    """A `parent` with atoms, on [low, high]. OpenTURNS also cuts an open side, at the parent's numerical range."""

    def __init__(self, distribution: Any, parent: Law, low: float, high: float) -> None:
        super().__init__(distribution)
        self.parent, self._low, self._high = parent, low, high
        self._support = (max(self._support[0], parent.support()[0]), self._support[1])
        self.kept = float(parent.pmf(low) + kept_probability(parent, low, high))

    def _cdf(self, x: Array) -> Array:
        reached = self.parent.pmf(self._low) + kept_probability(self.parent, self._low, np.minimum(x, self._high))
        return np.where(x < self._low, 0.0, reached / self.kept)

    def _sf(self, x: Array) -> Array:
        return np.where(
            x < self._low, 1.0, kept_probability(self.parent, np.minimum(x, self._high), self._high) / self.kept
        )

    def _density(self, x: Array) -> Array:
        density = self.parent.pmf(x) if self.is_discrete else self.parent.pdf(x)
        return np.where((x >= self._low) & (x <= self._high), density / self.kept, 0.0)
