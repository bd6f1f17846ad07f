"""From a table of runs to a process for each output, with its cross-validation; and the choice of a process's form.

Leave-one-out in closed form keeps the length scales and the terms that all the runs chose. With few runs for each
length scale that overestimates Q²: 20 runs of pure noise in 7 inputs get 0.4. So with few runs, the choice is made
again without each fold.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from otuq._base.progress import Progress
from otuq._base.validation import Array, Indices, Mask
from otuq.inputs.distribution import Law
from otuq.runs.outputs import Output, Outputs, standardised, varies
from otuq.surrogates.chaos_fit import best_basis
from otuq.surrogates.components import SCREENED_RUNS, decomposed, needed_inputs
from otuq.surrogates.gaussian_process import (
    FittedProcess,
    Frame,
    Observations,
    ProcessValues,
    fit_process,
    is_noisy,
    left_out,
    local_optimum,
    means,
    moments,
)
from otuq.surrogates.kernels import KERNELS, Kernel
from otuq.surrogates.polynomials import Basis, on_the_range
from otuq.surrogates.sparse_regression import HIGHEST_DEGREE, DistinctRuns, TermSearch

# Where no source is given, a constant is a choice, not tuned.
# Under this many runs for each parameter, the parameters are estimated again without each fold. Just above it, pure
# noise still gets a Q² of about 0.2 (docs/kriging.md).
RUNS_PER_INPUT = 6
_FOLDS = 10
_MOST_HELD_OUT = 200
# The random starts of a search that has a good start or only compares forms. A fold's refit takes none from
# `_RUNS_WITHOUT_STARTS` runs on.
_FEW_STARTS = 3
_RUNS_WITHOUT_STARTS = 100
# The most terms of a chaos trend, for each run.
_MOST_TERMS_PER_RUN = 0.75
# Mapped inputs are tried on a fit that misses this share of the variance, and must gain this in log-likelihood.
_ROUGH_ERROR = 1e-3
_MAPPING_EVIDENCE = 5.0
# Steps of a series are grouped as if an input had no part when its effect is under this share of their error, as that
# of several terms selected by chance is. Nothing is lost by a mistake, since each process still sees every input.
_LEAST_EFFECT = 1.0
# The kernels that the runs may choose, from the roughest. The squared exponential gained nothing in trials.
_CHOSEN_KERNELS = [KERNELS[name] for name in ("matern52", "matern72", "matern92")]
# By how much the output's logarithm, and a smoother kernel, must raise the log-likelihood. A kernel that is too smooth
# oscillates at a kink, which `monotonicity` would take for a change of direction.
_LOGARITHM_EVIDENCE = 5.0
_KERNEL_EVIDENCE = 1.0
# The output's logarithm is log |y - origin|. The origin lies past the extreme output, by a factor times that output's
# distance to the median. These bound the log of the factor; at the upper end, the logarithm is nearly linear.
_ORIGINS = (-3.5, 3.0)
_ORIGIN_PRECISION = 0.1
# The width of a `Warp`, over the distance from its origin to the nearest output: small, so it is a log at every run.
_WARP_WIDTH = 1e-3
# Forms are compared on this many runs, or on so many for each input.
_RUNS_COMPARED = 200
_RUNS_COMPARED_PER_INPUT = 4
# Past this, sinh would overflow once it is squared.
_LARGEST_WARPED = 300


# One process


@dataclass(frozen=True, eq=False)
class ValidatedProcess:
    """A process, with the error and the variance of each point's prediction from others."""

    fit: FittedProcess
    errors: Array
    variances: Array
    is_refitted: bool = False


