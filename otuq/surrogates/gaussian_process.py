"""The posterior of values, slopes and differences of a process, by the equations of universal co-kriging.

Each is linear in the process, so all that it takes is its covariance with the runs, and its effect on the trend.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.linalg import blas, lapack

from otuq._base.validation import Array, Indices
from otuq.inputs.distribution import Law, both_tails, normal_score
from otuq.inputs.inputs import Inputs
from otuq.surrogates.kernels import Kernel, squared_distances
from otuq.surrogates.polynomials import Basis, Terms, is_awkward

# MERGED Where a process lives: the coordinates that it gives to the inputs, and the functions of its trend.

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


# MERGED The restricted likelihood of the length scales and the nugget, with the trend and the variance profiled out.
# Parameters are one vector: the logarithm of each length scale, then that of the nugget, which is the
# variance of the noise over that of the process.

# For an output of variance 1. It keeps the logarithm finite when the trend alone is exact.
_LEAST_VARIANCE = 1e-26


@dataclass(frozen=True, eq=False)
class Observed:
    """The distinct points `x`, each with the mean `y` of its `counts` runs and their sum of squares about it."""

    frame: Frame
    x: Array
    sites: Sites
    y: Array
    counts: Array
    scatter: Array

    @classmethod
    def of(cls, frame: Frame, x: Array, y: Array) -> Observed:
        """If no two runs conflict, one that is repeated tells nothing new, and counts once."""
        rows, repeats = np.unique(np.column_stack([x, y]), axis=0, return_counts=True)
        if len(np.unique(rows[:, :-1], axis=0)) < len(rows):
            rows = np.repeat(rows, repeats, axis=0)
        points, owners = np.unique(rows[:, :-1], axis=0, return_inverse=True)
        owners, counts = owners.ravel(), np.bincount(owners.ravel()).astype(float)
        means = np.bincount(owners, rows[:, -1]) / counts
        scatter = np.bincount(owners, (rows[:, -1] - means[owners]) ** 2)
        return cls(frame, points, frame.sites(points), means, counts, scatter.astype(float))

    def part(self, rows: Indices) -> Observed:
        """Some of the points."""
        sites = Sites(self.sites.z[rows], self.sites.trend[rows])
        return Observed(self.frame, self.x[rows], sites, self.y[rows], self.counts[rows], self.scatter[rows])

    def seen_in(self, frame: Frame) -> Observed:
        """The same runs in another frame."""
        return Observed(frame, self.x, frame.sites(self.x), self.y, self.counts, self.scatter)

    @property
    def freedom(self) -> float:
        """The runs, less the functions of the trend."""
        return float(self.counts.sum() - self.sites.trend.shape[1])


def solved(lower: Array, columns: Array, transposed: bool = False) -> Array:
    """L⁻¹ or L⁻ᵀ times `columns`, by BLAS itself, which is twice as fast from the right as SciPy's solve."""
    return np.asarray(blas.dtrsm(1.0, lower, columns.T, side=1, lower=1, trans_a=int(not transposed)).T)


