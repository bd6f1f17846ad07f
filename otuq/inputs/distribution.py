"""`Law`: the interface that every one-dimensional law has inside otuq, whatever library it came from.

`OpenTurnsView` goes the other way, and makes an OpenTURNS distribution of any `Law`. `ot.SciPyDistribution` would do
that for SciPy's laws, but it draws from NumPy's global generator, takes upper quantiles at 1 - p, and refuses SciPy's
newer classes.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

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

# Levels are kept off 0 and 1, where an unbounded law has no finite quantile. These are half a step of NumPy's uniform
# draws, and the last float below 1.
SMALLEST_UNIFORM = 2.0**-54
LARGEST_UNIFORM = 1 - 2.0**-53
# The tail that OpenTURNS' numerical range leaves out (its Distribution-DefaultCDFEpsilon).
_NEGLIGIBLE_TAIL = 1e-14

# The other constants are choices, not tuned.
# Below this probability, a difference from 1 has lost three digits, and the other tail is computed instead.
SMALL_TAIL = 1e-3
# Normal scores on which moments are summed. At 30 the normal density is 1e-196.
_MOMENT_SCORES, _MOMENT_STEP = np.linspace(-30, 30, 24_001, retstep=True)
# A moment exists if its outermost terms are below this share of the largest.
_VANISHED = 1e-8
# Atoms are listed from the quantiles at these scores, then from the level just past each atom found, by this share.
_ATOM_SCORES = np.linspace(-7.6, 7.6, 1001)
_PAST_AN_ATOM = 1e-12
# SciPy's inverse of Student's CDF is imprecise for tails below the first of these, and rounds to 0 above the second.
_FAR_STUDENT_TAIL = 1e-8
_CENTRAL_STUDENT_TAIL = 0.499

# The normal scores at which `search_coordinate` is given.
SCORES = np.linspace(-10, 10, 201)
# A step of that coordinate is at most this many times the input's own step, in standard deviations.
_FASTEST = 2
# A jump from one value of a discrete input to the next counts for this much at most.
_LONGEST_JUMP = 1.0

# `deep_quantiles` goes to this normal score, in so many points.
DEEPEST_SCORE = 24
_DEEP_POINTS = 9601
# Up to this score a law's own quantiles are used. Past it, its density is summed over these distances, whose unit is
# the gap between the quantiles at this score and at one less.
_TRUSTED_SCORE = 6
_TAIL_DISTANCES = np.append(0, np.geomspace(1e-3, 1e80, 40_000))
# That sum must give back the trusted score to within this.
_SCORE_TOLERANCE = 0.01


class Law(ABC):
    """A law on the real line, with SciPy's method names. `uq.as_law` makes one.

    A subclass writes the underscored methods, which take flat arrays: finite points, or levels strictly
    between 0 and 1. Shapes, NaN, infinities and the ends of the support are handled here.

    Attributes
    ----------
    is_continuous, is_discrete
        Whether the law has no atoms, and whether it has nothing else. With atoms and a density it is neither.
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
        """The probability density function.

        Parameters
        ----------
        x
            A point, or an array of points.

        Returns
        -------
        float or array
            The density at each point; 0 for a discrete law.
        """
        return _at_points(np.zeros_like if self.is_discrete else self._density, x, 0.0, 0.0)

    def pmf(self, x: ArrayLike) -> Any:
        """The probability mass function.

        Parameters
        ----------
        x
            A point, or an array of points.

        Returns
        -------
        float or array
            P(X = x); 0 for a continuous law.
        """
        return _at_points(self._mass, x, 0.0, 0.0)

    def log_likelihood(self, x: ArrayLike) -> Any:
        """The logarithm of the mass at an atom, and of the density elsewhere.

        Parameters
        ----------
        x
            A point, or an array of points.

        Returns
        -------
        float or array
            The logarithm at each point; minus infinity where the law is impossible.
        """
        return _at_points(self._log_likelihood, x, -math.inf, -math.inf)

    def cdf(self, x: ArrayLike) -> Any:
        """The cumulative distribution function.

        Parameters
        ----------
        x
            A point, or an array of points.

        Returns
        -------
        float or array
            P(X ≤ x).
        """
        return _at_points(lambda points: np.clip(self._cdf(points), 0, 1), x, 0.0, 1.0)

    def sf(self, x: ArrayLike) -> Any:
        """The survival function, which is precise in the upper tail where 1 - cdf is not.

        Parameters
        ----------
        x
            A point, or an array of points.

        Returns
        -------
        float or array
            P(X > x).
        """
        return _at_points(lambda points: np.clip(self._sf(points), 0, 1), x, 1.0, 0.0)

    def ppf(self, p: ArrayLike) -> Any:
        """The quantile function.

        Parameters
        ----------
        p
            A probability, or an array of them.

        Returns
        -------
        float or array
            The smallest x with P(X ≤ x) ≥ p.
        """
        return _at_levels(self._ppf, p, *self.support())

    def isf(self, q: ArrayLike) -> Any:
        """The inverse of the survival function.

        Parameters
        ----------
        q
            A probability, or an array of them.

        Returns
        -------
        float or array
            The smallest x with P(X > x) ≤ q.
        """
        return _at_levels(self._isf, q, *reversed(self.support()))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None, *, seed: Seed = None) -> Any:
        """Draw at random.

        Parameters
        ----------
        size
            The number of draws, or their shape. By default, a single number.
        random_state, seed
            The seed, under SciPy's name or otuq's.

        Returns
        -------
        float or array
            Independent draws.
        """
        shape = [] if size is None else [whole("size", length, least=0) for length in np.atleast_1d(size)]
        check_size(math.prod(shape), 1)
        return self._draw(shape, generator(resolve_seed(random_state if seed is None else seed), Stream.DESIGN))

    def mean(self) -> float:
        """The mean; not finite when the law has none."""
        centre = self.median()
        return centre + self._expectation(lambda x: x - centre)

    def std(self) -> float:
        """The standard deviation; infinite when the variance is."""
        mean = self.mean()
        return math.sqrt(self._expectation(lambda x: (x - mean) ** 2)) if math.isfinite(mean) else math.inf

    def var(self) -> float:
        """The variance."""
        return self.std() ** 2

    def median(self) -> float:
        """The quantile of level one half."""
        return float(self.ppf(0.5))

    def skewness_and_kurtosis(self) -> tuple[float, float]:
        """The third and fourth standardised moments (3 for a normal law); not finite when they do not exist."""
        mean = self.mean()
        sd = self.std()
        if not math.isfinite(sd):
            return math.nan, math.inf
        return self._expectation(lambda x: ((x - mean) / sd) ** 3), self._expectation(lambda x: ((x - mean) / sd) ** 4)

    @property
    def absolute_error(self) -> float:
        """The error of the CDF, for a law that computes it and knows; else 0."""
        return 0.0

    @property
    def quietly(self) -> Self:
        """The same law, which does not warn of its precision."""
        return self

    def from_tails(self, below: Array, above: Array) -> Array:
        """Quantiles, each taken from its smaller tail.

        Parameters
        ----------
        below, above
            The probabilities under and over each quantile, which add up to 1.

        Returns
        -------
        array
            The quantiles.
        """
        x = np.empty(below.shape)
        is_low = below <= above
        x[is_low] = self.ppf(below[is_low])
        x[~is_low] = self.isf(above[~is_low])
        return x

    def from_normal(self, z: Array) -> Array:
        """Map normal scores to the law.

        Parameters
        ----------
        z
            Standard normal values.

        Returns
        -------
        array
            The quantiles of the same levels.
        """
        return self.from_tails(special.ndtr(z), special.ndtr(-z))

    @property
    def ot(self) -> Any:
        """The same law as an OpenTURNS distribution."""
        return OpenTurnsView(self)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the density, and the probabilities of the atoms.

        Parameters
        ----------
        ax
            The axes to draw on; by default, new ones.

        Returns
        -------
        Axes
            Those axes.
        """
        ax = plotting.axes(ax)
        if not self.is_continuous:
            atoms = np.unique(self.ppf(np.linspace(0.0005, 0.9995, 2000)))
            colour = plotting.BLUE if self.is_discrete else plotting.ORANGE
            ax.vlines(atoms, 0, self.pmf(atoms), color=colour, linewidth=2.5, zorder=3)
        if not self.is_discrete:
            x = np.linspace(*self._plot_range(), 500)  # an even number, which steps over a pole at the centre
            density = self.pdf(x)
            density[~np.isfinite(density)] = np.nan
            ax.plot(x, density, color=plotting.BLUE)
            ax.fill_between(x, density, color=plotting.BLUE, alpha=0.15, linewidth=0)
        ax.set_ylim(bottom=0)
        with_density = "density" if self.is_continuous else "density; bars: probability"
        ax.set(xlabel="value", ylabel="probability" if self.is_discrete else with_density)
        return ax

    def __repr__(self) -> str:
        return self.describe()

    def _draw(self, shape: Sequence[int], source: np.random.Generator) -> Any:
        return self.ppf(np.maximum(source.random(shape), SMALLEST_UNIFORM))

    def _mass(self, x: Array) -> Array:
        if self.is_discrete:
            return self._density(x)
        return np.zeros_like(x) if self.is_continuous else self._cdf(x) - self._cdf(np.nextafter(x, -np.inf))

    def _log_likelihood(self, x: Array) -> Array:
        """A law whose library has the logarithm overrides this, since a density underflows far out."""
        masses = self._mass(x)
        return np.log(np.where(masses > 0, masses, self.pdf(x)))

    def _plot_range(self) -> tuple[float, float]:
        """The bulk of the law with a margin, or its support where that ends near the bulk."""
        start, end = self.support()
        low, high = self.ppf([0.001, 0.999])
        width = high - low
        if low - start < width:
            low = start
        if end - high < width:
            high = end
        return low - 0.04 * width, high + 0.04 * width

    def _expectation(self, function: Callable[[Array], Array]) -> float:
        """E[function(X)], on a grid of normal scores: it follows the law into its tails, in any units."""
        z = _MOMENT_SCORES
        with np.errstate(all="ignore"):
            terms = function(self.from_normal(z)) * np.exp(-z * z / 2) * (_MOMENT_STEP / math.sqrt(2 * math.pi))
        usable = terms[np.isfinite(terms)]
        converges = usable.size > 0 and max(abs(usable[0]), abs(usable[-1])) <= _VANISHED * np.abs(usable).max()
        return float(usable.sum()) if converges else math.inf


def _at_points(function: Callable[[Array], Array], x: ArrayLike, at_minus: float, at_plus: float) -> Any:
    return _between(function, real_array("x", x), (-np.inf, at_minus), (np.inf, at_plus))


def _at_levels(function: Callable[[Array], Array], p: ArrayLike, at_zero: float, at_one: float) -> Any:
    low, high = sorted((at_zero, at_one))
    return _between(lambda levels: np.clip(function(levels), low, high), real_array("p", p), (0, at_zero), (1, at_one))


def _between(
    function: Callable[[Array], Array], values: Array, start: tuple[float, float], end: tuple[float, float]
) -> Any:
    """`function` strictly between two ends, and NaN outside them. Each end is a place and the value there."""
    flat = values.ravel()
    with np.errstate(all="ignore"):
        if flat.size and flat.min() > start[0] and flat.max() < end[0]:
            return function(flat).reshape(values.shape)[()]
        answer = np.select([flat == start[0], flat == end[0]], [start[1], end[1]], np.nan)
        inside = (flat > start[0]) & (flat < end[0])
        if inside.any():
            answer[inside] = function(flat[inside])
    return answer.reshape(values.shape)[()]


class OpenTurnsView(ot.Distribution):  # type: ignore[misc]
    """An `ot.Distribution` that remembers its `law`, so that otuq keeps working on whole arrays."""

    def __init__(self, law: Law) -> None:
        super().__init__(_Callbacks(law))
        self.law = law

    def computeProbability(self, interval: Any) -> float:
        """For a law with atoms and a density, OpenTURNS would leave out an atom on the interval's lower end."""
        low, high = interval_ends(interval)
        return float(probability_between(self.law, low, high) + self.law.pmf(low)) if low <= high else 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return OpenTurnsView, (self.law,)

    def __deepcopy__(self, memo: dict[int, Any]) -> OpenTurnsView:
        # OpenTURNS' own would pass the view itself to the constructor.
        return OpenTurnsView(self.law)

    def __str__(self) -> str:
        return self.law.describe()

    __repr__ = __str__


