"""One Gaussian process: its coordinates, its restricted likelihood, the search for its parameters, and its posterior.

The parameters are one vector: the logarithm of each length scale, then that of the nugget, which is the variance of the
noise over that of the process. The trend and the variance have closed forms, and are profiled out.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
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
from otuq.surrogates.polynomials import Basis, Terms, is_skewed_or_heavy

# Where no source is given, a constant is a choice, not tuned.
# The bounds of a length scale, in units of the input's range. An input without effect goes to the upper one.
SHORTEST = 3e-3
LONGEST = 1e4
LARGEST_NUGGET = 1e3
# The least nugget is this times the number of points, counted as 50 at least. It keeps the rounded matrix definite.
_NUGGET_PER_POINT = 2e-15
_FEWEST_POINTS_COUNTED = 50
# A nugget is an estimate of noise once its logarithm is this far above the least.
_NUGGET_MARGIN = 5
# A nugget must raise the log-likelihood by this much, or the runs are interpolated.
NOISE_EVIDENCE = 3.0
# For an output of variance 1: the variance of a noise that cannot be told from rounding, and the least variance of the
# process, which keeps the likelihood finite when the trend alone is exact.
_ROUNDING = 1e-14
_LEAST_VARIANCE = 1e-26
# A fit smooths the runs if their mean square residual passes this share of the nugget's variance.
_SMOOTHED = 0.25
# The most starts of the search. In a trial on 30 designs, that many missed the optimum on none.
_STARTS = 20
# The search ends early once half the starts are made and `_CONFIRMATIONS` reach the best log-likelihood, within
# `_SAME_OPTIMUM`.
_CONFIRMATIONS = 5
_SAME_OPTIMUM = 0.05
# The ranges of a random start: of its common log(length scale / √d), for d inputs, and of its log nugget.
_START_LENGTHS = (-2.3, 1)
_START_NUGGETS = (-12, -2)
# The likelihood is flat in a small nugget, so no gradient leads to a larger one. These logarithms are tried instead.
_TRIED_NUGGETS = (-21, -16, -11, -6)
# On many runs, the starts are tried on a subset of the first size, and the best refined on the next, then on all.
_STAGES = (200, 700)
# One local search takes this many evaluations, or fewer if that many times n³ would pass the budget.
_MOST_EVALUATIONS = 150
_FEWEST_EVALUATIONS = 8
_OPERATION_BUDGET = 3e11
# Slice sampling: the width of a slice in the logarithms, the sweeps before and between draws, and the most shrinks.
_LENGTH_SLICE = 4.0
_NUGGET_SLICE = 12.0
_WARM_UP_SWEEPS = 20
_SWEEPS_APART = 2
_MOST_SHRINKS = 30
# Predictions go by blocks of this many correlations, which stay in the processor's cache.
_BLOCK_VALUES = 2**15
_FEWEST_BLOCK_ROWS = 256
_BLOCKS_MAPPED_AT_ONCE = 64
# Up to this many correlations, the mean takes the slower form that has less rounding.
_SMALL_BATCH = 2**20
_SMALLEST_LEVEL = 1e-300


# Coordinates and trend


class Sites(NamedTuple):
    """Points, as their coordinates `z` and the values of the trend's functions."""

    z: Array
    trend: Array


def _is_bounded(law: Law) -> bool:
    return bool(np.isfinite(law.support()).all())


def _germ(law: Law, values: Array) -> Array:
    """The probability level of the values if their law is bounded, and else their normal score."""
    return np.asarray(law.cdf(values) if _is_bounded(law) else normal_score(*both_tails(law, values, _SMALLEST_LEVEL)))


def _germs(x: Array, mapped: Mapping[int, Law]) -> Array:
    if not mapped:
        return x
    germs = x.copy()
    for axis, law in mapped.items():
        germs[:, axis] = _germ(law, x[:, axis])
    return germs


