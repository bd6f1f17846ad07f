"""The laws inside one that OpenTURNS has built from others, where they make it go wrong."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

import openturns as ot

from otuq.core.distributions.combinations import combination_terms
from otuq.core.errors import InputError
from otuq.core.openturns_calls import concrete

# Between whole numbers, OpenTURNS 1.27 gives these a wrong CDF, and so too the laws that it builds from them.
MISREAD_COUNTS = ("Hypergeometric", "ZipfMandelbrot")
# It also raises on the Poisson law just below 0.
READ_AT_WHOLE_NUMBERS = ("Poisson", *MISREAD_COUNTS)


def holds(distribution: Any, families: tuple[str, ...]) -> bool:
    """Whether a count of one of these families gives atoms to `distribution`. In a sum with a density it gives none."""
    # Continuity alone does not tell: OpenTURNS 1.27 judges that of a maximum by its first law.
    is_blurred = distribution.isContinuous() and len(combination_terms(distribution)[:-1]) > 1
    parts = [] if is_blurred else map(concrete, _parts(distribution))
    return any(part.getClassName() in families or holds(part, families) for part in parts)


def is_misread(distribution: Any) -> bool:
    """Whether this OpenTURNS gets the CDF of `distribution` wrong, for a count inside it."""
    return _misreads_counts() and holds(distribution, MISREAD_COUNTS)


def check_transforms(distribution: Any) -> None:
    """Refuse a function of a law with atoms: OpenTURNS loses those at the ends of its monotone pieces."""
    antecedents = (concrete(each.getAntecedent()) for each in _within(distribution, "CompositeDistribution"))
    if not all(map(is_continuous, antecedents)):
        raise InputError(
            "OpenTURNS gives wrong probabilities to a function of a law with atoms (a CompositeDistribution). "
            "Build it with uq.pushforward(f, law)."
        )
    if distribution.getClassName() != "MaximumDistribution" and distribution.isDiscrete() != is_discrete(distribution):
        raise InputError(
            f"OpenTURNS {ot.__version__} takes this law for discrete, and gives it a wrong density. In its maximum, "
            "put the continuous law first, or use OpenTURNS 1.28."
        )


def is_continuous(distribution: Any) -> bool:
    """Whether it has no atoms."""
    return bool(distribution.isContinuous()) and not _holds_misjudged_maximum(distribution)


def is_discrete(distribution: Any) -> bool:
    """Whether it has only atoms."""
    return bool(distribution.isDiscrete()) and not _holds_misjudged_maximum(distribution)


def _holds_misjudged_maximum(distribution: Any) -> bool:
    """OpenTURNS 1.27 takes a maximum for continuous, or for discrete, on the word of its first law."""
    for each in _within(distribution, "MaximumDistribution"):
        joint = each.getDistribution()
        kinds = {(law.isContinuous(), law.isDiscrete()) for law in map(joint.getMarginal, range(joint.getDimension()))}
        if len(kinds) > 1 and (each.isContinuous() or each.isDiscrete()):
            return True
    return False


def holds_maximum_with_atoms(distribution: Any) -> bool:
    """Whether it is, or is built from, a maximum that is not continuous."""
    return not all(is_continuous(each) for each in _within(distribution, "MaximumDistribution"))


@cache
def _misreads_counts() -> bool:
    count = ot.Hypergeometric(20, 7, 5)
    return bool(abs(count.computeCDF(1.5) - count.computeCDF(1.0)) > 1e-9)


def _within(distribution: Any, family: str) -> Iterator[Any]:
    """The laws of this family among `distribution` and all that it is built from."""
    if distribution.getClassName() == family:
        yield distribution
    for part in _parts(distribution):
        yield from _within(concrete(part), family)


def _parts(distribution: Any) -> list[Any]:
    family = distribution.getClassName()
    if family in ("Mixture", "JointDistribution"):
        return list(distribution.getDistributionCollection())
    if family in ("TruncatedDistribution", "MaximumDistribution"):
        return [distribution.getDistribution()]
    if family == "CompositeDistribution":
        return [distribution.getAntecedent()]
    return [law for law, _ in combination_terms(distribution)]