@dataclass(frozen=True, eq=False)
class ProcessOptions:
    """What the user asks of a process: its kernel, the frames that it may have, and whether it has a nugget.

    With `bases`, the trend is a sparse chaos in the best of them. `tune` searches for the parameters.
    """

    kernel: Kernel
    frames: Sequence[Frame]
    noise: bool | None = None
    bases: Sequence[Basis] = ()
    tune: Callable[..., FittedProcess] = fit_process

    def checked(self, x: Array, y: Array, source: np.random.Generator) -> ValidatedProcess:
        """The process that suits the outputs `y`, which have a variance of 1, with its cross-validation."""
        observed = Observations.of(self.frames[0], x, y)
        count = len(observed.y)
        folds = []
        if self.bases or count < RUNS_PER_INPUT * (len(observed.frame.moving) + 1):
            tenths = np.array_split(source.permutation(count), min(count, _FOLDS))
            folds = tenths[: math.ceil(_MOST_HELD_OUT * _FOLDS / count)]
        trend, *fold_trends = self._trends(observed, folds, source)
        fit = self._in_best_frame(observed, trend, source)

        errors, variances = left_out(fit)
        closed_form = errors.copy()
        for fold, fold_trend in zip(folds, fold_trends, strict=True):
            errors[fold], variances[fold] = self._without(fit, fold, fold_trend, source)
        if folds:
            # The other runs keep the closed form, and are taken to be as optimistic there as the held-out ones were.
            held_out = np.concatenate(folds)
            optimism = math.hypot(*errors[held_out]) / (math.hypot(*closed_form[held_out]) + 1e-300)
            errors[np.setdiff1d(np.arange(count), held_out)] *= max(optimism, 1)
        return ValidatedProcess(fit, errors, variances, bool(folds))

    def _in_best_frame(
        self, observed: Observations, trend: dict[str, Any], source: np.random.Generator
    ) -> FittedProcess:
        fits = (
            self.tune(observed.seen_in(dataclasses.replace(frame, **trend)), self.kernel, source, noise=self.noise)
            for frame in self.frames
        )
        best = next(fits)
        if np.mean(left_out(best)[0] ** 2) > _ROUGH_ERROR:
            for other in fits:
                if _unit_free_misfit(other) < _unit_free_misfit(best) - _MAPPING_EVIDENCE:
                    best = other
        return best

    def _trends(
        self, observed: Observations, folds: list[Indices], source: np.random.Generator
    ) -> list[dict[str, Any]]:
        """The fields of a frame that make a chaos trend: for all the runs, then without each fold."""
        if not self.bases:
            return [{}] * (len(folds) + 1)
        sample = DistinctRuns(observed.x, observed.y[:, None], source)
        search = TermSearch(None, None, is_sparse=True, may_remap=True)
        basis = best_basis(self.bases, sample, Outputs(("y",)), search)
        weights = np.ones((len(folds) + 1, len(sample.x)))
        for row, fold in enumerate(folds, 1):
            weights[row, sample.owners[fold]] = 0
        fits = search.run(sample.table(basis), sample.z[sample.searched, 0], weights[:, sample.searched])
        trends = []
        for fit, runs in zip(fits, weights.sum(axis=1), strict=True):
            strongest = 1 + np.argsort(-np.abs(fit.coefficients[1:]))[: int(_MOST_TERMS_PER_RUN * runs) - 1]
            trends.append({"basis": basis, "terms": fit.terms[[0, *np.sort(strongest)]]})
        return trends

    def _without(
        self, fit: FittedProcess, fold: Indices, trend: dict[str, Any], source: np.random.Generator
    ) -> tuple[Array, Array]:
        """The errors and the variances on one fold, of a process that is fitted without it."""
        whole = fit.observed.seen_in(dataclasses.replace(fit.observed.frame, **trend))
        rest = whole.part(np.setdiff1d(np.arange(len(whole.y)), fold))
        if np.linalg.matrix_rank(rest.sites.trend) < rest.sites.trend.shape[1] or rest.freedom < 1:
            return whole.y[fold], np.ones(len(fold))
        starts = _FEW_STARTS if len(rest.y) < _RUNS_WITHOUT_STARTS else 0
        other = self.tune(rest, self.kernel, source, starts=starts, earlier=[fit.parameters], noise=self.noise)
        mean, variance = moments(other, whole.x[fold])
        return whole.y[fold] - mean, variance + other.variance * other.nugget / whole.counts[fold]


