"""Letting the runs choose the smoothness of a process, and whether it describes the logarithm of the output.

Slopes are far more sensitive to both than values are. A product of powers, such as F L³ / h³, has slopes that differ a
hundredfold across its inputs, which no stationary process follows; its logarithm is a sum of gentle curves.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from otuq.core.checks import Array
from otuq.core.constancy import standardised, varies
from otuq.core.distributions.law import Law
from otuq.surrogates.processes.emulator import Warp
from otuq.surrogates.processes.frame import Frame
from otuq.surrogates.processes.kernels import KERNELS, Kernel
from otuq.surrogates.processes.likelihood import Factored, Observed
from otuq.surrogates.processes.tuning import climbed, is_noisy, tuned
from otuq.surrogates.processes.validation import unit_free_misfit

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
