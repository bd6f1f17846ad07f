"""Turning whatever a user calls a law into a `Law`."""

from __future__ import annotations

from typing import Any

import openturns as ot

from otuq._base.errors import InputError
from otuq._base.openturns_bridge import as_sample, concrete, is_distribution
from otuq._base.validation import finite, is_number, shown
from otuq.inputs.distribution import Law, OpenTurnsView
from otuq.inputs.openturns_laws import (
    MISREAD_COUNTS,
    READ_AT_WHOLE_NUMBERS,
    MixedLaw,
    OpenTurnsLaw,
    TruncatedAtoms,
    check_transforms,
    combination_terms,
    holds,
    interval_ends,
    is_continuous,
    is_discrete,
    is_misread,
    made_safe,
    safe_combination,
)
from otuq.inputs.scipy_laws import scipy_law
from otuq.inputs.truncated import TruncatedLaw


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
    check_transforms(inner)
    if inner.getClassName() == "TruncatedDistribution":
        parent, ends = as_law(inner.getDistribution()), interval_ends(inner.getBounds())
        return TruncatedLaw(parent, *ends, inner) if is_continuous(inner) else TruncatedAtoms(inner, parent, *ends)
    is_mixture = inner.getClassName() == "Mixture" and not is_continuous(inner)
    if is_mixture and (not is_discrete(inner) or holds(inner, READ_AT_WHOLE_NUMBERS)):
        return MixedLaw(inner, [as_law(part) for part in inner.getDistributionCollection()])
    return OpenTurnsLaw(made_safe(_with_counts_listed(inner) if is_misread(inner) else inner))


def _with_counts_listed(distribution: Any) -> Any:
    """The same sum, each term that OpenTURNS misreads being replaced by the list of its values."""
    if terms := combination_terms(distribution):
        distribution = safe_combination([_listed(concrete(law)) for law, _ in terms], [w for _, w in terms], 0.0)
    if is_misread(distribution):
        raise InputError(
            f"OpenTURNS {ot.__version__} gives wrong probabilities to a {distribution.getClassName()} that is built "
            "from a hypergeometric or Zipf law. Use OpenTURNS 1.28."
        )
    return distribution


def _listed(term: Any) -> Any:
    if not (term.isDiscrete() and (term.getClassName() in MISREAD_COUNTS or is_misread(term))):
        return term
    values = as_sample(OpenTurnsLaw(term).atoms)
    return ot.FiniteDiscreteDistribution(values, as_law(term).pmf(values.asPoint()))