class Factored:
    """The runs' correlation matrix L Lᵀ at some `parameters`, and the generalised least squares of the trend.

    The whitened trend is `directions` × the lower half of `triangle`, transposed. `misfit` is minus the log-likelihood,
    up to a constant. It raises `LinAlgError` where rounding has left the matrix indefinite.
    """

    def __init__(self, observed: Observed, kernel: Kernel, parameters: Array) -> None:
        self.observed, self.kernel, self.parameters = observed, kernel, parameters
        self.lengths, self.nugget = np.exp(parameters[:-1]), math.exp(parameters[-1])
        self.scaled, count = observed.sites.z / self.lengths, len(observed.y)
        matrix = kernel.value(squared_distances(self.scaled, self.scaled))
        matrix.flat[:: count + 1] += self.nugget / observed.counts
        self.lower, failure = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
        if failure:
            raise np.linalg.LinAlgError
        white = solved(self.lower, np.column_stack([observed.sites.trend, observed.y]))
        reflections, scales = lapack.dgeqrf(white[:, :-1])[:2]
        self.directions, upper = lapack.dorgqr(reflections, scales)[0], reflections[: len(scales)]
        if not upper.diagonal().all():
            raise np.linalg.LinAlgError
        self.triangle, self.along = upper.T, self.directions.T @ white[:, -1]
        self.residuals = white[:, -1] - self.directions @ self.along
        squares = float(self.residuals @ self.residuals + observed.scatter.sum() / self.nugget)
        self.variance = max(squares / observed.freedom, _LEAST_VARIANCE)
        logs = np.log(self.lower.diagonal()).sum() + np.log(np.abs(upper.diagonal())).sum()
        repeats = observed.counts.sum() - count
        self.misfit = float(logs + (observed.freedom * math.log(self.variance) + repeats * parameters[-1]) / 2)

    @cached_property
    def weights(self) -> Array:
        """Those of the runs' correlations in the posterior mean."""
        return solved(self.lower, self.residuals[:, None], transposed=True)[:, 0]

    def precision(self) -> tuple[Array, Array]:
        """The inverse of the matrix on what the trend leaves, and its product with the outputs."""
        inverse = lapack.dpotri(self.lower, lower=1)[0]
        inverse += inverse.T
        inverse.flat[:: len(inverse) + 1] /= 2
        back = solved(self.lower, np.column_stack([self.directions, self.residuals]), transposed=True)
        inverse -= back[:, :-1] @ back[:, :-1].T
        return inverse, back[:, -1]

    def gradient(self) -> Array:
        """That of `misfit`."""
        observed, (weights, pulls) = self.observed, self.precision()
        is_exact = self.variance == _LEAST_VARIANCE
        weights -= np.outer(pulls, pulls / self.variance * (not is_exact))
        on_nugget = self.nugget * (weights.diagonal() / observed.counts).sum() + observed.counts.sum() - len(pulls)
        on_nugget -= observed.scatter.sum() / (self.nugget * self.variance)
        weights *= self.kernel.pull(squared_distances(self.scaled, self.scaled))
        np.fill_diagonal(weights, 0)
        on_lengths = weights.sum(axis=1) @ self.scaled**2 - (self.scaled * (weights @ self.scaled)).sum(axis=0)
        return np.append(on_lengths, on_nugget / 2)


# MERGED The search for the most likely length scales and nugget. Native: `ot.GaussianProcessFitter` caps each length
# scale at twice the input's range, and with wider bounds its solvers stop early in silence, or raise.

_STARTS = 20
# In units of the input's range. An input without effect goes to the upper bound.
SHORTEST, LONGEST = 3e-3, 1e4
_LARGEST_NUGGET = 1e3
# A nugget must raise the log-likelihood by this much, or the runs are interpolated.
_NOISE_EVIDENCE = 3.0
# For an output of variance 1: noise that is too small to be told from rounding.
_ROUNDING = 1e-14
_SMOOTHED = 0.25
_SAME_OPTIMUM, _CONFIRMATIONS = 0.05, 5
# The starts are tried on the first number of runs, and the best are then followed through the others.
_STAGES = (200, 700)
_WORK, _MOST_EVALUATIONS = 3e11, 150


def limits(observed: Observed) -> tuple[Array, Array]:
    """The bounds of the parameters. The least nugget is what keeps the matrix definite in spite of rounding."""
    count, dimension = observed.x.shape
    least = 2e-15 * max(count, 50)
    return np.log([*[SHORTEST] * dimension, least]), np.log([*[LONGEST] * dimension, _LARGEST_NUGGET])


def is_noisy(fit: Factored) -> bool:
    """Whether the fit smooths the runs rather than passes through them.

    Even the least nugget does, if very long length scales make the variance large enough.
    """
    if (noise := fit.variance * fit.nugget) < _ROUNDING:
        return False
    residuals = fit.nugget * fit.weights / fit.observed.counts
    return bool(fit.parameters[-1] > limits(fit.observed)[0][-1] + 5 or np.mean(residuals**2) > _SMOOTHED * noise)


