"""All the outputs of a kriging: a process for each column, or for each principal component of a long series."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from otuq._base.progress import Progress
from otuq._base.validation import Array, Indices, Mask
from otuq.inputs.distribution import Law
from otuq.runs.outputs import Output, Outputs, standardised, varies
from otuq.surrogates.chaos_fit import SCREENED_RUNS, best_basis, decomposed, needed_inputs
from otuq.surrogates.gaussian_process import (
    Factored,
    Frame,
    Observed,
    Values,
    climbed,
    is_noisy,
    left_out,
    means,
    moments,
    tuned,
)
from otuq.surrogates.kernels import KERNELS, Kernel
from otuq.surrogates.polynomials import Basis, on_the_range
from otuq.surrogates.sparse_regression import HIGHEST_DEGREE, Sample, Search

# MERGED Fitting one column of outputs, and predicting each run without it. Leave-one-out in closed form keeps the
# length scales and the terms that all the runs chose. With few runs for each length scale that flatters: 20
# runs of pure noise in 7 inputs get a Q² of 0.4. So the choice is then made again without each fold.

RUNS_PER_INPUT = 6
_FOLDS, _MOST_HELD_OUT = 10, 200
_MOST_TERMS_PER_RUN = 0.75
# Other coordinates are tried on a fit that misses this share of the variance, and must gain this in log-likelihood.
_ROUGH, _MAPPING_EVIDENCE = 1e-3, 5.0


@dataclass(frozen=True, eq=False)
class Checked:
    """A fit, with the error and the variance of each point's prediction from others."""

    fit: Factored
    errors: Array
    variances: Array
    is_refitted: bool = False


