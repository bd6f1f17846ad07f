"""Turning whatever a user calls a law into a `Law`."""

from __future__ import annotations

from typing import Any

import openturns as ot

from otuq.core.checks import finite, is_number, shown
from otuq.core.distributions.combinations import made_safe
from otuq.core.distributions.from_openturns import OpenTurnsLaw, interval_ends
from otuq.core.distributions.from_scipy import scipy_law
from otuq.core.distributions.law import Law
from otuq.core.distributions.openturns_view import OpenTurnsView
from otuq.core.distributions.truncated import TruncatedLaw
from otuq.core.distributions.with_atoms import MixedLaw, TruncatedAtoms
from otuq.core.errors import InputError
from otuq.core.openturns_calls import concrete, is_distribution


def as_law(law: Any) -> Law:
    """Give an OpenTURNS law, a SciPy law or a constant the methods `pdf pmf cdf sf ppf isf rvs mean std plot`.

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
    if converted is None:
        if isinstance(getattr(law, "law", None), Law):
            raise InputError("expected a law, got a result. Pass its .law.")
        advice = " Call it with its parameters." if callable(law) else ""
        raise InputError(
            f"expected a law from uq.laws, OpenTURNS or scipy.stats, or a number, got {shown(law)}.{advice}"
        )
    return converted


def _from_openturns(distribution: Any) -> Law:
    if distribution.getDimension() != 1:
        raise InputError(
            f"this law has {distribution.getDimension()} dimensions. Give each of its marginals a name, "
            "and pass its copula as copula=."
        )
    inner = concrete(distribution)
    if inner.getClassName() == "TruncatedDistribution":
        parent, ends = as_law(inner.getDistribution()), interval_ends(inner.getBounds())
        return TruncatedLaw(parent, *ends, inner) if inner.isContinuous() else TruncatedAtoms(inner, parent, *ends)
    if inner.getClassName() == "Mixture" and not (inner.isContinuous() or inner.isDiscrete()):
        return MixedLaw(inner, [as_law(part) for part in inner.getDistributionCollection()])
    return OpenTurnsLaw(made_safe(inner))
