"""The kriging of the output about its threshold, with the choice of its form and the record of its surprises."""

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
    Factored,
    Frame,
    Observed,
    Values,
    factored,
    left_out,
    moments,
    supposing,
    tuned,
)
from otuq.surrogates.kernels import KERNELS
from otuq.surrogates.kriging import FEWEST_RUNS
from otuq.surrogates.kriging_fit import Checked, Emulator, Warp, noise_variance
from otuq.surrogates.polynomials import is_awkward

# The widths of the warps that are tried, in units of the usual margin.
_WIDTHS = (math.inf, 2.0, 0.3)
_FIRST_STARTS = 6
# A form must gain this much log-likelihood to replace the present one.
_EVIDENCE = 2.0
_RECENT_RUNS, _FEWEST_SURPRISES = 40, 5
_MOST_CAUTION = 10


@dataclass(frozen=True)
class Form:
    """A kernel, whether skewed inputs are mapped, and the width of the output's warp."""

    kernel: str = "matern52"
    is_mapped: bool = False
    width: float = math.inf

    def rivals(self, can_map: bool) -> list[Form]:
        """The forms that differ from this one in one respect."""
        found = [dataclasses.replace(self, width=width) for width in _WIDTHS if width != self.width]
        found.append(dataclasses.replace(self, kernel="matern32" if self.kernel == "matern52" else "matern52"))
        return found + [dataclasses.replace(self, is_mapped=not self.is_mapped)] * can_map


@dataclass(frozen=True, eq=False)
class _Trial:
    """The warped margin is `offset` + `scale` × the process. `misfit` can be compared between forms."""

    form: Form
    fit: Factored
    offset: float
    scale: float
    misfit: float


