"""OpenTURNS' law of a weighted sum, in a form that cannot end the interpreter.

From `SmallSize` terms on, its CDF calls itself without end. That setting is global, and read at each call, so raising
it for a while would not protect a copy held by a joint law. Instead, no sum is given that many terms: they are gathered
in inner sums, each inside a mixture of one component, which keeps OpenTURNS from flattening them again.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import openturns as ot

# Renamed in 1.28.
_NAME = "LinearCombinationDistribution" if hasattr(ot, "LinearCombinationDistribution") else "RandomMixture"


def combination_terms(distribution: Any) -> list[tuple[Any, float]]:
    """The laws and the weights of one of OpenTURNS' sums, with its constant as a law; nothing for any other law."""
    if distribution.getClassName() == "Mixture" and len(distribution.getDistributionCollection()) == 1:
        return [(distribution.getDistributionCollection()[0], 1.0)]
    if distribution.getClassName() not in (_NAME, "RandomMixture"):
        return []
    laws, weights = distribution.getDistributionCollection(), distribution.getWeights()
    return [*((laws[k], weights[0, k]) for k in range(len(laws))), (ot.Dirac(distribution.getConstant()[0]), 1.0)]


def safe_combination(laws: Sequence[Any], weights: Sequence[float], constant: float) -> Any:
    """The law of constant + Σ weight × law."""
    build, most = getattr(ot, _NAME), max(ot.ResourceMap.GetAsUnsignedInteger(f"{_NAME}-SmallSize") - 1, 2)
    whole = build([ot.Distribution(law) for law in laws], list(weights), constant)
    # It may have merged terms, or brought in those of an inner sum.
    terms = combination_terms(whole)[:-1]
    while len(terms) > most:
        groups = [list(zip(*terms[start : start + most], strict=True)) for start in range(0, len(terms), most)]
        terms = [(ot.Mixture([build(list(inner), list(factors))]), 1.0) for inner, factors in groups]
        if len(terms) <= most:
            return build([law for law, _ in terms], [1.0] * len(terms), whole.getConstant()[0])
    return whole


def made_safe(distribution: Any) -> Any:
    """`distribution`, or the same law in a safe form if it is one of OpenTURNS' sums."""
    if distribution.getClassName() not in (_NAME, "RandomMixture"):
        return distribution
    laws, weights = zip(*combination_terms(distribution)[:-1], strict=True)
    is_safe = len(laws) < ot.ResourceMap.GetAsUnsignedInteger(f"{_NAME}-SmallSize")
    return distribution if is_safe else safe_combination(laws, weights, distribution.getConstant()[0])
