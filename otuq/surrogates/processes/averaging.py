"""Draws from the posterior of the length scales and the nugget, by slice sampling (Neal, 2003).

The prior is flat in their logarithms, within the bounds of the search, and flat in the trend and in the logarithm of
the variance. Those two integrate out, which leaves the restricted likelihood. Slices need no step to be tuned, and
cross the plateau of an input without effect in a few moves.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from otuq.core.checks import Array
from otuq.surrogates.processes.likelihood import Factored
from otuq.surrogates.processes.tuning import limits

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
