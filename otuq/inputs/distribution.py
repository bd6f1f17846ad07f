"""The interface that every one-dimensional law has inside otuq, whatever library it came from."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import openturns as ot
from numpy.typing import ArrayLike, NDArray
from scipy import special

from otuq._base import plotting
from otuq._base.limits import check_size
from otuq._base.seeds import Seed, Stream, generator, resolve_seed
from otuq._base.validation import Array, real_array, whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# MERGED A law that OpenTURNS lacks, dressed as an OpenTURNS distribution. `ot.SciPyDistribution` would do for
# SciPy's laws, but it draws from NumPy's global generator, takes upper quantiles at 1 - p, and refuses
# SciPy's newer classes.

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


# MERGED Quantiles of the commonest OpenTURNS laws, on NumPy arrays. Native because sampling by OpenTURNS' own
# `computeQuantile` takes over twice as long as its `getSample`, which cannot serve a Latin hypercube or a
# Sobol design, and because some of its quantiles fail in the tails (Student, Weibull, beta). Each function
# takes the probability `p` below the quantile, the probability `q` above it, and the law's parameters in
# OpenTURNS' order. Whichever of `p` and `q` is the smaller is exact.


def normal_score(p: Array, q: Array) -> Array:
    """The standard normal quantile."""
    return np.asarray(np.copysign(special.ndtri(np.minimum(p, q)), p - q))


def student_score(p: Array, q: Array, dof: float) -> Array:
    """The quantile of Student's law."""
    tail = np.minimum(p, q)
    score = np.asarray(special.stdtrit(dof, tail))
    # SciPy's own inverse stops short in the far tail, and rounds to 0 next to the median.
    far, central = tail < 1e-8, tail > 0.499
    with np.errstate(divide="ignore"):
        score[far] = np.sqrt(dof * (1 / special.betaincinv(dof / 2, 0.5, 2 * tail[far]) - 1))
        score[central] = np.sqrt(dof / (1 / special.betaincinv(0.5, dof / 2, 1 - 2 * tail[central]) - 1))
    return np.asarray(np.copysign(score, p - q))


def _minus_log(p: Array, q: Array) -> Array:
    """-log(p), precise also where p is next to 1."""
    answer = -np.log(p)
    close = q < 1e-3
    answer[close] = -np.log1p(-q[close])
    return answer


def _uniform(p: Array, q: Array, low: float, high: float) -> Array:
    return low + p * (high - low)


def _triangular(p: Array, q: Array, low: float, mode: float, high: float) -> Array:
    width = high - low
    rising = p * width < mode - low
    return np.where(rising, low + np.sqrt(p * (width * (mode - low))), high - np.sqrt(q * (width * (high - mode))))


def _beta(p: Array, q: Array, a: float, b: float, low: float, high: float) -> Array:
    share, left = np.empty(p.shape), p <= q
    share[left], share[~left] = special.betaincinv(a, b, p[left]), special.betainccinv(a, b, q[~left])
    return low + (high - low) * share


def _histogram(p: Array, q: Array, first: float, *widths_and_heights: float) -> Array:
    widths, heights = np.reshape(widths_and_heights, (-1, 2)).T
    edges = first + np.concatenate([[0], np.cumsum(widths)])
    levels = np.concatenate([[0], np.cumsum(widths * heights)])
    share = p * levels[-1]
    # The left side makes this the generalised inverse: OpenTURNS jumps over an empty class.
    index = np.searchsorted(levels, share, side="left") - 1
    return np.asarray(edges[index] + (share - levels[index]) / heights[index])


QUANTILES: dict[str, Callable[..., Any]] = {
    "Uniform": _uniform,
    "Triangular": _triangular,
    "Histogram": _histogram,
    "Beta": _beta,
    "Normal": lambda p, q, mean, sd: mean + sd * normal_score(p, q),
    "LogNormal": lambda p, q, mu, sigma, shift: shift + np.exp(mu + sigma * normal_score(p, q)),
    "Student": lambda p, q, dof, mean, scale: mean + scale * student_score(p, q, dof),
    "Gumbel": lambda p, q, scale, mode: mode - scale * np.log(_minus_log(p, q)),
    "Exponential": lambda p, q, rate, shift: shift + _minus_log(q, p) / rate,
    "WeibullMin": lambda p, q, scale, shape, shift: shift + scale * _minus_log(q, p) ** (1 / shape),
}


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


# MERGED A coordinate along an input in which to spread points that look for a narrow feature, such as a resonance.

SCORES = np.linspace(-10, 10, 201)
# The coordinate runs at most this many times as fast as the input does, in standard deviations.
_FASTEST = 2
# A jump from one value of a discrete input to the next counts for this much at most.
_LONGEST_JUMP = 1.0


def search_coordinate(law: Law) -> Array:
    """Its values at the normal `SCORES`. It follows the score, but slows where the input hardly moves."""
    spread = np.ptp(law.from_normal(np.array([-1.0, 1.0]))) / 2
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        steps = np.nan_to_num(_FASTEST * np.diff(np.nan_to_num(law.from_normal(SCORES))) / spread)
    return np.append(0, np.cumsum(np.clip(steps, 0, np.diff(SCORES) if law.is_continuous else _LONGEST_JUMP)))


# MERGED Quantiles on an even grid of normal scores, far into the tails, for integrals that high powers weigh. Past
# 1e-16 the quantiles of many laws are infinite or wild, while their densities stay right.

DEEPEST_SCORE = 24
_POINTS = 9601
_TRUSTED_SCORE = 6
_TAIL_POINTS = 40_000


def deep_quantiles(law: Law) -> tuple[Array, Array]:
    """Normal scores and their quantiles, as far as those can be found."""
    z = np.linspace(-DEEPEST_SCORE, DEEPEST_SCORE, _POINTS)
    x, is_central = np.full(len(z), np.nan), np.abs(z) <= _TRUSTED_SCORE
    x[is_central] = law.from_normal(z[is_central])
    for sign, end in zip((-1, 1), law.support(), strict=True):
        is_far = sign * z > _TRUSTED_SCORE
        if law.is_continuous and math.isinf(end):
            x[is_far] = _from_the_density(law, sign, sign * z[is_far])
        else:
            x[is_far] = law.from_normal(z[is_far])
    return z[np.isfinite(x)], x[np.isfinite(x)]


def _from_the_density(law: Law, sign: int, depths: Array) -> Array:
    """The quantiles at these scores in one tail, whose probability is summed from the outside in."""
    inner, edge = law.from_normal(sign * np.array([_TRUSTED_SCORE - 1.0, _TRUSTED_SCORE]))
    distances = (abs(edge - inner) or abs(edge)) * np.append(0, np.geomspace(1e-3, 1e80, _TAIL_POINTS))
    with np.errstate(all="ignore"):
        density = law.pdf(edge + sign * distances)
        count = int(np.argmin(np.append((density > 0) & np.isfinite(density), False)))
        # Exact where the density falls exponentially within a cell.
        masses = np.diff(distances[:count]) * density[:count][:-1] * special.exprel(np.diff(np.log(density[:count])))
        scores = -special.ndtri(np.cumsum(masses[::-1])[::-1])
    if count < 3 or not abs(scores[0] - _TRUSTED_SCORE) < 0.01:
        return law.from_normal(sign * depths)
    is_known = np.isfinite(scores)
    scores = scores[is_known] + (_TRUSTED_SCORE - scores[0])
    return np.asarray(edge + sign * np.interp(depths, scores, distances[: count - 1][is_known], right=np.nan))
