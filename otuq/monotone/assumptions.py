"""What the bounds assume: the direction of each input, stated or found by `monotonicity`, or limits on its slope."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from otuq._base.errors import InputError
from otuq._base.formatting import exact, percent_reached
from otuq._base.validation import Array, is_number, listed, one_of, shown
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.given_runs import is_other_output
from otuq.reliability.events import SystemEvent
from otuq.sensitivity.by_input import in_a_sentence
from otuq.surrogates.diagnostics import reaches_beyond

Direction: TypeAlias = int | tuple[float, float]

RISING = "rising"
FALLING = "falling"
NOT_MONOTONE = "not monotone"
WITHOUT_EFFECT = "without effect"
UNDECIDED = "undecided"

# These are choices, not tuned.
_HIGHEST_PROBABILITY = 0.999  # sampled paths cannot tell a higher one, and the process is not to be trusted that far
_UNSEEN_SHARE = 0.1  # a posterior probability is given only if the unstudied mass is under this share of the event
_SLOPE_ROUNDING = 1e-14  # a change along a bounded slope may be worse by this share of the terms that make it

_PLAIN_PAIRS = {(0, math.inf): 1, (-math.inf, 0): -1, (0, 0): 0}
_CLAUSES = {1: "never falls with a rise of", -1: "never rises with a rise of", 0: "does not depend on"}


@dataclass(frozen=True, eq=False)
class DirectionStudy:
    """What `monotonicity` found, on which `inputs` and `output`, with each path seen at so many `points`.

    `probabilities` maps (name, direction) to its posterior probability. `ranges` has each input's range in the runs.
    """

    verdicts: Mapping[str, str]
    probabilities: Mapping[tuple[str, int], float]
    inputs: Inputs
    output: str
    points: int
    ranges: Mapping[str, tuple[float, float]]
    warnings: tuple[str, ...]


class Directions(dict[str, int]):
    """A dict of directions that keeps its `study`, also when others are added to it with `|`."""

    def __init__(self, directions: Mapping[str, int], study: DirectionStudy) -> None:
        super().__init__(directions)
        self.study = study

    def __or__(self, other: Any) -> Any:
        return Directions(dict(self) | other, self.study)

    def __ror__(self, other: Any) -> Any:
        return Directions(other | dict(self), self.study)


class HasDirections:
    """A result that can stand for the directions that it has established."""

    def directions(self) -> Directions:
        """Those directions."""
        raise NotImplementedError


class MonotoneOrder:
    """The partial order that the directions put on runs. It needs neither independent inputs nor their CDFs.

    `output_sign` is +1 if the event is a low output, and -1 if a high one. `names` are the inputs that have a
    direction. The sign of each in `signs` is +1 if its low values lead to the event, and -1 if its high values do.
    `slopes` has the least and the greatest slope of the oriented output, for each input that was given a pair.
    """

    system: SystemEvent | None = None

    def __init__(self, inputs: Inputs, directions: object, output_sign: int) -> None:
        self.inputs = require_inputs(inputs)
        self.output_sign = output_sign
        if isinstance(directions, HasDirections):
            directions = directions.directions()
        self._study = directions.study if isinstance(directions, Directions) else None
        self.directions = _checked_directions(inputs, directions)
        self.names = [name for name, direction in self.directions.items() if direction in (-1, 1)]
        self.signs = [output_sign if self.directions[name] == 1 else -output_sign for name in self.names]
        self.columns = [inputs.names.index(name) for name in self.names]
        self.slopes = {
            name: pair if output_sign > 0 else (-pair[1], -pair[0])
            for name, pair in self.directions.items()
            if isinstance(pair, tuple)
        }
        self.point_columns = self.columns + [inputs.names.index(name) for name in self.slopes]
        self.point_signs = self.signs + [1] * len(self.slopes)
        # The posterior probability of each direction that comes from the study, and not from the user.
        known = self._study.probabilities if self._study else {}
        self._estimated = {name: chance for (name, sign), chance in known.items() if self.directions.get(name) == sign}

    def of_mode(self, name: str) -> MonotoneOrder:
        """The order that the output of one mode of the `system` follows."""
        return self

    def oriented(self, x: Array) -> Array:
        """The points that order the rows of `x`: the inputs of `names` times their signs, then those of `slopes`.

        Unlike CDF values, they never round two runs into one.
        """
        return np.asarray(x[:, self.point_columns] * self.point_signs + 0.0)

    def least_change(self, start: Array, ends: Array, side: int = 1, size: float = 0.0) -> Array:
        """The least by which `side` × the oriented output changes, from the point `start` to each of `ends`.

        It is -inf where the assumption says nothing. Along a bounded slope, it allows for the rounding of an output of
        this `size`.
        """
        is_ordered = np.ones(len(ends), bool)
        for axis in range(len(self.names)):
            is_ordered &= ends[:, axis] >= start[axis] if side > 0 else ends[:, axis] <= start[axis]
        change = np.where(is_ordered, 0.0, -np.inf)
        for axis, (least, greatest) in enumerate(self.slopes.values(), len(self.names)):
            step = side * (ends[:, axis] - start[axis])
            slope = np.where(step > 0, least, np.where(step < 0, greatest, 0))
            terms = np.abs(slope * (np.abs(step) + abs(start[axis]))) + size * (slope != 0)
            change += step * slope - _SLOPE_ROUNDING * terms
        return change

    def posterior_probability(self, tail: float) -> float | None:
        """A lower bound on P(all estimated directions hold); None if their study is too coarse for this `tail`."""
        if self._study is None or not self._estimated:
            return None
        # The study saw nothing beyond its runs, nor between the points of its paths.
        unseen = 1 / self._study.points
        for name in self._estimated:
            law = self.inputs.laws[name]
            low, high = self._study.ranges[name]
            unseen += law.cdf(low) - law.pmf(low) + law.sf(high)
        if unseen > _UNSEEN_SHARE * tail:
            return None
        return min(max(1 - sum(1 - each for each in self._estimated.values()), 0), _HIGHEST_PROBABILITY)

    def in_words(self, output: str, tolerance: float, tail: float) -> str:
        """The assumption, and how far a study supports it for an event of probability `tail`."""
        clauses = []
        for direction, verb in _CLAUSES.items():
            if names := [name for name, stated in self.directions.items() if stated == direction]:
                clauses.append(f"{verb} {in_a_sentence(names)}")
        for name, stated in self.directions.items():
            if isinstance(stated, tuple):
                clauses.append(f"has a slope of {exact(stated[0])} to {exact(stated[1])} along {name}")
        noise = f", give or take {exact(tolerance)}" if tolerance else ""
        statement = f"{output} {'; it '.join(clauses)}{noise}."
        if not self._estimated:
            return statement
        origin = f"{statement} The directions of {', '.join(self._estimated)} were estimated from runs"
        probability = self.posterior_probability(tail)
        if probability is None:
            return f"{origin}, which do not reach the tails that these bounds rely on."
        return f"{origin}, with a posterior probability of at least {percent_reached(probability)}."

    def warnings(self, output: str) -> list[str]:
        """Why estimated directions may not hold for these inputs and this `output`."""
        study = self._study
        if study is None or not self._estimated:
            return []
        found = [f"the directions come from a study that warned: {message}" for message in study.warnings]
        if is_other_output(output, study.output):
            found.append(f"the directions are those of {shown(study.output)}, and not of {shown(output)}.")
        studied = study.inputs.laws
        if wider := [
            name for name, law in self.inputs.laws.items() if name in studied and reaches_beyond(law, studied[name])
        ]:
            found.append(
                f"{listed(wider)} reaches beyond where monotonicity was studied, so the directions may not hold there. "
                "Study it again with these inputs."
            )
        dependences = [group.describe() for group in self.inputs.groups]
        if tied := [group.names for group in study.inputs.groups if group.describe() not in dependences]:
            found.append(
                f"monotonicity was studied only where {listed(tied[0])} go together, so the directions may not "
                "hold for their other combinations. Study it again with these inputs."
            )
        return found


def _checked_directions(inputs: Inputs, directions: object) -> dict[str, Direction]:
    """The direction of each random input."""
    meaning = "+1 if the output rises with it, -1 if it falls, 0 if it has no effect"
    pairs = "monotone_monte_carlo() and monotone_wilks() also take a pair: the least and the greatest slope."
    if not isinstance(directions, Mapping):
        raise InputError(f"directions must map each random input to {meaning}; got {shown(directions)}.")
    missing = [name for name in inputs.random_names if name not in directions]
    known = dict.fromkeys(inputs.names)
    # An input of the study may be left out of the bounds.
    studied = []
    if isinstance(directions, Directions):
        studied = directions.study.inputs.names
        if missing:
            raise InputError(_not_established(missing, directions.study, inputs))
    stated: dict[str, Direction] = {}
    for name, direction in directions.items():
        if name not in studied:
            one_of("input in directions", name, known)
        if isinstance(direction, tuple | list | np.ndarray) and np.ndim(direction):
            stated[name] = _checked_slopes(name, direction)
        elif is_number(direction) and direction in (-1, 0, 1):
            stated[name] = int(direction)
        else:
            raise InputError(f"the direction of {shown(name)} must be {meaning}; got {shown(direction)}. {pairs}")
    if missing:
        raise InputError(f"directions lacks {listed(missing)}. Give each random input {meaning}. {pairs}")
    checked = {name: stated[name] for name in inputs.random_names}
    if not any(checked.values()):
        raise InputError("no random input has a direction of +1 or -1, so the output is a constant: run it once.")
    return checked


def _checked_slopes(name: str, pair: Any) -> Direction:
    """The least and the greatest slope. A pair that only states a direction becomes that direction."""
    if len(pair) == 2 and all(map(is_number, pair)):
        least, greatest = map(float, pair)
        if least <= greatest and least < math.inf and greatest > -math.inf:
            return _PLAIN_PAIRS.get((least, greatest), (least, greatest))
    raise InputError(
        f"the slopes of {shown(name)} must be two numbers, the least and then the greatest, in the output's unit for "
        f"each unit of the input; got {shown(pair)}."
    )


def _not_established(missing: list[str], study: DirectionStudy, inputs: Inputs) -> str:
    """What to do about the inputs to which a study gave no direction."""

    def having(verdict: str | None) -> list[str]:
        return [name for name in missing if study.verdicts.get(name) == verdict]

    parts = [f"no direction is established for {listed(missing)}."]
    if inactive := having(WITHOUT_EFFECT):
        medians = {name: float(f"{inputs.laws[name].median():.6g}") for name in inactive}
        keywords = f"**{medians}"
        if all(name.isidentifier() for name in inactive):
            keywords = ", ".join(f"{name}={value:g}" for name, value in medians.items())
        parts.append(
            f"{listed(inactive)} is without effect, as far as the runs tell: fix it, at a cautious value or with "
            f"inputs.fix({keywords}), or state that it has none at all with directions=result.directions() | "
            f"{dict.fromkeys(inactive, 0)}; in a study file, "
            f'directions = {{ from = "monotonicity", {json.dumps(inactive[0], ensure_ascii=False)} = 0 }}.'
        )
    remedies = {
        NOT_MONOTONE: "is not monotone: fix it at its worst value, bound its slope in monotone_monte_carlo() with "
        "result.directions() | {name: (least, greatest)}, or use failure_probability().",
        UNDECIDED: "is undecided: add runs with refine_monotonicity().",
        None: "did not vary in the study of monotonicity.",
    }
    parts += [f"{listed(having(verdict))} {remedy}" for verdict, remedy in remedies.items() if having(verdict)]
    return " ".join(parts)