@dataclass(frozen=True, eq=False)
class Frame:
    """The coordinates of a process, (x - `centre`) / `span`, and its trend.

    A column that is `mapped` is first replaced by its probability level if its law is bounded, and else by its normal
    score. The trend is a constant, a plane if it `is_linear`, or the `terms` of a chaos.
    """

    centre: Array
    span: Array
    mapped: Mapping[int, Law] = field(default_factory=dict)
    is_linear: bool = False
    basis: Basis | None = None
    terms: Terms | None = None

    @classmethod
    def around(cls, x: Array, mapped: Mapping[int, Law] | None = None, is_linear: bool = False) -> Frame:
        """The frame in which the rows of `x` fill a cube of side 1. A column that never moves has no coordinate."""
        values = _germs(x, mapped or {})
        low, high = values.min(axis=0), values.max(axis=0)
        return cls(low / 2 + high / 2, np.where(high > low, high - low, np.inf), mapped or {}, is_linear)

    @classmethod
    def mapping_skewed_laws(cls, x: Array, inputs: Inputs | None, is_linear: bool = False) -> Frame:
        """The frame `around` the rows of `x`, in which strongly skewed and heavy-tailed `inputs` are mapped."""
        laws = [] if inputs is None else [inputs.laws[name] for name in inputs.random_names]
        # A law must hold all the values: outside its support, they would all get the same level.
        mapped = {
            axis: law
            for axis, law in enumerate(laws)
            if is_skewed_or_heavy(law) and law.support()[0] <= x[:, axis].min() < x[:, axis].max() <= law.support()[1]
        }
        return cls.around(x, mapped, is_linear)

    @property
    def moving(self) -> list[int]:
        """The columns that have a coordinate."""
        return np.flatnonzero(np.isfinite(self.span)).tolist()

    def sites(self, x: Array) -> Sites:
        """The coordinates and the trend's functions at the rows of `x`."""
        z = (_germs(x, self.mapped) - self.centre) / self.span
        if self.basis is not None and self.terms is not None and len(x):
            return Sites(z, self.basis.matrix(x, self.terms).T)
        return Sites(z, np.column_stack([np.ones(len(z)), z[:, self.moving if self.is_linear else []]]))

    def trend_slope(self, axis: int) -> Array:
        """The derivative of each function of a constant or linear trend along one coordinate."""
        assert self.terms is None
        return np.array([0.0, *(other == axis for other in self.moving if self.is_linear)])

    def stretch(self, values: Array, axis: int) -> Array:
        """The derivative of a coordinate with respect to its input, at these `values` of that input."""
        if axis not in self.mapped:
            return np.full(len(values), 1 / self.span[axis])
        law = self.mapped[axis]
        rate = np.asarray(law.pdf(values) / self.span[axis])
        if _is_bounded(law):
            return rate
        return np.asarray(rate * math.sqrt(2 * math.pi) * np.exp(_germ(law, values) ** 2 / 2))


# The restricted likelihood


@dataclass(frozen=True, eq=False)
class Observations:
    """The distinct points `x`, each with the mean `y` of its `counts` runs and their `scatter`, Σ (output - mean)²."""

    frame: Frame
    x: Array
    sites: Sites
    y: Array
    counts: Array
    scatter: Array

    @classmethod
    def of(cls, frame: Frame, x: Array, y: Array) -> Observations:
        """From runs. Repeated runs count once, unless some conflict: they have the same inputs and other outputs."""
        rows, repeats = np.unique(np.column_stack([x, y]), axis=0, return_counts=True)
        if len(np.unique(rows[:, :-1], axis=0)) < len(rows):
            rows = np.repeat(rows, repeats, axis=0)
        points, owners = np.unique(rows[:, :-1], axis=0, return_inverse=True)
        owners = owners.ravel()
        counts = np.bincount(owners).astype(float)
        means = np.bincount(owners, rows[:, -1]) / counts
        scatter = np.bincount(owners, (rows[:, -1] - means[owners]) ** 2)
        return cls(frame, points, frame.sites(points), means, counts, scatter.astype(float))

    def part(self, rows: Indices) -> Observations:
        """Some of the points."""
        sites = Sites(self.sites.z[rows], self.sites.trend[rows])
        return Observations(self.frame, self.x[rows], sites, self.y[rows], self.counts[rows], self.scatter[rows])

    def seen_in(self, frame: Frame) -> Observations:
        """The same runs in another frame."""
        return Observations(frame, self.x, frame.sites(self.x), self.y, self.counts, self.scatter)

    @property
    def freedom(self) -> float:
        """The degrees of freedom: the runs, less the functions of the trend."""
        return float(self.counts.sum() - self.sites.trend.shape[1])


def _solve(lower: Array, columns: Array, transposed: bool = False) -> Array:
    """L⁻¹ or L⁻ᵀ times `columns`, by BLAS itself, which is twice as fast from the right as SciPy's solve."""
    return np.asarray(blas.dtrsm(1.0, lower, columns.T, side=1, lower=1, trans_a=int(not transposed)).T)