@dataclass(frozen=True, eq=False)
class Recipe:
    """What the user asks of a process. With `bases`, the trend is a sparse chaos in the best of them."""

    kernel: Kernel
    frames: Sequence[Frame]
    noise: bool | None = None
    bases: Sequence[Basis] = ()

    def checked(self, x: Array, y: Array, source: np.random.Generator) -> Checked:
        """The process that suits the outputs `y`, which have a variance of 1."""
        observed = Observed.of(self.frames[0], x, y)
        count, folds = len(observed.y), []
        if self.bases or count < RUNS_PER_INPUT * (len(observed.frame.moving) + 1):
            folds = np.array_split(source.permutation(count), min(count, _FOLDS))
            folds = folds[: -(-_MOST_HELD_OUT * _FOLDS // count)]
        trends = self._trends(observed, folds, source)
        fit = self._tuned(observed.seen_in(dataclasses.replace(self.frames[0], **trends[0])), source)
        for frame in self.frames[1:] if np.mean(left_out(fit)[0] ** 2) > _ROUGH else ():
            other = self._tuned(observed.seen_in(dataclasses.replace(frame, **trends[0])), source)
            fit = other if unit_free_misfit(other) < unit_free_misfit(fit) - _MAPPING_EVIDENCE else fit
        errors, variances = left_out(fit)
        for fold, trend in zip(folds, trends[1:], strict=True):
            errors[fold], variances[fold] = self._without(fit, fold, trend, source)
        if folds and len(held_out := np.concatenate(folds)) < count:
            # The other runs were predicted in closed form, and are taken to be flattered as much as these were.
            others, closed = np.setdiff1d(np.arange(count), held_out), left_out(fit)[0][held_out]
            errors[others] *= max(math.hypot(*errors[held_out]) / (math.hypot(*closed) + 1e-300), 1)
        return Checked(fit, errors, variances, bool(folds))

    def _tuned(self, observed: Observed, source: np.random.Generator) -> Factored:
        return tuned(observed, self.kernel, source, noise=self.noise)

    def _trends(self, observed: Observed, folds: list[Indices], source: np.random.Generator) -> list[dict[str, Any]]:
        """What makes the trend of a frame: for all the runs, then without each fold."""
        if not self.bases:
            return [{}] * (len(folds) + 1)
        sample, search = Sample(observed.x, observed.y[:, None], source), Search(None, None, True, may_remap=True)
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
        self, fit: Factored, fold: Indices, trend: dict[str, Any], source: np.random.Generator
    ) -> tuple[Array, Array]:
        whole = fit.observed.seen_in(dataclasses.replace(fit.observed.frame, **trend))
        rest = whole.part(np.setdiff1d(np.arange(len(whole.y)), fold))
        if np.linalg.matrix_rank(rest.sites.trend) < rest.sites.trend.shape[1] or rest.freedom < 1:
            return whole.y[fold], np.ones(len(fold))
        starts = 3 if len(rest.y) < 100 else 0
        other = tuned(rest, self.kernel, source, starts=starts, earlier=[fit.parameters], noise=self.noise)
        mean, variance = moments(other, whole.x[fold])
        return whole.y[fold] - mean, variance + other.variance * other.nugget / whole.counts[fold]


def unit_free_misfit(fit: Factored) -> float:
    """The misfit, less the part that depends on how the trend's functions are scaled."""
    trend = fit.observed.sites.trend
    return fit.misfit - float(np.linalg.slogdet(trend.T @ trend)[1]) / 2


# Steps of a series are grouped as if an input had no part when its effect is under this share of their error, as that
# of several chance terms is. Nothing is lost by a mistake, since each process still sees every input.
_LEAST_EFFECT = 1.0


@dataclass(frozen=True)
class Warp:
    """The process describes asinh((y - `centre`) / `width`), which tames an output that soars far from `centre`."""

    centre: float
    width: float

    def output(self, warped: Array) -> Array:
        """Back to the output."""
        return self.centre + self.width * np.sinh(np.clip(warped, -300, 300))

    def rate(self, warped: Array) -> Array:
        """The derivative of `output`."""
        return self.width * np.cosh(np.clip(warped, -300, 300))


def _needed_inputs(x: Array, z: Array, member: Output, source: np.random.Generator, steps: Indices, _: object) -> Mask:
    """The inputs that these steps of a series need, and those that none does, which are no reason to part them."""
    sample = Sample(x, z, source).first(SCREENED_RUNS)
    basis = on_the_range(x, [f"x{axis}" for axis in range(x.shape[1])], HIGHEST_DEGREE)
    needs = needed_inputs(sample.table(basis), sample.z[:, member.columns], _LEAST_EFFECT)
    return np.asarray(needs[steps - member.columns.start] | ~needs.any(axis=0))


def noise_variance(fit: Factored) -> float:
    """That of one run about the process; 0 if the runs are interpolated."""
    return fit.variance * fit.nugget * is_noisy(fit)


@dataclass(frozen=True, eq=False)
class Emulator:
    """The outputs are `offset` + `scale` × Σ process × loading. `rest` is the variance of the components left out."""

    parts: Sequence[Checked]
    loadings: Array
    offset: Array
    scale: Array
    rest: Array
    warp: Warp | None = None

    @classmethod
    def of(
        cls, recipe: Recipe, x: Array, y: Array, outputs: Outputs, source: np.random.Generator, bar: Progress
    ) -> Emulator:
        """Fit every output that varies."""
        (z, offset, scale), parts, loadings, rest = standardised(y), [], [], np.zeros(y.shape[1])
        # Sorted rows make the principal components the same, to the last digit, for any order of the runs.
        order = np.lexsort(np.hstack([x, z]).T)
        x, z = x[order], z[order]

        def fit_component(scores: Array, needed: Mask | None) -> tuple[Checked, Array]:
            # A process finds by itself the inputs that it does not need.
            part = recipe.checked(x, scores, source)
            bar.update(1)
            return part, part.errors

        for member in outputs.members.values():
            found = decomposed(z, member, fit_component, partial(_needed_inputs, x, z, member, source))
            parts += found.parts
            loadings += list(found.loadings)
            rest += found.rest
        return cls(parts, np.reshape(loadings, (len(parts), len(rest))), offset, scale, rest)

    def _outputs(self, scores: Array) -> Array:
        """From the values of the processes, one on each last axis."""
        values = self.offset + self.scale * (scores @ self.loadings)
        return values if self.warp is None else self.warp.output(values)

    def _spread(self, scores: Array, variances: Array) -> Array:
        sd = self.scale * np.sqrt(variances @ self.loadings**2 + self.rest)
        return sd if self.warp is None else sd * self.warp.rate(self.offset + self.scale * (scores @ self.loadings))

    def __call__(self, x: Array) -> Array:
        return self._outputs(np.reshape([means(part.fit, x) for part in self.parts], (len(self.parts), len(x))).T)

    def rates(self, x: Array, towards: Array | None = None) -> Array:
        """For each point and each column, the derivative of the output with respect to its process.

        With the points that it goes `towards`, the mean of that over the move.
        """
        if self.warp is None:
            return np.tile(self.scale, (len(x), 1))
        start = np.arcsinh((self(x) - self.warp.centre) / self.warp.width)
        end = start if towards is None else np.arcsinh((self(towards) - self.warp.centre) / self.warp.width)
        half = np.maximum(np.abs(end - start) / 2, 1e-9)
        return np.asarray(self.scale * self.warp.rate((start + end) / 2) * np.sinh(half) / half)

    def predict(self, x: Array, noise: bool) -> tuple[Array, Array]:
        """The mean and the standard deviation of each column."""
        scores, variances = np.empty((2, len(x), len(self.parts)))
        for index, part in enumerate(self.parts):
            scores[:, index], variances[:, index] = moments(part.fit, x)
            variances[:, index] += noise * noise_variance(part.fit)
        return self._outputs(scores), self._spread(scores, variances)

    def paths(self, x: Array, count: int, source: np.random.Generator) -> Array:
        """Joint draws of the outputs without their noise: one row a path, then the points, then the columns."""
        scores = np.empty((count, len(x), len(self.parts)))
        for index, part in enumerate(self.parts):
            values = Values(part.fit, part.fit.observed.frame.sites(x))
            scores[:, :, index] = values.mean + source.standard_normal((count, len(x))) @ values.root().T
        return self._outputs(scores)

    def checks(self, owners: Indices) -> tuple[Array, Array]:
        """The prediction of each run without its point, and the standard deviation. `owners` are the runs' points."""
        scores, variances = np.empty((2, len(owners), len(self.parts)))
        for index, part in enumerate(self.parts):
            observed = part.fit.observed
            single = part.variances + noise_variance(part.fit) * (1 - 1 / observed.counts)
            scores[:, index], variances[:, index] = (observed.y - part.errors)[owners], single[owners]
        return self._outputs(scores), self._spread(scores, variances)

    def noise(self) -> Array:
        """The standard deviation of the noise of each column; under a warp, where the output is at its centre."""
        variances = np.array([noise_variance(part.fit) for part in self.parts])
        return np.asarray(self.scale * np.sqrt(variances @ self.loadings**2) * (self.warp.width if self.warp else 1))

    def leader(self, column: int) -> Factored | None:
        """The process that weighs most in a column; None for a constant."""
        weights = np.abs(self.loadings[:, column])
        return self.parts[int(weights.argmax())].fit if weights.any() else None


# MERGED Letting the runs choose the smoothness of a process, and whether it describes the logarithm of the output.
# Slopes are far more sensitive to both than values are. A product of powers, such as F L³ / h³, has slopes
# that differ a hundredfold across its inputs, which no stationary process follows; its logarithm is a sum of
# gentle curves.

# From the roughest. The squared exponential is left out: it gained nothing in trials.
_KERNELS = [KERNELS[name] for name in ("matern52", "matern72", "matern92")]
# By how much a logarithm, and a smoother kernel, must raise the log-likelihood. A kernel that is too smooth ripples at
# a kink, which would pass for a reversal.
_LOGARITHM_EVIDENCE = 5.0
_KERNEL_EVIDENCE = 1.0
# The origin of the logarithm lies beyond the last run, by the distance from that run to the median times a factor.
# These are the ends of the search for the log of that factor, and its precision. At the far end, the curve is straight.
_ORIGINS = (-3.5, 3.0)
_ORIGIN_PRECISION = 0.1
# So narrow a warp is a logarithm at every run.
_WIDTH = 1e-3
# The choice needs fewer starts and runs than the final fit.
_STARTS = 3
_MOST_RUNS = 200


class Form(NamedTuple):
    """The `kernel` of a process, the `frames` that it may live in, and the `warp` of its output, if any."""

    kernel: Kernel
    frames: Sequence[Frame]
    warp: Warp | None = None

    def warped(self, y: Array) -> Array:
        """What the process describes."""
        return y if self.warp is None else np.arcsinh((y - self.warp.centre) / self.warp.width)


class _Trial(NamedTuple):
    """`misfit` is that of the output itself, so that it can be compared between forms."""

    misfit: float
    form: Form
    fit: Factored


def chosen_form(
    frames: Sequence[Frame], laws: Sequence[Law], x: Array, y: Array, noise: bool | None, source: np.random.Generator
) -> Form:
    """The form that suits the runs, by the restricted likelihood. `frames` are the usual ones, the plainest first."""
    plain = Form(_KERNELS[1], frames)
    if not varies(y[:, None])[0]:
        return plain
    search = _Search(x, y, noise, source)
    best = search.trial(plain, None)
    forms = [plain]
    # Normal scores make a power of a lognormal input a straight line of the logarithm.
    if skewed := {axis: law for axis, law in enumerate(laws) if _is_skewed(law, x[:, axis])}:
        forms.append(Form(_KERNELS[1], [Frame.around(x, skewed, frames[0].is_linear)]))
    for form in forms:
        logarithm = search.best_logarithm(form, best)
        if logarithm.misfit < best.misfit - _LOGARITHM_EVIDENCE:
            best = logarithm
    trials = [search.trial(best.form._replace(kernel=kernel), best.fit) for kernel in _KERNELS]
    least = min(each.misfit for each in trials)
    return next(each.form for each in trials if each.misfit <= least + _KERNEL_EVIDENCE)


def _is_skewed(law: Law, values: Array) -> bool:
    """Whether a law has a density and one open end only, and holds these values."""
    low, high = law.support()
    return law.is_continuous and math.isinf(low) != math.isinf(high) and low < values.min() < values.max() < high


class _Search:
    """Fits of several forms on the same runs."""

    def __init__(self, x: Array, y: Array, noise: bool | None, source: np.random.Generator) -> None:
        self._noise, self._source = noise, source
        # The origin of a logarithm lies on the side of the shorter tail, beyond every run.
        self._median, lowest, highest = np.quantile(y, [0.5, 0, 1]).tolist()
        self._last = lowest if highest - self._median >= self._median - lowest else highest
        # Sorted rows are shuffled, so that their order changes nothing.
        rows = np.lexsort((y, *x.T))[source.permutation(len(y))[: max(_MOST_RUNS, 4 * x.shape[1])]]
        # A rare value of the output or of an input may be missing from them.
        is_enough = (varies(np.column_stack([x, y])[rows]) == varies(np.column_stack([x, y]))).all()
        self._x, self._y = (x[rows], y[rows]) if is_enough else (x, y)

    def trial(self, form: Form, start: Factored | None) -> _Trial:
        """The fit of one form, from the parameters of `start`, or else from a few random ones."""
        warped = form.warped(self._y)
        z, _, scale = standardised(warped[:, None])
        observed = Observed.of(form.frames[0], self._x, z[:, 0])
        if start is None:
            fit = tuned(observed, form.kernel, self._source, starts=_STARTS, noise=self._noise)
        else:
            fit = climbed(observed, form.kernel, start.parameters, is_noisy(start))
        stretch = 0.0 if form.warp is None else np.log(form.warp.rate(warped)).mean()
        return _Trial(unit_free_misfit(fit) + observed.freedom * (math.log(scale[0]) + stretch), form, fit)

    def best_logarithm(self, form: Form, start: _Trial) -> _Trial:
        """The fit of the logarithm with the most likely origin; `start` if half of the runs sit on a floor."""
        if self._last == self._median:
            return start
        trials: list[_Trial] = []
        trend = form.frames[0].sites(self._x).trend

        def misfit(log_factor: float) -> float:
            warp = self._warp(log_factor)
            trials.append(self.trial(form._replace(warp=warp), min(trials or [start], key=_misfit).fit))
            return trials[-1].misfit

        def misfit_of_trend(log_factor: float) -> float:
            warp = self._warp(log_factor)
            warped = form._replace(warp=warp).warped(self._y)
            residuals = warped - trend @ np.linalg.lstsq(trend, warped)[0]
            return float(np.log(residuals.std() + 1e-300) + np.log(warp.rate(warped)).mean())

        optimize.minimize_scalar(misfit, bounds=_ORIGINS, method="bounded", options={"xatol": _ORIGIN_PRECISION})
        # The origin that makes the trend exact is too narrow a peak for that search.
        misfit(optimize.minimize_scalar(misfit_of_trend, bounds=_ORIGINS, method="bounded").x)
        return min(trials, key=_misfit)

    def _warp(self, log_factor: float) -> Warp:
        gap = (self._last - self._median) * math.exp(log_factor)
        return Warp(self._last + gap, _WIDTH * abs(gap))


def _misfit(trial: _Trial) -> float:
    return trial.misfit
