"""The ranges of imprecise inputs as a unit cube, each point of which is one joint law."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from otuq._base.errors import InputError
from otuq._base.limits import IMPRECISE_PARAMETERS
from otuq._base.validation import Array, Mask, is_number, one_of, shown
from otuq.inputs.distribution import Law
from otuq.inputs.imprecise import IntervalInput, spans_decades
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.monotone.assumptions import HasDirections
from otuq.reliability.events import Event, SystemEvent
from otuq.reliability.spherical import FURTHEST_SCORE

# Each is a choice, not tuned.
# Two laws count as ordered if their quantiles are, from this far on the safe side to this far towards failure. What a
# crossing further on the safe side hides is under 1 % of the probability.
_ORDERED_SCORES = np.linspace(-2.4, 8, 27)
_ORDERED_STEPS = np.linspace(0, 1, 5)
_MOST_CORNERS = 32  # that a search tries
_SCREENED_POINTS = 32  # and so many more for each parameter,
_MOST_SCREENED_POINTS = 128  # up to this many
_STARTS = 2  # of its local searches
_STEP = 0.01  # of their finite differences
_MOST_ITERATIONS = 12
_DIGITS = 9  # of a coordinate


class ParameterBox:
    """`axes` has the input and the keyword of each range. In the `envelope`, one law spans all those of an input."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = require_inputs(inputs, may_be_imprecise=True)
        self._laws = inputs.imprecise
        self.axes = [(name, key) for name, law in self._laws.items() for key in law.ranges]
        if len(self.axes) > IMPRECISE_PARAMETERS:
            raise InputError(f"{len(self.axes)} ranges are past the limit of {IMPRECISE_PARAMETERS}.")
        self._ends = np.array([self._laws[name].ranges[key] for name, key in self.axes]).reshape(-1, 2)
        self._is_logarithmic = np.array([spans_decades(*ends) for ends in self._ends], dtype=bool)
        self.intervals = [name for name, law in self._laws.items() if isinstance(law, IntervalInput)]
        self.envelope = inputs.replace(**{name: law.envelope() for name, law in self._laws.items()})
        self.space = self.envelope.standard_space("rosenblatt")
        self.labels = [name if name in self.intervals else f"{name}.{key}" for name, key in self.axes]

    @property
    def is_deterministic(self) -> bool:
        """Whether every input that varies is an interval."""
        return len(self.intervals) == len(self.space.names)

    def _keywords(self, point: Array) -> dict[str, dict[str, float]]:
        low, high = self._ends.T
        ratios = np.divide(high, low, out=np.ones(len(low)), where=self._is_logarithmic)
        values = np.where(self._is_logarithmic, low * ratios**point, (1 - point) * low + point * high)
        values = np.where(point == 1, high, np.clip(values, low, high))
        found: dict[str, dict[str, float]] = {name: {} for name in self._laws}
        for (name, key), value in zip(self.axes, values.tolist(), strict=True):
            found[name][key] = value
        return found

    def named(self, point: Array) -> dict[str, Any]:
        """By input, the value of an interval, or the parameters of a law."""
        return {name: own["value"] if name in self.intervals else own for name, own in self._keywords(point).items()}

    def laws(self, point: Array) -> dict[str, Law]:
        """The law of each imprecise input at a point."""
        return {name: self._laws[name].member(own) for name, own in self._keywords(point).items()}

    def member(self, point: Array) -> Inputs:
        """The inputs at a point."""
        return self.inputs.replace(**self.laws(point))

    def with_intervals_of(self, point: Array, row: Array) -> Array:
        """The same point, with the intervals at their values in a row of all the inputs."""
        moved = point.copy()
        for axis, (name, _) in enumerate(self.axes):
            if name in self.intervals:
                moved[axis] = self.envelope.laws[name].cdf(row[self.inputs.names.index(name)])
        return np.asarray(np.clip(moved.round(_DIGITS), 0, 1))

    def rows_of(self, u: Array) -> Callable[[Array], Array]:
        """The function that gives, at any point of the box, the inputs for the same draws `u` of standard space."""
        u = np.clip(u, -FURTHEST_SCORE, FURTHEST_SCORE)
        below, above = self.space.levels(u)
        shared = self.space.from_standard(u)

        def rows(point: Array) -> Array:
            x = shared.copy()
            for name, own in self._keywords(point).items():
                axis, column = self.space.names.index(name), self.inputs.names.index(name)
                if name in self.intervals:
                    x[:, column] = own["value"]
                else:
                    x[:, column] = self._laws[name].member(own).from_tails(below[:, axis], above[:, axis])
            return np.nan_to_num(x)

        return rows

    def worst_corner(self, directions: object, event: Event | SystemEvent) -> Array:
        """For each axis, the end (0 or 1) that leads towards the event; NaN where the directions do not tell."""
        corner = np.full(len(self.axes), np.nan)
        signs = {} if directions is None else self._margin_signs(directions, event)
        for axis, (name, _) in enumerate(self.axes):
            if signs.get(name):
                corner[axis] = self._worst_end(axis, -signs[name])
        return corner

    def _margin_signs(self, directions: object, event: Event | SystemEvent) -> dict[str, int]:
        """+1 for an input that every margin rises with, and -1 for one that they all fall with."""
        if isinstance(event, Event):
            return {name: int(event.sign) * sign for name, sign in self._checked(directions).items()}
        if not isinstance(directions, Mapping) or set(directions) != set(event.outputs):
            raise InputError("for a system, directions must have those of each output, as in {'A': {'x': 1}, 'B': {}}.")
        by_mode = [self._margin_signs(directions[output], own) for output, own in event.modes.values()]
        seen = {name: {signs.get(name) for signs in by_mode} - {0} for name in self._laws}
        return {name: signs.pop() or 0 for name, signs in seen.items() if len(signs) == 1}

    def _checked(self, directions: object) -> dict[str, int]:
        if isinstance(directions, HasDirections):
            directions = directions.directions()
        if not isinstance(directions, Mapping):
            raise InputError(f"directions must map inputs to +1, -1 or 0; got {shown(directions)}.")
        for name, sign in directions.items():
            one_of("input in directions", name, self.inputs.names)
            if not (is_number(sign) and sign in (-1, 0, 1)):
                raise InputError(f"the direction of {shown(name)} must be +1, -1 or 0; got {shown(sign)}.")
        return {name: int(sign) for name, sign in directions.items()}

    def _worst_end(self, axis: int, bad_side: int) -> float:
        """A mean moves a law one way, but a spread does not, and nor may the mean of a skewed law of a given sd."""
        name, key = self.axes[axis]
        law = self._laws[name]
        others = {other: ends for other, ends in law.ranges.items() if other != key}
        changes = []
        for ends in itertools.product(*others.values()):
            fixed = dict(zip(others, ends, strict=True))
            values = np.interp(_ORDERED_STEPS, [0, 1], law.ranges[key])
            quantiles = [law.member(fixed | {key: value}).from_normal(bad_side * _ORDERED_SCORES) for value in values]
            changes.append(bad_side * np.diff(quantiles, axis=0))
        return 1.0 if np.min(changes) >= 0 else 0.0 if np.max(changes) <= 0 else np.nan


