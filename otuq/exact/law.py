"""What every computed law has: SciPy's methods, its own error, and a warning where that is too large."""

from __future__ import annotations

import copy
import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from otuq._base.errors import InputError, warn
from otuq._base.openturns_bridge import OPENTURNS_ERRORS, quiet_log
from otuq._base.threads import one_thread
from otuq._base.validation import Array, real_array
from otuq.exact.numerics.density import EPS, PRECISION, SMALLEST_TAIL, OutOfReach, limited_work
from otuq.exact.placed import Placed
from otuq.exact.solver import Terms
from otuq.inputs.distribution import Law, OpenTurnsView

_SIDES = ("lower", "upper")


@contextmanager
def computing(subject: str) -> Iterator[None]:
    """The numerics work with infinities on purpose, and on small matrices. Where they give up, the user is told."""
    try:
        with np.errstate(all="ignore"), one_thread(), limited_work():
            yield
    except OutOfReach as reason:
        raise InputError(
            f"the exact law of {subject} cannot be computed: {reason}. Sampling, as by propagate, still works."
        ) from None


class ExactLaw(Law):
    """A law that was computed, not sampled. It has SciPy's methods, and can be an input or a term of another law.

    Either tail is right to a relative 1e-8 down to 1e-30 at least, or else what rests on it comes with a warning.
    """

    _support: tuple[float, float]
    _is_quiet = False
    # Those of a sum, which a further sum takes over one by one.
    terms: Terms | None = None

    @property
    @abstractmethod
    def placed(self) -> Placed:
        """The table of the law."""

    @abstractmethod
    def _cumulants(self) -> Array:
        """The first four, not finite where the law has none."""

    def support(self) -> tuple[float, float]:
        return self._support

    @functools.cached_property
    def cumulants(self) -> Array:
        """The mean, the variance, and the next two cumulants."""
        low, high = self._support
        with np.errstate(all="ignore"):
            return np.array([low, 0, 0, 0]) if low == high else self._cumulants()

    def mean(self) -> float:
        return float(self.cumulants[0])

    def std(self) -> float:
        return math.sqrt(self.cumulants[1]) if self.cumulants[1] >= 0 else math.inf

    def skewness_and_kurtosis(self) -> tuple[float, float]:
        (_, variance, third, fourth), sd = self.cumulants, self.std()
        if not 0 < sd < math.inf:
            return math.nan, math.inf if sd else math.nan
        return float(third / variance / sd), float(3 + fourth / variance / variance)

    @property
    def trusted_tails(self) -> tuple[float, float]:
        """The probabilities down to which `cdf` and `sf` are right to a relative 1e-8."""
        return self.placed.trusted_tails

    @property
    def absolute_error(self) -> float:
        with np.errstate(all="ignore"):
            return float(self._errors(self._from_smaller_tail(np.linspace(0.01, 0.99, 21), False)).max())

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is less precise than promised."""
        return tuple(dict.fromkeys(self._doubt(side) for side in (0, 1) if self.trusted_tails[side] > SMALLEST_TAIL))

    @property
    def quietly(self) -> Self:
        """The same law, which does not warn at each use: for a result that has given its `warnings` once."""
        _ = self.trusted_tails  # computed first, so that the two share their table
        twin = copy.copy(self)
        twin._is_quiet = True
        return twin

    def error(self, x: ArrayLike) -> Any:
        """An estimate of the absolute error of `cdf(x)` or `sf(x)`, whichever is the smaller.

        It includes what one rounding of `x` would change, which is all there is next to the end of a support.
        """
        points = real_array("x", x)
        flat, (low, high) = points.ravel(), self._support
        inside = (flat > low) & (flat < high) if self.is_continuous else (flat >= low) & (flat < high)
        errors, at = np.where(np.isnan(flat), np.nan, 0.0), flat[inside]
        with np.errstate(all="ignore"):
            tails = self._tails(at)
            errors[inside] = np.where(tails[0] <= tails[1], *self._errors(at)) + 4 * EPS * tails.min(axis=0)
            errors[inside] += np.nan_to_num(self.quietly.pdf(at) * np.spacing(np.abs(at)), posinf=0)
        return errors.reshape(points.shape)[()]

    def from_tails(self, below: Array, above: Array) -> Array:
        # A search in standard space may stray far out, which says nothing against its answer.
        floors = np.minimum(self.trusted_tails, SMALLEST_TAIL)
        return super().from_tails(
            *(np.where(p > 0, np.maximum(p, floor), p) for p, floor in zip((below, above), floors, strict=True))
        )

    def _if_right(self, build: Callable[[], Any]) -> Any:
        """The OpenTURNS law that `build` makes, if it is ours to a few digits; else this law, dressed as one."""
        x = self.quietly.ppf([0.1, 0.45, 0.8])
        with suppress(*OPENTURNS_ERRORS), quiet_log():
            theirs = build()
            below, densities = np.array([[theirs.computeCDF(value), theirs.computePDF(value)] for value in x]).T
            if np.allclose([below, densities], [self.quietly.cdf(x), self.pdf(x)], rtol=1e-4, atol=0):
                return theirs
        return OpenTurnsView(self)

    def _doubt(self, side: int) -> str:
        if min(self.trusted_tails) > 0.1:
            error = self.absolute_error
            return f"the probabilities of {self.describe()} are right to about {error:.0e} only. Its error(x) has more."
        floor = self.trusted_tails[side]
        return (
            f"below a probability of {floor:.0e}, the {_SIDES[side]} tail of {self.describe()} is less precise than "
            f"a relative {PRECISION:.0e}, and below {floor * PRECISION:.0e} it is unknown. Its error(x) has the "
            "error at each point" + (". Heavy tails are the usual cause." if floor > SMALLEST_TAIL else ".")
        )

    def _tails(self, x: Array) -> Array:
        return self.placed.tails(x)

    def _errors(self, x: Array) -> Array:
        return self.placed.errors(x)

    def _density(self, x: Array) -> Array:
        return self.placed.density(x)

    def _mass(self, x: Array) -> Array:
        return np.zeros(len(x)) if self.is_continuous else self.placed.steps.mass_at(x)

    def _cdf(self, x: Array) -> Array:
        return self._tail(x, 0)

    def _sf(self, x: Array) -> Array:
        return self._tail(x, 1)

    def _tail(self, x: Array, side: int) -> Array:
        """Each point from its smaller tail. Rounding is not left to make a CDF decrease from one point to the next."""
        order = np.argsort(x, kind="stable")[:: 1 - 2 * side]
        tails = self._tails(x[order])
        own, other = tails[side], tails[1 - side]
        values = np.empty(len(x))
        values[order] = np.maximum.accumulate(np.where(own <= other, own, 1 - other))
        if self.trusted_tails[side] > SMALLEST_TAIL and not self._is_quiet:
            is_inside = (x > self._support[0]) & (x < self._support[1])
            if (is_inside & (values < self.trusted_tails[side])).any():
                warn(self._doubt(side))
        return values

    def _ppf(self, p: Array) -> Array:
        return self._checked_quantiles(p, False)

    def _isf(self, q: Array) -> Array:
        return self._checked_quantiles(q, True)

    def _checked_quantiles(self, levels: Array, is_upper: bool) -> Array:
        for side, tails in enumerate((levels, 1 - levels)[:: -1 if is_upper else 1]):
            if tails.min() < self.trusted_tails[side] and not self._is_quiet:
                warn(self._doubt(side))
        return self._from_smaller_tail(levels, is_upper)

    def _from_smaller_tail(self, levels: Array, is_upper: bool) -> Array:
        x, is_small = np.empty(len(levels)), levels <= 0.5
        x[is_small] = self._quantiles(levels[is_small], is_upper)
        # 1 - level has the rounding of a number near 1, which must not carry it past an atom.
        slack = 0.0 if self.is_continuous else EPS / 4 * (-1 if is_upper else 1)
        x[~is_small] = self._quantiles(1 - levels[~is_small] + slack, not is_upper)
        return x

    def _quantiles(self, levels: Array, is_upper: bool) -> Array:
        return self.placed.quantiles(levels, is_upper)