class FittedProcess:
    """The process given the `observed` runs, at some `parameters`. It raises `LinAlgError` if a matrix is singular.

    Attributes
    ----------
    scaled
        The coordinates of the points, in units of the `lengths`.
    lower
        L, where L Lᵀ is the correlation matrix of the points, with the `nugget`.
    trend_q, trend_r
        Q and Rᵀ, where Q R is L⁻¹ times the trend's functions.
    projections, residuals
        Qᵀ L⁻¹ y, and the rest of L⁻¹ y: the generalised least squares of the trend.
    variance
        The most likely variance of the process.
    misfit
        Minus the restricted log-likelihood, up to a constant.
    """

    def __init__(self, observed: Observations, kernel: Kernel, parameters: Array) -> None:
        self.observed = observed
        self.kernel = kernel
        self.parameters = parameters
        self.lengths = np.exp(parameters[:-1])
        self.nugget = math.exp(parameters[-1])
        self.scaled = observed.sites.z / self.lengths

        count = len(observed.y)
        matrix = kernel.value(squared_distances(self.scaled, self.scaled))
        matrix.flat[:: count + 1] += self.nugget / observed.counts
        self.lower, failure = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
        if failure:
            raise np.linalg.LinAlgError

        whitened = _solve(self.lower, np.column_stack([observed.sites.trend, observed.y]))
        reflections, scales = lapack.dgeqrf(whitened[:, :-1])[:2]
        self.trend_q = lapack.dorgqr(reflections, scales)[0]
        self.trend_r = reflections[: len(scales)].T
        if not self.trend_r.diagonal().all():
            raise np.linalg.LinAlgError
        self.projections = self.trend_q.T @ whitened[:, -1]
        self.residuals = whitened[:, -1] - self.trend_q @ self.projections

        # With ν degrees of freedom, misfit = log |L| + log |R| + (ν log variance + repeated runs × log nugget) / 2.
        squares = float(self.residuals @ self.residuals + observed.scatter.sum() / self.nugget)
        self.variance = max(squares / observed.freedom, _LEAST_VARIANCE)
        logs = np.log(self.lower.diagonal()).sum() + np.log(np.abs(self.trend_r.diagonal())).sum()
        repeats = observed.counts.sum() - count
        self.misfit = float(logs + (observed.freedom * math.log(self.variance) + repeats * parameters[-1]) / 2)

    @cached_property
    def weights(self) -> Array:
        """The weights, in the posterior mean, of the correlations with the runs."""
        return _solve(self.lower, self.residuals[:, None], transposed=True)[:, 0]

    def precision(self) -> tuple[Array, Array]:
        """P = K⁻¹ - K⁻¹ F (Fᵀ K⁻¹ F)⁻¹ Fᵀ K⁻¹ and P y, where K = L Lᵀ and F has the trend's functions."""
        inverse = lapack.dpotri(self.lower, lower=1)[0]
        inverse += inverse.T
        inverse.flat[:: len(inverse) + 1] /= 2
        back = _solve(self.lower, np.column_stack([self.trend_q, self.residuals]), transposed=True)
        inverse -= back[:, :-1] @ back[:, :-1].T
        return inverse, back[:, -1]

    def gradient(self) -> Array:
        """The gradient of `misfit` with respect to the parameters."""
        counts = self.observed.counts
        matrix, weights = self.precision()
        if self.variance > _LEAST_VARIANCE:
            matrix -= np.outer(weights, weights / self.variance)
        on_nugget = self.nugget * (matrix.diagonal() / counts).sum() + counts.sum() - len(counts)
        on_nugget -= self.observed.scatter.sum() / (self.nugget * self.variance)
        matrix *= self.kernel.first_derivative(squared_distances(self.scaled, self.scaled))
        np.fill_diagonal(matrix, 0)
        on_lengths = matrix.sum(axis=1) @ self.scaled**2 - (self.scaled * (matrix @ self.scaled)).sum(axis=0)
        return np.append(on_lengths, on_nugget / 2)


def limits(observed: Observations) -> tuple[Array, Array]:
    """The bounds of the parameters."""
    count, dimension = observed.x.shape
    least_nugget = _NUGGET_PER_POINT * max(count, _FEWEST_POINTS_COUNTED)
    return np.log([*[SHORTEST] * dimension, least_nugget]), np.log([*[LONGEST] * dimension, LARGEST_NUGGET])


