"""The surrogate of active kriging: a Gaussian process of the margin, refitted as the runs come in.

The likelihood chooses its kernel, a mapping of skewed inputs and a warp of the output. Its standard deviations are
inflated by the errors that it made on the latest runs, each predicted before it was made.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from otuq._base.validation import Array
from otuq.inputs.distribution import Law
from otuq.inputs.inputs import Inputs
from otuq.reliability.events import Event
from otuq.runs.outputs import standardised, varies
from otuq.surrogates.gaussian_process import (
    FittedProcess,
    Frame,
    Observations,
    ProcessValues,
    fit_process,
    kriging_believer,
    left_out,
    moments,
    process_at,
)
from otuq.surrogates.kernels import KERNELS
from otuq.surrogates.kriging import FEWEST_RUNS
from otuq.surrogates.kriging_fit import Emulator, ValidatedProcess, Warp, noise_variance
from otuq.surrogates.polynomials import is_skewed_or_heavy

# Unless a source is given, each value is a choice, not tuned; docs/benchmarks.md measures them together.
_WARP_WIDTHS = (math.inf, 2.0, 0.3)  # of arcsinh(margin / width), in median margins; infinite for no warp
_NARROW_WIDTHS = (0.02, 1e-3)  # tried in turn, for an output that spans decades
_LOGARITHM = 0.0  # stands for the logarithm of the output itself, in which a power law is a plane
_LOGARITHM_WIDTH = 1e-9  # of the arcsinh(output / width) that serves as one, in thresholds
_MOST_SWITCHES = 3  # of the specification, in one fit of few runs
_SWITCH_GAIN = 2.0  # the log-likelihood that another specification must gain to replace the present one
_FIRST_STARTS = 6  # random starts of the likelihood's search, at the first fit
_LATER_STARTS = 2  # the same at later fits, beside the previous optimum
_CHEAP_RUNS = 60  # with fewer runs than this, every fit tries every neighbour and new starts
_RESTART_PERIOD = 3  # with more, one fit in this many has new starts
_COSTLY_RUNS = 120  # from so many runs on, a fit keeps the parameters of the one before
_SEARCH_GROWTH = 1.3  # until the runs have grown by this factor
_FEWEST_ERRORS = 5  # prediction errors needed before the standard deviations are inflated
_MOST_ERRORS = 40  # only the latest errors count
_ERROR_LEVEL = 0.85  # the quantile of the standardised errors that is compared with a normal law's
_NORMAL_ERROR = 1.44  # that quantile of |Z|, for a standard normal Z
_MOST_INFLATION = 10  # the largest factor on the standard deviations
_UNFITTED_SD = 1e-9  # a margin that has never varied is predicted as ±1, with this standard deviation
_SKEW_LEVEL = 1e-4  # a law's two tails are compared out to this probability
_SKEW_RATIO = 1.2  # it is skewed if one is this many times as long as the other
_MOST_GRID_STEPS = 1e5  # an output whose range holds more of its smallest gaps is not taken for rounded
_MOST_GAP_STEPS = 12  # the smallest gap between rounded values may be up to this many steps of their grid
_GRID_TOLERANCE = 1e-6  # in steps of that grid


@dataclass(frozen=True)
class _Specification:
    """A kernel, whether skewed inputs are mapped to their normal scores, and the width of the output's warp."""

    kernel: str = "matern52"
    is_mapped: bool = False
    width: float = math.inf

    def neighbours(self, can_map: bool, has_logarithm: bool) -> list[_Specification]:
        """The specifications that differ from this one in one respect."""
        narrower = [width for width in _NARROW_WIDTHS if width < self.width <= _WARP_WIDTHS[-1]][:1]
        widths = [*_WARP_WIDTHS, *narrower, *[_LOGARITHM] * has_logarithm]
        found = [dataclasses.replace(self, width=width) for width in widths if width != self.width]
        found.append(dataclasses.replace(self, kernel="matern32" if self.kernel == "matern52" else "matern52"))
        if can_map:
            found.append(dataclasses.replace(self, is_mapped=not self.is_mapped))
        return found


@dataclass(frozen=True, eq=False)
class _MarginFit:
    """The warped margin is `offset` + `scale` × the process. `misfit` is minus the log-likelihood of the margins."""

    specification: _Specification
    process: FittedProcess
    offset: float
    scale: float
    misfit: float


