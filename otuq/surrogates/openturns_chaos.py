"""A chaos as an `ot.FunctionalChaosResult`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import openturns as ot

from otuq._base.errors import InputError
from otuq._base.openturns_bridge import as_sample, openturns_refusal
from otuq._base.validation import Array
from otuq.inputs.dependence import joint_copula
from otuq.surrogates.chaos_fit import ChaosFit
from otuq.surrogates.polynomials import Basis, ChaosExpansion, Terms, openturns_family
from otuq.surrogates.presentation import described_sample

# These constants are choices, not tuned.
# OpenTURNS' metamodel must agree with the expansion to this share of the output's sd, at the first so many runs.
_AGREEMENT = 1e-4
_CHECKED_RUNS = 200
# The most terms that OpenTURNS is asked to number: one by one, and by its closed form, which works in floats.
_MOST_COUNTED = 50_000
_MOST_NUMBERED = 2**52


def as_openturns(fit: ChaosFit, x: Array, y: Array, output_names: Sequence[str]) -> Any:
    """The `ot.FunctionalChaosResult` with the terms and the coefficients of a `fit` on the runs `x` and `y`."""
    expansion = fit.expansion
    basis = expansion.basis
    if basis.is_weighted:
        raise InputError("OpenTURNS has deprecated its Soize-Ghanem basis. For .ot, fit with basis='transform'.")
    # A projection is on the nodes alone, which come before the runs that check it.
    used = slice(None if fit.weights is None else len(fit.weights))
    with openturns_refusal("OpenTURNS cannot hold this chaos"):
        germs = _germ_laws(basis)
        families = [openturns_family(law) for law in germs]
        products = ot.OrthogonalProductPolynomialFactory(families, _numbering(expansion))
        forth = ot.Function(ot.DistributionTransformation(ot.JointDistribution(germs), products.getMeasure()))
        back = ot.Function(ot.DistributionTransformation(products.getMeasure(), ot.JointDistribution(germs)))
        if basis.mapped:
            forth = ot.ComposedFunction(forth, _python_function(basis.germs, len(germs)))
            back = ot.ComposedFunction(_python_function(basis.physical, len(germs)), back)
        forth.setInputDescription(basis.names)
        back.setOutputDescription(basis.names)
        coefficients = expansion.coefficients * expansion.scale
        coefficients[0] += expansion.offset
        terms = expansion.terms.tolist()
        result = ot.FunctionalChaosResult(
            described_sample(x[used], basis.names),
            described_sample(y[used], output_names),
            _joint_law(basis),
            forth,
            back,
            products,
            [products.getEnumerateFunction().inverse(term) for term in terms],
            described_sample(coefficients * _signs(families, expansion.terms), output_names),
            [products.build(term) for term in terms],
        )
        if fit.weights is not None:
            result.setWeights(fit.weights.tolist())
        _require_agreement(result, expansion, x)
    return result


def _joint_law(basis: Basis) -> Any:
    joint = ot.JointDistribution([law.ot for law in basis.laws], joint_copula(basis.names, basis.inputs.groups))
    joint.setDescription(basis.names)
    return joint


def _germ_laws(basis: Basis) -> list[Any]:
    standard = {"normal": ot.Normal(), "uniform": ot.Uniform(0, 1)}
    members = zip(basis.names, basis.laws, strict=True)
    return [standard[basis.mapped[name]] if name in basis.mapped else law.ot for name, law in members]


def _signs(families: Sequence[Any], terms: Terms) -> Array:
    """That of each term's leading coefficient in OpenTURNS, as a column: its Charlier polynomials have either."""
    signs = np.ones(len(terms))
    for family, degrees in zip(families, terms.T, strict=True):
        leads = [family.getRecurrenceCoefficients(k)[0] for k in range(degrees.max())]
        signs *= np.cumprod(np.sign([1.0, *leads]))[degrees]
    return signs[:, None]


def _numbering(expansion: ChaosExpansion) -> Any:
    """OpenTURNS takes a discrete law only with a numbering that counts the terms one by one."""
    count = len(expansion.basis.names)
    degree = int(expansion.terms.sum(axis=1).max())
    is_discrete = any(law.is_discrete for law in expansion.basis.laws)
    if math.comb(count + degree, degree) > (_MOST_COUNTED if is_discrete else _MOST_NUMBERED):
        raise InputError(f"OpenTURNS cannot number the terms of degree {degree} in {count} inputs. Fit with degree=.")
    return ot.HyperbolicAnisotropicEnumerateFunction(count, 1.0) if is_discrete else ot.LinearEnumerateFunction(count)


def _python_function(on_rows: Callable[[Array], Array], dimension: int) -> Any:
    return ot.PythonFunction(dimension, dimension, func_sample=lambda rows: on_rows(np.array(rows)))


def _require_agreement(result: Any, expansion: ChaosExpansion, x: Array) -> None:
    points = x[:_CHECKED_RUNS]
    gaps = np.abs(np.array(result.getMetaModel()(as_sample(points))) - expansion(points))
    if not (gaps <= _AGREEMENT * expansion.scale + 1e-12 * np.abs(expansion.offset)).all():
        raise InputError(
            "OpenTURNS' polynomials for these laws are not the exact ones, so it cannot hold this chaos. For .ot, fit "
            "with basis='transform'."
        )