class StandIn:
    """Rows have one column for each random input. Margins come in units of the process, and the event is ≤ 0."""

    def __init__(self, inputs: Inputs, event: Event, noise: bool | None, source: np.random.Generator) -> None:
        self._event, self._noise, self._source = event, noise, source
        self._sign = -1.0 if event.is_above else 1.0
        laws = [inputs.laws[name] for name in inputs.random_names]
        skewed = {
            axis: law
            for axis, law in enumerate(laws)
            if is_awkward(law) or (law.is_continuous and np.isinf(law.support()).any() and _is_skewed(law))
        }
        self._mappings = [{}, skewed] if skewed else [{}]
        self._best: _Trial | None = None
        self._fit: Factored | None = None
        self._unit, self._shift, self._turn = 0.0, 0.0, 0
        self._surprises: list[float] = []

    @property
    def is_fitted(self) -> bool:
        """Whether the output has varied enough for a fit."""
        return self._best is not None

    @property
    def form(self) -> Form:
        """The present choice."""
        return self._best.form if self._best else Form()

    @property
    def noise(self) -> float:
        """The standard deviation of the noise."""
        return math.sqrt(noise_variance(self._best.fit)) if self._best else 0.0

    @property
    def nugget(self) -> float:
        """The variance of a run about the process, which is never 0."""
        return self._best.fit.variance * self._best.fit.nugget if self._best else 0.0

    @property
    def caution(self) -> float:
        """By how much the errors on the latest runs, predicted before they were made, passed the stated ones."""
        # The first were predicted by a much poorer fit.
        count = min(max(len(self._surprises) // 2, _FEWEST_SURPRISES), _RECENT_RUNS)
        if len(recent := self._surprises[-count:]) < _FEWEST_SURPRISES:
            return 1.0
        return float(np.clip(np.quantile(np.abs(recent), 0.85) / 1.44, 1, _MOST_CAUTION))

    def refit(self, x: Array, margins: Array) -> None:
        """Fit all the runs. A NaN margin is a run that was skipped, and -inf one that counts as the event."""
        known = margins[np.isfinite(margins)]
        if len(np.unique(x[np.isfinite(margins)], axis=0)) < FEWEST_RUNS or not varies(known[:, None])[0]:
            return
        self._unit = self._unit or float(np.median(np.abs(known[known != 0])))
        self._shift = _boundary(known)
        rows, forms = ~np.isnan(margins), [self.form]
        rivals = self.form.rivals(len(self._mappings) > 1)
        self._turn += 1
        forms += rivals if len(known) < 60 or not self._best else [rivals[self._turn % len(rivals)]]
        trials = [self._tried(form, x[rows], margins[rows]) for form in forms]
        self._best = min(trials, key=lambda trial: trial.misfit + _EVIDENCE * (trial is not trials[0]))
        self._fit = supposing(self._best.fit, np.unique(x[~rows], axis=0))

    def _warped(self, margins: Array, width: float) -> Array:
        relative = np.where(np.isneginf(margins), -1.0, (margins - self._shift) / self._unit)
        return relative if width == math.inf else np.arcsinh(relative / width)

    def _tried(self, form: Form, x: Array, margins: Array) -> _Trial:
        warped = self._warped(margins, form.width)
        z, offset, scale = standardised(warped[:, None])
        observed = Observed.of(Frame.around(x, self._mappings[form.is_mapped]), x, z[:, 0])
        earlier = [self._best.fit.parameters] if self._best else []
        starts = _FIRST_STARTS if not earlier else 2 * (form == self.form and (len(x) < 60 or self._turn % 3 == 0))
        fit = tuned(observed, KERNELS[form.kernel], self._source, starts=starts, earlier=earlier, noise=self._noise)
        stretch = 0.0 if form.width == math.inf else float(np.log(form.width * np.cosh(warped)).mean())
        misfit = fit.misfit + observed.freedom * (math.log(scale[0] or 1) + stretch)
        return _Trial(form, fit, float(offset[0]), float(scale[0] or 1), misfit)

    def margins(self, margins: Array) -> Array:
        """The margins of runs, in the units of the process."""
        assert self._best is not None
        return self._warped(margins, self.form.width) / self._best.scale

    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean of the margin, and its standard deviation times the `caution`."""
        assert self._best is not None and self._fit is not None
        mean, variance = moments(self._fit, x)
        return mean + self._best.offset / self._best.scale, self.caution * np.sqrt(variance)

    def jointly(self, x: Array) -> tuple[Array, Array]:
        """The mean of the margin at a few points, and its covariance as the process states it."""
        assert self._best is not None and self._fit is not None
        values = Values(self._fit, self._fit.observed.frame.sites(x))
        covariance = values.covariance()
        np.fill_diagonal(covariance, values.variance())
        return values.mean + self._best.offset / self._best.scale, covariance

    def note(self, surprise: float) -> None:
        """Record by how many standard deviations a chosen run missed its prediction."""
        self._surprises.append(surprise)

    def emulator(self, x: Array, y: Array) -> Emulator:
        """The process as one of the output `y` itself, on the finished runs."""
        if self._best is None or len(np.unique(x, axis=0)) < FEWEST_RUNS:
            return Emulator([], np.zeros((0, 1)), np.array([np.median(y)]), np.zeros(1), np.zeros(1))
        best, centre = self._best, self._event.threshold + self._sign * self._shift
        warp = None if self.form.width == math.inf else Warp(centre, self.form.width * self._unit)
        z, offset, scale = standardised((y if warp is None else np.arcsinh((y - centre) / warp.width))[:, None])
        fit = factored(Observed.of(best.fit.observed.frame, x, z[:, 0]), best.fit.kernel, best.fit.parameters)
        return Emulator([Checked(fit, *left_out(fit))], np.ones((1, 1)), offset, scale, np.zeros(1), warp)


def _boundary(margins: Array) -> float:
    """The margin at which failure begins. For a count or a rounded output, that is midway between two of its values."""
    values = np.unique(margins)
    gap = float(np.diff(values).min())
    for step in gap / np.arange(1, 13) if np.ptp(values) < 1e5 * gap else ():
        counts = (values - values[0]) / step
        if np.abs(counts - counts.round()).max() < 1e-6:
            return float(values[0] + step * (math.floor(1e-6 - values[0] / step) + 0.5))
    return gap / 2 * (0 in values)


def _is_skewed(law: Law) -> bool:
    shorter, longer = sorted(np.diff(law.ppf([1e-4, 0.5, 1 - 1e-4])))
    return bool(longer > 1.2 * shorter)
