"""What both kinds of sure bounds say of themselves: what they assume, and how far that was checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from otuq._base.formatting import Grid, counted, exact, percent_reached
from otuq.monotone.evidence import Evidence
from otuq.runs.runs import RunsResult
from otuq.sensitivity.by_input import in_a_sentence

# Bounds whose probabilities differ by a larger factor get a warning.
USEFUL_RATIO = 100


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SureBounds(RunsResult):
    """`lower` and `upper` are sure if the `assumption` holds.

    `compared` counts the pairs of runs that the directions put in order, all of which agreed with them. `audited`
    counts the runs that were made in settled regions. `directions_probability` is the posterior probability of those
    directions that come from `monotonicity`, if that study reached the tails that the bounds rely on; else None.
    """

    lower: float
    upper: float
    assumption: str
    directions: dict[str, int]
    directions_probability: float | None
    tolerance: float
    compared: int
    audited: int

    @property
    def _proviso(self) -> str:
        if self.directions_probability is None:
            return "for sure, if the directions are right"
        chance = percent_reached(self.directions_probability)
        return (
            f"for sure, if the directions are right: those estimated have a posterior probability of {chance} or more"
        )

    def assumption_table(self) -> Grid:
        """The assumption and its checks, in sentences."""
        pairs = "No two runs could be compared."
        if self.compared:
            pairs = f"{counted(self.compared, 'pair')} of runs could be compared, and none contradicts this."
        audit = " This call made no run in a settled region to test it."
        if self.audited:
            audit = f" {counted(self.audited, 'run')} tested it in the settled regions."
        return Grid([], [[self.assumption], [pairs + audit]], "What the bounds assume")


def shared_fields(evidence: Evidence, tail: float) -> dict[str, Any]:
    """The fields of `SureBounds` but the bounds and the warnings. `tail` is the probability of the rarer side."""
    return {
        "assumption": _assumption(evidence, tail),
        "directions": dict(evidence.cube.directions),
        "directions_probability": evidence.cube.belief and evidence.cube.belief.probability_for(tail),
        "tolerance": evidence.tolerance,
        "compared": evidence.compared,
        "audited": evidence.audited,
        "runs": evidence.table(),
        "_chosen": [evidence.output_name],
        "calls": evidence.calls,
        "new_calls": evidence.new_calls,
        "seed": evidence.seed,
    }


def _assumption(evidence: Evidence, tail: float) -> str:
    clauses = []
    for direction, verb in (
        (1, "never falls with a rise of"),
        (-1, "never rises with a rise of"),
        (0, "does not depend on"),
    ):
        if names := [name for name, stated in evidence.cube.directions.items() if stated == direction]:
            clauses.append(f"{verb} {in_a_sentence(names)}")
    noise = f", give or take {exact(evidence.tolerance)}" if evidence.tolerance else ""
    belief = f" {evidence.cube.belief.sentence(tail)}" if evidence.cube.belief else ""
    return f"{evidence.output_name} {'; it '.join(clauses)}{noise}.{belief}"
