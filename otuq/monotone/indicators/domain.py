"""Where monotonicity is judged: the law of the points, each input's range, and the slopes there."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from otuq._base.validation import Array, Mask
from otuq.inputs.designs import Design
from otuq.inputs.distribution import Law
from otuq.inputs.families import uniform
from otuq.inputs.inputs import Inputs
from otuq.surrogates.gaussian_process import Factored, Frame, Quantity, Slopes, Stencil, Steps

Measure: TypeAlias = Literal["inputs", "uniform"]

# An unbounded law's range ends where it leaves this probability on that side.
TAIL = 1e-3


def range_of(law: Law) -> tuple[float, float]:
    """The support, with a far quantile for each infinite end."""
    low, high = law.support()
    return low if low > -math.inf else float(law.ppf(TAIL)), high if high < math.inf else float(law.isf(TAIL))


@dataclass(frozen=True, eq=False)
class Scaled:
    """A quantity that `rate` turns into a slope along a coordinate, and `stretch` then into one along the input."""

    quantity: Quantity
    rate: Array
    stretch: Array


class Domain:
    """The random inputs under a `measure`. Rows have one column for each of `names`, and follow `drawn`."""

    def __init__(self, inputs: Inputs, measure: str) -> None:
        self.inputs, self.names, self.measure = inputs, inputs.random_names, measure
        self.laws = [law for name, law in inputs.laws.items() if name in self.names]
        self.ends = np.array([range_of(law) for law in self.laws]).T
        self.drawn = inputs
        if measure == "uniform":
            # A discrete input has no values between its own, and keeps its law.
            flat = {
                name: law if law.is_discrete else uniform(low=low, high=high)
                for name, law, low, high in zip(self.names, self.laws, *self.ends, strict=True)
            }
            self.drawn = Inputs(flat)

    @property
    def unbounded(self) -> list[str]:
        """The inputs that have an infinite end."""
        return [name for name, law in zip(self.names, self.laws, strict=True) if np.isinf(law.support()).any()]

    def sample(self, n: int, design: Design, seed: int) -> Array:
        """`n` points."""
        return self.drawn.sample(n, design, seed)[:, [self.drawn.names.index(name) for name in self.names]]

    def holds(self, x: Array) -> Mask:
        """Which rows lie within every input's range."""
        return np.asarray(((self.ends[0] <= x) & (x <= self.ends[1])).all(axis=1))

    def widths(self, frame: Frame) -> Array:
        """Each input's range, in the coordinates of a process."""
        return np.asarray(np.ptp(frame.sites(self.ends).z, axis=0))

    def next_values(self, x: Array, axis: int) -> Array:
        """The rows `x`, with one discrete input at its next value."""
        moved = x.copy()
        moved[:, axis] = _neighbours(self.laws[axis], x[:, axis])
        return moved

    def slopes(self, stencil: Stencil, x: Array, axis: int) -> Scaled:
        """The slopes along one input at the rows `x`; for a discrete one, those towards its next value."""
        fit: Factored = stencil.fit
        frame, law = fit.observed.frame, self.laws[axis]
        stretch = frame.stretch(x[:, axis], axis)
        if not law.is_discrete:
            return Scaled(Slopes(stencil, axis), np.ones(len(x)), stretch)
        end = frame.sites(self.next_values(x, axis))
        return Scaled(Steps(fit, stencil.sites, end), 1 / (end.z - stencil.sites.z)[:, axis], stretch)


def _neighbours(law: Law, values: Array) -> Array:
    """The next value of a discrete law; for its last, the one before."""
    atoms, places = np.unique(values, return_inverse=True)
    above, is_last = law.sf(atoms), atoms >= law.support()[1]
    is_last |= above < 1e-12
    after = law.isf(np.where(is_last, 0.5, above) * (1 - 1e-6))
    before = law.ppf(np.where(is_last, law.cdf(atoms) - law.pmf(atoms), 0.5) * (1 - 1e-9))
    return np.asarray(np.where(is_last, before, after)[places])
