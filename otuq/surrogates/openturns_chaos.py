"""A chaos in OpenTURNS: the fit by `ot.FunctionalChaosAlgorithm`, and any fit as an `ot.FunctionalChaosResult`.

With no option, that algorithm may take as many terms as runs. Here it is given LARS with the corrected leave-one-out
error, the best of many hyperbolic truncations, and only those of its polynomials that are orthonormal.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import openturns as ot

from otuq._base.errors import InputError
from otuq._base.limits import CHAOS_TERMS, check_size
from otuq._base.openturns_bridge import as_point, as_sample, concrete, openturns_refusal
from otuq._base.progress import Progress
from otuq._base.validation import Array, Indices
from otuq.inputs.dependence import joint_copula
from otuq.inputs.distribution import Law
from otuq.runs.outputs import Outputs, standardised, varies
from otuq.surrogates.chaos_error import disagreement, is_inner, tail_errors
from otuq.surrogates.chaos_fit import ChaosFit, full_truncation
from otuq.surrogates.components import STEPS_FITTED_APART
from otuq.surrogates.polynomials import (
    Basis,
    ChaosExpansion,
    PolynomialFamily,
    Terms,
    family_from_openturns,
    hyperbolic,
    merged,
    openturns_family,
)
from otuq.surrogates.presentation import described_sample, distinct_runs, with_scaled_steps
from otuq.surrogates.sparse_regression import MOST_CANDIDATES, MOST_FULL_TERMS, DistinctRuns, TermSearch

# The highest degree that is tried by default, as in the baseline of benchmarks/chaos_and_indices.py.
_HIGHEST_DEGREE = 14
# The other constants are choices, not tuned.
# Ordinary least squares is tried on truncations that have this many runs for each term.
_RUNS_PER_TERM = 2
# The relative error up to which a coefficient of the recurrence of OpenTURNS' polynomials is accepted.
_RECURRENCE_ERROR = 1e-3
# OpenTURNS' LARS stops at the constant if the mean output is exactly 0. A mean under this share of the sd is shifted.
_LEAST_MEAN = 1e-13
# A relative error under this is rounding, and ends the search.
_EXACT_ERROR = 1e-24
# OpenTURNS' metamodel must agree with the expansion to this share of the output's sd, at the first so many runs.
_AGREEMENT = 1e-4
_CHECKED_RUNS = 200
# The sd of an output must lie between 10 to minus this power and 10 to this power.
_LARGEST_EXPONENT = 120
# The most terms that an enumerate function may index: by counting them, and by its closed form, which works in floats.
_MOST_COUNTED = 50_000
_MOST_NUMBERED = 2**52


class _Truncation(NamedTuple):
    """`score` is the sum of the logs of the outputs' leave-one-out errors."""

    score: float
    degree: int
    q_norm: float


def fit_by_openturns(
    bases: Sequence[Basis],
    x: Array,
    y: Array,
    outputs: Outputs,
    search: TermSearch,
    source: np.random.Generator,
    bar: Progress,
) -> ChaosFit:
    """OpenTURNS' chaos on the best basis and truncation. Each fold of the runs is predicted by a search without it."""
    if bases[0].is_weighted:
        raise InputError("OpenTURNS has deprecated its Soize-Ghanem basis. Use another basis, or method='native'.")
    if any(len(output.columns) > STEPS_FITTED_APART for output in outputs.members.values()):
        raise InputError(
            f"OpenTURNS fits each step of a series apart, which takes too long past {STEPS_FITTED_APART} steps. Choose "
            "some with output=, or use method='native'."
        )
    _, offset, scale = standardised(y)
    _require_squarable(scale)
    # OpenTURNS' LARS depends on the origin of the output, so the search takes it unstandardised, as the result does.
    sample = DistinctRuns(x, y, source)
    searched = np.arange(sample.searched.stop)
    folds = sample.folds()

    def fitted(rows: Indices, truncation: _Truncation) -> ChaosExpansion:
        result = algorithm.run(as_sample(sample.x[rows]), as_sample(sample.z[rows]), truncation)
        bar.update(1)
        return algorithm.expansion(result, offset, scale)

    with openturns_refusal("OpenTURNS cannot fit this chaos, which method='native' may"):
        algorithms = [
            _ChaosAlgorithm(basis, x, search) for basis in (_with_hermite(bases) if search.may_remap else bases)
        ]
        if search.degree is not None and not search.is_sparse:
            full_truncation(algorithms[0].caps, search.degree, search.q_norm or 1.0, len(sample.x))
        best = {each: each.best_truncation(sample.x[searched], sample.z[searched]) for each in algorithms}
        algorithm = min(best, key=best.__getitem__)
        truncation = best[algorithm]
        points, values, _ = distinct_runs(x, y)
        result = algorithm.run(as_sample(points), as_sample(values), truncation)
        expansion = algorithm.expansion(result, offset, scale)
        _require_agreement(result, expansion, x, "Use method='native'.")

        predictions = np.empty(sample.z.shape)
        for fold in folds:
            rest = np.setdiff1d(searched, fold)
            is_searched = len(rest) < len(searched)
            again = algorithm.best_truncation(sample.x[rest], sample.z[rest]) if is_searched else truncation
            predictions[fold] = fitted(rest, again)(sample.x[fold])
        inner = fitted(np.flatnonzero(is_inner(expansion.basis, sample.x[searched])), truncation)
    gaps = disagreement(expansion.terms, expansion.coefficients, inner.terms, inner.coefficients)
    beyond = tail_errors(expansion.basis, sample.x, expansion.terms, expansion.coefficients, gaps)
    rows = np.flatnonzero(np.isin(sample.owners, np.concatenate(folds)))
    return ChaosFit(expansion, rows, predictions[sample.owners[rows]], beyond, truncation.degree, truncation.q_norm)


