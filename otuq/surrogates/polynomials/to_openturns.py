"""An expansion as OpenTURNS' own result, for its tools and its files."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import openturns as ot

from otuq.core.checks import Array
from otuq.core.dependence.groups import joint_copula
from otuq.core.errors import InputError
from otuq.core.openturns_calls import as_sample, openturns_refusal
from otuq.surrogates.polynomials.expansion import Expansion
from otuq.surrogates.polynomials.families import openturns_family

_AGREEMENT = 1e-4
_CHECKED_RUNS = 200
_COUNTED_TERMS = 50_000


def chaos_result(expansion: Expansion, x: Array, y: Array) -> Any:
    """The `ot.FunctionalChaosResult` with these terms and coefficients, once its values are seen to be the same."""
    basis = expansion.basis
    if basis.is_weighted:
        raise InputError("OpenTURNS has deprecated its Soize-Ghanem basis. For .ot, fit with basis='transform'.")
    with openturns_refusal("OpenTURNS cannot hold this chaos"):
        marginals = [law.ot for law in basis.laws]
        joint = ot.JointDistribution(marginals, joint_copula(basis.names, basis.inputs.groups))
        joint.setDescription(basis.names)
        standard = {"normal": ot.Normal(), "uniform": ot.Uniform(0, 1)}
        germs = [
            standard.get(basis.mapped.get(name, ""), law) for name, law in zip(basis.names, marginals, strict=True)
        ]
        families = [openturns_family(law) for law in germs]
        products = ot.OrthogonalProductPolynomialFactory(families, _numbering(expansion))
        forth = ot.Function(ot.DistributionTransformation(ot.JointDistribution(germs), products.getMeasure()))
        back = ot.Function(ot.DistributionTransformation(products.getMeasure(), ot.JointDistribution(germs)))
        if basis.mapped:
            forth = ot.ComposedFunction(forth, _function(basis.germs, len(germs)))
            back = ot.ComposedFunction(_function(basis.physical, len(germs)), back)
        forth.setInputDescription(basis.names)
        coefficients = expansion.coefficients * expansion.scale
        coefficients[0] += expansion.offset
        for family, degrees in zip(families, expansion.terms.T, strict=True):
            # Its Charlier polynomials have leading coefficients of either sign.
            leads = [1.0] + [family.getRecurrenceCoefficients(k)[0] for k in range(degrees.max())]
            coefficients *= np.cumprod(np.sign(leads))[degrees, None]
        terms, numbering = expansion.terms.tolist(), products.getEnumerateFunction()
        parts = [
            [numbering.inverse(term) for term in terms],
            as_sample(coefficients),
            [products.build(t) for t in terms],
        ]
        result = ot.FunctionalChaosResult(as_sample(x), as_sample(y), joint, forth, back, products, *parts)
        theirs = np.array(result.getMetaModel()(as_sample(x[:_CHECKED_RUNS])))
    gap = np.abs(theirs - expansion(x[:_CHECKED_RUNS]))
    if not (gap <= _AGREEMENT * expansion.scale + 1e-12 * np.abs(expansion.offset)).all():
        raise InputError(
            "OpenTURNS' polynomials for these laws are not the exact ones, so it cannot hold this chaos. For .ot, fit "
            "with basis='transform'."
        )
    return result


def _numbering(expansion: Expansion) -> Any:
    """OpenTURNS 1.28 takes a discrete law only with a numbering that counts the terms one by one."""
    count, degree = len(expansion.basis.names), int(expansion.terms.sum(axis=1).max())
    is_discrete = any(law.is_discrete for law in expansion.basis.laws)
    if math.comb(count + degree, degree) > (_COUNTED_TERMS if is_discrete else 2**52):
        raise InputError(f"OpenTURNS cannot number the terms of degree {degree} in {count} inputs. Fit with degree=.")
    return ot.HyperbolicAnisotropicEnumerateFunction(count, 1.0) if is_discrete else ot.LinearEnumerateFunction(count)


def _function(on_rows: Callable[[Array], Array], dimension: int) -> Any:
    return ot.PythonFunction(dimension, dimension, func_sample=lambda rows: on_rows(np.array(rows)))