def minimise(objective: Callable[[Array], float], start: Array, is_free: Mask, seeds: Array | None = None) -> Array:
    """The least point of the cube along the free axes, by L-BFGS-B from `start`.

    With `seeds`, which are further points to try, it starts from the best of those, the corners and a Sobol net.
    """
    from scipy import optimize
    from scipy.stats import qmc

    dimension = int(is_free.sum())
    if not dimension:
        return start

    def whole(free: Array) -> Array:
        point = start.copy()
        point[is_free] = free
        return point

    starts = start[None, is_free]
    if seeds is not None:
        count = min(_SCREENED_POINTS * dimension, _MOST_SCREENED_POINTS)
        net = qmc.Sobol(dimension, scramble=False).random_base2(int(np.ceil(np.log2(count))))
        corners = np.unique(net.round(), axis=0)[:_MOST_CORNERS]
        tried = np.unique(np.vstack([starts, seeds[:, is_free], corners, net]), axis=0)
        starts = tried[np.argsort([objective(whole(each)) for each in tried], kind="stable")[:_STARTS]]
    options = {"eps": _STEP, "maxiter": _MOST_ITERATIONS, "maxls": 4, "ftol": 1e-4}
    found = [
        optimize.minimize(
            lambda free: objective(whole(free)), each, method="L-BFGS-B", bounds=[(0, 1)] * dimension, options=options
        )
        for each in starts
    ]
    return whole(min(found, key=lambda each: each.fun).x.round(_DIGITS))