def _unit_free_misfit(fit: FittedProcess) -> float:
    """The misfit, less the part that depends on how the trend's functions are scaled."""
    trend = fit.observed.sites.trend
    return fit.misfit - float(np.linalg.slogdet(trend.T @ trend)[1]) / 2


def noise_variance(fit: FittedProcess) -> float:
    """The variance of one run about the process; 0 if the runs are interpolated."""
    return fit.variance * fit.nugget if is_noisy(fit) else 0.0


# All the outputs


@dataclass(frozen=True)
class Warp:
    """The process describes asinh((y - `centre`) / `width`), which is a logarithm of the output far from `centre`."""

    centre: float
    width: float

    def warped(self, y: Array) -> Array:
        """From the output."""
        return np.arcsinh((y - self.centre) / self.width)

    def output(self, warped: Array) -> Array:
        """Back to the output."""
        return self.centre + self.width * np.sinh(np.clip(warped, -_LARGEST_WARPED, _LARGEST_WARPED))

    def rate(self, warped: Array) -> Array:
        """The derivative of `output`."""
        return self.width * np.cosh(np.clip(warped, -_LARGEST_WARPED, _LARGEST_WARPED))


@dataclass(frozen=True, eq=False)
class Emulator:
    """The outputs are `offset` + `scale` × Σ process × loading. `rest` is the variance of the components left out.

    There is a process for each column that varies, or for each principal component of a long series.
    """

    parts: Sequence[ValidatedProcess]
    loadings: Array
    offset: Array
    scale: Array
    rest: Array
    warp: Warp | None = None

    @classmethod
    def of(
        cls, recipe: ProcessOptions, x: Array, y: Array, outputs: Outputs, source: np.random.Generator, bar: Progress
    ) -> Emulator:
        """Fit every output that varies."""
        z, offset, scale = standardised(y)
        # Sorted rows make the principal components the same, to the last digit, for any order of the runs.
        order = np.lexsort(np.hstack([x, z]).T)
        x, z = x[order], z[order]

        def fit_component(scores: Array, needed: Mask | None) -> tuple[ValidatedProcess, Array]:
            # A process finds by itself the inputs that it does not need.
            part = recipe.checked(x, scores, source)
            bar.update(1)
            return part, part.errors

        def screen(steps: Indices, _: object) -> Mask:
            return _needed_inputs(x, z, output, source)[steps - output.columns.start]

        parts = []
        loadings = []
        rest = np.zeros(y.shape[1])
        for output in outputs.members.values():
            found = decomposed(z, output, fit_component, screen)
            parts += found.parts
            loadings += list(found.loadings)
            rest += found.rest
        return cls(parts, np.reshape(loadings, (len(parts), len(rest))), offset, scale, rest)

    def _warped_outputs(self, scores: Array) -> Array:
        """The outputs, still warped, from the values of the processes, which are on the last axis."""
        return np.asarray(self.offset + self.scale * (scores @ self.loadings))

    def _outputs(self, scores: Array) -> Array:
        values = self._warped_outputs(scores)
        return values if self.warp is None else self.warp.output(values)

    def _mean_and_sd(self, scores: Array, variances: Array) -> tuple[Array, Array]:
        sd = self.scale * np.sqrt(variances @ self.loadings**2 + self.rest)
        if self.warp is not None:
            sd = sd * self.warp.rate(self._warped_outputs(scores))
        return self._outputs(scores), sd

    def __call__(self, x: Array) -> Array:
        return self._outputs(np.reshape([means(part.fit, x) for part in self.parts], (len(self.parts), len(x))).T)

    def predict(self, x: Array, noise: bool) -> tuple[Array, Array]:
        """The mean and the standard deviation of each column."""
        scores, variances = np.empty((2, len(x), len(self.parts)))
        for index, part in enumerate(self.parts):
            scores[:, index], variances[:, index] = moments(part.fit, x)
            if noise:
                variances[:, index] += noise_variance(part.fit)
        return self._mean_and_sd(scores, variances)

    def paths(self, x: Array, count: int, source: np.random.Generator) -> Array:
        """Joint draws of the outputs without their noise: one row a path, then the points, then the columns."""
        scores = np.empty((count, len(x), len(self.parts)))
        for index, part in enumerate(self.parts):
            values = ProcessValues(part.fit, part.fit.observed.frame.sites(x))
            scores[:, :, index] = values.mean + source.standard_normal((count, len(x))) @ values.root().T
        return self._outputs(scores)

    def rates(self, x: Array, towards: Array | None = None) -> Array:
        """For each point and each column, the derivative of the output with respect to its process.

        With `towards`, its mean over the move from each row of `x` to the same row of `towards`.
        """
        if self.warp is None:
            return np.tile(self.scale, (len(x), 1))
        start = self.warp.warped(self(x))
        end = start if towards is None else self.warp.warped(self(towards))
        half = np.maximum(np.abs(end - start) / 2, 1e-9)
        return np.asarray(self.scale * self.warp.rate((start + end) / 2) * np.sinh(half) / half)

    def held_out(self, x: Array) -> tuple[Array, Array]:
        """The prediction of each of its own runs `x` without that point, and the standard deviation."""
        owners = np.unique(x, axis=0, return_inverse=True)[1].ravel()
        scores, variances = np.empty((2, len(x), len(self.parts)))
        for index, part in enumerate(self.parts):
            observed = part.fit.observed
            scores[:, index] = (observed.y - part.errors)[owners]
            variances[:, index] = (part.variances + noise_variance(part.fit) * (1 - 1 / observed.counts))[owners]
        return self._mean_and_sd(scores, variances)

    def noise(self) -> Array:
        """The standard deviation of the noise of each column; under a warp, where the output is at its centre."""
        variances = np.array([noise_variance(part.fit) for part in self.parts])
        return np.asarray(self.scale * np.sqrt(variances @ self.loadings**2) * (self.warp.width if self.warp else 1))

    def main_process(self, column: int) -> FittedProcess | None:
        """The process that weighs most in a column; None for a constant."""
        weights = np.abs(self.loadings[:, column])
        return self.parts[int(weights.argmax())].fit if weights.any() else None