class _Callbacks(ot.PythonDistribution):  # type: ignore[misc]
    """The methods that OpenTURNS calls. It derives all its other getters from them."""

    def __init__(self, law: Law) -> None:
        super().__init__(1)
        self.law = law

    def getRange(self) -> Any:
        low, high = self.law.support()
        start = low if math.isfinite(low) else float(self.law.quietly.ppf(_NEGLIGIBLE_TAIL))
        end = high if math.isfinite(high) else float(self.law.quietly.isf(_NEGLIGIBLE_TAIL))
        return ot.Interval([start], [end], [math.isfinite(low)], [math.isfinite(high)])

    def getSupport(self, interval: Any) -> list[list[float]]:
        low, high = interval_ends(interval)
        return [[atom] for atom in self._atoms if low <= atom <= high]

    @cached_property
    def _atoms(self) -> list[float]:
        """Found through the quantiles, since they need not be integers: each atom leads to the next."""
        law = self.law.quietly
        found: set[float] = set()
        new = set(law.from_normal(_ATOM_SCORES).tolist()) if law.is_discrete else set()
        while new:
            found |= new
            x = np.array(list(new))
            below = law.cdf(x)
            above = law.sf(x)
            has_next = above > _NEGLIGIBLE_TAIL
            following = law.from_tails(below[has_next] * (1 + _PAST_AN_ATOM), above[has_next] * (1 - _PAST_AN_ATOM))
            new = set(following.tolist()) - found
        return sorted(found)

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

    def getCentralMoment(self, order: int) -> list[float]:
        law = self.law
        if order <= 2:
            return [law.var() if order == 2 else 1.0 - order]
        if order <= 4:
            return [law.skewness_and_kurtosis()[order - 3] * law.std() ** order if law.std() else 0.0]
        mean = law.mean()
        if law.is_discrete:
            return [float(law.pmf(self._atoms) @ (np.array(self._atoms) - mean) ** order)]
        return [law._expectation(lambda x: (x - mean) ** order)]

    def getMoment(self, order: int) -> list[float]:
        mean = self.law.mean()
        return [sum(math.comb(order, k) * self.getCentralMoment(k)[0] * mean ** (order - k) for k in range(order + 1))]

    def isContinuous(self) -> bool:
        return self.law.is_continuous

    def isDiscrete(self) -> bool:
        return self.law.is_discrete


