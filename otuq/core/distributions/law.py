"""The interface that every one-dimensional law has inside otuq, whatever library it came from."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from otuq.core import plotting
from otuq.core.checks import Array, real_array, whole
from otuq.core.distributions.openturns_view import OpenTurnsView
from otuq.core.limits import check_size
from otuq.core.seeds import Seed, Stream, generator, resolve_seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Levels are kept off 0 and 1, where an unbounded law has no finite quantile.
SMALLEST_UNIFORM = 2.0**-54
LARGEST_UNIFORM = 1 - 2.0**-53


class Law(ABC):
    """A law on the real line, with SciPy's method names. `uq.as_law` makes one.

    A subclass writes the underscored methods, which take flat arrays: finite points, or levels strictly
    between 0 and 1. Shapes, NaN, infinities and the ends of the support are handled here.
    """

    is_continuous: bool = True
    is_discrete: bool = False

    @abstractmethod
    def support(self) -> tuple[float, float]:
        """The lowest and the highest possible value; either may be infinite."""

    @abstractmethod
    def describe(self) -> str:
        """The family and its parameters, in one line."""

    @abstractmethod
    def _density(self, x: Array) -> Array:
        """The density, or the probabilities of a discrete law."""

    @abstractmethod
    def _cdf(self, x: Array) -> Array: ...

    @abstractmethod
    def _sf(self, x: Array) -> Array: ...

    @abstractmethod
    def _ppf(self, p: Array) -> Array: ...

    @abstractmethod
    def _isf(self, q: Array) -> Array: ...

    def pdf(self, x: ArrayLike) -> Any:
        """The density at `x`; 0 for a discrete law."""
        return _at_points(np.zeros_like if self.is_discrete else self._density, x, 0.0, 0.0)

    def pmf(self, x: ArrayLike) -> Any:
        """P(X = x); 0 for a continuous law."""
        return _at_points(self._mass, x, 0.0, 0.0)

    def cdf(self, x: ArrayLike) -> Any:
        """P(X ≤ x)."""
        return _at_points(lambda points: np.clip(self._cdf(points), 0, 1), x, 0.0, 1.0)

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x), precise in the upper tail where 1 - cdf is not."""
        return _at_points(lambda points: np.clip(self._sf(points), 0, 1), x, 1.0, 0.0)

    def ppf(self, p: ArrayLike) -> Any:
        """The smallest x with P(X ≤ x) ≥ p."""
        return _at_levels(self._ppf, p, *self.support())

    def isf(self, q: ArrayLike) -> Any:
        """The smallest x with P(X > x) ≤ q."""
        return _at_levels(self._isf, q, *reversed(self.support()))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None, *, seed: Seed = None) -> Any:
        """Random draws. `seed` and SciPy's `random_state` mean the same."""
        shape = [] if size is None else [whole("size", length, least=0) for length in np.atleast_1d(size)]
        check_size(math.prod(shape), 1)
        return self._draw(shape, generator(resolve_seed(random_state if seed is None else seed), Stream.DESIGN))

    def _draw(self, shape: Sequence[int], source: np.random.Generator) -> Any:
        return self.ppf(np.maximum(source.random(shape), SMALLEST_UNIFORM))

    def mean(self) -> float:
        """The mean; not finite when the law has none."""
        centre = self.median()
        return centre + self._integral(lambda x: x - centre)

    def std(self) -> float:
        """The standard deviation; infinite when the variance is."""
        mean = self.mean()
        return math.sqrt(self._integral(lambda x: (x - mean) ** 2)) if math.isfinite(mean) else math.inf

    def var(self) -> float:
        """The variance."""
        return self.std() ** 2

    def median(self) -> float:
        """The quantile of level one half."""
        return float(self.ppf(0.5))

    def skewness_and_kurtosis(self) -> tuple[float, float]:
        """The third and fourth standardised moments (3 for a normal law); not finite when they do not exist."""
        mean, sd = self.mean(), self.std()
        if not math.isfinite(sd):
            return math.nan, math.inf
        return self._integral(lambda x: ((x - mean) / sd) ** 3), self._integral(lambda x: ((x - mean) / sd) ** 4)

    @property
    def absolute_error(self) -> float:
        """The error of the CDF, for a law that computes it and knows; else 0."""
        return 0.0

    def from_tails(self, below: Array, above: Array) -> Array:
        """The quantile with probability `below` under it and `above` over it, taken from the smaller tail."""
        x = np.empty(below.shape)
        low = below <= above
        x[low], x[~low] = self.ppf(below[low]), self.isf(above[~low])
        return x

    def from_normal(self, z: Array) -> Array:
        """The quantiles that match the standard normal values `z`."""
        return self.from_tails(special.ndtr(z), special.ndtr(-z))

    @property
    def ot(self) -> Any:
        """The same law as an OpenTURNS distribution."""
        return OpenTurnsView(self)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the density, or the probabilities of a discrete law."""
        ax = plotting.axes(ax)
        if not self.is_continuous:
            atoms = np.unique(self.ppf(np.linspace(0.0005, 0.9995, 2000)))
            colour = plotting.BLUE if self.is_discrete else plotting.ORANGE
            ax.vlines(atoms, 0, self.pmf(atoms), color=colour, linewidth=2.5, zorder=3)
        if not self.is_discrete:
            low, high = self._plot_range()
            x = np.linspace(low, high, 500)  # an even number, which steps over a pole at the centre
            density = self.pdf(x)
            density[~np.isfinite(density)] = np.nan
            ax.plot(x, density, color=plotting.BLUE)
            ax.fill_between(x, density, color=plotting.BLUE, alpha=0.15, linewidth=0)
        ax.set_ylim(bottom=0)
        quantity = (
            "probability" if self.is_discrete else "density" if self.is_continuous else "density; bars: probability"
        )
        ax.set(xlabel="value", ylabel=quantity)
        return ax

    def __repr__(self) -> str:
        return self.describe()

    def _mass(self, x: Array) -> Array:
        if self.is_discrete:
            return self._density(x)
        return np.zeros_like(x) if self.is_continuous else self._cdf(x) - self._cdf(np.nextafter(x, -np.inf))

    def _plot_range(self) -> tuple[float, float]:
        (start, end), (low, high) = self.support(), self.ppf([0.001, 0.999])
        width = high - low
        low, high = (start if low - start < width else low), (end if end - high < width else high)
        return low - 0.04 * width, high + 0.04 * width

    def _integral(self, function: Callable[[Array], Array]) -> float:
        """E[function(X)], on a grid of normal scores: it follows the law into its tails, in any units."""
        z, step = np.linspace(-30, 30, 24_001, retstep=True)
        with np.errstate(all="ignore"):
            terms = function(self.from_normal(z)) * np.exp(-z * z / 2) * (step / math.sqrt(2 * math.pi))
        usable = terms[np.isfinite(terms)]
        dies_out = usable.size > 0 and max(abs(usable[0]), abs(usable[-1])) <= 1e-8 * np.abs(usable).max()
        return float(usable.sum()) if dies_out else math.inf


def _at_points(function: Callable[[Array], Array], x: ArrayLike, at_minus: float, at_plus: float) -> Any:
    return _between(function, real_array("x", x), (-np.inf, at_minus), (np.inf, at_plus))


def _at_levels(function: Callable[[Array], Array], p: ArrayLike, at_zero: float, at_one: float) -> Any:
    low, high = sorted((at_zero, at_one))
    return _between(lambda levels: np.clip(function(levels), low, high), real_array("p", p), (0, at_zero), (1, at_one))


def _between(
    function: Callable[[Array], Array], values: Array, start: tuple[float, float], end: tuple[float, float]
) -> Any:
    """`function` strictly between two ends, the given values at the ends, and NaN elsewhere."""
    flat = values.ravel()
    with np.errstate(all="ignore"):
        if flat.size and flat.min() > start[0] and flat.max() < end[0]:
            return function(flat).reshape(values.shape)[()]
        answer = np.select([flat == start[0], flat == end[0]], [start[1], end[1]], np.nan)
        inside = (flat > start[0]) & (flat < end[0])
        if inside.any():
            answer[inside] = function(flat[inside])
    return answer.reshape(values.shape)[()]


def both_tails(law: Law, x: Array, least: float) -> tuple[Array, Array]:
    """P(X ≤ x) and P(X > x), neither under `least`. The second is asked of the law only where 1 - cdf loses digits."""
    below = law.cdf(x)
    above, far = 1 - below, below > 0.999
    above[far] = law.sf(x[far])
    return np.maximum(below, least), np.maximum(above, least)


def invert_increasing(function: Callable[[Array], Array], targets: Array, low: float, high: float) -> Array:
    """For each target, the smallest x of [low, high] with function(x) ≥ target.

    The bisection counts floats rather than lengths, so it lands exactly on a jump, even on one at 0.
    """

    def as_float(count: NDArray[np.int64]) -> Array:
        return np.asarray(np.copysign(np.abs(count).view(float), count))

    ends = np.array([low, high], dtype=float)
    first, last = np.abs(ends).view(np.int64) * np.sign(ends).astype(np.int64)
    left, right = np.full(targets.shape, first), np.full(targets.shape, last)
    for _ in range(64):
        middle = (left >> 1) + (right >> 1) + (left & right & 1)
        reached = function(as_float(middle)) >= targets
        left, right = np.where(reached, left, np.minimum(middle + 1, right)), np.where(reached, middle, right)
    return as_float(right)