def _needed_inputs(x: Array, z: Array, output: Output, source: np.random.Generator) -> Mask:
    """The inputs that each step of a series needs. One that no step needs is marked for all, so it splits no group."""
    sample = DistinctRuns(x, z, source).first(SCREENED_RUNS)
    basis = on_the_range(x, [f"x{axis}" for axis in range(x.shape[1])], HIGHEST_DEGREE)
    needs = needed_inputs(sample.table(basis), sample.z[:, output.columns], _LEAST_EFFECT)
    return np.asarray(needs | ~needs.any(axis=0))


# The choice of the kernel and of the output's logarithm


class ProcessForm(NamedTuple):
    """The `kernel` of a process, the `frames` that it may have, and the `warp` of its output, if any."""

    kernel: Kernel
    frames: Sequence[Frame]
    warp: Warp | None = None

    def warped(self, y: Array) -> Array:
        """What the process describes."""
        return y if self.warp is None else self.warp.warped(y)


class _FittedForm(NamedTuple):
    """`misfit` is that of the output itself, so that it can be compared between forms."""

    misfit: float
    form: ProcessForm
    fit: FittedProcess


def chosen_form(
    frames: Sequence[Frame], laws: Sequence[Law], x: Array, y: Array, noise: bool | None, source: np.random.Generator
) -> ProcessForm:
    """The form that suits the runs, by the restricted likelihood. `frames` are the usual ones, the plainest first.

    Slopes are far more sensitive to the form than values are. A product of powers, such as F L³ / h³, has slopes that
    differ a hundredfold across its inputs, which no stationary process follows; its logarithm is a sum of mild curves.
    """
    plain = ProcessForm(_CHOSEN_KERNELS[1], frames)
    if not varies(y[:, None])[0]:
        return plain
    search = _FormSearch(x, y, noise, source)
    best = search.fitted(plain, None)
    forms = [plain]
    # In normal scores, the logarithm of a power of a lognormal input is linear.
    if one_sided := {axis: law for axis, law in enumerate(laws) if _is_one_sided(law, x[:, axis])}:
        forms.append(plain._replace(frames=[Frame.around(x, one_sided, frames[0].is_linear)]))
    for form in forms:
        logarithm = search.best_logarithm(form, best)
        if logarithm.misfit < best.misfit - _LOGARITHM_EVIDENCE:
            best = logarithm
    trials = [search.fitted(best.form._replace(kernel=kernel), best.fit) for kernel in _CHOSEN_KERNELS]
    least = min(each.misfit for each in trials)
    return next(each.form for each in trials if each.misfit <= least + _KERNEL_EVIDENCE)