def process_at(observed: Observations, kernel: Kernel, parameters: Array) -> FittedProcess:
    """The process at these parameters, within their bounds, and with the nugget raised as far as rounding demands."""
    parameters = np.clip(parameters, *limits(observed))
    while True:
        try:
            return FittedProcess(observed, kernel, parameters)
        except np.linalg.LinAlgError:
            if parameters[-1] > 0:
                raise
            parameters[-1] += 2


def _has_free_nugget(observed: Observations, parameters: Array) -> bool:
    return bool(parameters[-1] > limits(observed)[0][-1] + _NUGGET_MARGIN)


def is_noisy(fit: FittedProcess) -> bool:
    """Whether the fit smooths the runs rather than passes through them.

    Even the least nugget does, if very long length scales make the variance large enough.
    """
    noise = fit.variance * fit.nugget
    if noise < _ROUNDING:
        return False
    residuals = fit.nugget * fit.weights / fit.observed.counts
    return _has_free_nugget(fit.observed, fit.parameters) or bool(np.mean(residuals**2) > _SMOOTHED * noise)


# The search for the most likely parameters


def fit_process(
    observed: Observations,
    kernel: Kernel,
    source: np.random.Generator,
    *,
    starts: int = _STARTS,
    earlier: Iterable[Array] = (),
    noise: bool | None = None,
) -> FittedProcess:
    """The best fit from the `earlier` parameters and from random `starts`. `noise` forces or forbids a nugget."""
    count, dimension = observed.x.shape
    # The two kinds of fit, by whether they estimate a nugget. Runs that conflict need one.
    kinds = [False, True] if noise is None else [noise]
    if observed.scatter.any():
        kinds = [True]
    order = source.permutation(count)
    # A stage needs several runs for each function of the trend, and clearly fewer than all.
    sizes = [size for size in _STAGES if 4 * observed.sites.trend.shape[1] <= size < count / 1.5]
    stages = [*(observed.part(order[:size]) for size in sizes), observed]

    found: dict[bool, list[FittedProcess]] = {kind: [] for kind in kinds}
    for start in earlier:
        kind = _has_free_nugget(observed, start) if len(kinds) > 1 else kinds[0]
        found[kind].append(local_optimum(stages[0], kernel, start, kind))
    for index in range(starts):
        misfits = np.array([fit.misfit for fits in found.values() for fit in fits])
        if index >= starts / 2 and np.sum(misfits < misfits.min() + _SAME_OPTIMUM) >= _CONFIRMATIONS:
            break
        # One start in three has a nugget, and the first two are isotropic.
        kind = kinds[-1] if index % 3 == 1 else kinds[0]
        common = math.log(dimension) / 2 + source.uniform(*_START_LENGTHS)
        anisotropy = source.uniform(-1, 1, dimension)
        lengths = common + (anisotropy if index > 1 else np.zeros(dimension))
        found[kind].append(local_optimum(stages[0], kernel, np.append(lengths, source.uniform(*_START_NUGGETS)), kind))

    best = {kind: min(fits, key=lambda fit: fit.misfit) for kind, fits in found.items() if fits}
    for stage in stages:
        best = {kind: _followed(stage, kernel, best, kind) for kind in kinds}
    if len(kinds) == 1:
        return best[kinds[0]]
    # If the fit without a nugget smooths the runs anyway, the one with a nugget needs no margin to win.
    evidence = 0 if is_noisy(best[False]) else NOISE_EVIDENCE
    return best[best[True].misfit < best[False].misfit - evidence]


def _followed(observed: Observations, kernel: Kernel, best: dict[bool, FittedProcess], noisy: bool) -> FittedProcess:
    """The best fit of one kind on these runs, from the length scales of the `best` of either kind."""
    trials = (
        process_at(observed, kernel, np.append(fit.parameters[:-1], nugget))
        for fit in best.values()
        for nugget in ([fit.parameters[-1], *_TRIED_NUGGETS] if noisy else [-math.inf])
    )
    start = min(trials, key=lambda fit: fit.misfit)
    if noisy in best and best[noisy].observed is observed and start.misfit >= best[noisy].misfit:
        return best[noisy]
    return local_optimum(observed, kernel, start.parameters, noisy)