def interval_ends(interval: Any) -> tuple[float, float]:
    """The ends of a one-dimensional `ot.Interval`, which stores a finite number even for an infinite end."""
    return (
        interval.getLowerBound()[0] if interval.getFiniteLowerBound()[0] else -math.inf,
        interval.getUpperBound()[0] if interval.getFiniteUpperBound()[0] else math.inf,
    )


def probability_between(law: Law, low: Array | float, high: Array | float) -> Array:
    """P(low < X ≤ high), from the tail in which it is precise."""
    return np.asarray(np.where(law.cdf(low) > 0.5, law.sf(low) - law.sf(high), law.cdf(high) - law.cdf(low)))


def both_tails(law: Law, x: Array, least: float) -> tuple[Array, Array]:
    """P(X ≤ x) and P(X > x), neither under `least`. The second is asked of the law only where 1 - cdf loses digits."""
    below = law.cdf(x)
    above = 1 - below
    is_far = below > 1 - SMALL_TAIL
    above[is_far] = law.sf(x[is_far])
    return np.maximum(below, least), np.maximum(above, least)


def normal_score(p: Array, q: Array) -> Array:
    """The standard normal quantile with probability `p` below it and `q` above. The smaller of the two is used."""
    return np.asarray(np.copysign(special.ndtri(np.minimum(p, q)), p - q))


