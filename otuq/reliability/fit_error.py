"""The error that a chaos or a kriging adds to a probability that is estimated on it.

A sampler's own points lie where the surrogate fails, and an alternative may fail far more often, or elsewhere.
So two small subset simulations compare them: one within the surrogate's failures, one within those of any alternative.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from otuq._base.seeds import Stream, generator
from otuq._base.validation import Array
from otuq.models.model import Model
from otuq.reliability.chains import Descent, Population
from otuq.reliability.estimates import Estimate
from otuq.reliability.events import Event
from otuq.reliability.limit_state import LimitState, open_limit_state
from otuq.runs.surrogate_error import MOST_ROWS, FitInUse, representative_rows, widened_by_ratio

# The points of a level and the share that go on. Each probability then has an error of about a quarter, which bears
# only on the margins.
_LEVEL_SIZE = 1000
_LEVEL_SHARE = 0.2


def count_differences(fit: FitInUse, event: Event, x: Array, y: Array, n: int) -> Array:
    """For each alternative, how many more of these plain draws, a part of `n`, show the event than do on the fit."""
    rows, weights = representative_rows(np.abs(y[:, 0] - event.threshold), y[:, 0], MOST_ROWS * len(x) / n)
    return fit.differences(lambda values: weights @ event.holds(values[:, 0]), x[rows], y[rows])


def widened(estimate: Estimate, differences: Array, confidence: float) -> Estimate:
    """The same estimate, with an interval that allows for the `differences` that the alternatives make to it."""
    figures = np.array([estimate.probability, estimate.low, estimate.high])
    if estimate.probability <= 0.5:
        low, high = widened_by_ratio(figures[0], figures[1], figures[2], differences, confidence)
    else:
        least, most = widened_by_ratio(1 - figures[0], 1 - figures[2], 1 - figures[1], -differences, confidence)
        low, high = 1 - most, 1 - least
    return dataclasses.replace(estimate, low=max(float(low), 0.0), high=min(float(high), 1.0))


def with_fit_error(limit_state: LimitState, estimate: Estimate, confidence: float, seed: int) -> Estimate:
    """The estimate of any sampler, with the error of the model in its interval if that is a surrogate."""
    if (fit := limit_state.runner.fit) is None:
        return estimate
    event = limit_state.event
    # When failure is the rule, it is the safe points that are rare.
    is_mirrored = estimate.probability > 0.5
    sign = -1.0 if event.is_above != is_mirrored else 1.0

    def margins(x: Array) -> tuple[Array, Array]:
        """Those of the surrogate, and a row of them for each alternative."""
        y = fit.values(x)
        return sign * (y[:, 0] - event.threshold), sign * (
            np.array([*fit.alternatives(x, y)])[:, :, 0] - event.threshold
        )

    def own_margin(x: Array) -> Array:
        return sign * (fit.values(x)[:, 0] - event.threshold)

    differences = 0.0
    _, x = _failing_points(limit_state, own_margin, generator(seed, Stream.PATHS, 0))
    if len(x):
        differences -= min(estimate.probability, 1 - estimate.probability) * (margins(x)[1] > 0).mean(axis=1)
    union, x = _failing_points(limit_state, lambda x: margins(x)[1].min(axis=0), generator(seed, Stream.PATHS, 1))
    if len(x):
        own, others = margins(x)
        differences += union * ((others <= 0) & (own > 0)).mean(axis=1)
    return widened(estimate, np.atleast_1d(-differences if is_mirrored else differences), confidence)


def _failing_points(
    limit_state: LimitState, margin: Callable[[Array], Array], source: np.random.Generator
) -> tuple[float, Array]:
    """The probability that a `margin` of the inputs is not positive, and rows of inputs that follow their law there."""
    inputs, space = limit_state.inputs, limit_state.inputs.standard_space("rosenblatt")
    # Ten standard deviations out, a polynomial may overflow.
    model = Model(lambda *columns: np.nan_to_num(margin(np.column_stack(columns))), vectorized=True)
    with open_limit_state(model, inputs, Event(0, False), space, output=None, seed=None, progress=False) as other:
        points = other.law.sample(_LEVEL_SIZE, source)
        first = Population.independent(points, other.margins(points))
        descent = Descent(other, first, source, confidence=0.95, share=_LEVEL_SHARE, patience=2)
        descent.run()
    failing = descent.failing.points
    return descent.estimate().probability, other.physical(failing) if len(failing) else failing
