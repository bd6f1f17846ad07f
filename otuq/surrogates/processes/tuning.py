"""The search for the most likely length scales and nugget.

Native: `ot.GaussianProcessFitter` caps each length scale at twice the input's range, and with wider bounds its solvers
stop early in silence, or raise.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from scipy import optimize

from otuq.core.checks import Array
from otuq.surrogates.processes.kernels import Kernel
from otuq.surrogates.processes.likelihood import Factored, Observed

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