def student_score(p: Array, q: Array, dof: float) -> Array:
    """As `normal_score`, for Student's law with `dof` degrees of freedom."""
    tail = np.minimum(p, q)
    score = np.asarray(special.stdtrit(dof, tail))
    is_far = tail < _FAR_STUDENT_TAIL
    is_central = tail > _CENTRAL_STUDENT_TAIL
    with np.errstate(divide="ignore"):
        score[is_far] = np.sqrt(dof * (1 / special.betaincinv(dof / 2, 0.5, 2 * tail[is_far]) - 1))
        score[is_central] = np.sqrt(dof / (1 / special.betaincinv(0.5, dof / 2, 1 - 2 * tail[is_central]) - 1))
    return np.asarray(np.copysign(score, p - q))


def invert_increasing(function: Callable[[Array], Array], targets: Array, low: float, high: float) -> Array:
    """For each target, the smallest x of [low, high] with function(x) ≥ target.

    The bisection is on the floats' bit patterns, as integers. So it lands exactly on a jump, even on one at 0, and on
    the left end of a flat stretch, where SciPy's root finders stop anywhere.
    """

    def as_float(count: NDArray[np.int64]) -> Array:
        return np.asarray(np.copysign(np.abs(count).view(float), count))

    ends = np.array([low, high], dtype=float)
    first, last = np.abs(ends).view(np.int64) * np.sign(ends).astype(np.int64)
    left = np.full(targets.shape, first)
    right = np.full(targets.shape, last)
    for _ in range(np.iinfo(np.int64).bits):
        middle = (left >> 1) + (right >> 1) + (left & right & 1)  # the sum itself could overflow
        is_reached = function(as_float(middle)) >= targets
        left = np.where(is_reached, left, np.minimum(middle + 1, right))
        right = np.where(is_reached, middle, right)
    return as_float(right)


