"""What a posterior does not say by itself: whether the model fits the data, and which parameters they leave unknown."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import special

from otuq._base.formatting import counted, number
from otuq._base.validation import Array, shown
from otuq.inference.observations import ExperimentTable, ObservedValues
from otuq.inference.posterior_sampler import LogLikelihood

# Each is a choice, not tuned.
_FALSE_ALARM = 1e-3  # the level of each test of fit
_TREND_DEGREES = (2, 5)  # of the polynomials that look for a pattern in the residuals: with few values, and at most
_VALUES_PER_TERM = 5
_EXACT_FIT = 1e-5  # residuals under this share of the values are not tested
_RESOLVED_SD = 0.3  # a parameter is known once its sd is under this share of the prior's, in normal scores
_TIED_LOSS = 3.0  # the fall of the log likelihood when it is shuffled: that of a correlation of 0.87
_UNCHANGED = 0.1  # the Kolmogorov distance under which a posterior is its prior
_SHUFFLED_DRAWS = 64
_LEAST_MODE = 0.01  # the share of the draws that a mode must have,
_MODE_GAP = 0.5  # and its distance from the others, in standard deviations


def misfit_notes(table: ExperimentTable, observed: ObservedValues, u: Array, predicted: Array) -> list[str]:
    """The warnings that no value of the parameters fits, from draws `u` of the posterior and their predictions."""
    is_given = ~observed.is_estimated
    squares, distances = observed.squares(predicted)[:, is_given].sum(axis=1), (u**2).sum(axis=1)
    count, best = int(observed.counts[is_given].sum()), int((squares + distances).argmin())
    start = "no value of the parameters fits the data"
    end = "The posterior is then too narrow, and may be far off."
    # For a linear model and normal priors, the least of this sum follows a chi-square law, and its mean over the
    # posterior is greater by the number of parameters. With many of them, no draw comes near the least.
    least = min(squares[best] + distances[best], np.nanmean(squares + distances) - u.shape[1])
    freedom = count + u.shape[1] * (not is_given.all())
    if special.chdtrc(freedom, max(least, 0)) < _FALSE_ALARM:
        if distances[best] > squares[best]:
            name = table.parameters[int(np.abs(u[best]).argmax())]
            return [
                f"{start} within the priors: they take {shown(name)} {np.abs(u[best]).max():.1f} standard "
                "deviations out in its prior. Widen that prior, or check the model and the units."
            ]
        return [
            f"{start}: at best, the residuals are {number(math.sqrt(squares[best] / count), 2)} times the stated "
            f"noise. {end} Check the model, the ranges of the priors and the noise."
        ]
    residuals = observed.values - predicted[int(observed.log_likelihood(predicted).argmax())]
    notes = []
    for index in np.flatnonzero(observed.is_estimated).tolist():
        own = observed.output == index
        axes = {name: values[own] for name, values in observed.axes(table).items()}
        is_exact = np.abs(residuals[own]).max() < _EXACT_FIT * np.abs(observed.values[own]).max()
        if not is_exact and (pattern := _pattern(residuals[own], axes)):
            notes.append(
                f"{start}: the residuals of {shown(observed.names[index])} {pattern}, so its estimated noise holds an "
                f"error of the model. {end} Check the model and the ranges of the priors."
            )
    return notes


def _pattern(residuals: Array, axes: dict[str, Array]) -> str:
    """In words, any offset of the residuals, or trend along an axis, that Fisher's test finds."""
    count, total = len(residuals), float(residuals @ residuals)
    designs: dict[str, Any] = {"are all off to one side": np.ones((count, 1))}
    for name, values in axes.items():
        if np.ptp(values) > 0:
            degree = min(int(np.clip(count // _VALUES_PER_TERM, *_TREND_DEGREES)), len(np.unique(values)) - 1)
            scaled = np.interp(values, [values.min(), values.max()], [-1, 1])
            designs[f"follow a pattern along {shown(name)}"] = np.polynomial.legendre.legvander(scaled, degree)
    for words, design in designs.items():
        terms = design.shape[1]
        left = float(((residuals - design @ np.linalg.lstsq(design, residuals)[0]) ** 2).sum())
        if (
            count > terms
            and total
            and special.betainc((count - terms) / 2, terms / 2, min(left / total, 1)) < _FALSE_ALARM / len(designs)
        ):
            return words
    return ""


def unresolved(names: list[str], u: Array, log_likelihood: LogLikelihood) -> tuple[list[str], list[str]]:
    """The parameters that the data tell only together, and those of which they tell nothing.

    The first kind are each ill known, and yet the fit is lost if one is shuffled among the draws. Unlike a
    correlation, that sees a curved ridge too.
    """
    draws = u[:_SHUFFLED_DRAWS]
    wide = np.flatnonzero(u.std(axis=0) > _RESOLVED_SD).tolist()
    tied = []
    if len(wide) > 1:
        before = log_likelihood(draws)
        for axis in wide:
            shuffled = draws.copy()
            shuffled[:, axis] = np.roll(draws[:, axis], 1)
            after = log_likelihood(shuffled)
            is_finite = np.isfinite(before + after)
            if np.minimum(before[is_finite] - after[is_finite], 10 * _TIED_LOSS).sum() > _TIED_LOSS * len(draws):
                tied.append(axis)
    tied = tied if len(tied) > 1 else []
    distances = np.abs(np.sort(special.ndtr(u), axis=0) - np.linspace(0, 1, len(u))[:, None]).max(axis=0)
    unchanged = [axis for axis in wide if axis not in tied and distances[axis] < _UNCHANGED]
    return [names[axis] for axis in tied], [names[axis] for axis in unchanged]


def with_several_modes(names: list[str], u: Array) -> list[str]:
    """The parameters whose draws lie in groups with a clear gap between them."""
    margin = int(_LEAST_MODE * len(u))
    gaps = np.diff(np.sort(u, axis=0)[margin:-margin], axis=0).max(axis=0)
    return [name for name, gap, sd in zip(names, gaps, u.std(axis=0), strict=True) if gap > _MODE_GAP * sd]


def kriging_notes(size: float, runs: int) -> list[str]:
    """The warning that the kriging's error is no longer small beside the posterior."""
    if size < _RESOLVED_SD:
        return []
    return [
        f"after {counted(runs, 'run')}, the kriging's error is {number(size, 2)} times the spread of the posterior. "
        "That is widened to allow for it, but may still be off. Raise the budget."
    ]
