"""Where a process lives: the coordinates that it gives to the inputs, and the functions of its trend."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from otuq.core.checks import Array
from otuq.core.distributions.closed_forms import normal_score
from otuq.core.distributions.law import Law, both_tails
from otuq.core.inputs import Inputs
from otuq.surrogates.polynomials.basis import Basis, is_awkward
from otuq.surrogates.polynomials.truncations import Terms

_SMALLEST_LEVEL = 1e-300


class Sites(NamedTuple):
    """Points, as their coordinates `z` and the values of the trend's functions."""

    z: Array
    trend: Array


def _is_bounded(law: Law) -> bool:
    return bool(np.isfinite(law.support()).all())


def germs(x: Array, mapped: Mapping[int, Law]) -> Array:
    """`x`, with each mapped column replaced by its probability level if its law is bounded, else its normal score."""
    if not mapped:
        return x
    found = x.copy()
    for axis, law in mapped.items():
        values = x[:, axis]
        found[:, axis] = (
            law.cdf(values) if _is_bounded(law) else normal_score(*both_tails(law, values, _SMALLEST_LEVEL))
        )
    return found


@dataclass(frozen=True, eq=False)
class Frame:
    """Coordinates are (germ - `centre`) / `span`. The trend is a constant, a plane, or the `terms` of a chaos."""

    centre: Array
    span: Array
    mapped: Mapping[int, Law] = field(default_factory=dict)
    is_linear: bool = False
    basis: Basis | None = None
    terms: Terms | None = None

    @classmethod
    def around(cls, x: Array, mapped: Mapping[int, Law] | None = None, is_linear: bool = False) -> Frame:
        """The frame in which the rows of `x` fill a cube of side 1. A column that never moves has no coordinate."""
        values = germs(x, mapped or {})
        low, high = values.min(axis=0), values.max(axis=0)
        return cls(low / 2 + high / 2, np.where(high > low, high - low, np.inf), mapped or {}, is_linear)

    @classmethod
    def mapping_awkward_laws(cls, x: Array, inputs: Inputs | None, is_linear: bool = False) -> Frame:
        """The frame `around` the rows of `x`, in which the random `inputs` that have an awkward law are mapped."""
        laws = [] if inputs is None else [inputs.laws[name] for name in inputs.random_names]
        # Outside its range a law has one level for all values.
        mapped = {
            axis: law
            for axis, law in enumerate(laws)
            if is_awkward(law) and law.support()[0] <= x[:, axis].min() < x[:, axis].max() <= law.support()[1]
        }
        return cls.around(x, mapped, is_linear)

    @cached_property
    def moving(self) -> list[int]:
        """The columns that have a coordinate."""
        return np.flatnonzero(np.isfinite(self.span)).tolist()

    def sites(self, x: Array) -> Sites:
        """The rows of `x`, as the process sees them."""
        z = (germs(x, self.mapped) - self.centre) / self.span
        if self.basis is not None and self.terms is not None and len(x):
            return Sites(z, np.hstack([matrix for _, matrix in self.basis.blocks(x, self.terms)]).T)
        return Sites(z, np.column_stack([np.ones(len(z)), z[:, self.moving if self.is_linear else []]]))

    def trend_slope(self, axis: int) -> Array:
        """The derivative of each function of a constant or linear trend along one coordinate."""
        assert self.terms is None
        return np.array([0.0, *(other == axis for other in self.moving if self.is_linear)])

    def stretch(self, values: Array, axis: int) -> Array:
        """The derivative of a coordinate with respect to its input, at these `values` of that input."""
        if (law := self.mapped.get(axis)) is None:
            return np.full(len(values), 1 / self.span[axis])
        rate = np.asarray(law.pdf(values) / self.span[axis])
        if _is_bounded(law):
            return rate
        return np.asarray(rate * math.sqrt(2 * math.pi) * np.exp(germs(values[:, None], {0: law})[:, 0] ** 2 / 2))