def search_coordinate(law: Law) -> Array:
    """A coordinate along an input in which to spread points that look for a narrow feature, such as a resonance.

    It is given at the normal `SCORES`. It advances as the score does, but less where the input hardly changes.
    """
    spread = np.ptp(law.from_normal(np.array([-1.0, 1.0]))) / 2
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        steps = np.nan_to_num(_FASTEST * np.diff(np.nan_to_num(law.from_normal(SCORES))) / spread)
    return np.append(0, np.cumsum(np.clip(steps, 0, np.diff(SCORES) if law.is_continuous else _LONGEST_JUMP)))


def deep_quantiles(law: Law) -> tuple[Array, Array]:
    """An even grid of normal scores and their quantiles, as far as those can be found, for integrals of high powers.

    Past a tail of 1e-16 the quantiles of many laws are infinite or wrong, while their densities stay right.
    """
    z = np.linspace(-DEEPEST_SCORE, DEEPEST_SCORE, _DEEP_POINTS)
    x = np.full(len(z), np.nan)
    is_central = np.abs(z) <= _TRUSTED_SCORE
    x[is_central] = law.from_normal(z[is_central])
    for sign, end in zip((-1, 1), law.support(), strict=True):
        is_far = sign * z > _TRUSTED_SCORE
        if law.is_continuous and math.isinf(end):
            x[is_far] = _quantiles_from_density(law, sign, sign * z[is_far])
        else:
            x[is_far] = law.from_normal(z[is_far])
    return z[np.isfinite(x)], x[np.isfinite(x)]


def _quantiles_from_density(law: Law, sign: int, depths: Array) -> Array:
    """The quantiles at these scores in one tail, whose probability is summed from the outside in."""
    inner, edge = law.from_normal(sign * np.array([_TRUSTED_SCORE - 1.0, _TRUSTED_SCORE]))
    distances = (abs(edge - inner) or abs(edge)) * _TAIL_DISTANCES
    with np.errstate(all="ignore"):
        density = law.pdf(edge + sign * distances)
        count = int(np.argmin(np.append((density > 0) & np.isfinite(density), False)))
        # Exact where the density falls exponentially within a cell.
        masses = np.diff(distances[:count]) * density[:count][:-1] * special.exprel(np.diff(np.log(density[:count])))
        scores = -special.ndtri(np.cumsum(masses[::-1])[::-1])
    if count < 3 or not abs(scores[0] - _TRUSTED_SCORE) < _SCORE_TOLERANCE:
        return law.from_normal(sign * depths)
    is_known = np.isfinite(scores)
    scores = scores[is_known] + (_TRUSTED_SCORE - scores[0])
    return np.asarray(edge + sign * np.interp(depths, scores, distances[: count - 1][is_known], right=np.nan))