def openturns_result(fit: ChaosFit, search: TermSearch, x: Array, y: Array, output_names: Sequence[str]) -> Any:
    """The result that `fit_by_openturns` took its terms from. It is made again, so that a saved fit has it too."""
    basis = fit.expansion.basis
    points, values, _ = distinct_runs(x, y)
    samples = described_sample(points, basis.names), described_sample(values, output_names)
    with openturns_refusal("OpenTURNS cannot fit this chaos"):
        result = _ChaosAlgorithm(basis, x, search).run(*samples, _Truncation(0, fit.degree, fit.q_norm))
        _require_agreement(result, fit.expansion, x, "For .ot, fit again from its runs.")
        result.setMetaModel(with_scaled_steps(result.getMetaModel(), x))
    return result


class _ChaosAlgorithm:
    """`ot.FunctionalChaosAlgorithm` for the polynomials of a `basis`, up to the degrees that the runs `x` determine."""

    def __init__(self, basis: Basis, x: Array, search: TermSearch) -> None:
        self._search = search
        self._joint = _joint_law(basis)
        self._factories = [openturns_family(_without_unit(law)[0]) for law in _germ_laws(basis)]
        highest = search.degree or _HIGHEST_DEGREE
        members = zip(basis.laws, basis.families, self._factories, strict=True)
        self._basis = Basis(basis.inputs, [_their_family(*member, highest) for member in members], basis.mapped)
        # k values of an input determine k - 1 degrees at most.
        columns = zip(self._basis.families, basis.germs(x).T, strict=True)
        self.caps = [min(family.degree, highest, len(np.unique(germs)) - 1) for family, germs in columns]

    def run(self, x: Any, y: Any, truncation: _Truncation) -> Any:
        """OpenTURNS' result on these samples, for one truncation."""
        _, degree, q_norm = truncation
        terms = hyperbolic(self.caps, degree, q_norm, CHAOS_TERMS)
        assert terms is not None
        check_size(len(x), len(terms))
        numbering = ot.HyperbolicAnisotropicEnumerateFunction(len(self.caps), q_norm)
        if min(self.caps) < degree:
            numbering.setUpperBound(self.caps)
        candidates = ot.FixedStrategy(ot.OrthogonalProductPolynomialFactory(self._factories, numbering), len(terms))
        if self._search.is_sparse:
            selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
            strategy = ot.LeastSquaresStrategy(selection)
            _, mean, sd = standardised(np.array(y))
            y = y + as_point(np.where(np.abs(mean) < _LEAST_MEAN * sd, 2 * _LEAST_MEAN * sd, 0))
        else:
            strategy = ot.LeastSquaresStrategy()
        algorithm = ot.FunctionalChaosAlgorithm(x, y, self._joint, candidates, strategy)
        algorithm.run()
        return algorithm.getResult()

    def best_truncation(self, x: Array, y: Array) -> _Truncation:
        """The truncation of least leave-one-out error."""
        search = self._search
        if search.degree is not None and not search.is_sparse:
            return _Truncation(0, search.degree, search.q_norm or 1.0)
        most = MOST_CANDIDATES if search.is_sparse else min(len(x) // _RUNS_PER_TERM, MOST_FULL_TERMS)
        columns = y.T[varies(y)]
        best = _Truncation(math.inf, 0, 1.0)
        # At low degrees, several q-norms give the same truncation.
        tried = set()
        for degree, q_norm in itertools.product(search.degrees(_HIGHEST_DEGREE), search.q_norms()):
            terms = hyperbolic(self.caps, degree, q_norm, most)
            if terms is None or terms.tobytes() in tried or not len(columns):
                continue
            tried.add(terms.tobytes())
            truncation = _Truncation(math.inf, degree, q_norm)
            errors = [self._error(self.run(as_sample(x), as_sample(column), truncation)) for column in columns]
            best = min(best, truncation._replace(score=float(np.log(np.maximum(errors, _EXACT_ERROR)).sum())))
            if max(errors) <= _EXACT_ERROR:
                break
        return best

    def _error(self, result: Any) -> float:
        """The leave-one-out error, over the variance of the output."""
        if self._search.is_sparse:
            return float(min(result.getErrorHistory(), default=math.inf))
        return 1 - float(ot.FunctionalChaosValidation(result).computeR2Score()[0])

    def expansion(self, result: Any, offset: Array, scale: Array) -> ChaosExpansion:
        """The terms and the coefficients of a `result`, for outputs that have this mean and this sd."""
        numbering = result.getOrthogonalBasis().getEnumerateFunction()
        found = np.array([list(numbering(index)) for index in result.getIndices()], np.int16)
        # LARS may leave the constant out.
        terms, (_, rows) = merged([np.zeros((1, len(self.caps)), np.int16), found.reshape(-1, len(self.caps))])
        coefficients = np.zeros((len(terms), len(offset)))
        coefficients[rows] = np.reshape(result.getCoefficients(), (len(rows), len(offset)))
        coefficients *= _signs(self._factories, terms)
        coefficients[0] -= offset
        return ChaosExpansion(self._basis, terms, coefficients / np.where(scale > 0, scale, np.inf), offset, scale)


def _their_family(law: Law, exact: PolynomialFamily, factory: Any, highest: int) -> PolynomialFamily:
    """The polynomials that OpenTURNS' coefficients go with, up to the degree where they depart from the `exact` ones.

    Its Stieltjes procedure cuts the tails, and goes wrong from degree 4 on a lognormal law with a spread of 5 %.
    """
    if exact.name != "Stieltjes" or not law.is_continuous:
        return exact
    _, origin, unit = _without_unit(law.ot)
    scale = unit / factory.getA()
    centre = origin - factory.getB() * scale
    with np.errstate(all="ignore"):
        theirs = family_from_openturns(exact.name, factory, centre, scale, min(exact.degree, highest))
        ratios = theirs.off * theirs.scale / (exact.off[: theirs.degree] * exact.scale)
    degree = int(np.cumprod((np.abs(ratios - 1) < _RECURRENCE_ERROR) & np.isfinite(theirs.diagonal[1:])).sum())
    if not degree:
        raise InputError(f"OpenTURNS has no polynomials for {law.describe()}. Use basis='transform'.")
    return dataclasses.replace(theirs, diagonal=theirs.diagonal[: degree + 1], off=theirs.off[:degree])


def _with_hermite(bases: Sequence[Basis]) -> Sequence[Basis]:
    """The bases, and one in which each unbounded law without classical polynomials is taken by its normal score."""
    members = zip(bases[-1].names, bases[-1].laws, bases[-1].families, strict=True)
    names = [
        name
        for name, law, family in members
        if family.name == "Stieltjes" and law.is_continuous and np.isinf(law.support()).any()
    ]
    return [bases[0], bases[-1].remapped(names, "normal", _HIGHEST_DEGREE)] if names else bases


def as_openturns(fit: ChaosFit, x: Array, y: Array, output_names: Sequence[str]) -> Any:
    """The `ot.FunctionalChaosResult` with the terms and the coefficients of a `fit` on the runs `x` and `y`."""
    expansion = fit.expansion
    basis = expansion.basis
    if basis.is_weighted:
        raise InputError("OpenTURNS has deprecated its Soize-Ghanem basis. For .ot, fit with basis='transform'.")
    _require_squarable(expansion.scale)
    # A projection is on the nodes alone, which come before the runs that check it.
    used = slice(None if fit.weights is None else len(fit.weights))
    with openturns_refusal("OpenTURNS cannot hold this chaos"):
        germs = _germ_laws(basis)
        families = [openturns_family(_without_unit(law)[0]) for law in germs]
        products = ot.OrthogonalProductPolynomialFactory(families, _numbering(expansion))
        forth = ot.Function(ot.DistributionTransformation(ot.JointDistribution(germs), products.getMeasure()))
        back = ot.Function(ot.DistributionTransformation(products.getMeasure(), ot.JointDistribution(germs)))
        if basis.mapped:
            forth = ot.ComposedFunction(forth, _python_function(basis.germs, len(germs)))
            back = ot.ComposedFunction(_python_function(basis.physical, len(germs)), back)
        forth = with_scaled_steps(forth, x)
        back = with_scaled_steps(back, np.array(forth(as_sample(x[:_CHECKED_RUNS]))))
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
            result = _ProjectionResult(result, fit.weights)
        _require_agreement(result, expansion, x, "For .ot, fit with basis='transform', or with method='openturns'.")
    return result


class _ProjectionResult(ot.FunctionalChaosResult):  # type: ignore[misc]
    """A result with the weights of its quadrature rule. `setWeights` refuses Smolyak's, some of which are negative."""

    def __init__(self, result: Any, weights: Array) -> None:
        super().__init__(result)
        self._weights = weights

    def __reduce__(self) -> tuple[Any, ...]:
        return _ProjectionResult, (ot.FunctionalChaosResult(self), self._weights)

    def getWeights(self) -> Any:
        return as_point(self._weights)


def _joint_law(basis: Basis) -> Any:
    joint = ot.JointDistribution([law.ot for law in basis.laws], joint_copula(basis.names, basis.inputs.groups))
    joint.setDescription(basis.names)
    return joint


def _germ_laws(basis: Basis) -> list[Any]:
    standard = {"normal": ot.Normal(), "uniform": ot.Uniform(0, 1)}
    members = zip(basis.names, basis.laws, strict=True)
    return [standard[basis.mapped[name]] if name in basis.mapped else law.ot for name, law in members]


def _without_unit(distribution: Any) -> tuple[Any, float, float]:
    """The law of (x - origin) / unit, with that origin and that unit.

    Stieltjes' procedure has absolute tolerances. OpenTURNS standardises other laws for it, but not a lognormal one.
    """
    law = concrete(distribution)
    if law.getClassName() != "LogNormal":
        return distribution, 0.0, 1.0
    return ot.LogNormal(0, law.getSigmaLog()), law.getGamma(), math.exp(law.getMuLog())


def _signs(families: Sequence[Any], terms: Terms) -> Array:
    """The sign of each term's leading coefficient in OpenTURNS, as a column: Charlier's polynomials have either."""
    signs = np.ones(len(terms))
    for family, degrees in zip(families, terms.T, strict=True):
        leads = [family.getRecurrenceCoefficients(k)[0] for k in range(degrees.max())]
        signs *= np.cumprod(np.sign([1.0, *leads]))[degrees]
    return signs[:, None]


def _numbering(expansion: ChaosExpansion) -> Any:
    """The enumerate function of the terms. For a discrete law, OpenTURNS needs one that counts them one by one."""
    count = len(expansion.basis.names)
    degree = int(expansion.terms.sum(axis=1).max())
    is_discrete = any(law.is_discrete for law in expansion.basis.laws)
    if math.comb(count + degree, degree) > (_MOST_COUNTED if is_discrete else _MOST_NUMBERED):
        raise InputError(f"OpenTURNS cannot number the terms of degree {degree} in {count} inputs. Fit with degree=.")
    return ot.HyperbolicAnisotropicEnumerateFunction(count, 1.0) if is_discrete else ot.LinearEnumerateFunction(count)


def _python_function(on_rows: Callable[[Array], Array], dimension: int) -> Any:
    return ot.PythonFunction(dimension, dimension, func_sample=lambda rows: on_rows(np.array(rows)))


def _require_squarable(sds: Array) -> None:
    """OpenTURNS squares the outputs as they are, and would find a variance of 0 or an infinite one."""
    if (np.abs(np.log10(sds[sds > 0])) > _LARGEST_EXPONENT).any():
        raise InputError("OpenTURNS cannot hold a chaos of an output of this size. Fit in units nearer to 1.")


def _require_agreement(result: Any, expansion: ChaosExpansion, x: Array, remedy: str) -> None:
    points = x[:_CHECKED_RUNS]
    gaps = np.abs(np.array(result.getMetaModel()(as_sample(points))) - expansion(points))
    if not (gaps <= _AGREEMENT * expansion.scale + 1e-12 * np.abs(expansion.offset)).all():
        raise InputError(f"OpenTURNS' polynomials or transform for these inputs give another chaos. {remedy}")
