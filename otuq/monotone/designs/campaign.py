"""Spending a budget: the opening, the design, and the audit of the settled regions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

from otuq.monotone.designs.audit import Audit
from otuq.monotone.evidence import Evidence

# Makes at most so many runs, and says whether it has more to do.
Stage: TypeAlias = Callable[[int], bool]

_MOST_IDLE_STEPS = 25


def spend(
    evidence: Evidence, stages: Sequence[Stage], threshold: Callable[[], float], probability: Callable[[], float]
) -> None:
    """Go through `stages` until the budget is spent or they are done, and audit the regions that they settle.

    `threshold` and `probability` give the present guess of the level that parts the two regions, and of the
    probability of the rarer one. The tails are audited after a quarter of the runs, so that a wrong direction does not
    waste the rest.
    """
    audit, waiting = Audit(evidence), list(stages)
    design_runs = evidence.budget - evidence.calls - evidence.audit
    for planned, is_early in ((design_runs // 4, True), (design_runs, False)):
        _design(evidence, waiting, evidence.given + evidence.audited + planned)
        allowed = evidence.audit // 2 if is_early else evidence.audit
        count = min(allowed - evidence.audited, evidence.budget - evidence.calls)
        if count > 0:
            audit.run(count, threshold(), probability(), tails_only=is_early)


def _design(evidence: Evidence, waiting: list[Stage], end: int) -> None:
    """Make runs until there are `end`, and finish the batch. Stages that are done leave `waiting`."""
    idle = 0
    while waiting and evidence.calls < end:
        before = len(evidence)
        goes_on = waiting[0](min(evidence.request.batch, evidence.design_runs_left))
        idle = 0 if len(evidence) > before else idle + 1
        if not goes_on or idle > _MOST_IDLE_STEPS:
            waiting.pop(0)
            idle = 0