def _is_one_sided(law: Law, values: Array) -> bool:
    """Whether a law has a density and is unbounded on one side only, and its support holds these values."""
    low, high = law.support()
    return law.is_continuous and math.isinf(low) != math.isinf(high) and low < values.min() < values.max() < high


class _FormSearch:
    """Fits of several forms on the same runs."""

    def __init__(self, x: Array, y: Array, noise: bool | None, source: np.random.Generator) -> None:
        self._noise = noise
        self._source = source
        # The origin of a logarithm lies on the side of the shorter tail, beyond every run.
        self._median, lowest, highest = np.quantile(y, [0.5, 0, 1]).tolist()
        self._last = lowest if highest - self._median >= self._median - lowest else highest
        # Sorted rows are shuffled, so that their order changes nothing.
        count = max(_RUNS_COMPARED, _RUNS_COMPARED_PER_INPUT * x.shape[1])
        rows = np.lexsort((y, *x.T))[source.permutation(len(y))[:count]]
        # The subset may miss a rare value of the output or of an input. If a column then stops varying, use every run.
        table = np.column_stack([x, y])
        is_enough = (varies(table[rows]) == varies(table)).all()
        self._x, self._y = (x[rows], y[rows]) if is_enough else (x, y)

    def fitted(self, form: ProcessForm, start: FittedProcess | None) -> _FittedForm:
        """The fit of one form, from the parameters of `start`, or else from a few random ones."""
        warped = form.warped(self._y)
        z, _, scale = standardised(warped[:, None])
        observed = Observations.of(form.frames[0], self._x, z[:, 0])
        if start is None:
            fit = fit_process(observed, form.kernel, self._source, starts=_FEW_STARTS, noise=self._noise)
        else:
            fit = local_optimum(observed, form.kernel, start.parameters, is_noisy(start))
        log_jacobian = 0.0 if form.warp is None else np.log(form.warp.rate(warped)).mean()
        return _FittedForm(_unit_free_misfit(fit) + observed.freedom * (math.log(scale[0]) + log_jacobian), form, fit)

    def best_logarithm(self, form: ProcessForm, start: _FittedForm) -> _FittedForm:
        """The fit of the logarithm with the most likely origin; `start` if half the runs share the extreme output."""
        if self._last == self._median:
            return start
        trials: list[_FittedForm] = []
        trend = form.frames[0].sites(self._x).trend

        def best() -> _FittedForm:
            return min(trials, key=lambda each: each.misfit, default=start)

        def misfit(log_factor: float) -> float:
            trials.append(self.fitted(form._replace(warp=self._warp(log_factor)), best().fit))
            return trials[-1].misfit

        def misfit_of_trend(log_factor: float) -> float:
            warp = self._warp(log_factor)
            warped = warp.warped(self._y)
            residuals = warped - trend @ np.linalg.lstsq(trend, warped)[0]
            return float(np.log(residuals.std() + 1e-300) + np.log(warp.rate(warped)).mean())

        optimize.minimize_scalar(misfit, bounds=_ORIGINS, method="bounded", options={"xatol": _ORIGIN_PRECISION})
        # An origin that makes the trend exact is too narrow a peak for that search, so it is sought separately.
        misfit(optimize.minimize_scalar(misfit_of_trend, bounds=_ORIGINS, method="bounded").x)
        return best()

    def _warp(self, log_factor: float) -> Warp:
        gap = (self._last - self._median) * math.exp(log_factor)
        return Warp(self._last + gap, _WARP_WIDTH * abs(gap))
