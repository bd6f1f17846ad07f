"""Turning whatever a user calls a law into a `Law`, and finding its family."""

from __future__ import annotations

import math
from typing import Any

import openturns as ot

from otuq._base.errors import InputError
from otuq._base.openturns_bridge import concrete, is_distribution
from otuq._base.validation import finite, is_number, shown
from otuq.inputs.curvilinear_trapezoid import CurvilinearTrapezoid
from otuq.inputs.distribution import Law, OpenTurnsView, interval_ends
from otuq.inputs.family_table import BY_OPENTURNS_CLASS, BY_SCIPY_NAME, FAMILIES, Keywords
from otuq.inputs.openturns_laws import (
    SUM,
    MixedLaw,
    OpenTurnsLaw,
    TruncatedAtoms,
    refuse_composite_of_atoms,
    safe_sum,
)
from otuq.inputs.scipy_laws import FrozenSciPyLaw, scipy_law
from otuq.inputs.truncated import TruncatedLaw


def as_law(law: Any) -> Law:
    """Give any law SciPy's methods on arrays: `pdf pmf cdf sf ppf isf rvs mean std`, with `plot` and `ot`.

    Parameters
    ----------
    law
        A law of `uq.laws`, OpenTURNS or SciPy, an exact law, or a number for a constant.

    Returns
    -------
    Law
        The same law.

    Examples
    --------
    >>> import otuq as uq
    >>> uq.as_law(uq.laws.uniform(low=0, high=4)).cdf([1, 3]).tolist()
    [0.25, 0.75]
    """
    if isinstance(law, Law):
        return law
    if isinstance(law, OpenTurnsView):
        return law.law
    if is_number(law):
        return OpenTurnsLaw(ot.Dirac(finite("a constant", law)))
    if isinstance(law, ot.PythonDistribution):
        law = ot.Distribution(law)
    if is_distribution(law):
        return _from_openturns(law)
    converted = scipy_law(law)
    if converted is not None:
        return converted
    if isinstance(getattr(law, "law", None), Law):
        raise InputError("expected a law, got a result. Pass its .law.")
    advice = " Call it with its parameters." if callable(law) else ""
    raise InputError(f"expected a law from uq.laws, OpenTURNS or scipy.stats, or a number, got {shown(law)}.{advice}")


def _from_openturns(distribution: Any) -> Law:
    if distribution.getDimension() != 1:
        raise InputError(
            f"this law has {distribution.getDimension()} dimensions. Give each of its marginals a name, "
            "and pass its copula as copula=."
        )
    inner = concrete(distribution)
    refuse_composite_of_atoms(inner)
    kind = inner.getClassName()
    if kind == "TruncatedDistribution":
        parent = as_law(inner.getDistribution())
        low, high = interval_ends(inner.getBounds())
        if inner.isContinuous():
            return TruncatedLaw(parent, low, high, inner)
        return TruncatedAtoms(inner, parent, low, high)
    if kind == "Mixture" and not inner.isContinuous():
        return MixedLaw(inner, [as_law(part) for part in inner.getDistributionCollection()])
    return OpenTurnsLaw(safe_sum(inner) if kind == SUM else inner)


def identify(law: Any) -> tuple[str, Keywords] | None:
    """The name of a law's family in `FAMILIES` and its keywords, as plain numbers; None if it is of no such family.

    The law may come from any library. `families.build` is the inverse. A side that is not truncated has no keyword.
    """
    if isinstance(law, OpenTurnsView):
        law = law.law
    if isinstance(law, CurvilinearTrapezoid):
        return "curvilinear_trapezoid", {"low": law.low, "high": law.high, "slack": law.slack}
    if isinstance(law, FrozenSciPyLaw):
        kind, location, scale, shapes = law.parameters
        if kind not in BY_SCIPY_NAME:
            return None
        return _named(BY_SCIPY_NAME[kind], FAMILIES[BY_SCIPY_NAME[kind]].scipy[kind](location, scale, *shapes))
    if isinstance(law, OpenTurnsLaw | TruncatedLaw):
        law = law.ot
    if not is_distribution(law) or law.getDimension() != 1:
        return None
    inner = concrete(law)
    kind = inner.getClassName()
    if kind == "TruncatedDistribution":
        return _truncation(identify(inner.getDistribution()), *interval_ends(inner.getBounds()))
    if kind not in BY_OPENTURNS_CLASS:
        return None
    # Iterating over an `ot.Point` ends with a C++ exception, which costs more than all the rest.
    point = inner.getParameter()
    parameters = [point[index] for index in range(point.getDimension())]
    return _named(BY_OPENTURNS_CLASS[kind], FAMILIES[BY_OPENTURNS_CLASS[kind]].openturns[kind](*parameters))


def _truncation(parent: tuple[str, Keywords] | None, low: float, high: float) -> tuple[str, Keywords] | None:
    if parent is None or FAMILIES[parent[0]].limits != "truncation":
        return None
    name, keywords = parent
    limits = {"low": max(low, keywords.get("low", low)), "high": min(high, keywords.get("high", high))}
    return _named(name, keywords | limits)


def _named(name: str, keywords: Keywords | None) -> tuple[str, Keywords] | None:
    """The name, and the keywords without infinite limits. None if another parameter is infinite: a limiting case."""
    if keywords is None:
        return None
    infinite = {key for key, value in keywords.items() if value in (-math.inf, math.inf)}
    if infinite - {"low", "high"}:
        return None
    return name, {key: value for key, value in keywords.items() if key not in infinite}
