"""Directions that come from `monotonicity`, with the posterior probability that they hold."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from otuq._base.errors import InputError
from otuq._base.formatting import percent_reached
from otuq._base.validation import listed, shown
from otuq.inputs.distribution import Law
from otuq.inputs.inputs import Inputs, require_inputs
from otuq.models.earlier_runs import is_other_output
from otuq.surrogates.diagnostics import strays

RISING, FALLING, NOT_MONOTONE, WITHOUT_EFFECT, UNDECIDED = VERDICTS = (
    "rising",
    "falling",
    "not monotone",
    "without effect",
    "undecided",
)
# Sampled paths cannot tell a higher probability, and the process is not to be trusted that far.
_SUREST = 0.999
# A probability is given for the directions only if what their study did not see is under this share of the event.
_UNSEEN_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Grounds:
    """What a study of monotonicity found. `chances` maps (name, direction) to its posterior probability.

    `ranges` has the least and the greatest value of each input in its runs.
    """

    verdicts: Mapping[str, str]
    chances: Mapping[tuple[str, int], float]
    inputs: Inputs
    output: str
    points: int
    ranges: Mapping[str, tuple[float, float]]
    warnings: tuple[str, ...]


class Directions(dict[str, int]):
    """A dict of directions that keeps its `grounds`, also when others are added to it with `|`."""

    grounds: Grounds

    @classmethod
    def of(cls, directions: Mapping[str, int], grounds: Grounds) -> Directions:
        """These directions, on these grounds."""
        found = cls(directions)
        found.grounds = grounds
        return found

    def __or__(self, other: Any) -> Any:
        return Directions.of(dict(self) | other, self.grounds)

    def __ror__(self, other: Any) -> Any:
        return Directions.of(other | dict(self), self.grounds)


class HasDirections:
    """A result that can stand for the directions that it has established."""

    def directions(self) -> Directions:
        """Those directions."""
        raise NotImplementedError


@dataclass(frozen=True)
class Belief:
    """The directions of `names` all hold with this posterior `probability` at least, in the bulk of the laws.

    `unseen` is the probability of what their study could not see: beyond its runs, or between its points.
    """

    names: list[str]
    probability: float
    unseen: float
    grounds: Grounds
    doubts: list[str]

    def probability_for(self, tail: float) -> float | None:
        """`probability`, if it bears on an event of probability `tail`."""
        return self.probability if self.unseen <= _UNSEEN_SHARE * tail else None

    def sentence(self, tail: float) -> str:
        """Where the directions come from, and how far that supports bounds on such an event."""
        origin = f"The directions of {', '.join(self.names)} were estimated from runs"
        if self.probability_for(tail) is None:
            return f"{origin}, which do not reach the tails that these bounds rely on."
        return f"{origin}, with a posterior probability of at least {percent_reached(self.probability)}."

    def warnings(self, output: str) -> list[str]:
        """The doubts that go with these directions into bounds on `output`."""
        found = [f"the directions come from a study that warned: {message}" for message in self.grounds.warnings]
        if is_other_output(output, self.grounds.output):
            found.append(f"the directions are those of {shown(self.grounds.output)}, and not of {shown(output)}.")
        return found + self.doubts


def believed(directions: object, inputs: Inputs) -> tuple[object, Belief | None]:
    """The directions as a dict, and what a study of monotonicity says for them, if that is where they come from."""
    if isinstance(directions, HasDirections):
        directions = directions.directions()
    if not isinstance(directions, Directions):
        return directions, None
    grounds, names = directions.grounds, require_inputs(inputs).random_names
    if missing := [name for name in names if name not in directions]:
        raise InputError(_not_established(missing, grounds, inputs))
    chances = [grounds.chances.get((name, directions[name])) for name in names]
    doubt = sum(1 - chance for chance in chances if chance is not None)
    covered = [name for name, chance in zip(names, chances, strict=True) if chance is not None]
    studied, doubts = grounds.inputs.laws, []
    if wider := [name for name, law in inputs.laws.items() if name in studied and strays(law, studied[name])]:
        doubts.append(
            f"{listed(wider)} reaches beyond where monotonicity was studied, so the directions may not hold there. "
            "Study it again with these inputs."
        )
    stated = [group.describe() for group in inputs.groups]
    if tied := [group.names for group in grounds.inputs.groups if group.describe() not in stated]:
        doubts.append(
            f"monotonicity was studied only where {listed(tied[0])} go together, so the directions may not "
            "hold for their other combinations. Study it again with these inputs."
        )
    unseen = 1 / grounds.points + sum(_outside(inputs.laws[name], *grounds.ranges[name]) for name in covered)
    belief = Belief(covered, min(max(1 - doubt, 0), _SUREST), unseen, grounds, doubts) if covered else None
    return {name: value for name, value in directions.items() if name in inputs.names or name not in studied}, belief


def _outside(law: Law, low: float, high: float) -> float:
    """The probability of the values under `low` or over `high`."""
    return float(law.cdf(low) - law.pmf(low) + law.sf(high))


def _not_established(missing: list[str], grounds: Grounds, inputs: Inputs) -> str:
    def having(verdict: str | None) -> list[str]:
        return [name for name in missing if grounds.verdicts.get(name) == verdict]

    def fixing(names: list[str]) -> str:
        values = {name: float(f"{inputs.laws[name].median():.6g}") for name in names}
        if all(name.isidentifier() for name in names):
            return f"inputs.fix({', '.join(f'{name}={value:g}' for name, value in values.items())})"
        return f"inputs.fix(**{values})"

    parts = [f"no direction is established for {listed(missing)}."]
    if idle := having(WITHOUT_EFFECT):
        parts.append(
            f"{listed(idle)} is without effect, as far as the runs tell: fix it, at a cautious value or with "
            f"{fixing(idle)}, or state that it has none at all with directions=result.directions() | "
            f"{dict.fromkeys(idle, 0)}; in a study file, "
            f'directions = {{ from = "monotonicity", {json.dumps(idle[0], ensure_ascii=False)} = 0 }}.'
        )
    if turning := having(NOT_MONOTONE):
        parts.append(f"{listed(turning)} is not monotone: fix it at its worst value, or use failure_probability().")
    if open_ := having(UNDECIDED):
        parts.append(f"{listed(open_)} is undecided: add runs with refine_monotonicity().")
    if unknown := having(None):
        parts.append(f"{listed(unknown)} did not vary in the study of monotonicity.")
    return " ".join(parts)