class MarginKriging:
    """Rows have one column for each random input. Predictions are in the process's units, and the event is ≤ 0."""

    def __init__(self, inputs: Inputs, event: Event, noise: bool | None, source: np.random.Generator) -> None:
        self._event = event
        self._noise = noise
        self._source = source
        laws = [inputs.laws[name] for name in inputs.random_names]
        self._skewed = {axis: law for axis, law in enumerate(laws) if is_skewed_or_heavy(law) or _has_skewed_tail(law)}
        self._best: _MarginFit | None = None
        # The best process, with no variance left at skipped runs, so that they are not chosen again.
        self._process: FittedProcess | None = None
        self._median_margin = 0.0
        self._boundary = 0.0
        self._only_outcome = 1.0
        self._refits = self._searched_runs = 0
        self._errors: list[float] = []

    @property
    def is_fitted(self) -> bool:
        """Whether the output has varied enough for a fit."""
        return self._best is not None

    @property
    def specification(self) -> _Specification:
        """The present choice of kernel, mapping and warp."""
        return self._best.specification if self._best else _Specification()

    @property
    def noise_sd(self) -> float:
        """The standard deviation of the noise, which is 0 for a fit that interpolates."""
        return math.sqrt(noise_variance(self._best.process)) if self._best else 0.0

    @property
    def nugget_variance(self) -> float:
        """The variance of a run about the process, which is never 0."""
        return self._best.process.variance * self._best.process.nugget if self._best else 0.0

    @property
    def inflation(self) -> float:
        """The factor by which the prediction errors on the latest runs passed the stated ones."""
        # Only the later half of the errors count: the earlier ones come from much poorer fits.
        count = min(max(len(self._errors) // 2, _FEWEST_ERRORS), _MOST_ERRORS)
        recent = self._errors[-count:]
        if len(recent) < _FEWEST_ERRORS:
            return 1.0
        return float(np.clip(np.quantile(np.abs(recent), _ERROR_LEVEL) / _NORMAL_ERROR, 1, _MOST_INFLATION))

    def record_error(self, error: float) -> None:
        """Record by how many standard deviations a chosen run missed its prediction."""
        self._errors.append(error)

    def refit(self, x: Array, margins: Array) -> None:
        """Fit all the runs. A NaN margin is a run that was skipped, and -inf one that counts as the event."""
        is_finished = np.isfinite(margins)
        known = margins[is_finished]
        if len(np.unique(x[is_finished], axis=0)) < FEWEST_RUNS or not varies(known[:, None])[0]:
            self._only_outcome = -1.0 if (known <= 0).any() else 1.0
            return
        self._median_margin = self._median_margin or float(np.median(np.abs(known[known != 0])))
        self._boundary = _failure_boundary(known)
        is_searched = len(known) < _COSTLY_RUNS or len(known) >= _SEARCH_GROWTH * self._searched_runs
        if is_searched:
            self._refits += 1
            self._searched_runs = len(known)
        is_skipped = np.isnan(margins)
        runs = x[~is_skipped], margins[~is_skipped]
        has_logarithm = bool((np.sign(self._event.output_at(known)) * np.sign(self._limit) > 0).all())
        is_cheap = self._best is None or len(known) < _CHEAP_RUNS
        best = self._fitted(self.specification, *runs, is_searched)
        tried = {best.specification}
        for _ in range(0 if not is_searched else _MOST_SWITCHES if is_cheap else 1):
            neighbours = [
                each for each in best.specification.neighbours(bool(self._skewed), has_logarithm) if each not in tried
            ]
            neighbours = neighbours if is_cheap else [neighbours[self._refits % len(neighbours)]]
            tried.update(neighbours)
            other = min(
                (self._fitted(each, *runs, True) for each in neighbours), key=lambda fit: fit.misfit, default=best
            )
            if other.misfit + _SWITCH_GAIN >= best.misfit:
                break
            best = self._best = other
        self._best = best
        self._process = kriging_believer(best.process, np.unique(x[is_skipped], axis=0))

    @property
    def _limit(self) -> float:
        """The output at which failure begins."""
        return float(self._event.output_at(self._boundary))

    def _warp(self, width: float) -> Warp | None:
        """The warp of the output that a specification's `width` stands for."""
        if width == _LOGARITHM:
            return Warp(0.0, _LOGARITHM_WIDTH * abs(self._limit) or self._median_margin)
        return None if width == math.inf else Warp(self._limit, width * self._median_margin)

    def _warped(self, margins: Array, width: float) -> tuple[Array, Array]:
        """The warped margins, which are 0 where failure begins, and the logarithms of their slopes."""
        gaps = np.where(np.isneginf(margins), -self._median_margin, margins - self._boundary)
        warp = self._warp(width)
        if warp is None:
            return gaps / self._median_margin, np.zeros_like(gaps)
        start = self._event.sign * (self._limit - warp.centre) / warp.width
        ends = start + gaps / warp.width
        return np.arcsinh(ends) - math.asinh(start), -np.log(np.hypot(1, ends) * (warp.width / self._median_margin))

    def _fitted(self, specification: _Specification, x: Array, margins: Array, is_searched: bool) -> _MarginFit:
        warped, log_slopes = self._warped(margins, specification.width)
        z, offsets, scales = standardised(warped[:, None])
        scale = float(scales[0] or 1)
        observed = Observations.of(Frame.around(x, self._skewed if specification.is_mapped else {}), x, z[:, 0])
        earlier = [self._best.process.parameters] if self._best else []
        if not earlier:
            starts = _FIRST_STARTS
        elif specification == self.specification and (len(x) < _CHEAP_RUNS or self._refits % _RESTART_PERIOD == 0):
            starts = _LATER_STARTS
        else:
            starts = 0
        kernel = KERNELS[specification.kernel]
        if is_searched:
            process = fit_process(observed, kernel, self._source, starts=starts, earlier=earlier, noise=self._noise)
        else:
            process = process_at(observed, kernel, earlier[0])
        # With the Jacobians of the warp and of the scaling, likelihoods can be compared between specifications.
        misfit = process.misfit + observed.freedom * (math.log(scale) - float(log_slopes.mean()))
        return _MarginFit(specification, process, float(offsets[0]), scale, misfit)

    def in_process_units(self, margins: Array) -> Array:
        """The margins of runs, as they compare with the predictions."""
        if self._best is None:
            return np.where(margins == 0, -1.0, np.sign(margins))
        return self._warped(margins, self.specification.width)[0] / self._best.scale

    def as_margins(self, predictions: Array) -> Array:
        """The inverse of `in_process_units`."""
        if self._best is None:
            return predictions
        warped, warp = predictions * self._best.scale, self._warp(self.specification.width)
        if warp is None:
            return self._boundary + warped * self._median_margin
        start = self._event.sign * (self._limit - warp.centre) / warp.width
        with np.errstate(over="ignore"):
            return np.asarray(self._boundary + (np.sinh(warped + math.asinh(start)) - start) * warp.width)

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean of the margin, and its standard deviation times the `inflation`."""
        if self._best is None or self._process is None:
            return np.full(len(x), self._only_outcome), np.full(len(x), _UNFITTED_SD)
        mean, variance = moments(self._process, x)
        return mean + self._best.offset / self._best.scale, self.inflation * np.sqrt(variance)

    def predict_jointly(self, x: Array) -> tuple[Array, Array]:
        """The mean of the margin at a few points, and its covariance, which is not inflated."""
        if self._best is None or self._process is None:
            return self.predict(x)[0], _UNFITTED_SD**2 * np.eye(len(x))
        values = ProcessValues(self._process, self._process.observed.frame.sites(x))
        covariance = values.covariance()
        np.fill_diagonal(covariance, values.variance())
        return values.mean + self._best.offset / self._best.scale, covariance

    def of_output(self, x: Array, y: Array) -> Emulator:
        """The same process as one of the output `y` itself, on the finished runs."""
        if self._best is None or len(np.unique(x, axis=0)) < FEWEST_RUNS:
            return Emulator([], np.zeros((0, 1)), np.array([np.median(y)]), np.zeros(1), np.zeros(1))
        warp = self._warp(self.specification.width)
        if warp is not None:
            y = warp.warped(y)
        z, offset, scale = standardised(y[:, None])
        best = self._best.process
        process = process_at(Observations.of(best.observed.frame, x, z[:, 0]), best.kernel, best.parameters)
        return Emulator(
            [ValidatedProcess(process, *left_out(process))], np.ones((1, 1)), offset, scale, np.zeros(1), warp
        )


def _failure_boundary(margins: Array) -> float:
    """The margin at which failure begins. For a count or a rounded output, that is midway between two of its values."""
    values = np.unique(margins)
    gap = float(np.diff(values).min())
    if np.ptp(values) < _MOST_GRID_STEPS * gap:
        for step in gap / np.arange(1, _MOST_GAP_STEPS + 1):
            counts = (values - values[0]) / step
            if np.abs(counts - counts.round()).max() < _GRID_TOLERANCE:
                return float(values[0] + step * (math.floor(_GRID_TOLERANCE - values[0] / step) + 0.5))
    return gap / 2 if 0 in values else 0.0


def _has_skewed_tail(law: Law) -> bool:
    if not law.is_continuous or np.isfinite(law.support()).all():
        return False
    shorter, longer = sorted(np.diff(law.ppf([_SKEW_LEVEL, 0.5, 1 - _SKEW_LEVEL])))
    return bool(longer > _SKEW_RATIO * shorter)