def local_optimum(observed: Observations, kernel: Kernel, start: Array, noisy: bool) -> FittedProcess:
    """The local optimum that `start` leads to, by L-BFGS-B. Unless `noisy`, the nugget stays at its least."""
    low, high = limits(observed)
    if not noisy:
        high[-1] = low[-1]
    best = process_at(observed, kernel, np.clip(start, low, high))
    # The first step is as long as the gradient, which grows with the runs; hence the division.
    count = len(observed.y)

    def objective(parameters: Array) -> tuple[float, Array]:
        nonlocal best
        fit = best if np.array_equal(parameters, best.parameters) else process_at(observed, kernel, parameters)
        if fit.misfit < best.misfit:
            best = fit
        return fit.misfit / count, fit.gradient() / count

    evaluations = min(_MOST_EVALUATIONS, max(int(_OPERATION_BUDGET / count**3), _FEWEST_EVALUATIONS))
    options = {"maxfun": evaluations, "maxls": 6, "ftol": 1e-3 / count, "gtol": 1e-4}
    bounds = optimize.Bounds(low, high)
    optimize.minimize(objective, best.parameters, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best


# The posterior of the parameters


def posterior_fits(best: FittedProcess, has_nugget: bool, source: np.random.Generator) -> Iterator[FittedProcess]:
    """An endless chain of fits from the `best`, by slice sampling (Neal, 2003). Unless it `has_nugget`, that is fixed.

    The prior is flat in the parameters, within their bounds, and in the trend and the logarithm of the variance. Those
    two integrate out, which leaves the restricted likelihood. Slices need no step to be tuned, and cross the plateau of
    an input without effect in a few moves.
    """
    bounds = limits(best.observed)
    *along_lengths, along_nugget = np.eye(len(best.parameters))
    moves = [_LENGTH_SLICE * axis for axis in along_lengths]
    if has_nugget:
        moves.append(_NUGGET_SLICE * along_nugget)
    # All the length scales together are correlated with the variance: a ridge that single-axis moves follow slowly.
    moves.append(_LENGTH_SLICE * (1 - along_nugget))
    fit = best
    sweeps = _WARM_UP_SWEEPS
    while True:
        for move in moves * sweeps:
            fit = _slice_step(fit, move, bounds, source)
        sweeps = _SWEEPS_APART
        yield fit


def _slice_step(
    fit: FittedProcess, move: Array, bounds: tuple[Array, Array], source: np.random.Generator
) -> FittedProcess:
    ceiling = fit.misfit + source.exponential()
    low = -source.random()
    high = low + 1
    for _ in range(_MOST_SHRINKS):
        step = source.uniform(low, high)
        parameters = fit.parameters + step * move
        if (bounds[0] <= parameters).all() and (parameters <= bounds[1]).all():
            try:
                trial = FittedProcess(fit.observed, fit.kernel, parameters)
                if trial.misfit < ceiling:
                    return trial
            except np.linalg.LinAlgError:
                pass
        low, high = (step, high) if step < 0 else (low, step)
    return fit


def amplitude_ratios(fit: FittedProcess, count: int, source: np.random.Generator) -> Array:
    """Draws of the process's standard deviation, over its estimate."""
    return np.asarray(math.sqrt(fit.observed.freedom) / np.sqrt(source.chisquare(fit.observed.freedom, count)))


# The posterior of values, slopes and differences, by the equations of universal co-kriging


class LinearFunctional(ABC):
    """One linear functional of the process at each of several points. Prior covariances are for a variance of 1.

    `cross` is its prior covariance with the runs, and `trend` its value on each function of the trend.
    """

    def __init__(self, fit: FittedProcess, cross: Array, trend: Array) -> None:
        self.fit = fit
        self._whitened = _solve(fit.lower, cross.T)
        whitened_trend = _solve(fit.trend_r, trend.T)
        self.mean: Array = fit.residuals @ self._whitened + fit.projections @ whitened_trend
        # Its square is the variance that the estimate of the trend adds.
        self._trend_error = whitened_trend - fit.trend_q.T @ self._whitened

    @abstractmethod
    def prior(self) -> Array:
        """The prior covariance between the points."""

    @abstractmethod
    def prior_variance(self) -> Array | float:
        """Its diagonal."""

    @abstractmethod
    def prior_with(self, values: ProcessValues) -> Array:
        """The prior covariance with the values at other points."""

    def given_runs(self, prior: Array, other: LinearFunctional) -> Array:
        """The posterior covariance with `other`, from the `prior` one, which may be overwritten."""
        ours = np.vstack([self._trend_error, -self._whitened])
        theirs = np.vstack([other._trend_error, other._whitened])
        return np.asarray(blas.dgemm(self.fit.variance, theirs.T, ours, self.fit.variance, prior.T, overwrite_c=1).T)

    def covariance(self) -> Array:
        """The posterior covariance between the points."""
        return self.given_runs(self.prior(), self)

    def covariance_with(self, values: ProcessValues) -> Array:
        """The posterior covariance with the values at other points."""
        return self.given_runs(self.prior_with(values), values)

    def variance(self) -> Array:
        """The posterior variance, which is never taken below its rounding error."""
        prior = self.prior_variance()
        explained = np.einsum("ij,ij->j", self._whitened, self._whitened)
        left = prior - explained + np.einsum("ij,ij->j", self._trend_error, self._trend_error)
        return np.asarray(self.fit.variance * np.maximum(left, 1e-15 * prior + 1e-300))

    def root(self) -> Array:
        """Cholesky's factor of the covariance, with the least jitter that rounding demands."""
        variance = self.fit.variance
        jitter = 1e-14 * variance * np.max(self.prior_variance()) + 1e-300
        while True:
            # Only one triangle is worked out, in place, which is half the work of `covariance`.
            matrix = blas.dsyrk(-variance, self._whitened.T, variance, self.prior().T, lower=1, overwrite_c=1)
            matrix = blas.dsyrk(variance, self._trend_error.T, 1.0, matrix, lower=1, overwrite_c=1)
            matrix.flat[:: len(matrix) + 1] += jitter
            lower, failure = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
            if not failure or not np.isfinite(jitter):
                return np.asarray(lower)
            jitter *= 30


class ProcessValues(LinearFunctional):
    """The process itself, without its noise."""

    def __init__(self, fit: FittedProcess, sites: Sites) -> None:
        self.scaled = sites.z / fit.lengths
        super().__init__(fit, fit.kernel.value(squared_distances(self.scaled, fit.scaled)), sites.trend)

    def prior(self) -> Array:
        return self.prior_with(self)

    def prior_variance(self) -> float:
        return 1.0

    def prior_with(self, values: ProcessValues) -> Array:
        return self.fit.kernel.value(squared_distances(self.scaled, values.scaled))


@dataclass(frozen=True, eq=False)
class SlopePoints:
    """The points at which slopes are taken, with the derivatives of the kernel that every axis shares."""

    fit: FittedProcess
    sites: Sites

    @cached_property
    def scaled(self) -> Array:
        """The coordinates in units of the length scales."""
        return self.sites.z / self.fit.lengths

    @cached_property
    def first_with_runs(self) -> Array:
        """The kernel's first radial derivative between the points and the runs."""
        return self.fit.kernel.first_derivative(squared_distances(self.scaled, self.fit.scaled))

    @cached_property
    def first_and_second(self) -> tuple[Array, Array]:
        """Its first and second radial derivatives among the points."""
        squares = squared_distances(self.scaled, self.scaled)
        return self.fit.kernel.first_derivative(squares), self.fit.kernel.second_derivative(squares)

    def gaps(self, others: Array, axis: int) -> Array:
        """The scaled coordinate of each of `others` less that of each point, along one axis."""
        return np.asarray(others[:, axis].copy() - self.scaled[:, axis, None])


class ProcessSlopes(LinearFunctional):
    """The derivative along one coordinate."""

    def __init__(self, stencil: SlopePoints, axis: int) -> None:
        fit = stencil.fit
        self._stencil = stencil
        self._axis = axis
        self._rate = 1 / fit.lengths[axis]
        trend = fit.observed.frame.trend_slope(axis)[None].repeat(len(stencil.scaled), axis=0)
        super().__init__(fit, stencil.first_with_runs * stencil.gaps(fit.scaled, axis) * self._rate, trend)

    def prior_with_slopes(self, other: ProcessSlopes) -> Array:
        """The prior covariance with the slopes along any axis, at the same points."""
        stencil = self._stencil
        first, second = stencil.first_and_second
        found = stencil.gaps(stencil.scaled, self._axis)
        found *= found if other._axis == self._axis else stencil.gaps(stencil.scaled, other._axis)
        found *= second
        if other._axis == self._axis:
            found -= first
        found *= -self._rate * other._rate
        return found

    def prior(self) -> Array:
        return self.prior_with_slopes(self)

    def prior_variance(self) -> float:
        return float(self.fit.kernel.slope_variance * self._rate**2)

    def prior_with(self, values: ProcessValues) -> Array:
        first = self.fit.kernel.first_derivative(squared_distances(self._stencil.scaled, values.scaled))
        return np.asarray(first * self._stencil.gaps(values.scaled, self._axis) * self._rate)


class ProcessDifferences(LinearFunctional):
    """The difference of the process from each point of `start` to the same row of `end`."""

    def __init__(self, fit: FittedProcess, start: Sites, end: Sites) -> None:
        self._kernel = fit.kernel
        self._start = start.z / fit.lengths
        self._end = end.z / fit.lengths
        super().__init__(fit, self._with_points(fit.scaled), end.trend - start.trend)

    def _with_points(self, others: Array) -> Array:
        end, start = (self._kernel.value(squared_distances(each, others)) for each in (self._end, self._start))
        return end - start

    def prior(self) -> Array:
        return self._with_points(self._end) - self._with_points(self._start)

    def prior_variance(self) -> Array:
        # Each of the four terms is rounded at the size of 1, however small their sum.
        return 2 - 2 * self._kernel.value(((self._end - self._start) ** 2).sum(axis=1)) + 1e-15

    def prior_with(self, values: ProcessValues) -> Array:
        return self._with_points(values.scaled)


# Predictions


def means(fit: FittedProcess, x: Array) -> Array:
    """The posterior mean at any number of points, with no solve for each.

    Long length scales make the weights huge and the correlations all near 1, so their sum is mostly rounding. Finite
    differences would show that, and come in small batches: those take the slower form that avoids it.
    """
    is_small = len(x) * len(fit.scaled) <= _SMALL_BATCH
    total_weight = math.fsum(fit.weights)
    coefficients = _solve(fit.trend_r, fit.projections[:, None], transposed=True)[:, 0]
    found = np.empty(len(x))
    for rows, (z, trend) in _blocks(fit, x):
        squares = squared_distances(z / fit.lengths, fit.scaled)
        found[rows] = trend @ coefficients
        if is_small:
            found[rows] += total_weight - fit.kernel.complement(squares) @ fit.weights
        else:
            found[rows] += fit.kernel.value(squares) @ fit.weights
    return found


def moments(fit: FittedProcess, x: Array) -> tuple[Array, Array]:
    """The posterior mean and variance at any number of points."""
    mean, variance = np.empty((2, len(x)))
    for rows, sites in _blocks(fit, x):
        values = ProcessValues(fit, sites)
        mean[rows] = values.mean
        variance[rows] = values.variance()
    return mean, variance


def _blocks(fit: FittedProcess, x: Array) -> Iterator[tuple[slice, Sites]]:
    rows = max(_BLOCK_VALUES // len(fit.scaled), _FEWEST_BLOCK_ROWS)
    batch = _BLOCKS_MAPPED_AT_ONCE * rows
    for start in range(0, len(x), batch):
        z, trend = fit.observed.frame.sites(x[start : start + batch])
        for first in range(0, len(z), rows):
            block = slice(first, min(first + rows, len(z)))
            yield slice(start + block.start, start + block.stop), Sites(z[block], trend[block])


def kriging_believer(fit: FittedProcess, x: Array) -> FittedProcess:
    """The kriging believer: the process, had runs at `x` given what it predicts. Only its variance changes."""
    if not len(x):
        return fit
    known = fit.observed
    points = np.vstack([known.x, x])
    y = np.append(known.y, means(fit, x))
    counts = np.append(known.counts, np.ones(len(x)))
    scatter = np.append(known.scatter, np.zeros(len(x)))
    observed = Observations(known.frame, points, known.frame.sites(points), y, counts, scatter)
    found = process_at(observed, fit.kernel, fit.parameters)
    found.variance = fit.variance
    return found


def left_out(fit: FittedProcess) -> tuple[Array, Array]:
    """At each point, the error and the variance of its prediction from all the others, noise included (Dubrule)."""
    precision, weights = fit.precision()
    diagonal = np.maximum(precision.diagonal(), 1e-300)
    return weights / diagonal, fit.variance / diagonal