def factored(observed: Observed, kernel: Kernel, parameters: Array) -> Factored:
    """The factors at these parameters, with the nugget raised as far as rounding demands."""
    parameters = np.clip(parameters, *limits(observed))
    while True:
        try:
            return Factored(observed, kernel, parameters)
        except np.linalg.LinAlgError:
            if parameters[-1] > 0:
                raise
            parameters[-1] += 2


def climbed(observed: Observed, kernel: Kernel, start: Array, noisy: bool) -> Factored:
    """The optimum that `start` leads to. Unless `noisy`, the nugget stays at its least."""
    low, high = limits(observed)
    high[-1] = high[-1] if noisy else low[-1]
    best = factored(observed, kernel, np.clip(start, low, high))
    # The first step is as long as the gradient, which grows with the runs.
    scale = len(observed.y)

    def objective(parameters: Array) -> tuple[float, Array]:
        nonlocal best
        fit = best if np.array_equal(parameters, best.parameters) else factored(observed, kernel, parameters)
        best = fit if fit.misfit < best.misfit else best
        return fit.misfit / scale, fit.gradient() / scale

    options = {
        "maxfun": min(_MOST_EVALUATIONS, max(int(_WORK / scale**3), 8)),
        "maxls": 6,
        "ftol": 1e-3 / scale,
        "gtol": 1e-4,
    }
    bounds = optimize.Bounds(low, high)
    optimize.minimize(objective, best.parameters, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best


def tuned(
    observed: Observed,
    kernel: Kernel,
    source: np.random.Generator,
    *,
    starts: int = _STARTS,
    earlier: Iterable[Array] = (),
    noise: bool | None = None,
) -> Factored:
    """The best fit from the `earlier` parameters and from random `starts`. `noise` forces or forbids a nugget."""
    count, dimension = observed.x.shape
    kinds = [False, True] if noise is None else [noise]
    kinds = [True] if observed.scatter.any() else kinds
    order, least = source.permutation(count), 4 * observed.sites.trend.shape[1]
    stages = [observed.part(order[:size]) for size in _STAGES if least <= size < count / 1.5] + [observed]
    found: dict[bool, list[Factored]] = {kind: [] for kind in kinds}
    for start in earlier:
        kind = start[-1] > limits(observed)[0][-1] + 5 if len(kinds) > 1 else kinds[0]
        found[kind].append(climbed(stages[0], kernel, start, kind))
    for index in range(starts):
        misfits = np.array([fit.misfit for fits in found.values() for fit in fits])
        if index >= starts / 2 and np.sum(misfits < misfits.min() + _SAME_OPTIMUM) >= _CONFIRMATIONS:
            break
        kind = kinds[-1] if index % 3 == 1 else kinds[0]
        lengths = math.log(dimension) / 2 + source.uniform(-2.3, 1) + source.uniform(-1, 1, dimension) * (index > 1)
        found[kind].append(climbed(stages[0], kernel, np.append(lengths, source.uniform(-12, -2)), kind))
    best = {kind: min(fits, key=lambda fit: fit.misfit) for kind, fits in found.items() if fits}
    for stage in stages:
        best = _followed(stage, kernel, best, kinds)
    if len(best) > 1:
        return best[best[True].misfit < best[False].misfit - _NOISE_EVIDENCE * (not is_noisy(best[False]))]
    return best[kinds[0]]


def _followed(
    observed: Observed, kernel: Kernel, best: dict[bool, Factored], kinds: list[bool]
) -> dict[bool, Factored]:
    """The best fit of each kind on these runs. Each kind also starts from the other's length scales."""
    followed = {}
    for kind in kinds:
        trials = (factored(observed, kernel, start) for fit in best.values() for start in _variants(fit, kind))
        start = min(trials, key=lambda fit: fit.misfit)
        is_known = kind in best and start.misfit >= best[kind].misfit and best[kind].observed is observed
        followed[kind] = best[kind] if is_known else climbed(observed, kernel, start.parameters, kind)
    return followed


def _variants(fit: Factored, noisy: bool) -> list[Array]:
    """The likelihood is flat in a small nugget, so no gradient leads from there to a larger one."""
    nuggets = [fit.parameters[-1], -21, -16, -11, -6] if noisy else [-math.inf]
    return [np.append(fit.parameters[:-1], nugget) for nugget in nuggets]


# MERGED Draws from the posterior of the length scales and the nugget, by slice sampling (Neal, 2003). The prior is
# flat in their logarithms, within the bounds of the search, and flat in the trend and in the logarithm of the
# variance. Those two integrate out, which leaves the restricted likelihood. Slices need no step to be tuned,
# and cross the plateau of an input without effect in a few moves.

_WIDTH = 4.0
_WARM_UP_SWEEPS, _SWEEPS_APART = 20, 2
_MOST_SHRINKS = 30


def posterior_fits(best: Factored, has_nugget: bool, source: np.random.Generator) -> Iterator[Factored]:
    """An endless chain of fits that starts from the `best`. Unless it `has_nugget`, that stays as it is."""
    size, bounds = len(best.parameters), limits(best.observed)
    # The length scales trade against the variance all together, which moves along single axes follow slowly.
    moves = [*np.eye(size)[: size - (not has_nugget)], np.append(np.ones(size - 1), 0)]
    fit, sweeps = best, _WARM_UP_SWEEPS
    while True:
        for move in moves * sweeps:
            fit = _sliced(fit, move * (_WIDTH * (3 if move[-1] else 1)), bounds, source)
        sweeps = _SWEEPS_APART
        yield fit


def _sliced(fit: Factored, move: Array, bounds: tuple[Array, Array], source: np.random.Generator) -> Factored:
    ceiling, low = fit.misfit + source.exponential(), -source.random()
    high = low + 1
    for _ in range(_MOST_SHRINKS):
        step = source.uniform(low, high)
        parameters = fit.parameters + step * move
        if (bounds[0] <= parameters).all() and (parameters <= bounds[1]).all():
            try:
                if (trial := Factored(fit.observed, fit.kernel, parameters)).misfit < ceiling:
                    return trial
            except np.linalg.LinAlgError:
                pass
        low, high = (step, high) if step < 0 else (low, step)
    return fit


def amplitude_ratios(fit: Factored, count: int, source: np.random.Generator) -> Array:
    """Draws of the process's standard deviation, over its estimate."""
    return np.asarray(math.sqrt(fit.observed.freedom) / np.sqrt(source.chisquare(fit.observed.freedom, count)))


_BLOCK_VALUES = 2**15
_SMALL_BATCH = 2**20


class Quantity:
    """One linear quantity of the process at each of several points. Prior covariances are for a variance of 1."""

    def __init__(self, fit: Factored, cross: Array, trend: Array) -> None:
        self.fit, self._seen = fit, solved(fit.lower, cross.T)
        along = solved(fit.triangle, trend.T)
        self.mean: Array = fit.residuals @ self._seen + fit.along @ along
        # What the runs leave unknown of the trend.
        self._loose = along - fit.directions.T @ self._seen

    def prior(self) -> Array:
        """The prior covariance between the points."""
        raise NotImplementedError

    def prior_variance(self) -> Array | float:
        """Its diagonal."""
        raise NotImplementedError

    def prior_with(self, values: Values) -> Array:
        """The prior covariance with the values at other points."""
        raise NotImplementedError

    def given_runs(self, prior: Array, other: Quantity) -> Array:
        """The posterior covariance with `other`, in the place of the prior one."""
        variance = self.fit.variance
        ours, theirs = np.vstack([self._loose, -self._seen]), np.vstack([other._loose, other._seen])
        return np.asarray(blas.dgemm(variance, theirs.T, ours, variance, prior.T, overwrite_c=1).T)

    def covariance(self) -> Array:
        """The posterior covariance between the points."""
        return self.given_runs(self.prior(), self)

    def covariance_with(self, values: Values) -> Array:
        """The posterior covariance with the values at other points."""
        return self.given_runs(self.prior_with(values), values)

    def variance(self) -> Array:
        """The posterior variance, which is never taken below its rounding error."""
        prior, seen, loose = self.prior_variance(), self._seen, self._loose
        left = prior - np.einsum("ij,ij->j", seen, seen) + np.einsum("ij,ij->j", loose, loose)
        return np.asarray(self.fit.variance * np.maximum(left, 1e-15 * prior + 1e-300))

    def root(self) -> Array:
        """A lower triangle whose square is the covariance, but for the least addition that rounding demands."""
        addition = 1e-14 * self.fit.variance * np.max(self.prior_variance()) + 1e-300
        while True:
            # Only one triangle is worked out, in place, which is half the work of `covariance`.
            matrix, variance = self.prior().T, self.fit.variance
            matrix = blas.dsyrk(-variance, self._seen.T, variance, matrix, lower=1, overwrite_c=1)
            matrix = blas.dsyrk(variance, self._loose.T, 1.0, matrix, lower=1, overwrite_c=1)
            matrix.flat[:: len(matrix) + 1] += addition
            lower, failure = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
            if not failure or not np.isfinite(addition):
                return np.asarray(lower)
            addition *= 30


class Values(Quantity):
    """The process itself, without its noise."""

    def __init__(self, fit: Factored, sites: Sites) -> None:
        self.scaled = sites.z / fit.lengths
        super().__init__(fit, fit.kernel.value(squared_distances(self.scaled, fit.scaled)), sites.trend)

    def prior(self) -> Array:
        return self.prior_with(self)

    def prior_variance(self) -> float:
        return 1.0

    def prior_with(self, values: Values) -> Array:
        return self.fit.kernel.value(squared_distances(self.scaled, values.scaled))


@dataclass(frozen=True, eq=False)
class Stencil:
    """What the slopes along every axis share, at the same points."""

    fit: Factored
    sites: Sites

    @cached_property
    def scaled(self) -> Array:
        """The coordinates in units of the length scales."""
        return self.sites.z / self.fit.lengths

    @cached_property
    def pull_of_runs(self) -> Array:
        """The kernel's `pull` between the points and the runs."""
        return self.fit.kernel.pull(squared_distances(self.scaled, self.fit.scaled))

    @cached_property
    def pull_and_bend(self) -> tuple[Array, Array]:
        """The kernel's `pull` and `bend` among the points."""
        squares = squared_distances(self.scaled, self.scaled)
        return self.fit.kernel.pull(squares), self.fit.kernel.bend(squares)

    def gaps(self, others: Array, axis: int) -> Array:
        """From each point to each of `others`, along one axis."""
        return np.asarray(others[:, axis].copy() - self.scaled[:, axis, None])


class Slopes(Quantity):
    """The derivative along one coordinate."""

    def __init__(self, stencil: Stencil, axis: int) -> None:
        fit, self._stencil, self._axis = stencil.fit, stencil, axis
        self._rate = 1 / fit.lengths[axis]
        trend = fit.observed.frame.trend_slope(axis)[None].repeat(len(stencil.scaled), axis=0)
        super().__init__(fit, stencil.pull_of_runs * stencil.gaps(fit.scaled, axis) * self._rate, trend)

    def prior_with_slopes(self, other: Slopes) -> Array:
        """The prior covariance with the slopes along any axis, at the same points."""
        stencil, (pull, bend) = self._stencil, self._stencil.pull_and_bend
        found = stencil.gaps(stencil.scaled, self._axis)
        found *= found if other._axis == self._axis else stencil.gaps(stencil.scaled, other._axis)
        found *= bend
        if other._axis == self._axis:
            found -= pull
        found *= -self._rate * other._rate
        return found

    def prior(self) -> Array:
        return self.prior_with_slopes(self)

    def prior_variance(self) -> float:
        return float(self.fit.kernel.slope_variance * self._rate**2)

    def prior_with(self, values: Values) -> Array:
        pull = self.fit.kernel.pull(squared_distances(self._stencil.scaled, values.scaled))
        return np.asarray(pull * self._stencil.gaps(values.scaled, self._axis) * self._rate)


class Steps(Quantity):
    """The rise from each point of `start` to the same row of `end`."""

    def __init__(self, fit: Factored, start: Sites, end: Sites) -> None:
        self.fit, self._start, self._end = fit, start.z / fit.lengths, end.z / fit.lengths
        super().__init__(fit, self._rise(fit.scaled), end.trend - start.trend)

    def _rise(self, others: Array) -> Array:
        end, start = (self.fit.kernel.value(squared_distances(each, others)) for each in (self._end, self._start))
        return end - start

    def prior(self) -> Array:
        return self._rise(self._end) - self._rise(self._start)

    def prior_variance(self) -> Array:
        # Each of the four terms is rounded at the size of 1, however small their sum.
        return 2 - 2 * self.fit.kernel.value(((self._end - self._start) ** 2).sum(axis=1)) + 1e-15

    def prior_with(self, values: Values) -> Array:
        return self._rise(values.scaled)


def _blocks(fit: Factored, x: Array) -> Iterator[tuple[slice, Sites]]:
    """The points, few enough at a time for their correlations to stay in the processor's cache."""
    rows = max(_BLOCK_VALUES // len(fit.scaled), 256)
    for start in range(0, len(x), 64 * rows):
        z, trend = fit.observed.frame.sites(x[start : start + 64 * rows])
        for first in range(0, len(z), rows):
            block = slice(first, min(first + rows, len(z)))
            yield slice(start + block.start, start + block.stop), Sites(z[block], trend[block])


def means(fit: Factored, x: Array) -> Array:
    """The posterior mean at any number of points, with no solve for each.

    Long length scales make the weights huge and the correlations all near 1, so their sum is mostly rounding. Finite
    differences would show that, and come in small batches: those take the slower form that avoids it.
    """
    is_small, total = len(x) * len(fit.scaled) <= _SMALL_BATCH, math.fsum(fit.weights)
    coefficients, found = solved(fit.triangle, fit.along[:, None], transposed=True)[:, 0], np.empty(len(x))
    for rows, (z, trend) in _blocks(fit, x):
        squares = squared_distances(z / fit.lengths, fit.scaled)
        found[rows] = trend @ coefficients
        found[rows] += (
            total - fit.kernel.drop(squares) @ fit.weights if is_small else fit.kernel.value(squares) @ fit.weights
        )
    return found


def moments(fit: Factored, x: Array) -> tuple[Array, Array]:
    """The posterior mean and variance at any number of points."""
    mean, variance = np.empty((2, len(x)))
    for rows, sites in _blocks(fit, x):
        values = Values(fit, sites)
        mean[rows], variance[rows] = values.mean, values.variance()
    return mean, variance


def supposing(fit: Factored, x: Array) -> Factored:
    """The process, had runs at `x` given what it predicts: the same mean and parameters, and less variance there."""
    if not len(x):
        return fit
    known = fit.observed
    points, y = np.vstack([known.x, x]), np.append(known.y, means(fit, x))
    counts, scatter = np.append(known.counts, np.ones(len(x))), np.append(known.scatter, np.zeros(len(x)))
    observed = Observed(known.frame, points, known.frame.sites(points), y, counts, scatter)
    found = factored(observed, fit.kernel, fit.parameters)
    found.variance = fit.variance
    return found


def left_out(fit: Factored) -> tuple[Array, Array]:
    """At each point, the error and the variance of its prediction from all the others, noise included (Dubrule)."""
    precision, pulls = fit.precision()
    diagonal = np.maximum(precision.diagonal(), 1e-300)
    return pulls / diagonal, fit.variance / diagonal
